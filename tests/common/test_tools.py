"""Comparing estimators, and an update of a user's own."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from references import joint_posterior, linear_data, linear_model

import skda


def test_compare_scores_each_estimator_and_reports_failures():
    model = linear_model()
    data = model.simulate(range(200), random_state=0)
    exact = skda.KalmanFilter(model, max_history=1)
    table = skda.compare(
        [exact, skda.KalmanFilter(model, inflation=2), skda.UnitedFilter(model)],
        data,
        data["truth"],
    )
    best, inflated, failed = (
        table.loc[name] for name in ("KalmanFilter", "KalmanFilter 2", "UnitedFilter")
    )
    assert not hasattr(exact, "n_features_in_")
    assert best["score"] == pytest.approx(joint_posterior(data["y"])[2] / 400)
    assert best["coverage"] == pytest.approx(0.9, abs=0.04) and best["innovation"] == pytest.approx(
        1, abs=0.15
    )
    assert inflated["crps"] > best["crps"] and best["problem"] == ""
    assert "no unknown" in failed["problem"] and np.isnan(failed["rmse"])


class Resampler(skda.CustomFilter):
    def update(self, members, likelihood, generator):
        weights = likelihood.log_prob(members).softmax(0)
        return members[torch.multinomial(weights, len(members), True, generator=generator)]


def test_a_custom_update_is_a_whole_filter():
    y = linear_data()
    means, covariances, _ = joint_posterior(y)
    est = Resampler(linear_model(), n_members=40_000, random_state=0).fit(y[:5]).partial_fit(y[5:])
    assert_allclose(
        est.predict(return_std=True), [means[-1], np.diag(covariances[-1]) ** 0.5], atol=0.04
    )
