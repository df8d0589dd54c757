"""The particle filters that jitter: regularized and nested."""

import math
from typing import Any

import torch
from torch import Tensor

from skda._random import RandomState, normal
from skda.core._resampling import resample
from skda.core.updates._kernel_move import kernel_move
from skda.estimator._arguments import DefaultSize, check_integer
from skda.estimator._run import Belief
from skda.filters._parameters import jittered, read_jitter
from skda.filters._particle_base import ParticleFilter, even_weights, offspring, watch_diversity
from skda.filters._requirements import warn_of_discrete_priors
from skda.model._state_space import StateSpaceModel
from skda.model.bound._model import BoundModel
from skda.model.bound._rows import Row
from skda.model.bound._unknowns import Unknowns


class RegularizedParticleFilter(ParticleFilter):
    """A particle filter that sets resampled copies apart, for parameters and noiseless dynamics.

    Parameters
    ----------
    model : StateSpaceModel
    n_particles : int, default=1000
        If it is not given, a larger ``initial`` ensemble is used whole.
    jitter : "auto", float or dict, default="auto"
        ``"auto"`` smooths states and parameters together after each resampling, with a kernel
        shaped like the cloud. A number, or a dict by name, is a standard deviation added to the
        parameters alone at every step, reflected at their priors' bounds.
    resampling, resample_threshold, max_history, random_state, device, dtype, verbose
        As for :class:`BootstrapParticleFilter`.
    outlier_threshold, executor, compile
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

    def __init__(
        self,
        model: StateSpaceModel,
        *,
        n_particles: int = DefaultSize(1000),
        jitter: Any = "auto",
        resampling: str = "systematic",
        resample_threshold: float = 0.5,
        outlier_threshold: float | None = None,
        executor: Any = None,
        compile: bool = False,
        max_history: int | None = None,
        random_state: RandomState = None,
        device: Any = "cpu",
        dtype: Any = "float64",
        verbose: bool = False,
    ) -> None:
        self.model = model
        self.n_particles = n_particles
        self.jitter = jitter
        self.resampling = resampling
        self.resample_threshold = resample_threshold
        self.outlier_threshold = outlier_threshold
        self.executor = executor
        self.compile = compile
        self.max_history = max_history
        self.random_state = random_state
        self.device = device
        self.dtype = dtype
        self.verbose = verbose

    def _check(self, model: BoundModel) -> None:
        super()._check(model)
        _check_jitter(self.jitter, model)

    def _move(
        self,
        model: BoundModel,
        before: Belief,
        after: Belief,
        step: Row,
        generator: torch.Generator,
    ) -> Belief:
        if not _is_auto(self.jitter):
            return after
        dynamics, unknowns, states = model.dynamics, model.unknowns, before["states"]
        cloud = torch.cat([states, _smooth_part(unknowns, before["values"])], 1)
        # With nothing else to renew them, noiseless states must keep the kernel's extra spread.
        widens = not (
            dynamics.is_noisy
            or unknowns.size
            or dynamics.is_random(states[0], step.context, step.gap)
        )
        moved = kernel_move(cloud, before["log_weights"], after["ancestors"], widens, generator)
        states, latent = moved.split([model.grid.size, unknowns.size], 1)
        return {
            **after,
            "states": model.domain.clip(states.contiguous()),
            "values": after["values"].where(unknowns.discrete, unknowns.values(latent)),
        }

    def _propagate(
        self, model: BoundModel, belief: Belief, step: Row, generator: torch.Generator
    ) -> Belief:
        if not _is_auto(self.jitter):
            belief = {
                **belief,
                "values": jittered(model, belief["values"], self.jitter, generator),
            }
        return super()._propagate(model, belief, step, generator)


class NestedParticleFilter(ParticleFilter):
    """The filter of Crisan and Míguez: each parameter particle runs a bootstrap filter of its own.

    Both layers run as one batch of ``n_particles * n_inner`` states.

    Parameters
    ----------
    model : StateSpaceModel
    n_particles : int, default=200
        Of the parameters.
    n_inner : int, default=100
        Of the state, for each parameter particle.
    jitter : "auto", float or dict, default="auto"
        As for :class:`RegularizedParticleFilter`, but on the parameters alone.
    resampling, resample_threshold, max_history, random_state, device, dtype, verbose
        As for :class:`BootstrapParticleFilter`.
    outlier_threshold, executor, compile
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

    def __init__(
        self,
        model: StateSpaceModel,
        *,
        n_particles: int = 200,
        n_inner: int = 100,
        jitter: Any = "auto",
        resampling: str = "systematic",
        resample_threshold: float = 0.5,
        outlier_threshold: float | None = None,
        executor: Any = None,
        compile: bool = False,
        max_history: int | None = None,
        random_state: RandomState = None,
        device: Any = "cpu",
        dtype: Any = "float64",
        verbose: bool = False,
    ) -> None:
        self.model = model
        self.n_particles = n_particles
        self.n_inner = n_inner
        self.jitter = jitter
        self.resampling = resampling
        self.resample_threshold = resample_threshold
        self.outlier_threshold = outlier_threshold
        self.executor = executor
        self.compile = compile
        self.max_history = max_history
        self.random_state = random_state
        self.device = device
        self.dtype = dtype
        self.verbose = verbose

    def _check(self, model: BoundModel) -> None:
        check_integer("n_inner", self.n_inner, 1)
        super()._check(model)
        _check_jitter(self.jitter, model)

    def _initialize(self, model: BoundModel, generator: torch.Generator) -> Belief:
        states = model.first_states(self.n_particles * self.n_inner, generator)
        latent = normal((self.n_particles, model.unknowns.size), states, generator)
        values = model.unknowns.values(latent).repeat_interleave(self.n_inner, 0)
        inner = states.new_tensor(self.n_inner, dtype=torch.long)
        return {"states": states, "values": values, "n_inner": inner, **even_weights(states)}

    def _resized(self, model: BoundModel, belief: Belief, generator: torch.Generator) -> Belief:
        log_weights = belief["log_weights"].view(-1, int(belief["n_inner"]))
        if log_weights.shape == (self.n_particles, self.n_inner):
            return belief
        outer = log_weights.logsumexp(1).softmax(0)
        parents = resample(outer, generator, self.resampling, self.n_particles)
        within = resample(log_weights[parents].softmax(1), generator, self.resampling, self.n_inner)
        chosen = offspring(belief, (log_weights.shape[1] * parents[:, None] + within).flatten())
        return {**chosen, "n_inner": belief["n_inner"].new_tensor(self.n_inner)}

    def _select(
        self, model: BoundModel, belief: Belief, step: Row, generator: torch.Generator
    ) -> Belief:
        n_inner, unknowns = int(belief["n_inner"]), model.unknowns
        log_weights, values = belief["log_weights"].view(-1, n_inner), belief["values"][::n_inner]
        outer, parents = log_weights.logsumexp(1), torch.arange(len(values), device=values.device)
        inner = (log_weights - outer[:, None]).nan_to_num(-math.log(n_inner), 0, -math.inf)
        if self._is_uneven(outer.softmax(0)):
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
            values = jittered(model, values, self.jitter, generator)
        weights = inner.exp()
        uneven = 1 / weights.square().sum(1, keepdim=True) < self.resample_threshold * n_inner
        kept = torch.arange(n_inner, device=values.device)
        within = resample(weights, generator, self.resampling).where(uneven, kept)
        chosen = offspring(belief, (n_inner * parents[:, None] + within).flatten())
        log_weights = (outer[:, None] + inner.masked_fill(uneven, -math.log(n_inner))).flatten()
        chosen.update(
            values=values.repeat_interleave(n_inner, 0),
            log_weights=log_weights,
            weights=log_weights.softmax(0),
        )
        return watch_diversity(model, chosen, step)

    def _drift_noise(self, belief: Belief, generator: torch.Generator) -> Tensor:
        n_inner = int(belief["n_inner"])
        values = belief["values"][::n_inner]
        return normal(values.shape, values, generator).repeat_interleave(n_inner, 0)


def _smooth_part(unknowns: Unknowns, values: Tensor) -> Tensor:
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
