"""Where a record stands in time, and where new rows fall in it."""

import math
import zlib
from dataclasses import dataclass, replace

import numpy as np

from skda.data._record import Record
from skda.model._clock import describe, like_origin, require_increasing, same_time
from skda.model._system import System


@dataclass(frozen=True)
class Timeline:
    """A summary, of constant size, of the rows assimilated so far.

    Attributes
    ----------
    origin
        The label at which the model's ``initial`` holds, as a vector of one.
    first, now
        The model times of the first and the last row.
    gap, regular
        The latest spacing, and whether all spacings were equal.
    checksum
        Of the values, while no row has carried a time; it identifies "the very record fitted".
    """

    origin: np.ndarray
    now: float
    first: float = math.nan
    n_rows: int = 0
    gap: float | None = None
    regular: bool = True
    checksum: int | None = 0

    @classmethod
    def start(cls, system: System, record: Record) -> "Timeline":
        origin = system.clock.origin(None if _counts_rows(record, None) else record.times)
        return cls(origin, float(system.clock.model_time(origin, origin)[0]))

    def place(self, system: System, record: Record) -> tuple[np.ndarray, np.ndarray, "Timeline"]:
        """Labels and model times of rows that continue the record, and the timeline after them."""
        checksum = None
        if record.times is None or _counts_rows(record, self):
            times = self._following(system, record.n_rows)
            labels = system.clock.label(times, self.origin)
            checksum = None if self.checksum is None else _checksum(record, self.checksum)
        else:
            labels = like_origin(record.times, self.origin)
            times = system.clock.model_time(labels, self.origin)
            if self.n_rows and not self._is_after(times[0]):
                raise ValueError(
                    f"The time {describe(labels[0])} is not after "
                    f"{self._describe(system, self.now)}, which is assimilated already. A filter "
                    "cannot go back: pass later times only, or call fit on the whole record."
                )
            require_increasing(times, labels, self.now, self.origin[0])
        gaps = np.diff(times, prepend=self.now) if self.n_rows else np.diff(times)
        gap, regular = self.gap, self.regular
        if len(gaps):
            regular = regular and bool((np.abs(gaps / (gap or gaps[0]) - 1) < 1e-3).all())
            gap = (gap or float(gaps[0])) if regular else float(gaps[-1])
        first = self.first if self.n_rows else float(times[0])
        n_rows = self.n_rows + len(times)
        after = replace(self, now=float(times[-1]), first=first, n_rows=n_rows, gap=gap)
        return labels, times, replace(after, regular=regular, checksum=checksum)

    def restarts(self, system: System, record: Record) -> bool:
        """Whether rows given to ``predict`` run again from the start, rather than continue."""
        if record.times is None or _counts_rows(record, self):
            return record.n_rows == self.n_rows and self.checksum == _checksum(record, 0)
        begin = float(
            system.clock.model_time(like_origin(record.times[:1], self.origin), self.origin)[0]
        )
        if self._is_after(begin):
            return False
        if same_time(begin, self.first) or abs(begin - self.first) < 1e-4 * (self.gap or 0):
            return True
        raise ValueError(
            f"X starts at {describe(record.times[0])}, but the fitted record runs from "
            f"{self._describe(system, self.first)} to {self._describe(system, self.now)}. X must "
            "start with that record or come after it. In cross-validation, a filter must not train "
            "on the future: use cv=sklearn.model_selection.TimeSeriesSplit()."
        )

    def _is_after(self, time: float) -> bool:
        return time > self.now + 1e-9 * (self.gap or 0) and not same_time(time, self.now)

    def _describe(self, system: System, time: float) -> str:
        return describe(system.clock.label(np.array([time]), self.origin)[0])

    def _following(self, system: System, n_rows: int) -> np.ndarray:
        """Times for rows that carry none: the record's spacing, or else the model's own."""
        if not self.regular and system.dynamics.dt is not None:
            raise ValueError(
                "These rows carry no times, and the record so far is unevenly spaced. Give them "
                "times, for instance as {'time': ..., sensor: value}."
            )
        origin = float(system.clock.model_time(self.origin, self.origin)[0])
        lead = self.first - origin if self.n_rows and self.checksum is None else 0.0
        gap = self.gap or lead or system.dynamics.default_gap
        if self.checksum is None:
            return self.now + gap * np.arange(1, n_rows + 1)
        # Counting from the origin gives every split of the record the very same times.
        skipped = self.n_rows + system.clock.has_t0
        return origin + system.dynamics.default_gap * np.arange(skipped, skipped + n_rows)


def _counts_rows(record: Record, timeline: Timeline | None) -> bool:
    if not record.maybe_row_numbers or record.times is None:
        return False
    if timeline is not None and timeline.n_rows and timeline.checksum is not None:
        return True
    return np.array_equal(record.times, np.arange(record.n_rows))


def _checksum(record: Record, checksum: int) -> int:
    for row in range(record.n_rows):
        for _, field in sorted(record.fields.items()):
            values = field.values[row if len(field.values) > 1 else 0]
            checksum = zlib.crc32(np.ascontiguousarray(values, dtype=float).data, checksum)
    return checksum
