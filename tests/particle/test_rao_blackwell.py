from functools import partial

import numpy as np
import pytest
import scipy.stats as st
import setups
import torch
import xarray as xr
from numpy.testing import assert_allclose
from references import grid_filter

import skda
from skda.particle._path_posterior import truncated_normal

RBPF = partial(skda.RaoBlackwellizedParticleFilter, random_state=0)


def scalar_model(step, params):
    return skda.StateSpaceModel(
        skda.Map(step, noise_std=0.5),
        skda.Sensor(noise_std=0.5),
        skda.Gaussian([0.0], std=1.0),
        params,
    )


def evidence(step, y, **params):
    grid = np.linspace(-6, 6, 120)
    transition = st.norm.pdf(grid, step(torch.from_numpy(grid), params).numpy()[:, None], 0.5)
    return grid_filter(grid, st.norm.pdf(grid), transition, st.norm.pdf(y.values, grid, 0.5))[2]


def assert_matches(est, name, values, log_posterior):
    weights = np.exp(log_posterior - log_posterior.max())
    mean = np.average(values, weights=weights)
    std = np.average((values - mean) ** 2, weights=weights) ** 0.5
    assert abs(est.params_[name] - mean) < 0.15 * std
    assert est.params_std_[name] == pytest.approx(std, rel=0.1)
    density = est.marginal_density(name)
    assert density.integrate(name) == pytest.approx(1, abs=0.02)
    assert (
        abs((density * density[name]).integrate(name) / density.integrate(name) - mean) < 0.15 * std
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("step", "prior", "method"),
    [
        (lambda x, p: p["a"] * x, st.uniform(0, 0.9), "auto"),
        (lambda x, p: p["a"] * x, st.uniform(0, 0.9), "grid"),
        (lambda x, p: p["a"] * x, st.beta(2, 4), "auto"),
        (lambda x, p: 2 * torch.sin(p["a"] * x), st.lognorm(0.5, scale=0.5), "auto"),
    ],
)
def test_sums_and_grid_match_quadrature(step, prior, method):
    model, values = scalar_model(step, {"a": prior}), np.linspace(0.01, 1.49, 75)
    y = model.simulate(range(25), 0, params={"a": 0.8})["y"]
    exact = np.array([evidence(step, y, a=a) for a in values]) + prior.logpdf(values)
    assert_matches(RBPF(model, n_particles=8000, method=method).fit(y), "a", values, exact)


@pytest.mark.slow
def test_two_affine_parameters_share_an_equation():
    def step(x, p):
        return p["a"] * x + p["b"]

    model = scalar_model(step, {"a": st.uniform(0, 1), "b": st.norm(0, 1)})
    y = model.simulate(range(25), 0, params={"a": 0.6, "b": 0.8})["y"]
    a, b = np.meshgrid(np.linspace(0.02, 0.98, 25), np.linspace(-0.4, 2.4, 29))
    exact = np.vectorize(lambda a, b: evidence(step, y, a=a, b=b))(a, b) + st.norm.logpdf(b)
    est = RBPF(model, n_particles=20_000).fit(y)
    assert_matches(est, "a", a, exact)
    assert_matches(est, "b", b, exact)


def test_overlapping_parameters_match_the_kalman_filter():
    def push(a, b, c):
        return torch.stack([a + b, b - 2 * c, 3 * c])

    sensor, initial = (
        skda.Sensor(lambda x, p: x[:3], noise_std=1.0),
        skda.Gaussian([0.0] * 3, std=1.0),
    )
    dynamics = skda.SDE(
        lambda x, p: push(*p["k"]) - x, noise_std=[0.5, 1, 2], dt=0.1, scheme="euler"
    )
    model = skda.StateSpaceModel(dynamics, sensor, initial, {"k": st.norm([0, 0, 0], 1)})
    y = model.simulate(0.3 * np.arange(15), random_state=0)["y"]
    joint = skda.SDE(
        lambda x, p: torch.cat([push(*x[3:]) - x[:3], 0 * x[3:]]),
        [0.5, 1, 2, 0, 0, 0],
        dt=0.1,
        scheme="euler",
    )
    exact = skda.KalmanFilter(
        skda.StateSpaceModel(joint, sensor, skda.Gaussian([0.0] * 6, std=1.0))
    )
    mean, std = (part.values[3:] for part in exact.fit(y).predict(return_std=True))
    est = RBPF(model, n_particles=40_000).fit(y)
    assert_allclose((est.params_["k"] - mean) / std, 0, atol=0.15)
    assert_allclose(est.params_std_["k"], std, rtol=0.1)


@pytest.mark.slow
def test_lorenz63_streams_like_fit_and_holds_the_truth():
    twin = setups.rb63(0, end=3.0, dt=0.005)
    est = RBPF(twin.model, n_particles=10_000).fit(twin.data.isel(time=slice(20)))
    est.partial_fit(twin.data.isel(time=slice(20, None)))
    xr.testing.assert_identical(
        est.analysis_, RBPF(twin.model, n_particles=10_000).fit(twin.data).analysis_
    )
    for name, std in est.params_std_.items():
        assert abs(est.params_[name] - twin.data[f"true_{name}"]) < 3 * std < 3


@pytest.mark.parametrize(
    ("low", "high"), [(-1, 2), (8, 9), (-np.inf, -50), (100, 100.01), (-np.inf, np.inf)]
)
def test_truncated_draws_reach_far_into_the_tail(low, high):
    zeros = torch.zeros(5000, dtype=torch.float64)
    bounds = zeros.new_tensor([low, high])
    draws = truncated_normal(zeros, zeros + 1, *bounds, torch.Generator().manual_seed(0))
    assert st.kstest(draws.numpy(), st.truncnorm(low, high).cdf).pvalue > 0.01


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"dynamics": skda.SDE(lambda x, p: -p["a"] * x, noise_std=1.0)}, "euler"),
        ({"dynamics__noise_std": None}, "without model noise"),
        ({"dynamics__noise_std": 0.0}, "has no noise"),
        ({"dynamics__noise_std": lambda x, p: p["a"]}, "noise depends"),
        ({"sensors": skda.Sensor(lambda x, p: x + p["a"], noise_std=1.0)}, "sensor 'y' depends"),
        ({"dynamics__step": lambda x, p: x + p["a"]}, "'b' enters no equation"),
        ({"dynamics__step": lambda x, p: x * p["a"] * p["b"]}, "share an equation"),
        ({"params__a": skda.RandomWalk(st.norm(), 0.1)}, "drifts"),
    ],
)
def test_a_model_outside_the_assumptions_is_refused(change, reason):
    model = scalar_model(lambda x, p: p["a"] * x + p["b"], {"a": st.uniform(), "b": st.norm()})
    with pytest.raises(ValueError, match=reason):
        RBPF(model.set_params(**change)).fit([0.0, 0.1])


def test_a_grid_that_is_too_coarse_warns():
    model = scalar_model(lambda x, p: 0.5 * x + p["a"], {"a": st.uniform(0, 3)})
    with pytest.warns(skda.FilterWarning, match="n_grid"):
        RBPF(model, method="grid", n_grid=3).fit(model.simulate(range(30), 0, params={"a": 1.5}))
