"""A stream reads a sensor's noise once, and again when its data's units or stations change."""

import numpy as np
import xarray as xr
from numpy.testing import assert_allclose

import skda

STAY = skda.Map(lambda x, p: x)


def test_the_noise_follows_units_that_the_data_declares_late():
    noise = xr.DataArray(200.0, attrs={"units": "cm"})
    model = skda.StateSpaceModel(STAY, {"y": skda.Sensor(noise_std=noise)}, skda.Gaussian([0.0], 3))
    est = skda.KalmanFilter(model).partial_fit(xr.DataArray([1.0]))
    est.partial_fit(xr.DataArray([1.0], attrs={"units": "m"}))
    assert_allclose(est.covariance_, 1 / (1 / 9 + 1 / 200**2 + 1 / 2**2))


def test_the_noise_follows_the_stations_of_each_row():
    names, x = ["a", "b"], [0.0, 1.0]
    noise = xr.DataArray([1.0, 2.0], {"station": names})
    initial = skda.Gaussian(xr.DataArray([0.0, 0.0], {"x": x}), 3)
    est = skda.KalmanFilter(
        skda.StateSpaceModel(STAY, {"y": skda.Stations(noise_std=noise)}, initial)
    )
    y = xr.DataArray([1.0, 1.0], {"station": names, "x": ("station", x)}, "station")
    est.partial_fit(y[:1]).partial_fit(y[1:])
    assert_allclose(np.diag(est.covariance_), 1 / (1 / 9 + 1 / noise**2))
