"""A learnt prior goes by the labels of its archive, and by no origin."""

import numpy as np
import pandas as pd
import pytest
import scipy.stats as st
import xarray as xr

import skda

COORDS = {"x": [0.0, 1.0, 2.0], "y": [10.0, 20.0]}
MEAN = xr.DataArray(10.0 * np.arange(6).reshape(3, 2), COORDS, ("x", "y"))
STD = 1 + MEAN / 25


def archive(n=3000):
    white = np.random.default_rng(0).normal(size=(n, 3, 2))
    return MEAN + STD * xr.DataArray(white, {"time": np.arange(n), **COORDS}, ("time", "x", "y"))


def smoothed(model, record, data):
    prior = skda.TrajectoryPrior(2, network=None, random_state=0).fit(record)
    est = skda.ScoreBasedDA(model, prior=prior, n_members=400, n_steps=32, random_state=0)
    return est.fit(data).analysis_


@pytest.mark.parametrize("operator", [None, lambda x, p: x + 1e-2 * x.sin()])
def test_the_cells_of_an_archive_may_come_in_any_order(operator):
    sensor = skda.Sensor(operator, noise_std=STD, pointwise=True)
    model = skda.StateSpaceModel(None, sensor, skda.Gaussian(MEAN, std=STD))
    data = (MEAN + 2 * STD).expand_dims(time=[0, 1])
    found = smoothed(model, archive().isel(x=[2, 0, 1]).transpose("y", "time", "x"), data)
    np.testing.assert_allclose((found["state"] - MEAN) / STD, 1.0, atol=0.2)
    np.testing.assert_allclose(found["state_std"] / STD, 0.5**0.5, atol=0.12)


def test_an_archive_of_other_cells_is_refused():
    model = skda.StateSpaceModel(None, skda.Sensor(noise_std=1.0), skda.Gaussian(MEAN, std=STD))
    for other in (archive(50).assign_coords(x=[0.0, 1.0, 3.0]), archive(50).isel(x=[0, 1])):
        with pytest.raises(ValueError, match="train a prior for this model"):
            smoothed(model, other, MEAN.expand_dims(time=[0, 1]))


def test_the_variables_and_parameters_of_a_prior_may_come_in_any_order():
    def model(means):
        return skda.StateSpaceModel(
            skda.Map(lambda x, p: {name: 0 * x[name] + means[name] for name in x}, noise_std=1.0),
            {"a": skda.Sensor(noise_std=1.0)},
            skda.Gaussian(xr.Dataset(means), std=1.0),
            params={f"of_{name}": st.norm(-mean, 1) for name, mean in means.items()},
        )

    prior = skda.TrajectoryPrior(2, network=None, random_state=0).fit(model({"a": 5.0, "b": 50.0}))
    est = skda.SelfOrganizingSDA(
        model({"b": 50.0, "a": 5.0}), prior=prior, n_members=400, n_steps=32, random_state=0
    )
    found = est.fit({"a": [7.0, 7.0]}).analysis_.isel(time=-1)
    np.testing.assert_allclose([found["a"], found["b"]], [6, 50], atol=0.2)
    np.testing.assert_allclose([est.params_["of_a"], est.params_["of_b"]], [-5, -50], atol=0.3)


DAYS = np.delete(np.arange(2000), [5, 6, 700])
DATES = pd.Timestamp("2000-01-01") + pd.to_timedelta(DAYS, "D")
TIMES = {
    "dates": {"time": ("time", DATES)},
    "a coordinate beside the steps": {"valid": ("step", DATES)},
    "whole numbers": {"date": ("date", DATES.strftime("%Y%m%d").astype(int))},
    "hours": {"time": ("time", 24 * DAYS, {"units": "hours since 2000-01-01"})},
}


@pytest.mark.parametrize("form", TIMES)
def test_the_time_of_an_archive_is_found_and_sorted(form):
    rng, x = np.random.default_rng(0), np.zeros(2000)
    for k in range(1, len(x)):
        x[k] = 0.8 * x[k - 1] + 0.6 * rng.normal()
    ((dim, *_),) = TIMES[form].values()
    record = xr.DataArray(x[DAYS], TIMES[form], dim).isel({dim: rng.permutation(len(DAYS))})
    model = skda.StateSpaceModel(
        skda.Map(lambda x, p: x, dt=1.0),
        skda.Sensor(noise_std=0.01),
        skda.Gaussian(0.0, std=1.0),
        time_unit="1D",
    )
    data = pd.Series([2.0, np.nan], pd.to_datetime(["2020-01-01", "2020-01-03"]))
    found = smoothed(model, record, data).isel(time=1)
    assert float(found["state"]) == pytest.approx(2 * 0.8**2, abs=0.2)
    assert float(found["state_std"]) == pytest.approx((1 - 0.8**4) ** 0.5, abs=0.12)


def _prior():
    return skda.TrajectoryPrior(3, n_trajectories=64, n_train_steps=5, random_state=0)


def _smoother(model, prior):
    return skda.ScoreBasedDA(model, prior=prior, n_steps=8, random_state=0)


TRAINED = {
    "filter": lambda model: skda.NeuralScoreFilter(
        model, n_members=50, n_train_steps=2, n_steps=4, random_state=0
    ),
    "smoother": lambda model: _smoother(model, _prior()),
    "trained before": lambda model: _smoother(model, _prior().fit(model)),
    "archive": lambda model: _smoother(
        model, _prior().fit(model.simulate(range(200), random_state=0))
    ),
}


@pytest.mark.parametrize("kind", TRAINED)
def test_a_far_origin_changes_nothing(kind):
    def analysis(origin):
        model = skda.StateSpaceModel(
            skda.Map(lambda x, p: origin + 0.8 * (x - origin), noise_std=0.6),
            skda.Sensor(noise_std=0.5),
            skda.Gaussian([origin], std=1.0),
        )
        found = (
            TRAINED[kind](model)
            .set_params(dtype="float64")
            .fit(origin + np.array([0.3, -0.5, 1.0]))
            .analysis_
        )
        return found["state"].astype(float) - origin, found["state_std"]

    np.testing.assert_allclose(analysis(1e7), analysis(0.0), atol=1e-4)
