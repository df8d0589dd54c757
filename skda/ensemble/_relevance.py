"""Telling the variables that the data informs from those that correlate with it by chance."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from skda.linalg._members import unit_anomalies, variance
from skda.linalg._tapers import gaspari_cohn
from skda.space._links import least_link
from skda.space._radii import LayerSample

# How many times the members are shifted against the data, to see what chance gives.
_N_SHIFTS = 16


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

    def layer_odds(
        self,
        members: Tensor,
        residuals: Tensor,
        samples: Sequence[LayerSample],
        radius: float,
        earlier: Tensor,
    ) -> Tensor:
        """The log odds, ``(..., layers)``, that the data informs each variable or level of a grid.

        The alternative to chance is twice its mean squared correlation with the values nearby. From
        there on an update gains more than its sampling error costs.
        """
        odds, n = earlier.nan_to_num(0), members.shape[-2]
        rows = torch.arange(n, device=members.device)
        shifted = (rows + rows[: _N_SHIFTS + 1, None]) % n
        for sample in samples:
            values, groups, layers, cells, distances = (own.to(rows.device) for own in sample)
            data = unit_anomalies(residuals[..., values])[0].mT[..., shifted]
            units = unit_anomalies(members[..., cells.flatten()])[0] * (cells.flatten() >= 0)
            units = units.unflatten(-1, (len(values), -1)).movedim(-2, -3)
            squares = (data @ units).square().unflatten(-1, cells.shape[1:])
            taper = gaspari_cohn(distances, radius).to(members)[:, None, None]
            sums = torch.einsum("gv,...vsl->...sgl", groups.to(members), (squares * taper).sum(-1))
            found, chance = sums[..., 0, :, :], sums[..., 1:, :, :]
            usual = chance.mean(-3)
            gain = (usual * (found - 1.5 * usual) / chance.var(-3)).nan_to_num(0, 0, 0).amax(-2)
            # A relation may hold in one region alone. This one must hardly ever be due to chance.
            least = least_link(n, 100 * cells[:, 0].numel())
            gain = gain.masked_fill(squares[..., 0, :, :].amax((-3, -1)) > least, torch.inf)
            odds = odds.index_add(-1, layers, gain)
        return odds.clamp(-self.max_odds, self.max_odds)
