"""The estimators that the shared tests run over, at small sizes."""

from contextlib import contextmanager
from functools import partial

import numpy as np
import pytest
import scipy.stats as st
import torch
import xarray as xr
from sklearn.base import clone

import skda


def with_unknown(make):
    """Give the model a parameter to estimate, on which nothing depends."""

    def build(model, **options):
        params = {**(model.params or {}), "spare": st.norm()}
        return make(clone(model).set_params(params=params), **options)

    return build


def small_prior():
    return skda.TrajectoryPrior(
        2, n_trajectories=200, n_train_steps=2, widths=[8], validation_fraction=0
    )


def gaussian_prior(window, **options):
    """Exact for a linear model."""
    return skda.TrajectoryPrior(window, network=None, n_trajectories=20_000, **options)


FILTERS = {
    "kalman": skda.KalmanFilter,
    "sqrt": partial(skda.EnsembleKalmanFilter, n_members=12),
    "perturbed": partial(skda.EnsembleKalmanFilter, n_members=12, method="perturbed"),
    "letkf": partial(skda.EnsembleKalmanFilter, n_members=12, localization_radius="auto"),
    "score": partial(skda.EnsembleScoreFilter, n_members=12),
    "diagonal": partial(skda.EnsembleScoreFilter, n_members=12, prior_score="diagonal"),
    "samples": partial(skda.EnsembleScoreFilter, n_members=12, prior_score="samples", n_steps=20),
    "bootstrap": partial(skda.BootstrapParticleFilter, n_particles=300),
    "auxiliary": partial(skda.AuxiliaryParticleFilter, n_particles=300),
    "regularized": partial(skda.RegularizedParticleFilter, n_particles=300),
    "rao-blackwell": partial(skda.RaoBlackwellizedParticleFilter, n_particles=300),
    "nested": partial(skda.NestedParticleFilter, n_particles=20, n_inner=15),
    "augmented": with_unknown(partial(skda.AugmentedEnKF, n_members=12)),
    "united": with_unknown(partial(skda.UnitedFilter, n_members=12, n_particles=16)),
}
NEURAL = {"neural": partial(skda.NeuralScoreFilter, n_members=64, n_train_steps=1, n_steps=6)}
DIRECT = {"direct": with_unknown(partial(skda.DirectFilter, n_particles=32))}
SMOOTHERS = {
    "sda": partial(skda.ScoreBasedDA, prior=small_prior(), n_members=8, n_steps=6),
    "self-organizing": with_unknown(
        partial(skda.SelfOrganizingSDA, prior=small_prior(), n_members=8, n_steps=6)
    ),
}


class Nudging(skda.CustomFilter):
    """A user's own filter: the ensemble Kalman update, with perturbed observations."""

    def update(self, members, likelihood, generator):
        residuals = likelihood.residuals(members)
        x, y = members - members.mean(0), residuals.mean(0) - residuals
        noise = torch.randn(y.shape, generator=generator, device=y.device).to(y)
        total = y.T @ y + (len(y) - 1) * y.new_ones(y.shape[1]).diag()
        return members + (residuals + noise) @ torch.linalg.solve(total, y.T @ x)


def around_kalman(search, **settings):
    return lambda model, **options: search(skda.KalmanFilter(model), **settings | options)


CUSTOM = {"custom": partial(Nudging, n_members=12)}
SEARCHES = {
    "maximum": around_kalman(skda.MaximumLikelihood, n_starts=1),
    "posterior": around_kalman(skda.ParameterPosterior, n_draws=16, n_chains=2),
}
# An estimator that is listed here gets the checks of test_invariances.py.
LISTED = FILTERS | NEURAL | DIRECT | SMOOTHERS | CUSTOM | SEARCHES


def over(*groups, without=()):
    makers = {name: make for group in groups for name, make in group.items() if name not in without}
    seeded = [partial(make, random_state=0) for make in makers.values()]
    return pytest.mark.parametrize("make", seeded, ids=list(makers))


every_filter = over(FILTERS)
every_estimator = over(FILTERS, NEURAL, DIRECT, SMOOTHERS)


def assert_alike(est, found, expected):
    """For two ways through a record. The Kalman filter's scan alone rounds differently."""
    tolerance = 1e-12 if isinstance(est, skda.KalmanFilter) else 0
    check = (
        xr.testing.assert_allclose if isinstance(found, xr.Dataset) else np.testing.assert_allclose
    )
    check(found, expected, rtol=tolerance, atol=tolerance)


@contextmanager
def calls_of(owner, name):
    """Gives a list that gets an entry for each call of a method."""
    calls, method = [], getattr(owner, name)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(owner, name, lambda *args: calls.append(1) or method(*args))
        yield calls
