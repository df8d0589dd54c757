"""Tapes for each kind of call and each path that it has taken, and whether another would pay."""

from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from skda.core.tape._recording import Recording
from skda.core.tape._tape import Tape

# In plain calls: what a recording costs, what a tape saves, and what one wastes if it stops.
_RECORDING, _GAIN, _WASTE = 12, 0.7, 0.2
# The share of all calls' time that is risked on tapes before they have saved any.
_STAKE = 1 / 5
_USES_BETWEEN_AUDITS, _MOST_KINDS, _MOST_TAPES = 512, 1000, 32


@dataclass(eq=False)
class Entry:
    """``about`` is the caller's: how to read the outputs. A compiler needs the ``recording``."""

    tape: Tape
    about: Any
    recording: Recording | None = None
    n_uses: int = 0

    @property
    def is_audit_due(self) -> bool:
        """At its first use, and then now and again, the plain call is made to judge it."""
        return self.n_uses % _USES_BETWEEN_AUDITS == 0


class Library:
    """What is played never depends on an ``earlier`` one. Its tapes only save making them again."""

    def __init__(self, earlier: "Library | None" = None) -> None:
        self._entries: dict[Hashable, list[Entry]] = {}
        self._spares: dict[Hashable, list[Entry]] = {}
        if earlier is not None:
            self._spares = dict([*(earlier._spares | earlier._entries).items()][-_MOST_TAPES:])
        self._n_misses = Counter[Hashable]()
        self._miss: Hashable = None
        self._n_calls, self._n_expected, self._n_earlier, self._credit = 0, 0, 0, 0.0

    @staticmethod
    def pays(n_calls: int) -> bool:
        return _STAKE * n_calls >= _RECORDING

    def expect(self, n_calls: int) -> None:
        """As many as were expected earlier are taken to follow these."""
        self._n_earlier, self._n_expected = self._n_expected, self._n_expected + n_calls
        self._credit += _STAKE * n_calls

    def play(
        self, kind: Hashable, inputs: Sequence[Any], generator: torch.Generator
    ) -> tuple[Entry | None, list[np.ndarray] | None]:
        """No outputs if none fits, or its audit is due. The generator then stays where it was.

        A tape that stops tells which others may fit. The latest to fit is tried first.
        """
        left = entries = self._entries.get(kind, []) if self._credit >= 0 else []
        start, path = None, list[Any]()
        while left:
            entry = left[0]
            if entry.tape.draws and start is None:
                start = generator.get_state()
            try:
                found = entry.tape.play(inputs, generator)
            except Exception:  # the plain call will say what is wrong
                found = 0, None
            if type(found) is list and not entry.is_audit_due:
                if entry is not entries[0]:
                    entries.insert(0, entries.pop(entries.index(entry)))
                self.count_use(entry)
                return entry, found
            if start is not None:
                generator.set_state(start)
            if isinstance(found, list):
                return entry, None
            path = [*entry.tape.checks[: found[0]], found[1]]
            left = [other for other in left[1:] if other.tape.checks[: len(path)] == path]
        self._miss, self._credit = (kind, repr(path)), self._credit - _WASTE * bool(path)
        return None, None

    def count_use(self, entry: Entry) -> None:
        entry.n_uses += 1
        self._n_calls, self._credit = self._n_calls + 1, self._credit + _GAIN

    def is_worth_recording(self) -> bool:
        """The call for which ``play`` has just found no tape. If so, its cost is counted."""
        if len(self._n_misses) > _MOST_KINDS:
            self._n_misses.clear()
        self._n_misses[self._miss] += 1
        self._n_calls += 1
        # One alone may well be chance, and the first of a kind fills caches and makes checks.
        share = (self._n_misses[self._miss] - 1) / self._n_calls
        n_left = self._n_expected - self._n_calls + self._n_earlier
        if min(self._credit, _GAIN * share * n_left) < _RECORDING:
            return False
        if sum(map(len, self._entries.values())) >= _MOST_TAPES:
            return False
        self._credit -= _RECORDING
        del self._n_misses[self._miss]
        return True

    def spares(self, kind: Hashable) -> list[Entry]:
        return [replace(entry, n_uses=0) for entry in self._spares.get(kind, [])]

    def add(self, kind: Hashable, entry: Entry) -> None:
        self._entries.setdefault(kind, []).insert(0, entry)
