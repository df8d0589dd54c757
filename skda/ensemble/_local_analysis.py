"""The local ensemble transform Kalman analysis (Hunt, Kostelich and Szunyogh 2007).

Let Y hold the anomalies of the predicted values and D the innovations, both whitened, and let W be
one node's taper on those values. With ``A = Y' W Y``, the analysis adds to a row x of anomalies::

    x (I + A)^-1 Y' W D  +  x ((I + A)^-1/2 - I)

The first term is the Kalman shift, and the second, if wanted, the symmetric square root. Nearby
nodes form a patch, which shares its rows of Y. Here members run along the last axis.
"""

import math
from collections.abc import Iterable, Sequence
from functools import lru_cache
from typing import NamedTuple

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
    """The data's side of an analysis, in units of the noise and divided by ``sqrt(members - 1)``.

    Attributes
    ----------
    predicted : (..., values, members)
        Y, the anomalies of the predicted values.
    innovations : (..., values, k)
        D. Each column gives a shift: one for all members, or one for each.
    shrinks
        Whether the anomalies take the symmetric square root as well.
    regulates
        Whether the taper acts on the gain, as one on the covariance would, and not on the noise.
    draft
        Whether three digits will do, which halves the work.
    """

    predicted: Tensor
    innovations: Tensor
    shrinks: bool
    regulates: bool = False
    draft: bool = False

    @classmethod
    def of(cls, predicted: Tensor, innovations: Tensor, shrinks: bool) -> "WhitenedInnovations":
        """From whitened anomalies and innovations that have the members as rows."""
        scale = (predicted.shape[-2] - 1) ** -0.5
        return cls(
            (scale * predicted).mT.contiguous(), (scale * innovations).mT.contiguous(), shrinks
        )

    def mapped(self, function: BatchFunction) -> "WhitenedInnovations":
        """A copy with a function applied to both Y and D."""
        return self._replace(
            predicted=function(self.predicted), innovations=function(self.innovations)
        )

    @property
    def width(self) -> int:
        """How many columns the increments have."""
        return (self.predicted if self.shrinks else self.innovations).shape[-1]


def increments(anomalies: Tensor, whitened: WhitenedInnovations) -> Tensor:
    """The increments with no taper, ``(..., rows, width)``, of anomalies ``(..., rows, members)``.

    The smaller of ``Y' Y`` and ``Y Y'`` is decomposed.
    """
    predicted, innovations, shrinks, *_ = whitened
    if predicted.shape[-2] < predicted.shape[-1]:
        of_gram, cross = Spectrum(predicted @ predicted.mT), anomalies @ predicted.mT
        shift = of_gram((inverse, cross)) @ innovations
        return shift - of_gram((root_deficit, cross)) @ predicted if shrinks else shift
    of_gram, projected = Spectrum(predicted.mT @ predicted), predicted.mT @ innovations
    if projected.shape[-1] < anomalies.shape[-2]:
        shift = anomalies @ of_gram((inverse, projected.mT)).mT
    else:
        shift = of_gram((inverse, anomalies)) @ projected
    return shift + of_gram((_shrinkage, anomalies)) if shrinks else shift


def patch_increments(anomalies: Tensor, whitened: WhitenedInnovations, weights: Tensor) -> Tensor:
    """The increments at each node of some patches, ``(patches, nodes, rows, width)``.

    ``anomalies`` is ``(patches, nodes, rows, members)``, ``whitened`` has each patch's own values,
    and the taper ``weights`` is ``(patches, nodes, values)``.
    """
    return increments_of_batches([(anomalies, whitened, weights)])[0]


def increments_of_batches(
    batches: Iterable[tuple[Tensor, WhitenedInnovations, Tensor]],
) -> list[Tensor]:
    """``patch_increments`` of each batch, with one wait for a GPU to give all patches' bounds."""
    batches = [(rows, own, _regulated(own, weights)) for rows, own, weights in batches]
    bounds = torch.cat([_spectral_bounds(own, weights) for _, own, weights in batches]).cpu()
    by_batch = bounds.split([len(rows) for rows, _, _ in batches])
    return [_by_cheapest(*b, own.tolist()) for b, own in zip(batches, by_batch, strict=True)]


def _regulated(whitened: WhitenedInnovations, weights: Tensor) -> Tensor:
    """The taper ``w / (1 + (1 - w)^2 v)``, where v is a value's whitened forecast variance.

    A value far more precise than the forecast would count in full under any small w (Nerger,
    Janjic, Schroeter and Hiller 2012). The square leaves the nearest values their weight, which a
    node that stands in for the cells around it needs.
    """
    if not whitened.regulates:
        return weights
    variances = whitened.predicted.square().sum(2)[:, None]
    return weights / (1 + (1 - weights).square() * variances)


def _spectral_bounds(whitened: WhitenedInnovations, weights: Tensor) -> Tensor:
    """A bound on A's eigenvalues in each patch: its trace or, if cheap, its Frobenius norm."""
    predicted, weights = whitened.predicted.detach(), weights.detach()
    if predicted.shape[1] > 8 * weights.shape[1]:
        return weights.bmm(predicted.square().sum(2, keepdim=True)).amax((1, 2))
    squares = predicted.bmm(predicted.mT).square_()
    return weights.bmm(squares).mul_(weights).sum(2).amax(1).sqrt_()


def _by_cheapest(
    anomalies: Tensor, whitened: WhitenedInnovations, weights: Tensor, bounds: list[float]
) -> Tensor:
    """Solve each patch by a polynomial of the degree that it needs, or by decompositions.

    A term of the polynomial costs two matrix products for the whole patch.
    """
    n_values, n_members = whitened.predicted.shape[1:]
    rank, n_rows = min(n_values, n_members), anomalies.shape[2]
    max_degree = (_DECOMPOSITION_COST * rank / (n_values * n_members) + 1 / 3) * rank / n_rows
    tolerance = 1e-3 if whitened.draft else 1e-8 if anomalies.dtype == torch.float64 else 1e-4

    def top_for(bound: float) -> float:
        """The bound as a power of two, so that few polynomials serve; infinite to decompose."""
        top = 2.0 ** math.ceil(math.log2(max(bound, 1 / 16) if bound < 1e30 else 1e30))
        return top if chebyshev_degree(top, tolerance) <= max_degree else math.inf

    def solve(top: float, chosen: Tensor | None = None) -> Tensor:
        some = anomalies, whitened, weights
        if chosen is not None:
            some = anomalies[chosen], whitened.mapped(lambda rows: rows[chosen]), weights[chosen]
        if top == math.inf:
            return _by_decomposition(*some)
        return _by_polynomial(*some, top, tolerance)

    if top_for(1.0) == math.inf:
        return solve(math.inf)
    tops = list(map(top_for, bounds))
    if len(set(tops)) == 1:
        return solve(tops[0])
    result = anomalies.new_empty(*anomalies.shape[:3], whitened.width)
    for top in set(tops):
        chosen = torch.from_numpy(np.flatnonzero(np.equal(tops, top))).to(anomalies.device)
        result[chosen] = solve(top, chosen)
    return result


def _by_decomposition(anomalies: Tensor, whitened: WhitenedInnovations, weights: Tensor) -> Tensor:
    """The untapered analysis at each node, of the values in its reach times ``W^1/2``."""

    def solve(anomalies: Tensor, predicted: Tensor, innovations: Tensor, weights: Tensor) -> Tensor:
        reached = front_load(weights > 0)
        taper = weights.gather(2, reached)[..., None]
        scale = taper.where(taper > 0, 1.0).sqrt() * (taper > 0)  # a root has no derivative at zero
        nearby = WhitenedInnovations(predicted, innovations, whitened.shrinks).mapped(
            lambda rows: pick_rows(rows, reached.flatten(1)).unflatten(1, reached.shape[1:]) * scale
        )
        return increments(anomalies, nearby)

    step = max(ENTRIES_AT_ONCE // (weights[0].numel() * anomalies.shape[3]), 1)
    parts = (tensor.split(step) for tensor in (anomalies, *whitened[:2], weights))
    return torch.cat(list(map(solve, *parts)))


def _by_polynomial(
    anomalies: Tensor, whitened: WhitenedInnovations, weights: Tensor, top: float, tolerance: float
) -> Tensor:
    """The increments, by Chebyshev series in A, whose eigenvalues lie below ``top``."""
    predicted, innovations, shrinks, *_ = whitened
    rows, depth = anomalies.flatten(1, 2), anomalies.shape[2]
    weights = weights.repeat_interleave(depth, 1) if depth > 1 else weights
    transposed = predicted.mT.contiguous()

    def in_data_space(rows: Tensor) -> Tensor:
        return rows.bmm(transposed).mul_(weights)

    series = _coefficients(top, tolerance)[: 1 + shrinks]
    solved, *shrunk = _chebyshev_sums(rows, in_data_space, predicted, top, series)
    result = in_data_space(solved).bmm(innovations)
    if shrinks:  # the polynomial is not quite zero where no value is in reach
        result = result + shrunk[0] * (weights.amax(2, keepdim=True) > 0)
    return result.unflatten(1, anomalies.shape[1:3])


def _chebyshev_sums(
    rows: Tensor, left: BatchFunction, right: Tensor, top: float, series: Sequence[list[float]]
) -> list[Tensor]:
    """``rows sum_k c_k T_k(2 A / top - I)`` for each series c, where ``x A = left(x) @ right``.

    This forward recurrence gives several functions of the same rows for one product a term.
    Clenshaw's, in ``linalg._matrices``, gives one sum over different rows, and would need two here.
    """
    previous, current = rows, rows.baddbmm(left(rows), right, beta=-1, alpha=2 / top)
    sums, degree = [rows * own[0] for own in series], len(series[0]) - 1
    for k in range(1, degree + 1):
        for total, own in zip(sums, series, strict=True):
            total.add_(current, alpha=own[k])
        if k < degree:
            following = previous.add(current, alpha=2)
            following.baddbmm_(left(current), right, beta=-1, alpha=4 / top)
            previous, current = current, following
    return sums


@lru_cache(maxsize=64)
def _coefficients(top: float, tolerance: float) -> tuple[list[float], ...]:
    """The Chebyshev series of ``(1 + b)^-1`` and of ``(1 + b)^-1/2 - 1``, from 0 to ``top``."""
    degree = chebyshev_degree(top, tolerance)
    return tuple(chebyshev_coefficients(f, top, degree) for f in (inverse, _shrinkage))


def _shrinkage(b: Tensor) -> Tensor:
    return inverse_root(b) - 1


def weigh_copies(anomalies: Tensor, copies: Tensor) -> tuple[Tensor, Tensor]:
    """The weighted sum of the nodes' increments of global variables, and the sum of the weights.

    Each node updates a copy, and weighs ``forecast variance / analysis variance - 1``. ``copies``
    is ``(..., nodes, variables, members)``, and ``anomalies`` lacks the nodes.
    """
    before = anomalies.unsqueeze(-3)
    weights = before.var(-1, keepdim=True) / (before + copies).var(-1, keepdim=True) - 1
    weights = weights.nan_to_num(0, 0).clamp(min=0) + torch.finfo(weights.dtype).eps
    return (weights * copies).sum(-3), weights.sum(-3)


@torch.no_grad()
def left_out_errors(
    innovation: Tensor, anomalies: Tensor, batches: Iterable[Patches]
) -> tuple[Tensor, Tensor]:
    """How a local analysis misses values that it was not given, and the variance that it expects.

    For a value with the row y of Y and the innovation e, those are ``e - y (I + A)^-1 Y' W d`` and
    ``1 + y (I + A)^-1 y'``. The arguments are the mean d, ``(values,)``, and the anomalies,
    ``(members, values)``, of whitened residuals. Each patch is one value, with no weight on itself.
    """
    n_members, results = len(anomalies), [innovation.new_empty(2, 0)]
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
            solved = torch.linalg.solve_triangular(root, torch.cat(pair, 2), upper=False)
            first, second = solved.unbind(2)
            squares = first.square().sum(1)
            left = own.square().sum((1, 2)) - squares if is_thin else squares
            errors = innovation[nodes[:, 0]] - (first * second).sum(1)
            results.append(torch.stack([errors, 1 + left.clamp(min=0)]))
    errors, variances = torch.cat(results, 1)
    return errors, variances
