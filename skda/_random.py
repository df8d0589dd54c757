"""Seeds and draws that never touch a global generator."""

from collections.abc import Sequence
from numbers import Integral

import numpy as np
import torch
from torch import Tensor

RandomState = int | np.random.RandomState | np.random.Generator | torch.Generator | None

_SEED_LIMIT = 2**31 - 1


def resolve_seed(random_state: RandomState) -> int:
    """Reduce any accepted ``random_state`` to one integer."""
    if random_state is None:
        return int(np.random.default_rng().integers(_SEED_LIMIT))
    if isinstance(random_state, np.random.RandomState):
        return int(random_state.randint(_SEED_LIMIT))
    if isinstance(random_state, np.random.Generator):
        return int(random_state.integers(_SEED_LIMIT))
    if isinstance(random_state, torch.Generator):
        return draw_seed(random_state)
    if isinstance(random_state, Integral) and random_state >= 0:
        return int(random_state)
    raise ValueError(
        f"random_state={random_state!r} is not a seed. Pass None, a non-negative integer, "
        "a RandomState or a Generator."
    )


def make_generator(seed: int, purpose: str, device: torch.device) -> torch.Generator:
    """A stream for one purpose, so that a filter never repeats the draws of a simulated truth."""
    mixed = np.random.SeedSequence([seed, *purpose.encode()]).generate_state(1)[0]
    return torch.Generator(device).manual_seed(int(mixed))


def resume_generator(state: Tensor, device: torch.device) -> torch.Generator:
    """A new generator that goes on from where another's ``get_state`` left off."""
    generator = torch.Generator(device)
    generator.set_state(state)
    return generator


def numpy_generator(generator: torch.Generator) -> np.random.Generator:
    """A NumPy generator fed from a torch one, for scipy's distributions."""
    return np.random.default_rng(draw_seed(generator))


def normal(shape: Sequence[int], like: Tensor, generator: torch.Generator) -> Tensor:
    """Standard normal draws with the device and dtype of ``like``."""
    # Single precision is four times faster to draw, and gives every dtype the same noise.
    draws = torch.randn(tuple(shape), generator=generator, device=like.device, dtype=torch.float32)
    return draws.to(like.dtype)


def uniform(shape: Sequence[int], like: Tensor, generator: torch.Generator) -> Tensor:
    """Draws strictly between zero and one."""
    draws = torch.rand(tuple(shape), generator=generator, device=like.device, dtype=torch.float32)
    return draws.clamp_(min=2**-25).to(like.dtype)


def centred_normal(shape: Sequence[int], like: Tensor, generator: torch.Generator) -> Tensor:
    """Draws that sum to zero over members, so that they widen an ensemble without moving it."""
    draws = normal(shape, like, generator)
    return draws.sub_(draws.mean(0))


def draw_seed(generator: torch.Generator) -> int:
    return int(torch.randint(_SEED_LIMIT, (), generator=generator, device=generator.device))
