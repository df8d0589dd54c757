"""Each paper's preset beside the paper's equations, written out in NumPy.

The two draw different random numbers, so they are compared in distribution.
"""

from functools import partial

import numpy as np
import pytest
import scipy.stats as st
import torch
import xarray as xr
from estimators import gaussian_prior
from numpy.testing import assert_allclose
from scipy.special import softmax

import skda

NAN = np.nan
pytestmark = pytest.mark.filterwarnings("ignore::skda.FilterWarning")


def still(members, sensor):
    initial = xr.DataArray(members[:, None], dims=("member", "x"))
    return skda.StateSpaceModel(skda.Map(lambda x, p: x), sensor, initial)


def two_modes(n):
    return np.random.default_rng(0).normal(np.where(np.arange(n) % 3, 1.0, -1.0), 0.1)


def assert_same_distribution(found, expected):
    assert st.ks_2samp(np.ravel(found), expected).pvalue > 1e-3


# Bao, Zhang and Zhang. The numbers are those of the United Filter paper's equations.


def reverse_sde(prior_score, gradient, n, n_steps, rng):
    """Equations 8 and 12, from one step short of the singularity at t = 1."""
    z, dt = rng.standard_normal(n), 1 / n_steps
    for t in 1 - dt * np.arange(1, n_steps):
        b = -1 / (1 - t)
        sigma2 = 2 * t - 2 * b * t**2
        score = prior_score(z, t) + (1 - t) * gradient(z)
        z = z - (b * z - sigma2 * score) * dt + np.sqrt(sigma2 * dt) * rng.standard_normal(n)
    return z


def sample_score(members, batch_size, rng):
    """Equation 11."""
    others = rng.integers(len(members), size=(len(members), batch_size - 1))
    batch = np.column_stack([members, members[others]])

    def score(z, t):
        offsets = z[:, None] - (1 - t) * batch
        return (-offsets / t**2 * softmax(-(offsets**2) / (2 * t**2), 1)).sum(1)

    return score


@pytest.mark.parametrize("batch_size", [2, 20])
def test_the_ensemble_score_filter_on_the_straight_schedule(batch_size):
    members, rng = two_modes(1000), np.random.default_rng(1)
    expected = reverse_sde(
        sample_score(members, batch_size, rng),
        lambda z: (-0.5 - np.arctan(z)) / (1 + z**2) / 0.4**2,
        1000,
        40,
        rng,
    )
    model = still(members, skda.Sensor(lambda x, p: torch.atan(x), noise_std=0.4))
    options = {"prior_score": "samples", "schedule": "straight", "n_steps": 40}
    est = skda.EnsembleScoreFilter(model, batch_size=batch_size, random_state=0, **options)
    assert_same_distribution(est.fit([-0.5]).ensemble_, expected)


def united_filter(y, batch_size, n_members, n_particles, n_iterations, jitter, rng):
    """Algorithm 1, for ``x' = gamma + sin x + N(0, 0.5^2)`` and ``y = x + N(0, 0.3^2)``."""
    members, particles = rng.normal(0, 0.5, n_members), rng.normal(0, 1, n_particles)

    def state_step(value):
        forecast = rng.normal(particles.mean() + np.sin(members), 0.5)
        score = sample_score(forecast, batch_size, rng)
        return reverse_sde(score, lambda z: (value - z) / 0.3**2, n_members, 30, rng)

    for value in y:
        for _ in range(n_iterations):
            state, particles = state_step(value).mean(), rng.normal(particles, jitter)
            misses = rng.normal(particles + np.sin(members.mean()), 0.5) - state
            particles = rng.choice(particles, n_particles, p=softmax(-(misses**2) / 0.5))
        members = state_step(value)
    return members.mean(), members.std(), particles.mean(), particles.std()


@pytest.mark.parametrize("batch_size", [2, 10])
def test_the_whole_united_filter(batch_size):
    sizes = {"n_members": 1000, "n_particles": 20_000, "n_iterations": 2, "jitter": 0.2}
    expected = united_filter([1.0, 2.0], batch_size, **sizes, rng=np.random.default_rng(0))
    model = skda.StateSpaceModel(
        skda.Map(lambda x, p: p["gamma"] + torch.sin(x), noise_std=0.5),
        skda.Sensor(noise_std=0.3),
        skda.Gaussian([0.0], std=0.5),
        {"gamma": st.norm(0, 1)},
    )
    est = skda.UnitedFilter(
        model, method="published", n_steps=30, batch_size=batch_size, random_state=0, **sizes
    ).fit([NAN, 1.0, 2.0])
    last = est.analysis_[["state", "state_std", "params", "params_std"]].isel(time=-1)
    assert_allclose([value.item() for value in last.values()], expected, atol=0.06)


def test_the_trained_score_filter_on_a_gaussian_forecast():
    """The data is a shock, and the state is far from standard."""
    members = st.norm(3, 0.4).ppf((np.arange(2000) + 0.5) / 2000)
    expected = reverse_sde(
        lambda z, t: ((1 - t) * 3 - z) / ((1 - t) ** 2 * 0.4**2 + t**2),
        lambda z: (7 - z) / 0.5**2,
        2000,
        100,
        np.random.default_rng(0),
    )
    untrained = {"n_train_steps": 1, "learning_rate": 1e-9, "random_state": 0}
    model = still(members, skda.Sensor(noise_std=0.5))
    est = skda.NeuralScoreFilter(model, method="published", n_steps=100, **untrained)
    assert_same_distribution(est.fit([7.0]).ensemble_, expected)
    assert_same_distribution(est.sample(1000), expected)


def test_the_trained_score_filter_learns_the_score_of_two_modes():
    members, rng = 0.5 * two_modes(1000), np.random.default_rng(1)
    exact = sample_score(members, 100, rng)
    expected = reverse_sde(exact, lambda z: (-0.5 - z) / 0.7**2, 1000, 100, rng)
    model = still(members, skda.Sensor(noise_std=0.7))
    options = {"n_steps": 100, "n_train_steps": 100, "random_state": 0}
    found = skda.NeuralScoreFilter(model, method="published", **options).fit([-0.5]).ensemble_
    assert st.wasserstein_distance(found.values.ravel(), expected) < 0.05


@pytest.mark.parametrize(
    "make",
    [
        partial(skda.EnsembleScoreFilter, prior_score="samples", schedule="straight", batch_size=5),
        partial(skda.NeuralScoreFilter, method="published", n_train_steps=1),
    ],
)
def test_a_published_update_that_blows_up_names_the_way_out(make):
    est = make(still(two_modes(20), skda.Sensor(noise_std=1e-3)))
    with pytest.raises(FloatingPointError, match=r"published update blew up.*Raise n_steps"):
        est.fit([1.0])


def test_the_straight_schedule_refuses_a_batch_that_would_ignore_the_data():
    model = still(two_modes(20), skda.Sensor(noise_std=1.0))
    with pytest.raises(ValueError, match="would ignore the data"):
        skda.EnsembleScoreFilter(model, method="published", schedule="straight", batch_size=1).fit(
            [1.0]
        )


# Fang, Gupta and Khammash


def rao_blackwellized_filter(y, n, rng):
    """Algorithm 3, for ``dx = -theta x dt + dB`` and ``y = x + N(0, 0.3^2)`` every 0.5."""
    grid, dt = np.linspace(0.05, 2.95, 30), 0.1
    x, logs = rng.normal(3, 0.3, n), np.zeros((n, 30))
    for value in y:
        theta = grid[(logs + rng.gumbel(size=logs.shape)).argmax(1)]
        for _ in range(5):
            dx, drifts = rng.normal(-theta * x * dt, dt**0.5), -grid * x[:, None]
            x, logs = x + dx, logs + drifts * (dx[:, None] - drifts * dt / 2)
        weights = softmax(-((value - x) ** 2) / (2 * 0.3**2))
        posterior, state = weights @ softmax(logs, 1), weights @ x
        chosen = rng.choice(n, n, p=weights)
        x, logs = x[chosen], logs[chosen]
    mean = posterior @ grid
    return state, mean, np.sqrt(posterior @ (grid - mean) ** 2)


def test_the_rao_blackwellized_filter_on_its_grid():
    y = [2.0, 1.1, 1.2, 0.2]
    model = skda.StateSpaceModel(
        skda.SDE(lambda x, p: -p["theta"] * x, noise_std=1.0, dt=0.1, scheme="euler"),
        skda.Sensor(noise_std=0.3),
        skda.Gaussian([3.0], std=0.3),
        {"theta": st.uniform(0, 3)},
        t0=0.0,
    )
    est = skda.RaoBlackwellizedParticleFilter(
        model,
        method="published",
        resample_threshold=1,
        n_grid=30,
        n_particles=10_000,
        random_state=0,
    ).fit(xr.DataArray(y, {"time": 0.5 * np.arange(1, 5)}))
    assert_allclose(
        [est.state_.item(), est.params_["theta"], est.params_std_["theta"]],
        rao_blackwellized_filter(y, 10_000, np.random.default_rng(0)),
        atol=0.025,
    )


# Rozet and Louppe, with the parameter in the state


def score_based_assimilation(y, n, n_steps, n_corrections, rng):
    """Their sampler, for ``x' = 0.6 x + theta + N(0, 0.5^2)`` and ``y = x + N(0, 0.3^2)``.

    Windows of three standardized frames ``(x, theta)`` are Gaussian, so their score is exact.
    """
    std = np.array([np.sqrt(0.25 / 0.64 + 1), 0.4])
    lags = abs(np.subtract.outer(range(3), range(3)))
    window = np.kron(np.ones((3, 3)), [[1, 0.4], [0.4, 0.16]])
    window += np.kron(0.6**lags, [[0.25 / 0.64, 0], [0, 0]])
    window /= np.outer(np.tile(std, 3), np.tile(std, 3))
    size, seen = 2 * len(y), 2 * np.flatnonzero(np.isfinite(y))

    def noise(x, mu, sigma):
        local, score = -np.linalg.inv(mu**2 * window + sigma**2 * np.eye(6)), np.zeros((size, size))
        for frame in range(len(y)):
            first = 2 * np.clip(frame - 1, 0, len(y) - 3)
            score[2 * frame : 2 * frame + 2, first : first + 6] = local[2 * frame - first :][:2]
        tweedie = ((np.eye(size) + sigma**2 * score) / mu)[seen]
        variance = (0.3 / std[0]) ** 2 + 0.02 * (sigma / mu) ** 2
        guidance = (y[np.isfinite(y)] / std[0] - x @ tweedie.T) / variance @ tweedie
        return -sigma * (x @ score.T + guidance)

    mus = np.cos(np.arccos(1e-3**0.5) * np.linspace(1, 0, n_steps + 1)) ** 2
    sigmas, x = np.sqrt(1 - mus**2 + 1e-6), rng.standard_normal((n, size))
    for k in range(n_steps):
        ratio = mus[k + 1] / mus[k]
        x = ratio * x + (sigmas[k + 1] - ratio * sigmas[k]) * noise(x, mus[k], sigmas[k])
        for _ in range(n_corrections):
            e = noise(x, mus[k + 1], sigmas[k + 1])
            delta = 0.25 / (e**2).mean(1, keepdims=True)
            x = x - sigmas[k + 1] * (delta * e + np.sqrt(2 * delta) * rng.standard_normal(x.shape))
    return std * x.reshape(n, -1, 2)


@pytest.mark.parametrize("n_corrections", [0, 1])
def test_self_organizing_score_based_assimilation(n_corrections):
    y = np.array([2.0, NAN, NAN, NAN, 0.5, NAN, NAN, NAN])
    expected = score_based_assimilation(y, 3000, 48, n_corrections, np.random.default_rng(0))
    model = skda.StateSpaceModel(
        skda.Map(lambda x, p: 0.6 * x + p["theta"], noise_std=0.5),
        skda.Sensor(noise_std=0.3),
        skda.Gaussian([0.0], std=2.0),
        {"theta": st.norm(0, 0.4)},
    )
    prior = gaussian_prior(3, burn_in=20, random_state=0).fit(model)
    options = {"n_steps": 48, "n_corrections": n_corrections, "n_members": 3000}
    est = skda.SelfOrganizingSDA(model, prior=prior, method="published", random_state=0, **options)
    found, theta = est.fit(y).analysis_.squeeze(), expected[..., 1].mean(1)
    assert_allclose(found["state"], expected[..., 0].mean(0), atol=0.07)
    assert_allclose(found["state_std"], expected[..., 0].std(0), rtol=0.08)
    assert_allclose(
        [est.params_["theta"], est.params_std_["theta"]], [theta.mean(), theta.std()], atol=0.02
    )
