"""Distance tapers: whole for a small state, and in tiles for a large one."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from skda.core._jacobian import BatchFunction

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
        blocks = self._products(
            lambda part: (self.weights[part], take_rows(cells, self.columns[part])), len(vectors)
        )
        return blocks.flatten(0, 1).index_select(0, self.slot).T

    def times(self, left: Tensor, right: Tensor) -> "Tiles":
        """The entrywise product with ``left' right``."""
        rows = left.T.contiguous()
        columns = rows if right is left else right.T.contiguous()
        blocks = self._products(
            lambda part: (
                take_rows(rows, self.rows[part]),
                take_rows(columns, self.columns[part]).mT,
            ),
            len(left),
        )
        return self.with_weights(blocks.mul_(self.weights))

    def _products(self, factors: Callable[[slice], tuple[Tensor, Tensor]], depth: int) -> Tensor:
        """In runs of tiles whose halos, ``depth`` numbers to a cell, fit in the cache."""
        step = max(_CACHE_ENTRIES // (self.columns.shape[1] * depth), 1)
        if torch.is_grad_enabled() or step >= len(self.rows):
            return torch.bmm(*factors(slice(None)))
        for start in range(0, len(self.rows), step):
            left, right = factors(part := slice(start, start + step))
            if not start:
                blocks = left.new_empty(*self.rows.shape, right.shape[2])
            torch.bmm(left, right, out=blocks[part])
        return blocks


@dataclass(frozen=True)
class Dense:
    """For a small state, whose ``weights``, ``(..., size, size)``, may differ by series."""

    weights: Tensor

    def apply(self, vectors: Tensor) -> Tensor:
        return vectors @ self.weights.mT

    def times(self, left: Tensor, right: Tensor) -> "Dense":
        return Dense(left.mT @ right * self.weights)


Taper = Tiles | Dense


def covariance_operator(
    anomalies: Tensor, taper: Taper | None, others: Tensor | None = None
) -> BatchFunction:
    """Products with an ensemble's tapered covariance, in linear memory.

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


def take_rows(table: Tensor, index: Tensor) -> Tensor:
    """``table[..., index, :]``, through the fast contiguous kernel."""
    return table.contiguous().index_select(-2, index.flatten()).unflatten(-2, index.shape)


def front_load(keep: Tensor) -> Tensor:
    """Column indices that bring each row's kept entries first, cut to the longest row."""
    longest = max(int(keep.sum(-1).max()), 1)
    return keep.to(torch.uint8).argsort(dim=-1, descending=True, stable=True)[..., :longest]
