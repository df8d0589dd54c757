"""pypomp's particle filter on Dacca, or on a series in a file. Prints seconds and log p(y)."""

import os
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pypomp


def rinit(theta_, key, covars, t0):
    return {"x": -1 + 0.2 / (1 - 0.95**2) ** 0.5 * jax.random.normal(key)}


def rproc(X_, theta_, key, covars, t, dt):
    return {"x": theta_["memory"] * X_["x"] - 0.05 + 0.2 * jax.random.normal(key)}


def dmeas(Y_, X_, theta_, covars, t):
    return -0.5 * (X_["x"] + Y_["y"] ** 2 * jnp.exp(-X_["x"]) + np.log(2 * np.pi))


def volatility(y):
    data = pd.DataFrame({"y": y}, np.arange(1.0, len(y) + 1))
    theta = pypomp.PompParameters({"memory": 0.95})
    return pypomp.Pomp(data, theta, ["x"], 0.0, rinit, rproc, dmeas=dmeas, nstep=1)


def first_point(theta_, key, covars, t0):
    start = jnp.array([1.509, -1.531, 25.46]) + 2**0.5 * jax.random.normal(key, (3,))
    return dict(zip("xyz", start, strict=True))


def convect(X_, theta_, key, covars, t, dt):
    x, y, z, noise = X_["x"], X_["y"], X_["z"], dt**0.5 * jax.random.normal(key, (3,))
    rates = 10 * (y - x), x * (theta_["rho"] - z) - y, x * y - 8 / 3 * z
    return {name: X_[name] + dt * rates[k] + noise[k] for k, name in enumerate("xyz")}


def misfit(Y_, X_, theta_, covars, t):
    return sum(jax.scipy.stats.norm.logpdf(Y_[name], X_[name], 2**0.5) for name in "xyz")


def lorenz(y):
    data = pd.DataFrame(y, 0.05 * np.arange(1, len(y) + 1), [*"xyz"])
    theta = pypomp.PompParameters({"rho": 28.0})
    return pypomp.Pomp(data, theta, [*"xyz"], 0.0, first_point, convect, dmeas=misfit, nstep=5)


if hasattr(os, "sched_setaffinity"):  # JAX has started its threads already, and has no setting
    core = min(os.sched_getaffinity(0))
    for thread in os.listdir("/proc/self/task"):
        os.sched_setaffinity(int(thread), {core})
given, laps = np.load(sys.argv[1]), []
if "y" in given:
    model = (volatility if given["y"].ndim == 1 else lorenz)(given["y"])
else:
    model = pypomp.models.dacca()
for seed in range(6):  # the first compiles
    start = time.perf_counter()
    model.pfilter(int(sys.argv[2]), key=jax.random.key(seed))
    found = float(model.results()["logLik"].iloc[0])
    laps.append(time.perf_counter() - start)
print(min(laps[1:]), found)
