"""The distances that a filter localizes by, and how coarse its analyses may be along each."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from torch import Tensor

from skda.labels._grid import Grid
from skda.space._geometry import Geometry
from skda.space._metric import Metric
from skda.space._places import Places, at_cells
from skda.space.local._columns import Columns, Sites
from skda.space.local._reach import Reach

# A grid with no more columns than this is quick without interpolation, and so is left exact.
EXACT_UP_TO = 10_000
_NODES_PER_RADIUS = 4
# A node costs about as much as so many cells that are each solved for themselves.
_CELLS_PER_NODE = 8
_N_SAMPLED = 64


@dataclass(frozen=True)
class Scope:
    """The horizontal comes first. Its radius may change; the ``others`` are fixed.

    A lattice pays only if its spacing is at least the metric's entry in ``resolutions``. It is used
    only if the scope ``is_coarse``.
    """

    metrics: tuple[Metric, ...]
    others: tuple[float, ...]
    resolutions: tuple[float, ...]
    is_coarse: bool

    @classmethod
    def of(cls, geometry: Geometry, others: Mapping[str, float], coarsens: bool) -> "Scope":
        places = all_places(geometry)
        n_columns = math.prod(map(len, places))
        depth = sum(math.prod(part.shape) for part in geometry.grid.parts) / n_columns
        served = [max(_CELLS_PER_NODE / max(depth, 1), 2), *[2] * len(others)]
        return cls(
            tuple(own.metric for own in places),
            tuple(others.values()),
            tuple(map(_resolution, places, served)) if coarsens else (math.inf,) * len(places),
            n_columns > EXACT_UP_TO,
        )

    def is_global(self, radius: float) -> bool:
        return min([radius, *self.others]) == math.inf

    def reach(self, radius: float) -> Reach:
        return Reach(self.metrics, (radius, *self.others))

    def columns(
        self, sites: Sites, radius: float, n_members: int, like: Tensor, exact: bool = False
    ) -> Columns:
        reach = self.reach(radius)
        exact = exact or not self.is_coarse
        steps = (own / _NODES_PER_RADIUS for own in reach.radii)
        spacings = [
            step if least <= step < math.inf and not exact else 0.0
            for step, least in zip(steps, self.resolutions, strict=True)
        ]
        return Columns(sites, reach, spacings, n_members, like)


def all_places(geometry: Geometry) -> list[Places]:
    return [geometry.horizontal, *geometry.separate.values()]


def sites_of(geometry: Geometry) -> Sites:
    return sites_on(geometry.grid, all_places(geometry))


def sites_on(grid: Grid, places: Sequence[Places], cells: np.ndarray | None = None) -> Sites:
    """Those of all active cells, or of some."""
    index = (own.of_cells(grid) if cells is None else own.of_some(grid, cells) for own in places)
    layer = at_cells(grid, _layers(grid, places[0]), cells)
    sites = Sites(tuple(own.positions for own in places), tuple(index), layer)
    return sites if cells is None else sites.some(slice(None))


def _layers(grid: Grid, places: Places) -> list[np.ndarray]:
    """For each variable, a table of ``Sites.layer`` over the dimensions that add no distance."""
    found, start = dict[int, np.ndarray](), 0
    for k in np.argsort(list(grid.variables) or [""]):
        part, table = grid.parts[k], places.tables[k]
        layer = np.zeros([1] * table.ndim, int)
        for dim, n, m in sorted(zip(part.dims, part.shape, table.shape, strict=True)):
            if n > m:
                layer = n * layer + part.aligned((dim,), pd.factorize(part.axis(dim), sort=True)[0])
        found[k], start = start + layer, start + layer.size
    return [found[k] for k in sorted(found)]


def _resolution(places: Places, served: float) -> float:
    """The spacing at which each node of a lattice serves about so many places."""
    n_dims = 2 if places.metric.on_sphere else len(places.metric.periods)
    nearest = places.nearest
    if nearest.tree.n < 2:
        return math.inf
    some = nearest.tree.data[np.linspace(0, nearest.tree.n - 1, _N_SAMPLED).astype(int)]
    for_two = float(np.median(nearest(some, 3 + 2 * n_dims)[0][:, -1]))
    return for_two * (served / 2) ** (1 / n_dims) or math.inf
