from functools import partial

import numpy as np
import pytest
import scipy.stats as st
import torch
import xarray as xr
from numpy.testing import assert_allclose
from references import grid_filter, joint_posterior, linear_data, linear_model, random_walk

import skda

GAUSSIAN_FILTERS = {
    "sqrt": skda.EnsembleKalmanFilter,
    "perturbed": partial(skda.EnsembleKalmanFilter, method="perturbed"),
    "local": partial(skda.EnsembleKalmanFilter, localization_radius=100),
    "score": skda.EnsembleScoreFilter,
}


def one_update(operator, noise_std, mean, std):
    sensor = skda.Sensor(lambda x, p: operator(x), noise_std=noise_std, pointwise=True)
    return skda.StateSpaceModel(skda.Map(lambda x, p: x), sensor, skda.Gaussian([mean], std=std))


@pytest.mark.parametrize("name", GAUSSIAN_FILTERS)
def test_large_ensembles_converge_to_the_exact_posterior(name):
    y = linear_data()
    means, covariances, evidence = joint_posterior(y)
    est = GAUSSIAN_FILTERS[name](linear_model(), n_members=20_000, random_state=0).fit(y)
    assert_allclose(est.state_, means[-1], atol=0.03)
    assert_allclose(np.cov(est.ensemble_.T), covariances[-1], atol=0.025)
    assert est.log_likelihood_ == pytest.approx(evidence, abs=0.15)


@pytest.mark.parametrize("prior_score", ["covariance", "diagonal"])
def test_independent_states_match_the_kalman_filter(prior_score):
    model = random_walk()
    data = model.simulate(range(15), random_state=0)
    exact = skda.KalmanFilter(model).fit(data).analysis_
    est = skda.EnsembleScoreFilter(model, n_members=10_000, prior_score=prior_score, random_state=0)
    for name in ("state", "state_std", "log_likelihood"):
        assert_allclose(est.fit(data).analysis_[name], exact[name], atol=0.06)


@pytest.mark.parametrize("prior_score", ["covariance", "diagonal"])
@pytest.mark.parametrize(
    ("operator", "noise_std", "mean", "std", "y"),
    [
        (torch.atan, 0.05, 1.0, 1.0, 0.2),
        (lambda x: x**3, 1.0, 2.0, 0.7, 25.0),
        (torch.exp, 0.3, 0, 1, 3),
    ],
)
def test_nonlinear_updates_match_quadrature(prior_score, operator, noise_std, mean, std, y):
    grid = np.linspace(-6, 8, 20_001)
    likelihood = st.norm(operator(torch.from_numpy(grid)).numpy(), noise_std).pdf(y)
    (exact,), (exact_std,), _ = grid_filter(grid, st.norm(mean, std).pdf(grid), None, [likelihood])
    model = one_update(operator, noise_std, mean, std)
    est = skda.EnsembleScoreFilter(model, n_members=4000, prior_score=prior_score, random_state=0)
    state, state_std = est.fit([y]).predict(return_std=True)
    assert abs(state.item() - exact) < 0.25 * exact_std
    assert state_std.item() == pytest.approx(exact_std, rel=0.2)


@pytest.mark.parametrize("prior_score", ["covariance", "diagonal"])
@pytest.mark.parametrize("operator", [torch.square, lambda x: x.clamp(min=0, max=0)])
def test_a_stalled_update_warns(operator, prior_score):
    est = skda.EnsembleScoreFilter(
        one_update(operator, 0.01, 0.0, 1.0),
        n_members=2000,
        prior_score=prior_score,
        random_state=0,
    )
    with pytest.warns(skda.FilterWarning, match="stalled"):
        est.fit([1.0])


@pytest.mark.parametrize("prior_score", ["covariance", "diagonal"])
def test_shock_recovery_follows_a_jump_and_rests_otherwise(prior_score):
    model = random_walk(0.05)
    y = model.simulate(range(60), random_state=0)["y"]
    y[50:, 0] += 40
    est = skda.EnsembleScoreFilter(model, prior_score=prior_score, random_state=0).fit(y)
    assert abs(est.analysis_["state"][51, 0] - y[51, 0]) < 2
    assert not est.analysis_["shocked"][:51].any()


def test_divergence_warns():
    y = np.arange(30.0)[:, None] * [20, 20]
    with pytest.warns(skda.FilterWarning, match="diverged"):
        skda.EnsembleKalmanFilter(random_walk(0.01), random_state=0).fit(y)


def test_inflation_multiplies_the_forecast_anomalies():
    members = xr.DataArray([[-1.0], [0.0], [1.0]], dims=("member", "x"))
    model = skda.StateSpaceModel(skda.Map(lambda x, p: x), skda.Sensor(noise_std=2.0), members)
    diagonal = partial(skda.EnsembleScoreFilter, prior_score="diagonal")
    for make in (skda.EnsembleKalmanFilter, skda.EnsembleScoreFilter, diagonal):
        state, std = make(model, n_members=3, inflation=2.0).fit([1.0]).predict(return_std=True)
        assert_allclose([state.item(), std.item() ** 2], [0.5, 2.0])


@pytest.mark.parametrize("make", [skda.EnsembleKalmanFilter, skda.EnsembleScoreFilter])
@pytest.mark.parametrize("size", [30, 600])
def test_an_observation_reaches_up_to_the_radius_around_the_ring(make, size):
    model = skda.systems.lorenz96(size).set_params(t0=None)
    y = np.full((1, size), np.nan)
    y[0, 1] = model.initial.mean[1] + 1
    est = make(model, localization_radius=4, inflation=1.0, random_state=0).fit(y)
    moved = np.flatnonzero(abs(est.state_.values - model.initial.mean) > 1e-9)
    assert moved.tolist() == [0, 1, 2, 3, 4, size - 2, size - 1]


def test_the_score_filter_of_a_small_state_gives_the_tapered_kalman_update():
    size, rng = 240, np.random.default_rng(0)
    members = xr.DataArray(rng.standard_normal((10, size)), dims=("member", "x"))
    model = skda.StateSpaceModel(skda.Map(lambda x, p: x), skda.Sensor(noise_std=0.5), members)
    y = rng.standard_normal(size)
    options = {"localization_radius": 4, "inflation": 1.0, "shock_recovery": False}
    est = skda.EnsembleScoreFilter(model, n_members=10, **options).fit(y[None])
    # The Gaspari-Cohn function at a quarter, a half and three quarters of its radius.
    taper = np.array([1, 263 / 384, 5 / 24, 19 / 1152, 0])[
        abs(np.subtract.outer(*[np.arange(size)] * 2)).clip(max=4)
    ]
    mean, cov = members.values.mean(0), taper * np.cov(members.values.T)
    exact = mean + cov @ np.linalg.solve(cov + 0.25 * np.eye(size), y - mean)
    assert_allclose(est.state_, exact, atol=2e-3)


def test_auto_keeps_the_covariance_for_a_large_state_seen_whole():
    size = 20_100
    model = random_walk().set_params(initial=skda.Gaussian(np.zeros(size), std=1.0))
    y = np.random.default_rng(0).standard_normal((2, size))
    y[1, ::2] = np.nan
    est = skda.EnsembleScoreFilter(model, n_members=8, localization_radius=3, random_state=0).fit(y)
    assert est.analysis_["localization_radius"].values.tolist() == [3, 3]


@pytest.mark.parametrize("batch_size", [1, 5])
def test_the_published_filter_follows_the_data_by_its_damping(batch_size):
    model = one_update(lambda x: x, 0.2, 0.0, 0.5)
    options = {"prior_score": "samples", "n_steps": 100, "batch_size": batch_size}
    est = skda.EnsembleScoreFilter(model, n_members=200, random_state=0, **options)
    assert est.fit([1.0]).state_.item() > 0.4
    assert abs(est.set_params(damping=lambda t: 0.0).fit([1.0]).state_.item()) < 0.1


def test_the_published_filter_warns_when_its_steps_are_too_coarse():
    est = skda.EnsembleScoreFilter(
        one_update(lambda x: x, 0.01, 0, 1), prior_score="samples", n_steps=100
    )
    with pytest.warns(skda.FilterWarning, match="Raise n_steps"):
        est.fit([1.0])
