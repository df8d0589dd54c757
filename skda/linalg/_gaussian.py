"""A Gaussian in square-root form, points that stand for one, and regression on such points."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from skda._random import normal
from skda.linalg._matrices import column_lengths, triangle
from skda.linalg._members import centre_kept


@dataclass(frozen=True)
class Normal:
    """A Gaussian in square-root form: ``x = mean + z @ root``, for a standard normal row z.

    Attributes
    ----------
    mean : Tensor of shape (..., size)
    root : Tensor of shape (..., size, size)
        The covariance is ``root.mT @ root``. It need not be triangular, and may be singular.

    Examples
    --------
    >>> import torch
    >>> belief = Normal(torch.zeros(2), torch.tensor([[3.0, 0.0], [4.0, 1.0]]))
    >>> belief.std
    tensor([5., 1.])
    >>> belief.draw(10, torch.Generator().manual_seed(0)).shape
    torch.Size([10, 2])
    """

    mean: Tensor
    root: Tensor

    @classmethod
    def of(cls, points: Tensor, weights: Tensor | None = None) -> "Normal":
        """The Gaussian with the mean and covariance of ``points``, ``(..., n, size)``.

        ``weights``, ``(..., n)``, sum to one, and are 1/n by default.
        """
        if weights is None:
            weights = torch.full_like(points[..., 0], 1 / points.shape[-2])
        mean = weights.unsqueeze(-2) @ points
        root = triangle(weights.sqrt()[..., None] * (points - mean))
        signs = 1 - 2 * (root.diagonal(0, -2, -1) < 0).to(root)
        return cls(mean.squeeze(-2), root * signs[..., None])

    @property
    def std(self) -> Tensor:
        """The standard deviations, ``(..., size)``."""
        return column_lengths(self.root)

    def place(self, base: Tensor) -> Tensor:
        """The points ``mean + base @ root``, for standard normal rows, ``(..., n, size)``."""
        return self.mean.unsqueeze(-2) + base @ self.root

    def standardize(self, points: Tensor) -> Tensor:
        """The rows that ``place`` takes to these points. The root must have an inverse."""
        return torch.linalg.solve(self.root, points - self.mean.unsqueeze(-2), left=False)

    def draw(self, n: int, generator: torch.Generator) -> Tensor:
        """Draw n points, ``(..., n, size)``."""
        shape = (*self.mean.shape[:-1], n, self.root.shape[-2])
        return self.place(normal(shape, self.mean, generator))


def base_points(shape: Sequence[int], like: Tensor, generator: torch.Generator) -> Tensor:
    """Mirrored normal draws with a mean of exactly zero and a covariance of exactly one."""
    *batch, n, size = shape
    half = normal((*batch, n // 2, size), like, generator)
    points = torch.cat([half, -half, half.new_zeros(*batch, n % 2, size)], -2)
    return Normal.of(points).standardize(points)


def of_typical_size(rows: Tensor, ratio: float, floor: float = 0.0) -> Tensor:
    """Which rows have not blown up, ``(..., n)``.

    They are finite, and at most ``ratio`` times ``floor`` or the first decile of the rows' sizes.
    """
    size = rows.detach().abs().amax(-1).nan_to_num(torch.inf, torch.inf)
    ordered = size.where(size > 0, torch.inf).sort().values
    n = ordered.isfinite().sum(-1, keepdim=True)
    # Not the least of several, which may be zero but for rounding.
    typical = ordered.gather(-1, (n // 10).maximum((n > 2).long()))
    return (size <= ratio * typical.clamp(min=floor)) & size.isfinite()


def regress_rows(
    base: Tensor, values: Tensor, kept: Tensor | None = None
) -> tuple[Tensor, Tensor, Tensor]:
    """The least-squares offset, slope and rest in ``values = offset + base @ slope + rest``.

    For ``(..., n, k)`` and ``(..., n, m)`` they have 1, k and n rows. Only ``kept`` rows count.
    """
    (base_mean, x), (value_mean, y) = centre_kept(base, kept), centre_kept(values, kept)
    slope = torch.linalg.pinv(x.mT @ x, hermitian=True) @ (x.mT @ y)
    return value_mean - base_mean @ slope, slope, y - x @ slope
