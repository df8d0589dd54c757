"""Localization and inflation around an ensemble's update, fixed or automatic.

``Tuner.prepare`` comes before every analysis, and ``Tuner.conclude`` after it. ``Radius`` holds the
rules that choose a radius, and ``Relevance`` the test that stands in where no taper can.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from skda._checks import check_choice, check_integer, check_positive
from skda.ensemble._inflation import Inflation, Relaxation
from skda.ensemble._local_analysis import left_out_errors
from skda.ensemble._state import Background, Ensemble, Tuning, transformed
from skda.linalg._batch import BatchFunction, choose
from skda.linalg._likelihood import Likelihood, Prediction, Update
from skda.linalg._members import centre, column_blocks, rotation, variance
from skda.linalg._tapers import Dense, Patches, pool
from skda.model.bound._model import BoundModel
from skda.model.sensing._observation import Observation
from skda.model.sensing._observation_ensemble import ObservationEnsemble
from skda.space._localizers import ColumnLocalizer, DenseLocalizer, Network, shared_if_equal


@dataclass(frozen=True)
class Radius:
    """The localization radius, and the rules that choose it where it is automatic."""

    # In the grid's units and infinite for no taper, or None to choose it from the ensemble.
    fixed: float | None = None
    # The widest candidate holds at most this many independent cells for each member.
    cells_per_member: float = 0.45
    # The data may prefer a half or a quarter of that, where the ensemble has too few directions.
    n_candidates: int = 3
    # The gain in log density for each value that a halving takes, so that chance does not.
    halving_cost: float = 0.01
    # The weight of the past in the correlations and the gains, which are noisy at any one time.
    memory: float = 0.9
    # One wild value must not decide.
    max_square: float = 16.0
    # On a large state, so many values are each predicted from the others, under nearby radii.
    n_left_out: int = 512
    # The test is trusted only where the radius holds so many others. Sparser data has gaps, which
    # a radius must span, and which no value that is left out lies in.
    min_neighbours: float = 12.0
    # The loss in their log density that keeps the radius from its next step up.
    step_cost: float = 2.0
    # The most that one time counts for, or a cold start or a shock would be remembered for long.
    max_gain: float = 4.0

    def running_mean(self, latest: Tensor, earlier: Tensor | None) -> Tensor:
        """``memory * earlier + (1 - memory) * latest``, where there is an earlier value."""
        if earlier is None or earlier.shape != latest.shape:
            return latest
        return latest.lerp(latest.where(earlier.isnan(), earlier), self.memory)

    def best_candidate(
        self, predictions: Sequence[Prediction], count: Any, earlier: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        """The index of the best radius, and the evidence for each, ``(..., candidates)``.

        That is the running mean of its gain in log density per value over the first and widest.
        """
        excess = torch.stack([p.squares for p in predictions]).detach() - self.max_square
        fits = torch.stack([p.fit for p in predictions]).detach() + excess.relu_().sum(-1) / 2
        evidence = self.running_mean(((fits - fits[0]) / count).movedim(0, -1), earlier)
        costs = self.halving_cost * torch.arange(len(fits), device=fits.device)
        return (evidence - costs).argmax(-1), evidence

    def best_step(
        self, fit: Callable[[int], float | None], top: int, earlier: np.ndarray
    ) -> tuple[int, np.ndarray]:
        """The first step, up to ``top``, past which the fit gets worse; and each step's gain.

        Only the steps beside the last choice are tried, so wide radii cost nothing until needed.
        """
        fit, gains = cache(fit), self.memory * earlier

        @cache
        def rises(step: int) -> bool:
            here = fit(step)
            above = None if here is None else fit(step + 1)
            gain = self.max_gain if here is None or above is None else above - here
            gains[step] += np.clip(gain, -self.max_gain, self.max_gain)
            return bool(gains[step] > -self.step_cost)

        falls = np.flatnonzero(earlier[:top] <= -self.step_cost)
        step = int(falls[0]) if len(falls) else top if earlier.any() else 0
        while step > 0 and not rises(step - 1):
            step -= 1
        while step < top and rises(step):
            step += 1
        return step, gains

    def is_dense(self, batches: Sequence[Patches]) -> bool:
        """Whether the values that are left out have neighbours enough to judge a radius by."""
        counts = [patches.weights.sum(2).flatten() for patches in batches]
        return bool(counts) and bool(torch.cat(counts).mean() >= self.min_neighbours)

    def left_out_fit(self, errors: Tensor, variances: Tensor) -> float:
        """Their Gaussian log density, but for a constant, with wild values clipped."""
        squares = (errors.square() / variances).clamp(max=self.max_square)
        return float((squares + variances.log()).sum()) / -2


@dataclass(frozen=True)
class Relevance:
    """A running test of whether the data informs a variable, or correlates with it by chance.

    Each chance correlation takes a little of a variable's spread. Where no taper removes them, a
    variable that nothing renews collapses in the end.
    """

    # The test's alternative: the data explains so many times the share that chance would.
    excess: float = 4.0
    # The log odds below which a variable is left alone.
    least_odds: float = -1.0
    # They stay within this, so that a relation which begins or ends is soon noticed.
    max_odds: float = 8.0

    def odds(self, anomalies: Tensor, predicted: Tensor, earlier: Tensor | None) -> Tensor:
        """The log odds, ``(..., size)``, after adding ``(F (1 - 1 / excess) - log(excess)) / 2``.

        F compares the share of a variable's variance that the data explains with the share that
        chance would. ``predicted`` has the values' anomalies, whitened by their predictive density.
        """
        n, tiny = anomalies.shape[-2], torch.finfo(anomalies.dtype).eps
        if predicted.shape[-1] < n:
            explained = (predicted.mT @ anomalies).square().sum(-2)
        else:
            explained = (predicted @ predicted.mT @ anomalies * anomalies).sum(-2)
        share = explained / (n - 1) ** 2 / variance(anomalies).squeeze(-2)
        chance = variance(predicted).sum(-1) / (n - 1)
        ratio = (share.logit(tiny) - chance.logit(tiny)).exp()
        gain = (ratio * (1 - 1 / self.excess) - math.log(self.excess)) / 2
        gain = gain.nan_to_num(0).where(chance > tiny, 0.0)
        total = gain if earlier is None else earlier.nan_to_num(0) + gain
        return total.clamp(-self.max_odds, self.max_odds)

    def is_informed(self, odds: Tensor, earlier: Tensor | None) -> Tensor:
        """Which variables to update. It takes two times to shut one out, and one to let it in."""
        earlier = torch.zeros_like(odds) if earlier is None else earlier.nan_to_num(0)
        return odds.maximum(earlier) > self.least_odds


@dataclass(frozen=True)
class Tuner:
    """Prepares the background of an update, and inflates its result."""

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
        """A tuner that neither localizes nor inflates."""
        return cls(model.localizer({}, False, False), Inflation(1.0), Radius(math.inf))

    @property
    def by_column(self) -> bool:
        return isinstance(self.localizer, ColumnLocalizer)

    @property
    def is_automatic(self) -> bool:
        """Whether the radius or the inflation needs the ensemble's correlations."""
        return self.radius.fixed is None or self.inflation.fixed is None

    def prepare(
        self, belief: Ensemble, observation: Observation | ObservationEnsemble
    ) -> Background:
        """Inflate the forecast, choose its radius, and compare it with the data.

        Given an ``ObservationEnsemble``, the background holds only the cells that it reads.
        """
        localizer, cells, tuning = self.localizer, observation.cells, belief.tuning
        holder = observation if isinstance(observation, ObservationEnsemble) else belief
        members = self.inflation.inflate(holder.members)
        residuals, n_members = observation.residuals(members), members.shape[-2]
        radius: Any = self.radius.fixed
        prediction, crowding, uninformed, lacks_taper = None, None, None, False
        if self.is_automatic:
            latest, scales = localizer.correlation_areas(belief.members, cells)
            areas = self.radius.running_mean(latest, tuning.areas)
            tuning, budget = replace(tuning, areas=areas), self.radius.cells_per_member * n_members
            lacks_taper, radii = scales.fits_untapered(budget), []
            if radius is None:
                lacks_taper |= len(scales.radii) == 1
                radii = scales.candidates(areas, budget, self.radius.n_candidates)
                radius, prediction, tuning = self._choose(radii, tuning, residuals, observation)
            # Before narrowing: data that belies the correlations is no cause for less inflation.
            crowding = scales.n_independent(areas, radius) / n_members
            if len(radii) > 1 and isinstance(localizer, ColumnLocalizer):
                widest, network = radius, localizer.network(cells)
                radius, tuning = self._narrow(network, scales.steps(widest), tuning, residuals)
                prediction = prediction if radius == widest else None
        predict = localizer.predictor(radius, cells)
        taper, pooled = self.pooling(radius, observation, n_members)
        prediction = prediction or predict(residuals)
        if lacks_taper and radius == math.inf:
            uninformed, tuning = self._uninformed(
                belief.members, residuals, prediction, cells, tuning
            )
        return Background(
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

    def conclude(self, background: Background, update: Update[Ensemble]) -> Update[Ensemble]:
        """Apply the automatic inflation, which is no part of the transform; report the radius."""
        belief, (relaxation, tuning) = update.belief, self.relaxation(background)
        if relaxation is not None:
            members = relaxation.apply(belief.members, background.anomalies)
            belief = replace(belief, members=members, tuning=tuning)
        diagnostics = {**update.diagnostics, "localization_radius": background.radius}
        return replace(update, belief=belief, diagnostics=diagnostics, relaxation=relaxation)

    def relaxation(self, background: Background) -> tuple[Relaxation | None, Tuning]:
        """The automatic inflation for this update, if any, and the tuning with its new boost."""
        tuning = background.belief.tuning
        if self.inflation.fixed is not None or background.crowding is None:
            return None, tuning
        innovation, predicted = centre(background.residuals)
        boost = self.inflation.learn(tuning.boost, innovation, variance(predicted))
        return self.inflation.relaxation(background.crowding, boost), replace(tuning, boost=boost)

    def held_at(self, radius: Any) -> "Tuner":
        """A tuner with this radius, which chooses nothing and does not inflate."""
        return Tuner(self.localizer, Inflation(1.0), Radius(radius))

    def radius_for(self, members: Tensor) -> Any:
        """The radius from the members' correlations alone, for a time with no data."""
        if self.radius.fixed is not None:
            return self.radius.fixed
        everywhere = torch.tensor([-1], device=members.device)
        areas, scales = self.localizer.correlation_areas(members, everywhere)
        budget = self.radius.cells_per_member * members.shape[-2]
        return shared_if_equal(scales.candidates(areas, budget, 1)[0])

    def pooling(
        self, radius: Any, observation: Observation | ObservationEnsemble, n_members: int
    ) -> tuple[Dense | None, BatchFunction]:
        """A small state's taper; and the tapered sum of a number for each value, at each cell."""
        if isinstance(self.localizer, DenseLocalizer):
            taper = self.localizer.taper(radius)
            return taper, partial(_pool_densely, taper, observation)
        support = observation.support if isinstance(observation, ObservationEnsemble) else None
        layout = self.localizer.network(observation.cells).layout
        return None, lambda values: pool(layout(radius, n_members, support), values[None])[0]

    def _choose(
        self,
        radii: list[np.ndarray],
        tuning: Tuning,
        residuals: Tensor,
        observation: Observation | ObservationEnsemble,
    ) -> tuple[Any, Prediction | None, Tuning]:
        """The candidate under which the data is likeliest, with its density if that is at hand."""
        rule, localizer = self.radius, self.localizer
        if len(radii) == 1:
            return shared_if_equal(radii[0]), None, tuning
        predictions = [
            localizer.predictor(shared_if_equal(radius), observation.cells)(residuals)
            for radius in radii
        ]
        best, evidence = rule.best_candidate(predictions, observation.count, tuning.evidence)
        tuning = replace(tuning, evidence=evidence)
        if best.ndim:
            return shared_if_equal(np.choose(best.cpu().numpy(), radii)), None, tuning
        return shared_if_equal(radii[k := int(best)]), predictions[k], tuning

    def _narrow(
        self, network: Network, radii: np.ndarray, tuning: Tuning, residuals: Tensor
    ) -> tuple[float, Tuning]:
        """Where data is dense, the radius that best predicts values which are left out."""
        rule, earlier = self.radius, tuning.gains
        innovation, anomalies = centre(residuals.detach())

        def fit(step: int) -> float | None:
            patches = network.left_out(float(radii[step]), rule.n_left_out)
            if not rule.is_dense(patches):
                return None
            return rule.left_out_fit(*left_out_errors(innovation[0], anomalies, patches))

        gains = np.zeros(len(radii))
        if earlier is not None and earlier.shape == radii.shape:
            gains = earlier.nan_to_num(0).cpu().numpy()
        step, gains = rule.best_step(fit, int(radii.argmax()), gains)
        return float(radii[step]), replace(tuning, gains=residuals.new_tensor(gains))

    @torch.no_grad()
    def _uninformed(
        self,
        members: Tensor,
        residuals: Tensor,
        prediction: Prediction,
        cells: Tensor,
        tuning: Tuning,
    ) -> tuple[Tensor | None, Tuning]:
        """The unobserved cells that fail the test of relevance, as a row; None if none do."""
        # The first entry takes the values that have no place.
        is_unseen = members.new_ones(members.shape[-1] + 1, dtype=torch.bool)
        is_unseen = is_unseen.index_fill(0, cells + 1, False)[1:]
        if not is_unseen.any():
            return None, tuning
        predicted = prediction.whiten(centre(residuals)[1])
        odds = self.relevance.odds(centre(members)[1], predicted, tuning.odds)
        uninformed = (is_unseen & ~self.relevance.is_informed(odds, tuning.odds)).unsqueeze(-2)
        return uninformed if uninformed.any() else None, replace(tuning, odds=odds)


def shielded(background: Background, update: Update[Ensemble]) -> Update[Ensemble]:
    """The update with the uninformed cells put back as they were. It precedes any rotation."""
    if background.uninformed is None:
        return update
    members = background.shielded(background.belief.members, update.belief.members)
    return replace(update, belief=replace(update.belief, members=members))


def rotated(
    update: Update[Ensemble], generator: torch.Generator, reached: Tensor, in_place: bool = False
) -> Update[Ensemble]:
    """Mix the members at random, in the series whose every cell was ``reached``.

    Mixing some cells alone would tear the members apart, and the others are to stay as they are.
    """
    transform = update.transform
    assert transform is not None
    if not reached.any():
        return update
    mix = rotation(update.belief.members, generator)

    def mixed(rows: Tensor) -> Tensor:
        return choose(reached, mix(rows), rows) if reached.ndim else mix(rows)

    belief = update.belief
    if in_place and not torch.is_grad_enabled():
        for block in column_blocks(belief.members):
            block.copy_(mix(block))
        belief = replace(belief, latent=None if belief.latent is None else mix(belief.latent))
    else:
        belief = transformed(belief, mixed)
    return replace(update, belief=belief, transform=lambda z: mixed(transform(z)))


def reached_cells(background: Background, likelihood: Likelihood) -> Tensor:
    """Which cells have an observed value within the radius."""
    return background.pool(likelihood.seen) > 0


def _pool_densely(taper: Dense | None, likelihood: Likelihood, values: Tensor) -> Tensor:
    if taper is None:
        return values.sum(-1, keepdim=True)
    return (taper.weights_at(likelihood.cells) @ values[..., None]).squeeze(-1)


def check_ensemble(estimator: Any) -> None:
    """Check the settings that all ensemble estimators share."""
    check_integer("n_members", estimator.n_members, 2, [None])
    read_radii(estimator.localization_radius)
    check_choice("coarsen", estimator.coarsen, [True, False])
    check_positive("inflation", estimator.inflation, ["auto"])


def read_radii(setting: Any) -> tuple[float | None, dict[str, float]]:
    """The horizontal radius, which is None where it is to be chosen, and the others by name."""
    if not isinstance(setting, Mapping):
        check_positive("localization_radius", setting, ["auto", None, math.inf])
        return None if setting == "auto" else float(setting or math.inf), {}
    for name, radius in setting.items():
        also = ["auto", None, math.inf] if name == "horizontal" else [None, math.inf]
        check_positive(f"localization_radius[{name!r}]", radius, also)
    others = {str(n): float(r or math.inf) for n, r in setting.items() if n != "horizontal"}
    return read_radii(setting.get("horizontal"))[0], others
