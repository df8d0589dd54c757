"""One Bayesian update of a few parameters, under a Gaussian prior and any likelihood.

The particles are fixed points with an exact mean and covariance, moved to wherever the posterior
is thought to lie. Once their importance weights are nearly even, they give its moments. Until then
they serve to linearize the residuals, which reaches a posterior far narrower than the prior.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from skda._random import normal
from skda.core._batch import choose
from skda.core._beliefs import Normal
from skda.core._ensemble import centre_kept
from skda.core._likelihood import count_of
from skda.core._matrices import Spectrum
from skda.core._predictive import inverse_root, predict_jointly
from skda.core._resampling import effective_size, temper, weighted_sum

_EVEN_WEIGHTS = 0.8
# Below this many particles for each parameter, weights cannot give a covariance.
_PARTICLES_FOR_WEIGHTS = 16
# A step that moves and rescales the fit by less than this, in its own deviations, is the last.
_CONVERGED = 0.1
_FLAT = 0.05
_WILD_RESIDUAL = 1e4


class Fit(NamedTuple):
    """``log_evidence`` and ``misfit``, the mean sum of squares, leave out the data's constant."""

    posterior: Normal
    log_evidence: Tensor
    misfit: Tensor
    converged: Tensor


def base_points(shape: Sequence[int], like: Tensor, generator: torch.Generator) -> Tensor:
    """Mirrored normal draws with a mean of exactly zero and a covariance of exactly one."""
    *batch, n, size = shape
    half = normal((*batch, n // 2, size), like, generator)
    points = torch.cat([half, -half, half.new_zeros(*batch, n % 2, size)], -2)
    return Normal.of(points).standardize(points)


def tame(rows: Tensor, ratio: float, floor: float = 0.0) -> Tensor:
    """Which rows are finite, and within ``ratio`` of the size of the smaller ones or ``floor``."""
    size = rows.detach().abs().amax(-1).nan_to_num(torch.inf, torch.inf)
    ordered = size.where(size > 0, torch.inf).sort().values
    typical = ordered.gather(-1, ordered.isfinite().sum(-1, keepdim=True) // 10)
    return (size <= ratio * typical.clamp(min=floor)) & size.isfinite()


def regress_rows(
    base: Tensor, values: Tensor, kept: Tensor | None = None
) -> tuple[Tensor, Tensor, Tensor]:
    """Least squares for ``values = offset + base @ slope + rest``."""
    (base_mean, x), (value_mean, y) = centre_kept(base, kept), centre_kept(values, kept)
    slope = torch.linalg.pinv(x.mT @ x, hermitian=True) @ (x.mT @ y)
    return value_mean - base_mean @ slope, slope, y - x @ slope


def refit(
    prior: Normal,
    guess: Normal,
    base: Tensor,
    residuals: Tensor,
    count: Any,
    log_scale: Tensor | None = None,
) -> Fit:
    """Improve ``guess``, given whitened residuals of ``count`` values at each of its points.

    ``log_scale`` is half the log-determinant of the covariance that whitened each row, if that
    differs between particles. Rows that blew up get no weight.
    """
    kept, (n, size) = tame(residuals, _WILD_RESIDUAL, 1.0), base.shape[-2:]
    points, inner = prior.standardize(guess.place(base)), _seen_from(prior, guess)
    squares = residuals.square().sum(-1).where(kept, 0)
    linear, misfit = _linear_update(inner, base, residuals, kept)
    surprise = torch.ones_like(misfit)
    # What no parameter can explain, a shock for one, must not count as evidence about them.
    if log_scale is None and (far := misfit > count + 4 * (2 * count) ** 0.5 + 4).any():
        surprise = (misfit / count).where(far, 1.0)
        linear = _linear_update(inner, base, residuals / surprise.sqrt()[..., None, None], kept)[0]
    log_ratio = (base.square() - points.square()).sum(-1) / 2 + inner.root.slogdet()[1][..., None]
    log_ratio = (log_ratio if log_scale is None else log_ratio - log_scale).where(kept, -torch.inf)
    log_weights = log_ratio - squares / (2 * surprise[..., None])
    evidence = (log_ratio - squares / 2).logsumexp(-1) - math.log(n)
    weights = log_weights.softmax(-1)
    evenness = effective_size(weights) / n * (n >= _PARTICLES_FOR_WEIGHTS * size)
    found, converged = Normal.of(points, weights), evenness >= _EVEN_WEIGHTS
    if not converged.all():
        # Residuals cannot speak for a parameter that sets their own scale.
        if log_scale is not None and log_scale[kept].std() > _FLAT:
            linear = Normal.of(points, temper(log_weights, kept.sum(-1) / 2))
        change = _seen_from(inner, linear)
        stretch = torch.linalg.svdvals(change.root).log()
        converged = converged | (change.mean.abs().maximum(stretch.abs()).amax(-1) < _CONVERGED)
        found = choose(converged & (evenness >= _EVEN_WEIGHTS / 2), found, linear)
    posterior = Normal(prior.place(found.mean.unsqueeze(-2)).squeeze(-2), found.root @ prior.root)
    return Fit(posterior, evidence, weighted_sum(weights, squares), converged)


def _seen_from(frame: Normal, other: Normal) -> Normal:
    """In the coordinates that make ``frame`` standard."""
    rows = torch.cat([other.mean.unsqueeze(-2), frame.mean.unsqueeze(-2) + other.root], -2)
    rows = frame.standardize(rows)
    return Normal(rows[..., 0, :], rows[..., 1:, :])


def _linear_update(
    guess: Normal, base: Tensor, residuals: Tensor, kept: Tensor
) -> tuple[Normal, Tensor]:
    """The posterior of a standard normal under a line fitted around ``guess``, and its misfit."""
    offset, slope, rest = regress_rows(guess.place(base), residuals, kept)
    rest = rest * ((kept.shape[-1] - 1) / (count_of(kept, rest) - 1)).sqrt()[..., None, None]
    white = predict_jointly(rest).whiten(torch.cat([offset, slope], -2))
    offset, slope = white[..., :1, :], white[..., 1:, :]
    root = Spectrum(slope @ slope.mT)((inverse_root, torch.diag(base.new_ones(base.shape[-1]))))
    mean = -(offset @ slope.mT) @ root @ root
    misfit = (offset + mean @ slope).square().sum((-2, -1)) + mean.square().sum((-2, -1))
    return Normal(mean.squeeze(-2), root), misfit
