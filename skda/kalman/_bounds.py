"""A bounded state as a clipped Gaussian: the belief is that of u, and the state is ``clip(u)``."""

import math

import torch
from torch import Tensor
from torch.special import log_ndtr, ndtr

from skda.linalg._differences import Bounds
from skda.linalg._gaussian import Normal
from skda.linalg._matrices import column_lengths, safe_sqrt, stack_rows

_LOG_ROOT_2_PI = math.log(2 * math.pi) / 2
_NEWTON_STEPS = 6
# In standard deviations. It stands in for no bound, and keeps squares finite.
_FARTHEST = 1e3


def clipped(mean: Tensor, root: Tensor, bounds: Bounds) -> tuple[Tensor, Tensor]:
    """The mean of ``clip(u)``, and a root of its covariance, for ``u = mean + z @ root``.

    The first rows are its regression on z. Those after them hold the rest of each variance.
    """
    if bounds is None:
        return mean, root
    std = column_lengths(root)
    shift, slope, variance = _standard_moments(_ends(mean, std, bounds))
    rest = std * safe_sqrt((variance - slope.square()).clamp(min=0))
    rows = stack_rows(root * slope.unsqueeze(-2), rest.diag_embed())
    return _inside(mean, bounds) + std * shift, rows


def reweighed(
    forecast: Normal, posterior: Normal, bounds: tuple[Tensor, Tensor]
) -> tuple[Tensor, Tensor]:
    """The posterior's mean of u, and a term for the log evidence, given that data sees ``clip(u)``.

    The update took the sensors on past a bound. In truth, all the forecast's mass out there has the
    likelihood of the bound itself: the ratio of the posterior's density there to the forecast's.
    """
    wide, std = forecast.std, posterior.std
    before, ends = _ends(forecast.mean, wide, bounds), _ends(posterior.mean, std, bounds)
    outward = std.new_tensor([1, -1]).view(2, *[1] * std.ndim)
    counts = (std > 0) & (bounds[0] < bounds[1]) & (outward * ends > -_reach(std)).any(0)
    if not counts.any():
        return posterior.mean, torch.zeros_like(std[..., 0])
    before, ends = (own.where(counts, -outward * _FARTHEST) for own in (before, ends))
    ratio = (wide.where(counts, 1.0) / std.where(counts, 1.0)).log()
    on_bounds = log_ndtr(outward * before) + (before.square() - ends.square()) / 2 + ratio
    on_bounds = on_bounds.where(outward * ends > -_reach(std), -math.inf)
    low, high = ends.where(ends.sum(0) < 0, -ends.flip(0))  # the side that loses no digits
    within = log_ndtr(high) + (-(log_ndtr(low) - log_ndtr(high)).expm1()).log()
    total = torch.cat([on_bounds, within[None]]).logsumexp(0)
    # The mean of clip(u), in the posterior's standard deviations from its own mean.
    densities = (-ends.square() / 2 - _LOG_ROOT_2_PI - total).exp()
    wanted = (ends * (on_bounds - total).exp() + outward * densities).sum(0)
    moved = torch.zeros_like(wanted)
    for _ in range(_NEWTON_STEPS):
        shift, slope, _ = _standard_moments(ends - moved)
        missing = wanted - moved.clamp(*ends) - shift
        # Far beyond a bound the slope vanishes, and nothing depends on the place.
        moved = moved + missing / (slope + missing.abs() + torch.finfo(std.dtype).eps ** 0.5)
    return posterior.mean + std * moved, total.sum(-1)


def _ends(mean: Tensor, std: Tensor, bounds: tuple[Tensor, Tensor]) -> Tensor:
    """The lower and the upper bound in standard deviations from the mean, ``(2, ..., size)``."""
    scale = std.where(std > 0, 1.0)
    ends = [((b.nan_to_num(0, 0, 0) - mean) / scale).where(b.isfinite(), b) for b in bounds]
    return torch.stack(ends).clamp(-_FARTHEST, _FARTHEST)


def _inside(mean: Tensor, bounds: tuple[Tensor, Tensor]) -> Tensor:
    """``clamp``, but on a bound itself with the derivative that ``_standard_moments`` completes."""
    return mean.where(mean > bounds[0], bounds[0]).where(mean <= bounds[1], bounds[1])


def _reach(like: Tensor) -> float:
    """The distance beyond which a standard normal's tail is lost to rounding."""
    return (-2 * math.log(torch.finfo(like.dtype).eps)) ** 0.5


def _standard_moments(ends: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Of a clipped standard normal: its mean less the clipped zero, its slope, and its variance.

    All are sums of tails, which lose no digits far from a bound.
    """
    side = 1 - 2 * (ends < 0).to(ends)
    far = ends * side  # unlike abs, this has a slope on the bound itself
    is_near = far < _reach(ends)
    tail = ndtr(-far) * is_near
    first = (-far.square() / 2 - _LOG_ROOT_2_PI).exp() * is_near - far * tail
    is_within = ((ends[0] < 0) & (ends[1] >= 0)).to(ends)
    centre = (ends[0] * (side[0] > 0) + ends[1] * (side[1] < 0)).unsqueeze(0)
    squares, tails = side * (tail - far * first) + 2 * (ends - centre) * first, side * tail
    shift = first[0] - first[1]
    return shift, is_within + tails[0] - tails[1], is_within + squares[0] - squares[1] - shift**2
