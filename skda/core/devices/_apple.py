"""Apple's GPUs have no double precision and no eigenvalues, so that work goes to the CPU."""

import torch
from torch import Tensor


def is_limited(like: Tensor) -> bool:
    return like.is_mps


def in_double(values: Tensor) -> Tensor:
    return (values.cpu() if is_limited(values) else values).double()


def eigh(matrices: Tensor) -> tuple[Tensor, Tensor]:
    values, vectors = torch.linalg.eigh(matrices.cpu() if is_limited(matrices) else matrices)
    return values.to(matrices.device), vectors.to(matrices.device)
