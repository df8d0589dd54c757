"""Watching a run: its running totals, and warnings of what goes wrong."""

import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, cast

import numpy as np

from skda._warnings import FilterWarning
from skda.base._protocol import Alarm
from skda.base._requirements import OFFLINE
from skda.base._state import RunningTotals
from skda.data._clock import Gap
from skda.data._estimates import EstimateBlock
from skda.data._grid import Grid
from skda.data._series import name_series
from skda.data._times import describe
from skda.linalg._batch import any_series
from skda.model._priors import parameter_labels
from skda.model.bound._model import BoundModel
from skda.model.records._rows import Part

_DIVERGED_INNOVATION = 5.0
_DIVERGED_STEPS = 10
# In standard deviations.
_WIDE = 5.0


class Monitor:
    """Adds up what the steps report, and warns of their alarms.

    One series is warned of at once. Of many, each topic is summed up once, by ``close``.
    """

    def __init__(self, totals: RunningTotals, series: Grid | None, name: str, advice: str) -> None:
        self.totals = totals.mapped(np.copy)
        self._series, self.name, self._advice = series, name, advice
        self._pending: dict[str, tuple[str, list[int]]] = {}

    def add(self, part: Part, diagnostics: Mapping[str, Any]) -> None:
        """Add a step's log-likelihood and its count of values."""
        self.totals.log_likelihood[part.index] += diagnostics["log_likelihood"]
        self.totals.n_observed[part.index] += diagnostics["n_observed"]

    def add_rows(self, block: EstimateBlock) -> None:
        """Count many rows at once, as ``add`` and ``count_surprises`` would one by one."""
        series = None if self._series is None else np.arange(self._series.size)
        found, part = block.diagnostics, Part(series, Gap(0, 0, 0))
        self.totals.n_observed[...] += found["n_observed"].sum(0)
        terms = np.concatenate([self.totals.log_likelihood[None], found["log_likelihood"]])
        self.totals.log_likelihood[...] = terms.cumsum(0)[-1]
        innovation, judged = found["innovation"], found["n_observed"] > 0
        walk = np.where(innovation > _DIVERGED_INNOVATION, 1, -1 * judged).cumsum(0)
        walk += self.totals.n_surprises
        counts = walk - np.minimum.accumulate(walk).clip(max=0)
        # That holds until one reaches the limit. From there on the rows are taken in turn.
        is_high = (counts >= _DIVERGED_STEPS).reshape(len(counts), -1).any(1)
        is_high[0] |= (self.totals.n_surprises >= _DIVERGED_STEPS).any()
        if first := is_high.argmax() if is_high.any() else len(counts):
            self.totals.n_surprises[...] = counts[first - 1]
        for k in range(first, len(counts)):
            self.count_surprises(part, innovation[k], judged[k], block.label[k])

    def count_surprises(self, part: Part, innovation: Any, judged: Any, label: Any) -> None:
        """Count up while forecasts miss the data by far, and down while they do not."""
        counts, surprised = self.totals.n_surprises[part.index], innovation > _DIVERGED_INNOVATION
        if not (any_series(surprised) or any_series(counts)):
            return
        counts = np.where(
            surprised, counts + 1, np.where(judged, counts.clip(1, _DIVERGED_STEPS + 5) - 1, counts)
        )
        self.totals.n_surprises[part.index] = counts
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
        if self.totals.overlap is None:
            shape = (*self.totals.n_observed.shape, mean.shape[-1], 2)
            self.totals = replace(self.totals, overlap=np.zeros(shape))
        overlap = cast(np.ndarray, self.totals.overlap)
        old, ends = overlap[part.index], np.stack([mean - _WIDE * std, -mean - _WIDE * std], -1)
        overlap[part.index] = ends = np.where(
            old.any(-1, keepdims=True), np.maximum(old, ends), ends
        )
        return ends.sum(-1) > 0

    def hear(self, part: Part, alarm: Alarm) -> None:
        """Warn of an alarm, for the series in which it does not stand already."""
        raised, alarms = alarm.raised, self.totals.alarms
        if alarm.topic not in alarms:
            if not any_series(raised):
                return
            alarms[alarm.topic] = np.zeros(self.totals.n_observed.shape, bool)
        standing = alarms[alarm.topic][part.index]
        self._say(alarm.topic, part, raised & ~standing, alarm.message, alarm.value)
        alarms[alarm.topic][part.index] = raised if alarm.returns else raised | standing

    def note(self, topic: str, series: list[int], message: str) -> None:
        """Hold a warning about some series back until ``close``."""
        self._pending.setdefault(topic, (message, []))[1].extend(series)

    def close(self) -> None:
        """Give one warning for each topic, which names its series."""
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


def parameter_alarms(
    model: BoundModel, mean: np.ndarray, std: np.ndarray, has_left: np.ndarray, when: str
) -> Iterator[Alarm]:
    """Reasons not to trust an online estimate of the parameters.

    ``has_left`` marks those that are now far outside an earlier interval of theirs.
    """
    unknowns = model.unknowns
    low, lowest, highest, high, scale = unknowns.margins
    rounding = 16 * np.finfo(mean.dtype).eps * np.maximum(abs(mean), scale)
    reach = 3 * std + rounding
    on_bound = (mean < np.minimum(lowest, low + reach)) | (mean > np.maximum(highest, high - reach))
    collapsed = (std <= rounding) & ~on_bound

    def message(text: str, k: int) -> str:
        return text.format(
            f"By time {when} the estimate of {parameter_labels(unknowns.shapes)[k]!r}"
        )

    for topic, raised, text in (
        (
            "on a bound",
            on_bound,
            "{} sits on a bound of its prior, where neither it nor the others' spread can be "
            f"trusted. Widen the prior, check the model and its noise levels, or use {OFFLINE}.",
        ),
        (
            "no spread",
            collapsed,
            f"{{}} has collapsed to one value. Check the noise levels, or use {OFFLINE}.",
        ),
        (
            "left its interval",
            has_left & np.isfinite(scale) & unknowns.is_constant.numpy(force=True),
            "{} is far outside an earlier interval of its own, so params_std_ has been too small. "
            f"Check the model and its noise levels, let it be a RandomWalk, or use {OFFLINE}.",
        ),
    ):
        yield Alarm(topic, raised.any(-1), partial(message, text), raised.argmax(-1))
