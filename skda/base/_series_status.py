"""Each independent series' own clock: where it stands, and how it gets to its next row."""

import copy
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from skda.data._clock import Gap
from skda.data._grid import Grid
from skda.data._series import name_series
from skda.data._times import MEASURES, even_spacings
from skda.model.records._rows import Rows

Group = tuple[np.ndarray, Gap]


@dataclass
class SeriesStatus:
    """Where each series stands in time, and which have failed.

    A series begins at ``t0``, or else at its first row, and steps to its own rows alone.

    Attributes
    ----------
    origin
        The model time of ``t0``, or NaN.
    since
        For each series, the model time at which its belief holds; NaN until it begins.
    failures
        By series: the time, and the error.
    visited, shown
        The model times of each series' latest row, and of the latest forecast made for display.
    zero
        The model time at which each series' own ``t`` is zero.
    spacings
        Of each series' rows, by each measure by which they are even, if the model needs that.
    """

    series: Grid
    origin: float
    since: np.ndarray
    failures: dict[int, tuple[Any, str]] = field(default_factory=dict)
    visited: Any = None
    shown: Any = None
    zero: Any = None
    spacings: Any = None

    def __post_init__(self) -> None:
        if self.visited is None:
            self.visited, self.shown = self.since.copy(), self.since.copy()
            self.zero = np.zeros(self.series.size)
            self.spacings = np.full((self.series.size, len(MEASURES)), np.nan)

    @classmethod
    def start(cls, series: Grid, origin: float) -> "SeriesStatus":
        return cls(series, origin, np.full(series.size, origin))

    def copy(self) -> "SeriesStatus":
        parts = {name: copy.copy(value) for name, value in vars(self).items() if name != "series"}
        return replace(self, **parts)

    def admitting(self, series: Grid, places: np.ndarray) -> "SeriesStatus":
        whole = SeriesStatus.start(series, self.origin)
        for name in ("since", "visited", "shown", "zero", "spacings"):
            getattr(whole, name)[places] = getattr(self, name)
        whole.failures = {int(places[k]): failure for k, failure in self.failures.items()}
        return whole

    @property
    def live(self) -> np.ndarray:
        """Which series have begun, and not failed."""
        live = ~np.isnan(self.since)
        live[list(self.failures)] = False
        return live

    def due(self, rows: Rows, k: int) -> Iterator[Group]:
        """The series that step to a row, in groups that cross the same gap. Their clocks move on.

        A row with no value that a series cannot reach is none of its own, unless no series can.
        """
        model, end, own = rows.model, rows.gaps.ends[k], rows.own[k].copy()
        own |= rows.listed[k] & np.isnan(self.since)  # a first row needs no inputs
        own[list(self.failures)] = False
        live, observed, refusals = self.live, rows.observed(k), []
        if has_groups := (beginning := own & ~live & bool(rows.channels)).any():
            self._begin(rows, k, beginning)
            yield from self._alike(rows, k, np.flatnonzero(beginning), Gap(end, end, 0.0))
        going = live if model.passes_freely else own & live
        for series in _groups(np.flatnonzero(going), self.since, *self.spacings.T):
            try:
                gap = self._gap(rows, k, float(self.since[series[0]]))
                self._keep_even(rows, slice(k, k + 1), series)
            except ValueError as error:
                # The row of another may have taken them to this very step.
                is_there = end - self.since[series] < (model.dynamics.dt or 0) / 50
                is_there &= own[series] & (self.visited[series] < self.since[series])
                refusals += [(at, error) for at in series[own[series] & ~is_there].tolist()]
                series, gap = series[is_there], Gap(end, end, 0.0)
            if model.passes_freely and not model.dynamics.is_whole(gap):
                series = series[own[series]]
            has_groups |= bool(len(series))
            self.since[series] = self.shown[series] = self.visited[series[own[series]]] = end
            yield from self._alike(rows, k, series, gap)
        for at, refusal in refusals:
            if observed[at] or not has_groups:
                raise ValueError(f"Series {name_series(self.series, [at])}: {refusal}")

    def bystanders(self, rows: Rows, k: int) -> Iterator[Group]:
        """The series that took no step to a row, but whose latest forecast can go on to it."""
        dynamics, end = rows.model.dynamics, rows.gaps.ends[k]
        if dynamics.by_row or (dynamics.steps_once and not dynamics.is_timed):
            return
        if any(map(rows.inputs.drives, rows.model.inputs)):
            return
        for series in _groups(np.flatnonzero(self.live & (self.shown < end)), self.shown):
            try:
                gap = self._gap(rows, k, float(self.shown[series[0]]))
            except ValueError:  # it lies between two of their steps
                continue
            if dynamics.is_timed or dynamics.is_whole(gap):
                self.shown[series] = end
                yield from self._alike(rows, k, series, gap)

    def n_rows_in_step(self, rows: Rows, span: slice) -> int:
        """For how many of these rows, from the first on, all series cross the record's own gaps."""
        model, first = rows.model, rows.gaps[span.start]
        is_shared = np.asarray(rows.own[span].all(1))
        if np.isnan(self.since).all():
            is_level = bool(is_shared[0] and rows.channels) and not first.length
        else:
            is_level = (self.since == first.start).all() and not self.zero.any()
        if self.failures or not is_level:
            return 0
        for j, gap in enumerate(map(rows.gaps.__getitem__, range(span.start, span.stop))):
            is_passed = is_shared[j] or (model.passes_freely and model.dynamics.is_whole(gap))
            if not is_passed or (gap.length and not gap.n_steps):
                return self._n_even(rows, span.start, j)
        return self._n_even(rows, span.start, len(is_shared))

    def _n_even(self, rows: Rows, k: int, n: int) -> int:
        with suppress(ValueError):  # the plain step names the row
            self.copy().close_rows(rows, slice(k, k + n))
            return n
        return 0

    def close_rows(self, rows: Rows, span: slice) -> None:
        """Move all clocks past rows that the series have crossed together."""
        if span.start == span.stop:
            return
        self._begin(rows, span.start, np.isnan(self.since))
        for series in _groups(np.arange(self.series.size), *self.spacings.T):
            self._keep_even(rows, span, series)
        ends = np.array(rows.gaps.ends[span])
        self.visited = np.maximum(self.visited, np.where(rows.own[span].T, ends, -np.inf).max(1))
        self.since[:] = self.shown[:] = ends[-1]

    def _begin(self, rows: Rows, k: int, series: np.ndarray) -> None:
        self.since[series] = self.visited[series] = self.shown[series] = rows.gaps.ends[k]
        if rows.model.reads_time and rows.labels.dtype.kind not in "iuf":
            self.zero[series] = rows.gaps.ends[k]

    def _gap(self, rows: Rows, k: int, start: float) -> Gap:
        gap = rows.gaps[k]
        if start != gap.start:
            gap = rows.gap_from(start, k)
        return rows.model.dynamics.cut(gap)

    def _keep_even(self, rows: Rows, span: slice, series: np.ndarray) -> None:
        """Refuse rows that break the even spacing of some series, all with the same past."""
        if not rows.model.dynamics.needs_even_rows:
            return
        since, pairs = (
            float(self.since[series[0]]),
            zip(MEASURES, self.spacings[series[0]], strict=True),
        )
        known = {measure: float(spacing) for measure, spacing in pairs if spacing > 0}
        times = rows.labels_from(since, span)
        found = even_spacings(times, rows.timeline.zone, known or None) or {}
        self.spacings[series] = [found.get(measure, np.nan) for measure in MEASURES]

    def _alike(self, rows: Rows, k: int, series: np.ndarray, gap: Gap) -> Iterator[Group]:
        """Group series by their totals' restarts, the inputs that they lack, and their own time."""
        restarts = np.empty((self.series.size, 0))
        if rows.totals is not None:
            restarts = rows.totals.restarts(k, gap.start)
        for own in _groups(series, self.zero, *restarts.T, *rows.inputs.gaps_by_series(k)):
            zero, offsets = float(self.zero[own[0]]), tuple(restarts[own[0]].tolist())
            yield own, gap._replace(start=gap.start - zero, end=gap.end - zero, restarts=offsets)


def _groups(series: np.ndarray, *keys: np.ndarray) -> list[np.ndarray]:
    """The series that agree in all keys, each of which has an entry for every series."""
    table = np.nan_to_num(np.array(keys, float)[:, series], nan=-np.inf)
    if (table == table[:, :1]).all():
        return [series] if len(series) else []
    which = np.unique(table, axis=1, return_inverse=True)[1].ravel()
    return np.split(series[which.argsort(kind="stable")], np.bincount(which).cumsum()[:-1])


def spread_out(values: np.ndarray, places: np.ndarray, size: int, filler: Any) -> np.ndarray:
    """Put rows at their ``places`` in a longer array."""
    whole = np.full((size, *values.shape[1:]), filler, values.dtype)
    whole[places] = values
    return whole
