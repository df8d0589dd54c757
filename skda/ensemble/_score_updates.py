"""The score updates: with the ensemble's covariance, its variances, by column, and as published."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from skda._random import centred_normal
from skda.diffusion._samplers import Schedule, damped_guidance, ensemble_score, euler_maruyama
from skda.ensemble._columns import Mapper, local_increments, write_columns
from skda.ensemble._local_analysis import WhitenedInnovations
from skda.ensemble._state import Background, Ensemble
from skda.linalg._batch import BatchFunction, choose
from skda.linalg._derivatives import LinearMap, value_and_pullback
from skda.linalg._likelihood import Likelihood, Update, inverse, stalled_share
from skda.linalg._matrices import matrix_functions, safe_sqrt
from skda.linalg._members import cellwise_gain, centre, variance
from skda.linalg._tapers import Layout, covariance_operator, pool

_NODE = 3**0.5


# How often a score update linearizes a nonlinear sensor anew, and how far it trusts the line.


@dataclass(frozen=True)
class Relinearization:
    # The diffusion levels; and the fits of the diagonal update, which has no warm-ups.
    n_steps: int = 3
    n_diagonal_steps: int = 4
    # The most linearizations before the members start to move.
    warm_ups: int = 6
    # They end once what the line leaves out is this small beside the noise variance.
    settled: float = 0.25
    # A line that predicts the residuals this well, in units of the noise, is final.
    tolerance: float = 0.05
    # Gauss-Newton overshoots on a saturating sensor; this share of its last miss counts as noise.
    distrust: float = 0.25


# The score update under a Gaussian prior with the ensemble's covariance.
#
# The prior N(m, P) is diffused with noise shaped like itself, ``z - m = a (x - m) + (c P)^(1/2) e``
# with ``c = 1 - a^2``, so that forecast members are already draws of z at a = 0. Once the sensor is
# linearized, the posterior score is linear in z, and the probability-flow equation has an exact
# solution between any two levels. The sensor is linearized anew at each level, around where the
# members are headed. A linear sensor therefore gives the square-root Kalman update in one step.


def covariance_update(
    prior: Background, likelihood: Likelihood, policy: Relinearization, variances_only: bool = False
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

    prior: Background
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


# The score update under a Gaussian prior with independent cells, for pointwise sensors.
#
# With one linearization for all members, the probability flow of each cell is a shift and a
# scaling.
# So the sensor is fitted on three quadrature points, and the members are touched only once.
# Means, standard deviations and fits are single rows.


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


# The score update by column: the covariance score's flow, with each node's own taper.
#
# For a frozen line through the sensor, the flow ends in the local square-root analysis. So the
# sensor
# is linearized around where the members are headed, until they head for the same place again. Each
# neighbourhood stops by itself, so that one hard place costs the others nothing.


class Settled(NamedTuple):
    """The last line through the sensor, and where it takes the members, if that was worked out."""

    comparison: WhitenedInnovations
    jacobian: LinearMap
    weight: Tensor
    ends: Tensor | None
    stalled: Tensor | float


def local_score_update(
    prior: Background,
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
        comparison = WhitenedInnovations.of(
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


# The ensemble score update as published (Bao, Zhang and Zhang 2024).


def sample_score_update(
    members: Tensor,
    log_likelihood: BatchFunction,
    schedule: Schedule,
    n_steps: int,
    batch_size: int,
    damping: Callable[[float], float],
    generator: torch.Generator,
) -> Tensor:
    score = damped_guidance(
        ensemble_score(members, schedule, batch_size, generator),
        lambda z: value_and_pullback(log_likelihood, z)[1],
        damping,
        schedule.clip,
    )
    start = centred_normal(members.shape, members, generator)
    return euler_maruyama(score, start / variance(start).sqrt(), schedule, n_steps, generator)
