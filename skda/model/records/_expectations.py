"""What a model expects of a record: its variables, their shapes and units, and its rows.

The state's units come first, and then the model's ``units``. Where it declares none, the first that
are seen hold from then on. A run keeps them among its layouts, to which these functions add.
"""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, cast

import numpy as np

from skda.data._arranging import in_order
from skda.data._arrays import LabelledArray
from skda.data._coordinates import is_numeric, is_vertical, planar_names
from skda.data._grid import Grid
from skda.data._record import Expected, Record
from skda.data._series import series_dims, split_series
from skda.data._timeline import Timeline, nearest_steps
from skda.data._units import RIVAL, Conversion, between, units_of
from skda.model._initial import in_units_of_mean
from skda.model._sensors import (
    Stations,
    error_variables,
    named_sensors,
    reads_grid,
    station_positions,
)
from skda.model.bound._model import BoundModel, declared_units, input_names
from skda.model.records._inputs import Inputs
from skda.model.sensing._sensor import BoundSensor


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
    """The coordinates by which a station can be placed, and whether each is numeric."""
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
    """The shape of a sensor's data, if its declaration tells."""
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


def without_blank_rows(model: BoundModel, record: Record, begins: bool) -> Record | None:
    """One series' record without the rows that hold nothing, if the dynamics read an input.

    No step can reach such a row. None if no row is left. If the record ``begins`` a run, its first
    row may be where that starts.
    """
    if not model.inputs or model.series or not record.has_times or _rows_may_end_totals(model):
        return record
    is_blank = ~record.has_data(model.sensors)
    is_blank[0] &= model.clock.has_t0 or not begins
    if is_blank.any():
        sources = {name: record.arrays.get(name) for name in model.inputs}
        is_blank &= Inputs(model, sources, record.n_rows, {}).blank
    if is_blank.all() or not is_blank.any():
        return None if is_blank.any() else record
    order = record.order
    if order is not None:
        order = (np.cumsum(~is_blank) - 1)[order[~is_blank[order]]]
    return replace(record.take(np.flatnonzero(~is_blank)), order=order)


def _rows_may_end_totals(model: BoundModel) -> bool:
    """Whether even a blank row may restart an accumulator."""
    declared = model.declared.accumulators
    rules = declared.values() if isinstance(declared, Mapping) else [None]
    return model.dynamics.accumulates and any(rule in (None, "row") for rule in rules)


def in_sensor_units(
    sensor: BoundSensor, data: LabelledArray, errors: LabelledArray | None, layouts: dict[str, Grid]
) -> tuple[LabelledArray, LabelledArray | None]:
    """Convert a sensor's data and errors. Errors that declare no units have those of the data."""
    reads_state = sensor.operator is None and sensor.log_prob is None
    wanted = sensor.part.attrs if reads_state else {}
    if (own := units_of(wanted)) and between(sensor.units or own, own) != Conversion():
        raise ValueError(
            f"The model's units have {sensor.name!r} in {sensor.units!r}, but it reads a state in "
            f"{own!r}. Leave it out there, and give the data its attribute or column of units."
        )
    if not own:
        key = f"{sensor.name}'s units"
        if units := sensor.units or ("" if key in layouts else first_units(sensor.name, data)):
            layouts[key] = Grid((), (), attrs={"units": units})
            if reads_state:
                _require_one_unit(sensor, units, layouts)
        wanted = layouts[key].attrs if key in layouts else {}
    if errors is not None:
        errors = replace(errors, attrs={"units": units_of(errors.attrs) or units_of(data.attrs)})
    if not wanted:
        return data, errors
    return data.in_units(wanted), errors and errors.in_units(wanted, 1)


def first_units(name: str, data: LabelledArray) -> str:
    """The units that a run will keep for a variable, since the model declares none."""
    if RIVAL in data.attrs:
        raise ValueError(
            f"The values of {name!r} are in both {units_of(data.attrs)!r} and "
            f"{data.attrs[RIVAL]!r}, and the model could be written for either. Say which, as in "
            f"StateSpaceModel(..., units={{{name!r}: {data.attrs[RIVAL]!r}}})."
        )
    return units_of(data.attrs)


def _require_one_unit(sensor: BoundSensor, units: str, layouts: dict[str, Grid]) -> None:
    """Refuse sensors in different units that read one variable, which itself has none."""
    key = f"the units at cell {sensor.start}"
    first = layouts.setdefault(key, Grid((), (), attrs={"units": units})).attrs["units"]
    if between(units, first) != Conversion():
        raise ValueError(
            f"{sensor.name!r} is in {units!r}, but another sensor of the same state is in "
            f"{first!r}. Say which the state is in, by the attribute 'units' of the initial mean."
        )


def kept_units(name: str, layouts: Mapping[str, Grid]) -> Mapping[str, Any]:
    """The attributes that say which units a run keeps a sensor's data or an input in, if any."""
    grids = (layouts.get(key) for key in (f"{name}'s units", f"the input {name}", name))
    return next((grid.attrs for grid in grids if grid and units_of(grid.attrs)), {})


def like_first_input(
    name: str, source: LabelledArray, state: Grid, units: str, layouts: dict[str, Grid]
) -> LabelledArray:
    """An input with its labelled entries in their first order, and in ``units`` or its first."""
    key = f"the input {name}"
    dims = tuple(d for d in source.dims or () if d not in (*state.all_dims, "member"))
    axes = {dim: source.coords[dim] for dim in dims if dim in source.coords}
    if key not in layouts and not (axes or units or units_of(source.attrs)):
        return source
    first = layouts.get(key) or Grid((), (), {d: c._replace(attrs={}) for d, c in axes.items()})
    units = units or units_of(first.attrs) or first_units(name, source)
    layouts[key] = first = replace(first, attrs={"units": units})
    return in_order(source, first.coords).in_units(first.attrs)
