"""A light labelled array, and the one conversion of user values to real numbers."""

import warnings
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
import xarray as xr

from skda.labels._containers import COUNTED, as_labelled, magnitude_of
from skda.labels._units import conversion, units_of

# What netCDF reads where nothing was written, and no _FillValue was declared.
_UNWRITTEN_FLOAT = 9.969209968386869e36
_UNWRITTEN_INTEGERS = {"int16": -32767, "int32": -2147483647, "int64": -9223372036854775806}
ENCODING = ("_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned")
VALIDITY = ("valid_range", "valid_min", "valid_max")


class Coordinate(NamedTuple):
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
        """In those that ``attrs`` declare, if any. ``power`` is as for ``conversion``."""
        if units_of(attrs) in ("", units_of(self.attrs)):
            return self
        values = conversion(self.name, self.attrs, attrs, power)(self.values)
        return replace(self, values=values, attrs={**self.attrs, "units": attrs["units"]})

    def renamed(self, old: str, dim: str, key: str | None = None) -> "LabelledArray":
        """With ``dim`` for the dimension ``old``, whose labels become the coordinate ``key``."""

        def swap(dims: tuple[str, ...]) -> tuple[str, ...]:
            return tuple(dim if own == old else own for own in dims)

        coords = {
            (key or dim) if name == old else name: coord._replace(dims=swap(coord.dims))
            for name, coord in self.coords.items()
        }
        return replace(self, dims=swap(self.dims or ()), coords=coords)

    def taken(self, dim: str, index: np.ndarray) -> "LabelledArray":
        """The entries at ``index`` along a dimension."""
        coords = {
            name: c._replace(values=c.values.take(index, c.dims.index(dim))) if dim in c.dims else c
            for name, c in self.coords.items()
        }
        axis = 1 + self.by_series + (self.dims or ()).index(dim)
        return replace(self, values=self.values.take(index, axis), coords=coords)


def coordinates_of(array: xr.DataArray) -> dict[str, Coordinate]:
    return {
        str(key): Coordinate(tuple(map(str, coord.dims)), decoded(coord), _attributes(coord))
        for key, coord in array.coords.variables.items()
    }


def decoded(variable: xr.Variable) -> np.ndarray:
    """The values as the CF conventions mean them: unpacked, and with NaN for fill values."""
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
    """Decoded, with NaN for what lies outside the valid range."""
    values = decoded(variable)
    invalid = is_invalid(variable, values, name) if values.dtype.kind in "iuf" else np.False_
    if not invalid.any():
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


def _attributes(variable: xr.Variable, left_out: Collection[str] = ENCODING) -> dict[str, Any]:
    attrs = {key: value for key, value in variable.attrs.items() if key not in left_out}
    named = variable.encoding.get("coordinates")  # where xarray moves it on reading
    return {"coordinates": named, **attrs} if named else attrs


def as_real(value: Any, name: str) -> np.ndarray:
    """Floating-point values, with NaN for anything missing. May share memory with ``value``."""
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
