"""The labels of a state or of a sensor's output, and matching data to them.

Labelled data is matched by label, in any order, and bare data by position: see ``Grid.match``.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import torch
import xarray as xr
from torch import Tensor

from skda.data._arrays import COUNTED, UNNAMED, Coordinate, LabelledArray
from skda.data._coordinates import (
    counterpart,
    find_along,
    find_cells,
    full_turn,
    is_numeric,
    measured_like,
    own_coordinates,
)

_RESERVED = ("time", "member", "sample", "parameter")


@dataclass(frozen=True, eq=False)
class Grid:
    """Dimensions, coordinates and mask. Tensors hold only the active cells, flattened."""

    dims: tuple[str, ...]
    shape: tuple[int, ...]
    coords: Mapping[str, Coordinate] = field(default_factory=dict)
    attrs: Mapping[str, Any] = field(default_factory=dict)
    labelled: bool = True
    active: np.ndarray | None = None

    @classmethod
    def numbered(cls, shape: tuple[int, ...], stem: str = "component") -> "Grid":
        """Make up labels for a bare array."""
        dims = (stem,) if len(shape) == 1 else tuple(f"{stem}_{k}" for k in range(len(shape)))
        coords = {d: Coordinate((d,), np.arange(n), {}) for d, n in zip(dims, shape, strict=True)}
        return cls(dims, shape, coords, labelled=False)

    @classmethod
    def like(cls, source: LabelledArray) -> "Grid":
        """The grid on which one row of ``source`` lies."""
        if source.dims is None:
            return replace(cls.numbered(source.shape), attrs=dict(source.attrs))
        for dim, usual in zip(source.dims, cls.numbered(source.shape).dims, strict=True):
            source = source.renamed(dim, usual) if dim.startswith(UNNAMED) else source
        assert source.dims is not None
        for dim in set(source.dims).intersection(_RESERVED):
            raise ValueError(
                f"{source.name} has a dimension {dim!r}, a name that results need for themselves. "
                f"Select one entry with .isel({dim}=0), or rename it."
            )
        coords = {
            name: coord._replace(values=coord.values.copy())
            for name, coord in source.coords.items()
            if coord.dims and set(coord.dims) <= set(source.dims)
        }
        return cls(source.dims, source.shape, coords, dict(source.attrs))

    def masked(self, keep: np.ndarray) -> "Grid":
        return self if keep.all() else replace(self, active=np.flatnonzero(keep))

    @property
    def size(self) -> int:
        """The number of active cells."""
        return math.prod(self.shape) if self.active is None else len(self.active)

    @property
    def variables(self) -> Mapping[str, "Grid"]:
        """The named variables that its cells run through; none for a single array."""
        return {}

    @property
    def parts(self) -> list["Grid"]:
        """The grid of each variable, or else itself."""
        return list(self.variables.values()) or [self]

    @property
    def all_dims(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(dim for part in self.parts for dim in part.dims))

    @property
    def own_coords(self) -> Mapping[str, Coordinate]:
        """The coordinates that say where its cells lie."""
        return own_coordinates(self.coords, self.attrs)

    def axis(self, dim: str) -> np.ndarray:
        """The labels along a dimension; positions where it has none."""
        if dim in self.coords:
            return self.coords[dim].values
        return np.arange(self.shape[self.dims.index(dim)])

    def per_cell(self, dims: tuple[str, ...], values: np.ndarray) -> np.ndarray:
        """Spread values given along some of the dimensions over the active cells."""
        return self.at_cells(self.aligned(dims, values))

    def aligned(self, dims: tuple[str, ...], values: np.ndarray) -> np.ndarray:
        """Give values along some of the dimensions an axis of length one for each other."""
        return xr.Variable(dims, values).set_dims(self.dims).transpose(*self.dims).values

    def at_cells(self, aligned: np.ndarray) -> np.ndarray:
        """Broadcast ``aligned`` values to the active cells, ``(size,)``."""
        full = np.broadcast_to(aligned, self.shape)
        return full.ravel() if self.active is None else full.flat[self.active]

    def with_active(self, cells: np.ndarray) -> "Grid":
        """Mask all but these cells, given in order as indices into the full grid."""
        return replace(self, active=None if len(cells) == math.prod(self.shape) else cells)

    def full_position(self, cells: np.ndarray) -> np.ndarray:
        """Turn indices of active cells into indices into the full grid."""
        return cells if self.active is None else self.active[cells]

    def active_position(self, cells: np.ndarray) -> np.ndarray:
        """Turn indices into the full grid into indices of active cells, -1 where masked."""
        if self.active is None or not len(self.active):
            return cells if self.active is None else np.full_like(cells, -1)
        position = np.searchsorted(self.active, cells).clip(max=len(self.active) - 1)
        return np.where(self.active[position] == cells, position, -1)

    def unflatten(self, x: Tensor) -> Tensor:
        """``(..., size)`` to ``(..., *shape)``. Masked cells are zero: NaN would spoil stencils."""
        if self.active is not None:
            full = x.new_zeros(*x.shape[:-1], math.prod(self.shape))
            x = full.index_copy(-1, torch.as_tensor(self.active, device=x.device), x)
        return x if len(self.shape) == 1 else x.reshape((*x.shape[:-1], *self.shape))

    def flatten(self, x: Tensor, n_leading: int = 1) -> Tensor:
        """``(..., *shape)`` to ``(..., size)``, after ``n_leading`` axes."""
        x = x if x.ndim == n_leading + 1 else x.reshape(*x.shape[:n_leading], -1)
        return x if self.active is None else x[..., torch.as_tensor(self.active, device=x.device)]

    def label(self, values: np.ndarray, leading: tuple[str, ...] = ()) -> xr.DataArray:
        """Label values ``(*leading, size)`` as a DataArray, with NaN where masked."""
        batch = values.shape[:-1]
        if self.active is not None:
            full = np.full((*batch, math.prod(self.shape)), np.nan, values.dtype)
            full[..., self.active] = values
            values = full
        array = xr.DataArray(
            values.reshape((*batch, *self.shape)),
            dims=leading + self.dims,
            coords=self._xarray_coords(),
            attrs={"units": self.attrs["units"]} if "units" in self.attrs else {},
        )
        if len(self.own_coords) < len(self.coords):
            own = (name for name in self.own_coords if name not in self.dims)
            array.encoding["coordinates"] = " ".join(own)
        return array

    def _xarray_coords(self) -> Any:
        """Its coordinates for xarray, with a MultiIndex for each stacked dimension."""
        plain = {name: (c.dims, c.values, dict(c.attrs)) for name, c in self.coords.items()}
        stacked = {dim: levels for dim in self.dims if (levels := self._levels(dim))}
        if not stacked:
            return plain
        coords = xr.Coordinates({k: v for k, v in plain.items() if k not in stacked})
        for dim, levels in stacked.items():
            index = pd.MultiIndex.from_arrays([self.coords[n].values for n in levels], names=levels)
            indexed = xr.Coordinates.from_pandas_multiindex(index, dim)
            for name in levels:
                indexed[name].attrs.update(self.coords[name].attrs)
            coords = coords.to_dataset().drop_vars(levels).assign_coords(indexed).coords
        return coords

    def _levels(self, dim: str) -> list[str]:
        """The coordinates that a dimension was stacked from: its labels are tuples of theirs."""
        labels = self.coords[dim].values if dim in self.coords else None
        if labels is None or labels.dtype.kind != "O" or not isinstance(labels[0], tuple):
            return []
        along = {
            n: pd.Index(c.values) for n, c in self.coords.items() if c.dims == (dim,) and n != dim
        }
        levels: list[str] = []
        for level in map(pd.Index, zip(*labels, strict=True)):
            equal = [n for n, index in along.items() if n not in levels and index.equals(level)]
            levels += equal[:1]
        return levels if len(levels) == len(labels[0]) else []

    def shares_dims(self, source: LabelledArray) -> bool:
        return not set(self._dims_in(source)).isdisjoint(source.dims or ())

    def recognised(self, source: LabelledArray) -> LabelledArray:
        """Rename the axes of ``source`` that bear this grid's labels under another name."""
        for dim in source.dims or () if self.labelled else ():
            given, is_unnamed = source.coords.get(dim), dim.startswith(UNNAMED)
            is_text = given is not None and not is_numeric(given.values)
            if dim in self.dims or given is None or not (is_unnamed or is_text):
                continue
            free = [own for own in self.dims if own not in (source.dims or ())]
            for key in sorted(self.coords, key=lambda key: key not in free):
                along = self.coords[key].dims
                is_candidate = key in free or (is_text and len(along) == 1 and along[0] in free)
                if is_candidate and (find_along(given, key, self.coords, source.name) >= 0).all():
                    source = source.renamed(dim, along[0], key)
                    break
        # The others stand for the dimensions that are left, and may then be found not to fit.
        unnamed = [dim for dim in source.dims or () if dim.startswith(UNNAMED)]
        free = [own for own in self.dims if own not in (source.dims or ())]
        for dim, own in zip(unnamed[::-1], free[::-1] if self.labelled else (), strict=False):
            source = source.renamed(dim, own)
        return source

    def refuse_default_index(self, source: LabelledArray) -> None:
        """Refuse pandas' 0, 1, 2 on either side, if the other has those labels in another order."""
        for part in self.parts:
            for one, other in ((part, source), (source, part)):
                for n in _default_index_lengths(one):
                    axes = (other.coords[d].values for d in other.dims or () if d in other.coords)
                    for labels in (own for own in axes if _is_shuffled_count(own, n)):
                        raise ValueError(
                            f"{source.name} could go by label or by position: pandas' default "
                            f"index, 0 to {n - 1}, meets the labels {labels[:12].tolist()}. To go "
                            "by label, give both the name of their dimension, by rename_axis. To "
                            "go by position, pass to_numpy()."
                        )

    def cropped(self, source: LabelledArray) -> LabelledArray:
        """Drop the entries of ``source`` whose labels this grid lacks, if both are vectors."""
        if not (self.labelled and len(self.dims) == len(source.dims or ()) == 1):
            return source
        named = self.recognised(source)
        (dim,), (own,) = named.dims or (), self.dims
        key = dim if dim in self.coords else own
        if key not in self.coords or dim not in named.coords:
            return source
        found = find_along(named.coords[dim], key, self.coords, source.name) >= 0
        return named.taken(dim, np.flatnonzero(found)) if found.sum() == self.shape[0] else source

    def match(
        self, source: LabelledArray, broadcast: bool = False
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """Match the values of ``source`` to cells.

        Returns them as ``(rows, ..., k)``, and each column's active cell, ``(k,)``; None means all
        cells, in order. With ``broadcast``, they are repeated along the dimensions that they lack.
        """
        if source.by_series:
            leading = source.values.shape[:2]
            folded = source.values.reshape(math.prod(leading), *source.shape)
            values, cells = self.match(replace(source, values=folded, by_series=False), broadcast)
            return values.reshape(*leading, -1), cells
        self.refuse_default_index(source)
        source = self.recognised(source)
        by_position = source.dims is None or not (self.labelled or self.shares_dims(source))
        if by_position:
            values, cells = self._match_by_position(source, broadcast), None
            if values.shape[1] == self.size:
                return values, None
        else:
            values, cells = self._match_by_name(source, broadcast)
        if self.active is None:
            return values, cells
        if cells is None:
            return values[:, self.active], None
        cells = self.active_position(cells)
        return values[:, cells >= 0], cells[cells >= 0]

    def fill(self, source: LabelledArray, broadcast: bool = True) -> np.ndarray:
        """Match values to cells as ``(rows, ..., size)``, with NaN where ``source`` has none."""
        values, cells = self.match(source, broadcast)
        if cells is None:
            return values
        full = np.full((*values.shape[:-1], self.size), np.nan)
        full[..., cells] = values
        return full

    def _match_by_position(self, source: LabelledArray, broadcast: bool) -> np.ndarray:
        values, rows, shape = source.values, len(source.values), source.shape
        fits = (tuple(n for n in self.shape if n != 1), (math.prod(self.shape),), (self.size,))
        if tuple(n for n in shape if n != 1) in fits:
            return values.reshape(rows, -1)
        if broadcast and len(shape) <= len(self.shape):
            padded = (1,) * (len(self.shape) - len(shape)) + shape
            if all(n in (1, m) for n, m in zip(padded, self.shape, strict=True)):
                spread = np.broadcast_to(values.reshape(rows, *padded), (rows, *self.shape))
                return spread.reshape(rows, -1)
        raise ValueError(
            f"{source.name} has shape {shape}, but the model expects {self.shape}. "
            "Mark what is not observed with NaN, or pass a DataArray with coordinates."
        )

    def _dims_in(self, source: LabelledArray) -> list[str]:
        """What ``source`` calls each of this grid's dimensions, as 'latitude' for 'lat'."""
        return [counterpart(dim, self.coords, source.coords) or dim for dim in self.dims]

    def _match_by_name(
        self, source: LabelledArray, broadcast: bool
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """As ``match``, by label, with indices into the full grid."""
        given, names = source.dims or (), self._dims_in(source)
        sizes = dict(zip(given, source.shape, strict=True))
        extra = [dim for dim in given if dim not in names]
        if any(sizes[dim] != 1 for dim in extra):
            raise ValueError(
                f"{source.name} has dimensions {given}, but the model expects {self.dims}. Rename "
                "or select to match; for points off the grid, use skda.Stations."
            )
        kept = [sizes.get(name, 1) for name in names]
        located = self._by_other_coordinates(source, kept)
        positions = [
            np.arange(n) if dim in located else self._positions(dim, name, source, broadcast)
            for dim, name, n in zip(self.dims, names, kept, strict=True)
        ]
        order = [given.index(dim) + 1 for dim in (*names, *extra) if dim in given]
        rows = len(source.values)
        values = source.values.transpose(0, *order).reshape(rows, *kept)
        values = np.broadcast_to(values, (rows, *map(len, positions))).reshape(rows, -1)
        in_order = all(
            np.array_equal(p, np.arange(n)) for p, n in zip(positions, self.shape, strict=True)
        )
        if in_order and not located:
            return values, None
        index = [
            located.get(dim, along)
            for dim, along in zip(self.dims, np.ix_(*positions), strict=True)
        ]
        return values, np.ravel_multi_index(index, self.shape).ravel()

    def _by_other_coordinates(
        self, source: LabelledArray, sizes: list[int]
    ) -> dict[str, np.ndarray]:
        """Indices along dimensions that have no labels, from 2-D coordinates or station names."""
        bare = {
            dim
            for dim in self.dims
            if dim in (source.dims or ()) and not (dim in self.coords and dim in source.coords)
        }
        if not bare:
            return {}
        theirs, own, given = own_coordinates(source.coords, source.attrs), {}, []
        for key, coord in self.own_coords.items():
            name = counterpart(key, self.coords, theirs)
            if name and set(theirs[name].dims) == set(coord.dims) <= bare:
                values = measured_like(theirs[name], key, self.coords, source.name)
                own[key] = coord
                given.append(theirs[name]._replace(values=values))
        spanned = [dim for dim in self.dims if any(dim in coord.dims for coord in given)]
        if not spanned:
            return {}
        periods = [full_turn(key, self.coords) for key in own]
        found, shape = find_cells(given, list(own.values()), spanned, periods)
        if (found < 0).any() or _repeats(found):
            raise ValueError(
                f"The coordinates {list(own)} of {source.name} do not each name one of the "
                "model's cells. Select the model's cells; for points off the grid, use "
                "skda.Stations."
            )
        if found.shape == shape and (found.ravel() == np.arange(found.size)).all():
            return {}
        spread = [n if dim in spanned else 1 for dim, n in zip(self.dims, sizes, strict=True)]
        return dict(zip(spanned, np.unravel_index(found.reshape(spread), shape), strict=True))

    def _positions(self, dim: str, name: str, source: LabelledArray, broadcast: bool) -> np.ndarray:
        """Where the entries of ``source`` along ``name`` stand along this grid's ``dim``."""
        length, given = self.shape[self.dims.index(dim)], source.dims or ()
        coord = source.coords.get(name)
        if dim in self.coords and coord is not None and coord.dims in ((), (name,)):
            labels = np.atleast_1d(coord.values)
            found = find_along(coord, dim, self.coords, source.name)
            if (found < 0).any():
                raise ValueError(
                    f"{source.name} has {name}={labels[found < 0][0]}, which is not among the "
                    f"model's labels ({self.axis(dim)[0]} ... {self.axis(dim)[-1]}). Select the "
                    "model's cells; for points off the grid, use skda.Stations."
                )
            if _repeats(found):
                raise ValueError(f"{source.name} repeats a label of {name!r}. Keep one of each.")
            return found
        count = source.shape[given.index(name)] if name in given else 1
        if count != length and not (broadcast and name not in given):
            raise ValueError(
                f"{source.name} has {count} of the model's {length} entries along {dim!r}, and no "
                f"coordinate says which. Give both the model and the data a coordinate {dim!r}."
            )
        return np.arange(length)


def _default_index_lengths(own: Grid | LabelledArray) -> list[int]:
    """The lengths of the axes that had pandas' default index."""
    if COUNTED in own.attrs and not (own.labelled if isinstance(own, Grid) else own.dims):
        return list(own.shape)
    axes = enumerate(own.dims or ())
    return [own.shape[k] for k, dim in axes if dim.startswith(UNNAMED) and dim not in own.coords]


def _is_shuffled_count(labels: np.ndarray, n: int) -> bool:
    is_count = is_numeric(labels) and np.array_equal(np.sort(labels), np.arange(n))
    return is_count and bool((np.diff(labels.astype(int)) < 0).any())


def _repeats(positions: np.ndarray) -> bool:
    """Whether any stands twice. ``np.unique`` takes half a second for a million."""
    return bool(np.bincount(positions.ravel()).max(initial=0) > 1)
