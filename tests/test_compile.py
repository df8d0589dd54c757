"""``compile=True``: one graph for all gaps and times, and whole steps several at a time."""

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
from numpy.testing import assert_allclose
from test_tapes import N, model_of, record, tangled

import skda
from skda.core.devices._compiler import Compiled, CompiledGraph
from skda.core.tape import _fusion, _library
from skda.core.tape._fusion import Fusion
from skda.core.tape._pruning import pruned
from skda.core.tape._recording import record as record_of
from skda.estimator.loop import _fusing
from skda.estimator.loop._fusing import Fusing
from skda.estimator.loop._repeats import Repeats
from skda.model.stepping._dynamics import BoundDynamics


@pytest.fixture
def graphs(monkeypatch):
    """Torch traces as ever, but the graph is run as it is."""
    found = []
    backend = lambda graph, _: found.append(graph) or graph.forward  # noqa: E731
    torch.compiler.reset()
    monkeypatch.setattr(torch, "compile", partial(torch.compile, backend=backend))
    return found


@pytest.fixture
def untraced(monkeypatch):
    for kind in (Compiled, CompiledGraph):
        monkeypatch.setattr(kind, "_made", lambda self, *_: self._plain)
    monkeypatch.setattr(_library, "_RECORDING", 2)
    monkeypatch.setattr(_fusion, "_GRAPHS", {})


def forced(scheme, size=3):
    wind = skda.Covariate(pd.Series(np.cos(np.arange(30.0))))
    return skda.StateSpaceModel(
        skda.SDE(lambda x, p, t, dt: p["wind"] + t.sin() + dt - x, 0.3, dt=0.1, scheme=scheme),
        skda.Sensor(noise_std=0.5),
        skda.Gaussian(np.ones(size), std=1.0),
        params={"wind": wind},
        t0=0.0,
    )


@pytest.mark.parametrize("scheme", ["euler", "rk4"])
def test_uneven_gaps_times_and_covariates_take_one_graph(scheme, graphs):
    model, times = forced(scheme), np.random.default_rng(0).uniform(0.05, 0.3, 12).cumsum()
    data, make = model.simulate(times, 0), partial(skda.EnsembleKalmanFilter, model, random_state=0)
    found = make(compile=True).fit(data).analysis_
    xr.testing.assert_allclose(found, make().fit(data).analysis_, rtol=1e-10)
    assert len(graphs) == 1


def test_a_tenth_model_is_still_compiled(graphs):
    for size in range(2, 12):
        model = skda.StateSpaceModel(
            skda.Map(lambda x, p: x / 2),
            skda.Sensor(noise_std=1.0),
            skda.Gaussian(np.ones(size), std=1.0),
        )
        skda.EnsembleKalmanFilter(model, compile=True).fit(np.ones((2, size)))
    assert len(graphs) == 10


def both_ways(make, data, tolerance=1e-9):
    """Returns the estimator, and how many graphs were called."""

    def run():
        with warnings.catch_warnings(record=True, action="always") as said:
            est = make().fit(data)
        return est, [str(warning.message) for warning in said]

    with calls_of(Fusion, "__call__") as calls:
        fused, said = run()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Fusing, "note", lambda *_: None)
        plain, expected = run()
    xr.testing.assert_allclose(fused.analysis_, plain.analysis_, rtol=tolerance, atol=tolerance)
    assert said == expected and torch.equal(fused._run.random_state, plain._run.random_state)
    return fused, len(calls)


def whole_record():
    return record().fillna(0)


@over({name: FILTERS[name] for name in ("bootstrap", "sqrt", "perturbed", "diagonal")})
def test_whole_steps_are_fused_and_agree_with_the_plain_ones(make, untraced):
    assert both_ways(lambda: make(model_of(), compile=True), whole_record())[1] >= 3


def test_rows_with_gaps_a_collapse_or_random_counts_are_left_to_the_tapes(untraced):
    make = partial(skda.BootstrapParticleFilter, n_particles=300, random_state=0, compile=True)
    data = whole_record()
    data["y"][36, 0], data["y"][50] = np.nan, 14
    with warnings.catch_warnings(record=True, action="always") as said:
        make(model_of()).fit(data)
    assert "collapsed at time 5" in str(said[0].message)
    assert both_ways(partial(make, model_of()), data)[1] >= 2
    counts = model_of(lambda x, p, rng: x / 2 + rng.poisson(x.abs()) / 4)
    assert both_ways(partial(make, counts), whole_record())[1] == 0


def test_a_fault_within_a_graph_is_told_with_its_time(untraced):
    table = torch.arange(100.0, dtype=torch.float64)
    model = model_of(
        skda.batched(lambda x, p: x / 2 + table[x.abs().long()] / 9 + 0 * p["push"][:, None].log())
    )
    data = whole_record().assign(push=("time", np.where(np.arange(N) == 42, -1.0, 1.0)))
    est = skda.BootstrapParticleFilter(model, random_state=0, compile=True)
    with (
        calls_of(Fusion, "__call__") as calls,
        pytest.raises(FloatingPointError, match=r"time 4\.2"),
    ):
        est.fit(data)
    assert calls


def test_times_and_covariates_are_fed_to_a_fused_graph(untraced):
    model = forced("rk4", 2)
    data = model.simulate(0.2 * np.arange(1, 60), 0)
    assert both_ways(
        partial(skda.BootstrapParticleFilter, model, random_state=0, compile=True), data
    )[1]


def test_a_large_ensemble_has_its_dynamics_compiled_instead(untraced, monkeypatch):
    monkeypatch.setattr(_fusing, "_LARGEST_BELIEF", 100)
    with calls_of(BoundDynamics, "_integrate_compiled") as steps:
        skda.BootstrapParticleFilter(model_of(), random_state=0, compile=True).fit(whole_record())
    assert len(steps) == N - 1


def test_a_later_fit_with_other_parameters_takes_the_same_graph(untraced):
    for rate in (0.5, 0.6):
        model = model_of(lambda x, p: p["rate"] * x, params={"rate": rate})
        make = partial(skda.BootstrapParticleFilter, model, random_state=0, compile=True)
        assert both_ways(make, whole_record())[1]
    assert len(_fusion._GRAPHS) == 1


def test_a_later_call_makes_no_new_tape_and_changes_no_bit(untraced, monkeypatch):
    monkeypatch.setattr(_fusion, "_MOST_CALLS", 1)
    model = forced("rk4", 2)
    data = model.simulate(0.2 * np.arange(1, 60), 0)
    with calls_of(Fusion, "__call__") as first:
        est = skda.BootstrapParticleFilter(model, random_state=0, compile=True).fit(data)
    with calls_of(Repeats, "_recorded") as made, calls_of(Fusion, "__call__") as later:
        assert (est.predict(data) == est.analysis_["state"]).all()
    assert len(later) == len(first) > 0 and not made


def by_variables(inputs, _):
    x, y = inputs
    assert x.isfinite().all()
    rates = torch.stack([x[:, 1] * y[0], x[:, 2] > 0, x[:, 0].sin()], 1)
    early, moved = rates[:, 2] + 0, x.add(rates, alpha=0.1) * torch.tensor([1.0, 2, 3])
    moved.mul_(x[:, :1]).add_(y).sub_(rates)
    wide = torch.cat([moved[:, 1:], torch.ones(len(x), 1), rates[:, :1]], -1)
    early = early + x.cos().mul_(rates)[:, 1]
    rates[::2, 2] = 7
    both = wide.where(wide > 0, wide[:1]) * wide.double()[:, 1:2]
    return [moved.tanh(), both, early, rates * 2, rates[:, 2].exp(), wide[1:, 0], wide.sum(0)]


@given(hs.integers(0, 1000), hs.booleans())
def test_a_state_that_is_taken_column_by_column_gives_the_same(seed, is_transposed):
    generator = torch.Generator().manual_seed(seed)
    x, ys = torch.randn(20, 3, generator=generator), torch.randn(8, 3, generator=generator)
    x = x.T.contiguous().T if is_transposed else x
    recording = pruned(record_of(lambda own: by_variables(own, None), [x, ys[0]], generator))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(CompiledGraph, "_made", lambda self, *_: self._plain)
        patch.setattr(_fusion, "_GRAPHS", {})
        fusion = Fusion(recording, 1)
        found = fusion([x.numpy()], [[y.numpy()] for y in ys], generator)
    for outputs, y in zip(found, ys, strict=True):
        x, *expected = by_variables([x, y], None)
        for ours, theirs in zip(outputs[1:], expected, strict=True):
            assert_allclose(ours, theirs, rtol=1e-4, atol=1e-5, strict=True)


def test_views_and_writes_survive_as_a_graph(untraced):
    def function(inputs, generator):
        x, y = inputs
        z = (x.T * 2).clone()
        z.diagonal().add_(y[0, ::2].sum()), z[1:, 0].neg_()
        return [
            z[:, [2, 0, 1]].T.tanh(),
            *tangled([x, -y.abs()], generator),
            z[::2].T.expand(2, 3, 2),
        ]

    source, fused, plain = (torch.Generator().manual_seed(seed) for seed in (0, 1, 1))
    x, *ys = torch.randn(9, 3, 3, generator=source)
    fusion = Fusion(pruned(record_of(partial(function, generator=source), [x, ys[0]], source)), 1)
    found = fusion([x.numpy()], [[y.numpy()] for y in ys], fused)
    for outputs, y in zip(found, ys, strict=True):
        x, *expected = function([x, y], plain)
        for ours, theirs in zip(outputs[1:], expected, strict=True):
            assert_allclose(ours, theirs, rtol=1e-5, strict=True)
    assert_allclose(found[-1][0], x, rtol=1e-5)


def test_a_compiled_run_resumes_exactly_and_streams_alike(untraced, tmp_path):
    data = whole_record()
    make = partial(skda.BootstrapParticleFilter, model_of(), random_state=0, compile=True)
    est = make().fit(data.isel(time=slice(35)))
    est.save(tmp_path / "run")
    twins = [
        own.partial_fit(data.isel(time=slice(35, None)))
        for own in (est, skda.load(tmp_path / "run", est.model))
    ]
    xr.testing.assert_identical(*(own.analysis_ for own in twins))
    by_rows = make()
    for k in range(len(data.time)):
        by_rows.partial_fit(data.isel(time=[k]))
    xr.testing.assert_allclose(by_rows.analysis_, est.analysis_, atol=1e-9)


@pytest.mark.slow
def test_the_real_compiler_gives_the_kalman_filters_answer(monkeypatch):
    monkeypatch.setattr(_fusion, "_MOST_CALLS", 2)
    model = skda.StateSpaceModel(
        skda.Map(lambda x, p: [0.9 * x[0] + 0.2 * x[1], x[1] / 2], 0.5),
        skda.Sensor(lambda x, p: x[0], noise_std=1.0),
        skda.Gaussian([0.0, 0.0], std=1),
    )
    data = model.simulate(range(100), random_state=0)
    make = partial(
        skda.BootstrapParticleFilter, model, n_particles=2000, random_state=0, compile=True
    )
    (est, n_calls), exact = both_ways(make, data, 1e-7), skda.KalmanFilter(model).fit(data)
    assert n_calls > 30 and abs(est.log_likelihood_ - exact.log_likelihood_) < 0.6
    for name in ("state", "state_std"):
        assert abs(est.analysis_[name] - exact.analysis_[name]).mean() < 0.03
