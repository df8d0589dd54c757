"""Finding the time in labelled data by one rule, reading it, and noticing doubtful cases."""

import datetime
import re
from collections.abc import Callable, Collection, Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from skda.data._arrays import decoded
from skda.data._coordinates import is_numeric
from skda.data._times import as_times, is_cftime, is_date, zone_of

# The dimension of a table's rows while they are only numbered, as pandas' to_xarray names it.
ROWS = "index"
_NAMES = {"times", "t", "date", "datetime", "timestamp", "year", "month", "week", "day"}
_LAST_NUMBERS = {"month": [12], "week": [52, 53], "day": [28, 29, 30, 31, 365, 366]}
_TIME_WORD = re.compile(r"time|date|epoch|elapsed|year|(\b|_)(t|(yr|month|week|day|hour)s?)(\b|_)")
_DATE_TEXT = re.compile(
    r"\d[-/.:]\d+[-/.:]\d|\d:\d\d|\d{4}([-/]\d|[-/ ]?[QWM]\d)|^(19|20)\d{6}"
    "|(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*[-., ]+[0-9]"
)
_ByName = Mapping[Hashable, xr.Variable]


class Times(NamedTuple):
    """Labels as ``as_times`` gives them, with their zone and, for numbers, what they count."""

    labels: np.ndarray
    zone: str
    units: str | None


def find_time(data: xr.Dataset | xr.DataArray, taken: Collection[Any] = ()) -> Hashable | None:
    """The name of the dimension, coordinate or column that is the time.

    In turn: it is called time; CF attributes say so; it holds dates or durations; it has a name
    such as date or year. A dimension or an index goes before a column, and a column before a
    single value, which may be a reference date. ``taken`` names mean something else.
    """
    variables = data.variables if isinstance(data, xr.Dataset) else data.coords.variables
    free = [name for name in {**data.sizes, **variables} if name not in taken or name == "time"]
    dims = [name for name in free if name in data.dims]
    columns = [n for n in free if n not in dims and set(variables[n].dims).difference(taken)]
    scalars = [name for name in free if name not in dims and not variables[name].ndim]
    declared, likely = (_is_called_time, _is_marked), (_holds_dates, _has_time_name)
    steps: list[tuple[list[Hashable], tuple[Callable[[Any, _ByName], bool], ...]]] = [
        (dims, declared + likely),
        (columns, declared),
        (scalars, declared),
        (columns, likely),
        (scalars, likely),
    ]
    for names, tests in steps:
        for test in tests:
            found = [name for name in names if test(name, variables)]
            if len(found) > 1:
                named = [name for name in found if _has_time_name(name, variables)]
                found = ["time"] if "time" in found else named or found
            if len(found) > 1:
                raise ValueError(
                    f"Any of {found} could be the time. Rename the right one to 'time', or combine "
                    "them with pandas.to_datetime."
                )
            if found:
                return found[0]
    return None


def time_dimension(data: xr.Dataset | xr.DataArray, taken: Collection[Any] = ()) -> str | None:
    """The dimension along which the time runs, or else the time's own name."""
    if (name := find_time(data, taken)) is None:
        return None
    return str(data[name].dims[0] if data[name].ndim == 1 else name)


def read_time(name: Hashable, variable: xr.Variable) -> Times:
    """Read a variable as a flat vector of times. 20240131 is a date if the name says so."""
    values = decoded(variable).ravel()
    dates = _packed_dates(name, values)
    labels = as_times(values if dates is None else dates)
    units = variable.attrs.get("units") if is_numeric(labels) else None
    return Times(labels, zone_of(variable), str(units) if units else None)


def could_be_time(name: Hashable, variable: xr.Variable) -> bool:
    """Whether a column that the rule passed over may be the time all the same."""
    if variable.ndim > 1 or not variable.size or str(name).startswith(("truth", "true_")):
        return False
    values = variable.values.ravel()
    if len(values) > 1 and (values == values[0]).all():
        return False
    if not is_numeric(values):
        return isinstance(values[0], str) and is_like_date(values[0])
    gaps = np.diff(values.astype(float))
    if len(gaps) and (gaps == 1).all():  # it counts the rows too
        return False
    is_sorted = (len(gaps) > 0 and (gaps > 0).all()) or (len(gaps) > 3 and (gaps < 0).all())
    return bool(is_sorted or _TIME_WORD.search(_lowered(name)))


def is_part_of_time(name: Hashable, variable: xr.Variable) -> bool:
    """Whether a column holds dates, or is named as a year or an hour would be."""
    return _holds_dates(name, {name: variable}) or bool(_TIME_WORD.search(_lowered(name)))


def refuse_wrapped(name: Hashable, labels: np.ndarray, is_long: bool) -> None:
    """Refuse weeks, months or days that run back to 1: a new year, or rows out of order?"""
    if _lowered(name) not in _LAST_NUMBERS or not is_numeric(labels):
        return
    drops = np.flatnonzero(labels[1:] < labels[:-1])
    wraps = np.isin(labels[drops], _LAST_NUMBERS[_lowered(name)]) & (labels[drops + 1] == 1)
    # In a long table, each series may run through the one year.
    if len(drops) and wraps.all() and not (is_long and labels[0] == 1):
        raise ValueError(
            f"{name!r} runs from {labels[drops[0]]:g} to 1, so it may start again. If so, make "
            "dates of it with pandas.to_datetime. If it is only out of order, call it 'time'."
        )


def _packed_dates(name: Any, values: np.ndarray) -> np.ndarray | None:
    """Read numbers as YYYYMMDD, if their name says "date" and all are valid; else None."""
    if "date" not in _lowered(name) or not is_numeric(values):
        return None
    if not ((values >= 10**7) & (values < 10**8) & (values % 1 == 0)).all():
        return None
    dates = pd.to_datetime(values.astype(int).astype(str), format="%Y%m%d", errors="coerce")
    return None if dates.hasnans else dates.to_numpy()


def is_like_date(text: str) -> bool:
    """Whether a text looks like a date or an hour, even one that can be read in several ways."""
    return bool(_DATE_TEXT.search(text))


def _lowered(name: Any) -> str:
    return str(name).strip().lower()


def _is_called_time(name: Any, variables: _ByName) -> bool:
    return _lowered(name) == "time"


def _is_marked(name: Any, variables: _ByName) -> bool:
    attrs = variables[name].attrs if name in variables else {}
    return attrs.get("axis") == "T" or attrs.get("standard_name") == "time"


def _holds_dates(name: Any, variables: _ByName) -> bool:
    if name not in variables or not (variable := variables[name]).size:
        return False
    if variable.dtype.kind in "iufb":
        is_packed = (
            "date" in _lowered(name) and _packed_dates(name, variable.values.ravel()) is not None
        )
        return is_packed or " since " in str(variable.attrs.get("units", ""))
    if variable.dtype.kind in "Mm":
        return True
    first = next((own for own in variable.values.flat if not np.all(pd.isna(own))), None)
    if isinstance(first, str):
        return is_date(first)
    kinds = datetime.date | datetime.timedelta | pd.Period | np.datetime64 | np.timedelta64
    return isinstance(first, kinds) or is_cftime(first)


def _has_time_name(name: Any, variables: _ByName) -> bool:
    return _lowered(name) in _NAMES
