"""Telling whether a function is affine in the state, from the operations that it makes.

Values cannot tell: a function may be a straight line wherever it is tried, and bend elsewhere.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from skda.core.tape._watching import SHAPES_ALONE, Exports, Watcher, memory_of, tensors_in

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


class NotLinear(BaseException):
    """No Exception, which would be taken for a fault of the function and tried again."""


def affine_call(function: Callable[[Tensor], Tensor], x: Tensor, constant: bool = False) -> Tensor:
    """Stops at the first operation that is not affine; with ``constant``, if x has any part."""
    with _Watch(x) as watch, Exports(watch.exported):
        result = function(x)
    if constant and watch.holds_state(result):
        raise NotLinear
    return result


class _Watch(Watcher):
    def __init__(self, x: Tensor) -> None:
        super().__init__()
        # By their memory, so that views and writes count. They are held, or it could be reused.
        self._dtype, self._derived = x.dtype, {memory_of(x): x}

    def exported(self, tensor: Tensor, how: str) -> None:
        if self.holds_state(tensor):
            raise NotLinear

    def holds_state(self, value: Any) -> bool:
        return any(memory_of(tensor) in self._derived for tensor in tensors_in(value))

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, name = kwargs or {}, func.overloadpacket.__name__.removesuffix("_")
        if torch.Tag.nondeterministic_seeded in func.tags:
            raise NotLinear
        if name in SHAPES_ALONE or not self.holds_state([args, list(kwargs.values())]):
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
        for part in tensors_in(result):
            if part.dtype != self._dtype:  # it rounds
                raise NotLinear
            if part.numel():
                self._derived[memory_of(part)] = part
        return result
