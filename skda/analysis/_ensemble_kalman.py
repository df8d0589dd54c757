"""Ensemble Kalman updates, global and local (Hunt, Kostelich and Szunyogh 2007)."""

import torch
from torch import Tensor

from skda.analysis._ensemble import centre
from skda.analysis._localization import Tiles, front_load, take_rows

_ENTRIES_PER_CHUNK = 1_000_000


def global_update(members: Tensor, residuals: Tensor, perturbations: Tensor | None) -> Tensor:
    """Update with whitened ``residuals``, ``(members, observed)``.

    With ``perturbations`` of the data, the stochastic update; else the symmetric square root.
    """
    mean, anomalies = centre(members)
    predicted, innovations = _observation_space(residuals, perturbations)
    return mean + _transform(anomalies.T, predicted, innovations).T


def local_update(
    members: Tensor, residuals: Tensor, perturbations: Tensor | None, taper: Tiles, cells: Tensor
) -> Tensor:
    """Update each cell by itself, with each observation's precision scaled by the taper.

    ``cells`` places the observations; those at -1 count fully everywhere. Columns past the
    last cell are global: every cell updates a copy, and those that learn most count most.
    """
    mean, anomalies = centre(members)
    size = len(taper.slot)
    shared = anomalies[:, size:].T
    pooled, total = torch.zeros_like(shared), shared.new_zeros(len(shared), 1)
    by_cell = anomalies[:, :size].T.contiguous()
    predicted, innovations = _observation_space(residuals, perturbations)
    table = _observations_by_cell(cells, size)
    unplaced = (cells < 0).nonzero()[:, 0]
    n_tiles, width, halo = taper.weights.shape
    per_tile = width * len(members) * max(halo * table.shape[1] + len(unplaced), len(members))
    step = max(_ENTRIES_PER_CHUNK // per_tile, 1)
    updated = []
    for start in range(0, n_tiles, step):
        part = slice(start, start + step)
        nearby, weights = _nearby(table, unplaced, taper.columns[part], taper.weights[part])
        scale = weights.sqrt()[..., None]
        local = (scale * take_rows(values, nearby) for values in (predicted, innovations))
        own = take_rows(by_cell, taper.rows[part])[:, :, None]
        own = torch.cat([own, shared.expand(*own.shape[:2], -1, -1)], 2)
        result = _transform(own, *local).flatten(0, 1)
        updated.append(result[:, 0])
        if len(shared):
            gain = shared.var(-1, keepdim=True) / result[:, 1:].var(-1, keepdim=True) - 1
            gain = gain.nan_to_num(0, 0).clamp(min=0) + torch.finfo(gain.dtype).eps
            pooled, total = pooled + (gain * result[:, 1:]).sum(0), total + gain.sum(0)
    return mean + torch.cat([torch.cat(updated)[taper.slot], pooled / total]).T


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


def _nearby(
    table: Tensor, unplaced: Tensor, columns: Tensor, weights: Tensor
) -> tuple[Tensor, Tensor]:
    """The observations that reach each cell of some tiles, and their weights."""
    candidates = table[columns].flatten(1)
    present = front_load(candidates >= 0)
    candidates = candidates.gather(1, present)
    source = (present // table.shape[1])[:, None].expand(-1, weights.shape[1], -1)
    weights = (weights.gather(2, source) * (candidates >= 0)[:, None]).flatten(0, 1)
    candidates = candidates.clamp(min=0).repeat_interleave(source.shape[1], 0)
    reached = front_load(weights > 0)
    nearby = torch.cat([candidates.gather(1, reached), unplaced.expand(len(weights), -1)], 1)
    weights = torch.cat(
        [weights.gather(1, reached), weights.new_ones(len(weights), len(unplaced))], 1
    )
    return nearby.unflatten(0, source.shape[:2]), weights.unflatten(0, source.shape[:2])
