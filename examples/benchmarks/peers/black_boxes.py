"""Simulators with no noise, in NumPy alone, so that a peer's environment can run them too.

Each steps states ``x`` under parameters ``z``, whose priors are N(0, 1). Members come last.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

N_ROWS = 40
RAIN = 12 * np.sin(np.arange(N_ROWS) ** 2).clip(min=0) ** 2


class Box(NamedTuple):
    """The last variable of the state is measured."""

    step: Callable
    first: tuple
    n_params: int
    noise_std: float

    def outputs(self, z):
        x, found = np.outer(self.first, np.ones(z.shape[1])), []
        for t in range(N_ROWS):
            found.append((x := np.array(self.step(x, z, t)))[-1])
        return np.array(found)

    def record(self, seed):
        rng = np.random.default_rng(seed)
        truth = self.outputs(rng.standard_normal((self.n_params, 1)))[:, 0]
        return rng.normal(truth, self.noise_std)


def stores(x, z, t):
    share, slow, quick = 0.1 + 0.8 * ndtr(z[0]), 0.1 * ndtr(z[1]), 0.1 + 0.8 * ndtr(z[2])
    first, second = (1 - slow) * x[0] + (1 - share) * RAIN[t], (1 - quick) * x[1] + share * RAIN[t]
    return first, second, slow * first + quick * second


def epidemic(x, z, t):
    beta, gamma = 0.4 + 0.6 * ndtr(z[0]), 0.1 + 0.3 * ndtr(z[1])
    ill = x[0] * -np.expm1(-beta * np.abs(x[1]))
    return x[0] - ill, (1 - gamma) * x[1] + ill


def predators(x, z, t):
    growth, appetite, death = 0.8 * np.exp(0.3 * z)
    prey = x[1] + 0.25 * (growth - np.exp(x[0]))
    return x[0] + 0.25 * (appetite * np.exp(prey) - death), prey


BOXES = {
    "stores": Box(stores, (5.0, 0.0, 0.0), 3, 0.2),
    "epidemic": Box(epidemic, (0.99, 0.01), 2, 0.02),
    "predators": Box(predators, (-0.5, 0.5), 3, 0.1),
}
