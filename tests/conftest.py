import matplotlib
import numpy as np
import pytest
from distributed import Client, LocalCluster
from hypothesis import settings

from skda.estimator.loop._loop import TimeLoop
from skda.methods._parameter_checks import ModelRefusedError

matplotlib.use("agg")

settings.register_profile("quick", max_examples=20, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


@pytest.fixture(autouse=True)
def batches_fail_only_through_a_series(monkeypatch):
    """The loop retries a failed batch in halves, which would hide a fault of the batching."""
    errors, blamed = [], []
    step, fail = TimeLoop._step, TimeLoop._fail

    def watched_step(self, k, part, screens=True):
        try:
            return step(self, k, part, screens)
        except Exception as error:
            is_passed_on = isinstance(error, Warning | ModelRefusedError)
            if isinstance(part.series, np.ndarray) and not is_passed_on:
                errors.append(error)
            raise

    monkeypatch.setattr(TimeLoop, "_step", watched_step)
    monkeypatch.setattr(TimeLoop, "_fail", lambda *args: blamed.append(True) or fail(*args))
    yield
    if errors and not blamed:
        raise errors[0]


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
