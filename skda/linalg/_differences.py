"""Derivatives by finite differences, and checks of automatic derivatives against them.

Automatic differentiation is silently wrong for a function that detaches its argument or runs under
``no_grad``, and where ``torch.where`` guards a singular point.
"""

import warnings
from typing import NamedTuple

import torch
from torch import Tensor

from skda._warnings import FilterWarning
from skda.linalg._batch import BatchFunction
from skda.linalg._derivatives import mean_jacobian, pushforward
from skda.linalg._matrices import product, series_innermost, stack_rows

Bounds = tuple[Tensor, Tensor] | None
_RATIO, _MAX_LEVELS = 8, 8
# Relative changes between two steps: small enough to stop at, and small enough to believe.
_SETTLED, _CREDIBLE = 1e-4, 0.1
# A one-sided difference counts as this much less accurate than a central one.
_ONE_SIDED = 0.02


def jacobian_at(
    function: BatchFunction, x: Tensor, scale: Tensor, bounds: Bounds, automatic: bool
) -> tuple[Tensor, Tensor]:
    """The value and the Jacobian, ``(..., outputs, size)``, at one point, ``(..., size)``.

    ``scale`` is the point's uncertainty, which sets the steps. With ``automatic``, differences
    replace only the entries that they show to be wrong.
    """
    x, scale = series_innermost(x.unsqueeze(-2)), series_innermost(scale.detach().unsqueeze(-2))
    if not automatic:
        value = function(x)
        return value.squeeze(-2), _difference_jacobian(function, x, value, scale, bounds).slopes
    direction = _inward(x, _usual_step(x.detach(), scale) * _pattern(x), bounds)
    points = stack_rows(x, x + direction, x + 2 * direction)
    value, near, far = series_innermost(function(points)).split(1, -2)
    try:
        jacobian = series_innermost(mean_jacobian(function, x, value.shape[-1]))
    except RuntimeError:  # an operation with no derivative, or a write that spoils one
        jacobian = x.new_full((*x.shape[:-2], value.shape[-1], x.shape[-1]), torch.nan)
    eps = torch.finfo(x.dtype).eps
    slack = product(eps**0.4 * direction.abs() + 8 * eps * x.abs(), jacobian.abs().mT)
    holds = _predicts(product(direction, jacobian.mT), value, near, far, slack, eps)
    if holds.all():
        return value.squeeze(-2), jacobian
    found = _difference_jacobian(function, x, value, scale, bounds)
    allowed = found.kink + (10 * found.error + _SETTLED) * found.slopes.abs()
    # A flat output says nothing: the output may be rounded, with a gradient passed through it.
    refuted = ((jacobian - found.slopes).abs() > allowed) & (found.slopes != 0)
    wrong = (refuted & (found.error < _CREDIBLE)) | ~jacobian.isfinite()
    wrong &= ~holds.all(-1, keepdim=True)
    if value.requires_grad and wrong.any():
        warnings.warn(
            "Automatic differentiation fails at one of the estimates, so the likelihood's gradient "
            "is off. Start away from the point that the function guards, or smooth it there.",
            FilterWarning,
            stacklevel=2,
        )
    return value.squeeze(-2), found.slopes.where(wrong, jacobian)


@torch.no_grad()
def has_true_gradient(function: BatchFunction, states: Tensor, bounds: Bounds) -> bool:
    """Whether automatic derivatives are right at most of some widely spread ``states``."""
    step = states.std(-2, keepdim=True) * _pattern(states) / 100
    direction = _inward(states, step.expand_as(states), bounds)
    value, near, far = (function(states + k * direction) for k in range(3))
    try:
        expected = pushforward(function, states, direction)
    except RuntimeError:
        return _has_any_gradient(function, states)
    change = near - value
    # The function may compute in single precision, whatever its result.
    right = _predicts(expected, value, near, far, change.abs() / 20, torch.finfo(torch.float32).eps)
    wrong = ~right & (change != 0) & (expected + far + change).isfinite()
    return not (2 * wrong.sum(-2) >= states.shape[-2]).any()


def elementwise_slopes(function: BatchFunction, x: Tensor, value: Tensor) -> Tensor:
    """An elementwise function's derivative at each member, by central differences.

    The steps are small beside the ensemble's spread.
    """
    eps = torch.finfo(x.dtype).eps
    step = torch.maximum((x - x.mean(-2, keepdim=True)).abs() / 100, eps**0.5 * x.abs())
    step = step.amax(-2, keepdim=True)
    step = step.where(step > 0, eps ** (1 / 3))
    sides = torch.stack([function(x + step) - value, value - function(x - step)]) / step
    return sides.where(sides.isfinite(), torch.nan).nanmean(0)


class _Differences(NamedTuple):
    """A Jacobian, the relative error of each entry, and how far its two sides lie apart."""

    slopes: Tensor
    error: Tensor
    kink: Tensor


@torch.no_grad()
def _difference_jacobian(
    function: BatchFunction, x: Tensor, value: Tensor, scale: Tensor, bounds: Bounds
) -> _Differences:
    """The Jacobian by finite differences, each entry from the step at which it changes least.

    No one step suits all functions. ``x``, ``value`` and ``scale`` are single rows.
    """
    step = _RATIO * _usual_step(x, scale)
    fine = _refine(function, x, value, step, bounds)
    effect = fine.slopes.abs().nan_to_num(0) * step
    total = effect.sum(-1, keepdim=True)
    doubtful = (total == 0) | ((fine.error >= _CREDIBLE) & (effect > _SETTLED * total))
    if not doubtful.any():
        return fine
    # An output that was rounded, as in a text file, answers only to longer steps.
    coarse = _refine(function, x, value, step.maximum(scale / 4), bounds)
    better = (coarse.error < _CREDIBLE) & ((fine.error >= _CREDIBLE) | (fine.slopes == 0))
    better &= doubtful.any((-2, -1), keepdim=True)
    return _Differences(*(a.where(better, b) for a, b in zip(coarse, fine, strict=True)))


def _refine(
    function: BatchFunction, x: Tensor, value: Tensor, step: Tensor, bounds: Bounds
) -> _Differences:
    """Shorten the steps until the slopes settle, or until rounding takes over."""
    if bounds is not None:
        step = step.minimum((bounds[1] - bounds[0]) / 2)
    previous = _slopes(function, x, value, step, bounds)
    slopes = previous[0].where(previous[0].isfinite(), previous[1:].nanmean(0))
    best = _Differences(slopes, torch.full_like(slopes, torch.inf), torch.zeros_like(slopes))
    pending = torch.ones_like(slopes, dtype=torch.bool)
    eps, length = torch.finfo(x.dtype).eps, step
    size = value.abs().mT + slopes.nan_to_num(0, 0, 0).abs() @ x.abs().mT
    for _ in range(_MAX_LEVELS):
        step = step / _RATIO
        latest = _slopes(function, x, value, step, bounds)
        change = ((latest - previous).abs() - 4 * eps * size / step).clamp(min=0)
        errors = (change / (latest.abs() + previous.abs())).where(change != 0, 0.0)
        errors[1:] += _ONE_SIDED
        # A slope that vanishes as the step shrinks has met the output's last digit.
        errors = errors.masked_fill((latest == 0) & (slopes != 0), torch.inf)
        error, side = errors.nan_to_num(torch.inf).min(0)
        # Richardson's extrapolation removes the leading error of each kind of difference.
        gain = x.new_tensor([_RATIO**2 - 1, _RATIO - 1, _RATIO - 1]).view(3, *[1] * x.ndim)
        refined = (latest + (latest - previous) / gain).where(change > 0, previous)
        kink = (latest[1] - latest[2]).abs().nan_to_num(0)
        found = _Differences(refined.gather(0, side[None])[0], error, kink)
        improved = pending & (error < _CREDIBLE) & (error < best.error)
        best = _Differences(*(a.where(improved, b) for a, b in zip(found, best, strict=True)))
        effect = latest.nan_to_num(0, 0, 0).abs().amax(0) * length
        matters = effect > eps**0.5 * effect.sum(-1, keepdim=True)
        unsettled = torch.where(side == 0, error, error - _ONE_SIDED) > _SETTLED
        searching = (best.error >= _CREDIBLE) | (improved & unsettled)
        pending, previous = pending & searching & (matters | best.slopes.isnan()), latest
        if not pending.any():
            break
    return best._replace(slopes=best.slopes.where(length > 0, 0.0))


def _slopes(
    function: BatchFunction, x: Tensor, value: Tensor, step: Tensor, bounds: Bounds
) -> Tensor:
    """Central, forward and backward differences, ``(3, ..., outputs, size)``; NaN past a bound."""
    ends = torch.stack([x + step, x - step])
    usable = ends != x
    if bounds is not None:
        usable &= (bounds[0] <= ends) & (ends <= bounds[1])
    ends = ends.where(usable, x)
    own = torch.eye(x.shape[-1], dtype=torch.bool, device=x.device)
    points = torch.cat([end.where(own, x) for end in ends], -2)
    rises = torch.stack((function(points) - value).chunk(2, -2)).mT
    sides = rises / (ends - x).where(usable, torch.nan)
    sides = sides.where(sides.isfinite(), torch.nan)
    return torch.cat([sides.mean(0, keepdim=True), sides])


def _predicts(
    expected: Tensor, value: Tensor, near: Tensor, far: Tensor, slack: Tensor, eps: float
) -> Tensor:
    """Whether a change agrees with the values one and two steps on, as far as those can tell."""
    curvature = far - 2 * near + value
    miss = (near - value - curvature / 2 - expected).abs()
    return (miss <= slack + curvature.abs() / 2 + 8 * eps * value.abs()) & expected.isfinite()


@torch.enable_grad()
def _has_any_gradient(function: BatchFunction, states: Tensor) -> bool:
    states = states.detach().requires_grad_()
    try:
        return bool(torch.autograd.grad(function(states).sum(), states)[0].any())
    except RuntimeError:
        return False


def _usual_step(x: Tensor, scale: Tensor) -> Tensor:
    """A step that is small beside ``scale``, and large beside the rounding of x."""
    eps = torch.finfo(x.dtype).eps
    step = torch.maximum(eps ** (1 / 4) * scale, eps ** (1 / 2) * x.abs())
    return step.where(step > 0, eps ** (1 / 3))


def _pattern(x: Tensor) -> Tensor:
    """Uneven weights, so that errors in several columns do not cancel."""
    return 0.75 + torch.arange(1, x.shape[-1] + 1, device=x.device).to(x).square().sin() / 4


def _inward(x: Tensor, direction: Tensor, bounds: Bounds) -> Tensor:
    """A direction in which two steps stay within the bounds."""
    if bounds is None:
        return direction
    direction = direction.minimum((bounds[1] - bounds[0]) / 4)
    return direction.where(x + 2 * direction <= bounds[1], -direction)
