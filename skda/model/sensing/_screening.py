"""The gross-error check."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from skda.core._ensemble import centre_kept
from skda.labels._estimates import Outlier
from skda.model.calling._context import Context
from skda.model.sensing._observation import Observation
from skda.model.sensing._reading import Reading


@torch.no_grad()
def find_outliers(
    observation: Observation, states: Tensor, threshold: float, series: np.ndarray
) -> list[Outlier]:
    """The Gaussian values that lie over ``threshold`` predicted standard deviations out."""
    outliers = []
    observation = observation.with_mean_noise(states, allows_exact=True)
    for reading in (reading for reading in observation.readings if reading.is_gaussian):
        departure = departure_of(reading, states, observation.context).view(-1, reading.size)
        rows, columns = (departure.abs() > threshold).nonzero().T
        found = zip(
            reading.positions()[columns].tolist(),
            reading.values.view(-1, reading.size)[rows, columns].tolist(),
            departure[rows, columns].tolist(),
            series[rows.cpu().numpy()].tolist(),
            strict=True,
        )
        outliers += [Outlier(reading.sensor.name, *parts) for parts in found]
    return outliers


def departure_of(reading: Reading, states: Tensor, context: Context) -> Tensor:
    residuals = replace(reading, decorrelation=None).ensemble_residuals(states, context)
    return departures(residuals, residuals.isfinite().all(-1))


def departures(residuals: Tensor, kept: Tensor) -> Tensor:
    """The mean residuals of the kept states, in predicted standard deviations."""
    innovation, anomalies = centre_kept(residuals, kept)
    predicted = anomalies.square().sum(-2) / (kept.sum(-1, keepdim=True) - 1)
    return innovation.squeeze(-2) / (1 + predicted).sqrt()
