"""Drawing trajectories given the data: which guidance and which sampler serve which prior."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from skda._random import normal
from skda.diffusion._denoisers import NetworkDenoiser, SpectralDenoiser, over_windows
from skda.diffusion._evidence import Evidence
from skda.diffusion._guidance import (
    Function,
    LevelDenoiser,
    gradient_guided,
    moment_matched,
    relinearized,
    with_readings,
)
from skda.diffusion._learning import TrainedPrior
from skda.diffusion._samplers import (
    ReplaceStuck,
    annealed_langevin,
    cosine_levels,
    log_levels,
    predictor_corrector,
    probability_flow,
)
from skda.linalg._members import centre, variance

_N_STEPS = 256
_HIGHEST_LEVEL = 50.0
# Trajectories take shape between these levels, so the Langevin steps go there.
_VECTOR_LEVELS = 3.0, 0.05
_MOMENTUM = 0.7
_FIELD_STEPS, _FIELD_LEVELS = 48, (30.0, 0.15)
_ENTRIES_PER_BATCH = 500_000
_SOLVER_STEPS = 6
_PUBLISHED_WIDENING = 0.02


@dataclass(frozen=True)
class Sampler:
    """The sampling settings of ``ScoreBasedDA``."""

    method: str
    n_steps: int | None
    n_corrections: int
    correction_size: float | None

    def draw(
        self,
        trained: TrainedPrior,
        network: NetworkDenoiser,
        cycle: Tensor,
        evidence: Evidence,
        entries: Tensor,
        like: Tensor,
        n: int,
        generator: torch.Generator,
    ) -> Tensor:
        """Draw n standardized trajectories, ``(n, frames, size)``, in the model's order of entries.

        The network works on anomalies from the seasonal ``cycle``, behind a margin, in the dtype of
        ``like``. ``entries`` says where the model's entries stand among the network's.
        """
        margin, window, order = network.margin, len(trained.window_mean), entries.argsort()
        precision, information = (
            pad(part[..., order].to(like), (margin, 0))
            for part in (evidence.precision, evidence.information - evidence.precision * cycle)
        )

        def standardized(anomalies: Tensor) -> Tensor:
            return anomalies[..., margin + entries].to(cycle) + cycle

        def residuals(anomalies: Tensor) -> Tensor:
            return evidence.residuals(standardized(anomalies)).to(like)

        # A convolution is as good near its centre as at it.
        stride = window // 4 if trained.is_convolution and self.method != "published" else 1
        max_batch = _ENTRIES_PER_BATCH // (window * precision.shape[1])
        guided = with_readings(
            over_windows(network, window, stride, max_batch), precision, information
        )
        z = normal((n, *precision.shape), information, generator)
        others = residuals if evidence.has_residuals else None
        if self.method == "published":
            z = self._sample_as_published(guided, others, z, generator)
        elif isinstance(network.baseline, SpectralDenoiser):
            z = self._sample_field(guided, others, network.baseline, z, generator)
        else:
            # Draws that are each tied to their own past cannot stand in for one another.
            resample = (
                ReplaceStuck(precision, information, generator) if information.ndim == 2 else None
            )
            z = self._sample_vector(guided, others, resample, z, generator)
        return standardized(z)

    def _sample_as_published(
        self,
        guided: LevelDenoiser,
        residuals: Function | None,
        z: Tensor,
        generator: torch.Generator,
    ) -> Tensor:
        """Gradient guidance and the predictor-corrector sampler of Rozet and Louppe (2023)."""
        if residuals:
            climate = normal((8, *z.shape), z, generator)
            spread = variance(centre(torch.cat([residuals(c) for c in climate]))[1])
            guided = gradient_guided(guided, residuals, _PUBLISHED_WIDENING * spread)
        levels = cosine_levels(self.n_steps or _N_STEPS)
        size = self.correction_size or 0.25
        return predictor_corrector(
            guided, levels[0] * z, levels, self.n_corrections, size, generator
        )

    def _sample_vector(
        self,
        guided: LevelDenoiser,
        residuals: Function | None,
        resample: ReplaceStuck | None,
        z: Tensor,
        generator: torch.Generator,
    ) -> Tensor:
        """Moment-matched guidance, and annealed Langevin steps with momentum."""
        if residuals:
            guided = moment_matched(guided, residuals, _SOLVER_STEPS)
        levels = log_levels(*_VECTOR_LEVELS, self.n_steps or _N_STEPS)
        size = self.correction_size or 0.7
        z = _first_draws(guided, z, levels[0])
        z = annealed_langevin(guided, z, levels, size, _MOMENTUM, generator, resample)
        return _denoised(guided, z, levels[-1])

    def _sample_field(
        self,
        guided: LevelDenoiser,
        residuals: Function | None,
        gaussian: SpectralDenoiser,
        z: Tensor,
        generator: torch.Generator,
    ) -> Tensor:
        """The reverse SDE alone. More mixing would pile up a U-Net's errors, and lose spread."""
        if residuals:  # the spectrum stands in for the network's costly Jacobian
            guided = relinearized(guided, gaussian.covariance, residuals, z, _SOLVER_STEPS)
        levels = log_levels(*_FIELD_LEVELS, self.n_steps or _FIELD_STEPS)
        size = self.correction_size or min(math.log(levels[0] / levels[1]), 0.7)
        z = annealed_langevin(
            guided, _first_draws(guided, z, levels[0]), levels, size, 0.0, generator
        )
        return _denoised(guided, z, levels[-1])


def _first_draws(guided: LevelDenoiser, white: Tensor, level: float) -> Tensor:
    """Draws at the first ``level``: pure noise is denoised, and noised again."""
    return guided(_HIGHEST_LEVEL * white, _HIGHEST_LEVEL) + level * white


def _denoised(guided: LevelDenoiser, z: Tensor, level: float) -> Tensor:
    """Clean draws from those at the last ``level``, by a short deterministic flow."""
    return probability_flow(guided, z, log_levels(level, level / 12, 6))
