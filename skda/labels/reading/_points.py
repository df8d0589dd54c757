"""Tables of points and profiles: values that each have a time and a place of their own."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from skda.labels._array import Coordinate, LabelledArray, as_real, valid
from skda.labels.reading._record import Expected, Record, Table
from skda.labels.time._finding import could_be_time, read_time
from skda.labels.time._times import union

_ROW = "row"


def read_points(
    data: xr.Dataset,
    name: str,
    values: xr.DataArray,
    time: Any,
    rows: str | None,
    expected: Expected,
) -> Record | None:
    """A sensor's values as a table. None for an array over times and stations, which needs none."""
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
        spread = xr.Variable(variable.dims, own.reshape(variable.shape)).set_dims(
            dict(values.sizes)
        )
        return spread.transpose(*values.dims).values.ravel()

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
