"""Gaussian noise whose level is a function of the state and the parameters.

A particle filter weighs each member by its own level. The other filters take the variance averaged
over the forecast, which gives the best estimate that is linear in the data.
"""

import math
from dataclasses import replace
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from skda.core._angles import shortest
from skda.core._matrices import Spectrum, safe_sqrt
from skda.model.bound._noise import as_matrices, checked_root
from skda.model.calling._context import Context

if TYPE_CHECKING:
    from skda.model.sensing._reading import Reading

# A count stands for an interval of width one, so it is never taken as sharper than that.
_ROUNDING_VARIANCE = 1 / 12


def noise_at(reading: "Reading", x: Tensor, context: Context) -> Tensor:
    """For each member: the standard deviations of the values read, or else their covariance."""
    sensor, layout, leading = reading.sensor, reading.layout, x.ndim - 1
    assert sensor.noise is not None
    found = sensor.noise(x, context)
    if sensor.has_noise_matrix:
        matrices, read = as_matrices(found, x, layout.size, sensor.noise.role), reading.positions()
        return matrices[..., read[:, None], read]
    found, shape = found.abs(), found.shape[leading:]
    if shape.numel() == 1:
        return found.reshape(*x.shape[:-1], 1).expand(*x.shape[:-1], reading.size)
    outputs = sensor.part if sensor.interpolates else layout
    if shape.numel() != math.prod(outputs.shape):
        raise ValueError(
            f"{sensor.noise.role} returned shape {tuple(shape)}, but must return one number, or "
            f"shape {outputs.shape}."
        )
    found = outputs.flatten(found, leading)
    if not sensor.interpolates:
        return found[..., reading.positions()]
    return reading.select(torch.nn.functional.pad(found, (sensor.start * sensor.pointwise, 0)))


def gaussian_terms(reading: "Reading", x: Tensor, context: Context) -> tuple[Tensor, Tensor]:
    """Under each member's own noise: each value's log-likelihood, and its squared residual."""
    predicted = reading.predicted(reading.sensor.outputs(x, context))
    errors = shortest(reading.values - predicted, reading.period)
    noise = noise_at(reading, x, context)
    if reading.sensor.has_noise_matrix:
        assert reading.sensor.noise is not None
        factor = checked_root(among_seen(noise, reading.seen), reading.sensor.noise.role).mT
        errors = reading.masked(errors)[..., None]
        white = torch.linalg.solve_triangular(factor, errors, upper=False)[..., 0]
        noise = factor.diagonal(0, -2, -1)
    else:
        white = errors / noise
    squares = white.square()
    return reading.masked(-squares / 2 - noise.log() - math.log(2 * math.pi) / 2), squares


def with_mean_noise(
    reading: "Reading", x: Tensor, context: Context, when: str, allows_exact: bool
) -> "Reading":
    """A plain Gaussian reading, for a forecast that the states x stand for."""
    distribution = reading.sensor.distribution
    if distribution is not None:
        reading = reading.by_moments()
    try:
        noise = noise_at(reading, x, context)
    except NotImplementedError:
        noise = x.new_full((*x.shape[:-1], reading.size), torch.nan)
    if distribution is not None and not noise.isfinite().all():
        raise ValueError(
            f"This filter needs the mean and covariance of sensor {reading.sensor.name!r}, but its "
            f"distribution gives none at time {when}. Use a particle filter."
        )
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


def negligible_noise(values: Tensor) -> Tensor:
    """The unit in which the error of an exact value is measured."""
    return torch.finfo(values.dtype).eps * values.abs().clamp(min=1)


def bad_noise(sensor: str, std: float, when: str) -> ValueError:
    advice = " Only KalmanFilter takes exact values. Add a little noise." if std == 0 else ""
    return ValueError(
        f"The noise of sensor {sensor!r} must be positive and finite wherever it observes, but is "
        f"{std} at time {when}.{advice}"
    )


def singular_noise(sensor: str) -> ValueError:
    return ValueError(
        f"The noise_cov of sensor {sensor!r} is singular, so a combination of its outputs would "
        "have no error. Add a small variance to its diagonal."
    )


def among_seen(covariance: Tensor, seen: Tensor | None) -> Tensor:
    """Values that a series lacks get independent unit noise."""
    if seen is None:
        return covariance
    both = seen[..., None] & seen[..., None, :]
    return covariance.where(both, (~seen).to(covariance).diag_embed())
