"""An ensemble goes on without the members whose simulator fails."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from estimators import FILTERS, over
from numpy.testing import assert_allclose
from references import random_walk, small_run

import skda

ENSEMBLES = {name: FILTERS[name] for name in ("sqrt", "letkf", "score", "augmented", "united")}


def crashes_above(limit):
    def simulator(x, p):
        if x[0] > limit:
            raise RuntimeError("the solver diverged")
        return x

    return skda.black_box(simulator)


def blows_up_above(limit):
    return lambda x, p: torch.where(x[0] > limit, torch.inf, x)


@over(ENSEMBLES)
@pytest.mark.parametrize("step", [crashes_above, blows_up_above])
def test_the_filter_goes_on_and_says_so(make, step):
    model, data = small_run()
    data = data - 2 * data["time"] / 10
    expected = skda.KalmanFilter(model.set_params(t0=None)).fit(data[1:]).state_
    data[0] = np.nan
    with pytest.warns(skda.FilterWarning, match=r"time 1 the dynamics .* for \d of 12 members"):
        est = make(model.set_params(dynamics__step=step(0.8))).fit(data)
    assert np.isfinite(est.ensemble_).all()
    assert_allclose(est.state_, expected, atol=0.2)


@pytest.mark.parametrize("n_threads", [None, 2])
def test_a_failed_member_is_drawn_like_the_others(n_threads):
    def unreliable(x, p):
        if x[1] > 0.5:
            raise OSError("no space left")
        return np.array([x[0], 3 + 2 * x[0]])

    model = random_walk(None).set_params(dynamics__step=skda.black_box(unreliable))
    with ThreadPoolExecutor(2) as pool, pytest.warns(skda.FilterWarning, match="no space left"):
        est = skda.EnsembleKalmanFilter(
            model, n_members=600, executor=n_threads and pool, random_state=0
        )
        members = est.fit(np.full((2, 2), np.nan)).ensemble_.values
    assert_allclose(members[:, 1], 3 + 2 * members[:, 0])
    assert_allclose(members.std(0), [1, 2], rtol=0.12)
    assert len(np.unique(members[:, 0])) == 600


@over(ENSEMBLES)
def test_if_most_fail_the_simulators_own_error_is_raised_and_nothing_is_lost(make):
    model, data = small_run()
    est = make(model.set_params(dynamics__step=crashes_above(-99))).fit(data[:1])
    before = est.ensemble_
    with pytest.raises(RuntimeError, match="the solver diverged"):
        est.partial_fit(data[1:])
    assert est.ensemble_.equals(before)
