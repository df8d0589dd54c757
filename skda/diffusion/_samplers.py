"""Running a diffusion backward, in two forms.

The score filters solve a reverse SDE in t, from 1 to 0, for ``z = alpha(t) x + sigma(t) e`` and
its score S. The smoothers step down a list of levels, for ``z = x + sigma e`` and its denoiser
``D = E[x | z]``. Throughout, e is standard normal.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise

import torch
from torch import Tensor

from skda._random import normal
from skda.diffusion._guidance import LevelDenoiser

Score = Callable[[Tensor, float], Tensor]
# Above these levels a trajectory has no shape yet. Below them, too few steps remain for copies to
# part again.
_RESAMPLE_BELOW, _RESAMPLE_ABOVE = 1.0, 0.15
_STEPS_PER_CHECK = 8


@dataclass(frozen=True)
class Schedule:
    """The noise schedule of ``z = alpha(t) x + sigma(t) e``, for t from 0 to 1.

    ``alpha`` is linear in t, and ``sigma**2`` in ``t**power``. Scores are cut at ``clip``.
    """

    final_alpha: float
    first_variance: float
    power: int = 1
    clip: float = 1000.0

    def alpha(self, t: float) -> float:
        return 1 - (1 - self.final_alpha) * t

    def sigma(self, t: float) -> float:
        return math.sqrt(self.first_variance + (1 - self.first_variance) * t**self.power)

    def drift(self, t: float) -> float:
        """b in the forward equation ``dz = b z dt + g dW``."""
        return -(1 - self.final_alpha) / self.alpha(t)

    def diffusion_squared(self, t: float) -> float:
        """g squared in the forward equation."""
        growth = (1 - self.first_variance) * self.power * t ** (self.power - 1)
        return growth - 2 * self.drift(t) * self.sigma(t) ** 2


# Of Bao, Zhang and Zhang: that of their ensemble score filter (2024), and that of their United
# Filter and their trained score filter, alpha = 1 - t and sigma = t.
SCHEDULES = {"softened": Schedule(0.5, 0.025), "straight": Schedule(0, 0, 2, math.inf)}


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
    """The deterministic flow over log-spaced levels, by a second-order multistep rule.

    ``z <- D' + (following / sigma) (z - D')``, with ``D' = (3 D - D_previous) / 2``.
    """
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
    """The flow, with a Langevin step of ``size * sigma^2`` from the same call of the denoiser.

    With ``f = (D - z) / sigma`` and ``h = sqrt(2 size)``::

        kicked = v + h f,   v <- momentum kicked + sqrt(1 - momentum^2) e
        z <- z + (sigma - following) f + following h (kicked + v) / 2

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


class ReplaceStuck:
    """Replaces draws that have settled where the readings cannot be met, by copies of others.

    A reading that is sharper than the noise level pins the denoised estimate of every sound draw
    alike. A draw is stuck if its misfit to n such readings stays above that of the better draws by
    ``sqrt(2 n)``, the spread of a chi-square. Exact draws seldom differ by that much.
    """

    def __init__(self, precision: Tensor, information: Tensor, generator: torch.Generator) -> None:
        self._precision, self._readings = precision, (information / precision).nan_to_num(0, 0, 0)
        self._generator = generator
        self._misfits: list[Tensor] = []

    def __call__(self, estimate: Tensor, sigma: float) -> Tensor | None:
        """The index of the draw that each goes on as, or None for no change."""
        if not _RESAMPLE_ABOVE < sigma < _RESAMPLE_BELOW:
            return None
        sharpness = 1 - 1 / (1 + self._precision * sigma**2)
        squares = sharpness * self._precision * (estimate - self._readings).square()
        self._misfits.append(squares.flatten(1).sum(1))
        if len(self._misfits) < _STEPS_PER_CHECK:
            return None
        misfit, self._misfits = torch.stack(self._misfits).mean(0), []
        n_readings = (self._precision > 0).sum()
        stuck = misfit > misfit.quantile(0.25) + (2 * n_readings).sqrt()
        if not stuck.any():
            return None
        sound = (~stuck).nonzero()[:, 0]
        sound = sound[torch.randperm(len(sound), generator=self._generator, device=sound.device)]
        own = torch.arange(len(stuck), device=stuck.device)
        return torch.where(stuck, sound[stuck.cumsum(0) % len(sound)], own)


def predictor_corrector(
    denoiser: LevelDenoiser,
    z: Tensor,
    levels: Sequence[float],
    n_corrections: int,
    size: float,
    generator: torch.Generator,
) -> Tensor:
    """DDIM steps, each followed by Langevin corrections (Rozet and Louppe 2023).

    A step is ``z <- D + (following / sigma) (z - D)``. A correction, at the new level, is::

        z <- z - sigma (d n + sqrt(2 d) e),   n = (z - D) / sigma,   d = size / mean(n^2)
    """
    for sigma, following in pairwise(levels):
        z = denoiser(z, sigma).lerp(z, following / sigma)
        for _ in range(n_corrections):
            noise = (z - denoiser(z, following)) / following
            step = size / noise.square().mean(tuple(range(1, z.ndim)), keepdim=True)
            z = z - following * (step * noise + (2 * step).sqrt() * normal(z.shape, z, generator))
    return z


def log_levels(highest: float, lowest: float, n: int) -> list[float]:
    """Noise levels for ``z = x + sigma e``, falling by equal factors."""
    return [highest * (lowest / highest) ** (k / max(n - 1, 1)) for k in range(n)]


def cosine_levels(n_steps: int, floor: float = 1e-3) -> list[float]:
    """``sigma / alpha`` along the cosine schedule of Rozet and Louppe (2023)."""
    alphas = (math.cos(math.acos(floor**0.5) * (1 - k / n_steps)) ** 2 for k in range(n_steps + 1))
    return [math.sqrt(1 - alpha**2 + floor**2) / alpha for alpha in alphas]
