"""The rows that an estimator keeps, so that it knows them again and can go back for a late one."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from skda.base._state import FilterState
from skda.data._record import Record, digests_of
from skda.data._times import n_before, union
from skda.io._schema import RECORD, Schema
from skda.model.bound._model import BoundModel
from skda.model.records._inputs import Inputs

# For the beliefs that a late row goes back to, and again for the rows before those.
MAX_BYTES = 100_000_000
_BYTES_PER_RECORD = 10_000
_N_FIRST_ROWS = 16


class Block(NamedTuple):
    """Records with their times, and the run before them. That is None at the very start."""

    records: tuple[Record, ...]
    start: FilterState | None

    @property
    def n_rows(self) -> int:
        return sum(record.n_rows for record in self.records)


@dataclass(frozen=True)
class KeptRows:
    """What is left of the data that has been assimilated.

    Attributes
    ----------
    blocks
        The latest rows, which can be filtered again.
    earlier, n_bytes
        All rows before those, and their size; or None, once they have been let go.
    digests
        Of the rows from the first on: of all while those are kept, and else of a few.
    jumps
        The model times at which held covariates changed, as known when the blocks were filtered.
    """

    blocks: tuple[Block, ...] = ()
    earlier: tuple[Record, ...] | None = ()
    n_bytes: int = 0
    digests: np.ndarray = field(default_factory=lambda: np.empty(0, np.uint64))
    jumps: np.ndarray = field(default_factory=lambda: np.empty(0))

    def __iter__(self) -> Iterator[Record]:
        yield from self.earlier or ()
        for block in self.blocks:
            yield from block.records

    @property
    def is_whole(self) -> bool:
        return self.earlier is not None or (bool(self.blocks) and self.blocks[0].start is None)

    def seeing(self, record: Record, n_seen: int) -> "KeptRows":
        """Add the digests of a record that follows so many rows."""
        has_room = self.is_whole and self.n_bytes + record.n_bytes <= MAX_BYTES
        n_rows = record.n_rows if has_room else min(record.n_rows, _N_FIRST_ROWS - n_seen)
        if n_rows < 1 or n_seen > len(self.digests):
            return self
        found = digests_of(record.span(0, n_rows))
        return replace(self, digests=np.append(self.digests[:n_seen], found))

    def adding(
        self, record: Record, start: FilterState | None, depth: int, keeps_all: bool
    ) -> "KeptRows":
        """Add a block that can be filtered again, and close those beyond ``depth`` rows."""
        own = record.head(record.n_rows) if depth else record
        blocks, n_open, n_rows = (*self.blocks, Block((own,), start)), 0, 0
        while n_rows < depth and n_open < len(blocks):
            n_open += 1
            n_rows += blocks[-n_open].n_rows
        cut = len(blocks) - n_open
        closed = [record for block in blocks[:cut] for record in block.records]
        n_bytes = self.n_bytes + sum(own.n_bytes + _BYTES_PER_RECORD for own in closed)
        earlier = self.earlier
        if closed and (earlier is None or not keeps_all or n_bytes > MAX_BYTES):
            earlier = None
        elif earlier is not None:
            earlier += tuple(old.head(old.n_rows) if old is record else old for old in closed)
        digests = self.digests[: _N_FIRST_ROWS if earlier is None else None]
        return KeptRows(blocks[cut:], earlier, n_bytes, digests)

    def closed(self) -> "KeptRows":
        """Close all blocks, so that none is filtered again."""
        return replace(self, blocks=(), earlier=tuple(self) if self.is_whole else None)

    def reopened(self, time: np.ndarray) -> tuple["KeptRows", Block] | None:
        """Split at the latest block that begins before a time: the rows before, and the rest."""
        for k, block in reversed(list(enumerate(self.blocks))):
            if block.start is None or not block.start.timeline.has_passed(time):
                records = tuple(record for own in self.blocks[k:] for record in own.records)
                return replace(self, blocks=self.blocks[:k]), Block(records, block.start)
        return None

    def leading_to(self, time: np.ndarray, stale: np.ndarray | None) -> Block | None:
        """The rows before a time, from the latest run that is not stale; None if some are gone."""
        if reopened := self.reopened(earlier_of(time, stale)):
            records, start = reopened[1]
        elif self.is_whole:
            records, start = tuple(self), None
        else:
            return None
        return Block(rows_before(records, time), start)

    def saved(self, runs: Schema) -> dict[str, Any]:
        """Its state for a checkpoint: the latest rows alone, in two or three blocks."""
        blocks, most = list[Block](), sum(block.n_rows for block in self.blocks[1:])
        for block in self.blocks:
            if blocks and blocks[-1].n_rows + block.n_rows <= most:
                block = Block(blocks[-1].records + block.records, blocks.pop().start)
            blocks.append(block)
        starts = runs.dump([block.start for block in blocks])
        records = RECORD.dump([block.records for block in blocks])
        digests = self.digests[:_N_FIRST_ROWS]
        return {"records": records, "starts": starts, "digests": digests, "jumps": self.jumps}

    @classmethod
    def restored(cls, saved: dict[str, Any] | None, runs: Schema) -> "KeptRows":
        if saved is None:
            return cls(earlier=None)
        blocks = tuple(map(Block, RECORD.load(saved["records"]), runs.load(saved["starts"])))
        return cls(blocks, None, digests=saved["digests"], jumps=saved.get("jumps", np.empty(0)))


def rows_before(records: Iterable[Record], time: np.ndarray) -> tuple[Record, ...]:
    counts = ((record, n_before(record.labels, time[0])) for record in records)
    return tuple(record.span(0, n) for record, n in counts if n)


def open_jumps(model: BoundModel, run: FilterState, kept: KeptRows) -> np.ndarray:
    """The model times among the open rows at which a held covariate changes."""
    now = run.timeline.now
    if not kept.blocks or (covariates := model.covariates_along(run.timeline, now, now)) is None:
        return np.empty(0)
    return covariates.jumps_within(_start_of(kept.blocks[0]), now)


def stale_since(model: BoundModel, run: FilterState, kept: KeptRows) -> np.ndarray | None:
    """The time of the first block that was filtered before a covariate's jump in it was known."""
    if not model.covariates:
        return None
    jumps, counts = np.unique(open_jumps(model, run, kept), return_counts=True)
    n_known = kept.jumps.searchsorted(jumps, "right") - kept.jumps.searchsorted(jumps)
    late = jumps[counts > n_known]
    # No step has yet begun at the latest row, where a controller sets its next value.
    if not len(late) or (late[0] >= run.timeline.now and not _sensors_read_any(model, run)):
        return None
    block = next((b for b in reversed(kept.blocks) if _start_of(b) < late[0]), kept.blocks[0])
    return block.records[0].labels[:1]


def earlier_of(time: np.ndarray, other: np.ndarray | None) -> np.ndarray:
    return time if other is None else union([time, other])[0][:1]


def _start_of(block: Block) -> float:
    return -np.inf if block.start is None else block.start.timeline.now


def _sensors_read_any(model: BoundModel, run: FilterState) -> bool:
    inputs = Inputs(model, dict.fromkeys(model.inputs), 1, run.layouts)
    return any(
        inputs.is_read(name, own) for name in model.covariates.names for own in model.sensors
    )
