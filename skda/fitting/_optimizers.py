"""Maximizing a likelihood: by BFGS, and by Fisher scoring where it is noisy."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import logsumexp, softmax

from skda._random import mix_seed
from skda.fitting._objective import Coordinates, Objective

# Gets the points and their heights after each iteration.
Report = Callable[[np.ndarray, np.ndarray], None]
N_REPEATS = 10
# A gain in log-likelihood that an ensemble's own noise dwarfs.
_NOISY_TOLERANCE = 1e-3
# A rival gives up when it would need so many times its last ten steps' gain to draw level.
_HOPELESS = 10
# Along a ridge, the spread is over thirty times what each parameter's is with the others held.
_RIDGE = 1e-3
# In the priors' deviations.
_SHORTEST_PROBE, _LEAST_FIRST_SPREAD, _LONGEST_PROBE = 1e-9, 0.02, 1.5
_MULTIPLES, _DAMPINGS = np.array([0, 0.25, 0.5, 1, 2, 4]), np.array([3, 30, 300])
# Near the top the steps are noise, so the last few are averaged.
_N_AVERAGED = 4
# A gain in log-likelihood that is not worth another step.
_SMALL_GAIN = 0.1
# Probes that have grown by more over those steps were too short to show a gain.
_STEADY = 4


# What the ways of maximizing a likelihood have in common.


@dataclass(frozen=True)
class Race:
    """The starts are rivals for one summit, so those that fall behind may be given up."""

    report: Report


class OptimizeResult(NamedTuple):
    """Where climbs ended, over ``(candidates, series)``, with a rough covariance of each point."""

    points: np.ndarray
    heights: np.ndarray
    covariances: np.ndarray
    has_settled: np.ndarray


class Curvature(NamedTuple):
    """For each series, the information along the rows of ``axes``. Below ``least`` it is none."""

    axes: np.ndarray
    information: np.ndarray
    least: np.ndarray

    def spread(self) -> tuple[np.ndarray, np.ndarray]:
        """The covariance in the directions that the data determines, and who lies along others."""
        values, vectors = np.linalg.eigh(self.information)
        is_flat, directions = values <= self.least[:, None], vectors.swapaxes(1, 2) @ self.axes
        variances = np.where(is_flat, 0, 1 / np.maximum(values, self.least[:, None]))
        covariance = directions.swapaxes(1, 2) @ (variances[..., None] * directions)
        # What a flat direction would add at the least, beside what the others do.
        hidden = (is_flat[..., None] * directions**2).sum(1) / self.least[:, None]
        return covariance, hidden > np.diagonal(covariance, 0, 1, 2)


@dataclass
class Optimizer(ABC):
    """``is_exact`` says that the filter's likelihood does not depend on its random draws."""

    objective: Objective
    coordinates: Coordinates
    is_exact: bool
    max_iter: int
    seed: int

    @property
    def n_reports(self) -> int:
        """At most, in one climb."""
        return self.max_iter

    @abstractmethod
    def climb(
        self, starts: np.ndarray, free: np.ndarray, race: Race | None = None
    ) -> OptimizeResult:
        """Along the ``free`` coordinates. With no ``race``, each start finds its own summit."""

    @abstractmethod
    def curvature(self, point: np.ndarray, covariance: np.ndarray, free: np.ndarray) -> Curvature:
        """At one point for each series. Coordinates that are not free get a unit of their own."""

    @abstractmethod
    def heights(self, points: np.ndarray) -> np.ndarray:
        """As ``climb`` would find them for as many candidates."""

    def judged(self, points: np.ndarray, purpose: str) -> tuple[np.ndarray, np.ndarray]:
        """Heights from fresh random draws, and their standard errors."""
        n, seed = 1 if self.is_exact else N_REPEATS, mix_seed(self.seed, purpose)
        found = self.objective.heights(np.tile(points, (n, 1, 1)), self.coordinates.values, seed)
        found = found.reshape(n, *points.shape[:2])
        errors = np.ma.masked_invalid(found).std(0).filled(0) / np.sqrt(n)
        # A particle filter's likelihood is unbiased, and its logarithm is not.
        return logsumexp(found, 0) - np.log(n), errors


def with_fixed(information: np.ndarray, free: np.ndarray) -> np.ndarray:
    """With the identity in the rows and columns that are not free."""
    both = free[..., None] & free[..., None, :]
    return np.where(both, information, np.eye(free.shape[-1]))


# The BFGS method, for all starts and series in one run of the filter at each iteration.
#
# scipy's would need a run for each. Here every climb tries one step, and shortens it if it fails.


@dataclass
class QuasiNewton(Optimizer):
    uses_gradient: bool

    def heights(self, points: np.ndarray) -> np.ndarray:
        return self.objective.heights(points, self.coordinates.values, self.seed)

    def climb(
        self, starts: np.ndarray, free: np.ndarray, race: Race | None = None
    ) -> OptimizeResult:
        free = free & ~self.coordinates.unknowns.discrete.numpy()
        tolerance = self._rounding**0.6 if self.is_exact else _NOISY_TOLERANCE
        points, (heights, slopes) = starts, self._sloped(starts, free)
        inverse = np.eye(starts.shape[-1]) * np.ones_like(starts)[..., None]
        radius, going, history = np.ones_like(heights), np.isfinite(heights), [heights]
        for _ in range(self.max_iter):
            if race:
                race.report(points, heights)
            step = (inverse @ slopes[..., None])[..., 0]
            going &= ((step * slopes).sum(-1) > tolerance) & (radius > self._rounding**0.5)
            if race and len(history) > 10:
                best = np.where(going, -np.inf, heights).max(0)
                with np.errstate(invalid="ignore"):
                    going &= best - heights < _HOPELESS * (heights - history[-11])
            if not going.any():
                break
            length = np.abs(step).max(-1)
            step *= (going * radius / np.maximum(length, radius))[..., None]
            found, new_slopes = self._sloped(points + step, free)
            promised = np.maximum((step * slopes).sum(-1), 1e-300)
            with np.errstate(invalid="ignore", over="ignore"):
                share = np.nan_to_num((found - heights) / promised, nan=-np.inf)
            taken, length = going & (share > 1e-4), np.minimum(length, radius)
            # After a failure, to the top of the parabola through what is known.
            shorter = length * np.clip(0.5 / (1 - np.minimum(share, 0)), 0.1, 0.5)
            radius = np.where(
                taken, np.maximum(radius, 2 * length), np.where(going, shorter, radius)
            )
            inverse[taken] = _updated(inverse[taken], step[taken], (slopes - new_slopes)[taken])
            points = points + taken[..., None] * step
            heights = np.where(taken, found, heights)
            slopes = np.where(taken[..., None], new_slopes, slopes)
            history.append(heights)
        if race and not self.is_exact:  # each has had random draws of its own
            heights = self.judged(points, "rivals")[0]
        return OptimizeResult(points, heights, inverse, ~going)

    def curvature(self, point: np.ndarray, covariance: np.ndarray, free: np.ndarray) -> Curvature:
        """By differences of gradients, over steps that a first pass fits to the spread."""
        information, size = np.linalg.pinv(covariance, hermitian=True), point.shape[-1]
        # Wide enough to pass over an ensemble's small jumps, and over rounding.
        width = max(self._rounding**0.125, 0 if self.is_exact else 0.3)
        for _ in range(2):
            steps = width / np.sqrt(np.maximum(np.diagonal(information, 0, 1, 2), 1))
            shifts = np.eye(size)[:, None] * steps * free
            points = np.concatenate([point + shifts, point - shifts])
            alike = [points] if self.is_exact else points[:, None]
            slopes = np.concatenate([self._sloped(own, free)[1] for own in alike])
            information = (slopes[size:] - slopes[:size]).swapaxes(0, 1) / (2 * steps[..., None])
            information = with_fixed((information + information.swapaxes(1, 2)) / 2, free)
        # Less than this would leave a thousand times the prior's spread.
        scales = 1 / np.sqrt(np.maximum(np.diagonal(information, 0, 1, 2), _RIDGE))
        axes = np.eye(size) * scales[:, None]
        return Curvature(axes, axes @ information @ axes, np.full(len(point), _RIDGE))

    @property
    def _rounding(self) -> float:
        return torch.finfo(self.objective.model.like.dtype).eps

    def _sloped(self, points: np.ndarray, free: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Heights and gradients. A point that has no gradient has no height."""
        size = points.shape[-1]
        if self.uses_gradient:
            heights, slopes = self.objective.with_gradients(
                points, self.coordinates.values, self.seed
            )
        else:
            step = self._rounding**0.25
            shifts = step * np.concatenate([np.zeros((1, size)), np.eye(size), -np.eye(size)])
            shifted = points + shifts[:, None, None] * free
            # An ensemble's draws are the same only in the same place of a run of its own.
            alike = [shifted.reshape(-1, *points.shape[1:])] if self.is_exact else shifted
            found = np.concatenate([self.heights(own) for own in alike]).reshape(shifted.shape[:-1])
            with np.errstate(invalid="ignore"):
                heights, slopes = found[0], (found[1 : size + 1] - found[size + 1 :]) / (2 * step)
            slopes = np.moveaxis(slopes, 0, -1)
        slopes = np.where(free, slopes, 0)
        is_sound = np.isfinite(heights) & np.isfinite(slopes).all(-1)
        return np.where(is_sound, heights, -np.inf), np.where(is_sound[..., None], slopes, 0)


def _updated(inverse: np.ndarray, step: np.ndarray, fall: np.ndarray) -> np.ndarray:
    """Given by how much the gradient fell over a step. Where it did not, steps grow."""
    bend = (step * fall).sum(-1)[:, None, None]
    is_concave = bend > 0
    bend = np.where(is_concave, bend, 1)
    kept = np.eye(step.shape[-1]) - step[..., None] * fall[:, None] / bend
    found = kept @ inverse @ kept.swapaxes(1, 2) + step[..., None] * step[:, None] / bend
    return np.where(is_concave, found, 2 * inverse)


# Newton steps on a noisy likelihood, curved as the rows' slopes tell (Berndt et al. 1974).
#
# Two runs along each axis give every row's slope. Their outer products add up to the information,
# so a step costs runs in proportion to the parameters, and not to their square.


class _Step(NamedTuple):
    points: np.ndarray
    heights: np.ndarray
    slope: np.ndarray
    probes: np.ndarray


@dataclass
class Scoring:
    """``terms`` takes points, ``(candidates, series, size)``, to each row's log-likelihood."""

    terms: Callable[[np.ndarray], np.ndarray]
    rng: np.random.Generator

    def ascend(
        self,
        points: np.ndarray,
        covariances: np.ndarray,
        free: np.ndarray,
        max_steps: int,
        report: Report | None = None,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The points that it reaches, their covariances, and which have nothing left to gain."""
        noise = _noise(self._run(points, np.zeros((2, *points.shape))))
        # A probe that is too long is cut in one step, and one that is too short grows slowly.
        covariances = covariances + _LEAST_FIRST_SPREAD**2 * np.eye(points.shape[-1])
        steps, has_settled = list[_Step](), np.zeros(noise.shape, bool)
        while len(steps) < max_steps and not has_settled.all():
            probes = self._probes(with_fixed(covariances, free), free, noise)
            slope, information, noise = self._measure(points, probes, free, noise)
            covariances = probes.swapaxes(-2, -1) @ np.linalg.solve(information, probes)
            points, heights = self._best(points, _moves(slope, information, probes) * free, noise)
            steps.append(_Step(points, heights, slope, probes))
            if report:
                report(points, heights)
            if len(steps) >= _N_AVERAGED:
                has_settled |= _is_level(steps[-_N_AVERAGED:], free, noise)
        if has_settled.any():
            average = np.mean([step.points for step in steps[-_N_AVERAGED:]], 0)
            points = np.where(has_settled[..., None] & free, average, points)
        return points, covariances, has_settled

    def _probes(self, covariances: np.ndarray, free: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """Rows that are long enough to show above the noise, each time in other directions."""
        values, vectors = np.linalg.eigh(covariances)
        lengths = _reach(noise)[..., None] * np.sqrt(values.clip(0))
        root = vectors * lengths.clip(_SHORTEST_PROBE, _LONGEST_PROBE)[..., None, :]
        turn = np.linalg.qr(with_fixed(self.rng.standard_normal(covariances.shape[-2:]), free))[0]
        return with_fixed(turn @ root @ vectors.swapaxes(-2, -1), free)

    def _measure(
        self, points: np.ndarray, probes: np.ndarray, free: np.ndarray, noise: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The slope and the information in units of the probes, and the noise of one run."""
        shifts = np.moveaxis(probes * free[..., None], -2, 0)
        found = self._run(points, np.concatenate([np.zeros((2, *points.shape)), shifts, -shifts]))
        noise = np.hypot(noise, _noise(found[:2])) / np.sqrt(2)
        middle = np.nan_to_num(found[:2].mean(0), neginf=0)[..., None, :]
        sides = np.moveaxis(found[2:].reshape(2, -1, *found.shape[1:]), 1, -2)
        is_sound = np.isfinite(sides).all(-1)
        ahead, behind = np.where(is_sound[..., None], sides, middle)
        slopes = (ahead - behind) / 2 * free[..., None]
        bends = (2 * middle - ahead - behind).sum(-1)
        # A probe that has failed is cut to a quarter.
        bends = np.where(is_sound.all(0), bends, (4 * _reach(noise)[..., None]) ** 2)
        return (
            slopes.sum(-1),
            with_fixed(_information(slopes, bends, noise[..., None]), free),
            noise,
        )

    def _best(
        self, points: np.ndarray, moves: np.ndarray, noise: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """A blend of the places that the noise cannot tell from the best, and its height."""
        heights = self._run(points, moves).sum(-1)
        is_sound = np.isfinite(heights)
        weights = softmax(np.where(is_sound, heights, -1e200) / np.maximum(noise, _SMALL_GAIN), 0)
        move = ((weights * is_sound)[..., None] * moves).sum(0)
        return points + move, (weights * np.where(weights > 0, heights, 0)).sum(0)

    def _run(self, points: np.ndarray, shifts: np.ndarray) -> np.ndarray:
        found = self.terms((points + shifts).reshape(-1, *points.shape[1:]))
        return found.reshape(*shifts.shape[:-1], -1)


def _information(slopes: np.ndarray, bends: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Few rows, or a wrong model, make the slopes a poor guide. The heights' bends correct them."""
    (size, n_rows), squares = slopes.shape[-2:], (slopes**2).sum(-1)
    # A bend's own deviation is twice a run's. Less than the floor is lost in the noise.
    diagonal = squares.clip(bends - 4 * noise, bends + 4 * noise).clip(_reach(noise) ** 2 / 8)
    scaled = slopes * (np.sqrt(diagonal) / np.sqrt(squares.clip(1e-300)))[..., None]
    products = n_rows / (n_rows + size) * scaled @ scaled.swapaxes(-2, -1)
    return np.where(np.eye(size, dtype=bool), diagonal[..., None], products)


def _moves(slope: np.ndarray, information: np.ndarray, probes: np.ndarray) -> np.ndarray:
    """Multiples of Newton's step, and damped ones that stay on a curved ridge."""
    dampings = np.multiply.outer([0, *_DAMPINGS], probes @ probes.swapaxes(-2, -1))
    newton, *damped = (slope[..., None, :] @ np.linalg.inv(information + dampings) @ probes)[
        ..., 0, :
    ]
    return np.concatenate([np.multiply.outer(_MULTIPLES, newton), damped])


def _is_level(steps: list[_Step], free: np.ndarray, noise: np.ndarray) -> np.ndarray:
    first, last = steps[0], steps[-1]
    squares = np.mean([(step.slope**2).sum(-1) for step in steps], 0)
    growth = np.linalg.norm(last.probes @ np.linalg.inv(first.probes), 2, (-2, -1))
    # On the top a slope's variance is noise**2 / 2, and chasing it adds twice that.
    is_flat = squares < 1.5 * noise**2 * free.sum(-1) + 2 * _SMALL_GAIN
    return is_flat & (growth < _STEADY) & (last.heights <= first.heights + _SMALL_GAIN)


def _reach(noise: np.ndarray) -> np.ndarray:
    """Of the probes, in standard errors."""
    return np.maximum(2 * noise, 1)


def _noise(pair: np.ndarray) -> np.ndarray:
    """The deviation of one run's log-likelihood, from two runs' nearly independent rows."""
    first, second = np.where(np.isfinite(pair).all(0), pair, 0)
    return np.sqrt(((first - second) ** 2).sum(-1) / 2)
