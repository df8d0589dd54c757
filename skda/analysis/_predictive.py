"""The Gaussian density that a forecast ensemble gives to the data."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from skda.analysis._ensemble import centre, variance
from skda.analysis._localization import take_rows

_MAX_SQUARE = 16.0


class Blocks(NamedTuple):
    """Observations in groups of neighbours: ``values`` is padded with -1, ``taper`` with zeros."""

    values: Tensor
    taper: Tensor


class Prediction(NamedTuple):
    """``squares`` are the squared innovations, decorrelated; each should be near one."""

    log_density: float
    squares: Tensor

    @property
    def robust_log_density(self) -> float:
        """For each value, with a limit on what one outlier can cost."""
        forgiven = float((self.squares - _MAX_SQUARE).clamp_(min=0).sum()) / 2
        return (self.log_density + forgiven) / len(self.squares)


def predict_independently(residuals: Tensor) -> Prediction:
    innovation, anomalies = centre(residuals)
    return predict_from_moments(innovation, variance(anomalies))


def predict_from_moments(innovation: Tensor, predicted_variance: Tensor) -> Prediction:
    total = 1 + predicted_variance
    return _prediction(innovation**2 / total, total.log().sum())


def predict_jointly(residuals: Tensor) -> Prediction:
    """With the untapered ensemble covariance, through the smaller of its Gram matrices."""
    innovation, anomalies = centre(residuals)
    scaled = anomalies / (len(anomalies) - 1) ** 0.5
    thin = scaled.shape[1] <= len(scaled)
    values, vectors = torch.linalg.eigh(scaled.T @ scaled if thin else scaled @ scaled.T)
    root = (1 + values.clamp(min=0)).sqrt()
    if thin:
        white = (innovation @ vectors / root) @ vectors.T
    else:
        white = (
            innovation - (scaled @ innovation @ vectors / (root * (1 + root))) @ vectors.T @ scaled
        )
    return _prediction(white**2, 2 * root.log().sum())


def predict_in_blocks(residuals: Tensor, blocks: Blocks) -> Prediction:
    """With the tapered covariance inside each block, and blocks taken as independent."""
    innovation, anomalies = centre(residuals)
    index, real = blocks.values.clamp(min=0), blocks.values >= 0
    local = take_rows(anomalies.T, index)
    covariance = (local @ local.mT).mul_(blocks.taper).div_(len(anomalies) - 1)
    covariance.diagonal(dim1=1, dim2=2).add_(1)
    factor, failed = torch.linalg.cholesky_ex(covariance)
    if failed.any():  # rounding, under a spread that dwarfs the noise
        return predict_independently(residuals)
    white = torch.linalg.solve_triangular(
        factor, (innovation[index] * real)[..., None], upper=False
    )
    squares = torch.empty_like(innovation).index_copy_(0, index[real], white[..., 0][real] ** 2)
    return _prediction(squares, 2 * factor.diagonal(dim1=1, dim2=2).log().sum())


def _prediction(squares: Tensor, log_determinant: Tensor) -> Prediction:
    total = float(squares.sum() + log_determinant) + len(squares) * math.log(2 * math.pi)
    return Prediction(-total / 2, squares)
