"""Refusing an unknown that reaches the data only through a spread, where a filter cannot learn it.

A Kalman or ensemble update moves an unknown by its covariance with the expected readings. So each
unknown, a parameter or a part of the state, is moved by itself and the model is run. It is refused
if the readings change when there is noise, but not when there is none. An unknown that does no more
than scale the readings' response to a state is a noise level in disguise, unless that state's mean
stands out from its noise.
"""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import islice, pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor

from skda._random import make_generator, normal
from skda.base._protocol import ENTRIES_PER_STEP, Method
from skda.base._requirements import OFFLINE, ModelRefusedError
from skda.data._clock import Gap
from skda.data._variables import spans
from skda.linalg._batch import first_series
from skda.model._priors import parameter_labels
from skda.model.calling._context import Context
from skda.model.records._rows import Row
from skda.model.stepping._dynamics import BoundDynamics

# A trial crosses a few gaps, each of so many steps at most, and many more before it refuses.
_FEW_GAPS, _MAX_STEPS, _MANY_GAPS = 4, 8, 64
# A larger state is tried in so many blocks of cells.
_MAX_BLOCKS = 16
# Where two runs cannot share their noise: how many of each, and the standard errors of a sign test.
_N_RUNS, _SIGNIFICANT = 2048, 6.0
# A distribution with no moments raises the last of these.
_NO_VERDICT = (ValueError, FloatingPointError, NotImplementedError)


def must_check_spreads(method: Method[Any]) -> bool:
    """Whether that is still to do. A search leaves it to the filter that it ends with."""
    traits = method.traits
    sees_all = traits.sensor_noise == "own" or (
        traits.exact_log_prob and not traits.sees_means_only
    )
    is_exempt = sees_all or method.is_searching
    return not (is_exempt or method.model.has_checked_noise)


@torch.no_grad()
def check_spreads(method: Method[Any], row: Row, estimator: str) -> None:
    """Refuse an unknown that acts only through a spread. It is done once, at the first step."""
    model, read = method.model, {reading.sensor.name for reading in row.observation.readings}
    # A bare log_prob cannot be tried without data.
    waits = any(
        s.log_prob and not s.distribution and n not in read for n, s in model.sensors.items()
    )
    if waits or (model.dynamics.is_given and not row.gap.n_steps):
        return
    trials, hidden = _Trials(method, row), None
    try:
        hidden = next(trials.hidden(), None)
    except Exception as error:  # the run may never meet these states, and reports its own errors
        if not (isinstance(error, _NO_VERDICT) or hasattr(error, "raised_by")):
            raise
    if hidden is not None:
        is_state = hidden >= model.unknowns.size
        way_out = "Use a particle filter" if is_state else f"Give it a value, or use {OFFLINE}"
        raise ModelRefusedError(
            f"{trials.name(hidden)} changes the spread of the data and little else, so "
            f"{estimator} cannot learn it. {way_out}."
        )
    model.has_checked_noise = True


@dataclass
class _Trials:
    """Runs of the first series across the same gap, again and again.

    A point holds the latent parameters, and then how far each block of the first state is moved, in
    standard deviations. So each unknown is an index into it.
    """

    method: Method[Any]
    row: Row

    def __post_init__(self) -> None:
        self.model = model = self.method.model
        size, self.n_params = model.grid.size, model.unknowns.size
        n_blocks = min(max(ENTRIES_PER_STEP // size, 1), size, _MAX_BLOCKS)
        edges = {size * k // n_blocks for k in range(n_blocks + 1)}
        self.edges = sorted(edges | {span.start for span in spans(model.grid).values()})
        self.mean, self.std = (
            first_series(own, 1) for own in (model.initial.mean, model.initial.std)
        )
        # Uneven, and off the medians, so that no two effects cancel and no factor is zero.
        self.base = _uneven(self.n_params + len(self.edges) - 1, model.like) / 2
        # What drives a state may yet take it anywhere.
        self.is_driven = any(
            (model.inputs, model.covariates.names, model.dynamics.function.reads_time)
        )
        if not self.is_driven:
            self.base[self.n_params :] = 0
        self.felt = torch.zeros_like(self.base, dtype=torch.bool)
        self.n_gaps = _FEW_GAPS if model.dynamics.chooses_steps else _MANY_GAPS
        self.sensors = [s.by_moments if s.distribution else s for s in model.sensors.values()]

    def hidden(self) -> Iterator[int]:
        """The unknowns that the method cannot learn. The cheap tests come first."""
        dynamics, suspects = self.model.dynamics, list(range(len(self.base)))
        if not (self.method.traits.sees_means_only or any(s.noise for s in self.sensors)):
            return
        if not dynamics.function.is_torch:  # its runs are dear, so only a declared noise earns any
            suspects = self._setting_noise(suspects)
        if not dynamics.runs_without_noise:
            return
        if suspects := self._unfelt(suspects, _FEW_GAPS):
            suspects = self._unfelt(self._spreading(suspects), self.n_gaps)
        for k in suspects:
            if self._has_own_uncertainty(k) and self._only_scales(k):
                yield k
        if self.method.traits.sees_means_only and dynamics.function.is_torch and not self.is_driven:
            felt = _chosen(list(range(self.n_params)), self.felt[: self.n_params])
            yield from (k for k in felt if self._only_scales(k) and self._is_drowned(k))

    def name(self, k: int) -> str:
        if k < self.n_params:
            return f"The unknown {parameter_labels(self.model.unknowns.shapes)[k]!r}"
        cells = self._cells(k)
        for name, span in spans(self.model.grid).items():
            if span.start <= cells.start < span.stop:
                return f"The state's variable {name!r}"
        if cells.stop - cells.start > 1:
            return f"The state in its entries {cells.start} to {cells.stop - 1}"
        return f"Entry {cells.start} of the state"

    def _unfelt(self, suspects: list[int], n_gaps: int) -> list[int]:
        """Those that leave the readings of a run without noise as they are.

        One that moves a block which is ``felt`` is felt too, however far the sensors are.
        """
        if not suspects:
            return []
        points = torch.cat([self.base[None], self._moved(suspects)])
        states, gaps = self._start(points), range(n_gaps * self.model.dynamics.is_given + 1)
        for n in gaps:
            states, growth = self._advance(states, points) if n else states, 1 + n / _FEW_GAPS
            seen = self._read(states, points)[0]
            is_felt = ~_is_same(seen[1:], seen[:1], growth).all(-1)
            moved, self.felt[suspects] = ~_is_same(states[1:], states[:1], growth), is_felt
            while not is_felt.all():
                is_felt |= (moved & self._by_cell(self.felt[self.n_params :])).any(-1)
                if torch.equal(is_felt, self.felt[suspects]):
                    break
                self.felt[suspects] = is_felt
            if not (suspects := _chosen(suspects, ~is_felt)):
                break
            kept = torch.cat([is_felt.new_ones(1), ~is_felt])
            states, points = states[kept], points[kept]
        return suspects

    def _setting_noise(self, suspects: list[int]) -> list[int]:
        """Those that a function for a noise reads."""
        points, gap = torch.cat([self.base[None], self._moved(suspects)]), self.gap
        states = self._start(points)
        noise = [self._read(states, points)[1]]
        if self.model.dynamics.noise.function and gap.n_steps:
            noise.append(self.model.dynamics.gap_std(states, self._context(points), gap))
        levels = torch.cat(noise, -1)
        return _chosen(suspects, ~_is_same(levels[1:], levels[:1]).all(-1))

    def _spreading(self, suspects: list[int]) -> list[int]:
        """Those that change a sensor's noise, or noisy readings, unseen by the method."""
        first, second = self._noisy(suspects, 2)
        in_readings, in_noise = map(_differs_clearly, first, second)
        if not self.method.traits.sees_means_only:
            return _chosen(suspects, in_noise & ~in_readings)
        suspects, draws = (
            _chosen(suspects, in_readings | in_noise),
            self.dynamics.function.last_draws,
        )
        if not suspects or draws is None or draws.kinds <= {"normal", "uniform"}:
            return suspects
        # Other draws use up more numbers under other arguments, which shifts all that follow.
        runs = self._noisy(suspects, self._n_runs(len(suspects)))
        pair = torch.stack([torch.cat(own, -1).flatten(2) for own in runs])
        sizes = (pair - pair[0].median(1, keepdim=True).values).abs()
        signs = torch.cat([pair, sizes], -1).diff(dim=0)[0].nan_to_num(0).sign()
        is_sure = signs.sum(1).abs() > _SIGNIFICANT * signs.abs().sum(1).sqrt()
        return _chosen(suspects, is_sure.any(-1))

    def _is_drowned(self, k: int) -> bool:
        """Whether a gain shows more in the spread of every reading than in its mean.

        For a reading g x, the two hold the Fisher information 2 / g^2 and (mean / sd)^2 / g^2.
        """
        for n_gaps in (_FEW_GAPS, self.n_gaps):
            (base, _), (moved, _) = self._noisy([k], n := self._n_runs(n_gaps), n_gaps)
            variance, mean = torch.var_mean((moved - base)[0], 0)
            if not (mean.square() <= 2 * variance).all():
                return False
        # A mean that is still moving may yet stand out.
        rise = mean[-1] - mean[len(mean) // 2]
        return bool(variance.any() & (n * rise.square() <= _SIGNIFICANT**2 * variance[-1]).all())

    def _n_runs(self, n_copies: int) -> int:
        return min(_N_RUNS, max(ENTRIES_PER_STEP // (self.model.grid.size * n_copies), 2))

    def _noisy(self, suspects: list[int], n: int, n_gaps: int = _FEW_GAPS) -> list[list[Tensor]]:
        """What ``_read`` gives, ``(suspects, n, times, values)``, at the base and when moved.

        Both get the same noise.
        """
        moved = self._moved(suspects).repeat_interleave(n, 0)
        points = torch.cat([self.base.expand_as(moved), moved])
        states = torch.cat([self._start(own, self._stream()) for own in points.chunk(2)])
        path, streams = [self._read(states, points)], (self._stream(1), self._stream(1))

        def twice(x: Tensor, stream: torch.Generator) -> Tensor:
            return normal((len(x) // 2, x.shape[-1]), x, stream).repeat(2, 1)

        for _ in range(n_gaps * self.model.dynamics.is_given):
            if self.dynamics.function.draws:
                halves = map(self._advance, states.chunk(2), points.chunk(2), streams)
                states = torch.cat(list(halves))
            else:  # in one call, so that an SDE chooses the same steps for both
                states = self._advance(states, points, streams[0], twice)
            path.append(self._read(states, points))
        parts = [
            torch.stack(own, 1).unflatten(0, (2, len(suspects), n))
            for own in zip(*path, strict=True)
        ]
        return [[part[side] for part in parts] for side in (0, 1)]

    def _has_own_uncertainty(self, k: int) -> bool:
        """False for a part of the state that is known, or follows from the rest."""
        if k < self.n_params:
            return True
        cells, points = self._cells(k), self.base.repeat(2, 1)
        if not self.gap.n_steps:
            return bool(self.std[cells].any())
        states, step = self._start(points), self._first_steps(1)
        noise = self.dynamics.gap_std(states, self._context(points), step)[0]
        if self.dynamics.function.draws:
            many = self.base.repeat(_MAX_BLOCKS, 1)
            noise = self._advance(self._start(many), many, self._stream(), gap=step).diff(dim=0)
        points[1, self.n_params :] += 1
        points[1, k] = self.base[k]
        is_led = not _is_same(*self._advance(self._start(points), points)[:, cells]).all()
        return bool(noise[..., cells].any()) or (bool(self.std[cells].any()) and not is_led)

    def _only_scales(self, k: int) -> bool:
        """Whether it at most scales a linear response, wherever else the state is moved."""
        others = [j for j in range(self.n_params, len(self.base)) if j != k]
        if not others:
            return True
        sizes, shifts = self.base.new_tensor([1.0, -2.0]), self._moved(others) - self.base
        ends = torch.cat([self.base[None], self._moved([k])])
        points = ends[:, None, None] + sizes[:, None, None] * shifts
        points = torch.cat([ends, points.flatten(0, 2)])
        states, path = self._start(points), []
        for n in range(self.n_gaps * self.model.dynamics.is_given + 1):
            states = self._advance(states, points) if n else states
            path.append(self._read(states, points)[0])
            if n & (n - 1) == 0 and not _is_scaled(torch.stack(path, 1), sizes):
                return False
        return True

    def _cells(self, k: int) -> slice:
        return slice(*next(islice(pairwise(self.edges), k - self.n_params, None)))

    def _by_cell(self, by_block: Tensor) -> Tensor:
        widths = torch.as_tensor(np.diff(self.edges), device=by_block.device)
        return by_block.repeat_interleave(widths, -1)

    def _moved(self, unknowns: list[int]) -> Tensor:
        """A point for each, with that one moved by a standard deviation."""
        points = self.base.repeat(len(unknowns), 1)
        points[range(len(unknowns)), unknowns] += 1
        return points

    def _stream(self, seed: int = 0) -> torch.Generator:
        return make_generator(seed, "probe", self.base.device)

    def _start(self, points: Tensor, stream: torch.Generator | None = None) -> Tensor:
        """The first state of each point: a typical one or, with a ``stream``, a draw."""
        model, (latent, moves) = self.model, points.tensor_split([self.n_params], -1)
        states = self.mean.expand(len(points), -1)
        if model.starts_from_unknowns:
            values = model.unknowns.values(latent).expand(*model.batch, -1, -1)
            states = first_series(model.first_states_given(states, values, stream), 2)
        elif stream is not None:
            white = normal(states.shape, states, stream)
            white[::2] = 0  # a vague start could drown a slight noise in rounding
            states = states + self.std * white
        scale = self.std.where(self.std > 0, self.mean.abs().clamp(min=1) / 10)
        moves = self._by_cell(moves) * scale * _uneven(len(scale), scale)
        # A move that a bound would undo goes the other way.
        moves = moves.where(model.domain.clip(states + moves) != states, -moves)
        return model.domain.clip(states + moves)

    @cached_property
    def dynamics(self) -> BoundDynamics:
        return self.model.dynamics.for_trials()

    @cached_property
    def gap(self) -> Gap:
        return self._first_steps(_MAX_STEPS)

    def _first_steps(self, n: int) -> Gap:
        gap = self.row.gap
        length = gap.length * n / max(gap.n_steps, n)
        return Gap(gap.start, gap.start + length, length, gap.tick, min(n, gap.n_steps))

    @cached_property
    def _shared(self) -> Context:
        """The row's context, with any input or covariate that is still zero switched on."""
        context = self.row.context.of_series(0).with_covariates()._replace(scenarios={})
        drivers = {*self.model.inputs, *self.model.covariates.names}
        values = {n: v.where(v.abs() > 0, 1) for n, v in context.shared.items() if n in drivers}
        return context.with_values(values)

    def _context(self, points: Tensor) -> Context:
        return self.model.with_latent(self._shared, points[:, : self.n_params])

    def _advance(
        self, states: Tensor, points: Tensor, stream: Any = None, white: Any = None, gap: Any = None
    ) -> Tensor:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # they would be about states that the run never met
            return self.dynamics.advance(
                states, self._context(points), gap or self.gap, stream, white
            )

    def _read(self, states: Tensor, points: Tensor) -> tuple[Tensor, Tensor]:
        """What the method's update sees of each state, and the noise levels that it averages."""
        context, seen, averaged = self._context(points), [states[:, :0]], [states[:, :0]]
        takes_likelihoods = self.method.traits.sensor_noise == "likelihood"
        for sensor in self.sensors:
            if sensor.log_prob is not None:
                readings = (r for r in self.row.observation.readings if r.sensor is sensor)
                seen += [r.of_first_series().terms(states, context) for r in readings]
                continue
            outputs, own = sensor.outputs(states, context), sensor.distribution
            is_part = sensor.pointwise and outputs.shape[-1] == states.shape[-1]
            seen.append(outputs.narrow(1, sensor.start, sensor.part.size) if is_part else outputs)
            if sensor.noise is not None:
                is_seen = takes_likelihoods and own is not None and not own.is_joint_normal
                noise = sensor.noise(states, context).reshape(len(states), -1)
                (seen if is_seen else averaged).append(noise)
        return torch.cat(seen, -1), torch.cat(averaged, -1)


def _is_scaled(paths: Tensor, sizes: Tensor) -> bool:
    """Whether an unknown leaves each response as it is, or that is linear and it scales it.

    ``paths`` is ``(points, times, values)``: two values of the unknown, then those by the two
    ``sizes`` of a move by the blocks that were moved.
    """
    paths = paths / paths.abs().amax((0, 1)).clamp(min=torch.finfo(paths.dtype).tiny)
    ends, moved = paths.flatten(1).tensor_split([2])
    responses = (moved.unflatten(0, (2, 2, -1)) - ends[:, None, None]) / sizes[:, None, None]
    first, tolerance = responses[0, 0], _rounding(paths) * (1 + paths.shape[1] / _FEW_GAPS)
    factors = (responses[:, 0] * first).sum(-1, True) / first.square().sum(-1, True)
    is_scaled = (responses - (factors * first)[:, None]).abs().amax((0, 1, 3)) <= tolerance
    return bool((is_scaled | (responses.diff(dim=0).abs().amax((0, 1, 3)) <= tolerance)).all())


def _rounding(like: Tensor) -> float:
    return float(torch.finfo(like.dtype).eps ** 0.8)


def _is_same(first: Tensor, second: Tensor, growth: float = 1.0) -> Tensor:
    """Which entries agree but for rounding, which may have grown by a factor."""
    return torch.isclose(first, second, growth * _rounding(first), 0) & first.isfinite()


def _differs_clearly(first: Tensor, second: Tensor) -> Tensor:
    """Which suspects' runs differ by far more than ``_is_same`` could have overlooked."""
    least = torch.finfo(first.dtype).eps ** 0.5 * first.abs().amax(-2, keepdim=True)
    return ((first - second).abs() > least).flatten(1).any(1)


def _uneven(n: int, like: Tensor) -> Tensor:
    """n different numbers from a half to one."""
    return 0.75 + torch.arange(1, n + 1, device=like.device).to(like).sin() / 4


def _chosen(unknowns: list[int], flags: Tensor) -> list[int]:
    return [k for k, flag in zip(unknowns, flags.tolist(), strict=True) if flag]
