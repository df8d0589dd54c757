"""What an ensemble filter knows: its members, the gaps that led to them, and its background."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeVar

import torch
from torch import Tensor

from skda.data._clock import Gap
from skda.ensemble._inflation import own_information
from skda.io._schema import Schema
from skda.linalg._batch import BatchFunction
from skda.linalg._derivatives import LinearMap
from skda.linalg._likelihood import Likelihood, Prediction, Predictor
from skda.linalg._tapers import Dense, covariance_operator
from skda.model.bound._model import BoundModel
from skda.model.calling._black_box import forgiven_failures
from skda.model.calling._context import Context
from skda.model.records._rows import Row
from skda.space._domain import shortest
from skda.space._localizers import Localizer

E = TypeVar("E", bound=Any)


@dataclass(frozen=True)
class Tuning:
    """The running statistics of the automatic inflation and radius. None or NaN is nothing yet.

    Attributes
    ----------
    boost : (...)
        The log of the factor by which innovations have raised the inflation.
    areas : (..., radii)
        How many cells' worth of squared correlation each radius takes in.
    evidence : (..., candidates)
        How much likelier the data was under each halving of the radius.
    gains : (steps,)
        How much better each step up in the radius predicted values that were left out.
    odds : (..., size)
        The log odds that the data informs each variable, where no taper can tell.
    countdown : (...)
        For how many more updates modes are watched for, since the last that had any.
    nonlinearity : (...)
        How far the forecasts since the last update were from linear, in units of their spread.
    midpoints : (..., pairs, size)
        After an empty row: the states that measure that, as they have been carried so far.
    origin : (..., n, size)
        After an empty row: the members at the last data, from which a rerun would start.
    span : (..., 2)
        The length of the gaps since then, and their number of steps.
    n_static : (...)
        How many cells the last forecast left nearly as they were, but for a shift and a factor.
    correlations : (..., size, size)
        The squared correlations of a small state that has no declared geometry.
    far_share : (...)
        Of a large one: the share of observed cells whose closest partner has a distant index.
    layer_odds : (..., layers)
        The log odds that the data informs each variable or level of a grid.
    surprises : (..., size)
        The sign of the innovation at the cells whose latest value was far off, and else zero.
    """

    boost: Tensor
    areas: Tensor | None = None
    evidence: Tensor | None = None
    gains: Tensor | None = None
    odds: Tensor | None = None
    countdown: Tensor | None = None
    nonlinearity: Tensor | None = None
    midpoints: Tensor | None = None
    origin: Tensor | None = None
    span: Tensor | None = None
    n_static: Tensor | None = None
    correlations: Tensor | None = None
    far_share: Tensor | None = None
    layer_odds: Tensor | None = None
    surprises: Tensor | None = None

    def restarted(self) -> "Tuning":
        """A copy without what was kept about the gaps since the last update."""
        if self.nonlinearity is None and self.span is None:
            return self
        zeros = None if self.nonlinearity is None else torch.zeros_like(self.boost)
        return replace(self, nonlinearity=zeros, midpoints=None, origin=None, span=None)


@dataclass(frozen=True)
class WindowInterval:
    """A gap that the model may cross again, as tensors of fixed shapes so that series stack.

    Attributes
    ----------
    members
        At its start, given all data so far.
    latent
        The parameters that it was crossed with, if any of them drift.
    times
        The bits of the ``Gap``, as integers, which no change of dtype rounds. Zero is no gap.
    drivers
        Its inputs and known parameters, end to end.
    """

    members: Tensor
    latent: Tensor | None
    times: Tensor
    drivers: Tensor | None = None

    @classmethod
    def idle(cls, belief: "Ensemble", model: BoundModel) -> "WindowInterval":
        """A placeholder with no gap."""
        members, width = belief.members, len(_numbers(Gap(0, 0, 0), model))
        times = members.new_zeros(*members.shape[:-2], width, dtype=torch.int64)
        return cls(members, belief.latent if model.unknowns.drifts else None, times)


@dataclass(frozen=True)
class Ensemble:
    """Equally likely ``members``, ``(..., n, size)``, with their ``latent`` parameters if any.

    ``intervals`` are the latest gaps that led to it, earliest first, if the model may be rerun.
    """

    members: Tensor
    tuning: Tuning
    latent: Tensor | None = None
    intervals: tuple[WindowInterval, ...] = field(default=(), kw_only=True)

    @property
    def joint(self) -> Tensor:
        """Each member's state, and then its latent parameters."""
        return self.members if self.latent is None else torch.cat([self.members, self.latent], -1)


INTERVAL = Schema(WindowInterval, "members latent times drivers")
ENSEMBLE = Schema(
    Ensemble,
    "members latent",
    tuning=Schema(
        Tuning,
        "boost areas evidence gains odds countdown nonlinearity correlations far_share "
        "midpoints origin span n_static layer_odds surprises",
    ),
    intervals=INTERVAL,
)


@dataclass(frozen=True)
class Background:
    """An inflated forecast ensemble, localized and compared with the data.

    Attributes
    ----------
    residuals : (..., n, values)
        Data minus each member's prediction, whitened.
    predict, prediction
        What gives the predictive density from any residuals, and that of these.
    localizer
        The filter's own, or one that was learnt from these members.
    taper
        Between the cells of a small state. None with no localization, and by column.
    pool, seen
        What adds up a number for each value, tapered, around each cell; and the likelihood's mask.
    crowding
        How many independent cells the radius holds for each member, if that was measured.
    information
        With it: the precision that each cell's own values give it, over the forecast's, as a row.
    uninformed, spared
        Which cells the data correlates with by chance alone, as a row, and which whole layers; None
        if none.
    """

    belief: Ensemble
    anomalies: Tensor
    residuals: Tensor
    predict: Predictor
    prediction: Prediction
    radius: Any
    localizer: Localizer
    taper: Dense | None
    pool: BatchFunction
    seen: Tensor
    crowding: Tensor | None
    information: Tensor | None = None
    uninformed: Tensor | None = None
    spared: Tensor | None = None
    nugget: Tensor | None = None

    @cached_property
    def reached(self) -> Tensor:
        """Which cells have an observed value within their taper."""
        return self.pool(self.seen) > 0

    def linearized(self, likelihood: Likelihood, jacobian: LinearMap) -> "Background":
        """A copy whose ``information`` follows the sensors' slope where an update has ended."""
        if self.information is None or likelihood.is_linear:
            return self
        found = own_information(self.anomalies, jacobian.apply(self.anomalies), likelihood)
        return replace(self, information=found)

    def shielded(self, before: Tensor, after: Tensor) -> Tensor:
        """Updated members, but for the uninformed cells, which stay as they were."""
        return after if self.uninformed is None else before.where(self.uninformed, after)

    def covariance(self) -> BatchFunction:
        """Multiplies rows by ``taper * cov(anomalies) + diag(nugget)``."""
        product, nugget = covariance_operator(self.anomalies, self.taper), self.nugget
        return product if nugget is None else lambda rows: product(rows).addcmul(rows, nugget)


def transformed(belief: E, transform: BatchFunction) -> E:
    """Apply a transform to the ``members`` and ``latent`` of an ensemble or an interval."""
    if belief.latent is None:
        return replace(belief, members=transform(belief.members))
    size = belief.members.shape[-1]
    joint = transform(torch.cat([belief.members, belief.latent], -1))
    return replace(belief, members=joint[..., :size], latent=joint[..., size:])


def kept_interval(
    members: Tensor, latent: Tensor | None, row: Row, model: BoundModel
) -> WindowInterval:
    """An interval with all that it takes to cross the row's gap again."""
    times = torch.tensor(_numbers(row.gap, model), dtype=torch.float64, device="cpu")
    drivers = torch.cat([members[0, :0], *(v.flatten() for v in _drivers(row.context).values())])
    return WindowInterval(members, latent, times.view(torch.int64).to(members.device), drivers)


def _numbers(gap: Gap, model: BoundModel) -> list[float]:
    return [*gap[:-1], *(gap.restarts or [0.0] * len(model.dynamics.accumulators))]


def _drivers(context: Context) -> dict[str, Tensor]:
    return {name: v for name, v in sorted(context.shared.items()) if v.is_floating_point()}


@dataclass(frozen=True)
class WindowRerun:
    """Runs the model again across the intervals up to a row, each with its own gap and context.

    A rerun has no noise of its own. What the noise did over each interval is added afterwards, so
    that an update can correct it like any other variable. The first interval may begin with a
    ``span`` of empty rows, as in ``Tuning``.
    """

    model: BoundModel
    crossings: tuple[tuple[Gap, Context], ...]
    span: Tensor | None = None

    @classmethod
    def of(cls, model: BoundModel, intervals: Sequence[WindowInterval], row: Row) -> "WindowRerun":
        """Over the latest intervals that have a gap, and drivers of the present shapes."""
        crossings, own = [(row.gap, row.context)], _drivers(row.context)
        sizes = [value.numel() for value in own.values()]
        for interval in reversed(intervals[:-1]):
            drivers, times = interval.drivers, interval.times.cpu()
            if drivers is None or len(drivers) != sum(sizes) or not times.any():
                break
            start, end, length, tick, n_steps, *rest = times.view(torch.float64).tolist()
            gap = Gap(start, end, length, tick, int(n_steps), tuple(rest))
            parts = drivers.split(sizes)
            values = {name: part.view_as(own[name]) for name, part in zip(own, parts, strict=True)}
            crossings.insert(0, (gap, row.context.with_values(values)))
        return cls(model, tuple(crossings))

    def noises(self, intervals: Sequence[WindowInterval], end: Ensemble) -> tuple[Tensor, ...]:
        """The model noise of each interval: its end, less a noiseless run from its start."""
        reached = [*(interval.members for interval in intervals[1:]), end.members]
        return tuple(
            shortest(members - self._cross(k, interval, end), self.model.domain.period)
            for k, (interval, members) in enumerate(zip(intervals, reached, strict=True))
        )

    def rerun(
        self, intervals: Sequence[WindowInterval], noises: Sequence[Tensor], end: Ensemble
    ) -> tuple[tuple[WindowInterval, ...], Ensemble]:
        """Run from the first interval's members, adding ``noises``. Failures are not finite."""
        domain, members, crossed = self.model.domain, intervals[0].members, []
        for k, interval in enumerate(intervals):
            crossed.append(replace(interval, members=members))
            members = self._cross(k, crossed[-1], end)
            members = domain.gather(domain.clip(members + noises[k])) if noises else members
        return tuple(crossed), replace(end, members=members)

    def _cross(self, k: int, interval: WindowInterval, end: Ensemble) -> Tensor:
        model, latent, (gap, context) = self.model, end.latent, self.crossings[k]
        if latent is not None:
            if interval.latent is not None:
                latent = interval.latent.where(model.unknowns.drift_std > 0, latent)
            context = model.with_latent(context, latent)
        with forgiven_failures():
            members = self._across_span(model.domain.clip(interval.members), gap, context)
            return model.dynamics.advance(members, context, gap, None)

    def _across_span(self, members: Tensor, following: Gap, context: Context) -> Tensor:
        """Cross the empty rows before a gap, with the series that had the same ones together."""
        if self.span is None:
            return members
        dynamics, spans = self.model.dynamics, self.span.nan_to_num(0)
        for length, n_steps in spans.view(-1, 2).unique(dim=0).tolist():
            end, n = following.start, int(min(n_steps, 1) if dynamics.chooses_steps else n_steps)
            gap = Gap(end - length, end, length, following.tick, n)
            if members.ndim == 2:
                return dynamics.advance(members, context, gap, None)
            series = (spans == spans.new_tensor([length, n_steps])).all(-1).nonzero()[:, 0]
            moved = dynamics.advance(members[series], context.of_series(series), gap, None)
            members = members.index_copy(0, series, moved)
        return members
