"""Unknown parameters as particles in latent coordinates, and their Bayesian update."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from skda._random import centred_normal
from skda.base._parameters import jittered
from skda.linalg._batch import choose
from skda.linalg._gaussian import Normal, base_points, regress_rows, tame
from skda.linalg._likelihood import count_of, inverse_root, predict_jointly
from skda.linalg._matrices import Spectrum, column_lengths
from skda.linalg._members import centre
from skda.linalg._weights import effective_size, resample, temper, weighted_sum
from skda.model.bound._model import BoundModel
from skda.model.records._rows import Row
from skda.space._domain import shortest

_BLOWN_UP = 1e8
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


# What the filters that estimate parameters share.


def latent_moments(model: BoundModel, latent: Tensor) -> tuple[Tensor, Tensor]:
    """Of the parameters, for equally weighted particles in latent coordinates."""
    values = model.unknowns.values(latent)
    return values.mean(-2), values.std(-2, correction=0)


def draw_latent(model: BoundModel, latent: Tensor, n: int, generator: torch.Generator) -> Tensor:
    return model.unknowns.values(Normal.of(latent).draw(n, generator))


def with_particles(latent: Tensor, n: int, generator: torch.Generator) -> Tensor:
    """n particles of the same mean and covariance."""
    return Normal.of(latent).place(base_points((n, latent.shape[1]), latent, generator))


def first_latent(
    model: BoundModel, start: Normal | None, n: int, generator: torch.Generator
) -> Tensor:
    """From the priors, unless there is another ``start``."""
    points = base_points((*model.batch, n, model.unknowns.size), model.like, generator)
    return points if start is None else start.place(points)


def drifted(model: BoundModel, latent: Tensor, row: Row, generator: torch.Generator) -> Tensor:
    if not model.unknowns.drifts:
        return latent
    white = centred_normal(latent.shape, latent, generator)
    if latent.shape[-2] > 2 * latent.shape[-1] + 1:
        # Chance correlations with the parameters would make their spread wander.
        white = regress_rows(latent, white)[2]
        white = Normal.of(white).standardize(white)
    return model.unknowns.walk_latent(latent, white, model.dynamics.elapsed(row.gap))


def unrelated_white(latent: Tensor, states: Tensor, generator: torch.Generator) -> Tensor:
    """Model noise with no correlation with the parameters nor, if there is room, with the states.

    The data would take each chance one for real, and the parameters lose spread at every row.
    """
    white, n = centred_normal(states.shape, states, generator), states.shape[-2]
    has_room = n > 4 * (states.shape[-1] + latent.shape[-1])
    known = torch.cat([latent, states], -1) if has_room else latent
    if n <= 2 * known.shape[-1] + 1:
        return white
    known = centre(known.nan_to_num(0, 0, 0))[1]
    known = (known / column_lengths(known).unsqueeze(-2)).nan_to_num(0, 0, 0)
    return regress_rows(known, white)[2] * math.sqrt((n - 1) / (n - 1 - known.shape[-1]))


def not_blown_up(states: Tensor) -> Tensor:
    return tame(states, _BLOWN_UP)


def survivors(states: Tensor, row: Row, needed: int = 1) -> Tensor:
    """Which forecasts did not blow up, if enough are left."""
    kept = not_blown_up(states)
    if (kept.sum(-1) < needed).any():
        raise FloatingPointError(
            f"The dynamics gave non-finite values on the way to time {row.observation.when} for "
            f"{int((~kept).sum())} of {kept.numel()} draws of the parameters. Check the function, "
            "narrow the priors, or take a smaller dt."
        )
    return kept


def published_update(
    model: BoundModel,
    latent: Tensor,
    start: Tensor,
    end: Tensor,
    row: Row,
    jitter: Any,
    generator: torch.Generator,
) -> tuple[Tensor, Tensor]:
    """The direct filter's step between two states taken as exact, and the log mean weight.

    Equations 15 to 17 of Bao, Zhang and Zhang (2023): jitter, forecast with noise, weigh, resample.
    """
    unknowns, dynamics = model.unknowns, model.dynamics
    values = jittered(model, unknowns.values(latent), jitter, generator)
    context = row.context.with_members(unknowns.named(values))
    states = start.expand(len(latent), -1)
    std = dynamics.gap_std(states, context, row.gap)
    if not (std > 0).all():
        raise ValueError(
            "method='published' weighs parameters by the model noise, which is zero in some "
            "component. Give the dynamics a positive noise_std, or use the default method."
        )
    forecasts = dynamics.advance(states, context, row.gap, generator)
    kept = survivors(forecasts, row)
    misses = shortest(end - forecasts, model.domain.period)
    terms = (misses / std).square() / 2 + std.log() + np.log(2 * np.pi) / 2
    log_weights = -terms.sum(1).masked_fill(~kept, torch.inf)
    log_total = log_weights.logsumexp(0)
    if not log_total.isfinite():
        raise FloatingPointError(
            f"No draw of the parameters can explain the state at time {row.observation.when}: it "
            "has run away, or the data there is wrong. Check the data and the model's noise, or "
            "use the default method."
        )
    chosen = values[resample(log_weights.softmax(0), generator)]
    return unknowns.latent(chosen), log_total - math.log(len(latent))


# One Bayesian update of a few parameters, under a Gaussian prior and any likelihood.
#
# The particles are fixed points with an exact mean and covariance, moved to wherever the posterior
# is thought to lie. They serve to linearize the residuals, which reaches a posterior far narrower
# than the prior. Where the likelihood is exact, their importance weights then give its moments.


class Fit(NamedTuple):
    """``log_evidence`` and ``misfit``, a sum of squares, leave out the data's constant."""

    posterior: Normal
    log_evidence: Tensor
    misfit: Tensor
    converged: Tensor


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
