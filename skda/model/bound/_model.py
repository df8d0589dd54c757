"""A model, checked and turned into tensors on one device."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from skda._warnings import WarnOnce
from skda.labels._array import LabelledArray, as_real
from skda.labels._clock import Clock
from skda.labels._grid import Grid
from skda.model._sensors import named_sensors
from skda.model.bound._initial import bind_initial
from skda.model.bound._step_check import StepCheck
from skda.model.bound._stepping import BoundDynamics
from skda.model.bound._unknowns import Unknowns
from skda.model.calling._context import Context
from skda.model.calling._execution import Execution
from skda.model.sensing._observation import Observation
from skda.model.sensing._sensor import BoundSensor
from skda.space._domain import read_domain
from skda.space._geometry import Geometry
from skda.space._localizer import Localizer


class BoundModel:
    """Everything that estimators need of a ``StateSpaceModel``."""

    def __init__(
        self,
        model: Any,
        grid: Grid,
        device: torch.device,
        dtype: torch.dtype,
        execution: Execution | None = None,
    ) -> None:
        self.declared, self.grid, self.execution = model, grid, execution or Execution()
        self.like = torch.empty(0, device=device, dtype=dtype)
        self.geometry = Geometry(grid, model.periodic, self.like)
        self.localizer = Localizer(self.geometry)
        self.domain = read_domain(model, grid, self.like)
        self.initial = bind_initial(model.initial, self.geometry, self.domain, self.like)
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
        self.known = {
            name: self._parameter(name, value)
            for name, value in params.items()
            if name not in self.unknowns.priors
        }
        functions = [f for s in self.sensors.values() for f in (s.operator, s.log_prob) if f]
        reads_time = self.dynamics.reads_time or any(f.reads_time for f in functions)
        self.clock = Clock(
            model.t0,
            model.time_unit,
            self.dynamics.dt is not None,
            reads_time,
            self.dynamics.default_gap,
        )

    def first_states(self, n: int, generator: torch.Generator, centred: bool = False) -> Tensor:
        return self.domain.gather(self.domain.clip(self.initial.draw(n, generator, centred)))

    def context(self, inputs: Mapping[str, Tensor], time: float) -> Context:
        return Context({**self.known, **inputs} if inputs else self.known, {}, time)

    def typical(self, context: Context) -> Context:
        """With unknown parameters at their prior medians, for probing a function."""
        medians = self.unknowns.named(self.unknowns.median)
        return Context({**context.shared, **medians}, {}, context.time)

    def with_latent(self, context: Context, latent: Tensor) -> Context:
        return context.with_members(self.unknowns.named(self.unknowns.values(latent)))

    def seen_with(self, observation: Observation, latent: Tensor) -> Observation:
        return observation.with_members(self.unknowns.named(self.unknowns.values(latent)))

    def input_rows(self, source: LabelledArray, n_rows: int) -> Tensor:
        values = self._on_grid(source)
        if not np.isfinite(values).all():
            row = np.isfinite(values).reshape(len(values), -1).all(1).argmin()
            raise ValueError(
                f"The input {source.name} is missing or infinite in row {row}. Inputs drive the "
                "model, so fill their gaps first."
            )
        rows = self.like.new_tensor(np.array(values, dtype=float))
        return rows.expand(n_rows, *rows.shape[1:])

    def _on_grid(self, source: LabelledArray) -> np.ndarray:
        """Rows of a parameter or input, arranged like the state if they share its dimensions."""
        if not self.grid.shares_dims(source):
            return source.values
        full = np.zeros((len(source.values), int(np.prod(self.grid.shape))))
        full[:, slice(None) if self.grid.active is None else self.grid.active] = self.grid.fill(
            source
        )
        return full.reshape(-1, *self.grid.shape)

    def _parameter(self, name: str, value: Any) -> Tensor:
        label = f"Parameter {name!r}"
        if hasattr(value, "rvs") or hasattr(value, "icdf"):
            raise TypeError(
                f"{label} must be a number, an array or a frozen univariate scipy.stats "
                "distribution such as scipy.stats.norm(0, 1)."
            )
        is_labelled = isinstance(value, xr.DataArray)
        values = (
            self._on_grid(LabelledArray.of(value, label))[0]
            if is_labelled
            else as_real(value, label)
        )
        if not np.isfinite(values).all():
            raise ValueError(f"{label} must be finite, but holds NaN or infinity.")
        return self.like.new_tensor(np.array(values, dtype=float))


def input_names(model: Any) -> tuple[str, ...]:
    return (model.inputs,) if isinstance(model.inputs, str) else tuple(model.inputs)
