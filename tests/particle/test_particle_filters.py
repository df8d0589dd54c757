from functools import partial

import influenza
import numpy as np
import pytest
import scipy.stats as st
import setups
import torch
import xarray as xr
from hypothesis import given
from hypothesis import strategies as hs
from numpy.testing import assert_allclose
from references import grid_filter, joint_posterior, linear_data, linear_model, nile, random_walk

import skda
from skda.linalg._weights import SCHEMES, resample

PARTICLE_FILTERS = {
    "bootstrap": partial(skda.BootstrapParticleFilter, n_particles=40_000),
    "auxiliary": partial(skda.AuxiliaryParticleFilter, n_particles=40_000),
    "regularized": partial(skda.RegularizedParticleFilter, n_particles=40_000),
    "nested": partial(skda.NestedParticleFilter, n_particles=100, n_inner=400),
    "rao-blackwell": partial(skda.RaoBlackwellizedParticleFilter, n_particles=40_000),
}
every = pytest.mark.parametrize(
    "make",
    [partial(f, random_state=0) for f in PARTICLE_FILTERS.values()],
    ids=list(PARTICLE_FILTERS),
)


def assert_matches(est, mean, std, evidence):
    assert_allclose((est.analysis_["state"][:, 0] - mean) / std, 0, atol=0.1)
    assert_allclose(est.analysis_["state_std"][:, 0], std, rtol=0.08)
    assert est.log_likelihood_ == pytest.approx(evidence, abs=0.2)


@every
def test_nile_agrees_with_the_kalman_filter(make):
    model, flow = nile()
    exact = skda.KalmanFilter(model).fit(flow)
    moments = (exact.analysis_[name][:, 0] for name in ("state", "state_std"))
    assert_matches(make(model).fit(flow), *moments, exact.log_likelihood_)


LIKELIHOODS = {
    "volatility": (
        lambda y, x, p: -(x + y**2 * torch.exp(-x) + np.log(2 * np.pi)) / 2,
        lambda x: st.norm(0, np.exp(x / 2)).pdf,
        lambda x, p, rng: rng.normal(0, np.exp(x / 2)),
    ),
    "poisson": (
        lambda y, x, p: torch.distributions.Poisson(x.exp(), validate_args=False).log_prob(y),
        lambda x: st.poisson(np.exp(x)).pmf,
        lambda x, p, rng: rng.poisson(np.exp(x)),
    ),
}


@every
@pytest.mark.parametrize("name", LIKELIHOODS)
def test_any_likelihood_agrees_with_a_grid_filter(make, name):
    log_prob, density, sampler = LIKELIHOODS[name]
    sensor = skda.Sensor(log_prob=log_prob, sampler=sampler)
    dynamics = skda.Map(lambda x, p: 0.9 * x, noise_std=0.4)
    model = skda.StateSpaceModel(dynamics, sensor, skda.Gaussian([0.0], std=1.0))
    y, grid = model.simulate(range(30), random_state=0)["y"], np.linspace(-6, 6, 600)
    transition = st.norm(0.9 * grid[:, None], 0.4).pdf(grid)
    exact = grid_filter(grid, st.norm.pdf(grid), transition, density(grid)(y.values))
    assert_matches(make(model).fit(y), *exact)


@pytest.mark.parametrize("scheme", SCHEMES)
@given(hs.lists(hs.sampled_from([0.0, 0.01, 0.3, 1.0, 5.0]), min_size=2, max_size=7).filter(any))
def test_resamplers_are_unbiased(scheme, raw):
    weights = torch.tensor(raw) / sum(raw)
    ancestors = resample(weights.expand(20_000, -1), torch.Generator().manual_seed(0), scheme)
    counts = torch.bincount(ancestors.flatten(), minlength=len(raw)) / ancestors.numel()
    assert_allclose(counts, weights, atol=0.008)
    assert not counts[weights == 0].any()


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.slow
def test_ten_million_single_precision_weights_stay_unbiased(scheme):
    n = 10_000_000
    kind = torch.randint(4, (n,), generator=torch.Generator().manual_seed(1))
    weights = (kind + 1.0) / (2.5 * n)
    ancestors = resample(weights, torch.Generator().manual_seed(0), scheme)
    # By weight and by tenth of the array, since rounding in a running sum grows along it.
    counts = torch.bincount(ancestors // (n // 10) * 4 + kind[ancestors]).view(10, 4) / (n / 10)
    assert_allclose(counts, np.tile([0.1, 0.2, 0.3, 0.4], (10, 1)), atol=0.003)


def test_trajectories_have_the_smoothers_moments():
    y = linear_data(25)
    means, covariances, _ = joint_posterior(y)
    est = skda.BootstrapParticleFilter(linear_model(), n_particles=20_000, random_state=0).fit(y)
    paths, std = est.sample_trajectories(y, 4000)["state"], np.einsum("kii->ki", covariances) ** 0.5
    assert_allclose((paths.mean("sample") - means) / std, 0, atol=0.2)
    assert_allclose(paths.std("sample"), std, rtol=0.12)


@pytest.mark.slow
def test_sakov63():
    twin = setups.sakov63(0)
    twin.data = twin.data.isel(time=slice(500))
    error, spread = twin.run(
        skda.RegularizedParticleFilter(twin.model, n_particles=800, random_state=0)
    )
    assert error < 0.32
    assert 0.7 < spread / error < 1.6


@pytest.mark.slow
def test_influenza_under_the_references_own_model():
    model = influenza.build_reference_model()
    est = skda.AuxiliaryParticleFilter(model, n_particles=100_000, random_state=0)
    est.fit(influenza.IN_BED)
    assert est.params_["beta"] == pytest.approx(1.74, abs=0.025)
    assert est.params_["gamma"] == pytest.approx(0.54, abs=0.02)
    assert est.params_std_ == pytest.approx({"beta": 0.05, "gamma": 0.04}, rel=0.25)


@pytest.mark.parametrize("name", ["bootstrap", "regularized", "nested", "rao-blackwell"])
def test_a_parameter_has_the_exact_posterior(name):
    model = random_walk(params={"push": st.norm(0, 1)}).set_params(
        dynamics__step=lambda x, p: x + p["push"]
    )
    y = model.simulate(range(12), random_state=0)["y"].values
    joint = skda.StateSpaceModel(
        skda.Map(lambda x, p: torch.cat([x[:2] + x[2], x[2:]]), noise_std=[0.5, 0.5, 0]),
        skda.Sensor(lambda x, p: x[:2], noise_std=1.0),
        skda.Gaussian([0, 0, 0], std=1.0),
    )
    mean, std = skda.KalmanFilter(joint).fit(y).predict(return_std=True)
    size = {"n_particles": 3000, "n_inner": 100} if name == "nested" else {}
    est = PARTICLE_FILTERS[name](model, random_state=0, **size).fit(y)
    assert abs(est.params_["push"] - mean[2]) < 0.2 * std[2]
    assert est.params_std_["push"] == pytest.approx(std[2].item(), rel=0.15)


@pytest.mark.parametrize("make", [skda.RegularizedParticleFilter, skda.NestedParticleFilter])
def test_a_fixed_jitter_stays_inside_the_prior(make):
    model = random_walk(params={"unused": st.uniform(0, 1)})
    draws = make(model, jitter=3.0, random_state=0).fit(np.zeros((5, 2))).sample_params(500)
    assert st.kstest(draws.values.ravel(), st.uniform.cdf).statistic < 0.15
    assert draws.min() > 0 and draws.max() < 1


@every
def test_an_unexplained_value_is_refused_and_changes_nothing(make):
    bounded = skda.Sensor(
        log_prob=lambda y, x, p: torch.where((y - x[0]).abs() < 2, 0.0, -torch.inf)
    )
    est = make(random_walk().set_params(sensors={"near": bounded, "y": skda.Sensor(noise_std=1.0)}))
    before = est.fit({"time": 0, "near": 0.0, "y": [0.0, 0.0]}).analysis_
    with pytest.raises(ValueError, match="sensor 'near' gave at time 1"):
        est.partial_fit({"time": 1, "near": 99.0, "y": [0.0, 0.0]})
    with pytest.raises(ValueError, match="sensor 'y' gave at time 1"):
        est.partial_fit({"time": 1, "near": 0.0, "y": [0.0, 1e6]})
    xr.testing.assert_identical(est.analysis_, before)


@every
def test_particles_that_blow_up_get_no_weight(make):
    model = random_walk().set_params(dynamics__step=lambda x, p: x + 0 * x[0].log())
    est = make(model).fit(np.full((2, 2), np.nan))
    assert_allclose(est.state_, [(2 / np.pi) ** 0.5, 0], atol=0.03)
