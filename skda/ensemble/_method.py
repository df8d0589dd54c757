"""The steps that all ensemble filters share, for the state alone or with its parameters."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import ClassVar, Self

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
from skda.ensemble._factors import factor_update
from skda.ensemble._forecast import (
    as_mixture,
    bend_without_noise,
    forecast_members,
    forecast_with_bend,
    forecast_with_latent,
    has_plain_noise,
    may_be_linear,
    without_mixture,
    without_runaways,
)
from skda.ensemble._parameters import draw_latent, first_latent, latent_moments, unrelated_white
from skda.ensemble._smoothing import EnsembleKernel
from skda.ensemble._state import Ensemble, Tuning, transformed
from skda.ensemble._tuning import RunawayError
from skda.linalg._batch import choose
from skda.linalg._gaussian import Normal, regress_rows
from skda.linalg._likelihood import Update
from skda.linalg._matrices import ALWAYS_DENSE
from skda.linalg._members import (
    MatchedWhite,
    as_population,
    balanced_white,
    centre,
    centred_white,
    draw_like,
    matched,
    moments,
    relative_bend,
    resize,
    spread_ratio,
    tile,
    with_midpoints,
)
from skda.linalg._weights import Sample, sample_of_members
from skda.model.records._rows import Row
from skda.model.sensing._observation_ensemble import ObservationEnsemble

# The default ensemble spans any state with up to so many members, which cost little more than 40...
_CHEAP_SIZE = 100
# ...and a linear model's, on which that makes it exact, of up to so many variables.
_EXACT_UP_TO = 300


@dataclass(frozen=True)
class EnsembleMethod(Method[Ensemble]):
    """A filter that forecasts each member, and leaves the update to its ``analysis``."""

    n_members: int | None
    analysis: Analysis
    reruns: ESMDA | None = field(default=None, kw_only=True)

    usual_size: ClassVar[int] = 40

    @cached_property
    def traits(self) -> Traits:
        always_reruns = self.reruns is not None and not self.reruns.is_automatic
        is_plain = not (self.model.unknowns.size or always_reruns)
        return Traits(
            "Check the noise levels, or try more members, more inflation or a smaller "
            "localization_radius.",
            compares_runs=always_reruns,
            exact_log_prob=self.analysis.exact_log_prob,
            is_differentiable=self.analysis.is_pure and is_plain,
            sensor_noise="likelihood" if self.analysis.takes_likelihoods else "moments",
            takes_scenarios=True,
            sees_means_only=self.analysis.is_pure,
        )

    @property
    def idle_diagnostics(self) -> dict[str, float]:
        return {**self.analysis.idle_diagnostics, **({"n_runs": 1.0} if self.reruns else {})}

    @cached_property
    def first_size(self) -> int:
        """How many members a run starts with: by default enough to span the state, if that pays."""
        model, tuner = self.model, self.analysis.tuner
        if given := self.n_members or model.initial.n_members:
            return given
        size = model.grid.size
        n = tuner.spanning_size(size)
        # The runs of a black box are the user's to budget.
        may_span = tuner.matches_moments and all(f.is_torch for f in model.functions)
        may_span = may_span and tuner.radius.fixed in (None, math.inf)
        if may_span and (n <= _CHEAP_SIZE or (size <= _EXACT_UP_TO and may_be_linear(model))):
            return max(n, self.usual_size)
        return self.usual_size

    def batch_size(self, n_values: int) -> int:
        width = max(self.model.grid.size, n_values)
        # A large state has work enough by itself, and needs columns and polynomials of its own.
        if (
            self.model.series is None
            or width > ALWAYS_DENSE
            or not self.analysis.is_pure
            or self.analysis.tuner.by_column
        ):
            return 1
        # Windows differ by series, and a black box is too dear to run for those that have settled.
        if self.reruns and (self.reruns.window > 1 or not self.model.dynamics.function.is_torch):
            return 1
        return max(ENTRIES_PER_STEP // (width * max(width, self.first_size)), 1)

    def start(self, generator: torch.Generator) -> Ensemble:
        return self._with_window(self._first_members(generator))

    def _with_window(self, belief: Ensemble) -> Ensemble:
        """A copy with as many intervals as the settings keep between updates."""
        if self.reruns:
            return self.reruns.trimmed(belief)
        return replace(belief, intervals=()) if belief.intervals else belief

    def _first_members(self, generator: torch.Generator) -> Ensemble:
        n = self.first_size
        require_room(self.model, n, "n_members")
        model, tuner = self.model, self.analysis.tuner
        members = model.first_states(n, generator, centred=True)
        if tuner.is_matched(members) and model.starts_normal:
            white = matched(centred_white(members, generator))
            members = model.domain.gather(model.domain.clip(model.initial.as_normal().place(white)))
        zeros = members.new_zeros(model.batch)
        return Ensemble(
            members, Tuning(zeros, nonlinearity=zeros if tuner.matches_moments else None)
        )

    def predict(self, belief: Ensemble, row: Row, generator: torch.Generator) -> Ensemble:
        forecast = self._advanced(belief, row, generator)
        if row.gap.n_steps:
            tuning = self.analysis.tuner.after_gap(
                belief.members, forecast.members, forecast.tuning
            )
            forecast = forecast if tuning is forecast.tuning else replace(forecast, tuning=tuning)
        if self.reruns:
            return self.reruns.with_interval(belief, forecast, row)
        return forecast

    def _advanced(self, belief: Ensemble, row: Row, generator: torch.Generator) -> Ensemble:
        model, before, squares, midpoints = self.model, belief.members, None, None
        white: Callable[[Tensor, torch.Generator], Tensor] = centred_white
        if self.analysis.tuner.is_matched(before):
            n_steps = row.gap.n_steps + model.dynamics.splits_noise
            white = MatchedWhite(before.shape[-2] if model.dynamics.chooses_steps else n_steps)
        elif len(self._placeless):
            white = partial(unrelated_white, before[..., self._placeless])
        white = white if belief.tuning.countdown is None else balanced_white
        is_mixture = self.analysis.keeps_modes and has_plain_noise(model, row)
        own = (lambda x, _: torch.zeros_like(x)) if is_mixture else white
        if self._measures_bend(before, row):
            members, squares, midpoints = forecast_with_bend(model, belief, row, generator, own)
        else:
            members = forecast_members(model, before, row.context, row, generator, own)
        forecast = replace(belief, members=members)
        if is_mixture:
            forecast = as_mixture(model, belief, members, row, white(before, generator))
            if midpoints is not None:
                noise = with_midpoints(forecast.members - members)
                midpoints = midpoints + noise[..., before.shape[-2] :, :]
        return self._with_bend(forecast, squares, midpoints, row)

    @cached_property
    def _placeless(self) -> Tensor:
        """The cells with no place beside a grid, such as a shared bias. They act as parameters."""
        tuner = self.analysis.tuner
        flags = tuner.localizer.sites().unplaced if tuner.by_column else [False]
        return torch.as_tensor(flags, device=self.model.like.device).nonzero()[:, 0]

    def _measures_bend(self, members: Tensor, row: Row) -> bool:
        """Whether the reruns or the inflation ask how linear the gap is, and may run to see."""
        tuner = self.analysis.tuner
        is_asked = self._may_rerun or (tuner.is_automatic and tuner.is_matched(members))
        return is_asked and self.model.dynamics.function.is_torch and bool(row.gap.n_steps)

    @property
    def _may_rerun(self) -> bool:
        """Whether reruns are chosen row by row. That would make a likelihood jump."""
        is_automatic = self.reruns is not None and self.reruns.is_automatic
        return is_automatic and not (self.is_searching or torch.is_grad_enabled())

    def _with_bend(
        self, forecast: Ensemble, squares: Tensor | None, midpoints: Tensor | None, row: Row
    ) -> Ensemble:
        """Note the ``nonlinearity`` since the last update: infinite where it is not known."""
        tuning, members = forecast.tuning, forecast.members
        if not row.gap.n_steps or not (self.reruns or self.analysis.tuner.matches_moments):
            return forecast
        found = torch.full_like(tuning.boost, torch.inf)
        if squares is not None and self.model.dynamics.runs_without_noise:
            found = relative_bend(squares, members)
        if midpoints is None and tuning.nonlinearity is not None:  # the gap was measured by itself
            found = found + tuning.nonlinearity.nan_to_num(0, torch.inf)
        return replace(forecast, tuning=replace(tuning, nonlinearity=found, midpoints=midpoints))

    def update(self, belief: Ensemble, row: Row, generator: torch.Generator) -> Update[Ensemble]:
        try:
            update = self._analysed(belief, row, generator)
        except RunawayError as error:
            belief = without_runaways(belief, error.kept, row, generator)
            tuner = replace(self.analysis.tuner, finds_runaways=False)
            lenient = replace(self, analysis=replace(self.analysis, tuner=tuner))
            update = lenient._analysed(belief, row, generator)
        if (tuning := update.belief.tuning.restarted()) is update.belief.tuning:
            return update
        return replace(update, belief=replace(update.belief, tuning=tuning))

    def _analysed(self, belief: Ensemble, row: Row, generator: torch.Generator) -> Update[Ensemble]:
        analysis, found = self.analysis, None
        if analysis.is_local and analysis.tuner.radius.fixed is None and not row.earlier:
            seen = self.model.seen_with(row.observation, belief.latent)
            found = factor_update(analysis.tuner, belief, seen)
        if found is None:
            return self._by_analysis(belief, row, generator)
        update = self._by_analysis(found[0], row, generator)
        return replace(update, log_evidence=update.log_evidence + found[1])

    def _by_analysis(
        self, belief: Ensemble, row: Row, generator: torch.Generator
    ) -> Update[Ensemble]:
        if self.reruns:
            is_barred = self.reruns.is_automatic and not self._may_rerun
            return self.reruns.update(self.analysis, belief, row, generator, is_barred)
        if not row.earlier:
            seen = self.model.seen_with(row.observation, belief.latent)
            return self.analysis(belief, seen, generator)
        latest = [self.observation_ensemble(belief, row)] if row.observation.size else []
        observed = ObservationEnsemble.joined([*row.earlier, *latest])
        return self.analysis.of_observation_ensemble(belief, observed, generator)

    def observation_ensemble(self, forecast: Ensemble, row: Row) -> ObservationEnsemble:
        seen = self.model.seen_with(row.observation, forecast.latent)
        return ObservationEnsemble.of(seen, forecast.members)

    def backward_kernel(self, step: FilterStepRecord, generator: torch.Generator) -> EnsembleKernel:
        tuner, forecast = self.analysis.tuner, step.forecast
        if step.row.has_data:
            forecast = replace(forecast, members=tuner.inflation.inflate(forecast.members))
        joint = (belief.joint for belief in (step.before, forecast, step.after))
        return EnsembleKernel.of(self.model, tuner, step, *joint)

    def confined(self, belief: Ensemble) -> Ensemble:
        domain, belief = self.model.domain, without_mixture(belief)
        members = domain.gather(domain.clip(belief.members))
        return self._with_window(replace(belief, members=members))

    def moments(self, belief: Ensemble) -> tuple[Tensor, Tensor]:
        return moments(belief.members)

    def members(self, belief: Ensemble, generator: torch.Generator) -> Tensor:
        """What ``ensemble_`` shows."""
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
        members = belief.members
        members = self.analysis.tuner.inflation.inflate(members) if has_data else members
        return evenly_weighted(as_population(members), self._parameters(belief))

    def screening_draws(
        self, forecast: Ensemble, generator: torch.Generator
    ) -> tuple[Tensor, Tensor]:
        members = self.analysis.tuner.inflation.inflate(forecast.members)
        values = self._parameters(forecast)
        return members, self.model.like if values is None else values

    def quantile_sample(self, belief: Ensemble) -> Sample | None:
        return sample_of_members(belief.members, self._parameters(belief))

    def _parameters(self, belief: Ensemble) -> Tensor | None:
        return None if belief.latent is None else self.model.unknowns.values(belief.latent)

    def resized(self, belief: Ensemble, generator: torch.Generator) -> Ensemble:
        n = self.n_members or len(belief.members)
        if n == len(belief.members):
            return self._with_window(belief)
        require_room(self.model, n, "n_members")
        belief = replace(belief, intervals=(), tuning=belief.tuning.restarted())
        has_modes = belief.tuning.countdown is not None and belief.tuning.countdown > 0
        change = tile if has_modes else self._resize
        return self.confined(transformed(belief, lambda rows: change(rows, n, generator)))

    def sized_like(self, belief: Ensemble) -> Self:
        return replace(self, n_members=belief.members.shape[-2])

    def _resize(self, members: Tensor, n: int, generator: torch.Generator) -> Tensor:
        return resize(members, n, generator)

    def alarms(self, forecast: Ensemble, update: Update[Ensemble], row: Row) -> Iterable[Alarm]:
        return self.analysis.alarms(update, row.observation) if row.has_data else ()


@dataclass(frozen=True)
class AugmentedMethod(EnsembleMethod):
    """Each member carries latent parameters, which the analysis updates with its state.

    Their spread s then relaxes toward the forecast's, to ``s + relaxation (s_forecast - s)``.
    """

    relaxation: float
    first_latent: Normal | None = field(default=None, kw_only=True)

    usual_size = 200

    def _first_members(self, generator: torch.Generator) -> Ensemble:
        model = self.model
        latent = first_latent(model, self.first_latent, self.first_size, generator)
        belief = super()._first_members(generator)
        members = model.first_states_given(belief.members, model.unknowns.values(latent), generator)
        return replace(belief, members=members, latent=latent)

    def starting_from(self, latent: Normal) -> Self:
        return replace(self, first_latent=latent)

    def latent(self, belief: Ensemble) -> Tensor:
        assert belief.latent is not None
        return belief.latent

    def with_latent(self, belief: Ensemble, latent: Tensor) -> Ensemble:
        before = self.latent(belief)
        slope = regress_rows(before, belief.members)[1]
        return Ensemble(
            belief.members + (latent - before) @ slope, belief.tuning.restarted(), latent
        )

    def _advanced(self, belief: Ensemble, row: Row, generator: torch.Generator) -> Ensemble:
        latent, squares = self.latent(belief), None
        if self._measures_bend(belief.members, row):
            squares = bend_without_noise(self.model, belief.members, latent, row)
        members, latent = forecast_with_latent(self.model, belief.members, latent, row, generator)
        return self._with_bend(replace(belief, members=members, latent=latent), squares, None, row)

    def update(self, belief: Ensemble, row: Row, generator: torch.Generator) -> Update[Ensemble]:
        before = self.latent(belief)
        update = super().update(belief, row, generator)
        mean, anomalies = centre(self.latent(update.belief))
        lost = spread_ratio(centre(before)[1], anomalies) - 1
        latent = mean + anomalies * (1 + self.relaxation * lost)
        return replace(update, belief=replace(update.belief, latent=latent))

    def parameter_moments(self, belief: Ensemble) -> tuple[Tensor, Tensor]:
        return latent_moments(self.model, self.latent(belief))

    def draw_parameters(self, belief: Ensemble, n: int, generator: torch.Generator) -> Tensor:
        return draw_latent(self.model, self.latent(belief), n, generator)

    def draw_jointly(
        self, belief: Ensemble, n: int, generator: torch.Generator
    ) -> tuple[Tensor, Tensor]:
        rows = draw_like(belief.joint, n, generator)
        states, latent = rows.split([self.model.grid.size, self.model.unknowns.size], -1)
        return states, self.model.unknowns.values(latent)
