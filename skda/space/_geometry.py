"""Where the cells of a state lie, and the distances between them: flat, wrapped or on the Earth."""

import math
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from skda.data._arrays import Coordinate, as_labelled, magnitude_of
from skda.data._coordinates import (
    counterpart,
    full_turn,
    geographic_names,
    in_degrees,
    is_numeric,
    is_vertical,
    measured_like,
    planar_names,
    surface_of,
)
from skda.data._grid import Grid
from skda.data._units import between, conversion, units_of
from skda.data._variables import by_part

EARTH_RADIUS_KM = 6371.0
# Told apart along an axis. It is irrational, so that no regular grid lies where rounding decides.
_N_POSITIONS = 1e9 * math.pi
# Staggered grids name one direction in several ways: x and x_u, or XC and XG.
_DIRECTION = re.compile(r"([xyz])(?:_.*|[a-z])?")


@dataclass(frozen=True)
class Metric:
    """A distance between positions, which have one entry for each of ``periods``.

    A period is zero where an axis does not wrap. On the sphere, positions are Cartesian and in km.
    NaN stands for everywhere.
    """

    periods: tuple[float, ...]
    on_sphere: bool = False

    def distance(self, first: Tensor, second: Tensor, reach: float = 0.0) -> Tensor:
        """The Euclidean or great-circle distance between broadcast positions, ``(axes, ...)``.

        A taper whose ``reach`` passes half a period P is no valid correlation of the distance d
        along the circle, so such an axis is measured by its chord, ``P / pi sin(pi d / P)``.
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
        """Coordinates as positions, ``(axes, ...)``; on the sphere, latitude and longitude."""
        spread = np.broadcast_arrays(*coordinates)
        return _on_earth(*spread) if self.on_sphere else np.stack(spread).astype(float, copy=False)

    def flat(self, positions: np.ndarray) -> np.ndarray:
        """Positions as rows of a flat space, periodic axes as circles. No distance grows."""
        axes: list[np.ndarray] = []
        for position, period in zip(positions, self.periods, strict=True):
            ring = period / (2 * math.pi)
            bent = (ring * turn(position / ring) for turn in (np.cos, np.sin))
            axes += bent if period else [position]
        return np.stack(axes, axis=1)


@dataclass(frozen=True, eq=False)
class Places:
    """The distinct positions of a state along some of its coordinates, whatever its masks.

    Attributes
    ----------
    axes
        For each variable, its coordinates, with an axis of length one where they do not vary. On
        the sphere they are latitude and longitude.
    merges
        Whether equal positions are one place, as those of a depth over several dimensions are.
    """

    metric: Metric
    axes: Sequence[Sequence[np.ndarray]]
    merges: bool = False

    @property
    def positions(self) -> np.ndarray:
        """The position of each place, ``(axes, places)``."""
        return self._listed[0]

    @property
    def tables(self) -> list[np.ndarray]:
        """For each variable, its cells' places, with an axis of length one where those repeat."""
        return self._listed[1]

    @cached_property
    def _listed(self) -> tuple[np.ndarray, list[np.ndarray]]:
        """``positions`` and ``tables``. Variables with equal coordinates share their places."""
        found, tables, start = list[tuple[np.ndarray, int]](), [], 0
        for axes in self.axes:
            aligned = self.metric.positions(axes)
            positions = aligned.reshape(len(aligned), -1)
            same = (at for old, at in found if np.array_equal(old, positions, equal_nan=True))
            if (offset := next(same, None)) is None:
                found.append((positions, offset := start))
                start += positions.shape[1]
            tables.append(np.arange(offset, offset + positions.shape[1]).reshape(aligned.shape[1:]))
        positions = np.concatenate([old for old, _ in found], 1)
        if not self.merges:
            return positions, tables
        distinct, index = np.unique(positions[0], return_inverse=True)
        return distinct[None], [index[table] for table in tables]

    def __len__(self) -> int:
        return self.positions.shape[1]

    def of_cells(self, grid: Grid) -> np.ndarray:
        """The place of each active cell."""
        found = [part.at_cells(table) for part, table in zip(grid.parts, self.tables, strict=True)]
        lost = np.isnan(self.positions).any(0)
        for table, own in zip(self.tables, found, strict=True):
            if table.size > 1 and lost.any() and lost[own].any():
                raise ValueError(
                    "The state has cells with NaN coordinates. Fill them in, or mask them."
                )
        return found[0] if len(found) == 1 else np.concatenate(found)

    def window(self, variable: int, slices: Sequence[slice]) -> "Places":
        """The places of a block of one variable."""
        return replace(self, axes=[[within(axis, slices) for axis in self.axes[variable]]])

    @cached_property
    def points(self) -> np.ndarray:
        """The places in the metric's flat space, ``(places, axes)``, for a k-d tree."""
        return self.metric.flat(self.positions)

    @cached_property
    def nearest(self) -> "Nearest":
        """A search among all the places."""
        return Nearest(self, np.arange(len(self)))


class Nearest:
    """Finds the nearest of some places. Those with no position are left out."""

    def __init__(self, places: Places, among: np.ndarray) -> None:
        among = among[np.isfinite(places.points[among]).all(1)]
        # Ties, and samples of the places, must not follow the order in which a grid is stored.
        self.among = among[position_order(places.positions[:, among])]
        self.tree = KDTree(places.points[self.among], balanced_tree=False)

    def __call__(self, points: np.ndarray, count: int = 1) -> tuple[np.ndarray, np.ndarray]:
        """Distances and places, each ``(points, count)``, or fewer if there are not so many."""
        distance, found = self.tree.query(points, range(1, min(count, self.tree.n) + 1))
        return distance, self.among[found]


class Geometry:
    """Where the cells of a state lie.

    With latitude and longitude, distance is in km along the Earth's surface. With coordinates x and
    y over other dimensions, as a mesh has, it is in that plane. Other dimensions then add none.
    Otherwise it is Euclidean over the dimensions whose labels are numbers: of several variables,
    over those that they share.

    ``apart`` names coordinates that are left out of this ``horizontal`` distance. Each has its own
    places in ``separate``.
    """

    def __init__(
        self,
        grid: Grid,
        periodic: bool | str | Sequence[str],
        like: Tensor,
        apart: Collection[str] = (),
    ) -> None:
        self.grid, self.like, self._periodic = grid, like, periodic
        self.map_names = [geographic_names(part.own_coords) for part in grid.parts]
        self.on_sphere = any(self.map_names)
        if not (self.on_sphere or periodic):
            self.map_names = [_mesh_names(part) for part in grid.parts]
        self.is_mapped = any(self.map_names)
        self._apart = {name: [self._own_name(part, name) for part in grid.parts] for name in apart}
        taken = {name for names in self._apart.values() for name in names}
        self._dims = [
            _spatial_dims(part, names, self.is_mapped, taken)
            for part, names in zip(grid.parts, self.map_names, strict=True)
        ]
        self.dims = list(dict.fromkeys(dim for dims in self._dims for dim in dims))
        self.periods = {
            dim: _period(part.axis(dim))
            for dim in self._wrapped(periodic, taken)
            for part in grid.parts
            if dim in part.dims and len(part.axis(dim)) > 1
        }
        self.separate = {name: self._places_along(name, own) for name, own in self._apart.items()}

    def without(self, names: Collection[str]) -> "Geometry":
        """The geometry with these coordinates ``apart``."""
        return Geometry(self.grid, self._periodic, self.like, names) if names else self

    @property
    def is_declared(self) -> bool:
        """Whether labels or ``periodic`` say where the cells lie, and not a bare index."""
        pairs = zip(self.grid.parts, self._dims, strict=True)
        has_labels = any(part.labelled and set(dims) & set(part.coords) for part, dims in pairs)
        return bool(self.is_mapped or self.periods or self.separate or has_labels)

    def of_part(self, part: Grid) -> "Geometry":
        """The geometry of one variable alone."""
        if part is self.grid:
            return self
        return Geometry(part, [dim for dim in self.periods if dim in part.dims], self.like)

    def _wrapped(self, periodic: bool | str | Sequence[str], taken: set[Any]) -> list[str]:
        """The dimensions that ``periodic`` names."""
        spatial = [*self.dims, *(dim for dim in self.grid.all_dims if dim in taken)]
        if isinstance(periodic, bool | np.bool_):
            names = spatial if periodic else []
        else:
            names = [periodic] if isinstance(periodic, str) else list(periodic)
        for name in set(names).difference(spatial):
            raise ValueError(
                f"periodic names {name!r}, but the state's spatial dimensions are {self.dims}."
            )
        return [] if self.on_sphere else names  # the sphere wraps by itself

    @cached_property
    def horizontal(self) -> Places:
        """The places along the coordinates that make up the main distance."""
        parts = self.grid.parts
        if self.is_mapped:
            # If one of the two has a radius of its own, all cells lie at one place.
            found = [
                [self._along(part, name) for name in names]
                if names and self.dims
                else _nowhere(part, 2, np.nan if self.dims else 0.0)
                for part, names in zip(parts, self.map_names, strict=True)
            ]
            return Places(Metric((0.0,) * (2 + self.on_sphere), self.on_sphere), found)
        by_direction = [
            {self._direction(part, dim): dim for dim in dims}
            for part, dims in zip(parts, self._dims, strict=True)
        ]
        directions = _shared_directions(by_direction, parts)
        periods = [
            max(
                self.periods.get(own[direction], 0.0) * self._scale(part, own[direction])
                for part, own in zip(parts, by_direction, strict=True)
                if direction in own
            )
            for direction in directions
        ]
        found = [
            [self._along(part, own[d]) for d in directions]
            if directions and set(directions) <= set(own)
            else _nowhere(part, len(directions) or 1, np.nan if directions else 0.0)
            for part, own in zip(parts, by_direction, strict=True)
        ]
        return Places(Metric(tuple(periods) or (0.0,)), found)

    def _along(self, part: Grid, name: str) -> np.ndarray:
        return _along(part, name, self.in_distance_units(part, name, _labels(part, name)))

    def in_distance_units(self, part: Grid, name: str, values: np.ndarray) -> np.ndarray:
        """Values of a coordinate as ``horizontal`` takes them: degrees, or one common length."""
        if self.on_sphere:
            return in_degrees(name, {name: part.coords[name]._replace(values=values)})
        return values * self._scale(part, name)

    def distances(self, value: Any, name: str) -> list[Any]:
        """Lengths, which may declare their units, in those of the horizontal distance."""
        values, attrs = magnitude_of(as_labelled(value))
        found = (conversion(name, attrs, {"units": units}, 1).factor for units in self._all_units)
        factor = min(found, default=1)
        return [own if factor == 1 else own * factor for own in np.ravel(values).tolist()]

    @property
    def _all_units(self) -> set[str]:
        """The units that the coordinates of the distance have."""
        if self.on_sphere:
            return {"km"}
        pairs = zip(self.grid.parts, self.map_names if self.is_mapped else self._dims, strict=True)
        return {_units(part, key) for part, keys in pairs for key in keys} - {""}

    def _scale(self, part: Grid, name: str) -> float:
        """The factor from a coordinate's units to the largest that the distance's have."""
        found = (between(units, own) for own in self._all_units if (units := _units(part, name)))
        return min((own.factor for own in found if own), default=1.0)

    def _direction(self, part: Grid, dim: str) -> str:
        """The name that a dimension shares with its staggered twins, such as x for x_u."""

        def guess(dim: str) -> str:
            attrs = part.coords[dim].attrs if dim in part.coords else {}
            named = _DIRECTION.fullmatch(dim.lower())
            return str(attrs.get("axis", named[1] if named else dim)).lower()

        is_alone = [guess(other) for other in part.dims].count(guess(dim)) == 1
        return guess(dim) if is_alone else dim

    def _own_name(self, part: Grid, name: str) -> str | None:
        """What a variable calls a coordinate, if it has it."""
        known = {key: c for other in self.grid.parts for key, c in other.coords.items()}
        if name in part.dims or name in part.own_coords:
            return name
        alike = counterpart(
            name, {name: known.get(name, Coordinate((), np.zeros(0), {}))}, part.own_coords
        )
        alike = alike or (name if name in part.coords else None)
        return alike or next((d for d in part.dims if self._direction(part, d) == name), None)

    def _places_along(self, name: str, own: list[str | None]) -> Places:
        """The places along a coordinate, which each variable has under its ``own`` name.

        A variable that lacks a vertical coordinate lies at the surface; any other, all along.
        """
        given = [(part, key) for part, key in zip(self.grid.parts, own, strict=True) if key]
        if not given or not all(is_numeric(_labels(part, key)) for part, key in given):
            names = [
                n
                for p in self.grid.parts
                for n in (*p.dims, *p.coords)
                if is_numeric(_labels(p, n))
            ]
            raise ValueError(
                f"localization_radius names {name!r}, which is no numeric dimension or coordinate "
                f"of the state. Use 'horizontal', or any of {list(dict.fromkeys(names))}."
            )
        first, own_key = next((pair for pair in given if pair[1] == name), given[0])
        elsewhere = np.nan
        if is_vertical(own_key, first.coords):
            elsewhere = surface_of(own_key, first.coords, _labels(first, own_key))
        turn = full_turn(own_key, first.coords)

        def along(part: Grid, key: str | None) -> np.ndarray:
            if key is None:
                return _nowhere(part, 1, elsewhere)[0]
            coord = part.coords.get(key) or Coordinate((key,), part.axis(key), {})
            values = measured_like(coord, own_key, first.coords, "another variable")
            return _along(part, key, values % turn if turn else values)

        found = [[along(part, key)] for part, key in zip(self.grid.parts, own, strict=True)]
        return Places(Metric((turn or self.periods.get(own_key, 0.0),)), found, True)

    @cached_property
    def place(self) -> np.ndarray:
        """Each active cell's place among the ``horizontal`` ones."""
        return self.horizontal.of_cells(self.grid)

    @cached_property
    def layer(self) -> np.ndarray:
        """A number for each active cell's variable and level, which tells a place's cells apart."""
        found, start = [], 0
        for part, table in zip(self.grid.parts, self.horizontal.tables, strict=True):
            shape = [n if m == 1 else 1 for n, m in zip(part.shape, table.shape, strict=True)]
            found.append(part.at_cells(start + np.arange(math.prod(shape)).reshape(shape)))
            start += math.prod(shape)
        return np.concatenate(found)

    def levels(self) -> np.ndarray:
        """What tells the cells of a column apart, ``(cells, k)``, each scaled from zero to one."""
        parts, tables = self.grid.parts, self.horizontal.tables
        names = [
            dim
            for part, table in zip(parts, tables, strict=True)
            for dim, n, m in zip(part.dims, part.shape, table.shape, strict=True)
            if n > m
        ]

        def along(part: Grid, dim: str) -> np.ndarray:
            if dim not in part.dims:
                return np.zeros(part.size)
            return part.per_cell((dim,), np.linspace(0, 1, len(part.axis(dim))))

        axes = [
            np.concatenate([along(part, dim) for part in parts]) for dim in dict.fromkeys(names)
        ]
        if len(parts) > 1:
            axes.append(np.repeat(np.linspace(0, 1, len(parts)), [part.size for part in parts]))
        return np.stack(axes, 1) if axes else np.empty((self.grid.size, 0))

    @cached_property
    def nearest(self) -> Nearest:
        """A search among the places that have an active cell."""
        if self.grid.active is None:
            return self.horizontal.nearest
        return Nearest(self.horizontal, np.flatnonzero(np.bincount(self.place)))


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


def at_cells(grid: Grid, tables: Sequence[np.ndarray], cells: np.ndarray | None) -> np.ndarray:
    """Read each variable's table at all active cells, or at some that are given in order."""
    if cells is None:
        return np.concatenate([p.at_cells(t) for p, t in zip(grid.parts, tables, strict=True)])
    parts = zip(grid.parts, tables, by_part(grid, grid.full_position(cells)), strict=True)
    return np.concatenate([np.broadcast_to(t, part.shape).flat[own] for part, t, own in parts])


def within(aligned: Any, slices: Sequence[slice]) -> Any:
    """A block of values that have an axis of length one where they do not vary."""
    pairs = zip(slices, aligned.shape, strict=True)
    return aligned[(*(part if n > 1 else slice(None) for part, n in pairs), ...)]


def _on_earth(latitude: np.ndarray, longitude: np.ndarray) -> np.ndarray:
    lat, lon = np.radians(latitude.astype(float)), np.radians(longitude.astype(float) % 360)
    axes = [np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
    return EARTH_RADIUS_KM * np.stack(axes)


def _mesh_names(part: Grid) -> list[str]:
    return planar_names({n: c for n, c in part.own_coords.items() if n not in part.dims})


def _spatial_dims(part: Grid, map_names: list[str], is_mapped: bool, taken: set[Any]) -> list[str]:
    """The dimensions of a variable along which the horizontal position changes."""
    if not is_mapped:
        return [dim for dim in part.dims if is_numeric(part.axis(dim)) and dim not in taken]
    if taken.intersection(map_names):
        return []
    return [dim for dim in part.dims if any(dim in part.coords[name].dims for name in map_names)]


def _shared_directions(by_direction: list[dict[str, str]], parts: list[Grid]) -> list[str]:
    """The directions of the largest variable that all others have, if they have any horizontal."""
    part, largest = max(zip(parts, by_direction, strict=True), key=lambda p: math.prod(p[0].shape))
    level = {name for name, dim in largest.items() if not is_vertical(dim, part.coords)}
    others = [own for own in by_direction if (level or set(largest)).intersection(own)]
    return sorted((name for name in largest if all(name in own for own in others)), reverse=True)


def _labels(part: Grid, name: str) -> np.ndarray:
    return part.coords[name].values if name in part.coords else part.axis(name)


def _units(part: Grid, name: str) -> str:
    return units_of(part.coords[name].attrs) if name in part.coords else ""


def _along(part: Grid, name: str, values: np.ndarray) -> np.ndarray:
    dims = part.coords[name].dims if name in part.coords else (name,)
    return part.aligned(dims, values.astype(float))


def _nowhere(part: Grid, n_axes: int, value: float) -> list[np.ndarray]:
    """One position for all cells."""
    return [np.full([1] * len(part.dims), value)] * n_axes


def _period(axis: np.ndarray) -> float:
    """The length of a periodic axis, which closes one mean spacing after its last label."""
    return float(np.ptp(axis)) * len(axis) / (len(axis) - 1)
