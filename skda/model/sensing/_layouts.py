"""Which of a sensor's outputs, or which stations and cells, the columns of its data stand for."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import lru_cache, partial

import numpy as np

from skda.labels._array import Coordinate, LabelledArray
from skda.labels._grid import Grid
from skda.model._sensors import station_positions
from skda.model.sensing._sensor import BoundSensor
from skda.space._interpolation import stencils


def settle_layout(sensor: BoundSensor, own: Grid | None, data: LabelledArray) -> Grid:
    """The labels that a sensor's data is matched to from now on, given the first data seen."""
    if own is None:
        return Grid.like(data)
    if sensor.interpolates or own.labelled or data.dims is None or own.shares_dims(data):
        return own
    state = sensor.geometry.grid
    if own.shape == state.shape and state.labelled and state.shares_dims(data):
        return replace(state, active=None)
    # The model has no names for these outputs, so the data's own keep later rows in order.
    own.match(data)
    kept = tuple(dim for dim, n in zip(data.dims, data.shape, strict=True) if n != 1)
    squeezed = data.values.reshape(
        *data.values.shape[: 1 + data.by_series], *(n for n in data.shape if n != 1)
    )
    adopted = Grid.like(replace(data, values=squeezed, dims=kept))
    return adopted if adopted.shape == own.shape else own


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
    declared = {
        name: Coordinate(("station",), values, {})
        for name, values in station_positions(sensor.spec).items()
        if values.size in (1, n_stations)
    }
    coords = {**declared, **_coords_at(data, row, f"{sensor.name}_")}
    return stencils(sensor.part_geometry, coords, n_stations, sensor.name)


def _coords_at(data: LabelledArray, row: int, prefix: str) -> Mapping[str, Coordinate]:
    """The coordinates in one row. ``<sensor>_lat`` counts as ``lat``, and takes precedence."""
    coords = {}
    for name, coord in sorted(data.coords.items(), key=lambda item: item[0].startswith(prefix)):
        values = coord.values
        if data.row_dim in coord.dims:
            values = np.asarray(values.take(row, coord.dims.index(data.row_dim)))
        coords[name.removeprefix(prefix)] = coord._replace(values=values.reshape(-1))
    return coords
