"""Seeds and draws that leave the global generators as they are."""

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from numbers import Integral

import numpy as np
import torch
from torch import Tensor

RandomState = int | np.random.RandomState | np.random.Generator | torch.Generator | None
_SEED_LIMIT = 2**31 - 1
_CPU = torch.device("cpu")
GLOBAL_GENERATOR_LOCK = threading.RLock()


def fresh_seed() -> int:
    """Draw a seed from the operating system's entropy."""
    return int(np.random.default_rng().integers(_SEED_LIMIT))


def resolve_seed(random_state: RandomState) -> int:
    """Reduce any accepted ``random_state`` to one integer."""
    if random_state is None:
        return fresh_seed()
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


def mix_seed(seed: int, purpose: str) -> int:
    return int(np.random.SeedSequence([seed, *purpose.encode()]).generate_state(1)[0])


def make_generator(seed: int, purpose: str, device: torch.device) -> torch.Generator:
    """A stream for one purpose, so that a filter never repeats the draws of a simulated truth."""
    return torch.Generator(device).manual_seed(mix_seed(seed, purpose))


def global_state(device: torch.device) -> Tensor:
    """The state of the generator that ``torch.randn`` and dropout use on a device."""
    if device.type == "cpu":
        return torch.get_rng_state()
    return getattr(torch, device.type).get_rng_state(device)


def set_global_state(state: Tensor, device: torch.device) -> None:
    if device.type == "cpu":
        torch.set_rng_state(state)
    else:
        getattr(torch, device.type).set_rng_state(state, device)


@contextmanager
def seeded_globally(seed: int, device: torch.device) -> Iterator[None]:
    """For users' code that takes no generator: seed the global ones, and put them back afterwards.

    Code for a GPU may also draw on the CPU.
    """
    with GLOBAL_GENERATOR_LOCK:
        before = {own: global_state(own) for own in {device, _CPU}}
        for own in before:
            set_global_state(torch.Generator(own).manual_seed(seed).get_state(), own)
        try:
            yield
        finally:
            for own, state in before.items():
                set_global_state(state, own)


def unless_it_draws(call: Callable[[], Tensor], device: torch.device) -> Tensor | None:
    """The result of a call; or None if it drew from a global generator, which is then put back."""
    with GLOBAL_GENERATOR_LOCK:  # or another thread's seeded call would pass for a draw
        before = {own: global_state(own) for own in {device, _CPU}}
    result = call()
    with GLOBAL_GENERATOR_LOCK:
        moved = [own for own, state in before.items() if not global_state(own).equal(state)]
        for own in moved:
            set_global_state(before[own], own)
    return None if moved else result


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
    return draws.clamp(min=2**-25).to(like.dtype)


def centred_normal(shape: Sequence[int], like: Tensor, generator: torch.Generator) -> Tensor:
    """Draws that sum to zero over members, so that they widen an ensemble without moving it."""
    draws = normal(shape, like, generator)
    return draws.sub_(draws.mean(-2, keepdim=True))


def draw_seed(generator: torch.Generator) -> int:
    return int(torch.randint(_SEED_LIMIT, (), generator=generator, device=generator.device))
