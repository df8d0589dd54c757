"""
Ocean: filling the gaps under clouds
====================================

Fill the gaps that clouds leave in a record of sea surface temperature, with no model of the sea.

The record is the Met Office's monthly OSTIA analysis (Open Government Licence, shipped in
``iris-sample-data``). It has no gaps of its own, so made-up clouds hide half of it, and the result
can be checked. The prior learns from the cloudy record alone: its land, its seasons and its gaps.
"""

import argparse
from pathlib import Path

import numpy as np
import xarray as xr
from scipy.ndimage import gaussian_filter
from sea_surface_temperature import draw_maps, interpolate, load

import skda

CLOUD_CELLS = (0, 4, 8)  # the clouds' scale in months, rows and columns
SENSOR_STD = 0.05


def behind_clouds(truth, seed):
    noise = np.random.default_rng(seed).standard_normal(truth.shape)
    return truth.where(gaussian_filter(noise, CLOUD_CELLS, mode="wrap") > 0)


def fit_smoother(record, data, sensor_std, n_members, network="auto", seed=0):
    """Learn a prior from ``record``, and draw the fields that could lie behind ``data``."""
    prior = skda.TrajectoryPrior(
        window=3, season="year", periodic="longitude", network=network, random_state=seed
    ).fit(record)
    # The prior stands in for the dynamics. The first state gives the grid and the land.
    model = skda.StateSpaceModel(
        dynamics=None,
        sensors=skda.Sensor(noise_std=sensor_std),
        initial=skda.Gaussian(record.mean("time", keep_attrs=True), std=10.0),
    )
    return skda.ScoreBasedDA(model, prior=prior, n_members=n_members, random_state=seed).fit(data)


def scores(result, hidden):
    """The RMSE, the spread, and the share of the hidden values within the 90% intervals."""
    state, std = result["state"], result["state_std"].where(hidden.notnull())
    inside = (abs(state - hidden) < 1.645 * std).sum() / hidden.count()
    return float(skda.metrics.rmse(state, hidden)), float(skda.metrics.spread(std)), float(inside)


def interpolated(record):
    """The anomalies from the record's own monthly means, interpolated within each month."""
    climate = record.groupby("time.month").mean()
    climate = xr.concat([interpolate(month) for month in climate], "month")
    normal = climate.sel(month=record["time.month"]).drop_vars("month")
    return normal + xr.concat([interpolate(month) for month in record - normal], "time")


def draw(truth, record, est, path):
    month = {"time": truth["time"][len(truth) // 2]}
    result, truth = est.analysis_.sel(month), truth.sel(month)
    heat = {"cmap": "magma", "vmin": 294, "vmax": 304}
    panels = {
        "What the clouds leave": (record.sel(month), heat),
        "Filled: the mean of the draws": (result["state"], heat),
        "Truth": (truth, heat),
        "Mean minus truth": (result["state"] - truth, {"cmap": "RdBu_r", "vmin": -1, "vmax": 1}),
        "Standard deviation": (result["state_std"], {"cmap": "viridis", "vmin": 0, "vmax": 0.5}),
    }
    draw_maps(panels, truth, path)


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--members", type=int, default=16)
    parser.add_argument("--gaussian", action="store_true", help="do not try a network")
    parser.add_argument("--every", type=int, default=1, help="thin the longitudes, for speed")
    parser.add_argument("--output", type=Path, default=Path("output"))
    options = parser.parse_args(arguments)
    truth = load()[..., :: options.every]
    record = behind_clouds(truth, seed=0)
    network = None if options.gaussian else "auto"
    est = fit_smoother(record, record, SENSOR_STD, options.members, network)
    hidden = truth.where(record.isnull())
    print(f"The prior kept {est.prior_.n_train_steps_} steps of training.")
    print(f"Interpolation: RMSE {float(skda.metrics.rmse(interpolated(record), hidden)):.3f} K")
    error, spread, inside = scores(est.analysis_, hidden)
    print(f"ScoreBasedDA: RMSE {error:.3f} K, spread {spread:.3f} K, {inside:.0%} in 90% intervals")
    options.output.mkdir(parents=True, exist_ok=True)
    draw(truth, record, est, options.output / "filled.png")


if __name__ == "__main__":
    main()
