"""
Ocean: a model that runs elsewhere
==================================

Update the restart files of an ocean model that runs elsewhere, from a table of buoys.

The truth is a surface temperature of the NEMO model on its curved ORCA2 grid (Open Government
Licence, shipped in ``iris-sample-data``). The forecast knows only its mean at each latitude, and
the members scatter around that. The buoys are simulated.
"""

import argparse
from pathlib import Path

import iris_sample_data
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr

import skda

FORECAST_STD, LENGTHS_KM = 2.0, [500, 2000]


def load():
    with xr.open_dataset(Path(iris_sample_data.path) / "orca2_votemper.nc") as file:
        return file["votemper"].drop_vars(["deptht", "time_counter"]).load()


def write_forecasts(truth, folder, n_members):
    """In place of the ocean model: one file for each member."""
    lat = truth["nav_lat"]
    zonal = truth.groupby((2 * (lat / 2).round()).rename("band")).mean().dropna("band")
    mean = truth.copy(data=np.interp(lat, zonal["band"], zonal)).where(truth.notnull())
    prior = skda.Gaussian(mean, cov=skda.SpatialCovariance(FORECAST_STD, LENGTHS_KM))
    model = skda.StateSpaceModel(None, skda.Sensor(noise_std=1.0), prior)
    drawn = skda.EnsembleKalmanFilter(model, n_members=n_members, random_state=0).fit(np.nan * mean)
    paths = [folder / f"forecast_{k:02}.nc" for k in range(n_members)]
    for member, path in zip(drawn.ensemble_, paths, strict=True):
        truth.copy(data=member.values.astype(truth.dtype)).to_netcdf(path)
    return paths


def read_buoys(truth, n_buoys):
    """A table of places, values and errors, and which cells hold a buoy."""
    rng = np.random.default_rng(0)
    cells = rng.choice(np.flatnonzero(truth.notnull()), n_buoys, replace=False)
    error = rng.choice([0.2, 0.5], n_buoys)
    columns = {
        "lat": truth["nav_lat"].values.flat[cells],
        "lon": truth["nav_lon"].values.flat[cells],
        "votemper": truth.values.flat[cells] + error * rng.standard_normal(n_buoys),
        "error": error,
    }
    return pd.DataFrame(columns), np.isin(np.arange(truth.size), cells).reshape(truth.shape)


def update(paths, buoys):
    """All that a real cycle needs: read the members, analyze, and write each to its own file."""
    model = skda.StateSpaceModel(None, {"votemper": skda.Stations(noise_std="error")}, None)
    forecast = xr.concat([xr.load_dataset(path) for path in paths], "member")
    analysis = skda.EnsembleScoreFilter(model).analyze(forecast, buoys)
    for k, path in enumerate(paths):
        analysis.isel(member=k).to_netcdf(path.with_name(path.name.replace("forecast", "analysis")))
    return forecast["votemper"], analysis["votemper"]


def draw(truth, forecast, analysis, buoys, path):
    error = {"cmap": "RdBu_r", "vmin": -4, "vmax": 4}
    panels = {
        "True temperature, and the buoys": (truth, {"cmap": "magma"}),
        "Forecast minus truth": (forecast.mean("member") - truth, error),
        "Spread of the analysis": (analysis.std("member"), {"vmin": 0, "vmax": 1.5}),
        "Analysis minus truth": (analysis.mean("member") - truth, error),
    }
    figure, axes = plt.subplots(
        2, 2, figsize=(13, 6), sharex=True, sharey=True, layout="constrained"
    )
    # The grid folds over near the pole, so each cell is a dot at its own place.
    lon, lat = truth["nav_lon"].values.ravel() % 360, truth["nav_lat"].values.ravel()
    for ax, (title, (field, style)) in zip(axes.flat, panels.items(), strict=True):
        dots = ax.scatter(lon, lat, 7, field.values.ravel(), marker="s", linewidths=0, **style)
        figure.colorbar(dots, label="°C", pad=0.01)
        ax.set(title=title, facecolor="0.75", xlim=(0, 360), ylim=(-80, 90))
    axes[0, 0].scatter(buoys["lon"] % 360, buoys["lat"], 2, "cyan", linewidths=0)
    figure.supxlabel("°E")
    figure.supylabel("°N")
    figure.savefig(path, dpi=110)
    plt.close(figure)


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--members", type=int, default=40)
    parser.add_argument("--buoys", type=int, default=1500)
    parser.add_argument("--output", type=Path, default=Path("output"))
    options = parser.parse_args(arguments)
    (folder := options.output / "ocean").mkdir(parents=True, exist_ok=True)
    truth = load()
    buoys, is_seen = read_buoys(truth, options.buoys)
    forecast, analysis = update(write_forecasts(truth, folder, options.members), buoys)
    errors = {}
    for name, members in {"forecast": forecast, "analysis": analysis}.items():
        unseen = members.where(~is_seen)
        errors[name] = float(((unseen.mean("member") - truth) ** 2).mean() ** 0.5)
        spread = float(unseen.var("member", ddof=1).mean() ** 0.5)
        print(f"{name}: RMSE {errors[name]:.2f} K, spread {spread:.2f} K on cells with no buoy")
    draw(truth, forecast, analysis, buoys, options.output / "ocean_analysis.png")
    print(f"Wrote the members and ocean_analysis.png to {options.output}/")
    return errors


if __name__ == "__main__":
    main()
