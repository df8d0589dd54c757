"""A declared model, checked and turned into tensors on one device: what a filter works with."""

import copy
import math
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from skda._random import normal
from skda._warnings import WarnOnce
from skda.data._arranging import labelled_for, like_state
from skda.data._arrays import LabelledArray
from skda.data._clock import Clock, Gap
from skda.data._grid import Grid
from skda.data._series import split_series
from skda.data._timeline import Timeline
from skda.model._declarations import Covariate
from skda.model._initial import Gaussian, ordered_parameters
from skda.model._priors import family, frozen, is_distribution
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
    """A ``StateSpaceModel`` as tensors and batched functions.

    States are flat, ``(..., members, grid.size)``: all variables in a row, without masked cells. In
    shapes, ``...`` is ``batch``: an axis over the independent series, if there are any.

    Attributes
    ----------
    like : Tensor
        An empty tensor with the estimator's device and dtype, as in ``like.new_zeros(n)``.
    grid : Grid
        The state's labels. ``grid.size`` is the length of a flat state.
    initial : Initial
        p(x_0): its ``mean`` and ``std``, each ``(..., grid.size)``, and ``as_normal()``.
    dynamics : BoundDynamics
        Takes states across a row's gap.
    sensors : dict of BoundSensor
        A filter meets them through each row's ``observation``.
    unknowns : Unknowns
        The parameters that have priors, as one vector of ``unknowns.size`` numbers.
    known, known_by_series : dict of Tensor
        The other parameters. The latter have a first axis over the series.
    domain : Domain
        The state's bounds and angles. ``domain.clip(states)`` moves states into the bounds.
    geometry : Geometry
        Where the cells lie.
    series : Grid or None
        The labels of the independent series.
    declared : StateSpaceModel
        The model as the user gave it.
    """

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
        """Sort the parameters into unknown ones, covariates and known values."""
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
        """The user's functions, of the dynamics and the sensors."""
        own = [f for f in (self.dynamics.function, self.dynamics.noise.function) if f]
        return own + [f for sensor in self.sensors.values() for f in sensor.functions]

    @property
    def reads_time(self) -> bool:
        """Whether any of them names ``t``."""
        return any(function.reads_time for function in self.functions)

    @property
    def passes_freely(self) -> bool:
        """Whether it changes nothing to stop after some of a gap's steps, and then go on."""
        is_counted = self.dynamics.scheme == "map" and self.dynamics.dt is not None
        reads_dt = any(function.reads_dt for function in self.functions)
        return is_counted and not (reads_dt or self.inputs or self.unknowns.drifts)

    @cached_property
    def width(self) -> int:
        """How many numbers are estimated, in all series."""
        return math.prod(self.batch) * (self.grid.size + self.unknowns.size)

    def starting_at(self, timeline: Timeline) -> "BoundModel":
        """The model whose ``initial`` sees the covariates at a timeline's origin."""
        if not isinstance(self.initial, DrawnInitial):
            return self
        (time,) = self.clock.model_time(timeline.origin, timeline.origin)
        return self.starting_in(self.context({}, time, self.covariates_along(timeline, time, time)))

    def starting_in(self, context: Context) -> "BoundModel":
        """The model whose ``initial``, if it is a function, is called in this context."""
        if not isinstance(self.initial, DrawnInitial):
            return self
        twin = copy.copy(self)
        twin.initial = replace(self.initial, context=context)
        return twin

    def covariates_along(
        self, timeline: Timeline, start: float, end: float
    ) -> PlacedCovariates | None:
        """The covariates on a record's times, which they must cover; None if there are none."""
        if not self.covariates.names:
            return None
        return self.covariates.along(self.clock.in_zone(timeline.zone), timeline, start, end)

    def localizer(
        self, others: Mapping[str, float], by_column: bool | None, coarsens: bool
    ) -> DenseLocalizer | ColumnLocalizer:
        """What tapers by distance: one matrix for a small state, and else by column.

        ``others`` gives the radii beside the horizontal, and ``coarsens`` allows analyses on a
        coarser lattice. The latest one is kept.
        """
        key = tuple(others.items()), by_column, coarsens
        if (found := self._localizers.get(key)) is None:
            geometry = self.geometry.without(others)
            sites = partial(sites_of, geometry)
            scope = partial(Scope.of, geometry, others, coarsens)
            if by_column is None:
                by_column = self.grid.size > DENSE_UP_TO or bool(sites().unplaced.any())
            sampler = CorrelationSampler(geometry)
            if by_column:
                found = ColumnLocalizer(sites, scope, self.like, sampler)
            else:
                found = DenseLocalizer(sites(), scope(), self.like, sampler)
            self._localizers = {key: found}
        return found

    def use_tensor(self, name: str, tensor: Tensor) -> None:
        """Put a tensor, with its graph, in place of a known parameter's value."""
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
        """Put values in place of a known parameter's: a row for each series, or a single one."""
        self.known.pop(name, None)
        if self.series is None:
            self.known[name] = values[0]
        else:
            self.known_by_series[name] = values

    def first_states(self, n: int, generator: torch.Generator, centred: bool = False) -> Tensor:
        """Draw n states from ``initial``, ``(..., n, grid.size)``, within the bounds.

        ``centred`` asks for an exact sample mean where that comes for free. A filter with unknown
        parameters passes the result through ``first_states_given``.
        """
        return self.domain.gather(self.domain.clip(self.initial.draw(n, generator, centred)))

    @property
    def starts_normal(self) -> bool:
        """Whether ``initial`` is declared as a Gaussian, so that its ``as_normal`` is all of it."""
        initial = self.declared.initial
        parts = initial if isinstance(initial, list | tuple) else [initial]
        return isinstance(initial, Gaussian) or all(
            is_distribution(part) and family(frozen(part)) == "norm" for part in parts
        )

    @property
    def starts_from_unknowns(self) -> bool:
        """Whether the first state may depend on unknown parameters."""
        return isinstance(self.initial, DrawnInitial) and bool(self.unknowns.size)

    def first_states_given(
        self, states: Tensor, values: Tensor, generator: torch.Generator | None
    ) -> Tensor:
        """First states that go with the parameters ``values``, ``(..., n, unknowns.size)``.

        They are ``states``, ``(..., n, grid.size)``, as they are, unless ``initial`` is a function.
        It is then called anew with each row of values and, with no generator, makes typical draws.
        """
        if not self.starts_from_unknowns:
            return states
        states = cast(DrawnInitial, self.initial).given(values, generator)
        return self.domain.gather(self.domain.clip(states))

    def context(
        self, inputs: Mapping[str, Tensor], time: float, covariates: CovariatesAt | None = None
    ) -> Context:
        """What the functions see at a model time, for all series, given their shared inputs."""
        shared = {**self.known, **inputs} if inputs else self.known
        per_series = None if self.series is None else self.known_by_series
        covariates = covariates or (self.covariates.first if self.covariates.names else None)
        return Context(shared, {}, time, 0, per_series, covariates=covariates)

    def typical(self, context: Context) -> Context:
        """A context for probing: the first series, and unknown parameters at their medians."""
        return context.of_series(0).with_values(self.unknowns.named(self.unknowns.median))

    def first_with_latent(self, n: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        """Draw n first states, ``(..., n, grid.size)``, with the unknowns that go with each.

        Those are ``(..., n, unknowns.size)``, in the coordinates in which their prior is N(0, I).
        """
        states = self.first_states(n, generator)
        latent = normal((*self.batch, n, self.unknowns.size), states, generator)
        return self.first_states_given(states, self.unknowns.values(latent), generator), latent

    def advance_with_latent(
        self, states: Tensor, latent: Tensor, context: Context, gap: Gap, generator: torch.Generator
    ) -> tuple[Tensor, Tensor]:
        """Let any ``RandomWalk`` drift, and carry each state across a gap with its own unknowns."""
        if self.unknowns.drifts and gap.n_steps:
            white = normal(latent.shape, latent, generator)
            latent = self.unknowns.walk_latent(latent, white, self.dynamics.elapsed(gap))
        context = self.with_latent(context, latent)
        return self.dynamics.advance(states, context, gap, generator), latent

    def with_latent(self, context: Context, latent: Tensor) -> Context:
        """A row's context in which each member has its own unknown parameters.

        ``latent``, ``(..., members, unknowns.size)``, holds them in the coordinates in which their
        prior is N(0, I). The dynamics take the result.
        """
        return context.with_members(self.unknowns.named(self.unknowns.values(latent)))

    def seen_with(self, observation: Observation, latent: Tensor | None) -> Observation:
        """The observation whose sensors see each member's own unknown parameters.

        ``latent`` is as for ``with_latent``. None leaves the observation as it is.
        """
        if latent is None:
            return observation
        return replace(observation, context=self.with_latent(observation.context, latent))

    def input_rows(self, source: LabelledArray, n_rows: int) -> tuple[Tensor, Tensor | None]:
        """An input over the rows, ``(rows, ..., *shape)``, and its scenarios or None.

        One with a dimension ``member`` gives its mean, and ``(rows, ..., members, *shape)``.
        """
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
        """Labelled values as a tensor in the state's order, and whether they vary by series."""
        source = split_series(source, self.series)
        values = np.array(like_state(source, self.grid), dtype=float)
        return self.like.new_tensor(values), source.by_series

    def _parameter(self, name: str, value: Any) -> tuple[Tensor, bool]:
        """A known parameter's value, and whether that varies by series."""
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
    """An input with a row for each member at each time; and how many members, if it has any."""
    if "member" not in (dims := source.dims or ()):
        return source, None
    values = np.moveaxis(source.values, 1 + source.by_series + dims.index("member"), 1)
    coords = {name: coord for name, coord in source.coords.items() if "member" not in coord.dims}
    others = tuple(dim for dim in dims if dim != "member")
    folded = replace(source, values=values.reshape(-1, *values.shape[2:]), dims=others)
    return replace(folded, coords=coords), values.shape[1]


def declared_units(model: Any, is_one_variable: bool) -> dict[str, str]:
    """The model's units by data variable. Sensors that read one state directly share them."""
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
    """The names of a declared model's inputs."""
    return (model.inputs,) if isinstance(model.inputs, str) else tuple(model.inputs)
