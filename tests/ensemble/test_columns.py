"""Local analyses by column, on grids with depth, on curved grids and on meshes."""

from functools import partial

import numpy as np
import pytest
import scipy.stats as st
import torch
import xarray as xr
from grids import (
    EXACT,
    basin,
    expected_analysis,
    letkf,
    offline,
    scattered,
    smooth,
    stay,
    taper,
)
from hypothesis import given
from hypothesis import strategies as hs
from numpy.testing import assert_allclose, assert_array_equal

import skda
from skda.ensemble import _local_analysis as _solve
from skda.ensemble import _score_updates

LETKF = partial(skda.EnsembleKalmanFilter, rotate=False, **EXACT)
SCORE = partial(skda.EnsembleScoreFilter, shock_recovery=False, **EXACT)
both = pytest.mark.parametrize("make", [LETKF, SCORE], ids=["letkf", "score"])


def assert_same_moments(found, expected, atol=1e-6):
    """For filters that mix their members."""
    assert_allclose(np.mean(found, 0), expected.mean(0), atol=atol)
    assert_allclose(np.std(found, 0), expected.std(0), atol=atol)


@pytest.mark.parametrize("size", [(4, 9), (8, 14)], ids=["small", "by column"])
@pytest.mark.parametrize("depth", [150, np.inf])
def test_the_letkf_equals_numpys_with_a_horizontal_and_a_vertical_radius(size, depth):
    members = basin(*size)
    y = scattered(members)
    est = LETKF(offline(members), localization_radius={"horizontal": 1800, "depth": depth})
    expected = expected_analysis(members, y, 0.3, 1800, depth)
    assert_allclose(est.fit(y).ensemble_, expected, atol=1e-6)
    assert_allclose(est.analyze(members, y), expected, atol=1e-6)


def test_the_score_filter_with_a_linear_sensor_is_the_letkf_with_regulated_weights():
    members = basin()
    y = scattered(members)
    est = SCORE(offline(members), localization_radius={"horizontal": 1800, "depth": 150})
    expected = expected_analysis(members, y, 0.3, 1800, 150, regulated=True)
    assert_same_moments(est.fit(y).ensemble_.values, expected)
    assert_allclose(est.analyze(members, y), expected, atol=1e-6)


def test_a_very_precise_value_still_fades_with_distance_in_the_score_filter():
    x = np.arange(300.0)
    members = xr.DataArray(np.outer([-1, 0, 1], 1 + 0 * x), {"x": x}, ("member", "x"))
    est = SCORE(offline(members, skda.Sensor(noise_std=1e-3)), localization_radius=40)
    moved = est.fit(members[2, :1]).state_
    assert moved[2] > 0.99
    assert_allclose(moved[20:], taper(x[20:], 40), atol=0.05)


@given(hs.integers(0, 99), hs.floats(300, 9000), hs.floats(0.02, 0.6), hs.floats(0.01, 3))
def test_any_radius_coverage_and_noise_gives_numpys_analysis(seed, radius, share, std):
    members = basin(n_members=6, seed=seed)
    y = scattered(members, share, seed).fillna(members[0].where(members["lat"] == 60).values)
    y = 0.1 * y + members.mean("member")
    est = LETKF(offline(members, skda.Sensor(noise_std=std)), localization_radius=radius)
    assert_allclose(est.fit(y).ensemble_, expected_analysis(members, y, std, radius), atol=1e-6)


@both
@pytest.mark.parametrize("size", [(4, 9), (8, 14)], ids=["small", "by column"])
def test_a_surface_value_leaves_deep_water_and_far_places_alone(make, size):
    members = basin(*size)
    y = members.mean("member")[:1, -1:, -1:] + 0.5
    est = make(offline(members), localization_radius={"horizontal": 1500, "depth": 100}).fit(y)
    change = abs(est.ensemble_ - members).max("member")
    assert (change[:2, -1, -1] > 0.01).all()
    assert change[2:].max() < 1e-12 and change[..., :3].max() < 1e-12


@both
def test_a_curvilinear_grid_and_a_mesh_of_the_same_cells_get_the_same_analysis(make):
    j, i = np.indices((18, 20))
    lat, lon = 89 - 0.7 * np.hypot(j - 8.3, i - 9.6), np.degrees(np.arctan2(j - 8.3, i - 9.6))
    coords = {"lat": (("j", "i"), lat), "lon": (("j", "i"), lon)}  # around the pole
    curved = xr.DataArray(smooth((8, 18, 20)), coords, ("member", "j", "i"))
    y = scattered(curved)
    expected = expected_analysis(curved, y, 0.3, 400, regulated=make is SCORE)
    est = make(offline(curved), localization_radius=400)
    assert_allclose(est.analyze(curved, y), expected, atol=1e-6)
    order = np.random.default_rng(0).permutation(360)
    mesh, y = (a.stack(cell=("j", "i"), create_index=False).isel(cell=order) for a in (curved, y))
    found = est.set_params(model=offline(mesh)).fit(y).ensemble_.values
    assert_same_moments(found, expected.reshape(8, -1)[:, order])


def test_a_flat_mesh_is_localized_by_its_x_and_y():
    x, y = np.random.default_rng(0).uniform(0, 100, (2, 400))
    mesh = xr.DataArray(smooth((8, 400)), {"x": ("node", x), "y": ("node", y)}, ("member", "node"))
    data = scattered(mesh)
    seen = data.notnull().values
    weights = taper(np.hypot(x[:, None] - x[seen], y[:, None] - y[seen]), 20)
    expected = letkf(mesh.values, mesh.values[:, seen], data.values[seen], 0.3, weights)
    est = LETKF(offline(mesh, {"level": skda.Sensor(noise_std=0.3)}), localization_radius=20)
    assert_allclose(est.fit(data).ensemble_, expected, atol=1e-6)


@pytest.mark.parametrize("on_sphere", [True, False])
def test_interpolated_weights_are_close_to_exact_ones_and_reach_no_farther(on_sphere):
    names, radius = (("lat", "lon"), 3000) if on_sphere else (("north", "east"), 27)
    coords = dict(zip(names, (np.arange(-10.0, 90), np.arange(120.0)), strict=True))
    fields = xr.DataArray(smooth((13, 100, 120), width=7), coords, ("member", *names))
    members, truth = fields[1:], fields[0]
    y = (truth + 0.3 * scattered(members, 0.03)).where(truth[names[1]] < 50)
    est = LETKF(offline(members), localization_radius=radius)
    coarse, exact = (est.set_params(coarsen=c).analyze(members, y) for c in (True, False))
    size = (exact - members).std()
    assert 1e-4 * size < (coarse - exact).std() < 0.1 * size
    beyond = (exact == members).all("member").values
    assert beyond.sum() > 1000
    assert_array_equal(coarse.values[:, beyond], members.values[:, beyond])
    if on_sphere:
        row = exact.isel(lat=[40])
        expected = expected_analysis(members.isel(lat=[40]), y, 0.3, radius, seen_on=members)
        assert_allclose(row, expected, atol=1e-6)


def ring_with_one_precise_value():
    members = xr.DataArray(smooth((20, 4000)), {"x": np.arange(4000.0)}, ("member", "x"))
    error = xr.full_like(members[0], 1.0)
    error[2000] = 1e-5
    return members, xr.Dataset({"y": 0 * error, "error": error})


def test_one_badly_conditioned_place_is_solved_apart_and_exactly(monkeypatch):
    members, data = ring_with_one_precise_value()
    decomposed, solve = [], _solve._by_decomposition
    monkeypatch.setattr(
        _solve,
        "_by_decomposition",
        lambda rows, *rest: decomposed.append(rows[..., 0].numel()) or solve(rows, *rest),
    )
    est = LETKF(offline(members, skda.Sensor(noise_std="error")), localization_radius=12)
    found = est.analyze(members, data).values
    assert 0 < sum(decomposed) < 200
    near, x = slice(1900, 2100), np.arange(4000)
    weights = taper(x[near, None] - x, 12)
    expected = letkf(members[:, near], members.values, 0, data["error"].values, weights)
    assert_allclose(found[:, near], expected, atol=1e-4)


def test_one_hard_place_makes_only_its_own_neighbourhood_iterate(monkeypatch):
    members = ring_with_one_precise_value()[0]
    members = members * np.where(abs(members["x"] - 2000) < 5, 3.0, 0.01)
    shares, solve = [], _score_updates.local_increments

    def watched(*arguments):
        shares.append(1 if arguments[-1] is None else float(arguments[-1].double().mean()))
        solve(*arguments)

    monkeypatch.setattr(_score_updates, "local_increments", watched)
    sensor = skda.Sensor(lambda x, p: torch.atan(x), noise_std=0.05, pointwise=True)
    SCORE(offline(members, sensor), localization_radius=12).fit(np.zeros((1, 4000)))
    assert len(shares) > 2 and sum(shares) < 1.2


def test_by_column_the_score_filter_follows_a_saturating_sensor_as_quadrature_does():
    members = xr.DataArray(1 + smooth((400, 300), width=0), dims=("member", "x"))
    sensor = skda.Sensor(lambda x, p: torch.atan(x), noise_std=0.05, pointwise=True)
    est = SCORE(offline(members, sensor), localization_radius=1).fit(np.full((1, 300), 0.2))
    x = np.linspace(-5, 7, 20_001)
    weights = st.norm(1, 1).pdf(x) * st.norm(np.arctan(x), 0.05).pdf(0.2)
    mean = np.average(x, weights=weights)
    std = np.average((x - mean) ** 2, weights=weights) ** 0.5
    found, found_std = est.predict(return_std=True)
    assert abs(found.mean() - mean) < 0.25 * std
    assert found_std.mean() == pytest.approx(std, rel=0.2)


@pytest.mark.parametrize("make", [skda.AugmentedEnKF, skda.UnitedFilter])
def test_parameters_are_learnt_by_column(make):
    mean = 0 * basin()[0].drop_vars("member")
    model = skda.StateSpaceModel(
        skda.Map(lambda x, p: 0.5 * x + p["heating"], noise_std=0.2),
        skda.Sensor(noise_std=0.3),
        skda.Gaussian(mean, std=0.3),
        params={"heating": st.norm(0, 1)},
    )
    data = model.simulate(range(8), random_state=0, params={"heating": 0.7})
    radius = {"horizontal": 900, "depth": 100}
    est = make(model, n_members=30, localization_radius=radius, random_state=0).fit(data)
    assert abs(est.params_["heating"] - 0.7) < min(0.05, 4 * est.params_std_["heating"])


def test_the_automatic_radius_stays_within_what_dense_data_supports():
    """The model's errors are far smoother than the truth, so its own correlations mislead."""
    coords = {"y": np.arange(50.0), "x": np.arange(50.0)}
    members = xr.DataArray(smooth((40, 50, 50), width=12), coords, ("member", *coords))
    members = members + 0.3 * smooth((40, 50, 50), 1, width=3)
    truth = members[0].copy(data=smooth((1, 50, 50), 2, width=4)[0])
    y = truth + 0.3 * scattered(members, 0.3)
    est = SCORE(offline(members, {"level": skda.Sensor(noise_std=0.3)}))
    errors = {
        radius: skda.metrics.rmse(est.set_params(localization_radius=radius).fit(y).state_, truth)
        for radius in (4, 8, 12, 16, 64, "auto")
    }
    assert errors["auto"] < 1.1 * min(errors.values()) < errors[64]


@pytest.mark.parametrize(
    ("radius", "message"),
    [
        ({"horizontal": 900, "deep": 10}, "'deep'.*'depth'"),
        ({"horizontal": -1}, "positive"),
        ({"horizontal": 900, "depth": "auto"}, "depth"),
    ],
)
def test_a_wrong_radius_is_refused_by_name(radius, message):
    members = basin()
    with pytest.raises(ValueError, match=message):
        LETKF(offline(members), localization_radius=radius).fit(scattered(members))


def test_correlated_sensor_errors_on_a_grid_are_refused_with_the_way_out():
    members = basin()
    sensor = skda.Sensor(noise_cov=skda.SpatialCovariance(0.3, 500))
    with pytest.raises(ValueError, match=r"SpatialCovariance.*thin the data"):
        LETKF(offline(members, sensor)).fit(scattered(members))


def test_a_model_without_dynamics_cannot_cross_a_gap():
    members = basin(4, 9)
    y = scattered(members).expand_dims(time=[0, 1])
    est = LETKF(offline(members), localization_radius="auto")
    with pytest.raises(ValueError, match="dynamics"):
        est.fit(y)
    assert est.set_params(model__dynamics=skda.Map(stay)).fit(y).state_.notnull().any()
