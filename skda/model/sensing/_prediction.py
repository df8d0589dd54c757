"""What a sensor would give for some states: draws of all its outputs, or their moments."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from skda._random import normal
from skda.data._arrays import Coordinate, LabelledArray
from skda.data._grid import Grid
from skda.data._record import Record
from skda.data._series import split_series
from skda.data._units import units_of
from skda.linalg._batch import pick_rows
from skda.linalg._members import centre
from skda.linalg._weights import resample, weighted_moments
from skda.model._sensors import declared_places, error_variable, station_positions
from skda.model.calling._context import Context
from skda.model.calling._function import on_variables
from skda.model.records._expectations import in_sensor_units
from skda.model.sensing._channel import Channel, TableChannel, station_layout, stations_key
from skda.model.sensing._reading import Reading, noise_at
from skda.model.sensing._sensor import BoundSensor
from skda.model.stepping._noise import checked_root, coloured
from skda.space._domain import circular_mean, nearest

N_DRAWS = 4000


class Streams(NamedTuple):
    """The random streams for draws: torch's for distributions, and NumPy's for the rest."""

    torch: torch.Generator
    numpy: np.random.Generator


class WeightedSamples(NamedTuple):
    """States, ``(..., n, size)``, their weights, ``(..., n)``, and each one's parameters.

    Those of one that ``is_gaussian`` are no draws: they only have its mean and covariance.
    """

    states: Tensor
    weights: Tensor
    context: Context
    is_gaussian: bool = False


class ObservationPredictor:
    """Predicts one sensor's values over the rows of a record, which need not hold its data.

    The record gives what the sensor itself cannot: errors that it names, and stations' places.
    ``layouts`` are those that earlier data has settled.
    """

    def __init__(
        self,
        sensor: BoundSensor,
        record: Record,
        layouts: Mapping[str, Grid],
        series: Grid | None,
        typical: Context,
    ) -> None:
        self.sensor, name = sensor, sensor.name
        own = sensor.layout(typical)
        self._channel: Channel | TableChannel | None = None
        self.table = record.tables.get(name)
        data = self.table.data if self.table else record.arrays.get(name)
        data, known = data or LabelledArray(repr(name), np.zeros(1)), dict(layouts)
        in_units = partial(in_sensor_units, sensor, data, layouts=known)
        attrs = in_units(None)[0].attrs
        self.units = units_of(attrs)
        if sensor.log_prob is not None:
            if sensor.distribution is None and sensor.spec.sampler is None:
                raise ValueError(
                    f"Sensor {name!r} has a log_prob, from which observations cannot be drawn. "
                    "Give it a distribution instead, or add sampler=lambda x, p, rng: ..."
                )
            self.layout = layouts.get(name) or own or self._sampled_layout(typical)
        elif self.table is not None:
            blank = replace(data, values=np.zeros_like(data.values), attrs=attrs)
            table = replace(self.table, data=blank, errors=in_units(self.table.errors)[1])
            self._channel = TableChannel(sensor, table, True, True)
            self.layout = Grid((f"{name}_point",), (len(self.table.numbers),))
        else:
            assert own is not None
            self.layout, blank = self._blank(record, layouts.get(name, own), layouts, series)
            blank, errors = replace(blank, attrs=attrs), None
            if variable := error_variable(sensor.spec):
                if variable not in record.arrays:
                    raise ValueError(
                        f"The model reads the variable {variable!r}. Pass a Dataset that holds it "
                        "as times."
                    )
                errors = in_units(split_series(record.arrays[variable], series, np.nan))[1]
            self._channel = Channel(sensor, self.layout, blank, errors, series, True, True)

    def _blank(
        self, record: Record, layout: Grid, layouts: Mapping[str, Grid], series: Grid | None
    ) -> tuple[Grid, LabelledArray]:
        """Data that has a value at every output."""
        sensor, leading = self.sensor, (record.n_rows, *(() if series is None else (series.size,)))
        if sensor.interpolates and sensor.name in record.arrays:
            data = split_series(record.arrays[sensor.name], series, np.nan)
            zeros = np.zeros((*leading, *data.shape))
            return station_layout(sensor, data), replace(data, values=zeros, by_series=bool(series))
        if sensor.interpolates:
            layout = layouts.get(stations_key(sensor.name)) or _declared_stations(sensor)
        zeros = np.broadcast_to(0.0, (*leading, *layout.shape))
        name = repr(sensor.name)
        return layout, LabelledArray(
            name, zeros, layout.dims, layout.coords, by_series=bool(series)
        )

    def _sampled_layout(self, context: Context) -> Grid:
        """The layout of what the ``sampler`` returns."""
        state = self.sensor.typical_state[None]
        shape = self._sample(state, context, np.random.default_rng(0)).shape[1:]
        return Grid.numbered(tuple(shape), f"{self.sensor.name}_component")

    def reading(self, row: int, when: str, series: Any = ...) -> Reading | None:
        """A blank reading of every output that has a place in this row."""
        if self._channel is None:
            zeros = self.sensor.geometry.like.new_zeros(self.layout.size)
            return Reading(self.sensor, self.layout, zeros, None)
        return self._channel.reading(row, when, series)

    def columns(self, reading: Reading) -> np.ndarray:
        """Where in the layout a reading's values stand."""
        found = reading.positions().cpu().numpy()
        return found if self.table is None else np.sort(self.table.numbers).searchsorted(found)

    def at_points(self, values: np.ndarray, leading: str, times: np.ndarray) -> xr.DataArray:
        """Label values for a table: its points in the user's order, with times and places."""
        assert self.table is not None
        table, (dim,) = self.table.some(np.argsort(self.table.numbers)), self.layout.dims
        places = {name: coord.values for name, coord in table.data.coords.items()}
        coords = {
            f"{self.sensor.name}_{name}": (dim, labels)
            for name, labels in {**places, "time": times[table.rows]}.items()
        }
        return xr.DataArray(values, {dim: table.numbers, **coords}, (leading, dim))

    def draws(
        self, reading: Reading, x: Tensor, context: Context, streams: Streams, when: str
    ) -> Tensor:
        """Draw y ~ p(y | x) once for each state, ``(..., members, values)``."""
        sensor = self.sensor
        if sensor.distribution is not None:
            drawn = sensor.distribution.draw(x, context, streams.torch, when)
            return self.layout.flatten(drawn, x.ndim - 1)
        if sensor.log_prob is not None:
            drawn = self.layout.flatten(self._sample(x, context, streams.numpy))
            return drawn.reshape(*x.shape[:-1], -1)
        white = x.new_tensor(streams.numpy.standard_normal((*x.shape[:-1], reading.size)))
        if sensor.noise is None:
            noise = reading.coloured(white)
        elif sensor.has_noise_matrix:
            noise = coloured(white, checked_root(noise_at(reading, x, context), sensor.noise.role))
        else:
            noise = white * noise_at(reading, x, context)
        return self._finite(reading.predicted(sensor.outputs(x, context)), when) + noise

    def draws_from(
        self, reading: Reading, samples: WeightedSamples, streams: Streams, when: str
    ) -> Tensor:
        """Draw from the predictive distribution of y, ``(..., thousands of draws, values)``."""
        x, weights, context, is_gaussian = samples
        if is_gaussian:
            mean, anomalies = centre(x)
            white = normal((*x.shape[:-2], N_DRAWS, x.shape[-2]), x, streams.torch)
            states = mean + white @ anomalies / x.shape[-2] ** 0.5
            return self.draws(reading, states, context, streams, when)
        n = x.shape[-2] * math.ceil(N_DRAWS / x.shape[-2])
        chosen = resample(weights, streams.torch, n=min(n, 5 * N_DRAWS))
        own = {name: pick_rows(values, chosen) for name, values in context.per_member.items()}
        return self.draws(reading, pick_rows(x, chosen), context.with_members(own), streams, when)

    def moments(
        self, reading: Reading, samples: WeightedSamples, streams: Streams, when: str
    ) -> tuple[Tensor, Tensor]:
        """The predictive mean and standard deviation of each value, ``(..., values)``.

        Over the weighted states, ``E y = E E[y | x]`` and ``Var y = Var E[y | x] + E Var[y | x]``.
        Where the sensor gives no moments, they are those of draws.
        """
        try:
            outputs, variance = self._given_states(reading, samples.states, samples.context)
        except NotImplementedError:
            drawn = self.draws_from(reading, samples, streams, when)
            return drawn.mean(-2), drawn.std(-2)
        weights, period = samples.weights, reading.period
        outputs = self._finite(outputs.where(weights[..., None] > 0, 0), when)
        if period is not None:
            outputs = nearest(outputs, circular_mean(outputs, period, weights), period)
        mean, std = weighted_moments(outputs, weights)
        noise = (weights[..., None] * variance.where(weights[..., None] > 0, 0)).sum(-2)
        return mean, (std.square() + noise).sqrt()

    def _given_states(self, reading: Reading, x: Tensor, context: Context) -> tuple[Tensor, Tensor]:
        """``E[y | x]`` and ``Var[y | x]``; or ``NotImplementedError``."""
        if self.sensor.distribution is not None:
            reading = reading.by_moments()
        elif self.sensor.log_prob is not None:
            raise NotImplementedError
        outputs = reading.predicted(reading.sensor.outputs(x, context))
        is_discrete = self.sensor.distribution and self.sensor.distribution.is_discrete
        if is_discrete and outputs.isnan().all():  # torch gives a category's number no mean
            raise NotImplementedError
        if reading.std is not None:
            return outputs, reading.std.square() * reading.is_noisy
        noise = noise_at(reading, x, context)
        return outputs, noise.diagonal(0, -2, -1) if self.sensor.has_noise_matrix else noise**2

    def _finite(self, outputs: Tensor, when: str) -> Tensor:
        if not outputs.isfinite().all():
            raise FloatingPointError(
                f"Sensor {self.sensor.name!r} gave non-finite values at time {when}. It must be "
                "defined, and have a mean, for every plausible state."
            )
        return outputs

    def _sample(self, x: Tensor, context: Context, rng: np.random.Generator) -> Tensor:
        """Call the user's ``sampler``, which takes one state at a time, as NumPy arrays."""
        grid, sampler = self.sensor.geometry.grid, self.sensor.spec.sampler
        assert sampler is not None
        if shapes := {name: part.shape for name, part in grid.variables.items()}:
            sampler = partial(on_variables, sampler, shapes, "The sampler")
        context = (context.flattened(x.shape[1]) if x.ndim > 2 else context).with_covariates()
        shared, own = (
            {name: value.cpu().numpy() for name, value in values.items()}
            for values in (context.shared, context.per_member)
        )
        states = grid.unflatten(self.sensor.domain.confine(x).flatten(0, -2)).cpu().numpy().copy()
        given = (shared | {name: v[k] for name, v in own.items()} for k in range(len(states)))
        draws = [
            sampler(state, {name: np.array(value) for name, value in p.items()}, rng)
            for state, p in zip(states, given, strict=True)
        ]
        return x.new_tensor(np.array(draws, dtype=float))


def _declared_stations(sensor: BoundSensor) -> Grid:
    """The layout of the stations at the sensor's own ``coords``."""
    positions = station_positions(sensor.spec)
    if not positions:
        raise ValueError(f"To simulate {sensor.name!r}, give its positions: Stations(coords=...).")
    dim, size = f"{sensor.name}_station", max(values.size for values in positions.values())
    # A Dataset cannot hold these under the names that the truth's dimensions have taken.
    coords = {
        f"{sensor.name}_{name}": Coordinate((dim,), np.broadcast_to(c.values, size).copy(), c.attrs)
        for name, c in declared_places(sensor.spec).items()
    }
    return Grid((dim,), (size,), coords)
