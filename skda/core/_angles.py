"""Arithmetic on angles. A period of zero marks an entry that is no angle."""

import math

import torch
from torch import Tensor


def whole_turns(differences: Tensor, period: Tensor) -> Tensor:
    """The multiple of the period that lies nearest to each difference."""
    return period * (differences.detach() / period).round().nan_to_num(0, 0, 0)


def shortest(differences: Tensor, period: Tensor | None) -> Tensor:
    """Differences of angles, taken the short way round."""
    return differences if period is None else differences - whole_turns(differences, period)


def nearest(angles: Tensor, reference: Tensor, period: Tensor | None) -> Tensor:
    """The same angles, each within half a turn of ``reference``."""
    return angles if period is None else angles - whole_turns(angles - reference, period)


def circular_mean(angles: Tensor, period: Tensor, weights: Tensor | None = None) -> Tensor:
    """The mean direction of the rows, as a row. Rows that are not finite are left out."""
    phase = angles.detach() * (2 * math.pi / period)
    shares = 1 if weights is None else weights[..., None]
    sine, cosine = ((shares * part).nansum(-2, keepdim=True) for part in (phase.sin(), phase.cos()))
    return torch.atan2(sine, cosine) * period / (2 * math.pi)
