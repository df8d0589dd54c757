"""Drawing standardized trajectories from a window prior and evidence."""

from dataclasses import dataclass

import torch
from torch import Tensor

from skda._random import normal
from skda.analysis._ensemble import centre, variance
from skda.diffusion._denoisers import Denoiser
from skda.diffusion._guidance import gradient_guided, moment_matched, with_readings
from skda.diffusion._samplers import annealed_langevin, predictor_corrector, probability_flow
from skda.diffusion._schedules import cosine_levels, log_levels
from skda.smoothers._evidence import Evidence
from skda.smoothers._prior import LOWEST_LEVEL

DEFAULT_STEPS = {"adaptive": 256, "published": 256}
# Trajectories take shape between the middle two levels, so the Langevin steps go there.
_HIGHEST_LEVEL, _COARSE_LEVEL, _FINE_LEVEL = 50.0, 3.0, 0.05
_MOMENTUM = 0.7
_SOLVER_STEPS = 6
_PUBLISHED_WIDENING = 0.02


@dataclass(frozen=True)
class Sampler:
    method: str
    n_steps: int | None
    n_corrections: int
    correction_size: float | None

    def draw(
        self,
        denoiser: Denoiser,
        evidence: Evidence,
        pull: Tensor,
        n: int,
        generator: torch.Generator,
    ) -> Tensor:
        """``pull`` is the evidence's own, or one for each sample."""
        guided = with_readings(denoiser, evidence.precision, pull)
        n_steps = self.n_steps or DEFAULT_STEPS[self.method]
        z = normal((n, *evidence.precision.shape), pull, generator)
        if self.method == "published":
            if evidence.others:
                climate = normal((64, *z.shape[1:]), z, generator)
                widening = _PUBLISHED_WIDENING * variance(centre(evidence.residuals(climate))[1])
                guided = gradient_guided(guided, evidence.residuals, widening)
            levels, size = cosine_levels(n_steps), self.correction_size or 0.25
            return predictor_corrector(
                guided, levels[0] * z, levels, self.n_corrections, size, generator
            )
        if evidence.others:
            guided = moment_matched(guided, evidence.residuals, _SOLVER_STEPS)
        z = guided(_HIGHEST_LEVEL * z, _HIGHEST_LEVEL) + _COARSE_LEVEL * z
        levels, size = log_levels(_COARSE_LEVEL, _FINE_LEVEL, n_steps), self.correction_size or 0.7
        z = annealed_langevin(guided, z, levels, size, _MOMENTUM, generator)
        return probability_flow(guided, z, log_levels(_FINE_LEVEL, LOWEST_LEVEL, 8))
