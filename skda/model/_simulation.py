"""Drawing a true trajectory and its observations."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from skda._random import RandomState, make_generator, normal, numpy_generator, resolve_seed
from skda.labels._array import Coordinate, LabelledArray
from skda.labels._clock import as_times, describe
from skda.labels._grid import Grid
from skda.labels._results import Labeller
from skda.labels._series import series_dims, split_series
from skda.model._component import snapshot
from skda.model._initial import initial_grid
from skda.model._priors import RandomWalk, is_unknown, parameter_grid
from skda.model._sensors import error_variable, station_positions
from skda.model._series import series_in
from skda.model.bound._model import BoundModel
from skda.model.calling._context import Context
from skda.model.calling._variables import on_variables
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
    if isinstance(times, xr.Dataset):
        result = times.copy()
    elif np.ndim(times) == 0 and isinstance(times, int | np.integer):
        raise ValueError(f"times must list the times: for {times} rows, pass range({times}).")
    else:
        result = xr.Dataset(coords={"time": as_times(times)})
    if "time" not in result.coords:
        raise ValueError("A Dataset passed as times needs a coordinate 'time'.")
    declared = snapshot(snapshot(declared).set_params(params=chosen))
    dims = [dim for dim in series_dims(declared.independent) if dim in result.dims]
    axes = [LabelledArray.of(xr.zeros_like(result[dim], float), "times") for dim in dims]
    grid, series = initial_grid(declared) or Grid.numbered(()), series_in(declared, axes)
    model = BoundModel(declared, grid, _CPU, torch.float64, series=series)
    labeller = Labeller(grid, series, ())
    truth, contexts = _trajectory(model, result, _draw_unknowns(model, rng), generator)
    for name in set(grid.variables).intersection(given):
        raise ValueError(f"{name!r} is both a variable and a parameter. Rename one of them.")
    form = "true_{}" if grid.variables else "truth"
    result.update(labeller.named(truth.squeeze(-2).numpy(), ("time",), form))
    for name, sensor in model.sensors.items():
        if name in result.dims:
            raise ValueError(
                f"The sensor {name!r} is named like a dimension. Give it a name of its own, as in "
                "sensors={'gauge': skda.Sensor(...)}."
            )
        values, layout = _observe(model, sensor, truth, contexts, result, rng)
        observed = labeller.label(values, ("time",), layout)
        result[name] = observed if sensor.operator is None else observed.drop_attrs(deep=False)
    for name in (name for name, value in given.items() if is_unknown(value)):
        path = np.stack([_by_series(model, context, name) for context in contexts])
        layout = parameter_grid(name, path.shape[1 + len(model.batch) :])
        true = labeller.label(path.reshape(len(path), *model.batch, -1), ("time",), layout)
        result[f"true_{name}"] = true if isinstance(chosen[name], RandomWalk) else true[0]
    return result


def _draw_unknowns(model: BoundModel, rng: np.random.Generator) -> Tensor:
    unknowns, batch = model.unknowns, model.batch
    draws = [
        np.reshape(prior.rvs((*batch, *unknowns.shapes[name]), random_state=rng), (*batch, -1))
        for name, prior in unknowns.priors.items()
    ]
    return model.like.new_tensor(np.concatenate([np.empty((*batch, 0)), *draws], -1))


def _by_series(model: BoundModel, context: Context, name: str) -> np.ndarray:
    if name not in context.shared and context.per_series is not None:
        return context.per_series[name].numpy()
    return context.shared[name].expand((*model.batch, *context.shared[name].shape)).numpy()


def _trajectory(
    model: BoundModel, given: xr.Dataset, unknown: Tensor, generator: torch.Generator
) -> tuple[Tensor, list[Context]]:
    labels = as_times(given["time"].values)
    origin = model.clock.origin(labels)
    gaps = model.clock.gaps(labels, origin, origin)
    inputs = {}
    for name in model.inputs:
        source = _variable(model, given, name)
        rows = model.input_rows(source, len(gaps))
        if not rows.isfinite().all():
            raise ValueError(f"The input {name!r} has gaps. Inputs drive the model, so fill them.")
        if model.batch and not source.by_series:
            rows = rows[:, None].expand(-1, *model.batch, *rows.shape[1:])
        inputs[name] = rows
    x = model.domain.confine(model.initial.draw(1, generator))
    states, contexts = [], []
    for row, gap in enumerate([model.dynamics.cut(gap) for gap in gaps]):
        if model.unknowns.drifts:
            white = normal(unknown.shape, unknown, generator)
            unknown = model.unknowns.walk(unknown, white, model.dynamics.elapsed(gap))
        given_now = {name: rows[row] for name, rows in inputs.items()}
        context = model.context({}, gap.end).with_values(given_now | model.unknowns.named(unknown))
        if model.step_check.is_due(gap):
            model.step_check.look(
                x.squeeze(-2), model.initial.std, context, gap, describe(labels[row])
            )
        x = model.domain.confine(model.dynamics.advance(x, context, gap, generator))
        if not x.isfinite().all():
            raise FloatingPointError(
                f"The dynamics gave non-finite values by time {describe(labels[row])}. Check the "
                "function, or take a smaller dt."
            )
        states.append(x)
        contexts.append(context)
    return torch.stack(states), contexts


def _variable(model: BoundModel, given: xr.Dataset, name: str) -> LabelledArray:
    if name not in given:
        raise ValueError(
            f"The model reads the variable {name!r}. Pass a Dataset that holds it as times."
        )
    return split_series(LabelledArray.of(given[name], repr(name), "time"), model.series)


def _observe(
    model: BoundModel,
    sensor: BoundSensor,
    truth: Tensor,
    contexts: list[Context],
    given: xr.Dataset,
    rng: np.random.Generator,
) -> tuple[np.ndarray, Grid]:
    if sensor.log_prob is not None:
        return _sample_likelihood(sensor, truth, contexts, rng)
    layout = sensor.layout(contexts[0].of_series(0))
    assert layout is not None
    if sensor.interpolates:
        layout = _declared_stations(sensor)
    zeros = np.zeros((len(truth), *model.batch, *layout.shape))
    blank = LabelledArray(
        repr(sensor.name), zeros, layout.dims, layout.coords, by_series=bool(model.batch)
    )
    errors = error_variable(sensor.spec)
    channel = Channel(
        sensor, layout, blank, _variable(model, given, errors) if errors else None, model.series
    )
    rows = []
    for row, context in enumerate(contexts):
        reading = channel.reading(row, describe(given["time"].values[row]))
        assert reading is not None and reading.std is not None
        noise = torch.from_numpy(rng.standard_normal((*model.batch, 1, layout.size)))
        if reading.decorrelation is not None:
            noise = noise @ torch.linalg.inv(reading.decorrelation)
        clean = reading.predicted(sensor.outputs(truth[row], context))
        if not clean.isfinite().all():
            raise FloatingPointError(f"Sensor {sensor.name!r} gave non-finite values in row {row}.")
        rows.append(clean + reading.std * noise)
    return torch.stack(rows).squeeze(-2).numpy(), layout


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
) -> tuple[np.ndarray, Grid]:
    if sensor.spec.sampler is None:
        raise ValueError(
            f"Sensor {sensor.name!r} has a log_prob, from which observations cannot be drawn. To "
            "simulate it, add sampler=lambda x, p, rng: ..."
        )
    grid = sensor.geometry.grid
    sampler, shapes = sensor.spec.sampler, {n: part.shape for n, part in grid.variables.items()}
    sampler = partial(on_variables, sampler, shapes, "The sampler") if shapes else sampler
    draws = np.array(
        [
            sampler(x, {n: v.numpy().copy() for n, v in own.shared.items()}, rng)
            for states, context in zip(truth, contexts, strict=True)
            for k, x in enumerate(grid.unflatten(states.flatten(0, -2)).numpy().copy())
            for own in [context.of_series(k)]
        ],
        dtype=float,
    )
    layout = (
        sensor.part
        if sensor.pointwise
        else Grid.numbered(draws.shape[1:], f"{sensor.name}_component")
    )
    return layout.flatten(torch.from_numpy(draws)).reshape(*truth.shape[:-2], -1).numpy(), layout
