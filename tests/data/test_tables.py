"""Observations as long tables and profiles, and at times between the analyses."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from estimators import FILTERS, over
from grids import EXACT, basin, km, labels, letkf, offline, sea, stay, taper
from hypothesis import given
from hypothesis import strategies as hs
from numpy.testing import assert_allclose
from readings import TABLE, X, exact_line, line
from scipy.interpolate import RegularGridInterpolator
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit

import skda

FORMS = {
    "plain": lambda t: t,
    "time as the index": lambda t: t.set_index("time"),
    "all as the index": lambda t: t.set_index(["time", "x"]),
    "dates as text": lambda t: t.assign(time=t["time"].astype(str), ship="Beagle"),
    "value": lambda t: t.rename(columns={"level": "value"}),
    "melted": lambda t: t.melt(["time", "x", "error"]),
    "dict": lambda t: t.to_dict("list"),
    "by sensor": lambda t: {"level": t},
    "Dataset": lambda t: t.to_xarray(),
    "a missing value": lambda t: pd.concat([t, t[:1].assign(level=np.nan, error=np.nan)]),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_a_table_gives_the_exact_filter(form):
    est = skda.KalmanFilter(line()).fit(FORMS[form](TABLE))
    assert_allclose(est.predict(return_std=True), exact_line(TABLE), atol=1e-12)
    assert est.analysis_["n_observed"].values.tolist() == [3, 1, 2]


@given(hs.permutations(range(6)))
def test_the_order_of_the_rows_does_not_matter(order):
    est = skda.KalmanFilter(line()).fit(TABLE.iloc[order])
    assert_allclose(est.state_, exact_line(TABLE)[0], atol=1e-12)


@over(FILTERS)
@pytest.mark.filterwarnings("ignore::skda.FilterWarning")
def test_a_table_streams_and_resumes_in_every_filter(make, tmp_path):
    est = make(line())
    whole = est.fit(TABLE).analysis_
    est.fit(TABLE[:3]).save(tmp_path / "run")
    est = skda.load(tmp_path / "run", est.model)
    for _, rows in TABLE[3:].groupby("time"):
        est.partial_fit(rows)
    xr.testing.assert_identical(est.analysis_, whole)


@pytest.mark.filterwarnings("ignore::skda.FilterWarning")
def test_a_grid_search_cuts_a_table_between_times():
    rng, days = np.random.default_rng(0), np.sort(np.arange(120) % 41 % 40)
    walk, x = np.cumsum(rng.normal(0, 0.5, (40, 6)), 0), rng.integers(6, size=120)
    table = pd.DataFrame({"time": days, "x": x, "level": walk[days, x], "error": 0.05})
    grid = {"model__dynamics__noise_std": [0.05, 0.5, 5]}
    search = GridSearchCV(
        skda.KalmanFilter(line()), grid, cv=TimeSeriesSplit(2), error_score="raise"
    )
    assert search.fit(skda.as_samples(table)).best_params_ == {"model__dynamics__noise_std": 0.5}


def test_a_table_with_a_row_for_each_time_is_not_regrouped_by_another_column():
    table = pd.DataFrame({"day": [0, 0, 1, 1], "y": 1.0}, [0.0, 0.5, 1.0, 1.5])
    assert skda.as_samples(table) is table


def casts(n=7):
    rng = np.random.default_rng(0)
    coords = {"lat": ("cast", rng.uniform(42, 58, n)), "lon": ("cast", rng.uniform(182, 210, n))}
    coords["pressure"] = ("cast", "level"), np.sort(rng.uniform(0, 500, (n, 3)))
    values = xr.DataArray(rng.normal(0, 0.7, (n, 3)), coords, ("cast", "level"), "temp")
    values[0, -1] = np.nan
    return values.rename(pressure="depth")


@pytest.mark.parametrize("form", ["profiles", "table"])
def test_profiles_are_interpolated_in_depth_and_across_the_date_line(form):
    members, profiles = basin(), casts()
    table = profiles.to_dataframe().dropna().reset_index(drop=True)
    axes = members["depth"].values, members["lat"].values, members["lon"].values % 360
    between = RegularGridInterpolator(axes, np.moveaxis(members.values, 0, -1))
    predicted = between(table[["depth", "lat", "lon"]].values).T
    est = skda.EnsembleKalmanFilter(
        offline(members, {"temp": skda.Stations(noise_std=0.5)}),
        rotate=False,
        localization_radius=None,
        **EXACT,
    )
    data = profiles if form == "profiles" else table
    expected = letkf(members.values, predicted, table["temp"].values, 0.5, np.ones((448, 20)))
    assert_allclose(est.fit(data).ensemble_, expected, atol=1e-6)
    assert_allclose(est.analyze(members, data), expected, atol=1e-6)


def test_a_table_of_several_variables_is_localized_from_its_own_places():
    members = sea()
    lat, lon = members["lat"].values[[3, 5]], members["lon"].values[[6, 9]]
    columns = {"variable": ["temp", "height"], "lat": lat, "lon": lon, "depth": [120, np.nan]}
    table = pd.DataFrame({**columns, "value": [0.8, -0.1], "error": [0.3, 0.05]})
    model = offline(members, dict.fromkeys(members, skda.Stations(noise_std="error")))
    radius = {"horizontal": 2000, "depth": 200}
    found = skda.EnsembleKalmanFilter(model, localization_radius=radius, **EXACT).analyze(
        members, table
    )
    temp = members["temp"]
    predicted = np.column_stack([temp[:, 2, 3, 6], members["height"][:, 5, 9]])
    weights = taper(km(labels(temp, "lat")[:, None], labels(temp, "lon")[:, None], lat, lon), 2000)
    weights *= taper(labels(temp, "depth")[:, None] - [120, 0], 200)
    expected = letkf(temp.values, predicted, table["value"].values, table["error"].values, weights)
    assert_allclose(found["temp"], expected, atol=1e-6)


def test_a_table_and_a_gridded_record_share_one_time_axis():
    model = line()
    model.sensors["map"] = skda.Sensor(noise_std=0.4)
    day = pd.Timestamp("2024-01-03")
    image = xr.DataArray([X / 10], {"time": [day], "x": X})
    est = skda.KalmanFilter(model).fit({"level": TABLE, "map": image})
    rows = pd.DataFrame({"time": day, "x": X, "level": X / 10, "error": 0.4})
    assert_allclose(est.predict(return_std=True), exact_line(pd.concat([TABLE, rows])), atol=1e-12)


def test_rows_off_the_grid_are_left_out_with_a_warning():
    table = TABLE.assign(x=TABLE["x"].replace(0.5, 99))
    with pytest.warns(skda.FilterWarning, match="1 of the 6.*x=99"):
        est = skda.KalmanFilter(line()).fit(table)
    assert_allclose(est.state_, exact_line(TABLE[1:])[0], atol=1e-12)


def test_an_outlier_is_named_by_its_row():
    table = TABLE.assign(level=TABLE["level"].replace(0.1, 99))
    est = skda.KalmanFilter(line(), outlier_threshold=5).fit(table)
    assert est.outliers_["value"].tolist() == [99]
    assert_allclose(est.state_, exact_line(TABLE[:5])[0], atol=1e-12)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (TABLE.assign(x=99.0), "off the model's grid"),
        (TABLE.drop(columns="error"), "'error'"),
        (TABLE.assign(error=-1.0), "positive|negative"),
        (TABLE.assign(level="high"), "level"),
        (TABLE.rename(columns={"level": "Level"}), "Did you mean 'Level'"),
        (TABLE.assign(time=TABLE["time"].shift()), "missing|NaT"),
    ],
)
def test_bad_tables_are_refused(table, message):
    with pytest.raises((TypeError, ValueError), match=message):
        skda.KalmanFilter(line()).fit(table)


def flowing():
    """With no model noise, so that a late analysis of earlier data loses nothing."""
    members = xr.DataArray(np.random.default_rng(0).normal(size=(12, 6)), {"x": X}, ("member", "x"))
    drift = skda.SDE(lambda x, p: x.roll(1) - x, dt=0.25)
    return line(drift, initial=members, t0="2023-12-31")


@pytest.mark.parametrize("make", [skda.EnsembleKalmanFilter, skda.EnsembleScoreFilter])
@pytest.mark.parametrize("interval", [2, "48h", pd.Timedelta("2D")])
def test_values_between_analyses_are_compared_at_their_own_times(make, interval):
    est = make(flowing(), localization_radius=None, **EXACT)
    table = TABLE.assign(time=TABLE["time"] + pd.to_timedelta([6, -6, 12, 0, -30, 0], "h"))
    exact = skda.EnsembleKalmanFilter(flowing(), **EXACT).fit(table).analysis_
    found = est.set_params(analysis_interval=interval).fit(table).analysis_
    assert found.indexes["time"].day.tolist() == [2, 4]
    assert found["n_observed"].values.tolist() == [4, 2]
    for name in ("state", "state_std"):
        assert_allclose(found[name], exact[name].sel(time=found["time"]), atol=1e-6)
    assert found["log_likelihood"].sum() == pytest.approx(exact["log_likelihood"].sum())
    streamed = est.fit(table[:4]).partial_fit(table[4:]).analysis_
    xr.testing.assert_identical(streamed, found)


def test_more_data_for_an_interval_joins_its_analysis():
    est = skda.EnsembleKalmanFilter(flowing(), analysis_interval=3, **EXACT)
    whole = est.fit(TABLE).analysis_
    xr.testing.assert_allclose(est.fit(TABLE[:3]).partial_fit(TABLE[3:]).analysis_, whole)
    xr.testing.assert_allclose(est.set_params(max_delay=1).fit(TABLE).analysis_, whole)


def test_times_between_the_steps_of_a_map_go_to_the_nearest():
    model = line(skda.Map(stay, noise_std=0.5, dt=1), t0="2024-01-01")
    table = TABLE.assign(time=TABLE["time"] + pd.to_timedelta([0, 3, 11, -5, -11, 7], "h"))
    assert_allclose(skda.KalmanFilter(model).fit(table).state_, exact_line(TABLE)[0], atol=1e-12)


@pytest.mark.parametrize(
    ("model", "settings", "message"),
    [
        (line(), {"analysis_interval": -1}, "positive"),
        (line(), {"analysis_interval": 1, "prior_score": "diagonal"}, "covariance"),
        (line(skda.Map(stay)), {"analysis_interval": 1}, "dt"),
    ],
)
def test_an_interval_that_cannot_work_is_refused(model, settings, message):
    with pytest.raises(ValueError, match=message):
        skda.EnsembleScoreFilter(model, **settings).fit(TABLE[:4])
