"""Knowing rows that carry no times by their values."""

from typing import Any

import numpy as np

from skda.labels.reading._record import Record

# A match by chance must be as rare as that of one value of this many digits.
_N_DIGITS = 4
_MIXER, _SHIFT = np.uint64(0x9E3779B97F4A7C15), np.uint64(32)


def digests_of(record: Record) -> np.ndarray:
    """A number for each row, which stands for its values."""
    found = np.zeros(record.n_rows, np.uint64)
    for _, array in sorted(record.arrays.items()):
        values = array.values.reshape(len(array.values), -1).astype(float)
        bits: Any = np.where(np.isnan(values), np.inf, values).view(np.uint64)
        bits = (bits ^ (bits >> _SHIFT)) * _MIXER + np.arange(bits.shape[1], dtype=np.uint64)
        bits = (bits ^ (bits >> _SHIFT)) * _MIXER
        found = found * _MIXER + (bits ^ (bits >> _SHIFT)).sum(1, np.uint64)
    for table in record.tables.values():
        np.add.at(found, table.rows, table.data.values[0].astype(float).view(np.uint64))
    return found


def position_among(record: Record, known: np.ndarray) -> int | None:
    """Where the rows of a record begin among some digests, past whose end they may go on.

    None unless they agree there, and not by chance: counts and rounded readings recur.
    """
    rows, starts = digests_of(record), np.arange(max(len(known) - 1, min(len(known), 1)))
    for k in range(min(len(rows), 64)):
        starts = starts[
            (starts + k >= len(known)) | (known.take(starts + k, mode="clip") == rows[k])
        ]
    if not len(starts):
        return None
    start = int(starts[0])
    span = slice(start, start + len(rows))
    if not np.array_equal(known[span], rows[: len(known) - start]):
        return None
    _, which, counts = np.unique(known, return_inverse=True, return_counts=True)
    counts = counts[which[span]]
    is_rare = (counts == 1) & _has_many_digits(record.span(0, len(counts)))
    chance = np.prod(np.where(is_rare, 10.0**-_N_DIGITS, counts / len(known)))
    return start if chance * (len(known) if start else 1) <= 10.0**-_N_DIGITS else None


def _has_many_digits(record: Record) -> np.ndarray:
    """For each row, whether a value has more digits than recur by chance."""
    found = np.zeros(record.n_rows, bool)
    for array in record.arrays.values():
        sizes = np.nan_to_num(abs(array.values.astype(float)), nan=0, posinf=0)
        scaled = sizes / 10 ** (np.ceil(np.log10(sizes + (sizes == 0))) - _N_DIGITS)
        found |= (abs(scaled - scaled.round()) > 0.01).reshape(len(sizes), -1).any(1)
    return found
