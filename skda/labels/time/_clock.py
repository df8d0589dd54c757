"""Model time, and the gaps between the rows of a record."""

import datetime
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from fractions import Fraction
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from skda.labels._coordinates import is_numeric
from skda.labels.time._times import (
    DAY,
    as_times,
    describe,
    from_instants,
    in_calendar,
    instants,
    is_cftime,
    kind_of,
    read_duration,
    resolutions,
    same_time,
)


class Gap(NamedTuple):
    """From one row to the next in model time. ``length`` is more exact than ``end - start``.

    ``tick`` is the least that a label can change by. The dynamics cut a gap into ``n_steps``.
    """

    start: float
    end: float
    length: float
    tick: float = 0.0
    n_steps: int = 0

    def rounding(self, dt: float) -> float:
        """How far, in steps of ``dt``, the rounding of its labels may have put the length off."""
        if not 1e-9 * dt < self.tick < dt / 4:
            return 0.0
        ticks = dt / self.tick
        return 0.0 if abs(ticks - round(ticks)) < 1e-6 else 1 / ticks


@dataclass(frozen=True)
class Gaps:
    """Those of a record, by columns: an object for each would cost more than a quick filter."""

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
        kinds = list(zip(self.lengths, self.ticks, strict=True))
        found = {kind: cut(Gap(0.0, 0.0, *kind)) for kind in dict.fromkeys(kinds)}
        gaps = [found[kind] for kind in kinds]
        lengths, counts = [gap.length for gap in gaps], [gap.n_steps for gap in gaps]
        return Gaps(self.starts, self.ends, lengths, self.ticks, counts)


class Clock:
    """Model time is the label itself for numbers, and units since the origin otherwise.

    Gaps are differences of exact labels, so they stay right however far off the origin lies.
    """

    def __init__(
        self, t0: Any, time_unit: Any, has_dt: bool, reads_time: bool, default_gap: float
    ) -> None:
        self._t0, self.has_dt = t0, has_dt
        # The model time between rows that carry no times.
        self.default_gap = default_gap
        self.has_t0 = t0 is not None
        self._unit = None if time_unit is None else read_duration(time_unit)
        self._needs_unit = has_dt or reads_time

    @property
    def unit_seconds(self) -> float | None:
        """The length of one unit of model time, if it is given and it matters."""
        return self._unit / 1e9 if self._unit and self._needs_unit else None

    def origin(self, times: np.ndarray | None) -> np.ndarray:
        """The label at which ``initial`` holds, as a vector of one, of the kind of ``times``."""
        if self._t0 is None:
            return np.zeros(1, dtype=int) if times is None else times[:1]
        if times is not None and is_cftime(times[0]) and not is_cftime(self._t0):
            return in_calendar(self._t0, times[0])
        return as_times(self._t0)

    def model_time(self, times: np.ndarray, origin: np.ndarray) -> list[float]:
        if kind_of(times) != kind_of(origin):
            raise ValueError(
                f"The times are {kind_of(times)}, but the record starts at {describe(origin[0])}. "
                f"Give t0 and all times as {kind_of(origin)}, or all as {kind_of(times)}."
                + " A number is read as a time, not as a count of steps."
                * is_numeric(times)
            )
        if is_numeric(times):
            return times.astype(float).tolist()
        (zero,), unit = instants(origin), self._unit_for(times)
        return [(instant - zero) / unit for instant in instants(times)]

    def gaps(self, labels: np.ndarray, before: np.ndarray, origin: np.ndarray) -> Gaps:
        """The gap that leads to each label. The first is empty if it starts at that very time."""
        times = [*self.model_time(before, origin), *self.model_time(labels, origin)]
        exact = [*instants(before), *instants(labels)]
        unit = 1 if is_numeric(labels) else self._unit_for(labels)
        lengths = [(later - earlier) / unit for earlier, later in pairwise(exact)]
        if same_time(*exact[:2]):
            lengths[0] = 0.0
        elif lengths[0] < 0:
            raise ValueError(
                f"The time {describe(labels[0])} comes before the model's t0, "
                f"{describe(before[0])}. Drop the earlier rows, or move t0."
            )
        for row in (row for row in range(1, len(lengths)) if lengths[row] <= 0):
            earlier, later = describe(labels[row - 1]), describe(labels[row])
            if lengths[row] == 0:
                raise ValueError(
                    f"The time {later} is repeated. Merge those rows, or drop one. For a table of "
                    "values at several places, use skda.Stations."
                )
            raise ValueError(
                f"Time goes backward, from {earlier} to {later}. Sort the data by time."
            )
        return Gaps(times[:-1], times[1:], lengths, (resolutions(labels) / unit).tolist())

    def later(self, start: np.ndarray, gap: float, counts: np.ndarray) -> np.ndarray:
        """The labels that lie ``counts`` gaps of model time after ``start``."""
        if is_numeric(start):
            if start.dtype.kind != "f" and not (gap * counts % 1).any():
                return int(start[0]) + (gap * counts).astype(int)
            return float(start[0]) + gap * counts
        step = Fraction(gap) * self._unit_for(start)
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

    def in_units(self, seconds: float) -> float:
        return seconds * 1e9 / self._unit_for(np.zeros(1, "M8[s]"))

    def _unit_for(self, times: np.ndarray) -> int:
        if self._unit is None and self._needs_unit:
            raise ValueError(
                f"The times are {kind_of(times)}, but the model has no time_unit. Say how long one "
                "unit of model time is, for instance StateSpaceModel(..., time_unit='1D')."
            )
        # With one step a row, the unit only has to put the rows in order.
        return self._unit or DAY
