"""Reading the arguments that are not observations: times to forecast, and true states."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np
import pandas as pd
import xarray as xr

from skda.data._arrays import as_pandas, magnitude_of
from skda.data._containers import VALUE, from_frame
from skda.data._coordinates import find_labels, is_numeric
from skda.data._reading import read_record
from skda.data._record import Expected, Record
from skda.data._results import Labeller
from skda.data._samples import Samples, TableSamples
from skda.data._series import split_series
from skda.data._time_axis import find_time
from skda.data._times import as_times, common_zone, describe, joined, union, zone_of
from skda.data._units import units_of


def read_times(times: Any, expected: Expected) -> Record:
    """Read the times to forecast, and any inputs, as a record with no observations."""
    times = times_or_table(times)
    if isinstance(times, xr.Dataset | pd.DataFrame | Samples | TableSamples | Mapping):
        return read_record(times, expected)
    times, attrs = magnitude_of(times)
    labels, zone = union([as_times(times)])[0], zone_of(times)
    units = units_of(attrs) if is_numeric(labels) else ""
    return Record({}, len(labels), labels, time_units=units or None, zone=zone)


def times_or_table(given: Any) -> Any:
    """Turn a Series or a DataArray over time into a table. Any other holds the times itself."""
    if isinstance(given, list) and given and isinstance(given[0], dict):
        return pd.DataFrame(given)
    if not isinstance(given := as_pandas(given), pd.Series | xr.DataArray) or not given.ndim:
        return given
    name = given.name or VALUE
    if isinstance(given, pd.Series):
        table = given.to_frame(name)
        data = from_frame(table, Expected({})).data
    else:
        table = data = (
            given.coords.to_dataset() if name in given.coords else given.to_dataset(name=name)
        )
    time = find_time(data)
    return table if time != name and time in data.variables else given


def read_truth(
    y: Any, labeller: Labeller, labels: Sequence[Any], may_lack: bool = False, order: Any = None
) -> np.ndarray | None:
    """Read true states as ``(times, ..., size)``, or None if ``y`` is some other target.

    If it ``may_lack`` some of the times, those are NaN. With no times of its own, it has the rows
    of X, which went to the times in this ``order``.
    """
    grid, series, y = labeller.grid, labeller.series, as_pandas(y)
    if grid.variables and isinstance(data := y.data if isinstance(y, Samples) else y, xr.Dataset):
        return _true_variables(data, labeller, labels, may_lack, order)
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
    if isinstance(y, pd.DataFrame) and grid.size == 1 and not series:
        time = find_time(from_frame(y, Expected({})).data)
        if len(columns := [name for name in y if name != time]) == 1:
            y = y.rename(columns={columns[0]: "truth"})
    record = read_record(y, replace(expected, series=series.dims if series else ()))
    given = split_series(replace(record.arrays["truth"], name="y"), series, np.nan)
    truth = grid.fill(given.in_units(grid.attrs), broadcast=False)
    if record.times is not None and record.has_times:
        common_zone(labeller.zone, record.zone, ("The record", "y"))
        found = find_labels(joined(list(labels)), record.times)
        if (found < 0).any() and not may_lack:
            raise ValueError(
                f"y has no true state at time {describe(labels[int(found.argmin())])}."
            )
        truth = truth[found]
        truth[found < 0] = np.nan
    elif order is not None and len(order) == len(truth):
        as_given = truth if record.order is None else truth[record.order]
        truth = as_given[np.unique(order, return_index=True)[1]]
    if len(truth) != len(labels) or np.isnan(truth).all():
        raise ValueError(f"y must hold a true state for each of the {len(labels)} times of X.")
    return truth


def _true_variables(
    data: xr.Dataset, labeller: Labeller, labels: Sequence[Any], may_lack: bool, order: Any
) -> np.ndarray:
    """Read the truth of several variables. One that is not given is NaN, and so is not scored."""
    grid, series = labeller.grid, labeller.series
    names = {
        name: next((n for n in (f"true_{name}", name) if n in data), None)
        for name in grid.variables
    }
    if not any(names.values()):
        raise ValueError(f"y holds none of the state's variables, {list(names)}. Rename to match.")
    batch = () if series is None else (series.size,)
    parts = [
        read_truth(
            data[name].rename("truth"), replace(labeller, grid=part), labels, may_lack, order
        )
        if name
        else np.full((len(labels), *batch, part.size), np.nan)
        for name, part in zip(names.values(), grid.parts, strict=True)
    ]
    return np.concatenate(cast(list[np.ndarray], parts), -1)
