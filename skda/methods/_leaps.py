"""Many rows of a linear model in one go. A row with anything amiss is left to the plain step."""

import math
from typing import NamedTuple, cast

import numpy as np
import torch

from skda.core._batch import as_batch
from skda.core._beliefs import Normal
from skda.core._matrices import column_lengths
from skda.core.linear._scan import filter_rows, smooth_rows
from skda.core.linear._system import Filtered, LinearRows
from skda.core.updates._kalman import loses_precision
from skda.estimator._roster import Roster
from skda.labels._estimates import Stretch
from skda.model.bound._model import BoundModel
from skda.model.bound._rows import Rows
from skda.model.linear._cases import reach
from skda.model.linear._reading import entries_per_row, may_be_linear, read_system

_LEAST_STEPS, _ENTRIES_PER_LEAP = 3, 1_500_000


class Leap(NamedTuple):
    belief: Normal
    estimates: Stretch


class Leaps:
    """After a leap that falls short, each wait for the next is four times as long as the last."""

    def __init__(self, model: BoundModel, rows: Rows) -> None:
        self._model, self._rows, self._due, self._wait = model, rows, 0, 1
        entries = math.prod(model.batch) * entries_per_row(model, rows)
        self._length = max(_ENTRIES_PER_LEAP // entries, 1)

    @staticmethod
    def pay(rows: Rows) -> bool:
        """Reading the matrices costs as much as a few plain steps."""
        return len(rows) >= _LEAST_STEPS or sum(rows.gaps.n_steps or ()) >= _LEAST_STEPS

    def filtered(self, k: int, belief: Normal, roster: Roster | None) -> Leap | None:
        if k < self._due:
            return None
        span, leap = slice(k, min(k + self._length, len(self._rows))), None
        if (system := self._system(span, roster)) is not None:
            leap = self._leap(k, system, filter_rows(self._batched(belief), system))
        if (reached := k + (len(leap.estimates) if leap else 0)) < span.stop:
            self._due, self._wait = reached + self._wait, 4 * self._wait
        return leap

    def smoothed(self, belief: Normal, roster: Roster | None) -> list[Stretch] | None:
        """All the rows, or else none. To save memory, each leap is made again on the way back."""
        n_rows, leaps, later = len(self._rows), [], None
        if roster is not None and roster.n_level(self._rows, slice(0, n_rows)) < n_rows:
            return None
        for k in range(0, n_rows, self._length):
            span = slice(k, min(k + self._length, n_rows))
            if (system := self._system(span, None)) is None:
                return None
            leap = self._leap(k, system, filtered := filter_rows(self._batched(belief), system))
            if leap is None or k + len(leap.estimates) < span.stop:
                return None
            leaps.append((span, belief, leap.estimates))
            belief = leap.belief
        for span, belief, estimates in reversed(leaps):
            if later is not None:
                system = cast(LinearRows, self._system(span, None))
                filtered = filter_rows(self._batched(belief), system)
            if (found := smooth_rows(cast(LinearRows, system), filtered, later)) is None:
                return None
            # The last row has no later data.
            own = slice(-1 if later is None else None)
            estimates.state[own], estimates.state_std[own] = (
                self._plain(m[own]) for m in found[:2]
            )
            later = found[2]
        return [estimates for _, _, estimates in leaps]

    def _system(self, span: slice, roster: Roster | None) -> LinearRows | None:
        model, rows = self._model, self._rows
        if rows.record.tables or rows.repeats or not may_be_linear(model):
            return None
        n = rows.inputs.n_complete(span)
        if roster is not None and n:
            n = roster.n_level(rows, slice(span.start, span.start + n))
        span = slice(span.start, span.start + n)
        return read_system(model, rows, span) if span.stop > span.start else None

    def _leap(self, k: int, system: LinearRows, found: Filtered) -> Leap | None:
        std = column_lengths(found.root.flatten(0, 1)).view(found.mean.shape)
        is_sound = (found.mean + std).sum(-1).add(found.log_evidence).isfinite()
        is_sound &= (found.mean.abs() < reach(std)).all(-1)
        is_sound &= ~loses_precision(found.forecast_std, std)
        if not (n := int(is_sound.all(1).cumprod(0).sum())):
            return None
        count = self._plain(system.count[:n]).astype(int)
        evidence, innovation = (self._plain(part[:n]).astype(float) for part in found[2:4])
        diagnostics = {
            "n_observed": count,
            "n_outliers": np.zeros_like(count),
            "log_likelihood": np.where(count, evidence, 0),
            "innovation": np.where(count, innovation, np.nan),
        }
        moments = self._plain(found.mean[:n]), self._plain(std[:n])
        nothing = moments[0][..., :0]
        last = (part[n - 1] if self._model.batch else part[n - 1, 0] for part in found[:2])
        estimates = Stretch(self._rows.labels[k : k + n], *moments, nothing, nothing, diagnostics)
        return Leap(
            Normal(*(part.clone(memory_format=torch.contiguous_format) for part in last)), estimates
        )

    def _batched(self, belief: Normal) -> Normal:
        return belief if self._model.batch else as_batch(belief)

    def _plain(self, values: torch.Tensor) -> np.ndarray:
        return (values if self._model.batch else values[:, 0]).numpy(force=True)
