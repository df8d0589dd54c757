"""An ensemble's forecast, which goes on without the members that fail."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from skda._random import make_generator, normal
from skda._warnings import FilterWarning
from skda.base._requirements import require_finite_forecast
from skda.ensemble._mixtures import KernelDensity
from skda.ensemble._parameters import drifted, survivors, unrelated_white
from skda.ensemble._state import Ensemble, transformed
from skda.linalg._batch import all_finite, first_series, pick_rows
from skda.linalg._likelihood import count_of
from skda.linalg._members import (
    N_PAIRS,
    bend,
    centre_kept,
    centred_white,
    is_curved,
    with_midpoints,
)
from skda.model.bound._model import BoundModel
from skda.model.calling._black_box import forgiven_failures
from skda.model.calling._context import Context
from skda.model.records._rows import Row

_White = Callable[[Tensor, torch.Generator], Tensor]


def forecast_members(
    model: BoundModel,
    members: Tensor,
    context: Context,
    row: Row,
    generator: torch.Generator,
    white: _White | None = centred_white,
) -> Tensor:
    """Advance ``members``, ``(..., n, size)``, across the row's gap, and redraw those that fail.

    ``white`` draws the standard normals of the model's noise. At least half the members must last.
    """
    with forgiven_failures() as errors:
        members = model.dynamics.advance(members, context, row.gap, generator, white)
    return _without_failures(members, errors, row, generator)


def forecast_with_bend(
    model: BoundModel, belief: Ensemble, row: Row, generator: torch.Generator, white: _White
) -> tuple[Tensor, Tensor, Tensor | None]:
    """As ``forecast_members``, and also each cell's squared ``bend``, as a row.

    The midpoints ride along with the members, under the mean of their pair's noise. They are
    returned too, to go on from after an empty row, unless they needed a run of their own.
    """
    dynamics, members, n = model.dynamics, belief.members, belief.members.shape[-2]
    if dynamics.function.draws or row.context.scenarios:
        squares = bend_without_noise(model, members, None, row)
        return forecast_members(model, members, row.context, row, generator, white), squares, None

    def shared(x: Tensor, generator: torch.Generator) -> Tensor:
        return with_midpoints(white(x[..., :n, :], generator))

    starts = with_midpoints(members)
    if (carried := belief.tuning.midpoints) is not None:
        starts[..., n:, :] = carried.where(carried.isfinite(), starts[..., n:, :])
    with forgiven_failures() as errors:
        ends = dynamics.advance(starts, row.context, row.gap, generator, shared)
    members = _without_failures(ends[..., :n, :].contiguous(), errors, row, generator)
    return members, bend(ends, n), ends[..., n:, :].clone()


def bend_without_noise(
    model: BoundModel, members: Tensor, latent: Tensor | None, row: Row
) -> Tensor:
    """The squared ``bend`` from a run of its own, of a few members with any latent parameters."""
    some, context = members[..., : 2 * N_PAIRS, :], row.context
    if latent is not None:
        context = model.with_latent(context, with_midpoints(latent[..., : 2 * N_PAIRS, :]))
    with forgiven_failures():
        ends = model.dynamics.advance(with_midpoints(some), context, row.gap, None)
    return bend(ends, some.shape[-2])


@torch.no_grad()
def may_be_linear(model: BoundModel) -> bool:
    """Whether the dynamics show no bend among first states. With inputs it is too soon to tell."""
    if model.inputs:
        return True
    mean, std = first_series(model.initial.mean, 1), first_series(model.initial.std, 1)
    white = normal((2 * N_PAIRS, len(mean)), mean, make_generator(0, "probe", mean.device))
    states = model.domain.clip(mean + std.where(std > 0, mean.abs().clamp(min=1) / 10) * white)
    context = model.typical(model.context({}, 0.0)).at(0.0, model.dynamics.dt or 1.0)
    try:
        return not is_curved(partial(model.dynamics.function.on_state, context=context), states)
    except Exception:  # the first forecast will say what is wrong, if it is at its own time too
        return True


def without_runaways(
    belief: Ensemble, kept: Tensor, row: Row, generator: torch.Generator
) -> Ensemble:
    """The forecast with the members that are not ``kept`` drawn anew, all along its window."""
    _warn_of_failures(kept, [], row)
    state = generator.get_state()

    def redrawn(rows: Tensor) -> Tensor:
        generator.set_state(state)
        return _redrawn(kept, generator, rows)

    intervals = tuple(transformed(interval, redrawn) for interval in belief.intervals)
    return replace(transformed(without_mixture(belief), redrawn), intervals=intervals)


def _without_failures(
    members: Tensor, errors: list[Exception], row: Row, generator: torch.Generator
) -> Tensor:
    if all_finite(members):
        return members
    kept = members.isfinite().all(-1)
    if kept.all() or (kept.sum(-1) < max(kept.shape[-1] / 2, 2)).any():
        _raise_first(errors, kept)
        require_finite_forecast(members, row)
    _warn_of_failures(kept, errors, row)
    return _redrawn(kept, generator, members)


def forecast_trials(
    model: BoundModel,
    states: Tensor,
    context: Context,
    row: Row,
    generator: torch.Generator | None,
    white: _White | None = None,
) -> tuple[Tensor, Tensor, list[Exception]]:
    """Advance states under draws of the parameters, of which most may fail.

    Returns the states, which of them survived, and the errors that were raised.
    """
    with forgiven_failures() as errors:
        states = model.dynamics.advance(states, context, row.gap, generator, white)
    needed, finite = model.unknowns.size + 2, states.isfinite().all(-1) if errors else None
    if finite is not None and (finite.sum(-1) < needed).any():
        _raise_first(errors, finite)
    return states, survivors(states, row, needed), errors


def forecast_with_latent(
    model: BoundModel, states: Tensor, latent: Tensor, row: Row, generator: torch.Generator
) -> list[Tensor]:
    """Advance members that each carry latent parameters, and return both."""
    latent = drifted(model, latent, row, generator)
    context = model.with_latent(row.context, latent)
    white = partial(unrelated_white, latent)
    states, kept, errors = forecast_trials(model, states, context, row, generator, white)
    if kept.all():
        return [states, latent]
    _warn_of_failures(kept, errors, row)
    joint = _redrawn(kept, generator, torch.cat([states, latent], -1))
    return list(joint.tensor_split([model.grid.size], -1))


def forecast_jointly(
    model: BoundModel, joint: Tensor, row: Row, generator: torch.Generator
) -> Tensor:
    """As ``forecast_with_latent``, for rows that hold a state and then its parameters."""
    states, latent = joint.tensor_split([model.grid.size], -1)
    parts = forecast_with_latent(model, model.domain.clip(states), latent, row, generator)
    return torch.cat(parts, -1)


def _raise_first(errors: list[Exception], kept: Tensor) -> None:
    """Raise the first of the dynamics' errors, if any, when too few members are left."""
    if errors:
        errors[0].add_note(
            f"The dynamics failed for {int((~kept).sum())} of {kept.numel()} members, too many to "
            "go on without. This is the first of their errors."
        )
        raise errors[0]


def _warn_of_failures(kept: Tensor, errors: list[Exception], row: Row) -> None:
    cause = f"raised {errors[0]!r}" if errors else "blew up"
    warnings.warn(
        f"On the way to time {row.observation.when} the dynamics {cause} for {int((~kept).sum())} "
        f"of {kept.numel()} members. Those are drawn anew from the others, which biases the "
        "estimate if it happens often.",
        FilterWarning,
        stacklevel=2,
    )


def _redrawn(kept: Tensor, generator: torch.Generator, members: Tensor) -> Tensor:
    """Replace the members that are not kept by draws from the Gaussian of the others."""
    mean, anomalies = centre_kept(members, kept)
    n_lost = int((~kept).sum(-1).max())
    mixing = normal((*kept.shape[:-1], n_lost, kept.shape[-1]), mean, generator)
    draws = mean + mixing @ anomalies / (count_of(kept, mean) - 1).sqrt()[..., None, None]
    return members.where(kept[..., None], pick_rows(draws, ((~kept).cumsum(-1) - 1).clamp(min=0)))


@dataclass(frozen=True, kw_only=True)
class MixtureForecast(Ensemble):
    """The forecast of one variable, with its density ``mean_i N(centres_i, std^2)``.

    Only a few members cross between two modes at a step. Left to the draws of the noise, their
    number would decide how much a small mode weighs. ``std`` is ``(..., 1, 1)``.
    """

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


def as_mixture(
    model: BoundModel, belief: Ensemble, centres: Tensor, row: Row, white: Tensor
) -> Ensemble:
    """Add its noise to one variable: a ``MixtureForecast``, unless that differs between members."""
    dynamics = model.dynamics
    std = dynamics.gap_std(dynamics.restarted(belief.members, row.gap), row.context, row.gap)
    members = centres.addcmul(std, white)
    if row.context.scenarios or (std != std[..., :1, :]).any():
        return Ensemble(members, belief.tuning)
    return MixtureForecast(members, belief.tuning, centres=centres, std=std[..., :1, :])


def blur_of(belief: Ensemble, chosen: Tensor, factor: float) -> KernelDensity | None:
    """The forecast density of the chosen series, if it is known, inflated as their members are."""
    if not isinstance(belief, MixtureForecast):
        return None
    centres = belief.centres.mean(-2, keepdim=True).lerp(belief.centres, factor)
    return KernelDensity(centres.mT[chosen], factor * belief.std.mT[chosen])


def without_mixture(belief: Ensemble) -> Ensemble:
    """The members alone, without their forecast density."""
    is_mixture = isinstance(belief, MixtureForecast)
    return (
        Ensemble(belief.members, belief.tuning, intervals=belief.intervals)
        if is_mixture
        else belief
    )
