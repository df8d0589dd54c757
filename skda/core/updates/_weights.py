"""Weighing particles by the data, and replacing them by their offspring."""

import math
from dataclasses import replace
from functools import partial
from typing import TypeVar

from torch import Tensor

from skda.core._batch import all_finite
from skda.core._beliefs import Particles, Update
from skda.core._resampling import effective_size, weighted_sum

P = TypeVar("P", bound=Particles)


def weigh(belief: P, fit: Tensor) -> Update[P]:
    """Given each particle's log-likelihood. The transform gives other values' moments."""
    log_weights = belief.log_weights + fit
    peak = log_weights.detach().amax(-1, keepdim=True)
    weights = log_weights.sub_(peak).exp()
    total = weights.sum(-1, keepdim=True)
    log_total = total.log()
    weights = weights.detach() / total.detach() if total.requires_grad else weights.div_(total)
    return Update(
        replace(belief, log_weights=log_weights.sub_(log_total), weights=weights),
        (peak + log_total).squeeze(-1),
        {"ess": effective_size(weights)},
        partial(weighted_moments, weights=weights),
    )


def even_weights(states: Tensor) -> tuple[Tensor, Tensor]:
    """Their logs, and the weights."""
    shape = states.shape[:-1]
    return states.new_full(shape, -math.log(shape[-1])), states.new_full(shape, 1 / shape[-1])


def offspring(belief: P, ancestors: Tensor) -> P:
    """Equally weighted copies of all that each ancestor carries."""
    copies = belief.picked(ancestors)
    log_weights, weights = even_weights(copies.states)
    if belief.log_weights.requires_grad:
        # Of value zero, but with the gradient of the chance of being drawn (Scibior and Wood 2021).
        chance = belief.log_weights.gather(-1, ancestors)
        log_weights = log_weights + (chance - chance.detach())
    return replace(copies, log_weights=log_weights, weights=weights, ancestors=ancestors)


def weighted_moments(values: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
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


def count_distinct(rows: Tensor) -> Tensor:
    """For rows whose copies stand together, as resampling leaves them."""
    return 1 + (rows[..., 1:, :] != rows[..., :-1, :]).any(-1).sum(-1)
