"""The posterior of the parameters given one particle's path: from running sums, or on a grid.

With ``dx = f(x, theta) dt + sigma dW``, a step adds ``u . e - |u|^2 / 2`` to the log-likelihood of
another theta, where e is the step's standard normal draw and ``u = (f' - f) sqrt(dt) / sigma``.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from itertools import combinations_with_replacement
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor
from torch.special import ndtr

from skda._random import normal, uniform
from skda.core._beliefs import Particles
from skda.methods.particles._structure import Structure, refusal
from skda.methods.particles._truncated_normal import truncated_normal
from skda.model._priors import parameter_labels
from skda.model.bound._model import BoundModel

# The drift for given parameters, with each state repeated so many times.
Drift = Callable[[Mapping[str, Tensor], int], Tensor]

_GRID_REACH = 4.5
_ENTRIES_PER_CALL = 300_000


@dataclass(frozen=True)
class PathParticles(Particles):
    """Each with the posterior of the parameters given its path, as ``sums`` or on a ``grid``.

    The ``structure`` is found at the first step, and kept for the run.
    """

    structure: Structure | None = None
    sums: Any = None
    grid: Any = None

    def picked(self, index: Tensor) -> Self:
        sums, grid = (
            None if part is None else part.index_select(0, index) for part in (self.sums, self.grid)
        )
        return replace(super().picked(index), sums=sums, grid=grid)


class SumsPosterior:
    """Affine parameters: the log-likelihood is ``theta . b - theta' A theta / 2``.

    A belief's ``sums`` holds, for each parameter, its row of A within its group and then its b.
    Groups share no equation, so one call of the drift gives a slope for every group at once.
    """

    def __init__(self, model: BoundModel, structure: Structure, groups: list[list[int]]) -> None:
        self._unknowns, self._groups = model.unknowns, groups
        self.parameters = [k for group in groups for k in group]
        self._width = max(map(len, groups), default=0)
        self._enters = structure.enters.to(model.like)
        # For each rank within a group: the parameters that have it.
        self._ranks = [[g[r] for g in groups if r < len(g)] for r in range(self._width)]

    def start(self, belief: PathParticles) -> PathParticles:
        return replace(belief, sums=belief.values.new_zeros(*belief.values.shape, self._width + 1))

    def open(self, values: Tensor) -> None:
        self._values, self._nudged = values, []
        for rank in self._ranks:
            nudged = values.T.clone(memory_format=torch.contiguous_format).T
            nudged[:, rank] += self._unknowns.scale[rank]
            self._nudged.append(self._unknowns.named(nudged))
        n_terms = self._width * (self._width + 3) // 2
        self._totals = [
            values.new_zeros(len(values), self._enters.shape[1]) for _ in range(n_terms)
        ]

    def add(self, drift: Drift, own: Tensor, gain: Tensor, white: Tensor) -> None:
        slopes = [drift(nudged, 1) - own for nudged in self._nudged]
        # A gain that all particles share is constant too, and waits until the gap's end.
        self._gain = gain if len(gain) == 1 else gain.new_ones(())
        slopes = slopes if len(gain) == 1 else [slope.mul_(gain) for slope in slopes]
        pairs = [*combinations_with_replacement(slopes, 2), *((slope, white) for slope in slopes)]
        for total, pair in zip(self._totals, pairs, strict=True):
            total.addcmul_(*pair)

    def close(self, belief: PathParticles) -> PathParticles:
        added, scale = torch.zeros_like(belief.sums), self._unknowns.scale
        pairs = list(combinations_with_replacement(range(self._width), 2))
        for total, (r, s) in zip(self._totals, pairs, strict=False):
            first, second = ([g[rank] for g in self._groups if s < len(g)] for rank in (r, s))
            entry = total @ (self._enters[first] * self._gain**2).T / (scale[first] * scale[second])
            added[:, first, s], added[:, second, r] = entry, entry
        for total, rank in zip(self._totals[len(pairs) :], self._ranks, strict=True):
            added[:, rank, -1] = total @ (self._enters[rank] * self._gain).T / scale[rank]
        for group in self._groups:
            added[:, group, -1] += (
                added[:, group, : len(group)] * self._values[:, None, group]
            ).sum(2)
        return replace(belief, sums=belief.sums + added)

    def redraw(self, belief: PathParticles, values: Tensor, generator: torch.Generator) -> None:
        """In place: exact for a lone uniform or normal parameter, else Metropolis within Gibbs."""
        unknowns = self._unknowns
        for group in self._groups:
            if len(group) > 1:
                self._redraw_jointly(belief.sums[:, group], group, values, generator)
            for k in group:
                precision, pull = self._conditional(belief.sums, values, k)
                # A normal prior joins the proposal as it is; a flat one adds nothing.
                stand_in = (1e-8 if unknowns.family(k) == "uniform" else 1) / unknowns.scale[k] ** 2
                total = precision + stand_in
                mean = (pull + stand_in * unknowns.median[k]) / total
                offered = truncated_normal(
                    mean, total.rsqrt(), unknowns.low[k], unknowns.high[k], generator
                )
                if unknowns.family(k) not in ("uniform", "norm"):
                    gain = self._prior_excess(k, offered) - self._prior_excess(k, values[:, k])
                    offered = offered.where(
                        uniform(gain.shape, gain, generator).log() < gain, values[:, k]
                    )
                values[:, k] = offered

    def log_density(self, belief: PathParticles, k: int, points: Tensor) -> Tensor:
        precision, pull = self._conditional(belief.sums, belief.values, k)
        centre = points.mean()
        offset, slope = points - centre, pull - precision * centre
        return (
            slope[:, None] * offset
            - precision[:, None] * offset**2 / 2
            + self._unknowns.log_prior(k, points)
        )

    def _conditional(self, sums: Tensor, values: Tensor, k: int) -> tuple[Tensor, Tensor]:
        group = next(group for group in self._groups if k in group)
        others = [rank for rank, j in enumerate(group) if j != k]
        coupling = (sums[:, k, others] * values[:, [group[rank] for rank in others]]).sum(1)
        return sums[:, k, group.index(k)], sums[:, k, -1] - coupling

    def _redraw_jointly(
        self, sums: Tensor, group: list[int], values: Tensor, generator: torch.Generator
    ) -> None:
        """Along the ridges on which one parameter at a time would barely move."""
        scale, median = self._unknowns.scale[group], self._unknowns.median[group]
        precision = sums[..., : len(group)]
        factor = torch.linalg.cholesky_ex(
            scale[:, None] * precision * scale + torch.diag(scale / scale)
        )[0]
        pull = (scale * (sums[..., -1] - precision @ median))[..., None]
        white = torch.linalg.solve_triangular(factor, pull, upper=False) + normal(
            pull.shape, pull, generator
        )
        offered = (
            median + scale * torch.linalg.solve_triangular(factor.mT, white, upper=True)[..., 0]
        )
        gain = torch.stack(
            [
                self._prior_excess(k, offered[:, r]) - self._prior_excess(k, values[:, k])
                for r, k in enumerate(group)
            ]
        ).sum(0)
        accepted = uniform(gain.shape, gain, generator).log() < gain
        values[:, group] = offered.where(accepted[:, None], values[:, group])

    def _prior_excess(self, k: int, values: Tensor) -> Tensor:
        """The log prior less that of the normal which stands in for it."""
        z = (values - self._unknowns.median[k]) / self._unknowns.scale[k]
        return self._unknowns.log_prior(k, values) + z.square() / 2


class GridPosterior:
    """Any other parameter. A belief's ``grid`` holds the log-likelihood in each of its cells."""

    def __init__(
        self, model: BoundModel, structure: Structure, groups: list[list[int]], n_grid: int
    ) -> None:
        unknowns, labels = model.unknowns, parameter_labels(model.unknowns.shapes)
        for group in (group for group in groups if len(group) > 1):
            raise refusal(
                f"{[labels[k] for k in group]} share an equation, which a grid for each cannot "
                "hold. Write the drift affine in them, and use method='auto'."
            )
        self._named = unknowns.named
        self.parameters = [group[0] for group in groups]
        self._enters = structure.enters[self.parameters].to(model.like)
        steps = model.like.new_tensor(np.linspace(0, 1, n_grid + 1))[:, None]
        by_quantile = unknowns.values((_GRID_REACH * (2 * steps - 1)).expand(-1, unknowns.size))
        bounded = (unknowns.high - unknowns.low).isfinite()
        edges = unknowns.low.lerp(unknowns.high, steps).where(bounded, by_quantile)
        self._log_prior = ndtr(unknowns.latent(edges)).diff(dim=0).log().T[self.parameters]
        self.edges = edges.T[self.parameters].contiguous()

    def start(self, belief: PathParticles) -> PathParticles:
        return replace(belief, grid=self._zeros(belief.values))

    def _zeros(self, values: Tensor) -> Tensor:
        return values.new_zeros(len(values), *self._log_prior.shape)

    def open(self, values: Tensor) -> None:
        self._values, self._added = values, self._zeros(values)

    def add(self, drift: Drift, own: Tensor, gain: Tensor, white: Tensor) -> None:
        centres = (self.edges[:, 1:] + self.edges[:, :-1]).T / 2
        width = max(_ENTRIES_PER_CALL // own.numel(), 1)
        for start in range(0, len(centres), width):
            some = centres[start : start + width]
            values = self._values[:, None].repeat(1, len(some), 1)
            values[:, :, self.parameters] = some
            others = drift(self._named(values.flatten(0, 1)), len(some)).unflatten(
                0, (len(own), -1)
            )
            u = (others - own[:, None]).mul_(gain[:, None])
            terms = white[:, None].sub(u, alpha=0.5).mul_(u) @ self._enters.T
            self._added[:, :, start : start + width] += terms.mT

    def close(self, belief: PathParticles) -> PathParticles:
        grid = (belief.grid + self._added).nan_to_num(-math.inf, -math.inf, -math.inf)
        return replace(belief, grid=grid - grid.amax(2, keepdim=True))

    def redraw(self, belief: PathParticles, values: Tensor, generator: torch.Generator) -> None:
        cumulative = (belief.grid + self._log_prior).softmax(2).cumsum(2)
        pick, within = uniform((2, *cumulative.shape[:2], 1), values, generator)
        cell = torch.searchsorted(cumulative, pick).clamp(max=cumulative.shape[2] - 1)
        edges = self.edges.expand(len(values), -1, -1)
        values[:, self.parameters] = edges.gather(2, cell).lerp(edges.gather(2, cell + 1), within)[
            ..., 0
        ]

    def log_density(self, belief: PathParticles, k: int, points: Tensor) -> Tensor:
        row = self.parameters.index(k)
        edges = self.edges[row]
        cell = (torch.searchsorted(edges, points) - 1).clamp(0, len(edges) - 2)
        return (belief.grid[:, row] + self._log_prior[row] - edges.diff().log())[:, cell]
