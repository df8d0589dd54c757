"""A sensor joined to its data: where labelled arrays and tables become each row's ``Reading``.

A sensor's layout is the grid of its outputs, or of its stations, to which its data is matched.
"""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import lru_cache, partial
from itertools import product
from typing import Any

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from skda._warnings import FilterWarning
from skda.data._arranging import axes_of, in_order, labelled_for
from skda.data._arrays import UNNAMED, Coordinate, LabelledArray, n_dimensions
from skda.data._coordinates import find_labels, is_numeric, own_coordinates
from skda.data._grid import Grid
from skda.data._record import Table
from skda.model._sensors import declared_places, station_positions
from skda.model.calling._context import Context
from skda.model.sensing._gaussian_noise import (
    bad_noise,
    declared_noise,
    negligible_noise,
    singular_noise,
)
from skda.model.sensing._reading import Reading, among_seen
from skda.model.sensing._sensor import BoundSensor
from skda.space._interpolation import stencils


class Channel:
    """One sensor's array of data over the rows of a record.

    A lenient one passes over stations that have no place, and takes an unknown error as it is.

    Attributes
    ----------
    values : (rows, ..., columns)
        NaN where nothing was observed.
    std : (rows or 1, ..., outputs)
        The errors' standard deviations; None unless they are given as numbers.
    correlation : (outputs, outputs)
        None for independent errors.
    """

    def __init__(
        self,
        sensor: BoundSensor,
        layout: Grid,
        data: LabelledArray,
        errors: LabelledArray | None,
        series: Grid | None,
        allows_exact: bool = False,
        is_lenient: bool = False,
    ) -> None:
        self._allows_exact, self._is_lenient = allows_exact, is_lenient
        self.sensor, self.layout, self._like = sensor, layout, sensor.geometry.like
        self._data = data
        self.values, self._index = layout.match(data)
        self._screened = -1, self.values[:0]
        std, self.correlation, self._period = declared_noise(
            sensor, layout, data.attrs, series, errors is not None
        )
        self.std = std if errors is None else layout.fill(errors)
        self._stencils = _stencils_by_row(sensor, data) if sensor.interpolates else None

    def seen(self, n_rows: int) -> np.ndarray:
        """Which outputs have a value, ``(rows, series, outputs)``."""
        given = np.isfinite(self.values).reshape(len(self.values), -1, self.values.shape[-1])
        if self._index is not None:
            given, columns = np.zeros((*given.shape[:2], self.layout.size), bool), given
            given[..., self._index] = columns
        return np.broadcast_to(given, (n_rows, *given.shape[1:]))

    def values_in(self, row: int) -> np.ndarray:
        """One row's values, with NaN for any that were set aside."""
        return self._screened[1] if self._screened[0] == row else self.values[row]

    def value_at(self, row: int, series: int, position: int) -> float:
        """The value of one output or station; NaN if it has none."""
        found = np.atleast_2d(self.values_in(row))[series, self._column(position)]
        return found[0] if len(found) else np.nan

    def set_aside(self, row: int, series: int, position: int) -> None:
        """Take one value as missing. The user's own array stays as it is."""
        if self._screened[0] != row:
            self._screened = row, self.values[row].copy()
        np.atleast_2d(self._screened[1])[series, self._column(position)] = np.nan

    def _column(self, position: int) -> np.ndarray:
        index = np.arange(self.values.shape[-1]) if self._index is None else self._index
        return np.flatnonzero(index == position)

    def reading(self, row: int, when: str, series: Any = ...) -> Reading | None:
        """What some series observed in a row, or None. A value that none of them has is dropped."""
        values, index = self.values_in(row)[series], self._index
        if self._is_lenient and self._stencils is not None and self._data.row_dim:
            placed = self._stencils(row)[1].sum(1) > 0
            values = np.where(placed if index is None else placed[index], values, np.nan)
        seen = np.isfinite(values)
        if not (is_whole := seen.all()) and not (kept := np.atleast_2d(seen).any(0)).all():
            index = np.flatnonzero(kept) if index is None else index[kept]
            values = values[..., kept]
        if not values.shape[-1]:
            return None
        if (order := self._canonical_order(row, index)) is not None:
            values, index = values[..., order], order if index is None else index[order]
        which, mask = slice(None) if index is None else index, None
        if not is_whole and values.ndim > 1 and not (seen := np.isfinite(values)).all():
            values, mask = _with_stand_ins(values, seen), seen
        reading = Reading(
            self.sensor,
            self.layout,
            self._rows(values),
            self._indices(index),
            seen=None if mask is None else self._indices(mask[:, None]),
        )
        reading = self._placed(reading, row, which, when)
        if self.std is None:
            return reading if self.sensor.noise is None else self._with_period(reading, which)
        std = self.std[row if len(self.std) > 1 else 0]
        std = (std[series] if std.ndim > 1 else std)[..., which]
        return self._with_noise(self._with_period(reading, which), std, which, mask, when)

    @property
    def may_correlate(self) -> bool:
        """Whether the errors of its values can be correlated."""
        return self.correlation is not None or self.sensor.has_noise_matrix

    def over_rows(self, rows: slice) -> tuple[Reading, Tensor, Tensor | None, Tensor | None] | None:
        """A reading of every column; their values and deviations; and their correlations.

        The second and third run over ``(rows, series or 1)``. None for angles or moving stations.
        """
        if self._period is not None or (self._stencils is not None and _stations_move(self._data)):
            return None
        which, values = slice(None) if self._index is None else self._index, self.values[rows]
        first = self._tensor(values.reshape(-1, values.shape[-1])[0])
        reading = Reading(self.sensor, self.layout, first, self._indices(self._index))

        def by_series(array: np.ndarray) -> Tensor:
            return self._tensor(array if array.ndim > 2 else array[:, None])

        std = self.std if self.std is None or len(self.std) == 1 else self.std[rows]
        return (
            self._placed(reading, 0, which, ""),
            by_series(values),
            None if std is None else by_series(std[..., which]),
            None if self.correlation is None else self._tensor(self.correlation[which][:, which]),
        )

    def _placed(self, reading: Reading, row: int, which: slice | np.ndarray, when: str) -> Reading:
        """The reading with the cells that its values read, and their interpolation weights."""
        if self._stencils is not None:
            cells, shares = (part[which] for part in self._stencils(row))
            if not shares.any(1).all():
                station = np.arange(self.layout.size)[which][~shares.any(1)][0]
                raise ValueError(
                    f"Station number {station} of {self._data.name} lies off the model's grid, or "
                    f"among masked cells, at time {when}. Drop it, or set its values to NaN."
                )
            reading = replace(
                reading,
                index=self._indices(cells),
                shares=self._tensor(shares),
                stations=self._indices(np.arange(self.layout.size)[which]),
            )
        if self.sensor.pointwise and self.sensor.part is not self.sensor.domain.grid:
            own = reading.positions()
            shifted = self.sensor.start + (own if reading.index is None else reading.index)
            reading = replace(reading, index=shifted, stations=own)
        return reading

    def _with_period(self, reading: Reading, which: slice | np.ndarray) -> Reading:
        """The reading with the sensor's periods or, if it reads angles directly, the state's."""
        if self._period is not None:
            return replace(reading, period=self._tensor(self._period[which]))
        of_state = self.sensor.domain.period
        if of_state is None or self.sensor.operator is not None:
            return reading
        return replace(reading, period=of_state[reading.cells(Context({}))])

    def _canonical_order(self, row: int, index: np.ndarray | None) -> np.ndarray | None:
        """Sort by place, so that the data's order never decides which draw a value meets."""
        if self._stencils is not None:
            cells, shares = (part if index is None else part[index] for part in self._stencils(row))
            return np.lexsort([*shares.T, *cells.T])
        return None if index is None or (np.diff(index) > 0).all() else np.argsort(index)

    def _with_noise(
        self,
        reading: Reading,
        std: np.ndarray,
        which: slice | np.ndarray,
        seen: np.ndarray | None,
        when: str,
    ) -> Reading:
        """The reading with these deviations, once checked, and the correlations of its values."""
        std, exact = std if seen is None else np.where(seen, std, 1.0), None
        shape = (*reading.values.shape[:-2], reading.size)
        if not 0 < std.min() <= std.max() < np.inf:
            valid = (std > 0) & (std < np.inf) | (std == 0) & self._allows_exact
            if not (valid | np.isnan(std) & self._is_lenient).all():
                raise bad_noise(self.sensor.name, std[~valid][0], when)
            if (std == 0).any():
                unit = negligible_noise(reading.values).cpu().numpy().reshape(shape)
                exact, std = std == 0, np.where(std == 0, unit, std)
        log_norm, decorrelation = np.log(std).sum(-1), None
        if self.correlation is not None:
            correlation = self.correlation[which][:, which]
            if seen is not None:
                correlation = among_seen(
                    torch.tensor(correlation, device="cpu"), torch.from_numpy(seen)
                ).numpy()
            scaled, log_root = self._decorrelation(correlation, exact)
            decorrelation, log_norm = self._tensor(scaled), log_norm + log_root
        if exact is not None:
            reading = replace(reading, exact=self._rows(np.broadcast_to(exact, shape)) > 0)
        log_norm = self._tensor(log_norm) if log_norm.ndim else float(log_norm)
        return replace(reading, std=self._rows(std), decorrelation=decorrelation, log_norm=log_norm)

    def _decorrelation(
        self, correlation: np.ndarray, exact: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """``C^-1/2`` and ``log det(C) / 2``, for correlations C, ``(..., observed, observed)``."""
        if exact is not None:  # their rows are all zero
            correlation = correlation + exact[..., None] * np.eye(exact.shape[-1])
        values, vectors = np.linalg.eigh(correlation)
        if values.min() < 1e-12:
            raise singular_noise(self.sensor.name)
        # The symmetric root keeps each whitened value closest to its own location.
        root = vectors / np.sqrt(values)[..., None, :] @ vectors.swapaxes(-2, -1)
        return root, np.log(values).sum(-1) / 2

    def _rows(self, values: np.ndarray) -> Tensor:
        """One series' values as they are; those of several, each as a row beside its members."""
        return self._tensor(values if values.ndim == 1 else values[:, None])

    def _tensor(self, values: np.ndarray) -> Tensor:
        return torch.from_numpy(np.array(values, dtype=float)).to(self._like)

    def _indices(self, index: np.ndarray | None) -> Tensor | None:
        return None if index is None else torch.as_tensor(index, device=self._like.device)


class TableChannel:
    """Stations joined to a long table, which has other places at each time.

    The values of each row of the record go through a ``Channel`` of their own.
    """

    def __init__(
        self,
        sensor: BoundSensor,
        table: Table,
        allows_exact: bool = False,
        is_lenient: bool = False,
    ) -> None:
        spec, self._options = sensor.spec, (allows_exact, is_lenient)
        if any(
            n_dimensions(labelled_for(v)) for v in (spec.noise_std, spec.noise_cov, spec.period)
        ):
            raise ValueError(
                f"Sensor {sensor.name!r} gives its noise or period for each of some stations, but "
                "the data is a table of points. Give one number, or name a column as noise_std."
            )
        self.sensor, self._table = sensor, _on_the_grid(sensor, table, warns=not is_lenient)
        self._latest: tuple[int, Table, Channel] | None = None

    def seen(self, n_rows: int) -> np.ndarray:
        """Which rows have any value, as for one series and one output."""
        rows = self._table.rows[np.isfinite(self._table.data.values[0])]
        return np.isin(np.arange(n_rows), rows)[:, None, None]

    def _at(self, row: int) -> tuple[Table, Channel] | None:
        """One row's points and their channel; None if it has none."""
        start, stop = np.searchsorted(self._table.rows, [row, row + 1])
        if start == stop:
            return None
        if self._latest is None or self._latest[0] != row:
            own = self._table.some(slice(start, stop))
            layout = Grid(own.data.dims or (), own.data.shape)
            channel = Channel(self.sensor, layout, own.data, own.errors, None, *self._options)
            self._latest = row, own, channel
        return self._latest[1:]

    def value_at(self, row: int, series: int, position: int) -> float:
        table = self._table
        found = table.data.values[0, (table.rows == row) & (table.numbers == position)]
        return found[0] if len(found) else np.nan

    def set_aside(self, row: int, series: int, position: int) -> None:
        if found := self._at(row):
            found[1].set_aside(0, series, int((found[0].numbers == position).argmax()))

    def reading(self, row: int, when: str, series: Any = ...) -> Reading | None:
        if not (found := self._at(row)) or (reading := found[1].reading(0, when)) is None:
            return None
        numbers = torch.as_tensor(found[0].numbers, device=reading.values.device)
        return replace(reading, stations=numbers[reading.positions()])


def _on_the_grid(sensor: BoundSensor, table: Table, warns: bool) -> Table:
    """The table without the points that have no cell, such as on land or below the floor."""
    if not len(table.rows):
        return table
    if (inside := _station_stencils(sensor, table.data, 0)[1].sum(1) > 0).all():
        return table
    first = int((~inside).argmax())
    where = ", ".join(f"{name}={coord.values[first]}" for name, coord in table.data.coords.items())
    problem = (
        f"{(~inside).sum()} of the {len(inside)} values of {table.data.name} lie off the model's "
        f"grid or among masked cells, such as number {table.numbers[first]} at {where}."
    )
    if not inside.any():
        raise ValueError(f"{problem} Check the names, signs and units of the positions.")
    if warns:
        warnings.warn(f"{problem} They are left out.", FilterWarning, stacklevel=2)
    return table.some(inside)


def _with_stand_ins(values: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """Fill gaps with another series' value, which is valid there. Their terms are masked later."""
    return np.where(seen, values, values[seen.argmax(0), np.arange(values.shape[1])])


def settle_layout(
    sensor: BoundSensor, own: Grid | None, data: LabelledArray, params: Mapping[str, Any]
) -> Grid:
    """The labels that a sensor's data is matched to from now on, given the first data seen."""
    if own is None:
        return Grid.like(data)
    is_states = any(own.coords is part.coords for part in sensor.geometry.grid.parts)
    if own.labelled and not (is_states or sensor.interpolates):  # by the sensor's own settings
        own = _along_data(own, data) if own.dims == (f"{sensor.name}_component",) else own
        if (cells := own.match(data)[1]) is not None and (np.diff(cells) < 0).any():
            raise ValueError(
                f"{data.name} has its labels in another order than the sensor's noise or period, "
                "and either could be that of the operator's outputs. Put both in the order in "
                "which the operator returns them; later data may then come in any."
            )
        return own
    if sensor.interpolates or own.labelled or data.dims is None or own.shares_dims(data):
        return own
    state = sensor.geometry.grid
    if own.shape == state.shape and state.labelled and state.shares_dims(data):
        return replace(state, active=None)
    # The model has no names for these outputs, so the data's own keep later rows in order.
    own.match(data)
    _refuse_other_order(data, params, state)
    kept = tuple(dim for dim, n in zip(data.dims, data.shape, strict=True) if n != 1)
    squeezed = data.values.reshape(
        *data.values.shape[: 1 + data.by_series], *(n for n in data.shape if n != 1)
    )
    adopted = Grid.like(replace(data, values=squeezed, dims=kept))
    return adopted if adopted.shape == own.shape else own


def _refuse_other_order(data: LabelledArray, params: Mapping[str, Any], state: Grid) -> None:
    """Refuse data that lists a parameter's labels in another order.

    An operator may take the order of its outputs from a parameter, such as a matrix's rows.
    """
    given = {dim: data.coords[dim].values for dim in data.dims or () if dim in data.coords}
    for name, value in params.items():
        if not given or not isinstance(value := labelled_for(value, state), xr.DataArray):
            continue
        source = in_order(LabelledArray.of(value, f"Parameter {name!r}"), axes_of(state))
        axes = {key: source.coords[key].values for key in source.dims or () if key in source.coords}
        for (dim, labels), (key, among) in product(given.items(), axes.items()):
            is_alike = len(labels) == len(among) and (dim == key or not is_numeric(labels))
            found = find_labels(labels, among)
            if is_alike and (found >= 0).all() and (np.diff(found) < 0).any():
                raise ValueError(
                    f"{data.name} has its labels in another order than the parameter {name!r}, and "
                    "either could be that of the operator's outputs. Put both in the order in "
                    "which the operator returns them; later data may then come in any."
                )


def _along_data(own: Grid, data: LabelledArray) -> Grid:
    """Give labels that were declared with no name that of the data's coordinate."""
    if len(data.dims or ()) != 1 or (dims := data.dims or ())[0].startswith(UNNAMED):
        return own
    labels = own.coords[own.dims[0]]._replace(dims=dims)
    along = {name: coord.values for name, coord in data.coords.items() if coord.dims == dims}
    keys = (name for name, given in along.items() if (find_labels(given, labels.values) >= 0).all())
    return replace(own, dims=dims, coords={next(keys, dims[0]): labels})


def stations_key(sensor: str) -> str:
    """The key, among a run's layouts, of a sensor's latest stations."""
    return f"{sensor}'s stations"


def station_layout(sensor: BoundSensor, data: LabelledArray) -> Grid:
    """The layout of the stations in one block of data. They may come and go between blocks."""
    if sum(n != 1 for n in data.shape) > 1:
        raise ValueError(
            f"{data.name} has dimensions {data.dims or data.shape}, but Stations need a single "
            "dimension of stations. Stack them, give each its time and place as coordinates, or "
            "use a Sensor for gridded data."
        )
    declared = max((v.size for v in station_positions(sensor.spec).values()), default=None)
    return Grid.numbered((declared,)) if declared and data.dims is None else Grid.like(data)


def _stencils_by_row(
    sensor: BoundSensor, data: LabelledArray
) -> Callable[[int], tuple[np.ndarray, np.ndarray]]:
    """``_station_stencils`` as a function of the row, worked out once unless they move."""
    at_row = lru_cache(maxsize=1)(partial(_station_stencils, sensor, data))
    return at_row if _stations_move(data) else lambda row: at_row(0)


def _stations_move(data: LabelledArray) -> bool:
    return any(data.row_dim in c.dims and name != data.row_dim for name, c in data.coords.items())


def _station_stencils(
    sensor: BoundSensor, data: LabelledArray, row: int
) -> tuple[np.ndarray, np.ndarray]:
    """The cells and interpolation weights in one row, each ``(stations, corners)``."""
    n_stations = int(np.prod(data.shape))
    own = _coords_at(data, row, f"{sensor.name}_")
    names = next((c.values for n, c in own.items() if n in (data.dims or ())), None)
    declared = declared_places(sensor.spec, names)
    coords = {n: c for n, c in declared.items() if c.values.size in (1, n_stations)} | own
    return stencils(sensor.part_geometry, coords, n_stations, sensor.name)


def _coords_at(data: LabelledArray, row: int, prefix: str) -> dict[str, Coordinate]:
    """The coordinates in one row. ``<sensor>_lat`` counts as ``lat``, and takes precedence."""
    coords, own = {}, own_coordinates(data.coords, data.attrs)
    for name, coord in sorted(own.items(), key=lambda item: item[0].startswith(prefix)):
        values = coord.values
        if data.row_dim in coord.dims:
            values = np.asarray(values.take(row, coord.dims.index(data.row_dim)))
        coords[name.removeprefix(prefix)] = coord._replace(values=values.reshape(-1))
    return coords
