"""A Gaussian's way across a gap, with the dynamics linearized anew at each step."""

from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from skda.base._requirements import require_finite_forecast
from skda.kalman._bounds import clipped
from skda.kalman._sigma_points import (
    Regression,
    SigmaRule,
    axes_of,
    beyond_rounding,
    ramp,
    where_defined,
)
from skda.linalg._batch import BatchFunction
from skda.linalg._differences import Bounds, jacobian_at
from skda.linalg._gaussian import Normal
from skda.linalg._matrices import column_lengths, compress, product, safe_sqrt, stack_rows
from skda.model.bound._model import BoundModel
from skda.model.records._rows import Row
from skda.model.sensing._linearization import require_derivative
from skda.model.stepping._schemes import Step
from skda.model.stepping._step_control import members_about
from skda.space._domain import shortest

# A step whose bends multiply a spread by more than this, time after time, is running away.
_RUNAWAY = 3.0


@dataclass(frozen=True)
class Forecaster:
    """Follows each step's tangent and, with a ``rule``, its departures from that at sigma points.

    The state is the Gaussian clipped to ``bounds``. With None, only its mean is kept within them.
    """

    model: BoundModel
    rule: SigmaRule | None
    bounds: Bounds

    def __call__(self, belief: Normal, row: Row) -> tuple[Tensor, Tensor]:
        """The forecast's mean, and a root whose first rows multiply the belief's own z."""
        dynamics, size = self.model.dynamics, self.model.grid.size
        mean, sources = belief.mean, belief.root

        def members() -> Tensor:
            centre, root = clipped(mean, sources, self.bounds)
            return members_about(centre, column_lengths(root))

        automatic = None
        for step in dynamics.steps(row.gap, row.context, members):
            if step.duration and automatic is None:  # for each gap: an input may switch a term on
                inside = self.model.domain.clip(belief.mean)
                automatic = dynamics.has_gradient(inside, belief.std, step.timed(row.context))
            centre, root = (step.of(step.restarted(part)) for part in (mean, sources))
            centre, root = self._step(centre, root, row, step, bool(automatic))
            if root.shape[-2] > 2 * size:
                root = stack_rows(root[..., :size, :], compress(root[..., size:, :]))
            if step.series is not None:  # which may meet their first noise apart
                sources, root = _with_rows(sources, 2 * size), _with_rows(root, 2 * size)
            mean, sources = step.into(mean, centre), step.into(sources, root)
        return mean, sources

    def _step(
        self, latent: Tensor, latent_root: Tensor, row: Row, step: Step, automatic: bool
    ) -> tuple[Tensor, Tensor]:
        """The mean and a root after one step and its noise."""
        dynamics, domain = self.model.dynamics, self.model.domain
        start, before = mean, root = clipped(latent, latent_root, self.bounds)
        context, noise = step.context_of(row.context), root[..., :0, :]
        if dynamics.is_noisy and step.noise_weight:
            white = mean.new_full(mean.shape[-1:], step.noise_weight**0.5).diag()
            noise = dynamics.colour(white, mean.unsqueeze(-2), context, step)
            noise = noise.expand(*mean.shape, -1)
        if step.duration:
            move = partial(dynamics.move, context=context, step=step)
            std = column_lengths(root.detach())
            mean, jacobian = jacobian_at(move, start, std, domain.bounds, automatic)
            require_finite_forecast(mean, row)
            require_derivative(jacobian, "The dynamics have", row.observation.when)
            root = product(root, jacobian.mT)
            if self.rule is not None:
                require_finite_forecast(root.square(), row)
                if bends := self._bends(move, Normal(start, before), jacobian, noise):
                    mean = mean + bends.offset.squeeze(-2)
                    root, noise = root + bends.slope, stack_rows(noise, bends.rest)
        if self.bounds is not None:
            # What lies beyond a bound stands for the mass on it, until a step disturbs that.
            # Clipping anew at every step would drive even a constant away from its bound.
            kept = _undisturbed(column_lengths(before), mean - start, column_lengths(noise))
            excess, rows = latent - start, _with_rows(latent_root, root.shape[-2]) - before
            mean, root = mean + kept * excess, root + kept.unsqueeze(-2) * rows
            mixing = kept * (1 - kept) * (excess.square() + rows.square().sum(-2))
            noise = stack_rows(noise, safe_sqrt(mixing.clamp(min=0)).diag_embed())
        elif step.duration:
            mean = domain.confine(mean)
        return mean, stack_rows(root, noise)

    def _bends(
        self, move: BatchFunction, state: Normal, jacobian: Tensor, noise: Tensor
    ) -> Regression | None:
        """What a step adds to its tangent over the state; None if nothing.

        Over a vague state the step may be undefined, or run away. The tangent then stands alone.
        """
        bends, growth, moved = self._departures(move, state, jacobian, noise)
        if bends is None or not (growth > _RUNAWAY).any():
            return bends
        # A variable that was known well may widen a lot, but only once.
        root = stack_rows(product(state.root, jacobian.mT) + bends.slope, bends.rest, noise)
        after = Normal(self.model.domain.clip((moved + bends.offset).squeeze(-2)), root)
        is_wide = growth > _RUNAWAY
        after = Normal(after.mean.where(is_wide[..., 0], state.mean), root * is_wide)
        again = self._departures(move, after, jacobian, noise)[1]
        return bends.scaled(1 - ramp(growth.minimum(again) / _RUNAWAY))

    def _departures(
        self, move: BatchFunction, state: Normal, jacobian: Tensor, noise: Tensor
    ) -> tuple[Regression | None, Tensor, Tensor]:
        """The departures' regression, their largest ratio to a spread, and the moved mean."""
        assert self.rule is not None
        axes = axes_of(state.root)
        offsets = self.rule.points @ (axes @ state.root)
        points = state.mean.unsqueeze(-2) + offsets
        values, is_defined = where_defined(partial(self._mirrored, move), points)
        moved, is_defined = values[..., :1, :], is_defined.all(-2, keepdim=True)
        departures = shortest(values - moved - offsets @ jacobian.mT, self.model.domain.period)
        departures = beyond_rounding(
            departures.where(is_defined, 0.0), values.abs() + points.abs() @ jacobian.abs().mT
        )
        if not departures.any():
            return None, torch.zeros_like(moved[..., :1]).where(is_defined, torch.inf), moved
        bends = self.rule.regress(departures, axes)
        spread = column_lengths(stack_rows(state.root, product(state.root, jacobian.mT), noise))
        size, spread = bends.size, spread.unsqueeze(-2)
        growth = size / spread.maximum(size.detach() / (20 * _RUNAWAY)).where(size > 0, 1.0)
        return bends, growth.amax(-1, keepdim=True).where(is_defined, torch.inf), moved

    def _mirrored(self, move: BatchFunction, x: Tensor) -> Tensor:
        """The step, mirrored through its value on a bound, so that a linear one stays linear."""
        inside = self.model.domain.clip(x)
        if inside is x or torch.equal(inside, x):
            return move(x)
        near, far = move(torch.cat([inside, 2 * inside - x], -2)).chunk(2, -2)
        return 2 * near - far


def _undisturbed(std: Tensor, motion: Tensor, noise: Tensor) -> Tensor:
    """The share of a skewness that outlasts a step: ``(old spread / new spread)^3``."""
    added = noise.square() + motion.abs() * std
    whole = std.square() + added
    return safe_sqrt(std.square() / whole.where(whole > 0, 1.0)) ** 3


def _with_rows(root: Tensor, n: int) -> Tensor:
    return pad(root, (0, 0, 0, n - root.shape[-2]))
