"""Every filter with its default settings on small nonlinear models, against a grid filter.

A cell holds the mean error of the filter's mean, in standard deviations of the exact posterior, and
then the ratio of its spread to the exact one. Both are averaged over times, variables and seeds.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
import scipy.stats as st
import torch
from tables import header, main, row
from torch import distributions as td

import skda

FILTERS = {
    "Kalman": skda.KalmanFilter,
    "Ensemble Kalman": skda.EnsembleKalmanFilter,
    "Ensemble score": skda.EnsembleScoreFilter,
    "Bootstrap": skda.BootstrapParticleFilter,
    "Auxiliary": skda.AuxiliaryParticleFilter,
    "Regularized": skda.RegularizedParticleFilter,
}
N_TIMES, SEEDS = 30, range(3)


@dataclass(frozen=True)
class Problem:
    """A model whose functions take ``(x, xp)``, where ``xp`` is NumPy or torch.

    ``step`` and ``noise`` are those of a map or, with ``dt``, of an SDE under Euler's scheme.
    ``sensor`` is a pair: skda's sensor, and the log-likelihood of values at the grid's states.
    ``ranges`` are the ends of the grid, and ``bounds`` must be among them.
    """

    step: Callable
    noise: Callable | float
    sensor: tuple
    mean: list
    std: float
    ranges: list
    bounds: tuple | None = None
    dt: float | None = None

    def model(self):
        def of_torch(function):
            return (lambda x, p: function(x, torch)) if callable(function) else function

        step, noise = of_torch(self.step), of_torch(self.noise)
        dynamics = skda.Map(step, noise_std=noise)
        if self.dt:
            dynamics = skda.SDE(step, noise_std=noise, dt=self.dt, scheme="euler")
        initial = skda.Gaussian(self.mean, std=self.std)
        return skda.StateSpaceModel(dynamics, self.sensor[0], initial, bounds=self.bounds)


def gaussian(operator, std):
    return (
        skda.Sensor(lambda x, p: operator(x, torch), noise_std=std),
        lambda y, x: st.norm.logpdf(y[:, None], operator(x, np), np.reshape(std, (-1, 1))),
    )


def poisson(rate):
    return (
        skda.Sensor(distribution=lambda x, p: td.Poisson(rate(x, torch))),
        lambda y, x: st.poisson.logpmf(y[:, None], rate(x, np)),
    )


def binomial(n):
    return (
        skda.Sensor(distribution=lambda x, p: td.Binomial(n, logits=x)),
        lambda y, x: st.binom.logpmf(y[:, None], n, 1 / (1 + np.exp(-x))),
    )


def decay(factor):
    return lambda x, xp: factor * x


def direct(std):
    return gaussian(lambda x, xp: x, std)


def pendulum(x, xp):
    speed = x[1] - 0.3 * xp.sin(x[0])
    return xp.stack([x[0] + 0.3 * speed, 0.9 * speed])


def radar(x, xp):
    return xp.stack([xp.hypot(x[0], x[1]), xp.arctan2(x[1], x[0])])


def growth(x, xp):
    return x / 2 + 25 * x / (1 + x**2)


PROBLEMS = {
    "Ricker's population": Problem(
        lambda x, xp: x + 1.5 - xp.exp(x), 0.3, direct(0.4), [0.0], 0.5, [(-6, 3)]
    ),
    "pendulum, read by its sine": Problem(
        pendulum, 0.1, gaussian(lambda x, xp: xp.sin(x[:1]), 0.15), [0.8, 0], 0.3, [(-3, 3)] * 2
    ),
    "saturating sensor": Problem(
        decay(0.9), 0.5, gaussian(lambda x, xp: xp.tanh(x), 0.1), [0.0], 1.0, [(-7, 7)]
    ),
    "exponential sensor": Problem(
        decay(0.8), 0.7, gaussian(lambda x, xp: xp.exp(x), 0.3), [0.0], 1.5, [(-8, 7)]
    ),
    "cubic sensor": Problem(
        decay(0.9), 0.5, gaussian(lambda x, xp: x**3, 0.5), [0.0], 1.0, [(-6, 6)]
    ),
    "Poisson counts": Problem(
        decay(0.9), 0.6, poisson(lambda x, xp: 3 * xp.exp(x)), [0.0], 2.0, [(-10, 9)]
    ),
    "binomial counts": Problem(decay(0.95), 0.6, binomial(10), [0.0], 2.0, [(-12, 12)]),
    "a store that runs empty": Problem(
        lambda x, xp: 0.9 * x - 0.1, 0.5, direct(0.5), [0.5], 1.0, [(0, 7)], bounds=(0, None)
    ),
    "range and bearing": Problem(
        lambda x, xp: x, 0.3, gaussian(radar, [0.15, 0.15]), [8.0, 3], 1.5, [(0, 16), (-5, 11)]
    ),
    "logistic SDE, noise in proportion": Problem(
        lambda x, xp: x * (1 - x),
        lambda x, xp: 0.4 * x,
        direct(0.3),
        [1.0],
        0.2,
        [(-0.2, 4.5)],
        dt=0.25,
    ),
    "squared sensor (two modes)": Problem(
        lambda x, xp: 0.9 * x + 0.03, 0.25, gaussian(lambda x, xp: x**2, 0.2), [0.4], 1.0, [(-5, 5)]
    ),
    "Kitagawa's growth (two modes)": Problem(
        growth, 10**0.5, gaussian(lambda x, xp: x**2 / 20, 1.0), [0.0], 2.0, [(-35, 35)]
    ),
}


def grid_filter(problem, values):
    """The exact means and standard deviations, each ``(times, variables)``."""
    size = len(problem.mean)
    axes = [np.linspace(*ends, 2000 if size == 1 else 220) for ends in problem.ranges]
    x = np.stack(np.meshgrid(*axes, indexing="ij")).reshape(size, -1)

    def masses(means, stds):
        """For each variable, the mass that Gaussians put on each point; the ends take the tails."""
        for axis, mean, std in zip(axes, means, np.broadcast_to(stds, means.shape), strict=True):
            edges = np.r_[-np.inf, (axis[1:] + axis[:-1]) / 2, np.inf]
            yield np.diff(st.norm.cdf((edges - mean[:, None]) / (abs(std[:, None]) + 1e-12)))

    def mixed(weights, first, second=None):
        return weights @ first if second is None else ((first.T * weights) @ second).ravel()

    moved, dt = problem.step(x, np), problem.dt
    noise = problem.noise(x, np) if callable(problem.noise) else problem.noise
    moves = list(masses(x + dt * moved, noise * dt**0.5) if dt else masses(moved, noise))
    weights, found = mixed(np.ones(1), *masses(np.array(problem.mean)[:, None], problem.std)), []
    for k, y in enumerate(values):
        for _ in range(round(1 / (dt or 1)) if k else 0):
            weights = mixed(weights, *moves)
        fit = problem.sensor[1](y, x).sum(0)
        weights = weights * np.exp(fit - fit.max())
        weights /= weights.sum()
        mean = x @ weights
        found.append((mean, np.sqrt((x - mean[:, None]) ** 2 @ weights)))
    return np.swapaxes(found, 0, 1)


@cache
def record(name, seed):
    """Simulated values, and the exact filter's means and standard deviations for them."""
    data = PROBLEMS[name].model().simulate(range(N_TIMES), random_state=seed)
    values = data["y"].values.reshape(N_TIMES, -1)
    return values, *grid_filter(PROBLEMS[name], values)


def error_and_spread(name, make, seeds=SEEDS):
    """A filter's two figures on one problem, or None if it refuses any of the records."""
    found = []
    for seed in seeds:
        values, mean, std = record(name, seed)
        try:
            with warnings.catch_warnings(action="ignore", category=skda.FilterWarning):
                result = make(PROBLEMS[name].model(), random_state=seed).fit(values).analysis_
        except (ValueError, FloatingPointError):
            return None
        error = abs(result["state"].values - mean) / std
        found.append((error.mean(), (result["state_std"].values / std).mean()))
    return np.mean(found, 0)


def against_grid():
    header("Model", *FILTERS)
    for name in PROBLEMS:
        found = (error_and_spread(name, make) for make in FILTERS.values())
        row(name, *("refuses" if own is None else f"{own[0]:.2f}; {own[1]:.2f}" for own in found))


if __name__ == "__main__":
    main(against_grid)
