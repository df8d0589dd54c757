"""The Gaussian density that a forecast ensemble gives to the data."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from skda.core._ensemble import centre, variance
from skda.core._jacobian import BatchFunction
from skda.core._tapers import take_rows

_MAX_SQUARE = 16.0


class Groups(NamedTuple):
    """Observations in groups of neighbours: ``values`` is padded with -1, ``taper`` with zeros."""

    values: Tensor
    taper: Tensor


class Prediction:
    """The density of whitened data, whose covariance is the identity plus the forecast's.

    Attributes
    ----------
    whiten
        Multiplies rows by an inverse root of that covariance.
    log_scale
        Half its log-determinant.
    squares
        The squared innovations, decorrelated; each should be near one.
    """

    def __init__(self, innovation: Tensor, whiten: BatchFunction, log_scale: Tensor) -> None:
        self.whiten, self.log_scale = whiten, float(log_scale)
        self.squares = whiten(innovation[None])[0].square()
        constant = len(innovation) * math.log(2 * math.pi)
        self.log_density = -(float(self.squares.sum()) + constant) / 2 - self.log_scale

    @property
    def robust_log_density(self) -> float:
        """For each value, with a limit on what one outlier can cost."""
        forgiven = float((self.squares - _MAX_SQUARE).clamp_(min=0).sum()) / 2
        return (self.log_density + forgiven) / len(self.squares)


def predict_independently(residuals: Tensor) -> Prediction:
    innovation, anomalies = centre(residuals)
    return predict_from_moments(innovation, variance(anomalies))


def predict_from_moments(innovation: Tensor, predicted_variance: Tensor) -> Prediction:
    scale = (1 + predicted_variance).sqrt_()
    return Prediction(innovation, lambda rows: rows / scale, scale.log().sum())


def predict_jointly(residuals: Tensor) -> Prediction:
    """With the untapered ensemble covariance, through the smaller of its Gram matrices."""
    innovation, anomalies = centre(residuals)
    scaled = anomalies / (len(anomalies) - 1) ** 0.5
    thin = scaled.shape[1] <= len(scaled)
    values, vectors = torch.linalg.eigh(scaled.T @ scaled if thin else scaled @ scaled.T)
    root = (1 + values.clamp(min=0)).sqrt()

    def whiten(rows: Tensor) -> Tensor:
        if thin:
            return (rows @ vectors / root) @ vectors.T
        return rows - (rows @ scaled.T @ vectors / (root * (1 + root))) @ vectors.T @ scaled

    return Prediction(innovation, whiten, root.log().sum())


def predict_in_groups(residuals: Tensor, blocks: Groups) -> Prediction:
    """With the tapered covariance inside each block, and blocks taken as independent."""
    innovation, anomalies = centre(residuals)
    index, real = blocks.values.clamp(min=0), blocks.values >= 0
    local = take_rows(anomalies.T, index)
    covariance = (local @ local.mT).mul_(blocks.taper).div_(len(anomalies) - 1)
    covariance.diagonal(dim1=1, dim2=2).add_(1)
    factor, failed = torch.linalg.cholesky_ex(covariance)
    if failed.any():  # rounding, under a spread that dwarfs the noise
        return predict_independently(residuals)

    def whiten(rows: Tensor) -> Tensor:
        white = torch.linalg.solve_triangular(factor, take_rows(rows.T, index), upper=False)
        return torch.empty_like(rows).index_copy_(1, index[real], white[real].T)

    return Prediction(innovation, whiten, factor.diagonal(dim1=1, dim2=2).log().sum())
