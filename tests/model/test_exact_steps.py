"""Steps that know their length, the stiff scheme, and values with no noise."""

import numpy as np
import pandas as pd
import pytest
import scipy.stats as st
import torch
import xarray as xr
from estimators import gaussian_prior, small_prior
from hypothesis import given
from hypothesis import strategies as hs
from numpy.testing import assert_allclose
from references import OPERATOR, linear_data, linear_model, random_walk, stay
from scipy.integrate import solve_ivp
from scipy.linalg import expm, solve_continuous_lyapunov

import skda


def track(lengths=None, **options):
    def step(x, p, dt):
        if lengths is not None:
            lengths.add(round(dt.item(), 9))
        return [x[0] + dt * x[1], x[1]]

    def noise(x, p, dt):
        return 0.3 * torch.tensor([[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]])

    return skda.StateSpaceModel(
        skda.Map(step, noise_cov=noise, **options),
        skda.Sensor(lambda x, p: x[0], noise_std=2.0),
        skda.Gaussian([0.0, 1.0], std=[5.0, 0.5]),
        t0=0,
    )


def exact_track(y):
    """The integrated Wiener process as a Gaussian process: its means, spreads and evidence."""
    t = y.index.values
    early, late = np.minimum.outer(t, t), np.maximum.outer(t, t)
    cov = 25 + 0.25 * np.outer(t, t) + 0.3 * early**2 * (3 * late - early) / 6
    total = cov + 4 * np.eye(len(t))
    gain = np.linalg.solve(total, cov).T
    return (
        t + gain @ (y - t),
        np.diag(cov - gain @ cov) ** 0.5,
        st.multivariate_normal(t, total).logpdf(y),
    )


def fixes(gaps):
    times = np.cumsum(gaps)
    return pd.Series(times + 3 * np.sin(times), pd.Index(times, name="time"))


@given(hs.lists(hs.floats(0.01, 30), min_size=2, max_size=5))
def test_a_track_takes_one_step_for_each_fix_and_equals_the_closed_form(gaps):
    y, lengths = fixes(gaps), set()
    est = skda.KalmanFilter(track(lengths)).fit(y)
    mean, std, evidence = exact_track(y)
    assert_allclose(sorted(lengths), np.unique(np.diff(y.index, prepend=0).round(9)))
    assert est.log_likelihood_ == pytest.approx(evidence, rel=1e-9)
    smoothed = est.smooth(y)
    assert_allclose(smoothed["state"][:, 0], mean, rtol=1e-8)
    assert_allclose(smoothed["state_std"][:, 0], std, rtol=1e-7)


def test_a_longest_step_cuts_any_gap_and_dates_give_its_length():
    y, lengths = fixes([0.5, 4.5, 2.0]), set()
    dated = y.set_axis(pd.Timestamp("2024") + pd.to_timedelta(y.index, "min"))
    model = track(lengths, dt=2).set_params(t0="2024-01-01", time_unit="1min")
    assert skda.KalmanFilter(model).fit(dated).log_likelihood_ == pytest.approx(exact_track(y)[2])
    assert lengths == {0.5, 1.5, 2.0}
    with pytest.raises(ValueError, match="time_unit"):
        skda.KalmanFilter(track().set_params(t0=None)).fit(dated)
    with pytest.raises(ValueError, match="Give the Map a dt"):
        skda.ScoreBasedDA(track(), prior=small_prior()).fit(y)


def test_members_draw_the_noise_that_a_function_gives():
    y = fixes([0.5, 4.5, 2.0])
    mean, std, _ = exact_track(y)
    est = skda.BootstrapParticleFilter(track(), n_particles=20_000, random_state=0).fit(y)
    paths = est.sample_trajectories(y, 4000)["state"][..., 0]
    assert_allclose(paths.mean("sample"), mean, atol=0.12)
    assert_allclose(paths.std("sample"), std, rtol=0.06)
    est.set_params(model__initial__std=0)
    free = est.fit(pd.Series([np.nan], pd.Index([3.0], name="time"))).ensemble_
    assert_allclose(np.cov(free.T), [[2.7, 1.35], [1.35, 0.9]], rtol=0.05)


def test_a_noise_function_that_gives_no_covariance_is_refused():
    for matrix, message in (([[1.0, 2], [2, 1]], "no covariance matrix"), ([1.0, 1], "shape")):
        model = track().set_params(dynamics__noise_cov=lambda x, p, m=matrix: torch.tensor(m))
        with pytest.raises(ValueError, match=message):
            model.simulate([1.0])


def test_the_stiff_scheme_is_exact_for_a_linear_drift_at_any_step():
    drift, noise = np.array([[-1e4, 1e4], [0.2, -0.5]]), np.array([[4.0, 0.5], [0.5, 1.0]])
    model = skda.StateSpaceModel(
        skda.SDE(lambda x, p: drift @ x, noise_cov=noise, dt=1, scheme="stiff"),
        skda.Sensor(noise_std=1.0),
        skda.Gaussian([5.0, 1.0]),
        t0=0,
    )
    flow, steady = expm(2 * drift), solve_continuous_lyapunov(drift, -noise)
    cov, nothing = steady - flow @ steady @ flow.T, {"time": 2, "y": [np.nan] * 2}
    est = skda.KalmanFilter(model).partial_fit(nothing)
    assert_allclose(est.state_, flow @ [5, 1], rtol=1e-5)
    assert_allclose(est.covariance_, cov, rtol=1e-5)
    est = skda.EnsembleKalmanFilter(model, n_members=2000, random_state=0).partial_fit(nothing)
    assert_allclose(np.cov(est.ensemble_.T), cov, rtol=0.1)


def test_the_stiff_scheme_follows_a_forced_nonlinear_drift():
    def drift(x, p, t):
        return [1e3 * (x[1] ** 2 - x[0]), torch.sin(t) - x[0] * x[1]]

    def truth(t, x):
        return [1e3 * (x[1] ** 2 - x[0]), np.sin(t) - x[0] * x[1]]

    exact = solve_ivp(truth, (0, 2), [1, 1], "Radau", rtol=1e-10, atol=1e-12).y[:, -1]
    model = random_walk(t0=0).set_params(initial=skda.Gaussian([1.0, 1.0]))
    errors = [
        np.abs(
            model.set_params(dynamics=skda.SDE(drift, dt=dt, scheme="stiff")).simulate([2])["truth"]
            - exact
        ).max()
        for dt in (0.1, 0.05)
    ]
    assert errors[1] < 2e-3 and errors[0] > 3 * errors[1]
    with pytest.warns(skda.FilterWarning, match="two steps of half"):
        model.set_params(dynamics__dt=3).simulate([3])


@pytest.mark.parametrize(
    "noise",
    [
        {"noise_std": [0.0, 0.5]},
        {"noise_cov": np.diag([0.0, 0.25])},
        {"noise_std": lambda x, p: torch.tensor([0.0, 0.5])},
    ],
    ids=["std", "cov", "function"],
)
def test_exact_values_are_the_limit_of_sharp_ones(noise):
    y = linear_data()
    exact, sharp = (
        skda.KalmanFilter(linear_model())
        .set_params(model__sensors__y=skda.Sensor(lambda x, p: OPERATOR @ x, **own))
        .fit(y)
        for own in (noise, {"noise_std": [1e-7, 0.5]})
    )
    assert exact.log_likelihood_ == pytest.approx(sharp.log_likelihood_, abs=1e-6)
    for found, limit in ((exact.analysis_, sharp.analysis_), (exact.smooth(y), sharp.smooth(y))):
        xr.testing.assert_allclose(found, limit, atol=1e-6)
    assert (exact.analysis_["state_std"][:, 0].where(y[:, 0].notnull(), 0) == 0).all()


def test_an_autoregression_seen_exactly_has_the_likelihood_and_gradient_of_its_steps():
    y, a = np.array([[0.5, 1.0], [0.9, np.nan], [-0.3, 2.0]]), torch.tensor(0.6, requires_grad=True)
    model = skda.StateSpaceModel(
        skda.Map(lambda x, p: p["a"] * x, noise_std=1.0),
        skda.Sensor(noise_std=0.0),
        skda.Gaussian([0.0], std=1.0),
        {"a": 0.6},
        independent="site",
    )
    found = skda.log_likelihood(
        skda.KalmanFilter(model), xr.DataArray(y, dims=("time", "site")), {"a": a}
    )
    means = torch.stack([0 * a, 0.5 * a, 0.9 * a, 0 * a, a**2])
    stds = torch.cat([torch.ones(4), (1 + a[None] ** 2).sqrt()])
    exact = (
        torch.distributions.Normal(means, stds).log_prob(torch.tensor([0.5, 0.9, -0.3, 1, 2])).sum()
    )
    assert found.item() == pytest.approx(exact.item())
    assert torch.autograd.grad(found, a)[0].item() == pytest.approx(
        torch.autograd.grad(exact, a)[0].item(), rel=1e-5
    )


@pytest.mark.parametrize("operator", [None, lambda x, p: 0.3 * x[0] + 0.7 * x[1]])
def test_an_exact_value_that_is_known_adds_nothing_and_may_not_change(operator):
    model = random_walk(None, skda.Sensor(operator, noise_std=0.0)).set_params(initial__std=1e3)
    value = [0.1, 0.7] if operator is None else 0.1
    est = skda.KalmanFilter(model).fit([value] * 3)
    assert_allclose(est.analysis_["log_likelihood"][1:], 0, atol=1e-9)
    with pytest.raises(ValueError, match="contradicts"):
        est.partial_fit(np.add(value, 1e-3))
    with pytest.raises(ValueError, match="Only KalmanFilter takes exact values"):
        skda.EnsembleKalmanFilter(model).fit([value])


@pytest.mark.slow
def test_a_trained_prior_needs_no_dynamics():
    model = skda.StateSpaceModel(
        skda.Map(stay, noise_std=1.0, dt=1),
        skda.Sensor(noise_std=0.3),
        skda.Gaussian([0.0], std=2.0),
    )
    prior, y = (
        gaussian_prior(5, length=5).fit(model),
        pd.Series([1.0, 3.0], pd.Index([0, 2], name="time")),
    )
    runs = [
        skda.ScoreBasedDA(model, prior=prior, n_steps=16, random_state=0)
        .set_params(model__dynamics=dynamics)
        .fit(y)
        .forecast([4])
        for dynamics in (model.dynamics, None)
    ]
    assert runs[0].identical(runs[1])
    with pytest.raises(ValueError, match="dynamics=None"):
        skda.KalmanFilter(model).fit(y)
