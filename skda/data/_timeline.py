"""Where a run stands in time, and where new rows fall in it.

``Timeline.timed`` gives rows their labels, and ``Timeline.place`` the gaps between them. The
functions after it add rows for analyses, and tell an index that counts rows from one that is time.
"""

import math
import zlib
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any

import numpy as np

from skda.data._clock import Clock, Gaps
from skda.data._record import Record
from skda.data._times import (
    ELAPSED,
    common_zone,
    counted_on,
    describe,
    even_spacings,
    from_local_time,
    gaps_by,
    joined,
    kind_of,
    like_origin,
    n_before,
    read_duration,
    to_local_time,
    union,
)

_CHECKED_AT_ONCE = 1_000_000
_MAX_ANALYSES = 10_000_000
_ROUNDING = 1e-6


@dataclass(frozen=True)
class Timeline:
    """A summary, of constant size, of the rows assimilated so far.

    Attributes
    ----------
    origin, last
        The label at which the model's ``initial`` holds, and the latest, each as a vector of one.
    first, now
        The model times of the first and the last row.
    gap, regular
        The latest spacing, and whether all spacings were equal.
    checksum
        Of the values, while no row has carried a time; it identifies "the very record fitted".
    number
        While rows are counted, the latest row's number in its table.
    units
        What numeric times were said to count, such as "days since 2020-01-01".
    zone
        That of the dates, or "" for none. None if it is not known.
    spacings
        As from ``even_spacings``, for a model that needs even rows.
    totals
        What is remembered of each series' accumulators and their reports.
    """

    origin: np.ndarray
    now: float
    last: np.ndarray = field(default_factory=lambda: np.empty(0))
    first: float = math.nan
    n_rows: int = 0
    gap: float | None = None
    regular: bool = True
    checksum: int | None = 0
    number: int | None = None
    units: str | None = None
    zone: str | None = None
    spacings: dict[str, float] | None = None
    totals: np.ndarray | None = None

    @classmethod
    def start(cls, clock: Clock, record: Record) -> "Timeline":
        """The timeline before the first row of a record."""
        is_counted = record.is_counted or record.times is None or counts_rows(record, clock)
        origin = clock.origin(None if is_counted else record.times)
        zone = common_zone(record.zone, clock.t0_zone, ("The data", "t0"))
        return cls(origin, clock.model_time(origin, origin)[0], origin, zone=zone)

    def place(self, clock: Clock, record: Record) -> tuple[np.ndarray, Gaps, "Timeline"]:
        """Continue with a record: give its labels, their gaps, and the timeline after them."""
        record = self.timed(clock, record)
        labels = record.labels
        clock = clock.in_zone(record.zone)
        if self.n_rows and self.has_passed(labels):
            raise ValueError(
                f"The time {describe(labels[0])} is not after {describe(self.last[0])}, which is "
                "assimilated already. Pass later times only."
            )
        gaps = clock.gaps(labels, self.last, self.origin)
        times = _prepended(self.last, labels) if gaps.lengths[0] else labels
        if clock.has_dt and times.dtype.kind in "iu":
            _refuse_packed_dates(np.append(self.origin, times))
        spacings = self.spacings
        if clock.needs_even_rows:
            if spacings is None and self.gap and self.n_rows > 1:  # they were not checked so far
                latest = clock.later(self.last, self.gap, np.array([-1, 0]))
                spacings = even_spacings(latest, record.zone, None)
            n_steps = _rows_between(times, record)
            spacings = even_spacings(times, record.zone, spacings, n_steps)
            gaps = replace(gaps, n_steps=[0] * (len(labels) - len(n_steps)) + n_steps.tolist())
        lengths = gaps.lengths if self.n_rows else gaps.lengths[1:]
        spacing, regular = self.gap, self.regular
        if lengths:
            usual = spacing or lengths[0]
            regular = regular and all(abs(n / usual - 1) < 1e-3 for n in set(lengths))
            spacing = usual if regular else lengths[-1]
        after = replace(
            self,
            now=gaps.ends[-1],
            last=labels[-1:].copy(),
            first=self.first if self.n_rows else gaps.ends[0],
            n_rows=self.n_rows + len(labels),
            gap=spacing,
            regular=regular,
            checksum=_checksum(record, self.checksum or 0) if record.is_counted else None,
            units=record.time_units or self.units,
            zone=record.zone,
            spacings=spacings,
        )
        number = None if record.offset is None else self.count_of(clock, after.last) - record.offset
        return labels, gaps, replace(after, number=number)

    def timed(self, clock: Clock, record: Record) -> Record:
        """Give a record the times that it has in this run. Rows with none follow the latest."""
        if self._is_timed(record):
            return record
        record = self._in_own_units(clock, record)
        zone = common_zone(self.zone, record.zone, ("The record so far", "these times"))
        clock, numbers = clock.in_zone(zone), record.times if record.maybe_row_numbers else None
        is_counted = self.checksum is not None and (self.n_rows > 0 or counts_rows(record, clock))
        if record.has_times or (numbers is not None and not is_counted and _has_own_index(record)):
            times = like_origin(record.labels, self.origin)
            clock.model_time(times[:1], self.origin)  # refuses labels of another kind
            record = record if numbers is None else _with_index_as_time(record, clock)
            return replace(record, times=times, zone=zone, maybe_row_numbers=False)
        if record.unused and (clock.has_dt or (record.has_unused_dates and clock.needs_even_rows)):
            raise ValueError(
                f"The rows have no time, so the model would go by their count, but "
                f"{record.unused!r} could be the time. If it is, call it 'time', after "
                "pandas.to_datetime if it holds dates. If it is not, drop it."
            )
        if self.checksum is None:
            times = self._following(clock, record.n_rows)
            return replace(record, times=times, zone=zone, maybe_row_numbers=False)
        return replace(self._counted(clock, record), zone=zone, maybe_row_numbers=False)

    def has_passed(self, times: np.ndarray) -> bool:
        """Whether ``times[0]`` is no later than the latest row."""
        return not n_before(self.last, times[0])

    def is_begun_by(self, record: Record, clock: Clock) -> bool:
        """Whether rows with no times are this very record, or the first fold that it lacks."""
        if self.checksum is None:
            first = self.first if self.last.dtype.kind == "i" else 0
        elif record.n_rows == self.n_rows and _checksum(record, 0) == self.checksum:
            return True
        else:
            first = (self.number or 0) - round((self.now - self.first) / clock.default_gap)
        return _counts_from_zero(record) and 1 <= first / record.n_rows < 2

    def _is_timed(self, record: Record) -> bool:
        """Whether the record's times already have this run's kind, zone and units."""
        if record.times is None or record.maybe_row_numbers:
            return False
        is_alike = record.zone == self.zone and record.time_units in (None, self.units)
        return is_alike and kind_of(record.times) == kind_of(self.origin)

    def _following(self, clock: Clock, n_rows: int) -> np.ndarray:
        """Labels for rows that carry none, at the record's spacing or else the model's own."""
        if not self.regular and clock.has_dt:
            raise ValueError(
                "These rows carry no times, and the record so far is unevenly spaced. Give them "
                "times, for instance as {'time': ..., sensor: value}."
            )
        counts = np.arange(1, n_rows + 1)
        for measure, spacing in (self.spacings or {}).items():
            if measure != ELAPSED and (ELAPSED not in (self.spacings or {}) or not self.regular):
                later = counted_on(to_local_time(self.last, self.zone), spacing * counts, measure)
                return from_local_time(later, self.zone)
        lead = clock.gaps(self.last, self.origin, self.origin)[0].length
        return clock.later(self.last, self.gap or lead or clock.default_gap, counts)

    def _counted(self, clock: Clock, record: Record) -> Record:
        """Label rows by their count from the origin, so that every split gives the same times."""
        count = self.count_of(clock, self.last) + 1 if self.n_rows else int(clock.has_t0)
        counts, offset, spacings = count + np.arange(record.n_rows), None, None
        if (numbers := record.times) is not None:  # a table's, of which some may have been dropped
            starts_again = self.number is None or numbers[0] == 0
            offset = count - int(numbers[0] if starts_again else (self.number or 0) + 1)
            counts, spacings = numbers + offset, {ELAPSED: clock.default_gap}
        times = clock.later(self.origin, clock.default_gap, counts)
        return replace(record, times=times, is_counted=True, offset=offset, spacings=spacings)

    def count_of(self, clock: Clock, label: np.ndarray) -> int:
        """How many rows lie from the origin to a time, while rows are counted."""
        return round(float(clock.elapsed(label, self.origin)[0]) / clock.default_gap)

    def _in_own_units(self, clock: Clock, record: Record) -> Record:
        """Convert numeric times that say what they count. The first ones label all results."""
        if record.time_units is None or record.times is None:
            return record
        times = clock.in_units_of(record.times, record.time_units, self.units)
        if times is record.times:
            return replace(record, time_units=self.units or record.time_units)
        if not self.n_rows:
            raise ValueError(
                f"The times are numbers in {record.time_units!r}, but the model's time_unit is "
                "another, so t0 and other plain times could be in either. Decode them with "
                "xarray.decode_cf, or convert them to the model's unit."
            )
        return replace(record, times=times, time_units=self.units)


def with_analyses(
    record: Record, clock: Clock, timeline: Timeline, interval: Any, held: Collection[str]
) -> tuple[Record, np.ndarray]:
    """Add a row at the end of each analysis interval, up to that of the last data.

    Also returns which rows lie between analyses. ``held`` is as for ``Record.among``.
    """
    if not record.has_times or record.is_counted or not clock.has_dt:
        raise ValueError(
            "analysis_interval needs data with times, and dynamics with a dt. Give both, or set it "
            "to None."
        )
    clock = clock.in_zone(timeline.zone)
    interval = _in_model_time(interval, clock)
    try:
        times, origin = timeline.place(clock, record)[0], timeline.origin
    except ValueError as error:
        error.add_note("With analysis_interval, each call runs to the end of its last interval.")
        raise
    first, last = interval_numbers(times[[0, -1]], clock, timeline, interval)
    if timeline.n_rows:
        first = math.floor(clock.elapsed(timeline.last, origin)[0] / interval + _ROUNDING) + 1
    if last - first > _MAX_ANALYSES:
        raise ValueError(
            f"analysis_interval asks for {last - first:.2g} analyses. Check it against time_unit."
        )
    ends = clock.later(origin, float(interval), np.arange(int(first), int(last) + 1))
    # Data that misses the end of an interval by rounding alone lies on it.
    counts = clock.elapsed(times, origin) / interval
    on_end = np.abs(counts - counts.round()) < _ROUNDING
    missing = np.setdiff1d(np.arange(len(ends)), counts[on_end].round() - first)
    labels, (rows, *added) = union([times, ends[missing]] if len(missing) else [times])
    between = np.zeros(len(labels), bool)
    between[rows[~on_end]] = True
    return record.among(labels, rows, held, lasts=True) if added else record, between


def interval_numbers(times: np.ndarray, clock: Clock, timeline: Timeline, interval: Any) -> Any:
    """The analysis interval that each time lies in: ``ceil((t - origin) / interval)``."""
    clock = clock.in_zone(timeline.zone)
    counts = clock.elapsed(times, timeline.origin) / _in_model_time(interval, clock)
    return np.ceil(counts - _ROUNDING)


def nearest_steps(
    clock: Clock,
    dt: float,
    timeline: Timeline | None,
    times: np.ndarray,
    first: np.ndarray,
    zone: str | None,
) -> np.ndarray:
    """Move each time to the model's nearest step: ``origin + dt round((t - origin) / dt)``."""
    clock = clock.in_zone(timeline.zone or zone if timeline else zone)
    origin = clock.origin(first) if timeline is None else timeline.origin
    steps = clock.elapsed(like_origin(times, origin), origin) / dt
    distinct, which = np.unique(np.floor(steps + 0.5).astype(int), return_inverse=True)
    return clock.later(origin, dt, distinct)[which]


def _in_model_time(interval: Any, clock: Clock) -> float:
    """Read an ``analysis_interval``, given as a number or a duration."""
    if not isinstance(interval, Real) or isinstance(interval, np.timedelta64):
        interval = clock.in_units(read_duration(interval, "analysis_interval").nanoseconds / 1e9)
    if not 0 < interval < math.inf:
        raise ValueError(f"analysis_interval={interval!r} is not valid. Use a positive length.")
    return float(interval)


def counts_rows(record: Record, clock: Clock) -> bool:
    """Whether a record's index counts rows: it is a default one, or lies off the model's steps."""
    if not record.maybe_row_numbers or record.times is None:
        return False
    steps = 1 / clock.default_gap
    is_off_steps = abs(steps - round(steps)) > 0.01 * steps
    return _counts_from_zero(record) or (
        is_off_steps and np.gcd.reduce(np.diff(record.labels)) == 1
    )


def _counts_from_zero(record: Record) -> bool:
    """Whether it has a table's default index, perhaps with rows left out."""
    if not record.maybe_row_numbers or record.times is None:
        return False
    return record.labels[0] == 0 and np.gcd.reduce(record.labels) <= 1


def _prepended(first: np.ndarray, labels: np.ndarray) -> np.ndarray:
    return np.append(first, labels) if first.dtype == labels.dtype else joined([*first, *labels])


def _has_own_index(record: Record) -> bool:
    """Whether its index is other than 0, 1, 2..."""
    return not np.array_equal(record.labels, np.arange(record.n_rows))


def _with_index_as_time(record: Record, clock: Clock) -> Record:
    """Take an index of whole numbers as time, unless it could be a table's with rows dropped."""
    gaps = np.diff(record.labels)
    if np.gcd.reduce(gaps) != 1:
        return record
    if clock.default_gap != 1 and (gaps > 1).any():
        raise ValueError(
            "The index could be the model's time, or the numbers of rows of which some were "
            "dropped. If it is the time, call it so, with rename_axis('time'). If not, keep those "
            "rows as NaN."
        )
    return replace(record, spacings={ELAPSED: 1.0})


def _rows_between(times: np.ndarray, record: Record) -> np.ndarray:
    """Count the rows from each time to the next, with those known to have been left out."""
    for measure, spacing in (record.spacings or {}).items():
        if np.isfinite(gaps := gaps_by(measure, times, record.zone)).all():
            return (gaps / spacing).round().astype(int).clip(min=1)
    return np.ones(len(times) - 1, int)


def _refuse_packed_dates(times: np.ndarray) -> None:
    """Refuse integers that may be dates: from 20240131 to 20240201 is a day, and not 70."""
    major, minor = np.divmod(times, 100)
    is_year = (major >= 1800) & (major <= 2200) & (minor <= 53)
    is_month = (major >= 180_001) & (major <= 220_012) & (major % 100 <= 12) & (minor <= 31)
    if (minor > 0).all() and (is_year.all() or is_month.all()) and np.ptp(major):
        raise ValueError(
            f"Times such as {times[-1]} could be dates written as numbers, or model time. Convert "
            "dates with pandas.to_datetime(..., format=...), and give model time as floats."
        )


def _checksum(record: Record, checksum: int) -> int:
    """Continue a CRC of the values, row by row, so that every split of a record gives the same."""
    arrays = [rows.values for _, rows in sorted(record.arrays.items())]
    size = max(_CHECKED_AT_ONCE // max(sum(values[0].size for values in arrays), 1), 1)
    for first in range(0, record.n_rows if arrays else 0, size):
        index = np.arange(first, min(first + size, record.n_rows))
        parts = [a[index % len(a)].reshape(len(index), -1) for a in arrays]
        checksum = zlib.crc32(np.concatenate(parts, 1, dtype=float).tobytes(), checksum)
    return checksum
