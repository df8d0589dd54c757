"""Unknown parameters as particles, and their Bayesian update.

Particles are ``(..., n, unknowns)``, in latent coordinates where every prior is a standard normal.
``relinearize`` and ``reweigh`` keep a Gaussian there. Their particles are fixed ``base`` points of
exact mean and covariance, placed at a ``guess`` of the posterior, which the caller improves until
it has converged. That reaches a posterior far narrower than the prior. ``direct_step`` is the
published update, by jitter and resampling.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from skda._random import centred_normal
from skda.base._parameters import jittered
from skda.linalg._batch import choose
from skda.linalg._gaussian import Normal, base_points, of_typical_size, regress_rows
from skda.linalg._likelihood import count_of, inverse_root, predict_jointly
from skda.linalg._matrices import Spectrum, column_lengths
from skda.linalg._members import centre
from skda.linalg._steps import standardized, step_size, unstandardized
from skda.linalg._weights import effective_size, resample, temper, weighted_sum
from skda.model.bound._model import BoundModel
from skda.model.records._rows import Row
from skda.space._domain import shortest

# A forecast has blown up, or a residual is wild, at so many times the size of the smaller ones.
_BLOWN_UP, _WILD_RESIDUAL = 1e8, 1e4
# Weights are trusted once their effective sample size is this share of the particles.
_EVEN_WEIGHTS = 0.8
# Below this many particles for each parameter, weights cannot give a covariance.
_PARTICLES_FOR_WEIGHTS = 16
# A step that moves and rescales the fit by less than this, in its own deviations, is the last.
_CONVERGED = 0.1
# A line that misses no value by more than its noise holds so far.
_WITHIN_REACH = 1.0
# The parameters set no noise level if its log-determinant varies by less than this among them.
_CONSTANT_NOISE = 0.05


class ParameterFit(NamedTuple):
    """One improvement of the guess. ``misfit`` is a sum of squared whitened residuals.

    It and ``log_evidence`` leave out the likelihood's constant.
    """

    posterior: Normal
    log_evidence: Tensor
    misfit: Tensor
    converged: Tensor


def relinearize(
    prior: Normal, guess: Normal, base: Tensor, residuals: Tensor, count: Any
) -> ParameterFit:
    """Update ``prior`` by regressing the whitened residuals on the points of ``guess``.

    ``residuals`` is ``(..., n, values)``, of which ``count`` are observed. Rows that blew up are
    left out. Weights would take the residuals' curvature for information, which it is not where
    the state that they rest on was itself linear in the parameters.
    """
    kept, inner = of_typical_size(residuals, _WILD_RESIDUAL, 1.0), standardized(prior, guess)
    found, misfit, scatter = _linear_update(inner, base, residuals, kept)
    # What no parameter can explain, a shock for one, must not count as evidence about them.
    if ((excess := misfit / (count + 4 * (2 * count) ** 0.5 + 4)) > 1).any():
        scale = excess.clamp(min=1).sqrt()[..., None, None]
        found = _linear_update(inner, base, residuals / scale, kept)[0]
    evidence = _log_weights(inner, base, residuals, kept).logsumexp(-1) - math.log(base.shape[-2])
    # Scatter counts as noise, so under much of it a short step is no sign of being near the end.
    converged = step_size(inner, found) < torch.where(scatter < 1, _WITHIN_REACH, _CONVERGED)
    return ParameterFit(unstandardized(prior, found), evidence, misfit, converged)


def reweigh(
    prior: Normal, guess: Normal, base: Tensor, residuals: Tensor, log_scale: Tensor
) -> ParameterFit:
    """Update ``prior`` by importance weights if they are nearly even, and else by a regression.

    ``log_scale``, ``(..., n)``, is half the log-determinant of the covariance that whitened each
    row of ``residuals``.
    """
    kept, inner = of_typical_size(residuals, _WILD_RESIDUAL, 1.0), standardized(prior, guess)
    (n, size), points = base.shape[-2:], inner.place(base)
    log_weights = _log_weights(inner, base, residuals, kept) - log_scale.where(kept, 0)
    weights = log_weights.softmax(-1)
    evenness = effective_size(weights) / n * (n >= _PARTICLES_FOR_WEIGHTS * size)
    found, converged = Normal.of(points, weights), evenness >= _EVEN_WEIGHTS
    if not converged.all():
        # Residuals cannot speak for a parameter that sets their own scale.
        if log_scale[kept].std() > _CONSTANT_NOISE:
            rough = Normal.of(points, temper(log_weights, kept.sum(-1) / 2))
        else:
            rough = _linear_update(inner, base, residuals, kept)[0]
        converged = converged | (step_size(inner, rough) < _CONVERGED)
        found = choose(converged & (evenness >= _EVEN_WEIGHTS / 2), found, rough)
    misfit = weighted_sum(weights, residuals.square().sum(-1).where(kept, 0))
    return ParameterFit(
        unstandardized(prior, found), log_weights.logsumexp(-1) - math.log(n), misfit, converged
    )


def _log_weights(guess: Normal, base: Tensor, residuals: Tensor, kept: Tensor) -> Tensor:
    """``log(N(z; 0, I) exp(-|r|^2 / 2) / guess(z))`` at each point z of the guess, ``(..., n)``."""
    squares = (guess.place(base).square() - base.square()).sum(-1) + residuals.square().sum(-1)
    return (guess.root.slogdet()[1][..., None] - squares / 2).where(kept, -torch.inf)


def _linear_update(
    guess: Normal, base: Tensor, residuals: Tensor, kept: Tensor
) -> tuple[Normal, Tensor, Tensor]:
    """The Kalman update of z ~ N(0, I) by a regression around ``guess``; its misfit and scatter.

    The residuals are ``r = b + z G + e``, whitened again by ``I + cov(e)``. The posterior has the
    covariance ``C = (I + G G')^-1`` and the mean ``-b G' C``. The scatter is e's largest variance.
    """
    offset, slope, rest = regress_rows(guess.place(base), residuals, kept)
    rest = rest * ((kept.shape[-1] - 1) / (count_of(kept, rest) - 1)).sqrt()[..., None, None]
    white = predict_jointly(rest).whiten(torch.cat([offset, slope], -2))
    offset, slope = white[..., :1, :], white[..., 1:, :]
    root = Spectrum(slope @ slope.mT)((inverse_root, torch.diag(base.new_ones(base.shape[-1]))))
    mean = -(offset @ slope.mT) @ root @ root
    misfit = (offset + mean @ slope).square().sum((-2, -1)) + mean.square().sum((-2, -1))
    return Normal(mean.squeeze(-2), root), misfit, rest.square().mean(-2).amax(-1)


def direct_step(
    model: BoundModel,
    latent: Tensor,
    start: Tensor,
    end: Tensor,
    row: Row,
    jitter: Any,
    generator: torch.Generator,
) -> tuple[Tensor, Tensor]:
    """The published direct filter's new particles and log mean weight, between two exact states.

    Equations 15 to 17 of Bao, Zhang and Zhang (2023): jitter each particle, step from ``start``
    with noise, weigh by ``N(end; forecast, model noise)``, and resample.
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
    errors = shortest(end - forecasts, model.domain.period)
    terms = (errors / std).square() / 2 + std.log() + math.log(2 * math.pi) / 2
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


def latent_moments(model: BoundModel, latent: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and standard deviation of the parameters that the particles stand for."""
    values = model.unknowns.values(latent)
    return values.mean(-2), values.std(-2, correction=0)


def draw_latent(model: BoundModel, latent: Tensor, n: int, generator: torch.Generator) -> Tensor:
    """Draw n values of the parameters from the Gaussian of the latent particles."""
    return model.unknowns.values(Normal.of(latent).draw(n, generator))


def resized_particles(latent: Tensor, n: int, generator: torch.Generator) -> Tensor:
    """Make n particles of the same mean and covariance."""
    return Normal.of(latent).place(base_points((n, latent.shape[1]), latent, generator))


def first_latent(
    model: BoundModel, start: Normal | None, n: int, generator: torch.Generator
) -> Tensor:
    """Make n particles from the priors, or from another ``start``."""
    points = base_points((*model.batch, n, model.unknowns.size), model.like, generator)
    return points if start is None else start.place(points)


def drifted(model: BoundModel, latent: Tensor, row: Row, generator: torch.Generator) -> Tensor:
    """The particles after their random walk across the row's gap, if they have one."""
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
    """Which rows are finite, and not vastly larger than the smaller ones, ``(..., n)``."""
    return of_typical_size(states, _BLOWN_UP)


def survivors(states: Tensor, row: Row, needed: int = 1) -> Tensor:
    """Which rows did not blow up. It raises if fewer than ``needed`` are left."""
    kept = not_blown_up(states)
    if (kept.sum(-1) < needed).any():
        raise FloatingPointError(
            f"The dynamics gave non-finite values on the way to time {row.observation.when} for "
            f"{int((~kept).sum())} of {kept.numel()} draws of the parameters. Check the function, "
            "narrow the priors, or take a smaller dt."
        )
    return kept
