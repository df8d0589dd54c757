"""The posterior of the constant parameters, by tempered sequential Monte Carlo."""

from collections.abc import Callable, Iterator
from dataclasses import KW_ONLY, dataclass

import numpy as np
import torch
import xarray as xr
from scipy.special import logsumexp, ndtri, softmax
from scipy.stats import rankdata
from sklearn.utils.validation import check_is_fitted
from tqdm import tqdm

from skda._checks import check_integer
from skda._random import RandomState, mix_seed
from skda.base._filter import Filter
from skda.fitting._objective import Objective
from skda.fitting._search import Caveat, Found, Search
from skda.model._priors import parameter_grid, split_parameters

_MAX_STAGES, _N_REPEATS = 200, 20
_MAX_R_HAT = 1.05
# Beyond this noise in the log-likelihood, a lucky draw is hardly ever left (Doucet et al. 2015).
_MAX_NOISE = 2.0
# The sum of a stage's squared jumps, in variances. With less, draws are still mostly copies.
_LEAST_MIXING = 1.0
_DEGREES_OF_FREEDOM = 5
# From a fresh draw down to a small step.
_STEP_SIZES = 0.5 ** np.arange(6)
# Moves go on until the squared jumps add up to so many variances: at the end, and before it.
_ENOUGH_MIXING, _MAX_MOVES = {True: 4.0, False: 1.5}, {True: 40, False: 12}


@dataclass(eq=False, repr=False)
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

    filter: Filter
    _: KW_ONLY
    n_draws: int = 250
    n_chains: int = 4
    random_state: RandomState = None
    verbose: bool = False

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

    def _search(self, objective: Objective, seed: int) -> Found:
        unknowns, rng = objective.unknowns, np.random.default_rng(mix_seed(seed, "posterior"))
        check_integer("n_draws", self.n_draws, 8 * (unknowns.size + 1))
        check_integer("n_chains", self.n_chains, 2)
        shape = (self.n_draws, self.n_chains, objective.n_series)

        def log_likelihood(points: np.ndarray) -> np.ndarray:
            flat = points.reshape(-1, objective.n_series, unknowns.size)
            own = int(rng.integers(2**31))
            return objective.log_likelihood(flat, unknowns.values, own).reshape(points.shape[:2])

        points = rng.standard_normal((shape[0], shape[1] * shape[2], unknowns.size))
        sampler = TemperedSampler(log_likelihood, rng, points, log_likelihood(points))
        for chain in sampler.log_lik.reshape(shape).swapaxes(0, 1):
            objective.require_finite(chain)
        with tqdm(desc=type(self).__name__, unit="stage", disable=not self.verbose) as bar:
            for _ in range(_MAX_STAGES):
                sampler.advance()
                bar.set_postfix(power=f"{sampler.power.min():.2g}", refresh=False)
                bar.update()
                if (sampler.power == 1).all():
                    break
        latent = sampler.points.reshape(-1, objective.n_series, unknowns.size)
        density = sampler.log_lik.reshape(latent.shape[:2]) - (latent**2).sum(-1) / 2
        best = latent[density.argmax(0), range(objective.n_series)]
        repeats = np.ma.masked_invalid(log_likelihood(np.tile(best, (_N_REPEATS, 1, 1))))
        values = unknowns.values(torch.from_numpy(latent)).numpy()
        draws = values.reshape(*shape, -1).swapaxes(0, 1)
        has_mixed = (sampler.power == 1) & (sampler.mixing > _LEAST_MIXING)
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

    def _caveats(self) -> Iterator[Caveat]:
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


@dataclass
class TemperedSampler:
    """Sequential Monte Carlo through ``p_b(u) ~ N(u; 0, I) L(u)^b``, from b = 0 to 1.

    u are the priors' latent coordinates, and b is the ``power``. A noisy likelihood L is kept with
    its draw, so an unbiased one gives the exact posterior and evidence (Andrieu and Roberts 2009).
    ``points`` are ``(draws, runs, size)``, with a run for each chain of each series.
    """

    log_likelihood: Callable[[np.ndarray], np.ndarray]
    rng: np.random.Generator
    points: np.ndarray
    log_lik: np.ndarray

    def __post_init__(self) -> None:
        n_runs = self.log_lik.shape[1]
        self.power, self.log_evidence = np.zeros(n_runs), np.zeros(n_runs)
        self.mixing = np.zeros(n_runs)
        self._jumps = np.ones((n_runs, len(_STEP_SIZES))) * _STEP_SIZES**2

    def advance(self) -> None:
        """One stage: raise b by d, resample systematically, and move the copies apart.

        The weights are ``w = L^d``, and the log evidence grows by ``log mean(w)``.
        """
        step, n = self._next_step(), len(self.points)
        log_weights = np.where(np.isfinite(self.log_lik), step * self._finite_log_lik, -np.inf)
        self.log_evidence += logsumexp(log_weights, 0) - np.log(n)
        self.power = np.where(step == 1 - self.power, 1.0, self.power + step)
        sums = softmax(log_weights, 0).cumsum(0)
        runs = np.arange(len(step))
        levels = (np.arange(n)[:, None] + self.rng.random(len(step))) / n + runs
        chosen = np.searchsorted((sums / sums[-1] + runs).T.ravel(), levels) - n * runs
        self.points, self.log_lik = self.points[chosen, runs], self.log_lik[chosen, runs]
        is_last, mixing = bool((self.power == 1).all()), np.zeros(self.points.shape[1:])
        for _ in range(_MAX_MOVES[is_last]):
            mixing += self._move()
            self.mixing = mixing.min(-1)
            if np.quantile(self.mixing, 0.1) > _ENOUGH_MIXING[is_last]:
                break

    @property
    def _finite_log_lik(self) -> np.ndarray:
        return np.where(np.isfinite(self.log_lik), self.log_lik, 0)

    def _next_step(self) -> np.ndarray:
        """The d that leaves an effective size of half the draws, by bisection of its logarithm."""
        is_finite, left = np.isfinite(self.log_lik), 1 - self.power

        def keeps_half(step: np.ndarray) -> np.ndarray:
            weights = softmax(np.where(is_finite, step * self._finite_log_lik, -np.inf), 0)
            return 1 / (weights**2).sum(0) >= is_finite.sum(0) / 2

        low, high = np.full_like(left, -700), np.zeros_like(left)
        for _ in range(16):
            middle = (low + high) / 2
            low, high = np.where(keeps_half(left * np.exp(middle)), [middle, high], [low, middle])
        return np.where(keeps_half(left), left, left * np.exp(low))

    def _move(self) -> np.ndarray:
        """One Metropolis-Hastings step. Returns the mean squared jumps, ``(runs, size)``.

        For draws v whitened by their own covariance, the proposal is reversible under Student's t
        with f degrees of freedom::

            v' = sqrt(1 - r^2) v + r sqrt((f + |v|^2) / chi2(f + size)) N(0, I)

        It is accepted with probability ``p_b(v') t(v) / (p_b(v) t(v'))``. The step size r is drawn
        by how far each size has moved the draws so far.
        """
        (n, _, size), rng, freedom = self.points.shape, self.rng, _DEGREES_OF_FREEDOM
        mean = self.points.mean(0)
        values, axes = np.linalg.eigh(np.einsum("nrp,nrq->rpq", *[self.points - mean] * 2) / n)
        scales = np.sqrt(np.maximum(values, 1e-12 * values.max(-1, keepdims=True) + 1e-24))
        old = np.einsum("nrp,rpk->nrk", self.points - mean, axes) / scales
        odds = (self._jumps / self._jumps.max(1, keepdims=True)) ** 2 + 0.03
        choice = (rng.random((*old.shape[:2], 1)) * odds.sum(1)[:, None] > odds.cumsum(1)).sum(-1)
        step_size, squares = _STEP_SIZES[choice][..., None], (old**2).sum(-1)
        widths = np.sqrt((freedom + squares) / rng.chisquare(freedom + size, squares.shape))
        new = np.sqrt(1 - step_size**2) * old + step_size * widths[..., None] * rng.normal(
            size=old.shape
        )
        proposal = mean + np.einsum("nrk,rpk->nrp", new * scales, axes)
        found = self.log_likelihood(proposal)
        log_ratio = self.power * (found - self.log_lik) + (self.points**2 - proposal**2).sum(-1) / 2
        log_ratio += (
            (freedom + size) / 2 * np.log((freedom + (new**2).sum(-1)) / (freedom + squares))
        )
        accepted = -rng.exponential(size=log_ratio.shape) < log_ratio
        self.points = np.where(accepted[..., None], proposal, self.points)
        self.log_lik = np.where(accepted, found, self.log_lik)
        jumps = accepted[..., None] * (new - old) ** 2
        is_chosen = choice[..., None] == range(len(_STEP_SIZES))
        # What was known before counts as a few draws.
        total = np.einsum("nr,nrk->rk", jumps.mean(-1), is_chosen) + 4 * self._jumps
        self._jumps = np.maximum(total / (is_chosen.sum(0) + 4), 1e-12)
        return jumps.mean(0)


def _r_hat(draws: np.ndarray) -> np.ndarray:
    """The rank-normalized R-hat of draws ``(chains, n, ...)`` (Vehtari et al. 2021).

    It is ``sqrt((n - 1) / n + between / within)``, the larger of that for the draws and for their
    distances from the median. Chains are not split, since their draws have no order.
    """
    n_chains, n = draws.shape[:2]
    pooled, found = draws.reshape(-1, *draws.shape[2:]), []
    for own in (pooled, abs(pooled - np.median(pooled, 0))):
        z = ndtri((rankdata(own, axis=0) - 3 / 8) / (n_chains * n + 1 / 4)).reshape(draws.shape)
        within, between = z.var(1, ddof=1).mean(0), z.mean(1).var(0, ddof=1)
        found.append(np.sqrt((n - 1) / n + between / np.maximum(within, 1e-12)))
    return np.maximum(*found)
