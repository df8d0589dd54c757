"""Localization and inflation around an ensemble's update, fixed or automatic.

``Tuner.prepare`` comes before every analysis, and ``Tuner.conclude`` after it. ``Radius`` holds the
rules that choose a radius. ``_relevance`` has the tests for what no distance can tell apart.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, partial
from typing import Any, NamedTuple, cast

import numpy as np
import torch
from torch import Tensor

from skda._checks import check_choice, check_integer, check_positive
from skda.ensemble._inflation import Inflation, Relaxation, own_information
from skda.ensemble._local_analysis import left_out_errors
from skda.ensemble._relevance import Relevance
from skda.ensemble._state import Background, Ensemble, Tuning, transformed
from skda.linalg._batch import BatchFunction, choose
from skda.linalg._likelihood import Likelihood, Prediction, Update, count_of, predict_independently
from skda.linalg._members import N_PAIRS, centre, column_blocks, rotation, unit_anomalies, variance
from skda.linalg._tapers import Dense, Patches, pool
from skda.model.bound._model import BoundModel
from skda.model.sensing._observation import Observation
from skda.model.sensing._observation_ensemble import ObservationEnsemble
from skda.space._links import (
    LinkedCells,
    LinkedColumns,
    far_share,
    least_link,
    squared_correlations,
)
from skda.space._localizers import (
    ColumnLocalizer,
    DenseLocalizer,
    Localizer,
    Network,
    shared_if_equal,
)

_Data = Observation | ObservationEnsemble
# A forecast is nearly linear if it bends by less than this share of its spread.
NEARLY_LINEAR = 0.02


@dataclass(frozen=True)
class Radius:
    """The localization radius, and the rules that choose it where it is automatic."""

    # In the grid's units and infinite for no taper, or None to choose it from the ensemble.
    fixed: float | None = None
    # The widest candidate holds at most this many independent cells for each member.
    cells_per_member: float = 0.45
    # A static field never sheds the sampling error of an update, so it gets this share of those.
    static_share: float = 1 / 3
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
    # Chance evens out, so a running mean links two cells at this share of the usual level.
    steady_link: float = 0.6
    # A large state goes by links once this share of its observed cells has the closest one far off.
    least_far_share: float = 0.25

    def budget_share(self, n_static: Tensor | None, budget: float) -> Any:
        """The share of its ``budget`` of independent cells that a radius may hold, ``(..., 1)``."""
        if n_static is None:
            return 1.0
        return torch.ones_like(n_static).masked_fill(n_static > budget, self.static_share)[
            ..., None
        ]

    def running_mean(self, latest: Tensor, earlier: Tensor | None) -> Tensor:
        """``memory * earlier + (1 - memory) * latest``, where there is an earlier value."""
        if earlier is None or earlier.shape != latest.shape:
            return latest
        return latest.lerp(latest.where(earlier.isnan(), earlier), self.memory)

    def without_wild(self, residuals: Tensor) -> Tensor:
        """The residuals with zeros for a lone wild value, which would spoil its neighbours' fit."""
        if residuals.detach().mean(-2).square().max() <= self.max_square:
            return residuals
        is_wild = predict_independently(residuals.detach()).squares > self.max_square
        if not is_wild.any():
            return residuals
        # Many are a shock, under which a narrow radius is right.
        is_lone = count_of(is_wild, residuals) <= max(is_wild.shape[-1] / 100, 1)
        return residuals * ~(is_wild & is_lone[..., None]).unsqueeze(-2)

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
        if self.radius.fixed is not None or before.shape[-2] >= self.spanning_size(
            before.shape[-1]
        ):
            return tuning
        if (
            tuning.n_static is not None and not tuning.n_static.any()
        ):  # a field that moves goes on so
            return tuning
        old, new = (unit_anomalies(own[..., : 2 * N_PAIRS, :])[0] for own in (before, after))
        is_static = (old * new).sum(-2).square() > 1 - NEARLY_LINEAR**2
        found = count_of(is_static, before)
        return replace(
            tuning, n_static=found if tuning.n_static is None else found * (tuning.n_static != 0)
        )

    def require_near(self, residuals: Tensor) -> None:
        """Raise if some members have run away from the data and from the others, if it is to.

        Such a member has no weight in the posterior, and its squares would drown all the others'.
        """
        far, n = torch.finfo(residuals.dtype).eps ** -0.25, residuals.shape[-2]
        if not self.finds_runaways or (sizes := residuals.detach().abs().amax(-1)).max() <= far:
            return
        kept = sizes <= far * sizes.kthvalue(n // 2 + 1, -1, True)[0].clamp(min=1)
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
        found = _Choice(self.localizer, self.radius.fixed, belief.tuning)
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

    def _chosen(self, belief: Ensemble, residuals: Tensor, observation: _Data) -> "_Choice":
        """The taper, and how crowded the ensemble is within it."""
        localizer, cells, tuning = self.localizer, observation.cells, belief.tuning
        members, n_members = belief.members, residuals.shape[-2]
        is_matched = self.is_matched(members) and tuning.nonlinearity is not None
        if (
            is_matched
            and (cast(Tensor, tuning.nonlinearity) < torch.finfo(members.dtype).eps ** 0.5).all()
        ):
            return _Choice(localizer, self.radius.fixed or math.inf, tuning)  # exact as it is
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
            radius, prediction, tuning = self._choose(radii, tuning, tame, observation)
            prediction = prediction if tame is residuals else None
        # Before narrowing: data that belies the correlations is no cause for less inflation.
        crowding = scales.n_independent(areas, radius) / n_members
        if len(radii) > 1 and isinstance(localizer, ColumnLocalizer):
            widest, network = radius, localizer.network(cells)
            radius, tuning = self._narrow(network, scales.steps(widest), tuning, tame)
            prediction = prediction if radius == widest else None
        if self.learns_links and not is_matched and members.shape[-1] > budget:
            borne = scales.is_borne_out(areas, n_members).cpu().numpy()
            found = self._linked(
                members, residuals, cells, radius, borne, float(scales.radii[0]), tuning
            )
            if found.localizer is not localizer or np.any(found.radius != radius):
                return found._replace(crowding=crowding)
            tuning = found.tuning
        lacks_taper = is_small or (self.radius.fixed is None and len(scales.radii) == 1)
        tests_cells = lacks_taper and radius == math.inf
        if is_matched:
            share = (cast(Tensor, tuning.nonlinearity) / NEARLY_LINEAR).clamp(max=1)
            crowding, tests_cells = crowding * share, tests_cells and bool((share == 1).any())
        tests_layers = self.radius.fixed is None and not lacks_taper
        return _Choice(localizer, radius, tuning, prediction, crowding, tests_cells, tests_layers)

    def _linked(
        self,
        members: Tensor,
        residuals: Tensor,
        cells: Tensor,
        radius: Any,
        is_borne_out: np.ndarray,
        narrowest: float,
        tuning: Tuning,
    ) -> "_Choice":
        """The taper with no declared geometry: by the index as far as that holds, and by links."""
        own, rule = self.localizer, self.radius
        if isinstance(own, ColumnLocalizer):
            radius = radius if is_borne_out else narrowest
            share = rule.running_mean(far_share(own, members, cells, radius), tuning.far_share)
            tuning = replace(tuning, far_share=share)
            if share < rule.least_far_share:
                return _Choice(own, radius, tuning, tests_layers=True)
            budget = rule.cells_per_member * len(members)
            return _Choice(LinkedColumns(own, members, residuals, cells, budget), narrowest, tuning)
        squares = rule.running_mean(squared_correlations(members, members), tuning.correlations)
        tuning, radius = replace(tuning, correlations=squares), np.where(is_borne_out, radius, 0.0)
        found = self._with_links(own, shared_if_equal(radius), squares, members.shape[-2])
        if isinstance(found, LinkedCells):
            found.place(members, residuals, cells)
        return _Choice(found, shared_if_equal(radius), tuning)

    def _with_links(
        self, own: DenseLocalizer, radius: Any, squares: Tensor, n_members: int
    ) -> DenseLocalizer:
        least = self.radius.steady_link * least_link(n_members, squares.shape[-1])
        return LinkedCells.of(own, squares > least, radius)

    def for_smoothing(self, forecast: Tensor, tuning: Tuning, radius: Any) -> tuple[Localizer, Any]:
        """The taper between members and their ``forecast``. With no data, ``radius`` is None."""
        own, n_members = self.localizer, forecast.shape[-2]
        budget = self.radius.cells_per_member * n_members
        if radius is None and (radius := self.radius.fixed) is None:
            everywhere = torch.tensor([-1], device=forecast.device)
            areas, scales = own.correlation_areas(forecast, everywhere)
            radius = shared_if_equal(scales.candidates(areas, budget, 1)[0])
            radius = math.inf if self.is_matched(forecast) else radius
        if isinstance(own, DenseLocalizer):
            if self.learns_links and (squares := tuning.correlations) is not None:
                own = self._with_links(own, radius, squares, n_members)
        elif tuning.far_share is not None and tuning.far_share >= self.radius.least_far_share:
            cells = torch.arange(forecast.shape[-1], device=forecast.device)
            own = LinkedColumns(own, forecast, forecast, cells, budget)
        return own, radius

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

    def _choose(
        self,
        radii: list[np.ndarray],
        tuning: Tuning,
        residuals: Tensor,
        observation: _Data,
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


class _Choice(NamedTuple):
    """A taper, with the data's density under it if that is at hand, and the tests that it needs."""

    localizer: Localizer
    radius: Any
    tuning: Tuning
    prediction: Prediction | None = None
    crowding: Tensor | None = None
    tests_cells: bool = False
    tests_layers: bool = False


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
