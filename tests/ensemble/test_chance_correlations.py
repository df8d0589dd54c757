"""Variables that no data informs, where there is no distance to taper by."""

from functools import partial

import numpy as np
import pytest
import torch
import xarray as xr
from estimators import over, with_unknown
from numpy.testing import assert_allclose

import skda

SCORE = skda.EnsembleScoreFilter


def with_constants(n, sensor=None, **options):
    """A noisy variable that is seen, and some constants that are not."""
    mean = xr.DataArray(np.zeros(n + 1), {"name": [f"v{k}" for k in range(n + 1)]})
    return skda.StateSpaceModel(
        skda.Map(lambda x, p: torch.cat([0.9 * x[:1], x[1:]]), noise_std=np.eye(n + 1)[0]),
        sensor or skda.Sensor(lambda x, p: x[0], noise_std=0.3),
        skda.Gaussian(mean, std=1.0),
        **options,
    )


@over(
    {
        "score": SCORE,
        "kalman": skda.EnsembleKalmanFilter,
        "reruns": partial(SCORE, max_reruns=1, window=2),
        "united": with_unknown(partial(skda.UnitedFilter, n_particles=16)),
    }
)
def test_unrelated_constants_keep_their_prior(make):
    y = np.random.default_rng(0).normal(size=120)
    mean, std = make(with_constants(12)).fit(y).predict(return_std=True)
    # With no protection the spread falls to 0.3, and the mean strays by 0.9.
    assert std[1:].mean() > 0.8 and (mean[1:] ** 2).mean() ** 0.5 < 0.55


@pytest.mark.parametrize("n", [60, 300])
def test_more_constants_than_members_keep_theirs_too(n):
    y = np.random.default_rng(0).normal(size=60)
    mean, std = SCORE(with_constants(n), random_state=0).fit(y).predict(return_std=True)
    assert 0.85 < std[1:].mean() < 1.1 and (mean[1:] ** 2).mean() ** 0.5 < 0.5


def test_a_variable_is_let_in_as_soon_as_the_data_bears_on_it():
    sensor = skda.Sensor(lambda x, p, t: x[0] + 1.5 * (t > 39.5) * x[1], noise_std=0.3)
    model, y = with_constants(1, sensor), [0.0] * 40 + [3.0]
    exact = skda.KalmanFilter(model).fit(y).predict(return_std=True)
    found = SCORE(model, n_members=100, random_state=0).fit(y).predict(return_std=True)
    assert_allclose(found, exact, atol=0.25)


def test_each_series_keeps_its_own_evidence():
    sensor = skda.Sensor(lambda x, p: x[0] + p["gain"] * x[1], noise_std=0.3)
    gain = xr.DataArray([0.0, 3.0], dims="site")
    model = with_constants(1, sensor, params={"gain": gain}, independent="site")
    y = xr.DataArray(np.full((150, 2), 3.0), dims=("time", "site"))
    std = SCORE(model, random_state=0).fit(y).predict(return_std=True)[1][:, 1]
    assert std[0] > 0.7 and std[1] < 0.5


def test_an_ensemble_that_cannot_span_its_data_is_localized():
    line = xr.DataArray(np.zeros(200), {"x": np.arange(200.0)})
    smooth = skda.SpatialCovariance(std=1.0, length_scale=2.0)
    model = skda.StateSpaceModel(None, skda.Sensor(noise_std=0.1), skda.Gaussian(line, cov=smooth))
    data = model.simulate([0], random_state=0)
    est = skda.EnsembleKalmanFilter(model, n_members=20, random_state=0)
    est.fit(data)
    assert skda.metrics.rmse(est.state_, data["truth"][0]) < 0.15
