"""The tapes of one function, for each form of its arguments and each path that it has taken."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from skda.core.tape._recording import Unrepeatable, record
from skda.core.tape._structure import rebuilt, split
from skda.core.tape._tape import Tape, make_tape

# In calls of the function: what a recording costs, and what a tape saves, or wastes if it stops.
_RECORDING, _PLAY = 20, 0.5
# The share of all calls' time that is risked on tapes before they have saved any.
_STAKE = 1 / 6
# The first calls fill caches and make checks, and a rarer form is not worth a tape.
_CALLS_BEFORE = 3
_CALLS_BETWEEN_AUDITS, _MOST_FORMS = 256, 1000


@dataclass
class _Entry:
    tape: Tape
    checks: list[Any]
    form: Any
    n_uses: int = 0


class Library:
    """Gives what the function would, bit for bit, and leaves the generator where it would.

    A tape is held against the function when it is made, on its first use and then now and again.
    At any difference, or if a call changes ``state``, it is no longer open: stop using it.

    Parameters
    ----------
    whole
        Types of dataclass whose tensors are constants.
    """

    def __init__(
        self,
        n_calls: int,
        generator: torch.Generator,
        state: Callable[[], Any],
        whole: tuple[type, ...] = (),
    ) -> None:
        self._generator, self._state, self._whole = generator, state, whole
        self._entries: dict[Any, list[_Entry]] = {}
        self._n_misses, self._n_left, self._credit = Counter[Any](), n_calls, _STAKE * n_calls
        self.is_open = True

    @staticmethod
    def pays(n_calls: int) -> bool:
        return _STAKE * n_calls >= _RECORDING

    def call(self, function: Callable[[Any, bool], Any], arguments: Any) -> Any:
        """The function also gets whether it is being recorded."""
        tensors: list[Tensor] = []
        form, self._n_left = split(arguments, tensors, self._whole), self._n_left - 1
        start, entries = self._generator.get_state(), self._entries.get(form)
        entry, outputs = self._played(entries, tensors, start) if entries else (None, [])
        if entry is not None:
            entry.n_uses, self._credit = entry.n_uses + 1, self._credit + _PLAY
            if entry.n_uses % _CALLS_BETWEEN_AUDITS != 1:
                return rebuilt(entry.form, iter(outputs))
        elif not self._is_worth_recording(form):
            return function(arguments, False)
        played_to, state = self._generator.get_state(), self._state()
        self._generator.set_state(start)
        result, end = function(arguments, False), self._generator.get_state()
        if self._state() != state:
            self.is_open = False
            return result
        if entry is None and (entry := self._recorded(function, form, tensors, start)):
            outputs = self._played([entry], tensors, start)[1]
            played_to = self._generator.get_state()
            self._entries.setdefault(form, []).append(entry)
        if entry is not None:
            self.is_open = torch.equal(played_to, end) and self._is_same(entry, outputs, result)
        self._generator.set_state(end)
        return result

    def _is_worth_recording(self, form: Any) -> bool:
        """After a miss. It closes once the stake is lost, or if no form comes again."""
        self._n_misses[form] += 1
        self._credit -= _PLAY if form in self._entries else 0
        self.is_open = self._credit >= 0 and len(self._n_misses) < _MOST_FORMS
        can_afford = min(self._credit, _PLAY * self._n_left) >= _RECORDING
        return self.is_open and can_afford and self._n_misses[form] > _CALLS_BEFORE

    def _played(
        self, entries: list[_Entry], tensors: list[Tensor], start: Tensor
    ) -> tuple[_Entry | None, list[Tensor]]:
        """A tape that stops tells which others may fit. The latest to fit is tried first."""
        left = entries
        while left:
            entry = left[0]
            try:
                found = entry.tape(tensors, self._generator)
            except Exception:  # the function itself says what is wrong
                break
            if isinstance(found, list):
                if entry is not entries[0]:
                    entries[:] = [entry, *(other for other in entries if other is not entry)]
                return entry, found
            self._generator.set_state(start)
            path = [*entry.checks[: found[0]], found[1]]
            left = [other for other in left[1:] if other.checks[: len(path)] == path]
        self._generator.set_state(start)
        return None, []

    def _recorded(
        self, function: Callable[[Any, bool], Any], form: Any, tensors: list[Tensor], start: Tensor
    ) -> _Entry | None:
        forms, self._credit = [], self._credit - _RECORDING

        def flat(inputs: list[Tensor]) -> list[Tensor]:
            outputs: list[Tensor] = []
            forms.append(split(function(rebuilt(form, iter(inputs)), True), outputs, self._whole))
            return outputs

        try:
            self._generator.set_state(start)
            entry = _Entry(*make_tape(record(flat, tensors, self._generator)), forms[0])
        except (Unrepeatable, Exception):  # the function has just run, so the fault is the tape's
            entry = None
        self._generator.set_state(start)
        return entry

    def _is_same(self, entry: _Entry, outputs: list[Tensor], result: Any) -> bool:
        expected: list[Tensor] = []
        if _without_nan(split(result, expected, self._whole)) != _without_nan(entry.form):
            return False
        return len(outputs) == len(expected) and all(
            torch.allclose(a, b, 0, 0, equal_nan=True) and a.stride() == b.stride()
            for a, b in zip(outputs, expected, strict=True)
        )


def _without_nan(form: Any) -> Any:
    if type(form) is tuple:
        return tuple(map(_without_nan, form))
    return "nan" if isinstance(form, float) and form != form else form
