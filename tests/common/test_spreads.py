"""An unknown that acts only through a spread is learnt or refused, and no other is refused."""

import numpy as np
import pytest
import scipy.stats as st
import torch
import xarray as xr
from numpy.testing import assert_allclose
from references import grid_filter
from torch.distributions import Normal

import skda

pytestmark = pytest.mark.filterwarnings("ignore::skda.FilterWarning")
LEVEL, TWO = {"g": st.uniform(0.5, 2)}, {"g": st.uniform([0.1, 0.5], 0.8)}
FIRST = skda.Sensor(lambda x, p: x[0], 0.5)
GAIN = skda.Sensor(lambda x, p: p["g"] * x[0], 0.5)


def model(step=None, noise=1.0, sensor=FIRST, mean=(0.0,), params=LEVEL, std=1.0, **options):
    dynamics = step if isinstance(step, skda.SDE) else skda.Map(step or fade, noise)
    initial = options.pop("initial", None) or skda.Gaussian(list(mean), std=std)
    return skda.StateSpaceModel(dynamics, {"y": sensor}, initial, params, **options)


def pair(*arguments, **options):
    return model(*arguments, **{"mean": (0.0, 0.0), "params": None, **options})


def fade(x, p):
    return 0.8 * x


def fit(make, model, **options):
    data = xr.Dataset({"y": ("time", [0.3, 0.1, 0.4]), "u": ("time", [0.0, 0, 1])})
    return make(model, random_state=0, **options).fit(data.assign_coords(time=[0, 1, 2]))


def outbreak(x, p, rng):
    """The ill, and those of them who wait in a ward that nothing reports on."""
    left = rng.binomial(x[1], 0.3)
    pressure = rng.gamma(p["g"] ** -2, p["g"] ** 2) if "g" in p else 1.0
    return [rng.poisson(x[0] * pressure), x[1] - left + rng.poisson(x[0] / 10)]


COUNTS = {"mean": (100.0, 50.0), "std": 3.0, "bounds": (0, None)}
HIDDEN_PARAMETERS = {
    "model noise": model(noise=lambda x, p: p["g"]),
    "a slight noise under a vague start": pair(
        lambda x, p: [x[0] + x[1], x[1]], lambda x, p: [1, p["g"] / 100], params=LEVEL, std=100
    ),
    "an SDE's noise": model(skda.SDE(lambda x, p: -x, lambda x, p: p["g"])),
    "sensor noise": model(sensor=skda.Sensor(lambda x, p: x[0], lambda x, p: p["g"])),
    "rng": model(lambda x, p, rng: rng.normal(0.8 * x, p["g"]), None),
    "overdispersion": model(outbreak, None, **COUNTS),
    "the first spread": model(initial=lambda p, rng: rng.normal(0.0, p["g"], 1)),
    "a gain": model(sensor=GAIN),
    "a gain on a slight drift": model(lambda x, p: 0.8 * x + 0.2, sensor=GAIN),
    "a gain within": pair(lambda x, p: [x[0] / 2 + p["g"] * x[1], x[1] / 3], params=LEVEL),
    "one entry": model(lambda x, p: p["g"][0] * x, lambda x, p: p["g"][1], params=TWO),
    "a black box": model(skda.black_box(fade), lambda x, p: p["g"]),
}
HIDDEN_STATES = {
    "sensor noise": pair(sensor=skda.Sensor(lambda x, p: x[0], lambda x, p: (x[1] / 2).exp())),
    "model noise": pair(noise=lambda x, p: [(x[1] / 2).exp(), 0.3], std=[1, 0]),
    "rng": pair(lambda x, p, rng: [rng.normal(0, x[1].exp()), rng.normal(x[1], 0.3)], None),
    "a factor": pair(
        lambda x, p: [0 * x[0], x[1]], sensor=skda.Sensor(lambda x, p: x[0] * x[1].exp(), 0.1)
    ),
}
FELT = {
    "a gain on a mean": model(sensor=GAIN, mean=[3.0]),
    "a gain on a driven state": model(lambda x, p: x + (p["u"] - 1).relu(), 1, GAIN, inputs=["u"]),
    "a gain on a later pulse": model(lambda x, p, t: 0.8 * x + (t == 90), sensor=GAIN),
    "a gain on a delayed source": model(
        lambda x, p: torch.cat([x[1:], 10 + 0 * x[:1]]), sensor=GAIN, mean=[0.0] * 20
    ),
    "a gain on an unknown source": model(
        lambda x, p: 0.8 * x + p["b"], sensor=GAIN, params={**LEVEL, "b": st.norm()}
    ),
    "a gain on a mean that rises": model(lambda x, p: x + 0.1, sensor=GAIN),
    "a source far up a pipe": model(
        lambda x, p: torch.cat([x[1:], p["g"] + 0 * x[:1]]), mean=[0.0] * 80
    ),
    "a gain on two wells": model(lambda x, p: 2 * x.tanh(), sensor=GAIN),
    "a gain on a square": model(sensor=skda.Sensor(lambda x, p: p["g"] * x[0] ** 2, 0.5)),
    "a memory": model(lambda x, p: p["g"] / 3 * x),
    "a second lag": pair(lambda x, p: [x[0] / 2 - p["g"] / 5 * x[1], x[0]], params=LEVEL),
    "a noise that an input brings out": model(
        lambda x, p: x + p["g"] * p["u"], lambda x, p: p["g"], inputs=["u"]
    ),
    "nothing at all": model(),
    "a memory in the state": pair(lambda x, p: [x[1] * x[0], x[1]], [1, 0], std=0.3),
    "an observed state's noise": pair(noise=lambda x, p: 1 + x**2 / 9),
    "the far end of a pipe whose load sets the noise": model(
        lambda x, p: x.roll(-1), lambda x, p: x.norm() / 20, mean=[1.0] * 200, params=None
    ),
    "a known schedule of noise": pair(noise=lambda x, p: [1 + x[1], 0], std=[1, 0]),
    "a noise that follows the data": pair(
        lambda x, p: [x[0] / 2, x[0]], lambda x, p: [1 + x[1].abs(), 0]
    ),
    "counts that nothing reads": model(outbreak, None, params=None, **COUNTS),
}


@pytest.mark.parametrize("name", HIDDEN_PARAMETERS)
def test_a_parameter_that_only_spreads_the_data_is_named(name):
    label = r"'g\[1\]'" if name == "one entry" else "'g'"
    for make, dtype in [(skda.UnitedFilter, "float64"), (skda.AugmentedEnKF, "float32")]:
        with pytest.raises(ValueError, match=f"{label} changes the spread.*ParameterPosterior"):
            fit(make, HIDDEN_PARAMETERS[name], dtype=dtype)


@pytest.mark.parametrize("name", HIDDEN_STATES)
def test_a_state_that_only_spreads_the_data_is_named(name):
    kalman = [skda.KalmanFilter] * (name != "rng")
    for make in (*kalman, skda.EnsembleKalmanFilter, skda.EnsembleScoreFilter):
        with pytest.raises(ValueError, match=r"Entry 1 of the state changes the spread.*particle"):
            fit(make, HIDDEN_STATES[name])


@pytest.mark.parametrize("name", FELT)
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_what_shows_in_a_mean_or_nowhere_is_not_refused(name, dtype):
    make = skda.AugmentedEnKF if FELT[name].params else skda.EnsembleKalmanFilter
    fit(make, FELT[name], n_members=10, dtype=dtype)


def test_a_variable_of_a_field_is_named():
    field = xr.DataArray(np.zeros(40), dims="x")
    sensor = skda.Sensor(noise_std=lambda x, p: x["swing"].exp())
    initial = skda.Gaussian(xr.Dataset({"level": field, "swing": field}), std=1.0)
    both = skda.StateSpaceModel(None, {"level": sensor}, initial)
    with pytest.raises(ValueError, match="variable 'swing' changes the spread"):
        skda.EnsembleKalmanFilter(both).fit(xr.Dataset({"level": field}))


def test_the_direct_filter_refuses_a_sensor_s_noise_level():
    with pytest.raises(ValueError, match="'g' changes the spread"):
        fit(skda.DirectFilter, model(sensor=skda.Sensor(noise_std=lambda x, p: p["g"] / 100)))


@pytest.mark.parametrize(
    "sensor",
    [
        skda.Sensor(distribution=lambda x, p: Normal(0 * x, (x / 2).exp())),
        skda.Sensor(log_prob=lambda y, x, p: -(x + y**2 * (-x).exp()) / 2),
    ],
    ids=["distribution", "log_prob"],
)
def test_the_score_filter_learns_a_volatility_from_a_likelihood(sensor):
    y, grid = 3 * np.random.default_rng(0).normal(size=20), np.linspace(-6, 8, 500)
    likelihoods = st.norm(0, np.exp(grid / 2)).pdf(y[:, None])
    transition = st.norm(grid[:, None], 0.2).pdf(grid)
    mean, std, _ = grid_filter(grid, st.norm.pdf(grid), transition, likelihoods)
    est = skda.EnsembleScoreFilter(model(lambda x, p: x, 0.2, sensor, params=None), random_state=0)
    found = est.set_params(n_members=200).fit(y).analysis_
    assert np.mean(abs(found["state"][:, 0] - mean) / std) < 0.5
    assert_allclose(found["state_std"].mean(), np.mean(std), rtol=0.3)
