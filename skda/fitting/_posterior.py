"""The posterior of the parameters."""

from collections.abc import Iterator

import numpy as np
import torch
import xarray as xr
from scipy.special import logsumexp, ndtri
from scipy.stats import rankdata
from sklearn.utils.validation import check_is_fitted
from tqdm import tqdm

from skda._checks import check_integer
from skda._random import RandomState, mix_seed
from skda.estimator._filter import Filter
from skda.fitting._search import Doubt, Found, Search
from skda.fitting._surface import Surface
from skda.fitting._tempering import TemperedSampler
from skda.model._priors import parameter_grid, split_parameters

_MAX_STAGES, _N_REPEATS = 200, 20
_MAX_R_HAT = 1.05
# Beyond this noise in the log-likelihood, a lucky draw is hardly ever left (Doucet et al. 2015).
_MAX_NOISE = 2.0
# In variances. With less, draws are still mostly copies.
_LEAST_TRAVEL = 1.0


class ParameterPosterior(Search):
    """Draws the model's constant unknown parameters from their posterior, by a filter's likelihood.

    Each chain is an independent run of sequential Monte Carlo from the prior. The result is exact,
    but for Monte Carlo error, with a particle filter, or a Kalman filter on a linear model. Each
    independent series has its own posterior.

    Parameters
    ----------
    filter : filter
        Its model holds the priors. It must carry any ``RandomWalk`` itself, and is not changed.
    n_draws : int, default=250
        In each chain. All run through the filter together, some tens of times.
    n_chains : int, default=4
    random_state : int, RandomState or Generator, optional
        By default, the filter's.
    verbose : bool, default=False
        Show a progress bar.

    Attributes
    ----------
    best_estimator_ : filter
        With the most probable draw in its model, and fitted to X, so that it can go on streaming.

    Examples
    --------
    >>> import scipy.stats as st, skda
    >>> model = skda.StateSpaceModel(
    ...     skda.Map(lambda x, p: x),
    ...     skda.Sensor(lambda x, p: x + p["bias"], noise_std=1.0),
    ...     skda.Gaussian([0.0]),
    ...     params={"bias": st.norm(0, 1)},
    ... )
    >>> fitted = skda.ParameterPosterior(skda.KalmanFilter(model), random_state=0).fit([3.0] * 3)
    >>> round(fitted.params_["bias"]), round(fitted.params_std_["bias"], 1)
    (2, 0.5)
    """

    def __init__(
        self,
        filter: Filter,
        *,
        n_draws: int = 250,
        n_chains: int = 4,
        random_state: RandomState = None,
        verbose: bool = False,
    ) -> None:
        self.filter = filter
        self.n_draws = n_draws
        self.n_chains = n_chains
        self.random_state = random_state
        self.verbose = verbose

    @property
    def posterior_(self) -> xr.Dataset:
        """A variable for each parameter, over ``chain`` and ``draw``, as ArviZ reads it."""
        draws, variables = self._array("draws", 2), {}
        for name, part in split_parameters(draws, self._shapes).items():
            grid = parameter_grid(name, self._shapes[name])
            values = part.reshape(*draws.shape[:-1], -1)
            variables[name] = self._labeller.label(values, ("chain", "draw"), grid)
        return xr.Dataset(variables, {"chain": range(len(draws)), "draw": range(draws.shape[1])})

    @property
    def log_evidence_(self) -> float:
        """log p(X) with the parameters integrated out, summed over any series."""
        check_is_fitted(self)
        by_chain = self._found["log_evidence"]
        return float((logsumexp(by_chain, 0) - np.log(len(by_chain))).sum())

    @property
    def diagnostics_(self) -> xr.Dataset:
        """``r_hat`` of each parameter; each chain's ``log_evidence``; and ``likelihood_std``.

        The last is how much the filter's log-likelihood varies between runs, at the best draw.
        """
        evidence, labeller = self._array("log_evidence", 1), self._labeller
        return xr.Dataset(
            {
                "r_hat": labeller.params(self._array("r_hat", 0), ()),
                "log_evidence": labeller.by_series(evidence, ("chain",)),
                "likelihood_std": labeller.by_series(self._array("likelihood_std", 0), ()),
            }
        )

    def _search(self, surface: Surface, seed: int) -> Found:
        unknowns, rng = surface.unknowns, np.random.default_rng(mix_seed(seed, "posterior"))
        check_integer("n_draws", self.n_draws, 8 * (unknowns.size + 1))
        check_integer("n_chains", self.n_chains, 2)
        shape = (self.n_draws, self.n_chains, surface.n_series)

        def log_likelihood(points: np.ndarray) -> np.ndarray:
            flat = points.reshape(-1, surface.n_series, unknowns.size)
            own = int(rng.integers(2**31))
            return surface.heights(flat, unknowns.values, own).reshape(points.shape[:2])

        points = rng.standard_normal((shape[0], shape[1] * shape[2], unknowns.size))
        sampler = TemperedSampler(log_likelihood, rng, points, log_likelihood(points))
        for chain in sampler.heights.reshape(shape).swapaxes(0, 1):
            surface.require_any(chain)
        with tqdm(desc=type(self).__name__, unit="stage", disable=not self.verbose) as bar:
            for _ in range(_MAX_STAGES):
                sampler.advance()
                bar.set_postfix(power=f"{sampler.power.min():.2g}", refresh=False)
                bar.update()
                if (sampler.power == 1).all():
                    break
        latent = sampler.points.reshape(-1, surface.n_series, unknowns.size)
        density = sampler.heights.reshape(latent.shape[:2]) - (latent**2).sum(-1) / 2
        best = latent[density.argmax(0), range(surface.n_series)]
        repeats = np.ma.masked_invalid(log_likelihood(np.tile(best, (_N_REPEATS, 1, 1))))
        values = unknowns.values(torch.from_numpy(latent)).numpy()
        draws = values.reshape(*shape, -1).swapaxes(0, 1)
        has_mixed = (sampler.power == 1) & (sampler.travel > _LEAST_TRAVEL)
        return {
            "params": values.mean(0),
            "params_std": values.std(0, ddof=1),
            "best": unknowns.values(torch.from_numpy(best)).numpy(),
            "draws": draws,
            "log_evidence": sampler.log_evidence.reshape(shape[1:]),
            "r_hat": _r_hat(draws),
            "likelihood_std": repeats.std(0, ddof=1).filled(np.inf),
            "has_mixed": has_mixed.reshape(shape[1:]).all(0),
        }

    def _doubts(self) -> Iterator[Doubt]:
        found = self._found
        yield (
            found["likelihood_std"] > _MAX_NOISE,
            f"The filter's log-likelihood varies by up to {found['likelihood_std'].max():.1f} "
            "between runs, too much to sample {} by. Give it more particles or members.",
        )
        yield (
            (found["r_hat"] > _MAX_R_HAT) | ~found["has_mixed"][:, None],
            "The chains disagree about {}, or have hardly moved, so the posterior is not to be "
            "trusted. Raise n_draws, or narrow the priors.",
        )


def _r_hat(draws: np.ndarray) -> np.ndarray:
    """Of ranks, and of the ranks of distances from the median (Vehtari et al. 2021).

    Chains are not split, since their draws have no order.
    """
    n_chains, n = draws.shape[:2]
    pooled, found = draws.reshape(-1, *draws.shape[2:]), []
    for own in (pooled, abs(pooled - np.median(pooled, 0))):
        z = ndtri((rankdata(own, axis=0) - 3 / 8) / (n_chains * n + 1 / 4)).reshape(draws.shape)
        within, between = z.var(1, ddof=1).mean(0), z.mean(1).var(0, ddof=1)
        found.append(np.sqrt((n - 1) / n + between / np.maximum(within, 1e-12)))
    return np.maximum(*found)
