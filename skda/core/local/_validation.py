"""How well a local analysis predicts values that it was not given."""

from collections.abc import Iterable

import torch
from torch import Tensor

from skda.core._tapers import take_rows
from skda.core.local._layout import Patches
from skda.core.local._solve import ENTRIES_AT_ONCE


@torch.no_grad()
def left_out_errors(
    innovation: Tensor, anomalies: Tensor, batches: Iterable[Patches]
) -> tuple[Tensor, Tensor]:
    """Each node's innovation after the analysis there, and the variance that it foresees.

    The arguments are whitened residuals. Each patch is one value, which does not feel itself.
    """
    n_members, found = len(anomalies), [innovation.new_empty(2, 0)]
    predicted = (anomalies.T / (n_members - 1) ** 0.5).contiguous()
    for patches in batches:
        size = max(ENTRIES_AT_ONCE // (n_members * patches.sources.shape[1]), 1)
        for nodes, sources, weights in zip(*(part.split(size) for part in patches), strict=True):
            own, scale = predicted[nodes], weights.sqrt().mT
            nearby = take_rows(predicted, sources) * scale
            misses = innovation[sources, None] * scale
            is_thin = nearby.shape[1] < n_members
            gram = nearby @ nearby.mT if is_thin else nearby.mT @ nearby
            gram.diagonal(0, 1, 2).add_(1)
            pair = [nearby @ own.mT, misses] if is_thin else [own.mT, nearby.mT @ misses]
            root = torch.linalg.cholesky_ex(gram)[0]
            first, second = torch.linalg.solve_triangular(
                root, torch.cat(pair, 2), upper=False
            ).unbind(2)
            squares = first.square().sum(1)
            left = own.square().sum((1, 2)) - squares if is_thin else squares
            errors = innovation[nodes[:, 0]] - (first * second).sum(1)
            found.append(torch.stack([errors, 1 + left.clamp(min=0)]))
    errors, variances = torch.cat(found, 1)
    return errors, variances
