"""The score update under a Gaussian prior with independent cells, for pointwise sensors.

With one linearization for all members, the probability flow of each cell is a shift and a scaling.
So the sensor is fitted on three quadrature points, and the members are touched only once.
Means, standard deviations and fits are single rows.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from skda.core._ensemble import centre
from skda.core._likelihood import Likelihood, stalled_share
from skda.core.policies._relinearization import Relinearization
from skda.core.updates._backward import cellwise_gain

_NODE = 3**0.5


class Regression(NamedTuple):
    """Residuals under N(mean, std^2) as ``residual - slope * (x - mean) / std``, and the rest."""

    residual: Tensor
    slope: Tensor
    unexplained: Tensor

    @property
    def variance(self) -> Tensor:
        return self.unexplained.addcmul(self.slope, self.slope)

    @property
    def misfit(self) -> Tensor:
        return self.variance.addcmul(self.residual, self.residual)


def regress(mean: Tensor, std: Tensor, likelihood: Likelihood) -> Regression:
    """Fit a line to each observed value by three-point Gauss-Hermite quadrature."""
    nodes = torch.arange(-1, 2, dtype=mean.dtype, device=mean.device).mul_(_NODE)[:, None]
    below, middle, above = likelihood.residuals(torch.addcmul(mean, nodes, std)).split(1, -2)
    bend = (below + above).sub_(middle, alpha=2).div_(6)
    return Regression(middle + bend, (below - above).div_(2 * _NODE), bend.square().mul_(2))


def diagonal_update(
    mean: Tensor, std: Tensor, fit: Regression, likelihood: Likelihood, policy: Relinearization
) -> tuple[Tensor, Tensor, Tensor]:
    """The posterior's mean, its standard deviation over the prior's, and the stalled share.

    ``fit`` is the regression under the prior. Each step refits under the latest posterior.
    """
    # In units of the prior's standard deviation, so that a cell with no spread needs no care.
    shift, scale = torch.zeros_like(mean), torch.ones_like(mean)
    noise, first_misfit = 1 + fit.unexplained, fit.misfit
    for step in range(policy.n_diagonal_steps):
        slope = fit.slope / likelihood.at_values(scale)
        weighted = slope / noise
        curvature = likelihood.sum_by_cell(weighted * slope)
        precision = 1 + curvature
        pull = likelihood.sum_by_cell(weighted * fit.residual)
        moved = pull.addcmul_(curvature, shift).div_(precision)
        expected = fit.residual.addcmul(slope, likelihood.at_values(moved - shift), value=-1)
        shift, scale = moved, precision.rsqrt()
        if step < policy.n_diagonal_steps - 1:
            fit = regress(mean.addcmul(shift, std), scale * std, likelihood)
            miss = fit.residual - expected
            noise = (1 + fit.unexplained).addcmul_(miss, miss, value=policy.distrust)
    mean = mean.addcmul(shift, std)
    # The last step may have leapt past where its fit holds, so the sensor itself is asked.
    last = Regression(
        likelihood.residuals(mean), slope * likelihood.at_values(scale), fit.unexplained
    )
    return mean, scale, stalled_share(first_misfit[..., 0, :], last.misfit[..., 0, :], likelihood)


def cellwise_transform(before: Tensor, after: Tensor, others: Tensor) -> Tensor:
    """Move other variables by their regression on the state in the same cell."""
    return others + cellwise_gain(centre(others)[1], centre(before)[1])(after - before)
