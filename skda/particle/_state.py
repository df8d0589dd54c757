"""Weighted particles: weighing them by the data, and replacing them by their offspring."""

import math
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Self, TypeVar

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from skda.linalg._batch import pick_rows
from skda.linalg._likelihood import Update
from skda.linalg._weights import effective_size, weighted_moments


@dataclass(frozen=True)
class Particles:
    """Weighted particles: ``states``, ``(..., n, size)``, and their parameters' ``values``.

    Attributes
    ----------
    weights : (..., n)
        They sum to one.
    ancestors
        Which earlier particle each comes from, if the last forecast resampled.
    earlier
        Within a step, the same particles as they set out across the gap.
    strain : (...)
        It rises with each tempered row, and falls with the others.
    error : (...)
        The sum of 1 / ESS over all resamplings, where a constant never forgets them. It gauges
        the squared error of that constant's mean, in its standard deviations.
    """

    states: Tensor
    values: Tensor
    log_weights: Tensor
    weights: Tensor
    ancestors: Tensor | None = None
    earlier: "Particles | None" = field(default=None, kw_only=True)
    error: Tensor | None = field(default=None, kw_only=True)
    strain: Tensor | None = field(default=None, kw_only=True)

    def picked(self, index: Tensor) -> Self:
        """A copy with what the particles at ``index`` carry, and the weights as they are."""
        return replace(
            self, states=pick_rows(self.states, index), values=pick_rows(self.values, index)
        )

    def with_error(self, added: Tensor | float) -> Self:
        """A copy with so much more ``error``, if it keeps one."""
        return self if self.error is None else replace(self, error=self.error + added)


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


def nearest_among(belief: Particles, states: Tensor, values: Tensor) -> Tensor:
    """For each of some states and parameters, the index of the nearest particle that counts."""
    own, asked = (
        torch.cat(pair, -1).detach() for pair in ((belief.states, belief.values), (states, values))
    )
    std = weighted_moments(own, belief.weights)[1].unsqueeze(-2)
    places, targets = (
        (rows / std.where(std > 0, 1.0)).reshape(-1, *rows.shape[-2:]).cpu().numpy()
        for rows in (own, asked)
    )
    alive, found = (belief.weights > 0).reshape(len(places), -1).cpu().numpy(), []
    for points, wanted, flags in zip(places, targets, alive, strict=True):
        # Up to twice the least distance will do, which spares a full search in many dimensions.
        found.append(np.flatnonzero(flags)[KDTree(points[flags]).query(wanted, eps=1)[1]])
    return torch.from_numpy(np.stack(found)).to(states.device).view(states.shape[:-1])
