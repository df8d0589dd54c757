"""Where a record stands in time, and where new rows fall in it."""

import math
import warnings
import zlib
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from skda.labels._array import LabelledArray
from skda.labels._units import seconds_in
from skda.labels.reading._record import Record
from skda.labels.time._clock import Clock, Gap, Gaps
from skda.labels.time._times import describe, instants, like_origin, same_time

_CHECKED_AT_ONCE = 1_000_000


@dataclass(frozen=True)
class Timeline:
    """A summary, of constant size, of the rows assimilated so far.

    Attributes
    ----------
    origin, last
        The label at which the model's ``initial`` holds, and the latest, each as a vector of one.
    first, now
        The model times of the first and the last row.
    gap, regular
        The latest spacing, and whether all spacings were equal.
    checksum
        Of the values, while no row has carried a time; it identifies "the very record fitted".
    number, n_skipped
        While rows are counted: the latest row's number in its table, and how many were left out.
    units
        What numeric times were said to count, such as "days since 2020-01-01".
    """

    origin: np.ndarray
    now: float
    last: np.ndarray = field(default_factory=lambda: np.empty(0))
    first: float = math.nan
    n_rows: int = 0
    gap: float | None = None
    regular: bool = True
    checksum: int | None = 0
    number: int | None = None
    n_skipped: int = 0
    units: str | None = None

    @classmethod
    def start(cls, clock: Clock, record: Record) -> "Timeline":
        origin = clock.origin(None if _counts_rows(record, None) else record.times)
        return cls(origin, clock.model_time(origin, origin)[0], origin)

    def place(self, clock: Clock, record: Record) -> tuple[np.ndarray, Gaps, "Timeline"]:
        """The labels of rows that continue the record, their gaps, and the timeline after them."""
        self._check_units(clock, record)
        has_times = record.times is not None and not _counts_rows(record, self)
        if not has_times and self.checksum is not None:
            labels, gaps, after = self._counted(clock, record)
        else:
            labels = self._given(clock, record) if has_times else self._following(clock, record)
            gaps = clock.gaps(labels, self.last, self.origin)
            after = replace(self, checksum=None, units=record.time_units or self.units)
        lengths = gaps.lengths if self.n_rows else gaps.lengths[1:]
        spacing, regular = self.gap, self.regular
        if lengths:
            usual = spacing or lengths[0]
            regular = regular and all(abs(n / usual - 1) < 1e-3 for n in set(lengths))
            spacing = usual if regular else lengths[-1]
        after = replace(
            after,
            now=gaps[-1].end,
            last=labels[-1:].copy(),
            first=self.first if self.n_rows else gaps[0].end,
            n_rows=self.n_rows + len(gaps),
            gap=spacing,
            regular=regular,
        )
        return labels, gaps, after

    def place_one(self, clock: Clock, values: np.ndarray) -> tuple[Any, Gap, "Timeline"]:
        """As ``place``, for one later row with no time. Counted rows take a short cut."""
        spacing, count = clock.default_gap, self.n_rows + self.n_skipped + clock.has_t0
        is_counted = self.gap == spacing and self.regular and self.origin.dtype.kind in "if"
        if self.checksum is None or not is_counted:
            record = Record({"": LabelledArray("", values[None])}, 1)
            labels, gaps, after = self.place(clock, record)
            return labels[0], gaps[0], after
        end = self.origin.item() + spacing * count
        is_whole = self.origin.dtype.kind != "f" and not spacing * count % 1
        labels = np.array([self.origin.item() + int(spacing * count) if is_whole else end])
        checksum = zlib.crc32(values.tobytes(), self.checksum)
        parts = self.n_rows + 1, spacing, True, checksum, None, self.n_skipped, self.units
        after = Timeline(self.origin, end, labels, self.first, *parts)  # ``replace`` is slow
        return labels[0], Gap(self.now, end, spacing), after

    def restarts(self, clock: Clock, record: Record) -> bool:
        """Whether rows given to ``predict`` run again from the start, rather than continue."""
        if record.times is None or _counts_rows(record, self):
            if record.n_rows == self.n_rows and self.checksum == _checksum(record, 0):
                return True
            # The first fold of a KFold ends where the fitted rows begin.
            if record.times is None or self.checksum is not None or self.first != record.n_rows:
                return False
        labels = like_origin(record.times[:1], self.origin)
        (begin,) = clock.model_time(labels, self.origin)
        if self._is_after(labels):
            return False
        if same_time(begin, self.first) or abs(begin - self.first) < 1e-4 * (self.gap or 0):
            return True
        first = self.first - clock.model_time(self.origin, self.origin)[0]
        raise ValueError(
            f"X starts at {describe(record.times[0])}, but the fitted record runs from "
            f"{describe(clock.later(self.origin, first, np.ones(1, int))[0])} to "
            f"{describe(self.last[0])}. X must start with that record or come after it. In "
            "cross-validation, a filter must not train on the future: use "
            "cv=sklearn.model_selection.TimeSeriesSplit()."
        )

    def _is_after(self, labels: np.ndarray) -> bool:
        (new,), (old,) = instants(labels[:1]), instants(self.last)
        return new > old and not same_time(new, old)

    def _given(self, clock: Clock, record: Record) -> np.ndarray:
        assert record.times is not None
        labels = like_origin(record.times, self.origin)
        clock.model_time(labels[:1], self.origin)  # refuses labels of another kind
        if self.n_rows and not self._is_after(labels):
            raise ValueError(
                f"The time {describe(labels[0])} is not after {describe(self.last[0])}, which is "
                "assimilated already. A filter cannot go back: pass later times only, or call fit "
                "on the whole record."
            )
        counting_differs = clock.has_t0 or clock.default_gap != 1
        if record.maybe_row_numbers and labels[:2].tolist() == [0, 1] and counting_differs:
            warnings.warn(
                "The index 0, 1, ... has gaps, so it is read as model time, while without gaps it "
                "would count rows. If rows were dropped, keep them as NaN. If it is the time, name "
                "it with rename_axis('time').",
                UserWarning,
                stacklevel=2,
            )
        return labels

    def _following(self, clock: Clock, record: Record) -> np.ndarray:
        """Labels for rows that carry none, at the record's spacing or else the model's own."""
        if not self.regular and clock.has_dt:
            raise ValueError(
                "These rows carry no times, and the record so far is unevenly spaced. Give them "
                "times, for instance as {'time': ..., sensor: value}."
            )
        lead = clock.gaps(self.last, self.origin, self.origin)[0].length
        gap = self.gap or lead or clock.default_gap
        return clock.later(self.last, gap, np.arange(1, record.n_rows + 1))

    def _counted(self, clock: Clock, record: Record) -> tuple[np.ndarray, Gaps, "Timeline"]:
        """Counting from the origin gives every split of the record the very same times."""
        assert self.checksum is not None
        steps, number = np.ones(record.n_rows, dtype=int), None
        if record.times is not None:  # a table's row numbers, of which some may have been dropped
            numbers = record.times.astype(int)
            before = numbers[0] - 1 if self.number is None else self.number
            steps, number = np.diff(numbers, prepend=before).clip(min=1), int(numbers[-1])
        gap = clock.default_gap
        counts = self.n_rows + self.n_skipped + clock.has_t0 - 1 + steps.cumsum()
        ends = (clock.model_time(self.origin, self.origin)[0] + gap * counts).tolist()
        lengths = (gap * np.minimum(steps, counts)).tolist()
        gaps = Gaps([self.now, *ends[:-1]], ends, lengths, [0.0] * len(ends))
        after = replace(
            self,
            checksum=_checksum(record, self.checksum),
            number=number,
            n_skipped=self.n_skipped + int(steps.sum()) - record.n_rows,
        )
        return clock.later(self.origin, gap, counts), gaps, after

    def _check_units(self, clock: Clock, record: Record) -> None:
        """Numbers are model time, so they must not say that they count something else."""
        if record.time_units is None:
            return
        given, wanted = seconds_in(record.time_units), clock.unit_seconds
        if self.units not in (None, record.time_units):
            problem = f"the record so far is in {self.units!r}"
        elif given and wanted and abs(given / wanted - 1) > 0.02:  # months and years vary so much
            problem = "the model's time_unit is another"
        else:
            return
        raise ValueError(
            f"The times are numbers in {record.time_units!r}, but {problem}. Decode them with "
            "xarray.decode_cf, or convert them to the model's unit."
        )


def _counts_rows(record: Record, timeline: Timeline | None) -> bool:
    if not record.maybe_row_numbers or record.times is None:
        return False
    if timeline is not None and timeline.n_rows and timeline.checksum is not None:
        return True
    return np.array_equal(record.times, np.arange(record.n_rows))


def _checksum(record: Record, checksum: int) -> int:
    """Row by row, so that every split of a record gives the same."""
    arrays = [rows.values for _, rows in sorted(record.arrays.items())]
    size = max(_CHECKED_AT_ONCE // max(sum(values[0].size for values in arrays), 1), 1)
    for first in range(0, record.n_rows if arrays else 0, size):
        index = np.arange(first, min(first + size, record.n_rows))
        parts = [a[index % len(a)].reshape(len(index), -1) for a in arrays]
        checksum = zlib.crc32(np.concatenate(parts, 1, dtype=float).tobytes(), checksum)
    return checksum
