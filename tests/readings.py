"""A long table of readings along a line, its model, and the exact analysis."""

import numpy as np
import pandas as pd
import xarray as xr

import skda

X = np.arange(6.0)
TABLE = pd.DataFrame(
    {
        "time": pd.to_datetime(["2024-01-01"] * 3 + ["2024-01-02"] + ["2024-01-04"] * 2),
        "x": [0.5, 3.25, 3.25, 4.0, 1.0, 4.5],
        "level": [1.0, -0.5, -0.7, 0.2, 0.8, 0.1],
        "error": [0.3, 0.4, 0.5, 0.3, 0.6, 0.4],
    }
)


def line(dynamics=None, **options):
    return skda.StateSpaceModel(
        dynamics or skda.SDE(lambda x, p: 0 * x, noise_std=0.5, dt=1, scheme="euler"),
        {"level": skda.Stations(noise_std="error")},
        skda.Gaussian(xr.DataArray(0 * X, {"x": X}), std=1.0),
        time_unit="1D",
    ).set_params(**options)


def exact_line(table):
    """The Kalman filter, a row at a time."""
    mean, cov, now = 0 * X, np.eye(6), table["time"].min()
    for row in table.sort_values("time").itertuples():
        cov, now = cov + 0.25 * np.eye(6) * ((row.time - now) / pd.Timedelta("1D")), row.time
        operator = (1 - abs(X - row.x)).clip(min=0)
        gain = cov @ operator / (operator @ cov @ operator + row.error**2)
        mean, cov = (
            mean + gain * (row.level - operator @ mean),
            cov - np.outer(gain, operator @ cov),
        )
    return mean, np.diag(cov) ** 0.5
