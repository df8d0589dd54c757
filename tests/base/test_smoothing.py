"""``smooth`` on every filter, against the joint Gaussian of all states."""

import gc
import weakref
from functools import partial

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from estimators import DIRECT, FILTERS, NEURAL, assert_alike, over, with_unknown
from hypothesis import given
from hypothesis import strategies as hs
from numpy.testing import assert_allclose
from references import (
    joint_posterior,
    linear_data,
    linear_model,
    pushed,
    random_walk,
    small_run,
    stay,
)

import skda
from skda.base._smoothing import Smoothing

ENKF, SCORE = skda.EnsembleKalmanFilter, skda.EnsembleScoreFilter


class Resampler(skda.CustomFilter):
    def update(self, members, likelihood, generator):
        weights = likelihood.log_prob(members).softmax(0)
        return members[torch.multinomial(weights, len(members), True, generator=generator)]


LARGE = {
    "sqrt": partial(ENKF, n_members=4000),
    "perturbed": partial(ENKF, n_members=8000, method="perturbed"),
    "score": partial(SCORE, n_members=4000),
    "custom": partial(Resampler, n_members=40_000),
    "augmented": with_unknown(partial(skda.AugmentedEnKF, n_members=4000)),
    "united": with_unknown(partial(skda.UnitedFilter, n_members=4000)),
    "bootstrap": partial(skda.BootstrapParticleFilter, n_particles=40_000),
    "auxiliary": partial(skda.AuxiliaryParticleFilter, n_particles=40_000),
    "regularized": partial(skda.RegularizedParticleFilter, n_particles=40_000),
    "nested": partial(skda.NestedParticleFilter, n_particles=20, n_inner=2000),
}


def exact(y):
    mean, cov, _ = joint_posterior(y)
    return mean, np.diagonal(cov, 0, 1, 2) ** 0.5


def assert_close(found, wanted, tolerance):
    assert_allclose(found["state"], wanted["state"], atol=tolerance)
    assert_allclose(found["state_std"], wanted["state_std"], atol=tolerance)


@over(LARGE)
def test_smoothers_converge_to_the_joint_gaussian(make):
    y = linear_data(8)
    (mean, std), found = exact(y), make(linear_model()).fit(y[:1]).smooth(y)
    assert_close(found, {"state": mean, "state_std": std}, 0.08)
    assert_allclose(found["state_q95"], mean + 1.645 * std, atol=0.2)


@given(hs.integers(0, 8))
def test_a_lag_counts_the_later_rows_that_are_used(lag):
    y = linear_data(7)
    found = skda.KalmanFilter(linear_model()).fit(y).smooth(y, lag)
    mean, std = np.stack([np.array(exact(y[: k + lag + 1]))[:, k] for k in range(7)], 1)
    assert_close(found, {"state": mean, "state_std": std}, 1e-9)


@over(FILTERS, NEURAL, DIRECT)
def test_every_filter_smooths_and_is_left_as_it_was(make):
    model, y = small_run()
    est = make(model).fit(y)
    before, whole, lagged = est.analysis_, est.smooth(y), est.smooth(y, lag=1)
    assert_alike(est, est.smooth(y, lag=0), before)
    assert est.analysis_.identical(before)
    assert set(whole) == set(before) and whole.isel(time=-1).identical(before.isel(time=-1))
    assert (whole["state"][:-1] != before["state"][:-1]).all()
    assert_close(lagged.isel(time=1), est.smooth(y[:3]).isel(time=1), 1e-9)
    with pytest.raises(ValueError, match="lag=-1"):
        est.smooth(y, -1)


@pytest.mark.parametrize("make", [FILTERS[name] for name in ("kalman", "score", "bootstrap")])
def test_a_lag_bounds_what_is_held(make, monkeypatch):
    links, alive, keep = [], [], Smoothing._keep

    def watched(self, outcome):
        keep(self, outcome)
        links.append(weakref.ref(self._steps[-1].kernel))
        alive.append(sum(link() is not None for link in links))

    monkeypatch.setattr(Smoothing, "_keep", watched)
    y = np.zeros((12, 2))
    gc.disable()
    try:
        make(random_walk(), random_state=0).fit(y).smooth(y, lag=2)
    finally:
        gc.enable()
    assert max(alive) == 3


@pytest.mark.parametrize("lag", [None, 2])
@over({"kalman": skda.KalmanFilter}, {name: LARGE[name] for name in ("score", "bootstrap")})
def test_series_with_their_own_starts_and_ends_are_smoothed_as_if_alone(make, lag):
    y = pd.DataFrame(
        {
            "time": [0, 1, 2, 3, 4, 1, 2, 3, 0, 3, 4],
            "site": [*"aaaaabbbccc"],
            "y": np.sin(range(11)),
        }
    )
    model = skda.StateSpaceModel(
        skda.Map(stay, noise_std=0.5, dt=1), skda.Sensor(noise_std=0.5), skda.Gaussian(0.0, std=1.0)
    )
    found = make(model.set_params(independent="site")).fit(y).smooth(y, lag)
    for site, own in y.groupby("site"):
        own = own.set_index("time")["y"]
        if lag is None:  # a lag counts the series' own rows
            own = own.reindex(range(own.index[0], own.index[-1] + 1))
        alone = skda.KalmanFilter(model.set_params(independent=None)).fit(own).smooth(own, lag)
        assert_close(found.sel(site=site, time=own.index), alone, 0.03)


@pytest.mark.parametrize(
    ("make", "drift"),
    [
        *(
            (make, drift)
            for make in (
                partial(skda.AugmentedEnKF, n_members=4000),
                partial(skda.UnitedFilter, n_members=4000, n_particles=1000),
                LARGE["bootstrap"],
            )
            for drift in (0, 0.5)
        ),
        (partial(skda.RaoBlackwellizedParticleFilter, n_particles=20_000), 0),
    ],
)
def test_parameters_are_smoothed_with_the_state(make, drift):
    (unknown, joint), y = pushed(drift), [0.0, 0.3, np.nan, 2.5, 4.0, 4.5]
    wanted = skda.KalmanFilter(joint).fit(y).smooth(y)
    found = make(unknown, random_state=0).fit(y).smooth(y)
    for name in ("state", "state_std"):
        both = np.hstack([found[name], found[name.replace("state", "params")]])
        assert_allclose(both, wanted[name], atol=0.07)
    high = wanted["state"] + 1.645 * wanted["state_std"]
    assert_allclose(found["params_q95"][:, 0], high[:, 1], atol=0.15)


def test_the_direct_filter_fills_a_gap_from_both_sides():
    model = pushed(0)[0].set_params(sensors=skda.Sensor(noise_std=0.01))
    y = [0.0, 1.0, np.nan, 5.0]
    found = skda.DirectFilter(model, n_particles=4000, random_state=0).fit(y).smooth(y).isel(time=2)
    assert_close(found, {"state": 3, "state_std": 0.5 / 2**0.5}, 0.05)


def test_particles_keep_their_spread_far_back_and_warn_where_they_cannot():
    model = random_walk().set_params(initial=skda.Gaussian([0.0], std=1.0))
    y = model.simulate(range(300), random_state=0)["y"]
    wanted = skda.KalmanFilter(model).fit(y).smooth(y).isel(time=slice(50))
    est = skda.BootstrapParticleFilter(model, n_particles=500, random_state=0).fit(y[:1])
    found = est.smooth(y).isel(time=slice(50))
    assert skda.metrics.rmse(found["state"], wanted["state"]) < 0.06
    assert_allclose((found["state_std"] / wanted["state_std"]).mean(), 1, atol=0.04)
    est.set_params(model__dynamics__noise_std=None, resample_threshold=0, method="published")
    with pytest.warns(skda.FilterWarning) as said:
        est.set_params(model__sensors__y__noise_std=0.002).smooth([np.nan, 0.0])
    assert any("explain the later data" in str(warning.message) for warning in said)


def ring(size, noise_std=0.3, **options):
    return skda.StateSpaceModel(
        skda.Map(lambda x, p: 0.7 * x + 0.25 * x.roll(1), noise_std=noise_std),
        skda.Sensor(noise_std=0.5),
        skda.Gaussian(np.zeros(size), std=1.0),
        periodic=True,
    ).set_params(**options)


@pytest.mark.parametrize(
    ("size", "make"),
    [
        (60, SCORE),
        (300, SCORE),
        (300, partial(ENKF, localization_radius=6)),
        (60, with_unknown(partial(skda.AugmentedEnKF, localization_radius=6))),
        (300, with_unknown(skda.UnitedFilter)),
    ],
)
def test_a_small_ensemble_comes_closer_to_the_kalman_smoother(size, make):
    model = ring(size, t0=0)
    y = model.simulate(range(1, 7), random_state=0)["y"].copy()
    y[:, ::2] = y[0] = np.nan
    wanted, est = skda.KalmanFilter(model).fit(y).smooth(y), make(model, random_state=0).fit(y)
    before, after = (
        skda.metrics.rmse(r["state"], wanted["state"]) for r in (est.analysis_, est.smooth(y))
    )
    assert after < 0.75 * before
    assert_allclose(est.smooth(y)["state_std"].mean(), wanted["state_std"].mean(), rtol=0.15)


def test_noise_brings_no_chance_correlation_into_the_past():
    """The state has no memory, so later data says nothing of it."""
    model, y = ring(10, 1.0, dynamics__step=lambda x, p: 0 * x), np.ones((4, 10))
    est = SCORE(model, random_state=0).fit(y)
    assert_close(est.smooth(y), est.analysis_, 1e-9)


def test_the_diagonal_score_is_smoothed_cell_by_cell():
    model = ring(300, dynamics__step=stay)
    y = model.simulate(range(5), random_state=0)["y"]
    found = SCORE(model, n_members=400, prior_score="diagonal", inflation=1.0, random_state=0)
    assert_close(found.fit(y).smooth(y), skda.KalmanFilter(model).fit(y).smooth(y), 0.15)


@pytest.mark.parametrize("inflation", ["auto", 1.05])
def test_inflation_does_not_widen_the_past(inflation):
    model, y = ring(4, None, dynamics__step=stay), np.zeros((60, 4))
    est = SCORE(model, n_members=10, inflation=inflation, random_state=0).fit(y)
    std = est.smooth(y)["state_std"]
    assert (std <= est.analysis_["state_std"] + 1e-12).all() and std[0].mean() < 0.3


def test_automatic_inflation_is_taken_off_before_the_step_back():
    members = xr.DataArray([[-1.0], [0], [1]], dims=("member", "x"))
    est = ENKF(random_walk(None).set_params(initial=members), random_state=0).fit([0.0, 0.0])
    first, gain = est.analysis_["state_std"][0].item() ** 2, 1 / (1 + 1 / 6)
    wanted = first + gain**2 * (first / (1 + first) - first)
    assert est.smooth([0.0, 0.0])["state_std"][0].item() ** 2 == pytest.approx(wanted)


def test_a_series_that_fails_is_smoothed_up_to_there():
    model = random_walk().set_params(initial=skda.Gaussian(0.0, std=1.0))
    y = xr.DataArray([[0.0, 1], [1, 2], [2, 1e6], [1, 0]], dims=("time", "site"))
    alone = skda.KalmanFilter(model).fit(y[:2, 1]).smooth(y[:2, 1])
    est = skda.BootstrapParticleFilter(model, n_particles=20_000, on_failure="set_aside")
    with pytest.warns(skda.FilterWarning, match="set aside"):
        found = est.set_params(model__independent="site", random_state=0).fit(y).smooth(y)
    assert_close(found.isel(site=1, time=[0, 1]), alone, 0.03)
    assert found["state"][2:, 1].isnull().all()


def test_a_shock_is_not_carried_into_the_past():
    y = np.repeat([[0.0, 0.0], [8.0, 8.0]], 10, 0)
    est = SCORE(random_walk(0.02, skda.Sensor(noise_std=0.1)), random_state=0).fit(y)
    assert_allclose(est.smooth(y)["state"], y, atol=0.15)


@over({name: LARGE[name] for name in ("score", "bootstrap")})
def test_an_angle_is_smoothed_across_its_seam(make):
    model = random_walk(2.0, skda.Sensor(noise_std=3.0)).set_params(initial__std=3.0)
    y = np.array([[-3.0, 2], [-1, -1], [2, -3], [4, -2]])
    wanted = skda.KalmanFilter(model).fit(y).smooth(y)
    found = make(model.set_params(angles=360)).fit(y % 360).smooth(y % 360)
    assert ((found["state"] >= 0) & (found["state"] < 360)).all()
    assert_allclose((found["state"] + 180) % 360 - 180, wanted["state"], atol=0.15)
    assert_allclose(found["state_q95"] - found["state"], 1.645 * wanted["state_std"], atol=0.3)


def test_analyses_at_intervals_are_smoothed_at_their_own_times():
    model = random_walk().set_params(dynamics=skda.Map(lambda x, p: 1.3 * x, dt=1), t0=0)
    y = xr.DataArray(
        np.arange(12.0).reshape(6, 2) / 6, {"time": range(1, 7)}, ("time", "component")
    )
    est = ENKF(model, n_members=500, analysis_interval=3, random_state=0).fit(y)
    found = est.smooth(y)
    assert found["time"].values.tolist() == [3, 6]
    assert_close(found.isel(time=0), skda.KalmanFilter(model).fit(y).smooth(y).sel(time=3), 0.02)
