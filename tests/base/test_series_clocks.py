"""Each series of a batch keeps its own clock, whatever the times of the others."""

import numpy as np
import pandas as pd
import pytest
import scipy.stats as st
import xarray as xr
from numpy.testing import assert_allclose

import skda

RAGGED = {"a": [1, 2.5, 3, 7], "b": [0.5, 1, 4, 4.25, 6, 8], "c": [3.5]}
EVEN = {"a": [1, 3, 5, 7], "b": [0.5, 1, 1.5, 2], "c": [4, 7, 10]}
OFFSET = {"a": [1, 2, 5, 6], "b": [0.5, 2.5, 3.5], "c": [2, 3, 9.004]}
GAUGE = skda.Sensor(noise_std=0.5)
WINDOW = skda.Sensor(lambda x, p, dt: x * (1 + dt), noise_std=0.5)
CASES = {
    "no dt": (skda.Map(lambda x, p: 0.8 * x + 1, 0.3), EVEN, {}),
    "row": (skda.Map(lambda x, p, t: 0.8 * x + t, 0.3, dt="row"), RAGGED, {"t0": 0}),
    "offset grids": (skda.Map(lambda x, p: 0.8 * x + 1, 0.3, dt=1), OFFSET, {}),
    "sensor's dt": (skda.Map(lambda x, p: 0.8 * x, 0.3, dt=1), OFFSET, {"sensors": WINDOW}),
    "timed": (skda.Map(lambda x, p, dt: 0.8**dt * x + 1, lambda x, p, dt: dt), RAGGED, {}),
    "doses": (
        skda.Map(lambda x, p, dt: 0.8**dt * x + p["dose"]),
        RAGGED,
        {"inputs": ["dose"], "t0": 0},
    ),
    "long steps": (skda.SDE(lambda x, p: -x.sin(), 0.3, dt=1), RAGGED, {}),
    "chosen steps": (skda.SDE(lambda x, p: -0.1 * x.sin(), 0.3), RAGGED, {}),
    "linear": (skda.SDE(lambda x, p: 1 - x, 0.3), RAGGED, {"t0": 0}),
    "totals": (skda.SDE(lambda x, p: 1 + 0 * x, 0.3), RAGGED, {"accumulators": [0], "t0": 0}),
    "first state": (
        skda.Map(lambda x, p: x, 0.3, dt="row"),
        RAGGED,
        {
            "initial": lambda p, rng: [p["tide"] + rng.normal()],
            "params": {"tide": skda.Covariate(pd.Series([0.0, 9], [0, 9]))},
        },
    ),
}


def model_of(dynamics, **options):
    model = skda.StateSpaceModel(dynamics, GAUGE, skda.Gaussian([1.0], std=1.0), independent="site")
    return model.set_params(**options)


def table_of(times):
    rows = [(site, time) for site, own in times.items() for time in own]
    table = pd.DataFrame(rows, columns=["site", "time"])
    table[["y", "dose"]] = np.random.default_rng(0).normal(1, 1, (len(table), 2))
    return table


def check_against_separate_fits(model, table, **settings):
    est, streamed = (skda.KalmanFilter(model, **settings) for _ in range(2))
    for _, rows in table.groupby("time"):
        streamed.partial_fit(rows)
    smoothed, lagged, total = est.fit(table).smooth(table), est.smooth(table, lag=1), 0
    has_met = streamed.analysis_["n_observed"].cumsum("time") > 0
    xr.testing.assert_allclose(
        streamed.analysis_.where(has_met), est.analysis_.where(has_met), 1e-8
    )
    lone = skda.StateSpaceModel(**{**model.get_params(deep=False), "independent": None})
    for site, own in table.groupby("site"):
        own = own.drop(columns="site")
        one = skda.KalmanFilter(lone, **settings).fit(own)
        total += one.log_likelihood_
        rights = one.analysis_, one.smooth(own), one.smooth(own, lag=1)
        for batch, right in zip((est.analysis_, smoothed, lagged), rights, strict=True):
            for name in ("state", "state_std"):
                assert_allclose(batch[name].sel(site=site, time=right["time"]), right[name], 1e-8)
    assert est.log_likelihood_ == pytest.approx(total, rel=1e-8)


@pytest.mark.parametrize("case", CASES)
def test_a_batch_equals_separate_fits(case):
    dynamics, times, options = CASES[case]
    check_against_separate_fits(model_of(dynamics, **options), table_of(times))


def test_inflation_comes_once_for_each_row_of_a_series():
    dynamics, times, _ = CASES["offset grids"]
    check_against_separate_fits(model_of(dynamics), table_of(times), inflation=1.2)


def test_with_dates_and_no_t0_each_series_counts_t_from_its_own_first_row():
    table = table_of({"a": [0, 1, 3], "b": [2, 3, 5]})
    table["time"] = pd.Timestamp("2024-03-01") + pd.to_timedelta(table["time"], "D")
    rain = skda.Covariate(pd.Series([0.0, 9], pd.to_datetime(["2024-03-01", "2024-03-09"])))
    step = skda.Map(lambda x, p, t: 0.5 * x + t + p["rain"], 0.3, dt=1)
    check_against_separate_fits(model_of(step, time_unit="1D", params={"rain": rain}), table)


def test_months_are_even_for_each_series():
    firsts, ends = (pd.date_range("2024-01-01", periods=5, freq=freq) for freq in ("MS", "ME"))
    check_against_separate_fits(model_of(CASES["no dt"][0]), table_of({"a": firsts, "b": ends}))


def test_a_map_with_no_dt_names_the_series_whose_own_rows_are_uneven():
    table = table_of({"a": [0, 1, 2, 3], "b": [0, 1, 3]})
    with pytest.raises(ValueError, match=r"site='b'.*dt='row'"):
        skda.KalmanFilter(model_of(CASES["no dt"][0])).fit(table)


def test_a_drifting_parameter_walks_once_for_each_step_of_its_own_series():
    drift = {"level": skda.RandomWalk(st.norm(0, 1e-3), noise_std=1.0)}
    model = model_of(skda.Map(lambda x, p: x, 0.1, dt="row"), params=drift)
    table = table_of({"a": [0, 9], "b": range(10)}).assign(y=np.nan)
    est = skda.BootstrapParticleFilter(model, n_particles=4000, random_state=0).fit(table)
    assert_allclose(est.params_std_["level"], [1, 3], rtol=0.05)


def test_at_the_times_of_others_a_series_shows_its_forecast_and_is_sampled_from_it(tmp_path):
    model = model_of(skda.SDE(lambda x, p: -x, 0.3))
    table = table_of({"a": [0], "b": [0, 0.5, 2]})
    skda.KalmanFilter(model).fit(table).save(tmp_path / "run")
    est = skda.load(tmp_path / "run", model)
    own = est.analysis_["state"].sel(site="a").values.ravel()
    assert_allclose(own, own[0] * np.exp([0, -0.5, -2]))
    assert est.state_.sel(site="a") == own[-1]
    assert est.sample(4000, 0).sel(site="a").mean() == pytest.approx(own[-1], abs=0.02)
    assert_allclose(est.forecast([3])["state"].sel(site="a").item(), own[0] * np.exp(-3))


def test_a_series_has_no_forecast_between_its_steps():
    dynamics, times, _ = CASES["offset grids"]
    est = skda.KalmanFilter(model_of(dynamics)).fit(table_of(times))
    found = est.forecast([10, 10.5])["state"].notnull().squeeze()
    assert found.values.tolist() == [[True, False, True], [False, True, False]]
    with pytest.raises(ValueError, match="whole number of steps"):
        est.forecast([10.25])
