"""Cells in columns that share their analyses, and the observations within reach of each.

Analyses are made at nodes: at every place, or on a coarser lattice from which their weights are
interpolated (Yang, Kalnay, Hunt and Bowler 2009). A lattice depends on its spacing alone, so any
grid can use it, and any chunk finds the same nodes.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import chain, product
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from skda.linalg._devices import is_limited
from skda.linalg._tapers import Block, Boxes, Patches, front_load, gaspari_cohn
from skda.space._geometry import EARTH_RADIUS_KM, Metric, compact_order, position_order

PATCH_WIDTH = 32
_PAIRS_AT_ONCE = 400_000
_Layout = tuple[Any, np.ndarray, Callable[[np.ndarray], np.ndarray]]
_TRANSFORM_ENTRIES = 4_000_000
_ENTRIES_AT_ONCE = 400_000
_WIDEST_BOX = 4096
_KEPT_PAIRS = 10_000_000


@dataclass(frozen=True)
class Reach:
    """How far an observation reaches: a product of Gaspari-Cohn tapers, one for each metric.

    A position lists the axes of each metric in turn, ``(axes, ...)``.
    """

    metrics: tuple[Metric, ...]
    radii: tuple[float, ...]

    def split(self, positions: Any) -> list[Any]:
        """Positions as those of each metric."""
        ends = np.cumsum([len(metric.periods) for metric in self.metrics])
        return [
            positions[end - len(m.periods) : end] for m, end in zip(self.metrics, ends, strict=True)
        ]

    def taper(self, first: Tensor, second: Tensor) -> Tensor:
        """``prod_m gaspari_cohn(distance_m, radius_m)``, between broadcast positions."""
        parts = zip(self.metrics, self.radii, self.split(first), self.split(second), strict=True)
        weights = [
            gaspari_cohn(metric.distance(a, b, radius), radius) for metric, radius, a, b in parts
        ]
        return math.prod(weights[1:], start=weights[0])

    def scaled(self, positions: np.ndarray) -> np.ndarray:
        """Positions as rows that lie under one apart on every axis where the taper is not 0."""
        parts = zip(self.metrics, self.radii, self.split(positions), strict=True)
        return np.hstack([metric.flat(own) / radius for metric, radius, own in parts])


class Neighbours:
    """Lists the sources, such as observations, around patches of nodes. No pair is kept."""

    def __init__(self, reach: Reach, sources: np.ndarray, like: Tensor) -> None:
        self._reach, self._like = reach, like
        self._sources = self._tensor(sources)
        points = reach.scaled(sources)
        is_placed = np.isfinite(points).all(1)
        self._placed, self._unplaced = np.flatnonzero(is_placed), np.flatnonzero(~is_placed)
        self._tree = KDTree(points[is_placed], balanced_tree=False)
        self._norm = 2 if len(reach.radii) == 1 else np.inf

    def patches(self, nodes: np.ndarray, rows: np.ndarray) -> Iterator[Patches]:
        """The sources within reach of patches of nodes, and their tapers, a batch at a time.

        ``nodes`` is ``(axes, nodes)``, and ``rows``, ``(patches, width)``, lists each patch's.
        Those with about as many sources come together.
        """
        points = self._reach.scaled(nodes[:, rows.ravel()]).reshape(*rows.shape, -1)
        centres = np.nan_to_num((points.min(1) + points.max(1)) / 2)
        extent = np.linalg.norm(points - centres[:, None], self._norm, axis=2).max(1)
        search = partial(self._tree.query_ball_point, p=self._norm)
        reach = np.nan_to_num(1 + extent, nan=np.inf)
        counts = search(centres, reach, return_length=True)
        lengths = counts + len(self._unplaced)
        for batch in _similar_batches(lengths, _PAIRS_AT_ONCE // rows.shape[1]):
            real = np.arange(counts[batch[0]]) < counts[batch, None]
            halos = np.zeros(real.shape, np.int64)
            found = search(centres[batch], reach[batch], return_sorted=True)
            halos[real] = self._placed[np.fromiter(chain.from_iterable(found), np.int64)]
            everywhere = np.broadcast_to(self._unplaced, (len(batch), len(self._unplaced)))
            real = np.hstack([real, everywhere >= 0])
            yield self._tapered(nodes, rows[batch], np.hstack([halos, everywhere]), real)

    def _tensor(self, values: np.ndarray) -> Tensor:
        """On the state's device, if that has the double precision which positions need."""
        tensor = torch.from_numpy(values)
        return tensor if is_limited(self._like) else tensor.to(self._like.device)

    def _tapered(
        self, nodes: np.ndarray, rows: np.ndarray, halos: np.ndarray, real: np.ndarray
    ) -> Patches:
        """Taper the ``real`` candidates in ``halos``, and drop those that are out of reach."""
        sources, at, is_real = map(self._tensor, (halos, nodes[:, rows, None], real[:, None]))
        device = self._like.device
        weights = self._reach.taper(at, self._sources[:, sources[:, None]]).mul_(is_real)
        kept = front_load(weights.amax(1) > 0)
        weights = weights.gather(2, kept[:, None].expand(-1, rows.shape[1], -1))
        return Patches(
            torch.from_numpy(rows).to(device),
            sources.gather(1, kept).to(device),
            weights.to(self._like),
        )


class Corners(NamedTuple):
    """The nodes between which each place is interpolated.

    Each place lies in a ``box``, whose ``corners``, ``(boxes, k)``, are some of the ``nodes``.

    ``shares`` is ``(places, k)``, or None where each place is its own node.
    """

    nodes: np.ndarray
    corners: np.ndarray
    box: np.ndarray
    shares: np.ndarray | None


@dataclass(frozen=True)
class Sites:
    """Where some cells lie: for each metric, positions and each cell's ``index`` among them.

    ``layer`` numbers each cell's variable and level, in the order of their names and labels.
    """

    positions: tuple[np.ndarray, ...]
    index: tuple[np.ndarray, ...]
    layer: np.ndarray

    def __len__(self) -> int:
        return len(self.index[0])

    @property
    def unplaced(self) -> np.ndarray:
        """Which cells have no horizontal position."""
        return np.isnan(self.positions[0]).any(0)[self.index[0]]

    def some(self, cells: Any) -> "Sites":
        """The sites of some cells, with only the positions that those use."""
        pairs = [np.unique(index[cells], return_inverse=True) for index in self.index]
        positions = (own[:, used] for own, (used, _) in zip(self.positions, pairs, strict=True))
        return Sites(tuple(positions), tuple(index for _, index in pairs), self.layer[cells])

    def order(self, cells: np.ndarray) -> np.ndarray:
        """Sort cells by layer and place, so that a sample does not follow how a grid is stored."""
        layer = np.where(cells >= 0, self.layer[cells], -1)
        return position_order(np.vstack([layer, self.at(cells)]))

    def at(self, cells: np.ndarray) -> np.ndarray:
        """The positions of cells, ``(axes, cells)``. Cell -1 is everywhere."""
        pairs = zip(self.positions, self.index, strict=True)
        return np.where(
            cells >= 0, np.vstack([own[:, index[cells]] for own, index in pairs]), np.nan
        )


class _Plan(NamedTuple):
    """A ``Block`` that has met no observations yet."""

    nodes: np.ndarray
    rows: np.ndarray
    boxes: list[Boxes]
    columns: Tensor | None


class Columns:
    """The nodes at which a state is analysed, and how each cell blends those around it.

    ``spacings`` gives the lattice of each metric, or zero for a node at each of its places.
    """

    def __init__(
        self, sites: Sites, reach: Reach, spacings: Sequence[float], n_members: int, like: Tensor
    ) -> None:
        self.size, self.reach, self.like = len(sites), reach, like
        self._sites, self._n_members = sites, n_members
        self._factors = [
            _nodes_for(metric, positions, radius, spacing)
            for metric, radius, positions, spacing in zip(
                reach.metrics, reach.radii, sites.positions, spacings, strict=True
            )
        ]
        self.unplaced = self._tensor(np.flatnonzero(sites.unplaced))
        self.min_weight = _min_weight(reach, spacings)

    @cached_property
    def plans(self) -> list[_Plan]:
        """The nodes in blocks whose transforms fit in memory together."""
        return list(self._plan()) if self.size else []

    def _plan(self) -> Iterator[_Plan]:
        # The horizontal comes last, so that a block is a stretch of one level.
        sites, site = _distinct_columns(np.stack(self._sites.index[::-1]))
        pairs = zip(self._factors[::-1], sites, strict=True)
        boxes, box = _distinct_columns(np.stack([factor.box[index] for factor, index in pairs]))
        n_corners, boxes = math.prod(f.corners.shape[1] for f in self._factors), boxes[::-1]
        # For a deep column, blending the matrices is cheaper than blending their effects.
        is_deep = n_corners > 1 and self.size >= n_corners * len(box)
        group, box = (site, box) if is_deep else (box[site], np.arange(boxes.shape[1]))
        cells, counts = np.argsort(group, kind="stable"), np.bincount(group)
        starts = np.cumsum(counts) - counts
        if n_corners == 1 and counts.max() <= self._n_members:
            nodes, corners = self._nodes(boxes)
            columns = _padded(cells, starts, counts)[np.argsort(corners[:, 0])]
            yield _Plan(nodes, patch_rows(self.reach, nodes), [], self._tensor(columns))
            return
        step = max(_TRANSFORM_ENTRIES // self._n_members**2, PATCH_WIDTH)
        by_block = np.argsort(box // step, kind="stable")
        for k, own in enumerate(np.split(by_block, np.bincount(box // step).cumsum()[:-1])):
            nodes, corners = self._nodes(boxes[:, k * step : (k + 1) * step])
            corners = corners[box[own] - k * step]
            batches = self._batches(cells, starts[own], counts[own], corners, is_deep)
            yield _Plan(nodes, patch_rows(self.reach, nodes), list(batches), None)

    def _nodes(self, boxes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The positions of the nodes around some boxes, and those of each box."""
        own = [factor.corners[box] for factor, box in zip(self._factors, boxes, strict=True)]
        nodes, corners = _distinct_columns(np.stack(_combinations(own)).reshape(len(own), -1))
        positions = [f.nodes[:, index] for f, index in zip(self._factors, nodes, strict=True)]
        return np.vstack(positions), corners.reshape(boxes.shape[1], -1)

    def _batches(
        self,
        cells: np.ndarray,
        starts: np.ndarray,
        counts: np.ndarray,
        corners: np.ndarray,
        is_deep: bool,
    ) -> Iterator[Boxes]:
        """The cells of some boxes in padded batches, with their corners and weights."""
        box = np.repeat(np.arange(len(counts)), -(-counts // _WIDEST_BOX))
        offset = _WIDEST_BOX * (np.arange(len(box)) - np.searchsorted(box, box))
        lengths = np.minimum(counts[box] - offset, _WIDEST_BOX)
        # A box's own transforms weigh as much as one cell for each member.
        budget = _ENTRIES_AT_ONCE // (self._n_members * (1 if is_deep else corners.shape[1]))
        for batch in _similar_batches(lengths + self._n_members, budget):
            found = _padded(cells, starts[box[batch]] + offset[batch], lengths[batch])
            apart = found[:, :1] if is_deep else found
            shares = [
                np.ones((*apart.shape, 1)) if factor.shares is None else factor.shares[index[apart]]
                for factor, index in zip(self._factors, self._sites.index, strict=True)
            ]
            blend = torch.from_numpy(math.prod(_combinations(shares))).to(self.like)
            yield Boxes(self._tensor(found), self._tensor(corners[box[batch]]), blend)

    def _tensor(self, index: np.ndarray) -> Tensor:
        return torch.from_numpy(index).to(self.like.device)


class Neighbourhoods:
    """A ``Layout``: columns, beside observations at some positions.

    The weights between them are worked out a batch at a time, and kept only while they are few.
    """

    def __init__(self, columns: Columns, neighbours: Neighbours, keeps: bool = True) -> None:
        self.size, self._columns, self._neighbours = columns.size, columns, neighbours
        self.unplaced = columns.unplaced
        self._kept: dict[int, list[Patches]] = {}
        self._room = _room_for_pairs(columns.like) if keeps else 0

    def blocks(self) -> Iterator[Block]:
        for k, plan in enumerate(self._columns.plans):
            yield Block(plan.nodes.shape[1], partial(self._patches, k), plan.boxes, plan.columns)

    def _patches(self, k: int) -> Iterator[Patches]:
        if k in self._kept:
            yield from self._kept[k]
            return
        plan, min_weight = self._columns.plans[k], self._columns.min_weight
        found, n_pairs = list[Patches](), 0
        for patches in self._neighbours.patches(plan.nodes, plan.rows):
            if min_weight:
                patches.weights.mul_(patches.weights.amax(2, keepdim=True) > min_weight)
            n_pairs += patches.weights.numel()
            found = [*found, patches] if n_pairs <= self._room else []
            yield patches
        if n_pairs <= self._room:
            self._kept[k], self._room = found, self._room - n_pairs


def lattice(metric: Metric, positions: np.ndarray, spacing: float) -> Corners:
    """A lattice of nodes for multilinear interpolation; on the sphere, on the faces of a cube."""
    is_placed = ~np.isnan(positions).any(0)
    positions = np.where(is_placed, positions, 1.0)
    face, steps, position_of = (_on_cube if metric.on_sphere else _in_plane)(
        metric, positions, spacing
    )
    low = np.floor(steps)
    index = np.vstack([np.where(is_placed, face, -1), low]).astype(np.int64)
    boxes, box = _distinct_columns(index)
    offsets = np.array(list(product([0], *[(0, 1)] * len(steps)))).T
    nodes, corners = _distinct_columns(
        (boxes[:, :, None] + offsets[:, None]).reshape(len(index), -1)
    )
    part = (steps - low)[:, :, None]
    shares = np.where(offsets[1:, None], part, 1 - part).prod(0)
    found = np.where(nodes[0] >= 0, position_of(nodes), np.nan)
    return Corners(found, corners.reshape(boxes.shape[1], -1), box, shares)


def _own_nodes(positions: np.ndarray) -> Corners:
    """A node at each place."""
    places = np.arange(positions.shape[1])
    return Corners(positions, places[:, None], places, None)


def _room_for_pairs(like: Tensor) -> int:
    """How many weights to keep. A GPU would wait for the host to list them, so it keeps more."""
    if not like.is_cuda:
        return _KEPT_PAIRS
    free = torch.cuda.mem_get_info(like.device)[0]
    return max(free // (16 * like.element_size()), _KEPT_PAIRS)


def _nodes_for(metric: Metric, positions: np.ndarray, radius: float, spacing: float) -> Corners:
    """The nodes along one metric: a single one, a lattice, or one at each place."""
    if radius == math.inf:  # one node serves all places
        return _own_nodes(np.zeros((len(positions), 1)))._replace(
            box=np.zeros(positions.shape[1], int)
        )
    return lattice(metric, positions, spacing) if spacing else _own_nodes(positions)


def _in_plane(metric: Metric, positions: np.ndarray, spacing: float) -> _Layout:
    """Each position's face, 0, and lattice coordinates; and the inverse, for nodes.

    A whole number of steps closes each periodic axis.
    """
    step = np.array([[p / math.ceil(p / spacing) if p else spacing] for p in metric.periods])
    return 0, positions / step, lambda nodes: nodes[1:] * step


def _on_cube(metric: Metric, positions: np.ndarray, spacing: float) -> _Layout:
    """The same on the sphere, with equal angles along each face of a cube."""
    n_steps = math.ceil(math.pi / 2 * EARTH_RADIUS_KM / spacing)
    step, main = math.pi / 2 / n_steps, np.abs(positions).argmax(0)
    turned = np.take_along_axis(positions, (main + np.arange(3)[:, None]) % 3, 0)
    angles = np.arctan(turned[1:] / np.abs(turned[0])) + math.pi / 4

    def position_of(nodes: np.ndarray) -> np.ndarray:
        axis, is_behind = np.divmod(nodes[0], 2)
        turned = np.vstack([1 - 2 * is_behind, np.tan(nodes[1:] * step - math.pi / 4)])
        straight = np.take_along_axis(turned, (np.arange(3)[:, None] - axis) % 3, 0)
        return EARTH_RADIUS_KM * straight / np.linalg.norm(straight, axis=0)

    return 2 * main + (turned[0] < 0), (angles / step).clip(0, n_steps - 1e-9), position_of


def _min_weight(reach: Reach, spacings: Sequence[float]) -> float:
    """A node with no weight above this is not updated, as it may serve a cell out of reach."""
    diagonals = [
        spacing / radius * math.sqrt(2 if metric.on_sphere else len(metric.periods))
        for metric, radius, spacing in zip(reach.metrics, reach.radii, spacings, strict=True)
    ]
    return float(gaspari_cohn(torch.tensor(1 - max(diagonals), device="cpu"), 1.0))


def patch_rows(reach: Reach, nodes: np.ndarray) -> np.ndarray:
    """Nodes in patches that lie close together. The last is filled up with a repeated node."""
    width = min(PATCH_WIDTH, nodes.shape[1])
    order = compact_order(reach.scaled(nodes), width)
    return np.pad(order, (0, -len(order) % width), mode="edge").reshape(-1, width)


def _similar_batches(lengths: np.ndarray, budget: int) -> Iterator[np.ndarray]:
    """Indices of the lengths above zero, longest first. Padded, a batch stays within the budget."""
    order = np.argsort(-lengths, kind="stable")[: np.count_nonzero(lengths)]
    falling, start = -lengths[order], 0
    while start < len(order):
        longest = -falling[start]
        # Padding at most doubles a batch, unless that is too small to matter.
        alike = max(
            np.searchsorted(falling, -longest / 2, "right"), start + budget // (16 * longest)
        )
        end = min(start + max(budget // longest, 1), alike)
        yield order[start:end]
        start = end


def _distinct_columns(index: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct columns of a matrix of whole numbers, in order, and which each column is."""
    key = np.zeros(index.shape[1], np.int64)
    for row in index:
        span = int(np.ptp(row)) + 1
        if int(key.max()) * span > 2**62:
            key = np.unique(key, return_inverse=True)[1]
        key = key * span + (row - row.min())
    if key.max() < 4 * len(key):  # counting is quicker than sorting
        which = (np.cumsum(np.bincount(key) > 0) - 1)[key]
    else:
        which = np.unique(key, return_inverse=True)[1]
    example = np.empty(which.max() + 1, np.int64)
    example[which] = np.arange(len(which))
    return index[:, example], which


def _padded(cells: np.ndarray, starts: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Runs of ``cells`` as the rows of a matrix, filled up with -1."""
    steps = np.arange(counts.max())
    return np.where(steps < counts[:, None], cells.take(starts[:, None] + steps, mode="clip"), -1)


def _combinations(arrays: list[np.ndarray]) -> list[np.ndarray]:
    """Each array repeated along its last axis, so that together they list every combination."""
    index = np.indices([array.shape[-1] for array in arrays]).reshape(len(arrays), -1)
    return [array[..., own] for array, own in zip(arrays, index, strict=True)]
