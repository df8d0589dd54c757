"""A user's ensemble as plain arrays over the members, and back in the form that it came in."""

import math
import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
import torch
import xarray as xr
from torch import Tensor

from skda._warnings import FilterWarning
from skda.data._arrays import (
    ENCODING,
    VALIDITY,
    Coordinate,
    LabelledArray,
    as_labelled,
    as_pandas,
    as_real,
    coordinates_of,
    is_invalid,
    magnitude_of,
)
from skda.data._coordinates import counterpart, find_along, is_numeric, measured_like
from skda.data._grid import Grid
from skda.data._matching import in_units_like
from skda.data._units import Conversion, conversion
from skda.data._variables import Variables
from skda.model._initial import Gaussian, as_ensemble

_CELLS_AT_ONCE = 16_384
# netCDF's default fill value lies just above this.
_HUGE = 9.9e36


class GivenEnsemble:
    """A user's ensemble as ``arrays``, one ``(members, *shape)`` for each part of ``grid``.

    The grid is unmasked. The model's ``initial`` lends the units, and the order of the dimensions,
    which operators rely on.
    """

    def __init__(self, ensemble: Any, initial: Any) -> None:
        self._given = ensemble
        self._ensemble = ensemble = as_ensemble(ensemble)
        self._model = as_labelled(
            initial.mean if isinstance(initial, Gaussian) else as_ensemble(initial)
        )
        named = _named(ensemble, self._model)
        if hasattr(self._given, "columns"):
            named[""] = self._by_the_models_labels(named[""])
        self._labelled = {name: self._arranged(name, array) for name, array in named.items()}
        # Where each entry stands among the model's, along the dimensions that were put in order.
        self._places: dict[str, dict[str, np.ndarray]] = {name: {} for name in named}
        self.is_lazy = any(array.chunks for array in self._labelled.values())
        self._lay_out()

    def _lay_out(self) -> None:
        """Set ``grid`` and ``arrays``."""
        ensemble = self._ensemble
        self._converted = {n: self._in_model_units(n, a) for n, a in self._labelled.items()}
        parts = (own for own in map(self._counterpart, self._labelled) if own is not None)
        axes = {key: c for own in parts for key, c in coordinates_of(own).items() if c.dims}
        grids = {n: _measured_on(_grid_of(a, n), axes) for n, a in self._converted.items()}
        self.grid = Variables.of(grids) if isinstance(ensemble, xr.Dataset) else grids[""]
        if not isinstance(ensemble, xr.Dataset | xr.DataArray) and not isinstance(
            self._model, xr.DataArray
        ):
            self.grid = replace(Grid.numbered(self.grid.shape), attrs=self.grid.attrs)
        self.arrays = [array.data for array in self._converted.values()]

    def _counterpart(self, name: str) -> Any:
        """The model's variable of that name, if it is labelled."""
        own = self._model.get(name) if isinstance(self._model, Mapping) else self._model
        return own if isinstance(own := as_labelled(own), xr.DataArray) else None

    def _conversion(self, name: str, array: xr.DataArray) -> Conversion:
        return conversion(
            "The ensemble", array.attrs, getattr(self._counterpart(name), "attrs", {})
        )

    def _in_model_units(self, name: str, array: xr.DataArray) -> xr.DataArray:
        """Convert to the units for which noise levels, bounds and operators are written."""
        own = self._counterpart(name)
        return array if own is None else in_units_like(array, own, "The ensemble")

    def _by_the_models_labels(self, table: xr.DataArray) -> xr.DataArray:
        """Name a table's columns after the state's one dimension."""
        dims = [d for d in getattr(self._counterpart(""), "dims", ()) if d != "member"]
        return table.rename({table.dims[1]: dims[0]}) if len(dims) == 1 else table

    def _arranged(self, name: str, array: xr.DataArray) -> xr.DataArray:
        """As floats, with the members first, the model's dimensions last, and NaN if invalid."""
        if packed := [key for key in ENCODING if key in array.attrs]:
            raise ValueError(
                f"The ensemble was read undecoded: it has the attribute {packed[0]}. Pass it "
                "through xarray.decode_cf, which to_netcdf and to_zarr undo."
            )
        array = array.squeeze("time") if array.sizes.get("time") == 1 else array
        order = [
            d
            for d in getattr(self._counterpart(name), "dims", ())
            if d != "member" and d in array.dims
        ]
        array = array.transpose("member", ..., *order)
        if set(array.attrs).intersection(VALIDITY):
            invalid = is_invalid(array.variable, array.data, "The ensemble")
            array = array.copy(deep=False, data=np.where(invalid, np.nan, array.data))
        return array if array.dtype.kind == "f" else array.astype(float)

    def follow_the_models_cells(self) -> None:
        """Take the model's order, for an operator that picks cells by their position."""
        for name, array in self._labelled.items():
            if (own := self._counterpart(name)) is None:
                continue
            axes, given = coordinates_of(own), coordinates_of(array)
            for dim in (str(dim) for dim in array.dims[1:] if dim in own.dims):
                found = np.arange(array.sizes[dim])
                if dim in axes and dim in given:
                    found = find_along(given[dim], dim, axes, "the ensemble")
                if not np.array_equal(np.sort(found), np.arange(own.sizes[dim])):
                    raise ValueError(
                        f"The ensemble's labels along {dim!r} are not those of the model's "
                        "initial, for which its sensors were written. Select the same."
                    )
                if (np.diff(found) < 0).any():
                    self._places[name][dim], array = found, array.isel({dim: found.argsort()})
            self._labelled[name] = array
        self._lay_out()

    def restored(self, arrays: list[Any]) -> Any:
        """The ensemble with other values, and all else as it was."""
        given, ensemble, values = self._given, self._ensemble, {}
        for (name, old), new in zip(self._labelled.items(), arrays, strict=True):
            if (convert := self._conversion(name, old)) != Conversion():
                # By way of the increment, so that cells with none keep their bits.
                change = (new - self._converted[name].data) / convert.factor
                new = (old.data + change).astype(old.dtype)
            values[name] = xr.Variable(old.dims, new).isel(self._places[name])
        if hasattr(given, "columns"):
            return _like_table(given, values[""].data)
        if not isinstance(ensemble, xr.Dataset | xr.DataArray):
            if isinstance(given, torch.Tensor):
                return torch.from_numpy(values[""].data).to(given.device)
            return _like_quantity(given, values[""].data)
        result = given.copy(deep=isinstance(given, xr.Dataset))
        for name, new in values.items():
            own, held = ((data[name] if name else data).variable for data in (ensemble, given))
            new = new.set_dims(own.dims).transpose(*own.dims)
            new = _with_values(own, (new.chunk(own.chunksizes) if own.chunks else new).data)
            target = result.variables[name] if name else result.variable
            target.data, target.encoding = _like_quantity(held.data, new.data), new.encoding
            target.attrs = {key: value for key, value in new.attrs.items() if key in held.attrs}
        return result


def _named(ensemble: Any, model: Any) -> dict[str, xr.DataArray]:
    """The variables to analyse, by name. A lone array has the name ``""``."""
    if not isinstance(ensemble, xr.Dataset | xr.DataArray):
        ensemble = _labelled(ensemble, model)
    if ensemble.sizes.get("member", 0) < 2:
        raise ValueError(
            f"The ensemble has the dimensions {dict(ensemble.sizes)}, but needs one called "
            "'member' with two entries or more. Rename one, or join the members by xarray.concat."
        )
    if isinstance(ensemble, xr.DataArray):
        return {"": ensemble}
    # Files also hold masks, flags and the bounds of coordinates.
    bounds = {variable.attrs.get("bounds") for variable in ensemble.variables.values()}
    return {
        str(name): array
        for name, array in ensemble.items()
        if "member" in array.dims and name not in bounds
        if array.dtype.kind == "f" or {"scale_factor", "add_offset"}.intersection(array.attrs)
    }


def _labelled(values: Any, model: Any) -> xr.DataArray:
    """Give a bare array the model's labels."""
    if isinstance(values, Mapping) or isinstance(model, Mapping):
        raise TypeError("An ensemble of several variables must be a Dataset over 'member'.")
    values, attrs = magnitude_of(values)
    values = values if hasattr(values, "dask") else as_real(values, "The ensemble")
    if not isinstance(model, xr.DataArray):
        dims = ("member", *Grid.numbered(values.shape[1:]).dims)[: values.ndim]
        return xr.DataArray(values, dims=dims, attrs=attrs)
    like = model.isel(member=0, drop=True, missing_dims="ignore")
    if values.shape[1:] != like.shape:
        raise ValueError(
            f"The ensemble has shape {values.shape}, but must have the members first, and then the "
            f"state's shape, {like.shape}."
        )
    return xr.DataArray(
        values,
        like.coords,
        ("member", *like.dims),
        attrs={"units": like.attrs.get("units", ""), **attrs},
    )


def _measured_on(grid: Grid, axes: Mapping[str, Coordinate]) -> Grid:
    """With the units and directions of the model's coordinates, for which radii are written."""
    coords = dict(grid.coords)
    for name, given in grid.coords.items():
        if (key := counterpart(name, grid.coords, axes)) and is_numeric(given.values):
            own = {k: v for k, v in axes[key].attrs.items() if k in ("units", "positive")}
            values = measured_like(given, key, axes, "the ensemble") if own else given.values
            coords[name] = Coordinate(given.dims, values, {**given.attrs, **own})
    return replace(grid, coords=coords)


def _grid_of(array: xr.DataArray, name: str) -> Grid:
    """The unmasked grid of one member, with no value read."""
    first = array.isel(member=0, drop=True)
    blank = xr.DataArray(
        np.broadcast_to(np.float16(0), first.shape), first.coords, first.dims, attrs=first.attrs
    )
    blank.encoding = {"coordinates": array.encoding.get("coordinates")}
    label = f"The ensemble's {name!r}" if name else "The ensemble"
    return Grid.like(LabelledArray.of(blank, label, masks=False))


def _with_values(old: xr.Variable, values: Any) -> xr.Variable:
    """The variable with other values, less any packing or valid range that they may not fit.

    Lazy values are not known yet, and so keep neither.
    """
    new = old.copy(deep=False, data=values)
    new.attrs.pop("actual_range", None)
    is_known = new.chunks is None
    dtype = np.dtype(new.encoding.get("dtype", float))
    overflows = dtype.kind in "iu" and not (is_known and _fits(new, dtype))
    if overflows or not is_known or is_invalid(new, values, "The analysis").any():
        new.attrs = {key: value for key, value in new.attrs.items() if key not in VALIDITY}
    if overflows:
        dropped = (*ENCODING, "dtype", "fill_value")
        new.encoding = {key: value for key, value in new.encoding.items() if key not in dropped}
    return new


def _fits(variable: xr.Variable, dtype: np.dtype) -> bool:
    """Whether the values can be packed into the integers of the variable's encoding."""
    stored, values = variable.encoding, variable.values
    fills = [stored[k] for k in ("_FillValue", "missing_value") if stored.get(k) is not None]
    known = values[~np.isnan(values)]
    packed = np.round((known - stored.get("add_offset", 0)) / stored.get("scale_factor", 1))
    kind = {"true": "u", "false": "i"}.get(str(stored.get("_Unsigned")).lower(), dtype.kind)
    limits = np.iinfo(f"{kind}{dtype.itemsize}")
    # With no fill value of its own, a file has netCDF's.
    taken = np.hstack(fills).astype(dtype).view(limits.dtype) if fills else [limits.min + 1]
    is_free = (limits.min <= packed) & (packed <= limits.max) & ~np.isin(packed, taken)
    return bool(is_free.all() and (fills or len(known) == values.size))


def _like_quantity(given: Any, values: Any) -> Any:
    return type(given)(values, given.units) if hasattr(given, "magnitude") else values


def _like_table(given: Any, values: np.ndarray) -> Any:
    """A table like the given one, with the values ``(members, cells)``."""
    table = as_pandas(given).astype({n: float for n in given.columns if n != "member"})
    cells = table.columns != "member"
    table.loc[:, cells] = values.T if table.columns.name == "member" else values
    if isinstance(given, pd.DataFrame):
        return table
    columns = {name: column.to_numpy() for name, column in table.items()}
    return nw.from_dict(columns, backend=nw.get_native_namespace(given)).to_native()


def flattened(arrays: list[Any]) -> np.ndarray:
    """Join arrays into one copy, ``(members, all cells)``."""
    return np.concatenate([np.asarray(array).reshape(len(array), -1) for array in arrays], 1)


def unflattened(values: np.ndarray, like: list[Any]) -> list[np.ndarray]:
    """Undo ``flattened``."""
    parts = np.split(values, np.cumsum([math.prod(array.shape[1:]) for array in like])[:-1], 1)
    return [
        p.reshape(a.shape).astype(a.dtype, copy=False) for p, a in zip(parts, like, strict=True)
    ]


def usable(values: np.ndarray) -> np.ndarray:
    """Which values are neither NaN nor infinite, nor netCDF's default fill."""
    return (values > -_HUGE) & (values < _HUGE) if values.itemsize > 2 else np.isfinite(values)


def living_members(values: np.ndarray) -> np.ndarray:
    """The indices of the members that have any value. A run that failed has left none."""
    alive = np.flatnonzero(usable(values).any(1))
    if not len(alive):  # all these cells are masked
        return np.arange(len(values))
    if len(alive) < 2:
        raise ValueError("Only one member of the ensemble has values. An analysis needs two.")
    if len(failed := np.setdiff1d(np.arange(len(values)), alive)):
        warn(f"The members at {failed.tolist()} have no values. They are left out, as they are.")
    return alive


class Selection(NamedTuple):
    """The members and cells of ``values``, ``(members, cells)``, that take part in an analysis."""

    values: np.ndarray
    members: np.ndarray
    cells: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray, members: np.ndarray) -> "Selection":
        """With the cells that all these members have."""
        counts = usable(values)[members].sum(0, np.int32)
        if n_partial := np.count_nonzero((counts > 0) & (counts < len(members))):
            warn(f"{n_partial} cells are missing in some members only. They are left as they are.")
        return cls(values, members, np.flatnonzero(counts == len(members)))

    def read(self, like: Tensor) -> Tensor:
        """As a tensor, which shares their memory if nothing is left out or converted."""
        values = self.values if len(self.members) == len(self.values) else self.values[self.members]
        values = values if len(self.cells) == values.shape[1] else values.take(self.cells, 1)
        return torch.from_numpy(values).to(like)

    def write(self, members: Tensor, reached: Tensor) -> None:
        """Put the ``reached`` cells of updated members back into ``values``."""
        if members.data_ptr() == self.values.ctypes.data:
            return
        for some in reached.nonzero()[:, 0].split(_CELLS_AT_ONCE):
            where = np.ix_(self.members, self.cells[some.cpu().numpy()])
            self.values[where] = members[:, some].cpu().numpy()


def warn(message: str) -> None:
    warnings.warn(message, FilterWarning, stacklevel=3)
