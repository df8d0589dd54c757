"""One row of many independent series, of which some may wait, and some may fail."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
import torch

from skda._random import draw_seed, make_generator
from skda.core._batch import as_batch, join, take
from skda.core.devices._dtypes import dtype_name
from skda.estimator._roster import Roster
from skda.estimator.loop._step import idle_diagnostics
from skda.estimator.loop._stepper import Outcome, Stepper, in_parts
from skda.labels._estimates import Estimate, idle_estimate, with_estimate
from skda.labels._series import name_series
from skda.methods._method import with_model
from skda.methods._parameter_checks import ModelRefusedError
from skda.model.bound._rows import Part


@dataclass
class SeriesSteps:
    """``record`` counts a step that has succeeded.

    A series' belief stays at its own latest row. If it ``shows`` them, forecasts from there to the
    times of the others' rows are carried along beside it, in ``shown``; and else that is None.
    """

    stepper: Stepper
    roster: Roster
    sets_aside: bool
    record: Callable[[Outcome], Estimate]
    shows: bool
    shown: Any

    def __post_init__(self) -> None:
        self._method = self.stepper.step.method

    def row(self, k: int, belief: Any, last: Estimate | None) -> tuple[Any, Estimate, Estimate]:
        """The belief and the estimate; and each series' latest estimate, which ``last`` was."""
        stepper, roster, method = self.stepper, self.roster, self._method
        model, rows = method.model, stepper.rows
        like = np.empty(model.grid.size, dtype_name(model.like.dtype))
        names = ["n_observed", "n_outliers", *idle_diagnostics(method)]
        whole = idle_estimate(rows.labels[k], like, model.unknowns.size, names, roster.series.size)
        had_begun, outcomes = ~np.isnan(roster.since), []
        groups = list(roster.due(rows, k))
        belief = self._begun(k, belief, ~had_begun & roster.live)
        for part in (part for group in groups for part in stepper.parts(k, *group)):
            for outcome in self._attempt(k, part, belief):
                whole = with_estimate(whole, outcome.part.index, self.record(outcome))
                outcomes.append(outcome)
        belief = _merged(belief, outcomes, roster.series.size)
        for outcome in self._forecasts(k, belief, outcomes):
            whole = with_estimate(whole, outcome.part.index, outcome.estimate)
        latest = whole
        if last is not None and (paused := np.isnan(whole.state[:, 0]) & roster.live).any():
            pairs = zip(last.moments, whole.moments, strict=True)
            latest = whole.with_moments(np.where(paused[:, None], old, new) for old, new in pairs)
        outliers = tuple(sorted(stepper.outliers, key=lambda outlier: outlier.series))
        return belief, whole._replace(outliers=outliers), latest

    def _begun(self, k: int, belief: Any, beginning: np.ndarray) -> Any:
        """A first state that is a function sees the covariates at its own series' first row."""
        model, rows = self._method.model, self.stepper.rows
        if not (beginning.any() and model.covariates and rows.gaps[k].length):
            return belief
        context = model.context({}, rows.gaps.ends[k], rows.covariates)
        if (twin := model.starting_in(context)) is model:
            return belief
        fresh = with_model(self._method, twin).start(self.stepper.step.generator)
        places = [torch.from_numpy(np.flatnonzero(flags)) for flags in (beginning, ~beginning)]
        return join([take(fresh, places[0]), take(belief, places[1])], places)

    def _forecasts(self, k: int, belief: Any, stepped: list[Outcome]) -> list[Outcome]:
        """Of the series that did not step. They take nothing from the run's random numbers."""
        roster, step, size = self.roster, self.stepper.step, self.roster.series.size
        if self.shown is None:
            roster.shown = roster.since.copy()
        if (
            not self.shows
            or not (roster.live & (roster.since < self.stepper.rows.gaps.ends[k])).any()
        ):
            self.shown = None
            return []
        start = belief if self.shown is None else _merged(self.shown, stepped, size)
        if not (groups := list(roster.bystanders(self.stepper.rows, k))):
            self.shown = self.shown and start
            return []
        purpose = f"shown at {self.stepper.rows.gaps.ends[k]!r}"
        generator = make_generator(draw_seed(step.side_stream()), purpose, step.generator.device)
        stepper = replace(self.stepper, step=replace(step, generator=generator))
        parts = (part for group in groups for part in stepper.parts(k, *group))
        found = [outcome for part in parts for outcome in self._forecast(stepper, k, part, start)]
        self.shown = _merged(start, found, size)
        return found

    def _forecast(self, stepper: Stepper, k: int, part: Part, belief: Any) -> list[Outcome]:
        """A series whose forecast blows up has none until its next row, and has not failed."""
        try:
            return stepper.take(k, part, belief)
        except FloatingPointError:
            series = np.ravel(cast(Any, part.series))
        if len(series) == 1:
            self.roster.shown[series] = np.nan
            return []
        halves = in_parts(series, 2, part.gap)
        return [outcome for half in halves for outcome in self._forecast(stepper, k, half, belief)]

    def _attempt(self, k: int, part: Part, belief: Any) -> list[Outcome]:
        """Where a step fails, its series are halved until those at fault stand alone."""
        try:
            return self._step(k, part, belief)
        except (Warning, MemoryError, TypeError, ModelRefusedError):  # no fault of one series
            raise
        except Exception as error:
            series, at_fault = np.ravel(cast(Any, part.series)), getattr(error, "at_fault", ())
            at_fault = np.ones(1, bool) if len(series) == 1 else at_fault
            is_known = len(at_fault) == len(series) and np.any(at_fault)
            for index in series[at_fault].tolist() if is_known else ():
                self._fail(k, index, error)
        rest = series[~np.asarray(at_fault)] if is_known else series
        halves = in_parts(rest, min(len(rest), 1) if is_known else 2, part.gap)
        return [outcome for half in halves for outcome in self._attempt(k, half, belief)]

    def _step(self, k: int, part: Part, belief: Any) -> list[Outcome]:
        self.stepper.check(k, part, belief)
        return self.stepper.take(k, part, belief)

    def _fail(self, k: int, series: int, error: Exception) -> None:
        roster = self.roster
        roster.failures[series] = self.stepper.rows.labels[k], f"{type(error).__name__}: {error}"
        if self.sets_aside and len(roster.failures) < roster.series.size:
            advice = "Such series are set aside and listed in failures_; their estimates are NaN."
            return self.stepper.monitor.note("failed", [series], f"{error} {advice}")
        name = f"Series {name_series(roster.series, [series])}"
        advice = "To go on without the series that fail, pass on_failure='set_aside'."
        advice = "Every series has failed." if self.sets_aside else advice
        if type(error) in (ValueError, FloatingPointError):
            raise type(error)(f"{name}: {error} {advice}") from error
        error.add_note(f"{name} raised this. {advice}")
        raise error


def _merged(belief: Any, outcomes: list[Outcome], n_series: int) -> Any:
    """The batch, with the beliefs that some of its series have reached."""
    beliefs, places, waiting = [], [], np.ones(n_series, bool)
    for outcome in outcomes:
        index, own = outcome.part.index, outcome.found.belief
        beliefs.append(as_batch(own) if isinstance(index, int) else own)
        places.append(torch.as_tensor(outcome.part.selector, device="cpu").view(-1))
        waiting[index] = False
    if waiting.any():
        places.append(torch.from_numpy(np.flatnonzero(waiting)))
        beliefs.append(take(belief, places[-1]))
    return beliefs[0] if len(beliefs) == 1 else join(beliefs, places)
