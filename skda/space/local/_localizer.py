"""Localization by column, for a state of any size."""

import weakref
from collections.abc import Callable
from dataclasses import replace
from functools import cache, cached_property, lru_cache, partial
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from skda.core._predictive import Groups, Predictor, predict_in_groups, predict_jointly
from skda.core.local._layout import Patches
from skda.space.local._columns import Neighbourhoods, Sites
from skda.space.local._groups import group_order, grouped
from skda.space.local._ladder import Ladder
from skda.space.local._reach import Neighbours
from skda.space.local._scope import EXACT_UP_TO, Scope
from skda.space.local._survey import Anchors

T = TypeVar("T")
_CACHED_RADII = 3


class ColumnLocalizer:
    """It builds nothing until asked, since the diagonal score never asks.

    What it builds for a radius, and for the latest set of observed cells, is kept.
    """

    def __init__(
        self,
        sites: Callable[[], Sites],
        scope: Callable[[], Scope],
        like: Tensor,
        sampler: Callable[[np.ndarray], Anchors],
    ) -> None:
        sites, scope = cache(sites), cache(scope)
        self.sites, self.scope, self.like, self.sampler = sites, scope, like, sampler
        self.columns = lru_cache(_CACHED_RADII)(
            lambda radius, n: scope().columns(sites(), radius, n, like)
        )
        self._latest: Network | None = None
        self._coarse: ColumnLocalizer | None = None

    def network(self, cells: Tensor) -> "Network":
        latest = self._latest  # read once: another thread may replace it at any moment
        if latest is None or not torch.equal(latest.cells, cells):
            latest = self._latest = Network(self, cells)
        return latest

    def for_smoothing(self, n_placeless: int) -> "Network":
        """As if every cell were observed, and then some values that have no place.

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

    def survey(self, members: Tensor, cells: Tensor) -> tuple[Tensor, Ladder]:
        """The area of squared correlation for each radius, and the ladder."""
        return self.network(cells).sample.measure(members)


class Network:
    """The values that were observed at one time, at ``cells``."""

    def __init__(self, localizer: ColumnLocalizer, cells: Tensor) -> None:
        self.cells, self._sites, self._cells = cells, localizer.sites(), cells.cpu().numpy()
        self.positions = self._sites.at(self._cells)
        self._localizer = weakref.proxy(localizer)
        self._scope = localizer.scope()
        self._like = localizer.like
        self._built: dict[tuple[Any, ...], Any] = {}
        self._support: tuple[Tensor, bytes] | None = None

    def _kept(self, key: tuple[Any, ...], build: Callable[[], T]) -> T:
        if (found := self._built.get(key)) is None:
            same_kind = [other for other in list(self._built) if other[0] == key[0]]
            for old in same_kind[: 1 - _CACHED_RADII]:
                self._built.pop(old, None)
            found = self._built[key] = build()
        return found

    def neighbours(self, radius: float) -> Neighbours:
        build = partial(Neighbours, self._scope.reach(radius), self.positions, self._like)
        return self._kept(("neighbours", radius), build)

    def layout(
        self, radius: float, n_members: int, support: Tensor | None = None
    ) -> Neighbourhoods:
        """For the whole state, or for the cells in ``support``."""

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
        reach = self._scope.reach(radius)
        order = self._kept(
            ("order", radius if self._scope.others else 0),
            partial(
                group_order,
                replace(reach, radii=(min(radius, 1e30), *reach.radii[1:])),
                self._sites,
                self._cells,
            ),
        )
        return self._kept(
            ("groups", radius), partial(grouped, reach, self.positions, order, self._like)
        )

    def left_out(self, radius: float, count: int) -> list[Patches]:
        """Some of the values, each as a node that feels all but those at its own place."""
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
        return self._localizer.sampler(self._cells).to(self._like)
