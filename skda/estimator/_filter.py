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
from skda.estimator._arguments import check_positive
from skda.estimator._estimator import Estimator
from skda.estimator._run import Belief, Diagnostics, Run
from skda.labels._record import Record
from skda.labels._results import Estimate, Outlier
from skda.labels._timeline import Timeline
from skda.model.bound._angle_check import warn_of_undeclared_angles
from skda.model.bound._model import BoundModel
from skda.model.bound._rows import Row, Rows
from skda.model.sensing._screening import screen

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
    def _initialize(self, model: BoundModel, generator: torch.Generator) -> Belief: ...

    @abstractmethod
    def _forecast(
        self, model: BoundModel, belief: Belief, step: Row, generator: torch.Generator
    ) -> Belief: ...

    @abstractmethod
    def _update(
        self, model: BoundModel, belief: Belief, step: Row, generator: torch.Generator
    ) -> tuple[Belief, Diagnostics]: ...

    @abstractmethod
    def _moments(self, belief: Belief) -> tuple[Tensor, Tensor]:
        """The mean and standard deviation of the state."""

    def _foresee(
        self,
        model: BoundModel,
        before: Belief,
        forecast: Belief,
        step: Row,
        generator: torch.Generator,
    ) -> tuple[Tensor, Tensor]:
        """Draws of the state and the parameters ahead of the data, for the gross-error check."""
        states = self._draw(forecast, N_FORESEEN, generator)
        return states, states[:, :0]

    def _compares_runs(self, model: BoundModel) -> bool:
        """Whether it compares runs of the dynamics, which draws of their own would spoil."""
        return False

    def _resized(self, model: BoundModel, belief: Belief, generator: torch.Generator) -> Belief:
        """With as many members as the settings now ask for."""
        return belief

    def _confined(self, model: BoundModel, belief: Belief) -> Belief:
        return {**belief, "mean": model.domain.confine(belief["mean"])}

    def _parameter_moments(self, model: BoundModel, belief: Belief) -> tuple[Tensor, Tensor]:
        return model.like, model.like

    def _start(self, model: BoundModel, record: Record, seed: int, learnt: Any = None) -> Run:
        generator = make_generator(seed, "filter", model.like.device)
        with torch.no_grad():
            belief = self._initialize(model, generator)
        return Run(belief, generator.get_state(), Timeline.start(model.clock, record))

    @torch.inference_mode(False)
    @torch.no_grad()
    def _assimilate(
        self,
        model: BoundModel,
        record: Record,
        run: Run,
        emit: Callable[[Estimate], None] | None = None,
        watch: Callable[[Row, Belief, Belief], None] | None = None,
    ) -> Run:
        """The time loop. ``emit`` gets each estimate; ``watch`` each forecast and analysis."""
        check_positive("outlier_threshold", self.outlier_threshold, [None])
        block = Rows(model, record, run.timeline, run.layouts)
        generator = resume_generator(run.random_state, model.like.device)
        belief, row = self._resized(model, run.belief, generator), run.last
        total, n_observed = run.log_likelihood, run.n_observed
        n_surprises = run.n_surprises
        shown = self.verbose and len(block) > 1
        for step in tqdm(block, type(self).__name__, unit="time") if shown else block:
            if model.step_check.is_due(step.gap):
                self._check_dynamics(model, belief, step)
            forecast, step, outliers = self._screened_forecast(model, belief, step, generator)
            belief = forecast
            diagnostics = {
                "n_observed": step.observation.size,
                "n_outliers": len(outliers),
                **self._idle_diagnostics,
            }
            if step.observation.size:
                try:
                    belief, found = self._update(model, forecast, step, generator)
                except torch.linalg.LinAlgError as error:
                    raise FloatingPointError(
                        f"The update broke down at time {step.observation.when}: the forecast has "
                        f"blown up, or its spread dwarfs the noise. {self._divergence_advice}"
                    ) from error
                diagnostics.update(found)
                total += found["log_likelihood"]
                n_observed += step.observation.size
            belief = self._confined(model, belief)
            if len(outliers) > step.observation.size:  # the check may have locked the data out
                n_surprises = self._count_surprises(n_surprises, outliers[0].departure ** 2, step)
            elif step.observation.size:
                n_surprises = self._count_surprises(n_surprises, diagnostics["innovation"], step)
            row = self._summarize(model, belief, step, diagnostics)._replace(outliers=outliers)
            if emit:
                emit(row)
            if watch:
                watch(step, forecast, belief)
        state = generator.get_state()
        recent = (step.observation.detached(),) if self._keeps_observation else ()
        return Run(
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

    def _check_dynamics(self, model: BoundModel, belief: Belief, step: Row) -> None:
        if model.dynamics.scheme == "map" and not self._compares_runs(model):
            return
        (mean, std), unknowns = self._moments(belief), model.unknowns
        values = unknowns.named(self._parameter_moments(model, belief)[0][None])
        context = step.context.with_members(values).at_mean_parameters()
        model.step_check.look(mean, std, context, step.gap, step.observation.when)
        if self._compares_runs(model) and model.dynamics.is_random(mean, context, step.gap):
            model.warn_once(
                "random",
                f"The dynamics draw random numbers of their own, which {type(self).__name__} "
                "cannot allow for, so its estimates are wrong. Declare the noise by noise_std, or "
                "use an ensemble Kalman, ensemble score or bootstrap particle filter.",
            )

    def _screened_forecast(
        self, model: BoundModel, belief: Belief, step: Row, generator: torch.Generator
    ) -> tuple[Belief, Row, tuple[Outlier, ...]]:
        if self.outlier_threshold is None or not step.observation.size:
            return self._forecast(model, belief, step, generator), step, ()
        start = generator.get_state()
        forecast = self._forecast(model, belief, step, generator)
        # On a copy of the stream, so that a run equals one with its outliers left out.
        side = resume_generator(generator.get_state(), generator.device)
        states, values = self._foresee(model, belief, forecast, step, side)
        seen = step.observation.with_members(model.unknowns.named(values))
        readings, outliers = screen(seen, states, self.outlier_threshold)
        if not outliers:
            return forecast, step, ()
        step = replace(step, observation=replace(step.observation, readings=readings))
        generator.set_state(start)  # some filters forecast with an eye on the data
        return self._forecast(model, belief, step, generator), step, outliers

    def _summarize(
        self, model: BoundModel, belief: Belief, step: Row, diagnostics: Diagnostics
    ) -> Estimate:
        centre, spread = self._moments(belief)
        warn_of_undeclared_angles(model, step.observation, centre, spread)
        moments = (model.domain.confine(centre), spread, *self._parameter_moments(model, belief))
        mean, std, params, params_std = arrays = [moment.cpu().numpy() for moment in moments]
        if not all(np.isfinite(array).all() for array in arrays):
            raise FloatingPointError(
                f"The estimate became non-finite at time {step.observation.when}. Check the scale "
                "of the noise levels and the functions' derivatives, or use dtype='float64'."
            )
        return Estimate(step.label, mean, std, params, params_std, diagnostics)

    def _count_surprises(self, count: int, innovation: float, step: Row) -> int:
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
