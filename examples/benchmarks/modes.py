"""Posteriors with more than one mode."""

import time
from functools import partial

import numpy as np
import scipy.stats as st
import setups
from accuracy import ENKF, SCORE
from tables import figure, header, main, over_seeds, row, summary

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
        "Score filter": partial(skda.EnsembleScoreFilter, n_members=400),
        '`prior_score="covariance"`': partial(
            skda.EnsembleScoreFilter, n_members=400, prior_score="covariance"
        ),
        "400 particles": partial(skda.BootstrapParticleFilter, n_particles=400),
    }
    header("Case", *makers)
    for case in CASES:
        errors = (over_seeds(mass_error, range(20), case=case, make=m) for m in makers.values())
        row(case, *(f"{own[:, 0].mean():.3f}; {summary(own[:, 1], 2)}" for own in errors))


def ring_of_wells(seed, size=12, n_times=40):
    """Each well pulls on its neighbours. The squares are seen well, and the signs hardly."""

    @skda.batched
    def step(x, p):
        return wells(x) + 0.05 * (x.roll(1, 1) + x.roll(-1, 1) - 2 * x)

    sensors = {
        "square": skda.Sensor(skda.batched(lambda x, p: x**2), noise_std=0.5, pointwise=True),
        "value": skda.Sensor(noise_std=3.0),
    }
    initial = skda.Gaussian(np.zeros(size), std=1.0)
    model = skda.StateSpaceModel(skda.Map(step, noise_std=0.2), sensors, initial, periodic=True)
    return setups.Twin(model, model.simulate(range(n_times), random_state=seed), 10)


def crps_and_seconds(seed, setup, make):
    twin, scores, seconds = setup(seed), [], 0.0
    est = make(twin.model, random_state=seed)
    for k in range(twin.data.sizes["time"]):
        start = time.process_time()
        est.partial_fit(twin.data.isel(time=k))
        seconds += time.process_time() - start
        draws = est.sample(1000) if "weight" in est.ensemble_.coords else est.ensemble_
        scores.append(float(skda.metrics.crps(draws, twin.data["truth"][k].drop_vars("time"))))
    return np.mean(scores[twin.burn_in :]), seconds


def neural():
    """``longer`` drops the guards for small ensembles and wrong models, which are not needed."""
    longer = {"n_train_steps": 200, "inflation": 1.0, "shock_recovery": False}
    plain = {"n_particles": 100_000, "method": "published"}
    makers = {
        "neural": skda.NeuralScoreFilter,
        "the same, trained longer": partial(skda.NeuralScoreFilter, **longer),
        "ensemble score, 100 members": partial(SCORE, n_members=100),
        "ensemble score, 1,000 members": partial(SCORE, n_members=1000),
        "ensemble Kalman, 1,000 members": partial(ENKF, n_members=1000),
        "published bootstrap, 100,000 particles": partial(skda.BootstrapParticleFilter, **plain),
    }
    problems = ring_of_wells, partial(setups.squared96, size=10, cycles=40)
    header("Filter", "12 wells", "Seconds", "Squared Lorenz-96", "Seconds")
    for label, make in makers.items():
        runs = [over_seeds(crps_and_seconds, setup=setup, make=make).T for setup in problems]
        row(label, *(cell for crps, s in runs for cell in (summary(crps), figure(np.median(s), 2))))


if __name__ == "__main__":
    main(masses, neural)
