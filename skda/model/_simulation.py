"""Drawing a true trajectory and its observations."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import torch
import xarray as xr
from torch import Tensor

from skda._random import RandomState, make_generator, normal, numpy_generator, resolve_seed
from skda.data._arrays import LabelledArray
from skda.data._containers import sources_of
from skda.data._grid import Grid
from skda.data._record import Expected, Record
from skda.data._results import Labeller
from skda.data._series import series_dims
from skda.data._tables import apply_unit_columns, units_column
from skda.data._time_axis import find_time, read_time
from skda.data._timeline import Timeline
from skda.data._times import (
    as_times,
    describe,
    even_spacings,
    time_coordinate,
    without_zones,
    zone_of,
)
from skda.data._truth import times_or_table
from skda.data._units import RIVAL
from skda.model._declarations import snapshot
from skda.model._initial import initial_grid
from skda.model._priors import RandomWalk, is_unknown, parameter_grid, require_among
from skda.model._sensors import error_variables
from skda.model._series import series_in
from skda.model.bound._model import BoundModel, input_names
from skda.model.calling._context import Context
from skda.model.records._rows import Rows
from skda.model.sensing._prediction import ObservationPredictor, Streams

_CPU = torch.device("cpu")


@torch.inference_mode(False)
@torch.no_grad()
def simulate(
    declared: Any, times: Any, random_state: RandomState, params: Mapping[str, Any]
) -> xr.Dataset:
    """The work of ``StateSpaceModel.simulate``, on the CPU and in double precision."""
    generator = make_generator(resolve_seed(random_state), "simulate", _CPU)
    rng = numpy_generator(generator)
    given = declared.params or {}
    require_among(params, given)
    chosen = {**given, **params}
    if isinstance(times := times_or_table(times), pd.DataFrame | dict):
        times = _as_dataset(times, declared)
    if isinstance(times, xr.Dataset):
        result = without_zones(times).copy()
    elif np.ndim(times) == 0 and isinstance(times, int | np.integer):
        raise ValueError(f"times must list the times: for {times} rows, pass range({times}).")
    else:
        result = xr.Dataset(coords={"time": time_coordinate(as_times(times), zone_of(times))})
    result = _over_time(result, (*input_names(declared), *series_dims(declared.independent)))
    declared = snapshot(snapshot(declared).set_params(params=chosen))
    dims = [dim for dim in series_dims(declared.independent) if dim in result.dims]
    axes = [LabelledArray.of(xr.zeros_like(result[dim], float), "times") for dim in dims]
    grid, series = initial_grid(declared) or Grid.numbered(()), series_in(declared, axes)
    model = BoundModel(declared, grid, _CPU, torch.float64, series=series)
    labeller = Labeller(grid, series, ())
    result = apply_unit_columns(result, Expected({}, model.inputs, errors=model.errors))
    record = _record(model, result)
    for variable in result.variables.values():
        variable.attrs.pop(RIVAL, None)
    # Drop the columns of units that belong to values which are about to be replaced.
    stale = (units_column(result.variables, Expected({}), name) for name in model.sensors)
    result = result.drop_vars([name for name in stale if name])
    rows = Rows(model, record, Timeline.start(model.clock, record), {})
    truth, contexts = _trajectory(model, rows, _draw_unknowns(model, rng), generator)
    result.update(labeller.named(truth.squeeze(-2).numpy(), ("time",), truth_form(model)))
    for sensor in model.sensors.values():
        predictor = ObservationPredictor(sensor, record, {}, series, contexts[0].of_series(0))
        values = _observe(predictor, rows, truth, contexts, Streams(generator, rng))
        add_sensor(result, predictor, labeller.label(values, ("time",), predictor.layout))
    for name in (name for name, value in given.items() if is_unknown(value)):
        path = np.stack([_by_series(model, context, name) for context in contexts])
        layout = parameter_grid(name, path.shape[1 + len(model.batch) :])
        true = labeller.label(path.reshape(len(path), *model.batch, -1), ("time",), layout)
        result[f"true_{name}"] = true if isinstance(chosen[name], RandomWalk) else true[0]
    return result


def _as_dataset(table: Any, declared: Any) -> xr.Dataset:
    """A table or a dict of times, inputs and errors, read as data would be."""
    names = (*input_names(declared), *error_variables(declared.sensors).values())
    sources = sources_of(table, Expected({}, names, series=series_dims(declared.independent)))
    if not isinstance(sources, list) or len(sources) > 1:
        raise TypeError("The entries of times have axes of their own. Pass them as one Dataset.")
    return sources[0].data


def _over_time(given: xr.Dataset, taken: tuple[str, ...]) -> xr.Dataset:
    """The Dataset with its times in order, as the dimension ``time``."""
    name = find_time(given, taken)
    if name not in given.variables or given[name].ndim > 1:
        raise ValueError("A Dataset or a table passed as times needs a coordinate 'time'.")
    if not given[name].ndim:
        return given
    labels, zone, _ = read_time(name, given.variables[name])
    time = time_coordinate(labels, zone)
    time.attrs = given[name].attrs | time.attrs
    (dim,) = given[name].dims
    given = given.drop_vars([name, dim], errors="ignore")
    given = given if dim == "time" else given.rename_dims({dim: "time"})
    given = given.assign_coords(time=time)
    return given if pd.Index(labels).is_monotonic_increasing else given.isel(time=labels.argsort())


def truth_form(model: BoundModel) -> str:
    """The state's name in a simulation, as a format for the name of each variable."""
    for name in set(model.grid.variables).intersection(model.declared.params or {}):
        raise ValueError(f"{name!r} is both a variable and a parameter. Rename one of them.")
    return "true_{}" if model.grid.variables else "truth"


def add_sensor(
    result: xr.Dataset, predictor: ObservationPredictor, values: xr.DataArray, form: str = "{}"
) -> None:
    """Add a sensor's values to ``result``, under its name put into ``form``."""
    sensor, name = predictor.sensor, predictor.sensor.name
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
    attrs = {"units": predictor.units} if predictor.units else {}
    result[form.format(name)] = values.drop_attrs(deep=False).assign_attrs(attrs)


def _draw_unknowns(model: BoundModel, rng: np.random.Generator) -> Tensor:
    """One draw from the priors for each series, ``(..., unknowns)``."""
    unknowns, batch = model.unknowns, model.batch
    draws = [
        np.reshape(prior.rvs((*batch, *unknowns.shapes[name]), random_state=rng), (*batch, -1))
        for name, prior in unknowns.priors.items()
    ]
    return model.like.new_tensor(np.concatenate([np.empty((*batch, 0)), *draws], -1))


def _by_series(model: BoundModel, context: Context, name: str) -> np.ndarray:
    """A parameter's value in each series."""
    if name not in context.shared and context.per_series is not None:
        return context.per_series[name].numpy()
    return context.shared[name].expand((*model.batch, *context.shared[name].shape)).numpy()


def _record(model: BoundModel, given: xr.Dataset) -> Record:
    """The times, with the inputs and errors that the model reads."""
    errors = model.errors.values()
    for name in (name for name in (*model.inputs, *errors) if name not in given):
        raise ValueError(
            f"The model reads the variable {name!r}. Pass a Dataset that holds it as times."
        )
    arrays = {n: LabelledArray.of(given[n], repr(n), "time") for n in (*model.inputs, *errors)}
    labels, zone, _ = read_time("time", given.variables["time"])
    return Record(arrays, len(labels), labels, zone=zone)


def _trajectory(
    model: BoundModel, rows: Rows, unknown: Tensor, generator: torch.Generator
) -> tuple[Tensor, list[Context]]:
    """The true state at each row, ``(rows, ..., 1, size)``, and the context of each row."""
    start, unknowns = model.starting_at(rows.timeline), model.unknowns
    x = start.first_states_given(start.initial.draw(1, generator), unknown.unsqueeze(-2), generator)
    x, states, contexts = model.domain.confine(x), [], []
    if model.series and model.dynamics.needs_even_rows:
        times = rows.labels_from(rows.gaps.starts[0], slice(0, None))
        even_spacings(times, rows.timeline.zone, None)
    for row in rows:
        gap, when = row.gap, row.observation.when
        gap = model.dynamics.cut(gap) if model.series else gap  # all series cross every gap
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
    predictor: ObservationPredictor,
    rows: Rows,
    truth: Tensor,
    contexts: list[Context],
    streams: Streams,
) -> np.ndarray:
    """One draw of a sensor at each row, ``(rows, ..., outputs)``; NaN where it reads nothing."""
    values = np.full((*truth.shape[:-2], predictor.layout.size), np.nan)
    for k, (x, context) in enumerate(zip(truth, contexts, strict=True)):
        when = describe(rows.labels[k])
        rows.require_inputs_of(predictor.sensor.name, k)
        reading = predictor.reading(k, when)
        assert reading is not None
        drawn = predictor.draws(reading, x, context, streams, when)
        values[k][..., predictor.columns(reading)] = drawn.squeeze(-2).numpy()
    return values
