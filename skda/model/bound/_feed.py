"""Each row of one series as a kind and a few arrays, so that one tape serves all of a kind."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from skda.core.tape._structure import split
from skda.model.bound._model import BoundModel
from skda.model.bound._rows import Part, Row, Rows
from skda.model.calling._context import TIME
from skda.model.sensing._channel import Channel
from skda.model.sensing._observation import Observation
from skda.model.stepping._schemes import STAGES

_ENTRIES_AT_ONCE, _MOST_PATTERNS = 4096, 64
# Whether a time is counted from the end of its row's gap or from the start, and what is added.
_Path = tuple[Any, ...]
_Seen = tuple[Hashable, list[np.ndarray]]


class _Moment(float):
    """A model time that knows how it came about."""

    path: _Path

    def __new__(cls, time: float, *path: Any) -> "_Moment":
        moment = super().__new__(cls, time)
        moment.path = path
        return moment

    def __add__(self, later: float) -> "_Moment":
        return _Moment(float(self) + later, *self.path, later) if later else self


class Feed:
    """The arrays are the sensors' values, the inputs, and all that depends on the time."""

    def __init__(self, model: BoundModel, rows: Rows) -> None:
        self._model, self._rows = model, rows
        self._is_timed = model.clock.has_dt or any(f.reads_dt for f in model.functions)
        self._is_dated = model.depends_on_time
        self._inputs = [values.numpy() for values in rows.inputs.values()]
        self._patterns: dict[tuple[Channel, bytes], tuple[Hashable, Any]] = {}
        self._ahead: dict[int, _Seen | None] = {}
        self._dated: tuple[Any, range, list[np.ndarray]] = None, range(0), []

    @staticmethod
    def suits(rows: Rows) -> bool:
        is_plain = not (rows.record.tables or rows.scenarios or rows.between.any())
        return is_plain and all(channel.is_steady for channel in rows.channels.values())

    def at(self, k: int, seen: list[np.ndarray] | None = None) -> tuple[Hashable, list[np.ndarray]]:
        """``seen`` stands in for the sensors' rows."""
        gaps = self._rows.gaps
        kind, arrays = self._seen(seen) if seen else self._seen_at(k)
        gap = gaps.lengths[k] if self._is_timed or self._is_dated else None, gaps.n_steps[k]  # type: ignore[index]
        if self._inputs:
            arrays = arrays + [values[k] for values in self._inputs]
        if self._is_dated:
            arrays = arrays + self._dated_at(k, gap)
        return (gap, kind), arrays

    def _seen_at(self, k: int) -> _Seen:
        channels = self._rows.channels.values()
        if k not in self._ahead:
            n_rows = max(_ENTRIES_AT_ONCE // max(self._rows.width, 1), 1)
            self._ahead = self._fullest(np.arange(k, min(k + n_rows, len(self._rows))))
        return self._ahead[k] or self._seen([own.values[k] for own in channels])

    def _fullest(self, rows: np.ndarray) -> dict[int, _Seen | None]:
        """Those of some rows that lack no value which another has, all read at once."""
        found: dict[int, _Seen | None] = dict.fromkeys(rows.tolist())
        values = [own.values[rows] for own in self._rows.channels.values()]
        is_full = np.ones(len(rows), bool)
        for has_value in map(np.isfinite, values):
            is_full &= (has_value == has_value.any(0)).all(1)
        if is_full.any():
            kind, blocks = self._seen([own[is_full] for own in values])
            found |= {
                k: (kind, own) for k, *own in zip(rows[is_full].tolist(), *blocks, strict=True)
            }
        return found

    def _seen(self, rows: Sequence[np.ndarray]) -> _Seen:
        """Of one row for each sensor; or of a block, which is read as its first row is."""
        kinds, arrays = [], []
        for channel, values in zip(self._rows.channels.values(), rows, strict=True):
            first = values if values.ndim == 1 else values[0]
            pattern = channel, np.isfinite(first).tobytes()
            kind, columns = self._patterns.get(pattern) or self._learn(pattern, first)
            kinds.append(kind)
            if kind is not None:
                arrays.append(values.take(columns, -1))
        return tuple(kinds), arrays

    def _learn(self, pattern: tuple[Channel, bytes], values: np.ndarray) -> tuple[Hashable, Any]:
        """Other records may have other noise levels, or the same stations at other places."""
        try:
            reading, columns = pattern[0].template(values, "")
        except ValueError:  # of a kind of its own, so that the plain step names the time
            return object(), np.arange(0)
        kind, tensors = None, list[Tensor]()
        if reading is not None:
            form = split(replace(reading, layout=reading.layout.shape, sensor=None), tensors)
            contents = b"".join(tensor.numpy().tobytes() for tensor in tensors)
            kind = f"{reading.sensor.name} {form}".encode() + contents
        if len(self._patterns) > _MOST_PATTERNS:
            self._patterns.clear()
        return self._patterns.setdefault(pattern, (kind, columns))

    def tensors(self, k: int) -> list[Tensor]:
        """The arrays, in the dtypes that a step takes them in."""
        found = [torch.from_numpy(np.array(array)) for array in self.at(k)[1]]
        times = [found.pop()] if self._model.reads_time else []
        return [own.to(self._model.like) for own in found] + times

    def row(self, k: int, tensors: Sequence[Tensor], when: str) -> Row:
        """With these in place of the row's own numbers."""
        rows, given, gap = self._rows, iter(tensors), self._rows.gaps[k]
        row = rows.row(k, Part(None, gap))
        readings = tuple(replace(own, values=next(given)) for own in row.observation.readings)
        context = row.context.with_values({name: next(given) for name in rows.inputs})
        if self._is_dated:
            places = {path: place for place, path in enumerate(self._paths(k))}
            tables = dict(zip(self._at_times(np.array([gap.end])), given, strict=True))
            gap = gap._replace(start=_Moment(gap.start, False), end=_Moment(gap.end, True))
            context = context._replace(
                time=gap.end,
                covariates=lambda t: ({n: own[places[t.path]] for n, own in tables.items()}, {}),
            )
        return Row(row.label, gap, Observation(readings, context, when))

    def _paths(self, k: int) -> list[_Path]:
        """Of the times at which a step calls the model's functions."""
        dynamics, gap = self._model.dynamics, self._rows.gaps[k]
        steps = dynamics.steps(gap._replace(start=_Moment(gap.start, False)))
        times: list[Any] = [
            step.time + share * step.duration for step in steps for share in STAGES[dynamics.scheme]
        ]
        return list(dict.fromkeys([(True,), *(time.path for time in times)]))

    def _dated_at(self, k: int, gap: Any) -> list[np.ndarray]:
        """Worked out for many rows at once, in the hope that their gaps are alike."""
        if gap != self._dated[0] or k not in self._dated[1]:
            paths, gaps = self._paths(k), self._rows.gaps
            n_rows = max(_ENTRIES_AT_ONCE // len(paths), 1) if gap == self._dated[0] else 1
            span = slice(k, min(k + n_rows, len(gaps)))
            ends = np.array(gaps.starts[span]), np.array(gaps.ends[span])
            times = np.stack([sum(added, ends[is_end]) for is_end, *added in paths], 1)
            tables = [values.numpy() for values in self._at_times(times).values()]
            self._dated = gap, range(span.start, span.stop), tables
        return [values[k - self._dated[1].start] for values in self._dated[2]]

    def _at_times(self, times: np.ndarray) -> dict[str, Tensor]:
        found = self._rows.covariates(times)[0] if self._rows.covariates else {}
        return found | {TIME: torch.from_numpy(times)} if self._model.reads_time else found
