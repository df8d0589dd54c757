"""The ensemble filters: one forecast, and a choice of analysis."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from skda._random import centred_normal, normal
from skda.core._batch import pick_rows
from skda.core._beliefs import Ensemble, Tuning, Update
from skda.core._ensemble import centre, centre_kept, draw_like, moments, resize, spread_ratio
from skda.core._likelihood import count_of
from skda.core._spectral import ALWAYS_DENSE
from skda.core.updates._ensemble_kalman import ensemble_kalman_update, transformed
from skda.core.updates._parameter_fit import base_points
from skda.methods._arguments import chosen_size
from skda.methods._method import ENTRIES_PER_STEP, Alarm, Method
from skda.methods._parameters import draw_latent, drifted, latent_moments, survivors
from skda.methods._requirements import require_finite_forecast, require_room
from skda.methods._tuner import Tuner, rotated
from skda.model.bound._rows import Row
from skda.model.calling._execution import Execution
from skda.model.sensing._observation import Observation


@dataclass(frozen=True)
class Analysis(ABC):
    """How an ensemble meets the data."""

    tuner: Tuner

    idle_diagnostics: ClassVar[dict[str, float]] = {"localization_radius": np.nan}
    # Whether it takes a batch of series, and passes gradients.
    is_pure: ClassVar[bool] = True

    @abstractmethod
    def __call__(
        self, belief: Ensemble, observation: Observation, generator: torch.Generator
    ) -> Update[Ensemble]: ...

    def alarms(self, update: Update[Any], observation: Observation) -> Iterable[Alarm]:
        return ()


@dataclass(frozen=True)
class KalmanAnalysis(Analysis):
    perturbs: bool
    rotates: bool
    execution: Execution

    def __call__(
        self, belief: Ensemble, observation: Observation, generator: torch.Generator
    ) -> Update[Ensemble]:
        prior, perturbations, halos = self.tuner.prepare(belief, observation), None, None
        if self.perturbs:
            perturbations = centred_normal(prior.residuals.shape, prior.residuals, generator)
        if prior.taper is not None:
            halos = self.tuner.localizer.halos(prior.radius, observation.cells)
        # No gradient comes back from a worker.
        execution = Execution() if torch.is_grad_enabled() else self.execution
        update = ensemble_kalman_update(prior, observation, perturbations, halos, execution.map)
        if self.rotates and not self.perturbs:
            update = rotated(update, generator)
        return self.tuner.conclude(prior, update)


@dataclass(frozen=True)
class EnsembleMethod(Method[Ensemble]):
    n_members: int
    analysis: Analysis

    advice = (
        "Check the noise levels, or try more members, more inflation or a smaller "
        "localization_radius."
    )

    @property
    def idle_diagnostics(self) -> dict[str, float]:
        return self.analysis.idle_diagnostics

    @property
    def is_differentiable(self) -> bool:
        return self.analysis.is_pure and not self.model.unknowns.size

    def batch_size(self, n_values: int) -> int:
        """A large state has work enough by itself, and needs tiles and polynomials of its own."""
        width = max(self.model.grid.size, n_values)
        if width > ALWAYS_DENSE or not self.analysis.is_pure:
            return 1
        return max(ENTRIES_PER_STEP // (width * max(width, self.n_members)), 1)

    def start(self, generator: torch.Generator) -> Ensemble:
        n = chosen_size(self.n_members, self.model.initial.n_members)
        require_room(self.model, n, "n_members")
        members = self.model.first_states(n, generator, centred=True)
        return Ensemble(members, Tuning(members.new_zeros(self.model.batch)))

    def forecast(self, belief: Ensemble, row: Row, generator: torch.Generator) -> Ensemble:
        advance = self.model.dynamics.advance
        members = advance(belief.members, row.context, row.gap, generator, centred=True)
        require_finite_forecast(members, row)
        return replace(belief, members=members)

    def update(self, belief: Ensemble, row: Row, generator: torch.Generator) -> Update[Ensemble]:
        return self.analysis(belief, row.observation, generator)

    def settled(self, belief: Ensemble) -> Ensemble:
        domain = self.model.domain
        return replace(belief, members=domain.gather(domain.clip(belief.members)))

    def moments(self, belief: Ensemble) -> tuple[Tensor, Tensor]:
        return moments(belief.members)

    def members(self, belief: Ensemble, generator: torch.Generator) -> Tensor:
        return belief.members

    def draw(self, belief: Ensemble, n: int, generator: torch.Generator) -> Tensor:
        return draw_like(belief.members, n, generator)

    def resized(self, belief: Ensemble, generator: torch.Generator) -> Ensemble:
        n = chosen_size(self.n_members, len(belief.members))
        if n == len(belief.members):
            return belief
        require_room(self.model, n, "n_members")
        return self.settled(transformed(belief, lambda rows: self._resize(rows, n, generator)))

    def _resize(self, members: Tensor, n: int, generator: torch.Generator) -> Tensor:
        return resize(members, n, generator)

    def foresee(
        self, before: Ensemble, forecast: Ensemble, row: Row, generator: torch.Generator
    ) -> tuple[Tensor, Tensor]:
        members, latent = self.analysis.tuner.inflation.inflate(forecast.members), forecast.latent
        return members, self.model.like if latent is None else self.model.unknowns.values(latent)

    def alarms(self, forecast: Ensemble, update: Update[Ensemble], row: Row) -> Iterable[Alarm]:
        return self.analysis.alarms(update, row.observation) if row.observation.size else ()


@dataclass(frozen=True)
class AugmentedMethod(EnsembleMethod):
    """Each member carries parameters, which the analysis updates with its state."""

    relaxation: float

    def start(self, generator: torch.Generator) -> Ensemble:
        model = self.model
        shape = (*model.batch, chosen_size(self.n_members, model.initial.n_members))
        latent = base_points((*shape, model.unknowns.size), model.like, generator)
        return replace(super().start(generator), latent=latent)

    def forecast(self, belief: Ensemble, row: Row, generator: torch.Generator) -> Ensemble:
        model = self.model
        latent = drifted(model, _latent(belief), row, generator)
        context = model.with_latent(row.context, latent)
        members = model.dynamics.advance(belief.members, context, row.gap, generator)
        kept = survivors(members, row, latent.shape[-1] + 2)
        belief = replace(belief, members=members, latent=latent)
        return belief if kept.all() else transformed(belief, partial(_redrawn, kept, generator))

    def update(self, belief: Ensemble, row: Row, generator: torch.Generator) -> Update[Ensemble]:
        before = _latent(belief)
        update = self.analysis(belief, self.model.seen_with(row.observation, before), generator)
        mean, anomalies = centre(_latent(update.belief))
        lost = spread_ratio(centre(before)[1], anomalies) - 1
        latent = mean + anomalies * (1 + self.relaxation * lost)
        return replace(update, belief=replace(update.belief, latent=latent))

    def parameter_moments(self, belief: Ensemble) -> tuple[Tensor, Tensor]:
        return latent_moments(self.model, _latent(belief))

    def draw_parameters(self, belief: Ensemble, n: int, generator: torch.Generator) -> Tensor:
        return draw_latent(self.model, _latent(belief), n, generator)


def _latent(belief: Ensemble) -> Tensor:
    assert belief.latent is not None
    return belief.latent


def _redrawn(kept: Tensor, generator: torch.Generator, members: Tensor) -> Tensor:
    """Members that blew up are drawn anew, from the Gaussian of the others."""
    mean, anomalies = centre_kept(members, kept)
    n_lost = int((~kept).sum(-1).max())
    mixing = normal((*kept.shape[:-1], n_lost, kept.shape[-1]), mean, generator)
    draws = mean + mixing @ anomalies / (count_of(kept, mean) - 1).sqrt()[..., None, None]
    return members.where(kept[..., None], pick_rows(draws, ((~kept).cumsum(-1) - 1).clamp(min=0)))
