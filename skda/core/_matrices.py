"""Decompositions that suit a batch of small matrices, and that have a derivative everywhere."""

from collections.abc import Callable

import torch
from torch import Tensor

from skda.core._jacobian import value_and_pullback
from skda.core.devices._apple import eigh
from skda.core.devices._waiting import is_remote

# LAPACK takes one matrix at a time, so a loop over the columns of all at once is faster here.
_MANY, _FEW = 128, 16

Scalar = Callable[[Tensor], Tensor]


def safe_sqrt(squares: Tensor) -> Tensor:
    """With a derivative of zero at zero, where the true one would spoil all others."""
    if not squares.requires_grad:
        return squares.sqrt()
    return squares.where(squares != 0, 1.0).sqrt() * (squares != 0)


def column_lengths(rows: Tensor) -> Tensor:
    if not _is_many_small(rows):
        return safe_sqrt(rows.square().sum(-2))
    return safe_sqrt(rows.permute(1, 2, 0).contiguous().square().sum(0)).T


def series_innermost(matrices: Tensor) -> Tensor:
    """The same values. Many small matrices are stored so that operations run along the batch."""
    if not _is_many_small(matrices):
        return matrices
    return matrices.permute(1, 2, 0).contiguous().permute(2, 0, 1)


def product(left: Tensor, right: Tensor) -> Tensor:
    if not _is_many_small(left) or right.ndim != 3 or not _is_many_small(right):
        return left @ right
    columns, rows = series_innermost(left).split(1, 2), series_innermost(right).split(1, 1)
    first, *rest = map(torch.mul, columns, rows)
    return sum(rest, first)


def stack_rows(*parts: Tensor) -> Tensor:
    if not _is_many_small(parts[0]):
        return torch.cat(parts, -2)
    return torch.cat([part.permute(1, 2, 0) for part in parts]).permute(2, 0, 1)


def triangle(rows: Tensor) -> Tensor:
    """An upper triangle with the same ``rows' rows``. Its derivative needs a full rank."""
    if not _is_many_small(rows) or rows.shape[1] < rows.shape[2]:
        if rows.requires_grad or is_remote(rows):
            return torch.linalg.qr(rows, mode="reduced" if rows.requires_grad else "r")[1]
        return torch.geqrf(rows)[0][..., : rows.shape[-1], :].triu()  # the same, in half the time
    columns, found = rows.permute(2, 1, 0).contiguous(), []
    for k in range(len(columns)):  # modified Gram-Schmidt
        length = columns[0].square().sum(0).sqrt()
        unit = columns[0] / length.where(length > 0, 1.0)
        along = (columns[1:] * unit).sum(1)
        columns = columns[1:] - along[:, None] * unit
        found.append(torch.cat([length.new_zeros(k, len(length)), length[None], along]))
    return torch.stack(found).permute(2, 0, 1)


def compress(rows: Tensor) -> Tensor:
    """A square with the same ``rows' rows``, and the same derivative of that at any rank."""
    if not rows.requires_grad:
        return triangle(rows)
    rotation, square = torch.linalg.qr(rows.detach())
    return square + rotation.mT @ (rows - rows.detach())


def solve_triangle(matrix: Tensor, right: Tensor, upper: bool) -> Tensor:
    if not _is_many_small(matrix):
        return torch.linalg.solve_triangular(matrix, right, upper=upper)
    matrix, right = (m.permute(1, 2, 0).contiguous() for m in (matrix, right))
    found: dict[int, Tensor] = {}
    for i in sorted(range(len(matrix)), reverse=upper):
        settled = sum(matrix[i, j] * known for j, known in found.items())
        found[i] = (right[i] - settled) / matrix[i, i]
    return torch.stack([found[i] for i in sorted(found)]).permute(2, 0, 1)


def inverse(matrices: Tensor) -> Tensor:
    """Not finite for one that is singular."""
    if _is_many_small(matrices) and matrices.shape[-1] == 1:
        return 1 / matrices
    return series_innermost(torch.linalg.inv_ex(matrices)[0])


def _is_many_small(matrices: Tensor) -> bool:
    shape = matrices.shape
    return len(shape) == 3 and shape[0] >= _MANY and min(shape) > 0 and max(shape[1:]) <= _FEW


class Spectrum:
    """Functions of a positive semi-definite matrix, through its eigenvalues ``(..., 1, size)``.

    Eigenvectors have no derivative where eigenvalues repeat, but functions of the matrix do. Theirs
    is taken from divided differences of the function (the formula of Daleckii and Krein).
    """

    def __init__(self, matrix: Tensor) -> None:
        values, self._vectors = eigh(matrix.detach())
        self.values = self._values = values.clamp(min=0).unsqueeze(-2)
        self._change = None
        if matrix.requires_grad:
            self._change = self._vectors.mT @ (matrix - matrix.detach()) @ self._vectors
            self.values = self._values + self._change.diagonal(0, -2, -1).unsqueeze(-2)

    @property
    def largest(self) -> Tensor:
        return self.values[..., -1:]

    def __call__(self, *terms: tuple[Scalar, Tensor]) -> Tensor:
        """The sum of f(matrix) v over the terms (f, v), for each row of v."""
        first, *rest = (self._scaled(f, rows @ self._vectors) for f, rows in terms)
        return sum(rest, first) @ self._vectors.mT

    def _scaled(self, f: Scalar, rows: Tensor) -> Tensor:
        scaled = f(self._values) * rows
        return scaled if self._change is None else scaled + rows @ (self._slopes(f) * self._change)

    def _slopes(self, f: Scalar) -> Tensor:
        values = self._values
        with torch.no_grad():
            heights, slopes = value_and_pullback(f, values)
        apart = values - values.mT
        tied = apart.abs() <= torch.finfo(values.dtype).eps ** (1 / 3) * (1 + values)
        return torch.where(tied, (slopes + slopes.mT) / 2, (heights - heights.mT) / apart)


def covariance_factor(covariance: Tensor, branches: bool = True) -> tuple[Tensor, Tensor]:
    """Lower triangles L with L L' = covariance, and which of those are covariances at all.

    A singular one gets the least nudge that makes up for its rounding, so L has a derivative.
    """
    variances = covariance.diagonal(0, -2, -1)
    std = safe_sqrt(variances.clamp(min=0))
    scale = std.where(std > 0, 1.0)
    correlation = covariance / (scale[..., None] * scale[..., None, :])
    correlation = correlation + (variances == 0).to(std).diag_embed()
    identity, nudge = torch.ones_like(std).diag_embed(), torch.zeros_like(correlation[..., :1, :1])
    factor, failed = torch.linalg.cholesky_ex(correlation)
    for larger in (10 * std.shape[-1] * torch.finfo(std.dtype).eps, 1e-5):
        if branches and not failed.any():
            break
        nudge = (nudge + larger).where(failed[..., None, None] > 0, nudge)
        factor, failed = torch.linalg.cholesky_ex(correlation + nudge * identity)
    is_symmetric = ((correlation - correlation.mT).abs() < 1e-5).flatten(-2).all(-1)
    return std[..., None] * factor, (failed == 0) & is_symmetric


def sigma_points(size: int, like: Tensor) -> Tensor:
    """``2 * size`` rows with the mean and covariance of a standard normal, and no far entry."""
    k = torch.arange(size, device=like.device).to(like)
    half = (2**0.5 * torch.cos(torch.pi * (k[:, None] + 0.5) * k / size)).where(k > 0, 1.0)
    return torch.cat([half, -half])
