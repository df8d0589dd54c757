"""The update for sensors that bend or count: a Kalman update with the line that fits best.

That is the regression of the sensors over the posterior, whose scatter adds to their noise. It is
found by turns with the posterior (Garcia-Fernandez, Svensson, Morelande and Sarkka 2015). A sensor
that counts takes part by its mean and variance, and any other likelihood by its deviance residuals.
All Gaussians here are those of the forecast's z, in ``x = mean + z @ root``.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from skda.kalman._equations import Conditioned, condition, exact_updates
from skda.kalman._sigma_points import (
    Regression,
    SigmaRule,
    axes_of,
    beyond_rounding,
    length,
    ramp,
    where_defined,
)
from skda.linalg._batch import pick_rows
from skda.linalg._gaussian import Normal
from skda.linalg._likelihood import Update
from skda.linalg._matrices import (
    column_lengths,
    compress,
    product,
    safe_sqrt,
    sigma_points,
    solve_triangle,
    stack_rows,
    triangle,
)
from skda.model.sensing._gaussian_noise import in_own_units
from skda.model.sensing._observation import Observation, join_values
from skda.model.sensing._reading import Reading, noise_at
from skda.space._domain import nearest

_MAX_ITERATIONS, _DAMPING = 12, 0.6
# A change of so many standard deviations is not worth another pass.
_SETTLED = 0.01
# A forecast is too far from the posterior to start from, if the update moves it by more standard
# deviations than this, or the sensors bend over it by more than this squared times their noise.
_FAR = 3.0
# A sensor turns back if this share of its changes cancel.
_TURN = 0.03
# Bends that the data cannot resolve return in the next rows, so they count at twice their size.
_RECURRENCE = 2.0


class _Line(NamedTuple):
    """The residuals as ``residual - z @ slope``, and their noise's variance. The two are rows."""

    residual: Tensor
    slope: Tensor
    variance: Tensor

    def at(self, z: Tensor) -> Tensor:
        return self.residual - z @ self.slope

    def posterior(self, scatter: Tensor | None = None) -> Conditioned:
        """Condition on it. Around it, the residuals may have the further noise ``e @ scatter``."""
        slope, scale = self.slope, self.variance.rsqrt()
        if scatter is not None and scatter.any():
            is_tall = scatter.shape[-2] > scatter.shape[-1]
            slope = stack_rows(compress(scatter) if is_tall else scatter, slope)
        return condition(self.residual * scale, slope * scale, self.slope.shape[-2])


class _Probed(NamedTuple):
    """The sensors at the sigma ``points`` of a Gaussian of z, which lie along its ``axes``.

    ``bends`` is the regression of their departures from a tangent.
    """

    axes: Tensor
    points: Tensor
    residuals: Tensor
    variances: Tensor
    is_defined: Tensor
    bends: Regression


class _Fit(NamedTuple):
    """A line that was fitted to what was ``probed``.

    Attributes
    ----------
    noise
        The rows of its scatter that count as further noise.
    bend
        How far the sensors are from a tangent with a fixed noise, in units of that noise.
    trust, turns
        For each value, from zero to one: how far the points count, and whether it turns back.
    """

    line: _Line
    noise: Tensor
    bend: Tensor
    trust: Tensor
    turns: Tensor
    probed: _Probed


class _Region(NamedTuple):
    """A Gaussian of z, whose mean is a row and whose root is triangular."""

    mean: Tensor
    root: Tensor

    @classmethod
    def of(cls, posterior: Conditioned) -> "_Region":
        identity = torch.ones_like(posterior.shift[..., 0, :]).diag_embed()
        return cls(posterior.shift, solve_triangle(posterior.factor.mT, identity, upper=False))

    def towards(self, other: "_Region", share: Tensor) -> "_Region":
        """The Gaussian some way to another: ``share`` is zero for this one, and one for that."""
        rows = stack_rows(safe_sqrt(1 - share) * self.root, safe_sqrt(share) * other.root)
        mean = self.mean.lerp(other.mean, share)
        # Lower triangular, like an inverse factor.
        return _Region(mean, triangle(rows.flip(-1)).flip(-2, -1))


@dataclass(frozen=True)
class NonlinearUpdate:
    """One row's update. With no ``rule`` it takes a tangent: at the mode, if it ``iterates``."""

    forecast: Normal
    observation: Observation
    rule: SigmaRule | None
    iterates: bool

    def __call__(self) -> Update[Normal]:
        forecast, observation = self.forecast, self.observation
        origin = torch.zeros_like(forecast.mean).unsqueeze(-2)
        residual, jacobian = self._sensors.tangent(forecast.mean, forecast.std)
        line = self._line(origin, residual, jacobian)
        if observation.is_linear or not self.iterates:
            posterior = line.posterior()
        elif self.rule is None:
            line, posterior = self._mode(origin, line, origin[..., :1] == 0)
        else:
            line, posterior = self._iterated(line, jacobian)
        constant = self._sensors.log_constant
        if not observation.is_gaussian:
            constant = constant + line.variance.log().sum((-2, -1)) / 2
        update = posterior.update(forecast, constant, observation.count)
        if (units := self._sensors.exact_units) is not None:
            return exact_updates(
                update, forecast.mean, residual, jacobian, units, observation.count
            )
        if observation.is_gaussian:
            return update
        evidence = self._evidence(posterior, update.belief)
        return replace(
            update, log_evidence=evidence.where(evidence.isfinite(), update.log_evidence)
        )

    @cached_property
    def _sensors(self) -> Observation:
        """The observation, with a sensor of unit noise for each likelihood that is not Gaussian."""
        given, mean = self.observation, self.forecast.mean
        if given.is_gaussian:
            return given
        readings = list(given.readings)
        for k, reading in enumerate(readings):
            if not reading.is_gaussian and reading.sensor.distribution is not None:
                # This refuses tails too heavy for a variance, which would leave too little spread.
                own = in_own_units(reading, mean.unsqueeze(-2), given.context, given.when)
                readings[k] = own if self._has_moments(reading) else reading
        return replace(given, readings=tuple(readings)).as_gaussian(mean, self.forecast.std)

    def _has_moments(self, reading: Reading) -> bool:
        return not reading.is_gaussian and reading.sensor.name in self._by_moments

    @cached_property
    @torch.no_grad()
    def _by_moments(self) -> set[str]:
        """The sensors whose distribution takes part by its mean and variance, and not its density.

        Those would miss heavy tails, and all that a normal's spread says of the state.
        """
        found, forecast = set(), self.forecast
        x = forecast.place(sigma_points(forecast.mean.shape[-1], forecast.mean)[..., :3, :])
        for reading in self.observation.readings:
            if reading.is_gaussian or (own := reading.sensor.distribution) is None:
                continue
            own.is_valid(x, self.observation.context)  # which tells its family
            if own.is_normal:
                spread = own.spread(x, self.observation.context).reshape(*x.shape[:-1], -1)
                needs_density = bool(spread.diff(dim=-2).any())
            else:
                needs_density = own.has_own_shape
            if not needs_density:
                found.add(reading.sensor.name)
        return found

    @cached_property
    def _values(self) -> Tensor:
        return join_values([reading.values for reading in self._sensors.readings])

    def _noisy(self, rows: Tensor) -> Tensor:
        """Rows over the values, with zeros for those that have no noise and are taken later."""
        units = self._sensors.exact_units
        return rows if units is None else rows * (units == 0).unsqueeze(-2)

    def _residuals(self, x: Tensor, expected: Tensor | None = None) -> Tensor:
        """The residuals at some states, with angles in the turn of the ``expected`` ones."""
        readings, context, parts = self._sensors.readings, self._sensors.context, []
        guesses = None if expected is None else expected.split([r.size for r in readings], -1)
        for k, reading in enumerate(readings):
            if guesses is None or reading.period is None:
                parts.append(reading.residuals_at(x, context))
                continue
            errors = reading.values - reading.predicted(reading.sensor.outputs(x, context))
            errors = nearest(errors, reading.coloured(guesses[k]), reading.period)
            parts.append(reading.whiten(errors))
        return self._noisy(join_values(parts))

    def _variances(self, x: Tensor) -> Tensor:
        """The variances of the residuals' noise at some states."""
        parts = []
        for given, own in zip(self.observation.readings, self._sensors.readings, strict=True):
            variance = x.new_ones(*x.shape[:-1], own.size)
            if self._has_moments(given):
                found = noise_at(own, x, self._sensors.context).square() + torch.finfo(x.dtype).eps
                variance = found if own.seen is None else found.where(own.seen, 1.0)
            parts.append(variance)
        return join_values(parts)

    def _probe(self, z: Tensor, line: _Line | None = None) -> tuple[Tensor, Tensor, Tensor]:
        """The residuals and their variances at some z, and where those are defined."""

        def both(z: Tensor) -> Tensor:
            x, expected = self.forecast.place(z), None if line is None else line.at(z)
            return torch.cat([self._residuals(x, expected), self._variances(x)], -1)

        values, is_defined = where_defined(both, z)
        residuals, variances = values.chunk(2, -1)
        return residuals, variances, is_defined

    def _line(self, z: Tensor, residual: Tensor, jacobian: Tensor) -> _Line:
        """The tangent at z as a line."""
        slope = self._noisy(product(self.forecast.root, jacobian.mT))
        residual = self._noisy(residual.unsqueeze(-2)) + product(z, slope)
        return _Line(residual, slope, self._variances(self.forecast.place(z)))

    def _tangent(self, z: Tensor, std: Tensor) -> _Line:
        """The tangent at z. ``std`` sets the steps of any finite differences."""
        return self._line(z, *self._sensors.tangent(self.forecast.place(z).squeeze(-2), std))

    def _mode(self, z: Tensor, line: _Line, is_open: Tensor) -> tuple[_Line, Conditioned]:
        """The tangent at a mode, and its posterior, by Gauss-Newton steps from the tangent at z."""
        # No step, the whole one, two longer ones, and ever shorter ones.
        lengths = z.new_tensor([0, 1, 2, 4, *(0.5**k for k in range(1, 41))])
        for _ in range(2 * _MAX_ITERATIONS):
            posterior = line.posterior()
            step = (posterior.shift - z) * is_open
            with torch.no_grad():
                trials = z + lengths[:, None] * step
                residuals, variances, is_defined = self._probe(trials)
                # In the noise of both ends, so that no step and its reverse can both gain.
                rises = (residuals.square() - residuals[..., :1, :].square()) * 2
                costs = (rises / (variances + line.variance)).sum(-1) + trials.square().sum(-1)
                best = costs.where(is_defined[..., 0], torch.inf).argmin(-1)[..., None, None]
                misses = (residuals - line.at(trials)) / line.variance.sqrt()
                misses = misses.abs() + (variances / line.variance).log().abs()
                holds = (misses < torch.finfo(z.dtype).eps ** (1 / 3)) & is_defined
                is_open = is_open & (best > 0) & ~holds[..., 1:2, :].all(-1, keepdim=True)
                std = column_lengths(_Region.of(posterior).root @ self.forecast.root)
            if not is_open.any():
                return line, posterior
            z = z + lengths[best] * step * is_open
            pairs = zip(self._tangent(z, std), line, strict=True)
            line = _Line(*(new.where(is_open, old) for new, old in pairs))
        return line, line.posterior()

    def _rival(self, first: _Fit, tangent: _Line, mode: Conditioned, is_open: Tensor) -> Tensor:
        """How far another mode counts, from zero to one.

        It is sought from the sigma point that goes most against the tangent at this mode.
        """
        z, residuals = first.probed.points.detach(), first.probed.residuals.detach()
        at_mode = tangent.at(mode.shift)
        agreement = ((residuals - at_mode) * (tangent.at(z) - at_mode) / tangent.variance).sum(-1)
        z = pick_rows(z, agreement.argmin(-1, keepdim=True)) * is_open
        other = self._mode(z, self._tangent(z, self.forecast.std), is_open)[1]
        apart = length((other.shift - mode.shift) @ mode.factor.mT)
        worse = (other.misfit - mode.misfit)[..., None, None]
        return ramp(apart.square()) * (1 - ramp(worse / _FAR**2))

    def _iterated(self, tangent: _Line, jacobian: Tensor) -> tuple[_Line, Conditioned]:
        """Fit the line over the forecast, and then over each posterior until that settles."""
        zeros = torch.zeros_like(self.forecast.mean)
        region = _Region(zeros.unsqueeze(-2), identity := (1 + zeros).diag_embed())
        fit = first = self._over(region, tangent, jacobian)
        posterior = fit.line.posterior(fit.noise)
        # A scatter that outweighs the noise would keep the region wide, and so sustain itself.
        stalls = length(fit.noise * (1 - fit.turns) / fit.line.variance.sqrt())
        far = (length(posterior.shift) / _FAR).maximum(fit.bend / _FAR**2).maximum(stalls)
        far = ramp(far**3)
        # A sensor that turns back may leave two modes. Its line over the forecast covers both.
        held = first.turns

        def with_held(fit: _Fit) -> tuple[_Line, Tensor]:
            line = _Line(*(a.lerp(b, held) for a, b in zip(fit.line, first.line, strict=True)))
            return line, fit.noise.lerp(first.noise, held)

        if far.any():
            tangent, mode = self._mode(region.mean, tangent, far > 0)
            if (is_open := (far * held > 0).any(-1, keepdim=True)).any():
                held = held * (1 - far * (1 - self._rival(first, tangent, mode, is_open)))
            region = region.towards(_Region.of(mode), far)
            fit = self._over(region, tangent, jacobian)
            posterior = _Line.posterior(*with_held(fit))
        if not (fit.bend.any() or held.any()):
            return fit.line, posterior
        going = ramp(fit.bend / _SETTLED)
        for k in range(_MAX_ITERATIONS):
            # The region's root and mean, in standard deviations of the posterior.
            factor = posterior.factor.mT
            root, shift = region.root @ factor, (region.mean - posterior.shift) @ factor
            change = length(stack_rows(shift, (root.mT @ root - identity) / 2))
            # A series that has begun to stop needs a larger change to go on.
            going = going * ramp(going.square() * change / _SETTLED)
            if not going.any():
                break
            region = region.towards(_Region.of(posterior), going * (1 if k < 2 else _DAMPING))
            fit = self._over(region, tangent, jacobian)
            posterior = _Line.posterior(*with_held(fit))
        # The squared covariance of z spans what the data leaves open. Bends along that are noise.
        mean, root = _Region.of(posterior)
        rest = self._probed(mean, root.mT @ root, tangent, jacobian).bends.rest
        (line, noise), weights = with_held(fit), (1 - held) * fit.trust
        rest = _RECURRENCE * weights * (1 - fit.turns) * rest
        posterior = line.posterior(stack_rows(noise, rest))
        root = _Region.of(posterior).root
        shift = posterior.shift + self._pull(region, fit, weights) @ root.mT @ root
        return line, posterior._replace(shift=shift)

    def _pull(self, region: _Region, fit: _Fit, weights: Tensor) -> Tensor:
        """The slope in z of the mean log-likelihood that the line misses, as a row.

        The posterior is wider where a sensor is flatter, and so has more mass there than at its
        mode. Without this, a bearing would draw its target nearer at every row.
        """
        assert self.rule is not None
        axes, rest = fit.probed.axes, fit.probed.bends.rest
        slope = axes @ region.root @ fit.line.slope
        variance = fit.line.variance.maximum(slope.square().sum(-2, keepdim=True))
        variance = variance + fit.noise.square().sum(-2, keepdim=True)
        # A distribution's averaged variance allows for it already.
        own = [
            torch.full_like(r.values, not self._has_moments(r)) for r in self.observation.readings
        ]
        pulls = self.rule.curved(rest, slope) * weights * join_values(own) / variance
        return -solve_triangle(region.root, axes.mT @ pulls.sum(-1, keepdim=True), upper=False).mT

    def _probed(self, mean: Tensor, root: Tensor, tangent: _Line, jacobian: Tensor) -> _Probed:
        """Call the sensors over a Gaussian of z. ``jacobian`` only sets the size of rounding."""
        assert self.rule is not None
        axes = axes_of(root @ self.forecast.root)
        z = mean + self.rule.points @ (axes @ root)
        residuals, variances, is_defined = self._probe(z, tangent)
        expected, is_defined = tangent.at(z), is_defined.all(-2, keepdim=True)
        sizes = residuals.abs() + self.forecast.place(z).abs() @ jacobian.abs().mT
        departures = beyond_rounding((expected - residuals).where(is_defined, 0.0), sizes)
        variances = variances.where(is_defined, tangent.variance)
        bends = self.rule.regress(departures, axes)
        return _Probed(axes, z, expected - departures, variances, is_defined, bends)

    def _over(self, region: _Region, tangent: _Line, jacobian: Tensor) -> _Fit:
        """The line that is best over a region."""
        assert self.rule is not None
        probed = self._probed(*region, tangent, jacobian)
        residuals, variances, is_defined, bends = probed[2:]
        variance = self.rule.positive_mean(variances)
        bend = length(bends.size / variance.sqrt())
        bend = bend + length((variances / variance).log()).clamp(max=1)
        if not bend.any():
            none = torch.zeros_like(variance)
            return _Fit(tangent, bends.rest, bend.where(is_defined, torch.inf), none, none, probed)
        # Where the scatter drowns both the noise and the tangent, the region is too vague to
        # average over, and would never narrow. The tangent then stands alone.
        scatter, reach = (
            column_lengths(rows).unsqueeze(-2) for rows in (bends.rest, tangent.slope)
        )
        trust = (1 - ramp(scatter / (variance.sqrt() / _SETTLED + _SETTLED * reach))) * is_defined
        if not self.observation.is_gaussian:
            at_centre = self._values - residuals[..., :1, :]
            mean = self._values - tangent.at(region.mean) + bends.offset
            lopsided = _lopsided(at_centre, mean, variances[..., :1, :], variance)
            trust, bend = trust * (1 - lopsided), bend + length(lopsided) / _SETTLED
        offset, slope, rest = bends.scaled(trust)
        slope = solve_triangle(region.root, slope, upper=False)
        line = _Line(
            tangent.residual - offset + region.mean @ slope,
            tangent.slope + slope,
            tangent.variance.lerp(variance, trust),
        )
        turns = ramp((self.rule.turning(residuals) / _TURN) ** 2) * trust
        # A line that would narrow its own region cannot be relied on, so its scatter damps it.
        narrows = ramp((region.root @ line.slope).square().sum(-2, keepdim=True) / line.variance)
        noise = rest * (_RECURRENCE * turns + (1 - turns) * narrows)
        return _Fit(line, noise, bend.where(is_defined, torch.inf), trust, turns, probed)

    def _evidence(self, posterior: Conditioned, belief: Normal) -> Tensor:
        """log p(y), as the mean of ``p(y | x) p(x) / q(x)`` over the Gaussian posterior q."""
        region = _Region.of(posterior)
        white = torch.zeros_like(region.mean)
        if self.rule is not None:
            white = self.rule.points @ axes_of(belief.root)
        z = region.mean + white @ region.root

        def log_prob(x: Tensor) -> Tensor:
            return self.observation.log_prob(x)[..., None]

        fits, is_defined = where_defined(log_prob, self.forecast.place(z))
        logs = fits[..., 0].nan_to_num(0, 0, 0) + (white.square() - z.square()).sum(-1) / 2
        if self.rule is not None:
            others = logs.where(is_defined[..., 0], -math.inf)[..., 1:]
            logs = self.rule.log_mean_exp(torch.cat([logs[..., :1], others], -1))[..., None]
        found = logs[..., 0] - posterior.factor.diagonal(0, -2, -1).abs().log().sum(-1)
        return found.where(is_defined[..., 0, 0], torch.nan)


def _lopsided(centre: Tensor, mean: Tensor, centre_variance: Tensor, variance: Tensor) -> Tensor:
    """From zero to one: how much more a variance grows by being averaged than a bent mean does.

    The far side then sets the noise, as for a gamma of ``exp(x)``. The mode is the better guide.
    """
    lift = (mean / centre.where(centre != 0, torch.inf)).clamp(min=1).log()
    return ramp(((variance / centre_variance).log() - lift).minimum(_FAR * lift) / _TURN)
