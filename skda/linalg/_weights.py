"""Weighted samples: resampling, moments and quantiles."""

from dataclasses import dataclass
from functools import cache
from statistics import NormalDist
from typing import Any

import numpy as np
import torch
from torch import Tensor

from skda.linalg._batch import all_finite, choose, pick_rows
from skda.linalg._devices import in_double, is_limited, on_host

SCHEMES = ("systematic", "stratified", "residual", "multinomial")
# Fewer particles than this cannot show a spread.
FEW = 5
# The quantiles that an estimate keeps.
LEVELS = (0.05, 0.5, 0.95)
# These keep the sorting a small part of a step. The width counts the numbers of all series.
MAX_WIDTH = 200
_MAX_COPIES, _MAX_SORTED = 1000, 40_000


def effective_size(weights: Tensor) -> Tensor:
    """The effective sample size, ``1 / sum(w^2)``, of normalized weights, ``(..., n)``."""
    if weights.ndim == 1:
        return (weights @ weights).reciprocal()
    return torch.linalg.vector_norm(weights, dim=-1) ** -2


def are_few(count: Any, n: int) -> Any:
    """Whether so many, of n particles, cannot show a spread."""
    return count < min(FEW, n / 10)


def weighted_sum(weights: Tensor, values: Tensor) -> Tensor:
    """``sum(weights * values)`` over the last axis."""
    return weights @ values if weights.ndim == 1 else (weights * values).sum(-1)


def weighted_moments(values: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and standard deviation of ``values``, ``(..., n, size)``, by normalized weights."""

    def average(rows: Tensor) -> Tensor:
        if rows.shape[-1] == 1:  # a product with a single column misses the fast dot kernel
            return weighted_sum(weights, rows[..., 0])[..., None]
        return (weights.unsqueeze(-2) @ rows).squeeze(-2)

    mean = average(values)
    squares = (values - mean.unsqueeze(-2)).square_()
    spread = average(squares)
    if not all_finite(spread):  # the square of a far particle of no weight may overflow
        spread = average(squares.nan_to_num_())
    return mean, spread.sqrt()


def temper(log_weights: Tensor, wanted_size: Any) -> Tensor:
    """The weights to the power 1, 1/2, 1/4, ...: the first that keeps an effective size."""
    for _ in range(60):
        weights = log_weights.softmax(-1)
        enough = effective_size(weights) >= wanted_size
        if enough.all():
            break
        log_weights = choose(enough, log_weights, log_weights / 2)
    return weights


def resample(
    weights: Tensor, generator: torch.Generator, scheme: str = "systematic", n: int | None = None
) -> Tensor:
    """Draw n ancestors for each row of ``weights``, ``(..., particles)``, in increasing order."""
    n = n or weights.shape[-1]
    exact = _exact_rows(weights)

    def uniform(count: int) -> Tensor:
        dtype = torch.float32 if is_limited(weights) else torch.float64
        draws = torch.rand(
            len(exact), count, generator=generator, device=weights.device, dtype=dtype
        )
        return in_double(draws)

    # For each particle, how many offspring it and all before it have.
    if scheme == "systematic":
        through = _cumulative(exact, n).add_(uniform(1))
    elif scheme == "stratified":
        position = _cumulative(exact, n)
        stratum = position.floor()
        through = stratum + (uniform(n + 1).gather(1, stratum.long()) < position - stratum)
    else:
        certain = torch.zeros_like(exact)
        if scheme == "residual":
            exact = exact * (n / exact.sum(1, keepdim=True))
            certain = exact.floor()
            exact = exact - certain
        left = (n - certain.sum(1, keepdim=True)).long()
        # Normalized sums of exponentials are sorted uniform draws.
        arrivals = uniform(n + 1).neg_().log1p_().neg_().cumsum_(1)
        position = _cumulative(exact, 1).nan_to_num_(1) * arrivals.gather(1, left)
        through = certain.cumsum_(1) + torch.searchsorted(arrivals, position).minimum(left)
    return _ancestors(through, n, weights)


def independent_draws(weights: Tensor, n: int, generator: torch.Generator) -> Tensor:
    """Draw n indices by their weights, independently and in no order."""
    order = torch.randperm(n, generator=generator, device=weights.device)
    return resample(weights, generator, "multinomial", n)[..., order]


def _evenly_spaced(weights: Tensor, n: int) -> Tensor:
    """The ancestors of systematic resampling with an offset of one half, so with no draw."""
    return _ancestors(_cumulative(_exact_rows(weights), n).add_(0.5), n, weights)


def _exact_rows(weights: Tensor) -> Tensor:
    """As a matrix in double precision, where ten million weights still add up."""
    return in_double(weights.detach()).reshape(-1, weights.shape[-1])


def _cumulative(weights: Tensor, total: int) -> Tensor:
    sums = weights.cumsum(1)
    return sums.div_(sums[:, -1:].clone()).mul_(total)


def _ancestors(through: Tensor, n: int, weights: Tensor) -> Tensor:
    """The n indices, from the number of offspring of each particle and all before it."""
    through = through.long().clamp_(0, n)
    ones = through.new_ones(()).expand_as(through)
    marks = through.new_zeros(len(through), n + 1).scatter_add_(1, through, ones)
    return marks[:, :n].cumsum(1).reshape(*weights.shape[:-1], n).to(weights.device)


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
        """The quantiles at ``LEVELS``, ``(..., 3, size)``. NumPy sorts small arrays fastest."""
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
    """An ensemble's states and parameters; None if it is too small to reach the outer levels."""
    if (states.shape[-2] + 1) * LEVELS[0] < 1:
        return None
    return Sample(states if values is None else torch.cat([states, values], -1))


def sample_of_particles(states: Tensor, values: Tensor, weights: Tensor, width: int) -> Sample:
    """Equally weighted copies that stand for weighted particles."""
    n = min(2 * weights.shape[-1], _MAX_COPIES, _MAX_SORTED // width)
    index = _evenly_spaced(weights, n)
    return Sample(torch.cat([pick_rows(states, index), pick_rows(values, index)], -1), True)


def quantiles_of(sample: Sample | None) -> np.ndarray | None:
    return None if sample is None else on_host(sample).quantiles()


def normal_quantiles(mean: Tensor, std: Tensor) -> Tensor:
    """A Gaussian's quantiles at ``LEVELS``, ``(..., 3, size)``."""
    return torch.stack([mean + NormalDist().inv_cdf(level) * std for level in LEVELS], -2)


@cache
def _places(n: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The two ranks around ``level (n + 1)``, and the share of the way between them.

    At these a calibrated ensemble covers what it should, however small it is.
    """
    below, share = np.divmod(np.multiply(LEVELS, n + 1) - 1, 1)
    return below.astype(int), np.minimum(below + 1, n - 1).astype(int), share
