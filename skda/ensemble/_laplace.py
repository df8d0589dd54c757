"""A Laplace step for precise sensors that bend too much across the forecast to settle on a line.

Counting a line's error as noise keeps the members wide, and wide members keep the error large. The
posterior's mode is then found by damped Gauss-Newton steps, and the sensor is linearized there.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, cast

import torch
from torch import Tensor

from skda.ensemble._state import Background
from skda.linalg._derivatives import LinearMap
from skda.linalg._likelihood import FAR_MISFIT, Likelihood
from skda.linalg._members import centre, variance

_MAX_STEPS = 20
# An update leaves each whitened prediction a variance below one. This much is no sampling error.
_TOO_WIDE = 2.0


@dataclass(frozen=True)
class _Tangent:
    """A likelihood whose ``chosen`` values, or all, follow their tangent at a ``point``.

    That is a very narrow ensemble, whose spread sets the steps of any finite differences.
    """

    likelihood: Likelihood
    point: Tensor
    chosen: Tensor | None = None

    is_linear = False

    def __getattr__(self, name: str) -> Any:
        return getattr(self.likelihood, name)

    @cached_property
    def line(self) -> tuple[Tensor, LinearMap]:
        residuals, jacobian = self.likelihood.linearize(self.point)
        return residuals.mean(-2, keepdim=True), jacobian

    def residuals(self, x: Tensor) -> Tensor:
        return self.linearize(x)[0]

    def linearize(self, x: Tensor) -> tuple[Tensor, LinearMap]:
        (offset, slope), chosen = self.line, self.chosen
        straight = offset - slope.apply(x - self.point.mean(-2, keepdim=True))
        if chosen is None:
            return straight, slope
        curved, own = self.likelihood.linearize(x)
        return straight.where(chosen, curved), LinearMap(
            lambda v: slope.apply(v).where(chosen, own.apply(v)),
            lambda w: slope.transpose(w * chosen) + own.transpose(w * ~chosen),
        )


def at_mode(
    background: Background,
    likelihood: Likelihood,
    ends: Tensor,
    after: Tensor,
    update: Callable[[Likelihood], Tensor],
    seeks_rivals: bool,
) -> Likelihood | None:
    """The likelihood with its unsettled values linearized at the mode; None if there are none.

    An update has left the members at ``ends`` with the residuals ``after``. ``update`` repeats it.
    A sensor that turns back may leave several modes. It is passed over, unless the search
    ``seeks_rivals`` from both sides of the forecast and finds none.
    """
    if likelihood.is_linear:
        return None
    with torch.no_grad():
        innovation, predicted = centre(after)
        chosen = (variance(predicted) > _TOO_WIDE) | (innovation.square() > FAR_MISFIT)
        if not chosen.any():
            return None
        members = background.belief.members
        bends, turns = _shapes(likelihood, members)
        if not (chosen := chosen & bends & (~turns | seeks_rivals)).any():
            return None
        (mean, anomalies), end = centre(members), ends.mean(-2, keepdim=True)
        search = partial(_mode, background, likelihood, update, chosen)
        gain = likelihood.residuals(mean).abs() - likelihood.residuals(end).abs()
        is_nearer = background.pool((gain * chosen).squeeze(-2)).unsqueeze(-2) > 0
        found, is_mode = search(end.where(is_nearer, mean))
        if (is_mode & turns).any():
            aside = 2 * variance(anomalies).sqrt().copysign(anomalies[..., :1, :])
            for rival, is_rival in map(search, (mean + aside, mean - aside)):
                # Two modes fit the data alike, so only the slope between them tells them apart.
                between = found.line[1].apply((rival.point - found.point)[..., :1, :])
                is_apart = between.square() > FAR_MISFIT
                is_mode = is_mode & ~(turns & is_apart & is_rival)
    return cast(Likelihood, _Tangent(likelihood, found.point, is_mode)) if is_mode.any() else None


def _mode(
    background: Background,
    likelihood: Likelihood,
    update: Callable[[Likelihood], Tensor],
    chosen: Tensor,
    point: Tensor,
) -> tuple[_Tangent, Tensor]:
    """The tangent where steps from a point end, and which ``chosen`` values are met there."""
    offsets = torch.finfo(point.dtype).eps ** 0.25 * centre(background.belief.members)[1]
    for _ in range(_MAX_STEPS):
        tangent = _Tangent(likelihood, point + offsets)
        step = update(cast(Likelihood, tangent)).mean(-2, keepdim=True) - point
        point, is_reached = _damped(tangent, point, step, background)
        if (is_reached | ~chosen).all():
            break
    is_met = likelihood.residuals(point).square() < FAR_MISFIT
    return _Tangent(likelihood, point + offsets), chosen & is_reached & is_met


def _shapes(likelihood: Likelihood, members: Tensor) -> tuple[Tensor, Tensor]:
    """Which values bend across the members, and which turn back along their own slope."""
    residuals, jacobian = likelihood.linearize(members)
    along = jacobian.apply(centre(members)[1])
    changes = residuals.gather(-2, along.argsort(-2)).diff(dim=-2)
    eps = torch.finfo(members.dtype).eps
    bends = variance(centre(residuals)[1] + along) > eps**0.5 * variance(along)
    return bends, changes.relu().sum(-2, True) >= 1


def _damped(
    tangent: _Tangent, point: Tensor, step: Tensor, background: Background
) -> tuple[Tensor, Tensor]:
    """Halve the step around each value that it takes further off, and not as the tangent said.

    Also returns which values the whole step left within their noise of the tangent.
    """
    before, is_reached = tangent.line[0], None
    for _ in range(2 * _MAX_STEPS):
        try:
            found = tangent.likelihood.residuals(point + step)
        except FloatingPointError:
            found = torch.full_like(before, torch.inf)
        is_close = (found - tangent.residuals(point + step)).abs() < 1
        is_reached = is_close if is_reached is None else is_reached
        is_worse = ~is_close & (found.abs() > before.abs())
        if not is_worse.any():
            break
        step = step / (1 + (background.pool(is_worse.squeeze(-2).to(step)) > 0)).unsqueeze(-2)
    return point + step, cast(Tensor, is_reached)
