"""Tapers for a running filter: chosen from the ensemble, built once and kept."""

import math
from collections.abc import Callable
from functools import cached_property, lru_cache, partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from skda.core._predictive import Groups, Predictor, predict_in_groups, predict_jointly
from skda.core._tapers import Dense, Taper, gaspari_cohn
from skda.core.updates._ensemble_kalman import observation_halos
from skda.space._geometry import ONE_TILE_UP_TO, Geometry

_N_ANCHORS = 48
_MAX_NEIGHBOURS = 2048
_MAX_PAIRS = 100_000_000
_RUNGS_PER_HALVING = 4
_RUNG = 2 ** (1 / _RUNGS_PER_HALVING)
_CACHED_TAPERS = 3
_ONE_GROUP_UP_TO = 256
_GROUP_WIDTH = 32


class _Ladder(NamedTuple):
    """``columns[neighbours]`` lists cells by distance from each anchor; ``weights`` tapers them."""

    anchors: Tensor
    columns: Tensor
    neighbours: Tensor
    radii: np.ndarray
    weights: Tensor
    n_cells: Tensor


class _Observed(NamedTuple):
    """What has been built, by radius, for values at ``cells``."""

    cells: Tensor
    groups: Callable[[float], Groups]
    halos: Callable[[float], Taper]


class Localizer:
    """Tapers by radius, and the statistics from which a radius is chosen.

    Candidate radii form a geometric ladder. Correlations are sampled around a few anchor cells, so
    the choice costs the same for any size of state. On a small state, a radius may be an array with
    one for each series.
    """

    def __init__(self, geometry: Geometry) -> None:
        self._geometry = geometry
        self._latest: _Observed | None = None
        self._is_small = geometry.grid.size <= ONE_TILE_UP_TO
        self._taper = lru_cache(None if self._is_small else _CACHED_TAPERS)(self._build)

    def taper(self, radius: Any) -> Taper | None:
        """The taper between all cells, or None for an infinite radius."""
        if isinstance(radius, np.ndarray):
            return Dense(_for_each(radius, lambda r: self._taper(r).weights))
        return None if radius == math.inf else self._taper(radius)

    def _build(self, radius: float) -> Taper:
        if not self._is_small:
            return self._geometry.tiles(radius, f"localization_radius={radius:g}")
        cells = torch.arange(self._geometry.grid.size, device="cpu")
        return Dense(self._geometry.taper(cells[:, None], cells, radius))

    def predictor(self, radius: Any, cells: Tensor) -> Predictor:
        """The predictive density under a taper, for the residuals of values at ``cells``."""
        if not isinstance(radius, np.ndarray) and radius == math.inf:
            return predict_jointly
        grouped = self._observed(cells).groups
        if not isinstance(radius, np.ndarray):
            return partial(predict_in_groups, groups=grouped(radius))
        tapers = _for_each(radius, lambda r: grouped(r).taper)
        return partial(predict_in_groups, groups=grouped(radius[0])._replace(taper=tapers))

    def halos(self, radius: Any, cells: Tensor) -> Taper:
        """The taper between the state and the values at ``cells``."""
        if isinstance(radius, np.ndarray):
            return self._link(cells, radius)
        return self._observed(cells).halos(radius)

    def _observed(self, cells: Tensor) -> _Observed:
        latest = self._latest  # read once: another thread may replace it at any moment
        if latest is None or not torch.equal(latest.cells, cells):
            latest = self._latest = _Observed(
                cells,
                lru_cache(None if self._is_small else _CACHED_TAPERS)(partial(self._group, cells)),
                lru_cache(maxsize=1)(partial(self._link, cells)),
            )
        return latest

    def _link(self, cells: Tensor, radius: Any) -> Taper:
        taper = self.taper(radius)
        assert taper is not None
        return observation_halos(taper, cells)

    def _group(self, cells: Tensor, radius: float) -> Groups:
        n = len(cells)
        width = n if n <= _ONE_GROUP_UP_TO else _GROUP_WIDTH
        order = self._rank[cells].argsort(stable=True)
        index = torch.cat([order, order.new_full((-n % width,), -1)]).view(-1, width)
        at, real = cells[index], index >= 0
        placed = real & (at >= 0)
        taper = self._geometry.taper(at[:, :, None], at[:, None], radius)
        taper *= placed[:, :, None] & placed[:, None]
        # A value with no place is linked like the sum of all the others, which is a valid taper.
        unplaced = (real & ~placed).to(taper.dtype)
        to_sum = taper.sum(2) / taper.sum((1, 2)).clamp(min=1).sqrt()[:, None]
        links = unplaced[:, :, None] * (to_sum + unplaced / 2)[:, None]
        taper += links + links.mT
        return Groups(index.clamp(min=0), order.argsort(), taper)

    def correlation_areas(self, mean: Tensor, anomalies: Tensor) -> Tensor:
        """For each candidate radius, how many cells' worth of squared correlation it takes in."""
        ladder, (*batch, n, _) = self._ladder, anomalies.shape
        lengths = anomalies.square().sum(-2, True)
        # Cells with no spread beyond rounding are left out, as NaN.
        spread = lengths > n * (8 * torch.finfo(mean.dtype).eps * mean.detach()).square()
        units = anomalies / lengths.where(spread, 1).sqrt()
        squared = (units[..., ladder.anchors].mT @ units[..., ladder.columns]).square()
        if not spread.all():
            both = spread[..., ladder.anchors].mT & spread[..., ladder.columns]
            squared = squared.where(both, torch.nan)
        by_rank = squared.gather(-1, ladder.neighbours.expand(*batch, -1, -1)).nanmean(-2)
        # Sampling alone gives a squared correlation of 1 / (n - 1).
        by_rank = ((by_rank * (n - 1) - 1) / max(n - 2, 1)).nan_to_num(1.0)
        return (by_rank @ ladder.weights.T).clamp(min=1)

    def candidates(self, areas: Tensor, budget: float, count: int) -> list[np.ndarray]:
        """The largest radius that holds at most ``budget`` independent cells, and halves of it."""
        radii = self._ladder.radii
        if radii[-1] == math.inf and self._geometry.grid.size <= budget:
            return [np.array(math.inf)]
        top = (self._ladder.n_cells <= budget * areas).cumprod(-1).sum(-1).cpu().numpy() - 1
        return [
            np.asarray(radii[np.maximum(top - _RUNGS_PER_HALVING * k, 0)]) for k in range(count)
        ]

    def freedom(self, areas: Tensor, radius: Any) -> Tensor:
        """How many independent cells lie within a radius."""
        radii, n_cells = self._ladder.radii, self._ladder.n_cells
        rung = np.minimum(np.searchsorted(radii, radius * (1 - 1e-9)), len(radii) - 1)
        if isinstance(radius, np.ndarray):
            return n_cells[rung] / areas[np.arange(len(rung)), rung]
        return (self._geometry.grid.size if radius == math.inf else n_cells[rung]) / areas[
            ..., rung
        ]

    @cached_property
    def _rank(self) -> Tensor:
        return torch.as_tensor(self._geometry.order.argsort(), device=self._geometry.like.device)

    @cached_property
    def _ladder(self) -> _Ladder:
        geometry, size = self._geometry, self._geometry.grid.size
        anchors = geometry.order[np.linspace(0, size - 1, min(size, _N_ANCHORS)).astype(int)]
        count = min(size, _MAX_NEIGHBOURS, max(_MAX_PAIRS // size, 16))
        if count == size:
            nearest = np.tile(np.arange(size), (len(anchors), 1))
        else:
            nearest = geometry.tree.query(geometry.points[anchors], count)[1]
        first, second = torch.from_numpy(anchors), torch.from_numpy(nearest)
        distance, order = geometry.distance(first[:, None], second).sort(stable=True)
        columns, neighbours = second.gather(1, order).unique(return_inverse=True)
        by_rank = distance.median(0).values
        radii = []
        if by_rank[-1] > 0:
            spacing = float(by_rank[by_rank > 0][0])
            top = float(by_rank[-1]) * (4 if count == size else 1)
            n_rungs = max(int(math.log(top / (2 * spacing), _RUNG)), 0) + 1
            radii = [2 * spacing * _RUNG**k for k in range(n_rungs)]
        if count == size or not radii:
            radii.append(math.inf)
        weights = torch.stack([gaspari_cohn(by_rank, radius) for radius in radii]).to(geometry.like)
        device = geometry.like.device
        indices = (index.to(device) for index in (first, columns, neighbours))
        return _Ladder._make([*indices, np.array(radii), weights, weights.sum(1)])


def _for_each(radii: np.ndarray, build: Callable[[float], Tensor]) -> Tensor:
    distinct, which = np.unique(radii, return_inverse=True)
    return torch.stack([build(radius) for radius in distinct.tolist()])[which]


def shared_if_equal(radii: np.ndarray) -> Any:
    """One number where all series have the same radius, which is cheaper."""
    first = radii.item(0)
    return first if not radii.ndim or (radii == first).all() else radii
