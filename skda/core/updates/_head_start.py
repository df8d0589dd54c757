"""Running a filter again from near its own result, without counting the data twice.

The run starts from the prior times a small power of the Gaussian likelihood that the result
implies. Afterwards that factor is divided out. All is in latent coordinates, with a prior N(0, I).
"""

from typing import NamedTuple

import torch
from torch import Tensor

from skda.core._beliefs import Normal
from skda.core.devices._apple import eigh

# The start is then about twice as wide as the result.
_POWER = 0.25
# If the second run finds far less in the data, the factor is removed only as far as this share of
# its precision.
_MOST_REMOVED = 0.8


class HeadStart(NamedTuple):
    """The factor ``exp(tilt . z - z . precision . z / 2)``."""

    precision: Tensor
    tilt: Tensor

    @classmethod
    def of(cls, latent: Tensor, is_constant: Tensor) -> "HeadStart":
        """A drifting parameter's present value says little of its first, so it gets none."""
        result = Normal.of(latent[..., is_constant])
        each = is_constant.to(latent).diag()[is_constant]
        axes, values, _ = torch.linalg.svd(result.root.mT)
        precisions = values.clamp(torch.finfo(latent.dtype).eps ** 0.75, 1).unsqueeze(-2) ** -2
        precision = axes * (precisions - 1) @ axes.mT
        tilt = result.mean.unsqueeze(-2) @ (axes * precisions @ axes.mT)
        return cls(_POWER * each.T @ precision @ each, _POWER * tilt @ each)

    @property
    def start(self) -> Normal:
        values, axes = eigh(self.precision)
        root = (axes * (1 + values.clamp(min=0)).rsqrt().unsqueeze(-2)).mT
        return Normal((self.tilt @ root.mT @ root).squeeze(-2), root)

    def removed_from(self, latent: Tensor) -> Tensor:
        """The second run's particles, moved to where they would be without it."""
        found = Normal.of(latent)
        mean, root = found.mean.unsqueeze(-2), found.root
        values, axes = eigh(root @ self.precision @ root.mT)
        share = _MOST_REMOVED / values[..., -1:, None].clamp(min=_MOST_REMOVED)
        stretch = axes * (1 - share * values.unsqueeze(-2)).rsqrt() @ axes.mT
        shift = share * (mean @ self.precision - self.tilt) @ root.mT @ stretch
        return found.place((found.standardize(latent) + shift) @ stretch)
