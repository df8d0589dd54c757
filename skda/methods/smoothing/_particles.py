"""The particle smoother, which weighs the filter's particles anew."""

from dataclasses import dataclass

from torch import Tensor

from skda.core._quantiles import Sample, sample_of_particles
from skda.core._resampling import FEW, are_few, effective_size
from skda.core.updates._weights import weighted_moments
from skda.methods._method import Link
from skda.methods.smoothing._genealogy import inherited, shared_with_neighbours
from skda.model.bound._model import BoundModel


@dataclass(frozen=True)
class ParticleLink(Link[Tensor]):
    """``points`` holds each particle's state, and then its parameters."""

    model: BoundModel
    when: str
    points: Tensor
    weights: Tensor
    forecast_weights: Tensor
    ancestors: Tensor | None

    def filtered(self) -> Tensor:
        return self.weights

    def back(self, smoothed: Tensor) -> Tensor:
        if self.ancestors is None:
            return smoothed
        shared = shared_with_neighbours(smoothed, self.points, self.forecast_weights)
        return inherited(shared, self.ancestors)

    def moments(self, smoothed: Tensor) -> tuple[Tensor, Tensor]:
        if are_few(effective_size(smoothed), smoothed.shape[-1]).any():
            self.model.warn_once(
                "smoothing weights",
                f"Fewer than {FEW} particles at time {self.when} explain the later data, so the "
                "smoothed spread is too small. Add particles, or pass a shorter lag.",
            )
        return weighted_moments(self.points, smoothed)

    def quantile_sample(self, smoothed: Tensor) -> Sample:
        return sample_of_particles(self.points, self.points[..., :0], smoothed, self.model.width)
