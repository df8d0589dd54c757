"""Labels and units count in the forms in which files and other libraries hand them over."""

import io
from collections import namedtuple

import netCDF4
import numpy as np
import pandas as pd
import pint
import polars as pl
import pytest
import scipy.stats as st
import xarray as xr
from numpy.testing import assert_allclose

import skda

IDS, SHUFFLE = [101, 205, 310], [2, 0, 1]
MEAN = pd.Series([1.0, 2, 3], pd.Index(IDS, name="gauge"))
TRANSITION = np.array([[0.9, 0.1, 0], [0, 0.7, 0.2], [0.05, 0, 0.5]])
READERS = {
    "with index": lambda text: pd.read_csv(io.StringIO(text), index_col=0),
    "pandas": lambda text: pd.read_csv(io.StringIO(text)),
    "polars": lambda text: pl.read_csv(io.StringIO(text)),
}


def kalman(step=None, mean=MEAN, sensors=None, **options):
    dynamics = step and skda.Map(step, dt=1)
    sensors = sensors or skda.Sensor(noise_std=1.0)
    return skda.KalmanFilter(
        skda.StateSpaceModel(dynamics, sensors, skda.Gaussian(mean, std=1.0), **options)
    )


def one_step(step, value, mean=MEAN):
    nothing = np.full((2, *mean.shape), np.nan)
    return kalman(step, mean, params={"v": value}).fit(nothing).state_.values


def transition(x, p):
    return p["v"] @ x


@pytest.mark.parametrize("read", READERS.values(), ids=READERS)
def test_numbers_in_the_header_of_a_csv_file_are_labels(read):
    matrix = pd.DataFrame(TRANSITION, IDS, IDS).iloc[SHUFFLE, SHUFFLE]
    assert_allclose(one_step(transition, read(matrix.to_csv())), TRANSITION @ MEAN)
    table = pd.DataFrame({310: 30.0, 101: 10.0, 205: 20.0}, pd.Index([0, 1], name="time"))
    covariate = skda.Covariate(read(table.to_csv()))
    assert_allclose(one_step(lambda x, p: x + p["v"], covariate), 11 * MEAN)
    assert_allclose(kalman().fit(read(table[:1].to_csv())).state_, 11 * MEAN / 2)


def test_numbers_in_a_header_name_series():
    sensors = skda.Sensor(noise_std=MEAN)
    est = kalman(lambda x, p: x, 0.0, sensors, independent="gauge")
    est.fit(READERS["with index"]("time,310,101\n0,1,1\n"))
    assert_allclose(est.state_.sel(gauge=["101", "310"]).squeeze(), [1 / 2, 1 / 10])
    est.fit(pd.DataFrame({"time": [0], 310: 1.0})).partial_fit(
        {"time": 1, "gauge": ["101"], "y": [1]}
    )
    assert_allclose(est.state_.sel(gauge=[101, 310]).squeeze(), [1 / 2, 1 / 10])


def test_the_saved_index_of_an_ensemble_is_no_variable():
    members = pd.DataFrame(np.random.default_rng(0).normal(size=(5, 2)), columns=["a", "b"])
    model = skda.StateSpaceModel(
        None, skda.Sensor(noise_std=1.0), READERS["pandas"](members.to_csv())
    )
    assert_allclose(skda.KalmanFilter(model).fit([[np.nan] * 2]).state_, members.mean())


def test_analyze_passes_over_a_column_that_only_the_dynamics_read():
    model = kalman(lambda x, p: x + p["dose"], inputs=["dose"]).model
    members = xr.DataArray([[-1.0] * 3, [0] * 3, [1] * 3], {"gauge": IDS}, ("member", "gauge"))
    est = skda.EnsembleKalmanFilter(model, inflation=1.0, localization_radius=None)
    found = est.analyze(members, pd.DataFrame({205: [2.0], "dose": 9.0}))
    assert_allclose(found.mean("member"), 1)


def test_labels_may_be_bytes():
    data = xr.DataArray([[4.0, 2.0]], {"time": [0], "site": [b"south", b"north"]})
    assert_allclose(kalman(mean=pd.Series(0.0, ["north", "south"])).fit(data).state_, [1, 2])


@pytest.mark.parametrize("labels", [IDS, [0.5, 1.5, 4.0], [1, 2, 3]])
@pytest.mark.parametrize("dims", [("gauge", "gauge2"), ("to", "from")])
def test_both_axes_of_a_matrix_follow_numeric_labels(dims, labels):
    matrix = xr.DataArray(TRANSITION, dict.fromkeys(dims, labels))[SHUFFLE, SHUFFLE]
    mean = xr.DataArray(MEAN.values, {"gauge": labels})
    assert_allclose(one_step(transition, matrix, mean), TRANSITION @ MEAN)


def test_an_axis_that_only_counts_is_not_the_states():
    mean = xr.DataArray(np.zeros(3), {"level": [3, 2, 1]})
    by_month = xr.DataArray([4.0, 5, 6], {"month": [1, 2, 3]})
    assert_allclose(one_step(lambda x, p: p["v"], by_month, mean), by_month)
    with pytest.raises(ValueError, match="could also just number"):
        one_step(transition, xr.DataArray(TRANSITION, {"row": [1, 2, 3], "level": [1, 2, 3]}), mean)


@pytest.mark.skipif(not hasattr(st, "Normal"), reason="scipy has it from 1.15")
def test_the_arguments_of_scipys_newer_classes_go_by_label():
    prior = st.Normal(mu=MEAN.iloc[SHUFFLE], sigma=1e-6)
    model = kalman(lambda x, p: p["v"], params={"v": prior}).model
    assert_allclose(model.simulate([0, 1], random_state=0)["truth"][1], MEAN, atol=1e-4)


def test_a_parameter_may_be_a_dict_by_label():
    assert_allclose(one_step(lambda x, p: p["v"], {310: 3.0, 101: 1.0, 205: 2.0}), MEAN)


def test_outputs_in_another_order_than_the_rows_of_their_matrix_are_refused():
    rows = xr.DataArray([[1.0, 0, 0], [0, 1, 0]], {"station": ["b", "a"], "gauge": IDS})
    est = kalman(sensors=skda.Sensor(transition, noise_std=1.0), params={"v": rows})
    data = xr.DataArray([[3.0, 0]], {"time": [0], "station": ["b", "a"]})
    assert_allclose(est.fit(data).state_, [2, 1, 3])
    with pytest.raises(ValueError, match="another order than the parameter 'v'"):
        est.fit(data.sortby("station"))


def test_noise_by_station_does_not_go_by_the_rows_of_a_table():
    line = xr.DataArray(np.zeros(2), {"x": [0.0, 1]})
    est = kalman(mean=line, sensors={"b": skda.Stations(noise_std={"A": 0.1, "B": 1.0})})
    with pytest.raises(ValueError, match="name a column as noise_std"):
        est.fit(pd.DataFrame({"time": 0, "station": ["B", "A"], "x": [1.0, 0], "b": 1.0}))


def test_stations_may_be_declared_in_a_table():
    line = xr.DataArray(np.zeros(2), {"x": [0.0, 1]})
    stations = skda.Stations(noise_std=1.0, coords=pd.DataFrame({"x": [1.0, 0]}, ["B", "A"]))
    data = xr.DataArray([[2.0, 4]], {"time": [0], "station": ["A", "B"]})
    assert_allclose(kalman(mean=line, sensors=stations).fit(data).state_, [1, 2])


def test_a_label_may_have_the_name_of_the_error():
    values = pd.Series(2.0, ["n", "e", "s"])
    est = kalman(mean=0 * values, sensors={"y": skda.Sensor(noise_std="e")})
    assert_allclose(est.fit({"time": 0, "y": values, "e": values / 2}).state_, 1)


METRES = xr.DataArray([0.0, 0], {"site": ["n", "s"]}, attrs={"units": "m"})
READINGS = xr.DataArray(
    [[300.0, 0], [300, 0]], {"time": [0, 1], "site": ["s", "n"]}, name="y", attrs={"units": "cm"}
)
LISTS = {
    "arrays": list(READINGS),
    "arrays with no time": list(READINGS.drop_vars("time")),
    "blocks": [READINGS[:1], (READINGS[1:, ::-1] / 100).assign_attrs(units="m")],
    "datasets": [row.to_dataset() for row in READINGS],
    "series": [row for _, row in (READINGS / 100).to_pandas().iterrows()],
    "series of one name": [pd.Series({"s": 3.0, "n": 0.0}, name="y")] * 2,
    "named tuples": [namedtuple("Row", ["s", "n"])(3.0, 0.0)] * 2,
    "variable": READINGS[:, ::-1].variable,
}


@pytest.mark.parametrize("form", LISTS)
def test_listed_rows_keep_their_labels_and_units(form):
    for data in (LISTS[form], {"y": LISTS[form]}):
        assert_allclose(kalman(lambda x, p: x, METRES).fit(data).state_, [0, 2], atol=1e-12)


def test_rows_whose_labels_name_nothing_are_vectors_for_a_state_with_none():
    table, est = READINGS.to_pandas(), kalman(lambda x, p: x, np.zeros(2))
    rows = list(table.itertuples(index=False))
    for listed in (rows, [row for _, row in table.iterrows()]):
        assert_allclose(est.fit(listed).state_, [200, 0], atol=1e-12)
    assert_allclose(est.fit(rows[0]).partial_fit(rows[1]).state_, [200, 0], atol=1e-12)


def test_listed_numbers_are_one_row_unless_their_times_differ():
    est = kalman(lambda x, p: x, METRES).fit(list(READINGS[0, ::-1] / 100))
    assert_allclose(est.state_, [0, 1.5], atol=1e-12)
    est = kalman(lambda x, p: x, METRES[1:]).fit(list(READINGS[:, 0].assign_coords(time=[3, 7])))
    assert_allclose(est.analysis_["state"].sel(time=[3, 7])[:, 0], [1.5, 2])


def test_a_netcdf_variable_keeps_its_units(tmp_path):
    READINGS[:, ::-1].to_netcdf(tmp_path / "y.nc")
    with netCDF4.Dataset(tmp_path / "y.nc") as file:
        assert_allclose(kalman(lambda x, p: x, METRES).fit(file["y"]).state_, [0, 2], atol=1e-12)


def with_units(table, units):
    table.attrs["units"] = units
    return table


TIMES = pd.Index([0, 1], name="time")
TABLES = {
    "series": with_units(pd.Series(300.0, TIMES), "cm"),
    "by column": with_units(pd.DataFrame({"h": 300.0}, TIMES), {"h": "cm"}),
    "quantities": pd.DataFrame({"h": pd.Series([pint.Quantity(300, "cm")] * 2, TIMES, object)}),
    "column": pd.DataFrame({"value": [300.0, 3], "unit": ["cm", "m"]}, TIMES),
    "melted": pl.DataFrame(
        {
            "time": [0, 1, 1],
            "variable": list("hhq"),
            "value": [3.0, 300, 9],
            "units": ["m", "cm", "K"],
        }
    ),
}


@pytest.mark.parametrize("form", TABLES)
def test_tables_declare_units(form):
    est = kalman(lambda x, p: x, METRES[:1], {"h": skda.Sensor(noise_std=1.0)})
    assert_allclose(est.fit(TABLES[form]).state_, 2)


@pytest.mark.parametrize(
    "length", [pint.Quantity(1500, "m"), xr.DataArray(1500.0, attrs={"units": "m"})]
)
def test_a_length_scale_is_converted(length):
    line = xr.DataArray(np.zeros(3), {"x": ("x", [0.0, 1, 2], {"units": "km"})})

    def analysis(length):
        cov = skda.SpatialCovariance(1.0, length)
        est = kalman(mean=line).set_params(model__initial=skda.Gaussian(line, cov=cov))
        return est.fit([[1.0, np.nan, np.nan]]).state_

    assert_allclose(analysis(length), analysis(1.5))


def test_degrees_may_count_west_and_south():
    grid = xr.DataArray(np.zeros((2, 2)), {"lat": [-1.0, 1], "lon": [-2.0, 2]})
    place = {"lat": ("s", [1.0], {"units": "degrees_S"}), "lon": ("s", [2.0], {"units": "degW"})}
    data = xr.DataArray([[2.0]], {"time": [0], **place}, ("time", "s"))
    est = kalman(mean=grid, sensors=skda.Stations(noise_std=1.0))
    assert_allclose(est.fit(data).state_, [[1, 0], [0, 0]], atol=1e-12)


def test_metrics_match_cells_by_latitude_and_longitude():
    north, east = np.indices((2, 3))
    coords = {"lat": (("y", "x"), north + 0.1 * east), "lon": (("y", "x"), east + 0.1 * north)}
    field = xr.DataArray(np.arange(6.0).reshape(2, 3), coords, ("y", "x"))
    for truth in (field[::-1].T, field[:, ::-1].rename(lat="latitude", lon="longitude")):
        assert skda.metrics.rmse(field, truth + 1).item() == pytest.approx(1)


def test_load_notices_the_columns_and_the_units_of_a_covariate(tmp_path):
    def driven(values):
        params = {"v": skda.Covariate(values)}
        return kalman(lambda x, p: x + p["v"][0] - p["v"][1], [0.0], params=params)

    coords = {"time": [0, 1, 2], "flux": ["rain", "evaporation"]}
    fluxes = xr.DataArray([[3.0, 1]] * 3, coords, attrs={"units": "mm"})
    driven(fluxes[:2]).fit([0.0]).save(tmp_path / "run")
    assert skda.load(tmp_path / "run", driven(fluxes).model).forecast([2])["state"].item() == 4
    for changed in (fluxes[:, ::-1], (fluxes / 1000).assign_attrs(units="m")):
        with pytest.raises(ValueError, match="differs in params__v"):
            skda.load(tmp_path / "run", driven(changed).model)


@pytest.mark.parametrize("mean", [METRES.assign_attrs(units="cm"), METRES[::-1]])
def test_a_run_does_not_go_on_with_a_state_in_other_units_or_another_order(mean):
    est = kalman(lambda x, p: x, METRES).fit(READINGS[:1])
    with pytest.raises(ValueError, match="call fit to start again"):
        est.set_params(model__initial__mean=mean).partial_fit(READINGS[1:])
    est.set_params(model__initial__mean=METRES.assign_attrs(units="metres"))
    assert_allclose(est.partial_fit(READINGS[1:]).state_, [0, 2], atol=1e-12)
