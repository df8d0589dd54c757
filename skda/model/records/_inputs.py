"""A record's inputs as tensors, and which of them the model's functions read."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from skda.data._arrays import LabelledArray
from skda.data._grid import Grid
from skda.model.bound._model import BoundModel
from skda.model.calling._context import Context
from skda.model.sensing._sensor import BoundSensor

Call = Callable[[Tensor, Context], Tensor]
# It suits a probability, a rate and a weight, and hides no factor as zero would.
STAND_IN = 0.37
# Values for all the totals, each with those that a single one is then moved to.
_LEVELS = {0.0: (1e-3, 0.7, 30.0, 1e4), 1.0: (1.7,), 30.0: (50.0,)}


class Inputs:
    """A record's inputs. A missing value stays NaN, and no function that reads it may be called.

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
        """Where the dynamics lack an input and no other is given, ``(rows, ...)``.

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
        """One series' context with a stand-in for each input that it lacks, for probing."""
        values = {n: context.shared[n].nan_to_num(*[STAND_IN] * 3) for n in self.missing}
        return context.with_values(values) if values else context

    def generic(self) -> Context:
        """A context for asking what a function reads: no input or covariate in it is zero."""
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
        """Whether a sensor reads an input or, for None, the dynamics do."""
        if (name, sensor) not in self._reads:
            model, context = self._model, self.generic()
            dynamics = model.dynamics
            calls: list[Call] = [f for f in (dynamics.function, dynamics.noise.function) if f]
            if sensor is not None:
                calls = sensor_calls(model.sensors[sensor], self._layouts.get(sensor), context)
            self._reads[name, sensor] = _reads_input(model, calls, context, name)
        return self._reads[name, sensor]

    def lacking(self, k: int, series: Any, sensor: str | None) -> str | None:
        """An input that a sensor or the dynamics read, and that any of these series lacks."""
        for name, flags in self.missing.items():
            lacks = np.any(flags[k][series] if flags.ndim > 1 else flags[k])
            if lacks and self.is_read(name, sensor):
                return name
        return None

    def gaps_by_series(self, k: int) -> list[np.ndarray]:
        """For each input that some series lack: which of them do in the k-th row."""
        return [flags[k] for flags in self.missing.values() if flags.ndim > 1]

    def n_complete(self, span: slice) -> int:
        """How many of these rows, from the first on, have all their inputs."""
        n = span.stop - span.start
        lacks = (flags[span].reshape(n, -1).any(1) for flags in self.missing.values())
        return min((int(own.argmax()) for own in lacks if own.any()), default=n)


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
def _reads_input(model: BoundModel, calls: list[Call], context: Context, name: str) -> bool:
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
    """Whether each output changes with each block of cells, ``(outputs, blocks)``.

    The blocks are tried at several sizes. If every call fails, one row says that all are read.
    """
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
    """A state near the first series' initial mean, but off it and off zero."""
    mean, std = (
        part.reshape(-1, model.grid.size)[0] for part in (model.initial.mean, model.initial.std)
    )
    return model.domain.clip(
        mean + STAND_IN * std.where(std > 0, 1.0 * (mean == 0).to(mean))
    ).detach()


def _differ(first: Tensor, second: Tensor) -> Tensor:
    return ~torch.isclose(first, second, 100 * torch.finfo(first.dtype).eps, 0, equal_nan=True)
