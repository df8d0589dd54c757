"""The Kalman filter takes a linear model's rows in leaps, and any other model's one by one."""

import warnings
from contextlib import contextmanager
from functools import partial

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from estimators import calls_of
from hypothesis import given
from hypothesis import strategies as hs
from numpy.testing import assert_allclose
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

import skda
from skda.kalman import _scan
from skda.kalman._filter import KalmanMethod, ScanningKalmanMethod

N = 24
A = np.array([[-0.3, 1.0], [-1.0, -0.2]])
START = skda.Gaussian([1.0, -2.0], cov=[[2, 0.5], [0.5, 1]])
FIRST = skda.Sensor(lambda x, p: x[0], noise_std=0.5)
UNEVEN = np.random.default_rng(0).uniform(0.2, 1.5, N).cumsum()


# An entry for each row that takes the plain step.
counted = partial(calls_of, KalmanMethod, "predict")


@contextmanager
def plainly():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(ScanningKalmanMethod, "scan", lambda self, rows: None)
        yield


def both_ways(model, data, n_plain=0, rtol=1e-9, **settings):
    def results():
        est = skda.KalmanFilter(model, **settings).fit(data)
        return est.analysis_, est.smooth(data), est.covariance_, est.log_likelihood_

    with counted() as rows:
        fast = results()
    with plainly():
        plain = results()
    assert n_plain is None or len(rows) == n_plain
    for found, expected in zip(fast[:2], plain[:2], strict=True):
        xr.testing.assert_allclose(found, expected, rtol=rtol, atol=rtol)
        assert dict(found.dtypes) == dict(expected.dtypes)
    for found, expected in zip(fast[2:], plain[2:], strict=True):
        assert_allclose(found, expected, rtol=rtol, atol=rtol)


def record(model, times=range(N), **inputs):
    labels = xr.Dataset({n: ("time", v) for n, v in inputs.items()}, {"time": np.array(times)})
    return gappy(model, labels)


def gappy(model, labels):
    data, rng = model.simulate(labels, random_state=0), np.random.default_rng(1)
    names = list(model.sensors) if isinstance(model.sensors, dict) else ["y"]
    return labels.assign({n: data[n].where(rng.random(data[n].shape) > 0.25) for n in names})


def trend(x, p):
    return torch.stack([x[0] + x[1], 0.9 * x[1]])


def swing(x, p):
    return torch.as_tensor(A).to(x) @ x + 0.5


def written_into(x, p):
    x[0] += x[1] / 2
    return x


def model_of(dynamics=None, sensors=FIRST, initial=START, **options):
    dynamics = dynamics or skda.Map(trend, noise_std=[1.0, 0.1])
    return skda.StateSpaceModel(dynamics, sensors, initial, **options)


CASES = {
    "map": (model_of(), {}),
    "several steps a gap": (
        model_of(skda.Map(trend, noise_cov=[[1, 0.2], [0.2, 0.1]], dt=0.5), t0=-1.5),
        {"times": np.arange(N) + np.arange(N) // 3 * 2.5},
    ),
    "no model noise": (model_of(skda.Map(written_into)), {}),
    "dt": (
        model_of(
            skda.Map(lambda x, p, dt: x + dt * x.roll(1) / 9, noise_std=lambda x, p, dt: dt.sqrt())
        ),
        {"times": UNEVEN},
    ),
    "t": (
        model_of(
            skda.Map(lambda x, p, t: t.cos() * x, noise_std=1.0, dt="row"),
            skda.Sensor(lambda x, p, t: x[0] * t + t, noise_std=lambda x, p, t: 1 + t),
        ),
        {"times": UNEVEN},
    ),
    "inputs": (
        model_of(
            skda.SDE(lambda x, p: swing(x, p) * p["u"] + p["u"], noise_std=0.3, dt=0.1),
            skda.Sensor(lambda x, p: p["u"] * x[0] + p["bias"], noise_std="error"),
            inputs=["u"],
            params={"bias": 3.0},
        ),
        {"times": UNEVEN, "u": np.linspace(0.5, 1, N), "error": np.linspace(2, 1, N)},
    ),
    "covariate": (
        model_of(
            skda.Map(lambda x, p: p["c"] * x, noise_std=1.0),
            skda.Sensor(lambda x, p: x.sum() * p["c"], noise_std=1.0),
            params={"c": skda.Covariate(pd.Series([0.2, 1.0], [0, N]))},
        ),
        {},
    ),
    **{
        scheme: (
            model_of(skda.SDE(swing, noise_std=[0.3, 0.1], dt=0.15, scheme=scheme)),
            {"times": UNEVEN},
        )
        for scheme in ("rk4", "euler", "stiff")
    },
    "rk4 with a noise function": (
        model_of(skda.SDE(swing, noise_cov=lambda x, p: p["q"], dt=0.2), params={"q": A @ A.T}),
        {"times": UNEVEN},
    ),
    **{
        f"accumulator by {rule}": (
            model_of(skda.Map(trend, noise_std=0.3, dt=0.25), accumulators={0: rule}),
            {},
        )
        for rule in ("row", "report")
    },
    "correlated sensors": (
        model_of(
            sensors={
                "a": skda.Sensor(noise_cov=[[1, 0.8], [0.8, 1]]),
                "b": skda.Sensor(lambda x, p: 2 * x, noise_cov=lambda x, p: p["r"]),
            },
            params={"r": A @ A.T},
        ),
        {},
    ),
    "stations on a masked grid": (
        model_of(
            skda.Map(lambda x, p: 0.9 * x, noise_cov=skda.SpatialCovariance(1.0, 2.0)),
            skda.Stations(noise_std=0.3, coords={"x": [2.5, 0.2, 1.0]}),
            skda.Gaussian(xr.DataArray([0, 1, 2, 3, np.nan], {"x": range(5)})),
        ),
        {},
    ),
    "variables": (
        model_of(
            skda.Map(lambda x, p: {"a": x["a"] + x["b"].mean(), "b": x["b"] / 2}, noise_std=0.5),
            {"b": skda.Sensor(noise_std=1.0)},
            skda.Gaussian(xr.Dataset({"a": 0.0, "b": ("k", [1.0, 2.0])})),
        ),
        {},
    ),
    "batched": (model_of(skda.Map(skda.batched(lambda x, p: x.flip(-1)), noise_std=1.0)), {}),
    "diffuse": (model_of(initial=skda.Gaussian([0.0, 0.0], std=1e4)), {}),
}


@pytest.mark.parametrize("name", CASES)
def test_leaps_agree_with_the_plain_step(name):
    model, options = CASES[name]
    both_ways(model, record(model, **options), rtol=1e-7 if name in ("stiff", "diffuse") else 1e-9)


def test_statsmodels_agrees_over_a_long_record(monkeypatch):
    monkeypatch.setattr(_scan, "_ENTRIES_PER_BLOCK", 10_000)
    rng = np.random.default_rng(0)
    y = (rng.normal(size=3000) + rng.normal(size=3000).cumsum() / 10).cumsum()
    y[rng.random(3000) < 0.1] = np.nan
    theirs = KalmanSmoother(1, 2, design=[[1, 0]], transition=[[1, 1], [0, 0.9]], obs_cov=[[0.25]])
    theirs["selection"], theirs["state_cov"] = np.eye(2), np.diag([1, 0.01])
    theirs.initialize_known(np.array(START.mean), np.array(START.cov))
    theirs.tolerance = 0  # or it would take the covariance for settled
    theirs.bind(y[:, None].copy())
    expected = theirs.smooth()
    with counted() as rows, warnings.catch_warnings(action="ignore"):
        est = skda.KalmanFilter(model_of()).fit(y)
        smoothed = est.smooth(y)
    assert not rows and est.log_likelihood_ == pytest.approx(expected.llf, rel=1e-10)
    for found, kind in ((est.analysis_, "filtered"), (smoothed, "smoothed")):
        variances = getattr(expected, f"{kind}_state_cov").diagonal()
        assert_allclose(found["state"], getattr(expected, f"{kind}_state").T, atol=1e-8, rtol=0)
        assert_allclose(found["state_std"] ** 2, variances, atol=1e-8, rtol=0)


@pytest.mark.parametrize("n_series", [3, 220])
def test_series_with_their_own_parameters_inputs_and_gaps(n_series):
    labels = xr.Dataset(coords={"time": range(12), "site": range(n_series)})
    labels["u"] = np.sin(labels["time"] + labels["site"])
    model = model_of(
        skda.Map(lambda x, p: p["a"] * trend(x, p) + p["u"], noise_std=0.5),
        params={"a": np.cos(labels["site"])},
        inputs=["u"],
        independent="site",
    )
    both_ways(model, gappy(model, labels))


def test_a_series_that_waits_for_its_input_is_left_to_the_plain_step():
    labels = xr.Dataset(
        {"u": (("time", "site"), np.ones((N, 2)))}, {"time": range(N), "site": [0, 1]}
    )
    model = model_of(
        skda.Map(lambda x, p: x / 2 + p["u"], noise_std=1.0, dt=1), inputs=["u"], independent="site"
    )
    data = gappy(model, labels)
    data["u"][10, 1] = data["y"][10, 1] = np.nan
    both_ways(model, data, n_plain=None)
    with counted() as rows:
        skda.KalmanFilter(model).fit(data)
    assert 0 < len(rows) < 8


def numpy_bend(x, p):
    return x - torch.from_numpy((x.detach().cpu().numpy() - 30).clip(0)).to(x) / 2


def bend_through_a_view(x, p):
    result = x.clone()
    result[:1].mul_(result[:1] < 30)
    return result


BENT = {
    "clamp": lambda x, p: x.clamp(max=30),
    "where": lambda x, p: torch.where((x > 30) & (x < 1000), x / 2, x),
    "product": lambda x, p: x - 1e-3 * x * x.flip(0),
    "quotient": lambda x, p: x / (1 + 1e-3 * x),
    "single precision": lambda x, p: x.float().double(),
    "view": bend_through_a_view,
    "numpy": skda.batched(numpy_bend),
    "branch on the state": skda.batched(lambda x, p: x / 2 if 30 < x.max() < 1000 else x),
    "branch on the time": lambda x, p, t: x.clamp(max=30) if t > 5 else x,
    "batched with a time": skda.batched(lambda x, p, t: x + t),
}


@pytest.mark.parametrize("name", BENT)
@pytest.mark.filterwarnings("ignore::skda.FilterWarning")
def test_a_function_that_is_linear_only_in_places_takes_no_leap(name):
    for model in (
        model_of(skda.Map(BENT[name], noise_std=3.0)),
        model_of(sensors=skda.Sensor(lambda x, p: x, noise_std=BENT[name])),
        model_of(sensors=skda.Sensor(BENT[name], noise_std=1.0)),
    ):
        y = 30.0 + 5 * np.arange(8)
        with counted() as rows:
            skda.KalmanFilter(model).fit(y if model.sensors is FIRST else np.c_[y, y])
        assert len(rows) == 8


def test_a_noise_that_grows_with_the_state_takes_no_leap():
    for model in (
        model_of(skda.Map(trend, noise_std=lambda x, p: 1 + x / 10)),
        model_of(sensors=skda.Sensor(lambda x, p: x[0], noise_cov=lambda x, p: 1 + x[0] / 50)),
    ):
        both_ways(model, record(model, range(6)), n_plain=12)


def test_a_long_gap_costs_no_call_for_each_step():
    calls = []
    decay = skda.SDE(lambda x, p: calls.append(1) or 2 - x, noise_std=3.0, dt=1e-5)
    est = skda.KalmanFilter(model_of(decay, initial=skda.Gaussian([0.0], std=0.0), t0=0))
    mean, std = est.fit({"time": [50.0], "y": [np.nan]}).predict(return_std=True)
    assert_allclose([mean.item(), std.item()], [2, 3 / 2**0.5], rtol=1e-8)
    assert len(calls) < 10


def test_an_exact_value_takes_the_plain_step_and_the_leaps_go_on():
    model = model_of(sensors=skda.Sensor(lambda x, p: x[0], noise_std="error"))
    data = record(model, error=np.ones(N))
    data["y"][9], data["error"][9] = 2.0, 0.0
    both_ways(model, data, n_plain=1 + N)


def test_a_scan_that_goes_wrong_is_not_believed(monkeypatch):
    monkeypatch.setattr(_scan, "inverse", lambda matrices: 1.001 * torch.linalg.inv(matrices))
    both_ways(model_of(), record(model_of()), n_plain=N)


def test_the_same_divergences_are_told():
    y, said = np.tile(np.r_[np.zeros(20), np.resize([40.0, -40], 14)], 2), []
    for way in (counted, plainly):
        with way(), pytest.warns(skda.FilterWarning, match="diverged") as caught:
            skda.KalmanFilter(model_of()).fit(y[:25]).partial_fit(y[25:, None])
        said.append([str(warning.message) for warning in caught])
    assert said[0] == said[1] and len(said[0]) == 2


@pytest.mark.parametrize("sites", [None, 150])
def test_a_resumed_run_is_the_unbroken_one_exactly(sites, tmp_path):
    labels = xr.Dataset(coords={"time": range(N)} | ({"site": range(sites)} if sites else {}))
    model = model_of(independent="site" if sites else None)
    data = gappy(model, labels)
    unbroken = skda.KalmanFilter(model).fit(data.isel(time=slice(11)))
    unbroken.save(tmp_path / "run.skda")
    resumed = skda.load(tmp_path / "run.skda", model)
    for est in (unbroken, resumed):
        est.partial_fit(data.isel(time=11)).partial_fit(data.isel(time=slice(12, None)))
    xr.testing.assert_identical(resumed.analysis_, unbroken.analysis_)


@given(hs.lists(hs.integers(1, N - 1), unique=True, max_size=4), hs.none() | hs.integers(0, N))
def test_any_split_keeps_the_same_latest_rows(cuts, most):
    model = model_of()
    y = np.sin(np.arange(N))[:, None]
    whole = skda.KalmanFilter(model).fit(y).analysis_
    est = skda.KalmanFilter(model, max_history=most)
    for piece in np.split(y, sorted(cuts)):
        est.partial_fit(piece)
    assert est.analysis_.sizes["time"] == (N if most is None else most)
    if most != 0:
        xr.testing.assert_allclose(est.analysis_, whole.tail(time=most or N), atol=1e-10)
