"""Tapers for a running filter: chosen from the ensemble, built once and kept."""

import math
from collections.abc import Callable
from functools import cached_property, lru_cache, partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from skda.core._ensemble import variance
from skda.core._predictive import Groups, Prediction, predict_in_groups, predict_jointly
from skda.core._tapers import Tiles, gaspari_cohn
from skda.core.updates._ensemble_kalman import observation_halos
from skda.space._geometry import Geometry

_N_ANCHORS = 48
_MAX_NEIGHBOURS = 2048
_MAX_PAIRS = 100_000_000
_RUNGS_PER_HALVING = 4
_RUNG = 2 ** (1 / _RUNGS_PER_HALVING)
_N_CANDIDATES = 3
_ONE_BLOCK_UP_TO = 256
_BLOCK_WIDTH = 32


class _Ladder(NamedTuple):
    """``columns[neighbours]`` lists cells by distance from each anchor; ``weights`` tapers them."""

    anchors: Tensor
    columns: Tensor
    neighbours: Tensor
    radii: list[float]
    weights: Tensor


class _Observed(NamedTuple):
    """What has been built, by radius, for values at ``cells``."""

    cells: Tensor
    blocks: Callable[[float], Groups]
    halos: Callable[[float], Tiles]


class Localizer:
    """Tapers by radius, and the statistics from which a radius is chosen.

    Candidate radii form a geometric ladder. Correlations are sampled around a few anchor cells, so
    the choice costs the same for any size of state.
    """

    def __init__(self, geometry: Geometry) -> None:
        self._geometry = geometry
        self._latest: _Observed | None = None
        self._tiles = lru_cache(maxsize=_N_CANDIDATES)(geometry.tiles)

    def tiles(self, radius: float) -> Tiles | None:
        """The taper between all cells, or None for an infinite radius."""
        if radius == math.inf:
            return None
        return self._tiles(radius, f"localization_radius={radius:g}")

    def predictor(self, radius: float, cells: Tensor) -> Callable[[Tensor], Prediction]:
        """The predictive density under a taper, for the residuals of values at ``cells``."""
        if radius == math.inf:
            return predict_jointly
        return partial(predict_in_groups, blocks=self._observed(cells).blocks(radius))

    def halos(self, radius: float, cells: Tensor) -> Tiles:
        """The taper between the state and the values at ``cells``."""
        return self._observed(cells).halos(radius)

    def _observed(self, cells: Tensor) -> _Observed:
        latest = self._latest  # read once: another thread may replace it at any moment
        if latest is None or not torch.equal(latest.cells, cells):
            latest = self._latest = _Observed(
                cells,
                lru_cache(maxsize=_N_CANDIDATES)(partial(self._group, cells)),
                lru_cache(maxsize=1)(partial(self._link, cells)),
            )
        return latest

    def _link(self, cells: Tensor, radius: float) -> Tiles:
        taper = self.tiles(radius)
        assert taper is not None
        return observation_halos(taper, cells)

    def _group(self, cells: Tensor, radius: float) -> Groups:
        n = len(cells)
        width = n if n <= _ONE_BLOCK_UP_TO else _BLOCK_WIDTH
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
        return Groups(index, taper)

    def correlation_areas(self, anomalies: Tensor) -> Tensor:
        """For each candidate radius, how many cells' worth of squared correlation it takes in."""
        anchors, columns, neighbours, _, weights = self._ladder
        n = len(anomalies)
        own, others = anomalies[:, anchors], anomalies[:, columns]
        scales = variance(own)[:, None] * variance(others) * (n - 1) ** 2
        squared = ((own.T @ others).square() / scales).gather(1, neighbours)
        # Sampling alone gives a squared correlation of 1 / (n - 1); cells with no spread give NaN.
        by_rank = ((squared * (n - 1) - 1) / max(n - 2, 1)).nanmean(0).nan_to_num(1.0)
        return (weights @ by_rank).clamp(min=1)

    def candidates(self, areas: Tensor, budget: float) -> list[float]:
        """The largest radius that holds at most ``budget`` independent cells, and halves of it."""
        radii, weights = self._ladder.radii, self._ladder.weights
        fits = (weights.sum(1) <= budget * areas).cumprod(0)
        top = max(int(fits.sum()) - 1, 0)
        if radii[top] == math.inf and self._geometry.grid.size <= budget:
            return [math.inf]
        return [radii[max(top - _RUNGS_PER_HALVING * k, 0)] for k in range(_N_CANDIDATES)]

    def freedom(self, areas: Tensor, radius: float) -> float:
        """How many independent cells lie within a radius."""
        radii, weights = self._ladder.radii, self._ladder.weights
        rung = min(int(np.searchsorted(radii, radius * (1 - 1e-9))), len(radii) - 1)
        cells = self._geometry.grid.size if radius == math.inf else float(weights[rung].sum())
        return cells / float(areas[rung])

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
        return _Ladder(first.to(device), columns.to(device), neighbours.to(device), radii, weights)
