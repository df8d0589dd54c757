"""The score update by column: the covariance score's flow, with each node's own taper.

For a frozen line through the sensor, the flow ends in the local square-root analysis. So the sensor
is linearized around where the members are headed, until they head for the same place again. Each
neighbourhood stops by itself, so that one hard place costs the others nothing.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from skda.core._ensemble import centre, variance
from skda.core._jacobian import LinearMap
from skda.core._likelihood import Likelihood, stalled_share
from skda.core._predictive import Prior
from skda.core.local._increments import Mapper, local_increments, write_columns
from skda.core.local._layout import Layout, pool
from skda.core.local._solve import Comparison
from skda.core.policies._relinearization import Relinearization


class Settled(NamedTuple):
    """The last line through the sensor, and where it takes the members, if that was worked out."""

    comparison: Comparison
    jacobian: LinearMap
    weight: Tensor
    ends: Tensor | None
    stalled: Tensor | float


def local_score_update(
    prior: Prior,
    likelihood: Likelihood,
    layout: Layout,
    policy: Relinearization,
    mapper: Mapper,
    draft: bool,
) -> Settled:
    """``layout`` is that of the prior's own cells, which need be only those that sensors read.

    With ``draft``, ``ends`` has three digits. That is enough to find the line, and for members that
    have just taken a shock's noise.
    """
    members, anomalies = prior.belief.members, prior.anomalies
    noise = None if prior.nugget is None else members - members.mean(0) - anomalies
    smooth = members if noise is None else members - noise
    ends, analysis, mean = members, smooth.clone(), smooth.mean(0, keepdim=True)
    residuals, jacobian = likelihood.linearize(members)
    first_misfit, distrust = residuals.square().mean(0), torch.zeros_like(residuals[:1])
    n_followed, wanted = torch.zeros_like(distrust), None

    def take(cells: Tensor, rows: Tensor, found: Tensor) -> None:
        write_columns(analysis, cells, rows + found)

    for step in range(policy.warm_ups + policy.n_steps):
        innovations = residuals + jacobian.apply(ends - mean)
        shared, nonlinear = centre(innovations)
        doubt = variance(nonlinear) + distrust
        # A member follows its own residual only once the line has settled.
        follows = ((doubt < policy.settled) & (step > 0)) | (step >= policy.warm_ups)
        targets, n_followed = innovations.where(follows, shared), n_followed + follows
        rough = _Rough(noise, jacobian, likelihood, 1 + doubt)
        weight = rough.variance.rsqrt()
        comparison = Comparison.of(
            weight * jacobian.apply(anomalies), weight * targets, shrinks=True
        )._replace(regulates=True)
        if likelihood.is_linear and noise is None:
            return Settled(comparison, jacobian, weight, None, 0.0)
        local_increments(smooth, comparison._replace(draft=draft), layout, take, mapper, wanted)
        ends = rough.added_to(analysis, mean, targets)
        expected = targets - jacobian.apply(ends - mean)
        line = jacobian
        residuals, jacobian = likelihood.linearize(ends)
        miss = residuals - expected
        squares = miss.square().mean(0, keepdim=True) * (n_followed < policy.n_steps)
        wanted = pool(layout, squares - policy.tolerance**2)[0] > 0
        if not wanted.any():
            break
        distrust = policy.distrust * miss.mean(0, keepdim=True).square()
    stalled = stalled_share(first_misfit, residuals.square().mean(0), likelihood)
    return Settled(comparison, line, weight, ends, stalled)


class _Rough:
    """Noise that each cell has by itself, as after a shock. Too few members could span it.

    To the rest of the state it is more noise in the data. Given that rest, a cell learns its own.
    """

    def __init__(
        self, noise: Tensor | None, jacobian: LinearMap, likelihood: Likelihood, sensor: Tensor
    ) -> None:
        self._noise, self._jacobian, self._sensor, self.variance = noise, jacobian, sensor, sensor
        if noise is not None:
            self._precision = 1 + likelihood.sum_by_cell(variance(jacobian.apply(noise)) / sensor)
            self.variance = sensor * likelihood.at_values(self._precision).clamp(min=1)

    def added_to(self, smooth: Tensor, mean: Tensor, innovations: Tensor) -> Tensor:
        if self._noise is None:
            return smooth.clone()
        left = (innovations - self._jacobian.apply(smooth - mean)) / self._sensor
        pull = variance(self._noise) * self._jacobian.transpose(left)
        return smooth + pull / self._precision + self._noise * self._precision.rsqrt()
