"""Where a sensor's outputs lie: stations' interpolation weights, and an operator's footprints."""

from collections.abc import Callable, Mapping

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from skda._random import make_generator, normal
from skda.data._arrays import Coordinate
from skda.data._coordinates import (
    counterpart,
    find_labels,
    geographic_names,
    geographic_role,
    in_degrees,
    is_depth,
    is_numeric,
    is_vertical,
    measured_like,
    planar_names,
)
from skda.data._grid import Grid
from skda.linalg._batch import BatchFunction
from skda.linalg._derivatives import pushforward
from skda.space._geometry import Geometry

_NEAREST = 4
_DEGREES = {"latitude": 90, "longitude": 720}
_N_PROBES = 16
# An output whose footprint has this share of the domain's radius has no meaningful place.
_WIDE = 0.5


def stencils(
    geometry: Geometry, coords: Mapping[str, Coordinate], n_stations: int, name: str
) -> tuple[np.ndarray, np.ndarray]:
    """Interpolation from the grid to stations: cells and weights, each ``(stations, corners)``.

    It is multilinear along the grid's axes, and by inverse distance on a curvilinear grid or a
    mesh. Masked corners drop out. A station off the grid, or among masked cells only, has no
    weight.
    """
    grid, own = geometry.grid, geometry.grid.own_coords

    def position(key: str, theirs: str) -> np.ndarray:
        """In the units of the grid's coordinate ``key``; in degrees if that is geographic."""
        if not (role := geographic_role(key, own) or geographic_role(theirs, coords)):
            values = measured_like(coords[theirs], key, own, f"the stations of {name!r}")
            return np.broadcast_to(values, (n_stations,))
        values = np.broadcast_to(in_degrees(theirs, coords), (n_stations,))
        # A fill value such as -999 would wrap around to a real place.
        return np.where(np.abs(values) <= _DEGREES[role], values, np.nan)

    along = {dim: _labels_along(dim, grid, coords) for dim in grid.dims}
    on_map = _map_names(geometry, coords)
    cells, weights = np.zeros((n_stations, 1), dtype=int), np.ones((n_stations, 1))
    handled: list[str] = []
    if on_map and not all(along[dim] for dim in geometry.dims):
        _require_one_map(grid, name)
        pairs = zip(geometry.map_names[0], on_map, strict=True)
        places = [(key, position(key, theirs)) for key, theirs in pairs]
        located = [
            values if geometry.on_sphere else geometry.in_distance_units(grid, key, values)
            for key, values in places
        ]
        (cells, weights), handled = _nearest(geometry, located), geometry.dims
    for axis, dim in enumerate(grid.dims):
        names = along[dim]
        if dim in handled or (names is None and grid.shape[axis] == 1):
            continue
        if names is None:
            wanted = geometry.map_names[0] if dim in geometry.dims else None
            raise ValueError(
                f"The stations of {name!r} have no position along {dim!r}. Give the data a "
                f"coordinate or column {' and '.join(map(repr, wanted or [dim]))}, or pass "
                "Stations(coords=...)."
            )
        labels = own[names[0]].values if names[0] in own else grid.axis(dim)
        values = position(*names)
        if role := geographic_role(names[0], own):
            labels = in_degrees(names[0], own)
        index, share = _bracket(labels, values, geometry.periods.get(dim), role == "longitude")
        stride = int(np.prod(grid.shape[axis + 1 :]))
        cells = (cells[:, :, None] + stride * index[:, None]).reshape(n_stations, -1)
        weights = (weights[:, :, None] * share[:, None]).reshape(n_stations, -1)
    cells = grid.active_position(cells)
    weights = np.where(cells >= 0, weights, 0.0)
    total = weights.sum(1, keepdims=True)
    return cells.clip(min=0), weights / np.where(total > 0, total, 1.0)


def _labels_along(dim: str, grid: Grid, coords: Mapping[str, Coordinate]) -> tuple[str, str] | None:
    """The grid's and the stations' names for a position along one of the grid's dimensions."""
    own = grid.own_coords
    others = [n for n, c in own.items() if c.dims == (dim,) and is_vertical(n, own)]
    pairs = [(key, counterpart(key, own, coords)) for key in (dim, *others)]
    # A height that says which way it grows is a depth with the other sign.
    signed = [n for n, c in coords.items() if "positive" in c.attrs and n not in own]
    pairs += [
        (key, theirs)
        for key in others
        for theirs in signed
        if "positive" in own[key].attrs and (is_depth(key, own) or is_depth(theirs, coords))
    ]
    return next(((key, theirs) for key, theirs in pairs if theirs), None)


def _require_one_map(grid: Grid, name: str) -> None:
    """Refuse a variable that could lie at several latitudes or longitudes of a staggered grid."""
    own = grid.own_coords
    for first in geographic_names(own):
        for other in (n for n in own if geographic_role(n, own) == geographic_role(first, own)):
            if own[other].dims == own[first].dims and not np.allclose(
                in_degrees(other, own), in_degrees(first, own), equal_nan=True
            ):
                raise ValueError(
                    f"The variable of {name!r} could lie at {first!r} or at {other!r}. Name "
                    "its own in its CF attribute 'coordinates', or drop the others."
                )


def _map_names(geometry: Geometry, coords: Mapping[str, Coordinate]) -> list[str]:
    """The stations' names for the two coordinates that map the grid, if they have both."""
    if geometry.on_sphere:
        return geographic_names(coords)
    own = geometry.map_names[0]
    return own if set(own) <= set(coords) else planar_names(coords)


def _bracket(
    labels: np.ndarray, values: np.ndarray, period: float | None, is_longitude: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The two neighbours of each value along one axis, and their shares, each ``(values, 2)``."""
    if not is_numeric(labels) or len(labels) == 1:
        found = find_labels(values, labels)[:, None]
        return found.clip(min=0), (found >= 0).astype(float)
    axis, values = labels.astype(float), values.astype(float)
    if is_longitude:
        axis = np.unwrap(axis, period=360)
    order = np.argsort(axis)
    axis = axis[order]
    if is_longitude and axis[0] + 360 - axis[-1] < 1.5 * np.diff(axis).max():
        period = 360.0
    if period is not None:
        values = axis[0] + (values - axis[0]) % period
        if axis[-1] < axis[0] + period:
            axis, order = np.append(axis, axis[0] + period), np.append(order, order[0])
    elif is_longitude:
        start = (axis[0] + axis[-1]) / 2 - 180
        values = start + (values - start) % 360
    upper = np.searchsorted(axis, values).clip(1, len(axis) - 1)
    share = (values - axis[upper - 1]) / (axis[upper] - axis[upper - 1])
    # An edge cell also covers the half spacing beyond its centre.
    inside = (share >= -0.5) & (share <= 1.5)
    shares = np.stack([1 - share, share], axis=1).clip(0, 1)
    return order[np.stack([upper - 1, upper], axis=1)], np.where(inside[:, None], shares, 0.0)


def _nearest(geometry: Geometry, coordinates: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The nearest cells, as offsets in the full grid, and their weights ``1 / distance^2``."""
    grid, places = geometry.grid, geometry.horizontal
    points = places.metric.positions(coordinates).T
    known = np.isfinite(points).all(1)
    distance, found = geometry.nearest(np.nan_to_num(points), _NEAREST)
    spacing = geometry.nearest(places.points[found[:, 0]], _NEAREST)[0].max(1)
    weights = 1 / np.maximum(distance, 1e-9) ** 2 * (known & (distance[:, 0] <= spacing))[:, None]
    return np.ravel_multi_index(
        np.unravel_index(found, places.tables[0].shape), grid.shape
    ), weights


@torch.no_grad()
def output_signature(operator: BatchFunction, states: Tensor) -> Tensor:
    """How each output varies over some states, scaled to tell a move from a new gain or offset."""
    outputs = operator(states)
    changes = (outputs[1:] - outputs[0]).abs()
    return (changes / changes.amax(0)).nan_to_num(0)


@torch.no_grad()
def locate_outputs(
    operator: BatchFunction,
    differentiable: bool,
    draw_states: Callable[[int, torch.Generator], Tensor],
    geometry: Geometry,
) -> Tensor:
    """The cell nearest to the centre of each output's footprint, or -1 if that is wide.

    For random u, E[(H u)(H (u * position))] / E[(H u)^2] is the position averaged with weights
    H^2. It is exact for an output that reads one cell, and never needs H itself.
    """
    device, places = geometry.like.device, geometry.horizontal
    generator = make_generator(0, "probe", device)
    x = draw_states(_N_PROBES, generator)
    # A variable with no place, such as a shared bias, says nothing of where an output lies.
    is_placed = x.new_tensor(~np.isnan(places.points[geometry.place]).any(1))
    direction = normal(x.shape, x, generator) * x.std(0) * is_placed

    def respond(tangent: Tensor) -> Tensor:
        if differentiable:
            return pushforward(operator, x, tangent).nan_to_num(0, 0, 0)
        step = 0.01  # of the spread: long enough for an output in single precision
        return (operator(x + step * tangent) - operator(x - step * tangent)).nan_to_num(0, 0, 0)

    plain = respond(direction)
    energy = plain.square().sum(0)

    def centroids(points: np.ndarray) -> tuple[np.ndarray, Tensor]:
        """The centroid of each output; and its extent, as a share of that of all the points."""
        middle = np.nanmean(points, 0)
        axes = x.new_tensor(np.nan_to_num(points - middle))
        radius = axes.square().sum(1).mean().sqrt().clamp(min=torch.finfo(x.dtype).tiny)
        weighted = torch.stack([respond(direction * axis / radius) for axis in axes.T])
        centroid = ((weighted * plain).sum(1) / energy).nan_to_num(0, 0, 0)
        extent = ((weighted - centroid[:, None] * plain).square().sum((0, 1)) / energy).sqrt()
        return (centroid.T * radius).cpu().numpy() + middle, extent

    found, extent = centroids(places.points[geometry.place])
    place = geometry.nearest(found)[1][:, 0]
    cells = np.flatnonzero(np.isin(geometry.place, place))
    # Within its column, an output takes the nearest cell by variable and level.
    points, wanted = geometry.place[cells, None].astype(float), place[:, None].astype(float)
    if (levels := geometry.levels()).size:
        points = np.hstack([points * (1 + levels.shape[1]), levels[cells]])
        wanted = np.hstack([wanted * (1 + levels.shape[1]), centroids(levels)[0]])
    nearest = cells[KDTree(points, balanced_tree=False).query(wanted)[1]]
    return torch.where(extent < _WIDE, torch.as_tensor(nearest, device=device), -1)
