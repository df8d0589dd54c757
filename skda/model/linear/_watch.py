"""Telling whether a function is affine in the state, from the operations that it makes.

Values cannot tell: a function may be a straight line wherever it is tried, and bend elsewhere.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

from skda.model.calling._constants import operands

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
