"""The ensemble Rauch-Tung-Striebel smoother: regress the members on their own forecasts."""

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
from skda.ensemble._tuning import Tuner
from skda.linalg._batch import BatchFunction, all_finite
from skda.linalg._matrices import safe_sqrt
from skda.linalg._members import cellwise_gain, centre, moments, spread_ratio, variance
from skda.linalg._tapers import Layout
from skda.linalg._weights import Sample, sample_of_members
from skda.model.bound._model import BoundModel
from skda.model.calling._black_box import forgiven_failures
from skda.space._domain import shortest
from skda.space._localizers import DenseLocalizer

# From the anomalies of the members and of their forecasts: what carries rows of changes in the
# forecast back to changes in the members.
Gain = Callable[[Tensor, Tensor], BatchFunction]
# After a shock, a cell that has moved by more of the forecast's deviations tells less of the past.
_PLAUSIBLE = 3.0


# The Rauch-Tung-Striebel step for ensembles: regress the members on their own forecasts.
#
# It needs nothing of the update, so it serves every ensemble filter. A taper spans one gap only,
# however long the lag, so the signal never outruns it.


def carried_back(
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
    combined = with_variance(anomalies - explained, left) + carried
    return mean + shift + with_variance(combined, left + variance(carried))


def with_variance(anomalies: Tensor, wanted: Tensor) -> Tensor:
    given = variance(anomalies)
    return anomalies * safe_sqrt(wanted / given.where(given > 0, 1.0))


def global_gain(anomalies: Tensor, forecast: Tensor) -> BatchFunction:
    n, size = forecast.shape[-2:]
    if size > n:
        return lambda rows: increments(anomalies.mT, _comparison(forecast, rows)).mT
    matrix = increments(anomalies.mT, _comparison(forecast, _identity(forecast))).mT
    return lambda rows: rows @ matrix


def tapered_gain(weights: Tensor, anomalies: Tensor, forecast: Tensor) -> BatchFunction:
    """``weights`` lie between a small state's cells and all columns of the forecast."""
    comparison, batch = _comparison(forecast, _identity(forecast)), forecast.shape[:-2]
    patches = comparison.mapped(lambda rows: rows.reshape(-1, *rows.shape[-2:]))
    size, n = weights.shape[-2], forecast.shape[-2]
    cells = anomalies[..., :size].mT.reshape(-1, size, 1, n)
    found = patch_increments(cells.contiguous(), patches, weights.expand(len(cells), -1, -1))
    matrix = found[:, :, 0].mT.reshape(*batch, forecast.shape[-1], -1)
    placeless = torch.arange(size, forecast.shape[-1], device=forecast.device)
    return _with_placeless(lambda rows: rows @ matrix, placeless, anomalies, forecast)


def column_gain(layout: Layout, anomalies: Tensor, forecast: Tensor) -> BatchFunction:
    """``layout`` takes all columns of the forecast for its observations."""

    def local(rows: Tensor) -> Tensor:
        return shifts(anomalies, _comparison(forecast, rows)._replace(draft=True), layout)

    beyond = torch.arange(layout.size, forecast.shape[-1], device=forecast.device)
    return _with_placeless(local, torch.cat([layout.unplaced, beyond]), anomalies, forecast)


def _with_placeless(
    local: BatchFunction, placeless: Tensor, anomalies: Tensor, forecast: Tensor
) -> BatchFunction:
    """Those are regressed on each other alone, since all cells together would explain anything."""
    if not len(placeless):
        return local
    among = global_gain(anomalies[..., placeless], forecast[..., placeless])

    def gain(rows: Tensor) -> Tensor:
        found = local(rows)
        found = torch.nn.functional.pad(found, (0, rows.shape[-1] - found.shape[-1]))
        return found.index_copy(-1, placeless, among(rows[..., placeless]))

    return gain


def _comparison(forecast: Tensor, changes: Tensor) -> WhitenedInnovations:
    """The forecast's cells as observations, whose noise is the regression's ridge.

    The ridge keeps directions that a small ensemble barely spans from growing on the way back. It
    is half the variance of a chance correlation.
    """
    noise = variance(forecast) / (2 * forecast.shape[-2])
    weight = noise.rsqrt().where(noise > 0, 0.0)
    comparison = WhitenedInnovations.of(weight * forecast, weight * changes, shrinks=False)
    return comparison._replace(regulates=True)


def _identity(like: Tensor) -> Tensor:
    return like.new_ones(like.shape[-1]).diag()


# The ensemble smoother. Its members hold the state, and then any latent parameters.


@dataclass(frozen=True)
class EnsembleKernel(BackwardKernel[Tensor]):
    """Each of the ``members`` at the time before has led to its own ``forecast``.

    Attributes
    ----------
    typical
        The forecast without its noise, where it has any and the model can run so.
    widening
        The factor by which inflation widened each cell after the update.
    shocked
        Which series had their forecast widened before it.
    """

    model: BoundModel
    members: Tensor
    forecast: Tensor
    after: Tensor
    gain: Gain
    typical: Tensor | None = None
    widening: Any = 1.0
    shocked: Any = False

    @classmethod
    def of(
        cls,
        model: BoundModel,
        tuner: Tuner,
        passage: FilterStepRecord,
        members: Tensor,
        forecast: Tensor,
        after: Tensor,
    ) -> "EnsembleKernel":
        """``forecast`` is as the update took it, with any fixed inflation."""
        found, size = passage.update.diagnostics, model.grid.size
        widening: Any = 1.0
        if (relaxation := passage.update.relaxation) is not None:
            ratio = spread_ratio(centre(after)[1], centre(forecast)[1])[..., :size]
            widening = pad(relaxation.behind(ratio), (0, model.unknowns.size), value=1.0)
        radius = found.get("localization_radius")
        radius = tuner.radius_for(forecast[..., :size]) if radius is None else radius
        typical = _without_noise(model, members, passage) if passage.is_one_gap else None
        if typical is not None and passage.row.has_data:
            typical = tuner.inflation.inflate(typical)
        n_rows = forecast.shape[-2] * (1 if typical is None else 2)
        gain, shocked = _gain_for(model, tuner, radius, n_rows), found.get("shocked", 0) > 0
        return cls(model, members, forecast, after, gain, typical, widening, shocked)

    def filtered(self) -> Tensor:
        return self.after

    def back(self, smoothed: Tensor) -> Tensor:
        mean, anomalies = self._deflated(smoothed)
        expected, forecast = centre(self.forecast)
        shift, size = mean - expected, self.model.grid.size
        shift[..., :size] = shortest(shift[..., :size], self.model.domain.period)
        trust = self._trust(shift, anomalies, forecast)
        earlier = carried_back(
            self.members, trust * forecast, trust * shift, trust * anomalies, self._gain
        )
        # A constant is the same at both times, whatever the regression makes of it.
        is_constant = self.model.unknowns.is_constant
        earlier[..., size:] = smoothed[..., size:].where(is_constant, earlier[..., size:])
        return earlier

    @cached_property
    def _gain(self) -> BatchFunction:
        members, forecast = centre(self.members)[1], centre(self.forecast)[1]
        if self.typical is None:
            return self.gain(members, forecast)
        # The noise gets rows of its own, so that it has no chance correlation with the members.
        typical = centre(self.typical)[1]
        return self.gain(
            torch.cat([members, torch.zeros_like(members)], -2),
            torch.cat([typical, forecast - typical], -2),
        )

    def _deflated(self, smoothed: Tensor) -> tuple[Tensor, Tensor]:
        """Inflation counts as noise that was added, or the spread would grow on the way back."""
        (mean, anomalies), (filtered, before) = centre(smoothed), centre(self.after)
        kept = self.widening**-2
        wanted = kept * variance(before).lerp(variance(anomalies), kept)
        return filtered.lerp(mean, kept), with_variance(anomalies, wanted)

    def _trust(self, shift: Tensor, anomalies: Tensor, forecast: Tensor) -> Any:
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


def _without_noise(model: BoundModel, members: Tensor, passage: FilterStepRecord) -> Tensor | None:
    dynamics, row = model.dynamics, passage.row
    is_noisy = dynamics.adds_noise(row.context) or model.unknowns.drifts
    if not (row.gap.n_steps and is_noisy and dynamics.runs_without_noise):
        return None
    states, latent = members.tensor_split([model.grid.size], -1)
    with forgiven_failures():
        states = dynamics.advance(states, model.with_latent(row.context, latent), row.gap, None)
    return torch.cat([states, latent], -1) if all_finite(states) else None


def _gain_for(model: BoundModel, tuner: Tuner, radius: Any, n_members: int) -> Gain:
    localizer, n_unknown = tuner.localizer, model.unknowns.size
    if np.all(radius == 0):
        return cellwise_gain
    if isinstance(localizer, DenseLocalizer):
        if (taper := localizer.taper(radius)) is None:
            return global_gain
        return partial(tapered_gain, pad(taper.weights, (0, n_unknown), value=1.0))
    if localizer.scope().is_global(radius):
        return global_gain
    # What is left to learn lies between the data, where the filter's own lattice is too coarse.
    layout = localizer.for_smoothing(n_unknown).layout(radius / 2, n_members)
    return partial(column_gain, layout)
