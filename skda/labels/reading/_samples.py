"""Labelled data as rows that scikit-learn can split."""

from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from skda.labels._coordinates import time_dimension
from skda.labels.reading._tables import time_column
from skda.labels.time._times import as_times


class Samples:
    """A Dataset or DataArray whose length is its number of times. See :func:`as_samples`."""

    def __init__(
        self, data: xr.Dataset | xr.DataArray, dim: str, numbers: np.ndarray | None = None
    ) -> None:
        self.data = data
        self.dim = dim
        # Where the data has no times, the rows' numbers show a split's gaps and order.
        self.numbers = numbers

    @property
    def shape(self) -> tuple[int]:
        return (len(self),)

    def __len__(self) -> int:
        return self.data.sizes[self.dim]

    def __getitem__(self, key: Any) -> "Samples":
        rows = key[0] if isinstance(key, tuple) else key
        if not isinstance(rows, slice):
            rows = np.atleast_1d(rows)
        numbers = None if self.numbers is None else self.numbers[rows]
        return Samples(self.data.isel({self.dim: rows}), self.dim, numbers)

    def __repr__(self) -> str:
        return f"<{len(self)} samples along {self.dim!r}>\n{self.data!r}"


class TableSamples:
    """A long table whose length is its number of times. A part of it is a plain table."""

    def __init__(self, table: pd.DataFrame, times: Any) -> None:
        self.table = table
        self._numbers = np.unique(as_times(times), return_inverse=True)[1]

    @property
    def shape(self) -> tuple[int]:
        return (len(self),)

    def __len__(self) -> int:
        return int(self._numbers.max()) + 1

    def __getitem__(self, key: Any) -> pd.DataFrame:
        chosen = np.arange(len(self))[key[0] if isinstance(key, tuple) else key]
        return self.table[np.isin(self._numbers, chosen)]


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
    if isinstance(data, pd.DataFrame) and (times := _repeated_times(data, time)) is not None:
        return TableSamples(data, times)
    if isinstance(data, Samples | TableSamples | pd.DataFrame | pd.Series):
        return data
    if not isinstance(data, xr.Dataset | xr.DataArray):
        raise TypeError(f"as_samples takes a Dataset or a DataArray, not {type(data).__name__}.")
    dim = time or time_dimension(data)
    if dim not in data.dims:
        raise ValueError(
            f"None of the dimensions {tuple(data.dims)} is time. Name it: as_samples(data, "
            "time=...)."
        )
    return Samples(data, str(dim), np.arange(data.sizes[dim]))


def _repeated_times(table: pd.DataFrame, time: str | None) -> pd.Series | None:
    index = table.index
    counts_rows = index.name is None and index.dtype.kind in "iu"
    if time is None and index.nlevels == 1 and index.is_unique and not counts_rows:
        return None  # the index is the time
    flat = table.reset_index(allow_duplicates=True)
    try:
        name = time or time_column(flat, ())
    except ValueError:  # reading it will ask which column is the time
        return None
    if name is None or not flat.columns.is_unique:
        return None
    return flat[name] if flat[name].duplicated().any() else None


def time_chunks(X: Any) -> list[Any]:
    """Dask-backed data as its chunks of time, still lazy; anything else as one piece."""
    data = X.data if isinstance(X, Samples) else X
    if not isinstance(data, xr.Dataset | xr.DataArray):
        return [X]
    arrays = [data.variable] if isinstance(data, xr.DataArray) else list(data.variables.values())
    lazy = [array for array in arrays if array.chunks]
    if not lazy:
        return [X]
    dim = X.dim if isinstance(X, Samples) else time_dimension(data)
    sizes = next((array.chunksizes[dim] for array in lazy if dim in array.dims), ())
    if len(sizes) < 2 or dim not in data.coords:
        return [X]
    edges = np.cumsum([0, *filter(None, sizes)])
    return [Samples(data.isel({dim: slice(*pair)}), str(dim)) for pair in pairwise(edges)]
