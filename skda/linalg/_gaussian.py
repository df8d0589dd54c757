"""A Gaussian in square-root form, and points that stand for one."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from skda._random import normal
from skda.linalg._matrices import column_lengths, triangle
from skda.linalg._members import centre_kept


@dataclass(frozen=True)
class Normal:
    """``mean + z @ root`` for standard normal rows z: ``(..., size)`` and ``(..., size, size)``."""

    mean: Tensor
    root: Tensor

    @classmethod
    def of(cls, points: Tensor, weights: Tensor | None = None) -> "Normal":
        if weights is None:
            weights = torch.full_like(points[..., 0], 1 / points.shape[-2])
        mean = weights.unsqueeze(-2) @ points
        root = triangle(weights.sqrt()[..., None] * (points - mean))
        signs = 1 - 2 * (root.diagonal(0, -2, -1) < 0).to(root)
        return cls(mean.squeeze(-2), root * signs[..., None])

    @property
    def std(self) -> Tensor:
        return column_lengths(self.root)

    def place(self, base: Tensor) -> Tensor:
        return self.mean.unsqueeze(-2) + base @ self.root

    def standardize(self, points: Tensor) -> Tensor:
        return torch.linalg.solve(self.root, points - self.mean.unsqueeze(-2), left=False)

    def draw(self, n: int, generator: torch.Generator) -> Tensor:
        shape = (*self.mean.shape[:-1], n, self.root.shape[-2])
        return self.place(normal(shape, self.mean, generator))


def base_points(shape: Sequence[int], like: Tensor, generator: torch.Generator) -> Tensor:
    """Mirrored normal draws with a mean of exactly zero and a covariance of exactly one."""
    *batch, n, size = shape
    half = normal((*batch, n // 2, size), like, generator)
    points = torch.cat([half, -half, half.new_zeros(*batch, n % 2, size)], -2)
    return Normal.of(points).standardize(points)


def tame(rows: Tensor, ratio: float, floor: float = 0.0) -> Tensor:
    """Which rows are finite, and within ``ratio`` of the size of the smaller ones or ``floor``."""
    size = rows.detach().abs().amax(-1).nan_to_num(torch.inf, torch.inf)
    ordered = size.where(size > 0, torch.inf).sort().values
    typical = ordered.gather(-1, ordered.isfinite().sum(-1, keepdim=True) // 10)
    return (size <= ratio * typical.clamp(min=floor)) & size.isfinite()


def regress_rows(
    base: Tensor, values: Tensor, kept: Tensor | None = None
) -> tuple[Tensor, Tensor, Tensor]:
    """Least squares for ``values = offset + base @ slope + rest``."""
    (base_mean, x), (value_mean, y) = centre_kept(base, kept), centre_kept(values, kept)
    slope = torch.linalg.pinv(x.mT @ x, hermitian=True) @ (x.mT @ y)
    return value_mean - base_mean @ slope, slope, y - x @ slope
