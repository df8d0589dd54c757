"""The ensemble filters with no setting, against the exact filter, closed forms and quadrature."""

from functools import partial

import linear
import numpy as np
import pytest
import scipy.stats as st
import torch
import xarray as xr
from numpy.testing import assert_allclose
from scipy.ndimage import gaussian_filter

import skda
from skda.linalg._derivatives import mean_jacobian

SCORE, ENKF = skda.EnsembleScoreFilter, skda.EnsembleKalmanFilter
both = pytest.mark.parametrize("make", [SCORE, ENKF])


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


def beside_exact(found, exact, name="state"):
    """The expected error over the exact filter's, and over the filter's own spread."""
    error = np.hypot(rms(found[name] - exact[name]), rms(exact[f"{name}_std"]))
    return error / rms(exact[f"{name}_std"]), error / rms(found[f"{name}_std"])


def objects(n):
    """The positions of n objects and then their velocities, of which the positions are seen."""
    return skda.StateSpaceModel(
        skda.Map(lambda x, p: torch.cat([x[:n] + x[n:], x[n:]]), noise_std=0.1),
        skda.Sensor(lambda x, p: x[:n], noise_std=0.5),
        skda.Gaussian(np.zeros(2 * n), std=1.0),
    )


def still(initial, sensor, **options):
    return skda.StateSpaceModel(skda.Map(lambda x, p: x), sensor, initial, **options)


# Spanning the state


@both
@pytest.mark.parametrize("seed", [0, 4, 11, 13, 25, 29])
def test_a_linear_model_gets_the_exact_filter(make, seed):
    model, data = linear.generated(seed)
    found, exact = (own(model).fit(data.isel(time=slice(6))) for own in (make, skda.KalmanFilter))
    std = exact.analysis_["state_std"]
    assert_allclose((found.analysis_["state"] - exact.analysis_["state"]) / std, 0, atol=1e-4)
    assert_allclose(found.analysis_["state_std"], std, rtol=1e-4)
    assert found.log_likelihood_ == pytest.approx(exact.log_likelihood_, abs=1e-3)


def test_scipys_normals_start_it_exactly_too():
    model = still([st.norm(1, 2), st.norm(0, 1)], skda.Sensor(lambda x, p: x.sum(), noise_std=2.0))
    assert_allclose(ENKF(model).fit([10.0]).state_, [5, 1])


@pytest.mark.parametrize(
    ("step", "size", "settings", "expected"),
    [
        (lambda x, p: x, 3, {}, 40),
        (lambda x, p: x.sin(), 45, {}, 100),
        (lambda x, p: x.sin(), 90, {}, 40),
        (lambda x, p: x / 2, 90, {}, 200),
        (lambda x, p: x / 2, 90, {"localization_radius": 5}, 40),
        (lambda x, p: x / 2, 301, {}, 40),
        (skda.black_box(lambda x, p: x / 2), 45, {}, 40),
    ],
)
def test_more_members_are_taken_where_they_are_cheap_or_exact(step, size, settings, expected):
    model = still(skda.Gaussian(np.zeros(size), std=1.0), skda.Sensor(noise_std=1.0))
    est = ENKF(model.set_params(dynamics__step=step), **settings).fit(np.zeros(size))
    assert est.ensemble_.sizes["member"] == expected


def test_a_new_series_joins_with_as_many_members_as_the_others_have():
    model = objects(12).set_params(independent="run", dynamics__dt=1)

    def row(time, runs):
        return xr.DataArray(
            np.zeros((1, len(runs), 12)),
            {"time": [time], "run": runs},
            ("time", "run", "y_component"),
        )

    est = ENKF(model, n_members=10).fit(row(0, ["a"])).set_params(n_members=None)
    assert est.partial_fit(row(1, ["a", "b"])).ensemble_.sizes["member"] == 10


# Too few members to span it


@both
@pytest.mark.parametrize("n", [20, 140], ids=["small", "by column"])
def test_with_no_geometry_the_variables_that_belong_together_are_learnt(make, n):
    data = objects(n).simulate(range(12), random_state=0)
    est, exact = make(objects(n), n_members=40, random_state=0), skda.KalmanFilter(objects(n))
    velocities = {"time": slice(4, None), "component": slice(n, None)}
    for results in zip(
        *((own.fit(data).analysis_, own.smooth(data)) for own in (est, exact)), strict=True
    ):
        error, ratio = beside_exact(*(own.isel(velocities) for own in results))
        assert error < 1.15 and 0.8 < ratio < 1.2


def test_each_series_of_a_batch_learns_its_links():
    model = objects(20).set_params(independent="run")
    data = xr.concat([objects(20).simulate(range(12), seed) for seed in range(3)], "run")
    found, exact = (
        est.fit(data).analysis_.isel(time=slice(4, None), component=slice(20, None))
        for est in (SCORE(model, n_members=40, random_state=0), skda.KalmanFilter(model))
    )
    assert beside_exact(found, exact)[0] < 1.15


@both
@pytest.mark.parametrize("size", [120, 400], ids=["small", "by column"])
@pytest.mark.parametrize("is_shuffled", [False, True])
def test_analyze_takes_an_index_for_a_distance_only_if_it_is_one(make, size, is_shuffled):
    rng = np.random.default_rng(0)
    cov = np.exp(-(np.subtract.outer(*[np.arange(size)] * 2) ** 2) / 18) + 1e-3 * np.eye(size)
    order = rng.permutation(size) if is_shuffled else np.arange(size)
    cov, seen = cov[np.ix_(order, order)], order % 4 == 0
    truth, *members = rng.normal(size=(41, size)) @ np.linalg.cholesky(cov).T
    y = np.where(seen, truth + 0.3 * rng.normal(size=size), np.nan)
    model = skda.StateSpaceModel(None, skda.Sensor(noise_std=0.3), None)
    found = make(model).analyze(np.array(members), y).mean(0)
    exact = cov[:, seen] @ np.linalg.solve(cov[seen][:, seen] + 0.09 * np.eye(seen.sum()), y[seen])
    assert rms(found - truth) < 1.3 * rms(exact - truth)


def related_fields(side, n, seed=0):
    """A field, one that is unrelated, one that is weakly related, and its gradient."""
    white = np.random.default_rng(seed).normal(size=(3, n, side, side))
    seen, unrelated, rest = gaussian_filter(white, 1.5, mode="wrap", axes=(2, 3)) * 5
    fields = {"seen": seen, "unrelated": unrelated, "weak": 0.4 * seen + 0.9 * rest}
    fields["gradient"] = np.roll(seen, 1, 1) - np.roll(seen, -1, 1)
    axes = {"north": np.arange(side), "east": np.arange(side)}
    return xr.Dataset({name: (("member", *axes), own) for name, own in fields.items()}, axes)


@both
@pytest.mark.parametrize("how", ["analyze", "lazily", "fit"])
def test_an_unrelated_variable_on_the_same_grid_is_left_alone(make, how):
    members = related_fields(24, 40)
    data = related_fields(24, 1, seed=1)[["seen"]].isel(member=0)
    data = data.where((data["north"] % 2 == 0) & (data["east"] % 3 == 0))
    est = make(skda.StateSpaceModel(None, {"seen": skda.Sensor(noise_std=0.3)}, members))
    if how == "fit":
        found = est.fit(data).ensemble_
    else:
        found = est.analyze(members.chunk(east=9) if how == "lazily" else members, data).compute()
    moves = abs(found.mean("member") - members.mean("member")).max()
    assert moves["unrelated"] < 1e-9 and moves["weak"] > 0.1 and moves["gradient"] > 0.1
    assert_allclose(found["unrelated"].std("member"), members["unrelated"].std("member"))


@both
def test_a_static_field_does_not_grow_overconfident(make):
    level = xr.DataArray(np.zeros((20, 20)), {"north": np.arange(20), "east": np.arange(20)})
    initial = skda.Gaussian(level, cov=skda.SpatialCovariance(1.0, [1.5, 4]))
    model = still(initial, skda.Sensor(noise_std=0.3), periodic=True, t0=0)
    y = model.simulate(range(1, 21), random_state=2)["y"]
    y = y.where(np.random.default_rng(2).random(y.shape) < 0.04)
    found, exact = (
        own(model, random_state=0).fit(y).analysis_ for own in (make, skda.KalmanFilter)
    )
    assert max(beside_exact(found.isel(time=-1), exact.isel(time=-1))) < 1.3


@both
@pytest.mark.parametrize("size", [20, 300])
@pytest.mark.parametrize("how", ["fit", "analyze", "lazily"])
def test_inflation_leaves_no_cell_less_certain_than_its_sensor(make, size, how):
    members = xr.DataArray(np.random.default_rng(0).normal(size=(15, size)), dims=("member", "x"))
    members, y = members.assign_coords(x=np.arange(size)), np.resize([0.5, np.nan], size)
    est = make(still(members, skda.Sensor(noise_std=0.01)), random_state=0)
    if how == "fit":
        found = est.fit(y).ensemble_
    else:
        found = est.analyze(members.chunk(x=70) if how == "lazily" else members, y)
    std = found.std("member", ddof=1).values[::2]
    assert std.max() < 0.0101 and std.mean() > 0.009


# Surprises


@pytest.mark.parametrize("wild", [{30: 8}, {30: 1e4}, {29: 8, 30: -8}, {20: 8, 30: 8}])
def test_a_lone_surprise_gets_the_stated_models_posterior(wild):
    model = still(skda.Gaussian([0.0], std=1.0), skda.Sensor(noise_std=1.0))
    y = model.set_params(dynamics__noise_std=0.1).simulate(range(31), 0)["y"].values.copy()
    y[list(wild), 0] += list(wild.values())
    found, exact = (
        own(model, random_state=0).fit(y).predict(return_std=True)
        for own in (SCORE, skda.KalmanFilter)
    )
    assert_allclose(found, exact, rtol=0.03)


def test_a_second_sensor_confirms_a_jump_at_once():
    sensors = {name: skda.Sensor(noise_std=1.0) for name in "ab"}
    est = SCORE(still(skda.Gaussian([0.0], std=0.1), sensors), random_state=0)
    assert est.fit({"a": [20.0], "b": [0.0]}).state_ < 0.3
    assert est.fit({"a": [20.0], "b": [20.0]}).state_ > 19


@both
@pytest.mark.parametrize(("dtype", "far"), [("float64", 1e12), ("float32", 1e4), ("float32", 1e9)])
@pytest.mark.parametrize("how", ["fit", "analyze", "by column"])
def test_a_member_that_runs_away_costs_the_others_no_precision(make, dtype, far, how):
    size = 300 if how == "by column" else 3
    white = np.random.default_rng(1).normal(size=(40, 1 + size))
    members = xr.DataArray(
        white[:, :1] + 0.1 * white[:, 1:], {"x": np.arange(size)}, ("member", "x")
    )
    members[0], y = far, np.resize([1.0, 1.0, np.nan], size)

    def updated(members):
        model = still(members, skda.Sensor(noise_std=0.1))
        est = make(model, dtype=dtype, inflation=1, localization_radius=None, random_state=0)
        return est.fit(y).ensemble_ if how == "fit" else est.analyze(members, y)

    with pytest.warns(skda.FilterWarning, match="run away|blew up"):
        found = updated(members)
    expected = updated(members[1:])
    assert_allclose(found.mean("member"), expected.mean("member"), atol=0.02)
    assert_allclose(found.std("member"), expected.std("member"), rtol=0.1)


def test_the_tail_of_a_steep_sensor_is_no_runaway():
    sensor = skda.Sensor(lambda x, p: x.exp(), noise_std=0.1)
    est = ENKF(still(skda.Gaussian([0.0], std=2.0), sensor), dtype="float32", random_state=0)
    assert est.fit([1.0]).state_ == pytest.approx(0, abs=0.05)


# Reruns


@both
def test_reruns_come_by_themselves_over_long_gaps_alone(make):
    model = skda.systems.lorenz63(dt=0.05)
    short, long = (
        make(model, random_state=0)
        .fit(model.simulate(gap * np.arange(1, 13), 0))
        .analysis_["n_runs"]
        for gap in (0.05, 0.6)
    )
    assert short[4:].max() == 1 and long.mean() > 3


@pytest.mark.parametrize("draws", [False, True])
def test_reruns_find_the_posterior_behind_a_curved_forecast(draws):
    def plain(x, p):
        return [x[0].exp(), x[0]]

    def drawing(x, p, rng):
        return [rng.normal(x[0].exp(), 1e-3), x[0]]

    sensor, initial = (
        skda.Sensor(lambda x, p: x[0], noise_std=0.1),
        skda.Gaussian([0, 0], std=[1, 0]),
    )
    model = skda.StateSpaceModel(skda.Map(drawing if draws else plain), sensor, initial, t0=0)
    mean, std = ENKF(model, random_state=0).fit({"time": 1, "y": 4.0}).predict(return_std=True)
    assert mean[1] == pytest.approx(np.log(4), abs=0.025) and std[1] == pytest.approx(
        0.025, rel=0.4
    )


@pytest.mark.parametrize("noise_std", [None, 0.5])
def test_reruns_reach_back_across_empty_rows(noise_std):
    model = skda.systems.lorenz63(dt=0.05, noise_std=noise_std)
    y = model.simulate(0.2 * np.arange(1, 13), 0)["y"]
    y = y.where(xr.DataArray(np.arange(12) % 3 == 2, dims="time"))
    full, dropped = (ENKF(model, rotate=False, random_state=0).fit(own) for own in (y, y[2::3]))
    assert dropped.analysis_["n_runs"].min() > 2
    misses = (full.analysis_["state"] - dropped.analysis_["state"]) / dropped.analysis_["state_std"]
    assert rms(misses) < (1e-7 if noise_std is None else 0.3)  # the noise has other draws


def test_each_series_is_rerun_from_its_own_last_data():
    members = xr.DataArray(np.random.default_rng(0).normal(size=(30, 1)), dims=("member", "x"))
    model = still(members, skda.Sensor(noise_std=0.05), t0=0)
    model.set_params(dynamics=skda.Map(lambda x, p: x + (x / 2).exp() / 2, dt=1))
    y = xr.DataArray(
        [[np.nan, 1.0], [np.nan, np.nan], [4.0, 3.2]], {"time": [1, 2, 3], "run": [0, 1]}
    )
    make = partial(ENKF, rotate=False)
    alone = [make(model).fit(y.sel(run=run, drop=True)).state_.item() for run in (0, 1)]
    found = make(model.set_params(independent="run")).fit(y)
    assert found.analysis_["n_runs"][-1, 0] > 2
    assert_allclose(found.state_.squeeze(), alone)


def test_a_black_box_runs_once_for_each_member_and_gap():
    calls = []

    @skda.black_box
    def step(x, p):
        calls.append(x)
        return np.exp(x / 2)

    model = still(skda.Gaussian([0.0], std=1.0), skda.Sensor(noise_std=0.01))
    SCORE(model.set_params(dynamics__step=step), random_state=0).fit([np.nan, 2.0, 2.7])
    assert len(calls) == 2 * 40


# Sensors


@pytest.mark.parametrize("count", [100, 5])
@pytest.mark.parametrize("kind", ["counts", "exponential"])
@pytest.mark.parametrize("size", [1, 300])
def test_the_ensemble_kalman_filter_does_not_overshoot(count, kind, size):
    x = np.linspace(-12, 12, 40001)
    sensor = skda.Sensor(lambda x, p: x.exp(), noise_std=0.5, pointwise=True)
    log_weights = st.norm(np.exp(x), 0.5).logpdf(count)
    if kind == "counts":
        sensor = skda.Sensor(
            distribution=lambda x, p: torch.distributions.Poisson(x.exp()), pointwise=True
        )
        log_weights = st.poisson(np.exp(x)).logpmf(count)
    weights = np.exp(log_weights - x**2 / 8)
    mean = np.average(x, weights=weights)
    std = np.average((x - mean) ** 2, weights=weights) ** 0.5
    model = still(skda.Gaussian(np.zeros(size), std=2.0), sensor)
    found = ENKF(model, random_state=0).fit(np.full((1, size), count)).predict(return_std=True)
    assert rms(found[0] - mean) < 0.5 * std and rms(found[1]) == pytest.approx(std, rel=0.3)


def test_a_sensor_with_steps_is_still_followed():
    sensor = skda.Sensor(lambda x, p: x.round(), noise_std=0.3)
    est = ENKF(still(skda.Gaussian([0.0], std=5.0), sensor), random_state=0).fit([4.0])
    assert est.state_ == pytest.approx(4, abs=0.3)


def test_many_values_of_a_small_state_make_no_square_matrix(monkeypatch):
    matrix, sizes = torch.tensor(np.random.default_rng(0).normal(size=(1500, 3))), []
    sensor = skda.Sensor(lambda x, p: matrix.to(x) @ x, noise_std=1.0)
    model, y = still(skda.Gaussian(np.zeros(3), std=1.0), sensor), np.ones((1, 1500))
    eigh = torch.linalg.eigh
    monkeypatch.setattr(torch.linalg, "eigh", lambda a: sizes.append(a.shape[-1]) or eigh(a))
    found, exact = (
        own(model).fit(y).predict(return_std=True) for own in (SCORE, skda.KalmanFilter)
    )
    assert_allclose(found, exact, rtol=1e-6)
    assert max(sizes) <= 40

    def counted(x):
        sizes.append(len(x))
        return x @ matrix.T

    assert_allclose(mean_jacobian(counted, torch.zeros(2, 3).to(matrix), 1500), matrix)
    assert max(sizes) <= 40


@both
@pytest.mark.parametrize("size", [60, 320])
def test_values_that_read_the_whole_state_leave_an_honest_spread(make, size):
    matrix = torch.tensor(np.random.default_rng(0).normal(size=(20, size)) / size**0.5)
    sensor = skda.Sensor(lambda x, p: matrix.to(x) @ x, noise_std=0.1)
    model = still(skda.Gaussian(np.zeros(size), std=1.0), sensor).set_params(
        dynamics__noise_std=0.2
    )
    data = model.simulate(range(6), random_state=0)
    found = make(model, n_members=40, random_state=0).fit(data).analysis_
    assert max(beside_exact(found, skda.KalmanFilter(model).fit(data).analysis_)) < 1.2


@pytest.mark.parametrize("make", [ENKF, skda.KalmanFilter])
def test_heavy_tails_discount_a_wild_value(make):
    sensor = skda.Sensor(distribution=lambda x, p: torch.distributions.StudentT(4.0, x, 0.5))
    x = np.linspace(-4, 4, 4001)
    weights = st.norm(0, 0.3).pdf(x) * st.t(4, x, 0.5).pdf(20)
    est = make(still(skda.Gaussian([0.0], std=0.3), sensor), random_state=0).fit([20.0])
    assert_allclose(
        est.predict(return_std=True), [[np.average(x, weights=weights)], [0.3]], atol=0.03
    )


def test_the_kalman_filter_learns_a_volatility_from_a_distribution():
    sensor = skda.Sensor(distribution=lambda x, p: torch.distributions.Normal(0 * x, x.exp()))
    y, x = 2.5 * np.random.default_rng(0).normal(size=30), np.linspace(-4, 4, 4001)
    weights = np.exp(st.norm(0, np.exp(x)).logpdf(y[:, None]).sum(0) - x**2 / 2)
    mean = np.average(x, weights=weights)
    std = np.average((x - mean) ** 2, weights=weights) ** 0.5
    found = skda.KalmanFilter(still(skda.Gaussian([0.0], std=1.0), sensor)).fit(y[:, None])
    assert found.state_ == pytest.approx(mean, abs=0.6 * std)
    assert found.predict(return_std=True)[1] == pytest.approx(std, rel=0.3)


def test_three_ranges_fix_a_place_and_a_square_leaves_its_sign_open():
    beacons = torch.tensor([[0.0, 0], [10, 0], [0, 10]])
    ranges = skda.Sensor(lambda x, p: (x - beacons.to(x)).norm(dim=1), noise_std=0.01)
    y = np.linalg.norm([3, 4] - beacons.numpy(), axis=1)
    est = ENKF(still(skda.Gaussian([6.0, 6], std=20.0), ranges), random_state=0).fit(y[None])
    assert_allclose(est.predict(return_std=True), [[3, 4], [0.008, 0.008]], atol=0.003)
    square = skda.Sensor(lambda x, p: x**2, noise_std=0.01)
    est = ENKF(still(skda.Gaussian([0.3], std=2.0), square), random_state=0).fit([4.0])
    assert est.predict(return_std=True)[1] > 1


@both
@pytest.mark.parametrize("noise_std", [None, [0.3, 0.01]])
def test_the_smoother_of_a_trend_with_a_vague_start_is_exact(make, noise_std):
    model = objects(1).set_params(dynamics__noise_std=noise_std, initial__std=1e3)
    y = np.arange(15.0) + np.random.default_rng(0).normal(size=15)
    found, exact = (
        own(model, random_state=0).fit(y[:, None]).smooth(y[:, None])
        for own in (make, skda.KalmanFilter)
    )
    for name in ("state", "state_std"):
        assert_allclose(found[name], exact[name], rtol=1e-3, atol=1e-4)


@both
def test_a_common_factor_of_a_large_state_is_taken_apart_from_its_noise(make):
    cov = np.eye(800)
    cov[:400, :400] = 0.9 + 0.1 * np.eye(400)  # the other half is unrelated to it
    model = skda.StateSpaceModel(
        skda.Map(lambda x, p: 0.9 * x, noise_cov=0.19 * cov),
        skda.Sensor(lambda x, p: x[:400:2], noise_std=1.0),
        skda.Gaussian(np.zeros(800), cov=cov),
    )
    y = model.simulate(range(8), 0)["y"]
    found, exact = (own(model, random_state=0).fit(y) for own in (make, skda.KalmanFilter))
    for half in (slice(400), slice(400, None)):
        parts = (
            {name: own.analysis_[name].values[:, half] for name in ("state", "state_std")}
            for own in (found, exact)
        )
        assert_allclose(beside_exact(*parts), 1, atol=0.2)
    assert found.log_likelihood_ == pytest.approx(exact.log_likelihood_, rel=0.01)


@both
def test_a_bias_that_all_sensors_share_keeps_an_honest_spread(make):
    field = xr.DataArray(np.zeros(320), coords={"x": np.arange(320)})
    model = skda.StateSpaceModel(
        skda.Map(lambda x, p: {"u": 0.8 * x["u"], "c": x["c"]}, noise_std={"u": 0.6, "c": 0.0}),
        skda.Sensor(lambda x, p: x["u"] + x["c"], noise_std=1.0),
        skda.Gaussian(xr.Dataset({"u": field, "c": 0.0}), std=1.0),
    )
    y = model.simulate(range(20), 0)["y"]
    found, exact = (
        own(model, random_state=0).fit(y).analysis_.isel(time=-1)
        for own in (make, skda.KalmanFilter)
    )
    assert 0.8 < found["c_std"] / exact["c_std"] < 2
    assert abs(found["c"] - exact["c"]) < 3 * found["c_std"]


def test_a_sensors_unknown_offset_is_learnt_as_a_common_factor():
    sensor = skda.Sensor(lambda x, p: x + p["c"], noise_std=1.0)
    model = still(skda.Gaussian(np.zeros(300), std=1.0), sensor, params={"c": st.norm()})
    y = model.simulate([0], 0, params={"c": 1.0})["y"]
    est = skda.AugmentedEnKF(model, n_members=40, replay_rows=0, random_state=0).fit(y)
    std = (1 + 300 / 2) ** -0.5
    assert est.params_["c"] == pytest.approx(float(y.sum()) / 2 * std**2, abs=std)
    assert est.params_std_["c"] == pytest.approx(std, rel=0.3)


def test_regional_factors_leave_a_taper_for_the_smoother():
    cells = np.arange(400)
    cov = (cells[:, None] // 50 == cells // 50) + 0.3 * np.eye(400)
    model = skda.StateSpaceModel(
        skda.Map(lambda x, p: 0.8 * x, noise_cov=0.36 * cov),
        skda.Sensor(lambda x, p: x[::3], noise_std=1.0),
        skda.Gaussian(xr.DataArray(np.zeros(400), coords={"x": cells}), cov=cov),
    )
    y = model.simulate(range(6), 0)["y"]
    found, exact = (
        own(model, random_state=0).fit(y).smooth(y) for own in (SCORE, skda.KalmanFilter)
    )
    assert rms(found["state_std"]) > 0.65 * rms(exact["state_std"])
