"""Tables, dicts and bare arrays that hold many series, as labelled arrays."""

import math
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from skda.labels._array import as_real
from skda.labels._coordinates import holds_dates, is_time_name
from skda.labels._grid import Grid
from skda.labels._series import BARE_AXIS
from skda.labels.time._times import as_times, describe


def require_distinct_columns(frame: pd.DataFrame) -> None:
    for name in frame.columns[frame.columns.duplicated()]:
        raise ValueError(f"The column {name!r} appears twice. Keep one of them.")


def time_column(frame: pd.DataFrame, taken: Collection[Any]) -> Any:
    free = [column for column in frame.columns if column not in taken]
    named = [column for column in free if is_time_name(column)]
    dated = [column for column in free if holds_dates(np.asarray(frame[column])[:1])]
    candidates = [c for c in named if c == "time"] or dated or named
    if len(candidates) > 1:
        raise ValueError(
            f"Any of the columns {candidates} could be the time. Choose with set_index, or combine "
            "them with pandas.to_datetime."
        )
    return candidates[0] if candidates else None


def as_table(X: Any, series: tuple[str, ...]) -> pd.DataFrame | None:
    """A long table, whose columns or index tell the series apart; None for all other forms."""
    if isinstance(X, pd.Series):
        if set(series) <= set(X.index.names):
            return X.to_frame()
        X = X.to_dict() if X.index.dtype.kind in "OT" and set(series) <= set(X.index) else None
    if isinstance(X, Mapping) and set(series) <= set(X):
        if any(np.ndim(value) > 1 or isinstance(value, xr.DataArray) for value in X.values()):
            return None
        lengths = {len(value) for value in X.values() if np.ndim(value)}
        return pd.DataFrame(dict(X), None if lengths else [0])
    if isinstance(X, pd.DataFrame) and set(series) <= {*X.columns, *X.index.names}:
        return X
    return None


def pivoted(
    table: pd.DataFrame, names: Collection[str], series: tuple[str, ...], spatial: Collection[str]
) -> tuple[xr.Dataset, xr.DataArray]:
    """The columns ``names`` over time and series, and where the table has a row at all."""
    levels = [name for name in table.index.names if name is not None and name not in table.columns]
    if table.index.name is None and holds_dates(np.asarray(table.index)[:1]):
        table, levels = table.rename_axis("time"), ["time"]
    table = table.reset_index(levels) if levels else table
    others = [name for name in table.columns if name in spatial and name not in series]
    unnamed = [level for level in levels if level not in (*series, *others, *names)]
    time = time_column(table, [*names, *series, *others]) or next(iter(unnamed), None)
    others += [level for level in unnamed if level != time]
    keys = {dim: np.asarray(table[dim]) for dim in (*series, *others)}
    if time is not None:
        keys = {"time": as_times(table[time]), **keys}
    codes, coords = [], {}
    for dim, labels in keys.items():
        code, coords[dim] = pd.factorize(labels, sort=True)
        if (code < 0).any():
            raise ValueError(f"A row of the table has no {dim!r}. Drop it, or give it its label.")
        _refuse_stray_spaces(dim, coords[dim])
        codes.append(code)
    shape = [len(labels) for labels in coords.values()]
    cell = np.ravel_multi_index(codes, shape)
    if (repeated := pd.Index(cell).duplicated()).any():
        where = ", ".join(f"{dim}={describe(labels[repeated][0])}" for dim, labels in keys.items())
        advice = "Merge them, or drop one." if time else "Name the time column 'time'."
        raise ValueError(f"The table has several rows for {where}. {advice}")

    def spread(values: Any, filler: Any) -> xr.DataArray:
        whole = np.full(math.prod(shape), filler)
        whole[cell] = values
        return xr.DataArray(whole.reshape(shape), dims=list(coords))

    columns = {n: spread(as_real(table[n].to_numpy(), f"Column {n!r}"), np.nan) for n in names}
    data = xr.Dataset(columns, coords)
    return data, spread(True, False).assign_coords(data.coords).any(others)


def _refuse_stray_spaces(dim: str, labels: np.ndarray) -> None:
    """One series would otherwise pass for two."""
    seen: dict[str, str] = {}
    for label in (label for label in labels.tolist() if isinstance(label, str)):
        if (other := seen.setdefault(" ".join(label.split()), label)) != label:
            raise ValueError(
                f"The labels {other!r} and {label!r} of {dim!r} differ only in their spaces. Clean "
                "the column, for instance with .str.split().str.join(' ')."
            )


def by_position(
    value: Any,
    name: str,
    series: tuple[str, ...],
    known: Grid | None,
    shape: tuple[int, ...] | None,
    n_times: int | None,
) -> xr.DataArray:
    """A bare array over time, the series, and then one series' values, which have ``shape``.

    It has no axis over time if it would otherwise have too few, or is just the size of one time.
    """
    values, rank = as_real(value, name), sum(n > 1 for n in shape or ())
    is_one_time = values.ndim <= len(series) + rank or (n_times == 1 and len(values) > 1)
    if known is not None and shape is not None and n_times in (None, 1):
        is_one_time |= values.shape == (*known.shape, *shape)
    values = values[None] if is_one_time else values
    if values.ndim <= len(series):
        raise ValueError(
            f"{name} has shape {np.shape(value)}, but needs an axis for each of {list(series)}, "
            "after that over time. Or pass a DataArray or a long table."
        )
    bare = [f"{BARE_AXIS} {k}" for k in range(values.ndim - 1 - len(series))]
    return xr.DataArray(values, dims=["time", *series, *bare])


def beside_data(
    value: Any, name: str, series: tuple[str, ...], sizes: Mapping[Any, int]
) -> xr.DataArray:
    """A bare input or error: one number, or one for each time and series, time, or series."""
    values = as_real(value, name)
    for dims in ((), ("time", *series), ("time",), series):
        if values.shape == tuple(sizes.get(dim) for dim in dims):
            return xr.DataArray(values, dims=dims)
    raise ValueError(
        f"{name} has shape {values.shape}, which runs neither over time nor over the series. Pass "
        "it as a DataArray, or as a column of a long table."
    )
