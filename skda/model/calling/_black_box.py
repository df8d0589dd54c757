"""Calling a function of NumPy arrays for each member, of which some may fail."""

import math
import pickle
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from skda.model.calling._context import DATA
from skda.model.calling._draws import NumpyDraws
from skda.model.calling._execution import Execution

_FORGIVEN: ContextVar[list[Exception] | None] = ContextVar("forgiven", default=None)
_TASKS_PER_BATCH = 16


# Letting a simulator fail for some members.


@contextmanager
def forgiven_failures() -> Iterator[list[Exception]]:
    """Within this, a member whose ``black_box`` raises becomes NaN, and its error is listed."""
    token = _FORGIVEN.set(errors := list[Exception]())
    try:
        yield errors
    finally:
        _FORGIVEN.reset(token)


def forgiving(function: Callable[..., Any], is_sent_away: bool) -> Callable[..., Any]:
    return function if _FORGIVEN.get() is None else partial(_attempt, function, is_sent_away)


def with_failures_as_nan(results: list[Any], shape: tuple[int, ...]) -> list[Any]:
    errors = _FORGIVEN.get()
    if errors is None:
        return results
    errors += [result for result in results if isinstance(result, Exception)]
    good = [result for result in results if isinstance(result, np.ndarray)]
    blank = np.full(good[0].shape if good else shape, np.nan)
    return [result if isinstance(result, np.ndarray) else blank for result in results]


def _attempt(
    function: Callable[..., Any], is_sent_away: bool, k: int, x: np.ndarray, p: Any
) -> Any:
    if not np.isfinite(x).all():  # it failed at an earlier step
        return None
    try:
        return function(k, x, p)
    except (Warning, MemoryError):
        raise
    except Exception as error:
        return _portable(error) if is_sent_away else error


def _portable(error: Exception) -> Exception:
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(repr(error))


# Calling a function of NumPy arrays for each member, here or on an executor.


@dataclass(frozen=True)
class BlackBox:
    function: Callable[..., Any]
    is_batched: bool
    may_fail: bool
    execution: Execution

    def __call__(
        self,
        x: np.ndarray,
        p: dict[str, np.ndarray],
        keywords: dict[str, float],
        rng_seed: int | None,
        own_seed: Callable[[], int],
    ) -> np.ndarray:
        """``rng_seed`` is for an ``rng`` that it names, and ``own_seed`` for any that it holds."""
        function: Callable[..., Any] = partial(_task, self.function, keywords, rng_seed)
        is_sent_away = self.execution.executor is not None
        parts: list[Any] = list(range(len(x)))
        if self.is_batched:
            # The split never depends on the workers, so neither does the result.
            splits = is_sent_away or rng_seed is not None
            step = math.ceil(len(x) / _TASKS_PER_BATCH) if splits else len(x)
            parts = [slice(start, start + step) for start in parts[::step]]
        elif self.may_fail:
            function = forgiving(function, is_sent_away)
        own = ({name: value[part] for name, value in p.items()} for part in parts)
        tasks = (
            (k, *pop_data(values, self.is_batched), x[part], values)
            for k, (part, values) in enumerate(zip(parts, own, strict=True))
        )
        results = self.execution.map(function, tasks, own_seed() if is_sent_away else None)
        if self.is_batched:
            return np.concatenate([np.atleast_1d(result) for result in results])
        return np.array(with_failures_as_nan(results, x.shape[1:]))


def pop_data(p: dict[str, Any], with_members: bool = False) -> list[Any]:
    """The argument that comes before the state, if there is one."""
    if DATA not in p:
        return []
    return [p.pop(DATA)[0] if with_members else p.pop(DATA)]


def _task(
    function: Callable[..., Any], keywords: dict[str, Any], seed: int | None, k: int, *args: Any
) -> np.ndarray:
    """A simulator may hand back a buffer that it uses again, or mask what it could not compute."""
    keywords = keywords if seed is None else {**keywords, "rng": NumpyDraws(seed, k)}
    result = function(*args, **keywords)
    return np.array(result.filled(np.nan) if np.ma.isMaskedArray(result) else result)
