"""Seeing every operation that torch makes, beneath vmap and autograd."""

from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

# These read the shape of their operand, and not its numbers.
SHAPES_ALONE = {
    form.format(kind)
    for form in ("{}_like", "new_{}")
    for kind in ("zeros", "ones", "empty", "full")
}
_EXPORTS = {"numpy", "tolist", "__array__", "__dlpack__", "untyped_storage", "storage"}


class Watcher(TorchDispatchMode):
    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # or torch would import its compiler, which takes seconds


class Exports(TorchFunctionMode):
    """Tells of each tensor whose numbers are about to leave torch, which takes no operation."""

    def __init__(self, tell: Callable[[Tensor, str], None]) -> None:
        super().__init__()
        self._tell = tell

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if (name := getattr(func, "__name__", "")) in _EXPORTS:
            self._tell(args[0], name)
        return func(*args, **(kwargs or {}))


@contextmanager
def unwatched() -> Iterator[None]:
    with torch._C._DisableTorchDispatch(), torch._C.DisableTorchFunction():
        yield


def memory_of(tensor: Tensor) -> int:
    """The same for all views of a tensor, and zero for an empty one."""
    with torch._C.DisableTorchFunction():
        return tensor.untyped_storage().data_ptr() if tensor.numel() else 0


def identity_of(tensor: Tensor) -> Hashable:
    """The same for all tensors that read the same numbers in the same way."""
    return tensor.data_ptr(), tensor.shape, tensor.stride(), tensor.dtype


def operands(value: Any) -> list[Any]:
    if type(value) not in (list, tuple):
        return [value]
    found: list[Any] = []
    for item in value:
        found += operands(item) if type(item) in (list, tuple) else (item,)
    return found


def tensors_in(value: Any) -> list[Tensor]:
    """Also in a named tuple of results."""
    if isinstance(value, Tensor):
        return [value]
    leaves = operands([*value]) if isinstance(value, list | tuple) else ()
    return [leaf for leaf in leaves if isinstance(leaf, Tensor)]
