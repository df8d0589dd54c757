"""Localization of a small state by one taper matrix, and of a large one by column.

The taper is that of Gaspari and Cohn (1999). A localizer also groups the observed values with their
neighbours, for their predictive density, and measures how far an ensemble's correlations reach.
"""

import weakref
from collections.abc import Callable
from dataclasses import replace
from functools import cache, cached_property, lru_cache, partial
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from skda.linalg._likelihood import Groups, Predictor, predict_in_groups, predict_jointly
from skda.linalg._members import unit_anomalies
from skda.linalg._tapers import Dense, Layout, Patches, gaspari_cohn
from skda.space._geometry import compact_order, without_rounding
from skda.space._neighbourhoods import PATCH_WIDTH, Neighbourhoods, Neighbours, Reach, Sites
from skda.space._radii import (
    EXACT_UP_TO,
    N_ANCHORS,
    Anchors,
    CorrelationSampler,
    RadiusCandidates,
    Sampler,
    Scope,
    candidate_radii,
    debiased,
)

_ONE_GROUP_UP_TO = 256
_GROUP_WIDTH = 32
DENSE_UP_TO = 256
T = TypeVar("T")
_CACHED_RADII = 3


class _Ranks(NamedTuple):
    """The cells around some anchors, by rank of distance.

    ``neighbours``, ``(anchors, size)``, lists all cells from each anchor outwards, and ``weights``,
    ``(radii, size)``, is the taper at each rank's median distance.
    """

    anchors: Tensor
    neighbours: Tensor
    weights: Tensor
    candidates: RadiusCandidates


class DenseLocalizer:
    """Localizes by the taper between all cells, ``(size, size)``.

    Tapers are built once and kept. A radius may be an array over the series.
    """

    def __init__(
        self, sites: Sites, scope: Scope, like: Tensor, sampler: CorrelationSampler
    ) -> None:
        self._sites, self._scope, self.like, self.sampler = sites, scope, like, sampler
        self._latest: tuple[Tensor, Callable[[float], Groups]] | None = None
        self._cache = partial(lru_cache, None if len(sites) <= DENSE_UP_TO else 4)
        self._weights = self._cache()(self._between_cells)

    def sites(self) -> Sites:
        return self._sites

    def taper(self, radius: Any) -> Dense | None:
        """The taper for a radius; None where nothing is tapered."""
        if isinstance(radius, np.ndarray):
            return Dense(_for_each(radius, self._weights))
        return None if self._scope.is_global(radius) else Dense(self._weights(radius))

    def _between_cells(self, radius: float) -> Tensor:
        at = torch.from_numpy(self._sites.at(np.arange(len(self._sites))))
        return self._scope.reach(radius).taper(at[:, :, None], at[:, None]).to(self.like)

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
        order = _group_order(self._scope.reach(1.0), self._sites, own)
        return _groups(self._scope.reach(radius), self._sites.at(own), order, self.like)

    def correlation_areas(self, members: Tensor, cells: Tensor) -> tuple[Tensor, RadiusCandidates]:
        """The correlation area within each candidate radius, ``(..., radii)``, and those radii.

        The area is ``sum_j taper(d_ij) corr(x_i, x_j)^2``, averaged over some anchor cells i.
        """
        ranks, (units, spread) = self._ranks, unit_anomalies(members)
        squared = (units[..., ranks.anchors].mT @ units).square()
        if not spread.all():
            squared = squared.where(spread[..., ranks.anchors].mT & spread, torch.nan)
        by_rank = squared.gather(-1, ranks.neighbours.expand(*members.shape[:-2], -1, -1)).nanmean(
            -2
        )
        by_rank = debiased(by_rank, members.shape[-2]).nan_to_num(1.0)
        return (by_rank @ ranks.weights.T).clamp(min=1), ranks.candidates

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
        radii = candidate_radii(float(by_rank[by_rank > 0][0]) if extent else 0, extent)
        weights = torch.stack([gaspari_cohn(by_rank, radius) for radius in radii]).to(self.like)
        index = torch.from_numpy(cells)
        anchors, neighbours = (index[own].to(self.like.device) for own in (anchors, neighbours))
        return _Ranks(anchors, neighbours, weights, RadiusCandidates(radii, weights.sum(1)))


class ColumnLocalizer:
    """Localizes a state of any size, by an analysis for each column of cells.

    It builds nothing until asked, since the diagonal score never asks. What it builds for a radius,
    and for the latest set of observed cells, is kept.
    """

    def __init__(
        self,
        sites: Callable[[], Sites],
        scope: Callable[[], Scope],
        like: Tensor,
        sampler: Sampler,
    ) -> None:
        sites, scope = cache(sites), cache(scope)
        self.sites, self.scope, self.like, self.sampler = sites, scope, like, sampler
        self.columns = lru_cache(_CACHED_RADII)(
            lambda radius, n: scope().columns(sites(), radius, n, like)
        )
        self._latest: Network | None = None
        self._coarse: ColumnLocalizer | None = None

    def network(self, cells: Tensor) -> "Network":
        """The network of values at ``cells``."""
        latest = self._latest  # read once: another thread may replace it at any moment
        if latest is None or not torch.equal(latest.cells, cells):
            latest = self._latest = Network(self, cells)
        return latest

    def for_smoothing(self, n_placeless: int) -> "Network":
        """The network in which every cell is observed, and then some values that have no place.

        That is so much work that a lattice pays on any grid.
        """
        if self._coarse is None:
            scope = partial(replace, self.scope(), is_coarse=True)
            self._coarse = ColumnLocalizer(self.sites, scope, self.like, self.sampler)
        cells = torch.arange(len(self.sites()), device=self.like.device)
        return self._coarse.network(torch.nn.functional.pad(cells, (0, n_placeless), value=-1))

    def predictor(self, radius: float, cells: Tensor) -> Predictor:
        """The predictive density under a taper, for the residuals of values at ``cells``."""
        if self.scope().is_global(radius):
            return predict_jointly
        return partial(predict_in_groups, groups=self.network(cells).groups(radius))

    def correlation_areas(self, members: Tensor, cells: Tensor) -> tuple[Tensor, RadiusCandidates]:
        """As for a ``DenseLocalizer``, from a sample of the cells around the observed ones."""
        return self.network(cells).sample.measure(members)

    def layout(self, cells: Tensor, radius: float, n: int, support: Tensor | None = None) -> Layout:
        """The columns of the state, or of the cells in ``support``, beside values at ``cells``."""
        return self.network(cells).layout(radius, n, support)


Localizer = DenseLocalizer | ColumnLocalizer


class Network:
    """The places of the values observed at one time, and what is built on them for each radius."""

    def __init__(self, localizer: ColumnLocalizer, cells: Tensor) -> None:
        self.cells, self._sites, self._cells = cells, localizer.sites(), cells.cpu().numpy()
        self.positions = self._sites.at(self._cells)
        self._localizer = weakref.proxy(localizer)
        self._scope = localizer.scope()
        self._like = localizer.like
        self._built: dict[tuple[Any, ...], Any] = {}
        self._support: tuple[Tensor, bytes] | None = None

    def _kept(self, key: tuple[Any, ...], build: Callable[[], T]) -> T:
        """Build once. Of each kind, ``key[0]``, only the latest few are kept."""
        if (found := self._built.get(key)) is None:
            same_kind = [other for other in list(self._built) if other[0] == key[0]]
            for old in same_kind[: 1 - _CACHED_RADII]:
                self._built.pop(old, None)
            found = self._built[key] = build()
        return found

    def neighbours(self, radius: float) -> Neighbours:
        """The search for the values within a radius."""
        build = partial(Neighbours, self._scope.reach(radius), self.positions, self._like)
        return self._kept(("neighbours", radius), build)

    def layout(
        self, radius: float, n_members: int, support: Tensor | None = None
    ) -> Neighbourhoods:
        """The columns of the state, or of the cells in ``support``, beside the values near each."""

        def build() -> Neighbourhoods:
            if support is None:
                columns = self._localizer.columns(radius, n_members)
            else:
                sites = self._sites.some(support.cpu().numpy())
                exact = len(sites) <= EXACT_UP_TO
                columns = self._scope.columns(sites, radius, n_members, self._like, exact)
            return Neighbourhoods(columns, self.neighbours(radius))

        cells = None if support is None else self._name_of(support)
        return self._kept((f"layout {support is None}", radius, n_members, cells), build)

    def _name_of(self, support: Tensor) -> bytes:
        latest = self._support
        if latest is None or not torch.equal(latest[0], support):
            latest = self._support = support, support.cpu().numpy().tobytes()
        return latest[1]

    def groups(self, radius: float) -> Groups:
        """The values in groups of neighbours, with the taper within each."""
        reach = self._scope.reach(radius)
        order = self._kept(
            ("order", radius if self._scope.others else 0),
            partial(
                _group_order,
                replace(reach, radii=(min(radius, 1e30), *reach.radii[1:])),
                self._sites,
                self._cells,
            ),
        )
        return self._kept(
            ("groups", radius), partial(_groups, reach, self.positions, order, self._like)
        )

    def left_out(self, radius: float, count: int) -> list[Patches]:
        """To cross-validate: some values, each as a node that sees all but those at its place."""
        return self._kept(("left out", radius, count), partial(self._left_out, radius, count))

    def _left_out(self, radius: float, count: int) -> list[Patches]:
        n_axes = len(self._scope.metrics[0].periods)
        placed = np.flatnonzero(~np.isnan(self.positions).any(0))
        placed = placed[self._sites.order(self._cells[placed])]
        chosen = placed[np.linspace(0, len(placed) - 1, min(len(placed), count)).astype(int)]
        if not len(chosen):
            return []
        at, found = torch.from_numpy(self.positions[:n_axes]), []
        for patches in self.neighbours(radius).patches(self.positions, chosen[:, None]):
            elsewhere = (at[:, patches.sources.cpu()] != at[:, patches.nodes.cpu()]).any(0)
            elsewhere = elsewhere.to(self._like.device)
            found.append(patches._replace(weights=patches.weights * elsewhere[:, None]))
        return found

    @cached_property
    def sample(self) -> Anchors:
        """The cells at which the ensemble's correlations are measured."""
        return self._localizer.sampler.around(self._cells).to(self._like)


def shared_if_equal(radii: np.ndarray) -> Any:
    """The radii over the series; or one number where all are the same, which is cheaper."""
    first = radii.item(0)
    return first if not radii.ndim or (radii == first).all() else radii


def _for_each(radii: np.ndarray, build: Callable[[float], Tensor]) -> Tensor:
    """Stack what is built for each series' radius, building each distinct one once."""
    distinct, which = np.unique(radii, return_inverse=True)
    return torch.stack([build(radius) for radius in distinct.tolist()])[which]


def _group_order(reach: Reach, sites: Sites, cells: np.ndarray) -> np.ndarray:
    """Order the values at ``cells`` so that each run of a group's width lies close together."""
    if len(cells) <= _ONE_GROUP_UP_TO:
        return np.arange(len(cells))
    order = sites.order(cells)
    points = without_rounding(reach.scaled(sites.at(cells[order])))
    return order[compact_order(points, _GROUP_WIDTH)]


def group_width(n_values: int) -> int:
    """How many of some values share a joint predictive density."""
    return n_values if n_values <= _ONE_GROUP_UP_TO else _GROUP_WIDTH


def _groups(reach: Reach, positions: np.ndarray, order: np.ndarray, like: Tensor) -> Groups:
    """Cut values in that order into groups, each with the taper between its own."""
    width = group_width(len(order))
    index = torch.from_numpy(np.pad(order, (0, -len(order) % width), constant_values=-1)).view(
        -1, width
    )
    at, real = torch.from_numpy(positions)[:, index], index >= 0
    placed = real & ~at.isnan().any(0)
    taper = like.new_empty(*index.shape, width)
    for part in torch.arange(len(index), device="cpu").split(max(200_000 // width**2, 1)):
        taper[part] = _group_tapers(reach, at[:, part], placed[part], real[part]).to(like)
    places = torch.from_numpy(order.argsort())
    return Groups(index.clamp(min=0).to(like.device), places.to(like.device), taper)


def _group_tapers(reach: Reach, at: Tensor, placed: Tensor, real: Tensor) -> Tensor:
    """The taper within groups at positions ``(axes, groups, width)``. Padding is not ``real``."""
    taper = reach.taper(at[..., None], at[:, :, None]).mul_(placed[:, :, None] & placed[:, None])
    if torch.equal(placed, real):
        return taper
    # A value with no place is linked like the sum of all the others, which is a valid taper.
    unplaced = (real & ~placed).to(taper.dtype)
    to_sum = taper.sum(2) / taper.sum((1, 2)).clamp(min=1).sqrt()[:, None]
    cross = unplaced[:, :, None] * (to_sum + unplaced / 2)[:, None]
    return taper + cross + cross.mT
