"""The Rao-Blackwellized particle filter."""

import math
import warnings
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import torch
import xarray as xr
from sklearn.utils.validation import check_is_fitted
from torch import Tensor

from skda._random import RandomState, normal
from skda._warnings import FilterWarning
from skda.core._resampling import resample
from skda.estimator._arguments import DefaultSize, check_choice, check_integer
from skda.estimator._run import Belief
from skda.filters._particle_base import ParticleFilter, context_of, offspring
from skda.filters._path_posterior import GridPosterior, SumsPosterior
from skda.model._priors import parameter_labels
from skda.model._state_space import StateSpaceModel
from skda.model.bound._model import BoundModel
from skda.model.bound._rows import Row
from skda.model.bound._structure import (
    Structure,
    find_structure,
    require_blind_sensors,
    require_path_likelihood,
)
from skda.model.calling._context import Context

_DENSITY_POINTS, _DENSITY_PARTICLES, _DENSITY_REACH = 600, 4000, 8.0
_MAX_CELL_SHARE = 0.8


class RaoBlackwellizedParticleFilter(ParticleFilter):
    """Particles for the state, each with the exact posterior of the parameters given its path.

    It needs no jitter. The dynamics must be a ``Map`` or an ``SDE`` with ``scheme="euler"``, with
    independent noise in every equation that a parameter enters. Parameters may enter the dynamics
    alone, and must be constant. The filter finds out which enters which equation. Affine parameters
    may share an equation or span many; any other must be alone in its equations.

    Parameters
    ----------
    model : StateSpaceModel
    n_particles : int, default=1000
        If it is not given, a larger ``initial`` ensemble is used whole.
    method : {"auto", "grid"}, default="auto"
        ``"auto"`` keeps running sums for affine parameters, and a grid for the rest. ``"grid"``
        uses the grid for all, as published, and costs about ``n_grid`` times as much.
    n_grid : int, default=100
    resampling, resample_threshold, max_history, random_state, device, dtype, verbose
        As for :class:`BootstrapParticleFilter`.
    outlier_threshold, executor
        As for :class:`BootstrapParticleFilter`.

    Examples
    --------
    >>> import numpy as np, scipy.stats as st, skda
    >>> model = skda.systems.lorenz63(rho=st.uniform(18, 32), noise_std=1.0, scheme="euler")
    >>> data = model.simulate(0.05 * np.arange(1, 41), random_state=0, params={"rho": 28.0})
    >>> est = skda.RaoBlackwellizedParticleFilter(model, random_state=0).fit(data)
    >>> abs(float(est.marginal_density("rho").idxmax()) - 28) < 1
    True
    """

    def __init__(
        self,
        model: StateSpaceModel,
        *,
        n_particles: int = DefaultSize(1000),
        method: str = "auto",
        n_grid: int = 100,
        resampling: str = "systematic",
        resample_threshold: float = 0.5,
        outlier_threshold: float | None = None,
        executor: Any = None,
        max_history: int | None = None,
        random_state: RandomState = None,
        device: Any = "cpu",
        dtype: Any = "float64",
        verbose: bool = False,
    ) -> None:
        self.model = model
        self.n_particles = n_particles
        self.method = method
        self.n_grid = n_grid
        self.resampling = resampling
        self.resample_threshold = resample_threshold
        self.outlier_threshold = outlier_threshold
        self.executor = executor
        self.max_history = max_history
        self.random_state = random_state
        self.device = device
        self.dtype = dtype
        self.verbose = verbose

    def marginal_density(self, parameter: str) -> xr.DataArray:
        """The posterior density of one parameter, over the values where it is not negligible.

        Parameters
        ----------
        parameter : str
            A label of ``analysis_["parameter"]``, such as ``"rho"`` or ``"gain[2]"``.
        """
        check_is_fitted(self)
        labels = parameter_labels(self._parameter_shapes)
        check_choice("parameter", parameter, labels)
        model, run = self._running()
        belief, k = run.belief, labels.index(parameter)
        mean, std = (float(moment[k]) for moment in self._parameter_moments(model, belief))
        low = max(float(model.unknowns.low[k]), mean - _DENSITY_REACH * std)
        high = min(float(model.unknowns.high[k]), mean + _DENSITY_REACH * std)
        points = model.like.new_tensor(np.linspace(low, high, 2 * _DENSITY_POINTS + 1)[1::2].copy())
        some = resample(
            belief["weights"], self._side_generator("density", None), n=_DENSITY_PARTICLES
        )
        chosen = offspring(belief, some)
        posterior = next(p for p in self._posteriors(model, belief) if k in p.parameters)
        shares = posterior.log_density(chosen, k, points).softmax(1).nanmean(0)
        density = shares.cpu().numpy() * _DENSITY_POINTS / (high - low)
        return xr.DataArray(density, {parameter: points.cpu().numpy()}, [parameter], "density")

    def _check(self, model: BoundModel) -> None:
        super()._check(model)
        check_choice("method", self.method, ["auto", "grid"])
        check_integer("n_grid", self.n_grid, 2)
        if model.unknowns.size:
            require_path_likelihood(model)

    def _compares_runs(self, model: BoundModel) -> bool:
        return bool(model.unknowns.size)

    def _resized(self, model: BoundModel, belief: Belief, generator: torch.Generator) -> Belief:
        has_sums = "sums" in belief and self.method == "grid"
        if has_sums or ("grid" in belief and belief["grid"].shape[2] != self.n_grid):
            model.warn_once(
                "grid",
                "A run keeps the method and n_grid that it began with. Call fit to change them.",
            )
        return super()._resized(model, belief, generator)

    def _posteriors(self, model: BoundModel, belief: Belief) -> list[SumsPosterior | GridPosterior]:
        """Rebuilt from the belief, so that a run keeps the structure that it first found."""
        structure = Structure(belief["enters"][0], belief["on_grid"][0])
        sums, grid = structure.groups(on_grid=False), structure.groups(on_grid=True)
        n_grid = belief["grid"].shape[2] if "grid" in belief else self.n_grid
        return [
            *([SumsPosterior(model, structure, sums)] if sums else []),
            *([GridPosterior(model, structure, grid, n_grid)] if grid else []),
        ]

    def _forecast(
        self, model: BoundModel, belief: Belief, step: Row, generator: torch.Generator
    ) -> Belief:
        if model.unknowns.size:
            require_blind_sensors(model, step.observation, belief["states"])
        if model.unknowns.size and "enters" not in belief:
            structure = find_structure(model, step.context, belief["states"])
            on_grid = structure.on_grid | (self.method == "grid")
            belief = {**belief, "enters": structure.enters[None], "on_grid": on_grid[None]}
            for posterior in self._posteriors(model, belief):
                belief.update(posterior.start(belief["values"]))
        return super()._forecast(model, belief, step, generator)

    def _propagate(
        self, model: BoundModel, belief: Belief, step: Row, generator: torch.Generator
    ) -> Belief:
        if not model.unknowns.size:
            return super()._propagate(model, belief, step, generator)
        dynamics, posteriors = model.dynamics, self._posteriors(model, belief)
        x, values = belief["states"], belief["values"].clone()
        for posterior in posteriors:
            posterior.redraw(belief, values, generator)
        belief = {**belief, "values": values}
        context = context_of(model, belief, step)
        for posterior in posteriors:
            posterior.open(values)
        gain = None
        for stage in dynamics.steps(step.gap):
            drift = partial(_drift, model, x, context.at(stage.time))
            own, white = drift(context.per_member, 1), normal(x.shape, x, generator)
            duration = stage.noise_weight
            if gain is None or dynamics.has_noise_function:
                like = x if dynamics.has_noise_function else x[:1]
                std = dynamics.colour(torch.ones_like(like), x, context, stage) * math.sqrt(
                    duration
                )
                gain, std = (duration / std).nan_to_num(0, 0, 0), std.expand_as(x).contiguous()
            for posterior in posteriors:
                posterior.add(drift, own, gain, white)
            moved = white.mul_(std).add_(own, alpha=duration)
            x = moved if dynamics.scheme == "map" else moved.add_(x)
        belief["states"] = x
        for posterior in posteriors:
            belief.update(posterior.close(belief))
        return _watch_resolution(belief, step)


def _drift(
    model: BoundModel, x: Tensor, context: Context, values: Mapping[str, Tensor], repeats: int
) -> Tensor:
    if repeats > 1:
        x = x.repeat_interleave(repeats, 0)
    return model.dynamics.function.on_state(x, context.with_members(values))


def _watch_resolution(belief: Belief, step: Row) -> Belief:
    if "grid" not in belief or "coarse" in belief:
        return belief
    marginal = torch.einsum("n,npg->pg", belief["weights"], belief["grid"].softmax(2).nan_to_num())
    if marginal.max() < _MAX_CELL_SHARE:
        return belief
    warnings.warn(
        f"By time {step.observation.when} a parameter's posterior has shrunk into one cell of its "
        "grid, which now limits its accuracy. Raise n_grid, or narrow the prior.",
        FilterWarning,
        stacklevel=2,
    )
    return {**belief, "coarse": marginal.new_ones(())}
