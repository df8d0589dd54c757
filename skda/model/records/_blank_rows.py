"""Leaving out the rows of a single series that hold nothing, and that no step can reach."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from skda.labels.reading._record import Record
from skda.model.bound._model import BoundModel
from skda.model.records._inputs import Inputs


def without_blank_rows(model: BoundModel, record: Record, begins: bool) -> Record | None:
    """Without the rows that have no value and no input, if the dynamics read one.

    None if no row is left. If the record ``begins`` a run, its first row may be where that starts.
    """
    if not model.inputs or model.series or not record.has_times or _rows_may_end_totals(model):
        return record
    is_blank = ~record.has_data(model.sensors)
    is_blank[0] &= model.clock.has_t0 or not begins
    if is_blank.any():
        sources = {name: record.arrays.get(name) for name in model.inputs}
        is_blank &= Inputs(model, sources, record.n_rows, {}).blank
    if is_blank.all() or not is_blank.any():
        return None if is_blank.any() else record
    order = record.order
    if order is not None:
        order = (np.cumsum(~is_blank) - 1)[order[~is_blank[order]]]
    return replace(record.take(np.flatnonzero(~is_blank)), order=order)


def _rows_may_end_totals(model: BoundModel) -> bool:
    declared = model.declared.accumulators
    rules = declared.values() if isinstance(declared, Mapping) else [None]
    return model.dynamics.accumulates and any(rule in (None, "row") for rule in rules)
