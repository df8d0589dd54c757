"""When accumulators go back to zero, and inputs that are missing where nothing reads them."""

import numpy as np
import pandas as pd
import pytest
import scipy.stats as st
import torch
import xarray as xr
from numpy.testing import assert_allclose

import skda

NAN = np.nan
DAILY = skda.Map(
    lambda x, p: {
        "rate": x["rate"],
        "new": x["new"] + x["rate"],
        "dead": x["dead"] + x["rate"] / 10,
    },
    dt=1,
)
FLOWING = skda.SDE(lambda x, p: {"rate": 0 * x["rate"], "new": x["rate"], "dead": x["rate"] / 10})
# Each key is the name of the other total, so that only the functions tell which is read.
CROSSED = {
    "dead": skda.Sensor(lambda x, p: x["new"], noise_std=30.0),
    "new": skda.Sensor(distribution=lambda x, p: torch.distributions.Normal(x["dead"], 8.0)),
}


def at(times, values):
    return pd.Series(values, pd.Index(times, name="time"), float)


def outbreak(accumulators=("new", "dead"), dynamics=DAILY, **options):
    mean = xr.Dataset({"rate": 100.0, "new": 5.0, "dead": 5.0})
    return skda.StateSpaceModel(
        dynamics,
        {"new": skda.Sensor(noise_std=30.0), "dead": skda.Sensor(noise_std=8.0)},
        skda.Gaussian(mean, std={"rate": 50.0, "new": 0, "dead": 0}),
        t0=0,
        accumulators=accumulators,
    ).set_params(**options)


def exact(new_days, dead_days, y):
    """The log-likelihood of totals over so many days each."""
    slopes = np.append(new_days, np.divide(dead_days, 10))
    noise = np.repeat([30.0**2, 8.0**2], [len(new_days), len(dead_days)])
    return st.multivariate_normal(
        100 * slopes, 2500 * np.outer(slopes, slopes) + np.diag(noise)
    ).logpdf(y)


NEW, DEAD = at([1, 3, 4, 8, 9], [90, 230, 120, 400, 100]), at([3, 7, 10], [35, 40, 28])
RIGHT = exact([1, 2, 1, 4, 1], [3, 4, 3], [*NEW, *DEAD])
WIDE = pd.DataFrame({"new": NEW, "dead": DEAD}).reindex(pd.RangeIndex(1, 11, name="time"))


@pytest.mark.parametrize("dynamics", [DAILY, FLOWING], ids=["map", "sde"])
@pytest.mark.parametrize("X", [{"new": NEW, "dead": DEAD}, WIDE, WIDE.to_xarray()], ids=type)
def test_a_total_runs_from_its_own_sensors_last_report(dynamics, X):
    est = skda.KalmanFilter(outbreak(dynamics=dynamics)).fit(X)
    assert est.log_likelihood_ == pytest.approx(RIGHT)


def test_messages_of_one_sensor_each_and_a_checkpoint_change_nothing(tmp_path):
    est = skda.KalmanFilter(model := outbreak(sensors=CROSSED))
    for time, row in (
        WIDE.dropna(how="all").rename(columns={"new": "dead", "dead": "new"}).iterrows()
    ):
        est.partial_fit({"time": time, **row.dropna()}).save(tmp_path / "run")
        est = skda.load(tmp_path / "run", model)
    assert est.log_likelihood_ == pytest.approx(RIGHT)


@pytest.mark.parametrize("operator", [None, lambda x, p: np.eye(3) @ x], ids=["state", "matrix"])
def test_each_output_of_one_sensor_restarts_its_own_total(operator):
    model = skda.StateSpaceModel(
        skda.Map(lambda x, p: [x[0], x[1] + x[0], x[2] + x[0] / 10], dt=1),
        skda.Sensor(operator, noise_std=[1.0, 30, 8]),
        skda.Gaussian([100.0, 0, 0], std=[50.0, 0, 0]),
        t0=0,
        accumulators=[1, 2],
    )
    y = np.column_stack([np.full(10, NAN), WIDE])
    assert skda.KalmanFilter(model).fit(y).log_likelihood_ == pytest.approx(RIGHT)


@pytest.mark.filterwarnings("ignore::skda.FilterWarning")
@pytest.mark.parametrize(
    "est",
    [
        skda.BootstrapParticleFilter(outbreak(), n_particles=5000),
        skda.EnsembleKalmanFilter(outbreak(), n_members=1000),
        skda.EnsembleScoreFilter(outbreak(), n_members=200, max_reruns=1, window=3),
    ],
    ids=type,
)
def test_sampled_filters_restart_the_same_totals(est):
    right = skda.KalmanFilter(outbreak()).fit(WIDE).analysis_.isel(time=-1)
    found = est.set_params(random_state=0).fit(WIDE).analysis_.isel(time=-1)
    for name in ("rate", "new", "dead"):
        assert found[name].item() == pytest.approx(right[name].item(), rel=0.03)
    assert found["rate_std"].item() == pytest.approx(right["rate_std"].item(), rel=0.25)


def test_a_missing_week_has_two_readings_and_a_word_settles_it():
    X = {"new": at([7, 14, 21, 28], [700, 650, NAN, 900])}
    with pytest.raises(ValueError, match=r"time 28 has two readings.*'row'.*'report'"):
        skda.KalmanFilter(outbreak()).fit(X)
    est = skda.KalmanFilter(outbreak()).fit({"new": X["new"].iloc[:3]})
    with pytest.raises(ValueError, match="two readings"):
        est.partial_fit({"new": X["new"].iloc[3:]})
    for rule, days in (("row", 7), ("report", 14), (7, 7)):
        est = skda.KalmanFilter(outbreak({"new": rule})).fit(X)
        assert est.log_likelihood_ == pytest.approx(exact([7, 7, days], [], X["new"].dropna()))


@pytest.mark.parametrize("dynamics", [DAILY, FLOWING], ids=["map", "sde"])
def test_a_fixed_period_restarts_between_rows_too(dynamics):
    y = at([7, 10, 21, 37], [700, 310, 650, 190])
    model = outbreak({"new": 7}, dynamics)
    assert skda.KalmanFilter(model).fit({"new": y}).log_likelihood_ == pytest.approx(
        exact([7, 3, 7, 2], [], y)
    )
    run = model.simulate(y.index, random_state=0)
    assert_allclose(run["true_new"] / run["true_rate"], [7, 3, 7, 2])


def test_forecasts_keep_each_totals_spacing_whichever_times_are_asked_for():
    X = {"new": at(range(1, 15), 100), "dead": at([7, 14], 70)}
    est = skda.KalmanFilter(outbreak()).fit(X)
    for times in ([28], [21, 28], range(15, 29)):
        found = est.forecast(times).sel(time=28)
        assert_allclose([found["new"], found["dead"]], [100, 70])
    futures = est.simulate([21, 28], n=5, random_state=0)
    assert_allclose(futures["true_dead"], 0.7 * futures["true_rate"])


def test_a_total_that_no_sensor_reads_restarts_after_any_report():
    model = outbreak(sensors={"new": skda.Sensor(noise_std=30.0)})
    found = skda.KalmanFilter(model).fit(WIDE[["new"]]).analysis_
    assert_allclose(found["dead"], found["new"] / 10)


@pytest.mark.parametrize(("rule", "message"), [("week", "'report', 'row'"), (2.5, "whole number")])
def test_a_rule_that_cannot_be_kept_is_named(rule, message):
    with pytest.raises(ValueError, match=message):
        outbreak({"new": rule}).simulate([5])


def survey(**options):
    """The dynamics read ``push``, and the sensor alone reads ``gain``."""
    return skda.StateSpaceModel(
        skda.Map(lambda x, p: x + p["push"], noise_std=0.3, dt=1),
        skda.Sensor(lambda x, p: p["gain"] * x, noise_std=0.5),
        skda.Gaussian([0.0], std=1.0),
        inputs=["push", "gain"],
    ).set_params(**options)


SURVEYS = pd.DataFrame(
    {"time": range(4), "y": [1, NAN, 4, 2], "push": [NAN, 1, 1, -1], "gain": [1, NAN, 2, 1]}
)


def test_an_input_may_be_missing_where_nothing_reads_it(tmp_path):
    gains, levels = np.array([1, 2, 1]), 1 + 0.09 * np.minimum.outer([0, 2, 3], [0, 2, 3])
    truth = st.multivariate_normal(
        gains * [0, 2, 1], np.outer(gains, gains) * levels + np.eye(3) / 4
    )
    est = skda.KalmanFilter(model := survey()).fit(SURVEYS)
    assert est.log_likelihood_ == pytest.approx(truth.logpdf([1, 4, 2]))
    skda.KalmanFilter(model).fit(SURVEYS[:1]).save(tmp_path / "run")
    streamed = skda.load(tmp_path / "run", model).partial_fit(SURVEYS[1:2]).partial_fit(SURVEYS[2:])
    assert streamed.log_likelihood_ == pytest.approx(est.log_likelihood_)
    assert est.predict_observations(SURVEYS)["y"].isnull().values.ravel().tolist() == [0, 1, 0, 0]
    assert_allclose(est.forecast({"time": [4], "push": [2.0]})["state"][0], est.state_ + 2)
    both = pd.concat([SURVEYS.assign(site="a"), SURVEYS.fillna(3).assign(site="b")])
    batch = skda.KalmanFilter(survey(independent="site")).fit(both)
    assert_allclose(batch.analysis_["state"].sel(site="a"), est.analysis_["state"])


def test_an_input_that_is_needed_is_refused():
    est = skda.KalmanFilter(survey())
    for name in ("push", "gain"):
        with pytest.raises(ValueError, match=f"'{name}' is missing"):
            est.fit(SURVEYS.assign(**{name: [1, 1, NAN, 1]}))
    with pytest.raises(ValueError, match="'gain' is missing"):
        est.fit(SURVEYS).simulate({"time": [4], "push": [2.0], "gain": [NAN]})
    with pytest.raises(ValueError, match="'gain' is missing"):
        survey().simulate(SURVEYS.set_index("time").to_xarray())
