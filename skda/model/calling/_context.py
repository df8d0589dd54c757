"""What a function sees besides the state."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from torch import Tensor

from skda.core._batch import take

# Under this name, which no parameter has, a likelihood's data travels with the parameters.
DATA = ""


@dataclass(frozen=True)
class Context:
    """Parameters, inputs and the model time.

    Attributes
    ----------
    per_member
        With the leading axes of the states, ``(..., members)``.
    seed
        That of the run, for a function that draws random numbers of its own.
    per_series
        With a first axis over the series. None where the states have no such axis.
    """

    shared: Mapping[str, Tensor]
    per_member: Mapping[str, Tensor] = field(default_factory=dict)
    time: float = 0.0
    seed: int = 0
    per_series: Mapping[str, Tensor] | None = None

    def at(self, time: float) -> "Context":
        return Context(self.shared, self.per_member, time, self.seed, self.per_series)

    def seeded(self, seed: int) -> "Context":
        return Context(self.shared, self.per_member, self.time, seed, self.per_series)

    def with_members(self, per_member: Mapping[str, Tensor]) -> "Context":
        return Context(self.shared, per_member, self.time, self.seed, self.per_series)

    def with_values(
        self, values: Mapping[str, Tensor], per_member: Mapping[str, Tensor] | None = None
    ) -> "Context":
        """With one value of these for each series, and only ``per_member`` for the members."""
        if self.per_series is None:
            return Context({**self.shared, **values}, per_member or {}, self.time, self.seed)
        return Context(
            self.shared, per_member or {}, self.time, self.seed, {**self.per_series, **values}
        )

    def repeated(self, times: int) -> "Context":
        """For a batch in which each member stands so many times in a row."""
        return self.with_members(
            {n: v.repeat_interleave(times, 0) for n, v in self.per_member.items()}
        )

    def at_mean_parameters(self) -> "Context":
        axis = int(self.per_series is not None)
        return self.with_values({name: v.mean(axis) for name, v in self.per_member.items()})

    def of_series(self, series: int | Tensor) -> "Context":
        """For some of the series, or for one with no axis over series."""
        if self.per_series is None:
            return self
        values, own = take((dict(self.per_series), dict(self.per_member)), series)
        if isinstance(series, int):
            return Context({**self.shared, **values}, own, self.time, self.seed)
        return Context(self.shared, own, self.time, self.seed, values)

    def flattened(self, n_members: int) -> "Context":
        """For the members of all series, one after another."""
        assert self.per_series is not None
        own = {name: v.repeat_interleave(n_members, 0) for name, v in self.per_series.items()}
        own |= {name: v.flatten(0, 1) for name, v in self.per_member.items()}
        return Context(self.shared, own, self.time, self.seed)
