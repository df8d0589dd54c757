"""The names that torch and NumPy share for their types."""

from typing import Any

import numpy as np
import torch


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
