"""A user's ensemble as plain arrays over the members, and back in the form that it came in."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
import xarray as xr

from skda.labels._array import ENCODING, LabelledArray, as_real
from skda.labels._coordinates import find_labels
from skda.labels._grid import Grid
from skda.labels._variables import Variables
from skda.model._initial import Gaussian


class Given:
    """``arrays`` holds ``(members, *shape)`` for each part of the unmasked ``grid``.

    ``initial`` is the model's. It lends the order of the dimensions, which operators rely on.
    """

    def __init__(self, ensemble: Any, initial: Any) -> None:
        self._ensemble = ensemble
        self._model = initial.mean if isinstance(initial, Gaussian) else initial
        named = _named(ensemble, self._model)
        self._labelled = {name: self._arranged(name, array) for name, array in named.items()}
        grids = {name: _grid_of(array, name) for name, array in self._labelled.items()}
        self.grid = Variables.of(grids) if isinstance(ensemble, xr.Dataset) else grids[""]
        if not isinstance(ensemble, xr.Dataset | xr.DataArray) and not isinstance(
            self._model, xr.DataArray
        ):
            self.grid = Grid.numbered(self.grid.shape)
        self.arrays = [array.data for array in self._labelled.values()]
        self.is_lazy = any(array.chunks for array in self._labelled.values())

    def _counterpart(self, name: str) -> Any:
        own = self._model.get(name) if isinstance(self._model, Mapping) else self._model
        return own if isinstance(own, xr.DataArray) else None

    def _arranged(self, name: str, array: xr.DataArray) -> xr.DataArray:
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
        return array if array.dtype.kind == "f" else array.astype(float)

    def require_the_models_cells(self) -> None:
        """For an operator that picks cells by their position."""
        for name, array in self._labelled.items():
            own = self._counterpart(name)
            for dim in array.dims[1:] if own is not None else ():
                if dim in own.dims and not (
                    own.sizes[dim] == array.sizes[dim]
                    and (
                        dim not in own.coords
                        or dim not in array.coords
                        or (
                            find_labels(array[dim].values, own[dim].values)
                            == np.arange(own.sizes[dim])
                        ).all()
                    )
                ):
                    raise ValueError(
                        f"The ensemble's labels along {dim!r} are not those of the model's "
                        "initial, for which its sensors were written. Select the same, in the same "
                        "order."
                    )

    def restored(self, arrays: list[Any]) -> Any:
        """The ensemble with other values, and all else as it was."""
        ensemble, values = self._ensemble, {}
        if not isinstance(ensemble, xr.Dataset | xr.DataArray):
            is_tensor = isinstance(ensemble, torch.Tensor)
            return torch.from_numpy(arrays[0]).to(ensemble.device) if is_tensor else arrays[0]
        for (name, arranged), array in zip(self._labelled.items(), arrays, strict=True):
            own = ensemble[name] if isinstance(ensemble, xr.Dataset) else ensemble
            values[name] = (
                xr.Variable(arranged.dims, array).set_dims(own.dims).transpose(*own.dims).data
            )
        if isinstance(ensemble, xr.DataArray):
            return ensemble.copy(deep=False, data=values[""])
        result = ensemble.copy()
        for name, array in values.items():
            result[name] = ensemble[name].variable.copy(deep=False, data=array)
        return result


def flattened(arrays: list[Any]) -> np.ndarray:
    """A copy, ``(members, all cells)``."""
    return np.concatenate([np.asarray(array).reshape(len(array), -1) for array in arrays], 1)


def unflattened(values: np.ndarray, like: list[Any]) -> list[np.ndarray]:
    parts = np.split(values, np.cumsum([math.prod(array.shape[1:]) for array in like])[:-1], 1)
    return [
        p.reshape(a.shape).astype(a.dtype, copy=False) for p, a in zip(parts, like, strict=True)
    ]


def _named(ensemble: Any, model: Any) -> dict[str, xr.DataArray]:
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
        if "member" in array.dims and array.dtype.kind == "f" and name not in bounds
    }


def _labelled(values: Any, model: Any) -> xr.DataArray:
    if isinstance(values, Mapping) or isinstance(model, Mapping):
        raise TypeError("An ensemble of several variables must be a Dataset over 'member'.")
    values = values if hasattr(values, "dask") else as_real(values, "The ensemble")
    if not isinstance(model, xr.DataArray):
        return xr.DataArray(
            values, dims=("member", *Grid.numbered(values.shape[1:]).dims)[: values.ndim]
        )
    like = model.isel(member=0, drop=True, missing_dims="ignore")
    if values.shape[1:] != like.shape:
        raise ValueError(
            f"The ensemble has shape {values.shape}, but must have the members first, and then the "
            f"state's shape, {like.shape}."
        )
    return xr.DataArray(values, like.coords, ("member", *like.dims), attrs=like.attrs)


def _grid_of(array: xr.DataArray, name: str) -> Grid:
    """No value is read."""
    first = array.isel(member=0, drop=True)
    blank = xr.DataArray(
        np.broadcast_to(np.float16(0), first.shape), first.coords, first.dims, attrs=first.attrs
    )
    return Grid.like(
        LabelledArray.of(blank, f"The ensemble's {name!r}" if name else "The ensemble")
    )
