"""The default score filter where one Gaussian fails, against grid filters and closed forms."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
import scipy.stats as st
import torch
import xarray as xr
from hypothesis import given
from hypothesis import strategies as hs
from numpy.testing import assert_allclose
from references import linear_data, linear_model, stay
from sklearn.base import clone

import skda

SCORE = partial(skda.EnsembleScoreFilter, n_members=400, random_state=0)
SQUARE = skda.Sensor(lambda x, p: x**2, noise_std=0.1, pointwise=True)
PLAIN = skda.Sensor(noise_std=0.3)
X = np.linspace(-7, 7, 14_000)


def still(sensor, mean, **options):
    initial = mean if isinstance(mean, xr.DataArray) else skda.Gaussian(mean, std=1.0)
    return skda.StateSpaceModel(skda.Map(stay), sensor, initial, **options)


def positive_share(mean, likelihood):
    """With log p(y), for a prior of unit variance."""
    weights = st.norm.pdf(X, mean) * likelihood
    return weights[X > 0].sum() / weights.sum(), np.log(weights.sum() * (X[1] - X[0]))


@pytest.mark.parametrize(
    "case",
    [
        "squared sensor",
        "double well, squared sensor",
        "double well, weak sensor",
        "the same, with hops",
        "kinks",
    ],
)
def test_both_modes_keep_the_grid_filters_masses(case):
    from modes import mass_error

    assert max(mass_error(seed, case, SCORE)[1] for seed in (0, 2, 8)) < 0.1


@pytest.mark.parametrize(
    "options", [{}, {"inflation": 1.5}, {"dtype": "float32"}, {"model__independent": "site"}]
)
def test_what_the_noise_carries_past_the_last_member_has_its_exact_weight(options):
    centres = -1 - np.linspace(0, 1.6, 400) ** 3
    members = xr.DataArray(centres[:, None], dims=("member", "x"))
    model = still(clone(PLAIN), members, t0=-1).set_params(dynamics__noise_std=0.3)
    y = xr.DataArray([[0.5, 0.5]], dims=("time", "site"))
    est = SCORE(model).set_params(**options).fit(y if "model__independent" in options else y[:, 0])
    factor = options.get("inflation", 1)
    prior = st.norm.pdf(
        X[:, None], centres + (factor - 1) * (centres - centres.mean()), 0.3 * factor
    ).mean(1)
    weights = prior * st.norm.pdf(0.5, X, 0.3)
    assert_allclose(est.state_, weights @ X / weights.sum(), atol=0.03)
    assert_allclose(est.analysis_["log_likelihood"], np.log(weights.sum() / 1000), atol=0.15)


def test_a_noise_too_narrow_to_join_the_members_leaves_no_spikes():
    est = SCORE(still(clone(SQUARE), [0.3]))
    est.set_params(model__dynamics__noise_std=1e-4, model__sensors__noise_std=1e-3)
    share = positive_share(0.3, st.norm.pdf(4.0, X**2, 0.01))[0]
    assert (est.fit([np.nan, 4.0]).ensemble_ > 0).mean() == pytest.approx(share, abs=0.08)


@given(hs.floats(-1, 1), hs.floats(0.3, 4), hs.sampled_from([0.002, 0.1]))
def test_one_update_has_the_exact_masses_and_evidence(mean, y, noise):
    members = xr.DataArray(st.norm(mean).ppf((np.arange(400) + 0.5) / 400), dims="member")
    est = SCORE(still(clone(SQUARE).set_params(noise_std=noise), members.expand_dims(x=1))).fit([y])
    share, evidence = positive_share(mean, st.norm.pdf(y, X**2, noise))
    assert (est.ensemble_ > 0).mean() == pytest.approx(share, abs=0.01)
    assert est.log_likelihood_ == pytest.approx(evidence, abs=0.03)
    assert (est.ensemble_**2).std() == pytest.approx(noise, rel=0.15)
    assert (est.ensemble_**2).mean() == pytest.approx(y, abs=noise / 2)


@pytest.mark.parametrize("options", [{}, {"max_reruns": 2}, {"dtype": "float32"}])
def test_each_mode_keeps_its_own_correlations(options):
    """The second variable becomes the first's size, which no single regression could follow."""
    step = skda.Map(lambda x, p: [x[0], x[0].abs()])
    sensors = {
        "square": skda.Sensor(lambda x, p: x[0] ** 2, noise_std=0.6),
        "size": skda.Sensor(lambda x, p: x[1], noise_std=0.01),
    }
    y = {"square": [4.0, np.nan], "size": [np.nan, 2.1]}
    est = SCORE(still(sensors, [0.2, 0.0]).set_params(dynamics=step), **options).fit(y)
    assert_allclose(abs(est.ensemble_), 2.1, atol=0.05)
    assert (est.ensemble_[:, 0] > 0).mean() == pytest.approx(1 / (1 + np.exp(-0.84)), abs=0.1)


def test_two_circles_cross_twice_with_the_exact_evidence():
    def ranges(x, p):
        return torch.stack([torch.hypot(x[0] - 1, x[1]), torch.hypot(x[0] + 1, x[1])])

    model = still(skda.Sensor(ranges, noise_std=0.02), [0.0, 0.3])
    est = SCORE(model, n_members=2000).fit([[2**0.5, 2**0.5]])
    densities = st.multivariate_normal([0, 0.3]).pdf([[0, 1], [0, -1]])
    assert_allclose(abs(est.ensemble_).mean("member"), [0, 1], atol=0.03)
    assert_allclose(abs(est.ensemble_[:, 1]).std(), 0.02, rtol=0.15)
    assert (est.ensemble_[:, 1] > 0).mean() == pytest.approx(
        densities[0] / densities.sum(), abs=0.06
    )
    assert est.log_likelihood_ == pytest.approx(np.log(densities.sum()), abs=0.15)


@pytest.mark.parametrize("options", [{}, {"max_reruns": 3, "window": 2}])
def test_a_cloud_around_a_radar_finds_its_target(options):
    sensors = {
        "range": skda.Sensor(lambda x, p: torch.hypot(x[0], x[1]), noise_std=5.0),
        "bearing": skda.Sensor(lambda x, p: torch.atan2(x[1], x[0]), 0.01, period=2 * np.pi),
    }
    model = still(sensors, [100.0, 100.0]).set_params(initial__std=2000.0)
    y = pd.DataFrame({"range": [np.nan, 500.0], "bearing": [np.nan, -np.pi / 2]})
    for seed in range(3):
        est = SCORE(model, n_members=40, random_state=seed, **options).fit(y)
        mean, std = est.predict(return_std=True)
        assert_allclose(mean, [0, -500], atol=5)
        assert std.min() > 3.5 and std.max() < 15


@pytest.mark.parametrize("size", [30, 400])
@pytest.mark.parametrize("is_count", [False, True])
def test_each_cell_of_a_large_state_has_its_own_weights(size, is_count):
    counts = skda.Sensor(
        distribution=lambda x, p: torch.distributions.Poisson(20 * x**2), pointwise=True
    )
    mean, y = np.linspace(-1, 1, size), 20.0 if is_count else 1.0
    est = SCORE(still(counts if is_count else SQUARE, mean), n_members=200).fit([[y] * size])
    likelihood = st.poisson.pmf(y, 20 * X**2) if is_count else st.norm.pdf(y, X**2, 0.1)
    share, evidence = np.transpose([positive_share(own, likelihood) for own in mean])
    assert abs((est.ensemble_ > 0).mean("member") - share).mean() < 0.03
    assert est.log_likelihood_ == pytest.approx(evidence.sum(), abs=0.02 * size)
    assert_allclose(abs(est.ensemble_).mean("member"), 1, atol=0.05)


def test_many_wells_are_weighed_apart_and_a_plain_cell_beside_them_is_not_mixed():
    rng = np.random.default_rng(0)
    values = np.sign(rng.permuted(np.tile(np.arange(100.0)[:, None] - 49.5, 20), axis=0))
    values += 0.05 * rng.standard_normal(values.shape)
    values[:, 0] = st.norm.ppf(rng.permutation(100) / 100 + 0.005)
    model = still(skda.Sensor(noise_std=1.0), xr.DataArray(values, dims=("member", "x")))
    est = skda.EnsembleScoreFilter(model, inflation=1.0, random_state=0).fit([[0.5] * 20])
    assert_allclose((est.ensemble_[:, 1:] > 0).mean("member"), 1 / (1 + np.exp(-1)), atol=0.04)
    assert (abs(est.ensemble_[:, 1:]) - 1).std() < 0.08
    assert est.state_[0] == pytest.approx(0.25, abs=0.01)
    assert est.analysis_["mixed"].item() == pytest.approx(0.95)


@pytest.mark.parametrize("options", [{}, {"max_reruns": 1}])
@pytest.mark.parametrize("size", [1, 2, 20])
def test_each_series_has_its_own_modes(size, options):
    means = xr.DataArray(np.full((3, size), [[0.3], [-0.5], [9]]), dims=("site", "x"))
    model = still(SQUARE, [0.0], independent="site").set_params(initial__mean=means)
    y = xr.DataArray(np.full((2, 3, size), np.nan), dims=("time", "site", "x"))
    y[1, :, 0] = [1.0, 1.0, 81.0]
    est = SCORE(model, **options).fit(y)
    shares = (est.ensemble_.isel(x=0) > 0).mean("member")
    if size < 20 or not options:  # a large state's reruns follow one Gaussian
        assert_allclose(shares, [*(1 / (1 + np.exp([-0.6, 1.0]))), 1], atol=0.06)
    assert est.analysis_["mixed"][-1, 2] == 0 and est.state_[2, 0] == pytest.approx(9, abs=0.01)


def test_a_run_with_modes_streams_resumes_and_smooths(tmp_path):
    sensors = {"square": SQUARE, "sign": PLAIN}
    model = still(sensors, [0.3]).set_params(dynamics__noise_std=0.05)
    y = pd.DataFrame({"square": [1.0] * 4, "sign": [np.nan] * 3 + [-1]})
    est = SCORE(model).fit(y[:2])
    est.save(tmp_path / "run")
    resumed = skda.load(tmp_path / "run", model).partial_fit(y[2:])
    assert resumed.analysis_.identical(est.fit(y).analysis_) and est.analysis_["state"][0] > 0
    assert_allclose(est.smooth(y)["state"], -1, atol=0.06)


def test_draws_futures_and_a_new_size_keep_the_modes():
    est = SCORE(still(SQUARE, [0.3])).fit([1.0])
    share = (est.ensemble_ > 0).mean().item()
    draws = est.sample(1000), est.simulate([1], n=1000)["truth"]
    for found in (*draws, est.set_params(n_members=500).partial_fit([np.nan]).ensemble_):
        assert_allclose(abs(found), 1, atol=0.25)
        assert (found > 0).mean() == pytest.approx(share, abs=0.03)


def test_a_skewed_variable_meets_data_of_any_precision():
    model = still(skda.Sensor(noise_std=1e-3), [0.0]).set_params(initial=[st.expon(0, 1e3)])
    est = SCORE(model).fit([700.0])
    assert_allclose(np.ravel(est.predict(return_std=True)) - [700, 1e-3], 0, atol=1e-4)
    assert est.analysis_["mixed"] == 1


def test_a_handful_of_members_is_never_taken_for_modes():
    est = SCORE(still(skda.Sensor(noise_std=1.0), [0.0] * 5), n_members=2).fit(np.zeros((3, 5)))
    assert not est.analysis_["mixed"].any()


@pytest.mark.parametrize("operator", [lambda x, p: x[0], lambda x, p: x[0] ** 2])
def test_a_variable_that_is_known_exactly_is_no_mode_and_stays_known(operator):
    model = still(skda.Sensor(operator, noise_std=0.1), [0.0, 0.1, 1 / 3])
    est = SCORE(model.set_params(initial__std=[1.0, 0, 0]), n_members=70).fit([1.0] * 3)
    assert_allclose(est.ensemble_[:, 1:], [[0.1, 1 / 3]] * 70)
    assert (est.analysis_["mixed"] == (est.ensemble_[:, 0] < 0).any()).all()
    assert_allclose(abs(est.ensemble_[:, 0]), 1, atol=0.2)


def test_a_jump_beyond_every_mode_is_left_to_shock_recovery():
    est = SCORE(still({"square": SQUARE, "plain": PLAIN}, [0.3]))
    est.fit({"square": [1.0, np.nan, np.nan], "plain": [np.nan, 30.0, 30.0]})
    assert est.state_ == pytest.approx(30, abs=0.2) and est.analysis_["shocked"][2] == 1


def test_a_black_box_sensor_of_one_cell_gets_its_modes():
    square = skda.Sensor(skda.black_box(lambda x, p: x**2), noise_std=0.1)
    members = SCORE(still(square, [0.0])).fit([1.0]).ensemble_
    assert (members > 0).mean() == pytest.approx(0.5, abs=0.02)


@pytest.mark.parametrize("size", [1, 2, 30])
def test_modes_reruns_and_smoothing_make_nothing_on_the_default_device(size):
    model = still(clone(SQUARE).set_params(noise_std=0.01), [0.3] * size)
    est = SCORE(model.set_params(dynamics__noise_std=0.01), n_members=64, max_reruns=1, window=2)
    y = np.ones((3, size))
    wanted = est.fit(y).smooth(y)
    with torch.device("meta"):
        assert est.fit(y).smooth(y).identical(wanted)


def test_one_mode_gets_one_gaussian():
    cubic = skda.Sensor(lambda x, p: x**3, noise_std=0.1, pointwise=True)
    for model, y in ((linear_model(), linear_data()), (still(cubic, [0.0] * 3), [[1.0, 0, -2]])):
        found, plain = (
            SCORE(model, n_members=40, prior_score=score).fit(y).analysis_
            for score in ("auto", "covariance")
        )
        assert found.drop_vars("mixed").identical(plain) and not found["mixed"].any()


@pytest.mark.parametrize("size", [1, 2, 20])
def test_data_that_no_mode_explains_is_still_warned_of(size):
    with pytest.warns(skda.FilterWarning, match="stalled|surpris|diverged"):
        SCORE(still(SQUARE, [0.0] * size), n_members=40).fit([[-30.0] * size] * 12)
