"""Each way of writing the same data gives the same answer, in every estimator."""

import copy

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from estimators import every_estimator
from numpy.testing import assert_allclose

import skda

pytestmark = pytest.mark.filterwarnings("ignore::skda.FilterWarning")
DAYS = pd.date_range("2001-01-03", periods=3, freq="2D")


def damped(mean, sensor=None, **options):
    dynamics = skda.Map(lambda x, p: 0.9 * x, noise_std=0.5, dt=1)
    sensors = {"sst": sensor or skda.Sensor(noise_std=0.2)}
    return skda.StateSpaceModel(dynamics, sensors, skda.Gaussian(mean, std=1.0), **options)


def assert_same(make, model, clean, forms, rtol=1e-6):
    est = make(model).fit(clean)
    if hasattr(est, "prior_"):
        est.set_params(prior=est.prior_)
    expected = est.analysis_["state"].values
    for name, form in forms.items():
        before = copy.deepcopy(form)
        assert_allclose(est.fit(form).analysis_["state"], expected, rtol, 1e-6, err_msg=name)
        assert repr(form) == repr(before), f"{name} was modified"


def grid_data(*shape):
    return np.random.default_rng(0).integers(-1, 2, (3, *shape)).astype(float)


@pytest.mark.slow
@every_estimator
def test_layouts(make):
    coords = {"lat": [-1.0, 1.0], "lon": [178.0, 180.0, 182.0]}
    model = damped(xr.DataArray(np.zeros((2, 3)), coords), time_unit="1D")
    clean = xr.DataArray(grid_data(2, 3), {"time": DAYS, **coords}, name="sst").to_dataset()
    western = clean.assign_coords(lon=[178.0, -180.0, -178.0]).sortby("lon")
    forms = {
        "transposed": clean.transpose("lon", "time", "lat"),
        "time renamed": clean.rename(time="valid"),
        "length-1 depth": clean.expand_dims(depth=[0.0]),
        "extra variables": clean.assign(note=("time", list("abc")), ice=clean["sst"] + 1),
        "descending latitude": clean.sortby("lat", ascending=False),
        "across the date line": western,
        "long names": clean.rename(lat="latitude", lon="longitude"),
        "single precision labels": clean.assign_coords(lon=clean["lon"].astype("f4") + 1e-4),
        "long table": clean.to_dataframe(),
        "samples": skda.as_samples(clean),
    }
    assert_same(make, model, clean, forms)


@every_estimator
def test_two_dimensional_coordinates(make):
    lat, lon = np.array([[0.0, 1.0], [2.0, 3.5]]), np.array([[10.0, 12.0], [10.5, 13.0]])
    mean = xr.DataArray(
        np.zeros((2, 2)), {"lat": (("j", "i"), lat), "lon": (("j", "i"), lon)}, ("j", "i")
    )
    clean = (mean + xr.DataArray(grid_data(2, 2), {"time": [0, 1, 2]}, ("time", "j", "i"))).rename(
        "sst"
    )
    forms = {"transposed": clean.transpose("i", "time", "j"), "flipped": clean.isel(j=[1, 0])}
    assert_same(make, damped(mean), clean, forms)


@pytest.mark.slow
@every_estimator
def test_times(make):
    values, model = grid_data(1)[:, 0], damped([0.0], time_unit="1D")

    def on(times):
        return xr.Dataset({"sst": ("time", values)}, {"time": times})

    def calendar(name):
        return on(xr.date_range("2001-01-03", periods=3, freq="2D", calendar=name, use_cftime=True))

    forms = {
        **{unit: on(DAYS.values.astype(f"M8[{unit}]")) for unit in ("D", "s", "ms", "ns")},
        "time zone": pd.Series(values, DAYS.tz_localize("Asia/Tokyo")),
        "periods": pd.Series(values, DAYS.to_period("D")),
        "noleap": calendar("noleap"),
        "360_day": calendar("360_day"),
        "ISO strings": pd.DataFrame({"date": DAYS.strftime("%Y-%m-%d"), "sst": values}),
        "date objects": pd.Series(values, DAYS.date),
        "integer years": pd.DataFrame({"year": [1990, 1992, 1994], "sst": values}),
        "rounded floats": on([0.1, 0.1 + 2 + 1e-12, 4.1 - 1e-9]),
        "durations": on(pd.to_timedelta([0, 2, 4], "D")),
    }
    assert_same(make, model, on(DAYS), forms)


@pytest.mark.slow
@every_estimator
def test_value_types_and_station_order(make):
    values = grid_data(3)
    model = damped(xr.DataArray(np.zeros(3), {"station": ["a", "b", "c"]}))
    frozen, table = values.copy(), pd.DataFrame(values, columns=["a", "b", "c"])
    frozen.flags.writeable = False
    forms = {
        "integers": values.astype(np.int16),
        "lists": values.tolist(),
        "masked": np.ma.masked_array(values),
        "read-only": frozen,
        "tensor": torch.tensor(values, requires_grad=True),
        "nullable": table.astype("Int64"),
        "shuffled columns": table[["c", "a", "b"]],
    }
    assert_same(make, model, values, forms)
    if isinstance(make(model), skda.DirectFilter):
        return
    hidden = np.arange(3) == 1
    gaps = {
        "masked": np.ma.masked_array(values, np.tile(hidden, (3, 1))),
        "nullable": table.astype("Int64").assign(b=pd.array([pd.NA] * 3, "Int64")),
        "subset": table[["c", "a"]],
    }
    assert_same(make, model, np.where(hidden, np.nan, values), gaps)


@every_estimator
def test_bad_data_is_refused_and_changes_nothing(make):
    mean = xr.DataArray([0.0], {"x": [0]}, attrs={"units": "K"})
    est = make(damped(mean, time_unit="1D")).fit({"time": DAYS[0], "sst": 0.1})
    before, later = est.analysis_.copy(deep=True), DAYS[1:]
    celsius = xr.DataArray([[1.0], [1.0]], {"time": later, "x": [0]}, attrs={"units": "degC"})
    for data, message in [
        (pd.DataFrame({"sst": [1.0, 2.0], "hour": [0, 6]}, later[[0, 0]]), "repeated"),
        ({"time": "01/02/2001", "sst": 1.0}, "ISO date"),
        ({"time": 7, "sst": 1.0}, "as dates"),
        (pd.Series(["1.0", "n/a"], later), "text"),
        (pd.Series([1.0, np.inf], later), "infinite at time 2001-01-07"),
        (pd.DataFrame({"SST ": [1.0, 1.0], "wind": 0}, later), "Did you mean 'SST '"),
        (celsius.assign_attrs(units="m"), "'m'"),
        (celsius.drop_attrs().assign_coords(x=[5]), "not among"),
    ]:
        with pytest.raises(ValueError, match=message):
            est.partial_fit(data)
    xr.testing.assert_identical(est.analysis_, before)


@every_estimator
def test_bad_models_are_refused(make):
    data = pd.Series([1.0, 1.0], DAYS[:2])
    for change, error, message in [
        ({"time_unit": None}, ValueError, "no time_unit"),
        ({"time_unit": "1us"}, ValueError, "past the limit"),
        ({"dynamics__noise_std": -1.0}, ValueError, "not negative"),
        ({"sensors": skda.Sensor(noise_cov=[[1, 2], [2, 1]])}, ValueError, "noise_cov"),
        ({"dynamics__step": lambda x, p: x.repeat(2)}, ValueError, "state's shape"),
        ({"dynamics__step": lambda x, p: x / 0}, FloatingPointError, "non-finite"),
        ({"dynamics__step": lambda x, p: np.sin(x)}, TypeError, "black_box"),
    ]:
        with pytest.raises(error, match=message):
            make(damped([0.0], time_unit="1D").set_params(**change)).fit(data)


def test_plain_dates_continue_a_record_in_another_calendar():
    times = xr.date_range("2000-02-27", periods=2, calendar="noleap", use_cftime=True)
    est = skda.KalmanFilter(damped([0.0], time_unit="1D")).fit(
        xr.DataArray([1.0, 1.0], {"time": times})
    )
    ahead = est.forecast(["2000-03-01"])
    assert ahead["time"].item().calendar == "noleap"
    assert ahead["state"].item() == pytest.approx(0.9 * est.state_.item())


def test_a_misspelt_second_sensor_is_not_dropped_in_silence():
    sensors = dict.fromkeys(["sst", "buoy"], skda.Sensor(noise_std=1.0))
    with pytest.raises(ValueError, match="'Buoy ', which would be ignored"):
        skda.KalmanFilter(damped([0.0]).set_params(sensors=sensors)).fit({"sst": 1.0, "Buoy ": 2.0})
