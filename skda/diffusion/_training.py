"""The settings and the batches of a training. Lightning is not imported here."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from itertools import islice, repeat
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from skda._random import normal, uniform
from skda.diffusion._evidence import find_direct
from skda.diffusion._learning import TrainedPrior
from skda.diffusion._trajectories import Trajectories
from skda.model.bound._model import BoundModel

# Clean examples, (groups, samples, *frame), and the noise level of each group, (groups, *frame).
Batch = tuple[Tensor, Tensor]
Batches = Callable[[int, torch.Generator], Iterator[Batch]]
MAX_STEPS_PER_EPOCH = 250
_LOWEST_LEVEL = 0.004
_SAMPLES_PER_PATTERN = 16
# Filling windows costs about as much as training on them, so each serves a few batches.
_FILL_STEPS, _USES_OF_FILLED = 24, 4


@dataclass(frozen=True)
class Training:
    """The settings of one training.

    ``batches(n, generator)`` yields n batches. ``checkpoint`` is resumed from if it exists.
    """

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


@dataclass(frozen=True)
class WindowBatches:
    """Windows with lognormal noise levels s, lowered at random entries as readings would.

    A reading of precision p leaves the level ``(s^-2 + p)^-1/2``, as it does in guidance. A field
    has one level for all its entries.
    """

    runs: Trajectories
    trained: TrainedPrior
    batch_size: int
    watched: Tensor | None
    dtype: torch.dtype

    def __call__(self, n: int, generator: torch.Generator) -> Iterator[Batch]:
        is_field = self.trained.spectrum is not None
        shared = 1 if is_field else max(min(_SAMPLES_PER_PATTERN, self.batch_size // 4), 1)
        groups = math.ceil(self.batch_size / shared)
        for windows in islice(self._whole_windows(groups * shared, n, generator), n):
            clean = windows.unflatten(0, (groups, shared))
            white = normal((groups, 1, 1), clean, generator)
            if is_field:  # many cells repeat each feature, which thus stands out of more noise
                yield clean, (1.3 * white + 0.3).exp().expand(-1, *clean.shape[2:])
            else:
                level = (1.7 * white - 0.7).exp().clamp(_LOWEST_LEVEL, 100)
                yield clean, (level**-2 + self._readings(clean, generator)).rsqrt()

    def _whole_windows(self, size: int, n: int, generator: torch.Generator) -> Iterator[Tensor]:
        """Standardized windows, with gaps and the margin drawn from the Gaussian part."""
        trained, fill = self.trained, None
        margin, window_mean = trained.margin, trained.window_mean.to(self.dtype)
        for frames, phases in self.runs.windows(len(window_mean), size, n, generator):
            windows = trained.anomalies(frames.double(), phases).to(self.dtype)
            if not margin and not windows.isnan().any():
                yield windows
                continue
            fill = fill or trained.filler(self.dtype)
            windows = pad(windows - window_mean, (margin, 0), value=torch.nan)
            windows = fill(windows.nan_to_num(0), windows.isnan(), _FILL_STEPS, generator)
            yield from repeat(windows + pad(window_mean, (margin, 0)), _USES_OF_FILLED)

    def _readings(self, clean: Tensor, generator: torch.Generator) -> Tensor:
        """The precisions of a random observing system, for each group."""
        (groups, _, window, _), size = clean.shape, self.runs.grid.size

        def draw(*shape: int) -> Tensor:
            return uniform((groups, *shape), clean, generator)

        cells = draw(1, size) < draw(1, 1)
        if self.watched is not None:
            cells = torch.where(draw(1, 1) < 0.75, self.watched, cells)
        read = cells & (draw(window, 1) < (1.3 * draw(1, 1)) ** 2) & (draw(1, 1) < 0.9)
        # A known first state, from the model's initial or from earlier data.
        read[:, 0] |= draw(1) < 0.1
        return pad(read * 100 ** (2 * draw(1, 1)), (0, self.runs.size - size))


def watched_cells(model: BoundModel, trained: TrainedPrior) -> Tensor:
    """The cells that the model's sensors read directly, on which training dwells."""
    size = model.grid.size
    watched = torch.zeros(size, dtype=torch.bool, device="cpu")
    mean, std = trained.mean[:size].to(model.like), trained.std[:size].to(model.like)
    for sensor in model.sensors.values():
        if direct := find_direct(model, sensor, model.context({}, 0.0), mean, std):
            watched[direct.cell.cpu()] = True
    return watched
