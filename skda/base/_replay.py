"""Filtering the opening of a record again, once the parameters are better known.

A filter sums up each row as a Gaussian in the parameters, fitted where it then believes them to
lie. For the first rows that is far from where they end up, and the error would stay for good.
"""

import copy
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from skda._random import draw_seed
from skda._warnings import FilterWarning
from skda.base._protocol import Method
from skda.base._series_status import SeriesStatus
from skda.base._state import FilterState, ReplayBuffer
from skda.base._step import Outcome
from skda.data._record import Record
from skda.linalg._batch import choose, join, take
from skda.linalg._devices import eigh
from skda.linalg._gaussian import Normal
from skda.linalg._steps import step_size

_MAX_BYTES, _MAX_ROWS_PER_INFORMED = 50_000_000, 10
# A long spin-up would be run again and again for the sake of a few rows.
_MAX_IDLE_PER_INFORMED = 8
# A row or a replay that takes a longer step calls for a replay, a few times running at most.
_SETTLED, _MAX_PASSES = 0.5, 5
# Rows can call for so many replays while their number doubles, which keeps the cost linear.
_MAX_PER_DOUBLING = 4
# The start then has about twice the variance of the result.
_POWER = 0.5
# If the second run finds far less in the data, the factor is removed only as far as this share of
# its precision.
_MOST_REMOVED = 0.8


@dataclass
class Replays:
    """The replays within one record.

    One is due whenever the rows with data have doubled, and after a row that has moved or narrowed
    the parameters far from where the earlier rows were fitted.
    """

    # A Method that also Restarts.
    method: Any
    # Filters a record, and sets aside any series that fail.
    refilter: Callable[[Method[Any], Record, FilterState], FilterState]
    record: Record
    replay_buffer: ReplayBuffer
    n_kept: int

    def __post_init__(self) -> None:
        record, replay_buffer = self.record, self.replay_buffer
        room = min(
            _MAX_ROWS_PER_INFORMED * self.n_kept - sum(r.n_rows for r in replay_buffer.records),
            (_MAX_BYTES - replay_buffer.n_bytes) * record.n_rows // max(record.n_bytes, 1),
        )
        self._room = max(min(room, record.n_rows), 0)
        has_data = record.head(max(self._room, 1)).has_data(self.method.model.sensors)
        counts = replay_buffer.n_informed + np.cumsum(has_data)
        doubled = 2 ** np.log2(counts.clip(1)).astype(int)
        is_open = has_data & (counts <= self.n_kept) & (counts * _MAX_PER_DOUBLING % doubled == 0)
        self._n_idle = replay_buffer.n_idle + int((counts == 0).sum())
        is_open &= counts * _MAX_IDLE_PER_INFORMED >= self._n_idle
        # The rows after which one may be due, each with whether it is so in any case.
        self._open = {k: 1 < counts[k] == doubled[k] for k in np.flatnonzero(is_open).tolist()}
        self._n_informed = int(counts[-1])

    def kept(self) -> ReplayBuffer | None:
        """What later records need; None once no replay will be due any more."""
        record, replay_buffer = self.record, self.replay_buffer
        if self._room < record.n_rows or self._n_informed >= self.n_kept:
            return None
        records = (*replay_buffer.records, copy.deepcopy(record.head(record.n_rows)))
        return ReplayBuffer(
            records, self._n_informed, self._n_idle, replay_buffer.n_bytes + record.n_bytes
        )

    def due(self, k: int, outcomes: list[Outcome]) -> Tensor | None:
        """Which series need a replay after their steps to the k-th row; None if none."""
        if k not in self._open:
            return None
        latent, model = self.method.latent, self.method.model
        flags = model.like.new_zeros(model.batch, dtype=torch.bool)
        for outcome in (outcome for outcome in outcomes if outcome.row.has_data):
            is_far = self._is_far(latent(outcome.forecast), latent(outcome.belief))
            flags[outcome.part.index] = is_far | bool(self._open[k])
        return flags if flags.any() else None

    def _is_far(self, old: Tensor, new: Tensor) -> Tensor:
        is_constant = self.method.model.unknowns.is_constant
        return step_size(*(Normal.of(own[..., is_constant]) for own in (new, old))) > _SETTLED

    def replayed(
        self,
        k: int,
        belief: Any,
        going: Tensor,
        series_status: SeriesStatus | None,
        generator: torch.Generator,
    ) -> Any:
        """The belief in which the series that are ``going`` have filtered up to row k again."""
        method, seed = self.method, draw_seed(generator)  # the same draws, so that passes settle
        records = [*self.replay_buffer.records, self.record.head(k + 1)]
        for _ in range(_MAX_PASSES):
            old = method.latent(belief)
            head_start = HeadStart.of(old, method.model.unknowns.is_constant)
            if (run := self._run(records, head_start.start, going, seed)) is None:
                break
            new = head_start.removed_from(method.latent(run.belief))
            is_sound = new.isfinite().all(-1).all(-1)
            if series_status is not None and run.series_status is not None:
                is_level = (
                    series_status.live
                    & run.series_status.live
                    & (series_status.since == run.series_status.since)
                )
                is_sound &= torch.as_tensor(is_level, device=new.device)
            going = going & is_sound
            new = choose(going, new, method.latent(run.belief))
            belief = _replaced(going, method.confined(method.with_latent(run.belief, new)), belief)
            if not (going := going & self._is_far(old, new)).any():
                break
        return belief

    def _run(
        self, records: list[Record], start: Normal, going: Tensor, seed: int
    ) -> FilterState | None:
        method = replace(self.method.starting_from(start), is_smoothing=False)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FilterWarning)  # the first run has given them
            try:
                run = FilterState.begun(method, records[0], seed)
                if run.series_status is not None:  # the others are set aside, and cost nothing
                    others = np.flatnonzero(~going.numpy(force=True)).tolist()
                    run.series_status.failures = dict.fromkeys(others, (None, "not replayed"))
                for record in records:
                    run = self.refilter(method, record, run)
            except (
                FloatingPointError,
                ValueError,
                torch.linalg.LinAlgError,
            ):  # every series failed
                return None
        return run


def _replaced(flags: Tensor, new: Any, old: Any) -> Any:
    """As ``choose``, for beliefs of which one may have parts that the other lacks."""
    if flags.all() or not flags.any():
        return new if flags.all() else old
    places = [own.nonzero()[:, 0].cpu() for own in (flags, ~flags)]
    return join([take(new, places[0]), take(old, places[1])], places)


class HeadStart(NamedTuple):
    """A factor, exp(tilt . z - z . precision . z / 2), that starts a replay near its result.

    It is a power of the Gaussian likelihood that the first result implies, in latent
    coordinates z with the prior N(0, I). It is divided out afterwards, so no data counts twice.
    """

    precision: Tensor
    tilt: Tensor

    @classmethod
    def of(cls, latent: Tensor, is_constant: Tensor) -> "HeadStart":
        """From a result's particles. A drifting parameter gets none: its first value is another."""
        result = Normal.of(latent[..., is_constant])
        each = is_constant.to(latent).diag()[is_constant]
        axes, values, _ = torch.linalg.svd(result.root.mT)
        precisions = values.clamp(torch.finfo(latent.dtype).eps ** 0.75, 1).unsqueeze(-2) ** -2
        precision = axes * (precisions - 1) @ axes.mT
        tilt = result.mean.unsqueeze(-2) @ (axes * precisions @ axes.mT)
        return cls(_POWER * each.T @ precision @ each, _POWER * tilt @ each)

    @property
    def start(self) -> Normal:
        """The prior times the factor: N(C tilt, C), with C = (I + precision)^-1."""
        values, axes = eigh(self.precision)
        root = (axes * (1 + values.clamp(min=0)).rsqrt().unsqueeze(-2)).mT
        return Normal((self.tilt @ root.mT @ root).squeeze(-2), root)

    def removed_from(self, latent: Tensor) -> Tensor:
        """The second run's particles, moved to where they would be without it."""
        found = Normal.of(latent)
        mean, root = found.mean.unsqueeze(-2), found.root
        values, axes = eigh(root @ self.precision @ root.mT)
        share = _MOST_REMOVED / values[..., -1:, None].clamp(min=_MOST_REMOVED)
        stretch = axes * (1 - share * values.unsqueeze(-2)).rsqrt() @ axes.mT
        shift = share * (mean @ self.precision - self.tilt) @ root.mT @ stretch
        return found.place((found.standardize(latent) + shift) @ stretch)
