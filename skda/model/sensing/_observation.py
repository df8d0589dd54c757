"""What was observed at one time, as tensors."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, cast

import torch
from torch import Tensor

from skda.linalg._batch import BatchFunction, all_finite
from skda.linalg._derivatives import LinearMap
from skda.linalg._members import moments
from skda.model.calling._context import Context
from skda.model.sensing._linearization import (
    jacobian_at_mean,
    linearize_ensemble,
    require_derivative,
)
from skda.model.sensing._reading import Reading, with_mean_noise
from skda.model.sensing._sensor import BoundSensor

_NOT_SAVED = ("sensor", "deviance", "power")


@dataclass(frozen=True)
class Observation:
    """The readings of all sensors at one time, as one ``Likelihood``."""

    readings: tuple[Reading, ...]
    context: Context
    when: str
    _automatic: list[bool] = field(default_factory=list, init=False, repr=False, compare=False)

    def with_members(self, per_member: dict[str, Tensor]) -> "Observation":
        return replace(self, context=self.context.with_members(per_member))

    def as_gaussian(self, mean: Tensor, std: Tensor) -> "Observation":
        if self.is_gaussian:
            return self
        context = self.context.at_mean_parameters()
        return replace(
            self, readings=tuple(r.as_gaussian(mean, std, context) for r in self.readings)
        )

    def of_series(self, series: Tensor) -> "Observation":
        readings = tuple(reading.of_series(series) for reading in self.readings)
        return Observation(readings, self.context.of_series(series), self.when)

    def tempered(self, power: Tensor) -> "Observation":
        """With each value's likelihood raised to a power, ``(..., 1)`` or ``(..., observed)``."""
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
        """For a forecast that the states x stand for."""
        context, readings = self.context, []
        for reading, lacks in zip(self.readings, self.lacks_noise(takes_likelihoods), strict=True):
            if lacks:
                reading = with_mean_noise(reading, x, context, self.when, allows_exact)
            readings.append(reading)
        return replace(self, readings=tuple(readings))

    def detached(self) -> dict[str, Any]:
        """Plain data, which can be pickled and saved."""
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
        readings = tuple(
            Reading(sensors[key if isinstance(key, str) else key[0]], **parts)
            for key, parts in data["readings"].items()
        )
        context = Context(data["shared"]).at(data["time"], data.get("dt"))
        return cls(readings, context, data["when"])

    def at_mean_parameters(self) -> "Observation":
        return replace(self, context=self.context.at_mean_parameters())

    @property
    def is_gaussian(self) -> bool:
        return all(reading.is_gaussian for reading in self.readings)

    @property
    def is_linear(self) -> bool:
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
        return sum(reading.size for reading in self.readings)

    @cached_property
    def count(self) -> Any:
        return sum(reading.count for reading in self.readings)

    @property
    def seen(self) -> Tensor:
        rows = join_values([r.masked(torch.ones_like(r.values)) for r in self.readings])
        return rows if rows.ndim == 1 else rows[:, 0]

    @property
    def log_constant(self) -> Any:
        return sum(reading.log_constant for reading in self.readings)

    @cached_property
    def cells(self) -> Tensor:
        """Where each value lies; -1 for one that has no place."""
        if self._state_size == 1:
            return self.readings[0].values.new_zeros(self.size, dtype=torch.long)
        context = self.context.at_mean_parameters()
        return join_values([reading.cells(context) for reading in self.readings])

    @property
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
        """Data minus an ensemble's predictions, in units of the noise. They must be finite."""
        return self._checked([r.ensemble_residuals(x, self.context) for r in self.readings], x)

    def own_residuals(self, x: Tensor) -> Tensor:
        """The same for states that each stand alone. They may not be finite."""
        return join_values([r.residuals_at(x, self.context) for r in self.readings])

    def tangent(self, mean: Tensor, std: Tensor) -> tuple[Tensor, Tensor]:
        """The residuals at one uncertain state, and the prediction's Jacobian there."""
        parts = [jacobian_at_mean(reading, mean, std, self.context) for reading in self.readings]
        residuals, jacobian = self.residuals(mean.unsqueeze(-2)).squeeze(-2), torch.cat(parts, -2)
        require_derivative(jacobian, "A sensor has", self.when)
        return residuals, jacobian

    def require_gradients(self, x: Tensor, method: str) -> None:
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
        sizes = [reading.size for reading in self.readings]

        def transpose(w: Tensor) -> Tensor:
            first, *rest = (
                m.transpose(part) for m, part in zip(maps, w.split(sizes, -1), strict=True)
            )
            return sum(rest, first)

        jacobian = LinearMap(lambda v: join_values([m.apply(v) for m in maps]), transpose)
        return self._checked(list(residuals), x), jacobian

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
        first, *rest = (reading.log_prob(x, self.context) for reading in self.readings)
        return sum(rest, first)

    def log_prob_and_squares(self, x: Tensor) -> tuple[Tensor, Tensor | None]:
        """Also each member's sum of squared residuals, unless a sensor has its own likelihood."""
        if not all(r.is_gaussian or r.sensor.log_prob is None for r in self.readings):
            return self.log_prob(x), None
        pairs = (reading.log_prob_and_squares(x, self.context) for reading in self.readings)
        fits, squares = zip(*pairs, strict=True)
        return sum(fits[1:], fits[0]), sum(squares[1:], squares[0])

    def _checked(self, residuals: list[Tensor], x: Tensor) -> Tensor:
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
    return parts[0] if len(parts) == 1 else torch.cat(parts, -1)


# Observations beside only those cells of an ensemble that they read.


@dataclass(frozen=True)
class ObservationEnsemble:
    """A ``Likelihood`` of ``members``, whose columns are the state's cells ``support``.

    It may span several times. Each of its ``parts`` then reads a run of columns of its own, as they
    were at its time. With no ``support``, the members are the whole state.
    """

    parts: tuple[Observation, ...]
    widths: tuple[int, ...]
    members: Tensor
    support: Tensor | None

    @classmethod
    def of(cls, observation: Observation, members: Tensor) -> "ObservationEnsemble":
        if not observation.is_gaussian:
            observation = observation.as_gaussian(*moments(members))
        support = support_of(observation)
        if support is None or len(support) == members.shape[1]:
            return cls((observation,), (members.shape[1],), members, None)
        return cls((narrowed(observation, support),), (len(support),), members[:, support], support)

    @classmethod
    def joined(cls, obs_ensembles: Sequence["ObservationEnsemble"]) -> "ObservationEnsemble":
        return cls(
            tuple(part for obs_ensemble in obs_ensembles for part in obs_ensemble.parts),
            tuple(width for obs_ensemble in obs_ensembles for width in obs_ensemble.widths),
            torch.cat([obs_ensemble.members for obs_ensemble in obs_ensembles], 1),
            torch.cat([obs_ensemble.columns for obs_ensemble in obs_ensembles]),
        )

    @property
    def columns(self) -> Tensor:
        whole = partial(torch.arange, self.members.shape[1], device=self.members.device)
        return whole() if self.support is None else self.support

    @cached_property
    def cells(self) -> Tensor:
        """The state's cell at which each value lies; -1 for one that has no place."""
        own = zip(self.parts, self.columns.split(self.widths), strict=True)
        return join_values([cells[part.cells].where(part.cells >= 0, -1) for part, cells in own])

    @property
    def seen(self) -> Tensor:
        return join_values([part.seen for part in self.parts])

    @property
    def count(self) -> int:
        return sum(part.count for part in self.parts)

    @property
    def log_constant(self) -> Any:
        return sum(part.log_constant for part in self.parts)

    @property
    def is_gaussian(self) -> bool:
        return all(part.is_gaussian for part in self.parts)

    @property
    def is_linear(self) -> bool:
        return all(part.is_linear for part in self.parts)

    def residuals(self, x: Tensor) -> Tensor:
        return self._of_columns([part.residuals for part in self.parts], x)

    def linearize(self, x: Tensor) -> tuple[Tensor, LinearMap]:
        pairs = zip(self.parts, x.split(self.widths, -1), strict=True)
        residuals, maps = zip(*(part.linearize(own) for part, own in pairs), strict=True)
        return join_values(list(residuals)), LinearMap(
            partial(self._of_columns, [m.apply for m in maps]),
            partial(self._of_values, [m.transpose for m in maps]),
        )

    def sum_by_cell(self, values: Tensor) -> Tensor:
        return self._of_values([part.sum_by_cell for part in self.parts], values)

    def at_values(self, field: Tensor) -> Tensor:
        return self._of_columns([part.at_values for part in self.parts], field)

    def _of_columns(self, functions: list[BatchFunction], x: Tensor) -> Tensor:
        pairs = zip(functions, x.split(self.widths, -1), strict=True)
        return join_values([function(own) for function, own in pairs])

    def _of_values(self, functions: list[BatchFunction], values: Tensor) -> Tensor:
        pairs = zip(functions, values.split([part.size for part in self.parts], -1), strict=True)
        return join_values([function(own) for function, own in pairs])


def support_of(observation: Observation) -> Tensor | None:
    """The cells that the sensors read, in order; None unless they can do without the others."""
    context, found = observation.context.at_mean_parameters(), []
    for reading in observation.readings:
        if reading.index is None or not reading.sensor.is_same_everywhere(context):
            return None
        found.append(reading.index.flatten())
    return torch.cat(found).unique()


def narrowed(observation: Observation, support: Tensor) -> Observation:
    """For states that hold only the cells in ``support``."""
    readings = []
    for reading in observation.readings:
        assert reading.index is not None
        sensor, index = reading.sensor.on_cells(support), torch.searchsorted(support, reading.index)
        readings.append(replace(reading, sensor=sensor, layout=sensor.part, index=index))
    return replace(observation, readings=tuple(readings))
