"""Calling a function of NumPy arrays for each member, of which some may fail."""

import math
import pickle
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import partial
from itertools import starmap
from typing import Any

import numpy as np

from skda.model.calling._context import DATA
from skda.model.calling._draws import NumpyDraws
from skda.model.calling._execution import Execution, blame

_FORGIVEN: ContextVar[list[Exception] | None] = ContextVar("forgiven", default=None)
_TASKS_PER_BATCH = 16


@dataclass(frozen=True)
class BlackBox:
    """A function of NumPy arrays, called for each member or batch, here or on an executor."""

    function: Callable[..., Any]
    role: str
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
        """The results for the states x. Every entry of p has a first axis over members too.

        ``rng_seed`` is for an ``rng`` that the function names, ``own_seed`` for any that it holds.
        """
        function = partial(_task, self.function, keywords, rng_seed)
        is_sent_away = self.execution.executor is not None
        errors = _FORGIVEN.get() if self.may_fail and not self.is_batched else None
        if errors is not None:
            function = partial(_attempt, function, is_sent_away)
        parts: list[Any] = list(range(len(x)))
        if self.is_batched:
            # The split never depends on the workers, so neither does the result.
            splits = is_sent_away or rng_seed is not None
            step = math.ceil(len(x) / _TASKS_PER_BATCH) if splits else len(x)
            parts = [slice(start, start + step) for start in parts[::step]]

        def task(k: int, part: int | slice) -> tuple[Any, ...]:
            own = {name: value[part] for name, value in p.items() if name != DATA}
            data = [p[DATA][part.start if isinstance(part, slice) else part]] if DATA in p else []
            return k, *data, x[part], own

        seed = own_seed() if is_sent_away else None
        results = self.execution.map(function, starmap(task, enumerate(parts)), seed, self.role)
        if self.is_batched:
            return np.concatenate([np.atleast_1d(result) for result in results])
        if errors is None:
            return np.array(results)
        errors += [blame(result, self.role) for result in results if isinstance(result, Exception)]
        good = [result for result in results if isinstance(result, np.ndarray)]
        blank = np.full(good[0].shape if good else x.shape[1:], np.nan)
        return np.array([result if isinstance(result, np.ndarray) else blank for result in results])


@contextmanager
def forgiven_failures() -> Iterator[list[Exception]]:
    """Within this, a member whose ``black_box`` raises becomes NaN, and its error is listed."""
    token = _FORGIVEN.set(errors := list[Exception]())
    try:
        yield errors
    finally:
        _FORGIVEN.reset(token)


def _task(
    function: Callable[..., Any], keywords: dict[str, Any], seed: int | None, k: int, *args: Any
) -> np.ndarray:
    """The k-th call. Its result is copied, as it may be a buffer, with NaN where it is masked."""
    keywords = keywords if seed is None else {**keywords, "rng": NumpyDraws(seed, k)}
    result = function(*args, **keywords)
    return np.array(result.filled(np.nan) if np.ma.isMaskedArray(result) else result)


def _attempt(task: Callable[..., Any], is_sent_away: bool, k: int, x: np.ndarray, p: Any) -> Any:
    """A task's result or its error; or None for a member that failed at an earlier step."""
    if not np.isfinite(x).all():
        return None
    try:
        return task(k, x, p)
    except (Warning, MemoryError):
        raise
    except Exception as error:
        return _portable(error) if is_sent_away else error


def _portable(error: Exception) -> Exception:
    """The error in a form that survives the way back from a worker."""
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(repr(error))
