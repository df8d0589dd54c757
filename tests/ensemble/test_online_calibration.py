"""Replays, and the warnings about parameters that are estimated online."""

from functools import partial

import calibration
import numpy as np
import pandas as pd
import pytest
import scipy.stats as st
import torch
import xarray as xr
from hypothesis import given
from hypothesis import strategies as hs
from numpy.testing import assert_allclose
from references import memory, random_walk, stay
from scipy.special import softmax

import skda
from skda.base._replay import HeadStart
from skda.ensemble._parameters import unrelated_white
from skda.linalg._gaussian import Normal, base_points

PLAIN = {"inflation": 1.0, "random_state": 0}
UNITED = partial(skda.UnitedFilter, n_members=12, n_particles=16, shock_recovery=False, **PLAIN)
AUGMENTED = partial(skda.AugmentedEnKF, n_members=20, **PLAIN)
both = pytest.mark.parametrize("make", [UNITED, AUGMENTED], ids=["united", "augmented"])


def offset(prior, operator=lambda x, p: x + p["a"], noise_std=0.1, **options):
    sensors = {"y": skda.Sensor(operator, noise_std=noise_std)}
    first = skda.Gaussian([0.0], std=1e-3)
    return skda.StateSpaceModel(skda.Map(stay), sensors, first, {"a": prior}, **options)


def rows(values):
    return xr.DataArray(values, {"time": range(len(values))}, name="y")


@pytest.mark.slow
@both
def test_intervals_cover_on_two_stores(make):
    def stores():
        model, times, plain = calibration.stores()
        return model, times[:70], plain

    share, worst, _ = calibration.coverage(stores, lambda m, _: make.func(m), n_runs=40)
    assert 0.8 <= share <= 0.97 and worst < 6


@pytest.mark.parametrize("make", [skda.UnitedFilter, skda.AugmentedEnKF])
def test_a_short_record_has_the_exact_posterior_at_every_length(make):
    model = skda.StateSpaceModel(
        skda.Map(lambda x, p: x * torch.exp(-p["rate"].exp()), dt=1),
        skda.Sensor(lambda x, p: p["gain"].exp() * x, noise_std=0.1),
        skda.Gaussian([1.0]),
        {"rate": st.norm(-1, 1), "gain": st.norm(0, 1)},
        t0=-1,
    )
    y = np.array([2.89, 1.91, 1.2, 0.61, 0.56, 0.35, 0.14])
    rate, gain = points = np.mgrid[-3:1:300j, 0:3:300j].reshape(2, -1, 1)
    squares = ((y - np.exp(gain - np.exp(rate) * np.arange(1, 8))) / 0.1) ** 2
    weights = softmax(-(squares.cumsum(1) + (rate + 1) ** 2 + gain**2) / 2, 0)
    mean = (points * weights).sum(1).T
    std = np.sqrt((points**2 * weights).sum(1).T - mean**2)
    found = make(model, random_state=0).fit(rows(y)).analysis_
    assert_allclose(((found["params"] - mean) / std)[2:], 0, atol=0.25)
    assert_allclose(found["params_std"][2:], std[2:], rtol=0.15)


@both
def test_replays_count_no_row_twice(make):
    y = np.linspace(0, 1, 9)
    est, variance = make(offset(st.norm(0, 2), noise_std=1.0)).fit(y), 1 / (9 + 1 / 4)
    assert_allclose(
        [est.params_["a"], est.params_std_["a"]], [y.sum() * variance, variance**0.5], 0.04
    )


@given(seed=hs.integers(0, 99), size=hs.integers(1, 4))
def test_a_head_start_comes_out_exactly_under_a_gaussian_likelihood(seed, size):
    generator = torch.Generator().manual_seed(seed)
    draw = partial(torch.randn, generator=generator, dtype=torch.float64)
    base, operator, y = base_points((20, size), draw(0), generator), 3 * draw(6, size), draw(6)

    def updated(prior):
        precision = torch.linalg.inv(prior.root.mT @ prior.root)
        covariance = torch.linalg.inv(precision + operator.mT @ operator)
        mean = covariance @ (precision @ prior.mean + operator.mT @ y)
        return Normal(mean, torch.linalg.cholesky(covariance).mT).place(base)

    exact = updated(Normal.of(base))
    head_start = HeadStart.of(1.1 * exact + 0.1, torch.ones(size, dtype=bool))
    found = head_start.removed_from(updated(head_start.start))
    assert_allclose(found.mean(0), exact.mean(0), atol=1e-9)
    assert_allclose(found.T.cov(), exact.T.cov(), atol=1e-9)


def test_model_noise_has_no_chance_correlation_with_the_parameters():
    generator = torch.Generator().manual_seed(0)
    latent, states = torch.randn(12, 2003, generator=generator).double().split([3, 2000], 1)
    white = unrelated_white(latent, states, generator)
    assert (latent.T @ white).abs().max() < 1e-9 and white.var(0).mean() == pytest.approx(
        1, abs=0.03
    )


@both
@pytest.mark.parametrize("sites", [False, True])
def test_a_stream_through_a_file_replays_as_one_fit_does(make, sites, tmp_path):
    model, y, _ = memory(st.uniform(0, 1), n=10)
    y = rows(np.where(np.arange(10) == 2, np.nan, y))
    if sites:
        model.set_params(independent="site")
        y = xr.concat([y, y.where(y["time"] > 3)], pd.Index(["a", "b"], name="site")).T
    est = make(model).partial_fit(y[:3]).partial_fit(y[3])
    est.save(tmp_path / "run")
    est, whole = skda.load(tmp_path / "run", model).partial_fit(y[4:]), make(model).fit(y)
    xr.testing.assert_identical(est.analysis_, whole.analysis_)
    assert not whole.analysis_.equals(make(model, replay_rows=0).fit(y).analysis_)


def test_kept_rows_can_be_saved_whatever_rides_along_with_them(tmp_path):
    model, y = offset(st.norm(), noise_std=1.0), rows(np.linspace(0, 1, 6))
    y = y.assign_coords(month=("time", pd.period_range("2020", periods=6, freq="M")))
    y["time"].attrs["source"] = y.attrs["source"] = tmp_path
    AUGMENTED(model).fit(y[:3]).save(tmp_path / "run")
    est = skda.load(tmp_path / "run", model).partial_fit(y[3:])
    assert est.params_ == AUGMENTED(model).fit(y).params_


def test_a_series_that_joins_later_gets_its_own_posterior():
    model = offset(st.norm(0, 2), noise_std=1.0, independent="site")
    y = xr.DataArray(np.ones((10, 2)) * [1, -2], {"time": range(10), "site": ["b", "a"]}, name="y")
    est = AUGMENTED(model).fit(y[:3, :1]).partial_fit(y[3:])
    assert_allclose(est.params_["a"].sel(site=["b", "a"]), [10 / 10.25, -14 / 7.25], rtol=0.02)
    assert_allclose(est.params_std_["a"].sel(site=["b", "a"]) ** -2, [10.25, 7.25], rtol=0.06)


def test_replays_end_and_free_their_rows_and_skip_a_spin_up():
    times = []

    def step(x, p, t):
        times.append(float(t))
        return x

    model = offset(st.norm()).set_params(dynamics=skda.Map(skda.batched(step), dt=1))
    est = AUGMENTED(model, replay_rows=5, max_reruns=0).fit(rows(np.zeros(20)))
    assert [times.count(t) - times.count(18) for t in (2, 4)] == [1, 0]
    assert est._run.replay_buffer is None
    times.clear()
    AUGMENTED(model, max_reruns=0).fit(rows([np.nan] * 40 + [0.0] * 9))
    assert times.count(20) == 2
    with pytest.raises(ValueError, match="replay_rows=-1"):
        AUGMENTED(model, replay_rows=-1).fit([0.0])


def test_old_rows_are_not_replayed_under_a_new_model():
    est = AUGMENTED(offset(st.norm(), noise_std=1.0)).fit(np.zeros(3))
    est.set_params(model__sensors__y__noise_std=0.1).partial_fit(np.zeros(2))
    assert est.params_std_["a"] == pytest.approx(204**-0.5, rel=0.04)


@both
def test_an_estimate_on_a_bound_is_named(make):
    with pytest.warns(skda.FilterWarning) as said:
        make(offset(st.uniform(0, 1))).fit(np.full(12, -0.2))
    assert any("'a' sits on a bound" in str(warning.message) for warning in said)


@both
def test_a_parameter_that_is_not_constant_is_named(make):
    y = np.linspace(0, 0.6, 100)
    with pytest.warns(skda.FilterWarning) as said:
        make(offset(st.norm())).fit(y)
    assert any("'a' is far outside an earlier" in str(warning.message) for warning in said)
    est = make(offset(skda.RandomWalk(st.norm(), 0.1))).fit(y)
    assert est.params_["a"] == pytest.approx(0.6, abs=0.1)


def test_the_united_filter_refuses_a_sensor_s_noise_level_in_a_batch_too():
    sensor = skda.Sensor(distribution=lambda x, p: torch.distributions.Normal(x, p["s"]))
    model = random_walk(sensor=sensor, params={"s": st.expon()}, independent="site")
    y = xr.DataArray(np.zeros((2, 3, 2)), dims=["time", "site", "component"], name="y")
    with pytest.raises(
        ValueError, match=r"^The unknown 's' changes the spread.*MaximumLikelihood\.$"
    ):
        UNITED(model, on_failure="set_aside").fit(y)


def test_the_united_filter_takes_counts():
    sensor = skda.Sensor(distribution=lambda x, p: torch.distributions.Poisson((x + p["a"]).exp()))
    y, grid = np.array([21.0, 17, 25, 19, 23, 18, 20, 26, 15]), np.linspace(2, 4, 400)
    weights = softmax(
        st.poisson(np.exp(grid)).logpmf(y[:, None]).sum(0) + st.norm(2.5).logpdf(grid)
    )
    est = UNITED(offset(st.norm(2.5)).set_params(sensors=sensor)).fit(y)
    std = (weights @ (grid - weights @ grid) ** 2) ** 0.5
    assert est.params_["a"] == pytest.approx(weights @ grid, abs=std / 2)
    assert est.params_std_["a"] == pytest.approx(std, rel=0.2)
