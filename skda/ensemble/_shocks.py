"""Shock recovery: noticing that the truth has jumped away, and widening the forecast to reach it.

The widening of a cell is an amplitude A, in the ensemble's standard deviations there. Either as
independent noise or as a factor on the anomalies, it multiplies the variance by ``1 + A^2``.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from skda._random import centred_normal
from skda.ensemble._score_updates import Regression, regress
from skda.ensemble._state import Background, Tuning
from skda.linalg._batch import BatchFunction, choose
from skda.linalg._likelihood import Likelihood, Prediction, count_of, predict_independently
from skda.linalg._matrices import safe_sqrt
from skda.linalg._members import centre, variance

_Squares = Callable[[Tensor], tuple[Tensor, Tensor, Tensor]]


@dataclass(frozen=True)
class ShockRecovery:
    """The test for a shock, and the search for the amplitude that explains it."""

    # A neighbourhood is hit when its mean squared innovation is this many deviations high...
    sigmas: float = 4.0
    # ...and at least this large, for with very many values any small excess is significant.
    least_excess: float = 2.0
    # Squared innovations are clipped here, or one wild value would implicate its neighbours.
    clip: float = 9.0
    # A cell is hit by itself from the first of these, and is within reach again at the second.
    # One value may be wrong, so another one nearby, or the cell's last, must be past ``clip`` too.
    lone_start: float = 25.0
    lone_stop: float = 4.0
    # The search for the noise, in ensemble deviations. It reaches a jump of any plausible size.
    first_amplitude: float = 0.5
    growth: float = 1.5
    max_trials: int = 30
    # A linear sensor answers with the square of the growth; one below this has saturated.
    least_response: float = 1.5

    def widen_ensemble(
        self, background: Background, likelihood: Likelihood, size: int, generator: torch.Generator
    ) -> tuple[Background, Background, Tensor | None]:
        """Add independent noise, or scale the anomalies, whichever makes the data likelier.

        Returns the background with a note of this row's surprises among the state's ``size`` cells,
        the widened one, and the amplitude, ``(..., 1, cells)``, or None if there is no shock.
        """
        members, anomalies = background.belief.members, background.anomalies
        residuals = background.residuals

        @cache
        def white() -> Tensor:
            return centred_normal(members.shape, members, generator)

        def noisy(amplitude: Tensor) -> Tensor:
            return members.addcmul(white() * safe_sqrt(variance(anomalies)), amplitude)

        def scaled(amplitude: Tensor) -> Tensor:
            return members.addcmul(anomalies, _inflation_factor(amplitude) - 1)

        def with_noise(amplitude: Tensor) -> tuple[Prediction, Tensor, Tensor]:
            """The predictive density, the residuals, and the variance added to each value."""
            widened = likelihood.residuals(noisy(amplitude))
            # So few draws of the noise span too little; its variance joins the sensor's instead.
            shift, response = centre(widened - residuals)
            added = variance(response)
            joint = background.predict((residuals + shift) / (1 + added).sqrt())
            return joint, widened, added[..., 0, :]

        @cache
        def nonlocal_values() -> Tensor:
            """Which values read cells at which no value lies, as an average or a station does."""
            unseen = likelihood.sum_by_cell(likelihood.seen).unsqueeze(-2) == 0
            probed = likelihood.residuals(noisy(unseen.to(members.dtype)))
            return (probed != likelihood.residuals(members)).any(-2)

        def squares_with(amplitude: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            amplitude = amplitude.unsqueeze(-2)
            joint, widened, added = with_noise(amplitude)
            marginal = predict_independently(widened).squares
            if nonlocal_values().any():
                # Noise in one of the many cells that a value reads must be huge to be felt. No cell
                # needs more than the factor by which all of them together would reach the value.
                evenly = likelihood.residuals(scaled(amplitude.amax(-1, keepdim=True)))
                least = marginal.minimum(predict_independently(evenly).squares)
                marginal = least.where(nonlocal_values(), marginal)
            return joint.squares, marginal, added

        joint, marginal = background.prediction.squares, predict_independently(residuals).squares
        signed = joint.minimum(marginal).copysign(residuals.mean(-2))
        repeats, tuning = self._repeats(signed, likelihood.cells, size, background.belief.tuning)
        background = replace(background, belief=replace(background.belief, tuning=tuning))
        amplitude = self._amplitude(
            joint, marginal, repeats, squares_with, likelihood, background.pool
        )
        if amplitude is None:
            return background, background, None
        amplitude = _extended(amplitude, likelihood, background.pool, nonlocal_values())
        wider = scaled(amplitude)
        explained, _, added = with_noise(amplitude)
        fit_of_noise = explained.fit - added.log1p().sum(-1) / 2
        is_scaled = background.predict(likelihood.residuals(wider)).fit > fit_of_noise
        nugget = amplitude.square() * variance(anomalies) * ~is_scaled[..., None, None]
        widened = replace(
            background,
            belief=replace(background.belief, members=choose(is_scaled, wider, noisy(amplitude))),
            anomalies=choose(is_scaled, anomalies * _inflation_factor(amplitude), anomalies),
            nugget=None if is_scaled.all() else nugget,
        )
        return background, widened, amplitude

    def widen_variances(
        self, mean: Tensor, std: Tensor, fit: Regression, likelihood: Likelihood, tuning: Tuning
    ) -> tuple[Tensor | None, Tuning]:
        """The factor on the ``std`` of independent cells that explains a shock, if any.

        Also returns the tuning with a note of this row's surprises.
        """
        before = fit.variance

        def squares_with(amplitude: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            wider = regress(mean, std * _inflation_factor(amplitude).unsqueeze(-2), likelihood)
            squares = (wider.residual.square() / (1 + wider.variance)).squeeze(-2)
            return squares, squares, (wider.variance - before).clamp_(min=0).squeeze(-2)

        squares = (fit.residual.square() / (1 + before)).squeeze(-2)
        signed = squares.copysign(fit.residual.squeeze(-2))
        repeats, tuning = self._repeats(signed, likelihood.cells, mean.shape[-1], tuning)
        amplitude = self._amplitude(squares, squares, repeats, squares_with, likelihood, pool_all)
        if amplitude is None:
            return None, tuning
        all_local = torch.zeros_like(squares, dtype=torch.bool)
        return _inflation_factor(_extended(amplitude, likelihood, pool_all, all_local)), tuning

    @torch.no_grad()
    def _repeats(
        self, signed: Tensor, cells: Tensor, size: int, tuning: Tuning
    ) -> tuple[Tensor, Tuning]:
        """Which values are far off on the same side as their cell's last; and the new note of that.

        ``signed`` has the squared innovations with their signs, ``(..., values)``.
        """
        signs, earlier = signed.sign() * (signed.abs() > self.clip), tuning.surprises
        if earlier is None and not signs.any():
            return signs != 0, tuning
        # The last entry takes the values that have no place.
        noted = signs.new_zeros(*signs.shape[:-1], size + 1)
        noted, cells = (
            noted if earlier is None else pad(earlier.nan_to_num(0), (0, 1)),
            cells % (size + 1),
        )
        repeats = noted[..., cells] * signs > 0
        noted = noted.index_fill(-1, cells, 0).index_add(-1, cells, signs)[..., :size].sign()
        return repeats, replace(tuning, surprises=noted if noted.any() else None)

    @torch.no_grad()
    def _amplitude(
        self,
        joint: Tensor,
        marginal: Tensor,
        repeats: Tensor,
        squares_with: _Squares,
        likelihood: Likelihood,
        pooled: BatchFunction,
    ) -> Tensor | None:
        """Raise each hit cell's amplitude until it explains the data: ``(..., size)``, or None.

        ``joint`` and ``marginal`` are squared innovations over their predicted variances, with and
        without decorrelation, and ``repeats`` marks those whose cell was as far off before.
        ``squares_with`` gives both under noise of some amplitude, and the
        variance that the noise adds to each prediction. All are ``(..., values)``.
        """
        if marginal.max() <= self.least_excess:
            return None
        by_cell, seen = likelihood.sum_by_cell, likelihood.seen

        def excess(joint: Tensor, marginal: Tensor, weights: Tensor) -> Tensor:
            return torch.minimum(
                *(pooled(z.clamp(max=self.clip) * weights) for z in (joint, marginal))
            )

        n_nearby, own_count = pooled(seen).clamp(min=1), by_cell(seen).clamp(min=1)
        hit = excess(joint, marginal, seen) > n_nearby * self._limit(n_nearby)
        own = by_cell(joint.minimum(marginal)) / own_count
        lone = own > self.lone_start
        if lone.any():
            n_far = pooled((joint.minimum(marginal) > self.clip).to(own))
            lone &= (n_far >= 1.5) | (by_cell(repeats.to(own)) > 0)
        lone |= hit & (own > self.clip)
        growing = hit | lone
        if not growing.any():
            return None

        inside = seen * (1 - likelihood.at_values((~hit).expand_as(own).to(own.dtype)))
        count = pooled(inside)
        amplitude, last = self.first_amplitude * growing.to(own.dtype), torch.zeros_like(marginal)
        for _ in range(self.max_trials):
            joint, marginal, added = squares_with(amplitude)
            saturated = (added < self.least_response * last).to(own.dtype)
            responsive = (by_cell(saturated) < own_count) & growing.any(-1, keepdim=True)
            hit = hit & (excess(joint, marginal, inside) > count) & (pooled(saturated) < count / 2)
            lone = lone & (by_cell(joint.minimum(marginal)) > self.lone_stop * own_count)
            growing, last = (hit | lone) & responsive, added
            if not growing.any():
                break
            amplitude = torch.where(growing, self.growth * amplitude, amplitude)
        # Where the sensor answers no noise at all, it cannot give the data, and noise only harms.
        return amplitude.masked_fill(growing & (by_cell(last) == 0), 0)

    def _limit(self, n: Tensor) -> Tensor:
        """A high quantile of the mean of n squared normals (Wilson and Hilferty 1931)."""
        quantile = (1 - 2 / (9 * n) + self.sigmas * (2 / (9 * n)).sqrt()) ** 3
        return quantile.clamp(min=self.least_excess)


def _extended(
    amplitude: Tensor, likelihood: Likelihood, pooled: BatchFunction, nonlocal_values: Tensor
) -> Tensor:
    """Give each unobserved cell the mean amplitude of the values around it, ``(..., 1, size)``.

    Near ``nonlocal_values`` all cells count as unobserved: the update could not mend a field that
    an uneven amplitude had torn.
    """
    by_cell, seen = likelihood.sum_by_cell, likelihood.seen
    around = pooled(seen * likelihood.at_values(amplitude)) / pooled(seen).clamp(min=1)
    others = around.where(
        pooled(seen * nonlocal_values * (likelihood.cells >= 0)) > 0, amplitude.maximum(around)
    )
    return amplitude.where(by_cell(seen * ~nonlocal_values) > 0, others).unsqueeze(-2)


def _inflation_factor(amplitude: Tensor) -> Tensor:
    """``(1 + A^2)^(1/2)``, which adds as much variance as noise of amplitude A."""
    return (1 + amplitude.square()).sqrt()


def pool_all(values: Tensor) -> Tensor:
    """Sum over the values. With no taper, that is every cell's neighbourhood."""
    return values.sum(-1, keepdim=True)


def widened_share(amplitude: Tensor | None) -> Any:
    """The share of cells whose amplitude is positive."""
    if amplitude is None:
        return 0.0
    return count_of(amplitude.squeeze(-2) > 0, amplitude) / amplitude.shape[-1]
