"""What all sensors observed at one time, as the likelihood that an update takes."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, cast

import torch
from torch import Tensor

from skda.linalg._batch import all_finite
from skda.linalg._derivatives import LinearMap
from skda.model.calling._context import Context
from skda.model.sensing._gaussian_noise import with_mean_noise
from skda.model.sensing._linearization import (
    jacobian_at_mean,
    linearize_ensemble,
    require_derivative,
)
from skda.model.sensing._reading import Reading
from skda.model.sensing._sensor import BoundSensor

_NOT_SAVED = ("sensor", "deviance", "power")


@dataclass(frozen=True)
class Observation:
    """The values y that all sensors gave at one time, and their likelihood p(y | x).

    The values that are present stand in one vector of length ``size``, one sensor after another.
    For ``y = h(x) + noise`` with covariance R, everything is given whitened, so that an update can
    take the noise as N(0, I)::

        residuals(x) = R^-1/2 (y - h(x))
        log_prob(x) = -|residuals(x)|^2 / 2 - log_constant

    States x are ``(..., members, state size)``, where ``...`` is any axis over independent series.
    A value that only other series have is masked: its residual and its derivative are zero.

    Attributes
    ----------
    readings
        One for each sensor that has values.
    context
        The parameters, inputs and time with which the sensors are called.
    when
        The time as text, for messages.
    declared
        If ``readings`` have a Gaussian noise in place of their sensors' own: the readings as they
        were, which ``log_prob`` then uses.
    """

    readings: tuple[Reading, ...]
    context: Context
    when: str
    declared: tuple[Reading, ...] = ()
    _automatic: list[bool] = field(default_factory=list, init=False, repr=False, compare=False)

    def with_members(self, per_member: dict[str, Tensor]) -> "Observation":
        """A copy with each member's own values of these parameters, ``(..., members, *shape)``."""
        return replace(self, context=self.context.with_members(per_member))

    def as_gaussian(self, mean: Tensor, std: Tensor) -> "Observation":
        """Take deviance residuals for the sensors that are not Gaussian, found around ``mean``."""
        if self.is_gaussian:
            return self
        context = self.context.at_mean_parameters()
        return replace(
            self, readings=tuple(r.as_gaussian(mean, std, context) for r in self.readings)
        )

    def of_series(self, series: Tensor) -> "Observation":
        """That of some series of a batch, as far as ``log_prob`` needs it."""
        readings = tuple(reading.of_series(series) for reading in self.readings)
        return Observation(readings, self.context.of_series(series), self.when)

    def tempered(self, power: Tensor) -> "Observation":
        """Raise each value's likelihood to a power, ``(..., 1)`` or ``(..., observed)``."""
        power = power.expand(*power.shape[:-1], self.size)
        power = power.unsqueeze(-2) if power.ndim > 1 else power
        pairs = zip(self.readings, power.split([r.size for r in self.readings], -1), strict=True)
        return replace(self, readings=tuple(reading.tempered(own) for reading, own in pairs))

    def lacks_noise(self, takes_likelihoods: bool) -> list[bool]:
        """Which readings must get a Gaussian noise from the forecast."""

        def lacks(sensor: BoundSensor) -> bool:
            if sensor.distribution is None:
                return sensor.noise is not None
            return sensor.distribution.is_joint_normal or not takes_likelihoods

        return [not reading.is_gaussian and lacks(reading.sensor) for reading in self.readings]

    def with_mean_noise(
        self,
        x: Tensor,
        takes_likelihoods: bool = True,
        allows_exact: bool = False,
    ) -> "Observation":
        """A copy with a noise that depends on the state averaged over the forecast's members x."""
        context, readings = self.context, []
        for reading, lacks in zip(self.readings, self.lacks_noise(takes_likelihoods), strict=True):
            if lacks:
                reading = with_mean_noise(reading, x, context, self.when, allows_exact)
            readings.append(reading)
        return replace(self, readings=tuple(readings))

    def detached(self) -> dict[str, Any]:
        """Plain data without the sensors, which can be pickled and saved."""
        readings = dict[Any, Any]()
        for k, reading in enumerate(self.readings):
            name = reading.sensor.name
            parts = {key: v for key, v in vars(reading).items() if key not in _NOT_SAVED}
            readings[(name, k) if name in readings else name] = parts
        return {
            "readings": readings,
            "shared": dict(self.context.with_covariates().shared),
            "dt": self.context.dt,
            "time": self.context.time,
            "when": self.when,
        }

    @classmethod
    def attached(cls, data: Mapping[str, Any], sensors: Mapping[str, BoundSensor]) -> "Observation":
        """The inverse of ``detached``."""
        readings = tuple(
            Reading(sensors[key if isinstance(key, str) else key[0]], **parts)
            for key, parts in data["readings"].items()
        )
        context = Context(data["shared"]).at(data["time"], data.get("dt"))
        return cls(readings, context, data["when"])

    def at_mean_parameters(self) -> "Observation":
        """A copy with the members' mean for each parameter in which they differ."""
        return replace(self, context=self.context.at_mean_parameters())

    @cached_property
    def is_gaussian(self) -> bool:
        """Whether every sensor's noise is Gaussian, and the same for all states."""
        return all(reading.is_gaussian for reading in self.readings)

    @property
    def is_linear(self) -> bool:
        """Whether the predictions are known to be linear in the state, with Gaussian noise."""
        return all(r.is_gaussian and r.sensor.operator is r.period is None for r in self.readings)

    @property
    def exact_units(self) -> Tensor | None:
        """For values with no noise, the unit of their residuals, and else zero; None if none."""
        if all(r.exact is None for r in self.readings):
            return None
        rows = join_values(
            [
                0 * r.values if r.exact is None else r.exact * cast(Tensor, r.std)
                for r in self.readings
            ]
        )
        return rows if rows.ndim == 1 else rows[:, 0]

    @cached_property
    def size(self) -> int:
        """How many values were observed, by any series. It is zero in a row with no data."""
        return sum(reading.size for reading in self.readings)

    @cached_property
    def count(self) -> Any:
        """How many values each series has: a number, or ``(series,)`` if some are masked."""
        return sum(reading.count for reading in self.readings)

    @property
    def seen(self) -> Tensor:
        """One for each value that a series has and zero for the others, ``(..., size)``."""
        rows = join_values([r.masked(torch.ones_like(r.values)) for r in self.readings])
        return rows if rows.ndim == 1 else rows[:, 0]

    @property
    def log_constant(self) -> Any:
        """``log det(2 pi R) / 2``: a number, or a tensor with one for each series."""
        return sum(reading.log_constant for reading in self.readings)

    @cached_property
    def cells(self) -> Tensor:
        """The index in the flat state at which each value lies, ``(size,)``.

        It is -1 for a value that has no place, such as a mean over the domain.
        """
        if self._state_size == 1:
            return self.readings[0].values.new_zeros(self.size, dtype=torch.long)
        context = self.context.at_mean_parameters()
        return join_values([reading.cells(context) for reading in self.readings])

    @cached_property
    def _state_size(self) -> int:
        return self.readings[0].sensor.domain.grid.size

    @property
    def separable(self) -> bool:
        """Whether the likelihood is a product over the cells."""
        return self._state_size == 1 or all(
            r.sensor.pointwise and r.shares is None and r.decorrelation is None
            for r in self.readings
        )

    def residuals(self, x: Tensor) -> Tensor:
        """``R^-1/2 (y - h(x))`` for the members of an ensemble, ``(..., members, size)``.

        Angles are unwrapped alike for all members. It raises ``FloatingPointError`` unless all are
        finite. A sensor with a likelihood of its own needs ``as_gaussian`` first.
        """
        return self._checked([r.ensemble_residuals(x, self.context) for r in self.readings], x)

    def own_residuals(self, x: Tensor) -> Tensor:
        """The same for states that each stand alone. They may not be finite."""
        return join_values([r.residuals_at(x, self.context) for r in self.readings])

    def tangent(self, mean: Tensor, std: Tensor) -> tuple[Tensor, Tensor]:
        """The residuals r at ``mean``, ``(..., size)``, and H, ``(..., size, state size)``.

        H is the Jacobian of ``R^-1/2 h``, so ``residuals(x)`` is about ``r - H (x - mean)``. Both
        arguments are ``(..., state size)``. ``std`` only sets the steps of finite differences,
        where automatic derivatives fail.
        """
        parts = [jacobian_at_mean(reading, mean, std, self.context) for reading in self.readings]
        residuals, jacobian = self.residuals(mean.unsqueeze(-2)).squeeze(-2), torch.cat(parts, -2)
        require_derivative(jacobian, "A sensor has", self.when)
        return residuals, jacobian

    def require_gradients(self, x: Tensor, method: str) -> None:
        """Refuse a sensor whose automatic derivative is wrong near x."""
        for reading in self.readings:
            if not reading.has_gradient(x, self.context):
                raise ValueError(
                    f"{method} needs the derivative of sensor {reading.sensor.name!r}, but "
                    "automatic differentiation gets it wrong. Remove any no_grad, detach or NumPy "
                    "from it, or use EnsembleScoreFilter's default or EnsembleKalmanFilter."
                )

    def linearize(self, x: Tensor) -> tuple[Tensor, LinearMap]:
        """``residuals(x)``, and the Jacobian of the whitened prediction averaged over members."""
        if not self._automatic:  # one trial serves all the iterations of an update
            self._automatic.extend([r.has_gradient(x, self.context) for r in self.readings])
        pairs = zip(self.readings, self._automatic, strict=True)
        parts = (linearize_ensemble(r, x, self.context, automatic) for r, automatic in pairs)
        residuals, maps = zip(*parts, strict=True)
        checked = self._checked(list(residuals), x)
        if len(maps) == 1:
            return checked, maps[0]
        sizes = [reading.size for reading in self.readings]

        def transpose(w: Tensor) -> Tensor:
            first, *rest = (
                m.transpose(part) for m, part in zip(maps, w.split(sizes, -1), strict=True)
            )
            return sum(rest, first)

        return checked, LinearMap(lambda v: torch.cat([m.apply(v) for m in maps], -1), transpose)

    def sum_by_cell(self, values: Tensor) -> Tensor:
        """Add up one number for each value at its cell. Values with no place are left out."""
        if self._is_whole_state:
            return values
        sums = values.new_zeros(*values.shape[:-1], self._state_size + 1)
        return sums.index_add_(-1, self.cells + 1, values)[..., 1:]

    def at_values(self, field: Tensor) -> Tensor:
        """One number for each cell, read where the values lie; zero for those with no place."""
        return field if self._is_whole_state else field[..., self.cells] * (self.cells >= 0)

    @cached_property
    def _is_whole_state(self) -> bool:
        first, *rest = self.readings
        return not rest and first.sensor.pointwise and first.index is None

    def log_prob(self, x: Tensor) -> Tensor:
        """log p(y | x), ``(..., members)``, for any kind of sensor. It may be -inf."""
        first, *rest = (r.log_prob(x, self.context) for r in self.declared or self.readings)
        return sum(rest, first)

    def tapered_log_prob(self, x: Tensor, taper: Tensor) -> Tensor:
        """sum_j taper_j log p(y_j | x), up to a constant. Joint values take their mean taper."""
        readings, total = self.declared or self.readings, x.new_zeros(x.shape[:-1])
        for reading, own in zip(readings, taper.split([r.size for r in readings]), strict=True):
            if reading.is_gaussian:
                terms = -reading.residuals(reading.sensor.outputs(x, self.context)).square() / 2
            else:
                terms = reading.terms(x, self.context)
            own = own if terms.shape[-1] == len(own) else own.mean()
            total = total + (own * terms).where(own > 0, 0.0).sum(-1)
        return total

    def log_prob_and_squares(self, x: Tensor) -> tuple[Tensor, Tensor | None]:
        """``log_prob`` and ``|residuals|^2``, which is None if a sensor has its own likelihood."""
        if not all(r.is_gaussian or r.sensor.log_prob is None for r in self.readings):
            return self.log_prob(x), None
        pairs = (reading.log_prob_and_squares(x, self.context) for reading in self.readings)
        fits, squares = zip(*pairs, strict=True)
        return sum(fits[1:], fits[0]), sum(squares[1:], squares[0])

    def _checked(self, residuals: list[Tensor], x: Tensor) -> Tensor:
        """Join the readings' residuals, and name a sensor whose own are not finite."""
        for reading, part in zip(self.readings, residuals, strict=True):
            if not all_finite(part):
                cause = "its operator must be defined for every plausible state"
                if not x.isfinite().all():
                    cause = "the estimate itself has blown up; check the noise levels"
                raise FloatingPointError(
                    f"Sensor {reading.sensor.name!r} predicted non-finite values at time "
                    f"{self.when}: {cause}."
                )
        return join_values(residuals)


def join_values(parts: list[Tensor]) -> Tensor:
    """Concatenate along the last axis, with no copy of a single part."""
    return parts[0] if len(parts) == 1 else torch.cat(parts, -1)
