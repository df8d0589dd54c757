"""One Bayesian update of a few parameters, under a Gaussian prior and any likelihood.

The particles are fixed points with an exact mean and covariance, moved to wherever the posterior
is thought to lie. Once their importance weights are nearly even, they give its moments. Until then
they serve to linearize the residuals, which reaches a posterior far narrower than the prior.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from skda._random import normal
from skda.core._ensemble import centre
from skda.core._predictive import predict_jointly
from skda.core._resampling import effective_size, temper

_EVEN_WEIGHTS = 0.8
# Below this many particles for each parameter, weights cannot give a covariance.
_PARTICLES_FOR_WEIGHTS = 16
# A step that moves and rescales the fit by less than this, in its own deviations, is the last.
_CONVERGED = 0.1
_FLAT = 0.05
_WILD_RESIDUAL = 1e4


class Normal(NamedTuple):
    """``mean + e @ root`` for standard normal rows e."""

    mean: Tensor
    root: Tensor

    @classmethod
    def of(cls, points: Tensor, weights: Tensor | None = None) -> "Normal":
        weights = torch.full_like(points[:, 0], 1 / len(points)) if weights is None else weights
        mean = weights @ points
        root = torch.linalg.qr(weights.sqrt()[:, None] * (points - mean), mode="r")[1]
        return cls(mean, root * (1 - 2 * (root.diagonal() < 0).to(root))[:, None])

    def place(self, base: Tensor) -> Tensor:
        return torch.addmm(self.mean, base, self.root)

    def standardize(self, points: Tensor) -> Tensor:
        return torch.linalg.solve(self.root, points - self.mean, left=False)


class Fit(NamedTuple):
    posterior: Normal
    log_evidence: float
    innovation: float
    converged: bool


def base_points(n: int, size: int, like: Tensor, generator: torch.Generator) -> Tensor:
    """Mirrored normal draws with a mean of exactly zero and a covariance of exactly one."""
    half = normal((n // 2, size), like, generator)
    points = torch.cat([half, -half, half.new_zeros(n % 2, size)])
    return Normal.of(points).standardize(points)


def tame(rows: Tensor, ratio: float, floor: float = 0.0) -> Tensor:
    """Which rows are finite, and within ``ratio`` of the size of the smaller ones or ``floor``."""
    size = rows.abs().amax(1).nan_to_num(torch.inf, torch.inf)
    typical = size[(size > 0) & size.isfinite()]
    if not len(typical):
        return size == 0
    return size <= ratio * max(float(typical.kthvalue(len(typical) // 10 + 1)[0]), floor)


def regress_rows(base: Tensor, values: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Least squares for ``values = offset + base @ slope + rest``."""
    (base_mean, x), (value_mean, y) = centre(base), centre(values)
    slope = torch.linalg.pinv(x.T @ x, hermitian=True) @ (x.T @ y)
    return value_mean - base_mean @ slope, slope, y - x @ slope


def refit(
    prior: Normal, guess: Normal, base: Tensor, residuals: Tensor, log_scale: Tensor | None = None
) -> Fit:
    """Improve ``guess``, given the whitened residuals, ``(particles, observed)``, at its points.

    ``log_scale`` is half the log-determinant of the covariance that whitened each row, if that
    differs between particles. Rows that blew up get no weight.
    """
    kept, n_values = tame(residuals, _WILD_RESIDUAL, 1.0), residuals.shape[1]
    points = prior.standardize(guess.place(base))
    inner = Normal(
        prior.standardize(guess.mean[None])[0], prior.standardize(prior.mean + guess.root)
    )
    squares = residuals.square().sum(1)
    surprise = 1.0
    linear, misfit = _linear_update(inner, base[kept], residuals[kept], 1.0)
    if log_scale is None:
        # What no parameter can explain, a shock for one, must not count as evidence about them.
        surprise = max(misfit / (n_values + 4 * math.sqrt(2 * n_values) + 4), 1.0)
        if surprise > 1:
            surprise = misfit / n_values
            linear = _linear_update(inner, base[kept], residuals[kept], surprise)[0]
    log_ratio = (base.square() - points.square()).sum(1) / 2 + inner.root.slogdet()[1]
    log_ratio = log_ratio if log_scale is None else log_ratio - log_scale
    log_weights = (log_ratio - squares / (2 * surprise)).masked_fill(~kept, -torch.inf)
    evidence = (log_ratio - squares / 2)[kept].logsumexp(0) - math.log(len(base))
    weights = log_weights.softmax(0)
    weighable = len(base) >= _PARTICLES_FOR_WEIGHTS * base.shape[1]
    if weighable and _evenness(weights) >= _EVEN_WEIGHTS:
        found, converged = Normal.of(points, weights), True
    else:
        # Residuals cannot speak for a parameter that sets their own scale.
        sets_scale = log_scale is not None and log_scale[kept].std() > _FLAT
        found = (
            Normal.of(points, temper(log_weights, int(kept.sum()) / 2)) if sets_scale else linear
        )
        change = torch.cat([found.mean[None], inner.mean + found.root])
        change = inner.standardize(change)
        stretch = torch.linalg.svdvals(change[1:]).log()
        converged = bool(max(change[0].abs().max(), stretch.abs().max()) < _CONVERGED)
        if converged and weighable and _evenness(weights) >= _EVEN_WEIGHTS / 2:
            found = Normal.of(points, weights)
    innovation = float(weights[kept] @ squares[kept]) / n_values
    posterior = Normal(prior.place(found.mean[None])[0], found.root @ prior.root)
    return Fit(
        posterior, float(evidence) - n_values * math.log(2 * math.pi) / 2, innovation, converged
    )


def _linear_update(
    guess: Normal, base: Tensor, residuals: Tensor, noise_variance: float
) -> tuple[Normal, float]:
    """The posterior of a standard normal under a line fitted around ``guess``, and its misfit."""
    offset, slope, rest = regress_rows(guess.place(base), residuals / math.sqrt(noise_variance))
    white = predict_jointly(rest).whiten(torch.cat([offset[None], slope]))
    offset, slope = white[0], white[1:]
    values, vectors = torch.linalg.eigh(slope @ slope.T)
    root = (vectors * (1 + values.clamp(min=0)).rsqrt()) @ vectors.T
    mean = -(slope @ offset) @ root @ root
    return Normal(mean, root), float((offset + mean @ slope).square().sum() + mean @ mean)


def _evenness(weights: Tensor) -> float:
    return effective_size(weights) / len(weights)
