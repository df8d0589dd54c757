"""Noticing that the truth has jumped away from the ensemble, and how much noise would reach it."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor

from skda._random import centred_normal
from skda.core._ensemble import centre, variance
from skda.core._likelihood import Likelihood, share_of
from skda.core._predictive import Prediction, predict_independently
from skda.core._tapers import Tiles
from skda.core.updates._diagonal_score import Regression, regress

# A neighbourhood is hit when its mean squared innovation is this many standard deviations high...
_SIGMAS = 4.0
# ...and at least this large, for with very many values any small excess is significant.
_LEAST_EXCESS = 2.0
# Squared innovations are clipped here, so that one wild value does not implicate its neighbours.
_CLIP = 9.0
# A cell is hit by itself from the first of these, and is within reach again at the second.
_LONE_START, _LONE_STOP = 25.0, 4.0
_FIRST_AMPLITUDE, _GROWTH, _MAX_TRIALS = 0.5, 1.5, 30
# A linear sensor answers with the square of the growth; one that falls below this has saturated.
_LEAST_RESPONSE = 1.5


class Widened(NamedTuple):
    """Members whose covariance is that of ``anomalies`` plus the variances ``nugget``."""

    members: Tensor
    anomalies: Tensor
    nugget: Tensor | None = None
    share: float = 0.0


def widen_ensemble(
    prior: Widened,
    residuals: Tensor,
    prediction: Prediction,
    predict: Callable[[Tensor], Prediction],
    likelihood: Likelihood,
    taper: Tiles | None,
    generator: torch.Generator,
) -> Widened:
    """Add independent noise, or stretch the anomalies, whichever explains a shock better."""
    members, anomalies = prior.members, prior.anomalies

    @cache
    def noise() -> Tensor:
        return centred_normal(members.shape, members, generator) * variance(anomalies).sqrt()

    def with_noise(amplitude: Tensor) -> tuple[Prediction, Tensor, Tensor]:
        widened = likelihood.residuals(members.addcmul(noise(), amplitude))
        # So few draws of the noise span too little; its variance joins the sensor's instead.
        shift, response = centre(widened - residuals)
        added = variance(response)
        return predict((residuals + shift) / (1 + added).sqrt()), widened, added

    def squares_with(amplitude: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        joint, widened, added = with_noise(amplitude)
        return joint.squares, predict_independently(widened).squares, added

    marginal = predict_independently(residuals).squares
    amplitude = _amplitude(prediction.squares, marginal, squares_with, likelihood, taper)
    if amplitude is None:
        return prior
    share, stretch = share_of(amplitude > 0), (1 + amplitude.square()).sqrt()
    stretched = members.addcmul(anomalies, stretch - 1)
    noisy, _, added = with_noise(amplitude)
    evidence_for_noise = noisy.log_density - float(added.log1p().sum()) / 2
    if predict(likelihood.residuals(stretched)).log_density > evidence_for_noise:
        return Widened(stretched, anomalies * stretch, None, share)
    nugget = amplitude.square() * variance(anomalies)
    return Widened(members.addcmul(noise(), amplitude), anomalies, nugget, share)


def widen_variances(
    mean: Tensor, std: Tensor, fit: Regression, likelihood: Likelihood
) -> Tensor | None:
    """The factor on the standard deviations of independent cells that explains a shock, if any."""
    before = fit.variance

    def squares_with(amplitude: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        wider = regress(mean, std * (1 + amplitude.square()).sqrt(), likelihood)
        squares = wider.residual.square() / (1 + wider.variance)
        return squares, squares, (wider.variance - before).clamp_(min=0)

    squares = fit.residual.square() / (1 + before)
    amplitude = _amplitude(squares, squares, squares_with, likelihood, None)
    return None if amplitude is None else (1 + amplitude.square()).sqrt()


def _amplitude(
    joint: Tensor,
    marginal: Tensor,
    squares_with: Callable[[Tensor], tuple[Tensor, Tensor, Tensor]],
    likelihood: Likelihood,
    taper: Tiles | None,
) -> Tensor | None:
    """For each cell, the independent noise that explains the data, in ensemble standard deviations.

    ``joint`` and ``marginal`` are squared innovations over their predicted variances, with and
    without decorrelation. ``squares_with`` gives both under noise of some amplitude, and the
    variance that the noise adds to each prediction. Returns None when there is no shock.
    """
    if marginal.max() <= _LEAST_EXCESS:
        return None

    def pooled(values: Tensor) -> Tensor:
        if taper is None:
            return values.sum()
        placed = likelihood.sum_by_cell(values)
        return taper.apply(placed[None])[0] + (values.sum() - placed.sum())

    def excess(joint: Tensor, marginal: Tensor, weights: Tensor) -> Tensor:
        return torch.minimum(*(pooled(z.clamp(max=_CLIP) * weights) for z in (joint, marginal)))

    ones = torch.ones_like(marginal)
    count, own_count = pooled(ones).clamp(min=1), likelihood.sum_by_cell(ones).clamp(min=1)
    hit = excess(joint, marginal, ones) > count * _chi_square_limit(count).clamp(min=_LEAST_EXCESS)
    own = likelihood.sum_by_cell(joint.minimum(marginal)) / own_count
    lone = (own > _LONE_START) | (hit & (own > _CLIP))
    growing = hit | lone
    if not growing.any():
        return None

    inside = 1 - likelihood.at_values((~hit).expand_as(own).to(own.dtype))
    count = pooled(inside)
    amplitude, last = _FIRST_AMPLITUDE * growing.to(own.dtype), torch.zeros_like(marginal)
    for _ in range(_MAX_TRIALS):
        joint, marginal, added = squares_with(amplitude)
        saturated = (added < _LEAST_RESPONSE * last).to(own.dtype)
        responsive = likelihood.sum_by_cell(saturated) < own_count
        hit = hit & (excess(joint, marginal, inside) > count) & (pooled(saturated) < count / 2)
        lone = lone & (likelihood.sum_by_cell(joint.minimum(marginal)) > _LONE_STOP * own_count)
        growing, last = (hit | lone) & responsive, added
        if not growing.any():
            break
        amplitude = torch.where(growing, _GROWTH * amplitude, amplitude)
    # Where the sensor answers no noise at all, it cannot give the data, and noise only harms.
    amplitude = amplitude.masked_fill(growing & (likelihood.sum_by_cell(last) == 0), 0)
    # An unobserved cell is likely to be as far off as the observed ones around it.
    around = pooled(likelihood.at_values(amplitude)) / pooled(ones).clamp(min=1)
    return torch.where(likelihood.sum_by_cell(ones) > 0, amplitude, amplitude.maximum(around))


def _chi_square_limit(n: Tensor) -> Tensor:
    """A high quantile of the mean of n squared normals (Wilson and Hilferty 1931)."""
    return (1 - 2 / (9 * n) + _SIGMAS * (2 / (9 * n)).sqrt()) ** 3
