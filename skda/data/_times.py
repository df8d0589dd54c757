"""Time labels of every kind, and the lengths of time that the calendar sets.

Labels are vectors of numbers, of durations, or of dates in any calendar; dates with a zone are kept
in UTC. Reading and comparing them comes first, then months, business days and local time.
"""

import datetime
import math
import re
from fractions import Fraction
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
import xarray as xr

from skda.data._arrays import as_pandas, as_real
from skda.data._coordinates import is_numeric

# With the year first, the order of the fields is not in doubt.
_ISO_DATE = re.compile(r"\d{4}(-\d{2}|[-/]\d\d?[-/]\d\d?)([T ].*)?")
# Nor is it beside the name of a month, or in a quarter.
_WORDED_DATE = re.compile(
    r"(?i)(\d\d?[-. ]+)?(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*[-., ]+"
    r"(\d\d?[, ]+)?\d{4}(,? \d\d?:.*)?|\d{4}-?Q[1-4]"
)
# Results are labelled in UTC, and this attribute of their time names the zone that the data had.
ZONE = "utc_from_zone"
_OFFSET = r":\d\d(?:\.\d+)? ?(?:Z|UTC|[+-]\d\d(?::?\d\d)?) *$"
_NANOSECONDS = {"s": 10**9, "ms": 10**6, "us": 10**3, "ns": 1}
DAY = 86_400 * 10**9
HOUR = DAY // 24
_KINDS = {"i": "numbers", "u": "numbers", "f": "numbers", "M": "dates", "m": "durations"}
# A label as an exact Python number: nanoseconds for dates and durations, and else itself.
Instant = int | float
ELAPSED, MONTHS, BUSINESS_DAYS = "elapsed", "months", "business days"
MEASURES = ELAPSED, MONTHS, BUSINESS_DAYS
# In months. The same place in two months, such as their middles, differs by up to 3 days in 28.
MONTH_SLACK = 0.11
# The share of a step by which a logger's clock may jitter.
JITTER = 0.01
_MEAN_LENGTHS = {ELAPSED: 1, MONTHS: round(365.2425 * DAY / 12), BUSINESS_DAYS: DAY}
_SPELLINGS = {
    "M|MS|ME|mo|[Mm]onths?": (MONTHS, 1),
    "Q|QS|QE|[Qq]uarters?": (MONTHS, 3),
    "Y|YS|YE|y|yr|[Yy]ears?": (MONTHS, 12),
    "B": (BUSINESS_DAYS, 1),
}


def as_times(values: Any) -> np.ndarray:
    """Read times as a vector of numbers, timedelta64, datetime64 (UTC where zoned) or cftime."""
    if isinstance(values, torch.Tensor):
        values = values.cpu()
    values = as_pandas(values)
    if getattr(getattr(values, "dtype", None), "tz", None) is not None:
        zoned = pd.DatetimeIndex(values.data if hasattr(values, "dims") else values)
        values = zoned.tz_convert(None)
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


def _from_objects(times: np.ndarray) -> np.ndarray:
    """Read periods, timedeltas, numbers, datetimes or text."""
    first = times[0]
    if isinstance(first, pd.Period):
        return pd.PeriodIndex(times).to_timestamp().to_numpy()
    if isinstance(first, datetime.timedelta):
        return pd.to_timedelta(times).to_numpy()
    if isinstance(first, int | float | np.number):
        return np.array(times.tolist())
    if isinstance(first, str | bytes):
        times = np.char.strip(times.astype(str))
        for text in times:
            if not is_date(text):
                raise ValueError(
                    f"The time {str(text)!r} is not an ISO date such as '2024-01-31', and could be "
                    "read in several ways. Convert it with pandas.to_datetime(..., format=...)."
                )
    form = "mixed" if _WORDED_DATE.fullmatch(str(times[0])) else "ISO8601"
    return pd.to_datetime(times, utc=True, format=form).tz_localize(None).to_numpy()


def is_date(text: str) -> bool:
    """Whether a text is a date that can be read in one way only."""
    return bool(_ISO_DATE.fullmatch(text.strip()) or _WORDED_DATE.fullmatch(text.strip()))


def is_cftime(value: Any) -> bool:
    return hasattr(value, "calendar")


def kind_of(times: np.ndarray) -> str:
    """Name the kind of labels: numbers, durations, dates, or dates of another calendar."""
    return _KINDS.get(times.dtype.kind) or f"{times[0].calendar} dates"


def describe(time: Any) -> str:
    """A time label as it should read in a message."""
    if isinstance(time, np.datetime64):
        return str(np.datetime_as_string(time, unit="auto"))
    return f"{time:.15g}" if isinstance(time, float | np.floating) else str(time)


def zone_of(values: Any) -> str:
    """The time zone of valid times, or "" if they have none. Offsets give that of the first."""
    if ZONE in (attrs := getattr(values, "attrs", {})):
        return attrs[ZONE]
    values = as_pandas(values)
    zones = [getattr(getattr(values, "dtype", None), "tz", None)]
    if zones[0] is None and not isinstance(values, torch.Tensor):
        times = np.atleast_1d(np.asarray(values))
        if times.dtype.kind in "OU" and isinstance(times.flat[0], str):
            has_offset = pd.Series(times.ravel()).str.contains(_OFFSET)
            zones = [
                pd.Timestamp(str(times.flat[k])).tz
                for k in {0, *has_offset.drop_duplicates().index}
            ]
        elif times.dtype.kind == "O":
            zones = [getattr(time, "tzinfo", None) for time in times.flat]
    if len({zone is None for zone in zones}) > 1:
        raise _mixed_zones("Some times", "others")
    return "" if zones[0] is None else _zone_name(zones[0])


def _zone_name(zone: Any) -> str:
    if (offset := zone.utcoffset(None)) is not None:
        return str(datetime.timezone(offset))
    path = getattr(zone, "_filename", None)  # dateutil's zones have no name
    return f"dateutil/{path}" if path else str(zone)


def common_zone(first: str | None, second: str | None, names: tuple[str, str]) -> str | None:
    """The zone of two sets of times together. None is a zone that is not known."""
    if first and second == "" and first != "UTC":
        raise _mixed_zones(*names)
    if second and first == "" and second != "UTC":
        raise _mixed_zones(*names[::-1])
    return second if first is None else first or second or ""


def _mixed_zones(zoned: str, naive: str) -> ValueError:
    return ValueError(
        f"There is a time zone on {zoned.lower()}, and none on {naive.lower()}, which could be "
        "local time or UTC. Give all times their zone, with tz_localize or an offset such as "
        "'2024-06-01 05:00+09:00'."
    )


def without_zones(data: Any) -> Any:
    """Convert the zoned dates of a DataArray or a Dataset to UTC, as results have them."""
    variables = data.variables if isinstance(data, xr.Dataset) else data.coords.variables
    plain = {}
    for name, own in variables.items():
        # Older versions of xarray show a coordinate's zone only on its index.
        dates = data.indexes[name] if own.dtype == object and name in data.xindexes else own
        if getattr(dates.dtype, "tz", None) is not None:
            labels = as_times(own.data if dates is own else dates).reshape(own.shape)
            plain[name] = own.dims, labels, own.attrs | {ZONE: zone_of(dates)}
    return data.assign_coords(plain) if plain else data


def time_coordinate(labels: Any, zone: str | None) -> xr.Variable:
    """The time coordinate of a result, which keeps its zone when it is passed back."""
    return xr.Variable(["time"][: np.ndim(labels)], labels, {ZONE: zone} if zone else {})


def like_origin(times: np.ndarray, origin: np.ndarray) -> np.ndarray:
    """Convert ordinary dates to the same days in the origin's calendar."""
    if times.dtype.kind != "M" or not is_cftime(origin[0]):
        return times
    return np.concatenate([in_calendar(time, origin[0]) for time in times])


def in_calendar(t0: Any, like: Any) -> np.ndarray:
    """Read ``t0`` in the calendar of ``like``. Text goes by field, since 30 February may exist."""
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


def instants(times: np.ndarray) -> list[Instant]:
    """Labels as exact Python numbers: nanoseconds for dates and durations."""
    if times.dtype.kind == "O":
        return [
            t.toordinal() * DAY
            + ((t.hour * 60 + t.minute) * 60 + t.second) * 10**9
            + t.microsecond * 1000
            for t in times
        ]
    if times.dtype.kind not in "Mm":
        return times.tolist()
    scale = _NANOSECONDS[np.datetime_data(times.dtype)[0]]
    return [scale * ticks for ticks in times.astype(np.int64).tolist()]


def from_instants(values: list[Any], kind: str, unit: str) -> np.ndarray:
    """Invert ``instants``, in ``unit`` or in a coarser one that reaches and loses nothing."""
    for name, scale in reversed(_NANOSECONDS.items()):
        if scale >= _NANOSECONDS[unit] and max(map(abs, values)) < scale * 2**63:
            if any(value % scale for value in values):
                break
            return np.array([value // scale for value in values]).astype(f"{kind}8[{name}]")
    raise ValueError(
        "These times are too far off for a datetime64 as fine as the record's, which in "
        "nanoseconds ends in 2262. Round the dates to microseconds, or give numbers instead."
    )


def same_time(first: Instant, second: Instant) -> bool:
    """Whether two labels differ by rounding at most, as ``0.1 * 3`` and ``0.3`` do."""
    if isinstance(first, int) and isinstance(second, int):
        return first == second
    size = max(abs(first), abs(second))
    return abs(first - second) <= max(math.ulp(size), min(1e-14 * max(size, 0.1), 1e-9))


def n_before(times: np.ndarray, label: Any) -> int:
    """How many of the times come before a label, by more than rounding."""
    (stop,) = instants(np.array([label]))
    return sum(time < stop and not same_time(time, stop) for time in instants(times))


def resolutions(labels: np.ndarray) -> np.ndarray:
    """The resolution of each label. Whole numbers are taken as exact."""
    if labels.dtype.kind == "f":
        return np.spacing(np.abs(labels)).astype(float)
    if labels.dtype.kind in "Mm":
        return np.full(len(labels), _NANOSECONDS[np.datetime_data(labels.dtype)[0]])
    return np.full(len(labels), 1000 if labels.dtype.kind == "O" else 0)


def joined(labels: list[Any]) -> np.ndarray:
    """Join labels into one array. NumPy alone would overflow a far date to suit a fine one."""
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
    is_alike = len({times.dtype for times in records}) == 1
    every = np.concatenate(records) if is_alike else joined([t for own in records for t in own])
    times, rows = np.unique(every, return_inverse=True)
    if times.dtype.kind == "f" and (np.diff(times) < 1e-8 * (1 + abs(times).max())).any():
        is_new = np.array([True, *(not same_time(a, b) for a, b in pairwise(times.tolist()))])
        times, rows = times[is_new], (is_new.cumsum() - 1)[rows]
    return times, np.split(rows, np.cumsum([len(times) for times in records])[:-1])


class Duration(NamedTuple):
    """A length of time: so many nanoseconds, months or business days."""

    measure: str
    amount: int

    @property
    def nanoseconds(self) -> int:
        """Its mean length."""
        return self.amount * _MEAN_LENGTHS[self.measure]


def read_duration(given: Any, name: str = "time_unit") -> Duration:
    """Read a text such as "6h" or "1M", a timedelta, or an offset of pandas."""
    problem = ValueError(
        f"{name}={given!r} is not a positive length of time. Write it like '6h', '1D', '1M' for a "
        "calendar month, '1Y' for a year or 'B' for a business day."
    )
    count: Any = 1
    if type(given) is pd.DateOffset and len(given.kwds) == 1:
        ((word, n),) = given.kwds.items()
        given = f"{n * given.n}{word}"
    elif isinstance(given, pd.offsets.BaseOffset):
        given = given.freqstr.partition("-")[0]
    elif isinstance(given, np.timedelta64):  # pandas refuses a unit such as 25ms
        unit = np.datetime_data(given.dtype)[0]
        given = f"{given.astype(f'm8[{unit}]').astype(int)}{unit}"
    if isinstance(given, str) and re.search("[a-zA-Z]", given):
        # pandas would overflow on a millennium, so the number is kept apart.
        if plain := re.fullmatch(r"(\d+\.?\d*)? *([a-zA-Z]+)", given):
            count, word = Fraction(plain[1] or 1), plain[2].replace("weeks", "W")
            for pattern, (measure, n) in _SPELLINGS.items():
                if re.fullmatch(pattern, word) and count and not count * n % 1:
                    return Duration(measure, int(count * n))
            given = f"1{word}"
    elif not isinstance(given, datetime.timedelta):
        raise problem
    try:
        length = count * instants(as_times(pd.Timedelta(given).to_timedelta64()))[0]
    except ValueError as error:
        raise problem from error
    if length < 1:
        raise problem
    return Duration(ELAPSED, round(length))


def to_local_time(times: np.ndarray, zone: str | None) -> np.ndarray:
    """Convert times in UTC to the local time of a zone."""
    if not zone or times.dtype.kind != "M":
        return times
    return pd.DatetimeIndex(times, tz="UTC").tz_convert(zone).tz_localize(None).to_numpy()


def from_local_time(times: np.ndarray, zone: str | None) -> np.ndarray:
    """The inverse of ``to_local_time``. An hour that comes twice is taken the first time."""
    if not zone or times.dtype.kind != "M":
        return times
    first = np.ones(len(times), bool)
    zoned = pd.DatetimeIndex(times).tz_localize(zone, ambiguous=first, nonexistent="shift_forward")
    return zoned.tz_convert(None).to_numpy()


def counted_since(origin: np.ndarray, times: np.ndarray, measure: str) -> np.ndarray:
    """Count the months or business days from the origin to each time, with their fractions."""
    if times.dtype.kind == "m" or (measure == BUSINESS_DAYS and times.dtype.kind != "M"):
        raise ValueError(
            f"time_unit counts {measure}, which these times do not have. Give them as ordinary "
            "dates, or use a fixed time_unit such as '1D'."
        )
    if measure == BUSINESS_DAYS:
        both = np.concatenate([origin, times])
        days = both.astype("M8[D]")
        shares = np.is_busday(days) * ((both - days) / np.timedelta64(1, "D"))
        return np.busday_count(days[0], days[1:]) + shares[1:] - shares[0]
    whole = _month_numbers(times) - _month_numbers(origin)
    whole -= times < _months_on(origin, whole)
    begun, ended = _months_on(origin, whole), _months_on(origin, whole + 1)
    return whole + ((times - begun) / (ended - begun)).astype(float)


def counted_on(origin: np.ndarray, counts: np.ndarray, measure: str) -> np.ndarray:
    """The times that lie ``counts`` months or business days after the origin."""
    whole = np.floor(counts + 1e-9).astype(int)
    if measure == BUSINESS_DAYS:
        day = origin.astype("M8[D]")
        begun = np.busday_offset(day, whole, "forward") + (origin - day)
        return begun + ((counts - whole) * 86_400).round().astype("m8[s]")
    begun = _months_on(origin, whole)
    return begun + (_months_on(origin, whole + 1) - begun) * (counts - whole).round(9)


def _month_numbers(times: np.ndarray) -> np.ndarray:
    if times.dtype.kind == "M":
        return times.astype("M8[M]").astype(int)
    return np.array([12 * time.year + time.month - 1 for time in times])


def _months_on(origin: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The origin's day and hour in later months. From a month's last day, their last days."""
    months = _month_numbers(origin) + np.append(0, counts)
    day: Any
    if origin.dtype.kind == "M":
        firsts, day = months.astype("M8[M]").astype("M8[D]"), np.timedelta64(1, "D")
        lengths = ((months + 1).astype("M8[M]") - firsts) // day
    else:
        midnight = origin[0].replace(day=1, hour=0, minute=0, second=0, microsecond=0)
        firsts = np.array([midnight.replace(year=n // 12, month=n % 12 + 1) for n in months])
        lengths, day = np.array([first.daysinmonth for first in firsts]), datetime.timedelta(1)
    n_days, hour = divmod(origin[0] - firsts[0], day)
    days = lengths - 1 if n_days == lengths[0] - 1 else np.minimum(n_days, lengths - 1)
    return (firsts + days * day + hour)[1:]


def shift_in_month(times: np.ndarray, gaps: np.ndarray) -> np.ndarray:
    """Which gaps, in months, lead from a month's end to a start, or back, by more than hours."""
    return (np.diff(_month_numbers(times)) != gaps.round()) & (abs(gaps - gaps.round()) > 0.01)


def gaps_by(measure: str, times: np.ndarray, zone: str | None) -> np.ndarray:
    """The gaps between times, by a measure. NaN for fractions of months or of business days."""
    if measure == ELAPSED:
        return np.diff(np.array(instants(times), object)).astype(float)
    if times.dtype.kind not in ("MO" if measure == MONTHS else "M"):
        return np.full(len(times) - 1, np.nan)
    local = to_local_time(times, zone)
    gaps = np.diff(counted_since(local[:1], local, measure))
    is_whole = abs(gaps - gaps.round()) <= (MONTH_SLACK if measure == MONTHS else 1.01 / 24)
    if measure == MONTHS:
        is_whole &= ~shift_in_month(local, gaps)
    else:
        is_weekday = np.is_busday(local.astype("M8[D]"))
        is_whole &= is_weekday[1:] & is_weekday[:-1]
    return np.where(is_whole & (gaps > 0.5), gaps.round(), np.nan)


def even_spacings(
    times: np.ndarray, zone: str | None, known: dict[str, float] | None, n_steps: Any = 1
) -> dict[str, float] | None:
    """The measures by which rising times are evenly spaced, each with its spacing.

    ``known`` is the same for the times up to the first of these, or None if that was the only one.
    Raises ValueError if no measure is left.
    """
    if len(times) < 2:
        return known
    found, last_even = {}, 0
    for measure in known or MEASURES:
        gaps = gaps_by(measure, times, zone) / n_steps
        spacing, slack = known[measure] if known else gaps[0], 0.0
        if measure == ELAPSED:
            slack = JITTER * spacing + min(resolutions(times).max(), spacing / 4)
            slack += HOUR if zone and not is_numeric(times) and spacing >= 23 * HOUR else 0
        is_even = abs(gaps - spacing) <= slack
        if is_even.all():
            found[measure] = float(spacing)
        last_even = max(last_even, int(is_even.argmin()))
    if not found:
        raise ValueError(
            f"The times are not evenly spaced: the gap from {describe(times[last_even])} to "
            f"{describe(times[last_even + 1])} is unlike those before it, and the Map has no dt. "
            "Say how long a step is, as in Map(step, dt=1), with a time_unit for dates. Or pass "
            "dt='row' for one step to each row, whatever its time. The folds of a search leave "
            "rows out, so they need a dt too, or a Dataset in skda.as_samples."
        )
    return found
