"""Distances between the cells of a grid, and the neighbourhoods that follow from them."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from skda.core._tapers import Tiles, front_load, gaspari_cohn
from skda.labels._coordinates import find_role, is_numeric
from skda.labels._grid import Grid

EARTH_RADIUS_KM = 6371.0
MAX_TAPER_ENTRIES = 400_000_000
ONE_TILE_UP_TO = 256
_TILE_WIDTH = 32
_ENTRIES_PER_CHUNK = 2_000_000


class Geometry:
    """Where the active cells lie.

    With latitude and longitude, distance is in km along the Earth's surface and other dimensions
    add none. Otherwise it is Euclidean over the dimensions whose labels are numbers.
    """

    def __init__(self, grid: Grid, periodic: bool | str | Sequence[str], like: Tensor) -> None:
        self.grid = grid
        self.like = like
        self._geographic = [find_role(role, grid.coords) for role in ("latitude", "longitude")]
        self.on_sphere = all(self._geographic)
        if self.on_sphere:
            spanned = {dim for name in self._geographic for dim in grid.coords[str(name)].dims}
            self.dims = [dim for dim in grid.dims if dim in spanned]
        else:
            self.dims = [dim for dim in grid.dims if is_numeric(grid.axis(dim))]
        self.periods = {dim: _period(grid.axis(dim)) for dim in self._wrapped(periodic)}

    def _wrapped(self, periodic: bool | str | Sequence[str]) -> list[str]:
        if isinstance(periodic, bool | np.bool_):
            names = self.dims if periodic else []
        else:
            names = [periodic] if isinstance(periodic, str) else list(periodic)
        for name in set(names).difference(self.dims):
            raise ValueError(
                f"periodic names {name!r}, but the state's spatial dimensions are {self.dims}."
            )
        # The sphere wraps by itself.
        return [] if self.on_sphere else [name for name in names if len(self.grid.axis(name)) > 1]

    @cached_property
    def _positions(self) -> Tensor:
        grid = self.grid
        if self.on_sphere:
            coords = [grid.coords[str(name)] for name in self._geographic]
            positions = on_earth(*(grid.per_cell(c.dims, c.values) for c in coords))
        else:
            axes = [grid.per_cell((dim,), grid.axis(dim).astype(float)) for dim in self.dims]
            positions = np.stack(axes or [np.zeros(grid.size)])
        if not np.isfinite(positions).all():
            raise ValueError(
                "The state has cells with NaN coordinates. Fill them in, or mask them."
            )
        return torch.from_numpy(positions)

    @cached_property
    def points(self) -> np.ndarray:
        """Cells in a flat space, periodic axes bent into circles. No distance grows by that."""
        if not self.periods:
            return self._positions.numpy().T
        axes = []
        for dim, position in zip(self.dims, self._positions.numpy(), strict=True):
            if dim in self.periods:
                ring = self.periods[dim] / (2 * math.pi)
                axes += [ring * np.cos(position / ring), ring * np.sin(position / ring)]
            else:
                axes.append(position)
        return np.stack(axes, axis=1)

    @cached_property
    def tree(self) -> KDTree:
        return KDTree(self.points)

    @cached_property
    def places(self) -> tuple[KDTree, np.ndarray]:
        """A tree of the distinct locations, and one cell at each."""
        distinct, first = np.unique(self.points, axis=0, return_index=True)
        return KDTree(distinct), first

    @cached_property
    def layer(self) -> Tensor:
        """Numbers the variables or levels that share a location."""
        layer = np.zeros(self.grid.size, dtype=np.int64)
        for dim, length in zip(self.grid.dims, self.grid.shape, strict=True):
            if dim not in self.dims:
                layer = layer * length + self.grid.per_cell((dim,), np.arange(length))
        return torch.as_tensor(layer, device=self.like.device)

    @cached_property
    def order(self) -> np.ndarray:
        """The cells, arranged so that each run of one tile's width is compact in space."""
        pending, done = [np.arange(self.grid.size)], []
        while pending:
            cells = pending.pop()
            if len(cells) <= _TILE_WIDTH:
                done.append(cells)
                continue
            points = self.points[cells]
            widest = points[:, np.ptp(points, axis=0).argmax()]
            cut = _TILE_WIDTH * math.ceil(len(cells) / (2 * _TILE_WIDTH))
            cells = cells[np.argpartition(widest, cut)]
            pending += [cells[cut:], cells[:cut]]
        return np.concatenate(done)

    def distance(self, first: Tensor, second: Tensor, reach: float = 0.0) -> Tensor:
        """Distances between broadcast cell indices.

        A taper whose ``reach`` passes half a period is no valid correlation of the distance along
        the circle, so such an axis is measured by its chord.
        """
        first, second = first.cpu(), second.cpu()
        squared = torch.zeros((), dtype=torch.float64, device="cpu")
        for axis, position in enumerate(self._positions):
            gap = (position[first] - position[second]).abs()
            if self.periods and (period := self.periods.get(self.dims[axis])):
                if reach > period / 2:
                    gap = period / math.pi * torch.sin(math.pi / period * gap)
                else:
                    gap = torch.minimum(gap, period - gap)
            squared = squared + gap**2
        distance = squared.sqrt()
        if self.on_sphere and reach <= math.pi * EARTH_RADIUS_KM:
            distance = 2 * EARTH_RADIUS_KM * (distance / (2 * EARTH_RADIUS_KM)).clamp(max=1).asin()
        return distance

    def taper(self, first: Tensor, second: Tensor, radius: float) -> Tensor:
        return gaspari_cohn(self.distance(first, second, radius), radius).to(self.like)

    def tiles(self, radius: float, setting: str) -> Tiles:
        """The taper between all cells. ``setting`` names the argument to blame if it is too big."""
        size = self.grid.size
        if size <= ONE_TILE_UP_TO:
            rows = candidates = torch.arange(size, device="cpu")[None]
            real = torch.ones_like(rows, dtype=torch.bool)
        else:
            padded = np.pad(self.order, (0, -size % _TILE_WIDTH), mode="edge")
            rows = torch.from_numpy(padded).view(-1, _TILE_WIDTH)
            candidates, real = self._halos(rows.numpy(), radius, setting)
        step = max(_ENTRIES_PER_CHUNK // (rows.shape[1] * candidates.shape[1]), 1)
        weights = self.like.new_empty(*rows.shape, candidates.shape[1])
        for start in range(0, len(rows), step):
            part = slice(start, start + step)
            weights[part] = self.taper(rows[part, :, None], candidates[part, None, :], radius)
        device = self.like.device
        weights *= real.to(device)[:, None]
        kept = front_load(weights.amax(1) > 0)
        weights = weights.gather(2, kept[:, None].expand(-1, rows.shape[1], -1))
        slot = rows.flatten()[:size].argsort()
        return Tiles(
            rows.to(device), candidates.to(device).gather(1, kept), weights, slot.to(device)
        )

    def _halos(self, rows: np.ndarray, radius: float, setting: str) -> tuple[Tensor, Tensor]:
        """A padded superset of the cells that each tile can reach, and which entries are real."""
        points = self.points[rows]
        centres = (points.min(1) + points.max(1)) / 2
        reach = radius + np.linalg.norm(points - centres[:, None], axis=2).max(1)
        # A few tiles are counted first, because listing every halo may itself be too much.
        some = slice(None, None, max(len(rows) // 64, 1))
        widest = self.tree.query_ball_point(centres[some], reach[some], return_length=True).max()
        if widest * rows.size > MAX_TAPER_ENTRIES:
            raise ValueError(
                f"{setting} links each of {self.grid.size} cells to about {widest} others, past "
                f"the limit of {MAX_TAPER_ENTRIES:.0e} pairs. Make it smaller."
            )
        halos = self.tree.query_ball_point(centres, reach, return_sorted=True)
        lengths = np.array([len(halo) for halo in halos])
        real = np.arange(lengths.max()) < lengths[:, None]
        candidates = np.zeros(real.shape, dtype=np.int64)
        candidates[real] = np.concatenate(halos)
        return torch.from_numpy(candidates), torch.from_numpy(real)


def on_earth(latitude: np.ndarray, longitude: np.ndarray) -> np.ndarray:
    """Cartesian positions in km, ``(3, n)``."""
    lat, lon = np.radians(latitude.astype(float)), np.radians(longitude.astype(float))
    axes = [np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
    return EARTH_RADIUS_KM * np.stack(axes)


def _period(axis: np.ndarray) -> float:
    """The length of a periodic axis, which closes one mean spacing after its last label."""
    return float(np.ptp(axis)) * len(axis) / (len(axis) - 1)
