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


def draw_seed(generator: torch.Generator) -> int:
    """Draw a seed from a generator."""
    return int(torch.randint(_SEED_LIMIT, (), generator=generator, device=generator.device))


def mix_seed(seed: int, purpose: str) -> int:
    """Derive a seed of its own for each purpose."""
    return int(np.random.SeedSequence([seed, *purpose.encode()]).generate_state(1)[0])


def make_generator(seed: int, purpose: str, device: torch.device) -> torch.Generator:
    """A stream for one purpose, so that a filter never repeats the draws of a simulated truth."""
    return torch.Generator(device).manual_seed(mix_seed(seed, purpose))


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
    """Uniform draws strictly between zero and one."""
    draws = torch.rand(tuple(shape), generator=generator, device=like.device, dtype=torch.float32)
    return draws.clamp(min=2**-25).to(like.dtype)


def centred_normal(shape: Sequence[int], like: Tensor, generator: torch.Generator) -> Tensor:
    """Normal draws less their mean over members, which widen an ensemble and do not move it."""
    draws = normal(shape, like, generator)
    return draws.sub_(draws.mean(-2, keepdim=True))


@contextmanager
def seeded_globally(seed: int, device: torch.device) -> Iterator[None]:
    """Seed the global generators for users' code that takes none, and put them back afterwards.

    Code for a GPU may also draw on the CPU.
    """
    with GLOBAL_GENERATOR_LOCK:
        before = _global_states(device)
        for own in before:
            _set_global_state(torch.Generator(own).manual_seed(seed).get_state(), own)
        try:
            yield
        finally:
            for own, state in before.items():
                _set_global_state(state, own)


def unless_it_draws(call: Callable[[], Tensor], device: torch.device) -> Tensor | None:
    """The result of a call; or None if it drew from a global generator, which is then put back."""
    with GLOBAL_GENERATOR_LOCK:  # or another thread's seeded call would pass for a draw
        before = _global_states(device)
    result = call()
    with GLOBAL_GENERATOR_LOCK:
        moved = [
            own for own, state in _global_states(device).items() if not state.equal(before[own])
        ]
        for own in moved:
            _set_global_state(before[own], own)
    return None if moved else result


def _global_states(device: torch.device) -> dict[torch.device, Tensor]:
    """The states of the generators that ``torch.randn`` uses on the CPU and on a device."""
    states = {_CPU: torch.get_rng_state()}
    if device.type != "cpu":
        states[device] = getattr(torch, device.type).get_rng_state(device)
    return states


def _set_global_state(state: Tensor, device: torch.device) -> None:
    if device.type == "cpu":
        torch.set_rng_state(state)
    else:
        getattr(torch, device.type).set_rng_state(state, device)
