"""Smoothing a resampled cloud with a Gaussian kernel of its own shape (Liu and West 2001)."""

import math

import torch
from torch import Tensor

from skda._random import normal
from skda.core._resampling import effective_size, temper
from skda.core.updates._parameter_fit import Normal

# The kernel's shape is taken from at least this many effective particles for each dimension.
_PARTICLES_PER_DIMENSION = 5
# Below one, since Silverman's rule oversmooths a cloud that is not Gaussian.
_SCALE = 0.8


def kernel_move(
    cloud: Tensor, log_weights: Tensor, ancestors: Tensor, widens: bool, generator: torch.Generator
) -> Tensor:
    """Move ``cloud[ancestors]``. Unless it ``widens``, the mean and covariance are kept."""
    n, size = cloud.shape
    weights = temper(log_weights, min(_PARTICLES_PER_DIMENSION * size, n / 4))
    root = Normal.of(cloud, weights).root
    # Silverman's rule. A cloud that nothing else renews needs more, the fewer particles count.
    count = effective_size(log_weights.softmax(0)) if widens else n
    bandwidth = min(_SCALE * (4 / (count * (size + 2))) ** (1 / (size + 4)), 1.0)
    chosen = cloud[ancestors]
    if not widens:
        chosen = chosen.mean(0).lerp(chosen, math.sqrt(1 - bandwidth**2))
    return chosen.addmm_(normal((n, len(root)), cloud, generator), root, alpha=bandwidth)
