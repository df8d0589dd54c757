"""The base of the model's parts: scikit-learn parameters, and pickling that accepts lambdas."""

import copy
import pickle
from collections.abc import Mapping
from typing import Any

import cloudpickle
import numpy as np
import pandas as pd
import torch
import xarray as xr
from sklearn.base import BaseEstimator

from skda.labels._series import series_dims

_COPIED_BYTES = 50_000_000


class Component(BaseEstimator):
    """Stores its arguments untouched, so that ``clone`` and ``set_params`` work."""

    def __getstate__(self) -> dict[str, Any]:
        return portable_state(self, super().__getstate__())

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(restored_state(state))


def portable_state(owner: BaseEstimator, state: dict[str, Any]) -> dict[str, Any]:
    """It pickles even if the arguments hold lambdas, local functions or local classes."""
    arguments = owner._get_param_names()
    return {name: _portable(v) if name in arguments else v for name, v in state.items()}


def restored_state(state: dict[str, Any]) -> dict[str, Any]:
    # copy.copy hands the wrappers straight back, without passing through pickle.
    return {k: v.value if isinstance(v, _ByValue) else v for k, v in state.items()}


def snapshot(value: Any, series: tuple[str, ...] = ()) -> Any:
    """A copy that later changes to a model do not reach. Functions and networks are shared.

    A pandas Series over the model's independent ``series`` becomes a DataArray.
    """
    if isinstance(value, Component):
        twin = object.__new__(type(value))
        series = series or series_dims(getattr(value, "independent", None))
        twin.__dict__ = snapshot(vars(value), series)
        return twin
    if isinstance(value, xr.Dataset | xr.DataArray):
        # A first ensemble may fill most of the memory.
        return value.copy(deep="member" not in value.dims or value.nbytes < _COPIED_BYTES)
    if isinstance(value, Mapping):
        return {key: snapshot(item, series) for key, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(snapshot(item, series) for item in value)
    if isinstance(value, pd.Series) and set(value.index.names) <= set(series):
        return value.to_xarray().copy()
    if isinstance(value, torch.Tensor):
        return value.detach().clone()
    return value.copy() if isinstance(value, np.ndarray | pd.Series | pd.DataFrame) else value


class _ByValue:
    """Unpickles as the value that it holds."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __reduce__(self) -> tuple[Any, ...]:
        return pickle.loads, (cloudpickle.dumps(self.value),)

    def __deepcopy__(self, memo: dict[int, Any]) -> "_ByValue":
        return _ByValue(copy.deepcopy(self.value, memo))


def _portable(value: Any) -> Any:
    if isinstance(value, Component | np.ndarray | torch.Tensor | xr.DataArray | xr.Dataset):
        return value
    try:
        pickle.dumps(value)
    except Exception:
        return _ByValue(value)
    return value
