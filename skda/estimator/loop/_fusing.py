"""Under ``compile=True``: several routine steps at a time, as one compiled graph."""

from collections import Counter
from collections.abc import Hashable
from contextlib import suppress
from typing import Any

import numpy as np
import torch

from skda.core.tape._fusion import Fusion, can_fuse
from skda.core.tape._recording import Unrepeatable
from skda.core.tape._structure import split
from skda.model.bound._feed import Feed
from skda.model.bound._rows import Rows

# So many rows in a row must have taken the same path.
_STREAK = 4
# A graph is dropped once it has failed so much more often than it has held.
_MOST_FAILURES = 8
# In numbers. Past this, Python's share is small, and compiled dynamics serve any record.
_LARGEST_BELIEF = 100_000


def n_rows_to_fuse(rows: Rows, belief: Any) -> int:
    """At most, since they must cross the same gap."""
    tensors: list[torch.Tensor] = []
    split(belief, tensors)
    is_small = sum(tensor.numel() for tensor in tensors) <= _LARGEST_BELIEF
    return max(Counter(rows.gaps.lengths).values()) if is_small else 0


class Fusing:
    """Rows that a graph does not fit are left to the tapes. One that often fails is dropped."""

    def __init__(self, feed: Feed, generator: torch.Generator) -> None:
        self._feed, self._generator = feed, generator
        self._fusions: dict[Hashable, tuple[Fusion, Any]] = {}
        self._latest, self._streak, self._balance = None, 0, Counter[Hashable]()
        self._has_tried: set[Hashable] = set()

    def note(self, kind: Hashable, entry: Any, n_carried: int) -> None:
        """A tape has played a row, and left a belief of the form that it found."""
        self._streak = self._streak + 1 if entry is self._latest else 1
        self._latest = entry
        if self._streak >= _STREAK and kind not in self._has_tried:
            self._has_tried.add(kind)
            with suppress(Unrepeatable, Exception):  # the tape still serves
                if can_fuse(entry.recording):
                    self._fusions[kind] = Fusion(entry.recording, n_carried), entry.about

    def play(
        self, kind: Any, rows: range, carried: list[np.ndarray]
    ) -> tuple[Any, list[Any]] | None:
        """What the outputs are, and those of each row."""
        fusion, about = self._fusions.get(kind, (None, None))
        if fusion is None or len(rows) < fusion.n_calls or self._balance[kind] < -_MOST_FAILURES:
            return None
        kinds, fed = zip(*map(self._feed.at, rows[: fusion.n_calls]), strict=True)
        if any(own != kinds[0] for own in kinds):
            return None
        found = fusion(carried, fed, self._generator)
        self._balance[kind] += 1 if found else -1
        return (about, found) if found else None
