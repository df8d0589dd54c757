"""Tables in which a column gives the units of each row's value."""

import re
from collections.abc import Iterable, Mapping
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from skda.labels._array import as_real
from skda.labels._units import RIVAL, Conversion, between, conversion, is_unit, units_of
from skda.labels.reading._record import Expected

# A hospital's or a plant's unit, which pint would read as a number, or as so many amperes.
_LABEL = re.compile(r"\d+[A-Za-z]?")
# Not a placeholder, such as "-" or ".".
_SAYS_SOMETHING = re.compile(r"[\w%‰°]")


def units_column(columns: Iterable[Any], expected: Expected, name: str = "") -> Any:
    """The column ``<name>_units`` or ``<name> unit``, in any case; None if there is none."""
    header = re.compile(rf" *{re.escape(name)}[ _.]?units? *", re.IGNORECASE)
    found = (own for own in columns if header.fullmatch(str(own)) and own not in expected.taken)
    return next(found, None)


def with_units_beside(data: xr.Dataset, expected: Expected) -> xr.Dataset:
    """Convert the sensors' and inputs' own columns by a column ``<name>_units``, or ``units``."""
    unread = [name for name in expected.errors if name not in expected.shapes and name in data]
    names = [name for name in (*expected.names, *unread) if name in data.data_vars]
    columns = {n: own for n in names if (own := units_column(data.variables, expected, n))}
    if shared := units_column(data.variables, expected):
        column, errors = data.variables[shared], expected.errors.values()
        along = [n for n in names if n not in (*columns, *errors) and _fits(column, data[n])]
        texts = {text for name in along for text in _texts(_beside(data.variables[name], column))}
        if _are_units(texts):
            n_values = sum(data.variables[name].notnull().astype(int) for name in along)
            if ((n_values > 1) & column.notnull()).any():
                raise _whose_units(shared, along)
            columns |= dict.fromkeys(along, shared)
    if units := {name: data.variables[column] for name, column in columns.items()}:
        data = in_one_unit(data, units, expected.errors).drop_vars(set(columns.values()))
    # A simulation ignores a sensor's values, but their errors keep their units.
    for name in (name for name in unread if units_of(data[name].attrs)):
        if (error := expected.errors[name]) in data and not units_of(data[error].attrs):
            data = data.assign({error: data[error].assign_attrs(units=data[name].attrs["units"])})
    return data


def with_units_apart(table: Any, expected: Expected) -> Any:
    """A DataFrame or a dict, with a column of units for each list of quantities in mixed ones."""
    for name in (name for name in (*expected.names, "value") if name in table):
        column = table[name]
        is_column = isinstance(table, pd.DataFrame) and column.ndim == 1 and column.dtype == object
        if not (is_column or isinstance(column, list | tuple)):
            continue
        units = [f"{own.units:D}" if hasattr(own, "m_as") else None for own in column]
        if len(set(units) - {None}) < 2:
            continue
        values = [getattr(own, "magnitude", own) for own in column]
        pairs = zip(values, units, strict=True)
        if all(not np.ndim(value) and (own or pd.isna(value)) for value, own in pairs):
            table = table.copy()
            table[name], table[f"{name}_units"] = values, units
    return table


def with_units_attached(
    data: dict[Any, Any], labelled: list[str], expected: Expected
) -> dict[Any, Any]:
    """A dict whose labelled entries carry, as an attribute, the units that other entries give."""
    data, keys = dict(data), {name: units_column(data, expected, name) for name in labelled}
    shared = units_column(data, expected)
    if labelled and isinstance(data.get(shared), str) and _are_units({data[shared]}):
        along = [n for n in (*expected.shapes, *expected.inputs) if n in data and not keys.get(n)]
        if len(along) > 1:
            raise _whose_units(shared, along)
        keys |= {name: shared for name in along if name in labelled}
    for name, key in ((name, key) for name, key in keys.items() if key):
        if not isinstance(data[key], str) or isinstance(data[name], pd.DataFrame | xr.Dataset):
            raise ValueError(f"Put {name!r} and {key!r} in one table, as the entry {name!r}.")
        data[name] = data[name].copy(deep=False)
        data[name].attrs = {**data[name].attrs, "units": data.pop(key)}
    return data


def _whose_units(column: str, names: list[str]) -> ValueError:
    return ValueError(
        f"The column {column!r} could give the units of any of {names}. Call it "
        f"'{names[0]}_units', or likewise for another; or drop it."
    )


def _fits(column: xr.Variable, values: xr.Variable | xr.DataArray) -> bool:
    return column.size == 1 or set(column.dims) <= set(values.dims)


def _are_units(texts: set[str]) -> bool:
    known = [text for text in texts if is_unit(text) and not _LABEL.fullmatch(text)]
    return 0 < len(known) == len(texts) or any(between(*two) for two in combinations(known, 2))


def _beside(values: xr.Variable, column: xr.Variable) -> np.ndarray:
    """The units of each value, and NaN where there is no value."""
    column = column.squeeze().set_dims(values.sizes).transpose(*values.dims)
    return np.where(values.notnull().values, column.values.astype(object), np.nan)


def _texts(values: np.ndarray) -> list[str]:
    found = pd.unique(values.ravel())
    return sorted(own for own in found if isinstance(own, str) and _SAYS_SOMETHING.search(own))


def in_one_unit(
    data: xr.Dataset, units: Mapping[str, xr.Variable], errors: Mapping[str, str]
) -> xr.Dataset:
    """Convert each variable, whose values have ``units`` beside them, to one of those.

    An error that has no units of its own follows the value in its row.
    """
    for name, column in units.items():
        values = data.variables[name]
        if not _fits(column, values):
            raise ValueError(
                f"The units of {name!r} lie along {column.dims}, but its values along "
                f"{values.dims}. Give it a value for each, or one unit for all."
            )
        own = _beside(values, column)
        if not (found := _texts(own)):
            continue
        numbers, factors = as_real(values.values, repr(name)).astype(float), np.ones(own.shape)
        attrs, power = {**values.attrs, "units": found[0]}, 1 if name in errors.values() else None
        for text in found:
            convert = conversion(repr(name), {"units": text}, attrs, power)
            numbers[own == text], factors[own == text] = convert(numbers[own == text]), convert[0]
            if convert != Conversion():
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
