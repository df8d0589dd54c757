"""The Kalman filter and smoother in square-root form, which has no negative variances.

A Gaussian is ``x = mean + z @ root`` with z standard normal. Each step rotates or shrinks z, so the
smoother can retrace the steps without inverting a covariance that may be singular.
"""

from functools import partial

import torch
from torch import Tensor

from skda.core._beliefs import Normal, Update
from skda.core._likelihood import FullLikelihood
from skda.core._matrices import compress, product, solve_triangle, stack_rows, triangle


def kalman_update(belief: Normal, likelihood: FullLikelihood) -> Update[Normal]:
    """Its transform takes a Gaussian of z after the update to that of z before it."""
    residual, jacobian = likelihood.tangent(belief.mean, belief.std)
    *batch, size = belief.mean.shape
    data = stack_rows(product(belief.root, jacobian.mT), residual.unsqueeze(-2)).mT
    # The last row keeps the rank full where the data is met exactly, and adds one to the misfit.
    prior = torch.eye(size + 1, dtype=data.dtype, device=data.device).expand(*batch, -1, -1)
    # The long rows go first, or Householder's method would lose the short ones to rounding.
    whole = triangle(stack_rows(data, prior))
    factor, misfit = whole[..., :size, :size], whole[..., size, size].square() - 1
    shift = solve_triangle(factor, whole[..., :size, size:], upper=True).mT
    root = solve_triangle(factor.mT, belief.root, upper=False)
    log_scale = factor.diagonal(0, -2, -1).abs().log().sum(-1)
    return Update(
        Normal(belief.mean + product(shift, belief.root).squeeze(-2), root),
        -misfit / 2 - log_scale - likelihood.log_constant,
        {"innovation": misfit.abs() / likelihood.count},
        partial(_undo_update, shift, factor),
    )


def _undo_update(shift: Tensor, factor: Tensor, z: Normal) -> Normal:
    rows = torch.cat([z.mean.unsqueeze(-2), z.root], -2)
    rows = solve_triangle(factor, rows.mT, upper=True).mT
    return Normal(shift.squeeze(-2) + rows[..., 0, :], rows[..., 1:, :])


def undo_forecast(z: Normal, rotation: Tensor) -> Normal:
    """The Gaussian of z before a forecast, of which the columns of ``rotation`` made the new z."""
    size = z.mean.shape[-1]
    kept, lost = rotation.mT[..., :size, :], rotation.mT[..., size:, :]
    # The part of the old z that the forecast does not depend on learns nothing from later data.
    root = compress(torch.cat([z.root @ kept, lost], -2))
    return Normal((z.mean.unsqueeze(-2) @ kept).squeeze(-2), root)


def covariance_root(covariance: Tensor) -> Tensor:
    """A matrix R with R'R = covariance, which may be singular and mix units."""
    std = covariance.diag().clamp(min=0).sqrt()
    scale = torch.where(std > 0, std, 1.0)
    values, vectors = torch.linalg.eigh(covariance / (scale[:, None] * scale))
    return (vectors * values.clamp(min=0).sqrt()) @ vectors.T * std
