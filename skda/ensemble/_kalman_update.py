"""Ensemble Kalman updates of a small state, global and local."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from skda._random import centred_normal
from skda.base._protocol import Alarm
from skda.ensemble._analysis import Analysis
from skda.ensemble._local_analysis import (
    WhitenedInnovations,
    increments,
    patch_increments,
    weigh_copies,
)
from skda.ensemble._state import Background, Ensemble, transformed
from skda.ensemble._tuning import reached_cells, rotated, shielded
from skda.linalg._likelihood import Likelihood, Update
from skda.linalg._members import centre
from skda.model.calling._execution import Execution
from skda.model.sensing._observation import Observation

_UNEXPLAINED_INNOVATION = 5.0


def ensemble_kalman_update(
    prior: Background,
    likelihood: Likelihood,
    comparison: WhitenedInnovations,
    weights: Tensor | None,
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


def kalman_comparison(residuals: Tensor, perturbations: Tensor | None) -> WhitenedInnovations:
    """With ``perturbations`` of the data, for the stochastic update; else for the square root."""
    innovation, anomalies = centre(residuals)
    if perturbations is None:
        return WhitenedInnovations.of(-anomalies, innovation, shrinks=True)
    return WhitenedInnovations.of(-anomalies, residuals + perturbations, shrinks=False)


def _cell_by_cell(anomalies: Tensor, comparison: WhitenedInnovations, weights: Tensor) -> Tensor:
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


@dataclass(frozen=True)
class KalmanAnalysis(Analysis):
    perturbs: bool
    rotates: bool
    execution: Execution

    takes_likelihoods = False

    def __call__(
        self, belief: Ensemble, observation: Observation, generator: torch.Generator
    ) -> Update[Ensemble]:
        prior = self.tuner.prepare(belief, observation)
        weights = None if prior.taper is None else prior.taper.weights_at(observation.cells)
        update = ensemble_kalman_update(
            prior, observation, self.comparison(prior, generator), weights
        )
        update = shielded(prior, update)
        if self.ends_by_rotating:
            update = rotated(update, generator, reached_cells(prior, observation).all(-1))
        return self.tuner.conclude(prior, update)

    @property
    def ends_by_rotating(self) -> bool:
        return self.rotates and not self.perturbs

    def keeping_members(self) -> "KalmanAnalysis":
        return replace(self, rotates=False)

    def comparison(self, prior: Background, generator: torch.Generator) -> WhitenedInnovations:
        residuals = prior.residuals
        noise = centred_normal(residuals.shape, residuals, generator) if self.perturbs else None
        return kalman_comparison(residuals, noise)

    def alarms(self, update: Update[Any], observation: Observation) -> Iterator[Alarm]:
        n_members, n_cells = update.belief.members.shape[-2:]
        if self.tuner.radius.fixed != math.inf or min(observation.size, n_cells) <= n_members:
            return
        innovation = update.diagnostics["innovation"]
        yield Alarm(
            "unlocalized",
            innovation > _UNEXPLAINED_INNOVATION,
            lambda _: (
                f"At time {observation.when}, {n_members} members could not explain "
                f"{observation.size} values at once, so their spread is now far too small. Set "
                "localization_radius='auto', or use more members."
            ),
            innovation,
        )
