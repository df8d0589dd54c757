"""A filter's tapes and its lane, for as long as they hold."""

from functools import cache
from operator import is_
from typing import Any

from skda.estimator._resuming import Emit
from skda.estimator._run import Run
from skda.estimator.loop._loop import TimeLoop
from skda.estimator.loop._repeats import Shelf
from skda.estimator.streaming._lanes import Lane, LinearLane, TapedLane, bare_values
from skda.model.bound._model import BoundModel
from skda.model.calling._holdings import Holdings
from skda.model.linear._single import SingleRows

# These count by their identity alone.
_SHALLOW = {"model", "executor", "random_state"}


class Memo:
    """It holds while the estimator's settings, and all that its functions hold, stay as they are.

    Whoever uses it takes it from the model, so that no two threads share it, and an error ends it.
    """

    def __init__(self, estimator: Any) -> None:
        self._names = _setting_names(estimator.__class__)
        self._settings = [getattr(estimator, name) for name in self._names]
        deep = (getattr(estimator, name) for name in self._names if name not in _SHALLOW)
        self._holdings, self._shelf = Holdings(tuple(deep)), Shelf()
        self._lane: Lane | None = None
        self._linear: tuple[Any, SingleRows | None] = None, None

    @staticmethod
    def taken_from(model: BoundModel, estimator: Any) -> "Memo | None":
        memo = model.memo.pop("idle", None)
        return memo if memo is not None and memo._holds(estimator) else None

    def leave_with(self, model: BoundModel) -> None:
        model.memo["idle"] = self

    def streamed(self, X: Any, run: Run, emit: Emit) -> Run | None:
        """None unless X is one more row for the lane that has led to this run."""
        lane = self._lane
        if lane is None or lane.run is not run or (values := lane.values_in(X)) is None:
            return None
        return lane.take(values, emit)

    def run(self, loop: TimeLoop, emit: Emit | None) -> Run:
        values, self._lane = bare_values(loop), None
        linear = None if values is None else self._linear_rows(loop)
        if linear and emit and values is not None:
            lane = LinearLane(loop, linear)
            if run := lane.take(values, emit):
                self._lane = lane
                return run
        loop.shelf = self._shelf
        run = loop.run(emit)
        if values is not None and not linear and loop.repeats and loop.repeats.shelf.is_open:
            self._lane = TapedLane(loop, run)
        return run

    def _linear_rows(self, loop: TimeLoop) -> SingleRows | None:
        """They round in their own way, so a row must take them whatever was kept from before."""
        model, gap = loop.method.model, loop.rows.gaps[0]
        if loop.method.leaps and self._linear[0] != (key := (gap.length, gap.n_steps)):
            held = self._shelf.holdings = model.holdings()
            self._linear = key, SingleRows.of(model, loop.rows) if held.is_complete else None
        return self._linear[1]

    def _holds(self, estimator: Any) -> bool:
        is_same = all(map(is_, map(vars(estimator).get, self._names), self._settings))
        return is_same and self._holdings.are_unchanged() and self._shelf.is_current


@cache
def _setting_names(kind: Any) -> list[str]:
    return kind._get_param_names()
