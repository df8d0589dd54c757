"""What a local update does to members. It knows no grid, so it serves any array and any chunk."""

from dataclasses import dataclass

import torch
from torch import Tensor

from skda.core.local._increments import (
    Mapper,
    global_increments,
    in_turn,
    local_increments,
    write_columns,
)
from skda.core.local._layout import Layout
from skda.core.local._solve import Comparison
from skda.core.policies._inflation import Relaxation


@dataclass(frozen=True)
class Correction:
    """``around`` lays out the observed cells, which stand in for all where a variable has no place.

    Attributes
    ----------
    factor
        On the forecast's anomalies.
    relaxation
        Gives the factor on the analysis' anomalies, from their spread over the forecast's.
    """

    comparison: Comparison
    around: Layout
    factor: float = 1.0
    relaxation: Relaxation | None = None

    def write(
        self,
        members: Tensor,
        layout: Layout,
        out: Tensor,
        mapper: Mapper = in_turn,
        stretch: Tensor | None = None,
    ) -> Tensor:
        """Update the cells that an observation reaches, and flag them. ``out`` may be ``members``.

        Columns past the layout's last cell are global. ``stretch`` widens each cell beforehand.
        """
        reached = members.new_zeros(members.shape[1], dtype=torch.bool)

        def take(cells: Tensor, rows: Tensor, found: Tensor) -> None:
            after = rows + found
            if stretch is not None or self.factor != 1:
                wider = self.factor if stretch is None else self.factor * stretch[cells, None]
                mean = rows.mean(1, keepdim=True)
                after = mean + wider * (after - mean)
            write_columns(out, cells, self.relaxed(after, rows))
            reached[cells] = True

        beyond = torch.arange(layout.size, members.shape[1], device=members.device)
        shared = members[:, cells := torch.cat([layout.unplaced, beyond])]  # before any is written
        local_increments(members, self.comparison, layout, take, mapper)
        if len(cells):
            take(cells, shared.T, global_increments(shared, self.comparison, self.around))
        return reached

    def relaxed(self, after: Tensor, before: Tensor) -> Tensor:
        """With members as columns."""
        if self.relaxation is None:
            return after
        anomalies, earlier = (rows - rows.mean(1, keepdim=True) for rows in (after, before))
        new, old = (torch.linalg.vector_norm(rows, dim=1)[None] for rows in (anomalies, earlier))
        shrinkage = new.where(old > 0, 1.0) / old.where(old > 0, 1.0)
        return after.addcmul(anomalies, self.relaxation(shrinkage).T - 1)


@dataclass(frozen=True)
class LocalTransform:
    """For arrays over the layout's cells. Columns past the last cell are global."""

    comparison: Comparison
    layout: Layout
    around: Layout

    def __call__(self, members: Tensor) -> Tensor:
        out = members.clone()
        Correction(self.comparison, self.around).write(members, self.layout, out)
        return out


def shifts(members: Tensor, comparison: Comparison, layout: Layout) -> Tensor:
    """The move of the mean for each column of the innovations, as rows."""
    out = members.new_zeros(comparison.width, layout.size)
    local_increments(
        members, comparison, layout, lambda cells, _, found: write_columns(out, cells, found)
    )
    return out
