"""Which observations each node feels, and which nodes each cell takes its update from."""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from skda.core._tapers import take_rows
from skda.core.devices._waiting import places_of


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
    size: int
    # The cells that lie nowhere.
    unplaced: Tensor

    def blocks(self) -> Iterable[Block]: ...


def node_sums(block: Block, values: Tensor) -> Tensor:
    """The tapered sums of rows of ``values``, ``(observed, k)``, at each node."""
    sums = values.new_zeros(block.n_nodes, values.shape[1])
    for nodes, sources, weights in block.patches():
        sums[nodes] = weights @ take_rows(values, sources)
    return sums


@torch.no_grad()
def pool(layout: Layout, values: Tensor) -> Tensor:
    """The tapered sums of each row of ``values``, ``(k, observed)``, at each cell."""
    # The last row takes the padding.
    sums = values.new_zeros(layout.size + 1, len(values))
    for block in layout.blocks():
        at_nodes = node_sums(block, values.T)
        if block.columns is not None:
            sums[block.columns] = at_nodes[:, None]
        for cells, corners, shares in block.boxes:
            sums[cells] = shares @ at_nodes[corners]
    return sums[:-1].T
