"""Long tables and profiles: values that each have a time and a place of their own."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from skda.labels._array import Coordinate, LabelledArray, as_real, decoded
from skda.labels._coordinates import (
    holds_dates,
    is_numeric,
    is_place_name,
    is_time_name,
    time_dimension,
)
from skda.labels.reading._record import Expected, Record, Table
from skda.labels.reading._samples import Samples
from skda.labels.reading._tables import require_distinct_columns, time_column
from skda.labels.time._times import as_times, describe, union

_ROW, _VALUE, _WHICH = "row", "value", "variable"


class Points(NamedTuple):
    """A table whose rows count its own distinct ``times``."""

    table: Table
    times: np.ndarray | None
    time_units: str | None


def read_points(X: Any, expected: Expected) -> tuple[dict[str, Points], Any, Expected] | None:
    """The stations' data that comes as points; and the rest of X, with what is expected of it."""
    X = X.data if isinstance(X, Samples) else X
    points: dict[str, Points] = {}
    if (whole := _as_dataset(X, expected)) is not None:
        points = {n: p for n in _sensors_in(whole, expected) if (p := _points(whole, n, expected))}
    elif isinstance(X, Mapping):
        for name in (name for name in expected.stations if name in X):
            alone = replace(expected, shapes={name: None}, stations={name: expected.stations[name]})
            own = _as_dataset(X[name], alone)
            if own is not None and _sensors_in(own, alone) and (found := _points(own, name, alone)):
                points[name] = found
    if not points:
        return None
    shapes = {name: shape for name, shape in expected.shapes.items() if name not in points}
    read = {expected.stations[name] for name in points} - {expected.stations.get(n) for n in shapes}
    others = replace(
        expected,
        shapes=shapes,
        others=tuple(n for n in expected.others if n not in read),
        stations={},
    )
    if whole is None:
        rest = {name: X[name] for name in others.names if name in X}
    else:
        rest = {n: _for_each_time(whole, n, expected) for n in others.names if n in whole.variables}
    if not any(name in rest for name in shapes):
        others = replace(others, shapes={})
    if rest and whole is None and "time" in X:
        rest["time"] = X["time"]
    return points, rest or None, others


def with_points(record: Record | None, points: Mapping[str, Points], expected: Expected) -> Record:
    """One record, with a row for each time that any of them has."""
    times = [own.times for own in points.values()]
    dense = record.times if record and not record.maybe_row_numbers else None
    units = next((own.time_units for own in points.values() if own.time_units), None)
    timed = [own for own in (*times, dense) if own is not None]
    if any(own is None for own in times) or (
        record
        and dense is None
        and (record.n_rows > 1 or set(record.arrays) & set(expected.shapes))
    ):
        if any(len(own) > 1 for own in timed) or (record and record.n_rows > 1):
            raise ValueError(
                "Only a part of X has times, so it is not clear when the rest was observed. Give "
                "every table and array a column or coordinate 'time'."
            )
        tables = {name: own.table for name, own in points.items()}
        return Record(
            record.arrays if record else {},
            1,
            timed[0] if timed else None,
            time_units=units,
            tables=tables,
        )
    if expected.on_steps is not None:
        first = union(timed)[0][:1]
        timed[: len(times)] = [expected.on_steps(own, first) for own in timed[: len(times)]]
    labels, rows = union(timed)
    whole = Record(record.arrays if record else {}, len(labels), labels)
    if record and dense is not None:
        if (np.diff(rows[-1]) <= 0).any():
            raise ValueError("The times of X's arrays repeat or go backward. Sort them by time.")
        whole = record.among(labels, rows[-1], expected.shapes)
    pairs = zip(points.items(), rows, strict=False)
    tables = {name: replace(own.table, rows=at[own.table.rows]) for (name, own), at in pairs}
    return replace(whole, time_units=units or whole.time_units, tables=tables)


def _as_dataset(X: Any, expected: Expected) -> xr.Dataset | None:
    """None for the forms that hold no positions."""
    if isinstance(X, xr.DataArray):
        is_lone = X.name not in expected.names and len(expected.shapes) == 1
        name = next(iter(expected.shapes)) if is_lone else X.name
        return None if name is None or name in X.coords else X.to_dataset(name=name)
    if isinstance(X, xr.Dataset):
        return X
    if isinstance(X, pd.Series):
        X = X.to_frame() if any(X.index.names) else X.to_frame().T.infer_objects()
    elif isinstance(X, Mapping) and any(_is_place(name, expected) for name in X):
        if any(isinstance(v, xr.DataArray) or np.ndim(v) > 1 for v in X.values()):
            return None
        X = pd.DataFrame(dict(X), None if any(map(np.ndim, X.values())) else [0])
    if not isinstance(X, pd.DataFrame) or X.columns.nlevels > 1:
        return None
    has_places = any(_is_place(name, expected) for name in (*X.columns, *X.index.names))
    return _from_frame(X, expected) if has_places and len(X) else None


def _from_frame(frame: pd.DataFrame, expected: Expected) -> xr.Dataset:
    if frame.index.names == [None] and frame.index.dtype.kind not in "iu" and "time" not in frame:
        is_time = frame.index.dtype.kind in "fMm" or holds_dates(np.asarray(frame.index))
        frame = frame.rename_axis("time") if is_time else frame
    levels = [name for name in frame.index.names if name is not None and name not in frame]
    frame = frame.reset_index(levels) if levels else frame
    require_distinct_columns(frame)
    used = [n for n in frame if n in (*expected.names, _VALUE, _WHICH) or _is_place(n, expected)]
    columns = {name: (_ROW, frame[name].to_numpy()) for name in used}
    if (time := time_column(frame, used)) is not None:
        columns["time"] = _ROW, as_times(frame[time])
    data = xr.Dataset(columns, attrs={"is a table": True})
    if not _sensors_in(data, expected):
        expected.present([name for name in frame if not _is_place(name, expected)])
    return data


def _is_place(name: Any, expected: Expected, attrs: Mapping[str, Any] | None = None) -> bool:
    names = [str(name), *(str(name).removeprefix(f"{sensor}_") for sensor in expected.stations)]
    if name in expected.names:  # a lone sensor is called y
        return name in expected.places
    return any(n in expected.places or is_place_name(n, attrs or {}) for n in names)


def _sensors_in(data: xr.Dataset, expected: Expected) -> list[str]:
    if _VALUE in data and _WHICH in data.variables:
        named = expected.present(pd.unique(data[_WHICH].values.ravel()).tolist())
        return [name for name in named if name in expected.stations]
    if _VALUE in data and len(expected.shapes) == 1:
        return list(expected.stations)
    found = [name for name in expected.stations if name in data.data_vars]
    return [n for n in expected.present(list(data.variables)) if n in found] if found else []


def _values_of(data: xr.Dataset, name: str, expected: Expected) -> xr.DataArray:
    if _VALUE in data and _WHICH in data.variables:
        return data[_VALUE].where(data[_WHICH] == name)
    return data[
        name
        if name in data.data_vars and not (name in expected.places and _VALUE in data)
        else _VALUE
    ]


def _time_of(data: xr.Dataset, values: xr.DataArray, expected: Expected) -> xr.Variable | None:
    along = {n: v for n, v in data.variables.items() if v.dims and set(v.dims) <= set(values.dims)}
    along = {n: v for n, v in along.items() if n not in (*expected.names, *expected.places)}
    name: Any = "time" if "time" in along else time_dimension(values, expected.spatial)
    if name is None:
        dated = [
            n
            for n, v in along.items()
            if v.attrs.get("standard_name") == "time"
            or (v.dtype.kind in "MO" and holds_dates(v.values))
        ]
        name = next(iter(dated or [n for n in along if is_time_name(n)]), None)
    if name is not None and name in values.dims and name not in data.variables:
        return None
    return None if name is None else data.variables[name]


def _points(data: xr.Dataset, name: str, expected: Expected) -> Points | None:
    """None for an array over times and stations, which needs no table."""
    values = _values_of(data, name, expected)
    time = _time_of(data, values, expected)
    places = {
        str(key): variable
        for key, variable in data.variables.items()
        if set(variable.dims) <= set(values.dims)
        and key != values.name
        and _is_place(key, expected, variable.attrs)
    }
    if not places or _is_plain(data, values, time, places, expected):
        return None

    def flat(variable: xr.Variable, label: str | None) -> np.ndarray:
        own = decoded(variable) if label is None else as_real(decoded(variable), label)
        spread = xr.Variable(variable.dims, own).set_dims(dict(values.sizes))
        return spread.transpose(*values.dims).values.ravel()

    array = LabelledArray.of(values, repr(name))
    numbers = np.flatnonzero(~np.isnan(array.values))
    coords = {
        key: Coordinate(
            (_ROW,), flat(v, repr(key) if expected.places.get(key, True) else None), v.attrs
        )
        for key, v in places.items()
    }
    errors = None
    if error := expected.stations[name]:
        if error not in data.variables or not set(data[error].dims) <= set(values.dims):
            raise ValueError(
                f"The model reads {error!r} as the noise_std of {name!r}, but the data has no such "
                "column or variable beside its values."
            )
        spread = flat(data.variables[error], repr(error))
        errors = LabelledArray(repr(error), spread[None], (_ROW,), {}, data[error].attrs)
    times, units, rows = None, None, np.zeros(values.size, int)
    if time is not None:
        times, (own,) = union([as_times(decoded(time).ravel())])
        rows = flat(xr.Variable(time.dims, own.reshape(time.shape)), None)
        units = time.attrs.get("units") if is_numeric(times) else None
    whole = LabelledArray(repr(name), array.values.reshape(1, -1), (_ROW,), coords, array.attrs)
    table = Table(whole, errors, rows, np.arange(values.size))
    return Points(table.some(numbers[np.argsort(rows[numbers], kind="stable")]), times, units)


def _is_plain(
    data: xr.Dataset,
    values: xr.DataArray,
    time: xr.Variable | None,
    places: Mapping[str, Any],
    expected: Expected,
) -> bool:
    dim = time_dimension(values, expected.spatial)
    if "is a table" in data.attrs or values.name not in expected.stations:
        return False
    if (
        time is not None
        and time.ndim
        and (time.dims != (dim,) or not pd.Index(time.values).is_unique)
    ):
        return False
    n_long = sum(n > 1 for name, n in values.sizes.items() if name != dim)
    return (n_long <= 1 or (dim in values.dims and time is None)) and set(places) <= set(
        data.coords
    )


def _for_each_time(data: xr.Dataset, name: str, expected: Expected) -> xr.DataArray:
    """A column of a table repeats an input, or another sensor's value, in each row of a time."""
    array = data[name]
    time = _time_of(data, array, expected)
    if (
        array.ndim != 1
        or time_dimension(array)
        or (time is None and "is a table" not in data.attrs)
    ):
        return array
    times, (rows,) = union([np.zeros(len(array)) if time is None else as_times(decoded(time))])
    groups = pd.Series(as_real(decoded(array.variable), repr(name))).groupby(rows)
    if (several := groups.nunique().to_numpy() > 1).any():
        when = "" if time is None else f" at time {describe(times[several][0])}"
        raise ValueError(
            f"{name!r} has several values{when}, but the model takes one. Merge them or, if they "
            "lie at different places, read them with skda.Stations."
        )
    firsts = groups.first().to_numpy()
    return (
        xr.DataArray(firsts[0]) if time is None else xr.DataArray(firsts, {"time": times}, "time")
    )
