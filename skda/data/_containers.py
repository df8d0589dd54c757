"""Turning every container of data into Datasets."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
import scipy.sparse
import xarray as xr

from skda.data._arrays import (
    COUNTED,
    UNNAMED,
    LabelledArray,
    as_pandas,
    as_real,
    magnitude_of,
    n_dimensions,
    without_quantities,
)
from skda.data._matching import in_units_like
from skda.data._record import Expected, Record
from skda.data._samples import Samples, TableSamples
from skda.data._series import BARE_AXIS
from skda.data._tables import attach_units, split_mixed_quantities, units_column
from skda.data._time_axis import ROWS, find_time, is_like_date
from skda.data._times import without_zones

# A column of this name holds the values of the only sensor, or of the one that VARIABLE names.
VALUE, VARIABLE = "value", "variable"
_Labelled: TypeAlias = xr.Dataset | xr.DataArray | pd.DataFrame | pd.Series


class Source(NamedTuple):
    """Data with one axis of rows. That is ``rows``, if its container has said so.

    ``entry`` is the key under which a dict held it, and ``whole`` the data that it was cut from.
    """

    data: xr.Dataset
    rows: str | None = None
    entry: str | None = None
    whole: xr.Dataset | xr.DataArray | None = None


def sources_of(X: Any, expected: Expected) -> list[Source] | Record:
    """Split X into the parts that may have times of their own. A bare array is a Record at once."""
    if scipy.sparse.issparse(X):
        raise TypeError("Sparse data is not supported: pass a dense array, NaN where not observed.")
    X = as_pandas(X.table if isinstance(X, TableSamples) else X)
    X = X._asdict() if hasattr(X, "_asdict") and _names_anything(X._fields, expected) else X
    X = (
        pd.DataFrame(X)
        if isinstance(X, np.ndarray) and X.dtype.names
        else _concatenated_rows(X, expected)
    )
    if isinstance(X, pd.DataFrame | dict):
        X = split_mixed_quantities(X, expected)
    if isinstance(X, Mapping) and not isinstance(X, xr.Dataset):
        entries = (
            pd.Series(own)
            if isinstance(own, dict)
            else as_pandas(_concatenated_rows(own, expected))
            for own in X.values()
        )
        return _from_mapping(dict(zip(X, entries, strict=True)), expected)
    if isinstance(X, Samples):
        return [Source(_as_dataset(X.data, expected), X.dim, whole=X.whole)]
    if isinstance(X, _Labelled):
        return [_from_labelled(X, expected)]
    if X is None:
        raise ValueError("X is None. For a time with no observation, pass NaN.")
    name = expected.lone_sensor("a bare array")
    if expected.series:
        return [_from_arrays({name: X}, expected)]
    values, attrs = magnitude_of(X)
    values = _with_row_axis(as_real(values, "X"), name, None, expected)
    _require_width(name, values, expected)
    return Record({name: LabelledArray(repr(name), values, attrs=attrs, row_dim=ROWS)}, len(values))


def _names_anything(fields: Any, expected: Expected) -> bool:
    """Whether the labels of a row could be the model's. If not, the row is a plain vector."""
    if not expected.is_numbered or expected.series or set(fields) & set(expected.taken):
        return True
    return find_time(xr.Dataset(dict.fromkeys(map(str, fields), 0))) is not None


def _concatenated_rows(rows: Any, expected: Expected) -> Any:
    """Join a list of labelled rows into one table or array. Anything else passes through."""
    first = rows[0] if isinstance(rows, list | tuple) and len(rows) else None
    if isinstance(first, dict | pd.Series) or hasattr(first, "_asdict"):
        table = pd.DataFrame(list(rows))
        if not isinstance(first, dict) and not _names_anything(table.columns, expected):
            table.columns = pd.RangeIndex(table.shape[1])
        # The name of a Series is its row's label, unless it only says what it holds.
        return table.reset_index(drop=True) if _are_names(table.index) else table
    if not isinstance(first, xr.DataArray | xr.Dataset) or len(set(map(type, rows))) > 1:
        return rows
    time = find_time(first)
    # Single numbers are the entries of one row, unless each has a time of its own.
    are_numbers = isinstance(first, xr.DataArray) and not first.dims
    if are_numbers and (time not in rows[-1].coords or rows[-1][time] == first[time]):
        return rows
    plain = [without_quantities(row) for row in rows]
    rows = [in_units_like(row, plain[0]) for row in plain]
    dim = (*first[time].dims, time)[0] if time else ROWS
    return xr.concat(rows, dim, coords="different", compat="equals", join="outer")


def _from_labelled(value: _Labelled, expected: Expected, entry: str | None = None) -> Source:
    if isinstance(value, xr.Dataset | xr.DataArray):
        return Source(_as_dataset(value, expected, entry), entry=entry)
    if isinstance(value, pd.DataFrame):
        return from_frame(value, expected)._replace(entry=entry)
    source = from_frame(_as_frame(value, expected, entry), expected)
    for name in (name for name in source.data.data_vars if name not in value.index.names):
        source.data.variables[name].attrs.update(magnitude_of(value)[1])
    return source._replace(entry=entry)


def _as_dataset(data: xr.Dataset | xr.DataArray, expected: Expected, name: Any = None) -> Any:
    """A Dataset with no quantities and no zones. A DataArray becomes its one variable."""
    data = without_zones(without_quantities(data))
    if isinstance(data, xr.Dataset):
        return data
    name = name or expected.name_of(data.name, "a DataArray")
    # A lone sensor is called y, as a map's axis may be.
    return data.to_dataset(name=VALUE if name in (*data.coords, *data.dims) else name)


def _as_frame(series: pd.Series, expected: Expected, name: str | None) -> pd.DataFrame:
    """Make a Series a row of a table if it is labelled as columns are, and else a column."""
    labels, shapes = series.index, expected.shapes
    shape = shapes.get(name) if name else next(iter(shapes.values())) if len(shapes) == 1 else None
    is_row = math.prod(shape or ()) > 1 or (bool(expected.series) and name in (None, *shapes))
    is_row |= labels.name in expected.spatial or (labels.dtype.kind in "OT" and _are_names(labels))
    if is_row and labels.nlevels == 1 and not expected.is_place(labels.name):
        row = series.rename(None if series.name in expected.names else series.name).to_frame().T
        return row.infer_objects()
    return series.to_frame(name or expected.name_of(series.name, "a Series"))


def _are_names(labels: pd.Index) -> bool:
    return all(isinstance(label, str) and not is_like_date(label) for label in labels[:10])


def from_frame(frame: pd.DataFrame, expected: Expected) -> Source:
    """Turn a table's columns into variables, and its index into their coordinates."""
    spaced = (name for name in frame if isinstance(name, str) and name not in expected.taken)
    if names := {name: name.strip() for name in spaced if name.strip() in expected.taken}:
        frame = frame.rename(columns=names)
    for name in frame.columns[frame.columns.duplicated()]:
        raise ValueError(f"The column {name!r} appears twice. Keep one of them.")
    index, variables, coords = frame.index, dict[Any, Any](), dict[Any, Any]()
    rows = index.name or ("time" if index.dtype.kind == "f" else ROWS)
    if rows in (*expected.taken, *frame) or expected.is_place(rows):
        rows = ROWS if ROWS not in frame else f"{ROWS} of the table"
    for k, name in enumerate(index.names):
        name = name or (rows if index.nlevels == 1 else f"level_{k}")
        if name not in frame:
            is_column = name in expected.names or expected.is_place(name)
            (variables if is_column else coords)[name] = rows, _as_numpy(index.get_level_values(k))
    for name in frame.columns.unique(0):
        part = frame[name]
        if part.ndim == 2:
            variables[name] = stacked(name, part.to_numpy(), part.columns, rows, expected)
        elif len(part) and isinstance(part.iloc[0], list | np.ndarray):
            variables[name] = bare_variable(name, np.stack(list(part)), (rows,), expected)
        else:
            variables[name] = rows, _as_numpy(part), _column_attributes(part)
    return Source(xr.Dataset(variables, coords, {"columns": frame.columns.name}), rows)


def _column_attributes(column: pd.Series) -> dict[str, Any]:
    """A column's units. pandas hands it the table's ``attrs``, so those must name the column."""
    if isinstance(units := column.attrs.get("units"), Mapping) and column.name in units:
        return {"units": units[column.name]}
    values, attrs = magnitude_of(column)
    return {} if values is column else attrs


def stacked(name: str, values: np.ndarray, labels: pd.Index, rows: str, expected: Expected) -> Any:
    """Label columns that stand side by side, as the series or as the outputs of one sensor."""
    if expected.series:
        dim = expected.series[0]
    elif labels.name:
        dim = str(labels.name)
    elif labels.equals(pd.RangeIndex(len(labels))):
        bare = bare_variable(name, values, (rows,), expected)
        return xr.Variable(bare.dims, values, {COUNTED: "yes"})
    elif expected.spatial and labels.inferred_type != "string":
        dim = UNNAMED
    else:
        dim = expected.spatial[0] if len(expected.spatial) == 1 else "column"
    return xr.DataArray(values, {dim: labels.to_numpy()}, (rows, dim))


def _from_mapping(data: dict[Any, Any], expected: Expected) -> list[Source]:
    """Read a dict as one table, or as a source for each labelled entry and one for the rest."""
    data = {n: v for n, v in data.items() if n in expected.names or _is_flat(v)}
    if _is_table(data, expected):
        columns = {n: v if isinstance(v, pd.Series) else _as_numpy(v)[()] for n, v in data.items()}
        has_rows = any(map(n_dimensions, columns.values()))
        source = from_frame(pd.DataFrame(columns, None if has_rows else [0]), expected)
        for name, value in data.items():
            source.data.variables[name].attrs.update(magnitude_of(value)[1])
        return [source]
    labelled = [name for name in expected.present(data) if isinstance(data[name], _Labelled)]
    data = attach_units(data, labelled, expected)
    rest = _from_arrays({n: v for n, v in data.items() if n not in labelled}, expected)
    sources = [_from_labelled(data[name], expected, name) for name in labelled]
    return [*sources, rest] if rest.data.variables or not sources else sources


def _is_flat(value: Any) -> bool:
    """Whether it is one value, or a column of them."""
    if isinstance(value, list | tuple):
        return not any(isinstance(item, list | tuple) or np.ndim(item) for item in value[:1])
    return not isinstance(value, Mapping) and n_dimensions(value) < 2


def _is_table(data: dict[Any, Any], expected: Expected) -> bool:
    """Whether a dict holds the columns of one table, and not just an array for each sensor."""
    values = list(data.values())
    if not all(map(_is_flat, values)):
        return False
    if len({len(value) for value in values if n_dimensions(value)}) > 1:
        return False
    if any(isinstance(value, _Labelled) for value in values):
        are_columns = len(values) > 1 and all(isinstance(value, pd.Series) for value in values)
        is_numbered = are_columns and values[0].index.dtype.kind == "i"
        return is_numbered and all(value.index.identical(values[0].index) for value in values)
    keys = [name for name in data if name not in expected.names]
    is_long = any(name in expected.taken or expected.is_place(name) for name in keys)
    return is_long or bool(expected.shapes and keys and not set(expected.shapes) & set(data))


def _from_arrays(given: Mapping[Any, Any], expected: Expected) -> Source:
    """Label bare arrays by the times and the series beside them. Time is their first axis."""
    beside = {name: value for name, value in given.items() if name not in expected.names}
    labels = {dim: np.atleast_1d(beside.pop(dim)) for dim in expected.series if dim in beside}
    columns = {name: (_as_numpy(value), magnitude_of(value)[1]) for name, value in beside.items()}
    extras = xr.Dataset(
        {n: ((f"along {n}",) * v.ndim, v, attrs) for n, (v, attrs) in columns.items()}
    )
    time = find_time(extras, expected.taken)
    n_rows = None if time is None else extras[time].size
    variables = dict[Any, xr.Variable]()
    for name in (name for name in expected.shapes if name in given):
        values = as_real(magnitude_of(given[name])[0], repr(name))
        values = _with_row_axis(values, name, n_rows, expected)
        variables[name] = bare_variable(name, values, (ROWS, *expected.series), expected)
        if n_rows not in (None, len(values)):
            others = f"others {n_rows}" if time is None else f"but X has {n_rows} times"
            raise ValueError(f"{name!r} has {len(values)} rows, {others}.")
        n_rows = len(values)
    known = expected.known_series.shape if expected.known_series else ()
    sizes = {ROWS: 1 if n_rows is None else n_rows}
    sizes |= dict(zip(expected.series, known, strict=False))
    sizes |= {str(dim): n for own in variables.values() for dim, n in own.sizes.items()}
    for name in (name for name in expected.others if name in given):
        variables[name] = _input_variable(
            name, magnitude_of(given[name])[0], sizes, expected.series
        )
    for name, variable in variables.items():
        variable.attrs = magnitude_of(given[name])[1]
    for name, (values, attrs) in columns.items():
        if values.size == sizes[ROWS] and name != ROWS:
            variables[name] = xr.Variable(ROWS, values.ravel(), attrs)
        elif not values.ndim and any(units_column([name], expected, n) for n in ("", *variables)):
            variables[name] = xr.Variable((), values)
    return Source(xr.Dataset(variables, labels), ROWS)


def _as_numpy(value: Any) -> np.ndarray:
    """Convert a column to NumPy. Dates with a zone stay objects, so that they keep it."""
    if isinstance(value, np.ma.MaskedArray):
        return as_real(value, "X")
    value = value.detach().cpu() if hasattr(value, "detach") else magnitude_of(value)[0]
    array = np.asarray(value)
    if array.dtype.kind in "Mm":  # pandas refuses a unit such as 25ms
        return array.astype(f"{array.dtype.kind}8[{np.datetime_data(array.dtype)[0]}]")
    return np.asarray(value, object) if array.dtype.kind == "U" else array  # NaN stays NaN


def _with_row_axis(
    values: np.ndarray, name: str, n_rows: int | None, expected: Expected
) -> np.ndarray:
    """Give a sensor's values a first axis over time, if they are those of one time."""
    shape, series, known = expected.shapes[name], expected.series, expected.known_series
    if values.ndim == 2 and not values.shape[1]:
        raise ValueError(
            f"X has 0 feature(s) (shape={values.shape}) while a minimum of 1 is required."
        )
    if series:
        is_one = values.ndim <= len(series) + sum(n > 1 for n in shape or ())
        is_one |= n_rows == 1 and values.ndim > 0 and len(values) > 1
        if known is not None and shape is not None and n_rows in (None, 1):
            is_one |= values.shape == (*known.shape, *shape)
        if values.ndim + is_one <= len(series):
            raise ValueError(
                f"{name!r} has shape {values.shape}, but needs an axis for each of {list(series)}, "
                "after that over time. Or pass a DataArray or a long table."
            )
    elif values.ndim != 1:
        is_one = values.ndim == 0 or values.shape == shape
    elif shape is None:
        is_one = n_rows == 1 or (n_rows is None and expected.one_row)
    else:
        is_one = math.prod(shape) > 1
    return values[None] if is_one else values


def bare_variable(name: str, values: np.ndarray, leading: Any, expected: Expected) -> xr.Variable:
    """Name the ``leading`` axes of a bare array, and mark the others as unnamed."""
    if len(leading) == 1:
        _require_width(name, values, expected)
    axes = (f"{BARE_AXIS} {k} of {name}" for k in range(values.ndim - len(leading)))
    return xr.Variable((*leading, *axes), values)


def _require_width(name: str, values: np.ndarray, expected: Expected) -> None:
    shape = expected.shapes.get(name)
    is_table = values.ndim == 2 and shape is not None and len(shape) <= 1
    if is_table and values.shape[1] != math.prod(shape or ()):
        raise ValueError(
            f"X has {values.shape[1]} features, but {expected.estimator} is expecting "
            f"{math.prod(shape or ())} features as input. Mark what is not observed with NaN."
        )


def _input_variable(name: str, value: Any, sizes: Mapping[str, int], series: Any) -> xr.Variable:
    """Label a bare input or error, which may vary over time, series, both or neither."""
    values = as_real(value, repr(name))
    for dims in ((ROWS, *series), (ROWS,), series, ()):
        lengths = tuple(sizes.get(dim) for dim in dims)
        is_own = values.shape[: len(dims)] == lengths and (sizes[ROWS] > 1 or ROWS not in dims)
        if values.shape == lengths or (is_own and not series):
            axes = (f"{BARE_AXIS} {k} of {name}" for k in range(values.ndim - len(dims)))
            return xr.Variable((*dims, *axes), values)
    raise ValueError(
        f"{name!r} has shape {values.shape}, which runs neither over time nor over the series. "
        "Pass it as a DataArray, or as a column of a long table."
    )
