"""Setting copies apart where no noise does: constant parameters, and states with no noise."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from skda._random import normal
from skda.linalg._batch import on_some, pick_rows
from skda.model.bound._model import BoundModel
from skda.particle._mixture import Mixture, are_copies, count_families, families
from skda.particle._state import P, Particles

# Particles are renewed once this share of them are copies, as judged from so many.
_MOST_COPIES, _N_WATCHED = 0.75, 128


def fit_mixture(
    model: BoundModel, belief: Particles, generator: torch.Generator, holds_values: bool = False
) -> Mixture:
    """The density of the states and the parameters' latent coordinates.

    Whole numbers and discrete parameters cannot move by a little, and are held.
    """
    unknowns, weights = model.unknowns, belief.log_weights.softmax(-1)
    states = model.domain.gather(belief.states, belief.weights)
    points = torch.cat([states, unknowns.latent(belief.values)], -1)
    is_count = (states.frac() == 0).all(-2)
    is_fixed = (unknowns.discrete | holds_values).expand(*is_count.shape[:-1], -1)
    is_state = torch.arange(points.shape[-1], device=points.device) < model.grid.size
    # A random simulator's draws need their arguments in range.
    may_be_amount = is_state & model.dynamics.function.draws
    return Mixture.of(points, weights, torch.cat([is_count, is_fixed], -1), may_be_amount, generator)


def placed(
    model: BoundModel, belief: Particles, mixture: Mixture, index: Tensor, white: Tensor
) -> tuple[Tensor, Tensor]:
    """The states and the parameters of the particles at ``index``, moved to ``white``."""
    sizes = [model.grid.size, model.unknowns.size]
    states, latent = mixture.placed(index, white).split(sizes, -1)
    is_free = mixture.is_free[..., model.grid.size :]
    values = model.unknowns.values(latent).where(is_free, pick_rows(belief.values, index))
    return model.domain.clip(states.contiguous()), values


def where_dwindled(model: BoundModel, belief: P, generator: torch.Generator, holds_values: bool = False) -> P:
    """Renew the series in which most particles are copies in some continuous column."""
    stride = math.ceil(belief.weights.shape[-1] / _N_WATCHED)

    def are_many(columns: Tensor) -> Tensor:
        copies = are_copies(columns, stride)
        return copies.sum(-2).amax(-1) > _MOST_COPIES * copies.shape[-2]

    has_dwindled = are_many(belief.states)
    if model.unknowns.size and not holds_values:
        has_dwindled |= are_many(belief.values)
    return on_some(has_dwindled, lambda some: _renewed(model, some, generator, holds_values), belief)


def _renewed(model: BoundModel, belief: P, generator: torch.Generator, holds_values: bool = False) -> P:
    """Move each particle within its Gaussian: ``z <- a z + h e``, with Silverman's bandwidth h.

    With ``a^2 + h^2 = 1`` the moments would stay (Liu and West 2001). But m distinct values miss
    1/m of the variance, and their mean is off by as much. Both add up over a long record, so both
    are put back into the spread.
    """
    mixture = fit_mixture(model, belief, generator, holds_values)
    *_, n, size = mixture.points.shape
    count = count_families(belief.weights, families(mixture.points))[..., None, None]
    share = (4 / (count * (size + 2))).pow(2 / (size + 4)).clamp(max=1)
    fresh = normal(mixture.white.shape, mixture.white, generator)
    white = (1 - share).sqrt() * mixture.white + (share + 2 / count).sqrt() * fresh
    own = torch.arange(n, device=white.device).expand_as(belief.weights)
    states, values = placed(model, belief, mixture, own, white)
    return replace(belief, states=states, values=values)
