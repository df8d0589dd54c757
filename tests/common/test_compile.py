"""``compile=True``: one graph for all gaps and times, and the same answer as without."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from estimators import FILTERS, over

import skda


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


GAIN = 0.5


class Settings:
    push, array = 0.0, np.zeros(2)


def step(x, p):
    c, s = p["u"].cos(), p["u"].sin()
    pushes = Settings.push + torch.from_numpy(Settings.array)
    return GAIN * torch.tensor([[c, -s], [s, c]]) @ x + pushes


def model_of(step, **options):
    first = skda.Gaussian([0.0, 0.0], std=1.0)
    return skda.StateSpaceModel(skda.Map(step, 0.5), skda.Sensor(noise_std=2.0), first, **options)


def record(n=20):
    rng = np.random.default_rng(0)
    y = rng.normal(size=(n, 2))
    return xr.Dataset({"y": (("time", "k"), y), "u": ("time", rng.random(n))}, {"time": range(n)})


@over({name: FILTERS[name] for name in ("bootstrap", "sqrt", "diagonal")})
def test_inputs_globals_and_attributes_count_as_they_do_without(make, graphs, monkeypatch):
    def streamed(compile):
        est, data = make(model_of(step, inputs=["u"]), compile=compile), record()
        for k in range(0, 20, 4):
            monkeypatch.setitem(globals(), "GAIN", 0.5 if k < 8 else 0.9)
            Settings.push, Settings.array[0] = 0.3 * (k >= 12), 0.4 * (k >= 16)
            est.partial_fit(data.isel(time=slice(k, k + 4)))
        return est.analysis_

    xr.testing.assert_allclose(streamed(True), streamed(False), atol=1e-9)
    assert graphs


@pytest.mark.parametrize("start", [0, 8])
def test_draws_follow_the_random_state_whenever_they_begin(start, graphs):
    def streamed(compile):
        model = model_of(lambda x, p: x / 2 + torch.randn_like(x) if Settings.push else x / 2)
        est = FILTERS["sqrt"](model, random_state=0, compile=compile)
        for k in range(0, 12, 4):
            Settings.push = float(k >= start)
            est.partial_fit(np.zeros((4, 2)))
        return est.analysis_

    before = torch.get_rng_state()
    xr.testing.assert_allclose(streamed(True), streamed(False), atol=1e-9)
    assert torch.equal(before, torch.get_rng_state())


@pytest.mark.filterwarnings("ignore:torch.compile failed")
def test_a_branch_on_the_time_is_followed(graphs):
    model = model_of(lambda x, p, t: x / 2 + (1.0 if t > 6 else 0.0))
    make = partial(FILTERS["sqrt"], model, random_state=0)
    found, expected = (make(compile=own).fit(record(10)["y"]).analysis_ for own in (True, False))
    xr.testing.assert_allclose(found, expected, atol=1e-9)


def test_a_compiled_run_resumes_exactly(graphs, tmp_path):
    model, data = model_of(step, inputs=["u"]), record()
    est = FILTERS["bootstrap"](model, random_state=0, compile=True).fit(data.head(time=9))
    est.save(tmp_path / "run")
    twins = [
        own.partial_fit(data.tail(time=11)) for own in (est, skda.load(tmp_path / "run", model))
    ]
    xr.testing.assert_identical(*(own.analysis_ for own in twins))


@pytest.mark.slow
def test_the_real_compiler_gives_the_same_answer_and_the_kalman_filters():
    model, data = model_of(step, inputs=["u"]), record(100)
    make = partial(skda.BootstrapParticleFilter, model, n_particles=2000, random_state=0)
    est, exact = make(compile=True).fit(data), skda.KalmanFilter(model).fit(data)
    xr.testing.assert_allclose(est.analysis_, make().fit(data).analysis_, atol=1e-7)
    assert abs(est.log_likelihood_ - exact.log_likelihood_) < 0.6
    for name in ("state", "state_std"):
        assert abs(est.analysis_[name] - exact.analysis_[name]).mean() < 0.03
