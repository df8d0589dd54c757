"""The United Filter: a score filter for the state and a direct filter for the parameters."""

from dataclasses import dataclass
from typing import Any

import torch
import xarray as xr
from torch import Tensor

from skda._random import RandomState, centred_normal, normal
from skda.core._ensemble import centre, variance
from skda.core.updates._parameter_fit import Normal, base_points, refit, regress_rows
from skda.estimator._arguments import DefaultSize, check_choice, check_integer
from skda.estimator._filter import N_FORESEEN
from skda.estimator._run import Belief, Diagnostics
from skda.filters._parameters import (
    ParameterFilter,
    drifted,
    published_update,
    read_jitter,
    require_unknowns,
    survivors,
    with_particles,
)
from skda.filters._requirements import require_finite_forecast, require_gaussian_sensors
from skda.filters._score import ScoreFilter
from skda.model._state_space import StateSpaceModel
from skda.model.bound._model import BoundModel
from skda.model.bound._rows import Row

_DEFAULT_ITERATIONS = {"adaptive": 20, "published": 3}
# What is not linear in the parameters is the same error at every step, not fresh noise.
_PERSISTENCE = 2.0


@dataclass(frozen=True)
class _Trial:
    """Forecasts of the ensemble at ``anchor``, and of the mean state at each particle."""

    anchor: Tensor
    members: Tensor
    latent: Tensor
    particles: Tensor
    at_anchor: Tensor


class UnitedFilter(ParameterFilter, ScoreFilter):
    """The United Filter of Bao, Zhang and Zhang (2023): state and parameters, each in turn.

    By default the ensemble describes the state given the mean parameters, and the filter also
    carries how the state's mean depends on them. Parameter particles are weighed by the predictive
    density of the data. This is exact on a linear Gaussian model, and no chance correlation between
    a parameter and a large state enters. A parameter that only scales a noise is not learnt.

    Parameters
    ----------
    model : StateSpaceModel
    n_members : int, default=40
        If it is not given and the model's ``initial`` is an ensemble, that is used whole.
    n_particles : int, default=128
    n_iterations : int, optional
        How often state and parameters alternate at one time. ``"adaptive"`` stops sooner once the
        parameters have settled, usually after one or two; by default at most 20, or 3 if published.
    method : {"adaptive", "published"}, default="adaptive"
        ``"published"`` is Algorithm 1 as written: jittered particles are weighed by the model noise
        between estimated states.
    prior_score : {"covariance", "samples"}, default="covariance"
        As for :class:`EnsembleScoreFilter`. The paper's ``"samples"`` needs ``method="published"``.
    jitter : float or dict, optional
        For ``"published"``: the standard deviation added to the parameters at each iteration. By
        default a twentieth of the prior's.
    n_steps, localization_radius, inflation, shock_recovery
        As for :class:`EnsembleScoreFilter`.
    max_history, random_state, device, dtype, verbose
        As for :class:`EnsembleScoreFilter`.
    outlier_threshold, executor, compile
        As for :class:`EnsembleScoreFilter`.

    Examples
    --------
    >>> import numpy as np, scipy.stats as st, skda
    >>> model = skda.systems.lorenz96(12, forcing=st.uniform(4, 8))
    >>> data = model.simulate(0.05 * np.arange(1, 101), random_state=0, params={"forcing": 7})
    >>> round(skda.UnitedFilter(model, random_state=0).fit(data).params_["forcing"])
    7
    """

    def __init__(
        self,
        model: StateSpaceModel,
        *,
        n_members: int = DefaultSize(40),
        n_particles: int = 128,
        n_iterations: int | None = None,
        method: str = "adaptive",
        prior_score: str = "covariance",
        jitter: Any = None,
        n_steps: int | None = None,
        localization_radius: float | str | None = "auto",
        inflation: float | str = "auto",
        shock_recovery: bool = True,
        outlier_threshold: float | None = None,
        executor: Any = None,
        compile: bool = False,
        max_history: int | None = None,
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
        self.n_steps = n_steps
        self.localization_radius = localization_radius
        self.inflation = inflation
        self.shock_recovery = shock_recovery
        self.outlier_threshold = outlier_threshold
        self.executor = executor
        self.compile = compile
        self.max_history = max_history
        self.random_state = random_state
        self.device = device
        self.dtype = dtype
        self.verbose = verbose

    @property
    def ensemble_(self) -> xr.DataArray:
        """The current members, over ``member``, spread by the parameters' uncertainty too."""
        belief = self._running()[1].belief
        generator = self._side_generator("ensemble", None)
        spread = _parameter_spread(belief)
        white = centred_normal((len(belief["members"]), len(spread)), spread, generator)
        return self._label_members(belief["members"] + white @ spread)

    def _check(self, model: BoundModel) -> None:
        check_choice("method", self.method, list(_DEFAULT_ITERATIONS))
        check_integer("n_iterations", self.n_iterations, 1, [None])
        require_unknowns(model, self, self.n_particles, "n_particles")
        read_jitter(self.jitter, model.unknowns)
        scores = ["covariance", "samples"] if self.method == "published" else ["covariance"]
        check_choice("prior_score", self.prior_score, scores)
        self._check_analysis(model, self.prior_score)
        if self.method != "published":
            require_gaussian_sensors(model, self)

    def _compares_runs(self, model: BoundModel) -> bool:
        return True

    def _initialize(self, model: BoundModel, generator: torch.Generator) -> Belief:
        n_unknown = model.unknowns.size
        return {
            **super()._initialize(model, generator),
            "latent": base_points(self.n_particles, n_unknown, model.like, generator),
            "sensitivity": model.like.new_zeros(n_unknown, model.grid.size),
        }

    def _resized(self, model: BoundModel, belief: Belief, generator: torch.Generator) -> Belief:
        return with_particles(
            super()._resized(model, belief, generator), self.n_particles, generator
        )

    def _forecast(
        self, model: BoundModel, belief: Belief, step: Row, generator: torch.Generator
    ) -> Belief:
        if model.unknowns.drifts:
            belief = _after_drift(
                belief, drifted(model, belief["latent"], step, generator), generator
            )
        if step.observation.size:  # the update runs its own forecasts
            return belief
        trial = _try(model, belief, belief["latent"], step, generator)
        return {**belief, **_settle(trial, belief["latent"], step, generator)}

    def _update(
        self, model: BoundModel, belief: Belief, step: Row, generator: torch.Generator
    ) -> tuple[Belief, Diagnostics]:
        n_iterations = self.n_iterations or _DEFAULT_ITERATIONS[self.method]
        if self.method == "published":
            return self._alternate_as_published(model, belief, step, n_iterations, generator)
        prior = guess = Normal.of(belief["latent"])
        base = base_points(len(belief["latent"]), model.unknowns.size, model.like, generator)
        noise_state = generator.get_state()
        for _ in range(n_iterations):
            generator.set_state(noise_state)  # the same model noise, so that iterations can settle
            trial = _try(model, belief, guess.place(base), step, generator)
            residuals, log_scale = self._predictive_residuals(model, belief, trial, step)
            survivors(residuals, step, base.shape[1] + 2)
            fit = refit(prior, guess, base, residuals)
            guess = fit.posterior
            if fit.converged:
                break
        latent = guess.place(base)
        belief = {**belief, **_settle(trial, latent, step, generator), "latent": latent}
        observation = model.seen_with(step.observation, guess.mean[None]).at_mean_parameters()
        updated, diagnostics, correct = self._with_covariance(model, belief, observation, generator)
        # The data pulls the state back by part of what a parameter would move its prediction.
        states = updated["members"].mean(0).expand(len(latent), -1)
        direct = regress_rows(latent, model.seen_with(step.observation, latent).residuals(states))[
            1
        ]
        updated["sensitivity"] = correct(belief["sensitivity"], direct)
        diagnostics["log_likelihood"] = fit.log_evidence - log_scale - observation.log_norm
        return updated, diagnostics

    def _predictive_residuals(
        self, model: BoundModel, belief: Belief, trial: _Trial, step: Row
    ) -> tuple[Tensor, float]:
        """Each particle's innovation, whitened by the ensemble's predictive covariance."""
        observation = model.seen_with(step.observation, trial.anchor[None]).at_mean_parameters()
        forecast = self._prepare(model, {**belief, "members": trial.members}, observation)
        mean = forecast.members.mean(0, keepdim=True)
        bias = forecast.residuals.mean(0) - observation.residuals(mean)
        states = trial.particles + (mean - trial.at_anchor)
        residuals = model.seen_with(step.observation, trial.latent).own_residuals(states)
        return forecast.prediction.whiten(residuals + bias), forecast.prediction.log_scale

    def _alternate_as_published(
        self,
        model: BoundModel,
        belief: Belief,
        step: Row,
        n_iterations: int,
        generator: torch.Generator,
    ) -> tuple[Belief, Diagnostics]:
        latent, start = belief["latent"], belief["members"].mean(0)
        for iteration in range(n_iterations + 1):
            observation = model.seen_with(step.observation, latent).at_mean_parameters()
            members = model.dynamics.advance(
                belief["members"], observation.context, step.gap, generator
            )
            require_finite_forecast(members, step)
            forecast = {**belief, "members": members}
            if self.prior_score == "samples":
                updated, found = self._with_samples(forecast, observation, generator)
            else:
                updated, found, _ = self._with_covariance(model, forecast, observation, generator)
            if iteration == 0:
                diagnostics = found
            if iteration == n_iterations or not step.gap.n_steps:
                break
            end = updated["members"].mean(0)
            latent = published_update(model, latent, start, end, step, self.jitter, generator)[0]
        return {**updated, "latent": latent}, diagnostics

    def _foresee(
        self,
        model: BoundModel,
        before: Belief,
        forecast: Belief,
        step: Row,
        generator: torch.Generator,
    ) -> tuple[Tensor, Tensor]:
        ahead = self._forecast(model, before, step.blind(), generator)
        values = self._draw_parameters(model, ahead, N_FORESEEN, generator)
        return self._draw(ahead, N_FORESEEN, generator), values

    def _moments(self, belief: Belief) -> tuple[Tensor, Tensor]:
        mean, anomalies = centre(belief["members"])
        return mean, (variance(anomalies) + _parameter_spread(belief).square().sum(0)).sqrt()

    def _draw(self, belief: Belief, n: int, generator: torch.Generator) -> Tensor:
        spread = _parameter_spread(belief)
        return (
            super()._draw(belief, n, generator)
            + normal((n, len(spread)), spread, generator) @ spread
        )


def _parameter_spread(belief: Belief) -> Tensor:
    """Rows whose outer products are the state covariance that the parameters cause."""
    return Normal.of(belief["latent"]).root @ belief["sensitivity"]


def _try(
    model: BoundModel, belief: Belief, latent: Tensor, step: Row, generator: torch.Generator
) -> _Trial:
    advance, members = model.dynamics.advance, belief["members"]
    points = torch.cat([latent.mean(0, keepdim=True), latent])
    shifts = (points - belief["latent"].mean(0)) @ belief["sensitivity"]
    states = advance(
        members.mean(0) + shifts, model.with_latent(step.context, points), step.gap, None
    )
    kept = survivors(states, step, latent.shape[1] + 2)
    # The mean of the particles, unless it blows up: then the survivor closest to theirs.
    distance = (points - points[kept].mean(0)).square().sum(1).masked_fill(~kept, torch.inf)
    anchor = 0 if kept[0] else int(distance.argmin())
    context = model.with_latent(step.context, points[anchor, None]).at_mean_parameters()
    members = advance(members + shifts[anchor], context, step.gap, generator, centred=True)
    require_finite_forecast(members, step)
    return _Trial(points[anchor], members, latent, states[1:], states[anchor])


def _settle(trial: _Trial, latent: Tensor, step: Row, generator: torch.Generator) -> Belief:
    """The forecast given the mean of ``latent``. What is not linear in it joins the ensemble."""
    kept = survivors(trial.particles, step, latent.shape[1] + 2)
    offset, sensitivity, rest = regress_rows(
        trial.latent[kept] - latent.mean(0), trial.particles[kept]
    )
    mixing = centred_normal((len(trial.members), len(rest)), rest, generator) / len(rest) ** 0.5
    members = (trial.members + (offset - trial.at_anchor)).addmm_(mixing, rest, alpha=_PERSISTENCE)
    return {"members": members, "sensitivity": sensitivity}


def _after_drift(belief: Belief, latent: Tensor, generator: torch.Generator) -> Belief:
    """The state depends on the old parameters, which the new ones only partly reveal."""
    members, sensitivity = belief["members"], belief["sensitivity"]
    _, slope, rest = regress_rows(latent, belief["latent"])
    white = centred_normal((len(members), latent.shape[1]), members, generator)
    members = members + white @ Normal.of(rest).root @ sensitivity
    return {**belief, "members": members, "sensitivity": slope @ sensitivity, "latent": latent}
