"""Iterated filtering (Ionides et al. 2015), which needs no derivative of a random simulator.

The walk has no scale to set. Its covariance over a pass is a multiple of that which the swarm had
over the last pass, and the multiple falls. So it fits itself to ridges, and to priors of any width.
With many parameters it narrows before it has reached the top, and Newton steps go the rest.
"""

from dataclasses import dataclass, replace
from itertools import combinations_with_replacement
from typing import Self, cast

import numpy as np
import torch
from torch import Tensor

from skda._random import make_generator, mix_seed, normal
from skda.base._step import Outcome
from skda.fitting._objective import Coordinates
from skda.fitting._optimizers import Curvature, Optimizer, OptimizeResult, Race, Scoring, with_fixed
from skda.linalg._batch import pick_rows, take
from skda.linalg._weights import resample
from skda.model.bound._unknowns import Unknowns
from skda.model.records._rows import Part, Row, Rows
from skda.particle._bootstrap import BootstrapMethod
from skda.particle._state import Particles

# A walk that the data does not steer spreads by a sixth of its variance. More than six times that
# therefore widens until the data holds it, and less cools it.
_FIRST_MULTIPLE, _LAST_MULTIPLE = 12.0, 0.3
# In the priors' deviations. A longer walk leaves a curved ridge, and ends on a bound.
_LONGEST_WALK = 0.3
# One path says little of a covariance, so this share of it is kept from the pass before.
_MEMORY = 0.5
# Runs for each coefficient of the quadratic, and the rounds in which their spread is fitted to it.
_RUNS_PER_TERM, _LEAST_RUNS, _N_ROUNDS = 4, 100, 3


# One pass of iterated filtering: a bootstrap filter whose particles' parameters take a walk.


@dataclass(frozen=True, kw_only=True)
class IF2Particles(Particles):
    """``points`` are the constant parameters' coordinates. Each row adds ``white @ stride``."""

    points: Tensor
    stride: Tensor

    def picked(self, index: Tensor) -> Self:
        return replace(super().picked(index), points=pick_rows(self.points, index))


@dataclass(frozen=True)
class IF2Method(BootstrapMethod):
    """``columns`` are the places of the constant parameters among all the model's unknowns."""

    coordinates: Coordinates
    columns: Tensor
    first_points: Tensor
    stride: Tensor

    def start(self, generator: torch.Generator) -> IF2Particles:
        drawn = super().start(generator)
        swarm = IF2Particles(**vars(drawn), points=self.first_points, stride=self.stride)
        swarm = self.placed(swarm, self.first_points)
        states = self.model.first_states_given(swarm.states, swarm.values, generator)
        return replace(swarm, states=states)

    def propagate(self, belief: Particles, row: Row, generator: torch.Generator) -> Particles:
        swarm = cast(IF2Particles, belief)
        points = swarm.points + normal(swarm.points.shape, swarm.points, generator) @ swarm.stride
        return super().propagate(self.placed(swarm, points), row, generator)

    def draw_points(self, swarm: IF2Particles, generator: torch.Generator) -> Tensor:
        return pick_rows(swarm.points, resample(swarm.weights, generator))

    def placed(self, swarm: IF2Particles, points: Tensor) -> IF2Particles:
        values = swarm.values.index_copy(-1, self.columns, self.coordinates.values(points))
        return replace(swarm, points=points, values=values)

    def _never_renewed(self, belief: Particles) -> Tensor:
        return belief.values[..., :0]

    def acts_at_start_alone(self, rows: Rows) -> Tensor:
        """Which parameters leave the first step with data as it is. A walk would lose those."""
        device, size = self.model.like.device, len(self.columns)
        if not self.model.starts_from_unknowns:
            return torch.zeros(size, dtype=torch.bool, device=device)
        swarm = self.start(make_generator(0, "probe", device))
        series = 0 if self.model.batch else None
        swarm = swarm if series is None else take(swarm, series)
        candidates = (
            rows.row(k, Part(series, gap)) for k, gap in enumerate(rows.gaps) if gap.n_steps
        )
        if (row := next((row for row in candidates if row.observation.size), None)) is None:
            return torch.ones(size, dtype=torch.bool, device=device)

        def stepped(shift: Tensor | float) -> Tensor:
            generator = make_generator(0, "probe", device)
            moved = BootstrapMethod.propagate(
                self, self.placed(swarm, swarm.points + shift), row, generator
            )
            fit = self.seen_by(moved, row).log_prob(moved.states)
            return torch.cat([moved.states, fit[:, None]], 1).nan_to_num()

        plain, shifts = stepped(0.0), torch.ones_like(swarm.points[0]).diag()
        return torch.stack([(stepped(shift) == plain).all() for shift in shifts])


@dataclass
class IteratedFiltering(Optimizer):
    @property
    def n_reports(self) -> int:
        return 2 * self.max_iter

    def heights(self, points: np.ndarray) -> np.ndarray:
        return self.judged(points, "heights")[0]

    def climb(
        self, starts: np.ndarray, free: np.ndarray, race: Race | None = None
    ) -> OptimizeResult:
        """Of rivals, the best alone takes the Newton steps."""
        free = np.broadcast_to(free, starts.shape)
        points, spread = self._explore(starts, free, race)
        rng = np.random.default_rng(mix_seed(self.seed, "scoring"))

        def terms(places: np.ndarray) -> np.ndarray:
            return self.objective.terms(places, self.coordinates.values, int(rng.integers(2**31)))

        def for_all_starts(point: np.ndarray, height: np.ndarray) -> None:
            assert race is not None
            race.report(np.repeat(point, len(starts), 0), np.repeat(height, len(starts), 0))

        if race:
            best = self.judged(points, "rivals")[0].argmax(0)[None], np.arange(starts.shape[1])
            points, spread, free = points[best], spread[best], free[best]
        smooth = free & ~self.coordinates.unknowns.discrete.numpy()
        ends, spread, has_settled = Scoring(terms, rng).ascend(
            points, spread, smooth, self.max_iter, for_all_starts if race else None
        )
        # Where there is nothing to gain, the steps can stray along a curved ridge.
        before, errors = self.judged(points, "walked")
        has_gained = self.heights(ends) > before + 2 * errors
        points = np.where(has_gained[..., None], ends, points)
        return OptimizeResult(points, self.heights(points), spread, has_settled | ~has_gained)

    def _explore(
        self, starts: np.ndarray, free: np.ndarray, race: Race | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """A walk prefers the places where it does least harm, which need not be the highest.

        So rivals start again from the best places that any has passed, and end at such places.
        """
        points, spread = starts, np.eye(starts.shape[-1]) * np.ones_like(starts)[..., None]
        multiples = np.geomspace(_FIRST_MULTIPLE, _LAST_MULTIPLE, self.max_iter)
        for half, own in enumerate(np.array_split(multiples, min(self.max_iter, 2))):
            path, spreads = self._walk(points, spread, free, own, half, race)
            points, spread = path[-max(len(own) // 5, 1) :].mean(0), spreads[-1]
            if race:
                places = np.concatenate([points, *path[::-2]])
                spreads = np.concatenate([spread, *spreads[::-2]])
                seed = mix_seed(self.seed, f"half {half}")
                found = self.objective.heights(places, self.coordinates.values, seed)
                best = np.argsort(-found, 0)[: len(starts)], np.arange(starts.shape[1])
                points, spread = places[best], spreads[best]
        return np.where(free, points, starts), spread

    def _walk(
        self,
        starts: np.ndarray,
        spread: np.ndarray,
        free: np.ndarray,
        multiples: np.ndarray,
        number: int,
        race: Race | None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The swarm's mean over each pass, and its covariance."""
        rng, n_rows = np.random.default_rng([self.seed, number]), self.objective.n_rows
        n = cast(BootstrapMethod, self.objective.method).first_size
        swarm, centres, spreads = np.repeat(starts[:, :, None], n, 2), [starts], []
        at_start = self._acts_at_start_alone(swarm)
        for multiple in multiples:
            root = _root(with_fixed(multiple * spread, free), _LONGEST_WALK) * free[..., None, :]
            swarm += rng.standard_normal(swarm.shape) @ root * np.where(at_start, 1, n_rows**-0.5)
            stride = root * ~at_start / np.sqrt(n_rows)
            parts = [
                self._pass(swarm[own], stride[own], int(rng.integers(2**31)))
                for own in self.objective.chunks(len(swarm))
            ]
            swarm, heights, centre, found = map(np.concatenate, zip(*parts, strict=True))
            jump = centre - centres[-1]
            found = found + jump[..., None] * jump[..., None, :] / 4
            spread = _MEMORY * spread + (1 - _MEMORY) * found
            centres.append(centre)
            spreads.append(spread)
            if race:
                race.report(centre, heights)
        return np.stack(centres[1:]), np.stack(spreads)

    def _pass(self, swarm: np.ndarray, stride: np.ndarray, seed: int) -> tuple[np.ndarray, ...]:
        """The swarm at the end, the log-likelihood, and its mean and covariance on the way."""
        method, size = self._method(swarm, stride), swarm.shape[-1]
        origin, batch = method.first_points.mean(-2, keepdim=True), method.model.batch
        sums = origin.new_zeros(*batch, size + 1, size + 1)

        def add(outcome: Outcome) -> None:
            belief, place = outcome.found.belief, outcome.part.index
            rows = torch.nn.functional.pad(belief.points - origin[place], (0, 1), value=1.0)
            sums[place] += rows.mT @ (belief.weights[..., None] * rows)

        with torch.no_grad():
            heights, run = self.objective.run(method, seed, add)
        moments = sums.cpu().double().numpy().reshape(*heights.shape, size + 1, size + 1)
        moments = moments / np.maximum(moments[..., -1:, -1:], 1)
        shift, centre = moments[..., -1, :-1], swarm.mean(2)
        covariance = moments[..., :-1, :-1] - shift[..., None] * shift[..., None, :]
        if run is not None:
            generator = torch.Generator(origin.device).manual_seed(seed)
            ends = method.draw_points(run.belief, generator).cpu().numpy().reshape(swarm.shape)
            swarm = np.where(np.isfinite(heights)[..., None, None], ends, swarm)
        return swarm, heights, centre + shift, covariance

    def _method(self, swarm: np.ndarray, stride: np.ndarray) -> IF2Method:
        model, plain = self.objective.bound(len(swarm), True), self.objective.method
        assert isinstance(plain, BootstrapMethod)
        like, constant = model.like, self.objective.unknowns.priors
        is_constant = model.unknowns.flatten({n: n in constant for n in model.unknowns.priors})
        return IF2Method(
            model,
            plain.first_size,
            plain.resampling,
            plain.threshold,
            Coordinates(Unknowns(constant, like)),
            is_constant.nonzero()[:, 0],
            *(like.new_tensor(own).view(*model.batch, *own.shape[2:]) for own in (swarm, stride)),
        )

    def _acts_at_start_alone(self, swarm: np.ndarray) -> np.ndarray:
        method = self._method(swarm[:1], np.zeros((1, *swarm.shape[1:2], 1, swarm.shape[-1])))
        with torch.no_grad():
            return method.acts_at_start_alone(self.objective.loop(method, 0).rows).cpu().numpy()

    def curvature(self, point: np.ndarray, covariance: np.ndarray, free: np.ndarray) -> Curvature:
        """From a quadratic through noisy runs around the point."""
        size = point.shape[-1]
        first, second = np.transpose(list(combinations_with_replacement(range(size), 2)))
        n = max(_RUNS_PER_TERM * (len(first) + size + 1), _LEAST_RUNS)
        rng, axes = np.random.default_rng(self.seed), _root(with_fixed(covariance, free), most=1)
        for k in range(_N_ROUNDS):
            # In a box whose corners lie a little beyond the intervals. Normal draws would let a
            # few far runs, where the surface is no quadratic, set the curvature.
            white = rng.uniform(-1, 1, (n, size)) * max(2.5 / np.sqrt(size), 1.5)
            points = point + free * np.einsum("nk,skp->nsp", white, axes)
            seed = mix_seed(self.seed, f"curvature {k}")
            heights = self.objective.heights(points, self.coordinates.values, seed)
            terms = np.column_stack([white[:, first] * white[:, second], white, np.ones(n)])
            found, errors = _fitted(terms, heights.T)
            information = np.zeros_like(axes)
            information[:, first, second] = -found[:, : len(first)]
            information = with_fixed(information + information.swapaxes(1, 2), free)
            noise = 2 * np.sqrt(size) * np.median(errors[:, : len(first)], 1)
            result = Curvature(axes, information, np.clip(noise, 0.05, 0.5))
            values, vectors = np.linalg.eigh(information)
            axes = vectors.swapaxes(1, 2) / np.sqrt(values.clip(0.1, 100))[..., None] @ axes
            axes = _root(with_fixed(axes.swapaxes(1, 2) @ axes, free), most=1)
        return result


def _fitted(terms: np.ndarray, heights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Least squares for each series, with standard errors.

    Far below the top a run is noisier and the surface no quadratic, so such runs count for less.
    """
    heights = np.ma.masked_invalid(heights)
    drops = (np.ma.median(heights, 1)[:, None] - heights).filled(np.inf)
    weights = 1 / np.maximum(drops / 4, 1)
    design, wanted = weights[..., None] * terms, weights * -np.where(weights > 0, drops, 0)
    inverse = np.linalg.pinv(design)
    found = (inverse @ wanted[..., None])[..., 0]
    squares = ((wanted - (design @ found[..., None])[..., 0]) ** 2).sum(1, keepdims=True)
    return found, np.sqrt(squares / (len(terms) - terms.shape[1]) * (inverse**2).sum(2))


def _root(covariance: np.ndarray, most: float) -> np.ndarray:
    """The symmetric one, with no direction's deviation above ``most``."""
    values, vectors = np.linalg.eigh(covariance)
    return vectors * np.sqrt(values.clip(1e-24, most**2))[..., None, :] @ vectors.swapaxes(-2, -1)
