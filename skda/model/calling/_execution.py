"""Where work runs: on an executor's workers, and through the compiler."""

import io
import os
import pickle
import random
import sys
import uuid
import warnings
from collections.abc import Callable, Hashable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, lru_cache
from itertools import chain, islice
from types import FunctionType
from typing import Any

import cloudpickle
import numpy as np
import torch

from skda._random import mix_seed

_KINDS = (np.random.BitGenerator, np.random.RandomState, random.Random, torch.Generator)
_IMPORT = uuid.uuid4().hex


# ``torch.compile``, for functions that serve many models, and where it may not work.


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


# The random generators that travel with a user's function, and the global ones.


def find_generators(function: Any) -> list[Any]:
    """Those in a pickle of the function, at the top of its modules and classes, and the global."""
    finder = _Finder()
    with suppress(Exception):  # what cannot be pickled is never copied, and so needs no new seed
        finder.dump(function)
    # The functions of NumPy's and Python's ``random`` are methods of their global generators.
    for draw in (np.random.normal, random.random):
        finder.note(getattr(draw, "__self__", None))
    finder.note(torch.default_generator)
    return list(finder.found.values())


class _Finder(cloudpickle.Pickler):
    def __init__(self) -> None:
        super().__init__(io.BytesIO())
        self.found: dict[int, Any] = {}

    def note(self, value: Any) -> bool:
        value = value.bit_generator if issubclass(type(value), np.random.Generator) else value
        if (
            is_generator := issubclass(type(value), _KINDS)
            and type(value) is not random.SystemRandom
        ):
            self.found[id(value)] = value
        return is_generator

    def reducer_override(self, value: Any) -> Any:
        if self.note(value) or isinstance(value, np.ndarray | torch.Tensor):
            return tuple, ()  # its contents are of no interest, and may be large
        reduced = super().reducer_override(value)
        if reduced is NotImplemented and isinstance(value, FunctionType | type):  # it goes by name
            for owner in (value, sys.modules[value.__module__]):
                for part in list(vars(owner).values()):
                    self.note(part)
        return reduced


def generator_states(generators: list[Any]) -> list[bytes]:
    """Of those outside torch."""
    return [pickle.dumps(own) for own in generators if not isinstance(own, torch.Generator)]


def reseed(generator: Any, seed: int) -> None:
    if isinstance(generator, np.random.BitGenerator):
        generator.state = type(generator)(seed).state
    elif isinstance(generator, np.random.RandomState):
        state = generator.get_state(legacy=False)
        generator.set_state(getattr(np.random, state["bit_generator"])(seed).state)
    elif isinstance(generator, torch.Generator):
        generator.manual_seed(seed)
    else:
        generator.seed(seed)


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
