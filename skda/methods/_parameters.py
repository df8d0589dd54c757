"""What the filters that estimate parameters share."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from skda._random import centred_normal, normal
from skda.core._angles import shortest
from skda.core._beliefs import Normal
from skda.core._ensemble import centre
from skda.core._matrices import column_lengths
from skda.core._resampling import resample
from skda.core.updates._parameter_fit import base_points, regress_rows, tame
from skda.model.bound._model import BoundModel
from skda.model.bound._rows import Row
from skda.model.bound._unknowns import Unknowns

_DEFAULT_JITTER = 0.05
_BLOWN_UP = 1e8


def latent_moments(model: BoundModel, latent: Tensor) -> tuple[Tensor, Tensor]:
    """Of the parameters, for equally weighted particles in latent coordinates."""
    values = model.unknowns.values(latent)
    return values.mean(-2), values.std(-2, correction=0)


def draw_latent(model: BoundModel, latent: Tensor, n: int, generator: torch.Generator) -> Tensor:
    return model.unknowns.values(Normal.of(latent).draw(n, generator))


def with_particles(latent: Tensor, n: int, generator: torch.Generator) -> Tensor:
    """n particles of the same mean and covariance."""
    return Normal.of(latent).place(base_points((n, latent.shape[1]), latent, generator))


def first_latent(
    model: BoundModel, start: Normal | None, n: int, generator: torch.Generator
) -> Tensor:
    """From the priors, unless there is another ``start``."""
    points = base_points((*model.batch, n, model.unknowns.size), model.like, generator)
    return points if start is None else start.place(points)


def drifted(model: BoundModel, latent: Tensor, row: Row, generator: torch.Generator) -> Tensor:
    if not model.unknowns.drifts:
        return latent
    white = centred_normal(latent.shape, latent, generator)
    if latent.shape[-2] > 2 * latent.shape[-1] + 1:
        # Chance correlations with the parameters would make their spread wander.
        white = regress_rows(latent, white)[2]
        white = Normal.of(white).standardize(white)
    return model.unknowns.walk_latent(latent, white, model.dynamics.elapsed(row.gap))


def unrelated_white(latent: Tensor, states: Tensor, generator: torch.Generator) -> Tensor:
    """Model noise with no correlation with the parameters nor, if there is room, with the states.

    The data would take each chance one for real, and the parameters lose spread at every row.
    """
    white, n = centred_normal(states.shape, states, generator), states.shape[-2]
    has_room = n > 4 * (states.shape[-1] + latent.shape[-1])
    known = torch.cat([latent, states], -1) if has_room else latent
    if n <= 2 * known.shape[-1] + 1:
        return white
    known = centre(known.nan_to_num(0, 0, 0))[1]
    known = (known / column_lengths(known).unsqueeze(-2)).nan_to_num(0, 0, 0)
    return regress_rows(known, white)[2] * math.sqrt((n - 1) / (n - 1 - known.shape[-1]))


def read_jitter(jitter: Any, unknowns: Unknowns) -> Tensor:
    """A standard deviation for each unknown number, from one for all or a dict by name."""
    if jitter is None:
        return _DEFAULT_JITTER * unknowns.scale
    by_name = jitter if isinstance(jitter, Mapping) else dict.fromkeys(unknowns.shapes, jitter)
    try:
        std = unknowns.flatten({name: np.asarray(by_name[name], float) for name in unknowns.shapes})
    except (KeyError, TypeError, ValueError):
        std = unknowns.scale * torch.nan
    if set(by_name) != set(unknowns.shapes) or not (std.isfinite() & (std >= 0)).all():
        raise ValueError(
            f"jitter={jitter!r} is not valid. Use a standard deviation, or a dict with one for "
            f"each of {list(unknowns.shapes)}."
        )
    return std


def jittered(model: BoundModel, values: Tensor, jitter: Any, generator: torch.Generator) -> Tensor:
    noise = read_jitter(jitter, model.unknowns) * normal(values.shape, values, generator)
    return model.unknowns.reflect(values + noise)


def not_blown_up(states: Tensor) -> Tensor:
    return tame(states, _BLOWN_UP)


def survivors(states: Tensor, row: Row, needed: int = 1) -> Tensor:
    """Which forecasts did not blow up, if enough are left."""
    kept = not_blown_up(states)
    if (kept.sum(-1) < needed).any():
        raise FloatingPointError(
            f"The dynamics gave non-finite values on the way to time {row.observation.when} for "
            f"{int((~kept).sum())} of {kept.numel()} draws of the parameters. Check the function, "
            "narrow the priors, or take a smaller dt."
        )
    return kept


def published_update(
    model: BoundModel,
    latent: Tensor,
    start: Tensor,
    end: Tensor,
    row: Row,
    jitter: Any,
    generator: torch.Generator,
) -> tuple[Tensor, Tensor]:
    """The direct filter's step between two states taken as exact, and the log mean weight.

    Equations 15 to 17 of Bao, Zhang and Zhang (2023): jitter, forecast with noise, weigh, resample.
    """
    unknowns, dynamics = model.unknowns, model.dynamics
    values = jittered(model, unknowns.values(latent), jitter, generator)
    context = row.context.with_members(unknowns.named(values))
    states = start.expand(len(latent), -1)
    std = dynamics.gap_std(states, context, row.gap)
    if not (std > 0).all():
        raise ValueError(
            "method='published' weighs parameters by the model noise, which is zero in some "
            "component. Give the dynamics a positive noise_std, or use the default method."
        )
    forecasts = dynamics.advance(states, context, row.gap, generator)
    kept = survivors(forecasts, row)
    misses = shortest(end - forecasts, model.domain.period)
    terms = (misses / std).square() / 2 + std.log() + np.log(2 * np.pi) / 2
    log_weights = -terms.sum(1).masked_fill(~kept, torch.inf)
    log_total = log_weights.logsumexp(0)
    if not log_total.isfinite():
        raise FloatingPointError(
            f"No draw of the parameters can explain the state at time {row.observation.when}: it "
            "has run away, or the data there is wrong. Check the data and the model's noise, or "
            "use the default method."
        )
    chosen = values[resample(log_weights.softmax(0), generator)]
    return unknowns.latent(chosen), log_total - math.log(len(latent))
