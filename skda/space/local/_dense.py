"""Localization of a small state, with the taper between all its cells as one matrix."""

from collections.abc import Callable
from functools import cached_property, lru_cache, partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from skda.core._predictive import Groups, Predictor, predict_in_groups, predict_jointly
from skda.core._tapers import Dense, gaspari_cohn
from skda.space._metric import compact_order
from skda.space.local._columns import Sites
from skda.space.local._groups import group_order, grouped
from skda.space.local._ladder import N_ANCHORS, Ladder, ladder_radii, unit_anomalies, without_chance
from skda.space.local._reach import PATCH_WIDTH
from skda.space.local._scope import Scope

DENSE_UP_TO = 256


class _Ranks(NamedTuple):
    """``neighbours`` lists all cells by distance from each anchor; ``weights`` tapers them."""

    anchors: Tensor
    neighbours: Tensor
    weights: Tensor
    ladder: Ladder


class DenseLocalizer:
    """Tapers are built once and kept. A radius may be an array over the series."""

    def __init__(self, sites: Sites, scope: Scope, like: Tensor) -> None:
        self._sites, self._scope, self._like = sites, scope, like
        self._latest: tuple[Tensor, Callable[[float], Groups]] | None = None
        self._cache = partial(lru_cache, None if len(sites) <= DENSE_UP_TO else 4)
        self._weights = self._cache()(self._between_cells)

    def taper(self, radius: Any) -> Dense | None:
        """None where nothing is tapered."""
        if isinstance(radius, np.ndarray):
            return Dense(_for_each(radius, self._weights))
        return None if self._scope.is_global(radius) else Dense(self._weights(radius))

    def _between_cells(self, radius: float) -> Tensor:
        at = torch.from_numpy(self._sites.at(np.arange(len(self._sites))))
        return self._scope.reach(radius).taper(at[:, :, None], at[:, None]).to(self._like)

    def predictor(self, radius: Any, cells: Tensor) -> Predictor:
        """The predictive density under a taper, for the residuals of values at ``cells``."""
        if not isinstance(radius, np.ndarray) and self._scope.is_global(radius):
            return predict_jointly
        latest = self._latest  # read once: another thread may replace it at any moment
        if latest is None or not torch.equal(latest[0], cells):
            latest = self._latest = cells, self._cache()(partial(self._group, cells))
        groups = latest[1]
        if not isinstance(radius, np.ndarray):
            return partial(predict_in_groups, groups=groups(radius))
        tapers = _for_each(radius, lambda r: groups(r).taper)
        return partial(predict_in_groups, groups=groups(radius[0])._replace(taper=tapers))

    def _group(self, cells: Tensor, radius: float) -> Groups:
        own = cells.cpu().numpy()
        order = group_order(self._scope.reach(1.0), self._sites, own)
        return grouped(self._scope.reach(radius), self._sites.at(own), order, self._like)

    def survey(self, members: Tensor, cells: Tensor) -> tuple[Tensor, Ladder]:
        """The area of squared correlation for each radius, and the ladder."""
        ranks, (units, spread) = self._ranks, unit_anomalies(members)
        squared = (units[..., ranks.anchors].mT @ units).square()
        if not spread.all():
            squared = squared.where(spread[..., ranks.anchors].mT & spread, torch.nan)
        by_rank = squared.gather(-1, ranks.neighbours.expand(*members.shape[:-2], -1, -1)).nanmean(
            -2
        )
        by_rank = without_chance(by_rank, members.shape[-2]).nan_to_num(1.0)
        return (by_rank @ ranks.weights.T).clamp(min=1), ranks.ladder

    @cached_property
    def _ranks(self) -> _Ranks:
        size, metric = len(self._sites), self._scope.metrics[0]
        cells = self._sites.order(np.arange(size))
        positions = self._sites.positions[0][:, self._sites.index[0][cells]]
        order = compact_order(metric.flat(positions), PATCH_WIDTH)
        anchors = torch.from_numpy(
            order[np.linspace(0, size - 1, min(size, N_ANCHORS)).astype(int)]
        )
        at = torch.from_numpy(positions)
        distance, neighbours = metric.distance(at[:, anchors, None], at[:, None]).sort(stable=True)
        by_rank = distance.median(0).values
        extent = float(by_rank[-1])
        radii = ladder_radii(float(by_rank[by_rank > 0][0]) if extent else 0, extent)
        weights = torch.stack([gaspari_cohn(by_rank, radius) for radius in radii]).to(self._like)
        index = torch.from_numpy(cells)
        anchors, neighbours = (index[own].to(self._like.device) for own in (anchors, neighbours))
        return _Ranks(anchors, neighbours, weights, Ladder(radii, weights.sum(1)))


def _for_each(radii: np.ndarray, build: Callable[[float], Tensor]) -> Tensor:
    distinct, which = np.unique(radii, return_inverse=True)
    return torch.stack([build(radius) for radius in distinct.tolist()])[which]


def shared_if_equal(radii: np.ndarray) -> Any:
    """One number where all series have the same radius, which is cheaper."""
    first = radii.item(0)
    return first if not radii.ndim or (radii == first).all() else radii
