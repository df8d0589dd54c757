"""The radii that a filter may localize by, and the ensemble's correlations within each.

The correlation area within a radius is ``sum_j taper(d_ij) corr(x_i, x_j)^2``, for a typical cell
i: how many cells move as one. The tapered count of cells, over that area, is how many independent
cells a local analysis has to fit.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from skda.data._grid import Grid
from skda.linalg._members import unit_anomalies
from skda.linalg._tapers import gaspari_cohn
from skda.space._geometry import Geometry, Metric, Nearest, Places, at_cells
from skda.space._neighbourhoods import Columns, Reach, Sites

# A grid with no more columns than this is quick without interpolation, and so is left exact.
EXACT_UP_TO = 10_000
_NODES_PER_RADIUS = 4
# A node costs about as much as so many cells that are each solved for themselves.
_CELLS_PER_NODE = 8
_N_SAMPLED = 64
_RADII_PER_HALVING = 4
_RATIO = 2 ** (1 / _RADII_PER_HALVING)
N_ANCHORS = 48
_N_NEAREST, _THINNING = 64, 8


@dataclass(frozen=True)
class Scope:
    """The distances that a filter localizes by, and how coarse its analyses may be along each.

    The horizontal comes first. Its radius may change; the ``others`` are fixed. A lattice pays only
    if its spacing is at least the metric's entry in ``resolutions``. It is used only if the scope
    ``is_coarse``.
    """

    metrics: tuple[Metric, ...]
    others: tuple[float, ...]
    resolutions: tuple[float, ...]
    is_coarse: bool

    @classmethod
    def of(cls, geometry: Geometry, others: Mapping[str, float], coarsens: bool) -> "Scope":
        """For a geometry that has the coordinates of ``others`` apart."""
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
        """Whether nothing is tapered at this horizontal radius."""
        return min([radius, *self.others]) == math.inf

    def reach(self, radius: float) -> Reach:
        """The taper for this horizontal radius."""
        return Reach(self.metrics, (radius, *self.others))

    def columns(
        self, sites: Sites, radius: float, n_members: int, like: Tensor, exact: bool = False
    ) -> Columns:
        """The nodes for some cells: on a lattice where that pays, unless ``exact``."""
        reach = self.reach(radius)
        exact = exact or not self.is_coarse
        steps = (own / _NODES_PER_RADIUS for own in reach.radii)
        spacings = [
            step if least <= step < math.inf and not exact else 0.0
            for step, least in zip(steps, self.resolutions, strict=True)
        ]
        return Columns(sites, reach, spacings, n_members, like)


def all_places(geometry: Geometry) -> list[Places]:
    """The horizontal places, and then those along each coordinate that is apart."""
    return [geometry.horizontal, *geometry.separate.values()]


def sites_of(geometry: Geometry) -> Sites:
    """The sites of a geometry's active cells."""
    return sites_on(geometry.grid, all_places(geometry))


def sites_on(grid: Grid, places: Sequence[Places], cells: np.ndarray | None = None) -> Sites:
    """The sites of all active cells of a grid, or of some that are given in order."""
    index = (p.of_cells(grid) if cells is None else at_cells(grid, p.tables, cells) for p in places)
    layer = at_cells(grid, layer_tables(grid, places[0]), cells)
    sites = Sites(tuple(own.positions for own in places), tuple(index), layer)
    return sites if cells is None else sites.some(slice(None))


def layer_tables(grid: Grid, places: Places) -> list[np.ndarray]:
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


@dataclass(frozen=True)
class RadiusCandidates:
    """Radii in geometric progression, and the tapered count of cells within each, ``n_cells``.

    ``areas``, ``(..., radii)``, are the correlation areas. On a small state, a radius may be an
    array with one for each series.
    """

    radii: np.ndarray
    n_cells: Tensor

    def fits_untapered(self, budget: float) -> bool:
        """Whether the whole state, with no taper, has at most ``budget`` cells."""
        return bool(self.n_cells[-1] <= budget)

    def candidates(self, areas: Tensor, budget: float, count: int) -> list[np.ndarray]:
        """The largest radius that holds at most ``budget`` independent cells, and halves of it."""
        if self.fits_untapered(budget):
            return [np.array(math.inf)]
        top = (self.n_cells <= budget * areas).cumprod(-1).sum(-1) - 1
        below = _RADII_PER_HALVING * torch.arange(count, device=top.device)
        chosen = (top[..., None] - below).clamp(min=0).movedim(-1, 0)
        return list(map(np.asarray, self.radii[chosen.cpu().numpy()]))

    def is_borne_out(self, areas: Tensor, n_members: int) -> Tensor:
        """Whether a cell correlates more with its nearest neighbours than with all cells."""
        if len(self.radii) == 1:
            return torch.zeros_like(areas[..., 0], dtype=torch.bool)
        others = (areas.detach() - 1) / (self.n_cells - 1)
        near = others[..., min(_RADII_PER_HALVING, len(self.radii) - 2)]
        # Three times the standard error of a mean of r^2 over two neighbours of each anchor.
        return near - others[..., -1] > 3 / N_ANCHORS**0.5 / n_members

    def steps(self, widest: float) -> np.ndarray:
        """Radii a factor of root two apart, which stop growing at ``widest``."""
        return np.append(self.radii[: -1 : _RADII_PER_HALVING // 2], math.inf).clip(max=widest)

    def n_independent(self, areas: Tensor, radius: Any) -> Tensor:
        """How many independent cells lie within a radius: ``n_cells / area``."""
        k = np.searchsorted(self.radii, radius * (1 - 1e-9))
        if isinstance(radius, np.ndarray):
            return self.n_cells[k] / areas[np.arange(len(k)), k]
        return self.n_cells[k] / areas[..., k]


def candidate_radii(spacing: float, extent: float) -> np.ndarray:
    """Radii from one that reaches the next place to one that spans them all, and then infinity."""
    n_radii = max(int(math.log(2 * extent / spacing, _RATIO)), 0) + 1 if extent else 0
    return np.array([*(2 * spacing * _RATIO**k for k in range(n_radii)), math.inf])


def debiased(squared_correlation: Tensor, n_members: int) -> Tensor:
    """``((n - 1) r^2 - 1) / (n - 2)``, since sampling alone gives an r^2 of 1 / (n - 1)."""
    return (squared_correlation * (n_members - 1) - 1) / max(n_members - 2, 1)


class Anchors(NamedTuple):
    """A few anchor cells and a sample of their neighbours, at which correlations are measured.

    ``cells``, ``(anchors, 1 + neighbours)``, begins with each anchor. Cell -1 is masked.

    ``weights``, ``(radii, anchors, neighbours)``, is the taper times the places each stands for.
    """

    cells: Tensor
    radii: np.ndarray
    weights: Tensor

    def to(self, like: Tensor) -> "Anchors":
        return Anchors(self.cells.to(like.device), self.radii, self.weights.to(like))

    def measure(self, members: Tensor) -> tuple[Tensor, RadiusCandidates]:
        """The correlation area for each radius, ``(radii,)``, and the candidate radii."""
        cells = self.cells
        units, spread = unit_anomalies(members[:, cells.flatten()])
        units, counts = units.unflatten(1, cells.shape), spread.view(cells.shape) & (cells >= 0)
        counts, n_anchors = counts[:, 1:] & counts[:, :1], counts[:, 0].sum().clamp(min=1)
        squared = debiased((units[..., :1] * units[..., 1:]).sum(0).square(), len(members))
        terms = torch.stack([squared.where(counts, 0), counts.to(squared)]).flatten(1) / n_anchors
        areas, n_cells = (terms @ self.weights.flatten(1).T).clamp(min=1)
        return areas, RadiusCandidates(self.radii, n_cells.detach())


class LayerSample(NamedTuple):
    """The cells of one variable's unobserved ``layers`` around some observed ``values``.

    ``cells`` is ``(values, layers, neighbours)``, with -1 for a masked one, and ``distances`` lacks
    the layers. ``groups``, ``(observed layers, values)``, marks the layer that each value lies in.
    """

    values: Tensor
    groups: Tensor
    layers: Tensor
    cells: Tensor
    distances: Tensor


class Sampler(Protocol):
    """Chooses the cells at which correlations are measured, given the observed ones."""

    n_layers: int

    def around(self, observed: np.ndarray) -> Anchors: ...

    def across_layers(self, observed: np.ndarray) -> list[LayerSample]: ...


class CorrelationSampler:
    """Chooses ``Anchors`` and ``LayerSample``s in a state, with neighbours at any distance.

    Farther neighbours come from ever thinner samples of the places, so the cost stays fixed.
    """

    def __init__(self, geometry: Geometry) -> None:
        self._grid, self._places = geometry.grid, geometry.horizontal
        self._starts = np.cumsum([0, *(math.prod(part.shape) for part in self._grid.parts)])
        self._thinned = cache(self._thin)
        self._layers = layer_tables(self._grid, self._places)
        self.n_layers = sum(table.size for table in self._layers)
        self._latest: tuple[np.ndarray, list[LayerSample]] | None = None

    def around(self, observed: np.ndarray) -> Anchors:
        """Anchors among the observed cells, since their variables and levels decide the update."""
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

    def across_layers(self, observed: np.ndarray) -> list[LayerSample]:
        """A sample for each variable with unobserved layers. A value with no place may read any."""
        latest = self._latest  # read once: another thread may replace it at any moment
        if latest is None or not np.array_equal(latest[0], observed):
            is_open = self.n_layers == 1 or (observed < 0).any()
            latest = self._latest = observed, [] if is_open else list(self._across(observed))
        return latest[1]

    def _across(self, observed: np.ndarray) -> Iterator[LayerSample]:
        grid, places = self._grid, self._places
        cells, values = np.unique(observed, return_index=True)
        sites = sites_on(grid, [places], cells)
        order, (seen, counts) = (
            sites.order(np.arange(len(cells))),
            np.unique(sites.layer, return_counts=True),
        )
        share = max(N_ANCHORS // len(seen), _THINNING)
        chosen = np.concatenate(
            [
                own[np.linspace(0, len(own) - 1, min(len(own), share)).astype(int)]
                for own in np.split(order, counts.cumsum()[:-1])
            ]
        )
        groups = sites.layer[chosen] == seen[:, None]
        own = at_cells(grid, places.tables, cells)[chosen]
        for k, (part, layers) in enumerate(zip(grid.parts, self._layers, strict=True)):
            unseen = np.flatnonzero(~np.isin(layers, seen))
            if len(unseen) and places.tables[k].size > 1:
                others, distances, _ = self._neighbours(k, own)
                # Ranks that double, so that near and far relations count alike.
                rank = np.arange(others.shape[1])
                kept = np.where(rank < _N_NEAREST, rank & (rank - 1) == 0, rank % 16 == 0)
                firsts = np.ravel_multi_index(np.unravel_index(unseen, layers.shape), part.shape)
                found = self._starts[k] + firsts[:, None] + self._offset(k, others[:, None, kept])
                found = grid.active_position(found)
                parts = values[chosen], groups, layers.flat[unseen], found, distances[:, kept]
                yield LayerSample(*map(torch.from_numpy, parts))

    def _in_variable(self, k: int, anchors: np.ndarray) -> tuple[np.ndarray, ...]:
        """The neighbours in the full grid, their distances, and how many each stands for."""
        table = np.broadcast_to(self._places.tables[k], self._grid.parts[k].shape)
        own = table.flat[anchors - self._starts[k]]
        others, distances, counts = self._neighbours(k, own)
        cells = (anchors - self._offset(k, own))[:, None] + self._offset(k, others)
        return cells, distances, counts

    def _offset(self, k: int, place: np.ndarray) -> Any:
        """Where some of a variable's places stand within one of its layers."""
        table = self._places.tables[k]
        index = np.unravel_index(place - table.flat[0], table.shape or (1,))
        return np.ravel_multi_index(index, self._grid.parts[k].shape or (1,))

    def _neighbours(self, k: int, own: np.ndarray) -> tuple[np.ndarray, ...]:
        """A variable's places around some others, their distances, and how many each stands for."""
        places, table = self._places, self._places.tables[k]
        found, counts = [], []
        for level, nearest in enumerate(self._thinned(int(table.flat[0]), table.size)):
            ranks = slice(_N_NEAREST // _THINNING if level else 0, None)
            found.append(nearest(np.nan_to_num(places.points[own]), _N_NEAREST)[1][:, ranks])
            counts.append(np.full(found[-1].shape, float(_THINNING**level)))
        others = np.hstack(found) if found else own[:, None]
        here, there = (torch.from_numpy(places.positions[:, p]) for p in (own[:, None], others))
        count = np.hstack(counts) if counts else np.ones(others.shape)
        return others, places.metric.distance(here, there).numpy(), count

    def _thin(self, first: int, size: int) -> list[Nearest]:
        """Searches among ever thinner random samples of one variable's places."""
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
            return candidate_radii(0, 0)
        some = points[np.linspace(0, len(points) - 1, N_ANCHORS).astype(int)]
        distance = np.median(nearest(some, _N_NEAREST)[0], 0)
        if not distance.any():
            return candidate_radii(0, 0)
        # A chord is up to this much shorter than its arc.
        extent = math.pi / 2 * float(np.linalg.norm(np.ptp(points, axis=0)))
        return candidate_radii(float(distance[distance > 0][0]), extent)
