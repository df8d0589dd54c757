"""Choosing the taper: a radius, by the ensemble's correlations and the data, or learnt links."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from skda.ensemble._local_analysis import left_out_errors
from skda.ensemble._state import Tuning
from skda.linalg._likelihood import Prediction, count_of, predict_independently
from skda.linalg._members import centre
from skda.linalg._tapers import Patches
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


@dataclass(frozen=True)
class Radius:
    """The localization radius, and the rules that choose it where it is automatic."""

    # In the grid's units and infinite for no taper, or None to choose it from the ensemble.
    fixed: float | None = None
    # The widest candidate holds at most this many independent cells for each member.
    cells_per_member: float = 0.45
    # With no taper, more cells than this all count toward the inflation, however they correlate.
    few_cells: int = 18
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
        is_lone = count_of(is_wild, residuals) <= max(is_wild.shape[-1] / 50, 1)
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


class Choice(NamedTuple):
    """A taper, with the data's density under it if that is at hand, and the tests that it needs."""

    localizer: Localizer
    radius: Any
    tuning: Tuning
    prediction: Prediction | None = None
    crowding: Tensor | None = None
    tests_cells: bool = False
    tests_layers: bool = False


def likeliest(
    rule: Radius,
    localizer: Localizer,
    radii: list[np.ndarray],
    tuning: Tuning,
    residuals: Tensor,
    observation: Observation | ObservationEnsemble,
) -> tuple[Any, Prediction | None, Tuning]:
    """The candidate under which the data is likeliest, with its density if that is at hand."""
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


def cross_validated(
    rule: Radius, network: Network, radii: np.ndarray, tuning: Tuning, residuals: Tensor
) -> tuple[float, Tuning]:
    """Where data is dense, the radius that best predicts values which are left out."""
    earlier = tuning.gains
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


def linked(
    rule: Radius,
    own: Localizer,
    members: Tensor,
    residuals: Tensor,
    cells: Tensor,
    radius: Any,
    is_borne_out: np.ndarray,
    narrowest: float,
    tuning: Tuning,
) -> Choice:
    """The taper with no declared geometry: by the index as far as that holds, and by links."""
    if isinstance(own, ColumnLocalizer):
        radius = radius if is_borne_out else narrowest
        share = rule.running_mean(far_share(own, members, cells, radius), tuning.far_share)
        tuning = replace(tuning, far_share=share)
        if share < rule.least_far_share:
            return Choice(own, radius, tuning, tests_layers=True)
        budget = rule.cells_per_member * len(members)
        return Choice(LinkedColumns(own, members, residuals, cells, budget), narrowest, tuning)
    squares = rule.running_mean(squared_correlations(members, members), tuning.correlations)
    tuning, radius = replace(tuning, correlations=squares), np.where(is_borne_out, radius, 0.0)
    found = _with_links(rule, own, shared_if_equal(radius), squares, members.shape[-2])
    if isinstance(found, LinkedCells):
        found.place(members, residuals, cells)
    return Choice(found, shared_if_equal(radius), tuning)


def _with_links(
    rule: Radius, own: DenseLocalizer, radius: Any, squares: Tensor, n_members: int
) -> DenseLocalizer:
    least = rule.steady_link * least_link(n_members, squares.shape[-1])
    return LinkedCells.of(own, squares > least, radius)


def linked_as_before(
    rule: Radius, own: Localizer, forecast: Tensor, radius: Any, tuning: Tuning
) -> Localizer:
    """The taper between the cells of a forecast, by links if the last update went by those."""
    n_members, size = forecast.shape[-2:]
    if isinstance(own, DenseLocalizer):
        squares = tuning.correlations
        return own if squares is None else _with_links(rule, own, radius, squares, n_members)
    if tuning.far_share is None or not tuning.far_share >= rule.least_far_share:
        return own
    cells = torch.arange(size, device=forecast.device)
    return LinkedColumns(own, forecast, forecast, cells, rule.cells_per_member * n_members)
