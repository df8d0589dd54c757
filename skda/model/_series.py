"""Which independent series a model runs, and which of its parts vary along them."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from skda.labels._array import LabelledArray
from skda.labels._grid import Grid
from skda.labels._series import find_series, series_dims, split_series, with_newcomers
from skda.model._initial import Gaussian

_MAY_VARY = re.compile(r"initial(__mean|__std)?|params__.*|sensors__(.*__)?noise_std")


def series_in(
    model: Any, data: Sequence[LabelledArray], known: Grid | None = None, anew: bool = False
) -> Grid | None:
    """The series of some data, together with those ``known`` already unless it starts ``anew``."""
    dims = series_dims(model.independent)
    if not dims or (known is not None and not data):
        return known
    if known is None:
        return _unmasked(model, find_series([*data, *_varying(model, dims).values()], dims))
    given = find_series(data, dims)
    series = given if anew and set(dims) <= set(given.coords) else with_newcomers(known, given)
    return known if series is known else _unmasked(model, series)


def _varying(model: Any, dims: tuple[str, ...]) -> dict[str, LabelledArray]:
    return {
        name: LabelledArray.of(array, name)
        for name, value in model.get_params().items()
        for array in (
            value.values() if isinstance(value, Mapping) and name != "params" else [value]
        )
        if isinstance(array, xr.DataArray) and set(dims) & set(array.dims)
    }


def _unmasked(model: Any, series: Grid) -> Grid:
    """As in the state, NaN in ``initial`` masks."""
    first = model.initial.mean if isinstance(model.initial, Gaussian) else model.initial
    if isinstance(first, xr.Dataset):
        first = next(iter(first.values()))
    if not isinstance(first, xr.DataArray):
        return series
    given = split_series(LabelledArray.of(first, "The initial state"), series)
    if not given.by_series:
        return series
    keep = ~np.isnan(given.values[0]).reshape(series.size, -1).all(1)
    if not keep.any():
        raise ValueError("The initial state is NaN for every series of the data, which masks them.")
    return series.masked(keep)


def check_series(model: Any, grid: Grid, series: Grid) -> None:
    for dim in set(series.dims).intersection(grid.all_dims):
        raise ValueError(f"{dim!r} is both independent and a dimension of the state. Rename one.")
    for name in (name for name in _varying(model, series.dims) if not _MAY_VARY.fullmatch(name)):
        raise ValueError(
            f"{name} varies between the series, which only initial, known parameters, inputs and a "
            "sensor's noise_std can. For model noise, put the levels in params, and pass "
            "noise_std=lambda x, p: p['level']."
        )
