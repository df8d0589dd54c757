"""Trajectories to train on, simulated or read out of xarray, and their seasonal cycle."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from skda._random import normal
from skda.data._arrays import LabelledArray, without_quantities
from skda.data._clock import Gap
from skda.data._coordinates import is_numeric
from skda.data._grid import Grid
from skda.data._time_axis import Times, find_time, read_time
from skda.data._times import (
    DAY,
    ELAPSED,
    as_times,
    gaps_by,
    instants,
    kind_of,
    union,
    without_zones,
)
from skda.data._units import seconds_in
from skda.model.bound._model import BoundModel

_MAX_HARMONICS = 6
_BLOCK_ENTRIES = 32_000_000
Reader = Callable[[int, int, int], Tensor]
# By how much of a step the calendar's months depart from even spacing.
MONTHS_DIFFER = 0.11
_RUN_DIMS = ("trajectory", "member", "sample")
_ENTRIES_PER_READ = 8_000_000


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
    season: "Calendar | None" = None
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
        """Up to ``most`` distinct windows and their phases, in the order of the record."""
        block, firsts = self._block(window, generator)
        count = len(block) * (block.shape[1] - window + 1)
        chosen = torch.randperm(count, generator=generator)[:most].sort().values
        return self._cut(block, firsts, chosen, window)

    def _cut(
        self, block: Tensor, firsts: Tensor, chosen: Tensor, window: int
    ) -> tuple[Tensor, Tensor]:
        """The ``chosen`` windows of a block, and their phases."""
        n_starts = block.shape[1] - window + 1
        piece = chosen[:, None] // n_starts
        frames = chosen[:, None] % n_starts + torch.arange(window)
        phases = self.season.phases[firsts[piece] + frames] if self.season else 0.0 * frames
        return block[piece, frames], phases

    def _block(self, window: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        """Pieces of runs that fit in memory, and the time at which each starts."""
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


def simulate_trajectories(
    model: BoundModel,
    dt: float | None,
    n_runs: int,
    length: int,
    burn_in: int,
    generator: torch.Generator,
) -> Trajectories:
    """Simulate runs from the model's ``initial``, with parameters from their priors."""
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


def read_trajectories(data: Any, season: str | float | None) -> Trajectories:
    """Read xarray laid out like ``simulate``'s result. Large lazy data stays on disk."""
    if isinstance(data, xr.DataArray):
        data = data.to_dataset(name="truth")
    if not isinstance(data, xr.Dataset):
        raise TypeError(
            f"Pass a StateSpaceModel, or trajectories in xarray, not {type(data).__name__}."
        )
    data = without_zones(without_quantities(data))
    names = [str(name) for name in data.data_vars if not str(name).startswith("true_")]
    name = next(
        (n for n in ("truth", "state") if n in names), names[0] if len(names) == 1 else None
    )
    when = find_time(data, {*_RUN_DIMS, name, *set(data.data_vars).difference(names)})
    if (
        name is None
        or when is None
        or data[when].ndim != 1
        or data[when].dims[0] not in data[name].dims
    ):
        raise ValueError(
            f"Found no state over time among {list(data.data_vars)}. Name the state 'truth', its "
            "time dimension 'time', and each parameter 'true_<name>'."
        )
    run = next((dim for dim in _RUN_DIMS if dim in data[name].dims), None)
    time = str(data[when].dims[0])
    times = read_time(when, data[when].variable)
    rows = union([times.labels])[1][0].argsort()
    if (np.diff(rows) < 0).any():
        data, times = data.isel({time: rows}), times._replace(labels=times.labels[rows])
    frames, dt, seconds = _spacing(times) if when in data.variables else (rows, None, None)
    parameters = {
        str(key).removeprefix("true_"): tuple(
            n for dim, n in array.sizes.items() if dim not in (run, time)
        )
        for key, array in data.data_vars.items()
        if str(key).startswith("true_")
    }
    grid = _grid_ever_seen(data[name], run, time)
    return Trajectories(
        _Reader(data, name, run, time, list(parameters), grid, frames),
        range(data.sizes[run] if run else 1),
        range(frames[-1] + 1),
        grid,
        parameters,
        dt,
        seconds,
        None if season is None else _calendar(times.labels, frames, season),
        is_given=True,
    ).loaded_if_small()


@dataclass(frozen=True)
class _Reader:
    """Reads frames of one run out of a Dataset. ``frames`` says which frame each row is."""

    data: xr.Dataset
    name: str
    run: str | None
    time: str
    parameters: list[str]
    grid: Grid
    frames: np.ndarray

    def __call__(self, index: int, start: int, stop: int) -> Tensor:
        wanted = np.arange(start, stop)
        rows = np.searchsorted(self.frames, wanted, "right") - 1
        part = self.data.isel(
            {self.time: slice(rows[0], rows[-1] + 1)} | ({self.run: index} if self.run else {})
        )
        states = self.grid.fill(LabelledArray.of(part[self.name], repr(self.name), self.time))
        fields = [LabelledArray.of(part[f"true_{k}"], k, self.time).values for k in self.parameters]
        values = [np.broadcast_to(f.reshape(len(f), -1), (len(states), f[0].size)) for f in fields]
        if np.isinf(states).any() or not all(np.isfinite(value).all() for value in values):
            raise ValueError(
                f"Trajectory {index} has an infinite state, or a parameter that is not finite. "
                "Mark a gap in the state with NaN, and give the parameters at every time."
            )
        frames = np.concatenate([states, *values], 1)[rows - rows[0]]
        frames[self.frames[rows] != wanted, : self.grid.size] = np.nan
        return torch.from_numpy(frames)


def _grid_ever_seen(state: xr.DataArray, run: str | None, time: str) -> Grid:
    """The state's grid, masked where a cell never has a value, as land in a record of the sea."""
    first = LabelledArray.of(state.isel({dim: 0 for dim in (run, time) if dim}), repr(state.name))
    seen, step = ~np.isnan(first.values[0]), max(_ENTRIES_PER_READ // first.values.size, 1)
    for index in range(state.sizes[run] if run else 1):
        for start in range(0, state.sizes[time], step):
            if not seen.all():
                part = state.isel(
                    {time: slice(start, start + step)} | ({run: index} if run else {})
                )
                seen |= ~np.isnan(LabelledArray.of(part, first.name, time).values).all(0)
    if not seen.any():
        raise ValueError("The record holds nothing but NaN, so there is nothing to learn from.")
    return Grid.like(first).masked(seen)


def _spacing(found: Times) -> tuple[np.ndarray, float | None, float | None]:
    """The frame of each row, and the time between frames: in numbers and in seconds, if known."""
    if len(times := found.labels) < 2:
        return np.arange(len(times)), None, None
    gaps = gaps_by(ELAPSED, times, None)
    usual = np.quantile(gaps, 0.5, method="lower")
    if (gaps > 0).all():
        counts = np.maximum((gaps / gaps[np.abs(gaps / usual - 1) < 0.2].mean()).round(), 1)
        unit = float(gaps.sum() / counts.sum())
        slack = 1e-3 * counts if is_numeric(times) else MONTHS_DIFFER
        if (np.abs(gaps / unit - counts) <= slack).all():
            frames = np.concatenate([[0], counts.cumsum()]).astype(int)
            if not is_numeric(times):
                return frames, None, unit / 1e9
            seconds = seconds_in(found.units) if found.units else None
            return frames, unit, seconds and unit * seconds
    raise ValueError(
        "The trajectories' times are not evenly spaced, apart from some that are left out. "
        "Resample them first, with one row for each time."
    )


class Calendar(NamedTuple):
    """The ``phases`` of all frames in a seasonal cycle, ``step`` apart."""

    period: str | float
    step: float
    phases: Tensor


@dataclass(frozen=True)
class Season:
    """A cycle in the mean, ``sum_k a_k cos(2 pi k phase) + b_k sin(2 pi k phase)``.

    ``step`` is the share of a cycle between frames. ``amplitudes``, ``(2 * harmonics, size)``, are
    in the prior's standardized units.
    """

    period: str | float
    step: float
    amplitudes: Tensor

    def at(self, phases: Tensor) -> Tensor:
        waves = harmonics(phases, len(self.amplitudes) // 2)[..., 1:]
        return waves.to(self.amplitudes) @ self.amplitudes

    def along(self, labels: Any, frames: Sequence[int], n_frames: int) -> Tensor:
        """The cycle along a trajectory, some of whose ``frames`` have time ``labels``."""
        return self.at(
            phases_of_frames(count_cycles(labels, self.period), frames, n_frames, self.step)
        )


def count_cycles(labels: Any, period: str | float) -> np.ndarray:
    """Times, counted in periods."""
    times = as_times(labels)
    kind = kind_of(times)
    if not kind.endswith("dates" if isinstance(period, str) else "numbers"):
        raise ValueError(
            f"season={period!r} does not suit times that are {kind}. Dates take 'year' or 'day', "
            "and numbers take the length of a cycle. The record and the data need the same kind."
        )
    if period == "year":
        return xr.DataArray(times).dt.decimal_year.values
    if period == "day":
        return np.array([instant / DAY for instant in instants(times)])
    return times / period


def phases_of_frames(
    known: np.ndarray, frames: Sequence[int] | np.ndarray, n_frames: int, step: float
) -> Tensor:
    """Each frame's phase in [0, 1). One without a label counts on from the last that has."""
    every = np.arange(n_frames)
    last = (np.searchsorted(frames, every, "right") - 1).clip(min=0)
    return torch.from_numpy((known[last] + step * (every - np.asarray(frames)[last])) % 1)


def most_harmonics(step: float) -> int:
    """How many harmonics the frames resolve: each needs more than two frames to a wave."""
    return min(math.ceil(0.49 / step) - 1, _MAX_HARMONICS)


def harmonics(phases: Tensor, n: int) -> Tensor:
    """A constant, then the cosine and the sine of each of n harmonics, along a new last axis."""
    angles = 2 * math.pi * phases[..., None] * torch.arange(1, n + 1, device=phases.device)
    waves = torch.stack([angles.cos(), angles.sin()], -1).flatten(-2)
    return torch.cat([torch.ones_like(phases)[..., None], waves], -1)


def _calendar(labels: np.ndarray, frames: np.ndarray, period: str | float) -> Calendar:
    known = count_cycles(labels, period)
    step, n_frames = float(known[-1] - known[0]) / max(frames[-1], 1), frames[-1] + 1
    if step * n_frames < 1.99 or step > 0.4:
        raise ValueError(
            f"season={period!r} needs two whole cycles of at least three times each, to tell the "
            f"cycle from chance, but the record has {n_frames} times in {step * n_frames:.2g} "
            "cycles. Use a longer record, or season=None."
        )
    return Calendar(period, step, phases_of_frames(known, frames, n_frames, step))
