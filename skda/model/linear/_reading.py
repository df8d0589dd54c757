"""The rows of a record as a linear system, where the model is one."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from skda.core._batch import map_tensors
from skda.core.devices._apple import is_limited
from skda.core.linear._system import LinearRows, Transition
from skda.model.bound._model import BoundModel
from skda.model.bound._rows import Row, Rows
from skda.model.calling._context import DT, SERIES, TIME, Context
from skda.model.linear._cases import Cases
from skda.model.linear._sensors import Whitened, whitened
from skda.model.linear._transitions import transitions
from skda.model.linear._watch import NotLinear

T = TypeVar("T")
# Of a larger state, the arithmetic outweighs all that the matrices would save.
_LARGEST_STATE = 200


def may_be_linear(model: BoundModel) -> bool:
    is_free = model.domain.bounds is None and model.domain.period is None
    return is_free and model.dynamics.is_given and model.grid.size <= _LARGEST_STATE


def entries_per_row(model: BoundModel, rows: Rows) -> int:
    """Of the largest work array, in each series."""
    size, channels = model.grid.size + 1, rows.channels.values()
    outputs = sum(channel.layout.size for channel in channels)
    pairs = sum(channel.layout.size**2 for channel in channels if channel.may_correlate)
    return size * (size + outputs) + pairs


def read_system(model: BoundModel, rows: Rows, span: slice) -> LinearRows | None:
    """None if the model is not linear, or fails on many rows at once, as a branch on ``t`` does."""
    return _if_linear(partial(_system, model, rows, span))


def exact_transition(model: BoundModel, row: Row) -> Transition | None:
    """Across one gap of a linear SDE with no ``dt``, just as the scan would cross it."""
    dynamics, gap, context = model.dynamics, row.gap, row.context
    is_steady = not (dynamics.reads_time or dynamics.reads_dt or model.covariates)
    is_whole = gap.n_steps and not any(0 < offset < np.inf for offset in gap.restarts)
    if not (dynamics.chooses_steps and is_steady and is_whole and may_be_linear(model)):
        return None
    own = {name: values[None] for name, values in (context.per_series or {}).items()}
    cases = Cases(Context(context.shared), own, model.like.new_zeros(model.grid.size))
    length = model.like.new_full((1,), gap.length)
    found = _if_linear(
        partial(transitions, dynamics, cases, length, torch.ones_like(length).long())
    )
    if found is None:
        return None
    found = map_tensors(lambda part: part[0, 0] if context.per_series is None else part[0], found)
    return replace(found, matrix=dynamics.restarted(found.matrix.mT, gap).mT)


def _if_linear(read: Callable[[], T]) -> T | None:
    try:
        return read()
    except (Warning, MemoryError):
        raise
    except (NotLinear, Exception):  # if anything is wrong, the plain step says what and where
        return None


def _system(model: BoundModel, rows: Rows, span: slice) -> LinearRows:
    shape = (span.stop - span.start, *(model.batch or [1]))
    cases = _cases(model, rows, span, rows.gaps.ends[span], rows.gaps.lengths[span])
    nothing = model.like.new_zeros(*shape, 0, model.grid.size)
    parts = [Whitened(nothing, nothing[..., 0], *model.like.new_zeros(2, *shape))]
    parts += [whitened(channel, cases, span) for channel in rows.channels.values()]
    slopes, data, counts, constants = zip(*parts, strict=True)
    transition = _transitions(model, rows, span)
    return LinearRows(
        map_tensors(lambda part: part.expand(*shape, *part.shape[2:]), transition),
        torch.cat(slopes, 2),
        torch.cat(data, 2),
        sum(counts[1:], counts[0]),
        sum(constants[1:], constants[0]),
    )


def _transitions(model: BoundModel, rows: Rows, span: slice) -> Transition:
    dynamics, gaps, like = model.dynamics, rows.gaps, model.like
    assert gaps.n_steps is not None
    lengths, counts = np.array(gaps.lengths[span]), np.array(gaps.n_steps[span])
    is_timed = dynamics.reads_time or bool(model.covariates)
    if is_timed and (counts.max() > 1 or dynamics.scheme not in ("map", "euler")):
        raise NotLinear
    if is_timed and dynamics.scheme == "euler":
        context = Context({}, covariates=rows.covariates)
        crossed = map(gaps.__getitem__, range(span.start, span.stop))
        if not all(dynamics.is_one_step(gap, context) for gap in crossed if gap.n_steps):
            raise NotLinear
    if dynamics.chooses_steps and dynamics.reads_dt:
        raise NotLinear
    which: slice | Tensor = slice(None)
    if not (is_timed or model.inputs):  # then equal gaps are crossed alike
        _, firsts, inverse = np.unique(
            lengths + 1j * counts, return_index=True, return_inverse=True
        )
        lengths, counts = lengths[firsts], counts[firsts]
        which = which if len(firsts) == 1 else torch.from_numpy(inverse).to(like.device)
    # The function is never called for an empty gap, so it may not bear one.
    steps = np.where(counts, lengths / counts.clip(1), dynamics.dt or 1.0)
    cases = _cases(model, rows, span, gaps.starts[span][: len(steps)], steps)
    found = transitions(
        dynamics, cases, like.new_tensor(steps), torch.from_numpy(counts).to(like.device)
    )
    found = map_tensors(lambda part: part[which], found)
    if not dynamics.accumulates:
        return found
    return replace(found, matrix=found.matrix * _kept(model, rows, span)[..., None])


def _kept(model: BoundModel, rows: Rows, span: slice) -> Tensor:
    """Over ``(rows, series, size)``: zero for the accumulators that restart as a gap begins."""
    assert rows.totals is not None
    starts, lengths = (
        np.array(own[span])[:, None, None] for own in (rows.gaps.starts, rows.gaps.lengths)
    )
    offsets = np.where(lengths > 0, rows.totals.restarts(span, starts), np.inf)
    if ((offsets > 0) & (offsets < np.inf)).any():
        raise NotLinear
    kept = np.ones((*offsets.shape[:2], model.grid.size))
    kept[..., model.dynamics.accumulators] = offsets > 0
    return model.like.new_tensor(kept)


def _cases(
    model: BoundModel, rows: Rows, span: slice, times: list[float], steps: list[float] | np.ndarray
) -> Cases:
    like = model.like
    varying = {name: v[None] for name, v in model.known_by_series.items() if name != SERIES}
    varying |= rows.varying(span, times)
    if model.reads_time:
        if is_limited(like):  # the times would have to be rounded
            raise NotLinear
        varying[TIME] = torch.from_numpy(np.array(times, float))[:, None].to(like.device)
    varying[DT] = torch.from_numpy(np.array(steps, float))[:, None].to(like)
    return Cases(Context(model.known), varying, like.new_zeros(model.grid.size))
