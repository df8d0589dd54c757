"""Candidate radii, which form a geometric ladder, and how many independent cells each holds."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from skda.core._ensemble import centre

_RUNGS_PER_HALVING = 4
_RUNG = 2 ** (1 / _RUNGS_PER_HALVING)
N_ANCHORS = 48


@dataclass(frozen=True)
class Ladder:
    """``n_cells`` is the tapered count of cells within each radius.

    An area, for each radius, is how many cells' worth of squared correlation it takes in. On a
    small state, a radius may be an array with one for each series.
    """

    radii: np.ndarray
    n_cells: Tensor

    def fits_whole(self, budget: float) -> bool:
        """Whether there are no more cells than that with no taper."""
        return bool(self.n_cells[-1] <= budget)

    def candidates(self, areas: Tensor, budget: float, count: int) -> list[np.ndarray]:
        """The largest radius that holds at most ``budget`` independent cells, and halves of it."""
        if self.fits_whole(budget):
            return [np.array(math.inf)]
        top = (self.n_cells <= budget * areas).cumprod(-1).sum(-1) - 1
        below = _RUNGS_PER_HALVING * torch.arange(count, device=top.device)
        rungs = (top[..., None] - below).clamp(min=0).movedim(-1, 0)
        return list(map(np.asarray, self.radii[rungs.cpu().numpy()]))

    def steps(self, widest: float) -> np.ndarray:
        """Radii a factor of root two apart, which stop growing at ``widest``."""
        return np.append(self.radii[: -1 : _RUNGS_PER_HALVING // 2], math.inf).clip(max=widest)

    def freedom(self, areas: Tensor, radius: Any) -> Tensor:
        """How many independent cells lie within a radius."""
        rung = np.searchsorted(self.radii, radius * (1 - 1e-9))
        if isinstance(radius, np.ndarray):
            return self.n_cells[rung] / areas[np.arange(len(rung)), rung]
        return self.n_cells[rung] / areas[..., rung]


def ladder_radii(spacing: float, extent: float) -> np.ndarray:
    """From one that reaches the next place to one that spans them all, and then no taper."""
    n_rungs = max(int(math.log(2 * extent / spacing, _RUNG)), 0) + 1 if extent else 0
    return np.array([*(2 * spacing * _RUNG**k for k in range(n_rungs)), math.inf])


def unit_anomalies(members: Tensor) -> tuple[Tensor, Tensor]:
    """Scaled to length one; and which cells have any spread beyond rounding."""
    (mean, anomalies), n = centre(members), members.shape[-2]
    lengths = anomalies.square().sum(-2, True)
    spread = lengths > n * (8 * torch.finfo(mean.dtype).eps * mean.detach()).square()
    return anomalies / lengths.where(spread, 1).sqrt(), spread


def without_chance(squared_correlation: Tensor, n_members: int) -> Tensor:
    """Sampling alone gives a squared correlation of 1 / (n - 1)."""
    return (squared_correlation * (n_members - 1) - 1) / max(n_members - 2, 1)
