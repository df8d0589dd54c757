"""Labelling the arrays of a run, as the xarray objects that users get."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from skda.data._estimates import ARRAYS, History
from skda.data._grid import Grid
from skda.data._times import joined, time_coordinate
from skda.data._variables import spans
from skda.linalg._weights import LEVELS


@dataclass(frozen=True)
class Labeller:
    """Puts the labels of a run on arrays whose last axes are its series, if any, and its cells.

    ``period`` marks angles, so that metrics can compare them the short way round.
    """

    grid: Grid
    series: Grid | None
    parameters: Sequence[str]
    period: np.ndarray | None = None
    zone: str | None = None

    def time(self, labels: Any) -> dict[str, xr.Variable]:
        return {"time": time_coordinate(labels, self.zone)}

    def states(self, values: np.ndarray, leading: tuple[str, ...]) -> Any:
        """Label states as a DataArray or, for several variables, a Dataset."""
        if self.grid.variables:
            return xr.Dataset(
                {name: self._variable(name, values, leading) for name in self.grid.variables}
            )
        result = self.label(values, leading, self.grid)
        if self.period is None:
            return result
        period = self.grid.label(self.period).fillna(0).values
        return result.assign_coords(angle_period=(self.grid.dims, period))

    def _variable(self, name: str, values: np.ndarray, leading: tuple[str, ...]) -> xr.DataArray:
        span = spans(self.grid)[name]
        result = self.label(values[..., span], leading, self.grid.variables[name])
        period = 0.0 if self.period is None else float(self.period[span.start])
        # As a coordinate, it would attach to the other variables too.
        return result.assign_attrs(angle_period=period) if period else result

    def named(
        self, values: np.ndarray, leading: tuple[str, ...], form: str = "{}"
    ) -> dict[str, Any]:
        """Label states by variable, or else as ``state``, with each name put into ``form``."""
        states = self.states(values, leading)
        arrays = states if self.grid.variables else {"state": states}
        return {form.format(name): array for name, array in arrays.items()}

    def moments(self, result: xr.Dataset) -> tuple[Any, Any]:
        """The mean and the standard deviation in a ``dataset``, each laid out like the state."""
        if not (names := list(self.grid.variables)):
            return result["state"], result["state_std"]
        return result[names], xr.Dataset({name: result[f"{name}_std"] for name in names})

    def params(self, values: np.ndarray, leading: tuple[str, ...]) -> xr.DataArray:
        """Label values ``(*leading, [series], parameters)``."""
        result = self.by_series(np.moveaxis(values, -1, 0), ("parameter", *leading))
        return result.assign_coords(parameter=list(self.parameters)).transpose(..., "parameter")

    def by_series(self, values: np.ndarray, leading: tuple[str, ...]) -> xr.DataArray:
        """Label values ``(*leading, [series])``."""
        if self.series is None:
            return xr.DataArray(values, dims=leading)
        is_masked = self.series.active is not None and values.dtype.kind != "f"
        return self.series.label(values.astype(float) if is_masked else values, leading)

    def label(self, values: np.ndarray, leading: tuple[str, ...], grid: Grid) -> xr.DataArray:
        """Label values ``(*leading, [series], cells)`` that lie on ``grid``."""
        if self.series is None:
            return grid.label(values, leading)
        outer = self.series.label(np.moveaxis(values, -1, 0), ("cell ", *leading))
        inner = grid.label(np.moveaxis(outer.values, 0, -1), (*leading, *self.series.dims))
        return inner.assign_coords(outer.coords)

    def dataset(self, history: History) -> xr.Dataset:
        """The moments, diagnostics and quantiles of a history, as in ``analysis_``."""
        whole, batch = history.stretch(), () if self.series is None else (self.series.size,)

        def stacked(name: str, width: int) -> np.ndarray:
            return getattr(whole, name) if whole else np.empty((0, *batch, width))

        variables = self.named(stacked("state", self.grid.size), ("time",))
        variables |= self.named(stacked("state_std", self.grid.size), ("time",), "{}_std")
        for name in ARRAYS[2:] if self.parameters else ():
            variables[name] = self.params(stacked(name, len(self.parameters)), ("time",))
        for name, values in whole.diagnostics.items():
            variables[name] = self.by_series(values, ("time",))
        if whole.quantiles is not None:
            variables |= {n: v for n, v in self._quantiles(whole.quantiles) if n not in variables}
        return xr.Dataset(variables, self.time(whole.label))

    def _quantiles(self, quantiles: np.ndarray) -> Iterator[tuple[str, xr.DataArray]]:
        size = self.grid.size
        for level, values in zip(LEVELS, np.moveaxis(quantiles, -2, 0), strict=True):
            form = quantile_name("{}", level)
            yield from self.named(values[..., :size], ("time",), form).items()
            if self.parameters:
                yield form.format("params"), self.params(values[..., size:], ("time",))

    def trajectories(
        self, states: np.ndarray, params: np.ndarray, labels: Sequence[Any]
    ) -> xr.Dataset:
        """Label draws of states and parameters, each ``(samples, times, ...)``."""
        leading = ("sample", "time")
        result = xr.Dataset(self.named(states, leading), self.time(joined(list(labels))))
        return result.assign(params=self.params(params, leading)) if self.parameters else result

    def feature_names(self) -> np.ndarray:
        """A name for each active cell, such as ``state_S`` or ``state_0.5_120.0``."""
        series = _suffixes(self.series) if self.series else np.array([""], dtype=object)
        parts = (self.grid.variables or {"state": self.grid}).items()
        return np.hstack([name + series[:, None] + _suffixes(part) for name, part in parts]).ravel()


def quantile_name(variable: str, level: float) -> str:
    """A name such as ``state_q05``."""
    return f"{variable}_q{round(100 * level):02}"


def _suffixes(grid: Grid) -> np.ndarray:
    names = np.full(grid.size, "", dtype=object)
    for dim in grid.dims:
        axis = grid.axis(dim)
        if axis.dtype.kind == "O" and isinstance(axis[0], tuple):  # a stacked dimension
            axis = np.array(["_".join(map(str, label)) for label in axis])
        names = names + "_" + grid.per_cell((dim,), axis.astype(str).astype(object))
    return names


def state_table(history: History, X: Any, order: np.ndarray | None, for_pandas: bool) -> Any:
    """Tabulate the mean states, with a row for each of X in its ``order``, or else for each time.

    scikit-learn would give a DataFrame the index of X, whose rows may not be its times.
    """
    whole = history.stretch()
    states = whole.state.reshape(len(whole), -1)
    states = states[order] if order is not None and order.max() + 1 == len(states) else states
    index = X.index if for_pandas and isinstance(X, pd.DataFrame | pd.Series) else None
    if index is None or (index.nlevels == 1 and len(index) == len(states)):
        return states
    return pd.DataFrame(states, pd.Index(whole.label, name="time"))
