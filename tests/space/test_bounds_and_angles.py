from functools import partial

import numpy as np
import pytest
import scipy.stats as st
import torch
import xarray as xr
from estimators import DIRECT, FILTERS, NEURAL, SMOOTHERS, over, with_unknown
from hypothesis import given
from hypothesis import strategies as hs
from numpy.testing import assert_allclose
from references import grid_filter, random_walk

import skda

ACCURATE = {
    "kalman": skda.KalmanFilter,
    "sqrt": partial(skda.EnsembleKalmanFilter, n_members=500),
    "perturbed": partial(skda.EnsembleKalmanFilter, n_members=2000, method="perturbed"),
    "score": partial(skda.EnsembleScoreFilter, n_members=500),
    "diagonal": partial(skda.EnsembleScoreFilter, n_members=500, prior_score="diagonal"),
    "augmented": with_unknown(partial(skda.AugmentedEnKF, n_members=500)),
    "united": with_unknown(partial(skda.UnitedFilter, n_members=500)),
    "bootstrap": partial(skda.BootstrapParticleFilter, n_particles=20_000),
    "auxiliary": partial(skda.AuxiliaryParticleFilter, n_particles=20_000),
    "regularized": partial(skda.RegularizedParticleFilter, n_particles=20_000),
    "nested": partial(skda.NestedParticleFilter, n_particles=10, n_inner=2000),
}


def turn(angle):
    return (np.asarray(angle) + 180) % 360 - 180


@over(FILTERS, NEURAL, DIRECT)
@pytest.mark.filterwarnings("ignore::skda.FilterWarning")
def test_no_function_is_called_outside_the_bounds_or_an_angles_range(make, tmp_path):
    seen = []

    def watched(function):
        return skda.batched(lambda x, p: seen.append(x.detach().cpu().clone()) or function(x))

    model = skda.StateSpaceModel(
        skda.SDE(watched(lambda x: 0 * x - 2), noise_std=watched(lambda x: 0 * x + 1), dt=0.5),
        skda.Sensor(watched(lambda x: x), noise_std=0.5),
        skda.Gaussian([0.1, 0.1], std=1.0),
        bounds=([0, -np.inf], [1, np.inf]),
        angles={1: (-1, 1)},
    )
    if isinstance(make(model), skda.DirectFilter):
        model.set_params(sensors__operator=None)
    est = make(model, outlier_threshold=50).fit([[-1, -1], [2, 0.9], [np.nan] * 2, [0, 0]])
    est.save(tmp_path / "run")
    results = [est.analysis_["state"], est.forecast([5, 9])["state"], est.sample(20)]
    states = np.concatenate([*seen, *results])
    assert (states.min(0) >= [0, -1]).all() and states.max() <= 1


@over(FILTERS, DIRECT)
@pytest.mark.parametrize("times", [[10], range(1, 11)])
def test_a_tank_that_has_run_empty_fills_from_zero(make, times):
    model = skda.StateSpaceModel(
        skda.Map(lambda x, p, t: x + torch.where(t < 5, -1.0, 1.0), noise_std=0.01, dt=1),
        skda.Sensor(noise_std=1.0),
        skda.Gaussian([2.0], std=0.01),
        bounds=(0, None),
    )
    est = make(model).fit({"time": 0, "y": np.nan})
    assert est.forecast(times)["state"][-1].item() == pytest.approx(5, abs=0.05)


def test_smoothers_stay_within_the_bounds():
    trend = skda.StateSpaceModel(
        skda.Map(lambda x, p: torch.stack([x[0] + x[1], x[1]]), noise_std=[0.1, 0.3]),
        skda.Sensor(lambda x, p: x[0], noise_std=0.5),
        skda.Gaussian([0.0, 0.0], std=1.0),
        bounds=([0, -np.inf], None),
    )
    y = [0.1, 0, -1, -1, 0, 0.1, 1, 2, 3, 4.1, 5]
    for smoothed in (
        skda.KalmanFilter(trend, method="extended").fit(y).smooth(y),
        skda.BootstrapParticleFilter(trend, random_state=0).fit(y).sample_trajectories(y),
        SMOOTHERS["sda"](trend, random_state=0).fit(y).trajectories_,
    ):
        assert smoothed["state"][..., 0].min() == 0
    assert 0 < skda.KalmanFilter(trend).fit(y).smooth(y)["state"][:, 0].min() < 0.05


def test_trajectories_count_the_chance_of_being_clipped():
    model = skda.StateSpaceModel(
        skda.Map(lambda x, p: x - 6, noise_std=1.0),
        skda.Sensor(noise_std=0.01),
        skda.Gaussian([3.0], std=1.0),
        bounds=(0, None),
    )
    y = [np.nan, 0.0]
    est = skda.BootstrapParticleFilter(model, n_particles=5000, random_state=0).fit(y)
    first = est.sample_trajectories(y, 3000)["state"][:, 0, 0]
    grid = np.linspace(0, 8, 500)
    (mean,), (std,), _ = grid_filter(grid, st.norm.pdf(grid, 3), None, [st.norm.cdf(6 - grid)])
    assert_allclose([first.mean(), first.std()], [mean, std], atol=0.07)


@over(ACCURATE, without=["bootstrap", "auxiliary", "regularized", "nested"])
def test_a_linear_operator_stays_linear_past_a_bound(make):
    def run(operator):
        sensor = skda.Sensor(operator, noise_std=0.3, pointwise=True)
        model = random_walk(sensor=sensor, bounds=(0, None))
        return make(model, inflation=1.5).fit([[-1, 0.1], [0.2, 1]]).analysis_["state"]

    assert_allclose(run(lambda x, p: 1 * x), run(None), atol=1e-6)


COMPASSES = {
    "bare": skda.Sensor(noise_std=2.0),
    "entry": skda.Sensor(lambda x, p: x[0], noise_std=2.0, period=360),
    "atan2": skda.Sensor(
        lambda x, p: torch.atan2(x.deg2rad().sin(), x.deg2rad().cos()).rad2deg(),
        noise_std=2.0,
        period=360,
        pointwise=True,
    ),
    "black box": skda.Sensor(skda.black_box(lambda x, p: x % 360), noise_std=2.0, period=360),
}


def unwrapped_reference(y):
    model = skda.StateSpaceModel(
        skda.Map(lambda x, p: x + 1, noise_std=1.0),
        skda.Sensor(noise_std=2.0),
        skda.Gaussian([0.0], std=104.0),
    )
    return skda.KalmanFilter(model).fit(y)


@pytest.mark.slow
@over(ACCURATE)
@pytest.mark.parametrize("compass", COMPASSES)
@pytest.mark.parametrize("start", [0, 180])
def test_an_unknown_heading_is_found_and_followed_across_the_cut(make, compass, start):
    y = np.array([-3.0, -4, 0, -1, 3, 1, 2, 5])
    model = skda.StateSpaceModel(
        skda.Map(lambda x, p: (x + 1) % 360, noise_std=1.0),
        COMPASSES[compass],
        [st.uniform(0, 360)],
        angles={0: 360},
    )
    result, exact = make(model).fit((y + start) % 360).analysis_, unwrapped_reference(y).analysis_
    assert result["state"].min() >= 0 and result["state"].max() < 360
    assert_allclose(turn(result["state"] - start - exact["state"]), 0, atol=0.4)
    assert_allclose(result["state_std"], exact["state_std"], rtol=0.2)


@given(hs.floats(0, 360))
def test_turning_the_compass_turns_the_smoothed_estimate(offset):
    y = np.array([-3.0, -4, 0, -1, 3, 1])
    model = skda.StateSpaceModel(
        skda.Map(skda.black_box(lambda x, p: turn(x + 1)), noise_std=1.0),
        skda.Sensor(noise_std=2.0),
        skda.Gaussian([offset], std=104.0),
        angles=(-180, 180),
    )
    found = skda.KalmanFilter(model).fit((y + offset) % 360).smooth((y + offset) % 360)
    exact = unwrapped_reference(y).smooth(y)
    assert abs(found["state"]).max() <= 180
    assert_allclose(turn(found["state"] - offset - exact["state"]), 0, atol=1e-5)
    assert_allclose(found["state_std"], exact["state_std"], rtol=1e-5)


def test_trajectories_and_the_neural_filter_cross_the_cut():
    y = np.array([-3.0, -4, 0, -1, 3])
    model = skda.StateSpaceModel(
        skda.Map(lambda x, p: (x + 1) % 360, noise_std=1.0),
        skda.Sensor(noise_std=2.0),
        skda.Gaussian([0.0], std=15.0),
        angles=360,
    )
    exact = unwrapped_reference(y).smooth(y)
    est = skda.BootstrapParticleFilter(model, n_particles=5000, random_state=0).fit(y % 360)
    paths = turn(est.sample_trajectories(y % 360, 2000)["state"])
    assert_allclose([paths.mean(0), paths.std(0)], [exact["state"], exact["state_std"]], atol=0.2)
    neural = skda.NeuralScoreFilter(model, n_train_steps=1, learning_rate=1e-5, random_state=0)
    draws = turn(neural.fit(y % 360).sample(1000))
    assert_allclose(
        [draws.mean(), draws.std()], [exact["state"][-1, 0], exact["state_std"][-1, 0]], atol=0.3
    )


@pytest.mark.parametrize(
    "make",
    [
        skda.DirectFilter,
        skda.UnitedFilter,
        skda.AugmentedEnKF,
        partial(skda.DirectFilter, method="published", jitter=0.3),
        partial(skda.UnitedFilter, method="published", prior_score="covariance", jitter=0.3),
        partial(skda.RaoBlackwellizedParticleFilter, n_particles=5000),
    ],
)
def test_a_turn_rate_is_learnt_across_the_cut(make):
    model = skda.StateSpaceModel(
        skda.SDE(lambda x, p: p["rate"] + 0 * x, noise_std=3.0, dt=1, scheme="euler"),
        skda.Sensor(noise_std=0.5),
        skda.Gaussian([350.0], std=1.0),
        {"rate": st.norm(60, 5)},
        angles=360,
    )
    data = model.simulate(range(20), 0, params={"rate": 65.0})
    assert data["truth"].max() < 360
    assert make(model, random_state=0).fit(data).params_["rate"] == pytest.approx(65, abs=2)


@over(ACCURATE)
@pytest.mark.parametrize("period", [[None, 2 * np.pi], np.array([np.nan, 2 * np.pi])])
def test_each_output_has_its_own_period(make, period):
    radar = skda.Sensor(
        lambda x, p: torch.stack([x.norm(), torch.atan2(x[1], x[0])]), [10, 0.01], period=period
    )
    model = skda.StateSpaceModel(skda.Map(lambda x, p: x), radar, skda.Gaussian([-980, 0], std=10))
    state, std = make(model).fit([[1000.0, -np.pi + 0.01]]).predict(return_std=True)
    assert_allclose([state, std], [[-990, -5], [50**0.5] * 2], atol=0.8)


def test_stations_interpolate_an_angle_the_short_way_round():
    wind = xr.DataArray([350.0, 10.0], {"x": [0.0, 1.0]})
    vane = skda.Stations(noise_std=2**0.5, coords={"x": [0.5]})
    model = skda.StateSpaceModel(
        skda.Map(lambda x, p: x), vane, skda.Gaussian(wind, std=2.0), angles=360
    )
    assert_allclose(skda.KalmanFilter(model).fit([4.0]).state_, [352, 12])


@pytest.mark.parametrize("make", [skda.KalmanFilter, skda.EnsembleKalmanFilter])
def test_a_first_ensemble_may_straddle_the_cut_and_scores_follow_it(make):
    coords = {"variable": ["heading", "speed"]}
    members = xr.DataArray([[358.0, 358], [0, 0], [2, 2]], coords, ("member", "variable"))
    model = random_walk(angles={"heading": (-180, 180)}).set_params(initial=members)
    y = np.full((1, 2), np.nan)
    est = make(model).fit(y)
    assert_allclose(est.state_, [0, 120], atol=1e-9)
    assert est.predict(return_std=True)[1][0] == pytest.approx(2)
    truth = xr.DataArray([[357.0, 124]], {"time": [0], **coords})
    assert skda.metrics.rmse(est.analysis_["state"], truth) == pytest.approx(12.5**0.5)
    assert est.score(y, truth) == pytest.approx(-(12.5**0.5))
    draws = make(model.set_params(angles={"heading": 360})).fit(y).sample(2000, 0)[:, :1]
    assert skda.metrics.spread(draws) == pytest.approx(2, rel=0.1)


@pytest.mark.parametrize("compass", ["entry", "atan2"])
def test_an_angle_that_is_not_declared_is_named(compass):
    model = random_walk(sensor=COMPASSES[compass]).set_params(initial=[st.uniform(0, 360)])
    with pytest.warns(skda.FilterWarning, match=r"angles=\{0: 360\}"):
        skda.BootstrapParticleFilter(model, random_state=0).fit([0.0])
    assert turn(
        skda.EnsembleKalmanFilter(model, random_state=0).fit([0.0]).state_
    ) == pytest.approx(0, abs=0.5)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"angles": {"heading": 360}}, "neither a label"),
        ({"angles": {2: 360}}, "neither a label"),
        ({"angles": {0: -1}}, "period or its range"),
        ({"angles": ["heading"]}, "period or its range"),
        ({"angles": 360, "bounds": (0, None)}, "both an angle and bounded"),
        ({"sensors__y__period": [0, 360]}, "positive number"),
        ({"sensors__y__period": [1, 2, 3]}, "period has shape"),
    ],
)
def test_faulty_angles_are_named(change, message):
    with pytest.raises(ValueError, match=message):
        skda.KalmanFilter(random_walk().set_params(**change)).fit([0.0, 0.0])


@over(SMOOTHERS)
def test_a_prior_over_windows_refuses_angles(make):
    with pytest.raises(ValueError, match="sine and the cosine"):
        make(random_walk(angles=360)).fit(np.zeros((3, 2)))
