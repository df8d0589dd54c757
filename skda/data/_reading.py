"""Reading data of any form into a record: its time, its layout, and the order of its rows.

``read_record`` takes each part of X through ``_read_source``, which brings a Dataset to one
variable for each sensor, and ``_from_rows``, which puts its rows in order. It then merges them.
"""

import math
from collections.abc import Hashable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from skda.data._arrays import LabelledArray
from skda.data._containers import VALUE, VARIABLE, Source, bare_variable, sources_of, stacked
from skda.data._merging import merged
from skda.data._record import Expected, NoRowsError, Record
from skda.data._series import BARE_AXIS
from skda.data._tables import (
    apply_unit_columns,
    in_one_unit,
    key_columns,
    pivoted,
    read_points,
    units_column,
)
from skda.data._time_axis import (
    ROWS,
    could_be_time,
    find_time,
    is_part_of_time,
    read_time,
    refuse_wrapped,
)
from skda.data._times import common_zone, describe, even_spacings, union


def read_record(X: Any, expected: Expected) -> Record:
    """Read the variables that a model expects, with a row for each time that any of them has."""
    sources = X if isinstance(X, Record) else sources_of(X, expected)
    if isinstance(sources, Record) and sources.n_rows:
        return sources
    if isinstance(sources, Record) or any(s.data.sizes.get(s.rows or "time") == 0 for s in sources):
        raise NoRowsError("X has no rows. Pass at least one time; it may be all NaN.")
    _refuse_unlike_periods(sources)
    entries = [source.entry for source in sources]
    parts = [part for source in sources for part in _read_source(source, expected, entries)]
    return parts[0] if len(parts) == 1 and not parts[0].tables else _merged_parts(parts, expected)


def _read_source(source: Source, expected: Expected, entries: list[str | None]) -> list[Record]:
    """Read a source as a record for each sensor that comes as points, and one for all else."""
    data, rows, entry, whole = source
    time = find_time(data, (*expected.taken, VALUE))
    if entry is not None:
        expected = expected.for_entry(entry)
        error = expected.errors.get(entry)
        if error is not None and error in entries and entry not in expected.stations:
            expected = replace(expected, errors={})  # a label of that name is not the error
    elif len(entries) > 1:
        expected = replace(expected, shapes={n: s for n, s in expected.shapes.items() if n in data})
    for name in (n for n in expected.series if n in data.coords and not data[n].ndim):
        data = data.expand_dims(name)
    if time is not None and data[time].ndim == 1:
        rows = str(data[time].dims[0])
        data = _without_empty_rows(data, time, rows)
    data = _by_sensor(data, time, expected, entry)
    rows = rows or _spare_dimension(data, expected)
    if time is None and rows is not None:
        time = _labels_along(data, rows, expected)
    data = _with_components(data, rows, time, expected, entry)
    data = _with_silent_sensor(data, rows, time, expected)
    offered = [name for name in data.variables if name not in data.dims or name in expected.others]
    shadowed = data.attrs.get(VALUE, ())  # a sensor that is named like a dimension
    names = expected.present([*offered, *shadowed])
    given = {name: data[VALUE if name in shadowed else name] for name in names}
    parts, read = [], set[Any]()
    for name in (name for name in expected.stations if name in given and not expected.series):
        if (points := read_points(data, name, given[name], time, rows, expected)) is not None:
            parts.append(points)
            read |= {name, expected.errors.get(name)}
    needed = {expected.errors.get(name) for name in given if name not in read}
    given = {name: own for name, own in given.items() if name not in read or name in needed}
    if given or not parts:
        # Among points, the index only numbers the values.
        time = None if parts and time == ROWS else time
        record = _from_rows(data, given, rows, time, expected, among_points=bool(parts))
        parts.append(record if whole is None else _with_spacings(record, whole, time))
    return parts


def _from_rows(
    data: xr.Dataset,
    given: dict[str, xr.DataArray],
    rows: str | None,
    time: Any,
    expected: Expected,
    among_points: bool,
) -> Record:
    """Read the ``given`` variables as a record, sorted by time and pivoted if the table is long."""
    arrays = {name: _labelled_rows(array, name, rows, expected) for name, array in given.items()}
    n_rows = data.sizes.get(rows, 1)
    keys = [] if among_points else key_columns(data, rows, time, expected)
    for name in (name for name in expected.shapes if name in arrays):
        if len(arrays[name].values) != n_rows:
            raise ValueError(f"{name!r} has no dimension {rows!r}, which the other variables have.")
        if not set(expected.series) <= {*keys, *(arrays[name].dims or ())}:
            raise ValueError(
                f"The model has independent={list(expected.series)}, but {name!r} has the "
                f"dimensions {arrays[name].dims} beside time. Rename one, or add it by expand_dims."
            )
    unused = {
        name: variable
        for name, variable in data.variables.items()
        if variable.dims == (rows,) and name not in (rows, time, VALUE, *expected.taken, *keys)
    }
    is_long = bool(keys) or among_points
    is_numbered = time == ROWS and data[time].dtype.kind in "iu"
    times = zone = units = None
    if time in data.variables and not (is_numbered and keys):
        times, zone, units = read_time(time, data.variables[time])
        if len(times) != n_rows:
            raise ValueError(f"The time {time!r} has {data[time].ndim} dimensions. Give it one.")
    record = Record(arrays, n_rows, times, time_units=units, zone=zone)
    if times is None or is_numbered:
        suspects = {str(name): own for name, own in unused.items() if could_be_time(name, own)}
        dated = [name for name, own in suspects.items() if own.dtype.kind in "OUT"]
        record = replace(
            record, unused=next(iter(dated or suspects), None), has_unused_dates=bool(dated)
        )
    elif n_rows > 1 and times.dtype.kind != "M":
        _refuse_split_time(times, time, unused)
        refuse_wrapped(time, times, is_long)
    if is_numbered and not keys:
        return _numbered(record)
    if not is_long and (times is None or (times[1:] > times[:-1]).all()):
        return record
    layers, order = pivoted(
        record, {key: data.variables[key] for key in keys}, rows, expected.series
    )
    found = layers[0]
    if len(layers) > 1 and times is None:
        raise ValueError(
            f"The table has several rows for the same {' and '.join(map(repr, keys))}, and no "
            "time. Name the time column 'time'."
        )
    for layer in layers[1:]:
        found = merged([found, layer], expected)
        _refuse_repeats(found, order, unused, among_points)
    return replace(found, order=None if is_long else order.to_numpy())


def _merged_parts(parts: list[Record], expected: Expected) -> Record:
    """Merge the parts of X. One with no times holds at all of them, or has a row for each."""
    timed = [part for part in parts if part.has_times]
    if not timed and all(part.times is not None for part in parts):
        timed = parts
    zone = None
    for part in timed:
        zone = common_zone(zone, part.zone, ("One part of X", "another"))
    if timed and expected.on_steps is not None:
        first = union([part.labels for part in timed])[0][:1]
        timed = [_on_steps(part, first, expected, zone) for part in timed]
    rest = [part for part in parts if not part.has_times] if timed is not parts else []
    rest = [] if timed and all(part.maybe_row_numbers for part in timed) else rest
    held = expected.others if any(part.tables for part in parts) else ()
    whole = merged(timed, expected, held) if timed else max(rest, key=lambda part: part.n_rows)
    for part in rest:
        has_data = bool(part.tables or set(part.arrays) & set(expected.shapes))
        is_alike = part.n_rows == whole.n_rows and (part.n_rows == 1 or not whole.tables)
        if not is_alike and (part.n_rows > 1 or has_data):
            raise ValueError(
                "Only a part of X has times, so it is not clear when the rest was observed. Give "
                "every table and array a column or coordinate 'time'."
            )
        arrays = {
            name: array if is_alike else replace(array, row_dim=None)
            for name, array in part.arrays.items()
        }
        whole = replace(
            whole,
            arrays={**whole.arrays, **arrays},
            tables={**whole.tables, **part.tables},
            unused=whole.unused or part.unused,
            has_unused_dates=whole.has_unused_dates or part.has_unused_dates,
        )
    return replace(whole, zone=zone)


def _on_steps(part: Record, first: np.ndarray, expected: Expected, zone: str | None) -> Record:
    """Move the times of a table to those that the model can reach."""
    if not part.tables or part.times is None or expected.on_steps is None:
        return part
    times, (rows,) = union([expected.on_steps(part.labels, first, zone)])
    tables = {name: replace(table, rows=rows[table.rows]) for name, table in part.tables.items()}
    return replace(part, times=times, n_rows=len(times), tables=tables)


def _without_empty_rows(data: xr.Dataset, time: Hashable, rows: str) -> xr.Dataset:
    """Drop the rows with no time and no value, which a spreadsheet may leave."""
    if time not in data.variables or not (is_empty := pd.isna(data.variables[time].values)).any():
        return data
    for own in (own for own in data.data_vars.values() if rows in own.dims):
        is_empty &= own.isnull().all(set(own.dims) - {rows}).values
    return data if is_empty.all() else data.isel({rows: ~is_empty})


def _by_sensor(data: xr.Dataset, time: Any, expected: Expected, entry: str | None) -> xr.Dataset:
    """Apply columns of units, and give each sensor in a column ``value`` a variable of its own."""
    if VALUE not in data.data_vars or VALUE in expected.names:
        return apply_unit_columns(data, expected)
    column = units_column(data, expected, VALUE) or units_column(data, expected)
    units = None if column is None else data.variables[column]
    data = data.drop_vars([] if column is None else [column])
    if VARIABLE in data.variables and VARIABLE not in expected.spatial:
        return _by_variable(data, units, time, expected)
    if entry is None and len(expected.shapes) != 1:
        return data
    name = entry or expected.lone_sensor("a table")
    if units is not None:
        errors = {VALUE: expected.errors[name]} if name in expected.errors else {}
        data = in_one_unit(data, {VALUE: units}, errors)
    if name in data.dims or (name in data.variables and name in (*expected.places, *data.coords)):
        return data.assign_attrs({VALUE: [name]})
    return data if name in data else data.rename({VALUE: name})


def _by_variable(
    data: xr.Dataset, units: xr.Variable | None, time: Any, expected: Expected
) -> xr.Dataset:
    """Split the column ``value`` by the column ``variable``, which says what each value is."""
    names = pd.unique(data[VARIABLE].values.ravel()).tolist()
    names = names if set(names) <= set(expected.inputs) else expected.present(names)
    value, which = data.variables[VALUE], data.variables[VARIABLE]
    keys = [n for n in data.variables if n == time or n in expected.taken or expected.is_place(n)]
    groups = [data.variables[n].values for n in keys if data.variables[n].dims == value.dims]

    def spread(own: xr.Variable) -> Any:
        """Copy a value to the other rows of the same time and place."""
        return pd.Series(own.values).groupby(groups, dropna=False).transform("first").to_numpy()

    data = data.drop_vars([VALUE, VARIABLE]).assign({n: value.where(which == n) for n in names})
    if units is not None:
        own = dict.fromkeys(names, units)
        for name, error in expected.errors.items():
            if error in own and groups:
                own[error] = own[error].fillna(spread(units.where(which == name)))
        data = in_one_unit(data, own, expected.errors)
    # An error or an input has rows of its own, and belongs beside the values.
    others = {n: data.variables[n] for n in expected.others if n in names and groups}
    return data.assign({name: own.fillna(spread(own)) for name, own in others.items()})


def _spare_dimension(data: xr.Dataset, expected: Expected) -> str | None:
    """Find time under an unusual name: the dimension that a sensor's shape does not explain."""
    if ROWS in data.dims and ROWS not in expected.spatial:
        return ROWS
    for name, shape in expected.shapes.items():
        if name not in data.data_vars or shape is None:
            continue
        array = data[name]
        long = [str(dim) for dim, n in array.sizes.items() if n > 1 and dim not in expected.series]
        if len(long) != sum(n > 1 for n in shape) + 1:
            continue
        spare = [dim for dim in long if dim not in expected.spatial]
        if len(spare) > 1:
            spare = [dim for dim in spare if array.size // array.sizes[dim] == math.prod(shape)]
        if len(spare) == 1:
            return spare[0]
    return None


def _labels_along(data: xr.Dataset, rows: str, expected: Expected) -> Hashable | None:
    """The index of the rows, or its level, which is the time where nothing else says so."""
    if rows in data.coords:
        is_long = any(expected.is_place(name) for name in data.data_vars)
        return None if is_long and data[rows].dtype.kind not in "fMm" else rows
    levels = (name for name, own in data.coords.items() if own.dims == (rows,) and rows == ROWS)
    return next((name for name in levels if name not in expected.taken), None)


def _with_components(
    data: xr.Dataset, rows: str | None, time: Any, expected: Expected, entry: str | None
) -> xr.Dataset:
    """Stack the columns of a table if they label the series, or the outputs of its only sensor."""
    skipped = [n for n in (time, *expected.others, *expected.series) if n != entry]
    columns = [name for name in data.data_vars if name not in skipped]
    if rows is None or any(data.variables[name].dims != (rows,) for name in columns):
        return data
    if not columns or VALUE in data.attrs or any(map(expected.is_place, columns)):
        return data
    name = entry or next(iter(expected.shapes), None)
    if name is not None and not set(expected.series) <= {*data.variables, *data.dims}:
        is_text = any(data.variables[name].dtype.kind in "OUT" for name in columns)
        if name not in expected.shapes and name in columns:  # an input that all series share
            return data
        if len(expected.series) > 1 or is_text or set(expected.shapes) & set(columns):
            raise ValueError(
                f"The model has independent={list(expected.series)}, but X has no such column, "
                f"index level or dimension: it holds {list(data.variables)[:12]}. Add one, or "
                "rename it."
            )
        name, own = entry or expected.lone_sensor("a table"), expected
    elif name is not None and _are_components(columns, name, expected):
        own = replace(expected, series=())
    else:
        return data
    arrays = [LabelledArray.of(data[column], f"Column {column!r}", rows) for column in columns]
    values = np.column_stack([array.in_units(arrays[0].attrs).values for array in arrays])
    labels = pd.Index(columns, name=data.attrs.get("columns"))
    array = stacked(name, values, labels, rows, own)
    array.attrs.update(arrays[0].attrs)
    return data.drop_vars(columns).assign({name: array})


def _with_silent_sensor(
    data: xr.Dataset, rows: str | None, time: Any, expected: Expected
) -> xr.Dataset:
    """Add a sensor of NaN to data that holds only inputs, since none has reported."""
    held = set(data.variables) - set(data.dims) - {time, *expected.series}
    if not expected.shapes or not held or not held <= set(expected.inputs):
        return data
    shapes = {n: () if n in expected.stations else own for n, own in expected.shapes.items()}
    if (name := next((n for n, own in shapes.items() if own is not None), None)) is None:
        raise ValueError(
            f"X holds only inputs, and no data has shown the shape of {list(shapes)} yet. Pass NaN "
            "for one of them, in the shape of its values."
        )
    dims = tuple(dim for dim in (rows, *expected.series) if dim in data.dims)
    shape = (*(data.sizes[dim] for dim in dims), *(shapes[name] or ()))
    blank = bare_variable(name, np.full(shape, np.nan), dims, expected)
    return data.assign(dict.fromkeys([name, expected.errors.get(name, name)], blank))


def _are_components(columns: list[Any], name: str, expected: Expected) -> bool:
    """Whether the columns of a table are the outputs of its only sensor."""
    if len(expected.shapes) > 1:
        return False
    shape = expected.shapes.get(name)
    if name in columns:  # one column cannot hold several values, so it is one of them
        width = expected.likely_widths.get(name) if shape is None else math.prod(shape)
        is_long = any(column in expected.spatial for column in columns)
        return width is not None and 1 < len(columns) <= width and not is_long
    # For a scalar sensor, a column under another name is more likely a slip than a component.
    scalar = shape is not None and math.prod(shape) == 1
    return not (scalar and any(isinstance(column, str) for column in columns))


def _labelled_rows(
    array: xr.DataArray, name: str, rows: str | None, expected: Expected
) -> LabelledArray:
    """Wrap a variable by its rows. One that came as a bare array stays bare."""
    found = LabelledArray.of(array, repr(name), rows)
    dims = found.dims or ()
    is_bare = any(dim.startswith(BARE_AXIS) for dim in dims) and not set(dims) & {*expected.series}
    return replace(found, dims=None, coords={}) if is_bare else found


def _numbered(record: Record) -> Record:
    """Order rows by an index that may leave numbers out, restart from zero, or be shuffled."""
    numbers, record = record.labels.astype(int), replace(record, maybe_row_numbers=True)
    steps = np.diff(numbers)
    if (numbers[1:][steps <= 0] == 0).all() and (steps > 0).all() | (numbers[0] == 0):
        return replace(record, times=np.cumsum([numbers[0], *steps.clip(min=1)]))
    # A halving search draws a few rows, which may run backward by chance.
    is_reversed = (steps < 0).all() and (
        len(steps) > 4 or ((steps == -1).all() and not numbers[-1])
    )
    if record.unused or is_reversed or not pd.Index(numbers).is_unique:
        raise ValueError(
            "The rows have no times, and their index is not in order, so either could give the "
            "order of time. Call the time's column or index 'time', or keep the rows as they stand "
            "with reset_index(drop=True)."
        )
    return replace(record.take(numbers.argsort()), order=numbers.argsort().argsort())


def _refuse_split_time(labels: np.ndarray, time: Any, unused: dict[Any, xr.Variable]) -> None:
    """Refuse a time that lies in two columns, such as days and hours, or years and weeks."""
    for name in (name for name, own in unused.items() if is_part_of_time(name, own)):
        column = pd.Index(unused[name].values)
        ordered = column[labels.argsort(kind="stable")]
        if column.is_monotonic_increasing and not ordered.is_monotonic_increasing:
            raise ValueError(
                f"The rows are in the order of {name!r}, and not in that of {time!r}. If the time "
                f"is made of both, combine them with pandas.to_datetime. If not, drop {name!r}."
            )


def _refuse_repeats(
    record: Record, places: pd.Series, unused: dict[Any, xr.Variable], among_points: bool
) -> None:
    """Refuse two values for one time and place, if something tells their rows apart."""
    if not record.repeats:
        return
    name = next(iter(record.repeats[0].arrays))
    row = int(record.repeats[0].has_data([name]).argmax())
    apart = (
        n for n, own in unused.items() if pd.Series(own.values).groupby(places).nunique().max() > 1
    )
    if (column := next(apart, None)) is not None or among_points:
        raise ValueError(
            f"The time {describe(record.labels[row])} is repeated, with several values of {name!r} "
            f"in rows that differ in {column or 'their place'!r}. Make that a part of the time, "
            "declare it as independent, or read places with skda.Stations. If they are readings "
            "of the same thing, drop that column."
        )


def _with_spacings(record: Record, whole: xr.Dataset | xr.DataArray, time: Any) -> Record:
    """Give a fold the spacings of the ``whole`` data that it was cut from."""
    if record.has_times:
        with suppress(ValueError):  # a model that needs even rows will say so itself
            times = union([read_time(time, whole[time].variable).labels])[0]
            return replace(record, spacings=even_spacings(times, record.zone, None))
    return record


def _refuse_unlike_periods(sources: list[Source]) -> None:
    indexes = [index for source in sources for index in source.data.indexes.values()]
    kinds = {index[0].freqstr for index in indexes if len(index) and type(index[0]) is pd.Period}
    if len(kinds) > 1:
        raise ValueError(
            f"X has periods of the lengths {sorted(kinds)}, and a value of a longer one could "
            "belong to its start or its end. Say which, as in quarterly.asfreq('M', how='end')."
        )
