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

# A recording costs about as much as this many calls. So many must remain, and must pay for each.
CALLS_PER_RECORDING = 16
_FREE_RECORDINGS = 3
# The first calls fill caches and make checks, and a rarer form is not worth a tape.
_CALLS_BEFORE = 3
_CALLS_BETWEEN_AUDITS = 256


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
        self, generator: torch.Generator, state: Callable[[], Any], whole: tuple[type, ...] = ()
    ) -> None:
        self._generator, self._state, self._whole = generator, state, whole
        self._entries: dict[Any, list[_Entry]] = {}
        self._n_calls, self._credit = Counter[Any](), _FREE_RECORDINGS * CALLS_PER_RECORDING
        self.is_open = True

    def call(self, function: Callable[[Any, bool], Any], arguments: Any, may_record: bool) -> Any:
        """The function also gets whether it is being recorded."""
        tensors: list[Tensor] = []
        form = split(arguments, tensors, self._whole)
        start, entries = self._generator.get_state(), self._entries.get(form)
        entry, outputs = self._played(entries, tensors, start) if entries else (None, [])
        if entry is not None:
            entry.n_uses, self._credit = entry.n_uses + 1, self._credit + 1
            if entry.n_uses % _CALLS_BETWEEN_AUDITS != 1:
                return rebuilt(entry.form, iter(outputs))
        else:
            self._n_calls[form] += 1
            if len(self._n_calls) > _CALLS_BETWEEN_AUDITS + self._credit:  # no form comes again
                self.is_open = False
            is_due = self._n_calls[form] > _CALLS_BEFORE and self._credit >= CALLS_PER_RECORDING
            if not (may_record and is_due):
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
        forms, self._credit = [], self._credit - CALLS_PER_RECORDING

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
