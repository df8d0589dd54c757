"""How often a step would wait for a GPU, and what Apple's would refuse.

There is no GPU here, so the CPU is taken for one: the code then does all that it would do there.
"""

import traceback
import warnings
from functools import partial
from itertools import product

import numpy as np
import pytest
import torch
import xarray as xr
from estimators import FILTERS, calls_of, over
from torch.overrides import TorchFunctionMode

import skda
from skda.core.devices import _waiting
from skda.core.tape._recording import _has_open_shape
from skda.core.tape._watching import Exports, Watcher, tensors_in
from skda.estimator.loop._step import FilterStep
from skda.estimator.loop._stepper import Stepper


@pytest.fixture
def remote(monkeypatch):
    monkeypatch.setattr(_waiting, "_HOSTS", set())


class Traffic(Watcher):
    """Counts the calls that must wait for a device, and those that send it new numbers."""

    def __init__(self):
        super().__init__()
        self.waits, self.uploads = [], []

    def exported(self, tensor, how):
        is_on_host = where()[-1] == "chebyshev_coefficients"  # which names the CPU as its device
        if how in ("numpy", "tolist", "__array__") and not is_on_host:
            self.waits.append(where())

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        name, tags = func.overloadpacket.__name__, func.tags
        is_sized = torch.Tag.dynamic_output_shape in tags and _has_open_shape(func, args)
        if is_sized or torch.Tag.data_dependent_output in tags or name in WAITING:
            self.waits.append(where())
        if name == "lift_fresh" and args[0].ndim:
            self.uploads.append(where())
        return func(*args, **(kwargs or {}))


WAITING = {"_linalg_check_errors", "_linalg_eigh", "_linalg_svd"}


def where():
    return [frame.name for frame in traceback.extract_stack() if "/skda/" in frame.filename][-3:-1]


def traffic_of(est, data):
    """Of each step."""
    found, take = [], Stepper.take

    def watched(*args):
        with Traffic() as traffic, Exports(traffic.exported):
            found.append(traffic)
            return take(*args)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Stepper, "take", watched)
        est.fit(data)
    return found


def ring(size=40, n_rows=14, **options):
    model = skda.systems.lorenz96(size, **options)
    start = model.simulate([5.0], random_state=0)["truth"].values[0]
    model.set_params(initial=skda.Gaussian(start, std=0.3), t0=0.0)
    return model, model.simulate(0.05 * np.arange(1, n_rows + 1), random_state=1)


def swing(n_rows=14):
    model = skda.StateSpaceModel(
        skda.Map(lambda x, p: torch.stack([x[0] + x[1] / 5, x[1] - x[0].sin() / 5]), 0.1),
        skda.Sensor(lambda x, p: x[0].sin(), noise_std=0.2),
        skda.Gaussian([0.5, 0.0], std=0.2),
    )
    return model, model.simulate(range(n_rows), random_state=0)


LETKF = partial(skda.EnsembleKalmanFilter, n_members=20, localization_radius=14.6, inflation=1.03)
DEFAULT = partial(skda.EnsembleScoreFilter, n_members=20)
# With the waits and the uploads of a step. Past 10,000 values, their noise goes up with them.
FIXED = {
    "Kalman": (skda.KalmanFilter, swing, 1, 1),
    "bootstrap": (skda.BootstrapParticleFilter, swing, 2, 1),
    "LETKF": (LETKF, ring, 2, 1),
    "LETKF by columns": (LETKF, partial(ring, 400), 2, 1),
    "LETKF on a lattice": (partial(LETKF, localization_radius=30), partial(ring, 12_000, 5), 2, 2),
    "diagonal": (partial(DEFAULT, prior_score="diagonal"), ring, 1, 1),
}
ADAPTIVE = {
    "ring": (DEFAULT, partial(ring, 40, 30)),
    "columns": (DEFAULT, partial(ring, 400, 30)),
    "small state": (skda.EnsembleScoreFilter, partial(swing, 30)),
}
# The first steps fill caches and probe the functions.
ROUTINE = slice(3, None)


@pytest.mark.parametrize(("make", "problem", "waits", "uploads"), FIXED.values(), ids=FIXED)
def test_a_step_waits_twice_at_most_and_uploads_only_its_data(
    make, problem, waits, uploads, remote
):
    model, data = problem()
    for step in traffic_of(make(model, random_state=0), data)[ROUTINE]:
        assert len(step.waits) == waits, step.waits
        assert len(step.uploads) == uploads, step.uploads


@pytest.mark.parametrize(("make", "problem"), ADAPTIVE.values(), ids=ADAPTIVE)
def test_the_default_filter_waits_under_ten_times_on_average(make, problem, remote):
    model, data = problem()
    steps = traffic_of(make(model, random_state=0), data)[ROUTINE]
    waits = [len(step.waits) for step in steps]
    assert np.median(waits) <= 7 and np.mean(waits) <= 10
    assert np.median([len(step.uploads) for step in steps]) <= 2


def outcome(est, data):
    with warnings.catch_warnings(record=True, action="always") as said:
        try:
            found = est.fit(data).analysis_
        except (ValueError, FloatingPointError) as error:
            found = xr.Dataset(attrs={"error": str(error)})
    return found, [str(warning.message) for warning in said]


def assert_same_when_guessing(make, data, monkeypatch):
    """Returns the outcome, and how many steps were made twice."""
    looking = outcome(make(), data)
    monkeypatch.setattr(_waiting, "_HOSTS", set())
    with calls_of(FilterStep, "__call__") as steps, calls_of(Stepper, "take") as rows:
        guessing = outcome(make(), data)
    xr.testing.assert_allclose(guessing[0], looking[0], atol=1e-6)
    assert guessing[0].attrs == looking[0].attrs and guessing[1] == looking[1]
    return *guessing, len(steps) - len(rows)


@over(FILTERS)
def test_guessing_changes_no_result(make, monkeypatch):
    model, data = ring(6, 8)
    data["y"][3], data["y"][5, ::2] = np.nan, np.nan
    assert_same_when_guessing(partial(make, model), data, monkeypatch)


@pytest.mark.parametrize("size", [40, 400, 12_000])
def test_a_jump_and_a_change_of_the_stations_are_met_by_a_second_try(size, monkeypatch):
    model, data = ring(size, 7)
    data["y"][3, 10:30] += 15
    data["y"][5, : size // 2] = data["y"][6, size // 2 : size // 2 * 2] = np.nan
    make = partial(DEFAULT, model, localization_radius=30, prior_score="covariance", random_state=0)
    found, _, n_redone = assert_same_when_guessing(make, data, monkeypatch)
    assert found["shocked"][3] > 0 and n_redone >= 2


@pytest.mark.parametrize(
    ("make", "share"),
    [*product([LETKF, skda.BootstrapParticleFilter], [0.1, 1.0]), (skda.KalmanFilter, 1.0)],
)
def test_a_late_fault_gives_the_same_warning_or_error(make, share, monkeypatch):
    @skda.batched
    def step(x, p, t):
        return x.sin().index_fill(0, torch.arange(round(share * len(x)) * (t == 4)), torch.nan)

    model, data = swing(7)
    model.set_params(dynamics__step=step)
    found, said, n_redone = assert_same_when_guessing(
        partial(make, model, random_state=0), data, monkeypatch
    )
    if share == 1:
        assert "time 5" in found.attrs["error"] and n_redone == 1
    elif make is LETKF:
        assert "blew up for 2 of 20" in said[0] and n_redone == 1
    else:  # lost particles only lose their weight
        assert found["state"].notnull().all() and n_redone == 1


def test_checks_that_keep_failing_are_soon_looked_at_instead(monkeypatch):
    model, data = swing(40)
    model.set_params(
        dynamics__step=skda.batched(lambda x, p: x.index_fill(0, torch.tensor(0), torch.nan))
    )
    *_, n_redone = assert_same_when_guessing(
        partial(LETKF, model, random_state=0), data, monkeypatch
    )
    assert 0 < n_redone < 8


def test_a_black_box_is_never_run_twice(remote):
    calls, (model, data) = [], swing(6)

    def step(x, p):
        calls.append(1)
        return np.where(np.arange(len(x))[:, None], x, np.nan)

    with pytest.warns(skda.FilterWarning, match="blew up"):
        LETKF(model.set_params(dynamics__step=skda.black_box(step, batched=True))).fit(data)
    assert len(calls) == 5


class OnApple(TorchFunctionMode):
    """Follows which tensors stand for ones on the GPU, and refuses what Apple's cannot do to them.

    Only a copy on the CPU is exempt, with all that is made from such copies alone.
    """

    def __init__(self):
        super().__init__()
        self.refused = set()

    def __torch_function__(self, func, types, args=(), kwargs=None):
        kwargs, name = kwargs or {}, getattr(func, "__name__", "")
        result, given = func(*args, **kwargs), tensors_in([*args])
        if name == "cpu":
            result = result.clone()
        elif name == "to" and any(isinstance(own, torch.device | torch.Tensor) for own in args[1:]):
            result = result.clone()
            result.is_on_gpu = all(
                getattr(own, "is_on_gpu", True) for own in tensors_in([*args[1:]])
            )
        else:
            is_on_gpu = isinstance(kwargs.get("device"), torch.device) or any(
                getattr(own, "is_on_gpu", False) for own in given
            )
            for own in tensors_in(result):
                own.is_on_gpu = is_on_gpu
        for own in (own for own in tensors_in(result) if getattr(own, "is_on_gpu", False)):
            if own.dtype is torch.float64 or "eig" in name:
                self.refused.add((name, *where()))
        return result


APPLE = {
    **{name: (make, partial(ring, 6, 4)) for name, make in FILTERS.items()},
    "columns": (DEFAULT, partial(ring, 400, 3)),
    "small state": (skda.EnsembleScoreFilter, partial(swing, 4)),
    "reruns": (partial(DEFAULT, max_reruns=2, window=2), partial(ring, 6, 4)),
}


@pytest.mark.parametrize(("make", "problem"), APPLE.values(), ids=APPLE)
def test_apples_gpu_gets_no_eigenvalues_and_no_double_precision(make, problem, remote, monkeypatch):
    monkeypatch.setattr(
        torch.Tensor, "is_mps", property(lambda own: getattr(own, "is_on_gpu", False))
    )
    model, data = problem()
    with OnApple() as device, warnings.catch_warnings(action="ignore"):
        make(model).set_params(dtype="float32").fit(data)
    assert not device.refused
