"""Any likelihood as Gaussian residuals, for the updates that linearize.

A term l(x) with the maximum l* equals ``l* - r^2 / 2`` for the deviance residual ``r = +-sqrt(2 (l*
- l))``, signed by the side of the maximum that x lies on. Nothing is approximated: the sensor just
becomes a nonlinear one with unit Gaussian noise.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from skda.linalg._differences import jacobian_at

# From states, ``(..., members, size)``, to a log-likelihood for each value.
Terms = Callable[[Tensor], Tensor]
_POINTS, _REFINEMENTS = 33, 5
# The search reaches sinh of this many prior standard deviations.
_REACH = 9.0
_MAX_ENTRIES = 50_000_000


@dataclass(frozen=True)
class Deviance:
    """Each term's maximum, ``peak``, and ``side(x)``, which is positive before x reaches it."""

    peak: Tensor
    side: Terms

    def residuals(self, terms: Tensor, x: Tensor) -> Tensor:
        """``r = sign(side(x)) sqrt(2 (peak - terms))``, ``(..., members, observed)``."""
        gap = (2 * (self.peak - terms)).clamp(min=0)
        return (
            torch.where(self.side(x.detach()) < 0, -1, 1)
            * (gap + torch.finfo(gap.dtype).eps).sqrt()
        )


def find_deviance(
    terms: Terms, mean: Tensor, std: Tensor, cells: Tensor | None, is_torch: bool
) -> Deviance:
    """Find each term's maximum by a line search from ``mean``, ``(..., size)``.

    The search runs along the term's own cell in ``cells``. With None, it runs along ``std^2 g``,
    for the term's gradient g.
    """
    # The maximum of a term does not depend on where the search for it began.
    mean, std = mean.detach().unsqueeze(-2), std.detach().unsqueeze(-2)
    if cells is not None:
        start, scale = mean[..., cells], std[..., cells]

        def along(steps: Tensor) -> Tensor:
            states = mean.expand(*steps.shape[:-1], -1)
            return terms(states.index_copy(-1, cells, start + steps * scale))

        best, peak = _maximize(along, torch.zeros_like(start))
        mode = start + best * scale
        return Deviance(peak, lambda x: mode - x[..., cells])
    at_mean = terms(mean)
    n, size = at_mean.shape[-1], mean.shape[-1]
    if _POINTS * n * max(n, size) > _MAX_ENTRIES:
        raise ValueError(
            f"A log_prob sensor with {n} values is past the limit for this filter unless each "
            "value reads one cell. If so, declare pointwise=True."
        )
    # Off the mean, where a term may happen to peak and so have no gradient.
    point = mean + 0.05 * std * torch.arange(1, size + 1, device=mean.device).sin().to(mean)
    with torch.no_grad():
        gradient = jacobian_at(terms, point.squeeze(-2), std.squeeze(-2), None, is_torch)[1]
        # Under a vague prior, a term may overflow there.
        if (is_lost := ~(gradient * std).norm(dim=-1, keepdim=True).isfinite()).any():
            nearby = mean.lerp(point, torch.finfo(mean.dtype).eps ** 0.5).squeeze(-2)
            found = jacobian_at(terms, nearby, std.squeeze(-2), None, is_torch)[1]
            gradient = found.where(is_lost, gradient)
    gradient = gradient.nan_to_num(0, 0, 0)
    gradient = (gradient / (gradient * std).norm(dim=-1, keepdim=True)).nan_to_num(0, 0, 0)
    directions = (gradient * std.square()).unsqueeze(-3)

    def along_each(steps: Tensor) -> Tensor:
        values = terms(mean + (steps[..., None] * directions).flatten(-3, -2))
        return values.unflatten(-2, steps.shape[-2:]).diagonal(0, -2, -1)

    best, peak = _maximize(along_each, torch.zeros_like(at_mean))
    return Deviance(peak, lambda x: best - (x - mean) @ gradient.mT)


def _maximize(along: Terms, centre: Tensor) -> tuple[Tensor, Tensor]:
    """The best step and the maximum of each term, ``(..., 1, observed)``, on ever finer grids."""
    offsets = torch.linspace(-1, 1, _POINTS, device=centre.device).to(centre)[:, None]
    width, peak, is_open = _REACH, centre, torch.ones_like(centre, dtype=torch.bool)
    for k in range(3 * _REFINEMENTS):
        points = centre + width * offsets
        with torch.no_grad():
            log_likelihoods = along(points.sinh()).nan_to_num(-torch.inf, -torch.inf, -torch.inf)
        found, best = log_likelihoods.max(-2, keepdim=True)
        peak = found.where(is_open, peak)
        centre, width = points.gather(-2, best).where(is_open, centre), 2 * width / (_POINTS - 1)
        if k + 1 >= _REFINEMENTS:  # a peak may be far narrower than a vague prior
            is_open = is_open & (peak - log_likelihoods.amin(-2, keepdim=True) > 1)
            if not is_open.any():
                break
    return centre.sinh(), along(centre.sinh()) if torch.is_grad_enabled() else peak
