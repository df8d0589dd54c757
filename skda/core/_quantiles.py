"""The quantiles that an estimate keeps, ``(..., 3, size)``. NumPy sorts small arrays fastest."""

import math
from dataclasses import dataclass
from functools import cache
from statistics import NormalDist
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from skda.core._batch import pick_rows
from skda.core._resampling import evenly_spaced, spaced_in_line
from skda.core.devices._waiting import is_remote, on_host

LEVELS = (0.05, 0.5, 0.95)
# These keep the sorting a small part of a step. The width counts the numbers of all series.
MAX_WIDTH = 200
_MAX_COPIES, _MAX_SORTED = 1000, 40_000
# Members at a time. Larger work arrays come from the system each time, which doubles the cost.
_IN_CACHE = 15_000


@dataclass(frozen=True)
class Sample:
    """What quantiles are read from, once its tensors have come to the host as arrays.

    With ``n_copies``, they are those of so many evenly spaced copies of the rows, by any
    ``weights``. ``known`` holds the quantiles of some columns that come before the rows' own.
    """

    rows: Any
    weights: Any = None
    n_copies: int | None = None
    known: Any = None

    def quantiles(self) -> np.ndarray:
        *batch, n_rows, size = self.rows.shape
        rows, step = self.rows.reshape(math.prod(batch), n_rows, size), max(_IN_CACHE // n_rows, 1)
        parts = [self._of_some(rows, slice(k, k + step)) for k in range(0, len(rows), step)]
        found = np.concatenate(parts).reshape(*batch, size, len(LEVELS)).swapaxes(-2, -1)
        return found if self.known is None else np.concatenate([self.known, found], -1)

    def _of_some(self, rows: np.ndarray, some: slice) -> np.ndarray:
        """``(series, size, levels)``."""
        (_, n, size), rows = rows.shape, rows[some]
        if self.weights is not None:
            index = spaced_in_line(self.weights.reshape(-1, n)[some], cast(int, self.n_copies), 0.5)
            rows = rows.reshape(-1, size).take(index, 0).reshape(len(rows), -1, size)
        ordered, n = rows.swapaxes(1, 2).copy(), rows.shape[1]
        ordered.sort()
        if self.n_copies:
            return ordered.take([int(level * n) for level in LEVELS], -1)
        below, above, share = _places(n)
        low = ordered.take(below, -1)
        return low + share.astype(low.dtype) * (ordered.take(above, -1) - low)


def sample_of_members(states: Tensor, values: Tensor | None = None) -> Sample | None:
    """None if the members are too few to reach the outer levels."""
    if (states.shape[-2] + 1) * LEVELS[0] < 1:
        return None
    return Sample(states if values is None else torch.cat([states, values], -1))


def sample_of_particles(states: Tensor, values: Tensor, weights: Tensor, width: int) -> Sample:
    n = min(2 * weights.shape[-1], _MAX_COPIES, _MAX_SORTED // width)
    if is_remote(weights) or weights.shape[-1] > 2 * n:  # only the copies are worth moving
        index = evenly_spaced(weights, n)
        return Sample(torch.cat([pick_rows(states, index), pick_rows(values, index)], -1), None, n)
    return Sample(torch.cat([states, values], -1) if values.shape[-1] else states, weights, n)


def quantiles_of(sample: Sample | None) -> np.ndarray | None:
    return None if sample is None else on_host(sample).quantiles()


def normal_quantiles(mean: Tensor, std: Tensor) -> Tensor:
    return torch.stack([mean + NormalDist().inv_cdf(level) * std for level in LEVELS], -2)


@cache
def _places(n: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """At these a calibrated ensemble covers what it should, however small it is."""
    below, share = np.divmod(np.multiply(LEVELS, n + 1) - 1, 1)
    return below.astype(int), np.minimum(below + 1, n - 1).astype(int), share
