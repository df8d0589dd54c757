"""pypomp's particle filter on Dacca, or on a series in a file. Prints seconds and log p(y)."""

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


given = np.load(sys.argv[1])
model, laps = volatility(given["y"]) if "y" in given else pypomp.models.dacca(), []
for seed in range(6):  # the first compiles
    start = time.perf_counter()
    model.pfilter(int(sys.argv[2]), key=jax.random.key(seed))
    found = float(model.results()["logLik"].iloc[0])
    laps.append(time.perf_counter() - start)
print(np.median(laps[1:]), found)
