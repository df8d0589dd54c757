"""Putting parameters, covariates and inputs in the order of the state whose labels they bear."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from skda.data._arrays import (
    UNNAMED,
    Coordinate,
    LabelledArray,
    as_labelled,
    magnitude_of,
    n_dimensions,
)
from skda.data._coordinates import comparable, find_along, is_numeric
from skda.data._grid import Grid
from skda.data._units import between, units_of


def labelled_for(value: Any, *grids: Grid | None) -> Any:
    """Label a value as ``as_labelled`` does, for these grids. A dict's keys become labels."""
    if isinstance(value, dict) and value and not any(map(n_dimensions, value.values())):
        values, attrs = magnitude_of(list(value.values()))
        labels = pd.Index(list(value), tupleize_cols=False).to_numpy()
        return xr.DataArray(values, {UNNAMED: labels}, attrs=attrs)
    return as_labelled(value, [dim for grid in grids if grid for dim in grid.all_dims])


def like_state(source: LabelledArray, state: Grid) -> np.ndarray:
    """Lay out values on the state's grid as ``(rows, ..., *shape)``, with zeros in masked cells.

    Anything else, such as a matrix over the state's labels, keeps its shape.
    """
    state.refuse_default_index(source)
    if source.dims is None:
        return source.values
    source = in_order(source, axes_of(state))
    if (grid := _grid_for(source, state)) is None:
        return source.values
    values = grid.fill(source)
    full = np.zeros((*values.shape[:-1], math.prod(grid.shape)))
    full[..., slice(None) if grid.active is None else grid.active] = values
    return full.reshape(*values.shape[:-1], *grid.shape)


def axes_of(state: Grid) -> dict[str, Coordinate]:
    """The labels along each dimension of the state that has some."""
    parts = (part for part in state.parts if part.labelled)
    return {dim: part.coords[dim] for part in parts for dim in part.dims if dim in part.coords}


def in_order(source: LabelledArray, axes: Mapping[str, Coordinate]) -> LabelledArray:
    """Put each axis that has the labels of one of ``axes`` in its order.

    An axis with no name takes that one's. One that counts 0, 1, 2... or 1, 2, 3... under a name of
    its own is another thing.
    """
    used, axes = set(source.dims or ()), {k: c for k, c in axes.items() if c.values.ndim == 1}
    for dim in (dim for dim in source.dims or () if dim in source.coords):
        given, is_unnamed, shared = source.coords[dim], dim.startswith(UNNAMED), list[str]()
        for key in sorted([dim] if dim in axes else axes, key=lambda key: key in used):
            is_text = not is_numeric(comparable(given.values, axes[key].values))
            is_foreign = not (is_unnamed or is_text or key == dim)
            units = units_of(given.attrs), units_of(axes[key].attrs)
            if is_foreign and all(units) and between(*units) is None:
                continue
            found = find_along(given, key, axes, source.name)
            if not np.array_equal(np.sort(found), np.arange(len(axes[key].values))):
                shared += (
                    [key] if is_text and (is_unnamed or key == dim) and (found >= 0).any() else []
                )
                continue
            if (np.diff(found) < 0).any():
                if is_foreign and _counts(given.values):
                    _refuse_counted_matrix(source, dim)
                    continue
                _refuse_half_labelled(source)
                source = source.taken(dim, found.argsort())
            is_free = is_unnamed and key not in (source.dims or ())
            source, shared = source.renamed(dim, key) if is_free else source, []
            used.add(key)
            break
        for key in shared:
            raise ValueError(
                f"{source.name} has the labels {given.values[:12].tolist()}, which are not those "
                f"along {key!r}, {axes[key].values[:12].tolist()}. Give it each of those once or, "
                "if it has nothing to do with them, give its axis a name of its own."
            )
    return source


def _counts(labels: np.ndarray) -> bool:
    """Whether labels count up from 0 or from 1."""
    return any(np.array_equal(labels, first + np.arange(len(labels))) for first in (0, 1))


def _refuse_counted_matrix(source: LabelledArray, dim: str) -> None:
    """Refuse a square matrix with a counting axis, which may or may not follow the state."""
    if source.shape == (source.shape[0],) * 2:
        raise ValueError(
            f"{source.name} is square, and {dim!r} has the state's labels in another order, which "
            "could also just number its entries. If they are the state's, put them in its order. "
            "If not, drop that coordinate."
        )


def _refuse_half_labelled(source: LabelledArray) -> None:
    """Refuse to reorder one axis of a square table, whose other may or may not follow it."""
    is_bare = any(d.startswith(UNNAMED) and d not in source.coords for d in source.dims or ())
    if is_bare and source.shape == (source.shape[0],) * 2:
        raise ValueError(
            f"{source.name} is square, and one axis has the state's labels in another order. The "
            "other has no labels, so it could follow the first or stay as it is. Label it too, by "
            "an index or a column of text, or put the labels in the state's order."
        )


def _grid_for(source: LabelledArray, state: Grid) -> Grid | None:
    """The grid that an array lies on, or None.

    Among several variables, that is the smallest with all its dimensions, masked where all such
    are.
    """
    dims = set(source.dims or ())
    if not state.variables:
        long = {dim for dim, n in zip(source.dims or (), source.shape, strict=True) if n > 1}
        is_more = any(set(state.dims) < dims or UNNAMED in dim for dim in long - set(state.dims))
        return state if state.shares_dims(source) and not is_more else None
    fitting = [part for part in state.parts if dims and dims <= set(part.dims)]
    if not fitting:
        return None
    grid = min(fitting, key=lambda part: len(part.dims))
    # On a staggered grid it goes with the variables that lie where it does.
    if named := source.attrs.get("coordinates"):
        same = (p for p in fitting if p.dims == grid.dims and p.attrs.get("coordinates") == named)
        grid = next(same, grid)
    alike = [part.full_position(np.arange(part.size)) for part in fitting if part.dims == grid.dims]
    return grid.with_active(np.unique(np.concatenate(alike)))
