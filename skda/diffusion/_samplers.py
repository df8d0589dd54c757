"""Samplers that run a diffusion backward."""

import math
from collections.abc import Callable, Sequence
from itertools import pairwise

import torch
from torch import Tensor

from skda._random import normal
from skda.diffusion._guidance import LevelDenoiser
from skda.diffusion._schedules import Schedule
from skda.diffusion._scores import Score


def euler_maruyama(
    score: Score, z: Tensor, schedule: Schedule, n_steps: int, generator: torch.Generator
) -> Tensor:
    """Solve ``dz = (b z - g^2 S(z, t)) dt + g dW`` from t = 1 to 0.

    Where alpha is zero at t = 1, b is infinite there, so the first step is left out.
    """
    dt = 1 / n_steps
    for k in range(0 if schedule.final_alpha else 1, n_steps):
        t = 1 - k * dt
        variance = schedule.diffusion_squared(t) * dt
        z = score(z, t).mul_(variance).add_(z, alpha=1 - schedule.drift(t) * dt)
        z.add_(normal(z.shape, z, generator), alpha=math.sqrt(variance))
    return z


def probability_flow(denoiser: LevelDenoiser, z: Tensor, levels: Sequence[float]) -> Tensor:
    """The deterministic flow, by a second-order multistep rule over log-spaced levels."""
    previous = None
    for sigma, following in pairwise(levels):
        estimate = denoiser(z, sigma)
        ahead = estimate if previous is None else previous.lerp(estimate, 1.5)
        z, previous = ahead.lerp(z, following / sigma), estimate
    return denoiser(z, levels[-1])


def annealed_langevin(
    denoiser: LevelDenoiser,
    z: Tensor,
    levels: Sequence[float],
    size: float,
    momentum: float,
    generator: torch.Generator,
    resample: Callable[[Tensor, float], Tensor | None] | None = None,
) -> Tensor:
    """One call of the denoiser serves both the flow and a Langevin step of ``size * sigma^2``.

    Momentum speeds up the slow modes, such as a parameter that a whole trajectory shares. The BAOAB
    splitting has no bias on Gaussian targets (Leimkuhler and Matthews 2013), so steps can be large.
    """
    velocity, h = normal(z.shape, z, generator), math.sqrt(2 * size)
    for sigma, following in pairwise(levels):
        estimate = denoiser(z, sigma)
        if resample and (parents := resample(estimate, sigma)) is not None:
            z, velocity, estimate = z[parents], velocity[parents], estimate[parents]
        force = (estimate - z) / sigma
        kicked = velocity.add(force, alpha=h)
        velocity = (
            normal(z.shape, z, generator)
            .mul_(math.sqrt(1 - momentum**2))
            .add_(kicked, alpha=momentum)
        )
        z = z.add(force, alpha=sigma - following).add_(kicked + velocity, alpha=following * h / 2)
    return z


def predictor_corrector(
    denoiser: LevelDenoiser,
    z: Tensor,
    levels: Sequence[float],
    n_corrections: int,
    size: float,
    generator: torch.Generator,
) -> Tensor:
    """DDIM steps, each followed by Langevin corrections (Rozet and Louppe 2023)."""
    for sigma, following in pairwise(levels):
        z = denoiser(z, sigma).lerp(z, following / sigma)
        for _ in range(n_corrections):
            noise = (z - denoiser(z, following)) / following
            step = size / noise.square().mean(tuple(range(1, z.ndim)), keepdim=True)
            z = z - following * (step * noise + (2 * step).sqrt() * normal(z.shape, z, generator))
    return z
