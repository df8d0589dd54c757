"""The particle filters that look ahead, smooth their cloud, or come in two layers."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, cast

import torch
from torch import Tensor

from skda._random import normal
from skda.core._beliefs import Particles, Update
from skda.core._resampling import are_few, effective_size, resample
from skda.core.updates._kernel_move import kernel_move
from skda.core.updates._weights import even_weights, offspring
from skda.methods._method import Alarm, Traits
from skda.methods._parameter_checks import OFFLINE
from skda.methods._parameters import jittered, read_jitter
from skda.methods._requirements import warn_of_discrete_priors
from skda.methods.particles._bootstrap import BootstrapMethod
from skda.model.bound._model import BoundModel
from skda.model.bound._rows import Row
from skda.model.bound._unknowns import Unknowns

_N_PILOTS = 64
# This share of the first stage ignores the look-ahead, which bounds the second stage's weights.
_DEFENSIVE_SHARE = 0.2


@dataclass(frozen=True)
class AuxiliaryMethod(BootstrapMethod):
    @cached_property
    def traits(self) -> Traits:
        return replace(super().traits, predicts_with_data=True)

    def select(self, belief: Particles, row: Row, generator: torch.Generator) -> Particles:
        if not row.observation.size:
            return super().select(belief, row, generator)
        promise = self._look_ahead(belief, row, generator)
        gain = promise - (belief.log_weights + promise).logsumexp(-1, keepdim=True)
        gain = gain.nan_to_num(0, 0, -math.inf) + math.log1p(-_DEFENSIVE_SHARE)
        gain = gain.logaddexp(gain.new_tensor(_DEFENSIVE_SHARE).log())

        def resampled(some: Particles, gain: Tensor, weights: Tensor) -> Particles:
            ancestors = resample(weights, generator, self.resampling)
            chosen = offspring(some, ancestors)
            total = (some.log_weights + gain).logsumexp(-1, True)
            # Left unnormalized, so that the update's total weight is the predictive density.
            log_weights = chosen.log_weights + (total - gain.gather(-1, ancestors))
            return replace(chosen, log_weights=log_weights)

        weights = (belief.log_weights + gain).softmax(-1)
        return self.where_uneven(weights, resampled, belief, gain, weights)

    def _look_ahead(self, belief: Particles, row: Row, generator: torch.Generator) -> Tensor:
        advance, observation = self.model.dynamics.advance, self.seen_by(belief, row)
        expected = advance(belief.states, observation.context, row.gap, None)
        lost = ~expected.isfinite().all(-1)
        expected = expected.where(~lost[..., None], belief.states)
        if not observation.is_gaussian:
            promise = observation.log_prob(expected)
        else:
            residuals = observation.own_residuals(expected)
            some = ..., slice(None, None, max(lost.shape[-1] // _N_PILOTS, 1)), slice(None)
            pilots = observation.with_members(self.model.unknowns.named(belief.values[some]))
            noisy = advance(belief.states[some], pilots.context, row.gap, generator)
            added = (pilots.own_residuals(noisy) - residuals[some]).square().nanmean(-2, True)
            promise = -(residuals.square() / (1 + added)).sum(-1) / 2
        return promise.nan_to_num(-math.inf, 0, -math.inf).masked_fill(lost, -math.inf)


@dataclass(frozen=True)
class RegularizedMethod(BootstrapMethod):
    jitter: Any

    def move(
        self, before: Particles, after: Particles, row: Row, generator: torch.Generator
    ) -> Particles:
        if not _is_auto(self.jitter):
            return after
        model, states = self.model, before.states
        dynamics, unknowns = model.dynamics, model.unknowns
        cloud = torch.cat([states, _smooth_part(unknowns, before.values)], -1)
        # With nothing else to renew them, noiseless states must keep the kernel's extra spread.
        widens = not (
            dynamics.is_noisy
            or unknowns.size
            or dynamics.is_random(states[..., 0, :], row.context, row.gap)
        )
        assert after.ancestors is not None
        moved = kernel_move(cloud, before.log_weights, after.ancestors, widens, generator)
        states, latent = moved.split([model.grid.size, unknowns.size], -1)
        if dynamics.function.draws:  # counts of individuals stay whole
            is_count = (before.states == before.states.round()).all(-2, keepdim=True)
            states = after.states.where(is_count, states)
        values = after.values.where(unknowns.discrete, unknowns.values(latent))
        return replace(after, states=model.domain.clip(states.contiguous()), values=values)

    def propagate(self, belief: Particles, row: Row, generator: torch.Generator) -> Particles:
        if not _is_auto(self.jitter):
            belief = replace(
                belief, values=jittered(self.model, belief.values, self.jitter, generator)
            )
        return super().propagate(belief, row, generator)


@dataclass(frozen=True, kw_only=True)
class Nested(Particles):
    """Each run of ``n_inner`` states belongs to one particle of the parameters."""

    n_inner: int


@dataclass(frozen=True)
class NestedMethod(BootstrapMethod):
    n_particles: int
    jitter: Any
    n_inner: int

    def batch_size(self, n_values: int) -> int:
        return 1

    def start(self, generator: torch.Generator) -> Particles:
        model = self.model
        states = model.first_states(self.n_particles * self.n_inner, generator)
        latent = normal((*model.batch, self.n_particles, model.unknowns.size), states, generator)
        values = model.unknowns.values(latent).repeat_interleave(self.n_inner, -2)
        states = model.first_states_given(states, values, generator)
        return Nested(states, values, *even_weights(states), n_inner=self.n_inner)

    def resized(self, belief: Particles, generator: torch.Generator) -> Particles:
        belief = cast(Nested, belief)
        log_weights = belief.log_weights.view(-1, belief.n_inner)
        if log_weights.shape == (self.n_particles, self.n_inner):
            return belief
        outer = log_weights.logsumexp(1).softmax(0)
        parents = resample(outer, generator, self.resampling, self.n_particles)
        within = resample(log_weights[parents].softmax(1), generator, self.resampling, self.n_inner)
        chosen = offspring(belief, (belief.n_inner * parents[:, None] + within).flatten())
        return self.confined(replace(chosen, n_inner=self.n_inner))

    def select(self, belief: Particles, row: Row, generator: torch.Generator) -> Particles:
        n_inner, unknowns = self.n_inner, self.model.unknowns
        log_weights, values = belief.log_weights.view(-1, n_inner), belief.values[::n_inner]
        outer, parents = log_weights.logsumexp(1), torch.arange(len(values), device=values.device)
        inner = (log_weights - outer[:, None]).nan_to_num(-math.log(n_inner), 0, -math.inf)
        if self.is_uneven(outer.softmax(0)):
            parents = resample(outer.softmax(0), generator, self.resampling)
            if _is_auto(self.jitter) and unknowns.size:
                moved = kernel_move(
                    _smooth_part(unknowns, values), outer, parents, False, generator
                )
                values = values[parents].where(unknowns.discrete, unknowns.values(moved))
            else:
                values = values[parents]
            outer, inner = torch.full_like(outer, -math.log(len(outer))), inner[parents]
        if not _is_auto(self.jitter):
            values = jittered(self.model, values, self.jitter, generator)
        weights = inner.exp()
        uneven = 1 / weights.square().sum(1, keepdim=True) < self.threshold * n_inner
        kept = torch.arange(n_inner, device=values.device)
        within = resample(weights, generator, self.resampling).where(uneven, kept)
        chosen = offspring(belief, (n_inner * parents[:, None] + within).flatten())
        log_weights = (outer[:, None] + inner.masked_fill(uneven, -math.log(n_inner))).flatten()
        values = values.repeat_interleave(n_inner, 0)
        return replace(
            chosen, values=values, log_weights=log_weights, weights=log_weights.softmax(0)
        )

    def drift_noise(self, belief: Particles, generator: torch.Generator) -> Tensor:
        values = belief.values[:: self.n_inner]
        return normal(values.shape, values, generator).repeat_interleave(self.n_inner, 0)

    def alarms(self, forecast: Particles, update: Update[Particles], row: Row) -> Iterator[Alarm]:
        yield from super().alarms(forecast, update, row)
        if row.observation.size and self._is_constant.any():
            count = effective_size(update.belief.weights.view(-1, self.n_inner).sum(1))
            yield Alarm(
                "parameters collapsed",
                are_few(count, self.n_particles),
                lambda count: (
                    f"The parameters collapsed at time {row.observation.when}: {count:.1f} of "
                    f"{self.n_particles} particles count, so params_std_ is too small from here "
                    f"on. Use {OFFLINE}."
                ),
                count,
            )


def _smooth_part(unknowns: Unknowns, values: Tensor) -> Tensor:
    """Latent coordinates, with zero for discrete parameters, which no kernel can move."""
    return unknowns.latent(values).masked_fill(unknowns.discrete, 0)


def _is_auto(jitter: Any) -> bool:
    return isinstance(jitter, str) and jitter == "auto"


def check_jitter(jitter: Any, model: BoundModel) -> None:
    if _is_auto(jitter):
        return
    if not model.unknowns.size:
        raise ValueError(
            f"jitter={jitter!r} acts on unknown parameters, and the model has none. Use 'auto'."
        )
    read_jitter(jitter, model.unknowns)
    warn_of_discrete_priors(model, f"jitter={jitter!r}")
