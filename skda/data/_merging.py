"""Merging records. A value that two of them have for one time and place counts once."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from skda.data._arrays import LabelledArray
from skda.data._coordinates import is_numeric
from skda.data._record import Expected, Record, Table
from skda.data._times import describe, union

# Of a value's size: by how much single precision, or a change of units, may have moved it.
_ROUNDING = 2e-7


def merged(records: Sequence[Record], expected: Expected, held: Collection[str] = ()) -> Record:
    """Merge records over the union of their times. ``held`` is as for ``Record.among``.

    A sensor's values fill the gaps in its array. Those that cannot, since it has another value
    there or lies at other places, go into ``repeats``.
    """
    if len(records) == 1:
        return records[0]
    times, rows = None, [np.zeros(1, int)] * len(records)
    if records[0].times is not None:
        times, rows = union([record.labels for record in records])
        records = [own.among(times, at, held) for own, at in zip(records, rows, strict=True)]
    layers: list[dict[str, Any]] = [{}]
    for record in (layer for own in records for layer in own.layers):
        sensors = [name for name in expected.shapes if name in record.arrays]
        for name in sensors:
            _add_values(layers, name, record.arrays, expected)
        beside = {*sensors, *(expected.errors.get(name) for name in sensors)}
        for name in (n for n in record.arrays if n not in beside or n in expected.inputs):
            layers[0][name] = _merged_input(layers[0].get(name), record.arrays[name], times)
        for name, table in record.tables.items():
            _add_table(layers, name, table, expected.errors.get(name))
    first, *repeats = (
        Record(
            {name: own for name, own in layer.items() if not isinstance(own, Table)},
            records[0].n_rows,
            times,
            tables={name: own for name, own in layer.items() if isinstance(own, Table)},
        )
        for layer in layers
    )
    return replace(
        records[-1],
        arrays=first.arrays,
        tables=first.tables,
        repeats=tuple(repeats),
        present=_merged_present([record.present for record in records if record.arrays]),
        time_units=next((record.time_units for record in records if record.time_units), None),
    )


def _add_values(
    layers: list[dict[str, Any]], name: str, given: Mapping[str, LabelledArray], expected: Expected
) -> None:
    """Add a sensor's array, with its errors, to the first layers that have room, in place."""
    new, error = given[name], expected.errors.get(name)
    own = {} if error is None or error not in given else {error: given[error]}
    is_shared = list(expected.errors.values()).count(error) > 1 if error else False
    for layer in (layer for layer in layers if name in layer):
        is_seen = _is_among(new, given.get(str(error)), layer[name], layer.get(str(error)))
        new = replace(new, values=np.where(is_seen, np.nan, new.values))
    for layer in layers:
        old, errors = layer.get(name), [(layer.get(key), array) for key, array in own.items()]
        has_same_errors = all(a is None or _is_same(a, b) for a, b in errors)
        if old is None and has_same_errors:
            return layer.update({name: new, **own})
        if not isinstance(old, LabelledArray) or not _is_alike(old, new):
            continue
        if not has_same_errors:
            before, now, is_taken = layer[str(error)], own[str(error)], np.isfinite(old.values)
            if is_shared or not (_is_alike(before, now) and _is_alike(now, new)):
                continue
            layer[str(error)] = replace(now, values=np.where(is_taken, before.values, now.values))
        layer[name] = _filled(old, new)
        new = replace(new, values=np.where(np.isfinite(old.values), new.values, np.nan))
        if np.isnan(new.values).all():
            return None
    if not np.isnan(new.values).all():
        layers.append({name: new, **own})
    return None


def _is_alike(first: LabelledArray, second: LabelledArray) -> bool:
    """Whether their entries stand for the same places, in the same units."""
    fixed = [{n: c for n, c in a.coords.items() if _is_position(n, a)} for a in (first, second)]
    return (
        (first.values.shape, first.dims) == (second.values.shape, second.dims)
        and first.attrs.get("units") == second.attrs.get("units")
        and fixed[0].keys() == fixed[1].keys()
        and all(_are_equal(own.values, fixed[1][name].values) for name, own in fixed[0].items())
    )


def _is_position(name: str, array: LabelledArray) -> bool:
    """Whether a coordinate says where values lie. Of one place, only a number can."""
    coord = array.coords[name]
    is_one = coord.dims in ((), (array.row_dim,))
    return name not in (array.row_dim, "time") and (not is_one or coord.values.dtype.kind == "f")


def _are_equal(first: np.ndarray, second: np.ndarray) -> bool:
    return first.shape == second.shape and bool(((first == second) | (first != first)).all())


def _is_same(first: LabelledArray, second: LabelledArray) -> bool:
    return _is_alike(first, second) and np.array_equal(first.values, second.values, equal_nan=True)


def _filled(old: LabelledArray, new: LabelledArray) -> LabelledArray:
    return replace(old, values=np.where(np.isnan(old.values), new.values, old.values))


def _is_among(new: Any, errors: Any, old: Any, old_errors: Any) -> np.ndarray:
    """Which values of ``new`` are in ``old`` too, with the same time, place and error."""
    if isinstance(new, LabelledArray) and isinstance(old, LabelledArray) and _is_alike(old, new):
        pairs = (
            (new.values, old.values),
            (_errors_per_value(errors, new), _errors_per_value(old_errors, old)),
        )
        return np.logical_and(*(np.isclose(*pair, _ROUNDING, 0) for pair in pairs))
    frames = _as_frame(new, errors), _as_frame(old, old_errors)
    shape = (-1,) if isinstance(new, Table) else new.values.shape
    shared = [name for name in frames[0] if name in frames[1]]
    if len(shared) == 3:  # nothing says where they lie
        return np.zeros(len(frames[0]), bool).reshape(shape)
    own, others = (pd.MultiIndex.from_frame(frame[shared]) for frame in frames)
    return own.isin(others).reshape(shape)


def _errors_per_value(errors: LabelledArray | None, data: LabelledArray) -> np.ndarray:
    """An error for each value; zeros if there are none, or if they are laid out otherwise."""
    if errors is None or errors.shape not in ((), data.shape):
        return np.zeros(data.values.shape)
    return np.broadcast_to(errors.values.T, data.values.T.shape).T


def _as_frame(given: LabelledArray | Table, errors: LabelledArray | None) -> pd.DataFrame:
    """Tabulate the values, each with its row of the record, its error and its coordinates."""
    array, errors = (given.data, given.errors) if isinstance(given, Table) else (given, errors)
    shape, dims = array.values.shape, (array.row_dim or "", *(array.dims or ()))
    index = np.indices(shape).reshape(len(shape), -1)
    columns = {"value ": array.values.ravel(), "error ": _errors_per_value(errors, array).ravel()}
    for name, coord in array.coords.items():
        if _is_position(name, array) and set(coord.dims) <= set(dims):
            own = coord.values[tuple(index[dims.index(dim)] for dim in coord.dims)]
            columns[name] = np.broadcast_to(own, index.shape[1:])
    # A file may have been saved again in single precision.
    columns = {n: own.astype("f4") if is_numeric(own) else own for n, own in columns.items()}
    return pd.DataFrame({"row ": given.rows if isinstance(given, Table) else index[0], **columns})


def _add_table(layers: list[dict[str, Any]], name: str, new: Table, error: str | None) -> None:
    """Add a table's new values to the first layer that can take them, in place."""
    for layer in (layer for layer in layers if name in layer):
        new = new.some(~_is_among(new, None, layer[name], layer.get(str(error))))
    for layer in layers:
        if name not in layer:
            return layer.update({name: new})
        if isinstance(layer[name], Table) and _units_by_column(layer[name]) == _units_by_column(
            new
        ):
            return layer.update({name: _concatenated(layer[name], new)})
    return layers.append({name: new})


def _units_by_column(table: Table) -> dict[str, Any]:
    parts: dict[str, Any] = {"value ": table.data, "error ": table.errors or table.data}
    parts |= table.data.coords
    return {n: (own.attrs.get("units"), own.attrs.get("positive")) for n, own in parts.items()}


def _concatenated(old: Table, new: Table) -> Table:
    def joined(first: Any, second: Any) -> Any:
        return first and replace(first, values=np.hstack([first.values, second.values]))

    coords = {
        name: own._replace(values=np.concatenate([own.values, new.data.coords[name].values]))
        for name, own in old.data.coords.items()
    }
    numbers = np.concatenate([old.numbers, new.numbers + old.numbers.max(initial=-1) + 1])
    data, rows = replace(joined(old.data, new.data), coords=coords), np.append(old.rows, new.rows)
    table = Table(data, joined(old.errors, new.errors), rows, numbers)
    return table.some(rows.argsort(kind="stable"))


def _merged_input(old: LabelledArray | None, new: LabelledArray, times: Any) -> LabelledArray:
    """Merge two copies of an input, which must agree wherever both have a value."""
    if old is None:
        return new
    if old.values.shape != new.values.shape:
        raise ValueError(
            f"{new.name} comes in two shapes, {old.shape} and {new.shape}. Keep to one."
        )
    new = new.in_units(old.attrs)
    differs = abs(new.values - old.values) > _ROUNDING * abs(old.values)
    if differs.any():
        when = "" if times is None else f" at time {describe(times[np.argwhere(differs)[0, 0]])}"
        raise ValueError(f"{new.name} has several values{when}, but the model takes one. Keep one.")
    return _filled(old, new)


def _merged_present(flags: list[LabelledArray | None]) -> LabelledArray | None:
    """Merge the flags of which series have a row. None unless all are laid out alike."""
    if not flags or (found := flags[0]) is None:
        return None
    for own in flags[1:]:
        if own is None or not _is_alike(found, own):
            return None
        found = _filled(found, own)
    return found
