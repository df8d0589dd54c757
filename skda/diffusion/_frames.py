"""Matching a model and its record to a prior's frames: in time, in labels and in units.

Frames are evenly spaced. Each is the state's unmasked cells, and then the unknown parameters.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from skda.base._requirements import warn_of_discrete_priors
from skda.data._arrays import LabelledArray
from skda.data._grid import Grid
from skda.data._units import Conversion, conversion
from skda.data._variables import spans
from skda.diffusion._learning import TrainedPrior
from skda.diffusion._trajectories import MONTHS_DIFFER
from skda.model._priors import split_parameters
from skda.model.bound._model import BoundModel
from skda.model.records._rows import Row

_MAX_FRAMES_PER_GAP = 100_000


def require_learnable(model: BoundModel) -> None:
    """Refuse a model that a stationary prior over windows cannot stand for."""
    if model.declared.independent:
        raise ValueError(
            "A prior over windows and its smoothers take one series, but the model has "
            f"independent={model.declared.independent!r}. Set that to None, train one prior, and "
            "fit each series with it."
        )
    if model.domain.period is not None:
        raise ValueError(
            "A prior over windows cannot learn angles, which jump by a whole turn. Put the sine "
            "and the cosine of each in the state instead, or use a filter."
        )
    warn_of_discrete_priors(model, "A prior over windows")
    dynamics = model.dynamics
    if dynamics.reads_dt and dynamics.steps_once:
        raise ValueError(
            "A prior over windows needs evenly spaced states, but the step of this model is as "
            "long as each gap. Give the Map a dt."
        )
    if model.inputs or model.covariates or dynamics.reads_time:
        raise ValueError(
            "A prior over windows needs dynamics that are the same at all times, but this model "
            "has inputs or covariates, or reads t. Use a filter, or KalmanFilter's smooth."
        )


def frame_spacing(model: BoundModel, rows: Sequence[Row]) -> float | None:
    """The longest time of which all gaps are multiples; None if each row is one step."""
    if model.dynamics.steps_once:
        return None
    gaps = np.array([row.gap.end - row.gap.start for row in rows if row.gap.n_steps])
    if not len(gaps):
        return model.dynamics.dt or 1.0
    for parts in range(1, 21):
        multiples = gaps * parts / gaps.min()
        if (np.abs(multiples - multiples.round()) < 0.01).all():
            return float(gaps.min() / parts)
    raise ValueError(
        "The times are not multiples of a common spacing, which a prior over windows needs. Round "
        "them to a grid, or use a filter."
    )


def count_frames(model: BoundModel, row: Row, spacing: float | None, dated: bool = False) -> int:
    """How many frames the row lies after the one before it."""
    dynamics = model.dynamics
    if row.has_data and row.gap.n_steps and any(row.gap.restarts):
        raise ValueError(
            "The prior's accumulators start from zero at each of its states, but a total runs on "
            f"through several before time {row.observation.when}. Use a filter. Or, if each value "
            "covers its own row alone, declare that as in accumulators={'new': 'row'}."
        )
    counts_rows = dynamics.steps_once and (dynamics.is_given or not spacing)
    if counts_rows or not row.gap.n_steps:
        return row.gap.n_steps
    length, spacing = row.gap.end - row.gap.start, spacing or model.clock.default_gap
    count = round(length / spacing)
    slack = MONTHS_DIFFER if dated else 0.06
    if not 0 < count <= _MAX_FRAMES_PER_GAP or abs(length / spacing - count) > slack:
        raise ValueError(
            f"The gap of {length:g} before time {row.observation.when} is not a whole number, up "
            f"to {_MAX_FRAMES_PER_GAP}, of the prior's steps of {spacing:g}. Round the times, or "
            "train a prior with another dt."
        )
    if count > 1 and dynamics.accumulates:
        raise ValueError(
            "The prior's accumulators start from zero at each of its states, but the gap before "
            f"time {row.observation.when} spans {count}. Give every state a row, with NaN for what "
            "is missing, or use a filter."
        )
    return count


def prior_entries(model: BoundModel, trained: TrainedPrior) -> Tensor:
    """Where each cell, and then each unknown, of the model stands in a frame of the prior."""
    own, other, shapes = model.grid, trained.grid, model.unknowns.shapes
    every = np.arange(len(trained.mean))
    if trained.parameters == shapes and set(own.variables) <= set(other.variables or own.variables):
        numbers = split_parameters(every[other.size :], trained.parameters)
        with suppress(ValueError):  # the labels differ
            found = np.concatenate([_cells(own, other), *(numbers[n].ravel() for n in shapes)])
            if np.array_equal(np.sort(found), every):
                return torch.from_numpy(found.astype(int)).to(model.like.device)
    raise ValueError(
        "The prior was trained on states over "
        f"{dict(zip(other.dims, other.shape, strict=True))} with the unknown parameters "
        f"{list(trained.parameters)}, but the model has "
        f"{dict(zip(own.dims, own.shape, strict=True))} and {list(shapes)}. "
        "They must agree in coordinates and mask: train a prior for this model."
    )


def _cells(own: Grid, other: Grid) -> np.ndarray:
    """The number in ``other`` of each of its own cells, and NaN for one that is not there."""
    if own.variables and other.variables:
        where, parts = spans(other), own.variables.items()
        return np.concatenate([where[n].start + _cells(p, other.variables[n]) for n, p in parts])
    numbers = LabelledArray.of(other.label(np.arange(other.size, dtype=float)), "the prior")
    if (own.labelled and other.labelled) or set(own.dims) == set(other.dims):
        return own.fill(numbers, broadcast=False)[0]
    return own.at_cells(numbers.values[0]) if own.shape == other.shape else np.array([np.nan])


def in_model_units(trained: TrainedPrior, model: BoundModel) -> TrainedPrior:
    """The prior with its ``mean`` and ``std`` in the model's units. The rest is standardized."""
    found = conversion("The prior's archive", trained.grid.attrs, model.grid.attrs)
    if found == Conversion():
        return trained
    mean, std, cells = trained.mean.double().clone(), trained.std.double().clone(), model.grid.size
    mean[:cells], std[:cells] = (
        mean[:cells] * found.factor + found.offset,
        std[:cells] * found.factor,
    )
    return replace(trained, mean=mean, std=std)


def first_frame_evidence(
    model: BoundModel, trained: TrainedPrior, entries: Tensor, cycle: Tensor
) -> tuple[Tensor, Tensor]:
    """The Gaussian factor that turns the prior's first state into the model's ``initial``.

    For standardized N(m, v) in place of N(m', v'), cell by cell, it has the precision
    ``1 / v - 1 / v'`` and the information ``m / v - m' / v'``. Both are zero unless ``initial`` is
    clearly the narrower, since a wider one cannot be written as a reading.
    """
    size, like = model.grid.size, model.like
    cells = entries[:size]
    mean, std, prior_mean = (
        part.to(like)[cells] for part in (trained.mean, trained.std, trained.window_mean[0])
    )
    prior_mean = prior_mean + cycle[:size]
    covariance = trained.window_covariance if trained.spectrum is None else None
    prior_precision = 1 / (
        torch.ones_like(std) if covariance is None else covariance.diag().to(like)[cells]
    ).clamp(min=1e-4)
    precision = (model.initial.std / std).clamp(min=0.01) ** -2
    narrower = precision > (1.2 if trained.spectrum is None else 4) * prior_precision
    information = precision * (model.initial.mean - mean) / std - prior_precision * prior_mean
    return narrower * (precision - prior_precision), narrower * information
