"""The arguments that are not observations: times to forecast, and true states to score against."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np
import pandas as pd
import xarray as xr

from skda.labels._coordinates import find_labels
from skda.labels._grid import Grid
from skda.labels._series import split_series
from skda.labels.reading._forms import read_record
from skda.labels.reading._record import Expected, Record
from skda.labels.reading._samples import Samples, TableSamples
from skda.labels.time._times import as_times, describe, joined


def read_times(times: Any, expected: Expected) -> Record:
    """Rows with times and inputs, but no observations."""
    if isinstance(times, xr.Dataset | pd.DataFrame | Samples | TableSamples | Mapping):
        return read_record(times, expected)
    if isinstance(times, xr.DataArray) and "time" in times.coords:
        times = times["time"]
    labels = as_times(times)
    return Record({}, len(labels), labels)


def read_truth(
    y: Any, grid: Grid, series: Grid | None, labels: Sequence[Any], may_lack: bool = False
) -> np.ndarray | None:
    """True states as ``(times, ..., size)``, or None if ``y`` is some other target.

    If it ``may_lack`` some of the times, those are NaN.
    """
    if grid.variables and isinstance(data := y.data if isinstance(y, Samples) else y, xr.Dataset):
        return _true_variables(data, grid, series, labels, may_lack)
    is_bare = not isinstance(y, xr.Dataset | xr.DataArray | Samples | pd.DataFrame)
    if is_bare and np.shape(np.asarray(y)) == (len(labels),) and (grid.size > 1 or series):
        # scikit-learn hands the target of a whole Pipeline to each step's score.
        warnings.warn(
            f"y has one value for each time, but the state has {grid.size}. It is ignored, and the "
            "score is the log predictive density. Pass the true states to get minus the RMSE.",
            UserWarning,
            stacklevel=3,
        )
        return None
    expected = Expected({"truth": grid.shape}, spatial=grid.dims, known_series=series)
    record = read_record(y, replace(expected, series=series.dims if series else ()))
    given = split_series(replace(record.arrays["truth"], name="y"), series, np.nan)
    truth = grid.fill(given, broadcast=False)
    if record.times is not None and not record.maybe_row_numbers:
        found = find_labels(joined(list(labels)), record.times)
        if (found < 0).any() and not may_lack:
            raise ValueError(
                f"y has no true state at time {describe(labels[int(found.argmin())])}."
            )
        truth = truth[found]
        truth[found < 0] = np.nan
    if len(truth) != len(labels) or np.isnan(truth).all():
        raise ValueError(f"y must hold a true state for each of the {len(labels)} times of X.")
    return truth


def _true_variables(
    data: xr.Dataset, grid: Grid, series: Grid | None, labels: Sequence[Any], may_lack: bool
) -> np.ndarray:
    """A variable whose truth is not given is left out of any score."""
    names = {
        name: next((n for n in (f"true_{name}", name) if n in data), None)
        for name in grid.variables
    }
    if not any(names.values()):
        raise ValueError(f"y holds none of the state's variables, {list(names)}. Rename to match.")
    batch = () if series is None else (series.size,)
    parts = [
        read_truth(data[name].rename("truth"), part, series, labels, may_lack)
        if name
        else np.full((len(labels), *batch, part.size), np.nan)
        for name, part in zip(names.values(), grid.parts, strict=True)
    ]
    return np.concatenate(cast(list[np.ndarray], parts), -1)
