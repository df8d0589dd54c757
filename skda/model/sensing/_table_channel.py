"""Stations joined to a long table, which has other places at each time."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from skda._warnings import FilterWarning
from skda.labels._arranging import labelled_for
from skda.labels._containers import n_dimensions
from skda.labels._grid import Grid
from skda.labels.reading._record import Table
from skda.model.sensing._channel import Channel
from skda.model.sensing._layouts import station_stencils
from skda.model.sensing._reading import Reading
from skda.model.sensing._sensor import BoundSensor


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
