"""Draws of the future: runs of the model that meet no data."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from skda._random import normal
from skda.core._batch import all_finite, pick_rows
from skda.core._beliefs import Update
from skda.core._resampling import independent_draws
from skda.core.updates._weights import weighted_moments
from skda.methods._method import ENTRIES_PER_STEP, Alarm, Method, Traits
from skda.methods._requirements import require_finite_forecast
from skda.model.bound._rows import Row


@dataclass(frozen=True)
class Runs:
    """``states``, ``(..., n, size)``, their parameters, and weights: zero once a run blows up."""

    states: Tensor
    values: Tensor
    weights: Tensor


@dataclass(frozen=True)
class FreeRun(Method[Runs]):
    """Carries the ``first`` runs forward, each with its own noise and drift of the parameters."""

    first: Runs

    @cached_property
    def traits(self) -> Traits:
        return Traits(masks_idle_series=True, sensor_noise="own", takes_scenarios=True)

    def batch_size(self, n_values: int) -> int:
        n, size = self.first.states.shape[-2:]
        return max(ENTRIES_PER_STEP // (n * max(size, n_values)), 1)

    def start(self, generator: torch.Generator) -> Runs:
        return self.first

    def predict(self, belief: Runs, row: Row, generator: torch.Generator) -> Runs:
        dynamics, unknowns, values = self.model.dynamics, self.model.unknowns, belief.values
        if not row.gap.n_steps:
            return belief
        if unknowns.drifts:
            white = normal(values.shape, values, generator)
            values = unknowns.walk(values, white, dynamics.elapsed(row.gap))
        context = row.context.with_members(unknowns.named(values)) if unknowns.size else row.context
        states = dynamics.advance(belief.states, context, row.gap, generator)
        if all_finite(states):
            return Runs(states, values, belief.weights)
        lost = ~states.isfinite().all(-1)
        weights = belief.weights.masked_fill(lost, 0)
        weights = weights / weights.sum(-1, keepdim=True)
        require_finite_forecast(weights, row)
        # A lost run goes on from a sound one's state, which does no harm to the model's functions.
        own = torch.arange(lost.shape[-1], device=lost.device)
        index = weights.argmax(-1, keepdim=True).where(lost, own)
        return Runs(pick_rows(states, index), pick_rows(values, index), weights)

    def update(self, belief: Runs, row: Row, generator: torch.Generator) -> Update[Runs]:
        raise TypeError("A free run takes no observations.")

    def moments(self, belief: Runs) -> tuple[Tensor, Tensor]:
        return weighted_moments(belief.states, belief.weights)

    def draw(self, belief: Runs, n: int, generator: torch.Generator) -> Tensor:
        return pick_rows(belief.states, independent_draws(belief.weights, n, generator))

    def parameter_moments(self, belief: Runs) -> tuple[Tensor, Tensor]:
        return weighted_moments(belief.values, belief.weights)

    def forecast_samples(
        self, forecast: Runs, has_data: bool, generator: torch.Generator
    ) -> tuple[Tensor, Tensor, Tensor]:
        return forecast.states, forecast.values, forecast.weights

    def confined(self, belief: Runs) -> Runs:
        states = self.model.domain.gather(belief.states, belief.weights)
        return Runs(states, belief.values, belief.weights)

    def alarms(self, forecast: Runs, update: Update[Runs], row: Row) -> Iterator[Alarm]:
        yield Alarm(
            "lost draws",
            (forecast.weights == 0).any(-1),
            lambda _: (
                f"By time {row.observation.when} the dynamics have blown up for some draws, which "
                "are NaN from then on. Check the function, or take a smaller dt."
            ),
        )
