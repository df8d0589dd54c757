"""Drawing trajectories backward through the particles of a run."""

import warnings
from collections.abc import Sequence

import torch
from torch import Tensor

from skda._warnings import FilterWarning
from skda.core._beliefs import Particles
from skda.core._resampling import are_few, independent_draws
from skda.model.bound._model import BoundModel
from skda.model.bound._rows import Row

_METROPOLIS_STEPS = 5


def draw_trajectories(
    model: BoundModel, history: Sequence[tuple[Row, Particles]], n: int, generator: torch.Generator
) -> tuple[Tensor, Tensor]:
    """States and parameters, each ``(n, times, size)``.

    Each ancestor starts as the filter's own and takes a few Metropolis steps toward the backward
    kernel, which costs the same however many particles there are.
    """
    index = independent_draws(history[-1][1].weights, n, generator)
    states, values = [], []
    for k in reversed(range(len(history))):
        row, belief = history[k]
        states.append(belief.states[index])
        values.append(belief.values[index])
        if k and belief.ancestors is not None:
            index = belief.ancestors[index]
        if k and not model.unknowns.size:
            index = _redraw(model, history[k - 1][1], index, states[-1], row, generator)
    if are_few(distinct := len(index.unique()), n):
        warnings.warn(
            f"The trajectories have collapsed onto {distinct} particles at time "
            f"{history[0][0].observation.when}, so early times have too little spread. Add "
            "particles, or smooth a shorter record.",
            FilterWarning,
            stacklevel=3,
        )
    return torch.stack(states[::-1], 1), torch.stack(values[::-1], 1)


def _redraw(
    model: BoundModel,
    earlier: Particles,
    index: Tensor,
    ends: Tensor,
    row: Row,
    generator: torch.Generator,
) -> Tensor:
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
