"""When each accumulator of each series goes back to zero: at a row, a report, or by a period."""

import math
from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any

import numpy as np

from skda.data._clock import Clock, Gap
from skda.data._coordinates import is_numeric
from skda.data._grid import Grid
from skda.data._timeline import Timeline
from skda.data._times import (
    BUSINESS_DAYS,
    MONTHS,
    counted_on,
    counted_since,
    describe,
    from_local_time,
    gaps_by,
    to_local_time,
)
from skda.model.bound._model import BoundModel
from skda.model.calling._context import Context
from skda.model.records._inputs import reads_cells, sensor_calls
from skda.model.sensing._sensor import BoundSensor
from skda.space._domain import read_accumulators

# Shares of a spacing: by how much months differ, a report's jitter, and rounding.
ALIKE, REPORT_JITTER, ROUNDING = 0.12, 0.02, 1e-6
# What is remembered of a total: when it last restarted; how many reports it has had, and how many
# in rows running; the spacing of such rows; how soon a row of NaN came after the last report, and
# after the latest that another has followed; and then the times of its start and latest reports.
_LAST, _COUNT, _STREAK, _SPACING, _IDLE, _SKIPPED, _REPORTS = range(7)
_N_REPORTS = 6  # so that those of business days span a weekend
_MOST_BLOCKS = 256


class Totals:
    """The accumulators' restarts over a record's rows. Arrays end in ``(series, accumulators)``.

    ``memory`` is what the timeline's rows have left, which is NaN for a series that is new.
    """

    def __init__(self, model: BoundModel, timeline: Timeline) -> None:
        self._clock, self._origin = model.clock.in_zone(timeline.zone), timeline.origin
        self._model, self._cells = model, model.dynamics.accumulators
        self._fixed_step = 0.0 if model.dynamics.is_timed else model.dynamics.dt or 0.0
        self._names, self._rules = np.empty((2, len(self._cells)), object)
        declared = model.declared.accumulators
        if not isinstance(declared, Mapping):
            declared = dict.fromkeys([declared] if np.ndim(declared) == 0 else declared)
        for entry, rule in declared.items():
            _check_rule(entry, rule, model)
            flags = read_accumulators([entry], model.grid)
            own = np.zeros(0, int) if flags is None else flags[self._cells]
            self._names[own], self._rules[own] = entry, rule
        self._is_unsaid = np.array([rule is None for rule in self._rules])
        self._periods = np.array([r if isinstance(r, Real) else np.nan for r in self._rules], float)
        shape = (math.prod(model.batch), len(self._cells), _REPORTS + _N_REPORTS)
        memory = timeline.totals
        is_known = memory is not None and memory.shape == shape
        self.memory = np.array(memory) if is_known else np.full(shape, np.nan)
        self._begun = self._slack = np.empty(0)

    @property
    def follow_rows(self) -> bool:
        """Whether any restarts at a row or a report, and not by a period."""
        return bool(np.isnan(self._periods).any())

    def reports(
        self,
        seen: Iterable[tuple[BoundSensor, np.ndarray]],
        layouts: Mapping[str, Grid],
        context: Context,
    ) -> np.ndarray:
        """Which totals each row reports, given which outputs of each sensor have a value in it."""
        sensors, seen = self._model.sensors, list(seen)
        reads = {n: self._reads(sensor, layouts.get(n), context) for n, sensor in sensors.items()}
        is_read = np.zeros(len(self._cells), bool)
        found = anything = np.zeros(1, bool)
        for table in (table for tables in reads.values() for table in tables):
            is_read |= table.any(0) if table.ndim > 1 else table >= 0
        for sensor, flags in seen:
            anything = anything | flags.any(-1, keepdims=True)
            for table in reads[sensor.name]:
                if table.ndim == 1:
                    found = found | ((table >= 0) & flags[..., table.clip(0, flags.shape[-1] - 1)])
                elif len(table) == flags.shape[-1]:
                    found = found | (flags @ table)
                else:
                    found = found | (flags.any(-1, keepdims=True) & table.any(0))
        return np.where(is_read, found, anything)

    def _reads(
        self, sensor: BoundSensor, layout: Grid | None, context: Context
    ) -> list[np.ndarray]:
        """What a sensor reads: flags, ``(outputs, totals)``; or each total's output, or -1."""
        if sensor.is_gridded:
            sensor.place(context)
        calls = sensor_calls(sensor, layout, context)
        if sensor.pointwise and (sensor.log_prob is None or len(self._cells) > _MOST_BLOCKS):
            outputs = self._cells - sensor.start
            is_read = (outputs >= 0) & (outputs < sensor.part.size)
            return [is_read[None] if sensor.interpolates else np.where(is_read, outputs, -1)]
        block = np.arange(len(self._cells))
        if len(block) > _MOST_BLOCKS:
            block = np.unique(self._names.astype(str), return_inverse=True)[1]
        blocks = [self._cells[block == k] for k in range(block.max() + 1)]
        return [reads_cells(self._model, call, context, blocks)[:, block] for call in calls]

    def follow(
        self, labels: np.ndarray, ends: list[float], start: float, own: np.ndarray, reports: Any
    ) -> None:
        """Find when each total began in each row, of which each series has its ``own``.

        A new series' totals begin at ``start`` or, for NaN, at its first row. With no ``reports``,
        each row counts as one.
        """
        facts = np.moveaxis(self.memory, -1, 0)
        is_new, last = np.isnan(facts[_COUNT]), facts[_LAST]
        facts[_COUNT][is_new], facts[_STREAK][is_new], last[is_new] = 0, 0, start
        by_row, has_period = self._rules == "row", ~np.isnan(self._periods)
        self._slack = np.nan_to_num(ROUNDING * np.broadcast_to(self._periods, last.shape))
        self._begun = np.empty((len(ends), *last.shape))
        for k, time in enumerate(ends):
            has_row = np.broadcast_to(own[k].reshape(-1, 1), last.shape)
            last[has_row & np.isnan(last)] = time
            restarts = has_row & ~has_period
            self._begun[k] = self._period_starts(last, time) if has_period.any() else last
            if reports is not None:
                restarts &= by_row | reports[k]
                if (due := has_row & has_period & reports[k]).any():
                    previous = np.where(facts[_COUNT] > 0, facts[-1], last)
                    ending = due & self._are_periods(last, time) & self._are_periods(previous, time)
                    earlier = self._period_starts(last, time - self._periods / 2)
                    np.copyto(self._begun[k], earlier, where=ending)
                    restarts |= ending
                restarts |= self._count_reports(facts, labels[k], time, has_row, restarts | due)
            last[restarts] = time

    def _period_starts(self, first: np.ndarray, time: Any) -> np.ndarray:
        """When the period that holds a time began, if one began at ``first``."""
        passed = np.ceil((self._lengths(first, time) - self._slack) / self._periods) - 1
        starts = np.where(passed > 0, first + passed * self._periods, first)
        return starts - self._summer_time(first, starts)

    def _are_periods(self, start: np.ndarray, end: float) -> np.ndarray:
        """Whether whole periods lie between, up to jitter, by the calendar or in elapsed time."""
        counts = np.stack([self._lengths(start, end), end - start]) / self._periods
        half_step = self._fixed_step / self._periods / 2 if self._fixed_step else np.inf
        jitter = np.minimum(REPORT_JITTER, half_step)
        return ((counts > 0.5) & (abs(counts - counts.round()) <= jitter)).any(0)

    def _lengths(self, start: np.ndarray, end: Any) -> np.ndarray:
        return end - start + self._summer_time(start, end)

    def _summer_time(self, start: np.ndarray, end: Any) -> Any:
        """How far the clocks were put forward, for periods of days that the steps can follow."""
        if not self._clock.zone or self._fixed_step > 1.01 * self._clock.in_units(3600):
            return 0.0
        days = self._periods / self._clock.in_units(86_400)
        offsets = self._clock.zone_offsets(np.stack(np.broadcast_arrays(start, end)), self._origin)
        return np.where(abs(days - days.round()) < ROUNDING, offsets[1] - offsets[0], 0.0)

    def look_ahead(self, labels: np.ndarray) -> None:
        """Let the totals whose reports have a spacing go on at it, whichever the rows are."""
        reports = self.memory[..., _REPORTS:].copy()
        # The start stands in only for a first report's predecessor.
        n_reports = np.where(self.memory[..., _COUNT] == 1, 2, self.memory[..., _COUNT])
        reports[np.arange(_N_REPORTS, 0, -1) > n_reports[..., None]] = np.nan
        reports[:, (self._rules == "row") | ~np.isnan(self._periods)] = np.nan
        flat = np.nan_to_num(reports, nan=np.inf).reshape(-1, _N_REPORTS)
        kinds, which = np.unique(flat, axis=0, return_inverse=True)
        for k, times in enumerate(np.unique(kind[kind < np.inf]) for kind in kinds):
            # Where only rows count, uneven times say nothing of the future.
            if len(times) > 1 and (not self._model.dynamics.by_row or _is_even(times)):
                own = which.reshape(self._slack.shape) == k
                due, self._slack[own] = _due_before(times, labels, self._clock, self._origin)
                self._begun[:, own] = due[:, None]

    def _count_reports(
        self, facts: np.ndarray, label: Any, time: float, has_row: np.ndarray, reported: np.ndarray
    ) -> np.ndarray:
        """Keep track of the reports, and refuse one whose start has two readings.

        Returns the totals that restart though their report is missing: the next will be refused.
        """
        (last, count, streak, spacing, idle, skipped), times = facts[:_REPORTS], facts[_REPORTS:]
        np.copyto(times[-1], last, where=count == 0)
        gap, follows_nan = time - last, ~np.isnan(idle)
        is_idle = has_row & ~reported & (gap > 0) & self._is_unsaid
        np.copyto(idle, gap, where=is_idle & ~follows_nan)
        np.copyto(skipped, idle, where=reported & follows_nan)
        np.copyto(streak, np.where(follows_nan, 1, streak + 1), where=reported)
        count += reported
        is_running = (streak > 2) & _alike(gap, times[-1] - times[-2])
        np.copyto(spacing, gap, where=reported & (is_running | ((streak == 2) & (count == 2))))
        for cell in (reported & _alike(skipped, spacing)).nonzero()[1]:
            name = self._names[cell]
            raise ValueError(
                f"The total {name!r} is reported row after row, but also after a NaN, so the data "
                f"up to time {describe(label)} has two readings. If a value covers its own row "
                f"alone, pass accumulators={{{name!r}: 'row'}}. If it covers all the time since "
                f"the last value, pass accumulators={{{name!r}: 'report'}}."
            )
        np.copyto(times[:-1], times[1:], where=reported)
        times[-1][reported], idle[reported] = time, np.nan
        return is_idle & _alike(idle, spacing) & _alike(gap, spacing)

    def restarts(self, rows: int | slice, start: Any) -> np.ndarray:
        """``Gap.restarts`` for gaps that run from ``start`` to each of these rows."""
        offsets = self._begun[rows] - start
        slack = self._slack + 4 * np.spacing(np.abs(start))
        return np.where(offsets < -slack, np.inf, np.where(offsets > slack, offsets, 0.0))

    def across(self, k: int, gap: Gap) -> Gap:
        """A single series' gap to the k-th row, with its restarts."""
        return gap._replace(restarts=tuple(self.restarts(k, gap.start)[0].tolist()))


def _due_before(
    reports: np.ndarray, labels: np.ndarray, clock: Clock, origin: np.ndarray
) -> tuple[np.ndarray, float]:
    """For each label, the latest report that was due before it; and by how much that may be off.

    ``reports`` are two or more rising model times, whose median gap goes on. So are the results.
    """
    gaps = np.diff(reports)
    usual = gaps[abs(gaps / _median(gaps) - 1) <= ALIKE]
    spacing, scatter = usual.mean(), 2 * np.ptp(usual)
    slack = scatter + ROUNDING * spacing
    if scatter > ROUNDING * spacing:
        slack = np.clip(scatter, REPORT_JITTER * spacing, ALIKE * spacing)
        # The error of a mean gap would add up, and reports are due at round intervals.
        units = [1.0] if is_numeric(labels) else [clock.in_units(s) for s in (86_400, 3600, 60)]
        rounded = (unit * round(spacing / unit) for unit in units)
        spacing = next((r for r in rounded if abs(r - spacing) <= min(scatter, slack)), spacing)
    if labels.dtype.kind in "MO":
        dates = np.concatenate([clock.later(origin, time, np.ones(1, int)) for time in reports])
        if measure := _calendar_measure(dates, gaps, clock):
            last, zone = to_local_time(dates[-1:], clock.zone), clock.zone
            past, ahead = (
                counted_since(last, to_local_time(t, zone), measure) for t in (dates, labels)
            )
            count = _median(np.diff(past).round())
            share = ROUNDING + 2 * abs(past - past.round()).max() / count
            due = counted_on(last, count * _n_passed(ahead / count - share), measure)
            return np.array(clock.model_time(from_local_time(due, zone), origin)), share * spacing
        if clock.zone and spacing >= 23 * (hour := clock.in_units(3600)):  # summer time
            slack += hour
    elapsed = np.array(clock.model_time(labels, origin)) - reports[-1]
    return reports[-1] + spacing * _n_passed((elapsed - slack) / spacing), slack


def _calendar_measure(dates: np.ndarray, gaps: np.ndarray, clock: Clock) -> str | None:
    """Months or business days, if the dates go by those and not by a fixed length of time."""
    if np.isfinite(gaps_by(MONTHS, dates, clock.zone)).all():
        # Four weeks are nearly a month, and July is as long as August.
        local = to_local_time(dates, clock.zone)
        months = counted_since(local[:1], local, MONTHS)
        days = (gaps / clock.in_units(86_400)).round()
        if abs(months - months.round()).max() < 0.01 or np.ptp(days):
            return MONTHS
    counts = gaps_by(BUSINESS_DAYS, dates, clock.zone)
    skips_weekends = (gaps / clock.in_units(86_400) > counts + 1).any()
    is_daily = np.isfinite(counts).all() and _median(counts) == 1
    return BUSINESS_DAYS if is_daily and skips_weekends else None


def _median(values: np.ndarray) -> float:
    """The lower median, since a skipped report lengthens a gap."""
    return float(np.quantile(values, 0.5, method="lower"))


def _n_passed(spacings: np.ndarray) -> np.ndarray:
    """How many whole spacings lie strictly before each of these."""
    return (np.ceil(spacings) - 1).clip(min=0)


def _alike(gaps: np.ndarray, others: np.ndarray) -> np.ndarray:
    return abs(gaps - others) < ALIKE * others


def _is_even(times: np.ndarray) -> bool:
    return bool(_alike(np.diff(times), times[-1] - times[-2]).all())


def _check_rule(entry: Any, rule: Any, model: BoundModel) -> None:
    """Refuse a rule that is neither 'row', 'report' nor a period of whole steps."""
    is_period = isinstance(rule, Real) and not isinstance(rule, bool) and 0 < float(rule) < math.inf
    if not is_period and rule not in (None, "row", "report"):
        raise ValueError(
            f"accumulators has {rule!r} for {entry!r}. Use 'report', 'row', or a period in model "
            "time such as 7."
        )
    dt = model.dynamics.dt
    steps = rule / dt if is_period and dt and not model.dynamics.is_timed else 1
    if not round(steps) or abs(steps - round(steps)) > 0.01:
        raise ValueError(
            f"The period {rule:g} of the accumulator {entry!r} is not a whole number of steps of "
            f"dt={dt:g}. Change either."
        )
