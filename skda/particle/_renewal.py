"""Keeping alive what no noise renews: constant parameters, and states with no noise."""

import math
from dataclasses import replace
from functools import partial
from typing import cast

import torch
from torch import Tensor

from skda._random import normal
from skda.base._requirements import OFFLINE
from skda.linalg._batch import on_some, pick_rows
from skda.linalg._weights import FEW
from skda.model.bound._model import BoundModel
from skda.model.bound._unknowns import Unknowns
from skda.model.records._rows import Row
from skda.particle._mixture import Mixture, are_copies, count_families, families
from skda.particle._state import P, Particles, even_weights

# Particles are renewed once this share of them are copies, as judged from so many.
_MOST_COPIES, _N_WATCHED = 0.75, 128
# The default number of particles doubles each time that ``Particles.error`` has risen by a step.
_ERROR_STEP, _MOST_ERROR = 0.03, 2.0
# The overlapping Gaussians of one skewed or curved mode reach about this ``Mixture.narrowing``.
_NARROWING_OF_ONE_MODE = 2.0


def has_room(model: BoundModel, n: int) -> bool:
    """Whether n particles can show the covariance of the state and the parameters."""
    return n > 4 * (model.grid.size + model.unknowns.size)


def fit_mixture(
    model: BoundModel, belief: Particles, generator: torch.Generator, holds_values: bool = False
) -> Mixture:
    """The density of the states and the parameters' latent coordinates.

    Whole numbers and discrete parameters cannot move by a little, and are held.
    """
    unknowns, weights = model.unknowns, belief.log_weights.softmax(-1)
    states = model.domain.gather(belief.states, belief.weights)
    points = torch.cat([states, _latent(unknowns, belief.values)], -1)
    is_count = (states.frac() == 0).all(-2)
    is_fixed = (unknowns.discrete | holds_values).expand(*is_count.shape[:-1], -1)
    is_state = torch.arange(points.shape[-1], device=points.device) < model.grid.size
    # A random simulator's draws need their arguments in range.
    may_be_amount = is_state & model.dynamics.function.draws
    is_clipped = torch.zeros_like(is_state)
    if (bounds := model.domain.bounds) is not None:
        is_clipped[is_state] = bounds[0].isfinite() | bounds[1].isfinite()
    is_held = torch.cat([is_count, is_fixed], -1)
    return Mixture.of(points, weights, is_held, may_be_amount, is_clipped, generator)


def placed(
    model: BoundModel, belief: Particles, mixture: Mixture, index: Tensor, white: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The states and parameters of the particles at ``index``, moved to ``white`` where valid."""
    sizes = [model.grid.size, model.unknowns.size]
    points, is_valid = mixture.placed(index, white)
    states, latent = points.split(sizes, -1)
    is_free = mixture.is_free[..., model.grid.size :]
    values = _values(model.unknowns, latent).where(is_free, pick_rows(belief.values, index))
    return model.domain.clip(states.contiguous()), values, is_valid


def _values(unknowns: Unknowns, latent: Tensor) -> Tensor:
    """``unknowns.values``, with a gradient although scipy passes none on."""
    values = unknowns.values(fixed := latent.detach())
    return values + (latent - fixed) * _slope(unknowns, fixed) if latent.requires_grad else values


def _latent(unknowns: Unknowns, values: Tensor) -> Tensor:
    """Its inverse."""
    latent = unknowns.latent(fixed := values.detach())
    return latent + (values - fixed) / _slope(unknowns, latent) if values.requires_grad else latent


def _slope(unknowns: Unknowns, latent: Tensor) -> Tensor:
    step = torch.finfo(latent.dtype).eps ** (1 / 3)
    slope = (unknowns.values(latent + step) - unknowns.values(latent - step)) / (2 * step)
    return slope.where(slope > 0, 1.0)


def where_dwindled(
    model: BoundModel, belief: P, row: Row, generator: torch.Generator, holds_values: bool = False
) -> P:
    """Renew the series in which most particles are copies in some continuous column."""
    stride = math.ceil(belief.weights.shape[-1] / _N_WATCHED)

    def are_many(columns: Tensor) -> Tensor:
        copies = are_copies(columns, stride)
        return copies.sum(-2).amax(-1) > _MOST_COPIES * copies.shape[-2]

    has_dwindled = are_many(belief.states)
    if model.unknowns.size and not holds_values:
        has_dwindled |= are_many(belief.values)
    if has_room(model, n := belief.weights.shape[-1]):
        return on_some(has_dwindled, partial(set_apart, model, generator, holds_values), belief)
    if has_dwindled.any():
        numbers = families(torch.cat([belief.states, belief.values], -1))
        # Stop before they are so few that near copies would pass for modes.
        if (has_dwindled & (count_families(belief.weights, numbers) < min(2 * FEW, n / 10))).any():
            raise ValueError(
                f"The particles cannot represent the state at time {row.observation.when}: no "
                f"noise sets their copies apart, and {n} are too few to renew a state of this "
                "size. Add particles, or use an ensemble filter. The estimator is unchanged."
            )
    return belief


def set_apart(model: BoundModel, generator: torch.Generator, holds_values: bool, belief: P) -> P:
    """The particles, each moved a little within its Gaussian of their mixture."""
    mixture = fit_mixture(model, belief, generator, holds_values)
    own, white, error = _moves(model.unknowns, mixture, belief.weights, generator)
    states, values, _ = placed(model, belief, mixture, own, white)
    return replace(belief.with_error(error), states=states, values=values)


def values_set_apart(
    unknowns: Unknowns, values: Tensor, generator: torch.Generator
) -> tuple[Tensor, Tensor]:
    """Equally weighted parameters, ``(n, size)``, moved in that way; and the error to add."""
    weights, held = even_weights(values)[1], unknowns.discrete
    mixture = Mixture.of(
        unknowns.latent(values), weights, held, held & False, held | True, generator
    )
    own, white, error = _moves(unknowns, mixture, weights, generator)
    return unknowns.values(mixture.placed(own, white)[0]).where(mixture.is_free, values), error


def _moves(
    unknowns: Unknowns, mixture: Mixture, weights: Tensor, generator: torch.Generator
) -> tuple[Tensor, Tensor, Tensor]:
    """Each particle's index, and its new ``z <- a z + h e``, with Silverman's bandwidth h.

    With ``a^2 + h^2 = 1`` the moments would stay (Liu and West 2001). But m distinct values miss
    1/m of the variance, and their mean is off by as much. Both add up over a long record, so both
    are put back into the spread.

    Last comes the error that a constant's modes add: the variance of their log odds. Two modes
    are misplaced against each other by ``4 / m`` of their variance, so each shift by the data
    favours one. The squared shifts sum to about the log of how far they have narrowed.
    """
    *_, n, size = mixture.points.shape
    count = count_families(weights, families(mixture.points))[..., None, None]
    share = (4 / (count * (size + 2))).pow(2 / (size + 4)).clamp(max=1)
    fresh = normal(mixture.white.shape, mixture.white, generator)
    white = (1 - share).sqrt() * mixture.white + (share + 2 / count).sqrt() * fresh
    shifts = mixture.narrowing(weights)[..., size - unknowns.size :] - _NARROWING_OF_ONE_MODE
    shifts = torch.nn.functional.pad(shifts * unknowns.is_constant, (1, 0))
    error = 4 * shifts.amax(-1) / count[..., 0, 0]
    return torch.arange(n, device=white.device).expand_as(weights), white, error


def counted_error(earlier: Particles, forecast: Particles, error: Tensor | None) -> Tensor:
    """The ``error`` since gaps began to leave some column as it was; NaN if this leaves none."""
    before, after = (torch.cat([own.states, own.values], -1) for own in (earlier, forecast))
    is_constant = (before == after).all(-2) & (after.frac() != 0).any(-2)
    is_constant &= after.amin(-2) < after.amax(-2)
    known = torch.zeros_like(after[..., 0, 0]) if error is None else error
    return known.nan_to_num(0).where(is_constant.any(-1), math.nan)


def large_enough(belief: P, first_size: int, most_doublings: int, row: Row, n_inner: int = 1) -> P:
    """Double the particles if their error calls for that; or raise, if it is too large.

    ``first_size`` is how many the run began with. Each stands for a run of ``n_inner`` states.
    """
    n, error = belief.weights.shape[-1] // n_inner, cast(Tensor, belief.error)
    n_doublings = max(math.log2(n / first_size), 0)
    may_grow = n_doublings < most_doublings
    if not (error > (_ERROR_STEP * (n_doublings + 1) if may_grow else _MOST_ERROR)).any():
        return belief
    if not may_grow:
        raise ValueError(
            f"By time {row.observation.when} the record is too long for {n} particles: their error "
            "on a constant parameter or state has grown as large as its spread. Fit again with "
            f"more particles, let it drift, or use {OFFLINE}. The estimator is unchanged."
        )
    index = torch.arange(n * n_inner, device=error.device).view(n, -1).repeat(1, 2).flatten()
    return replace(
        belief.picked(index),
        log_weights=belief.log_weights[index] - math.log(2),
        weights=belief.weights[index] / 2,
        ancestors=index if belief.ancestors is None else belief.ancestors[index],
    )
