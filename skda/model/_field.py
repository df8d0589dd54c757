"""A light labelled array, and the one conversion of user values to real numbers."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
import xarray as xr


class Coordinate(NamedTuple):
    dims: tuple[str, ...]
    values: np.ndarray
    attrs: Mapping[str, Any]


@dataclass(frozen=True)
class Field:
    """Values of shape ``(rows, *shape)``. ``dims`` names ``shape``; None means a bare array."""

    name: str
    values: np.ndarray
    dims: tuple[str, ...] | None = None
    coords: Mapping[str, Coordinate] = field(default_factory=dict)
    attrs: Mapping[str, Any] = field(default_factory=dict)
    # The dimension that the rows came from, which coordinates may still refer to.
    row_dim: str | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return self.values.shape[1:]

    @classmethod
    def of(cls, value: Any, name: str, row_dim: str | None = None) -> "Field":
        """Wrap a value. Unless it has the dimension ``row_dim``, it becomes a single row."""
        if not isinstance(value, xr.DataArray):
            return cls(name, as_real(value, name)[None])
        values = as_real(value.values, name)
        dims = tuple(str(dim) for dim in value.dims)
        coords = {
            str(key): Coordinate(tuple(map(str, coord.dims)), coord.values, coord.attrs)
            for key, coord in value.coords.variables.items()
        }
        if row_dim not in dims:
            return cls(name, values[None], dims, coords, value.attrs)
        values = np.moveaxis(values, dims.index(row_dim), 0)
        others = tuple(dim for dim in dims if dim != row_dim)
        return cls(name, values, others, coords, value.attrs, row_dim)


def as_real(value: Any, name: str) -> np.ndarray:
    """Floating-point values, with NaN for anything missing. May share memory with ``value``."""
    if isinstance(value, torch.Tensor):
        value = value.detach().cpu().numpy()
    if isinstance(value, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(value), np.nan, as_real(value.data, name))
    array = np.asarray(value)
    if array.dtype.kind == "f":
        return array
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
