"""The base of the model's pieces: scikit-learn parameters, and pickling that accepts lambdas."""

import inspect
import pickle
from collections.abc import Callable
from typing import Any

import cloudpickle
from sklearn.base import BaseEstimator


class Component(BaseEstimator):
    """Stores its arguments untouched, so that ``clone`` and ``set_params`` work."""

    def __getstate__(self) -> dict[str, Any]:
        return {name: _portable(value) for name, value in super().__getstate__().items()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        # copy.copy hands the wrappers straight back, without passing through pickle.
        plain = {k: v.function if isinstance(v, _ByValue) else v for k, v in state.items()}
        super().__setstate__(plain)


class _ByValue:
    """Unpickles as the function that it holds."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function

    def __reduce__(self) -> tuple[Any, ...]:
        return pickle.loads, (cloudpickle.dumps(self.function),)

    def __deepcopy__(self, memo: dict[int, Any]) -> "_ByValue":
        return self


def _portable(value: Any) -> Any:
    if inspect.isfunction(value):
        try:
            pickle.dumps(value)
        except (pickle.PicklingError, AttributeError):
            return _ByValue(value)
    return value
