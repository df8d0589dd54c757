"""Localization and inflation around an ensemble's update."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from skda.core._batch import choose
from skda.core._beliefs import Ensemble, Tuning, Update
from skda.core._ensemble import centre, column_blocks, rotation, variance
from skda.core._jacobian import BatchFunction
from skda.core._likelihood import Likelihood
from skda.core._predictive import Prediction, Prior
from skda.core._tapers import Dense
from skda.core.local._layout import Layout, pool
from skda.core.local._validation import left_out_errors
from skda.core.policies._inflation import Inflation, Relaxation
from skda.core.policies._radius import Radius
from skda.core.policies._relevance import Relevance
from skda.core.policies._shocks import pool_all
from skda.core.updates._ensemble_kalman import transformed
from skda.methods._arguments import read_radii
from skda.model.bound._model import BoundModel
from skda.model.sensing._glimpse import Glimpse
from skda.model.sensing._observation import Observation
from skda.space.local._dense import DenseLocalizer, shared_if_equal
from skda.space.local._localizer import ColumnLocalizer, Network


@dataclass(frozen=True)
class Tuner:
    localizer: DenseLocalizer | ColumnLocalizer
    inflation: Inflation
    radius: Radius
    relevance: Relevance = field(default_factory=Relevance)

    @classmethod
    def of(cls, model: BoundModel, estimator: Any, by_column: bool | None = None) -> "Tuner":
        """From an estimator's settings."""
        radius, others = read_radii(estimator.localization_radius)
        if getattr(estimator, "analysis_interval", None) is not None:
            if model.series is not None:
                raise ValueError(
                    "analysis_interval does not go with independent series. Set it to None."
                )
            by_column = True
        return cls(
            model.localizer(others, by_column, estimator.coarsen),
            Inflation(None if estimator.inflation == "auto" else float(estimator.inflation)),
            Radius(radius),
        )

    @classmethod
    def idle(cls, model: BoundModel) -> "Tuner":
        """With no localization and no inflation."""
        return cls(model.localizer({}, False, False), Inflation(1.0), Radius(math.inf))

    @property
    def by_column(self) -> bool:
        return isinstance(self.localizer, ColumnLocalizer)

    @property
    def surveys(self) -> bool:
        return self.radius.fixed is None or self.inflation.fixed is None

    def prepare(self, belief: Ensemble, observation: Observation | Glimpse) -> Prior:
        """Inflate the forecast, choose its radius, and hold it against the data.

        Given a glimpse, the prior holds only the glimpse's own cells.
        """
        localizer, cells, tuning = self.localizer, observation.cells, belief.tuning
        seen = observation.members if isinstance(observation, Glimpse) else belief.members
        members = self.inflation.inflate(seen)
        residuals, prediction, crowding = observation.residuals(members), None, None
        radius: Any = self.radius.fixed
        lacks_taper = False
        if self.surveys:
            latest, ladder = localizer.survey(belief.members, cells)
            tuning = replace(tuning, areas=(areas := self.radius.remembered(latest, tuning.areas)))
            budget = self.radius.cells_per_member * residuals.shape[-2]
            lacks_taper = ladder.fits_whole(budget) or (radius is None and len(ladder.radii) == 1)
            if radius is None:
                radii = ladder.candidates(areas, budget, self.radius.n_candidates)
                radius, prediction, tuning = self._choose(radii, tuning, residuals, observation)
            # Before narrowing: data that belies the correlations is no cause for less inflation.
            crowding = ladder.freedom(areas, radius) / residuals.shape[-2]
            if (
                self.radius.fixed is None
                and isinstance(localizer, ColumnLocalizer)
                and len(radii) > 1
            ):
                widest, network = radius, localizer.network(cells)
                radius, tuning = self._narrow(network, ladder.steps(widest), tuning, residuals)
                prediction = prediction if radius == widest else None
        predict = localizer.predictor(radius, cells)
        taper, pooled = self.pooling(radius, observation, members.shape[-2])
        prediction, uninformed = prediction or predict(residuals), None
        if lacks_taper and radius == math.inf:
            uninformed, tuning = self._uninformed(
                belief.members, residuals, prediction, cells, tuning
            )
        return Prior(
            replace(belief, members=members, tuning=tuning),
            centre(members)[1],
            residuals,
            predict,
            prediction,
            radius,
            taper,
            pooled,
            crowding,
            uninformed,
        )

    @torch.no_grad()
    def _uninformed(
        self,
        members: Tensor,
        residuals: Tensor,
        prediction: Prediction,
        cells: Tensor,
        tuning: Tuning,
    ) -> tuple[Tensor | None, Tuning]:
        # The first entry takes the values that have no place.
        is_unseen = members.new_ones(members.shape[-1] + 1, dtype=torch.bool)
        is_unseen = is_unseen.index_fill(0, cells + 1, False)[1:]
        if not is_unseen.any():
            return None, tuning
        predicted = prediction.whiten(centre(residuals)[1])
        odds = self.relevance.odds(centre(members)[1], predicted, tuning.odds)
        uninformed = (is_unseen & ~self.relevance.is_informed(odds, tuning.odds)).unsqueeze(-2)
        has_any = bool(uninformed.any())
        return uninformed if has_any else None, replace(tuning, odds=odds)

    def held_at(self, radius: Any) -> "Tuner":
        """One that chooses nothing, and does not inflate."""
        return Tuner(self.localizer, Inflation(1.0), Radius(radius))

    def radius_for(self, members: Tensor) -> Any:
        """Where there is no data to choose it by."""
        if self.radius.fixed is not None:
            return self.radius.fixed
        everywhere = torch.tensor([-1], device=members.device)
        areas, ladder = self.localizer.survey(members, everywhere)
        budget = self.radius.cells_per_member * members.shape[-2]
        return shared_if_equal(ladder.candidates(areas, budget, 1)[0])

    def pooling(
        self, radius: Any, observation: Observation | Glimpse, n_members: int
    ) -> tuple[Dense | None, BatchFunction]:
        """A small state's taper; and the tapered sum of a number for each value, at each cell."""
        if isinstance(self.localizer, DenseLocalizer):
            taper = self.localizer.taper(radius)
            return taper, partial(_pool_densely, taper, observation)
        support = observation.support if isinstance(observation, Glimpse) else None
        layout = partial(
            self.localizer.network(observation.cells).layout, radius, n_members, support
        )
        return None, partial(_pool_by_column, layout)

    def _choose(
        self,
        radii: list[np.ndarray],
        tuning: Tuning,
        residuals: Tensor,
        observation: Observation | Glimpse,
    ) -> tuple[Any, Prediction | None, Tuning]:
        policy, localizer = self.radius, self.localizer
        if len(radii) == 1:
            return shared_if_equal(radii[0]), None, tuning
        predictions = [
            localizer.predictor(shared_if_equal(radius), observation.cells)(residuals)
            for radius in radii
        ]
        best, evidence = policy.judge(predictions, observation.count, tuning.evidence)
        tuning = replace(tuning, evidence=evidence)
        if best.ndim:
            return shared_if_equal(np.choose(best.cpu().numpy(), radii)), None, tuning
        return shared_if_equal(radii[k := int(best)]), predictions[k], tuning

    def _narrow(
        self, network: Network, radii: np.ndarray, tuning: Tuning, residuals: Tensor
    ) -> tuple[float, Tuning]:
        """Where data is dense, the radius that best predicts values which are left out."""
        policy, earlier = self.radius, tuning.gains
        innovation, anomalies = centre(residuals.detach())

        def fit(step: int) -> float | None:
            patches = network.left_out(float(radii[step]), policy.n_left_out)
            if not policy.is_dense(patches):
                return None
            return policy.left_out_fit(*left_out_errors(innovation[0], anomalies, patches))

        is_kept = earlier is not None and earlier.shape == radii.shape
        gains = (
            cast(Tensor, earlier).nan_to_num(0).cpu().numpy() if is_kept else np.zeros(len(radii))
        )
        step, gains = policy.climb(fit, int(radii.argmax()), gains)
        return float(radii[step]), replace(tuning, gains=residuals.new_tensor(gains))

    def relaxation(self, prior: Prior) -> tuple[Relaxation | None, Tuning]:
        """Automatic inflation, as a factor for the spread that is left; and what it has learnt."""
        tuning = prior.belief.tuning
        if self.inflation.fixed is not None or prior.crowding is None:
            return None, tuning
        innovation, predicted = centre(prior.residuals)
        boost = self.inflation.learn(tuning.boost, innovation, variance(predicted))
        return self.inflation.relaxation(prior.crowding, boost), replace(tuning, boost=boost)

    def conclude(self, prior: Prior, update: Update[Ensemble]) -> Update[Ensemble]:
        """After automatic inflation, which is no part of the transform."""
        belief, (factors, tuning) = update.belief, self.relaxation(prior)
        if factors is not None:
            members = factors.apply(belief.members, prior.anomalies)
            belief = replace(belief, members=members, tuning=tuning)
        found = {**update.diagnostics, "localization_radius": prior.radius}
        return replace(update, belief=belief, diagnostics=found, relaxation=factors)


def shielded(prior: Prior, update: Update[Ensemble]) -> Update[Ensemble]:
    """With the cells that the data does not inform as they were. It precedes any rotation."""
    if prior.uninformed is None:
        return update
    members = prior.shielded(prior.belief.members, update.belief.members)
    return replace(update, belief=replace(update.belief, members=members))


def rotated(
    update: Update[Ensemble], generator: torch.Generator, reached: Tensor, in_place: bool = False
) -> Update[Ensemble]:
    """In the series whose every cell was ``reached``.

    Mixing some cells alone would tear the members apart, and the others are to stay as they are.
    """
    transform = update.transform
    assert transform is not None
    if not reached.any():
        return update
    mix = rotation(update.belief.members, generator)

    def mixed(rows: Tensor) -> Tensor:
        return mix(rows) if not reached.ndim else choose(reached, mix(rows), rows)

    belief = update.belief
    if in_place and not torch.is_grad_enabled():
        for block in column_blocks(belief.members):
            block.copy_(mix(block))
        belief = replace(belief, latent=None if belief.latent is None else mix(belief.latent))
    else:
        belief = transformed(belief, mixed)
    return replace(update, belief=belief, transform=lambda z: mixed(transform(z)))


def reached_cells(prior: Prior, likelihood: Likelihood) -> Tensor:
    return prior.pool(likelihood.seen) > 0


def _pool_densely(taper: Dense | None, likelihood: Likelihood, values: Tensor) -> Tensor:
    if taper is None:
        return pool_all(values)
    return (taper.weights_at(likelihood.cells) @ values[..., None]).squeeze(-1)


def _pool_by_column(layout: Callable[[], Layout], values: Tensor) -> Tensor:
    return pool(layout(), values[None])[0]
