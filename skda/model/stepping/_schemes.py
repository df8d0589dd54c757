"""One step of the dynamics, and the schemes that integrate an ODE across it."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from skda.model.bound._covariates import PlacedCovariates
from skda.model.calling._context import Context
from skda.space._domain import Domain

Drift = Callable[..., Tensor]
MAX_STIFF_SIZE = 500
# How far into a step each scheme calls the function.
STAGES = {"map": (0.0,), "euler": (0.0,), "rk4": (0.0, 0.5, 1.0), "stiff": (0.0, 1.0)}
# Taylor's series is exact to rounding with so many terms, for a matrix of at most this norm.
_TERMS, _NORM = 10, 0.125


# One step of the dynamics, as the filters take it.


@dataclass(frozen=True)
class Step:
    """Move from ``time`` for ``duration``, then add noise with ``noise_weight`` of its variance.

    Attributes
    ----------
    held_at
        The time at which held covariates are read, if it is one for the whole step.
    series
        Those of a batch that take the step, unless all do.
    kept
        A factor on the state before the step, which is zero for the accumulators that restart.
    """

    time: float
    duration: float
    noise_weight: float = 0.0
    held_at: float | None = None
    series: Tensor | None = None
    kept: Tensor | None = None

    def timed(self, context: Context) -> Context:
        """What the functions see during the step."""
        context = context.at(self.time, self.duration or None)
        if self.held_at is None or not isinstance(context.covariates, PlacedCovariates):
            return context
        return context._replace(covariates=context.covariates.holding(self.held_at))

    def restarted(self, x: Tensor) -> Tensor:
        return x if self.kept is None else x * self.kept

    def of(self, values: Tensor) -> Tensor:
        """The part of a batch that takes the step."""
        return values if self.series is None else values[self.series]

    def context_of(self, context: Context) -> Context:
        return context if self.series is None else context.of_series(self.series)

    def into(self, values: Tensor, part: Tensor) -> Tensor:
        """The batch, with a new value for that part."""
        return part if self.series is None else values.index_copy(0, self.series, part)


# One step of an ordinary differential equation, for a batch of flat states.


def euler(f: Drift, x: Tensor, h: Any, start: Context) -> Tensor:
    return _along(x, f(x, start), h)


def runge_kutta(
    f: Drift, x: Tensor, h: Any, start: Context, middle: Context, end: Context
) -> Tensor:
    k1 = f(x, start)
    k2 = f(_along(x, k1, h / 2), middle)
    k3 = f(_along(x, k2, h / 2), middle)
    k4 = f(_along(x, k3, h), end)
    return _along(x, (k2 + k3).mul_(2).add_(k1).add_(k4), h / 6)


def _along(x: Tensor, rate: Tensor, h: Any) -> Tensor:
    """The compiler gets ``h`` as a tensor, or it would start again for each length."""
    return x.addcmul(rate, h) if isinstance(h, Tensor) else x.add(rate, alpha=h)


def exponential(f: Drift, x: Tensor, context: Context, end: Context, domain: Domain) -> Tensor:
    """The exact step of the drift, linearized in state and time (exponential Rosenbrock-Euler)."""
    h, size = context.dt, x.shape[1]
    rate, jacobian = _linearized(f, x, context, domain)
    change = f(x, end) - rate
    # Two more variables, the share of the step that is done and a constant, make it homogeneous.
    forcing = h * torch.stack([change, rate], -1)
    scale = forcing.detach().abs().amax((1, 2), keepdim=True).clamp(min=torch.finfo(x.dtype).tiny)
    clock = x.new_zeros(len(x), 2, size + 2)
    clock[:, 0, -1] = 1
    matrix = torch.cat([torch.cat([h * jacobian, forcing / scale], -1), clock], -2)
    return x + scale[:, 0] * flow(matrix)[0][:, :size, -1]


def damped_covariance(
    f: Drift, x: Tensor, context: Context, domain: Domain, covariance: Tensor
) -> Tensor:
    """What the linearized drift leaves of noise that is added all along a step."""
    found = flow(context.dt * _linearized(f, x, context, domain)[1], covariance)[1]
    assert found is not None
    return (found + found.mT) / 2


def _linearized(f: Drift, x: Tensor, context: Context, domain: Domain) -> tuple[Tensor, Tensor]:
    """By central differences, so that any function serves, and a step can be differentiated."""
    rate, (n, size), relative = f(x, context), x.shape, torch.finfo(x.dtype).eps ** (1 / 3)
    sizes = x.detach().abs()
    sizes = sizes + relative * sizes.amax(1, keepdim=True)
    nudges = (relative * sizes.where(sizes > 0, 1.0)).diag_embed()
    inside = domain.clip(x)[:, None]
    ends = domain.clip(torch.cat([inside + nudges, inside - nudges], 1))
    rates = f(ends.flatten(0, 1), context.repeated(2 * size)).unflatten(0, (n, -1))
    widths = torch.sub(*ends.chunk(2, 1)).diagonal(0, 1, 2)
    return rate, torch.sub(*rates.chunk(2, 1)).mT / widths.where(widths > 0, 1.0)[:, None]


def flow(matrix: Tensor, covariance: Tensor | None = None) -> tuple[Tensor, Tensor | None]:
    """``exp(A) - I``, and the integral of ``exp(A s) Q exp(A s)'`` from 0 to 1, by doubling.

    ``matrix_exp`` would round slow rates away beside fast ones, and Van Loan's form overflows.
    """
    norm = float(matrix.detach().abs().sum(-1).nan_to_num(0, 0).max())
    n_doublings = math.ceil(math.log2(max(norm / _NORM, 1)))
    small = growth = term = matrix * 0.5**n_doublings
    for k in range(2, _TERMS + 1):
        term = term @ small / k
        growth = growth + term
    if covariance is not None:
        covariance = term = covariance * 0.5**n_doublings
        for k in range(2, _TERMS + 3):
            term = (small @ term + term @ small.mT) / k
            covariance = covariance + term
    for _ in range(n_doublings):
        if covariance is not None:
            carried = covariance + growth @ covariance
            covariance = covariance + carried + carried @ growth.mT
        growth = 2 * growth + growth @ growth
    return growth, covariance
