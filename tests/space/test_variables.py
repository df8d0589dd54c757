"""A Dataset as the state."""

import numpy as np
import pytest
import scipy.stats as st
import torch
import xarray as xr
from estimators import DIRECT, FILTERS, NEURAL, assert_alike, every_estimator, over
from grids import EXACT, expected_analysis, offline, scattered, sea
from numpy.testing import assert_allclose

import skda

pytestmark = pytest.mark.filterwarnings("ignore::skda.FilterWarning")


def lake_drift(x, p):
    return {"temp": -0.3 * x["temp"] + 0.2 * x["level"], "level": -0.2 * x["level"]}


def lake(**options):
    """A profile whose last layer is masked, and a single number."""
    temp = xr.DataArray([1.0, 2.0, np.nan], {"depth": [0.0, 5, 10]}, attrs={"units": "K"})
    mean = xr.Dataset({"temp": temp, "level": xr.DataArray(0.5, attrs={"units": "m"})})
    return skda.StateSpaceModel(
        skda.SDE(lake_drift, noise_std={"temp": 0.4, "level": 0.3}, dt=1, scheme="euler"),
        {"temp": skda.Sensor(noise_std=0.3), "level": skda.Sensor(noise_std=0.2)},
        skda.Gaussian(mean, std={"temp": 0.5, "level": 0.4}),
    ).set_params(**options)


def flat_lake(data):
    """The same as one vector."""
    matrix = np.array([[-0.3, 0, 0.2], [0, -0.3, 0.2], [0, 0, -0.2]])
    model = skda.StateSpaceModel(
        skda.SDE(lambda x, p: matrix @ x, noise_std=[0.4, 0.4, 0.3], dt=1, scheme="euler"),
        skda.Sensor(noise_std=[0.3, 0.3, 0.2]),
        skda.Gaussian([1.0, 2.0, 0.5], std=[0.5, 0.5, 0.4]),
    )
    return model, flattened(data)


def flattened(data, suffix=""):
    return np.column_stack([data[f"temp{suffix}"][:, :2], data[f"level{suffix}"]])


def test_the_kalman_filter_and_smoother_equal_those_of_one_vector():
    data = lake().simulate(range(8), random_state=0)
    model, y = flat_lake(data)
    est, flat = skda.KalmanFilter(lake()).fit(data), skda.KalmanFilter(model).fit(y)
    for found, expected in (
        (est.analysis_, flat.analysis_),
        (est.smooth(data), flat.smooth(y)),
        (est.forecast([8, 9]), flat.forecast([8, 9])),
    ):
        assert_allclose(flattened(found), expected["state"])
        assert_allclose(flattened(found, "_std"), expected["state_std"])
    assert est.log_likelihood_ == pytest.approx(flat.log_likelihood_)
    assert float(skda.log_likelihood(est, data)) == pytest.approx(flat.log_likelihood_)


@every_estimator
def test_every_estimator_labels_each_variable(make):
    data = lake().simulate(range(4), random_state=0)
    est = make(lake()).fit(data)
    for result in (est.state_, est.analysis_, est.predict(data), est.sample(3)):
        assert result["temp"].units == "K" and result["level"].units == "m"
        assert result["temp"].sel(depth=10).isnull().all() and result["level"].notnull().all()
    assert est.analysis_["level_std"].dims == ("time",)
    assert est.transform(data).shape == (4, 3)


@over(FILTERS, DIRECT, without=["samples"])
def test_every_filter_is_near_the_exact_answer(make):
    data = lake().simulate(range(6), random_state=0)
    exact, found = skda.KalmanFilter(lake()).fit(data).analysis_, make(lake()).fit(data).analysis_
    assert np.mean(abs(flattened(found) - flattened(exact)) / flattened(exact, "_std")) < 0.8
    assert np.mean(flattened(found, "_std") / flattened(exact, "_std")) == pytest.approx(1, abs=0.4)


@over(FILTERS, NEURAL)
def test_a_saved_run_resumes(make, tmp_path):
    data, est = lake().simulate(range(4), random_state=0), make(lake())
    est.fit(data.isel(time=slice(2))).save(tmp_path / "run")
    resumed = skda.load(tmp_path / "run", est.model).partial_fit(data.isel(time=slice(2, None)))
    xr.testing.assert_identical(
        resumed.analysis_, est.partial_fit(data.isel(time=slice(2, None))).analysis_
    )
    assert_alike(est, resumed.analysis_, est.fit(data).analysis_)


@pytest.mark.parametrize(
    "declare",
    [
        skda.batched(
            lambda x, p: (
                lake_drift({**x, "level": x["level"][:, None]}, p) | {"level": -0.2 * x["level"]}
            )
        ),
        skda.black_box(lake_drift),
    ],
    ids=["batched", "black box"],
)
def test_any_kind_of_function_gets_and_returns_a_dict(declare):
    data = lake().simulate(range(4), random_state=0)
    found, expected = (
        skda.EnsembleKalmanFilter(model, inflation=1, random_state=0).fit(data).ensemble_
        for model in (lake(dynamics__drift=declare), lake())
    )
    xr.testing.assert_allclose(found, expected)


@pytest.mark.parametrize("size", [(4, 9), (8, 14)], ids=["small", "by column"])
def test_a_map_updates_the_water_below_it_as_in_numpy(size):
    members = sea(*size)
    y = 0.1 * scattered(members["height"], 0.3)
    model = offline(members, {"height": skda.Sensor(noise_std=0.05)})
    radius = {"horizontal": 1800, "depth": 150}
    est = skda.EnsembleKalmanFilter(model, localization_radius=radius, rotate=False, **EXACT)
    for found in (est.fit(y).ensemble_, est.analyze(members, y)):
        for name, field in members.items():
            expected = expected_analysis(field, y, 0.05, 1800, 150, members["height"])
            assert_allclose(found[name], expected, atol=1e-6)


@pytest.mark.parametrize("make", [skda.EnsembleKalmanFilter, skda.EnsembleScoreFilter])
def test_the_units_of_one_variable_do_not_matter_to_the_others(make):
    members, results = sea(), []
    y = scattered(members["temp"])
    for scale in (1, 1e6):
        model = offline(members.assign(height=scale * members["height"]))
        model.set_params(sensors={"temp": skda.Sensor(noise_std=0.3)})
        state = make(model, localization_radius="auto", random_state=0).fit(y).state_
        results.append(state.assign(height=state["height"] / scale))
    xr.testing.assert_allclose(*results, atol=1e-6)


def test_an_operator_reads_several_variables_and_a_parameter_is_learnt():
    model = lake(
        sensors={"sum": skda.Sensor(lambda x, p: x["temp"][0] + x["level"] + p["bias"], 0.1)},
        params={"bias": st.norm(0, 3)},
    )
    data = model.simulate(range(60), random_state=0, params={"bias": 4.0})
    est = skda.UnitedFilter(model, random_state=0).fit(data)
    assert abs(est.params_["bias"] - 4) < 3 * est.params_std_["bias"] < 2


def test_bounds_and_angles_are_given_by_variable():
    model = lake(bounds={"temp": (1.5, None)}, angles={"level": 2 * np.pi})
    model.set_params(dynamics__drift=lambda x, p: {"temp": -x["temp"], "level": 0 * x["level"]})
    data = {"time": [0, 1, 2], "level": [6.2, 0.05, 6.1]}
    est = skda.EnsembleKalmanFilter(model, random_state=0).fit(data)
    assert est.ensemble_["temp"].min() == 1.5 and 6 < est.state_["level"] < 2 * np.pi
    truth = xr.DataArray([-0.1] * 3, {"time": [0, 1, 2]})
    assert skda.metrics.rmse(est.analysis_["level"], truth) < 0.25


def test_independent_series_take_a_dataset():
    runs = [lake().simulate(range(5), random_state=seed)[["temp", "level"]] for seed in (0, 1)]
    est = skda.KalmanFilter(lake(independent="site")).fit(xr.concat(runs, "site"))
    for k, run in enumerate(runs):
        alone = skda.KalmanFilter(lake()).fit(run).analysis_
        assert_allclose(flattened(est.analysis_.isel(site=k)), flattened(alone))


def test_each_variable_has_its_own_spatial_noise():
    mean = 0 * sea().isel(member=0, drop=True)
    cov = {"temp": skda.SpatialCovariance(2.0, 1500), "height": skda.SpatialCovariance(0.1, 10)}
    model = offline(skda.Gaussian(mean, cov=cov), {"temp": skda.Sensor(noise_std=1.0)})
    nothing = np.nan * mean["temp"]
    drawn = skda.EnsembleKalmanFilter(model, n_members=300, **EXACT).fit(nothing).ensemble_
    assert_allclose(drawn.std("member").mean().to_array(), [2.0, 0.1], rtol=0.1)
    beside = {name: float(xr.corr(a, a.shift(lat=1))) for name, a in drawn.items()}
    assert beside["temp"] > 0.8 and abs(beside["height"]) < 0.1


def test_compare_and_the_displays_take_a_variable():
    data = lake().simulate(range(8), random_state=0)
    est = skda.KalmanFilter(lake()).fit(data)
    table = skda.compare([est], data, data)
    truth = flattened({name: data[f"true_{name}"] for name in ("temp", "level")})
    errors = flattened(est.analysis_) - truth
    assert table["rmse_level"].item() == pytest.approx(abs(errors[:, 2]).mean())
    errors /= [truth[:, :2].std(), truth[:, :2].std(), truth[:, 2].std()]
    assert table["rmse"].item() == pytest.approx(np.sqrt((errors**2).mean(1)).mean())
    line = skda.plot.StateDisplay(est.analysis_, variable="level").figure_.axes[0].lines[0]
    assert_allclose(line.get_ydata(), est.analysis_["level"])
    with pytest.raises(ValueError, match="variable="):
        skda.plot.StateDisplay(est.analysis_)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"dynamics__drift": lambda x, p: {"temp": x["temp"]}}, "level"),
        ({"dynamics__drift": lambda x, p: x["temp"]}, "dict"),
        ({"dynamics__drift": lambda x, p: {**x, "level": torch.zeros(2)}}, "level"),
        ({"dynamics__noise_std": {"tmp": 1, "level": 1}}, "'tmp'"),
        ({"initial__std": [1, 2, 3]}, "by variable"),
        (
            {"sensors": {"level": skda.Sensor(noise_std=1), "gauge": skda.Sensor(noise_std=1)}},
            "'gauge'",
        ),
    ],
)
def test_mistakes_name_the_variable(change, message):
    with pytest.raises((TypeError, ValueError), match=message):
        skda.KalmanFilter(lake(**change)).fit({"time": [0, 1], "level": [0.1, 0.2]})


def test_data_in_other_units_than_its_variable_is_converted():
    level = xr.DataArray([10.0], {"time": [0]}, name="level", attrs={"units": "cm"})
    found, expected = (skda.KalmanFilter(lake()).fit(y) for y in (level, level.drop_attrs() / 100))
    xr.testing.assert_allclose(found.state_, expected.state_)


@pytest.mark.parametrize("name", ["mixed", "n_runs"])
def test_no_diagnostic_can_overwrite_a_variable(name):
    first = xr.Dataset({name: ("cell", [0.0, 0.0])})
    model = skda.StateSpaceModel(None, skda.Sensor(noise_std=1.0), skda.Gaussian(first, std=1.0))
    with pytest.raises(ValueError, match="Rename the variable"):
        skda.EnsembleScoreFilter(model).fit([[1.0, 1.0]])
