"""A state of several variables, each on a grid of its own, and settings given cell by cell."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from skda.data._arranging import labelled_for
from skda.data._arrays import LabelledArray, as_labelled
from skda.data._grid import Grid
from skda.data._series import split_series

# What results hold beside the state.
_RESERVED = {
    *("time", "member", "sample", "parameter", "params", "params_std", "weight", "ess", "misfit"),
    *("n_observed", "n_outliers", "log_likelihood", "innovation", "localization_radius"),
    *("shocked", "stalled", "mixed", "n_runs"),
}


@dataclass(frozen=True, eq=False)
class Variables(Grid):
    """A grid whose one dimension runs through all the cells of each variable in turn."""

    named: Mapping[str, Grid] = field(default_factory=dict)

    @classmethod
    def of(cls, named: Mapping[str, Grid]) -> "Variables":
        if not named:
            raise ValueError("The state has no variable. Pass a Dataset that holds some.")
        for name in (
            n for n in named if n in _RESERVED or n.removesuffix("_std") in {*named} - {n}
        ):
            raise ValueError(f"Results need the name {name!r} for themselves. Rename the variable.")
        starts, active = _starts([math.prod(part.shape) for part in named.values()]), None
        if any(part.active is not None for part in named.values()):
            pairs = zip(starts, named.values(), strict=False)
            active = np.concatenate(
                [at + part.full_position(np.arange(part.size)) for at, part in pairs]
            )
        return cls(("cell",), (starts[-1],), labelled=False, active=active, named=dict(named))

    @property
    def variables(self) -> Mapping[str, Grid]:
        return self.named

    def with_active(self, cells: np.ndarray) -> "Variables":
        parts = zip(self.named.items(), by_part(self, cells), strict=True)
        return Variables.of({name: part.with_active(own) for (name, part), own in parts})


def by_part(grid: Grid, cells: np.ndarray) -> list[np.ndarray]:
    """Split sorted indices into the full grid into indices into that of each variable."""
    starts = _starts([math.prod(part.shape) for part in grid.parts])
    pieces = np.split(cells, np.searchsorted(cells, starts[1:-1]))
    return [own - start for own, start in zip(pieces, starts, strict=False)]


def spans(grid: Grid) -> dict[str, slice]:
    """Where each variable's active cells stand in the state."""
    starts = _starts([part.size for part in grid.parts])
    return {name: slice(*starts[k : k + 2]) for k, name in enumerate(grid.variables)}


def _starts(sizes: list[int]) -> list[int]:
    return np.cumsum([0, *sizes]).tolist()


def read_cells(
    value: Any,
    grid: Grid,
    name: str,
    series: Grid | None = None,
    row_dim: str | None = None,
    absent: float | None = None,
    power: int | None = None,
) -> np.ndarray:
    """Read a value for each cell, as ``(rows, ..., size)`` in the grid's units.

    ``absent`` stands for a variable that ``value`` leaves out. ``power`` is 1 for standard
    deviations, and 2 for variances.
    """
    if not isinstance(value, dict) or (power and grid.labelled):  # else it is by variable
        value = labelled_for(value, grid, series)
    if not grid.variables:
        if isinstance(value, Mapping):
            raise ValueError(
                f"{name} is given by variable, but the state is a single array. Pass a number or "
                "an array, or make the state a Dataset."
            )
        source = LabelledArray.of(value, name, row_dim, masks=absent is None and power is None)
        return grid.fill(split_series(source.in_units(grid.attrs, power), series))
    parts = [
        read_cells(own, grid.variables[key], f"{name} of {key!r}", series, row_dim, absent, power)
        for key, own in by_variable(value, grid, name, absent).items()
    ]
    if len({part.ndim for part in parts}) > 1:  # only some vary by series
        parts = [part if part.ndim > 2 else part[:, None] for part in parts]
    leading = np.broadcast_shapes(*(part.shape[:-1] for part in parts))
    return np.concatenate([np.broadcast_to(p, (*leading, p.shape[-1])) for p in parts], -1)


def by_variable(value: Any, grid: Grid, name: str, absent: Any = None) -> dict[str, Any]:
    """Split a value by the state's variables. A number or a DataArray holds for each."""
    names, value = list(grid.variables), as_labelled(value)
    if isinstance(value, xr.DataArray) and value.ndim == 1 and value.dims[0] not in grid.all_dims:
        labels = value[value.dims[0]].values.tolist()
        if set(labels) & set(names):
            value = dict(zip(labels, value.drop_vars(value.dims), strict=True))
    if not isinstance(value, Mapping):
        if np.ndim(value) and not isinstance(value, xr.DataArray):
            raise ValueError(
                f"{name} is a bare array, but the state has the variables {names}. Pass one "
                "number, or a dict or a Dataset by variable."
            )
        return dict.fromkeys(names, value)
    for key in (key for key in value if key not in names):
        raise ValueError(f"{name} names {key!r}, but the state's variables are {names}.")
    for key in (key for key in names if key not in value and absent is None):
        raise ValueError(f"{name} lacks the variable {key!r}. Give it each of {names}.")
    return {key: value.get(key, absent) for key in names}
