"""Reading trajectories to learn from out of xarray: a model's runs, or one real record."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from skda.labels._array import LabelledArray
from skda.labels._containers import without_quantities
from skda.labels._coordinates import is_numeric
from skda.labels._grid import Grid
from skda.labels._units import seconds_in
from skda.labels.time._calendar import ELAPSED, gaps_by
from skda.labels.time._finding import Times, find_time, read_time
from skda.labels.time._times import union, without_zones
from skda.smoothers.learning._season import cycles, phases_of_frames
from skda.smoothers.learning._trajectories import Calendar, Trajectories

# By how much of a step the calendar's months depart from even spacing.
MONTHS_DIFFER = 0.11
_RUN_DIMS = ("trajectory", "member", "sample")
_ENTRIES_PER_READ = 8_000_000


def given(data: Any, season: str | float | None) -> Trajectories:
    """From xarray laid out like ``simulate``'s result. Lazy data stays on disk if it is large."""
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
    run, time = (
        next((dim for dim in _RUN_DIMS if dim in data[name].dims), None),
        str(data[when].dims[0]),
    )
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
    """``frames`` says which frame each row of the data is."""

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
    """A cell with no value at any time is masked, as land is in a record of the sea."""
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


def _calendar(labels: np.ndarray, frames: np.ndarray, period: str | float) -> Calendar:
    known = cycles(labels, period)
    step, n_frames = float(known[-1] - known[0]) / max(frames[-1], 1), frames[-1] + 1
    if step * n_frames < 1.99 or step > 0.4:
        raise ValueError(
            f"season={period!r} needs two whole cycles of at least three times each, to tell the "
            f"cycle from chance, but the record has {n_frames} times in {step * n_frames:.2g} "
            "cycles. Use a longer record, or season=None."
        )
    return Calendar(period, step, phases_of_frames(known, frames, n_frames, step))
