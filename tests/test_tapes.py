"""Routine steps are played from a tape, and must give the plain steps' results to the last bit."""

import warnings
from functools import partial

import numpy as np
import pytest
import torch
import xarray as xr
from estimators import FILTERS, calls_of, over
from hypothesis import given
from hypothesis import strategies as hs

import skda
from skda.core.tape import _library
from skda.core.tape._library import Library
from skda.estimator.loop._loop import TimeLoop
from skda.estimator.loop._repeats import Repeats

N = 70


@pytest.fixture(autouse=True, scope="module")
def short_records_take_tapes():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_library, "_RECORDING", 2)
        yield


# An entry for each step that runs in Python.
counted = partial(calls_of, TimeLoop, "_bare_step")


def both_ways(make, data):
    """``make`` gives a new estimator each time. Returns how many steps ran in Python."""

    def run():
        with warnings.catch_warnings(record=True, action="always") as said:
            est = make().fit(data)
        return est.analysis_, [str(warning.message) for warning in said], est._run.random_state

    with counted() as steps:
        taped = run()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Repeats, "suit", lambda *_: False)
        plain = run()
    xr.testing.assert_identical(taped[0], plain[0])
    assert taped[1] == plain[1] and torch.equal(taped[2], plain[2])
    return len(steps)


def bent(x, p):
    return torch.stack([0.8 * x[0] + x[1].sin(), 0.5 * x[1] + p["push"]])


def model_of(step=bent, **options):
    return skda.StateSpaceModel(
        skda.Map(step, noise_std=0.5),
        skda.Sensor(lambda x, p: x + x.flip(0).tanh() / 3, noise_std=[1.0, 2.0]),
        skda.Gaussian([0.0, 0.0], std=1.0),
        inputs=["push"],
        **options,
    )


def record(model=None):
    labels = xr.Dataset({"push": ("time", np.sin(np.arange(N)))}, {"time": np.arange(N) / 10})
    data = labels.assign(y=(model or model_of()).simulate(labels, random_state=0)["y"])
    data["y"][5::9, 0] = data["y"][40] = np.nan
    return data


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize(
    "make", [skda.KalmanFilter, skda.EnsembleKalmanFilter, skda.BootstrapParticleFilter]
)
def test_most_steps_are_played_and_change_no_bit(make, dtype):
    assert both_ways(lambda: make(model_of(), dtype=dtype, random_state=0), record()) < N / 2


@pytest.mark.slow
@over(FILTERS, without=["samples", "united", "perturbed"])
def test_no_filter_is_changed(make):
    model = model_of(bounds=(-2.5, None))
    assert both_ways(lambda: make(model), record(model)) > 0


def test_a_branch_on_the_state_or_an_input_is_followed():
    @skda.batched
    def step(x, p):
        return x.sin() if x.mean() > 0.3 or p["push"][0] > 0.9 else x / 2

    assert (
        both_ways(lambda: skda.EnsembleKalmanFilter(model_of(step), random_state=0), record()) < N
    )


def counting():
    calls = [0]

    def step(x, p):
        calls[0] += 1
        return x.sin() if calls[0] > 40 else x / 2

    return step


def drawing():
    rng = np.random.default_rng(0)
    return skda.batched(lambda x, p: x / 2 + torch.from_numpy(rng.normal(size=x.shape)))


def iterating():
    pushes = iter(range(1000))
    return lambda x, p: x / 2 + next(pushes) / 100


def remembering():
    memory = torch.zeros(2, dtype=torch.float64)
    return skda.batched(lambda x, p: x / 2 + memory.lerp_(x.mean(0), 0.1))


def exporting():
    return skda.batched(lambda x, p: torch.from_numpy(x.numpy().clip(max=3)) / 2)


@pytest.mark.parametrize("build", [counting, drawing, iterating, remembering, exporting])
def test_a_function_that_a_tape_cannot_hold_runs_as_ever(build):
    assert (
        both_ways(lambda: skda.EnsembleKalmanFilter(model_of(build()), random_state=0), record())
        >= N
    )


def test_a_custom_update_is_called_once_for_each_row_with_data():
    class Counting(skda.CustomFilter):
        def update(self, members, likelihood, generator):
            calls.append(1)
            return members

    calls = []
    Counting(model_of(), random_state=0).fit(record())
    assert len(calls) == N - 1


def test_a_step_that_warns_does_so_each_time():
    @skda.batched
    def loses_one(x, p):
        return (x / 2).index_fill(0, torch.tensor(0), torch.nan)

    est = skda.EnsembleKalmanFilter(model_of(loses_one), random_state=0)
    with pytest.warns(skda.FilterWarning, match="blew up") as said:
        est.fit(record())
    assert len(said) == N - 1


def test_a_late_fault_is_told_with_its_time():
    data = record()
    data["y"][60] = 1e6
    with pytest.raises(ValueError, match=r"No particle can explain .* at time 6\."):
        skda.BootstrapParticleFilter(model_of(), random_state=0).fit(data)


def tangled(arguments, generator):
    x, y = arguments
    z = x.clone()
    z[1:] += torch.ones(2, 3).mul_(2) @ y.T
    twice = z.exp(), z.neg_().exp()
    picked = x[x > 0].sum() if y.sum() > 0 else torch.rand((), generator=generator)
    return twice, (x @ y[0]).unsqueeze_(0), x.T[1:], picked, x.clone().sin() + x.sin()


@given(hs.integers(0, 1000))
def test_views_writes_masks_and_draws_are_played_as_they_ran(seed):
    source, played, plain = (torch.Generator().manual_seed(seed + k) for k in (1, 0, 0))
    library, calls = Library(200, played, list), []
    for k in range(30):
        both = torch.randn(3, 3, 3, generator=source)
        x, y = both[k % 2].abs() * torch.tensor([1, -1, k % 5 - 0.5]), both[2]
        found = library.call(lambda own, _: calls.append(1) or tangled(own, played), (x, y))
        torch.testing.assert_close(found, tangled((x, y), plain), rtol=0, atol=0)
    assert library.is_open and len(calls) < 30


def test_tapes_that_never_fit_are_given_up():
    generator = torch.Generator().manual_seed(0)
    library = Library(100, generator, list)
    for k in range(100):
        assert library.call(lambda x, _: x + x.item(), torch.tensor(float(k))) == 2 * k
    assert not library.is_open
