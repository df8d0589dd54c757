"""A fitted estimator's own copy of its model, and the tensors that are made from it."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch

from skda.labels._grid import Grid
from skda.labels.reading._forms import read_record
from skda.labels.reading._record import Record
from skda.methods._arguments import read_device, read_dtype
from skda.model._component import snapshot
from skda.model._initial import initial_grid
from skda.model._series import series_in
from skda.model._state_space import StateSpaceModel
from skda.model.bound._expectations import expected_of, grid_from_data, with_known_shapes
from skda.model.bound._model import BoundModel
from skda.model.calling._execution import Execution


class Binding:
    """Models are shared between estimators, and ``set_params`` on any of them changes one in place.

    A run therefore keeps the model as it was given, until its own estimator is told otherwise.
    """

    def __init__(self, model: Any, priors: np.ndarray | None = None) -> None:
        if not isinstance(model, StateSpaceModel):
            raise TypeError(f"model must be a skda.StateSpaceModel, not {model!r}.")
        self.source, self.declared = model, snapshot(model)
        self._priors = priors
        self._built: tuple[tuple[Any, ...], BoundModel] | None = None

    def renewed(self, model: Any) -> "Binding":
        """For a run that goes on with another model."""
        return Binding(model, self._priors)

    def open(self, estimator: Any, X: Any, one_row: bool) -> tuple[BoundModel, Record]:
        """For the first data of a run, which may settle the state's shape and the series."""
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
        executor = getattr(estimator, "executor", None)
        compile = getattr(estimator, "compile", False)
        settings = (estimator.device, estimator.dtype, executor, compile, series)
        built = self._built
        if built is None or any(a is not b for a, b in zip(built[0], settings, strict=True)):
            device, dtype = read_device(estimator.device), read_dtype(estimator.dtype)
            with torch.inference_mode(False):
                execution = Execution(executor, compile)
                model = BoundModel(self.declared, grid, device, dtype, execution, series)
            built = self._built = settings, model
            if self._priors is None:
                self._priors = model.unknowns.quantiles
        return built[1]

    @property
    def latest(self) -> BoundModel | None:
        return self._built and self._built[1]

    def has_first_priors(self, model: BoundModel) -> bool:
        return np.array_equal(self._priors, model.unknowns.quantiles)  # type: ignore[arg-type]

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_built": None}
