"""The parameters under which the data is likeliest."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
import xarray as xr
from sklearn.utils.validation import check_is_fitted
from tqdm import tqdm

from skda._checks import check_integer, check_probability
from skda._random import RandomState, mix_seed
from skda.estimator._filter import Filter
from skda.fitting._climber import Climber
from skda.fitting._profile import profile_ends
from skda.fitting._search import Doubt, Found, Search
from skda.fitting._summit import best_summit, choose_climber, on_bounds
from skda.fitting._surface import Surface

# Each start is the best of so many draws from the priors.
_DRAWS_PER_START = 8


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

    def __init__(
        self,
        filter: Filter,
        *,
        n_starts: int = 8,
        max_iter: int | None = None,
        standard_errors: bool = True,
        random_state: RandomState = None,
        verbose: bool = False,
    ) -> None:
        self.filter = filter
        self.n_starts = n_starts
        self.max_iter = max_iter
        self.standard_errors = standard_errors
        self.random_state = random_state
        self.verbose = verbose

    @property
    def log_likelihood_(self) -> float:
        """At the estimates, summed over any series. A random filter's is from ten fresh runs."""
        check_is_fitted(self)
        return float(self._found["log_likelihood"].sum())

    @property
    def trace_(self) -> xr.Dataset:
        """``params`` and ``log_likelihood`` over ``iteration`` and ``start``."""
        heights, leading = self._array("trace_heights", 2), ("iteration", "start")
        return xr.Dataset(
            {
                "params": self._labeller.params(self._array("trace", 2), leading),
                "log_likelihood": self._labeller.by_series(heights, leading),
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
        found, surface = self._found, self._surface(X)
        climber = self._climber(surface, int(found["seed"]))[0]
        heights, errors = np.zeros((2, 1))
        if found["points"].shape == (surface.n_series, surface.unknowns.size):
            heights, errors = climber.judged(found["points"][None], "final")
        if not np.allclose(heights, found["log_likelihood"], atol=1e-3 + 6 * errors.max()):
            raise ValueError("X or the filter is not the one that was fitted. Call fit again.")
        ends = profile_ends(climber, found["points"], found["covariance"], level)
        unknowns = surface.unknowns
        values = climber.coordinates.values(torch.from_numpy(ends)).numpy()
        limits = np.where(ends > 0, unknowns.high.numpy(), unknowns.low.numpy())
        values = np.sort(np.where(np.isinf(ends), limits, values), 0)
        values = values if self._series else values[:, 0]
        return (
            self._labeller.params(values, ("end",))
            .assign_coords(end=["lower", "upper"])
            .to_dataset("end")
        )

    def _climber(self, surface: Surface, seed: int) -> tuple[Climber, np.ndarray]:
        """With its starts."""
        check_integer("n_starts", self.n_starts, 1)
        check_integer("max_iter", self.max_iter, 1, [None])
        shape = (_DRAWS_PER_START * self.n_starts, surface.n_series, surface.unknowns.size)
        latent = np.random.default_rng(mix_seed(seed, "starts")).standard_normal(shape)
        heights = surface.heights(latent, surface.unknowns.values, seed)
        surface.require_any(heights)
        latent = np.take_along_axis(latent, np.argsort(-heights, 0)[: self.n_starts, :, None], 0)
        climber = choose_climber(surface, latent[0], self.max_iter, seed)
        return climber, climber.coordinates.points(torch.from_numpy(latent)).numpy()

    def _search(self, surface: Surface, seed: int) -> Found:
        climber, starts = self._climber(surface, seed)
        coordinates, trace = climber.coordinates, []
        with tqdm(
            desc=type(self).__name__, total=climber.n_reports, disable=not self.verbose
        ) as bar:

            def report(points: np.ndarray, heights: np.ndarray) -> None:
                trace.append((points, heights))
                bar.set_postfix(log_likelihood=f"{heights.max(0).sum():.2f}", refresh=False)
                bar.update()

            point, _, rough, has_settled = best_summit(climber, starts, report)
        values = coordinates.values(torch.from_numpy(point)).numpy()
        path, heights = map(np.stack, zip(*trace, strict=True))
        return {
            **dict.fromkeys(["params", "best"], values),
            "log_likelihood": climber.judged(point[None], "final")[0][0],
            "points": point,
            "covariance": rough,
            "trace": coordinates.values(torch.from_numpy(path)).numpy(),
            "trace_heights": heights,
            "has_settled": has_settled,
        } | (_errors(climber, point, rough) if self.standard_errors else {})

    def _doubts(self) -> Iterator[Doubt]:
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


def _errors(climber: Climber, point: np.ndarray, rough: np.ndarray) -> Found:
    is_on_bound, is_discrete = on_bounds(climber, point), climber.surface.unknowns.discrete.numpy()
    free = ~is_on_bound & ~is_discrete
    covariance, is_on_ridge = climber.curvature(point, rough, free).spread()
    is_known = free & ~is_on_ridge
    covariance = covariance * is_known[:, None] * is_known[..., None]
    slopes = climber.coordinates.slopes(torch.from_numpy(point)).abs().numpy()
    std = slopes * np.sqrt(np.diagonal(covariance, 0, 1, 2))
    return {
        "params_std": np.where(free, np.where(is_on_ridge, np.inf, std), np.nan),
        "covariance": covariance,
        "is_on_bound": is_on_bound,
        "is_discrete": np.broadcast_to(is_discrete, point.shape),
    }
