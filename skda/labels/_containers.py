"""The labelled values of pandas, polars and pint, as xarray has them."""

from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from skda.labels._frames import as_pandas

# Begins the name of an axis that has none, and whose labels must tell which dimension it is.
UNNAMED = "unnamed index"
# The attribute of bare values that had pandas' default index, whose numbers might be labels.
COUNTED = "default index"


def as_labelled(value: Any, keys: Collection[str] = ()) -> Any:
    """Turn a table or a series into a DataArray, and pint's units on one into attributes.

    A table's labels are its index, or else its columns of text and those among ``keys``, which name
    dimensions. With no labels at all it counts as a bare array. Anything else passes through.
    """
    if isinstance(value, xr.DataArray | xr.Dataset):
        return without_quantities(value)
    if not hasattr(value, "__len__") or isinstance(value, np.ndarray | list | tuple | dict):
        return value
    if not isinstance(table := as_pandas(value), pd.Series | pd.DataFrame):
        return value
    if isinstance(table, pd.DataFrame) and only_counts(table.index):
        if held := [n for n, own in table.items() if n in keys or _is_text(own)]:
            table = table.set_index(held)
            table = table.iloc[:, 0] if table.shape[1] == 1 else table
        elif len(table) == 1 and not only_counts(table.columns):
            table = table.iloc[0]
    if table.ndim == 1 and table.index.nlevels > 1 and set(table.index.names) & set(keys):
        return table.to_xarray()
    values, attrs = magnitude_of(table)
    if all(map(only_counts, table.axes)):
        return table if isinstance(value, pd.Series | pd.DataFrame) else table.to_numpy()
    dims = [f"{UNNAMED} {k}" for k in range(table.ndim)]
    array = xr.DataArray(np.asarray(values), dims=dims, attrs=attrs)
    for dim, index in zip(array.dims, table.axes, strict=True):
        if index.name is not None and index.name not in array.dims:
            array, dim = array.rename({dim: str(index.name)}), str(index.name)
        if not only_counts(index):
            array = array.assign_coords({dim: index.to_flat_index().to_numpy()})
        if index.nlevels > 1:
            levels = (n for n in index.names if n is not None and n not in array.coords)
            array = array.assign_coords({n: (dim, index.get_level_values(n)) for n in levels})
    return array


def n_dimensions(value: Any) -> int:
    """As ``np.ndim``, which not every container answers without a copy or a warning."""
    return len(value.shape) if hasattr(value, "shape") else np.ndim(magnitude_of(value)[0])


def only_counts(index: pd.Index) -> bool:
    """Whether it is pandas' default, which only gives positions."""
    is_range = isinstance(index, pd.RangeIndex) and (index.start, index.step) == (0, 1)
    return is_range and index.name is None


def _is_text(column: pd.Series) -> bool:
    return isinstance(column.dtype, pd.CategoricalDtype) or pd.api.types.is_string_dtype(column)


def without_quantities(data: Any) -> Any:
    """A DataArray or a Dataset with plain numbers, and ``units`` where it held pint's."""
    is_array = isinstance(data, xr.DataArray)
    variables = {**data.coords.variables, None: data.variable} if is_array else data.variables
    plain = {name: _plain(variable) for name, variable in variables.items()}
    if all(plain[name] is variable for name, variable in variables.items()):
        return data
    coords = {name: plain.pop(name) for name in data.coords}
    if not is_array:
        return xr.Dataset(plain, coords, data.attrs)
    array = xr.DataArray(plain[None], coords, name=data.name)
    array.encoding = data.encoding
    return array


def magnitude_of(value: Any) -> tuple[Any, dict[str, Any]]:
    """The plain numbers of pint quantities, or any other value, and its attributes."""
    if isinstance(value, pd.Series) and value.dtype == object and _holds_quantities(value):
        value = list(value)
    if isinstance(value, list | tuple) and (first := _first_quantity(value)) is not None:
        return np.array(_magnitudes(value, first.units), float), magnitude_of(first)[1]
    if hasattr(value, "magnitude") and not isinstance(value, xr.DataArray):
        return value.magnitude, {"units": f"{value.units:D}"}
    if isinstance(value, xr.DataArray | xr.Variable):
        return value, dict(value.attrs)
    units = value.attrs.get("units") if isinstance(value, pd.Series) else _netcdf_units(value)
    return value, {"units": units} if isinstance(units, str) else {}


def _netcdf_units(value: Any) -> Any:
    return getattr(value, "units", None) if hasattr(value, "ncattrs") else None


def _holds_quantities(column: pd.Series) -> bool:
    return any(hasattr(item, "m_as") for item in column.dropna().iloc[:1])


def _first_quantity(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return next((own for own in map(_first_quantity, value) if own is not None), None)
    return value if hasattr(value, "m_as") else None


def _magnitudes(value: Any, units: Any) -> Any:
    """Of nested lists of quantities, among which NaN or None may stand for what is missing."""
    if isinstance(value, list | tuple):
        return [_magnitudes(item, units) for item in value]
    if hasattr(value, "m_as"):
        return value.m_as(units)
    if not np.all(pd.isna(value)):
        raise ValueError(f"A list holds {value!r} beside quantities in {units}. Give it units too.")
    return np.full(np.shape(value), np.nan)


def _plain(variable: xr.Variable) -> xr.Variable:
    held: Any = variable._data  # `data` would read a file, or copy an index
    if not hasattr(held, "magnitude"):
        return variable
    values, attrs = magnitude_of(held)
    return xr.Variable(variable.dims, values, variable.attrs | attrs, variable.encoding)
