"""The localization radius, fixed or automatic."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from skda.core._predictive import Prediction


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
