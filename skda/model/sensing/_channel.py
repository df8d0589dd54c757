"""A sensor joined to the labels of its data: where labelled values become readings."""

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
from skda.data._series import split_series
from skda.model._sensors import declared_places, station_positions
from skda.model.calling._context import Context
from skda.model.sensing._reading import (
    Reading,
    among_seen,
    bad_noise,
    negligible_noise,
    singular_noise,
)
from skda.model.sensing._sensor import BoundSensor
from skda.model.stepping._noise import read_covariance, split_covariance
from skda.space._interpolation import stencils

# Which of a sensor's outputs, or which stations and cells, the columns of its data stand for.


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
    """An operator may take the order of its outputs from a parameter, such as a matrix's rows."""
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
    """Labels that were declared with no name take that of the data's coordinate."""
    if len(data.dims or ()) != 1 or (dims := data.dims or ())[0].startswith(UNNAMED):
        return own
    labels = own.coords[own.dims[0]]._replace(dims=dims)
    along = {name: coord.values for name, coord in data.coords.items() if coord.dims == dims}
    keys = (name for name, given in along.items() if (find_labels(given, labels.values) >= 0).all())
    return replace(own, dims=dims, coords={next(keys, dims[0]): labels})


def stations_key(sensor: str) -> str:
    """Among the layouts, that of a sensor's latest stations."""
    return f"{sensor}'s stations"


def station_layout(sensor: BoundSensor, data: LabelledArray) -> Grid:
    """Stations are placed anew with each block of data, so they may come and go."""
    if sum(n != 1 for n in data.shape) > 1:
        raise ValueError(
            f"{data.name} has dimensions {data.dims or data.shape}, but Stations need a single "
            "dimension of stations. Stack them, give each its time and place as coordinates, or "
            "use a Sensor for gridded data."
        )
    declared = max((v.size for v in station_positions(sensor.spec).values()), default=None)
    return Grid.numbered((declared,)) if declared and data.dims is None else Grid.like(data)


def stencil_source(
    sensor: BoundSensor, data: LabelledArray
) -> Callable[[int], tuple[np.ndarray, np.ndarray]]:
    at_row = lru_cache(maxsize=1)(partial(station_stencils, sensor, data))
    return at_row if moves(data) else lambda row: at_row(0)


def moves(data: LabelledArray) -> bool:
    return any(data.row_dim in c.dims and name != data.row_dim for name, c in data.coords.items())


def station_stencils(
    sensor: BoundSensor, data: LabelledArray, row: int
) -> tuple[np.ndarray, np.ndarray]:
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


class Channel:
    """One sensor's data over the rows of a record.

    A lenient one passes over stations that have no place, and takes an unknown error as it is.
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
        self.std: np.ndarray | None = None
        self.correlation: np.ndarray | None = None
        spec, name = sensor.spec, f"sensors[{sensor.name!r}]"
        outputs = replace(layout, attrs=data.attrs)
        if errors is not None:
            self.std = layout.fill(errors)
        elif sensor.noise is None and sensor.log_prob is None:
            self.std, self.correlation = _read_noise(spec, outputs, name, series)
        self._period = None if spec.period is None else _read_period(spec.period, outputs, name)
        self._stencils = stencil_source(sensor, data) if sensor.interpolates else None

    def seen(self, n_rows: int) -> np.ndarray:
        """Which outputs have a value, ``(rows, series, outputs)``."""
        given = np.isfinite(self.values).reshape(len(self.values), -1, self.values.shape[-1])
        if self._index is not None:
            given, columns = np.zeros((*given.shape[:2], self.layout.size), bool), given
            given[..., self._index] = columns
        return np.broadcast_to(given, (n_rows, *given.shape[1:]))

    def values_in(self, row: int) -> np.ndarray:
        return self._screened[1] if self._screened[0] == row else self.values[row]

    def value_at(self, row: int, series: int, position: int) -> float:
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
        order = self._canonical_order(row, index)
        if order is not None:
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
        return self.correlation is not None or self.sensor.has_noise_matrix

    def over_rows(self, rows: slice) -> tuple[Reading, Tensor, Tensor | None, Tensor | None] | None:
        """A reading of every column; their values and deviations; and their correlations.

        The second and third run over ``(rows, series or 1)``. None for angles or moving stations.
        """
        if self._period is not None or (self._stencils is not None and moves(self._data)):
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
        """With the cells that its values read."""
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
        if self._period is not None:
            return replace(reading, period=self._tensor(self._period[which]))
        of_state = self.sensor.domain.period
        if of_state is None or self.sensor.operator is not None:
            return reading
        return replace(reading, period=of_state[reading.cells(Context({}))])

    def _canonical_order(self, row: int, index: np.ndarray | None) -> np.ndarray | None:
        """By place, so that the order of the data never decides which random draw a value meets."""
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
        """With half the log-determinant."""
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


def _with_stand_ins(values: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """Gaps get a value that is known to be valid there. Their terms are masked later."""
    return np.where(seen, values, values[seen.argmax(0), np.arange(values.shape[1])])


def _read_noise(
    spec: Any, layout: Grid, name: str, series: Grid | None
) -> tuple[np.ndarray, np.ndarray | None]:
    """A row of standard deviations, and any correlations."""
    if spec.noise_std is not None:
        return _read_outputs(spec.noise_std, layout, f"{name}.noise_std", 1, series), None
    if n_dimensions(spec.noise_cov) == 0:
        variance = _read_outputs(spec.noise_cov, layout, f"{name}.noise_cov", 2)
        return np.sign(variance) * np.sqrt(np.abs(variance)), None
    row, correlation = split_covariance(
        read_covariance(spec.noise_cov, layout, f"{name}.noise_cov")
    )
    return row[None], correlation


def _read_outputs(
    value: Any, layout: Grid, name: str, power: int, series: Grid | None = None
) -> np.ndarray:
    """A row in the data's units. It may also cover stations that this data lacks."""
    value = labelled_for(value, layout, series)
    source = LabelledArray.of(value, name, masks=False).in_units(layout.attrs, power)
    return layout.fill(layout.cropped(split_series(source, series)))


def _read_period(period: Any, layout: Grid, name: str) -> np.ndarray:
    """One for each output, and zero for those that are no angles."""
    periods = _read_outputs(period, layout, f"{name}.period", 1)[0]
    if (periods <= 0).any():
        raise ValueError(
            f"{name}.period={period!r} is not valid. Use a positive number, or one for each output "
            "with None for those that are no angles."
        )
    return np.nan_to_num(periods, posinf=0)


# Stations joined to a long table, which has other places at each time.


class TableChannel:
    """The values of each row of the record go through a ``Channel`` of their own."""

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
    """Real tables stray onto a model's land, and below its floor."""
    if not len(table.rows):
        return table
    if (inside := station_stencils(sensor, table.data, 0)[1].sum(1) > 0).all():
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
