"""Data as named arrays over rows of time, and what a model expects of it."""

import difflib
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from skda.labels._array import LabelledArray
from skda.labels._grid import Grid


@dataclass(frozen=True)
class Table:
    """One sensor's values at scattered times and places, as a single row of ``data``.

    ``rows`` says, in order, which of the record's rows each belongs to, and ``numbers`` where it
    stood in the user's own table.
    """

    data: LabelledArray
    errors: LabelledArray | None
    rows: np.ndarray
    numbers: np.ndarray

    def some(self, chosen: Any) -> "Table":
        coords = {n: c._replace(values=c.values[chosen]) for n, c in self.data.coords.items()}
        errors = self.errors and replace(self.errors, values=self.errors.values[:, chosen])
        data = replace(self.data, values=self.data.values[:, chosen], coords=coords)
        return Table(data, errors, self.rows[chosen], self.numbers[chosen])


@dataclass(frozen=True)
class Record:
    """Rows of data. An array with a single row holds for all of them."""

    arrays: Mapping[str, LabelledArray]
    n_rows: int
    times: np.ndarray | None = None
    # An unnamed integer index may only count the rows.
    maybe_row_numbers: bool = False
    # What numeric times say that they count.
    time_units: str | None = None
    # Which series have a row at each time, unless all that the arrays hold do.
    present: LabelledArray | None = None
    tables: Mapping[str, Table] = field(default_factory=dict)

    def head(self, n: int) -> "Record":
        """Its first rows, without what no filter reads and no checkpoint may be able to hold."""
        n = min(n, self.n_rows)
        tables = {name: table.some(table.rows < n) for name, table in self.tables.items()}
        return replace(
            self,
            arrays={name: _head(array, n) for name, array in self.arrays.items()},
            n_rows=n,
            times=None if self.times is None else self.times[:n],
            present=self.present and _head(self.present, n),
            tables={
                name: replace(own, data=_bare(own.data), errors=own.errors and _bare(own.errors))
                for name, own in tables.items()
            },
        )

    def has_data(self, sensors: Collection[str]) -> np.ndarray:
        """For each row."""
        found = np.zeros(self.n_rows, bool)
        for values in (array.values for name, array in self.arrays.items() if name in sensors):
            found |= np.isfinite(values).reshape(len(values), -1).any(1)
        for table in self.tables.values():
            found[table.rows[np.isfinite(table.data.values[0])]] = True
        return found

    @property
    def n_bytes(self) -> int:
        arrays = (*self.arrays.values(), *(table.data for table in self.tables.values()))
        return sum(array.values.nbytes for array in arrays)

    def among(
        self, times: np.ndarray, rows: np.ndarray, sensors: Collection[str], holds: bool = False
    ) -> "Record":
        """With more times, among which its own stand at ``rows``.

        Sensors see nothing at the others. Any other array has its next value there; and past its
        end nothing, unless it ``holds``.
        """
        every = np.arange(len(times))
        source = np.searchsorted(rows, every).clip(max=len(rows) - 1)

        def spread(array: LabelledArray, is_sensor: bool) -> LabelledArray:
            if not is_sensor and len(array.values) == 1:
                return array
            values, dim = array.values[source], array.row_dim
            values[rows[source] != every if is_sensor else (every > rows[-1]) & (not holds)] = (
                np.nan
            )
            coords = {
                name: c._replace(values=c.values.take(source, c.dims.index(dim)))
                if dim in c.dims
                else c
                for name, c in array.coords.items()
            }
            return replace(array, values=values, coords=coords)

        return replace(
            self,
            arrays={name: spread(array, name in sensors) for name, array in self.arrays.items()},
            n_rows=len(times),
            times=times,
            maybe_row_numbers=False,
            tables={name: replace(t, rows=rows[t.rows]) for name, t in self.tables.items()},
        )


def _head(array: LabelledArray, n: int) -> LabelledArray:
    dim, coords = array.row_dim, dict(array.coords)
    for name, coord in array.coords.items():
        index = tuple(slice(n if own == dim else None) for own in coord.dims)
        coords[name] = coord._replace(values=coord.values[(*index, ...)])
    return _bare(replace(array, values=array.values[:n], coords=coords))


def _bare(array: LabelledArray) -> LabelledArray:
    """With the coordinates that are labels, numbers or text, and their attributes that are text."""
    coords = {
        name: coord._replace(attrs={k: v for k, v in coord.attrs.items() if isinstance(v, str)})
        for name, coord in array.coords.items()
        if name in (array.dims or ())
        or coord.values.dtype != object
        or all(isinstance(value, str) for value in coord.values.flat)
    }
    return replace(array, coords=coords, attrs={})


@dataclass(frozen=True)
class Expected:
    """What the model wants from the data.

    Attributes
    ----------
    shapes
        For each sensor, the shape of one row where it is known already.
    others
        Inputs and error variables.
    spatial
        The state's dimensions, which are never time.
    likely_widths
        For sensors whose shape is not known yet, how many values they seem to give.
    series, known_series
        The dimensions that tell independent series apart, and their labels so far.
    one_row
        How to take a vector that could be one time or a record: as one time, or with an error.
    stations, places
        The sensors that read points, each with its error variable; and the state's dimensions and
        coordinates, each with whether its labels are numbers.
    on_steps
        Moves the times of a table to those that the model can reach. It also gets the first of all.
    """

    shapes: Mapping[str, tuple[int, ...] | None]
    others: tuple[str, ...] = ()
    spatial: tuple[str, ...] = ()
    one_row: bool = False
    estimator: str = "the estimator"
    likely_widths: Mapping[str, int] = field(default_factory=dict)
    series: tuple[str, ...] = ()
    known_series: Grid | None = None
    stations: Mapping[str, str | None] = field(default_factory=dict)
    places: Mapping[str, bool] = field(default_factory=dict)
    on_steps: Callable[[np.ndarray, np.ndarray], np.ndarray] | None = None

    @property
    def names(self) -> tuple[str, ...]:
        return (*self.shapes, *self.others)

    def lone_sensor(self, what: str) -> str:
        if len(self.shapes) != 1:
            raise ValueError(
                f"X is {what}, which does not say which of the sensors {list(self.shapes)} it "
                "belongs to. Pass a Dataset, a DataFrame or a dict with those names."
            )
        return next(iter(self.shapes))

    def present(self, available: Collection[Any]) -> list[str]:
        """The wanted names that are there, if a sensor is among them."""
        if self.shapes and not any(name in available for name in self.shapes):
            names = [str(name) for name in available]
            lowered = {name.strip().lower(): name for name in names}
            hints = [
                f" Did you mean {lowered[near[0]]!r} for {sensor!r}?"
                for sensor in self.shapes
                if (near := difflib.get_close_matches(sensor.lower(), lowered, 1))
            ]
            raise ValueError(
                f"No variable matches a sensor: the sensors read {list(self.shapes)}, but X "
                f"holds {names[:12]}.{''.join(hints)} Rename the variable or the sensor."
            )
        for sensor in (sensor for sensor in self.shapes if sensor not in available):
            for name in (name for name in available if str(name).strip().lower() == sensor.lower()):
                if name not in self.names:
                    raise ValueError(
                        f"X holds {name!r}, which would be ignored, and no {sensor!r}, which a "
                        "sensor reads. Rename it, or drop it."
                    )
        return [name for name in self.names if name in available]
