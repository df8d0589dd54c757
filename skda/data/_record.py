"""The ``Record``, which holds data as named arrays over rows of time, and what a model expects.

Rows that carry no times are recognised by their values, through ``digests_of``.
"""

import difflib
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from skda.data._arrays import LabelledArray
from skda.data._coordinates import is_place_name
from skda.data._grid import Grid

# A match by chance must be as rare as that of one value of this many digits.
_N_DIGITS = 4
_MIXER, _SHIFT = np.uint64(0x9E3779B97F4A7C15), np.uint64(32)


class NoRowsError(ValueError):
    """The data is empty."""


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
        """Select values by an index or a mask."""
        coords = {n: c._replace(values=c.values[chosen]) for n, c in self.data.coords.items()}
        errors = self.errors and replace(self.errors, values=self.errors.values[:, chosen])
        data = replace(self.data, values=self.data.values[:, chosen], coords=coords)
        return Table(data, errors, self.rows[chosen], self.numbers[chosen])


@dataclass(frozen=True)
class Record:
    """Rows of data, in the order of their times. An array with a single row holds for all.

    Attributes
    ----------
    arrays, tables
        By name: values with a first axis over the rows, and values at scattered places.
    maybe_row_numbers
        The times come from an index with no name, which may only count the rows.
    time_units, zone
        What numeric times say that they count; the zone of dates, which are kept in UTC.
    present
        Which series have a row at each time, unless all that the arrays hold do.
    repeats
        Over the same rows: further values of sensors that have one at that time and place already.
    order
        The row that each of the user's went to, unless they stand as they were given.
    spacings
        As from ``even_spacings``, for a record from which rows may have been left out.
    unused, has_unused_dates
        A column that was not taken for the time, but could be; and whether it looks like dates.
    asked
        Laid out like ``present``: which of its rows a query is for, if fitted ones lie among them.
    is_counted, offset
        The times come from counting rows; and a row's count minus its number in its table.
    """

    arrays: Mapping[str, LabelledArray]
    n_rows: int
    times: np.ndarray | None = None
    maybe_row_numbers: bool = False
    time_units: str | None = None
    present: LabelledArray | None = None
    tables: Mapping[str, Table] = field(default_factory=dict)
    zone: str | None = None
    repeats: tuple["Record", ...] = ()
    order: np.ndarray | None = None
    spacings: dict[str, float] | None = None
    unused: str | None = None
    has_unused_dates: bool = False
    asked: LabelledArray | None = None
    is_counted: bool = False
    offset: int | None = None

    @property
    def has_times(self) -> bool:
        """Whether it has times, and not only an index that may count its rows."""
        return self.times is not None and not self.maybe_row_numbers

    @property
    def labels(self) -> np.ndarray:
        """Its times, for callers that know that it has some."""
        assert self.times is not None
        return self.times

    @property
    def layers(self) -> tuple["Record", ...]:
        """Itself, and then its ``repeats``."""
        return (self, *self.repeats)

    @property
    def asked_rows(self) -> Any:
        """An index of the rows that a query is for."""
        if self.asked is None:
            return slice(None)
        return np.flatnonzero(np.isfinite(self.asked.values).reshape(self.n_rows, -1).any(1))

    def take(self, rows: np.ndarray) -> "Record":
        """Copy some rows, without the labels that a checkpoint may be unable to hold."""
        place = np.full(self.n_rows, -1)
        place[rows] = np.arange(len(rows))
        return self._mapped(
            lambda name, array: _storable(_rows_of(array, rows)),
            {name: _table_rows(table, place) for name, table in self.tables.items()},
            None if self.times is None else self.times[rows],
            len(rows),
            [own.take(rows) for own in self.repeats],
        )

    def head(self, n: int) -> "Record":
        return self.take(np.arange(min(n, self.n_rows)))

    def span(self, start: int, stop: int) -> "Record":
        """A view of the rows from ``start`` to ``stop``."""
        if (start, stop) == (0, self.n_rows):
            return self
        place = np.arange(self.n_rows) - start
        place[stop:] = -1
        return self._mapped(
            lambda name, array: _rows_of(array, slice(start, stop)),
            {name: _table_rows(table, place) for name, table in self.tables.items()},
            None if self.times is None else self.times[start:stop],
            stop - start,
            [own.span(start, stop) for own in self.repeats],
        )

    def among(
        self, times: np.ndarray, rows: np.ndarray, held: Collection[str] = (), lasts: bool = False
    ) -> "Record":
        """Spread its rows over more ``times``, among which its own stand at ``rows``.

        An array has NaN at the others. One that is ``held`` has its next value there, and past its
        end nothing, unless it ``lasts``.
        """
        every = np.arange(len(times))
        source = np.searchsorted(rows, every).clip(max=len(rows) - 1)

        def spread(name: str, array: LabelledArray) -> LabelledArray:
            if name in held and len(array.values) == 1 and (lasts or array.row_dim is None):
                return array
            array = _rows_of(array, source)
            values = array.values[source * 0] if len(array.values) < len(times) else array.values
            is_blank = (every > rows[-1]) & (not lasts) if name in held else rows[source] != every
            return replace(array, values=np.where(is_blank, np.nan, values.T).T)

        tables = {name: replace(own, rows=rows[own.rows]) for name, own in self.tables.items()}
        repeats = [own.among(times, rows) for own in self.repeats]
        return self._mapped(spread, tables, times, len(times), repeats)

    def _mapped(
        self,
        change: Callable[[str, LabelledArray], LabelledArray],
        tables: Mapping[str, Table],
        times: np.ndarray | None,
        n_rows: int,
        repeats: list["Record"],
    ) -> "Record":
        return replace(
            self,
            arrays={name: change(name, array) for name, array in self.arrays.items()},
            present=self.present and change("", self.present),
            tables=tables,
            times=times,
            n_rows=n_rows,
            repeats=tuple(repeats),
            order=None,
        )

    def counts(self, names: Collection[str]) -> np.ndarray:
        """Count the values that each row has under these names."""
        found = np.zeros(self.n_rows, int)
        for layer in self.layers:
            for values in (own.values for name, own in layer.arrays.items() if name in names):
                found += np.isfinite(values).reshape(len(values), -1).sum(1)
            for table in (own for name, own in layer.tables.items() if name in names):
                np.add.at(found, table.rows, np.isfinite(table.data.values[0]))
        return found

    def has_data(self, sensors: Collection[str]) -> np.ndarray:
        """Whether each row has a value of any of these sensors."""
        return self.counts(sensors) > 0

    @property
    def n_bytes(self) -> int:
        arrays = (*self.arrays.values(), *(table.data for table in self.tables.values()))
        return sum(own.values.nbytes for own in arrays) + sum(own.n_bytes for own in self.repeats)


@dataclass(frozen=True)
class Expected:
    """What the model wants from the data.

    Attributes
    ----------
    shapes
        For each sensor, the shape of one row where it is known already.
    inputs, errors
        The model's inputs; and for each sensor that names one, its error variable.
    spatial
        The state's dimensions, which are never time.
    likely_widths
        For sensors whose shape is not known yet, how many values they seem to give.
    series, known_series
        The dimensions that tell independent series apart, and their labels so far.
    one_row
        Whether a vector that could be one time or a record is one time.
    stations, places
        The sensors that read points; and the state's dimensions and coordinates, each with whether
        its labels are numbers.
    on_steps
        Moves the times of a table to those that the model can reach. It also gets the first of
        all, and their zone.
    is_numbered
        Whether the state's entries have only their positions for labels.
    """

    shapes: Mapping[str, tuple[int, ...] | None]
    inputs: tuple[str, ...] = ()
    spatial: tuple[str, ...] = ()
    one_row: bool = False
    estimator: str = "the estimator"
    likely_widths: Mapping[str, int] = field(default_factory=dict)
    series: tuple[str, ...] = ()
    known_series: Grid | None = None
    errors: Mapping[str, str] = field(default_factory=dict)
    stations: tuple[str, ...] = ()
    places: Mapping[str, bool] = field(default_factory=dict)
    on_steps: Callable[[np.ndarray, np.ndarray, str | None], np.ndarray] | None = None
    is_numbered: bool = False

    @cached_property
    def others(self) -> tuple[str, ...]:
        """The names of the inputs and the errors."""
        return tuple(dict.fromkeys([*self.inputs, *self.errors.values()]))

    @cached_property
    def names(self) -> tuple[str, ...]:
        """The names of the sensors, the inputs and the errors."""
        return (*self.shapes, *self.others)

    @cached_property
    def taken(self) -> tuple[str, ...]:
        """The names that are never the time."""
        return (*self.names, *self.spatial, *self.series, *self.places)

    def is_place(self, name: Any, attrs: Mapping[str, Any] | None = None) -> bool:
        """Whether a column or a coordinate says where a station's value lies."""
        if not self.stations or name in self.names:  # a lone sensor is called y
            return name in self.places
        names = [str(name), *(str(name).removeprefix(f"{sensor}_") for sensor in self.stations)]
        return any(own in self.places or is_place_name(own, attrs or {}) for own in names)

    def for_entry(self, name: str) -> "Expected":
        """What is expected of the data that a dict holds under this name."""
        if name not in self.shapes:
            return replace(self, shapes={}, inputs=(name,), errors={}, stations=())
        errors = {name: self.errors[name]} if name in self.errors else {}
        return replace(self, shapes={name: self.shapes[name]}, inputs=(), errors=errors)

    def name_of(self, name: Any, what: str) -> str:
        """What an array stands for: the variable of its name, or else the only sensor."""
        return name if name in self.names else self.lone_sensor(f"{what} named {name!r}")

    def lone_sensor(self, what: str) -> str:
        """The name of the only sensor, to which unnamed data belongs."""
        if len(self.shapes) != 1:
            raise ValueError(
                f"X is {what}, which does not say which of the sensors {list(self.shapes)} it "
                "belongs to. Pass a Dataset, a DataFrame or a dict with those names."
            )
        return next(iter(self.shapes))

    def present(self, available: Collection[Any]) -> list[str]:
        """The wanted names that are available. Refuses data with no sensor, or a misspelt one."""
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
                f"holds {names[:12]}.{''.join(hints)} Rename the variable or the sensor. If none "
                "has reported, give one NaN."
            )
        for sensor in (sensor for sensor in self.shapes if sensor not in available):
            for name in (name for name in available if str(name).strip().lower() == sensor.lower()):
                if name not in self.names:
                    raise ValueError(
                        f"X holds {name!r}, which would be ignored, and no {sensor!r}, which a "
                        "sensor reads. Rename it, or drop it."
                    )
        return [name for name in self.names if name in available]


def _rows_of(array: LabelledArray, rows: Any) -> LabelledArray:
    coords = {
        name: c._replace(values=c.values[(slice(None),) * c.dims.index(array.row_dim) + (rows,)])
        if array.row_dim in c.dims
        else c
        for name, c in array.coords.items()
    }
    holds_for_all = len(array.values) == 1 and array.row_dim is None
    values = array.values.copy() if holds_for_all else array.values[rows]
    return replace(array, values=values, coords=coords)


def _table_rows(table: Table, place: np.ndarray) -> Table:
    """Renumber a table's rows: ``place`` gives each a new number, or a negative one to drop it."""
    rows = place[table.rows]
    kept = np.flatnonzero(rows >= 0)
    own = replace(table, rows=rows).some(kept[np.argsort(rows[kept], kind="stable")])
    return replace(own, data=_storable(own.data), errors=own.errors and _storable(own.errors))


def _storable(array: LabelledArray) -> LabelledArray:
    """Keep the coordinates that are labels, numbers or text, and the attributes that are text."""
    coords = {
        name: coord._replace(attrs=_texts(coord.attrs))
        for name, coord in array.coords.items()
        if name in (array.dims or ())
        or coord.values.dtype != object
        or all(isinstance(value, str) for value in coord.values.flat)
    }
    return replace(array, coords=coords, attrs=_texts(array.attrs))


def _texts(attrs: Mapping[str, Any]) -> dict[str, str]:
    return {key: value for key, value in attrs.items() if isinstance(value, str)}


def digests_of(record: Record) -> np.ndarray:
    """Hash the values of each row to 64 bits, ``(rows,)``."""
    found = np.zeros(record.n_rows, np.uint64)
    for _, array in sorted(record.arrays.items()):
        values = array.values.reshape(len(array.values), -1).astype(float)
        bits: Any = np.where(np.isnan(values), np.inf, values).view(np.uint64)
        bits = (bits ^ (bits >> _SHIFT)) * _MIXER + np.arange(bits.shape[1], dtype=np.uint64)
        bits = (bits ^ (bits >> _SHIFT)) * _MIXER
        found = found * _MIXER + (bits ^ (bits >> _SHIFT)).sum(1, np.uint64)
    for table in record.tables.values():
        np.add.at(found, table.rows, table.data.values[0].astype(float).view(np.uint64))
    return found


def position_among(record: Record, known: np.ndarray) -> int | None:
    """Find where the rows of a record begin among ``known`` digests. They may run past the end.

    None unless they agree there, and not by chance: counts and rounded readings recur.
    """
    rows, starts = digests_of(record), np.arange(max(len(known) - 1, min(len(known), 1)))
    for k in range(min(len(rows), 64)):
        starts = starts[
            (starts + k >= len(known)) | (known.take(starts + k, mode="clip") == rows[k])
        ]
    if not len(starts):
        return None
    start = int(starts[0])
    span = slice(start, start + len(rows))
    if not np.array_equal(known[span], rows[: len(known) - start]):
        return None
    _, which, counts = np.unique(known, return_inverse=True, return_counts=True)
    counts = counts[which[span]]
    is_rare = (counts == 1) & _has_many_digits(record.span(0, len(counts)))
    chance = np.prod(np.where(is_rare, 10.0**-_N_DIGITS, counts / len(known)))
    return start if chance * (len(known) if start else 1) <= 10.0**-_N_DIGITS else None


def _has_many_digits(record: Record) -> np.ndarray:
    """Whether each row has a value with more digits than recur by chance."""
    found = np.zeros(record.n_rows, bool)
    for array in record.arrays.values():
        sizes = np.nan_to_num(abs(array.values.astype(float)), nan=0, posinf=0)
        scaled = sizes / 10 ** (np.ceil(np.log10(sizes + (sizes == 0))) - _N_DIGITS)
        found |= (abs(scaled - scaled.round()) > 0.01).reshape(len(sizes), -1).any(1)
    return found
