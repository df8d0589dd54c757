"""The ensemble Rauch-Tung-Striebel smoother (Rauch, Tung and Striebel 1965).

Each step back regresses the members x on their own forecasts f::

    x_smoothed = x + G (f_smoothed - f),    G = cov(x, f) (cov(f) + ridge)^-1

It needs nothing of the update, so it serves every ensemble filter. A taper spans one gap only,
however long the lag, so the signal never outruns it. Members are ``(..., n, size + unknowns)``:
the state, and then any latent parameters.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from skda.base._protocol import BackwardKernel, FilterStepRecord
from skda.ensemble._columns import shifts
from skda.ensemble._local_analysis import WhitenedInnovations, increments, patch_increments
from skda.ensemble._state import Tuning
from skda.ensemble._tuning import Tuner
from skda.linalg._batch import BatchFunction, all_finite, any_series
from skda.linalg._matrices import column_lengths, safe_sqrt, triangle
from skda.linalg._members import cellwise_gain, centre, moments, spread_ratio, variance
from skda.linalg._tapers import Layout
from skda.linalg._weights import Sample, sample_of_members
from skda.model.bound._model import BoundModel
from skda.model.calling._black_box import forgiven_failures
from skda.space._domain import shortest
from skda.space._links import LinkedCells, LinkedColumns
from skda.space._localizers import DenseLocalizer, Localizer

# From the anomalies of the members and of their forecasts: what carries rows of changes in the
# forecast back to changes in the members.
Gain = Callable[[Tensor, Tensor], BatchFunction]
# After a shock, a cell that has moved by more of the forecast's deviations tells less of the past.
_PLAUSIBLE = 3.0


@dataclass(frozen=True)
class EnsembleKernel(BackwardKernel[Tensor]):
    """One step back, from the update ``after`` to the ``members`` that led to ``forecast``.

    Attributes
    ----------
    noiseless
        The forecast without its noise, where it has any and the model can run so.
    widening
        The factor by which inflation widened each cell after the update.
    shocked
        Which series had their forecast widened before it.
    is_exact
        Whether the members' moments are exact, so that the regression needs no ridge.
    """

    model: BoundModel
    members: Tensor
    forecast: Tensor
    after: Tensor
    gain: Gain
    noiseless: Tensor | None = None
    widening: Any = 1.0
    shocked: Any = False
    is_exact: bool = False

    @classmethod
    def of(
        cls,
        model: BoundModel,
        tuner: Tuner,
        step: FilterStepRecord,
        members: Tensor,
        forecast: Tensor,
        after: Tensor,
    ) -> "EnsembleKernel":
        """The kernel of a step. ``forecast`` is as the update took it, with fixed inflation."""
        diagnostics, size = step.update.diagnostics, model.grid.size
        widening: Any = 1.0
        if (relaxation := step.update.relaxation) is not None:
            ratio = spread_ratio(centre(after)[1], centre(forecast)[1])[..., :size]
            widening = pad(relaxation.applied_factor(ratio), (0, model.unknowns.size), value=1.0)
        radius = diagnostics.get("localization_radius")
        shocked = diagnostics.get("shocked", 0) > 0
        is_plain = tuner.radius.fixed in (None, math.inf) and tuner.inflation.factor == 1
        is_plain = is_plain and not any_series(shocked)
        if is_plain and tuner.is_exact(forecast, getattr(step.forecast, "tuning", None)):
            return cls(model, members, forecast, after, _global_gain, is_exact=True)
        tuning = getattr(step.after, "tuning", Tuning(forecast))
        localizer, radius = tuner.for_smoothing(forecast[..., :size], tuning, radius)
        noiseless = _without_noise(model, members, step) if step.is_one_gap else None
        if noiseless is not None and step.row.has_data:
            noiseless = tuner.inflation.inflate(noiseless)
        n_rows = forecast.shape[-2] * (1 if noiseless is None else 2)
        gain = _gain_for(model, localizer, radius, n_rows)
        return cls(model, members, forecast, after, gain, noiseless, widening, shocked)

    def filtered(self) -> Tensor:
        return self.after

    def back(self, smoothed: Tensor) -> Tensor:
        mean, anomalies = self._deflated(smoothed)
        expected, forecast = centre(self.forecast)
        shift, size = mean - expected, self.model.grid.size
        shift[..., :size] = shortest(shift[..., :size], self.model.domain.period)
        if self.is_exact:
            return _carried_back_exactly(self.members, forecast, shift, anomalies)
        trust = self._trust(shift, anomalies, forecast)
        earlier = _carried_back(
            self.members, trust * forecast, trust * shift, trust * anomalies, self._gain
        )
        # A constant is the same at both times, whatever the regression makes of it.
        is_constant = self.model.unknowns.is_constant
        earlier[..., size:] = smoothed[..., size:].where(is_constant, earlier[..., size:])
        return earlier

    @cached_property
    def _gain(self) -> BatchFunction:
        members, forecast = centre(self.members)[1], centre(self.forecast)[1]
        if self.noiseless is None:
            return self.gain(members, forecast)
        # The noise gets rows of its own, so that it has no chance correlation with the members.
        noiseless = centre(self.noiseless)[1]
        return self.gain(
            torch.cat([members, torch.zeros_like(members)], -2),
            torch.cat([noiseless, forecast - noiseless], -2),
        )

    def _deflated(self, smoothed: Tensor) -> tuple[Tensor, Tensor]:
        """The smoothed mean and anomalies, without the automatic inflation.

        That counts as noise which was added, or the spread would grow on the way back.
        """
        (mean, anomalies), (filtered, before) = centre(smoothed), centre(self.after)
        kept = self.widening**-2
        wanted = kept * variance(before).lerp(variance(anomalies), kept)
        return filtered.lerp(mean, kept), _with_variance(anomalies, wanted)

    def _trust(self, shift: Tensor, anomalies: Tensor, forecast: Tensor) -> Any:
        """A weight on each cell, below one where a shock moved or widened it beyond belief."""
        shocked = torch.as_tensor(self.shocked, device=shift.device)
        if not shocked.any():
            return 1.0
        near = (_PLAUSIBLE**2 * variance(forecast) / shift.square()).nan_to_num(1.0)
        trust = near.minimum(spread_ratio(forecast, anomalies)).clamp(max=1)
        return trust.where(shocked[..., None, None], 1.0)

    def moments(self, smoothed: Tensor) -> tuple[Tensor, Tensor]:
        return moments(self._as_reported(smoothed))

    def quantile_sample(self, smoothed: Tensor) -> Sample | None:
        return sample_of_members(self._as_reported(smoothed))

    def _as_reported(self, smoothed: Tensor) -> Tensor:
        states, latent = smoothed.tensor_split([self.model.grid.size], -1)
        return torch.cat([self.model.domain.clip(states), self.model.unknowns.values(latent)], -1)


def _without_noise(model: BoundModel, members: Tensor, step: FilterStepRecord) -> Tensor | None:
    """The members' forecast with no noise; None if there is none to leave out, or no such run."""
    dynamics, row = model.dynamics, step.row
    is_noisy = dynamics.adds_noise(row.context) or model.unknowns.drifts
    if not (row.gap.n_steps and is_noisy and dynamics.runs_without_noise):
        return None
    states, latent = members.tensor_split([model.grid.size], -1)
    with forgiven_failures():
        states = dynamics.advance(states, model.with_latent(row.context, latent), row.gap, None)
    return torch.cat([states, latent], -1) if all_finite(states) else None


def _carried_back(
    members: Tensor, forecast: Tensor, shift: Tensor, smoothed: Tensor, gain: BatchFunction
) -> Tensor:
    """The members, given that their forecast has moved by ``shift`` and has ``smoothed`` anomalies.

    Updates rotate and redraw members, so those anomalies need not be in the members' order. Each
    cell's variance is therefore set to what the regression leaves, plus what it carries back.
    """
    (mean, anomalies), n = centre(members), members.shape[-2]
    shift, explained, carried = gain(torch.cat([shift, forecast, smoothed], -2)).split(
        [1, n, n], -2
    )
    left = (variance(anomalies) - variance(explained)).clamp(min=0)
    combined = _with_variance(anomalies - explained, left) + carried
    return mean + shift + _with_variance(combined, left + variance(carried))


def _carried_back_exactly(
    members: Tensor, forecast: Tensor, shift: Tensor, smoothed: Tensor
) -> Tensor:
    """The same for an ensemble that spans its state twice, with the whole covariance exact.

    What the regression leaves is turned so that it has no correlation with what it carries back.
    """
    (mean, anomalies), lengths = centre(members), column_lengths(forecast).unsqueeze(-2)
    scale = lengths.where(lengths > 0, 1.0)
    rounding = torch.finfo(members.dtype).eps ** 0.75
    gain = (torch.linalg.pinv(forecast / scale, rtol=rounding) @ anomalies) / scale.mT
    left = anomalies - forecast @ gain
    frame = torch.linalg.qr(torch.cat([torch.ones_like(left[..., :1]), smoothed, left], -1))[0]
    return mean + (shift + smoothed) @ gain + frame[..., -left.shape[-1] :] @ triangle(left)


def _with_variance(anomalies: Tensor, wanted: Tensor) -> Tensor:
    """Rescale each cell's anomalies to the wanted variance."""
    given = variance(anomalies)
    return anomalies * safe_sqrt(wanted / given.where(given > 0, 1.0))


def _gain_for(model: BoundModel, localizer: Localizer, radius: Any, n_members: int) -> Gain:
    """The kind of regression that goes with the filter's localization."""
    n_unknown = model.unknowns.size
    if isinstance(localizer, LinkedColumns):
        return partial(_column_gain, localizer.links())
    if np.all(radius == 0) and not isinstance(localizer, LinkedCells):
        return cellwise_gain
    if isinstance(localizer, DenseLocalizer):
        if (taper := localizer.taper(radius)) is None:
            return _global_gain
        return partial(_tapered_gain, pad(taper.weights, (0, n_unknown), value=1.0))
    if localizer.scope().is_global(radius):
        return _global_gain
    # What is left to learn lies between the data, where the filter's own lattice is too coarse.
    layout = localizer.for_smoothing(n_unknown).layout(radius / 2, n_members)
    return partial(_column_gain, layout)


def _global_gain(anomalies: Tensor, forecast: Tensor) -> BatchFunction:
    """The regression with no taper."""
    n, size = forecast.shape[-2:]
    if size > n:
        return lambda rows: increments(anomalies.mT, _as_observations(forecast, rows)).mT
    matrix = increments(anomalies.mT, _as_observations(forecast, _identity(forecast))).mT
    return lambda rows: rows @ matrix


def _tapered_gain(weights: Tensor, anomalies: Tensor, forecast: Tensor) -> BatchFunction:
    """The regression of a small state, under a taper ``(..., cells, columns of the forecast)``."""
    whitened, batch = _as_observations(forecast, _identity(forecast)), forecast.shape[:-2]
    patches = whitened.mapped(lambda rows: rows.reshape(-1, *rows.shape[-2:]))
    size, n = weights.shape[-2], forecast.shape[-2]
    cells = anomalies[..., :size].mT.reshape(-1, size, 1, n)
    found = patch_increments(cells.contiguous(), patches, weights.expand(len(cells), -1, -1))
    matrix = found[:, :, 0].mT.reshape(*batch, forecast.shape[-1], -1)
    placeless = torch.arange(size, forecast.shape[-1], device=forecast.device)
    return _with_placeless(lambda rows: rows @ matrix, placeless, anomalies, forecast)


def _column_gain(layout: Layout, anomalies: Tensor, forecast: Tensor) -> BatchFunction:
    """The regression of a large state, whose ``layout`` has the forecast for its observations."""

    def local(rows: Tensor) -> Tensor:
        return shifts(anomalies, _as_observations(forecast, rows)._replace(draft=True), layout)

    beyond = torch.arange(layout.size, forecast.shape[-1], device=forecast.device)
    return _with_placeless(local, torch.cat([layout.unplaced, beyond]), anomalies, forecast)


def _with_placeless(
    local: BatchFunction, placeless: Tensor, anomalies: Tensor, forecast: Tensor
) -> BatchFunction:
    """Extend a local gain to the variables that have no place.

    Those are regressed on each other alone, since all cells together would explain anything.
    """
    if not len(placeless):
        return local
    among = _global_gain(anomalies[..., placeless], forecast[..., placeless])

    def gain(rows: Tensor) -> Tensor:
        changes = local(rows)
        changes = pad(changes, (0, rows.shape[-1] - changes.shape[-1]))
        return changes.index_copy(-1, placeless, among(rows[..., placeless]))

    return gain


def _as_observations(forecast: Tensor, changes: Tensor) -> WhitenedInnovations:
    """The forecast's cells as observations, whose noise is the regression's ridge.

    The ridge keeps directions that a small ensemble barely spans from growing on the way back. It
    is half the variance of a chance correlation.
    """
    noise = variance(forecast) / (2 * forecast.shape[-2])
    weight = noise.rsqrt().where(noise > 0, 0.0)
    whitened = WhitenedInnovations.of(weight * forecast, weight * changes, shrinks=False)
    return whitened._replace(regulates=True)


def _identity(like: Tensor) -> Tensor:
    return like.new_ones(like.shape[-1]).diag()
