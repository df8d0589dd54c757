"""What a function sees besides the state: parameters, inputs, covariates and the time."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from skda.linalg._batch import take

# Under these names, which no parameter has, there travel with the parameters: a likelihood's data,
# the number of each series, and the values for an ``rng`` to give as its normal draws.
DATA, SERIES, WHITE = "", " series", " white"
# And so do ``t`` and ``dt``, where the members stand for different rows, or one compiled graph
# serves all times.
TIME, DT = " t", " dt"
# The covariates at a model time: those that all series share, and those with an axis over them.
# Given an array of times, its axes come first.
CovariatesAt = Callable[[Any], tuple[dict[str, Tensor], dict[str, Tensor]]]


class Context(NamedTuple):
    """Parameters, inputs and the model time.

    Attributes
    ----------
    shared
        The values that all members and series have in common, by name.
    per_member
        With the leading axes of the states, ``(..., members)``.
    seed
        That of the run, for a function that draws random numbers of its own.
    per_series
        With a first axis over the series. None where the states have no such axis.
    dt
        The length of the step or, for a sensor, of the gap before its row.
    generator
        The stream for a function that names ``rng``. With None, each draw is a typical value.
    covariates
        Those that are still to be read at ``time``, by ``with_covariates``.
    scenarios
        Inputs over a dimension ``member``, ``(..., members, *shape)``. Their means stand with the
        other inputs, for all but the dynamics of an ensemble.
    """

    shared: Mapping[str, Tensor]
    per_member: Mapping[str, Tensor] = {}
    time: float = 0.0
    seed: int = 0
    per_series: Mapping[str, Tensor] | None = None
    dt: float = 1.0
    generator: torch.Generator | None = None
    covariates: CovariatesAt | None = None
    scenarios: Mapping[str, Tensor] = {}

    @property
    def n_distinct(self) -> int:
        """How many series it has values for: one, if they share all."""
        return max(map(len, (self.per_series or {}).values()), default=1)

    def at(self, time: float, dt: float | None = None) -> "Context":
        """At another time, and with another step length if one is given."""
        return self._replace(time=time, dt=self.dt if dt is None else dt)

    def seeded(self, seed: int) -> "Context":
        return self._replace(seed=seed)

    def drawing_from(self, generator: torch.Generator) -> "Context":
        return self._replace(seed=generator.initial_seed(), generator=generator)

    def with_members(self, per_member: Mapping[str, Tensor]) -> "Context":
        return self._replace(per_member=per_member)

    def with_values(
        self, values: Mapping[str, Tensor], per_member: Mapping[str, Tensor] | None = None
    ) -> "Context":
        """Set one value of these for each series, and only ``per_member`` for the members."""
        if self.per_series is None:
            return self._replace(shared={**self.shared, **values}, per_member=per_member or {})
        return self._replace(per_series={**self.per_series, **values}, per_member=per_member or {})

    def with_scenarios(self, n_members: int) -> "Context":
        """A copy with the scenarios as values for each member. The members take them in turn."""
        if not self.scenarios:
            return self
        axis, own = int(self.per_series is not None), dict(self.per_member)
        for name, values in self.scenarios.items():
            turn = torch.arange(n_members, device=values.device) % values.shape[axis]
            own[name] = values.index_select(axis, turn)
        return self._replace(per_member=own, scenarios={})

    def with_covariates(self) -> "Context":
        """A copy with the covariates at this time as plain values. The series must have no axis."""
        if self.covariates is None:
            return self
        common, by_series = self.covariates(self.time)
        shared, own = {**self.shared, **common}, dict(self.per_member)
        for values in (shared, own):
            if (series := values.pop(SERIES, None)) is not None:
                # vmap takes no index that is a single number.
                values |= {name: table[series[None]][0] for name, table in by_series.items()}
        return self._replace(shared=shared, per_member=own, covariates=None)

    def repeated(self, times: int) -> "Context":
        """The context of a batch in which each member stands so many times in a row."""
        return self.with_members(
            {n: v.repeat_interleave(times, 0) for n, v in self.per_member.items()}
        )

    def at_mean_parameters(self) -> "Context":
        """A copy with the members' own values replaced by their mean in each series."""
        axis = int(self.per_series is not None)
        return self.with_values({name: v.mean(axis) for name, v in self.per_member.items()})

    def of_series(self, series: int | Tensor) -> "Context":
        """The context of some of the series, or of one with no axis over series."""
        if self.per_series is None:
            return self
        parts = dict(self.per_series), dict(self.per_member), dict(self.scenarios)
        values, own, scenarios = take(parts, series)
        some = self._replace(per_series=values, per_member=own, scenarios=scenarios)
        return some.as_one_series(values) if isinstance(series, int) else some

    def as_one_series(self, values: Mapping[str, Tensor]) -> "Context":
        """The context of the one series that has these values, with no axis over series."""
        return self._replace(shared={**self.shared, **values}, per_series=None)

    def flattened(self, n_members: int) -> "Context":
        """The context of the members of all series, one after another."""
        assert self.per_series is not None
        own = {name: v.repeat_interleave(n_members, 0) for name, v in self.per_series.items()}
        own |= {name: v.flatten(0, 1) for name, v in self.per_member.items()}
        return self._replace(per_member=own, per_series=None, scenarios={})


def time_tensor(time: float) -> Tensor:
    """The ``t`` that functions get: a double on the CPU, which every device can read."""
    return torch.tensor(time, dtype=torch.float64, device="cpu")
