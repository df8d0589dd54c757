"""Functions of a positive semi-definite matrix that is known only through its products."""

import math
from collections.abc import Callable
from typing import Protocol

import torch
from torch import Tensor

from skda.core._jacobian import BatchFunction
from skda.core._matrices import Spectrum

Term = tuple[Callable[[Tensor], Tensor], Tensor]

ALWAYS_DENSE = 192
_NEVER_DENSE = 3000
_COLUMNS_AT_ONCE = 256
_TOLERANCE = 1e-3
_LANCZOS_STEPS = 16
# Lanczos approaches the largest eigenvalue from below, and the expansion must cover it.
_SAFETY = 1.25
_MAX_DEGREE = 50_000


class MatrixFunctions(Protocol):
    @property
    def largest(self) -> Tensor: ...

    def __call__(self, *terms: Term) -> Tensor:
        """The sum of f(B) v over the terms (f, v), for each row of v."""


def matrix_functions(product: BatchFunction, like: Tensor) -> MatrixFunctions:
    """Prepare functions of B, smooth above -1, for batches shaped like ``like``."""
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
    """A polynomial in B: no inner products and no stored basis, so memory stays linear."""

    def __init__(self, product: BatchFunction, like: Tensor) -> None:
        self._product = product
        largest = _largest_eigenvalue(product, like)
        self.largest = torch.full((1, 1), largest, dtype=torch.float64, device="cpu")
        self._top = max(_SAFETY * largest, 1e-6)
        self.degree = chebyshev_degree(self._top, _TOLERANCE)

    def __call__(self, *terms: Term) -> Tensor:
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
    """Enough for functions like ``1 / (1 + b)`` up to ``top``, relative to their least value."""
    root = math.sqrt(1 + top)
    return max(math.ceil(math.log((1 + top) / tolerance) / math.log1p(2 / (root - 1))), 2)


def chebyshev_coefficients(f: Callable[[Tensor], Tensor], top: float, degree: int) -> list[float]:
    n = 2 * degree
    angles = torch.arange(2 * n, dtype=torch.float64, device="cpu") * (math.pi / n)
    series = torch.fft.rfft(f(top * (1 + angles.cos()) / 2).flatten()).real / n
    series[0] /= 2
    return series[: degree + 1].tolist()


@torch.no_grad()
def _largest_eigenvalue(product: BatchFunction, like: Tensor) -> float:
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
