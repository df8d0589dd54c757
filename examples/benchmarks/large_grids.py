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
from tables import figure, header, main, row

import skda

RADIUS_KM = 1500
LETKF, SCORE = skda.EnsembleKalmanFilter, skda.EnsembleScoreFilter


def globe_once(make, sensor, call, settings):
    """The first call in a new process: its seconds, the process' peak in GB, and the error."""
    torch.set_num_threads(1)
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
    header("Analysis", "Sensor", "Seconds", "Peak GB", "RMSE of the seen field")
    theirs, their_error = nedas()
    row("NEDAS, one run", "linear", figure(theirs, 2), "", f"{their_error:.4f}")
    for label, make, sensor, *case in [
        ("LETKF, `fit`", LETKF, "linear", "fit", {}),
        ("LETKF, `analyze`", LETKF, "linear", "analyze", {}),
        ("the same, `coarsen=False`", LETKF, "linear", "analyze", {"coarsen": False}),
        ("score filter, `fit`", SCORE, "linear", "fit", {}),
        ("the same, automatic radius", SCORE, "linear", "fit", {"localization_radius": "auto"}),
        ("LETKF, `fit`", LETKF, "arctan", "fit", {}),
        ("score filter, `fit`", SCORE, "arctan", "fit", {}),
    ]:
        runs = [apart(globe_once, make, sensor, *case) for _ in range(3)]
        seconds, peak, error = np.median(runs, 0)
        row(label, sensor, figure(seconds, 2), figure(peak), f"{error:.4f}")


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


def tenfold(make, what):
    """The factors by which the time and the added memory grow."""
    small, large = (np.array(apart(cost, make, what, factor)) for factor in (1, 10))
    return [figure(ratio, 2) for ratio in large / small]


def growth():
    header("Ten times the", "LETKF's time", "Added memory", "Score filter's time", "Added memory")
    for what in ("cells", "fields", "observations"):
        row(what, *tenfold(LETKF, what), *tenfold(SCORE, what))
    ring = "variables of a ring, from 10,000: half seen through arctan, with a vague start"
    row(ring, "", "", *tenfold(SCORE, "ring"))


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
                    threading.Timer(results[0][0] / 2, os.kill, (min(pids), signal.SIGKILL)).start()
                start = time.perf_counter()
                est.analyze(xr.open_zarr(folder / "in"), table).to_zarr(folder / f"out{n_killed}")
                seconds = time.perf_counter() - start
                restarts = len(pids - set(client.run(os.getpid).values()))
                peak = max(client.run(peak_mb).values())
            results.append((seconds, peak / 1e3, peak_mb() / 1e3, restarts))
        expected = est.analyze(xr.open_zarr(folder / "in").load(), table)
        for n_killed, (*_, restarts) in enumerate(results):
            gap = float(abs(xr.open_zarr(folder / f"out{n_killed}") - expected)["temp"].max())
            print(
                f"{n_killed} killed, {restarts} restarted: within {gap:.1g} of the one in memory."
            )
    (seconds, *peaks, _), (with_a_kill, *_) = results
    header("Seconds", "Peak GB of a worker", "Of the caller", "Seconds if one is killed half way")
    row(round(seconds), *(figure(own, 2) for own in peaks), round(with_a_kill))


if __name__ == "__main__":
    main(globe, growth, zarr)
