"""What a checkpoint holds of an estimator: its class name, its settings and its state.

Code is never stored. The model is given again, and checked against its fingerprint.
"""

import inspect
import os
import warnings
from collections.abc import Callable
from os import PathLike
from typing import Any

import torch

from skda._warnings import FilterWarning
from skda.io._archive import NotStorable, damaged, encode, read, write
from skda.io._fingerprint import differences
from skda.io._legacy import (
    State,
    coarse_differences,
    saved_series,
    upgraded,
    upgraded_settings,
    writing_functions,
)
from skda.io._schema import GRID
from skda.linalg._devices import dtype_name, read_dtype
from skda.model._declarations import snapshot
from skda.model._series import require_same_series
from skda.model.bound._model import BoundModel

# A run goes on the same without these.
_DISPENSABLE = ("trainer_kwargs", "random_state", "executor")


def save_estimator(
    estimator: Any, path: str | PathLike[str], fingerprint: State | None, **beside: Any
) -> None:
    """Write an estimator's settings and ``_saved_state``, with its model's fingerprint."""
    write({"estimator": _freeze(estimator), "model": fingerprint, **beside}, path)


def describe_class(estimator: Any) -> State:
    """The keys by which ``load`` finds its class again."""
    cls = type(estimator)
    if any(own.kind is own.VAR_KEYWORD for own in inspect.signature(cls).parameters.values()):
        raise TypeError(
            f"{cls.__name__}.__init__ takes ** arguments, which save would lose, as clone does. "
            "Name each setting there."
        )
    return {"class": cls.__name__, "is_custom": not cls.__module__.startswith("skda.")}


def _freeze(estimator: Any) -> State:
    settings, nested, withheld = {}, {}, []
    for name, value in estimator.get_params(deep=False).items():
        if isinstance(value, torch.device):
            value = str(value)
        elif name == "dtype" or isinstance(value, torch.dtype):
            value = dtype_name(value)
        elif isinstance(value, PathLike):
            value = os.fspath(value)
        if hasattr(value, "_saved_state"):
            nested[name] = _freeze(value)
        elif name != "model":
            try:
                encode(value, [])
                settings[name] = value
            except NotStorable:
                withheld += [] if name in _DISPENSABLE else [name]
    state = estimator._saved_state() if estimator.__sklearn_is_fitted__() else None
    parts = {"settings": settings, "nested": nested, "withheld": withheld, "state": state}
    return describe_class(estimator) | parts


class Checkpoint:
    """A file that has been read. ``find_class`` undoes ``describe_class``."""

    def __init__(self, path: str | PathLike[str], find_class: Callable[[State], Any]) -> None:
        self._path, self._find_class = path, find_class
        content, self._version = read(path)
        try:
            self._frozen, self._fingerprint = content["estimator"], content["model"]
            self._search = content.get("search")
            _require_keys(self._frozen)
            self._frozen = upgraded_settings(self._frozen, self._version)
        except (KeyError, TypeError, AttributeError) as error:
            raise damaged(path, error) from error

    def estimator(self, model: Any, settings: State) -> Any:
        """The estimator as it was saved, but for the ``settings``."""
        if self._fingerprint is None:
            return self._thaw(self._frozen, settings, {})
        if model is None:
            raise TypeError(
                f"{self._path} holds no code, so pass its model too: skda.load(path, model)."
            )
        if self._search:
            cls = self._find_class(self._search)
            return cls._loaded(self._search, model, lambda own: self._resumed(own, settings))
        return self._resumed(model, settings)

    def _resumed(self, model: Any, settings: State) -> Any:
        self._require_same_model(model, settings.get("dtype"))
        frozen = self._frozen | {"state": upgraded(self._frozen["state"], self._version, model)}
        estimator = self._thaw(frozen, settings, {"model": model})
        estimator._bound_model()
        saved_seed = frozen["settings"].get("random_state")
        if settings.get("random_state", saved_seed) != saved_seed:
            estimator._reseed()
        return estimator

    def _thaw(self, frozen: State, settings: State, fixed: State) -> Any:
        cls = self._find_class(frozen)
        if missing := [name for name in frozen["withheld"] if name not in settings]:
            raise TypeError(
                f"A checkpoint holds no code, so give {missing[0]} again: skda.load(..., "
                f"{missing[0]}=...)."
            )
        own = {name: value for name, value in settings.items() if name in cls._get_param_names()}
        inner = {name: value for name, value in settings.items() if name not in own}
        if inner and not frozen["nested"]:
            raise TypeError(f"{frozen['class']} has no argument {next(iter(inner))!r}.")
        nested = {name: self._thaw(value, inner, {}) for name, value in frozen["nested"].items()}
        estimator = cls(**frozen["settings"] | nested | own | fixed)
        try:
            if frozen["state"] is not None:
                estimator._restore(frozen["state"])
        except (KeyError, TypeError, AttributeError) as error:
            raise damaged(self._path, error) from error
        return estimator

    def _require_same_model(self, model: Any, new_dtype: Any) -> None:
        """``new_dtype`` is any dtype to go on in, for which the user may have built the model."""
        path, version, state = self._path, self._version, self._frozen["state"]
        try:
            # In the dtype that it was saved with, since a chaotic step can magnify rounding.
            dtype = read_dtype(self._frozen["settings"].get("dtype", "float64"))
            grid, series = GRID.load([state["grid"], saved_series(state, version)])
            bound = BoundModel(snapshot(model), grid, torch.device("cpu"), dtype, series=series)
            require_same_series(bound)
            if version < 9:
                found = coarse_differences(self._fingerprint, bound)
            else:
                is_single = dtype_name(new_dtype or dtype) != dtype_name(dtype)
                found = differences(self._fingerprint, bound, is_single)
        except (ValueError, TypeError, RuntimeError, IndexError, KeyError, AttributeError) as error:
            found = [f"its fit to the saved state ({error})"]
        else:
            if found and version < 2 and set(found) <= set(writing_functions(bound)):
                warnings.warn(
                    f"Either {', '.join(found)} has changed, or the release that saved {path} lost "
                    "what it writes into a tensor of another dtype. The saved run followed other "
                    "equations, so call fit on the whole record if you can.",
                    FilterWarning,
                    stacklevel=5,
                )
                return
        if found:
            raise ValueError(
                f"The model is not the one that {path} was saved with: it differs in "
                f"{', '.join(found)}. Load with the original model, then call set_params."
            )


def _require_keys(frozen: State) -> None:
    if missing := {"class", "settings", "withheld", "state"}.difference(frozen):
        raise KeyError(missing)
    for inner in frozen["nested"].values():
        _require_keys(inner)
