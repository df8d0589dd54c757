"""The covariance of windows, whole or by wavenumber, and draws of missing entries from it.

A field is set in a periodic box, over which its covariance is block diagonal by wavenumber.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, Protocol

import numpy as np
import torch
from scipy.fft import next_fast_len
from torch import Tensor

from skda._random import normal
from skda.data._coordinates import is_numeric
from skda.data._grid import Grid
from skda.diffusion._denoisers import FieldLayout

_SMALLEST_FIELD_SIDE = 12
_LEAST_MARGIN = 8
MAX_WHOLE_SIZE = 600
# In standardized units. Constant parameters and conserved quantities have no variance at all.
_LEAST_VARIANCE = 1e-5


class CovarianceForm(Protocol):
    """How a covariance of windows, ``(n, window, size)``, is held: one matrix or a stack."""

    strengths: ClassVar[Sequence[float]]

    def second_moments(self, windows: Tensor) -> Tensor:
        """The mean of ``x x'`` over the windows."""

    def multiply(self, matrices: Tensor, windows: Tensor) -> Tensor:
        """``M x`` for each window."""

    def regularized(self, covariance: Tensor, strength: float) -> Tensor:
        """The covariance, smoothed or shrunk by one of the ``strengths``."""


class Whole:
    """One matrix over all the entries of a window, shrunk as ``(1 - a) C + a diag(C)``."""

    strengths: ClassVar[Sequence[float]] = (0, 0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 1)

    def second_moments(self, windows: Tensor) -> Tensor:
        return windows.flatten(1).T @ windows.flatten(1) / len(windows)

    def multiply(self, matrices: Tensor, windows: Tensor) -> Tensor:
        return (windows.flatten(1) @ matrices).view_as(windows)

    def regularized(self, covariance: Tensor, strength: float) -> Tensor:
        return covariance.lerp(covariance.diag().diag(), strength)


@dataclass(frozen=True)
class ByWavenumber:
    """For each wavenumber, a matrix over times and channels, which borrows from its neighbours.

    A strength is the variance of the smoothing kernel, in wavenumbers of the longer side.
    """

    layout: FieldLayout
    strengths: ClassVar[Sequence[float]] = (0, 1, 4, 16, 64, 256)

    def second_moments(self, windows: Tensor) -> Tensor:
        total = sum(modes @ modes.mH for modes in map(self._modes, windows.split(64)))
        return torch.as_tensor(total) / len(windows)

    def multiply(self, matrices: Tensor, windows: Tensor) -> Tensor:
        modes = (matrices @ self._modes(windows)).permute(3, 2, 0, 1)
        images = torch.fft.irfft2(modes, self.layout.shape[1:], norm="ortho")
        cells = self.layout.to_cells(images.unflatten(1, (windows.shape[1], -1)))
        return torch.cat([cells, windows[..., self.layout.size :]], -1)

    def regularized(self, covariance: Tensor, strength: float) -> Tensor:
        if not strength:
            return covariance
        sides = self.layout.shape[1:]
        rows, columns = (
            strength * (n / max(sides)) ** 2 * (torch.cos(2 * math.pi * torch.arange(n) / n) - 1)
            for n in sides
        )
        taper = (rows[:, None] + columns).exp()[..., None, None]

        def smoothed(values: Tensor) -> Tensor:
            return torch.fft.rfft2(taper * torch.fft.irfft2(values, sides, (0, 1)), dim=(0, 1))

        # The power is divided out first, or the strong long waves would leak into the weak ones.
        power = covariance.diagonal(dim1=2, dim2=3).real.mean(2)[..., None, None]
        envelope = smoothed((power + _LEAST_VARIANCE).log()).real.exp()
        return envelope * smoothed(covariance / envelope)

    def _modes(self, windows: Tensor) -> Tensor:
        images = self.layout.to_image(windows).flatten(1, 2)
        return torch.fft.rfft2(images, norm="ortho").permute(2, 3, 1, 0).contiguous()


def best_strength(form: CovarianceForm, others: Tensor, moments: Tensor) -> float:
    """The strength of regularization that cross-validates best.

    It minimizes ``tr(C^-1 M) + log det C`` over the folds, with M a fold's ``moments`` and C the
    regularized moments of the ``others``.
    """
    floor = _LEAST_VARIANCE * torch.eye(moments.shape[-1])

    def cost(strength: float) -> float:
        fitted = torch.stack([form.regularized(part, strength) for part in others]) + floor
        root, failed = torch.linalg.cholesky_ex(fitted)
        if failed.any():
            return math.inf
        misfit = torch.cholesky_solve(moments, root).diagonal(dim1=-2, dim2=-1).real
        return float((misfit + 2 * root.diagonal(dim1=-2, dim2=-1).real.log()).sum())

    return min(form.strengths, key=cost)


class Filler:
    """Draws the missing entries m of windows from N(0, C), given the observed ones o.

    With ``Q = C^-1`` and white noise e, a draw solves ``Q_mm x_m = (Q^1/2 e)_m - Q_mo x_o``.
    """

    def __init__(self, form: CovarianceForm, covariance: Tensor) -> None:
        values, vectors = torch.linalg.eigh(covariance)
        values = values.clamp(min=_LEAST_VARIANCE)[..., None, :]
        self._form = form
        self._covariance, self._precision, self._root = (
            (vectors * values**power) @ vectors.mH for power in (1, -1, -0.5)
        )

    def __call__(
        self, windows: Tensor, missing: Tensor, n_iterations: int, generator: torch.Generator
    ) -> Tensor:
        """Solve by conjugate gradients, preconditioned by ``C_mm``, starting at ``windows``."""

        def times(matrices: Tensor, x: Tensor) -> Tensor:
            return self._form.multiply(matrices, x) * missing

        def dot(a: Tensor, b: Tensor) -> Tensor:
            return (a * b).sum((1, 2), keepdim=True)

        noise = times(self._root, normal(windows.shape, windows, generator))
        remainder = noise - times(self._precision, windows)
        direction = times(self._covariance, remainder)
        size = dot(remainder, direction)
        for _ in range(n_iterations):
            product = times(self._precision, direction)
            step = (size / dot(direction, product)).nan_to_num(0, 0, 0)
            windows, remainder = windows + step * direction, remainder - step * product
            scaled = times(self._covariance, remainder)
            size, last_size = dot(remainder, scaled), size
            direction = scaled + (size / last_size).nan_to_num(0, 0, 0) * direction
        return windows


def too_large_to_fill(size: int) -> ValueError:
    return ValueError(
        f"The record has gaps, and its windows of {size} entries are too large to fill them: the "
        f"limit is {MAX_WHOLE_SIZE}, unless the state is a plane. Use a shorter window or fewer "
        "variables, or fill the gaps first."
    )


def is_field(grid: Grid) -> bool:
    """Whether the last two dimensions span a plane."""
    plane = all(is_numeric(grid.axis(dim)) for dim in grid.dims[-2:])
    return len(grid.dims) >= 2 and plane and min(grid.shape[-2:]) >= _SMALLEST_FIELD_SIDE


def enclosing_box(grid: Grid, periodic: Sequence[str]) -> tuple[int, ...] | None:
    """The sides of a field's periodic box; None for a state that is no field.

    A side that does not wrap around grows by half, which keeps its two ends apart.
    """
    if not is_field(grid):
        return None
    return tuple(
        n if dim in periodic else next_fast_len(n + max(n // 2, _LEAST_MARGIN), real=True)
        for dim, n in zip(grid.dims[-2:], grid.shape[-2:], strict=True)
    )


def grid_layout(grid: Grid) -> FieldLayout:
    """The layout of the grid itself, with its leading dimensions as channels."""
    active = None if grid.active is None else torch.from_numpy(grid.active)
    return FieldLayout((math.prod(grid.shape[:-2]), *grid.shape[-2:]), active)


def box_layout(grid: Grid, box: Sequence[int] | None) -> FieldLayout:
    """The layout of the box: first the margin, which is all but the unmasked cells, then those."""
    own = grid_layout(grid)
    if box is None or own.size == own.shape[0] * math.prod(box):
        return own
    shape = (own.shape[0], *box)
    cells = np.unravel_index(grid.full_position(np.arange(grid.size)), own.shape)
    inside = np.ravel_multi_index(cells, shape)
    margin = np.setdiff1d(np.arange(math.prod(shape)), inside)
    return FieldLayout(shape, torch.from_numpy(np.concatenate([margin, inside])))
