"""Observations beside only those cells of an ensemble that they read."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor

from skda.linalg._batch import BatchFunction
from skda.linalg._derivatives import LinearMap
from skda.linalg._members import moments
from skda.model.sensing._observation import Observation, join_values


@dataclass(frozen=True)
class ObservationEnsemble:
    """The observations of one time or several, with the members' values that they read.

    It is a ``Likelihood`` of ``members``, ``(members, columns)``, whose columns are the state's
    cells ``support``, or the whole state for None. It may span several times. Each of its ``parts``
    then reads a run of columns of its own, as they were at its time, and ``widths`` has their
    lengths.
    """

    parts: tuple[Observation, ...]
    widths: tuple[int, ...]
    members: Tensor
    support: Tensor | None

    @classmethod
    def of(cls, observation: Observation, members: Tensor) -> "ObservationEnsemble":
        """Keep the columns of ``members``, ``(members, size)``, that one observation reads."""
        if not observation.is_gaussian:
            observation = observation.as_gaussian(*moments(members))
        support = support_of(observation)
        if support is None or len(support) == members.shape[1]:
            return cls((observation,), (members.shape[1],), members, None)
        return cls((narrowed(observation, support),), (len(support),), members[:, support], support)

    @classmethod
    def joined(cls, ensembles: Sequence["ObservationEnsemble"]) -> "ObservationEnsemble":
        """Those of several times, side by side."""
        return cls(
            tuple(part for ensemble in ensembles for part in ensemble.parts),
            tuple(width for ensemble in ensembles for width in ensemble.widths),
            torch.cat([ensemble.members for ensemble in ensembles], 1),
            torch.cat([ensemble.columns for ensemble in ensembles]),
        )

    @property
    def columns(self) -> Tensor:
        """The state's cell for each column."""
        whole = partial(torch.arange, self.members.shape[1], device=self.members.device)
        return whole() if self.support is None else self.support

    @cached_property
    def cells(self) -> Tensor:
        """The state's cell at which each value lies; -1 for one that has no place."""
        own = zip(self.parts, self.columns.split(self.widths), strict=True)
        return join_values([cells[part.cells].where(part.cells >= 0, -1) for part, cells in own])

    @property
    def seen(self) -> Tensor:
        return join_values([part.seen for part in self.parts])

    @property
    def count(self) -> int:
        return sum(part.count for part in self.parts)

    @property
    def log_constant(self) -> Any:
        return sum(part.log_constant for part in self.parts)

    @property
    def is_gaussian(self) -> bool:
        return all(part.is_gaussian for part in self.parts)

    @property
    def is_linear(self) -> bool:
        return all(part.is_linear for part in self.parts)

    def residuals(self, x: Tensor) -> Tensor:
        return self._of_columns([part.residuals for part in self.parts], x)

    def linearize(self, x: Tensor) -> tuple[Tensor, LinearMap]:
        pairs = zip(self.parts, x.split(self.widths, -1), strict=True)
        residuals, maps = zip(*(part.linearize(own) for part, own in pairs), strict=True)
        return join_values(list(residuals)), LinearMap(
            partial(self._of_columns, [m.apply for m in maps]),
            partial(self._of_values, [m.transpose for m in maps]),
        )

    def sum_by_cell(self, values: Tensor) -> Tensor:
        return self._of_values([part.sum_by_cell for part in self.parts], values)

    def at_values(self, field: Tensor) -> Tensor:
        return self._of_columns([part.at_values for part in self.parts], field)

    def _of_columns(self, functions: list[BatchFunction], x: Tensor) -> Tensor:
        pairs = zip(functions, x.split(self.widths, -1), strict=True)
        return join_values([function(own) for function, own in pairs])

    def _of_values(self, functions: list[BatchFunction], values: Tensor) -> Tensor:
        pairs = zip(functions, values.split([part.size for part in self.parts], -1), strict=True)
        return join_values([function(own) for function, own in pairs])


def support_of(observation: Observation) -> Tensor | None:
    """The cells that the sensors read, in order; None unless they can do without the others."""
    context, found = observation.context.at_mean_parameters(), []
    for reading in observation.readings:
        if reading.index is None or not reading.sensor.is_same_everywhere(context):
            return None
        found.append(reading.index.flatten())
    return torch.cat(found).unique()


def narrowed(observation: Observation, support: Tensor) -> Observation:
    """The observation for states that hold only the cells in ``support``."""
    readings = []
    for reading in observation.readings:
        assert reading.index is not None
        sensor, index = reading.sensor.on_cells(support), torch.searchsorted(support, reading.index)
        readings.append(replace(reading, sensor=sensor, layout=sensor.part, index=index))
    return replace(observation, readings=tuple(readings))
