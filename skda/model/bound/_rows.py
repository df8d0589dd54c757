"""The one place where labelled data becomes the tensors of a time step."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from skda.labels._array import LabelledArray
from skda.labels._clock import Gap, describe
from skda.labels._grid import Grid
from skda.labels._record import Expected, Record
from skda.labels._timeline import Timeline
from skda.labels._units import same_units
from skda.model._sensors import error_variable, named_sensors, reads_grid, station_positions
from skda.model.bound._model import BoundModel, input_names
from skda.model.calling._context import Context
from skda.model.sensing._channel import Channel, settle_layout, station_layout
from skda.model.sensing._observation import Observation
from skda.model.sensing._sensor import BoundSensor


@dataclass(frozen=True)
class Row:
    """One row: the gap that leads to it, and what was observed at its end."""

    label: Any
    gap: Gap
    observation: Observation

    @property
    def context(self) -> Context:
        return self.observation.context

    def blind(self) -> "Row":
        return replace(self, observation=replace(self.observation, readings=()))


def expected_of(model: Any, grid: Grid | None, **options: Any) -> Expected:
    """What can be said of the data before the model's functions have been called."""
    sensors = named_sensors(model.sensors)
    errors = [name for sensor in sensors.values() if (name := error_variable(sensor))]
    shapes = {name: _declared_shape(sensor, grid) for name, sensor in sensors.items()}
    spatial = grid.dims if grid else ()
    return Expected(shapes, (*input_names(model), *errors), spatial, **options)


def _declared_shape(sensor: Any, grid: Grid | None) -> tuple[int, ...] | None:
    if getattr(sensor, "coords", None):
        return (max(values.size for values in station_positions(sensor).values()),)
    return grid.shape if grid and reads_grid(sensor) else None


def grid_from_data(model: Any, record: Record) -> Grid:
    """The state of a model that sizes itself: like the data of its first pointwise sensor."""
    for name, sensor in named_sensors(model.sensors).items():
        if reads_grid(sensor) and name in record.arrays:
            return Grid.like(record.arrays[name])
    return Grid.numbered(())


class Rows:
    """The rows of a record, matched to the model and placed in time. Iterating gives steps."""

    def __init__(
        self, model: BoundModel, record: Record, timeline: Timeline, layouts: Mapping[str, Grid]
    ) -> None:
        self._model = model
        self.labels, gaps, self.timeline = timeline.place(model.clock, record)
        self._gaps = [model.dynamics.cut(gap) for gap in gaps]
        self._inputs = {
            name: model.input_rows(_required(record, name, "as an input"), record.n_rows)
            for name in model.inputs
        }
        self.layouts = dict(layouts)
        self._channels = [
            self._channel(sensor, record)
            for name, sensor in model.sensors.items()
            if name in record.arrays
        ]

    def __len__(self) -> int:
        return len(self._gaps)

    def __iter__(self) -> Iterator[Row]:
        for row, gap in enumerate(self._gaps):
            when = describe(self.labels[row])
            readings = [channel.reading(row, when) for channel in self._channels]
            present = tuple(reading for reading in readings if reading is not None)
            yield Row(self.labels[row], gap, Observation(present, self._context(row), when))

    def _context(self, row: int) -> Context:
        inputs = {name: rows[row] for name, rows in self._inputs.items()}
        return self._model.context(inputs, self._gaps[row].end)

    def _channel(self, sensor: BoundSensor, record: Record) -> Channel:
        data = record.arrays[sensor.name]
        if sensor.operator is None and sensor.log_prob is None:
            _check_units(data, self._model.grid.attrs, "the state that it observes")
        if sensor.name not in self.layouts:
            own = sensor.layout(self._model.typical(self._context(0)))
            self.layouts[sensor.name] = settle_layout(sensor, own, data)
        layout = station_layout(sensor, data) if sensor.interpolates else self.layouts[sensor.name]
        errors = None
        if name := error_variable(sensor.spec):
            errors = _required(record, name, f"as the noise_std of {sensor.name!r}")
            _check_units(errors, data.attrs, data.name, as_differences=True)
        if np.isinf(data.values).any():
            row = np.isinf(data.values).reshape(len(data.values), -1).any(1).argmax()
            raise ValueError(
                f"{data.name} is infinite at time {describe(self.labels[row])}. Mark what is not "
                "observed as NaN."
            )
        return Channel(sensor, layout, data, errors, self._model.like)


def with_known_shapes(
    expected: Expected, model: BoundModel, layouts: Mapping[str, Grid]
) -> Expected:
    """Add the shapes that earlier data, or a call of the operator, has settled."""
    shapes, widths = dict(expected.shapes), {}
    for name, sensor in model.sensors.items():
        if name in layouts and not sensor.interpolates:
            shapes[name] = layouts[name].shape
        elif sensor.operator is not None and not sensor.pointwise and not model.inputs:
            layout = sensor.layout(model.typical(model.context({}, 0.0)))
            shapes[name] = layout.shape if layout else None
        elif sensor.operator is not None and not sensor.pointwise:
            guess = model.context(dict.fromkeys(model.inputs, model.like.new_ones(())), 0.0)
            with suppress(Exception):  # the inputs may be arrays; a real fault shows later
                widths[name] = sensor.outputs(model.initial.mean[None], model.typical(guess)).shape[
                    1
                ]
    return replace(expected, shapes=shapes, likely_widths=widths)


def _required(record: Record, name: str, purpose: str) -> LabelledArray:
    if name not in record.arrays:
        raise ValueError(
            f"The model reads {name!r} {purpose}, but the data has no such variable. Pass a "
            "Dataset, a DataFrame or a dict that holds it."
        )
    return record.arrays[name]


def _check_units(
    data: LabelledArray, attrs: Mapping[str, Any], other: str, as_differences: bool = False
) -> None:
    given, wanted = data.attrs.get("units"), attrs.get("units")
    if given and wanted and not same_units(str(given), str(wanted), as_differences):
        raise ValueError(
            f"{data.name} is in {given!r}, but {other} is in {wanted!r}. Convert the data, or give "
            "the sensor an operator; if they are the same, spell them alike."
        )
