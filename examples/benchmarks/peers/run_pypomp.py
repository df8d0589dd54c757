"""pypomp's iterated filtering on Dacca. Prints the best log-likelihood, and the search's seconds.

The walk has one step for all parameters, on pypomp's scales, and cools to a tenth of it.
"""

import json
import sys
import time

import jax
import numpy as np
import pypomp
from scipy.special import logsumexp

box, (seed, n_starts, n_particles, n_passes) = json.loads(sys.argv[1]), map(int, sys.argv[2:6])
step, names = float(sys.argv[6]), {"fatality": "m", "slope": "beta_trend"}
rng, model = np.random.default_rng(seed), pypomp.models.dacca()
starts = [dict(model.theta[0]) for _ in range(n_starts)]
walk = dict.fromkeys(starts[0], 0.0)
for name, ends in box.items():
    stem = {"log_beta": "bs", "log_omega": "omegas"}.get(name)
    labels = [f"{stem}{k}" for k in range(1, 7)] if stem else [names.get(name, name)]
    walk |= dict.fromkeys(labels, step)
    for start in starts:
        start |= zip(labels, np.ravel(rng.uniform(*ends)).tolist(), strict=True)

begun = time.perf_counter()
cooled = pypomp.RWSigma(walk).geometric_cooling(0.1 ** (50 / n_passes))
model.mif(
    n_particles, n_passes, cooled, key=jax.random.key(seed), theta=pypomp.PompParameters(starts)
)
model.pfilter(n_particles, reps=10)
best = model.theta[int(np.nanargmax(model.results()["logLik"]))]
seconds = time.perf_counter() - begun
model.pfilter(10_000, theta=pypomp.PompParameters([best] * 10))
print(logsumexp(model.results()["logLik"]) - np.log(10), seconds)
