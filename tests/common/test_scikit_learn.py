import numpy as np
import pytest
import setups
from estimators import FILTERS, over
from numpy.testing import assert_array_equal
from references import linear_model, random_walk
from sklearn.base import clone
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import check_estimator

import skda

# The other checks make hundreds of fits, to try the reading of data that all filters share.
FAMILIES = ("kalman", "sqrt", "bootstrap")


def failed_checks(make, **options):
    est = make(random_walk().set_params(initial=skda.Gaussian(0.0, std=1.0)))
    if "replay_rows" in est.get_params():
        est.set_params(replay_rows=2)
    results = check_estimator(est, on_fail=None, **options)
    return {r["check_name"]: r["exception"] for r in results if r["status"] == "failed"}


@pytest.mark.filterwarnings("ignore")
@over(FILTERS, without=["samples", "perturbed", "letkf", "diagonal", *FAMILIES])
@pytest.mark.slow
def test_the_api_checks_pass(make):
    assert not failed_checks(make, legacy=False)


@pytest.mark.filterwarnings("ignore")
@over({name: FILTERS[name] for name in FAMILIES})
@pytest.mark.slow
def test_only_the_order_checks_fail(make):
    failed = failed_checks(make)
    assert set(failed) == {
        "check_fit1d",  # it wants a vector refused, which is a record of a scalar state
        "check_methods_sample_order_invariance",
        "check_methods_subset_invariance",
    }, failed


def search(estimator, grid, data):
    cv = GridSearchCV(estimator, grid, cv=TimeSeriesSplit(3), n_jobs=2, error_score="raise")
    return next(iter(cv.fit(skda.as_samples(data)).best_params_.values()))


@pytest.mark.filterwarnings("ignore::skda.FilterWarning")
@pytest.mark.slow
def test_grid_search_finds_inflation_and_model_noise_from_observations():
    twin = setups.l40("linear", 0, cycles=150)
    est = skda.EnsembleScoreFilter(twin.model, n_members=20, random_state=0)
    assert search(est, {"inflation": [0.9, 1.03, 1.5]}, twin.data[["y"]]) == 1.03

    data = random_walk(0.5).simulate(range(200), random_state=0)[["y"]]
    est = skda.EnsembleScoreFilter(random_walk(3.0), random_state=0)
    assert search(est, {"model__dynamics__noise_std": [0.1, 0.5, 2.5]}, data) == 0.5


@pytest.mark.slow
def test_a_pipeline_regresses_on_the_filtered_state():
    data = linear_model().simulate(range(300), random_state=0)
    y, hidden = data["y"].values, data["truth"].values[:, 0]
    pipeline = make_pipeline(
        skda.EnsembleScoreFilter(linear_model(), random_state=0), LinearRegression()
    )
    assert pipeline.fit(y[:200], hidden[:200]).score(y[200:], hidden[200:]) > 0.85
    assert_array_equal(pipeline[0].transform(y[:20]), clone(pipeline[0]).fit_transform(y[:20]))
    assert pipeline[0].get_feature_names_out().tolist() == ["state_0", "state_1", "state_2"]


def test_score_with_true_states_is_minus_the_rmse():
    data = linear_model().simulate(range(20), random_state=0)
    est = skda.KalmanFilter(linear_model()).fit(data)
    squares = (est.analysis_["state"].values - data["truth"].values) ** 2
    assert est.score(data, data["truth"]) == pytest.approx(-np.sqrt(squares.mean(1)).mean())
