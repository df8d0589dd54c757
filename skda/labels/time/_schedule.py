"""Times that data is moved to, or that are put between its own: model steps, and analyses."""

import math
from collections.abc import Collection
from numbers import Real
from typing import Any

import numpy as np

from skda.labels.reading._record import Record
from skda.labels.time._calendar import read_duration
from skda.labels.time._clock import Clock
from skda.labels.time._timeline import Timeline
from skda.labels.time._times import like_origin, union

_MAX_ANALYSES = 10_000_000
_ROUNDING = 1e-6


def nearest_steps(
    clock: Clock,
    dt: float,
    timeline: Timeline | None,
    times: np.ndarray,
    first: np.ndarray,
    zone: str | None,
) -> np.ndarray:
    """The time of the model's step that is nearest to each."""
    clock = clock.in_zone(timeline.zone or zone if timeline else zone)
    origin = clock.origin(first) if timeline is None else timeline.origin
    steps = _elapsed(clock, like_origin(times, origin), origin) / dt
    distinct, which = np.unique(np.floor(steps + 0.5).astype(int), return_inverse=True)
    return clock.later(origin, dt, distinct)[which]


def with_analyses(
    record: Record, clock: Clock, timeline: Timeline, interval: Any, held: Collection[str]
) -> tuple[Record, np.ndarray]:
    """With a row at the end of each interval up to the last data; and which rows lie between."""
    if not record.has_times or record.is_counted or not clock.has_dt:
        raise ValueError(
            "analysis_interval needs data with times, and dynamics with a dt. Give both, or set it "
            "to None."
        )
    clock = clock.in_zone(timeline.zone)
    interval = _in_model_time(interval, clock)
    try:
        times, origin = timeline.place(clock, record)[0], timeline.origin
    except ValueError as error:
        error.add_note("With analysis_interval, each call runs to the end of its last interval.")
        raise
    first, last = interval_numbers(times[[0, -1]], clock, timeline, interval)
    if timeline.n_rows:
        first = math.floor(_elapsed(clock, timeline.last, origin)[0] / interval + _ROUNDING) + 1
    if last - first > _MAX_ANALYSES:
        raise ValueError(
            f"analysis_interval asks for {last - first:.2g} analyses. Check it against time_unit."
        )
    ends = clock.later(origin, float(interval), np.arange(int(first), int(last) + 1))
    # Data that misses the end of an interval by rounding alone lies on it.
    counts = _elapsed(clock, times, origin) / interval
    on_end = np.abs(counts - counts.round()) < _ROUNDING
    missing = np.setdiff1d(np.arange(len(ends)), counts[on_end].round() - first)
    labels, (rows, *added) = union([times, ends[missing]] if len(missing) else [times])
    between = np.zeros(len(labels), bool)
    between[rows[~on_end]] = True
    return record.among(labels, rows, held, lasts=True) if added else record, between


def interval_numbers(times: np.ndarray, clock: Clock, timeline: Timeline, interval: Any) -> Any:
    """Which interval between analyses each time lies in."""
    clock = clock.in_zone(timeline.zone)
    counts = _elapsed(clock, times, timeline.origin) / _in_model_time(interval, clock)
    return np.ceil(counts - _ROUNDING)


def _in_model_time(interval: Any, clock: Clock) -> float:
    if not isinstance(interval, Real) or isinstance(interval, np.timedelta64):
        interval = clock.in_units(read_duration(interval, "analysis_interval").nanoseconds / 1e9)
    if not 0 < interval < math.inf:
        raise ValueError(f"analysis_interval={interval!r} is not valid. Use a positive length.")
    return float(interval)


def _elapsed(clock: Clock, times: np.ndarray, origin: np.ndarray) -> np.ndarray:
    return np.array(clock.model_time(times, origin)) - clock.model_time(origin, origin)[0]
