"""Finding one set of labels in another, and telling what a coordinate measures.

Latitude, longitude, x, y and the vertical are told by their names or their CF attributes.
"""

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.spatial import KDTree

from skda.data._arrays import Coordinate
from skda.data._units import between, conversion, units_of

_GEOGRAPHIC = {
    "latitude": ({"lat", "latitude"}, {"degrees_north", "degree_north", "degrees_n"}),
    "longitude": ({"lon", "longitude"}, {"degrees_east", "degree_east", "degrees_e"}),
}
_WEST_OR_SOUTH = re.compile("deg(ree)?s?([ _]?(w|west|south)|[ _]s)")
_PLANAR = {"x": "(.*_)?x|x_.*|xc|easting", "y": "(.*_)?y|y_.*|yc|northing"}
_VERTICAL_NAMES = {"z", "lev", "level", "plev", "pressure", "height", "altitude"}
# CF's standard names of levels that are shares of the surface's pressure, or numbered from the top.
_FROM_THE_TOP = re.compile("(atmosphere_(hybrid_)?|hybrid_)sigma.*")
# Labels this close, as a share of the smallest spacing, differ only by rounding.
_LABEL_TOLERANCE = 0.01


def find_along(
    given: Coordinate, name: str, coords: Mapping[str, Coordinate], label: str
) -> np.ndarray:
    """The position of each label of ``given`` along the coordinate ``name``, or -1."""
    labels = np.atleast_1d(measured_like(given, name, coords, label))
    return find_labels(labels, coords[name].values, full_turn(name, coords))


def find_labels(labels: np.ndarray, among: np.ndarray, period: float | None = None) -> np.ndarray:
    """The position of each label in ``among``, or -1.

    Numbers match within a hundredth of the smallest spacing, and modulo any ``period``.
    """
    labels, among = comparable(labels, among), comparable(among, labels)
    if labels.shape == among.shape and (labels == among).all():
        return np.arange(len(among))
    if not (is_numeric(labels) and is_numeric(among)):
        index = pd.Index(among)
        return index.get_indexer(pd.Index(labels)) if index.is_unique else np.full(len(labels), -1)
    if period is None and labels.dtype.kind == among.dtype.kind == "i":  # too long for a float
        labels, among = labels.astype(np.int64) - among[0], among.astype(np.int64) - among[0]
    labels, among = labels.astype(float), among.astype(float)
    order = np.argsort(among)
    axis = among[order]
    spacing = np.diff(axis).min() if len(axis) > 1 else 1e-4 * max(abs(axis[0]), 1e-30)
    tolerance = _LABEL_TOLERANCE * spacing
    if period is not None:
        start = axis[0] - tolerance
        labels = start + (labels - start) % period
    nearest = np.searchsorted(axis, labels - tolerance).clip(max=len(axis) - 1)
    return np.where(np.abs(axis[nearest] - labels) <= tolerance, order[nearest], -1)


def find_cells(
    cells: Sequence[Coordinate],
    among: Sequence[Coordinate],
    dims: Sequence[str],
    periods: list[float | None],
) -> tuple[np.ndarray, tuple[int, ...]]:
    """Find the cells of one mesh in another, by coordinates that are not labels of a dimension.

    ``cells`` and ``among`` hold the same coordinates, which together span ``dims``. Returns each
    cell's flat index in ``among``, or -1, laid out along ``dims``; and the shape of ``among``.
    """

    def columns(coords: Sequence[Coordinate]) -> tuple[list[np.ndarray], tuple[int, ...]]:
        known = {d: n for c in coords for d, n in zip(c.dims, c.values.shape, strict=True)}
        sizes = {dim: known[dim] for dim in dims}
        spread = (xr.Variable(c.dims, c.values).set_dims(sizes).transpose(*dims) for c in coords)
        return [own.values.ravel() for own in spread], tuple(sizes.values())

    (wanted, shape), (offered, other_shape) = columns(cells), columns(among)
    return _find_rows(wanted, offered, periods).reshape(shape), other_shape


def _find_rows(
    columns: list[np.ndarray], among: list[np.ndarray], periods: list[float | None]
) -> np.ndarray:
    """The position of each row of labels in ``among``, or -1.

    Text, if any, decides alone. Numbers match the nearest point, within a hundredth of its distance
    to the next; one with a period lies on a circle.
    """
    pairs = list(zip(columns, among, strict=True))
    if all(
        a.shape == b.shape and np.array_equal(a, b, equal_nan=is_numeric(a) and is_numeric(b))
        for a, b in pairs
    ):
        return np.arange(len(among[0]))
    text = [
        (a, b) for a, b in pairs if not (is_numeric(a) and is_numeric(b)) and pd.Index(b).is_unique
    ]
    if text:
        return find_labels(*text[0])

    def embed(arrays: list[np.ndarray]) -> np.ndarray:
        axes = [np.zeros(len(arrays[0]))]
        for values, period in zip(arrays, periods, strict=True):
            if is_numeric(values):
                radius = (period or 1) / (2 * np.pi)
                circle = (radius * f(values.astype(float) / radius) for f in (np.cos, np.sin))
                axes += circle if period else [values]
        return np.nan_to_num(np.stack(axes, 1))

    tree = KDTree(embed(among))
    distance, nearest = tree.query(embed(columns))
    spacing = tree.query(tree.data[nearest], 2)[0][:, 1]
    return np.where(distance <= _LABEL_TOLERANCE * spacing, nearest, -1)


def measured_like(
    given: Coordinate, name: str, coords: Mapping[str, Coordinate], label: str
) -> np.ndarray:
    """The values of ``given`` in the units and the direction of the coordinate ``name``."""
    own = coords.get(name)
    if own is None or not (given.attrs and is_numeric(given.values) and is_numeric(own.values)):
        return given.values
    if geographic_role(name, coords):
        factor = _degrees_in(given) / _degrees_in(own) if units_of(given.attrs) else 1
        return given.values if factor == 1 else given.values.astype(float) * factor
    values = conversion(f"The coordinate {name!r} of {label}", given.attrs, own.attrs)(given.values)
    directions = {str(coord.attrs.get("positive")).lower() for coord in (given, own)}
    return -values.astype(float) if directions == {"up", "down"} else values


def comparable(labels: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Write labels as the ``other`` ones are: the header of a CSV file holds numbers as text."""
    if labels.dtype.kind == "S" or (labels.size and isinstance(labels.flat[0], bytes)):
        labels = np.char.decode(labels.astype(bytes), "utf-8")
    if labels.dtype.kind in "OUT" and is_numeric(other):
        with suppress(ValueError, TypeError):
            return np.asarray(pd.to_numeric(labels.astype(object)))
    return labels


def is_numeric(values: np.ndarray) -> bool:
    return values.dtype.kind in "iuf"


def counterpart(
    name: str, own: Mapping[str, Coordinate], other: Mapping[str, Coordinate]
) -> str | None:
    """The coordinate of ``other`` that means what ``name`` means in ``own``."""
    if name in other:
        return name
    if role := geographic_role(name, own):
        return _find_role(role, other)
    depths = (key for key in other if key not in own and is_depth(key, other))
    return next(depths, None) if is_depth(name, own) else None


def own_coordinates(
    coords: Mapping[str, Coordinate], attrs: Mapping[str, Any]
) -> Mapping[str, Coordinate]:
    """The coordinates that place a variable. On a staggered grid, CF ``coordinates`` decides."""
    named = [name for name in str(attrs.get("coordinates", "")).split() if name in coords]
    if not named:
        return coords

    def role(name: str) -> str | None:
        planar = (axis for axis in _PLANAR if _is_planar(name, coords, axis))
        return geographic_role(name, coords) or (
            "depth" if is_depth(name, coords) else next(planar, None)
        )

    taken = set(map(role, named)) - {None}
    return {
        name: coord
        for name, coord in coords.items()
        if name in named or coord.dims == (name,) or role(name) not in taken
    }


def geographic_role(name: str, coords: Mapping[str, Coordinate]) -> str | None:
    """Tell latitude and longitude by their name or CF attributes."""
    if name not in coords:
        return None
    attrs = coords[name].attrs
    for role, (names, units) in _GEOGRAPHIC.items():
        by_units = str(attrs.get("units", "")).lower() in units
        if name.lower() in names or by_units or attrs.get("standard_name") == role:
            return role if is_numeric(coords[name].values) else None
    return None


def _find_role(role: str, coords: Mapping[str, Coordinate]) -> str | None:
    return next((name for name in coords if geographic_role(name, coords) == role), None)


def geographic_names(coords: Mapping[str, Coordinate]) -> list[str]:
    """The names of latitude and longitude, or nothing unless both are there."""
    names = [_find_role(role, coords) for role in _GEOGRAPHIC]
    return [name for name in names if name] if all(names) else []


def planar_names(coords: Mapping[str, Coordinate]) -> list[str]:
    """The names of x and y, or nothing unless both are there."""
    names = [next((n for n in coords if _is_planar(n, coords, axis)), None) for axis in _PLANAR]
    return [name for name in names if name] if all(names) else []


def _is_planar(name: str, coords: Mapping[str, Coordinate], axis: str) -> bool:
    attrs = coords[name].attrs
    by_standard = attrs.get("standard_name") == f"projection_{axis}_coordinate"
    by_name = re.fullmatch(_PLANAR[axis], name.lower()) is not None
    is_named = by_name or by_standard or attrs.get("axis") == axis.upper()
    return is_named and is_numeric(coords[name].values)


def in_degrees(name: str, coords: Mapping[str, Coordinate]) -> np.ndarray:
    """A latitude or a longitude in degrees north or east, which it is unless its units differ."""
    values, factor = coords[name].values, _degrees_in(coords[name])
    return values if factor == 1 else values.astype(float) * factor


def _degrees_in(coord: Coordinate) -> float:
    """The degrees north or east in one unit of a coordinate."""
    is_backward = _WEST_OR_SOUTH.fullmatch(units_of(coord.attrs).lower())
    return 180 / np.pi if _is_radians(coord) else -1 if is_backward else 1


def _is_radians(coord: Coordinate) -> bool:
    return units_of(coord.attrs).lower().startswith("rad")


def full_turn(name: str, coords: Mapping[str, Coordinate]) -> float | None:
    """The period of a longitude, in its own units; None for any other coordinate."""
    if geographic_role(name, coords) != "longitude":
        return None
    return 2 * np.pi if _is_radians(coords[name]) else 360.0


def is_place_name(name: str, attrs: Mapping[str, Any]) -> bool:
    """Whether it is a latitude, a longitude or a depth."""
    alone = {name: Coordinate((), np.zeros(0), attrs)}
    return geographic_role(name, alone) is not None or is_depth(name, alone)


def is_depth(name: str, coords: Mapping[str, Coordinate]) -> bool:
    attrs = coords[name].attrs if name in coords else {}
    return name.lower().startswith("depth") or attrs.get("standard_name") == "depth"


def is_vertical(name: str, coords: Mapping[str, Coordinate]) -> bool:
    attrs = coords[name].attrs if name in coords else {}
    by_attributes = "positive" in attrs or attrs.get("axis") == "Z"
    by_name = is_depth(name, coords) or name.lower() in _VERTICAL_NAMES
    return by_attributes or by_name or _counts_from_the_top(name, attrs)


def grows_downward(name: str, coords: Mapping[str, Coordinate]) -> bool:
    """Whether a coordinate grows downward, as depth and pressure do unless they say otherwise."""
    attrs = coords[name].attrs if name in coords else {}
    if "positive" in attrs:
        return str(attrs["positive"]).lower() == "down"
    if is_depth(name, coords):  # some count it from zero to below
        values = coords[name].values if name in coords else np.zeros(0)
        return not (is_numeric(values) and values.sum() < 0)
    return is_vertical(name, coords) and (
        _counts_from_the_top(name, attrs) or _measures(attrs, "Pa")
    )


def _counts_from_the_top(name: str, attrs: Mapping[str, Any]) -> bool:
    """Whether its name or its standard name is that of a pressure or a sigma level in the air."""
    standard = str(attrs.get("standard_name"))
    by_standard = standard == "air_pressure" or _FROM_THE_TOP.fullmatch(standard) is not None
    # So MERRA-2 and ERA5 name their numbered levels.
    numbering = attrs.get("long_name") if "positive" not in attrs else None
    is_numbered = standard == "model_layers" or numbering == "model_level_number"
    return by_standard or is_numbered or name.lower() in ("plev", "pressure")


def _measures(attrs: Mapping[str, Any], units: str) -> bool:
    """Whether the declared units can be converted to ``units``."""
    return bool(units_of(attrs)) and between(units_of(attrs), units) is not None


def surface_of(name: str, coords: Mapping[str, Coordinate], values: np.ndarray) -> float:
    """The value of a vertical coordinate that is nearest to the Earth's surface.

    Heights, depths and all levels in the sea count from it. Levels in the air that grow downward
    end at it.
    """
    attrs = coords[name].attrs if name in coords else {}
    standard = str(attrs.get("standard_name"))
    in_sea = standard.startswith(("ocean", "sea_water", "soil")) or is_depth(name, coords)
    in_sea |= units_of(attrs).lower().startswith(("dbar", "decibar"))
    in_air = _counts_from_the_top(name, attrs) or _measures(attrs, "Pa")
    if not in_air and grows_downward(name, coords) and not _measures(attrs, "m"):
        is_share = name.lower() != "z" and np.nanmax(values) <= 1
        in_air = is_share or standard.startswith(("atmosphere", "model_level_number"))
    nearest = np.nanargmax if in_air and not in_sea else np.nanargmin
    return float(values.flat[nearest(np.abs(values))])
