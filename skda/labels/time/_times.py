"""Time labels of every kind: numbers, durations, and dates of any calendar."""

import datetime
import math
import re
from fractions import Fraction
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
import torch
import xarray as xr

from skda.labels._array import as_real
from skda.labels._coordinates import is_numeric

_ISO_DATE = re.compile(r"\d{4}(-\d{2}){1,2}([T ].*)?")
_NANOSECONDS = {"s": 10**9, "ms": 10**6, "us": 10**3, "ns": 1}
DAY = 86_400 * 10**9
# A label as an exact Python number: nanoseconds for dates and durations, and else itself.
Instant = int | float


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
    if times.dtype.kind in "OUS" and not is_cftime(times[0]):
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
    return from_instants(values, labels[0].dtype.kind, finest)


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
            t.toordinal() * DAY
            + ((t.hour * 60 + t.minute) * 60 + t.second) * 10**9
            + t.microsecond * 1000
            for t in times
        ]
    scale = _NANOSECONDS[np.datetime_data(times.dtype)[0]]
    return [scale * ticks for ticks in times.astype(np.int64).tolist()]


def from_instants(values: list[Any], kind: str, unit: str) -> np.ndarray:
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


def is_cftime(value: Any) -> bool:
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


def resolutions(labels: np.ndarray) -> np.ndarray:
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
    if times.dtype.kind != "M" or not is_cftime(origin[0]):
        return times
    return np.concatenate([in_calendar(time, origin[0]) for time in times])


def in_calendar(t0: Any, like: Any) -> np.ndarray:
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


def without_zones(array: xr.DataArray) -> xr.DataArray:
    """With dates in UTC and no zone, as results have them."""
    zoned = {
        name: index.tz_convert(None)
        for name, index in array.indexes.items()
        if getattr(index, "tz", None) is not None
    }
    return array.assign_coords(zoned) if zoned else array
