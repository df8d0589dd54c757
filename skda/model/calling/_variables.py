"""Functions of a state of several variables, which get and return dicts."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from skda.model._priors import split_parameters

Shapes = Mapping[str, tuple[int, ...]]


def on_variables(
    function: Callable[..., Any], shapes: Shapes, role: str, *arguments: Any, **time: Any
) -> Any:
    """Call it with the vector x cut into a dict. A dict that it returns is joined again."""
    *data, x, p = arguments
    result = function(*data, split_parameters(x, shapes), p, **time)
    if not isinstance(result, Mapping):
        return result
    if set(result) != set(shapes):
        raise ValueError(
            f"{role} returned the variables {list(result)}, but must return all of {list(shapes)}. "
            "To leave some as they are, write {**x, 'name': ...}."
        )
    parts = [
        _flat(result[name], x, shape, f"{role} returned {name!r}") for name, shape in shapes.items()
    ]
    return torch.cat(parts, -1) if isinstance(x, Tensor) else np.concatenate(parts, -1)


def noting_names(asked: set[str], function: Callable[..., Any], x: Any, p: Any, **time: Any) -> Any:
    """Call it, and add the names of the variables that it looks up to ``asked``."""

    class Noting(dict[str, Any]):
        def __getitem__(self, name: str) -> Any:
            asked.add(name)
            return super().__getitem__(name)

    return function(Noting(x), p, **time)


def _flat(value: Any, x: Any, shape: tuple[int, ...], subject: str) -> Any:
    """A single number holds for every cell."""
    if isinstance(x, Tensor):
        value = (
            value.to(x.dtype)
            if isinstance(value, Tensor)
            else torch.tensor(value, dtype=x.dtype, device=x.device)
        )
    else:
        value = np.ma.filled(np.ma.asarray(value, float), np.nan)
    leading = tuple(x.shape[:-1])
    if tuple(value.shape) not in ((*leading, *shape), leading, ()):
        raise ValueError(
            f"{subject} with shape {tuple(value.shape)}, but it must have {(*leading, *shape)}."
        )
    if value.ndim != len(leading) + 1:
        value = value.reshape(*value.shape[: len(leading)], -1)
    spread = torch.broadcast_to if isinstance(x, Tensor) else np.broadcast_to
    wanted = *leading, math.prod(shape)
    return value if value.shape == wanted else spread(value, wanted)
