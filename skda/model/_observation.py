"""What was observed at one time, as tensors."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from skda.analysis._jacobian import (
    LinearMap,
    difference_jacobian,
    mean_jacobian,
    pushforward,
    value_and_pullback,
)
from skda.model._deviance import Deviance, find_deviance
from skda.model._functions import Context
from skda.model._grid import Grid
from skda.model._sensors import BoundSensor

_DENSE_JACOBIAN_ENTRIES = 4_000_000
_MAX_AVERAGED_MEMBERS = 64


@dataclass(frozen=True)
class Reading:
    """The values that one sensor gave.

    Attributes
    ----------
    index : (observed,) or (observed, corners), or None for all outputs in order
        Which outputs were read. With ``shares``, each value blends several.
    std, decorrelation
        Errors times ``decorrelation / std`` are independent standard normals.
    log_norm
        Half the log-determinant of the errors' covariance.
    """

    sensor: BoundSensor
    layout: Grid
    values: Tensor
    index: Tensor | None
    shares: Tensor | None = None
    std: Tensor | None = None
    decorrelation: Tensor | None = None
    log_norm: float = 0.0
    deviance: Deviance | None = None
    stations: Tensor | None = None

    def positions(self) -> Tensor:
        """Where each value stands among the sensor's outputs or stations."""
        found = self.index if self.stations is None else self.stations
        return torch.arange(len(self.values), device=self.values.device) if found is None else found

    def select(self, outputs: Tensor) -> Tensor:
        if self.index is None:
            return outputs
        if self.shares is None:
            return outputs[:, self.index]
        return (outputs[:, self.index] * self.shares).sum(2)

    def scatter(self, observed: Tensor, n_outputs: int) -> Tensor:
        """The transpose of ``select``."""
        if self.index is None:
            return observed
        if self.shares is not None:
            observed = (observed[:, :, None] * self.shares).flatten(1)
        return observed.new_zeros(len(observed), n_outputs).index_add(
            1, self.index.flatten(), observed
        )

    def whiten(self, errors: Tensor) -> Tensor:
        assert self.std is not None
        scaled = errors / self.std
        return scaled if self.decorrelation is None else scaled @ self.decorrelation

    def whiten_transposed(self, white: Tensor) -> Tensor:
        assert self.std is not None
        return (white if self.decorrelation is None else white @ self.decorrelation) / self.std

    def residuals(self, outputs: Tensor) -> Tensor:
        """Data minus prediction, in units of the noise."""
        errors = self.values - self.select(outputs)
        if period := self.sensor.spec.period:
            errors = errors - period * (errors / period).round()
        return self.whiten(errors)

    def residuals_at(self, x: Tensor, context: Context) -> Tensor:
        if self.deviance is None:
            return self.residuals(self.sensor.outputs(x, context))
        return self.deviance.residuals(self.terms(x, context), x)

    def as_gaussian(self, mean: Tensor, std: Tensor, context: Context) -> "Reading":
        """A ``log_prob`` reading with residuals, for states around ``mean``."""
        if self.sensor.log_prob is None:
            return self
        if self.terms(mean[None], context).shape[1] != len(self.values):
            raise ValueError(
                f"For this estimator, {self.sensor.log_prob.role} must return one term for each "
                "entry of y, not their sum. Or use a particle filter."
            )
        cells = self.cells(context) if self.sensor.pointwise else None
        deviance = find_deviance(lambda x: self.terms(x, context), mean, std, cells)
        log_norm = -float(deviance.peak.sum()) - len(self.values) * math.log(2 * math.pi) / 2
        return replace(self, deviance=deviance, log_norm=log_norm)

    def log_prob(self, x: Tensor, context: Context) -> Tensor:
        """The log-likelihood of each member."""
        if self.sensor.log_prob is None:
            squares = self.residuals(self.sensor.outputs(x, context)).square().sum(1)
            return -squares / 2 - (self.log_norm + len(self.values) * math.log(2 * math.pi) / 2)
        terms = self.terms(x, context)
        return terms[:, 0] if terms.shape[1] == 1 else terms.sum(1)

    def terms(self, x: Tensor, context: Context) -> Tensor:
        """A ``log_prob`` sensor's terms for the values that were read, or else their sum."""
        function, y = self.sensor.log_prob, self.values
        assert function is not None
        if self.index is not None:
            # Gaps get a value that is known to be valid; their terms are dropped below.
            y = y[:1].repeat(self.layout.size).index_copy(0, self.index, y)
        terms = function(x, context, self.layout.unflatten(y[None])[0])
        if terms[0].numel() == math.prod(self.layout.shape):
            return self.select(self.layout.flatten(terms))
        if len(self.values) < self.layout.size or terms[0].numel() > 1:
            raise ValueError(
                f"{function.role} returned shape {tuple(terms.shape[1:])}. It must return one term "
                f"for each entry of y, shape {self.layout.shape}, or their sum if none is missing."
            )
        return terms.reshape(-1, 1)

    def cells(self, context: Context) -> Tensor:
        if self.index is not None and self.shares is not None:
            return self.index.gather(1, self.shares.argmax(1, keepdim=True))[:, 0]
        if self.sensor.log_prob is not None and not self.sensor.pointwise:
            return torch.full_like(self.values, -1, dtype=torch.long)
        if self.sensor.pointwise:
            return self.positions()
        return self.select(self.sensor.cells(context)[None])[0]

    def slopes(self, x: Tensor, context: Context) -> tuple[Tensor, Tensor]:
        """Outputs and derivatives of a pointwise sensor, at every cell."""
        if self.sensor.operator is None:
            return x, x.new_ones(1, 1)
        if not self.sensor.differentiable:
            step = torch.finfo(x.dtype).eps ** (1 / 3) * (x.abs().amax(0) + 1e-30)
            above, below = (self.sensor.outputs(x + s, context) for s in (step, -step))
            return self.sensor.outputs(x, context), (above - below) / (2 * step)
        return value_and_pullback(lambda z: self.sensor.outputs(z, context), x)

    def linearize(self, x: Tensor, context: Context) -> tuple[Tensor, LinearMap]:
        """Residuals of the members, and the Jacobian of the prediction averaged over them."""
        size = x.shape[1]
        if self.sensor.pointwise and self.deviance is not None:
            residuals, slopes = value_and_pullback(lambda z: self.residuals_at(z, context), x)
            slope = -slopes.nan_to_num(0, 0, 0).mean(0)
            return residuals, LinearMap(
                lambda v: self.select(slope * v), lambda w: slope * self.scatter(w, size)
            )
        if self.sensor.pointwise:
            outputs, slopes = self.slopes(x, context)
            slope = slopes.nan_to_num(0, 0, 0).mean(0)
            return self.residuals(outputs), LinearMap(
                lambda v: self.whiten(self.select(slope * v)),
                lambda w: slope * self.scatter(self.whiten_transposed(w), size),
            )

        # Members are replicated below, so each parameter is held at its mean.
        typical = context.at_mean_parameters()

        def predict(z: Tensor) -> Tensor:
            if self.deviance is not None:
                return -self.residuals_at(z, typical)
            return self.whiten(self.select(self.sensor.outputs(z, typical)))

        residuals = self.residuals_at(x, context)
        centre, n_values = x.mean(0, keepdim=True), len(self.values)
        affordable = min(_DENSE_JACOBIAN_ENTRIES // (n_values * size), _MAX_AVERAGED_MEMBERS)
        if not self.sensor.differentiable:
            matrix = difference_jacobian(predict, centre[0], (x - centre).abs().amax(0))
        elif affordable:
            matrix = mean_jacobian(predict, x[:affordable] if affordable > 4 else centre, n_values)
        else:
            return residuals, LinearMap(
                lambda v: pushforward(predict, centre.repeat(len(v), 1), v),
                lambda w: value_and_pullback(predict, centre.repeat(len(w), 1), w)[1],
            )
        return residuals, LinearMap(lambda v: v @ matrix.T, lambda w: w @ matrix)


@dataclass(frozen=True)
class Observation:
    """The readings of all sensors at one time, seen as one vector with unit Gaussian noise."""

    readings: tuple[Reading, ...]
    context: Context
    when: str

    def with_members(self, per_member: dict[str, Tensor]) -> "Observation":
        return replace(self, context=self.context.with_members(per_member))

    def as_gaussian(self, mean: Tensor, std: Tensor) -> "Observation":
        if self.is_gaussian:
            return self
        context = self.context.at_mean_parameters()
        return replace(
            self, readings=tuple(r.as_gaussian(mean, std, context) for r in self.readings)
        )

    def detached(self) -> dict[str, Any]:
        """Plain data, which can be pickled and saved."""
        readings = {
            r.sensor.name: {k: v for k, v in vars(r).items() if k not in ("sensor", "deviance")}
            for r in self.readings
        }
        return {
            "readings": readings,
            "shared": dict(self.context.shared),
            "time": self.context.time,
            "when": self.when,
        }

    @classmethod
    def attached(cls, data: Mapping[str, Any], sensors: Mapping[str, BoundSensor]) -> "Observation":
        readings = tuple(
            Reading(sensors[name], **parts) for name, parts in data["readings"].items()
        )
        return cls(readings, Context(data["shared"], {}, data["time"]), data["when"])

    def at_mean_parameters(self) -> "Observation":
        return replace(self, context=self.context.at_mean_parameters())

    @property
    def is_gaussian(self) -> bool:
        return all(reading.sensor.log_prob is None for reading in self.readings)

    @cached_property
    def size(self) -> int:
        return sum(len(reading.values) for reading in self.readings)

    @property
    def log_norm(self) -> float:
        return sum(reading.log_norm for reading in self.readings)

    @cached_property
    def cells(self) -> Tensor:
        """Where each value lies; -1 for one that has no place."""
        context = self.context.at_mean_parameters()
        return _join([reading.cells(context) for reading in self.readings])

    @property
    def separable(self) -> bool:
        """Whether the likelihood is a product over the cells."""
        return all(
            r.sensor.pointwise and r.shares is None and r.decorrelation is None
            for r in self.readings
        )

    def residuals(self, x: Tensor, strict: bool = True) -> Tensor:
        """Data minus prediction in units of the noise; unless ``strict``, maybe not finite."""
        parts = [r.residuals_at(x, self.context) for r in self.readings]
        return self._checked(parts, x) if strict else _join(parts)

    def linearize(self, x: Tensor) -> tuple[Tensor, LinearMap]:
        """``residuals(x)``, and the Jacobian of the whitened prediction averaged over members."""
        residuals, maps = zip(*(r.linearize(x, self.context) for r in self.readings), strict=True)
        sizes = [len(reading.values) for reading in self.readings]

        def transpose(w: Tensor) -> Tensor:
            first, *rest = (
                m.transpose(part) for m, part in zip(maps, w.split(sizes, 1), strict=True)
            )
            return sum(rest, first)

        jacobian = LinearMap(lambda v: _join([m.apply(v) for m in maps]), transpose)
        return self._checked(list(residuals), x), jacobian

    def sum_by_cell(self, values: Tensor) -> Tensor:
        """Add up one number for each value at its cell. Values with no place are left out."""
        if self._is_whole_state:
            return values
        size = self.readings[0].sensor.geometry.grid.size
        return values.new_zeros(size + 1).index_add_(0, self.cells + 1, values)[1:]

    def at_values(self, field: Tensor) -> Tensor:
        """One number for each cell, read where the values lie; zero for those with no place."""
        return field if self._is_whole_state else field[self.cells] * (self.cells >= 0)

    @cached_property
    def _is_whole_state(self) -> bool:
        first, *rest = self.readings
        return not rest and first.sensor.pointwise and first.index is None

    def log_prob(self, x: Tensor) -> Tensor:
        first, *rest = (reading.log_prob(x, self.context) for reading in self.readings)
        return sum(rest, first)

    def _checked(self, residuals: list[Tensor], x: Tensor) -> Tensor:
        for reading, part in zip(self.readings, residuals, strict=True):
            if not part.sum().isfinite():
                cause = "its operator must be defined for every plausible state"
                if not x.isfinite().all():
                    cause = "the estimate itself has blown up; check the noise levels"
                raise FloatingPointError(
                    f"Sensor {reading.sensor.name!r} predicted non-finite values at time "
                    f"{self.when}: {cause}."
                )
        return _join(residuals)


def _join(parts: list[Tensor]) -> Tensor:
    return parts[0] if len(parts) == 1 else torch.cat(parts, -1)
