"""Sequential Monte Carlo from the prior to the posterior, through powers of the likelihood.

It works in latent coordinates, where every prior is N(0, I). A noisy likelihood is kept with its
draw, and so an unbiased one gives the exact posterior and evidence (Andrieu and Roberts 2009).
Arrays run over ``(draws, runs, parameters)``, with a run for each chain of each series.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp, softmax

_DEGREES_OF_FREEDOM = 5
# From a fresh draw down to a small step.
_STRIDES = 0.5 ** np.arange(6)
# Moves go on until the squared jumps add up to so many variances: at the end, and before it.
_TRAVEL, _MAX_MOVES = {True: 4.0, False: 1.5}, {True: 40, False: 12}


@dataclass
class TemperedSampler:
    log_likelihood: Callable[[np.ndarray], np.ndarray]
    rng: np.random.Generator
    points: np.ndarray
    heights: np.ndarray

    def __post_init__(self) -> None:
        n_runs = self.heights.shape[1]
        self.power, self.log_evidence = np.zeros(n_runs), np.zeros(n_runs)
        self.travel = np.zeros(n_runs)
        self._jumps = np.ones((n_runs, len(_STRIDES))) * _STRIDES**2

    def advance(self) -> None:
        """Raise the power until half of the draws count, resample them, and move them apart."""
        step, n = self._next_step(), len(self.points)
        log_weights = np.where(np.isfinite(self.heights), step * self._finite_heights, -np.inf)
        self.log_evidence += logsumexp(log_weights, 0) - np.log(n)
        self.power = np.where(step == 1 - self.power, 1.0, self.power + step)
        sums = softmax(log_weights, 0).cumsum(0)
        runs = np.arange(len(step))
        levels = (np.arange(n)[:, None] + self.rng.random(len(step))) / n + runs
        chosen = np.searchsorted((sums / sums[-1] + runs).T.ravel(), levels) - n * runs
        self.points, self.heights = self.points[chosen, runs], self.heights[chosen, runs]
        is_last, travel = bool((self.power == 1).all()), np.zeros(self.points.shape[1:])
        for _ in range(_MAX_MOVES[is_last]):
            travel += self._move()
            self.travel = travel.min(-1)
            if np.quantile(self.travel, 0.1) > _TRAVEL[is_last]:
                break

    @property
    def _finite_heights(self) -> np.ndarray:
        return np.where(np.isfinite(self.heights), self.heights, 0)

    def _next_step(self) -> np.ndarray:
        """By bisection of its logarithm."""
        alive, left = np.isfinite(self.heights), 1 - self.power

        def is_even(step: np.ndarray) -> np.ndarray:
            weights = softmax(np.where(alive, step * self._finite_heights, -np.inf), 0)
            return 1 / (weights**2).sum(0) >= alive.sum(0) / 2

        low, high = np.full_like(left, -700), np.zeros_like(left)
        for _ in range(16):
            middle = (low + high) / 2
            low, high = np.where(is_even(left * np.exp(middle)), [middle, high], [low, middle])
        return np.where(is_even(left), left, left * np.exp(low))

    def _move(self) -> np.ndarray:
        """One Metropolis step that leaves a Student's t around the draws as it is.

        Its stride is drawn by how far each has carried so far. Returns the mean squared jumps.
        """
        (n, _, size), rng, freedom = self.points.shape, self.rng, _DEGREES_OF_FREEDOM
        mean = self.points.mean(0)
        values, axes = np.linalg.eigh(np.einsum("nrp,nrq->rpq", *[self.points - mean] * 2) / n)
        scales = np.sqrt(np.maximum(values, 1e-12 * values.max(-1, keepdims=True) + 1e-24))
        old = np.einsum("nrp,rpk->nrk", self.points - mean, axes) / scales
        odds = (self._jumps / self._jumps.max(1, keepdims=True)) ** 2 + 0.03
        rung = (rng.random((*old.shape[:2], 1)) * odds.sum(1)[:, None] > odds.cumsum(1)).sum(-1)
        stride, squares = _STRIDES[rung][..., None], (old**2).sum(-1)
        widths = np.sqrt((freedom + squares) / rng.chisquare(freedom + size, squares.shape))
        new = np.sqrt(1 - stride**2) * old + stride * widths[..., None] * rng.normal(size=old.shape)
        offered = mean + np.einsum("nrk,rpk->nrp", new * scales, axes)
        found = self.log_likelihood(offered)
        gain = self.power * (found - self.heights) + (self.points**2 - offered**2).sum(-1) / 2
        gain += (freedom + size) / 2 * np.log((freedom + (new**2).sum(-1)) / (freedom + squares))
        taken = -rng.exponential(size=gain.shape) < gain
        self.points = np.where(taken[..., None], offered, self.points)
        self.heights = np.where(taken, found, self.heights)
        jumps = taken[..., None] * (new - old) ** 2
        is_rung = rung[..., None] == range(len(_STRIDES))
        # What was known before counts as a few draws.
        total = np.einsum("nr,nrk->rk", jumps.mean(-1), is_rung) + 4 * self._jumps
        self._jumps = np.maximum(total / (is_rung.sum(0) + 4), 1e-12)
        return jumps.mean(0)
