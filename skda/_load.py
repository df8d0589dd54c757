"""Reading a checkpoint of any estimator."""

import importlib
from functools import partial
from os import PathLike
from typing import Any

import torch

from skda.io._checkpoint import Checkpoint


@torch.inference_mode(False)
def load(
    path: str | PathLike[str], model: Any = None, *, cls: type | None = None, **settings: Any
) -> Any:
    """Read what an estimator's ``save`` wrote. No code in the file is run.

    Parameters
    ----------
    path : path
    model : StateSpaceModel
        The model that was in use; a :class:`TrajectoryPrior` needs none. It is checked against the
        file, for which its functions are called, but for any ``black_box``. To go on with another
        model, load with the old one and call ``set_params``.
    cls : type, optional
        The class of the estimator, if it is one of your own.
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
    return Checkpoint(path, partial(_find_class, path, cls)).estimator(model, settings)


def _find_class(path: Any, given: type | None, saved: dict[str, Any]) -> Any:
    """The class that a file names: one of the package's estimators, or the one that was passed."""
    name = saved["class"]
    if saved.get("is_custom"):
        if given is None or given.__name__ != name:
            raise TypeError(
                f"{path} holds a {name}, but no code. Pass that class: skda.load(path, model, "
                f"cls={name})."
            )
        return given
    found = vars(importlib.import_module("skda")).get(name)
    if not (isinstance(found, type) and hasattr(found, "save")):
        raise ValueError(f"{path} holds a {name}, which this skda lacks. Upgrade skda.")
    return found
