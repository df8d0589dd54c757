"""Ensemble Kalman updates, global and local (Hunt, Kostelich and Szunyogh 2007)."""

import math
from collections.abc import Callable, Iterable
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor

from skda.core._ensemble import centre
from skda.core._spectral import chebyshev_coefficients, chebyshev_degree
from skda.core._tapers import Tiles, front_load, take_rows

Mapper = Callable[[Callable[..., Tensor], Iterable[tuple[Any, ...]]], Iterable[Tensor]]

_ENTRIES_PER_CHUNK = 400_000
# Past this degree for each member, decomposing each cell's matrix is cheaper than a polynomial.
_DEGREE_PER_MEMBER = 5


def global_update(members: Tensor, residuals: Tensor, perturbations: Tensor | None) -> Tensor:
    """Update with whitened ``residuals``, ``(members, observed)``.

    With ``perturbations`` of the data, the stochastic update; else the symmetric square root.
    """
    mean, anomalies = centre(members)
    predicted, innovations = _observation_space(residuals, perturbations)
    return mean + _transform(anomalies.T, predicted, innovations).T


def local_update(
    members: Tensor, residuals: Tensor, perturbations: Tensor | None, halos: Tiles, mapper: Mapper
) -> Tensor:
    """Update each cell by itself, with each observation's precision scaled by the taper.

    ``halos`` links tiles of cells to observations. Columns of ``members`` past the last cell are
    global: every cell updates a copy, and those that learn most count most.
    """
    mean, anomalies = centre(members)
    predicted, innovations = _observation_space(residuals, perturbations)
    size = len(halos.slot)
    by_cell, shared = anomalies[:, :size].T.contiguous(), anomalies[:, size:].T
    n_tiles, width, halo = halos.weights.shape
    step = max(_ENTRIES_PER_CHUNK // (width * (1 + len(shared)) * max(halo, len(members))), 1)

    def task(part: slice) -> tuple[Tensor, ...]:
        own = take_rows(by_cell, halos.rows[part])[:, :, None]
        if len(shared):
            own = torch.cat([own, shared.expand(*own.shape[:2], -1, -1)], 2)
        nearby = halos.columns[part]
        return (
            own,
            take_rows(predicted, nearby),
            take_rows(innovations, nearby),
            halos.weights[part].clone(),
        )

    tasks = (task(slice(start, start + step)) for start in range(0, n_tiles, step))
    result = torch.cat(list(mapper(update_tiles, tasks))).flatten(0, 1).index_select(0, halos.slot)
    if not len(shared):
        return mean + result[:, 0].T
    copies = result[:, 1:]
    gain = shared.var(-1, keepdim=True) / copies.var(-1, keepdim=True) - 1
    gain = gain.nan_to_num(0, 0).clamp(min=0) + torch.finfo(gain.dtype).eps
    return mean + torch.cat([result[:, 0], (gain * copies).sum(0) / gain.sum(0)]).T


def observation_halos(taper: Tiles, cells: Tensor) -> Tiles:
    """The taper between cells and the observations at ``cells``; those at -1 count everywhere."""
    table = _observations_by_cell(cells, len(taper.slot))
    candidates = table[taper.columns].flatten(1)
    present = front_load(candidates >= 0)
    candidates = candidates.gather(1, present)
    source = (present // table.shape[1])[:, None].expand(-1, taper.weights.shape[1], -1)
    weights = taper.weights.gather(2, source) * (candidates >= 0)[:, None]
    unplaced = (cells < 0).nonzero()[:, 0]
    return Tiles(
        taper.rows,
        torch.cat([candidates.clamp(min=0), unplaced.expand(len(weights), -1)], 1),
        torch.cat([weights, weights.new_ones(*weights.shape[:2], len(unplaced))], 2),
        taper.slot,
    )


def update_tiles(
    anomalies: Tensor, predicted: Tensor, innovations: Tensor, weights: Tensor
) -> Tensor:
    """New deviations from the old mean, ``(tiles, width, rows, members)`` like ``anomalies``.

    A cell needs only its own rows times functions of ``A = Y' W Y``. As a polynomial in A, that is
    two matrix products for a whole tile, and no decomposition for each cell.
    """
    trace = float((weights @ predicted.square().sum(2, keepdim=True)).max())
    if math.isfinite(trace):
        top = 2.0 ** (math.ceil(2 * math.log2(max(trace, 1e-3))) / 2)
        tolerance = 1e-7 if anomalies.dtype == torch.float64 else 1e-4
        if chebyshev_degree(top, tolerance) <= _DEGREE_PER_MEMBER * min(predicted.shape[1:]):
            return _by_polynomial(anomalies, predicted, innovations, weights, top, tolerance)
    results = []
    for own, seen, missed, taper in zip(anomalies, predicted, innovations, weights, strict=True):
        reached = front_load(taper > 0)
        scale = taper.gather(1, reached).sqrt()[..., None]
        results.append(_transform(own, scale * seen[reached], scale * missed[reached]))
    return torch.stack(results)


def _by_polynomial(
    anomalies: Tensor,
    predicted: Tensor,
    innovations: Tensor,
    weights: Tensor,
    top: float,
    tolerance: float,
) -> Tensor:
    rows = anomalies.flatten(1, 2)
    weights = (
        weights.repeat_interleave(anomalies.shape[2], 1) if anomalies.shape[2] > 1 else weights
    )
    inverse, root = _series(top, tolerance)
    transposed = predicted.mT.contiguous()
    previous, current = (
        rows,
        torch.baddbmm(rows, rows.bmm(transposed).mul_(weights), predicted, beta=-1, alpha=2 / top),
    )
    solved, shrunk = rows * inverse[0], rows * root[0]
    for a, b in zip(inverse[1:], root[1:], strict=True):
        solved.add_(current, alpha=a)
        shrunk.add_(current, alpha=b)
        following = previous.add(current, alpha=2)
        following.baddbmm_(current.bmm(transposed).mul_(weights), predicted, beta=-1, alpha=4 / top)
        previous, current = current, following
    shift = solved.bmm(transposed).mul_(weights).bmm(innovations)
    return (shift + (shrunk if innovations.shape[2] == 1 else rows)).view_as(anomalies)


@lru_cache(maxsize=64)
def _series(top: float, tolerance: float) -> tuple[list[float], list[float]]:
    degree = chebyshev_degree(top, tolerance)
    return (
        chebyshev_coefficients(lambda a: 1 / (1 + a), top, degree),
        chebyshev_coefficients(lambda a: (1 + a).rsqrt(), top, degree),
    )


def _observation_space(residuals: Tensor, perturbations: Tensor | None) -> tuple[Tensor, Tensor]:
    """Scaled anomalies of the prediction, and innovations, with observations along axis 0."""
    innovation, anomalies = centre(residuals)
    innovations = innovation[None] if perturbations is None else residuals + perturbations
    scale = (len(residuals) - 1) ** -0.5
    return (-scale * anomalies).T.contiguous(), (scale * innovations).T.contiguous()


def _transform(anomalies: Tensor, predicted: Tensor, innovations: Tensor) -> Tensor:
    """New deviations from the old mean, ``(..., cells, members)``.

    One column of innovations means the square root; one for each member, the stochastic update.
    The smaller of the two Gram matrices of ``predicted`` is decomposed.
    """
    square_root = innovations.shape[-1] == 1
    if predicted.shape[-2] < predicted.shape[-1]:
        values, vectors = torch.linalg.eigh(predicted @ predicted.mT)
        values = values.clamp(min=0)[..., None, :]
        projected = anomalies @ predicted.mT @ vectors
        result = anomalies + (projected / (1 + values)) @ vectors.mT @ innovations
        if square_root:
            root = (1 + values).sqrt()
            result -= (projected / (root * (1 + root))) @ vectors.mT @ predicted
        return result
    values, vectors = torch.linalg.eigh(predicted.mT @ predicted)
    values = values.clamp(min=0)[..., None, :]
    projected = anomalies @ vectors
    shift = (projected / (1 + values)) @ vectors.mT @ (predicted.mT @ innovations)
    return shift + ((projected * (1 + values).rsqrt()) @ vectors.mT if square_root else anomalies)


def _observations_by_cell(cells: Tensor, size: int) -> Tensor:
    """``(size, most in one cell)``: the observations in each cell, padded with -1."""
    placed = (cells >= 0).nonzero()[:, 0]
    ordered, order = cells[placed].sort(stable=True)
    rank = torch.arange(len(ordered), device=cells.device) - torch.searchsorted(ordered, ordered)
    table = cells.new_full((size, int(rank.max()) + 1 if len(rank) else 1), -1)
    table[ordered, rank] = placed[order]
    return table
