"""Carrying the analyses at the nodes to the cells (Yang, Kalnay, Hunt and Bowler 2009).

A cell's increment is its anomalies times a matrix of the node's, so one analysis serves a whole
column, and the matrices can be interpolated where the cells' own values could not. ``members`` is
``(members, cells)`` here, and ``rows`` has one row of members for each cell.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import islice, starmap
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from skda.ensemble._inflation import Relaxation
from skda.ensemble._local_analysis import (
    ENTRIES_AT_ONCE,
    WhitenedInnovations,
    increments_of_batches,
    patch_increments,
    weigh_copies,
)
from skda.linalg._batch import BatchFunction
from skda.linalg._devices import is_remote, places_of
from skda.linalg._tapers import Block, Layout, Patches, take_rows

Mapper = Callable[[Callable[..., Tensor], Iterable[tuple[Any, ...]]], Iterable[Tensor]]
# Gets some cells, and for each its members and their increments, as rows.
Take = Callable[[Tensor, Tensor, Tensor], None]
_TASKS_AT_ONCE = 16
# A GPU has no cache to stay in, and each of its calls should have work enough.
_ENTRIES_ON_A_GPU = 5_000_000


def in_turn(function: Callable[..., Tensor], tasks: Iterable[tuple[Any, ...]]) -> Iterable[Tensor]:
    """The mapper that uses no workers."""
    return starmap(function, tasks)


@dataclass(frozen=True)
class Correction:
    """A local analysis with its inflation. It knows no grid, so it serves any array or chunk.

    Attributes
    ----------
    around
        The layout of the observed cells, whose nodes update the variables that have no place.
    factor
        On the forecast's anomalies.
    relaxation
        Gives the factor on the analysis' anomalies, from their spread over the forecast's.
    """

    whitened: WhitenedInnovations
    around: Layout
    factor: float = 1.0
    relaxation: Relaxation | None = None

    def write(
        self,
        members: Tensor,
        layout: Layout,
        out: Tensor,
        mapper: Mapper = in_turn,
        widening: Tensor | None = None,
    ) -> Tensor:
        """Update the cells that an observation reaches, and flag them. ``out`` may be ``members``.

        Columns past the layout's last cell are global. ``widening`` inflates each cell as well.
        """
        reached = members.new_zeros(members.shape[1], dtype=torch.bool)

        def take(cells: Tensor, rows: Tensor, increments: Tensor) -> None:
            after = rows + increments
            if widening is not None or self.factor != 1:
                wider = self.factor if widening is None else self.factor * widening[cells, None]
                mean = rows.mean(1, keepdim=True)
                after = mean + wider * (after - mean)
            write_columns(out, cells, self.relaxed(after, rows, cells))
            reached[cells] = True

        beyond = torch.arange(layout.size, members.shape[1], device=members.device)
        shared = members[:, cells := torch.cat([layout.unplaced, beyond])]  # before any is written
        local_increments(members, self.whitened, layout, take, mapper)
        if len(cells):
            take(cells, shared.T, global_increments(shared, self.whitened, self.around))
        return reached

    def transform(self, layout: Layout, members: Tensor) -> Tensor:
        """The analysis alone, with no inflation, of other variables on the layout's cells."""
        out = members.clone()
        Correction(self.whitened, self.around).write(members, layout, out)
        return out

    def relaxed(self, after: Tensor, before: Tensor, cells: Tensor) -> Tensor:
        """Some cells' updated rows, with the inflation that their rows ``before`` call for."""
        if self.relaxation is None:
            return after
        anomalies, earlier = _centred(after), _centred(before)
        new, old = (torch.linalg.vector_norm(rows, dim=1)[None] for rows in (anomalies, earlier))
        shrinkage = new.where(old > 0, 1.0) / old.where(old > 0, 1.0)
        return after.addcmul(anomalies, self.relaxation.at(cells)(shrinkage).T - 1)


def shifts(members: Tensor, whitened: WhitenedInnovations, layout: Layout) -> Tensor:
    """The move of the mean for each column of the innovations, ``(columns, cells)``."""
    out = members.new_zeros(whitened.width, layout.size)
    local_increments(members, whitened, layout, lambda at, _, rows: write_columns(out, at, rows))
    return out


def write_columns(members: Tensor, cells: Tensor, rows: Tensor) -> None:
    """``members[:, cells] = rows.T``."""
    members.scatter_(1, cells.expand(len(members), -1), rows.T)


def local_increments(
    members: Tensor,
    whitened: WhitenedInnovations,
    layout: Layout,
    take: Take,
    mapper: Mapper = in_turn,
    wanted: Tensor | None = None,
) -> None:
    """Hand each cell that an observation reaches to ``take``, once. ``take`` may overwrite it.

    If only some cells are ``wanted``, nodes that serve none of them may be passed over.
    """
    for block in layout.blocks():
        update = _by_matrix if block.columns is None else _by_column
        update(members, whitened, block, take, mapper, wanted)


def global_increments(members: Tensor, whitened: WhitenedInnovations, layout: Layout) -> Tensor:
    """The increments of variables with no place, as rows: a blend of those from each node."""
    anomalies = _centred(members.T)
    total, weight = torch.zeros_like(anomalies), members.new_tensor(torch.finfo(members.dtype).tiny)

    def rows_of(nodes: Tensor) -> Tensor:
        return anomalies.expand(*nodes.shape, -1, -1)

    for block in layout.blocks():
        for patches, _, increments in _solved(block, whitened, None, rows_of, in_turn):
            sums = weigh_copies(anomalies, increments[_is_reached(patches)])
            total, weight = total + sums[0], weight + sums[1]
    return total / weight


def _by_column(
    members: Tensor,
    whitened: WhitenedInnovations,
    block: Block,
    take: Take,
    mapper: Mapper,
    wanted: Tensor | None,
) -> None:
    """Solve for the cells of each node's own column directly."""
    columns = block.columns
    assert columns is not None
    needed = None if wanted is None else (wanted[columns] & (columns >= 0)).any(1)

    def rows_of(nodes: Tensor) -> Tensor:
        return _gathered(members, columns[nodes])

    for patches, rows, increments in _solved(block, whitened, needed, rows_of, mapper):
        cells = columns[patches.nodes].masked_fill(~_is_reached(patches)[..., None], -1)
        _pass_on(cells, rows, increments, take)


def _by_matrix(
    members: Tensor,
    whitened: WhitenedInnovations,
    block: Block,
    take: Take,
    mapper: Mapper,
    wanted: Tensor | None,
) -> None:
    """Solve for each node's matrix, and interpolate those to the cells."""
    batches, needed, n_members = block.boxes, None, len(members)
    # One more node takes the padding.
    is_solved = members.new_zeros(block.n_nodes + 1, dtype=torch.bool)
    if wanted is not None:
        batches = [
            boxes.some((wanted[boxes.cells] & (boxes.cells >= 0)).any(1)) for boxes in batches
        ]
        in_use = torch.cat([boxes.corners.flatten() for boxes in batches])
        needed = is_solved.index_fill(0, in_use, True)
    identity = torch.diag(members.new_ones(n_members))
    matrices = members.new_zeros(block.n_nodes + 1, n_members, whitened.width)
    for patches, _, increments in _solved(
        block, whitened, needed, lambda nodes: identity.expand(*nodes.shape, -1, -1), mapper
    ):
        nodes = patches.nodes.masked_fill(~_is_reached(patches), block.n_nodes)
        matrices[nodes], is_solved[nodes] = increments, True
    for boxes in batches:
        cells, corners, shares = boxes.some(is_solved[boxes.corners].any(1))
        if len(cells):
            rows = _gathered(members, cells)
            _pass_on(cells, rows, _blended(_centred(rows), matrices, corners, shares), take)


def _blended(anomalies: Tensor, matrices: Tensor, corners: Tensor, shares: Tensor) -> Tensor:
    """``x sum_k share_k M_k`` for each cell's anomalies x, and the matrices M of its corners."""
    if shares.shape[1] > 1:
        weighted = (shares[..., None] * anomalies[:, :, None]).flatten(2)
        return weighted @ matrices[corners].flatten(1, 2)
    # One pass, with no copy of each corner's matrix.
    blend = embedding_bag(corners, matrices.flatten(1), mode="sum", per_sample_weights=shares[:, 0])
    return anomalies @ blend.unflatten(1, matrices.shape[1:])


def _solved(
    block: Block,
    whitened: WhitenedInnovations,
    needed: Tensor | None,
    rows_of: BatchFunction,
    mapper: Mapper,
) -> Iterator[tuple[Patches, Tensor, Tensor]]:
    """The patches that are needed, with their rows and those rows' increments."""
    chosen = (p if needed is None else p.some(needed[p.nodes].any(1)) for p in block.patches())
    batches = (part for patches in chosen for part in _split(patches, rows_of))
    waits = mapper is in_turn and is_remote(whitened.predicted)
    while some := list(islice(batches, 1 if mapper is in_turn and not waits else _TASKS_AT_ONCE)):
        tasks = (
            (_centred(rows), whitened.mapped(partial(take_rows, index=sources)), weights.clone())
            for (_, sources, weights), rows in some
        )
        solved = increments_of_batches(tasks) if waits else mapper(patch_increments, tasks)
        for (patches, rows), increments in zip(some, solved, strict=True):
            yield patches, rows, increments


def _split(patches: Patches, rows_of: BatchFunction) -> Iterator[tuple[Patches, Tensor]]:
    """Patches with their rows, in batches whose work stays in the cache."""
    if len(patches.nodes):
        _, width, depth, n_members = rows_of(patches.nodes[:1]).shape
        entries = _ENTRIES_ON_A_GPU if is_remote(patches.nodes) else ENTRIES_AT_ONCE
        step = max(entries // (width * depth * max(n_members, patches.sources.shape[1])), 1)
        for parts in zip(*(tensor.split(step) for tensor in patches), strict=True):
            yield Patches(*parts), rows_of(parts[0])


def _is_reached(patches: Patches) -> Tensor:
    """Which nodes have an observation in reach, and are no padding."""
    is_reached = patches.weights.amax(2) > 0
    is_reached[:, 1:] &= patches.nodes.diff() != 0
    return is_reached


def _gathered(members: Tensor, cells: Tensor) -> Tensor:
    """The rows of some cells, ``(*cells.shape, members)``."""
    columns = members.gather(1, cells.clamp(min=0).view(1, -1).expand(len(members), -1))
    return columns.T.contiguous().unflatten(0, cells.shape)


def _centred(rows: Tensor) -> Tensor:
    return rows - rows.mean(-1, keepdim=True)


def _pass_on(cells: Tensor, rows: Tensor, increments: Tensor, take: Take) -> None:
    """Call ``take`` for the cells that are no padding."""
    parts = cells.flatten(), rows.flatten(0, -2), increments.flatten(0, -2)
    if (real := places_of(parts[0] >= 0)) is None:
        return take(*parts)
    take(*(part.index_select(0, real) for part in parts))
