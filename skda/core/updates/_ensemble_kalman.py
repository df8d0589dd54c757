"""Ensemble Kalman updates of a small state, global and local."""

from dataclasses import replace
from typing import Any, TypeVar

import torch
from torch import Tensor

from skda.core._beliefs import Ensemble, Update
from skda.core._ensemble import centre
from skda.core._jacobian import BatchFunction
from skda.core._likelihood import Likelihood
from skda.core._predictive import Prior
from skda.core.local._solve import Comparison, increments, patch_increments, weigh_copies

E = TypeVar("E", bound=Any)


def ensemble_kalman_update(
    prior: Prior, likelihood: Likelihood, comparison: Comparison, weights: Tensor | None
) -> Update[Ensemble]:
    """With ``weights``, the taper between cells and values, each cell is updated by itself.

    The transform then takes arrays over the same cells, and columns past the last cell are global.
    """

    def transform(members: Tensor) -> Tensor:
        anomalies = centre(members)[1].mT
        if weights is None:
            return members + increments(anomalies, comparison).mT
        return members + _cell_by_cell(anomalies, comparison, weights).mT

    return prior.prediction.update(transformed(prior.belief, transform), likelihood, transform)


def kalman_comparison(residuals: Tensor, perturbations: Tensor | None) -> Comparison:
    """With ``perturbations`` of the data, for the stochastic update; else for the square root."""
    innovation, anomalies = centre(residuals)
    if perturbations is None:
        return Comparison.of(-anomalies, innovation, shrinks=True)
    return Comparison.of(-anomalies, residuals + perturbations, shrinks=False)


def transformed(belief: E, transform: BatchFunction) -> E:
    """The ``members`` and ``latent`` parameters of an ensemble, or of any dataclass like it."""
    if belief.latent is None:
        return replace(belief, members=transform(belief.members))
    size = belief.members.shape[-1]
    joint = transform(torch.cat([belief.members, belief.latent], -1))
    return replace(belief, members=joint[..., :size], latent=joint[..., size:])


def _cell_by_cell(anomalies: Tensor, comparison: Comparison, weights: Tensor) -> Tensor:
    """Each series is one patch. Every cell updates a copy of the global variables too."""
    size, batch = weights.shape[-2], anomalies.shape[:-2]
    by_cell, shared = anomalies[..., :size, None, :], anomalies[..., size:, :]
    if n_shared := shared.shape[-2]:
        by_cell = torch.cat([by_cell, shared.unsqueeze(-3).expand(*batch, size, -1, -1)], -2)
    if batch:
        found = patch_increments(by_cell.contiguous(), comparison, weights.expand(*batch, -1, -1))
    else:
        alone = comparison.mapped(lambda rows: rows[None])
        found = patch_increments(by_cell.contiguous()[None], alone, weights[None])[0]
    if not n_shared:
        return found[..., 0, :]
    total, weight = weigh_copies(shared, found[..., 1:, :])
    return torch.cat([found[..., 0, :], total / weight], -2)
