"""Iterated filtering, IF2 (Ionides et al. 2015), which needs no derivative of a simulator.

Pass m is a bootstrap filter over the T rows, in which each particle's parameters u take a walk::

    u_k = u_k-1 + N(0, W_m / T),   x_k ~ p(x_k | x_k-1, u_k),   w_k ~ p(y_k | x_k, u_k)

Its last particles start the next pass. The walk has no scale to set: ``W_m = c_m C_m-1``, where C
is the particles' covariance over the passes before, and the multiple c falls geometrically. So it
fits itself to ridges, and to priors of any width. With many parameters it narrows before it has
reached the maximum, and scoring steps go the rest.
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
from skda.fitting._optimizers import (
    Curvature,
    Optimizer,
    OptimizeResult,
    Report,
    Scoring,
    with_fixed,
)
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


@dataclass
class IteratedFiltering(Optimizer):
    """``max_iter`` passes of IF2, then at most as many scoring steps."""

    @property
    def n_reports(self) -> int:
        return 2 * self.max_iter

    def evaluate(self, points: np.ndarray) -> np.ndarray:
        return self.reevaluate(points, "heights")[0]

    def maximize(
        self, starts: np.ndarray, free: np.ndarray, report: Report | None = None
    ) -> OptimizeResult:
        """Of competing starts, the best alone takes the scoring steps."""
        free = np.broadcast_to(free, starts.shape)
        points, covariance = self._iterate(starts, free, report)
        rng = np.random.default_rng(mix_seed(self.seed, "scoring"))

        def terms(points: np.ndarray) -> np.ndarray:
            return self.objective.terms(points, self.coordinates.values, int(rng.integers(2**31)))

        def for_all_starts(point: np.ndarray, log_lik: np.ndarray) -> None:
            assert report
            report(np.repeat(point, len(starts), 0), np.repeat(log_lik, len(starts), 0))

        if report:
            best = self.reevaluate(points, "rivals")[0].argmax(0)[None], np.arange(starts.shape[1])
            points, covariance, free = points[best], covariance[best], free[best]
        smooth = free & ~self.coordinates.unknowns.discrete.numpy()
        ends, covariance, has_converged = Scoring(terms, rng).ascend(
            points, covariance, smooth, self.max_iter, for_all_starts if report else None
        )
        # Where there is nothing to gain, the steps can stray along a curved ridge.
        before, errors = self.reevaluate(points, "walked")
        has_gained = self.evaluate(ends) > before + 2 * errors
        points = np.where(has_gained[..., None], ends, points)
        return OptimizeResult(
            points, self.evaluate(points), covariance, has_converged | ~has_gained
        )

    def _iterate(
        self, starts: np.ndarray, free: np.ndarray, report: Report | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Run all passes, in two halves, and return the points and their covariances.

        A walk prefers the points where it does least harm, which need not be the likeliest. So
        after each half, competing starts move to the best points that any has passed.
        """
        points, covariance = starts, np.eye(starts.shape[-1]) * np.ones_like(starts)[..., None]
        multiples = np.geomspace(_FIRST_MULTIPLE, _LAST_MULTIPLE, self.max_iter)
        for half, own in enumerate(np.array_split(multiples, min(self.max_iter, 2))):
            path, covariances = self._passes(points, covariance, free, own, half, report)
            points, covariance = path[-max(len(own) // 5, 1) :].mean(0), covariances[-1]
            if report:
                candidates = np.concatenate([points, *path[::-2]])
                covariances = np.concatenate([covariance, *covariances[::-2]])
                seed = mix_seed(self.seed, f"half {half}")
                found = self.objective.log_likelihood(candidates, self.coordinates.values, seed)
                best = np.argsort(-found, 0)[: len(starts)], np.arange(starts.shape[1])
                points, covariance = candidates[best], covariances[best]
        return np.where(free, points, starts), covariance

    def _passes(
        self,
        starts: np.ndarray,
        covariance: np.ndarray,
        free: np.ndarray,
        multiples: np.ndarray,
        number: int,
        report: Report | None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """One pass for each multiple: the particles' mean over each, and C after it."""
        rng, n_rows = np.random.default_rng([self.seed, number]), self.objective.n_rows
        n = cast(BootstrapMethod, self.objective.method).first_size
        points, centres, covariances = np.repeat(starts[:, :, None], n, 2), [starts], []
        at_start = self._acts_at_start_alone(points)
        for multiple in multiples:
            walk = with_fixed(multiple * covariance, free)
            root = _root(walk, _LONGEST_WALK) * free[..., None, :]
            points += rng.standard_normal(points.shape) @ root * np.where(at_start, 1, n_rows**-0.5)
            walk_root = root * ~at_start / np.sqrt(n_rows)
            parts = [
                self._pass(points[own], walk_root[own], int(rng.integers(2**31)))
                for own in self.objective.chunks(len(points))
            ]
            points, log_lik, centre, found = map(np.concatenate, zip(*parts, strict=True))
            jump = centre - centres[-1]
            found = found + jump[..., None] * jump[..., None, :] / 4
            covariance = _MEMORY * covariance + (1 - _MEMORY) * found
            centres.append(centre)
            covariances.append(covariance)
            if report:
                report(centre, log_lik)
        return np.stack(centres[1:]), np.stack(covariances)

    def _pass(self, points: np.ndarray, walk_root: np.ndarray, seed: int) -> tuple[np.ndarray, ...]:
        """Filter once from ``points``, ``(starts, series, n, size)``.

        Returns the last points, l, and the particles' mean and covariance over all rows.
        """
        method, size = self._method(points, walk_root), points.shape[-1]
        origin, batch = method.first_points.mean(-2, keepdim=True), method.model.batch
        sums = origin.new_zeros(*batch, size + 1, size + 1)

        def add(outcome: Outcome) -> None:
            belief, place = outcome.belief, outcome.part.index
            rows = torch.nn.functional.pad(belief.points - origin[place], (0, 1), value=1.0)
            sums[place] += rows.mT @ (belief.weights[..., None] * rows)

        with torch.no_grad():
            log_lik, run = self.objective.run(method, seed, add)
        moments = sums.cpu().double().numpy().reshape(*log_lik.shape, size + 1, size + 1)
        moments = moments / np.maximum(moments[..., -1:, -1:], 1)
        shift, centre = moments[..., -1, :-1], points.mean(2)
        covariance = moments[..., :-1, :-1] - shift[..., None] * shift[..., None, :]
        if run is not None:
            generator = torch.Generator(origin.device).manual_seed(seed)
            ends = method.draw_points(run.belief, generator).cpu().numpy().reshape(points.shape)
            points = np.where(np.isfinite(log_lik)[..., None, None], ends, points)
        return points, log_lik, centre + shift, covariance

    def _method(self, points: np.ndarray, walk_root: np.ndarray) -> "IF2Method":
        model, plain = self.objective.bound(len(points), True), self.objective.method
        assert isinstance(plain, BootstrapMethod)
        like, constant = model.like, self.objective.unknowns.priors
        is_constant = model.unknowns.flatten({n: n in constant for n in model.unknowns.priors})
        return IF2Method(
            model,
            plain.first_size,
            plain.resampling,
            plain.threshold,
            False,
            Coordinates(Unknowns(constant, like)),
            is_constant.nonzero()[:, 0],
            *(
                like.new_tensor(own).view(*model.batch, *own.shape[2:])
                for own in (points, walk_root)
            ),
        )

    def _acts_at_start_alone(self, points: np.ndarray) -> np.ndarray:
        method = self._method(points[:1], np.zeros((1, *points.shape[1:2], 1, points.shape[-1])))
        with torch.no_grad():
            return method.acts_at_start_alone(self.objective.loop(method, 0).rows).cpu().numpy()

    def curvature(self, point: np.ndarray, covariance: np.ndarray, free: np.ndarray) -> Curvature:
        """From a quadratic fitted to noisy runs around the point."""
        size = point.shape[-1]
        first, second = np.transpose(list(combinations_with_replacement(range(size), 2)))
        n = max(_RUNS_PER_TERM * (len(first) + size + 1), _LEAST_RUNS)
        rng, axes = np.random.default_rng(self.seed), _root(with_fixed(covariance, free), most=1)
        for k in range(_N_ROUNDS):
            # In a box whose corners lie a little beyond the intervals. Normal draws would let a
            # few far runs, where l is no quadratic, set the curvature.
            white = rng.uniform(-1, 1, (n, size)) * max(2.5 / np.sqrt(size), 1.5)
            points = point + free * np.einsum("nk,skp->nsp", white, axes)
            seed = mix_seed(self.seed, f"curvature {k}")
            log_lik = self.objective.log_likelihood(points, self.coordinates.values, seed)
            terms = np.column_stack([white[:, first] * white[:, second], white, np.ones(n)])
            found, errors = _least_squares(terms, log_lik.T)
            information = np.zeros_like(axes)
            information[:, first, second] = -found[:, : len(first)]
            information = with_fixed(information + information.swapaxes(1, 2), free)
            noise = 2 * np.sqrt(size) * np.median(errors[:, : len(first)], 1)
            result = Curvature(axes, information, np.clip(noise, 0.05, 0.5))
            values, vectors = np.linalg.eigh(information)
            axes = vectors.swapaxes(1, 2) / np.sqrt(values.clip(0.1, 100))[..., None] @ axes
            axes = _root(with_fixed(axes.swapaxes(1, 2) @ axes, free), most=1)
        return result


@dataclass(frozen=True, kw_only=True)
class IF2Particles(Particles):
    """Particles with the constant parameters' coordinates, ``points: (..., n, size)``.

    Each row adds ``white @ walk_root`` to them.
    """

    points: Tensor
    walk_root: Tensor

    def picked(self, index: Tensor) -> Self:
        return replace(super().picked(index), points=pick_rows(self.points, index))


@dataclass(frozen=True)
class IF2Method(BootstrapMethod):
    """One pass. ``columns`` are the constant parameters' places among the model's unknowns."""

    coordinates: Coordinates
    columns: Tensor
    first_points: Tensor
    walk_root: Tensor

    def start(self, generator: torch.Generator) -> IF2Particles:
        drawn = super().start(generator)
        particles = IF2Particles(**vars(drawn), points=self.first_points, walk_root=self.walk_root)
        particles = self.with_points(particles, self.first_points)
        states = self.model.first_states_given(particles.states, particles.values, generator)
        return replace(particles, states=states)

    def propagate(self, belief: Particles, row: Row, generator: torch.Generator) -> Particles:
        particles = cast(IF2Particles, belief)
        white = normal(particles.points.shape, particles.points, generator)
        points = particles.points + white @ particles.walk_root
        return super().propagate(self.with_points(particles, points), row, generator)

    def draw_points(self, particles: IF2Particles, generator: torch.Generator) -> Tensor:
        """Resample the points to equal weights."""
        return pick_rows(particles.points, resample(particles.weights, generator))

    def with_points(self, particles: IF2Particles, points: Tensor) -> IF2Particles:
        values = particles.values.index_copy(-1, self.columns, self.coordinates.values(points))
        return replace(particles, points=points, values=values)

    def acts_at_start_alone(self, rows: Rows) -> Tensor:
        """Which parameters set the first state alone. They get all of their walk at the start.

        A walk would lose them. They are those that leave the first step with data as it is.
        """
        device, size = self.model.like.device, len(self.columns)
        if not self.model.starts_from_unknowns:
            return torch.zeros(size, dtype=torch.bool, device=device)
        particles = self.start(make_generator(0, "probe", device))
        series = 0 if self.model.batch else None
        particles = particles if series is None else take(particles, series)
        candidates = (
            rows.row(k, Part(series, gap)) for k, gap in enumerate(rows.gaps) if gap.n_steps
        )
        if (row := next((row for row in candidates if row.observation.size), None)) is None:
            return torch.ones(size, dtype=torch.bool, device=device)

        def stepped(shift: Tensor | float) -> Tensor:
            generator = make_generator(0, "probe", device)
            moved = BootstrapMethod.propagate(
                self, self.with_points(particles, particles.points + shift), row, generator
            )
            fit = self.seen_by(moved, row).log_prob(moved.states)
            return torch.cat([moved.states, fit[:, None]], 1).nan_to_num()

        plain, shifts = stepped(0.0), torch.ones_like(particles.points[0]).diag()
        return torch.stack([(stepped(shift) == plain).all() for shift in shifts])


def _least_squares(terms: np.ndarray, log_lik: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each series' coefficients of l on the ``terms``, with their standard errors.

    Far below the maximum a run is noisier and l no quadratic, so such runs count for less.
    """
    log_lik = np.ma.masked_invalid(log_lik)
    drops = (np.ma.median(log_lik, 1)[:, None] - log_lik).filled(np.inf)
    weights = 1 / np.maximum(drops / 4, 1)
    design, wanted = weights[..., None] * terms, weights * -np.where(weights > 0, drops, 0)
    inverse = np.linalg.pinv(design)
    found = (inverse @ wanted[..., None])[..., 0]
    squares = ((wanted - (design @ found[..., None])[..., 0]) ** 2).sum(1, keepdims=True)
    return found, np.sqrt(squares / (len(terms) - terms.shape[1]) * (inverse**2).sum(2))


def _root(covariance: np.ndarray, most: float) -> np.ndarray:
    """The symmetric square root, with no direction's deviation above ``most``."""
    values, vectors = np.linalg.eigh(covariance)
    return vectors * np.sqrt(values.clip(1e-24, most**2))[..., None, :] @ vectors.swapaxes(-2, -1)
