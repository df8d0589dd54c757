"""The auxiliary particle filter (Pitt and Shephard 1999)."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from skda.base._protocol import Traits
from skda.linalg._batch import choose
from skda.linalg._weights import effective_size, resample
from skda.model.bound._model import BoundModel
from skda.model.records._rows import Row
from skda.particle._bootstrap import BootstrapMethod, BootstrapParticleFilter
from skda.particle._collapse import LEAST_COUNT
from skda.particle._state import Particles, offspring

_N_PILOTS = 64
# This share of the first stage ignores the look-ahead, which bounds the second stage's weights.
_DEFENSIVE_SHARE = 0.2


class AuxiliaryParticleFilter(BootstrapParticleFilter):
    """The filter of Pitt and Shephard (1999): it looks at the next data before it resamples.

    The look-ahead is the likelihood of a forecast with no noise, widened by the model noise for
    Gaussian sensors. It doubles the cost of a step. The parameters are those of
    :class:`BootstrapParticleFilter`.

    Examples
    --------
    >>> import skda
    >>> model = skda.systems.lorenz63(noise_std=1.0)
    >>> data = model.simulate([0.1, 0.2, 0.3], random_state=0)
    >>> est = skda.AuxiliaryParticleFilter(model, random_state=0).fit(data)
    >>> float(skda.metrics.rmse(est.state_, data["truth"][-1])) < 2
    True
    """

    def build(self, model: BoundModel) -> BootstrapMethod:
        return AuxiliaryMethod(model, *self._settings)


@dataclass(frozen=True)
class AuxiliaryMethod(BootstrapMethod):
    """Resamples by ``w_i g_i``, and gives each offspring the weight ``sum_j w_j g_j / (n g_i)``.

    For the look-ahead l, the tilt is ``g_i = 0.8 l_i / sum_j w_j l_j + 0.2``.
    """

    @cached_property
    def traits(self) -> Traits:
        return replace(super().traits, predicts_with_data=True)

    def select(self, belief: Particles, row: Row, generator: torch.Generator) -> Particles:
        if not row.observation.size:
            return super().select(belief, row, generator)
        look_ahead = self._look_ahead(belief, row, generator)
        log_tilt = look_ahead - (belief.log_weights + look_ahead).logsumexp(-1, keepdim=True)
        log_tilt = log_tilt.nan_to_num(0, 0, -math.inf) + math.log1p(-_DEFENSIVE_SHARE)
        log_tilt = log_tilt.logaddexp(log_tilt.new_tensor(_DEFENSIVE_SHARE).log())

        def resampled(some: Particles, log_tilt: Tensor, weights: Tensor) -> Particles:
            ancestors = resample(weights, generator, self.resampling)
            chosen = offspring(some, ancestors)
            total = (some.log_weights + log_tilt).logsumexp(-1, True)
            # Left unnormalized, so that the update's total weight is the predictive density.
            log_weights = chosen.log_weights + (total - log_tilt.gather(-1, ancestors))
            return replace(chosen, log_weights=log_weights)

        weights = (belief.log_weights + log_tilt).softmax(-1)
        if self.adapts and not self.is_searching:
            # A look that collapses would hide that from the update, which can temper it.
            is_few = effective_size(weights) < min(LEAST_COUNT, weights.shape[-1] / 10)
            log_tilt, weights = choose(is_few, (0 * log_tilt, belief.weights), (log_tilt, weights))
        return self.where_uneven(weights, resampled, belief, log_tilt, weights)

    def _look_ahead(self, belief: Particles, row: Row, generator: torch.Generator) -> Tensor:
        """An approximation of ``log p(y_k | x_k-1)`` for each particle, ``(..., n)``.

        For Gaussian sensors, a few pilot runs with noise measure the variance that the noise adds.
        """
        advance, observation = self.model.dynamics.advance, self.seen_by(belief, row)
        expected = advance(belief.states, observation.context, row.gap, None)
        lost = ~expected.isfinite().all(-1)
        expected = expected.where(~lost[..., None], belief.states)
        if not observation.is_gaussian:
            look_ahead = observation.log_prob(expected)
        else:
            residuals = observation.own_residuals(expected)
            some = ..., slice(None, None, max(lost.shape[-1] // _N_PILOTS, 1)), slice(None)
            pilots = observation.with_members(self.model.unknowns.named(belief.values[some]))
            noisy = advance(belief.states[some], pilots.context, row.gap, generator)
            added = (pilots.own_residuals(noisy) - residuals[some]).square().nanmean(-2, True)
            look_ahead = -(residuals.square() / (1 + added)).sum(-1) / 2
        return look_ahead.nan_to_num(-math.inf, 0, -math.inf).masked_fill(lost, -math.inf)
