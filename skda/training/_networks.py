"""The default networks. Each maps ``(x, level)``, both ``(batch, window, size)``, to that shape."""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from itertools import cycle
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import pad, silu

from skda._random import draw_seed, resume_generator, seeded_globally

_PATCH, _DILATIONS = 4, (1, 2, 4, 1, 2, 1)


class NoCorrection(nn.Module):
    def forward(self, x: Tensor, level: Tensor) -> Tensor:
        return torch.zeros_like(x)


class GatedMLP(nn.Module):
    """A residual network whose gates multiply, as the terms of most dynamics do."""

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
    """For sampling with a user's network, which may draw random numbers even in eval mode."""
    if not isinstance(network, nn.Module):
        return nullcontext()
    copy = resume_generator(generator.get_state(), generator.device)
    return seeded_globally(draw_seed(copy), generator.device)
