"""Single rows are streamed with what earlier calls have left, and must heed every change since."""

import copy
import pickle
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from types import ModuleType, SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from estimators import calls_of
from filterpy.kalman import KalmanFilter as TheirFilter
from hypothesis import given
from hypothesis import strategies as hs
from numpy.testing import assert_allclose

import skda
from skda.core.tape import _library
from skda.estimator._filter import Filter
from skda.estimator.loop._repeats import Repeats
from skda.estimator.loop._stepper import Stepper
from skda.labels._array import LabelledArray
from skda.labels.reading._record import Record
from skda.labels.time._clock import Clock
from skda.labels.time._timeline import Timeline
from skda.model.calling._holdings import Holdings

N = 50
STEP, SEEN = np.array([[1.0, 1], [0, 0.9]]), np.array([[1.0, 0], [1, 2], [0, 1]])
NOISE = np.array([[1, 0.3, 0], [0.3, 2, 0.5], [0, 0.5, 0.5]])
# An entry for each row that is stepped in Python, and for each that is read in the usual way.
stepped, read = partial(calls_of, Stepper, "take"), partial(calls_of, Filter, "_loop")


@pytest.fixture(autouse=True)
def short_streams_take_tapes(monkeypatch):
    monkeypatch.setattr(_library, "_RECORDING", 1)


@contextmanager
def plainly():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Repeats, "suit", lambda *_: False)
        yield


def linear(step=lambda x, p: torch.stack([x[0] + x[1], 0.9 * x[1] + 0.1]), **options):
    return skda.StateSpaceModel(
        skda.Map(step, noise_std=[0.5, 0.1]),
        skda.Sensor(lambda x, p: torch.stack([x[0], x[0] + 2 * x[1], x[1]]) + 1, noise_cov=NOISE),
        skda.Gaussian([0.0, 0.0], std=1.0),
        **options,
    )


def bent(**options):
    return linear(lambda x, p: torch.stack([x[0].sin() + x[1], 0.9 * x[1]]), **options)


def rows_of(model, share=0.0, n=N):
    y = model.simulate(range(n), random_state=0)["y"].values
    return np.where(np.random.default_rng(0).random(y.shape) < share, np.nan, y)


def streamed(est, rows):
    for row in rows:
        est.partial_fit(row)
    return est


def test_a_linear_stream_is_filterpys_and_is_read_only_twice():
    y, theirs, states, total = rows_of(linear(), 0.3), TheirFilter(2, 3, 2), [], 0
    theirs.F, theirs.Q, theirs.B = STEP, np.diag([0.25, 0.01]), np.eye(2)
    for k, row in enumerate(y):
        if k:
            theirs.predict(np.array([[0], [0.1]]))
        if (seen := np.isfinite(row)).any():
            theirs.dim_z = seen.sum()
            theirs.update((row[seen] - 1)[:, None], NOISE[seen][:, seen], SEEN[seen])
            total += theirs.log_likelihood
        states.append([theirs.x[:, 0], np.sqrt(theirs.P.diagonal())])
    with stepped() as steps, read() as readings:
        est = streamed(skda.KalmanFilter(linear()), y)
    assert (len(steps), len(readings)) == (1, 2)
    assert_allclose(est.analysis_[["state", "state_std"]].to_dataarray(), np.swapaxes(states, 0, 1))
    assert_allclose(est.log_likelihood_, total)
    assert_allclose(est.covariance_, theirs.P)


@pytest.mark.parametrize(("dtype", "rtol"), [("float64", 1e-10), ("float32", 1e-3)])
@pytest.mark.parametrize("t0", [None, -1, 2.5])
def test_a_linear_stream_is_the_plain_one_to_rounding(dtype, rtol, t0):
    make, y = partial(skda.KalmanFilter, linear(t0=t0), dtype=dtype), rows_of(linear(), 0.3)
    found = streamed(make(), y)
    with plainly():
        expected = streamed(make(), y)
    xr.testing.assert_allclose(found.analysis_, expected.analysis_, rtol=rtol, atol=rtol)
    assert dict(found.analysis_.dtypes) == dict(expected.analysis_.dtypes)
    assert_allclose(found.predict(y), expected.predict(y), rtol=rtol, atol=rtol)


SMALL = [
    skda.KalmanFilter,
    partial(skda.EnsembleKalmanFilter, n_members=20),
    partial(skda.BootstrapParticleFilter, n_particles=300),
]


@pytest.mark.parametrize("make", SMALL)
@pytest.mark.parametrize("form", [list, lambda row: {"y": row}])
def test_any_other_stream_is_played_and_changes_no_bit(make, form):
    make, y = partial(make, bent(), random_state=0), [form(row) for row in rows_of(bent())]
    with stepped() as steps, read() as readings:
        found = streamed(make(), y)
    with plainly():
        xr.testing.assert_identical(found.analysis_, streamed(make(), y).analysis_)
    assert len(steps) < N / 2 and (len(readings) < N / 2) == (form is list)


@pytest.mark.parametrize("make", SMALL)
@pytest.mark.parametrize("model", [linear(), bent()], ids=["linear", "bent"])
def test_a_resumed_stream_is_the_unbroken_one_exactly(make, model, tmp_path):
    y = rows_of(model, 0.05)
    est = streamed(make(model, random_state=0), y[:30])
    est.save(tmp_path / "run")
    twins = skda.load(tmp_path / "run", model), pickle.loads(pickle.dumps(est)), copy.deepcopy(est)
    streamed(est, y[30:])
    for twin in twins:
        xr.testing.assert_identical(streamed(twin, y[30:]).analysis_, est.analysis_)
        assert twin.log_likelihood_ == est.log_likelihood_


PUSH = 0.0


def by_global():
    return lambda: PUSH, lambda value: globals().update(PUSH=value)


def by_cell():
    push = 0.0

    def put(value):
        nonlocal push
        push = value

    return lambda: push, put


def by_item(holder):
    return lambda: holder[0] + 0, partial(holder.__setitem__, 0)


def by_attribute(holder):
    holder.push = 0.0
    return lambda: holder.push, partial(setattr, holder, "push")


def by_table():
    table = pd.Series([0.0])
    return lambda: float(table.iloc[0]), partial(table.__setitem__, 0)


class Slotted:
    __slots__ = ("push",)


HOLDERS = {
    "global": by_global,
    "cell": by_cell,
    "dict": lambda: by_item({0: 0.0}),
    "array": lambda: by_item(np.zeros(1)),
    "tensor": lambda: by_item(torch.zeros(1, dtype=torch.float64)),
    "object": lambda: by_attribute(SimpleNamespace()),
    "module": lambda: by_attribute(ModuleType("settings")),
    "class": lambda: by_attribute(type("Settings", (), {})),
    "slots": lambda: by_attribute(Slotted()),
    "table": by_table,
}


@pytest.mark.parametrize("holder", HOLDERS.values(), ids=HOLDERS)
@pytest.mark.parametrize("shape", [lambda x: x / 2, torch.sin], ids=["linear", "bent"])
def test_a_value_that_the_user_changes_between_calls_counts_at_once(holder, shape):
    get, put = holder()
    model, y = linear(lambda x, p: shape(x) + get()), rows_of(bent(), n=24)

    def run():
        put(0.0)
        est = streamed(skda.KalmanFilter(model), y[:20])
        put(1.0)
        return streamed(est, y[20:]).analysis_

    found = run()
    with plainly():
        xr.testing.assert_allclose(found, run(), rtol=1e-10)


def test_what_a_function_may_read_from_outside_is_never_kept():
    def imports(x):
        import os

        return os.getpid()

    outside = [
        lambda: np.loadtxt("push"),
        lambda: open("push"),  # noqa: SIM115
        imports,
        lambda: pd.Timestamp.now(),
    ]
    assert not any(Holdings(function).is_complete for function in outside)
    net = torch.nn.Linear(2, 2)
    assert Holdings(lambda x: net(torch.sin(x)) * np.sqrt(len(STEP))).is_complete


def test_a_change_that_cannot_be_seen_is_told_by_the_next_audit(monkeypatch):
    monkeypatch.setattr(_library, "_USES_BETWEEN_AUDITS", 8)
    monkeypatch.setattr(Holdings, "are_unchanged", lambda _: True)
    get, put = by_cell()
    est, y = skda.KalmanFilter(linear(lambda x, p: x.sin() + get())), rows_of(bent())
    streamed(est, y[:30])
    put(1.0)
    with pytest.warns(skda.FilterWarning, match="changed in a way that could not be seen"):
        streamed(est, y[30:])


@pytest.mark.parametrize("model", [linear, bent])
@pytest.mark.parametrize(
    "change",
    [
        lambda est: est.set_params(model__dynamics__noise_std=2.0),
        lambda est: setattr(est, "model", bent().set_params(dynamics__noise_std=2.0)),
        lambda est: setattr(est, "inflation", 1.5),
        lambda est: est.set_params(max_history=3),
        lambda est: est.set_params(outlier_threshold=1.0),
        lambda est: est.partial_fit(np.ones((2, 3))),
        lambda est: est.predict(np.ones(3)),
    ],
)
def test_a_new_setting_or_another_call_counts_at_once(model, change):
    def run():
        est, y = skda.KalmanFilter(model()), rows_of(model(), n=24)
        change(streamed(est, y[:20]))
        return streamed(est, y[20:]).analysis_

    found = run()
    with plainly():
        xr.testing.assert_allclose(found, run(), rtol=1e-10)


@pytest.mark.parametrize("model", [linear, bent])
@pytest.mark.parametrize(
    ("row", "problem"),
    [
        ([1, np.inf, 1], "infinite at time 20"),
        ([1.0, 2.0], "3"),
        (["a", "b", "c"], "X"),
        (np.ones(3) * 1j, "omplex"),
    ],
)
def test_a_bad_row_is_met_as_ever_and_nothing_is_lost(model, row, problem):
    y = rows_of(model(), n=24)
    est, unbroken = (streamed(skda.KalmanFilter(model()), y[:20]) for _ in range(2))
    with pytest.raises((ValueError, TypeError), match=problem):
        est.partial_fit(row)
    xr.testing.assert_identical(*(streamed(own, y[20:]).analysis_ for own in (est, unbroken)))


@pytest.mark.parametrize("model", [linear, bent])
def test_a_row_whose_square_overflows_is_met_as_in_the_plain_way(model):
    y = [*rows_of(model(), n=20), np.full(3, 1e200)]
    found = streamed(skda.KalmanFilter(model()), y[:-1])
    with stepped() as steps:
        found.partial_fit(y[-1])
    assert len(steps) == (model is linear)  # NumPy's step gives way, and a tape is torch's own
    with plainly():
        expected = streamed(skda.KalmanFilter(model()), y)
    assert found.log_likelihood_ == expected.log_likelihood_ == -np.inf
    xr.testing.assert_allclose(found.analysis_, expected.analysis_)


@pytest.mark.parametrize("model", [linear, bent])
def test_divergence_is_told_at_the_same_row(model):
    y = rows_of(model(), n=40) + 30 * (-1) ** np.arange(40)[:, None] * (np.arange(40) > 20)[:, None]

    def said():
        with warnings.catch_warnings(record=True, action="always") as found:
            streamed(skda.KalmanFilter(model()), y)
        return [str(warning.message) for warning in found]

    found = said()
    with plainly():
        assert found == said() and "diverged by time 30" in found[0]


@pytest.mark.parametrize("shape", [lambda x: x / 2, torch.sin], ids=["linear", "bent"])
def test_a_station_off_the_grid_is_named_with_the_time_of_its_first_value(shape):
    model = skda.StateSpaceModel(
        skda.Map(lambda x, p: shape(x), 0.5),
        skda.Stations(coords={"x": [1.5, 9.0]}, noise_std=1.0),
        skda.Gaussian(xr.DataArray(np.zeros(4), {"x": np.arange(4.0)}), std=1.0),
    )
    est = streamed(skda.KalmanFilter(model), [[0.0, np.nan]] * 20)
    with pytest.raises(ValueError, match=r"off the model's grid.* at time 20\."):
        est.partial_fit([0.0, 1.0])


def test_a_diffuse_forecast_still_warns_of_rounding():
    est = skda.KalmanFilter(
        linear().set_params(initial=skda.Gaussian([0, 0], std=1e8)), dtype="float32"
    )
    with pytest.warns(skda.FilterWarning, match="rounding may spoil"):
        streamed(est, [[np.nan] * 3] * 3 + [[1, 1, 1]])


@pytest.mark.parametrize("model", [linear, bent])
def test_a_stream_in_inference_mode_leaves_ordinary_tensors(model):
    with torch.inference_mode():
        est = streamed(skda.KalmanFilter(model()), rows_of(model(), n=20))
    assert not est._run.belief.mean.is_inference()


def test_threads_that_predict_at_once_share_no_tape():
    y = rows_of(bent(), n=200)
    est = skda.KalmanFilter(bent()).fit(y[:40])
    blocks = [y[40:] + k / 10 for k in range(6)]
    expected = list(map(est.predict, blocks))
    with ThreadPoolExecutor(3) as pool:
        np.testing.assert_array_equal(list(pool.map(est.predict, blocks)), expected)


@given(
    hs.sampled_from([None, 0, 3, 0.5, "2024-01-01"]),
    hs.sampled_from([1.0, 2.0, 0.1]),
    hs.integers(1, 4),
    hs.booleans(),
)
def test_one_more_row_is_placed_as_in_a_block(t0, spacing, n_before, is_labelled):
    def record(n, times=None):
        return Record({"y": LabelledArray("y", np.arange(2.0 * n).reshape(n, 2))}, n, times)

    clock = Clock(t0, "1D", True, False, spacing)
    times = 5 + spacing * np.arange(n_before) if is_labelled and t0 is None else None
    first = record(n_before, times)
    timeline = Timeline.start(clock, first).place(clock, first)[2]
    label, gap, after = timeline.place_one(clock, np.arange(2.0))
    labels, gaps, expected = timeline.place(clock, record(1))
    assert repr((label, gap, after)) == repr((labels[0], gaps[0], expected))
