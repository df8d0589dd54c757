"""Scores of diffused distributions, and guidance that wraps them."""

from collections.abc import Callable

import torch
from torch import Tensor

from skda.diffusion._schedules import Schedule

Score = Callable[[Tensor, float], Tensor]


def ensemble_score(
    members: Tensor, schedule: Schedule, batch_size: int, generator: torch.Generator
) -> Score:
    """The score of an ensemble's diffused empirical distribution.

    ``S(z, t) = -(z - alpha E[x | z]) / sigma^2``. Sample j sees member j, and ``batch_size - 1``
    others that are drawn once. Shapes are ``(members, size)``.
    """
    n = len(members)
    if batch_size > 1:
        priority = torch.rand(n, n, generator=generator, device=members.device).fill_diagonal_(-1)
        hidden = priority.argsort(1).argsort(1) >= batch_size
        centre = members.mean(0)
        anomalies = members - centre
        squares = anomalies.square().sum(1)

    def score(z: Tensor, t: float) -> Tensor:
        alpha, variance = schedule.alpha(t), schedule.sigma(t) ** 2
        expected = members
        if batch_size > 1:
            logits = (
                alpha * (z - alpha * centre) @ anomalies.T - alpha**2 / 2 * squares
            ) / variance
            expected = logits.masked_fill(hidden, -torch.inf).softmax(1) @ members
        return z.sub(expected, alpha=alpha).div_(-variance)

    return score


def damped_guidance(
    prior: Score,
    likelihood_gradient: Callable[[Tensor], Tensor],
    damping: Callable[[float], float],
    clip: float,
) -> Score:
    """``S(z, t) + damping(t) grad log p(y | z)``, clipped (Bao, Zhang and Zhang 2024)."""

    def score(z: Tensor, t: float) -> Tensor:
        return prior(z, t).add_(likelihood_gradient(z), alpha=float(damping(t))).clamp_(-clip, clip)

    return score


def denoiser_score(denoiser: Callable[[Tensor, float], Tensor], schedule: Schedule) -> Score:
    """Tweedie's formula: ``S(z, t) = (alpha D(z / alpha, sigma / alpha) - z) / sigma^2``."""

    def score(z: Tensor, t: float) -> Tensor:
        alpha, sigma = schedule.alpha(t), schedule.sigma(t)
        return (alpha * denoiser(z / alpha, sigma / alpha) - z) / sigma**2

    return score
