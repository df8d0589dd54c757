from functools import partial

import calibration
import influenza
import numpy as np
import pytest
import scipy.stats as st
import setups
import torch
import xarray as xr
from numpy.testing import assert_allclose
from references import random_walk

import skda

JOINT = {
    "united": partial(skda.UnitedFilter, n_members=1000, random_state=0),
    "augmented": partial(skda.AugmentedEnKF, n_members=4000, random_state=0),
    "local": partial(skda.AugmentedEnKF, n_members=4000, localization_radius=100, random_state=0),
}
ALL = {**JOINT, "direct": partial(skda.DirectFilter, random_state=0)}


def forced(sensor, forcing, bias=0.0):
    return skda.StateSpaceModel(
        skda.Map(lambda x, p: 0.7 * x + 0.2 * x.flip(0) + p["forcing"], noise_std=0.5),
        sensor,
        skda.Gaussian([0.0, 0.0], std=1.0),
        params={"forcing": forcing, "bias": bias},
    )


def exact(data, sensor_std, drift_std=0.0, biased=False):
    """The same model with its parameters in the state, where the Kalman filter is exact."""

    def step(x, p):
        return torch.cat([0.7 * x[:2] + 0.2 * x[:2].flip(0) + x[2:4], x[2:]])

    # A drifting parameter moves first, and so reaches the state in the same step.
    root = np.diag([0.5, 0.5, drift_std, drift_std, 0])
    root[[0, 1], [2, 3]] = drift_std
    model = skda.StateSpaceModel(
        skda.Map(step, noise_cov=root @ root.T),
        skda.Sensor(lambda x, p: x[:2] + x[4], noise_std=sensor_std),
        skda.Gaussian([0, 0, 1, -1, 0], std=[1, 1, 2, 2, float(biased)]),
    )
    return skda.KalmanFilter(model).fit(data["y"].values)


def assert_agrees(est, reference, tolerance=0.2):
    last = est.analysis_.isel(time=-1)
    mean, std = np.r_[last["state"], last["params"]], np.r_[last["state_std"], last["params_std"]]
    exact_mean, exact_std = (
        part.values[: len(mean)] for part in reference.predict(return_std=True)
    )
    assert_allclose((mean - exact_mean) / exact_std, 0, atol=tolerance)
    assert_allclose(std, exact_std, rtol=tolerance / 2)
    assert est.log_likelihood_ == pytest.approx(reference.log_likelihood_, abs=1.0)


@pytest.mark.slow
@pytest.mark.parametrize("name", ALL)
@pytest.mark.parametrize("drift_std", [0.0, 0.2])
def test_a_vector_parameter_has_the_exact_posterior(name, drift_std):
    prior, sensor_std = st.norm([1, -1], 2), 0.01 if name == "direct" else 0.7
    model = forced(skda.Sensor(noise_std=sensor_std), skda.RandomWalk(prior, drift_std))
    data = model.simulate(range(30), random_state=0)
    est = ALL[name](model).fit(data)
    assert_agrees(est, exact(data, sensor_std, drift_std))
    assert est.analysis_["parameter"].values.tolist() == ["forcing[0]", "forcing[1]"]
    assert_allclose(est.sample_params(20_000).std("sample"), est.params_std_["forcing"], rtol=0.03)


@pytest.mark.parametrize("name", JOINT)
def test_a_sensor_bias_and_gaps_have_the_exact_posterior(name):
    sensor = skda.Sensor(lambda x, p: x + p["bias"], noise_std=0.3, pointwise=True)
    model = forced(sensor, st.norm([1, -1], 2), st.norm(0, 1))
    data = model.simulate(range(20), random_state=1)
    data["y"][4:7] = data["y"][10:, 1] = np.nan
    assert_agrees(JOINT[name](model).fit(data), exact(data, 0.3, biased=True))


def test_the_direct_filter_learns_a_noise_level():
    model = skda.StateSpaceModel(
        skda.SDE(lambda x, p: -p["rate"] * x, noise_std=lambda x, p: p["level"], dt=0.1),
        skda.Sensor(noise_std=1e-3),
        skda.Gaussian([0.0], std=1.0),
        params={"rate": st.lognorm(1.0), "level": st.uniform(0.1, 3)},
    )
    data = model.simulate(0.5 * np.arange(100), 0, params={"rate": 1.0, "level": 0.8})
    rate, level = np.meshgrid(np.linspace(0.01, 4, 200), np.linspace(0.4, 1.6, 200))
    y = data["y"].values[:, :, None]
    # A noise that is a function is added at the end of each of the five steps.
    variance = 0.1 * np.expm1(-rate) / np.expm1(-rate / 5)
    step = st.norm(y[:-1] * np.exp(-rate / 2), level * np.sqrt(variance))
    weights = np.exp(step.logpdf(y[1:]).sum(0)) * st.lognorm(1.0).pdf(rate)
    est = skda.DirectFilter(model, random_state=0).fit(data)
    for name, values in {"rate": rate, "level": level}.items():
        mean = np.average(values, weights=weights)
        std = np.average((values - mean) ** 2, weights=weights) ** 0.5
        assert abs(est.params_[name] - mean) < std / 2
        assert est.params_std_[name] == pytest.approx(std, rel=0.25)


@pytest.mark.parametrize("size", [10, 30])
def test_the_direct_filter_is_not_biased_by_a_noisy_sensor(size):
    model = skda.StateSpaceModel(
        skda.Map(lambda x, p: p["a"] * x, noise_std=1.0),
        skda.Sensor(noise_std=0.8),
        skda.Gaussian(np.zeros(size), std=9.0),
        params={"a": st.uniform(0, 1)},
    )
    y = model.simulate(range(40), 0, params={"a": 0.6})["y"].values
    a, mean, variance, log = np.linspace(0, 1, 999)[:, None], 0, 81, 0
    for values in y:
        log = log + st.norm.logpdf(values, mean, np.sqrt(variance + 0.64)).sum(-1)
        gain = variance / (variance + 0.64)
        mean, variance = a * (mean + gain * (values - mean)), a**2 * 0.64 * gain + 1
    weights = np.exp(log - log.max())
    mean = np.average(a[:, 0], weights=weights)
    std = np.average((a[:, 0] - mean) ** 2, weights=weights) ** 0.5
    est = skda.DirectFilter(model, n_particles=200, replay_rows=0, random_state=0).fit(y)
    assert est.params_["a"] == pytest.approx(mean, abs=std)
    assert est.params_std_["a"] == pytest.approx(std, rel=0.2)


def test_united96():
    twin = setups.united96(0)
    est = skda.UnitedFilter(twin.model, n_members=200, random_state=0)
    error, spread = twin.run(est)
    assert error < 0.03
    assert 0.8 < spread / error < 1.25
    assert max(twin.parameter_errors(est)) < 0.02


@pytest.mark.parametrize("cutoff", [0.1, 0.5])
@pytest.mark.slow
def test_fokker_planck_from_an_unstable_first_guess(cutoff):
    twin = setups.fokker_planck(cutoff, 0)
    assert (
        max(twin.parameter_errors(skda.UnitedFilter(twin.model, random_state=0).fit(twin.data)))
        < 0.05
    )


@pytest.mark.parametrize("name", ALL)
@pytest.mark.parametrize("wreck", [np.nan, 1e30])
@pytest.mark.filterwarnings("ignore:.*drawn anew:skda.FilterWarning")
def test_particles_that_blow_up_are_dropped(name, wreck):
    model = random_walk(0.1, skda.Sensor(noise_std=0.01), params={"push": st.norm(0, 2)})
    model.set_params(
        dynamics__step=lambda x, p: x + torch.where(p["push"] < -0.2, p["push"], wreck)
    )
    est = ALL[name](model).fit(model.simulate(range(15), 0, params={"push": -2.0}))
    assert est.params_["push"] == pytest.approx(-2, abs=0.06)


@pytest.mark.slow
def test_intervals_cover_truths_drawn_from_the_prior():
    def epidemic():
        sensors = {"ill": skda.Sensor(lambda x, p: x[1], noise_std=0.02)}
        rates = {"beta": st.uniform(1, 2), "gamma": st.lognorm(0.4, scale=0.5)}
        model = skda.systems.sir(**rates, noise_std=0.003, dt=0.25, sensors=sensors)
        return model, 0.5 * np.arange(1, 13), None

    share = calibration.coverage(epidemic, lambda m, _: skda.UnitedFilter(m), n_runs=100)[0]
    assert 0.8 <= share <= 0.97


@pytest.mark.slow
@pytest.mark.parametrize("name", ALL)
@pytest.mark.filterwarnings("ignore::skda.FilterWarning")
@pytest.mark.parametrize("truth", [-5, 0, 0.5, 1, 5])
def test_estimates_stay_inside_the_support(name, truth):
    priors = {"push": skda.RandomWalk(st.beta(2, 2), 0.2), "pull": st.expon()}
    model = random_walk(0.3, skda.Sensor(noise_std=0.05), params=priors)
    model.set_params(dynamics__step=lambda x, p: torch.stack([p["push"], p["pull"]]))
    size = {"n_particles" if name == "direct" else "n_members": 50}
    est = ALL[name](model, **size).fit(np.full((4, 2), truth))
    draws = est.sample_params(50)
    assert draws.min() >= 0 and draws.sel(parameter="push").max() <= 1


def test_influenza_is_near_the_published_rates():
    est, _ = influenza.run()
    assert est.params_ == pytest.approx({"beta": 1.74, "gamma": 0.54}, rel=0.25)


@pytest.mark.parametrize(
    "make",
    [
        skda.DirectFilter,
        partial(skda.UnitedFilter, prior_score="covariance"),
        partial(skda.UnitedFilter, schedule="softened", n_steps=100),
    ],
)
def test_the_published_forms_find_a_forcing(make):
    model = forced(skda.Sensor(noise_std=0.1), st.norm(0, 2))
    data = model.simulate(range(30), 0, params={"forcing": 1.5})
    est = make(model, method="published", jitter=0.05, random_state=0).fit(data)
    assert est.params_["forcing"] == pytest.approx(1.5, abs=0.3)


@pytest.mark.parametrize(
    "make", [skda.DirectFilter, partial(skda.UnitedFilter, prior_score="covariance")]
)
def test_the_published_forms_stop_where_every_weight_overflows(make):
    model = forced(skda.Sensor(noise_std=0.1), st.norm(0, 2))
    est = make(model, method="published", dtype="float32", random_state=0).fit(np.ones((2, 2)))
    before = est.analysis_
    with pytest.raises(FloatingPointError, match=r"No draw of the parameters .* time 2"):
        est.partial_fit([1e25, 1e25])
    xr.testing.assert_identical(est.analysis_, before)


@pytest.mark.parametrize("name", ALL)
def test_streaming_equals_fit_and_forecasts_widen(name):
    model = forced(skda.Sensor(noise_std=0.05), skda.RandomWalk(st.uniform(-1, 2), 0.1))
    data, est = model.simulate(range(6), 0), ALL[name](model)
    for row in range(6):
        est.partial_fit(data.isel(time=row))
    xr.testing.assert_identical(est.analysis_, ALL[name](model).fit(data).analysis_)
    # With enough draws that a step's widening stands out from their noise.
    sizes = {key: 400 for key in ("n_members", "n_particles") if key in est.get_params()}
    ahead = est.set_params(**sizes).forecast([6, 7, 8])
    assert (ahead["state_std"].diff("time") > 0).all() and (
        ahead["params_std"].diff("time") > 0
    ).all()


def test_unsuitable_models_name_the_way_out():
    model, y = forced(skda.Sensor(noise_std=1.0), st.norm()), np.zeros((3, 2))
    with pytest.raises(ValueError, match="UnitedFilter"):
        skda.KalmanFilter(model).fit(y)
    with pytest.raises(ValueError, match="no unknown"):
        skda.UnitedFilter(random_walk()).fit(y)
    with pytest.raises(ValueError, match="whole state"):
        skda.DirectFilter(model).fit([[0.0, np.nan]])
    with pytest.raises(ValueError, match=r"sensor noise .* UnitedFilter"):
        skda.DirectFilter(forced(skda.Sensor(noise_std=3.0), st.norm())).fit(y)
    with pytest.raises(ValueError, match="prior of 'forcing'"):
        skda.UnitedFilter(forced(skda.Sensor(noise_std=1.0), st.uniform(1, -1))).fit(y)
