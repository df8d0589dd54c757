"""``torch.compile``, for functions that serve many models, and where it may not work."""

import warnings
from collections.abc import Callable, Hashable, Sequence
from functools import lru_cache
from types import FunctionType
from typing import Any

import torch


class Compiled:
    """A function whose first argument is a tensor. ``topic`` tells apart the models that it serves.

    Torch gives up on a piece of code after eight variants, so each topic and shape gets a copy.
    """

    def __init__(self, function: Any, topic: Hashable = None) -> None:
        self._plain, self._topic, self.has_failed = function, topic, False
        self._variants: dict[Hashable, Callable[..., Any]] = {}

    def __call__(self, *args: Any) -> Any:
        if self.has_failed:
            return self._plain(*args)
        variant = self._topic, args[0].shape, args[0].dtype, args[0].device
        try:
            if variant in self._variants:
                return self._variants[variant](*args)
            with warnings.catch_warnings():  # only once, since threads cannot share this
                warnings.simplefilter("ignore", DeprecationWarning)  # of the compiler's own imports
                return self._variants.setdefault(variant, self._made(variant, args))(*args)
        except Exception as error:
            result = self._plain(*args)  # a fault of the function itself surfaces here
            self.has_failed = True
            warnings.warn(
                "torch.compile failed, so the run goes on without it: "
                f"{str(error).splitlines()[0]} It needs a C++ compiler; pass compile=False to "
                "silence this.",
                RuntimeWarning,
                stacklevel=2,
            )
            return result

    def _made(self, variant: Hashable, args: Sequence[Any]) -> Callable[..., Any]:
        return torch.compile(_copy_of(self._plain, variant), dynamic=False)


@lru_cache(maxsize=256)
def _copy_of(function: FunctionType, _variant: Hashable) -> FunctionType:
    code = function.__code__.replace()
    return FunctionType(
        code, function.__globals__, None, function.__defaults__, function.__closure__
    )
