"""Converting time labels to model time, and the gaps between the rows of a record."""

import copy
import datetime
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from fractions import Fraction
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from skda.data._coordinates import is_numeric
from skda.data._times import (
    DAY,
    ELAPSED,
    HOUR,
    MONTH_SLACK,
    MONTHS,
    Duration,
    as_times,
    counted_on,
    counted_since,
    describe,
    from_instants,
    from_local_time,
    in_calendar,
    instants,
    is_cftime,
    kind_of,
    read_duration,
    resolutions,
    same_time,
    shift_in_month,
    to_local_time,
    zone_of,
)
from skda.data._units import seconds_in

_YEAR = 365.25 * 86_400


class Gap(NamedTuple):
    """The way from one row to the next, in model time. ``length`` is more exact than a difference.

    ``tick`` is the least that a label can change by. The dynamics cut a gap into ``n_steps``.
    ``restarts`` says how long after its start each accumulator goes back to zero: by default at
    once, and for infinity not at all.
    """

    start: float
    end: float
    length: float
    tick: float = 0.0
    n_steps: int = 0
    restarts: tuple[float, ...] = ()

    def rounding(self, dt: float) -> float:
        """How far, in steps of ``dt``, the rounding of its labels may have put the length off."""
        if not 1e-9 * dt < self.tick < dt / 4:
            return 0.0
        ticks = dt / self.tick
        return 0.0 if abs(ticks - round(ticks)) < 1e-6 else 1 / ticks


@dataclass(frozen=True)
class Gaps:
    """The gaps of a record, by columns: an object for each would cost more than a quick filter."""

    starts: list[float]
    ends: list[float]
    lengths: list[float]
    ticks: list[float]
    n_steps: list[int] | None = None

    def __len__(self) -> int:
        return len(self.ends)

    def __getitem__(self, k: int) -> Gap:
        n_steps = self.n_steps[k] if self.n_steps else 0
        return Gap(self.starts[k], self.ends[k], self.lengths[k], self.ticks[k], n_steps)

    def __iter__(self) -> Iterator[Gap]:
        return map(self.__getitem__, range(len(self)))

    def cut(self, cut: Callable[[Gap], Gap]) -> "Gaps":
        """Let the dynamics ``cut`` each gap into steps, unless the rows have set their counts."""
        kinds = list(zip(self.lengths, self.ticks, strict=True))
        found = {kind: cut(Gap(0.0, 0.0, *kind)) for kind in dict.fromkeys(kinds)}
        gaps = [found[kind] for kind in kinds]
        lengths, counts = [gap.length for gap in gaps], [gap.n_steps for gap in gaps]
        return Gaps(self.starts, self.ends, lengths, self.ticks, self.n_steps or counts)


class Clock:
    """Converts between labels and model time.

    Model time is the label itself for numbers, and ``(label - origin) / time_unit`` otherwise. Gaps
    are differences of exact labels, so they stay right however far off the origin lies. ``step`` is
    the ``dt`` of a Map.
    """

    def __init__(
        self,
        t0: Any,
        time_unit: Any,
        has_dt: bool,
        reads_time: bool,
        step: float | None = None,
        needs_even_rows: bool = False,
    ) -> None:
        self._t0, self.has_t0, self.has_dt = t0, t0 is not None, has_dt
        self._step, self.needs_even_rows = step, needs_even_rows
        # The model time between rows that carry no times.
        self.default_gap = step or 1.0
        self._unit = None if time_unit is None else read_duration(time_unit)
        self._needs_unit = has_dt or reads_time
        # The mean length of one unit of model time, if it is given and it matters.
        self.unit_seconds = None
        if self._unit and self._needs_unit:
            self.unit_seconds = self._unit.nanoseconds / 1e9
        self.zone: str | None = None

    def in_zone(self, zone: str | None) -> "Clock":
        """A copy whose days and months are those of a time zone."""
        twin = copy.copy(self)
        twin.zone = zone
        return twin

    @property
    def t0_zone(self) -> str | None:
        return zone_of(self._t0) if self.has_t0 else None

    def origin(self, times: np.ndarray | None) -> np.ndarray:
        """The label at which ``initial`` holds, as a vector of one, of the kind of ``times``."""
        if self._t0 is None:
            return np.zeros(1, dtype=int) if times is None else times[:1]
        if times is not None and is_cftime(times[0]) and not is_cftime(self._t0):
            return in_calendar(self._t0, times[0])
        return as_times(self._t0)

    def model_time(self, times: np.ndarray, origin: np.ndarray) -> list[float]:
        """Convert labels to model time. Refuses those of another kind than the origin."""
        if (kind := kind_of(times)) != (wanted := kind_of(origin)):
            hint = " A number is read as a time, not as a count of steps." * (kind == "numbers")
            raise ValueError(
                f"The times are {kind}, but the record starts at {describe(origin[0])}. "
                f"Give t0 and all times as {wanted}, or all as {kind}.{hint}"
            )
        if kind == "numbers":
            if self.unit_seconds and len(times):
                _refuse_unix_time(float(times[0]), self.unit_seconds)
            return times.astype(float).tolist()
        (measure, unit), zone = self._unit_for(times), self._wall_zone
        origin, times = to_local_time(origin, zone), to_local_time(times, zone)
        if measure != ELAPSED:
            return (counted_since(origin, times, measure) / unit).tolist()
        (zero,) = instants(origin)
        return [(instant - zero) / unit for instant in instants(times)]

    def elapsed(self, times: np.ndarray, origin: np.ndarray) -> np.ndarray:
        """The model time that passes from the origin to each label."""
        return np.array(self.model_time(times, origin)) - self.model_time(origin, origin)[0]

    def gaps(self, labels: np.ndarray, before: np.ndarray, origin: np.ndarray) -> Gaps:
        """The gap that leads to each label, from ``before`` on. The first may have no length."""
        times = [*self.model_time(before, origin), *self.model_time(labels, origin)]
        zone, are_numbers = self._wall_zone, is_numeric(labels)
        exact = [*instants(to_local_time(before, zone)), *instants(to_local_time(labels, zone))]
        unit = Duration(ELAPSED, 1) if are_numbers else self._unit_for(labels)
        lengths = [(later - earlier) / unit.amount for earlier, later in pairwise(exact)]
        if unit.measure != ELAPSED:
            lengths = np.diff(times).tolist()
        if same_time(*exact[:2]):
            lengths[0] = 0.0
        elif lengths[0] < 0:
            raise ValueError(
                f"The time {describe(labels[0])} comes before the model's t0, "
                f"{describe(before[0])}. Drop the earlier rows, or move t0."
            )
        for row in (row for row in range(1, len(lengths)) if lengths[row] <= 0):
            raise ValueError(
                f"No model time passes from {describe(labels[row - 1])} to "
                f"{describe(labels[row])}. Give each time once, in order, and check time_unit."
            )
        if self._step and not are_numbers and (unit.measure == MONTHS or zone):
            # A month's middle moves about, and labels may keep UTC's hour through summer time.
            slack = MONTH_SLACK if unit.measure == MONTHS else 1.01 * HOUR
            whole = np.round(np.array(lengths) / self._step) * self._step
            is_near = abs(whole - lengths) <= min(slack / unit.amount, self._step / 4)
            if unit.measure == MONTHS:
                self._refuse_mixed_labels(before, labels, origin, is_near * np.array(lengths))
            lengths = np.where(is_near & (whole > 0), whole, lengths).tolist()
        ticks = resolutions(labels) / unit.nanoseconds
        return Gaps(times[:-1], times[1:], lengths, ticks.tolist())

    def _refuse_mixed_labels(
        self, before: np.ndarray, labels: np.ndarray, origin: np.ndarray, lengths: np.ndarray
    ) -> None:
        """Refuse months that are labelled now by their starts and now by their ends.

        From 31 August to 1 December is three months by the clock, and four by their names.
        """
        times = np.append(before, labels)
        months = lengths * self._unit_for(labels).amount
        is_mixed = shift_in_month(to_local_time(times, self.zone), months) & (lengths > 0)
        is_mixed[0] &= not (self.has_t0 and before == origin)
        for k in np.flatnonzero(is_mixed):
            raise ValueError(
                f"The times {describe(times[k])} and {describe(times[k + 1])} stand at other "
                "places in their months, so it is not clear how many months lie between. Label all "
                "months alike, by their starts or by their ends."
            )

    def in_units_of(self, times: np.ndarray, given: str | None, wanted: str | None) -> np.ndarray:
        """Convert numeric times to the ``wanted`` units or, for None, to those of model time."""
        if given is None or given == wanted:
            return times
        seconds = seconds_in(given), seconds_in(wanted) if wanted else self.unit_seconds
        if wanted is None and None in seconds:
            return times
        epochs = {units.partition(" since ")[2].strip() for units in (given, wanted or "")}
        if seconds[0] is None or seconds[1] is None or len(epochs - {""}) > 1:
            raise ValueError(
                f"The times are numbers in {given!r}, but the record so far is in {wanted!r}. "
                "Decode them all with xarray.decode_cf."
            )
        is_same = abs(seconds[0] / seconds[1] - 1) < 0.02  # months and years vary so much
        return times if is_same else times * seconds[0] / seconds[1]

    def later(self, start: np.ndarray, gap: float, counts: np.ndarray) -> np.ndarray:
        """The labels that lie ``counts`` gaps of model time after ``start``."""
        if is_numeric(start):
            if start.dtype.kind != "f" and not (gap * counts % 1).any():
                return int(start[0]) + (gap * counts).astype(int)
            return float(start[0]) + gap * counts
        (measure, unit), zone = self._unit_for(start), self._wall_zone
        start = to_local_time(start, zone)
        if measure != ELAPSED:
            return from_local_time(counted_on(start, gap * unit * counts, measure), zone)
        return from_local_time(_elapsed_on(start, Fraction(gap) * unit, counts), zone)

    def zone_offsets(self, times: np.ndarray, origin: np.ndarray) -> np.ndarray:
        """How far local time is ahead of UTC at some model times, in units of model time."""
        if not self.zone or self._wall_zone or origin.dtype.kind != "M":
            return np.zeros_like(times)
        unit = self._unit_for(origin).nanoseconds / 1e9
        utc = origin.astype("M8[s]") + (np.nan_to_num(times).ravel() * unit).round().astype("m8[s]")
        seconds = (to_local_time(utc, self.zone) - utc) / np.timedelta64(1, "s")
        return (seconds / unit).reshape(times.shape)

    def in_units(self, seconds: float) -> float:
        """Convert seconds to model time."""
        return seconds * 1e9 / self._unit_for(np.zeros(1, "M8[s]")).nanoseconds

    @property
    def _wall_zone(self) -> str | None:
        """The zone, if model time follows its local clock, as months and steps of whole days do."""
        if not self.zone or self._unit is None:
            return None
        days = (self._step or 0) * self._unit.nanoseconds / DAY
        is_daily = round(days) > 0 and abs(days - round(days)) < 1e-9
        return self.zone if is_daily or self._unit.measure != ELAPSED else None

    def _unit_for(self, times: np.ndarray) -> Duration:
        """The unit of model time, for labels that are not numbers."""
        if self._unit is None and self._needs_unit:
            raise ValueError(
                f"The times are {kind_of(times)}, but the model has no time_unit. Say how long one "
                "unit of model time is, for instance StateSpaceModel(..., time_unit='1D')."
            )
        # With one step a row, the unit only has to put the rows in order.
        return self._unit or Duration(ELAPSED, DAY)


def _refuse_unix_time(time: float, unit_seconds: float) -> None:
    """Refuse what may be a Unix timestamp: no record that is kept in days reaches a billion."""
    if unit_seconds < _YEAR / 2 and time >= max(1e9, 1e3 * _YEAR / unit_seconds):
        raise ValueError(
            f"The time {time:.0f} could be a Unix timestamp, or so many time_units. Convert "
            "timestamps with pandas.to_datetime(..., unit=...). For model time, drop time_unit."
        )


def _elapsed_on(start: np.ndarray, step: Fraction, counts: np.ndarray) -> np.ndarray:
    """The labels that lie ``counts`` steps of so many nanoseconds after ``start``."""
    is_fine = step < 10**9 and abs(step / 1000 - round(step / 1000)) > 1e-6
    is_fine = start.dtype.kind != "O" and (is_fine or np.datetime_data(start.dtype)[0] == "ns")
    unit, tick = ("ns", 1) if is_fine else ("us", 1000)
    # A gap is a rounded number, whose error must not grow with the count.
    for whole in (round(step, -3), round(step, 0)):
        step = whole if abs(step - whole) <= step * 1e-15 else step
    elapsed = [tick * round(Fraction(step * count, tick)) for count in counts.tolist()]
    if start.dtype.kind == "O":
        return start + np.array([datetime.timedelta(microseconds=e // 1000) for e in elapsed])
    (zero,) = instants(start)
    return from_instants([zero + e for e in elapsed], start.dtype.kind, unit)
