"""Steps of months, years, business days and days in a zone; and rows that must be even."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import skda


def counter(dt=None, step=lambda x, p: x + 1, **options):
    """A state that counts the steps taken."""
    dynamics = skda.Map(step, dt=dt)
    return skda.KalmanFilter(
        skda.StateSpaceModel(dynamics, skda.Sensor(noise_std=1.0), skda.Gaussian([0.0]), **options)
    )


def blank(times):
    return xr.DataArray(np.full(len(times), np.nan), {"time": times}, "time")


def states(est):
    return est.analysis_["state"].values[:, 0]


def dates(freq, n=30, start="2019-11-01", **options):
    return pd.date_range(start, periods=n, freq=freq, **options)


MONTHLY = {
    "starts": dates("MS"),
    "ends": dates("ME"),
    "the 15th": dates("MS") + pd.Timedelta("14D"),
    "the 30th": pd.DatetimeIndex(
        [pd.Timestamp("2019-11-30") + pd.DateOffset(months=k) for k in range(30)]
    ),
    "middles": dates("MS") + (dates("MS", start="2019-12-01") - dates("MS")) / 2,
    "periods": dates("MS").to_period(),
    "zoned": dates("MS", tz="Australia/Sydney"),
    "noleap": xr.date_range("2019-11-01", periods=30, freq="MS", calendar="noleap"),
    "360_day": xr.date_range("2019-11-01", periods=30, freq="ME", calendar="360_day"),
}
KEPT = [0, 1, 3, 4, 9, 15, 16, 29]


@pytest.mark.parametrize("labels", MONTHLY)
def test_a_monthly_map_takes_a_step_for_each_month_whole_or_streamed(labels):
    times = MONTHLY[labels]
    assert_array_equal(states(counter().fit(blank(times))), np.arange(30))
    est = counter(1, time_unit="1M")
    assert_array_equal(states(est.fit(blank(times[KEPT]))), KEPT)
    est.fit(blank(times[:1]))
    for k in KEPT[1:]:
        est.partial_fit(blank(times[[k]]))
    assert_array_equal(states(est), KEPT)


@pytest.mark.parametrize(
    ("unit", "dt", "freq"),
    [
        ("MS", 1, "MS"),
        (pd.DateOffset(months=1), 1, "ME"),
        (pd.offsets.MonthEnd(), 1, "ME"),
        (np.timedelta64(1, "M"), 1, "MS"),
        ("3 months", 1, "QS"),
        ("1Q", 1, "QE"),
        ("1M", 3, "QS"),
        ("1Y", 1, "YS"),
        (pd.DateOffset(years=1), 1, "YE"),
        ("1Y", 1 / 12, "MS"),
        ("B", 1, "B"),
    ],
)
def test_calendar_units_count_steps_and_label_the_rows_that_follow(unit, dt, freq):
    times = dates(freq)
    assert_array_equal(states(counter(dt, time_unit=unit).fit(blank(times[KEPT]))), KEPT)
    for est in (counter(dt, time_unit=unit), counter()):
        est.fit(blank(times[:8])).partial_fit(np.full(22, np.nan))
        assert_array_equal(est.analysis_["time"], times)
        assert_array_equal(states(est), np.arange(30))


@pytest.mark.parametrize("dt", [1, None])
def test_starts_of_months_beside_their_ends_are_refused(dt):
    est = counter(dt, time_unit="1M").fit(blank(dates("ME", 4, "2023-05-01")))
    with pytest.raises(ValueError, match="Label all months alike" if dt else "not evenly"):
        est.forecast(["2023-10"])
    assert (
        states(counter(1, time_unit="1M", t0="2023-06-01").fit(blank(dates("ME", 1, "2023-06-01"))))
        == 1
    )


def test_continuous_time_in_months_goes_by_the_share_of_each_month():
    drift = skda.SDE(lambda x, p: 0 * x + 1, dt=1)
    est = counter(time_unit="1M").set_params(model__dynamics=drift)
    times = pd.to_datetime(["2023-01-01", "2023-02-15", "2024-02-01"])
    assert_allclose(states(est.fit(blank(times))), [0, 1.5, 13])


@pytest.mark.parametrize("start", ["2024-03-28", "2024-10-24"])
def test_days_are_whole_across_summer_time_and_hours_are_elapsed(start):
    days = dates("D", 8, start, tz="Europe/Berlin")
    clock = counter(1, lambda x, p, t: 0 * x + t + 1, time_unit="1D")
    forms = [
        blank(days),
        pd.DataFrame({"when": [day.isoformat() for day in days], "y": np.nan}),
        pl.DataFrame({"when": days.to_pydatetime().tolist(), "y": np.nan}),
        blank(dates("D", 8, start, tz="UTC").tz_convert("Europe/Berlin")),
    ]
    for data in forms:
        assert_array_equal(states(counter(1, time_unit="1D").fit(data)), np.arange(8))
        assert_array_equal(states(counter().fit(data)), np.arange(8))
    assert_array_equal(states(clock.fit(blank(days))), np.arange(8))
    clock.fit(blank(days[:2])).partial_fit(np.full(6, np.nan))
    assert_array_equal(clock.analysis_["time"], days.tz_convert(None))
    hours = dates("h", 120, start, tz="Europe/Berlin")
    assert_array_equal(states(counter(1 / 24, time_unit="1D").fit(blank(hours))), np.arange(120))


def test_a_held_covariate_changes_at_local_midnight_after_summer_time():
    days = dates("D", 6, "2024-10-25", tz="Europe/Berlin")
    dose = skda.Covariate(pd.Series([0, 0, 0, 0, 1.0, 0], days), interpolation="previous")
    est = counter(1, lambda x, p: x + p["dose"], time_unit="1D", params={"dose": dose})
    assert_array_equal(states(est.fit(blank(days))), [0, 0, 0, 0, 0, 1])


@pytest.mark.parametrize(
    "times",
    [
        pd.Index([0, 1, 2, 4]),
        pd.Index([0.0, 0.5, 1.0, 1.7]),
        dates("D", 5).delete(3),
        dates("MS", 5).delete(3),
        dates("B", 12).delete(10),
        dates("D", 15).delete([8, 9]),  # a weekend, after one that was there
    ],
)
def test_a_map_with_no_dt_asks_for_one_when_rows_are_uneven(times, tmp_path):
    with pytest.raises(ValueError, match=r"not evenly spaced.*dt='row'"):
        counter().fit(blank(times))
    with pytest.raises(ValueError, match="not evenly spaced"):
        est = counter().fit(blank(times[:2]))
        for time in times[2:]:
            est.save(tmp_path / "run")
            est = skda.load(tmp_path / "run", est.model).partial_fit(blank([time]))
    with pytest.raises(ValueError, match="not evenly spaced"):
        counter().fit(blank(times[:2])).forecast(times[-1:])
    assert_array_equal(states(counter("row").fit(blank(times))), np.arange(len(times)))


def test_rows_dropped_from_a_default_index_are_steps():
    table = pd.DataFrame({"y": [0, 1, np.nan, np.nan, 4.0]}).dropna()
    for est in (counter(), counter(1), counter(0.5), counter(7, t0=-7)):
        assert_array_equal(np.diff(states(est.fit(table))), [1, 3])


ZONED = dates("h", 4, "2024-06-01 01:00", tz="Asia/Tokyo")


def test_a_time_with_no_zone_beside_zoned_ones_is_refused(tmp_path):
    est = counter(1, time_unit="1h").fit(blank(ZONED))
    est.save(tmp_path / "run")
    naive = ZONED.tz_localize(None) + pd.Timedelta("1D")
    covariate = {"u": skda.Covariate(pd.Series(0.0, naive - pd.Timedelta("2D")), "previous")}
    for call in [
        lambda: est.forecast(naive),
        lambda: skda.load(tmp_path / "run", est.model).partial_fit(blank(naive)),
        lambda: (
            counter(1, time_unit="1h").fit(blank(naive - pd.Timedelta("3D"))).predict(blank(ZONED))
        ),
        lambda: counter(1, time_unit="1h", t0="2024-05-30").fit(blank(ZONED)),
        lambda: counter(1, time_unit="1h", params=covariate).fit(blank(ZONED)),
        lambda: est.forecast(["2024-06-01 05:00+09:00", "2024-06-01 06:00"]),
        lambda: skda.metrics.rmse(
            est.analysis_["state"][:, 0], pd.Series(0.0, ZONED.tz_localize(None))
        ),
    ]:
        with pytest.raises(ValueError, match="local time or UTC"):
            call()


def test_results_keep_their_meaning_when_they_are_passed_back(tmp_path):
    est = counter(1, time_unit="1h").fit(blank(ZONED))
    ahead = est.forecast(["2024-06-01 05:00+09:00", "2024-05-31 22:00Z"])
    assert_array_equal(ahead["state"][:, 0], [4, 6])
    ahead.to_netcdf(tmp_path / "ahead.nc")
    for times in (ahead["time"], xr.load_dataset(tmp_path / "ahead.nc")["time"]):
        assert_array_equal(est.forecast(times)["state"], ahead["state"])
    data = est.model.simulate(ZONED, random_state=0)
    assert est.fit(data).forecast(ZONED[-1:] + pd.Timedelta("1h"))["state"].item() == 4
