"""Which inputs and which entries of the state a model's functions read."""

from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor

from skda.labels._grid import Grid
from skda.model.bound._model import BoundModel
from skda.model.calling._context import Context
from skda.model.sensing._sensor import BoundSensor

Call = Callable[[Tensor, Context], Tensor]

# It suits a probability, a rate and a weight, and hides no factor as zero would.
STAND_IN = 0.37
# Values for all the totals, each with those that a single one is then moved to.
_LEVELS = {0.0: (1e-3, 0.7, 30.0, 1e4), 1.0: (1.7,), 30.0: (50.0,)}


def sensor_calls(sensor: BoundSensor, layout: Grid | None, context: Context) -> list[Call]:
    """A sensor's functions, with made-up data for a likelihood."""
    calls: list[Call] = [function for function in (sensor.operator, sensor.noise) if function]
    if (log_prob := sensor.log_prob) is None:
        return calls

    def terms(value: float, x: Tensor, context: Context) -> Tensor:
        known = layout or sensor.layout(context)
        return log_prob.given_data(x.new_full(known.shape if known else (), value), x, context)

    return [*calls, partial(terms, 1.0), partial(terms, STAND_IN)]


@torch.no_grad()
def reads_input(model: BoundModel, calls: list[Call], context: Context, name: str) -> bool:
    """Whether any call fails, or gives something else, once an input is taken out of ``p``."""
    others = {key: value for key, value in context.shared.items() if key != name}
    x, without = _typical_state(model)[None], context._replace(shared=others)
    try:
        return any(_differ(call(x, without), call(x, context)).any() for call in calls)
    except Exception:
        return True


@torch.no_grad()
def reads_cells(
    model: BoundModel, call: Call, context: Context, blocks: list[np.ndarray]
) -> np.ndarray:
    """Whether each output changes with each block of cells, at any of several sizes of theirs."""
    state = _typical_state(model)
    within = state.new_zeros(len(blocks), len(state), dtype=torch.bool)
    for flags, cells in zip(within, blocks, strict=True):
        flags[cells] = True
    found = []
    for level, others in _LEVELS.items():
        base = state.masked_fill(within.any(0), level)
        states = torch.cat([base[None], *(base.masked_fill(within, other) for other in others)])
        try:
            values = call(states, context).reshape(len(states), -1)
        except Exception:  # if anything is wrong with the function, its first real call says what
            continue
        found.append(_differ(values[1:], values[0]).unflatten(0, (len(others), -1)).any(0))
    return torch.stack(found).any(0).T.cpu().numpy() if found else np.ones((1, len(blocks)), bool)


def _typical_state(model: BoundModel) -> Tensor:
    mean, std = (
        part.reshape(-1, model.grid.size)[0] for part in (model.initial.mean, model.initial.std)
    )
    return model.domain.clip(
        mean + STAND_IN * std.where(std > 0, 1.0 * (mean == 0).to(mean))
    ).detach()


def _differ(first: Tensor, second: Tensor) -> Tensor:
    return ~torch.isclose(first, second, 100 * torch.finfo(first.dtype).eps, 0, equal_nan=True)
