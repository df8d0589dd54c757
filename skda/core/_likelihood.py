"""What the updates need to know of an observation, and whether they could follow it."""

from typing import Protocol

from torch import Tensor

from skda.core._jacobian import LinearMap

_FAR, _PROGRESS = 25.0, 0.5


class Likelihood(Protocol):
    """An observation whose noise has been scaled to independent standard normals."""

    def residuals(self, x: Tensor) -> Tensor:
        """Data minus prediction, ``(members, observed)``."""

    def linearize(self, x: Tensor) -> tuple[Tensor, LinearMap]:
        """The residuals, and the prediction's Jacobian averaged over the members."""

    def sum_by_cell(self, values: Tensor) -> Tensor:
        """Add up one number for each observed value, at the cell where it lies."""

    def at_values(self, field: Tensor) -> Tensor:
        """Read one number for each cell where the observed values lie."""


def stalled_share(before: Tensor, after: Tensor) -> float:
    """The share of values that the members missed by far before an update, and still do.

    Both arguments are mean squared residuals.
    """
    return share_of((before > _FAR) & (after > _FAR) & (after > _PROGRESS * before))


def share_of(flags: Tensor) -> float:
    return int(flags.count_nonzero()) / len(flags)
