"""The United Filter (Bao, Zhang and Zhang 2023): the state and the parameters, each in turn.

``PublishedUnitedMethod`` is the paper's Algorithm 1, and ``UnitedMethod`` the default. There the
ensemble, of mean m and covariance P, is the state given the mean parameters q0. The sensitivity C
gives its mean under others, so a particle q has the likelihood

    N(y; h(f(m + (q - q0) C, q)), H P H' + I).
"""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import KW_ONLY, dataclass, field, replace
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
    direct_step,
    draw_latent,
    drifted,
    first_latent,
    latent_moments,
    not_blown_up,
    relinearize,
    resized_particles,
    survivors,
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
_NONLINEAR_WEIGHT = 2.0


@dataclass(frozen=True, kw_only=True)
class UnitedBelief(Ensemble):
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
class _Runs:
    """The ensemble's forecast ``members`` under the latent parameters ``reference``.

    Its mean was also run without noise: to ``states`` under each of ``points``, and to
    ``at_reference``.
    """

    reference: Tensor
    members: Tensor
    points: Tensor
    states: Tensor
    at_reference: Tensor


@dataclass(frozen=True)
class UnitedMethod(Method[UnitedBelief]):
    """The adaptive United Filter, with ``ensemble`` as the filter of the state."""

    ensemble: EnsembleMethod
    n_particles: int
    n_iterations: int
    first_latent: Normal | None = field(default=None, kw_only=True)

    @cached_property
    def traits(self) -> Traits:
        return Traits(
            self.ensemble.traits.advice,
            predicts_with_data=True,
            exact_log_prob=False,
            compares_runs=True,
            takes_scenarios=True,
            sees_means_only=True,
        )

    @property
    def idle_diagnostics(self) -> dict[str, float]:
        return self.ensemble.idle_diagnostics

    def batch_size(self, n_values: int) -> int:
        return max(self.ensemble.batch_size(n_values) // 4, 1)

    def start(self, generator: torch.Generator) -> UnitedBelief:
        model, state = self.model, self.ensemble.start(generator)
        batch, n_unknown = model.batch, model.unknowns.size
        belief = UnitedBelief(
            state.members,
            state.tuning,
            particles=first_latent(model, self.first_latent, self.n_particles, generator),
            sensitivity=model.like.new_zeros(*batch, n_unknown, model.grid.size),
        )
        return self._with_first_states(belief, generator) if model.starts_from_unknowns else belief

    def _with_first_states(self, belief: UnitedBelief, generator: torch.Generator) -> UnitedBelief:
        """Start from states that depend on the parameters, and find C as for a forecast."""
        model, members, points = self.model, belief.members, belief.particles
        reference = points.mean(-2, keepdim=True)

        def given(latent: Tensor, stream: torch.Generator | None) -> Tensor:
            return model.first_states_given(members, model.unknowns.values(latent), stream)

        members = given(reference.expand(*members.shape[:-1], -1), generator)
        runs = _Runs(reference, members, points, given(points, None), given(reference, None))
        return _given_mean(belief, runs, None, generator)

    def predict(self, belief: UnitedBelief, row: Row, generator: torch.Generator) -> UnitedBelief:
        if self.model.unknowns.drifts:
            particles = drifted(self.model, belief.particles, row, generator)
            belief = _after_drift(belief, particles, generator)
        if row.observation.size:  # the update runs its own forecasts
            return belief
        runs = self._run(belief, belief.particles, row, generator)
        return _given_mean(belief, runs, row, generator)

    def update(
        self, belief: UnitedBelief, row: Row, generator: torch.Generator
    ) -> Update[UnitedBelief]:
        """Iterate the parameters' update until it converges; then update the state, and C."""
        model, observation = self.model, row.observation
        prior = guess = Normal.of(belief.particles)
        base = base_points(belief.particles.shape, model.like, generator)
        noise_state = generator.get_state()
        for _ in range(self.n_iterations):
            generator.set_state(noise_state)  # the same model noise, so that iterations can settle
            runs = self._run(belief, guess.place(base), row, generator)
            residuals, log_scale = self._predictive_residuals(belief, runs, row)
            survivors(residuals, row, base.shape[-1] + 2)
            fit = relinearize(prior, guess, base, residuals, observation.count)
            if fit.converged.all():
                break
            # A series that has settled keeps its guess, and so repeats its last pass.
            guess = choose(fit.converged, guess, fit.posterior)
        particles = fit.posterior.place(base)
        belief = _given_mean(replace(belief, particles=particles), runs, row, generator)
        at_mean = model.seen_with(
            observation, fit.posterior.mean.unsqueeze(-2)
        ).at_mean_parameters()
        analysis = cast(GaussianScoreAnalysis, self.ensemble.analysis)
        update, response = analysis.with_covariance(belief, at_mean, generator)
        # The update takes back part of what a parameter would change in the state and the sensors.
        states = update.belief.members.mean(-2, keepdim=True).expand(*particles.shape[:-1], -1)
        residuals = model.seen_with(observation, particles).residuals(states)
        direct = regress_rows(particles, residuals)[1]
        sensitivity = response(belief.sensitivity, direct)
        belief = replace(cast(UnitedBelief, update.belief), sensitivity=sensitivity)
        evidence = fit.log_evidence - log_scale - observation.log_constant
        return replace(cast(Update[UnitedBelief], update), belief=belief, log_evidence=evidence)

    def _run(
        self, belief: UnitedBelief, latent: Tensor, row: Row, generator: torch.Generator
    ) -> _Runs:
        """Run the mean state under each of ``latent``, and the ensemble under their mean."""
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
        best = distance.argmin(-1, keepdim=True).masked_fill(kept[..., :1], 0)
        point, shift, at_reference = (pick_rows(rows, best) for rows in (points, shifts, states))
        context = model.with_latent(row.context, point).at_mean_parameters()
        members = forecast_members(model, members + shift, context, row, generator)
        return _Runs(point, members, latent, states[..., 1:, :], at_reference)

    def _predictive_residuals(
        self, belief: UnitedBelief, runs: _Runs, row: Row
    ) -> tuple[Tensor, Tensor]:
        """Each particle's innovation, whitened by ``H P H' + I``; and half its log-determinant."""
        model, tuner = self.model, self.ensemble.analysis.tuner
        observation = model.seen_with(row.observation, runs.reference).at_mean_parameters()
        background = tuner.prepare(replace(belief, members=runs.members), observation)
        mean = background.belief.members.mean(-2, keepdim=True)
        bias = background.residuals.mean(-2, keepdim=True) - observation.residuals(mean)
        states = runs.states + (mean - runs.at_reference)
        residuals = model.seen_with(row.observation, runs.points).own_residuals(states)
        return background.prediction.whiten(residuals + bias), background.prediction.log_scale

    def backward_kernel(
        self, passage: FilterStepRecord, generator: torch.Generator
    ) -> EnsembleKernel:
        # Its own forecast is given the parameters, so the smoother needs a joint one.
        members, after = (self._joint(b, generator) for b in (passage.before, passage.after))
        forecast = forecast_jointly(self.model, members, passage.row, generator)
        tuner = self.ensemble.analysis.tuner
        forecast = tuner.inflation.inflate(forecast) if passage.row.has_data else forecast
        return EnsembleKernel.of(self.model, tuner, passage, members, forecast, after)

    def _joint(self, belief: UnitedBelief, generator: torch.Generator) -> Tensor:
        """Draws of the state, each followed by its latent parameters."""
        members, (*batch, _, n_unknown) = belief.members, belief.particles.shape
        if members.shape[-2] < (n := 2 * n_unknown + 2):
            members = draw_like(members, n, generator)
        white = base_points((*batch, members.shape[-2], n_unknown), members, generator)
        latent = Normal.of(belief.particles).place(white)
        return torch.cat([self._shifted(belief, members, latent)[0], latent], -1)

    def starting_from(self, latent: Normal) -> Self:
        return replace(self, first_latent=latent)

    def latent(self, belief: UnitedBelief) -> Tensor:
        return belief.particles

    def with_latent(self, belief: UnitedBelief, latent: Tensor) -> UnitedBelief:
        shift = (latent - belief.particles).mean(-2, keepdim=True) @ belief.sensitivity
        return replace(belief, members=belief.members + shift, particles=latent)

    def confined(self, belief: UnitedBelief) -> UnitedBelief:
        return cast(UnitedBelief, self.ensemble.confined(belief))

    def moments(self, belief: UnitedBelief) -> tuple[Tensor, Tensor]:
        mean, std = moments(belief.members)
        return mean, std.hypot(column_lengths(belief.parameter_spread))

    def parameter_moments(self, belief: UnitedBelief) -> tuple[Tensor, Tensor]:
        return latent_moments(self.model, belief.particles)

    def members(self, belief: UnitedBelief, generator: torch.Generator) -> Tensor:
        """The ensemble, with the spread that the parameters cause added to it."""
        spread = belief.parameter_spread
        white = centred_normal((*belief.members.shape[:-1], spread.shape[-2]), spread, generator)
        return belief.members + white @ spread

    def draw(self, belief: UnitedBelief, n: int, generator: torch.Generator) -> Tensor:
        spread = Normal(torch.zeros_like(belief.members[..., 0, :]), belief.parameter_spread)
        return draw_like(belief.members, n, generator) + spread.draw(n, generator)

    def draw_parameters(self, belief: UnitedBelief, n: int, generator: torch.Generator) -> Tensor:
        return draw_latent(self.model, belief.particles, n, generator)

    def draw_jointly(
        self, belief: UnitedBelief, n: int, generator: torch.Generator
    ) -> tuple[Tensor, Tensor]:
        latent = Normal.of(belief.particles).draw(n, generator)
        return self._shifted(belief, draw_like(belief.members, n, generator), latent)

    def forecast_samples(
        self, belief: UnitedBelief, has_data: bool, generator: torch.Generator
    ) -> tuple[Tensor, Tensor, Tensor]:
        members = self.ensemble.forecast_samples(belief, has_data, generator)[0]
        *batch, n, size = belief.particles.shape
        members = torch.cat([members] * math.ceil(n / members.shape[-2]), -2)
        white = base_points((*batch, members.shape[-2], size), members, generator)
        # Each member meets a draw and its mirror image, so no chance correlation enters.
        latent = Normal.of(belief.particles).place(torch.cat([white, -white], -2))
        return evenly_weighted(*self._shifted(belief, torch.cat([members, members], -2), latent))

    def _shifted(
        self, belief: UnitedBelief, states: Tensor, latent: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The states ``x + (q - q0) C`` that suit the latent parameters q, and the values of q."""
        shifts = (latent - belief.particles.mean(-2, keepdim=True)) @ belief.sensitivity
        return states + shifts, self.model.unknowns.values(latent)

    def quantile_sample(self, belief: UnitedBelief) -> Sample | None:
        mean, std = self.moments(belief)
        found = sample_of_members(self.model.unknowns.values(belief.particles))
        if found is None:
            return None
        return replace(found, known=self.model.domain.clip(normal_quantiles(mean, std)))

    def resized(self, belief: UnitedBelief, generator: torch.Generator) -> UnitedBelief:
        belief = cast(UnitedBelief, self.ensemble.resized(belief, generator))
        if len(belief.particles) == self.n_particles:
            return belief
        return replace(
            belief, particles=resized_particles(belief.particles, self.n_particles, generator)
        )

    def alarms(self, forecast: UnitedBelief, update: Update[Any], row: Row) -> Iterable[Alarm]:
        return self.ensemble.alarms(forecast, update, row)


def _given_mean(
    belief: UnitedBelief, runs: _Runs, row: Row | None, generator: torch.Generator
) -> UnitedBelief:
    """The forecast given the particles' mean, with C from a regression of the states on them.

    What the regression leaves joins the ensemble as noise.
    """
    needed = belief.particles.shape[-1] + 2
    kept = not_blown_up(runs.states) if row is None else survivors(runs.states, row, needed)
    points = runs.points - belief.particles.mean(-2, keepdim=True)
    offset, sensitivity, rest = regress_rows(points, runs.states, kept)
    mixing = centred_normal((*runs.members.shape[:-1], rest.shape[-2]), rest, generator)
    scale = _NONLINEAR_WEIGHT * count_of(kept, rest).rsqrt()[..., None, None]
    members = runs.members + (offset - runs.at_reference) + scale * mixing @ rest
    return replace(belief, members=members, sensitivity=sensitivity)


def _after_drift(
    belief: UnitedBelief, particles: Tensor, generator: torch.Generator
) -> UnitedBelief:
    """The belief with drifted ``particles``.

    The state depends on the old ones. Their regression on the new ones goes into C, and the rest
    into the ensemble.
    """
    members, sensitivity = belief.members, belief.sensitivity
    _, slope, rest = regress_rows(particles, belief.particles)
    white = centred_normal((*members.shape[:-1], particles.shape[-1]), members, generator)
    members = members + white @ Normal.of(rest).root @ sensitivity
    return replace(belief, members=members, sensitivity=slope @ sensitivity, particles=particles)


@dataclass(frozen=True)
class PublishedUnitedMethod(UnitedMethod):
    """Algorithm 1: alternate an update of the state with the direct filter's step to its mean.

    The state is updated ``n_iterations + 1`` times, from the same members. The first update gives
    the evidence, since the parameters have not yet seen the row.
    """

    jitter: Any

    @cached_property
    def traits(self) -> Traits:
        return replace(super().traits, sensor_noise="likelihood", sees_means_only=False)

    def batch_size(self, n_values: int) -> int:
        return 1

    def update(
        self, belief: UnitedBelief, row: Row, generator: torch.Generator
    ) -> Update[UnitedBelief]:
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
            particles, _ = direct_step(model, particles, start, end, row, self.jitter, generator)
        belief = replace(cast(UnitedBelief, update.belief), particles=particles)
        return Update(belief, first.log_evidence, first.diagnostics, relaxation=first.relaxation)


@dataclass(eq=False, repr=False)
class UnitedFilter(Filter):
    """The United Filter of Bao, Zhang and Zhang (2023): state and parameters, each in turn.

    By default the ensemble describes the state given the mean parameters, and the filter also
    carries how the state's mean depends on them. Parameters are updated by the predictive
    density of the data. This is exact on a linear Gaussian model, and no chance correlation between
    a parameter and a large state enters. It refuses a parameter that changes only the spread of
    the data, such as a noise level. :class:`ParameterPosterior` learns those.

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
        Up to so many rows with data are filtered again around the parameters found so far: each
        time their number has doubled, and after a row that has moved those far. That keeps the
        intervals right, for three or four times the model runs over those rows, and more over the
        first dozen. Zero is a single pass, as ``"published"`` always is.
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

    model: StateSpaceModel
    _: KW_ONLY
    n_members: int | None = None
    n_particles: int = 128
    n_iterations: int | None = None
    method: str = "adaptive"
    prior_score: str = "auto"
    jitter: Any = None
    replay_rows: int = 512
    n_steps: int | None = None
    localization_radius: float | str | Mapping[str, Any] | None = "auto"
    inflation: float | str = "auto"
    shock_recovery: bool = True
    batch_size: int | None = None
    damping: Callable[[float], float] | None = None
    schedule: str = "auto"
    coarsen: bool = True
    outlier_threshold: float | None = None
    executor: Any = None
    compile: bool = False
    on_failure: str = "raise"
    max_history: int | None = None
    max_delay: int | str = "auto"
    random_state: RandomState = None
    device: Any = "cpu"
    dtype: Any = "float64"
    verbose: bool = False

    ensemble_ = property(ensemble_members)
    params_ = property(parameter_means)
    params_std_ = property(parameter_stds)
    sample_params = sample_params
    _belief_schema = ENSEMBLE.extended(UnitedBelief, "particles sensitivity")
    _presets: ClassVar = {
        "adaptive": ScorePreset("covariance", "straight"),
        "published": ScorePreset("samples", "straight"),
    }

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
