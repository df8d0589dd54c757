"""Totals and folds on records whose times slip, start again, or have been thinned."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from sklearn.model_selection import GroupKFold, KFold, cross_val_score

import skda

# The total grows by one in each unit of time, so it tells how long it has run.
FLOW = skda.SDE(lambda x, p: 0 * x + 1)
HOURLY = skda.Map(lambda x, p: x + 1, dt=1)


def totals(rule, dynamics=FLOW, **options):
    sensors, initial = skda.Sensor(noise_std=1.0), skda.Gaussian([0.0], std=0.0)
    return skda.KalmanFilter(
        skda.StateSpaceModel(dynamics, sensors, initial, accumulators={0: rule}, **options)
    )


def hours_between(times):
    return np.diff(times.tz_convert(None) if times.tz else times) / np.timedelta64(1, "h")


@pytest.mark.parametrize("dynamics", [FLOW, HOURLY], ids=["sde", "map"])
@pytest.mark.parametrize("start", ["2024-03-03", "2024-10-27"])
@pytest.mark.parametrize("days", [1, 7])
def test_a_period_of_days_follows_summer_time(days, start, dynamics):
    first = pd.Timestamp(start) + pd.Timedelta(days=7 - 2 * days)
    times = pd.date_range(first, periods=6, freq=f"{days}D", tz="US/Eastern")
    est, expected = totals(24 * days, dynamics, t0=times[0], time_unit="1h"), hours_between(times)
    assert np.ptp(expected) == 1
    assert_allclose(est.fit(pd.Series(0.0, times[1:])).analysis_["state"][:, 0], expected)
    ahead = est.fit(pd.Series(0.0, times[1:2])).forecast(times[2:])
    assert_allclose(ahead["state"][:, 0], expected[1:])
    in_utc = pd.date_range(times[0].tz_convert("UTC"), periods=6, freq=f"{days}D")
    found = est.fit(pd.Series(0.0, in_utc[1:].tz_convert("US/Eastern"))).analysis_["state"]
    assert_allclose(found, 24 * days)


def daily(minutes):
    return pd.date_range("2024-05-01 09:00", periods=len(minutes)) + pd.to_timedelta(minutes, "min")


def test_a_report_that_is_minutes_off_ends_its_period():
    times = daily([0, 5, -8, 3, 12, 0, -4])
    est = totals(24, t0=times[0], time_unit="1h")
    for row in range(1, len(times)):
        est.partial_fit(pd.Series(0.0, times[row : row + 1]))
    assert_allclose(est.analysis_["state"][:, 0], hours_between(times))


def test_running_sums_within_a_period_do_not_end_it():
    times = np.array([6, 12, 23.75, 24, 24.25, 30, 47.75, 48.25])
    found = totals(24, t0=0).fit(pd.Series(0.0, times)).analysis_["state"]
    assert_allclose(found[:, 0], [6, 12, 23.75, 24, 0.25, 6, 23.75, 0.25])


@pytest.mark.parametrize("minutes", [[0, 1, 4, 2, 1, 0, -2, -3], [0, 25, -30, 10, -20, 30, 0, -28]])
def test_forecasts_cover_whole_days_after_reports_that_jitter(minutes):
    times = daily(minutes)
    est = totals("report", t0=times[0], time_unit="1h").fit(pd.Series(0.0, times[1:]))
    assert_allclose(est.forecast(daily([0] * 100)[8:])["state"], 24, atol=0.5)


def level(dt=1, **options):
    dynamics = skda.Map(lambda x, p: 0.8 * x + p.get("rain", 0), noise_std=0.5, dt=dt)
    return skda.KalmanFilter(
        skda.StateSpaceModel(
            dynamics, skda.Sensor(noise_std=1.0), skda.Gaussian(0.0, 1.0), **options
        )
    )


TABLE = pd.DataFrame(np.random.default_rng(0).normal(size=(20, 2)), columns=["y", "rain"])


@pytest.mark.parametrize("dt", [7, 2.5])
def test_the_folds_of_a_default_index_count_rows_whatever_the_step(dt):
    terms = level().fit(TABLE).analysis_["log_likelihood"].values
    found = cross_val_score(level(dt), TABLE[["y"]], error_score="raise")
    assert_allclose(found, terms.reshape(5, 4).mean(1))


@pytest.mark.parametrize("est", [level(inputs=["rain"]), totals("report", HOURLY)])
def test_a_fold_that_has_lost_inputs_or_reports_is_refused(est):
    table = TABLE.rename_axis("time")
    samples, drawn = skda.as_samples(xr.Dataset(table)), ([19, 2, 15, 0, 13], [8, 5, 10])
    for data, cv in [
        (table, [drawn]),
        (samples, [([0, 1, 2], [3, 5, 6])]),
        (table, KFold(2, shuffle=True, random_state=0)),
    ]:
        with pytest.raises(ValueError, match="lacks rows between its own"):
            cross_val_score(est, data, cv=cv, error_score="raise")
    assert_allclose(cross_val_score(est, table[::-1])[::-1], cross_val_score(est, samples))


PATIENTS = pd.concat(TABLE.assign(id=k, time=TABLE.index) for k in range(3)).reset_index(drop=True)


def test_a_fold_of_several_series_that_has_lost_inputs_is_refused():
    est, shuffled = level(inputs=["rain"], independent="id"), PATIENTS.sample(60, random_state=0)
    for data, cv in [(shuffled, 5), (skda.as_samples(PATIENTS), [([0, 1, 2], [3, 5, 6])])]:
        with pytest.raises(ValueError, match="lacks rows between its own"):
            cross_val_score(est, data, cv=cv, error_score="raise")
    terms = level(inputs=["rain"]).fit(TABLE).analysis_["log_likelihood"].values
    assert_allclose(cross_val_score(est, skda.as_samples(shuffled)), terms.reshape(5, 4).mean(1))
    by_patient = cross_val_score(est, shuffled, groups=shuffled["id"], cv=GroupKFold(3))
    assert_allclose(by_patient, terms.mean())


def test_a_whole_fold_is_scored_though_its_rows_repeat_or_are_out_of_order():
    est, table = level(inputs=["rain"]), TABLE.assign(time=TABLE.index)
    terms = est.fit(table).analysis_["log_likelihood"].values.reshape(5, 4).mean(1)
    for data in [
        table.iloc[np.r_[:5, 6, 5, 7:20]],
        skda.as_samples(table.iloc[np.r_[:20, 5]]),
        skda.as_samples(table.melt("time").sample(40, random_state=0)),
    ]:
        assert_allclose(cross_val_score(est, data, error_score="raise"), terms)


def test_a_covariate_and_a_period_serve_any_folds():
    table, cv = TABLE.rename_axis("time"), [([19, 2, 15, 0, 13], [8, 5, 10])]
    driven = level(params={"rain": skda.Covariate(table["rain"], "previous")})
    for est in (driven, totals(1, HOURLY)):
        thinned = table[["y"]].where(table.index.to_series().isin([0, 2, 5, 8, 10]))
        terms = est.fit(thinned).analysis_["log_likelihood"].sel(time=[5, 8, 10])
        assert_allclose(cross_val_score(est, table[["y"]], cv=cv), terms.mean())


def test_weeks_that_start_again_are_not_sorted():
    with pytest.raises(ValueError, match="runs from 52 to 1"):
        level().fit(pd.DataFrame({"week": [51, 52, 1, 2], "y": 1.0}))
    newest_first = pd.DataFrame({"month": [12, 11, 2, 1], "y": 1.0})
    assert list(level().fit(newest_first).analysis_["time"]) == [1, 2, 11, 12]


def test_unix_timestamps_are_not_taken_for_days():
    table = pd.DataFrame({"timestamp": 1_704_096_000 + np.arange(3), "y": 1.0})
    with pytest.raises(ValueError, match="Unix timestamp"):
        level(time_unit="1D").fit(table)
    assert_allclose(level(time_unit="1s").fit(table).state_, level().fit(table[["y"]]).state_)
