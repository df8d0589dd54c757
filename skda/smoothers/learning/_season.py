"""A seasonal cycle in the mean: where times fall in it, and its harmonics."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from skda.labels.time._times import DAY, as_times, instants, kind_of

_MAX_HARMONICS = 6


@dataclass(frozen=True)
class Season:
    """``step`` is the share of a cycle between frames.

    ``amplitudes``, ``(2 * harmonics, size)``, are in the prior's standardized units.
    """

    period: str | float
    step: float
    amplitudes: Tensor

    def at(self, phases: Tensor) -> Tensor:
        waves = harmonics(phases, len(self.amplitudes) // 2)[..., 1:]
        return waves.to(self.amplitudes) @ self.amplitudes

    def along(self, labels: Any, frames: Sequence[int], n_frames: int) -> Tensor:
        """At every frame of a trajectory, some of whose ``frames`` have time ``labels``."""
        return self.at(phases_of_frames(cycles(labels, self.period), frames, n_frames, self.step))


def cycles(labels: Any, period: str | float) -> np.ndarray:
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
    """A frame without a label counts on from the last one that has."""
    every = np.arange(n_frames)
    last = (np.searchsorted(frames, every, "right") - 1).clip(min=0)
    return torch.from_numpy((known[last] + step * (every - np.asarray(frames)[last])) % 1)


def most_harmonics(step: float) -> int:
    """Each needs more than two frames to a wave."""
    return min(math.ceil(0.49 / step) - 1, _MAX_HARMONICS)


def harmonics(phases: Tensor, n: int) -> Tensor:
    """A constant, then the cosine and the sine of each of n harmonics, along a new last axis."""
    angles = 2 * math.pi * phases[..., None] * torch.arange(1, n + 1, device=phases.device)
    waves = torch.stack([angles.cos(), angles.sin()], -1).flatten(-2)
    return torch.cat([torch.ones_like(phases)[..., None], waves], -1)
