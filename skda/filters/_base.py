"""The time loop that all filters share."""

import warnings
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import torch
from sklearn.utils.validation import check_is_fitted
from torch import Tensor
from tqdm import tqdm

from skda._random import make_generator, resume_generator
from skda._warnings import FilterWarning
from skda.data._reader import Block, Step
from skda.data._record import Record
from skda.data._results import Outlier, Row
from skda.data._timeline import Timeline
from skda.filters._arguments import check_positive
from skda.filters._estimator import Estimator
from skda.filters._position import Belief, Diagnostics, Position
from skda.filters._screening import screen
from skda.model._angle_check import warn_of_undeclared_angles
from skda.model._system import System

_DIVERGED_INNOVATION = 5.0
_DIVERGED_STEPS = 10
N_FORESEEN = 512


class BaseFilter(Estimator):
    """Owns the time loop. A filter adds its first belief, its forecast and its update."""

    # Reported at times with no observation; each filter adds its own.
    _idle_diagnostics: ClassVar[Diagnostics] = {"log_likelihood": 0.0, "innovation": np.nan}
    _divergence_advice = "Check the model and its noise levels."
    _keeps_observation = False

    outlier_threshold: float | None

    @property
    def outliers_(self) -> pd.DataFrame:
        """The values that the gross-error check set aside, at the times that ``analysis_`` holds.

        ``position`` counts along the sensor's unmasked, flattened output, and ``departure`` is in
        predicted standard deviations.
        """
        check_is_fitted(self)
        found = [(row.label, *outlier) for row in self._history for outlier in row.outliers]
        return pd.DataFrame(found, columns=["time", *Outlier._fields])

    @abstractmethod
    def _initialize(self, system: System, generator: torch.Generator) -> Belief: ...

    @abstractmethod
    def _forecast(
        self, system: System, belief: Belief, step: Step, generator: torch.Generator
    ) -> Belief: ...

    @abstractmethod
    def _update(
        self, system: System, belief: Belief, step: Step, generator: torch.Generator
    ) -> tuple[Belief, Diagnostics]: ...

    @abstractmethod
    def _moments(self, belief: Belief) -> tuple[Tensor, Tensor]:
        """The mean and standard deviation of the state."""

    def _foresee(
        self,
        system: System,
        before: Belief,
        forecast: Belief,
        step: Step,
        generator: torch.Generator,
    ) -> tuple[Tensor, Tensor]:
        """Draws of the state and the parameters ahead of the data, for the gross-error check."""
        states = self._draw(forecast, N_FORESEEN, generator)
        return states, states[:, :0]

    def _compares_runs(self, system: System) -> bool:
        """Whether it compares runs of the dynamics, which draws of their own would spoil."""
        return False

    def _resized(self, system: System, belief: Belief, generator: torch.Generator) -> Belief:
        """With as many members as the settings now ask for."""
        return belief

    def _confined(self, system: System, belief: Belief) -> Belief:
        return {**belief, "mean": system.domain.confine(belief["mean"])}

    def _parameter_moments(self, system: System, belief: Belief) -> tuple[Tensor, Tensor]:
        return system.like, system.like

    def _start(self, system: System, record: Record, seed: int, learnt: Any = None) -> Position:
        generator = make_generator(seed, "filter", system.like.device)
        with torch.no_grad():
            belief = self._initialize(system, generator)
        return Position(belief, generator.get_state(), Timeline.start(system, record))

    @torch.inference_mode(False)
    @torch.no_grad()
    def _assimilate(
        self,
        system: System,
        record: Record,
        position: Position,
        emit: Callable[[Row], None] | None = None,
        watch: Callable[[Step, Belief, Belief], None] | None = None,
    ) -> Position:
        """The time loop. ``emit`` gets each estimate; ``watch`` each forecast and analysis."""
        check_positive("outlier_threshold", self.outlier_threshold, [None])
        block = Block(system, record, position.timeline, position.layouts)
        generator = resume_generator(position.random_state, system.like.device)
        belief, row = self._resized(system, position.belief, generator), position.last
        total, n_observed = position.log_likelihood, position.n_observed
        n_surprises = position.n_surprises
        shown = self.verbose and len(block) > 1
        for step in tqdm(block, type(self).__name__, unit="time") if shown else block:
            if system.step_check.is_due(step.span):
                self._check_dynamics(system, belief, step)
            forecast, step, outliers = self._screened_forecast(system, belief, step, generator)
            belief = forecast
            diagnostics = {
                "n_observed": step.observation.size,
                "n_outliers": len(outliers),
                **self._idle_diagnostics,
            }
            if step.observation.size:
                try:
                    belief, found = self._update(system, forecast, step, generator)
                except torch.linalg.LinAlgError as error:
                    raise FloatingPointError(
                        f"The update broke down at time {step.observation.when}: the forecast has "
                        f"blown up, or its spread dwarfs the noise. {self._divergence_advice}"
                    ) from error
                diagnostics.update(found)
                total += found["log_likelihood"]
                n_observed += step.observation.size
            belief = self._confined(system, belief)
            if len(outliers) > step.observation.size:  # the check may have locked the data out
                n_surprises = self._count_surprises(n_surprises, outliers[0].departure ** 2, step)
            elif step.observation.size:
                n_surprises = self._count_surprises(n_surprises, diagnostics["innovation"], step)
            row = self._summarize(system, belief, step, diagnostics)._replace(outliers=outliers)
            if emit:
                emit(row)
            if watch:
                watch(step, forecast, belief)
        state = generator.get_state()
        recent = (step.observation.detached(),) if self._keeps_observation else ()
        return Position(
            belief,
            state,
            block.timeline,
            block.layouts,
            total,
            n_observed,
            n_surprises,
            row,
            recent,
        )

    def _check_dynamics(self, system: System, belief: Belief, step: Step) -> None:
        if system.dynamics.scheme == "map" and not self._compares_runs(system):
            return
        (mean, std), unknowns = self._moments(belief), system.unknowns
        values = unknowns.named(self._parameter_moments(system, belief)[0][None])
        context = step.context.with_members(values).at_mean_parameters()
        system.step_check.look(mean, std, context, step.span, step.observation.when)
        if self._compares_runs(system) and system.dynamics.is_random(mean, context, step.span):
            system.warn_once(
                "random",
                f"The dynamics draw random numbers of their own, which {type(self).__name__} "
                "cannot allow for, so its estimates are wrong. Declare the noise by noise_std, or "
                "use an ensemble Kalman, ensemble score or bootstrap particle filter.",
            )

    def _screened_forecast(
        self, system: System, belief: Belief, step: Step, generator: torch.Generator
    ) -> tuple[Belief, Step, tuple[Outlier, ...]]:
        if self.outlier_threshold is None or not step.observation.size:
            return self._forecast(system, belief, step, generator), step, ()
        start = generator.get_state()
        forecast = self._forecast(system, belief, step, generator)
        # On a copy of the stream, so that a run equals one with its outliers left out.
        side = resume_generator(generator.get_state(), generator.device)
        states, values = self._foresee(system, belief, forecast, step, side)
        seen = step.observation.with_members(system.unknowns.named(values))
        readings, outliers = screen(seen, states, self.outlier_threshold)
        if not outliers:
            return forecast, step, ()
        step = replace(step, observation=replace(step.observation, readings=readings))
        generator.set_state(start)  # some filters forecast with an eye on the data
        return self._forecast(system, belief, step, generator), step, outliers

    def _summarize(
        self, system: System, belief: Belief, step: Step, diagnostics: Diagnostics
    ) -> Row:
        centre, spread = self._moments(belief)
        warn_of_undeclared_angles(system, step.observation, centre, spread)
        moments = (system.domain.confine(centre), spread, *self._parameter_moments(system, belief))
        mean, std, params, params_std = arrays = [moment.cpu().numpy() for moment in moments]
        if not all(np.isfinite(array).all() for array in arrays):
            raise FloatingPointError(
                f"The estimate became non-finite at time {step.observation.when}. Check the scale "
                "of the noise levels and the functions' derivatives, or use dtype='float64'."
            )
        return Row(step.label, mean, std, params, params_std, diagnostics)

    def _count_surprises(self, count: int, innovation: float, step: Step) -> int:
        """Count up while forecasts miss the data by far, and down while they do not."""
        if not innovation > _DIVERGED_INNOVATION:
            return max(min(count, _DIVERGED_STEPS + 5) - 1, 0)
        if count + 1 == _DIVERGED_STEPS:
            warnings.warn(
                f"{type(self).__name__} seems to have diverged by time {step.observation.when}: it "
                f"keeps missing the data, now by {innovation**0.5:.1f} times its own uncertainty. "
                f"{self._divergence_advice}",
                FilterWarning,
                stacklevel=2,
            )
        return count + 1
