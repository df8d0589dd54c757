"""What a function sees besides the state."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from torch import Tensor


@dataclass(frozen=True)
class Context:
    """Parameters, inputs and the model time.

    ``seed`` is that of the run, for a function that draws random numbers of its own.
    """

    shared: Mapping[str, Tensor]
    per_member: Mapping[str, Tensor] = field(default_factory=dict)
    time: float = 0.0
    seed: int = 0

    def at(self, time: float) -> "Context":
        return Context(self.shared, self.per_member, time, self.seed)

    def with_members(self, per_member: Mapping[str, Tensor]) -> "Context":
        return replace(self, per_member=per_member)

    def repeated(self, times: int) -> "Context":
        """For a batch in which each member stands so many times in a row."""
        return self.with_members(
            {n: v.repeat_interleave(times, 0) for n, v in self.per_member.items()}
        )

    def at_mean_parameters(self) -> "Context":
        means = {name: value.mean(0) for name, value in self.per_member.items()}
        return Context({**self.shared, **means}, {}, self.time, self.seed)
