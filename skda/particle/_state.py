"""Weighted particles: weighing them by the data, and replacing them by their offspring."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Self, TypeVar

from torch import Tensor

from skda.linalg._batch import pick_rows
from skda.linalg._likelihood import Update
from skda.linalg._weights import effective_size, weighted_moments


@dataclass(frozen=True)
class Particles:
    """Weighted particles: ``states``, ``(..., n, size)``, and their parameters' ``values``.

    ``weights``, ``(..., n)``, sum to one. ``ancestors`` says which earlier particle each comes
    from, if the last forecast resampled.
    """

    states: Tensor
    values: Tensor
    log_weights: Tensor
    weights: Tensor
    ancestors: Tensor | None = None

    def picked(self, index: Tensor) -> Self:
        """A copy with what the particles at ``index`` carry, and the weights as they are."""
        return replace(
            self, states=pick_rows(self.states, index), values=pick_rows(self.values, index)
        )


P = TypeVar("P", bound=Particles)


def weigh(belief: P, log_likelihood: Tensor) -> Update[P]:
    """Bayes' rule: ``w_i <- w_i p(y | x_i) / p(y)``, with ``p(y) = sum_i w_i p(y | x_i)``.

    ``log_likelihood`` is ``(..., n)``. The transform gives the weighted moments of other values.
    """
    log_weights = belief.log_weights + log_likelihood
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
    """Equal log weights and weights, each ``(..., n)``."""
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


def count_distinct(rows: Tensor) -> Tensor:
    """How many rows differ, given that copies stand together, as resampling leaves them."""
    return 1 + (rows[..., 1:, :] != rows[..., :-1, :]).any(-1).sum(-1)
