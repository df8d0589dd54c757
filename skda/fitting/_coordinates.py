"""Coordinates in which a search can go anywhere, and still stay within the priors' support."""

import torch
from torch import Tensor

from skda.model.bound._unknowns import Unknowns


class Coordinates:
    """A logit between two bounds and a logarithm beside one, scaled to priors near N(0, 1).

    The priors' own latent coordinates end eight deviations out, and a maximum may lie farther.
    Only a discrete parameter keeps those.
    """

    def __init__(self, unknowns: Unknowns) -> None:
        self.unknowns, low, high = unknowns, unknowns.low, unknowns.high
        self._has_two, self._has_any = (high - low).isfinite(), low.isfinite() | high.isfinite()
        self.has_bound = self._has_any & ~unknowns.discrete
        self._edge = low.where(low.isfinite(), high).nan_to_num(0, 0, 0)
        self._reach = (high - low).where(self._has_two, 2 * low.isfinite().to(low) - 1)
        below, above = self._unbounded(low.new_tensor(unknowns.quantiles))
        self._centre = ((above + below) / 2).masked_fill(unknowns.discrete, 0)
        self._scale = ((above - below) / 2).masked_fill(unknowns.discrete, 1)

    def values(self, points: Tensor) -> Tensor:
        """From ``(..., size)`` to the parameters' own units."""
        raw, unknowns = self._centre + self._scale * points, self.unknowns
        # The limit keeps a branch that is not taken from overflowing, and spoiling the gradient.
        limit = torch.finfo(raw.dtype).max ** 0.5
        share = raw.sigmoid().where(self._has_two, raw.clamp(max=raw.new_tensor(limit).log()).exp())
        values = (self._edge + self._reach * share).where(self._has_any, raw)
        if unknowns.discrete_names:
            values = unknowns.values(points.detach()).where(unknowns.discrete, values)
        return values

    def slopes(self, points: Tensor) -> Tensor:
        """The derivative of each value by its own coordinate."""
        return torch.autograd.functional.vjp(self.values, points, torch.ones_like(points))[1]

    def points(self, latent: Tensor) -> Tensor:
        """From the priors' latent coordinates."""
        raw = self._unbounded(self.unknowns.values(latent))
        points = ((raw - self._centre) / self._scale).where(~self.unknowns.discrete, latent)
        return points.where(points.isfinite(), latent)

    def toward_bound(self, points: Tensor, logs: float) -> Tensor:
        """Closer to the nearest bound by a factor of ``exp(logs)``."""
        is_upper = self._has_two & (self._centre + self._scale * points > 0)
        return points + (2 * is_upper.to(points) - 1) * logs / self._scale

    def _unbounded(self, values: Tensor) -> Tensor:
        share = (values - self._edge) / self._reach
        return share.logit().where(self._has_two, share.log()).where(self._has_any, values)
