"""How often 90% intervals hold parameters that were drawn from their priors.

The defaults were chosen on the first three models.
All runs of a model are one batch of series.
"""

import time
import warnings
from functools import partial

import numpy as np
import scipy.stats as st
import torch
import xarray as xr
from joblib import Parallel, delayed
from tables import figure, header, main, row

import skda

N_RUNS = 100


def stores():
    """Rain drains through a slow store and a quick one, and only their sum is gauged."""

    def step(x, p):
        slow = (1 - p["slow"]) * x[0] + (1 - p["share"]) * p["rain"]
        return [slow, (1 - p["quick"]) * x[1] + p["share"] * p["rain"]]

    ranges = {"share": (0.1, 0.89), "slow": (0.001, 0.099), "quick": (0.1, 0.89)}
    model = skda.StateSpaceModel(
        skda.Map(step, noise_std=0.1),
        skda.Sensor(lambda x, p: p["slow"] * x[0] + p["quick"] * x[1], noise_std=0.1),
        skda.Gaussian([5.0, 0], std=1.0),
        params={name: st.uniform(*ends) for name, ends in ranges.items()},
        inputs=["rain"],
    )
    return model, np.arange(200), skda.KalmanFilter


def epidemic():
    """The ill are counted, with Poisson errors."""

    def step(x, p):
        ill = x[0] * (1 - torch.exp(-p["beta"] * x[1] / 5000))
        return [x[0] - ill, (1 - p["gamma"]) * x[1] + ill]

    model = skda.StateSpaceModel(
        skda.Map(step, noise_std=lambda x, p: [0 * x[0], 0.03 * x[1]]),
        skda.Sensor(distribution=lambda x, p: torch.distributions.Poisson(1 + x[1] / 10)),
        skda.Gaussian([4900.0, 100.0], std=[0, 10.0]),
        params={"beta": st.uniform(0.4, 0.6), "gamma": st.uniform(0.1, 0.3)},
        bounds=(0, None),
    )
    return model, np.arange(30), partial(skda.BootstrapParticleFilter, n_particles=50)


def noise_level():
    model = skda.StateSpaceModel(
        skda.Map(lambda x, p: p["memory"] * x, noise_std=lambda x, p: p["level"]),
        skda.Sensor(noise_std=0.5),
        skda.Gaussian([0.0], std=1.0),
        params={"memory": st.uniform(0, 1), "level": st.lognorm(1)},
    )
    return model, np.arange(60), skda.KalmanFilter


def predators():
    """Lotka and Volterra's equations in logarithms. Only the prey is seen."""

    def drift(x, p):
        return [p["growth"] - x[1].exp(), p["appetite"] * x[0].exp() - p["death"]]

    model = skda.StateSpaceModel(
        skda.SDE(drift, noise_std=0.05, dt=0.25, scheme="euler"),
        skda.Sensor(lambda x, p: x[0], noise_std=0.1),
        skda.Gaussian([0.5, -0.5], std=0.1),
        params={name: st.lognorm(0.3, scale=0.8) for name in ("growth", "appetite", "death")},
    )
    return model, 0.25 * np.arange(60), skda.KalmanFilter


def drifting():
    """A room is warmed by a source that wanders, and cools at an unknown rate."""
    model = skda.StateSpaceModel(
        skda.Map(lambda x, p: (1 - p["loss"]) * x + p["source"] + p["gain"] * p["rain"], 0.2),
        skda.Sensor(noise_std=0.5),
        skda.Gaussian([0.0], std=1.0),
        params={
            "loss": st.beta(2, 5),
            "gain": st.norm(0, 0.2),
            "source": skda.RandomWalk(st.norm(1, 0.5), noise_std=0.1),
        },
        inputs=["rain"],
    )
    return model, np.arange(40), partial(skda.AugmentedEnKF, n_members=30, replay_rows=0)


def chaotic():
    model = skda.systems.lorenz63(
        sigma=st.norm(10, 2),
        rho=st.norm(28, 3),
        noise_std=1.0,
        dt=0.01,
        scheme="euler",
        sensors=skda.Sensor(lambda x, p: x[0::2], noise_std=1.0),
    )
    return model, 0.05 * np.arange(1, 41), skda.KalmanFilter


def pendulum():
    """Driven into chaos, and seen only through its distance from the vertical."""

    def drift(x, p, t):
        return [x[1], p["drive"] * torch.cos(2 / 3 * t) - p["friction"] * x[1] - x[0].sin()]

    model = skda.StateSpaceModel(
        skda.SDE(drift, noise_std=[0, 0.1], dt=0.1, scheme="euler"),
        skda.Sensor(lambda x, p: x[0].sin(), noise_std=0.1),
        skda.Gaussian([0.5, 0.0], std=0.2),
        params={"drive": st.norm(1.2, 0.1), "friction": st.lognorm(0.2, scale=0.5)},
    )
    return model, 0.3 * np.arange(60), skda.KalmanFilter


MODELS = {
    "two stores": stores,
    "an epidemic, counted": epidemic,
    "a level of model noise": noise_level,
    "predators and prey": predators,
    "a drifting source": drifting,
    "Lorenz-63": chaotic,
    "a driven pendulum": pendulum,
}


def simulated(make, n_runs, seed):
    model, times, plain = make()
    model.set_params(independent="run")
    rng, shape = np.random.default_rng(seed), (len(times), n_runs)
    rain = rng.exponential(6, shape) * (rng.random(shape) < 0.3)
    given = xr.Dataset({"rain": (("time", "run"), rain)}, {"time": times, "run": range(n_runs)})
    return model, model.simulate(given, random_state=seed).merge(given), plain


def coverage(make, estimate, n_runs=N_RUNS, seed=0):
    """The share of intervals that hold the truth, the worst miss in sds, and the seconds."""
    (model, data, plain), start = simulated(make, n_runs, seed), time.perf_counter()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", skda.FilterWarning)
        est = estimate(model, plain).set_params(random_state=seed).fit(data)
    is_offline, held, misses = isinstance(est, skda.ParameterPosterior), [], []
    draws = est.posterior_ if is_offline else est.sample_params(2000).to_dataset("parameter")
    for name, own in draws.items():
        truth = data[f"true_{name}"].isel(time=-1, missing_dims="ignore")
        low, high = own.quantile([0.05, 0.95], [dim for dim in own.dims if dim != "run"])
        held.append((low <= truth) & (truth <= high))
        misses.append(abs(est.params_[name] - truth) / est.params_std_[name])
    return np.mean(held), np.max(misses), time.perf_counter() - start


ESTIMATES = {
    "ParameterPosterior": lambda model, plain: skda.ParameterPosterior(plain(model), n_chains=2),
    "UnitedFilter": lambda model, _: skda.UnitedFilter(model, on_failure="set_aside"),
    "AugmentedEnKF": lambda model, _: skda.AugmentedEnKF(model, on_failure="set_aside"),
}


def intervals():
    def cell(make, estimate):
        if make is noise_level and estimate is not ESTIMATES["ParameterPosterior"]:
            return "refused"
        share, worst, _ = coverage(make, estimate)
        return f"{round(100 * share, 1):g}%; {figure(worst, 2)}"

    header("Model", *(f"`{name}`" for name in ESTIMATES))
    cells = Parallel(2, return_as="generator")(
        delayed(cell)(make, estimate) for make in MODELS.values() for estimate in ESTIMATES.values()
    )
    for label in MODELS:
        row(label, *(next(cells) for _ in ESTIMATES))


if __name__ == "__main__":
    main(intervals)
