"""Distance tapers, stored in tiles so that no state-by-state matrix is needed."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

_CACHE_ENTRIES = 200_000


def gaspari_cohn(distance: Tensor, radius: float | Tensor) -> Tensor:
    """The fifth-order taper of Gaspari and Cohn (1999): one at distance 0, zero from ``radius``."""
    r = (2 * distance / radius).clamp(max=2)
    inner = 1 + r**2 * (-5 / 3 + r * (5 / 8 + r * (1 / 2 - r / 4)))
    # The factored form cannot go negative through rounding.
    outer = (2 - r) ** 4 * (r**2 + 2 * r - 0.5) / (12 * r.clamp(min=1))
    return torch.where(r <= 1, inner, outer)


@dataclass(frozen=True)
class Tiles:
    """A sparse square matrix, as dense blocks between tiles of nearby cells and their halos.

    Attributes
    ----------
    rows : (tiles, width)
        The cells of each tile. The last tile is padded with a repeated cell.
    columns : (tiles, halo)
        The cells within reach of each tile, padded with cells of zero weight.
    weights : (tiles, width, halo)
    slot : (size,)
        Where each cell stands in the flattened ``rows``.
    """

    rows: Tensor
    columns: Tensor
    weights: Tensor
    slot: Tensor

    def with_weights(self, weights: Tensor) -> "Tiles":
        return replace(self, weights=weights)

    def apply(self, vectors: Tensor) -> Tensor:
        """Multiply each row of ``vectors``, ``(n, size)``, by the matrix."""
        cells = vectors.T.contiguous()
        blocks = cells.new_empty(*self.rows.shape, len(vectors))
        for part in self.chunks(len(vectors)):
            torch.bmm(self.weights[part], take_rows(cells, self.columns[part]), out=blocks[part])
        return blocks.flatten(0, 1).index_select(0, self.slot).T

    def chunks(self, depth: int) -> list[slice]:
        """Runs of tiles whose halos, ``depth`` numbers to a cell, fit in the cache."""
        step = max(_CACHE_ENTRIES // (self.columns.shape[1] * depth), 1)
        return [slice(start, start + step) for start in range(0, len(self.rows), step)]


def take_rows(table: Tensor, index: Tensor) -> Tensor:
    """``table[index]``, through the fast contiguous kernel."""
    return table.contiguous().index_select(0, index.flatten()).unflatten(0, index.shape)


def front_load(keep: Tensor) -> Tensor:
    """Column indices that bring each row's kept entries first, cut to the longest row."""
    longest = max(int(keep.sum(1).max()), 1)
    return keep.to(torch.uint8).argsort(dim=1, descending=True, stable=True)[:, :longest]
