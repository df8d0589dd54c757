"""The default Kalman filter on models that bend, count or have bounds, against quadrature."""

import numpy as np
import pytest
import scipy.stats as st
import torch
import xarray as xr
from numpy.testing import assert_allclose
from references import grid_filter, stay
from torch import distributions as td

import skda

UNSEEN = {"time": 1, "y": np.nan}
DIRECT = skda.Sensor(lambda x, p: x[0], noise_std=1.0)


def last(dynamics, sensor, initial, data, **options):
    model = skda.StateSpaceModel(dynamics, sensor, initial, **options)
    est = skda.KalmanFilter(model).fit(data)
    return *(own.values for own in est.predict(return_std=True)), est


def normal(name, std):
    sensor = skda.Sensor(lambda x, p: getattr(torch, name)(x), noise_std=std)
    return sensor, lambda y, x: st.norm.logpdf(y, getattr(np, name)(x), std)


POISSON = (
    skda.Sensor(distribution=lambda x, p: td.Poisson(x.exp())),
    lambda y, x: st.poisson.logpmf(y, np.exp(x)),
)
GAMMA = (
    skda.Sensor(distribution=lambda x, p: td.Gamma(4.0, 4 / x.exp())),
    lambda y, x: st.gamma.logpdf(y, 4, scale=np.exp(x) / 4),
)
OWN = skda.Sensor(log_prob=lambda y, x, p: y * x - x.exp() - torch.lgamma(y + 1)), POISSON[1]
READINGS = {
    "exp": (*normal("exp", 0.3), 50),
    "log": (*normal("log", 0.1), 1.5),
    "sqrt": (*normal("sqrt", 0.05), 0.5),
    "tanh": (*normal("tanh", 0.05), 0.7),
    "one count": (*POISSON, 1),
    "many counts": (*POISSON, 100),
    "gamma": (*GAMMA, 20),
    "log_prob": (*OWN, 100),
}


@pytest.mark.parametrize("prior_std", [1.5, 2.0, 1e6])
@pytest.mark.parametrize("name", READINGS)
def test_one_reading_gives_the_exact_moments_and_evidence(name, prior_std):
    sensor, log_likelihood, y = READINGS[name]
    grid = np.linspace(-12, 12, 24_000)
    with np.errstate(invalid="ignore"):
        weights = np.nan_to_num(np.exp(log_likelihood(y, grid))) * st.norm.pdf(grid, 1, prior_std)
    mean = np.average(grid, weights=weights)
    std = np.average((grid - mean) ** 2, weights=weights) ** 0.5
    m, s, est = last(skda.Map(stay), sensor, skda.Gaussian([1.0], std=prior_std), [[y]])
    assert abs(m - mean) < 0.35 * std
    assert 0.75 < s / std < 1.25
    assert est.log_likelihood_ == pytest.approx(np.log(weights.sum() / 1000), abs=0.1)


def test_a_large_state_takes_the_tangent_at_the_mode():
    sensor = skda.Sensor(distribution=lambda x, p: td.Poisson(x[:2].exp()))
    m, s, _ = last(skda.Map(stay), sensor, skda.Gaussian(np.zeros(101), std=2.0), [[100, 100]])
    assert_allclose([m[1:3], s[1:3]], [[4.59, 0], [0.1, 2]], atol=0.01)


def test_two_modes_are_covered_and_a_bearing_does_not_draw_its_target_nearer():
    square = skda.Sensor(lambda x, p: x**2, noise_std=0.05)
    m, s, _ = last(skda.Map(stay), square, skda.Gaussian([0.2], std=1.0), [[1.0]])
    assert abs(m - np.tanh(0.2)) < 0.2 and 0.8 < s < 1.2
    bearing = skda.Sensor(lambda x, p: torch.atan2(x[1], x[0]), noise_std=0.01)
    m, _, _ = last(skda.Map(stay), bearing, skda.Gaussian([5.0, 0], std=1.0), [[0.0]])
    assert m[0] == pytest.approx(5 + 1 / 5, abs=0.03)  # a wedge has more room further out


def test_the_forecast_of_a_quadratic_has_its_exact_moments():
    rng = np.random.default_rng(0)
    mean, root, forms = rng.normal(size=3), rng.normal(size=(3, 3)) / 4, rng.normal(size=(3, 3, 3))
    cov, forms = root.T @ root, forms + forms.mT
    step, initial = skda.Map(lambda x, p: forms @ x @ x), skda.Gaussian(mean, cov=cov)
    m, _, est = last(step, DIRECT, initial, UNSEEN, t0=0)
    spread, slope = forms @ cov, 2 * forms @ mean
    assert_allclose(m, forms @ mean @ mean + np.einsum("kii->k", spread))
    scatter = 2 * np.einsum("kij,lji->kl", spread, spread)
    assert_allclose(est.covariance_, slope @ cov @ slope.T + scatter)


def test_the_forecast_of_a_cubic_of_correlated_variables_has_its_exact_moments():
    def cubic(x, p):
        return torch.stack([x[0] - x[0] ** 3 / 3, x[1] - x[0] ** 2 * x[1]])

    mean, root = np.array([0.5, -0.2]), np.array([[0.6, 0.5], [0.0, 0.1]])
    nodes, weights = np.polynomial.hermite_e.hermegauss(8)
    points = mean + np.stack(np.meshgrid(nodes, nodes), -1).reshape(-1, 2) @ root
    ends, weights = cubic(torch.tensor(points.T), None).numpy(), np.outer(weights, weights).ravel()
    m, _, est = last(skda.Map(cubic), DIRECT, skda.Gaussian(mean, cov=root.T @ root), UNSEEN, t0=0)
    assert_allclose(m, np.average(ends, 1, weights))
    assert_allclose(est.covariance_, np.cov(ends, aweights=weights, ddof=0))


@pytest.mark.parametrize(
    "step", [lambda x, p: x + 1 - x.exp(), lambda x, p: x * (1 - x), lambda x, p: 2 + x.log()]
)
def test_a_vague_start_does_not_run_away(step):
    initial, data = skda.Gaussian([0.3], std=1e6), {"time": 3, "y": 0.5}
    m, s, _ = last(skda.Map(step, dt=1), DIRECT, initial, data, t0=0)
    assert_allclose([m, s], [[0.5], [1]], atol=0.02)


def test_angles_are_averaged_the_short_way_round():
    sensor = skda.Sensor(lambda x, p: (x + 1) % 360, noise_std=18.0, period=360)
    step, initial = skda.Map(lambda x, p: 2 * x % 360), skda.Gaussian([178.0], std=9.0)
    m, s, _ = last(step, sensor, initial, {"time": 1, "y": 9}, t0=0, angles=360)
    assert_allclose([m, s], [[2], [18 / 2**0.5]])


@pytest.mark.parametrize(("fall", "noise_std"), [(0, 1.0), (0.6, 0.1)])
def test_a_clipped_walk_follows_a_grid_filter(fall, noise_std):
    dynamics, sensor = skda.Map(lambda x, p: x - fall, 0.4), skda.Sensor(noise_std=noise_std)
    model = skda.StateSpaceModel(dynamics, sensor, skda.Gaussian([0.0], std=1.0), bounds=(0, 2))
    y, grid = model.simulate(range(15), random_state=0)["y"].values, np.linspace(0, 2, 801)
    edges = np.r_[-np.inf, grid[1:] - 1 / 800, np.inf]
    moves = np.diff(st.norm.cdf(edges, grid[:, None] - fall, 0.4))
    first, fits = np.diff(st.norm.cdf(edges)), st.norm.pdf(y, grid, noise_std)
    mean, std, evidence = grid_filter(grid, first, moves, fits)
    est = skda.KalmanFilter(model).fit(y)
    assert (abs(est.analysis_["state"][:, 0] - mean) / std).mean() < 0.15
    assert 0.8 < (est.analysis_["state_std"][:, 0] / std).mean() < 1.2
    assert est.log_likelihood_ == pytest.approx(evidence, abs=0.5)


def test_a_bound_does_not_push_a_constant_away():
    draws = st.norm(0.5, 1).ppf((np.arange(10_000) + 0.5) / 10_000).clip(0)
    initial = skda.Gaussian([0.5], std=1.0)
    m, s, est = last(skda.Map(stay), DIRECT, initial, [np.nan] * 9, bounds=(0, None))
    assert_allclose([m, s, est.covariance_[0] ** 0.5], [[draws.mean()], *[[draws.std()]] * 2], 1e-3)


def tracker(scale=1.0, origin=0.0, order=(0, 1, 2), mean=(6.0, 2, 0.5), **options):
    """Range and counts of a turning target, whose state is ``(origin + scale * x)[order]``."""
    order, scale, origin = list(order), np.ones(3) * scale, np.ones(3) * origin
    back = np.argsort(order).tolist()

    def plain(x):
        return (x[back] - torch.tensor(origin)) / torch.tensor(scale)

    def step(x, p):
        x = plain(x)
        moved = torch.stack([x[0] + p["speed"] * x[2].cos(), x[1] + x[2].sin(), x[2]])
        return (moved * torch.tensor(scale) + torch.tensor(origin))[order]

    sensors = {
        "range": skda.Sensor(lambda x, p: plain(x)[:2].norm(), noise_std=0.1),
        "count": skda.Sensor(distribution=lambda x, p: td.Poisson(plain(x)[1].exp())),
    }
    first = skda.Gaussian((mean * scale + origin)[order], std=(scale * [1, 1, 0.4])[order])
    options = {"params": {"speed": 1.0}} | options
    return skda.StateSpaceModel(skda.Map(step), sensors, first, **options)


TRACK = xr.Dataset({"range": ("time", [7.0, 7.9, 9.0]), "count": ("time", [3, 9, 11])})


def test_units_origin_order_and_other_series_change_nothing():
    plain = skda.KalmanFilter(tracker()).fit(TRACK)
    scale, origin, order = np.array([100, 0.01, 3]), np.array([-7, 1, 2]), [2, 0, 1]
    other = skda.KalmanFilter(tracker(scale, origin, order)).fit(TRACK)
    assert other.log_likelihood_ == pytest.approx(plain.log_likelihood_, abs=1e-7)
    assert_allclose(other.state_, (plain.state_.values * scale + origin)[order], 1e-7)
    both = xr.concat([TRACK, TRACK.assign(count=TRACK["count"] * 0)], "run")
    batch = skda.KalmanFilter(tracker(independent="run")).fit(both)
    assert_allclose(batch.state_.isel(run=0), plain.state_, 1e-7)


@pytest.mark.parametrize("bounds", [None, (0, None)])
@pytest.mark.parametrize("std", [[1, 1, 0.4], [0, 1, 0]], ids=["full", "singular"])
def test_the_gradient_equals_differences(std, bounds):
    model = tracker(bounds=bounds).set_params(initial__std=std)

    def at(speed):
        return skda.log_likelihood(skda.KalmanFilter(model), TRACK, {"speed": speed})

    speed = torch.tensor(0.9, dtype=torch.float64, requires_grad=True)
    at(speed).backward()
    assert speed.grad.item() == pytest.approx(float(at(0.9 + 1e-6) - at(0.9 - 1e-6)) / 2e-6, 1e-4)
