"""The operations that NumPy makes to the very same bits as torch, in a third of the time.

Those are the ones whose rounding IEEE 754 prescribes, and the ones that only move numbers.
Torch's square root, sums and products of matrices are not among them.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from skda.core.tape._recording import Operation, View, untaped

Twin = tuple[Callable[..., Any], list[Any]]
# Below this length, NumPy's BLAS starts no threads, which would get in the way of torch's.
_ONE_THREAD = 10_000


@untaped
def has_finite_sum(values: Tensor) -> Tensor:
    """On a tape, NumPy adds the values up in another order, which does not matter here."""
    total = values.detach().sum()
    return total - total == 0


def _has_finite_sum(values: np.ndarray, out: np.ndarray) -> None:
    if (flat := values.ravel("K")).size < 30:
        out[...] = math.isfinite(sum(flat.tolist()))
    else:  # no sum can overflow where that of the squares does not, and BLAS is quick at that
        is_tame = flat.size < _ONE_THREAD and math.isfinite(flat.dot(flat))
        out[...] = is_tame or math.isfinite(np.add.reduce(flat))


def _assign(values: np.ndarray, out: np.ndarray) -> None:
    out[...] = values


def _where(flags: np.ndarray, chosen: np.ndarray, other: np.ndarray, out: np.ndarray) -> None:
    out[...] = other
    np.copyto(out, chosen, "no", flags)


def _either(flag: np.ndarray, chosen: np.ndarray, other: np.ndarray, out: np.ndarray) -> None:
    out[...] = chosen if flag else other


def _masked(values: np.ndarray, flags: np.ndarray, filling: np.ndarray, out: np.ndarray) -> None:
    _where(flags, filling, values, out)


def _all(flags: np.ndarray, out: np.ndarray) -> None:
    out[...] = 0 not in flags.tobytes()


def _any(flags: np.ndarray, out: np.ndarray) -> None:
    out[...] = 1 in flags.tobytes()


def _largest(values: np.ndarray, out: np.ndarray) -> None:
    out[...] = values.item(values.argmax())


def _picked(axis: int, values: np.ndarray, index: np.ndarray, out: np.ndarray) -> None:
    out[...] = values.take(index, axis)


def _joined(axis: int, *arrays: np.ndarray) -> None:
    np.concatenate(arrays[:-1], axis, arrays[-1])


def _minimum(first: np.ndarray, second: np.ndarray, out: np.ndarray) -> None:
    np.minimum(first, second, out=out)


def _count(values: np.ndarray, out: np.ndarray) -> None:
    out[...] = np.count_nonzero(values)


def _place_of_largest(values: np.ndarray, out: np.ndarray) -> None:
    out[...] = values.argmax()


def _running_sum(values: np.ndarray, out: np.ndarray) -> None:
    np.add.accumulate(values, -1, None, out)


def _maximum(first: np.ndarray, second: np.ndarray, out: np.ndarray) -> None:
    np.maximum(first, second, out=out)


_UNARY = {"neg": np.negative, "abs": np.absolute, "floor": np.floor, "isnan": np.isnan}
_UNARY |= {"reciprocal": np.reciprocal, "bitwise_not": np.invert, "logical_not": np.logical_not}
_BINARY: dict[str, Any] = {"add": np.add, "sub": np.subtract, "mul": np.multiply, "div": np.divide}
_BINARY |= {"bitwise_and": np.bitwise_and, "bitwise_or": np.bitwise_or, "maximum": _maximum}
_BINARY |= {"eq": np.equal, "ne": np.not_equal, "lt": np.less, "le": np.less_equal}
_BINARY |= {"gt": np.greater, "ge": np.greater_equal, "minimum": _minimum}
_OF_FLAGS = {"all": _all, "any": _any, "sum": _count, "count_nonzero": _count}
# A count that is stored as a flag tells whether there is any.
_OF_NUMBERS = {"any": _count, "amax": _largest, "max": _largest, "argmax": _place_of_largest}
_OF_FLOATS = {"div", "reciprocal", "floor"}
# All but their first argument says where its numbers go. What is left over is zero.
_MOVES = {"cat", "stack", "clone", "select_backward", "slice_backward", "diag_embed", "repeat"}
_MOVES |= {"roll", "flip", "triu", "tril", "index", "index_select", "gather"}


def is_move(step: Operation) -> bool:
    if step.name == "sum":  # over axes of length one
        shape, dims = step.args[0].shape, step.args[1] if len(step.args) > 1 else None
        return all(shape[dim] == 1 for dim in dims) if dims and shape else set(shape) <= {1}
    return step.name in _MOVES


def _reduction(name: str, args: list[Any], dtype: torch.dtype) -> Twin | None:
    """Of a whole tensor to one number."""
    if len(args) > 1 and args[1] not in ([], None) and (name == "max" or len(args[0].shape) != 1):
        return None
    function = (_OF_FLAGS if dtype is torch.bool else _OF_NUMBERS).get(name)
    return function and (function, args[:1])


def twin_of(step: Operation, dtype_of: Callable[[Any], Any], out: torch.dtype) -> Twin | None:
    """A function of some operands and then the array for the result, with those operands."""
    name, args = step.name.removesuffix("_"), list(step.args)
    if step.is_foreign:
        return (_has_finite_sum, args) if name == has_finite_sum.__name__ else None
    if name in ("copy", "fill", "_to_copy", "clone"):
        source = args[name in ("copy", "fill")]
        return (_assign, [source]) if dtype_of(source) and not dtype_of(source).is_complex else None
    if step.kwargs and step.kwargs != {"alpha": 1}:
        return None
    if name == "where" and {dtype_of(value) for value in args[1:]} == {out}:
        return _where if args[0].shape else _either, args
    if name == "masked_fill" and out is not torch.bool and dtype_of(args[2]) in (None, out):
        return (_masked, args) if step.is_pure else None
    if name in _OF_FLAGS or name in _OF_NUMBERS:
        return _reduction(name, args, dtype_of(args[0]))
    if name == "cat" and all(dtype_of(own) is out and 0 not in own.shape for own in args[0]):
        return partial(_joined, args[1] if len(args) > 1 else 0), args[0]
    if name == "index_select" and len(args[0].shape) and len(args[2].shape):
        return partial(_picked, args[1]), [args[0], args[2]]
    if name == "index" and not any(map(dtype_of, args[1][:-1])):  # along one axis
        axis, index = len(args[1]) - 1, args[1][-1]
        return (
            (partial(_picked, axis), [args[0], index]) if dtype_of(index) is torch.int64 else None
        )
    if name == "cumsum" and out in (torch.float64, torch.int64) and dtype_of(args[0]) is out:
        return (_running_sum, args[:1]) if args[1] == len(args[0].shape) - 1 else None
    if name == "pow" and isinstance(args[0], View) and type(args[1]) is int and args[1] == 2:
        name, args = "mul", [args[0], args[0]]
    elif name == "clamp" and len(args) == 2:
        name = "maximum"
    elif name == "clamp" and len(args) == 3 and args[1] is None:
        name, args = "minimum", args[::2]
    elif name == "relu":
        name, args = "maximum", [*args, 0]
    elif name == "rsub":
        name, args = "sub", args[::-1]
    function = {1: _UNARY, 2: _BINARY}.get(len(args), {}).get(name)
    if function is None or len(dtypes := {*map(dtype_of, args)} - {None}) != 1:
        return None
    (dtype,) = dtypes
    numbers = {type(value) for value in args if dtype_of(value) is None}
    if dtype.is_floating_point:
        return (function, args) if numbers <= {int, float} else None
    fits = dtype in (torch.int64, torch.bool) and numbers <= {bool if dtype is torch.bool else int}
    return (function, args) if fits and name not in _OF_FLOATS else None
