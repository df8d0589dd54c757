"""The labels of independent series, which form a grid, and arrays arranged along them."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from skda.data._arrays import UNNAMED, Coordinate, LabelledArray
from skda.data._coordinates import comparable, find_labels, is_numeric
from skda.data._grid import Grid
from skda.data._times import describe

# Names the axes that a bare array has beside those over time and series.
BARE_AXIS = "unnamed axis"


def series_dims(independent: Any) -> tuple[str, ...]:
    """Read a model's ``independent`` as a tuple of dimensions."""
    if independent is None:
        return ()
    dims = (independent,) if isinstance(independent, str) else independent
    is_listed = isinstance(dims, tuple | list) and all(isinstance(dim, str) for dim in dims)
    if not is_listed or len(set(dims)) < len(dims):
        raise ValueError(
            f"independent={independent!r} is not valid. Name the dimension that tells the series "
            "apart, such as 'region', or several, such as ('lat', 'lon')."
        )
    return tuple(dims)


def find_series(arrays: Sequence[LabelledArray], dims: tuple[str, ...]) -> Grid:
    """The grid of series: each dimension as the first array has it, or labelled by a later one."""
    shape, coords = [], dict[str, Coordinate]()
    for dim in dims:
        along = [(a, a.shape[a.dims.index(dim)]) for a in arrays if a.dims and dim in a.dims]
        if not along:
            raise ValueError(
                f"The model has independent={dim!r}, but nothing says which series there are. Pass "
                f"a Dataset with the coordinate {dim!r}."
            )
        source = next((a for a, n in along if dim in a.coords and n == along[0][1]), along[0][0])
        shape.append(along[0][1])
        coords |= {
            name: coord
            for name, coord in source.coords.items()
            if dim in coord.dims and set(coord.dims) <= set(dims)
        }
        if not shape[-1] or (dim in coords and not pd.Index(coords[dim].values).is_unique):
            raise ValueError(f"{source.name} needs labels along {dim!r} that each stand once.")
    return Grid.like(LabelledArray("The data", np.empty((0, *shape)), dims, coords))


def split_series(array: LabelledArray, series: Grid | None, absent: Any = None) -> LabelledArray:
    """Gather an array's dimensions over series into one axis, ``(rows, series, ...)``.

    An array that does not vary by series stays as it is. ``absent`` fills in for any that it lacks.
    """
    if series is None:
        return array
    for dim in (dim for dim in array.coords if dim.startswith(UNNAMED)):
        for own in (d for d in series.dims if d in series.coords and d not in (array.dims or ())):
            labels = array.coords[dim].values
            if pd.Index(labels).is_unique and (_find(series.axis(own), labels) >= 0).all():
                array = array.renamed(dim, own)
                break
    if array.dims is None or not set(series.dims) & set(array.dims):
        return array
    values, dims = array.values, array.dims
    for dim in (dim for dim in series.dims if dim not in dims):
        values, dims = values[..., None], (*dims, dim)
    values = np.moveaxis(
        values, [1 + dims.index(d) for d in series.dims], range(1, len(series.dims) + 1)
    )
    for axis, dim in enumerate(series.dims, 1):
        found = _positions(array, series, dim, absent is not None)
        if not np.array_equal(found, np.arange(values.shape[axis])):
            values = values.take(found, axis)
        if (found < 0).any():
            np.moveaxis(values, axis, 0)[found < 0] = absent
    rest = tuple(dim for dim in dims if dim not in series.dims)
    values = values.reshape(
        len(values), math.prod(series.shape), *values.shape[1 + len(series.dims) :]
    )
    return replace(
        array,
        values=values if series.active is None else values[:, series.active],
        dims=None if rest and rest[0].startswith(BARE_AXIS) else rest,
        coords={n: c for n, c in array.coords.items() if not set(c.dims) & set(series.dims)},
        by_series=True,
    )


def _positions(array: LabelledArray, series: Grid, dim: str, may_lack: bool) -> np.ndarray:
    """Where each of the series' labels along ``dim`` stands in the array, or -1."""
    wanted = series.axis(dim)
    if array.dims is None or dim not in array.dims:
        return np.zeros(len(wanted), int)
    if dim in array.coords and dim in series.coords:
        found = _find(wanted, array.coords[dim].values)
        if (found < 0).any() and not may_lack:
            raise ValueError(
                f"{array.name} has no entry for the series {dim}={_shown(wanted[found < 0][0])}. "
                "Add one, or leave that series out of the data."
            )
        return found
    if (length := array.shape[array.dims.index(dim)]) != len(wanted):
        raise ValueError(
            f"{array.name} has {length} entries along {dim!r}, but there are {len(wanted)} series, "
            f"and no labels say which is which. Give every array the coordinate {dim!r}."
        )
    return np.arange(length)


def _find(labels: np.ndarray, among: np.ndarray) -> np.ndarray:
    """As ``find_labels``, but integers must be equal: the stations 1000 and 1001 are two."""
    labels, among = comparable(labels, among), comparable(among, labels)
    if "f" in (labels.dtype.kind, among.dtype.kind) or np.array_equal(labels, among):
        return find_labels(labels, among)
    return pd.Index(among).get_indexer(pd.Index(labels))


def with_new_series(known: Grid, given: Grid) -> Grid:
    """Add any new labels of ``given`` to ``known``, or else return it. Sorted ones stay sorted."""
    coords, shape = dict(known.coords), list(known.shape)
    for axis, dim in enumerate(known.dims):
        if dim not in known.coords or dim not in given.coords:
            continue
        old = known.axis(dim)
        offered = comparable(given.axis(dim), old)
        new = _find(offered, old) < 0
        if not new.any():
            continue
        if is_numeric(old) != is_numeric(offered):
            raise ValueError(
                f"The series so far have labels such as {dim}={_shown(old[0])}, but these have "
                f"{_shown(offered[0])}. Convert them to the same type."
            )
        labels = pd.Index(np.concatenate([old, offered[new]]))
        order = (
            labels.argsort() if pd.Index(old).is_monotonic_increasing else np.arange(len(labels))
        )
        for name in [name for name, coord in coords.items() if dim in coord.dims]:
            coord = coords.pop(name)
            if coord.dims == (dim,) and name in given.coords:
                more = offered if name == dim else given.coords[name].values
                values = np.concatenate([coord.values, more[new]])
                coords[name] = coord._replace(values=values[order])
        shape[axis] = len(labels)
    return known if tuple(shape) == known.shape else Grid(known.dims, tuple(shape), coords)


def series_positions(old: Grid, new: Grid) -> np.ndarray:
    """Where each of the old series stands among the new."""
    along = [_find(old.axis(dim), new.axis(dim)) for dim in old.dims]
    places = np.ravel_multi_index(np.ix_(*along), new.shape).ravel()
    return new.active_position(places if old.active is None else places[old.active])


def labels_of(series: Grid, index: Any) -> dict[str, Any]:
    """The labels, by dimension, of the series at ``index``."""
    index = np.unravel_index(index if series.active is None else series.active[index], series.shape)
    return {dim: series.axis(dim)[at] for dim, at in zip(series.dims, index, strict=True)}


def name_series(series: Grid, indices: Sequence[int] | np.ndarray) -> str:
    """Name some series for a message: the first few, and how many others."""
    names = [
        ", ".join(f"{dim}={_shown(label)}" for dim, label in labels_of(series, index).items())
        for index in indices[:3]
    ]
    return "; ".join(names) + (f" and {len(indices) - 3} more" if len(indices) > 3 else "")


def _shown(label: Any) -> str:
    return repr(str(label)) if isinstance(label, str) else describe(label)
