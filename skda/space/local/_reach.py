"""How far an observation reaches, and which ones a node feels."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import chain
from typing import Any

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from skda.core._tapers import front_load, gaspari_cohn
from skda.core.local._layout import Patches
from skda.space._metric import Metric, compact_order

PATCH_WIDTH = 32
_PAIRS_AT_ONCE = 400_000


@dataclass(frozen=True)
class Reach:
    """A product of tapers. A position lists the axes of each metric in turn, ``(axes, ...)``."""

    metrics: tuple[Metric, ...]
    radii: tuple[float, ...]

    def split(self, positions: Any) -> list[Any]:
        ends = np.cumsum([len(metric.periods) for metric in self.metrics])
        return [
            positions[end - len(m.periods) : end] for m, end in zip(self.metrics, ends, strict=True)
        ]

    def taper(self, first: Tensor, second: Tensor) -> Tensor:
        parts = zip(self.metrics, self.radii, self.split(first), self.split(second), strict=True)
        weights = [
            gaspari_cohn(metric.distance(a, b, radius), radius) for metric, radius, a, b in parts
        ]
        return math.prod(weights[1:], start=weights[0])

    def scaled(self, positions: np.ndarray) -> np.ndarray:
        """Rows that lie under one apart, along every axis, wherever the taper links them."""
        parts = zip(self.metrics, self.radii, self.split(positions), strict=True)
        return np.hstack([metric.flat(own) / radius for metric, radius, own in parts])


class Neighbours:
    """Lists the sources, such as observations, around patches of nodes. No pair is kept."""

    def __init__(self, reach: Reach, sources: np.ndarray, like: Tensor) -> None:
        self._reach, self._sources, self._like = reach, torch.from_numpy(sources), like
        points = reach.scaled(sources)
        is_placed = np.isfinite(points).all(1)
        self._placed, self._unplaced = np.flatnonzero(is_placed), np.flatnonzero(~is_placed)
        self._tree = KDTree(points[is_placed], balanced_tree=False)
        self._norm = 2 if len(reach.radii) == 1 else np.inf

    def patches(self, nodes: np.ndarray, rows: np.ndarray) -> Iterator[Patches]:
        """``rows`` lists each patch's nodes. Those with about as many sources come together."""
        points = self._reach.scaled(nodes[:, rows.ravel()]).reshape(*rows.shape, -1)
        centres = np.nan_to_num((points.min(1) + points.max(1)) / 2)
        extent = np.linalg.norm(points - centres[:, None], self._norm, axis=2).max(1)
        search = partial(self._tree.query_ball_point, p=self._norm)
        reach = np.nan_to_num(1 + extent, nan=np.inf)
        counts = search(centres, reach, return_length=True)
        lengths = counts + len(self._unplaced)
        for batch in similar_batches(lengths, _PAIRS_AT_ONCE // rows.shape[1]):
            real = np.arange(counts[batch[0]]) < counts[batch, None]
            halos = np.zeros(real.shape, np.int64)
            found = search(centres[batch], reach[batch], return_sorted=True)
            halos[real] = self._placed[np.fromiter(chain.from_iterable(found), np.int64)]
            everywhere = np.broadcast_to(self._unplaced, (len(batch), len(self._unplaced)))
            real = np.hstack([real, everywhere >= 0])
            yield self._weighed(nodes, rows[batch], np.hstack([halos, everywhere]), real)

    def _weighed(
        self, nodes: np.ndarray, rows: np.ndarray, halos: np.ndarray, real: np.ndarray
    ) -> Patches:
        sources, device = torch.from_numpy(halos), self._like.device
        at = torch.from_numpy(nodes[:, rows, None])
        weights = self._reach.taper(at, self._sources[:, sources[:, None]])
        weights *= torch.from_numpy(real[:, None])
        kept = front_load(weights.amax(1) > 0)
        weights = weights.gather(2, kept[:, None].expand(-1, rows.shape[1], -1))
        return Patches(
            torch.from_numpy(rows).to(device),
            sources.gather(1, kept).to(device),
            weights.to(self._like),
        )


def patch_rows(reach: Reach, nodes: np.ndarray) -> np.ndarray:
    """Nodes in patches that lie close together. The last is filled up with a repeated node."""
    width = min(PATCH_WIDTH, nodes.shape[1])
    order = compact_order(reach.scaled(nodes), width)
    return np.pad(order, (0, -len(order) % width), mode="edge").reshape(-1, width)


def similar_batches(lengths: np.ndarray, budget: int) -> Iterator[np.ndarray]:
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
