"""Samplers that run a diffusion backward."""

import math

import torch
from torch import Tensor

from skda._random import normal
from skda.diffusion._schedules import LinearSchedule
from skda.diffusion._scores import Score


def euler_maruyama(
    score: Score, z: Tensor, schedule: LinearSchedule, n_steps: int, generator: torch.Generator
) -> Tensor:
    """Solve ``dz = (b z - g^2 S(z, t)) dt + g dW`` from t = 1 to 0."""
    dt = 1 / n_steps
    for k in range(n_steps):
        t = 1 - k * dt
        variance = schedule.diffusion_squared(t) * dt
        z = score(z, t).mul_(variance).add_(z, alpha=1 - schedule.drift(t) * dt)
        z.add_(normal(z.shape, z, generator), alpha=math.sqrt(variance))
    return z
