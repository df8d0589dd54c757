"""The posterior of the parameters given one particle's path: from running sums, or on a grid.

With ``dx = f(x, theta) dt + sigma dW``, a step adds ``u . e - |u|^2 / 2`` to the log-likelihood of
other parameters, whose drift is g. Here e is the step's standard normal draw, and
``u = (g - f) sqrt(dt) / sigma``.

For each gap, a posterior is asked to ``redraw`` the parameters, to ``open`` its totals, to ``add``
each step, and to ``close`` them into the belief. ``add`` gets f as ``own``, ``sqrt(dt) / sigma`` as
``gain`` and e as ``white``. ``log_density`` gives one parameter's posterior at some points, up to a
constant, ``(particles, points)``.
"""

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


@dataclass(frozen=True)
class Structure:
    """Which parameter ``enters`` which equation, ``(parameters, equations)``.

    ``on_grid`` marks the parameters in which the drift is not affine.
    """

    enters: Tensor
    on_grid: Tensor

    def groups(self, on_grid: bool) -> list[list[int]]:
        """The groups of parameters that share equations: those on a grid, or the others."""
        linked = self.enters.cpu().numpy().astype(float)
        n_groups, group_of = connected_components(linked @ linked.T)
        groups = [np.flatnonzero(group_of == g).tolist() for g in range(n_groups)]
        return [group for group in groups if bool(self.on_grid[group].any()) == on_grid]


@dataclass(frozen=True)
class PathParticles(Particles):
    """Particles, each with its path's likelihood of the parameters, as ``sums`` or on a ``grid``.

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
        """Draw ``values`` in place, by Metropolis within Gibbs.

        That is exact for a lone parameter with a uniform or a normal prior.
        """
        unknowns = self._unknowns
        for group in self._groups:
            if len(group) > 1:
                self._redraw_jointly(belief.sums[:, group], group, values, generator)
            for k in group:
                precision, information = self._conditional(belief.sums, values, k)
                # A normal prior joins the proposal as it is; a flat one adds nothing.
                stand_in = (1e-8 if unknowns.family(k) == "uniform" else 1) / unknowns.scale[k] ** 2
                total = precision + stand_in
                mean = (information + stand_in * unknowns.median[k]) / total
                offered = truncated_normal(
                    mean, total.rsqrt(), unknowns.low[k], unknowns.high[k], generator
                )
                if unknowns.family(k) not in ("uniform", "norm"):
                    log_ratio = self._log_acceptance(k, offered, values[:, k])
                    accepted = uniform(log_ratio.shape, log_ratio, generator).log() < log_ratio
                    offered = offered.where(accepted, values[:, k])
                values[:, k] = offered

    def log_density(self, belief: PathParticles, k: int, points: Tensor) -> Tensor:
        precision, information = self._conditional(belief.sums, belief.values, k)
        centre = points.mean()
        offset, slope = points - centre, information - precision * centre
        return (
            slope[:, None] * offset
            - precision[:, None] * offset**2 / 2
            + self._unknowns.log_prior(k, points)
        )

    def _conditional(self, sums: Tensor, values: Tensor, k: int) -> tuple[Tensor, Tensor]:
        """The k-th parameter's ``A_kk`` and ``b_k - sum_j A_kj theta_j``, over the others j."""
        group = next(group for group in self._groups if k in group)
        others = [rank for rank, j in enumerate(group) if j != k]
        coupling = (sums[:, k, others] * values[:, [group[rank] for rank in others]]).sum(1)
        return sums[:, k, group.index(k)], sums[:, k, -1] - coupling

    def _redraw_jointly(
        self, sums: Tensor, group: list[int], values: Tensor, generator: torch.Generator
    ) -> None:
        """One Metropolis step for a whole group, along ridges where Gibbs would barely move."""
        scale, median = self._unknowns.scale[group], self._unknowns.median[group]
        precision = sums[..., : len(group)]
        factor = torch.linalg.cholesky_ex(
            scale[:, None] * precision * scale + torch.diag(scale / scale)
        )[0]
        information = (scale * (sums[..., -1] - precision @ median))[..., None]
        white = torch.linalg.solve_triangular(factor, information, upper=False)
        white = white + normal(information.shape, information, generator)
        offered = (
            median + scale * torch.linalg.solve_triangular(factor.mT, white, upper=True)[..., 0]
        )
        ratios = [self._log_acceptance(k, offered[:, r], values[:, k]) for r, k in enumerate(group)]
        log_ratio = torch.stack(ratios).sum(0)
        accepted = uniform(log_ratio.shape, log_ratio, generator).log() < log_ratio
        values[:, group] = offered.where(accepted[:, None], values[:, group])

    def _log_acceptance(self, k: int, offered: Tensor, current: Tensor) -> Tensor:
        """The Metropolis log ratio: of the prior to the normal that stood in for it."""

        def excess(values: Tensor) -> Tensor:
            z = (values - self._unknowns.median[k]) / self._unknowns.scale[k]
            return self._unknowns.log_prior(k, values) + z.square() / 2

        return excess(offered) - excess(current)


class GridPosterior:
    """Any other parameter, with the log-likelihood at the centre of each cell of a grid.

    A belief's ``grid`` is ``(particles, parameters, cells)``.
    """

    def __init__(
        self, model: BoundModel, structure: Structure, groups: list[list[int]], n_grid: int
    ) -> None:
        unknowns, labels = model.unknowns, parameter_labels(model.unknowns.shapes)
        for group in (group for group in groups if len(group) > 1):
            raise _refusal(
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
            others = drift(self._named(values.flatten(0, 1)), len(some))
            u = (others.unflatten(0, (len(own), -1)) - own[:, None]).mul_(gain[:, None])
            terms = white[:, None].sub(u, alpha=0.5).mul_(u) @ self._enters.T
            self._added[:, :, start : start + width] += terms.mT

    def close(self, belief: PathParticles) -> PathParticles:
        grid = (belief.grid + self._added).nan_to_num(-math.inf, -math.inf, -math.inf)
        return replace(belief, grid=grid - grid.amax(2, keepdim=True))

    def redraw(self, belief: PathParticles, values: Tensor, generator: torch.Generator) -> None:
        """Draw ``values`` in place: a cell by its posterior, and a point evenly within it."""
        cumulative = (belief.grid + self._log_prior).softmax(2).cumsum(2)
        pick, within = uniform((2, *cumulative.shape[:2], 1), values, generator)
        cell = torch.searchsorted(cumulative, pick).clamp(max=cumulative.shape[2] - 1)
        edges = self.edges.expand(len(values), -1, -1)
        drawn = edges.gather(2, cell).lerp(edges.gather(2, cell + 1), within)
        values[:, self.parameters] = drawn[..., 0]

    def log_density(self, belief: PathParticles, k: int, points: Tensor) -> Tensor:
        row = self.parameters.index(k)
        edges = self.edges[row]
        cell = (torch.searchsorted(edges, points) - 1).clamp(0, len(edges) - 2)
        return (belief.grid[:, row] + self._log_prior[row] - edges.diff().log())[:, cell]


def truncated_normal(
    mean: Tensor, std: Tensor, low: Tensor, high: Tensor, generator: torch.Generator
) -> Tensor:
    """Draw from ``N(mean, std^2)`` between two bounds, however far in its tail they lie."""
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


def find_structure(model: BoundModel, context: Context, states: Tensor) -> Structure:
    """Find which parameter enters which equation, and how, by probing the drift near ``states``.

    States, inputs and times are perturbed, so that no chance zero hides a term.
    """
    unknowns, dynamics = model.unknowns, model.dynamics
    generator = make_generator(0, "probe", states.device)
    states = states[torch.arange(_N_PROBES, device=states.device) % len(states)]
    scale = (states.std(0) + states.abs().mean(0) / 10).nan_to_num(0)
    perturbed = states + 3 * scale.where(scale > 0, 1.0) * normal(states.shape, states, generator)
    states = torch.cat([states[: _N_PROBES // 4], perturbed[_N_PROBES // 4 :]])
    context = context.with_covariates()
    forcing = {name: v + 0.618 for name, v in context.shared.items() if name not in model.known}
    contexts = [context, context.with_values(forcing).at(1.618 * context.time + 0.618)]

    def f(values: Tensor) -> Tensor:
        named = unknowns.named(values)
        return torch.cat(
            [dynamics.function.on_state(states, c.with_members(named)) for c in contexts]
        )

    first, second = _prior_draws(model, states)
    noise = [
        dynamics.gap_std(states, context.with_members(unknowns.named(v)), Gap(0, 1, 1, n_steps=1))
        for v in (first, second)
    ]
    if _differ(*noise).any():
        raise _refusal("its model noise depends on an unknown parameter. Fix its value.")
    base, labels = f(first), parameter_labels(unknowns.shapes)
    swaps = torch.eye(unknowns.size, dtype=torch.bool, device=states.device)
    enters = torch.stack([_differ(base, f(second.where(one, first))).any(0) for one in swaps])
    for label, equations in zip(labels, enters, strict=True):
        if not equations.any():
            raise _refusal(f"{label!r} enters no equation of the dynamics. Fix its value.")
        if not (noise[0] > 0).any(0)[equations].all():
            raise _refusal(f"{label!r} enters an equation that has no noise. Give it some.")
    ends, middle = f(second), f(first.lerp(second, 0.3))
    size = torch.maximum(base.abs(), ends.abs()) + (ends - base).abs().nanmean(0)
    is_nonlinear = (
        (base.lerp(ends, 0.3) - middle).abs() > 1e3 * torch.finfo(size.dtype).eps * size
    ).any(0)
    return Structure(enters, (enters & is_nonlinear).any(1))


def require_path_likelihood(model: BoundModel) -> None:
    """Refuse a model in which a path has no density that these posteriors can hold."""
    dynamics = model.dynamics
    if names := model.unknowns.discrete_names:
        raise _refusal(f"{names} have discrete priors. Give them continuous ones.")
    if model.unknowns.drifts:
        raise _refusal("a parameter drifts. Make it constant.")
    if model.domain.period is not None and dynamics.scheme == "map":
        raise _refusal("a Map may turn an angle by any number of whole turns. Use scheme='euler'.")
    if model.domain.bounds is not None:
        raise _refusal("clipping to bounds changes the likelihood of a path. Leave the bounds out.")
    if dynamics.scheme not in ("map", "euler"):
        raise _refusal(
            "a path has a known likelihood only under scheme='euler'. Use that, with a small dt."
        )
    if not dynamics.is_noisy:
        raise _refusal(
            "without model noise a path has no likelihood. Give the dynamics a noise_std."
        )
    if not dynamics.noise.is_independent and _may_correlate(dynamics.noise.constant):
        raise _refusal("its model noise is correlated. Give the dynamics a noise_std.")


def require_known_initial(model: BoundModel) -> None:
    """Refuse an ``initial`` that depends on an unknown parameter."""
    if not model.starts_from_unknowns:
        return
    like = model.like.new_zeros(_N_PROBES, 0)
    first, second = (
        model.first_states_given(like, values, make_generator(0, "probe", like.device))
        for values in _prior_draws(model, like)
    )
    if _differ(first, second).any():
        raise _refusal("its initial depends on an unknown parameter. Fix its value.")


def require_known_sensors(model: BoundModel, observation: Observation, states: Tensor) -> None:
    """Refuse a sensor that depends on an unknown parameter."""
    states = states[:_N_PROBES]
    first, second = (
        observation.with_members(model.unknowns.named(v)) for v in _prior_draws(model, states)
    )
    for reading in observation.readings:
        if _differ(
            reading.log_prob(states, first.context), reading.log_prob(states, second.context)
        ).any():
            raise _refusal(
                f"sensor {reading.sensor.name!r} depends on an unknown parameter. Fix its value."
            )


def _may_correlate(noise: Noise | None) -> bool:
    if noise is None:  # a function gives the covariance
        return True
    root = noise.colour(torch.ones_like(noise.std).diag())
    return bool(((root.T @ root).triu(1).abs() > 1e-6 * noise.std.outer(noise.std)).any())


def _refusal(reason: str) -> ValueError:
    return ValueError(f"RaoBlackwellizedParticleFilter cannot take this model: {reason} {_INSTEAD}")


def _prior_draws(model: BoundModel, states: Tensor) -> tuple[Tensor, Tensor]:
    """Two fixed draws of the parameters for each state."""
    generator = make_generator(1, "probe", states.device)
    first, second = normal((2, len(states), model.unknowns.size), states, generator)
    return model.unknowns.values(first), model.unknowns.values(second)


def _differ(first: Tensor, second: Tensor) -> Tensor:
    return (first != second) & first.isfinite() & second.isfinite()
