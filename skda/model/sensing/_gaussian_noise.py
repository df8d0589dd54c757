"""A reading's Gaussian noise: from the sensor's settings, or averaged over a forecast.

A particle filter weighs each member by its own noise R(x). The other filters take the mean of R(x)
over the forecast, which gives the best estimate that is linear in the data.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from skda.data._arranging import labelled_for
from skda.data._arrays import LabelledArray, n_dimensions
from skda.data._grid import Grid
from skda.data._series import split_series
from skda.data._units import units_of
from skda.linalg._matrices import Spectrum, safe_sqrt
from skda.model.calling._context import Context
from skda.model.sensing._reading import Reading, among_seen, noise_at
from skda.model.sensing._sensor import BoundSensor
from skda.model.stepping._noise import read_covariance, split_covariance

# A count stands for an interval of width one, so it is never taken as sharper than that.
_ROUNDING_VARIANCE = 1 / 12


class DeclaredNoise(NamedTuple):
    """What a sensor's settings say of each of its outputs, in the units of its data.

    ``std`` is ``(1, ..., outputs)``, ``correlation`` is ``(outputs, outputs)`` and ``period`` is
    ``(outputs,)``. Each is None where the settings give no such numbers.
    """

    std: np.ndarray | None
    correlation: np.ndarray | None
    period: np.ndarray | None


def declared_noise(
    sensor: BoundSensor,
    layout: Grid,
    attrs: Mapping[str, Any],
    series: Grid | None,
    has_errors: bool,
) -> DeclaredNoise:
    """Read a sensor's settings for data with these ``attrs``, which may bring its own errors.

    A stream asks at every row, so the latest answer is kept.
    """
    key = units_of(attrs), has_errors
    latest = sensor.latest_noise  # read once: another thread may replace it at any moment
    if latest is not None and latest[0] is layout and latest[1] == key:
        return latest[2]
    spec, name, outputs = sensor.spec, f"sensors[{sensor.name!r}]", replace(layout, attrs=attrs)
    std = correlation = None
    if not has_errors and sensor.noise is None and sensor.log_prob is None:
        std, correlation = _read_noise(spec, outputs, name, series)
    period = None if spec.period is None else _read_period(spec.period, outputs, name)
    sensor.latest_noise = layout, key, (found := DeclaredNoise(std, correlation, period))
    return found


def _read_noise(
    spec: Any, layout: Grid, name: str, series: Grid | None
) -> tuple[np.ndarray, np.ndarray | None]:
    """The standard deviations, ``(1, ..., outputs)``, and any correlations."""
    if spec.noise_std is not None:
        return _read_outputs(spec.noise_std, layout, f"{name}.noise_std", 1, series), None
    if n_dimensions(spec.noise_cov) == 0:
        variance = _read_outputs(spec.noise_cov, layout, f"{name}.noise_cov", 2)
        return np.sign(variance) * np.sqrt(np.abs(variance)), None
    row, correlation = split_covariance(
        read_covariance(spec.noise_cov, layout, f"{name}.noise_cov")
    )
    return row[None], correlation


def _read_outputs(
    value: Any, layout: Grid, name: str, power: int, series: Grid | None = None
) -> np.ndarray:
    """A setting for each output, in the data's units. It may also cover absent stations."""
    value = labelled_for(value, layout, series)
    source = LabelledArray.of(value, name, masks=False).in_units(layout.attrs, power)
    return layout.fill(layout.cropped(split_series(source, series)))


def _read_period(period: Any, layout: Grid, name: str) -> np.ndarray:
    """The period of each output, and zero for those that are no angles."""
    periods = _read_outputs(period, layout, f"{name}.period", 1)[0]
    if (periods <= 0).any():
        raise ValueError(
            f"{name}.period={period!r} is not valid. Use a positive number, or one for each output "
            "with None for those that are no angles."
        )
    return np.nan_to_num(periods, posinf=0)


def with_mean_noise(
    reading: Reading, x: Tensor, context: Context, when: str, allows_exact: bool
) -> Reading:
    """The reading with the fixed noise ``R = mean_i R(x_i)``, for x, ``(..., members, size)``.

    A sensor with a distribution is replaced by a Gaussian one of the same mean and covariance.
    """
    distribution = reading.sensor.distribution
    if distribution is not None:
        reading = reading.by_moments()
    noise = _noise_of(reading, x, context, when)
    covariance = None
    if reading.sensor.has_noise_matrix:
        covariance = among_seen(noise, reading.seen).mean(-3)
        variance = covariance.diagonal(0, -2, -1).unsqueeze(-2)
    else:
        variance = noise.square().mean(-2, keepdim=True)
    if distribution is not None and distribution.is_discrete:
        variance = variance.clamp(min=_ROUNDING_VARIANCE)
    variance = variance if reading.seen is None else variance.where(reading.seen, 1.0)
    std, exact, decorrelation = safe_sqrt(variance.view_as(reading.values)), None, None
    if allows_exact and covariance is None and (std == 0).any():
        exact = std == 0
        std = std.where(~exact, negligible_noise(reading.values))
    if not ((std > 0) & std.isfinite()).all():
        raise bad_noise(reading.sensor.name, std[~((std > 0) & std.isfinite())][0].item(), when)
    log_norm = std.log().sum(-1).view(x.shape[:-2])
    if covariance is not None:
        scale = std.view_as(variance)
        spectrum = Spectrum((covariance + covariance.mT) / 2 / (scale * scale.mT))
        if spectrum.values.min() < 1e-12:
            raise singular_noise(reading.sensor.name)
        identity = torch.ones_like(scale[..., 0, :]).diag_embed()
        decorrelation = spectrum((torch.rsqrt, identity))
        log_norm = log_norm + spectrum.values.log().sum((-2, -1)) / 2
    return replace(reading, std=std, decorrelation=decorrelation, log_norm=log_norm, exact=exact)


def in_own_units(reading: Reading, x: Tensor, context: Context, when: str) -> Reading:
    """A distribution's mean as a sensor with a noise of one. It must have a variance at x."""
    reading = reading.by_moments()
    _noise_of(reading, x, context, when)
    return replace(reading, std=torch.ones_like(reading.values), log_norm=0.0)


def _noise_of(reading: Reading, x: Tensor, context: Context, when: str) -> Tensor:
    """Each member's own noise. A distribution that has none is refused."""
    distribution = reading.sensor.distribution
    try:
        noise = noise_at(reading, x, context)
    except NotImplementedError:
        noise = x.new_full((*x.shape[:-1], reading.size), torch.nan)
    if distribution is not None and not noise.isfinite().all():
        raise ValueError(
            f"This filter needs the mean and covariance of sensor {reading.sensor.name!r}, but its "
            f"distribution gives none at time {when}. Use a particle filter."
        )
    return noise


def negligible_noise(values: Tensor) -> Tensor:
    """The unit in which the error of an exact value is measured."""
    return torch.finfo(values.dtype).eps * values.abs().clamp(min=1)


def bad_noise(sensor: str, std: float, when: str) -> ValueError:
    """The error for a standard deviation that is not positive and finite."""
    advice = " Only KalmanFilter takes exact values. Add a little noise." if std == 0 else ""
    return ValueError(
        f"The noise of sensor {sensor!r} must be positive and finite wherever it observes, but is "
        f"{std} at time {when}.{advice}"
    )


def singular_noise(sensor: str) -> ValueError:
    """The error for a covariance that has no inverse."""
    return ValueError(
        f"The noise_cov of sensor {sensor!r} is singular, so a combination of its outputs would "
        "have no error. Add a small variance to its diagonal."
    )
