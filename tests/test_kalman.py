import numpy as np
import pytest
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
