"""The gross-error check."""

from dataclasses import replace

import torch
from torch import Tensor

from skda.core._ensemble import centre, variance
from skda.labels._results import Outlier
from skda.model.sensing._observation import Observation
from skda.model.sensing._reading import Reading


def screen(
    observation: Observation, states: Tensor, threshold: float
) -> tuple[tuple[Reading, ...], tuple[Outlier, ...]]:
    """Set aside Gaussian values that lie over ``threshold`` predicted standard deviations out."""
    readings, outliers = [], list[Outlier]()
    for reading in observation.readings:
        if reading.sensor.log_prob is not None:
            readings.append(reading)
            continue
        separate = replace(reading, decorrelation=None)
        residuals = separate.ensemble_residuals(states, observation.context)
        innovation, anomalies = centre(residuals[residuals.isfinite().all(1)])
        departure = innovation / (1 + variance(anomalies)).sqrt()
        wild = departure.abs() > threshold
        found = (part[wild].tolist() for part in (reading.positions(), reading.values, departure))
        outliers += [Outlier(reading.sensor.name, *parts) for parts in zip(*found, strict=True)]
        if not wild.all():
            readings.append(_only(reading, ~wild) if wild.any() else reading)
    return tuple(readings), tuple(outliers)


def _only(reading: Reading, kept: Tensor) -> Reading:
    assert reading.std is not None
    decorrelation, log_norm = None, reading.std[kept].log().sum()
    if reading.decorrelation is not None:
        root = torch.linalg.inv(reading.decorrelation)[kept]
        values, vectors = torch.linalg.eigh(root @ root.T)
        decorrelation, log_norm = (
            (vectors / values.sqrt()) @ vectors.T,
            log_norm + values.log().sum() / 2,
        )
    return replace(
        reading,
        values=reading.values[kept],
        index=(reading.positions() if reading.index is None else reading.index)[kept],
        shares=None if reading.shares is None else reading.shares[kept],
        stations=None if reading.stations is None else reading.stations[kept],
        period=None if reading.period is None else reading.period[kept],
        std=reading.std[kept],
        decorrelation=decorrelation,
        log_norm=float(log_norm),
    )
