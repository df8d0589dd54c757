"""Reading the matrices of a linear Gaussian model off its functions, for many rows at once.

For row vectors x and standard normal z and e, the k-th row of a record becomes::

    x_k    = x_k-1 @ matrix + shift + z @ root
    data_k = x_k @ jacobian' + e

Whatever does not fit this form raises ``NotLinear``, and is left to the row-by-row filter.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from skda.kalman._affine import NotLinear, affine_call
from skda.linalg._batch import choose, map_tensors
from skda.linalg._devices import is_limited
from skda.linalg._matrices import compress, covariance_factor, product, stack_rows
from skda.model.bound._model import BoundModel
from skda.model.calling._context import DT, SERIES, TIME, Context
from skda.model.calling._function import BoundFunction
from skda.model.records._rows import Row, Rows
from skda.model.sensing._channel import Channel
from skda.model.sensing._reading import among_seen, noise_at
from skda.model.stepping._dynamics import STEP_LIMITS, BoundDynamics
from skda.model.stepping._schemes import flow

_Call = Callable[[Tensor, Context], Tensor]
_ORDERS = {"euler": 1, "rk4": 4}
T = TypeVar("T")
# Of a larger state, the arithmetic outweighs all that the matrices would save.
_LARGEST_STATE = 200


@dataclass(frozen=True)
class Transition:
    """The step ``x @ matrix + shift + z @ root``, for a row x and standard normal z.

    ``shift`` is ``(..., 1, size)``, and the other two are ``(..., size, size)``.
    """

    matrix: Tensor
    shift: Tensor
    root: Tensor

    @classmethod
    def of_noise(cls, root: Tensor) -> "Transition":
        """The step that only adds noise."""
        zeros = torch.zeros_like(root[..., :1, :])
        return cls((1 + zeros[..., 0, :]).diag_embed(), zeros, root)

    def forecast(self, mean: Tensor, root: Tensor) -> tuple[Tensor, Tensor]:
        """The mean, as a row, and the root of a Gaussian after the step."""
        sources = stack_rows(product(root, self.matrix), self.root)
        return product(mean, self.matrix) + self.shift, compress(sources)

    def then(self, later: "Transition") -> "Transition":
        """This step followed by another, as one."""
        return Transition(
            product(self.matrix, later.matrix), *later.forecast(self.shift, self.root)
        )

    def repeated(self, counts: Tensor) -> "Transition":
        """Each step of the batch taken ``counts`` times, at a cost in the logarithm of that."""
        found, power = choose(counts % 2 == 1, self, Transition.of_noise(0 * self.root)), self
        for bit in range(1, int(counts.max()).bit_length()):
            power = power.then(power)
            found = choose((counts >> bit) % 2 == 1, found.then(power), found)
        return found


@dataclass(frozen=True)
class LinearRows:
    """The linear system over ``(rows, series)``, or over one of those.

    ``jacobian``, ``(..., observed, size)``, and ``data`` are in units of the noise, and zero for a
    value that is missing. ``count`` and ``log_constant`` are as in a ``Likelihood``.
    """

    transition: Transition
    jacobian: Tensor
    data: Tensor
    count: Tensor
    log_constant: Tensor

    def __len__(self) -> int:
        return len(self.data)

    def __getitem__(self, rows: int | slice) -> "LinearRows":
        return map_tensors(lambda part: part[rows], self)


def may_be_linear(model: BoundModel) -> bool:
    """Whether it is worth trying: the state is small, and has no bounds or periods."""
    is_free = model.domain.bounds is None and model.domain.period is None
    return is_free and model.dynamics.is_given and model.grid.size <= _LARGEST_STATE


def entries_per_row(model: BoundModel, rows: Rows) -> int:
    """How many numbers the largest work array holds for one row of one series."""
    size, channels = model.grid.size + 1, rows.channels.values()
    outputs = sum(channel.layout.size for channel in channels)
    pairs = sum(channel.layout.size**2 for channel in channels if channel.may_correlate)
    return size * (size + outputs) + pairs


def read_system(model: BoundModel, rows: Rows, span: slice) -> LinearRows | None:
    """The linear system of some rows.

    None if the model is not linear, or fails on many rows at once, as a branch on ``t`` does.
    """
    return _if_linear(partial(_system, model, rows, span))


def exact_transition(model: BoundModel, row: Row) -> Transition | None:
    """The transition across one gap of a linear SDE with no ``dt``, as in the scan; or None."""
    dynamics, gap, context = model.dynamics, row.gap, row.context
    is_steady = not (dynamics.reads_time or dynamics.reads_dt or model.covariates)
    is_whole = gap.n_steps and not any(0 < offset < np.inf for offset in gap.restarts)
    if not (dynamics.chooses_steps and is_steady and is_whole and may_be_linear(model)):
        return None
    own = {name: values[None] for name, values in (context.per_series or {}).items()}
    calls = _Calls(Context(context.shared), own, model.like.new_zeros(model.grid.size))
    length = model.like.new_full((1,), gap.length)
    found = _if_linear(
        partial(_across_gaps, dynamics, calls, length, torch.ones_like(length).long())
    )
    if found is None:
        return None
    found = map_tensors(lambda part: part[0, 0] if context.per_series is None else part[0], found)
    return replace(found, matrix=dynamics.restarted(found.matrix.mT, gap).mT)


def probe_distance(like: Tensor) -> float:
    """How far from zero a matrix is read: the root of the largest number, as a power of two.

    For any state within that, the matrix's error counts for less than the rounding of the shift.
    """
    return 2.0 ** (math.frexp(torch.finfo(like.dtype).max)[1] // 2)


def _if_linear(read: Callable[[], T]) -> T | None:
    try:
        return read()
    except (Warning, MemoryError):
        raise
    except (
        NotLinear,
        Exception,
    ):  # the row-by-row filter will say what is wrong, and where
        return None


@dataclass(frozen=True)
class _Calls:
    """Calls a function once for many rows and series, each of which is a member of the batch.

    ``varying`` and all results run over ``(rows, series)``, with a length of one where alike.
    ``like`` is a state.
    """

    context: Context
    varying: Mapping[str, Tensor]
    like: Tensor

    def affine(self, function: BoundFunction | None, call: _Call) -> tuple[Tensor, Tensor]:
        """The matrix and the shift of ``call(x) = x @ matrix + shift``."""
        far = probe_distance(self.like)
        states = torch.cat([0 * self.like[None], (far + 0 * self.like).diag()])
        found = self._evaluate(function, call, states, constant=False)
        return (found[:, :, 1:] - found[:, :, :1]) / far, found[:, :, :1]

    def constant(self, function: BoundFunction | None, call: _Call) -> Tensor:
        """The value of a call that must not depend on the state."""
        return self._evaluate(function, call, self.like[None], constant=True)[:, :, 0]

    def _evaluate(
        self, function: BoundFunction | None, call: _Call, states: Tensor, constant: bool
    ) -> Tensor:
        """The values at some states, ``(rows, series, states, ...)``."""
        if function is None:
            return call(states, self.context)[None, None]
        unread = {TIME: not function.reads_time, DT: not function.reads_dt}
        own = {name: values for name, values in self.varying.items() if not unread.get(name)}
        shape = torch.broadcast_shapes((1, 1), *(values.shape[:2] for values in own.values()))
        # A batched function may count on all members having the same time and inputs.
        if not function.is_torch or (function.is_batched and (shape[0] > 1 or {TIME, DT} & {*own})):
            raise NotLinear
        members = {
            name: v[:, :, None].expand(*shape, len(states), *v.shape[2:]).flatten(0, 2)
            for name, v in own.items()
        }
        x, context = states.repeat(shape.numel(), 1), self.context.with_members(members)
        found = affine_call(lambda x: call(x, context), x, constant)
        if function.draws_from_torch:  # seeded, so two calls would agree
            raise NotLinear
        return found.expand(len(x), *found.shape[1:]).unflatten(0, (*shape, len(states)))


def _calls(
    model: BoundModel, rows: Rows, span: slice, times: list[float], steps: list[float] | np.ndarray
) -> _Calls:
    """With each row's inputs, its time and the length of its step."""
    like = model.like
    varying = {name: v[None] for name, v in model.known_by_series.items() if name != SERIES}
    varying |= rows.varying(span, times)
    if model.reads_time:
        if is_limited(like):  # the times would have to be rounded
            raise NotLinear
        varying[TIME] = torch.from_numpy(np.array(times, float))[:, None].to(like.device)
    varying[DT] = torch.from_numpy(np.array(steps, float))[:, None].to(like)
    return _Calls(Context(model.known), varying, like.new_zeros(model.grid.size))


def _system(model: BoundModel, rows: Rows, span: slice) -> LinearRows:
    shape = (span.stop - span.start, *(model.batch or [1]))
    calls = _calls(model, rows, span, rows.gaps.ends[span], rows.gaps.lengths[span])
    nothing = model.like.new_zeros(*shape, 0, model.grid.size)
    parts = [_Whitened(nothing, nothing[..., 0], *model.like.new_zeros(2, *shape))]
    parts += [_whitened(channel, calls, span) for channel in rows.channels.values()]
    jacobian, data, counts, constants = zip(*parts, strict=True)
    transition = _transitions(model, rows, span)
    return LinearRows(
        map_tensors(lambda part: part.expand(*shape, *part.shape[2:]), transition),
        torch.cat(jacobian, 2),
        torch.cat(data, 2),
        sum(counts[1:], counts[0]),
        sum(constants[1:], constants[0]),
    )


def _transitions(model: BoundModel, rows: Rows, span: slice) -> Transition:
    """The transition across the gap before each row, with accumulators restarted."""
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
    calls = _calls(model, rows, span, gaps.starts[span][: len(steps)], steps)
    found = _across_gaps(
        dynamics, calls, like.new_tensor(steps), torch.from_numpy(counts).to(like.device)
    )
    found = map_tensors(lambda part: part[which], found)
    if not dynamics.accumulates:
        return found
    return replace(found, matrix=found.matrix * _not_restarted(model, rows, span)[..., None])


def _not_restarted(model: BoundModel, rows: Rows, span: slice) -> Tensor:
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


def _across_gaps(
    dynamics: BoundDynamics, calls: _Calls, steps: Tensor, counts: Tensor
) -> Transition:
    """The transitions over ``(rows, series)``, for ``counts`` steps of the lengths ``steps``."""
    matrix, shift = calls.affine(dynamics.function, dynamics.function.on_state)
    root = torch.zeros_like(matrix)
    if dynamics.is_noisy:
        root = calls.constant(dynamics.noise.function, dynamics.noise.root)
    shape = torch.broadcast_shapes(matrix.shape[:2], root.shape[:2], (len(counts), 1))
    parts = matrix, shift, root, steps.view(-1, 1, 1, 1), counts.view(-1, 1)
    matrix, shift, root, steps, counts = (
        part.expand(*shape, *part.shape[2:]).flatten(0, 1) for part in parts
    )
    step = Transition(matrix, shift, root)
    if dynamics.scheme != "map":
        step = _discretized(dynamics, step, steps)
    return map_tensors(lambda part: part.unflatten(0, shape), step.repeated(counts))


def _discretized(dynamics: BoundDynamics, drift: Transition, lengths: Tensor) -> Transition:
    """One step of ``dx = (x A + b) dt + dW root``: exact, if its length is left to skda.

    Euler's scheme and RK4 cut the series of ``exp(A dt)`` after the first and the fourth power. A
    last variable, always one, carries b.
    """
    rates = lengths * torch.nn.functional.pad(torch.cat([drift.matrix, drift.shift], -2), (0, 1))
    root, identity = lengths.sqrt() * drift.root, torch.ones_like(rates[0, 0]).diag()
    if dynamics.scheme == "stiff" or dynamics.chooses_steps:
        covariance = flow(rates[:, :-1, :-1].mT, root.mT @ root)[1]
        assert covariance is not None
        moved = identity + flow(rates.mT)[0].mT
        root = covariance_factor((covariance + covariance.mT) / 2)[0].mT
        return Transition(moved[:, :-1, :-1], moved[:, -1:, :-1], root)
    # A step that is too long is left to the row-by-row filter, which warns of it.
    fastest = torch.linalg.matrix_power(rates[:, :-1, :-1], 32).abs().amax() ** (1 / 32)
    if not fastest <= STEP_LIMITS[dynamics.scheme]:
        raise NotLinear
    moved = identity
    for k in range(_ORDERS[dynamics.scheme], 0, -1):
        moved = identity + rates @ moved / k
    if dynamics.splits_noise:
        root = root / 2**0.5
    step = Transition(moved[:, :-1, :-1], moved[:, -1:, :-1], root)
    return Transition.of_noise(root).then(step) if dynamics.splits_noise else step


class _Whitened(NamedTuple):
    """One sensor's part of a ``LinearRows``. An invalid noise leaves the constant non-finite."""

    jacobian: Tensor
    data: Tensor
    n_values: Tensor
    log_constant: Tensor


def _whitened(channel: Channel, calls: _Calls, rows: slice) -> _Whitened:
    """``L^-1 H`` and ``L^-1 (y - shift)``, where ``L L'`` is the covariance of a sensor's noise."""
    sensor, like = channel.sensor, calls.like
    if sensor.log_prob is not None or (found := channel.over_rows(rows)) is None:
        raise NotLinear
    reading, values, std, correlation = found
    matrix, shift = calls.affine(sensor.operator, lambda x, c: reading.select(sensor.outputs(x, c)))
    if std is None:
        std = calls.constant(sensor.noise, partial(noise_at, reading))
    if sensor.noise is not None and sensor.has_noise_matrix:
        covariance, std = (std + std.mT) / 2, std.diagonal(0, -2, -1).sqrt()
        correlation = covariance / (std[..., None] * std[..., None, :])
    seen = values.isfinite()
    std = std.where(seen, 1)
    data = ((values - shift[..., 0, :]) / std).where(seen, 0)
    jacobian = (matrix.mT / std[..., None]).where(seen[..., None], 0)
    count, log_norm = seen.sum(-1).to(like), std.log().sum(-1)
    if correlation is not None:
        factor, failed = torch.linalg.cholesky_ex(among_seen(correlation, seen))
        jacobian = torch.linalg.solve_triangular(factor, jacobian, upper=False)
        data = torch.linalg.solve_triangular(factor, data[..., None], upper=False)[..., 0]
        pivots = factor.diagonal(0, -2, -1)
        is_valid = (failed == 0) & (pivots > 1e-5).all(-1)
        log_norm = (log_norm + pivots.log().sum(-1)).where(is_valid, torch.nan)
    return _Whitened(jacobian, data, count, log_norm + count * (math.log(2 * math.pi) / 2))
