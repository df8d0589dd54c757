"""Where work runs: on an executor's workers, and through the compiler."""

import io
import os
import pickle
import random
import sys
import uuid
import warnings
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import BrokenExecutor, CancelledError
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from itertools import chain, islice
from types import FunctionType
from typing import Any

import cloudpickle
import numpy as np
import torch

from skda._random import mix_seed

_KINDS = (np.random.BitGenerator, np.random.RandomState, random.Random, torch.Generator)
_IMPORT = uuid.uuid4().hex


@dataclass(frozen=True)
class Execution:
    """An estimator's ``executor`` and ``compile``.

    The executor is a Dask client, or anything with the ``submit`` of ``concurrent.futures``.
    """

    executor: Any = None
    compile: bool = False
    _kernels: dict[Any, "Compiled"] = field(default_factory=dict, init=False, compare=False)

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
        role: str | None = None,
    ) -> list[Any]:
        """``function(*task)`` for each task, in order. A single one is not worth sending away.

        Each task gets a copy of the function. With a ``seed``, the generators in that copy start
        anew, since they would all make the same draws. A ``role`` marks the function as a user's.
        """
        tasks = iter(tasks)
        first = list(islice(tasks, 2))
        if self.executor is None or len(first) < 2:
            with _blaming(role):
                return [function(*task) for task in chain(first, tasks)]
        try:
            code = cloudpickle.dumps(function)
        except Exception as error:
            self._require_threads(error)
            return self._gather(((function, *task) for task in chain(first, tasks)), role)
        originals = [] if seed is None else find_generators(function)
        sender = _Sender(_process(), frozenset(map(id, originals)))
        calls = (
            # Dask runs equal calls only once, so each is given a name of its own.
            (_run, code, pickle.dumps(task), _seed_for(seed, k), sender, uuid.uuid4().hex)
            for k, task in enumerate(chain(first, tasks))
        )
        return [pickle.loads(result) for result in self._gather(calls, role)]

    def _require_threads(self, problem: Exception) -> None:
        """Refuse a function that cannot be copied, unless the workers can share it."""
        if self._is_dask or self._gather([(_process,)]) != [_process()]:
            raise TypeError(
                f"The simulator cannot be sent to the executor's workers ({problem}). Open "
                "libraries and files inside the function, define it in a module that the workers "
                "can import, or use a ThreadPoolExecutor."
            ) from problem

    @property
    def _is_dask(self) -> bool:
        return type(self.executor).__module__.startswith("distributed.")

    def _gather(self, calls: Iterable[tuple[Any, ...]], role: str | None = None) -> list[Any]:
        """Submit all the calls, and wait for their results."""
        # A Dask client would otherwise spend time on hashing the arguments.
        options = {"pure": False} if self._is_dask else {}
        futures = [self.executor.submit(*call, **options) for call in calls]
        try:
            with _blaming(role):
                return [future.result() for future in futures]
        finally:
            for future in futures:
                future.cancel()

    def fused_kernel(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """A module-level function of tensors, compiled if that was asked for."""
        return self._kernels.setdefault(function, Compiled(function)) if self.compile else function


class Compiled:
    """``torch.compile`` of a function, or the function itself once that has failed.

    Torch keeps eight variants of a function in a process, and runs any others uncompiled.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self._plain = function
        self._chosen: Callable[..., Any] | None = None

    def __call__(self, *args: Any) -> Any:
        if self._chosen is self._plain:
            return self._plain(*args)
        try:
            if self._chosen is not None:
                return self._chosen(*args)
            with warnings.catch_warnings():  # only once, since threads cannot share this
                warnings.simplefilter("ignore", DeprecationWarning)  # of the compiler's own imports
                self._chosen = torch.compile(self._plain, dynamic=False)
                return self._chosen(*args)
        except Exception as error:
            result = self._plain(*args)  # a fault of the function itself surfaces here
            self._chosen = self._plain
            warnings.warn(
                "torch.compile failed, so the run goes on without it: "
                f"{str(error).splitlines()[0]} It needs a C++ compiler; pass compile=False to "
                "silence this.",
                RuntimeWarning,
                stacklevel=2,
            )
            return result


def blame(error: Exception, role: str) -> Exception:
    """Mark an error as that of a user's function, as opposed to a fault of skda's own."""
    vars(error)["raised_by"] = role
    return error


@contextmanager
def _blaming(role: str | None) -> Iterator[None]:
    """Blame any error on the function of a role, unless it is the executor's."""
    try:
        yield
    except Exception as error:
        if role is not None and not isinstance(error, BrokenExecutor | CancelledError):
            blame(error, role)
        raise


@dataclass(frozen=True)
class _Sender:
    """The process that sent a task, and the ids of its own generators, which stay as they are."""

    process: str
    generators: frozenset[int]


def _process() -> str:
    """A name for this process, which none on another machine has."""
    return f"{_IMPORT} {os.getpid()}"


def _seed_for(seed: int | None, number: int) -> int | None:
    return None if seed is None else mix_seed(seed, f"part {number}")


def _run(code: bytes, task: bytes, seed: int | None, sender: _Sender, _name: str) -> bytes:
    """A task on a worker, with new seeds for the generators that were copied for it."""
    function = pickle.loads(code)
    if seed is not None:
        kept = sender.generators if sender.process == _process() else ()
        for k, generator in enumerate(find_generators(function)):
            if id(generator) not in kept:
                _reseed(generator, mix_seed(seed, f"generator {k}"))
    # As bytes, tensors travel by value; multiprocessing would move them into shared memory.
    return pickle.dumps(function(*pickle.loads(task)))


def find_generators(function: Any) -> list[Any]:
    """The random generators that a function may draw from.

    They are those in its pickle, those at the top of its modules and classes, and the global ones.
    """
    finder = _Finder()
    with suppress(Exception):  # what cannot be pickled is never copied, and so needs no new seed
        finder.dump(function)
    # The functions of NumPy's and Python's ``random`` are methods of their global generators.
    for draw in (np.random.normal, random.random):
        finder.note(getattr(draw, "__self__", None))
    finder.note(torch.default_generator)
    return list(finder.found.values())


class _Finder(cloudpickle.Pickler):
    """Notes each generator that it meets while pickling."""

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
    """The states of those generators that are not torch's."""
    return [pickle.dumps(own) for own in generators if not isinstance(own, torch.Generator)]


def _reseed(generator: Any, seed: int) -> None:
    if isinstance(generator, np.random.BitGenerator):
        generator.state = type(generator)(seed).state
    elif isinstance(generator, np.random.RandomState):
        state = generator.get_state(legacy=False)
        generator.set_state(getattr(np.random, state["bit_generator"])(seed).state)
    elif isinstance(generator, torch.Generator):
        generator.manual_seed(seed)
    else:
        generator.seed(seed)
