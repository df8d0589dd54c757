"""How a user's function is called: for whole gaps, on any device, and who is blamed for errors."""

import json
import multiprocessing
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial

import numpy as np
import pandas as pd
import pytest
import scipy.stats as st
import torch
import xarray as xr
from numpy.testing import assert_allclose

import skda
from skda.data._grid import Grid
from skda.model.calling._context import Context
from skda.model.calling._function import BoundFunction
from skda.space._domain import Domain

MEMBERS = np.array([[1.0, 2.0], [0.5, -1.0], [3.0, 0.0]])


def free_run(dynamics, times, **options):
    """The members at the last time, when no data is seen."""
    initial = xr.DataArray(MEMBERS, dims=("member", "x"))
    model = skda.StateSpaceModel(dynamics, skda.Sensor(noise_std=1.0), initial, t0=0.0, **options)
    est = skda.BootstrapParticleFilter(model, n_particles=3, random_state=0)
    return est.fit({"time": np.array(times), "y": np.full((len(times), 2), np.nan)}).ensemble_


def runge_kutta(f, x, n_steps, h, low=-np.inf):
    for t in h * np.arange(n_steps):
        k1 = f(x, t)
        k2 = f(np.maximum(x + h / 2 * k1, low), t + h / 2)
        k3 = f(np.maximum(x + h / 2 * k2, low), t + h / 2)
        k4 = f(np.maximum(x + h * k3, low), t + h)
        x = np.maximum(x + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4), low)
    return x


@pytest.mark.parametrize(("noise_std", "n_maps"), [(None, 1), (1e-12, 10)])
def test_a_gap_takes_one_vmap_for_each_stretch_without_draws(noise_std, n_maps, monkeypatch):
    maps, times, vmap = [], [], torch.func.vmap
    monkeypatch.setattr(torch.func, "vmap", lambda *a, **k: maps.append(1) or vmap(*a, **k))
    monkeypatch.setattr("skda.model.stepping._dynamics.StepCheck.is_due", lambda *_: False)

    def drift(x, p, t, dt):
        times.append(float(t))
        p["k"].mul_(2)
        return x.sin_() * p["k"] - p["wind"] - 20 * float(dt)

    params = {"k": 0.25, "wind": skda.Covariate(pd.Series([0.0, 2.0], [0.0, 1.0]))}
    dynamics = skda.SDE(drift, noise_std, dt=0.1)
    found = free_run(dynamics, [1.0], params=params, bounds=(-1.0, None))
    expected = runge_kutta(lambda x, t: np.sin(x) / 2 - 2 * t - 2, MEMBERS, 10, 0.1, -1.0)
    assert_allclose(found, expected, atol=1e-9)
    assert (len(maps), len(times)) == (n_maps, 40)


def test_a_step_that_no_state_enters_leaves_each_member_its_own_memory():
    function = BoundFunction(lambda x, p: torch.ones(2), "The step", Domain(Grid.numbered((2,))))
    found = function.run(lambda f, x, c: f(f(x, c), c), torch.zeros(3, 2), Context({}))
    found[0] = 5
    assert found.tolist() == [[5, 5], [1, 1], [1, 1]]


def test_an_error_late_in_a_gap_is_not_taken_for_a_fault_of_batching():
    def drift(x, p, t):
        return -x if t < 0.5 else p["missing"]

    with pytest.raises(KeyError, match="Raised by The dynamics' drift"):
        free_run(skda.SDE(drift, dt=0.1), [1.0])


def test_a_matrix_that_no_state_enters_is_factored_once(monkeypatch):
    shapes, factor = [], skda.model.stepping._noise.covariance_factor
    spy = lambda matrix: shapes.append(matrix.shape) or factor(matrix)  # noqa: E731
    monkeypatch.setattr("skda.model.stepping._noise.covariance_factor", spy)
    free_run(skda.Map(lambda x, p: x, noise_cov=lambda x, p: torch.eye(2)), [1.0])
    assert set(shapes) == {(1, 2, 2)}


CONSTANT = torch.eye(2)


def copy_filled_in(x, p):
    matrix = CONSTANT.clone()
    matrix[0, 0] = p["k"]
    return matrix @ x


@pytest.mark.parametrize("function", [lambda x, p, t: 1 + t, lambda x, p: CONSTANT, copy_filled_in])
def test_a_result_lands_on_the_device_of_the_states(function, monkeypatch):
    monkeypatch.setattr("skda.model.calling._function.unless_it_draws", lambda call, _: call())
    x = torch.ones(3, 2, device="meta")
    bound = BoundFunction(function, "The noise", Domain(Grid.numbered((2,))))
    assert bound(x, Context({}, {"k": x[:, 0]})).device == x.device


def fails(x, p):
    return json.loads("no number")  # its error drops all attributes when it is pickled


KINDS = {
    "torch": fails,
    "batched": skda.batched(fails),
    "black box": skda.black_box(fails),
    "batched black box": skda.black_box(fails, batched=True),
}


def raised_by(kind=skda.EnsembleKalmanFilter, step=lambda x, p: x, operator=None, **options):
    sensor, initial = skda.Sensor(operator, noise_std=1.0), skda.Gaussian([0.0], std=1.0)
    model = skda.StateSpaceModel(skda.Map(step), sensor, initial)
    with pytest.raises((ValueError, TypeError)) as caught:
        kind(model, random_state=0, **options).fit([0.0, 1.0])
    return getattr(caught.value, "raised_by", None)


@pytest.mark.parametrize("name", KINDS)
def test_an_error_names_the_function_that_raised_it(name):
    particles = partial(skda.BootstrapParticleFilter, n_particles=10)
    with ThreadPoolExecutor(2) as threads:
        for kind in (skda.EnsembleKalmanFilter, particles):
            for executor in (None, threads):
                assert raised_by(kind, KINDS[name], executor=executor) == "The dynamics' step"
    assert "'y'" in raised_by(operator=KINDS[name])


@pytest.mark.slow
def test_so_does_one_from_another_process():
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        step = skda.black_box(lambda x, p: json.loads("no number"), batched=True)
        assert raised_by(step=step, executor=pool) == "The dynamics' step"


def test_a_fault_of_skdas_own_names_no_function(monkeypatch):
    monkeypatch.setattr(BoundFunction, "_arguments", lambda *_: int("no number"))
    assert raised_by() is None


def test_more_models_than_the_compiler_keeps_are_all_right(graphs):
    for size in range(2, 13):
        model = skda.StateSpaceModel(
            skda.Map(lambda x, p, size=size: x / size),
            skda.Sensor(noise_std=1.0),
            skda.Gaussian(np.ones(size)),
        )
        est = skda.EnsembleKalmanFilter(model, compile=True, random_state=0)
        assert_allclose(est.fit(np.full((3, size), np.nan)).state_, size**-2.0)
    assert graphs


def test_new_estimators_and_parameter_values_share_one_graph(graphs):
    dynamics, sensor = skda.SDE(lambda x, p: p["k"] + 0 * x, dt=0.5), skda.Sensor(noise_std=1.0)
    for k in (1.0, 2.0, 3.0):
        model = skda.StateSpaceModel(dynamics, sensor, skda.Gaussian([0.0]), {"k": k})
        est = skda.EnsembleKalmanFilter(model, compile=True, random_state=0)
        assert_allclose(est.fit(np.full(3, np.nan)).state_, 2 * k)
    assert len(graphs) == 1


def test_each_member_crosses_a_gap_with_its_own_parameter_and_its_series_covariate():
    wind = xr.DataArray([[0.0, 1.0], [2.0, 5.0]], {"time": [0.0, 1.0], "site": ["a", "b"]})
    model = skda.StateSpaceModel(
        skda.SDE(lambda x, p: p["k"] * p["wind"] + 0 * x, dt=0.25),
        skda.Sensor(noise_std=1.0),
        skda.Gaussian([0.0]),
        {"wind": skda.Covariate(wind), "k": st.uniform(1, 1)},
        t0=0.0,
        independent="site",
    )
    found = model.simulate(xr.Dataset(coords={"time": [1.0], "site": ["a", "b"]}), random_state=0)
    assert_allclose(found["truth"].squeeze(), found["true_k"] * [1.0, 3.0])
