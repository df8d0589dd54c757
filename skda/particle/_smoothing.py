"""The particle smoothers: weighing the filter's particles anew, and drawing trajectories."""

import warnings
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
import xarray as xr
from scipy.spatial import KDTree
from torch import Tensor

from skda._checks import check_integer
from skda._random import RandomState
from skda._warnings import FilterWarning
from skda.base._protocol import BackwardKernel, FilterStepRecord
from skda.base._resuming import resume
from skda.base._step import Outcome
from skda.linalg._batch import any_series, choose, pick_rows, take
from skda.linalg._weights import (
    FEW,
    Sample,
    are_few,
    effective_size,
    independent_draws,
    sample_of_particles,
    weighted_moments,
)
from skda.model.bound._model import BoundModel
from skda.model.records._rows import Row
from skda.model.sensing._observation import Observation
from skda.particle._state import Particles

_METROPOLIS_STEPS = 5


@dataclass(frozen=True)
class Smoothed:
    """New ``weights`` for the particles of one time, ``(..., n)``.

    Where the next update ``is_tempered``, its own ``starts``, with their ``start_weights``, show
    this time better: they lie where no particle did.
    """

    weights: Tensor
    is_tempered: Tensor
    starts: Tensor
    start_weights: Tensor


@dataclass(frozen=True)
class ParticleKernel(BackwardKernel[Smoothed]):
    """Smoothing by new weights: each particle counts as much as its descendants do.

    ``points`` holds each particle's state, and then its parameters. So do the ``starts`` of a
    tempered update.
    """

    model: BoundModel
    when: str
    points: Tensor
    weights: Tensor
    forecast_weights: Tensor
    ancestors: Tensor | None
    is_tempered: Tensor
    starts: Tensor
    n_before: int

    @classmethod
    def of(cls, model: BoundModel, record: FilterStepRecord) -> "ParticleKernel":
        after, own = record.after, record.update.belief
        points = starts = torch.cat([after.states, after.values], -1)
        chances = record.forecast.log_weights.softmax(-1)
        flags = torch.zeros_like(chances[..., 0], dtype=torch.bool)
        if "is_tempered" in record.update.diagnostics:
            flags = record.update.diagnostics["is_tempered"]
            chances = choose(flags, after.weights, chances)
            values = pick_rows(record.before.values, own.ancestors)
            starts = torch.cat([(own.earlier or own).states, values], -1)
        when, n = record.row.observation.when, record.before.weights.shape[-1]
        return cls(model, when, points, after.weights, chances, own.ancestors, flags, starts, n)

    def filtered(self) -> Smoothed:
        return Smoothed(self.weights, torch.zeros_like(self.is_tempered), self.points, self.weights)

    def back(self, smoothed: Smoothed) -> Smoothed:
        weights = smoothed.weights
        if self.ancestors is not None:
            shared = _shared_with_neighbours(weights, self.points, self.forecast_weights)
            weights = shared.new_zeros(*shared.shape[:-1], self.n_before).scatter_add_(
                -1, self.ancestors, shared
            )
        return Smoothed(weights, self.is_tempered, self.starts, smoothed.weights)

    def moments(self, smoothed: Smoothed) -> tuple[Tensor, Tensor]:
        points, weights = self._shown(smoothed)
        if are_few(effective_size(weights), weights.shape[-1]).any():
            self.model.warn_once(
                "smoothing weights",
                f"Fewer than {FEW} particles at time {self.when} explain the later data, so the "
                "smoothed spread is too small. Add particles, or pass a shorter lag.",
            )
        return weighted_moments(points, weights)

    def quantile_sample(self, smoothed: Smoothed) -> Sample:
        points, weights = self._shown(smoothed)
        return sample_of_particles(points, points[..., :0], weights, self.model.width)

    def _shown(self, smoothed: Smoothed) -> tuple[Tensor, Tensor]:
        starts = smoothed.starts, smoothed.start_weights
        return choose(smoothed.is_tempered, starts, (self.points, smoothed.weights))


def _shared_with_neighbours(weights: Tensor, points: Tensor, forecast_weights: Tensor) -> Tensor:
    """Where few particles count, they share their weights with those nearest in the forecast.

    Going back, lines of descent merge until one is left. A neighbour's ancestor is nearly as
    likely to have led to the same place, and finding it takes no density of the dynamics.
    """
    n = weights.shape[-1]
    n_neighbours = max(round(n ** (1 / 3)), 2)
    scarce = (effective_size(weights) * n_neighbours < n).view(-1)
    if not scarce.any():
        return weights
    std = weighted_moments(points, forecast_weights)[1].unsqueeze(-2)
    places = (points / std.where(std > 0, 1.0)).reshape(len(scarce), n, -1).cpu().numpy()
    own, chances = (w.reshape(-1, n).cpu().numpy().copy() for w in (weights, forecast_weights))
    for series in scarce.nonzero()[:, 0].tolist():
        own[series] = _shared(own[series], places[series], chances[series], n_neighbours)
    return weights.new_tensor(own).view_as(weights)


def _shared(weights: np.ndarray, places: np.ndarray, chances: np.ndarray, k: int) -> np.ndarray:
    """Spread each weight over the k nearest ``places``, in proportion to their ``chances``."""
    givers = np.flatnonzero(weights)
    near = KDTree(places).query(places[givers], k)[1]
    # Among copies, the search may pass over the particle itself.
    near[:, 0] = np.where((near == givers[:, None]).any(1), near[:, 0], givers)
    shares = chances[near] + np.finfo(chances.dtype).tiny * (near == givers[:, None])
    shares *= weights[givers, None] / shares.sum(1, keepdims=True)
    return np.bincount(near.ravel(), shares.ravel(), len(weights))


@torch.inference_mode(False)
@torch.no_grad()
def sample_trajectories(
    self: Any, X: Any, n: int = 100, random_state: RandomState = None
) -> xr.Dataset:
    """Draw whole trajectories given all of X: a particle smoother.

    X continues or restarts the record as in ``predict``, and every time's particles are held in
    memory. Where a gap is one noisy step of a ``Map`` or an Euler scheme, with no unknown
    parameter, ancestors are redrawn backward. Elsewhere the filter's genealogy is followed,
    which needs more particles for the early times.

    Returns
    -------
    Dataset
        ``state``, and ``params`` if any are unknown, over ``sample`` and ``time``.
    """
    check_integer("n", n, 1)
    model, record, start = resume(self, X)
    loop = self._loop(replace(self.build(model), is_smoothing=True), record, start)
    histories = defaultdict(list)

    def keep(outcome: Outcome) -> None:
        row, own = outcome.row, outcome.update.belief
        # Only a tempered update has starts that are not the particles of the time before.
        is_tempered = outcome.update.diagnostics.get("is_tempered", False)
        earlier = own.earlier if any_series(is_tempered) else None
        belief = replace(outcome.belief, ancestors=own.ancestors, earlier=earlier)
        if not isinstance(outcome.part.series, np.ndarray):
            return histories[outcome.part.index].append((outcome.k, row, belief))
        for j, series in enumerate(outcome.part.series.tolist()):
            seen = Observation((), row.context.of_series(j), row.observation.when)
            one = take(belief, j)
            if earlier is not None and not is_tempered[j]:
                one = replace(one, earlier=None)
            histories[series].append((outcome.k, replace(row, observation=seen), one))

    loop.run(watch=keep)
    generator, size = self._user_generator("trajectories", random_state), model.grid.size
    paths = model.like.new_full(
        (*model.batch, n, len(loop.rows), size + model.unknowns.size), torch.nan
    )
    for index, history in histories.items():
        states, values = _draw_trajectories(model, [entry[1:] for entry in history], n, generator)
        times = [entry[0] for entry in history]
        paths[index][:, times] = torch.cat([model.domain.confine(states), values], 2)
    draws = paths.movedim((-3, -2), (0, 1)).cpu().numpy()
    labeller = self._labeller_for(model.series)
    result = labeller.trajectories(draws[..., :size], draws[..., size:], loop.rows.labels)
    return result.isel(time=record.asked_rows)


def _draw_trajectories(
    model: BoundModel, history: Sequence[tuple[Row, Particles]], n: int, generator: torch.Generator
) -> tuple[Tensor, Tensor]:
    """Draw n paths of the states and the parameters backward, each ``(n, times, size)``.

    Each ancestor starts as the filter's own and takes a few Metropolis steps toward the backward
    kernel, which costs the same however many particles there are.
    """
    index = independent_draws(history[-1][1].weights, n, generator)
    states, values, starts = [], [], None
    for k in reversed(range(len(history))):
        row, belief = history[k]
        states.append(belief.states[index] if starts is None else starts)
        values.append(belief.values[index])
        starts = None if belief.earlier is None else belief.earlier.states[index]
        if k and belief.ancestors is not None:
            index = belief.ancestors[index]
        if k and not model.unknowns.size and starts is None:
            index = _redraw(model, history[k - 1][1], index, states[-1], row, generator)
    if are_few(distinct := len(index.unique()), n):
        warnings.warn(
            f"The trajectories have collapsed onto {distinct} particles at time "
            f"{history[0][0].observation.when}, so early times have too little spread. Add "
            "particles, or smooth a shorter record.",
            FilterWarning,
            stacklevel=3,
        )
    # Renewal has moved the constants along the way, and their last values know all the data.
    paths = values[0][:, None].where(model.unknowns.is_constant, torch.stack(values[::-1], 1))
    return torch.stack(states[::-1], 1), paths


def _redraw(
    model: BoundModel,
    earlier: Particles,
    index: Tensor,
    ends: Tensor,
    row: Row,
    generator: torch.Generator,
) -> Tensor:
    """Metropolis steps from the ancestors ``index`` toward ``p(i) ~ w_i p(ends | x_i)``.

    They stay as they are if the gap has no transition density.
    """

    def log_density(ancestors: Tensor) -> Tensor | None:
        starts = earlier.states[ancestors]
        return model.dynamics.log_transition(starts, ends, row.context, row.gap)

    current = log_density(index)
    for _ in range(0 if current is None else _METROPOLIS_STEPS):
        offered = independent_draws(earlier.weights, len(index), generator)
        proposed = log_density(offered)
        if current is None or proposed is None:
            break
        chance = torch.rand(len(index), generator=generator, device=index.device)
        accepted = chance.log() < proposed - current
        index, current = offered.where(accepted, index), proposed.where(accepted, current)
    return index
