"""Localization as tensors: distance tapers, and which observations each place feels.

A large state is analysed at nodes. ``Patches`` say which observations each node feels, and
``Boxes`` which nodes each cell takes its update from.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from skda.linalg._batch import BatchFunction
from skda.linalg._devices import places_of


def gaspari_cohn(distance: Tensor, radius: float) -> Tensor:
    """The fifth-order taper of Gaspari and Cohn (1999): one at distance 0, zero from ``radius``."""
    r = (distance * (2 / radius)).clamp_(max=2)
    inner = (r / -4).add_(1 / 2).mul_(r).add_(5 / 8).mul_(r).sub_(5 / 3).mul_(r).mul_(r).add_(1)
    # The factored form cannot go negative through rounding.
    outer = (2 - r).square_().square_().mul_((r + 2).mul_(r).sub_(0.5)).div_(r).div_(12)
    return inner.where(r <= 1, outer)


@dataclass(frozen=True)
class Dense:
    """A taper or a covariance held as a whole matrix, ``(..., size, size)``, for a small state."""

    weights: Tensor

    def apply(self, vectors: Tensor) -> Tensor:
        """The matrix times each row."""
        return vectors @ self.weights.mT

    def weights_at(self, cells: Tensor) -> Tensor:
        """The taper between all cells and the values at ``cells``. Those at -1 count everywhere."""
        return self.weights[..., cells].masked_fill(cells < 0, 1)

    def times(self, left: Tensor, right: Tensor) -> "Dense":
        """The tapered covariance: the Schur product of ``left' right`` with this taper."""
        return Dense(left.mT @ right * self.weights)


def covariance_operator(
    anomalies: Tensor, taper: Dense | None, others: Tensor | None = None
) -> BatchFunction:
    """Products with an ensemble's covariance; with no taper, in linear memory.

    Given the anomalies of ``others`` on the same cells, it is their covariance with the ensemble.
    """
    scale = (anomalies.shape[-2] - 1) ** -0.5
    right = scale * anomalies
    left = right if others is None else scale * others
    if taper is not None:
        return taper.times(left, right).apply
    if right.shape[-1] < right.shape[-2]:
        return Dense(left.mT @ right).apply
    return lambda vectors: vectors @ right.mT @ left


class Patches(NamedTuple):
    """Nearby ``nodes``, ``(patches, width)``, and the ``sources`` around them, ``(patches, halo)``.

    ``weights``, ``(patches, width, halo)``, is the taper between them, and zero for padding.
    """

    nodes: Tensor
    sources: Tensor
    weights: Tensor

    def some(self, chosen: Tensor) -> "Patches":
        return (
            self if (at := places_of(chosen)) is None else Patches._make(part[at] for part in self)
        )


class Boxes(NamedTuple):
    """``cells``, ``(boxes, width)``, which are -1 for padding, and their nodes, ``(boxes, k)``.

    A cell blends the nodes by its ``shares``, ``(boxes, width, k)``. That width is one if all
    the cells of a box lie at one place.
    """

    cells: Tensor
    corners: Tensor
    shares: Tensor

    def some(self, chosen: Tensor) -> "Boxes":
        return self if (at := places_of(chosen)) is None else Boxes._make(part[at] for part in self)


class Block(NamedTuple):
    """As many nodes as fit in memory together, and the cells that take them.

    Where each node serves a few cells of its own, ``columns`` lists them, ``(nodes, depth)``, and
    there are no ``boxes``.
    """

    n_nodes: int
    patches: Callable[[], Iterable[Patches]]
    boxes: Sequence[Boxes]
    columns: Tensor | None


class Layout(Protocol):
    """The nodes of a state of ``size`` cells, in blocks."""

    size: int
    # The cells that lie nowhere.
    unplaced: Tensor

    def blocks(self) -> Iterable[Block]: ...


@torch.no_grad()
def pool(layout: Layout, values: Tensor) -> Tensor:
    """The tapered sums of each row of ``values``, ``(k, observed)``, at each cell."""
    # The last row takes the padding.
    sums = values.new_zeros(layout.size + 1, len(values))
    for block in layout.blocks():
        at_nodes = _node_sums(block, values.T)
        if block.columns is not None:
            sums[block.columns] = at_nodes[:, None]
        for cells, corners, shares in block.boxes:
            sums[cells] = shares @ at_nodes[corners]
    return sums[:-1].T


def _node_sums(block: Block, values: Tensor) -> Tensor:
    """The tapered sums of rows of ``values``, ``(observed, k)``, at each node."""
    sums = values.new_zeros(block.n_nodes, values.shape[1])
    for nodes, sources, weights in block.patches():
        sums[nodes] = weights @ take_rows(values, sources)
    return sums


def take_rows(table: Tensor, index: Tensor) -> Tensor:
    """``table[..., index, :]``, through the fast contiguous kernel."""
    return table.contiguous().index_select(-2, index.flatten()).unflatten(-2, index.shape)


def front_load(keep: Tensor) -> Tensor:
    """Column indices that bring each row's kept entries first, cut to the longest row."""
    longest = max(int(keep.sum(-1).max()), 1)
    return keep.to(torch.uint8).argsort(dim=-1, descending=True, stable=True)[..., :longest]
