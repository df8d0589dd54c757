"""Localization and inflation around an ensemble's update, fixed or automatic.

``Tuner.prepare`` comes before every analysis, and ``Tuner.conclude`` after it. ``_radius`` chooses
the taper, and ``_relevance`` has the tests for what no distance can tell apart.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from skda._checks import check_choice, check_integer, check_positive
from skda.ensemble._inflation import Inflation, Relaxation, own_information
from skda.ensemble._radius import (
    Choice,
    Radius,
    cross_validated,
    likeliest,
    linked,
    linked_as_before,
)
from skda.ensemble._relevance import Relevance
from skda.ensemble._state import Background, Ensemble, Tuning, transformed
from skda.linalg._batch import BatchFunction, choose
from skda.linalg._likelihood import Likelihood, Prediction, Update, count_of
from skda.linalg._members import N_PAIRS, centre, column_blocks, rotation, unit_anomalies, variance
from skda.linalg._tapers import Dense, pool
from skda.model.bound._model import BoundModel
from skda.model.sensing._observation import Observation
from skda.model.sensing._observation_ensemble import ObservationEnsemble
from skda.space._localizers import (
    DENSE_UP_TO,
    ColumnLocalizer,
    DenseLocalizer,
    Localizer,
    shared_if_equal,
)
from skda.space._radii import sites_of

_Data = Observation | ObservationEnsemble
# A forecast is nearly linear if it bends by less than this share of its spread.
NEARLY_LINEAR = 0.02
# Runaway members miss the data by so many times more than the next, as no mere tail does.
_GAP = 30.0
# A taper between so many cells takes 50 MB.
_DENSE_FOR_WIDE_SENSORS = 2500


class RunawayError(Exception):
    """Some members lie so far from the data that rounding would lose the others, the ``kept``."""

    def __init__(self, kept: Tensor) -> None:
        super().__init__("Some members have run away.")
        self.kept = kept


@dataclass(frozen=True)
class Tuner:
    """Prepares the background of an update, and inflates its result.

    Attributes
    ----------
    learns_links
        Whether no geometry is declared, so that the automatic taper has to be learnt.
    matches_moments
        Whether the filter adds no sampling error of its own, given room: see ``is_matched``.
    finds_runaways
        Whether ``prepare`` raises a ``RunawayError``, for a caller that can replace members.
    """

    localizer: Localizer
    inflation: Inflation
    radius: Radius
    relevance: Relevance = field(default_factory=Relevance)
    learns_links: bool = False
    matches_moments: bool = False
    finds_runaways: bool = False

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
        if by_column is None and radius is None and _has_wide_sensors(model):
            by_column = False
        return cls(
            model.localizer(others, by_column, estimator.coarsen),
            Inflation(None if estimator.inflation == "auto" else float(estimator.inflation)),
            Radius(radius),
            learns_links=radius is None and not others and not model.geometry.is_declared,
        )

    @classmethod
    def idle(cls, model: BoundModel) -> "Tuner":
        """A tuner that neither localizes nor inflates."""
        return cls(model.localizer({}, False, False), Inflation(1.0), Radius(math.inf))

    def for_states(self, model: BoundModel, is_deterministic: bool = True) -> "Tuner":
        """A copy for an ``EnsembleMethod``, which replaces runaways and may match its noise."""
        is_sampled = model.dynamics.function.draws or model.unknowns.size
        matches = is_deterministic and not is_sampled
        return replace(self, matches_moments=matches, finds_runaways=True)

    def spanning_size(self, size: int) -> int:
        """How many members a state needs for matched noise, and to do without a taper."""
        return max(math.ceil(size / self.radius.cells_per_member), 2 * size + 2)

    def is_matched(self, members: Tensor) -> bool:
        """Whether their noise has exact moments, so only nonlinearity brings sampling error."""
        return self.matches_moments and members.shape[-2] >= self.spanning_size(members.shape[-1])

    def is_exact(self, members: Tensor, tuning: Tuning | None) -> bool:
        """Whether they are matched, and their forecasts since the last update were linear."""
        found, rounding = tuning and tuning.nonlinearity, torch.finfo(members.dtype).eps ** 0.5
        return found is not None and self.is_matched(members) and bool((found < rounding).all())

    @property
    def by_column(self) -> bool:
        return isinstance(self.localizer, ColumnLocalizer)

    @property
    def is_automatic(self) -> bool:
        """Whether the radius or the inflation needs the ensemble's correlations."""
        return self.radius.fixed is None or self.inflation.fixed is None

    @torch.no_grad()
    def after_gap(self, before: Tensor, after: Tensor, tuning: Tuning) -> Tuning:
        """Count the static cells, if a radius may have to be chosen. A few members tell."""
        (n, size), earlier = before.shape[-2:], tuning.n_static
        is_moving = earlier is not None and not earlier.any()  # and so it will go on
        if self.radius.fixed is not None or n >= self.spanning_size(size) or is_moving:
            return tuning
        old, new = (unit_anomalies(own[..., : 2 * N_PAIRS, :])[0] for own in (before, after))
        found = count_of((old * new).sum(-2).square() > 1 - NEARLY_LINEAR**2, before)
        return replace(tuning, n_static=found if earlier is None else found * (earlier != 0))

    def require_near(self, residuals: Tensor) -> None:
        """Raise if some members have run away from the data and from the others, if it is to.

        Such a member has no weight in the posterior, and its squares would drown all the others'.
        """
        far, n = torch.finfo(residuals.dtype).eps ** -0.25, residuals.shape[-2]
        if not self.finds_runaways or (sizes := residuals.detach().abs().amax(-1)).max() <= far:
            return
        upper = sizes.sort().values[..., n // 2 :].clamp(min=1)
        is_past = (upper[..., 1:] > _GAP * upper[..., :-1]) & (
            upper[..., 1:] > far * upper[..., :1]
        )
        kept = (sizes[..., None] < upper[..., 1:].where(is_past, torch.inf).unsqueeze(-2)).all(-1)
        if not kept.all():
            raise RunawayError(kept)

    def prepare(self, belief: Ensemble, observation: _Data) -> Background:
        """Inflate the forecast, localize it, and compare it with the data.

        Given an ``ObservationEnsemble``, the background holds only the cells that it reads.
        """
        holder = observation if isinstance(observation, ObservationEnsemble) else belief
        members = self.inflation.inflate(holder.members)
        residuals, anomalies = observation.residuals(members), centre(members)[1]
        self.require_near(residuals)
        found = Choice(self.localizer, self.radius.fixed, belief.tuning)
        if self.is_automatic:
            found = self._chosen(belief, residuals, observation)
        localizer, radius, tuning = found[:3]
        predict = localizer.predictor(radius, observation.cells)
        prediction, information = found.prediction or predict(residuals), None
        if self.inflation.fixed is None and found.crowding is not None:
            information = own_information(anomalies, residuals, observation)
        uninformed = spared = None
        if found.tests_cells:
            uninformed, tuning = self._uninformed(
                belief.members, residuals, prediction, observation.cells, tuning
            )
        elif found.tests_layers:
            spared, tuning = self._spared(belief.members, residuals, radius, observation, tuning)
            if spared is not None:
                uninformed = spared[..., None, localizer.sites().layer]
        return Background(
            replace(belief, members=members, tuning=tuning),
            anomalies,
            residuals,
            predict,
            prediction,
            radius,
            localizer,
            *_pooling(localizer, radius, observation, members.shape[-2]),
            observation.seen,
            found.crowding,
            information,
            uninformed,
            spared,
        )

    def _chosen(self, belief: Ensemble, residuals: Tensor, observation: _Data) -> Choice:
        """The taper, and how crowded the ensemble is within it."""
        localizer, cells, tuning = self.localizer, observation.cells, belief.tuning
        members, n_members = belief.members, residuals.shape[-2]
        is_matched = self.is_matched(members) and tuning.nonlinearity is not None
        if self.is_exact(members, tuning):
            return Choice(localizer, self.radius.fixed or math.inf, tuning)
        latest, scales = localizer.correlation_areas(members, cells)
        areas = self.radius.running_mean(latest, tuning.areas)
        tuning, budget = replace(tuning, areas=areas), self.radius.cells_per_member * n_members
        is_small, prediction, radii = is_matched or scales.fits_untapered(budget), None, []
        radius: Any = self.radius.fixed
        if radius is None:
            radii = [np.array(math.inf)]
            if not is_small:
                held = areas * self.radius.budget_share(tuning.n_static, budget)
                radii = scales.candidates(held, budget, self.radius.n_candidates)
            tame = self.radius.without_wild(residuals) if len(radii) > 1 else residuals
            radius, prediction, tuning = likeliest(
                self.radius, localizer, radii, tuning, tame, observation
            )
            prediction = prediction if tame is residuals else None
        # Before narrowing: data that belies the correlations is no cause for less inflation.
        crowding = scales.n_independent(areas, radius) / n_members
        if len(radii) > 1 and isinstance(localizer, ColumnLocalizer):
            widest, network = radius, localizer.network(cells)
            radius, tuning = cross_validated(
                self.radius, network, scales.steps(widest), tuning, tame
            )
            prediction = prediction if radius == widest else None
        if self.learns_links and not is_matched and members.shape[-1] > budget:
            borne = scales.is_borne_out(areas, n_members).cpu().numpy()
            found = linked(
                self.radius,
                localizer,
                members,
                residuals,
                cells,
                radius,
                borne,
                float(scales.radii[0]),
                tuning,
            )
            if found.localizer is not localizer or np.any(found.radius != radius):
                return found._replace(crowding=crowding)
            tuning = found.tuning
        lacks_taper = is_small or (self.radius.fixed is None and len(scales.radii) == 1)
        tests_cells = lacks_taper and radius == math.inf
        if is_matched:
            share = (cast(Tensor, tuning.nonlinearity) / NEARLY_LINEAR).clamp(max=1)
            if (size := members.shape[-1]) > self.radius.few_cells:
                crowding = torch.full_like(share, size / n_members)
            crowding, tests_cells = crowding * share, tests_cells and bool((share == 1).any())
        tests_layers = self.radius.fixed is None and not lacks_taper
        return Choice(localizer, radius, tuning, prediction, crowding, tests_cells, tests_layers)

    def for_smoothing(self, forecast: Tensor, tuning: Tuning, radius: Any) -> tuple[Localizer, Any]:
        """The taper between members and their ``forecast``. With no data, ``radius`` is None."""
        if radius is None and (radius := self.radius.fixed) is None:
            everywhere = torch.tensor([-1], device=forecast.device)
            areas, scales = self.localizer.correlation_areas(forecast, everywhere)
            budget = self.radius.cells_per_member * forecast.shape[-2]
            radius = shared_if_equal(scales.candidates(areas, budget, 1)[0])
            radius = math.inf if self.is_matched(forecast) else radius
        if not self.learns_links:
            return self.localizer, radius
        return linked_as_before(self.radius, self.localizer, forecast, radius, tuning), radius

    def conclude(self, background: Background, update: Update[Ensemble]) -> Update[Ensemble]:
        """Apply the automatic inflation, which is no part of the transform; report the radius."""
        belief, (relaxation, tuning) = update.belief, self.relaxation(background)
        if relaxation is not None:
            members = relaxation.apply(belief.members, background.anomalies)
            belief = replace(belief, members=members, tuning=tuning)
        diagnostics = {**update.diagnostics, "localization_radius": background.radius}
        return replace(
            update,
            belief=belief,
            diagnostics=diagnostics,
            relaxation=relaxation,
            reached=background.reached,
        )

    def relaxation(self, background: Background) -> tuple[Relaxation | None, Tuning]:
        """The automatic inflation for this update, if any, and the tuning with its new boost."""
        tuning = background.belief.tuning
        if background.information is None or background.crowding is None:
            return None, tuning
        innovation, predicted = centre(background.residuals)
        boost = self.inflation.learn(tuning.boost, innovation, variance(predicted))
        found = self.inflation.relaxation(background.crowding, boost, background.information)
        return found, replace(tuning, boost=boost)

    def held_at(self, background: Background) -> "Tuner":
        """A tuner with the background's taper, which chooses nothing and does not inflate."""
        return Tuner(background.localizer, Inflation(1.0), Radius(background.radius))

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

    @torch.no_grad()
    def _spared(
        self, members: Tensor, residuals: Tensor, radius: Any, observation: _Data, tuning: Tuning
    ) -> tuple[Tensor | None, Tuning]:
        """The unobserved layers that fail the test, ``(..., layers)``; None if none do."""
        sampler, odds = self.localizer.sampler, tuning.layer_odds
        if not (samples := sampler.across_layers(observation.cells.cpu().numpy())):
            return None, tuning
        odds = members.new_zeros(*members.shape[:-2], sampler.n_layers) if odds is None else odds
        odds = self.relevance.layer_odds(members, residuals, samples, np.max(radius), odds)
        unseen = torch.cat([sample.layers for sample in samples]).to(odds.device)
        spared = torch.zeros_like(odds, dtype=torch.bool).index_fill(-1, unseen, True)
        spared &= odds < self.relevance.least_odds
        return spared if spared.any() else None, replace(tuning, layer_odds=odds)


@torch.no_grad()
def _has_wide_sensors(model: BoundModel) -> bool:
    """Whether a state of middling size has values with no place, which need a tapered covariance.

    A local analysis would give each column all of them, and few members could fit anything.
    """
    if not DENSE_UP_TO < model.grid.size <= _DENSE_FOR_WIDE_SENSORS or model.inputs:
        return False
    context = model.typical(model.context({}, 0.0))
    sensors = [s for s in model.sensors.values() if s.operator and s.is_torch and not s.is_gridded]
    is_wide = any((sensor.cells(context) < 0).sum() > 1 for sensor in sensors)
    return is_wide and not sites_of(model.geometry).unplaced.any()


def _pooling(
    localizer: Localizer, radius: Any, observation: _Data, n_members: int
) -> tuple[Dense | None, BatchFunction]:
    """A small state's taper; and the tapered sum of a number for each value, at each cell."""
    if isinstance(localizer, DenseLocalizer):
        taper = localizer.taper(radius)
        return taper, partial(_pool_densely, taper, observation)
    support = observation.support if isinstance(observation, ObservationEnsemble) else None
    layout = partial(localizer.layout, observation.cells, radius, n_members, support)
    return None, lambda values: pool(layout(), values[None])[0]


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
