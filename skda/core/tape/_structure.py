"""Taking the tensors out of nested values, and putting others in their places."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

_PLAIN = {type(None), bool, int, float, str}


class Opaque:
    """A value that is left whole, and equals itself alone."""

    __slots__ = ("value",)

    def __init__(self, value: Any) -> None:
        self.value = value

    def __eq__(self, other: Any) -> bool:
        return type(other) is Opaque and self.value is other.value

    def __hash__(self) -> int:
        return id(self.value)


def split(value: Any, tensors: list[Tensor]) -> Any:
    """Adds to ``tensors``, and returns all the rest in a form that can be a key."""
    kind = type(value)
    if kind in _PLAIN:
        return value
    if isinstance(value, Tensor):
        tensors.append(value)
        return Tensor, value.shape, value.stride(), value.dtype
    if kind is tuple:
        return tuple, *[split(item, tensors) for item in value]
    if kind is dict or hasattr(kind, "__dataclass_fields__"):
        parts = value if kind is dict else vars(value)
        return (
            kind,
            tuple(parts),
            *[v if v is None else split(v, tensors) for v in parts.values()],
        )
    return value if isinstance(value, float | int) else Opaque(value)


def rebuilt(form: Any, tensors: Iterator[Any]) -> Any:
    if type(form) is not tuple:
        return form.value if type(form) is Opaque else form
    if (kind := form[0]) is Tensor:
        return next(tensors)
    if kind is tuple:
        return tuple([rebuilt(item, tensors) for item in form[1:]])
    parts = dict(zip(form[1], [v and rebuilt(v, tensors) for v in form[2:]], strict=True))
    if kind is dict:
        return parts
    value = object.__new__(kind)
    vars(value).update(parts)
    return value


def rebuilt_from_arrays(form: Any, arrays: Iterable[np.ndarray]) -> Any:
    """With new tensors that are laid out as the first ones were."""

    def copied(layout: Any, array: np.ndarray) -> Tensor:
        tensor = torch.empty_strided(layout[1], layout[2], dtype=layout[3], device="cpu")
        tensor.numpy()[...] = array
        return tensor

    return rebuilt(form, map(copied, _layouts(form), arrays))


def _layouts(form: Any) -> list[Any]:
    if type(form) is not tuple or not form:
        return []
    return [form] if form[0] is Tensor else [found for part in form for found in _layouts(part)]
