"""A record's inputs as tensors, and whether those that are missing are needed."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from skda.labels._array import LabelledArray
from skda.labels._grid import Grid
from skda.model.bound._model import BoundModel
from skda.model.calling._context import Context
from skda.model.records._dependence import STAND_IN, Call, reads_input, sensor_calls


class Inputs:
    """A missing value stays NaN, and no function that reads it may be called.

    Attributes
    ----------
    shared, by_series, scenarios
        Over the rows; the last two then over any series.
    missing
        For the inputs with gaps: flags over the rows, and over the series if it varies by them.
    """

    def __init__(
        self,
        model: BoundModel,
        sources: Mapping[str, LabelledArray | None],
        n_rows: int,
        layouts: Mapping[str, Grid],
    ) -> None:
        self._model, self._layouts, self._reads = model, layouts, dict[Any, bool]()
        self.shared, self.by_series = dict[str, Tensor](), dict[str, Tensor]()
        self.scenarios, self.missing = dict[str, Tensor](), dict[str, np.ndarray]()
        self._n_rows = n_rows
        self._timed = [name for name, own in sources.items() if own and len(own.values) == n_rows]
        for name, source in sources.items():
            values, scenarios = model.like.new_full((n_rows,), torch.nan), None
            if source is not None:
                values, scenarios = model.input_rows(source, n_rows)
            by_series = source is not None and source.by_series
            (self.by_series if by_series else self.shared)[name] = values
            if scenarios is not None:
                self.scenarios[name] = scenarios
            if not (is_there := values.isfinite()).all():
                leading = values.shape[: 1 + by_series]
                self.missing[name] = ~is_there.reshape(*leading, -1).all(-1).cpu().numpy()

    @property
    def blank(self) -> np.ndarray:
        """Over the rows and any series: where the dynamics lack an input, and no other is given.

        An input that all series share does not give a row to one that lacks its own.
        """
        blank = np.zeros((self._n_rows, *self._model.batch), bool)
        for n_axes, group in enumerate((self.shared, self.by_series), 1):
            lacks, holds = np.zeros((2, *blank.shape[:n_axes]), bool)
            for name, values in group.items():
                if name in self.missing and self.drives(name):
                    lacks |= self.missing[name]
                if name in self._timed:
                    given = values.isfinite().reshape(*values.shape[:n_axes], -1).any(-1)
                    holds |= given.cpu().numpy()
            blank = ((blank.T | lacks.T) & ~holds.T).T
        return blank

    def filled(self, context: Context) -> Context:
        """For probing a function in one series: with a stand-in for each input that it lacks."""
        values = {n: context.shared[n].nan_to_num(*[STAND_IN] * 3) for n in self.missing}
        return context.with_values(values) if values else context

    def generic(self) -> Context:
        """For asking what a function depends on: no input or covariate is zero, to hide a term."""
        model, values = self._model, {n: rows[0] for n, rows in self.shared.items()}
        values |= {name: rows[0, 0] for name, rows in self.by_series.items()}
        context = model.typical(model.context(values, STAND_IN)).with_covariates()
        varying = [*values, *model.covariates.names]
        return context.with_values(
            {n: torch.full_like(context.shared[n], STAND_IN) for n in varying}
        )

    def drives(self, name: str) -> bool:
        """Whether the dynamics read an input."""
        return self.is_read(name, None)

    def is_read(self, name: str, sensor: str | None) -> bool:
        """By a sensor or, for None, by the dynamics."""
        if (name, sensor) not in self._reads:
            model, context = self._model, self.generic()
            dynamics = model.dynamics
            calls: list[Call] = [f for f in (dynamics.function, dynamics.noise.function) if f]
            if sensor is not None:
                calls = sensor_calls(model.sensors[sensor], self._layouts.get(sensor), context)
            self._reads[name, sensor] = reads_input(model, calls, context, name)
        return self._reads[name, sensor]

    def lacking(self, k: int, series: Any, sensor: str | None) -> str | None:
        """An input that a sensor or the dynamics read, and that any of these series lacks."""
        for name, flags in self.missing.items():
            lacks = np.any(flags[k][series] if flags.ndim > 1 else flags[k])
            if lacks and self.is_read(name, sensor):
                return name
        return None

    def gaps_by_series(self, k: int) -> list[np.ndarray]:
        return [flags[k] for flags in self.missing.values() if flags.ndim > 1]

    def n_complete(self, span: slice) -> int:
        """How many of these rows, from the first on, have all their inputs."""
        n = span.stop - span.start
        lacks = (flags[span].reshape(n, -1).any(1) for flags in self.missing.values())
        return min((int(own.argmax()) for own in lacks if own.any()), default=n)
