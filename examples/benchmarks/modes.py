"""Posteriors with more than one mode."""

from functools import partial

import numpy as np
import scipy.stats as st
import setups
from accuracy import beside_letkf
from tables import header, main, over_seeds, row, summary

import skda

GRID = np.linspace(-6, 6, 1200)


def wells(x):
    """An Euler step of 0.1 in the potential (x^2 - 1)^2, tamed far out."""
    return x + 0.4 * x * (1 - x**2) / (1 + 0.01 * x**4)


# The step and its noise, the sensor and its noise, and the first mean.
CASES = {
    "squared sensor": (lambda x: 0.9 * x + 0.03, 0.25, lambda x: x**2, 0.2, 0.4),
    "double well, squared sensor": (wells, 0.15, lambda x: x**2, 0.2, 0.3),
    "double well, weak sensor": (wells, 0.15, lambda x: x, 3.0, 0.0),
    "the same, with hops": (wells, 0.3, lambda x: x, 2.0, 0.0),
    "kinks": (lambda x: 0.3 * abs(x) + 0.6 * x - 0.2, 0.3, lambda x: abs(x - 0.1), 0.3, 0.0),
}


def mass_error(seed, case, make, n_times=40):
    """The error in the chance that the state is positive: its mean over time, and its worst."""
    step, noise, operator, sensor_noise, mean = CASES[case]
    model = skda.StateSpaceModel(
        skda.Map(lambda x, p: step(x), noise_std=noise),
        skda.Sensor(lambda x, p: operator(x), noise_std=sensor_noise),
        skda.Gaussian([mean], std=1.0),
    )
    transition = st.norm.pdf(GRID, step(GRID)[:, None], noise)
    est, weights, errors = make(model, random_state=seed), st.norm.pdf(GRID, mean), []
    for y in model.simulate(range(n_times), random_state=seed)["y"].values:
        weights = weights * st.norm.pdf(y, operator(GRID), sensor_noise)
        weights, members = weights / weights.sum(), est.partial_fit(y[None]).ensemble_
        found = np.average(members[:, 0] > 0, weights=members.coords.get("weight"))
        errors.append(abs(found - weights[GRID > 0].sum()))
        weights = weights @ transition
    return np.mean(errors), max(errors)


def masses():
    makers = {
        "default": partial(skda.EnsembleScoreFilter, n_members=400),
        "one Gaussian": partial(skda.EnsembleScoreFilter, n_members=400, prior_score="covariance"),
        "400 particles": partial(skda.BootstrapParticleFilter, n_particles=400),
    }
    header("case", *makers)
    for case in CASES:
        errors = (over_seeds(mass_error, range(20), case=case, make=m) for m in makers.values())
        row(case, *(f"{own[:, 0].mean():.3f}; {summary(own[:, 1])}" for own in errors))


def squared():
    grid = {"localization_radius": [2, 3, 5, 8, 12], "inflation": [1.05, 1.15, 1.3, 1.6]}
    beside_letkf(partial(setups.squared96, size=1000, cycles=50), grid, range(100, 102), 40)


if __name__ == "__main__":
    main(masses, squared)
