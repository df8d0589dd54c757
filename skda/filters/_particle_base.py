"""The loop that all particle filters share: resample, move, propagate, weigh."""

import math
import warnings
from typing import Any, ClassVar

import numpy as np
import torch
import xarray as xr
from sklearn.utils.validation import check_is_fitted
from torch import Tensor

from skda._random import RandomState, normal
from skda._warnings import FilterWarning
from skda.core._predictive import predict_independently
from skda.core._resampling import SCHEMES, effective_size, independent_draws, resample
from skda.estimator._arguments import check_choice, check_integer, check_share, chosen_size
from skda.estimator._filter import N_FORESEEN, BaseFilter
from skda.estimator._run import Belief, Diagnostics
from skda.filters._backward import count_distinct, draw_trajectories
from skda.filters._parameters import ParameterFilter
from skda.filters._requirements import require_finite_forecast, require_room
from skda.labels._results import trajectories_to_dataset
from skda.model._priors import parameter_labels
from skda.model.bound._model import BoundModel
from skda.model.bound._rows import Row
from skda.model.calling._context import Context
from skda.model.sensing._observation import Observation

_FEW = 5
# A Gaussian sensor's value is unexplained beyond 100 of the whole cloud's standard deviations.
_UNEXPLAINED = 1e4


class ParticleFilter(ParameterFilter):
    """The belief holds ``states``, parameter ``values``, ``log_weights`` and ``weights``.

    A filter overrides the stage in which it differs from the bootstrap.
    """

    n_particles: int
    resampling: str
    resample_threshold: float

    _idle_diagnostics: ClassVar[Diagnostics] = {**BaseFilter._idle_diagnostics, "ess": np.nan}
    _divergence_advice = "Check the noise levels, add particles, or use an ensemble filter."

    @property
    def ensemble_(self) -> xr.DataArray:
        """The particles over ``member``, with the coordinate ``weight``."""
        check_is_fitted(self)
        belief = self._run.belief
        weights = ("member", belief["weights"].cpu().numpy().copy())
        return self._label_states(belief["states"], "member").assign_coords(weight=weights)

    def sample_trajectories(
        self, X: Any, n: int = 100, random_state: RandomState = None
    ) -> xr.Dataset:
        """Draw whole trajectories given all of X: a particle smoother.

        X continues or restarts the record as in ``predict``, and every time's particles are held in
        memory. Where a gap is one noisy step of a ``Map`` or an Euler scheme, with no unknown
        parameter, ancestors are redrawn backward. Elsewhere the filter's genealogy is followed,
        which needs more particles for the early times.

        Returns
        -------
        Dataset
            ``state``, and ``params`` if any are unknown, over ``sample`` and ``time``.
        """
        check_integer("n", n, 1)
        model, record, start = self._resume(X)
        history: list[tuple[Row, Belief]] = []
        self._assimilate(model, record, start, watch=lambda step, _, b: history.append((step, b)))
        generator = self._side_generator("trajectories", random_state)
        with torch.no_grad():
            states, values = draw_trajectories(model, history, n, generator)
        labels, names = (
            [step.label for step, _ in history],
            parameter_labels(self._parameter_shapes),
        )
        arrays = model.domain.confine(states).cpu().numpy(), values.cpu().numpy()
        return self._with_periods(trajectories_to_dataset(*arrays, labels, self._grid, names))

    def _check(self, model: BoundModel) -> None:
        check_integer("n_particles", self.n_particles, 2)
        require_room(model, self.n_particles * getattr(self, "n_inner", 1), "n_particles")
        check_choice("resampling", self.resampling, SCHEMES)
        check_share("resample_threshold", self.resample_threshold)

    def _initialize(self, model: BoundModel, generator: torch.Generator) -> Belief:
        n = max(chosen_size(self.n_particles, model.initial.n_members), self.n_particles)
        states = model.first_states(n, generator)
        latent = normal((len(states), model.unknowns.size), states, generator)
        return {"states": states, "values": model.unknowns.values(latent), **even_weights(states)}

    def _resized(self, model: BoundModel, belief: Belief, generator: torch.Generator) -> Belief:
        weights = belief["weights"]
        n = chosen_size(self.n_particles, len(weights))
        if n == len(weights):
            return belief
        return offspring(belief, resample(weights, generator, self.resampling, n))

    def _confined(self, model: BoundModel, belief: Belief) -> Belief:
        return {**belief, "states": model.domain.gather(belief["states"], belief["weights"])}

    def _forecast(
        self, model: BoundModel, belief: Belief, step: Row, generator: torch.Generator
    ) -> Belief:
        belief = {name: value for name, value in belief.items() if name != "ancestors"}
        if not step.gap.n_steps:
            return belief
        belief = self._select(model, belief, step, generator)
        if model.unknowns.drifts:
            white = self._drift_noise(belief, generator)
            elapsed = model.dynamics.elapsed(step.gap)
            belief["values"] = model.unknowns.walk(belief["values"], white, elapsed)
        belief = self._propagate(model, belief, step, generator)
        return belief if belief["states"].sum().isfinite() else _without_lost(belief, step)

    def _select(
        self, model: BoundModel, belief: Belief, step: Row, generator: torch.Generator
    ) -> Belief:
        if not self._is_uneven(belief["weights"]):
            return belief
        chosen = offspring(belief, resample(belief["weights"], generator, self.resampling))
        return watch_diversity(model, self._move(model, belief, chosen, step, generator), step)

    def _drift_noise(self, belief: Belief, generator: torch.Generator) -> Tensor:
        return normal(belief["values"].shape, belief["values"], generator)

    def _is_uneven(self, weights: Tensor) -> bool:
        return effective_size(weights) < self.resample_threshold * len(weights) * (1 - 1e-6)

    def _move(
        self,
        model: BoundModel,
        before: Belief,
        after: Belief,
        step: Row,
        generator: torch.Generator,
    ) -> Belief:
        """Set the copies that resampling made apart."""
        return after

    def _propagate(
        self, model: BoundModel, belief: Belief, step: Row, generator: torch.Generator
    ) -> Belief:
        context = context_of(model, belief, step)
        return {
            **belief,
            "states": model.dynamics.advance(belief["states"], context, step.gap, generator),
        }

    def _update(
        self, model: BoundModel, belief: Belief, step: Row, generator: torch.Generator
    ) -> tuple[Belief, Diagnostics]:
        observation = step.observation.with_members(model.unknowns.named(belief["values"]))
        fit = observation.log_prob(belief["states"]).nan_to_num(-math.inf, math.inf, -math.inf)
        log_weights = belief["log_weights"] + fit
        peak = float(log_weights.max())
        if not math.isfinite(peak):
            _refuse_unexplained(observation, belief, certain=True)
        weights = log_weights.sub_(peak).exp()
        total = float(weights.sum())
        log_weights, weights = log_weights.sub_(math.log(total)), weights.div_(total)
        found = {"log_likelihood": peak + math.log(total), "ess": effective_size(weights)}
        if observation.is_gaussian:
            average = float(weights @ fit.nan_to_num_(neginf=0)) + observation.log_norm
            found["innovation"] = -2 * average / observation.size - math.log(2 * math.pi)
        collapsed = found["ess"] < min(_FEW, 1 + len(weights) / 10)
        if collapsed or found.get("innovation", 0) > _UNEXPLAINED / observation.size:
            _refuse_unexplained(observation, belief, certain=False)
        if collapsed and not belief.get("collapsed", False):
            warnings.warn(
                f"The weights collapsed at time {observation.when}: {found['ess']:.1f} of "
                f"{len(weights)} particles count, so the spread is too small. Add particles, check "
                "the noise levels, or use an ensemble filter.",
                FilterWarning,
                stacklevel=2,
            )
        flag = weights.new_tensor(collapsed)
        return {**belief, "log_weights": log_weights, "weights": weights, "collapsed": flag}, found

    def _foresee(
        self,
        model: BoundModel,
        before: Belief,
        forecast: Belief,
        step: Row,
        generator: torch.Generator,
    ) -> tuple[Tensor, Tensor]:
        chosen = resample(forecast["log_weights"].softmax(0), generator, n=N_FORESEEN)
        return forecast["states"][chosen], forecast["values"][chosen]

    def _moments(self, belief: Belief) -> tuple[Tensor, Tensor]:
        return _weighted_moments(belief["states"], belief["weights"])

    def _parameter_moments(self, model: BoundModel, belief: Belief) -> tuple[Tensor, Tensor]:
        if not model.unknowns.size:
            return model.like, model.like
        mean, std = _weighted_moments(belief["values"], belief["weights"])
        return mean.clamp(model.unknowns.low, model.unknowns.high), std

    def _draw(self, belief: Belief, n: int, generator: torch.Generator) -> Tensor:
        return belief["states"][independent_draws(belief["weights"], n, generator)]

    def _draw_parameters(
        self, model: BoundModel, belief: Belief, n: int, generator: torch.Generator
    ) -> Tensor:
        return belief["values"][independent_draws(belief["weights"], n, generator)]


def context_of(model: BoundModel, belief: Belief, step: Row) -> Context:
    return step.context.with_members(model.unknowns.named(belief["values"]))


def even_weights(states: Tensor) -> Belief:
    n = len(states)
    return {
        "weights": states.new_full((n,), 1 / n),
        "log_weights": states.new_full((n,), -math.log(n)),
    }


def offspring(belief: Belief, ancestors: Tensor) -> Belief:
    """Equally weighted copies of all that each ancestor carries."""
    copies = {
        name: value.index_select(0, ancestors) if _is_per_particle(value) else value
        for name, value in belief.items()
        if name not in ("weights", "log_weights")
    }
    return {**copies, **even_weights(copies["states"]), "ancestors": ancestors}


def _is_per_particle(value: Tensor) -> bool:
    """What all particles share has no axis, or a first axis of length one."""
    return value.ndim > 0 and len(value) > 1


def watch_diversity(model: BoundModel, belief: Belief, step: Row) -> Belief:
    """Warn once when resampling has left almost no distinct values of what never gets noise."""
    fixed = belief["values"][:, (model.unknowns.drift_std == 0) & ~model.unknowns.discrete]
    if not fixed.shape[1] and not model.dynamics.is_noisy:
        fixed = belief["states"]
    if (
        not fixed.shape[1]
        or "impoverished" in belief
        or count_distinct(fixed) >= min(_FEW, len(fixed) / 10)
    ):
        return belief
    warnings.warn(
        f"By time {step.observation.when} the particles have collapsed onto "
        f"{count_distinct(fixed)} distinct values, since nothing sets copies apart. Add particles, "
        "or use RegularizedParticleFilter with its default jitter.",
        FilterWarning,
        stacklevel=2,
    )
    return {**belief, "impoverished": fixed.new_ones(())}


def _without_lost(belief: Belief, step: Row) -> Belief:
    """Particles that blew up get no weight, and a harmless state."""
    lost = ~belief["states"].isfinite().all(1)
    log_weights = belief["log_weights"].masked_fill(lost, -math.inf)
    require_finite_forecast(log_weights.max(), step)
    stand_in = int(log_weights.argmax())
    replaced = {
        name: torch.where(lost.reshape(-1, *[1] * (value.ndim - 1)), value[stand_in], value)
        for name, value in belief.items()
        if _is_per_particle(value) and name != "ancestors"
    }
    return {**belief, **replaced, "log_weights": log_weights, "weights": log_weights.softmax(0)}


def _refuse_unexplained(observation: Observation, belief: Belief, certain: bool) -> None:
    states, alive, blamed = belief["states"], belief["log_weights"].isfinite(), []
    for reading in observation.readings:
        fit = reading.log_prob(states, observation.context)
        possible = alive & fit.isfinite()
        unexplained = not possible.any() or fit.isposinf().any()
        if not unexplained and reading.sensor.log_prob is None and possible.sum() > 1:
            residuals = reading.residuals_at(states, observation.context)
            unexplained = predict_independently(residuals[possible]).squares.max() > _UNEXPLAINED
        blamed += [reading.sensor.name] if unexplained else []
    if blamed or certain:
        names = " and ".join(map(repr, blamed or [r.sensor.name for r in observation.readings]))
        raise ValueError(
            f"No particle can explain what sensor {names} gave at time {observation.when}. If the "
            "value is wrong, set it to NaN; if not, widen the noise or the priors. The estimator "
            "is unchanged."
        )


def _weighted_moments(values: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    def average(rows: Tensor) -> Tensor:
        # A product with a single column misses the fast dot kernel.
        return (weights @ rows[:, 0])[None] if rows.shape[1] == 1 else weights @ rows

    mean = average(values)
    squares = (values - mean).square_()
    variance = average(squares)
    if not variance.isfinite().all():  # the square of a far particle of no weight may overflow
        variance = average(squares.nan_to_num_())
    return mean, variance.sqrt()
