"""Optimizers of a log-likelihood l: BFGS, and BHHH scoring where l is noisy.

All starts and series advance together, in one run of the filter, where scipy's optimizers would
need a run for each. Points are ``(candidates, series, size)``, in unconstrained coordinates.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import logsumexp, softmax

from skda._random import mix_seed
from skda.fitting._objective import Coordinates, Objective

# Gets the points and their log-likelihoods after each iteration.
Report = Callable[[np.ndarray, np.ndarray], None]
_N_REPEATS = 10
# A gain in log-likelihood that an ensemble's own noise dwarfs.
_NOISY_TOLERANCE = 1e-3
# A start is given up when it trails the best by so many times its last ten steps' gain.
_MAX_DEFICIT = 10
# Along a ridge, the spread is over thirty times what each parameter's is with the others held.
_RIDGE = 1e-3
# In the priors' deviations.
_SHORTEST_PROBE, _LEAST_FIRST_STD, _LONGEST_PROBE = 1e-9, 0.02, 1.5
_MULTIPLES, _DAMPINGS = np.array([0, 0.25, 0.5, 1, 2, 4]), np.array([3, 30, 300])
# Near the maximum the steps are noise, so the last few are averaged.
_N_AVERAGED = 4
# A gain in log-likelihood that is not worth another step.
_SMALL_GAIN = 0.1
# Probes that have grown by more over those steps were too short to show a gain.
_MAX_PROBE_GROWTH = 4


@dataclass
class Optimizer(ABC):
    """Maximizes an objective. ``is_exact`` says that l does not depend on the filter's draws."""

    objective: Objective
    coordinates: Coordinates
    is_exact: bool
    max_iter: int
    seed: int

    @property
    def n_reports(self) -> int:
        """The most iterations that one ``maximize`` reports."""
        return self.max_iter

    @abstractmethod
    def maximize(
        self, starts: np.ndarray, free: np.ndarray, report: Report | None = None
    ) -> "OptimizeResult":
        """Maximize l over the ``free`` coordinates, from each start.

        With ``report`` the starts compete for one maximum, and those that fall behind may be given
        up. Without it, each finds its own.
        """

    @abstractmethod
    def curvature(self, point: np.ndarray, covariance: np.ndarray, free: np.ndarray) -> "Curvature":
        """The observed information, minus the Hessian of l, at one point for each series.

        ``covariance`` is a first guess at its inverse. Fixed coordinates get unit information.
        """

    @abstractmethod
    def evaluate(self, points: np.ndarray) -> np.ndarray:
        """l at the points, as ``maximize`` would find it for as many candidates."""

    def reevaluate(self, points: np.ndarray, purpose: str) -> tuple[np.ndarray, np.ndarray]:
        """``log mean exp(l)`` over runs with fresh random draws, and its standard error."""
        n, seed = 1 if self.is_exact else _N_REPEATS, mix_seed(self.seed, purpose)
        found = self.objective.log_likelihood(
            np.tile(points, (n, 1, 1)), self.coordinates.values, seed
        )
        found = found.reshape(n, *points.shape[:2])
        errors = np.ma.masked_invalid(found).std(0).filled(0) / np.sqrt(n)
        # A particle filter's likelihood is unbiased, and its logarithm is not.
        return logsumexp(found, 0) - np.log(n), errors


class OptimizeResult(NamedTuple):
    """Where each start ended, over ``(candidates, series)``, with a rough covariance."""

    points: np.ndarray
    log_lik: np.ndarray
    covariances: np.ndarray
    has_converged: np.ndarray


class Curvature(NamedTuple):
    """Each series' information along the rows of ``axes``. Below ``threshold`` it is flat."""

    axes: np.ndarray
    information: np.ndarray
    threshold: np.ndarray

    def covariance(self) -> tuple[np.ndarray, np.ndarray]:
        """The inverse information over the directions that the data determines.

        Also returns which parameters lie along a flat direction, ``(series, size)``.
        """
        values, vectors = np.linalg.eigh(self.information)
        is_flat, directions = values <= self.threshold[:, None], vectors.swapaxes(1, 2) @ self.axes
        variances = np.where(is_flat, 0, 1 / np.maximum(values, self.threshold[:, None]))
        covariance = directions.swapaxes(1, 2) @ (variances[..., None] * directions)
        # What a flat direction would add at the least, beside what the others do.
        hidden = (is_flat[..., None] * directions**2).sum(1) / self.threshold[:, None]
        return covariance, hidden > np.diagonal(covariance, 0, 1, 2)


@dataclass
class BFGS(Optimizer):
    """Quasi-Newton steps ``s = H g``, with g the gradient of l and H its inverse negative Hessian.

    Each start tries one step an iteration, cut to a trust radius. It is accepted if
    ``l(u + s) - l(u) > 1e-4 g's``, and otherwise the radius shrinks.
    """

    uses_gradient: bool

    def evaluate(self, points: np.ndarray) -> np.ndarray:
        return self.objective.log_likelihood(points, self.coordinates.values, self.seed)

    def maximize(
        self, starts: np.ndarray, free: np.ndarray, report: Report | None = None
    ) -> OptimizeResult:
        free = free & ~self.coordinates.unknowns.discrete.numpy()
        tolerance = self._rounding**0.6 if self.is_exact else _NOISY_TOLERANCE
        points, (log_lik, gradient) = starts, self._with_gradient(starts, free)
        inverse = np.eye(starts.shape[-1]) * np.ones_like(starts)[..., None]
        radius, active, history = np.ones_like(log_lik), np.isfinite(log_lik), [log_lik]
        for _ in range(self.max_iter):
            if report:
                report(points, log_lik)
            step = (inverse @ gradient[..., None])[..., 0]
            active &= ((step * gradient).sum(-1) > tolerance) & (radius > self._rounding**0.5)
            if report and len(history) > 10:
                best = np.where(active, -np.inf, log_lik).max(0)
                with np.errstate(invalid="ignore"):
                    active &= best - log_lik < _MAX_DEFICIT * (log_lik - history[-11])
            if not active.any():
                break
            length = np.abs(step).max(-1)
            step *= (active * radius / np.maximum(length, radius))[..., None]
            found, new_gradient = self._with_gradient(points + step, free)
            predicted = np.maximum((step * gradient).sum(-1), 1e-300)
            with np.errstate(invalid="ignore", over="ignore"):
                ratio = np.nan_to_num((found - log_lik) / predicted, nan=-np.inf)
            accepted, length = active & (ratio > 1e-4), np.minimum(length, radius)
            # After a failure, to the maximum of the parabola through what is known.
            shorter = length * np.clip(0.5 / (1 - np.minimum(ratio, 0)), 0.1, 0.5)
            radius = np.where(
                accepted, np.maximum(radius, 2 * length), np.where(active, shorter, radius)
            )
            inverse[accepted] = _bfgs_update(
                inverse[accepted], step[accepted], (gradient - new_gradient)[accepted]
            )
            points = points + accepted[..., None] * step
            log_lik = np.where(accepted, found, log_lik)
            gradient = np.where(accepted[..., None], new_gradient, gradient)
            history.append(log_lik)
        if report and not self.is_exact:  # each has had random draws of its own
            log_lik = self.reevaluate(points, "rivals")[0]
        return OptimizeResult(points, log_lik, inverse, ~active)

    def curvature(self, point: np.ndarray, covariance: np.ndarray, free: np.ndarray) -> Curvature:
        """By central differences of gradients, over steps that a first pass fits to the spread."""
        information, size = np.linalg.pinv(covariance, hermitian=True), point.shape[-1]
        # Wide enough to pass over an ensemble's small jumps, and over rounding.
        width = max(self._rounding**0.125, 0 if self.is_exact else 0.3)
        for _ in range(2):
            steps = width / np.sqrt(np.maximum(np.diagonal(information, 0, 1, 2), 1))
            shifts = np.eye(size)[:, None] * steps * free
            points = np.concatenate([point + shifts, point - shifts])
            alike = [points] if self.is_exact else points[:, None]
            gradient = np.concatenate([self._with_gradient(own, free)[1] for own in alike])
            information = (gradient[size:] - gradient[:size]).swapaxes(0, 1) / (
                2 * steps[..., None]
            )
            information = with_fixed((information + information.swapaxes(1, 2)) / 2, free)
        # Less than this would leave a thousand times the prior's spread.
        scales = 1 / np.sqrt(np.maximum(np.diagonal(information, 0, 1, 2), _RIDGE))
        axes = np.eye(size) * scales[:, None]
        return Curvature(axes, axes @ information @ axes, np.full(len(point), _RIDGE))

    @property
    def _rounding(self) -> float:
        return torch.finfo(self.objective.model.like.dtype).eps

    def _with_gradient(self, points: np.ndarray, free: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """l and its gradient, automatic or by central differences; -inf if either fails."""
        size = points.shape[-1]
        if self.uses_gradient:
            log_lik, gradient = self.objective.with_gradients(
                points, self.coordinates.values, self.seed
            )
        else:
            step = self._rounding**0.25
            shifts = step * np.concatenate([np.zeros((1, size)), np.eye(size), -np.eye(size)])
            shifted = points + shifts[:, None, None] * free
            # An ensemble's draws are the same only in the same place of a run of its own.
            alike = [shifted.reshape(-1, *points.shape[1:])] if self.is_exact else shifted
            found = np.concatenate([self.evaluate(own) for own in alike]).reshape(
                shifted.shape[:-1]
            )
            with np.errstate(invalid="ignore"):
                log_lik, gradient = found[0], (found[1 : size + 1] - found[size + 1 :]) / (2 * step)
            gradient = np.moveaxis(gradient, 0, -1)
        gradient = np.where(free, gradient, 0)
        is_finite = np.isfinite(log_lik) & np.isfinite(gradient).all(-1)
        return np.where(is_finite, log_lik, -np.inf), np.where(is_finite[..., None], gradient, 0)


def _bfgs_update(inverse: np.ndarray, step: np.ndarray, change: np.ndarray) -> np.ndarray:
    """``H <- (I - s y' / c) H (I - y s' / c) + s s' / c``, with ``c = s'y``.

    s is the ``step`` and y the ``change``, the old gradient minus the new. Where l was not concave
    along the step, ``c <= 0``, H is doubled instead.
    """
    curvature = (step * change).sum(-1)[:, None, None]
    is_concave = curvature > 0
    curvature = np.where(is_concave, curvature, 1)
    kept = np.eye(step.shape[-1]) - step[..., None] * change[:, None] / curvature
    found = kept @ inverse @ kept.swapaxes(1, 2) + step[..., None] * step[:, None] / curvature
    return np.where(is_concave, found, 2 * inverse)


@dataclass
class Scoring:
    """Fisher scoring on a noisy l, with the BHHH information (Berndt et al. 1974).

    With probes p_j as the rows of P, and l_k as the k-th row's term of l::

        s_kj = (l_k(u + p_j) - l_k(u - p_j)) / 2      the scores
        g = sum_k s_k,  J = sum_k s_k s_k'            the gradient and the information
        u <- u + a P' (J + d P P')^-1 g               for a few lengths a and dampings d

    So a step costs runs in proportion to the parameters, and not to their square. ``terms`` takes
    points to l_k, ``(candidates, series, rows)``.
    """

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
        """Take steps, and return the points, their covariances ``P' J^-1 P``, and convergence."""
        noise = _noise(self._run(points, np.zeros((2, *points.shape))))
        # A probe that is too long is cut in one step, and one that is too short grows slowly.
        covariances = covariances + _LEAST_FIRST_STD**2 * np.eye(points.shape[-1])
        steps, has_converged = list[_Step](), np.zeros(noise.shape, bool)
        while len(steps) < max_steps and not has_converged.all():
            probes = self._probes(with_fixed(covariances, free), free, noise)
            gradient, information, noise = self._score(points, probes, free, noise)
            covariances = probes.swapaxes(-2, -1) @ np.linalg.solve(information, probes)
            points, log_lik = self._line_search(
                points, _moves(gradient, information, probes) * free, noise
            )
            steps.append(_Step(points, log_lik, gradient, probes))
            if report:
                report(points, log_lik)
            if len(steps) >= _N_AVERAGED:
                has_converged |= _has_converged(steps[-_N_AVERAGED:], free, noise)
        if has_converged.any():
            average = np.mean([step.points for step in steps[-_N_AVERAGED:]], 0)
            points = np.where(has_converged[..., None] & free, average, points)
        return points, covariances, has_converged

    def _probes(self, covariances: np.ndarray, free: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """P: a randomly rotated root of the covariance, long enough to show above the noise."""
        values, vectors = np.linalg.eigh(covariances)
        lengths = _probe_length(noise)[..., None] * np.sqrt(values.clip(0))
        root = vectors * lengths.clip(_SHORTEST_PROBE, _LONGEST_PROBE)[..., None, :]
        rotation = np.linalg.qr(with_fixed(self.rng.standard_normal(covariances.shape[-2:]), free))[
            0
        ]
        return with_fixed(rotation @ root @ vectors.swapaxes(-2, -1), free)

    def _score(
        self, points: np.ndarray, probes: np.ndarray, free: np.ndarray, noise: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """g and J in units of the probes, and the standard deviation of one run's l."""
        shifts = np.moveaxis(probes * free[..., None], -2, 0)
        found = self._run(points, np.concatenate([np.zeros((2, *points.shape)), shifts, -shifts]))
        noise = np.hypot(noise, _noise(found[:2])) / np.sqrt(2)
        middle = np.nan_to_num(found[:2].mean(0), neginf=0)[..., None, :]
        sides = np.moveaxis(found[2:].reshape(2, -1, *found.shape[1:]), 1, -2)
        is_finite = np.isfinite(sides).all(-1)
        ahead, behind = np.where(is_finite[..., None], sides, middle)
        scores = (ahead - behind) / 2 * free[..., None]
        second_differences = (2 * middle - ahead - behind).sum(-1)
        # A probe that has failed is cut to a quarter.
        second_differences = np.where(
            is_finite.all(0), second_differences, (4 * _probe_length(noise)[..., None]) ** 2
        )
        return (
            scores.sum(-1),
            with_fixed(_information(scores, second_differences, noise[..., None]), free),
            noise,
        )

    def _line_search(
        self, points: np.ndarray, moves: np.ndarray, noise: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Average the moves with weights ``exp(l / noise)``; return the point and its l."""
        log_lik = self._run(points, moves).sum(-1)
        is_finite = np.isfinite(log_lik)
        weights = softmax(np.where(is_finite, log_lik, -1e200) / np.maximum(noise, _SMALL_GAIN), 0)
        move = ((weights * is_finite)[..., None] * moves).sum(0)
        return points + move, (weights * np.where(weights > 0, log_lik, 0)).sum(0)

    def _run(self, points: np.ndarray, shifts: np.ndarray) -> np.ndarray:
        found = self.terms((points + shifts).reshape(-1, *points.shape[1:]))
        return found.reshape(*shifts.shape[:-1], -1)


class _Step(NamedTuple):
    points: np.ndarray
    log_lik: np.ndarray
    gradient: np.ndarray
    probes: np.ndarray


def _information(
    scores: np.ndarray, second_differences: np.ndarray, noise: np.ndarray
) -> np.ndarray:
    """J from the scores, ``(..., size, rows)``, its diagonal held near the second differences.

    Those correct the outer product where there are few rows, or the model is wrong.
    """
    (size, n_rows), squares = scores.shape[-2:], (scores**2).sum(-1)
    # A second difference's deviation is twice a run's. Less than the floor is lost in the noise.
    diagonal = squares.clip(second_differences - 4 * noise, second_differences + 4 * noise).clip(
        _probe_length(noise) ** 2 / 8
    )
    scaled = scores * (np.sqrt(diagonal) / np.sqrt(squares.clip(1e-300)))[..., None]
    products = n_rows / (n_rows + size) * scaled @ scaled.swapaxes(-2, -1)
    return np.where(np.eye(size, dtype=bool), diagonal[..., None], products)


def _moves(gradient: np.ndarray, information: np.ndarray, probes: np.ndarray) -> np.ndarray:
    """The moves to try: multiples of Newton's step, and damped ones for a curved ridge."""
    dampings = np.multiply.outer([0, *_DAMPINGS], probes @ probes.swapaxes(-2, -1))
    newton, *damped = (gradient[..., None, :] @ np.linalg.inv(information + dampings) @ probes)[
        ..., 0, :
    ]
    return np.concatenate([np.multiply.outer(_MULTIPLES, newton), damped])


def _has_converged(steps: list[_Step], free: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Whether, over the steps, the gradient was within its noise and l did not rise."""
    first, last = steps[0], steps[-1]
    squares = np.mean([(step.gradient**2).sum(-1) for step in steps], 0)
    growth = np.linalg.norm(last.probes @ np.linalg.inv(first.probes), 2, (-2, -1))
    # At the maximum a gradient's variance is noise**2 / 2, and chasing it adds twice that.
    is_flat = squares < 1.5 * noise**2 * free.sum(-1) + 2 * _SMALL_GAIN
    return is_flat & (growth < _MAX_PROBE_GROWTH) & (last.log_lik <= first.log_lik + _SMALL_GAIN)


def _probe_length(noise: np.ndarray) -> np.ndarray:
    """How far a probe goes, in standard errors of the parameters."""
    return np.maximum(2 * noise, 1)


def _noise(pair: np.ndarray) -> np.ndarray:
    """The standard deviation of one run's l, from two runs' nearly independent rows."""
    first, second = np.where(np.isfinite(pair).all(0), pair, 0)
    return np.sqrt(((first - second) ** 2).sum(-1) / 2)


def with_fixed(information: np.ndarray, free: np.ndarray) -> np.ndarray:
    """The matrices, with the identity in the rows and columns that are not free."""
    both = free[..., None] & free[..., None, :]
    return np.where(both, information, np.eye(free.shape[-1]))
