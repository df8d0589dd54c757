"""Covariates as tensors, and their values at any model time."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from torch import Tensor

from skda.labels._array import LabelledArray, decoded
from skda.labels._coordinates import time_dimension
from skda.labels.time._clock import Clock
from skda.labels.time._times import as_times, describe, instants, kind_of, like_origin
from skda.model._covariate import Covariate
from skda.model.calling._context import CovariatesAt

# Of the spacing of its times: by how much rounding may make a step miss one of them.
_ROUNDING = 1e-6


def read_covariate(name: str, covariate: Covariate) -> tuple[np.ndarray, LabelledArray]:
    """Its times in order, and a row of values for each."""
    data, label = covariate.series, f"The covariate {name!r}"
    if covariate.interpolation not in ("linear", "previous"):
        raise ValueError(
            f"{label} has interpolation={covariate.interpolation!r}. Use 'linear' or 'previous'."
        )
    if isinstance(data, pd.Series | pd.DataFrame) and data.index.nlevels > 1:
        data = (data.squeeze(axis=1) if data.ndim > 1 else data).to_xarray()
    if isinstance(data, pd.Series | pd.DataFrame):
        data = data.set_index("time") if data.ndim > 1 and "time" in data.columns else data
        data = data.squeeze(axis=1) if data.ndim > 1 else data
        dims = ["time", *([data.columns.name or "column"] if data.ndim > 1 else [])]
        labels = [as_times(data.index), *map(np.asarray, data.axes[1:])]
        data = xr.DataArray(data.to_numpy(), dict(zip(dims, labels, strict=True)), dims)
    dim = time_dimension(data) if isinstance(data, xr.DataArray) else None
    if dim is None or dim not in data.dims or dim not in data.coords:
        raise TypeError(
            f"{label} needs a time axis. Pass a pandas Series or DataFrame whose index is the "
            "time, or a DataArray with a coordinate 'time'."
        )
    times, rows = as_times(decoded(data[dim].variable)), LabelledArray.of(data, label, dim)
    order = np.argsort(times, kind="stable")
    for k in np.flatnonzero(times[order][1:] == times[order][:-1]):
        raise ValueError(f"{label} has the time {describe(times[order][k])} twice. Keep one.")
    return times[order], replace(rows, values=rows.values[order])


@dataclass(frozen=True)
class _Table:
    labels: np.ndarray
    values: Tensor
    by_series: bool
    holds: bool

    def at(self, knots: np.ndarray, time: Any) -> Tensor:
        """For one time or, to the same bits, an array of them. The last knot is infinite."""
        k = knots[1:].searchsorted(time, "right")
        share = np.maximum(time - knots[k], 0) / (knots[k + 1] - knots[k])
        if self.holds:
            return self.values[k + (share > 1 - _ROUNDING)]
        after = np.minimum(k + 1, len(self.values) - 1)
        if isinstance(time, np.ndarray):
            share = self.values.new_tensor(share).view(*k.shape, *[1] * (self.values.ndim - 1))
        else:  # torch is slow to take NumPy's numbers
            k, after, share = int(k), int(after), float(share)
        return (low := self.values[k]) + (self.values[after] - low) * share


class Covariates:
    """``as_rows`` arranges values as for any parameter, and says whether they vary by series."""

    def __init__(
        self, params: dict[str, Any], as_rows: Callable[[LabelledArray], tuple[Tensor, bool]]
    ) -> None:
        self._tables = {}
        for name, value in params.items():
            labels, source = read_covariate(name, value)
            values, by_series = as_rows(source)
            missing = ~values.reshape(len(values), -1).isfinite().all(1).cpu().numpy()
            if missing.any():
                raise ValueError(
                    f"{source.name} is missing or infinite at time {describe(labels[missing][0])}. "
                    "Drop that time, or fill it in."
                )
            self._tables[name] = _Table(labels, values, by_series, value.interpolation != "linear")
        self.vary_by_series = any(table.by_series for table in self._tables.values())
        self._placed: tuple[Any, dict[str, np.ndarray]] = None, {}

    def __bool__(self) -> bool:
        return bool(self._tables)

    def first(self, time: Any) -> tuple[dict[str, Tensor], dict[str, Tensor]]:
        """At any time: for trying a function out before there is a record."""
        return self._split({name: table.values[0] for name, table in self._tables.items()})

    def along(self, clock: Clock, origin: np.ndarray, start: float, end: float) -> CovariatesAt:
        """For a record that starts at ``origin``. They must cover those model times."""
        key = kind_of(origin), instants(origin)
        if self._placed[0] != key:
            self._placed = key, {name: self._knots(name, clock, origin) for name in self._tables}
        for name, knots in (placed := self._placed[1]).items():
            table, first, last = self._tables[name], knots[0], knots[-2]
            slack = _ROUNDING * (last - first) / len(table.labels)
            is_early = start < first - slack
            if is_early or (end > last + slack and not table.holds):
                raise ValueError(
                    f"The covariate {name!r} runs from {describe(table.labels[0])} to "
                    f"{describe(table.labels[-1])}, but the model "
                    f"{'starts before' if is_early else 'has to run past'} that. Extend it; for a "
                    f"fitted estimator, by set_params(model__params__{name}=...)."
                )
        return partial(self._at, placed)

    def _knots(self, name: str, clock: Clock, origin: np.ndarray) -> np.ndarray:
        labels = like_origin(self._tables[name].labels, origin)
        if kind_of(labels) != kind_of(origin):
            raise ValueError(
                f"The times of the covariate {name!r} are {kind_of(labels)}, but the record's are "
                f"{kind_of(origin)}. Give it an index of {kind_of(origin)}."
            )
        return np.append(clock.model_time(labels, origin), np.inf)

    def _at(
        self, knots: dict[str, np.ndarray], time: Any
    ) -> tuple[dict[str, Tensor], dict[str, Tensor]]:
        return self._split({n: table.at(knots[n], time) for n, table in self._tables.items()})

    def _split(self, values: dict[str, Tensor]) -> tuple[dict[str, Tensor], dict[str, Tensor]]:
        own = {name: values.pop(name) for name, table in self._tables.items() if table.by_series}
        return values, own
