"""Looking ahead of the data: draws of the future, and what the sensors will read."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from skda._random import numpy_generator
from skda.core.devices._dtypes import dtype_name
from skda.labels._coordinates import find_labels
from skda.labels._results import Labeller
from skda.labels.time._times import describe
from skda.model._priors import RandomWalk, parameter_grid
from skda.model._simulation import add_sensor, truth_form
from skda.model.bound._model import BoundModel
from skda.model.bound._rows import Rows
from skda.model.sensing._outlook import Cloud, Outlook, Streams
from skda.model.sensing._reading import Reading
from skda.model.sensing._sensor import BoundSensor


class Sink(ABC):
    """Takes the forecast of each row, and keeps ``depth`` numbers for each sensor's outputs."""

    def __init__(self, model: BoundModel, generator: torch.Generator, depth: int) -> None:
        self._model, self._depth = model, depth
        self._streams = Streams(generator, numpy_generator(generator))

    @abstractmethod
    def _found(self, outlook: Outlook, reading: Reading, cloud: Cloud, when: str) -> Tensor:
        """``(..., depth, values)``."""

    def _wants(self, sensor: BoundSensor) -> bool:
        return True

    def open(self, rows: Rows) -> None:
        model, self._rows = self._model, rows
        self._outlooks = [
            Outlook(sensor, rows.record, rows.layouts, model.series, rows.typical)
            for sensor in model.sensors.values()
            if self._wants(sensor)
        ]
        self._values = [
            self._blank(len(rows) if outlook.table is None else 1, outlook.layout.size)
            for outlook in self._outlooks
        ]

    def _blank(self, n_rows: int, width: int) -> np.ndarray:
        dtype = dtype_name(self._model.like.dtype)
        return np.full((n_rows, *self._model.batch, self._depth, width), np.nan, dtype)

    def add(self, k: int, series: Any, cloud: Cloud) -> None:
        when = describe(self._rows.labels[k])
        for outlook, values in zip(self._outlooks, self._values, strict=True):
            if self._rows.inputs.lacking(k, series, outlook.sensor.name):
                continue
            if (reading := outlook.reading(k, when, series)) is not None:
                row = values[k if outlook.table is None else 0]
                block = row[series]
                found = self._found(outlook, reading, cloud, when)
                block[..., outlook.columns(reading)] = found.cpu().numpy()
                row[series] = block


class Futures(Sink):
    """Of the states, the parameters and the sensors' values."""

    def open(self, rows: Rows) -> None:
        super().open(rows)
        self._states = self._blank(len(rows), self._model.grid.size + self._model.unknowns.size)

    def add(self, k: int, series: Any, cloud: Cloud) -> None:
        for name in self._model.sensors:
            self._rows.require_inputs_of(name, k, series)
        super().add(k, series, cloud)
        own, leading = cloud.context.per_member, cloud.weights.shape
        parts = [own[name].reshape(*leading, -1) for name in self._model.unknowns.shapes]
        rows = torch.cat([self._model.domain.confine(cloud.states), *parts], -1)
        self._states[k][series] = _unless_lost(rows, cloud).cpu().numpy()

    def _found(self, outlook: Outlook, reading: Reading, cloud: Cloud, when: str) -> Tensor:
        drawn = outlook.draws(reading, cloud.states, cloud.context, self._streams, when)
        return _unless_lost(drawn, cloud)

    def dataset(self, labeller: Labeller) -> xr.Dataset:
        model, leading = self._model, ("sample", "time")
        states, values = np.split(np.moveaxis(self._states, -2, 0), [model.grid.size], -1)
        result = xr.Dataset(
            labeller.named(states, leading, truth_form(model)), labeller.time(self._rows.labels)
        )
        for outlook, drawn in zip(self._outlooks, self._values, strict=True):
            array = labeller.label(np.moveaxis(drawn, -2, 0), leading, outlook.layout)
            add_sensor(result, outlook, array)
        for name, path in model.unknowns.named(values).items():  # type: ignore[arg-type]
            layout = parameter_grid(name, model.unknowns.shapes[name])
            true = labeller.label(np.reshape(path, (*values.shape[:-1], -1)), leading, layout)
            drifts = isinstance(model.declared.params[name], RandomWalk)
            result[f"true_{name}"] = true if drifts else true.reduce(np.fmax.reduce, "time")
        return result


class Predictions(Sink):
    """The mean and the standard deviation of each value, and any quantiles."""

    def __init__(
        self, model: BoundModel, generator: torch.Generator, quantiles: Sequence[float]
    ) -> None:
        super().__init__(model, generator, 2 + len(quantiles))
        self._quantiles = list(quantiles)

    def open(self, rows: Rows) -> None:
        super().open(rows)
        rows.look_ahead()

    def _wants(self, sensor: BoundSensor) -> bool:
        return sensor.name in self._rows.record.arrays or sensor.name in self._rows.record.tables

    def _found(self, outlook: Outlook, reading: Reading, cloud: Cloud, when: str) -> Tensor:
        found = torch.stack(outlook.moments(reading, cloud, self._streams, when), -2)
        if not self._quantiles:
            return found
        drawn = outlook.draws_from(reading, cloud, self._streams, when).cpu().numpy()
        levels = np.quantile(drawn, self._quantiles, -2, method="inverted_cdf")
        return torch.cat([found, found.new_tensor(np.moveaxis(levels, 0, -2))], -2)

    def dataset(self, labeller: Labeller, times: np.ndarray) -> xr.Dataset:
        """At ``times``, to which analyses may have added others."""
        result, labels = xr.Dataset(coords=labeller.time(times)), self._rows.labels
        kept = slice(None) if len(labels) == len(times) else find_labels(times, labels)
        for outlook, values in zip(self._outlooks, self._values, strict=True):
            values = np.moveaxis(values, -2, 0)
            if outlook.table is None:
                array = labeller.label(values[:, kept], ("quantile", "time"), outlook.layout)
            else:
                array = outlook.at_points(values[:, 0], "quantile", labels)
            add_sensor(result, outlook, array[0])
            add_sensor(result, outlook, array[1], "{}_std")
            if self._quantiles:
                levels = array[2:].assign_coords(quantile=self._quantiles)
                add_sensor(result, outlook, levels, "{}_quantile")
        return result


def _unless_lost(rows: Tensor, cloud: Cloud) -> Tensor:
    return rows.where(cloud.weights[..., None] > 0, torch.nan)
