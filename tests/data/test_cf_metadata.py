"""Valid ranges, packing, radians, vertical coordinates and staggered grids, as CF defines them."""

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import skda

SHIFT = np.linspace(-1, 1, 10)


def offline(name, noise=0.1, sensor=skda.Stations, **options):
    model = skda.StateSpaceModel(None, {name: sensor(noise_std=noise)}, None)
    return skda.EnsembleKalmanFilter(model, **options)


def is_observed(data):
    model = skda.StateSpaceModel(
        skda.Map(lambda x, p: x, 1.0), skda.Sensor(noise_std=1e3), skda.Gaussian([0.0], std=1.0)
    )
    return skda.KalmanFilter(model).fit(data).analysis_["n_observed"].values == 1


@pytest.mark.parametrize("decodes", [True, False])
@pytest.mark.parametrize(
    ("stored", "attrs"),
    [
        (np.float32([-0.1, 0.1, 0.11, -999]), {"valid_range": np.float32([-0.1, 0.1])}),
        (np.float64([-1, 0, 1, 2]), {"valid_min": 0.0}),
        (np.int16([0, 100, 101, 7]), {"valid_max": np.int16(100)}),
        *(
            (
                np.int16([-301, -300, 4500, 4501]),
                {
                    "scale_factor": scale,
                    "add_offset": 273.15,
                    "valid_range": np.int16([-300, 4500]),
                },
            )
            for scale in (np.float32(0.01), -0.01)
        ),
        (np.int8([0, 1, -6, -5]), {"_Unsigned": "true", "valid_range": np.int8([1, -6])}),
    ],
)
def test_a_valid_range_masks_what_netcdf_masks(stored, attrs, decodes, tmp_path):
    xr.Dataset({"y": ("time", stored, attrs)}).to_netcdf(tmp_path / "y.nc")
    with netCDF4.Dataset(tmp_path / "y.nc") as file:
        expected = ~np.ma.getmaskarray(file["y"][:])
    found = is_observed(xr.load_dataset(tmp_path / "y.nc", mask_and_scale=decodes))
    assert (found == expected).all() and not expected.all()


def test_a_range_in_floats_beside_packed_integers_is_for_the_unpacked_values():
    attrs = {"scale_factor": 0.01, "add_offset": 273.0, "valid_range": [270.0, 280.0]}
    data = xr.decode_cf(xr.Dataset({"y": ("time", np.int16([-400, 0, 700, 701]), attrs)}))
    assert is_observed(data).tolist() == [False, True, True, False]
    assert skda.metrics.rmse(xr.full_like(data["y"], 273.0), data["y"]) == pytest.approx(3.5)


def test_a_packed_range_that_has_lost_its_packing_is_refused():
    data = xr.DataArray([280.0], dims="time", attrs={"valid_range": np.int16([-127, 127])})
    with pytest.raises(ValueError, match="lost the encoding"):
        is_observed(data)


@pytest.mark.parametrize("is_lazy", [False, True])
@pytest.mark.parametrize(("seen", "fits"), [(285.5, True), (289.0, False)])
def test_a_file_can_hold_any_analysis(seen, fits, is_lazy, tmp_path):
    values = 285 + SHIFT[:, None] + np.zeros(3)
    values[:, 2] = 286.4
    attrs = {"valid_range": np.int16([-25000, 25000])}
    packing = {"dtype": "int16", "scale_factor": 5e-5, "add_offset": 285.0, "_FillValue": -32767}
    members = xr.Dataset({"t": (("member", "x"), values, attrs)}, {"x": range(3)})
    members.to_netcdf(tmp_path / "in.nc", encoding={"t": packing})
    with xr.open_dataset(tmp_path / "in.nc", chunks={} if is_lazy else None) as read:
        est = offline("t", 2 - 1.9 * fits, localization_radius=None)
        analysis = est.analyze(read, pd.DataFrame({"x": 0.0, "t": seen + np.arange(50) / 1e6}))
        analysis.to_netcdf(tmp_path / "out.nc")
        assert "valid_range" in read["t"].attrs and "scale_factor" in read["t"].encoding
        with netCDF4.Dataset(tmp_path / "out.nc") as file:
            assert (file["t"].dtype == "int16") == (fits and not is_lazy)
            assert_allclose(file["t"][:].filled(np.nan), analysis["t"], atol=1e-4)
        assert_allclose(analysis["t"].mean("member"), [seen, seen, np.nan], atol=0.7)


@pytest.mark.parametrize("is_mesh", [False, True])
@pytest.mark.parametrize("radius", [300, {"horizontal": None, "lon": 2.5}])
def test_radians_are_not_degrees(is_mesh, radius):
    def analysis(unit, units):
        axes = {"lat": np.arange(40.0, 46), "lon": np.arange(-3.0, 4)}
        coords = {name: (name, unit * axis, {"units": units}) for name, axis in axes.items()}
        members = xr.DataArray(SHIFT, dims="member") * xr.DataArray(np.ones((6, 7)), coords, axes)
        if is_mesh:
            members = members.stack(cell=axes).reset_index("cell")
        reach = radius if radius == 300 else {**radius, "lon": unit * radius["lon"]}
        station = pd.DataFrame({"lat": [42.3], "lon": [359.4], "t": [1.0]})
        return offline("t", localization_radius=reach).analyze(members, station).values

    assert_allclose(analysis(np.pi / 180, "radian"), analysis(1, "degrees"), atol=1e-9)


@pytest.mark.parametrize("is_mesh", [False, True])
def test_axes_in_different_units_are_measured_in_the_largest(is_mesh):
    def analysis(unit, units):
        coords = {
            "x": ("x", np.arange(5.0), {"units": "km"}),
            "y": ("y", unit * np.arange(4.0), {"units": units}),
        }
        members = xr.DataArray(SHIFT, dims="member") * xr.DataArray(np.ones((5, 4)), coords, coords)
        if is_mesh:
            members = members.stack(cell=["x", "y"]).reset_index("cell")
        station = pd.DataFrame({"x": [1.2], "y": [1.3 * unit], "t": [1.0]})
        return offline("t", localization_radius=2.5).analyze(members, station).values

    assert_allclose(analysis(1000, "m"), analysis(1, "km"), atol=1e-9)


@pytest.mark.parametrize(
    ("levels", "attrs", "lowest"),
    [
        ([0.01, 0.5, 0.99], {"standard_name": "atmosphere_sigma_coordinate"}, 2),
        ([0.01, 0.5, 0.99], {"positive": "down", "units": "1"}, 2),
        ([1, 70, 137], {"standard_name": "atmosphere_hybrid_sigma_pressure_coordinate"}, 2),
        ([1, 50, 99], {"units": "kPa", "positive": "down"}, 2),
        ([-0.99, -0.5, -0.01], {"standard_name": "ocean_s_coordinate_g2", "positive": "up"}, 2),
        ([1, 70, 137], {"standard_name": "model_level_number", "positive": "up"}, 0),
        ([1, 70, 137], {"long_name": "model_level_number"}, 2),
        ([1, 36, 72], {"standard_name": "model_layers", "positive": "down"}, 2),
        ([0.1, 0.5, 0.9], {"units": "m", "positive": "down"}, 0),
        ([5, 500, 1000], {"units": "dbar", "positive": "down"}, 0),
    ],
)
def test_the_surface_is_where_the_levels_say(levels, attrs, lowest):
    column = (("member", "lev"), SHIFT[:, None] * np.ones(3))
    members = xr.Dataset({"t": column, "skin": ("member", SHIFT)}, {"lev": ("lev", levels, attrs)})
    radius = {"horizontal": None, "lev": np.ptp(levels) / 3}
    est = offline("skin", sensor=skda.Sensor, localization_radius=radius)
    moved = abs(est.analyze(members, {"skin": 1.0}) - members)["t"].max("member") > 0
    assert np.flatnonzero(moved).tolist() == [lowest]


def test_variables_share_a_radius_whatever_the_units_of_their_depths():
    def analysis(unit, units):
        column = SHIFT[:, None] * np.ones(3)
        depths = {
            "depth": ("depth", [0.0, 50, 100], {"units": "m"}),
            "depth_w": ("depth_w", unit * np.array([25.0, 75, 125]), {"units": units}),
        }
        fields = {"t": (("member", "depth"), column), "w": (("member", "depth_w"), column)}
        est = offline("t", localization_radius={"horizontal": None, "depth": 60})
        return est.analyze(xr.Dataset(fields, depths), pd.DataFrame({"depth": [50.0], "t": [1.0]}))

    assert_allclose(analysis(100, "cm")["w"], analysis(1, "m")["w"])


def staggered(where):
    j, i = np.mgrid[:4, :6] * 1.0
    east, north, yx = {"units": "degrees_east"}, {"units": "degrees_north"}, ("y", "x")
    coords = {f"lon_{k}": (yx, i + shift, east) for k, shift in (("t", 0), ("u", 0.5))}
    coords |= {f"lat_{k}": (yx, j, north) for k in "tu"}
    fields = {k: (("member", *yx), coords[f"lon_{k}"][1] + SHIFT[:, None, None]) for k in "tu"}
    members = xr.Dataset(fields, coords)
    for name in "tu" if where else "":
        getattr(members[name], where)["coordinates"] = f"lon_{name} lat_{name}"
    return members


@pytest.mark.parametrize("where", ["attrs", "encoding", "result"])
def test_a_variable_lies_at_its_own_coordinates(where):
    members = staggered("attrs" if where == "result" else where)
    station = pd.DataFrame({"lon": [2.5], "lat": [1.0], "u": [3.5]})
    est = offline("u", 1e-3, localization_radius=70)
    if where == "result":
        model = est.model.set_params(initial=members)
        members = skda.EnsembleKalmanFilter(model).fit(station.assign(u=np.nan)).ensemble_
    change = (est.analyze(members, station) - members).mean("member")
    assert change["u"][1, 2] == pytest.approx(1, abs=0.01)
    assert np.argwhere(abs(change["u"].values) > 1e-9).tolist() == [[1, 2]]
    assert np.argwhere(abs(change["t"].values) > 1e-9).tolist() == [[1, 2], [1, 3]]


def test_stations_are_refused_where_a_variable_has_two_places():
    with pytest.raises(ValueError, match="'coordinates'"):
        offline("u").analyze(
            staggered(None), pd.DataFrame({"lon": [2.5], "lat": [1.0], "u": [3.5]})
        )


@pytest.mark.parametrize(
    "attrs", [{"valid_range": "0 to 1"}, {"valid_range": 1}, {"valid_max": "1"}]
)
def test_a_malformed_range_masks_nothing(attrs):
    assert is_observed(xr.DataArray([5.0], dims="time", attrs=attrs)).all()
