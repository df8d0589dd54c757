"""A linear sensor's data over many rows, scaled so that its noise is standard."""

import math
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from skda.model.linear._cases import Cases
from skda.model.linear._watch import NotLinear
from skda.model.sensing._channel import Channel
from skda.model.sensing._own_noise import among_seen, noise_at


class Whitened(NamedTuple):
    """As in a ``LinearRows``. A noise that is not valid leaves the constant non-finite."""

    slopes: Tensor
    data: Tensor
    n_values: Tensor
    log_constant: Tensor


def whitened(channel: Channel, cases: Cases, rows: slice) -> Whitened:
    sensor, like = channel.sensor, cases.like
    if sensor.log_prob is not None or (found := channel.over_rows(rows)) is None:
        raise NotLinear
    reading, values, std, correlation = found
    matrix, shift = cases.affine(sensor.operator, lambda x, c: reading.select(sensor.outputs(x, c)))
    if std is None:
        std = cases.constant(sensor.noise, partial(noise_at, reading))
    if sensor.noise is not None and sensor.has_noise_matrix:
        covariance, std = (std + std.mT) / 2, std.diagonal(0, -2, -1).sqrt()
        correlation = covariance / (std[..., None] * std[..., None, :])
    seen = values.isfinite()
    std = std.where(seen, 1)
    data = ((values - shift[..., 0, :]) / std).where(seen, 0)
    slopes = (matrix.mT / std[..., None]).where(seen[..., None], 0)
    count, log_norm = seen.sum(-1).to(like), std.log().sum(-1)
    if correlation is not None:
        factor, failed = torch.linalg.cholesky_ex(among_seen(correlation, seen))
        slopes = torch.linalg.solve_triangular(factor, slopes, upper=False)
        data = torch.linalg.solve_triangular(factor, data[..., None], upper=False)[..., 0]
        pivots = factor.diagonal(0, -2, -1)
        is_valid = (failed == 0) & (pivots > 1e-5).all(-1)
        log_norm = (log_norm + pivots.log().sum(-1)).where(is_valid, torch.nan)
    return Whitened(slopes, data, count, log_norm + count * (math.log(2 * math.pi) / 2))
