"""The score update under a Gaussian prior with the ensemble's covariance.

The prior N(m, P) is diffused with noise shaped like itself, ``z - m = a (x - m) + (c P)^(1/2) e``
with ``c = 1 - a^2``, so that forecast members are already draws of z at a = 0. Once the sensor is
linearized, the posterior score is linear in z, and the probability-flow equation has an exact
solution between any two levels. The sensor is linearized anew at each level, around where the
members are headed. A linear sensor therefore gives the square-root Kalman update in one step.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from skda.core._batch import choose
from skda.core._beliefs import Ensemble, Update
from skda.core._ensemble import centre, variance
from skda.core._jacobian import BatchFunction, LinearMap
from skda.core._likelihood import Likelihood, stalled_share
from skda.core._matrices import safe_sqrt
from skda.core._predictive import Prior, inverse
from skda.core._spectral import matrix_functions
from skda.core._tapers import covariance_operator
from skda.core.policies._relinearization import Relinearization


def covariance_update(
    prior: Prior, likelihood: Likelihood, policy: Relinearization, variances_only: bool = False
) -> Update[Ensemble]:
    """Carry the members to the posterior. Each series takes as many linearizations as it needs."""
    members = prior.belief.members
    mean, anomalies = centre(members)
    covariance = variance(anomalies).mul if variances_only else prior.covariance()
    residuals, jacobian = likelihood.linearize(members)
    first_misfit, batch = residuals.square().mean(-2), members.shape[:-2]
    step = torch.full(batch, -policy.warm_ups, device=members.device)
    level = torch.zeros(*batch, 1, 1, dtype=members.dtype, device=members.device)
    at = _Place(members, anomalies, level, level, level, step)
    bend = None
    while True:
        innovations = residuals + jacobian.apply(at.ends - mean)
        shared, nonlinear = centre(innovations)
        bend = nonlinear.detach().abs().amax() if bend is None else bend
        doubt, step = variance(nonlinear) + at.distrust, at.step
        warming = (step > -policy.warm_ups) & (step < 0)
        step = step.masked_fill(warming & (doubt.amax((-2, -1)) < policy.settled), 0)
        # Each member follows its own residual only once the linearization has settled.
        targets = choose(step < 0, shared, innovations)
        flow = _Flow(covariance, jacobian, (1 + doubt).rsqrt(), targets, at)
        pull = flow.pull_to(1.0)
        ends = mean + (at.deviations + covariance(pull))
        expected = targets - jacobian.apply(ends - mean)
        residuals, jacobian = likelihood.linearize(ends)
        miss = residuals - expected
        close = miss.square().mean(-2).sum(-1) < policy.tolerance**2 * likelihood.count
        done = close | (step == policy.n_steps - 1)
        if done.all():
            break
        distrust = policy.distrust * miss.mean(-2, keepdim=True).square()
        following = replace(at, ends=ends, distrust=distrust, step=step + 1)
        if (step >= 0).any():
            moved = flow.onward(following, policy.n_steps - step)
            following = choose(step >= 0, moved, following)
        # A series that is done stays where it was, and so repeats its last pass.
        at = choose(done, at, following)
        if done.any():
            residuals, jacobian = likelihood.linearize(at.ends)
    stalled = stalled_share(first_misfit, residuals.square().mean(-2), likelihood)
    transform = ScoreTransform(prior, at.pull + pull, flow.correct, variances_only)
    belief = replace(prior.belief, members=ends)
    update = prior.prediction.update(belief, likelihood, transform, stalled=stalled)
    return replace(update, bend=bend)


@dataclass(frozen=True)
class ScoreTransform:
    """Each member moves by the covariance times its ``pull``, and other variables by theirs.

    ``correct(shifts, innovations)`` is how the posterior mean answers small changes in the prior
    mean and in the innovations.
    """

    prior: Prior
    pull: Tensor
    correct: Callable[[Tensor, Tensor], Tensor]
    variances_only: bool

    def __call__(self, others: Tensor) -> Tensor:
        anomalies, own = centre(others)[1], self.prior.anomalies
        if self.variances_only:
            return others + (anomalies * own).sum(-2, True) / (own.shape[-2] - 1) * self.pull
        return others + covariance_operator(own, self.prior.taper, anomalies)(self.pull)


@dataclass(frozen=True)
class _Place:
    """Where the members are headed, and how far they have come from the prior mean at ``level``."""

    ends: Tensor
    deviations: Tensor
    pull: Tensor
    level: Tensor
    distrust: Tensor
    step: Tensor


class _Flow:
    """The probability flow from one level on, for a frozen linearization.

    All of it is a function of ``B = R^(-1/2) H P H' R^(-1/2)``, in the space of the observations.
    """

    def __init__(
        self,
        covariance: BatchFunction,
        jacobian: LinearMap,
        weight: Tensor,
        innovations: Tensor,
        start: _Place,
    ) -> None:
        self._covariance, self._jacobian, self._weight = covariance, jacobian, weight
        self._to_pull = to_pull = lambda w: jacobian.transpose(weight * w)
        self._innovations = weight * innovations
        self._seen = weight * jacobian.apply(start.deviations)
        self._of_b = matrix_functions(
            lambda w: weight * jacobian.apply(covariance(to_pull(w))), self._seen
        )
        self._level = start.level.to(self._of_b.largest)

    def pull_to(self, level: Any) -> Tensor:
        """What the covariance turns into each member's move to a later level."""
        start, before, after = self._level, 1 - self._level**2, 1 - level**2

        def shrinkage(b: Tensor) -> Tensor:
            return ((1 + after * b) / (1 + before * b)).sqrt()

        weights = self._of_b(
            (lambda b: (level - shrinkage(b) * start) / (1 + b), self._innovations),
            (lambda b: (after - before) / ((1 + before * b) * (1 + shrinkage(b))), self._seen),
        )
        return self._to_pull(weights)

    def onward(self, place: _Place, n_left: Tensor) -> _Place:
        """To the next of the levels at which the best-observed direction shrinks evenly."""
        b = self._of_b.largest + 1e-9
        share = 1 - 1 / n_left.to(b)[..., None, None]
        level = safe_sqrt(1 - (((1 - self._level**2) * b).log1p() * share).expm1() / b)
        pull = self.pull_to(level)
        deviations = place.deviations + self._covariance(pull)
        return replace(place, deviations=deviations, pull=place.pull + pull, level=level)

    def correct(self, shifts: Tensor, innovations: Tensor) -> Tensor:
        total = self._weight * (innovations - self._jacobian.apply(shifts))
        return shifts + self._covariance(self._to_pull(self._of_b((inverse, total))))
