"""What MaximumLikelihood and ParameterPosterior have in common."""

import pickle
from functools import partial

import numpy as np
import pytest
import scipy.stats as st
import torch
import xarray as xr
from references import normal_sample
from sklearn.base import clone
from sklearn.exceptions import NotFittedError

import skda

Y = xr.DataArray([0.3, 2.1, 1.4, -0.6, 3.0], {"time": range(5)}, name="y")
SEARCHES = {
    "maximum": partial(skda.MaximumLikelihood, n_starts=2, random_state=0),
    "posterior": partial(skda.ParameterPosterior, n_draws=100, n_chains=2, random_state=0),
}
every = pytest.mark.parametrize("make", SEARCHES.values(), ids=list(SEARCHES))


def results(est):
    return est.trace_ if isinstance(est, skda.MaximumLikelihood) else est.posterior_


@every
@pytest.mark.parametrize("sites", [False, True])
def test_a_saved_search_opens_whole_and_its_filter_streams_on(make, sites, tmp_path):
    model = normal_sample().set_params(independent="site" if sites else None)
    y = xr.concat([Y, 2 * Y], "site").assign_coords(site=["a", "b"]).T if sites else Y
    est = make(skda.KalmanFilter(model)).fit(y[:4])
    est.save(tmp_path / "search")
    known = clone(model).set_params(params=est.best_estimator_.model.params)
    whole = skda.KalmanFilter(known).fit(y)
    for twin in (skda.load(tmp_path / "search", model), pickle.loads(pickle.dumps(est))):
        xr.testing.assert_identical(results(twin), results(est))
        assert twin.score(y[4:]) == est.score(y[4:])
        xr.testing.assert_allclose(
            twin.best_estimator_.partial_fit(y[4:]).analysis_, whole.analysis_
        )
        xr.testing.assert_identical(results(clone(twin).fit(y[:4])), results(est))
    with pytest.raises(ValueError, match="differs in the priors"):
        skda.load(tmp_path / "search", normal_sample(mean=st.norm(1, 3)))


@every
def test_it_leaves_the_filter_and_the_global_state_alone(make):
    inner, stream = skda.KalmanFilter(normal_sample()), torch.get_rng_state()
    with torch.device("meta"):
        make(inner).fit(Y)
    assert inner.model.params["mean"].std() == 3 and not hasattr(inner, "analysis_")
    assert torch.equal(stream, torch.get_rng_state())


@every
def test_bad_input_is_refused_by_its_cause(make):
    kalman = skda.KalmanFilter(normal_sample())
    with pytest.raises(NotFittedError):
        _ = make(kalman).params_
    with pytest.raises(TypeError, match="needs a filter"):
        make(kalman.model).fit(Y)
    for inner, y, message in [
        (skda.KalmanFilter(normal_sample(mean=0.0, std=1.0)), Y, "Give a parameter a prior"),
        (kalman, Y * np.nan, "no observed value"),
        (kalman, np.ones((5, 3)), "3"),
        (skda.UnitedFilter(normal_sample()), Y, "run at given values"),
        (skda.KalmanFilter(normal_sample(mean=skda.RandomWalk(st.norm(), 1))), Y, "'mean'"),
    ]:
        with pytest.raises(ValueError, match=message):
            make(inner).fit(y)
