"""The quantiles that an estimate keeps, ``(..., 3, size)``. NumPy sorts small arrays fastest."""

from dataclasses import dataclass
from functools import cache
from statistics import NormalDist
from typing import Any

import numpy as np
import torch
from torch import Tensor

from skda.core._batch import pick_rows
from skda.core._resampling import evenly_spaced
from skda.core.devices._waiting import on_host

LEVELS = (0.05, 0.5, 0.95)
# These keep the sorting a small part of a step. The width counts the numbers of all series.
MAX_WIDTH = 200
_MAX_COPIES, _MAX_SORTED = 1000, 40_000


@dataclass(frozen=True)
class Sample:
    """What quantiles are read from, once its tensors have come to the host as arrays.

    Rows that ``are_copies`` stand for weighted particles, and are not interpolated. ``known`` holds
    the quantiles of some columns that come before the rows' own.
    """

    rows: Any
    are_copies: bool = False
    known: Any = None

    def quantiles(self) -> np.ndarray:
        ordered, n = self.rows.swapaxes(-2, -1).copy(), self.rows.shape[-2]
        ordered.sort()
        if self.are_copies:
            found = ordered.take([int(level * n) for level in LEVELS], -1)
        else:
            below, above, share = _places(n)
            low = ordered.take(below, -1)
            found = low + share.astype(low.dtype) * (ordered.take(above, -1) - low)
        found = found.swapaxes(-2, -1)
        return found if self.known is None else np.concatenate([self.known, found], -1)


def sample_of_members(states: Tensor, values: Tensor | None = None) -> Sample | None:
    """None if the members are too few to reach the outer levels."""
    if (states.shape[-2] + 1) * LEVELS[0] < 1:
        return None
    return Sample(states if values is None else torch.cat([states, values], -1))


def sample_of_particles(states: Tensor, values: Tensor, weights: Tensor, width: int) -> Sample:
    n = min(2 * weights.shape[-1], _MAX_COPIES, _MAX_SORTED // width)
    index = evenly_spaced(weights, n)
    return Sample(torch.cat([pick_rows(states, index), pick_rows(values, index)], -1), True)


def quantiles_of(sample: Sample | None) -> np.ndarray | None:
    return None if sample is None else on_host(sample).quantiles()


def normal_quantiles(mean: Tensor, std: Tensor) -> Tensor:
    return torch.stack([mean + NormalDist().inv_cdf(level) * std for level in LEVELS], -2)


@cache
def _places(n: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """At these a calibrated ensemble covers what it should, however small it is."""
    below, share = np.divmod(np.multiply(LEVELS, n + 1) - 1, 1)
    return below.astype(int), np.minimum(below + 1, n - 1).astype(int), share
