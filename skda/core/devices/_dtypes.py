"""The names that torch and NumPy share for their types."""

from typing import Any

import numpy as np
import torch


def dtype_name(dtype: Any) -> str:
    """Such as ``"float32"``, from either library's type or from its name."""
    if isinstance(dtype, torch.dtype):
        return str(dtype).removeprefix("torch.")
    return np.dtype(dtype).name
