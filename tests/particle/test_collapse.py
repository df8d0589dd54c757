"""Tempered updates and renewed copies against exact answers, and the stops where they fail."""

from functools import partial

import numpy as np
import pytest
import scipy.stats as st
import torch
import xarray as xr
from numpy.testing import assert_allclose

import skda

Bootstrap = skda.BootstrapParticleFilter


def linear(step, noise, sensor, std, size=1, **options):
    sensor = sensor if isinstance(sensor, skda.Sensor) else skda.Sensor(noise_std=sensor)
    initial = skda.Gaussian(np.zeros(size), std=std)
    return skda.StateSpaceModel(skda.Map(step, noise), sensor, initial, **options)


def damped(x, p):
    return 0.9 * x


def coasting(x, p):
    return torch.stack([x[0] + x[1], x[1]])


POSITION = skda.Sensor(lambda x, p: x[:1], noise_std=0.3)
VAGUE, PRECISE = linear(coasting, 0.1, POSITION, 1000.0, 2), linear(damped, 1.0, 0.01, 1.0, 2)


def assert_near(found, exact, miss=0.4, spread=0.3):
    assert_allclose((found["state"] - exact["state"]) / exact["state_std"], 0, atol=miss)
    assert_allclose(found["state_std"], exact["state_std"], rtol=spread)


def assert_as_kalman(est, model, y, slack=2.0, **limits):
    exact = skda.KalmanFilter(model).fit(y)
    assert_near(est.fit(y).analysis_, exact.analysis_, **limits)
    assert_allclose(est.log_likelihood_, exact.log_likelihood_, atol=slack)


def posterior(y, grid, factor, push, noise, error):
    """The mean and spread of a parameter with a flat prior, by a Kalman filter at each value."""
    mean, variance, log = 0.0, 1.0, 0.0
    for value in np.ravel(y):
        log = log + st.norm.logpdf(value, mean, np.sqrt(variance + error**2))
        gain = variance / (variance + error**2)
        mean = factor * (mean + gain * (value - mean)) + push
        variance = factor**2 * variance * (1 - gain) + noise**2
    weights = np.exp(log - log.max())
    centre = np.average(grid, weights=weights)
    return centre, np.average((grid - centre) ** 2, weights=weights) ** 0.5


@pytest.mark.parametrize(
    "make",
    [
        Bootstrap,
        skda.AuxiliaryParticleFilter,
        skda.RegularizedParticleFilter,
        lambda model, **options: skda.NestedParticleFilter(model, n_inner=10, **options),
        lambda model, **options: Bootstrap(model, dtype="float32", **options),
    ],
)
@pytest.mark.parametrize("model", [VAGUE, PRECISE], ids=["vague", "precise"])
def test_a_collapsing_update_is_the_kalman_filters(make, model):
    assert_as_kalman(make(model, random_state=0), model, model.simulate(range(3), 0)["y"])


def test_a_level_that_jumps_is_followed_as_the_kalman_filter_does():
    model, y = linear(lambda x, p: x, 0.3, 1.0, 1.0), np.repeat([0.0, 8.0], 6)
    est = Bootstrap(model, n_particles=3000, random_state=0)
    assert_as_kalman(est, model, y, slack=5, miss=0.8)


def test_noise_over_many_steps_is_steered():
    dynamics = skda.SDE(lambda x, p: -x, 1.0, dt=0.1, scheme="euler")
    model = linear(damped, 1.0, 0.03, 1.0, 2).set_params(dynamics=dynamics)
    y = model.simulate(range(2), 0)["y"]
    assert_as_kalman(Bootstrap(model, n_particles=300, random_state=0), model, y, miss=0.6)


def test_a_black_box_runs_once_a_row():
    calls = []

    def step(x, p):
        calls.append(len(x))
        return 0.9 * x

    y, counts = PRECISE.simulate(range(3), 0)["y"], []
    for error in (10.0, 0.01):
        est = Bootstrap(linear(skda.black_box(step, batched=True), 1.0, error, 1.0, 2))
        calls.clear()
        counts.append(est.set_params(random_state=0).fit(y) and sum(calls))
    assert counts[0] == counts[1]
    assert_as_kalman(est, PRECISE, y)


def test_both_signs_outlive_a_precise_square():
    model = linear(damped, 1.0, skda.Sensor(lambda x, p: x**2, noise_std=0.001), 1.0)
    est = Bootstrap(model, random_state=0).fit([1.0, 4.0])
    assert_allclose(est.analysis_["state_std"][:, 0], [1, 2], rtol=0.15)
    assert_allclose((est.sample(1000) ** 2).std(), 0.001, rtol=0.2)


def test_series_are_tempered_and_smoothed_each_by_itself():
    model = linear(coasting, 0.1, POSITION, 100.0, 2, independent="site")
    y = np.array([[50.0, np.nan, 0], [80, np.nan, 5], [110, np.nan, np.nan]])[..., None]
    y = xr.DataArray(y, {"time": range(3), "site": list("abc")}, ("time", "site", "output"))
    est, exact = Bootstrap(model, n_particles=2000, random_state=0), skda.KalmanFilter(model).fit(y)
    seen = {"site": ["a", "c"]}
    assert_near(est.fit(y).analysis_.sel(seen), exact.analysis_.sel(seen))
    wanted = exact.smooth(y).sel(seen)
    assert_near(est.smooth(y).sel(seen), wanted, miss=1, spread=0.5)


def test_trajectories_pass_through_tempered_rows():
    y = VAGUE.simulate(range(2), 0)["y"]
    paths = Bootstrap(VAGUE, random_state=0).fit(y).sample_trajectories(y, 1000)["state"]
    found = {"state": paths.mean("sample"), "state_std": paths.std("sample")}
    assert_near(found, skda.KalmanFilter(VAGUE).fit(y).smooth(y))


def test_the_gradient_passes_through_tempered_rows():
    model = linear(lambda x, p: p["a"] * x, 0.3, 1.0, 1.0, params={"a": 0.9})
    found = []
    for est in (skda.KalmanFilter(model), Bootstrap(model, n_particles=4000, random_state=0)):
        a = torch.tensor(0.9, dtype=torch.float64, requires_grad=True)
        skda.log_likelihood(est, [1.0, 2.0, 14.0], {"a": a}).backward()
        found.append(a.grad.item())
    assert found[1] == pytest.approx(found[0], rel=0.2)


@pytest.mark.parametrize(
    "make", [Bootstrap, skda.NestedParticleFilter, skda.RaoBlackwellizedParticleFilter]
)
def test_a_vague_parameter_meets_precise_data(make):
    model = linear(
        lambda x, p: x / 2 + p["a"], 0.01, 0.01, 1.0, params={"a": st.uniform(-200, 400)}
    )
    y = model.simulate(range(6), 0, params={"a": 3.0})["y"]
    grid = np.linspace(2.9, 3.1, 1001)
    mean, std = posterior(y, grid, 0.5, grid, 0.01, 0.01)
    est = make(model, random_state=0).fit(y)
    assert abs(est.params_["a"] - mean) < 0.7 * std
    assert est.params_std_["a"] == pytest.approx(std, rel=0.3)


def test_a_constant_parameter_stays_alive_until_the_record_is_too_long():
    model = linear(lambda x, p: p["a"] * x, 1.0, 1.0, 1.0, params={"a": st.uniform(0, 1)})
    y, grid = model.simulate(range(200), 0, params={"a": 0.8})["y"], np.linspace(0, 1, 501)
    mean, std = posterior(y, grid, grid, 0, 1, 1)
    est = Bootstrap(model, random_state=0).fit(y)
    assert abs(est.params_["a"] - mean) < std
    assert est.params_std_["a"] == pytest.approx(std, rel=0.4)
    assert len(np.unique(est.sample_params(200))) > 100
    assert est.ensemble_.sizes["member"] > 1000
    assert est.smooth(y[:60])["state_std"].min() > 0.3
    with pytest.raises(ValueError, match="too long for 30 particles"):
        est.set_params(n_particles=30).fit(y)


def test_a_state_that_rests_for_a_while_is_no_constant():
    model = linear(lambda x, p: x, lambda x, p, t: 1.0 * (t > 60), 1.0, 1.0)
    y = model.simulate(range(300), 0)["y"]
    exact = skda.KalmanFilter(model).fit(y).analysis_
    found = Bootstrap(model, n_particles=40, random_state=0).fit(y).analysis_
    assert abs((found["state"] - exact["state"]) / exact["state_std"]).mean() < 0.3


@pytest.mark.parametrize(
    "make",
    [
        Bootstrap,
        skda.AuxiliaryParticleFilter,
        skda.RegularizedParticleFilter,
        partial(skda.NestedParticleFilter, n_inner=20),
    ],
)
def test_both_signs_of_a_constant_parameter_stay_alive(make):
    model = linear(lambda x, p: x / 2 + p["a"] ** 2, 0.5, 0.5, 1.0, params={"a": st.uniform(-2, 4)})
    y, grid = model.simulate(range(150), 0, params={"a": 1.0})["y"], np.linspace(0, 2, 1001)
    mean, std = posterior(y, grid, 0.5, grid**2, 0.5, 0.5)
    draws = np.ravel(make(model, random_state=0).fit(y).sample_params(2000))
    assert (draws > 0).mean() == pytest.approx(0.5, abs=0.2)
    assert abs(abs(draws).mean() - mean) < 0.5 * std
    assert abs(draws).std() == pytest.approx(std, rel=0.25)


def test_the_nested_filter_outlasts_noisy_inner_filters_or_stops():
    model = linear(lambda x, p: p["a"] * x, 1.0, 0.5, 1.0, params={"a": st.uniform(0, 1)})
    y, grid = model.simulate(range(400), 0, params={"a": 0.8})["y"], np.linspace(0, 1, 501)
    mean, std = posterior(y, grid, grid, 0, 1, 0.5)
    est = skda.NestedParticleFilter(model, n_inner=8, random_state=0).fit(y)
    assert abs(est.params_["a"] - mean) < std
    assert est.params_std_["a"] == pytest.approx(std, rel=0.3)
    with pytest.raises(ValueError, match="too long for 40 particles"):
        est.set_params(n_particles=40).fit(y)


def test_paths_that_merge_keep_a_parameters_spread_or_stop():
    # The other two variables tell nothing of the parameter, but force a resampling at each row.
    def step(x, p):
        return torch.cat([0.2 * x[:1] + p["a"], 0 * x[1:]])

    sensor = skda.Sensor(noise_std=[1.0, 0.6, 0.6])
    model = linear(step, [0.3, 1.0, 1.0], sensor, 1.0, 3, params={"a": st.uniform(-1, 2)})
    y, grid = model.simulate(range(250), 0, params={"a": 0.3})["y"], np.linspace(-1, 1, 501)
    mean, std = posterior(y[:, 0], grid, 0.2, grid, 0.3, 1.0)
    est = skda.RaoBlackwellizedParticleFilter(model, random_state=0).fit(y)
    assert abs(est.params_["a"] - mean) < std
    assert est.params_std_["a"] == pytest.approx(std, rel=0.25)
    with pytest.raises(ValueError, match="too long for 100 particles"):
        est.set_params(n_particles=100).fit(y)


def test_paths_that_agree_on_a_parameter_may_merge():
    model = linear(lambda x, p: p["a"] * x, 1.0, 0.3, 1.0, params={"a": st.uniform(0, 1)})
    y, grid = model.simulate(range(100), 0, params={"a": 0.8})["y"], np.linspace(0, 1, 501)
    mean, std = posterior(y, grid, grid, 0, 1, 0.3)
    est = skda.RaoBlackwellizedParticleFilter(model, n_particles=100, random_state=0).fit(y)
    assert abs(est.params_["a"] - mean) < 0.6 * std
    assert est.params_std_["a"] == pytest.approx(std, rel=0.25)


def test_a_state_with_no_noise_stays_alive():
    model = linear(coasting, None, POSITION, 1.0, 2)
    y, est = model.simulate(range(60), 0)["y"], Bootstrap(model, n_particles=4000, random_state=0)
    assert_as_kalman(est, model, y, miss=1, spread=0.4)


def test_counts_stay_whole_through_a_wild_value_and_stop_at_many():
    def step(x, p, rng):
        moved = rng.binomial(x[0], 0.05)
        return torch.stack([x[0] - moved, x[1] + moved, moved])

    sensor = skda.Sensor(distribution=lambda x, p: torch.distributions.Poisson(x[2:] + 0.1))
    model = skda.StateSpaceModel(skda.Map(step), sensor, skda.Gaussian([400, 0, 20]))
    est = Bootstrap(model, n_particles=300, random_state=0)
    with pytest.warns(skda.FilterWarning, match="time 2 is out of the simulator's reach"):
        members = est.fit([20, 19, 300, 17, 16]).sample(100).values
    assert (members == members.round()).all() and (members[:, :2].sum(1) == 400).all()
    with pytest.raises(ValueError, match="cannot represent"), pytest.warns(skda.FilterWarning):
        est.fit([20] + [300] * 6)


@pytest.mark.parametrize(("size", "cause"), [(20, "tempered stages"), (40, "too large")])
def test_a_lost_update_stops_and_changes_nothing(size, cause):
    model = linear(damped, 1.0, 0.05, 1.0, size)
    est = Bootstrap(model, n_particles=100, random_state=0).fit(np.full((1, size), np.nan))
    before = est.analysis_
    with pytest.raises(ValueError, match=f"at time 1: too few.*{cause}"):
        est.partial_fit(np.zeros((1, size)))
    xr.testing.assert_identical(est.analysis_, before)


def test_the_published_filter_collapses_and_otherwise_draws_the_same():
    with pytest.warns(skda.FilterWarning, match="collapsed at time 0"):
        Bootstrap(PRECISE, method="published", random_state=0).fit([[1.0, 1.0]])
    model = linear(damped, 0.5, 1.0, 1.0)
    first, second = (
        Bootstrap(model, method=method, random_state=0).fit(np.sin(np.arange(30))).analysis_
        for method in ("adaptive", "published")
    )
    xr.testing.assert_equal(first, second)
