"""The time loop, which all filters share."""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
import torch
from tqdm import tqdm

from skda._random import draw_seed, make_generator, resume_generator
from skda.base._monitor import ModelRefusedError, Monitor
from skda.base._protocol import Method, Scan, Scans, resized, with_model
from skda.base._replay import Replays
from skda.base._series_status import SeriesStatus
from skda.base._state import FilterState
from skda.base._step import FilterStep, Outcome, Stepper, idle_diagnostics, in_parts
from skda.data._estimates import Estimate, EstimateBlock, idle_estimate, with_estimate
from skda.data._series import name_series
from skda.linalg._batch import as_batch, join, take
from skda.linalg._devices import dtype_name
from skda.linalg._weights import MAX_WIDTH
from skda.model.records._rows import Part, Rows
from skda.model.sensing._prediction import WeightedSamples


@dataclass
class TimeLoop:
    """Takes a run through some rows. The run itself is left as it was."""

    method: Method[Any]
    rows: Rows
    start: FilterState
    name: str
    outlier_threshold: float | None = None
    sets_aside: bool = False
    verbose: bool = False
    replays: Replays | None = None

    def run(
        self,
        emit: Callable[[Any], None] | None = None,
        watch: Callable[[Outcome], None] | None = None,
        foresee: Callable[[int, Any, WeightedSamples], None] | None = None,
    ) -> FilterState:
        """``emit`` gets the estimate at each time, or a stretch of them; and ``watch`` each step.

        ``foresee`` gets each forecast, with its row and the index of its series.
        """
        method, rows, start = self.method, self.rows, self.start
        self.keeps_quantiles = emit is not None and method.model.width <= MAX_WIDTH
        self.generator = resume_generator(start.random_state, method.model.like.device)
        self._belief = self._analysed = resized(method, start.belief, self.generator)
        self._series_status, self._watch = start.series_status and start.series_status.copy(), watch
        self._last, self._shows = start.last, bool(emit or foresee) and not watch
        self._shown = start.shown if rows.channels and self._belief is start.belief else None
        monitor = Monitor(start.totals, start.series, self.name, method.traits.advice)
        step = FilterStep(method, self.generator, self.keeps_quantiles)
        self._stepper = Stepper(step, rows, monitor, self.outlier_threshold, foresee)
        scan = None if watch or foresee else self._scan()
        k, shown = 0, self.verbose and len(rows) > 1
        with tqdm(None, self.name, len(rows), unit="time") if shown else nullcontext() as bar:
            while k < len(rows):
                scanned = scan and scan.filtered(k, self._belief, self._series_status)
                found = self._take(k, *scanned) if scanned else self._row(k)
                if emit and found is not None:
                    emit(found)
                k += (n_rows := len(found) if isinstance(found, EstimateBlock) else 1)
                if bar is not None:
                    bar.update(n_rows)
        monitor.close()
        state, replay_buffer = (
            self.generator.get_state(),
            self.replays.kept() if self.replays else None,
        )
        parts = (
            self._belief,
            state,
            rows.timeline,
            monitor.totals,
            self._series_status,
            rows.layouts,
        )
        return FilterState(*parts, self._last, replay_buffer=replay_buffer, shown=self._shown)

    def smoothed(self) -> list[EstimateBlock] | None:
        """All at once, if the model is linear."""
        start, scan = self.start, self._scan()
        found = scan.smoothed(start.belief, start.series_status) if scan else None
        monitor = Monitor(start.totals, start.series, self.name, self.method.traits.advice)
        for stretch in found or ():
            monitor.add_rows(stretch)
        monitor.close()
        return found

    def _scan(self) -> Scan | None:
        if self.outlier_threshold is None and isinstance(self.method, Scans):
            return self.method.scan(self.rows)
        return None

    def _take(self, k: int, belief: Any, estimates: EstimateBlock) -> EstimateBlock:
        if self._series_status is not None:
            self._series_status.close_rows(self.rows, slice(k, k + len(estimates)))
        self._stepper.monitor.add_rows(estimates)
        self._belief = self._analysed = belief
        self._last, self._shown = estimates.copy_at(-1), None
        return estimates

    def _row(self, k: int) -> Estimate | None:
        """The estimate of a row; or none, for a row between two analyses."""
        stepper, part = self._stepper, Part(None, self.rows.gaps[k])
        if self.rows.between[k]:
            stepper.check(k, part, self._belief)
            self._belief = stepper.pass_by(k, part, self._belief)
            return None
        if self.replays and k in self.replays.due:
            self._belief = self.replays.replayed(
                k, self._belief, self._series_status, self.generator
            )
            self._analysed, self._shown = self._belief, None
        if self._series_status is None:
            stepper.check(k, part, self._belief)
            (outcome,) = stepper.take(k, part, self._belief)
            self._belief = outcome.found.belief
            found = self._last = self._recorded(outcome)
        else:
            series = SeriesSteps(
                stepper,
                self._series_status,
                self.sets_aside,
                self._recorded,
                self._shows,
                self._shown,
            )
            self._belief, found, self._last = series.row(k, self._belief, self._last)
            self._shown = series.shown
        stepper.outliers, stepper.earlier, self._analysed = [], (), self._belief
        return found

    def _recorded(self, outcome: Outcome) -> Estimate:
        estimate = self._stepper.counted(outcome.part, outcome.estimate, outcome.found.alarms)
        if self._watch:
            before = outcome.part.of(self._analysed, self.method.model.batch)
            self._watch(outcome._replace(before=before))
        return estimate


# One row of many independent series, of which some may wait, and some may fail.


@dataclass
class SeriesSteps:
    """``record`` counts a step that has succeeded.

    A series' belief stays at its own latest row. If it ``shows`` them, forecasts from there to the
    times of the others' rows are carried along beside it, in ``shown``; and else that is None.
    """

    stepper: Stepper
    series_status: SeriesStatus
    sets_aside: bool
    record: Callable[[Outcome], Estimate]
    shows: bool
    shown: Any

    def __post_init__(self) -> None:
        self._method = self.stepper.step.method

    def row(self, k: int, belief: Any, last: Estimate | None) -> tuple[Any, Estimate, Estimate]:
        """The belief and the estimate; and each series' latest estimate, which ``last`` was."""
        stepper, series_status, method = self.stepper, self.series_status, self._method
        model, rows = method.model, stepper.rows
        like = np.empty(model.grid.size, dtype_name(model.like.dtype))
        names = ["n_observed", "n_outliers", *idle_diagnostics(method)]
        whole = idle_estimate(
            rows.labels[k], like, model.unknowns.size, names, series_status.series.size
        )
        had_begun, outcomes = ~np.isnan(series_status.since), []
        groups = list(series_status.due(rows, k))
        belief = self._begun(k, belief, ~had_begun & series_status.live)
        for part in (part for group in groups for part in stepper.parts(k, *group)):
            for outcome in self._attempt(k, part, belief):
                whole = with_estimate(whole, outcome.part.index, self.record(outcome))
                outcomes.append(outcome)
        belief = _merged(belief, outcomes, series_status.series.size)
        for outcome in self._forecasts(k, belief, outcomes):
            whole = with_estimate(whole, outcome.part.index, outcome.estimate)
        latest = whole
        if last is not None and (paused := np.isnan(whole.state[:, 0]) & series_status.live).any():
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
        series_status, step, size = (
            self.series_status,
            self.stepper.step,
            self.series_status.series.size,
        )
        if self.shown is None:
            series_status.shown = series_status.since.copy()
        if (
            not self.shows
            or not (
                series_status.live & (series_status.since < self.stepper.rows.gaps.ends[k])
            ).any()
        ):
            self.shown = None
            return []
        start = belief if self.shown is None else _merged(self.shown, stepped, size)
        if not (groups := list(series_status.bystanders(self.stepper.rows, k))):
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
            self.series_status.shown[series] = np.nan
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
        series_status = self.series_status
        series_status.failures[series] = (
            self.stepper.rows.labels[k],
            f"{type(error).__name__}: {error}",
        )
        if self.sets_aside and len(series_status.failures) < series_status.series.size:
            advice = "Such series are set aside and listed in failures_; their estimates are NaN."
            return self.stepper.monitor.note("failed", [series], f"{error} {advice}")
        name = f"Series {name_series(series_status.series, [series])}"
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
