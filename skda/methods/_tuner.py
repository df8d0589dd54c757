"""Localization and inflation around an ensemble's update."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from skda.core._beliefs import Ensemble, Tuning, Update
from skda.core._ensemble import centre, rotation, spread_ratio, variance
from skda.core._predictive import Prediction, Prior
from skda.core.policies._inflation import Inflation
from skda.core.policies._radius import Radius
from skda.core.updates._ensemble_kalman import transformed
from skda.model.bound._model import BoundModel
from skda.model.sensing._observation import Observation
from skda.space._localizer import Localizer, shared_if_equal


@dataclass(frozen=True)
class Tuner:
    localizer: Localizer
    inflation: Inflation
    radius: Radius

    @classmethod
    def of(cls, model: BoundModel, inflation: Any, radius: Any) -> "Tuner":
        """From an estimator's settings."""
        return cls(
            model.localizer,
            Inflation(None if inflation == "auto" else float(inflation)),
            Radius(None if radius == "auto" else float(radius or math.inf)),
        )

    def prepare(self, belief: Ensemble, observation: Observation) -> Prior:
        """Inflate the forecast, choose its radius, and hold it against the data."""
        members, tuning = self.inflation.inflate(belief.members), belief.tuning
        (mean, anomalies), residuals = centre(members), observation.residuals(members)
        if self.radius.fixed is None or self.inflation.fixed is None:
            areas = self.localizer.correlation_areas(mean, anomalies)
            tuning = replace(tuning, areas=self.radius.remembered(areas, tuning.areas))
        radius, prediction = self.radius.fixed, None
        if radius is None:
            radius, prediction, tuning = self._choose(tuning, residuals, observation)
        predict = self.localizer.predictor(radius, observation.cells)
        return Prior(
            replace(belief, members=members, tuning=tuning),
            anomalies,
            residuals,
            predict,
            prediction or predict(residuals),
            radius,
            self.localizer.taper(radius),
        )

    def _choose(
        self, tuning: Tuning, residuals: Tensor, observation: Observation
    ) -> tuple[Any, Prediction | None, Tuning]:
        assert tuning.areas is not None
        policy, localizer = self.radius, self.localizer
        budget = policy.cells_per_member * residuals.shape[-2]
        radii = localizer.candidates(tuning.areas, budget, policy.n_candidates)
        if len(radii) == 1:
            return shared_if_equal(radii[0]), None, tuning
        predictions = [
            localizer.predictor(shared_if_equal(radius), observation.cells)(residuals)
            for radius in radii
        ]
        best, evidence = policy.judge(predictions, observation.count, tuning.evidence)
        radius = shared_if_equal(np.asarray(np.choose(best.cpu().numpy(), radii)))
        prediction = None if best.ndim else predictions[int(best)]
        return radius, prediction, replace(tuning, evidence=evidence)

    def conclude(self, prior: Prior, update: Update[Ensemble]) -> Update[Ensemble]:
        """After automatic inflation, which is no part of the transform."""
        belief, tuning = update.belief, prior.belief.tuning
        if self.inflation.fixed is None:
            assert tuning.areas is not None
            innovation, predicted = centre(prior.residuals)
            boost = self.inflation.learn(tuning.boost, innovation, variance(predicted))
            mean, anomalies = centre(belief.members)
            crowding = self.localizer.freedom(tuning.areas, prior.radius) / anomalies.shape[-2]
            shrinkage = spread_ratio(anomalies, prior.anomalies)
            members = mean.addcmul(anomalies, self.inflation.relaxation(shrinkage, crowding, boost))
            belief = replace(belief, members=members, tuning=replace(tuning, boost=boost))
        diagnostics = {**update.diagnostics, "localization_radius": prior.radius}
        return Update(belief, update.log_evidence, diagnostics, update.transform)


def rotated(update: Update[Ensemble], generator: torch.Generator) -> Update[Ensemble]:
    mix, transform = rotation(update.belief.members, generator), update.transform
    assert transform is not None
    return replace(
        update, belief=transformed(update.belief, mix), transform=lambda z: mix(transform(z))
    )
