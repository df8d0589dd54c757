"""Telling whether a function is affine in the state, from the operations that it makes.

Values cannot tell: a function may be a straight line wherever it is tried, and curve elsewhere. So
the state is handed over as a tensor subclass whose ``__torch_dispatch__`` sees every operation on
it, also beneath vmap and in TorchScript. Any that is not listed here counts as nonlinear.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from skda.model.calling._constants import operands

# Affine in all their operands together. An index or a mask cannot come from the state.
_SUMS = {
    *("add", "sub", "rsub", "neg", "sum", "mean", "cumsum", "trace", "avg_pool2d"),
    *("clone", "copy", "_to_copy", "_unsafe_view", "cat", "stack", "repeat", "roll", "flip"),
    *("index", "index_select", "gather", "index_put", "index_add", "index_copy", "diag_embed"),
    *("scatter", "scatter_add", "slice_scatter", "select_scatter"),
    *("squeeze", "unsqueeze", "where", "masked_fill", "fill", "zero", "constant_pad_nd"),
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
} | {"_has_compatible_shallow_copy_type"}  # which an assignment to ``data`` asks
# These take numbers out of a tensor, or out of a list of tensors, with no dispatched operation.
_EXPORTS = {"numpy", "tolist", "__array__", "__dlpack__", "untyped_storage", "storage", "__float__"}
_LITERALS = {"tensor", "as_tensor", "asarray", "new_tensor"}


class NotLinear(BaseException):
    """No Exception, which would be taken for a fault of the function and tried again."""


def affine_call(function: Callable[[Tensor], Tensor], x: Tensor, constant: bool = False) -> Tensor:
    """``function(x)``, if it is affine in x or, with ``constant``, does not depend on x at all.

    It raises ``NotLinear`` at the first operation that may not be.
    """
    with _Trace(x.dtype) as trace:
        traced = function(trace.follow(x.clone(), holds_state=True))
        if constant and trace.holds_state(traced):
            raise NotLinear
    result = function(x)
    # The two differ if it draws random numbers.
    if not torch.allclose(_plain(traced), result, 0, 0, equal_nan=True):
        raise NotLinear
    return result


class _Trace(TorchFunctionMode):
    """Which memory holds numbers made from the state. As a mode, it stops their export."""

    def __init__(self, dtype: torch.dtype) -> None:
        super().__init__()
        # By address, so that views and writes count. They are held, or it could be reused.
        self._derived: dict[int, Tensor] = {}
        self.dtype, self.is_open = dtype, True

    def __exit__(self, *error: Any) -> None:
        self.is_open = False
        self._derived.clear()
        super().__exit__(*error)

    def follow(self, plain: Tensor, holds_state: bool) -> "_Traced":
        traced = plain.as_subclass(_Traced)
        traced.plain, traced.owner = plain, self
        traced.address = plain.untyped_storage().data_ptr() if plain.numel() else 0
        if holds_state and traced.address:
            self._derived[traced.address] = plain
        return traced

    def holds_state(self, value: Any) -> bool:
        return any(isinstance(v, _Traced) and v.address in self._derived for v in operands(value))

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, name = kwargs or {}, getattr(func, "__name__", "")
        exported = args if name in _EXPORTS or name == "__set__" else ()  # as in y.data = x
        if name in _LITERALS:
            exported = [v for v in (*args, *kwargs.values()) if isinstance(v, list | tuple)]
        if self.holds_state(exported):
            raise NotLinear
        return func(*args, **kwargs)


class _Traced(Tensor):
    """The state, or a tensor made from it or like it. ``plain`` shares its memory."""

    plain: Tensor
    owner: _Trace
    address: int

    @classmethod
    def __torch_dispatch__(  # type: ignore[override]
        cls, func: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        kwargs, name = kwargs or {}, func.overloadpacket.__name__.removesuffix("_")
        run = partial(func, *_plain(args), **{key: _plain(v) for key, v in kwargs.items()})
        given = [v for v in operands([args, list(kwargs.values())]) if isinstance(v, Tensor)]
        followed = [v for v in given if isinstance(v, cls) and v.owner.is_open]
        if not followed:  # the function kept this tensor from an earlier call
            return run()
        trace = followed[0].owner
        holds_state = name not in _SHAPES_ALONE and trace.holds_state(followed)
        if name == "set" or torch.Tag.nondeterministic_seeded in func.tags:
            raise NotLinear
        if holds_state and not _is_affine(func, name, args, kwargs, trace):
            raise NotLinear

        def follow(result: Any) -> Any:
            if isinstance(result, list | tuple):
                return type(result)([follow(part) for part in result])
            if not isinstance(result, Tensor):
                return result
            written = next((v for v in given if _plain(v) is result), None)
            is_lost = written is not None and not any(written is v for v in followed)
            # Another dtype rounds, and what becomes of an ordinary tensor cannot be seen.
            if holds_state and (result.dtype != trace.dtype or is_lost):
                raise NotLinear
            traced = trace.follow(result, holds_state)
            if written is None:
                return traced
            if isinstance(written, cls):  # its shape may have changed, as within a matmul
                written.data, written.address = result, traced.address
            return written

        return follow(run())


def _is_affine(func: Any, name: str, args: Any, kwargs: dict[str, Any], trace: _Trace) -> bool:
    """Whether an operation is affine in those of its operands that hold the state."""
    if name in _PRODUCTS:
        return not all(trace.holds_state(args[k]) for k in _PRODUCTS[name])
    if name == "div":
        return not trace.holds_state(args[1]) and not kwargs.get("rounding_mode")
    return func.is_view or (name in _SUMS and not kwargs.get("reduce"))


def _plain(value: Any) -> Any:
    if type(value) in (list, tuple):
        return type(value)(map(_plain, value))
    return value.plain if isinstance(value, _Traced) else value
