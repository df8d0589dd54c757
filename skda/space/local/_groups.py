"""Observed values in groups of neighbours, for their predictive density."""

import numpy as np
import torch
from torch import Tensor

from skda.core._predictive import Groups
from skda.space._metric import compact_order, without_rounding
from skda.space.local._columns import Sites
from skda.space.local._reach import Reach

_ONE_GROUP_UP_TO = 256
_GROUP_WIDTH = 32


def group_order(reach: Reach, sites: Sites, cells: np.ndarray) -> np.ndarray:
    if len(cells) <= _ONE_GROUP_UP_TO:
        return np.arange(len(cells))
    order = sites.order(cells)
    points = without_rounding(reach.scaled(sites.at(cells[order])))
    return order[compact_order(points, _GROUP_WIDTH)]


def grouped(reach: Reach, positions: np.ndarray, order: np.ndarray, like: Tensor) -> Groups:
    width = len(order) if len(order) <= _ONE_GROUP_UP_TO else _GROUP_WIDTH
    index = torch.from_numpy(np.pad(order, (0, -len(order) % width), constant_values=-1)).view(
        -1, width
    )
    at, real = torch.from_numpy(positions)[:, index], index >= 0
    placed = real & ~at.isnan().any(0)
    taper = like.new_empty(*index.shape, width)
    for part in torch.arange(len(index), device="cpu").split(max(200_000 // width**2, 1)):
        taper[part] = _linked(reach, at[:, part], placed[part], real[part]).to(like)
    places = torch.from_numpy(order.argsort())
    return Groups(index.clamp(min=0).to(like.device), places.to(like.device), taper)


def _linked(reach: Reach, at: Tensor, placed: Tensor, real: Tensor) -> Tensor:
    taper = reach.taper(at[..., None], at[:, :, None]).mul_(placed[:, :, None] & placed[:, None])
    if torch.equal(placed, real):
        return taper
    # A value with no place is linked like the sum of all the others, which is a valid taper.
    unplaced = (real & ~placed).to(taper.dtype)
    to_sum = taper.sum(2) / taper.sum((1, 2)).clamp(min=1).sqrt()[:, None]
    links = unplaced[:, :, None] * (to_sum + unplaced / 2)[:, None]
    return taper + links + links.mT
