"""With no seed every call draws anew, and with an integer it repeats."""

import pickle

import numpy as np
import pytest
import scipy.stats as st
from estimators import DIRECT, FILTERS, NEURAL, SMOOTHERS
from references import normal_sample, small_run
from sklearn.base import clone

import skda

pytestmark = pytest.mark.filterwarnings("ignore::skda.FilterWarning")
ALL = FILTERS | NEURAL | DIRECT | SMOOTHERS


def draws(est, data, **seed):
    found = {"sample": est.sample(30, **seed), "simulate": est.simulate([2], 4, **seed)["y"]}
    if hasattr(est, "sample_params"):
        found["params"] = est.sample_params(30, **seed)
    if hasattr(est, "sample_trajectories"):
        found["paths"] = est.sample_trajectories(data, 30, **seed)["state"]
    return found


def repeated(first, second):
    return {first[name].equals(second[name]) for name in first}


@pytest.mark.entropy
@pytest.mark.parametrize("name", ALL)
def test_draws_repeat_under_an_integer_seed_alone(name, tmp_path):
    model, data = small_run()
    if hasattr(ALL[name](model), "sample_params"):
        model.set_params(params={"push": st.norm()}, dynamics__step=lambda x, p: x + p["push"])
    for seed in (None, 0):
        est = ALL[name](model, random_state=seed).fit(data[:2])
        est.save(tmp_path / "run")
        first, before = draws(est, data[:2]), est.predict(data[2:3])
        for twin in (est, skda.load(tmp_path / "run", est.model), pickle.loads(pickle.dumps(est))):
            assert repeated(first, draws(twin, data[:2])) == {seed == 0}
        assert repeated(*(draws(est, data[:2], random_state=1) for _ in range(2))) == {True}
        assert est.predict(data[2:3]).equals(before)


def test_single_draws_have_the_spread_of_the_posterior():
    model, data = small_run()
    est = skda.KalmanFilter(model, random_state=np.random.default_rng(0)).fit(data)
    found = np.std([est.sample()[0, 0] for _ in range(200)])
    assert found == pytest.approx(est.analysis_["state_std"][-1, 0].item(), rel=4 / 400**0.5)


@pytest.mark.parametrize("seed", [None, 0])
@pytest.mark.parametrize(
    "search",
    [
        skda.MaximumLikelihood(None, n_starts=1, standard_errors=False),
        skda.ParameterPosterior(None, n_draws=24, n_chains=2),
    ],
    ids=["maximum", "posterior"],
)
def test_a_search_hands_on_a_seed_only_if_it_has_one(search, seed, tmp_path):
    est = clone(search).set_params(filter=skda.KalmanFilter(normal_sample()), random_state=seed)
    est.fit([0.3, 1.1, 0.6]).save(tmp_path / "run")
    for best in (est.best_estimator_, skda.load(tmp_path / "run", normal_sample()).best_estimator_):
        assert best.simulate([3]).equals(best.simulate([3])) == (seed == 0)
