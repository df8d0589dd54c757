"""Noticing that ``dt`` is too long for the drift."""

import math

import torch
from torch import Tensor

from skda._warnings import WarnOnce
from skda.labels.time._clock import Gap
from skda.model.calling._context import Context
from skda.model.stepping._dynamics import BoundDynamics
from skda.model.stepping._step import Step

# The step times the drift's fastest rate at which a step is off by a fifth or more. Both schemes
# become unstable a third above it.
STEP_LIMITS = {"rk4": 2.0, "euler": 1.5}
_ITERATIONS = 12
_GAPS_BETWEEN_CHECKS = 64
# Up to this size, one call for the whole Jacobian is quicker than the iteration's calls.
_SMALL = 64


class StepCheck:
    """Looks at gaps 1, 2, 4 and so on, then at every 64th, and wherever the step grows."""

    def __init__(self, dynamics: BoundDynamics) -> None:
        self._dynamics, self._warn_once = dynamics, WarnOnce()
        self._n_gaps, self._longest = 0, 0.0

    def is_due(self, gap: Gap) -> bool:
        if not gap.n_steps:
            return False
        n = self._n_gaps = self._n_gaps + 1
        grew = self._dynamics.scheme != "map" and gap.length / gap.n_steps > 1.25 * self._longest
        return grew or n.bit_count() == 1 or n % _GAPS_BETWEEN_CHECKS == 0

    @torch.no_grad()
    def look(self, mean: Tensor, std: Tensor, context: Context, gap: Gap, when: str) -> None:
        dynamics, step = self._dynamics, gap.length / gap.n_steps
        self._longest = max(self._longest, step)
        if dynamics.scheme == "map" or dynamics.chooses_steps:
            return
        if dynamics.scheme == "stiff":
            first = Step(gap.start, step, held_at=gap.start + step / 2)
            return self._compare_halves(
                mean, std, first.timed(context), Step(gap.start, step), when
            )
        limit = STEP_LIMITS[dynamics.scheme] / step
        if (rate := self._fastest_rate(mean, std, context.at(gap.start, step), limit)) > limit:
            self._warn_once(
                "step",
                f"dt={dynamics.dt:g} is too long for the dynamics on the way to time {when}: their "
                f"fastest time scale is {1 / rate:.2g}, so the steps are inaccurate or unstable. "
                f"Use dt={10 ** math.floor(math.log10(1 / rate)):g} or less, or scheme='stiff'.",
            )

    def _compare_halves(
        self, x: Tensor, std: Tensor, context: Context, step: Step, when: str
    ) -> None:
        """The stiff scheme is stable at any step, but follows only what is linear along it."""
        move, x, half = self._dynamics.move, x.unsqueeze(-2), step.duration / 2
        whole, halves = move(x, context, step), move(x, context, Step(step.time, half, 0))
        halves = move(halves, context, Step(step.time + half, half, 0))
        allowed = ((halves - x).abs() + std.unsqueeze(-2)) / 5 + halves.abs() / 100
        allowed += torch.finfo(x.dtype).eps ** 0.5 * halves.abs().amax()
        if ((whole - halves).abs() > allowed).any():
            self._warn_once(
                "step",
                f"dt={self._dynamics.dt:g} is too long for the dynamics on the way to time {when}: "
                "two steps of half the length end elsewhere. Use a smaller dt.",
            )

    def _fastest_rate(self, x: Tensor, std: Tensor, context: Context, limit: float) -> float:
        """The drift's largest eigenvalue in size, in any series; or a bound within the limit."""
        x, std = x.unsqueeze(-2), std.unsqueeze(-2)
        scale = torch.maximum(std, x.abs() / 100)
        scale = scale.where(scale > 0, 1e-3)
        # A jump in the drift would pass for a fast rate, but for another at each size of nudge.
        nudges = x.new_tensor([[0.0], [0.1], [0.01]]) * scale
        if x.ndim == 2 and x.shape[1] <= _SMALL and self._dynamics.function.is_torch:
            rates = self._by_eigenvalues(x, nudges, context, limit)
        else:
            rates = self._by_iteration(x, nudges, context)
        low, high = rates.aminmax(dim=-1)
        return float(low.where(high < 2 * low, 0).max())

    def _by_eigenvalues(self, x: Tensor, nudges: Tensor, context: Context, limit: float) -> Tensor:
        states = torch.cat([x, *(x + nudges[1:].diag_embed())])
        drift = self._dynamics.function.on_state(states, context)
        slopes = (drift[1:] - drift[0]).unflatten(0, (2, -1)) / nudges[1:, None]
        slopes = slopes.nan_to_num(0, 0, 0).cpu()
        bounds = slopes.matrix_power(4).abs().sum(-1).amax(-1) ** (1 / 4)
        return bounds if bounds.max() <= limit else torch.linalg.eigvals(slopes).abs().amax(-1)

    def _by_iteration(self, x: Tensor, nudges: Tensor, context: Context) -> Tensor:
        chirp = torch.arange(1, x.shape[-1] + 1, device=x.device).to(x).square().sin()
        direction, growth = chirp.expand(3, -1), []
        for _ in range(_ITERATIONS):
            drift = self._dynamics.function.on_state(x + nudges * direction, context)
            direction = ((drift - drift[..., :1, :]) / nudges).nan_to_num(0, 0, 0)
            growth.append(direction.abs().amax(-1, keepdim=True))
            direction = (direction / growth[-1]).nan_to_num(0)
        return torch.cat(growth[_ITERATIONS // 2 :], -1).log().mean(-1).exp()[..., 1:]
