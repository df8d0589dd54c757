"""The Rao-Blackwellized particle filter."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import cast

import numpy as np
import torch
from torch import Tensor

from skda._random import normal
from skda.core._beliefs import Particles, Update
from skda.core._resampling import resample
from skda.core.updates._weights import offspring
from skda.methods._method import Alarm, Traits
from skda.methods.particles._bootstrap import BootstrapMethod
from skda.methods.particles._path_posterior import GridPosterior, PathParticles, SumsPosterior
from skda.methods.particles._structure import (
    Structure,
    find_structure,
    require_blind_sensors,
    require_blind_start,
)
from skda.model.bound._model import BoundModel
from skda.model.bound._rows import Row
from skda.model.calling._context import Context

_DENSITY_POINTS, _DENSITY_PARTICLES, _DENSITY_REACH = 600, 4000, 8.0
_MAX_CELL_SHARE = 0.8


@dataclass(frozen=True)
class RaoBlackwellMethod(BootstrapMethod):
    """For a model with unknown parameters. With none it would be the bootstrap filter."""

    uses_grid: bool
    n_grid: int

    @cached_property
    def traits(self) -> Traits:
        return replace(super().traits, compares_runs=True, takes_scenarios=False)

    def start(self, generator: torch.Generator) -> Particles:
        require_blind_start(self.model)
        return PathParticles(**vars(super().start(generator)))

    def predict(self, belief: Particles, row: Row, generator: torch.Generator) -> Particles:
        belief = cast(PathParticles, belief)
        require_blind_sensors(self.model, row.observation, belief.states)
        if belief.structure is None:
            found = find_structure(self.model, row.context, belief.states)
            belief = replace(
                belief, structure=Structure(found.enters, found.on_grid | self.uses_grid)
            )
            for posterior in self._posteriors(belief):
                belief = posterior.start(belief)
        return super().predict(belief, row, generator)

    def propagate(self, belief: Particles, row: Row, generator: torch.Generator) -> Particles:
        belief = cast(PathParticles, belief)
        dynamics, posteriors = self.model.dynamics, self._posteriors(belief)
        x, values = belief.states, belief.values.clone()
        for posterior in posteriors:
            posterior.redraw(belief, values, generator)
        belief = replace(belief, values=values)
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
            own, white = drift(context.per_member, 1), normal(x.shape, x, generator)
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
    if repeats > 1:
        x = x.repeat_interleave(repeats, 0)
    return model.dynamics.function.on_state(x, context.with_members(values))
