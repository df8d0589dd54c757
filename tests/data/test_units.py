"""Declared units are converted, on values and on coordinates, wherever they are given."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pint
import pytest
import scipy.stats as st
import xarray as xr
from numpy.testing import assert_allclose

import skda
from skda import metrics

Q = pint.UnitRegistry().Quantity
STILL = skda.Map(lambda x, p: x)


def cells(values, units, **attrs):
    return xr.DataArray(np.array(values, float), {"x": [0, 1]}, attrs={"units": units, **attrs})


def row(values, units, time=0):
    return cells(values, units).expand_dims(time=[time])


def kalman(mean, sensor=None, dynamics=STILL, std=1.0, cov=None, **options):
    initial = skda.Gaussian(mean, std=std if cov is None else None, cov=cov)
    sensor = sensor or skda.Sensor(noise_std=1.0)
    return skda.KalmanFilter(skda.StateSpaceModel(dynamics, sensor, initial, **options))


@pytest.mark.parametrize(
    ("state", "data", "two"),
    [
        ("K", "degC", 275.15),
        ("degrees Celsius", "degF", -50 / 3),
        ("°C", "degree_Celsius", 2),
        ("MW", "mW", 2e-9),
        ("hPa", "Pa", 0.02),
        ("hPa", "mb", 2),
        ("hPa", "mbar", 2),
        ("K", "degK", 2),
        ("kg m-2", "kg/m2", 2),
        ("m s**-1", "ms-1", 2),
        ("m.s-1", "cm/s", 0.02),
        ("kg m-2 s-1", "g/m2/day", 2e-3 / 86400),
        ("degC/day", "K h-1", 48),
        ("1", "%", 0.02),
        ("ppb", "1e-6", 2000),
        ("m3", "10^8 m3", 2e8),
        ("degrees", "radian", 360 / np.pi),
        ("psu", "PSU", 2),
    ],
)
def test_data_is_converted_to_the_states_units(state, data, two):
    est = kalman(cells([0, 0], state)).fit(row([2, 2], data))
    assert_allclose(est.state_, two / 2)
    assert est.state_.units == state


@pytest.mark.parametrize(
    ("state", "data"), [("S", "s"), ("psu", "K"), ("1", "1e-3"), ("1", "dB"), ("degree", "1")]
)
def test_units_with_no_single_conversion_are_refused(state, data):
    with pytest.raises(ValueError, match="cannot be converted"):
        kalman(cells([0, 0], state)).fit(row([2, 2], data))


def test_a_difference_of_temperatures_takes_no_offset():
    anomaly = cells([0, 0], "K", units_metadata="temperature: difference")
    assert_allclose(kalman(anomaly).fit(row([2, 2], "degC")).state_, 1)


@pytest.mark.parametrize(("error", "units"), [(1000, "mK"), (1, "degC"), (1.8, None)])
@pytest.mark.parametrize("sensor", [skda.Sensor, skda.Stations])
def test_errors_are_differences_and_by_default_in_their_datas_units(error, units, sensor):
    errors = ("time", [error], {"units": units} if units else {})
    data = xr.Dataset({"y": row([35.6, 35.6], "degF"), "err": errors})
    est = kalman(cells([0, 0], "degC"), sensor(noise_std="err"))
    assert_allclose(est.fit(data).state_, 1)
    predicted = est.predict_observations(data)
    assert_allclose(predicted["y_std"], 2**0.5)
    assert predicted["y"].units == "degC"


@pytest.mark.parametrize("operator", [None, lambda x, p: 2 * x])
def test_a_stream_keeps_the_units_that_it_began_in(operator, tmp_path):
    def run(rain, level):
        def data(time, units, scale, rain_units, rain_scale):
            rain = ("time", [rain_scale * 0.5], {"units": rain_units})
            return xr.Dataset({"y": row([scale, 3 * scale], units, time), "rain": rain})

        step = skda.Map(lambda x, p: x + p["rain"], noise_std=1.0)
        sensor = skda.Sensor(operator, noise_std=1.0, pointwise=True)
        est = kalman(cells([0, 0], "K" if operator else ""), sensor, step, inputs=["rain"])
        est.fit(data(0, "m", 1, "mm", 1)).save(tmp_path / "run")
        est = skda.load(tmp_path / "run", est.model).partial_fit(data(1, *level, *rain))
        return [*est.state_.values, est.log_likelihood_]

    assert_allclose(run(("m", 1e-3), ("cm", 100)), run(("mm", 1), ("m", 1)))


def test_rows_that_are_filtered_again_keep_their_units():
    def run(units, scale):
        sensor = skda.Sensor(lambda x, p: x + p["bias"], noise_std=1.0, pointwise=True)
        model = kalman(cells([0, 0], "K"), sensor, params={"bias": st.norm(0, 5)}).model
        est = skda.AugmentedEnKF(model, random_state=0).fit(row([3, 3], "m"))
        for time in range(1, 6):
            est.partial_fit(row([3 * scale, 3 * scale], units, time))
        return est.params_["bias"]

    assert run("cm", 100) == pytest.approx(run("m", 1))


def test_two_units_for_a_state_that_declares_none_are_refused():
    sensors = {name: skda.Sensor(noise_std=1.0) for name in "ab"}
    with pytest.raises(ValueError, match="Say which the state is in"):
        kalman([0, 0], sensors).fit(xr.Dataset({"a": row([1, 1], "K"), "b": row([1, 1], "degC")}))


def matrix(variance, units):
    return xr.DataArray(variance * np.eye(2), dims=("x", "x2"), attrs={"units": units})


@pytest.mark.parametrize(
    "spread",
    [
        {"std": cells([5, 5], "cm")},
        {"std": Q(5, "cm")},
        {"std": Q([50, 50], "mm")},
        {"cov": matrix(25, "cm2")},
        {"cov": matrix(25, "cm")},
        {"cov": Q(25, "cm**2")},
        {"cov": Q(25 * np.eye(2), "cm**2")},
    ],
)
@pytest.mark.parametrize("mean", [cells([0, 0], "m"), Q([0, 0], "m")])
def test_spreads_are_converted_to_the_means_units(spread, mean):
    noise = {f"noise_{kind}": value for kind, value in spread.items()}
    est = kalman(mean, skda.Sensor(**noise), skda.Map(lambda x, p: x, **noise), **spread)
    std = est.fit([[np.nan] * 2, [0, 0]]).analysis_["state_std"]
    assert_allclose(std[:, 0], [0.05, 0.05 * (2 / 3) ** 0.5])


def test_bounds_and_a_lone_mean_are_converted_with_their_offset():
    est = kalman(cells([274, 274], "K"), bounds=(Q(0, "degC"), None))
    assert_allclose(est.fit([[260, 276]]).state_, [273.15, 275], atol=0.02)
    assert_allclose(kalman(Q(273.15, "K")).fit(row([2, 4], "degC")).state_, [274.15, 275.15])


def test_a_spread_made_like_the_mean_ignores_the_range_that_it_inherits():
    mean = cells([280, 280], "K", valid_range=[200.0, 350.0])
    est = kalman(mean, std=xr.full_like(mean, 1.0)).fit([[282, 282]])
    assert_allclose(est.state_, 281)
    assert "valid_range" not in est.state_.attrs


def test_pint_counts_on_values_and_coordinates():
    pytest.importorskip("pint_xarray")
    mean = cells([280, 281], "K").assign_coords(x=("x", [0.0, 1000], {"units": "m"}))
    data = row([8.85, 9.85], "degC").assign_coords(x=("x", [0.0, 1], {"units": "km"}))[:, ::-1]
    est = kalman(mean.pint.quantify()).fit(data.pint.quantify())
    assert_allclose(est.state_, [281, 282])
    assert metrics.rmse(est.analysis_["state"], data.pint.quantify()) == pytest.approx(1)


def test_units_load_on_first_use_and_leave_pints_registry_alone():
    code = (
        "import sys, skda; assert 'pint' not in sys.modules; import pint;"
        "before = pint.get_application_registry().get();"
        "from skda.data._units import seconds_in; assert seconds_in('hours since 2020') == 3600;"
        "assert pint.get_application_registry().get() is before"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize(
    ("name", "position", "attrs"),
    [
        ("z", -0.15, {"units": "km", "positive": "up"}),
        ("z", 15000.0, {"units": "cm", "positive": "down"}),
        ("depth", 150.0, {"units": "m", "positive": "down"}),
    ],
)
@pytest.mark.parametrize("is_declared", [False, True])
def test_stations_are_placed_in_the_grids_units_and_direction(name, position, attrs, is_declared):
    z = ("z", [0.0, -100, -200, -300], {"units": "m", "positive": "up"})
    place = {name: xr.DataArray([position], dims="station", attrs=attrs)}
    data = xr.DataArray(
        [[3.0]], {"time": [0], **({} if is_declared else place)}, ("time", "station")
    )
    sensor = skda.Stations(noise_std=1.0, coords=place if is_declared else None)
    est = kalman(xr.DataArray(np.zeros(4), {"z": z}, "z"), sensor)
    assert_allclose(est.fit(data).state_, [0, 1, 1, 0], atol=1e-9)


def test_gridded_data_and_parameters_are_matched_in_the_grids_units():
    mean = xr.DataArray([0.0, 0.0], {"p": ("p", [850.0, 500], {"units": "hPa"})}, "p")
    other = xr.DataArray([1.0, 2.0], {"p": ("p", [5e4, 8.5e4], {"units": "Pa"})}, "p")
    sensor = skda.Sensor(lambda x, p: x - p["bias"], noise_std=1.0, pointwise=True)
    est = kalman(mean, sensor, params={"bias": other}).fit(other.expand_dims(time=[0]))
    assert_allclose(est.state_, [2, 1])
    with pytest.raises(ValueError, match="coordinate 'p'"):
        est.fit(other.assign_coords(p=other["p"].assign_attrs(units="m")).expand_dims(time=[0]))


@pytest.mark.parametrize(
    "score",
    [
        lambda a, truth, std: metrics.rmse(a[0], truth),
        lambda a, truth, std: metrics.crps(a, truth),
        lambda a, truth, std: metrics.crps(a[0], truth, std),
        lambda a, truth, std: metrics.coverage(a[0], truth, std),
        lambda a, truth, std: metrics.quantile_score(a, truth),
        lambda a, truth, std: metrics.interval_score(a[0], truth, std),
        lambda a, truth, std: metrics.weighted_interval_score(a, truth),
        lambda a, truth, std: metrics.rank_histogram(a, truth),
        lambda a, truth, std: metrics.wasserstein(a, truth.expand_dims(member=2)),
    ],
)
def test_metrics_do_not_depend_on_the_truths_units(score):
    x, rng = np.arange(1.0, 8), np.random.default_rng(0)
    coords = {"x": ("x", 100 * x, {"units": "m"})}
    members = xr.DataArray(
        rng.normal(size=(4, 7)), coords, ("member", "x"), attrs={"units": "degC"}
    )
    truth = members[0].copy(data=rng.normal(size=7))

    def other(array, values, units):
        x_in_km = ("x", (0.1 * x).astype("float32"), {"units": "km"})
        return array.copy(data=values).assign_attrs(units=units).assign_coords(x=x_in_km)[::-1]

    std = xr.full_like(truth, 0.7)
    found = score(members, other(truth, truth + 273.15, "K"), other(std, 1.8 * std, "degF"))
    assert_allclose(found, score(members, truth, std))


def test_metrics_match_a_mesh_by_its_coordinates():
    mesh = xr.DataArray([1.0, 2, 3], {"lat": ("cell", [0.0, 5, 9])}, "cell")
    assert metrics.rmse(mesh, mesh[[2, 0, 1]]) == 0


def test_score_and_the_displays_convert_what_they_are_given():
    data = row([2, 4], "m")
    est, in_cm = kalman(cells([0, 0], "m")).fit(data), row([200, 400], "cm")
    assert est.score(data, in_cm) == pytest.approx(-(2.5**0.5))
    lines = skda.plot.StateDisplay(est.analysis_, observations=in_cm).figure_.axes[0].lines
    assert_allclose(lines[-1].get_ydata(), 2)


def test_variables_are_pooled_whatever_their_scale_and_origin():
    def found(unit, origin):
        mean = xr.Dataset({"p": ("i", [origin]), "t": ("i", [0.0])})
        std = {"p": unit, "t": 1.0}
        sensors = {name: skda.Sensor(noise_std=3 * own) for name, own in std.items()}
        est = kalman(mean, sensors, skda.Map(lambda x, p: x, std), std)
        data = est.model.simulate(range(20), random_state=0)
        table = skda.compare([est], data, data).iloc[0]
        assert table["rmse"] == pytest.approx(-est.fit(data).score(data, data))
        error = abs(est.analysis_["p"] - data["true_p"]).mean()
        assert table["rmse_p"] == pytest.approx(error)
        assert est.score(data, data[["true_p"]]) == pytest.approx(-error)
        return table[["rmse", "spread", "crps", "coverage", "rmse_t"]].to_numpy(float)

    assert_allclose(found(100.0, 1e5), found(0.01, 0.0))


def test_a_prior_trained_in_other_units_is_converted():
    noise = np.random.default_rng(0).normal(size=(200, 2)).cumsum(0) % 3
    archive = xr.DataArray(noise, {"time": range(200), "x": [0, 1]}, attrs={"units": "degC"})
    model = kalman(cells([1, 1], "degC"), dynamics=None).model

    def smoothed(archive):
        prior = skda.TrajectoryPrior(window=2, network=None, random_state=0).fit(archive)
        est = skda.ScoreBasedDA(model, prior=prior, n_members=8, n_steps=8, random_state=0)
        return est.fit(xr.concat([row([1, 2], "degC", t) for t in range(3)], "time")).state_

    in_fahrenheit = (1.8 * archive + 32).assign_attrs(units="degF")
    assert_allclose(smoothed(in_fahrenheit), smoothed(archive), atol=1e-3)


@pytest.mark.parametrize("form", ["array", "lazy", "pint"])
def test_analyze_works_in_the_models_units_and_answers_in_the_ensembles(form):
    values = np.random.default_rng(0).normal(size=(6, 2))
    members = xr.DataArray(values, {"x": [0, 1]}, ("member", "x"), attrs={"units": "m"})
    est = skda.EnsembleKalmanFilter(kalman(cells([0, 0], "m")).model, localization_radius=0.5)
    data, in_cm = pd.DataFrame([[1.0, np.nan]]), (100 * members).assign_attrs(units="cm")
    quantity = in_cm.copy(data=Q(in_cm.values, "cm")).drop_attrs()
    found = est.analyze({"array": in_cm, "lazy": in_cm.chunk(), "pint": quantity}[form], data)
    found = found.data.m_as("cm") if form == "pint" else found.values
    assert_allclose(found, 100 * est.analyze(members, data))
    assert (found[:, 1] == in_cm.values[:, 1]).all()


def test_metrics_convert_times_and_keep_a_finer_truth_apart():
    estimate = xr.DataArray([0.0, 24.0], {"time": ("time", [0.0, 1], {"units": "days"})}, "time")
    hours = np.arange(0, 24.1, 0.125)
    assert (
        metrics.rmse(estimate, xr.DataArray(hours, {"time": ("time", hours, {"units": "h"})})) == 0
    )


def test_the_period_of_an_angle_is_converted():
    est = kalman(cells([350, 350], "degrees"), angles=Q(2 * np.pi, "radian"))
    assert_allclose(est.fit([[2, 354]]).state_, [356, 352])


def test_load_notices_a_state_in_other_units(tmp_path):
    kalman(cells([0, 0], "m")).fit([[1, 1]]).save(tmp_path / "run")
    with pytest.raises(ValueError, match="units"):
        skda.load(tmp_path / "run", kalman(cells([0, 0], "cm")).model)
