"""Labelled data as rows that scikit-learn can split."""

from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from skda.data._arrays import as_pandas
from skda.data._time_axis import ROWS, find_time, read_time, time_dimension

_HAS_HOLES = "skda left times out"


def as_samples(data: Any, time: str | None = None) -> Any:
    """Wrap labelled data as rows of time, for ``GridSearchCV`` and its like.

    scikit-learn splits along the first axis, and takes ``len(Dataset)`` as the number of variables.
    The wrapper has one row for each time, and keeps every label.

    Parameters
    ----------
    data : Dataset or DataArray
        Or a long table, whose rows of one time then stay together. A DataFrame or Series with one
        row for each time is returned as it is.
    time : str, optional
        The dimension or column to take as time, if it is not found by itself.

    Examples
    --------
    >>> import skda
    >>> data = skda.systems.lorenz63().simulate([0.25, 0.5, 0.75], random_state=0)
    >>> len(data), len(skda.as_samples(data))
    (2, 3)
    """
    table = as_pandas(data)
    if isinstance(table, pd.DataFrame) and (times := _repeated_times(table, time)) is not None:
        return TableSamples(table.rename(columns={time: "time"}), times)
    if isinstance(table, Samples | TableSamples | pd.DataFrame | pd.Series):
        return table  # pandas' index shows where a fold's rows came from
    if not isinstance(data, xr.Dataset | xr.DataArray):
        raise TypeError(f"as_samples takes a Dataset or a DataArray, not {type(data).__name__}.")
    dim = time or time_dimension(data)
    if dim not in data.dims:
        raise ValueError(
            f"None of the dimensions {tuple(data.dims)} is time. Name it: as_samples(data, "
            "time=...)."
        )
    if dim not in data.coords and find_time(data) in (dim, None):  # number the rows, as tables do
        data, dim = data.rename({dim: ROWS}).assign_coords({ROWS: np.arange(data.sizes[dim])}), ROWS
    return Samples(data, str(dim), data)


class Samples:
    """A Dataset or DataArray whose length is its number of times. See :func:`as_samples`."""

    def __init__(self, data: xr.Dataset | xr.DataArray, dim: str, whole: Any = None) -> None:
        # The data that it was cut from shows how many rows a fold has left out.
        self.data, self.dim, self.whole = data, dim, whole

    @property
    def shape(self) -> tuple[int]:
        return (len(self),)

    def __len__(self) -> int:
        return self.data.sizes[self.dim]

    def __getitem__(self, key: Any) -> "Samples":
        rows = key[0] if isinstance(key, tuple) else key
        if not isinstance(rows, slice):
            rows = np.atleast_1d(rows)
        return Samples(self.data.isel({self.dim: rows}), self.dim, self.whole)

    def __repr__(self) -> str:
        return f"<{len(self)} samples along {self.dim!r}>\n{self.data!r}"


class TableSamples:
    """A long table whose length is its number of times. A part of it is a plain table."""

    def __init__(self, table: pd.DataFrame, times: np.ndarray) -> None:
        self.table = table
        self._numbers = np.unique(times, return_inverse=True)[1]

    @property
    def shape(self) -> tuple[int]:
        return (len(self),)

    def __len__(self) -> int:
        return int(self._numbers.max()) + 1

    def __getitem__(self, key: Any) -> pd.DataFrame:
        chosen = np.arange(len(self))[key[0] if isinstance(key, tuple) else key]
        rows = np.flatnonzero(np.isin(self._numbers, chosen))
        part = self.table.iloc[rows[self._numbers[rows].argsort(kind="stable")]]
        if len(own := np.unique(chosen)) and np.ptp(own) >= len(own):
            part.attrs[_HAS_HOLES] = True
        return part


def has_holes(X: Any) -> bool:
    """Whether X is a part of ``as_samples`` that leaves out times between its first and last."""
    if isinstance(X, pd.DataFrame):
        return _HAS_HOLES in X.attrs
    if not isinstance(X, Samples) or X.whole is None or X.dim not in X.data.indexes:
        return False
    every, own = (data.indexes[X.dim] for data in (X.whole, X.data))
    return bool((~every.isin(own) & (every > own.min()) & (every < own.max())).any())


def _repeated_times(table: pd.DataFrame, time: str | None) -> np.ndarray | None:
    """The time of each row of a long table; None if it has one row for each time."""
    index = table.index
    counts_rows = index.name is None and index.dtype.kind in "iu"
    if time is None and index.nlevels == 1 and index.is_unique and not counts_rows:
        return None  # the index is the time
    flat = table.reset_index(allow_duplicates=True)
    data = xr.Dataset({name: ("row of the table", np.asarray(own)) for name, own in flat.items()})
    if (name := time or find_time(data)) is None:
        return None
    times = read_time(name, data.variables[name]).labels
    return None if pd.Index(times).is_unique else times


def time_chunks(X: Any) -> list[Any]:
    """Split Dask-backed data into its chunks of time, still lazy. Anything else is one piece."""
    data = X.data if isinstance(X, Samples) else X
    if not isinstance(data, xr.Dataset | xr.DataArray):
        return [X]
    arrays = [data.variable] if isinstance(data, xr.DataArray) else list(data.variables.values())
    lazy = [array for array in arrays if array.chunks]
    if not lazy:
        return [X]
    dim = X.dim if isinstance(X, Samples) else time_dimension(data)
    sizes = next((array.chunksizes[dim] for array in lazy if dim in array.dims), ())
    if len(sizes) < 2 or dim not in data.indexes:
        return [X]
    if not (data.indexes[dim].is_monotonic_increasing and data.indexes[dim].is_unique):
        return [X]
    edges = np.cumsum([0, *filter(None, sizes)])
    return [Samples(data.isel({dim: slice(*pair)}), str(dim)) for pair in pairwise(edges)]
