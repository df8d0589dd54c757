"""The Kalman update and the Rauch-Tung-Striebel smoother, on dense covariances."""

import math

import torch
from torch import Tensor


def kalman_update(
    mean: Tensor, covariance: Tensor, jacobian: Tensor, residual: Tensor
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Condition N(mean, covariance) on ``residual = jacobian (x - mean) + N(0, I)``.

    Returns the new mean and covariance, the residual's log density, and its squared Mahalanobis
    length. Joseph's form keeps the covariance positive under a vague prior.
    """
    cross = jacobian @ covariance
    factor = torch.linalg.cholesky(cross @ jacobian.T + _identity(residual))
    gain = torch.cholesky_solve(cross, factor).T
    kept = _identity(mean) - gain @ jacobian
    updated = kept @ covariance @ kept.T + gain @ gain.T
    squared = torch.linalg.solve_triangular(factor, residual[:, None], upper=False).square().sum()
    log_density = -(squared + len(residual) * math.log(2 * math.pi)) / 2 - factor.diag().log().sum()
    return mean + gain @ residual, (updated + updated.T) / 2, log_density, squared


def smooth_back(
    filtered: tuple[Tensor, Tensor],
    next_forecast: tuple[Tensor, Tensor],
    next_smoothed: tuple[Tensor, Tensor],
    transition: Tensor,
) -> tuple[Tensor, Tensor]:
    """One backward step. Each pair is a mean and a covariance; the forecast's may be singular."""
    std = next_forecast[1].diag().sqrt()
    scale = torch.where(std > 0, std, 1.0)
    scales = scale[:, None] * scale
    inverse = torch.linalg.pinv(next_forecast[1] / scales, hermitian=True) / scales
    gain = filtered[1] @ transition.T @ inverse
    return (
        filtered[0] + gain @ (next_smoothed[0] - next_forecast[0]),
        filtered[1] + gain @ (next_smoothed[1] - next_forecast[1]) @ gain.T,
    )


def covariance_root(covariance: Tensor) -> Tensor:
    """A matrix R with R'R = covariance, which may be singular and mix units."""
    std = covariance.diag().clamp(min=0).sqrt()
    scale = torch.where(std > 0, std, 1.0)
    values, vectors = torch.linalg.eigh(covariance / (scale[:, None] * scale))
    return (vectors * values.clamp(min=0).sqrt()) @ vectors.T * std


def _identity(vector: Tensor) -> Tensor:
    return torch.eye(len(vector), dtype=vector.dtype, device=vector.device)
