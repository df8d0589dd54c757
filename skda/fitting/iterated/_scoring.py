"""Newton steps on a noisy likelihood, curved as the rows' slopes tell (Berndt et al. 1974).

Two runs along each axis give every row's slope. Their outer products add up to the information,
so a step costs runs in proportion to the parameters, and not to their square.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from skda.fitting._climber import Report, with_fixed

# In the priors' deviations.
_SHORTEST_PROBE, _LEAST_FIRST_SPREAD, _LONGEST_PROBE = 1e-9, 0.02, 1.5
_MULTIPLES, _DAMPINGS = np.array([0, 0.25, 0.5, 1, 2, 4]), np.array([3, 30, 300])
# Near the top the steps are noise, so the last few are averaged.
_N_AVERAGED = 4
# A gain in log-likelihood that is not worth another step.
_SMALL_GAIN = 0.1
# Probes that have grown by more over those steps were too short to show a gain.
_STEADY = 4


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
