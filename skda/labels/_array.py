"""A light labelled array, and the one conversion of user values to real numbers."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
import xarray as xr

# What netCDF reads where nothing was written, and no _FillValue was declared.
_UNWRITTEN_FLOAT = 9.969209968386869e36
_UNWRITTEN_INTEGERS = {"int16": -32767, "int32": -2147483647, "int64": -9223372036854775806}
ENCODING = ("_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned")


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
    def of(cls, value: Any, name: str, row_dim: str | None = None) -> "LabelledArray":
        """Wrap a value. Unless it has the dimension ``row_dim``, it becomes a single row."""
        if not isinstance(value, xr.DataArray):
            return cls(name, as_real(value, name)[None])
        values = as_real(decoded(value.variable), name)
        dims = tuple(str(dim) for dim in value.dims)
        coords = {
            str(key): Coordinate(
                tuple(map(str, coord.dims)), decoded(coord), _without_encoding(coord)
            )
            for key, coord in value.coords.variables.items()
        }
        if row_dim not in dims:
            return cls(name, values[None], dims, coords, _without_encoding(value))
        values = np.moveaxis(values, dims.index(row_dim), 0)
        others = tuple(dim for dim in dims if dim != row_dim)
        return cls(name, values, others, coords, _without_encoding(value), row_dim)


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


def _without_encoding(variable: xr.Variable | xr.DataArray) -> dict[str, Any]:
    return {key: value for key, value in variable.attrs.items() if key not in ENCODING}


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
