"""The time loop, which all filters share."""

import copy
import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, cast

import numpy as np
import torch
from tqdm import tqdm

from skda._random import resume_generator
from skda.core._batch import as_batch, join, take
from skda.core._beliefs import Update
from skda.core._quantiles import MAX_WIDTH
from skda.estimator._roster import Roster
from skda.estimator._run import Run
from skda.estimator.loop._leaps import Leap, Leaps
from skda.estimator.loop._monitor import Monitor
from skda.estimator.loop._repeats import Repeats
from skda.estimator.loop._replay import Replays
from skda.estimator.loop._summary import Findings, estimate_of, findings_of, idle_diagnostics
from skda.labels._clock import Gap
from skda.labels._estimates import Estimate, Outlier, Stretch, idle_estimate, with_estimate
from skda.labels._series import name_series
from skda.methods._method import Alarm, Method, check_dynamics, resized
from skda.methods._parameter_checks import ModelRefusedError, check_noise_levels, parameter_alarms
from skda.model.bound._rows import Part, Row, Rows
from skda.model.sensing._glimpse import Glimpse
from skda.model.sensing._outlook import Cloud
from skda.model.sensing._screening import find_outliers


class Outcome(NamedTuple):
    """One step of some series, to the k-th row. ``before`` is the belief at the last analysis."""

    k: int
    part: Part
    row: Row
    before: Any
    forecast: Any
    update: Update[Any]
    belief: Any
    estimate: Estimate


@dataclass
class TimeLoop:
    """Takes a run through some rows. The run itself is left as it was."""

    method: Method[Any]
    rows: Rows
    start: Run
    name: str
    outlier_threshold: float | None = None
    sets_aside: bool = False
    verbose: bool = False
    replays: Replays | None = None

    def run(
        self,
        emit: Callable[[Any], None] | None = None,
        watch: Callable[[Outcome], None] | None = None,
        foresee: Callable[[int, Any, Cloud], None] | None = None,
    ) -> Run:
        """``emit`` gets the estimate at each time, or a stretch of them; and ``watch`` each step.

        ``foresee`` gets each forecast, with its row and the index of its series.
        """
        method, rows, start = self.method, self.rows, self.start
        model, self._foresee = method.model, foresee
        self.keeps_quantiles = emit is not None and model.width <= MAX_WIDTH
        self._generator = resume_generator(start.random_state, method.model.like.device)
        self._belief = self._analysed = resized(method, start.belief, self._generator)
        self._roster, self._watch = start.roster and start.roster.copy(), watch
        self._last = start.last
        self._monitor = Monitor(start.tally, start.series, self.name, method.advice)
        self._nothing = method.model.like.cpu().numpy()
        self._outliers, self._earlier = list[Outlier](), tuple[Glimpse, ...]()
        leaps, self._repeats = None if watch or foresee else self._leaps(), None
        if not (watch or foresee or self.outlier_threshold) and Repeats.suit(method, len(rows)):
            self._repeats = Repeats(model, self._bare_step, len(rows), self._generator)
        k, shown = 0, self.verbose and len(rows) > 1
        with tqdm(None, self.name, len(rows), unit="time") if shown else nullcontext() as bar:
            while k < len(rows):
                leap = leaps and leaps.attempt(k, self._belief, self._roster)
                found = self._take(k, leap) if leap else self._row(k)
                if emit and found is not None:
                    emit(found)
                k += (n_rows := len(leap.estimates) if leap else 1)
                if bar is not None:
                    bar.update(n_rows)
        self._monitor.close()
        state, tally = self._generator.get_state(), self._monitor.tally
        parts = self._belief, state, rows.timeline, tally, self._roster, rows.layouts, self._last
        return Run(*parts, opening=self.replays.kept() if self.replays else None)

    def smoothed(self) -> list[Stretch] | None:
        """All at once, if the model is linear."""
        start, leaps = self.start, self._leaps()
        found = leaps.smoothed(start.belief, start.roster) if leaps else None
        monitor = Monitor(start.tally, start.series, self.name, self.method.advice)
        for stretch in found or ():
            monitor.add_rows(stretch)
        monitor.close()
        return found

    def _leaps(self) -> Leaps | None:
        is_plain = self.method.leaps and self.outlier_threshold is None
        return Leaps(self.method.model, self.rows) if is_plain and Leaps.pay(self.rows) else None

    def _take(self, k: int, leap: Leap) -> Stretch:
        n, roster = len(leap.estimates), self._roster
        if roster is not None:
            gaps = self.rows.gaps
            roster.close_row(..., gaps[k + n - 1], n - 1 - (n > 1 and not gaps[k].n_steps))
        self._monitor.add_rows(leap.estimates)
        self._belief = self._analysed = leap.belief
        self._last = copy.deepcopy(leap.estimates.at(n - 1))
        return leap.estimates

    def _row(self, k: int) -> Estimate | None:
        if self.rows.between[k]:
            self._pass_by(k)
            return None
        if self.replays and k in self.replays.due:
            self._replay(k, self.replays)
        estimate = self._step_alone(k) if self._roster is None else self._step_all(k, self._roster)
        self._outliers, self._earlier, self._analysed = [], (), self._belief
        return estimate

    def _replay(self, k: int, replays: Replays) -> None:
        self._belief = replays.replayed(k, self._belief, self._roster, self._generator)
        self._analysed = self._belief

    def _step_alone(self, k: int) -> Estimate:
        part = Part(None, self.rows.gaps[k])
        if self._repeats is None or self._earlier:
            (outcome,) = self._step(k, part)
            self._belief, self._last = outcome.belief, self._recorded(outcome)
            return self._last
        row, before = self._checked(k, part)
        found, alarms = self._repeats.step(before, row)
        estimate = estimate_of(self.method, found, row, self.keeps_quantiles)
        self._belief, self._last = found.belief, self._counted(part, row, estimate, alarms)
        return self._last

    def _bare_step(self, before: Any, row: Row) -> tuple[Findings, list[Alarm]]:
        """For a run that nobody watches, and in which nothing is screened."""
        method = self.method
        forecast = method.forecast(before, row, self._generator)
        row = method.with_noise(
            row, lambda: method.ahead(before, forecast, row, self._side_stream())
        )
        update = self._update(forecast, row)
        return findings_of(method, update, row), list(method.alarms(forecast, update, row))

    def _pass_by(self, k: int) -> None:
        """Forecast to a row between two analyses, and keep what its sensors see of the members."""
        part = Part(None, self.rows.gaps[k])
        found = self._forecast(k, part, screens=True) or self._forecast(k, part, screens=False)
        assert found is not None
        row, forecast = found
        if row.observation.size:
            self._earlier += (self.method.glimpse(forecast, row),)
        self._belief = forecast

    def _step_all(self, k: int, roster: Roster) -> Estimate:
        model, n_series = self.method.model, roster.series.size
        like, names = (
            np.empty(model.grid.size, self._nothing.dtype),
            ["n_observed", "n_outliers", *idle_diagnostics(self.method)],
        )
        whole = idle_estimate(self.rows.labels[k], like, model.unknowns.size, names, n_series)
        beliefs, places, waiting = [], [], np.ones(n_series, bool)
        for series, gap in list(roster.due(self.rows, k, model.dynamics)):
            for part in self._parts(k, series, gap):
                for outcome in self._attempt(k, part, roster):
                    index, estimate = outcome.part.index, self._recorded(outcome)
                    whole = with_estimate(whole, index, estimate)
                    beliefs.append(
                        as_batch(outcome.belief) if isinstance(index, int) else outcome.belief
                    )
                    places.append(torch.as_tensor(outcome.part.selector, device="cpu").view(-1))
                    waiting[index] = False
        roster.close_row(~waiting, self.rows.gaps[k])
        last = whole
        if self._last is not None and (paused := waiting & roster.live).any():
            pairs = zip(self._last.moments, whole.moments, strict=True)
            last = whole.with_moments(np.where(paused[:, None], old, new) for old, new in pairs)
        if waiting.any():
            places.append(torch.from_numpy(np.flatnonzero(waiting)))
            beliefs.append(take(self._belief, places[-1]))
        self._belief, self._last = beliefs[0] if len(beliefs) == 1 else join(beliefs, places), last
        return whole._replace(outliers=tuple(sorted(self._outliers, key=lambda o: o.series)))

    def _parts(self, k: int, series: np.ndarray, gap: Gap) -> Iterator[Part]:
        """Apart by whether they have data, and no more at once than the method takes."""
        observed = self.rows.observed(k)[series]
        for alike in (
            [series] if self.method.masks_idle_series else [series[observed], series[~observed]]
        ):
            n_parts = math.ceil(len(alike) / self.method.batch_size(self.rows.width))
            yield from _split(alike, n_parts, gap)

    def _attempt(self, k: int, part: Part, roster: Roster) -> list[Outcome]:
        """Where a step fails, its series are halved until those at fault stand alone."""
        try:
            return self._step(k, part)
        except (Warning, MemoryError, TypeError, ModelRefusedError):  # no fault of one series
            raise
        except Exception as error:
            series, at_fault = np.ravel(cast(Any, part.series)), getattr(error, "at_fault", ())
            at_fault = np.ones(1, bool) if len(series) == 1 else at_fault
            is_known = len(at_fault) == len(series) and np.any(at_fault)
            for index in series[at_fault].tolist() if is_known else ():
                self._fail(k, index, roster, error)
        rest = series[~np.asarray(at_fault)] if is_known else series
        halves = _split(rest, min(len(rest), 1) if is_known else 2, part.gap)
        return [outcome for half in halves for outcome in self._attempt(k, half, roster)]

    def _fail(self, k: int, series: int, roster: Roster, error: Exception) -> None:
        roster.failures[series] = self.rows.labels[k], f"{type(error).__name__}: {error}"
        if self.sets_aside and len(roster.failures) < roster.series.size:
            advice = "Such series are set aside and listed in failures_; their estimates are NaN."
            return self._monitor.note("failed", [series], f"{error} {advice}")
        name = f"Series {name_series(roster.series, [series])}"
        advice = "To go on without the series that fail, pass on_failure='set_aside'."
        advice = "Every series has failed." if self.sets_aside else advice
        if type(error) in (ValueError, FloatingPointError):
            raise type(error)(f"{name}: {error} {advice}") from error
        error.add_note(f"{name} raised this. {advice}")
        raise error

    def _step(self, k: int, part: Part, screens: bool = True) -> list[Outcome]:
        if (found := self._forecast(k, part, screens)) is None:
            parts = (
                self._parts(k, part.series, part.gap)
                if isinstance(part.series, np.ndarray)
                else [part]
            )
            return [outcome for rest in parts for outcome in self._step(k, rest, screens=False)]
        row, forecast = found
        row = replace(row, earlier=self._earlier) if self._earlier else row
        update = self._update(forecast, row)
        findings = findings_of(self.method, update, row)
        before = part.of(self._analysed, self.method.model.batch) if self._watch else None
        estimate = estimate_of(self.method, findings, row, self.keeps_quantiles)
        return [Outcome(k, part, row, before, forecast, update, findings.belief, estimate)]

    def _checked(self, k: int, part: Part) -> tuple[Row, Any]:
        """The row, and the belief before it."""
        method = self.method
        row, before = self.rows.row(k, part), part.of(self._belief, method.model.batch)
        if method.model.step_check.is_due(row.gap):
            check_dynamics(method, before, row, self.name)
        check_noise_levels(method, before, row, self.name)
        return row, before

    def _forecast(self, k: int, part: Part, screens: bool) -> tuple[Row, Any] | None:
        """None if values were set aside as outliers, so that it has to be made again."""
        method, generator = self.method, self._generator
        row, before = self._checked(k, part)
        threshold = self.outlier_threshold if screens and row.observation.size else None
        state = generator.get_state() if threshold else self.start.random_state
        forecast = method.forecast(before, row, generator)
        if threshold and self._screen(k, part, row, before, forecast, threshold):
            generator.set_state(state)  # some filters forecast with an eye on the data
            return None

        def ahead() -> Cloud:
            return method.ahead(before, forecast, row, self._side_stream())

        if self._foresee:
            self._foresee(k, part.index, ahead())
        return method.with_noise(row, ahead), forecast

    def _side_stream(self) -> torch.Generator:
        """A copy, so that looking ahead leaves the run as it would have been."""
        return resume_generator(self._generator.get_state(), self._generator.device)

    def _screen(
        self, k: int, part: Part, row: Row, before: Any, forecast: Any, threshold: float
    ) -> bool:
        states, values = self.method.foresee(before, forecast, row, self._side_stream())
        seen = row.observation.with_members(self.method.model.unknowns.named(values))
        found = find_outliers(
            seen, states, threshold, np.ravel(0 if part.series is None else part.series)
        )
        self.rows.set_aside(k, found)
        self._outliers += found
        return bool(found)

    def _update(self, forecast: Any, row: Row) -> Update[Any]:
        if not row.has_data:
            return Update(forecast, self.method.model.like.new_zeros(()), {})
        try:
            return self.method.update(forecast, row, self._generator)
        except torch.linalg.LinAlgError as error:
            raise FloatingPointError(
                f"The update broke down at time {row.observation.when}: the forecast has blown up, "
                f"or its spread dwarfs the noise. {self.method.advice}"
            ) from error

    def _recorded(self, outcome: Outcome) -> Estimate:
        alarms = self.method.alarms(outcome.forecast, outcome.update, outcome.row)
        estimate = self._counted(outcome.part, outcome.row, outcome.estimate, alarms)
        if self._watch:
            self._watch(outcome)
        return estimate

    def _counted(
        self, part: Part, row: Row, estimate: Estimate, alarms: Iterable[Alarm]
    ) -> Estimate:
        """Count a step that has succeeded."""
        monitor = self._monitor
        monitor.add(part, estimate.diagnostics)
        innovation, judged = (
            estimate.diagnostics["innovation"],
            estimate.diagnostics["n_observed"] > 0,
        )
        if self._outliers:
            counts, first = _outliers_of(self._outliers, part, self.method.model.batch)
            estimate.diagnostics["n_outliers"] = counts
            estimate = estimate._replace(outliers=tuple(self._outliers))
            # The check itself may have locked the data out.
            locked = counts > estimate.diagnostics["n_observed"]
            innovation, judged = np.where(locked, first**2, innovation), judged | locked
        monitor.count_surprises(part, innovation, judged, row.observation.when)
        for alarm in alarms:
            monitor.hear(part, alarm)
        if estimate.params.size and row.has_data and not self.method.is_searching:
            moments = estimate.params, estimate.params_std
            has_left, when = monitor.count_intervals(part, *moments), row.observation.when
            for alarm in parameter_alarms(self.method.model, *moments, has_left, when):
                monitor.hear(part, alarm)
        return estimate


def _split(series: np.ndarray, n_parts: int, gap: Gap) -> list[Part]:
    pieces = np.array_split(series, n_parts) if n_parts else []
    return [Part(piece if len(piece) > 1 else int(piece[0]), gap) for piece in pieces]


def _outliers_of(outliers: list[Outlier], part: Part, batch: tuple[int, ...]) -> tuple[Any, Any]:
    """How many each series has, and the departure of its first."""
    series = np.array([outlier.series for outlier in outliers])
    counts, first = np.bincount(series, minlength=math.prod(batch)), np.zeros(math.prod(batch))
    first[series[::-1]] = [outlier.departure for outlier in reversed(outliers)]
    return counts.reshape(batch)[part.index][()], first.reshape(batch)[part.index]
