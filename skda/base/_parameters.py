"""Jitter: the noise that sets resampled copies of the parameters apart."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from skda._random import normal
from skda.model.bound._model import BoundModel
from skda.model.bound._unknowns import Unknowns

_DEFAULT_JITTER = 0.05


def read_jitter(jitter: Any, unknowns: Unknowns) -> Tensor:
    """The standard deviation for each unknown number, ``(unknowns,)``.

    The setting is one for all, a dict by name, or None for a twentieth of the prior's.
    """
    if jitter is None:
        return _DEFAULT_JITTER * unknowns.scale
    by_name = jitter if isinstance(jitter, Mapping) else dict.fromkeys(unknowns.shapes, jitter)
    try:
        std = unknowns.flatten({name: np.asarray(by_name[name], float) for name in unknowns.shapes})
    except (KeyError, TypeError, ValueError):
        std = unknowns.scale * torch.nan
    if set(by_name) != set(unknowns.shapes) or not (std.isfinite() & (std >= 0)).all():
        raise ValueError(
            f"jitter={jitter!r} is not valid. Use a standard deviation, or a dict with one for "
            f"each of {list(unknowns.shapes)}."
        )
    return std


def jittered(model: BoundModel, values: Tensor, jitter: Any, generator: torch.Generator) -> Tensor:
    """Add normal noise to parameters, ``(..., unknowns)``, reflected at their priors' bounds."""
    noise = read_jitter(jitter, model.unknowns) * normal(values.shape, values, generator)
    return model.unknowns.reflect(values + noise)
