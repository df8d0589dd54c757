"""Ensemble Kalman updates, global and local (Hunt, Kostelich and Szunyogh 2007)."""

import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor

from skda.core._batch import pick_rows
from skda.core._beliefs import Ensemble, Update
from skda.core._ensemble import centre
from skda.core._jacobian import BatchFunction
from skda.core._likelihood import Likelihood
from skda.core._matrices import Spectrum
from skda.core._predictive import Prior, inverse, inverse_root, root_deficit
from skda.core._spectral import chebyshev_coefficients, chebyshev_degree
from skda.core._tapers import Dense, Taper, Tiles, front_load, take_rows

Mapper = Callable[[Callable[..., Tensor], Iterable[tuple[Any, ...]]], Iterable[Tensor]]

_ENTRIES_PER_CHUNK = 400_000
# Past this degree for each member, decomposing each cell's matrix is cheaper than a polynomial.
_DEGREE_PER_MEMBER = 5


def ensemble_kalman_update(
    prior: Prior,
    likelihood: Likelihood,
    perturbations: Tensor | None,
    halos: Taper | None,
    mapper: Mapper,
) -> Update[Ensemble]:
    """With ``perturbations`` of the data, the stochastic update; else the symmetric square root.

    With ``halos``, which link cells to observations, each cell is updated by itself. The transform
    then takes arrays over the same cells, and columns past the last cell are global.
    """
    predicted, innovations = _observation_space(prior.residuals, perturbations)

    def transform(members: Tensor) -> Tensor:
        mean, anomalies = centre(members)
        if halos is None:
            return mean + _deviations(anomalies.mT, predicted, innovations).mT
        return mean + _local_deviations(anomalies.mT, predicted, innovations, halos, mapper).mT

    belief = prior.belief
    return prior.prediction.update(transformed(belief, transform), likelihood, transform)


def transformed(belief: Ensemble, transform: BatchFunction) -> Ensemble:
    """The members' states and parameters alike."""
    if belief.latent is None:
        return replace(belief, members=transform(belief.members))
    size = belief.members.shape[-1]
    joint = transform(torch.cat([belief.members, belief.latent], -1))
    return replace(belief, members=joint[..., :size], latent=joint[..., size:])


def _local_deviations(
    anomalies: Tensor, predicted: Tensor, innovations: Tensor, halos: Taper, mapper: Mapper
) -> Tensor:
    """Every cell updates a copy of the global variables, and those that learn most count most."""
    size = len(halos.slot) if isinstance(halos, Tiles) else halos.weights.shape[-2]
    by_cell, shared = anomalies[..., :size, :].contiguous(), anomalies[..., size:, :]
    n_shared, n_members = shared.shape[-2:]

    def with_shared(cells: Tensor) -> Tensor:
        if not n_shared:
            return cells.unsqueeze(-2)
        copies = shared.unsqueeze(-3).expand(*cells.shape[:-1], -1, -1)
        return torch.cat([cells.unsqueeze(-2), copies], -2)

    if isinstance(halos, Dense):  # each series is one tile
        parts = with_shared(by_cell), predicted, innovations, halos.weights
        if predicted.ndim == 2:
            result = update_tiles(*(part[None] for part in parts))[0]
        else:
            result = update_tiles(*parts[:3], halos.weights.expand(len(predicted), -1, -1))
    else:
        n_tiles, width, halo = halos.weights.shape
        step = max(_ENTRIES_PER_CHUNK // (width * (1 + n_shared) * max(halo, n_members)), 1)
        tasks = (
            (
                with_shared(take_rows(by_cell, halos.rows[part])),
                take_rows(predicted, halos.columns[part]),
                take_rows(innovations, halos.columns[part]),
                halos.weights[part].clone(),
            )
            for part in (slice(start, start + step) for start in range(0, n_tiles, step))
        )
        result = torch.cat(list(mapper(update_tiles, tasks)))
        result = result.flatten(0, 1).index_select(0, halos.slot)
    if not n_shared:
        return result[..., 0, :]
    copies = result[..., 1:, :]
    gain = shared.var(-1, keepdim=True).unsqueeze(-3) / copies.var(-1, keepdim=True) - 1
    gain = gain.nan_to_num(0, 0).clamp(min=0) + torch.finfo(gain.dtype).eps
    return torch.cat([result[..., 0, :], (gain * copies).sum(-3) / gain.sum(-3)], -2)


def observation_halos(taper: Taper, cells: Tensor) -> Taper:
    """The taper between cells and the observations at ``cells``; those at -1 count everywhere."""
    if isinstance(taper, Dense):
        return Dense(taper.weights[..., cells].masked_fill(cells < 0, 1))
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
    trace = float((weights @ predicted.detach().square().sum(2, keepdim=True)).max())
    if math.isfinite(trace):
        top = 2.0 ** (math.ceil(2 * math.log2(max(trace, 1e-3))) / 2)
        tolerance = 1e-7 if anomalies.dtype == torch.float64 else 1e-4
        if chebyshev_degree(top, tolerance) <= _DEGREE_PER_MEMBER * min(predicted.shape[1:]):
            return _by_polynomial(anomalies, predicted, innovations, weights, top, tolerance)
    step = max(_ENTRIES_PER_CHUNK // (weights[0].numel() * predicted.shape[2]), 1)
    parts = (tensor.split(step) for tensor in (anomalies, predicted, innovations, weights))
    return torch.cat(list(map(_by_decomposition, *parts)))


def _by_decomposition(
    anomalies: Tensor, predicted: Tensor, innovations: Tensor, weights: Tensor
) -> Tensor:
    reached = front_load(weights > 0)
    scale = weights.gather(2, reached).sqrt()[..., None]
    nearby = (
        scale * pick_rows(rows, reached.flatten(1)).unflatten(1, reached.shape[1:])
        for rows in (predicted, innovations)
    )
    return _deviations(anomalies, *nearby)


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
    solving, shrinking = _series(top, tolerance)
    transposed = predicted.mT.contiguous()
    previous, current = (
        rows,
        torch.baddbmm(rows, rows.bmm(transposed).mul_(weights), predicted, beta=-1, alpha=2 / top),
    )
    solved, shrunk = rows * solving[0], rows * shrinking[0]
    for a, b in zip(solving[1:], shrinking[1:], strict=True):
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
        chebyshev_coefficients(inverse, top, degree),
        chebyshev_coefficients(inverse_root, top, degree),
    )


def _observation_space(residuals: Tensor, perturbations: Tensor | None) -> tuple[Tensor, Tensor]:
    """Scaled anomalies of the prediction, and innovations, with observations as rows."""
    innovation, anomalies = centre(residuals)
    innovations = innovation if perturbations is None else residuals + perturbations
    scale = (residuals.shape[-2] - 1) ** -0.5
    return (-scale * anomalies).mT.contiguous(), (scale * innovations).mT.contiguous()


def _deviations(anomalies: Tensor, predicted: Tensor, innovations: Tensor) -> Tensor:
    """New deviations from the old mean, ``(..., cells, members)``.

    One column of innovations means the square root; one for each member, the stochastic update.
    The smaller of the two Gram matrices of ``predicted`` is decomposed.
    """
    square_root = innovations.shape[-1] == 1
    if predicted.shape[-2] < predicted.shape[-1]:
        of_gram, cross = Spectrum(predicted @ predicted.mT), anomalies @ predicted.mT
        result = anomalies + of_gram((inverse, cross)) @ innovations
        return result - of_gram((root_deficit, cross)) @ predicted if square_root else result
    of_gram = Spectrum(predicted.mT @ predicted)
    if not square_root:
        return anomalies + of_gram((inverse, anomalies)) @ (predicted.mT @ innovations)
    shift = anomalies @ of_gram((inverse, innovations.mT @ predicted)).mT
    return shift + of_gram((inverse_root, anomalies))


def _observations_by_cell(cells: Tensor, size: int) -> Tensor:
    """``(size, most in one cell)``: the observations in each cell, padded with -1."""
    placed = (cells >= 0).nonzero()[:, 0]
    ordered, order = cells[placed].sort(stable=True)
    rank = torch.arange(len(ordered), device=cells.device) - torch.searchsorted(ordered, ordered)
    table = cells.new_full((size, int(rank.max()) + 1 if len(rank) else 1), -1)
    table[ordered, rank] = placed[order]
    return table
