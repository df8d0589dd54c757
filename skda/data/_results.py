"""Estimates going out: from the rows of a run to xarray."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from skda.model._clock import joined
from skda.model._domain import read_angles
from skda.model._grid import Grid

_ARRAYS = ("state", "state_std", "params", "params_std")


class Outlier(NamedTuple):
    sensor: str
    position: int
    value: float
    departure: float


class Row(NamedTuple):
    """The estimate at one time."""

    label: Any
    state: np.ndarray
    state_std: np.ndarray
    params: np.ndarray
    params_std: np.ndarray
    diagnostics: dict[str, float]
    outliers: tuple[Outlier, ...] = ()


def to_dataset(rows: Iterable[Row], grid: Grid, parameters: Sequence[str]) -> xr.Dataset:
    rows = list(rows)
    variables: dict[str, Any] = {
        name: grid.label(_stack([getattr(row, name) for row in rows], grid.size), ("time",))
        for name in ("state", "state_std")
    }
    for name in ("params", "params_std") if parameters else ():
        values = _stack([getattr(row, name) for row in rows], len(parameters))
        variables[name] = xr.DataArray(
            values, {"parameter": list(parameters)}, ("time", "parameter")
        )
    for name in rows[0].diagnostics if rows else ():
        variables[name] = ("time", np.array([row.diagnostics[name] for row in rows]))
    return xr.Dataset(variables, coords={"time": joined([row.label for row in rows])})


def trajectories_to_dataset(
    states: np.ndarray,
    params: np.ndarray,
    labels: Sequence[Any],
    grid: Grid,
    parameters: Sequence[str],
) -> xr.Dataset:
    """From arrays of shape ``(samples, times, ...)``."""
    result = xr.Dataset(
        {"state": grid.label(states, ("sample", "time"))}, {"time": joined(list(labels))}
    )
    if parameters:
        dims = ("sample", "time", "parameter")
        result["params"] = xr.DataArray(params, {"parameter": list(parameters)}, dims)
    return result


def with_periods(result: Any, angles: Any, grid: Grid) -> Any:
    """Mark a result's angles, so that metrics can compare them the short way round."""
    if angles is None:
        return result
    period = read_angles(angles, grid)[1]
    return result.assign_coords(angle_period=(grid.dims, grid.label(period).fillna(0).values))


def pack_rows(rows: Iterable[Row]) -> dict[str, Any]:
    """A few large arrays in place of many small ones."""
    rows = list(rows)
    columns = {name: np.array([getattr(row, name) for row in rows]) for name in _ARRAYS}
    names = rows[0].diagnostics if rows else ()
    return {
        "label": joined([row.label for row in rows]),
        **columns,
        "outliers": {
            k: [list(o) for o in row.outliers] for k, row in enumerate(rows) if row.outliers
        },
        "diagnostics": {n: np.array([row.diagnostics[n] for row in rows]) for n in names},
    }


def unpack_rows(packed: dict[str, Any]) -> list[Row]:
    diagnostics = {name: values.tolist() for name, values in packed["diagnostics"].items()}
    return [
        Row._make(
            [
                *(packed[name][k] for name in ("label", *_ARRAYS)),
                {n: v[k] for n, v in diagnostics.items()},
                tuple(map(Outlier._make, packed["outliers"].get(k, ()))),
            ]
        )
        for k in range(len(packed["label"]))
    ]


def feature_names(grid: Grid) -> np.ndarray:
    """A name for each active cell, such as ``state_S`` or ``state_0.5_120.0``."""
    names = np.full(grid.size, "state", dtype=object)
    for dim in grid.dims:
        axis = grid.axis(dim)
        if axis.dtype.kind == "O" and isinstance(axis[0], tuple):  # a stacked dimension
            axis = np.array(["_".join(map(str, label)) for label in axis])
        names = names + "_" + grid.per_cell((dim,), axis.astype(str).astype(object))
    return names


def _stack(rows: Sequence[np.ndarray], width: int) -> np.ndarray:
    return np.stack(rows) if rows else np.empty((0, width))
