"""Intervals from the profile likelihood: how far each parameter can go while the others adapt."""

import numpy as np
from scipy.stats import norm

from skda.fitting._climber import Climber

_MAX_ROUNDS = {True: 24, False: 8}
# In the root of twice the drop in log-likelihood, which grows like a number of standard errors.
_TOLERANCE = {True: 0.002, False: 0.15}
# In the priors' deviations. An end that lies farther is taken to be that of the support.
_FARTHEST = 100


def profile_ends(
    climber: Climber, point: np.ndarray, covariance: np.ndarray, level: float
) -> np.ndarray:
    """The lower and the upper ends' coordinates, ``(2, series, size)``; infinite where none is.

    Each end is one candidate. It is bracketed, and then closed in on.
    """
    wanted, size, is_exact = norm.ppf((1 + level) / 2), point.shape[-1], climber.is_exact
    own = np.tile(np.eye(size, dtype=bool), (2, 1))[:, None]
    signs = np.repeat([-1.0, 1.0], size)[:, None]
    variances = np.tile(np.diagonal(covariance, 0, 1, 2).T, (2, 1))
    is_known = variances > 0
    variances = np.where(is_known, variances, 1)
    # How the others follow each one, as far as the curvature tells.
    lines = np.where(own, 1, np.tile(covariance.swapaxes(0, 1), (2, 1, 1)) / variances[..., None])
    inside = np.tile(point, (2 * size, 1, 1))
    top, distance = climber.heights(inside), np.minimum(wanted * np.sqrt(variances), 1)
    near, near_root = np.zeros_like(distance), np.zeros_like(distance)
    far, far_root = near + np.inf, near + np.inf
    ends = near + np.inf
    for k in range(_MAX_ROUNDS[is_exact]):
        move = (signs * (distance - near))[..., None]
        summit = climber.climb(
            inside + move * np.where(far_root[..., None] < np.inf, lines, own), ~own
        )
        root = np.sqrt(2 * np.maximum(top - summit.heights, 0))
        is_in, is_open = root < wanted, np.isinf(ends)
        ends = np.where(is_open & (abs(root - wanted) < _TOLERANCE[is_exact]), distance, ends)
        inside = np.where(is_in[..., None], summit.points, inside)
        near, near_root = np.where(is_in, [distance, root], [near, near_root])
        far, far_root = np.where(is_in, [far, far_root], [distance, root])
        ends = np.where(np.isinf(ends) & (far - near < 1e-4 * near), near, ends)
        if not (np.isinf(ends) & (near < _FARTHEST)).any():
            break
        # Every third round halves the bracket, since a line can creep up on a bend or a jump.
        share = (wanted - near_root) / (far_root - near_root)
        share = np.where(np.isinf(far_root) | (k % 3 == 2), 0.5, share)
        onward = near * np.minimum(1.05 * wanted / np.maximum(near_root, 1e-9), 4)
        distance = np.where(
            np.isinf(far), np.minimum(onward, _FARTHEST), near + share * (far - near)
        )
    else:
        ends = np.where(np.isinf(ends) & (far < np.inf), distance, ends)
    # A discrete parameter ends at its last value inside.
    is_discrete = (own & climber.coordinates.unknowns.discrete.numpy()).any(-1)
    ends = np.where(is_discrete & (far < np.inf), near, ends)
    return point + (signs * ends).reshape(2, size, -1).swapaxes(1, 2)
