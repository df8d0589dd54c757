"""
Track: fixes at irregular times
===============================

A vehicle's track from fixes that come at irregular times, with a long gap in a tunnel.

The velocity is a random walk, so the step and its noise are known exactly for a gap of any length.
The filter takes one step for each fix. The fixes are made up from the same model.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import torch
import xarray as xr

import skda


def step(x, p, dt):
    return {"position": x["position"] + dt * x["velocity"], "velocity": x["velocity"]}


def step_noise(x, p, dt):
    """Over the flattened state: both positions, then both velocities."""
    along_one_axis = torch.tensor([[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]])
    return p["agility"] ** 2 * torch.kron(along_one_axis, torch.eye(2))


def build_model():
    first = xr.Dataset(
        {
            "position": ("axis", [0.0, 0.0], {"units": "m"}),
            "velocity": ("axis", [10.0, 0.0], {"units": "m/s"}),
        },
        {"axis": ["east", "north"]},
    )
    return skda.StateSpaceModel(
        skda.Map(step, noise_cov=step_noise),
        {"position": skda.Sensor(noise_std=15.0)},
        skda.Gaussian(first, std={"position": 50.0, "velocity": 3.0}),
        params={"agility": 0.7},
        time_unit="1s",
    )


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("output"))
    output = parser.parse_args(arguments).output
    gaps = np.random.default_rng(0).exponential(4, 60)
    gaps[30] = 70
    times = pd.Timestamp("2024-05-01 08:00") + pd.to_timedelta(gaps.cumsum(), "s").round("ms")
    model = build_model()
    data = model.simulate(times, random_state=0)
    fixes = data["position"]
    est = skda.KalmanFilter(model, random_state=0).fit(fixes)
    # Rows with no data ask for the track between the fixes.
    every_second = times.union(pd.date_range(times[0], times[-1], freq="1s"))
    smoothed = est.smooth(fixes.reindex(time=every_second))
    for name, estimate in {"fixes": data, "filter": est.analysis_, "smoother": smoothed}.items():
        print(f"{name}: {skda.metrics.rmse(estimate['position'], data['true_position']):.1f} m off")

    figure, axes = plt.subplot_mosaic("ab;ac", figsize=(13, 5), layout="constrained")
    futures = est.simulate(times[-1] + pd.to_timedelta(range(2, 31, 2), "s"), n=300)
    axes["a"].plot(*fixes.T, "k.", label="fixes")
    axes["a"].plot(*smoothed["position"].T, label="smoothed")
    axes["a"].plot(*futures["true_position"][:, -1].T, ".", alpha=0.3, label="in 30 s")
    axes["a"].set(xlabel="east, m", ylabel="north, m", aspect="equal")
    axes["a"].legend()
    skda.plot.StateDisplay(
        smoothed, truth=data, forecast=futures, variable="velocity", axes=[axes["b"], axes["c"]]
    )
    output.mkdir(parents=True, exist_ok=True)
    figure.savefig(output / "track.png", dpi=110)
    plt.close(figure)


if __name__ == "__main__":
    main()
