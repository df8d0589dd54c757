"""The runs in ``fixtures/format<n>-all.zip``: every estimator, and every awkward kind of model.

When the format's version rises, ``python tests/stored_runs.py`` adds the archive of the new one.
An archive is never written again, so a run that one holds must not change; add new runs freely.
"""

import sys
import tempfile
import warnings
import zipfile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy.stats as st
import torch
import xarray as xr
from estimators import DIRECT, FILTERS, NEURAL, SMOOTHERS
from references import normal_sample, random_walk, small_run, stay

import skda
from skda.io._archive import FORMAT_VERSION

FIXTURES = Path(__file__).parent / "fixtures"
VALUES = np.array([0.3, 1.1, 0.6, 1.9, 1.4, 2.2])


class StoredRun(NamedTuple):
    """An unfitted estimator, the data that it was saved after, and the data to go on with."""

    estimator: Any
    before: Any
    after: Any

    @property
    def model(self):
        return getattr(self.estimator, "filter", self.estimator).model


def cut(estimator, data, n=3):
    if isinstance(data, xr.DataArray | xr.Dataset):
        return StoredRun(estimator, data.isel(time=slice(n)), data.isel(time=slice(n, None)))
    rows = getattr(data, "iloc", data)
    return StoredRun(estimator, rows[:n], rows[n:])


def level(dynamics=None, **options):
    dynamics = dynamics or skda.Map(lambda x, p: 0.9 * x, noise_std=0.5, dt=1)
    sensors = {"y": skda.Sensor(noise_std=0.3)}
    return skda.StateSpaceModel(dynamics, sensors, skda.Gaussian(0.0, std=1.0), **options)


def over_time(times, values=VALUES):
    return xr.Dataset({"y": ("time", values)}, {"time": times})


def usual_runs():
    model, data = small_run()
    makers = FILTERS | NEURAL | DIRECT | SMOOTHERS
    runs = {name: cut(make(model, random_state=0), data) for name, make in makers.items()}
    search, y = skda.KalmanFilter(normal_sample()), VALUES[:, None]
    runs["maximum"] = cut(skda.MaximumLikelihood(search, n_starts=2, random_state=0), y, 4)
    posterior = skda.ParameterPosterior(search, n_draws=24, n_chains=2, random_state=0)
    return runs | {"posterior": cut(posterior, y, 4)}


def timed_runs():
    kalman, by_row = skda.KalmanFilter, skda.Map(lambda x, p: 0.9 * x, noise_std=0.5)
    # Summer time begins between the saved rows and the later ones.
    hours = pd.date_range("2024-03-30 23:00", periods=6, freq="1h", tz="Europe/Berlin")
    days = xr.date_range("2001-02-27", periods=6, calendar="360_day", use_cftime=True)
    months = pd.date_range("2023-11-01", periods=6, freq="MS")
    decay = skda.SDE(lambda x, p: -x, noise_std=0.5)
    counted = skda.Map(by_row.step, noise_std=0.5, dt="row")  # format 8 was written with None
    uneven = over_time([0.0, 1, 4, 5, 9, 10])
    return {
        "zoned": cut(kalman(level(time_unit="1h")), pd.DataFrame({"y": VALUES}, hours)),
        "cftime": cut(kalman(level(time_unit="1D")), over_time(days)),
        "monthly": cut(kalman(level(by_row)), pd.DataFrame({"y": VALUES}, months)),
        "no-times": cut(kalman(random_walk()), np.stack([VALUES, -VALUES], 1)),
        "uneven-rows": cut(kalman(level(counted)), uneven),
        "default-step": cut(kalman(level(decay)), over_time(0.25 * np.arange(6))),
    }


def driven_runs():
    totals = skda.StateSpaceModel(
        skda.Map(lambda x, p: [0.9 * x[0], x[1] + x[0]], noise_std=[1.0, 0.0], dt=1),
        {"y": skda.Sensor(lambda x, p: x[1], noise_std=0.5)},
        skda.Gaussian([2.0, 0.0], std=1.0),
        t0=0,
        accumulators=[1],
    )
    wind = skda.Covariate(pd.Series([0.0, 1.0, -1.0], [0, 2, 9]))
    step = skda.Map(lambda x, p: 0.9 * x + p["dose"] + p["wind"], noise_std=0.5, dt=1)
    driven = level(step, params={"wind": wind}, inputs=["dose"])
    doses = over_time(np.arange(6)).assign(dose=("time", [0.0, 1, 0, 0, 2, 0]))
    push = skda.Map(lambda x, p: 0.9 * x + p["push"], noise_std=0.5, dt=1)
    pushed = level(push, params={"push": st.norm()})
    counts = skda.StateSpaceModel(
        skda.Map(lambda x, p, dt, rng: x + rng.normal(0, 0.3) * dt**0.5, dt=0.5),
        {"y": skda.Sensor(distribution=lambda x, p: torch.distributions.Poisson(x.exp()))},
        lambda p, rng: rng.normal(0.0, 1.0),
    )
    plain = over_time(np.arange(6))
    return {
        "accumulators": cut(skda.KalmanFilter(totals), over_time([2, 3, 6, 7, 9, 10])),
        "driven": cut(skda.KalmanFilter(driven), doses),
        "replays": cut(FILTERS["united"](pushed, random_state=0), plain),
        "driven-replays": cut(FILTERS["united"](driven, random_state=0), doses),
        "counts": cut(FILTERS["bootstrap"](counts, random_state=0), plain.round()),
    }


def labelled_runs():
    # One patient begins late, and another only after the checkpoint.
    table = pd.DataFrame(
        {"time": [0, 1, 1, 2, 2, 3, 3, 4, 4, 4], "patient": list("aababababc"), "y": np.arange(10)}
    )
    patients = level(independent="patient")
    axis = {"x": [0.0, 1.0, 2.0, 3.0]}
    field = xr.DataArray(np.zeros(4), axis, attrs={"units": "K"})
    smooth = skda.Map(stay, noise_cov=skda.SpatialCovariance(0.5, 1.5), dt=1)
    both = skda.StateSpaceModel(
        skda.Map(lambda x, p: {"heat": x["heat"] + x["bias"], "bias": x["bias"]}, 0.2, dt=1),
        {"heat": skda.Sensor(noise_std=0.3)},
        skda.Gaussian(xr.Dataset({"heat": field, "bias": 0.0}), std=1.0),
    )
    frames = xr.DataArray(VALUES, {"time": np.arange(6)}) + field.copy(data=np.arange(4.0))
    buoys = skda.StateSpaceModel(
        smooth, {"y": skda.Stations(noise_std=0.2)}, skda.Gaussian(field, std=1.0)
    )
    reports = xr.Dataset(
        {"y": (("time", "station"), np.stack([VALUES, 1 - VALUES], 1))},
        {"time": np.arange(6), "station": ["p", "q"], "x": ("station", [0.4, 2.5])},
    )
    tanks = skda.StateSpaceModel(
        skda.Map(lambda x, p: torch.stack([0.9 * x[0], x[1] + 0.1 * x[0]]), 0.3, dt=1),
        {"y": skda.Sensor(lambda x, p: x[1], noise_std=0.2)},
        skda.Gaussian(pd.Series([5.0, 1.0], ["upper", "lower"]), std=1.0),
    )
    return {
        "long-table": cut(skda.KalmanFilter(patients), table, 5),
        "dataset": cut(skda.KalmanFilter(both), frames.to_dataset(name="heat")),
        "stations": cut(FILTERS["letkf"](buoys, random_state=0), reports),
        "series-mean": cut(skda.KalmanFilter(tanks), over_time(np.arange(6))),
    }


def runs():
    return usual_runs() | timed_runs() | driven_runs() | labelled_runs()


def trained_prior():
    options = {"n_trajectories": 200, "n_train_steps": 2, "widths": [8], "validation_fraction": 0}
    return skda.TrajectoryPrior(2, random_state=0, **options).fit(small_run()[0])


def results(estimator):
    """What a user can read from a fitted estimator, as plain arrays."""
    best = getattr(estimator, "best_estimator_", estimator)
    found = {name: array.values for name, array in best.analysis_.items()}
    found["time"] = np.array([str(time) for time in best.analysis_["time"].values])
    if hasattr(best, "log_likelihood_"):
        found["log_likelihood_"] = np.array(best.log_likelihood_)
    for name in ("params_", "params_std_"):
        found |= {f"{name}{k}": np.array(v) for k, v in getattr(estimator, name, {}).items()}
    return found


def resumed(estimator, data):
    getattr(estimator, "best_estimator_", estimator).partial_fit(data)
    return results(estimator)


def smoothed_with(prior):
    model, data = small_run()
    return results(SMOOTHERS["sda"](model, prior=prior, random_state=0).fit(data))


def write_archive(path):
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for name, run in runs().items():
            run.estimator.fit(run.before).save(folder / f"{name}.skda")
            np.savez(folder / f"{name}-saved.npz", **results(run.estimator))
            np.savez(folder / f"{name}-resumed.npz", **resumed(run.estimator, run.after))
        (prior := trained_prior()).save(folder / "prior.skda")
        np.savez(folder / "prior-resumed.npz", **smoothed_with(prior))
        with zipfile.ZipFile(path, "x", zipfile.ZIP_DEFLATED) as archive:
            for file in sorted(folder.iterdir()):
                archive.write(file, file.name)


if __name__ == "__main__":
    warnings.simplefilter("ignore", skda.FilterWarning)
    write_archive(FIXTURES / f"format{FORMAT_VERSION}-all.zip")
    print(f"Wrote format {FORMAT_VERSION} with {Path(skda.__file__).parent}", file=sys.stderr)
