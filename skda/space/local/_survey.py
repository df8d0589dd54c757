"""The correlations of a large state, sampled around a few anchor cells at any distance."""

import math
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from skda.core._tapers import gaspari_cohn
from skda.space._geometry import Geometry
from skda.space._places import Nearest
from skda.space.local._ladder import N_ANCHORS, Ladder, ladder_radii, unit_anomalies, without_chance
from skda.space.local._scope import sites_on

_N_NEAREST, _THINNING = 64, 8


class Anchors(NamedTuple):
    """``cells``, ``(anchors, 1 + neighbours)``, begins with each anchor. Cell -1 is masked.

    ``weights``, ``(radii, anchors, neighbours)``, is the taper times the places each stands for.
    """

    cells: Tensor
    radii: np.ndarray
    weights: Tensor

    def to(self, like: Tensor) -> "Anchors":
        return Anchors(self.cells.to(like.device), self.radii, self.weights.to(like))

    def measure(self, members: Tensor) -> tuple[Tensor, Ladder]:
        """The area for each radius, and the ladder."""
        cells = self.cells
        units, spread = unit_anomalies(members[:, cells.flatten()])
        units, counts = units.unflatten(1, cells.shape), spread.view(cells.shape) & (cells >= 0)
        counts, n_anchors = counts[:, 1:] & counts[:, :1], counts[:, 0].sum().clamp(min=1)
        squared = without_chance((units[..., :1] * units[..., 1:]).sum(0).square(), len(members))
        terms = torch.stack([squared.where(counts, 0), counts.to(squared)]).flatten(1) / n_anchors
        areas, n_cells = (terms @ self.weights.flatten(1).T).clamp(min=1)
        return areas, Ladder(self.radii, n_cells.detach())


class Surveyor:
    """Farther neighbours come from ever thinner samples of the places, so the cost stays fixed."""

    def __init__(self, geometry: Geometry) -> None:
        self._grid, self._places = geometry.grid, geometry.horizontal
        self._starts = np.cumsum([0, *(math.prod(part.shape) for part in self._grid.parts)])
        self._thinned = cache(self._thin)

    def around(self, observed: np.ndarray) -> Anchors:
        """Within the variables and levels that are observed, for those decide the update."""
        observed = (
            np.unique(observed[observed >= 0])
            if (observed >= 0).any()
            else np.arange(self._grid.size)
        )
        chosen = np.linspace(0, len(observed) - 1, min(len(observed), N_ANCHORS)).astype(int)
        order = sites_on(self._grid, [self._places], observed).order(np.arange(len(observed)))
        anchors = self._grid.full_position(observed[np.sort(order[chosen])])
        variable = np.searchsorted(self._starts, anchors, "right") - 1
        found = [self._in_variable(k, anchors[variable == k]) for k in np.unique(variable)]
        width = max(part[0].shape[1] for part in found)
        cells, distance, count = (
            np.vstack([np.pad(a, ((0, 0), (0, width - a.shape[1]))) for a in arrays])
            for arrays in zip(*found, strict=True)
        )
        weights = [gaspari_cohn(torch.from_numpy(distance), radius) for radius in self._radii]
        cells = self._grid.active_position(np.hstack([anchors[:, None], cells]))
        return Anchors(
            torch.from_numpy(cells), self._radii, torch.stack(weights) * torch.from_numpy(count)
        )

    def _in_variable(self, k: int, anchors: np.ndarray) -> tuple[np.ndarray, ...]:
        """Cells of the full grid, their distances, and how many each stands for."""
        places, shape = self._places, self._grid.parts[k].shape
        table = places.tables[k]
        own = np.broadcast_to(table, shape).flat[anchors - self._starts[k]]
        found, counts = [], []
        for level, nearest in enumerate(self._thinned(int(table.flat[0]), table.size)):
            ranks = slice(_N_NEAREST // _THINNING if level else 0, None)
            found.append(nearest(np.nan_to_num(places.points[own]), _N_NEAREST)[1][:, ranks])
            counts.append(np.full(found[-1].shape, float(_THINNING**level)))
        others = np.hstack(found) if found else own[:, None]

        def offset(place: np.ndarray) -> Any:
            index = np.unravel_index(place - table.flat[0], table.shape or (1,))
            return np.ravel_multi_index(index, shape or (1,))

        here, there = (torch.from_numpy(places.positions[:, p]) for p in (own[:, None], others))
        cells = (anchors - offset(own))[:, None] + offset(others)
        count = np.hstack(counts) if counts else np.ones(others.shape)
        return cells, places.metric.distance(here, there).numpy(), count

    def _thin(self, first: int, size: int) -> list[Nearest]:
        places = self._places
        nearest = (
            places.nearest if size == len(places) else Nearest(places, first + np.arange(size))
        )
        # A stride could fall in step with the rows of a grid.
        order, found = np.random.default_rng(0).permutation(nearest.among), [nearest]
        while len(order) > _N_NEAREST:
            order = order[: len(order) // _THINNING]
            found.append(Nearest(places, order))
        return found if nearest.tree.n > 1 else []

    @cached_property
    def _radii(self) -> np.ndarray:
        nearest = self._places.nearest
        points = nearest.tree.data
        if len(points) < 2:
            return ladder_radii(0, 0)
        some = points[np.linspace(0, len(points) - 1, N_ANCHORS).astype(int)]
        distance = np.median(nearest(some, _N_NEAREST)[0], 0)
        if not distance.any():
            return ladder_radii(0, 0)
        # A chord is up to this much shorter than its arc.
        extent = math.pi / 2 * float(np.linalg.norm(np.ptp(points, axis=0)))
        return ladder_radii(float(distance[distance > 0][0]), extent)
