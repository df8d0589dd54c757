"""Updates under a Gaussian mixture: of a small state as a whole, or cell by cell.

``mixture_update`` takes a whole state, and ``LikelihoodGrid.update`` single cells. Both find their
components by ``Split``, a cut through the members.
"""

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
# Draws from each Gaussian, and the effective sample size that the last stage must leave.
_N_DRAWS, _MIN_EFFECTIVE = 2048, 200
_N_MOVES, _MAX_STAGES = 8, 60
# The sensor is called at the ends of so many intervals, and interpolated to points within each.
_N_INTERVALS, _N_WITHIN = 64, 16
# How many standard deviations the points reach beyond the outermost members.
_MARGIN = 3.0
_N_REFITS = 8
# The variance that smooths a peak, in squared spacings. With less, its mass depends on its place.
_SMOOTHING = 0.5


def mixture_update(
    members: Tensor, log_prob: BatchFunction, generator: torch.Generator
) -> tuple[Tensor, Tensor] | None:
    """Update one series' members, ``(n, size)``, under a Gaussian for each group of them.

    Many more draws than members are weighed, so the forecast is run no more often. Where the data
    is too sharp for that, the likelihood's power rises to one in stages, with resampling and
    Metropolis moves in between. Returns n members and the log evidence, or None if the data is out
    of reach.
    """
    mixture = _Mixture.of(members)

    def log_likelihood(which: Tensor, z: Tensor) -> Tensor:
        return log_prob(mixture.place(which, z)).nan_to_num(-math.inf, -math.inf, -math.inf)

    n_components = len(mixture.weights)
    which = torch.arange(n_components, device=members.device).repeat_interleave(_N_DRAWS)
    z = _sobol_normals(members, generator).repeat(n_components, 1)
    log_weights = (mixture.weights[which] / _N_DRAWS).log()
    log_likelihoods = log_likelihood(which, z)
    power, evidence = 0.0, members.new_zeros(())
    for _ in range(_MAX_STAGES):
        if (step := _largest_step(log_weights, log_likelihoods, 1 - power)) is None:
            return None
        log_weights = log_weights + step * log_likelihoods
        evidence = evidence + log_weights.logsumexp(0)
        if step == 1 - power:
            draws = mixture.place(which, z)
            return _reduced(draws, log_weights.softmax(0), len(members), generator), evidence
        power, kept = power + step, resample(log_weights.softmax(0), generator, n=_N_DRAWS)
        which, z, log_likelihoods = which[kept], z[kept], log_likelihoods[kept]
        log_weights = torch.full_like(log_likelihoods, -math.log(_N_DRAWS))
        for _ in range(_N_MOVES):
            proposed = z + _proposal_steps(z, generator)
            found = log_likelihood(which, proposed)
            log_prior_ratio = (z.square() - proposed.square()).sum(1) / 2
            log_ratio = power * (found - log_likelihoods) + log_prior_ratio
            accepted = uniform(log_ratio.shape, log_ratio, generator).log() < log_ratio
            z = proposed.where(accepted[:, None], z)
            log_likelihoods = found.where(accepted, log_likelihoods)
    return None


class _Mixture(NamedTuple):
    """Component k is ``means[k] + z @ roots[k]``, for standard normal z."""

    weights: Tensor
    means: Tensor
    roots: Tensor

    @classmethod
    def of(cls, members: Tensor) -> "_Mixture":
        """Fit a Gaussian to each group.

        A small one leans on the pooled covariance, and all are wider for being estimated.
        """
        n, size = members.shape
        groups = _groups(members, n // (size + 2))
        means, anomalies = zip(*(centre(members[index]) for index in groups), strict=True)
        squares = torch.stack([own.T @ own for own in anomalies])
        counts = members.new_tensor([len(index) for index in groups])[:, None, None]
        pooled = squares.sum(0) / (n - len(groups))
        n_pooled = (4 * size - counts).clamp(min=0)
        covariances = (squares + n_pooled * pooled) / (counts - 1 + n_pooled) * (1 + 1 / counts)
        return cls(counts.flatten() / n, torch.cat(means), covariance_factor(covariances)[0].mT)

    def place(self, which: Tensor, z: Tensor) -> Tensor:
        """The states for standard normal rows z, each in the component ``which``."""
        return self.means[which] + (z[:, None] @ self.roots[which])[:, 0]


def _sobol_normals(like: Tensor, generator: torch.Generator) -> Tensor:
    """Scrambled Sobol points and their mirror images, which weigh modes far better than chance."""
    with torch.device("cpu"):
        engine = SobolEngine(like.shape[-1], scramble=True, seed=draw_seed(generator))
        half = ndtri(engine.draw(_N_DRAWS // 2, dtype=torch.float64).clamp(min=2**-31)).to(like)
    return torch.cat([half, -half])


def _largest_step(log_weights: Tensor, log_likelihoods: Tensor, left: float) -> float | None:
    """The longest of ``left / 2^k`` by which the likelihood's power can rise; or None.

    A stage before the last must keep a quarter of the effective sample size, not counting states
    that the likelihood rules out, which are lost at any step.
    """
    possible = float(
        effective_size(log_weights.where(log_likelihoods.isfinite(), -math.inf).softmax(0))
    )
    if effective_size((log_weights + left * log_likelihoods).softmax(0)) >= _MIN_EFFECTIVE:
        return left
    steps = left * 0.5 ** torch.arange(_MAX_STAGES, device=log_likelihoods.device).to(
        log_likelihoods
    )
    sizes = effective_size((log_weights + steps[:, None] * log_likelihoods).softmax(1))
    enough = (sizes >= possible / 4).nonzero()
    return left * 0.5 ** int(enough[0]) if len(enough) else None


def _proposal_steps(z: Tensor, generator: torch.Generator) -> Tensor:
    """Scaled differences between draws, which have the posterior's shape and link its modes."""
    first, second = (z[torch.randperm(len(z), generator=generator, device=z.device)] for _ in "ab")
    scales = (-1.5 * normal((len(z), 1), z, generator).abs()).exp()
    return scales * (first - second)


def _reduced(draws: Tensor, weights: Tensor, n: int, generator: torch.Generator) -> Tensor:
    """Pick n weighted draws. Each mode gets its share, and its own moments if it has enough."""
    size = draws.shape[1]
    order = torch.randperm(2 * _N_DRAWS, generator=generator, device=draws.device)
    pool = draws[resample(weights, generator, n=len(order))[order]]
    groups = _groups(pool, n // (size + 2))
    shares = weights.new_tensor([len(index) for index in groups])
    counts = resample(shares, generator, n=n).bincount(minlength=len(groups)).tolist()
    parts = []
    for index, count in zip(groups, counts, strict=True):
        own = pool[index]
        some = own[torch.arange(count, device=own.device) % len(own)]
        parts.append(_with_moments_of(own, some) if count > 2 * size + 1 else some)
    return torch.cat(parts)[torch.randperm(n, generator=generator, device=pool.device)]


def _with_moments_of(pool: Tensor, some: Tensor) -> Tensor:
    """Shift and scale ``some`` rows to the mean and covariance of the ``pool``."""
    (mean, wanted), given = centre(pool), centre(some)[1]
    old, new = (covariance_factor(rows.T @ rows / (len(rows) - 1))[0] for rows in (given, wanted))
    old = old + (old.diagonal() == 0).diag()
    return mean + (new @ torch.linalg.solve_triangular(old, given.T, upper=False)).T


class LikelihoodGrid(NamedTuple):
    """The log-likelihood of each of some cells at evenly spaced ``points``, ``(cells, points)``.

    A peak that is narrower than the spacing is smoothed, so that it keeps its mass. The true
    ``gradients`` and ``curvatures``, in units of the spacing, then say where it lies.
    """

    points: Tensor
    log_likelihoods: Tensor
    gradients: Tensor
    curvatures: Tensor

    @classmethod
    def of(
        cls, members: Tensor, chosen: Tensor, cells: Tensor, residuals: BatchFunction
    ) -> "LikelihoodGrid":
        """Tabulate the ``chosen`` cells, ``(..., size)``. Each value reads one of ``cells``."""
        (low, high), margin = members.aminmax(dim=-2), _MARGIN * moments(members)[1]
        low, high = (low - margin)[..., None], (high + margin)[..., None]
        called = torch.arange(-1, _N_INTERVALS + 2, device=low.device).to(low) / _N_INTERVALS
        is_read = chosen[..., cells]
        found = _refined(residuals(low.lerp(high, called).mT).mT[is_read])
        change = torch.gradient(found, dim=-1)[0]
        variances = 1 + _SMOOTHING * change.square()
        log_likelihoods = -(found.square() / variances + variances.log()) / 2
        log_likelihoods = log_likelihoods.nan_to_num(-math.inf, 0, -math.inf)
        slots = (chosen.flatten().cumsum(0).view_as(chosen) - 1)[..., cells][is_read]
        points = _refined(low[chosen].lerp(high[chosen], called))
        terms = log_likelihoods, -found * change, change.square()
        return cls(points, *(torch.zeros_like(points).index_add_(0, slots, own) for own in terms))

    def of_cells(self, kept: Tensor) -> "LikelihoodGrid":
        return LikelihoodGrid._make(part[kept] for part in self)

    def update(self, values: Tensor, kernel: "KernelDensity | None") -> tuple[Tensor, Tensor]:
        """The members' new values, ``(cells, n)``, and each cell's log evidence.

        In one dimension the probability flow is the map that keeps the members' order. So the
        member of rank k takes the posterior's quantile ``(k + 1/2) / n``, and what tied the cells
        together is kept. The prior is one Gaussian or two, unless a ``kernel`` density is known.
        """
        points, n = self.points, values.shape[-1]
        spacing = points[:, 1:2] - points[:, :1]
        prior = _fitted_log_prior(values, points, spacing).log_softmax(-1)
        joint = (
            prior if kernel is None else kernel.log_prior(points, prior)
        ) + self.log_likelihoods
        weights = joint.softmax(-1)
        sums = weights.cumsum(-1)
        levels = (values.argsort().argsort().to(values) + 0.5) / n
        index = torch.searchsorted(sums, levels).clamp(max=points.shape[-1] - 1)
        sums, weights, points, gradients, curvatures = (
            part.gather(-1, index)
            for part in (sums, weights, points, self.gradients, self.curvatures)
        )
        offsets = 0.5 - (sums - levels) / weights
        # Toward the peak, by what the smoothing and the places between the points have added.
        sharpening = 1 - (1 + (_SMOOTHING + 1 / 12) * curvatures).rsqrt()
        offsets = offsets + (sharpening * (gradients / curvatures - offsets)).nan_to_num(0, 0, 0)
        return points + offsets * spacing, joint.logsumexp(-1)


class KernelDensity(NamedTuple):
    """A kernel density: a forecast that is known to be N(centre, std^2) around each centre."""

    centres: Tensor
    std: Tensor

    def log_prior(self, points: Tensor, fitted: Tensor) -> Tensor:
        """The log of its mass at each of the ``points``, by a convolution.

        The ``fitted`` prior adds a member's worth of tails, and stands in for spiky kernels.
        """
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
    """Interpolate rows by the cubic through the four nearest values, but for the end intervals."""
    t = torch.arange(_N_WITHIN, device=rows.device).to(rows) / _N_WITHIN
    a, b, c, d = t + 1, t, t - 1, t - 2
    weights = torch.stack([-b * c * d / 6, a * c * d / 2, -a * b * d / 2, a * b * c / 6])
    return (rows.unfold(-1, 4, 1) @ weights).flatten(-2)


def _fitted_log_prior(values: Tensor, points: Tensor, spacing: Tensor) -> Tensor:
    """The log density at ``points``, but for a constant, of a fit to each row of ``values``.

    It is two Gaussians, by expectation-maximization, where they are clearly better than one.
    """
    values, points, n = values[:, None], points[:, None], values.shape[-1]
    floor = spacing[:, None].square() / 4
    split = Split.of(values)
    upper = split.upper.where(split.gain[..., None] > 0, values > values.mean(-1, keepdim=True))
    shares = torch.cat([upper, ~upper], 1).to(values)
    for _ in range(_N_REFITS):
        two = _fit_components(values, shares, floor)
        shares = _log_densities(values, *two).softmax(1)
    one = _fit_components(values, torch.ones_like(values), floor)
    gain = (_log_densities(values, *two).logsumexp(1) - _log_densities(values, *one)[:, 0]).sum(-1)
    # Twice the Bayesian information criterion, since a narrow second Gaussian fits anything.
    is_mixed = (gain > 3 * math.log(n))[:, None]
    mixed = _log_densities(points, *two).logsumexp(1)
    return mixed.where(is_mixed, _log_densities(points, *one)[:, 0])


def _fit_components(values: Tensor, shares: Tensor, floor: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Each component's count, mean and variance. A small one leans on the pooled variance."""
    counts = shares.sum(-1, keepdim=True)
    means = (shares * values).sum(-1, keepdim=True) / counts
    squares = (shares * (values - means).square()).sum(-1, keepdim=True)
    pooled = squares.sum(1, keepdim=True) / (values.shape[-1] - shares.shape[1])
    return counts, means, (squares + 2 * pooled) / (counts + 1) + floor


def _log_densities(at: Tensor, counts: Tensor, means: Tensor, variances: Tensor) -> Tensor:
    """``log(weight N(at; mean, variance))`` for each component, but for a constant."""
    weights = counts / counts.sum(1, keepdim=True)
    return weights.log() - ((at - means).square() / variances + variances.log()) / 2


def _groups(members: Tensor, most: int) -> list[Tensor]:
    """Sort members into at most ``most`` groups of indices, by cuts along single variables."""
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


def beyond_rounding(values: Tensor) -> Tensor:
    """Each row less its mean, scaled to at most one; NaN if rounding is all its spread."""
    mean = values.mean(-1, keepdim=True)
    anomalies = values - mean
    size = anomalies.abs().amax(-1, keepdim=True)
    rounding = _ROUNDINGS * torch.finfo(values.dtype).eps * mean.abs()
    return anomalies.div_(size.where(size > rounding, torch.nan))
