"""An SDE with no dt chooses its steps, and a held covariate acts from its own time."""

import numpy as np
import pandas as pd
import pytest
import scipy.stats as st
import torch
import xarray as xr
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import skda

SCHEMES = ["rk4", "stiff", "euler"]
TOLERANCE = {"rk4": 1e-4, "stiff": 3e-3, "euler": 2e-2}


def model_of(dynamics, first, std=0.0, **options):
    initial = skda.Gaussian(first, std=std)
    return skda.StateSpaceModel(dynamics, skda.Sensor(noise_std=0.3), initial, t0=0, **options)


def path(model, times):
    return model.simulate(times, random_state=0)["truth"].values


def at(times, values):
    return pd.Series(values, pd.Index(times, name="time"), float)


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_logistic_growth_is_right_in_any_unit_of_time(scheme, unit):
    model = model_of(skda.SDE(lambda x, p: x * (1 - x) / unit, scheme=scheme), [0.1])
    times = np.array([1.0, 4.0])
    assert_allclose(path(model, unit * times)[:, 0], 1 / (1 + 9 / np.exp(times)), TOLERANCE[scheme])


def test_steps_shorten_when_the_dynamics_speed_up_within_a_gap():
    def chirp(x, p):
        return [x[2] ** 4 * x[1], -(x[2] ** 4) * x[0], 1.0]

    angle = 2.5**5 / 5
    found = path(model_of(skda.SDE(chirp), [1.0, 0.0, 0.0]), [2.5])
    assert_allclose(found[0, :2], [np.cos(angle), -np.sin(angle)], atol=1e-3)


@pytest.mark.parametrize(
    ("forcing", "total"),
    [
        (lambda t: torch.cos(2 * np.pi * t) ** 2, 4.0),
        (lambda t: 1.0 * (t > 3.3), 4.7),
        (lambda t: torch.exp(-(((t - 5.1) / 0.05) ** 2)), 0.05 * np.pi**0.5),
    ],
    ids=["cycle", "switch", "pulse"],
)
def test_forcing_by_time_is_not_stepped_over(forcing, total):
    model = model_of(skda.SDE(lambda x, p, t: 0 * x + forcing(t)), [0.0])
    assert path(model, [8.0]).item() == pytest.approx(total, rel=1e-4)


def test_slow_dynamics_take_few_steps():
    calls = []

    def drift(x, p):
        calls.append(None)
        return -1e-6 * x**2

    assert path(model_of(skda.SDE(drift), [1.0]), [1e4]).item() == pytest.approx(1 / 1.01)
    assert len(calls) < 30


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("noise", [1.0, lambda x, p: 1.0], ids=["constant", "function"])
def test_noise_is_damped_though_the_mean_is_at_rest(scheme, noise):
    model = model_of(skda.SDE(lambda x, p: -800 * x, noise, scheme=scheme), [0.0])
    futures = skda.KalmanFilter(model).fit(at([0], np.nan)).simulate([0.004], 4000, 0)
    assert futures["truth"].std() == pytest.approx(1 / 40, rel=0.04)


def test_noise_that_grows_with_the_state_has_its_moments():
    model = model_of(skda.SDE(lambda x, p: 0.2 * x, lambda x, p: 0.6 * x), [1.0])
    futures = skda.KalmanFilter(model).fit(at([0], np.nan)).simulate([1.0], 20_000, 0)
    logs = np.log(futures["truth"])
    assert_allclose([logs.mean(), logs.std()], [0.2 - 0.18, 0.6], atol=0.015)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_linear_drift_is_exact_in_the_scan_and_row_by_row(scheme):
    model = model_of(skda.SDE(lambda x, p: -3 * x, 2.0, scheme=scheme), [0.0], (4 / 6) ** 0.5)
    y = at([0.1, 0.15, 2.0, 2.5], [0.3, -0.2, 1.0, 0.4])
    covariance = 4 / 6 * np.exp(-3 * abs(np.subtract.outer(y.index, y.index.values)))
    exact = st.multivariate_normal(cov=covariance + 0.09 * np.eye(4)).logpdf(y)
    streamed = skda.KalmanFilter(model)
    for k in range(4):
        streamed.partial_fit(y.iloc[k : k + 1])
    for est in (streamed, skda.KalmanFilter(model).fit(y)):
        assert est.log_likelihood_ == pytest.approx(exact, rel=1e-9)


def test_the_extended_filter_carries_its_variance_and_series_keep_their_own_steps():
    def moments(t, z, rate):
        return [-rate * z[0] ** 3, -6 * rate * z[0] ** 2 * z[1] + 0.25]

    rates = xr.DataArray([0.2, 20.0], {"tank": ["slow", "fast"]})
    drift = skda.SDE(lambda x, p: -p["rate"] * x**3, 0.5)
    model = model_of(drift, 1.0, 0.2, params={"rate": rates}, independent="tank")
    nothing = xr.DataArray([[np.nan, np.nan]], {"time": [0.5], "tank": rates["tank"]})
    found = skda.KalmanFilter(model, method="extended").fit(nothing).analysis_
    for tank, rate in rates.to_series().items():
        mean, variance = solve_ivp(moments, (0, 0.5), [1, 0.04], args=(rate,), rtol=1e-9).y[:, -1]
        own = found.sel(tank=tank)
        assert_allclose([own["state"].item(), own["state_std"].item() ** 2], [mean, variance], 1e-3)
        alone = skda.KalmanFilter(model, method="extended").fit(nothing.sel(tank=[tank])).analysis_
        assert_allclose(own["state_std"].item(), alone["state_std"].item(), 1e-12)


def test_members_with_fast_parameters_set_the_step():
    model = model_of(
        skda.SDE(lambda x, p: p["rate"] * (1 - x)), [0.0], params={"rate": st.loguniform(0.1, 100)}
    )
    est = skda.BootstrapParticleFilter(model, n_particles=200, random_state=0).fit(at([0], np.nan))
    futures = est.simulate([1.0], 200)
    assert_allclose(futures["truth"].values.ravel(), 1 - np.exp(-futures["true_rate"]), atol=1e-3)


def test_a_drift_whose_draws_cannot_be_switched_off_asks_for_dt():
    drift = skda.SDE(lambda x, p: torch.randn_like(x), scheme="euler")
    with pytest.raises(ValueError, match="Give the SDE a dt"):
        path(model_of(drift, [0.0]), [1.0])


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("dt", [None, 1, 0.7])
def test_a_held_covariate_acts_from_its_own_time(scheme, dt):
    inflow = skda.Covariate(at([0, 2, 3.25, 3.5], [0, 8, -4, 1]), "previous")
    dynamics = skda.SDE(lambda x, p: p["inflow"] + 0 * x, dt=dt, scheme=scheme)
    model, times = model_of(dynamics, [0.0], params={"inflow": inflow}), [1, 2, 3, 4]
    assert_allclose(path(model, times).ravel(), [0, 0, 8, 9.5], atol=1e-9)
    found = skda.KalmanFilter(model).fit(at(times, np.nan)).analysis_["state"]
    assert_allclose(found.values.ravel(), [0, 0, 8, 9.5], atol=1e-9)


def test_a_held_covariate_is_not_early_where_its_times_lie_far_apart():
    switch = skda.Covariate(at([-1e7, 3], [0, 1]), "previous")
    model = model_of(skda.Map(lambda x, p: x + p["on"], dt=1), [0.0], params={"on": switch})
    assert_allclose(path(model, [3, 4]).ravel(), [0, 1])


def test_a_state_that_decays_far_keeps_its_relative_accuracy():
    found = path(model_of(skda.SDE(lambda x, p: -x), [1.0]), [22.0]).item()
    assert np.log(found) == pytest.approx(-22, abs=1e-4)


@pytest.mark.parametrize(
    ("rate", "noise", "variance"),
    [
        (0.0, lambda x, p: p["level"], 4 / 3),
        (0.2, lambda x, p: 0.6 * x, 0.36 * 4 * np.exp(1.6)),
        (0.0, lambda x, p, t: torch.sin(t), 2 - np.sin(8) / 4),
    ],
    ids=["covariate", "state", "time"],
)
def test_the_kalman_filter_crosses_varying_noise_in_few_steps(rate, noise, variance):
    calls = []

    def drift(x, p):
        calls.append(None)
        return rate * x

    level = skda.Covariate(at([0, 2, 4], [0, 1, 0]))
    model = model_of(skda.SDE(drift, noise), [1.0], params={"level": level})
    found = skda.KalmanFilter(model).fit(at([4], np.nan)).analysis_["state_std"].item()
    assert found**2 == pytest.approx(variance, rel=1e-3)
    assert len(calls) < 2000


def test_noise_that_starts_from_nothing_is_damped():
    level = skda.Covariate(at([0, 1], [0, 1]))
    dynamics = skda.SDE(lambda x, p: -10 * x, lambda x, p: p["level"])
    est = skda.KalmanFilter(model_of(dynamics, [0.0], params={"level": level})).fit(at([1], np.nan))
    variance = 1 / 20 - 2 / 20**2 + 2 / 20**3
    assert est.analysis_["state_std"].item() ** 2 == pytest.approx(variance, rel=1e-3)
