"""Rows of a linear model, and one square-root step through each of a batch of them."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from skda.core._batch import choose, map_tensors
from skda.core._beliefs import Normal
from skda.core._matrices import column_lengths, compress, product, stack_rows
from skda.core.updates._kalman import noisy_update


@dataclass(frozen=True)
class Transition:
    """``x @ matrix + shift + z @ root`` for rows x and standard normal z, over a batch."""

    matrix: Tensor
    shift: Tensor
    root: Tensor

    @classmethod
    def of_noise(cls, root: Tensor) -> "Transition":
        zeros = torch.zeros_like(root[..., :1, :])
        return cls((1 + zeros[..., 0, :]).diag_embed(), zeros, root)

    def carry(self, mean: Tensor, root: Tensor) -> tuple[Tensor, Tensor]:
        """Of a Gaussian whose mean is a row."""
        sources = stack_rows(product(root, self.matrix), self.root)
        return product(mean, self.matrix) + self.shift, compress(sources)

    def then(self, later: "Transition") -> "Transition":
        return Transition(product(self.matrix, later.matrix), *later.carry(self.shift, self.root))

    def repeated(self, counts: Tensor) -> "Transition":
        """So many times each, by doubling."""
        found, power = choose(counts % 2 == 1, self, Transition.of_noise(0 * self.root)), self
        for bit in range(1, int(counts.max()).bit_length()):
            power = power.then(power)
            found = choose((counts >> bit) % 2 == 1, found.then(power), found)
        return found


@dataclass(frozen=True)
class LinearRows:
    """Over ``(rows, series)``, or one of those: ``data`` is ``slopes @ x`` and standard noise.

    Both are zero for a value that is missing.
    """

    transition: Transition
    slopes: Tensor
    data: Tensor
    count: Tensor
    log_constant: Tensor

    def __len__(self) -> int:
        return len(self.data)

    def __getitem__(self, rows: int | slice) -> "LinearRows":
        return map_tensors(lambda part: part[rows], self)


class Filtered(NamedTuple):
    mean: Tensor
    root: Tensor
    log_evidence: Tensor
    innovation: Tensor
    forecast_std: Tensor


def filter_step(belief: Normal, row: LinearRows) -> Filtered:
    mean, root = row.transition.carry(belief.mean.unsqueeze(-2), belief.root)
    residual = row.data - product(mean, row.slopes.mT).squeeze(-2)
    forecast = Normal(mean.squeeze(-2), root)
    update = noisy_update(forecast, residual, row.slopes, row.log_constant, row.count)
    found = update.belief.mean, update.belief.root, update.log_evidence
    return Filtered(*found, update.diagnostics["innovation"], column_lengths(root))
