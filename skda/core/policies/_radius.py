"""The localization radius, fixed or automatic."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from skda.core._predictive import Prediction
from skda.core.local._layout import Patches


@dataclass(frozen=True)
class Radius:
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

    def remembered(self, latest: Tensor, earlier: Tensor | None) -> Tensor:
        if earlier is None or earlier.shape != latest.shape:
            return latest
        return latest.lerp(latest.where(earlier.isnan(), earlier), self.memory)

    def judge(
        self, predictions: Sequence[Prediction], count: Any, earlier: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        """The best of the candidates, widest first, and the evidence for each."""
        excess = torch.stack([p.squares for p in predictions]).detach() - self.max_square
        fits = torch.stack([p.fit for p in predictions]).detach() + excess.relu_().sum(-1) / 2
        evidence = self.remembered(((fits - fits[0]) / count).movedim(0, -1), earlier)
        costs = self.halving_cost * torch.arange(len(fits), device=fits.device)
        return (evidence - costs).argmax(-1), evidence

    def climb(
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
        counts = [patches.weights.sum(2).flatten() for patches in batches]
        return bool(counts) and bool(torch.cat(counts).mean() >= self.min_neighbours)

    def left_out_fit(self, errors: Tensor, variances: Tensor) -> float:
        squares = (errors.square() / variances).clamp(max=self.max_square)
        return float((squares + variances.log()).sum()) / -2
