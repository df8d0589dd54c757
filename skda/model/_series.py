"""Which independent series a model runs, and which of its parts vary along them."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from skda.data._arrays import LabelledArray, as_labelled
from skda.data._grid import Grid
from skda.data._series import find_series, series_dims, split_series, with_new_series
from skda.model._initial import Gaussian
from skda.model._priors import array_arguments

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
    series = given if anew and set(dims) <= set(given.coords) else with_new_series(known, given)
    return known if series is known else _unmasked(model, series)


def _varying(model: Any, dims: tuple[str, ...]) -> dict[str, LabelledArray]:
    """The model's arrays that run over any of ``dims``, by their names in ``get_params``."""
    return {
        name: LabelledArray.of(array, name)
        for name, value in model.get_params().items()
        if isinstance(value, xr.DataArray) or not name.endswith("__series")  # a covariate's table
        for given in (
            value.values() if isinstance(value, Mapping) and name != "params" else [value]
        )
        if isinstance(array := as_labelled(given, dims), xr.DataArray)
        and set(dims) & set(array.dims)
    }


def _unmasked(model: Any, series: Grid) -> Grid:
    """The series, with those masked whose first state is all NaN."""
    first = model.initial.mean if isinstance(model.initial, Gaussian) else model.initial
    if isinstance(first := as_labelled(first, series.dims), xr.Dataset):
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


def require_common_priors(model: Any, series: Grid) -> None:
    """Refuse a distribution whose arguments run over the series: it would be a vector in each."""
    first = model.initial if isinstance(model.initial, list | tuple) else [model.initial]
    for name, prior in [*(model.params or {}).items(), *(("initial", own) for own in first)]:
        for own in array_arguments(prior, series.dims):
            if split_series(own, series, np.nan).by_series:
                raise ValueError(
                    f"The distribution of {name!r} has arguments that vary between the series, but "
                    "all series share one. Put them in params as known values, and shift or scale "
                    "a common prior by them, as in p['mean'] + p['std'] * p['z'] with "
                    "z=scipy.stats.norm(0, 1). A Gaussian as initial may vary by itself."
                )


def check_series(model: Any, grid: Grid, series: Grid) -> None:
    """Refuse a model whose parts vary between the series where they may not, or ambiguously."""
    require_common_priors(model, series)
    for dim in set(series.dims).intersection(grid.all_dims):
        raise ValueError(f"{dim!r} is both independent and a dimension of the state. Rename one.")
    for name in ("mean", "std") if grid.labelled and grid.dims == ("component",) else ():
        first = getattr(model.initial, name, None)
        if (
            isinstance(first, pd.Series)
            and split_series(LabelledArray.of(first, name), series).by_series
        ):
            raise ValueError(
                f"The index of the initial {name} has no name, so it could label the state or the "
                f"series. Name it, as by rename_axis({series.dims[0]!r})."
            )
    for name in (name for name in _varying(model, series.dims) if not _MAY_VARY.fullmatch(name)):
        raise ValueError(
            f"{name} varies between the series, which only initial, known parameters, inputs and a "
            "sensor's noise_std can. For model noise, put the levels in params, and pass "
            "noise_std=lambda x, p: p['level']."
        )


def require_same_series(model: Any) -> None:
    """Refuse a bound model whose independent dimensions are not those of its run."""
    dims = model.series.dims if model.series else ()
    if series_dims(model.declared.independent) != dims:
        raise ValueError(
            f"The run began with independent={dims or None}, and cannot go on with "
            f"{model.declared.independent!r}. Put the old value back, or call fit."
        )
