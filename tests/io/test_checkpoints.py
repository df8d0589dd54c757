import datetime
import io
import json
import pickle
import subprocess
import sys
import zipfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.stats as st
import torch
import xarray as xr
from estimators import DIRECT, FILTERS, NEURAL, SMOOTHERS, over
from grids import basin, sea, stay
from hypothesis import given, settings
from hypothesis import strategies as hs
from numpy.testing import assert_allclose
from references import normal_sample, ocean, random_walk, small_run
from sklearn.base import clone

import skda

pytestmark = pytest.mark.filterwarnings("ignore::skda.FilterWarning")
HERE = Path(__file__).parents[1]
ALL = FILTERS | NEURAL | DIRECT | SMOOTHERS

RESUME = """
import pathlib, sys, warnings
import skda
from estimators import DIRECT, FILTERS, NEURAL, SMOOTHERS
from references import small_run
warnings.simplefilter("ignore")
model, data = small_run()
for name, make in (FILTERS | NEURAL | DIRECT | SMOOTHERS).items():
    path = pathlib.Path(sys.argv[1], name)
    skda.load(path, make(model).model).partial_fit(data[3:]).save(path)
"""


def python(code, *arguments):
    return subprocess.run([sys.executable, "-c", code, *map(str, arguments)], cwd=HERE, check=False)


@pytest.mark.slow
def test_a_run_resumed_in_a_new_process_is_the_same_bit_for_bit(tmp_path):
    model, data = small_run()
    running = {name: make(model, random_state=0).fit(data[:3]) for name, make in ALL.items()}
    for name, est in running.items():
        est.save(tmp_path / name)
    assert python(RESUME, tmp_path).returncode == 0
    for name, est in running.items():
        resumed = skda.load(tmp_path / name, est.model)
        xr.testing.assert_identical(resumed.analysis_, est.partial_fit(data[3:]).analysis_)
        xr.testing.assert_identical(resumed.sample(3), est.sample(3))


@pytest.mark.parametrize("name", ["score", "united", "regularized", "neural", "self-organizing"])
def test_files_of_format_1_open_whole_and_go_on(name):
    model, data = small_run()
    est = skda.load(HERE / "fixtures" / f"format1-{name}.skda", ALL[name](model).model)
    stored = xr.load_dataset(HERE / "fixtures" / "format1-states.nc")[name]
    assert np.array_equal(est.analysis_["state"], stored)
    assert abs(stored[-1] - est.model.initial.mean).max() > 0.4
    assert_holds_its_belief(est, stored[-1])
    assert est.partial_fit(data[3:]).analysis_.sizes["time"] == 5


def assert_holds_its_belief(est, last):
    """The next data would hide a lost belief, but a random walk's forecast cannot."""
    assert_allclose(est.forecast([3])["state"][0], last, atol=0.25)


RESUMED = xr.load_dataset(HERE / "fixtures" / "format1-resumed.nc")


@pytest.mark.parametrize("name", RESUMED)
def test_files_of_format_1_resume_as_the_first_release_did(name):
    model, data = small_run()
    est = skda.load(HERE / "fixtures" / f"format1-{name}.skda", ALL[name](model).model)
    if name not in SMOOTHERS:  # which revised these rows as they went on
        assert_allclose(est.analysis_["state"], RESUMED[name][:3], rtol=1e-12)
        assert_holds_its_belief(est, RESUMED[name][2])
    # Another processor may round differently, and so resample other particles.
    tolerance = {"kalman": 1e-9, "diagonal": 1e-3}.get(name, 0.15)
    assert_allclose(est.partial_fit(data[3:]).analysis_["state"], RESUMED[name], atol=tolerance)


def format_2_runs():
    """Beside the usual runs, beliefs with the parts that only some models or records bring."""
    model, data = small_run()
    runs = {name: (make(model, random_state=0), data) for name, make in ALL.items()}
    forced = random_walk(params={"push": st.uniform(-1, 2)}, sensor=skda.Sensor(noise_std=0.2))
    forced.set_params(dynamics__step=lambda x, p: x + p["push"])
    for method in ("auto", "grid"):
        settings = {"n_particles": 100, "method": method, "n_grid": 8, "random_state": 0}
        runs[f"paths-{method}"] = skda.RaoBlackwellizedParticleFilter(forced, **settings), data
    for name in ("direct", "neural"):
        runs[f"{name}-gap"] = ALL[name](model, random_state=0), data.where(data["time"] != 2)
    wild = data.where(data["time"] != 2, 99)
    runs["outliers"] = skda.KalmanFilter(model, outlier_threshold=5.0), wild
    return runs


@pytest.mark.parametrize("name", format_2_runs())
def test_files_of_format_2_open_whole_and_go_on(name, tmp_path):
    unfitted, data = format_2_runs()[name]
    with zipfile.ZipFile(HERE / "fixtures" / "format2.zip") as archive:
        est = skda.load(archive.extract(f"{name}.skda", tmp_path), unfitted.model)
        then = np.load(archive.extract(f"{name}.npz", tmp_path))
    for variable, values in est.analysis_.items():
        assert np.array_equal(values, then[variable], equal_nan=True)
    assert est.score(data[3:]) == pytest.approx(then["score"], abs=0.3)
    # The stored draws came from the run's own seed. As above, they may differ on another processor.
    draws = est.sample(50, random_state=est._seed)
    assert_allclose(draws.mean("sample"), then["sample"], atol=1e-5 if name == "outliers" else 0.15)
    if name.startswith("neural"):  # it draws anew, unless the last time had no data
        assert np.isin(est.sample(5), est.ensemble_).any() == name.endswith("gap")
    est.save(tmp_path / "again")
    resumed = skda.load(tmp_path / "again", est.model).partial_fit(data[3:])
    assert_allclose(resumed.analysis_["state"], then["resumed"], atol=0.15)
    if name not in SMOOTHERS:
        assert est.log_likelihood_ == then["total"]
        assert len(est.outliers_) == 2 * (name == "outliers")


def later_runs(version):
    """What each version brought: series, large states, Datasets, quantiles, windows, and more."""
    model, data = small_run()
    if version == 8:
        coords = {"time": range(12), "north": np.arange(12), "east": np.arange(12)}
        time, north, east = np.indices((12, 12, 12))
        record = xr.DataArray(np.sin(time * np.pi / 2) + 0.1 * np.cos(time**2 + east / 3), coords)
        record = record.where((north > 1) & (north != time))
        initial = skda.Gaussian(record.mean("time"), std=10.0)
        model = skda.StateSpaceModel(None, skda.Sensor(noise_std=0.01), initial)
        prior = skda.TrajectoryPrior(2, network=None, season=4, random_state=0).fit(record)
        return {"record": (ALL["sda"](model, prior=prior, random_state=0), record[:5])}
    if version == 7:
        model.set_params(params={"push": st.norm()}, dynamics__step=lambda x, p: x + p["push"])
        runs = {n: (ALL[n](model, random_state=0), data) for n in ("united", "augmented")}
        many = xr.concat([data, -data], "site").transpose("time", ...)
        est = ALL["united"](clone(model).set_params(independent="site"), random_state=0)
        return runs | {"series": (est, many)}
    if version == 6:
        hidden = model.set_params(sensors=skda.Sensor(lambda x, p: x[0], noise_std=0.2))
        options = {"max_reruns": 2, "window": 3, "random_state": 0}
        runs = {n: (ALL[n](hidden, **options), data[:, 0]) for n in ("score", "augmented")}
        even = clone(hidden).set_params(sensors=skda.Sensor(lambda x, p: x[0] ** 2, noise_std=0.2))
        est = ALL["score"](even, n_members=200, random_state=0)
        return runs | {"modes": (est, 4 + data[:, 0])}
    if version == 5:
        step = skda.Map(lambda x, p, rng: x + rng.normal(p["drive"], 0.5, 2))
        drive = skda.Covariate(pd.Series([0.0, 0.3], [0, 9]))
        noise = skda.Sensor(noise_std=lambda x, p: 0.3 + 0.1 * x.abs())
        drawn = skda.StateSpaceModel(step, noise, model.initial, {"drive": drive})
        runs = {n: ALL[n](drawn, random_state=0) for n in ("bootstrap", "united", "neural")}
        runs["sda"] = ALL["sda"](model.set_params(sensors=noise), n_members=20, random_state=0)
        return {name: (est, data) for name, est in runs.items()}
    if version == 3:
        many = xr.concat([data, data[::-1].assign_coords(time=data["time"])], "site")
        runs = {name: (make(model, random_state=0), data) for name, make in ALL.items()}
        model = clone(model).set_params(independent="site")
        runs["series"] = FILTERS["score"](model, random_state=0), many
        mean = 0 * basin()[0].drop_vars("member")
        initial, sensors = skda.Gaussian(mean, cov=skda.SpatialCovariance(1.0, 900)), {}
    else:
        runs, mean = {}, 0 * sea().isel(member=0, drop=True)
        initial, sensors = skda.Gaussian(mean, std=1.0), {"height": skda.Sensor(noise_std=0.3)}
    model = skda.StateSpaceModel(
        skda.Map(stay, noise_cov=skda.SpatialCovariance(0.3, 900)),
        {"temp": skda.Sensor(noise_std=0.3), **sensors},
        initial,
    )
    y = xr.concat([0 * basin()[0].drop_vars("member") + k / 10 for k in range(5)], "time")
    radius = "auto" if version == 3 else {"horizontal": "auto", "depth": 100}
    est = FILTERS["score"](model, localization_radius=radius, random_state=0)
    return runs | {"grid": (est, y.assign_coords(time=range(5)))}


@pytest.mark.parametrize(("version", "name"), [(v, n) for v in range(3, 9) for n in later_runs(v)])
def test_files_of_formats_3_to_8_open_whole_and_go_on(version, name, tmp_path):
    unfitted, data = later_runs(version)[name]
    with zipfile.ZipFile(HERE / "fixtures" / f"format{version}.zip") as archive:
        est = skda.load(archive.extract(f"{name}.skda", tmp_path), unfitted.model)
        then = np.load(archive.extract(f"{name}.npz", tmp_path))
    for variable, values in est.analysis_.items():
        assert np.array_equal(values, then[variable], equal_nan=True)
    resumed = est.partial_fit(data.isel(time=slice(3, None))).analysis_
    found = resumed["temp" if version == 4 else "state"]
    assert found.shape == then["resumed"].shape and abs(found - then["resumed"]).mean() < 0.05


@pytest.mark.parametrize("name", ["MaximumLikelihood", "ParameterPosterior"])
def test_searches_of_format_7_open_whole_and_go_on(name, tmp_path):
    with zipfile.ZipFile(HERE / "fixtures" / "format7.zip") as archive:
        est = skda.load(archive.extract(f"{name}.skda", tmp_path), normal_sample())
        then = np.load(archive.extract(f"{name}.npz", tmp_path))
    results = est.trace_ if name == "MaximumLikelihood" else est.posterior_
    for variable, values in results.items():
        assert np.array_equal(values, then[variable])
    assert list(est.params_std_.values()) == then["errors"].tolist()
    is_maximum = name == "MaximumLikelihood"
    means = est.best_estimator_.model.params if is_maximum else results.mean()
    assert est.params_ == pytest.approx({key: float(means[key]) for key in means})
    assert est.best_estimator_.partial_fit([2.0]).log_likelihood_ == pytest.approx(then["resumed"])


def stacked(**labels):
    mean = xr.DataArray(np.zeros((2, 3)), labels).stack(cell=list(labels))
    model = random_walk().set_params(initial=skda.Gaussian(mean, std=1.0))
    return model, xr.concat([mean + np.arange(6)] * 2, pd.Index([0, 1], name="time"))


def test_awkward_files_of_format_1_open_whole_and_go_on():
    decay = skda.SDE(lambda x, p: -x, noise_std=0.5, dt=0.1)
    dated = pd.DataFrame(
        np.full((4, 2), -1.0), pd.date_range("2024-01-01", periods=4, freq="30min")
    )
    bounded = random_walk(bounds=(0, None), time_unit="1h").set_params(dynamics=decay)
    cells, data = stacked(lat=[0.0, 1], kind=["a", "b", "c"])
    data = xr.concat([data, data.assign_coords(time=[2, 3])], "time")
    for name, model, X, n_saved in [
        ("stacked", cells, data, 2),
        ("dated-at-bound", bounded, dated, 3),
    ]:
        est = skda.load(HERE / "fixtures" / f"format1-{name}.skda", model).partial_fit(X[n_saved:])
        whole = skda.KalmanFilter(model, method="extended").fit(X).analysis_
        xr.testing.assert_allclose(est.analysis_, whole)


def test_a_period_in_a_file_of_format_1_still_holds():
    model = random_walk(sensor=skda.Sensor(noise_std=0.2, period=6.0))
    est = skda.load(HERE / "fixtures" / "format1-periodic.skda", model)
    before = est.analysis_["misfit"].mean()
    assert est.partial_fit(small_run()[1][3]).analysis_["misfit"].mean() < 3 * before < 100


def test_a_file_of_format_1_whose_run_lost_a_write_opens_and_says_so():
    def filled(x, p):
        matrix = torch.eye(2)
        matrix[0, 1] = 1.0
        return matrix @ x

    with pytest.warns(skda.FilterWarning, match="lost what it writes"):
        est = skda.load(
            HERE / "fixtures" / "format1-lost-write.skda",
            random_walk().set_params(dynamics__step=filled),
        )
    assert est.forecast([3])["state"][0, 0] == pytest.approx(est.state_.sum().item())
    changed = random_walk().set_params(dynamics__step=lambda x, p: np.ones((2, 2)) @ x)
    with pytest.raises(ValueError, match="function of the dynamics"):
        skda.load(HERE / "fixtures" / "format1-kalman.skda", changed)


@pytest.mark.parametrize(
    "labels",
    [
        [0.5, 1.5],
        ["a", "b"],
        pd.date_range("2020", periods=2),
        pd.to_timedelta([1, 2], unit="h"),
        [datetime.date(2020, 1, day) for day in (1, 2)],
        pd.interval_range(0, 2),
    ],
    ids=lambda labels: type(labels[0]).__name__,
)
def test_a_stacked_state_loads_and_unstacks(labels, tmp_path):
    model, data = stacked(first=labels, second=[0, 1, 2])
    est = skda.KalmanFilter(model).fit(data)
    est.save(tmp_path / "run")
    loaded = skda.load(tmp_path / "run", model)
    xr.testing.assert_identical(loaded.analysis_, est.analysis_)
    assert_allclose(loaded.analysis_["state"].unstack("cell")[0], np.arange(6).reshape(2, 3) / 2)
    assert loaded.partial_fit(data.assign_coords(time=[2, 3])).sample(2).unstack().shape == (
        2,
        2,
        3,
    )
    assert loaded.get_feature_names_out()[1].endswith("_1")


@over(FILTERS)
def test_changing_a_shared_model_does_not_reach_a_fitted_estimator(make, tmp_path):
    model, data = small_run()
    est = make(model).fit(data[:3])
    original, score = pickle.loads(pickle.dumps(est.model)), est.score(data[3:])
    skda.KalmanFilter(est.model).set_params(model__dynamics__noise_std=3.0)
    est.model.sensors["y"].noise_std = 9.0
    est.save(tmp_path / "run")
    for twin in (est, pickle.loads(pickle.dumps(est)), skda.load(tmp_path / "run", original)):
        assert twin.score(data[3:]) == score
    with pytest.raises(ValueError, match="dynamics__noise_std"):
        skda.load(tmp_path / "run", est.model)


def test_masks_calendars_outliers_and_settings_survive(tmp_path):
    model, data = ocean()
    model.set_params(bounds=(-9, np.full((4, 5), 9.0)))
    data = data.convert_calendar("360_day", align_on="date")
    data["sst"][1, 2, 2] = 99
    options = {"outlier_threshold": 6, "max_history": 5, "dtype": np.float32}
    est = skda.EnsembleScoreFilter(model, random_state=np.random.default_rng(0), **options).fit(
        data
    )
    est.save(tmp_path / "run")
    loaded = skda.load(tmp_path / "run", model)
    xr.testing.assert_identical(loaded.analysis_, est.analysis_)
    xr.testing.assert_identical(loaded.ensemble_, est.ensemble_)
    assert loaded.outliers_.equals(est.outliers_) and len(est.outliers_) == 1
    assert loaded.max_history == 5


@pytest.fixture
def saved(tmp_path):
    est = skda.EnsembleScoreFilter(random_walk(), random_state=0).fit(np.zeros((3, 2)))
    est.save(tmp_path / "run")
    return tmp_path / "run"


KILLED = """
import os, sys, numpy as np, skda
from references import random_walk
est = skda.load(sys.argv[1], random_walk()).partial_fit([1.0, 1.0])
setattr(os if sys.argv[2] == "fsync" else np.lib.format, sys.argv[2], lambda *a, **k: os._exit(9))
est.save(sys.argv[1])
"""


@pytest.mark.parametrize("moment", ["write_array", "fsync"])
@pytest.mark.slow
def test_a_process_killed_while_saving_leaves_the_old_file(saved, moment):
    assert python(KILLED, saved, moment).returncode == 9
    assert skda.load(saved, random_walk()).analysis_.sizes["time"] == 3


def rewrite(path, change):
    with zipfile.ZipFile(path) as archive:
        entries = {name: archive.read(name) for name in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in (entries | change(entries)).items():
            archive.writestr(name, content)


def test_damaged_files_are_named(saved):
    whole = saved.read_bytes()
    middle = whole.rindex(b"\x93NUMPY") + 130
    for content in (b"", whole[:200], whole[:-30], whole[:middle] + b"?" + whole[middle + 1 :]):
        saved.write_bytes(content)
        with pytest.raises(ValueError, match="truncated, damaged"):
            skda.load(saved, random_walk())


@pytest.mark.slow
def test_any_flipped_bit_is_named_or_harmless(saved):
    whole, right = saved.read_bytes(), skda.load(saved, random_walk()).ensemble_
    directory = whole.index(b"PK\x01\x02")

    @settings(max_examples=300)
    @given(
        hs.integers(0, len(whole) - 1) | hs.integers(directory, directory + 110), hs.integers(0, 7)
    )
    def check(place, bit):
        content = bytearray(whole)
        content[place] ^= 1 << bit
        saved.write_bytes(content)
        try:
            assert skda.load(saved, random_walk()).ensemble_.equals(right)
        except ValueError as error:
            assert "earlier copy" in str(error)

    check()


def test_an_impossible_array_and_a_foreign_tree_are_named(saved):
    header = io.BytesIO()
    description = {"descr": "<f8", "fortran_order": False, "shape": (10**14,)}
    np.lib.format.write_array_header_1_0(header, description)
    for change in ({"0.npy": header.getvalue()}, {"skda.json": '{"format": 1, "content": 5}'}):
        rewrite(saved, lambda _, change=change: change)
        with pytest.raises(ValueError, match="earlier copy"):
            skda.load(saved, random_walk())
    with pytest.raises(FileNotFoundError):
        skda.load(saved.with_name("absent"), random_walk())


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX modes and links")
def test_a_replaced_file_keeps_its_permissions_and_its_links(saved):
    saved.chmod(0o640)
    link = saved.with_name("latest")
    link.symlink_to(saved)
    skda.load(link, random_walk()).partial_fit([0.0, 0.0]).save(link)
    assert link.is_symlink() and saved.stat().st_mode & 0o777 == 0o640
    assert skda.load(saved, random_walk()).analysis_.sizes["time"] == 4


def test_a_newer_format_is_named(saved):
    rewrite(saved, lambda e: {"skda.json": json.dumps(json.loads(e["skda.json"]) | {"format": 99})})
    with pytest.raises(ValueError, match=r"version 99.*Upgrade"):
        skda.load(saved, random_walk())


def test_pickled_content_is_never_loaded(saved, monkeypatch):
    buffer = io.BytesIO()
    np.save(buffer, np.array([{}]), allow_pickle=True)
    rewrite(saved, lambda _: {"0.npy": buffer.getvalue()})
    monkeypatch.setattr(pickle, "load", pytest.fail)
    with pytest.raises(ValueError, match="allow_pickle"):
        skda.load(saved, random_walk())


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"dynamics__noise_std": 0.6}, "dynamics__noise_std"),
        ({"dynamics__step": lambda x, p: 0.9 * x}, "function of the dynamics"),
        ({"angles": {0: 360}}, "angles"),
        ({"initial": skda.Gaussian([0, 0, 0], std=1)}, "differs in"),
        ({"sensors": {"other": skda.Sensor(noise_std=1.0)}}, "sensors' names"),
    ],
)
def test_another_model_is_named(saved, change, named):
    with pytest.raises(ValueError, match=named):
        skda.load(saved, random_walk().set_params(**change))


def test_settings_that_hold_code_are_asked_for(tmp_path):
    options = {"prior_score": "samples", "n_steps": 5, "damping": lambda t: 1}
    skda.EnsembleScoreFilter(random_walk(), **options).fit([0, 0]).save(tmp_path / "run")
    with pytest.raises(TypeError, match="give damping again"):
        skda.load(tmp_path / "run", random_walk())
    assert skda.load(tmp_path / "run", random_walk(), damping=abs).damping is abs


@over(FILTERS, NEURAL, DIRECT)
def test_ctrl_c_within_a_step_leaves_the_last_complete_one(make):
    model, data = small_run()
    armed = []

    def step(x, p):
        if armed:
            x += 1  # a careless simulator, caught halfway
            raise KeyboardInterrupt
        return x

    model.set_params(dynamics__step=step)
    est = make(model).fit(data[:3])
    armed.append(True)
    with pytest.raises(KeyboardInterrupt):
        est.partial_fit(data[3])
    armed.clear()
    unbroken = make(model).fit(data[:3]).partial_fit(data[3:])
    xr.testing.assert_identical(est.partial_fit(data[3:]).analysis_, unbroken.analysis_)


def test_lambdas_pickle_wherever_they_are_held():
    class Local(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.weight, self.squash = torch.nn.Parameter(torch.zeros(())), lambda x: x.tanh()

        def forward(self, x, _):
            return self.weight * self.squash(x)

    model, data = small_run()
    model.set_params(
        dynamics__step=partial(lambda x, p, a: a * x, a=0.9),
        sensors__y__operator=skda.batched(lambda x, p: x),
    )
    prior = skda.TrajectoryPrior(2, n_trajectories=32, n_train_steps=1, network=Local())
    for est in (
        FILTERS["samples"](model, damping=lambda t: 1 - t),
        NEURAL["neural"](model, network=Local()),
        SMOOTHERS["sda"](model, prior=prior),
    ):
        twin = pickle.loads(pickle.dumps(est.fit(data[:3])))
        assert twin.partial_fit(data[3]).state_.equals(est.partial_fit(data[3]).state_)
