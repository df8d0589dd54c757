"""A model, checked and turned into tensors on one device."""

import copy
import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from skda._warnings import WarnOnce
from skda.data._arranging import labelled_for, like_state
from skda.data._arrays import LabelledArray
from skda.data._clock import Clock
from skda.data._grid import Grid
from skda.data._series import split_series
from skda.data._timeline import Timeline
from skda.model._declarations import Covariate
from skda.model._initial import ordered_parameters
from skda.model._sensors import error_variables, has_functions, named_sensors
from skda.model._series import check_series
from skda.model.bound._covariates import Covariates, PlacedCovariates
from skda.model.bound._drawn_initial import DrawnInitial, bind_function
from skda.model.bound._initial import Initial, bind_initial
from skda.model.bound._unknowns import Unknowns
from skda.model.calling._context import SERIES, Context, CovariatesAt
from skda.model.calling._execution import Execution
from skda.model.calling._function import BoundFunction
from skda.model.sensing._observation import Observation
from skda.model.sensing._sensor import BoundSensor
from skda.model.stepping._dynamics import BoundDynamics, StepCheck
from skda.space._domain import read_accumulators, read_domain
from skda.space._geometry import Geometry
from skda.space._localizers import DENSE_UP_TO, ColumnLocalizer, DenseLocalizer
from skda.space._radii import CorrelationSampler, Scope, sites_of


class BoundModel:
    """Everything that estimators need of a ``StateSpaceModel``."""

    def __init__(
        self,
        model: Any,
        grid: Grid,
        device: torch.device,
        dtype: torch.dtype,
        execution: Execution | None = None,
        series: Grid | None = None,
        initial: Initial | None = None,
    ) -> None:
        self.series, self.batch = series, () if series is None else (series.size,)
        if series is not None:
            check_series(model, grid, series)
        self.declared, self.grid, self.execution = model, grid, execution or Execution()
        self.like = torch.empty(0, device=device, dtype=dtype)
        self.geometry = Geometry(grid, model.periodic, self.like)
        self._localizers: dict[Any, DenseLocalizer | ColumnLocalizer] = {}
        self.domain = read_domain(model, grid, self.like)
        self.inputs, self.units = input_names(model), declared_units(model, len(grid.variables) < 2)
        self._bind_parameters(ordered_parameters(model))
        if initial is None and callable(model.initial):
            function = bind_function(model.initial, grid)
            initial = DrawnInitial(function, self.context({}, 0.0), self.unknowns, self.batch)
        self.initial = initial or bind_initial(model.initial, self.geometry, self.domain, series)
        accumulators = read_accumulators(model.accumulators, grid)
        self.dynamics = dynamics = BoundDynamics(
            model.dynamics, self.geometry, self.like, self.execution, self.domain, accumulators
        )
        self.step_check, self.warn_once = StepCheck(dynamics), WarnOnce()
        self.has_checked_noise = False
        self.sensors = {
            name: BoundSensor(
                name,
                spec,
                self.geometry,
                self.domain,
                self.initial,
                series,
                self.units.get(name, ""),
            )
            for name, spec in named_sensors(model.sensors).items()
        }
        functions = [f for sensor in self.sensors.values() for f in sensor.functions]
        reads_time = dynamics.reads_time or any(f.reads_time or f.reads_dt for f in functions)
        has_dt = not dynamics.steps_once or dynamics.reads_dt
        step = dynamics.dt if dynamics.scheme == "map" else None
        needs_even_rows = dynamics.needs_even_rows and series is None
        self.clock = Clock(model.t0, model.time_unit, has_dt, reads_time, step, needs_even_rows)

    def _bind_parameters(self, params: Mapping[str, Any]) -> None:
        for name in set(self.inputs).intersection(params):
            raise ValueError(f"{name!r} is both an input and a parameter. Keep one of them.")
        self.unknowns = Unknowns(params, self.like)
        covariates = {name: value for name, value in params.items() if isinstance(value, Covariate)}
        self.covariates = Covariates(covariates, self._rows)
        self.known: dict[str, Tensor] = {}
        self.known_by_series: dict[str, Tensor] = {}
        for name in (n for n in params if n not in self.unknowns.priors and n not in covariates):
            value, by_series = self._parameter(name, params[name])
            (self.known_by_series if by_series else self.known)[name] = value
        if self.covariates.vary_by_series:
            self.known_by_series[SERIES] = torch.arange(*self.batch, device=self.like.device)

    @property
    def errors(self) -> dict[str, str]:
        """For the sensors that name one, the data variable that holds their standard deviation."""
        return error_variables(self.declared.sensors)

    @property
    def functions(self) -> list[BoundFunction]:
        """The user's, of the dynamics and the sensors."""
        own = [f for f in (self.dynamics.function, self.dynamics.noise.function) if f]
        return own + [f for sensor in self.sensors.values() for f in sensor.functions]

    @property
    def reads_time(self) -> bool:
        return any(function.reads_time for function in self.functions)

    @property
    def passes_freely(self) -> bool:
        """Whether it changes nothing to stop after some of a gap's steps, and then go on."""
        is_counted = self.dynamics.scheme == "map" and self.dynamics.dt is not None
        reads_dt = any(function.reads_dt for function in self.functions)
        return is_counted and not (reads_dt or self.inputs or self.unknowns.drifts)

    @property
    def width(self) -> int:
        """How many numbers are estimated, in all series."""
        return math.prod(self.batch) * (self.grid.size + self.unknowns.size)

    def starting_at(self, timeline: Timeline) -> "BoundModel":
        """For drawing first states, which may depend on the covariates at that time."""
        if not isinstance(self.initial, DrawnInitial):
            return self
        (time,) = self.clock.model_time(timeline.origin, timeline.origin)
        return self.starting_in(self.context({}, time, self.covariates_along(timeline, time, time)))

    def starting_in(self, context: Context) -> "BoundModel":
        if not isinstance(self.initial, DrawnInitial):
            return self
        twin = copy.copy(self)
        twin.initial = replace(self.initial, context=context)
        return twin

    def covariates_along(
        self, timeline: Timeline, start: float, end: float
    ) -> PlacedCovariates | None:
        clock = self.clock.in_zone(timeline.zone)
        return self.covariates.along(clock, timeline, start, end) if self.covariates else None

    def localizer(
        self, others: Mapping[str, float], by_column: bool | None, coarsens: bool
    ) -> DenseLocalizer | ColumnLocalizer:
        """``others`` gives the radii beside the horizontal. By default the size sets the kind."""
        key = tuple(others.items()), by_column, coarsens
        if (found := self._localizers.get(key)) is None:
            geometry = self.geometry.without(others)
            sites = partial(sites_of, geometry)
            scope = partial(Scope.of, geometry, others, coarsens)
            if by_column is None:
                by_column = self.grid.size > DENSE_UP_TO or bool(sites().unplaced.any())
            if by_column:
                found = ColumnLocalizer(
                    sites, scope, self.like, CorrelationSampler(geometry).around
                )
            else:
                found = DenseLocalizer(sites(), scope(), self.like)
            self._localizers = {key: found}
        return found

    def use_tensor(self, name: str, tensor: Tensor) -> None:
        """In place of a known parameter's value, with its graph."""
        if name not in self.known and name not in self.known_by_series:
            raise ValueError(f"Parameter {name!r} is a Covariate, which a tensor cannot replace.")
        old = self.known.pop(name) if name in self.known else self.known_by_series.pop(name)[0]
        tensor, series = tensor.to(self.like), self.series
        if not tensor.isfinite().all():
            raise ValueError(f"Parameter {name!r} must be finite, but holds NaN or infinity.")
        if tensor.shape == old.shape:
            self.known[name] = tensor
        elif series is not None and tensor.shape == (*series.shape, *old.shape):
            values = tensor.reshape(-1, *old.shape)
            self.known_by_series[name] = values if series.active is None else values[series.active]
        else:
            each = "" if series is None else f", or {(*series.shape, *old.shape)} over the series"
            raise ValueError(
                f"Parameter {name!r} has shape {tuple(tensor.shape)}, but the model's has "
                f"{tuple(old.shape)}{each}. Reshape it."
            )

    def use_values(self, name: str, values: Tensor) -> None:
        """In place of a known parameter's value: a row for each series, or a single one."""
        self.known.pop(name, None)
        if self.series is None:
            self.known[name] = values[0]
        else:
            self.known_by_series[name] = values

    def first_states(self, n: int, generator: torch.Generator, centred: bool = False) -> Tensor:
        return self.domain.gather(self.domain.clip(self.initial.draw(n, generator, centred)))

    @property
    def starts_from_unknowns(self) -> bool:
        return isinstance(self.initial, DrawnInitial) and bool(self.unknowns.size)

    def first_states_given(
        self, states: Tensor, values: Tensor, generator: torch.Generator | None
    ) -> Tensor:
        """Drawn anew for these values of the unknown parameters, if they may depend on them."""
        if not self.starts_from_unknowns:
            return states
        states = cast(DrawnInitial, self.initial).given(values, generator)
        return self.domain.gather(self.domain.clip(states))

    def context(
        self, inputs: Mapping[str, Tensor], time: float, covariates: CovariatesAt | None = None
    ) -> Context:
        """For all series, given the inputs that they share."""
        shared = {**self.known, **inputs} if inputs else self.known
        per_series = None if self.series is None else self.known_by_series
        covariates = covariates or (self.covariates.first if self.covariates else None)
        return Context(shared, {}, time, 0, per_series, covariates=covariates)

    def typical(self, context: Context) -> Context:
        """For probing a function: the first series, and unknown parameters at their medians."""
        return context.of_series(0).with_values(self.unknowns.named(self.unknowns.median))

    def with_latent(self, context: Context, latent: Tensor) -> Context:
        return context.with_members(self.unknowns.named(self.unknowns.values(latent)))

    def seen_with(self, observation: Observation, latent: Tensor | None) -> Observation:
        if latent is None:
            return observation
        return observation.with_members(self.unknowns.named(self.unknowns.values(latent)))

    def input_rows(self, source: LabelledArray, n_rows: int) -> tuple[Tensor, Tensor | None]:
        """Its mean and, if it has a dimension ``member``, its scenarios for every series."""
        source, n_members = _members_as_rows(source)
        values = like_state(source, self.grid)
        rows = self.like.new_tensor(np.array(values, dtype=float))
        if n_members is None:
            return rows.expand(n_rows, *rows.shape[1:]), None
        rows = rows.unflatten(0, (-1, n_members))
        rows = scenarios = rows.expand(n_rows, *rows.shape[1:])
        if source.by_series:
            scenarios = rows.transpose(1, 2)
        elif self.batch:
            scenarios = rows[:, None].expand(-1, *self.batch, *rows.shape[1:])
        return rows.mean(1), scenarios

    def _rows(self, source: LabelledArray) -> tuple[Tensor, bool]:
        """With whether they vary by series."""
        source = split_series(source, self.series)
        values = np.array(like_state(source, self.grid), dtype=float)
        return self.like.new_tensor(values), source.by_series

    def _parameter(self, name: str, value: Any) -> tuple[Tensor, bool]:
        """Its value, and whether that varies by series."""
        label = f"Parameter {name!r}"
        if hasattr(value, "rvs") or hasattr(value, "icdf"):
            raise TypeError(
                f"{label} must be a number, an array or a frozen univariate scipy.stats "
                "distribution such as scipy.stats.norm(0, 1)."
            )
        value = labelled_for(value, self.grid, self.series)
        rows, by_series = self._rows(LabelledArray.of(value, label))
        if not rows.isfinite().all():
            raise ValueError(f"{label} must be finite, but holds NaN or infinity.")
        return rows[0], by_series


def _members_as_rows(source: LabelledArray) -> tuple[LabelledArray, int | None]:
    """With a row for each member at each time; and how many members, if it has that dimension."""
    if "member" not in (dims := source.dims or ()):
        return source, None
    values = np.moveaxis(source.values, 1 + source.by_series + dims.index("member"), 1)
    coords = {name: coord for name, coord in source.coords.items() if "member" not in coord.dims}
    others = tuple(dim for dim in dims if dim != "member")
    folded = replace(source, values=values.reshape(-1, *values.shape[2:]), dims=others)
    return replace(folded, coords=coords), values.shape[1]


def declared_units(model: Any, is_one_variable: bool) -> dict[str, str]:
    """By data variable. Sensors that read the same state directly share what one of them has."""
    sensors, units = named_sensors(model.sensors), model.units or {}
    names = [*sensors, *input_names(model)]
    if not isinstance(units, Mapping) or not set(units) <= set(names):
        raise ValueError(f"units must be a dict with keys among {names}, not {units!r}.")
    direct = [
        name
        for name, own in sensors.items()
        if is_one_variable and not has_functions(own, "operator", "log_prob", "distribution")
    ]
    shared = {name: units[other] for other in direct if other in units for name in direct}
    return {name: str(own) for name, own in {**shared, **units}.items()}


def input_names(model: Any) -> tuple[str, ...]:
    return (model.inputs,) if isinstance(model.inputs, str) else tuple(model.inputs)
