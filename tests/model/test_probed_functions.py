"""What probing finds out about a function holds for one row of one series, and for no other."""

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr

import skda

CELLS = np.arange(12.0)


def field(std=1.0):
    return skda.Gaussian(xr.DataArray(np.zeros(12), {"x": CELLS}, "x"), std=std)


@pytest.mark.parametrize("given_as", ["parameter", "input"])
def test_each_series_is_localized_around_its_own_sensor(given_as):
    places = xr.DataArray([2.0, 9.0, 2.0, 5.0], {"site": list("abcd")}, "site")
    data = xr.Dataset({"y": xr.full_like(places, 2.0)}).expand_dims(time=[0.0])
    declared = {"params": {"at": places}} if given_as == "parameter" else {"inputs": ["at"]}
    if given_as == "input":
        data["at"] = places.expand_dims(time=[0.0])
    model = skda.StateSpaceModel(
        skda.Map(lambda x, p: x),
        skda.Sensor(lambda x, p: (x * (torch.tensor(CELLS) == p["at"])).sum(), noise_std=1.0),
        field(),
        independent="site",
        **declared,
    )
    est = skda.EnsembleKalmanFilter(
        model, n_members=400, localization_radius=1.0, inflation=1.0, random_state=0
    )
    found = est.fit(data).analysis_.isel(time=0).sel(x=places)
    np.testing.assert_allclose(found["state"], 1.0, atol=0.15)
    np.testing.assert_allclose(found["state_std"], 0.5**0.5, atol=0.1)


def test_a_sensor_whose_derivative_breaks_in_a_later_row():
    model = skda.StateSpaceModel(
        skda.Map(lambda x, p: 0 * x, noise_std=1.0),
        skda.Sensor(
            lambda x, p: (1 - p["on"]) * x + p["on"] * x.detach(), noise_std=1.0, pointwise=True
        ),
        skda.Gaussian([0.0], std=1.0),
        inputs=["on"],
    )
    data = pd.DataFrame({"time": [0.0, 1.0], "y": 2.0, "on": [0.0, 1.0]})
    found = skda.EnsembleScoreFilter(model, n_members=400, random_state=0).fit(data).analysis_
    np.testing.assert_allclose(found["state"], 1.0, atol=0.15)
    np.testing.assert_allclose(found["state_std"], 0.5**0.5, atol=0.1)


def test_a_drift_whose_derivative_breaks_in_a_later_row(tmp_path):
    model = skda.StateSpaceModel(
        skda.SDE(lambda x, p: -p["rate"] * x.detach().abs(), dt=0.02, scheme="euler"),
        skda.Sensor(noise_std=1.0),
        skda.Gaussian([1.0], std=1.0),
        inputs=["rate"],
    )
    data = pd.DataFrame({"time": [0.0, 0.1, 0.2, 0.3], "y": np.nan, "rate": [0, 0, 1e-3, 1e-3]})
    whole = skda.KalmanFilter(model, method="extended").fit(data).analysis_
    # Both decay by the same factor, and begin at one.
    assert whole["state"][-1] < 1 - 5e-5
    np.testing.assert_allclose(whole["state_std"], whole["state"], rtol=1e-8)
    skda.KalmanFilter(model, method="extended").fit(data[:2]).save(tmp_path / "run")
    resumed = skda.load(tmp_path / "run", model).partial_fit(data[2:]).analysis_
    np.testing.assert_allclose(resumed["state_std"][-1], whole["state_std"][-1], rtol=1e-12)


def test_a_pointwise_sensor_that_comes_to_differ_between_cells():
    def biased(x, p):
        return x + p["tilt"] * torch.arange(len(x))

    model = skda.StateSpaceModel(
        skda.Map(lambda x, p: 0 * x, noise_std=1.0, dt=1.0),
        skda.Sensor(biased, noise_std=1.0, pointwise=True),
        field(),
        inputs=["tilt"],
    )
    times = {"time": [0.0, 1.0]}
    y = xr.DataArray([[2.0], [11.0]], times | {"x": [9.0]}, ("time", "x"))
    data = xr.Dataset({"y": y, "tilt": ("time", [0.0, 1.0])})
    est = skda.EnsembleKalmanFilter(
        model, n_members=400, localization_radius=1.0, analysis_interval=1.0, random_state=0
    )
    np.testing.assert_allclose(est.fit(data).analysis_["state"].sel(x=9), 1.0, atol=0.15)


def test_a_sensor_that_comes_to_read_a_second_variable():
    model = skda.StateSpaceModel(
        skda.Map(lambda x, p: {name: 0 * own for name, own in x.items()}, noise_std=1.0),
        skda.Sensor(lambda x, p: x["a"] + p["mix"] * x["b"], noise_std=1.0, pointwise=True),
        skda.Gaussian(xr.Dataset({"a": 0.0, "b": 0.0}), std=1.0),
        inputs=["mix"],
    )
    data = pd.DataFrame({"time": [0.0, 1.0], "y": 3.0, "mix": [0.0, 1.0]})
    est = skda.EnsembleScoreFilter(model, n_members=1000, localization_radius=None, random_state=0)
    found = est.fit(data).analysis_.isel(time=1)
    np.testing.assert_allclose([found["a"], found["b"]], 1.0, atol=0.15)
    np.testing.assert_allclose([found["a_std"], found["b_std"]], (2 / 3) ** 0.5, atol=0.07)
