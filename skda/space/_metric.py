"""Distances between positions: flat, wrapped or on the Earth."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

EARTH_RADIUS_KM = 6371.0
# Told apart along an axis. It is irrational, so that no regular grid lies where rounding decides.
_N_POSITIONS = 1e9 * math.pi


@dataclass(frozen=True)
class Metric:
    """For positions with one entry for each of ``periods``, which is zero where none wraps.

    On the sphere, positions are Cartesian and in km. NaN stands for everywhere.
    """

    periods: tuple[float, ...]
    on_sphere: bool = False

    def distance(self, first: Tensor, second: Tensor, reach: float = 0.0) -> Tensor:
        """Between broadcast positions, ``(axes, ...)``.

        A taper whose ``reach`` passes half a period is no valid correlation of the distance along
        the circle, so such an axis is measured by its chord.
        """
        squared = first.new_zeros(np.broadcast_shapes(first.shape[1:], second.shape[1:]))
        for one, other, period in zip(first, second, self.periods, strict=True):
            gap = one - other
            if period and reach > period / 2:
                gap = period / math.pi * torch.sin(math.pi / period * gap)
            elif period:
                gap = torch.minimum(gap.abs_(), period - gap)
            squared.addcmul_(gap, gap)
        distance = squared.sqrt_().nan_to_num_(0)
        if self.on_sphere and reach <= math.pi * EARTH_RADIUS_KM:
            distance.div_(2 * EARTH_RADIUS_KM).clamp_(max=1).asin_().mul_(2 * EARTH_RADIUS_KM)
        return distance

    def positions(self, coordinates: Sequence[np.ndarray]) -> np.ndarray:
        """``(axes, ...)``. On the sphere, the coordinates are latitude and longitude."""
        spread = np.broadcast_arrays(*coordinates)
        return _on_earth(*spread) if self.on_sphere else np.stack(spread).astype(float, copy=False)

    def flat(self, positions: np.ndarray) -> np.ndarray:
        """As rows of a flat space, periodic axes bent into circles. No distance grows by that."""
        axes: list[np.ndarray] = []
        for position, period in zip(positions, self.periods, strict=True):
            ring = period / (2 * math.pi)
            bent = (ring * turn(position / ring) for turn in (np.cos, np.sin))
            axes += bent if period else [position]
        return np.stack(axes, axis=1)


def _on_earth(latitude: np.ndarray, longitude: np.ndarray) -> np.ndarray:
    lat, lon = np.radians(latitude.astype(float)), np.radians(longitude.astype(float) % 360)
    axes = [np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
    return EARTH_RADIUS_KM * np.stack(axes)


def position_order(positions: np.ndarray) -> np.ndarray:
    """Sort ``(axes, points)`` by the first axis, then by the next. Rounding only breaks ties."""
    keys = [without_rounding(axis[:, None])[:, 0] for axis in positions]
    # The cells at a pole differ in nothing else.
    return np.lexsort([*keys, *np.nan_to_num(positions)][::-1])


def without_rounding(points: np.ndarray) -> np.ndarray:
    """``(points, axes)`` on a fine lattice of whole numbers, so that near ties become exact."""
    points = np.nan_to_num(points)
    points = points - points.min(0, initial=np.inf)
    return (points * (_N_POSITIONS / (points.max(initial=0) or 1))).round()


def compact_order(points: np.ndarray, width: int) -> np.ndarray:
    """The rows of ``points``, arranged so that each run of ``width`` lies close together."""
    pending, done = [np.arange(len(points))], []
    axes = np.nan_to_num(points.T).copy()
    while pending:
        rows = pending.pop()
        if len(rows) <= width:
            done.append(rows)
            continue
        some = axes.take(rows, 1)
        cut = width * math.ceil(len(rows) / (2 * width))
        rows = rows[np.argpartition(some[np.ptp(some, axis=1).argmax()], cut)]
        pending += [rows[cut:], rows[:cut]]
    return np.concatenate(done)
