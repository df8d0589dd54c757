"""Noticing an entry of the state that is an angle, but was not declared one."""

import torch
from torch import Tensor

from skda.core._angles import shortest
from skda.core._batch import first_series
from skda.model.bound._model import BoundModel
from skda.model.calling._context import Context
from skda.model.sensing._observation import Observation
from skda.model.sensing._reading import Reading

_MAX_SUSPECTS = 16


def warn_of_undeclared_angles(
    model: BoundModel, observation: Observation, mean: Tensor, std: Tensor
) -> None:
    """A sensor cannot tell whole turns apart, so members that differ by them stay apart."""
    for reading in observation.readings:
        if reading.period is None:
            continue
        mean, std = first_series(mean, 1), std.reshape(-1, std.shape[-1]).amax(0)
        declared, context = model.domain.period, model.typical(observation.context)
        spread = std if declared is None else std.masked_fill(declared > 0, 0)
        for period in reading.period[reading.period > 0].unique().tolist():
            wide = (spread > period / 10).nonzero()[:_MAX_SUSPECTS]
            for cell in _read_as_angles(reading, wide, period, mean, context)[:1]:
                model.warn_once(
                    "angles",
                    f"Entry {cell} of the state is an angle to sensor {reading.sensor.name!r}, and "
                    f"at time {observation.when} its members may lie whole turns apart, so that "
                    "their mean has no meaning. Declare it: "
                    f"StateSpaceModel(..., angles={{{cell}: {period:g}}}).",
                )


def _read_as_angles(
    reading: Reading, cells: Tensor, period: float, mean: Tensor, context: Context
) -> list[int]:
    """The cells at which half a turn moves some value by as much, and a whole turn does not."""
    if not len(cells):
        return []
    turn = mean.new_zeros(len(cells), len(mean)).scatter(1, cells, period)
    states = mean + torch.cat([0 * turn, turn / 2, turn])
    first, half, whole = reading.predicted(reading.sensor.outputs(states, context)).chunk(3)
    moved, back = (shortest(z - first, reading.period).abs() / period for z in (half, whole))
    follows = (moved > 0.49) & (back < 0.01) & (reading.period == period)
    return cells[follows.any(1), 0].tolist()
