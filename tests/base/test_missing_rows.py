"""Reports that are skipped or yet to come, and rows that lack their inputs."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import skda

NAN = np.nan


def model_of(step, **options):
    sensor, initial = skda.Sensor(noise_std=0.5), skda.Gaussian([0.0], std=0.1)
    return skda.StateSpaceModel(skda.Map(step, 0.1, dt=1), sensor, initial, **options)


def days_counted(**options):
    return skda.KalmanFilter(model_of(lambda x, p: x + 1, accumulators=[0], **options))


def table_of(times, values=NAN):
    return pd.DataFrame({"time": times, "y": values})


@pytest.mark.parametrize(
    "times",
    [
        pd.date_range("2020-02-01", periods=8, freq="MS"),
        pd.date_range("2021-06-01", periods=6, freq="MS"),
        pd.date_range("2020-01-31", periods=12, freq="ME", tz="Europe/Paris"),
        pd.date_range("2020-01-01", periods=12, freq="MS").delete(6),
        pd.date_range("2020-12-07", periods=7, freq="28D"),
        pd.date_range("2020-01-06", periods=12, freq="B"),
        pd.date_range("2020-01-06", periods=7, freq="D"),
        pd.date_range("2020-01-06", periods=9, freq="7D").delete(1),
        pd.date_range("2020-01-06", periods=9, freq="7D").delete(4),
    ],
)
def test_a_total_goes_on_at_the_spacing_of_its_latest_reports(times):
    past, future = times[:-3], times[-3:]
    est = days_counted(time_unit="1D").fit(table_of(past, (past.diff().days).fillna(0)))
    right = times.tz_localize(None).diff().days[-3:]
    daily = pd.date_range(past[-1], future[-1])[1:]
    for asked in (future, daily):
        assert_allclose(est.forecast(asked)["state"][asked.isin(future), 0], right)
        found = est.predict_observations(table_of(asked))["y"]
        assert_allclose(found[asked.isin(future)].values.ravel(), right)
    assert_allclose(est.forecast(future[-1:])["state"].item(), right[-1])


def test_each_series_goes_on_at_its_own_spacing():
    tables = (table_of(range(n, 13, n), n).assign(site=n) for n in (2, 3))
    est = days_counted(t0=0, independent="site").fit(pd.concat(tables))
    assert_allclose(est.forecast([17, 18])["state"].squeeze(), [[1, 2], [2, 3]])


def test_empty_weeks_after_the_last_report_are_weeks():
    table = table_of([7, 14, 21, 28], [7, 7, NAN, NAN])
    found = days_counted(t0=0).fit(table).predict_observations(table)["y"]
    assert_allclose(found.values.ravel(), 7)


@pytest.mark.parametrize("week", range(4))
def test_a_missing_week_is_refused_wherever_it_falls(week):
    table = table_of(range(7, 36, 7), 7.0)
    table.loc[week, "y"] = NAN
    with pytest.raises(ValueError, match="two readings"):
        days_counted(t0=0).fit(table)
    est = days_counted(t0=0)
    with pytest.raises(ValueError, match="two readings"):
        [est.partial_fit(table[k : k + 1]) for k in range(5)]


def test_a_first_row_of_nan_where_the_total_starts_has_one_reading():
    est = days_counted().fit(table_of(range(0, 29, 7), [NAN, 7, 7, 7, 7]))
    assert_allclose(est.analysis_["state"][1:], 7)


DOSES = table_of(range(5), [NAN, 1, NAN, NAN, 9]).assign(
    dose=[NAN, 1, NAN, 2, 3], food=[NAN, 0, NAN, 1, 0]
)


def dosed(**options):
    step = lambda x, p: x + p["dose"] + p["food"]  # noqa: E731
    return skda.KalmanFilter(model_of(step, inputs=["dose", "food"], **options))


@pytest.mark.parametrize("independent", [None, "site"])
def test_a_row_with_only_some_inputs_is_refused(independent):
    table = DOSES.assign(dose=[NAN, 1, 100, 2, 3], site="a")
    with pytest.raises(ValueError, match="'food' is missing"):
        dosed(independent=independent).fit(table)


@pytest.mark.parametrize("t0", [None, 0])
def test_a_row_that_holds_nothing_is_as_if_dropped(t0):
    right, streamed = dosed(t0=t0).fit(DOSES.drop(2)), dosed(t0=t0).fit(DOSES[:2])
    assert_allclose(right.analysis_["state"].sel(time=3), 1 + 2 * 3)
    for k in range(2, 5):
        streamed.partial_fit(DOSES[k : k + 1])
    for est in (dosed(t0=t0).fit(DOSES), streamed):
        assert est.log_likelihood_ == pytest.approx(right.log_likelihood_)
        assert_allclose(est.smooth(DOSES)["state"], right.smooth(DOSES.drop(2))["state"])
        assert_allclose(est.transform(DOSES[::-1]), right.transform(DOSES.drop(2))[::-1])


def test_a_series_that_ended_early_is_forecast_by_rows_of_nan():
    table = table_of([0, 1, 0, 9], 4.0).assign(site=list("aabb"))
    est = skda.KalmanFilter(model_of(lambda x, p: x / 2, independent="site")).fit(table)
    with pytest.raises(ValueError, match="rows of NaN for that series"):
        est.forecast([2])
    found = est.predict(table_of([2]).assign(site="a")).sel(site="a").item()
    assert found == pytest.approx(est.analysis_["state"].sel(site="a", time=1).item() / 2)


def test_a_held_covariate_may_have_its_own_times_in_each_series():
    knots = pd.MultiIndex.from_arrays([[0, 2, 0, 1, 3], list("aabbb")], names=["time", "site"])
    inflow = skda.Covariate(pd.Series([1.0, 5, 0, 2, -1], knots), "previous")
    model = model_of(lambda x, p: x + p["in"], params={"in": inflow}, independent="site", t0=0)
    est = skda.KalmanFilter(model).fit(table_of([4, 4]).assign(site=["a", "b"]))
    assert_allclose(est.state_.values.ravel(), [12, 3])
