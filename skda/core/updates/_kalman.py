"""The Kalman filter and smoother in square-root form, which has no negative variances.

A Gaussian is ``x = mean + z @ root`` with z standard normal. Each step rotates or shrinks z, so the
smoother can retrace the steps without inverting a covariance that may be singular.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor


class Conditioned(NamedTuple):
    """The old z is ``shift + factor^-1 z'``, for the new z' and an upper triangular factor."""

    shift: Tensor
    factor: Tensor
    log_density: Tensor
    squared_length: Tensor

    def of(self, mean: Tensor, root: Tensor) -> tuple[Tensor, Tensor]:
        shrunk = torch.linalg.solve_triangular(self.factor.T, root, upper=False)
        return mean + self.shift @ root, shrunk


def condition(seen: Tensor, residual: Tensor) -> Conditioned:
    """Condition z on ``residual = seen @ z + N(0, I)``."""
    size = seen.shape[1]
    prior = torch.eye(size, size + 1, dtype=seen.dtype, device=seen.device)
    # The long rows go first, or Householder's method would lose the short ones to rounding.
    triangle = compress(torch.cat([torch.cat([seen, residual[:, None]], 1), prior]))
    factor, squared = triangle[:size, :size], triangle[size, size].square()
    shift = torch.linalg.solve_triangular(factor, triangle[:size, size:], upper=True)[:, 0]
    constant = len(residual) * math.log(2 * math.pi)
    log_density = -(squared + constant) / 2 - factor.diag().abs().log().sum()
    return Conditioned(shift, factor, log_density, squared)


def compress(rows: Tensor) -> Tensor:
    """A triangle with the same ``rows' rows``."""
    return torch.linalg.qr(rows, mode="r")[1]


def undo_update(mean: Tensor, root: Tensor, shift: Tensor, factor: Tensor) -> tuple[Tensor, Tensor]:
    """The smoothed Gaussian of z before an update, from that of z after it."""
    rows = torch.linalg.solve_triangular(factor, torch.cat([mean[None], root]).T, upper=True).T
    return shift + rows[0], rows[1:]


def undo_forecast(mean: Tensor, root: Tensor, sources: Tensor) -> tuple[Tensor, Tensor]:
    """The same for a forecast whose root is ``compress(sources)``, the carried rows first."""
    size = len(mean)
    rotation = torch.linalg.qr(sources, mode="complete")[0][:size].T
    # The part of the old z that the forecast does not depend on learns nothing from later data.
    return mean @ rotation[:size], compress(torch.cat([root @ rotation[:size], rotation[size:]]))


def covariance_root(covariance: Tensor) -> Tensor:
    """A matrix R with R'R = covariance, which may be singular and mix units."""
    std = covariance.diag().clamp(min=0).sqrt()
    scale = torch.where(std > 0, std, 1.0)
    values, vectors = torch.linalg.eigh(covariance / (scale[:, None] * scale))
    return (vectors * values.clamp(min=0).sqrt()) @ vectors.T * std
