"""More bare rows like one that was read in the usual way, with no second look at the model."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple, cast

import numpy as np
import torch
from torch import Tensor

from skda.core._beliefs import Normal
from skda.estimator._resuming import Emit
from skda.estimator._run import Run
from skda.estimator.loop._loop import TimeLoop
from skda.estimator.loop._monitor import Monitor, quietly_added
from skda.estimator.loop._repeats import Repeats
from skda.estimator.loop._step import estimate_of
from skda.estimator.loop._stepper import count_step
from skda.labels._estimates import Estimate
from skda.methods._kalman import least_share
from skda.methods._method import Alarm
from skda.model.bound._rows import Part
from skda.model.linear._single import SingleRows

_BARE = {float, int, list, tuple, np.ndarray, np.float64, np.float32, np.int64, np.int32}


def bare_values(loop: TimeLoop) -> np.ndarray | None:
    """Those of a loop's record, if that is one later row of one sensor, with no labels."""
    rows, record, model = loop.rows, loop.rows.record, loop.method.model
    is_alone = len(rows) == len(record.arrays) == len(rows.channels) == 1 and record.times is None
    if not (is_alone and loop.start.timeline.n_rows):
        return None
    if loop.start.opening or loop.outlier_threshold or model.depends_on_time:
        return None
    (data,), (channel,) = record.arrays.values(), rows.channels.values()
    is_bare = data.dims is None and data.values.size == channel.values.size
    return channel.values[0].astype(float) if is_bare else None


class _Stepped(NamedTuple):
    belief: Any
    random_state: Tensor
    estimate: Estimate
    alarms: Sequence[Alarm] = ()


class Lane(ABC):
    """``run`` is where it stands."""

    def __init__(self, loop: TimeLoop, run: Run) -> None:
        self._loop, self._model, self.run = loop, loop.method.model, run
        self._part, (data,) = Part(None, loop.rows.gaps[0]), loop.rows.record.arrays.values()
        self._size, self._length = data.values.size, (math.nan, math.nan)
        self._shapes = {data.shape, data.values.shape, (self._size,), *[()] * (self._size == 1)}

    @abstractmethod
    def _step(self, values: np.ndarray, label: Any) -> _Stepped | None: ...

    def values_in(self, X: Any) -> np.ndarray | None:
        if isinstance(X, float) and self._size == 1:
            return None if math.isinf(X) else np.array([X])
        try:
            values = np.asarray(X if type(X) in _BARE else None)
        except (ValueError, TypeError, RuntimeError):
            return None
        if values.dtype.kind not in "fi" or values.shape not in self._shapes:
            return None
        return None if np.count_nonzero(np.isinf(values)) else values.astype(float).ravel()

    def take(self, values: np.ndarray, emit: Emit) -> Run | None:
        """None if anything is out of the ordinary, and the usual way has to be taken."""
        run, loop = self.run, self._loop
        label, gap, timeline = run.timeline.place_one(self._model.clock, values)
        if (gap.length, gap.tick) != self._length:
            cut, usual = self._model.dynamics.cut(gap), self._part.gap
            if (cut.length, cut.n_steps) != (usual.length, usual.n_steps):
                return None
            self._length = gap.length, gap.tick
        if (found := self._step(values, label)) is None:
            return None
        belief, random_state, estimate, alarms = found
        if (tally := quietly_added(run.tally, estimate)) is None:
            monitor = Monitor(run.tally, None, loop.name, loop.method.advice)
            count_step(loop.method, monitor, self._part, estimate, alarms)
            tally = monitor.tally
        emit(estimate)
        self.run = Run(belief, random_state, timeline, tally, None, loop.rows.layouts, estimate)
        return self.run


class TapedLane(Lane):
    """For a loop that has run."""

    def __init__(self, loop: TimeLoop, run: Run) -> None:
        super().__init__(loop, run)
        self._repeats = cast(Repeats, loop.repeats)
        self._flat = self._repeats.shelf.flat(run.belief)

    def _step(self, values: np.ndarray, label: Any) -> _Stepped | None:
        check = self._model.step_check
        if not check.n_before_next:
            return None
        if (played := self._repeats.play_another(values, self._flat)) is None:
            return None
        entry, outputs = played
        check.pass_over(1)
        self._flat, summary = entry.about.read(outputs)
        state = self._loop.generator.get_state() if entry.tape.draws else self.run.random_state
        estimate = estimate_of(self._loop.method, label, summary)
        return _Stepped(self._flat.belief(), state, estimate, entry.about.alarms)


class LinearLane(Lane):
    """For a loop that has not run."""

    def __init__(self, loop: TimeLoop, rows: SingleRows) -> None:
        super().__init__(loop, loop.start)
        self._rows, self._nothing = rows, self._model.like.numpy()
        self._least_share = least_share(self._model.like)
        # In one layout, so that a belief that was loaded rounds as one that was not.
        belief = loop.start.belief
        self._belief = belief.mean.numpy().copy(), belief.root.numpy().copy()

    @np.errstate(all="ignore")
    def _step(self, values: np.ndarray, label: Any) -> _Stepped | None:
        if (found := self._rows.step(*self._belief, values)) is None:
            return None
        mean, root, std, forecast_std, count, log_evidence, innovation = found
        is_finite = math.isfinite(sum(mean.tolist()) + sum(std.tolist()) + log_evidence)
        if not is_finite or np.count_nonzero(self._least_share * forecast_std > std):
            return None
        self._belief = mean, np.ascontiguousarray(root)
        diagnostics = {
            "n_observed": count,
            "n_outliers": 0,
            "log_likelihood": log_evidence,
            "innovation": innovation,
        }
        estimate = Estimate(label, mean, std, self._nothing, self._nothing, diagnostics)
        return _Stepped(
            Normal(*map(torch.from_numpy, self._belief)), self.run.random_state, estimate
        )
