"""One rule finds the time in every container, and nothing goes by row number in doubt."""

import io

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import skda


def walk(mean=(0.0,), **options):
    """Its variance grows by one a day."""
    dynamics, sensors = skda.Map(lambda x, p: x, 1.0, dt=1), {"level": skda.Sensor(noise_std=1.0)}
    model = skda.StateSpaceModel(dynamics, sensors, skda.Gaussian(mean, std=1.0), **options)
    return skda.KalmanFilter(model)


def streamed(est, rows):
    for row in rows:
        est.partial_fit(row)
    return est


CONTAINERS = {
    "table": lambda est, table: est.fit(table),
    "newest first": lambda est, table: est.fit(table[::-1]),
    "index": lambda est, table: est.fit(table.set_index(table.columns[0])),
    "dict": lambda est, table: est.fit(table.to_dict("list")),
    "dict of Series": lambda est, table: est.fit(dict(table)),
    "xarray": lambda est, table: est.fit(table.to_xarray()),
    "polars": lambda est, table: est.fit(pl.DataFrame(table.to_dict("list"))),
    "melted": lambda est, table: est.fit(table.melt(table.columns[0])),
    "list of dicts": lambda est, table: est.fit(table.to_dict("records")),
    "dict of dicts": lambda est, table: est.fit(table.to_dict()),
    "rows as dicts": lambda est, table: streamed(est, table.to_dict("records")),
    "rows as Series": lambda est, table: streamed(
        est, (row for _, row in table.astype(object).iterrows())
    ),
}


@pytest.mark.parametrize("container", CONTAINERS)
@pytest.mark.parametrize(
    ("header", "first", "second"),
    [
        ("date", "2024-01-21", "2024-02-10"),
        ("Datum ", "2024-01-21", " 2024-02-10"),
        ("ds", "2024/1/21", "2024/2/10"),
        ("when", "21 Jan 2024", "10-Feb-2024"),
        ("obs_date", "20240121", "20240210"),
        (" Time", "3", "23"),
        ("day", "3", "23"),
    ],
)
def test_the_time_is_found_under_any_header_in_any_container(container, header, first, second):
    table = pd.read_csv(io.StringIO(f"{header},level\n{first},1\n{second},\n"))
    est = CONTAINERS[container](walk(time_unit="1D"), table)
    assert_allclose(np.ravel(est.predict(return_std=True)), [0.5, 20.5**0.5])


@pytest.mark.parametrize("container", ["table", "dict", "xarray", "polars"])
@pytest.mark.parametrize(
    ("column", "message"),
    [
        ({"Zeit": [0, 20, 21]}, "'Zeit' could be the time"),
        ({"when": ["21.01.2024", "10.02.2024", "11.02.2024"]}, "'when' could be the time"),
        ({"t_hours": [3, 3, 1]}, "'t_hours' could be the time"),
        ({"time": [20240130, 20240131, 20240201]}, "dates written as numbers"),
        ({"week": [202451, 202452, 202501]}, "dates written as numbers"),
        ({"year": [2024] * 3, "month": [1, 2, 5]}, r"Any of \['year', 'month'\]"),
        ({"epiyear": [2023, 2024, 2024], "week": [52, 1, 2]}, "in the order of 'epiyear'"),
        (
            {"date": ["2024-01-01", "2024-01-02", "2024-01-02"], "time": [23, 0, 1]},
            "order of 'date'",
        ),
        ({"year": [2024] * 3, "quarter": [1, 2, 3]}, "differ in 'quarter'"),
    ],
)
def test_a_column_that_could_be_the_time_is_never_passed_over(container, column, message):
    with pytest.raises(ValueError, match=message):
        CONTAINERS[container](walk(), pd.DataFrame({**column, "level": [1.0, 2, 3]}))


@pytest.mark.parametrize("container", ["table", "index", "dict", "xarray", "polars"])
@pytest.mark.parametrize("times", [("2024-01-21", "2024-02-10"), (3, 23)])
def test_a_spreadsheets_empty_rows_and_spaces_change_nothing(container, times):
    table = pd.read_csv(io.StringIO("time, level\n,\n{},1\n,\n{},\n,\n".format(*times)))
    table = table if container in ("table", "index") else table.rename(columns=str.strip)
    table = table.astype(object).where(table.notna(), None) if container == "polars" else table
    est = CONTAINERS[container](walk(time_unit="1D"), table)
    assert_allclose(np.ravel(est.predict(return_std=True)), [0.5, 20.5**0.5])


def test_other_columns_are_ignored():
    table = pd.DataFrame({"id": [5, 6, 7], "site": "a", "wind": [2, 0.5, 3], "level": [1.0, 2, 3]})
    assert_allclose(walk().fit(table).state_, walk().fit([1.0, 2, 3]).state_)


def test_a_model_with_a_time_unit_needs_times_also_in_a_pipeline():
    X = pd.DataFrame({"level": [-1.0, 1.0]}, pd.to_datetime(["2024-01-01", "2024-04-10"]))
    pipeline = make_pipeline(StandardScaler(), walk(time_unit="1D"))
    for fit in (
        pipeline.fit,
        lambda X: pipeline[1].fit(X.reset_index(drop=True)),
        lambda X: walk(time_unit="1D").partial_fit(X.values[0]),
        lambda X: walk(time_unit="1D").fit(X.values[:1]).partial_fit(X.values[1]),
    ):
        with pytest.raises(ValueError, match=r"time_unit.*set_output"):
            fit(X)
    found = pipeline.set_output(transform="pandas").fit_transform(X[::-1])
    assert_allclose(found.loc[X.index].values[:, 0], [-0.5, -0.5 + 1.5 * 100.5 / 101.5])


@pytest.mark.parametrize(
    "X", [[2.0, 4.0], np.array([2.0, 4.0]), {"level": [2.0, 4.0]}, pl.Series([2.0, 4.0])]
)
def test_a_vector_is_a_record_for_a_scalar_state(X):
    assert_allclose(walk(0.0).fit(X).analysis_["state"].values.ravel(), [1, 2.8])


GAUGES = xr.DataArray([0.0, 0.0], {"gauge": ["north", "south"]})
WIDE = pd.DataFrame({"south": [4.0, np.nan], "day": [0, 1], "north": [2.0, np.nan]})


@pytest.mark.parametrize(
    "X",
    [
        WIDE,
        WIDE.to_xarray(),
        WIDE.to_dict("list"),
        pl.DataFrame(WIDE.to_dict("list")).lazy(),
        {"level": WIDE.set_index("day")},
        WIDE.melt("day", var_name="gauge", value_name="level"),
        WIDE.melt("day", var_name="gauge").set_index(["gauge", "day"])["value"],
        {"day": 0, "south": 4.0, "north": 2.0},
        {"day": 0, "level": pd.Series({"south": 4.0, "north": 2.0})},
    ],
)
def test_columns_and_long_tables_are_matched_to_the_cells_by_label(X):
    assert_allclose(walk(GAUGES).fit(X).state_, [1, 2])


def test_columns_with_numbers_for_labels_are_matched_by_label():
    est = walk(GAUGES.assign_coords(gauge=[101, 205]))
    assert_allclose(est.fit(pd.DataFrame({205: [4.0], 101: [2.0]})).state_, [1, 2])


def test_periods_of_unlike_lengths_must_be_placed():
    sensors = dict.fromkeys("ab", skda.Sensor(noise_std=1.0))
    est = walk(time_unit="1M").set_params(model__sensors=sensors)
    monthly = pd.Series(0.1, pd.period_range("2020-01", periods=6, freq="M"))
    quarterly = pd.Series(0.2, pd.period_range("2020Q1", periods=2, freq="Q"))
    with pytest.raises(ValueError, match="its start or its end"):
        est.fit({"a": monthly, "b": quarterly})
    est.fit({"a": monthly, "b": quarterly.asfreq("M", how="end")})
    assert est.analysis_["n_observed"].values.tolist() == [1, 1, 2, 1, 1, 2]


def test_an_index_that_is_out_of_order_is_never_guessed_at():
    table = pd.DataFrame({"level": [1.0, 5, 2, 4]})
    right = walk().fit(table).state_
    assert_allclose(walk().fit(table.iloc[[2, 0, 3, 1]]).state_, right)
    assert_allclose(
        walk().fit(pd.concat([table[:2], table[2:].reset_index(drop=True)])).state_, right
    )
    with pytest.raises(ValueError, match="'Sampled' could be the time"):
        walk().set_params(model__dynamics__dt=None).fit(
            table[:2].assign(Sampled=["2/1/24", "1/1/24"])
        )
    with pytest.raises(ValueError, match="reset_index"):
        walk().fit(table[::-1])


def test_a_series_over_time_gives_its_times_and_inputs_to_a_forecast():
    est = walk(inputs=["push"]).set_params(model__dynamics__step=lambda x, p: x + p["push"])
    est.fit({"time": 2, "level": 0.0, "push": 0.0})
    push = pd.Series([12.0, 17.0], pd.Index([3, 4], name="time"), name="push")
    for given in (push, push.to_xarray()):
        assert est.forecast(given)["state"].to_pandas()[0].to_dict() == {3: 12, 4: 29}
        assert est.model.simulate(given)["time"].values.tolist() == [3, 4]
    assert walk().fit({"time": 2, "level": 0.0}).forecast(pd.Series([5, 9]))["time"][-1] == 9


def test_errors_and_inputs_may_be_melted_with_the_values():
    est = walk(inputs=["push"]).set_params(model__sensors__level__noise_std="error")
    est.set_params(model__dynamics__step=lambda x, p: x + p["push"])
    table = pd.DataFrame({"time": [0, 1], "level": [2.0, 3], "error": [1.0, 0.5], "push": 2.0})
    for X in (table.melt("time"), table.melt("time").set_index(["time", "variable"])):
        assert_allclose(np.ravel(est.fit(X).predict(return_std=True)), [3, (1.5 / 7) ** 0.5])
