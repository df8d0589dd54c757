"""The equations of the Kalman filter and smoother, in square-root form.

A Gaussian is ``x = mean + z @ root`` with z standard normal, so ``P = root' root`` has no negative
variances. Each step rotates or shrinks z, and the smoother retraces the steps in z, without
inverting a covariance that may be singular.
"""

import math
from functools import partial
from typing import Any

import torch
from torch import Tensor

from skda.linalg._batch import BatchFunction
from skda.linalg._differences import Bounds
from skda.linalg._gaussian import Normal
from skda.linalg._likelihood import Likelihood, Update
from skda.linalg._matrices import (
    column_lengths,
    compress,
    covariance_factor,
    product,
    sigma_points,
    solve_triangle,
    stack_rows,
    triangle,
)

# A spread of fewer roundings than this is none.
_ROUNDINGS = 100


def kalman_update(
    belief: Normal,
    residual: Tensor,
    jacobian: Tensor,
    likelihood: Likelihood,
    exact_units: Tensor | None,
) -> Update[Normal]:
    """Condition a Gaussian on one row's values: the noisy ones at once, then each exact one.

    ``residual`` is ``y - h(mean)``, ``(..., observed)``, and ``jacobian`` is H, ``(..., observed,
    size)``, both in units of the noise. ``exact_units`` is zero for each noisy value, and else the
    unit of an exact one's residual. The transform takes a Gaussian of z after the update to that of
    z before it.
    """
    totals = likelihood.log_constant, likelihood.count
    if exact_units is None:
        return noisy_update(belief, residual, jacobian, *totals)
    noisy = exact_units == 0
    update = noisy_update(belief, residual * noisy, jacobian * noisy[..., None], *totals)
    for k in (~noisy).view(-1, noisy.shape[-1]).any(0).nonzero()[:, 0].tolist():
        remaining = residual[..., k] - (
            jacobian[..., k, :] * (update.belief.mean - belief.mean)
        ).sum(-1)
        update = _exact_update(
            update, remaining, jacobian[..., k, :], exact_units[..., k], likelihood.count
        )
    return update


def noisy_update(
    belief: Normal, residual: Tensor, jacobian: Tensor, log_constant: Any, count: Any
) -> Update[Normal]:
    """Condition on values with standard normal noise, at a cost in proportion to their number.

    With ``G = H root'`` and the residual r, one QR decomposition gives ``U' U = I + G' G``. Then::

        shift    = (U' U)^-1 G' r
        mean     = mean + shift @ root
        root     = U'^-1 root
        log p(y) = -r' (I + G G')^-1 r / 2 - log |det U| - log_constant
    """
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
        -misfit / 2 - log_scale - log_constant,
        {"innovation": misfit.abs() / count},
        partial(_undo_update, shift, factor),
    )


def _undo_update(shift: Tensor, factor: Tensor, z: Normal) -> Normal:
    """The Gaussian of ``shift + U^-1 z``, which was z before the update."""
    rows = torch.cat([z.mean.unsqueeze(-2), z.root], -2)
    rows = solve_triangle(factor, rows.mT, upper=True).mT
    return Normal(shift.squeeze(-2) + rows[..., 0, :], rows[..., 1:, :])


def _exact_update(
    update: Update[Normal], remaining: Tensor, h: Tensor, unit: Tensor, count: Any
) -> Update[Normal]:
    """Go on to condition on one value with no noise, whose row of H is ``h``, ``(..., size)``.

    That fixes z along ``root @ h``, which is projected out of the root. A value that was known
    already adds nothing, or else ``contradicts``.
    """
    mean, root, undo = update.belief.mean, update.belief.root, update.transform
    assert undo is not None
    eps, is_exact, h = torch.finfo(mean.dtype).eps, unit > 0, h[..., None]
    along = root @ h
    spread, rounding = column_lengths(along)[..., 0], column_lengths(root.abs() @ h.abs())
    is_new = is_exact & (spread > _ROUNDINGS * eps * rounding[..., 0])
    spread = spread.where(is_new, 1.0)
    direction, white = along.mT * (is_new / spread)[..., None, None], remaining * is_new / spread
    left = root - direction.mT @ (direction @ root)
    # What rounding leaves of a variable that is now known would pass for spread later.
    left = left * (column_lengths(left) > _ROUNDINGS * eps * column_lengths(root)).unsqueeze(-2)
    # The likelihood's constant has counted a density of this unit for every exact value.
    known = (unit.where(is_exact, 1.0).log() + math.log(2 * math.pi) / 2) * (is_exact & ~is_new)
    contradicts = is_exact & ~is_new & (remaining.abs() > eps**-0.5)

    def undone(z: Normal) -> Normal:
        rows = torch.cat([z.mean.unsqueeze(-2), z.root], -2)
        rows = rows - rows @ direction.mT @ direction
        return undo(
            Normal(rows[..., 0, :] + white[..., None] * direction[..., 0, :], rows[..., 1:, :])
        )

    return Update(
        Normal(mean + white[..., None] * (direction @ root)[..., 0, :], left),
        update.log_evidence - white.square() / 2 - spread.log() + known,
        {
            "innovation": update.diagnostics["innovation"] + white.square() / count,
            "contradicts": contradicts | update.diagnostics.get("contradicts", False),
        },
        undone,
    )


def undo_forecast(z: Normal, rotation: Tensor) -> Normal:
    """The Gaussian of z before a forecast, from that of z after it.

    The forecast's QR decomposition made the old z ``(z, w) @ rotation'``, with w standard normal
    and ``rotation`` of shape ``(..., size, sources)``.
    """
    size = z.mean.shape[-1]
    kept, lost = rotation.mT[..., :size, :], rotation.mT[..., size:, :]
    # The part of the old z that the forecast does not depend on learns nothing from later data.
    root = compress(torch.cat([z.root @ kept, lost], -2))
    return Normal((z.mean.unsqueeze(-2) @ kept).squeeze(-2), root)


def loses_precision(forecast_std: Tensor, std: Tensor) -> Tensor:
    """Whether an update left so little of some variable's spread that rounding may spoil it."""
    return (10 * torch.finfo(std.dtype).eps * forecast_std > std).any(-1)


def mean_linearization_error(
    function: BatchFunction, mean: Tensor, root: Tensor, jacobian: Tensor, bounds: Bounds
) -> Tensor:
    """``E f(x) - f(mean)`` for ``x = mean + z @ root``, by sigma points: ``(..., outputs)``.

    Without bounds it is exact for a cubic.
    """
    centre = mean.unsqueeze(-2)
    # The points must follow the covariance alone, or the likelihood would jump as a root turns.
    factor = covariance_factor(root.mT @ root)[0]
    points = centre + sigma_points(mean.shape[-1], mean) @ factor.mT
    points = points if bounds is None else points.clamp(*bounds)
    values = function(stack_rows(centre, points))
    # Points that a bound holds back must not push the mean away from it, step after step.
    along = (points - centre).mean(-2, keepdim=True) @ jacobian.mT
    return (values[..., 1:, :] - values[..., :1, :] - along).mean(-2)
