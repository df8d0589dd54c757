"""The time loop, which all filters share."""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
import torch
from tqdm import tqdm

from skda._random import draw_seed, make_generator, resume_generator
from skda.base._batches import resized, started
from skda.base._monitor import Monitor
from skda.base._protocol import Method, Scan, Scans
from skda.base._replay import Replays
from skda.base._requirements import ModelRefusedError
from skda.base._series_status import SeriesStatus
from skda.base._state import FilterState
from skda.base._step import Outcome, Stepper, idle_diagnostics, in_parts
from skda.data._estimates import Estimate, EstimateBlock, idle_estimate, with_estimate
from skda.data._series import name_series
from skda.linalg._batch import as_batch, join, take
from skda.linalg._devices import dtype_name
from skda.linalg._weights import MAX_WIDTH
from skda.model.records._rows import Part, Rows
from skda.model.sensing._prediction import WeightedSamples


@dataclass
class TimeLoop:
    """Takes a filter's state through some rows, and returns a new one.

    Attributes
    ----------
    name
        The estimator's, for messages.
    sets_aside
        Whether the other independent series go on when one fails.
    """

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
        on_forecast: Callable[[int, Any, WeightedSamples], None] | None = None,
    ) -> FilterState:
        """Filter all rows.

        ``emit`` gets the estimate at each time, or a block of them; ``watch`` each step; and
        ``on_forecast`` each forecast, with its row and the index of its series.
        """
        method, rows, start = self.method, self.rows, self.start
        self.keeps_quantiles = emit is not None and method.model.width <= MAX_WIDTH
        generator = resume_generator(start.random_state, method.model.like.device)
        self._belief = self._analysed = resized(method, start.belief, generator)
        self._status, self._watch = start.series_status and start.series_status.copy(), watch
        self._last, self._shows = start.last, bool(emit or on_forecast) and not watch
        self._shown = start.shown if rows.channels and self._belief is start.belief else None
        monitor = Monitor(start.totals, start.series, self.name, method.traits.advice)
        settings = self.keeps_quantiles, self.outlier_threshold, on_forecast
        self._stepper = Stepper(method, rows, generator, monitor, *settings)
        scan = None if watch or on_forecast else self._scan()
        k, n_rows = 0, len(rows)
        has_bar = self.verbose and n_rows > 1
        with tqdm(None, self.name, n_rows, unit="time") if has_bar else nullcontext() as bar:
            while k < n_rows:
                scanned = scan and scan.filtered(k, self._belief, self._status)
                found = self._take_block(k, *scanned) if scanned else self._row(k)
                if emit and found is not None:
                    emit(found)
                k += (n_done := len(found) if isinstance(found, EstimateBlock) else 1)
                if bar is not None:
                    bar.update(n_done)
        monitor.close()
        return FilterState(
            self._belief,
            generator.get_state(),
            rows.timeline,
            monitor.totals,
            self._status,
            rows.layouts,
            self._last,
            replay_buffer=self.replays.kept() if self.replays else None,
            shown=self._shown,
        )

    def smoothed(self) -> list[EstimateBlock] | None:
        """The smoothed estimates of all rows by the method's scan; None if it has none for them."""
        start, scan = self.start, self._scan()
        found = scan.smoothed(start.belief, start.series_status) if scan else None
        monitor = Monitor(start.totals, start.series, self.name, self.method.traits.advice)
        for block in found or ():
            monitor.add_rows(block)
        monitor.close()
        return found

    def _row(self, k: int) -> Estimate | None:
        """Step to the k-th row. One that lies between two analyses has no estimate."""
        stepper, part = self._stepper, Part(None, self.rows.gaps[k])
        if self.rows.between[k]:
            stepper.check(k, part, self._belief)
            self._belief = stepper.pass_by(k, part, self._belief)
            return None
        if self._status is None:
            stepper.check(k, part, self._belief)
            (outcome,) = self._revised(k, stepper.step(k, part, self._belief))
            self._belief = outcome.belief
            found = self._last = self._count(outcome)
        else:
            series = SeriesSteps(
                stepper, self._status, self.sets_aside, self._count, self._shows, self._shown
            )
            self._belief, found, self._last = series.row(k, self._belief, self._last, self._revised)
            self._shown = series.shown
        stepper.outliers, stepper.earlier, self._analysed = [], (), self._belief
        return found

    def _revised(self, k: int, outcomes: list[Outcome], belief: Any = None) -> list[Outcome]:
        """The steps from the batch's ``belief`` to the k-th row, after any replay that is due."""
        if not self.replays or (due := self.replays.due(k, outcomes)) is None:
            return outcomes
        belief = outcomes[0].belief if belief is None else _merged(belief, outcomes, len(due))
        belief = self.replays.replayed(k, belief, due, self._status, self._stepper.generator)
        return [self._stepper.ending_in(outcome, belief) for outcome in outcomes]

    def _count(self, outcome: Outcome) -> Estimate:
        estimate = self._stepper.count(outcome)
        if self._watch:
            before = outcome.part.of(self._analysed, self.method.model.batch)
            self._watch(outcome._replace(before=before))
        return estimate

    def _scan(self) -> Scan | None:
        if self.outlier_threshold is None and isinstance(self.method, Scans):
            return self.method.scan(self.rows)
        return None

    def _take_block(self, k: int, belief: Any, estimates: EstimateBlock) -> EstimateBlock:
        if self._status is not None:
            self._status.close_rows(self.rows, slice(k, k + len(estimates)))
        self._stepper.monitor.add_rows(estimates)
        self._belief = self._analysed = belief
        self._last, self._shown = estimates.copy_at(-1), None
        return estimates


@dataclass
class SeriesSteps:
    """Takes many independent series through one row, of which some may wait and some may fail.

    A series' belief stays at its own latest row. If it ``shows`` them, forecasts from there to the
    times of the others' rows are carried along beside it, in ``shown``; and else that is None.
    """

    stepper: Stepper
    status: SeriesStatus
    sets_aside: bool
    count: Callable[[Outcome], Estimate]
    shows: bool
    shown: Any

    def __post_init__(self) -> None:
        self._method = self.stepper.method

    def row(
        self, k: int, belief: Any, last: Estimate | None, revised: Callable[..., list[Outcome]]
    ) -> tuple[Any, Estimate, Estimate]:
        """Returns the belief, the row's estimate, and each series' latest, which ``last`` was."""
        stepper, status, method = self.stepper, self.status, self._method
        model, rows = method.model, stepper.rows
        like = np.empty(model.grid.size, dtype_name(model.like.dtype))
        names = ["n_observed", "n_outliers", *idle_diagnostics(method)]
        whole = idle_estimate(rows.labels[k], like, model.unknowns.size, names, status.series.size)
        had_begun, outcomes = ~np.isnan(status.since), []
        groups = list(status.due(rows, k))
        belief = self._begun(k, belief, ~had_begun & status.live)
        for part in (part for group in groups for part in stepper.parts(k, *group)):
            outcomes += self._attempt(k, part, belief)
        for outcome in (outcomes := revised(k, outcomes, belief)):
            whole = with_estimate(whole, outcome.part.index, self.count(outcome))
        belief = _merged(belief, outcomes, status.series.size)
        for outcome in self._forecasts(k, belief, outcomes):
            whole = with_estimate(whole, outcome.part.index, outcome.estimate)
        latest = whole
        if last is not None and (paused := np.isnan(whole.state[:, 0]) & status.live).any():
            pairs = zip(last.moments, whole.moments, strict=True)
            latest = whole.with_moments(np.where(paused[:, None], old, new) for old, new in pairs)
        outliers = tuple(sorted(stepper.outliers, key=lambda outlier: outlier.series))
        return belief, whole._replace(outliers=outliers), latest

    def _begun(self, k: int, belief: Any, beginning: np.ndarray) -> Any:
        """Start series anew if ``initial`` is a function of their first row's covariates."""
        model, rows = self._method.model, self.stepper.rows
        if not (beginning.any() and model.covariates and rows.gaps[k].length):
            return belief
        context = model.context({}, rows.gaps.ends[k], rows.covariates)
        if (twin := model.starting_in(context)) is model:
            return belief
        fresh = started(self._method, twin, self.stepper.generator)
        places = [torch.from_numpy(np.flatnonzero(flags)) for flags in (beginning, ~beginning)]
        return join([take(fresh, places[0]), take(belief, places[1])], places)

    def _forecasts(self, k: int, belief: Any, stepped: list[Outcome]) -> list[Outcome]:
        """Forecast the series that did not step, with no use of the run's random numbers."""
        status, stepper, size = self.status, self.stepper, self.status.series.size
        if self.shown is None:
            status.shown = status.since.copy()
        if (
            not self.shows
            or not (status.live & (status.since < self.stepper.rows.gaps.ends[k])).any()
        ):
            self.shown = None
            return []
        start = belief if self.shown is None else _merged(self.shown, stepped, size)
        if not (groups := list(status.bystanders(self.stepper.rows, k))):
            self.shown = self.shown and start
            return []
        purpose = f"shown at {self.stepper.rows.gaps.ends[k]!r}"
        generator = make_generator(
            draw_seed(stepper.side_stream()), purpose, stepper.generator.device
        )
        stepper = replace(stepper, generator=generator)
        parts = (part for group in groups for part in stepper.parts(k, *group))
        found = [outcome for part in parts for outcome in self._forecast(stepper, k, part, start)]
        self.shown = _merged(start, found, size)
        return found

    def _forecast(self, stepper: Stepper, k: int, part: Part, belief: Any) -> list[Outcome]:
        """Forecast a part. A series that blows up has none until its next row, but goes on."""
        try:
            return stepper.step(k, part, belief)
        except FloatingPointError:
            series = np.ravel(cast(Any, part.series))
        if len(series) == 1:
            self.status.shown[series] = np.nan
            return []
        halves = in_parts(series, 2, part.gap)
        return [outcome for half in halves for outcome in self._forecast(stepper, k, half, belief)]

    def _attempt(self, k: int, part: Part, belief: Any) -> list[Outcome]:
        """Step a part. If its data or the user's model fails, halve it to find the series."""
        try:
            return self._step(k, part, belief)
        except Exception as error:
            if not _may_be_of_one_series(error):
                raise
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
        return self.stepper.step(k, part, belief)

    def _fail(self, k: int, series: int, error: Exception) -> None:
        status = self.status
        status.failures[series] = (
            self.stepper.rows.labels[k],
            f"{type(error).__name__}: {error}",
        )
        if self.sets_aside and len(status.failures) < status.series.size:
            advice = "Such series are set aside and listed in failures_; their estimates are NaN."
            return self.stepper.monitor.note("failed", [series], f"{error} {advice}")
        name = f"Series {name_series(status.series, [series])}"
        advice = "To go on without the series that fail, pass on_failure='set_aside'."
        advice = "Every series has failed." if self.sets_aside else advice
        if type(error) in (ValueError, FloatingPointError):
            raise type(error)(f"{name}: {error} {advice}") from error
        error.add_note(f"{name} raised this. {advice}")
        raise error


def _may_be_of_one_series(error: Exception) -> bool:
    """Whether it refuses some numbers, or came from a user's function. All else is passed on."""
    if isinstance(error, Warning | MemoryError | TypeError | ModelRefusedError):
        return False
    return isinstance(error, FloatingPointError | ValueError) or hasattr(error, "raised_by")


def _merged(belief: Any, outcomes: list[Outcome], n_series: int) -> Any:
    """The batch, with the beliefs that some of its series have reached."""
    beliefs, places, waiting = [], [], np.ones(n_series, bool)
    for outcome in outcomes:
        index, own = outcome.part.index, outcome.belief
        beliefs.append(as_batch(own) if isinstance(index, int) else own)
        places.append(torch.as_tensor(outcome.part.selector, device="cpu").view(-1))
        waiting[index] = False
    if waiting.any():
        places.append(torch.from_numpy(np.flatnonzero(waiting)))
        beliefs.append(take(belief, places[-1]))
    return beliefs[0] if len(beliefs) == 1 else join(beliefs, places)
