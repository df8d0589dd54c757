"""Steps of one small series, played from a tape once they have become routine.

A tape gives what the step would, bit for bit, and leaves the generator where it would. It is held
against the step when it is made, on its first use and then now and again.
"""

import warnings
from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from skda._random import resume_generator
from skda._warnings import FilterWarning
from skda.core._batch import any_series
from skda.core.devices._waiting import is_remote
from skda.core.tape._library import Entry, Library
from skda.core.tape._pruning import pruned
from skda.core.tape._recording import Recording, Unrepeatable, record
from skda.core.tape._structure import rebuilt, rebuilt_from_arrays, split
from skda.core.tape._tape import make_tape
from skda.estimator.loop._fusing import Fusing
from skda.estimator.loop._gathering import gathered
from skda.estimator.loop._step import FilterStep, Findings, Summary, Unsaid
from skda.labels._estimates import Stretch
from skda.methods._method import Alarm, Method
from skda.model.bound._feed import Feed
from skda.model.bound._rows import Rows
from skda.model.calling._holdings import Holdings

_LARGEST_STATE, _MOST_FORMS = 1000, 100


class Form:
    """Of a belief. Each is made once, and so is quick to compare."""

    def __init__(self, parts: Any, n_tensors: int) -> None:
        self.parts, self.n_tensors = parts, n_tensors


class Flat(NamedTuple):
    """A belief as arrays."""

    form: Form
    arrays: list[np.ndarray]

    def belief(self) -> Any:
        return rebuilt_from_arrays(self.form.parts, self.arrays)


class Routine(NamedTuple):
    """What a tape's outputs are: a belief and then a summary. None of its ``alarms`` is raised."""

    belief: Form
    summary: Any
    alarms: list[Alarm]

    def read(self, outputs: list[np.ndarray]) -> tuple[Flat, Summary]:
        n = self.belief.n_tensors
        return Flat(self.belief, outputs[:n]), rebuilt(self.summary, iter(outputs[n:]))


@dataclass
class Shelf:
    """What a run keeps of its tapes. They hold while the ``holdings`` are unchanged."""

    library: Library = field(default_factory=Library)
    forms: dict[Any, Form] = field(default_factory=dict)
    holdings: Holdings | None = None
    is_open: bool = True

    def flat(self, belief: Any) -> Flat:
        tensors: list[Tensor] = []
        return Flat(self.form(belief, tensors), [tensor.numpy() for tensor in tensors])

    def form(self, belief: Any, tensors: list[Tensor]) -> Form:
        parts = split(belief, tensors)
        self.is_open &= len(self.forms) < _MOST_FORMS
        return self.forms.setdefault(parts, Form(parts, len(tensors)))

    def start_again(self) -> None:
        self.library, self.is_open = Library(self.library), True

    @property
    def is_current(self) -> bool:
        """Between calls, a function may have been given other values."""
        held = self.holdings
        return held is None or (held.is_complete and held.are_unchanged())


class Played(NamedTuple):
    """With each row's alarms, of which none is raised."""

    belief: Any
    estimates: Stretch
    alarms: list[list[Alarm]]


class _Trial(NamedTuple):
    """A plain step that is under way, and the tape that is to be judged by it, or else made."""

    kind: Hashable
    inputs: list[np.ndarray]
    start: Tensor
    holdings: Holdings
    entry: Entry | None


class Repeats:
    """For one record."""

    def __init__(self, step: FilterStep, rows: Rows, shelf: Shelf) -> None:
        self._step, self._rows, self.shelf = step, rows, shelf
        self.feed = Feed(step.method.model, rows)
        self._trial: _Trial | None = None
        self._fusing = None
        if (model := step.method.model).execution.compile:
            self._fusing = Fusing(self.feed, step.generator)
            # Compiled rows round differently, so which those are must not depend on earlier calls.
            shelf.start_again()
            model.step_check.start_again()
        shelf.library.expect(len(rows))

    @staticmethod
    def suit(method: Method[Any], rows: Rows) -> bool:
        model = method.model
        return (
            method.is_repeatable
            and model.grid.size <= _LARGEST_STATE
            and not (model.series or is_remote(model.like) or torch.is_grad_enabled())
            and all(function.is_torch for function in model.functions)
            and Feed.suits(rows)
        )

    def play(self, rows: range, belief: Any) -> Played | None:
        """As many of these rows as have a tape. If none has, ``learn`` follows the plain step."""
        if not self.shelf.is_open:
            return None
        flat, summaries, alarms = self.shelf.flat(belief), list[Any](), list[list[Alarm]]()
        while (left := rows[len(alarms) :]) and (played := self._next(left, flat, not alarms)):
            routine, results = played
            n = routine.belief.n_tensors
            summaries += [(routine.summary, outputs[n:]) for outputs in results]
            alarms += [routine.alarms] * len(results)
            flat = Flat(routine.belief, results[-1][:n])
        if not alarms:
            return None
        labels = self._rows.labels[rows.start : rows.start + len(alarms)]
        return Played(flat.belief(), gathered(self._step.method, labels, summaries), alarms)

    def _next(self, rows: range, flat: Flat, is_first: bool) -> tuple[Routine, list[Any]] | None:
        """The outputs for one row or more."""
        library, generator = self.shelf.library, self._step.generator
        kind, arrays = self.feed.at(rows[0])
        kind = kind, flat.form, self._step.keeps_quantiles
        if self._fusing and (fused := self._fusing.play(kind, rows, flat.arrays)):
            return fused
        entry, outputs = library.play(kind, inputs := flat.arrays + arrays, generator)
        if entry and outputs is not None:
            if self._fusing and entry.about.belief is flat.form:
                self._fusing.note(kind, entry, len(flat.arrays))
            return entry.about, [outputs]
        if is_first and (entry or library.is_worth_recording()):
            holdings = self._step.method.model.holdings()
            if holdings.is_complete or Library.pays(len(self._rows)):  # or it would end too soon
                self._trial = _Trial(kind, inputs, generator.get_state(), holdings, entry)
        return None

    def play_another(self, values: np.ndarray, flat: Flat) -> tuple[Entry, list[np.ndarray]] | None:
        """A row like the record's only one, but for its sensor's values."""
        library, (kind, arrays) = self.shelf.library, self.feed.at(0, [values])
        kind = kind, flat.form, self._step.keeps_quantiles
        entry, outputs = library.play(kind, flat.arrays + arrays, self._step.generator)
        if entry is None or outputs is None:
            return None
        library.expect(1)
        return entry, outputs

    def learn(self, k: int, before: Any, plain: Findings) -> None:
        """From the plain step of a row that ``play`` has left."""
        trial, self._trial, shelf = self._trial, None, self.shelf
        if trial is None:
            return
        if not trial.holdings.are_unchanged():  # a function counts, stores or draws
            shelf.is_open = False
        elif trial.entry:
            shelf.holdings, shelf.is_open = trial.holdings, self._agrees(trial.entry, trial, plain)
            shelf.library.count_use(trial.entry)
        elif entry := self._spare(trial, plain) or self._recorded(k, before, trial):
            shelf.holdings, shelf.is_open = trial.holdings, self._agrees(entry, trial, plain)
            shelf.library.add(trial.kind, entry)

    def _spare(self, trial: _Trial, plain: Findings) -> Entry | None:
        spares = self.shelf.library.spares(trial.kind)
        return next((entry for entry in spares if self._agrees(entry, trial, plain)), None)

    def _recorded(self, k: int, before: Any, trial: _Trial) -> Entry | None:
        try:
            recording, routine = self._recording(k, before, trial.start)
            return Entry(make_tape(recording), routine, recording if self._fusing else None)
        except (Unrepeatable, Exception):  # the step has just run, so the fault is the tape's
            return None

    def _recording(self, k: int, before: Any, start: Tensor) -> tuple[Recording, Routine]:
        generator = resume_generator(start, self._step.generator.device)
        step = FilterStep(self._step.method, generator, self._step.keeps_quantiles)
        given, routines = list[Tensor](), list[Routine]()
        form = self.shelf.form(before, given)

        def run(inputs: list[Tensor]) -> list[Tensor]:
            row = self.feed.row(k, inputs[form.n_tensors :], Unsaid())
            found = step(rebuilt(form.parts, iter(inputs)), row)
            if any(any_series(alarm.raised) for alarm in found.alarms):
                raise Unrepeatable
            quiet = [Alarm(alarm.topic, False, str, None, alarm.returns) for alarm in found.alarms]
            after, summary, outputs = self._outputs(found)
            routines.append(Routine(after, summary, quiet))
            return outputs

        return pruned(record(run, given + self.feed.tensors(k), generator)), routines[0]

    def _outputs(self, found: Findings) -> tuple[Form, Any, list[Tensor]]:
        outputs: list[Tensor] = []
        form = self.shelf.form(found.belief, outputs)
        return form, split(replace(found.summary, flags=()), outputs), outputs

    def _agrees(self, entry: Entry, trial: _Trial, plain: Findings) -> bool:
        generator = resume_generator(trial.start, self._step.generator.device)
        try:
            found = entry.tape.play(trial.inputs, generator)
        except Exception:  # the step has just run, so the fault is the tape's
            return False
        form, summary, tensors = self._outputs(plain)
        # As text, in which NaN equals itself.
        is_alike = form is entry.about.belief and repr(summary) == repr(entry.about.summary)
        if not (is_alike and isinstance(found, list)):
            return False
        pairs = list(zip(found, (tensor.numpy() for tensor in tensors), strict=True))
        if entry.n_uses and not all(np.allclose(a, b, equal_nan=True) for a, b in pairs):
            warnings.warn(
                f"By time {plain.row.observation.when} the model's functions have changed in a way "
                "that could not be seen, so some hundred earlier rows may have run with the old "
                "ones. Pass what changes as an input, or by set_params.",
                FilterWarning,
                stacklevel=2,
            )
        is_level = torch.equal(generator.get_state(), self._step.generator.get_state())
        return is_level and all(np.array_equal(a, b, equal_nan=True) for a, b in pairs)
