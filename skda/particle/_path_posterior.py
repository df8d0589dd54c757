"""The posterior of the parameters given one particle's path: from running sums, or on a grid."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from itertools import combinations_with_replacement
from typing import Any, Self

import numpy as np
import torch
from scipy.sparse.csgraph import connected_components
from torch import Tensor
from torch.special import ndtr, ndtri

from skda._random import make_generator, normal, uniform
from skda.data._clock import Gap
from skda.model._priors import parameter_labels
from skda.model.bound._model import BoundModel
from skda.model.calling._context import Context
from skda.model.sensing._observation import Observation
from skda.model.stepping._noise import Noise
from skda.particle._state import Particles

_N_PROBES = 64
_INSTEAD = "Or use UnitedFilter, RegularizedParticleFilter or NestedParticleFilter."
# Past this many standard deviations, the tail is as good as exponential.
_FAR_TAIL = 30.0
# The drift for given parameters, with each state repeated so many times.
Drift = Callable[[Mapping[str, Tensor], int], Tensor]
_GRID_REACH = 4.5
_ENTRIES_PER_CALL = 300_000


# Which parameter enters which equation, and how, found by probing the model.


@dataclass(frozen=True)
class Structure:
    """``enters`` is ``(parameters, equations)``; ``on_grid`` marks those that are not affine."""

    enters: Tensor
    on_grid: Tensor

    def groups(self, on_grid: bool) -> list[list[int]]:
        """Parameters that are linked through shared equations."""
        linked = self.enters.cpu().numpy().astype(float)
        n_groups, group_of = connected_components(linked @ linked.T)
        groups = [np.flatnonzero(group_of == g).tolist() for g in range(n_groups)]
        return [group for group in groups if bool(self.on_grid[group].any()) == on_grid]


def refusal(reason: str) -> ValueError:
    return ValueError(f"RaoBlackwellizedParticleFilter cannot take this model: {reason} {_INSTEAD}")


def require_path_likelihood(model: BoundModel) -> None:
    dynamics = model.dynamics
    if names := model.unknowns.discrete_names:
        raise refusal(f"{names} have discrete priors. Give them continuous ones.")
    if model.unknowns.drifts:
        raise refusal("a parameter drifts. Make it constant.")
    if model.domain.period is not None and dynamics.scheme == "map":
        raise refusal("a Map may turn an angle by any number of whole turns. Use scheme='euler'.")
    if model.domain.bounds is not None:
        raise refusal("clipping to bounds changes the likelihood of a path. Leave the bounds out.")
    if dynamics.scheme not in ("map", "euler"):
        raise refusal(
            "a path has a known likelihood only under scheme='euler'. Use that, with a small dt."
        )
    if not dynamics.is_noisy:
        raise refusal(
            "without model noise a path has no likelihood. Give the dynamics a noise_std."
        )
    if not dynamics.noise.is_independent and _may_correlate(dynamics.noise.constant):
        raise refusal("its model noise is correlated. Give the dynamics a noise_std.")


def _may_correlate(noise: Noise | None) -> bool:
    if noise is None:  # a function gives the covariance
        return True
    root = noise.colour(torch.ones_like(noise.std).diag())
    return bool(((root.T @ root).triu(1).abs() > 1e-6 * noise.std.outer(noise.std)).any())


def require_blind_start(model: BoundModel) -> None:
    if not model.starts_from_unknowns:
        return
    like = model.like.new_zeros(_N_PROBES, 0)
    first, second = (
        model.first_states_given(like, values, make_generator(0, "probe", like.device))
        for values in _draws(model, like)
    )
    if _differ(first, second).any():
        raise refusal("its initial depends on an unknown parameter. Fix its value.")


def require_blind_sensors(model: BoundModel, observation: Observation, states: Tensor) -> None:
    states = states[:_N_PROBES]
    first, second = (
        observation.with_members(model.unknowns.named(v)) for v in _draws(model, states)
    )
    for reading in observation.readings:
        if _differ(
            reading.log_prob(states, first.context), reading.log_prob(states, second.context)
        ).any():
            raise refusal(
                f"sensor {reading.sensor.name!r} depends on an unknown parameter. Fix its value."
            )


def find_structure(model: BoundModel, context: Context, states: Tensor) -> Structure:
    """Probe around ``states``, with inputs and times shaken so that no chance zero hides a term."""
    unknowns, dynamics = model.unknowns, model.dynamics
    generator = make_generator(0, "probe", states.device)
    states = states[torch.arange(_N_PROBES, device=states.device) % len(states)]
    scale = (states.std(0) + states.abs().mean(0) / 10).nan_to_num(0)
    shaken = states + 3 * scale.where(scale > 0, 1.0) * normal(states.shape, states, generator)
    states = torch.cat([states[: _N_PROBES // 4], shaken[_N_PROBES // 4 :]])
    context = context.with_covariates()
    forcing = {name: v + 0.618 for name, v in context.shared.items() if name not in model.known}
    contexts = [context, context.with_values(forcing).at(1.618 * context.time + 0.618)]

    def f(values: Tensor) -> Tensor:
        named = unknowns.named(values)
        return torch.cat(
            [dynamics.function.on_state(states, c.with_members(named)) for c in contexts]
        )

    first, second = _draws(model, states)
    noise = [
        dynamics.gap_std(states, context.with_members(unknowns.named(v)), Gap(0, 1, 1, n_steps=1))
        for v in (first, second)
    ]
    if _differ(*noise).any():
        raise refusal("its model noise depends on an unknown parameter. Fix its value.")
    base, labels = f(first), parameter_labels(unknowns.shapes)
    swaps = torch.eye(unknowns.size, dtype=torch.bool, device=states.device)
    enters = torch.stack([_differ(base, f(second.where(one, first))).any(0) for one in swaps])
    for label, equations in zip(labels, enters, strict=True):
        if not equations.any():
            raise refusal(f"{label!r} enters no equation of the dynamics. Fix its value.")
        if not (noise[0] > 0).any(0)[equations].all():
            raise refusal(f"{label!r} enters an equation that has no noise. Give it some.")
    ends, middle = f(second), f(first.lerp(second, 0.3))
    size = torch.maximum(base.abs(), ends.abs()) + (ends - base).abs().nanmean(0)
    bent = ((base.lerp(ends, 0.3) - middle).abs() > 1e3 * torch.finfo(size.dtype).eps * size).any(0)
    return Structure(enters, (enters & bent).any(1))


def _draws(model: BoundModel, states: Tensor) -> tuple[Tensor, Tensor]:
    generator = make_generator(1, "probe", states.device)
    first, second = normal((2, len(states), model.unknowns.size), states, generator)
    return model.unknowns.values(first), model.unknowns.values(second)


def _differ(first: Tensor, second: Tensor) -> Tensor:
    return (first != second) & first.isfinite() & second.isfinite()


# Draws from a truncated normal, however far in its tail the interval lies.


def truncated_normal(
    mean: Tensor, std: Tensor, low: Tensor, high: Tensor, generator: torch.Generator
) -> Tensor:
    share = uniform(mean.shape, mean, generator).cpu().double()
    centre, scale = mean.cpu().double(), std.cpu().double()
    a, b = ((bound.cpu().double() - centre) / scale for bound in (low, high))
    # Mirrored into the lower tail, where probabilities keep their precision.
    flipped = a + b > 0
    a, b = torch.where(flipped, -b, a), torch.where(flipped, -a, b)
    below, above = (torch.erfc(-bound / 2**0.5) / 2 for bound in (a, b))
    z = ndtri(below.lerp(above, share))
    if b.min() < -_FAR_TAIL:
        far = b + torch.log1p((1 - share) * torch.expm1(b * (b - a))) / -b
        z = torch.where(b < -_FAR_TAIL, far, z)
    return (centre + scale * torch.where(flipped, -z, z)).to(mean).clamp(low, high)


# The posterior of the parameters given one particle's path: from running sums, or on a grid.
#
# With ``dx = f(x, theta) dt + sigma dW``, a step adds ``u . e - |u|^2 / 2`` to the log-likelihood
# of
# another theta, where e is the step's standard normal draw and ``u = (f' - f) sqrt(dt) / sigma``.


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
