"""Rows that come late, twice, or in several messages; and rows within the fitted record."""

import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.stats as st
import xarray as xr
from estimators import DIRECT, FILTERS, NEURAL, SMOOTHERS, over
from hypothesis import given
from hypothesis import strategies as hs
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.experimental import enable_halving_search_cv  # noqa: F401
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV, HalvingGridSearchCV, KFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import skda

pytestmark = pytest.mark.filterwarnings("ignore::skda.FilterWarning")
NOISE = {"a": 1.0, "b": 0.5}
DAYS = pd.date_range("2024-01-01", periods=130)
DATA = pd.DataFrame(np.random.default_rng(0).normal(size=(130, 2)), DAYS, list(NOISE))


def damped(**options):
    sensors = {name: skda.Sensor(noise_std=std) for name, std in NOISE.items()}
    dynamics, first = skda.Map(lambda x, p: 0.8 * x, 1.0, dt=1), skda.Gaussian([0.0], std=1.0)
    return skda.StateSpaceModel(dynamics, sensors, first, time_unit="1D").set_params(**options)


def exact(table):
    """The Kalman filter in NumPy: for each day the mean, the variance and the log density."""
    mean, variance, found, today = 0.0, 1.0, {}, table.index.min()
    for day, row in table.sort_index(kind="stable").iterrows():
        for _ in range((day - today).days):
            mean, variance = 0.8 * mean, 0.64 * variance + 1
        density, today = found.get(day, [0] * 3)[2], day
        for name, value in row.dropna().items():
            total = variance + NOISE[name] ** 2
            density += st.norm.logpdf(value, mean, total**0.5)
            mean, variance = (
                mean + variance / total * (value - mean),
                variance * (1 - variance / total),
            )
        found[day] = mean, variance, density
    return pd.DataFrame(found, ["mean", "variance", "density"]).T


def assert_exact(est, table):
    right, found = exact(table), est.analysis_.squeeze("component")
    assert found.indexes["time"].equals(right.index)
    assert_allclose(found["state"], right["mean"], atol=1e-12)
    assert_allclose(found["state_std"] ** 2, right["variance"])
    assert est.log_likelihood_ == pytest.approx(right["density"].sum())


@given(hs.lists(hs.integers(0, 9), min_size=28, max_size=28), hs.sampled_from([0, 110]))
def test_messages_that_are_up_to_ten_rows_late_give_the_exact_filter(delays, n_fitted):
    est, table = skda.KalmanFilter(damped()), DATA[: n_fitted + 14]
    if n_fitted:
        est.fit(table[:n_fitted])
    sent = [(k, name) for k in range(n_fitted, len(table)) for name in NOISE]
    for _, (k, name) in sorted(
        (own[0] + late, own) for own, late in zip(sent, delays, strict=True)
    ):
        est.partial_fit({"time": DAYS[k], name: table[name].iloc[k]})
    assert_exact(est, table)


@over(FILTERS, NEURAL, DIRECT, SMOOTHERS)
def test_a_late_row_and_a_second_message_survive_a_checkpoint(make, tmp_path):
    table = DATA[:6].dropna()
    whole = make(damped()).fit(table)
    est = make(damped()).fit(table.iloc[[0, 1, 2, 4]])
    if hasattr(est, "prior_"):
        est = est.set_params(prior=whole.prior_).fit(table.iloc[[0, 1, 2, 4]])
    est.partial_fit(table[5:][["a"]]).save(tmp_path / "run")
    est = skda.load(tmp_path / "run", est.model).partial_fit(table[5:][["b"]])
    xr.testing.assert_allclose(est.partial_fit(table[3:4]).analysis_, whole.analysis_)


@over(FILTERS, SMOOTHERS)
def test_two_readings_of_one_sensor_at_one_time_both_count(make):
    twice = pd.DataFrame({"a": [3.0, 1.0]}, DAYS[[0, 0]])
    est = make(damped()).fit(twice[:1]).partial_fit(twice[1:])
    assert est.analysis_["n_observed"].values.tolist() == [2]
    xr.testing.assert_allclose(est.analysis_, make(damped()).fit(twice).analysis_)
    if isinstance(est, skda.KalmanFilter):
        assert_exact(est, twice)
        twice.iloc[1] = 99
        est.set_params(outlier_threshold=5).fit(twice)
        assert_allclose(est.state_, exact(twice[:1])["mean"])


def test_rows_that_were_fitted_are_not_counted_again():
    est = skda.KalmanFilter(damped()).fit(DATA[:120])
    for again in (DATA[115:123], DATA[:125], DATA[124:125][["b"]], DATA[::-1]):
        est.partial_fit(again)
    assert_exact(est, DATA)
    assert_exact(est.fit(pd.concat([DATA[:5], DATA[3:6]])), DATA[:6])


def test_what_cannot_be_assimilated_is_refused_and_changes_nothing():
    table = DATA.drop(DAYS[[50, 115, 126]])
    est = skda.KalmanFilter(damped()).fit(table)
    for rows, message in [
        (DATA[50:51], "max_delay"),
        (DATA[115:116], "max_delay"),
        (DATA[125:127] + 1, "correction or a second reading"),
    ]:
        with pytest.raises(ValueError, match=message):
            est.partial_fit(rows)
    assert_exact(est, table)
    with pytest.raises(ValueError, match="settings last changed"):
        est.set_params(model__dynamics__noise_std=2.0).partial_fit(DATA[126:127])
    with pytest.raises(ValueError, match="max_delay"):
        skda.KalmanFilter(damped(), max_delay=0).fit(table).partial_fit(DATA[126:127])
    est = skda.KalmanFilter(damped(), max_delay=15).fit(table)
    assert_exact(est.partial_fit(DATA[115:116]), DATA.drop(DAYS[[50, 126]]))


def test_an_endless_stream_that_is_saved_at_each_row_stays_small(tmp_path):
    est, sizes = skda.KalmanFilter(damped(), max_history=2, max_delay=3), []
    for k in range(24):
        est.partial_fit(DATA[k : k + 1]).save(tmp_path / "run")
        sizes.append(((tmp_path / "run").stat().st_size, len(pickle.dumps(est))))
        est = skda.load(tmp_path / "run", est.model)
    assert (np.max(sizes[16:], 0) <= 1.02 * np.max(sizes[:16], 0)).all()
    assert_allclose(est.partial_fit(DATA[21:25]).state_, exact(DATA[:25])["mean"].iloc[-1])


def test_parts_of_a_field_in_any_form_and_units_make_one_row():
    mean = xr.DataArray(np.zeros(3), {"x": ["p", "q", "r"]}, attrs={"units": "m"})
    sensors = {"a": skda.Sensor(noise_cov=0.5 * np.eye(3) + 0.4)}
    est = skda.KalmanFilter(damped(initial=skda.Gaussian(mean, std=1.0), sensors=sensors))
    field = xr.DataArray(
        [[1.0, 2, 3], [2, 0, -1]], {"time": DAYS[:2], "x": mean["x"]}, attrs=mean.attrs
    )
    right = clone(est).fit(field).analysis_
    est.fit(field[:1]).partial_fit({"time": DAYS[1], "a": [2, np.nan, np.nan]})
    est.partial_fit((100 * field[1, [2, 0]]).assign_attrs(units="cm"))
    xr.testing.assert_allclose(est.partial_fit(field.to_pandas()[["q"]]).analysis_, right)


def test_late_stations_join_those_of_their_time():
    mean = xr.DataArray(np.zeros(5), {"x": np.arange(5.0)})
    sensors = {"a": skda.Stations(noise_std="error")}
    est = skda.KalmanFilter(damped(initial=skda.Gaussian(mean, std=1.0), sensors=sensors))
    rng = np.random.default_rng(1)
    table = pd.DataFrame({"time": DAYS[:4].repeat(3), "x": rng.uniform(0, 4, 12)})
    table = table.assign(a=rng.normal(size=12), error=rng.uniform(0.2, 1, 12))
    right = clone(est).fit(table).analysis_

    def as_array(rows):
        return (
            rows.set_index("x")
            .to_xarray()
            .rename_dims(x="site")
            .drop_vars("time")
            .assign_coords(time=rows["time"].iloc[0])
        )

    def as_table(rows):
        return rows

    for forms in (
        [as_table] * 6,
        [as_array] * 6,
        [as_table, as_array] * 3,
        [as_array, as_table] * 3,
    ):
        streamed, messages = clone(est), ([0, 1], [6], [3, 4, 5], [1, 2], [9, 10, 11], [6, 7, 8])
        for form, rows in zip(forms, messages, strict=True):
            streamed.partial_fit(form(table.iloc[rows]))
        streamed.partial_fit(table.astype(dict.fromkeys(["x", "a", "error"], "float32")))
        xr.testing.assert_allclose(streamed.analysis_, right)
    xr.testing.assert_allclose(est.fit(pd.concat([table[:8], table[4:]])).analysis_, right)


@pytest.mark.parametrize("errors", [[1.0, 0.1], [0.1, 1.0]])
def test_equal_values_with_other_errors_are_two_readings(errors):
    est = skda.KalmanFilter(damped(sensors={"a": skda.Sensor(noise_std="error")}))
    table = pd.DataFrame({"time": DAYS[0], "a": 2.0, "error": errors})
    for found in (est.fit(table), clone(est).fit(table[:1]).partial_fit(table[1:])):
        assert_allclose(np.ravel(found.predict(return_std=True)), [202 / 102, 102**-0.5])


def test_each_series_of_a_query_follows_its_own_fitted_rows():
    tables = {"p": DATA[:8], "q": DATA[:23] + 1, "r": DATA[:3] - 1}
    table = pd.concat(tables, names=["site", "time"]).reset_index()
    X = table.groupby("site").tail(3)
    est = skda.KalmanFilter(damped(independent="site")).fit(table.drop(X.index))
    right = {site: exact(own)[-3:] for site, own in tables.items()}
    assert est.score(X) == pytest.approx(sum(own["density"].sum() for own in right.values()) / 18)
    found = est.predict(X)
    for result in (found, est.smooth(X), est.predict_observations(X)):
        assert result.indexes["time"].equals(pd.Index(np.unique(X["time"])))
    for site, own in right.items():
        assert_allclose(found.sel(site=site, time=own.index)[:, 0], own["mean"])


def test_a_truth_with_no_times_has_the_rows_of_the_data():
    est, truth = skda.KalmanFilter(damped()).fit(DATA), DATA[["a"]].values
    right = -abs(exact(DATA)["mean"].values - truth[:, 0]).mean()
    assert est.score(DATA[::-1], truth[::-1]) == pytest.approx(right)
    assert est.score(DATA[::-1], DATA[["a"]]) == pytest.approx(right)
    assert skda.compare([est], DATA[::-1], truth[::-1])["rmse"].item() == pytest.approx(-right)
    assert_exact(est.partial_fit(DATA[:0]), DATA)


def test_series_report_one_by_one_and_late():
    est = skda.KalmanFilter(damped(independent="site"))
    tables = {"p": DATA[:4], "q": DATA[2:5] + 1, "r": DATA[1:3] - 1}
    table = pd.concat(tables, names=["site", "time"]).reset_index()
    for k in np.random.default_rng(0).permutation(len(table)):
        est.partial_fit(table.iloc[[k]])
    for site, own in tables.items():
        assert_allclose(
            est.analysis_["state"].sel(site=site, time=own.index)[:, 0], exact(own)["mean"]
        )
    assert est.log_likelihood_ == pytest.approx(
        sum(exact(own)["density"].sum() for own in tables.values())
    )


LEVELS = damped(sensors={"a": skda.Sensor(noise_std=1.0)}, time_unit=None)
FORMS = {
    "dated": (damped(), DATA[["a"]]),
    "numbered": (LEVELS, DATA[["a"]].reset_index(drop=True)),
    "halves": (clone(LEVELS).set_params(dynamics__dt=0.5), DATA[["a"]].reset_index(drop=True)),
    "bare": (LEVELS, DATA[["a"]].values),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("rows", [np.s_[:20], np.s_[:], np.s_[30:50], np.s_[70:90], np.s_[80:]])
def test_a_query_within_the_fitted_record_uses_the_rows_before_it_alone(form, rows):
    (model, X), right = FORMS[form], exact(DATA[["a"]])[rows]
    est = skda.KalmanFilter(model).fit(X[:80])
    assert_allclose(est.transform(X[rows])[:, 0], right["mean"], atol=1e-12)
    assert est.score(X[rows]) == pytest.approx(right["density"].mean())


def test_numbered_rows_overlap_by_their_numbers_and_start_again_from_zero():
    X, right = FORMS["numbered"][1], exact(DATA[["a"]])["mean"]
    est = skda.KalmanFilter(LEVELS).fit(X[:80]).partial_fit(X[70:90]).partial_fit(X[:100])
    est.partial_fit(X[100:].reset_index(drop=True))
    assert_allclose(est.analysis_["state"][:, 0], right, atol=1e-12)


def test_files_with_a_default_index_may_grow_or_slide():
    X, est = FORMS["numbered"][1], skda.KalmanFilter(LEVELS)
    for rows in (X[:1], X[:2], X[:5], X[3:9], X[6:12]):
        est.partial_fit(rows.reset_index(drop=True))
    assert_allclose(est.analysis_["state"][:, 0], exact(DATA[:12][["a"]])["mean"])
    with pytest.raises(ValueError, match="numbers of fitted rows"):
        est.predict(X[12:20].reset_index(drop=True)[2:])
    rounded = pd.DataFrame({"a": [0.1, 0.3, 0.2, 0.4]})
    assert est.fit(rounded).partial_fit(rounded[:3]).analysis_.sizes["time"] == 7


def test_counts_that_recur_by_chance_are_new_rows():
    counts = np.random.default_rng(0).poisson(0.5, (40, 1)).astype(float)
    est = skda.KalmanFilter(LEVELS).fit(counts)
    for rows in (counts[:1], counts[:2], counts[7:10]):
        assert est.predict(rows)["time"][0] == 40
    est.partial_fit(pd.DataFrame({"a": counts[:2, 0]}))
    assert est.analysis_.sizes["time"] == 42


def test_a_loaded_estimator_knows_its_first_rows_and_refuses_to_guess_the_rest(tmp_path):
    X = FORMS["numbered"][1]
    skda.KalmanFilter(LEVELS).fit(X).save(tmp_path / "run")
    est = skda.load(tmp_path / "run", LEVELS)
    assert_allclose(est.transform(X[:40].values)[:, 0], exact(DATA[["a"]])["mean"][:40])
    assert_allclose(est.transform(X[125:])[:, 0], exact(DATA[["a"]])["mean"][125:])
    with pytest.raises(ValueError, match="Pass those rows too"):
        est.predict(X[40:50])


def test_a_pipeline_predicts_its_training_rows_as_such_and_in_their_order():
    X, y = DATA[["a"]], DATA["b"]
    pipeline = make_pipeline(StandardScaler(), skda.KalmanFilter(LEVELS), LinearRegression())
    whole = pipeline.fit(X, y).predict(X)
    assert_allclose(pipeline.predict(X[:90]), whole[:90])
    pipeline = make_pipeline(skda.KalmanFilter(damped()), LinearRegression())
    shuffled = X.sample(frac=1, random_state=0)
    found = clone(pipeline).fit(shuffled, y[shuffled.index]).predict(X[::-1])
    assert_allclose(found[::-1], pipeline.fit(X, y).predict(X))


@pytest.mark.parametrize("form", ["dated", "numbered", "no dt", "no dt, samples"])
def test_default_folds_score_each_row_from_the_rows_before_it(form):
    even = clone(LEVELS).set_params(dynamics__dt=None)
    others = {
        "no dt": (even, FORMS["numbered"][1]),
        "no dt, samples": (even, skda.as_samples(DATA["a"].rename_axis("time").to_xarray())),
    }
    model, X = (FORMS | others)[form]
    right = exact(DATA[["a"]])["density"].values.reshape(5, -1).mean(1)
    assert_allclose(cross_val_score(skda.KalmanFilter(model), X, error_score="raise"), right)


@pytest.mark.parametrize("search", [GridSearchCV, HalvingGridSearchCV])
def test_searches_find_the_noise_with_their_own_folds(search):
    X = damped().simulate(DAYS, random_state=0)[["a", "b"]].squeeze("component", drop=True)
    grid, options = {"model__dynamics__noise_std": [0.1, 1, 10]}, {"error_score": "raise"}
    options |= {} if search is GridSearchCV else {"random_state": 0}
    found = search(skda.KalmanFilter(damped()), grid, **options).fit(X.to_dataframe())
    assert found.best_params_ == {"model__dynamics__noise_std": 1}


def test_a_search_for_parameters_is_scored_without_later_rows():
    model = damped(dynamics__step=lambda x, p: 0.8 * x + p["push"], params={"push": st.norm(0, 3)})
    search = skda.MaximumLikelihood(skda.KalmanFilter(model), random_state=0)
    X, folds = DATA[:30], list(KFold(3).split(DATA[:30]))[:2]
    changed = pd.concat([X[:20], X[20:] + 5])
    scores = [cross_val_score(search, own, cv=folds, error_score="raise") for own in (X, changed)]
    assert_allclose(*scores)
    assert scores[0][1] == pytest.approx(clone(search).fit(X[:10]).score(X[10:20]))


def filling(valve, **options):
    """A tank whose level is the time for which its valve has been open."""
    return skda.StateSpaceModel(
        skda.Map(lambda x, p: x + p["valve"], dt=1),
        skda.Sensor(noise_std=1.0),
        skda.Gaussian(0.0),
        params={"valve": skda.Covariate(valve, "previous")},
        **options,
    )


@pytest.mark.parametrize("is_saved", [False, True])
@pytest.mark.parametrize("n_rows", [1, 6])
def test_a_late_jump_of_a_held_covariate_acts_from_its_own_time(n_rows, is_saved, tmp_path):
    shut, opened = pd.Series([0.0], [0.0]), pd.Series([0.0, 1.0, 1.0], [0.0, 3.0, 3.0])
    rows, est = pd.DataFrame({"time": range(8), "y": 0.0}), skda.KalmanFilter(filling(shut))
    for start in range(0, 6, n_rows):
        est.partial_fit(rows[start : start + n_rows])
    if is_saved:
        est.save(tmp_path / "tank")
        est = skda.load(tmp_path / "tank", filling(opened))
    else:
        est.set_params(model__params__valve=skda.Covariate(opened, "previous"))
    est.partial_fit(rows[6:])
    assert_allclose(est.analysis_["state"].values.ravel(), [0, 0, 0, 0, 1, 2, 3, 4])
    assert est.log_likelihood_ == pytest.approx(st.norm.logpdf([0, 0, 0, 0, 1, 2, 3, 4]).sum())


def test_queries_know_of_a_late_jump_and_leave_the_estimator_as_it_is():
    rows = pd.DataFrame({"time": range(8), "y": 0.0})
    est = skda.KalmanFilter(filling(pd.Series([0.0], [0.0])))
    for k in range(6):
        est.partial_fit(rows[k : k + 1])
    est.set_params(model__params__valve__series=pd.Series([0.0, 1], [0, 2]))
    assert_allclose(est.forecast([6, 7])["state"].values.ravel(), [4, 5])
    assert_allclose(est.simulate([6], 1)["truth"], 4)
    assert_allclose(est.predict(rows[6:]).values.ravel(), [4, 5])
    assert_allclose(est.predict(rows[5:]).values.ravel(), [3, 4, 5])
    assert est.state_ == 0


def test_a_jump_at_the_latest_row_reaches_a_sensor_that_reads_it():
    model = filling(pd.Series([0.0], [0.0])).set_params(
        sensors__operator=lambda x, p: x + 3 * p["valve"]
    )
    rows = pd.DataFrame({"time": range(4), "y": 0.0})
    est = skda.KalmanFilter(model).fit(rows[:3])
    est.set_params(model__params__valve=skda.Covariate(pd.Series([0.0, 1], [0, 2]), "previous"))
    expected = st.norm.logpdf([0, 0, 3, 4]).sum()
    assert est.partial_fit(rows[3:]).log_likelihood_ == pytest.approx(expected)


def test_a_late_jump_counts_though_another_series_had_one_at_that_time():
    valves = xr.DataArray([[0.0, 0], [1, 1]], {"time": [0, 1], "tank": ["a", "b"]})
    rows = xr.DataArray(np.zeros((4, 2)), {"time": range(4), "tank": ["a", "b"]})
    known = valves.where((valves["time"] == 0) | (valves["tank"] == "a"))
    est = skda.KalmanFilter(filling(known, independent="tank")).fit(rows[:3])
    est.set_params(model__params__valve=skda.Covariate(valves, "previous")).partial_fit(rows[3:])
    assert_allclose(est.state_, 2)


def test_no_row_is_filtered_again_for_a_jump_that_came_in_time():
    times, valve = [], pd.Series([0.0, 1.0, 0.0, 1.0, 0.0], np.arange(5.0))
    model = filling(valve[:0.0]).set_params(
        dynamics__step=lambda x, p, t: times.append(float(t)) or x + p["valve"]
    )
    est = skda.EnsembleKalmanFilter(model, random_state=0)
    for time in valve.index:
        times.clear()
        est.partial_fit({"time": time, "y": 0.0})
        assert time < 1 or set(times) == {time - 1}
        est.set_params(model__params__valve=skda.Covariate(valve[:time], "previous"))
