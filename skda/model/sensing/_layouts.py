"""Which of a sensor's outputs, or which stations and cells, the columns of its data stand for."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import lru_cache, partial
from itertools import product
from typing import Any

import numpy as np
import xarray as xr

from skda.labels._arranging import axes_of, in_order, labelled_for
from skda.labels._array import Coordinate, LabelledArray
from skda.labels._containers import UNNAMED
from skda.labels._coordinates import find_labels, is_numeric, own_coordinates
from skda.labels._grid import Grid
from skda.model._sensors import declared_places, station_positions
from skda.model.sensing._sensor import BoundSensor
from skda.space._interpolation import stencils


def settle_layout(
    sensor: BoundSensor, own: Grid | None, data: LabelledArray, params: Mapping[str, Any]
) -> Grid:
    """The labels that a sensor's data is matched to from now on, given the first data seen."""
    if own is None:
        return Grid.like(data)
    is_states = any(own.coords is part.coords for part in sensor.geometry.grid.parts)
    if own.labelled and not (is_states or sensor.interpolates):  # by the sensor's own settings
        own = _along_data(own, data) if own.dims == (f"{sensor.name}_component",) else own
        if (cells := own.match(data)[1]) is not None and (np.diff(cells) < 0).any():
            raise ValueError(
                f"{data.name} has its labels in another order than the sensor's noise or period, "
                "and either could be that of the operator's outputs. Put both in the order in "
                "which the operator returns them; later data may then come in any."
            )
        return own
    if sensor.interpolates or own.labelled or data.dims is None or own.shares_dims(data):
        return own
    state = sensor.geometry.grid
    if own.shape == state.shape and state.labelled and state.shares_dims(data):
        return replace(state, active=None)
    # The model has no names for these outputs, so the data's own keep later rows in order.
    own.match(data)
    _refuse_other_order(data, params, state)
    kept = tuple(dim for dim, n in zip(data.dims, data.shape, strict=True) if n != 1)
    squeezed = data.values.reshape(
        *data.values.shape[: 1 + data.by_series], *(n for n in data.shape if n != 1)
    )
    adopted = Grid.like(replace(data, values=squeezed, dims=kept))
    return adopted if adopted.shape == own.shape else own


def _refuse_other_order(data: LabelledArray, params: Mapping[str, Any], state: Grid) -> None:
    """An operator may take the order of its outputs from a parameter, such as a matrix's rows."""
    given = {dim: data.coords[dim].values for dim in data.dims or () if dim in data.coords}
    for name, value in params.items():
        if not given or not isinstance(value := labelled_for(value, state), xr.DataArray):
            continue
        source = in_order(LabelledArray.of(value, f"Parameter {name!r}"), axes_of(state))
        axes = {key: source.coords[key].values for key in source.dims or () if key in source.coords}
        for (dim, labels), (key, among) in product(given.items(), axes.items()):
            is_alike = len(labels) == len(among) and (dim == key or not is_numeric(labels))
            found = find_labels(labels, among)
            if is_alike and (found >= 0).all() and (np.diff(found) < 0).any():
                raise ValueError(
                    f"{data.name} has its labels in another order than the parameter {name!r}, and "
                    "either could be that of the operator's outputs. Put both in the order in "
                    "which the operator returns them; later data may then come in any."
                )


def _along_data(own: Grid, data: LabelledArray) -> Grid:
    """Labels that were declared with no name take that of the data's coordinate."""
    if len(data.dims or ()) != 1 or (dims := data.dims or ())[0].startswith(UNNAMED):
        return own
    labels = own.coords[own.dims[0]]._replace(dims=dims)
    along = {name: coord.values for name, coord in data.coords.items() if coord.dims == dims}
    keys = (name for name, given in along.items() if (find_labels(given, labels.values) >= 0).all())
    return replace(own, dims=dims, coords={next(keys, dims[0]): labels})


def stations_key(sensor: str) -> str:
    """Among the layouts, that of a sensor's latest stations."""
    return f"{sensor}'s stations"


def station_layout(sensor: BoundSensor, data: LabelledArray) -> Grid:
    """Stations are placed anew with each block of data, so they may come and go."""
    if sum(n != 1 for n in data.shape) > 1:
        raise ValueError(
            f"{data.name} has dimensions {data.dims or data.shape}, but Stations need a single "
            "dimension of stations. Stack them, give each its time and place as coordinates, or "
            "use a Sensor for gridded data."
        )
    declared = max((v.size for v in station_positions(sensor.spec).values()), default=None)
    return Grid.numbered((declared,)) if declared and data.dims is None else Grid.like(data)


def stencil_source(
    sensor: BoundSensor, data: LabelledArray
) -> Callable[[int], tuple[np.ndarray, np.ndarray]]:
    at_row = lru_cache(maxsize=1)(partial(station_stencils, sensor, data))
    return at_row if moves(data) else lambda row: at_row(0)


def moves(data: LabelledArray) -> bool:
    return any(data.row_dim in c.dims and name != data.row_dim for name, c in data.coords.items())


def station_stencils(
    sensor: BoundSensor, data: LabelledArray, row: int
) -> tuple[np.ndarray, np.ndarray]:
    n_stations = int(np.prod(data.shape))
    own = _coords_at(data, row, f"{sensor.name}_")
    names = next((c.values for n, c in own.items() if n in (data.dims or ())), None)
    declared = declared_places(sensor.spec, names)
    coords = {n: c for n, c in declared.items() if c.values.size in (1, n_stations)} | own
    return stencils(sensor.part_geometry, coords, n_stations, sensor.name)


def _coords_at(data: LabelledArray, row: int, prefix: str) -> dict[str, Coordinate]:
    """The coordinates in one row. ``<sensor>_lat`` counts as ``lat``, and takes precedence."""
    coords, own = {}, own_coordinates(data.coords, data.attrs)
    for name, coord in sorted(own.items(), key=lambda item: item[0].startswith(prefix)):
        values = coord.values
        if data.row_dim in coord.dims:
            values = np.asarray(values.take(row, coord.dims.index(data.row_dim)))
        coords[name.removeprefix(prefix)] = coord._replace(values=values.reshape(-1))
    return coords
