"""The analysis of a large ensemble, in two steps that each need only a part of it.

A ``Problem`` is solved from the members at the observed cells. The ``Solution`` then corrects any
block of the grid by itself. Masks are found on the way, so nothing is read beforehand.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from skda.core._beliefs import Ensemble, Tuning
from skda.core.local._correction import Correction
from skda.core.local._increments import Mapper, in_turn
from skda.estimator.offline._masks import Selection, living_members, usable
from skda.estimator.offline._task import Task, warn
from skda.labels._grid import Grid
from skda.methods.ensembles._by_column import ColumnAnalysis
from skda.model.bound._initial import copied
from skda.model.bound._model import BoundModel
from skda.model.calling._execution import Execution
from skda.model.sensing._glimpse import Glimpse, narrowed
from skda.model.sensing._observation import Observation
from skda.space._domain import Domain
from skda.space._places import Places
from skda.space.local._columns import Neighbourhoods
from skda.space.local._localizer import ColumnLocalizer
from skda.space.local._reach import Neighbours
from skda.space.local._scope import Scope, sites_on
from skda.space.local._survey import Anchors


@dataclass(frozen=True)
class Solution:
    correction: Correction
    scope: Scope
    radius: float
    neighbours: Neighbours
    members: np.ndarray

    @torch.no_grad()
    def correct(
        self,
        values: np.ndarray,
        grid: Grid,
        places: Sequence[Places],
        domain: Domain,
        mapper: Mapper = in_turn,
    ) -> None:
        """In place, for ``(members, cells)`` on an unmasked grid."""
        chosen, like = Selection.of(values, self.members), self.correction.comparison.predicted
        if not len(chosen.cells):
            return
        sites = sites_on(grid.with_active(chosen.cells), places)
        columns = self.scope.columns(sites, self.radius, len(self.members), like)
        domain = domain.on_cells(torch.from_numpy(chosen.cells).to(like.device))
        members = domain.gather(chosen.read(like))
        layout = Neighbourhoods(columns, self.neighbours, keeps=False)
        reached = self.correction.write(members, layout, members, mapper)
        chosen.write(domain.confine(members), reached)


class Problem:
    """It holds nothing of the size of the grid, so that it can be sent to a worker."""

    def __init__(
        self, model: BoundModel, task: Task, support: Tensor, places: list[Places]
    ) -> None:
        tuner = task.analysis.tuner
        localizer = cast(ColumnLocalizer, tuner.localizer)
        self.cells, self._sample = support.cpu().numpy(), None
        if tuner.surveys:
            sample = localizer.sampler(task.observation.cells.cpu().numpy())
            self.cells = np.union1d(self.cells, sample.cells.numpy())
            among = np.searchsorted(self.cells, sample.cells.numpy())
            self._sample = sample._replace(cells=torch.from_numpy(among))
        index = torch.from_numpy(self.cells).to(support.device)
        self._sites, self._scope = sites_on(model.grid, places, self.cells), localizer.scope()
        self._like, self._domain = model.like, model.domain.on_cells(index)
        analysis = replace(
            cast(ColumnAnalysis, task.analysis),
            tuner=replace(tuner, localizer=cast(Any, None)),
            execution=Execution(),
        )
        self._task = task._replace(analysis=analysis, observation=narrowed(task.observation, index))

    @torch.no_grad()
    def solve(self, values: np.ndarray) -> Solution | None:
        """From the members at ``cells``. None if no value is left."""
        like, alive = self._like, living_members(values)
        valid = torch.from_numpy(usable(values)[alive].all(0)).to(like.device)
        members = self._domain.gather(copied(values[alive], like).masked_fill_(~valid, 0))
        task = self._task._replace(observation=_off_the_mask(self._task.observation, valid))
        task = task._replace(observation=task.screened(members))
        if not task.observation.size:
            return None
        localizer = ColumnLocalizer(
            lambda: self._sites, lambda: self._scope, like, lambda _: self._valid_sample(valid)
        )
        analysis = replace(
            cast(ColumnAnalysis, task.analysis),
            tuner=replace(task.analysis.tuner, localizer=localizer),
        )
        belief = Ensemble(members, Tuning(like.new_zeros(())))
        glimpse = Glimpse.of(task.observation, members)
        finding = analysis.find(belief, glimpse, task.generator(like.device))
        task.report(finding.prior.prediction.update(belief, glimpse, **finding.diagnostics))
        radius = finding.prior.radius
        neighbours = localizer.network(glimpse.cells).neighbours(radius)
        return Solution(finding.correction, self._scope, radius, neighbours, alive)

    def _valid_sample(self, valid: Tensor) -> Anchors:
        assert self._sample is not None
        cells = self._sample.cells
        return self._sample._replace(cells=cells.where(valid.cpu()[cells], -1))


def _off_the_mask(observation: Observation, valid: Tensor) -> Observation:
    """Masked corners drop out of each station's blend, and values with no cell left drop out."""
    readings, n_lost = [], 0
    for reading in observation.readings:
        index, shares = reading.index, reading.shares
        assert index is not None
        kept = valid[index]
        if shares is not None:
            shares = shares * kept
            index = index.where(kept, index.gather(1, shares.argmax(1, keepdim=True)))
            total = shares.sum(1)
            reading, kept = replace(reading, index=index, shares=shares / total[:, None]), total > 0
            n_lost += int((~kept).sum())
        readings += [reading.only(kept)] if kept.any() else []
    if n_lost or not readings:
        warn(
            f"{n_lost or observation.size} of {observation.size} values lie among masked cells, "
            "and are left out."
        )
    return replace(observation, readings=tuple(readings))
