"""Long tables, whose rows each have a time and a series, a cell or a place.

Rows for series and cells are ``pivoted`` to arrays, and scattered points are read as a ``Table``.
Before either, values whose units stand in a column beside them are brought to one unit.
"""

import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from skda.data._arrays import Coordinate, LabelledArray, as_real, valid
from skda.data._coordinates import is_place_name
from skda.data._record import Expected, Record, Table
from skda.data._series import BARE_AXIS
from skda.data._time_axis import ROWS, could_be_time, read_time
from skda.data._times import union
from skda.data._units import RIVAL, Conversion, between, conversion, is_unit, units_of

# A hospital's or a plant's unit, which pint would read as a number, or as so many amperes.
_LABEL = re.compile(r"\d+[A-Za-z]?")
# Not a placeholder, such as "-" or ".".
_NOT_BLANK = re.compile(r"[\w%‰°]")
_ROW = "row"


def key_columns(data: xr.Dataset, rows: str | None, time: Any, expected: Expected) -> list[str]:
    """The columns, and the levels of an index, that say which series or cell a row is for."""
    along = [
        n for n, own in data.variables.items() if own.dims == (rows,) and n not in (rows, time)
    ]
    if not along:
        return []
    levels = list(data.coords) if rows == ROWS and rows not in data.coords else []
    has_cells = any(
        shape is not None and math.prod(shape) > 1 and name in data and data[name].dims == (rows,)
        for name, shape in expected.shapes.items()
    )
    is_on_map = any(is_place_name(dim, {}) for dim in expected.spatial)

    def is_key(name: str) -> bool:
        is_cell = name in expected.spatial or (is_on_map and is_place_name(name, {}))
        return name in levels or (is_cell and has_cells and name not in expected.names)

    cells = [str(name) for name in along if name not in expected.series and is_key(str(name))]
    return [*(dim for dim in expected.series if dim in along), *cells]


def pivoted(
    record: Record, keys: dict[str, xr.Variable], rows: str | None, series: tuple[str, ...]
) -> tuple[list[Record], pd.Series]:
    """Pivot a long table to records over its distinct times, with a dimension for each key.

    The first has the first row for each time and keys, the second any second, and so on. With them
    comes each row's place among all times and keys.
    """
    times, at = None, np.zeros(record.n_rows, int)
    if record.times is not None:
        times, (at,) = union([record.times])
    codes, coords = [at], dict[str, Coordinate]()
    for dim, variable in keys.items():
        code, labels = pd.factorize(valid(variable, repr(dim)), sort=True)
        if (code < 0).any():
            raise ValueError(f"A row of the table has no {dim!r}. Drop it, or give it its label.")
        _refuse_stray_spaces(dim, labels)
        codes.append(code)
        coords[dim] = Coordinate((dim,), labels, variable.attrs)
    shape = (int(at.max()) + 1, *(len(coord.values) for coord in coords.values()))
    places = pd.Series(np.ravel_multi_index(codes, shape))
    occurrence = places.groupby(places).cumcount().to_numpy()

    def spread(array: LabelledArray, chosen: np.ndarray) -> LabelledArray:
        if array.row_dim is None:
            return array
        whole = np.full((math.prod(shape), *array.shape), np.nan, array.values.dtype)
        whole[places[chosen]] = array.values[chosen]
        own = {name: c for name, c in array.coords.items() if rows not in c.dims}
        bare = (f"{BARE_AXIS} {k}" for k in range(len(array.shape)))
        dims = (*keys, *(bare if array.dims is None else array.dims))
        return replace(
            array, values=whole.reshape(*shape, *array.shape), dims=dims, coords=own | coords
        )

    layers = []
    for chosen in (np.flatnonzero(occurrence == k) for k in range(occurrence.max() + 1)):
        if keys:
            arrays = {name: spread(array, chosen) for name, array in record.arrays.items()}
            ones = LabelledArray("The table", np.ones(len(at)), (), row_dim=rows)
            present = _present_series(spread(ones, chosen), series)
            layers.append(
                replace(record, arrays=arrays, n_rows=shape[0], times=times, present=present)
            )
        else:
            own = record.take(chosen[at[chosen].argsort()])
            layers.append(replace(own, times=None if times is None else times[np.sort(at[chosen])]))
    return layers, places


def _present_series(present: LabelledArray, series: tuple[str, ...]) -> LabelledArray | None:
    """Reduce flags over series and cells to 1 where a series has a row for any cell."""
    dims = tuple(dim for dim in present.dims or () if dim in series)
    if not dims:
        return None
    values = present.values.reshape(*present.values.shape[: 1 + len(dims)], -1)
    coords = {dim: present.coords[dim] for dim in dims}
    return replace(present, values=np.fmax.reduce(values, -1), dims=dims, coords=coords)


def _refuse_stray_spaces(dim: str, labels: np.ndarray) -> None:
    """Refuse labels that differ only in spaces, by which one series would pass for two."""
    seen: dict[str, str] = {}
    for label in (label for label in labels.tolist() if isinstance(label, str)):
        if (other := seen.setdefault(" ".join(label.split()), label)) != label:
            raise ValueError(
                f"The labels {other!r} and {label!r} of {dim!r} differ only in their spaces. Clean "
                "the column, for instance with .str.split().str.join(' ')."
            )


def read_points(
    data: xr.Dataset,
    name: str,
    values: xr.DataArray,
    time: Any,
    rows: str | None,
    expected: Expected,
) -> Record | None:
    """Read a sensor's values as a ``Table``. None for a plain array over times and stations."""
    along = {n: own for n, own in data.variables.items() if set(own.dims) <= set(values.dims)}
    places = {
        str(key): variable
        for key, variable in along.items()
        if key != values.name and expected.is_place(key, variable.attrs)
    }
    when = along.get(time)
    is_rows = when is None or not when.ndim or (time == rows and pd.Index(when.values).is_unique)
    n_long = sum(n > 1 for dim, n in values.sizes.items() if dim != time)
    if not places or (is_rows and n_long <= 1 and set(places) <= set(data.coords)):
        return None

    def flat(variable: xr.Variable, own: np.ndarray) -> np.ndarray:
        shaped = xr.Variable(variable.dims, own.reshape(variable.shape))
        return shaped.set_dims(dict(values.sizes)).transpose(*values.dims).values.ravel()

    coords = {}
    for key, variable in places.items():
        own = valid(variable, repr(key))
        own = as_real(own, repr(key)) if expected.places.get(key, True) else own
        coords[key] = Coordinate((_ROW,), flat(variable, own), variable.attrs)
    errors = None
    if error := expected.errors.get(name):
        if error not in along:
            raise ValueError(
                f"The model reads {error!r} as the noise_std of {name!r}, but the data has no such "
                "column or variable beside its values."
            )
        errors = LabelledArray.of(data[error], repr(error))
        spread = flat(along[error], errors.values)[None]
        errors = replace(errors, values=spread, dims=(_ROW,), coords={})
    record, at = Record({}, 1), np.zeros(values.size, int)
    if when is not None:
        labels, zone, units = read_time(time, when)
        times, (own,) = union([labels])
        record, at = Record({}, len(times), times, time_units=units, zone=zone), flat(when, own)
    else:
        unused = (n for n, own in along.items() if n not in (*expected.names, *places, *data.dims))
        suspects = (str(n) for n in unused if n != values.name and could_be_time(n, along[n]))
        record = replace(record, unused=next(suspects, None))
    array = LabelledArray.of(values, repr(name))
    is_kept = ~np.isnan(array.values.ravel())
    if values.ndim == 1 or (when is not None and not pd.Index(when.values.ravel()).is_unique):
        # Files that overlap repeat whole rows, which count once.
        columns = (own for key, own in along.items() if own.dims and (key == time or key != rows))
        frame = pd.DataFrame({k: flat(own, own.values) for k, own in enumerate(columns)})
        is_kept &= ~frame.duplicated().to_numpy()
    numbers = np.flatnonzero(is_kept)
    whole = LabelledArray(repr(name), array.values.reshape(1, -1), (_ROW,), coords, array.attrs)
    table = Table(whole, errors, at, np.arange(values.size))
    return replace(record, tables={name: table.some(numbers[at[numbers].argsort(kind="stable")])})


def units_column(columns: Iterable[Any], expected: Expected, name: str = "") -> Any:
    """Find the column ``<name>_units`` or ``<name> unit``, in upper or lower case; or None."""
    header = re.compile(rf" *{re.escape(name)}[ _.]?units? *", re.IGNORECASE)
    found = (own for own in columns if header.fullmatch(str(own)) and own not in expected.taken)
    return next(found, None)


def apply_unit_columns(data: xr.Dataset, expected: Expected) -> xr.Dataset:
    """Convert the sensors' and inputs' own columns by a column ``<name>_units``, or ``units``."""
    unread = [name for name in expected.errors if name not in expected.shapes and name in data]
    names = [name for name in (*expected.names, *unread) if name in data.data_vars]
    columns = {n: own for n in names if (own := units_column(data.variables, expected, n))}
    if shared := units_column(data.variables, expected):
        column, errors = data.variables[shared], expected.errors.values()
        along = [n for n in names if n not in (*columns, *errors) and _fits(column, data[n])]
        texts = {
            text
            for name in along
            for text in _distinct_units(_units_per_value(data.variables[name], column))
        }
        if _are_units(texts):
            n_values = sum(data.variables[name].notnull().astype(int) for name in along)
            if ((n_values > 1) & column.notnull()).any():
                raise _ambiguous_units(shared, along)
            columns |= dict.fromkeys(along, shared)
    if units := {name: data.variables[column] for name, column in columns.items()}:
        data = in_one_unit(data, units, expected.errors).drop_vars(set(columns.values()))
    # A simulation ignores a sensor's values, but their errors keep their units.
    for name in (name for name in unread if units_of(data[name].attrs)):
        if (error := expected.errors[name]) in data and not units_of(data[error].attrs):
            data = data.assign({error: data[error].assign_attrs(units=data[name].attrs["units"])})
    return data


def in_one_unit(
    data: xr.Dataset, units: Mapping[str, xr.Variable], errors: Mapping[str, str]
) -> xr.Dataset:
    """Convert each variable, whose values have ``units`` beside them, to one of those.

    An error that has no units of its own follows the value in its row.
    """
    for name, column in units.items():
        values = data.variables[name]
        if not _fits(column, values):
            raise ValueError(
                f"The units of {name!r} lie along {column.dims}, but its values along "
                f"{values.dims}. Give it a value for each, or one unit for all."
            )
        own = _units_per_value(values, column)
        if not (found := _distinct_units(own)):
            continue
        numbers, factors = as_real(values.values, repr(name)).astype(float), np.ones(own.shape)
        attrs, power = {**values.attrs, "units": found[0]}, 1 if name in errors.values() else None
        for text in found:
            convert = conversion(repr(name), {"units": text}, attrs, power)
            numbers[own == text], factors[own == text] = convert(numbers[own == text]), convert[0]
            if convert != Conversion():
                attrs[RIVAL] = text
        data = data.assign({name: (values.dims, numbers, attrs)})
        error = errors.get(name)
        if error in data and error not in units and not units_of(data[error].attrs):
            data = _with_scaled_error(data, name, xr.Variable(values.dims, factors), errors)
    return data


def split_mixed_quantities(table: Any, expected: Expected) -> Any:
    """Give a DataFrame or a dict a column of units for each list of quantities in mixed units."""
    for name in (name for name in (*expected.names, "value") if name in table):
        column = table[name]
        is_column = isinstance(table, pd.DataFrame) and column.ndim == 1 and column.dtype == object
        if not (is_column or isinstance(column, list | tuple)):
            continue
        units = [f"{own.units:D}" if hasattr(own, "m_as") else None for own in column]
        if len(set(units) - {None}) < 2:
            continue
        values = [getattr(own, "magnitude", own) for own in column]
        pairs = zip(values, units, strict=True)
        if all(not np.ndim(value) and (own or pd.isna(value)) for value, own in pairs):
            table = table.copy()
            table[name], table[f"{name}_units"] = values, units
    return table


def attach_units(data: dict[Any, Any], labelled: list[str], expected: Expected) -> dict[Any, Any]:
    """Move a dict's entries of units into the attributes of its labelled entries."""
    data, keys = dict(data), {name: units_column(data, expected, name) for name in labelled}
    shared = units_column(data, expected)
    if labelled and isinstance(data.get(shared), str) and _are_units({data[shared]}):
        along = [n for n in (*expected.shapes, *expected.inputs) if n in data and not keys.get(n)]
        if len(along) > 1:
            raise _ambiguous_units(shared, along)
        keys |= {name: shared for name in along if name in labelled}
    for name, key in ((name, key) for name, key in keys.items() if key):
        if not isinstance(data[key], str) or isinstance(data[name], pd.DataFrame | xr.Dataset):
            raise ValueError(f"Put {name!r} and {key!r} in one table, as the entry {name!r}.")
        data[name] = data[name].copy(deep=False)
        data[name].attrs = {**data[name].attrs, "units": data.pop(key)}
    return data


def _ambiguous_units(column: str, names: list[str]) -> ValueError:
    return ValueError(
        f"The column {column!r} could give the units of any of {names}. Call it "
        f"'{names[0]}_units', or likewise for another; or drop it."
    )


def _fits(column: xr.Variable, values: xr.Variable | xr.DataArray) -> bool:
    return column.size == 1 or set(column.dims) <= set(values.dims)


def _are_units(texts: set[str]) -> bool:
    """Whether the texts of a column called ``units`` are physical units, and not labels."""
    known = [text for text in texts if is_unit(text) and not _LABEL.fullmatch(text)]
    return 0 < len(known) == len(texts) or any(between(*two) for two in combinations(known, 2))


def _units_per_value(values: xr.Variable, column: xr.Variable) -> np.ndarray:
    """The units of each value, and NaN where there is no value."""
    column = column.squeeze().set_dims(values.sizes).transpose(*values.dims)
    return np.where(values.notnull().values, column.values.astype(object), np.nan)


def _distinct_units(values: np.ndarray) -> list[str]:
    found = pd.unique(values.ravel())
    return sorted(own for own in found if isinstance(own, str) and _NOT_BLANK.search(own))


def _with_scaled_error(
    data: xr.Dataset, name: str, factors: xr.Variable, errors: Mapping[str, str]
) -> xr.Dataset:
    """Scale a sensor's error by the ``factors`` that converted its values."""
    error = errors[name]
    for other in (n for n, own in errors.items() if own == error and n != name and n in data):
        if (data.variables[other].notnull() & (factors != 1)).any():
            raise ValueError(
                f"{error!r} is the error of both {name!r} and {other!r}, whose units change from "
                f"row to row. Give it a column '{error}_units'."
            )
    given = data.variables[error]
    return data.assign({error: given.copy(data=as_real(given.values, repr(error))) * factors})
