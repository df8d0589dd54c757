"""Drawing a true trajectory and its observations."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from skda._random import RandomState, make_generator, normal, numpy_generator, resolve_seed
from skda.labels._array import LabelledArray
from skda.labels._grid import Grid
from skda.labels._results import Labeller
from skda.labels._series import series_dims, split_series
from skda.labels.reading._record import Record
from skda.labels.time._timeline import Timeline
from skda.labels.time._times import as_times, describe
from skda.model._component import snapshot
from skda.model._initial import initial_grid
from skda.model._priors import RandomWalk, is_unknown, parameter_grid, require_among
from skda.model._series import series_in
from skda.model.bound._model import BoundModel
from skda.model.bound._rows import Rows
from skda.model.calling._context import Context
from skda.model.sensing._outlook import Outlook, Streams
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
    require_among(params, given)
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
    record = _record(model, result)
    rows = Rows(model, record, Timeline.start(model.clock, record), {})
    truth, contexts = _trajectory(model, rows, _draw_unknowns(model, rng), generator)
    result.update(labeller.named(truth.squeeze(-2).numpy(), ("time",), truth_form(model)))
    for sensor in model.sensors.values():
        outlook = Outlook(sensor, record, {}, series, contexts[0].of_series(0))
        values = _observe(outlook, rows, truth, contexts, Streams(generator, rng))
        add_sensor(result, sensor, labeller.label(values, ("time",), outlook.layout))
    for name in (name for name, value in given.items() if is_unknown(value)):
        path = np.stack([_by_series(model, context, name) for context in contexts])
        layout = parameter_grid(name, path.shape[1 + len(model.batch) :])
        true = labeller.label(path.reshape(len(path), *model.batch, -1), ("time",), layout)
        result[f"true_{name}"] = true if isinstance(chosen[name], RandomWalk) else true[0]
    return result


def truth_form(model: BoundModel) -> str:
    """What a simulation calls the state, given the name of a variable."""
    for name in set(model.grid.variables).intersection(model.declared.params or {}):
        raise ValueError(f"{name!r} is both a variable and a parameter. Rename one of them.")
    return "true_{}" if model.grid.variables else "truth"


def add_sensor(
    result: xr.Dataset, sensor: BoundSensor, values: xr.DataArray, form: str = "{}"
) -> None:
    """In place, under its name put into ``form``."""
    name = sensor.name
    if name in (*result.dims, *values.dims):
        raise ValueError(
            f"The sensor {name!r} is named like a dimension. Give it a name of its own, as in "
            "sensors={'gauge': skda.Sensor(...)}."
        )
    if sensor.interpolates:  # the stations' own latitude is not the grid's
        grid = sensor.geometry.grid
        taken = [key for key in values.coords if key not in values.dims]
        taken = [
            key for key in taken if any(key in (*part.dims, *part.coords) for part in grid.parts)
        ]
        values = values.rename({key: f"{name}_{key}" for key in taken})
    reads_state = sensor.operator is sensor.distribution is None
    result[form.format(name)] = values if reads_state else values.drop_attrs(deep=False)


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


def _record(model: BoundModel, given: xr.Dataset) -> Record:
    """The times, with the inputs and errors that the model reads."""
    errors = model.error_names
    for name in (name for name in (*model.inputs, *errors) if name not in given):
        raise ValueError(
            f"The model reads the variable {name!r}. Pass a Dataset that holds it as times."
        )
    arrays = {n: LabelledArray.of(given[n], repr(n), "time") for n in (*model.inputs, *errors)}
    for source in (split_series(arrays[name], model.series) for name in model.inputs):
        if (
            source.by_series
            and not model.input_rows(source, len(source.values))[0].isfinite().all()
        ):
            raise ValueError(
                f"The input {source.name} has gaps. Inputs drive the model, so fill them."
            )
    return Record(arrays, given.sizes.get("time", 1), as_times(given["time"].values))


def _trajectory(
    model: BoundModel, rows: Rows, unknown: Tensor, generator: torch.Generator
) -> tuple[Tensor, list[Context]]:
    start, unknowns = model.starting_at(rows.timeline.origin), model.unknowns
    x = start.first_states_given(start.initial.draw(1, generator), unknown.unsqueeze(-2), generator)
    x, states, contexts = model.domain.confine(x), [], []
    for row in rows:
        gap, when = row.gap, row.observation.when
        if unknowns.drifts:
            white = normal(unknown.shape, unknown, generator)
            unknown = unknowns.walk(unknown, white, model.dynamics.elapsed(gap))
        context = row.context.with_values(unknowns.named(unknown))
        if model.step_check.is_due(gap):
            model.step_check.look(x.squeeze(-2), model.initial.std, context, gap, when)
        x = model.domain.confine(model.dynamics.advance(x, context, gap, generator))
        if not x.isfinite().all():
            raise FloatingPointError(
                f"The dynamics gave non-finite values by time {when}. Check the function, or take "
                "a smaller dt."
            )
        states.append(x)
        contexts.append(context)
    return torch.stack(states), contexts


def _observe(
    outlook: Outlook, rows: Rows, truth: Tensor, contexts: list[Context], streams: Streams
) -> np.ndarray:
    values = np.full((*truth.shape[:-2], outlook.layout.size), np.nan)
    for k, (x, context) in enumerate(zip(truth, contexts, strict=True)):
        when = describe(rows.labels[k])
        reading = outlook.reading(k, when)
        assert reading is not None
        drawn = outlook.draws(reading, x, context, streams, when)
        values[k][..., outlook.columns(reading)] = drawn.squeeze(-2).numpy()
    return values
