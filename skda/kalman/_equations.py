"""The equations of the Kalman filter and smoother, in square-root form.

A Gaussian is ``x = mean + z @ root`` with z standard normal, so ``P = root' root`` has no negative
variances. Each step rotates or shrinks z, and the smoother retraces the steps in z, without
inverting a covariance that may be singular.
"""

import math
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from skda.linalg._gaussian import Normal
from skda.linalg._likelihood import Update
from skda.linalg._matrices import (
    column_lengths,
    compress,
    product,
    solve_triangle,
    stack_rows,
    triangle,
)

# A spread of fewer roundings than this is none.
_ROUNDINGS = 100


class Conditioned(NamedTuple):
    """A standard normal z given some data: it has the mean ``shift`` and the precision ``U' U``.

    ``factor`` is U, ``misfit`` the squared innovation in units of its own spread, and
    ``log_scale`` half the log-determinant of the innovation's covariance.
    """

    shift: Tensor
    factor: Tensor
    misfit: Tensor
    log_scale: Tensor

    def update(self, belief: Normal, log_constant: Any, count: Any) -> Update[Normal]:
        """The update of the belief whose z this is. Its transform takes z back to before it."""
        root = solve_triangle(self.factor.mT, belief.root, upper=False)
        return Update(
            Normal(belief.mean + product(self.shift, belief.root).squeeze(-2), root),
            -self.misfit / 2 - self.log_scale - log_constant,
            {"innovation": self.misfit.abs() / count},
            partial(_undo_update, self.shift, self.factor),
        )


def condition(residual: Tensor, slope: Tensor, size: int) -> Conditioned:
    """Condition on ``residual = z @ slope + noise``, at a cost in proportion to the values' number.

    The noise and z are standard normal, and all but the last ``size`` entries of z are further
    noise. With ``G = slope'`` and the row r, one QR decomposition gives ``U' U = I + G' G``. Then::

        shift    = (U' U)^-1 G' r
        log p(y) = -r' (I + G G')^-1 r / 2 - log |det U| - log_constant
    """
    *batch, n, _ = slope.shape
    data = stack_rows(slope, residual).mT
    # The last row keeps the rank full where the data is met exactly, and adds one to the misfit.
    prior = torch.eye(n + 1, dtype=data.dtype, device=data.device).expand(*batch, -1, -1)
    # The long rows go first, or Householder's method would lose the short ones to rounding.
    whole, own = triangle(stack_rows(data, prior)), slice(n - size, n)
    factor = whole[..., own, own]
    return Conditioned(
        solve_triangle(factor, whole[..., own, n:], upper=True).mT,
        factor,
        whole[..., n, n].square() - 1,
        whole.diagonal(0, -2, -1)[..., :n].abs().log().sum(-1),
    )


def noisy_update(
    belief: Normal, residual: Tensor, jacobian: Tensor, log_constant: Any, count: Any
) -> Update[Normal]:
    """Condition on values with standard normal noise.

    ``residual`` is ``y - h(mean)``, ``(..., observed)``, and ``jacobian`` is H, ``(..., observed,
    size)``, both in units of the noise.
    """
    slope = product(belief.root, jacobian.mT)
    found = condition(residual.unsqueeze(-2), slope, belief.mean.shape[-1])
    return found.update(belief, log_constant, count)


def exact_updates(
    update: Update[Normal],
    at: Tensor,
    residual: Tensor,
    jacobian: Tensor,
    units: Tensor,
    count: Any,
) -> Update[Normal]:
    """Go on to condition on each value that has no noise, given its tangent ``at`` some state.

    ``units`` is zero for each noisy value, and else the unit of an exact one's residual.
    """
    for k in (units > 0).view(-1, units.shape[-1]).any(0).nonzero()[:, 0].tolist():
        remaining = residual[..., k] - (jacobian[..., k, :] * (update.belief.mean - at)).sum(-1)
        update = _exact_update(update, remaining, jacobian[..., k, :], units[..., k], count)
    return update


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
