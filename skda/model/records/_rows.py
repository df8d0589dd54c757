"""A record matched to a model: the one place where labelled data becomes a step's tensors."""

from bisect import bisect_left
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from skda.data._arrays import LabelledArray
from skda.data._clock import Clock, Gap
from skda.data._estimates import Outlier
from skda.data._grid import Grid
from skda.data._record import Record, Table
from skda.data._series import name_series, split_series
from skda.data._timeline import Timeline, with_analyses
from skda.data._times import describe, joined
from skda.linalg._batch import take
from skda.model._sensors import error_variable
from skda.model.bound._model import BoundModel
from skda.model.calling._context import Context
from skda.model.records._expectations import in_sensor_units, like_first_input
from skda.model.records._inputs import Inputs
from skda.model.records._totals import Totals
from skda.model.sensing._channel import (
    Channel,
    TableChannel,
    settle_layout,
    station_layout,
    stations_key,
)
from skda.model.sensing._observation import Observation
from skda.model.sensing._observation_ensemble import ObservationEnsemble
from skda.model.sensing._sensor import BoundSensor

T = TypeVar("T")


@dataclass(frozen=True)
class Row:
    """One step of a filter: a gap in time, and what was observed at its end.

    Attributes
    ----------
    label
        The row's time as the data gives it: a number or a date.
    gap : Gap
        From the row before to this one, in model time: its ``start``, ``end`` and ``length``. The
        dynamics cross it in ``n_steps`` steps, of which there may be none.
    observation : Observation
        The row's values and their likelihood. Its ``size`` is zero if it has none.
    earlier
        With an ``analysis_interval``, what was observed since the last analysis, beside the members
        of its own time.
    """

    label: Any
    gap: Gap
    observation: Observation
    earlier: tuple[ObservationEnsemble, ...] = ()

    @property
    def has_data(self) -> bool:
        """Whether there is anything for an update to take."""
        return bool(self.observation.size or self.earlier)

    @property
    def count(self) -> Any:
        """How many values each series has."""
        return sum((earlier.count for earlier in self.earlier), self.observation.count)

    @property
    def context(self) -> Context:
        """The known parameters, the inputs and the time, which the dynamics take with ``gap``.

        ``BoundModel.with_latent`` adds each member's unknown parameters.
        """
        return self.observation.context

    def blind(self) -> "Row":
        """The row without its own values."""
        return replace(self, observation=replace(self.observation, readings=()))


@dataclass(frozen=True)
class Part:
    """The series that take a step together, and the gap that they cross.

    A number for ``series`` is one series with no axis over series, and None a model that has none.
    """

    series: np.ndarray | int | None
    gap: Gap

    @cached_property
    def index(self) -> Any:
        """Picks its series from a NumPy array over all of them."""
        series = self.series
        if isinstance(series, np.ndarray) and series[-1] - series[0] + 1 == len(series):
            return slice(series[0], series[-1] + 1)  # many times faster
        return ... if series is None else series

    def of(self, belief: T, batch: tuple[int, ...]) -> T:
        """Its series' share of a belief over all of them."""
        if self.series is None or np.shape(self.series) == batch:
            return belief
        return take(belief, self.selector)

    @property
    def selector(self) -> int | Tensor:
        """Picks its series from a tensor."""
        return self.series if isinstance(self.series, int) else torch.from_numpy(self.series)


class Rows:
    """The rows of a record, matched to the model and placed in time.

    Attributes
    ----------
    labels, gaps
        Each row's time, and the gap that leads to it.
    timeline, layouts
        The run's, as they stand after these rows.
    channels
        The data of each sensor that has an array.
    inputs, covariates, totals
        The last two are None for a model with no covariates, or no accumulators.
    """

    def __init__(
        self,
        model: BoundModel,
        record: Record,
        timeline: Timeline,
        layouts: Mapping[str, Grid],
        interval: Any = None,
        allows_exact: bool = False,
    ) -> None:
        # The rows whose data waits for a later analysis.
        self.between = np.zeros(record.n_rows, bool)
        if interval is not None and model.dynamics.accumulates:
            raise ValueError(
                "analysis_interval adds times of its own, at which the accumulators would start "
                "from zero. Set it to None."
            )
        if interval is not None:
            held = (*model.inputs, *model.errors.values())
            record, self.between = with_analyses(record, model.clock, timeline, interval, held)
        self.model, self.record, self._allows_exact = model, record, allows_exact
        self.labels, gaps, self.timeline = timeline.place(model.clock, record)
        self.gaps = gaps.cut(model.dynamics.cut if model.series is None else self._cut_if_whole)
        self.covariates = model.covariates_along(self.timeline, gaps.starts[0], gaps.ends[-1])
        self.layouts = dict(layouts)
        self.inputs = self._read_inputs(record, any(gaps.lengths))
        self.channels = {
            name: self._channel(sensor, record)
            for name, sensor in model.sensors.items()
            if name in record.arrays
        }
        self._tables = {n: self._table(model.sensors[n], t) for n, t in record.tables.items()}
        # Further values of a sensor, which has one at that time and place already.
        self.repeats: list[Channel | TableChannel] = []
        for layer in record.repeats:
            sensors = (own for name, own in model.sensors.items() if name in layer.arrays)
            self.repeats += [self._channel(sensor, layer) for sensor in sensors]
            self.repeats += [self._table(model.sensors[n], t) for n, t in layer.tables.items()]
        self.totals = self._follow_totals() if model.dynamics.accumulates else None
        if not self._sources:
            self.look_ahead()
        for flags in self.inputs.missing.values() if model.series is None else ():
            for k in np.flatnonzero(flags).tolist():  # before any work is done
                self._require_inputs(k, Part(None, self.gaps[k]))

    def _read_inputs(self, record: Record, time_passes: bool) -> Inputs:
        """The record may lack only inputs that neither its sensors nor its gaps call for."""
        model = self.model
        sources = dict.fromkeys(model.inputs)
        for name in (name for name in model.inputs if name in record.arrays):
            source = self._required(record, name, "as an input")
            units = model.units.get(name, "")
            sources[name] = like_first_input(name, source, model.grid, units, self.layouts)
        inputs = Inputs(model, sources, record.n_rows, self.layouts)
        for name in (name for name, source in sources.items() if source is None):
            sensors = (n for n in model.sensors if n in record.arrays or n in record.tables)
            if (time_passes and inputs.drives(name)) or any(
                inputs.is_read(name, n) for n in sensors
            ):
                self._required(record, name, "as an input")
        return inputs

    def _cut_if_whole(self, gap: Gap) -> Gap:
        """Cut a gap into steps if it can be: one between two series' times may go uncrossed."""
        with suppress(ValueError):
            return self.model.dynamics.cut(gap)
        return gap

    def _follow_totals(self) -> Totals:
        """Work out when each accumulator restarts, and keep that in the timeline."""
        model, totals = self.model, Totals(self.model, self.timeline)
        reports = None
        if self._sources:
            reports = totals.reports(self._seen, self.layouts, self.inputs.generic())
        origin = self.timeline.origin
        start = model.clock.model_time(origin, origin)[0] if model.clock.has_t0 else np.nan
        if self.timeline.totals is None and self.timeline.n_rows > len(self):
            start = self.gaps.starts[0]  # the run so far has kept no count
        totals.follow(self.labels, self.gaps.ends, start, self.own | self.listed, reports)
        self.timeline = replace(self.timeline, totals=totals.memory)
        return totals

    def look_ahead(self) -> None:
        """Take the rows for a forecast if none has a value, so that totals keep their spacing."""
        if self.totals is not None and not any(flags.any() for _, flags in self._seen):
            self.totals.look_ahead(self.labels)

    @cached_property
    def _seen(self) -> list[tuple[BoundSensor, np.ndarray]]:
        """Which outputs of each source have a value, ``(rows, series, outputs)``."""
        return [(source.sensor, source.seen(len(self))) for source in self._sources]

    @cached_property
    def width(self) -> int:
        """The most values that a series can have in a row."""
        return sum(channel.values.shape[-1] for channel in self._arrays)

    @cached_property
    def _sources(self) -> list[Channel | TableChannel]:
        found: dict[str, Channel | TableChannel] = {**self.channels, **self._tables}
        return [found[name] for name in self.model.sensors if name in found] + self.repeats

    @cached_property
    def _arrays(self) -> list[Channel]:
        return [source for source in self._sources if isinstance(source, Channel)]

    def __len__(self) -> int:
        return len(self.gaps)

    def __iter__(self) -> Iterator[Row]:
        return (self.row(k, Part(None, gap)) for k, gap in enumerate(self.gaps))

    def row(self, k: int, part: Part) -> Row:
        """The k-th row for some series."""
        if self.inputs.missing:
            self._require_inputs(k, part)
        when, context, gap = describe(self.labels[k]), self._context(k, part.gap), part.gap
        if part.series is not None:
            context = context.of_series(part.selector)
        elif self.totals is not None:
            gap = self.totals.across(k, gap)
        readings = [channel.reading(k, when, part.index) for channel in self._sources]
        present = tuple(reading for reading in readings if reading is not None)
        return Row(self.labels[k], gap, Observation(present, context, when))

    def set_aside(self, k: int, outliers: Iterable[Outlier]) -> None:
        """Take these values of the k-th row as missing."""
        for sensor, position, value, _, series in outliers:
            own = [source for source in self._sources if source.sensor.name == sensor]
            misses = (abs(source.value_at(k, series, position) - value) for source in own)
            own[np.nanargmin(list(misses)) if len(own) > 1 else 0].set_aside(k, series, position)

    def observed(self, k: int) -> np.ndarray:
        """Which series have any value in a row."""
        found = np.zeros(self.model.batch, bool)
        for channel in self._arrays:
            found |= np.isfinite(channel.values_in(k)).any(-1)
        return found

    def varying(self, span: slice, times: list[float]) -> dict[str, Tensor]:
        """The inputs, and the covariates at a time for each row, over ``(rows, series or 1)``."""
        common = {name: values[span] for name, values in self.inputs.shared.items()}
        own = {name: values[span] for name, values in self.inputs.by_series.items()}
        if self.covariates is not None:
            stacked = self.covariates(np.array(times))
            common, own = common | stacked[0], own | stacked[1]
        return {name: values[:, None] for name, values in common.items()} | own

    @cached_property
    def own(self) -> np.ndarray:
        """Which series each row belongs to: all but those that hold nothing, and need inputs."""
        record, shape = self.record, (len(self), *self.model.batch)
        if self.model.series is None:
            return np.ones(shape, bool)
        found = (
            self.listed.copy() if record.present is not None else np.full(shape, not self.channels)
        )
        for data in (record.arrays[name] for name in self.channels if record.present is None):
            found |= self._by_series(replace(data, values=np.broadcast_to(True, (1, *data.shape))))
        found &= ~self.inputs.blank
        for _, flags in self._seen:
            found |= flags.any(-1)
        return found

    @cached_property
    def listed(self) -> np.ndarray:
        """Which series a long table has a row for, at each time."""
        present, shape = self.record.present, (len(self), *self.model.batch)
        if present is None or self.model.series is None:
            return np.zeros(shape, bool)
        return np.broadcast_to(self._by_series(present), shape)

    def _by_series(self, source: LabelledArray) -> np.ndarray:
        flags = split_series(source, self.model.series, False).values
        return flags.reshape(len(flags), *self.model.batch, -1)[..., 0] > 0

    def _label_at(self, time: float) -> np.ndarray:
        """The label of a model time, as a vector of one."""
        if (k := bisect_left(self.gaps.ends, time)) < len(self) and self.gaps.ends[k] == time:
            return self.labels[k : k + 1]
        origin = self.timeline.origin
        elapsed = time - self._clock.model_time(origin, origin)[0]
        return self._clock.later(origin, elapsed, np.ones(1, int))

    def labels_from(self, start: float, span: slice) -> np.ndarray:
        """The labels of some rows, after that of an earlier model time."""
        labels = self.labels[span]
        is_earlier = start < self.gaps.ends[span.start]
        return joined([*self._label_at(start), *labels]) if is_earlier else labels

    def gap_from(self, start: float, k: int) -> Gap:
        """The gap from an earlier model time to the k-th row."""
        labels = self.labels[k : k + 1]
        gap = self._clock.gaps(labels, self._label_at(start), self.timeline.origin)[0]
        return gap._replace(start=start, end=self.gaps.ends[k])

    @cached_property
    def _clock(self) -> Clock:
        return self.model.clock.in_zone(self.timeline.zone)

    def _require_inputs(self, k: int, part: Part) -> None:
        if part.gap.n_steps:
            self.require_inputs_of(None, k, part.index)
        for sensor, flags in self._seen:
            if flags[k][part.index].any():
                self.require_inputs_of(sensor.name, k, part.index)

    def require_inputs_of(self, sensor: str | None, k: int, series: Any = ...) -> None:
        """Refuse a row that lacks an input which a sensor reads or, for None, the dynamics."""
        if name := self.inputs.lacking(k, series, sensor):
            self._required(self.record, name, "as an input")
            reader = "the dynamics read" if sensor is None else f"the sensor {sensor!r} reads"
            raise ValueError(
                f"The input {name!r} is missing or infinite in row {k}, at time "
                f"{describe(self.labels[k])}, where {reader} it. Fill its gaps first."
            )

    @property
    def typical(self) -> Context:
        """The first row's context, for probing a sensor."""
        return self.inputs.filled(self.model.typical(self._context(0, self.gaps[0])))

    def _context(self, k: int, gap: Gap) -> Context:
        """What the functions see in the k-th row.

        A series whose own time starts later than the record's comes with a gap in that time.
        """
        inputs, covariates = self.inputs, self.covariates
        if covariates is not None and gap.end != self.gaps.ends[k]:
            covariates = covariates.shifted(gap.end - self.gaps.ends[k])
        shared = {name: rows[k] for name, rows in inputs.shared.items()}
        context = self.model.context(shared, gap.end, covariates)._replace(
            dt=gap.length, scenarios={name: rows[k] for name, rows in inputs.scenarios.items()}
        )
        if not inputs.by_series:
            return context
        return context.with_values({name: rows[k] for name, rows in inputs.by_series.items()})

    def _channel(self, sensor: BoundSensor, record: Record) -> Channel:
        """Check a sensor's array, convert its units, and match it to its layout."""
        model, data, errors = self.model, self._required(record, sensor.name, ""), None
        if name := error_variable(sensor.spec):
            errors = self._required(record, name, f"as the noise_std of {sensor.name!r}")
        data, errors = in_sensor_units(sensor, data, errors, self.layouts)
        self._meet(sensor, data)
        layout = self.layouts[sensor.name]
        if sensor.interpolates:
            layout = self.layouts[stations_key(sensor.name)] = station_layout(sensor, data)
        if np.isinf(data.values).any():
            row, *place = np.argwhere(np.isinf(data.values))[0]
            where = "" if model.series is None else f" for {name_series(model.series, place[:1])}"
            raise self._infinite(data, row, where)
        return Channel(sensor, layout, data, errors, model.series, self._allows_exact)

    def _table(self, sensor: BoundSensor, table: Table) -> TableChannel:
        """The same for a table of points."""
        data, errors = in_sensor_units(sensor, table.data, table.errors, self.layouts)
        table = replace(table, data=data, errors=errors)
        self._meet(sensor, data)
        if (infinite := np.isinf(table.data.values[0])).any():
            raise self._infinite(table.data, table.rows[infinite][0], "")
        return TableChannel(sensor, table, self._allows_exact)

    def _meet(self, sensor: BoundSensor, data: LabelledArray) -> None:
        """Settle the sensor's layout, if this is its first data."""
        if sensor.name not in self.layouts or not sensor.is_placed:
            own = sensor.layout(self.typical)
            if sensor.name not in self.layouts:
                params = self.model.declared.params or {}
                self.layouts[sensor.name] = settle_layout(sensor, own, data, params)

    def _infinite(self, data: LabelledArray, row: int, where: str) -> ValueError:
        return ValueError(
            f"{data.name} is infinite at time {describe(self.labels[row])}{where}. Mark what is "
            "not observed as NaN."
        )

    def _required(self, record: Record, name: str, purpose: str) -> LabelledArray:
        if name not in record.arrays:
            raise ValueError(
                f"The model reads {name!r} {purpose}, but the data has no such variable. Pass a "
                "Dataset, a DataFrame or a dict that holds it."
            )
        return split_series(record.arrays[name], self.model.series, np.nan)
