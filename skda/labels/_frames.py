"""Tables of any library, as pandas has them."""

from typing import Any

import narwhals.stable.v2 as nw
import pandas as pd


def as_pandas(value: Any) -> Any:
    """Convert a frame or a series of polars, Arrow and their like. Anything else passes through."""
    if isinstance(value, pd.DataFrame | pd.Series):
        return _with_saved_index(value) if value.ndim == 2 else value
    found = nw.from_native(value, allow_series=True, pass_through=True)
    if isinstance(found, nw.LazyFrame):
        found = found.collect()
    if isinstance(found, nw.DataFrame):
        return _with_saved_index(pd.DataFrame({n: _column(found[n]) for n in found.columns}))
    return _column(found) if isinstance(found, nw.Series) else value


def _with_saved_index(table: pd.DataFrame) -> pd.DataFrame:
    """An index of numbers with no name comes back from a CSV file as a column with no header."""
    if table.shape[1] < 2 or table.columns[0] not in ("Unnamed: 0", ""):
        return table
    first, index = table.iloc[:, 0], table.index
    is_index = first.dtype.kind in "iuf" and first.notna().all()
    if not is_index or index.names != [None] or index.dtype.kind != "i":
        return table
    index, counted = pd.Index(first.to_numpy()), pd.RangeIndex(len(table))
    only_counts = index.dtype.kind == "i" and index.equals(counted)
    return table.iloc[:, 1:].set_axis(counted if only_counts else index)


def _column(column: Any) -> pd.Series:
    """By way of NumPy, since polars' own conversion needs pyarrow."""
    if zone := getattr(column.dtype, "time_zone", None):
        utc = column.dt.convert_time_zone("UTC").dt.replace_time_zone(None)
        return _column(utc).dt.tz_localize("UTC").dt.tz_convert(zone)
    values = column.to_numpy()
    return pd.Series(values if values.ndim == 1 else list(values), name=column.name or None)
