"""The public attributes that only some estimators have. Each class names those that it offers."""

from typing import Any

import numpy as np
import xarray as xr
from sklearn.utils.validation import check_is_fitted

from skda._checks import check_integer
from skda._random import RandomState
from skda.data._results import Labeller
from skda.model._initial import member_labels
from skda.model._priors import parameter_grid, split_parameters


def ensemble_members(self: Any) -> xr.DataArray:
    """The current members, over the dimension ``member``."""
    model, run = self._running()
    members = self.build(model).members(run.latest, self._side_generator("ensemble", None))
    labels = member_labels(model.declared.initial, members.shape[-2])
    return self._label_states(members, "member").assign_coords(labels)


def weighted_members(self: Any) -> xr.DataArray:
    """The particles over ``member``, with the coordinate ``weight``."""
    check_is_fitted(self)
    belief = self._run.latest
    weights = self._labeller.by_series(belief.weights.cpu().numpy().T.copy(), ("member",))
    return self._label_states(belief.states, "member").assign_coords(weight=weights.variable)


def parameter_means(self: Any) -> dict[str, Any]:
    """The posterior mean of each unknown parameter; a DataArray over any independent series."""
    check_is_fitted(self)
    return by_name(self._run.last.params, self._parameter_shapes, self._labeller)


def parameter_stds(self: Any) -> dict[str, Any]:
    """The posterior standard deviation of each unknown parameter, laid out like ``params_``."""
    check_is_fitted(self)
    return by_name(self._run.last.params_std, self._parameter_shapes, self._labeller)


def by_name(
    values: np.ndarray, shapes: dict[str, tuple[int, ...]], labeller: Labeller
) -> dict[str, Any]:
    parts = split_parameters(values.copy(), shapes)
    if labeller.series is None:
        return {name: part if part.ndim else float(part) for name, part in parts.items()}
    return {
        name: labeller.label(part.reshape(len(part), -1), (), parameter_grid(name, shapes[name]))
        for name, part in parts.items()
    }


def sample_params(self: Any, n: int = 1, random_state: RandomState = None) -> xr.DataArray:
    """Draw unknown parameters from their posterior, over ``sample`` and ``parameter``."""
    check_integer("n", n, 1)
    model, run = self._running()
    generator = self._user_generator("sample_params", random_state)
    draws = run.of_live_series(self._draw_parameters(model, run.latest, n, generator).cpu().numpy())
    return self._labeller.params(np.moveaxis(draws, -2, 0), ("sample",)).rename("params")
