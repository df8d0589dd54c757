import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as hs
from numpy.testing import assert_allclose
from references import TRANSITION, joint_posterior, linear_data, linear_model, nile

import skda


def test_nile_reference_values():
    model, flow = nile()
    est = skda.KalmanFilter(model).fit(flow)
    last = est.analysis_.sel(time=1970)
    assert est.log_likelihood_ == pytest.approx(-641.585578, rel=1e-6)
    assert last["state"].item() == pytest.approx(798.3703, rel=1e-6)
    assert last["state_std"].item() ** 2 == pytest.approx(4032.158, rel=1e-6)


@pytest.mark.parametrize("black_box", [False, True])
def test_filter_and_smoother_equal_direct_conditioning(black_box):
    model, y = linear_model(), linear_data()
    if black_box:
        model.set_params(dynamics__step=skda.black_box(lambda x, p: TRANSITION @ x))
    means, covariances, evidence = joint_posterior(y)
    est = skda.KalmanFilter(model).fit(y)
    assert est.log_likelihood_ == pytest.approx(evidence, rel=1e-8)
    assert_allclose(est.covariance_, covariances[-1], atol=1e-8)
    smoothed = est.smooth(y)
    assert_allclose(smoothed["state"], means, atol=1e-8)
    assert_allclose(smoothed["state_std"] ** 2, np.einsum("kii->ki", covariances), atol=1e-8)


@pytest.mark.parametrize(("scheme", "tolerance"), [("rk4", 1e-4), ("euler", 2e-2)])
def test_irregular_gaps_follow_the_ornstein_uhlenbeck_solution(scheme, tolerance):
    dynamics = skda.SDE(lambda x, p: -x, noise_std=0.5, dt=0.01, scheme=scheme)
    model = skda.StateSpaceModel(dynamics, skda.Sensor(noise_std=1), skda.Gaussian([2.0]), t0=0)
    times = np.array([0.137, 0.5, 2.0])
    result = skda.KalmanFilter(model).fit({"time": 0.05, "y": np.nan}).forecast(times)
    assert_allclose(result["state"][:, 0], 2 * np.exp(-times), rtol=tolerance)
    assert_allclose(result["state_std"][:, 0] ** 2, (1 - np.exp(-2 * times)) / 8, rtol=tolerance)


def test_extended_filter_tracks_lorenz63():
    model = skda.systems.lorenz63(noise_std=0.5, dt=0.025)
    data = model.simulate(0.05 * np.arange(1, 101), random_state=0)
    result = skda.KalmanFilter(model).fit(data).analysis_
    error = skda.metrics.rmse(result["state"], data["truth"])
    assert error < 0.7
    assert 0.6 < skda.metrics.spread(result["state_std"]) / error < 1.6


def test_samples_have_the_posterior_covariance():
    est = skda.KalmanFilter(linear_model(), random_state=0).fit(linear_data())
    assert_allclose(np.cov(est.sample(40_000).T), est.covariance_, atol=0.02)


def least_squares(transition, noise_root, operator, prior_std, y):
    """Smoothed means and standard deviations from one regression on the first state and noises."""
    n, (size, rank) = len(y), noise_root.shape
    paths = [np.eye(size, size + (n - 1) * rank)]
    for k in range(n - 1):
        paths.append(transition @ paths[-1])
        paths[-1][:, size + k * rank : size + (k + 1) * rank] += noise_root
    seen = ~np.isnan(y)
    prior = np.diag(np.r_[np.full(size, 1 / prior_std), np.ones((n - 1) * rank)])
    solve = np.linalg.pinv(np.vstack([(operator @ np.array(paths))[seen], prior]), rcond=0)
    spread = np.array(paths) @ solve
    return spread[:, :, : seen.sum()] @ y[seen], np.linalg.norm(spread, axis=2)


def smoothed(transition, noise_root, operator, prior_std, y, **options):
    model = skda.StateSpaceModel(
        skda.Map(lambda x, p: transition @ x, noise_cov=noise_root @ noise_root.T),
        skda.Sensor(lambda x, p: operator @ x, noise_std=1.0),
        skda.Gaussian(np.zeros(len(transition)), std=prior_std),
    )
    return skda.KalmanFilter(model, **options).fit(y).smooth(y)


SYSTEMS = {
    "exchange": [[0.9, 0.1], [0.4, 0.6]],
    "trend": [[1, 1], [0, 1]],
    "acceleration": [[1, 1, 0.5], [0, 1, 1], [0, 0, 1]],
    "delay": [[0, 1, 0], [0, 0, 1], [0, 0, 0]],
    "growth and decay": [[1.1, 0.3], [0, 0.1]],
}


@pytest.mark.slow
@pytest.mark.parametrize("prior_std", [1.0, 1e6])
@pytest.mark.parametrize("noise", [0, 1e-6, 0.3])
@pytest.mark.parametrize("name", SYSTEMS)
@pytest.mark.filterwarnings("ignore:.*diverged")  # the data need not suit the model
def test_the_smoother_equals_least_squares_with_singular_noise_and_vague_priors(
    name, noise, prior_std
):
    transition = np.array(SYSTEMS[name], float)
    y = 10 + np.random.default_rng(0).normal(size=40)
    y[[0, 7, 8]] = np.nan
    root = noise * np.linspace(0.5, 1, len(transition))[:, None]
    problem = transition, root, np.eye(len(transition))[0], prior_std, y
    mean, std = least_squares(*problem)
    result = smoothed(*problem)
    assert (abs(result["state"] - mean) <= 1e-5 * std + 1e-8).all()
    assert_allclose(result["state_std"], std, rtol=1e-5, atol=1e-8)


@pytest.mark.slow
@given(hs.integers(0, 10**6), hs.integers(1, 4), hs.sampled_from([0.0, 1.0]))
def test_the_smoother_equals_least_squares_on_any_stable_model(seed, size, noise):
    rng = np.random.default_rng(seed)
    transition = rng.normal(size=(size, size))
    transition /= abs(np.linalg.eigvals(transition)).max()
    root, y = noise * rng.normal(size=(size, 1)), rng.normal(size=25)
    problem = transition, root, rng.normal(size=size), 1e4, y
    mean, std = least_squares(*problem)
    assert_allclose(smoothed(*problem)[["state", "state_std"]].to_array(), [mean, std], 1e-4, 1e-6)


def test_single_precision_smooths_a_wide_prior_and_says_when_it_cannot():
    y = np.arange(20.0) + np.random.default_rng(0).normal(size=20)
    problem = np.array(SYSTEMS["trend"], float), np.zeros((2, 1)), np.array([1.0, 0])
    mean, std = least_squares(*problem, 1e4, y)
    result = smoothed(*problem, 1e4, y, dtype="float32")
    assert_allclose(result["state"], mean, atol=0.02)
    assert_allclose(result["state_std"], std, rtol=0.02)
    with pytest.warns(skda.FilterWarning, match="float64"):
        smoothed(*problem, 1e8, y, dtype="float32")


def test_inflation_is_smoothed_as_model_noise():
    model = skda.StateSpaceModel(
        skda.Map(lambda x, p: x), skda.Sensor(noise_std=1.0), skda.Gaussian([0.0], std=0.5)
    )
    first = skda.KalmanFilter(model, inflation=2).fit([0.0, 3.0]).smooth([0.0, 3.0]).isel(time=0)
    # After the first value the variance is 1/2, and the second has 4 * 1/2 + 1 around it.
    assert_allclose([first["state"].item(), first["state_std"].item() ** 2], [0.5, 0.5 - 0.25 / 3])


def test_a_first_ensemble_gives_its_covariance():
    members = xr.DataArray([[0.0, 1, 5], [2, 0, 5]], dims=("member", "x"))
    est = skda.KalmanFilter(linear_model().set_params(initial=members)).fit([np.nan] * 2)
    assert_allclose(est.covariance_, np.cov(members.T), atol=1e-12)
