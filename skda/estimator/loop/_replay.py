"""Filtering the opening of a record again, once the parameters are better known.

A filter sums up each row as a Gaussian in the parameters, fitted where it then believes them to
lie. For the first rows that is far from where they end up, and the error would stay for good.
"""

import copy
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from skda._random import draw_seed
from skda._warnings import FilterWarning
from skda.core._batch import choose
from skda.core._beliefs import Normal
from skda.core.updates._head_start import HeadStart
from skda.estimator._roster import Roster
from skda.estimator._run import Opening, Run
from skda.labels.reading._record import Record
from skda.methods._method import Method

if TYPE_CHECKING:
    from skda.estimator.loop._loop import TimeLoop

_MAX_BYTES, _MAX_ROWS_PER_INFORMED = 50_000_000, 10
# A long spin-up would be run again and again for the sake of a few rows.
_MAX_IDLE_PER_INFORMED = 8
# In standard deviations. A replay that moves the estimate farther is repeated, a few times at most.
_SETTLED, _MAX_PASSES = 3.0, 3


@dataclass
class Replays:
    """For one record. A replay is due whenever the number of rows with data has doubled."""

    # A Method that also Restarts.
    method: Any
    make_loop: Callable[[Method[Any], Record, Run], "TimeLoop"]
    record: Record
    opening: Opening
    n_kept: int

    def __post_init__(self) -> None:
        record, opening = self.record, self.opening
        room = min(
            _MAX_ROWS_PER_INFORMED * self.n_kept - sum(r.n_rows for r in opening.records),
            (_MAX_BYTES - opening.n_bytes) * record.n_rows // max(record.n_bytes, 1),
        )
        self._room = max(min(room, record.n_rows), 0)
        has_data = record.head(self._room + 1).has_data(self.method.model.sensors)
        counts = opening.n_informed + np.cumsum(has_data)
        before = counts - has_data
        is_due = has_data & (before > 1) & (before & (before - 1) == 0) & (before <= self.n_kept)
        self._n_idle = opening.n_idle + int((counts == 0).sum())
        is_due &= before * _MAX_IDLE_PER_INFORMED >= self._n_idle
        self.due, self._n_informed = set(np.flatnonzero(is_due).tolist()), int(counts[-1])

    def kept(self) -> Opening | None:
        """What later records need; None once no replay will be due any more."""
        record, opening = self.record, self.opening
        if self._room < record.n_rows or self._n_informed > 2 ** (self.n_kept.bit_length() - 1):
            return None
        records = (*opening.records, copy.deepcopy(record.head(record.n_rows)))
        return Opening(records, self._n_informed, self._n_idle, opening.n_bytes + record.n_bytes)

    def replayed(
        self, k: int, belief: Any, roster: Roster | None, generator: torch.Generator
    ) -> Any:
        """From all rows before the k-th."""
        method = self.method
        records = [*self.opening.records, *([self.record.head(k)] if k else [])]
        is_constant, going = method.model.unknowns.is_constant, None
        for _ in range(_MAX_PASSES):
            old = method.latent(belief)
            head_start = HeadStart.of(old, is_constant)
            if (run := self._run(records, head_start.start, draw_seed(generator))) is None:
                break
            new = head_start.removed_from(method.latent(run.belief))
            is_sound = new.isfinite().all(-1).all(-1)
            if roster is not None and run.roster is not None:
                is_level = roster.live & run.roster.live & (roster.since == run.roster.since)
                is_sound &= torch.as_tensor(is_level, device=new.device)
            going = is_sound if going is None else going & is_sound
            new = choose(going, new, method.latent(run.belief))
            belief = choose(going, method.confined(method.with_latent(run.belief, new)), belief)
            found = Normal.of(new)
            moved = is_constant * (found.mean - old.mean(-2)).abs() / found.std
            if not (going := going & (moved > _SETTLED).any(-1)).any():
                break
        return belief

    def _run(self, records: list[Record], start: Normal, seed: int) -> Run | None:
        method = replace(self.method.starting_from(start), is_smoothing=False)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FilterWarning)  # the first run has given them
            try:
                run = Run.begun(method, records[0], seed)
                for record in records:
                    loop = self.make_loop(method, record, run)
                    loop.sets_aside, loop.verbose = True, False
                    run = loop.run()
            except (FloatingPointError, torch.linalg.LinAlgError):
                return None
        return run
