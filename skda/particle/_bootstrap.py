"""The bootstrap particle filter (Gordon, Salmond and Smith 1993), on which the others build."""

import math
from collections.abc import Callable, Iterator
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, cast

import numpy as np
import torch
from torch import Tensor

from skda._checks import check_choice, check_integer, check_share
from skda._random import RandomState, normal
from skda.base._attributes import parameter_means, parameter_stds, sample_params, weighted_members
from skda.base._filter import Filter
from skda.base._protocol import ENTRIES_PER_STEP, N_DRAWS, Alarm, FilterStepRecord, Method, Traits
from skda.base._requirements import require_finite_forecast, require_room
from skda.base._step import departures
from skda.io._schema import Schema
from skda.linalg._batch import all_finite, any_series, choose, on_some, pick_rows
from skda.linalg._likelihood import Update
from skda.linalg._weights import (
    FEW,
    SCHEMES,
    Sample,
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
from skda.particle._collapse import LEAST_COUNT, eased, in_stages, would_collapse
from skda.particle._renewal import counted_error, large_enough, where_dwindled
from skda.particle._smoothing import ParticleKernel, sample_trajectories
from skda.particle._state import Particles, even_weights, nearest_among, offspring, weigh
from skda.particle._tempering import Tempered

# A Gaussian sensor's value is unexplained beyond 100 of all the particles' standard deviations.
_UNEXPLAINED = 1e4
_DEFAULT_PARTICLES, _MOST_DOUBLINGS = 1000, 6
PARTICLES = Schema(Particles, "states values log_weights weights ancestors earlier strain error")


@dataclass(eq=False, repr=False)
class BootstrapParticleFilter(Filter):
    """Particles follow the dynamics and are weighed by the data. Exact as their number grows.

    It takes any sensor, and suits a small state. Where the particles cannot represent the answer,
    it raises a ``ValueError``.

    Parameters
    ----------
    model : StateSpaceModel
    n_particles : int, optional
        By default 1000, or all the members of a larger ``initial`` ensemble. That doubles, up to 64
        times as many, as a long record needs it for constant parameters; but not in a batch.
    method : {"adaptive", "published"}, default="adaptive"
        ``"adaptive"`` takes an update whose weights would collapse in tempered stages, and sets
        copies apart where no noise does. ``"published"`` only weighs and resamples, and may
        collapse.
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
    method: str = "adaptive"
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
    _methods: ClassVar[tuple[str, ...]] = ("adaptive", "published")

    def _check(self, model: BoundModel) -> None:
        require_room(model, self._checked_size(), "n_particles")
        check_choice("method", self.method, self._methods)
        check_choice("resampling", self.resampling, SCHEMES)
        check_share("resample_threshold", self.resample_threshold)

    def _checked_size(self) -> int:
        """How many states it holds, once the settings for that are found valid."""
        check_integer("n_particles", self.n_particles, 2, [None])
        return self.n_particles or _DEFAULT_PARTICLES

    def build(self, model: BoundModel) -> "BootstrapMethod":
        return BootstrapMethod(model, *self._settings)

    @property
    def _settings(self) -> tuple[Any, str, float, bool]:
        """The fields of ``BootstrapMethod`` after the model."""
        adapts = self.method != "published"
        return self.n_particles, self.resampling, self.resample_threshold, adapts


@dataclass(frozen=True)
class BootstrapMethod(Method[Particles]):
    """A step has four stages: ``select``, ``walk``, ``propagate``, and ``update``, which weighs.

    Each other particle filter overrides the stages in which it differs. One that ``adapts`` renews
    its copies and tempers its updates, except in a search, which needs an unbiased likelihood.
    """

    n_particles: int | None
    resampling: str
    threshold: float
    adapts: bool
    # Whether a particle holds more of its past than its state and its parameters.
    carries_paths: ClassVar[bool] = False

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

    @cached_property
    def has_constants(self) -> bool:
        """Whether any unknown is constant and continuous, so that one value alone is too few."""
        return bool((self.model.unknowns.is_constant & ~self.model.unknowns.discrete).any())

    @property
    def counts_error(self) -> bool:
        """Whether it keeps ``Particles.error``, which is no measure for some filters."""
        return self.adapts and not self.is_searching

    def batch_size(self, n_values: int) -> int:
        return max(ENTRIES_PER_STEP // (self.first_size * max(self.model.grid.size, n_values)), 1)

    def start(self, generator: torch.Generator) -> Particles:
        model, n = self.model, self.first_size
        states = model.first_states(n, generator)
        latent = normal((*model.batch, n, model.unknowns.size), states, generator)
        values = model.unknowns.values(latent)
        states = model.first_states_given(states, values, generator)
        error = states.new_zeros(model.batch) if self.has_constants and self.counts_error else None
        return Particles(states, values, *even_weights(states), error=error)

    def predict(self, belief: Particles, row: Row, generator: torch.Generator) -> Particles:
        if not row.gap.n_steps:
            return belief
        belief = self.select(belief, row, generator)
        if belief.error is not None and self.counts_error:
            belief = self.grown(belief, row)
        earlier = self.walk(belief, row, generator)
        belief = self.propagate(earlier, row, generator)
        if not all_finite(belief.states):
            belief = _without_lost(belief, row)
        if self.is_searching or not self.adapts:
            return belief
        may_have_copies = belief.ancestors is not None or belief.weights.ndim > 1
        found = self.renewed(belief, row, generator) if may_have_copies else belief
        if (found is not belief or belief.error is not None) and self.counts_error:
            found = replace(found, error=counted_error(earlier, belief, found.error))
        return replace(found, earlier=earlier)

    def select(self, belief: Particles, row: Row, generator: torch.Generator) -> Particles:
        """Resample and ``move`` the particles of each series whose weights are uneven."""

        def resampled(some: Particles) -> Particles:
            chosen = offspring(some, resample(some.weights, generator, self.resampling))
            return self.move(some, chosen, row, generator)

        return self.where_uneven(belief.weights, resampled, belief)

    def grown(self, belief: Particles, row: Row) -> Particles:
        """As many particles as their error calls for, unless their number is fixed."""
        is_fixed = self.n_particles or self.model.batch
        return large_enough(belief, self.first_size, 0 if is_fixed else _MOST_DOUBLINGS, row)

    def where_uneven(
        self,
        weights: Tensor,
        change: Callable[..., Particles],
        belief: Particles,
        *arguments: Tensor,
    ) -> Particles:
        """Apply ``change(belief, *arguments)`` to the series whose ``weights`` are uneven."""
        uneven = self.is_uneven(weights)
        if uneven.ndim and self.is_smoothing:  # or else a batch keeps no ancestors
            belief = _with_ancestors(belief)
        if belief.error is not None:
            belief = replace(belief, error=belief.error + uneven / effective_size(weights.detach()))
        return on_some(uneven, change, belief, *arguments)

    def is_uneven(self, weights: Tensor) -> Tensor:
        """Whether the effective sample size has fallen below the threshold, for each series."""
        return effective_size(weights) < self.threshold * weights.shape[-1] * (1 - 1e-6)

    def move(
        self, before: Particles, after: Particles, row: Row, generator: torch.Generator
    ) -> Particles:
        """Set the copies that resampling made apart."""
        return after

    def renewed(self, forecast: Particles, row: Row, generator: torch.Generator) -> Particles:
        """Set those copies apart that the dynamics have not."""
        return where_dwindled(self.model, forecast, row, generator)

    def walk(self, belief: Particles, row: Row, generator: torch.Generator) -> Particles:
        """Take the parameters across the gap."""
        model = self.model
        if not model.unknowns.drifts:
            return belief
        white, elapsed = self.drift_noise(belief, generator), model.dynamics.elapsed(row.gap)
        return replace(belief, values=model.unknowns.walk(belief.values, white, elapsed))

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
        suspect = collapses = self.collapses(update)
        if squares is not None:
            misfit = _misfit(update, squares)
            # No particle lies more than the root of their number of deviations from their mean.
            least = max(_UNEXPLAINED**0.5 - log_likelihood.shape[-1] ** 0.5, 0) ** 2
            suspect = misfit > _UNEXPLAINED
            suspect = suspect if collapses is None else suspect | (collapses & (misfit >= least))
        if any(r.is_gaussian for r in observation.readings) and any_series(suspect):
            _refuse_unexplained(observation, belief, suspect)
        if self.adapts and collapses is not None and collapses.any():
            belief = _with_ancestors(belief) if self.is_smoothing else belief
            update = in_stages(
                self.model, belief, update, collapses, row, generator, self.from_draws
            )
            if squares is not None:
                after = update.belief
                squares = self.seen_by(after, row).log_prob_and_squares(after.states)[1]
                misfit = _misfit(update, cast(Tensor, squares))
        if squares is not None:
            diagnostics = {**update.diagnostics, "innovation": misfit / observation.count}
            update = replace(update, diagnostics=diagnostics)
        return (
            update if update.belief.strain is None else replace(update, belief=eased(update.belief))
        )

    def collapses(self, update: Update[Particles]) -> Tensor | None:
        """Whether the plain update is not to be trusted, for each series; None for none."""
        belief, ess = update.belief, update.diagnostics["ess"]
        n = belief.weights.shape[-1]
        if not self.adapts:
            return ess < min(FEW, 1 + n / 10)
        # Constant parameters never forget an error, so they need several times as many.
        least = LEAST_COUNT * (FEW if self.has_constants else 1)
        return would_collapse(belief, ess, min(least, 1 + n / 10))

    def from_draws(
        self, forecast: Particles, draws: Tempered, row: Row, generator: torch.Generator
    ) -> Particles:
        """Tempered draws as particles. Each takes its past from the one nearest to its start."""
        index, earlier, ancestors = draws.index, forecast.earlier, forecast.ancestors
        if self.is_smoothing or self.carries_paths:
            source = earlier if earlier and draws.reran else forecast
            index = nearest_among(source, draws.starts, draws.values)
        earlier = earlier and earlier.picked(index)
        if earlier and draws.reran:
            earlier = replace(earlier, states=draws.starts, values=draws.values)
        log_weights, weights = even_weights(draws.states)
        return replace(
            forecast.picked(index).with_error(2 / draws.count),
            states=draws.states,
            values=draws.values,
            log_weights=log_weights,
            weights=weights,
            ancestors=None if ancestors is None else ancestors.gather(-1, index),
            earlier=earlier,
        )

    def backward_kernel(
        self, record: FilterStepRecord, generator: torch.Generator
    ) -> ParticleKernel:
        return ParticleKernel.of(self.model, record)

    def confined(self, belief: Particles) -> Particles:
        states = self.model.domain.gather(belief.states, belief.weights)
        if states is belief.states and belief.ancestors is None and belief.earlier is None:
            return belief
        return replace(belief, states=states, ancestors=None, earlier=None)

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
        when = row.observation.when
        if not self.adapts and row.observation.size:
            yield Alarm(
                "collapsed",
                self.collapses(update),
                lambda _: (
                    f"The weights collapsed at time {when}, so the spread is too small. The "
                    "default method tempers such an update."
                ),
            )
        if "is_lost" in update.diagnostics:
            yield Alarm(
                "out of reach",
                update.diagnostics["is_lost"],
                lambda _: (
                    f"The data at time {when} is out of the simulator's reach, and "
                    "was given less weight. If that goes on, the filter stops."
                ),
            )


def _ruled_out(before: Particles, update: Update[Particles]) -> Update[Particles]:
    """Series with no weight left go on from where they were, with a likelihood of zero."""
    is_lost = ~update.log_evidence.isfinite()
    evidence = update.log_evidence.masked_fill(is_lost, -math.inf)
    return replace(update, belief=choose(is_lost, before, update.belief), log_evidence=evidence)


def _misfit(update: Update[Particles], squares: Tensor) -> Tensor:
    return weighted_sum(update.belief.weights, squares.detach().nan_to_num(0, 0))


def _with_ancestors(belief: Particles) -> Particles:
    """Each particle as its own ancestor, unless it has one."""
    own = torch.arange(belief.weights.shape[-1], device=belief.weights.device)
    if belief.ancestors is not None:
        return belief
    return replace(belief, ancestors=own.expand_as(belief.weights))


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
