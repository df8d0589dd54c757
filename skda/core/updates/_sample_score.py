"""The ensemble score update as published (Bao, Zhang and Zhang 2024)."""

from collections.abc import Callable

import torch
from torch import Tensor

from skda._random import centred_normal
from skda.core._ensemble import variance
from skda.core._jacobian import BatchFunction, value_and_pullback
from skda.diffusion._samplers import euler_maruyama
from skda.diffusion._schedules import Schedule
from skda.diffusion._scores import damped_guidance, ensemble_score


def sample_score_update(
    members: Tensor,
    log_likelihood: BatchFunction,
    schedule: Schedule,
    n_steps: int,
    batch_size: int,
    damping: Callable[[float], float],
    generator: torch.Generator,
) -> Tensor:
    score = damped_guidance(
        ensemble_score(members, schedule, batch_size, generator),
        lambda z: value_and_pullback(log_likelihood, z)[1],
        damping,
        schedule.clip,
    )
    start = centred_normal(members.shape, members, generator)
    return euler_maruyama(score, start / variance(start).sqrt(), schedule, n_steps, generator)
