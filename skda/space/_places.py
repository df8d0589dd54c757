"""The distinct positions of a state along some of its coordinates."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from skda.labels._grid import Grid
from skda.labels._variables import by_part
from skda.space._metric import Metric, position_order


@dataclass(frozen=True, eq=False)
class Places:
    """Masks play no part in them.

    Attributes
    ----------
    axes
        For each variable, its coordinates, with an axis of length one where they do not vary. On
        the sphere they are latitude and longitude.
    merges
        Whether equal positions are one place, as those of a depth over several dimensions are.
    """

    metric: Metric
    axes: Sequence[Sequence[np.ndarray]]
    merges: bool = False

    @property
    def positions(self) -> np.ndarray:
        """``(axes, places)``."""
        return self._listed[0]

    @property
    def tables(self) -> list[np.ndarray]:
        """For each variable, its cells' places, with an axis of length one where those repeat."""
        return self._listed[1]

    @cached_property
    def _listed(self) -> tuple[np.ndarray, list[np.ndarray]]:
        """Variables with equal coordinates share their places."""
        found, tables, start = list[tuple[np.ndarray, int]](), [], 0
        for axes in self.axes:
            aligned = self.metric.positions(axes)
            positions = aligned.reshape(len(aligned), -1)
            same = (at for old, at in found if np.array_equal(old, positions, equal_nan=True))
            if (offset := next(same, None)) is None:
                found.append((positions, offset := start))
                start += positions.shape[1]
            tables.append(np.arange(offset, offset + positions.shape[1]).reshape(aligned.shape[1:]))
        positions = np.concatenate([old for old, _ in found], 1)
        if not self.merges:
            return positions, tables
        distinct, index = np.unique(positions[0], return_inverse=True)
        return distinct[None], [index[table] for table in tables]

    def __len__(self) -> int:
        return self.positions.shape[1]

    def of_cells(self, grid: Grid) -> np.ndarray:
        """The place of each active cell."""
        found = [part.at_cells(table) for part, table in zip(grid.parts, self.tables, strict=True)]
        lost = np.isnan(self.positions).any(0)
        for table, own in zip(self.tables, found, strict=True):
            if table.size > 1 and lost.any() and lost[own].any():
                raise ValueError(
                    "The state has cells with NaN coordinates. Fill them in, or mask them."
                )
        return found[0] if len(found) == 1 else np.concatenate(found)

    def of_some(self, grid: Grid, cells: np.ndarray) -> np.ndarray:
        """The same for some cells, in order, at a cost that does not grow with the grid."""
        return at_cells(grid, self.tables, cells)

    def window(self, variable: int, slices: Sequence[slice]) -> "Places":
        """Those of a block of one variable."""
        return replace(self, axes=[[within(axis, slices) for axis in self.axes[variable]]])

    @cached_property
    def points(self) -> np.ndarray:
        return self.metric.flat(self.positions)

    @cached_property
    def nearest(self) -> "Nearest":
        return Nearest(self, np.arange(len(self)))


class Nearest:
    """Finds the nearest of some places. Those with no position are left out."""

    def __init__(self, places: Places, among: np.ndarray) -> None:
        among = among[np.isfinite(places.points[among]).all(1)]
        # Ties, and samples of the places, must not follow the order in which a grid is stored.
        self.among = among[position_order(places.positions[:, among])]
        self.tree = KDTree(places.points[self.among], balanced_tree=False)

    def __call__(self, points: np.ndarray, count: int = 1) -> tuple[np.ndarray, np.ndarray]:
        """Distances and places, each ``(points, count)``, or fewer if there are not so many."""
        distance, found = self.tree.query(points, range(1, min(count, self.tree.n) + 1))
        return distance, self.among[found]


def at_cells(grid: Grid, tables: Sequence[np.ndarray], cells: np.ndarray | None) -> np.ndarray:
    """Read each variable's table at all active cells, or at some that are given in order."""
    if cells is None:
        return np.concatenate([p.at_cells(t) for p, t in zip(grid.parts, tables, strict=True)])
    parts = zip(grid.parts, tables, by_part(grid, grid.full_position(cells)), strict=True)
    return np.concatenate([np.broadcast_to(t, part.shape).flat[own] for part, t, own in parts])


def within(aligned: Any, slices: Sequence[slice]) -> Any:
    """A block of values that have an axis of length one where they do not vary."""
    pairs = zip(slices, aligned.shape, strict=True)
    return aligned[(*(part if n > 1 else slice(None) for part, n in pairs), ...)]
