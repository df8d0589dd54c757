"""Long tables, whose rows each belong to a time and to a series or a cell."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from skda.labels._array import Coordinate, LabelledArray, valid
from skda.labels._coordinates import is_place_name
from skda.labels._series import BARE_AXIS
from skda.labels.reading._record import Expected, Record
from skda.labels.time._finding import ROWS
from skda.labels.time._times import union


def key_columns(data: xr.Dataset, rows: str | None, time: Any, expected: Expected) -> list[str]:
    """The columns, and the levels of an index, that say which series or cell a row is for."""
    along = [
        n for n, own in data.variables.items() if own.dims == (rows,) and n not in (rows, time)
    ]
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
    """Records over the distinct times in order, with a dimension for each key.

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
    turns = places.groupby(places).cumcount().to_numpy()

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
    for chosen in (np.flatnonzero(turns == turn) for turn in range(turns.max() + 1)):
        if keys:
            arrays = {name: spread(array, chosen) for name, array in record.arrays.items()}
            ones = LabelledArray("The table", np.ones(len(at)), (), row_dim=rows)
            present = _by_series(spread(ones, chosen), series)
            layers.append(
                replace(record, arrays=arrays, n_rows=shape[0], times=times, present=present)
            )
        else:
            own = record.take(chosen[at[chosen].argsort()])
            layers.append(replace(own, times=None if times is None else times[np.sort(at[chosen])]))
    return layers, places


def _by_series(present: LabelledArray, series: tuple[str, ...]) -> LabelledArray | None:
    """1 where a series has a row for any of its cells. Its keys come first."""
    dims = tuple(dim for dim in present.dims or () if dim in series)
    values = present.values.reshape(*present.values.shape[: 1 + len(dims)], -1)
    coords = {dim: present.coords[dim] for dim in dims}
    return (
        replace(present, values=np.fmax.reduce(values, -1), dims=dims, coords=coords)
        if dims
        else None
    )


def _refuse_stray_spaces(dim: str, labels: np.ndarray) -> None:
    """One series would otherwise pass for two."""
    seen: dict[str, str] = {}
    for label in (label for label in labels.tolist() if isinstance(label, str)):
        if (other := seen.setdefault(" ".join(label.split()), label)) != label:
            raise ValueError(
                f"The labels {other!r} and {label!r} of {dim!r} differ only in their spaces. Clean "
                "the column, for instance with .str.split().str.join(' ')."
            )
