"""Drawing a true trajectory and its observations."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from skda._random import RandomState, make_generator, normal, numpy_generator, resolve_seed
from skda.labels._array import Coordinate, LabelledArray
from skda.labels._clock import as_times, describe
from skda.labels._grid import Grid
from skda.model._component import snapshot
from skda.model._initial import initial_grid
from skda.model._priors import RandomWalk, is_unknown
from skda.model._sensors import error_variable, station_positions
from skda.model.bound._model import BoundModel
from skda.model.calling._context import Context
from skda.model.sensing._channel import Channel
from skda.model.sensing._sensor import BoundSensor

_CPU = torch.device("cpu")


@torch.inference_mode(False)
@torch.no_grad()
def simulate(
    declared: Any, times: Any, random_state: RandomState, params: Mapping[str, Any]
) -> xr.Dataset:
    generator = make_generator(resolve_seed(random_state), "simulate", _CPU)
    rng = numpy_generator(generator)
    given = declared.params or {}
    for name in set(params).difference(given):
        raise ValueError(f"params sets {name!r}, but the model's parameters are {list(given)}.")
    chosen = {**given, **params}
    model = BoundModel(
        snapshot(declared).set_params(params=chosen),
        initial_grid(declared.initial) or Grid.numbered(()),
        _CPU,
        torch.float64,
    )
    first = model.unknowns.flatten(
        {n: p.rvs(random_state=rng) for n, p in model.unknowns.priors.items()}
    )

    if isinstance(times, xr.Dataset):
        result = times.copy()
    elif np.ndim(times) == 0 and isinstance(times, int | np.integer):
        raise ValueError(f"times must list the times: for {times} rows, pass range({times}).")
    else:
        result = xr.Dataset(coords={"time": as_times(times)})
    if "time" not in result.coords:
        raise ValueError("A Dataset passed as times needs a coordinate 'time'.")
    truth, contexts = _trajectory(model, result, first, generator)
    result["truth"] = model.grid.label(truth.numpy(), ("time",))
    for name, sensor in model.sensors.items():
        if name in result.dims:
            raise ValueError(
                f"The sensor {name!r} is named like a dimension. Give it a name of its own, as in "
                "sensors={'gauge': skda.Sensor(...)}."
            )
        result[name] = _observe(model, sensor, truth, contexts, result, rng)
    for name in (name for name, value in given.items() if is_unknown(value)):
        path = np.stack([context.shared[name].numpy() for context in contexts])
        dims = [f"{name}_dim_{k}" for k in range(path.ndim - 1)]
        drifts = isinstance(chosen[name], RandomWalk)
        result[f"true_{name}"] = (["time", *dims], path) if drifts else (dims, path[0])
    return result


def _trajectory(
    model: BoundModel, given: xr.Dataset, unknown: Tensor, generator: torch.Generator
) -> tuple[Tensor, list[Context]]:
    labels = as_times(given["time"].values)
    origin = model.clock.origin(labels)
    gaps = model.clock.gaps(labels, origin, origin)
    inputs = {name: model.input_rows(_variable(given, name), len(gaps)) for name in model.inputs}
    x = model.domain.confine(model.initial.draw(1, generator))
    states, contexts = [], []
    for row, gap in enumerate([model.dynamics.cut(gap) for gap in gaps]):
        if model.unknowns.drifts:
            white = normal(unknown.shape, unknown, generator)
            unknown = model.unknowns.walk(unknown, white, model.dynamics.elapsed(gap))
        given_now = {name: rows[row] for name, rows in inputs.items()}
        context = model.context(given_now | model.unknowns.named(unknown), gap.end)
        if model.step_check.is_due(gap):
            model.step_check.look(x[0], model.initial.std, context, gap, describe(labels[row]))
        x = model.domain.confine(model.dynamics.advance(x, context, gap, generator))
        if not x.isfinite().all():
            raise FloatingPointError(
                f"The dynamics gave non-finite values by time {describe(labels[row])}. Check the "
                "function, or take a smaller dt."
            )
        states.append(x)
        contexts.append(context)
    return torch.cat(states), contexts


def _variable(given: xr.Dataset, name: str) -> LabelledArray:
    if name not in given:
        raise ValueError(
            f"The model reads the variable {name!r}. Pass a Dataset that holds it as times."
        )
    return LabelledArray.of(given[name], repr(name), "time")


def _observe(
    model: BoundModel,
    sensor: BoundSensor,
    truth: Tensor,
    contexts: list[Context],
    given: xr.Dataset,
    rng: np.random.Generator,
) -> xr.DataArray:
    if sensor.log_prob is not None:
        return _sample_likelihood(sensor, truth, contexts, rng)
    layout = sensor.layout(contexts[0])
    assert layout is not None
    if sensor.interpolates:
        layout = _declared_stations(sensor)
    blank = LabelledArray(
        repr(sensor.name), np.zeros((len(truth), *layout.shape)), layout.dims, layout.coords
    )
    errors = error_variable(sensor.spec)
    channel = Channel(
        sensor, layout, blank, _variable(given, errors) if errors else None, model.like
    )
    rows = []
    for row, context in enumerate(contexts):
        reading = channel.reading(row, describe(given["time"].values[row]))
        assert reading is not None and reading.std is not None
        noise = torch.from_numpy(rng.standard_normal(layout.size))
        if reading.decorrelation is not None:
            noise = torch.linalg.solve(reading.decorrelation, noise)
        clean = reading.predicted(sensor.outputs(truth[row, None], context))[0]
        if not clean.isfinite().all():
            raise FloatingPointError(f"Sensor {sensor.name!r} gave non-finite values in row {row}.")
        rows.append(clean + reading.std * noise)
    observed = layout.label(torch.stack(rows).numpy(), ("time",))
    return observed if sensor.operator is None else observed.drop_attrs(deep=False)


def _declared_stations(sensor: BoundSensor) -> Grid:
    positions = station_positions(sensor.spec)
    if not positions:
        raise ValueError(f"To simulate {sensor.name!r}, give its positions: Stations(coords=...).")
    dim, size = f"{sensor.name}_station", max(values.size for values in positions.values())
    # A Dataset cannot hold these under the names that the truth's dimensions have taken.
    coords = {
        f"{sensor.name}_{name}": Coordinate((dim,), np.broadcast_to(values, size).copy(), {})
        for name, values in positions.items()
    }
    return Grid((dim,), (size,), coords)


def _sample_likelihood(
    sensor: BoundSensor, truth: Tensor, contexts: list[Context], rng: np.random.Generator
) -> xr.DataArray:
    if sensor.spec.sampler is None:
        raise ValueError(
            f"Sensor {sensor.name!r} has a log_prob, from which observations cannot be drawn. To "
            "simulate it, add sampler=lambda x, p, rng: ..."
        )
    grid = sensor.geometry.grid
    draws = np.array(
        [
            sensor.spec.sampler(x, {n: v.numpy().copy() for n, v in context.shared.items()}, rng)
            for x, context in zip(grid.unflatten(truth).numpy().copy(), contexts, strict=True)
        ],
        dtype=float,
    )
    if sensor.pointwise:
        return grid.label(grid.flatten(torch.from_numpy(draws)).numpy(), ("time",))
    layout = Grid.numbered(draws.shape[1:], f"{sensor.name}_component")
    return layout.label(draws.reshape(len(draws), -1), ("time",))
