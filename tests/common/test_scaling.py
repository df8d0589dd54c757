"""Fast paths give the plain answer, and work spreads over processes on this machine."""

import gc
import multiprocessing
import os
import subprocess
import sys
import tracemalloc
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial

import dask.array
import joblib
import numpy as np
import pytest
import scipy.stats as st
import setups
import torch
import xarray as xr
from estimators import DIRECT, FILTERS, assert_alike, over
from numpy.testing import assert_allclose
from references import ocean, random_walk, small_run
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit

import skda

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore::skda.FilterWarning"),
    pytest.mark.xdist_group("scaling"),
]


def ring(size, cycles=3):
    twin = setups.million(size, 0, cycles)
    return twin.model.set_params(
        initial=skda.Gaussian(twin.data["truth"][0].values, std=0.5), t0=None
    ), twin.data


@pytest.mark.parametrize("method", ["sqrt", "perturbed"])
def test_the_polynomial_letkf_equals_one_decomposition_for_each_cell(method, monkeypatch):
    model, data = ring(300)
    est = skda.EnsembleKalmanFilter(
        model, n_members=30, method=method, localization_radius=8, random_state=0
    )
    monkeypatch.setattr("skda.ensemble._local_analysis._DECOMPOSITION_COST", 10**6)
    fast = est.fit(data).ensemble_
    monkeypatch.setattr("skda.ensemble._local_analysis._DECOMPOSITION_COST", -(10**6))
    assert_allclose(fast, est.fit(data).ensemble_, atol=1e-5)


def test_blocked_and_compiled_paths_equal_the_plain_one(monkeypatch):
    model, data = ring(200)
    est = skda.EnsembleScoreFilter(model, n_members=8, prior_score="diagonal", random_state=0)
    plain = est.fit(data).ensemble_
    assert_allclose(clone(est).set_params(compile=True).fit(data).ensemble_, plain, atol=1e-8)
    monkeypatch.setattr("skda.model.stepping._schemes._ENTRIES_PER_BLOCK", 600)
    monkeypatch.setattr("skda.linalg._members._ENTRIES_PER_BLOCK", 600)
    assert_allclose(est.fit(data).ensemble_, plain, atol=1e-10)


@pytest.mark.parametrize("matrix", [np.eye(2)[::-1], torch.eye(2), torch.eye(2).double()])
def test_converted_constants_bounds_and_angles_are_traced_for_the_compiler(matrix, monkeypatch):
    graphs = []
    backend = lambda graph, _: graphs.append(graph) or graph.forward  # noqa: E731
    torch.compiler.reset()
    monkeypatch.setattr(torch, "compile", partial(torch.compile, backend=backend))
    model, data = small_run()
    model.set_params(
        dynamics=skda.SDE(lambda x, p: -(matrix @ x), noise_std=0.3, dt=0.5),
        bounds=([0, -np.inf], None),
        angles={1: (-3, 3)},
    )
    est = skda.EnsembleKalmanFilter(model, random_state=0)
    assert_allclose(clone(est).set_params(compile=True).fit(data).state_, est.fit(data).state_)
    assert graphs


def test_without_a_compiler_the_run_goes_on(monkeypatch):
    def broken(*_, **__):
        raise RuntimeError("No working C++ compiler found.")

    monkeypatch.setattr(torch, "compile", broken)
    model, data = small_run()
    est = skda.EnsembleKalmanFilter(model, random_state=0)
    with pytest.warns(RuntimeWarning, match="compile=False"):
        assert clone(est).set_params(compile=True).fit(data).state_.equals(est.fit(data).state_)


def test_import_and_streaming_stay_light(monkeypatch):
    code = "import sys, skda; assert not {'matplotlib', 'pytorch_lightning'} & set(sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
    est = skda.EnsembleScoreFilter(random_walk(), max_history=5).fit(np.zeros((2, 2)))
    monkeypatch.setattr(xr.Variable, "__init__", pytest.fail)
    tracemalloc.start()
    sizes = []
    for _ in range(3):
        for _ in range(100):
            est.partial_fit([0.0, 0.0])
        gc.collect()
        sizes.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert np.diff(sizes).min() < 30_000  # a leak grows in every round, and a cache in some


@pytest.mark.parametrize(
    "make",
    [
        partial(skda.EnsembleScoreFilter, n_members=8),
        partial(skda.BootstrapParticleFilter, n_particles=40),
    ],
)
@pytest.mark.parametrize("batched", [False, True])
def test_results_do_not_depend_on_the_workers(client, make, batched):
    model, data = small_run()
    model.set_params(dynamics__step=skda.black_box(lambda x, p: np.sin(x), batched))
    alone = make(model, random_state=0).fit(data[:3]).analysis_
    with ThreadPoolExecutor(3) as threads:
        for executor in (threads, client):
            xr.testing.assert_identical(
                clone(make(model, random_state=0, executor=executor)).fit(data[:3]).analysis_, alone
            )


def test_a_process_pool_runs_the_simulator_elsewhere():
    model = random_walk(None).set_params(
        dynamics__step=skda.black_box(lambda x, p: 0 * x + os.getpid())
    )
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        est = skda.EnsembleKalmanFilter(model, n_members=4, executor=pool).fit(
            np.full((2, 2), np.nan)
        )
    assert os.getpid() not in est.ensemble_ and est.ensemble_.min() > 1


def test_a_run_survives_the_loss_of_a_worker(client, tmp_path):
    def simulator(x, p):
        try:
            (tmp_path / "armed").unlink()
        except FileNotFoundError:
            return np.sin(x)
        os._exit(1)

    model, data = small_run()
    est = skda.EnsembleKalmanFilter(
        model.set_params(dynamics__step=skda.black_box(simulator)), n_members=8, random_state=0
    )
    alone = est.fit(data).analysis_
    est.set_params(executor=client).fit(data[:2])
    (tmp_path / "armed").touch()
    xr.testing.assert_identical(est.partial_fit(data[2:]).analysis_, alone)
    assert not (tmp_path / "armed").exists()


def test_local_analyses_run_in_parts_on_dask(client, monkeypatch):
    monkeypatch.setattr("skda.ensemble._columns.ENTRIES_AT_ONCE", 5000)
    model, data = ring(600, 2)
    est = skda.EnsembleKalmanFilter(model, n_members=10, localization_radius=6, random_state=0)
    alone, submitted, submit = est.fit(data).analysis_, [], client.submit
    monkeypatch.setattr(client, "submit", lambda *a, **k: submitted.append(1) or submit(*a, **k))
    xr.testing.assert_identical(est.set_params(executor=client).fit(data).analysis_, alone)
    assert len(submitted) > 4


def test_dask_backed_observations_are_read_a_chunk_at_a_time():
    events = []
    model, data = ocean()
    whole = skda.KalmanFilter(model).fit(data).analysis_
    model.set_params(dynamics__step=lambda x, p: events.append("step") or 0.8 * x)
    blocks = dask.array.from_array(data["sst"].values, (2, -1, -1))
    lazy = data["sst"].copy(
        data=blocks.map_blocks(lambda b: events.append("read") or b, meta=blocks._meta)
    )
    est = skda.KalmanFilter(model).fit(lazy)
    assert (
        events.count("read") == 3
        and events[-1] == "step"
        and "step" in events[: -events[::-1].index("read")]
    )
    assert_alike(est, est.analysis_, whole)
    assert_alike(est, est.predict(lazy), whole["state"])


def test_grid_search_runs_on_joblibs_dask_backend(client):
    data = random_walk(0.5).simulate(range(120), random_state=0)["y"]
    model = random_walk().set_params(dynamics__step=lambda x, p: x)
    search = GridSearchCV(
        skda.KalmanFilter(model),
        {"model__dynamics__noise_std": [0.05, 0.5, 5]},
        cv=TimeSeriesSplit(2),
        n_jobs=2,
    )
    with joblib.parallel_config("dask", client=client):
        assert search.fit(data).best_params_ == {"model__dynamics__noise_std": 0.5}


DDP = """
import pathlib, sys
import pytorch_lightning as pl
import skda

class Report(pl.Callback):
    def on_train_end(self, trainer, module):
        total = sum(float(weight.detach().sum()) for weight in module.parameters())
        pathlib.Path(sys.argv[1], f"rank{trainer.global_rank}").write_text(repr(total))

options = {"strategy": "ddp_fork", "devices": 2, "callbacks": [Report()]}
prior = skda.TrajectoryPrior(3, dt=0.1, n_train_steps=60, trainer_kwargs=options, random_state=0)
print(prior.fit(skda.systems.fitzhugh_nagumo()).validation_loss_)
print(sum(float(weight.sum()) for weight in prior._trained.weights.values()))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="forks")
def test_training_runs_on_two_processes(tmp_path):
    env = os.environ | {
        "MASTER_ADDR": "127.0.0.1",
        "GLOO_SOCKET_IFNAME": "lo",
        "OMP_NUM_THREADS": "1",
    }
    run = subprocess.run(
        [sys.executable, "-c", DDP, tmp_path],
        env=env,
        cwd=tmp_path,
        capture_output=True,
        text=True,
        timeout=200,
    )
    assert run.returncode == 0, run.stderr
    loss, total = map(float, run.stdout.split()[-2:])
    assert loss < 1
    assert [float((tmp_path / f"rank{k}").read_text()) for k in (0, 1)] == pytest.approx(
        [total] * 2
    )


@over(FILTERS, DIRECT)
def test_nothing_is_made_on_the_default_device(make):
    """Any tensor that ignored the estimator's device would land on "meta", and fail."""
    model, data = ocean()
    data["sst"] = data["truth"]
    if "n_particles" in make(model).get_params() and "n_members" not in make(model).get_params():
        make = partial(make, method="published")  # the default refuses so large a state
    expected = make(model, device="cpu").fit(data).state_
    with torch.device("meta"):
        est = make(model, device="cpu").fit(data)
        assert est.state_.equals(expected) and np.isfinite(est.sample(2)).any()


@over(FILTERS, DIRECT)
@pytest.mark.parametrize("device", ["cuda", "mps"])
def test_on_a_gpu(make, device):
    if not getattr(torch, device).is_available():
        pytest.skip(f"no {device} device")
    model, data = small_run()
    assert abs(make(model, device=device, dtype="float32").fit(data).state_ - data[-1]).max() < 1


@pytest.mark.parametrize("make", [skda.BootstrapParticleFilter, skda.DirectFilter])
def test_tempering_and_replays_make_nothing_on_the_default_device_either(make):
    dynamics, sensor = skda.Map(lambda x, p: p["a"] * x, 1.0), skda.Sensor(noise_std=0.01)
    model = skda.StateSpaceModel(dynamics, sensor, skda.Gaussian([0.0], 1.0), {"a": st.norm()})
    est, y = make(model, device="cpu", random_state=0), [1.0, 2.0, 0.5, -0.3]
    expected = est.fit(y).params_
    with torch.device("meta"):
        assert est.fit(y).params_ == expected
