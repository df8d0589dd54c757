import numpy as np
import pandas as pd
import pytest
import scipy.stats as st
import xarray as xr
from hypothesis import given
from hypothesis import strategies as hs
from numpy.testing import assert_allclose
from scipy.integrate import quad
from sklearn.metrics import mean_pinball_loss

from skda import metrics


def test_rmse_matches_labels_and_skips_gaps():
    truth = xr.DataArray(
        [[0.0, 0.0], [1.0, np.nan], [5.0, 5.0]], {"time": [0, 1, 2], "x": [10, 20]}
    )
    estimate = xr.DataArray([[4.0, 9.0], [3.0, 3.0]], {"x": [20, 10], "time": [0, 1]})
    assert metrics.rmse(estimate, truth) == pytest.approx((12.5**0.5 + 2) / 2)
    assert_allclose(metrics.rmse(estimate, truth, "x"), [12.5**0.5, 2])


def test_a_truth_at_one_label_is_not_spread_over_the_others():
    field = xr.DataArray([[20.0, 21.0], [15.0, 16.0]], {"depth": [5, 50], "x": [0, 1]})
    with pytest.raises(ValueError, match="lies at one 'depth'"):
        metrics.rmse(field, field.sel(depth=50))
    assert metrics.rmse(field, field.sel(depth=[50])) == 0
    assert metrics.rmse(field, field.sel(depth=50, drop=True)) == pytest.approx(12.5**0.5)
    members = field.rename(depth="member")
    assert metrics.crps(members, members.sel(member=50)) == pytest.approx(1.25)


def test_a_truth_is_matched_whatever_its_form_and_wherever_the_estimate_lies():
    days = pd.date_range("2024-01-01", periods=2)
    field = xr.DataArray([[20.0, 21.0], [15.0, 17.0]], {"time": days, "depth": [5, 50]})
    errors = xr.DataArray([[1.0, 2.0], [3.0, 4.0]], field.coords)
    as_text = field.assign_coords(time=["2024-01-01", "2024-01-02"])
    field.attrs["units"], in_cm = "m", 100 * field.to_series()[::-1]
    in_cm.attrs["units"] = "cm"
    assert metrics.rmse(field.sel(depth=5), in_cm.xs(5, level="depth")) == pytest.approx(0)
    for truth in (field, in_cm, as_text):
        estimate = (field + errors).assign_attrs(units="m")
        assert metrics.rmse(estimate.sel(depth=50), truth) == pytest.approx(3)
        assert metrics.rmse(estimate[-1], truth) == pytest.approx(12.5**0.5)


def test_gaussian_crps_equals_its_integral():
    cdf = st.norm(1, 2).cdf
    exact = quad(lambda x: cdf(x) ** 2, -30, 0.3)[0] + quad(lambda x: (1 - cdf(x)) ** 2, 0.3, 30)[0]
    assert metrics.crps(*map(xr.DataArray, (1.0, 0.3, 2.0))) == pytest.approx(exact)
    assert metrics.crps(*map(xr.DataArray, (1.0, 0.3, 0.0))) == pytest.approx(0.7)


@given(hs.lists(hs.floats(-5, 5), min_size=1, max_size=8), hs.floats(-5, 5))
def test_ensemble_crps_equals_the_sum_over_pairs(members, truth):
    x = np.array(members)
    exact = abs(x - truth).mean() - abs(x[:, None] - x).mean() / 2
    found = metrics.crps(xr.DataArray(x, dims="member"), xr.DataArray(truth))
    assert found == pytest.approx(exact, abs=1e-12)


def test_a_calibrated_ensemble_is_flat_and_covers():
    draws = xr.DataArray(np.random.default_rng(0).normal(size=(20, 20_000)), dims=("member", "x"))
    ensemble, truth = draws[1:], draws[0]
    assert_allclose(metrics.rank_histogram(ensemble, truth), 1000, rtol=0.12)
    assert metrics.coverage(ensemble, truth) == pytest.approx(0.9, abs=0.01)
    assert metrics.coverage(0 * truth, truth, 1 + 0 * truth, 0.5) == pytest.approx(0.5, abs=0.01)
    assert metrics.spread(ensemble) == pytest.approx(1, abs=0.01)


def test_ties_share_their_ranks():
    ensemble = xr.DataArray([0.0, 0.0, 1.0], dims="member")
    assert_allclose(
        metrics.rank_histogram(ensemble, xr.DataArray(0.0)), [1 / 3] * 3 + [0], atol=1e-12
    )


def test_mismatched_arguments_are_refused():
    estimate = xr.DataArray([1.0, 2.0], {"x": [0, 1]})
    with pytest.raises(ValueError, match="Rename"):
        metrics.rmse(estimate, estimate.rename(x="cell"))
    with pytest.raises(ValueError, match="common label"):
        metrics.rmse(estimate, estimate.assign_coords(x=[5, 6]))
    with pytest.raises(ValueError, match="no 'member'"):
        metrics.crps(estimate, estimate)


def test_wasserstein_equals_scipys_on_a_line_and_a_shift_in_space():
    rng = np.random.default_rng(0)
    a, b = (
        xr.DataArray(rng.normal(size=12), dims="sample"),
        xr.DataArray(rng.normal(size=8), dims="member"),
    )
    assert metrics.wasserstein(a, b) == pytest.approx(st.wasserstein_distance(a, b))
    cloud = xr.DataArray(rng.normal(size=(2, 9)), {"x": [0, 1]}, ("x", "sample"))
    assert metrics.wasserstein(
        cloud, (cloud + np.array([[3], [4]]))[::-1, ::-1].T
    ) == pytest.approx(5)


def test_the_quantile_score_is_scikit_learns_pinball_loss():
    truth, mean = (
        xr.DataArray([0.3, -2.0, 4.0], dims="time"),
        xr.DataArray([0.0, 1, 2], dims="time"),
    )
    found = metrics.quantile_score(mean, truth, 0 * mean + 2, quantile=0.8)
    assert found == pytest.approx(mean_pinball_loss(truth, st.norm(mean, 2).ppf(0.8), alpha=0.8))


@given(hs.floats(-30, 30))
def test_interval_scores_follow_their_definitions(y):
    given = xr.DataArray([9.0, -4, -1, 0, 2], {"quantile": [0.95, 0.05, 0.25, 0.5, 0.75]})
    wide = 13 + 20 * (max(-4 - y, 0) + max(y - 9, 0))
    narrow = 3 + 4 * (max(-1 - y, 0) + max(y - 2, 0))
    assert metrics.interval_score(given, xr.DataArray(y)) == pytest.approx(wide)
    found = metrics.weighted_interval_score(given, xr.DataArray(y), levels=[0.5, 0.9])
    assert found == pytest.approx((abs(y) / 2 + 0.25 * narrow + 0.05 * wide) / 2.5)


def test_many_intervals_approach_the_crps_and_missing_quantiles_are_named():
    draws = xr.DataArray(st.norm.ppf(np.linspace(0, 1, 2002)[1:-1]), dims="sample")
    truth = xr.DataArray([0.7, np.nan], dims="time")
    draws = draws.expand_dims(time=2)
    found = metrics.weighted_interval_score(draws, truth, levels=np.arange(1, 200) / 200)
    assert found == pytest.approx(metrics.crps(draws, truth).item(), rel=0.01)
    with pytest.raises(ValueError, match=r"lacks the quantiles \[0.05, 0.95\]"):
        metrics.interval_score(draws.quantile([0.5], "sample"), truth)


@pytest.mark.parametrize(
    ("dim", "labels", "index"),
    [
        ("time", [1871, 1872], pd.Index([1872, 1871], name="year")),
        ("time", pd.date_range("2000", periods=2), pd.period_range("2000-01-01", periods=2)[::-1]),
        ("site", ["a", "b"], pd.Index(["b", "a"], name="site")),
    ],
)
def test_a_pandas_series_is_matched_by_its_index(dim, labels, index):
    draws = xr.DataArray([[0.0, 10.0], [2.0, 12.0]], {dim: labels}, ("sample", dim))
    truth = pd.Series([14, -2], index)
    assert metrics.rmse(draws.mean("sample"), truth) == 3
    assert metrics.crps(draws, truth) == 2.5
    assert metrics.coverage(draws, truth) == 0
