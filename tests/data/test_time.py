"""Time is exact, fill values are no data, and steps that are too long or too many are named."""

import datetime
from functools import partial

import netCDF4
import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from estimators import DIRECT, FILTERS, assert_alike, over
from hypothesis import given
from hypothesis import strategies as hs
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.model_selection import KFold, TimeSeriesSplit, cross_val_score

import skda

NAN = np.nan


def odometer(dt=1e9, **options):
    """A state that adds up the model time which has passed."""
    dynamics = skda.SDE(lambda x, p: 0 * x + 1, dt=dt, scheme="euler")
    return skda.StateSpaceModel(
        dynamics, skda.Sensor(noise_std=1.0), skda.Gaussian([0.0]), **options
    )


def step_counter(dt, **options):
    return odometer(**options).set_params(dynamics=skda.Map(lambda x, p: x + 1, dt=dt))


def unobserved(times):
    return {"time": times, "y": np.full(len(times), NAN)}


def states(est):
    return est.analysis_["state"].values[:, 0]


@given(
    unit=hs.sampled_from(["ns", "us", "ms", "s", "m", "h", "D", "W", "25ms"]),
    start=hs.integers(-(10**9), 10**9),
    gaps=hs.lists(hs.integers(1, 10**4), min_size=1, max_size=4),
    kind=hs.sampled_from(["M", "m"]),
)
def test_gaps_are_exact_in_any_unit_at_any_date_whole_or_streamed(unit, start, gaps, kind):
    ticks = np.cumsum([0, *gaps])
    origin = start * {"ns": 9 * 10**9, "us": 10**8, "ms": 10**5}.get(unit, 1)
    times = (origin + ticks).astype(f"{kind}8[{unit}]")
    model = odometer(time_unit=np.timedelta64(1, unit))
    streamed = skda.KalmanFilter(model)
    for time in times:
        streamed.partial_fit({"time": time, "y": NAN})
    for est in (streamed, skda.KalmanFilter(model).fit(unobserved(times))):
        assert_array_equal(states(est), ticks)
        assert_array_equal(est.analysis_["time"], times)
    assert_array_equal(model.simulate(times)["truth"][:, 0], ticks)


@pytest.mark.parametrize(
    ("times", "options", "elapsed"),
    [
        (np.array(["1000", "3000", "9000"], "M8[Y]"), {"time_unit": "365242.5D"}, [0, 2, 8]),
        (["1000-01-01", "3000-01-01"], {"time_unit": "365.2425D"}, [0, 2000]),
        (
            [datetime.datetime(year, 1, 1) for year in (1400, 2600)],
            {"time_unit": "365.2425D"},
            [0, 1200],
        ),
        (np.array(["1700", "2100"], "M8[ns]"), {"time_unit": "365.2425D"}, [0, 400]),
        (np.array([1000, 4000], "m8[ps]"), {"time_unit": "1ns"}, [0, 3]),
        (1_700_000_000 * 10**9 + np.array([0, 1, 4]), {}, [0, 1, 4]),
        (1e-15 * np.array([0, 10, 30]), {}, [0, 1e-14, 3e-14]),
        (
            xr.date_range("0001-01-01", periods=3, freq="1000YS", calendar="360_day"),
            {"time_unit": "360D"},
            [0, 1000, 2000],
        ),
    ],
)
def test_nanoseconds_to_millennia(times, options, elapsed):
    assert_allclose(
        states(skda.KalmanFilter(odometer(**options)).fit(unobserved(times))), elapsed, rtol=1e-12
    )


@pytest.mark.parametrize(
    ("times", "dt", "options"),
    [
        (1.7e9 + 1e-5 * np.arange(50), 1e-5, {}),
        (1.7e9 + 1e-5 * np.arange(50), None, {}),
        (
            np.datetime64("2024") + (np.arange(50) * 1e9 / 48_000).astype("m8[ns]"),
            1 / 48_000,
            {"time_unit": "1s"},
        ),
        (
            np.datetime64("2024") + (np.arange(50) * 1e6 / 48_000).astype("m8[us]"),
            1 / 48_000,
            {"time_unit": "1s"},
        ),
        (np.datetime64("2024") + np.arange(50).astype("m8[ns]"), None, {}),
        (0.1 * np.arange(3, 53), 0.1, {"t0": 0.3}),
    ],
)
def test_a_fast_sensor_takes_one_step_for_each_sample(times, dt, options):
    est = skda.KalmanFilter(step_counter(dt, **options)).fit(unobserved(times[:20]))
    assert_array_equal(states(est.partial_fit(unobserved(times[20:]))), np.arange(50))


@pytest.mark.parametrize(
    "gap", [np.timedelta64(400, "ns"), np.timedelta64(8, "h"), np.timedelta64(10**6, "D")]
)
def test_rows_without_times_go_on_at_the_exact_spacing(gap):
    times = np.datetime64("2024-01-01") + gap * np.arange(40)
    est = skda.KalmanFilter(odometer(time_unit="1D")).fit(unobserved(times[:2]))
    assert_array_equal(est.partial_fit(np.full((38, 1), NAN)).analysis_["time"], times)


def test_a_record_in_nanoseconds_can_be_forecast_past_their_range(tmp_path):
    model = odometer(time_unit="365.2425D")
    est = skda.KalmanFilter(model).fit(unobserved(np.array(["2000"], "M8[ns]")))
    est.partial_fit(unobserved(np.array(["2400"], "M8[s]"))).save(tmp_path / "run")
    result = skda.load(tmp_path / "run", model).analysis_
    assert result["time"].dt.year.values.tolist() == [2000, 2400]
    assert result["state"][-1] == 400


def damped(**options):
    dynamics = skda.Map(lambda x, p: 0.9 * x, noise_std=0.3, dt=1)
    model = skda.StateSpaceModel(dynamics, skda.Sensor(noise_std=0.5), skda.Gaussian([1.0], std=1))
    return model.set_params(**options)


TABLE = pd.DataFrame({"y": np.sin(np.arange(60) / 3)})


@given(hs.sets(hs.integers(0, 11), min_size=2), hs.integers(1, 10))
def test_rows_dropped_from_a_default_index_are_gaps_in_any_split(kept, cut):
    holes, cut = TABLE.iloc[sorted(kept)], min(cut, len(kept) - 1)
    split = skda.KalmanFilter(damped()).fit(holes[:cut]).partial_fit(holes[cut:])
    assert_alike(
        split, split.analysis_, skda.KalmanFilter(damped()).fit(holes.rename_axis("time")).analysis_
    )


@pytest.mark.parametrize("options", [{}, {"t0": 0, "dynamics__dt": 0.5}])
def test_a_table_that_counts_from_zero_again_continues_the_record(options):
    est = skda.KalmanFilter(damped(**options)).fit(TABLE[:5])
    est.partial_fit(TABLE[5:10].reset_index(drop=True).drop([2]))
    whole = skda.KalmanFilter(est.model).fit(TABLE[:10].drop([7]).reindex(range(10)))
    xr.testing.assert_allclose(est.analysis_, whole.analysis_.drop_isel(time=7))


def test_an_index_with_gaps_that_could_be_the_time_is_refused():
    with pytest.raises(ValueError, match="rename_axis"):
        skda.KalmanFilter(damped(dynamics__dt=0.5)).fit(TABLE.drop([0, 5]))


@pytest.mark.parametrize(
    "X", [TABLE, skda.as_samples(xr.DataArray(TABLE["y"].values, dims="time"))]
)
def test_folds_of_numbered_rows_keep_their_gap_and_their_order(X):
    est, timed = skda.KalmanFilter(damped()), TABLE.rename_axis("time")
    for cv in (TimeSeriesSplit(3, gap=10, test_size=2), KFold(3, shuffle=True, random_state=0)):
        scores = [cross_val_score(est, own, cv=cv, error_score="raise") for own in (X, timed)]
        assert_allclose(*scores)


@pytest.mark.parametrize("decode", [True, False])
@pytest.mark.parametrize("fill", [None, -999])
@pytest.mark.parametrize(
    ("kind", "packed"), [("f4", False), ("f8", False), ("i4", False), ("i2", True)]
)
def test_what_was_never_written_to_a_file_is_not_observed(tmp_path, kind, packed, fill, decode):
    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        file.createDimension("time", 3)
        file.createVariable("time", "i4", ("time",))[:] = [0, 1, 2]
        y = file.createVariable("y", kind, ("time",), fill_value=fill)
        if packed:
            y.scale_factor, y.add_offset = np.float32(0.01), np.float32(1)
        y[0], y[2] = 1, 2
    with netCDF4.Dataset(tmp_path / "a.nc") as file:
        forms = [
            xr.load_dataset(tmp_path / "a.nc", decode_cf=decode),
            file["y"][:],
            list(file["y"][:]),
        ]
    right = states(skda.KalmanFilter(damped()).fit([1, NAN, 2]))
    for data in forms:
        assert_allclose(states(skda.KalmanFilter(damped()).fit(data)), right, rtol=1e-6)


def test_fill_values_reach_no_input_position_time_or_first_state():
    def filled(values):
        return xr.DataArray(values, dims="time", attrs={"missing_value": -999})

    data = xr.Dataset({"y": filled([1.0, 2]), "push": filled([0, -999])})
    pushed = damped(inputs=["push"]).set_params(dynamics=skda.Map(lambda x, p: x + p["push"]))
    with pytest.raises(ValueError, match="input 'push' is missing"):
        skda.KalmanFilter(pushed).fit(data)
    with pytest.raises(ValueError, match="time is missing"):
        skda.KalmanFilter(damped()).fit(data.assign_coords(time=filled([-999, 0])))
    mean = xr.DataArray([0, 0, -9, 0.0], {"lon": [0.0, 90, 180, 270]}, attrs={"_FillValue": -9})
    ring = damped(initial=skda.Gaussian(mean, std=1), sensors=skda.Stations(noise_std=1))
    buoy = xr.DataArray(
        [[1.0]], {"lon": ("station", [45.0], {"_FillValue": -999})}, ("time", "station")
    )
    assert_allclose(skda.KalmanFilter(ring).fit(buoy).state_, [1 / 3, 1 / 3, NAN, 0])
    with pytest.raises(ValueError, match="off the model's grid"):
        skda.KalmanFilter(ring).fit(buoy.assign_coords(lon=buoy["lon"].copy(data=[-999.0])))


def test_undecoded_times_must_count_the_models_unit():
    def record(values, units):
        return xr.Dataset({"y": ("time", [NAN] * 2)}, {"time": ("time", values, {"units": units})})

    est = skda.KalmanFilter(odometer(time_unit="1D"))
    for units in ("hours since 2020-01-01", "s"):
        with pytest.raises(ValueError, match="decode_cf"):
            est.fit(record([0, 24], units))
    assert est.fit(xr.decode_cf(record([0, 24], "hours since 2020-01-01"))).state_ == 1
    assert est.fit(record([0, 2], "days since 2020-01-01")).state_ == 2
    with pytest.raises(ValueError, match="so far is in 'days since 2020"):
        est.partial_fit(record([3, 4], "days since 2021-01-01"))


@pytest.mark.parametrize("epoch", ["", " since 2020-01-01"])
def test_covariates_and_later_times_are_converted_to_the_records_unit(epoch):
    def times(values, units):
        return xr.DataArray(values, dims="time", attrs={"units": units + epoch})

    ramp = xr.DataArray([0, 4.0], {"time": times([0, 96], "hours")})
    model = odometer(time_unit="1D", params={"u": skda.Covariate(ramp)})
    model.set_params(dynamics=skda.SDE(lambda x, p: 0 * x + p["u"], dt=1))
    est = skda.KalmanFilter(model).fit(xr.DataArray([NAN] * 2, {"time": times([0, 2], "days")}))
    assert est.state_.item() == pytest.approx(2)
    assert est.forecast(times([72], "hours"))["state"].sel(time=3).item() == pytest.approx(4.5)


def lagged(rate, dt=0.01, **options):
    matrix = np.array([[-0.1, 0], [rate, -rate]])
    dynamics = skda.SDE(lambda x, p: matrix @ x, noise_std=0.2, dt=dt, **options)
    return skda.StateSpaceModel(
        dynamics, skda.Sensor(noise_std=0.1), skda.Gaussian([1, 1], std=1.0)
    )


@over(FILTERS, DIRECT)
@pytest.mark.parametrize("scheme", ["rk4", "euler"])
@pytest.mark.filterwarnings("ignore:.*(collapsed|sensor noise|published update)")
def test_a_step_too_long_for_the_drift_is_named(make, scheme):
    data = {"time": [0, 0.02], "y": [[1, 1], [1, 1]]}
    if isinstance(make(lagged(400)), skda.DirectFilter):  # whose default refuses this sensor
        make = partial(make, method="published")
    with pytest.raises(skda.FilterWarning, match=r"dt=0.01 is too long.*scale is 0.0025.*dt=0.001"):
        make(lagged(400, scheme=scheme)).fit(data)
    assert np.isfinite(make(lagged(400, scheme=scheme, dt=0.001)).fit(data).state_).all()


def test_times_that_were_written_with_fifteen_digits_give_equal_gaps():
    model = skda.StateSpaceModel(
        skda.SDE(lambda x, p, dt: 1e9 * (240 * dt - 1) + 0 * x, dt=1 / 240),
        skda.Sensor(noise_std=1.0),
        skda.Gaussian([0.0]),
    )
    times = [float(f"{1891 + month / 12:.15g}") for month in range(3)]
    assert abs(model.simulate(times, random_state=0)["truth"]).max() < 1e-6


def test_a_fast_oscillation_in_mixed_units_or_a_late_stiffness_is_named_in_simulate():
    spring = skda.SDE(lambda x, p: torch.stack([1e6 * x[1], -1e-1 * x[0]]), dt=0.01)
    with pytest.warns(skda.FilterWarning, match="too long"):
        lagged(1).set_params(dynamics=spring, t0=0).simulate([0.01])
    late = skda.SDE(lambda x, p, t: -x * torch.where(t > 1.5, 250, 1), dt=0.01)
    with pytest.warns(skda.FilterWarning, match="too long"):
        lagged(1).set_params(dynamics=late).simulate(0.01 * np.arange(200))


@pytest.mark.parametrize(
    "drift", [lambda x, p: -x.sign(), lambda x, p: torch.stack([1e9 * x[1], 0 * x[1]])]
)
def test_a_jump_or_a_change_of_units_is_no_stiffness(drift):
    model = lagged(1).set_params(dynamics__drift=drift, initial=skda.Gaussian([0, 0]))
    data = {"time": [0, 0.01], "y": np.full((2, 2), NAN)}
    assert np.isfinite(skda.EnsembleKalmanFilter(model).fit(data).state_).all()


@pytest.mark.parametrize("make", [skda.KalmanFilter, skda.BootstrapParticleFilter])
def test_a_gap_that_will_take_minutes_says_so_at_its_start(make, monkeypatch):
    calls = []
    model = step_counter(1).set_params(dynamics__step=lambda x, p: calls.append(1) or x.sin())
    monkeypatch.setattr("time.perf_counter", lambda: 0.001 * len(calls))
    assert make(model).fit(unobserved([0, 50])).state_ == 0
    calls.clear()
    with pytest.raises(skda.FilterWarning, match=r"600,000 steps of dt=1, .* \d0 minutes"):
        make(model).fit(unobserved([0, 600_000]))
    assert len(calls) < 20
