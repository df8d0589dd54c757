"""Smoothing a resampled cloud with a Gaussian kernel of its own shape (Liu and West 2001)."""

import torch
from torch import Tensor

from skda._random import normal
from skda.core._batch import pick_rows
from skda.core._beliefs import Normal
from skda.core._resampling import effective_size, temper

# The kernel's shape is taken from at least this many effective particles for each dimension.
_PARTICLES_PER_DIMENSION = 5
# Below one, since Silverman's rule oversmooths a cloud that is not Gaussian.
_SCALE = 0.8


def kernel_move(
    cloud: Tensor, log_weights: Tensor, ancestors: Tensor, widens: bool, generator: torch.Generator
) -> Tensor:
    """Move ``cloud[ancestors]``. Unless it ``widens``, the mean and covariance are kept."""
    *batch, n, size = cloud.shape
    weights = temper(log_weights, min(_PARTICLES_PER_DIMENSION * size, n / 4))
    root = Normal.of(cloud, weights).root
    # Silverman's rule. A cloud that nothing else renews needs more, the fewer particles count.
    count = effective_size(log_weights.softmax(-1)) if widens else cloud.new_full((), n)
    bandwidth = (_SCALE * (4 / (count * (size + 2))) ** (1 / (size + 4))).clamp(max=1)[
        ..., None, None
    ]
    chosen = pick_rows(cloud, ancestors)
    if not widens:
        chosen = chosen.mean(-2, keepdim=True).lerp(chosen, (1 - bandwidth**2).sqrt())
    return chosen.add_(normal((*batch, n, root.shape[-2]), cloud, generator) @ (bandwidth * root))
