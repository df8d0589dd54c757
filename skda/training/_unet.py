"""The network for gridded states."""

from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn.functional import interpolate, pixel_shuffle, silu

from skda.diffusion._fields import FieldLayout

_EMBEDDING = 64


class UNet(nn.Module):
    """Times, variables and parameters are channels. A parameter's output is its spatial mean."""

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
    def __init__(self, width: int, periodic: Sequence[bool]) -> None:
        super().__init__()
        self.norm = nn.LayerNorm(width)
        self.shift = nn.Linear(_EMBEDDING, 2 * width)
        self.up, self.down = _Conv(width, 2 * width, periodic), nn.Conv2d(width, width, 1)

    def forward(self, hidden: Tensor, condition: Tensor) -> Tensor:
        normed = self.norm(hidden.permute(0, 2, 3, 1)).permute(0, 3, 1, 2)
        gate, value = (self.up(normed) + self.shift(condition)[..., None, None]).chunk(2, 1)
        return hidden + self.down(silu(gate) * value)
