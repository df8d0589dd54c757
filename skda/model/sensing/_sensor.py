"""A declared sensor, as a function of batches of states."""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from skda._random import make_generator, normal
from skda.core._batch import first_series
from skda.core._differences import has_true_gradient
from skda.core._jacobian import BatchFunction
from skda.labels._grid import Grid
from skda.model._sensors import Sensor, Stations, reads_grid
from skda.model.bound._initial import Initial
from skda.model.bound._noise import require_one_form
from skda.model.calling._context import Context
from skda.model.calling._function import BoundFunction
from skda.space._domain import Domain
from skda.space._footprints import locate_outputs
from skda.space._geometry import Geometry


class BoundSensor:
    """A sensor on batches of flat states."""

    def __init__(
        self, name: str, spec: Any, geometry: Geometry, domain: Domain, initial: Initial
    ) -> None:
        if not isinstance(spec, Sensor | Stations):
            raise TypeError(
                f"Sensor {name!r} must be a skda.Sensor or skda.Stations, not {spec!r}."
            )
        self.name, self.spec, self.geometry = name, spec, geometry
        self._mean, self._std = first_series(initial.mean, 1), first_series(initial.std, 1)
        self.domain, self.interpolates = domain, isinstance(spec, Stations)
        self.pointwise = self.interpolates or reads_grid(spec)
        self.operator = self._bind(spec.operator, "operator")
        self.log_prob = self._bind(getattr(spec, "log_prob", None), "log_prob")
        self.is_torch = all(f.is_torch for f in (self.operator, self.log_prob) if f)
        require_one_form(spec.noise_std, spec.noise_cov, f"sensors[{name!r}].noise_")
        if (spec.noise_std is None and spec.noise_cov is None) == (self.log_prob is None):
            raise ValueError(
                f"Sensor {name!r} needs exactly one of noise_std, noise_cov, log_prob."
            )
        self._true_gradient: bool | None = None
        self._cells: Tensor | None = None

    def _bind(self, function: Any, argument: str) -> BoundFunction | None:
        role = f"The {argument} of sensor {self.name!r}"
        return None if function is None else BoundFunction(function, role, self.domain)

    def outputs(self, x: Tensor, context: Context) -> Tensor:
        """All outputs, ``(..., members, outputs)``; one for each active cell if pointwise.

        An update may try states past the bounds, where the operator is never called. It is mirrored
        through its value on the bound, so that a straight line stays one.
        """
        if self.operator is None:
            return x
        outputs = self._operate(x, context)
        inside = self.domain.clip(x)
        if inside is x or torch.equal(inside, x):
            return outputs
        return 2 * outputs - self._operate(2 * inside - x, context)

    def _operate(self, x: Tensor, context: Context) -> Tensor:
        assert self.operator is not None
        if self.pointwise:
            return self.operator.on_state(x, context)
        return self.operator(x, context).reshape(*x.shape[:-1], -1)

    def has_gradient(self, function: BatchFunction, states: Tensor | None = None) -> bool:
        """Whether automatic derivatives of this sensor's ``function`` hold. It is tried once."""
        if self._true_gradient is None:
            if states is None:
                states = self._typical_states(4, make_generator(0, "probe", self._mean.device))
            self._true_gradient = self.is_torch and has_true_gradient(
                function, self.domain.clip(states), self.domain.bounds
            )
        return self._true_gradient

    @torch.no_grad()
    def layout(self, context: Context) -> Grid | None:
        """The labels of the output, or None where only data can tell its shape."""
        if self.pointwise:
            self._check_pointwise(context)
            return self.geometry.grid
        if self.operator is None:
            return None
        shape = self.operator(self._mean[None], context).shape[1:]
        return Grid.numbered(tuple(shape), f"{self.name}_component")

    def cells(self, context: Context) -> Tensor:
        """The cell at which each output lies, or -1 for one that spans the domain."""
        if self._cells is None:
            outputs = partial(self.outputs, context=context.of_series(0))
            self._cells = locate_outputs(
                outputs, self.has_gradient(outputs), self._typical_states, self.geometry
            )
        return self._cells

    def _typical_states(self, n: int, generator: torch.Generator) -> Tensor:
        """States spread widely enough to meet the sensitive range of a sensor with flat parts."""
        mean, std = self._mean, self._std
        scale = torch.where(std > 0, 3 * std, mean.abs().clamp(min=1) / 10)
        return mean + scale * normal((n, len(mean)), mean, generator)

    def _check_pointwise(self, context: Context) -> None:
        if self.operator is None:
            return
        generator = make_generator(0, "probe", self._mean.device)
        base, other = self._typical_states(2, generator)
        cell = torch.arange(len(base), device=base.device)
        changed = torch.stack([cell % 2 == 0, cell % 3 == 1, 2 * cell >= len(base)])
        values = self.outputs(torch.cat([base[None], torch.where(changed, other, base)]), context)
        same = torch.isclose(values[1:], values[0], rtol=1e-4, atol=0, equal_nan=True)
        if not (same | changed).all():
            raise ValueError(
                f"{self.operator.role} must be pointwise, but an output changes with other cells "
                "of the state. Use a Sensor with pointwise=False."
            )
