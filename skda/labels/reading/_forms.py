"""Reading any accepted form of input into a record."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse
import xarray as xr

from skda.labels._array import Coordinate, LabelledArray, as_real, decoded
from skda.labels._coordinates import holds_dates, is_numeric, is_time_name, time_dimension
from skda.labels.reading._points import read_points, with_points
from skda.labels.reading._record import Expected, Record
from skda.labels.reading._samples import Samples, TableSamples
from skda.labels.reading._tables import (
    as_table,
    beside_data,
    by_position,
    pivoted,
    require_distinct_columns,
    time_column,
)
from skda.labels.time._times import as_times


def read_record(X: Any, expected: Expected) -> Record:
    X = X.table if isinstance(X, TableSamples) else X
    if expected.stations and not expected.series and (found := read_points(X, expected)):
        points, rest, others = found
        record = with_points(None if rest is None else read_record(rest, others), points, expected)
    elif expected.series and not isinstance(X, Samples | xr.Dataset | xr.DataArray):
        record = _from_many(X, expected)
    elif isinstance(X, Samples):
        record = _from_xarray(X.data, expected, X.dim)
        if record.times is None and X.numbers is not None:
            record = replace(record, times=X.numbers, maybe_row_numbers=True)
    elif isinstance(X, xr.Dataset | xr.DataArray):
        record = _from_xarray(X, expected, None)
    elif isinstance(X, pd.DataFrame):
        record = _from_frame(X, expected)
    elif isinstance(X, pd.Series):
        record = _from_series(X, expected)
    elif isinstance(X, Mapping):
        record = _from_mapping(X, expected)
    else:
        record = _from_array(X, expected)
    if record.n_rows == 0:
        raise ValueError("X has no rows. Pass at least one time; it may be all NaN.")
    return record


def _from_xarray(data: xr.Dataset | xr.DataArray, expected: Expected, dim: str | None) -> Record:
    for name in (n for n in expected.series if n in data.coords and not data[n].ndim):
        data = data.expand_dims(name)
    if isinstance(data, xr.DataArray):
        known = data.name in expected.names
        name = str(data.name) if known else expected.lone_sensor(f"a DataArray named {data.name!r}")
        given = {name: data} | {n: data[n] for n in expected.others if n in data.coords}
    else:
        # The labels of a dimension called y are not the data of a sensor called y.
        offered = [
            name for name in data.variables if name not in data.dims or name in expected.others
        ]
        given = {name: data[name] for name in expected.present(offered)}
    for array in [*given.values(), data]:
        dim = dim or time_dimension(array, (*expected.spatial, *expected.series))
    dim = dim or _extra_dimension(given, expected)
    arrays = {name: LabelledArray.of(array, repr(name), dim) for name, array in given.items()}
    n_rows = data.sizes.get(dim, 1)
    for name in expected.shapes:
        if name in arrays and len(arrays[name].values) != n_rows:
            raise ValueError(f"{name!r} has no dimension {dim!r}, which the other variables have.")
        if name in arrays and not set(expected.series) <= set(arrays[name].dims or ()):
            raise ValueError(
                f"The model has independent={list(expected.series)}, but {name!r} has the "
                f"dimensions {arrays[name].dims} beside time. Rename one, or add it by expand_dims."
            )
    label = dim if dim in data.coords else None
    if label is None and dim is not None:
        along = [k for k, c in data.coords.variables.items() if c.dims == (dim,)]
        label = next(
            (str(k) for k in along if is_time_name(k) or holds_dates(data[k].values)), None
        )
    if not (label and n_rows):
        return Record(arrays, n_rows)
    variable = data.coords.variables[label]
    times = as_times(decoded(variable))
    units = variable.attrs.get("units") if is_numeric(times) else None
    return Record(arrays, n_rows, times, time_units=str(units) if units else None)


def _extra_dimension(arrays: Mapping[str, xr.DataArray], expected: Expected) -> str | None:
    """Time under an unusual name: the dimension that one row of a sensor does not account for."""
    for name, shape in expected.shapes.items():
        if name not in arrays or shape is None:
            continue
        array = arrays[name]
        long = [str(dim) for dim, n in array.sizes.items() if n > 1 and dim not in expected.series]
        if len(long) != sum(n > 1 for n in shape) + 1:
            continue
        spare = [dim for dim in long if dim not in expected.spatial]
        if len(spare) > 1:
            spare = [dim for dim in spare if array.size // array.sizes[dim] == math.prod(shape)]
        if len(spare) == 1:
            return spare[0]
    return None


def _from_frame(frame: pd.DataFrame, expected: Expected) -> Record:
    if isinstance(frame.index, pd.MultiIndex):
        return _from_xarray(frame.to_xarray(), expected, None)
    require_distinct_columns(frame)
    if frame.index.name is None and frame.index.dtype.kind in "iu":
        column = time_column(frame, expected.names)
        frame = frame if column is None else frame.set_index(column)

    def field_of(name: str, columns: Any) -> LabelledArray:
        part = frame[columns]
        values = as_real(part.to_numpy(), f"Column {columns!r}" if part.ndim == 1 else "X")
        if part.ndim == 1:
            return LabelledArray(repr(name), values, ())
        if not all(isinstance(label, str) for label in part.columns) and part.columns.name is None:
            return _bare_rows(name, values, expected)
        lone_dim = expected.spatial[0] if len(expected.spatial) == 1 else "column"
        dim = str(part.columns.name or lone_dim)
        labels = {dim: Coordinate((dim,), part.columns.to_numpy(), {})}
        return LabelledArray(repr(name), values, (dim,), labels)

    columns = frame.columns.get_level_values(0).unique()
    components = [column for column in columns if column not in expected.others]
    if _columns_are_components(components, frame.columns.nlevels > 1, expected):
        name = expected.lone_sensor("a table")
        arrays = {name: field_of(name, components)}
        arrays |= {n: field_of(n, n) for n in expected.others if n in columns}
    else:
        arrays = {name: field_of(name, name) for name in expected.present(columns)}
    index = frame.index
    numbered = index.name is None and index.dtype.kind in "iu"
    return Record(arrays, len(frame), as_times(index) if len(frame) else None, numbered)


def _columns_are_components(columns: list[Any], grouped: bool, expected: Expected) -> bool:
    if len(expected.shapes) != 1:
        return False
    ((name, shape),) = expected.shapes.items()
    if name in columns:  # one column cannot hold several values, so it is one of them
        width = expected.likely_widths.get(name) if shape is None else math.prod(shape)
        return not grouped and width is not None and 1 < len(columns) <= width
    # For a scalar sensor, a column under another name is more likely a slip than a component.
    scalar = shape is not None and math.prod(shape) == 1
    return not (scalar and any(isinstance(column, str) for column in columns))


def _from_series(series: pd.Series, expected: Expected) -> Record:
    labels = series.index
    if isinstance(labels, pd.MultiIndex):
        return _from_xarray(series.to_xarray(), expected, None)
    shapes = list(expected.shapes.values())
    wide = len(shapes) == 1 and shapes[0] is not None and math.prod(shapes[0]) > 1
    if wide or any(label in expected.names for label in labels[:1000] if isinstance(label, str)):
        row = series.to_frame().T.infer_objects()
        return _from_frame(row, expected)
    known = series.name in expected.names
    name = series.name if known else expected.lone_sensor(f"a Series named {series.name!r}")
    return _from_frame(series.to_frame(name), expected)


def _from_mapping(data: Mapping[Any, Any], expected: Expected) -> Record:
    values = {name: data[name] for name in expected.present(data)}
    times = as_times(data["time"]) if "time" in data else None
    if any(isinstance(value, xr.DataArray | pd.Series) for value in values.values()):
        given = {
            name: xr.DataArray(v.rename_axis("time"))
            if isinstance(v, pd.Series)
            else xr.DataArray(v)
            for name, v in values.items()
        }
        aligned = xr.align(*given.values(), join="outer")
        record = _from_xarray(xr.Dataset(dict(zip(given, aligned, strict=True))), expected, None)
    else:
        single = times is None or len(times) == 1
        loose = replace(expected, one_row=single)
        arrays = {
            name: _split_rows(name, as_real(values[name], repr(name)), loose)
            for name in expected.shapes
            if name in values
        }
        n_times = 1 if times is None else len(times)
        n_rows = max((len(f.values) for f in arrays.values()), default=n_times)
        for name in set(values).difference(arrays):
            array = as_real(values[name], repr(name))
            per_row = n_rows > 1 and array.shape[:1] == (n_rows,)
            arrays[name] = LabelledArray(repr(name), array if per_row else array[None])
        for name in set(arrays).intersection(expected.shapes):
            if len(arrays[name].values) != n_rows:
                raise ValueError(f"{name!r} has {len(arrays[name].values)} rows, others {n_rows}.")
        record = Record(arrays, n_rows)
    return _with_times(record, times)


def _with_times(record: Record, times: np.ndarray | None) -> Record:
    if times is not None and len(times) != record.n_rows:
        raise ValueError(f"X has {len(times)} times for {record.n_rows} rows of data.")
    return record if times is None else replace(record, times=times)


def _from_array(X: Any, expected: Expected) -> Record:
    if scipy.sparse.issparse(X):
        raise TypeError("Sparse data is not supported: pass a dense array, NaN where not observed.")
    if X is None:
        raise ValueError("X is None. For a time with no observation, pass NaN.")
    values = as_real(X, "X")
    if values.ndim == 2 and values.shape[1] == 0:
        raise ValueError(
            f"X has 0 feature(s) (shape={values.shape}) while a minimum of 1 is required."
        )
    name = expected.lone_sensor("a bare array")
    rows = _split_rows(name, values, expected)
    return Record({name: rows}, len(rows.values))


def _split_rows(name: str, values: np.ndarray, expected: Expected) -> LabelledArray:
    """Decide whether the first axis of a bare array is time."""
    shape = expected.shapes[name]
    if values.ndim == 0:
        return LabelledArray(repr(name), values[None])
    if shape is None:
        if values.ndim == 1 and not expected.one_row:
            raise ValueError(
                "X is a vector, which could be one time or one value at each time. Reshape your "
                "data: X.reshape(-1, 1) for a record of one value, X.reshape(1, -1) for one time."
            )
        return _bare_rows(name, values[None] if values.ndim == 1 else values, expected)
    is_one_row = values.shape == shape or (values.ndim == 1 and values.size == math.prod(shape))
    if values.ndim == 1 and math.prod(shape) > 1:
        is_one_row = True
    return _bare_rows(name, values[None] if is_one_row else values, expected)


def _bare_rows(name: str, values: np.ndarray, expected: Expected) -> LabelledArray:
    shape = expected.shapes.get(name)
    if (
        shape is not None
        and len(shape) <= 1
        and values.ndim == 2
        and values.shape[1] != math.prod(shape)
    ):
        raise ValueError(
            f"X has {values.shape[1]} features, but {expected.estimator} is expecting "
            f"{math.prod(shape)} features as input. Mark what is not observed with NaN."
        )
    return LabelledArray(repr(name), values)


def _from_many(X: Any, expected: Expected) -> Record:
    """The forms other than xarray's in which independent series may come."""
    series = expected.series
    if (table := as_table(X, series)) is not None:
        if not len(table):
            return Record({}, 0)
        if isinstance(X, pd.Series) and table.shape[1] == 1 and X.name not in expected.names:
            table.columns = [expected.lone_sensor(f"a Series named {X.name!r}")]
        names = expected.present(table.columns)
        data, present = pivoted(table, names, series, expected.spatial)
        record = _from_xarray(data, expected, None)
        return replace(record, present=LabelledArray.of(present, "The table", "time"))
    if isinstance(X, pd.Series):  # a row of a table with a column for each series
        X = X.to_frame().T.infer_objects()
    if isinstance(X, pd.DataFrame) and not expected.shapes and X.columns.nlevels == 1:
        return _from_frame(X, expected)  # times to forecast, with inputs that all series share
    if isinstance(X, pd.DataFrame):
        return _from_wide(X, expected)
    given = X if isinstance(X, Mapping) else {expected.lone_sensor("a bare array"): X}
    times = as_times(given["time"]) if "time" in given else None
    arrays, n_times = dict[str, xr.DataArray](), None if times is None else len(times)
    for name in expected.present(given):
        value, shape = given[name], expected.shapes.get(name)
        if isinstance(value, xr.DataArray):
            arrays[name] = value
        elif name in expected.shapes:
            arrays[name] = by_position(
                value, repr(name), series, expected.known_series, shape, n_times
            )
        else:
            sizes = {dim: n for array in arrays.values() for dim, n in array.sizes.items()}
            known = expected.known_series
            sizes = {
                "time": n_times or 1,
                **dict(zip(series, known.shape if known else (), strict=False)),
                **sizes,
            }
            arrays[name] = beside_data(value, repr(name), series, sizes)
    labels = {dim: np.atleast_1d(given[dim]) for dim in series if dim in given}
    record = _from_xarray(xr.Dataset(arrays, labels), expected, None)
    return _with_times(record, times)


def _from_wide(frame: pd.DataFrame, expected: Expected) -> Record:
    """A column for each series; or, under two levels of names, for each variable and series."""
    texts = [
        name
        for name, kind in frame.dtypes.items()
        if kind.kind in "OT" and name != time_column(frame, ())
    ]
    if len(expected.series) > 1 or texts or set(expected.names) & set(frame.columns):
        raise ValueError(
            f"The model has independent={list(expected.series)}, but the table has no such column "
            f"or index level: it holds {list(frame.columns[:12])}. Add one, or rename it."
        )
    (dim,) = expected.series
    # As one sensor whose components are the series.
    loose = replace(expected, series=(), spatial=(dim,), likely_widths={})
    frame = frame.rename_axis(columns=[*[None] * (frame.columns.nlevels - 1), dim])
    return _from_frame(frame, replace(loose, shapes=dict.fromkeys(expected.shapes)))
