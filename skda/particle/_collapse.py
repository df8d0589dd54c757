"""Noticing that an update would collapse, taking it in stages, and stopping where that fails."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from skda.linalg._batch import choose, on_some
from skda.linalg._likelihood import Update
from skda.linalg._weights import FEW, are_few, weighted_moments
from skda.model.bound._model import BoundModel
from skda.model.records._rows import Row
from skda.particle._renewal import has_room
from skda.particle._state import Particles, weigh
from skda.particle._tempering import Tempered, tempered

# An update is tempered if fewer particles would count, or if the outermost few in any one direction
# would hold more of the weight.
LEAST_COUNT, _MOST_AT_EDGE = 4 * FEW, 0.2
# Each row takes one off the strain. So a random simulator stops at its fourth lost row running.
_STRAIN_OF_LOSS, _MOST_STRAIN = 3, 9


def would_collapse(belief: Particles, ess: Tensor, least: float) -> Tensor | None:
    """Whether under ``least`` particles count, or the outermost ones too much; None if far from it.

    Some of the posterior then lies beyond those. That loss adds up while the data keeps pulling
    one way, so less of it is borne after a tempered row.
    """
    k, most = min(FEW, belief.weights.shape[-1] // 200), _MOST_AT_EDGE
    if belief.strain is None and float(ess.min()) >= max(least, k / most**2):
        return None
    columns = torch.cat([belief.states, belief.values], -1).detach().mT
    outermost = torch.cat([columns, -columns], -2).topk(k).indices
    at_edge = belief.weights.unsqueeze(-2).take_along_dim(outermost, -1).sum(-1).amax(-1)
    return (ess < least) | (at_edge > most / FEW ** _strain(belief).sign())


@dataclass(frozen=True)
class _Best:
    """The best update so far, for each series."""

    belief: Particles
    log_evidence: Tensor
    ess: Tensor
    is_tempered: Tensor
    is_lost: Tensor


def in_stages(
    model: BoundModel,
    forecast: Particles,
    plain: Update[Particles],
    flags: Tensor,
    row: Row,
    generator: torch.Generator,
    from_draws: Callable[[Particles, Tempered, Row, torch.Generator], Particles],
) -> Update[Particles]:
    """Temper the update of the flagged series. Where that fails, the plain one may still do."""

    def attempt(reruns: bool, best: _Best, some: Particles, series: Tensor) -> _Best:
        own = replace(row, observation=row.observation.of_series(series)) if series.ndim else row
        source = some.earlier if reruns and some.earlier else some
        draws = tempered(model, source, own, generator, reruns)
        # Of value zero, but with the gradient of each draw's weight (Fisher's identity).
        score = draws.log_likelihood + source.log_weights.gather(-1, draws.index)
        update = weigh(
            from_draws(some, draws, own, generator), (score - score.detach()).nan_to_num()
        )
        evidence, is_moved = draws.log_evidence + update.log_evidence, draws.power > 0
        found = _Best(update.belief, evidence, draws.count, is_moved, draws.is_lost)
        return choose(~draws.is_lost | (is_moved & best.is_lost & ~best.is_tempered), found, best)

    ess, n = plain.diagnostics["ess"], forecast.weights.shape[-1]
    belief = replace(plain.belief, ancestors=forecast.ancestors)
    best = _Best(belief, plain.log_evidence, ess, flags & False, flags & are_few(ess, n))
    series, waiting = torch.arange(flags.numel(), device=flags.device).view_as(flags), flags
    obstacle = _obstacle(model, n, row)
    for reruns in () if obstacle else _attempts(model, forecast, row):
        best = on_some(waiting, partial(attempt, reruns), best, forecast, series)
        waiting = flags & (best.is_lost | ~best.is_tempered)
    strain = _strain(forecast).maximum(2 * flags) + _STRAIN_OF_LOSS * best.is_lost
    # A simulator's own draws cannot be steered to a wild value, but the next rows can follow.
    function = model.dynamics.function
    is_random = bool(forecast.earlier) and (function.draws or function.draws_from_torch)
    may_recover = best.is_tempered & is_random
    if (best.is_lost & (~may_recover | (strain > _MOST_STRAIN))).any():
        raise ValueError(
            f"The particles cannot represent the state at time {row.observation.when}: too few of "
            f"the {n} explain the data, {obstacle or 'even in tempered stages'}. Set wrong values "
            "to NaN, check the noise levels, add particles, or use an ensemble filter. The "
            "estimator is unchanged."
        )
    return Update(
        replace(best.belief, strain=strain),
        best.log_evidence,
        {"ess": best.ess, "is_tempered": best.is_tempered, "is_lost": best.is_lost},
        partial(weighted_moments, weights=best.belief.weights),
    )


def eased(belief: Particles) -> Particles:
    """The belief with one row taken off its strain."""
    strain = (_strain(belief) - 1).clamp(min=0)
    return replace(belief, strain=strain if strain.any() else None)


def _strain(belief: Particles) -> Tensor:
    """Zero where none is kept, which a batch marks by NaN."""
    known = belief.strain
    return torch.zeros_like(belief.weights[..., 0]) if known is None else known.nan_to_num(0)


def _obstacle(model: BoundModel, n: int, row: Row) -> str:
    """Why this update cannot be tempered, if so."""
    sensors = (reading.sensor for reading in row.observation.readings)
    if not all(function.is_torch for sensor in sensors for function in sensor.functions):
        return "and a black_box sensor is not called again to temper the update"
    return "" if has_room(model, n) else "and the state is too large to temper the update"


def _attempts(model: BoundModel, forecast: Particles, row: Row) -> list[bool]:
    """Whether each attempt reruns the dynamics, which follows the forecast's tails as they are.

    Where runs are not to be had, or cannot be steered, the forecast's own mixture stands in.
    """
    dynamics, function = model.dynamics, model.dynamics.function
    is_torch = all(own.is_torch for own in (function, dynamics.noise.function) if own)
    if forecast.earlier is None or row.context.scenarios or not is_torch:
        return [False]
    is_steered = not (function.draws or function.draws_from_torch or dynamics.chooses_steps)
    return [True] if is_steered else [True, False]
