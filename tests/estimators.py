"""The estimators that the shared tests run over, at small sizes."""

from functools import partial

import pytest

import skda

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
}

every_filter = pytest.mark.parametrize(
    "make", [partial(make, random_state=0) for make in FILTERS.values()], ids=list(FILTERS)
)
