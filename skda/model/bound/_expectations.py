"""What a model can say of its data before it has seen any."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, cast

import numpy as np

from skda.labels._coordinates import is_numeric, is_vertical, planar_names
from skda.labels._grid import Grid
from skda.labels._series import series_dims, split_series
from skda.labels._units import RIVAL, units_of
from skda.labels.reading._record import Expected, Record
from skda.labels.time._schedule import nearest_steps
from skda.labels.time._timeline import Timeline
from skda.model._initial import in_units_of_mean
from skda.model._sensors import (
    Stations,
    error_variables,
    named_sensors,
    reads_grid,
    station_positions,
)
from skda.model.bound._model import BoundModel, declared_units, input_names
from skda.model.records._conventions import first_units


def expected_of(model: Any, grid: Grid | None, **options: Any) -> Expected:
    """What can be said of the data before the model's functions have been called."""
    sensors = named_sensors(model.sensors)
    errors = error_variables(sensors)
    shapes = {name: _declared_shape(name, sensor, grid) for name, sensor in sensors.items()}
    spatial, series = grid.all_dims if grid else (), series_dims(model.independent)
    stations = tuple(name for name, sensor in sensors.items() if isinstance(sensor, Stations))
    if stations and grid:
        options |= {"stations": stations, "places": _places(grid)}
    options["is_numbered"] = grid is not None and not grid.labelled
    return Expected(shapes, input_names(model), spatial, series=series, errors=errors, **options)


def _places(grid: Grid) -> dict[str, bool]:
    places = dict.fromkeys(grid.all_dims, True)
    for part in grid.parts:
        mapped = planar_names(part.coords)
        places |= {
            name: is_numeric(coord.values)
            for name, coord in part.coords.items()
            if name in (*part.dims, *mapped) or is_vertical(name, part.coords)
        }
        places |= dict.fromkeys("xy" if mapped else "", True)
    return places


def _declared_shape(name: str, sensor: Any, grid: Grid | None) -> tuple[int, ...] | None:
    if isinstance(sensor, Stations) and (positions := station_positions(sensor)):
        return (max(values.size for values in positions.values()),)
    if grid and grid.variables:
        grid = grid.variables.get(name) if getattr(sensor, "operator", None) is None else None
    return grid.shape if grid and reads_grid(sensor) else None


def grid_from_data(model: Any, record: Record, series: Grid | None) -> Grid:
    """The state of a model that sizes itself: like the data of its first pointwise sensor."""
    for name, sensor in named_sensors(model.sensors).items():
        if reads_grid(sensor) and name in record.arrays:
            data = split_series(record.arrays[name], series, np.nan)
            grid = in_units_of_mean(Grid.like(replace(data, attrs={})), model)
            units = units_of(grid.attrs)
            if not units and sensor.operator is None:
                units = declared_units(model, True).get(name) or first_units(name, data)
            attrs = {key: own for key, own in data.attrs.items() if key != RIVAL}
            return replace(grid, attrs=attrs | ({"units": units} if units else {}))
    return in_units_of_mean(Grid.numbered(()), model)


def with_known_shapes(
    expected: Expected,
    model: BoundModel,
    layouts: Mapping[str, Grid],
    timeline: Timeline | None = None,
) -> Expected:
    """Add the shapes that earlier data, or a call of the operator, has settled."""
    shapes, widths = dict(expected.shapes), {}
    for name, sensor in model.sensors.items():
        if name in layouts and not sensor.interpolates:
            shapes[name] = layouts[name].shape
        elif (sensor.operator or sensor.distribution) and not (sensor.is_gridded or model.inputs):
            layout = sensor.layout(model.typical(model.context({}, 0.0)))
            shapes[name] = layout.shape if layout else None
        elif (sensor.operator or sensor.distribution) and not sensor.is_gridded:
            guess = model.context(dict.fromkeys(model.inputs, model.like.new_ones(())), 0.0)
            with suppress(Exception):  # the inputs may be arrays; a real fault shows later
                widths[name] = cast(Grid, sensor.layout(model.typical(guess))).size
    if expected.stations and model.dynamics.scheme == "map" and (dt := model.dynamics.dt):
        expected = replace(expected, on_steps=partial(nearest_steps, model.clock, dt, timeline))
    return replace(expected, shapes=shapes, likely_widths=widths, known_series=model.series)
