"""Updates under a Gaussian mixture: of a small state as a whole, or cell by cell."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.quasirandom import SobolEngine
from torch.special import entr, ndtri

from skda._random import draw_seed, normal, uniform
from skda.linalg._batch import BatchFunction
from skda.linalg._matrices import covariance_factor
from skda.linalg._members import centre, moments
from skda.linalg._weights import effective_size, resample

# Fewer members than this are outliers, and no mode.
_LEAST_MEMBERS = 3
_ROUNDINGS = 100
# For each Gaussian. So many must count at the end, and a quarter of them after any other stage.
_N_DRAWS, _ENOUGH = 2048, 200
_N_MOVES, _MAX_STAGES = 8, 60
# The sensor is called at the ends of so many intervals, and interpolated to points within each.
_N_INTERVALS, _N_WITHIN = 64, 16
# How many standard deviations the points reach beyond the outermost members.
_MARGIN = 3.0
_N_REFITS = 8
# The variance of the blur, in squared spacings. With less, a peak's mass depends on its place.
_BLUR = 0.5


# Sorting members into groups that each stand for one Gaussian.


def beyond_rounding(values: Tensor) -> Tensor:
    """Each row less its mean, scaled to at most one; NaN if rounding is all its spread."""
    mean = values.mean(-1, keepdim=True)
    anomalies = values - mean
    size = anomalies.abs().amax(-1, keepdim=True)
    rounding = _ROUNDINGS * torch.finfo(values.dtype).eps * mean.abs()
    return anomalies.div_(size.where(size > rounding, torch.nan))


class Split(NamedTuple):
    """The cut through each row of values that gains the most.

    Attributes
    ----------
    upper : (..., n)
        Which values lie above it.
    separation : (...)
        The distance between the sides' means, over the sum of their standard deviations.
    gain : (...)
        In log density for each value, if each side is a Gaussian of their pooled variance.
    """

    upper: Tensor
    separation: Tensor
    gain: Tensor

    @classmethod
    def of(cls, values: Tensor) -> "Split":
        values = beyond_rounding(values)
        ordered, n = values.sort().values, values.shape[-1]
        counts = torch.arange(1, n, dtype=values.dtype, device=values.device)
        sums, squares = ordered.cumsum(-1), ordered.square().cumsum(-1)
        total, sums, squares = squares[..., -1:], sums[..., :-1], squares[..., :-1]
        within = 1 - sums.square() * n / (counts * (n - counts) * total)
        gains = -within.clamp(min=torch.finfo(values.dtype).eps).log() / 2
        gains -= entr(counts / n) + entr(1 - counts / n)
        gains = gains.where(counts.minimum(n - counts) >= _LEAST_MEMBERS, torch.nan)
        gain, best = gains.nan_to_num(-torch.inf).max(-1, keepdim=True)
        below, own = sums.gather(-1, best), squares.gather(-1, best)
        sizes = torch.cat([counts[best], n - counts[best]], -1)
        means = torch.cat([below, -below], -1) / sizes
        variances = (torch.cat([own, total - own], -1) / sizes - means.square()).clamp(min=0)
        separation = means.diff()[..., 0] / variances.sqrt().sum(-1)
        return cls(values > ordered.gather(-1, best), separation, gain[..., 0])


def groups_of(members: Tensor, most: int) -> list[Tensor]:
    """The indices of each group. A group is cut along a variable for as long as that gains."""
    waiting, groups = [torch.arange(len(members), device=members.device)], list[Tensor]()
    while waiting:
        index = waiting.pop(0)
        if len(index) >= 2 * _LEAST_MEMBERS and len(waiting) + len(groups) + 2 <= most:
            split = Split.of(members[index].T)
            gain, variable = split.gain.max(0)
            # The Bayesian information criterion, for one more weight, mean and variance.
            if len(index) * gain > 1.5 * gain.new_tensor(len(index)).log():
                waiting += [index[split.upper[variable]], index[~split.upper[variable]]]
                continue
        groups.append(index)
    return groups


# The update of a small state under a Gaussian for each group of its members.
#
# Many more draws than members are weighed, so the forecast is run no more often. Where the data is
# too sharp for that, they take it in stages and move in between.


class _Mixture(NamedTuple):
    """Component k is ``means[k] + z @ roots[k]``, for standard normal z."""

    weights: Tensor
    means: Tensor
    roots: Tensor

    @classmethod
    def of(cls, members: Tensor) -> "_Mixture":
        """A small group leans on the pooled covariance, and all are wider for being estimated."""
        n, size = members.shape
        groups = groups_of(members, n // (size + 2))
        means, anomalies = zip(*(centre(members[index]) for index in groups), strict=True)
        squares = torch.stack([own.T @ own for own in anomalies])
        counts = members.new_tensor([len(index) for index in groups])[:, None, None]
        pooled = squares.sum(0) / (n - len(groups))
        lent = (4 * size - counts).clamp(min=0)
        covariances = (squares + lent * pooled) / (counts - 1 + lent) * (1 + 1 / counts)
        return cls(counts.flatten() / n, torch.cat(means), covariance_factor(covariances)[0].mT)

    def place(self, which: Tensor, z: Tensor) -> Tensor:
        return self.means[which] + (z[:, None] @ self.roots[which])[:, 0]


def mixture_update(
    members: Tensor, log_prob: BatchFunction, generator: torch.Generator
) -> tuple[Tensor, Tensor] | None:
    """The new members of one series and the log evidence; None if the data is out of reach."""
    mixture = _Mixture.of(members)

    def fit(which: Tensor, z: Tensor) -> Tensor:
        return log_prob(mixture.place(which, z)).nan_to_num(-math.inf, -math.inf, -math.inf)

    n_components = len(mixture.weights)
    which = torch.arange(n_components, device=members.device).repeat_interleave(_N_DRAWS)
    z = _even_normals(members, generator).repeat(n_components, 1)
    log_weights, heights = (mixture.weights[which] / _N_DRAWS).log(), fit(which, z)
    power, evidence = 0.0, members.new_zeros(())
    for _ in range(_MAX_STAGES):
        if (step := _largest_step(log_weights, heights, 1 - power)) is None:
            return None
        log_weights = log_weights + step * heights
        evidence = evidence + log_weights.logsumexp(0)
        if step == 1 - power:
            draws = mixture.place(which, z)
            return _thinned(draws, log_weights.softmax(0), len(members), generator), evidence
        power, kept = power + step, resample(log_weights.softmax(0), generator, n=_N_DRAWS)
        which, z, heights = which[kept], z[kept], heights[kept]
        log_weights = torch.full_like(heights, -math.log(_N_DRAWS))
        for _ in range(_N_MOVES):
            offered = z + _jumps(z, generator)
            found = fit(which, offered)
            gain = power * (found - heights) + (z.square() - offered.square()).sum(1) / 2
            accepted = uniform(gain.shape, gain, generator).log() < gain
            z, heights = offered.where(accepted[:, None], z), found.where(accepted, heights)
    return None


def _even_normals(like: Tensor, generator: torch.Generator) -> Tensor:
    """Scrambled Sobol points and their mirror images, which weigh modes far better than chance."""
    with torch.device("cpu"):
        engine = SobolEngine(like.shape[-1], scramble=True, seed=draw_seed(generator))
        half = ndtri(engine.draw(_N_DRAWS // 2, dtype=torch.float64).clamp(min=2**-31)).to(like)
    return torch.cat([half, -half])


def _largest_step(log_weights: Tensor, heights: Tensor, left: float) -> float | None:
    """Of the likelihood's power. States that it rules out are lost at any step."""
    possible = float(effective_size(log_weights.where(heights.isfinite(), -math.inf).softmax(0)))
    if effective_size((log_weights + left * heights).softmax(0)) >= _ENOUGH:
        return left
    steps = left * 0.5 ** torch.arange(_MAX_STAGES, device=heights.device).to(heights)
    sizes = effective_size((log_weights + steps[:, None] * heights).softmax(1))
    enough = (sizes >= possible / 4).nonzero()
    return left * 0.5 ** int(enough[0]) if len(enough) else None


def _jumps(z: Tensor, generator: torch.Generator) -> Tensor:
    """Differences between draws have the posterior's own shape, and lead from mode to mode."""
    first, second = (z[torch.randperm(len(z), generator=generator, device=z.device)] for _ in "ab")
    scales = (-1.5 * normal((len(z), 1), z, generator).abs()).exp()
    return scales * (first - second)


def _thinned(draws: Tensor, weights: Tensor, n: int, generator: torch.Generator) -> Tensor:
    """n of them. Each mode gets its share, with its own mean and covariance if it has enough."""
    size = draws.shape[1]
    order = torch.randperm(2 * _N_DRAWS, generator=generator, device=draws.device)
    pool = draws[resample(weights, generator, n=len(order))[order]]
    groups = groups_of(pool, n // (size + 2))
    shares = weights.new_tensor([len(index) for index in groups])
    counts = resample(shares, generator, n=n).bincount(minlength=len(groups)).tolist()
    parts = []
    for index, count in zip(groups, counts, strict=True):
        own = pool[index]
        some = own[torch.arange(count, device=own.device) % len(own)]
        parts.append(_with_moments_of(own, some) if count > 2 * size + 1 else some)
    return torch.cat(parts)[torch.randperm(n, generator=generator, device=pool.device)]


def _with_moments_of(pool: Tensor, some: Tensor) -> Tensor:
    (mean, wanted), given = centre(pool), centre(some)[1]
    old, new = (covariance_factor(rows.T @ rows / (len(rows) - 1))[0] for rows in (given, wanted))
    old = old + (old.diagonal() == 0).diag()
    return mean + (new @ torch.linalg.solve_triangular(old, given.T, upper=False)).T


# The exact update of single cells, each under one Gaussian or two, and so with its own weights.
#
# In one dimension the probability flow is the map that keeps the members' order. So each takes its
# own quantile of the posterior, and what tied the cells together is kept.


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
