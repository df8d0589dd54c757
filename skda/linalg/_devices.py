"""Dtypes and devices: naming them, reading from a GPU in bulk, and what Apple's GPUs lack."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from skda.linalg._batch import map_tensors

_HOSTS = {"cpu"}


def dtype_name(dtype: Any) -> str:
    """The name that torch and NumPy share for a type, such as ``"float32"``."""
    if isinstance(dtype, torch.dtype):
        return str(dtype).removeprefix("torch.")
    return np.dtype(dtype).name


def read_dtype(dtype: Any) -> torch.dtype:
    """A user's ``dtype`` setting as one of torch's two precisions."""
    try:
        name = dtype_name(dtype)
    except TypeError:
        name = ""
    if name not in ("float32", "float64"):
        raise ValueError(f"dtype={dtype!r} is not supported. Use 'float64' or 'float32'.")
    return getattr(torch, name)


def read_device(device: Any) -> torch.device:
    """A user's ``device`` setting as a device that works here."""
    try:
        return torch.empty(0, device=device or "cpu").device
    except (RuntimeError, AssertionError, TypeError) as error:
        raise ValueError(f"device={device!r} cannot be used here ({error}). Try 'cpu'.") from error


def is_remote(like: Tensor) -> bool:
    """Whether Python has to wait for all queued work before it can read a number."""
    return like.device.type not in _HOSTS


def on_host(value: Any) -> Any:
    """The value with arrays in place of its tensors. Each read stalls a GPU, so all go in one.

    Whole numbers must be small enough for the floats that come with them.
    """
    remote: list[Tensor] = []

    def read(tensor: Tensor) -> Any:
        if tensor.device.type in _HOSTS:
            return tensor.numpy(force=True)
        remote.append(tensor)
        return tensor

    value = map_tensors(read, value)
    if not remote:
        return value
    packed = torch.cat([tensor.detach().flatten() for tensor in remote]).cpu().numpy()
    parts = iter(np.split(packed, np.cumsum([t.numel() for t in remote[:-1]], dtype=int)))
    return map_tensors(lambda t: next(parts).reshape(t.shape).astype(dtype_name(t.dtype)), value)


def places_of(flags: Tensor) -> Tensor | None:
    """The indices at which a vector is true; None if it is true everywhere."""
    places = flags.nonzero()[:, 0]
    return None if len(places) == len(flags) else places


def is_limited(like: Tensor) -> bool:
    """Whether it is on one of Apple's GPUs, which have no double precision and no eigenvalues."""
    return like.is_mps


def in_double(values: Tensor) -> Tensor:
    """In double precision, on the CPU if the device has none."""
    return (values.cpu() if is_limited(values) else values).double()


def eigh(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """``torch.linalg.eigh``, by way of the CPU if the device has none."""
    values, vectors = torch.linalg.eigh(matrices.cpu() if is_limited(matrices) else matrices)
    return values.to(matrices.device), vectors.to(matrices.device)
