"""One update of an ensemble that comes from elsewhere, in memory and through Dask."""

import os
from functools import partial

import dask.array
import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from grids import EXACT, basin, expected_analysis, offline, scattered, sea, smooth
from hypothesis import given
from hypothesis import strategies as hs
from numpy.testing import assert_allclose, assert_array_equal

import skda

RADIUS = {"horizontal": 1500, "depth": 100}
MAKERS = {
    "letkf": skda.EnsembleKalmanFilter,
    "perturbed": partial(skda.EnsembleKalmanFilter, method="perturbed"),
    "score": skda.EnsembleScoreFilter,
}
every_kind = pytest.mark.parametrize("make", MAKERS.values(), ids=MAKERS)
both_sizes = pytest.mark.parametrize("size", [(4, 9), (8, 14)], ids=["small", "by column"])
BUOYS = pd.DataFrame({"lat": [55.0, 57], "lon": [-150.0, 207], "depth": [5.0, 20], "temp": 0.5})


def analyser(make=skda.EnsembleKalmanFilter, sensor=None, **settings):
    model = offline(None, {"temp": sensor or skda.Stations(noise_std=0.3)})
    return make(model, **{"localization_radius": RADIUS, "random_state": 0, **settings})


def test_one_value_does_not_reshuffle_the_members_of_a_fitted_filter():
    members = xr.DataArray(smooth((40, 100)), {"x": np.arange(100.0)}, ("member", "x"))
    for make in MAKERS.values():
        est = make(offline(members), localization_radius=5, **EXACT).fit(members[0, :1])
        assert_allclose(est.ensemble_[:, 5:], members[:, 5:], atol=1e-12)


@every_kind
@both_sizes
@pytest.mark.parametrize("inflation", [1.1, "auto"])
def test_members_keep_their_identity_and_what_is_out_of_reach_its_bits(make, size, inflation):
    members = sea(*size, n_members=30).astype("float32")
    before, est = (
        members.copy(deep=True),
        analyser(make, skda.Stations(noise_std=1), inflation=inflation),
    )
    found = est.analyze(members, BUOYS)
    xr.testing.assert_identical(members, before)
    assert not hasattr(est, "state_")
    for far in ({"lon": slice(3)}, {"depth": [3]}):
        xr.testing.assert_identical(found["temp"].isel(far), members["temp"].isel(far))
    near = {"depth": 0, "lat": -1, "lon": -2}
    new, old = found["temp"].isel(near), members["temp"].isel(near)
    assert np.corrcoef(new, old)[0, 1] > 0.4 and new.std() < old.std()


@pytest.mark.parametrize("make", [MAKERS["letkf"], MAKERS["score"]])
def test_members_are_not_mixed_though_the_data_reaches_every_cell(make):
    members, truth = basin(4, 9, n_members=30), basin(4, 9, seed=1).isel(member=0, drop=True)
    y = truth.where(scattered(members).notnull()).rename(None)
    est = make(offline(members), localization_radius=None, **EXACT)
    assert_allclose(est.analyze(members, y), expected_analysis(members, y, 0.3, np.inf), atol=1e-6)


@pytest.mark.parametrize("store", ["netcdf", "zarr"])
@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_files_come_back_with_all_that_they_held(store, tmp_path):
    members = sea().drop_vars("member").expand_dims(time=pd.to_datetime(["2024-01-01"]))
    members = members.transpose("time", "lon", "member", ...).assign_attrs(title="restart")
    members["steps"], members["floor"] = ("member", np.arange(10)), ("lat", np.arange(8.0))
    packed = {"dtype": "int16", "scale_factor": 0.001, "_FillValue": -32767}
    getattr(members, f"to_{store}")(tmp_path / "in", encoding={"temp": packed})
    engine = {"engine": "zarr", "chunks": {}} if store == "zarr" else {}
    with xr.open_dataset(tmp_path / "in", **engine) as read:
        getattr(analyser().analyze(read, BUOYS), f"to_{store}")(tmp_path / "out")
        expected = analyser().analyze(sea(), BUOYS)
        with xr.open_dataset(tmp_path / "out", **engine) as found:
            xr.testing.assert_identical(found.drop_vars(expected), read.drop_vars(expected))
            # Lazy values are not known yet, and so might overflow the packing.
            assert (found["temp"].encoding["dtype"] == "int16") == (store == "netcdf")
            assert found["temp"].units == "K"
            assert found["temp"].dims == members["temp"].dims
            temp = found["temp"][0].transpose(*expected["temp"].dims)
            assert_allclose(temp, expected["temp"], atol=0.005)


@pytest.mark.parametrize("convert", [np.asarray, torch.from_numpy, dask.array.from_array])
def test_bare_arrays_keep_their_type(convert):
    members = basin()
    y, given = scattered(members), convert(members.values)
    est = skda.EnsembleKalmanFilter(offline(members), localization_radius=1500, **EXACT)
    found = est.analyze(given, y)
    assert type(found) is type(given)
    assert_allclose(found, expected_analysis(members, y, 0.3, 1500), atol=1e-6)


@given(
    hs.sampled_from(list(MAKERS)),
    hs.sampled_from([RADIUS, "auto", None]),
    hs.fixed_dictionaries(
        {
            "member": hs.sampled_from([4, 10]),
            "depth": hs.integers(2, 4),
            "lat": hs.integers(3, 8),
            "lon": hs.integers(5, 14),
        }
    ),
)
def test_any_chunks_give_the_result_in_memory(name, radius, chunks):
    members, est = sea(), analyser(MAKERS[name], localization_radius=radius)
    est.model.set_params(bounds={"temp": (-1, None)})
    with dask.config.set(scheduler=pytest.fail):
        lazy = est.analyze(members.chunk(chunks), BUOYS)
    assert lazy.chunks == members.chunk(chunks).chunks
    xr.testing.assert_allclose(lazy.compute(), est.analyze(members, BUOYS), atol=1e-6)


@both_sizes
def test_a_nonlinear_sensor_goes_chunk_by_chunk_too(size):
    members = basin(*size)
    sensor = skda.Sensor(lambda x, p: torch.atan(x), noise_std=0.2, pointwise=True)
    y, est = np.arctan(scattered(members)), analyser(skda.EnsembleScoreFilter, sensor)
    eager = est.analyze(members, y)
    xr.testing.assert_allclose(est.analyze(members.chunk(lon=4), y).compute(), eager, atol=1e-6)
    assert abs(np.arctan(eager.mean("member")) - y).mean() < 0.25


def test_a_lazy_ensemble_too_large_for_a_sensor_of_the_whole_state_is_refused():
    members = xr.DataArray(dask.array.zeros((30, 1_000_000)), dims=("member", "x"))
    est = analyser(sensor=skda.Sensor(lambda x, p: x.mean(), noise_std=1), localization_radius=5)
    with pytest.raises(ValueError, match="whole ensemble"):
        est.analyze(members, [0.0])


@both_sizes
@pytest.mark.parametrize("lazily", [False, True])
def test_a_member_with_no_values_is_left_out(size, lazily):
    members = basin(*size)
    members[3] = np.nan
    with pytest.warns(skda.FilterWarning, match=r"members at \[3\]"):
        found = analyser().analyze(members.chunk(lon=5) if lazily else members, BUOYS).compute()
    assert found[3].isnull().all()
    others = analyser().analyze(members.drop_isel(member=3), BUOYS)
    xr.testing.assert_allclose(found.drop_isel(member=3), others)


@both_sizes
def test_variables_with_no_place_are_updated_as_parameters(size):
    members = sea(*size, n_members=30)
    members["mixing"] = 2 * members["temp"].isel(depth=0, lat=-1, lon=-2, drop=True)
    place = {name: members[name].values[[k]] for name, k in (("lat", -1), ("lon", -2))}
    est = analyser(sensor=skda.Stations(noise_std=0.01), inflation=1.0)
    found = est.analyze(members, pd.DataFrame({**place, "depth": 0.0, "temp": 0.4}))
    assert found["mixing"].mean() == pytest.approx(0.8, abs=0.02)
    assert 0.02 <= found["mixing"].std() < 0.03  # each node's copy feels the value through a taper


@both_sizes
def test_wild_values_warn_or_are_set_aside(size):
    members, wild = basin(*size), BUOYS.assign(temp=[0.5, 280.0])
    with pytest.warns(skda.FilterWarning, match="Check the units"):
        analyser().analyze(members, wild)
    with pytest.warns(skda.FilterWarning, match="1 of 2 values"):
        found = analyser(outlier_threshold=5, **EXACT).analyze(members, wild)
    assert_allclose(found, analyser(**EXACT).analyze(members, wild[:1]), atol=1e-9)


@both_sizes
def test_no_data_changes_nothing(size):
    members = basin(*size)
    assert_array_equal(analyser().analyze(members, BUOYS.assign(temp=np.nan)), members)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda e: e.rename(member="run"), "one called 'member'"),
        (lambda e: e.assign_attrs(scale_factor=0.1), "decode_cf"),
        (lambda e: e.where(e["member"] == "run 0"), "Only one member"),
        (lambda e: e.drop_vars("lat"), "lat"),
    ],
)
def test_bad_ensembles_are_refused(change, message):
    with pytest.raises(ValueError, match=message):
        analyser().analyze(change(basin()), BUOYS)


def test_filters_that_cannot_keep_members_say_so():
    with pytest.raises(ValueError, match="new members"):
        analyser(skda.EnsembleScoreFilter, prior_score="samples").analyze(basin(), BUOYS)
    with pytest.raises(ValueError, match="call EnsembleKalmanFilter"):
        analyser(skda.AugmentedEnKF).analyze(basin(), BUOYS)


@pytest.mark.slow
@pytest.mark.xdist_group("scaling")
@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_from_zarr_to_zarr_on_workers_of_which_one_is_lost(client, tmp_path):
    members, armed = basin(100, 120, 8).drop_vars("member"), tmp_path / "armed"
    members.chunk(lat=25, lon=40).to_dataset().to_zarr(tmp_path / "in")
    table = scattered(members, 0.01).to_dataframe("temp").dropna()
    est = analyser(sensor=skda.Stations(noise_std=1.0))

    def crash_once(chunk):
        try:
            armed.unlink()
        except FileNotFoundError:
            return chunk
        os._exit(1)

    armed.touch()
    lazy = est.analyze(xr.open_zarr(tmp_path / "in")["temp"], table)
    lazy = lazy.copy(data=lazy.data.map_blocks(crash_once, meta=lazy.data._meta))
    client.compute(lazy.to_zarr(tmp_path / "out", compute=False)).result()
    assert not armed.exists()
    assert_allclose(xr.open_zarr(tmp_path / "out")["temp"], est.analyze(members, table), atol=1e-6)


@pytest.mark.slow
@pytest.mark.xdist_group("scaling")
def test_a_persisted_ensemble_and_one_joined_from_members_are_analysed_on_workers(client):
    members = basin()
    joined = xr.concat([member.chunk(lon=5) for member in members], "member")
    for lazy in (joined, client.persist(joined)):
        found = client.compute(analyser().analyze(lazy, BUOYS)).result()
        assert_allclose(found, analyser().analyze(members, BUOYS), atol=1e-6)


def test_a_packed_dataset_that_was_read_undecoded_is_refused_as_such():
    packed = xr.DataArray(np.eye(3, dtype="i2"), dims=("member", "x"), attrs={"scale_factor": 0.1})
    model = skda.StateSpaceModel(None, {"temp": skda.Sensor(noise_std=1.0)}, None)
    with pytest.raises(ValueError, match="decode_cf"):
        skda.EnsembleKalmanFilter(model).analyze(packed.to_dataset(name="temp"), np.zeros(3))
