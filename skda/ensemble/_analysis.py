"""What an ensemble filter asks of its analysis, and the Kalman analysis of a small state."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar

import torch
from torch import Tensor

from skda._random import centred_normal
from skda.base._protocol import Alarm
from skda.ensemble._local_analysis import (
    WhitenedInnovations,
    increments,
    patch_increments,
    weigh_copies,
)
from skda.ensemble._state import Background, Ensemble, transformed
from skda.ensemble._tuning import Tuner, rotated, shielded
from skda.linalg._batch import choose
from skda.linalg._likelihood import Update
from skda.linalg._members import centre
from skda.model.calling._execution import Execution
from skda.model.sensing._observation import Observation
from skda.model.sensing._observation_ensemble import ObservationEnsemble


@dataclass(frozen=True)
class Analysis(ABC):
    """Turns a forecast ensemble into the posterior's. Only ``__call__`` must be written."""

    tuner: Tuner

    # Whether it takes a batch of series, and passes gradients.
    is_pure: ClassVar[bool] = True
    # Whether it takes any density of the data, and not only its mean and variance.
    takes_likelihoods: ClassVar[bool] = True
    exact_log_prob: ClassVar[bool] = False

    @abstractmethod
    def __call__(
        self, belief: Ensemble, observation: Observation, generator: torch.Generator
    ) -> Update[Ensemble]:
        """The updated ensemble, with the evidence and, if there is one, the transform."""

    @property
    def idle_diagnostics(self) -> dict[str, float]:
        """The diagnostics that it reports, with their values for a row with no data."""
        return {"localization_radius": math.nan}

    def of_observation_ensemble(
        self, belief: Ensemble, obs_ensemble: ObservationEnsemble, generator: torch.Generator
    ) -> Update[Ensemble]:
        """The update by data of several times, each compared with the members as they were then."""
        raise NotImplementedError

    def keeping_members(self) -> "Analysis":
        """The same analysis without the parts that mix the members, or add noise to them."""
        return self

    @property
    def ends_by_rotating(self) -> bool:
        """Whether it mixes the members at random after the update."""
        return False

    def as_stage(self, tuner: Tuner, is_last: bool) -> "Analysis":
        """The analysis of one ES-MDA stage. Before the last, its transform is all that it does."""
        return replace(self.keeping_members(), tuner=tuner)

    @property
    def is_local(self) -> bool:
        """Whether it goes place by place, so that common factors have to be taken before it."""
        return False

    @property
    def keeps_modes(self) -> bool:
        """Whether it can keep several modes apart."""
        return False

    def may_find_modes(self, belief: Ensemble, seen: Observation, reach: Tensor | None) -> bool:
        """Whether this update might have several modes, which reruns would lose.

        ``reach`` is how far it moves the members, in their spread. With None the reruns were asked
        for, and give way only to the sensors of a small state.
        """
        return False

    def alarms(self, update: Update[Any], observation: Observation) -> Iterable[Alarm]:
        """Reasons to warn after an update."""
        return ()


@dataclass(frozen=True)
class KalmanAnalysis(Analysis):
    """The square-root or the perturbed-observation update. Under a taper, each cell has its own."""

    perturbs: bool
    rotates: bool
    execution: Execution
    # Whether the taper also weakens values that are far more precise than the forecast.
    regulates: bool = False

    takes_likelihoods = False

    def __call__(
        self, belief: Ensemble, observation: Observation, generator: torch.Generator
    ) -> Update[Ensemble]:
        background = self.tuner.prepare(belief, observation)
        taper = background.taper
        weights = None if taper is None else taper.weights_at(observation.cells)
        transform = partial(_kalman_transform, self.whitened(background, generator), weights)
        belief = transformed(background.belief, transform)
        update = shielded(background, background.prediction.update(belief, observation, transform))
        if self.ends_by_rotating:
            update = rotated(update, generator, background.reached.all(-1))
        return self.tuner.conclude(background, update)

    def whitened(self, background: Background, generator: torch.Generator) -> WhitenedInnovations:
        """Y, with the mean innovation or with each member's own perturbed one."""
        residuals = background.residuals
        innovation, anomalies = centre(residuals)
        if self.perturbs:
            innovation = residuals + centred_normal(residuals.shape, residuals, generator)
        found = WhitenedInnovations.of(-anomalies, innovation, shrinks=not self.perturbs)
        return found._replace(regulates=self.regulates)

    @property
    def ends_by_rotating(self) -> bool:
        return self.rotates and not self.perturbs

    def keeping_members(self) -> "KalmanAnalysis":
        return replace(self, rotates=False)


def by_series(flags: Tensor, chosen: Update[Ensemble], other: Update[Ensemble]) -> Update[Ensemble]:
    """One of two updates of a batch for each series: the ``chosen`` where its flag is set."""
    like, diagnostics = other.log_evidence, {**chosen.diagnostics, **other.diagnostics}
    for name in diagnostics.keys() - {"localization_radius"}:  # which both take from the forecast
        diagnostics[name] = torch.where(
            flags, *(own.diagnostics.get(name, 0.0) + 0 * like for own in (chosen, other))
        )
    belief, evidence = choose(flags, *((own.belief, own.log_evidence) for own in (chosen, other)))
    update, (first, second) = (
        Update(belief, evidence, diagnostics),
        (chosen.transform, other.transform),
    )
    if first is not None and second is not None:
        update = replace(update, transform=lambda rows: choose(flags, first(rows), second(rows)))
    if chosen.relaxation is None or other.relaxation is None:
        return replace(update, relaxation=chosen.relaxation or other.relaxation)
    return replace(update, relaxation=choose(flags, chosen.relaxation, other.relaxation))


def _kalman_transform(
    whitened: WhitenedInnovations, weights: Tensor | None, members: Tensor
) -> Tensor:
    """Update ``members``, ``(..., n, size)``, under a taper ``(..., cells, values)`` or none.

    Columns past the taper's last cell are global.
    """
    anomalies = centre(members)[1].mT
    if weights is None:
        return members + increments(anomalies, whitened).mT
    return members + _cell_by_cell(anomalies, whitened, weights).mT


def _cell_by_cell(anomalies: Tensor, whitened: WhitenedInnovations, weights: Tensor) -> Tensor:
    """The increments, with a series as one patch. Each cell updates the global variables too."""
    size, batch = weights.shape[-2], anomalies.shape[:-2]
    by_cell, shared = anomalies[..., :size, None, :], anomalies[..., size:, :]
    if n_shared := shared.shape[-2]:
        by_cell = torch.cat([by_cell, shared.unsqueeze(-3).expand(*batch, size, -1, -1)], -2)
    if batch:
        moves = patch_increments(by_cell.contiguous(), whitened, weights.expand(*batch, -1, -1))
    else:
        alone = whitened.mapped(lambda rows: rows[None])
        moves = patch_increments(by_cell.contiguous()[None], alone, weights[None])[0]
    if not n_shared:
        return moves[..., 0, :]
    total, weight = weigh_copies(shared, moves[..., 1:, :])
    return torch.cat([moves[..., 0, :], total / weight], -2)
