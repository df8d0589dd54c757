"""The bootstrap particle filter (Gordon, Salmond and Smith 1993), on which the others build."""

import math
from collections.abc import Callable, Iterator
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property, partial
from typing import Any, ClassVar, cast

import numpy as np
import torch
from torch import Tensor

from skda._checks import check_choice, check_integer, check_share
from skda._random import RandomState, normal
from skda.base._attributes import parameter_means, parameter_stds, sample_params, weighted_members
from skda.base._filter import Filter
from skda.base._protocol import ENTRIES_PER_STEP, N_DRAWS, Alarm, FilterStepRecord, Method, Traits
from skda.base._requirements import OFFLINE, require_finite_forecast, require_room
from skda.base._step import departures
from skda.io._schema import Schema
from skda.linalg._batch import all_finite, choose, on_some, pick_rows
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
from skda.particle._renewal import where_dwindled
from skda.particle._smoothing import ParticleKernel, sample_trajectories
from skda.particle._state import Particles, even_weights, nearest_among, offspring, weigh
from skda.particle._tempering import Tempered, tempered

# A Gaussian sensor's value is unexplained beyond 100 of all the particles' standard deviations.
_UNEXPLAINED = 1e4
_DEFAULT_PARTICLES = 1000
# An update is tempered if fewer particles would count. Constant parameters never forget an error,
# and need several times as many.
LEAST_COUNT = 4 * FEW
# Or if the outermost few in any one direction would hold more of the weight than this.
_MOST_AT_EDGE = 0.2
# A random simulator may lose so many rows. Each row that it takes makes up for a share of one.
_MOST_LOST, _RECOVERY = 4, 0.5
# The default number of particles doubles each time that ``Particles.error`` has risen by a step.
_ERROR_STEP, _MOST_DOUBLINGS, _MOST_ERROR = 0.05, 6, 2.0
PARTICLES = Schema(Particles, "states values log_weights weights ancestors strain error")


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
    _methods = ("adaptive", "published")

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
        return self.n_particles, self.resampling, self.resample_threshold, self.method != "published"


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
        if not row.gap.n_steps:
            return belief
        adapts = self.adapts and not self.is_searching
        belief = self.select(belief, row, generator)
        if adapts and belief.error is not None:
            belief = self._large_enough(belief, row)
        earlier = self.walk(belief, row, generator)
        belief = self.propagate(earlier, row, generator)
        if not all_finite(belief.states):
            belief = _without_lost(belief, row)
        if not adapts:
            return belief
        if belief.ancestors is not None or belief.weights.ndim > 1:
            if (renewed := self.renewed(belief, generator)) is not belief or self.has_constants:
                belief = replace(renewed, error=self._error(earlier, belief))
        return replace(belief, earlier=earlier)

    def _error(self, earlier: Particles, forecast: Particles) -> Tensor | None:
        """The error so far. Its count starts once a parameter or a state is found constant."""
        if not self.counts_error or (self.has_constants and earlier.error is not None and not earlier.error.ndim):
            return earlier.error
        states = forecast.states
        is_static = (states == earlier.states).all(-2) & (states.frac() != 0).any(-2)
        is_static &= states.amin(-2) < states.amax(-2)
        known = torch.full_like(states[..., 0, 0], math.nan) if earlier.error is None else earlier.error
        return known.where(~(is_static.any(-1) | self.has_constants), known.nan_to_num(0))

    def _large_enough(self, belief: Particles, row: Row) -> Particles:
        """Double the particles if their error calls for that; or raise, if it is too large."""
        n, error = belief.weights.shape[-1], cast(Tensor, belief.error)
        n_doublings = math.log2(n / self.first_size)
        may_grow = not (self.n_particles or self.model.batch) and n_doublings < _MOST_DOUBLINGS
        if not (error > (_ERROR_STEP * (n_doublings + 1) if may_grow else _MOST_ERROR)).any():
            return belief
        if not may_grow:
            raise ValueError(
                f"By time {row.observation.when} the record is too long for {n} particles: on a "
                "constant parameter or state, their error has grown as large as the spread. Fit "
                f"again with more particles, let it drift, or use {OFFLINE}. The estimator is "
                "unchanged."
            )
        index = torch.arange(2 * n, device=error.device) // 2
        return replace(
            belief.picked(index),
            log_weights=belief.log_weights[index] - math.log(2),
            weights=belief.weights[index] / 2,
            ancestors=index if belief.ancestors is None else belief.ancestors[index],
        )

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
        if uneven.ndim and self.is_smoothing:  # or else a batch keeps no ancestors
            own = torch.arange(weights.shape[-1], device=weights.device).expand_as(weights)
            belief = replace(belief, ancestors=own)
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

    def renewed(self, forecast: Particles, generator: torch.Generator) -> Particles:
        """Set those copies apart that the dynamics have not."""
        return where_dwindled(self.model, forecast, generator)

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
            suspect = (suspect & (misfit >= least)) | (misfit > _UNEXPLAINED)
        if (suspect | collapses).any():
            if any(r.is_gaussian for r in observation.readings) and suspect.any():
                _refuse_unexplained(observation, belief, suspect)
            if self.adapts and collapses.any():
                update = self._in_stages(belief, update, collapses, row, generator)
                squares = self.seen_by(update.belief, row).log_prob_and_squares(
                    update.belief.states
                )[1]
                if squares is not None:
                    misfit = _misfit(update, squares)
        if squares is not None:
            diagnostics = {**update.diagnostics, "innovation": misfit / observation.count}
            update = replace(update, diagnostics=diagnostics)
        return update if update.belief.strain is None else self._unless_lost(update, row)

    def collapses(self, update: Update[Particles]) -> Tensor:
        """Whether the plain update is not to be trusted, for each series.

        Either too few particles count, or the outermost ones count too much: then some of the
        posterior lies beyond them. That loss adds up while the data keeps pulling one way, so less
        of it is borne after a tempered row.
        """
        belief, ess = update.belief, update.diagnostics["ess"]
        n = belief.weights.shape[-1]
        least = min(LEAST_COUNT * (FEW if self.has_constants else 1), n / 10)
        most = _MOST_AT_EDGE
        if belief.strain is not None:
            most = torch.where(belief.strain > 0, most / FEW, most)
        k = min(FEW, n // 200)
        if not (may := ess < k / most**2).any() or not self.adapts:
            return ess < least
        columns = torch.cat([belief.states, belief.values], -1).detach().mT
        outermost = torch.cat([columns, -columns], -2).topk(k).indices
        at_edge = belief.weights.unsqueeze(-2).take_along_dim(outermost, -1).sum(-1).amax(-1)
        return (ess < least) | (may & (at_edge > most))

    @cached_property
    def has_constants(self) -> bool:
        """Whether any unknown is constant and continuous, so that one value alone is too few."""
        return bool((self.model.unknowns.is_constant & ~self.model.unknowns.discrete).any())

    @property
    def counts_error(self) -> bool:
        """Whether ``Particles.error`` is a fair measure for this filter."""
        return True

    def _in_stages(
        self,
        forecast: Particles,
        plain: Update[Particles],
        collapses: Tensor,
        row: Row,
        generator: torch.Generator,
    ) -> Update[Particles]:
        """Temper the update of the flagged series.

        Runs of the dynamics follow the tails of the forecast as they are. Where those are not to
        be had, or lead nowhere, the forecast's own mixture stands in for them.
        """
        model, flags, n = self.model, collapses, plain.belief.weights.shape[-1]
        ess, own = plain.diagnostics["ess"], torch.arange(n, device=flags.device)
        belief = replace(plain.belief, strain=_strain(plain.belief))
        if self.is_smoothing and belief.ancestors is None:
            belief = replace(belief, ancestors=own.expand_as(belief.weights))
        # What comes of it if a black box leaves nothing to try.
        found = belief, plain.log_evidence, ess, flags & (ess < FEW)
        series = torch.arange(flags.numel(), device=flags.device).view_as(flags)

        def attempt(reruns: bool, best: Any, some: Particles, series: Tensor) -> Any:
            seen = row.observation.of_series(series) if series.ndim else row.observation
            own_row, source = replace(row, observation=seen), some.earlier if reruns else some
            assert source is not None
            draws = tempered(model, source, own_row, generator, reruns)
            after = self.from_draws(some, draws, reruns, own_row, generator)
            # Of value zero, but with the gradient of each draw's weight (Fisher's identity).
            score = draws.log_likelihood + source.log_weights.gather(-1, draws.index)
            score = (score - score.detach()).nan_to_num(0)
            update = weigh(replace(after, strain=best[0].strain), score)
            own = update.belief, draws.log_evidence + update.log_evidence, draws.count
            is_better = ~draws.is_lost | (is_first & (draws.power > 0))
            return choose(is_better, (*own, draws.is_lost), (*best[:3], draws.is_lost))

        forecast, is_first = replace(forecast, ancestors=belief.ancestors), True
        diagnostics = {"is_tempered": flags} if self._attempts(forecast, row) else {}
        for reruns in self._attempts(forecast, row):
            found = on_some(flags, partial(attempt, reruns), found, forecast, series)
            flags, is_first = found[3], False
        belief, log_evidence, ess, is_lost = found
        # A simulator's own draws cannot be steered to a wild value, but the next rows can follow.
        is_random = forecast.earlier is not None and model.dynamics.function.draws
        weight = 1 + _RECOVERY + _MOST_LOST * (not is_random or not diagnostics)
        strain = _strain(belief).maximum(collapses * 2 * _RECOVERY) + is_lost * weight
        error = self._error(belief.earlier or belief, belief) if self.has_constants else belief.error
        error = None if error is None else error + collapses * 2 / ess
        belief = replace(belief, strain=strain.to(ess), error=error)
        transform = partial(weighted_moments, weights=belief.weights)
        return Update(belief, log_evidence, diagnostics | {"ess": ess, "is_lost": is_lost}, transform)

    def _attempts(self, forecast: Particles, row: Row) -> list[bool]:
        """Whether each attempt to temper reruns the dynamics. No black box is called for one."""
        sensors = (reading.sensor for reading in row.observation.readings)
        if not all(function.is_torch for sensor in sensors for function in sensor.functions):
            return []
        dynamics = self.model.dynamics
        is_torch = all(own.is_torch for own in (dynamics.function, dynamics.noise.function) if own)
        if forecast.earlier is None or row.context.scenarios or not is_torch:
            return [False]
        is_steered = not (dynamics.function.draws or dynamics.function.draws_from_torch)
        return [True] if is_steered and not dynamics.chooses_steps else [True, False]

    def from_draws(
        self,
        forecast: Particles,
        draws: Tempered,
        reran: bool,
        row: Row,
        generator: torch.Generator,
    ) -> Particles:
        """Tempered draws as particles. Each takes its past from the one nearest to its start."""
        index, earlier, ancestors = draws.index, forecast.earlier, forecast.ancestors
        if self.is_smoothing or self.carries_paths:
            source = earlier if earlier is not None and reran else forecast
            index = nearest_among(source, draws.starts, draws.values)
        if earlier is not None:
            earlier = earlier.picked(index)
            earlier = replace(earlier, states=draws.starts, values=draws.values) if reran else earlier
        log_weights, weights = even_weights(draws.states)
        return replace(
            forecast.picked(index),
            states=draws.states,
            values=draws.values,
            log_weights=log_weights,
            weights=weights,
            ancestors=None if ancestors is None else ancestors.gather(-1, index),
            earlier=earlier,
        )

    def _unless_lost(self, update: Update[Particles], row: Row) -> Update[Particles]:
        """Count a row off those that were lost, and raise if too many are left."""
        strain = (_strain(update.belief) - _RECOVERY).clamp(min=0)
        if (strain > _MOST_LOST).any():
            cause = "even in tempered stages"
            if not self._attempts(update.belief, row):
                cause = "and a black_box sensor is not called again to temper the update"
            raise ValueError(
                f"The particles cannot represent the state at time {row.observation.when}: too "
                f"few of the {update.belief.weights.shape[-1]} explain the data, {cause}. Set "
                "wrong values to NaN, check the noise levels, add particles, or use an ensemble "
                "filter. The estimator is unchanged."
            )
        keeps = strain.ndim or strain > 0
        return replace(update, belief=replace(update.belief, strain=strain if keeps else None))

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
        if "is_lost" in update.diagnostics:
            yield Alarm(
                "out of reach",
                update.diagnostics["is_lost"],
                lambda _: (
                    f"The data at time {row.observation.when} is out of the simulator's reach, and "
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


def _strain(belief: Particles) -> Tensor:
    """Zero where it is not kept, which a batch marks by NaN."""
    known = belief.strain
    return torch.zeros_like(belief.weights[..., 0]) if known is None else known.nan_to_num(0)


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
