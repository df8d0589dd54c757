"""One step of the dynamics: a map's, or one of the three schemes for an SDE."""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import torch
from torch import Tensor

from skda._checks import check_positive
from skda._random import unless_it_draws
from skda._warnings import WarnOnce
from skda.linalg._matrices import covariance_factor
from skda.model._declarations import SDE, Map
from skda.model.bound._covariates import PlacedCovariates
from skda.model.calling._context import DT, TIME, Context, time_tensor
from skda.model.calling._execution import Compiled, Execution
from skda.model.calling._function import BoundFunction
from skda.model.stepping._noise import ModelNoise, coloured
from skda.space._domain import Domain, nearest
from skda.space._geometry import Geometry

Drift = Callable[[Tensor, Context], Tensor]
_ENTRIES_PER_BLOCK = 300_000
_MAX_STIFF_SIZE = 500
# How far into a step each scheme calls the function, after the call at its start.
_LATER_STAGES = {"map": (), "euler": (), "rk4": (0.5, 1.0), "stiff": (1.0,)}
# Taylor's series is exact to rounding with so many terms, for a matrix of at most this norm.
_TERMS, _NORM = 10, 0.125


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


class Integrator:
    """Single steps of a ``Map`` or an ``SDE``, on flat states ``(..., members, size)``.

    Attributes
    ----------
    scheme
        ``"map"``, or that of the SDE.
    function, noise
        The map's step or the SDE's drift, and the Gaussian noise that is added to it.
    dt, by_row
        The declared length of a step, if any; and whether a map takes one step for each row.
    is_given
        False for ``dynamics=None``, which can only stay at one time.
    """

    def __init__(
        self, dynamics: Map | SDE | None, geometry: Geometry, execution: Execution, domain: Domain
    ) -> None:
        self.domain, self.warn_once, self._execution = domain, WarnOnce(), execution
        self.is_given = dynamics is not None
        dynamics = Map(_unchanged) if dynamics is None else dynamics
        if isinstance(dynamics, Map):
            self.scheme = "map"
            self.function = BoundFunction(dynamics.step, "The dynamics' step", domain, execution)
        elif isinstance(dynamics, SDE):
            if dynamics.scheme not in ("rk4", "euler", "stiff"):
                raise ValueError(
                    f"scheme={dynamics.scheme!r} is unknown. Use 'rk4', 'euler' or 'stiff'."
                )
            self.scheme = dynamics.scheme
            self.function = BoundFunction(dynamics.drift, "The dynamics' drift", domain, execution)
        else:
            raise TypeError(f"dynamics must be a skda.Map, a skda.SDE or None, not {dynamics!r}.")
        self.by_row = self.scheme == "map" and isinstance(dynamics.dt, str) and dynamics.dt == "row"
        self.dt: Any = None if self.by_row else dynamics.dt
        check_positive("The dynamics' dt", self.dt, [None])

        self.noise = ModelNoise(dynamics.noise_std, dynamics.noise_cov, geometry, domain)
        self.is_noisy = bool(self.noise.constant or self.noise.function)
        self._functions = [f for f in (self.function, self.noise.function) if f]
        self.reads_time = any(f.reads_time for f in self._functions)
        self.reads_dt = any(f.reads_dt for f in self._functions)
        self._check_scheme(geometry.grid.size)

        # Neither vmap nor the compiler can enter a black box, an rng or a loop of varying length.
        is_opaque = not self.function.is_torch or self.function.draws or self.scheme == "stiff"
        self._compiled = Compiled(_integrate) if execution.compile and not is_opaque else None
        self._shares_calls = not (is_opaque or execution.compile)

    def _check_scheme(self, size: int) -> None:
        if self.function.draws and self.scheme not in ("map", "euler"):
            raise ValueError(
                f"The drift names rng, but scheme={self.scheme!r} calls it several times in a "
                "step. Use scheme='euler', or write the whole step as a skda.Map."
            )
        if self.scheme == "stiff" and size > _MAX_STIFF_SIZE:
            raise ValueError(
                f"scheme='stiff' holds a dense Jacobian for each member, and {size} variables are "
                f"past its limit of {_MAX_STIFF_SIZE}. Put a solver of your own in a skda.Map."
            )

    @property
    def runs_without_noise(self) -> bool:
        """Whether the function's draws can be typical values. A black box's ``rng`` has none."""
        function = self.function
        return not function.draws_from_torch and (function.is_torch or not function.draws)

    def for_trials(self) -> Self:
        """A copy for runs off the record: it compiles nothing, and uses up no warning."""
        twin, old = copy.copy(self), self.function
        twin.function = BoundFunction(old.source, old.role, self.domain, self._execution)
        twin.warn_once, twin._compiled = WarnOnce(), None
        return twin

    def move(self, x: Tensor, context: Context, step: Step) -> Tensor:
        """The states after a step, before its noise is added and they are clipped to bounds."""
        if step.duration == 0:
            return x
        if x.ndim > 2:
            return self.move(x.flatten(0, 1), context.flattened(x.shape[1]), step).reshape(x.shape)
        if not (rows := self._rows_per_block(x)):
            return self._move_block(x, context, step)
        moved = torch.empty_like(x)
        for start in range(0, len(x), rows):
            part = slice(start, start + rows)
            own = {name: value[part] for name, value in context.per_member.items()}
            context = context.seeded(context.seed + 1)  # equal blocks must not draw alike
            moved[part] = self._move_block(x[part], context.with_members(own), step)
        return moved

    def _rows_per_block(self, x: Tensor) -> int:
        """How many members stay in the CPU's cache for a step; or zero, to move all at once."""
        rows = max(_ENTRIES_PER_BLOCK // x.shape[-1], 1)
        is_large = x.numel() >= 2 * rows * x.shape[-1] and x.device.type == "cpu"
        return rows if is_large and self.function.is_torch and not torch.is_grad_enabled() else 0

    def _move_block(self, x: Tensor, context: Context, step: Step) -> Tensor:
        if self._shares_calls and self.scheme == "rk4":
            return self.function.run(partial(self._move_by, step=step), x, context)
        moved = self._move_compiled(x, step.timed(context)) if self._compiled else None
        return self._move_by(self.function.on_state, x, context, step) if moved is None else moved

    def _move_by(self, f: Drift, x: Tensor, context: Context, step: Step) -> Tensor:
        """``move``, with ``f`` for the function: see ``BoundFunction.run``."""
        if step.duration == 0:
            return x
        stages = self._stages(step.timed(context))
        return _integrate(self.scheme, f, x, step.duration, self.domain, *stages)

    def _move_compiled(self, x: Tensor, context: Context) -> Tensor | None:
        """The same through the compiler; or None if the function draws, and has to be seeded."""
        assert self._compiled is not None
        if not self.function.is_known:
            self.function(x, context)
        if self.function.draws_from_torch:
            return None
        # All that changes from step to step goes in as tensors, so that one graph serves.
        h, stages = x.new_full((), context.dt), []
        for stage in map(Context.with_covariates, self._stages(context)):
            times = {TIME: time_tensor(stage.time), DT: h}
            stages.append(Context({**stage.shared, **times}, stage.per_member))
        arguments = self.scheme, self.function.on_state, x, h, self.domain, *stages
        return unless_it_draws(partial(self._compiled, *arguments), x.device)

    def _stages(self, context: Context) -> list[Context]:
        """The contexts at the times at which a step calls the function."""
        if not self.is_given:
            raise ValueError(
                "The model has dynamics=None, so it cannot go from one time to another. Pass the "
                "data of one time, call analyze, or give it a skda.Map or a skda.SDE."
            )
        later = _LATER_STAGES[self.scheme]
        return [context, *(context.at(context.time + share * context.dt) for share in later)]

    def colour(self, white: Tensor, x: Tensor, context: Context, step: Step) -> Tensor:
        """Standard normals as the noise of a step that starts at ``x``, at unit weight."""
        if self.noise.function is not None or self.scheme == "stiff":
            context = step.timed(context)
        if self.scheme != "stiff":
            return self.noise.colour(white, x, context)
        root = self.noise.root(x, context)
        given = (root.mT @ root).expand(*x.shape, -1).flatten(0, -3)
        context = context.flattened(x.shape[1]) if x.ndim > 2 else context
        left = _damped_covariance(
            self.function.on_state, x.flatten(0, -2), context, self.domain, given
        )
        return coloured(white, covariance_factor(left)[0].mT.unflatten(0, x.shape[:-1]))


def _integrate(
    scheme: str, f: Drift, x: Tensor, h: Any, domain: Domain, *stages: Context
) -> Tensor:
    """One step of length h. A map's angles end within half a turn of where they began."""
    if scheme == "map":
        return nearest(f(x, stages[0]), x, domain.period)
    if scheme == "euler":
        return _along(x, f(x, stages[0]), h)
    if scheme == "rk4":
        return _runge_kutta(f, x, h, *stages)
    return _exponential(f, x, stages[0], stages[1], domain)


def _runge_kutta(
    f: Drift, x: Tensor, h: Any, start: Context, middle: Context, end: Context
) -> Tensor:
    """The classical scheme of order four: ``x + h (k1 + 2 k2 + 2 k3 + k4) / 6``."""
    k1 = f(x, start)
    k2 = f(_along(x, k1, h / 2), middle)
    k3 = f(_along(x, k2, h / 2), middle)
    k4 = f(_along(x, k3, h), end)
    return _along(x, (k2 + k3).mul_(2).add_(k1).add_(k4), h / 6)


def _along(x: Tensor, rate: Tensor, h: Any) -> Tensor:
    """``x + h rate``. The compiler gets h as a tensor, or it would start again for each length."""
    return x.addcmul(rate, h) if isinstance(h, Tensor) else x.add(rate, alpha=h)


def _exponential(f: Drift, x: Tensor, context: Context, end: Context, domain: Domain) -> Tensor:
    """The exact step of the drift, linearized in state and time (exponential Rosenbrock-Euler).

    ``x + h phi1(hJ) f + h phi2(hJ) (f_end - f)``, where J is the Jacobian of f at x,
    ``phi1(z) = (e^z - 1) / z`` and ``phi2(z) = (phi1(z) - 1) / z``.
    """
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


def _damped_covariance(
    f: Drift, x: Tensor, context: Context, domain: Domain, covariance: Tensor
) -> Tensor:
    """What the linearized drift leaves of noise Q that is added all along a step.

    That is the mean of ``exp(Js) Q exp(Js)'`` over s from 0 to h, ``(members, size, size)``.
    """
    found = flow(context.dt * _linearized(f, x, context, domain)[1], covariance)[1]
    assert found is not None
    return (found + found.mT) / 2


def _linearized(f: Drift, x: Tensor, context: Context, domain: Domain) -> tuple[Tensor, Tensor]:
    """The drift and its Jacobian, ``(members, size, size)``.

    It takes central differences, so that any function serves, and a step can be differentiated.
    """
    rate, (n, size), relative = f(x, context), x.shape, torch.finfo(x.dtype).eps ** (1 / 3)
    sizes = x.detach().abs()
    sizes = sizes + relative * sizes.amax(1, keepdim=True)
    offsets = (relative * sizes.where(sizes > 0, 1.0)).diag_embed()
    inside = domain.clip(x)[:, None]
    ends = domain.clip(torch.cat([inside + offsets, inside - offsets], 1))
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


def _unchanged(x: Any, p: Any) -> Any:
    return x
