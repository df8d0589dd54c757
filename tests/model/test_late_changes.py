"""Whatever a user's function reads counts at every row, however late it changes."""

import math
import threading
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pandas as pd
import pytest
import scipy.stats as st
import torch
import xarray as xr
from estimators import FILTERS, calls_of, over
from numpy.testing import assert_allclose

import skda
from skda.kalman._filter import KalmanMethod

N, LATE = 300, 260
MODEL_STD, SENSOR_STD = 0.3, 0.5
# The angle by which the state turns on the way to each row.
ANGLES = np.where(np.arange(N) < LATE, 0.1, 1.2)
ANGLE = 0.0


def reference(y, angles=ANGLES, bend=0.0):
    """The extended Kalman filter: means, standard deviations and the log likelihood."""
    mean, cov, moments, total = np.zeros(2), np.eye(2), [], 0.0
    for k, (value, angle) in enumerate(zip(y, angles, strict=True)):
        if k:
            c, s = np.cos(angle), np.sin(angle)
            matrix = 0.8 * np.array([[c, -s], [s, c]])
            slopes = matrix + bend * np.diag(np.cos(mean))
            mean = matrix @ mean + bend * np.sin(mean) + angle
            cov = slopes @ cov @ slopes.T + MODEL_STD**2 * np.eye(2)
        variance = cov[0, 0] + SENSOR_STD**2
        total += st.norm(mean[0], variance**0.5).logpdf(value)
        gain = cov[0] / variance
        mean, cov = mean + gain * (value - mean[0]), cov - np.outer(gain, cov[0])
        moments.append((mean, np.diag(cov) ** 0.5))
    return *np.swapaxes(moments, 0, 1), total


def observed():
    rng, x, y = np.random.default_rng(0), np.zeros(2), []
    for angle in ANGLES:
        y.append(x[0] + SENSOR_STD * rng.normal())
        c, s = np.cos(angle), np.sin(angle)
        x = 0.8 * np.array([[c, -s], [s, c]]) @ x + angle + MODEL_STD * rng.normal(size=2)
    return np.array(y)


Y = observed()
DATA = pd.DataFrame({"y": Y, "u": ANGLES}, pd.RangeIndex(N, name="time"))


def turned(x, angle):
    cos, sin = (torch.cos, torch.sin) if torch.is_tensor(angle) else (math.cos, math.sin)
    c, s = cos(angle), sin(angle)
    return 0.8 * torch.tensor([[c, -s], [s, c]], dtype=x.dtype) @ x + angle


def model_of(step, **options):
    sensor = skda.Sensor(lambda x, p: x[0], noise_std=SENSOR_STD)
    first = skda.Gaussian([0.0, 0.0], std=1.0)
    return skda.StateSpaceModel(skda.Map(step, MODEL_STD), {"y": sensor}, first, **options)


def assert_right(est, bend=0.0):
    mean, std, total = reference(Y, bend=bend)
    found = est.analysis_
    if isinstance(est, skda.KalmanFilter):
        assert_allclose(found["state"], mean, atol=1e-8)
        assert_allclose(found["state_std"], std, atol=1e-8)
        assert est.log_likelihood_ == pytest.approx(total, abs=1e-6)
        return
    for rows in (slice(LATE), slice(LATE, None)):
        assert abs(found["state"][rows] - mean[rows]).mean() < 0.06
        assert_allclose((found["state_std"][rows] / std[rows]).mean("time"), 1, atol=0.05)


def by_input(step):
    return model_of(step, inputs=["u"])


TABLE = torch.tensor(ANGLES)
# With whether the scan can take them. A step that starts at t leads to the row t + 1.
BY_ROW = {
    "literal": (by_input(lambda x, p: turned(x, p["u"])), True),
    "list": (by_input(lambda x, p: turned(x, torch.tensor([p["u"]])[0])), True),
    "float": (by_input(lambda x, p: turned(x, float(p["u"]))), False),
    "item": (by_input(lambda x, p: turned(x, p["u"].item())), False),
    "branch on an input": (by_input(lambda x, p: turned(x, 1.2 if p["u"] > 1 else 0.1)), False),
    "batched": (
        by_input(skda.batched(lambda x, p: turned(x.T, p["u"][0].item()).T)),
        False,
    ),
    "branch on t": (model_of(lambda x, p, t: turned(x, 1.2 if t + 1 >= LATE else 0.1)), False),
    "table over t": (model_of(lambda x, p, t: turned(x, TABLE[t.long()[None] + 1][0])), True),
    "covariate": (
        model_of(
            lambda x, p: turned(x, torch.tensor([p["c"]])[0]),
            params={"c": skda.Covariate(pd.Series([*ANGLES[1:], 0.0]))},
        ),
        True,
    ),
}
SAMPLERS = {
    "ensemble": partial(skda.EnsembleKalmanFilter, n_members=400, inflation=1.0, random_state=0),
    "score": partial(skda.EnsembleScoreFilter, n_members=400, random_state=0),
    "particles": partial(skda.BootstrapParticleFilter, n_particles=2000, random_state=0),
}


def columns(model):
    return DATA[["y", *model.inputs]]


@pytest.mark.parametrize("name", BY_ROW)
def test_the_kalman_filter_follows_inputs_covariates_and_the_time(name):
    model, scans = BY_ROW[name]
    with calls_of(KalmanMethod, "predict") as steps:
        assert_right(skda.KalmanFilter(model).fit(columns(model)))
    assert len(steps) == (0 if scans else N)


def test_the_extended_kalman_filter_follows_an_input():
    model = by_input(lambda x, p: turned(x, p["u"]) + 0.1 * x.sin())
    assert_right(skda.KalmanFilter(model, method="extended").fit(DATA), bend=0.1)


@pytest.mark.parametrize("name", ["literal", "float", "branch on t", "covariate"])
@pytest.mark.parametrize("kind", ["ensemble", "particles"])
@pytest.mark.filterwarnings("ignore:.*collapsed:skda.FilterWarning")
def test_members_and_particles_follow_them_too(kind, name):
    model = BY_ROW[name][0]
    assert_right(SAMPLERS[kind](model).fit(columns(model)))


class Settings:
    angle, array = 0.0, np.zeros(1)


class ByMethod:
    def __call__(self, x, p):
        return turned(x, self.angle())

    def angle(self):
        return ANGLE


HELD = {
    "global read by a method": ByMethod(),
    "class attribute": lambda x, p: turned(x, Settings.angle),
    "array written in place": lambda x, p: turned(x, (Settings.array[None] @ x.new_ones(1))[0]),
}


@pytest.mark.parametrize(
    ("make", "name", "n_rows"),
    [
        *((skda.KalmanFilter, name, 20) for name in HELD),
        *((make, name, 1) for make, name in zip(SAMPLERS.values(), HELD, strict=True)),
        (skda.KalmanFilter, "class attribute", 1),
    ],
)
@pytest.mark.filterwarnings("ignore:.*collapsed:skda.FilterWarning")
def test_a_stream_follows_globals_and_attributes(make, name, n_rows, monkeypatch):
    est = make(model_of(HELD[name]))
    for k in range(0, N, n_rows):
        monkeypatch.setitem(globals(), "ANGLE", float(ANGLES[k]))
        Settings.angle = Settings.array[0] = ANGLE
        est.partial_fit(Y[k] if n_rows == 1 else Y[k : k + n_rows, None])
    assert_right(est)


@over({name: FILTERS[name] for name in ("sqrt", "score", "bootstrap")})
def test_the_step_is_called_once_for_each_gap_of_a_long_record(make):
    times = []
    make(model_of(lambda x, p, t: times.append(float(t)) or x / 2)).fit(np.zeros(150))
    # Before those come a few trials of the first gap, for the entry that no sensor reads.
    assert times == [0] * (len(times) - 149) + list(range(149)) and len(times) < 160


@over({name: FILTERS[name] for name in ("kalman", "sqrt", "bootstrap")})
def test_a_matrix_may_be_built_from_the_state(make):
    def step(x, p):
        c, s = x[0].cos(), x[0].sin()
        return torch.tensor([[c, -s], [s, c]]) @ x / 2

    def stacked(x, p):
        c, s = x[0].cos(), x[0].sin()
        return torch.stack([c * x[0] - s * x[1], s * x[0] + c * x[1]]) / 2

    found, expected = (make(model_of(f)).fit(Y[:10]).analysis_ for f in (step, stacked))
    xr.testing.assert_allclose(found, expected, atol=1e-9)


def test_a_matrix_may_be_built_from_an_unknown_parameter():
    y, grid = Y[:40], np.linspace(0, 0.5, 101)
    heights = np.array([reference(y, np.full(40, angle))[2] for angle in grid])
    weights = np.exp(heights - heights.max())
    mean = np.average(grid, weights=weights)
    std = np.average((grid - mean) ** 2, weights=weights) ** 0.5
    model = model_of(lambda x, p: turned(x, p["a"]), params={"a": st.uniform(0, 0.5)})
    est = skda.RegularizedParticleFilter(model, n_particles=5000, random_state=0).fit(y)
    assert est.params_["a"] == pytest.approx(mean, abs=std / 3)
    assert est.params_std_["a"] == pytest.approx(std, rel=0.25)
    with pytest.raises(TypeError, match="cannot be batched"):
        est.set_params(model__dynamics__step=lambda x, p: turned(x, float(p["a"]))).fit(y)


def test_the_scan_sees_the_state_in_a_tensor_literal():
    @skda.batched
    def step(x, p):
        return x / 2 + torch.tensor([[row[0]] for row in x.detach()]).clamp(-1, 1)

    same = skda.batched(lambda x, p: x / 2 + x[:, :1].clamp(-1, 1))
    found, expected = (skda.KalmanFilter(model_of(f)).fit(Y[:10]).analysis_ for f in (step, same))
    xr.testing.assert_allclose(found, expected, atol=1e-6)


@pytest.mark.parametrize(
    ("unit", "origin", "reading", "dtype"),
    [
        (1e30, 0, 1, "float64"),
        (1e100, 0, 1e-100, "float64"),
        (1e-100, 0, 1e100, "float64"),
        (1e20, 1e26, 1, "float64"),
        (1e15, 0, 1e-15, "float32"),
        (1e-15, 0, 1, "float32"),
    ],
)
def test_the_scan_is_right_in_any_units(unit, origin, reading, dtype):
    model = skda.StateSpaceModel(
        skda.Map(lambda x, p: unit * turned((x - origin) / unit, 0.1) + origin, unit * MODEL_STD),
        skda.Sensor(
            lambda x, p: reading * (x[0] - origin + unit), noise_std=reading * unit * SENSOR_STD
        ),
        skda.Gaussian([origin, origin], std=unit),
    )
    with calls_of(KalmanMethod, "predict") as steps:
        found = skda.KalmanFilter(model, dtype=dtype).fit(reading * unit * (Y[:30] + 1)).analysis_
    mean, std, _ = reference(Y[:30], ANGLES[:30])
    tolerance = 1e-7 if dtype == "float64" else 1e-4
    assert_allclose((found["state"] - origin) / unit, mean, atol=tolerance)
    assert_allclose(found["state_std"] / unit, std, atol=tolerance)
    assert not steps


def late_draws(x, p, t):
    return x + torch.randn_like(x) if t >= 5 else x


def still(step):
    return model_of(step).set_params(dynamics__noise_std=None, initial=skda.Gaussian([0.0, 0.0]))


@pytest.mark.parametrize("step", [late_draws, skda.batched(late_draws)], ids=["plain", "batched"])
def test_draws_that_begin_late_follow_the_random_state(step, tmp_path):
    make = partial(skda.EnsembleKalmanFilter, still(step), n_members=2000)
    y, before = np.full((10, 1), np.nan), torch.get_rng_state()
    first, again, other = (make(random_state=seed).fit(y).ensemble_ for seed in (0, 0, 1))
    make(random_state=0).fit(y[:8]).save(tmp_path / "run")
    resumed = skda.load(tmp_path / "run", still(step)).partial_fit(y[8:]).ensemble_
    assert first.equals(again) and first.equals(resumed) and not first.equals(other)
    assert_allclose(first.std("member"), 4**0.5, rtol=0.05)
    assert torch.equal(before, torch.get_rng_state())


def test_late_draws_that_no_filter_can_use_are_named():
    rng, y = np.random.default_rng(0), np.zeros(20)
    with pytest.warns(skda.FilterWarning, match="all members get the same draw"):
        FILTERS["sqrt"](model_of(lambda x, p, t: x + rng.normal() if t > 5 else x)).fit(y)
    model = model_of(lambda x, p: x)
    model.set_params(sensors__y__operator=lambda x, p, t: late_draws(x[0], p, t))
    with pytest.warns(skda.FilterWarning, match="part of the state's effect"):
        FILTERS["sqrt"](model).fit(y)


def test_threads_run_a_function_side_by_side():
    meeting = threading.Barrier(2, timeout=20)

    def step(x, p, t):
        if t == 3:
            meeting.wait()
        return x

    with ThreadPoolExecutor(2) as pool:
        list(pool.map(lambda _: FILTERS["sqrt"](model_of(step)).fit(np.zeros(6)), range(2)))


def test_a_drift_may_begin_late_to_hand_back_a_buffer():
    buffer = torch.zeros(4, 1, dtype=torch.float64)
    drift = skda.batched(lambda x, p, t: buffer.fill_(t**2)[: len(x)] if t > 3 else 0 * x + t**2)
    model = skda.StateSpaceModel(
        skda.SDE(drift, dt=1), skda.Sensor(noise_std=1), skda.Gaussian([0.0]), t0=0
    )
    assert model.simulate([6.0])["truth"].item() == pytest.approx(72)


@pytest.mark.parametrize("kind", [skda.EnsembleKalmanFilter, skda.EnsembleScoreFilter])
def test_a_sensor_that_moves_updates_the_cells_where_it_is(kind):
    model = skda.StateSpaceModel(
        skda.Map(lambda x, p: x),
        {"y": skda.Sensor(lambda x, p: x[int(p["cell"])], noise_std=1.0)},
        skda.Gaussian(xr.DataArray(np.zeros(30), {"x": np.arange(30.0)}), std=1.0),
        inputs=["cell"],
    )
    data = pd.DataFrame({"y": [1.0, 2.0], "cell": [3, 25]})
    est = kind(model, n_members=500, localization_radius=4, inflation=1.0, random_state=0)
    mean, std = est.fit(data).predict(return_std=True)
    assert_allclose(mean[[3, 25]], [0.5, 1], atol=0.1)
    assert_allclose(std[[3, 25]], 0.5**0.5, atol=0.05)


def test_a_late_fault_is_told_with_its_time():
    model = by_input(lambda x, p: x.sin() + (1 - p["u"]).log())
    with pytest.raises(FloatingPointError, match=f"time {LATE}"):
        FILTERS["sqrt"](model, random_state=0).fit(DATA.assign(y=np.nan))


def test_a_station_off_the_grid_is_named_with_the_time_of_its_first_value():
    model = skda.StateSpaceModel(
        skda.Map(lambda x, p: x / 2, 0.5),
        skda.Stations(coords={"x": [1.5, 9.0]}, noise_std=1.0),
        skda.Gaussian(xr.DataArray(np.zeros(4), {"x": np.arange(4.0)}), std=1.0),
    )
    with pytest.raises(ValueError, match=r"off the model's grid.* at time 20\."):
        skda.KalmanFilter(model).fit([[0.0, np.nan]] * 20 + [[0.0, 1.0]])


def test_a_stream_in_inference_mode_leaves_ordinary_tensors():
    est = skda.KalmanFilter(model_of(lambda x, p: x / 2))
    with torch.inference_mode():
        for value in Y[:5]:
            est.partial_fit(value)
    assert not est._run.belief.mean.is_inference()
