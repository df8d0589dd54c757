"""Observations and true values in any form that ``fit`` takes, matched to a result."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from skda.labels._array import LabelledArray
from skda.labels._frames import as_pandas
from skda.labels._grid import Grid
from skda.labels._matching import measured_as, unpacked
from skda.labels._results import Labeller
from skda.labels._series import split_series
from skda.labels.reading._door import from_frame
from skda.labels.reading._forms import read_record
from skda.labels.reading._record import Expected, Record
from skda.labels.reading._samples import Samples, TableSamples
from skda.labels.time._finding import find_time
from skda.labels.time._times import without_zones


def labelled(data: Any, like: xr.DataArray, names: Sequence[str], later: Any = ()) -> xr.DataArray:
    """The first of ``names`` that the data holds, or its only variable.

    Rows with no times stand at those of ``like``, and then at the ``later`` ones.
    """
    data = data.data if isinstance(data, Samples) else data
    data = as_pandas(data.table if isinstance(data, TableSamples) else data)
    cells = like.isel(time=-1, drop=True) if "time" in like.dims else like
    keys = [*data.index.names, *data.columns] if isinstance(data, pd.DataFrame) else []
    keys = list(data) if isinstance(data, xr.Dataset | Mapping) else keys
    times = _time_keys(data, [*names, *cells.dims])
    name = _chosen(data, [key for key in keys if key not in (*times, *cells.dims)], names)
    if isinstance(data, xr.Dataset):
        data = data[name]
    if isinstance(data, xr.DataArray) and (
        "time" in data.dims or set(data.dims) <= set(cells.dims)
    ):
        return measured_as(without_zones(unpacked(data, repr(name))), like, repr(name))
    dims = tuple(str(dim) for dim in cells.dims if dim in keys)  # those of a long table
    grid = _grid_of(cells.isel(dict.fromkeys(dims, 0), drop=True))
    series = _grid_of(cells.isel(dict.fromkeys(grid.dims, 0), drop=True)) if dims else None
    record = read_record(data, Expected({name: grid.shape}, spatial=grid.dims, series=dims))
    source = split_series(record.arrays[name], series, np.nan).in_units(grid.attrs)
    values = grid.fill(source, broadcast=False)
    result = Labeller(grid, series, ()).label(values, ("time",), grid)
    return result.assign_coords(time=_times(record, np.ravel(like["time"]), np.ravel(later)))


def _time_keys(data: Any, taken: Sequence[Any]) -> list[Any]:
    """The names under which the data may hold its times."""
    if not isinstance(data, pd.DataFrame):
        return ["time"]
    return ["time", *data.index.names, find_time(from_frame(data, Expected({})).data, taken)]


def _chosen(data: Any, keys: list[Any], names: Sequence[str]) -> str:
    keys = [key for key in keys if isinstance(key, str)]
    if found := [name for name in names if name in keys]:
        return found[0]
    if isinstance(data, xr.Dataset | Mapping) and len(keys) != 1:
        raise ValueError(f"The data holds {keys}, and none of {list(names)}. Select one of them.")
    if isinstance(data, pd.Series) and isinstance(data.name, str):
        return data.name
    return keys[0] if len(keys) == 1 else names[0]


def _grid_of(cells: xr.DataArray) -> Grid:
    return Grid.like(LabelledArray.of(cells, "The result"))


def _times(record: Record, own: np.ndarray, later: np.ndarray) -> np.ndarray:
    counts = record.maybe_row_numbers and np.array_equal(record.times, np.arange(record.n_rows))  # type: ignore[arg-type]
    if record.times is not None and not counts:
        return record.times
    if record.n_rows not in (len(own), len(own) + len(later)):
        raise ValueError(
            f"The data has {record.n_rows} rows with no times, and the result has {len(own)}. Give "
            "the data its times."
        )
    return own if record.n_rows == len(own) else np.concatenate([own, later])


def at_cell(data: xr.DataArray, like: xr.DataArray, index: Mapping[Any, int]) -> xr.DataArray:
    """The series of one cell, found by label."""
    data = without_zones(data)
    for name in set(data.dims).intersection(like.coords).difference({"time"}, like.dims):
        data = data.sel({name: like[name]})
    if like.size > 1 and not set(like.dims) <= set(data.dims):
        raise ValueError(
            f"An array over {data.dims} does not say which of the state's variables over "
            f"{like.dims} it belongs to. Select that one from the result first."
        )
    data = xr.align(data, like.drop_vars("time"), join="right")[0]
    return data.isel(index, missing_dims="ignore").squeeze(
        [d for d in data.dims if d not in (*index, "time")]
    )
