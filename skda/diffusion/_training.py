"""What a training run needs, without importing Lightning."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

# Clean examples, (groups, samples, *frame), and the noise level of each group, (groups, *frame).
Batch = tuple[Tensor, Tensor]
Batches = Callable[[int, torch.Generator], Iterator[Batch]]
MAX_STEPS_PER_EPOCH = 250


@dataclass(frozen=True)
class Training:
    """``batches(n, generator)`` yields n batches. ``checkpoint`` is resumed from if it exists."""

    batches: Batches
    n_steps: int
    learning_rate: float
    seed: int
    validation: Batches | None = None
    trainer_kwargs: Mapping[str, Any] | None = None
    checkpoint: Path | None = None
    verbose: bool = False
    # The weight of each entry of a frame in the loss.
    emphasis: Tensor | None = None
    is_users_network: bool = False
    # The batches between two validations, and between two checkpoints.
    steps_per_epoch: int = MAX_STEPS_PER_EPOCH
    # Whether each example is used twice, with opposite noises. Most of the noise then cancels from
    # the gradient of the network's steady errors, which a sampler piles up along its slow modes.
    is_mirrored: bool = False


def check_trainer_kwargs(trainer_kwargs: Any) -> None:
    if trainer_kwargs is not None and not isinstance(trainer_kwargs, Mapping):
        raise ValueError(
            f"trainer_kwargs={trainer_kwargs!r} is not valid. Use a dict of arguments for "
            "pytorch_lightning.Trainer."
        )
