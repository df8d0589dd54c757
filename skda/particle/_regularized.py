"""The particle filters that jitter their particles, so that resampled copies differ.

The regularized filter uses the kernel of Liu and West (2001). The nested one (Crisan and Míguez
2018) has a layer of particles for the parameters, and one for the state beneath each of those.
"""

import math
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, cast

import torch
from torch import Tensor

from skda._checks import check_integer
from skda._random import normal
from skda.base._parameters import jittered, read_jitter
from skda.base._requirements import warn_of_discrete_priors
from skda.linalg._batch import pick_rows
from skda.linalg._gaussian import Normal
from skda.linalg._likelihood import Update
from skda.linalg._weights import FEW, effective_size, resample, temper
from skda.model.bound._model import BoundModel
from skda.model.bound._unknowns import Unknowns
from skda.model.records._rows import Row
from skda.particle._bootstrap import PARTICLES, BootstrapMethod, BootstrapParticleFilter
from skda.particle._collapse import LEAST_COUNT
from skda.particle._renewal import (
    fit_mixture,
    has_room,
    large_enough,
    placed,
    set_apart,
    values_set_apart,
    where_dwindled,
)
from skda.particle._state import Particles, even_weights, offspring
from skda.particle._tempering import Tempered

# The kernel's shape is taken from at least this many effective particles for each dimension.
_PARTICLES_PER_DIMENSION = 5
# Below one, since Silverman's rule oversmooths a sample that is not Gaussian.
_SCALE = 0.8
# Each outer particle costs a whole filter, so they grow less than those of the other filters.
_DEFAULT_OUTER, _MOST_DOUBLINGS = 200, 3


@dataclass(eq=False, repr=False)
class RegularizedParticleFilter(BootstrapParticleFilter):
    """A particle filter that sets its copies apart at every resampling, as chaos needs.

    Parameters
    ----------
    model : StateSpaceModel
    n_particles : int, optional
        As for :class:`BootstrapParticleFilter`.
    jitter : "auto", float or dict, default="auto"
        ``"auto"`` smooths states and parameters together after each resampling, with a kernel
        of their own covariance, or of each mode's if parameters are constant. A number, or a dict
        by name, is a standard deviation added to the parameters alone at every step, reflected at
        their priors' bounds.
    resampling, resample_threshold, max_history, max_delay, random_state, device, dtype, verbose
        As for :class:`BootstrapParticleFilter`.
    method, outlier_threshold, on_failure, executor, compile
        As for :class:`BootstrapParticleFilter`.

    Examples
    --------
    >>> import numpy as np, skda
    >>> model = skda.systems.lorenz63()
    >>> data = model.simulate(0.25 * np.arange(1, 17), random_state=0)
    >>> est = skda.RegularizedParticleFilter(model, random_state=0).fit(data)
    >>> float(skda.metrics.rmse(est.analysis_["state"], data["truth"])) < 1
    True
    """

    _: KW_ONLY
    jitter: Any = "auto"

    def _check(self, model: BoundModel) -> None:
        super()._check(model)
        _check_jitter(self.jitter, model)

    def build(self, model: BoundModel) -> BootstrapMethod:
        return RegularizedMethod(model, *self._settings, self.jitter)


@dataclass(frozen=True)
class RegularizedMethod(BootstrapMethod):
    """Moves the copies by a kernel after resampling, or jitters the parameters at each step."""

    jitter: Any

    @property
    def counts_error(self) -> bool:
        return super().counts_error and _is_auto(self.jitter)

    def move(
        self, before: Particles, after: Particles, row: Row, generator: torch.Generator
    ) -> Particles:
        if not _is_auto(self.jitter):
            return after
        model, states = self.model, before.states
        if self.has_constants and self.counts_error and has_room(model, states.shape[-2]):
            # One kernel for all would merge a constant's modes, which nothing parts again.
            return set_apart(model, generator, False, after)
        dynamics, unknowns = model.dynamics, model.unknowns
        points = torch.cat([states, _continuous_latent(unknowns, before.values)], -1)
        # With nothing else to renew them, noiseless states must keep the kernel's extra spread.
        widens = not (
            dynamics.is_noisy
            or unknowns.size
            or dynamics.is_random(states[..., 0, :], row.context, row.gap)
        )
        assert after.ancestors is not None
        moved = _kernel_move(points, before.log_weights, after.ancestors, widens, generator)
        states, latent = moved.split([model.grid.size, unknowns.size], -1)
        if dynamics.function.draws:  # counts of individuals stay whole
            is_count = (before.states == before.states.round()).all(-2, keepdim=True)
            states = after.states.where(is_count, states)
        values = after.values.where(unknowns.discrete, unknowns.values(latent))
        return replace(after, states=model.domain.clip(states.contiguous()), values=values)

    def walk(self, belief: Particles, row: Row, generator: torch.Generator) -> Particles:
        belief = super().walk(belief, row, generator)
        if _is_auto(self.jitter):
            return belief
        return replace(belief, values=jittered(self.model, belief.values, self.jitter, generator))


@dataclass(frozen=True, kw_only=True)
class NestedParticles(Particles):
    """Each run of ``n_inner`` states belongs to one particle of the parameters."""

    n_inner: int


@dataclass(eq=False, repr=False)
class NestedParticleFilter(BootstrapParticleFilter):
    """The filter of Crisan and Míguez: each parameter particle runs a bootstrap filter of its own.

    Both layers run as one batch of ``n_particles * n_inner`` states.

    Parameters
    ----------
    model : StateSpaceModel
    n_particles : int, optional
        Of the parameters. By default 200, which doubles, up to 1600, as a long record needs it for
        constant ones.
    n_inner : int, default=100
        Of the state, for each parameter particle.
    jitter : "auto", float or dict, default="auto"
        As for :class:`RegularizedParticleFilter`, but on the parameters alone.
    resampling, resample_threshold, max_history, max_delay, random_state, device, dtype, verbose
        As for :class:`BootstrapParticleFilter`.
    method, outlier_threshold, on_failure, executor, compile
        As for :class:`BootstrapParticleFilter`.

    Examples
    --------
    >>> import scipy.stats as st, skda
    >>> model = skda.StateSpaceModel(
    ...     skda.Map(lambda x, p: x, noise_std=lambda x, p: p["level"]),
    ...     skda.Sensor(noise_std=0.5),
    ...     skda.Gaussian([0.0], std=1.0),
    ...     params={"level": st.uniform(0, 3)},
    ... )
    >>> data = model.simulate(range(100), random_state=0, params={"level": 1.0})
    >>> round(skda.NestedParticleFilter(model, random_state=0).fit(data).params_["level"])
    1
    """

    _: KW_ONLY
    n_inner: int = 100
    jitter: Any = "auto"

    _belief_schema = PARTICLES.extended(NestedParticles, "n_inner")

    def _check(self, model: BoundModel) -> None:
        super()._check(model)
        _check_jitter(self.jitter, model)

    def _checked_size(self) -> int:
        check_integer("n_particles", self.n_particles, 2, [None])
        check_integer("n_inner", self.n_inner, 1)
        return (self.n_particles or _DEFAULT_OUTER) * self.n_inner

    def build(self, model: BoundModel) -> BootstrapMethod:
        return NestedMethod(model, *self._settings, self.jitter, self.n_inner)


@dataclass(frozen=True)
class NestedMethod(BootstrapMethod):
    """Both layers as one set of particles, whose weights are the outer times the inner ones."""

    jitter: Any
    n_inner: int

    @property
    def counts_error(self) -> bool:
        return super().counts_error and _is_auto(self.jitter)

    @property
    def first_size(self) -> int:
        return self.n_particles or _DEFAULT_OUTER

    def grown(self, belief: Particles, row: Row) -> Particles:
        most_doublings = 0 if self.n_particles else _MOST_DOUBLINGS
        return large_enough(belief, self.first_size, most_doublings, row, self.n_inner)

    def batch_size(self, n_values: int) -> int:
        return 1

    def start(self, generator: torch.Generator) -> Particles:
        model = self.model
        states = model.first_states(self.first_size * self.n_inner, generator)
        latent = normal((*model.batch, self.first_size, model.unknowns.size), states, generator)
        values = model.unknowns.values(latent).repeat_interleave(self.n_inner, -2)
        states = model.first_states_given(states, values, generator)
        error = states.new_zeros(model.batch) if self.has_constants and self.counts_error else None
        weights = even_weights(states)
        return NestedParticles(states, values, *weights, error=error, n_inner=self.n_inner)

    def resized(self, belief: Particles, generator: torch.Generator) -> Particles:
        belief = cast(NestedParticles, belief)
        log_weights = belief.log_weights.view(-1, belief.n_inner)
        n = self.n_particles or len(log_weights)
        if log_weights.shape == (n, self.n_inner):
            return belief
        outer = log_weights.logsumexp(1).softmax(0)
        parents = resample(outer, generator, self.resampling, n)
        within = resample(log_weights[parents].softmax(1), generator, self.resampling, self.n_inner)
        chosen = offspring(belief, (belief.n_inner * parents[:, None] + within).flatten())
        return self.confined(replace(chosen, n_inner=self.n_inner))

    def select(self, belief: Particles, row: Row, generator: torch.Generator) -> Particles:
        """Resample and jitter the outer layer, and then resample each uneven inner filter."""
        n_inner, unknowns = self.n_inner, self.model.unknowns
        log_weights, values = belief.log_weights.view(-1, n_inner), belief.values[::n_inner]
        outer, parents = log_weights.logsumexp(1), torch.arange(len(values), device=values.device)
        inner = (log_weights - outer[:, None]).nan_to_num(-math.log(n_inner), 0, -math.inf)
        if self.is_uneven(outer.softmax(0)):
            parents = resample(outer.softmax(0), generator, self.resampling)
            belief = belief.with_error(1 / effective_size(outer.softmax(0)))
            if self.has_constants and self.counts_error:
                values, error = values_set_apart(unknowns, values[parents], generator)
                belief = belief.with_error(error)
            elif _is_auto(self.jitter) and unknowns.size:
                moved = _kernel_move(
                    _continuous_latent(unknowns, values), outer, parents, False, generator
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

    def renewed(self, forecast: Particles, row: Row, generator: torch.Generator) -> Particles:
        """Renew the states within each inner filter, as if those were series."""
        if not has_room(self.model, self.n_inner):
            return forecast
        log_weights = forecast.log_weights.view(-1, self.n_inner)
        log_weights = log_weights.log_softmax(1).nan_to_num(-math.log(self.n_inner), 0, -math.inf)
        states, values = (
            own.unflatten(0, log_weights.shape) for own in (forecast.states, forecast.values)
        )
        inner = Particles(states, values, log_weights, log_weights.exp())
        found = where_dwindled(self.model, inner, row, generator, holds_values=True)
        return forecast if found is inner else replace(forecast, states=found.states.flatten(0, 1))

    def collapses(self, update: Update[Particles]) -> Tensor | None:
        outer = update.belief.weights.view(-1, self.n_inner).sum(1)
        is_few = effective_size(outer) < min(LEAST_COUNT if self.adapts else FEW, len(outer) / 10)
        return is_few if is_few else super().collapses(update)

    def from_draws(
        self, forecast: Particles, draws: Tempered, row: Row, generator: torch.Generator
    ) -> Particles:
        """Keep one draw for each inner filter, and give it states that go with its parameters."""
        flat = super().from_draws(forecast, draws, row, generator)
        if not self.model.unknowns.size:
            return flat
        index = torch.arange(len(flat.weights), device=flat.weights.device)
        index = index - index % self.n_inner
        mixture = fit_mixture(self.model, flat, generator, holds_values=True)
        white = normal(mixture.white.shape, mixture.white, generator)
        states, values, _ = placed(self.model, flat, mixture, index, white)
        return replace(
            flat.with_error(self.n_inner / len(index)),
            states=states,
            values=values,
            ancestors=None if flat.ancestors is None else flat.ancestors[index],
            earlier=flat.earlier and flat.earlier.picked(index),
        )


def _kernel_move(
    points: Tensor, log_weights: Tensor, ancestors: Tensor, widens: bool, generator: torch.Generator
) -> Tensor:
    """Move ``x = points[ancestors]``, ``(..., n, size)``, by a Gaussian kernel.

    The result is ``mean + a (x - mean) + h z @ root``, for the root of the points' weighted
    covariance and Silverman's bandwidth h. With ``a = sqrt(1 - h^2)`` it keeps their mean and
    covariance; if it ``widens``, a is one.
    """
    *batch, n, size = points.shape
    weights = temper(log_weights, min(_PARTICLES_PER_DIMENSION * size, n / 4))
    root = Normal.of(points, weights).root
    # Particles that nothing else renews need a wider kernel, the fewer of them count.
    count = effective_size(log_weights.softmax(-1)) if widens else points.new_full((), n)
    bandwidth = _SCALE * (4 / (count * (size + 2))) ** (1 / (size + 4))
    bandwidth = bandwidth.clamp(max=1)[..., None, None]
    chosen = pick_rows(points, ancestors)
    if not widens:
        chosen = chosen.mean(-2, keepdim=True).lerp(chosen, (1 - bandwidth**2).sqrt())
    return chosen.add_(normal((*batch, n, root.shape[-2]), points, generator) @ (bandwidth * root))


def _continuous_latent(unknowns: Unknowns, values: Tensor) -> Tensor:
    """Latent coordinates, with zero for discrete parameters, which no kernel can move."""
    return unknowns.latent(values).masked_fill(unknowns.discrete, 0)


def _is_auto(jitter: Any) -> bool:
    return isinstance(jitter, str) and jitter == "auto"


def _check_jitter(jitter: Any, model: BoundModel) -> None:
    if _is_auto(jitter):
        return
    if not model.unknowns.size:
        raise ValueError(
            f"jitter={jitter!r} acts on unknown parameters, and the model has none. Use 'auto'."
        )
    read_jitter(jitter, model.unknowns)
    warn_of_discrete_priors(model, f"jitter={jitter!r}")
