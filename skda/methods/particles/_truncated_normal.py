"""Draws from a truncated normal, however far in its tail the interval lies."""

import torch
from torch import Tensor
from torch.special import ndtri

from skda._random import uniform

# Past this many standard deviations, the tail is as good as exponential.
_FAR_TAIL = 30.0


def truncated_normal(
    mean: Tensor, std: Tensor, low: Tensor, high: Tensor, generator: torch.Generator
) -> Tensor:
    share = uniform(mean.shape, mean, generator).cpu().double()
    centre, scale = mean.cpu().double(), std.cpu().double()
    a, b = ((bound.cpu().double() - centre) / scale for bound in (low, high))
    # Mirrored into the lower tail, where probabilities keep their precision.
    flipped = a + b > 0
    a, b = torch.where(flipped, -b, a), torch.where(flipped, -a, b)
    below, above = (torch.erfc(-bound / 2**0.5) / 2 for bound in (a, b))
    z = ndtri(below.lerp(above, share))
    if b.min() < -_FAR_TAIL:
        far = b + torch.log1p((1 - share) * torch.expm1(b * (b - a))) / -b
        z = torch.where(b < -_FAR_TAIL, far, z)
    return (centre + scale * torch.where(flipped, -z, z)).to(mean).clamp(low, high)
