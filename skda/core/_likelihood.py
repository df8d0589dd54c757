"""What the updates need to know of an observation, and whether they could follow it."""

from typing import Any, Protocol

from torch import Tensor

from skda.core._jacobian import LinearMap

_FAR, _PROGRESS = 25.0, 0.5


class Likelihood(Protocol):
    """What was observed at one time, with the noise scaled to independent standard normals.

    States are ``(..., members, size)``. In a batch, a value that only other series have is masked:
    its residual and its derivative are zero.
    """

    @property
    def seen(self) -> Tensor:
        """One for each value that a series has and zero for the others, ``(..., observed)``."""

    @property
    def count(self) -> Any:
        """How many values each series has."""

    @property
    def cells(self) -> Tensor:
        """Where each value lies; -1 for one that has no place."""

    @property
    def is_linear(self) -> bool:
        """Whether the predictions are known to be linear in the state."""

    @property
    def log_constant(self) -> Any:
        """The log-likelihood is minus this, and minus half the sum of squared residuals."""

    def residuals(self, x: Tensor) -> Tensor:
        """Data minus prediction, ``(..., members, observed)``."""

    def linearize(self, x: Tensor) -> tuple[Tensor, LinearMap]:
        """The residuals, and the prediction's Jacobian averaged over the members."""

    def sum_by_cell(self, values: Tensor) -> Tensor:
        """Add up one number for each observed value, at the cell where it lies."""

    def at_values(self, field: Tensor) -> Tensor:
        """Read one number for each cell where the observed values lie."""


class FullLikelihood(Likelihood, Protocol):
    def log_prob(self, x: Tensor) -> Tensor:
        """The log-likelihood, ``(..., members)``."""


def stalled_share(before: Tensor, after: Tensor, likelihood: Likelihood) -> Tensor:
    """The share of values that the members missed by far before an update, and still do.

    Both arguments are mean squared residuals.
    """
    stalled = (before > _FAR) & (after > _FAR) & (after > _PROGRESS * before)
    return count_of(stalled, after) / likelihood.count


def count_of(flags: Tensor, like: Tensor) -> Tensor:
    # Counting along an axis is ten times as slow.
    return flags.count_nonzero(-1 if flags.ndim > 1 else None).to(like.dtype)
