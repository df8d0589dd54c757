"""Routine steps are played from a tape, and must give the plain steps' results to the last bit."""

import warnings
from functools import partial

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from estimators import FILTERS, calls_of, over
from hypothesis import given
from hypothesis import strategies as hs

import skda
from skda.core.tape import _library, _twins
from skda.core.tape._pruning import pruned
from skda.core.tape._recording import record as record_of
from skda.core.tape._tape import make_tape
from skda.core.tape._twins import has_finite_sum
from skda.estimator.loop._repeats import Repeats
from skda.estimator.loop._stepper import Stepper
from skda.methods.particles import _bootstrap

N = 70


@pytest.fixture(autouse=True, scope="module")
def short_records_take_tapes():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_library, "_RECORDING", 2)
        yield


# An entry for each step that runs in Python.
counted = partial(calls_of, Stepper, "take")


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


@pytest.mark.parametrize("scheme", ["systematic", "residual"])
def test_one_tape_serves_rows_that_resample_and_rows_that_do_not(scheme, monkeypatch):
    make = partial(skda.BootstrapParticleFilter, model_of(), resampling=scheme, random_state=0)
    data = record().fillna(0)
    with calls_of(Repeats, "_recorded") as made:
        found = make().fit(data).analysis_
    assert len(made) == 1 and 0.1 < (found["ess"] < make().n_particles / 2).mean() < 0.9
    monkeypatch.setattr(_bootstrap, "_FEW_TO_COPY", 0)
    xr.testing.assert_identical(found, make().fit(data).analysis_)


def test_rows_that_are_read_together_keep_their_own_values():
    data = record().fillna(0)
    data["y"][:3, 0] = data["y"][40:, 1] = np.nan
    assert both_ways(partial(skda.KalmanFilter, model_of(), random_state=0), data) < N / 2


def test_a_tape_that_raises_is_dropped(monkeypatch):
    monkeypatch.setattr(_twins, "_assign", lambda *_: 1 / 0)
    assert (
        both_ways(lambda: skda.BootstrapParticleFilter(model_of(), random_state=0), record()) == N
    )


def test_a_branch_on_the_state_or_an_input_is_followed():
    @skda.batched
    def step(x, p):
        return x.sin() if x.mean() > 0.3 or p["push"][0] > 0.9 else x / 2

    assert (
        both_ways(lambda: skda.EnsembleKalmanFilter(model_of(step), random_state=0), record()) < N
    )


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("scheme", ["euler", "rk4"])
def test_times_and_covariates_are_fed_to_the_tape(scheme, dtype):
    wind = pd.DataFrame(np.random.default_rng(0).normal(size=(20, 2)), 0.37 * np.arange(20))
    model = skda.StateSpaceModel(
        skda.SDE(lambda x, p, t: p["wind"] + t.sin() - x, noise_std=0.3, dt=0.05, scheme=scheme),
        skda.Sensor(lambda x, p, t: x + p["tide"] * t, noise_std=1.0),
        skda.Gaussian([0.0, 0.0], std=1.0),
        params={"wind": skda.Covariate(wind), "tide": skda.Covariate(wind[0] / 9, "previous")},
    )
    data = model.simulate(np.arange(N) / 10, random_state=0)
    make = partial(skda.EnsembleKalmanFilter, model, dtype=dtype, random_state=0)
    assert both_ways(make, data) < N / 4


def test_a_later_record_with_other_stations_or_errors_gets_tapes_of_its_own():
    def block(k, places, error):
        y = np.random.default_rng(k).normal(size=(30, 2))
        labels = {"time": 30 * k + np.arange(30), "x": ("station", places)}
        return xr.Dataset(
            {"y": (("time", "station"), y), "error": ("station", [error, 1.0])}, labels
        )

    def run():
        mean = xr.DataArray(np.zeros(4), {"x": np.arange(4.0)})
        model = skda.StateSpaceModel(
            skda.Map(lambda x, p: x.sin(), 0.5),
            skda.Stations(noise_std="error"),
            skda.Gaussian(mean, std=1.0),
        )
        est = skda.KalmanFilter(model)
        for k, own in enumerate([([0.5, 2], 1.0), ([0.7, 2], 1.0), ([0.7, 2], 3.0)]):
            est.partial_fit(block(k, *own))
        return est.analysis_

    with counted() as steps:
        taped = run()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Repeats, "suit", lambda *_: False)
        xr.testing.assert_identical(taped, run())
    assert len(steps) < 45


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
    return *twice, (x @ y[0]).unsqueeze_(0), x.T[1:], picked, x.clone().sin() + x.sin()


def taped(function, inputs):
    generator = torch.Generator().manual_seed(0)
    return make_tape(pruned(record_of(lambda own: function(own, generator), inputs, generator)))


def assert_played_alike(tape, function, inputs):
    """Returns whether the tape has fitted."""
    played, plain = torch.Generator().manual_seed(1), torch.Generator().manual_seed(1)
    found = tape.play([tensor.numpy() for tensor in inputs], played)
    if isinstance(found, list):
        for ours, theirs in zip(found, function(inputs, plain), strict=True):
            np.testing.assert_array_equal(ours, theirs.numpy(), strict=True)
        assert torch.equal(played.get_state(), plain.get_state())
    return isinstance(found, list)


@given(hs.integers(0, 1000))
def test_views_writes_masks_and_draws_are_played_as_they_ran(seed):
    draws = torch.randn(12, 3, 3, 3, generator=torch.Generator().manual_seed(seed))
    cases = [
        [own[k % 2].abs() * torch.tensor([1, -1, k % 3 - 0.5]), own[2]]
        for k, own in enumerate(draws)
    ]
    tape, paths = (
        taped(tangled, cases[0]),
        [int((x > 0).sum()) if y.sum() > 0 else None for x, y in cases],
    )
    for inputs, path in zip(cases, paths, strict=True):
        assert assert_played_alike(tape, tangled, inputs) == (path == paths[0])


def arithmetic(inputs, _):
    x, y = inputs
    whole, flags, filled = x.nan_to_num(0, 0, 0).clamp(-9, 9).long(), x > y, x.clone()
    early = filled.flip(1)
    filled[0].copy_(y[1]), filled[1:, :1].fill_(0.1)
    return [
        *(
            x + y,
            x - 0.1,
            0.3 - x,
            x * y.T[:1].T,
            x / 3,
            x / y,
            -x,
            x.abs(),
            x**2,
            1 / x,
            x.floor(),
        ),
        *(x == y, x != 0.1, x <= y, flags & ~x.isnan() | (y >= 0), flags.all(), flags.any()),
        *(
            x.where(flags, y),
            x.masked_fill(flags[0], 0.1),
            flags[0].any(0),
            flags.all(1),
            x.maximum(y),
            x[0].amax(),
            x.cumsum(1),
            x.mean(0),
            x.double(),
            filled,
        ),
        *(x.clamp(min=0.1), x.clamp(max=0), whole.clamp(max=0.5), x.minimum(y), x.add(y, alpha=1)),
        *(whole.any(), (0 * whole).any(), x.any(), x[:, whole[0] % 3], x[whole % 3 - 1]),
        *(x.index_select(-1, whole[0] % 3), torch.cat([x, y.T.T, -x], -1), torch.cat([x, whole])),
        *(has_finite_sum(x), has_finite_sum(1e30 * x.tanh()), *torch.geqrf(x.nan_to_num(0, 0, 0))),
        *(flags.sum(), flags[0].sum(0), flags.sum(0), flags.count_nonzero(), flags & True, x.max()),
        *(x.argmax(), x[0].argmax(-1), x.argmax(1), whole.amax(), x.amax(0, True), x.max(0)[1]),
        *(x.relu(), x.logical_not(), whole.masked_fill(flags, 3), x.where(flags[0, 0], y[0])),
        *(whole * 2, whole / 2, whole + 0.5, whole.cumsum(1), x.index_select(0, whole[:, 0] % 2)),
        *(
            torch.cat([x.roll(1, 1), y.flip(0)]).triu()[[2, 0]],
            x[:1].sum(0),
            x[0].diag_embed(),
            early,
            filled.flip(0),
        ),
    ]


@given(hs.integers(0, 1000), hs.sampled_from([3, 150]), hs.sampled_from(["float32", "float64"]))
def test_numpy_stands_in_for_torch_to_the_last_bit(seed, width, dtype):
    rng = np.random.default_rng(seed)
    first, later = rng.normal(size=(2, 2, 3, width)).astype(dtype)
    later[rng.random(later.shape) < 0.2] = rng.choice([0, 0.1, np.nan, np.inf, 1e-40])
    tape = taped(arithmetic, list(torch.tensor(first)))
    assert assert_played_alike(tape, arithmetic, list(torch.tensor(later)))


def test_tapes_that_never_fit_are_seldom_made():
    @skda.batched
    def step(x, p):
        return x / 2 + float(x.mean()) / 4

    with calls_of(Repeats, "_recorded") as made:
        assert (
            both_ways(lambda: skda.EnsembleKalmanFilter(model_of(step), random_state=0), record())
            == N
        )
    assert 0 < len(made) < 3
