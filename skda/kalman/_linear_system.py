"""The rows of a record as a linear system, where the model is one."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

from skda.kalman._equations import noisy_update
from skda.linalg._batch import choose, map_tensors
from skda.linalg._devices import is_limited
from skda.linalg._gaussian import Normal
from skda.linalg._matrices import column_lengths, compress, covariance_factor, product, stack_rows
from skda.model.bound._model import BoundModel
from skda.model.calling._constants import operands
from skda.model.calling._context import DT, SERIES, TIME, Context
from skda.model.calling._function import BoundFunction
from skda.model.records._rows import Row, Rows
from skda.model.sensing._channel import Channel
from skda.model.sensing._reading import among_seen, noise_at
from skda.model.stepping._dynamics import STEP_LIMITS, BoundDynamics
from skda.model.stepping._schemes import flow

# Affine in all their operands together. An index or a mask cannot come from the state.
_SUMS = {
    *("add", "sub", "rsub", "neg", "sum", "mean", "cumsum", "trace", "avg_pool2d"),
    *("clone", "copy", "_to_copy", "_unsafe_view", "cat", "stack", "repeat", "roll", "flip"),
    *("index", "index_select", "gather", "index_put", "index_add", "index_copy", "diag_embed"),
    *("where", "masked_fill", "fill", "zero", "constant_pad_nd"),
    *(f"{kind}_pad{n}d" for kind in ("reflection", "replication") for n in (1, 2)),
}
# With the places of their factors, of which one alone may hold the state.
_PRODUCTS = dict.fromkeys(("mul", "mm", "bmm", "mv", "dot", "convolution"), (0, 1))
_PRODUCTS |= dict.fromkeys(("addmm", "addmv", "addcmul", "baddbmm"), (1, 2))
# These read the shape of their operand, and not its numbers.
_SHAPES_ALONE = {
    form.format(kind)
    for form in ("{}_like", "new_{}")
    for kind in ("zeros", "ones", "empty", "full")
}
# These take numbers out of a tensor, or out of a list of tensors, by no operation that can be seen.
_EXPORTS = {"numpy", "tolist", "__array__", "__dlpack__", "untyped_storage", "storage", "__float__"}
_LITERALS = {"tensor", "as_tensor", "asarray", "new_tensor"}
Call = Callable[[Tensor, Context], Tensor]
_ORDERS = {"euler": 1, "rk4": 4}
T = TypeVar("T")
# Of a larger state, the arithmetic outweighs all that the matrices would save.
_LARGEST_STATE = 200


# Rows of a linear model, and one square-root step through each of a batch of them.


@dataclass(frozen=True)
class Transition:
    """``x @ matrix + shift + z @ root`` for rows x and standard normal z, over a batch."""

    matrix: Tensor
    shift: Tensor
    root: Tensor

    @classmethod
    def of_noise(cls, root: Tensor) -> "Transition":
        zeros = torch.zeros_like(root[..., :1, :])
        return cls((1 + zeros[..., 0, :]).diag_embed(), zeros, root)

    def carry(self, mean: Tensor, root: Tensor) -> tuple[Tensor, Tensor]:
        """Of a Gaussian whose mean is a row."""
        sources = stack_rows(product(root, self.matrix), self.root)
        return product(mean, self.matrix) + self.shift, compress(sources)

    def then(self, later: "Transition") -> "Transition":
        return Transition(product(self.matrix, later.matrix), *later.carry(self.shift, self.root))

    def repeated(self, counts: Tensor) -> "Transition":
        """So many times each, by doubling."""
        found, power = choose(counts % 2 == 1, self, Transition.of_noise(0 * self.root)), self
        for bit in range(1, int(counts.max()).bit_length()):
            power = power.then(power)
            found = choose((counts >> bit) % 2 == 1, found.then(power), found)
        return found


@dataclass(frozen=True)
class LinearRows:
    """Over ``(rows, series)``, or one of those: ``data`` is ``slopes @ x`` and standard noise.

    Both are zero for a value that is missing.
    """

    transition: Transition
    slopes: Tensor
    data: Tensor
    count: Tensor
    log_constant: Tensor

    def __len__(self) -> int:
        return len(self.data)

    def __getitem__(self, rows: int | slice) -> "LinearRows":
        return map_tensors(lambda part: part[rows], self)


class Filtered(NamedTuple):
    mean: Tensor
    root: Tensor
    log_evidence: Tensor
    innovation: Tensor
    forecast_std: Tensor


def filter_step(belief: Normal, row: LinearRows) -> Filtered:
    mean, root = row.transition.carry(belief.mean.unsqueeze(-2), belief.root)
    residual = row.data - product(mean, row.slopes.mT).squeeze(-2)
    forecast = Normal(mean.squeeze(-2), root)
    update = noisy_update(forecast, residual, row.slopes, row.log_constant, row.count)
    found = update.belief.mean, update.belief.root, update.log_evidence
    return Filtered(*found, update.diagnostics["innovation"], column_lengths(root))


# Telling whether a function is affine in the state, from the operations that it makes.
#
# Values cannot tell: a function may be a straight line wherever it is tried, and bend elsewhere.


class NotLinear(BaseException):
    """No Exception, which would be taken for a fault of the function and tried again."""


def affine_call(function: Callable[[Tensor], Tensor], x: Tensor, constant: bool = False) -> Tensor:
    """Stops at the first operation that is not affine; with ``constant``, if x has any part."""
    with _Watch(x) as watch, _Exports(watch):
        result = function(x)
    if constant and watch.holds_state(result):
        raise NotLinear
    return result


class _Watch(TorchDispatchMode):
    """Sees every operation that torch makes, beneath vmap and autograd."""

    def __init__(self, x: Tensor) -> None:
        super().__init__()
        # By their memory, so that views and writes count. They are held, or it could be reused.
        self._dtype, self._derived = x.dtype, {_memory_of(x): x}

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # or torch would import its compiler, which takes seconds

    def holds_state(self, value: Any) -> bool:
        return any(_memory_of(tensor) in self._derived for tensor in _tensors_in(value))

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, name = kwargs or {}, func.overloadpacket.__name__.removesuffix("_")
        if torch.Tag.nondeterministic_seeded in func.tags:
            raise NotLinear
        if name in _SHAPES_ALONE or not self.holds_state([args, list(kwargs.values())]):
            return func(*args, **kwargs)
        if name in _PRODUCTS:
            is_affine = not all(self.holds_state(args[k]) for k in _PRODUCTS[name])
        elif name == "div":
            is_affine = not self.holds_state(args[1]) and not kwargs.get("rounding_mode")
        else:
            is_affine = func.is_view or name in _SUMS
        if not is_affine:
            raise NotLinear
        result = func(*args, **kwargs)
        for part in _tensors_in(result):
            if part.dtype != self._dtype:  # it rounds
                raise NotLinear
            if part.numel():
                self._derived[_memory_of(part)] = part
        return result


class _Exports(TorchFunctionMode):
    """Stops a function that takes the state's numbers out of torch's sight."""

    def __init__(self, watch: _Watch) -> None:
        super().__init__()
        self._watch = watch

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(func, "__name__", "")
        leaving = args[0] if name in _EXPORTS else None
        if name in _LITERALS and args and isinstance(args[-1], list | tuple):
            leaving = args[-1]
        if self._watch.holds_state(leaving):
            raise NotLinear
        return func(*args, **(kwargs or {}))


def _memory_of(tensor: Tensor) -> int:
    """The same for all views of a tensor, and zero for an empty one."""
    with torch._C.DisableTorchFunction():
        return tensor.untyped_storage().data_ptr() if tensor.numel() else 0


def _tensors_in(value: Any) -> list[Tensor]:
    """Also in a named tuple of results."""
    leaves = operands([*value] if isinstance(value, tuple) else value)
    return [leaf for leaf in leaves if isinstance(leaf, Tensor)]


# Calling a function once for many rows and series, each of which is a member of the batch.


def reach(like: Tensor) -> float:
    """How far from zero the slopes are read: the root of the largest number, as a power of two.

    For any state within that, a slope's error counts for less than the rounding of the shift.
    """
    return 2.0 ** (math.frexp(torch.finfo(like.dtype).max)[1] // 2)


@dataclass(frozen=True)
class Cases:
    """``varying`` and all results run over ``(rows, series)``, with a length of one where alike.

    ``like`` is a state.
    """

    context: Context
    varying: Mapping[str, Tensor]
    like: Tensor

    def affine(self, function: BoundFunction | None, call: Call) -> tuple[Tensor, Tensor]:
        """The matrix and the shift, as they act on a row."""
        far = reach(self.like)
        states = torch.cat([0 * self.like[None], (far + 0 * self.like).diag()])
        found = self._found(function, call, states, constant=False)
        return (found[:, :, 1:] - found[:, :, :1]) / far, found[:, :, :1]

    def constant(self, function: BoundFunction | None, call: Call) -> Tensor:
        return self._found(function, call, self.like[None], constant=True)[:, :, 0]

    def _found(
        self, function: BoundFunction | None, call: Call, states: Tensor, constant: bool
    ) -> Tensor:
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
        # It may draw random numbers outside torch.
        if not torch.allclose(found, call(x, context), 0, 0, equal_nan=True):
            raise NotLinear
        return found.expand(len(x), *found.shape[1:]).unflatten(0, (*shape, len(states)))


# Linear dynamics across whole gaps, at a cost in the logarithm of their steps.


def transitions(dynamics: BoundDynamics, cases: Cases, steps: Tensor, counts: Tensor) -> Transition:
    """Over ``(rows, series)``, for ``counts`` steps in each row, each as long as ``steps``."""
    matrix, shift = cases.affine(dynamics.function, dynamics.function.on_state)
    root = torch.zeros_like(matrix)
    if dynamics.is_noisy:
        root = cases.constant(dynamics.noise.function, dynamics.noise.root)
    shape = torch.broadcast_shapes(matrix.shape[:2], root.shape[:2], (len(counts), 1))
    parts = matrix, shift, root, steps.view(-1, 1, 1, 1), counts.view(-1, 1)
    matrix, shift, root, steps, counts = (
        part.expand(*shape, *part.shape[2:]).flatten(0, 1) for part in parts
    )
    step = Transition(matrix, shift, root)
    if dynamics.scheme != "map":
        step = _integrated(dynamics, step, steps)
    return map_tensors(lambda part: part.unflatten(0, shape), step.repeated(counts))


def _integrated(dynamics: BoundDynamics, drift: Transition, lengths: Tensor) -> Transition:
    """One step: of the dynamics' own scheme, or exact where its length is left to skda.

    A last variable, always one, carries the shift.
    """
    rates = lengths * torch.nn.functional.pad(torch.cat([drift.matrix, drift.shift], -2), (0, 1))
    root, identity = lengths.sqrt() * drift.root, torch.ones_like(rates[0, 0]).diag()
    if dynamics.scheme == "stiff" or dynamics.chooses_steps:
        covariance = flow(rates[:, :-1, :-1].mT, root.mT @ root)[1]
        assert covariance is not None
        moved = identity + flow(rates.mT)[0].mT
        root = covariance_factor((covariance + covariance.mT) / 2)[0].mT
        return Transition(moved[:, :-1, :-1], moved[:, -1:, :-1], root)
    # A step that is too long is left to the plain path, which warns of it.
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


# A linear sensor's data over many rows, scaled so that its noise is standard.


class Whitened(NamedTuple):
    """As in a ``LinearRows``. A noise that is not valid leaves the constant non-finite."""

    slopes: Tensor
    data: Tensor
    n_values: Tensor
    log_constant: Tensor


def whitened(channel: Channel, cases: Cases, rows: slice) -> Whitened:
    sensor, like = channel.sensor, cases.like
    if sensor.log_prob is not None or (found := channel.over_rows(rows)) is None:
        raise NotLinear
    reading, values, std, correlation = found
    matrix, shift = cases.affine(sensor.operator, lambda x, c: reading.select(sensor.outputs(x, c)))
    if std is None:
        std = cases.constant(sensor.noise, partial(noise_at, reading))
    if sensor.noise is not None and sensor.has_noise_matrix:
        covariance, std = (std + std.mT) / 2, std.diagonal(0, -2, -1).sqrt()
        correlation = covariance / (std[..., None] * std[..., None, :])
    seen = values.isfinite()
    std = std.where(seen, 1)
    data = ((values - shift[..., 0, :]) / std).where(seen, 0)
    slopes = (matrix.mT / std[..., None]).where(seen[..., None], 0)
    count, log_norm = seen.sum(-1).to(like), std.log().sum(-1)
    if correlation is not None:
        factor, failed = torch.linalg.cholesky_ex(among_seen(correlation, seen))
        slopes = torch.linalg.solve_triangular(factor, slopes, upper=False)
        data = torch.linalg.solve_triangular(factor, data[..., None], upper=False)[..., 0]
        pivots = factor.diagonal(0, -2, -1)
        is_valid = (failed == 0) & (pivots > 1e-5).all(-1)
        log_norm = (log_norm + pivots.log().sum(-1)).where(is_valid, torch.nan)
    return Whitened(slopes, data, count, log_norm + count * (math.log(2 * math.pi) / 2))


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
