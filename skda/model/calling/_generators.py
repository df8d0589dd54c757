"""The random generators that a user's function holds."""

import pickle
import random
from typing import Any

import numpy as np
import torch

from skda.model.calling._holdings import held, is_generator


def find_generators(function: Any) -> list[Any]:
    return list({id(value): value for value, _ in held(function) if is_generator(value)}.values())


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
