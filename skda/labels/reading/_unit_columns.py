"""Tables in which a column gives the units of each row's value."""

import re
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from skda.labels._array import as_real
from skda.labels._units import RIVAL, Conversion, conversion, is_unit, units_of
from skda.labels.reading._record import Expected
from skda.labels.time._finding import read_time

_NAMES = ("units", "unit")
# A hospital's or a plant's unit, which pint would read as a number, or as so many amperes.
_LABEL = re.compile(r"\d+[A-Za-z]?")


def units_column(data: xr.Dataset, expected: Expected, prefix: str = "") -> str | None:
    names = (prefix + name for name in _NAMES)
    return next((name for name in names if name in data and name not in expected.taken), None)


def with_units_beside(data: xr.Dataset, time: Any, expected: Expected) -> xr.Dataset:
    """Convert the sensors' and inputs' own columns by a column ``<name>_units``, or ``units``."""
    names = [name for name in expected.names if name in data.data_vars]
    columns = {n: own for n in names if (own := units_column(data, expected, f"{n}_"))}
    shared = units_column(data, expected)
    if shared is not None and _holds_units(data.variables[shared]):
        along = [n for n in names if n not in columns and data[n].dims == data[shared].dims]
        along = [name for name in along if name not in expected.errors.values()]
        n_values = np.sum([pd.notna(data.variables[name].values) for name in along], 0)
        if np.any((n_values > 1) & pd.notna(data.variables[shared].values)):
            raise ValueError(
                f"The column {shared!r} could give the units of any of {along}. Call it "
                f"'{along[0]}_units', or likewise for another; or drop it."
            )
        columns |= dict.fromkeys(along, shared)
    if not columns:
        return data
    units = {name: data.variables[column] for name, column in columns.items()}
    return in_one_unit(data, units, time, expected.errors).drop_vars(set(columns.values()))


def _holds_units(column: xr.Variable) -> bool:
    texts = _texts(column.values)
    return bool(texts) and all(is_unit(text) and not _LABEL.fullmatch(text) for text in texts)


def _texts(values: np.ndarray) -> list[str]:
    return sorted(own for own in pd.unique(values.ravel()) if isinstance(own, str) and own.strip())


def in_one_unit(
    data: xr.Dataset, units: Mapping[str, xr.Variable], time: Any, errors: Mapping[str, str]
) -> xr.Dataset:
    """Convert each variable, whose values have ``units`` beside them, to those of its earliest.

    An error that has no units of its own follows the value in its row.
    """
    for name, column in units.items():
        values = data.variables[name]
        if column.dims != values.dims:
            continue
        own = np.where(values.notnull().values, column.values.astype(object), np.nan)
        if not (found := _texts(own)):
            continue
        first, *rivals = found if len(found) == 1 else _earliest(own, data, time, values.dims)
        numbers, factors = as_real(values.values, repr(name)).astype(float), np.ones(own.shape)
        attrs, power = {**values.attrs, "units": first}, 1 if name in errors.values() else None
        for text in found:
            convert = conversion(repr(name), {"units": text}, attrs, power)
            numbers[own == text], factors[own == text] = convert(numbers[own == text]), convert[0]
            if text in rivals and convert != Conversion():
                attrs[RIVAL] = text
        data = data.assign({name: (values.dims, numbers, attrs)})
        error = errors.get(name)
        if error in data and error not in units and not units_of(data[error].attrs):
            data = _with_scaled_error(data, name, xr.Variable(values.dims, factors), errors)
    return data


def _with_scaled_error(
    data: xr.Dataset, name: str, factors: xr.Variable, errors: Mapping[str, str]
) -> xr.Dataset:
    error = errors[name]
    for other in (n for n, own in errors.items() if own == error and n != name and n in data):
        if (data.variables[other].notnull() & (factors != 1)).any():
            raise ValueError(
                f"{error!r} is the error of both {name!r} and {other!r}, whose units change from "
                f"row to row. Give it a column '{error}_units'."
            )
    given = data.variables[error]
    return data.assign({error: given.copy(data=as_real(given.values, repr(error))) * factors})


def _earliest(
    units: np.ndarray, data: xr.Dataset, time: Any, dims: tuple[Hashable, ...]
) -> list[str]:
    """The units that stand at the first time that has any."""
    if time not in data.variables or data.variables[time].dims != dims:
        return _texts(units)
    is_given = np.isin(units.astype(str), _texts(units)).ravel()
    labels = read_time(time, data.variables[time]).labels[is_given]
    return _texts(units.ravel()[is_given][labels == labels.min()])
