"""Gaussian noise on a grid, and the noise that a step of the dynamics adds."""

import math
from collections.abc import Mapping
from typing import Any, Protocol

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from skda._checks import check_positive
from skda.data._arrays import Coordinate, LabelledArray, n_dimensions
from skda.data._coordinates import find_along
from skda.data._grid import Grid
from skda.data._variables import by_variable, read_cells
from skda.linalg._matrices import column_lengths, covariance_factor
from skda.model._declarations import SpatialCovariance
from skda.model.calling._context import Context
from skda.model.calling._function import BoundFunction
from skda.space._domain import Domain
from skda.space._geometry import Geometry
from skda.space._smoothing import NoiseKernels

# White noise smoothed by a Gaspari-Cohn kernel of this many length scales has the wanted curvature.
_KERNEL_REACH = math.sqrt(20 / 3)


class ModelNoise:
    """The Gaussian noise of a map's step, or of an SDE's unit of time.

    It is ``constant``, or a ``function`` of the state gives standard deviations or a covariance.
    """

    def __init__(self, std: Any, cov: Any, geometry: Geometry, domain: Domain) -> None:
        require_one_form(std, cov, "dynamics.noise_")
        self.constant: Noise | None = None
        self.function: BoundFunction | None = None
        self._gives_matrix = callable(cov)
        if callable(std):
            self.function = BoundFunction(std, "The dynamics' noise_std", domain)
        elif callable(cov):
            self.function = BoundFunction(cov, "The dynamics' noise_cov", domain)
        else:
            self.constant = bind_noise(std, cov, "dynamics.noise_", geometry, geometry.like)

    @property
    def is_independent(self) -> bool:
        return not self._gives_matrix and isinstance(self.constant, IndependentNoise | None)

    def colour(self, white: Tensor, x: Tensor, context: Context) -> Tensor:
        """Rows of standard normals as noise: one for each state, or any number for a single one."""
        if self.constant is not None:
            return self.constant.colour(white)
        if self._gives_matrix:
            return coloured(white, self.root(x, context))
        return white * self._signed_std(x, context)

    def std(self, x: Tensor, context: Context) -> Tensor:
        """The standard deviation of each cell, shaped like x."""
        if self.function is None:
            return torch.zeros_like(x) if self.constant is None else self.constant.std.expand_as(x)
        if self._gives_matrix:
            return column_lengths(self.root(x, context)).expand_as(x)
        return self._signed_std(x, context).abs().expand_as(x)

    def root(self, x: Tensor, context: Context) -> Tensor:
        """R whose R'R is the covariance, ``(..., members, size, size)``, or one for all members."""
        if self.constant is not None:
            return self.constant.colour(x.new_ones(x.shape[-1]).diag())[None]
        if not self._gives_matrix:
            return self.std(x, context).diag_embed()
        assert self.function is not None
        role = self.function.role
        return checked_root(as_matrices(self.function(x, context), x, x.shape[-1], role), role)

    def _signed_std(self, x: Tensor, context: Context) -> Tensor:
        """What a ``noise_std`` function gives, with a last axis of the state's size or of one."""
        assert self.function is not None
        std, grid = self.function(x, context).flatten(0, x.ndim - 2), self.function.grid
        if std[0].numel() == 1:
            return std.reshape(*x.shape[:-1], 1)
        if std.shape[1:] != grid.shape:
            raise ValueError(
                f"The dynamics' noise_std returned shape {tuple(std.shape[1:])}, but must return "
                f"one number or {self.function.state_form}."
            )
        return grid.flatten(std).reshape(x.shape)


class Noise(Protocol):
    """Gaussian noise that is the same for all states. ``std`` is that of each cell."""

    std: Tensor

    def colour(self, white: Tensor) -> Tensor:
        """Turn independent standard normals, ``(..., n, size)``, into draws of this noise."""


class IndependentNoise:
    """Noise with a diagonal covariance."""

    def __init__(self, std: Tensor) -> None:
        self.std = std

    def colour(self, white: Tensor) -> Tensor:
        return white * self.std


class DenseNoise:
    """Noise with any covariance matrix."""

    def __init__(self, covariance: np.ndarray, like: Tensor) -> None:
        self.std = like.new_tensor(np.sqrt(np.diag(covariance)))
        self._root = like.new_tensor(exact_root(covariance))

    def colour(self, white: Tensor) -> Tensor:
        return white @ self._root


class SmoothedNoise:
    """A ``SpatialCovariance``: white noise, smoothed by a kernel for each length scale."""

    def __init__(self, std: Tensor, lengths: list[float], geometry: Geometry) -> None:
        self.std = std
        self._smooth = NoiseKernels(geometry, [_KERNEL_REACH * length for length in lengths])

    def colour(self, white: Tensor) -> Tensor:
        return self._smooth(white.flatten(0, -2)).view_as(white) * self.std


class NoiseByVariable:
    """Noise with a block-diagonal covariance: one noise for each variable of the state."""

    def __init__(self, parts: list[Noise]) -> None:
        self._parts, self.std = parts, torch.cat([part.std for part in parts])

    def colour(self, white: Tensor) -> Tensor:
        pieces = white.split([len(part.std) for part in self._parts], -1)
        pairs = zip(self._parts, pieces, strict=True)
        return torch.cat([part.colour(own.contiguous()) for part, own in pairs], -1)


def bind_noise(std: Any, cov: Any, stem: str, geometry: Geometry, like: Tensor) -> Noise | None:
    """The noise given as ``<stem>std`` or ``<stem>cov``, if any."""
    require_one_form(std, cov, stem)
    grid = geometry.grid
    if isinstance(cov, Mapping) and grid.variables:
        own = zip(by_variable(cov, grid, f"{stem}cov", 0.0).values(), grid.parts, strict=True)
        parts = [bind_noise(None, value, stem, geometry.of_part(part), like) for value, part in own]
        return NoiseByVariable(
            [
                part or IndependentNoise(like.new_zeros(g.size))
                for part, g in zip(parts, grid.parts, strict=True)
            ]
        )
    if isinstance(cov, SpatialCovariance):
        lengths = geometry.distances(cov.length_scale, f"{stem}cov's length_scale")
        for length in lengths or [None]:
            check_positive(f"{stem}cov's length_scale", length)
        scale = like.new_tensor(read_std(cov.std, grid, f"{stem}cov's std"))
        return SmoothedNoise(scale, lengths, geometry)
    if cov is not None and n_dimensions(cov) == 0:
        variance = read_std(cov, grid, f"{stem}cov", power=2)
        return IndependentNoise(like.new_tensor(np.sqrt(variance)))
    if cov is not None:
        return DenseNoise(read_covariance(cov, grid, f"{stem}cov"), like)
    if std is None:
        return None
    return IndependentNoise(like.new_tensor(read_std(std, grid, f"{stem}std")))


def coloured(white: Tensor, root: Tensor) -> Tensor:
    """``white @ R`` for each row of ``white``, with a root R for each or one for all."""
    if root.shape[-3] == 1:
        return white @ root.squeeze(-3)
    return (white.unsqueeze(-2) @ root).squeeze(-2)


def as_matrices(values: Tensor, x: Tensor, size: int, role: str) -> Tensor:
    """What a ``noise_cov`` function gave for states x: a matrix for each member, or one for all."""
    axis, shape = x.ndim - 2, values.shape[x.ndim - 1 :]
    if not values.stride(axis):
        values = values.narrow(axis, 0, 1)
    if shape.numel() == 1:
        return values.reshape(*values.shape[: axis + 1], 1, 1) * x.new_ones(size).diag()
    if shape != (size, size):
        raise ValueError(
            f"{role} returned shape {tuple(shape)}, but must return {(size, size)}. For "
            "independent noise, give standard deviations instead."
        )
    return values


def checked_root(covariance: Tensor, role: str) -> Tensor:
    """Upper triangles R with R'R = covariance; NaN for a member that has blown up."""
    factor, is_valid = covariance_factor(covariance)
    if is_valid.all():
        return factor.mT
    if (covariance.isfinite().flatten(-2).all(-1) & ~is_valid).any():
        raise ValueError(
            f"{role} returned no covariance matrix: it must be symmetric and positive "
            "semi-definite for every state."
        )
    return factor.mT.where(is_valid[..., None, None], torch.nan)


def require_one_form(std: Any, cov: Any, stem: str) -> None:
    if std is not None and cov is not None:
        raise ValueError(f"Both {stem}std and {stem}cov are given. Give one of them.")


def read_std(
    value: Any, grid: Grid, name: str, series: Grid | None = None, power: int = 1
) -> np.ndarray:
    """One non-negative number for each active cell, and for each series if it varies by them."""
    std = read_cells(value, grid, name, series, absent=0.0, power=power)[0]
    valid = np.isfinite(std) & (std >= 0)
    if not valid.all():
        raise ValueError(
            f"{name} must be finite and not negative at every unmasked cell, but holds "
            f"{std[~valid][0]}."
        )
    return np.array(std, dtype=float)


def read_covariance(value: Any, grid: Grid, name: str) -> np.ndarray:
    """A symmetric positive semi-definite matrix over the active cells."""
    source = LabelledArray.of(value, name, masks=False).in_units(grid.attrs, 2)
    grid.refuse_default_index(source)
    matrix = _in_grid_order(source, grid).astype(float)
    if grid.active is not None and matrix.shape == (math.prod(grid.shape),) * 2:
        matrix = matrix[np.ix_(grid.active, grid.active)]
    if matrix.shape != (grid.size, grid.size):
        raise ValueError(
            f"{name} has shape {matrix.shape}, but must be {(grid.size, grid.size)}. For "
            "independent noise, give standard deviations instead."
        )
    if np.isfinite(matrix).all() and (np.diag(matrix) >= 0).all():
        correlation = split_covariance(matrix)[1]
        symmetric = np.allclose(correlation, correlation.T, atol=1e-5)
        if symmetric and np.linalg.eigvalsh(correlation)[0] >= -1e-5:
            return (matrix + matrix.T) / 2
    raise ValueError(
        f"{name} is not a covariance matrix: it must be finite, symmetric and positive "
        "semi-definite."
    )


def split_covariance(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A covariance as standard deviations and correlations, which do not depend on units."""
    std = np.sqrt(np.diag(matrix).clip(min=0))
    scale = np.where(std > 0, std, 1.0)
    return std, matrix / np.outer(scale, scale)


def exact_root(covariance: np.ndarray) -> np.ndarray:
    """R with R'R = covariance. ``covariance_factor`` would change a singular one a little."""
    std, correlation = split_covariance(covariance)
    values, vectors = np.linalg.eigh(correlation)
    return (vectors * np.sqrt(values.clip(min=0))) @ vectors.T * std


def _in_grid_order(source: LabelledArray, grid: Grid) -> np.ndarray:
    """A matrix by its labels. An axis with none, as the rows in polars, follows the other."""
    matrix, given = source.values[0], [source.coords.get(dim) for dim in source.dims or ()]
    if matrix.ndim != 2 or not any(given) or (own := _cell_labels(grid, source)) is None:
        return matrix
    key = grid.dims[0]
    for axis, labels in enumerate(given):
        labels = labels or given[1 - axis]
        assert labels is not None
        if len(labels.values) != matrix.shape[axis]:
            continue
        found = find_along(own, key, {key: labels}, "the state")
        if (found < 0).any():
            raise ValueError(f"{source.name} has no entry for {own.values[found < 0][0]}.")
        matrix = matrix.take(found, axis)
    return matrix


def _cell_labels(grid: Grid, source: LabelledArray) -> Coordinate | None:
    """A label for each active cell: its own, a tuple of several, or the name of its variable."""
    if grid.variables:
        if any(part.size > 1 for part in grid.parts):
            return None
        return Coordinate(grid.dims, np.array(list(grid.variables)), {})
    if not (grid.labelled and grid.dims and set(grid.dims) <= set(grid.coords)):
        return None
    # The levels of a MultiIndex may come in another order than the dimensions.
    dims = sorted(grid.dims, key=[*source.coords, *grid.dims].index)
    axes = [grid.per_cell((dim,), grid.axis(dim)) for dim in dims]
    if len(axes) == 1:
        return grid.coords[dims[0]]._replace(values=axes[0])
    if not any(isinstance(c.values.flat[0], tuple) for c in source.coords.values()):
        return None
    return Coordinate(grid.dims, pd.MultiIndex.from_arrays(axes).to_numpy(), {})
