"""Sensors whose noise is a function, and sensors that give a distribution."""

from functools import partial

import numpy as np
import pytest
import scipy.stats as st
import torch
import xarray as xr
from estimators import DIRECT, FILTERS, NEURAL, SMOOTHERS, over
from grids import basin
from numpy.testing import assert_allclose
from references import (
    OPERATOR,
    SENSOR_COV,
    grid_filter,
    linear_data,
    linear_model,
    random_walk,
    stay,
)
from sklearn.base import clone
from torch import distributions as td

import skda

PROPORTIONAL = skda.Sensor(noise_std=lambda x, p: 0.2 * x)
COUNTS = skda.Sensor(distribution=lambda x, p: td.Poisson(x))
Y = [12.0, 7.0, 9.0, 15.0]


def level(sensor, **options):
    return skda.StateSpaceModel(
        skda.Map(stay, noise_std=1.0), sensor, skda.Gaussian([10.0], std=2.0), bounds=(0.1, None)
    ).set_params(**options)


@pytest.mark.parametrize(
    ("sensor", "density"),
    [(PROPORTIONAL, lambda y, x: st.norm(x, 0.2 * x).pdf(y)), (COUNTS, st.poisson.pmf)],
    ids=["proportional", "counts"],
)
def test_filters_follow_the_grid_filter(sensor, density):
    x = np.linspace(0.1, 25, 600)
    mean, std, evidence = grid_filter(
        x, st.norm(10, 2).pdf(x), st.norm.pdf(x[:, None] - x), [density(y, x) for y in Y]
    )
    est = skda.BootstrapParticleFilter(level(sensor), n_particles=40_000, random_state=0).fit(Y)
    assert est.log_likelihood_ == pytest.approx(evidence, abs=0.03)
    assert_allclose(est.analysis_["state"][:, 0], mean, atol=0.04)
    assert_allclose(est.analysis_["state_std"][:, 0], std, atol=0.04)
    for make in (skda.EnsembleKalmanFilter, skda.EnsembleScoreFilter):
        found = make(level(sensor), n_members=1000, random_state=0).fit(Y).analysis_
        assert_allclose(found["state"][:, 0], mean, atol=0.5)
        assert_allclose(found["state_std"][:, 0], std, rtol=0.25)


def test_a_particle_filter_measures_each_residual_in_its_own_noise():
    x = np.linspace(0.1, 25, 600)
    weights = st.norm(10, 2).pdf(x) * st.norm(x, 0.2 * x).pdf(15.0) * st.norm(x, 3).pdf(9.0)
    squares = (((15 - x) / (0.2 * x)) ** 2 + ((9 - x) / 3) ** 2) / 2
    model = level({"a": PROPORTIONAL, "b": skda.Sensor(noise_std=3.0)})
    est = skda.BootstrapParticleFilter(model, n_particles=40_000, random_state=0)
    found = est.partial_fit({"a": 15.0, "b": 9.0}).analysis_["innovation"].item()
    assert found == pytest.approx(np.average(squares, weights=weights), rel=0.02)


@pytest.mark.parametrize(
    ("sensor", "noise"),
    [(PROPORTIONAL, 0.04 * (10**2 + 2**2)), (COUNTS, 10)],
    ids=["std", "counts"],
)
def test_the_kalman_filters_take_the_variance_averaged_over_the_forecast(sensor, noise):
    mean, std = 10 + 2 * 4 / (4 + noise), (4 * noise / (4 + noise)) ** 0.5
    est = skda.KalmanFilter(level(sensor), method="extended").fit(Y[:1])
    assert est.predict(return_std=True) == (pytest.approx(mean), pytest.approx(std))
    members = xr.DataArray([[10 - 2**0.5], [10 + 2**0.5]], dims=("member", "component"))
    est = skda.EnsembleKalmanFilter(level(sensor, initial=members), inflation=1.0)
    assert est.fit(Y[:1]).state_ == pytest.approx(mean)
    assert est.analyze(members, Y[:1]).mean() == pytest.approx(mean)


@over(FILTERS, NEURAL, DIRECT, SMOOTHERS)
def test_a_constant_function_is_a_constant_noise(make):
    y = np.array([[0.1, -0.2], [0.5, 0.1], [0.3, 0.6]])
    noises = (
        (0.2, lambda x, p: 0.2)
        if "Direct" in type(make(random_walk())).__name__
        else (0.8, lambda x, p: 0.8)
    )
    given, found = (
        make(random_walk(1.0, skda.Sensor(noise_std=n))).fit(y).analysis_ for n in noises
    )
    # A smoother is guided to a function's values, where it conditions on others exactly.
    tolerance = 1.5 if "misfit" in given else 0.2 if "ess" in given else 1e-4
    assert_allclose(found["state"], given["state"], atol=tolerance)


@pytest.mark.parametrize(
    "make",
    [skda.KalmanFilter, partial(skda.BootstrapParticleFilter, n_particles=500, random_state=0)],
)
def test_correlated_noise_may_be_a_function_and_have_gaps(make):
    y = xr.concat([linear_data(6), linear_data(6, 1).roll(time=1)], "site")
    est = make(linear_model().set_params(independent="site"))
    given = clone(est).fit(y).analysis_
    found = est.set_params(model__sensors__y__noise_cov=lambda x, p: torch.tensor(SENSOR_COV)).fit(
        y
    )
    for name in ("state", "log_likelihood"):
        assert_allclose(found.analysis_[name], given[name], atol=1e-9)


def test_a_noise_level_is_learnt_by_particles_and_by_gradients_and_else_refused():
    y, sensor = np.array([[2.0, -1.0], [0.5, -3.0]]), skda.Sensor(noise_std=lambda x, p: p["s"])
    model = random_walk(None, sensor, params={"s": st.uniform(0.5, 5)}).set_params(initial__std=0)
    s = np.linspace(0.5, 5.5, 500)
    posterior = st.norm(0, s[:, None]).pdf(y.ravel()).prod(1)
    est = skda.BootstrapParticleFilter(model, n_particles=20_000, random_state=0).fit(y)
    assert est.params_["s"] == pytest.approx(s @ posterior / posterior.sum(), abs=0.03)
    s = torch.tensor(2.0, requires_grad=True)
    skda.log_likelihood(skda.KalmanFilter(model), y, {"s": s}).backward()
    assert s.grad.item() == pytest.approx((y**2).sum() / 8 - 4 / 2)
    with pytest.raises(ValueError, match=r"'s' changes the spread.*ParameterPosterior"):
        skda.UnitedFilter(model).fit(y)


def test_stations_and_the_gross_error_check_take_a_noise_function():
    field = 5 + basin(20, 20, 30).isel(depth=0, drop=True)
    places = {
        "lat": ("station", field["lat"].values[[9, 10]]),
        "lon": ("station", field["lon"].values[[9, 12]]),
    }
    y = xr.DataArray([5.5, 60.0], places, "station")
    noise = 0.1 * (field**2).mean("member") + 0.1 * field.var("member") / 29
    noise = noise.sel(lat=y["lat"], lon=y["lon"]).values ** 0.5
    found, given = (
        skda.EnsembleKalmanFilter(
            skda.StateSpaceModel(None, {"y": skda.Stations(noise_std=std)}, field),
            inflation=1.0,
            outlier_threshold=5,
            random_state=0,
        ).partial_fit(y)
        for std in (lambda x, p: 0.1**0.5 * x, noise)
    )
    assert found.outliers_["value"].tolist() == [60]
    assert_allclose(found.state_, given.state_)


@pytest.mark.parametrize(
    ("distribution", "truth"),
    [
        (lambda x, p: td.Poisson(x), st.poisson(10)),
        (lambda x, p: td.NegativeBinomial(5, x / (x + 5)), st.nbinom(5, 1 / 3)),
        (lambda x, p: td.Binomial(20, x / 40), st.binom(20, 0.25)),
        (lambda x, p: td.LogNormal(x.log(), 0.3), st.lognorm(0.3, scale=10)),
        (lambda x, p: td.Gamma(3.0, 1 / x), st.gamma(3, scale=10)),
        (lambda x, p: td.Beta(x, 4.0), st.beta(10, 4)),
        (lambda x, p: td.Geometric(1 / x), st.geom(0.1, -1)),
        (lambda x, p: td.StudentT(5.0, x, 2.0), st.t(5, 10, 2)),
        (lambda x, p: td.Independent(td.Normal(x, 2.0), 1), st.norm(10, 2)),
        (lambda x, p: td.MultivariateNormal(x, 4 * torch.eye(1)), st.norm(10, 2)),
    ],
)
def test_one_distribution_weighs_predicts_and_simulates(distribution, truth):
    model = level(skda.Sensor(distribution=distribution), initial__std=0, dynamics__noise_std=None)
    y = float(truth.median())
    est = skda.BootstrapParticleFilter(model, n_particles=10, random_state=0).fit([y])
    density = truth.logpmf if hasattr(truth.dist, "pmf") else truth.logpdf
    assert est.log_likelihood_ == pytest.approx(density(y), abs=1e-5)
    predicted = est.predict_observations([y])
    assert_allclose(
        [predicted["y"].item(), predicted["y_std"].item()], [truth.mean(), truth.std()], 1e-6
    )
    state = torch.get_rng_state()
    drawn = est.simulate([1], n=2000)["y"].values.ravel()
    assert st.ks_2samp(drawn, truth.rvs(2000, random_state=0), method="asymp").pvalue > 1e-3
    assert torch.equal(state, torch.get_rng_state())
    assert_allclose(est.simulate([1], n=2000)["y"].values.ravel(), drawn)


@pytest.mark.parametrize(
    "make", [skda.KalmanFilter, skda.EnsembleScoreFilter, skda.BootstrapParticleFilter]
)
def test_a_multivariate_normal_is_a_gaussian_sensor_gaps_and_all(make):
    est, y = make(linear_model(), random_state=0), linear_data(6)
    given, cov = est.fit(y).log_likelihood_, torch.tensor(SENSOR_COV)
    sensor = skda.Sensor(distribution=lambda x, p: td.MultivariateNormal(OPERATOR @ x, cov))
    assert est.set_params(model__sensors__y=sensor).fit(y).log_likelihood_ == pytest.approx(given)


def test_shares_of_a_total_and_categories_are_weighed_and_predicted():
    chances, y = torch.tensor([0.2, 0.5, 0.3]), {"shares": [[1.0, 6, 3]], "kind": [2.0]}
    sensors = {
        "shares": skda.Sensor(distribution=lambda x, p: td.Multinomial(10, chances + 0 * x)),
        "kind": skda.Sensor(distribution=lambda x, p: td.Categorical(chances + 0 * x)),
    }
    est = skda.BootstrapParticleFilter(level(sensors), n_particles=10, random_state=0).fit(y)
    exact = st.multinomial(10, [0.2, 0.5, 0.3])
    assert est.log_likelihood_ == pytest.approx(exact.logpmf([1, 6, 3]) + np.log(0.3), abs=1e-5)
    found = est.predict_observations(y).squeeze()
    assert_allclose([*found["shares"], found["kind"]], [2, 5, 3, 1.1], atol=0.08)
    assert_allclose(found["shares_std"], np.diag(exact.cov()) ** 0.5, rtol=0.05)
    with pytest.raises(ValueError, match="all there or all missing"):
        est.fit({"shares": [[1.0, np.nan, 3]]})


def test_impossible_states_get_no_weight_and_impossible_data_is_refused(monkeypatch):
    monkeypatch.setattr(td.Distribution, "_validate_args", True)  # torch.compile turns it off
    sensor = skda.Sensor(distribution=lambda x, p: td.Binomial(x.round(), 0.5))
    est = skda.BootstrapParticleFilter(level(sensor, bounds=None, initial__std=8), random_state=0)
    members = est.fit([9.0]).ensemble_
    assert members.where(members["weight"] > 0).min() >= 8.5
    for value in (2.5, -1.0):
        with pytest.raises(ValueError, match="No particle can explain"):
            est.fit([value])
    assert td.Distribution._validate_args


def test_a_bad_distribution_is_named():
    def fit(sensor, **options):
        return skda.KalmanFilter(level(sensor, **options)).fit(Y)

    with pytest.raises(TypeError, match=r"must return a torch\.distributions object"):
        fit(skda.Sensor(distribution=stay))
    with pytest.raises(ValueError, match="exactly one of"):
        fit(skda.Sensor(noise_std=1.0, distribution=COUNTS.distribution))
    with pytest.raises(ValueError, match="gives none at time 0"):
        fit(skda.Sensor(distribution=lambda x, p: td.Cauchy(x, 1.0)))
    with pytest.raises(ValueError, match="out of its range"):
        level(COUNTS, bounds=None, initial__mean=[-50.0]).simulate([0])
