"""Where more data takes up a fitted estimator's run. The estimator is left as it is."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from skda.base._binding import Binding
from skda.base._kept_rows import Block, KeptRows, rows_before, stale_since
from skda.base._state import FilterState
from skda.data._estimates import Estimate, EstimateBlock, History
from skda.data._grid import Grid
from skda.data._reading import read_record
from skda.data._record import NoRowsError, Record, digests_of, position_among
from skda.data._samples import has_holes
from skda.data._timeline import Timeline
from skda.data._times import describe, even_spacings, joined, union
from skda.model._series import series_in
from skda.model.bound._model import BoundModel
from skda.model.records._aligning import among_fitted, begins_unevenly, combined, lies_among
from skda.model.records._expectations import expected_of, with_known_shapes, without_blank_rows
from skda.model.records._rows import Rows

Emit = Callable[[Estimate | EstimateBlock], None]


class Fitted(Protocol):
    """What resuming needs of a fitted ``Estimator``, which documents each."""

    max_history: int | None
    max_delay: int | str
    _grid: Grid
    _sizes_itself: bool
    _seed: int
    _run: FilterState
    _kept: KeptRows
    _binding: Binding

    def _pieces(self, X: Any) -> list[Any]: ...
    def _running(self) -> tuple[BoundModel, FilterState]: ...
    def _admitting(self, model: BoundModel, run: FilterState, series: Grid) -> Any: ...
    def _cut_before(self, model: BoundModel, record: Record, run: FilterState, row: int) -> int: ...
    def _start(
        self, model: BoundModel, record: Record, seed: int, trained_prior: Any
    ) -> FilterState: ...
    def _assimilate(
        self, model: BoundModel, record: Record, run: FilterState, emit: Emit | None = None
    ) -> FilterState: ...


@torch.inference_mode(False)
def resume(estimator: Fitted, X: Any) -> tuple[BoundModel, Record, FilterState]:
    """Read X for a query, and give the run just before its first row."""
    record, leading = _placed(estimator, X)
    if leading is None:
        model, run = caught_up(estimator)
    else:
        model, run = estimator._running()
        if (series := series_of(model, record, run)) is not None and record.has_times:
            expected, kept = expected_of(model.declared, model.grid), estimator._kept
            record = among_fitted(record, list(kept), expected, run.layouts, series)
            if not (kept.is_whole or kept.reopened(record.labels[:1])) and begins_unevenly(
                record, series
            ):
                raise _rows_are_gone(record)
        model, run = _after(estimator, leading, (*leading.records, record)[0])
    model, run = admitting(estimator, model, run, series_of(model, record, run))
    return model, record, run


@torch.inference_mode(False)
def caught_up(estimator: Fitted) -> tuple[BoundModel, FilterState]:
    """The model and the run, with the open rows filtered again for a covariate's late jump."""
    (model, run), kept = estimator._running(), estimator._kept
    since = stale_since(model, run, kept)
    if since is None or (reopened := kept.reopened(since)) is None:
        return model, run
    return _after(estimator, reopened[1], reopened[1].records[0])


def _after(estimator: Fitted, block: Block, first: Record) -> tuple[BoundModel, FilterState]:
    """Filter a block's rows again. ``first`` is the first of them, or else what will follow."""
    model, run = estimator._running()
    series = series_in(model.declared, _arrays(first), run.series, anew=True)
    model, run = rewound(estimator, block.start, first, series)
    for old in block.records:
        model, run = admitting(estimator, model, run, series_of(model, old, run))
        run = estimator._assimilate(model, old, run)
    return model, run


def _placed(estimator: Fitted, X: Any) -> tuple[Record, Block | None]:
    """Read X for a query, with the fitted rows that lead to it; None if it follows them all."""
    (model, run), kept = estimator._running(), estimator._kept
    record, timeline = read(estimator, model, X, run, one_row=False), run.timeline
    if not record.has_times and timeline.is_begun_by(record, model.clock):
        return record, Block((), None)
    is_numbered = record.maybe_row_numbers and timeline.checksum is not None and record.labels[0]
    record = timeline.timed(model.clock, recognised(model, record, run, kept))
    if not timeline.has_passed(time := record.labels[:1]):
        return record, None
    if is_numbered:
        _require_same_rows(record, kept)
    (begin,) = model.clock.in_zone(record.zone).model_time(time, timeline.origin)
    if begin <= timeline.first + 1e-4 * (timeline.gap or 0):
        return record, Block((), None)
    if (leading := kept.leading_to(time, stale_since(model, run, kept))) is None:
        raise _rows_are_gone(record)
    return record, leading


def _rows_are_gone(record: Record) -> ValueError:
    return ValueError(
        f"X starts at {describe(record.labels[0])}, within the fitted record. This estimator no "
        "longer holds the rows before those of X: it was loaded, has a max_history, or got over "
        "100 MB. Pass those rows too. In cross-validation, use TimeSeriesSplit."
    )


def _require_same_rows(record: Record, kept: KeptRows) -> None:
    """Refuse rows that have the numbers of fitted ones, but other values."""
    for old in kept:
        for k in np.flatnonzero(old.labels == record.labels[0]).tolist():
            if digests_of(old.span(k, k + 1)) != digests_of(record.span(0, 1)):
                raise ValueError(
                    "X has the numbers of fitted rows, but other values. If it goes on from them, "
                    "let its index start from 0, and keep empty rows as NaN. If it takes their "
                    "place, give it times."
                )


def refuse_left_out_rows(estimator: Fitted, X: Any) -> None:
    """Refuse a fold that lacks rows within it, if it has lost inputs or restarts with them."""
    model, run = estimator._running()
    if not (model.inputs or model.dynamics.accumulates) or len(estimator._pieces(X)) > 1:
        return
    if not has_holes(X) and not _is_scattered(estimator, X):
        return
    model, record, run = resume(estimator, X)
    rows = Rows(model, record, run.timeline, run.layouts)
    if any(map(rows.inputs.drives, model.inputs)) or (rows.totals and rows.totals.follow_rows):
        raise ValueError(
            "X lacks rows between its own, as a shuffled or a halving search's folds do. The "
            "inputs of those rows are lost, and a total would run on across their reports. Use "
            "folds of whole stretches, or declare each input as a Covariate, and each total's "
            "period, as in accumulators={'new': 7}."
        )


def _is_scattered(estimator: Fitted, X: Any) -> bool:
    """Whether held-out rows lie among fitted ones, or come before some and in random order."""
    record, leading = _placed(estimator, X)
    if leading is None or not record.has_times:
        return False
    model, run = estimator._running()
    if (series := series_of(model, record, run)) is not None:
        expected = expected_of(model.declared, model.grid)
        return lies_among(record, list(estimator._kept), expected, run.layouts, series)
    own, among = _ranks(record, estimator._kept)
    if not len(among) or np.isin(own, among).any():
        return False
    is_within = among.min() < own[0] and ((among > own[0]) & (among < own[-1])).any()
    return bool(is_within) or _is_drawn_at_random(record)


def _is_drawn_at_random(record: Record) -> bool:
    """Whether its rows look shuffled: half are earlier than the one before, at uneven times."""
    steps = np.zeros(1) if record.order is None else np.diff(record.order)
    if not ((steps > 0).any() and (steps < 0).mean() > 1 / 4):
        return False
    with suppress(ValueError):
        even_spacings(record.labels, record.zone, None)
        return False
    return True


def _ranks(record: Record, kept: KeptRows) -> tuple[np.ndarray, np.ndarray]:
    """Where its rows, and the fitted ones, stand among the times of both."""
    *fitted, own = union([part.labels for part in (*kept, record)])[1]
    return own, np.concatenate([own[:0], *fitted])


def order_of(estimator: Fitted, X: Any) -> np.ndarray | None:
    """The row of the record that each of X's goes to, unless they stand in order."""
    model, run = estimator._running()
    return read(estimator, model, X, run, one_row=False).order


def rows_before_held_out(estimator: Fitted, X: Any) -> Record | None:
    """The fitted rows before X, if it shares no time with them and later ones were fitted too."""
    (record, leading), run, kept = _placed(estimator, X), estimator._run, estimator._kept
    if leading is None or not kept.is_whole:
        return None
    if not record.has_times:
        return Record({}, 0) if run.timeline.checksum is None else None
    if np.isin(*_ranks(record, kept)).any():
        return None
    earlier = rows_before(kept, record.labels[:1])
    expected = expected_of(estimator._binding.declared, estimator._grid)
    return combined(earlier, expected, run.layouts, run.series) if earlier else Record({}, 0)


@torch.inference_mode(False)
def run_on(estimator: Fitted, X: Any, emit: Emit) -> tuple[FilterState, Record]:
    """Run X for a query. With the run comes the record, or its last piece."""
    first, *later = estimator._pieces(X)
    model, record, run = resume(estimator, first)
    if record.asked is not None:
        estimates = History()
        run = estimator._assimilate(model, record, run, estimates.append)
        whole = estimates.stretch()
        for k in record.asked_rows:
            emit(whole.at(k))
    else:
        run = estimator._assimilate(model, record, run, emit)
    for piece in later:
        record = read(estimator, model, piece, run, one_row=False)
        run = estimator._assimilate(model, record, run, emit)
    return run, record


def read(estimator: Fitted, model: BoundModel, X: Any, run: FilterState, one_row: bool) -> Record:
    """Read X as a record for a running estimator, without its blank rows."""
    name = type(estimator).__name__
    expected = expected_of(model.declared, model.grid, one_row=one_row, estimator=name)
    is_vector = isinstance(X, np.ndarray | list | tuple | Tensor) and np.ndim(X) == 1
    if is_vector and not one_row and estimator._sizes_itself and model.grid.size > 1:
        raise ValueError(
            "X is a vector, which could be one time or one value at each time. Reshape your data: "
            "X.reshape(-1, 1) for a record of one value, X.reshape(1, -1) for one time."
        )
    record = read_record(X, with_known_shapes(expected, model, run.layouts, run.timeline))
    found = without_blank_rows(model, record, _starts_again(model, record, run.timeline))
    if found is None and one_row:
        raise NoRowsError("X holds no value and no input.")
    return found or record


def _starts_again(model: BoundModel, record: Record, timeline: Timeline) -> bool:
    """Whether its first row is no later than the run's. Only a model with inputs needs to know."""
    if not (model.inputs and record.has_times):
        return False
    record = timeline.timed(model.clock, record)
    clock = model.clock.in_zone(record.zone)
    return clock.model_time(record.labels[:1], timeline.origin)[0] <= timeline.first


def recognised(model: BoundModel, record: Record, run: FilterState, kept: KeptRows) -> Record:
    """Give a record with no times those of the fitted rows whose values it repeats."""
    if record.n_rows < 2 or (record.times is not None and (record.has_times or record.labels[0])):
        return record
    start, timeline = position_among(record, kept.digests), run.timeline
    if start == 0 and not kept.is_whole and timeline.checksum is not None:
        return Timeline.start(model.clock, record).timed(model.clock, record)
    if start is None or not kept.is_whole:
        return record
    times = joined([time for old in kept for time in old.labels])[start : start + record.n_rows]
    rest = record.span(len(times), record.n_rows)
    if rest.n_rows:
        rest = timeline.timed(model.clock, replace(rest, times=None, maybe_row_numbers=False))
        times = joined([*times, *rest.labels])
    offset = None if record.times is None else timeline.count_of(model.clock, times[:1])
    is_counted, spacings = timeline.checksum is not None, next(iter(kept)).spacings
    found = replace(record, times=times, maybe_row_numbers=False, zone=timeline.zone)
    return replace(
        found, is_counted=is_counted, offset=offset if is_counted else None, spacings=spacings
    )


def _arrays(record: Record) -> list[Any]:
    return [array for layer in record.layers for array in layer.arrays.values()]


def series_of(model: BoundModel, record: Record, run: FilterState) -> Grid | None:
    """The series of a run, with any others that a record brings."""
    return run.series and series_in(model.declared, _arrays(record), run.series)


def admitting(
    estimator: Fitted, model: BoundModel, run: FilterState, series: Grid | None
) -> tuple[BoundModel, FilterState]:
    """The model and the run with any series that are new."""
    if series is None or series is run.series:
        return model, run
    return estimator._admitting(model, run, series)


def rewound(
    estimator: Fitted, start: FilterState | None, record: Record, series: Grid | None
) -> tuple[BoundModel, FilterState]:
    """Go back to an earlier run or, for None, begin with a record and its series, as fit would."""
    run, series = estimator._run, series if start is None else start.series
    model = estimator._binding.bind(estimator, estimator._grid, series)
    if start is None:
        start = estimator._start(model, record, estimator._seed, run.trained_prior)
    else:
        start = start.to(model.like, estimator._seed)
    return model, replace(start, trained_prior=run.trained_prior, layouts=run.layouts)
