from functools import partial

import influenza
import numpy as np
import pytest
import scipy.stats as st
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as hs
from numpy.testing import assert_allclose
from references import memory, normal_sample
from scipy.special import logsumexp, softmax

import skda
from skda.fitting._posterior import _r_hat

Y = np.array([0.3, 2.1, 1.4, -0.6, 3.0, 1.2])


def fitted(model, X=Y, make=skda.KalmanFilter, **options):
    return skda.ParameterPosterior(make(model), random_state=0, **options).fit(X)


@settings(max_examples=5)
@given(shift=hs.floats(-6, 6), std=hs.floats(0.01, 10))
def test_a_conjugate_model_gives_its_mean_spread_and_evidence(shift, std):
    y = shift + std * Y / 2
    est, variance = fitted(normal_sample(std=std), y), 1 / (1 / 9 + len(y) / std**2)
    assert est.params_["mean"] == pytest.approx(variance * y.sum() / std**2, abs=variance**0.5 / 7)
    assert est.params_std_["mean"] == pytest.approx(variance**0.5, rel=0.1)
    evidence = st.multivariate_normal(np.zeros(6), 9 + std**2 * np.eye(6)).logpdf(y)
    assert est.log_evidence_ == pytest.approx(evidence, abs=0.3)
    assert est.posterior_["mean"].sizes == {"chain": 4, "draw": 250}


@pytest.mark.parametrize(
    "make", [skda.KalmanFilter, partial(skda.BootstrapParticleFilter, n_particles=12)]
)
def test_a_skewed_posterior_is_the_grid_s_even_under_a_noisy_likelihood(make):
    model, y, exact = memory(st.uniform(-1, 2), n=10)
    grid, est = np.linspace(-0.995, 0.995, 200), fitted(model, y, make)
    found = np.quantile(est.posterior_["a"], levels := [0.1, 0.5, 0.9])
    assert_allclose(np.interp(found, grid, softmax(exact(grid)).cumsum()), levels, atol=0.06)
    assert est.log_evidence_ == pytest.approx(logsumexp(exact(grid)) - np.log(200), abs=0.2)
    assert (est.diagnostics_["likelihood_std"] > 0.3) == (make is not skda.KalmanFilter)


def test_two_modes_keep_their_masses():
    model = normal_sample(mean=st.norm(0.5, 2), std=0.3)
    est = fitted(model.set_params(sensors__y__operator=lambda x, p: x + p["mean"] ** 2), [4.0])
    share = softmax(st.norm(0.5, 2).logpdf([2, -2]))[0]
    assert (est.posterior_["mean"] > 0).mean() == pytest.approx(share, abs=0.06)


def test_discrete_and_vector_priors_in_independent_series():
    model = normal_sample(mean=st.poisson([2, 6]), std=2.0)
    y = xr.DataArray([[[1.0, 9.0], [5.0, 3.0]]], dims=["time", "site", "component"], name="y")
    model.set_params(initial__mean=[0.0, 0.0], independent="site")
    est, counts = fitted(model, y.assign_coords(site=["a", "b"])), np.arange(30)[:, None, None]
    weights = softmax(st.poisson([2, 6]).logpmf(counts) + st.norm(counts, 2).logpdf(y[0]), 0)
    assert_allclose(est.params_["mean"], (weights * counts).sum(0), atol=0.2)
    draws = est.posterior_["mean"]
    assert draws.dims[:3] == ("chain", "draw", "site") and (draws % 1 == 0).all()


def test_a_likelihood_that_is_too_noisy_is_named():
    model, y, _ = memory(st.uniform(-1, 2), n=10)
    with pytest.warns(skda.FilterWarning) as said:
        fitted(model, 3 * y, partial(skda.BootstrapParticleFilter, n_particles=3), n_draws=16)
    messages = " ".join(str(warning.message) for warning in said)
    assert "more particles" in messages and "not to be trusted" in messages


def test_r_hat_sees_chains_that_differ_in_place_or_in_spread():
    draws = np.random.default_rng(0).normal(size=(4, 2000, 3))
    draws[0] = draws[0] * [1, 1, 4] + [0, 1, 0]
    same, shifted, wider = _r_hat(draws)
    assert same < 1.002 and wider > 1.1 and shifted == pytest.approx(1.25**0.5, abs=0.02)


@pytest.mark.slow
def test_the_influenza_posterior_is_the_published_one():
    est = influenza.run_reference_model()
    assert est.params_["beta"] == pytest.approx(1.74, abs=0.2 * 0.05)
    assert est.params_["gamma"] == pytest.approx(0.54, abs=0.2 * 0.04)
    assert est.params_std_ == pytest.approx({"beta": 0.05, "gamma": 0.04}, rel=0.2)
