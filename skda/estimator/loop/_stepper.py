"""Taking some series to the next row: with the checks before a step, and the counts after it."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, cast

import numpy as np

from skda.core._batch import any_series
from skda.core.devices._waiting import on_host
from skda.estimator.loop._monitor import Monitor
from skda.estimator.loop._step import FilterStep, Findings, estimate_of, heard
from skda.labels._estimates import Estimate, Outlier
from skda.labels.time._clock import Gap
from skda.labels.time._times import describe
from skda.methods._method import Alarm, DefersUpdates, Method
from skda.methods._parameter_checks import (
    check_dynamics,
    check_noise_levels,
    must_check_noise,
    parameter_alarms,
)
from skda.model.bound._rows import Part, Row, Rows
from skda.model.sensing._glimpse import Glimpse
from skda.model.sensing._outlook import Cloud
from skda.model.sensing._reading import PlacesDifferError
from skda.model.sensing._screening import find_outliers


class Outcome(NamedTuple):
    """One step of some series, to the k-th row. ``before`` is the belief at the last analysis."""

    k: int
    part: Part
    found: Findings
    estimate: Estimate
    before: Any = None


@dataclass
class Stepper:
    """``outliers`` and ``earlier`` hold what has come up since the last analysis."""

    step: FilterStep
    rows: Rows
    monitor: Monitor
    outlier_threshold: float | None
    foresee: Callable[[int, Any, Cloud], None] | None
    outliers: list[Outlier] = field(default_factory=list)
    earlier: tuple[Glimpse, ...] = ()

    def __post_init__(self) -> None:
        self._method = self.step.method

    def check(self, k: int, part: Part, belief: Any) -> None:
        """Now and then, before a step."""
        method, name = self._method, self.monitor.name
        if (is_due := method.model.step_check.is_due(part.gap)) or must_check_noise(method):
            row, before = self.rows.row(k, part), part.of(belief, method.model.batch)
            if is_due:
                check_dynamics(method, before, row, name)
            check_noise_levels(method, before, row, name)

    def parts(self, k: int, series: np.ndarray, gap: Gap) -> Iterator[Part]:
        """Apart by whether they have data, and no more at once than the method takes."""
        method, observed = self._method, self.rows.observed(k)[series]
        for alike in (
            [series] if method.traits.masks_idle_series else [series[observed], series[~observed]]
        ):
            n_parts = math.ceil(len(alike) / method.batch_size(self.rows.width))
            yield from in_parts(alike, n_parts, gap)

    def take(self, k: int, part: Part, belief: Any, screens: bool = True) -> list[Outcome]:
        """Several, if the series turn out to differ in their outliers or their sensors' places."""
        try:
            return self._take(k, part, belief, screens)
        except PlacesDifferError as error:
            groups = [np.asarray(part.series)[error.groups == n] for n in np.unique(error.groups)]
        parts = [own for series in groups for own in in_parts(series, 1, part.gap)]
        return [outcome for own in parts for outcome in self.take(k, own, belief, False)]

    def _take(self, k: int, part: Part, belief: Any, screens: bool) -> list[Outcome]:
        row, before = self.rows.row(k, part), part.of(belief, self._method.model.batch)
        if not (self.outlier_threshold or self.foresee or self.earlier):
            found = self.step(before, row)
        elif (forecast := self._forecast(k, part, before, row, screens)) is not None:
            found = self.step(before, replace(row, earlier=self.earlier), forecast)
        else:
            is_batch = isinstance(part.series, np.ndarray)
            parts = self.parts(k, np.asarray(part.series), part.gap) if is_batch else [part]
            return [outcome for rest in parts for outcome in self.take(k, rest, belief, False)]
        summary = on_host(found.summary)
        found = found._replace(alarms=heard(found.alarms, summary))
        return [Outcome(k, part, found, estimate_of(self._method, row.label, summary))]

    def pass_by(self, k: int, part: Part, before: Any, screens: bool = True) -> Any:
        """Forecast to a row between two analyses, and keep what its sensors see of the members."""
        row = self.rows.row(k, part)
        if (forecast := self._forecast(k, part, before, row, screens)) is None:
            return self.pass_by(k, part, before, False)
        if row.observation.size:
            row = self.step.with_noise(before, forecast, row)
            self.earlier += (cast(DefersUpdates, self._method).observation_ensemble(forecast, row),)
        return forecast

    def _forecast(self, k: int, part: Part, before: Any, row: Row, screens: bool) -> Any:
        """None if values were set aside as outliers, so that it has to be made again."""
        generator, threshold = self.step.generator, self.outlier_threshold
        start = generator.get_state()
        forecast = self._method.predict(before, row, generator)
        if threshold and screens and row.observation.size:
            side = self.step.side_stream()
            blind = self.step.blind(before, forecast, row, side)
            states, values = self._method.screening_draws(blind, side)
            seen = row.observation.with_members(self._method.model.unknowns.named(values))
            series = np.ravel(0 if part.series is None else part.series)
            if found := find_outliers(seen, states, threshold, series):
                self.rows.set_aside(k, found)
                self.outliers += found
                generator.set_state(start)  # some filters forecast with an eye on the data
                return None
        if self.foresee:
            self.foresee(k, part.index, self.step.ahead(before, forecast, row))
        return forecast

    def counted(self, part: Part, estimate: Estimate, alarms: Iterable[Alarm]) -> Estimate:
        """Count a step that has succeeded."""
        if not self.outliers:
            return count_step(self._method, self.monitor, part, estimate, alarms)
        counts, first = _outliers_of(self.outliers, part, self._method.model.batch)
        estimate.diagnostics["n_outliers"] = counts
        estimate = estimate._replace(outliers=tuple(self.outliers))
        return count_step(self._method, self.monitor, part, estimate, alarms, first)


def count_step(
    method: Method[Any],
    monitor: Monitor,
    part: Part,
    estimate: Estimate,
    alarms: Iterable[Alarm],
    departure: Any = None,
) -> Estimate:
    """``departure`` is that of each series' first outlier."""
    diagnostics = estimate.diagnostics
    monitor.add(part, diagnostics)
    innovation, judged = diagnostics["innovation"], (has_data := diagnostics["n_observed"] > 0)
    if departure is not None:  # the check itself may have locked the data out
        locked = diagnostics["n_outliers"] > diagnostics["n_observed"]
        innovation, judged = np.where(locked, departure**2, innovation), judged | locked
    monitor.count_surprises(part, innovation, judged, estimate.label)
    for alarm in alarms:
        monitor.hear(part, alarm)
    if estimate.params.size and any_series(has_data) and not method.is_searching:
        moments = estimate.params, estimate.params_std
        has_left = monitor.count_intervals(part, *moments)
        for alarm in parameter_alarms(method.model, *moments, has_left, describe(estimate.label)):
            monitor.hear(part, alarm)
    return estimate


def in_parts(series: np.ndarray, n_parts: int, gap: Gap) -> list[Part]:
    pieces = np.array_split(series, n_parts) if n_parts else []
    return [Part(piece if len(piece) > 1 else int(piece[0]), gap) for piece in pieces]


def _outliers_of(outliers: list[Outlier], part: Part, batch: tuple[int, ...]) -> tuple[Any, Any]:
    """How many each series has, and the departure of its first."""
    series = np.array([outlier.series for outlier in outliers])
    counts, first = np.bincount(series, minlength=math.prod(batch)), np.zeros(math.prod(batch))
    first[series[::-1]] = [outlier.departure for outlier in reversed(outliers)]
    return counts.reshape(batch)[part.index][()], first.reshape(batch)[part.index]
