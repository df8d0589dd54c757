"""The exact update of single cells, each under one Gaussian or two, and so with its own weights.

In one dimension the probability flow is the map that keeps the members' order. So each takes its
own quantile of the posterior, and what tied the cells together is kept.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from skda.core._ensemble import moments
from skda.core._jacobian import BatchFunction
from skda.core.mixtures._groups import Split

# The sensor is called at the ends of so many intervals, and interpolated to points within each.
_N_INTERVALS, _N_WITHIN = 64, 16
# How many standard deviations the points reach beyond the outermost members.
_MARGIN = 3.0
_N_REFITS = 8
# The variance of the blur, in squared spacings. With less, a peak's mass depends on its place.
_BLUR = 0.5


class Profiles(NamedTuple):
    """For each of some cells, its log-likelihood at evenly spaced ``points``.

    A peak that is narrower than the spacing is blurred, so that it keeps its mass. The true
    ``slopes`` and ``curvatures``, for each spacing, then say where it lies.
    """

    points: Tensor
    heights: Tensor
    slopes: Tensor
    curvatures: Tensor

    @classmethod
    def of(
        cls, members: Tensor, chosen: Tensor, cells: Tensor, residuals: BatchFunction
    ) -> "Profiles":
        """Of the ``chosen`` cells, ``(..., size)``, for values that each read one of ``cells``."""
        (low, high), margin = members.aminmax(dim=-2), _MARGIN * moments(members)[1]
        low, high = (low - margin)[..., None], (high + margin)[..., None]
        called = torch.arange(-1, _N_INTERVALS + 2, device=low.device).to(low) / _N_INTERVALS
        is_read = chosen[..., cells]
        found = _refined(residuals(low.lerp(high, called).mT).mT[is_read])
        change = torch.gradient(found, dim=-1)[0]
        blur = 1 + _BLUR * change.square()
        heights = (-(found.square() / blur + blur.log()) / 2).nan_to_num(-math.inf, 0, -math.inf)
        slots = (chosen.flatten().cumsum(0).view_as(chosen) - 1)[..., cells][is_read]
        points = _refined(low[chosen].lerp(high[chosen], called))
        terms = heights, -found * change, change.square()
        return cls(points, *(torch.zeros_like(points).index_add_(0, slots, own) for own in terms))

    def some(self, kept: Tensor) -> "Profiles":
        return Profiles._make(part[kept] for part in self)

    def update(self, values: Tensor, blur: "Blur | None" = None) -> tuple[Tensor, Tensor]:
        """The members' new values, a row for each cell, and each cell's log evidence."""
        points, n = self.points, values.shape[-1]
        spacing = points[:, 1:2] - points[:, :1]
        prior = _log_prior(values, points, spacing).log_softmax(-1)
        joint = (prior if blur is None else blur.log_prior(points, prior)) + self.heights
        weights = joint.softmax(-1)
        sums = weights.cumsum(-1)
        levels = (values.argsort().argsort().to(values) + 0.5) / n
        index = torch.searchsorted(sums, levels).clamp(max=points.shape[-1] - 1)
        sums, weights, points, slopes, curvatures = (
            part.gather(-1, index) for part in (sums, weights, points, self.slopes, self.curvatures)
        )
        offsets = 0.5 - (sums - levels) / weights
        # Toward the peak, by what the blur and the places between the points have added.
        sharpening = 1 - (1 + (_BLUR + 1 / 12) * curvatures).rsqrt()
        offsets = offsets + (sharpening * (slopes / curvatures - offsets)).nan_to_num(0, 0, 0)
        return points + offsets * spacing, joint.logsumexp(-1)


class Blur(NamedTuple):
    """A forecast that is known to be a Gaussian of one ``std`` around each of its ``centres``."""

    centres: Tensor
    std: Tensor

    def log_prior(self, points: Tensor, fitted: Tensor) -> Tensor:
        """The ``fitted`` one adds a member's worth of tails, and stands in if these are spikes."""
        n, size, spacing = self.centres.shape[-1], points.shape[-1], points[:, 1:2] - points[:, :1]
        places = ((self.centres - points[:, :1]) / spacing).clamp(0, size - 1)
        below, share = places.long(), places.frac()
        # Twice as long, so that the convolution does not wrap around.
        counts = points.new_zeros(len(points), 2 * size).scatter_add_(-1, below, 1 - share)
        counts.scatter_add_(-1, below + 1, share)
        frequencies = torch.fft.rfftfreq(2 * size, device=points.device, dtype=points.dtype)
        damping = (-2 * (math.pi * frequencies * self.std / spacing).square()).exp()
        sums = torch.fft.irfft(torch.fft.rfft(counts) * damping)[:, :size]
        sums = sums.where(sums > torch.finfo(sums.dtype).eps * n, 0.0)
        overlap = self.std > (self.centres.std(-1, keepdim=True) / n**0.5).maximum(2 * spacing)
        return sums.log().logaddexp(fitted).log_softmax(-1).where(overlap, fitted)


def _refined(rows: Tensor) -> Tensor:
    """By the cubic through the four nearest values. The first and last intervals are left out."""
    t = torch.arange(_N_WITHIN, device=rows.device).to(rows) / _N_WITHIN
    a, b, c, d = t + 1, t, t - 1, t - 2
    weights = torch.stack([-b * c * d / 6, a * c * d / 2, -a * b * d / 2, a * b * c / 6])
    return (rows.unfold(-1, 4, 1) @ weights).flatten(-2)


def _log_prior(values: Tensor, points: Tensor, spacing: Tensor) -> Tensor:
    """Two Gaussians, fitted by expectation-maximization, where they are clearly better than one."""
    values, points, n = values[:, None], points[:, None], values.shape[-1]
    floor = spacing[:, None].square() / 4
    split = Split.of(values)
    upper = split.upper.where(split.gain[..., None] > 0, values > values.mean(-1, keepdim=True))
    shares = torch.cat([upper, ~upper], 1).to(values)
    for _ in range(_N_REFITS):
        two = _fitted(values, shares, floor)
        shares = _log_densities(values, *two).softmax(1)
    one = _fitted(values, torch.ones_like(values), floor)
    gain = (_log_densities(values, *two).logsumexp(1) - _log_densities(values, *one)[:, 0]).sum(-1)
    # Twice the Bayesian information criterion, since a narrow second Gaussian fits anything.
    is_mixed = (gain > 3 * math.log(n))[:, None]
    mixed = _log_densities(points, *two).logsumexp(1)
    return mixed.where(is_mixed, _log_densities(points, *one)[:, 0])


def _fitted(values: Tensor, shares: Tensor, floor: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Each component's count, mean and variance. A small one leans on the pooled variance."""
    counts = shares.sum(-1, keepdim=True)
    means = (shares * values).sum(-1, keepdim=True) / counts
    squares = (shares * (values - means).square()).sum(-1, keepdim=True)
    pooled = squares.sum(1, keepdim=True) / (values.shape[-1] - shares.shape[1])
    return counts, means, (squares + 2 * pooled) / (counts + 1) + floor


def _log_densities(at: Tensor, counts: Tensor, means: Tensor, variances: Tensor) -> Tensor:
    """Times each component's weight, but for a constant."""
    weights = counts / counts.sum(1, keepdim=True)
    return weights.log() - ((at - means).square() / variances + variances.log()) / 2
