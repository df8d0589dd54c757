"""The last few gaps of a run, kept so that the model can cross them again."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from skda.core._angles import shortest
from skda.core._beliefs import Ensemble, Tuning
from skda.io._schema import Schema
from skda.labels.time._clock import Gap
from skda.model.bound._model import BoundModel
from skda.model.bound._rows import Row
from skda.model.calling._context import Context
from skda.model.calling._failures import forgiven_failures


@dataclass(frozen=True)
class Leg:
    """One gap. All is held as tensors of fixed shapes, so that series can be put side by side.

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
    def idle(cls, belief: Ensemble, model: BoundModel) -> "Leg":
        members, width = belief.members, len(_numbers(Gap(0, 0, 0), model))
        times = members.new_zeros(*members.shape[:-2], width, dtype=torch.int64)
        return cls(members, belief.latent if model.unknowns.drifts else None, times)


@dataclass(frozen=True)
class Windowed(Ensemble):
    """With the gaps that led to it, earliest first."""

    legs: tuple[Leg, ...] = ()


INTERVAL = Schema(Leg, "members latent times drivers")
ENSEMBLE = Schema(
    Ensemble, "members latent", tuning=Schema(Tuning, "boost areas evidence gains odds countdown")
)
ENSEMBLE = ENSEMBLE.or_else(
    intervals=ENSEMBLE.extended(Windowed, "intervals=legs", intervals=INTERVAL)
)


def with_legs(belief: Ensemble, legs: Sequence[Leg]) -> Ensemble:
    parts = belief.members, belief.tuning, belief.latent
    return Windowed(*parts, tuple(legs)) if legs else Ensemble(*parts)


def legs_of(belief: Ensemble) -> tuple[Leg, ...]:
    return belief.legs if isinstance(belief, Windowed) else ()


def new_leg(
    before: Ensemble, forecast: Ensemble, row: Row, model: BoundModel, is_kept: bool
) -> Leg:
    """One that serves a single update can do with its row."""
    leg = replace(Leg.idle(forecast, model), members=before.members)
    return kept_leg(leg.members, leg.latent, row, model) if is_kept else leg


def kept_leg(members: Tensor, latent: Tensor | None, row: Row, model: BoundModel) -> Leg:
    """With all that it takes to cross the row's gap again."""
    times = torch.tensor(_numbers(row.gap, model), dtype=torch.float64, device="cpu").view(
        torch.int64
    )
    drivers = [value.flatten() for value in _drivers(row.context).values()]
    return Leg(members, latent, times.to(members.device), torch.cat([members[0, :0], *drivers]))


def _numbers(gap: Gap, model: BoundModel) -> list[float]:
    return [*gap[:-1], *(gap.restarts or [0.0] * len(model.dynamics.accumulators))]


def _drivers(context: Context) -> dict[str, Tensor]:
    return {name: v for name, v in sorted(context.shared.items()) if v.is_floating_point()}


@dataclass(frozen=True)
class Route:
    """Some legs up to a row, with how to run the model across each.

    A rerun has no noise of its own. What the noise did over each leg is added afterwards, so that
    an update can correct it like any other variable.
    """

    model: BoundModel
    crossings: tuple[tuple[Gap, Context], ...]

    @classmethod
    def of(cls, model: BoundModel, legs: Sequence[Leg], row: Row) -> "Route":
        """Over the latest legs that are real, and were driven by values of the present shapes."""
        crossings, own = [(row.gap, row.context)], _drivers(row.context)
        sizes = [value.numel() for value in own.values()]
        for leg in reversed(legs[:-1]):
            if leg.drivers is None or len(leg.drivers) != sum(sizes) or not leg.times.any():
                break
            start, end, length, tick, n_steps, *rest = leg.times.cpu().view(torch.float64).tolist()
            gap = Gap(start, end, length, tick, int(n_steps), tuple(rest))
            parts = leg.drivers.split(sizes)
            values = {name: part.view_as(own[name]) for name, part in zip(own, parts, strict=True)}
            crossings.insert(0, (gap, row.context.with_values(values)))
        return cls(model, tuple(crossings))

    def noises(self, legs: Sequence[Leg], end: Ensemble) -> tuple[Tensor, ...]:
        """What each leg's end has beyond a run from its start."""
        reached = [*(leg.members for leg in legs[1:]), end.members]
        return tuple(
            shortest(members - self._cross(k, leg, end), self.model.domain.period)
            for k, (leg, members) in enumerate(zip(legs, reached, strict=True))
        )

    def rerun(
        self, legs: Sequence[Leg], noises: Sequence[Tensor], end: Ensemble
    ) -> tuple[tuple[Leg, ...], Ensemble]:
        """From the first leg's members. Those that fail are not finite."""
        domain, members, found = self.model.domain, legs[0].members, []
        for k, leg in enumerate(legs):
            found.append(replace(leg, members=members))
            members = self._cross(k, found[-1], end)
            members = domain.gather(domain.clip(members + noises[k])) if noises else members
        return tuple(found), replace(end, members=members)

    def _cross(self, k: int, leg: Leg, end: Ensemble) -> Tensor:
        model, latent, (gap, context) = self.model, end.latent, self.crossings[k]
        if latent is not None:
            if leg.latent is not None:
                latent = leg.latent.where(model.unknowns.drift_std > 0, latent)
            context = model.with_latent(context, latent)
        with forgiven_failures():
            return model.dynamics.advance(model.domain.clip(leg.members), context, gap, None)
