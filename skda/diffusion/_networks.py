"""The default networks. Each maps ``(x, level)``, both ``(batch, window, size)``, to that shape."""

import math
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from itertools import cycle, pairwise
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import interpolate, pad, pixel_shuffle, silu

from skda._random import draw_seed, resume_generator, seeded_globally
from skda.diffusion._denoisers import FieldLayout

_PATCH, _DILATIONS = 4, (1, 2, 4, 1, 2, 1)
_EMBEDDING = 64


class NoCorrection(nn.Module):
    """Zero, which leaves the Gaussian denoiser as it is."""

    def forward(self, x: Tensor, level: Tensor) -> Tensor:
        return torch.zeros_like(x)


class GatedMLP(nn.Module):
    """Residual blocks ``h + W (silu(U h) * V h)``, whose gates multiply as most dynamics do."""

    def __init__(self, size: int, width: int, depth: int) -> None:
        super().__init__()
        self.first = nn.Linear(2 * size, width)
        self.norms = nn.ModuleList(nn.LayerNorm(width) for _ in range(depth))
        self.ups = nn.ModuleList(nn.Linear(width, 2 * width) for _ in range(depth))
        self.downs = nn.ModuleList(nn.Linear(width, width) for _ in range(depth))
        self.last = nn.Linear(width, size)

    def forward(self, x: Tensor, level: Tensor) -> Tensor:
        hidden = self.first(torch.cat([x.flatten(1), level.flatten(1)], 1))
        for norm, up, down in zip(self.norms, self.ups, self.downs, strict=True):
            gate, value = up(norm(hidden)).chunk(2, 1)
            hidden = hidden + down(silu(gate) * value)
        return self.last(hidden).view_as(x)


class GatedConvolution(nn.Module):
    """The same blocks along time, for long windows, where an MLP must learn each step anew.

    A block sees a patch of a few states, two neighbouring patches, and the mean of the window,
    which carries what all states share.
    """

    def __init__(self, size: int, width: int, depth: int) -> None:
        super().__init__()
        self.first = nn.Linear(2 * _PATCH * size, width)
        self.norms = nn.ModuleList(nn.LayerNorm(width) for _ in range(depth))
        self.ups = nn.ModuleList(nn.Linear(3 * width, 2 * width) for _ in range(depth))
        self.means = nn.ModuleList(nn.Linear(width, 2 * width, bias=False) for _ in range(depth))
        self.downs = nn.ModuleList(nn.Linear(width, width) for _ in range(depth))
        self.last = nn.Linear(width, _PATCH * size)

    def forward(self, x: Tensor, level: Tensor) -> Tensor:
        both = pad(torch.cat([x, level], 2), (0, 0, 0, -x.shape[1] % _PATCH))
        hidden = self.first(both.unflatten(1, (-1, _PATCH)).flatten(2))
        blocks = zip(cycle(_DILATIONS), self.norms, self.ups, self.means, self.downs)
        for reach, norm, up, mean, down in blocks:
            own = norm(hidden)
            padded = pad(own, (0, 0, reach, reach))
            near = torch.cat([padded[:, : -2 * reach], own, padded[:, 2 * reach :]], 2)
            gate, value = (up(near) + mean(own.mean(1, keepdim=True))).chunk(2, 2)
            hidden = hidden + down(silu(gate) * value)
        return self.last(hidden).view(len(x), -1, x.shape[2])[:, : x.shape[1]]


class UNet(nn.Module):
    """The network for fields, with times, variables and parameters as channels.

    A parameter's output is its spatial mean.
    """

    def __init__(
        self,
        layout: FieldLayout,
        window: int,
        n_parameters: int,
        periodic: Sequence[bool],
        widths: Sequence[int],
    ) -> None:
        super().__init__()
        self.layout, self.n_parameters = layout, n_parameters
        n_fields, n_scalars = window * layout.shape[0], window * n_parameters
        self.embed = nn.Sequential(
            nn.Linear(n_scalars + 1, _EMBEDDING),
            nn.SiLU(),
            nn.Linear(_EMBEDDING, _EMBEDDING),
            nn.SiLU(),
        )
        inputs = [n_fields + n_scalars, *widths[:-1]]
        self.downs = nn.ModuleList(
            _Conv(a, b, periodic, stride=2) for a, b in zip(inputs, widths, strict=True)
        )
        self.encoders = nn.ModuleList(_Block(width, periodic) for width in widths)
        self.ups = nn.ModuleList(nn.Conv2d(b, a, 1) for a, b in pairwise(widths))
        self.decoders = nn.ModuleList(_Block(width, periodic) for width in widths[:-1])
        self.last = _Conv(widths[0], 4 * n_fields + n_scalars, periodic)

    def forward(self, x: Tensor, level: Tensor) -> Tensor:
        images, scalars = self.layout.to_image(x), x[..., self.layout.size :].flatten(1)
        height, width = images.shape[-2:]
        condition = self.embed(torch.cat([scalars, level[:, 0, :1]], 1))
        hidden = torch.cat(
            [images.flatten(1, 2), scalars[..., None, None].expand(-1, -1, height, width)], 1
        )
        hidden, skips = hidden.contiguous(memory_format=torch.channels_last), []
        for down, encoder in zip(self.downs, self.encoders, strict=True):
            hidden = encoder(down(hidden), condition)
            skips.append(hidden)
        for k in reversed(range(len(self.ups))):
            hidden = skips[k] + interpolate(self.ups[k](hidden), skips[k].shape[2:])
            hidden = self.decoders[k](hidden, condition)
        fields, others = (
            self.last(hidden).to(x.dtype).tensor_split([4 * images.shape[1] * images.shape[2]], 1)
        )
        fields = pixel_shuffle(fields, 2)[..., :height, :width].reshape(images.shape)
        others = others.mean((2, 3)).view(*x.shape[:2], self.n_parameters)
        return torch.cat([self.layout.to_cells(fields), others], 2)


class _Conv(nn.Conv2d):
    """Three by three, wrapping along the periodic axes and padded with zeros along the others."""

    def __init__(
        self, inputs: int, outputs: int, periodic: Sequence[bool], stride: int = 1
    ) -> None:
        super().__init__(inputs, outputs, 3, stride, (int(not periodic[0]), int(not periodic[1])))
        self.periodic = tuple(periodic)

    def forward(self, input: Tensor) -> Tensor:
        for axis, wraps in zip((2, 3), self.periodic, strict=True):
            if wraps:
                input = torch.cat(
                    [input.narrow(axis, -1, 1), input, input.narrow(axis, 0, 1)], axis
                )
        return super().forward(input)


class _Block(nn.Module):
    """A gated residual convolution, shifted by the embedded parameters and noise level."""

    def __init__(self, width: int, periodic: Sequence[bool]) -> None:
        super().__init__()
        self.norm = nn.LayerNorm(width)
        self.shift = nn.Linear(_EMBEDDING, 2 * width)
        self.up, self.down = _Conv(width, 2 * width, periodic), nn.Conv2d(width, width, 1)

    def forward(self, hidden: Tensor, condition: Tensor) -> Tensor:
        normed = self.norm(hidden.permute(0, 2, 3, 1)).permute(0, 3, 1, 2)
        gate, value = (self.up(normed) + self.shift(condition)[..., None, None]).chunk(2, 1)
        return hidden + self.down(silu(gate) * value)


def seeded(build: Callable[[], nn.Module], like: Tensor, generator: torch.Generator) -> nn.Module:
    """Build a network without the global generator. Its layer ``last`` starts at zero."""
    with torch.device("meta"):
        network = build()
    network = network.to_empty(device=like.device).to(like.dtype)
    with torch.no_grad():
        for name, weight in network.named_parameters():
            if weight.ndim > 1 and not name.startswith("last."):
                bound = 1 / math.sqrt(weight[0].numel())
                weight.uniform_(-bound, bound, generator=generator)
            else:
                weight.fill_(name.endswith("weight") and not name.startswith("last."))
    return network


def seeded_layers(network: Any, generator: torch.Generator) -> AbstractContextManager[None]:
    """Seed a user's network while sampling, since it may draw random numbers even in eval mode."""
    if not isinstance(network, nn.Module):
        return nullcontext()
    copy = resume_generator(generator.get_state(), generator.device)
    return seeded_globally(draw_seed(copy), generator.device)
