"""Numbers that are compared one by one, each on its own scale."""

from typing import Any, NamedTuple

import numpy as np


class Entries(NamedTuple):
    """Flat ``values``, and how far rounding may have moved each."""

    values: np.ndarray
    tolerance: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray, tolerance: Any) -> "Entries":
        tolerance = np.nan_to_num(np.broadcast_to(tolerance, values.shape), posinf=0)
        return cls(values.astype(float).ravel(), tolerance.ravel())

    def folded(self, most: int) -> "Entries":
        """Weighted sums over neighbours, if there are more than ``most`` entries."""
        if (size := len(self.values)) <= most:
            return self
        starts = np.arange(most) * size // most
        # Unequal weights tell a swap of two entries.
        weights = 1 + np.arange(size) % 101 / 101
        finite = np.nan_to_num(self.values, posinf=0, neginf=0)
        return Entries(*(np.add.reduceat(weights * v, starts) for v in (finite, self.tolerance)))

    def matches(self, other: np.ndarray) -> bool:
        if other.shape != self.values.shape:
            return False
        is_finite = np.isfinite(self.values)
        is_near = abs(other[is_finite] - self.values[is_finite]) <= self.tolerance[is_finite]
        rest = other[~is_finite], self.values[~is_finite]
        return bool(is_near.all()) and np.array_equal(*rest, equal_nan=True)


# A key begins with the name for messages. None stands for a call that failed.
Facts = dict[tuple[Any, ...], Entries | str | None]
