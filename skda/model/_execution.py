"""Where work runs: on an executor's workers, and through the compiler."""

import pickle
import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cache
from itertools import chain, islice
from typing import Any

import cloudpickle
import torch


@dataclass(frozen=True)
class Execution:
    """``executor`` is a Dask client, or anything with the ``submit`` of ``concurrent.futures``."""

    executor: Any = None
    compile: bool = False

    def __post_init__(self) -> None:
        if self.executor is not None and not hasattr(self.executor, "submit"):
            raise ValueError(
                f"executor={self.executor!r} is not valid. Use a dask.distributed.Client, a "
                "concurrent.futures executor or None."
            )
        if self.compile not in (True, False):
            raise ValueError(f"compile={self.compile!r} is not valid. Use True or False.")

    def map(self, function: Callable[..., Any], tasks: Iterable[tuple[Any, ...]]) -> list[Any]:
        """The results in order. A single task is not worth sending away."""
        tasks = iter(tasks)
        first = list(islice(tasks, 2))
        if self.executor is None or len(first) < 2:
            return [function(*task) for task in chain(first, tasks)]
        # Dask would otherwise hash the arguments, and run equal tasks only once.
        options = {"pure": False} if hasattr(self.executor, "scheduler") else {}
        code = cloudpickle.dumps(function)
        futures = [
            self.executor.submit(_run, code, pickle.dumps(task), **options)
            for task in chain(first, tasks)
        ]
        try:
            return [pickle.loads(future.result()) for future in futures]
        finally:
            for future in futures:
                future.cancel()

    def fused(self, function: Callable[..., Any]) -> Callable[..., Any]:
        return _Compiled(function) if self.compile else function

    def fused_kernel(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """For module-level functions, which all estimators can share."""
        return _shared(function) if self.compile else function


def _run(code: bytes, task: bytes) -> bytes:
    # As bytes, tensors travel by value; multiprocessing would move them into shared memory.
    return pickle.dumps(pickle.loads(code)(*pickle.loads(task)))


class _Compiled:
    def __init__(self, function: Callable[..., Any]) -> None:
        self._plain = function
        self._active: Any = None

    def __call__(self, *args: Any) -> Any:
        if self._active is self._plain:
            return self._plain(*args)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", DeprecationWarning)  # of the compiler's own imports
                self._active = self._active or torch.compile(self._plain, dynamic=False)
                return self._active(*args)
        except Exception as error:
            result = self._plain(*args)  # a fault of the function itself surfaces here
            self._active = self._plain
            warnings.warn(
                "torch.compile failed, so the run goes on without it: "
                f"{str(error).splitlines()[0]} It needs a C++ compiler; pass compile=False to "
                "silence this.",
                RuntimeWarning,
                stacklevel=2,
            )
            return result


_shared = cache(_Compiled)
