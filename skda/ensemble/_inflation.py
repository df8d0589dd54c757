"""Inflation, fixed or automatic.

A small ensemble shrinks too much wherever it is updated. Raising each cell's variance by the
factor ``(forecast / analysis)^exponent`` undoes that there, and leaves unobserved cells alone.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from skda.linalg._likelihood import Likelihood
from skda.linalg._members import centre, spread_ratio, variance


@dataclass(frozen=True)
class Relaxation:
    """Automatic inflation at one time: the factor ``min(s^-exponent, max_factor)`` on anomalies.

    It never leaves a cell less certain than its own sensors would alone. ``information`` is their
    precision over the forecast's, as a row, and zero at a cell that has none.
    """

    exponent: Tensor
    max_factor: float
    information: Tensor

    def __call__(self, shrinkage: Tensor) -> Tensor:
        """The factor for each cell, given s, the analysis' spread over the forecast's."""
        shrinkage = shrinkage.clamp(torch.finfo(shrinkage.dtype).eps, 1)
        room = self.information.clamp(min=1).rsqrt() / shrinkage
        return (shrinkage.log() * -self.exponent).exp().minimum(room).clamp(1, self.max_factor)

    def at(self, cells: Tensor) -> "Relaxation":
        """That of some cells."""
        return replace(self, information=self.information[..., cells])

    def apply(self, members: Tensor, before: Tensor) -> Tensor:
        """Inflate updated members, whose anomalies were ``before``."""
        anomalies = centre(members)[1]
        return members.addcmul(anomalies, self(spread_ratio(anomalies, before)) - 1)

    def applied_factor(self, ratio: Tensor) -> Tensor:
        """The factor that was applied, given the inflated spread over the forecast's."""
        # At the ceiling the ratio has lost the shrinkage, so take that of a cell's own sensors.
        is_capped = ratio.square() * self.information > 1 - torch.finfo(ratio.dtype).eps ** 0.5
        free = ratio ** (1 / (1 - self.exponent))
        return self((1 + self.information).rsqrt().where(is_capped, free))


@dataclass(frozen=True)
class Inflation:
    """The settings of inflation, and how the automatic kind adapts to the innovations."""

    # The factor on the forecast's anomalies, or None to relax the analysis' toward them instead.
    fixed: float | None = None
    # For an ensemble with no more members than independent cells. It falls in proportion to those.
    exponent: float = 0.4
    # Precise data shrinks the spread so far that a power of that would undo the update.
    max_factor: float = 2.0
    # Innovations that stay too large raise the exponent at this rate...
    learning_rate: float = 0.1
    # ...but only so many times, so that it still vanishes for a large ensemble.
    max_boost: float = 4.0

    @property
    def factor(self) -> float:
        return self.fixed or 1.0

    def inflate(self, members: Tensor) -> Tensor:
        """Multiply a forecast's anomalies by the fixed factor, if there is one."""
        return members if self.factor == 1 else members.mean(-2, True).lerp(members, self.factor)

    def relaxation(self, crowding: Tensor, boost: Tensor, information: Tensor) -> Relaxation:
        """The relaxation, given ``crowding``, the number of independent cells for each member."""
        exponent = (self.exponent * crowding.clamp(max=1) * boost.exp()).clamp(max=1)
        return Relaxation(exponent[..., None, None], self.max_factor, information)

    def learn(self, boost: Tensor, innovation: Tensor, predicted_variance: Tensor) -> Tensor:
        """The boost after a Fisher-scoring step on the log of the forecast's variance.

        With the whitened innovations d and variances v, ``(..., 1, values)``, the step is
        ``sum(g (d^2 / (1 + v) - 1)) / (2 + sum(g^2))``, where ``g = v / (1 + v)``.
        """
        total = 1 + predicted_variance
        share, squares = predicted_variance / total, innovation.square() / total
        gradient = (share * (squares - 1)).sum((-2, -1))
        step = (gradient / (2 + share.square().sum((-2, -1)))).clamp(-1, 1)
        return boost.add(step, alpha=self.learning_rate).clamp(0, math.log(self.max_boost))


def own_information(anomalies: Tensor, residuals: Tensor, likelihood: Likelihood) -> Tensor:
    """The precision that the values at each cell give it, over the forecast's, as a row.

    Whatever else a value depends on counts as more noise.
    """
    own, predicted = likelihood.at_values(anomalies), centre(residuals)[1]
    squares = own.square().sum(-2, True)
    explained = own * ((own * predicted).sum(-2, True) / squares.where(squares > 0, 1.0))
    return likelihood.sum_by_cell(variance(explained) / (1 + variance(predicted - explained)))
