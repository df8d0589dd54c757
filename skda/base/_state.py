"""The state of a running estimator: all that one row hands on to the next."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from skda._random import make_generator
from skda.base._batches import started
from skda.base._protocol import Method
from skda.base._series_status import SeriesStatus, spread_out
from skda.data._estimates import Estimate, among_more_series
from skda.data._grid import Grid
from skda.data._record import Record
from skda.data._series import series_positions
from skda.data._timeline import Timeline
from skda.io._fingerprint import Ranges
from skda.io._schema import ESTIMATE, GRID, OBSERVATION, RECORD, TIMELINE, ByName, Schema
from skda.linalg._batch import join, map_tensors, take


@dataclass(frozen=True)
class RunningTotals:
    """What has added up for each series, and which ``alarms`` stand, by topic."""

    log_likelihood: np.ndarray
    n_observed: np.ndarray
    n_surprises: np.ndarray
    alarms: dict[str, np.ndarray]
    # What all of a parameter's intervals have in common: the lower end, and minus the upper one.
    # Zeros before the first.
    overlap: np.ndarray | None = None

    @classmethod
    def empty(cls, batch: tuple[int, ...]) -> "RunningTotals":
        return cls(np.zeros(batch), np.zeros(batch, int), np.zeros(batch, int), {})

    def mapped(self, function: Callable[[np.ndarray], np.ndarray]) -> "RunningTotals":
        alarms = {topic: function(raised) for topic, raised in self.alarms.items()}
        return RunningTotals(
            function(self.log_likelihood),
            function(self.n_observed),
            function(self.n_surprises),
            alarms,
            None if self.overlap is None else function(self.overlap),
        )


@dataclass(frozen=True)
class ReplayBuffer:
    """All the data so far, while a filter may still go through it again."""

    records: tuple[Record, ...] = ()
    # How many of their rows have data, and how many came before the first of those.
    n_informed: int = 0
    n_idle: int = 0
    n_bytes: int = 0


@dataclass(frozen=True)
class FilterState:
    """All that changes as a run goes on. Replacing it is what commits a ``partial_fit``."""

    belief: Any
    random_state: Tensor
    timeline: Timeline
    totals: RunningTotals
    series_status: SeriesStatus | None = None
    layouts: dict[str, Grid] = field(default_factory=dict)
    last: Estimate | None = None
    # A smoother's observations that are still needed, detached from their sensors.
    recent: tuple[dict[str, Any], ...] = ()
    # Its new estimates of the rows before those that it was just given.
    revised: tuple[Estimate, ...] = ()
    # What was trained for the whole run.
    trained_prior: Any = None
    replay_buffer: ReplayBuffer | None = None
    # Of the inputs and data so far: where a checkpoint tries the model's functions.
    ranges: Ranges = field(default_factory=dict)
    # The belief, with forecasts to the latest time for the series that have no row there.
    shown: Any = None

    @classmethod
    def begun(cls, method: Method[Any], record: Record, seed: int) -> "FilterState":
        """The state before a record's first row. Gradients pass through it to ``initial``."""
        model = method.model
        generator = make_generator(seed, "filter", model.like.device)
        timeline, series_status = Timeline.start(model.clock, record), None
        if model.series is not None:
            series_status = SeriesStatus.start(
                model.series, timeline.now if model.clock.has_t0 else np.nan
            )
        belief = started(method, model.starting_at(timeline), generator)
        return cls(
            belief, generator.get_state(), timeline, RunningTotals.empty(model.batch), series_status
        )

    @property
    def latest(self) -> Any:
        """The belief that ``last`` sums up."""
        return self.belief if self.shown is None else self.shown

    @property
    def series(self) -> Grid | None:
        return None if self.series_status is None else self.series_status.series

    def to(self, like: Tensor, seed: int) -> "FilterState":
        """Move it to the device and the dtype of ``like``."""

        def moved(tensor: Tensor) -> Tensor:
            return tensor.to(like.device, like.dtype if tensor.is_floating_point() else None)

        # All of a belief's numbers share one device and dtype, so any of them tells.
        parts: list[Tensor] = []
        map_tensors(parts.append, self.belief)
        run, some = self, next(filter(torch.is_floating_point, parts))
        if (some.device, some.dtype) != (like.device, like.dtype):
            belief, recent, shown = map_tensors(moved, (self.belief, self.recent, self.shown))
            run = replace(self, belief=belief, recent=recent, shown=shown)
        same_kind = len(self.random_state) == len(torch.Generator(like.device).get_state())
        return run if same_kind else run.reseeded(seed, like.device)

    def reseeded(self, seed: int, device: torch.device) -> "FilterState":
        generator = make_generator(seed, f"resumed {self.timeline.n_rows}", device)
        return replace(self, random_state=generator.get_state())

    def of_live_series(self, values: np.ndarray) -> np.ndarray:
        """A copy, with NaN for the series that have failed or not begun."""
        values = values.copy()
        if self.series_status is not None:
            values[~self.series_status.live] = np.nan
        return values

    def admitting(self, series: Grid, fresh: Any) -> "FilterState":
        """Add series, which take their part of the ``fresh`` belief."""
        assert self.series_status is not None and self.last is not None
        places = series_positions(self.series_status.series, series)
        new = np.setdiff1d(np.arange(series.size), places)
        indices = torch.from_numpy(places), torch.from_numpy(new)
        if (totals := self.timeline.totals) is not None:
            totals = spread_out(totals, places, series.size, np.nan)
        return replace(
            self,
            timeline=replace(self.timeline, totals=totals),
            shown=self.shown and join([self.shown, take(fresh, indices[1])], indices),
            belief=join([self.belief, take(fresh, indices[1])], indices),
            totals=self.totals.mapped(lambda values: spread_out(values, places, series.size, 0)),
            series_status=self.series_status.admitting(series, places),
            last=among_more_series(self.last, places, series.size),
        )


def run_schema(belief: Schema | None) -> Schema:
    """The keys of a run in a checkpoint, given those of its belief."""
    return Schema(
        FilterState,
        "random_state ranges belief shown",
        timeline=TIMELINE,
        totals=Schema(RunningTotals, "log_likelihood n_observed n_surprises alarms overlap"),
        series_status=Schema(
            SeriesStatus, "origin since failures visited shown zero spacings", series=GRID
        ),
        replay_buffer=Schema(ReplayBuffer, "n_informed n_idle n_bytes", records=RECORD),
        layouts=ByName(GRID),
        last=ESTIMATE,
        recent=Schema(dict, "frame label", observation=OBSERVATION),
        **({} if belief is None else {"belief": belief, "shown": belief}),
    )
