"""Time labels of every kind, and their conversion to model time."""

import datetime
import math
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from fractions import Fraction
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch

from skda.labels._array import as_real
from skda.labels._coordinates import is_numeric

_ISO_DATE = re.compile(r"\d{4}(-\d{2}){1,2}([T ].*)?")
_NANOSECONDS = {"s": 10**9, "ms": 10**6, "us": 10**3, "ns": 1}
_DAY = 86_400 * 10**9

# A label as an exact Python number: nanoseconds for dates and durations, and else itself.
Instant = int | float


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


def as_times(values: Any) -> np.ndarray:
    """A vector of numbers, timedelta64, datetime64 (UTC where zoned) or cftime dates."""
    if isinstance(values, torch.Tensor):
        values = values.cpu()
    times = np.atleast_1d(np.asarray(values))
    if times.ndim != 1 or not len(times):
        raise ValueError(f"Times must form a vector with an entry, but have shape {times.shape}.")
    is_float = times.dtype.kind == "f"
    missing = ~np.isfinite(as_real(times, "time")) if is_float else pd.isna(times)
    if missing.any() or np.ma.is_masked(values):
        raise ValueError("A time is missing or infinite. Drop that row, or give it its time.")
    if times.dtype.kind in "OUS" and not _is_cftime(times[0]):
        times = _from_objects(times)
    if times.dtype.kind not in "Mm":
        return times.copy()
    unit = np.datetime_data(times.dtype)[0]
    unit = "ns" if unit in ("ps", "fs", "as") else unit if unit in _NANOSECONDS else "s"
    converted = times.astype(f"{times.dtype.kind}8[{unit}]")
    if unit == "ns" and (converted.astype(times.dtype) != times).any():
        raise ValueError(
            "Dates finer than a nanosecond cannot label results. Give numbers instead."
        )
    return converted


def joined(labels: list[Any]) -> np.ndarray:
    """Labels as one array. NumPy alone would overflow a far date to suit a fine one."""
    dtypes = {np.asarray(label).dtype for label in labels}
    if len(dtypes) < 2 or not all(dtype.kind in "Mm" for dtype in dtypes):
        return np.array(labels)
    finest = min((np.datetime_data(dtype)[0] for dtype in dtypes), key=_NANOSECONDS.__getitem__)
    values = [instants(np.array([label]))[0] for label in labels]
    return _from_instants(values, labels[0].dtype.kind, finest)


def union(records: list[np.ndarray]) -> tuple[np.ndarray, list[np.ndarray]]:
    """The distinct times in order, and where among them those of each record stand."""
    if len(kinds := {kind_of(times) for times in records}) > 1:
        raise ValueError(f"The times of X are {' and '.join(sorted(kinds))}. Give them all alike.")
    times, rows = np.unique(np.concatenate(records), return_inverse=True)
    if times.dtype.kind == "f":
        is_new = np.array([True, *(not same_time(a, b) for a, b in pairwise(times.tolist()))])
        times, rows = times[is_new], (is_new.cumsum() - 1)[rows]
    return times, np.split(rows, np.cumsum([len(times) for times in records])[:-1])


def instants(times: np.ndarray) -> list[Instant]:
    if is_numeric(times):
        return times.tolist()
    if times.dtype.kind == "O":
        return [
            t.toordinal() * _DAY
            + ((t.hour * 60 + t.minute) * 60 + t.second) * 10**9
            + t.microsecond * 1000
            for t in times
        ]
    scale = _NANOSECONDS[np.datetime_data(times.dtype)[0]]
    return [scale * ticks for ticks in times.astype(np.int64).tolist()]


def _from_instants(values: list[Any], kind: str, unit: str) -> np.ndarray:
    """In ``unit``, or else in a coarser one that reaches far enough and loses nothing."""
    for name, scale in reversed(_NANOSECONDS.items()):
        if scale >= _NANOSECONDS[unit] and max(map(abs, values)) < scale * 2**63:
            if any(value % scale for value in values):
                break
            return np.array([value // scale for value in values]).astype(f"{kind}8[{name}]")
    raise ValueError(
        "These times are too far off for a datetime64 as fine as the record's, which in "
        "nanoseconds ends in 2262. Round the dates to microseconds, or give numbers instead."
    )


def _is_cftime(value: Any) -> bool:
    return hasattr(value, "calendar")


def _from_objects(times: np.ndarray) -> np.ndarray:
    first = times[0]
    if isinstance(first, pd.Period):
        return pd.PeriodIndex(times).to_timestamp().to_numpy()
    if isinstance(first, datetime.timedelta):
        return pd.to_timedelta(times).to_numpy()
    if isinstance(first, int | float | np.number):
        return np.array(times.tolist())
    if isinstance(first, str | bytes):
        times = times.astype(str)
        for text in times:
            if not _ISO_DATE.fullmatch(text):
                raise ValueError(
                    f"The time {str(text)!r} is not an ISO date such as '2024-01-31', and could be "
                    "read in several ways. Convert it with pandas.to_datetime(..., format=...)."
                )
    return pd.to_datetime(times, utc=True, format="ISO8601").tz_localize(None).to_numpy()


def describe(time: Any) -> str:
    """A time label as it should read in a message."""
    if isinstance(time, np.datetime64):
        return str(np.datetime_as_string(time, unit="auto"))
    return f"{time:.15g}" if isinstance(time, float | np.floating) else str(time)


def kind_of(times: np.ndarray) -> str:
    if is_numeric(times):
        return "numbers"
    return {"M": "dates", "m": "durations"}.get(times.dtype.kind) or f"{times[0].calendar} dates"


def same_time(first: Instant, second: Instant) -> bool:
    """Whether two labels differ by rounding at most, as ``0.1 * 3`` and ``0.3`` do."""
    if isinstance(first, int) and isinstance(second, int):
        return first == second
    size = max(abs(first), abs(second))
    return abs(first - second) <= max(math.ulp(size), min(1e-14 * max(size, 0.1), 1e-9))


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
        if times is not None and _is_cftime(times[0]) and not _is_cftime(self._t0):
            return _in_calendar(self._t0, times[0])
        return as_times(self._t0)

    def model_time(self, times: np.ndarray, origin: np.ndarray) -> list[float]:
        if kind_of(times) != kind_of(origin):
            raise ValueError(
                f"The times are {kind_of(times)}, but the record starts at {describe(origin[0])}. "
                f"Give t0 and all times as {kind_of(origin)}, or all as {kind_of(times)}."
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
        return Gaps(times[:-1], times[1:], lengths, (_ticks(labels) / unit).tolist())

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
        return _from_instants([zero + e for e in elapsed], start.dtype.kind, unit)

    def in_units(self, seconds: float) -> float:
        return seconds * 1e9 / self._unit_for(np.zeros(1, "M8[s]"))

    def _unit_for(self, times: np.ndarray) -> int:
        if self._unit is None and self._needs_unit:
            raise ValueError(
                f"The times are {kind_of(times)}, but the model has no time_unit. Say how long one "
                "unit of model time is, for instance StateSpaceModel(..., time_unit='1D')."
            )
        # With one step a row, the unit only has to put the rows in order.
        return self._unit or _DAY


def _ticks(labels: np.ndarray) -> np.ndarray:
    """The resolution of each label. Whole numbers are taken as exact."""
    if labels.dtype.kind == "f":
        return np.spacing(np.abs(labels)).astype(float)
    if labels.dtype.kind in "Mm":
        return np.full(len(labels), _NANOSECONDS[np.datetime_data(labels.dtype)[0]])
    return np.full(len(labels), 1000 if labels.dtype.kind == "O" else 0)


def read_duration(time_unit: Any, name: str = "time_unit") -> int:
    """In nanoseconds."""
    problem = ValueError(
        f"{name}={time_unit!r} is not a fixed, positive length of time. Write it like '1D', "
        "'6h' or '365.25D'; for calendar months, use a Map with dt=None."
    )
    count: Any = 1
    if isinstance(time_unit, str):
        if not re.search("[a-zA-Z]", time_unit):
            raise problem
        # pandas would overflow on a millennium, so the number is kept apart.
        if plain := re.fullmatch(r"(\d+\.?\d*)? *([a-zA-Z]+)", time_unit):
            count, time_unit = Fraction(plain[1] or 1), f"1{plain[2]}"
    elif isinstance(time_unit, np.timedelta64):  # pandas refuses a unit such as 25ms
        time_unit = time_unit.astype(f"m8[{np.datetime_data(time_unit.dtype)[0]}]")
    elif not isinstance(time_unit, datetime.timedelta):
        raise problem
    try:
        length = count * instants(as_times(pd.Timedelta(time_unit).to_timedelta64()))[0]
    except ValueError as error:
        raise problem from error
    if length < 1:
        raise problem
    return round(length)


def like_origin(times: np.ndarray, origin: np.ndarray) -> np.ndarray:
    """Ordinary dates as the same days of the record's own calendar."""
    if times.dtype.kind != "M" or not _is_cftime(origin[0]):
        return times
    return np.concatenate([_in_calendar(time, origin[0]) for time in times])


def _in_calendar(t0: Any, like: Any) -> np.ndarray:
    """``t0`` in the calendar of ``like``. Text is read by field, since 30 February may exist."""
    if not isinstance(t0, str):
        parsed = as_times(t0)
        if parsed.dtype.kind != "M":
            return parsed
        t0 = np.datetime_as_string(parsed[0], unit="us")
    if not _ISO_DATE.fullmatch(t0):
        raise ValueError(f"t0={t0!r} is not an ISO date such as '2024-01-31'.")
    given = [int(part) for part in re.findall(r"\d+", t0)[:6]]
    if fraction := re.search(r":\d+\.(\d{1,6})", t0):
        given.append(int(fraction[1].ljust(6, "0")))
    names = ("year", "month", "day", "hour", "minute", "second", "microsecond")
    fields = given + [1, 1, 1, 0, 0, 0, 0][len(given) :]
    return np.array([like.replace(**dict(zip(names, fields, strict=True)))])
