"""Distance tapers, and the tapered covariance of a small state."""

from dataclasses import dataclass

import torch
from torch import Tensor

from skda.core._jacobian import BatchFunction


def gaspari_cohn(distance: Tensor, radius: float) -> Tensor:
    """The fifth-order taper of Gaspari and Cohn (1999): one at distance 0, zero from ``radius``."""
    r = (distance * (2 / radius)).clamp_(max=2)
    inner = (r / -4).add_(1 / 2).mul_(r).add_(5 / 8).mul_(r).sub_(5 / 3).mul_(r).mul_(r).add_(1)
    # The factored form cannot go negative through rounding.
    outer = (2 - r).square_().square_().mul_((r + 2).mul_(r).sub_(0.5)).div_(r).div_(12)
    return inner.where(r <= 1, outer)


@dataclass(frozen=True)
class Dense:
    """For a small state, whose ``weights``, ``(..., size, size)``, may differ by series."""

    weights: Tensor

    def apply(self, vectors: Tensor) -> Tensor:
        return vectors @ self.weights.mT

    def weights_at(self, cells: Tensor) -> Tensor:
        """Between all cells and the values at ``cells``. Those at -1 count everywhere."""
        return self.weights[..., cells].masked_fill(cells < 0, 1)

    def times(self, left: Tensor, right: Tensor) -> "Dense":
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


def take_rows(table: Tensor, index: Tensor) -> Tensor:
    """``table[..., index, :]``, through the fast contiguous kernel."""
    return table.contiguous().index_select(-2, index.flatten()).unflatten(-2, index.shape)


def front_load(keep: Tensor) -> Tensor:
    """Column indices that bring each row's kept entries first, cut to the longest row."""
    longest = max(int(keep.sum(-1).max()), 1)
    return keep.to(torch.uint8).argsort(dim=-1, descending=True, stable=True)[..., :longest]
