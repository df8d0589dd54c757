"""What a user's function holds, wherever it keeps it, and whether any of that has changed."""

import builtins
import dis
import inspect
import pickle
import random
import re
import zlib
from collections import deque
from collections.abc import Callable, Iterator
from enum import Enum
from functools import partial
from operator import is_
from types import CellType, CodeType
from typing import Any

import numpy as np
import torch
from torch import Tensor

_GENERATORS = (np.random.BitGenerator, np.random.RandomState, random.Random, torch.Generator)
_MAX_DEPTH, _MAX_BYTES = 14, 1_000_000
# Their functions hold no generator but the global ones, and lead to very many others.
_LIBRARIES = {"dask", "distributed", "numpy", "pandas", "scipy", "sklearn", "torch", "xarray"}
# Their functions answer by their arguments alone, but for those with such names.
_PURE = {"builtins", "math", "numpy", "_operator", "scipy", "torch"}
_IMPURE = re.compile("attr$|eval|exec|file|globals|import|input|load|memmap|open|read|txt|vars")
_FIXED = (int, float, complex, str, bytes, range, slice, Enum, CodeType, np.generic, np.dtype)
_FIXED += (np.ufunc, torch.dtype, torch.device)  # type: ignore[assignment]
_COLLECTIONS = (list, tuple, set, frozenset, deque)
_IS_PYTHON_CLASS, _IS_IMMUTABLE_CLASS = 1 << 9, 1 << 8

Parts = Callable[[], list[Any]]


def is_generator(value: Any) -> bool:
    return isinstance(value, _GENERATORS) and not isinstance(value, random.SystemRandom)


def held(function: Any) -> Iterator[tuple[Any, Parts | None]]:
    """Its closure, defaults, globals and attributes, and those of what it calls.

    Each comes with a function that lists what it refers to; None where the search has ended.
    """
    seen: dict[tuple[int, frozenset[str]], Any] = {}
    level = [(function, frozenset({"__call__", "forward"}))]
    for depth in range(_MAX_DEPTH):
        following = []
        for value, names in level:
            value = value.bit_generator if isinstance(value, np.random.Generator) else value
            if value is None or isinstance(value, _FIXED) or (id(value), names) in seen:
                continue
            seen[id(value), names] = value
            parts, names = _parts(value, names) if depth < _MAX_DEPTH - 1 else (None, names)
            yield value, parts
            following += [(part, names) for part in parts()] if parts else []
        level = following


class Holdings:
    """All that some functions hold now. It ``is_complete`` if they can see nothing else."""

    def __init__(self, functions: Any) -> None:
        self._links: list[tuple[Parts, list[Any]]] = []
        self._contents: list[tuple[Any, Any]] = []
        self.is_complete = True
        for value, parts in held(functions):
            if parts is not None and not _is_settled(value):
                self._links.append((parts, parts()))
            if isinstance(value, np.ndarray | Tensor | Iterator) or is_generator(value):
                self._contents.append((value, _content(value)))
            self.is_complete &= parts is not None and _is_transparent(value)

    def are_unchanged(self) -> bool:
        for parts, before in self._links:
            if len(now := parts()) != len(before) or not all(map(is_, now, before)):
                return False
        return all(_content(value) == before for value, before in self._contents)


def _is_settled(value: Any) -> bool:
    """Whether what it refers to can be taken to stay, which makes the check quick."""
    is_named = inspect.ismodule(value) or inspect.isclass(value) or inspect.isroutine(value)
    return isinstance(value, tuple | np.ndarray | Tensor) or (is_named and _home(value) in _PURE)


def _content(value: Any) -> Any:
    """Of a large array, only a sample."""
    if isinstance(value, Tensor):
        try:
            value = value.numpy(force=True)
        except (TypeError, RuntimeError):  # NumPy has no such layout or dtype
            return None
    if isinstance(value, np.ndarray):
        some = value if value.nbytes < _MAX_BYTES else value.flat[:: value.size // 1000 + 1]
        return value.shape, zlib.crc32(some.tobytes())
    return pickle.dumps(value) if is_generator(value) else object()  # an iterator's is hidden


def _is_transparent(value: Any) -> bool:
    """Whether its parts and its contents are all that it has."""
    if isinstance(value, np.ndarray | Tensor):
        return _content(value) is not None and value.nbytes < _MAX_BYTES and value.dtype != object
    if inspect.isfunction(value) and _home(value) not in _LIBRARIES:
        return dis.opmap["IMPORT_NAME"] not in value.__code__.co_code[::2]
    if inspect.isroutine(value) and not hasattr(value, "__func__"):
        owner = getattr(value, "__self__", None)
        is_method = not (owner is None or inspect.ismodule(owner) or inspect.isclass(owner))
        is_pure = _home(value) in _PURE and not _IMPURE.search(getattr(value, "__name__", ""))
        return is_pure or is_method
    if inspect.ismodule(value) or inspect.isclass(value) or inspect.isroutine(value):
        return True
    return isinstance(value, (dict, partial, property, *_COLLECTIONS)) or all(
        kind.__flags__ & (_IS_PYTHON_CLASS | _IS_IMMUTABLE_CLASS) == _IS_PYTHON_CLASS
        and not vars(kind).get("__slots__")
        for kind in type(value).__mro__[:-1]
    )


def _home(value: Any) -> str:
    """The package that a function, a class or a module comes from."""
    owner = getattr(value, "__objclass__", value)
    name = value.__name__ if inspect.ismodule(value) else getattr(owner, "__module__", None)
    return (name or "").partition(".")[0]


def _parts(value: Any, names: frozenset[str]) -> tuple[Parts, frozenset[str]]:
    """Of a module or a class, only the ``names`` that code has used are among them."""
    if inspect.isfunction(value) and _home(value) not in _LIBRARIES:
        names = frozenset({"__call__", "forward", *_names(value.__code__)})
        built_in = [vars(builtins).get(name) for name in sorted(names)]
        return partial(_parts_of_function, value, sorted(names), built_in), names
    if inspect.ismodule(value) or inspect.isclass(value):
        # NumPy imports its submodules on first use.
        owners: list[Any] = [{"random": np.random}] if value is np else []
        owners += map(vars, value.__mro__ if inspect.isclass(value) else [value])
        keys = sorted({*names, "__getattr__", "__getitem__"} if inspect.isclass(value) else names)
        return lambda: [owner.get(key) for owner in owners for key in keys], names
    if isinstance(value, partial):
        return lambda: [value.func, value.args, value.keywords], names
    if isinstance(value, property):
        return lambda: [value.fget], names
    if inspect.isroutine(value):
        owner = getattr(value, "__self__", None)
        fixed = [None if inspect.ismodule(owner) else owner, getattr(value, "__func__", None)]
        return lambda: fixed, names
    if isinstance(value, dict):
        return lambda: [*value.values(), *value], names
    if isinstance(value, _COLLECTIONS):
        return lambda: [*value], names
    if isinstance(value, np.ndarray | Tensor) or is_generator(value):
        return list, names
    return lambda: [*getattr(value, "__dict__", {}).values(), type(value)], names


def _parts_of_function(function: Any, names: list[str], built_in: list[Any]) -> list[Any]:
    return [
        *map(_in_cell, function.__closure__ or ()),
        function.__code__,
        function.__defaults__,
        function.__kwdefaults__,
        *vars(function).values(),
        *map(function.__globals__.get, names, built_in),
    ]


def _in_cell(cell: CellType) -> Any:
    try:
        return cell.cell_contents
    except ValueError:  # it is empty
        return None


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)
