"""The ensemble filters: one forecast, and a choice of analysis."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import ClassVar

import torch
from torch import Tensor

from skda.base._protocol import (
    ENTRIES_PER_STEP,
    Alarm,
    FilterStepRecord,
    Method,
    Traits,
    evenly_weighted,
)
from skda.base._requirements import require_room
from skda.ensemble._analysis import Analysis
from skda.ensemble._esmda import ESMDA
from skda.ensemble._forecast import forecast_alone, forecast_members, has_plain_noise, unblurred
from skda.ensemble._smoothing import EnsembleKernel
from skda.ensemble._state import Ensemble, Tuning, intervals_of, transformed, with_intervals
from skda.linalg._batch import choose
from skda.linalg._likelihood import Update
from skda.linalg._matrices import ALWAYS_DENSE
from skda.linalg._members import (
    as_population,
    balanced_white,
    centred_white,
    draw_like,
    moments,
    resize,
    tile,
)
from skda.linalg._weights import Sample, sample_of_members
from skda.model.records._rows import Row
from skda.model.sensing._observation import ObservationEnsemble


@dataclass(frozen=True)
class EnsembleMethod(Method[Ensemble]):
    n_members: int | None
    analysis: Analysis
    reruns: ESMDA | None = field(default=None, kw_only=True)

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
        return with_intervals(belief, ()) if intervals_of(belief) else belief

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
        obs_ensembles = [
            *row.earlier,
            *([self.observation_ensemble(belief, row)] if row.observation.size else []),
        ]
        return self.analysis.of_observation_ensemble(
            belief, ObservationEnsemble.joined(obs_ensembles), generator
        )

    def observation_ensemble(self, forecast: Ensemble, row: Row) -> ObservationEnsemble:
        return ObservationEnsemble.of(
            self.model.seen_with(row.observation, forecast.latent), forecast.members
        )

    def backward_kernel(
        self, passage: FilterStepRecord, generator: torch.Generator
    ) -> EnsembleKernel:
        tuner, forecast = self.analysis.tuner, passage.forecast
        if passage.row.has_data:
            forecast = replace(forecast, members=tuner.inflation.inflate(forecast.members))
        joint = (belief.joint for belief in (passage.before, forecast, passage.after))
        return EnsembleKernel.of(self.model, tuner, passage, *joint)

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
        belief = with_intervals(belief, ()) if intervals_of(belief) else belief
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
