"""Smoothing: a filter's run, with passes back through its latest steps."""

import copy
from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple, cast

import numpy as np
import torch
from torch import Tensor

from skda.base._loop import TimeLoop
from skda.base._protocol import BackwardKernel, FilterStepRecord, Smooths
from skda.base._step import Outcome
from skda.data._estimates import Estimate
from skda.data._times import describe
from skda.linalg._batch import choose, map_tensors
from skda.linalg._weights import LEVELS, quantiles_of


class _Step(NamedTuple):
    """A kernel, where its series stand in arrays over all, and how many rows each has had."""

    place: Any
    kernel: BackwardKernel[Any]
    n_rows: np.ndarray


class Smoothing:
    """Holds the kernels of each series' last ``lag`` rows, and revises each that leaves those."""

    def __init__(self, loop: TimeLoop, lag: int | None, generator: torch.Generator) -> None:
        self._loop, self._lag, self._generator = loop, lag, generator
        self._model = model = loop.method.model
        self._estimates: list[Estimate] = []
        self._rows: list[tuple[Estimate, list[_Step]]] = []
        self._steps: list[_Step] = []
        self._counts, self._has_row = np.zeros(model.batch, int), np.zeros(model.batch, bool)
        # A constant parameter takes its latest estimate: a mean, a spread and quantiles.
        self._is_constant = model.unknowns.is_constant.cpu().numpy()
        self._latest = np.full((*model.batch, 2 + len(LEVELS), model.unknowns.size), np.nan)

    def run(self) -> list[Estimate]:
        self._loop.run(self._close_row, self._keep)
        self._pass_back(np.ones_like(self._has_row), 0, self._lag or len(self._estimates) + 1)
        return self._estimates

    def _keep(self, outcome: Outcome) -> None:
        place, estimate = outcome.part.index, outcome.estimate
        beliefs = outcome.before, outcome.forecast, outcome.update, outcome.belief
        is_one_gap = not (outcome.k and self._loop.rows.between[outcome.k - 1])
        passage = FilterStepRecord(outcome.row, *beliefs, is_one_gap)
        self._has_row[place] = self._loop.rows.own[outcome.k, ...][place]
        self._counts[place] += self._has_row[place]
        kernel = cast(Smooths, self._loop.method).backward_kernel(passage, self._generator)
        self._steps.append(_Step(place, kernel, self._counts[place].copy()))
        if self._is_constant.any():
            latest = _table(estimate.params, estimate.params_std, estimate.quantiles)
            self._latest[place] = latest

    def _close_row(self, estimate: Estimate) -> None:
        # A copy, since a filtered estimate may share its memory with a belief.
        self._estimates.append(copy.deepcopy(estimate))
        self._rows.append((self._estimates[-1], self._steps))
        self._steps = []
        if (lag := self._lag) is not None:
            self._pass_back(self._has_row, lag, lag + 1)
            held = [
                (earlier, [step for step in steps if (self._n_later(step) < lag).any()])
                for earlier, steps in self._rows
            ]
            self._rows = [(earlier, steps) for earlier, steps in held if steps]
        self._has_row[...] = False

    def _n_later(self, step: _Step) -> np.ndarray:
        return self._counts[step.place] - step.n_rows

    def _pass_back(self, series: np.ndarray, least: int, too_many: int) -> None:
        """Smooth the flagged series, and write the rows that have between so many later ones."""
        if not any((self._n_later(step) >= least).any() for _, own in self._rows for step in own):
            return
        smoothed, has_later = None, np.zeros(self._model.batch, bool)
        for k, (estimate, steps) in reversed(list(enumerate(self._rows))):
            for step in steps:
                (place, kernel, _), n_later = step, self._n_later(step)
                if not (is_open := series[place] & (n_later < too_many)).any():
                    continue
                own, flags = kernel.filtered(), np.array(has_later[place] & is_open)
                if flags.any():
                    later = map_tensors(itemgetter(place), smoothed)
                    own = choose(torch.tensor(flags, device=self._model.like.device), later, own)
                    if (due := np.array(flags & (n_later >= least))).any():
                        self._write(estimate, place, due, self._summary(kernel, own, place))
                if k:
                    smoothed = self._stored(smoothed, place, kernel.back(own))
                has_later[place] = True

    def _stored(self, whole: Any, place: Any, part: Any) -> Any:
        if not (batch := self._model.batch):
            return part
        if whole is None:
            skipped = int(not isinstance(place, int))
            whole = map_tensors(lambda own: own.new_zeros(*batch, *own.shape[skipped:]), part)
        map_tensors(partial(_put, place), whole, part)
        return whole

    def _summary(self, kernel: BackwardKernel[Any], smoothed: Any, place: Any) -> np.ndarray:
        """A row for each statistic, over the state and then the parameters."""
        model, size = self._model, self._model.grid.size
        mean, std = kernel.moments(smoothed)
        quantiles = (
            quantiles_of(kernel.quantile_sample(smoothed)) if self._loop.keeps_quantiles else None
        )
        table = _table(mean.cpu().numpy(), std.cpu().numpy(), quantiles)
        state, params = table[..., :size], table[..., size:]
        confined = model.domain.confine(mean[..., :size]).cpu().numpy()
        state[..., 2:, :] += (confined - state[..., 0, :])[..., None, :]
        state[..., 0, :] = confined
        np.copyto(params, self._latest[place], where=self._is_constant)
        return table

    def _write(self, estimate: Estimate, place: Any, flags: np.ndarray, table: np.ndarray) -> None:
        """Overwrite an estimate for the flagged series."""
        if not np.isfinite(table[..., :2, :]).all():
            raise FloatingPointError(
                f"The smoothed estimate became non-finite at time {describe(estimate.label)}. Pass "
                "a shorter lag, or use dtype='float64'."
            )
        parts = np.split(table, [self._model.grid.size], -1)
        found = [*(part[..., k, :] for part in parts for k in range(2)), table[..., 2:, :]]
        for target, values in zip((*estimate.moments, estimate.quantiles), found, strict=True):
            if target is not None and values.size:
                chosen = np.expand_dims(flags, tuple(range(flags.ndim, values.ndim)))
                target[place] = np.where(chosen, values, target[place])


def _table(mean: np.ndarray, std: np.ndarray, quantiles: np.ndarray | None) -> np.ndarray:
    """Stack the moments, and the last columns of ``quantiles`` or NaN, as rows."""
    table = np.full((*mean.shape[:-1], 2 + len(LEVELS), mean.shape[-1]), np.nan, mean.dtype)
    table[..., 0, :], table[..., 1, :] = mean, std
    if quantiles is not None:
        table[..., 2:, :] = quantiles[..., -mean.shape[-1] :]
    return table


def _put(place: Any, whole: Tensor, part: Tensor) -> None:
    whole[place] = part
