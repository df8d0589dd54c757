"""Assimilating rows as they arrive, whether they are new, late or sent again."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from skda.base._binding import refuse_lost_times
from skda.base._kept_rows import MAX_BYTES, KeptRows, earlier_of, open_jumps, stale_since
from skda.base._resuming import Emit, Fitted, admitting, read, recognised, rewound, series_of
from skda.base._state import FilterState
from skda.data._grid import Grid
from skda.data._record import Expected, NoRowsError, Record
from skda.data._times import describe, union
from skda.linalg._batch import map_tensors
from skda.model.bound._model import BoundModel
from skda.model.records._aligning import combined
from skda.model.records._expectations import expected_of

_USUAL_DELAY = 10


@torch.inference_mode(False)
def stream(estimator: Fitted, X: Any, emit: Emit) -> tuple[FilterState, KeptRows]:
    """Assimilate what is new in X, from an earlier run if some of it is late."""
    (model, run), kept = estimator._running(), estimator._kept
    first, *later = estimator._pieces(X)
    try:
        record = read(estimator, model, first, run, one_row=True)
    except NoRowsError:  # a poll that brought no news
        return run, kept
    if record.maybe_row_numbers:
        record = recognised(model, record, run, kept)
    record = run.timeline.timed(model.clock, record)
    if record.is_counted and run.timeline.n_rows == 1:  # a lone row needed no time
        refuse_lost_times(model)
    if later and run.timeline.has_passed(record.labels):
        later, whole = [], read(estimator, model, X, run, one_row=False)
        record = run.timeline.timed(model.clock, whole)
    series = series_of(model, record, run)
    if run.timeline.has_passed(record.labels):
        expected = expected_of(model.declared, model.grid)
        if not len(rows := _new_rows(record, run, kept, expected, series)):
            return run, kept
        record = record.take(rows)
    since = earlier_of(record.labels[:1], stale_since(model, run, kept))
    if run.timeline.has_passed(since):
        if (reopened := kept.reopened(since)) is None:
            raise _too_late(record, run)
        kept, (records, start) = reopened
        expected = expected_of(model.declared, model.grid)
        record = combined([*records, record], expected, run.layouts, series)
        model, run = rewound(estimator, start, record, series)
    model, run = admitting(estimator, model, run, series)
    return take_in(estimator, model, record, later, run, kept, emit)


@torch.inference_mode(False)
def take_in(
    estimator: Fitted,
    model: BoundModel,
    record: Record,
    later: list[Any],
    run: FilterState,
    kept: KeptRows,
    emit: Emit,
) -> tuple[FilterState, KeptRows]:
    """Assimilate a record and then the pieces that follow it, which are read only when due."""
    for piece in [None, *later]:
        record = record if piece is None else read(estimator, model, piece, run, one_row=False)
        record = run.timeline.timed(model.clock, record)
        kept, depth = kept.seeing(record, run.timeline.n_rows), _depth(estimator, record, run)
        # The last rows of a long record are a block of their own, so that few are filtered again.
        is_long = depth and record.n_rows > 10 * depth
        cut = estimator._cut_before(model, record, run, record.n_rows - depth) if is_long else 0
        for start, stop, n_open in [(0, cut, 0), (cut, record.n_rows, depth)][not cut :]:
            part, before = record.span(start, stop), run if run.timeline.n_rows else None
            run = estimator._assimilate(model, part, run, emit)
            kept = kept.adding(part, before, n_open, estimator.max_history is None)
    return run, replace(kept, jumps=open_jumps(model, run, kept)) if model.covariates else kept


def _depth(estimator: Fitted, record: Record, run: FilterState) -> int:
    """How many of the latest rows stay open for late data."""
    if estimator.max_delay != "auto":
        return int(estimator.max_delay)
    sizes = [record.n_bytes // record.n_rows + 1]

    def counted(tensor: Tensor) -> Tensor:
        sizes.append(tensor.nbytes)
        return tensor

    map_tensors(counted, run.belief)
    return min(max(MAX_BYTES // sum(sizes), 1), _USUAL_DELAY)


def _new_rows(
    record: Record, run: FilterState, kept: KeptRows, expected: Expected, series: Grid | None
) -> np.ndarray:
    """The rows that have a new time, or a value that was not assimilated at theirs."""
    if not kept.is_whole and kept.reopened(record.labels[:1]) is None:
        raise _too_late(record, run)
    is_new = np.ones(record.n_rows, bool)
    gridded = [name for name in expected.shapes if name not in expected.stations]
    for old in reversed(list(kept)):
        _, (own, given) = union([old.labels, record.labels])
        if own[-1] < given[0]:
            break
        shared = np.isin(given, own)
        if not shared.any():
            continue
        fitted = old.take(np.flatnonzero(np.isin(own, given)))
        again = record.take(np.flatnonzero(shared))
        before, after = (
            combined([fitted, *more], expected, run.layouts, series) for more in ([], [again])
        )
        is_new[shared] = after.counts(expected.names) > before.counts(expected.names)
        n_second = [sum(r.counts(gridded) for r in own.repeats) for own in (after, before)]
        revised = np.flatnonzero(n_second[0] > n_second[1])
        for time in (t for t in before.labels[revised] if t != run.timeline.last[0]):
            raise ValueError(
                f"X has another value at time {describe(time)} than the one that is assimilated "
                "already, which could be a correction or a second reading. Leave it out, or call "
                "fit on the whole record as it should be. A new table's index must start from 0."
            )
    return np.flatnonzero(is_new)


def _too_late(record: Record, run: FilterState) -> ValueError:
    return ValueError(
        f"The time {describe(record.labels[0])} is not after {describe(run.timeline.last[0])}, "
        "which is assimilated already, and lies before the rows that max_delay has kept open since "
        "the settings last changed; a checkpoint of format 8 or earlier has none. Leave it out, or "
        "call fit on the whole record."
    )
