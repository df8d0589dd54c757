"""The United Filter: a score filter for the state and a direct filter for the parameters."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, Self, cast

import torch
from torch import Tensor

from skda._checks import check_choice, check_integer
from skda._random import RandomState, centred_normal
from skda.base._attributes import ensemble_members, parameter_means, parameter_stds, sample_params
from skda.base._filter import Filter
from skda.base._parameters import read_jitter
from skda.base._protocol import Alarm, FilterStepRecord, Method, Traits, evenly_weighted
from skda.base._requirements import require_gaussian_sensors, require_no_draws, require_unknowns
from skda.ensemble._forecast import forecast_jointly, forecast_members, forecast_trials
from skda.ensemble._method import EnsembleMethod
from skda.ensemble._parameters import (
    draw_latent,
    drifted,
    first_latent,
    latent_moments,
    not_blown_up,
    published_update,
    relinearize,
    survivors,
    with_particles,
)
from skda.ensemble._score import ScorePreset, check_score, score_analysis
from skda.ensemble._score_analysis import GaussianScoreAnalysis
from skda.ensemble._smoothing import EnsembleKernel
from skda.ensemble._state import ENSEMBLE, Ensemble
from skda.linalg._batch import choose, pick_rows
from skda.linalg._gaussian import Normal, base_points, regress_rows
from skda.linalg._likelihood import Update, count_of
from skda.linalg._matrices import column_lengths
from skda.linalg._members import centre_kept, draw_like, moments
from skda.linalg._weights import Sample, normal_quantiles, sample_of_members
from skda.model._state_space import StateSpaceModel
from skda.model.bound._model import BoundModel
from skda.model.records._rows import Row

_DEFAULT_ITERATIONS = {"adaptive": 20, "published": 3}
# What is not linear in the parameters is the same error at every step, not fresh noise.
_PERSISTENCE = 2.0


@dataclass(frozen=True, kw_only=True)
class Conditional(Ensemble):
    """The state given the mean of the parameters' latent ``particles``, ``(..., n, unknowns)``.

    The state's mean changes with the parameters by ``sensitivity``, ``(..., unknowns, size)``.
    """

    particles: Tensor
    sensitivity: Tensor

    @property
    def parameter_spread(self) -> Tensor:
        """Rows whose outer products are the state covariance that the parameters cause."""
        return Normal.of(self.particles).root @ self.sensitivity


@dataclass(frozen=True)
class _Trial:
    """Forecasts of the ensemble at ``anchor``, and of the mean state at each of ``points``."""

    anchor: Tensor
    members: Tensor
    points: Tensor
    states: Tensor
    at_anchor: Tensor


@dataclass(frozen=True)
class UnitedMethod(Method[Conditional]):
    """``ensemble`` is the filter of the state."""

    ensemble: EnsembleMethod
    n_particles: int
    n_iterations: int
    first_latent: Normal | None = field(default=None, kw_only=True)

    @cached_property
    def traits(self) -> Traits:
        return Traits(
            self.ensemble.traits.advice,
            predicts_with_data=True,
            compares_runs=True,
            takes_scenarios=True,
            on_noise_level="refuse",
        )

    @property
    def idle_diagnostics(self) -> dict[str, float]:
        return self.ensemble.idle_diagnostics

    def batch_size(self, n_values: int) -> int:
        return max(self.ensemble.batch_size(n_values) // 4, 1)

    def start(self, generator: torch.Generator) -> Conditional:
        model, state = self.model, self.ensemble.start(generator)
        batch, n_unknown = model.batch, model.unknowns.size
        belief = Conditional(
            state.members,
            state.tuning,
            particles=first_latent(model, self.first_latent, self.n_particles, generator),
            sensitivity=model.like.new_zeros(*batch, n_unknown, model.grid.size),
        )
        return self._with_first_states(belief, generator) if model.starts_from_unknowns else belief

    def starting_from(self, latent: Normal) -> Self:
        return replace(self, first_latent=latent)

    def latent(self, belief: Conditional) -> Tensor:
        return belief.particles

    def with_latent(self, belief: Conditional, latent: Tensor) -> Conditional:
        shift = (latent - belief.particles).mean(-2, keepdim=True) @ belief.sensitivity
        return replace(belief, members=belief.members + shift, particles=latent)

    def _with_first_states(self, belief: Conditional, generator: torch.Generator) -> Conditional:
        """A first state that depends on the parameters is taken like a forecast."""
        model, members, points = self.model, belief.members, belief.particles
        anchor = points.mean(-2, keepdim=True)

        def given(latent: Tensor, stream: torch.Generator | None) -> Tensor:
            return model.first_states_given(members, model.unknowns.values(latent), stream)

        members = given(anchor.expand(*members.shape[:-1], -1), generator)
        trial = _Trial(anchor, members, points, given(points, None), given(anchor, None))
        return _settle(belief, trial, None, generator)

    def predict(self, belief: Conditional, row: Row, generator: torch.Generator) -> Conditional:
        if self.model.unknowns.drifts:
            particles = drifted(self.model, belief.particles, row, generator)
            belief = _after_drift(belief, particles, generator)
        if row.observation.size:  # the update runs its own forecasts
            return belief
        return _settle(belief, self._try(belief, belief.particles, row, generator), row, generator)

    def update(
        self, belief: Conditional, row: Row, generator: torch.Generator
    ) -> Update[Conditional]:
        model, observation = self.model, row.observation
        prior = guess = Normal.of(belief.particles)
        base = base_points(belief.particles.shape, model.like, generator)
        noise_state = generator.get_state()
        for _ in range(self.n_iterations):
            generator.set_state(noise_state)  # the same model noise, so that iterations can settle
            trial = self._try(belief, guess.place(base), row, generator)
            residuals, log_scale = self._predictive_residuals(belief, trial, row)
            survivors(residuals, row, base.shape[-1] + 2)
            fit = relinearize(prior, guess, base, residuals, observation.count)
            if fit.converged.all():
                break
            # A series that has settled keeps its guess, and so repeats its last pass.
            guess = choose(fit.converged, guess, fit.posterior)
        particles = fit.posterior.place(base)
        belief = _settle(replace(belief, particles=particles), trial, row, generator)
        at_mean = model.seen_with(
            observation, fit.posterior.mean.unsqueeze(-2)
        ).at_mean_parameters()
        analysis = cast(GaussianScoreAnalysis, self.ensemble.analysis)
        update, respond = analysis.with_covariance(belief, at_mean, generator)
        # The data pulls the state back by part of what a parameter would move its prediction.
        states = update.belief.members.mean(-2, keepdim=True).expand(*particles.shape[:-1], -1)
        misses = model.seen_with(observation, particles).residuals(states)
        direct = regress_rows(particles, misses)[1]
        sensitivity = respond(belief.sensitivity, direct)
        belief = replace(cast(Conditional, update.belief), sensitivity=sensitivity)
        evidence = fit.log_evidence - log_scale - observation.log_constant
        return replace(cast(Update[Conditional], update), belief=belief, log_evidence=evidence)

    def _try(
        self, belief: Conditional, latent: Tensor, row: Row, generator: torch.Generator
    ) -> _Trial:
        model, members = self.model, belief.members
        points = torch.cat([latent.mean(-2, keepdim=True), latent], -2)
        shifts = (points - belief.particles.mean(-2, keepdim=True)) @ belief.sensitivity
        starts = members.mean(-2, keepdim=True) + shifts
        context = model.with_latent(row.context, points)
        states, kept, errors = forecast_trials(model, starts, context, row, None)
        if errors:
            model.warn_once(
                "failed draws",
                f"The dynamics raised {errors[0]!r} for some draws of the parameters on the way "
                f"to time {row.observation.when}. Such draws are left out.",
            )
        # The mean of the particles, unless it blows up: then the survivor closest to theirs.
        distance = centre_kept(points, kept)[1].square().sum(-1).masked_fill(~kept, torch.inf)
        anchor = distance.argmin(-1, keepdim=True).masked_fill(kept[..., :1], 0)
        point, shift, at_anchor = (pick_rows(rows, anchor) for rows in (points, shifts, states))
        context = model.with_latent(row.context, point).at_mean_parameters()
        members = forecast_members(model, members + shift, context, row, generator)
        return _Trial(point, members, latent, states[..., 1:, :], at_anchor)

    def _predictive_residuals(
        self, belief: Conditional, trial: _Trial, row: Row
    ) -> tuple[Tensor, Tensor]:
        """Each particle's innovation, whitened by the ensemble's predictive covariance."""
        observation = self.model.seen_with(row.observation, trial.anchor).at_mean_parameters()
        prior = self.ensemble.analysis.tuner.prepare(
            replace(belief, members=trial.members), observation
        )
        mean = prior.belief.members.mean(-2, keepdim=True)
        bias = prior.residuals.mean(-2, keepdim=True) - observation.residuals(mean)
        states = trial.states + (mean - trial.at_anchor)
        residuals = self.model.seen_with(row.observation, trial.points).own_residuals(states)
        return prior.prediction.whiten(residuals + bias), prior.prediction.log_scale

    def backward_kernel(
        self, passage: FilterStepRecord, generator: torch.Generator
    ) -> EnsembleKernel:
        """Its own forecast is given the parameters, so a smoother makes a joint one."""
        members, after = (self._joint(b, generator) for b in (passage.before, passage.after))
        forecast = forecast_jointly(self.model, members, passage.row, generator)
        tuner = self.ensemble.analysis.tuner
        forecast = tuner.inflation.inflate(forecast) if passage.row.has_data else forecast
        return EnsembleKernel.of(self.model, tuner, passage, members, forecast, after)

    def _joint(self, belief: Conditional, generator: torch.Generator) -> Tensor:
        members, (*batch, _, n_unknown) = belief.members, belief.particles.shape
        if members.shape[-2] < (n := 2 * n_unknown + 2):
            members = draw_like(members, n, generator)
        white = base_points((*batch, members.shape[-2], n_unknown), members, generator)
        latent = Normal.of(belief.particles).place(white)
        return torch.cat([self._given(belief, members, latent)[0], latent], -1)

    def confined(self, belief: Conditional) -> Conditional:
        return cast(Conditional, self.ensemble.confined(belief))

    def moments(self, belief: Conditional) -> tuple[Tensor, Tensor]:
        mean, std = moments(belief.members)
        return mean, std.hypot(column_lengths(belief.parameter_spread))

    def parameter_moments(self, belief: Conditional) -> tuple[Tensor, Tensor]:
        return latent_moments(self.model, belief.particles)

    def members(self, belief: Conditional, generator: torch.Generator) -> Tensor:
        spread = belief.parameter_spread
        white = centred_normal((*belief.members.shape[:-1], spread.shape[-2]), spread, generator)
        return belief.members + white @ spread

    def draw(self, belief: Conditional, n: int, generator: torch.Generator) -> Tensor:
        spread = Normal(torch.zeros_like(belief.members[..., 0, :]), belief.parameter_spread)
        return draw_like(belief.members, n, generator) + spread.draw(n, generator)

    def draw_parameters(self, belief: Conditional, n: int, generator: torch.Generator) -> Tensor:
        return draw_latent(self.model, belief.particles, n, generator)

    def draw_jointly(
        self, belief: Conditional, n: int, generator: torch.Generator
    ) -> tuple[Tensor, Tensor]:
        latent = Normal.of(belief.particles).draw(n, generator)
        return self._given(belief, draw_like(belief.members, n, generator), latent)

    def forecast_samples(
        self, belief: Conditional, has_data: bool, generator: torch.Generator
    ) -> tuple[Tensor, Tensor, Tensor]:
        members = self.ensemble.forecast_samples(belief, has_data, generator)[0]
        *batch, n, size = belief.particles.shape
        members = torch.cat([members] * math.ceil(n / members.shape[-2]), -2)
        white = base_points((*batch, members.shape[-2], size), members, generator)
        # Each member meets a draw and its mirror image, so no chance correlation enters.
        latent = Normal.of(belief.particles).place(torch.cat([white, -white], -2))
        return evenly_weighted(*self._given(belief, torch.cat([members, members], -2), latent))

    def _given(self, belief: Conditional, states: Tensor, latent: Tensor) -> tuple[Tensor, Tensor]:
        """States for the mean parameters, moved to suit others; and the values of those."""
        shifts = (latent - belief.particles.mean(-2, keepdim=True)) @ belief.sensitivity
        return states + shifts, self.model.unknowns.values(latent)

    def quantile_sample(self, belief: Conditional) -> Sample | None:
        mean, std = self.moments(belief)
        found = sample_of_members(self.model.unknowns.values(belief.particles))
        if found is None:
            return None
        return replace(found, known=self.model.domain.clip(normal_quantiles(mean, std)))

    def resized(self, belief: Conditional, generator: torch.Generator) -> Conditional:
        belief = cast(Conditional, self.ensemble.resized(belief, generator))
        if len(belief.particles) == self.n_particles:
            return belief
        return replace(
            belief, particles=with_particles(belief.particles, self.n_particles, generator)
        )

    def alarms(self, forecast: Conditional, update: Update[Any], row: Row) -> Iterable[Alarm]:
        return self.ensemble.alarms(forecast, update, row)


class UnitedFilter(Filter):
    """The United Filter of Bao, Zhang and Zhang (2023): state and parameters, each in turn.

    By default the ensemble describes the state given the mean parameters, and the filter also
    carries how the state's mean depends on them. Parameters are updated by the predictive
    density of the data. This is exact on a linear Gaussian model, and no chance correlation between
    a parameter and a large state enters. It cannot learn a parameter that only scales a noise: it
    refuses a sensor's, and warns of the dynamics'. :class:`ParameterPosterior` learns those.

    Parameters
    ----------
    model : StateSpaceModel
    n_members : int, optional
        By default 40, or all the members of an ``initial`` that is an ensemble.
    n_particles : int, default=128
    n_iterations : int, optional
        How often state and parameters alternate at one time. ``"adaptive"`` stops sooner once the
        parameters have settled, usually after one or two; by default at most 20, or 3 if published.
    method : {"adaptive", "published"}, default="adaptive"
        The form of the algorithm. ``"published"`` is the paper's Algorithm 1: jittered particles
        are weighed by the model noise between estimated states. It makes ``"samples"`` the default
        ``prior_score``, on the straight ``schedule`` and with all the members in each batch.
    prior_score : {"auto", "covariance", "samples"}, default="auto"
        As for :class:`EnsembleScoreFilter`. Unless published, it is always ``"covariance"``.
    jitter : float or dict, optional
        For ``"published"``: the standard deviation added to the parameters at each iteration. By
        default a twentieth of the prior's.
    replay_rows : int, default=512
        Each time the number of rows with data has doubled, up to so many, all are filtered again
        around the parameters found so far. That keeps the intervals right, for two to three times
        the model runs over those rows. Zero is a single pass, as ``"published"`` always is.
    n_steps, localization_radius, inflation, shock_recovery, batch_size, damping, schedule
        As for :class:`EnsembleScoreFilter`.
    max_history, max_delay, random_state, device, dtype, verbose
        As for :class:`EnsembleScoreFilter`.
    coarsen, outlier_threshold, on_failure, executor, compile
        As for :class:`EnsembleScoreFilter`.

    Examples
    --------
    >>> import numpy as np, scipy.stats as st, skda
    >>> model = skda.systems.lorenz96(12, forcing=st.uniform(4, 8))
    >>> data = model.simulate(0.05 * np.arange(1, 101), random_state=0, params={"forcing": 7})
    >>> round(skda.UnitedFilter(model, random_state=0).fit(data).params_["forcing"])
    7
    """

    ensemble_ = property(ensemble_members)
    params_ = property(parameter_means)
    params_std_ = property(parameter_stds)
    sample_params = sample_params
    _belief_schema = ENSEMBLE.extended(Conditional, "particles sensitivity")
    _presets: ClassVar = {
        "adaptive": ScorePreset("covariance", "straight"),
        "published": ScorePreset("samples", "straight"),
    }

    def __init__(
        self,
        model: StateSpaceModel,
        *,
        n_members: int | None = None,
        n_particles: int = 128,
        n_iterations: int | None = None,
        method: str = "adaptive",
        prior_score: str = "auto",
        jitter: Any = None,
        replay_rows: int = 512,
        n_steps: int | None = None,
        localization_radius: float | str | Mapping[str, Any] | None = "auto",
        inflation: float | str = "auto",
        shock_recovery: bool = True,
        batch_size: int | None = None,
        damping: Callable[[float], float] | None = None,
        schedule: str = "auto",
        coarsen: bool = True,
        outlier_threshold: float | None = None,
        executor: Any = None,
        compile: bool = False,
        on_failure: str = "raise",
        max_history: int | None = None,
        max_delay: int | str = "auto",
        random_state: RandomState = None,
        device: Any = "cpu",
        dtype: Any = "float64",
        verbose: bool = False,
    ) -> None:
        self.model = model
        self.n_members = n_members
        self.n_particles = n_particles
        self.n_iterations = n_iterations
        self.method = method
        self.prior_score = prior_score
        self.jitter = jitter
        self.replay_rows = replay_rows
        self.n_steps = n_steps
        self.localization_radius = localization_radius
        self.inflation = inflation
        self.shock_recovery = shock_recovery
        self.batch_size = batch_size
        self.damping = damping
        self.schedule = schedule
        self.coarsen = coarsen
        self.outlier_threshold = outlier_threshold
        self.executor = executor
        self.compile = compile
        self.on_failure = on_failure
        self.max_history = max_history
        self.max_delay = max_delay
        self.random_state = random_state
        self.device = device
        self.dtype = dtype
        self.verbose = verbose

    @property
    def _n_replayed(self) -> int:
        return 0 if self.method == "published" else super()._n_replayed

    def _check(self, model: BoundModel) -> None:
        check_choice("method", self.method, list(self._presets))
        check_integer("n_iterations", self.n_iterations, 1, [None])
        require_unknowns(model, self, self.n_particles, "n_particles")
        read_jitter(self.jitter, model.unknowns)
        scores = ["covariance", "samples"] if self.method == "published" else ["covariance"]
        check_choice("prior_score", self.prior_score, ["auto", *scores])
        check_score(self, model)
        if self.method == "published":
            return require_no_draws(model, self, "the density of a step")
        require_gaussian_sensors(model, self)
        if not model.dynamics.function.is_torch:
            require_no_draws(model, self, "to run a black_box without its noise")

    def build(self, model: BoundModel) -> UnitedMethod:
        ensemble = EnsembleMethod(model, self.n_members, score_analysis(self, model))
        n_iterations = self.n_iterations or _DEFAULT_ITERATIONS[self.method]
        if self.method == "published":
            return PublishedUnitedMethod(
                model, ensemble, self.n_particles, n_iterations, self.jitter
            )
        return UnitedMethod(model, ensemble, self.n_particles, n_iterations)


@dataclass(frozen=True)
class PublishedUnitedMethod(UnitedMethod):
    jitter: Any

    @cached_property
    def traits(self) -> Traits:
        return replace(super().traits, sensor_noise="likelihood", on_noise_level="learn")

    def batch_size(self, n_values: int) -> int:
        return 1

    def update(
        self, belief: Conditional, row: Row, generator: torch.Generator
    ) -> Update[Conditional]:
        model, particles, start = self.model, belief.particles, belief.members.mean(0)
        for iteration in range(self.n_iterations + 1):
            observation = model.seen_with(row.observation, particles).at_mean_parameters()
            members = forecast_members(
                model, belief.members, observation.context, row, generator, white=None
            )
            update = self.ensemble.analysis(
                replace(belief, members=members), observation, generator
            )
            if iteration == 0:
                first = update
            if iteration == self.n_iterations or not row.gap.n_steps:
                break
            end = update.belief.members.mean(0)
            particles, _ = published_update(
                model, particles, start, end, row, self.jitter, generator
            )
        belief = replace(cast(Conditional, update.belief), particles=particles)
        return Update(belief, first.log_evidence, first.diagnostics, relaxation=first.relaxation)


def _settle(
    belief: Conditional, trial: _Trial, row: Row | None, generator: torch.Generator
) -> Conditional:
    """The forecast given the particles' mean. What is not linear in them joins the ensemble."""
    needed = belief.particles.shape[-1] + 2
    kept = not_blown_up(trial.states) if row is None else survivors(trial.states, row, needed)
    points = trial.points - belief.particles.mean(-2, keepdim=True)
    offset, sensitivity, rest = regress_rows(points, trial.states, kept)
    mixing = centred_normal((*trial.members.shape[:-1], rest.shape[-2]), rest, generator)
    scale = _PERSISTENCE * count_of(kept, rest).rsqrt()[..., None, None]
    members = trial.members + (offset - trial.at_anchor) + scale * mixing @ rest
    return replace(belief, members=members, sensitivity=sensitivity)


def _after_drift(belief: Conditional, particles: Tensor, generator: torch.Generator) -> Conditional:
    """The state depends on the old parameters, which the new ones only partly reveal."""
    members, sensitivity = belief.members, belief.sensitivity
    _, slope, rest = regress_rows(particles, belief.particles)
    white = centred_normal((*members.shape[:-1], particles.shape[-1]), members, generator)
    members = members + white @ Normal.of(rest).root @ sensitivity
    return replace(belief, members=members, sensitivity=slope @ sensitivity, particles=particles)
