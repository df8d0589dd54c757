"""One analysis of a large grid: beside NEDAS, as it grows, and from Zarr to Zarr on Dask."""

import os
import signal
import tempfile
import threading
import time
import warnings
from pathlib import Path

import dask.array
import numpy as np
import pandas as pd
import setups
import torch
import xarray as xr
from distributed import Client, LocalCluster
from scale import apart, forget_peak, peak_mb, resident_mb
from speed import peer
from tables import header, main, row

import skda

RADIUS_KM = 1500
LETKF, SCORE = skda.EnsembleKalmanFilter, skda.EnsembleScoreFilter


def globe_once(make, sensor, call, threads, settings):
    """The first call in a new process: its seconds, the process' peak in GB, and the error."""
    torch.set_num_threads(threads)
    twin = setups.globe(sensor=sensor)
    est = make(twin.model, **{"localization_radius": RADIUS_KM, "inflation": 1.0, **settings})
    start = time.perf_counter()
    if call == "fit":
        mean = est.fit(twin.data).state_
    else:
        mean = est.analyze(twin.model.initial, twin.data)[:, :1].mean("member")
    seconds, peak = time.perf_counter() - start, peak_mb() / 1e3
    return seconds, peak, float(((mean - twin.data["truth"]) ** 2).mean() ** 0.5)


def nedas():
    twin = setups.globe()
    members, y = twin.model.initial, twin.data["y"].values.ravel()
    lat, lon = (np.radians(a).values.ravel() for a in xr.broadcast(members["lat"], members["lon"]))
    points = np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], 1)
    seen = np.flatnonzero(~np.isnan(y))
    arrays = {
        "members": members.values.reshape(30, 20, -1),
        "truth": twin.data["truth"].values.ravel(),
    }
    return peer("nedas", RADIUS_KM, points=6371 * points, seen=seen, y=y[seen], std=0.3, **arrays)


def globe():
    header(
        "filter", "sensor", "call", "threads", "settings", "s", "peak GB", "RMSE", "NEDAS over s"
    )
    theirs, their_error = nedas()
    row("NEDAS", "linear", "", 1, "", f"{theirs:.3g}", "", f"{their_error:.4g}", 1)
    for make, *case in [
        *((LETKF, "linear", call, n, {}) for call in ("fit", "analyze") for n in (1, 2)),
        (LETKF, "linear", "analyze", 2, {"dtype": "float32"}),
        (LETKF, "linear", "analyze", 1, {"coarsen": False}),
        (LETKF, "arctan", "fit", 1, {}),
        (SCORE, "linear", "fit", 1, {}),
        (SCORE, "arctan", "fit", 1, {}),
        (SCORE, "linear", "fit", 1, {"localization_radius": "auto"}),
    ]:
        seconds, peak, error = np.median([apart(globe_once, make, *case) for _ in range(3)], 0)
        cells = f"{seconds:.3g}", f"{peak:.3g}", f"{error:.4g}", f"{theirs / seconds:.3g}"
        row(make.__name__, *case, *cells)


def vague_ring(size):
    """Half of a ring is seen through arctan, a tenth as noisily as the start is vague."""
    sensor = skda.Sensor(skda.batched(lambda x, p: torch.atan(x)), noise_std=0.1, pointwise=True)
    initial = skda.Gaussian(np.full(size, 2.0), std=1.0)
    model = skda.systems.lorenz96(size, sensors={"y": sensor}, initial=initial)
    return model, model.simulate(0.05 * np.arange(1, 4), 0)["y"][:, ::2]


def cost(make, what, factor):
    """Seconds and added megabytes of one fit, after a small one has loaded what it needs."""
    for scale in (0.2, factor):
        if what == "ring":
            (model, data), settings = vague_ring(round(10_000 * scale)), {"n_members": 20}
        else:
            sizes = {
                "cells": {"spacing": scale**-0.5},
                "fields": {"n_fields": max(round(4 * scale), 1)},
                "observations": {"n_seen": round(5000 * scale)},
            }
            twin = setups.globe(**{"n_fields": 4, **sizes[what]})
            model, data, settings = twin.model, twin.data, {"localization_radius": RADIUS_KM}
        forget_peak()
        before, start = resident_mb(), time.perf_counter()
        make(model, random_state=0, **settings).fit(data)
    return time.perf_counter() - start, peak_mb() - before


def growth():
    header("filter", "ten times the", "s", "s after", "ratio", "added MB", "after", "ratio")
    cases = [
        (make, what) for what in ("cells", "fields", "observations") for make in (LETKF, SCORE)
    ]
    for make, what in [*cases, (SCORE, "ring")]:
        pairs = zip(apart(cost, make, what, 1), apart(cost, make, what, 10), strict=True)
        cells = (
            f"{value:.3g}" for small, large in pairs for value in (small, large, large / small)
        )
        row(make.__name__, what, *cells)


def write_ocean(path):
    """30 members of 20 levels by 500 by 1,000 cells, in chunks of 48 MB, and a table of 20,000."""
    rng = np.random.default_rng(0)
    coords = {
        "depth": 25.0 * np.arange(20),
        "lat": np.linspace(-79, 79, 500),
        "lon": 0.36 * np.arange(1000),
    }
    grid = xr.Dataset(coords=coords).chunk(lat=100, lon=100)
    phases = xr.DataArray(rng.uniform(0, 7, (3, 30)), dims=("axis", "member"))
    waves = [
        np.sin(
            xr.DataArray(dask.array.from_array(grid[name].values, 100), {name: values}) / length
            + phase
        )
        for (name, values), length, phase in zip(
            coords.items(), (200, 4, 360 / 88), phases, strict=True
        )
    ]
    members = (waves[0] + waves[1] * waves[2]).transpose("member", *coords)
    members.to_dataset(name="temp").to_zarr(path)
    columns = {name: rng.uniform(v[0], v[-1], 20_000) for name, v in coords.items()}
    return pd.DataFrame({**columns, "temp": rng.normal(0, 0.5, 20_000)})


def zarr():
    warnings.filterwarnings("ignore", "Consolidated metadata")
    model = skda.StateSpaceModel(None, {"temp": skda.Stations(noise_std=0.5)}, None)
    est = LETKF(model, localization_radius={"horizontal": RADIUS_KM, "depth": 200})
    options = {"threads_per_worker": 1, "memory_limit": "1GB", "host": "127.0.0.1"}
    header("workers killed", "s", "restarts", "their peak, MB", "ours, MB", "largest gap to memory")
    with tempfile.TemporaryDirectory() as name:
        folder, results = Path(name), []
        table = apart(write_ocean, folder / "in")
        for n_killed in (0, 1):
            with (
                LocalCluster(n_workers=2, dashboard_address=None, **options) as cluster,
                Client(cluster) as client,
            ):
                pids = set(client.run(os.getpid).values())
                if n_killed:
                    threading.Timer(results[0][1] / 2, os.kill, (min(pids), signal.SIGKILL)).start()
                start = time.perf_counter()
                est.analyze(xr.open_zarr(folder / "in"), table).to_zarr(folder / f"out{n_killed}")
                seconds = time.perf_counter() - start
                restarts = len(pids - set(client.run(os.getpid).values()))
                peak = max(client.run(peak_mb).values())
            results.append((n_killed, round(seconds), restarts, round(peak), round(peak_mb())))
        expected = est.analyze(xr.open_zarr(folder / "in").load(), table)
        for cells in results:
            gap = abs(xr.open_zarr(folder / f"out{cells[0]}") - expected)["temp"].max()
            row(*cells, f"{float(gap):.1g}")


if __name__ == "__main__":
    main(globe, growth, zarr)
