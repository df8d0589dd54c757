"""Tables whose rows each state their units, against closed forms."""

import numpy as np
import pandas as pd
import pint
import polars as pl
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from sklearn.model_selection import cross_val_score

import skda


def constant(units, noise_std="err"):
    return skda.StateSpaceModel(
        skda.Map(lambda x, p: x, dt=1),
        {"level": skda.Sensor(noise_std=noise_std)},
        skda.Gaussian(xr.DataArray(0.0, attrs={"units": units}), std=10.0),
    )


def dosed(units="mg", **settings):
    return skda.StateSpaceModel(
        skda.Map(lambda x, p: 0.5 * x + p["dose"], dt=1),
        {"level": skda.Sensor(noise_std=1.0)},
        skda.Gaussian([0.0]),
        inputs=["dose"],
        t0=0,
        units=units and {"dose": units},
        **settings,
    )


def error_rows(table, with_units):
    rows = table.melt(["time", "units"])
    return rows if with_units else rows.assign(units=rows["units"].where(rows["variable"] != "err"))


LAYOUTS = {
    "own column": lambda table: table,
    "named column": lambda table: table.rename(columns={"units": "level_unit"}),
    "capitals": lambda table: table.rename(columns={"units": "Units"}),
    "spaced": lambda table: table.rename(columns={"units": "Level Unit"}),
    "value_units": lambda table: table.rename(columns={"level": "value", "units": "value_units"}),
    "placeholders": lambda table: pd.concat(
        [table, pd.DataFrame({"time": [2, 3], "units": ["-", "ND"]})]
    ),
    "quantities": lambda table: table.drop(columns="units").assign(
        level=pd.Series(map(pint.Quantity, table["level"], table["units"]), dtype=object)
    ),
    "polars": lambda table: pl.DataFrame(table.to_dict("list")),
    "value": lambda table: table.rename(columns={"level": "value"}),
    "variable": lambda table: table.melt(["time", "units", "err"]),
    "error rows": lambda table: error_rows(table, True),
    "error rows with no units": lambda table: error_rows(table, False),
}
READINGS = {
    "mg/L": {"level": [2, 4000.0], "err": [0.5, 500], "units": ["mg/L", "ng/mL"]},
    "degC": {"level": [35.6, 4], "err": [0.9, 0.5], "units": ["degF", "degC"]},
}


@pytest.mark.parametrize("units", READINGS)
@pytest.mark.parametrize("layout", LAYOUTS)
def test_values_and_errors_are_converted_row_by_row(layout, units):
    table = pd.DataFrame({"time": [0, 1], **READINGS[units]})
    est = skda.KalmanFilter(constant(units)).fit(LAYOUTS[layout](table))
    variance = 1 / (1 / 100 + 2 / 0.25)  # 2 and 4, each to within 0.5
    assert_allclose(est.predict(return_std=True), [variance * 6 / 0.25, variance**0.5])


@pytest.mark.parametrize("is_long", [False, True])
@pytest.mark.parametrize("rows", [slice(None), slice(None, None, -1)])
def test_an_input_is_converted_to_the_models_units(rows, is_long):
    table = pd.DataFrame({"time": [1, 2], "dose": [500, 0.5], "units": ["mg", "g"]})
    readings = pd.DataFrame({"time": [3], "dose": [0.0], "level": [375.0]})
    table = pd.concat([table, readings.drop(columns="dose"), readings.drop(columns="level")])
    table = table.melt(["time", "units"]) if is_long else table
    est = skda.KalmanFilter(dosed()).fit(table[rows].reset_index(drop=True))
    assert_allclose(est.analysis_["state"].values.ravel(), [500, 750, 375])


def test_two_units_are_refused_only_while_the_models_are_unknown():
    both = pd.DataFrame(
        {"id": [0, 1], "time": 2, "dose": [500, 0.5], "dose_units": ["mg", "g"], "level": np.nan}
    )
    est = skda.KalmanFilter(dosed(None, independent="id"))
    with pytest.raises(ValueError, match=r"in both 'g' and 'mg'.*units={'dose': 'mg'}"):
        est.fit(both)
    est.fit(both.assign(time=1, dose=100.0, dose_units="mg")).partial_fit(both)
    assert_allclose(est.state_, 550)


DOSES = pd.DataFrame(
    {
        "time": [1, 2, 3, 4],
        "dose": [500, 0.5, 0, 0.5],
        "dose_units": ["mg", "g", "-", "g"],
        "level": [501, 750, 375, 686.5],
    }
)


def test_each_fold_reads_an_input_in_the_models_units():
    scores = cross_val_score(skda.KalmanFilter(dosed()), DOSES, cv=4, error_score="raise")
    clean = DOSES.drop(columns="dose_units").assign(dose=[500, 500, 0, 500])
    assert_allclose(scores, cross_val_score(skda.KalmanFilter(dosed(None)), clean, cv=4))
    assert scores.min() > -2


def _beside_another(table):
    return pd.concat([table.assign(id=name) for name in "ab"]).set_index(["time", "id"])


def _streamed(est, rows):
    for row in rows:
        est.partial_fit(row)
    return est


FEEDS = {
    "dicts": lambda est, table: _streamed(est, table.to_dict("records")),
    "tuples": lambda est, table: _streamed(est, table.itertuples(index=False)),
    "first row last": lambda est, table: _streamed(est, [table[1:], table[:1]]),
    "doses alone": lambda est, table: _streamed(
        est, table.drop(columns="level").to_dict("records")
    ),
    "doses alone, in a long table": lambda est, table: est.fit(
        table.drop(columns="level").rename(columns={"dose_units": "units"}).melt(["time", "units"])
    ),
    "bare, and then late": lambda est, table: _streamed(
        est, [table[:1].drop(columns="dose_units"), table[2:3].drop(columns="dose_units"), table]
    ),
    "Dataset": lambda est, table: est.set_params(model__independent="id").fit(
        _beside_another(table).to_xarray()
    ),
    "doses alone, by series": lambda est, table: _streamed(
        est.set_params(model__independent="id"),
        [
            _beside_another(own).reset_index()
            for own in (table[:2], table[2:].drop(columns="level"))
        ],
    ),
}


@pytest.mark.parametrize("feed", FEEDS)
def test_doses_count_in_the_models_units_however_they_come(feed):
    est = FEEDS[feed](skda.KalmanFilter(dosed()), DOSES.assign(level=np.nan))
    for own in np.atleast_2d(est.analysis_["state"].squeeze().T):
        assert_allclose(own, [500, 750, 375, 687.5])


def test_simulations_and_forecasts_convert_doses():
    model = dosed().set_params(initial=skda.Gaussian(0.0, std=1e-9))
    for times in (DOSES, DOSES.to_dict("list"), DOSES.to_dict("records")):
        assert_allclose(model.simulate(times)["truth"].values.ravel(), [500, 750, 375, 687.5])
    est = skda.KalmanFilter(model).fit(DOSES[:1])
    assert_allclose(est.forecast(DOSES[1:])["state"].values.ravel(), [750, 375, 687.5])


@pytest.mark.parametrize("key", ["level_units", "units"])
@pytest.mark.parametrize("is_labelled", [False, True])
def test_one_entry_of_a_dict_gives_the_units_of_all_values(key, is_labelled):
    data = {"time": [0, 1], "level": [200.0, 400.0]}
    data = {"level": pd.DataFrame(data).set_index("time")["level"]} if is_labelled else data
    est = skda.KalmanFilter(constant("m", 1.0)).fit({**data, key: "cm"})
    assert_allclose(est.state_, 6 / 2.01)


def test_an_operators_data_is_converted_to_the_models_units(tmp_path):
    model = constant("m", 100.0).set_params(
        sensors__level__operator=lambda x, p: 100 * x, units={"level": "cm"}
    )
    est = skda.KalmanFilter(model).fit({"time": [0, 1], "level": [2.0, 4.0], "units": "m"})
    assert_allclose(est.state_, 6 / 2.01)
    assert est.simulate([2])["level"].attrs["units"] == "cm"
    est.save(tmp_path / "level")
    with pytest.raises(ValueError, match="units"):
        skda.load(tmp_path / "level", model.set_params(units={"level": "mm"}))


@pytest.mark.parametrize(
    ("units", "message"),
    [({"level": "cm"}, "reads a state in 'm'"), ({"levle": "m"}, "keys among")],
)
def test_units_that_the_model_cannot_have_are_refused(units, message):
    with pytest.raises(ValueError, match=message):
        skda.KalmanFilter(constant("m", 1.0).set_params(units=units)).fit([[1.0]])


@pytest.mark.parametrize("sensor", ["a", "b"])
@pytest.mark.parametrize("mean", [0.0, [0.0]], ids=["sized by the data", "sized"])
def test_a_state_with_no_units_has_those_of_any_sensor_that_reads_it(mean, sensor):
    sensors = {name: skda.Sensor(noise_std=1.0) for name in "ab"}
    model = constant("").set_params(sensors=sensors, initial=skda.Gaussian(mean, std=10.0))
    table = pd.DataFrame({"time": [0, 1], sensor: [200, 4000], "units": ["cm", "mm"]})
    with pytest.raises(ValueError, match="in both 'cm' and 'mm'"):
        skda.KalmanFilter(model).fit(table)
    est = skda.KalmanFilter(model.set_params(units={"a": "km"}).set_params(units__a="m"))
    assert_allclose(est.fit(table).state_, 6 / 2.01)


@pytest.mark.parametrize("is_fitted", [False, True])
def test_simulated_errors_have_the_units_of_the_values_beside_them(is_fitted):
    model = constant("m").set_params(initial=skda.Gaussian(0.0, std=1e-9), units={"level": "m"})
    table = pd.DataFrame({"time": range(200), "level": 0.0, "err": 50.0, "level_units": "cm"})
    source = skda.KalmanFilter(model).fit(table[:1]) if is_fitted else model
    drawn = source.simulate(table[1:], random_state=0)
    assert drawn["level"].std() == pytest.approx(0.5, rel=0.2)
    assert drawn["level"].attrs["units"] == "m"
    assert "level_units" not in drawn


def test_a_difference_of_temperatures_takes_no_offset():
    data = {"time": [1], "level": [np.nan], "dose": pint.Quantity([18.0], "delta_degF")}
    assert_allclose(skda.KalmanFilter(dosed("degC")).fit(data).state_, 10)


def test_an_unknown_unit_among_known_ones_is_refused():
    table = pd.DataFrame({"time": [0, 1, 2], "level": 1.0, "units": ["m", "cm", "notches"]})
    with pytest.raises(ValueError, match="notches"):
        skda.KalmanFilter(constant("m", 1.0)).fit(table)


@pytest.mark.parametrize("size", [1, 3])
def test_a_message_of_inputs_alone_is_no_report_of_a_total(size):
    initial = skda.Gaussian(np.zeros(size), std=1e-9)
    model = dosed().set_params(initial=initial, accumulators=[0])
    messages = DOSES.drop(columns="level").to_dict("records")
    est = _streamed(skda.KalmanFilter(model), messages)
    assert_allclose(est.analysis_["state"][:, 0], [500, 750, 375, 687.5])
    with pytest.raises(ValueError, match="Pass NaN"):
        skda.KalmanFilter(dosed().set_params(initial=skda.Gaussian(0.0))).fit(messages)


def test_inputs_beside_a_misspelt_sensor_are_refused():
    with pytest.raises(ValueError, match="No variable matches a sensor"):
        skda.KalmanFilter(dosed()).fit(DOSES.rename(columns={"level": "levle"}))


def test_units_that_could_belong_to_two_columns_are_refused():
    table = pd.DataFrame({"time": [1], "dose": 1.0, "level": 1.0, "units": "mg"})
    with pytest.raises(ValueError, match="'level_units'"):
        skda.KalmanFilter(dosed()).fit(table)


def test_an_error_of_two_sensors_needs_units_of_its_own_where_theirs_change():
    model = constant("m").set_params(sensors={n: skda.Sensor(noise_std="err") for n in "ab"})
    table = pd.DataFrame({"time": [0, 1], "a": [1, 100], "a_units": ["m", "cm"], "b": 1, "err": 1})
    with pytest.raises(ValueError, match="'err_units'"):
        skda.KalmanFilter(model).fit(table)
    assert_allclose(skda.KalmanFilter(model).fit(table.assign(err_units="m")).state_, 4 / 4.01)


@pytest.mark.parametrize("labels", [["ICU", "ward"], ["1A", "2A"], ["1", "2"], [1, 2]])
def test_a_column_of_other_units_is_ignored(labels):
    table = pd.DataFrame({"time": [0, 1], "level": [2.0, 4.0], "unit": labels})
    assert_allclose(skda.KalmanFilter(constant("m", 1.0)).fit(table).state_, 6 / 2.01)
