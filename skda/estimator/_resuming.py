"""Where more data takes up a fitted estimator's run. The estimator is left as it is."""

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from skda.estimator._run import Run
from skda.labels._estimates import Estimate, Stretch
from skda.labels.reading._forms import read_record
from skda.labels.reading._record import Record
from skda.model._series import series_in
from skda.model.bound._expectations import expected_of, with_known_shapes
from skda.model.bound._model import BoundModel

if TYPE_CHECKING:
    from skda.estimator._estimator import Estimator

Emit = Callable[[Estimate | Stretch], None]


def run_on(estimator: "Estimator", X: Any, emit: Emit, streams: bool = False) -> Run:
    first, *later = estimator._pieces(X)
    model, record, start = resume(estimator, first, streams)
    return run_pieces(estimator, model, record, later, start, emit)


@torch.inference_mode(False)
def resume(estimator: "Estimator", X: Any, streams: bool = False) -> tuple[BoundModel, Record, Run]:
    """The run from which X goes on. Unless it streams, X may restart the record."""
    model, run = estimator._running()
    record = _read(estimator, model, X, run, one_row=streams)
    restarts = not streams and run.timeline.restarts(model.clock, record)
    series = run.series
    if series is not None:
        series = series_in(model.declared, list(record.arrays.values()), series, restarts)
    if restarts:
        model = estimator._binding.bind(estimator, estimator._grid, series)
        start = estimator._start(model, record, estimator._seed, run.learnt)
        return model, record, replace(start, layouts=run.layouts)
    if series is not None and series is not run.series:
        model, run = estimator._admitting(model, run, series)
    return model, record, run


@torch.inference_mode(False)
def run_pieces(
    estimator: "Estimator",
    model: BoundModel,
    record: Record,
    later: list[Any],
    run: Run,
    emit: Emit,
) -> Run:
    """Run a record and then the pieces that follow it, which are read only when due."""
    run = estimator._assimilate(model, record, run, emit)
    for piece in later:
        record = _read(estimator, model, piece, run, one_row=False)
        run = estimator._assimilate(model, record, run, emit)
    return run


def _read(estimator: "Estimator", model: BoundModel, X: Any, run: Run, one_row: bool) -> Record:
    name = type(estimator).__name__
    expected = expected_of(model.declared, model.grid, one_row=one_row, estimator=name)
    if not one_row and _is_bare_vector(X) and estimator._sizes_itself:
        return read_record(X, replace(expected, shapes=dict.fromkeys(expected.shapes)))
    return read_record(X, with_known_shapes(expected, model, run.layouts, run.timeline))


def _is_bare_vector(X: Any) -> bool:
    return isinstance(X, np.ndarray | list | tuple | Tensor) and np.ndim(X) == 1
