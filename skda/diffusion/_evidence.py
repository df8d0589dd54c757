"""The observations along a trajectory, in the standardized coordinates of a prior."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from skda._random import make_generator, normal
from skda.model.bound._model import BoundModel
from skda.model.calling._context import Context
from skda.model.sensing._observation import Observation
from skda.model.sensing._reading import Reading
from skda.model.sensing._sensor import BoundSensor

_N_PROBES = 8


class Evidence:
    """The likelihood of a standardized trajectory x, ``(frames, size)``.

    ``log p(y | x) = information . x - precision . x^2 / 2 - |residuals(x)|^2 / 2 + const``

    If ``merge``, readings that are linear in one cell make up the diagonal ``precision`` and the
    ``information`` vector, which guide exactly. All others go into ``residuals``.
    """

    def __init__(
        self,
        model: BoundModel,
        by_frame: Mapping[int, Observation],
        n_frames: int,
        mean: Tensor,
        std: Tensor,
        merge: bool,
    ) -> None:
        self._model, self._mean, self._std = model, mean, std
        self.precision = mean.new_zeros(n_frames, len(mean))
        self.information = torch.zeros_like(self.precision)
        self._merges = merge
        self._first: tuple[Tensor, Tensor] | None = None
        self._others: dict[int, Observation] = {}
        size = model.grid.size
        direct = {}
        for frame, observation in by_frame.items():
            left = []
            for reading in observation.readings:
                sensor = reading.sensor
                if sensor.name not in direct:
                    steady = merge and not any(f.reads_time or f.reads_dt for f in sensor.functions)
                    found = steady and find_direct(
                        model, sensor, observation.context, mean[:size], std[:size]
                    )
                    direct[sensor.name] = found or None
                line = direct[sensor.name]
                if line is None or reading.decorrelation is not None:
                    left.append(reading)
                else:
                    self._merge(frame, reading, *line)
            if left:
                typical = replace(
                    observation, readings=tuple(left), context=model.typical(observation.context)
                )
                offsets = mean.new_tensor([[-0.3], [-0.1], [0.1], [0.3]])
                typical.require_gradients((mean + offsets * std)[:, :size], "Score-based smoothing")
                self._others[frame] = typical.as_gaussian(mean[:size], std[:size])

    def _merge(
        self, frame: int, reading: Reading, cell: Tensor, slope: Tensor, offset: Tensor
    ) -> None:
        """For whitened ``r = a x + e``, add a^2 to the precision and a r to the information."""
        cell, slope = reading.select(cell[None])[0], reading.whiten(reading.select(slope[None]))[0]
        self.precision[frame].index_add_(0, cell, slope.square())
        self.information[frame].index_add_(0, cell, slope * reading.residuals(offset[None])[0])

    def add_first_frame(self, precision: Tensor, information: Tensor) -> None:
        """Add a Gaussian factor on the first state. Each sample may have its own information."""
        if not precision.any():
            return
        if not self._merges:
            self._first = precision.sqrt(), (information / precision).nan_to_num(0, 0, 0)
            return
        self.precision[0, : len(precision)] += precision
        self.information = self.information.repeat(*information.shape[:-1], 1, 1)
        self.information[..., 0, : len(precision)] += information

    @property
    def has_residuals(self) -> bool:
        return bool(self._others) or self._first is not None

    def residuals(self, paths: Tensor) -> Tensor:
        """Data minus prediction in units of the noise, ``(samples, values)``."""
        size, unknowns = self._model.grid.size, self._model.unknowns
        frames = (self._mean + self._std * paths[:, list(self._others)]).unbind(1)
        parts = [
            observation.with_members(
                unknowns.named(frame[:, size:].clamp(unknowns.low, unknowns.high))
            ).own_residuals(frame[:, :size])
            for frame, observation in zip(frames, self._others.values(), strict=True)
        ]
        if self._first is not None:
            parts.append(self._first[0] * (self._first[1] - paths[:, 0, :size]))
        return torch.cat(parts, 1)


class DirectReading(NamedTuple):
    """``output = offset + slope * (x[cell] - mean[cell]) / std[cell]``."""

    cell: Tensor
    slope: Tensor
    offset: Tensor


def find_direct(
    model: BoundModel, sensor: BoundSensor, context: Context, mean: Tensor, std: Tensor
) -> DirectReading | None:
    """The sensor as a ``DirectReading``, or None unless each output is linear in one cell.

    Each output's cell is read off its answer to two ramps, and then tested on random states.
    """
    if sensor.log_prob or sensor.noise or sensor.interpolates or sensor.spec.period is not None:
        return None
    size, generator = len(mean), make_generator(0, "probe", mean.device)
    if sensor.operator is None:
        return DirectReading(torch.arange(size, device=mean.device), std, mean)
    ramp = torch.linspace(0, 1, size, device=mean.device).to(mean)
    probes = torch.cat(
        [
            torch.stack([0 * ramp, 0 * ramp + 1, ramp]),
            3 * normal((_N_PROBES, size), mean, generator),
        ]
    )
    context = model.with_latent(
        context, normal((len(probes), model.unknowns.size), mean, generator)
    )
    outputs = sensor.outputs(mean + std * probes, context)
    offset, slope = outputs[0], outputs[1] - outputs[0]
    position = ((outputs[2] - offset) / slope).nan_to_num(0, 0, 0).clamp(0, 1)
    cell = (
        torch.arange(size, device=mean.device)
        if sensor.pointwise
        else (position * (size - 1)).round().long()
    )
    miss = (outputs - offset - slope * probes[:, cell]).abs()
    return DirectReading(cell, slope, offset) if (miss <= 1e-3 * slope.abs()).all() else None
