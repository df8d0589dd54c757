"""The twin experiments that the benchmarks and the tests share."""

from dataclasses import dataclass

import numpy as np
import torch
import xarray as xr

import skda


@dataclass
class Twin:
    """A model, data with its truth, and how many cycles to leave unscored."""

    model: skda.StateSpaceModel
    data: xr.Dataset
    burn_in: int

    def run(self, estimator):
        """RMSE and spread after the burn-in."""
        result = estimator.fit(self.data).analysis_.isel(time=slice(self.burn_in, None))
        return (
            float(skda.metrics.rmse(result["state"], self.data["truth"])),
            float(skda.metrics.spread(result["state_std"])),
        )


def _pointwise(function, noise_std):
    return skda.Sensor(skda.batched(lambda x, p: function(x)), noise_std=noise_std, pointwise=True)


# Operator, noise and the time between observations.
SENSORS = {
    "linear": (None, 1.0, 0.05),
    "arctan": (torch.atan, 0.05, 0.1),
    "cubic": (lambda x: x**3, 1.0, 0.1),
}
L40_ROWS = [
    "linear",
    "linear, half",
    "arctan",
    "arctan, half",
    "cubic",
    "arctan, shocks",
    "cubic, shocks",
]


def _lorenz96_twin(
    seed, size, dt, function, noise_std, gap, cycles, burn_in, every=1, shocks=False
):
    rng = np.random.default_rng(seed)

    def run(start, times):
        free = skda.systems.lorenz96(size, dt=dt, initial=skda.Gaussian(start))
        return free.simulate(times, random_state=0)["truth"].values

    start = run(rng.normal(2, 3, size), [10.0])[0]
    pieces, state, length = [], start, 30 if shocks else cycles
    for _ in range(0, cycles, length):
        pieces.append(run(state, gap * np.arange(1, length + 1)))
        state = pieces[-1][-1]
        if shocks:
            state += 0.4 * np.abs(state) * rng.standard_normal(size)
    truth = np.concatenate(pieces)[:cycles]
    clean = truth if function is None else function(torch.from_numpy(truth)).numpy()
    observed = clean + noise_std * rng.standard_normal(truth.shape)
    observed[:, np.arange(size) % every != 0] = np.nan
    dims = ("time", "component")
    data = xr.Dataset(
        {"truth": (dims, truth), "y": (dims, observed)},
        coords={"time": gap * np.arange(1, cycles + 1), "component": np.arange(size)},
    )
    sensor = _pointwise(function, noise_std) if function else skda.Sensor(noise_std=noise_std)
    model = skda.systems.lorenz96(
        size, dt=dt, sensors={"y": sensor}, initial=skda.Gaussian(start, std=1.0)
    )
    return Twin(model, data, burn_in)


def l40(row, seed, cycles=300):
    function, noise_std, gap = SENSORS[row.split(",")[0]]
    every, shocks = 2 if "half" in row else 1, "shocks" in row
    return _lorenz96_twin(seed, 40, 0.05, function, noise_std, gap, cycles, 50, every, shocks)


def sakov96(seed):
    return _lorenz96_twin(seed, 40, 0.05, *SENSORS["linear"], cycles=1000, burn_in=400)


def sakov63(seed):
    model = skda.systems.lorenz63()
    return Twin(model, model.simulate(0.25 * np.arange(1, 1001), random_state=seed), 64)


def million(size, seed):
    twin = _lorenz96_twin(seed, size, 0.01, *SENSORS["arctan"], cycles=150, burn_in=100)
    twin.model.set_params(initial=skda.Gaussian(np.zeros(size), std=1.0))
    return twin


def sparse96(case, seed, size=1000, cycles=150):
    """From a cold start: the members know the climate and nothing of the truth."""
    function, noise_std, every = (torch.atan, 0.05, 2) if case == "arctan" else (None, 0.1, 4)
    twin = _lorenz96_twin(seed, size, 0.01, function, noise_std, 0.2, cycles, 50, every)
    twin.model.set_params(initial=skda.Gaussian(np.full(size, 2.3), std=3.6))
    return twin
