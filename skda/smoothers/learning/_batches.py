"""Training batches: windows with noise levels, lowered at random entries as readings would."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice, repeat

import torch
from torch import Tensor
from torch.nn.functional import pad

from skda._random import normal, uniform
from skda.model.bound._model import BoundModel
from skda.smoothers._direct_readings import find_direct
from skda.smoothers.learning._learnt import Learnt
from skda.smoothers.learning._trajectories import Trajectories
from skda.training._settings import Batch

LOWEST_LEVEL = 0.004
_SAMPLES_PER_PATTERN = 16
# Filling windows costs about as much as training on them, so each serves a few batches.
_SOLVER_STEPS, _USES_OF_FILLED = 24, 4


def watched_cells(model: BoundModel, learnt: Learnt) -> Tensor:
    """The cells that the model's sensors read directly, on which training dwells."""
    size = model.grid.size
    watched = torch.zeros(size, dtype=torch.bool, device="cpu")
    mean, std = learnt.mean[:size].to(model.like), learnt.std[:size].to(model.like)
    for sensor in model.sensors.values():
        if direct := find_direct(model, sensor, model.context({}, 0.0), mean, std):
            watched[direct.cell.cpu()] = True
    return watched


@dataclass(frozen=True)
class WindowBatches:
    runs: Trajectories
    learnt: Learnt
    batch_size: int
    watched: Tensor | None
    dtype: torch.dtype

    def __call__(self, n: int, generator: torch.Generator) -> Iterator[Batch]:
        is_field = self.learnt.spectrum is not None
        shared = 1 if is_field else max(min(_SAMPLES_PER_PATTERN, self.batch_size // 4), 1)
        groups = math.ceil(self.batch_size / shared)
        for windows in islice(self._whole_windows(groups * shared, n, generator), n):
            clean = windows.unflatten(0, (groups, shared))
            white = normal((groups, 1, 1), clean, generator)
            if is_field:  # many cells repeat each feature, which thus stands out of more noise
                yield clean, (1.3 * white + 0.3).exp().expand(-1, *clean.shape[2:])
            else:
                level = (1.7 * white - 0.7).exp().clamp(LOWEST_LEVEL, 100)
                yield clean, (level**-2 + self._readings(clean, generator)).rsqrt()

    def _whole_windows(self, size: int, n: int, generator: torch.Generator) -> Iterator[Tensor]:
        """Standardized, with gaps and the margin drawn from the Gaussian part."""
        learnt, fill = self.learnt, None
        margin, usual = learnt.margin, learnt.window_mean.to(self.dtype)
        for frames, phases in self.runs.windows(len(usual), size, n, generator):
            windows = learnt.anomalies(frames.double(), phases).to(self.dtype)
            if not margin and not windows.isnan().any():
                yield windows
                continue
            fill = fill or learnt.filler(self.dtype)
            windows = pad(windows - usual, (margin, 0), value=torch.nan)
            windows = fill(windows.nan_to_num(0), windows.isnan(), _SOLVER_STEPS, generator)
            yield from repeat(windows + pad(usual, (margin, 0)), _USES_OF_FILLED)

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
