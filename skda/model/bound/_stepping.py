"""Carrying states from one time to the next."""

import math
import time
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.special import log_ndtr

from skda._random import centred_normal, make_generator, normal
from skda._warnings import WarnOnce
from skda.core._angles import nearest, shortest
from skda.core._batch import first_series
from skda.core._differences import has_true_gradient
from skda.labels._clock import Gap
from skda.model._dynamics import SDE, Map
from skda.model.bound._noise import (
    IndependentNoise,
    Noise,
    bind_noise,
    covariance_matrix,
    require_one_form,
    require_positive,
)
from skda.model.calling._context import Context
from skda.model.calling._execution import Execution
from skda.model.calling._function import BoundFunction
from skda.space._domain import Domain
from skda.space._geometry import Geometry

MAX_STEPS_PER_GAP = 10_000_000
_ENTRIES_PER_BLOCK = 300_000
_LONG_GAP_SECONDS = 60.0


@dataclass(frozen=True)
class Step:
    """Move from ``time`` for ``duration``, then add noise with ``noise_weight`` of its variance."""

    time: float
    duration: float
    noise_weight: float


class BoundDynamics:
    """``Map`` or ``SDE`` on batches of flat states."""

    def __init__(
        self,
        dynamics: Map | SDE | None,
        geometry: Geometry,
        like: Tensor,
        execution: Execution,
        domain: Domain,
    ) -> None:
        self.domain, self._warn_once = domain, WarnOnce()
        self.is_given = dynamics is not None
        dynamics = Map(_unchanged) if dynamics is None else dynamics
        if isinstance(dynamics, Map):
            self.scheme = "map"
            self.function = BoundFunction(dynamics.step, "The dynamics' step", domain, execution)
        elif isinstance(dynamics, SDE):
            if dynamics.scheme not in ("rk4", "euler"):
                raise ValueError(f"scheme={dynamics.scheme!r} is unknown. Use 'rk4' or 'euler'.")
            self.scheme = dynamics.scheme
            self.function = BoundFunction(dynamics.drift, "The dynamics' drift", domain, execution)
        else:
            raise TypeError(f"dynamics must be a skda.Map, a skda.SDE or None, not {dynamics!r}.")
        # The compiler would specialize on each value of the time, and cannot enter a black box.
        self._compiles = (
            execution.compile and self.function.is_torch and not self.function.reads_time
        )
        self._fused = execution.fused(self._integrate)
        self._true_gradient: bool | None = None
        self.dt = dynamics.dt
        if self.dt is not None or self.scheme != "map":
            require_positive(self.dt, "The dynamics' dt")

        std, cov = dynamics.noise_std, dynamics.noise_cov
        require_one_form(std, cov, "dynamics.noise_")
        self.noise: Noise | None = None
        self.std_function: BoundFunction | None = None
        if callable(std):
            self.std_function = BoundFunction(std, "The dynamics' noise_std", domain)
        else:
            self.noise = bind_noise(std, cov, "dynamics.noise_", geometry, like)
        self.has_noise_function = self.std_function is not None
        self.is_noisy = self.noise is not None or self.has_noise_function
        self.reads_time = any(f.reads_time for f in (self.function, self.std_function) if f)

    @property
    def default_gap(self) -> float:
        """The model time between rows that carry no times."""
        return self.dt if self.scheme == "map" and self.dt else 1.0

    def cut(self, gap: Gap) -> Gap:
        return gap._replace(n_steps=self._count_steps(gap))

    def _count_steps(self, gap: Gap) -> int:
        if gap.length == 0 or self.dt is None:
            return int(gap.length != 0)
        steps, rounding = gap.length / self.dt, gap.rounding(self.dt)
        if steps > MAX_STEPS_PER_GAP:
            raise ValueError(
                f"A gap of {gap.length:g} time units needs {steps:.3g} steps of dt={self.dt:g}, "
                f"past the limit of {MAX_STEPS_PER_GAP:.0e}. Check time_unit, t0 and dt."
            )
        if self.scheme != "map":
            return max(math.ceil(steps * (1 - 1e-6) - max(rounding, 1e-3)), 1)
        if abs(steps - round(steps)) > max(rounding, 0.01) or round(steps) == 0:
            raise ValueError(
                f"A gap of {gap.length:g} time units is not a whole number of steps of "
                f"dt={self.dt:g}. Round the times, use dt=None for one step a row, or use an SDE."
            )
        return round(steps)

    def elapsed(self, gap: Gap) -> float:
        """The length of a gap in the units that noise is given in: time, or steps of a map."""
        return gap.n_steps if self.scheme == "map" else gap.length

    def steps(self, gap: Gap) -> Iterator[Step]:
        if gap.n_steps == 0:
            return
        duration = gap.length / gap.n_steps
        weight = 1.0 if self.scheme == "map" else duration
        split = self.scheme == "rk4" and self.noise is not None
        if split:
            yield Step(gap.start, 0.0, weight / 2)
        fastest = math.inf
        for k in range(gap.n_steps):
            halved, begun = split and k == gap.n_steps - 1, time.perf_counter()
            yield Step(gap.start + k * duration, duration, weight / 2 if halved else weight)
            fastest = min(fastest, time.perf_counter() - begun)
            if k == 2 and fastest * gap.n_steps > _LONG_GAP_SECONDS:
                self._warn_once(
                    "long gap",
                    f"A gap of {gap.length:g} time units needs {gap.n_steps:,} steps of "
                    f"dt={self.dt:g}, which will take about {fastest * gap.n_steps / 60:.0f} "
                    "minutes. If that is not meant, check time_unit, t0 and dt.",
                )

    def move(self, x: Tensor, context: Context, step: Step) -> Tensor:
        """The part of a step that is not random."""
        if step.duration == 0:
            return x
        if not self.is_given:
            raise ValueError(
                "The model has dynamics=None, so it cannot go from one time to another. Pass the "
                "data of one time, call analyze, or give it a skda.Map or a skda.SDE."
            )
        if x.ndim > 2:
            return self.move(x.flatten(0, 1), context.flattened(x.shape[1]), step).reshape(x.shape)
        integrate, h, t = self._integrate, step.duration, step.time
        while self._compiles and not self.function.is_known:
            self.function(x, context)
        if self._compiles and not self.function.draws_from_torch:
            integrate, h, t = self._fused, float(f"{h:.10g}"), 0.0
            context = Context(context.shared, context.per_member)
        rows = max(_ENTRIES_PER_BLOCK // x.shape[1], 1)
        if (
            x.shape[0] < 2 * rows
            or x.device.type != "cpu"
            or torch.is_grad_enabled()
            or not self.function.is_torch
        ):
            return integrate(x, context, t, h)
        moved = torch.empty_like(x)
        for start in range(0, len(x), rows):  # blocks that stay in the cache
            part = slice(start, start + rows)
            own = {name: value[part] for name, value in context.per_member.items()}
            if self.function.draws_from_torch:
                context = context.seeded(context.seed + 1)
            moved[part] = integrate(x[part], context.with_members(own), t, h)
        return moved

    def _integrate(self, x: Tensor, context: Context, t: float, h: float) -> Tensor:
        f = self.function.on_state
        if self.scheme == "map":
            return nearest(f(x, context.at(t)), x, self.domain.period)
        k1 = f(x, context.at(t))
        if self.scheme == "euler":
            return x.add(k1, alpha=h)
        middle = context.at(t + h / 2)
        k2 = f(x.add(k1, alpha=h / 2), middle, spare=True)
        k3 = f(x.add(k2, alpha=h / 2), middle, spare=True)
        k4 = f(x.add(k3, alpha=h), context.at(t + h), spare=True)
        return x.add((k2 + k3).mul_(2).add_(k1).add_(k4), alpha=h / 6)

    @torch.no_grad()
    def has_gradient(self, mean: Tensor, std: Tensor, context: Context) -> bool:
        """Whether automatic derivatives of a step are worth trying.

        A short step is nearly the identity, so a fault in its drift's derivative would pass unseen.
        """
        if self.scheme == "map" or not self.function.is_torch:
            return self.function.is_torch
        if self._true_gradient is None:
            mean, std, context = first_series(mean, 1), first_series(std, 1), context.of_series(0)
            white = normal((4, len(mean)), mean, make_generator(0, "probe", mean.device))
            states = self.domain.clip(mean + white * torch.maximum(std / 10, mean.abs() / 100))
            drift = partial(self.function.on_state, context=context)
            self._true_gradient = has_true_gradient(drift, states, self.domain.bounds)
        return self._true_gradient

    @torch.no_grad()
    def is_random(self, state: Tensor, context: Context, gap: Gap) -> bool:
        """Whether the function draws noise of its own, as seen from a few runs of one state."""
        copies, context = first_series(state, 1).expand(4, -1), context.of_series(0)
        contexts = (context.seeded(k) for k in range(2))
        results = torch.cat([self.function.on_state(copies, c.at(gap.start)) for c in contexts])
        sizes = results.abs().nan_to_num(0, 0).amax(0)
        # Threads and single precision may change the last digits.
        return bool(((results - results[0]).abs() > 1e-5 * (sizes + sizes.amax() / 100)).any())

    def colour(self, white: Tensor, x: Tensor, context: Context, step: Step) -> Tensor:
        """The noise of a step that starts at ``x``, at unit weight."""
        if self.noise is not None:
            return self.noise.colour(white)
        assert self.std_function is not None
        std = self.std_function(x, context.at(step.time)).flatten(0, x.ndim - 2)
        grid = self.std_function.grid
        if std[0].numel() == 1:
            return white * std.reshape(*x.shape[:-1], 1)
        if std.shape[1:] != grid.shape:
            raise ValueError(
                f"The dynamics' noise_std returned shape {tuple(std.shape[1:])}, but must return "
                f"one number or {self.std_function.state_form}."
            )
        return white * grid.flatten(std).reshape(x.shape)

    def gap_std(self, x: Tensor, context: Context, gap: Gap) -> Tensor:
        """The noise that a gap adds to each cell, if the dynamics neither damp nor amplify it."""
        std = torch.zeros_like(x) if self.noise is None else self.noise.std.expand_as(x)
        if self.has_noise_function:
            std = self.colour(torch.ones_like(x), x, context, Step(gap.start, 0, 1)).abs()
        return std * math.sqrt(self.elapsed(gap))

    def log_transition(self, x: Tensor, end: Tensor, context: Context, gap: Gap) -> Tensor | None:
        """The log density of each row of ``end`` given that of ``x``, up to a constant.

        None where it has no closed form: after several steps, with singular noise, or with a
        function that draws its own.
        """
        if gap.n_steps != 1 or self.scheme == "rk4" or not self.is_noisy:
            return None
        if self.is_random(x[0], context, gap):
            return None
        std = self.gap_std(x, context, gap)
        if not (std > 0).all():
            return None
        (step,) = self.steps(gap)
        centre = self.move(x, context, step)
        white = shortest(end - centre, self.domain.period) / std
        correlated = self.noise is not None and not isinstance(self.noise, IndependentNoise)
        terms = -(white.square() / 2 + std.log())
        if (bounds := self.domain.bounds) is not None:
            low, high = end <= bounds[0], end >= bounds[1]
            if correlated and (low | high).any():
                return None
            # All that would have passed a bound lies on it.
            terms = log_ndtr(white).where(low, log_ndtr(-white).where(high, terms))
        if correlated:
            assert self.noise is not None
            correlation = covariance_matrix(self.noise) / self.noise.std.outer(self.noise.std)
            values, vectors = torch.linalg.eigh(correlation)
            if values[0] < 1e-6:
                return None
            terms = -(white @ vectors / values.sqrt()).square() / 2
        return terms.sum(1)

    def advance_moments(
        self, mean: Tensor, covariance: Tensor, context: Context, gap: Gap
    ) -> tuple[Tensor, Tensor]:
        """Carry a batch of small Gaussians across a gap, linearized by finite differences."""
        n, size = mean.shape
        identity = torch.diag(mean.new_ones(size))
        eps = torch.finfo(mean.dtype).eps
        for step in self.steps(gap):
            start = mean
            if step.duration:
                std = covariance.diagonal(dim1=1, dim2=2).sqrt()
                steps = torch.maximum(std / 100, eps**0.5 * mean.abs())
                steps = steps.where(steps > 0, eps**0.5)
                steps = steps.where(self.domain.clip(mean + steps) == mean + steps, -steps)
                probes = torch.cat([mean[:, None], mean[:, None] + steps[:, :, None] * identity], 1)
                moved = self.move(probes.flatten(0, 1), context.repeated(size + 1), step)
                mean, others = moved.unflatten(0, (n, -1)).split([1, size], 1)
                transposed, mean = (others - mean) / steps[:, :, None], self.domain.clip(mean[:, 0])
                covariance = transposed.mT @ covariance @ transposed
            if self.is_noisy:
                states = start.repeat_interleave(size, 0)
                root = self.colour(identity.repeat(n, 1), states, context.repeated(size), step)
                root = root.unflatten(0, (n, size))
                covariance = covariance + step.noise_weight * root.mT @ root
        return mean, covariance

    def advance(
        self,
        x: Tensor,
        context: Context,
        gap: Gap,
        generator: torch.Generator | None,
        centred: bool = False,
    ) -> Tensor:
        """Carry states across a gap; without noise if ``generator`` is None."""
        draw = centred_normal if centred else normal
        if generator is not None:
            context = context.seeded(generator.initial_seed())
        for step in self.steps(gap):
            moved = self.move(x, context, step)
            if self.is_noisy and generator is not None:
                noise = self.colour(draw(x.shape, x, generator), x, context, step)
                moved = moved.add(noise, alpha=math.sqrt(step.noise_weight))
            x = self.domain.clip(moved)
        return self.domain.gather(x)


def _unchanged(x: Any, p: Any) -> Any:
    return x
