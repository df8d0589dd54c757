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
}

every_filter = pytest.mark.parametrize(
    "make", [partial(make, random_state=0) for make in FILTERS.values()], ids=list(FILTERS)
)
