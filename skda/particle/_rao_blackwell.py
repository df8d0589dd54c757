"""The Rao-Blackwellized particle filter of Fang, Gupta and Khammash.

``_path_posterior`` holds each particle's posterior of the parameters.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property, partial
from typing import cast

import numpy as np
import torch
import xarray as xr
from sklearn.utils.validation import check_is_fitted
from torch import Tensor

from skda._checks import check_choice, check_integer
from skda._random import normal
from skda.base._protocol import Alarm, Traits
from skda.base._requirements import require_no_draws, require_one_series
from skda.io._schema import Schema
from skda.linalg._likelihood import Update
from skda.linalg._weights import resample
from skda.model._priors import parameter_labels
from skda.model.bound._model import BoundModel
from skda.model.calling._context import Context
from skda.model.records._rows import Row
from skda.particle._bootstrap import PARTICLES, BootstrapMethod, BootstrapParticleFilter
from skda.particle._path_posterior import (
    GridPosterior,
    PathParticles,
    Structure,
    SumsPosterior,
    find_structure,
    require_known_initial,
    require_known_sensors,
    require_path_likelihood,
)
from skda.particle._renewal import where_dwindled
from skda.particle._state import Particles, offspring
from skda.particle._tempering import Tempered

_DENSITY_POINTS, _DENSITY_PARTICLES, _DENSITY_REACH = 600, 4000, 8.0
_MAX_CELL_SHARE = 0.8


@dataclass(eq=False, repr=False)
class RaoBlackwellizedParticleFilter(BootstrapParticleFilter):
    """Particles for the state, each with the exact posterior of the parameters given its path.

    It needs no jitter. The dynamics must be a ``Map`` or an ``SDE`` with ``scheme="euler"``, with
    independent noise in every equation that a parameter enters. Parameters may enter the dynamics
    alone, and must be constant. The filter finds out which enters which equation. Affine parameters
    may share an equation or span many; any other must be alone in its equations.

    Parameters
    ----------
    model : StateSpaceModel
    n_particles : int, optional
        As for :class:`BootstrapParticleFilter`.
    method : {"auto", "grid", "published"}, default="auto"
        ``"auto"`` keeps running sums for affine parameters, and a grid for the rest. ``"grid"``
        uses the grid for all, and costs about ``n_grid`` times as much. ``"published"`` has that
        grid, and never tempers an update whose weights collapse.
    n_grid : int, default=100
    resampling, resample_threshold, max_history, max_delay, random_state, device, dtype, verbose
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

    _: KW_ONLY
    method: str = "auto"
    n_grid: int = 100
    # It takes one series, and steps the dynamics by itself.
    compile: bool = field(default=False, init=False)
    on_failure: str = field(default="raise", init=False)

    _methods = ("auto", "grid", "published")
    _belief_schema = PARTICLES.or_else(
        structure=PARTICLES.extended(
            PathParticles, "sums grid", structure=Schema(Structure, "enters on_grid")
        )
    )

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
        method = cast(RaoBlackwellMethod, self.build(model))
        generator = self._side_generator("density", None)
        found = method.marginal_density(run.belief, labels.index(parameter), generator)
        points, density = (part.cpu().numpy() for part in found)
        return xr.DataArray(density, {parameter: points}, [parameter], "density")

    def _check(self, model: BoundModel) -> None:
        require_one_series(model, self)
        super()._check(model)
        check_integer("n_grid", self.n_grid, 2)
        if model.unknowns.size:
            require_no_draws(model, self, "the density of a path")
            require_path_likelihood(model)

    def build(self, model: BoundModel) -> BootstrapMethod:
        if not model.unknowns.size:
            return BootstrapMethod(model, *self._settings)
        return RaoBlackwellMethod(model, *self._settings, self.method != "auto", self.n_grid)


@dataclass(frozen=True)
class RaoBlackwellMethod(BootstrapMethod):
    """The bootstrap filter, with each particle's parameters redrawn given its path at each gap.

    The model must have unknown parameters.
    """

    uses_grid: bool
    n_grid: int
    carries_paths = True

    @cached_property
    def traits(self) -> Traits:
        return replace(super().traits, compares_runs=True, takes_scenarios=False)

    def start(self, generator: torch.Generator) -> Particles:
        require_known_initial(self.model)
        return PathParticles(**vars(super().start(generator)))

    def predict(self, belief: Particles, row: Row, generator: torch.Generator) -> Particles:
        belief = cast(PathParticles, belief)
        require_known_sensors(self.model, row.observation, belief.states)
        if belief.structure is None:
            found = find_structure(self.model, row.context, belief.states)
            belief = replace(
                belief, structure=Structure(found.enters, found.on_grid | self.uses_grid)
            )
            for posterior in self._posteriors(belief):
                belief = posterior.start(belief)
        return super().predict(belief, row, generator)

    def select(self, belief: Particles, row: Row, generator: torch.Generator) -> Particles:
        return self._redrawn(super().select(belief, row, generator), belief.error, generator)

    def _redrawn(
        self, belief: Particles, last_error: Tensor | None, generator: torch.Generator
    ) -> Particles:
        """Redraw the parameters given each path, and discount the error since the ``last_error``.

        Resampling harms only the share of their variance that lies between the paths. Two draws
        for one path differ by twice the rest.
        """
        belief, values = cast(PathParticles, belief), belief.values.clone()
        for posterior in self._posteriors(belief):
            posterior.redraw(belief, values, generator)
        if belief.error is None or last_error is None:
            return replace(belief, values=values)
        within = (values - belief.values).var(0) / (values.var(0) + belief.values.var(0))
        share = 1 - within.nan_to_num(0).amin().clamp(max=1)
        return replace(belief, values=values, error=last_error.lerp(belief.error, share))

    def renewed(self, forecast: Particles, row: Row, generator: torch.Generator) -> Particles:
        return where_dwindled(self.model, forecast, row, generator, holds_values=True)

    def from_draws(
        self, forecast: Particles, draws: Tempered, row: Row, generator: torch.Generator
    ) -> Particles:
        """Cross the gap once more with each draw's noise, to add it to the path."""
        found = cast(PathParticles, super().from_draws(forecast, draws, row, generator))
        found = replace(found, error=self._redrawn(found, forecast.error, generator).error)
        if not draws.reran or found.earlier is None:
            return found
        path = self._crossed(found.earlier, row, generator, iter(draws.noise.unbind(-2)))
        return replace(found, sums=path.sums, grid=path.grid)

    def propagate(self, belief: Particles, row: Row, generator: torch.Generator) -> Particles:
        return self._crossed(belief, row, generator, iter(()))

    def _crossed(
        self, belief: Particles, row: Row, generator: torch.Generator, noise: Iterator[Tensor]
    ) -> PathParticles:
        """Cross the gap, with any ``noise`` given, and add each step to the path's likelihood."""
        belief = cast(PathParticles, belief)
        dynamics, posteriors = self.model.dynamics, self._posteriors(belief)
        x, values = belief.states, belief.values
        context = self.seen_by(belief, row).context
        for posterior in posteriors:
            posterior.open(values)
        duration = math.nan

        def members() -> Tensor:
            return x

        for step in dynamics.steps(row.gap, context, members, sampled=True):
            x = step.restarted(x)
            if not step.duration:
                continue
            drift = partial(_drift, self.model, x, step.timed(context))
            own, given = drift(context.per_member, 1), next(noise, None)
            white = normal(x.shape, x, generator) if given is None else given.clone()
            if step.noise_weight != duration or dynamics.noise.function:
                duration = step.noise_weight
                like = x if dynamics.noise.function else x[:1]
                std = dynamics.colour(torch.ones_like(like), x, context, step) * math.sqrt(duration)
                gain, std = (duration / std).nan_to_num(0, 0, 0), std.expand_as(x).contiguous()
            for posterior in posteriors:
                posterior.add(drift, own, gain, white)
            moved = white.mul_(std).add_(own, alpha=duration)
            x = moved if dynamics.scheme == "map" else moved.add_(x)
        for posterior in posteriors:
            belief = posterior.close(belief)
        return replace(belief, states=x)

    def resized(self, belief: Particles, generator: torch.Generator) -> Particles:
        belief = cast(PathParticles, belief)
        has_sums = belief.sums is not None and self.uses_grid
        if has_sums or (belief.grid is not None and belief.grid.shape[2] != self.n_grid):
            self.model.warn_once(
                "grid",
                "A run keeps the method and n_grid that it began with. Call fit to change them.",
            )
        return super().resized(belief, generator)

    def alarms(self, forecast: Particles, update: Update[Particles], row: Row) -> Iterator[Alarm]:
        if (grid := cast(PathParticles, forecast).grid) is not None:
            marginal = torch.einsum("n,npg->pg", forecast.weights, grid.softmax(2).nan_to_num())
            yield Alarm(
                "coarse",
                marginal.max() >= _MAX_CELL_SHARE,
                lambda _: (
                    f"By time {row.observation.when} a parameter's posterior has shrunk into one "
                    "cell of its grid, which now limits its accuracy. Raise n_grid, or narrow the "
                    "prior."
                ),
            )
        yield from super().alarms(forecast, update, row)

    def marginal_density(
        self, belief: PathParticles, k: int, generator: torch.Generator
    ) -> tuple[Tensor, Tensor]:
        """Values of the k-th parameter where its density is not negligible, and that density."""
        unknowns = self.model.unknowns
        mean, std = (float(moment[k]) for moment in self.parameter_moments(belief))
        low = max(float(unknowns.low[k]), mean - _DENSITY_REACH * std)
        high = min(float(unknowns.high[k]), mean + _DENSITY_REACH * std)
        points = np.linspace(low, high, 2 * _DENSITY_POINTS + 1)[1::2]
        values = self.model.like.new_tensor(points.copy())
        chosen = offspring(belief, resample(belief.weights, generator, n=_DENSITY_PARTICLES))
        posterior = next(p for p in self._posteriors(belief) if k in p.parameters)
        shares = posterior.log_density(chosen, k, values).softmax(1).nanmean(0)
        return values, shares * _DENSITY_POINTS / (high - low)

    def _posteriors(self, belief: PathParticles) -> list[SumsPosterior | GridPosterior]:
        model, structure = self.model, belief.structure
        assert structure is not None
        sums, grid = structure.groups(on_grid=False), structure.groups(on_grid=True)
        n_grid = self.n_grid if belief.grid is None else belief.grid.shape[2]
        return [
            *([SumsPosterior(model, structure, sums)] if sums else []),
            *([GridPosterior(model, structure, grid, n_grid)] if grid else []),
        ]


def _drift(
    model: BoundModel, x: Tensor, context: Context, values: Mapping[str, Tensor], repeats: int
) -> Tensor:
    """The drift under other parameters, with each state repeated so many times."""
    if repeats > 1:
        x = x.repeat_interleave(repeats, 0)
    return model.dynamics.function.on_state(x, context.with_members(values))
