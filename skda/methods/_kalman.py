"""The Kalman filter, extended where the model is nonlinear."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial

import torch
from torch import Tensor

from skda._random import make_generator
from skda.core._angles import nearest
from skda.core._batch import any_series
from skda.core._beliefs import Normal, Update
from skda.core._differences import jacobian_at
from skda.core._matrices import column_lengths, compress, product, sigma_points, stack_rows
from skda.core.updates._curvature import mean_bend
from skda.core.updates._kalman import kalman_update, loses_precision
from skda.core.updates._parameter_fit import base_points
from skda.methods._leaps import Leaps
from skda.methods._method import (
    ENTRIES_PER_STEP,
    N_DRAWS,
    Alarm,
    Method,
    Passage,
    Traits,
    evenly_weighted,
)
from skda.methods._requirements import require_finite_forecast
from skda.methods.smoothing._kalman import KalmanLink
from skda.model.bound._rows import Row, Rows
from skda.model.calling._context import Context
from skda.model.linear._reading import exact_transition
from skda.model.sensing._linearization import require_derivative
from skda.model.stepping._step import Step
from skda.model.stepping._step_control import members_about


@dataclass(frozen=True)
class Retraceable(Normal):
    """A forecast, with the rows of the rotation that made its z from the z before."""

    rotation: Tensor


@dataclass(frozen=True)
class KalmanMethod(Method[Normal]):
    inflation: float
    curvature: bool

    @cached_property
    def traits(self) -> Traits:
        return Traits(
            "Check the noise levels, raise inflation, or use an ensemble filter.",
            compares_runs=True,
            is_gaussian=True,
            is_differentiable=True,
            masks_idle_series=self.inflation == 1,
            takes_exact_values=True,
        )

    def batch_size(self, n_values: int) -> int:
        return max(ENTRIES_PER_STEP // (self.model.grid.size + n_values) ** 2, 1)

    def start(self, generator: torch.Generator) -> Normal:
        return self.confined(self.model.initial.as_normal())

    def predict(self, belief: Normal, row: Row, generator: torch.Generator) -> Normal:
        size = self.model.grid.size
        # The old root, carried forward, and below it the root of the noise that was added since.
        if (exact := exact_transition(self.model, row)) is None:
            mean, sources = self._stepped(belief, row)
        else:
            mean = (product(belief.mean.unsqueeze(-2), exact.matrix) + exact.shift).squeeze(-2)
            noise = exact.root.expand_as(belief.root)
            sources = stack_rows(product(belief.root, exact.matrix), noise)
        require_finite_forecast(sources.square(), row)
        if row.observation.size and self.inflation > 1:  # as noise, which a smoother can undo
            added = (self.inflation**2 - 1) ** 0.5 * compress(sources)
            sources = stack_rows(sources, added)
        elif row.observation.size and self.inflation < 1:
            sources = self.inflation * sources
        if not self.is_smoothing:
            return Normal(mean, compress(sources))
        rotation, root = torch.linalg.qr(sources, mode="complete")
        return Retraceable(mean, root[..., :size, :], rotation[..., :size, :])

    def _stepped(self, belief: Normal, row: Row) -> tuple[Tensor, Tensor]:
        dynamics, size = self.model.dynamics, self.model.grid.size
        mean, sources = belief.mean, belief.root
        if dynamics.is_noisy and dynamics.chooses_steps:  # series may meet their first noise apart
            sources = stack_rows(sources, torch.zeros_like(sources))

        def members() -> Tensor:
            return members_about(mean, column_lengths(sources))

        automatic = None
        for step in dynamics.steps(row.gap, row.context, members):
            centre, root = (step.of(step.restarted(part)) for part in (mean, sources))
            start, context = centre.unsqueeze(-2), step.context_of(row.context)
            if step.duration:
                if automatic is None:  # for each gap: an input may switch a term on
                    whole = step.timed(row.context)
                    automatic = dynamics.has_gradient(belief.mean, belief.std, whole)
                centre, jacobian = self._moved(centre, root, context, row, step, automatic)
                root = product(root, jacobian.mT)
            if dynamics.is_noisy and step.noise_weight:
                white = mean.new_full((size,), step.noise_weight**0.5).diag()
                noise = dynamics.colour(white, start, context, step).expand(*centre.shape, size)
                if root.shape[-2] > size:
                    noise = compress(stack_rows(root[..., size:, :], noise))
                root = stack_rows(root[..., :size, :], noise)
            mean, sources = step.into(mean, centre), step.into(sources, root)
        return mean, sources

    def _moved(
        self, mean: Tensor, root: Tensor, context: Context, row: Row, step: Step, automatic: bool
    ) -> tuple[Tensor, Tensor]:
        dynamics, domain = self.model.dynamics, self.model.domain
        std = column_lengths(root.detach())
        move = partial(dynamics.move, context=context, step=step)
        moved, jacobian = jacobian_at(move, mean, std, domain.bounds, automatic)
        require_finite_forecast(moved, row)
        require_derivative(jacobian, "The dynamics have", row.observation.when)
        if self.curvature:
            beside = partial(nearest, reference=moved.unsqueeze(-2), period=domain.period)
            bend = mean_bend(lambda x: beside(move(x)), mean, root, jacobian, domain.bounds)
            moved = moved + bend
            require_finite_forecast(moved, row)
        return domain.confine(moved), jacobian

    def update(self, belief: Normal, row: Row, generator: torch.Generator) -> Update[Normal]:
        observation, bounds = row.observation, self.model.domain.bounds
        residual, jacobian = observation.tangent(belief.mean, belief.std)
        if self.curvature and not observation.is_linear:
            bend = mean_bend(observation.residuals, belief.mean, belief.root, -jacobian, bounds)
            residual = residual + bend
        update = kalman_update(belief, residual, jacobian, observation, observation.exact_units)
        if any_series(update.diagnostics.get("contradicts", False)):
            raise ValueError(
                f"A value with no noise at time {observation.when} contradicts what the model "
                "and other exact values have settled. Give the sensor or the dynamics some noise."
            )
        return update

    def backward_kernel(self, passage: Passage, generator: torch.Generator) -> KalmanLink:
        return KalmanLink(passage.after, passage.update.transform, passage.forecast.rotation)

    def confined(self, belief: Normal) -> Normal:
        return Normal(self.model.domain.confine(belief.mean), belief.root)

    def moments(self, belief: Normal) -> tuple[Tensor, Tensor]:
        return belief.mean, belief.std

    def draw(self, belief: Normal, n: int, generator: torch.Generator) -> Tensor:
        return belief.draw(n, generator)

    def screening_draws(
        self, forecast: Normal, generator: torch.Generator
    ) -> tuple[Tensor, Tensor]:
        """Fixed points with the forecast's own moments, so that no outlier depends on a seed."""
        size, like = self.model.grid.size, self.model.like
        n = max(N_DRAWS, 4 * size)
        white = base_points((n, size), like, make_generator(0, "probe", like.device))
        return forecast.place(white * (1 - 1 / n) ** 0.5), like

    def forecast_samples(
        self, belief: Normal, has_data: bool, generator: torch.Generator
    ) -> tuple[Tensor, Tensor, Tensor]:
        return evenly_weighted(belief.place(sigma_points(self.model.grid.size, belief.mean)))

    def alarms(self, forecast: Normal, update: Update[Normal], row: Row) -> Iterator[Alarm]:
        is_noisy = row.observation.size and row.observation.exact_units is None
        if is_noisy and self.model.grid.size > 1:
            yield Alarm(
                "precision",
                loses_precision(forecast.std, update.belief.std),
                lambda _: (
                    f"At time {row.observation.when} the forecast is so much wider than the data "
                    "that rounding may spoil the estimate. Narrow the initial distribution, or use "
                    "dtype='float64'."
                ),
            )


@dataclass(frozen=True)
class ScanningKalmanMethod(KalmanMethod):
    """The plain Kalman filter, which takes the rows of a linear model all at once."""

    def scan(self, rows: Rows) -> Leaps | None:
        return Leaps(self.model, rows) if Leaps.pay(rows) else None
