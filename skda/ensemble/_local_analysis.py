"""The ensemble Kalman analysis at each node of some patches (Hunt, Kostelich and Szunyogh 2007).

With Y the predictions' anomalies and W a node's taper, all of it is a function of ``A = Y' W Y``.
"""

import math
from collections.abc import Iterable, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from skda.linalg._batch import BatchFunction, pick_rows
from skda.linalg._likelihood import inverse, inverse_root, root_deficit
from skda.linalg._matrices import Spectrum, chebyshev_coefficients, chebyshev_degree
from skda.linalg._tapers import Patches, front_load, take_rows

ENTRIES_AT_ONCE = 400_000
# Decomposing a matrix costs about as much as this many multiplications for each of its entries.
_DECOMPOSITION_COST = 400


class WhitenedInnovations(NamedTuple):
    """Whitened observations as rows: the anomalies of the ``predicted`` values, and innovations.

    Each column of ``innovations`` is a shift to be found: one for all members, or one for each.
    With ``shrinks``, the anomalies take the symmetric square root as well. With ``regulates``, the
    taper acts on the gain, as one on the covariance would, and not on the values' precision. A
    ``draft`` is solved to three digits, which halves the work.
    """

    predicted: Tensor
    innovations: Tensor
    shrinks: bool
    regulates: bool = False
    draft: bool = False

    @classmethod
    def of(cls, predicted: Tensor, innovations: Tensor, shrinks: bool) -> "WhitenedInnovations":
        """From members as rows."""
        scale = (predicted.shape[-2] - 1) ** -0.5
        return cls(
            (scale * predicted).mT.contiguous(), (scale * innovations).mT.contiguous(), shrinks
        )

    def mapped(self, function: BatchFunction) -> "WhitenedInnovations":
        return self._replace(
            predicted=function(self.predicted), innovations=function(self.innovations)
        )

    @property
    def width(self) -> int:
        """How many columns the increments have."""
        return (self.predicted if self.shrinks else self.innovations).shape[-1]


def increments(anomalies: Tensor, comparison: WhitenedInnovations) -> Tensor:
    """What an analysis adds to rows of anomalies, ``(..., rows, members)``.

    The smaller of the two Gram matrices of the predictions is decomposed.
    """
    predicted, innovations, shrinks, *_ = comparison
    if predicted.shape[-2] < predicted.shape[-1]:
        of_gram, cross = Spectrum(predicted @ predicted.mT), anomalies @ predicted.mT
        shift = of_gram((inverse, cross)) @ innovations
        return shift - of_gram((root_deficit, cross)) @ predicted if shrinks else shift
    of_gram, pull = Spectrum(predicted.mT @ predicted), predicted.mT @ innovations
    if pull.shape[-1] < anomalies.shape[-2]:
        shift = anomalies @ of_gram((inverse, pull.mT)).mT
    else:
        shift = of_gram((inverse, anomalies)) @ pull
    return shift + of_gram((_shrinkage, anomalies)) if shrinks else shift


def patch_increments(anomalies: Tensor, comparison: WhitenedInnovations, weights: Tensor) -> Tensor:
    """For ``anomalies``, ``(patches, width, rows, members)``, and each patch's own comparison."""
    weights = _regulated(weights, comparison)
    return _by_cheapest(anomalies, weights, _spectral_bounds(comparison, weights), comparison)


def increments_of_batches(
    batches: Iterable[tuple[Tensor, WhitenedInnovations, Tensor]],
) -> list[Tensor]:
    """As ``patch_increments`` for each, with one wait for a GPU, and one degree for each batch."""
    batches = [(rows, own, _regulated(weights, own)) for rows, own, weights in batches]
    bounds = torch.stack([_spectral_bounds(own, weights).amax() for _, own, weights in batches])
    return [
        _by_cheapest(rows, weights, [bound], own)
        for (rows, own, weights), bound in zip(batches, bounds.tolist(), strict=True)
    ]


def _by_cheapest(
    anomalies: Tensor,
    weights: Tensor,
    bounds: Tensor | list[float],
    comparison: WhitenedInnovations,
) -> Tensor:
    """As a polynomial in A, a function of it is two matrix products a term for a whole patch.

    Each patch takes the degree that it needs, or decompositions where those are cheaper.
    """
    halo, n_members = comparison.predicted.shape[1:]
    rank = min(halo, n_members)
    most = (_DECOMPOSITION_COST * rank / (halo * n_members) + 1 / 3) * rank / anomalies.shape[2]
    tolerance = 1e-3 if comparison.draft else 1e-8 if anomalies.dtype == torch.float64 else 1e-4

    def top_for(bound: float) -> float:
        """A power of two, so that few sets of coefficients serve."""
        top = 2.0 ** math.ceil(math.log2(max(bound, 1 / 16) if bound < 1e30 else 1e30))
        return top if chebyshev_degree(top, tolerance) <= most else math.inf

    def solve(top: float, chosen: Tensor | None = None) -> Tensor:
        some = anomalies, comparison, weights
        if chosen is not None:
            some = anomalies[chosen], comparison.mapped(lambda rows: rows[chosen]), weights[chosen]
        return (
            _by_decomposition(*some) if top == math.inf else _by_polynomial(*some, top, tolerance)
        )

    if top_for(1.0) == math.inf:
        return solve(math.inf)
    tops = list(map(top_for, bounds if isinstance(bounds, list) else bounds.tolist()))
    if len(set(tops)) == 1:
        return solve(tops[0])
    result = anomalies.new_empty(*anomalies.shape[:3], comparison.width)
    for top in set(tops):
        chosen = torch.from_numpy(np.flatnonzero(np.equal(tops, top))).to(anomalies.device)
        result[chosen] = solve(top, chosen)
    return result


def _regulated(weights: Tensor, comparison: WhitenedInnovations) -> Tensor:
    """A value far more precise than the forecast would count in full under any small weight.

    After Nerger, Janjic, Schroeter and Hiller (2012). The square leaves the nearest values their
    weight, which a node that stands in for the cells around it needs.
    """
    if not comparison.regulates:
        return weights
    variances = comparison.predicted.square().sum(2)[:, None]
    return weights / (1 + (1 - weights).square() * variances)


def _spectral_bounds(comparison: WhitenedInnovations, weights: Tensor) -> Tensor:
    """On the eigenvalues of A, for each patch. Frobenius' norm is closer than the trace."""
    predicted, weights = comparison.predicted.detach(), weights.detach()
    if predicted.shape[1] > 8 * weights.shape[1]:
        return weights.bmm(predicted.square().sum(2, keepdim=True)).amax((1, 2))
    squares = predicted.bmm(predicted.mT).square_()
    return weights.bmm(squares).mul_(weights).sum(2).amax(1).sqrt_()


def _by_decomposition(
    anomalies: Tensor, comparison: WhitenedInnovations, weights: Tensor
) -> Tensor:
    def solve(anomalies: Tensor, predicted: Tensor, innovations: Tensor, weights: Tensor) -> Tensor:
        reached = front_load(weights > 0)
        felt = weights.gather(2, reached)[..., None]
        scale = felt.where(felt > 0, 1.0).sqrt() * (felt > 0)  # a root has no derivative at zero
        nearby = WhitenedInnovations(predicted, innovations, comparison.shrinks).mapped(
            lambda rows: pick_rows(rows, reached.flatten(1)).unflatten(1, reached.shape[1:]) * scale
        )
        return increments(anomalies, nearby)

    step = max(ENTRIES_AT_ONCE // (weights[0].numel() * anomalies.shape[3]), 1)
    parts = (tensor.split(step) for tensor in (anomalies, *comparison[:2], weights))
    return torch.cat(list(map(solve, *parts)))


def _by_polynomial(
    anomalies: Tensor,
    comparison: WhitenedInnovations,
    weights: Tensor,
    top: float,
    tolerance: float,
) -> Tensor:
    predicted, innovations, shrinks, *_ = comparison
    rows, depth = anomalies.flatten(1, 2), anomalies.shape[2]
    weights = weights.repeat_interleave(depth, 1) if depth > 1 else weights
    transposed, series = predicted.mT.contiguous(), _series(top, tolerance)[: 1 + shrinks]
    solved, *shrunk = _sums(rows, transposed, weights, predicted, top, series)
    result = solved.bmm(transposed).mul_(weights).bmm(innovations)
    if shrinks:  # the polynomial is not quite zero where nothing is felt
        result = result + shrunk[0] * (weights.amax(2, keepdim=True) > 0)
    return result.unflatten(1, anomalies.shape[1:3])


def _sums(
    rows: Tensor, transposed: Tensor, weights: Tensor, predicted: Tensor, top: float, series: Any
) -> Sequence[Tensor]:
    """Each series of Chebyshev's polynomials in ``2 A / top - 1``, times the rows."""
    previous = rows
    current = rows.baddbmm(rows.bmm(transposed).mul_(weights), predicted, beta=-1, alpha=2 / top)
    sums = [rows * own[0] for own in series]
    for k in range(1, len(series[0])):
        for total, own in zip(sums, series, strict=True):
            total.add_(current, alpha=own[k])
        if k < len(series[0]) - 1:
            following = previous.add(current, alpha=2)
            following.baddbmm_(
                current.bmm(transposed).mul_(weights), predicted, beta=-1, alpha=4 / top
            )
            previous, current = current, following
    return sums


@lru_cache(maxsize=64)
def _series(top: float, tolerance: float) -> tuple[list[float], list[float]]:
    degree = chebyshev_degree(top, tolerance)
    return (
        chebyshev_coefficients(inverse, top, degree),
        chebyshev_coefficients(_shrinkage, top, degree),
    )


def _shrinkage(b: Tensor) -> Tensor:
    return inverse_root(b) - 1


def weigh_copies(anomalies: Tensor, found: Tensor) -> tuple[Tensor, Tensor]:
    """For global variables, of which each node updates a copy. Those that learn most count most.

    ``found`` is ``(..., nodes, variables, members)``. Returns its weighted sum, and the weights'.
    """
    before = anomalies.unsqueeze(-3)
    gain = before.var(-1, keepdim=True) / (before + found).var(-1, keepdim=True) - 1
    gain = gain.nan_to_num(0, 0).clamp(min=0) + torch.finfo(gain.dtype).eps
    return (gain * found).sum(-3), gain.sum(-3)


# How well a local analysis predicts values that it was not given.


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
