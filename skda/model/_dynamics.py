"""How the state moves from one time to the next."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from skda._random import centred_normal, normal
from skda.model._clock import same_time
from skda.model._component import Component
from skda.model._execution import Execution
from skda.model._functions import BoundFunction, Context
from skda.model._geometry import Geometry
from skda.model._noise import (
    IndependentNoise,
    Noise,
    bind_noise,
    covariance_matrix,
    require_one_form,
    require_positive,
)

MAX_STEPS_PER_GAP = 10_000_000
_ENTRIES_PER_BLOCK = 300_000


class Map(Component):
    """Discrete-time dynamics: ``x' = step(x, p) + noise``.

    Parameters
    ----------
    step : callable
        ``step(x, p)`` for one state. If it also names ``t``, it gets the time it starts from.
    noise_std : float, array, DataArray or callable, optional
        The standard deviation added by each step, or a function ``(x, p)`` that gives it.
    noise_cov : matrix or SpatialCovariance, optional
        The covariance added by each step.
    dt : float, optional
        The model time that a step takes. By default there is one step for each row of data.

    Examples
    --------
    >>> import skda
    >>> random_walk = skda.Map(lambda x, p: x, noise_std=0.3)
    """

    def __init__(
        self,
        step: Callable[..., Any],
        noise_std: Any = None,
        noise_cov: Any = None,
        dt: float | None = None,
    ) -> None:
        self.step = step
        self.noise_std = noise_std
        self.noise_cov = noise_cov
        self.dt = dt


class SDE(Component):
    """Continuous-time dynamics: ``dx = drift(x, p) dt + noise dW``, in Itô's sense.

    Parameters
    ----------
    drift : callable
        ``drift(x, p)`` for one state. If it also names ``t``, it gets the time.
    noise_std : float, array, DataArray or callable, optional
        The standard deviation added in one unit of time, or a function ``(x, p)`` that gives it.
    noise_cov : matrix or SpatialCovariance, optional
        The covariance added in one unit of time. With no noise, the dynamics are an ODE.
    dt : float, default=0.01
        The longest step. A gap between observations is cut into equal steps.
    scheme : {"rk4", "euler"}, default="rk4"
        ``"rk4"`` adds half of a constant noise's variance before each Runge-Kutta step and half
        after it, which is second-order accurate. ``"euler"`` is Euler-Maruyama.

    Examples
    --------
    >>> import skda
    >>> ornstein_uhlenbeck = skda.SDE(lambda x, p: -x, noise_std=0.5, dt=0.1)
    """

    def __init__(
        self,
        drift: Callable[..., Any],
        noise_std: Any = None,
        noise_cov: Any = None,
        dt: float = 0.01,
        scheme: str = "rk4",
    ) -> None:
        self.drift = drift
        self.noise_std = noise_std
        self.noise_cov = noise_cov
        self.dt = dt
        self.scheme = scheme


@dataclass(frozen=True)
class Span:
    """A gap in model time, cut into equal steps."""

    start: float
    end: float
    n_steps: int


@dataclass(frozen=True)
class Stage:
    """Move from ``time`` for ``duration``, then add noise with ``noise_weight`` of its variance."""

    time: float
    duration: float
    noise_weight: float


class BoundDynamics:
    """``Map`` or ``SDE`` on batches of flat states."""

    def __init__(
        self,
        dynamics: Map | SDE,
        geometry: Geometry,
        like: Tensor,
        execution: Execution,
        bounds: tuple[Tensor, Tensor] | None,
    ) -> None:
        grid, self._bounds = geometry.grid, bounds
        if isinstance(dynamics, Map):
            self.scheme = "map"
            self.function = BoundFunction(dynamics.step, "The dynamics' step", grid, execution)
        elif isinstance(dynamics, SDE):
            if dynamics.scheme not in ("rk4", "euler"):
                raise ValueError(f"scheme={dynamics.scheme!r} is unknown. Use 'rk4' or 'euler'.")
            self.scheme = dynamics.scheme
            self.function = BoundFunction(dynamics.drift, "The dynamics' drift", grid, execution)
        else:
            raise TypeError(f"dynamics must be a skda.Map or a skda.SDE, not {dynamics!r}.")
        # The compiler would specialize on each value of the time, and cannot enter a black box.
        plain = self.function.reads_time or not self.function.differentiable
        self._step = self._integrate if plain else execution.fused(self._integrate)
        self._timeless = self._step != self._integrate
        self.dt = dynamics.dt
        if self.dt is not None or self.scheme != "map":
            require_positive(self.dt, "The dynamics' dt")

        std, cov = dynamics.noise_std, dynamics.noise_cov
        require_one_form(std, cov, "dynamics.noise_")
        self.noise: Noise | None = None
        self._std_function: BoundFunction | None = None
        if callable(std):
            self._std_function = BoundFunction(std, "The dynamics' noise_std", grid)
        else:
            self.noise = bind_noise(std, cov, "dynamics.noise_", geometry, like)
        self.has_noise_function = self._std_function is not None
        self.is_noisy = self.noise is not None or self.has_noise_function
        self.reads_time = any(f.reads_time for f in (self.function, self._std_function) if f)

    @property
    def default_gap(self) -> float:
        """The model time between rows that carry no times."""
        return self.dt if self.scheme == "map" and self.dt else 1.0

    def span(self, start: float, end: float) -> Span:
        if same_time(start, end):
            return Span(start, end, 0)
        if self.dt is None:
            return Span(start, end, 1)
        steps = (end - start) / self.dt
        if steps > MAX_STEPS_PER_GAP:
            raise ValueError(
                f"A gap of {end - start:g} time units needs {steps:.3g} steps of dt={self.dt:g}, "
                f"past the limit of {MAX_STEPS_PER_GAP:.0e}. Check time_unit, t0 and dt."
            )
        if self.scheme != "map":
            return Span(start, end, max(math.ceil(steps * (1 - 1e-6) - 1e-3), 1))
        if abs(steps - round(steps)) > 0.01 or round(steps) == 0:
            raise ValueError(
                f"A gap of {end - start:g} time units is not a whole number of steps of "
                f"dt={self.dt:g}. Round the times, use dt=None for one step a row, or use an SDE."
            )
        return Span(start, end, round(steps))

    def elapsed(self, span: Span) -> float:
        """The length of a gap in the units that noise is given in: time, or steps of a map."""
        return span.n_steps if self.scheme == "map" else span.end - span.start

    def stages(self, span: Span) -> Iterator[Stage]:
        if span.n_steps == 0:
            return
        duration = (span.end - span.start) / span.n_steps
        weight = 1.0 if self.scheme == "map" else duration
        split = self.scheme == "rk4" and self.noise is not None
        if split:
            yield Stage(span.start, 0.0, weight / 2)
        for k in range(span.n_steps):
            halved = split and k == span.n_steps - 1
            yield Stage(span.start + k * duration, duration, weight / 2 if halved else weight)

    def move(self, x: Tensor, context: Context, stage: Stage) -> Tensor:
        """The part of a stage that is not random."""
        if stage.duration == 0:
            return x
        h, t = stage.duration, stage.time
        if self._timeless:
            context, h, t = context.at(0.0), float(f"{h:.10g}"), 0.0
        rows = max(_ENTRIES_PER_BLOCK // x.shape[1], 1)
        if (
            len(x) < 2 * rows
            or x.device.type != "cpu"
            or x.requires_grad
            or not self.function.differentiable
        ):
            return self._step(x, context, t, h)
        moved = torch.empty_like(x)
        for start in range(0, len(x), rows):  # blocks that stay in the cache
            part = slice(start, start + rows)
            own = {name: value[part] for name, value in context.per_member.items()}
            moved[part] = self._step(x[part], context.with_members(own), t, h)
        return moved

    def _integrate(self, x: Tensor, context: Context, t: float, h: float) -> Tensor:
        f = self.function.on_state
        if self.scheme == "map":
            # A step may write into its argument, which the last complete estimate still owns.
            return f(x.clone(), context.at(t))
        k1 = f(x, context.at(t))
        if self.scheme == "euler":
            return x.add(k1, alpha=h)
        middle = context.at(t + h / 2)
        k2 = f(x.add(k1, alpha=h / 2), middle)
        k3 = f(x.add(k2, alpha=h / 2), middle)
        k4 = f(x.add(k3, alpha=h), context.at(t + h))
        return x.add((k2 + k3).mul_(2).add_(k1).add_(k4), alpha=h / 6)

    def colour(self, white: Tensor, x: Tensor, context: Context, stage: Stage) -> Tensor:
        """The noise of a stage that starts at ``x``, at unit weight."""
        if self.noise is not None:
            return self.noise.colour(white)
        assert self._std_function is not None
        std = self._std_function(x, context.at(stage.time))
        grid = self._std_function.grid
        if std[0].numel() == 1:
            return white * std.reshape(-1, 1)
        if std.shape[1:] != grid.shape:
            raise ValueError(
                f"The dynamics' noise_std returned shape {tuple(std.shape[1:])}, but must return "
                f"one number or the state's shape, {grid.shape}."
            )
        return white * grid.flatten(std)

    def gap_std(self, x: Tensor, context: Context, span: Span) -> Tensor:
        """The noise that a gap adds to each cell, if the dynamics neither damp nor amplify it."""
        std = torch.zeros_like(x) if self.noise is None else self.noise.std.expand_as(x)
        if self.has_noise_function:
            std = self.colour(torch.ones_like(x), x, context, Stage(span.start, 0, 1)).abs()
        return std * math.sqrt(self.elapsed(span))

    def log_transition(self, x: Tensor, end: Tensor, context: Context, span: Span) -> Tensor | None:
        """The log density of each row of ``end`` given that of ``x``, up to a constant.

        None where it has no closed form: after several steps, or with singular noise.
        """
        if span.n_steps != 1 or self.scheme == "rk4" or not self.is_noisy:
            return None
        std = self.gap_std(x, context, span)
        if not (std > 0).all():
            return None
        white = (end - self.advance(x, context, span, None)) / std
        if self.noise is not None and not isinstance(self.noise, IndependentNoise):
            correlation = covariance_matrix(self.noise) / self.noise.std.outer(self.noise.std)
            values, vectors = torch.linalg.eigh(correlation)
            if values[0] < 1e-6:
                return None
            white = white @ vectors / values.sqrt()
        return -(white.square() / 2 + std.log()).sum(1)

    def advance_moments(
        self, mean: Tensor, covariance: Tensor, context: Context, span: Span
    ) -> tuple[Tensor, Tensor]:
        """Carry a batch of small Gaussians across a gap, linearized by finite differences."""
        n, size = mean.shape
        identity = torch.diag(mean.new_ones(size))
        eps = torch.finfo(mean.dtype).eps
        for stage in self.stages(span):
            start = mean
            if stage.duration:
                scale = torch.maximum(covariance.diagonal(dim1=1, dim2=2).sqrt(), mean.abs())
                steps = eps**0.5 * torch.where(scale > 0, scale, 1.0)
                probes = torch.cat([mean[:, None], mean[:, None] + steps[:, :, None] * identity], 1)
                moved = self.move(probes.flatten(0, 1), context.repeated(size + 1), stage)
                mean, others = moved.unflatten(0, (n, -1)).split([1, size], 1)
                transposed, mean = (others - mean) / steps[:, :, None], mean[:, 0]
                covariance = transposed.mT @ covariance @ transposed
            if self.is_noisy:
                states = start.repeat_interleave(size, 0)
                root = self.colour(identity.repeat(n, 1), states, context.repeated(size), stage)
                root = root.unflatten(0, (n, size))
                covariance = covariance + stage.noise_weight * root.mT @ root
        return mean, covariance

    def advance(
        self,
        x: Tensor,
        context: Context,
        span: Span,
        generator: torch.Generator | None,
        centred: bool = False,
    ) -> Tensor:
        """Carry states across a gap; without noise if ``generator`` is None."""
        draw = centred_normal if centred else normal
        for stage in self.stages(span):
            moved = self.move(x, context, stage)
            if self.is_noisy and generator is not None:
                noise = self.colour(draw(x.shape, x, generator), x, context, stage)
                moved = moved.add(noise, alpha=math.sqrt(stage.noise_weight))
            x = moved if self._bounds is None else moved.clamp(*self._bounds)
        return x
