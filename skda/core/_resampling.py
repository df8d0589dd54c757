"""Resampling. Sums are taken in double precision, where ten million weights still add up."""

from typing import Any

import torch
from torch import Tensor

from skda.core._batch import choose
from skda.core.devices._apple import in_double, is_limited

SCHEMES = ("systematic", "stratified", "residual", "multinomial")
FEW = 5


def effective_size(weights: Tensor) -> Tensor:
    """For normalized weights."""
    return (
        (weights @ weights).reciprocal()
        if weights.ndim == 1
        else torch.linalg.vector_norm(weights, dim=-1) ** -2
    )


def are_few(count: Any, n: int) -> Any:
    """Whether so many, of n particles, cannot show a spread."""
    return count < min(FEW, n / 10)


def weighted_sum(weights: Tensor, values: Tensor) -> Tensor:
    """Over the last axis of both."""
    return weights @ values if weights.ndim == 1 else (weights * values).sum(-1)


def temper(log_weights: Tensor, wanted_size: Any) -> Tensor:
    """The weights under the largest power, by halves, that keeps an effective size."""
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
    """``n`` ancestors for each row of ``weights``, ``(..., particles)``, in increasing order."""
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


def evenly_spaced(weights: Tensor, n: int) -> Tensor:
    """As systematic resampling, but with no random draw."""
    return _ancestors(_cumulative(_exact_rows(weights), n).add_(0.5), n, weights)


def _exact_rows(weights: Tensor) -> Tensor:
    return in_double(weights.detach()).reshape(-1, weights.shape[-1])


def _ancestors(through: Tensor, n: int, weights: Tensor) -> Tensor:
    through = through.long().clamp_(0, n)
    marks = through.new_zeros(len(through), n + 1).scatter_add_(
        1, through, through.new_ones(()).expand_as(through)
    )
    return marks[:, :n].cumsum(1).reshape(*weights.shape[:-1], n).to(weights.device)


def independent_draws(weights: Tensor, n: int, generator: torch.Generator) -> Tensor:
    """Indices in no order."""
    order = torch.randperm(n, generator=generator, device=weights.device)
    return resample(weights, generator, "multinomial", n)[..., order]


def _cumulative(weights: Tensor, total: int) -> Tensor:
    sums = weights.cumsum(1)
    return sums.div_(sums[:, -1:].clone()).mul_(total)
