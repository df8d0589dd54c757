"""Lengths of time that the calendar sets: months, business days, and days in a time zone."""

import datetime
import re
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skda.labels._coordinates import is_numeric
from skda.labels.time._times import DAY, as_times, describe, instants, resolutions

ELAPSED, MONTHS, BUSINESS_DAYS = "elapsed", "months", "business days"
MEASURES = ELAPSED, MONTHS, BUSINESS_DAYS
HOUR = DAY // 24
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


class Duration(NamedTuple):
    """So many nanoseconds, months or business days."""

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


def on_wall(times: np.ndarray, zone: str | None) -> np.ndarray:
    """What the clocks of a zone show at these times in UTC."""
    if not zone or times.dtype.kind != "M":
        return times
    return pd.DatetimeIndex(times, tz="UTC").tz_convert(zone).tz_localize(None).to_numpy()


def off_wall(times: np.ndarray, zone: str | None) -> np.ndarray:
    """The inverse of ``on_wall``. An hour that comes twice is taken the first time."""
    if not zone or times.dtype.kind != "M":
        return times
    first = np.ones(len(times), bool)
    zoned = pd.DatetimeIndex(times).tz_localize(zone, ambiguous=first, nonexistent="shift_forward")
    return zoned.tz_convert(None).to_numpy()


def counted_since(origin: np.ndarray, times: np.ndarray, measure: str) -> np.ndarray:
    """How many months or business days, and what share of the next, lie between."""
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
    """The inverse of ``counted_since``."""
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
    """From each time to the next. NaN where that is no whole number of months or business days."""
    if measure == ELAPSED:
        return np.diff(np.array(instants(times), object)).astype(float)
    if times.dtype.kind not in ("MO" if measure == MONTHS else "M"):
        return np.full(len(times) - 1, np.nan)
    local = on_wall(times, zone)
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
