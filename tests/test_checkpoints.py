import io
import json
import pickle
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from estimators import DIRECT, FILTERS, NEURAL, SMOOTHERS, every_estimator, over
from references import ocean, random_walk, small_run

import skda

pytestmark = pytest.mark.filterwarnings("ignore::skda.FilterWarning")
HERE = Path(__file__).parent
ALL = FILTERS | NEURAL | DIRECT | SMOOTHERS

RESUME = """
import pathlib, sys, warnings
import skda
from references import small_run
from test_checkpoints import ALL
warnings.simplefilter("ignore")
model, data = small_run()
for name, make in ALL.items():
    path = pathlib.Path(sys.argv[1], name)
    skda.load(path, make(model).model).partial_fit(data[3:]).save(path)
"""


def python(code, *arguments):
    return subprocess.run([sys.executable, "-c", code, *map(str, arguments)], cwd=HERE, check=False)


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
    assert abs(est.partial_fit(data[3:]).state_ - data[-1]).max() < 1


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
    xr.testing.assert_identical(
        est.partial_fit(data[3:]).analysis_, make(model).fit(data).analysis_
    )


@every_estimator
def test_every_estimator_pickles(make):
    model, data = small_run()
    est = make(model).fit(data[:3])
    twin = pickle.loads(pickle.dumps(est))
    xr.testing.assert_identical(
        twin.partial_fit(data[3]).analysis_, est.partial_fit(data[3]).analysis_
    )
