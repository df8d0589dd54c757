"""Nodes at which analyses are made, and the weights by which places take them.

A lattice depends on its spacing alone, so any grid can use it, and any chunk finds the same nodes.
"""

import math
from collections.abc import Callable
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from skda.space._metric import EARTH_RADIUS_KM, Metric


class Corners(NamedTuple):
    """Each place lies in a ``box``, whose ``corners``, ``(boxes, k)``, are some of the ``nodes``.

    ``shares`` is ``(places, k)``, or None where each place is its own node.
    """

    nodes: np.ndarray
    corners: np.ndarray
    box: np.ndarray
    shares: np.ndarray | None


def own_nodes(positions: np.ndarray) -> Corners:
    places = np.arange(positions.shape[1])
    return Corners(positions, places[:, None], places, None)


def lattice(metric: Metric, positions: np.ndarray, spacing: float) -> Corners:
    """For multilinear interpolation; on the sphere, within the faces of a cube."""
    is_placed = ~np.isnan(positions).any(0)
    positions = np.where(is_placed, positions, 1.0)
    face, steps, position_of = (_on_cube if metric.on_sphere else _in_plane)(
        metric, positions, spacing
    )
    low = np.floor(steps)
    index = np.vstack([np.where(is_placed, face, -1), low]).astype(np.int64)
    boxes, box = distinct_columns(index)
    offsets = np.array(list(product([0], *[(0, 1)] * len(steps)))).T
    nodes, corners = distinct_columns(
        (boxes[:, :, None] + offsets[:, None]).reshape(len(index), -1)
    )
    part = (steps - low)[:, :, None]
    shares = np.where(offsets[1:, None], part, 1 - part).prod(0)
    found = np.where(nodes[0] >= 0, position_of(nodes), np.nan)
    return Corners(found, corners.reshape(boxes.shape[1], -1), box, shares)


def distinct_columns(index: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """In order, and which of them each column is."""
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


_Layout = tuple[Any, np.ndarray, Callable[[np.ndarray], np.ndarray]]


def _in_plane(metric: Metric, positions: np.ndarray, spacing: float) -> _Layout:
    """A whole number of steps closes each periodic axis."""
    step = np.array([[p / math.ceil(p / spacing) if p else spacing] for p in metric.periods])
    return 0, positions / step, lambda nodes: nodes[1:] * step


def _on_cube(metric: Metric, positions: np.ndarray, spacing: float) -> _Layout:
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
