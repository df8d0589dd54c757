"""Any likelihood as Gaussian residuals, for the updates that linearize.

A term l(x) with its peak at l* equals ``l* - r^2 / 2`` for the deviance residual
``r = +-sqrt(2 (l* - l))``, signed by the side of the peak that x lies on. Nothing is approximated:
the sensor just becomes a nonlinear one with unit Gaussian noise.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from skda.core._differences import jacobian_at

Terms = Callable[[Tensor], Tensor]

_POINTS, _REFINEMENTS = 33, 5
# The search reaches sinh of this many prior standard deviations.
_REACH = 9.0
_MAX_ENTRIES = 50_000_000


@dataclass(frozen=True)
class Deviance:
    """``side(x)`` is positive for the terms whose peak x has not reached."""

    peak: Tensor
    side: Terms

    def residuals(self, terms: Tensor, x: Tensor) -> Tensor:
        gap = (2 * (self.peak - terms)).clamp(min=0)
        return (
            torch.where(self.side(x.detach()) < 0, -1, 1)
            * (gap + torch.finfo(gap.dtype).eps).sqrt()
        )


def find_deviance(
    terms: Terms, mean: Tensor, std: Tensor, cells: Tensor | None, is_torch: bool
) -> Deviance:
    """Each term reads the cell in ``cells``, or else is searched along its own gradient."""
    if cells is not None:

        def along(steps: Tensor) -> Tensor:
            return terms(
                mean.repeat(len(steps), 1).index_copy(1, cells, mean[cells] + steps * std[cells])
            )

        best, peak = _maximize(along, mean.new_zeros(len(cells)))
        summit = mean[cells] + best * std[cells]
        return Deviance(peak, lambda x: summit - x[:, cells])
    n = terms(mean[None]).shape[1]
    if _POINTS * n * max(n, len(mean)) > _MAX_ENTRIES:
        raise ValueError(
            f"A log_prob sensor with {n} values is past the limit for this filter unless each "
            "value reads one cell. If so, declare pointwise=True."
        )
    # Off the mean, where a term may happen to peak and so have no gradient.
    index = torch.arange(len(mean), device=mean.device)
    point = mean + 0.05 * std * (1 + index).sin().to(mean)
    gradient = jacobian_at(terms, point, std, None, is_torch)[1].nan_to_num(0, 0, 0)
    gradient = (gradient / (gradient * std).norm(dim=1, keepdim=True)).nan_to_num(0, 0, 0)
    directions = gradient * std.square()

    def along_each(steps: Tensor) -> Tensor:
        values = terms((mean + steps[..., None] * directions).flatten(0, 1))
        return values.unflatten(0, steps.shape).diagonal(dim1=1, dim2=2)

    best, peak = _maximize(along_each, mean.new_zeros(n))
    return Deviance(peak, lambda x: best - (x - mean) @ gradient.T)


def _maximize(along: Terms, centre: Tensor) -> tuple[Tensor, Tensor]:
    offsets = torch.linspace(-1, 1, _POINTS, device=centre.device).to(centre)[:, None]
    width = _REACH
    for _ in range(_REFINEMENTS):
        points = centre + width * offsets
        peak, best = along(points.sinh()).nan_to_num(-torch.inf, -torch.inf, -torch.inf).max(0)
        centre, width = points.gather(0, best[None])[0], 2 * width / (_POINTS - 1)
    return centre.sinh(), peak
