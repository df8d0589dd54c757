"""The score updates under a Gaussian prior: with its covariance, its variances, or by column.

The prior N(m, P) is diffused with noise shaped like itself, ``z - m = a (x - m) + (c P)^(1/2) e``
with ``c = 1 - a^2``, so the forecast members are already draws of z at the level a = 0. Once the
sensor is linearized, the posterior score is linear in z, and the probability flow has an exact
solution between any two levels. The sensor is linearized anew at each level, around where the
members are headed. A linear sensor therefore gives the square-root Kalman update in one step.

The data is whitened. Its variance R is one plus the linearization variance, which is what the
linearized sensor fails to follow. Members are ``(..., n, size)``, residuals ``(..., n, values)``.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor

from skda.ensemble._columns import Mapper, global_increments, local_increments, write_columns
from skda.ensemble._laplace import at_mode
from skda.ensemble._local_analysis import WhitenedInnovations
from skda.ensemble._state import Background, Ensemble
from skda.linalg._batch import BatchFunction, choose
from skda.linalg._derivatives import LinearMap
from skda.linalg._likelihood import FAR_MISFIT, Likelihood, Update, inverse, stalled_share
from skda.linalg._matrices import ALWAYS_DENSE, matrix_functions, safe_sqrt
from skda.linalg._members import cellwise_gain, centre, variance
from skda.linalg._tapers import Layout, covariance_operator, pool

# The outer nodes of three-point Gauss-Hermite quadrature, in standard deviations.
_NODE = 3**0.5


@dataclass(frozen=True)
class Relinearization:
    """How often an update linearizes a nonlinear sensor anew, and how far it trusts the result."""

    # The diffusion levels; and the fits of the diagonal update, which has no warm-ups.
    n_steps: int = 3
    n_diagonal_steps: int = 4
    # The most linearizations before the members start to move.
    warm_ups: int = 6
    # They end once the linearization variance is this small beside the noise variance.
    settled: float = 0.25
    # A linearization that predicts the residuals this well, in units of the noise, is final.
    tolerance: float = 0.05
    # Gauss-Newton overshoots on a saturating sensor. This share of the squared error with which
    # it predicted the last residuals counts as noise.
    error_share: float = 0.25
    # Whether a sensor that turns back may be linearized at a mode too. Mixtures make that needless.
    seeks_rivals: bool = False


def covariance_update(
    background: Background,
    likelihood: Likelihood,
    policy: Relinearization,
    variances_only: bool = False,
) -> Update[Ensemble]:
    """Carry the members along the probability flow, from the forecast to the posterior.

    Each pass linearizes the sensor at the members' ``ends``, solves the flow up to a = 1 for new
    ends, and advances one level. The warm-ups are passes that stay at a = 0. Each series takes as
    many passes as it needs. Values that do not settle so are linearized at the posterior's mode.
    """
    run = partial(_along_the_flow, background, policy=policy, variances_only=variances_only)
    update, residuals = run(likelihood)
    better = at_mode(
        background,
        likelihood,
        update.belief.members,
        residuals,
        lambda own: run(own)[0].belief.members,
        policy.seeks_rivals,
    )
    if better is None:
        return update
    return replace(run(better)[0], linearization_error=update.linearization_error)


def _along_the_flow(
    background: Background, likelihood: Likelihood, policy: Relinearization, variances_only: bool
) -> tuple[Update[Ensemble], Tensor]:
    """That update, and the residuals of its members if the sensors may bend."""
    members = background.belief.members
    mean, anomalies = centre(members)
    covariance = variance(anomalies).mul if variances_only else background.covariance()
    residuals, jacobian = likelihood.linearize(members)
    first_misfit = None if likelihood.is_linear else stalling_misfit(residuals, jacobian, members)
    batch = members.shape[:-2]
    step = torch.full(batch, -policy.warm_ups, device=members.device)
    zero = torch.zeros(*batch, 1, 1, dtype=members.dtype, device=members.device)
    at = _FlowState(members, anomalies, zero, zero, zero, step)
    first_error = None
    while True:
        innovations = residuals + jacobian.apply(at.ends - mean)
        shared, nonlinear = centre(innovations)
        first_error = nonlinear.detach().abs().amax() if first_error is None else first_error
        linearization_variance, step = variance(nonlinear) + at.extra_variance, at.step
        is_settled = linearization_variance.amax((-2, -1)) < policy.settled
        step = step.masked_fill((step > -policy.warm_ups) & (step < 0) & is_settled, 0)
        # Each member follows its own residual only once the linearization has settled.
        targets = choose(step < 0, shared, innovations)
        flow = _Flow(covariance, jacobian, (1 + linearization_variance).rsqrt(), targets, at)
        dual = flow.dual_increment(1.0)
        ends = mean + (at.deviations + covariance(dual))
        if likelihood.is_linear:
            break
        expected = targets - jacobian.apply(ends - mean)
        residuals, jacobian = likelihood.linearize(ends)
        error = residuals - expected
        close = error.square().mean(-2).sum(-1) < policy.tolerance**2 * likelihood.count
        done = close | (step == policy.n_steps - 1)
        if done.all():
            break
        extra_variance = policy.error_share * error.mean(-2, keepdim=True).square()
        following = replace(at, ends=ends, extra_variance=extra_variance, step=step + 1)
        if (step >= 0).any():
            moved = flow.advanced(following, policy.n_steps - step)
            following = choose(step >= 0, moved, following)
        # A series that is done stays where it was, and so repeats its last pass.
        at = choose(done, at, following)
        if done.any():
            residuals, jacobian = likelihood.linearize(at.ends)
    stalled = zero[..., 0, 0]
    if first_misfit is not None:
        stalled = stalled_share(first_misfit, residuals.square().mean(-2), likelihood)
    transform = ScoreTransform(background, at.dual + dual, flow.response, jacobian, variances_only)
    if (latent := background.belief.latent) is not None:
        latent = latent + covariance_operator(anomalies, None, centre(latent)[1])(transform.dual)
    belief = replace(background.belief, members=ends, latent=latent)
    update = background.prediction.update(belief, likelihood, transform, stalled=stalled)
    return replace(update, linearization_error=first_error), residuals


@torch.no_grad()
def stalling_misfit(residuals: Tensor, jacobian: LinearMap, members: Tensor) -> Tensor:
    """The mean squared residuals, ``(..., values)``, or zero where an update cannot stall."""
    misfit = residuals.square().mean(-2)
    if misfit.max() <= FAR_MISFIT:
        return misfit
    predicted = centre(residuals)[1]
    rest = predicted + jacobian.apply(centre(members)[1])
    # A straight sensor moves the members as far as it should. A flat or a curved one may not.
    can_stall = variance(rest) >= torch.finfo(rest.dtype).eps ** 0.5 * variance(predicted)
    return misfit * can_stall.squeeze(-2)


@dataclass(frozen=True)
class _FlowState:
    """The members at a ``level`` a of the flow, after pass ``step``, which is negative in warm-ups.

    They lie ``deviations`` from the prior mean, which are their anomalies plus P times ``dual``,
    and are headed for ``ends``. The last pass's error adds ``extra_variance`` to R.
    """

    ends: Tensor
    deviations: Tensor
    dual: Tensor
    level: Tensor
    extra_variance: Tensor
    step: Tensor


class _Flow:
    """The probability flow from one level on, for a frozen Jacobian H and ``weight = R^(-1/2)``.

    All of it is a function of ``B = R^(-1/2) H P H' R^(-1/2)``, in the space of the observations.
    """

    def __init__(
        self,
        covariance: BatchFunction,
        jacobian: LinearMap,
        weight: Tensor,
        innovations: Tensor,
        start: _FlowState,
    ) -> None:
        self._covariance, self._jacobian = covariance, jacobian
        self._whiten, transpose = _whitening(jacobian, weight, innovations, start.deviations)
        self._adjoint = adjoint = lambda w: jacobian.transpose(transpose(w))
        self._innovations = self._whiten(innovations)
        self._observed = self._whiten(jacobian.apply(start.deviations))
        self._of_b = matrix_functions(
            lambda w: self._whiten(jacobian.apply(covariance(adjoint(w)))), self._observed
        )
        self._level = start.level.to(self._of_b.largest)

    def dual_increment(self, level: Any) -> Tensor:
        """The u for which the members move by ``P u``, from the level a0 to a later one a.

        With innovations d, deviations v and ``S = ((I + c B) / (I + c0 B))^(1/2)``,

            u = H' R^(-1/2) [(a - a0 S) / (I + B) R^(-1/2) d + (S - I) / B R^(-1/2) H v].
        """
        start, before, after = self._level, 1 - self._level**2, 1 - level**2

        def shrinkage(b: Tensor) -> Tensor:
            return ((1 + after * b) / (1 + before * b)).sqrt()

        weights = self._of_b(
            (lambda b: (level - shrinkage(b) * start) / (1 + b), self._innovations),
            (lambda b: (after - before) / ((1 + before * b) * (1 + shrinkage(b))), self._observed),
        )
        return self._adjoint(weights)

    def advanced(self, state: _FlowState, n_left: Tensor) -> _FlowState:
        """Move to the next of ``n_left`` levels, spaced evenly in ``log(1 + c max(B))``."""
        b = self._of_b.largest + 1e-9
        share = 1 - 1 / n_left.to(b)[..., None, None]
        level = safe_sqrt(1 - (((1 - self._level**2) * b).log1p() * share).expm1() / b)
        dual = self.dual_increment(level)
        deviations = state.deviations + self._covariance(dual)
        return replace(state, deviations=deviations, dual=state.dual + dual, level=level)

    def response(self, shifts: Tensor, innovations: Tensor) -> Tensor:
        """The posterior mean's change ``s + K (d - H s)``, for changes s of m and d of the data."""
        total = self._whiten(innovations - self._jacobian.apply(shifts))
        return shifts + self._covariance(self._adjoint(self._of_b((inverse, total))))


def _whitening(
    jacobian: LinearMap, weight: Tensor, innovations: Tensor, states: Tensor
) -> LinearMap:
    """Multiplies by ``R^(-1/2)`` and, if the values far outnumber the cells, projects them.

    The directions that are kept are those that a state can change, so the cost is linear in the
    values. A gradient needs those of the innovations too, since the projection passes none.
    """
    size, has_gradient = states.shape[-1], torch.is_grad_enabled()
    if innovations.shape[-1] <= max(2 * (size + has_gradient * states.shape[-2]), ALWAYS_DENSE):
        return LinearMap(weight.mul, weight.mul)
    rows = jacobian.apply(torch.ones_like(states[..., 0, :]).diag_embed())
    rows = torch.cat([rows, innovations], -2) if has_gradient else rows
    basis = weight.mT * torch.linalg.qr((weight * rows).detach().mT)[0]
    return LinearMap(lambda v: v @ basis, lambda w: w @ basis.mT)


@dataclass(frozen=True)
class ScoreTransform:
    """Moves other variables w as the update moved the state x: ``w + cov(w, x) dual``.

    It also carries the ``response`` of the flow's last pass, and the ``jacobian`` where that ended.
    """

    background: Background
    dual: Tensor
    response: Callable[[Tensor, Tensor], Tensor]
    jacobian: LinearMap
    variances_only: bool

    def __call__(self, others: Tensor) -> Tensor:
        anomalies, own = centre(others)[1], self.background.anomalies
        if self.variances_only:
            return others + (anomalies * own).sum(-2, True) / (own.shape[-2] - 1) * self.dual
        return others + covariance_operator(own, self.background.taper, anomalies)(self.dual)


class Regression(NamedTuple):
    """Residuals under N(mean, std^2), as ``residual - slope * (x - mean) / std`` plus a rest.

    The rest has the variance ``unexplained``. All three are ``(..., 1, values)``.
    """

    residual: Tensor
    slope: Tensor
    unexplained: Tensor

    @property
    def variance(self) -> Tensor:
        """The variance of the residuals."""
        return self.unexplained.addcmul(self.slope, self.slope)

    @property
    def misfit(self) -> Tensor:
        """Their mean square."""
        return self.variance.addcmul(self.residual, self.residual)


def regress(mean: Tensor, std: Tensor, likelihood: Likelihood) -> Regression:
    """Linearize pointwise sensors under N(mean, std^2), by three-point Gauss-Hermite quadrature."""
    nodes = torch.arange(-1, 2, dtype=mean.dtype, device=mean.device).mul_(_NODE)[:, None]
    below, middle, above = likelihood.residuals(torch.addcmul(mean, nodes, std)).split(1, -2)
    bias = (below + above).sub_(middle, alpha=2).div_(6)
    return Regression(middle + bias, (below - above).div_(2 * _NODE), bias.square().mul_(2))


def diagonal_update(
    mean: Tensor, std: Tensor, fit: Regression, likelihood: Likelihood, policy: Relinearization
) -> tuple[Tensor, Tensor, Tensor]:
    """The update of independent cells: the new mean, the factor on ``std``, and the stalled share.

    With one linearization for all members, the flow of each cell is a shift and a scaling. In
    units of ``std``, for values with slopes g, innovations d and variances R,

        scale^2 = 1 / (1 + sum g^2 / R),    shift = scale^2 sum g d / R.

    ``fit`` is the regression under the prior, and each step refits under the latest posterior.
    Means and standard deviations are ``(..., 1, size)``.
    """
    # In units of the prior's standard deviation, so that a cell with no spread needs no care.
    shift, scale = torch.zeros_like(mean), torch.ones_like(mean)
    noise, first_misfit = 1 + fit.unexplained, fit.misfit * (not likelihood.is_linear)
    for step in range(policy.n_diagonal_steps):
        slope = fit.slope / likelihood.at_values(scale)
        weighted = slope / noise
        curvature = likelihood.sum_by_cell(weighted * slope)
        precision = 1 + curvature
        gradient = likelihood.sum_by_cell(weighted * fit.residual)
        moved = gradient.addcmul_(curvature, shift).div_(precision)
        expected = fit.residual.addcmul(slope, likelihood.at_values(moved - shift), value=-1)
        shift, scale = moved, precision.rsqrt()
        if step < policy.n_diagonal_steps - 1:
            fit = regress(mean.addcmul(shift, std), scale * std, likelihood)
            error = fit.residual - expected
            noise = (1 + fit.unexplained).addcmul_(error, error, value=policy.error_share)
    mean = mean.addcmul(shift, std)
    # The last step may have gone past where its fit holds, so the sensor itself is asked.
    last = Regression(
        likelihood.residuals(mean), slope * likelihood.at_values(scale), fit.unexplained
    )
    return mean, scale, stalled_share(first_misfit[..., 0, :], last.misfit[..., 0, :], likelihood)


def cellwise_transform(before: Tensor, after: Tensor, others: Tensor) -> Tensor:
    """Move other variables by their regression on the state in the same cell."""
    return others + cellwise_gain(centre(others)[1], centre(before)[1])(after - before)


class LocalLinearization(NamedTuple):
    """The last linearization, its ``weight = R^(-1/2)``, and the members' ``ends`` if computed."""

    comparison: WhitenedInnovations
    jacobian: LinearMap
    weight: Tensor
    ends: Tensor | None
    stalled: Tensor | float


def local_score_update(
    background: Background,
    likelihood: Likelihood,
    layout: Layout,
    policy: Relinearization,
    mapper: Mapper,
    draft: bool,
) -> LocalLinearization:
    """The covariance update of one series by column, each with its own taper.

    For a frozen linearization the flow ends in the local square-root analysis. So the sensor is
    linearized around where the members are headed, until they head for the same place again. Each
    neighbourhood stops by itself, so that one hard place costs the others nothing.

    ``layout`` is that of the background's own cells, which need be only those that sensors read.
    With ``draft``, ``ends`` has three digits. That is enough to linearize around, and for members
    that have just taken a shock's noise.
    """
    run = partial(_by_column, background, layout=layout, policy=policy, mapper=mapper, draft=draft)
    found, residuals = run(likelihood)
    if found.ends is None:
        return found
    better = at_mode(
        background,
        likelihood,
        found.ends,
        residuals,
        lambda own: cast(Tensor, run(own)[0].ends),
        policy.seeks_rivals,
    )
    return found if better is None else run(better)[0]


def _by_column(
    background: Background,
    likelihood: Likelihood,
    layout: Layout,
    policy: Relinearization,
    mapper: Mapper,
    draft: bool,
) -> tuple[LocalLinearization, Tensor]:
    """That update, and the residuals at its last linearization."""
    members, anomalies = background.belief.members, background.anomalies
    noise = None if background.nugget is None else members - members.mean(0) - anomalies
    smooth = members if noise is None else members - noise
    ends, analysis, mean = members, smooth.clone(), smooth.mean(0, keepdim=True)
    residuals, jacobian = likelihood.linearize(members)
    first_misfit = stalling_misfit(residuals, jacobian, members)
    extra_variance = torch.zeros_like(residuals[:1])
    n_followed, wanted = torch.zeros_like(extra_variance), None

    def take(cells: Tensor, rows: Tensor, found: Tensor) -> None:
        write_columns(analysis, cells, rows + found)

    for step in range(policy.warm_ups + policy.n_steps):
        innovations = residuals + jacobian.apply(ends - mean)
        shared, nonlinear = centre(innovations)
        linearization_variance = variance(nonlinear) + extra_variance
        # A member follows its own residual only once the linearization has settled.
        is_settled = (linearization_variance < policy.settled) & (step > 0)
        follows = is_settled | (step >= policy.warm_ups)
        targets, n_followed = innovations.where(follows, shared), n_followed + follows
        nugget = _Nugget(noise, jacobian, likelihood, 1 + linearization_variance)
        weight = nugget.variance.rsqrt()
        comparison = WhitenedInnovations.of(
            weight * jacobian.apply(anomalies), weight * targets, shrinks=True
        )._replace(regulates=True)
        if likelihood.is_linear and noise is None:
            return LocalLinearization(comparison, jacobian, weight, None, 0.0), residuals
        local_increments(smooth, comparison._replace(draft=draft), layout, take, mapper, wanted)
        if len(cells := layout.unplaced):
            take(cells, smooth[:, cells].T, global_increments(smooth[:, cells], comparison, layout))
        ends = nugget.added_to(analysis, mean, targets)
        expected = targets - jacobian.apply(ends - mean)
        used = jacobian
        residuals, jacobian = likelihood.linearize(ends)
        error = residuals - expected
        squares = error.square().mean(0, keepdim=True) * (n_followed < policy.n_steps)
        wanted = pool(layout, squares - policy.tolerance**2)[0] > 0
        if not wanted.any():
            break
        extra_variance = policy.error_share * error.mean(0, keepdim=True).square()
    stalled = stalled_share(first_misfit, residuals.square().mean(0), likelihood)
    return LocalLinearization(comparison, used, weight, ends, stalled), residuals


class _Nugget:
    """Noise that each cell has by itself, as after a shock. Too few members could span it.

    To the rest of the state it is more noise in the data, and raises the ``base`` variance R to
    ``variance``. Given that rest, each cell's noise gets a scalar Kalman update.
    """

    def __init__(
        self, noise: Tensor | None, jacobian: LinearMap, likelihood: Likelihood, base: Tensor
    ) -> None:
        self._noise, self._jacobian, self._base, self.variance = noise, jacobian, base, base
        if noise is not None:
            self._precision = 1 + likelihood.sum_by_cell(variance(jacobian.apply(noise)) / base)
            self.variance = base * likelihood.at_values(self._precision).clamp(min=1)

    def added_to(self, smooth: Tensor, mean: Tensor, innovations: Tensor) -> Tensor:
        """The analysis of the ``smooth`` part, plus the noise's own given that."""
        if self._noise is None:
            return smooth.clone()
        left = (innovations - self._jacobian.apply(smooth - mean)) / self._base
        shift = variance(self._noise) * self._jacobian.transpose(left)
        return smooth + shift / self._precision + self._noise * self._precision.rsqrt()
