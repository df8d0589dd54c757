import matplotlib
import numpy as np
import pytest
from distributed import Client, LocalCluster
from hypothesis import settings

from skda.estimator.loop._series import SeriesSteps
from skda.methods._parameter_checks import ModelRefusedError

matplotlib.use("agg")

settings.register_profile("quick", max_examples=20, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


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
