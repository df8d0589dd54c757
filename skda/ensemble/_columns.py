"""Carrying the analyses at the nodes to the cells (Yang, Kalnay, Hunt and Bowler 2009).

A cell's increment is its anomalies times a matrix of the node's, so one analysis serves a whole
column, and the matrices can be interpolated where the cells' own values could not.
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
    return starmap(function, tasks)


def local_increments(
    members: Tensor,
    comparison: WhitenedInnovations,
    layout: Layout,
    take: Take,
    mapper: Mapper = in_turn,
    wanted: Tensor | None = None,
) -> None:
    """Hand each cell that an observation reaches to ``take``, once. ``take`` may overwrite it.

    If only some cells are ``wanted``, nodes that serve none of them may be passed over.
    """
    for block in layout.blocks():
        if block.columns is not None:
            _by_column(members, comparison, block, take, mapper, wanted)
        else:
            _by_matrix(members, comparison, block, take, mapper, wanted)


def global_increments(members: Tensor, comparison: WhitenedInnovations, layout: Layout) -> Tensor:
    """For variables that have no place, as rows: the blend of what each node would do to them."""
    anomalies = _centred(members.T)
    total, weight = torch.zeros_like(anomalies), members.new_tensor(torch.finfo(members.dtype).tiny)
    for block in layout.blocks():
        for patches, _, found in _solved(
            block, comparison, None, lambda nodes: anomalies.expand(*nodes.shape, -1, -1), in_turn
        ):
            sums = weigh_copies(anomalies, found[_counts(patches)])
            total, weight = total + sums[0], weight + sums[1]
    return total / weight


def _by_column(
    members: Tensor,
    comparison: WhitenedInnovations,
    block: Block,
    take: Take,
    mapper: Mapper,
    wanted: Tensor | None,
) -> None:
    columns = block.columns
    assert columns is not None
    needed = None if wanted is None else (wanted[columns] & (columns >= 0)).any(1)

    def rows_of(nodes: Tensor) -> Tensor:
        return _gathered(members, columns[nodes])

    for patches, rows, found in _solved(block, comparison, needed, rows_of, mapper):
        cells = columns[patches.nodes].masked_fill(~_counts(patches)[..., None], -1)
        _hand_over(cells, rows, found, take)


def _by_matrix(
    members: Tensor,
    comparison: WhitenedInnovations,
    block: Block,
    take: Take,
    mapper: Mapper,
    wanted: Tensor | None,
) -> None:
    batches, needed, n_members = block.boxes, None, len(members)
    # One more node takes the padding.
    felt = members.new_zeros(block.n_nodes + 1, dtype=torch.bool)
    if wanted is not None:
        batches = [
            boxes.some((wanted[boxes.cells] & (boxes.cells >= 0)).any(1)) for boxes in batches
        ]
        needed = felt.index_fill(0, torch.cat([boxes.corners.flatten() for boxes in batches]), True)
    identity = torch.diag(members.new_ones(n_members))
    matrices = members.new_zeros(block.n_nodes + 1, n_members, comparison.width)
    for patches, _, found in _solved(
        block, comparison, needed, lambda nodes: identity.expand(*nodes.shape, -1, -1), mapper
    ):
        nodes = patches.nodes.masked_fill(~_counts(patches), block.n_nodes)
        matrices[nodes], felt[nodes] = found, True
    for boxes in batches:
        cells, corners, shares = boxes.some(felt[boxes.corners].any(1))
        if len(cells):
            rows = _gathered(members, cells)
            _hand_over(cells, rows, _blended(_centred(rows), matrices, corners, shares), take)


def _blended(anomalies: Tensor, matrices: Tensor, corners: Tensor, shares: Tensor) -> Tensor:
    if shares.shape[1] > 1:
        weighed = (shares[..., None] * anomalies[:, :, None]).flatten(2)
        return weighed @ matrices[corners].flatten(1, 2)
    # One pass, with no copy of each corner's matrix.
    blend = embedding_bag(corners, matrices.flatten(1), mode="sum", per_sample_weights=shares[:, 0])
    return anomalies @ blend.unflatten(1, matrices.shape[1:])


def _solved(
    block: Block,
    comparison: WhitenedInnovations,
    needed: Tensor | None,
    rows_of: BatchFunction,
    mapper: Mapper,
) -> Iterator[tuple[Patches, Tensor, Tensor]]:
    """The patches that are needed, with their rows and those rows' increments."""
    chosen = (p if needed is None else p.some(needed[p.nodes].any(1)) for p in block.patches())
    batches = (part for patches in chosen for part in _split(patches, rows_of))
    waits = mapper is in_turn and is_remote(comparison.predicted)
    while some := list(islice(batches, 1 if mapper is in_turn and not waits else _TASKS_AT_ONCE)):
        tasks = (
            (
                _centred(rows),
                comparison.mapped(partial(take_rows, index=p.sources)),
                p.weights.clone(),
            )
            for p, rows in some
        )
        solved = increments_of_batches(tasks) if waits else mapper(patch_increments, tasks)
        for (patches, rows), found in zip(some, solved, strict=True):
            yield patches, rows, found


def _split(patches: Patches, rows_of: BatchFunction) -> Iterator[tuple[Patches, Tensor]]:
    """In batches whose work stays in the cache."""
    if len(patches.nodes):
        _, width, depth, n_members = rows_of(patches.nodes[:1]).shape
        entries = _ENTRIES_ON_A_GPU if is_remote(patches.nodes) else ENTRIES_AT_ONCE
        step = max(entries // (width * depth * max(n_members, patches.sources.shape[1])), 1)
        for parts in zip(*(tensor.split(step) for tensor in patches), strict=True):
            yield Patches(*parts), rows_of(parts[0])


def _counts(patches: Patches) -> Tensor:
    """Which nodes feel an observation, and are no padding."""
    counts = patches.weights.amax(2) > 0
    counts[:, 1:] &= patches.nodes.diff() != 0
    return counts


def _gathered(members: Tensor, cells: Tensor) -> Tensor:
    columns = members.gather(1, cells.clamp(min=0).view(1, -1).expand(len(members), -1))
    return columns.T.contiguous().unflatten(0, cells.shape)


def _centred(rows: Tensor) -> Tensor:
    return rows - rows.mean(-1, keepdim=True)


def _hand_over(cells: Tensor, rows: Tensor, found: Tensor, take: Take) -> None:
    parts = cells.flatten(), rows.flatten(0, -2), found.flatten(0, -2)
    if (real := places_of(parts[0] >= 0)) is None:
        return take(*parts)
    take(*(part.index_select(0, real) for part in parts))


def write_columns(members: Tensor, cells: Tensor, rows: Tensor) -> None:
    members.scatter_(1, cells.expand(len(members), -1), rows.T)


# What a local update does to members. It knows no grid, so it serves any array and any chunk.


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

    comparison: WhitenedInnovations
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

    comparison: WhitenedInnovations
    layout: Layout
    around: Layout

    def __call__(self, members: Tensor) -> Tensor:
        out = members.clone()
        Correction(self.comparison, self.around).write(members, self.layout, out)
        return out


def shifts(members: Tensor, comparison: WhitenedInnovations, layout: Layout) -> Tensor:
    """The move of the mean for each column of the innovations, as rows."""
    out = members.new_zeros(comparison.width, layout.size)
    local_increments(
        members, comparison, layout, lambda cells, _, found: write_columns(out, cells, found)
    )
    return out
