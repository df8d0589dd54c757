"""Choosing a way to climb, and the best of what it finds."""

import warnings
from contextlib import suppress

import numpy as np
import torch

from skda._warnings import FilterWarning
from skda.estimator._gradient import log_likelihood
from skda.fitting._climber import Climber, Race, Report, Summit
from skda.fitting._coordinates import Coordinates
from skda.fitting._quasi_newton import QuasiNewton
from skda.fitting._surface import Surface
from skda.fitting.iterated._iterated import IteratedFiltering
from skda.methods.particles._bootstrap import BootstrapMethod

_N_STEPS, _N_PASSES = 200, 40
# A change in log-likelihood that no test would notice.
_NEGLIGIBLE = 0.01
# Up to so many parameters, shifted copies in one batch are quicker than a pass back.
_FEW_PARAMETERS = 8


def choose_climber(
    surface: Surface, latent: np.ndarray, max_iter: int | None, seed: int
) -> Climber:
    """``latent`` is a point with some likelihood, for each series."""
    unknowns, coordinates = surface.unknowns, Coordinates(surface.unknowns)
    first, second = (surface.heights(latent[None], unknowns.values, k) for k in range(2))
    # So is a particle filter's, if nothing in the model is random.
    is_exact = bool(np.allclose(first, second, rtol=1e-12, atol=0))
    if isinstance(surface.method, BootstrapMethod) and not is_exact:
        return IteratedFiltering(surface, coordinates, False, max_iter or _N_PASSES, seed)
    needs_gradient = unknowns.size > _FEW_PARAMETERS or not is_exact
    has_gradient = needs_gradient and _has_gradient(surface, latent[0])
    if surface.model.dynamics.function.draws and not (is_exact or has_gradient):
        raise ValueError(
            f"{type(surface.filter).__name__}'s likelihood has no gradient, and is rough under "
            "dynamics that draw from rng. Use BootstrapParticleFilter, or ParameterPosterior."
        )
    return QuasiNewton(surface, coordinates, is_exact, max_iter or _N_STEPS, seed, has_gradient)


def _has_gradient(surface: Surface, latent: np.ndarray) -> bool:
    unknowns = surface.unknowns
    values = unknowns.named(unknowns.values(torch.from_numpy(latent)).requires_grad_())
    if not surface.method.traits.is_differentiable or unknowns.discrete_names:
        return False
    with suppress(ValueError, FloatingPointError), warnings.catch_warnings(), torch.enable_grad():
        warnings.simplefilter("ignore", FilterWarning)
        return log_likelihood(surface.filter, surface.X, values).requires_grad
    return False


def best_summit(climber: Climber, starts: np.ndarray, report: Report) -> Summit:
    """One for each series, with no axis of candidates."""
    free, series = np.ones(starts.shape[-1], bool), np.arange(starts.shape[1])
    best = None
    while len(starts):
        summit = climber.climb(starts, free, Race(report) if best is None else None)
        chosen = summit.heights.argmax(0), series
        found = Summit._make(part[chosen] for part in summit)
        if best is None:
            best = found
        elif (is_better := found.heights > best.heights + _NEGLIGIBLE).any():
            for old, new in zip(best, found, strict=True):
                old[is_better] = new[is_better]
        else:
            break
        starts = _neighbours(climber.coordinates, best.points)
    assert best is not None
    return best


def _neighbours(coordinates: Coordinates, point: np.ndarray) -> np.ndarray:
    """With one discrete parameter at a time moved to its next value, down and up."""
    unknowns, values = coordinates.unknowns, coordinates.values(torch.from_numpy(point))
    # A value's latent coordinate is the upper end of its own stretch.
    below = unknowns.latent(values - 1e-9 * values.abs().clamp(min=1)).numpy() - 1e-6
    above = unknowns.latent(values).numpy() + 1e-6
    each = np.eye(unknowns.size, dtype=bool)[unknowns.discrete.numpy(), None]
    return np.concatenate([np.where(each, moved, point) for moved in (below, above)])


def on_bounds(climber: Climber, point: np.ndarray) -> np.ndarray:
    """Which parameters lose nothing much nearer to a bound, but do lose away from it."""
    coordinates, each = climber.coordinates, np.eye(point.shape[-1], dtype=bool)[:, None]
    if not coordinates.has_bound.any():
        return np.zeros(point.shape, bool)
    nearer = coordinates.toward_bound(torch.from_numpy(point), 5).numpy()
    # One deviation past the prior's middle.
    away = np.sign(point - nearer)
    moved = [np.where(each, own, point) for own in (nearer, away)]
    heights, errors = climber.judged(np.concatenate([point[None], *moved]), "bounds")
    is_level = heights[1:] > heights[0] - _NEGLIGIBLE - 3 * errors[0]
    at_bound, elsewhere = np.split(is_level, 2)
    return (at_bound & ~elsewhere).T & coordinates.has_bound.numpy()
