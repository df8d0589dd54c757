"""How time and memory grow. Each measurement runs in a process of its own, on Linux."""

import ctypes
import multiprocessing
import resource
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import setups
import torch
from tables import header, main, row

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
    est = skda.EnsembleScoreFilter(model, n_members=20, **options)
    free = skda.systems.lorenz96(size, dt=0.01, initial=skda.Gaussian(rng.normal(2, 3, size)))
    truth = skda.EnsembleKalmanFilter(free, n_members=2, **options)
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
    start = time.perf_counter()
    est.partial_fit({"time": 15.1, "y": nothing})
    forecast = time.perf_counter() - start
    return np.mean(errors[100:]), np.mean(spreads[100:]), np.median(laps), forecast, peak_mb() / 1e3


def million():
    header("RMSE", "spread", "s a cycle", "s a forecast", "peak GB")
    row(*(f"{value:.3g}" for value in apart(stream_million, 1_000_000)))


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


def million_with_covariance():
    header("settings", "s a cycle", "peak GB")
    for settings in (
        {"prior_score": "diagonal"},
        {"prior_score": "covariance"},
        {"prior_score": "covariance", "localization_radius": 40, "shock_recovery": False},
    ):
        row(settings, *(f"{value:.3g}" for value in apart(warm_cycles, settings)))


def cost(what, factor):
    """Seconds and added megabytes of one fit, after a small one has loaded what it needs."""

    def build(factor):
        if what == "state":
            size = round(10_000 * factor)
            model = skda.systems.lorenz96(size, initial=skda.Gaussian(np.full(size, 2.0), std=1.0))
            data = model.simulate(0.05 * np.arange(1, 6), 0)["y"][:, ::2]
            return skda.EnsembleScoreFilter(model, n_members=20, random_state=0), data
        if what == "SDA record":
            model, _, _ = setups.sparse_smoothing("fitzhugh_nagumo")
            prior = skda.TrajectoryPrior(9, n_train_steps=200, random_state=0).fit(model)
            data = setups.sparse_case("fitzhugh_nagumo", 0, max(round(65 * factor), 9))["y"][
                setups.BURN_IN :
            ]
            return skda.SelfOrganizingSDA(model, prior=prior, n_steps=32), data
        n, length = (100_000 * factor, 30) if what == "particles" else (1000, 1000 * factor)
        data = np.random.default_rng(0).normal(0, 0.6, (round(length), 1))
        return skda.BootstrapParticleFilter(setups.volatility(), n_particles=round(n)), data

    for size in (0.05, factor):
        est, data = build(size)
        forget_peak()
        before, start = resident_mb(), time.perf_counter()
        est.fit(data)
    return time.perf_counter() - start, peak_mb() - before


def growth():
    header("ten times the", "s", "s after", "ratio", "added MB", "added MB after", "ratio")
    for what in ("state", "particles", "record", "SDA record"):
        pairs = zip(apart(cost, what, 1), apart(cost, what, 10), strict=True)
        row(
            what,
            *(f"{value:.3g}" for small, large in pairs for value in (small, large, large / small)),
        )


def long_stream():
    est = skda.BootstrapParticleFilter(setups.volatility(), n_particles=100, max_history=100)
    header("calls of partial_fit", "µs a call", "resident MB")
    for block, values in enumerate(np.random.default_rng(0).normal(0, 0.6, (10, 10_000)), 1):
        start = time.perf_counter()
        for value in values:
            est.partial_fit([value])
        if block in (1, 5, 10):
            row(
                10_000 * block, f"{100 * (time.perf_counter() - start):.0f}", f"{resident_mb():.0f}"
            )


if __name__ == "__main__":
    main(million, million_with_covariance, growth, long_stream)
