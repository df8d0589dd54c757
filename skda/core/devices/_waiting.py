"""Each number that Python reads from a GPU stalls it, so a step reads all that it can at once."""

from collections import Counter
from collections.abc import Sequence
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from skda.core.devices._dtypes import dtype_name
from skda.core.tape._structure import rebuilt, split

_HOSTS = {"cpu"}


def is_remote(like: Tensor) -> bool:
    """Whether Python has to wait for all queued work before it can read a number."""
    return like.device.type not in _HOSTS


def on_host(value: Any) -> Any:
    """With arrays in place of all its tensors."""
    tensors: list[Tensor] = []
    return rebuilt(split(value, tensors), iter(_arrays(tensors)))


def _arrays(tensors: Sequence[Tensor]) -> list[np.ndarray]:
    """In one transfer. Whole numbers must be small enough for the floats that come with them."""
    if not any(map(is_remote, tensors)):
        return [tensor.numpy(force=True) for tensor in tensors]
    device = next(filter(is_remote, tensors)).device
    packed = torch.cat([tensor.detach().flatten().to(device) for tensor in tensors]).cpu().numpy()
    parts = np.split(packed, np.cumsum([tensor.numel() for tensor in tensors[:-1]], dtype=int))
    return [
        part.reshape(tensor.shape).astype(dtype_name(tensor.dtype))
        for part, tensor in zip(parts, tensors, strict=True)
    ]


@dataclass
class Guesses:
    """For one step. With a list for whether they ``were_right``, checks guess and do not look.

    ``answers`` holds what the last step that looked has found, by topic and turn.
    """

    answers: dict[tuple[str, int], Any]
    were_right: list[Tensor] | None = None
    turns: Counter[str] = field(default_factory=Counter)

    def __enter__(self) -> "Guesses":
        self._token = _GUESSES.set(self)
        return self

    def __exit__(self, *_: Any) -> None:
        _GUESSES.reset(self._token)


_GUESSES: ContextVar[Guesses | None] = ContextVar("guesses", default=None)


def usually(flag: Tensor) -> bool:
    """For a flag that is nearly always true."""
    if (guesses := _GUESSES.get()) is None or guesses.were_right is None:
        return bool(flag)
    guesses.were_right.append(flag)
    return True


def as_before(value: Tensor, topic: str) -> Any:
    """For a flag or a count that seldom changes from step to step."""
    if (guesses := _GUESSES.get()) is None:
        return value.item()
    guesses.turns[topic] += 1
    key = topic, guesses.turns[topic]
    if guesses.were_right is None or key not in guesses.answers:
        guesses.answers[key] = value.item()
    else:
        guesses.were_right.append(value == guesses.answers[key])
    return guesses.answers[key]


def are_same(first: Tensor, second: Tensor) -> bool:
    """For tensors that are mostly the same, or mostly not."""
    return first.shape == second.shape and as_before((first == second).all(), "same")


def places_of(flags: Tensor) -> Tensor | None:
    """Where a vector is true, which seldom changes; None if everywhere."""
    if (count := as_before(flags.count_nonzero(), "places")) == len(flags):
        return None
    return (
        (~flags).byte().argsort(stable=True)[:count] if is_remote(flags) else flags.nonzero()[:, 0]
    )
