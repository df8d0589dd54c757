"""The Kalman smoother, in the coordinates z that make each filtered Gaussian standard normal."""

from dataclasses import dataclass

import torch
from torch import Tensor

from skda.core._beliefs import Normal, Transform
from skda.core._matrices import column_lengths
from skda.core.updates._kalman import undo_forecast
from skda.methods._method import Link


@dataclass(frozen=True)
class KalmanLink(Link[Normal]):
    belief: Normal
    undo_update: Transform | None
    rotation: Tensor

    def filtered(self) -> Normal:
        mean = self.belief.mean
        return Normal(torch.zeros_like(mean), torch.ones_like(mean).diag_embed())

    def back(self, smoothed: Normal) -> Normal:
        z = smoothed if self.undo_update is None else self.undo_update(smoothed)
        return undo_forecast(z, self.rotation)

    def moments(self, smoothed: Normal) -> tuple[Tensor, Tensor]:
        mean = self.belief.place(smoothed.mean.unsqueeze(-2)).squeeze(-2)
        return mean, column_lengths(smoothed.root @ self.belief.root)
