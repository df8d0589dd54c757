"""What the displays draw."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import scipy.stats as st
import torch
import xarray as xr
from numpy.testing import assert_allclose
from references import ocean, random_walk, stay

import skda


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_states_are_drawn_with_the_matching_observations():
    model, data = ocean()
    est = skda.KalmanFilter(model).fit(data)
    cell = {"lat": 2.0, "lon": 177.0}
    shown = skda.plot.StateDisplay(
        est.analysis_.sel(lat=[2.0], lon=[177.0]), observations=data["sst"].T[::-1]
    )
    estimate, observed = shown.axes_[0, 0].lines
    assert_allclose(estimate.get_ydata(), est.analysis_["state"].sel(cell))
    assert_allclose(observed.get_ydata(), data["sst"].sel(cell))
    assert skda.plot.StateDisplay.from_estimator(est).axes_.shape == (6, 1)
    with pytest.raises(ValueError, match="Select that one"):
        skda.plot.StateDisplay.from_estimator(est, observations=data["sst"].mean(["lat", "lon"]))


def test_maps_innovations_and_ranks_show_their_values():
    model, data = ocean()
    data = data.convert_calendar("noleap")
    est = skda.KalmanFilter(model).fit(data)
    error = skda.plot.FieldDisplay.from_estimator(est, truth=data["truth"]).axes_[0, 2]
    assert_allclose(error.collections[0].get_array().filled(np.nan), est.state_ - data["truth"][-1])
    dots = skda.plot.InnovationDisplay.from_estimator(est).axes_[0, 0].lines[0]
    assert_allclose(dots.get_ydata(), est.analysis_["innovation"])
    bars = (
        skda.plot.RankHistogramDisplay.from_estimator(est, data["truth"] + 99).axes_[0, 0].patches
    )
    assert [bar.get_height() for bar in bars] == pytest.approx([0] * 9 + [1])


def test_parameters_get_a_trace_and_a_density():
    model = random_walk(params={"k": st.uniform([0, 5], 1)})
    shown = skda.plot.ParameterDisplay.from_estimator(
        skda.UnitedFilter(model).fit(np.zeros((3, 2)))
    )
    assert [ax.get_ylabel() for ax in shown.axes_[:, 0]] == ["k[0]", "k[1]"]
    assert shown.axes_[1, 1].patches[0].get_x() >= 5


def band(ax, k=0):
    """Its lower and upper edge at each time."""
    x, y = ax.collections[k].get_paths()[0].vertices.T
    return pd.Series(y).groupby(x).agg(["min", "max"]).values


@pytest.mark.parametrize("level", [0.5, 0.9, 0.98])
def test_bands_follow_a_skewed_forecast(level):
    growth = skda.Map(lambda x, p, rng: x * rng.lognormal(0, 0.5))
    model = skda.StateSpaceModel(growth, skda.Sensor(noise_std=1.0), skda.Gaussian([1.0]))
    est = skda.BootstrapParticleFilter(model, n_particles=20_000, random_state=0).fit([1.0])
    exact = np.transpose(st.lognorm(0.5 * np.sqrt([1, 2, 3])).interval(level))
    for forecast in (est.forecast([1, 2, 3]), est.simulate([1, 2, 3], n=20_000)):
        shown = skda.plot.StateDisplay.from_estimator(est, forecast=forecast, level=level)
        assert_allclose(band(shown.axes_[0, 0], 1), exact, rtol=0.2)


def test_a_gaussian_band_is_clipped_to_the_bounds_and_a_parameters_keeps_to_its_prior():
    model = random_walk(bounds=([0, -9], None))
    est = skda.KalmanFilter(model).fit(np.full((2, 2), np.nan))
    clipped, free = map(band, skda.plot.StateDisplay.from_estimator(est).axes_[:, 0])
    assert_allclose(free, np.transpose(st.norm(0, [1, 1.25**0.5]).interval(0.9)))
    assert_allclose(clipped, free.clip(min=0), rtol=0.03)  # a step starts from the clipped state
    est = skda.UnitedFilter(
        model.set_params(params={"k": st.expon()}), n_particles=2000, random_state=0
    )
    shown = skda.plot.ParameterDisplay.from_estimator(est.fit(np.zeros((2, 2))))
    assert_allclose(band(shown.axes_[0, 0])[0], st.expon.interval(0.9), rtol=0.15)


def test_an_epidemic_curve_has_whole_counts_in_its_bands():
    counts = skda.Sensor(distribution=lambda x, p: torch.distributions.Poisson(x))
    model = skda.StateSpaceModel(skda.Map(stay), {"cases": counts}, skda.Gaussian(2.3))
    y = pd.Series([1.0, np.nan, 4.0, 2.0, 0.0], pd.date_range("2024-01-01", periods=5))
    est = skda.KalmanFilter(model, random_state=0).fit(y[:3])
    shown = skda.plot.ObservationDisplay.from_estimator(est, y[:3], y.index[3:], observations=y)
    ax = shown.axes_[0, 0]
    assert_allclose(np.vstack([band(ax), band(ax, 1)]), [st.poisson(2.3).interval(0.9)] * 5)
    assert_allclose(ax.lines[0].get_ydata(), 2.3)
    assert_allclose(ax.lines[2].get_ydata(), y)
    with pytest.raises(ValueError, match="Make it with simulate"):
        skda.plot.ObservationDisplay(
            est.predict_observations(y), forecast=est.forecast(y.index[3:])
        )


VALUES, DAYS = np.array([[1.0, 2], [3, 4], [5, 7]]), pd.date_range("2024-01-01", periods=3)
WIDE = pd.DataFrame(VALUES, DAYS, ["a", "b"])
LABELLED = xr.DataArray(VALUES, {"time": DAYS, "site": ["a", "b"]}, name="flow")


@pytest.mark.parametrize(
    ("data", "independent"),
    [
        (VALUES, None),
        (VALUES.tolist(), None),
        (torch.tensor(VALUES), None),
        (WIDE[["b", "a"]], None),
        (WIDE.tz_localize("UTC"), None),
        ({"time": DAYS, "flow": VALUES}, None),
        (LABELLED.to_dataset().assign(other=0 * LABELLED), None),
        (LABELLED.rename(time="date"), None),
        (skda.as_samples(LABELLED), None),
        (LABELLED.to_dataframe().reset_index()[::-1], "site"),
        (LABELLED.to_series(), "site"),
        (WIDE, "site"),
    ],
)
def test_displays_take_the_forms_that_fit_takes(data, independent):
    first = skda.Gaussian(0.0 if independent else 0 * LABELLED[0].drop_vars("time"), std=1.0)
    model = random_walk(independent=independent)
    est = skda.KalmanFilter(model.set_params(initial=first, sensors={"flow": model.sensors["y"]}))
    est.fit(LABELLED)
    for shown in (
        skda.plot.StateDisplay.from_estimator(est, observations=data),
        skda.plot.ObservationDisplay(est.predict_observations(LABELLED), observations=data),
    ):
        assert_allclose([ax.lines[1].get_ydata() for ax in shown.axes_[:, 0]], VALUES.T)
        assert (shown.axes_[0, 0].lines[1].get_xdata() == DAYS).all()


def test_data_that_cannot_be_placed_is_refused():
    est = skda.KalmanFilter(random_walk()).fit(VALUES)
    with pytest.raises(ValueError, match="2 rows with no times"):
        skda.plot.StateDisplay.from_estimator(est, truth=VALUES[:2])
    with pytest.raises(ValueError, match="Select one of them"):
        skda.plot.StateDisplay.from_estimator(est, truth={"a": VALUES, "b": VALUES})


@pytest.mark.parametrize(
    ("name", "values", "attrs", "top"),
    [
        ("z", [0, 50, 100], {"positive": "down"}, 0),
        ("depth", [100, 50, 0], {}, 0),
        ("depth", [0, -50, -100], {}, 0),
        ("level", [1000, 850, 500], {"units": "hPa"}, 500),
        ("height", [0, 50, 100], {}, 100),
    ],
)
def test_a_section_stands_upright(name, values, attrs, top):
    mean = xr.DataArray(np.zeros((4, 3)), {"x": np.arange(4.0), name: (name, values, attrs)})
    model = random_walk().set_params(initial=skda.Gaussian(mean, std=1.0))
    ax = skda.plot.FieldDisplay.from_estimator(skda.KalmanFilter(model).fit(mean)).axes_[0, 0]
    assert min(values, key=lambda value: abs(value - ax.get_ylim()[1])) == top
    assert ax.get_xlabel() == "x"


@pytest.mark.parametrize("as_index", [True, False])
def test_a_table_of_one_column_is_drawn_whatever_its_time_is_called(as_index):
    table = pd.DataFrame({"year": [1871, 1872, 1874], "flow": [3.0, 1.0, 2.0]})
    table = table.set_index("year") if as_index else table
    model = skda.StateSpaceModel(
        skda.Map(lambda x, p: x, dt=1),
        {"flow": skda.Sensor(noise_std=1.0)},
        skda.Gaussian(0.0, std=1.0),
    )
    display = skda.plot.StateDisplay(
        skda.KalmanFilter(model).fit(table).analysis_, observations=table
    )
    assert display.axes_[0, 0].lines[-1].get_xydata().tolist() == [[1871, 3], [1872, 1], [1874, 2]]
    assert display.axes_[0, 0].get_ylabel() == "state"
