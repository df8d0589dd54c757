"""Executors and threads change nothing, and simulators that draw their own noise are noticed."""

import ctypes
import ctypes.util
import multiprocessing
import random
import sys
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest
import scipy.stats as st
import torch
import xarray as xr
from distributed import Client
from estimators import DIRECT, FILTERS, over
from numpy.testing import assert_allclose
from references import random_walk, small_run

import skda

pytestmark = pytest.mark.xdist_group("workers")

MODULE_GENERATOR = np.random.default_rng(0)


def draws_in_a_helper():
    return MODULE_GENERATOR.normal()


def importable(x, p):
    return x + draws_in_a_helper()


class Simulator:
    def __init__(self):
        self.parts = {"noise": np.random.RandomState(0)}

    def __call__(self, x, p):
        return x + self._draw()

    def _draw(self):
        return self.parts["noise"].normal()


def random_simulators():
    rng, python, of_torch = np.random.default_rng(0), random.Random(0), torch.Generator()
    frozen = st.norm()
    return {
        "closure": lambda x, p: x + rng.normal(),
        "partial": partial(lambda x, p, draw: x + draw(), draw=rng.normal),
        "python": lambda x, p: x + python.gauss(0, 1),
        "torch": lambda x, p: x + torch.randn(1, generator=of_torch).item(),
        "scipy": lambda x, p: x + frozen.rvs(),
        "global": lambda x, p: x + np.random.normal(),  # noqa: NPY002
        "object": Simulator(),
        "module": importable,
    }


@pytest.fixture(scope="module")
def processes():
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        yield pool


# A Dask cluster must not outlive its test: even idle, it draws from Python's global generator.
@pytest.fixture(
    params=["threads", *(pytest.param(n, marks=pytest.mark.slow) for n in ("processes", "dask"))],
)
def executor(request):
    if request.param == "dask":
        options = {"processes": False, "dashboard_address": "127.0.0.1:0", "set_as_default": False}
        with Client(
            n_workers=1, threads_per_worker=2, host="127.0.0.1", protocol="tcp", **options
        ) as client:
            yield client.get_executor()
    elif request.param == "threads":
        with ThreadPoolExecutor(2) as pool:
            yield pool
    else:
        yield request.getfixturevalue("processes")


def from_zero(step):
    return random_walk(None).set_params(dynamics__step=step, initial=skda.Gaussian([0.0]))


@pytest.mark.parametrize("name", random_simulators())
def test_members_and_steps_never_share_a_draw(executor, name):
    model = from_zero(skda.black_box(random_simulators()[name]))
    est = skda.EnsembleKalmanFilter(model, n_members=12, executor=executor, random_state=0)
    first = est.fit([np.nan] * 2).ensemble_.values
    second = est.partial_fit([np.nan]).ensemble_.values - first
    other_run = est.set_params(random_state=1).fit([np.nan] * 2).ensemble_.values
    draws = np.concatenate([first, second, other_run])
    assert len(np.unique(draws.round(9))) == 36
    assert 0.5 < draws.std() < 1.6


@pytest.mark.exact_seeds
def test_a_seeded_run_of_a_random_simulator_is_the_same_on_any_executor(executor):
    model = from_zero(skda.black_box(random_simulators()["closure"]))
    est = skda.EnsembleKalmanFilter(model, n_members=6, random_state=0)
    with ThreadPoolExecutor(1) as one:
        alone = est.set_params(executor=one).fit([0.0, 1.0]).ensemble_
    xr.testing.assert_identical(est.set_params(executor=executor).fit([0.0, 1.0]).ensemble_, alone)


def test_equal_members_are_each_run_even_with_unseen_randomness(executor):
    model = from_zero(skda.black_box(lambda x, p: x + np.random.default_rng().normal()))
    est = skda.EnsembleKalmanFilter(model, n_members=8, executor=executor).fit([np.nan] * 2)
    assert len(np.unique(est.ensemble_)) == 8


def test_threads_leave_the_callers_generators_alone():
    before = torch.get_rng_state(), random.getstate(), MODULE_GENERATOR.bit_generator.state
    model = from_zero(skda.black_box(lambda x, p: importable(x, p) if x > 9 else x))
    with ThreadPoolExecutor(2) as pool:
        skda.EnsembleKalmanFilter(model, executor=pool).fit([0.0, 0.0])
    assert torch.equal(before[0], torch.get_rng_state())
    assert before[1:] == (random.getstate(), MODULE_GENERATOR.bit_generator.state)


@pytest.mark.skipif(sys.platform != "linux", reason="loads the C library")
def test_a_simulator_that_cannot_be_pickled_runs_on_threads_and_is_named_elsewhere(executor):
    sine, lock = ctypes.CDLL(ctypes.util.find_library("m")).sin, threading.Lock()
    sine.restype, sine.argtypes = ctypes.c_double, [ctypes.c_double]

    def step(x, p):
        with lock:
            return [sine(value) for value in x]

    model, data = small_run()
    est = skda.EnsembleKalmanFilter(
        model.set_params(dynamics__step=skda.black_box(step)), random_state=0
    )
    alone = est.fit(data).analysis_
    if isinstance(executor, ThreadPoolExecutor):
        xr.testing.assert_identical(est.set_params(executor=executor).fit(data).analysis_, alone)
    else:
        with pytest.raises(TypeError, match="ThreadPoolExecutor"):
            est.set_params(executor=executor).fit(data)


@pytest.mark.slow
@pytest.mark.parametrize("make", [skda.EnsembleKalmanFilter, skda.EnsembleScoreFilter])
def test_queries_from_several_threads_do_not_mix(make):
    model = skda.systems.lorenz96()
    y = model.simulate(0.05 * np.arange(1, 8), 0)["y"]
    est = make(model, n_members=10, localization_radius=8, random_state=0).fit(y[:2])
    records = [y[2:].where(y["component"] % 2 == k) for k in (0, 1)]
    right, interval = [est.predict(X) for X in records], sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(4) as pool:
            assert_allclose(list(pool.map(est.predict, records * 20)), right * 20)
    finally:
        sys.setswitchinterval(interval)


def noisy_steps():
    rng = np.random.default_rng(0)
    return {
        "numpy": skda.black_box(lambda x, p: x + rng.normal(size=x.shape) / 2, batched=True),
        "torch": lambda x, p: x + torch.randn(2) / 2,
        "batched": skda.batched(lambda x, p: x + torch.randn_like(x) / 2),
    }


@over({"kalman": FILTERS["kalman"], "united": FILTERS["united"]}, DIRECT)
@pytest.mark.parametrize("name", noisy_steps())
def test_filters_that_compare_runs_notice_a_random_simulator(make, name):
    with pytest.raises(ValueError, match="random numbers of their own"):
        make(random_walk().set_params(dynamics__step=noisy_steps()[name])).fit(np.zeros((2, 2)))


def test_the_rao_blackwellized_filter_notices_one_too():
    model = random_walk(params={"push": st.norm()})
    model.set_params(dynamics__step=lambda x, p: x + p["push"] + torch.randn(2))
    with pytest.raises(ValueError, match="random numbers"):
        skda.RaoBlackwellizedParticleFilter(model, method="grid", n_grid=4).fit(np.zeros((2, 2)))


def test_randomness_that_sets_in_later_is_noticed():
    model = random_walk().set_params(dynamics__step=lambda x, p, t: x + (t > 4) * torch.randn(2))
    with pytest.raises(ValueError, match="random numbers"):
        skda.KalmanFilter(model).fit(np.zeros((10, 2)))


@pytest.mark.parametrize("name", noisy_steps())
@pytest.mark.parametrize(
    "make",
    [
        partial(skda.EnsembleScoreFilter, n_members=4000),
        partial(skda.BootstrapParticleFilter, n_particles=20_000),
        partial(skda.AuxiliaryParticleFilter, n_particles=20_000),
        partial(skda.RegularizedParticleFilter, n_particles=20_000, resample_threshold=1),
    ],
)
def test_the_other_filters_use_a_simulators_own_noise(make, name):
    y = small_run()[1]
    exact = skda.KalmanFilter(random_walk()).fit(y).analysis_
    model = random_walk(None).set_params(dynamics__step=noisy_steps()[name])
    found = make(model, random_state=0).fit(y).analysis_
    assert_allclose(found["state"], exact["state"], atol=0.04)
    assert_allclose(found["state_std"], exact["state_std"], rtol=0.03)


def test_trajectories_of_a_random_simulator_are_not_redrawn_by_a_wrong_density():
    y, model = small_run()[1], random_walk(0.3).set_params(dynamics__step=noisy_steps()["torch"])
    exact = skda.KalmanFilter(random_walk(0.34**0.5)).fit(y).smooth(y)
    est = skda.BootstrapParticleFilter(model, n_particles=20_000, random_state=0).fit(y)
    paths = est.sample_trajectories(y, 5000)["state"]
    steps = paths.diff("time").var("sample").mean()
    assert_allclose(paths.std("sample"), exact["state_std"], rtol=0.05)
    assert steps < 0.28  # of a prior variance of 0.34


@pytest.mark.parametrize("name", ["torch", "batched"])
def test_torch_draws_follow_the_random_state_and_resume(name, tmp_path):
    model, y = random_walk(None).set_params(dynamics__step=noisy_steps()[name]), small_run()[1]
    before = torch.get_rng_state()
    skda.EnsembleKalmanFilter(model, random_state=0).fit(y[:3]).save(tmp_path / "run")
    resumed = skda.load(tmp_path / "run", model).partial_fit(y[3:])
    assert resumed.ensemble_.equals(
        skda.EnsembleKalmanFilter(model, random_state=0).fit(y).ensemble_
    )
    assert model.simulate(range(3), 0).equals(model.simulate(range(3), 0))
    assert torch.equal(before, torch.get_rng_state())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"dynamics__step": importable}, "all members get the same draw"),
        ({"sensors__y__operator": lambda x, p: torch.nn.functional.dropout(x)}, "eval"),
    ],
)
def test_draws_that_no_filter_can_use_are_named(change, message):
    with pytest.warns(skda.FilterWarning, match=message):
        skda.EnsembleKalmanFilter(random_walk().set_params(**change)).fit(np.zeros((2, 2)))
