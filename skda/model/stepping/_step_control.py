"""Choosing the steps of an SDE that has no ``dt``, by step doubling.

An interval is tried from the present states, in one step and in two. If both end alike, the two are
taken; if not, it is cut into parts, and each is tried in turn. Nothing is remembered from one gap
to the next, and each series of a batch is judged alone, so it takes the steps that it would alone.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from skda.data._clock import Gap
from skda.model.calling._black_box import forgiven_failures
from skda.model.calling._context import Context
from skda.model.stepping._schemes import Integrator, Step

# How far a step's noise may be from what its scheme takes it for.
_NOISE_TOLERANCE = 0.03
# Of a gap. Noise that grows from nothing looks alike at any length of step, but adds little there.
_SHORTEST_FOR_NOISE = 2.0**-8
# A function of time may hide a pulse between two calls, and one that draws hides its noise.
_N_TIMED_PARTS, _N_DRAWING_PARTS = 20, 50
# Members are judged by their mean error, or each that crosses a jump would hold up all the others.
_WORST_MEMBER = 1000
_SHORTEST, _MOST_HALVINGS, _NEGLIGIBLE = 2.0**-30, 3, 1e-11
_MANY_PARTS, _MOST_PARTS = 10_000, 1_000_000


class _Tolerance(NamedTuple):
    """How far one step may end from two, in each variable. No share depends on units.

    The shares are of the step's own change, of the states' spread, and of the change since the gap
    began, as far as the state is that large: one that decays keeps its relative accuracy. No trial
    shows how noise spreads within a step, so a noisy gap has a least of parts.
    """

    order: int
    of_change: float
    of_spread: float
    of_progress: float
    n_noisy_parts: int


_TOLERANCES = {
    "rk4": _Tolerance(4, 2e-5, 1e-5, 1e-7, 2),
    "stiff": _Tolerance(2, 1e-3, 1e-4, 1e-6, 2),
    "euler": _Tolerance(1, 5e-3, 5e-5, 5e-6, 16),
}


class StepControl:
    """The steps across one gap. ``states`` gives the members as they are at the time of a call.

    Unless they are ``sampled``, they stand for a Gaussian whose noise is that at its mean.
    """

    def __init__(
        self,
        dynamics: Integrator,
        gap: Gap,
        context: Context,
        states: Callable[[], Tensor],
        sampled: bool,
    ) -> None:
        self._sampled = sampled
        self._dynamics, self._gap, self._states = dynamics, gap, states
        self._context, self._first = context._replace(generator=None), states().detach()
        self._tolerance, self._n_parts = _TOLERANCES[dynamics.scheme], 0
        self._negligible = torch.zeros_like(self._first)

    def __iter__(self) -> Iterator[Step]:
        dynamics, gap = self._dynamics, self._gap
        n_parts = max(
            self._tolerance.n_noisy_parts if dynamics.is_noisy else 1,
            _N_TIMED_PARTS * dynamics.reads_time,
            _N_DRAWING_PARTS * dynamics.function.draws,
        )
        # Parts of a round length could all meet a cycle at the same phase.
        length = gap.length / (n_parts - dynamics.reads_time / math.pi)
        middle = gap.start + gap.length / 2
        parts = [
            Step(gap.start + k * length, min(length, gap.length - k * length), held_at=middle)
            for k in range(n_parts)
        ]
        if dynamics.function.reads_time:
            self._negligible = _NEGLIGIBLE * self._forcing(parts)
        for part in parts:
            yield from self._cross(part)

    @torch.no_grad()
    def _forcing(self, parts: list[Step]) -> Tensor:
        """The most that a part could change the first states by: the scale of a later pulse."""
        drift, largest = self._dynamics.function.on_state, self._negligible
        with forgiven_failures():
            for part in parts:
                change = drift(self._first, part.timed(self._context)).abs() * part.duration
                largest = largest.maximum(change.nan_to_num(0, 0))
        return largest

    def _cross(self, interval: Step) -> Iterator[Step]:
        """The steps across an interval. Series that need other steps go their own ways."""
        if interval.duration < _SHORTEST * self._gap.length:
            yield from self._accepted(interval)
            return
        halvings = self._halvings(interval)
        for count in (counts := halvings.unique().tolist()):
            own = interval
            if len(counts) > 1:
                series = interval.of(torch.arange(len(self._first), device=halvings.device))
                own = replace(interval, series=series[halvings == count])
            if not count:
                yield from self._accepted(own)
            for part in _parts(own, 2**count) if count else ():
                yield from self._cross(part)

    def _accepted(self, interval: Step) -> Iterator[Step]:
        """An accepted interval as two steps. With RK4, the noise has Simpson's weights."""
        self._count(interval)
        halves, length = _parts(interval, 2), interval.duration
        if self._dynamics.scheme != "rk4":
            yield from (replace(half, noise_weight=half.duration) for half in halves)
            return
        for k, weight in enumerate((1 / 6, 4 / 6, 1 / 6)):
            if self._dynamics.is_noisy:
                time = interval.time + k * length / 2
                yield replace(interval, time=time, duration=0.0, noise_weight=weight * length)
            yield from halves[k : k + 1]

    def _count(self, interval: Step) -> None:
        """Count an accepted interval, and warn or stop if the gap needs very many."""
        gap, self._n_parts = self._gap, self._n_parts + 1
        if self._n_parts % _MANY_PARTS:
            return
        problem = (
            f"The drift needs steps of about {interval.duration / 2:.2g} in a gap of "
            f"{gap.length:g} time units"
        )
        advice = (
            "Check time_unit and t0. If its time scales lie far apart, use scheme='stiff'; if it "
            "jumps to and fro, give the SDE a dt."
        )
        if (interval.time - gap.start) * _MOST_PARTS < gap.length * self._n_parts:
            raise FloatingPointError(f"{problem}, which are too many. {advice}")
        self._dynamics.warn_once("long gap", f"{problem}, which takes long. {advice}")

    @torch.no_grad()
    def _halvings(self, interval: Step) -> Tensor:
        """How often each series has to halve an interval before it tries again."""
        dynamics, x = self._dynamics, interval.of(self._states())
        context = interval.context_of(self._context)
        with forgiven_failures():
            noise = self._perturbation(x, context, interval)
            ratio = self._error_ratio(x, noise, context, interval)
            if not ratio.isfinite().all():  # no step is short enough for a member that is lost
                rates = dynamics.function.on_state(x, interval.timed(context))
                ratio = ratio.where((x + noise + rates).isfinite().all(-1), 0)
        if not dynamics.runs_without_noise:
            raise ValueError(
                "The drift draws random numbers that cannot be switched off, so the accuracy of a "
                "step cannot be judged. Give the SDE a dt."
            )
        ratio = ratio.nan_to_num(math.inf)
        ratio = torch.maximum(ratio.mean(-1), ratio.amax(-1) / _WORST_MEMBER)
        return (ratio.log2() / (self._tolerance.order + 1)).ceil().clamp(0, _MOST_HALVINGS).long()

    def _perturbation(self, x: Tensor, context: Context, interval: Step) -> Tensor:
        """An offset as large as the interval's noise, which may lead to where the drift is fast."""
        if not self._dynamics.is_noisy:
            return torch.zeros_like(x)
        white = _pattern(x.shape[-2], x).expand_as(x)
        noise = self._dynamics.colour(white, x, context, interval)
        if self._dynamics.noise.function is not None:  # it may be nothing at first
            end = replace(interval, time=interval.time + interval.duration)
            later = self._dynamics.colour(white, x, context, end)
            noise = later.where(later.abs() > noise.abs(), noise)
        return noise * math.sqrt(interval.duration)

    def _error_ratio(self, x: Tensor, noise: Tensor, context: Context, interval: Step) -> Tensor:
        """Each member's largest error, as a multiple of what is allowed."""
        dynamics, tolerance, clip = self._dynamics, self._tolerance, self._dynamics.domain.clip
        path = [clip(x + noise)]
        for half in _parts(interval, 2):
            path.append(clip(dynamics.move(path[-1], context, half)))
        (start, _, end), spread = path, _spread(x) + noise.abs()
        progress = (x - interval.of(self._first)).abs().minimum(x.abs())
        error = (clip(dynamics.move(start, context, interval)) - end).abs()
        rounding = 8 * torch.finfo(x.dtype).eps * x.abs() + 1e-16 * x.abs().amax(-1, keepdim=True)
        rounding += interval.of(self._negligible) + torch.finfo(x.dtype).tiny
        allowed = tolerance.of_change * (end - start).abs() + tolerance.of_spread * spread
        ratio = error / (allowed + tolerance.of_progress * progress + rounding)
        if dynamics.noise.function is not None:
            scale = spread + progress + rounding / _NOISE_TOLERANCE
            ratio = ratio.maximum(self._noise_error_ratio(x, path, scale, context, interval))
        return ratio.amax(-1)

    def _noise_error_ratio(
        self, x: Tensor, path: list[Tensor], scale: Tensor, context: Context, interval: Step
    ) -> Tensor:
        """The same for noise that varies: along a step's ``path``, and with a member's own draws.

        Simpson's rule is exact for a level that changes linearly; other schemes take it as fixed.
        """
        std, length = self._dynamics.noise.std, interval.duration
        first, middle, last = (
            std(states, replace(interval, time=interval.time + k * length / 2).timed(context))
            for k, states in enumerate(path)
        )
        scale = scale / math.sqrt(length)
        if length < _SHORTEST_FOR_NOISE * self._gap.length:
            ratio = torch.zeros_like(x)
        elif self._dynamics.scheme == "rk4":
            level = first.maximum(middle).maximum(last) + _NOISE_TOLERANCE * scale
            ratio = (first - 2 * middle + last).abs() / level
        else:
            ratio = (middle - first).abs().mul(2).maximum((last - first).abs()) / scale
        if self._sampled:
            ratio = ratio.maximum((first - std(x, interval.timed(context))).abs() / scale)
        return ratio / _NOISE_TOLERANCE


def members_about(mean: Tensor, std: Tensor) -> Tensor:
    """A few states that stand for a Gaussian which is carried along its mean's path."""
    offsets = _pattern(2, mean) * std.unsqueeze(-2) / 10
    return mean.unsqueeze(-2) + torch.cat([offsets, -offsets], -2)


def _parts(interval: Step, n: int) -> list[Step]:
    length = interval.duration / n
    return [replace(interval, time=interval.time + k * length, duration=length) for k in range(n)]


def _pattern(n_rows: int, like: Tensor) -> Tensor:
    """Uneven numbers of either sign and about unit size, which take nothing from a generator."""
    counts = torch.arange(1, n_rows * like.shape[-1] + 1, device=like.device).to(like)
    waves = counts.square().sin().view(n_rows, -1)
    return (waves + waves.sign()) / 1.5


def _spread(x: Tensor) -> Tensor:
    """The median deviation of some of the members, which no runaway widens."""
    some = x[..., :: x.shape[-2] // 64 + 1, :]
    return (some - some.nanmedian(-2, keepdim=True)[0]).abs().nanmedian(-2, keepdim=True)[0]
