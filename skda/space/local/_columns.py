"""Cells in columns that share their nodes, and the observations that those nodes feel."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from skda.core._tapers import gaspari_cohn
from skda.core.local._layout import Block, Boxes, Patches
from skda.space._metric import Metric, position_order
from skda.space.local._lattice import Corners, distinct_columns, lattice, own_nodes
from skda.space.local._reach import PATCH_WIDTH, Neighbours, Reach, patch_rows, similar_batches

_TRANSFORM_ENTRIES = 4_000_000
_ENTRIES_AT_ONCE = 400_000
_WIDEST_BOX = 4096
_KEPT_PAIRS = 10_000_000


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
        return np.isnan(self.positions[0]).any(0)[self.index[0]]

    def some(self, cells: Any) -> "Sites":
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
    """``spacings`` gives the lattice of each metric, or zero for a node at each of its places."""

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
        self.faint = _faintest_weight(reach, spacings)

    @cached_property
    def plans(self) -> list[_Plan]:
        return list(self._plan()) if self.size else []

    def _plan(self) -> Iterator[_Plan]:
        # The horizontal comes last, so that a block is a stretch of one level.
        sites, site = distinct_columns(np.stack(self._sites.index[::-1]))
        pairs = zip(self._factors[::-1], sites, strict=True)
        boxes, box = distinct_columns(np.stack([factor.box[index] for factor, index in pairs]))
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
        nodes, corners = distinct_columns(np.stack(_combinations(own)).reshape(len(own), -1))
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
        box = np.repeat(np.arange(len(counts)), -(-counts // _WIDEST_BOX))
        offset = _WIDEST_BOX * (np.arange(len(box)) - np.searchsorted(box, box))
        lengths = np.minimum(counts[box] - offset, _WIDEST_BOX)
        # A box's own transforms weigh as much as one cell for each member.
        budget = _ENTRIES_AT_ONCE // (self._n_members * (1 if is_deep else corners.shape[1]))
        for batch in similar_batches(lengths + self._n_members, budget):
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
        self._room = _KEPT_PAIRS if keeps else 0

    def blocks(self) -> Iterator[Block]:
        for k, plan in enumerate(self._columns.plans):
            yield Block(plan.nodes.shape[1], partial(self._patches, k), plan.boxes, plan.columns)

    def _patches(self, k: int) -> Iterator[Patches]:
        if k in self._kept:
            yield from self._kept[k]
            return
        plan, faint = self._columns.plans[k], self._columns.faint
        found, n_pairs = list[Patches](), 0
        for patches in self._neighbours.patches(plan.nodes, plan.rows):
            if faint:
                patches.weights.mul_(patches.weights.amax(2, keepdim=True) > faint)
            n_pairs += patches.weights.numel()
            found = [*found, patches] if n_pairs <= self._room else []
            yield patches
        if n_pairs <= self._room:
            self._kept[k], self._room = found, self._room - n_pairs


def _nodes_for(metric: Metric, positions: np.ndarray, radius: float, spacing: float) -> Corners:
    if radius == math.inf:  # one node serves all places
        return own_nodes(np.zeros((len(positions), 1)))._replace(
            box=np.zeros(positions.shape[1], int)
        )
    return lattice(metric, positions, spacing) if spacing else own_nodes(positions)


def _faintest_weight(reach: Reach, spacings: Sequence[float]) -> float:
    """A node with no weight above this may serve a cell that is out of reach, so it rests."""
    diagonals = [
        spacing / radius * math.sqrt(2 if metric.on_sphere else len(metric.periods))
        for metric, radius, spacing in zip(reach.metrics, reach.radii, spacings, strict=True)
    ]
    return float(gaspari_cohn(torch.tensor(1 - max(diagonals), device="cpu"), 1.0))


def _padded(cells: np.ndarray, starts: np.ndarray, counts: np.ndarray) -> np.ndarray:
    steps = np.arange(counts.max())
    return np.where(steps < counts[:, None], cells.take(starts[:, None] + steps, mode="clip"), -1)


def _combinations(arrays: list[np.ndarray]) -> list[np.ndarray]:
    """Each array repeated along its last axis, so that together they list every combination."""
    index = np.indices([array.shape[-1] for array in arrays]).reshape(len(arrays), -1)
    return [array[..., own] for array, own in zip(arrays, index, strict=True)]
