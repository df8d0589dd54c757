import numpy as np
import pytest
import scipy.stats as st
import torch
import xarray as xr
from numpy.testing import assert_allclose
from references import ocean, random_walk
from scipy.integrate import solve_ivp

import skda


def prior_covariance(mean, cov, **options):
    model = random_walk(**options).set_params(initial=skda.Gaussian(mean, cov=cov))
    return skda.KalmanFilter(model).fit(np.full((1, *mean.shape), np.nan)).covariance_


def lorenz63(t, state):
    x, y, z = state
    return [10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z]


def lorenz96(t, x):
    return (np.roll(x, -1) - np.roll(x, 2)) * np.roll(x, 1) - x + 8


@pytest.mark.parametrize(
    ("system", "drift", "size"),
    [(skda.systems.lorenz63, lorenz63, 3), (skda.systems.lorenz96, lorenz96, 40)],
)
def test_systems_follow_their_equations(system, drift, size):
    start = np.random.default_rng(0).normal(2, 3, size)
    truth = system(initial=skda.Gaussian(start), dt=0.002).simulate([0.5])["truth"][0]
    assert_allclose(
        truth, solve_ivp(drift, (0, 0.5), start, rtol=1e-10, atol=1e-10).y[:, -1], atol=1e-5
    )


def test_simulated_noise_has_the_stated_size():
    dynamics = skda.SDE(lambda x, p: 0 * x, noise_std=lambda x, p: p["level"], dt=0.5)
    initial = skda.Gaussian(np.zeros(20_000))
    model = skda.StateSpaceModel(
        dynamics, skda.Sensor(noise_std=0.3), initial, {"level": 2.0}, t0=0
    )
    data = model.simulate([4.0], random_state=0)
    assert data["truth"].std() == pytest.approx(4, rel=0.02)
    assert (data["y"] - data["truth"]).std() == pytest.approx(0.3, rel=0.02)


def test_spatial_noise_has_its_length_scale_around_a_ring():
    cov = prior_covariance(np.zeros(300), skda.SpatialCovariance(2.0, 5.0), periodic=True)
    distance = np.minimum(np.arange(300), 300 - np.arange(300))
    assert_allclose(cov[0] / 4, np.exp(-(distance**2) / 50), atol=0.03)


def test_two_length_scales_give_a_sharp_peak_and_a_tail():
    short, both, long = (
        prior_covariance(np.zeros(200), skda.SpatialCovariance(1.0, scale))[100, 100:]
        for scale in (2.0, [2.0, 10.0], 10.0)
    )
    assert both[0] == pytest.approx(1)
    assert short[3] < both[3] < long[3]
    assert both[15] > 0.1 > short[15]


def test_distance_on_the_sphere_is_in_km_across_the_date_line():
    mean = xr.DataArray(np.zeros((1, 360)), {"lat": [60.0], "lon": np.arange(-180.0, 180)})
    cov = prior_covariance(mean, skda.SpatialCovariance(1.0, 4 * 55.6))
    assert_allclose(cov[0, [4, -4]], np.exp(-0.5), atol=0.03)


def test_stations_interpolate_and_sensors_combine():
    model, _ = ocean()
    buoy = skda.Stations(noise_std=0.5, coords={"lat": [1.0], "lon": [-178.5]})
    model.set_params(sensors={"buoy": buoy, "corner": skda.Sensor(lambda x, p: x[3, 0], 1.0)})
    state = skda.KalmanFilter(model).fit({"buoy": [1.0], "corner": 3.0}).state_
    # Four cells of unit variance at a quarter each: the gain is 0.25 / (0.25 + 0.25).
    assert_allclose(state.sel(lat=[0, 2], lon=[180, 183]), 0.5)
    assert state[3, 0] == pytest.approx(1.5)


@pytest.mark.parametrize(
    "step",
    [
        lambda x, p, t: p["rate"] * x + p["push"] + t,
        skda.batched(lambda x, p, t: p["rate"][:, None] * x + p["push"][:, None] + t),
        skda.black_box(lambda x, p, t: np.asarray(p["rate"] * x + p["push"] + t)),
    ],
)
def test_functions_get_parameters_inputs_and_time(step):
    model = skda.StateSpaceModel(
        skda.Map(step),
        skda.Sensor(noise_std=1),
        skda.Gaussian([8.0]),
        {"rate": 0.5},
        0,
        inputs=["push"],
    )
    data = model.simulate(xr.Dataset({"push": ("time", [10.0, 20.0])}, {"time": [1, 2]}))
    assert data["truth"].values.ravel().tolist() == [14, 28]
    assert_allclose(skda.KalmanFilter(model).fit(data).analysis_["state"], data["truth"])


def test_initial_may_be_a_distribution_for_each_component():
    model = random_walk().set_params(initial=[st.uniform(0, 1), st.expon(scale=2)])
    est = skda.EnsembleKalmanFilter(model, n_members=20_000, random_state=0).fit([np.nan] * 2)
    assert_allclose(est.predict(return_std=True), [[0.5, 2], [12**-0.5, 2]], rtol=0.03)


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"dynamics__step": lambda x, p: x[:1]}, ValueError, "must return the state's shape"),
        ({"dynamics__step": lambda x, p: x if x[0] > 0 else -x}, TypeError, "black_box"),
        ({"dynamics__step": lambda x, p: torch.log(x - 99)}, FloatingPointError, "non-finite"),
        ({"dynamics__noise_std": -1.0}, ValueError, "not negative"),
        ({"initial": skda.Gaussian([0, 0], cov=[[1, 2], [2, 1]])}, ValueError, "semi-definite"),
        ({"sensors__y__noise_std": 0.0}, ValueError, "must be positive"),
        (
            {"sensors": skda.Sensor(lambda x, p: x.flip(0), 1, pointwise=True)},
            ValueError,
            "pointwise",
        ),
        ({"params": {"rate": st.norm()}}, ValueError, "cannot estimate parameters"),
    ],
)
def test_a_faulty_model_is_named(change, error, message):
    with pytest.raises(error, match=message):
        skda.EnsembleScoreFilter(random_walk().set_params(**change)).fit(np.zeros((3, 2)))


@pytest.mark.parametrize(
    "setting",
    [
        {"n_members": 1},
        {"inflation": 0},
        {"localization_radius": -1},
        {"prior_score": "full"},
        {"dtype": int},
    ],
)
def test_a_bad_setting_is_named(setting):
    with pytest.raises(ValueError, match=f"{next(iter(setting))}="):
        skda.EnsembleScoreFilter(random_walk(), **setting).fit(np.zeros((3, 2)))
