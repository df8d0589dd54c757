"""Time labels of every kind, and their conversion to model time."""

import datetime
import math
import re
from typing import Any

import numpy as np
import pandas as pd
import torch

from skda.model._coordinates import is_numeric

_ISO_DATE = re.compile(r"\d{4}(-\d{2}){1,2}([T ].*)?")


def as_times(values: Any) -> np.ndarray:
    """A vector of numbers, timedelta64, datetime64 (UTC where zoned) or cftime dates."""
    if isinstance(values, torch.Tensor):
        values = values.cpu()
    times = np.atleast_1d(np.asarray(values))
    if times.ndim != 1 or not len(times):
        raise ValueError(f"Times must form a vector with an entry, but have shape {times.shape}.")
    if pd.isna(times).any() or (times.dtype.kind == "f" and np.isinf(times).any()):
        raise ValueError("A time is missing or infinite. Drop that row, or give it its time.")
    if times.dtype.kind in "OUS" and not _is_cftime(times[0]):
        times = _from_objects(times)
    if times.dtype.kind in "Mm" and np.datetime_data(times.dtype)[0] in (
        "Y",
        "M",
        "W",
        "D",
        "h",
        "m",
    ):
        return times.astype(f"{times.dtype.kind}8[s]")
    return times.copy()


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
    return f"{time:.10g}" if isinstance(time, float | np.floating) else str(time)


def kind_of(times: np.ndarray) -> str:
    if is_numeric(times):
        return "numbers"
    return {"M": "dates", "m": "durations"}.get(times.dtype.kind) or f"{times[0].calendar} dates"


def require_increasing(times: np.ndarray, labels: np.ndarray, start: float, t0: Any) -> None:
    """Refuse model times that repeat, go back, or come before the model's start."""
    for row in np.flatnonzero(np.diff(times) <= 0)[:1]:
        earlier, later = describe(labels[row]), describe(labels[row + 1])
        if times[row] == times[row + 1]:
            raise ValueError(f"The time {later} is repeated. Merge those rows, or drop one.")
        raise ValueError(f"Time goes backward, from {earlier} to {later}. Sort the data by time.")
    if times[0] < start and not same_time(times[0], start):
        raise ValueError(
            f"The time {describe(labels[0])} comes before the model's t0, {describe(t0)}. Drop the "
            "earlier rows, or move t0."
        )


def same_time(first: float, second: float) -> bool:
    return math.isclose(first, second, rel_tol=1e-14, abs_tol=1e-15)


class Clock:
    """Model time is the label itself for numbers, and units since the origin otherwise."""

    def __init__(self, t0: Any, time_unit: Any, needs_unit: bool) -> None:
        self._t0 = t0
        self.has_t0 = t0 is not None
        self._unit = None if time_unit is None else _read_unit(time_unit)
        self._needs_unit = needs_unit

    def origin(self, times: np.ndarray | None) -> np.ndarray:
        """The label at which ``initial`` holds, as a vector of one, of the kind of ``times``."""
        if self._t0 is None:
            return np.zeros(1, dtype=int) if times is None else times[:1]
        if times is not None and _is_cftime(times[0]) and not _is_cftime(self._t0):
            return _in_calendar(self._t0, times[0])
        return as_times(self._t0)

    def model_time(self, times: np.ndarray, origin: np.ndarray) -> np.ndarray:
        if kind_of(times) != kind_of(origin):
            raise ValueError(
                f"The times are {kind_of(times)}, but the record starts at {describe(origin[0])}. "
                f"Give t0 and all times as {kind_of(origin)}, or all as {kind_of(times)}."
            )
        if is_numeric(times):
            return times.astype(float)
        return (times - origin).astype("m8[us]") / self._unit_for(times)

    def label(self, model_time: np.ndarray, origin: np.ndarray) -> np.ndarray:
        if is_numeric(origin):
            whole = origin.dtype.kind != "f" and (model_time == model_time.round()).all()
            return model_time.astype(int) if whole else model_time
        microseconds = model_time * (self._unit_for(origin) / np.timedelta64(1, "us"))
        elapsed = microseconds.round().astype("m8[us]")
        return origin + (elapsed.astype(object) if origin.dtype.kind == "O" else elapsed)

    def in_units(self, seconds: float) -> float:
        return seconds / float(self._unit_for(np.zeros(1, "M8[s]")) / np.timedelta64(1, "s"))

    def _unit_for(self, times: np.ndarray) -> np.timedelta64:
        if self._unit is None and self._needs_unit:
            raise ValueError(
                f"The times are {kind_of(times)}, but the model has no time_unit. Say how long one "
                "unit of model time is, for instance StateSpaceModel(..., time_unit='1D')."
            )
        # With one step a row, the unit only has to put the rows in order.
        return np.timedelta64(1, "D") if self._unit is None else self._unit


def _read_unit(time_unit: Any) -> np.timedelta64:
    problem = ValueError(
        f"time_unit={time_unit!r} is not a fixed, positive length of time. Write it like '1D', "
        "'6h' or '365.25D'; for calendar months, use a Map with dt=None."
    )
    if isinstance(time_unit, str):
        if not re.search("[a-zA-Z]", time_unit):
            raise problem
        time_unit = time_unit if re.match(r"[-\d.P]", time_unit) else f"1{time_unit}"
    elif not isinstance(time_unit, datetime.timedelta | np.timedelta64):
        raise problem
    try:
        unit = pd.Timedelta(time_unit)
    except ValueError as error:
        raise problem from error
    if not unit >= pd.Timedelta(1, "us"):
        raise problem
    return unit.as_unit("us").to_timedelta64()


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
        t0 = np.datetime_as_string(parsed[0], unit="s")
    if not _ISO_DATE.fullmatch(t0):
        raise ValueError(f"t0={t0!r} is not an ISO date such as '2024-01-31'.")
    given = [int(part) for part in re.findall(r"\d+", t0)[:6]]
    names = ("year", "month", "day", "hour", "minute", "second", "microsecond")
    fields = given + [1, 1, 1, 0, 0, 0, 0][len(given) :]
    return np.array([like.replace(**dict(zip(names, fields, strict=True)))])
