"""The one place where labelled data becomes the tensors of a time step."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from skda.core._batch import take
from skda.labels._array import LabelledArray
from skda.labels._estimates import Outlier
from skda.labels._grid import Grid
from skda.labels._series import name_series, split_series
from skda.labels._units import same_units
from skda.labels.reading._record import Record, Table
from skda.labels.time._clock import Gap
from skda.labels.time._schedule import with_analyses
from skda.labels.time._timeline import Timeline
from skda.labels.time._times import describe
from skda.model._sensors import error_variable
from skda.model.bound._model import BoundModel
from skda.model.calling._context import Context
from skda.model.sensing._channel import Channel
from skda.model.sensing._glimpse import Glimpse
from skda.model.sensing._layouts import settle_layout, station_layout, stations_key
from skda.model.sensing._observation import Observation
from skda.model.sensing._sensor import BoundSensor
from skda.model.sensing._table_channel import TableChannel

T = TypeVar("T")


@dataclass(frozen=True)
class Row:
    """One row: the gap that leads to it, and what was observed at its end.

    ``earlier`` is what was observed since the last analysis, beside the members of its own time.
    """

    label: Any
    gap: Gap
    observation: Observation
    earlier: tuple[Glimpse, ...] = ()

    @property
    def has_data(self) -> bool:
        return bool(self.observation.size or self.earlier)

    @property
    def count(self) -> Any:
        """How many values each series has."""
        return sum((glimpse.count for glimpse in self.earlier), self.observation.count)

    @property
    def context(self) -> Context:
        return self.observation.context

    def blind(self) -> "Row":
        return replace(self, observation=replace(self.observation, readings=()))


@dataclass(frozen=True)
class Part:
    """The series that take a step together, and the gap that they cross.

    A number for ``series`` is one series with no axis over series, and None a model that has none.
    """

    series: np.ndarray | int | None
    gap: Gap

    @property
    def index(self) -> Any:
        """Into a NumPy array over the series."""
        if isinstance(self.series, np.ndarray) and self.series[-1] - self.series[0] + 1 == len(
            self.series
        ):
            return slice(self.series[0], self.series[-1] + 1)  # many times faster
        return ... if self.series is None else self.series

    def of(self, belief: T, batch: tuple[int, ...]) -> T:
        if self.series is None or np.shape(self.series) == batch:
            return belief
        return take(belief, self.selector)

    @property
    def selector(self) -> int | Tensor:
        return self.series if isinstance(self.series, int) else torch.from_numpy(self.series)


class Rows:
    """The rows of a record, matched to the model and placed in time."""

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
            record, self.between = with_analyses(
                record, model.clock, timeline, interval, model.sensors
            )
        self._model, self.record, self._allows_exact = model, record, allows_exact
        self.labels, gaps, self.timeline = timeline.place(model.clock, record)
        self.gaps = gaps.cut(model.dynamics.cut)
        self.covariates = model.covariates_along(timeline.origin, gaps.starts[0], gaps.ends[-1])
        self.inputs, self._own_inputs = dict[str, Tensor](), dict[str, Tensor]()
        self.scenarios: dict[str, Tensor] = {}
        for name in model.inputs:
            source = self._required(name, "as an input")
            inputs = self._own_inputs if source.by_series else self.inputs
            inputs[name], scenarios = model.input_rows(source, record.n_rows)
            if scenarios is not None:
                self.scenarios[name] = scenarios
        self.layouts = dict(layouts)
        self.channels = {
            name: self._channel(sensor)
            for name, sensor in model.sensors.items()
            if name in record.arrays
        }
        self._tables = {n: self._table(model.sensors[n], t) for n, t in record.tables.items()}
        dynamics = model.dynamics
        counts_rows = dynamics.dt is None and not dynamics.is_timed
        if record.tables and counts_rows and dynamics.is_given:
            self._warn_of_scattered_times()
        if record.present is not None and self.channels and (counts_rows or dynamics.accumulates):
            self._warn_of_unshared_times()

    @cached_property
    def width(self) -> int:
        """The most values that a series can have in a row."""
        return sum(channel.values.shape[-1] for channel in self.channels.values())

    @cached_property
    def _sources(self) -> dict[str, Channel | TableChannel]:
        found: dict[str, Channel | TableChannel] = {**self.channels, **self._tables}
        return {name: found[name] for name in self._model.sensors if name in found}

    def __len__(self) -> int:
        return len(self.gaps)

    def __iter__(self) -> Iterator[Row]:
        return (self.row(k, Part(None, gap)) for k, gap in enumerate(self.gaps))

    def row(self, k: int, part: Part) -> Row:
        when, context = describe(self.labels[k]), self._context(k, part.gap)
        if part.series is not None:
            self._require_inputs(k, part)
            context = context.of_series(part.selector)
        readings = [channel.reading(k, when, part.index) for channel in self._sources.values()]
        present = tuple(reading for reading in readings if reading is not None)
        return Row(self.labels[k], part.gap, Observation(present, context, when))

    def set_aside(self, k: int, outliers: Iterable[Outlier]) -> None:
        for outlier in outliers:
            self._sources[outlier.sensor].set_aside(k, outlier.series, outlier.position)

    def observed(self, k: int) -> np.ndarray:
        """Which series have any value in a row."""
        found = np.zeros(self._model.batch, bool)
        for channel in self.channels.values():
            found |= np.isfinite(channel.values_in(k)).any(-1)
        return found

    def driven(self, k: int) -> np.ndarray:
        """Which series have all their inputs in a row."""
        found = np.ones(self._model.batch, bool)
        for values in self._own_inputs.values():
            found &= values[k].isfinite().reshape(len(found), -1).all(1).cpu().numpy()
        return found

    def n_driven(self, span: slice) -> int:
        """For how many of these rows, from the first on, all series have their inputs."""
        flags = [v[span].isfinite().flatten(1).all(1) for v in self._own_inputs.values()]
        return min((int(own.cumprod(0).sum()) for own in flags), default=span.stop - span.start)

    def varying(self, span: slice, times: list[float]) -> dict[str, Tensor]:
        """The inputs, and the covariates at a time for each row, over ``(rows, series or 1)``."""
        common = {name: values[span] for name, values in self.inputs.items()}
        own = {name: values[span] for name, values in self._own_inputs.items()}
        if self.covariates is not None:
            stacked = self.covariates(np.array(times))
            common, own = common | stacked[0], own | stacked[1]
        return {name: values[:, None] for name, values in common.items()} | own

    @cached_property
    def present(self) -> np.ndarray:
        """Which series the record has a row for, ``(rows, series)``."""
        record, shape = self.record, (len(self), *self._model.batch)
        if not self.channels:
            return np.zeros(shape, bool)
        source = record.present
        if source is None:
            data = record.arrays[next(iter(self.channels))]
            source = replace(data, values=np.broadcast_to(True, (1, *data.shape)))
        flags = split_series(source, self._model.series, False).values
        return np.broadcast_to(flags.reshape(len(flags), shape[1], -1)[..., 0] > 0, shape)

    def _warn_of_unshared_times(self) -> None:
        present = self.present
        within = (present.cumsum(0) > 0) & (present[::-1].cumsum(0) > 0)[::-1]
        if 2 * present.sum() < within.sum():
            problem = (
                "each one's accumulators start from zero at every time of any of them. Put them "
                "on the same times, or fit them apart."
                if self._model.dynamics.accumulates
                else "with dt=None each takes a step at every time of any of them. Give the "
                "dynamics a dt or, for one step at each of a series' own rows, number those: "
                "table['time'] = table.groupby(...).cumcount()."
            )
            self._model.warn_once(
                "unshared times", f"The series share few of their times, and {problem}"
            )

    def _warn_of_scattered_times(self) -> None:
        lengths = self.gaps.lengths[1:]
        if lengths and max(lengths) > 1.5 * min(lengths):
            self._model.warn_once(
                "scattered times",
                "The table's times are unevenly spaced, and with dt=None the model takes one step "
                "to each, however near or far. Give the dynamics a dt, or round the times.",
            )

    def _require_inputs(self, k: int, part: Part) -> None:
        for name, values in self._own_inputs.items():
            if not values[k, part.selector].isfinite().all():
                raise ValueError(
                    f"The input {name!r} is missing or infinite at time "
                    f"{describe(self.labels[k])}, where there is data. Inputs drive the model, so "
                    "fill their gaps first."
                )

    @property
    def typical(self) -> Context:
        """For probing a sensor."""
        context = self._context(0, self.gaps[0])
        if self._own_inputs:  # the first series may lack its own
            context = context.of_series(int(self.driven(0).argmax()))
        return self._model.typical(context)

    def _context(self, k: int, gap: Gap) -> Context:
        inputs = {name: rows[k] for name, rows in self.inputs.items()}
        context = self._model.context(inputs, self.gaps[k].end, self.covariates)._replace(
            dt=gap.length, scenarios={name: rows[k] for name, rows in self.scenarios.items()}
        )
        if not self._own_inputs:
            return context
        return context.with_values({name: rows[k] for name, rows in self._own_inputs.items()})

    def _channel(self, sensor: BoundSensor) -> Channel:
        model, data, errors = self._model, self._required(sensor.name, ""), None
        if name := error_variable(sensor.spec):
            errors = self._required(name, f"as the noise_std of {sensor.name!r}")
        self._meet(sensor, data, errors)
        layout = self.layouts[sensor.name]
        if sensor.interpolates:
            layout = self.layouts[stations_key(sensor.name)] = station_layout(sensor, data)
        if np.isinf(data.values).any():
            row, *place = np.argwhere(np.isinf(data.values))[0]
            where = "" if model.series is None else f" for {name_series(model.series, place[:1])}"
            raise self._infinite(data, row, where)
        return Channel(sensor, layout, data, errors, model.series, self._allows_exact)

    def _table(self, sensor: BoundSensor, table: Table) -> TableChannel:
        self._meet(sensor, table.data, table.errors)
        if (infinite := np.isinf(table.data.values[0])).any():
            raise self._infinite(table.data, table.rows[infinite][0], "")
        return TableChannel(sensor, table, self._allows_exact)

    def _meet(self, sensor: BoundSensor, data: LabelledArray, errors: LabelledArray | None) -> None:
        """Check the units, and settle the sensor's layout if this is its first data."""
        if sensor.operator is None and sensor.log_prob is None:
            _check_units(data, sensor.part.attrs, "the state that it observes")
        if errors is not None:
            _check_units(errors, data.attrs, data.name, as_differences=True)
        if sensor.name not in self.layouts or not sensor.is_placed:
            own = sensor.layout(self.typical)
            if sensor.name not in self.layouts:
                self.layouts[sensor.name] = settle_layout(sensor, own, data)

    def _infinite(self, data: LabelledArray, row: int, where: str) -> ValueError:
        return ValueError(
            f"{data.name} is infinite at time {describe(self.labels[row])}{where}. Mark what is "
            "not observed as NaN."
        )

    def _required(self, name: str, purpose: str) -> LabelledArray:
        if name not in self.record.arrays:
            raise ValueError(
                f"The model reads {name!r} {purpose}, but the data has no such variable. Pass a "
                "Dataset, a DataFrame or a dict that holds it."
            )
        return split_series(self.record.arrays[name], self._model.series, np.nan)


def _check_units(
    data: LabelledArray, attrs: Mapping[str, Any], other: str, as_differences: bool = False
) -> None:
    given, wanted = data.attrs.get("units"), attrs.get("units")
    if given and wanted and not same_units(str(given), str(wanted), as_differences):
        raise ValueError(
            f"{data.name} is in {given!r}, but {other} is in {wanted!r}. Convert the data, or give "
            "the sensor an operator; if they are the same, spell them alike."
        )
