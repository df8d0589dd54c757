"""Maximum likelihood estimates, with their standard errors and profile intervals."""

import warnings
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
import torch
import xarray as xr
from scipy.stats import norm
from sklearn.utils.validation import check_is_fitted
from tqdm import tqdm

from skda._checks import check_integer, check_probability
from skda._random import RandomState, mix_seed
from skda._warnings import FilterWarning
from skda.base._filter import Filter
from skda.base._gradient import log_likelihood
from skda.fitting._iterated import IteratedFiltering
from skda.fitting._objective import Coordinates, Objective
from skda.fitting._optimizers import BFGS, Optimizer, OptimizeResult, Report
from skda.fitting._search import Caveat, Found, Search
from skda.particle._bootstrap import BootstrapMethod

# Each start is the best of so many draws from the priors.
_DRAWS_PER_START = 8
_N_STEPS, _N_PASSES = 200, 40
# A change in log-likelihood that no test would notice.
_NEGLIGIBLE = 0.01
# Up to so many parameters, shifted copies in one batch are quicker than a pass back.
_FEW_PARAMETERS = 8
# Of a profile's root finding, by whether the likelihood is exact.
_MAX_ROUNDS = {True: 24, False: 8}
# In the root of twice the drop in log-likelihood, which grows like a number of standard errors.
_TOLERANCE = {True: 0.002, False: 0.15}
# In the priors' deviations. An end that lies farther is taken to be that of the support.
_FARTHEST = 100


@dataclass(eq=False, repr=False)
class MaximumLikelihood(Search):
    """Maximizes a filter's likelihood over the model's constant unknown parameters.

    The priors mark what is unknown, and give the support and the starts; their density plays no
    part. With a Kalman or an ensemble filter it takes quasi-Newton steps. With a particle filter it
    is iterated filtering and then Newton steps, which need no derivative. Each independent series
    has its own values.

    Parameters
    ----------
    filter : filter
        Its model holds the priors. It must carry any ``RandomWalk`` itself, and is not changed.
    n_starts : int, default=8
    max_iter : int, optional
        At most so many quasi-Newton steps, by default 200. Or so many passes of iterated filtering,
        by default 40, and then at most as many Newton steps.
    standard_errors : bool, default=True
        Whether to find ``params_std_``, and look for bounds and ridges. Under iterated filtering
        that takes about ``6 p**2`` runs of the filter for ``p`` parameters, and at least 300.
    random_state : int, RandomState or Generator, optional
        By default, the filter's.
    verbose : bool, default=False
        Show a progress bar.

    Attributes
    ----------
    best_estimator_ : filter
        With the estimates in its model, and fitted to X, so that it can go on streaming.

    Examples
    --------
    >>> import scipy.stats as st, skda
    >>> model = skda.StateSpaceModel(
    ...     skda.Map(lambda x, p: x),
    ...     skda.Sensor(noise_std=lambda x, p: p["error"]),
    ...     skda.Gaussian([0.0]),
    ...     params={"error": st.expon()},
    ... )
    >>> fitted = skda.MaximumLikelihood(skda.KalmanFilter(model)).fit([1.0, -7.0])
    >>> round(fitted.params_["error"], 2), round(fitted.params_std_["error"], 2)
    (5.0, 2.5)
    """

    filter: Filter
    _: KW_ONLY
    n_starts: int = 8
    max_iter: int | None = None
    standard_errors: bool = True
    random_state: RandomState = None
    verbose: bool = False

    @property
    def log_likelihood_(self) -> float:
        """The maximum, summed over any series. A random filter's is from ten fresh runs."""
        check_is_fitted(self)
        return float(self._found["log_likelihood"].sum())

    @property
    def trace_(self) -> xr.Dataset:
        """``params`` and ``log_likelihood`` over ``iteration`` and ``start``."""
        log_lik, leading = self._array("trace_heights", 2), ("iteration", "start")
        return xr.Dataset(
            {
                "params": self._labeller.params(self._array("trace", 2), leading),
                "log_likelihood": self._labeller.by_series(log_lik, leading),
            }
        )

    @torch.inference_mode(False)
    def profile_intervals(self, X: Any, level: float = 0.95) -> xr.Dataset:
        """The values at which the likelihood, maximized over the others, is not rejected.

        They hold where standard errors do not: on a bound, along a ridge, or for a skewed
        likelihood. They cost several fits.

        Parameters
        ----------
        X : the data that was fitted
        level : float, default=0.95

        Returns
        -------
        Dataset
            ``lower`` and ``upper``, over ``parameter``. An end that the data does not set is that
            of the prior's support.
        """
        check_is_fitted(self)
        check_probability("level", level)
        found, objective = self._found, self._objective(X)
        optimizer = self._optimizer_and_starts(objective, int(found["seed"]))[0]
        log_lik, errors = np.zeros((2, 1))
        if found["points"].shape == (objective.n_series, objective.unknowns.size):
            log_lik, errors = optimizer.reevaluate(found["points"][None], "final")
        if not np.allclose(log_lik, found["log_likelihood"], atol=1e-3 + 6 * errors.max()):
            raise ValueError("X or the filter is not the one that was fitted. Call fit again.")
        ends = _profile_ends(optimizer, found["points"], found["covariance"], level)
        unknowns = objective.unknowns
        values = optimizer.coordinates.values(torch.from_numpy(ends)).numpy()
        limits = np.where(ends > 0, unknowns.high.numpy(), unknowns.low.numpy())
        values = np.sort(np.where(np.isinf(ends), limits, values), 0)
        values = values if self._series else values[:, 0]
        return (
            self._labeller.params(values, ("end",))
            .assign_coords(end=["lower", "upper"])
            .to_dataset("end")
        )

    def _optimizer_and_starts(
        self, objective: Objective, seed: int
    ) -> tuple[Optimizer, np.ndarray]:
        """The optimizer that suits the filter, and the likeliest of some draws from the priors."""
        check_integer("n_starts", self.n_starts, 1)
        check_integer("max_iter", self.max_iter, 1, [None])
        shape = (_DRAWS_PER_START * self.n_starts, objective.n_series, objective.unknowns.size)
        latent = np.random.default_rng(mix_seed(seed, "starts")).standard_normal(shape)
        log_lik = objective.log_likelihood(latent, objective.unknowns.values, seed)
        objective.require_finite(log_lik)
        latent = np.take_along_axis(latent, np.argsort(-log_lik, 0)[: self.n_starts, :, None], 0)
        optimizer = _choose_optimizer(objective, latent[0], self.max_iter, seed)
        return optimizer, optimizer.coordinates.points(torch.from_numpy(latent)).numpy()

    def _search(self, objective: Objective, seed: int) -> Found:
        optimizer, starts = self._optimizer_and_starts(objective, seed)
        coordinates, trace = optimizer.coordinates, []
        with tqdm(
            desc=type(self).__name__, total=optimizer.n_reports, disable=not self.verbose
        ) as bar:

            def report(points: np.ndarray, log_lik: np.ndarray) -> None:
                trace.append((points, log_lik))
                bar.set_postfix(log_likelihood=f"{log_lik.max(0).sum():.2f}", refresh=False)
                bar.update()

            point, _, rough, has_converged = _best_of_starts(optimizer, starts, report)
        values = coordinates.values(torch.from_numpy(point)).numpy()
        path, log_lik = map(np.stack, zip(*trace, strict=True))
        return {
            **dict.fromkeys(["params", "best"], values),
            "log_likelihood": optimizer.reevaluate(point[None], "final")[0][0],
            "points": point,
            "covariance": rough,
            "trace": coordinates.values(torch.from_numpy(path)).numpy(),
            "trace_heights": log_lik,
            "has_settled": has_converged,
        } | (_standard_errors(optimizer, point, rough) if self.standard_errors else {})

    def _caveats(self) -> Iterator[Caveat]:
        found, way_out = self._found, "Call profile_intervals, or use ParameterPosterior."
        yield ~found["has_settled"], "The search for {} was still climbing. Raise max_iter."
        if "params_std" not in found:
            return
        yield (
            found["is_on_bound"],
            "The maximum lies on a bound of the prior's support for {}, so params_std_ is NaN "
            f"there. Widen the prior if the bound is not real. {way_out}",
        )
        yield found["is_discrete"], f"{{}} are discrete, so params_std_ is NaN there. {way_out}"
        yield (
            np.isinf(found["params_std"]),
            "The likelihood is flat, or has a ridge, along {}: the data does not determine them, "
            f"and params_std_ is infinite there. Give some of them values. {way_out}",
        )


def _choose_optimizer(
    objective: Objective, latent: np.ndarray, max_iter: int | None, seed: int
) -> Optimizer:
    """IF2 for a particle filter whose likelihood is noisy, and else BFGS.

    ``latent`` is a point of finite likelihood for each series.
    """
    unknowns, coordinates = objective.unknowns, Coordinates(objective.unknowns)
    first, second = (objective.log_likelihood(latent[None], unknowns.values, k) for k in range(2))
    # Even a particle filter's is exact, if nothing in the model is random.
    is_exact = bool(np.allclose(first, second, rtol=1e-12, atol=0))
    if isinstance(objective.method, BootstrapMethod) and not is_exact:
        return IteratedFiltering(objective, coordinates, False, max_iter or _N_PASSES, seed)
    needs_gradient = unknowns.size > _FEW_PARAMETERS or not is_exact
    has_gradient = needs_gradient and _has_gradient(objective, latent[0])
    if objective.model.dynamics.function.draws and not (is_exact or has_gradient):
        raise ValueError(
            f"{type(objective.filter).__name__}'s likelihood has no gradient, and is rough under "
            "dynamics that draw from rng. Use BootstrapParticleFilter, or ParameterPosterior."
        )
    return BFGS(objective, coordinates, is_exact, max_iter or _N_STEPS, seed, has_gradient)


def _has_gradient(objective: Objective, latent: np.ndarray) -> bool:
    """Whether automatic differentiation gives the likelihood's true gradient."""
    unknowns = objective.unknowns
    values = unknowns.named(unknowns.values(torch.from_numpy(latent)).requires_grad_())
    if not objective.method.traits.is_differentiable or unknowns.discrete_names:
        return False
    with suppress(ValueError, FloatingPointError), warnings.catch_warnings(), torch.enable_grad():
        warnings.simplefilter("ignore", FilterWarning)
        return log_likelihood(objective.filter, objective.X, values).requires_grad
    return False


def _best_of_starts(optimizer: Optimizer, starts: np.ndarray, report: Report) -> OptimizeResult:
    """The best result for each series, restarted from its discrete neighbours while that gains."""
    free, series = np.ones(starts.shape[-1], bool), np.arange(starts.shape[1])
    best = None
    while len(starts):
        result = optimizer.maximize(starts, free, report if best is None else None)
        chosen = result.log_lik.argmax(0), series
        found = OptimizeResult._make(part[chosen] for part in result)
        if best is None:
            best = found
        elif (is_better := found.log_lik > best.log_lik + _NEGLIGIBLE).any():
            for old, new in zip(best, found, strict=True):
                old[is_better] = new[is_better]
        else:
            break
        starts = _neighbours(optimizer.coordinates, best.points)
    assert best is not None
    return best


def _neighbours(coordinates: Coordinates, point: np.ndarray) -> np.ndarray:
    """The point with one discrete parameter at a time moved to its next value, down and up."""
    unknowns, values = coordinates.unknowns, coordinates.values(torch.from_numpy(point))
    # A value's latent coordinate is the upper end of its own interval.
    below = unknowns.latent(values - 1e-9 * values.abs().clamp(min=1)).numpy() - 1e-6
    above = unknowns.latent(values).numpy() + 1e-6
    each = np.eye(unknowns.size, dtype=bool)[unknowns.discrete.numpy(), None]
    return np.concatenate([np.where(each, moved, point) for moved in (below, above)])


def _standard_errors(optimizer: Optimizer, point: np.ndarray, rough: np.ndarray) -> Found:
    """``|d theta / du| sqrt(diag J^-1)``, with J the observed information in coordinates u.

    It is NaN on a bound or for a discrete parameter, and infinite along a ridge.
    """
    is_on_bound = _on_bounds(optimizer, point)
    is_discrete = optimizer.objective.unknowns.discrete.numpy()
    free = ~is_on_bound & ~is_discrete
    covariance, is_on_ridge = optimizer.curvature(point, rough, free).covariance()
    is_known = free & ~is_on_ridge
    covariance = covariance * is_known[:, None] * is_known[..., None]
    derivatives = optimizer.coordinates.derivatives(torch.from_numpy(point)).abs().numpy()
    std = derivatives * np.sqrt(np.diagonal(covariance, 0, 1, 2))
    return {
        "params_std": np.where(free, np.where(is_on_ridge, np.inf, std), np.nan),
        "covariance": covariance,
        "is_on_bound": is_on_bound,
        "is_discrete": np.broadcast_to(is_discrete, point.shape),
    }


def _on_bounds(optimizer: Optimizer, point: np.ndarray) -> np.ndarray:
    """Which parameters lie on a bound: the likelihood holds nearer to it, and falls away."""
    coordinates, each = optimizer.coordinates, np.eye(point.shape[-1], dtype=bool)[:, None]
    if not coordinates.has_bound.any():
        return np.zeros(point.shape, bool)
    nearer = coordinates.toward_bound(torch.from_numpy(point), 5).numpy()
    # One deviation past the prior's middle.
    away = np.sign(point - nearer)
    moved = [np.where(each, own, point) for own in (nearer, away)]
    log_lik, errors = optimizer.reevaluate(np.concatenate([point[None], *moved]), "bounds")
    is_no_worse = log_lik[1:] > log_lik[0] - _NEGLIGIBLE - 3 * errors[0]
    at_bound, elsewhere = np.split(is_no_worse, 2)
    return (at_bound & ~elsewhere).T & coordinates.has_bound.numpy()


def _profile_ends(
    optimizer: Optimizer, point: np.ndarray, covariance: np.ndarray, level: float
) -> np.ndarray:
    """The coordinates of each interval's ends, ``(2, series, size)``; infinite where none is.

    An end solves ``sqrt(2 (max l - l_profile)) = z``, with z the normal quantile of the level, and
    l_profile maximized over the other parameters. Each end is one candidate, whose distance from
    the point is bracketed by ``near`` and ``far``, and then found by false position.
    """
    wanted, size, is_exact = norm.ppf((1 + level) / 2), point.shape[-1], optimizer.is_exact
    own = np.tile(np.eye(size, dtype=bool), (2, 1))[:, None]
    signs = np.repeat([-1.0, 1.0], size)[:, None]
    variances = np.tile(np.diagonal(covariance, 0, 1, 2).T, (2, 1))
    is_known = variances > 0
    variances = np.where(is_known, variances, 1)
    # How the others follow each one, as far as the curvature tells.
    lines = np.where(own, 1, np.tile(covariance.swapaxes(0, 1), (2, 1, 1)) / variances[..., None])
    inside = np.tile(point, (2 * size, 1, 1))
    maximum, distance = optimizer.evaluate(inside), np.minimum(wanted * np.sqrt(variances), 1)
    near, near_root = np.zeros_like(distance), np.zeros_like(distance)
    far, far_root = near + np.inf, near + np.inf
    ends = near + np.inf
    for k in range(_MAX_ROUNDS[is_exact]):
        move = (signs * (distance - near))[..., None]
        result = optimizer.maximize(
            inside + move * np.where(far_root[..., None] < np.inf, lines, own), ~own
        )
        root = np.sqrt(2 * np.maximum(maximum - result.log_lik, 0))
        is_in, is_open = root < wanted, np.isinf(ends)
        ends = np.where(is_open & (abs(root - wanted) < _TOLERANCE[is_exact]), distance, ends)
        inside = np.where(is_in[..., None], result.points, inside)
        near, near_root = np.where(is_in, [distance, root], [near, near_root])
        far, far_root = np.where(is_in, [far, far_root], [distance, root])
        ends = np.where(np.isinf(ends) & (far - near < 1e-4 * near), near, ends)
        if not (np.isinf(ends) & (near < _FARTHEST)).any():
            break
        # Every third round halves the bracket, since a line can creep up on a kink or a jump.
        share = (wanted - near_root) / (far_root - near_root)
        share = np.where(np.isinf(far_root) | (k % 3 == 2), 0.5, share)
        onward = near * np.minimum(1.05 * wanted / np.maximum(near_root, 1e-9), 4)
        distance = np.where(
            np.isinf(far), np.minimum(onward, _FARTHEST), near + share * (far - near)
        )
    else:
        ends = np.where(np.isinf(ends) & (far < np.inf), distance, ends)
    # A discrete parameter ends at its last value inside.
    is_discrete = (own & optimizer.coordinates.unknowns.discrete.numpy()).any(-1)
    ends = np.where(is_discrete & (far < np.inf), near, ends)
    return point + (signs * ends).reshape(2, size, -1).swapaxes(1, 2)
