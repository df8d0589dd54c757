"""
Ocean: temperatures from sparse samples
=======================================

Rebuild monthly sea surface temperature from noisy samples of a tenth of the sea.

A model of damped anomalies is fitted to the first three years of the Met Office's OSTIA analysis
(Open Government Licence, shipped in ``iris-sample-data``). The later months are streamed through
the score filter, and scored on the cells that were not sampled that month. An ensemble Kalman
filter runs beside it with the same settings.
"""

import argparse
from pathlib import Path

import iris_sample_data
import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from scipy.interpolate import griddata

import skda

TRAINING_MONTHS = 36
SAMPLED_SHARE = 0.1
SENSOR_STD = 0.2
KM_PER_DEGREE = 111.2


def load():
    with xr.open_dataset(Path(iris_sample_data.path) / "ostia_monthly.nc") as file:
        return file["surface_temperature"].reset_coords(drop=True).astype(float).load()


def smooth_std(field):
    """So few months give a noisy standard deviation, whose pattern would print through."""
    window = field.var("time").rolling(latitude=9, longitude=25, center=True, min_periods=1)
    return window.mean() ** 0.5


def build_model(anomalies):
    """Damped anomalies with correlated noise, all fitted to the training months."""
    earlier, later = anomalies.shift(time=1)[1:], anomalies[1:]
    memory = float((earlier * later).sum() / (earlier**2).sum())
    surprise = later - memory * earlier
    # Anomalies from a climate of n years are smaller within those years, and larger outside them.
    years = anomalies.sizes["time"] / 12
    unseen = np.sqrt((years + 1) / (years - 1))
    scaled = surprise / surprise.std("time")
    spacing = KM_PER_DEGREE * float(anomalies["longitude"].diff("longitude")[0])
    correlation = np.array([(scaled * scaled.shift(longitude=lag)).mean() for lag in range(40)])
    # A short and a long scale: where the correlation along the equator falls to 0.8 and 0.55.
    lengths = [spacing * np.argmax(correlation < level) for level in (0.8, 0.55)]
    return skda.StateSpaceModel(
        dynamics=skda.Map(
            lambda x, p: p["memory"] * x,
            noise_cov=skda.SpatialCovariance(unseen * smooth_std(surprise), lengths),
        ),
        sensors={"anomaly": skda.Sensor(noise_std=SENSOR_STD)},
        initial=skda.Gaussian(
            xr.zeros_like(anomalies[0]).where(anomalies[0].notnull()),
            cov=skda.SpatialCovariance(unseen * smooth_std(anomalies), lengths),
        ),
        params={"memory": memory},
    )


def interpolate(samples):
    """Linear interpolation of one month, with the nearest sample beyond the outermost ones."""
    cells = np.stack(np.meshgrid(samples["latitude"], samples["longitude"], indexing="ij"), -1)
    seen = samples.notnull().values
    linear, nearest = (
        griddata(cells[seen], samples.values[seen], cells, method)
        for method in ("linear", "nearest")
    )
    return samples.copy(data=np.where(np.isnan(linear), nearest, linear))


def set_up(seed=0, months=None):
    """The model, noisy samples of the later months, all true anomalies, and the normal."""
    temperature = load()
    climate = temperature[:TRAINING_MONTHS].groupby("time.month").mean()
    normal = climate.sel(month=temperature["time.month"]).drop_vars("month")
    anomalies = (temperature - normal).assign_attrs(units="K")
    truth = anomalies[TRAINING_MONTHS:][:months]
    rng = np.random.default_rng(seed)
    noisy = truth + SENSOR_STD * rng.standard_normal(truth.shape)
    samples = noisy.where(rng.random(truth.shape) < SAMPLED_SHARE).rename("anomaly")
    return build_model(anomalies[:TRAINING_MONTHS]), samples, anomalies, normal


def run(n_members=64, seed=0, months=None, radius="auto"):
    """The estimates, and each method's error on the unseen cells."""
    model, samples, anomalies, normal = set_up(seed, months)
    truth = anomalies[TRAINING_MONTHS:][:months]
    settings = {"n_members": n_members, "localization_radius": radius, "random_state": seed}
    est = skda.EnsembleScoreFilter(model, **settings)
    for month in samples:
        est.partial_fit(month)
    kalman = skda.EnsembleKalmanFilter(model, **settings).fit(samples)

    estimates = {
        "climatology": xr.zeros_like(truth),
        # A generous baseline: it is given all of last month's true anomaly.
        "persistence": anomalies.shift(time=1).sel(time=truth["time"]),
        "interpolation": xr.concat([interpolate(month) for month in samples], "time"),
        "EnsembleKalmanFilter": kalman.analysis_["state"],
        "EnsembleScoreFilter": est.analysis_["state"],
    }
    unseen = truth.where(samples.isnull())
    errors = {name: float(skda.metrics.rmse(field, unseen)) for name, field in estimates.items()}
    result = est.analysis_.assign(truth=truth, samples=samples)
    result["temperature"] = (result["state"] + normal).assign_attrs(units="K")
    return result, errors


def draw(result, path):
    last = result.isel(time=-1)
    anomaly = {"cmap": "RdBu_r", "vmin": -2, "vmax": 2}
    panels = {
        "True anomaly": (last["truth"], anomaly),
        "Samples given to the filter": (last["samples"], anomaly),
        "Estimate": (last["state"], anomaly),
        "Estimate minus truth": (last["state"] - last["truth"], {**anomaly, "vmin": -1, "vmax": 1}),
        "Standard deviation": (last["state_std"], {"cmap": "viridis", "vmin": 0, "vmax": 0.5}),
    }
    draw_maps(panels, last["truth"], path)


def draw_maps(panels, truth, path):
    """One map for each title in ``panels``, which gives its field and its colours."""
    figure, axes = plt.subplots(len(panels), figsize=(12, 8.5), sharex=True, layout="constrained")
    land = truth.isnull().where(truth.isnull())
    for ax, (title, (field, style)) in zip(axes, panels.items(), strict=True):
        land.plot(ax=ax, cmap="Greys", vmin=0, vmax=2.5, add_colorbar=False)
        field.plot(ax=ax, cbar_kwargs={"label": "K", "aspect": 8, "pad": 0.01}, **style)
        ax.set(title=title, xlabel="", ylabel="°N")
    axes[-1].set_xlabel("°E")
    figure.suptitle(
        f"Equatorial sea surface temperature, {truth['time'].dt.strftime('%B %Y').item()}"
    )
    figure.savefig(path, dpi=110)
    plt.close(figure)


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--members", type=int, default=64)
    parser.add_argument("--months", type=int, help="stop early")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--output", type=Path, default=Path("output"))
    options = parser.parse_args(arguments)
    result, errors = run(options.members, options.seed, options.months)
    print(f"RMSE on unseen cells over {result.sizes['time']} months")
    for name, error in errors.items():
        print(f"  {name:21} {error:.3f} K")
    spread = skda.metrics.spread(result["state_std"].where(result["samples"].isnull()))
    print(f"The score filter's own estimate of its error: {float(spread):.3f} K")
    options.output.mkdir(parents=True, exist_ok=True)
    result.to_netcdf(options.output / "sst.nc")
    draw(result, options.output / "sst.png")
    print(f"Wrote sst.nc and sst.png to {options.output}/")
    return errors


if __name__ == "__main__":
    main()
