"""The searches around a user's own filter, against the closed form of a Gaussian likelihood."""

import math

import numpy as np
import pytest
import scipy.stats as st
import torch
import xarray as xr
from numpy.testing import assert_allclose

import skda

N_ROWS, MEMORY = 5, 0.5


class ScalarKalman(skda.Method):
    """For x <- MEMORY x + forcing + N(0, 1), read with a noise of one."""

    def start(self, generator):
        one = self.model.like.new_ones(*self.model.batch, 1)
        return {"mean": 0 * one, "variance": one}

    def predict(self, belief, row, generator):
        if not row.gap.n_steps:
            return belief
        mean = self.model.dynamics.advance(belief["mean"][None], row.context, row.gap, None)[0]
        return {"mean": mean, "variance": MEMORY**2 * belief["variance"] + 1}

    def update(self, belief, row, generator):
        mean, variance = belief["mean"], belief["variance"]
        innovation, total = row.observation.residuals(mean[None])[0], variance + 1
        log_evidence = -(innovation**2 / total + (2 * math.pi * total).log()).sum() / 2
        analysis = {"mean": mean + variance / total * innovation, "variance": variance / total}
        return skda.Update(analysis, log_evidence)

    def moments(self, belief):
        return belief["mean"], belief["variance"].sqrt()

    def draw(self, belief, n, generator):
        mean, std = self.moments(belief)
        return mean + std * torch.randn(n, 1, generator=generator, dtype=mean.dtype)


class OwnFilter(skda.Filter):
    method = ScalarKalman

    def __init__(self, model, random_state=None):
        self.model = model
        self.random_state = random_state

    def build(self, model):
        return self.method(model)


def forced(**options):
    return skda.StateSpaceModel(
        skda.Map(lambda x, p: MEMORY * x + p["forcing"]),
        skda.Sensor(noise_std=1.0),
        skda.Gaussian([0.0], std=1.0),
        params={"forcing": st.norm(0, 1)},
        **options,
    )


# y ~ N(forcing * DESIGN, COVARIANCE), so the maximum is that of generalized least squares.
RESPONSE = np.tril(MEMORY ** np.subtract.outer(np.arange(N_ROWS), np.arange(N_ROWS)))
DESIGN, COVARIANCE = RESPONSE[:, 1:].sum(1), RESPONSE @ RESPONSE.T + np.eye(N_ROWS)
WEIGHTS = np.linalg.solve(COVARIANCE, DESIGN)
INFORMATION = WEIGHTS @ DESIGN
Y = np.array([0.3, 1.9, 0.8, 2.6, 1.7])


def test_the_maximum_its_error_and_its_interval_are_exact_and_saved(tmp_path):
    fitted = skda.MaximumLikelihood(OwnFilter(forced(), 0), n_starts=1).fit(Y)
    best, std = WEIGHTS @ Y / INFORMATION, INFORMATION**-0.5
    maximum = st.multivariate_normal(best * DESIGN, COVARIANCE).logpdf(Y)
    found = fitted.params_["forcing"], fitted.params_std_["forcing"], fitted.log_likelihood_
    assert_allclose(found, [best, std, maximum], rtol=1e-5)
    ends = fitted.profile_intervals(Y).to_dataarray().squeeze()
    assert_allclose(ends, st.norm(best, std).interval(0.95), atol=0.002)
    fitted.save(tmp_path / "fit")
    loaded = skda.load(tmp_path / "fit", forced(), cls=OwnFilter)
    assert loaded.params_ == fitted.params_
    assert loaded.score(Y) == pytest.approx(maximum / N_ROWS)


def test_each_independent_series_has_its_own_maximum():
    y = xr.DataArray([Y, -2 * Y], {"site": ["a", "b"], "time": range(N_ROWS)})
    search = skda.MaximumLikelihood(OwnFilter(forced(independent="site"), 0), n_starts=1)
    assert_allclose(search.fit(y).params_["forcing"], y.values @ WEIGHTS / INFORMATION, rtol=1e-5)


def test_a_candidate_at_which_a_factorization_fails_is_ruled_out():
    class Fragile(ScalarKalman):
        def predict(self, belief, row, generator):
            torch.linalg.cholesky((0.1 + row.context.shared["forcing"]).view(1, 1))
            return super().predict(belief, row, generator)

    class FragileFilter(OwnFilter):
        method = Fragile

    fitted = skda.MaximumLikelihood(FragileFilter(forced(), 0), n_starts=2).fit(Y)
    assert fitted.params_["forcing"] == pytest.approx(WEIGHTS @ Y / INFORMATION, rel=1e-5)


def test_the_posterior_and_the_evidence_are_the_conjugate_ones():
    fitted = skda.ParameterPosterior(OwnFilter(forced(), 0), n_draws=50, n_chains=2).fit(Y)
    std = (INFORMATION + 1) ** -0.5
    assert fitted.params_["forcing"] == pytest.approx(WEIGHTS @ Y * std**2, abs=0.3 * std)
    assert fitted.params_std_["forcing"] == pytest.approx(std, rel=0.25)
    evidence = st.multivariate_normal(cov=COVARIANCE + np.outer(DESIGN, DESIGN)).logpdf(Y)
    assert fitted.log_evidence_ == pytest.approx(evidence, abs=0.4)
