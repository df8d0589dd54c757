"""One Gaussian in the coordinates of another, and how far apart they are."""

import torch
from torch import Tensor

from skda.linalg._gaussian import Normal


def standardized(frame: Normal, other: Normal) -> Normal:
    """``other``, in the coordinates that make ``frame`` a standard normal."""
    rows = torch.cat([other.mean.unsqueeze(-2) - frame.mean.unsqueeze(-2), other.root], -2)
    rows = torch.linalg.solve_ex(frame.root, rows, left=False).result
    return Normal(rows[..., 0, :], rows[..., 1:, :])


def unstandardized(frame: Normal, inner: Normal) -> Normal:
    """The inverse of ``standardized``."""
    return Normal(frame.place(inner.mean.unsqueeze(-2)).squeeze(-2), inner.root @ frame.root)


def step_size(old: Normal, new: Normal) -> Tensor:
    """The largest shift in the old deviations, or logarithm of a change in them, ``(...)``."""
    change = standardized(old, new)
    scales = torch.linalg.svdvals(change.root.nan_to_num(0, 0, 0))
    return change.mean.abs().maximum(scales.log().abs()).amax(-1)
