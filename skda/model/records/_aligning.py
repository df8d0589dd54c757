"""Joining the records of several calls, which may each label their data in a way of its own."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from skda.data._arrays import LabelledArray
from skda.data._grid import Grid
from skda.data._merging import merged
from skda.data._record import Expected, Record
from skda.data._series import BARE_AXIS, split_series
from skda.data._times import union
from skda.data._units import units_of
from skda.model.records._expectations import kept_units


def combined(
    records: Sequence[Record], expected: Expected, layouts: Mapping[str, Grid], series: Grid | None
) -> Record:
    """Merge records, with each variable in its sensor's layout, or else in the first record's."""
    firsts = {
        n: a for own in reversed(records) for part in own.layers for n, a in part.arrays.items()
    }
    grids = {n: own for n, own in layouts.items() if n in expected.shapes}
    grids = {name: own for name, own in grids.items() if name not in expected.stations}
    errors = list(expected.errors.values())
    grids |= {
        e: grids[n] for n, e in expected.errors.items() if n in grids and errors.count(e) == 1
    }
    for name in (name for name in expected.inputs if name in firsts):
        if (first := split_series(firsts[name], series, np.nan)).dims:
            coords = {n: c for n, c in first.coords.items() if set(c.dims) <= set(first.dims)}
            grids[name] = Grid(first.dims, first.shape, {n: c for n, c in coords.items() if c.dims})

    wanted = {name: kept_units(name, layouts) or first.attrs for name, first in firsts.items()}
    wanted |= {e: wanted[n] for n, e in expected.errors.items() if n in wanted}

    def aligned(record: Record) -> Record:
        given = dict(record.arrays)
        for name, error in expected.errors.items():  # errors with no units have those of the data
            if name in given and error in given and not units_of(given[error].attrs):
                given[error] = replace(given[error], attrs=given[name].attrs)
        arrays = {
            name: _laid_out(
                array.in_units(wanted[name], 1 if name in errors else None),
                grids.get(name),
                series,
            )
            for name, array in given.items()
        }
        present = record.present
        if series is not None and present is None:
            data = next((a for n, a in record.arrays.items() if n in expected.shapes), None)
            present = data and replace(data, values=np.ones_like(data.values))
        if series is not None and present is not None:
            flags = split_series(present, series, np.nan).values
            flags = flags.reshape(len(flags), series.size, -1)[..., 0]
            present = _laid_out(LabelledArray("", flags, (), {}, {}, "time", True), None, series)
        repeats = tuple(map(aligned, record.repeats))
        return replace(record, arrays=arrays, present=present, repeats=repeats)

    return merged([aligned(record) for record in records], expected)


def begins_unevenly(record: Record, series: Grid) -> bool:
    """Whether some of a record's series have no row at its first time."""
    if (flags := record.asked or record.present) is None:
        return False
    is_there = np.isfinite(split_series(flags, series, np.nan).values)
    return bool((is_there.any(0) & ~is_there[0]).any())


def among_fitted(
    record: Record,
    fitted: Sequence[Record],
    expected: Expected,
    layouts: Mapping[str, Grid],
    series: Grid,
) -> Record:
    """Add to a record, for each of its series that begins late, the fitted rows until then."""
    own = combined([record], expected, layouts, series)
    if own.present is None:
        return record
    has_begun = np.isfinite(own.present.values).cumsum(0) > 0
    is_waiting = has_begun[-1] & ~has_begun
    parts = []
    for old in fitted if is_waiting.any() else ():
        latest = np.searchsorted(own.labels, old.labels, "right") - 1
        wanted = is_waiting[latest]
        rows = np.flatnonzero((latest >= 0) & wanted.reshape(len(latest), -1).any(1))
        if len(rows):
            parts.append(
                _masked(combined([old.take(rows)], expected, layouts, series), wanted[rows], series)
            )
    if not parts:
        return record
    whole = combined([*parts, own], expected, layouts, series)
    asked = own.among(whole.labels, np.searchsorted(whole.labels, own.labels)).present
    return replace(whole, asked=asked)


def lies_among(
    record: Record,
    fitted: Sequence[Record],
    expected: Expected,
    layouts: Mapping[str, Grid],
    series: Grid,
) -> bool:
    """Whether no row of a record was fitted, but a series' fitted rows lie before and among its."""
    if not fitted:
        return False
    parts = [combined(own, expected, layouts, series) for own in ([record], fitted)]
    times, rows = union([part.labels for part in parts])
    flags = [part.among(times, at).present for part, at in zip(parts, rows, strict=True)]
    if flags[0] is None or flags[1] is None:
        return False
    own, old = np.isfinite(flags[0].values), np.isfinite(flags[1].values)
    has_begun, goes_on = own.cumsum(0) > 0, own[::-1].cumsum(0)[::-1] > 0
    is_within = (old & ~has_begun).any(0) & (old & has_begun & goes_on).any(0)
    return bool(is_within.any() and not (own & old).any())


def _masked(record: Record, kept: np.ndarray, series: Grid) -> Record:
    """The record with NaN for other series than those kept in each row."""

    def masked(array: LabelledArray) -> LabelledArray:
        if (array.dims or ())[: len(series.dims)] != series.dims:
            return array
        flags = kept.reshape(*kept.shape, *[1] * (array.values.ndim - kept.ndim))
        return replace(array, values=np.where(flags, array.values, np.nan))

    return replace(
        record,
        arrays={name: masked(array) for name, array in record.arrays.items()},
        present=record.present and masked(record.present),
        repeats=tuple(_masked(own, kept, series) for own in record.repeats),
    )


def _laid_out(array: LabelledArray, grid: Grid | None, series: Grid | None) -> LabelledArray:
    """An array over all the series, if it varies by them, and over all the cells of a grid."""
    array = split_series(array, series, np.nan)
    values, dims, coords = array.values, array.dims, array.coords
    if grid is not None:
        values = grid.fill(array)
        values = grid.label(values.reshape(-1, grid.size), ("row ",)).values.reshape(
            *values.shape[:-1], *grid.shape
        )
        dims, coords = (grid.dims, grid.coords) if grid.labelled else (None, {})
    if series is not None and array.by_series:
        if dims is None:
            dims = tuple(f"{BARE_AXIS} {k}" for k in range(values.ndim - 2))
        spread = np.full((len(values), np.prod(series.shape), *values.shape[2:]), np.nan)
        spread[:, series.full_position(np.arange(series.size))] = values
        values = spread.reshape(len(values), *series.shape, *values.shape[2:])
        dims, coords = (*series.dims, *dims), {**series.coords, **coords}
    dims = None if dims == () else dims
    return replace(array, values=values, dims=dims, coords=coords, by_series=False)
