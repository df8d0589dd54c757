"""Which independent series have begun, wait or have failed, and which can step together."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from skda.labels._grid import Grid
from skda.labels.time._clock import Gap
from skda.model.bound._rows import Rows
from skda.model.stepping._dynamics import BoundDynamics


@dataclass
class Roster:
    """A series begins at ``t0``, or else at its first row. It waits while its inputs are missing.

    Attributes
    ----------
    origin
        The model time of ``t0``, or NaN.
    since, at_step
        For each series: the model time at which its belief holds, or NaN until it begins; and what
        ``n_steps`` was then.
    n_steps
        How many gaps the record has had.
    failures
        By series: the time, and the error.
    """

    series: Grid
    origin: float
    since: np.ndarray
    at_step: np.ndarray
    n_steps: int = 0
    failures: dict[int, tuple[Any, str]] = field(default_factory=dict)

    @classmethod
    def start(cls, series: Grid, origin: float) -> "Roster":
        return cls(series, origin, np.full(series.size, origin), np.zeros(series.size, int))

    def copy(self) -> "Roster":
        since, at_step = self.since.copy(), self.at_step.copy()
        return replace(self, since=since, at_step=at_step, failures=dict(self.failures))

    def admitting(self, series: Grid, places: np.ndarray) -> "Roster":
        return replace(
            self,
            series=series,
            since=spread_out(self.since, places, series.size, self.origin),
            at_step=spread_out(self.at_step, places, series.size, 0),
            failures={int(places[k]): failure for k, failure in self.failures.items()},
        )

    @property
    def live(self) -> np.ndarray:
        live = ~np.isnan(self.since)
        live[list(self.failures)] = False
        return live

    def due(self, rows: Rows, k: int, dynamics: BoundDynamics) -> Iterator[tuple[np.ndarray, Gap]]:
        """The series that step to a row, in groups that cross the same gap."""
        gap, begun = rows.gaps[k], ~np.isnan(self.since)
        due = rows.observed(k) | (rows.driven(k) & (begun | rows.present[k]))
        due[list(self.failures)] = False
        if (beginning := due & ~begun).any():
            yield np.flatnonzero(beginning), Gap(gap.end, gap.end, 0.0)
        due &= begun
        while due.any():
            first = due.argmax()
            start, missed = float(self.since[first]), self.n_steps - int(self.at_step[first])
            together = due & (self.at_step == self.at_step[first])
            crossed = gap
            if missed:
                crossed = Gap(start, gap.end, gap.end - start, gap.tick, missed + 1)
                crossed = crossed if dynamics.dt is None else dynamics.cut(crossed)
            yield np.flatnonzero(together), crossed
            due &= ~together

    def is_level(self, rows: Rows, k: int) -> bool:
        """Whether all series cross a row's own gap, given their inputs."""
        waiting = np.isnan(self.since)
        if waiting.all() and not rows.gaps[k].n_steps:
            return bool((rows.observed(k) | rows.present[k]).all())
        return not (self.failures or waiting.any()) and bool((self.at_step == self.n_steps).all())

    def close_row(self, stepped: Any, gap: Gap, n_earlier: int = 0) -> None:
        """``n_earlier`` gaps were crossed in the same go."""
        self.n_steps += n_earlier + (gap.n_steps > 0)
        self.since[stepped], self.at_step[stepped] = gap.end, self.n_steps


def spread_out(values: np.ndarray, places: np.ndarray, size: int, filler: Any) -> np.ndarray:
    whole = np.full((size, *values.shape[1:]), filler, values.dtype)
    whole[places] = values
    return whole
