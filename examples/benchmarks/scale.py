"""A million variables. Each measurement runs in a process of its own, on Linux."""

import ctypes
import multiprocessing
import resource
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import setups
import torch
from tables import figure, header, main, row

import skda


def apart(function, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def resident_mb():
    return int(Path("/proc/self/statm").read_text().split()[1]) * resource.getpagesize() / 1e6


def peak_mb():
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e6


def forget_peak():
    """Hand free memory back, so that what set-up used hides nothing."""
    ctypes.CDLL("libc.so.6").malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")


def stream_million(size):
    """The truth is simulated a cycle at a time, so that no record is ever held."""
    rng = np.random.default_rng(0)
    sensor = skda.Sensor(skda.batched(lambda x, p: torch.atan(x)), noise_std=0.05, pointwise=True)
    model = skda.systems.lorenz96(
        size, dt=0.01, sensors={"y": sensor}, initial=skda.Gaussian(np.zeros(size), std=1.0)
    )
    options = {"dtype": "float32", "compile": True, "max_history": 1, "random_state": 0}
    est = skda.EnsembleScoreFilter(model, n_members=20, prior_score="diagonal", **options)
    free = skda.systems.lorenz96(size, dt=0.01, initial=skda.Gaussian(rng.normal(2, 3, size)))
    truth = skda.EnsembleKalmanFilter(free, n_members=2, max_reruns=0, **options)
    nothing, errors, spreads, laps = np.full(size, np.nan), [], [], []
    for cycle in range(1, 151):
        state = truth.partial_fit({"time": 5 + 0.1 * cycle, "y": nothing}).state_
        y = np.arctan(state.values) + 0.05 * rng.standard_normal(size)
        start = time.perf_counter()
        est.partial_fit({"time": 0.1 * cycle, "y": y})
        laps.append(time.perf_counter() - start)
        mean, std = est.predict(return_std=True)
        errors.append(float(skda.metrics.rmse(mean, state)))
        spreads.append(float(skda.metrics.spread(std)))
    return np.mean(errors[100:]), np.mean(spreads[100:]), np.median(laps), peak_mb() / 1e3


def warm_cycles(settings):
    """The last of three cycles, from members that are near the truth already."""
    twin = setups.million(1_000_000, 0, cycles=3)
    start = twin.data["truth"][0].values
    mean = start + np.random.default_rng(0).normal(0, 0.05, len(start))
    twin.model.set_params(initial=skda.Gaussian(mean, std=0.05), t0=None)
    est = skda.EnsembleScoreFilter(twin.model, n_members=20, dtype="float32", **settings)
    est.fit(twin.data.isel(time=slice(2)))
    start = time.perf_counter()
    est.partial_fit(twin.data.isel(time=2))
    return time.perf_counter() - start, peak_mb() / 1e3


def million():
    header("`prior_score`", "RMSE", "Spread", "Seconds a cycle", "Peak GB")
    error, spread, *costs = apart(stream_million, 1_000_000)
    row('`"diagonal"`, compiled', figure(error), figure(spread), *(figure(c, 2) for c in costs))
    for score in ("diagonal", "covariance"):
        costs = apart(warm_cycles, {"prior_score": score})
        row(f'`"{score}"`', "", "", *(figure(own, 2) for own in costs))


if __name__ == "__main__":
    main(million)
