"""The BFGS method, for all starts and series in one run of the filter at each iteration.

scipy's would need a run for each. Here every climb tries one step, and shortens it if it fails.
"""

from dataclasses import dataclass

import numpy as np
import torch

from skda.fitting._climber import Climber, Curvature, Race, Summit, with_fixed

# A gain in log-likelihood that an ensemble's own noise dwarfs.
_NOISY_TOLERANCE = 1e-3
# A rival gives up when it would need so many times its last ten steps' gain to draw level.
_HOPELESS = 10
# Along a ridge, the spread is over thirty times what each parameter's is with the others held.
_RIDGE = 1e-3


@dataclass
class QuasiNewton(Climber):
    uses_gradient: bool

    def heights(self, points: np.ndarray) -> np.ndarray:
        return self.surface.heights(points, self.coordinates.values, self.seed)

    def climb(self, starts: np.ndarray, free: np.ndarray, race: Race | None = None) -> Summit:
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
        return Summit(points, heights, inverse, ~going)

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
        return torch.finfo(self.surface.model.like.dtype).eps

    def _sloped(self, points: np.ndarray, free: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Heights and gradients. A point that has no gradient has no height."""
        size = points.shape[-1]
        if self.uses_gradient:
            heights, slopes = self.surface.with_gradients(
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
