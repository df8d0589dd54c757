"""``compare`` on searches, smoothers, series and analyses at times of their own."""

import numpy as np
import pytest
import scipy.stats as st
import xarray as xr
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit

import skda


def level(**options):
    options = {"params": {"bias": 0.0}, **options}
    sensor = skda.Sensor(lambda x, p: x + p["bias"], noise_std=1.0, pointwise=True)
    dynamics = skda.Map(lambda x, p: 0.8 * x, noise_std=0.6, dt=1)
    return skda.StateSpaceModel(dynamics, sensor, skda.Gaussian([0.0], std=1.0), **options)


DATA = level().simulate(range(40), random_state=0)


def error(result, truth=DATA["truth"]):
    return pytest.approx(float(skda.metrics.rmse(result["state"], truth)))


def test_searches_are_judged_by_their_best_estimator_and_give_their_parameters():
    model = level(params={"bias": st.norm(0, 1)})
    search = skda.MaximumLikelihood(skda.KalmanFilter(model, max_history=1), random_state=0)
    online = skda.UnitedFilter(model, random_state=0)
    grid = GridSearchCV(skda.KalmanFilter(level()), {"inflation": [1, 3]}, cv=TimeSeriesSplit(2))
    table = skda.compare([search, online, grid], skda.as_samples(DATA), DATA["truth"])
    search.set_params(filter__max_history=None).fit(DATA)
    assert (table["problem"] == "").all()
    assert table["rmse"].iloc[0] == error(search.best_estimator_.analysis_)
    assert table["rmse"].iloc[2] == error(skda.KalmanFilter(level()).fit(DATA).analysis_)
    for k, fitted in enumerate([search, online.fit(DATA)]):
        assert table["params_bias"].iloc[k] == pytest.approx(fitted.params_["bias"])
        assert table["params_std_bias"].iloc[k] == pytest.approx(fitted.params_std_["bias"])
    assert np.isnan(table["params_bias"].iloc[2])


def test_filters_can_be_judged_by_their_smoothed_states():
    est = skda.KalmanFilter(level())
    plain, smoothed = (skda.compare([est], DATA, DATA, smooth=on).iloc[0] for on in (False, True))
    assert smoothed["rmse"] == error(est.fit(DATA).smooth(DATA))
    assert smoothed["spread"] < plain["spread"]
    assert smoothed["score"] == pytest.approx(plain["score"])


def test_analyses_are_scored_at_the_times_that_have_a_truth():
    data = DATA.drop_sel(time=[4, 39, 38])
    est = skda.EnsembleKalmanFilter(level(), analysis_interval=4, random_state=0)
    table = skda.compare([est], data, data["truth"])
    assert table["rmse"].item() == error(est.fit(data).analysis_, data["truth"])


def test_independent_series_are_pooled():
    model = level(independent="site", params={"bias": st.norm(0, 1)})
    data = model.simulate(xr.Dataset(coords={"time": range(10), "site": ["a", "b"]}), 0)
    est = skda.UnitedFilter(model, random_state=0)
    table = skda.compare([est], data, data["truth"])
    assert table["rmse"].item() == error(est.fit(data).analysis_, data["truth"])
    assert table.columns[-1] == "problem"
