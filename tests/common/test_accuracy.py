"""Short runs of the benchmark set-ups, against recorded and published scores."""

from dataclasses import replace

import numpy as np
import ocean_analysis
import pytest
import sea_surface_temperature
import setups
import xarray as xr

import skda

# A shock may leave a sensor saturated for one update, and the filter says so.
pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:.*stalled:skda.FilterWarning")]


@pytest.mark.parametrize(
    ("setup", "options", "recorded"),
    [
        (setups.sakov96, {"n_members": 24, "inflation": 1.013}, 0.18),
        (setups.sakov96, {"n_members": 40, "inflation": 1.06, "method": "perturbed"}, 0.22),
        (setups.sakov96, {"n_members": 7, "inflation": 1.04, "localization_radius": 14.6}, 0.22),
    ],
)
def test_kalman_variants_reach_dappers_scores(setup, options, recorded):
    twin = setup(0)
    error, spread = twin.run(skda.EnsembleKalmanFilter(twin.model, random_state=0, **options))
    assert error < 1.1 * recorded
    assert 0.7 < spread / error < 1.5


@pytest.mark.filterwarnings("ignore:.*diverged:skda.FilterWarning")
def test_the_square_root_filter_reaches_dappers_score_on_lorenz63():
    """Ten members lose the truth for a while in some runs, so this takes a median of many."""
    model = skda.systems.lorenz63().set_params(independent="run")
    runs = xr.Dataset(coords={"time": 0.25 * np.arange(1, 181), "run": range(60)})
    data = model.simulate(runs, random_state=0)
    est = skda.EnsembleKalmanFilter(model, n_members=10, inflation=1.02, random_state=0)
    result, within = (
        est.fit(data).analysis_.isel(time=slice(64, None)),
        est.state_.dims[1:],
    )
    errors = skda.metrics.rmse(result["state"], data["truth"], within).mean("time")
    ratios = skda.metrics.spread(result["state_std"], within).mean("time") / errors
    assert errors.median() < 1.1 * 0.60 and 0.7 < ratios.median() < 1.5


@pytest.mark.parametrize(
    ("row", "inflation"),
    [
        ("linear", 1.02),
        ("linear, half", 1.03),
        ("arctan", 1.03),
        ("arctan, half", 1.05),
        ("cubic", 1.03),
    ],
)
@pytest.mark.filterwarnings("ignore:EnsembleKalmanFilter seems")
def test_the_default_score_filter_keeps_up_with_the_letkf(row, inflation):
    twin = setups.l40(row, 0)
    shared = {"model": twin.model, "n_members": 20, "random_state": 0}
    error, spread = twin.run(skda.EnsembleScoreFilter(**shared))
    letkf = skda.EnsembleKalmanFilter(**shared, localization_radius=25, inflation=inflation)
    assert error < 1.2 * twin.run(letkf)[0]
    assert 0.7 < spread / error < 1.5


@pytest.mark.parametrize(("row", "limit"), [("arctan, shocks", 0.30), ("cubic, shocks", 0.05)])
def test_the_default_score_filter_recovers_from_shocks(row, limit):
    twin = setups.l40(row, 0)
    assert twin.run(skda.EnsembleScoreFilter(twin.model, n_members=20, random_state=0))[0] < limit


@pytest.mark.parametrize(
    ("prior_score", "size", "low", "high"),
    [("diagonal", 10_000, 0, 0.16), ("samples", 250, 0.18, 0.22)],
)
def test_million_from_a_cold_start(prior_score, size, low, high):
    twin = (
        replace(setups.million(size, 0, cycles=70), burn_in=45)
        if prior_score == "samples"
        else setups.million(size, 0)
    )
    options = {"prior_score": prior_score, "dtype": "float32", "random_state": 0}
    assert low < twin.run(skda.EnsembleScoreFilter(twin.model, n_members=20, **options))[0] < high


def test_the_demo_beats_its_baselines_and_writes_its_results(tmp_path):
    errors = sea_surface_temperature.main(["--months", "3", "--output", str(tmp_path)])
    assert set(sorted(errors, key=errors.get)[:2]) == {
        "EnsembleScoreFilter",
        "EnsembleKalmanFilter",
    }
    with xr.open_dataset(tmp_path / "sst.nc") as result:
        assert np.isfinite(result["temperature"][-1]).sum() == 5721
    assert (tmp_path / "sst.png").stat().st_size > 10_000


def test_the_offline_ocean_example_halves_the_error_and_keeps_the_files_layout(tmp_path):
    errors = ocean_analysis.main(["--members", "16", "--output", str(tmp_path)])
    assert errors["analysis"] < errors["forecast"] / 2
    before, after = (xr.load_dataset(tmp_path / f"ocean/{name}_03.nc") for name in errors)
    xr.testing.assert_identical(after.isnull(), before.isnull())
    assert after["votemper"].dtype == "float32" and (tmp_path / "ocean_analysis.png").exists()


@pytest.mark.parametrize(("setup", "n_members"), [(setups.slow96, 25), (setups.hard96, 40)])
def test_reruns_reach_the_iterative_smoothers_scores(setup, n_members):
    twin = replace(setup(0, cycles=90), burn_in=10)
    est = skda.EnsembleScoreFilter(twin.model, n_members=n_members, max_reruns=10, random_state=0)
    error, spread = twin.run(est)
    assert error < 0.56 and 0.8 < spread / error < 1.4


def test_smoothing_halves_the_error_on_lorenz96():
    twin = setups.l40("linear", 0, cycles=200)
    est = skda.EnsembleScoreFilter(twin.model, random_state=0).fit(twin.data)
    before, after = (r.isel(time=slice(50, 170)) for r in (est.analysis_, est.smooth(twin.data)))
    error = skda.metrics.rmse(after["state"], twin.data["truth"])
    assert error < 0.55 * skda.metrics.rmse(before["state"], twin.data["truth"])
    assert 0.8 < skda.metrics.spread(after["state_std"]) / error < 1.6


def test_an_ensemble_that_spans_lorenz96_keeps_its_spread():
    twin = setups.side_by_side([setups.l40("linear", seed, cycles=500) for seed in range(3)])
    twin.burn_in = 250
    error, spread = twin.run(skda.EnsembleScoreFilter(twin.model, random_state=0))
    assert error < 0.2 and spread > 0.97 * error
