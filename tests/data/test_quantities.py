"""Units and valid ranges count in bare quantities and in long tables; polars needs no pyarrow."""

import subprocess
import sys

import numpy as np
import pytest
import xarray as xr

import skda

Q = pytest.importorskip("pint").get_application_registry().Quantity
METRES = {"units": "m"}


def level(sensor, **declared):
    initial = skda.Gaussian(xr.DataArray(0.0, attrs=METRES), std=1.0)
    return skda.StateSpaceModel(skda.Map(lambda x, p: x), sensor, initial, **declared)


CENTIMETRES = Q(np.array([200.0, 400.0]), "cm")
BARE = {
    "array": CENTIMETRES,
    "list": list(CENTIMETRES),
    "dict": {"y": CENTIMETRES},
    "dict with times": {"y": CENTIMETRES, "time": [0.0, 1.0]},
    "dict of lists": {"y": [Q(2.0, "m"), Q(400.0, "cm")], "time": [0.0, 1.0]},
}


@pytest.mark.parametrize("form", BARE)
def test_bare_quantities(form):
    found = skda.KalmanFilter(level(skda.Sensor(noise_std=Q(1.0, "m")))).fit(BARE[form])
    np.testing.assert_allclose(found.analysis_["state"], [1, 2])


@pytest.mark.parametrize("wrap", [lambda q: q, lambda q: {"y": q}, lambda q: {"y": q, "time": 0}])
def test_a_single_quantity(wrap):
    found = skda.KalmanFilter(level(skda.Sensor(noise_std=Q(1.0, "m"))))
    np.testing.assert_allclose(found.partial_fit(wrap(Q(200.0, "cm"))).analysis_["state"], [1])


def test_errors_as_quantities_in_a_dict():
    data = {"y": CENTIMETRES, "error": Q(np.array([1e3, 1e3]), "mm")}
    found = skda.KalmanFilter(level(skda.Sensor(noise_std="error"))).fit(data)
    np.testing.assert_allclose(found.analysis_["state"], [1, 2])


def profile(sensor):
    mean = xr.DataArray(np.zeros(3), {"x": ("x", [0.0, 1000.0, 2000.0], METRES)}, "x", attrs=METRES)
    return skda.StateSpaceModel(skda.Map(lambda x, p: x), sensor, skda.Gaussian(mean, std=1.0))


SENSORS = {"stations": skda.Stations(noise_std="error"), "cells": skda.Sensor(noise_std="error")}
COLUMNS = {"y": ([200.0, 400.0], "cm"), "error": ([1e3, 1e3], "mm"), "x": ([2.0, 1.0], "km")}


@pytest.mark.parametrize("sensor", SENSORS)
@pytest.mark.parametrize("form", ["pint", "attributes", "dict"])
def test_units_in_a_long_table(sensor, form):
    given = {name: Q(np.array(values), units) for name, (values, units) in COLUMNS.items()}
    data = given | {"time": [0.0, 0.0]}
    if form != "dict":
        data = xr.Dataset({name: ("row", values) for name, values in data.items()})
    if form == "attributes":
        data = data.assign({n: ("row", v, {"units": u}) for n, (v, u) in COLUMNS.items()})
    found = skda.KalmanFilter(profile(SENSORS[sensor])).fit(data).analysis_
    np.testing.assert_allclose(found["state"], [[0, 2, 1]], atol=1e-9)
    np.testing.assert_allclose(found["state_std"], [[1, 0.5**0.5, 0.5**0.5]])


@pytest.mark.parametrize("sensor", SENSORS)
@pytest.mark.parametrize("name", ["y", "error", "x"])
def test_a_value_outside_its_valid_range_is_as_good_as_missing(sensor, name):
    def outcome(value, attrs):
        table = {"time": [0.0, 0.0], "y": [2.0, 4.0], "error": [1.0, 1.0], "x": [0.0, 1000.0]}
        table[name][1] = value
        data = xr.Dataset({n: ("row", v, attrs if n == name else {}) for n, v in table.items()})
        try:
            return skda.KalmanFilter(profile(SENSORS[sensor])).fit(data).state_.values.tolist()
        except (ValueError, skda.FilterWarning) as error:
            return str(error)

    assert outcome(2000.0, {"valid_range": [0.0, 1500.0]}) == outcome(np.nan, {})


POLARS = """
import sys
sys.modules["pyarrow"] = None
import datetime, numpy as np, polars as pl, skda

days = [datetime.date(2024, 1, 1), datetime.date(2024, 1, 2)]
table = pl.DataFrame({"time": days * 2, "site": list("aabb"), "y": [2, 4, None, 6]})
model = skda.StateSpaceModel(
    skda.Map(lambda x, p: x), skda.Sensor(noise_std=1.0), skda.Gaussian(0.0, std=1.0)
)
zoned = pl.col("time").cast(pl.Datetime).dt.replace_time_zone("Europe/Oslo")
for data in (table["y"][:2], table[:2].drop("site"), table[:2].select(zoned, "y").lazy()):
    np.testing.assert_allclose(skda.KalmanFilter(model).fit(data).analysis_["state"], [1, 2])
model.set_params(independent="site")
for kind in (pl.String, pl.Categorical, pl.Enum(["b", "a"])):
    data = table.with_columns(pl.col("site").cast(kind), pl.col("y").cast(pl.Decimal(9, 2)))
    found = skda.KalmanFilter(model).fit(data).state_
    np.testing.assert_allclose(found.sel(site=["a", "b"]), [2, 3])
"""


def test_polars_needs_no_pyarrow():
    pytest.importorskip("polars")
    subprocess.run([sys.executable, "-W", "error", "-c", POLARS], check=True)
