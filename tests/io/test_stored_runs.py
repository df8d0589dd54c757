"""Checkpoints that earlier releases wrote open whole, and go on as those releases did."""

import inspect
import zipfile

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import BaseEstimator
from stored_runs import FIXTURES, results, resumed, runs, smoothed_with

import skda
from skda.io._archive import FORMAT_VERSION

pytestmark = pytest.mark.filterwarnings("ignore::skda.FilterWarning")
ARCHIVES = {int(path.stem[6:-4]): path for path in sorted(FIXTURES.glob("format*-all.zip"))}
# Another processor may round differently, and so resample other particles or train other weights.
ROUGH = {
    *("bootstrap", "auxiliary", "regularized", "rao-blackwell", "nested", "counts", "direct"),
    *("samples", "neural", "sda", "self-organizing", "prior"),
    # These were stored when replays came before a row, and drew other numbers.
    *("augmented", "united", "replays", "driven-replays"),
    # And these with noise that was not matched, and inflation that had no ceiling.
    *("sqrt", "perturbed", "letkf", "score", "diagonal", "stations"),
}


def stored_names(version):
    with zipfile.ZipFile(ARCHIVES[version]) as archive:
        return [name[:-5] for name in archive.namelist() if name.endswith(".skda")]


def unpacked(version, name, folder):
    with zipfile.ZipFile(ARCHIVES[version]) as archive:
        return archive.extract(name, folder)


def assert_goes_on_alike(name, found, path):
    for key, then in np.load(path).items():
        if then.dtype.kind != "f":
            assert name in ROUGH or np.array_equal(found[key], then), key
        elif name not in ROUGH:
            # Normal draws are made in single precision, and an SDE may choose other steps.
            tolerance = 2e-3 if name == "default-step" else 1e-4
            assert_allclose(found[key], then, rtol=tolerance, atol=tolerance, err_msg=key)
        elif key in ("state", "state_std"):
            # The stations leave a wide spread, of which that is a fifth.
            limit = 0.15 if name == "stations" else 0.05
            assert found[key].shape == then.shape and abs(found[key] - then).mean() < limit, key


@pytest.mark.parametrize(
    ("version", "name"), [(v, n) for v in ARCHIVES for n in stored_names(v) if n != "prior"]
)
def test_a_stored_run_opens_whole_and_goes_on(version, name, tmp_path):
    run = runs()[name]
    est = skda.load(unpacked(version, f"{name}.skda", tmp_path), run.model)
    assert type(est) is type(run.estimator)
    found = results(est)
    for key, then in np.load(unpacked(version, f"{name}-saved.npz", tmp_path)).items():
        assert_array_equal(found[key], then, err_msg=key)
    est.save(tmp_path / "again")
    for twin in (est, skda.load(tmp_path / "again", run.model)):
        then = unpacked(version, f"{name}-resumed.npz", tmp_path)
        assert_goes_on_alike(name, resumed(twin, run.after), then)


def test_totals_of_format_8_open_under_the_rule_that_they_were_run_with(tmp_path):
    run = runs()["accumulators"]
    model = run.model.set_params(accumulators={1: "row"})
    est = skda.load(unpacked(8, "accumulators.skda", tmp_path), model)
    after = run.after.reindex(time=[7, 8, 9, 10])  # the empty row restarts the total
    whole = skda.KalmanFilter(model).fit(xr.concat([run.before, after], "time"))
    found = est.partial_fit(after).analysis_
    for name in ("state", "state_std"):
        assert_allclose(found[name], whole.analysis_[name])


@pytest.mark.parametrize("version", ARCHIVES)
@pytest.mark.cpu_only
def test_a_stored_prior_smooths_as_it_did(version, tmp_path):
    prior = skda.load(unpacked(version, "prior.skda", tmp_path))
    then = unpacked(version, "prior-resumed.npz", tmp_path)
    assert_goes_on_alike("prior", smoothed_with(prior), then)


def test_every_estimator_that_saves_is_stored():
    public = [getattr(skda, name) for name in skda.__all__]
    saving = {c for c in public if isinstance(c, type) and issubclass(c, BaseEstimator)}
    saving = {c for c in saving if hasattr(c, "save")} - {skda.TrajectoryPrior}
    saving = {c for c in saving if not inspect.isabstract(c)}
    assert saving == {type(run.estimator) for run in runs().values()}


def test_the_present_format_has_its_archive():
    assert FORMAT_VERSION in ARCHIVES
