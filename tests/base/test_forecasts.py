"""Draws of the future, predictions of what the sensors read, and the quantiles of estimates."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
import scipy.stats as st
import xarray as xr
from estimators import FILTERS, every_estimator, gaussian_prior, over
from hypothesis import given
from hypothesis import strategies as hs
from numpy.testing import assert_allclose
from readings import TABLE, exact_line, line
from references import (
    FIRST_MEAN,
    MODEL_COV,
    OPERATOR,
    SENSOR_COV,
    TRANSITION,
    joint_posterior,
    linear_data,
    linear_model,
    ocean,
    random_walk,
    small_run,
    stay,
)

import skda

LARGE = [
    skda.KalmanFilter,
    partial(skda.EnsembleKalmanFilter, n_members=5000),
    partial(skda.BootstrapParticleFilter, n_particles=20_000),
    partial(skda.AuxiliaryParticleFilter, n_particles=20_000),
]


def exact_predictions(y):
    """Of each row, from all those before it."""
    means, covs = [FIRST_MEAN], [np.eye(3)]
    for k in range(1, len(y)):
        mean, cov, _ = joint_posterior(y[:k])
        means.append(TRANSITION @ mean[-1])
        covs.append(TRANSITION @ cov[-1] @ TRANSITION.T + MODEL_COV)
    variances = np.diagonal(OPERATOR @ np.array(covs) @ OPERATOR.T + SENSOR_COV, 0, 1, 2)
    return np.array(means) @ OPERATOR.T, variances**0.5


@pytest.mark.parametrize("make", LARGE)
def test_predictions_are_those_of_the_joint_gaussian(make):
    y, tolerance = linear_data(7), 1e-9 if make is skda.KalmanFilter else 0.07
    mean, std = exact_predictions(y)
    est = make(linear_model(), random_state=0).fit(y[:4])
    for rows in (slice(None), slice(4, None)):
        found = est.predict_observations(y[rows], quantiles=[0.1])
        assert_allclose(found["y"], mean[rows], atol=tolerance)
        assert_allclose(found["y_std"], std[rows], atol=tolerance)
    assert_allclose(found["y_quantile"][0], st.norm(mean, std).ppf(0.1)[4:], atol=0.1)


def test_a_small_gaussian_predicts_its_tails():
    est = skda.KalmanFilter(random_walk(sensor=skda.Sensor(noise_std=0.1)), random_state=0)
    found = est.fit([[0.0, 0.0]]).predict_observations([[0.0, 0.0]], [0.02, 0.4])
    assert_allclose(found["y_quantile"][:, 0, 0], st.norm(0, 1.005).ppf([0.02, 0.4]), atol=0.15)


@pytest.mark.parametrize("make", LARGE[:3])
def test_futures_have_the_exact_covariance_across_times(make):
    y = linear_data()[:4]
    mean, cov, _ = joint_posterior(y)
    first = TRANSITION @ cov[-1] @ TRANSITION.T + MODEL_COV
    drawn = make(linear_model(), random_state=0).fit(y).simulate([4, 5], n=20_000)
    assert_allclose(drawn["truth"].mean("sample")[0], TRANSITION @ mean[-1], atol=0.06)
    found = np.cov(drawn["y"].values.reshape(-1, 4).T)
    assert_allclose(found[:2, :2], OPERATOR @ first @ OPERATOR.T + SENSOR_COV, atol=0.05)
    assert_allclose(found[2:, :2], OPERATOR @ TRANSITION @ first @ OPERATOR.T, atol=0.05)


@every_estimator
def test_every_estimator_looks_ahead_and_is_left_as_it_was(make):
    model, y = small_run()
    est, twin = make(model).fit(y[:3]), make(model).fit(y[:3])
    drawn = est.simulate([3, 4], n=7)
    assert drawn["y"].sizes == drawn["truth"].sizes == {"sample": 7, "time": 2, "component": 2}
    assert set(drawn) == set(est.model.simulate([0])) and drawn["y"].notnull().all()
    assert drawn.identical(est.simulate([3, 4], n=7))
    assert not drawn.identical(est.simulate([3, 4], n=7, random_state=1))
    found = est.predict_observations(y[3:])
    assert set(found) == {"y", "y_std"} and (found["y_std"] > 0.2).all()
    # The prediction of a row cannot depend on that row.
    assert found.identical(est.predict_observations(y[3:] + np.array([[0], [0.3]])))
    assert est.partial_fit(y[3:]).analysis_.identical(twin.partial_fit(y[3:]).analysis_)


@pytest.mark.parametrize(
    "make",
    [
        partial(skda.UnitedFilter, n_members=1000),
        partial(skda.AugmentedEnKF, n_members=4000),
        partial(skda.BootstrapParticleFilter, n_particles=50_000),
    ],
)
def test_futures_keep_each_state_with_its_parameters(make):
    def model(step, initial, **options):
        sensor = skda.Sensor(lambda x, p: x[0], noise_std=1.0)
        return skda.StateSpaceModel(step, sensor, initial, **options)

    y, gaps = [0.0, 1.5], [np.nan] * 2
    joint = model(skda.Map(lambda x, p: [x[0] + x[1], x[1]]), skda.Gaussian([0.0, 0.0], std=1.0))
    exact = skda.KalmanFilter(joint).fit(y).predict_observations([*gaps, 0.0])
    unknown = model(
        skda.Map(lambda x, p: x + p["speed"]),
        skda.Gaussian([0.0], std=1.0),
        params={"speed": st.norm()},
    )
    est = make(unknown, random_state=0).fit(y)
    xr.testing.assert_allclose(est.predict_observations([*gaps, 0.0]), exact, atol=0.15)
    drawn = est.simulate([2, 3, 4], n=5000)
    assert_allclose(drawn["y"].std("sample"), exact["y_std"], rtol=0.05)
    assert_allclose(drawn["truth"].diff("time")[:, 0, 0], drawn["true_speed"], atol=1e-9)


@pytest.mark.slow
def test_a_smoother_looks_ahead_through_its_prior():
    model, y = linear_model(), linear_data()[:4]
    prior = gaussian_prior(6, length=6, random_state=0)
    est = skda.ScoreBasedDA(model, prior=prior, n_members=400, n_steps=32, random_state=0)
    mean, std = exact_predictions(y)
    found = est.fit(y[:3]).predict_observations(y)
    assert_allclose(found["y"], mean, atol=0.2)
    assert_allclose(found["y_std"], std, rtol=0.15)
    assert_allclose(est.simulate([3], n=400)["y"].std("sample")[0], std[3], rtol=0.15)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["Gaussian", "count", "proportional"])
def test_intervals_for_future_observations_cover(name):
    from coverage_of_forecasts import CASES, covered

    model, make = CASES[name][0](), CASES[name][1][0]
    assert_allclose(covered(model, make), [0.5, 0.9], atol=0.05)


def rain_members(**dims):
    rain = np.multiply.outer([1.0, 1.0], [0.0, 1.0, 5.0])
    return xr.Dataset({"rain": (("time", "member"), rain)}, {"time": [1, 2]}).expand_dims(dims)


def bucket(**options):
    return skda.StateSpaceModel(
        skda.Map(lambda x, p: x + p["rain"]),
        skda.Sensor(noise_std=1.0),
        skda.Gaussian([0.0]),
        inputs=["rain"],
        **options,
    )


@over(FILTERS, without=["samples"])
def test_each_draw_follows_one_member_of_the_inputs(make):
    est = make(bucket()).partial_fit({"time": 0, "y": np.nan, "rain": 0.0})
    drawn = est.simulate(rain_members(), n=6)["truth"][..., 0]
    assert_allclose(drawn, np.outer([0, 1, 5] * 2, [1, 2]), atol=1e-9)
    if isinstance(est, skda.KalmanFilter):
        with pytest.raises(ValueError, match="ensemble over 'member'"):
            est.forecast(rain_members())
    else:
        ahead = est.forecast(rain_members()).isel(time=-1)
        assert ahead["state"] == pytest.approx(4)
        assert ahead["state_std"] == pytest.approx(np.std([0, 2, 10]), rel=0.05)


def test_series_get_their_own_futures_and_inputs():
    first = xr.Dataset(
        {"y": (("time", "site"), [[np.nan] * 2]), "rain": ("time", [0.0])},
        {"time": [0], "site": ["a", "b"]},
    )
    est = skda.EnsembleKalmanFilter(bucket(independent="site")).fit(first)
    rain = rain_members(site=["b", "a"]) * xr.DataArray([10, 1], {"site": ["b", "a"]})
    drawn = est.simulate(rain, n=3)["truth"].sel(time=2).squeeze()
    assert_allclose(drawn, np.outer([0, 2, 10], [1, 10]), atol=1e-9)
    y = linear_data(6)
    both = xr.concat([y, y.roll(time=2)], "site")
    est = skda.KalmanFilter(linear_model().set_params(independent="site")).fit(both)
    assert_allclose(est.predict_observations(both)["y"][:, 1], exact_predictions(both[1])[0])


def test_labels_masks_dates_and_units_reach_the_futures():
    model, data = ocean()
    est = skda.KalmanFilter(model).fit(data.isel(time=slice(4)))
    for found in (
        est.simulate(data["time"][4:], n=2)["sst"][0],
        est.predict_observations(data.isel(time=slice(4, None)))["sst"],
    ):
        assert found.isnull().identical(data["truth"][4:].isnull().rename("sst"))
        assert found.attrs["units"] == "K"


def test_stations_are_simulated_and_predicted_in_their_own_order():
    places = [4.5, 0.5, 2.0]
    model = line(
        initial__mean=xr.DataArray(np.arange(6.0), {"x": np.arange(6.0)}),
        initial__std=1e-6,
        sensors={"level": skda.Stations(noise_std=1e-6, coords={"x": places})},
    )
    assert_allclose(model.simulate([0])["level"][0], places, atol=1e-4)
    y = xr.DataArray([[3.0, 1.0]], {"time": [0], "x": ("buoy", [3.0, 1.0])}, ("time", "buoy"))
    est = skda.KalmanFilter(model).fit(y)
    assert_allclose(est.predict_observations(y)["level"], y)
    assert_allclose(est.simulate([1], n=4000)["level"].mean("sample"), y, atol=0.05)


def test_a_table_is_predicted_point_by_point():
    table = TABLE.iloc[[4, 0, 3, 1, 5, 2]]
    found = skda.KalmanFilter(line()).fit(table).predict_observations(table)
    assert_allclose(found["level_x"], table["x"])
    assert (found["level_time"] == table["time"].values).all()
    mean = exact_line(TABLE[:4])[0]
    assert_allclose(found["level"][[0, 4]], np.interp([1.0, 4.5], range(6), mean))
    assert found["level_std"][1] == pytest.approx((0.5 + 0.3**2) ** 0.5)


def test_predictions_between_analyses_stand_at_the_times_of_the_data():
    model = random_walk().set_params(dynamics__dt=1, t0=0)
    y = pd.DataFrame([[3.0, 3.0]] * 3, pd.Index([1, 2, 5], name="time"))
    est = skda.EnsembleKalmanFilter(model, n_members=500, analysis_interval=4, random_state=0)
    found = est.fit(y).predict_observations(y)["y"]
    assert found["time"].values.tolist() == [1, 2, 5]
    assert_allclose(found[:2], 0, atol=0.1)
    assert (found[2] > 2).all()


def test_a_sampler_serves_a_log_prob_and_its_lack_is_named():
    sensor = skda.Sensor(log_prob=lambda y, x, p: -((y - x) ** 2) / 2)
    est = skda.BootstrapParticleFilter(random_walk(sensor=sensor), random_state=0).fit([[0.0, 0.0]])
    with pytest.raises(ValueError, match="add sampler="):
        est.simulate([1])
    est.set_params(model__sensors__y__sampler=lambda x, p, rng: rng.normal(x))
    assert_allclose(est.predict_observations([[1.0, 1.0]])["y_std"], 1.75**0.5, rtol=0.08)
    with pytest.raises(ValueError, match="quantiles=95"):
        est.predict_observations([[1.0, 1.0]], [95])


def test_draws_that_blow_up_are_nan_with_a_warning():
    model = random_walk().set_params(dynamics=skda.Map(lambda x, p: x + 0 * x[0].sqrt()))
    est = skda.KalmanFilter(model, random_state=0).fit([[0.0, 0.0]])
    with pytest.warns(skda.FilterWarning, match="blown up for some draws"):
        drawn = est.simulate([1, 2], n=400)
    assert (
        drawn["y"].isnull().mean() == pytest.approx(0.5, abs=0.1)
        and drawn["truth"][..., 0].min() > 0
    )


# The quantiles of particles are those of 1000 copies at most.
@pytest.mark.parametrize(("make", "n_draws"), [(LARGE[1], 5000), (LARGE[2], 1000)])
def test_estimates_keep_the_quantiles_of_a_skewed_posterior(make, n_draws, tmp_path):
    model = skda.StateSpaceModel(skda.Map(stay), skda.Sensor(noise_std=1.0), [st.expon()])
    est = make(model, random_state=0).fit([np.nan])
    found = [est.analysis_[f"state_q{level}"].item() for level in ("05", "50", "95")]
    levels = np.array([0.05, 0.5, 0.95])
    error = np.sqrt(levels * (1 - levels) / n_draws)  # of the share of draws below a quantile
    assert (abs(st.expon.cdf(found) - levels) < 4.5 * error).all()
    est.save(tmp_path / "run")
    assert skda.load(tmp_path / "run", model).analysis_.identical(est.analysis_)


def test_quantiles_follow_weights_parameters_series_and_angles():
    model = skda.StateSpaceModel(
        skda.Map(stay),
        {"y": skda.Sensor(noise_std=4.0), "z": skda.Sensor(lambda x, p: p["k"], noise_std=1.0)},
        skda.Gaussian([0.0], std=4.0),
        {"k": st.norm()},
        angles=360,
        independent="site",
    )
    data = xr.Dataset({"y": (("time", "site"), [[356.0, 4]]), "z": (("time", "site"), [[1.0, -1]])})
    found = skda.BootstrapParticleFilter(model, n_particles=20_000, random_state=0).fit(data)
    limit = 4.5 * (0.05 * 0.95 / 1000) ** 0.5 / st.norm.pdf(1.645)  # in standard deviations
    assert_allclose(
        found.analysis_["state_q95"].squeeze(),
        np.add([358, 2], 1.645 * 8**0.5),
        atol=limit * 8**0.5,
    )
    assert_allclose(
        found.analysis_["params_q05"].squeeze(),
        st.norm([0.5, -0.5], 0.5**0.5).ppf(0.05),
        atol=limit * 0.5**0.5,
    )


def test_the_quantiles_of_an_angle_stay_beside_its_mean():
    members = xr.DataArray([[2.0]] * 19 + [[320.0]], dims=("member", "x"))
    model = random_walk().set_params(initial=members, angles=360)
    found = skda.EnsembleKalmanFilter(model).fit([np.nan]).analysis_
    assert_allclose([found["state"].item(), found["state_q50"].item()], [359.9, 362])


@given(
    hs.lists(hs.floats(-1e3, 1e3), min_size=19, max_size=60),
    hs.sampled_from(["float32", "float64"]),
)
def test_an_ensembles_quantiles_are_numpys(values, dtype):
    members = xr.DataArray(np.array(values)[:, None], dims=("member", "x"))
    est = skda.EnsembleKalmanFilter(random_walk().set_params(initial=members), dtype=dtype)
    found = est.fit([np.nan]).analysis_[["state_q05", "state_q50", "state_q95"]].to_array()
    assert found.dtype == dtype
    assert_allclose(
        found.squeeze(), np.quantile(values, [0.05, 0.5, 0.95], method="weibull"), atol=1e-3
    )
