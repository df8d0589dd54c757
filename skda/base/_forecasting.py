"""Looking ahead of the data: draws of the future, and what the sensors will read."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from skda._random import normal, numpy_generator
from skda.base._protocol import ENTRIES_PER_STEP, Alarm, Method, Traits
from skda.base._requirements import require_finite_forecast
from skda.base._state import FilterState
from skda.data._coordinates import find_labels
from skda.data._record import Expected, Record
from skda.data._results import Labeller
from skda.data._times import describe
from skda.data._truth import read_times
from skda.linalg._batch import all_finite, pick_rows
from skda.linalg._devices import dtype_name
from skda.linalg._likelihood import Update
from skda.linalg._weights import independent_draws, weighted_moments
from skda.model._priors import RandomWalk, parameter_grid
from skda.model._simulation import add_sensor, truth_form
from skda.model.bound._model import BoundModel
from skda.model.records._rows import Row, Rows
from skda.model.sensing._prediction import ObservationPredictor, Streams, WeightedSamples
from skda.model.sensing._reading import Reading
from skda.model.sensing._sensor import BoundSensor


@dataclass(frozen=True)
class Runs:
    """``states``, ``(..., n, size)``, their parameters, and weights: zero once a run blows up."""

    states: Tensor
    values: Tensor
    weights: Tensor


@dataclass(frozen=True)
class FreeRun(Method[Runs]):
    """Carries the ``first`` runs forward, each with its own noise and drift of the parameters."""

    first: Runs

    @cached_property
    def traits(self) -> Traits:
        return Traits(masks_idle_series=True, sensor_noise="own", takes_scenarios=True)

    def batch_size(self, n_values: int) -> int:
        n, size = self.first.states.shape[-2:]
        return max(ENTRIES_PER_STEP // (n * max(size, n_values)), 1)

    def start(self, generator: torch.Generator) -> Runs:
        return self.first

    def predict(self, belief: Runs, row: Row, generator: torch.Generator) -> Runs:
        dynamics, unknowns, values = self.model.dynamics, self.model.unknowns, belief.values
        if not row.gap.n_steps:
            return belief
        if unknowns.drifts:
            white = normal(values.shape, values, generator)
            values = unknowns.walk(values, white, dynamics.elapsed(row.gap))
        context = row.context.with_members(unknowns.named(values)) if unknowns.size else row.context
        states = dynamics.advance(belief.states, context, row.gap, generator)
        if all_finite(states):
            return Runs(states, values, belief.weights)
        lost = ~states.isfinite().all(-1)
        weights = belief.weights.masked_fill(lost, 0)
        weights = weights / weights.sum(-1, keepdim=True)
        require_finite_forecast(weights, row)
        # A lost run goes on from a sound one's state, which does no harm to the model's functions.
        own = torch.arange(lost.shape[-1], device=lost.device)
        index = weights.argmax(-1, keepdim=True).where(lost, own)
        return Runs(pick_rows(states, index), pick_rows(values, index), weights)

    def update(self, belief: Runs, row: Row, generator: torch.Generator) -> Update[Runs]:
        raise TypeError("A free run takes no observations.")

    def moments(self, belief: Runs) -> tuple[Tensor, Tensor]:
        return weighted_moments(belief.states, belief.weights)

    def draw(self, belief: Runs, n: int, generator: torch.Generator) -> Tensor:
        return pick_rows(belief.states, independent_draws(belief.weights, n, generator))

    def parameter_moments(self, belief: Runs) -> tuple[Tensor, Tensor]:
        return weighted_moments(belief.values, belief.weights)

    def forecast_samples(
        self, forecast: Runs, has_data: bool, generator: torch.Generator
    ) -> tuple[Tensor, Tensor, Tensor]:
        return forecast.states, forecast.values, forecast.weights

    def confined(self, belief: Runs) -> Runs:
        states = self.model.domain.gather(belief.states, belief.weights)
        return Runs(states, belief.values, belief.weights)

    def alarms(self, forecast: Runs, update: Update[Runs], row: Row) -> Iterator[Alarm]:
        yield Alarm(
            "lost draws",
            (forecast.weights == 0).any(-1),
            lambda _: (
                f"By time {row.observation.when} the dynamics have blown up for some draws, which "
                "are NaN from then on. Check the function, or take a smaller dt."
            ),
        )


class ForecastCollector(ABC):
    """Takes the forecast of each row, and keeps ``depth`` numbers for each sensor's outputs."""

    def __init__(self, model: BoundModel, generator: torch.Generator, depth: int) -> None:
        self._model, self._depth = model, depth
        self._streams = Streams(generator, numpy_generator(generator))

    @abstractmethod
    def _found(
        self, predictor: ObservationPredictor, reading: Reading, samples: WeightedSamples, when: str
    ) -> Tensor:
        """What to keep for the values of a reading, ``(..., depth, values)``."""

    def _wants(self, sensor: BoundSensor) -> bool:
        return True

    def open(self, rows: Rows) -> None:
        model, self._rows = self._model, rows
        self._predictors = [
            ObservationPredictor(sensor, rows.record, rows.layouts, model.series, rows.typical)
            for sensor in model.sensors.values()
            if self._wants(sensor)
        ]
        self._values = [
            self._blank(len(rows) if predictor.table is None else 1, predictor.layout.size)
            for predictor in self._predictors
        ]

    def _blank(self, n_rows: int, width: int) -> np.ndarray:
        dtype = dtype_name(self._model.like.dtype)
        return np.full((n_rows, *self._model.batch, self._depth, width), np.nan, dtype)

    def add(self, k: int, series: Any, samples: WeightedSamples) -> None:
        when = describe(self._rows.labels[k])
        for predictor, values in zip(self._predictors, self._values, strict=True):
            if self._rows.inputs.lacking(k, series, predictor.sensor.name):
                continue
            if (reading := predictor.reading(k, when, series)) is not None:
                row = values[k if predictor.table is None else 0]
                block = row[series]
                found = self._found(predictor, reading, samples, when)
                block[..., predictor.columns(reading)] = found.cpu().numpy()
                row[series] = block


class TrajectoryCollector(ForecastCollector):
    """Keeps draws of the states, the parameters and the sensors' values."""

    def open(self, rows: Rows) -> None:
        super().open(rows)
        self._states = self._blank(len(rows), self._model.grid.size + self._model.unknowns.size)

    def add(self, k: int, series: Any, samples: WeightedSamples) -> None:
        for name in self._model.sensors:
            self._rows.require_inputs_of(name, k, series)
        super().add(k, series, samples)
        own, leading = samples.context.per_member, samples.weights.shape
        parts = [own[name].reshape(*leading, -1) for name in self._model.unknowns.shapes]
        rows = torch.cat([self._model.domain.confine(samples.states), *parts], -1)
        self._states[k][series] = _unless_lost(rows, samples).cpu().numpy()

    def _found(
        self, predictor: ObservationPredictor, reading: Reading, samples: WeightedSamples, when: str
    ) -> Tensor:
        drawn = predictor.draws(reading, samples.states, samples.context, self._streams, when)
        return _unless_lost(drawn, samples)

    def dataset(self, labeller: Labeller) -> xr.Dataset:
        model, leading = self._model, ("sample", "time")
        states, values = np.split(np.moveaxis(self._states, -2, 0), [model.grid.size], -1)
        result = xr.Dataset(
            labeller.named(states, leading, truth_form(model)), labeller.time(self._rows.labels)
        )
        for predictor, drawn in zip(self._predictors, self._values, strict=True):
            array = labeller.label(np.moveaxis(drawn, -2, 0), leading, predictor.layout)
            add_sensor(result, predictor, array)
        for name, path in model.unknowns.named(values).items():  # type: ignore[arg-type]
            layout = parameter_grid(name, model.unknowns.shapes[name])
            true = labeller.label(np.reshape(path, (*values.shape[:-1], -1)), leading, layout)
            drifts = isinstance(model.declared.params[name], RandomWalk)
            result[f"true_{name}"] = true if drifts else true.reduce(np.fmax.reduce, "time")
        return result


class ObservationCollector(ForecastCollector):
    """Keeps the mean and the standard deviation of each predicted value, and any quantiles."""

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

    def _found(
        self, predictor: ObservationPredictor, reading: Reading, samples: WeightedSamples, when: str
    ) -> Tensor:
        found = torch.stack(predictor.moments(reading, samples, self._streams, when), -2)
        if not self._quantiles:
            return found
        drawn = predictor.draws_from(reading, samples, self._streams, when).cpu().numpy()
        levels = np.quantile(drawn, self._quantiles, -2, method="inverted_cdf")
        return torch.cat([found, found.new_tensor(np.moveaxis(levels, 0, -2))], -2)

    def dataset(self, labeller: Labeller, times: np.ndarray) -> xr.Dataset:
        """The predictions at ``times``, without any that analyses have added between them."""
        result, labels = xr.Dataset(coords=labeller.time(times)), self._rows.labels
        kept = slice(None) if len(labels) == len(times) else find_labels(times, labels)
        for predictor, values in zip(self._predictors, self._values, strict=True):
            values = np.moveaxis(values, -2, 0)
            if predictor.table is None:
                array = labeller.label(values[:, kept], ("quantile", "time"), predictor.layout)
            else:
                array = predictor.at_points(values[:, 0], "quantile", labels)
            add_sensor(result, predictor, array[0])
            add_sensor(result, predictor, array[1], "{}_std")
            if self._quantiles:
                levels = array[2:].assign_coords(quantile=self._quantiles)
                add_sensor(result, predictor, levels, "{}_quantile")
        return result


def _unless_lost(rows: Tensor, samples: WeightedSamples) -> Tensor:
    return rows.where(samples.weights[..., None] > 0, torch.nan)


def future_rows(
    model: BoundModel, run: FilterState, times: Any, errors: Mapping[str, str]
) -> Record:
    """Read the times to forecast, with their inputs and any ``errors`` that sensors name."""
    dims = model.series.dims if model.series else ()
    expected = Expected({}, model.inputs, model.grid.all_dims, series=dims, errors=errors)
    record = read_times(times, replace(expected, known_series=model.series))
    if model.series and record.has_times:
        first = run.timeline.timed(model.clock, record).labels[:1]
        if run.timeline.has_passed(first):
            raise ValueError(
                f"The time {describe(first[0])} is not after {describe(run.timeline.last[0])}, the "
                "last of any series. Pass later times only. To forecast a series that ended "
                "earlier, call predict or predict_observations on rows of NaN for that series."
            )
    return record
