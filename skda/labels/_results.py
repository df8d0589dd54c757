"""Estimates going out: from the rows of a run to xarray."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from skda.labels._clock import joined
from skda.labels._grid import Grid

_ARRAYS = ("state", "state_std", "params", "params_std")


class Outlier(NamedTuple):
    sensor: str
    position: int
    value: float
    departure: float


class Estimate(NamedTuple):
    """The estimate at one time."""

    label: Any
    state: np.ndarray
    state_std: np.ndarray
    params: np.ndarray
    params_std: np.ndarray
    diagnostics: dict[str, float]
    outliers: tuple[Outlier, ...] = ()


def to_dataset(estimates: Iterable[Estimate], grid: Grid, parameters: Sequence[str]) -> xr.Dataset:
    estimates = list(estimates)
    variables: dict[str, Any] = {
        name: grid.label(
            _stack([getattr(estimate, name) for estimate in estimates], grid.size), ("time",)
        )
        for name in ("state", "state_std")
    }
    for name in ("params", "params_std") if parameters else ():
        values = _stack([getattr(estimate, name) for estimate in estimates], len(parameters))
        variables[name] = xr.DataArray(
            values, {"parameter": list(parameters)}, ("time", "parameter")
        )
    for name in estimates[0].diagnostics if estimates else ():
        variables[name] = ("time", np.array([estimate.diagnostics[name] for estimate in estimates]))
    return xr.Dataset(
        variables, coords={"time": joined([estimate.label for estimate in estimates])}
    )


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


def pack_estimates(estimates: Iterable[Estimate]) -> dict[str, Any]:
    """A few large arrays in place of many small ones."""
    estimates = list(estimates)
    columns = {
        name: np.array([getattr(estimate, name) for estimate in estimates]) for name in _ARRAYS
    }
    names = estimates[0].diagnostics if estimates else ()
    return {
        "label": joined([estimate.label for estimate in estimates]),
        **columns,
        "outliers": {
            k: [list(o) for o in estimate.outliers]
            for k, estimate in enumerate(estimates)
            if estimate.outliers
        },
        "diagnostics": {
            n: np.array([estimate.diagnostics[n] for estimate in estimates]) for n in names
        },
    }


def unpack_estimates(packed: dict[str, Any]) -> list[Estimate]:
    diagnostics = {name: values.tolist() for name, values in packed["diagnostics"].items()}
    return [
        Estimate._make(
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


def _stack(estimates: Sequence[np.ndarray], width: int) -> np.ndarray:
    return np.stack(estimates) if estimates else np.empty((0, width))
