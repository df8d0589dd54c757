"""Dtypes and devices: naming them, reading from a GPU in bulk, and what Apple's GPUs lack."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from skda.linalg._batch import map_tensors

_HOSTS = {"cpu"}


# The names that torch and NumPy share for their types.


def dtype_name(dtype: Any) -> str:
    """Such as ``"float32"``, from either library's type or from its name."""
    if isinstance(dtype, torch.dtype):
        return str(dtype).removeprefix("torch.")
    return np.dtype(dtype).name


def read_dtype(dtype: Any) -> torch.dtype:
    try:
        name = dtype_name(dtype)
    except TypeError:
        name = ""
    if name not in ("float32", "float64"):
        raise ValueError(f"dtype={dtype!r} is not supported. Use 'float64' or 'float32'.")
    return getattr(torch, name)


def read_device(device: Any) -> torch.device:
    try:
        return torch.empty(0, device=device or "cpu").device
    except (RuntimeError, AssertionError, TypeError) as error:
        raise ValueError(f"device={device!r} cannot be used here ({error}). Try 'cpu'.") from error


# Each number that Python reads from a GPU stalls it, so a step reads all that it can at once.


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


# Apple's GPUs have no double precision and no eigenvalues, so that work goes to the CPU.


def is_limited(like: Tensor) -> bool:
    return like.is_mps


def in_double(values: Tensor) -> Tensor:
    return (values.cpu() if is_limited(values) else values).double()


def eigh(matrices: Tensor) -> tuple[Tensor, Tensor]:
    values, vectors = torch.linalg.eigh(matrices.cpu() if is_limited(matrices) else matrices)
    return values.to(matrices.device), vectors.to(matrices.device)
