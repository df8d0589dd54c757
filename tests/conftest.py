import gc
import os
import sys
import warnings
import zlib
from functools import partial

import matplotlib
import numpy as np
import pytest
import torch
from distributed import Client, LocalCluster
from hypothesis import settings

import skda
from skda.base._loop import SeriesSteps
from skda.base._requirements import ModelRefusedError

matplotlib.use("agg")

settings.register_profile("quick", max_examples=20, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")

SEED = int(os.environ.get("SKDA_SEED", 0))
MIX_SEED = skda._random.mix_seed


def shift_seeds(shift):
    """Move every stream of draws in this process, whether or not its seed was given."""
    old = skda._random.mix_seed
    new = (lambda seed, purpose: MIX_SEED(seed, f"{purpose} {shift}")) if shift else MIX_SEED
    for name, module in list(sys.modules.items()):
        if name.startswith("skda.") and vars(module).get("mix_seed") is old:
            module.mix_seed = new


def pytest_addoption(parser):
    parser.addoption("--device", help="such as cuda: the default device of every estimator")


def pytest_configure(config):
    shift_seeds(SEED)
    if device := config.getoption("--device"):
        for name in skda.__all__:
            defaults = getattr(getattr(skda, name).__init__, "__kwdefaults__", None) or {}
            if "device" in defaults:
                defaults["device"] = device


def pytest_collection_modifyitems(items):
    for item in items:
        if item.path.name in ("test_checkpoints.py", "test_stored_runs.py"):
            item.add_marker("exact_seeds")
        if item.get_closest_marker("cpu_only") and item.config.getoption("--device"):
            item.add_marker(pytest.mark.skip("it holds on the CPU alone"))


def pytest_collection_finish():
    """Or the collector would go through all of torch and every test, half a second each time."""
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.fixture(autouse=True)
def exact_seeds(request):
    """Stored numbers, and the draws of other processes, follow from the seeds as written."""
    is_exact = SEED and request.node.get_closest_marker("exact_seeds")
    if is_exact:
        shift_seeds(0)
    yield
    if is_exact:
        shift_seeds(SEED)


@pytest.fixture(autouse=True)
def repeatable_draws(request, monkeypatch):
    """Unseeded draws follow from the test's name and SKDA_SEED, so no test fails by chance."""
    name = request.node.name.encode()
    rng = np.random.default_rng([zlib.crc32(name), SEED])
    if not request.node.get_closest_marker("entropy"):
        monkeypatch.setattr("skda._random.fresh_seed", lambda: int(rng.integers(2**31 - 1)))
    torch.manual_seed(rng.integers(2**31))
    np.random.seed(rng.integers(2**31))  # noqa: NPY002


@pytest.fixture(autouse=True)
def batches_fail_only_through_a_series(monkeypatch):
    """The loop retries a failed batch in halves, which would hide a fault of the batching."""
    errors, blamed = [], []
    step, fail = SeriesSteps._step, SeriesSteps._fail

    def watched_step(self, k, part, belief):
        try:
            return step(self, k, part, belief)
        except Exception as error:
            is_passed_on = isinstance(error, Warning | ModelRefusedError)
            if isinstance(part.series, np.ndarray) and not is_passed_on:
                errors.append(error)
            raise

    monkeypatch.setattr(SeriesSteps, "_step", watched_step)
    monkeypatch.setattr(SeriesSteps, "_fail", lambda *args: blamed.append(True) or fail(*args))
    yield
    if errors and not blamed:
        raise errors[0]


@pytest.fixture
def graphs(monkeypatch):
    """Torch traces as ever, but the graph is run as it is."""
    found = []
    backend = lambda graph, _: found.append(graph) or graph.forward  # noqa: E731
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):  # of its imports
        torch.compiler.reset()
    monkeypatch.setattr(torch, "compile", partial(torch.compile, backend=backend))
    return found


@pytest.fixture(scope="module")
def client():
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
    }
    with LocalCluster(**options) as cluster, Client(cluster, set_as_default=False) as client:
        yield client
