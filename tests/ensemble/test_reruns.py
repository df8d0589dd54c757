"""Updates that run the model again."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pandas as pd
import pytest
import scipy.stats as st
import torch
import xarray as xr
from estimators import over, with_unknown
from hypothesis import given
from hypothesis import strategies as hs
from numpy.testing import assert_allclose
from references import TRANSITION, joint_posterior, linear_data, linear_model, pushed, random_walk
from sklearn.base import clone

import skda

ENKF, SCORE = skda.EnsembleKalmanFilter, skda.EnsembleScoreFilter
ENSEMBLES = {"sqrt": ENKF, "score": SCORE, "augmented": with_unknown(skda.AugmentedEnKF)}
EXACT = {"localization_radius": None, "inflation": 1.0, "random_state": 0}


@given(hs.integers(1, 4), hs.integers(1, 3), hs.sampled_from([ENKF, SCORE]))
def test_a_linear_model_gets_the_plain_update_after_one_rerun(max_reruns, window, make):
    model = linear_model().set_params(
        dynamics=skda.Map(lambda x, p: TRANSITION @ x + p["push"]), inputs=["push"]
    )
    data = xr.Dataset({"y": linear_data(7), "push": ("time", np.sin(np.arange(7.0)))})
    plain = make(model, n_members=8, max_reruns=0, **EXACT)
    plain.set_params(**{"shock_recovery": False} if make is SCORE else {})
    found = clone(plain).set_params(max_reruns=max_reruns, window=window).fit(data).analysis_
    xr.testing.assert_allclose(found.drop_vars("n_runs"), plain.fit(data).analysis_, atol=1e-7)
    runs = [0, *(1 + min(k, window) for k in range(1, 7))]
    assert found["n_runs"].values.tolist() == [*runs[:5], 1, runs[6]]


@pytest.mark.parametrize("window", [1, 3])
@over(ENSEMBLES, {"perturbed": partial(ENKF, method="perturbed")})
def test_model_noise_is_updated_with_the_state(make, window):
    y = linear_data(6)
    mean, cov, evidence = joint_posterior(y)
    est = make(linear_model(), n_members=6000, max_reruns=1, window=window).fit(y)
    assert_allclose(est.state_, mean[-1], atol=0.05)
    assert_allclose(est.predict(return_std=True)[1], np.diag(cov[-1]) ** 0.5, rtol=0.03)
    assert est.log_likelihood_ == pytest.approx(evidence, abs=0.1)


def growth(sensor=None, step=lambda x, p: x.exp(), **options):
    """One strongly curved step, from a standard normal."""
    sensor = sensor or skda.Sensor(noise_std=0.2)
    return skda.StateSpaceModel(skda.Map(step), sensor, skda.Gaussian([0.0], std=1.0), **options)


def exact_growth(likelihood):
    start = np.linspace(-5, 5, 4001)
    weights = st.norm.pdf(start) * likelihood(np.exp(start))
    mean = np.average(np.exp(start), weights=weights)
    return mean, np.average((np.exp(start) - mean) ** 2, weights=weights) ** 0.5


ROOT = skda.Sensor(lambda x, p: x.abs().sqrt(), noise_std=0.05)
COUNTS = skda.Sensor(distribution=lambda x, p: torch.distributions.Poisson(20 * x.clamp(min=1e-6)))


@pytest.mark.parametrize(
    ("make", "sensor", "y", "likelihood"),
    [
        (ENKF, ROOT, 0.7, lambda x: st.norm(x**0.5, 0.05).pdf(0.7)),
        (SCORE, ROOT, 2.0, lambda x: st.norm(x**0.5, 0.05).pdf(2.0)),
        (SCORE, COUNTS, 60, lambda x: st.poisson(20 * x).pmf(60)),
    ],
)
def test_any_sensor_gets_the_exact_posterior_and_the_first_forecasts_evidence(
    make, sensor, y, likelihood
):
    mean, std = exact_growth(likelihood)
    plain = make(growth(sensor), n_members=400, random_state=0)
    est = clone(plain).set_params(max_reruns=20).fit([np.nan, y])
    assert est.state_ == pytest.approx(mean, abs=0.3 * std)
    assert est.predict(return_std=True)[1] == pytest.approx(std, rel=0.25)
    plain.set_params(**{"prior_score": "covariance"} if make is SCORE else {})
    assert est.log_likelihood_ == pytest.approx(plain.fit([np.nan, y]).log_likelihood_)


def unseen_twin(size):
    """Each seen value is the exponential of an unseen one, which lies next to it."""

    def step(x, p):
        return torch.stack([x[:, 0], x[:, 0].exp()], 1)

    mean = xr.DataArray(np.zeros((size, 2)), {"x": range(size), "kind": ["cause", "effect"]})
    model = growth(skda.Sensor(noise_std=0.05), step).set_params(initial__mean=mean)
    y = xr.DataArray(np.full((2, size, 2), np.nan), {"time": [0, 1], **mean.coords})
    y[1, :, 1] = 0.5 + np.arange(size) % 4
    return model, y


@pytest.mark.parametrize("size", [30, 200])
@over({"letkf": ENKF, "score": SCORE})
def test_localized_reruns_find_what_the_plain_update_misses(make, size):
    model, y = unseen_twin(size)
    errors = [
        abs(est.fit(y).state_[:, 0] - np.log(y[1, :, 1])).mean()
        for est in (make(model, localization_radius=1, max_reruns=n) for n in (0, 10))
    ]
    assert errors[0] > 0.2 and errors[1] < 0.05


@pytest.mark.parametrize("prior", [st.norm(), skda.RandomWalk(st.norm(), 1e-3)])
def test_a_parameter_is_found_through_its_curved_effect(prior):
    model = growth(step=lambda x, p: 0 * x + p["k"].exp(), params={"k": prior})
    est = skda.AugmentedEnKF(model, max_reruns=10, random_state=0).fit([np.nan, 4.0])
    assert est.params_["k"] == pytest.approx(np.log(4), abs=0.03)
    assert est.params_std_["k"] == pytest.approx(0.05, rel=0.3)


def test_a_drifting_parameter_keeps_its_past_values_in_the_window():
    (unknown, joint), y = pushed(0.5, None), [0.0, 0.3, np.nan, 2.5, 4.0, 4.5]
    exact = skda.KalmanFilter(joint).fit(y).predict(return_std=True)
    est = skda.AugmentedEnKF(unknown, n_members=6000, max_reruns=1, window=3, random_state=0).fit(y)
    assert_allclose([est.state_.item(), est.params_["speed"]], exact[0], atol=0.04)
    assert est.params_std_["speed"] == pytest.approx(exact[1][1].item(), rel=0.03)


def test_a_black_box_is_rerun_on_an_executor_and_every_run_is_counted():
    calls = []
    step = skda.black_box(lambda x, p: calls.append(1) or np.exp(x / 2))
    model, y = growth(step=step).set_params(dynamics__noise_std=0.05), [0.0, 2.0, np.nan, 2.5]
    est = ENKF(model, n_members=10, max_reruns=4, window=2, random_state=0)
    alone, probes = est.fit(y).analysis_, 16  # for hidden draws, at two of the gaps
    assert 10 * alone["n_runs"].sum() == len(calls) - probes
    assert alone["n_runs"].max() > 3  # which is one rerun of the window
    with ThreadPoolExecutor(2) as pool:
        assert est.set_params(executor=pool).fit(y).analysis_.identical(alone)


@pytest.mark.parametrize(
    "step",
    [
        lambda x, p: x.where(x < 2.01, torch.nan),
        lambda x, p: x.where(x < 2.01, -50.0),
    ],
    ids=["blows up", "moves away"],
)
def test_a_failed_rerun_gives_way_to_the_plain_update(step):
    members = xr.DataArray(np.linspace(-2, 2, 10)[:, None], dims=("member", "x"))
    plain = ENKF(growth(step=step).set_params(initial=members), **EXACT)
    found = clone(plain).set_params(max_reruns=5).fit([np.nan, 4.0])
    assert_allclose(found.predict(return_std=True), plain.fit([np.nan, 4.0]).predict(None, True))
    assert found.analysis_["n_runs"][-1] == 2


def test_a_window_that_fails_is_shortened():
    def step(x, p, t):
        return x.exp() if t > 0.5 else x.where(x < 2.01, torch.nan)

    members = xr.DataArray(np.linspace(-2, 2, 40)[:, None], dims=("member", "x"))
    model = growth(skda.Sensor(lambda x, p: x.abs().log(), 0.01), step).set_params(initial=members)
    est = ENKF(model, max_reruns=10, window=2, random_state=0).fit([np.nan, np.nan, 3.0])
    assert est.state_ == pytest.approx(np.exp(3), rel=0.01)


@pytest.mark.parametrize("window", [1, 3])
def test_a_shock_is_recovered_from_and_stays_so(window):
    y = np.repeat([[0.0, 0.0], [8.0, 8.0]], 6, 0)
    model = random_walk(None, skda.Sensor(noise_std=0.1))
    est = SCORE(model, max_reruns=3, window=window, random_state=0).fit(y)
    assert_allclose(est.analysis_["state"][7:], y[7:], atol=0.15)
    assert est.analysis_["shocked"][6] > 0 and est.analysis_["n_runs"][7] == 2


@over(ENSEMBLES)
def test_a_window_streams_resumes_and_follows_new_settings(make, tmp_path):
    model = skda.systems.lorenz63(dt=0.05)
    data = model.simulate(0.2 * np.arange(1, 7), random_state=0)
    est = make(model, n_members=10, max_reruns=2, window=3)
    whole = clone(est).fit(data).analysis_
    est.fit(data.isel(time=slice(3))).save(tmp_path / "run")
    resumed = skda.load(tmp_path / "run", est.model).partial_fit(data.isel(time=slice(3, None)))
    assert resumed.analysis_.identical(whole)
    for k, change in enumerate([{"n_members": 12}, {"window": 2}, {"max_reruns": 0}], 3):
        est.set_params(**change).partial_fit(data.isel(time=[k]))
    assert est.analysis_["n_runs"][3] <= 3 and est.analysis_["n_runs"][5].isnull()


@pytest.mark.parametrize("window", [1, 2])
def test_each_series_is_rerun_as_if_alone(window):
    members = xr.DataArray(np.linspace(-1, 1, 10)[:, None], dims=("member", "x"))
    model = growth(step=lambda x, p: x + p["bend"] * x**2, params={"bend": 0.0})
    model.set_params(initial=members, dynamics__dt=1)
    y = pd.DataFrame({"time": [0, 1, 2, 0, 1, 2, 1, 2], "site": [*"aaabbbcc"]})
    y["y"] = [np.nan, 0.5, 0.7, np.nan, 0.9, 1.4, np.nan, -0.4]
    bends = xr.DataArray([0.0, 0.4, 0.3], {"site": [*"abc"]})
    est = ENKF(model, max_reruns=6, window=window, rotate=False)
    many = clone(est).set_params(model__independent="site", model__params__bend=bends)
    found = many.fit(y[y["time"] < 2]).partial_fit(y[y["time"] == 2]).analysis_
    for site, own in y.groupby("site"):
        est.set_params(model__params__bend=bends.sel(site=site).item())
        alone = est.fit(own.set_index("time")["y"]).analysis_.isel(time=-1)
        for name in ("state", "state_std", "n_runs"):
            assert_allclose(found[name].sel(site=site)[-1], alone[name])


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"max_reruns": -1}, "max_reruns=-1"),
        ({"window": 0}, "window=0"),
        ({"prior_score": "diagonal"}, "max_reruns needs the covariance between times"),
        ({"analysis_interval": 2}, "does not go with analysis_interval"),
        (
            {"model__dynamics__step": skda.black_box(lambda x, p, rng: rng.normal(x))},
            "without their noise",
        ),
    ],
)
def test_what_reruns_cannot_do_is_refused(settings, message):
    with pytest.raises(ValueError, match=message):
        SCORE(growth(), max_reruns=2).set_params(**settings).fit([0.0, 1.0])


def test_hidden_draws_and_gradients_are_refused():
    with pytest.raises(ValueError, match="with no reruns"):
        ENKF(growth(step=lambda x, p: x + torch.randn(1)), max_reruns=1).fit([0.0, 1.0])
    est = ENKF(growth(step=lambda x, p: p["a"] * x, params={"a": 1.0}), max_reruns=1)
    with pytest.raises(ValueError, match="passes no gradient"):
        skda.log_likelihood(est, [0.0, 1.0], {"a": torch.ones((), requires_grad=True)})
