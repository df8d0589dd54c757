"""A fitted estimator's own copy of its model, and the tensors that are made from it."""

from typing import Any

import numpy as np
import torch

from skda.estimator._arguments import read_device, read_dtype
from skda.labels._grid import Grid
from skda.model._component import snapshot
from skda.model.bound._model import BoundModel
from skda.model.calling._execution import Execution


class Binding:
    """Models are shared between estimators, and ``set_params`` on any of them changes one in place.

    A run therefore keeps the model as it was given, until its own estimator is told otherwise.
    """

    def __init__(self, model: Any, priors: np.ndarray | None = None) -> None:
        self.source, self.declared = model, snapshot(model)
        self._priors = priors
        self._built: tuple[tuple[Any, ...], BoundModel] | None = None

    def renewed(self, model: Any) -> "Binding":
        """For a run that goes on with another model."""
        return Binding(model, self._priors)

    def bind(self, estimator: Any, grid: Grid) -> BoundModel:
        executor, compile = (
            getattr(estimator, "executor", None),
            getattr(estimator, "compile", False),
        )
        settings = (estimator.device, estimator.dtype, executor, compile)
        built = self._built
        if built is None or any(a is not b for a, b in zip(built[0], settings, strict=True)):
            device, dtype = read_device(estimator.device), read_dtype(estimator.dtype)
            with torch.inference_mode(False):
                model = BoundModel(self.declared, grid, device, dtype, Execution(executor, compile))
            built = self._built = settings, model
            if self._priors is None:
                self._priors = model.unknowns.quantiles
        return built[1]

    def has_first_priors(self, model: BoundModel) -> bool:
        return np.array_equal(self._priors, model.unknowns.quantiles)  # type: ignore[arg-type]

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_built": None}
