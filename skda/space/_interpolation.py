"""Interpolation weights from a grid to stations."""

from collections.abc import Mapping

import numpy as np

from skda.labels._array import Coordinate
from skda.labels._coordinates import (
    counterpart,
    find_labels,
    find_role,
    geographic_role,
    is_numeric,
)
from skda.space._geometry import Geometry, on_earth

_NEAREST = 4


def stencils(
    geometry: Geometry, coords: Mapping[str, Coordinate], n_stations: int, name: str
) -> tuple[np.ndarray, np.ndarray]:
    """Active cells and weights, each ``(stations, corners)``.

    Masked corners drop out. A station off the grid, or among masked cells only, has no weight.
    """
    grid = geometry.grid

    def position(key: str | None) -> np.ndarray | None:
        return None if key is None else np.broadcast_to(coords[key].values, (n_stations,))

    along = {dim: position(counterpart(dim, grid.coords, coords)) for dim in grid.dims}
    lat, lon = (position(find_role(role, coords)) for role in ("latitude", "longitude"))
    cells, weights = np.zeros((n_stations, 1), dtype=int), np.ones((n_stations, 1))
    handled: list[str] = []
    gridded = all(along[dim] is not None for dim in geometry.dims)
    if geometry.on_sphere and not gridded and lat is not None and lon is not None:
        (cells, weights), handled = _nearest(geometry, lat, lon), geometry.dims
    for axis, dim in enumerate(grid.dims):
        values = along[dim]
        if dim in handled or (values is None and grid.shape[axis] == 1):
            continue
        if values is None:
            raise ValueError(
                f"The stations of {name!r} have no position along {dim!r}. Give the data a "
                f"coordinate {dim!r}, or pass Stations(coords=...)."
            )
        is_longitude = geographic_role(dim, grid.coords) == "longitude"
        index, share = _bracket(grid.axis(dim), values, geometry.periods.get(dim), is_longitude)
        stride = int(np.prod(grid.shape[axis + 1 :]))
        cells = (cells[:, :, None] + stride * index[:, None]).reshape(n_stations, -1)
        weights = (weights[:, :, None] * share[:, None]).reshape(n_stations, -1)
    cells = grid.active_position(cells)
    weights = np.where(cells >= 0, weights, 0.0)
    total = weights.sum(1, keepdims=True)
    return cells.clip(min=0), weights / np.where(total > 0, total, 1.0)


def _bracket(
    labels: np.ndarray, values: np.ndarray, period: float | None, is_longitude: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The two neighbours of each value along one axis, and their shares."""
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


def _nearest(geometry: Geometry, lat: np.ndarray, lon: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Inverse-distance weights on a curvilinear or unstructured grid, as full-grid offsets."""
    grid = geometry.grid
    points = on_earth(lat, lon).T
    known = np.isfinite(points).all(1)
    places, first = geometry.places
    ranks = list(range(1, min(_NEAREST, places.n) + 1))
    distance, found = places.query(np.nan_to_num(points), ranks)
    spacing = places.query(places.data[found[:, 0]], ranks)[0].max(1)
    weights = 1 / np.maximum(distance, 1e-9) ** 2 * (known & (distance[:, 0] <= spacing))[:, None]
    cells = first[found] if grid.active is None else grid.active[first[found]]
    index = np.unravel_index(cells, grid.shape)
    spatial = [i * (dim in geometry.dims) for i, dim in zip(index, grid.dims, strict=True)]
    return np.ravel_multi_index(spatial, grid.shape), weights
