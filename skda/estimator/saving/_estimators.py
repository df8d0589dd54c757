"""Saving and loading estimators. Code is never stored: the model is given again, and checked."""

import os
import warnings
from functools import partial
from os import PathLike
from typing import Any

import numpy as np
import torch

from skda._warnings import FilterWarning
from skda.core.devices._dtypes import dtype_name
from skda.estimator._run import Run
from skda.estimator.saving._checkpoint import STORABLE, NotStorable, damaged, encode, read, write
from skda.estimator.saving._coarse_check import coarse_differences, writing_functions
from skda.estimator.saving._migration import migrated
from skda.methods._arguments import DefaultSize, read_dtype
from skda.methods._requirements import require_same_series
from skda.model._component import snapshot
from skda.model.bound._model import BoundModel
from skda.model.fingerprint._fingerprint import differences, fingerprint
from skda.model.fingerprint._probe import Probe

# A run goes on the same without these.
_DISPENSABLE = ("trainer_kwargs", "random_state", "executor")


def save_estimator(
    estimator: Any, path: str | PathLike[str], model: dict[str, Any] | None, **beside: Any
) -> None:
    write({"estimator": freeze(estimator), "model": model, **beside}, path)


def fingerprint_of(model: BoundModel, run: Run) -> dict[str, Any]:
    """Taken around the latest estimate of the first series that has one."""
    assert run.last is not None
    mean, std = (part.reshape(-1, model.grid.size) for part in run.last.moments[:2])
    k, timeline = np.isfinite(mean).all(1).argmax(), run.timeline
    gap = model.dynamics.dt or timeline.gap or 1.0
    return fingerprint(model, Probe(mean[k], std[k], timeline.first, timeline.now, gap, run.ranges))


def freeze_search(search: Any, state: dict[str, Any]) -> dict[str, Any]:
    """What a meta-estimator keeps beside its best estimator."""
    _require_own_class(search)
    settings = {n: v for n, v in search.get_params(deep=False).items() if n != "filter"}
    if not isinstance(settings["random_state"], int | np.integer):
        del settings["random_state"]
    return {"class": type(search).__name__, "settings": settings, "state": state}


@torch.inference_mode(False)
def load(path: str | PathLike[str], model: Any = None, **settings: Any) -> Any:
    """Read what an estimator's ``save`` wrote. No code in the file is run.

    Parameters
    ----------
    path : path
    model : StateSpaceModel
        The model that was in use; a :class:`TrajectoryPrior` needs none. It is checked against the
        file, for which its functions are called, but for any ``black_box``. To go on with another
        model, load with the old one and call ``set_params``.
    **settings
        Arguments that hold code, such as ``network`` or ``damping``, which must be given again; and
        any to change, such as ``device``.

    Examples
    --------
    >>> import pathlib, tempfile, skda
    >>> model = skda.systems.lorenz63()
    >>> data = model.simulate([0.25, 0.5], random_state=0)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder) / "run.skda"
    ...     skda.EnsembleScoreFilter(model).fit(data.isel(time=0)).save(path)
    ...     est = skda.load(path, model)
    >>> est.partial_fit(data.isel(time=1)).analysis_.sizes["time"]
    2
    """
    saved, version = read(path)
    try:
        frozen, facts = saved["estimator"], saved["model"]
        _check_whole(frozen)
    except (KeyError, TypeError, AttributeError) as error:
        raise damaged(path, error) from error
    if facts is not None and model is None:
        raise TypeError(f"{path} holds no code, so pass its model too: skda.load(path, model).")
    if facts is None:
        return thaw(frozen, settings, {})
    resumed = partial(_resumed, path, saved, version, settings)
    if search := saved.get("search"):
        return STORABLE[search["class"]]._loaded(search, model, resumed)
    return resumed(model)


def _resumed(
    path: Any, saved: dict[str, Any], version: int, settings: dict[str, Any], model: Any
) -> Any:
    frozen, facts = saved["estimator"], saved["model"]
    _require_same_model(path, model, frozen, facts, version, settings.get("dtype"))
    estimator = thaw(migrated(frozen, version, model), settings, {"model": model})
    estimator._bound_model()
    saved_seed = frozen["settings"].get("random_state")
    if settings.get("random_state", saved_seed) != saved_seed:
        estimator._reseed()
    return estimator


def _check_whole(frozen: dict[str, Any]) -> None:
    missing = {"settings", "withheld", "state"}.difference(frozen)
    if missing or not hasattr(STORABLE[frozen["class"]], "_restore"):
        raise KeyError(missing or frozen["class"])
    for inner in frozen["nested"].values():
        _check_whole(inner)


def _require_same_model(
    path: Any, model: Any, frozen: dict[str, Any], facts: dict[str, Any], version: int, other: Any
) -> None:
    """``other`` is any dtype to go on in, for which the user may have built the model."""
    try:
        # In the dtype that it was saved with, since a chaotic step can magnify rounding.
        dtype = read_dtype(frozen["settings"]["dtype"])
        state = frozen["state"]
        series = state["run"].series if version >= 3 else None
        bound = BoundModel(
            snapshot(model), state["grid"], torch.device("cpu"), dtype, series=series
        )
        require_same_series(bound)
        if version < 9:
            found = coarse_differences(facts, bound)
        else:
            found = differences(facts, bound, dtype_name(other or dtype) != dtype_name(dtype))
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


def _require_own_class(estimator: Any) -> None:
    if STORABLE.get(type(estimator).__name__) is not type(estimator):
        raise TypeError(
            f"save is for skda's own estimators. Pickle a {type(estimator).__name__} instead."
        )


def freeze(estimator: Any) -> dict[str, Any]:
    _require_own_class(estimator)
    settings, nested, withheld = {}, {}, []
    for name, value in estimator.get_params(deep=False).items():
        if isinstance(value, torch.device):
            value = str(value)
        elif name == "dtype" or isinstance(value, torch.dtype):
            value = dtype_name(value)
        elif isinstance(value, PathLike):
            value = os.fspath(value)
        if type(value).__name__ in STORABLE:
            nested[name] = freeze(value)
        elif name != "model" and not isinstance(value, DefaultSize):
            try:
                encode(value, [])
                settings[name] = value
            except NotStorable:
                withheld += [] if name in _DISPENSABLE else [name]
    state = estimator._saved_state() if estimator.__sklearn_is_fitted__() else None
    return {
        "class": type(estimator).__name__,
        "settings": settings,
        "nested": nested,
        "withheld": withheld,
        "state": state,
    }


def thaw(frozen: dict[str, Any], settings: dict[str, Any], fixed: dict[str, Any]) -> Any:
    if missing := [name for name in frozen["withheld"] if name not in settings]:
        raise TypeError(
            f"A checkpoint holds no code, so give {missing[0]} again: skda.load(..., "
            f"{missing[0]}=...)."
        )
    cls = STORABLE[frozen["class"]]
    own = {name: value for name, value in settings.items() if name in cls._get_param_names()}
    inner = {name: value for name, value in settings.items() if name not in own}
    if inner and not frozen["nested"]:
        raise TypeError(f"{frozen['class']} has no argument {next(iter(inner))!r}.")
    nested = {name: thaw(value, inner, {}) for name, value in frozen["nested"].items()}
    estimator = cls(**frozen["settings"] | nested | own | fixed)
    if frozen["state"] is not None:
        estimator._restore(frozen["state"])
    return estimator
