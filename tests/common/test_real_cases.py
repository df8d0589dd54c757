"""Awkward but ordinary problems, against the Kalman filter or quadrature."""

import subprocess
import sys
from functools import partial

import numpy as np
import pandas as pd
import pytest
import scipy.stats as st
import torch
import xarray as xr
from estimators import FILTERS, NEURAL, over, with_unknown
from numpy.testing import assert_allclose
from references import grid_filter, random_walk

import skda

ACCURATE = {
    "sqrt": partial(skda.EnsembleKalmanFilter, n_members=3000),
    "score": partial(skda.EnsembleScoreFilter, n_members=3000),
    "augmented": with_unknown(partial(skda.AugmentedEnKF, n_members=3000)),
    "united": with_unknown(partial(skda.UnitedFilter, n_members=3000)),
    "bootstrap": partial(skda.BootstrapParticleFilter, n_particles=20_000),
    "auxiliary": partial(skda.AuxiliaryParticleFilter, n_particles=20_000),
    "regularized": partial(skda.RegularizedParticleFilter, n_particles=20_000),
    "nested": partial(skda.NestedParticleFilter, n_particles=50, n_inner=400),
    "neural": partial(skda.NeuralScoreFilter, n_members=3000, n_train_steps=1, learning_rate=1e-5),
}
KALMAN = {"kalman": skda.KalmanFilter}
NAN = np.nan


def plain_kalman(mean, cov, rows):
    """Each row is (F, shift, Q, H, R, y), with NaN in y for what is missing."""
    found = []
    for transition, shift, noise, operator, error, y in rows:
        mean, cov = transition @ mean + shift, transition @ cov @ transition.T + noise
        seen = ~np.isnan(y)
        operator, error = np.array(operator, float)[seen], error[np.ix_(seen, seen)]
        gain = cov @ operator.T @ np.linalg.inv(operator @ cov @ operator.T + error)
        mean, cov = mean + gain @ (y[seen] - operator @ mean), cov - gain @ operator @ cov
        found.append([mean, np.diag(cov).clip(min=0) ** 0.5])
    return np.swapaxes(found, 0, 1)


def assert_near(est, mean, std):
    assert_allclose(est.analysis_["state"], mean, atol=0.08)
    assert_allclose(est.analysis_["state_std"], std, atol=0.06)


@over(KALMAN, ACCURATE)
def test_inputs_time_singular_noise_a_known_component_and_gappy_correlated_sensors(make):
    noise, error = np.outer([0.5, 0.5, 0], [0.5, 0.5, 0]), np.array([[0.5, 0.3], [0.3, 0.4]])
    model = skda.StateSpaceModel(
        skda.Map(lambda x, p, t: (1 - t / 10) * x + p["push"], noise_cov=noise),
        {
            "pair": skda.Sensor(lambda x, p: x[:2], noise_cov=error),
            "sum": skda.Sensor(lambda x, p: x.sum(), noise_std="error"),
        },
        skda.Gaussian([0, 0, 1], std=[1, 1, 0]),
        t0=0,
        inputs=["push"],
    )
    y = np.array([[0.5, 0.1, NAN], [NAN, 0.9, 3.0], [NAN, NAN, NAN], [0.2, NAN, 1.0]])
    push, errors = np.array([0.0, 0.5, -0.5, 0.2]), np.array([NAN, 0.7, NAN, 1.5])
    variables = {
        "pair": (("time", "k"), y[:, :2]),
        "sum": ("time", y[:, 2]),
        "push": ("time", push),
        "error": ("time", errors),
    }
    operator = [[1, 0, 0], [0, 1, 0], [1, 1, 1]]
    rows = [
        (
            (1 - t / 10) * np.eye(3),
            push[t],
            noise,
            operator,
            np.pad(error, (0, 1)) + np.diag([0, 0, errors[t] ** 2]),
            y[t],
        )
        for t in range(4)
    ]
    est = make(model).fit(xr.Dataset(variables, {"time": [1, 2, 3, 4]}))
    assert_near(est, *plain_kalman(np.array([0, 0, 1]), np.diag([1, 1, 0]), rows))


@over(KALMAN, ACCURATE)
def test_stations_move_appear_and_vanish_under_a_numpy_simulator(make):
    model = skda.StateSpaceModel(
        skda.Map(skda.black_box(lambda x, p: np.roll(x, 1, 1), batched=True), noise_std=0.3),
        {"buoy": skda.Stations(noise_std=0.6)},
        skda.Gaussian(xr.DataArray(np.zeros(3), {"x": [0.0, 1.0, 2.0]}), std=1.0),
    )
    est, rows = make(model), []
    for time, (x, y) in enumerate([([0.5], [1.0]), ([0.75, 2.0], [0.5, -1.0]), ([1.9], [0.3])]):
        est.partial_fit(xr.DataArray(y, {"x": ("station", x), "time": time}, "station", "buoy"))
        operator = np.clip(1 - abs(np.subtract.outer(x, [0, 1, 2])), 0, 1)
        move = np.roll(np.eye(3), time > 0, 0)
        rows.append(
            (move, 0, 0.09 * np.eye(3) * (time > 0), operator, 0.36 * np.eye(len(y)), np.array(y))
        )
    assert_near(est, *plain_kalman(np.zeros(3), np.eye(3), rows))


@over(KALMAN, ACCURATE)
def test_an_angle_wraps(make):
    sensor = skda.Sensor(noise_std=0.2, period=2 * np.pi)
    model = skda.StateSpaceModel(skda.Map(lambda x, p: x), sensor, skda.Gaussian([3.0], std=0.2))
    assert_near(make(model).fit(3.4 - 2 * np.pi), [[3.2]], [[0.02**0.5]])


SCORE_FILTERS = {
    "covariance": partial(skda.EnsembleScoreFilter, n_members=3000),
    "diagonal": partial(skda.EnsembleScoreFilter, n_members=3000, prior_score="diagonal"),
    "neural": ACCURATE["neural"],
}
LIKELIHOODS = {
    "poisson": (
        lambda y, x, p: y * x - x.exp() - torch.lgamma(y + 1),
        lambda y, x: st.poisson.pmf(y, np.exp(x)),
        [4, 0, 7],
    ),
    "student": (
        lambda y, x, p: torch.distributions.StudentT(3.0).log_prob(y - x),
        lambda y, x: st.t.pdf(y - x, 3),
        [1.5, 60, 0.5],
    ),
}


@pytest.mark.slow
@over(SCORE_FILTERS)
@pytest.mark.parametrize("name", LIKELIHOODS)
@pytest.mark.parametrize("pointwise", [True, False])
@pytest.mark.filterwarnings("ignore:.*stalled")
def test_score_filters_take_counts_and_heavy_tails(make, name, pointwise):
    log_prob, density, y = LIKELIHOODS[name]
    sensor = skda.Sensor(log_prob=log_prob, pointwise=pointwise)
    model = skda.StateSpaceModel(
        skda.Map(lambda x, p: x, noise_std=0.3), sensor, skda.Gaussian([1.0], std=0.7)
    )
    grid, y = np.linspace(-5, 7, 800), np.array(y, float)[:, None]
    mean, std, _ = grid_filter(
        grid, st.norm.pdf(grid, 1, 0.7), st.norm.pdf(grid, grid[:, None], 0.3), density(y, grid)
    )
    result = make(model).fit(y).analysis_
    assert_allclose((result["state"][:, 0] - mean) / std, 0, atol=0.35)
    assert_allclose(result["state_std"][:, 0], std, rtol=0.3)


@over(FILTERS, NEURAL)
@pytest.mark.filterwarnings("ignore::skda.FilterWarning")
def test_bounded_states_stay_in_bounds(make):
    model = random_walk(bounds=(0, [1, np.inf])).set_params(
        dynamics__step=lambda x, p: x + torch.where(x < 0, NAN, 0)
    )
    model.set_params(initial=skda.Gaussian([0.5, 0.5], std=1.0))
    est = make(model).fit([[-1, -1], [3, 0], [0.5, 2]])
    for states in (est.analysis_["state"], est.sample(50), est.forecast([3])["state"]):
        assert states.min() >= 0 and states[..., 0].max() <= 1


@over(FILTERS, NEURAL)
def test_the_gross_error_check_equals_leaving_the_value_out(make):
    model = random_walk(sensor=skda.Sensor(noise_cov=[[1, 0.5], [0.5, 1]]))
    y = model.simulate(range(5), random_state=0)["y"]
    y[2, 1] = 999
    est = make(model, outlier_threshold=6).fit(y)
    assert est.outliers_.iloc[:, :4].values.tolist() == [[2, "y", 1, 999]]
    assert est.analysis_["n_outliers"].values.tolist() == [0, 0, 1, 0, 0]
    assert_allclose(
        est.analysis_["state"], make(model).fit(y.where(y < 999)).analysis_["state"], atol=1e-3
    )


@over(FILTERS, without=["score", "diagonal", "united", "samples"])
@pytest.mark.parametrize("threshold", [None, 3])
@pytest.mark.filterwarnings("ignore:.*(collapsed|far outside an earlier interval)")
def test_a_filter_that_has_lost_the_data_says_so(make, threshold):
    with pytest.warns(skda.FilterWarning, match="diverged"):
        make(random_walk(0.01), outlier_threshold=threshold).fit(np.outer(np.arange(25.0), [3, 3]))


@pytest.mark.slow
def test_weekly_co2_with_its_gaps():
    from statsmodels.datasets import co2

    weekly = co2.load_pandas().data[:400]
    trend = skda.SDE(lambda x, p: torch.stack([x[1], 0 * x[1]]), noise_std=[0.1, 0.1], dt=1)
    sensors = {"co2": skda.Sensor(lambda x, p: x[0], noise_std=0.3)}
    model = skda.StateSpaceModel(trend, sensors, skda.Gaussian([316, 0], std=1), time_unit="7D")
    full, sparse = (skda.KalmanFilter(model).fit(data) for data in (weekly, weekly.dropna()))
    assert weekly["co2"].isna().any() and full.log_likelihood_ == pytest.approx(
        sparse.log_likelihood_
    )
    assert pd.Timestamp(full.state_["time"].item()) == weekly.index[-1]


LIMITS = """
import resource, numpy as np, skda
resource.setrlimit(resource.RLIMIT_DATA, (3 * 2**30,) * 2)
big = skda.Gaussian(np.zeros(10**6), std=1.0)
model = skda.StateSpaceModel(skda.Map(lambda x, p: x), skda.Sensor(noise_std=1.0), big)
for est in (
    skda.KalmanFilter(model),
    skda.NeuralScoreFilter(model),
    skda.EnsembleKalmanFilter(model, n_members=2, localization_radius=1e5),
    skda.BootstrapParticleFilter(model, n_particles=10**6),
    skda.EnsembleScoreFilter(model, n_members=10**6),
):
    try:
        est.fit(np.zeros((1, 10**6)))
    except ValueError as error:
        print(error)
    else:
        print("ran")
"""


@pytest.mark.skipif(sys.platform != "linux", reason="needs a memory cap")
@pytest.mark.slow
def test_requests_past_a_limit_are_refused_within_a_memory_cap():
    result = subprocess.run(
        [sys.executable, "-c", LIMITS], capture_output=True, text=True, check=True
    )
    assert result.stdout.count("limit") == 4 and result.stdout.splitlines()[2] == "ran"
