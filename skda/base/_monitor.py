"""Watching a run: its running totals, and warnings of what goes wrong."""

import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from skda._warnings import FilterWarning
from skda.base._protocol import Alarm, Method
from skda.base._state import RunningTotals
from skda.data._clock import Gap
from skda.data._estimates import EstimateBlock
from skda.data._grid import Grid
from skda.data._series import name_series
from skda.data._times import describe
from skda.linalg._batch import any_series, first_series
from skda.linalg._likelihood import B
from skda.model._priors import parameter_labels
from skda.model.bound._model import BoundModel
from skda.model.calling._context import Context
from skda.model.records._rows import Part, Row
from skda.model.sensing._observation import Observation
from skda.model.sensing._reading import Reading
from skda.space._domain import shortest

_DIVERGED_INNOVATION = 5.0
_DIVERGED_STEPS = 10
# In standard deviations.
_WIDE = 5.0
OFFLINE = "ParameterPosterior or MaximumLikelihood"
_MAX_SUSPECTS = 16


# Adding up what the steps of a run report, and warning of what goes wrong.


class Monitor:
    """One series is warned of at once. Of many, each topic is summed up once, by ``close``."""

    def __init__(self, totals: RunningTotals, series: Grid | None, name: str, advice: str) -> None:
        self.totals = totals.mapped(np.copy)
        self._series, self.name, self._advice = series, name, advice
        self._pending: dict[str, tuple[str, list[int]]] = {}

    def add(self, part: Part, diagnostics: Mapping[str, Any]) -> None:
        self.totals.log_likelihood[part.index] += diagnostics["log_likelihood"]
        self.totals.n_observed[part.index] += diagnostics["n_observed"]

    def add_rows(self, stretch: EstimateBlock) -> None:
        """As ``add`` and ``count_surprises`` would, row by row."""
        series = None if self._series is None else np.arange(self._series.size)
        found, part = stretch.diagnostics, Part(series, Gap(0, 0, 0))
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
            self.count_surprises(part, innovation[k], judged[k], stretch.label[k])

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
        raised, alarms = alarm.raised, self.totals.alarms
        if alarm.topic not in alarms:
            if not any_series(raised):
                return
            alarms[alarm.topic] = np.zeros(self.totals.n_observed.shape, bool)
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


# Telling when an online estimate of the parameters is not to be trusted.


class ModelRefusedError(ValueError):
    """No fault of any one series."""


def parameter_alarms(
    model: BoundModel, mean: np.ndarray, std: np.ndarray, has_left: np.ndarray, when: str
) -> Iterator[Alarm]:
    """``has_left`` marks those that are now far outside an earlier interval of theirs."""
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


@torch.no_grad()
def _noise_levels(model: BoundModel, mean: Tensor, std: Tensor, row: Row) -> dict[str, str | None]:
    """The unknowns that change a noise and nothing else, each with its sensor's name or None.

    They are tried one at a time, around the first series' state.
    """
    dynamics, unknowns = model.dynamics, model.unknowns
    sensors = [s.by_moments if s.distribution else s for s in model.sensors.values()]
    noises: dict[str | None, Callable[[Tensor, Context], Tensor]] = {
        sensor.name: sensor.noise for sensor in sensors if sensor.noise
    }
    if dynamics.noise.function:
        noises[None] = dynamics.noise.function
    if not noises:
        return {}
    # A factor has no effect on a state or an input of zero.
    state = first_series(mean + std, 1)
    states = model.domain.clip(state.where(state != 0, 1).expand(2, -1))
    typical, found = model.typical(row.context), {}
    inputs = {n: v.where(v != 0, 1) for n, v in typical.shared.items() if n in model.inputs}
    typical = typical.with_values(inputs)
    means: list[Callable[..., Tensor]] = [
        partial(dynamics.advance, gap=row.gap, generator=None),
        *(s.outputs for s in sensors),
    ]
    for name, values in unknowns.named(states.new_tensor(unknowns.quantiles)).items():
        context = typical.with_members({name: values})

        def changes(function: Callable[..., Tensor], context: Context = context) -> bool:
            with suppress(NotImplementedError):  # a distribution with no moments is refused later
                first, second = function(states, context)
                return not torch.allclose(first, second, 1e-12, 0, equal_nan=True)
            return False

        owners = [owner for owner, noise in noises.items() if changes(noise)]
        if owners and not any(map(changes, means)) and not _sets_first_state(model, name):
            found[name] = owners[0]
    return found


def _sets_first_state(model: BoundModel, name: str) -> bool:
    if not model.starts_from_unknowns:
        return False
    unknowns = model.unknowns
    is_varied = unknowns.flatten({own: own == name for own in unknowns.shapes}).bool()
    values = model.like.new_tensor(unknowns.quantiles).where(is_varied, unknowns.median)
    states = model.first_states_given(model.like, values.expand(*model.batch, 2, -1), None)
    return not torch.equal(*states.unbind(-2))


def must_check_noise(method: Method[B]) -> bool:
    return method.traits.on_noise_level != "learn" and not method.model.has_checked_noise


def check_noise_levels(method: Method[B], belief: B, row: Row, estimator: str) -> None:
    """Once, at the first step."""
    model = method.model
    if not (must_check_noise(method) and row.gap.n_steps):
        return
    for name, sensor in _noise_levels(model, *method.moments(belief), row).items():
        owner = "the dynamics" if sensor is None else f"sensor {sensor!r}"
        message = (
            f"The unknown {name!r} sets the noise of {owner} and nothing else, so {estimator} "
            f"cannot learn it. Give it a value, or use {OFFLINE}."
        )
        # Programs with an unknown model noise have always run, and must go on running.
        if sensor is not None and method.traits.on_noise_level == "refuse":
            raise ModelRefusedError(message)
        model.warn_once(f"noise level {name}", message)
    model.has_checked_noise = True


@torch.no_grad()
def check_dynamics(method: Method[B], belief: B, row: Row, name: str) -> None:
    """Warn of a step that is too long, or of draws that the method cannot allow for."""
    model = method.model
    if model.dynamics.scheme == "map" and not method.traits.compares_runs:
        return
    (mean, std), values = method.moments(belief), method.parameter_moments(belief)[0]
    context = row.context.with_values(model.unknowns.named(values))
    model.step_check.look(mean, std, context, row.gap, row.observation.when)
    names_rng = model.dynamics.function.draws  # a filter that cannot use it has refused it
    if (
        method.traits.compares_runs
        and not names_rng
        and model.dynamics.is_random(mean, context, row.gap)
    ):
        model.warn_once(
            "random",
            f"The dynamics draw random numbers of their own, which {name} cannot allow for, "
            "so its estimates are wrong. Declare the noise by noise_std, or use an ensemble "
            "Kalman or score filter with no reruns, or a bootstrap particle filter.",
        )


# Noticing an entry of the state that is an angle, but was not declared one.


def warn_of_undeclared_angles(
    model: BoundModel, observation: Observation, mean: Tensor, std: Tensor
) -> None:
    """A sensor cannot tell whole turns apart, so members that differ by them stay apart."""
    for reading in observation.readings:
        if reading.period is None:
            continue
        mean, std = first_series(mean, 1), std.reshape(-1, std.shape[-1]).amax(0)
        declared, context = model.domain.period, model.typical(observation.context)
        spread = std if declared is None else std.masked_fill(declared > 0, 0)
        for period in reading.period[reading.period > 0].unique().tolist():
            wide = (spread > period / 10).nonzero()[:_MAX_SUSPECTS]
            for cell in _read_as_angles(reading, wide, period, mean, context)[:1]:
                model.warn_once(
                    "angles",
                    f"Entry {cell} of the state is an angle to sensor {reading.sensor.name!r}, and "
                    f"at time {observation.when} its members may lie whole turns apart, so that "
                    "their mean has no meaning. Declare it: "
                    f"StateSpaceModel(..., angles={{{cell}: {period:g}}}).",
                )


def _read_as_angles(
    reading: Reading, cells: Tensor, period: float, mean: Tensor, context: Context
) -> list[int]:
    """The cells at which half a turn moves some value by as much, and a whole turn does not."""
    if not len(cells):
        return []
    turn = mean.new_zeros(len(cells), len(mean)).scatter(1, cells, period)
    states = mean + torch.cat([0 * turn, turn / 2, turn])
    first, half, whole = reading.predicted(reading.sensor.outputs(states, context)).chunk(3)
    moved, back = (shortest(z - first, reading.period).abs() / period for z in (half, whole))
    follows = (moved > 0.49) & (back < 0.01) & (reading.period == period)
    return cells[follows.any(1), 0].tolist()
