"""The score update under a Gaussian prior with the ensemble's covariance.

The prior N(m, P) is diffused with noise shaped like itself, ``z - m = a (x - m) + (c P)^(1/2) e``
with ``c = 1 - a^2``, so that forecast members are already draws of z at a = 0. Once the sensor is
linearized, the posterior score is linear in z, and the probability-flow equation has an exact
solution between any two levels. The sensor is linearized anew at each level, around where the
members are headed. A linear sensor therefore gives the square-root Kalman update in one step.
"""

import math
from collections.abc import Callable

from torch import Tensor

from skda.core._ensemble import centre, variance
from skda.core._jacobian import BatchFunction, LinearMap
from skda.core._likelihood import Likelihood, stalled_share
from skda.core._spectral import matrix_functions

# The most linearizations at a = 0, before the members start to move.
_WARM_UPS = 6
# They end once what the linearization leaves out is this small beside the noise variance.
_SETTLED = 0.25
# A linearization that predicts the residuals this well, in units of the noise, is final.
_TOLERANCE = 0.05
# Gauss-Newton overshoots on a saturating sensor; this share of its last miss counts as noise.
DISTRUST = 0.25

Correction = Callable[[Tensor, Tensor], Tensor]


def covariance_update(
    members: Tensor, covariance: BatchFunction, likelihood: Likelihood, n_steps: int
) -> tuple[Tensor, float, Correction]:
    """Carry ``members``, ``(members, size)``, to the posterior over ``n_steps`` levels.

    Also returns the share of the observed values at which the update stalled, and how the update
    answers a small change in the prior mean.
    """
    mean, deviations = centre(members)
    residuals, jacobian = likelihood.linearize(members)
    first_misfit = residuals.square().mean(0)
    ends, level, step, distrust = members, 0.0, -_WARM_UPS, mean.new_zeros(())
    while True:
        innovations = residuals + jacobian.apply(ends - mean)
        shared, nonlinear = centre(innovations)
        doubt = variance(nonlinear) + distrust
        if -_WARM_UPS < step < 0 and doubt.max() < _SETTLED:
            step = 0
        # Each member follows its own residual only once the linearization has settled.
        targets = shared[None] if step < 0 else innovations
        flow = _Flow(covariance, jacobian, (1 + doubt).rsqrt(), targets, deviations, level)
        ends = mean + flow.to(1.0)
        expected = targets - jacobian.apply(ends - mean)
        residuals, jacobian = likelihood.linearize(ends)
        miss = residuals - expected
        if step == n_steps - 1 or miss.square().mean() < _TOLERANCE**2:
            return ends, stalled_share(first_misfit, residuals.square().mean(0)), flow.correct
        distrust = DISTRUST * miss.mean(0).square()
        if step >= 0:
            level = flow.next_level(n_steps - step)
            deviations = flow.to(level)
        step += 1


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
        deviations: Tensor,
        level: float,
    ) -> None:
        self._to_state = to_state = lambda w: covariance(jacobian.transpose(weight * w))
        self._jacobian, self._weight = jacobian, weight
        self._innovations = weight * innovations
        self._seen = weight * jacobian.apply(deviations)
        self._deviations, self._level = deviations, level
        self._of_b = matrix_functions(lambda w: weight * jacobian.apply(to_state(w)), self._seen)

    def to(self, level: float) -> Tensor:
        """The members' deviations from the prior mean at a later level."""
        start, before, after = self._level, 1 - self._level**2, 1 - level**2

        def shrinkage(b: Tensor) -> Tensor:
            return ((1 + after * b) / (1 + before * b)).sqrt()

        weights = self._of_b(
            (lambda b: (level - shrinkage(b) * start) / (1 + b), self._innovations),
            (lambda b: (after - before) / ((1 + before * b) * (1 + shrinkage(b))), self._seen),
        )
        return self._deviations + self._to_state(weights)

    def correct(self, shifts: Tensor, innovations: Tensor) -> Tensor:
        """How the posterior mean moves with ``shifts`` of the prior's and changed innovations."""
        total = self._weight * (innovations - self._jacobian.apply(shifts))
        return shifts + self._to_state(self._of_b((lambda b: 1 / (1 + b), total)))

    def next_level(self, n_left: int) -> float:
        """Levels at which the best-observed direction shrinks by equal factors."""
        b = self._of_b.largest + 1e-9
        remaining = math.expm1(math.log1p((1 - self._level**2) * b) * (1 - 1 / n_left)) / b
        return math.sqrt(1 - remaining)
