"""The random generators that travel with a user's function, and the global ones."""

import io
import pickle
import random
import sys
from contextlib import suppress
from types import FunctionType
from typing import Any

import cloudpickle
import numpy as np
import torch

_KINDS = (np.random.BitGenerator, np.random.RandomState, random.Random, torch.Generator)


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
