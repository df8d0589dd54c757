"""A fitted estimator's own copy of its model, and the tensors that are made from it."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch

from skda.data._coordinates import find_labels
from skda.data._grid import Grid
from skda.data._reading import read_record
from skda.data._record import Record
from skda.data._timeline import counts_rows
from skda.data._units import Conversion, between, units_of
from skda.linalg._devices import read_device, read_dtype
from skda.model._declarations import snapshot
from skda.model._initial import initial_grid
from skda.model._series import series_in
from skda.model._state_space import StateSpaceModel
from skda.model.bound._model import BoundModel
from skda.model.calling._execution import Execution
from skda.model.records._expectations import (
    expected_of,
    grid_from_data,
    with_known_shapes,
    without_blank_rows,
)


class Binding:
    """A copy of a model as it was given, and the ``BoundModel`` last made from it.

    Models are shared between estimators, and ``set_params`` on any of them changes one in place. A
    run therefore keeps its own, until its estimator is told otherwise.
    """

    def __init__(
        self, model: Any, priors: np.ndarray | None = None, is_renewed: bool = False
    ) -> None:
        if not isinstance(model, StateSpaceModel):
            raise TypeError(f"model must be a skda.StateSpaceModel, not {model!r}.")
        self.source, self.declared = model, snapshot(model)
        self._priors, self._is_renewed = priors, is_renewed
        self._built: tuple[tuple[Any, ...], BoundModel] | None = None

    def renewed(self, model: Any) -> "Binding":
        """The binding of a run that goes on with another model."""
        return Binding(model, self._priors, is_renewed=True)

    def open(self, estimator: Any, X: Any, one_row: bool) -> tuple[BoundModel, Record]:
        """Read a run's first data, which may settle the state's shape and the series, and bind."""
        model, record = self._opened(estimator, X, one_row)
        has_none = record.times is None or counts_rows(record, model.clock)
        if has_none and (one_row or record.n_rows > 1 or model.clock.has_t0):
            refuse_lost_times(model)
        return model, without_blank_rows(model, record, begins=True) or record

    def _opened(self, estimator: Any, X: Any, one_row: bool) -> tuple[BoundModel, Record]:
        declared, grid = self.declared, initial_grid(self.declared)
        expected = expected_of(declared, grid, one_row=one_row, estimator=type(estimator).__name__)
        if grid is not None and not expected.series:
            model = self.bind(estimator, grid, None)
            return model, read_record(X, with_known_shapes(expected, model, {}))
        record = read_record(X, expected)
        series = series_in(declared, list(record.arrays.values()))
        model = self.bind(estimator, grid or grid_from_data(declared, record, series), series)
        shapes = with_known_shapes(expected, model, {}).shapes
        if grid is not None and shapes != expected.shapes:  # they tell a bare array's axes apart
            record = read_record(X, replace(expected, shapes=shapes))
            model = self.bind(estimator, grid, series_in(declared, list(record.arrays.values())))
        return model, record

    def bind(self, estimator: Any, grid: Grid, series: Grid | None) -> BoundModel:
        """The model as tensors, made anew only if the settings or the series have changed."""
        executor = getattr(estimator, "executor", None)
        compile = getattr(estimator, "compile", False)
        settings = (estimator.device, estimator.dtype, executor, compile, series)
        built = self._built
        if built is None or any(a is not b for a, b in zip(built[0], settings, strict=True)):
            if self._is_renewed and not callable(self.declared.initial):
                _require_same_state(grid, initial_grid(self.declared))
            device, dtype = read_device(estimator.device), read_dtype(estimator.dtype)
            with torch.inference_mode(False):
                execution = Execution(executor, compile)
                model = BoundModel(self.declared, grid, device, dtype, execution, series)
            built = self._built = settings, model
            if self._priors is None:
                self._priors = model.unknowns.quantiles
        return built[1]

    def has_first_priors(self, model: BoundModel) -> bool:
        return np.array_equal(self._priors, model.unknowns.quantiles)  # type: ignore[arg-type]

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_built": None}


def _require_same_state(old: Grid, new: Grid | None) -> None:
    """Refuse a new model whose state has other labels or units: its functions count on those."""
    if new is None:
        return
    pairs = [(old.variables.get(name), part) for name, part in new.variables.items()]
    for then, now in pairs or [(old, new)]:
        if then is not None and not _is_alike(then, now):
            raise ValueError(
                "The new model's state has other units or labels than the run's, or its labels in "
                "another order. Give it those of the run, or call fit to start again."
            )


def _is_alike(old: Grid, new: Grid) -> bool:
    def has_other_units(one: Any, other: Any) -> bool:
        units = units_of(one.attrs), units_of(other.attrs)
        return all(units) and between(*units) != Conversion()

    if old.labelled and new.labelled:
        if old.dims != new.dims and set(old.dims) == set(new.dims):
            return False
        for dim in set(old.dims).intersection(old.coords, new.coords):
            found = find_labels(new.axis(dim), old.axis(dim))
            is_same = np.array_equal(found, np.arange(len(old.axis(dim))))
            if not is_same or has_other_units(old.coords[dim], new.coords[dim]):
                return False
    return not has_other_units(old, new)


def refuse_lost_times(model: BoundModel) -> None:
    """Refuse rows with no times, if the model has a ``time_unit`` and must step between them."""
    if model.declared.time_unit is not None and model.dynamics.is_given:
        raise ValueError(
            "The model has a time_unit, but the rows have no times. Give them a column, an index "
            "or a coordinate 'time'. In a pipeline, the steps before keep the index with "
            "set_output(transform='pandas'). For rows that are a step apart, drop time_unit."
        )
