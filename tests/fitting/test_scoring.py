"""The Newton steps that end iterated filtering, on likelihoods whose maximum is known."""

import numpy as np
import pandas as pd
import pytest
import scipy.stats as st
import xarray as xr
from numpy.testing import assert_allclose

import skda
from skda.fitting._objective import Objective
from skda.fitting._optimizers import Scoring


def regression(size, n_rows, noise, seed=0):
    """Noisy rows of a regression on unevenly scaled, correlated inputs; its top and information."""
    rng = np.random.default_rng(seed)
    inputs = rng.normal(size=(n_rows, size)).cumsum(1) * np.geomspace(0.2, 5, size)
    y = inputs @ rng.normal(size=size) / 2 + rng.normal(size=n_rows)

    def terms(points):
        exact = -((y - points @ inputs.T) ** 2) / 2
        return exact + noise / n_rows**0.5 * rng.normal(size=exact.shape)

    return terms, np.linalg.lstsq(inputs, y)[0], inputs.T @ inputs


def ascended(terms, start, free=True, max_steps=40):
    """From a spread that has collapsed."""
    start, size = start[None, None], len(start)
    free, spread = np.broadcast_to(free, start.shape), 1e-8 * np.eye(size)[None, None]
    found = Scoring(terms, np.random.default_rng(0)).ascend(start, spread, free, max_steps)
    return [part[0, 0] for part in found]


@pytest.mark.parametrize(("size", "noise", "most_lost"), [(1, 0.3, 0.1), (15, 2.0, 2.0)])
def test_it_reaches_the_top_and_its_spread(size, noise, most_lost):
    terms, top, information = regression(size, 400, noise)
    point, covariance, has_settled = ascended(terms, top + 0.1)
    assert has_settled and (point - top) @ information @ (point - top) / 2 < most_lost
    assert_allclose(np.diag(covariance), np.diag(np.linalg.inv(information)), rtol=0.4)


def test_it_does_not_settle_while_its_probes_are_too_short_to_tell():
    rows, top, _ = regression(2, 400, 0.01)
    assert not ascended(lambda points: rows(points / 1e4), 1e4 * (top + 0.01), max_steps=4)[2]


def test_a_held_parameter_stays_and_the_others_adapt():
    terms, top, information = regression(3, 400, 0.1)
    point = ascended(terms, top + 0.5 * np.eye(3)[0], free=np.array([False, True, True]))[0]
    best = top[1:] - 0.5 * np.linalg.solve(information[1:, 1:], information[1:, 0])
    assert point[0] == top[0] + 0.5
    assert_allclose(point[1:], best, atol=0.01)


def test_one_row_is_enough_for_several_parameters():
    rows, top, information = regression(4, 400, 0.1)
    point = ascended(lambda points: rows(points).sum(-1, keepdims=True), top + 0.05)[0]
    assert (point - top) @ information @ (point - top) / 2 < 0.5


def test_it_keeps_out_of_places_where_the_filter_fails():
    rows, top, information = regression(2, 400, 0.1)

    def terms(points):
        return np.where(points[..., :1] > top[0] + 0.01, -np.inf, rows(points))

    for offset in (0.02, 0.5):  # from afar it may end against the wall, but must not settle there
        point, _, has_settled = ascended(terms, top - offset)
        is_near = (point - top) @ information @ (point - top) / 2 < 0.5
        assert point[0] < top[0] + 0.01 and (is_near or (offset > 0.1 and not has_settled))


@pytest.mark.slow
def test_a_dozen_parameters_of_a_noisy_state_reach_least_squares():
    rng = np.random.default_rng(0)
    inputs = pd.DataFrame(rng.normal(size=(50, 12)).cumsum(1)).rename_axis("time")
    y = pd.Series(inputs.values @ rng.normal(size=12) + rng.normal(size=50), inputs.index)
    model = skda.StateSpaceModel(
        skda.Map(lambda x, p: 0 * x, noise_std=0.6),
        skda.Sensor(lambda x, p: x + p["weights"] @ p["inputs"], noise_std=0.8),
        skda.Gaussian([0.0], std=0.6),
        params={"weights": st.norm(np.zeros(12), 1), "inputs": skda.Covariate(inputs)},
    )
    inner = skda.BootstrapParticleFilter(model, n_particles=100, random_state=0)
    est = skda.MaximumLikelihood(inner, n_starts=2, max_iter=16, standard_errors=False).fit(y)
    miss = inputs.values @ (est.params_["weights"] - np.linalg.lstsq(inputs, y)[0])
    assert miss @ miss / 2 < 1.5


@pytest.mark.parametrize("independent", [None, "site"])
def test_the_rows_terms_are_each_series_own_densities(independent):
    model = skda.StateSpaceModel(
        skda.Map(lambda x, p: x),
        skda.Sensor(lambda x, p: 0 * x + p["mean"], noise_std=1.0),
        skda.Gaussian([0.0]),
        params={"mean": st.norm(0, 1)},
        independent=independent,
    )
    y = xr.DataArray([[1, np.nan, 3], [4, 5, 6]], dims=("site", "time"), coords={"time": range(3)})
    y = y if independent else y[:1]
    surface = Objective(skda.KalmanFilter(model), y if independent else y[0])
    means = np.arange(3.0 * len(y)).reshape(3, -1, 1)
    expected = np.nan_to_num(st.norm(means).logpdf(y.values))
    assert_allclose(surface.terms(means, lambda values: values, 0), expected)
