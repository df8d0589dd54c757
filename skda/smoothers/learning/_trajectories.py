"""Trajectories to learn from, simulated or given, read a block at a time."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from skda._random import normal
from skda.labels._grid import Grid
from skda.labels.time._clock import Gap
from skda.model.bound._model import BoundModel

_BLOCK_ENTRIES = 32_000_000

Reader = Callable[[int, int, int], Tensor]


class Calendar(NamedTuple):
    """The ``phases`` of all frames in a seasonal cycle, ``step`` apart."""

    period: str | float
    step: float
    phases: Tensor


@dataclass(frozen=True)
class Trajectories:
    """Runs of frames, each frame being the active cells and then the parameters. Gaps are NaN.

    ``source`` holds them as ``(runs, times, size)``, or reads ``(run, start, stop)``. ``dt`` is in
    the times' own numbers, and ``seconds`` for dates or units; with neither, frames are steps.
    """

    source: Tensor | Reader
    runs: range
    times: range
    grid: Grid
    parameters: dict[str, tuple[int, ...]]
    dt: float | None = None
    seconds: float | None = None
    season: Calendar | None = None
    is_given: bool = False

    @property
    def size(self) -> int:
        return self.grid.size + sum(map(math.prod, self.parameters.values()))

    def count_windows(self, window: int) -> int:
        return len(self.runs) * (len(self.times) - window + 1)

    def loaded_if_small(self) -> "Trajectories":
        read = self.source
        if not callable(read) or len(self.runs) * len(self.times) * self.size > _BLOCK_ENTRIES:
            return self
        return replace(self, source=torch.stack([read(k, 0, len(self.times)) for k in self.runs]))

    def split(self, share: float, window: int) -> tuple["Trajectories", "Trajectories | None"]:
        """Hold out whole runs, or else the end of the only one, if it has a window to spare."""
        if len(self.times) < window:
            raise ValueError(
                f"window={window} is longer than the trajectories, which have {len(self.times)} "
                "times. Use a shorter window, or longer trajectories."
            )
        if share and len(self.runs) > 1:
            held = min(max(round(share * len(self.runs)), 1), len(self.runs) - 1)
            return replace(self, runs=self.runs[:-held]), replace(self, runs=self.runs[-held:])
        held = max(round(share * len(self.times)), window)
        if not share or len(self.times) < held + window:
            return self, None
        return replace(self, times=self.times[:-held]), replace(self, times=self.times[-held:])

    def windows(
        self, window: int, size: int, n: int, generator: torch.Generator
    ) -> Iterator[tuple[Tensor, Tensor]]:
        """n batches of random windows, ``(size, window, frame)``, with their frames' phases."""
        while n > 0:
            block, firsts = self._block(window, generator)
            count = len(block) * (block.shape[1] - window + 1)
            uses = min(max(count // size, 1), n) if callable(self.source) else n
            for _ in range(uses):
                chosen = torch.randint(count, (size,), generator=generator)
                yield self._cut(block, firsts, chosen, window)
            n -= uses

    def sample(self, window: int, most: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        """Distinct windows and their phases, in the order of the record."""
        block, firsts = self._block(window, generator)
        count = len(block) * (block.shape[1] - window + 1)
        chosen = torch.randperm(count, generator=generator)[:most].sort().values
        return self._cut(block, firsts, chosen, window)

    def _cut(
        self, block: Tensor, firsts: Tensor, chosen: Tensor, window: int
    ) -> tuple[Tensor, Tensor]:
        n_starts = block.shape[1] - window + 1
        piece = chosen[:, None] // n_starts
        frames = chosen[:, None] % n_starts + torch.arange(window)
        phases = self.season.phases[firsts[piece] + frames] if self.season else 0.0 * frames
        return block[piece, frames], phases

    def _block(self, window: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        """Pieces of runs, and the time at which each starts."""
        runs, times = self.runs, self.times
        if not callable(self.source):
            block = self.source[runs.start : runs.stop, times.start : times.stop]
            return block, torch.full((len(runs),), times.start)
        length = min(len(times), 4 * window)
        count, n_starts = max(_BLOCK_ENTRIES // (length * self.size), 1), len(times) - length + 1
        places = torch.randint(len(runs) * n_starts, (count,), generator=generator).sort().values
        firsts = times.start + places % n_starts
        pieces = zip((places // n_starts).tolist(), firsts.tolist(), strict=True)
        return torch.stack([self.source(runs[k], t, t + length) for k, t in pieces]), firsts


def simulated(
    model: BoundModel,
    dt: float | None,
    n_runs: int,
    length: int,
    burn_in: int,
    generator: torch.Generator,
) -> Trajectories:
    """Runs from the model's ``initial``, with parameters from their priors."""
    dynamics, unknowns = model.dynamics, model.unknowns
    spacing = dt or 1.0
    x = model.first_states(n_runs, generator)
    values = unknowns.values(normal((n_runs, unknowns.size), x, generator))
    frames = torch.empty(n_runs, length, x.shape[1] + unknowns.size, dtype=x.dtype, device="cpu")
    x = model.first_states_given(x, values, generator)
    for k in range(-burn_in, length):
        if k > -burn_in:
            gap = dynamics.cut(Gap((k - 1) * spacing, k * spacing, spacing))
            if model.step_check.is_due(gap):
                typical = model.typical(model.context({}, 0.0))
                model.step_check.look(x[0], torch.zeros_like(x[0]), typical, gap, f"{gap.end:g}")
            values = unknowns.walk(
                values, normal(values.shape, x, generator), dynamics.elapsed(gap)
            )
            x = dynamics.advance(
                x, model.context({}, 0.0).with_members(unknowns.named(values)), gap, generator
            )
        if k >= 0:
            frames[:, k] = torch.cat([x, values], 1)
    is_finite = torch.linalg.vector_norm(frames, math.inf, (1, 2)) < torch.finfo(torch.float32).max
    frames = frames if is_finite.all() else frames[is_finite]
    if len(frames) < n_runs / 2:
        raise FloatingPointError(
            f"The dynamics gave non-finite values in {n_runs - len(frames)} of {n_runs} training "
            "runs. Narrow the priors, or take a smaller dt."
        )
    return Trajectories(frames, range(len(frames)), range(length), model.grid, unknowns.shapes, dt)
