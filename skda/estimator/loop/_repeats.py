"""Steps of one small series, played from a tape once they have become routine."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NoReturn

import torch

from skda.core._batch import any_series
from skda.core.tape._library import Library
from skda.core.tape._recording import Unrepeatable
from skda.estimator.loop._summary import Findings
from skda.labels._grid import Grid
from skda.methods._method import Alarm, Method
from skda.model.bound._model import BoundModel
from skda.model.bound._rows import Row
from skda.model.calling._generators import held_values
from skda.model.sensing._observation import Observation

Step = Callable[[Any, Row], tuple[Findings, list[Alarm]]]
_LARGEST_STATE = 1000


class _Unsaid(str):
    """Every warning names its time, and a step that warns must not be repeated in silence."""

    def __format__(self, spec: str) -> NoReturn:
        raise Unrepeatable


class Repeats:
    def __init__(
        self, model: BoundModel, step: Step, n_rows: int, generator: torch.Generator
    ) -> None:
        self._step = step
        self._is_timed = model.clock.has_dt or any(f.reads_dt for f in model.functions)
        sources = [function.source for function in model.functions]
        self._library = Library(n_rows, generator, partial(held_values, sources), (Grid,))

    @staticmethod
    def suit(method: Method[Any], n_rows: int) -> bool:
        """The time reaches a function as a Python number, which a tape would hold fixed."""
        model = method.model
        return (
            method.is_repeatable
            and Library.pays(n_rows)
            and model.grid.size <= _LARGEST_STATE
            and not (model.series or model.covariates or model.execution.compile)
            and all(f.is_torch and not f.reads_time for f in model.functions)
            and not torch.is_grad_enabled()
        )

    def step(self, belief: Any, row: Row) -> tuple[Findings, list[Alarm]]:
        if not self._library.is_open or row.context.scenarios:
            return self._step(belief, row)
        heard: list[Alarm] = []

        def run(arguments: Any, is_recorded: bool) -> Any:
            before, readings, shared, _ = arguments
            seen = Observation(readings, row.context._replace(shared=shared), _Unsaid())
            found, alarms = self._step(
                before, replace(row, observation=seen) if is_recorded else row
            )
            if not is_recorded:
                heard[:] = alarms
            elif any(any_series(alarm.raised) for alarm in alarms):
                raise Unrepeatable
            return tuple(found), tuple((alarm.topic, alarm.returns) for alarm in alarms)

        context, gap = row.context, row.gap
        arguments = (
            belief,
            row.observation.readings,
            dict(context.shared),
            (self._is_timed and gap.length, gap.n_steps),
        )
        found, quiet = self._library.call(run, arguments)
        return Findings(*found), heard or [
            Alarm(topic, False, str, None, again) for topic, again in quiet
        ]
