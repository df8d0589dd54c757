"""Functions of a positive semi-definite matrix that is known only through its products."""

import math
from collections.abc import Callable
from typing import Protocol

import torch
from torch import Tensor

from skda.core._jacobian import BatchFunction

Term = tuple[Callable[[Tensor], Tensor], Tensor]

_ALWAYS_DENSE = 192
_NEVER_DENSE = 3000
_COLUMNS_AT_ONCE = 256
_TOLERANCE = 1e-3
_LANCZOS_STEPS = 16
# Lanczos approaches the largest eigenvalue from below, and the expansion must cover it.
_SAFETY = 1.25
_MAX_DEGREE = 50_000


class MatrixFunctions(Protocol):
    largest: float

    def __call__(self, *terms: Term) -> Tensor:
        """The sum of f(B) v over the terms (f, v), for each row of v."""


def matrix_functions(product: BatchFunction, like: Tensor) -> MatrixFunctions:
    """Prepare functions of B, smooth above -1, for batches shaped like ``like``."""
    n_vectors, size = like.shape
    if size <= _ALWAYS_DENSE:
        return _Eigendecomposition(product, like)
    expansion = _Chebyshev(product, like)
    if size <= _NEVER_DENSE and expansion.degree * n_vectors > size + size**2 / 150:
        return _Eigendecomposition(product, like)
    if expansion.degree > _MAX_DEGREE:
        raise ValueError(
            f"The forecast's spread is {expansion.largest**0.5:.0e} times the sensors' noise, too "
            f"stiff an update for {size} observations. Narrow the initial distribution, or use "
            "EnsembleKalmanFilter."
        )
    return expansion


class _Eigendecomposition:
    def __init__(self, product: BatchFunction, like: Tensor) -> None:
        identity = torch.diag(like.new_ones(like.shape[1]))
        matrix = torch.cat([product(rows) for rows in identity.split(_COLUMNS_AT_ONCE)])
        values, self._vectors = torch.linalg.eigh(matrix)
        self._values = values.clamp(min=0)
        self.largest = float(self._values[-1])

    def __call__(self, *terms: Term) -> Tensor:
        first, *rest = (f(self._values) * (v @ self._vectors) for f, v in terms)
        return sum(rest, first) @ self._vectors.T


class _Chebyshev:
    """A polynomial in B: no inner products and no stored basis, so memory stays linear."""

    def __init__(self, product: BatchFunction, like: Tensor) -> None:
        self._product = product
        self.largest = _largest_eigenvalue(product, like)
        self._top = max(_SAFETY * self.largest, 1e-6)
        self.degree = chebyshev_degree(self._top, _TOLERANCE)

    def __call__(self, *terms: Term) -> Tensor:
        coefficients = [chebyshev_coefficients(f, self._top, self.degree) for f, _ in terms]
        # Cell-major storage is what tiled products read and write.
        vectors = [v.T.contiguous().T for _, v in terms]
        current = torch.zeros_like(max(vectors, key=len))
        previous = torch.zeros_like(current)
        for k in range(self.degree, -1, -1):  # Clenshaw's recurrence
            factor = 2 if k else 1
            following = previous.neg_().sub_(current, alpha=factor)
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
    series = torch.fft.rfft(f(top * (1 + angles.cos()) / 2)).real / n
    series[0] /= 2
    return series[: degree + 1].tolist()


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
