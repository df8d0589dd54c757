"""Adding up what the steps of a run report, and warning of what goes wrong."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, cast

import numpy as np

from skda._warnings import FilterWarning
from skda.core._batch import any_series
from skda.estimator._run import Tally
from skda.labels._estimates import Stretch
from skda.labels._grid import Grid
from skda.labels._series import name_series
from skda.labels.time._clock import Gap
from skda.labels.time._times import describe
from skda.methods._method import Alarm
from skda.model.bound._rows import Part

_DIVERGED_INNOVATION = 5.0
_DIVERGED_STEPS = 10
# In standard deviations.
_WIDE = 5.0


class Monitor:
    """One series is warned of at once. Of many, each topic is summed up once, by ``close``."""

    def __init__(self, tally: Tally, series: Grid | None, name: str, advice: str) -> None:
        self.tally = tally.mapped(np.copy)
        self._series, self.name, self._advice = series, name, advice
        self._pending: dict[str, tuple[str, list[int]]] = {}

    def add(self, part: Part, diagnostics: Mapping[str, Any]) -> None:
        self.tally.log_likelihood[part.index] += diagnostics["log_likelihood"]
        self.tally.n_observed[part.index] += diagnostics["n_observed"]

    def add_rows(self, stretch: Stretch) -> None:
        """As ``add`` and ``count_surprises`` would, row by row."""
        series = None if self._series is None else np.arange(self._series.size)
        found, part = stretch.diagnostics, Part(series, Gap(0, 0, 0))
        self.tally.n_observed[...] += found["n_observed"].sum(0)
        terms = np.concatenate([self.tally.log_likelihood[None], found["log_likelihood"]])
        self.tally.log_likelihood[...] = terms.cumsum(0)[-1]
        innovation, judged = found["innovation"], found["n_observed"] > 0
        walk = np.where(innovation > _DIVERGED_INNOVATION, 1, -1 * judged).cumsum(0)
        walk += self.tally.n_surprises
        counts = walk - np.minimum.accumulate(walk).clip(max=0)
        # That holds until one reaches the limit. From there on the rows are taken in turn.
        is_high = (counts >= _DIVERGED_STEPS).reshape(len(counts), -1).any(1)
        is_high[0] |= (self.tally.n_surprises >= _DIVERGED_STEPS).any()
        if first := is_high.argmax() if is_high.any() else len(counts):
            self.tally.n_surprises[...] = counts[first - 1]
        for k in range(first, len(counts)):
            self.count_surprises(part, innovation[k], judged[k], stretch.label[k])

    def count_surprises(self, part: Part, innovation: Any, judged: Any, label: Any) -> None:
        """Count up while forecasts miss the data by far, and down while they do not."""
        counts, surprised = self.tally.n_surprises[part.index], innovation > _DIVERGED_INNOVATION
        if not (any_series(surprised) or any_series(counts)):
            return
        counts = np.where(
            surprised, counts + 1, np.where(judged, counts.clip(1, _DIVERGED_STEPS + 5) - 1, counts)
        )
        self.tally.n_surprises[part.index] = counts
        self._say(
            "diverged",
            part,
            surprised & (counts == _DIVERGED_STEPS),
            lambda innovation: (
                f"{self.name} seems to have diverged by time {describe(label)}: it keeps missing "
                f"the data, now by {innovation**0.5:.1f} times its own uncertainty. {self._advice}"
            ),
            innovation,
        )

    def count_intervals(self, part: Part, mean: np.ndarray, std: np.ndarray) -> np.ndarray:
        """Which parameters have left an earlier, very wide interval of theirs altogether."""
        if self.tally.overlap is None:
            shape = (*self.tally.n_observed.shape, mean.shape[-1], 2)
            self.tally = replace(self.tally, overlap=np.zeros(shape))
        overlap = cast(np.ndarray, self.tally.overlap)
        old, ends = overlap[part.index], np.stack([mean - _WIDE * std, -mean - _WIDE * std], -1)
        overlap[part.index] = ends = np.where(
            old.any(-1, keepdims=True), np.maximum(old, ends), ends
        )
        return ends.sum(-1) > 0

    def hear(self, part: Part, alarm: Alarm) -> None:
        raised, alarms = alarm.raised, self.tally.alarms
        if alarm.topic not in alarms:
            if not any_series(raised):
                return
            alarms[alarm.topic] = np.zeros(self.tally.n_observed.shape, bool)
        standing = alarms[alarm.topic][part.index]
        self._say(alarm.topic, part, raised & ~standing, alarm.message, alarm.value)
        alarms[alarm.topic][part.index] = raised if alarm.returns else raised | standing

    def note(self, topic: str, series: list[int], message: str) -> None:
        self._pending.setdefault(topic, (message, []))[1].extend(series)

    def close(self) -> None:
        for message, series in self._pending.values():
            assert self._series is not None
            names = name_series(self._series, list(dict.fromkeys(series)))
            warnings.warn(f"Series {names}: {message}", FilterWarning, stacklevel=2)

    def _say(
        self, topic: str, part: Part, flags: Any, message: Callable[[Any], str], value: Any
    ) -> None:
        if not any_series(flags):
            return
        text = message(np.ravel(value)[np.argmax(flags)] if value is not None else None)
        if part.series is None:
            warnings.warn(text, FilterWarning, stacklevel=3)
        else:
            self.note(topic, np.ravel(part.series)[np.ravel(flags)].tolist(), text)
