"""pypomp's search on Dacca: iterated filtering, and then gradient steps from its best result.

The walk has one step for all parameters, on pypomp's scales, and cools to a tenth of it. So does
Adam's rate. Each line has a rate, the log-likelihood and the seconds; the first is before any step.
"""

import json
import sys
import time

import jax
import numpy as np
import pypomp
from scipy.special import logsumexp

box, sizes = json.loads(sys.argv[1]), map(int, sys.argv[2:7])
seed, n_starts, n_particles, n_passes, n_steps = sizes
step, *rates = map(float, sys.argv[7:])
names = {"fatality": "m", "slope": "beta_trend"}
rng, model = np.random.default_rng(seed), pypomp.models.dacca()
starts, free = [dict(model.theta[0]) for _ in range(n_starts)], []
for name, ends in box.items():
    stem = {"log_beta": "bs", "log_omega": "omegas"}.get(name)
    labels = [f"{stem}{k}" for k in range(1, 7)] if stem else [names.get(name, name)]
    free += labels
    for start in starts:
        start |= zip(labels, np.ravel(rng.uniform(*ends)).tolist(), strict=True)


def for_the_free(value):
    return {name: value * (name in free) for name in starts[0]}


def report(rate, theta, seconds):
    model.pfilter(10_000, theta=pypomp.PompParameters([theta] * 10))
    print(rate, logsumexp(model.results()["logLik"]) - np.log(10), seconds, flush=True)


begun = time.perf_counter()
cooled = pypomp.RWSigma(for_the_free(step)).geometric_cooling(0.1 ** (50 / n_passes))
model.mif(
    n_particles, n_passes, cooled, key=jax.random.key(seed), theta=pypomp.PompParameters(starts)
)
model.pfilter(n_particles, reps=10)
best = model.theta[int(np.nanargmax(model.results()["logLik"]))]
report(0, best, walked := time.perf_counter() - begun)
for rate in rates:
    begun = time.perf_counter()
    schedule = pypomp.LearningRate(for_the_free(rate)).cosine_decay(0.1, n_steps)
    model.train(n_particles, n_steps, schedule, theta=pypomp.PompParameters([best]))
    report(rate, model.theta[0], walked + time.perf_counter() - begun)
