"""Covariates as tensors, and their values at any model time."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import torch
import xarray as xr
from torch import Tensor

from skda.data._arrays import UNNAMED, LabelledArray, as_pandas, is_default_index
from skda.data._clock import Clock
from skda.data._time_axis import Times, find_time, read_time
from skda.data._timeline import Timeline
from skda.data._times import (
    common_zone,
    describe,
    instants,
    kind_of,
    like_origin,
    time_coordinate,
    without_zones,
)
from skda.model._declarations import Covariate

# Of the spacing of its times, or of a step: by how much rounding may make a step miss one of them.
_ROUNDING = 1e-6


def read_covariate(name: str, covariate: Covariate) -> tuple[Times, LabelledArray]:
    """A covariate's times in order, and a row of values for each."""
    data, label = as_pandas(covariate.series), f"The covariate {name!r}"
    if covariate.interpolation not in ("linear", "previous"):
        raise ValueError(
            f"{label} has interpolation={covariate.interpolation!r}. Use 'linear' or 'previous'."
        )
    if isinstance(data, pd.DataFrame) and data.index.names == [None]:
        columns = {name: ("row ", np.asarray(own)) for name, own in data.items()}
        column = find_time(xr.Dataset(columns)) if data.index.dtype.kind in "iu" else None
        data = data if column is None else data.set_index(column)
    if isinstance(data, pd.Series | pd.DataFrame) and data.index.nlevels > 1:
        data = (data.squeeze(axis=1) if data.ndim > 1 else data).to_xarray()
    if isinstance(data, pd.Series | pd.DataFrame):
        data = data.squeeze(axis=1) if data.ndim > 1 else data
        dims = ["time", *([data.columns.name or UNNAMED] if data.ndim > 1 else [])]
        times = read_time(data.index.name, xr.Variable("time", np.asarray(data.index)))
        labels = [time_coordinate(times.labels, times.zone), *map(np.asarray, data.axes[1:])]
        by_position = data.ndim > 1 and is_default_index(data.columns)
        coords = dict(zip(dims[: 2 - by_position], labels, strict=False))
        data = xr.DataArray(data.to_numpy(), coords, dims)
    data = without_zones(data) if isinstance(data, xr.DataArray) else data
    time = find_time(data) if isinstance(data, xr.DataArray) else None
    if time is None or time not in data.coords or data[time].ndim != 1:
        raise TypeError(
            f"{label} needs a time axis. Pass a pandas Series or DataFrame whose index is the "
            "time, or a DataArray with a coordinate 'time'."
        )
    times = read_time(time, data[time].variable)
    rows, order = LabelledArray.of(data, label, data[time].dims[0]), times.labels.argsort()
    ordered = times.labels[order]
    values, is_new = rows.values[order], np.append(True, ordered[1:] != ordered[:-1])
    for k in np.flatnonzero(~is_new):
        if not np.array_equal(values[k], values[k - 1], equal_nan=True):
            raise ValueError(
                f"{label} has the time {describe(ordered[k])} twice, with other values. Keep one. "
                "If they belong to different series, index it by both: set_index(['time', ...])."
            )
    return times._replace(labels=ordered[is_new]), replace(rows, values=values[is_new])


@dataclass(frozen=True)
class _Table:
    """One covariate's ``values``, ``(times, ...)``. It ``holds`` each, or else interpolates."""

    labels: np.ndarray
    values: Tensor
    by_series: bool
    holds: bool
    zone: str
    units: str | None

    def at(self, knots: np.ndarray, time: Any, step: float) -> Tensor:
        """The value at one time or, to the same bits, at an array of them.

        ``knots`` are its times in model time, and then infinity.
        """
        k = knots[1:].searchsorted(time, "right")
        spacing = knots[k + 1] - knots[k]
        if self.holds:
            return self.values[k + (knots[k + 1] - time < _ROUNDING * np.minimum(spacing, step))]
        share = np.maximum(time - knots[k], 0) / spacing
        after = np.minimum(k + 1, len(self.values) - 1)
        if isinstance(time, np.ndarray):
            share = self.values.new_tensor(share).view(*k.shape, *[1] * (self.values.ndim - 1))
        else:  # torch is slow to take NumPy's numbers
            k, after, share = int(k), int(after), float(share)
        return (low := self.values[k]) + (self.values[after] - low) * share


@dataclass(frozen=True)
class PlacedCovariates:
    """Covariates whose ``knots`` are in model time.

    A call gives their values at a time: those that all series share, and those with an axis over
    them. ``step`` is a length of time beside which rounding is small.
    """

    tables: dict[str, _Table]
    knots: dict[str, np.ndarray]
    step: float
    held_at: float | None = None

    def __call__(self, time: Any) -> tuple[dict[str, Tensor], dict[str, Tensor]]:
        values = {
            name: table.at(self.knots[name], self.held_at, 0)
            if table.holds and self.held_at is not None
            else table.at(self.knots[name], time, self.step)
            for name, table in self.tables.items()
        }
        return _split(self.tables, values)

    def holding(self, time: float) -> "PlacedCovariates":
        """Fix the held values at a time, so that a step's last stage cannot see the next."""
        return replace(self, held_at=time)

    def shifted(self, by: float) -> "PlacedCovariates":
        """A copy with all knots later by so much model time."""
        return replace(self, knots={name: own + by for name, own in self.knots.items()})

    def knots_within(self, start: float, end: float, kinks_too: bool = False) -> np.ndarray:
        """The times between two others at which a value may jump, or else bend."""
        chosen = (own for name, own in self.knots.items() if kinks_too or self.tables[name].holds)
        parts = (own[own.searchsorted(start, "right") : own.searchsorted(end)] for own in chosen)
        return np.concatenate([np.empty(0), *parts])

    def jumps_within(self, start: float, end: float) -> np.ndarray:
        """The times from start to end at which a held value changes, once for each series."""
        found = [np.empty(0)]
        for name, table in ((name, own) for name, own in self.tables.items() if own.holds):
            knots = self.knots[name]
            first, stop = max(int(knots.searchsorted(start)), 1), knots.searchsorted(end, "right")
            if first < stop:
                changes = table.values[first - 1 : stop].diff(dim=0) != 0
                changes = changes.reshape(*changes.shape[: 1 + table.by_series], -1).any(-1)
                found.append(knots[first + changes.nonzero()[:, 0].cpu().numpy()])
        return np.sort(np.concatenate(found))


class Covariates:
    """A model's covariates as tensors, before a record has placed them in model time.

    ``as_rows`` arranges values as for any parameter, and says whether they vary by series.
    """

    def __init__(
        self, params: dict[str, Any], as_rows: Callable[[LabelledArray], tuple[Tensor, bool]]
    ) -> None:
        self._tables = {}
        for name, value in params.items():
            (labels, zone, units), source = read_covariate(name, value)
            values, by_series = as_rows(source)
            if by_series and value.interpolation == "previous":
                values = _held_on(values)
            missing = ~values.reshape(len(values), -1).isfinite().all(1).cpu().numpy()
            if missing.any():
                raise ValueError(
                    f"{source.name} is missing or infinite at time {describe(labels[missing][0])}. "
                    "Drop that time, or fill it in."
                )
            self._tables[name] = _Table(
                labels, values, by_series, value.interpolation != "linear", zone, units
            )
        self.names = list(self._tables)
        self.vary_by_series = any(table.by_series for table in self._tables.values())
        self._placed: tuple[Any, dict[str, np.ndarray]] = None, {}

    def __bool__(self) -> bool:
        return bool(self._tables)

    def first(self, time: Any) -> tuple[dict[str, Tensor], dict[str, Tensor]]:
        """Their first values, whatever the time: for trying a function before there is a record."""
        return _split(self._tables, {name: table.values[0] for name, table in self._tables.items()})

    def along(self, clock: Clock, timeline: Timeline, start: float, end: float) -> PlacedCovariates:
        """Place them on the times of a record. They must cover the model times start to end."""
        key = kind_of(timeline.origin), instants(timeline.origin), clock.zone, timeline.units
        if self._placed[0] != key:
            self._placed = key, {name: self._knots(name, clock, timeline) for name in self._tables}
        for name, knots in (placed := self._placed[1]).items():
            table, first, last = self._tables[name], knots[0], knots[-2]
            slack = _ROUNDING * (last - first) / len(table.labels)
            is_early = start < first - slack
            if is_early or (end > last + slack and not table.holds):
                raise ValueError(
                    f"The covariate {name!r} runs from {describe(table.labels[0])} to "
                    f"{describe(table.labels[-1])}, but the model "
                    f"{'starts before' if is_early else 'has to run past'} that. Extend it; for a "
                    f"fitted estimator, by set_params(model__params__{name}=...)."
                )
        return PlacedCovariates(self._tables, placed, clock.default_gap)

    def _knots(self, name: str, clock: Clock, timeline: Timeline) -> np.ndarray:
        """One covariate's times in model time, and then infinity."""
        table, origin = self._tables[name], timeline.origin
        labels = like_origin(clock.in_units_of(table.labels, table.units, timeline.units), origin)
        if kind_of(labels) != kind_of(origin):
            raise ValueError(
                f"The times of the covariate {name!r} are {kind_of(labels)}, but the record's are "
                f"{kind_of(origin)}. Give it an index of {kind_of(origin)}."
            )
        common_zone(clock.zone, table.zone, ("The record", f"the covariate {name!r}"))
        return np.append(clock.model_time(labels, origin), np.inf)


def _held_on(values: Tensor) -> Tensor:
    """Let each series keep its value at times that only others have, ``(times, series, ...)``."""
    is_own = ~values.reshape(*values.shape[:2], -1).isnan().all(-1)
    times, series = (torch.arange(n, device=values.device) for n in is_own.shape)
    return values[(is_own * times[:, None]).cummax(0)[0], series]


def _split(
    tables: dict[str, _Table], values: dict[str, Tensor]
) -> tuple[dict[str, Tensor], dict[str, Tensor]]:
    """The values that all series share, and those that vary by series."""
    own = {name: values.pop(name) for name, table in tables.items() if table.by_series}
    return values, own
