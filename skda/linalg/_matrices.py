"""Decompositions and functions of matrices, in batches and with a derivative everywhere.

The first few have a form of their own for many small matrices, ``(series, rows, columns)``.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from skda.linalg._batch import BatchFunction
from skda.linalg._derivatives import value_and_pullback
from skda.linalg._devices import eigh, is_remote

# LAPACK takes one matrix at a time, so a loop over the columns of all at once is faster here.
_MANY, _FEW = 128, 16
# A function of eigenvalues, and one with the rows that it is to multiply.
_Scalar = Callable[[Tensor], Tensor]
_Term = tuple[_Scalar, Tensor]
# The sizes between which a matrix is decomposed only if that costs less than a polynomial.
ALWAYS_DENSE, _NEVER_DENSE = 192, 3000
_COLUMNS_AT_ONCE = 256
_TOLERANCE = 1e-3
_LANCZOS_STEPS = 16
# Lanczos approaches the largest eigenvalue from below, and the expansion must cover it.
_SAFETY = 1.25
_MAX_DEGREE = 50_000


def safe_sqrt(squares: Tensor) -> Tensor:
    """The square root, with a derivative of zero at zero, where the true one would spoil others."""
    if not squares.requires_grad:
        return squares.sqrt()
    return squares.where(squares != 0, 1.0).sqrt() * (squares != 0)


def column_lengths(rows: Tensor) -> Tensor:
    """The norm of each column, ``(..., columns)``: of a root, the standard deviations."""
    if not _is_many_small(rows):
        return safe_sqrt(rows.square().sum(-2))
    return safe_sqrt(rows.permute(1, 2, 0).contiguous().square().sum(0)).T


def series_innermost(matrices: Tensor) -> Tensor:
    """The same values, with many small matrices stored so that operations run along the batch."""
    if not _is_many_small(matrices):
        return matrices
    return matrices.permute(1, 2, 0).contiguous().permute(2, 0, 1)


def product(left: Tensor, right: Tensor) -> Tensor:
    """``left @ right``."""
    if not _is_many_small(left) or right.ndim != 3 or not _is_many_small(right):
        return left @ right
    columns, rows = series_innermost(left).split(1, 2), series_innermost(right).split(1, 1)
    first, *rest = map(torch.mul, columns, rows)
    return sum(rest, first)


def stack_rows(*parts: Tensor) -> Tensor:
    """The matrices one above another."""
    if not _is_many_small(parts[0]):
        return torch.cat(parts, -2)
    return torch.cat([part.permute(1, 2, 0) for part in parts]).permute(2, 0, 1)


def triangle(rows: Tensor) -> Tensor:
    """The R of a QR decomposition, so ``R' R = rows' rows``. Its derivative needs a full rank."""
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
    """A square R with ``R' R = rows' rows``, and with the derivative of that at any rank."""
    if not rows.requires_grad:
        return triangle(rows)
    rotation, square = torch.linalg.qr(rows.detach())
    return square + rotation.mT @ (rows - rows.detach())


def solve_triangle(matrix: Tensor, right: Tensor, upper: bool) -> Tensor:
    """``matrix^-1 right``, for a triangular matrix."""
    if not _is_many_small(matrix):
        return torch.linalg.solve_triangular(matrix, right, upper=upper)
    matrix, right = (m.permute(1, 2, 0).contiguous() for m in (matrix, right))
    found: dict[int, Tensor] = {}
    for i in sorted(range(len(matrix)), reverse=upper):
        settled = sum(matrix[i, j] * known for j, known in found.items())
        found[i] = (right[i] - settled) / matrix[i, i]
    return torch.stack([found[i] for i in sorted(found)]).permute(2, 0, 1)


def inverse(matrices: Tensor) -> Tensor:
    """The inverse of each matrix, which is not finite for a singular one."""
    if _is_many_small(matrices) and matrices.shape[-1] == 1:
        return 1 / matrices
    return series_innermost(torch.linalg.inv_ex(matrices)[0])


def _is_many_small(matrices: Tensor) -> bool:
    shape = matrices.shape
    return len(shape) == 3 and shape[0] >= _MANY and min(shape) > 0 and max(shape[1:]) <= _FEW


def covariance_factor(covariance: Tensor, branches: bool = True) -> tuple[Tensor, Tensor]:
    """The Cholesky factors L, with ``L L' = covariance``, and which are covariances at all.

    A singular one gets the least nudge that makes up for its rounding, so L has a derivative.
    Without ``branches`` no number is read, which suits vmap.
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

    def __call__(self, *terms: _Term) -> Tensor:
        """The sum of f(matrix) v over the terms (f, v), for each row of v."""
        first, *rest = (self._scaled(f, rows @ self._vectors) for f, rows in terms)
        return sum(rest, first) @ self._vectors.mT

    def _scaled(self, f: _Scalar, rows: Tensor) -> Tensor:
        scaled = f(self._values) * rows
        return (
            scaled
            if self._change is None
            else scaled + rows @ (self._divided_differences(f) * self._change)
        )

    def _divided_differences(self, f: _Scalar) -> Tensor:
        values = self._values
        with torch.no_grad():
            outputs, derivatives = value_and_pullback(f, values)
        apart = values - values.mT
        tied = apart.abs() <= torch.finfo(values.dtype).eps ** (1 / 3) * (1 + values)
        return torch.where(tied, (derivatives + derivatives.mT) / 2, (outputs - outputs.mT) / apart)


def matrix_functions(product: BatchFunction, like: Tensor) -> "Spectrum | _Chebyshev":
    """Functions of a positive semi-definite B that is known through its ``product`` with rows.

    They must be smooth above -1, and are applied to batches shaped like ``like``.
    """
    n_vectors, size = like.shape[-2:]
    if size <= ALWAYS_DENSE or like.ndim > 2:
        return _decomposed(product, like)
    expansion = _Chebyshev(product, like)
    if size <= _NEVER_DENSE and expansion.degree * n_vectors > size + size**2 / 150:
        return _decomposed(product, like)
    if expansion.degree > _MAX_DEGREE:
        raise ValueError(
            f"The forecast's spread is {float(expansion.largest) ** 0.5:.0e} times the sensors' "
            f"noise, too stiff an update for {size} observations. Narrow the initial distribution, "
            "or use EnsembleKalmanFilter."
        )
    return expansion


def _decomposed(product: BatchFunction, like: Tensor) -> Spectrum:
    *batch, _, size = like.shape
    identity = torch.diag(like.new_ones(size)).expand(*batch, size, size)
    return Spectrum(torch.cat([product(rows) for rows in identity.split(_COLUMNS_AT_ONCE, -2)], -2))


class _Chebyshev:
    """Functions of B as polynomials: no inner products and no stored basis, so linear memory.

    It is called like a ``Spectrum``.
    """

    def __init__(self, product: BatchFunction, like: Tensor) -> None:
        self._product = product
        largest = _largest_eigenvalue(product, like)
        self.largest = torch.full((1, 1), largest, dtype=torch.float64, device="cpu")
        self._top = max(_SAFETY * largest, 1e-6)
        self.degree = chebyshev_degree(self._top, _TOLERANCE)

    def __call__(self, *terms: _Term) -> Tensor:
        coefficients = [chebyshev_coefficients(f, self._top, self.degree) for f, _ in terms]
        # Cell-major storage is what tiled products read and write.
        vectors = [v.T.contiguous().T for _, v in terms]
        current = torch.zeros_like(max(vectors, key=len))
        previous = torch.zeros_like(current)
        for k in range(self.degree, -1, -1):  # Clenshaw's recurrence
            factor = 2 if k else 1
            following = (-previous if current.requires_grad else previous.neg_()).sub_(
                current, alpha=factor
            )
            if k < self.degree:
                following.add_(self._product(current), alpha=2 * factor / self._top)
            for series, vector in zip(coefficients, vectors, strict=True):
                following.add_(vector, alpha=series[k])
            current, previous = following, current
        return current


def chebyshev_degree(top: float, tolerance: float) -> int:
    """The degree that fits functions like ``1 / (1 + b)`` on ``[0, top]``.

    The tolerance is relative to their least value.
    """
    root = math.sqrt(1 + top)
    return max(math.ceil(math.log((1 + top) / tolerance) / math.log1p(2 / (root - 1))), 2)


def chebyshev_coefficients(f: _Scalar, top: float, degree: int) -> list[float]:
    """The c_k in ``f(b) = sum_k c_k T_k(2 b / top - 1)``, for b in ``[0, top]``."""
    n = 2 * degree
    angles = torch.arange(2 * n, dtype=torch.float64, device="cpu") * (math.pi / n)
    series = torch.fft.rfft(f(top * (1 + angles.cos()) / 2).flatten()).real / n
    series[0] /= 2
    return series[: degree + 1].tolist()


@torch.no_grad()
def _largest_eigenvalue(product: BatchFunction, like: Tensor) -> float:
    """An estimate from below, by a few steps of Lanczos' method."""
    # A chirp has weight at every frequency and place, and needs no random numbers.
    index = torch.arange(like.shape[1], dtype=torch.float64, device="cpu")
    vector = (0.5 + torch.sin(index**2 * (5**0.5 - 1)))[None].to(like)
    vector, previous = vector / vector.norm(), torch.zeros_like(vector)
    tridiagonal = torch.zeros(
        _LANCZOS_STEPS + 1, _LANCZOS_STEPS + 1, dtype=torch.float64, device="cpu"
    )
    beta = 0.0
    for k in range(_LANCZOS_STEPS):
        following = product(vector) - beta * previous
        alpha = float((following * vector).sum())
        following = following - alpha * vector
        beta = float(following.norm())
        tridiagonal[k, k], tridiagonal[k + 1, k] = alpha, beta
        if not beta > 1e-5 * abs(alpha):
            break
        vector, previous = following / beta, vector
    return float(torch.linalg.eigvalsh(tridiagonal[:-1, :-1])[-1])
