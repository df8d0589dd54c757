"""What a user's function holds, wherever it keeps it: random generators above all."""

import contextlib
import inspect
import pickle
import random
import zlib
from collections import deque
from collections.abc import Iterator
from functools import partial
from types import CodeType
from typing import Any

import numpy as np
import torch

_KINDS = (np.random.BitGenerator, np.random.RandomState, random.Random, torch.Generator)
_MAX_DEPTH = 14
# Their functions hold no generator but the global ones, and lead to very many others.
_LIBRARIES = {"dask", "distributed", "numpy", "pandas", "scipy", "sklearn", "torch", "xarray"}


def find_generators(function: Any) -> list[Any]:
    return list({id(value): value for value in _held(function) if _is_generator(value)}.values())


def held_values(function: Any) -> list[Any]:
    """They differ after a call that has counted, drawn or noted anything."""

    def state(value: Any) -> Any:
        if isinstance(value, np.ndarray):
            return zlib.crc32(value.tobytes())
        if isinstance(value, dict | list | set | deque):
            return len(value)
        if _is_generator(value) or isinstance(value, float | int | str | np.generic):
            return pickle.dumps(value)
        if isinstance(value, Iterator):  # where it stands cannot be seen
            return object()
        return id(value) if isinstance(value, torch.Tensor) else None

    return [state(value) for value in _held(function)]


def _held(function: Any) -> Iterator[Any]:
    """Search its closure, defaults, globals and attributes, and those of what it calls."""
    seen: dict[tuple[int, frozenset[str]], Any] = {}
    level = [(function, frozenset({"__call__", "forward"}))]
    for _ in range(_MAX_DEPTH):
        following = []
        for value, names in level:
            yield (
                value := value.bit_generator if isinstance(value, np.random.Generator) else value
            )
            is_leaf = _is_generator(value) or isinstance(value, float | int | str)
            if not is_leaf and (id(value), names) not in seen:
                seen[id(value), names] = value
                following += _parts(value, names)
        level = following


def _is_generator(value: Any) -> bool:
    return isinstance(value, _KINDS) and not isinstance(value, random.SystemRandom)


def global_generators() -> list[Any]:
    return [*find_generators([np.random.normal, random.random]), torch.default_generator]


def generator_states(generators: list[Any]) -> list[bytes]:
    return [pickle.dumps(generator) for generator in generators]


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


def _parts(value: Any, names: frozenset[str]) -> list[tuple[Any, frozenset[str]]]:
    """What a value refers to. Of a module or a class, only the ``names`` that code has used."""
    parts: list[Any] = []
    if inspect.isfunction(value):
        if (value.__module__ or "").partition(".")[0] in _LIBRARIES:
            return []
        names = frozenset({"__call__", "forward", *_names(value.__code__)})
        for cell in value.__closure__ or ():
            with contextlib.suppress(ValueError):  # an empty cell
                parts.append(cell.cell_contents)
        parts += [value.__defaults__, value.__kwdefaults__, vars(value)]
        parts += [value.__globals__.get(name) for name in sorted(names)]
    elif inspect.ismodule(value) or inspect.isclass(value):
        # NumPy imports its submodules on first use.
        owners = [{"random": np.random}] if value is np else []
        owners += map(vars, value.__mro__ if inspect.isclass(value) else [value])
        parts += [owner.get(name) for owner in owners for name in sorted(names)]
    elif isinstance(value, partial):
        parts += [value.func, value.args, value.keywords]
    elif inspect.isroutine(value):
        parts += [getattr(value, "__self__", None), getattr(value, "__func__", None)]
    elif isinstance(value, dict | list | tuple):
        parts += value.values() if isinstance(value, dict) else value
    elif not isinstance(value, np.ndarray | torch.Tensor):
        parts += [*getattr(value, "__dict__", {}).values(), type(value)]
    return [(part, names) for part in parts if part is not None]


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)
