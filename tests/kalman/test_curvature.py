"""``KalmanFilter(curvature=True)``, against closed forms and a grid filter."""

import numpy as np
import pytest
import scipy.stats as st
import torch
import xarray as xr
from hypothesis import given
from hypothesis import strategies as hs
from numpy.testing import assert_allclose
from references import grid_filter

import skda


def curved(model, **settings):
    return skda.KalmanFilter(model, curvature=True, **settings)


def one_step(step, initial, sensor=None, **options):
    sensor = sensor or skda.Sensor(lambda x, p: x[0], noise_std=1.0)
    return skda.StateSpaceModel(skda.Map(step), sensor, initial, t0=0, **options)


UNSEEN = {"time": 1, "y": np.nan}


@given(seed=hs.integers(0, 1000), size=hs.integers(2, 5), black_box=hs.booleans())
def test_the_forecast_of_a_cubic_has_its_exact_mean(seed, size, black_box):
    rng = np.random.default_rng(seed)
    mean, root = rng.normal(size=size), rng.normal(size=(size, size))
    cov = root.T @ root

    def step(x, p):
        return x * x[0] + x**3

    step = skda.black_box(step) if black_box else step
    found = curved(one_step(step, skda.Gaussian(mean, cov=cov))).fit(UNSEEN).state_
    assert_allclose(found, mean * mean[0] + cov[0] + mean**3 + 3 * mean * cov.diagonal(), atol=1e-7)


def test_noise_that_was_added_earlier_in_the_gap_counts():
    dynamics = skda.Map(lambda x, p: [x[0], x[1] + x[0] ** 2], noise_std=[0.5, 0], dt=1)
    model = one_step(None, skda.Gaussian([0.0, 0.0], std=[1.0, 0])).set_params(dynamics=dynamics)
    total = curved(model).fit({"time": 3, "y": np.nan}).state_[1]
    assert_allclose(total, 1 + 1.25 + 1.5)


def test_a_value_at_a_sensor_s_true_mean_moves_nothing():
    sensor = skda.Sensor(lambda x, p: x**2, noise_std=0.5)
    model = one_step(lambda x, p: x, skda.Gaussian([2.0], std=0.7), sensor)
    assert_allclose(curved(model).fit({"time": 1, "y": 2**2 + 0.7**2}).state_, 2)


def test_a_bound_does_not_push_the_mean_away():
    # The square is never taken, and only keeps the model from being read as linear.
    model = one_step(
        lambda x, p: x.where(x >= 0, x**2 + 5),
        skda.Gaussian([0.5], std=1.0),
        skda.Sensor(lambda x, p: x.where(x >= 0, x**2 + 5), noise_std=1.0),
        bounds=(0, None),
    )
    assert_allclose(curved(model).fit([0.5] * 5).analysis_["state"], 0.5)


def test_angles_are_averaged_the_short_way_round():
    sensor = skda.Sensor(lambda x, p: (x + 1) % 360, noise_std=5.0, period=360)
    model = one_step(lambda x, p: 2 * x % 360, skda.Gaussian([178.0], std=9.0), sensor, angles=360)
    assert_allclose(curved(model).fit({"time": 1, "y": 357}).state_, 356)


def test_a_function_that_is_undefined_within_the_spread_is_named():
    with pytest.raises(FloatingPointError, match="defined for every plausible state"):
        curved(one_step(lambda x, p: x.sqrt(), skda.Gaussian([0.5], std=1.0))).fit(UNSEEN)


def test_each_series_bends_by_its_own_spread():
    std = xr.DataArray(np.linspace(0.1, 2, 130), dims="run")
    model = one_step(lambda x, p: x**2, skda.Gaussian([1.0], std=std), independent="run")
    data = xr.DataArray(np.full((1, 130), np.nan), {"time": [1]}, ("time", "run"))
    assert_allclose(curved(model).fit(data).state_.squeeze(), 1 + std**2)


def test_a_fitted_growth_rate_loses_most_of_its_bias():
    """Ricker's population in logarithms. The exact likelihood is a grid filter's."""

    def step(x, p):
        return x + p["rate"] - torch.exp(x)

    def ricker(rate):
        dynamics, sensor = skda.Map(step, noise_std=0.25), skda.Sensor(noise_std=0.4)
        return skda.StateSpaceModel(
            dynamics, sensor, skda.Gaussian([0.0], std=0.3), params={"rate": rate}
        )

    def exact(rate):
        grid = np.linspace(-3, 2.5, 250)
        moves = st.norm((grid + rate - np.exp(grid))[:, None], 0.25).pdf(grid)
        return grid_filter(grid, st.norm(0, 0.3).pdf(grid), moves, st.norm(grid, 0.4).pdf(y))[2]

    def summit(log_likelihood):
        rates = np.array([0.9, 1.0, 1.1])
        bend, slope, _ = np.polyfit(rates, [log_likelihood(rate) for rate in rates], 2)
        return -slope / bend / 2, (-2 * bend) ** -0.5

    y = ricker(1.0).simulate(range(150), random_state=0)["y"].values
    (best, std), (plain, _), (bent, bent_std) = (
        summit(exact),
        summit(lambda rate: skda.KalmanFilter(ricker(rate)).fit(y).log_likelihood_),
        summit(lambda rate: curved(ricker(rate)).fit(y).log_likelihood_),
    )
    assert abs(plain - best) > 0.5 * std
    assert abs(bent - best) < 0.1 * std
    assert bent_std == pytest.approx(std, rel=0.05)


def test_the_setting_is_checked():
    with pytest.raises(ValueError, match="curvature='yes' is unknown"):
        skda.KalmanFilter(skda.systems.lorenz63(), curvature="yes").fit(np.zeros((1, 3)))
