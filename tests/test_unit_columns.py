"""Tables whose rows each state their units, against closed forms."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import skda


def constant(units, noise_std="err"):
    return skda.StateSpaceModel(
        skda.Map(lambda x, p: x, dt=1),
        {"level": skda.Sensor(noise_std=noise_std)},
        skda.Gaussian(xr.DataArray(0.0, attrs={"units": units}), std=10.0),
    )


def dosed(**settings):
    return skda.StateSpaceModel(
        skda.Map(lambda x, p: 0.5 * x + p["dose"], dt=1),
        {"level": skda.Sensor(noise_std=1.0)},
        skda.Gaussian(0.0),
        inputs=["dose"],
        t0=0,
        **settings,
    )


def error_rows(table, with_units):
    rows = table.melt(["time", "units"])
    return rows if with_units else rows.assign(units=rows["units"].where(rows["variable"] != "err"))


LAYOUTS = {
    "own column": lambda table: table,
    "named column": lambda table: table.rename(columns={"units": "level_unit"}),
    "polars": lambda table: pl.DataFrame(table.to_dict("list")),
    "value": lambda table: table.rename(columns={"level": "value"}),
    "variable": lambda table: table.melt(["time", "units", "err"]),
    "error rows": lambda table: error_rows(table, True),
    "error rows with no units": lambda table: error_rows(table, False),
}
READINGS = {
    "mg/L": {"level": [2, 4000.0], "err": [0.5, 500], "units": ["mg/L", "ng/mL"]},
    "degC": {"level": [35.6, 4], "err": [0.9, 0.5], "units": ["degF", "degC"]},
}


@pytest.mark.parametrize("units", READINGS)
@pytest.mark.parametrize("layout", LAYOUTS)
def test_values_and_errors_are_converted_row_by_row(layout, units):
    table = pd.DataFrame({"time": [0, 1], **READINGS[units]})
    est = skda.KalmanFilter(constant(units)).fit(LAYOUTS[layout](table))
    variance = 1 / (1 / 100 + 2 / 0.25)  # 2 and 4, each to within 0.5
    assert_allclose(est.predict(return_std=True), [variance * 6 / 0.25, variance**0.5])


@pytest.mark.parametrize("is_long", [False, True])
@pytest.mark.parametrize("rows", [slice(None), slice(None, None, -1)])
def test_an_input_keeps_the_units_of_its_earliest_row(rows, is_long):
    table = pd.DataFrame({"time": [1, 2], "dose": [500, 0.5], "units": ["mg", "g"]})
    readings = pd.DataFrame({"time": [3], "dose": [0.0], "level": [375.0]})
    table = pd.concat([table, readings.drop(columns="dose"), readings.drop(columns="level")])
    table = table.melt(["time", "units"]) if is_long else table
    est = skda.KalmanFilter(dosed()).fit(table[rows].reset_index(drop=True))
    assert_allclose(est.analysis_["state"].values.ravel(), [500, 750, 375])


def test_two_earliest_units_are_refused_only_while_the_models_are_unknown():
    both = pd.DataFrame(
        {"id": [0, 1], "time": 2, "dose": [500, 0.5], "dose_units": ["mg", "g"], "level": np.nan}
    )
    est = skda.KalmanFilter(dosed(independent="id"))
    with pytest.raises(ValueError, match="in both 'g' and 'mg'"):
        est.fit(both)
    est.fit(both.assign(time=1, dose=100.0, dose_units="mg")).partial_fit(both)
    assert_allclose(est.state_, 550)


def test_units_that_could_belong_to_two_columns_are_refused():
    table = pd.DataFrame({"time": [1], "dose": 1.0, "level": 1.0, "units": "mg"})
    with pytest.raises(ValueError, match="'level_units'"):
        skda.KalmanFilter(dosed()).fit(table)


def test_an_error_of_two_sensors_needs_units_of_its_own_where_theirs_change():
    model = constant("m").set_params(sensors={n: skda.Sensor(noise_std="err") for n in "ab"})
    table = pd.DataFrame({"time": [0, 1], "a": [1, 100], "a_units": ["m", "cm"], "b": 1, "err": 1})
    with pytest.raises(ValueError, match="'err_units'"):
        skda.KalmanFilter(model).fit(table)
    assert_allclose(skda.KalmanFilter(model).fit(table.assign(err_units="m")).state_, 4 / 4.01)


@pytest.mark.parametrize("labels", [["ICU", "ward"], ["1A", "2A"], ["1", "2"], [1, 2]])
def test_a_column_of_other_units_is_ignored(labels):
    table = pd.DataFrame({"time": [0, 1], "level": [2.0, 4.0], "unit": labels})
    assert_allclose(skda.KalmanFilter(constant("m", 1.0)).fit(table).state_, 6 / 2.01)
