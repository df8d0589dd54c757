"""What an estimator answers in every call that takes data, and whether two such sets agree."""

import os
import zlib
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np
import pandas as pd
import scipy.stats as st
import xarray as xr
from estimators import LISTED
from generated import Case
from sklearn.base import clone

import skda

CALLS = ("analyze", "predict", "transform", "score", "smooth", "predict_observations", "forecast")
N_FITTED = 5
# In the plain case, all means and spreads are of the order of one. Networks and finite differences
# take some digits.
ROUNDING = 1e-5
# The estimators whose answers no draw moves, and how closely those are found.
DETERMINISTIC = {"kalman": ROUNDING, "maximum": 3e-3}
N_SEEDS = 4
# The chance that an entry fails a comparison within Monte Carlo error, though all is right.
FALSE_ALARM = 1e-6
# Such a comparison must notice an error in a mean of this share of its spread.
NOTICED = 0.5


def as_it_is(data):
    return data


def inner(est):
    return getattr(est, "best_estimator_", est)


@dataclass(frozen=True)
class Subject:
    """A listed estimator, in double precision. Call it with a model, to build one."""

    name: str
    settings: tuple = (("dtype", "float64"), ("lag", 100))

    @cached_property
    def example(self):
        return LISTED[self.name](Case("tanks", 0).model())

    def with_settings(self, **settings):
        """Those that the estimator lacks are left out."""
        return replace(self, settings=tuple((dict(self.settings) | settings).items()))

    def enlarged(self):
        """With a small Monte Carlo error."""
        large = self.with_settings(n_members=600, n_particles=4000, n_draws=100)
        if isinstance(self.example, skda.ScoreBasedDA):
            return large.with_settings(n_steps=12, prior__network=None, prior__n_trajectories=8000)
        if isinstance(self.example, skda.RaoBlackwellizedParticleFilter):  # its record ends far out
            return large.with_settings(n_particles=16_000)
        has_two_sizes = isinstance(self.example, skda.NestedParticleFilter | skda.UnitedFilter)
        return large.with_settings(n_particles=100, n_inner=100) if has_two_sizes else large

    def case(self, kind, scheme=None):
        """Each estimator has models of its own, with all the features that it takes."""
        est = self.example
        scheme = scheme or {"gauges": "map", "tanks": "euler", "line": "rk4"}[kind]
        if isinstance(est, skda.RaoBlackwellizedParticleFilter) and scheme == "rk4":
            scheme = "euler"
        return Case(
            kind,
            zlib.crc32(self.name.encode()) + int(os.environ.get("SKDA_THOROUGH", 0)),
            scheme,
            learns=hasattr(type(est), "params_"),
            is_driven=not isinstance(est, skda.ScoreBasedDA),
            is_patchy=not isinstance(est, skda.DirectFilter),
            is_precise=isinstance(est, skda.DirectFilter),
            is_linear=hasattr(est, "filter"),  # which makes a search quick
        )

    def __call__(self, model, seed=0):
        est = LISTED[self.name](model, random_state=seed)
        if isinstance(est, skda.ScoreBasedDA):  # so that the prior is the same for any record
            day = pd.Timedelta("1D") / pd.Timedelta(model.time_unit)
            est.prior = clone(est.prior).set_params(dt=day, length=8, dtype="float64")
        names = est.get_params()
        return est.set_params(**{name: value for name, value in self.settings if name in names})


def estimates(case, call, result):
    """The means and spreads of a result that is laid out like ``analysis_``."""
    found = {
        f"{call}: state": case.plain(result["state"], "state"),
        f"{call}: state_std": case.plain(result["state_std"], "state", is_spread=True),
    }
    for name in {"params", "params_std"}.intersection(result):
        found[f"{call}: {name}"] = case.plain(result[name].sel(parameter="push"), "push")
    return found


def standing(case, est):
    """All that a fitted estimator knows, and what it forecasts."""
    found = estimates(case, "analysis_", inner(est).analysis_)
    found |= estimates(case, "forecast", inner(est).forecast(case.future))
    if hasattr(inner(est), "log_likelihood_"):
        total = inner(est).log_likelihood_ + case.log_jacobian(case.record)[0]
        found["log_likelihood_"] = xr.DataArray(total)
    if inner(est) is not est:
        for name in ("params", "params_std"):
            found[f"search: {name}"] = case.plain(
                xr.DataArray(getattr(est, f"{name}_")["push"]), "push"
            )
    return found


def answers(subject, case, seed=0, change=as_it_is, contain=as_it_is, calls=CALLS):
    """By call and quantity, as for the plain case.

    Each piece of the record goes through ``change``, which gives another Dataset, and ``contain``.
    """
    record, model = case.record, case.model()
    head, tail = record.isel(time=slice(N_FITTED)), record.isel(time=slice(N_FITTED, None))
    est, X, found = subject(model, seed), contain(change(tail)), {}

    def offers(call):
        return hasattr(inner(est), call) and call in calls

    # It refuses unknown parameters, and a filter that draws new members.
    if offers("analyze") and not case.learns and getattr(est, "prior_score", "") != "samples":
        after = est.analyze(
            case.ensemble(est.n_members or 40), contain(change(record.isel(time=[0])))
        )
        found["analyze: state"] = case.plain(after.mean("member"), "state")
        found["analyze: state_std"] = case.plain(after.std("member"), "state", is_spread=True)
    est.fit(contain(change(head)))
    if offers("predict"):
        state, std = est.predict(X, return_std=True)
        found |= estimates(case, "predict", {"state": state, "state_std": std})
    if offers("transform"):
        coords = {"time": change(tail)["time"].values, case.dim: case.labels[case.order]}
        table = xr.DataArray(inner(est).transform(X), coords)
        found["transform: state"] = case.plain(table.sortby("time"), "state")
    if offers("score"):
        logs, count = case.log_jacobian(tail)
        found["score"] = xr.DataArray(est.score(X) + logs / count)
    if offers("smooth"):
        found |= estimates(case, "smooth", inner(est).smooth(X))
    if offers("predict_observations"):
        found |= observations(case, inner(est).predict_observations(X))
    if offers("forecast"):
        times = contain(change(tail[list(case.future.variables)]))
        found |= estimates(case, "ahead", inner(est).forecast(times))
    inner(est).partial_fit(X)
    return found | standing(case, est)


def observations(case, result):
    found = {}
    for key, array in result.items():
        name = key.removesuffix("_std")
        if "buoy_point" in array.dims:  # a long table's rows
            array = array.set_index(buoy_point=["buoy_time", "buoy_x"]).unstack()
            array = array.rename(buoy_time="time", buoy_x="station")
        array = case.plain(array.sortby("station") if name == "buoy" else array, name, key != name)
        if name == "buoy":  # a long table gives no prediction where it has no value
            array = array.where(case.record[name].notnull().drop_vars(["station", "x"])).fillna(0)
        found[f"predict_observations: {key}"] = array
    return found


@cache
def usual_answers(subject, case):
    return answers(subject, case)


def _paired(found, expected):
    """The values of two results at all times of the first."""
    if "time" in found.dims:
        expected = expected.sel(time=found["time"].values)
    return found.values, expected.transpose(*found.dims).values


def assert_same(found, expected, tolerance=ROUNDING):
    assert found
    for key, array in found.items():
        # A nonlinear sensor's predictions come from a quadrature, whose axes are not unique.
        own = max(tolerance, 1e-3 if key.endswith(("near", "far", "near_std", "far_std")) else 0)
        np.testing.assert_allclose(*_paired(array, expected[key]), 0, own, False, key)


def assert_alike(subject, found, expected, tolerance=0):
    """For two functions of the seed that make other draws, if the estimator makes any."""
    if subject.name in DETERMINISTIC:
        assert_same(found(0), expected(0), max(DETERMINISTIC[subject.name], tolerance))
    else:
        assert_same_in_law(found, expected)


def assert_same_in_law(one_way, another):
    """For two functions of the seed: Student's test that their answers have the same means.

    The standard error of an entry comes from its variance between seeds. It is at least that of an
    average entry, which is known better, as if from three independent ones.
    """
    found = [one_way(N_SEEDS + seed) for seed in range(N_SEEDS)]
    expected = [another(seed) for seed in range(N_SEEDS)]
    assert found[0]
    for key in found[0]:
        pairs = [_paired(one[key], two[key]) for one, two in zip(found, expected, strict=True)]
        values = np.array(pairs)  # over seeds, the two sides, and entries
        variance = values.var(0, ddof=1).sum(0) / len(values)
        error = np.sqrt(np.maximum(variance, variance.mean()))
        freedom = 2 * (len(values) - 1) * min(variance.size, 3)
        limit = st.t.isf(FALSE_ALARM / 2, freedom) * error + ROUNDING
        difference = abs(values[:, 0].mean(0) - values[:, 1].mean(0))
        assert (difference <= limit).all(), f"{key} differs by {difference}, past {limit}"
        if key.endswith(": state"):
            spread = expected[0][f"{key}_std"]
            share = np.median(limit) / float(spread.median())
            assert share < NOTICED, f"{key} is too noisy to compare: {share:.2f} of the spread"
