"""The bootstrap particle filter (Gordon, Salmond and Smith 1993), on which the others build."""

import math
from collections.abc import Callable, Iterator
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from skda._checks import check_choice, check_integer, check_share
from skda._random import RandomState, normal
from skda.base._attributes import parameter_means, parameter_stds, sample_params, weighted_members
from skda.base._filter import Filter
from skda.base._monitor import OFFLINE
from skda.base._protocol import ENTRIES_PER_STEP, N_DRAWS, Alarm, FilterStepRecord, Method, Traits
from skda.base._requirements import require_finite_forecast, require_room
from skda.base._step import departures
from skda.io._schema import Schema
from skda.linalg._batch import all_finite, choose, on_some, pick_rows
from skda.linalg._likelihood import Update
from skda.linalg._weights import (
    FEW,
    SCHEMES,
    Sample,
    are_few,
    effective_size,
    independent_draws,
    resample,
    sample_of_particles,
    weighted_moments,
    weighted_sum,
)
from skda.model._state_space import StateSpaceModel
from skda.model.bound._model import BoundModel
from skda.model.records._rows import Row
from skda.model.sensing._observation import Observation
from skda.particle._smoothing import ParticleKernel, sample_trajectories
from skda.particle._state import Particles, count_distinct, even_weights, offspring, weigh

# A Gaussian sensor's value is unexplained beyond 100 of all the particles' standard deviations.
_UNEXPLAINED = 1e4
_DEFAULT_PARTICLES = 1000
PARTICLES = Schema(Particles, "states values log_weights weights ancestors")


@dataclass(eq=False, repr=False)
class BootstrapParticleFilter(Filter):
    """Particles follow the dynamics and are weighed by the data. Exact as their number grows.

    It takes any sensor, but only a handful of informative values at a time. Constant unknown
    parameters are never moved, so their distinct values dwindle over a long record.

    Parameters
    ----------
    model : StateSpaceModel
    n_particles : int, optional
        By default 1000, or all the members of a larger ``initial`` ensemble.
    resampling : {"systematic", "stratified", "residual", "multinomial"}, default="systematic"
    resample_threshold : float, default=0.5
        Resample when the effective sample size falls below this share of the particles.
    outlier_threshold : float, optional
        Set aside values that lie more than so many predicted standard deviations from the forecast,
        and list them in ``outliers_``.
    executor : dask.distributed.Client or concurrent.futures.Executor, optional
        Runs the members of :class:`black_box` dynamics.
    compile : bool, default=False
        Compile the dynamics with ``torch.compile``. That takes up to a minute, and pays on large
        states and where a gap holds many steps.
    on_failure : {"raise", "set_aside"}, default="raise"
        When one of the model's independent series fails: stop and name it, or go on without it and
        list it in ``failures_``.
    max_history : int, optional
        How many of the latest times ``analysis_`` keeps. By default, all.
    max_delay : int or "auto", default="auto"
        How many of the latest rows stay open for late data: 10, or fewer for a very large state.
    random_state : int, RandomState or Generator, optional
    device : str or torch.device, default="cpu"
    dtype : {"float64", "float32"}, default="float64"
    verbose : bool, default=False
        Show a progress bar.

    Examples
    --------
    >>> import skda, torch
    >>> counts = skda.Sensor(log_prob=lambda y, x, p: y * x - x.exp() - torch.lgamma(y + 1))
    >>> model = skda.StateSpaceModel(
    ...     skda.Map(lambda x, p: x, noise_std=0.1), counts, skda.Gaussian([2.0], std=1.0)
    ... )
    >>> est = skda.BootstrapParticleFilter(model, random_state=0).fit([[18], [22], [20]])
    >>> round(est.state_.item())
    3
    """

    model: StateSpaceModel
    _: KW_ONLY
    n_particles: int | None = None
    resampling: str = "systematic"
    resample_threshold: float = 0.5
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

    ensemble_ = property(weighted_members)
    params_ = property(parameter_means)
    params_std_ = property(parameter_stds)
    sample_params = sample_params
    sample_trajectories = sample_trajectories
    _keeps_latent = False
    _belief_schema = PARTICLES

    def _check(self, model: BoundModel) -> None:
        require_room(model, self._checked_size(), "n_particles")
        check_choice("resampling", self.resampling, SCHEMES)
        check_share("resample_threshold", self.resample_threshold)

    def _checked_size(self) -> int:
        """How many states it holds, once the settings for that are found valid."""
        check_integer("n_particles", self.n_particles, 2, [None])
        return self.n_particles or _DEFAULT_PARTICLES

    def build(self, model: BoundModel) -> "BootstrapMethod":
        return BootstrapMethod(model, self.n_particles, self.resampling, self.resample_threshold)


@dataclass(frozen=True)
class BootstrapMethod(Method[Particles]):
    """A step has four stages: ``select``, ``move``, ``propagate``, and ``update``, which weighs.

    Each other particle filter overrides the stages in which it differs.
    """

    n_particles: int | None
    resampling: str
    threshold: float

    @cached_property
    def traits(self) -> Traits:
        return Traits(
            "Check the noise levels, add particles, or use an ensemble filter.",
            is_differentiable=type(self) is BootstrapMethod,
            masks_idle_series=True,
            sensor_noise="own",
            takes_scenarios=True,
        )

    @property
    def idle_diagnostics(self) -> dict[str, float]:
        return {"ess": np.nan}

    @property
    def first_size(self) -> int:
        """How many particles a run starts with."""
        return self.n_particles or max(self.model.initial.n_members or 0, _DEFAULT_PARTICLES)

    def batch_size(self, n_values: int) -> int:
        return max(ENTRIES_PER_STEP // (self.first_size * max(self.model.grid.size, n_values)), 1)

    def start(self, generator: torch.Generator) -> Particles:
        model, n = self.model, self.first_size
        states = model.first_states(n, generator)
        latent = normal((*model.batch, n, model.unknowns.size), states, generator)
        values = model.unknowns.values(latent)
        states = model.first_states_given(states, values, generator)
        return Particles(states, values, *even_weights(states))

    def predict(self, belief: Particles, row: Row, generator: torch.Generator) -> Particles:
        model = self.model
        if not row.gap.n_steps:
            return belief
        belief = self.select(belief, row, generator)
        if model.unknowns.drifts:
            white, elapsed = self.drift_noise(belief, generator), model.dynamics.elapsed(row.gap)
            belief = replace(belief, values=model.unknowns.walk(belief.values, white, elapsed))
        belief = self.propagate(belief, row, generator)
        return belief if all_finite(belief.states) else _without_lost(belief, row)

    def select(self, belief: Particles, row: Row, generator: torch.Generator) -> Particles:
        """Resample and ``move`` the particles of each series whose weights are uneven."""

        def resampled(some: Particles) -> Particles:
            chosen = offspring(some, resample(some.weights, generator, self.resampling))
            return self.move(some, chosen, row, generator)

        return self.where_uneven(belief.weights, resampled, belief)

    def where_uneven(
        self,
        weights: Tensor,
        change: Callable[..., Particles],
        belief: Particles,
        *arguments: Tensor,
    ) -> Particles:
        """Apply ``change(belief, *arguments)`` to the series whose ``weights`` are uneven."""
        uneven = self.is_uneven(weights)
        # A batch keeps its ancestors only for a smoother, or to watch its diversity.
        if uneven.ndim and (self.is_smoothing or self._never_renewed(belief).shape[-1]):
            own = torch.arange(weights.shape[-1], device=weights.device).expand_as(weights)
            belief = replace(belief, ancestors=own)
        return on_some(uneven, change, belief, *arguments)

    def is_uneven(self, weights: Tensor) -> Tensor:
        """Whether the effective sample size has fallen below the threshold, for each series."""
        return effective_size(weights) < self.threshold * weights.shape[-1] * (1 - 1e-6)

    def move(
        self, before: Particles, after: Particles, row: Row, generator: torch.Generator
    ) -> Particles:
        """Set the copies that resampling made apart."""
        return after

    def drift_noise(self, belief: Particles, generator: torch.Generator) -> Tensor:
        """Standard normal draws for the random walk of drifting parameters."""
        return normal(belief.values.shape, belief.values, generator)

    def propagate(self, belief: Particles, row: Row, generator: torch.Generator) -> Particles:
        """Draw each particle's next state from the dynamics, ``x_k ~ p(x_k | x_k-1)``."""
        context = self.seen_by(belief, row).context
        return replace(
            belief, states=self.model.dynamics.advance(belief.states, context, row.gap, generator)
        )

    def seen_by(self, belief: Particles, row: Row) -> Observation:
        """The row's observation, with each particle's own parameters in its context."""
        unknowns, observation = self.model.unknowns, row.observation
        if not unknowns.size:
            return observation
        return observation.with_members(unknowns.named(belief.values))

    def update(self, belief: Particles, row: Row, generator: torch.Generator) -> Update[Particles]:
        observation = self.seen_by(belief, row)
        log_likelihood, squares = observation.log_prob_and_squares(belief.states)
        update = weigh(belief, log_likelihood.nan_to_num(-math.inf, math.inf, -math.inf))
        if self.is_searching:
            return update if all_finite(update.log_evidence) else _ruled_out(belief, update)
        if not all_finite(update.log_evidence):
            _refuse_unexplained(observation, belief, None)
        suspect = _has_collapsed(update)
        if squares is not None:
            misfit = weighted_sum(update.belief.weights, squares.detach().nan_to_num(0, 0))
            diagnostics = {**update.diagnostics, "innovation": misfit / observation.count}
            update = replace(update, diagnostics=diagnostics)
            # No particle lies more than the root of their number of deviations from their mean.
            least = max(_UNEXPLAINED**0.5 - log_likelihood.shape[-1] ** 0.5, 0) ** 2
            suspect = (suspect & (misfit >= least)) | (misfit > _UNEXPLAINED)
        if any(r.is_gaussian for r in observation.readings) and suspect.any():
            _refuse_unexplained(observation, belief, suspect)
        return update

    def backward_kernel(
        self, record: FilterStepRecord, generator: torch.Generator
    ) -> ParticleKernel:
        forecast, after = record.forecast, record.after
        return ParticleKernel(
            self.model,
            record.row.observation.when,
            torch.cat([after.states, after.values], -1),
            after.weights,
            forecast.log_weights.softmax(-1),
            forecast.ancestors,
        )

    def confined(self, belief: Particles) -> Particles:
        states = self.model.domain.gather(belief.states, belief.weights)
        if states is belief.states and belief.ancestors is None:
            return belief
        return replace(belief, states=states, ancestors=None)

    def moments(self, belief: Particles) -> tuple[Tensor, Tensor]:
        return weighted_moments(belief.states, belief.weights)

    def parameter_moments(self, belief: Particles) -> tuple[Tensor, Tensor]:
        unknowns = self.model.unknowns
        if not unknowns.size:
            return super().parameter_moments(belief)
        mean, std = weighted_moments(belief.values, belief.weights)
        return mean.clamp(unknowns.low, unknowns.high), std

    def draw(self, belief: Particles, n: int, generator: torch.Generator) -> Tensor:
        return pick_rows(belief.states, independent_draws(belief.weights, n, generator))

    def draw_parameters(self, belief: Particles, n: int, generator: torch.Generator) -> Tensor:
        return pick_rows(belief.values, independent_draws(belief.weights, n, generator))

    def draw_jointly(
        self, belief: Particles, n: int, generator: torch.Generator
    ) -> tuple[Tensor, Tensor]:
        index = independent_draws(belief.weights, n, generator)
        return pick_rows(belief.states, index), pick_rows(belief.values, index)

    def forecast_samples(
        self, forecast: Particles, has_data: bool, generator: torch.Generator
    ) -> tuple[Tensor, Tensor, Tensor]:
        return forecast.states, forecast.values, forecast.weights

    def quantile_sample(self, belief: Particles) -> Sample | None:
        return sample_of_particles(belief.states, belief.values, belief.weights, self.model.width)

    def resized(self, belief: Particles, generator: torch.Generator) -> Particles:
        n = self.n_particles or len(belief.weights)
        if n == len(belief.weights):
            return belief
        return self.confined(
            offspring(belief, resample(belief.weights, generator, self.resampling, n))
        )

    def screening_draws(
        self, forecast: Particles, generator: torch.Generator
    ) -> tuple[Tensor, Tensor]:
        some = forecast.picked(resample(forecast.log_weights.softmax(-1), generator, n=N_DRAWS))
        return some.states, some.values

    def alarms(self, forecast: Particles, update: Update[Particles], row: Row) -> Iterator[Alarm]:
        when, n = row.observation.when, forecast.weights.shape[-1]
        offline = f" For the parameters, use {OFFLINE}." if self.model.unknowns.size else ""
        if forecast.ancestors is not None and (fixed := self._never_renewed(forecast)).shape[-1]:
            distinct = count_distinct(fixed)
            yield Alarm(
                "impoverished",
                are_few(distinct, n),
                lambda count: (
                    f"By time {when} the particles have collapsed onto {count} distinct values, "
                    "since nothing sets copies apart. Add particles, or use "
                    f"RegularizedParticleFilter with its default jitter.{offline}"
                ),
                distinct,
            )
        if row.observation.size:
            yield Alarm(
                "collapsed",
                _has_collapsed(update),
                lambda ess: (
                    f"The weights collapsed at time {when}: {ess:.1f} of {n} particles count, so "
                    "the spread is too small. Add particles, check the noise levels, or use an "
                    f"ensemble filter.{offline}"
                ),
                update.diagnostics["ess"],
                returns=True,
            )

    @property
    def _is_constant(self) -> Tensor:
        """Which unknowns are constant and continuous, so that one value alone is too few."""
        return self.model.unknowns.is_constant & ~self.model.unknowns.discrete

    def _never_renewed(self, belief: Particles) -> Tensor:
        """The columns in which no noise sets copies apart: constant parameters, or the state."""
        fixed = belief.values[..., self._is_constant] if self.model.unknowns.size else belief.values
        dynamics = self.model.dynamics
        is_random = dynamics.is_noisy or dynamics.function.draws
        return fixed if fixed.shape[-1] or is_random else belief.states


def _ruled_out(before: Particles, update: Update[Particles]) -> Update[Particles]:
    """Series with no weight left go on from where they were, with a likelihood of zero."""
    is_lost = ~update.log_evidence.isfinite()
    evidence = update.log_evidence.masked_fill(is_lost, -math.inf)
    return replace(update, belief=choose(is_lost, before, update.belief), log_evidence=evidence)


def _has_collapsed(update: Update[Particles]) -> Tensor:
    return update.diagnostics["ess"] < min(FEW, 1 + update.belief.weights.shape[-1] / 10)


def _without_lost(belief: Particles, row: Row) -> Particles:
    """Particles that blew up get no weight, and a harmless state."""
    lost = ~belief.states.isfinite().all(-1)
    log_weights = belief.log_weights.masked_fill(lost, -math.inf)
    peak, stand_in = log_weights.max(-1, keepdim=True)
    require_finite_forecast(peak, row)
    index = stand_in.where(lost, torch.arange(lost.shape[-1], device=lost.device))
    weights = log_weights.detach().softmax(-1)
    return replace(belief.picked(index), log_weights=log_weights, weights=weights)


@torch.no_grad()
def _refuse_unexplained(
    observation: Observation, belief: Particles, suspect: Tensor | None
) -> None:
    """Raise if no particle explains some sensor's value in one of the ``suspect`` series.

    With None, some series has no weight left at all, and it always raises.
    """
    states, alive, blamed = belief.states, belief.log_weights.isfinite(), []
    for reading in observation.readings:
        log_likelihood = reading.log_prob(states, observation.context)
        possible = alive & log_likelihood.isfinite()
        unexplained = ~possible.any(-1) | log_likelihood.isposinf().any(-1)
        if reading.is_gaussian:
            found = departures(reading.residuals_at(states, observation.context), possible)
            unexplained |= (found.square() > _UNEXPLAINED).any(-1)
        if (unexplained if suspect is None else unexplained & suspect).any():
            blamed.append(reading.sensor.name)
    if blamed or suspect is None:
        names = " and ".join(map(repr, blamed or [r.sensor.name for r in observation.readings]))
        raise ValueError(
            f"No particle can explain what sensor {names} gave at time {observation.when}. If the "
            "value is wrong, set it to NaN; if not, widen the noise or the priors. The estimator "
            "is unchanged."
        )
