"""Each number that Python reads from a GPU stalls it, so a step reads all that it can at once."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from skda.core._batch import map_tensors
from skda.core.devices._dtypes import dtype_name

_HOSTS = {"cpu"}


def is_remote(like: Tensor) -> bool:
    """Whether Python has to wait for all queued work before it can read a number."""
    return like.device.type not in _HOSTS


def on_host(value: Any) -> Any:
    """With arrays in place of all its tensors."""
    tensors: list[Tensor] = []
    map_tensors(tensors.append, value)
    arrays = iter(_arrays(tensors))
    return map_tensors(lambda _: next(arrays), value)


def _arrays(tensors: Sequence[Tensor]) -> list[np.ndarray]:
    """In one transfer. Whole numbers must be small enough for the floats that come with them."""
    if not any(map(is_remote, tensors)):
        return [tensor.numpy(force=True) for tensor in tensors]
    device = next(filter(is_remote, tensors)).device
    packed = torch.cat([tensor.detach().flatten().to(device) for tensor in tensors]).cpu().numpy()
    parts = np.split(packed, np.cumsum([tensor.numel() for tensor in tensors[:-1]], dtype=int))
    return [
        part.reshape(tensor.shape).astype(dtype_name(tensor.dtype))
        for part, tensor in zip(parts, tensors, strict=True)
    ]


def places_of(flags: Tensor) -> Tensor | None:
    """Where a vector is true; None if everywhere."""
    places = flags.nonzero()[:, 0]
    return None if len(places) == len(flags) else places
