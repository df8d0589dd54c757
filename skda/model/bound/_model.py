"""A model, checked and turned into tensors on one device."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from skda._warnings import WarnOnce
from skda.labels._array import LabelledArray
from skda.labels._clock import Clock
from skda.labels._grid import Grid
from skda.labels._series import split_series
from skda.model._sensors import named_sensors
from skda.model._series import check_series
from skda.model.bound._initial import Initial, bind_initial
from skda.model.bound._step_check import StepCheck
from skda.model.bound._stepping import BoundDynamics
from skda.model.bound._unknowns import Unknowns
from skda.model.calling._context import Context
from skda.model.calling._execution import Execution
from skda.model.sensing._observation import Observation
from skda.model.sensing._sensor import BoundSensor
from skda.space._domain import read_domain
from skda.space._geometry import Geometry
from skda.space.local._dense import DENSE_UP_TO, DenseLocalizer
from skda.space.local._localizer import ColumnLocalizer
from skda.space.local._scope import Scope, sites_of
from skda.space.local._survey import Surveyor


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
        self.initial = initial or bind_initial(model.initial, self.geometry, self.domain, series)
        self.dynamics = BoundDynamics(
            model.dynamics, self.geometry, self.like, self.execution, self.domain
        )
        self.step_check, self.warn_once = StepCheck(self.dynamics), WarnOnce()
        self.sensors = {
            name: BoundSensor(name, spec, self.geometry, self.domain, self.initial)
            for name, spec in named_sensors(model.sensors).items()
        }
        self.inputs = input_names(model)
        params = model.params or {}
        for name in set(self.inputs).intersection(params):
            raise ValueError(f"{name!r} is both an input and a parameter. Keep one of them.")
        self.unknowns = Unknowns(params, self.like)
        self.known: dict[str, Tensor] = {}
        self.known_by_series: dict[str, Tensor] = {}
        for name in (name for name in params if name not in self.unknowns.priors):
            value, by_series = self._parameter(name, params[name])
            (self.known_by_series if by_series else self.known)[name] = value
        functions = [f for s in self.sensors.values() for f in (s.operator, s.log_prob) if f]
        reads_time = self.dynamics.reads_time or any(f.reads_time for f in functions)
        self.clock = Clock(
            model.t0,
            model.time_unit,
            self.dynamics.dt is not None,
            reads_time,
            self.dynamics.default_gap,
        )

    def localizer(
        self, others: Mapping[str, float], by_column: bool | None, coarsens: bool
    ) -> DenseLocalizer | ColumnLocalizer:
        """``others`` gives the radii beside the horizontal. By default the size sets the kind."""
        key = tuple(others.items()), by_column, coarsens
        if (found := self._localizers.get(key)) is None:
            geometry = self.geometry.without(others)
            sites, scope = (
                partial(sites_of, geometry),
                partial(Scope.of, geometry, others, coarsens),
            )
            if by_column is None:
                by_column = self.grid.size > DENSE_UP_TO or bool(sites().unplaced.any())
            if by_column:
                found = ColumnLocalizer(sites, scope, self.like, Surveyor(geometry).around)
            else:
                found = DenseLocalizer(sites(), scope(), self.like)
            self._localizers = {key: found}
        return found

    def use_tensor(self, name: str, tensor: Tensor) -> None:
        """In place of a known parameter's value, with its graph."""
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

    def first_states(self, n: int, generator: torch.Generator, centred: bool = False) -> Tensor:
        return self.domain.gather(self.domain.clip(self.initial.draw(n, generator, centred)))

    def context(self, inputs: Mapping[str, Tensor], time: float) -> Context:
        """For all series, given the inputs that they share."""
        per_series = None if self.series is None else self.known_by_series
        return Context({**self.known, **inputs} if inputs else self.known, {}, time, 0, per_series)

    def typical(self, context: Context) -> Context:
        """For probing a function: the first series, and unknown parameters at their medians."""
        return context.of_series(0).with_values(self.unknowns.named(self.unknowns.median))

    def with_latent(self, context: Context, latent: Tensor) -> Context:
        return context.with_members(self.unknowns.named(self.unknowns.values(latent)))

    def seen_with(self, observation: Observation, latent: Tensor) -> Observation:
        return observation.with_members(self.unknowns.named(self.unknowns.values(latent)))

    def input_rows(self, source: LabelledArray, n_rows: int) -> Tensor:
        """An input that varies by series may have gaps, at which a series waits."""
        values = self._on_grid(source)
        if not source.by_series and not np.isfinite(values).all():
            row = np.isfinite(values).reshape(len(values), -1).all(1).argmin()
            raise ValueError(
                f"The input {source.name} is missing or infinite in row {row}. Inputs drive the "
                "model, so fill their gaps first."
            )
        rows = self.like.new_tensor(np.array(values, dtype=float))
        return rows.expand(n_rows, *rows.shape[1:])

    def _on_grid(self, source: LabelledArray) -> np.ndarray:
        """Rows of a parameter or input, arranged like the state if they share its dimensions."""
        grid = _grid_for(source, self.grid)
        if grid is None:
            return source.values
        values = grid.fill(source)
        full = np.zeros((*values.shape[:-1], int(np.prod(grid.shape))))
        full[..., slice(None) if grid.active is None else grid.active] = values
        return full.reshape(*values.shape[:-1], *grid.shape)

    def _parameter(self, name: str, value: Any) -> tuple[Tensor, bool]:
        """Its value, and whether that varies by series."""
        label = f"Parameter {name!r}"
        if hasattr(value, "rvs") or hasattr(value, "icdf"):
            raise TypeError(
                f"{label} must be a number, an array or a frozen univariate scipy.stats "
                "distribution such as scipy.stats.norm(0, 1)."
            )
        source = split_series(LabelledArray.of(value, label), self.series)
        values = self._on_grid(source)[0]
        if not np.isfinite(values).all():
            raise ValueError(f"{label} must be finite, but holds NaN or infinity.")
        return self.like.new_tensor(np.array(values, dtype=float)), source.by_series


def _grid_for(source: LabelledArray, state: Grid) -> Grid | None:
    """Of several variables, the smallest with all its dimensions, masked where all such are."""
    if not state.variables:
        return state if state.shares_dims(source) else None
    fitting = [part for part in state.parts if source.dims and set(source.dims) <= set(part.dims)]
    if not fitting:
        return None
    grid = min(fitting, key=lambda part: len(part.dims))
    alike = [part.full_position(np.arange(part.size)) for part in fitting if part.dims == grid.dims]
    return grid.with_active(np.unique(np.concatenate(alike)))


def input_names(model: Any) -> tuple[str, ...]:
    return (model.inputs,) if isinstance(model.inputs, str) else tuple(model.inputs)
