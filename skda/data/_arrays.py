"""Users' values, from any library's container, as light labelled arrays of real numbers.

``LabelledArray.of`` is the way in. It takes tables to xarray (``as_labelled``), moves pint's units
to attributes, decodes by the CF conventions (``valid``), and converts to floats (``as_real``).
"""

import warnings
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
import torch
import xarray as xr

from skda.data._units import conversion, units_of

# Begins the name of an axis that has none, and whose labels must tell which dimension it is.
UNNAMED = "unnamed index"
# The attribute of bare values that had pandas' default index, whose numbers might be labels.
COUNTED = "default index"
# What netCDF reads where nothing was written, and no _FillValue was declared.
_UNWRITTEN_FLOAT = 9.969209968386869e36
_UNWRITTEN_INTEGERS = {"int16": -32767, "int32": -2147483647, "int64": -9223372036854775806}
ENCODING = ("_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned")
VALIDITY = ("valid_range", "valid_min", "valid_max")


class Coordinate(NamedTuple):
    """A coordinate as xarray has it, without the cost of its objects."""

    dims: tuple[str, ...]
    values: np.ndarray
    attrs: Mapping[str, Any]


@dataclass(frozen=True)
class LabelledArray:
    """Values of shape ``(rows, *shape)``, or ``(rows, series, *shape)`` if ``by_series``.

    ``dims`` names ``shape``; None means a bare array.
    """

    name: str
    values: np.ndarray
    dims: tuple[str, ...] | None = None
    coords: Mapping[str, Coordinate] = field(default_factory=dict)
    attrs: Mapping[str, Any] = field(default_factory=dict)
    # The dimension that the rows came from, which coordinates may still refer to.
    row_dim: str | None = None
    by_series: bool = False

    @property
    def shape(self) -> tuple[int, ...]:
        return self.values.shape[1 + self.by_series :]

    @classmethod
    def of(
        cls, value: Any, name: str, row_dim: str | None = None, masks: bool = True
    ) -> "LabelledArray":
        """Wrap a value. Unless it has the dimension ``row_dim``, it becomes a single row.

        ``masks`` applies its valid range. An error or a bound has at most inherited one.
        """
        if not isinstance(value := as_labelled(value), xr.DataArray):
            is_pandas = isinstance(value, pd.Series | pd.DataFrame)
            value, attrs = magnitude_of(value)
            attrs |= {COUNTED: "yes"} if is_pandas else {}
            return cls(name, as_real(value, name)[None], attrs=attrs)
        values = as_real(valid(value.variable, name) if masks else decoded(value.variable), name)
        dims, attrs = tuple(map(str, value.dims)), _attributes(value.variable, ENCODING + VALIDITY)
        coords = coordinates_of(value)
        if row_dim not in dims:
            return cls(name, values[None], dims, coords, attrs)
        values = np.moveaxis(values, dims.index(row_dim), 0)
        others = tuple(dim for dim in dims if dim != row_dim)
        return cls(name, values, others, coords, attrs, row_dim)

    def in_units(self, attrs: Mapping[str, Any], power: int | None = None) -> "LabelledArray":
        """Convert to the units in ``attrs``, if any. ``power`` is as for ``conversion``."""
        if not (wanted := units_of(attrs)) or wanted == units_of(self.attrs):
            return self
        values = conversion(self.name, self.attrs, attrs, power)(self.values)
        return replace(self, values=values, attrs={**self.attrs, "units": attrs["units"]})

    def renamed(self, old: str, dim: str, key: str | None = None) -> "LabelledArray":
        """Rename the dimension ``old`` to ``dim``. Its labels become the coordinate ``key``."""

        def swap(dims: tuple[str, ...]) -> tuple[str, ...]:
            return tuple(dim if own == old else own for own in dims)

        coords = {
            (key or dim) if name == old else name: coord._replace(dims=swap(coord.dims))
            for name, coord in self.coords.items()
        }
        return replace(self, dims=swap(self.dims or ()), coords=coords)

    def taken(self, dim: str, index: np.ndarray) -> "LabelledArray":
        """Select the entries at ``index`` along a dimension."""
        coords = {
            name: c._replace(values=c.values.take(index, c.dims.index(dim))) if dim in c.dims else c
            for name, c in self.coords.items()
        }
        axis = 1 + self.by_series + (self.dims or ()).index(dim)
        return replace(self, values=self.values.take(index, axis), coords=coords)


def coordinates_of(array: xr.DataArray) -> dict[str, Coordinate]:
    """The decoded coordinates of an array, by name."""
    return {
        str(key): Coordinate(tuple(map(str, coord.dims)), decoded(coord), _attributes(coord))
        for key, coord in array.coords.variables.items()
    }


def _attributes(variable: xr.Variable, left_out: Collection[str] = ENCODING) -> dict[str, Any]:
    attrs = {key: value for key, value in variable.attrs.items() if key not in left_out}
    named = variable.encoding.get("coordinates")  # where xarray moves it on reading
    return {"coordinates": named, **attrs} if named else attrs


def as_real(value: Any, name: str) -> np.ndarray:
    """Convert to floats, with NaN for anything missing. May share memory with ``value``."""
    if isinstance(value, torch.Tensor):
        value = value.detach().cpu().numpy()
    if isinstance(value, list | tuple) and any(map(_holds_mask, value)):
        return np.stack([as_real(item, name) for item in value])
    if isinstance(value, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(value), np.nan, as_real(value.data, name))
    array = np.asarray(value)
    if array.dtype.kind == "f":
        unwritten = array == _UNWRITTEN_FLOAT if array.itemsize > 2 else np.False_
        return np.where(unwritten, np.nan, array) if unwritten.any() else array
    if array.dtype.kind in "iub":
        return array.astype(float)
    if array.dtype.kind == "c":
        raise ValueError(f"Complex data not supported: split {name} into real and imaginary parts.")
    if array.dtype.kind == "O":
        array = np.where(pd.isna(array), np.nan, array)
        if not any(isinstance(item, str | bytes) for item in array.flat):
            try:
                return array.astype(float)
            except TypeError as error:
                raise TypeError(f"{name} must hold numbers: {error}") from error
    raise ValueError(
        f"{name} holds text or dates, not numbers. Convert it first, for instance with "
        "pandas.to_numeric, and mark missing values as NaN."
    )


def _holds_mask(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return any(map(_holds_mask, value))
    return isinstance(value, np.ma.MaskedArray)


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
    if isinstance(table, pd.DataFrame) and is_default_index(table.index):
        if held := [n for n, own in table.items() if n in keys or _is_text(own)]:
            table = table.set_index(held)
            table = table.iloc[:, 0] if table.shape[1] == 1 else table
        elif len(table) == 1 and not is_default_index(table.columns):
            table = table.iloc[0]
    if table.ndim == 1 and table.index.nlevels > 1 and set(table.index.names) & set(keys):
        return table.to_xarray()
    values, attrs = magnitude_of(table)
    if all(map(is_default_index, table.axes)):
        return table if isinstance(value, pd.Series | pd.DataFrame) else table.to_numpy()
    dims = [f"{UNNAMED} {k}" for k in range(table.ndim)]
    array = xr.DataArray(np.asarray(values), dims=dims, attrs=attrs)
    for dim, index in zip(array.dims, table.axes, strict=True):
        if index.name is not None and index.name not in array.dims:
            array, dim = array.rename({dim: str(index.name)}), str(index.name)
        if not is_default_index(index):
            array = array.assign_coords({dim: index.to_flat_index().to_numpy()})
        if index.nlevels > 1:
            levels = (n for n in index.names if n is not None and n not in array.coords)
            array = array.assign_coords({n: (dim, index.get_level_values(n)) for n in levels})
    return array


def is_default_index(index: pd.Index) -> bool:
    """Whether an index is pandas' default, which only gives positions."""
    is_range = isinstance(index, pd.RangeIndex) and (index.start, index.step) == (0, 1)
    return is_range and index.name is None


def _is_text(column: pd.Series) -> bool:
    return isinstance(column.dtype, pd.CategoricalDtype) or pd.api.types.is_string_dtype(column)


def as_pandas(value: Any) -> Any:
    """Convert a frame or a series of polars, Arrow and their like. Anything else passes through."""
    if isinstance(value, pd.DataFrame | pd.Series):
        return _with_saved_index(value) if value.ndim == 2 else value
    found = nw.from_native(value, allow_series=True, pass_through=True)
    if isinstance(found, nw.LazyFrame):
        found = found.collect()
    if isinstance(found, nw.DataFrame):
        return _with_saved_index(pd.DataFrame({n: _pandas_column(found[n]) for n in found.columns}))
    return _pandas_column(found) if isinstance(found, nw.Series) else value


def _with_saved_index(table: pd.DataFrame) -> pd.DataFrame:
    """Restore an unnamed index of numbers, which a CSV file holds as a column with no header."""
    if table.shape[1] < 2 or table.columns[0] not in ("Unnamed: 0", ""):
        return table
    first, index = table.iloc[:, 0], table.index
    is_index = first.dtype.kind in "iuf" and first.notna().all()
    if not is_index or index.names != [None] or index.dtype.kind != "i":
        return table
    index, counted = pd.Index(first.to_numpy()), pd.RangeIndex(len(table))
    is_default = index.dtype.kind == "i" and index.equals(counted)
    return table.iloc[:, 1:].set_axis(counted if is_default else index)


def _pandas_column(column: Any) -> pd.Series:
    """Convert a narwhals series by way of NumPy, since polars' own conversion needs pyarrow."""
    if zone := getattr(column.dtype, "time_zone", None):
        utc = column.dt.convert_time_zone("UTC").dt.replace_time_zone(None)
        return _pandas_column(utc).dt.tz_localize("UTC").dt.tz_convert(zone)
    values = column.to_numpy()
    return pd.Series(values if values.ndim == 1 else list(values), name=column.name or None)


def n_dimensions(value: Any) -> int:
    """As ``np.ndim``, which not every container answers without a copy or a warning."""
    return len(value.shape) if hasattr(value, "shape") else np.ndim(magnitude_of(value)[0])


def without_quantities(data: Any) -> Any:
    """Replace the pint quantities in a DataArray or a Dataset by numbers and ``units``."""
    is_array = isinstance(data, xr.DataArray)
    variables = {**data.coords.variables, None: data.variable} if is_array else data.variables
    # `data` would read a file, or copy an index.
    held = [name for name, own in variables.items() if hasattr(own._data, "magnitude")]
    if not held:
        return data
    plain = dict(variables)
    for name in held:
        own = variables[name]
        values, attrs = magnitude_of(own.data)
        plain[name] = xr.Variable(own.dims, values, own.attrs | attrs, own.encoding)
    coords = {name: plain.pop(name) for name in data.coords}
    if not is_array:
        return xr.Dataset(plain, coords, data.attrs)
    array = xr.DataArray(plain[None], coords, name=data.name)
    array.encoding = data.encoding
    return array


def magnitude_of(value: Any) -> tuple[Any, dict[str, Any]]:
    """Split a value into its plain numbers and its attributes, among them pint's units."""
    if isinstance(value, pd.Series) and value.dtype == object and _holds_quantities(value):
        value = list(value)
    if isinstance(value, list | tuple) and (first := _first_quantity(value)) is not None:
        return np.array(_magnitudes(value, first.units), float), magnitude_of(first)[1]
    if hasattr(value, "magnitude") and not isinstance(value, xr.DataArray):
        return value.magnitude, {"units": f"{value.units:D}"}
    if isinstance(value, xr.DataArray | xr.Variable):
        return value, dict(value.attrs)
    units = value.attrs.get("units") if isinstance(value, pd.Series) else None
    if hasattr(value, "ncattrs"):  # a variable of netCDF4
        units = getattr(value, "units", None)
    return value, {"units": units} if isinstance(units, str) else {}


def _holds_quantities(column: pd.Series) -> bool:
    return any(hasattr(item, "m_as") for item in column.dropna().iloc[:1])


def _first_quantity(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return next((own for own in map(_first_quantity, value) if own is not None), None)
    return value if hasattr(value, "m_as") else None


def _magnitudes(value: Any, units: Any) -> Any:
    """Convert nested lists of quantities to ``units``. NaN or None stands for what is missing."""
    if isinstance(value, list | tuple):
        return [_magnitudes(item, units) for item in value]
    if hasattr(value, "m_as"):
        return value.m_as(units)
    if not np.all(pd.isna(value)):
        raise ValueError(f"A list holds {value!r} beside quantities in {units}. Give it units too.")
    return np.full(np.shape(value), np.nan)


def decoded(variable: xr.Variable) -> np.ndarray:
    """Unpack values as the CF conventions say, with NaN for fill values."""
    if variable.dtype.kind not in "iuf":
        return variable.values
    encoding = {key: variable.attrs[key] for key in ENCODING if key in variable.attrs}
    values, stored = variable.values, variable.encoding
    unwritten = _UNWRITTEN_INTEGERS.get(str(stored.get("dtype")))
    if unwritten is not None and "_FillValue" not in {**encoding, **stored}:
        scale = stored.get("scale_factor", 1)
        fill = unwritten * float(scale) + stored.get("add_offset", 0)
        missing = np.abs(values - fill) < abs(scale) / 2
        values = np.where(missing, np.nan, values) if missing.any() else values
    if not encoding:
        return values
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xr.SerializationWarning)  # of several fill values
        return xr.decode_cf(xr.Dataset({"": (variable.dims, values, encoding)}))[""].values


def valid(variable: xr.Variable, name: str) -> np.ndarray:
    """The decoded values, with NaN for those outside the valid range."""
    values = decoded(variable)
    has_range = values.dtype.kind in "iuf" and any(key in variable.attrs for key in VALIDITY)
    if not has_range or not (invalid := is_invalid(variable, values, name)).any():
        return values
    # A fill value is one number, however often it stands.
    is_given = np.isfinite(values) & (values != _UNWRITTEN_FLOAT)
    if (invalid | ~is_given).all() and len(given := np.unique(values[is_given])) > 1:
        raise ValueError(
            f"Every value of {name}, from {given[0]:g} to {given[-1]:g}, lies outside its valid "
            "range, which may be left over from other units. Correct or drop the range; if the "
            "values are all flags, set them to NaN."
        )
    return np.where(invalid, np.nan, values)


def is_invalid(variable: xr.Variable, values: Any, name: str) -> Any:
    """Where unpacked values lie outside the variable's valid range, and so are missing.

    CF gives that range in the type of the stored values, so beside packed integers one in floats
    can only be for the unpacked.
    """
    attrs, stored = variable.attrs, {**variable.encoding, **variable.attrs}
    ends = attrs.get("valid_range", [attrs.get("valid_min"), attrs.get("valid_max")])
    if isinstance(ends, str) or not hasattr(ends, "__len__") or len(ends) != 2:
        return np.False_  # netCDF, too, passes over one that is malformed
    dtype = np.dtype(variable.encoding.get("dtype", variable.dtype))
    is_packed = "scale_factor" in stored or "add_offset" in stored
    scale, offset = float(stored.get("scale_factor", 1)), float(stored.get("add_offset", 0))
    slack = abs(scale) / 2 if is_packed and dtype.kind != "f" else 0
    has_lost_type = dtype.kind == "f" and not is_packed and "dtype" not in variable.encoding
    found: Any = np.False_
    for sign, end in zip((-1, 1), ends, strict=True):
        if end is None or isinstance(end, str):
            continue
        end, seen = np.ravel(end)[0], values
        is_integer = end.dtype.kind in "iu"
        if is_integer and str(stored.get("_Unsigned")).lower() == "true":
            end = end.astype(f"u{dtype.itemsize}")
        if has_lost_type and is_integer and end.itemsize < 4:
            raise ValueError(
                f"{name} has a valid range in {end.dtype}, as packed values do, but has lost the "
                "encoding that says how they were packed. Give the range in floats, or drop it."
            )
        bound = float(end)
        if is_packed and (is_integer or dtype.kind == "f"):
            bound, sign = bound * scale + offset, sign * np.sign(scale)
        elif end.dtype == np.float32 or values.dtype == np.float32:  # compare as they were rounded
            seen, bound = values.astype(np.float32), np.float32(np.clip(bound, -3e38, 3e38))  # type: ignore[assignment]
        found = found | (seen > bound + slack if sign > 0 else seen < bound - slack)
    return found
