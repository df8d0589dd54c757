"""A bounded state as a clipped Gaussian: the belief is that of u, and the state is ``clip(u)``."""

import math

import torch
from torch import Tensor

from skda.linalg._differences import Bounds
from skda.linalg._matrices import column_lengths, safe_sqrt, stack_rows


def clipped(mean: Tensor, root: Tensor, bounds: Bounds) -> tuple[Tensor, Tensor]:
    """The mean of ``clip(u)``, and a root of its covariance, for ``u = mean + z @ root``.

    The first rows are its regression on z. Those after them hold the rest of each variance.
    """
    if bounds is None:
        return mean, root
    std = column_lengths(root)
    scale, inside = std.where(std > 0, 1.0), mean.clamp(*bounds)
    # Nothing lies further out than this, in any precision.
    reach = (-2 * math.log(torch.finfo(mean.dtype).eps)) ** 0.5
    ends = torch.stack(
        [
            ((end.nan_to_num(0, 0, 0) - mean) / scale)
            .where(end.isfinite(), end)
            .clamp(-reach, reach)
            for end in bounds
        ]
    )
    # Moments about the clipped mean, as sums of tails, which lose no digits far from a bound.
    far = ends.abs()
    is_near = far < reach
    tail, density = torch.special.ndtr(-far) * is_near, (-far.square() / 2).exp() * is_near
    first = density / math.sqrt(2 * math.pi) - far * tail
    second, side = tail - far * first, 1 - 2 * (ends < 0).to(mean)
    is_within = (ends[0] < 0) & (ends[1] >= 0)
    shift = first[0] - first[1]
    slope = is_within.to(mean) + (side * tail)[0] - (side * tail)[1]
    centre = ends[0].clamp(min=0) + ends[1].clamp(max=0)
    squares = side * second + 2 * (ends - centre) * first
    variance = is_within.to(mean) + squares[0] - squares[1] - shift.square()
    rest = std * safe_sqrt((variance - slope.square()).clamp(min=0))
    return inside + std * shift, stack_rows(root * slope.unsqueeze(-2), rest.diag_embed())
