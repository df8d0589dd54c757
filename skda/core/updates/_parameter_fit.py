"""One Bayesian update of a few parameters, under a Gaussian prior and any likelihood.

The particles are fixed points with an exact mean and covariance, moved to wherever the posterior
is thought to lie. They serve to linearize the residuals, which reaches a posterior far narrower
than the prior. Where the likelihood is exact, their importance weights then give its moments.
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
# A line holds so far. Fitting it again to a narrowed guess would hide the curvature that counts as
# noise, and narrow the guess further.
_WITHIN_REACH = 1.0
_FLAT = 0.05
_WILD_RESIDUAL = 1e4


class Fit(NamedTuple):
    """``log_evidence`` and ``misfit``, a sum of squares, leave out the data's constant."""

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


def relinearize(prior: Normal, guess: Normal, base: Tensor, residuals: Tensor, count: Any) -> Fit:
    """Improve ``guess`` by a line through the whitened residuals of ``count`` values at its points.

    Weights would take the residuals' curvature for information, which it is not where the state
    that they rest on was itself linear in the parameters. Rows that blew up are left out.
    """
    kept, inner = tame(residuals, _WILD_RESIDUAL, 1.0), _seen_from(prior, guess)
    found, misfit = _linear_update(inner, base, residuals, kept)
    # What no parameter can explain, a shock for one, must not count as evidence about them.
    if (far := misfit > count + 4 * (2 * count) ** 0.5 + 4).any():
        surprise = (misfit / count).where(far, 1.0)
        found = _linear_update(inner, base, residuals / surprise.sqrt()[..., None, None], kept)[0]
    evidence = _log_weights(inner, base, residuals, kept).logsumexp(-1) - math.log(base.shape[-2])
    return Fit(_placed(prior, found), evidence, misfit, _step(inner, found) < _WITHIN_REACH)


def reweigh(
    prior: Normal, guess: Normal, base: Tensor, residuals: Tensor, log_scale: Tensor
) -> Fit:
    """Improve ``guess`` by importance weights once they are nearly even, and by a line until then.

    ``log_scale`` is half the log-determinant of the covariance that whitened each row.
    """
    kept, inner = tame(residuals, _WILD_RESIDUAL, 1.0), _seen_from(prior, guess)
    (n, size), points = base.shape[-2:], inner.place(base)
    log_weights = _log_weights(inner, base, residuals, kept) - log_scale.where(kept, 0)
    weights = log_weights.softmax(-1)
    evenness = effective_size(weights) / n * (n >= _PARTICLES_FOR_WEIGHTS * size)
    found, converged = Normal.of(points, weights), evenness >= _EVEN_WEIGHTS
    if not converged.all():
        # Residuals cannot speak for a parameter that sets their own scale.
        if log_scale[kept].std() > _FLAT:
            rough = Normal.of(points, temper(log_weights, kept.sum(-1) / 2))
        else:
            rough = _linear_update(inner, base, residuals, kept)[0]
        converged = converged | (_step(inner, rough) < _CONVERGED)
        found = choose(converged & (evenness >= _EVEN_WEIGHTS / 2), found, rough)
    misfit = weighted_sum(weights, residuals.square().sum(-1).where(kept, 0))
    return Fit(_placed(prior, found), log_weights.logsumexp(-1) - math.log(n), misfit, converged)


def _log_weights(guess: Normal, base: Tensor, residuals: Tensor, kept: Tensor) -> Tensor:
    """Of the guess's points, under a standard normal prior."""
    squares = (guess.place(base).square() - base.square()).sum(-1) + residuals.square().sum(-1)
    return (guess.root.slogdet()[1][..., None] - squares / 2).where(kept, -torch.inf)


def _step(old: Normal, new: Normal) -> Tensor:
    """The largest shift in the old deviations, or logarithm of a change in them."""
    change = _seen_from(old, new)
    return change.mean.abs().maximum(torch.linalg.svdvals(change.root).log().abs()).amax(-1)


def _placed(frame: Normal, inner: Normal) -> Normal:
    return Normal(frame.place(inner.mean.unsqueeze(-2)).squeeze(-2), inner.root @ frame.root)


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
