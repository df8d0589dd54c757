"""Steps that wait for a GPU only at their end, where all their checks are read with the results."""

from dataclasses import replace
from typing import Any

from torch import Tensor

from skda.core.devices._waiting import Guesses, is_remote, on_host
from skda.core.tape._recording import Unrepeatable
from skda.estimator.loop._step import FilterStep, Findings, Summary, Unsaid
from skda.model.bound._rows import Row

_LONGEST_PAUSE = 64


class Guessing:
    """A step in which a check fails is made again with a look at each, and so are the next few."""

    def __init__(self, step: FilterStep) -> None:
        self._model = model = step.method.model
        # A black box is too dear to run twice, and must not get what a failed check would stop.
        is_ours = step.method.is_repeatable and all(f.is_torch for f in model.functions)
        self._is_on, self._step = is_ours and is_remote(model.like), step
        self._n_waiting, self._pause = 0, 1

    def __call__(self, before: Any, row: Row) -> tuple[Findings, Summary]:
        """With the summary in arrays. A model's first step looks, since it probes the functions."""
        if self._is_on and self._model.has_stepped and self._n_waiting <= 0:
            if found := self._tried(before, row):
                self._pause = 1
                return found
            self._n_waiting, self._pause = self._pause, min(2 * self._pause, _LONGEST_PAUSE)
        self._n_waiting, self._model.has_stepped = self._n_waiting - 1, True
        with Guesses(self._model.answers):
            findings = self._step(before, row)
        return findings, on_host(findings.summary)

    def _tried(self, before: Any, row: Row) -> tuple[Findings, Summary] | None:
        generator, when = self._step.generator, Unsaid(row.observation.when)
        start, were_right = generator.get_state(), list[Tensor]()
        row = replace(row, observation=replace(row.observation, when=when))
        try:
            with Guesses(self._model.answers, were_right):
                findings = self._step(before, row)
            summary, flags = on_host((findings.summary, tuple(were_right)))
        except (Unrepeatable, Exception):  # if the fault is real, it shows again
            flags = [False]
        if not all(flags):
            generator.set_state(start)
            return None
        when.has_counted = True
        return findings, summary
