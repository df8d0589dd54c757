"""A state of one variable, whose forecast density can be had without drawing the model's noise.

Only a few members cross between two modes at a step. Left to chance, their number would decide how
much a small mode weighs.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from skda.core._beliefs import Ensemble
from skda.core.mixtures._cellwise import Blur
from skda.methods.ensembles._forecast import forecast_members
from skda.model.bound._model import BoundModel
from skda.model.bound._rows import Row


@dataclass(frozen=True, kw_only=True)
class Blurred(Ensemble):
    """A forecast whose members are ``centres`` plus noise of one ``std``, ``(..., 1, 1)``."""

    centres: Tensor
    std: Tensor


def has_plain_noise(model: BoundModel, row: Row) -> bool:
    """Whether the gap is one step of one free variable, with a noise that is added at its end."""
    dynamics, domain = model.dynamics, model.domain
    return (
        model.grid.size == 1
        and dynamics.is_one_step(row.gap, row.context)
        and dynamics.scheme in ("map", "euler")
        and dynamics.is_noisy
        and not dynamics.function.draws
        and domain.bounds is domain.period is None
    )


def forecast_alone(
    model: BoundModel,
    belief: Ensemble,
    row: Row,
    generator: torch.Generator,
    white: Callable[[Tensor, torch.Generator], Tensor],
) -> Ensemble:
    """It is ``Blurred``, unless the noise differs between members."""
    before, dynamics = belief.members, model.dynamics
    centres = forecast_members(
        model, before, row.context, row, generator, lambda x, _: torch.zeros_like(x)
    )
    std = dynamics.gap_std(dynamics.restarted(before, row.gap), row.context, row.gap)
    members = centres.addcmul(std, white(before, generator))
    if row.context.scenarios or (std != std[..., :1, :]).any():
        return Ensemble(members, belief.tuning)
    return Blurred(members, belief.tuning, centres=centres, std=std[..., :1, :])


def blur_of(belief: Ensemble, chosen: Tensor, factor: float) -> Blur | None:
    """Of the chosen series, inflated as their members are."""
    if not isinstance(belief, Blurred):
        return None
    centres = belief.centres.mean(-2, keepdim=True).lerp(belief.centres, factor)
    return Blur(centres.mT[chosen], factor * belief.std.mT[chosen])


def unblurred(belief: Ensemble) -> Ensemble:
    return Ensemble(belief.members, belief.tuning) if isinstance(belief, Blurred) else belief
