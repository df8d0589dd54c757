"""How a user declares unknown parameters, and how their numbers are named."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from skda.labels._grid import Grid
from skda.model._component import Component
from skda.model._distributions import is_distribution


class RandomWalk(Component):
    """An unknown parameter that drifts. It changes once for each row, and reflects at its bounds.

    Parameters
    ----------
    prior : scipy.stats distribution
        Of the value at ``t0``. Its support bounds the parameter at all times.
    noise_std : float or array
        The standard deviation added in one unit of time or, with a ``Map``, by one step.

    Examples
    --------
    >>> import scipy.stats as st, skda
    >>> model = skda.systems.lorenz96(forcing=skda.RandomWalk(st.norm(8, 1), noise_std=0.2))
    >>> model.simulate([0.05, 0.1], random_state=0)["true_forcing"].dims
    ('time',)
    """

    def __init__(self, prior: Any, noise_std: Any) -> None:
        self.prior = prior
        self.noise_std = noise_std


def is_unknown(value: Any) -> bool:
    return is_distribution(value) or isinstance(value, RandomWalk)


def require_among(params: Mapping[str, Any], declared: Mapping[str, Any]) -> None:
    for name in set(params).difference(declared):
        raise ValueError(f"params sets {name!r}, but the model's parameters are {list(declared)}.")


def parameter_labels(shapes: Mapping[str, tuple[int, ...]]) -> list[str]:
    """One label for each number, such as ``beta`` or ``gain[2]``."""
    return [
        f"{name}{list(index)}" if shape else name
        for name, shape in shapes.items()
        for index in np.ndindex(shape)
    ]


def split_parameters(flat: Any, shapes: Mapping[str, tuple[int, ...]]) -> dict[str, Any]:
    """Cut the last axis of an array or tensor into the parameters."""
    parts, start = {}, 0
    for name, shape in shapes.items():
        stop = start + math.prod(shape)
        part = flat[..., start:stop] if shape else flat[..., start]
        parts[name] = part if len(shape) < 2 else part.reshape(*part.shape[:-1], *shape)
        start = stop
    return parts


def parameter_grid(name: str, shape: tuple[int, ...]) -> Grid:
    return Grid(tuple(f"{name}_dim_{k}" for k in range(len(shape))), shape)
