"""Where work runs: on an executor's workers, and through the compiler."""

import os
import pickle
import uuid
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cache
from itertools import chain, islice
from typing import Any

import cloudpickle

from skda._random import mix_seed
from skda.core.devices._compiler import Compiled
from skda.model.calling._generators import find_generators, reseed

_IMPORT = uuid.uuid4().hex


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

    def map(
        self,
        function: Callable[..., Any],
        tasks: Iterable[tuple[Any, ...]],
        seed: int | None = None,
    ) -> list[Any]:
        """The results in order. A single task is not worth sending away.

        Each task gets a copy of the function. With a ``seed``, the generators in that copy start
        anew, since they would all make the same draws.
        """
        tasks = iter(tasks)
        first = list(islice(tasks, 2))
        if self.executor is None or len(first) < 2:
            return [function(*task) for task in chain(first, tasks)]
        try:
            code = cloudpickle.dumps(function)
        except Exception as error:
            return self._map_shared(function, chain(first, tasks), error)
        originals = [] if seed is None else find_generators(function)
        sender = _Sender(_process(), frozenset(map(id, originals)))
        calls = (
            # Dask runs equal calls only once, so each is given a name of its own.
            (_run, code, pickle.dumps(task), _seed_for(seed, k), sender, uuid.uuid4().hex)
            for k, task in enumerate(chain(first, tasks))
        )
        return [pickle.loads(result) for result in self._gather(calls)]

    def _map_shared(
        self, function: Callable[..., Any], tasks: Iterable[tuple[Any, ...]], problem: Exception
    ) -> list[Any]:
        """Threads can share a function that cannot be copied."""
        if self._is_dask or self._gather([(_process,)]) != [_process()]:
            raise TypeError(
                f"The simulator cannot be sent to the executor's workers ({problem}). Open "
                "libraries and files inside the function, define it in a module that the workers "
                "can import, or use a ThreadPoolExecutor."
            ) from problem
        return self._gather((function, *task) for task in tasks)

    @property
    def _is_dask(self) -> bool:
        return type(self.executor).__module__.startswith("distributed.")

    def _gather(self, calls: Iterable[tuple[Any, ...]]) -> list[Any]:
        # A Dask client would otherwise spend time on hashing the arguments.
        options = {"pure": False} if self._is_dask else {}
        futures = [self.executor.submit(*call, **options) for call in calls]
        try:
            return [future.result() for future in futures]
        finally:
            for future in futures:
                future.cancel()

    def fused_kernel(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """For module-level functions, which all estimators can share."""
        return _shared(function) if self.compile else function


@dataclass(frozen=True)
class _Sender:
    """The process that sent a task, and the ids of its own generators, which stay as they are."""

    process: str
    generators: frozenset[int]


def _process() -> str:
    return f"{_IMPORT} {os.getpid()}"


def _seed_for(seed: int | None, number: int) -> int | None:
    return None if seed is None else mix_seed(seed, f"part {number}")


def _run(code: bytes, task: bytes, seed: int | None, sender: _Sender, _name: str) -> bytes:
    function = pickle.loads(code)
    if seed is not None:
        kept = sender.generators if sender.process == _process() else ()
        for k, generator in enumerate(find_generators(function)):
            if id(generator) not in kept:
                reseed(generator, mix_seed(seed, f"generator {k}"))
    # As bytes, tensors travel by value; multiprocessing would move them into shared memory.
    return pickle.dumps(function(*pickle.loads(task)))


_shared = cache(Compiled)
