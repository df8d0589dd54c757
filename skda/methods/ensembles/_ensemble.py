"""The ensemble filters: one forecast, and a choice of analysis."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor

from skda._random import centred_normal
from skda.core._batch import choose
from skda.core._beliefs import Ensemble, Normal, Tuning, Update
from skda.core._ensemble import (
    as_population,
    balanced_white,
    centre,
    centred_white,
    draw_like,
    moments,
    resize,
    spread_ratio,
    tile,
)
from skda.core._predictive import Prior
from skda.core._quantiles import Sample, sample_of_members
from skda.core._spectral import ALWAYS_DENSE
from skda.core.local._solve import Comparison
from skda.core.updates._ensemble_kalman import (
    ensemble_kalman_update,
    kalman_comparison,
    transformed,
)
from skda.core.updates._parameter_fit import regress_rows
from skda.methods._method import ENTRIES_PER_STEP, Alarm, Method, Passage, Traits, evenly_weighted
from skda.methods._parameters import draw_latent, first_latent, latent_moments
from skda.methods._requirements import require_room
from skda.methods.ensembles._forecast import forecast_members, forecast_with_latent
from skda.methods.ensembles._lone_variable import forecast_alone, has_plain_noise, unblurred
from skda.methods.ensembles._reruns import Reruns
from skda.methods.ensembles._tuner import Tuner, reached_cells, rotated, shielded
from skda.methods.ensembles._window import legs_of, with_legs
from skda.methods.smoothing._ensemble import EnsembleLink
from skda.model.bound._rows import Row
from skda.model.calling._execution import Execution
from skda.model.sensing._glimpse import Glimpse
from skda.model.sensing._observation import Observation

_UNEXPLAINED_INNOVATION = 5.0


@dataclass(frozen=True)
class Analysis(ABC):
    """How an ensemble meets the data."""

    tuner: Tuner

    # Whether it takes a batch of series, and passes gradients.
    is_pure: ClassVar[bool] = True
    takes_likelihoods: ClassVar[bool] = True

    @abstractmethod
    def __call__(
        self, belief: Ensemble, observation: Observation, generator: torch.Generator
    ) -> Update[Ensemble]: ...

    @property
    def idle_diagnostics(self) -> dict[str, float]:
        return {"localization_radius": np.nan}

    def of_glimpse(
        self, belief: Ensemble, glimpse: Glimpse, generator: torch.Generator
    ) -> Update[Ensemble]:
        """From data of any times, beside the members as they were then."""
        raise NotImplementedError

    def keeping_members(self) -> "Analysis":
        """Without the parts that mix the members, or add noise to them."""
        return self

    @property
    def ends_by_rotating(self) -> bool:
        return False

    def as_stage(self, tuner: Tuner, is_last: bool) -> "Analysis":
        """For a share of the data. But for the last, its transform holds all that it does."""
        return replace(self.keeping_members(), tuner=tuner)

    @property
    def keeps_modes(self) -> bool:
        return False

    def may_find_modes(self, belief: Ensemble, seen: Observation) -> bool:
        return False

    def alarms(self, update: Update[Any], observation: Observation) -> Iterable[Alarm]:
        return ()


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

    def comparison(self, prior: Prior, generator: torch.Generator) -> Comparison:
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


@dataclass(frozen=True)
class EnsembleMethod(Method[Ensemble]):
    n_members: int | None
    analysis: Analysis
    reruns: Reruns | None = field(default=None, kw_only=True)

    usual_size: ClassVar[int] = 40

    @cached_property
    def traits(self) -> Traits:
        is_plain = not (self.model.unknowns.size or self.reruns)
        return Traits(
            "Check the noise levels, or try more members, more inflation or a smaller "
            "localization_radius.",
            compares_runs=self.reruns is not None,
            is_differentiable=self.analysis.is_pure and is_plain,
            sensor_noise="likelihood" if self.analysis.takes_likelihoods else "moments",
            takes_scenarios=True,
        )

    @property
    def idle_diagnostics(self) -> dict[str, float]:
        return {**self.analysis.idle_diagnostics, **({"n_runs": 1.0} if self.reruns else {})}

    @property
    def first_size(self) -> int:
        """How many members a run starts with."""
        return self.n_members or self.model.initial.n_members or self.usual_size

    def batch_size(self, n_values: int) -> int:
        """A large state has work enough by itself, and needs columns and polynomials of its own."""
        width = max(self.model.grid.size, n_values)
        if width > ALWAYS_DENSE or not self.analysis.is_pure or self.analysis.tuner.by_column:
            return 1
        # Windows differ by series, and a black box is too dear to run for those that have settled.
        if self.reruns and (self.reruns.window > 1 or not self.model.dynamics.function.is_torch):
            return 1
        return max(ENTRIES_PER_STEP // (width * max(width, self.first_size)), 1)

    def start(self, generator: torch.Generator) -> Ensemble:
        return self._with_window(self._first_members(generator))

    def _with_window(self, belief: Ensemble) -> Ensemble:
        if self.reruns:
            return self.reruns.settled(belief)
        return with_legs(belief, ()) if legs_of(belief) else belief

    def _first_members(self, generator: torch.Generator) -> Ensemble:
        n = self.first_size
        require_room(self.model, n, "n_members")
        members = self.model.first_states(n, generator, centred=True)
        return Ensemble(members, Tuning(members.new_zeros(self.model.batch)))

    def predict(self, belief: Ensemble, row: Row, generator: torch.Generator) -> Ensemble:
        forecast = self._advanced(belief, row, generator)
        return self.reruns.remembering(belief, forecast, row) if self.reruns else forecast

    def _advanced(self, belief: Ensemble, row: Row, generator: torch.Generator) -> Ensemble:
        white = centred_white if belief.tuning.countdown is None else balanced_white
        if self.analysis.keeps_modes and has_plain_noise(self.model, row):
            return forecast_alone(self.model, belief, row, generator, white)
        members = forecast_members(self.model, belief.members, row.context, row, generator, white)
        return replace(belief, members=members)

    def update(self, belief: Ensemble, row: Row, generator: torch.Generator) -> Update[Ensemble]:
        if self.reruns:
            return self.reruns.update(self.analysis, belief, row, generator)
        if not row.earlier:
            seen = self.model.seen_with(row.observation, belief.latent)
            return self.analysis(belief, seen, generator)
        glimpses = [
            *row.earlier,
            *([self.observation_ensemble(belief, row)] if row.observation.size else []),
        ]
        return self.analysis.of_glimpse(belief, Glimpse.joined(glimpses), generator)

    def observation_ensemble(self, forecast: Ensemble, row: Row) -> Glimpse:
        return Glimpse.of(self.model.seen_with(row.observation, forecast.latent), forecast.members)

    def backward_kernel(self, passage: Passage, generator: torch.Generator) -> EnsembleLink:
        tuner, forecast = self.analysis.tuner, passage.forecast
        if passage.row.has_data:
            forecast = replace(forecast, members=tuner.inflation.inflate(forecast.members))
        joint = (belief.joint for belief in (passage.before, forecast, passage.after))
        return EnsembleLink.of(self.model, tuner, passage, *joint)

    def confined(self, belief: Ensemble) -> Ensemble:
        domain, belief = self.model.domain, unblurred(belief)
        return self._with_window(
            replace(belief, members=domain.gather(domain.clip(belief.members)))
        )

    def moments(self, belief: Ensemble) -> tuple[Tensor, Tensor]:
        return moments(belief.members)

    def members(self, belief: Ensemble, generator: torch.Generator) -> Tensor:
        return belief.members

    def draw(self, belief: Ensemble, n: int, generator: torch.Generator) -> Tensor:
        drawn, countdown = draw_like(belief.members, n, generator), belief.tuning.countdown
        if countdown is None:
            return drawn
        # One Gaussian would fill the gaps between the modes.
        return choose(countdown > 0, tile(belief.members, n, generator), drawn)

    def forecast_samples(
        self, belief: Ensemble, has_data: bool, generator: torch.Generator
    ) -> tuple[Tensor, Tensor, Tensor]:
        members, latent = belief.members, belief.latent
        members = self.analysis.tuner.inflation.inflate(members) if has_data else members
        values = None if latent is None else self.model.unknowns.values(latent)
        return evenly_weighted(as_population(members), values)

    def quantile_sample(self, belief: Ensemble) -> Sample | None:
        values = None if belief.latent is None else self.model.unknowns.values(belief.latent)
        return sample_of_members(belief.members, values)

    def resized(self, belief: Ensemble, generator: torch.Generator) -> Ensemble:
        n = self.n_members or len(belief.members)
        if n == len(belief.members):
            return self._with_window(belief)
        require_room(self.model, n, "n_members")
        belief = with_legs(belief, ()) if legs_of(belief) else belief
        has_modes = belief.tuning.countdown is not None and belief.tuning.countdown > 0
        change = tile if has_modes else self._resize
        return self.confined(transformed(belief, lambda rows: change(rows, n, generator)))

    def _resize(self, members: Tensor, n: int, generator: torch.Generator) -> Tensor:
        return resize(members, n, generator)

    def screening_draws(
        self, forecast: Ensemble, generator: torch.Generator
    ) -> tuple[Tensor, Tensor]:
        members, latent = self.analysis.tuner.inflation.inflate(forecast.members), forecast.latent
        return members, self.model.like if latent is None else self.model.unknowns.values(latent)

    def alarms(self, forecast: Ensemble, update: Update[Ensemble], row: Row) -> Iterable[Alarm]:
        return self.analysis.alarms(update, row.observation) if row.has_data else ()


@dataclass(frozen=True)
class AugmentedMethod(EnsembleMethod):
    """Each member carries parameters, which the analysis updates with its state."""

    relaxation: float
    first_latent: Normal | None = field(default=None, kw_only=True)

    usual_size = 200

    @cached_property
    def traits(self) -> Traits:
        return replace(super().traits, on_noise_level="warn")

    def _first_members(self, generator: torch.Generator) -> Ensemble:
        model = self.model
        n = self.first_size
        latent = first_latent(model, self.first_latent, n, generator)
        belief = super()._first_members(generator)
        members = model.first_states_given(belief.members, model.unknowns.values(latent), generator)
        return replace(belief, members=members, latent=latent)

    def starting_from(self, latent: Normal) -> Self:
        return replace(self, first_latent=latent)

    def latent(self, belief: Ensemble) -> Tensor:
        return _latent(belief)

    def with_latent(self, belief: Ensemble, latent: Tensor) -> Ensemble:
        slope = regress_rows(_latent(belief), belief.members)[1]
        return Ensemble(belief.members + (latent - _latent(belief)) @ slope, belief.tuning, latent)

    def _advanced(self, belief: Ensemble, row: Row, generator: torch.Generator) -> Ensemble:
        parts = forecast_with_latent(self.model, belief.members, _latent(belief), row, generator)
        return replace(belief, members=parts[0], latent=parts[1])

    def update(self, belief: Ensemble, row: Row, generator: torch.Generator) -> Update[Ensemble]:
        before = _latent(belief)
        update = super().update(belief, row, generator)
        mean, anomalies = centre(_latent(update.belief))
        lost = spread_ratio(centre(before)[1], anomalies) - 1
        latent = mean + anomalies * (1 + self.relaxation * lost)
        return replace(update, belief=replace(update.belief, latent=latent))

    def parameter_moments(self, belief: Ensemble) -> tuple[Tensor, Tensor]:
        return latent_moments(self.model, _latent(belief))

    def draw_parameters(self, belief: Ensemble, n: int, generator: torch.Generator) -> Tensor:
        return draw_latent(self.model, _latent(belief), n, generator)

    def draw_jointly(
        self, belief: Ensemble, n: int, generator: torch.Generator
    ) -> tuple[Tensor, Tensor]:
        rows = draw_like(belief.joint, n, generator)
        states, latent = rows.split([self.model.grid.size, self.model.unknowns.size], -1)
        return states, self.model.unknowns.values(latent)


def _latent(belief: Ensemble) -> Tensor:
    assert belief.latent is not None
    return belief.latent
