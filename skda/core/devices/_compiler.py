"""``torch.compile``, for functions that serve many models, and where it may not work."""

import logging
import warnings
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import lru_cache
from types import FunctionType
from typing import Any

import torch

_IS_PAUSED = ContextVar("compiler is paused", default=False)
# By default the compiler works a value out anew for each use, which a chain of steps multiplies.
_GRAPH_OPTIONS: dict[str, Any] = {
    "cpp_wrapper": True,
    "max_fusion_size": 2000,
    "realize_opcount_threshold": 8,
    "realize_reads_threshold": 1,
    "size_asserts": False,
}


@contextmanager
def compiler_paused() -> Iterator[None]:
    """For the parts of a step that is to be compiled as a whole."""
    token = _IS_PAUSED.set(True)
    try:
        yield
    finally:
        _IS_PAUSED.reset(token)


def is_compiler_paused() -> bool:
    return _IS_PAUSED.get()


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


class CompiledGraph(Compiled):
    """For inputs whose layouts never change. It is spared ``torch.compile``'s checks of them."""

    def _made(self, variant: Hashable, args: Sequence[Any]) -> Callable[..., Any]:
        from torch import _inductor  # its import takes seconds

        if not hasattr(_inductor, "standalone_compile"):  # before torch 2.8
            return torch.compile(self._plain, dynamic=False, options=_GRAPH_OPTIONS)
        log, options = logging.getLogger("torch._inductor.ir"), {"config_patches": _GRAPH_OPTIONS}
        log.addFilter(_is_news)
        try:
            return _inductor.standalone_compile(
                self._plain, list(args), dynamic_shapes="from_example_inputs", options=options
            )
        finally:
            log.removeFilter(_is_news)


def _is_news(record: logging.LogRecord) -> bool:
    """The compiler tells of each decomposition that it leaves to torch, which does no harm."""
    return "c-shim" not in str(record.msg)


@lru_cache(maxsize=256)
def _copy_of(function: FunctionType, _variant: Hashable) -> FunctionType:
    code = function.__code__.replace()
    return FunctionType(
        code, function.__globals__, None, function.__defaults__, function.__closure__
    )
