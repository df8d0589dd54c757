"""Drawing standardized trajectories from a window prior and evidence."""

from dataclasses import dataclass

import torch
from torch import Tensor

from skda._random import normal
from skda.core._ensemble import centre, variance
from skda.diffusion._denoisers import Denoiser
from skda.diffusion._fields import SpectralDenoiser
from skda.diffusion._guidance import gradient_guided, moment_matched, relinearized, with_readings
from skda.diffusion._samplers import annealed_langevin, predictor_corrector, probability_flow
from skda.diffusion._schedules import cosine_levels, log_levels
from skda.smoothers._evidence import Evidence

DEFAULT_STEPS = {"adaptive": 256, "published": 256}
# Trajectories take shape between the middle two levels, so the Langevin steps go there.
_HIGHEST_LEVEL, _COARSE_LEVEL, _FINE_LEVEL = 50.0, 3.0, 0.05
_MOMENTUM = 0.7
_FIELD_STEPS, _FIELD_LEVELS = 48, (30.0, 0.15)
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
        baseline: object,
        evidence: Evidence,
        n: int,
        generator: torch.Generator,
    ) -> Tensor:
        pull = evidence.pull
        guided = with_readings(denoiser, evidence.precision, pull)
        n_steps = self.n_steps or DEFAULT_STEPS[self.method]
        z = normal((n, *evidence.precision.shape), pull, generator)
        if self.method == "published":
            if evidence.has_residuals:
                climate = normal((8, *z.shape), z, generator)
                widening = _PUBLISHED_WIDENING * variance(
                    centre(torch.cat([evidence.residuals(c) for c in climate]))[1]
                )
                guided = gradient_guided(guided, evidence.residuals, widening)
            levels, size = cosine_levels(n_steps), self.correction_size or 0.25
            return predictor_corrector(
                guided, levels[0] * z, levels, self.n_corrections, size, generator
            )
        coarse, fine = _COARSE_LEVEL, _FINE_LEVEL
        if isinstance(baseline, SpectralDenoiser):
            n_steps, (coarse, fine) = self.n_steps or _FIELD_STEPS, _FIELD_LEVELS
            if evidence.has_residuals:  # the spectrum stands in for the network's costly Jacobian
                guided = relinearized(
                    guided, baseline.frame_covariance, evidence.residuals, z, _SOLVER_STEPS
                )
        elif evidence.has_residuals:
            guided = moment_matched(guided, evidence.residuals, _SOLVER_STEPS)
        z = guided(_HIGHEST_LEVEL * z, _HIGHEST_LEVEL) + coarse * z
        levels, size = log_levels(coarse, fine, n_steps), self.correction_size or 0.7
        z = annealed_langevin(guided, z, levels, size, _MOMENTUM, generator)
        return probability_flow(guided, z, log_levels(fine, fine / 12, 6))
