"""Carrying states across the gap between two rows, and noticing a ``dt`` that is too long."""

import math
import time
from collections.abc import Callable, Iterator
from functools import partial
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor
from torch.special import log_ndtr

from skda._random import make_generator, normal
from skda._warnings import WarnOnce
from skda.data._clock import Gap
from skda.linalg._batch import first_series
from skda.linalg._devices import eigh
from skda.linalg._differences import has_true_gradient
from skda.linalg._matrices import column_lengths
from skda.model._declarations import SDE, Map
from skda.model.bound._covariates import PlacedCovariates
from skda.model.calling._context import Context
from skda.model.calling._execution import Execution
from skda.model.stepping._noise import coloured
from skda.model.stepping._schemes import Drift, Integrator, Step
from skda.model.stepping._step_control import StepControl, members_about
from skda.space._domain import Domain, shortest
from skda.space._geometry import Geometry

_MAX_STEPS_PER_GAP = 10_000_000
_LONG_GAP_SECONDS = 60.0
# The step times the drift's fastest rate at which a step is off by a fifth or more. Both schemes
# become unstable a third above it.
STEP_LIMITS = {"rk4": 2.0, "euler": 1.5}
_ITERATIONS = 12
_GAPS_BETWEEN_CHECKS = 64
# Up to this size, one call for the whole Jacobian is quicker than the iteration's calls.
_SMALL = 64


class BoundDynamics(Integrator):
    """A model's ``Map`` or ``SDE`` across whole gaps. A filter needs only ``advance``.

    Attributes
    ----------
    steps_once, chooses_steps
        With no ``dt``, a map takes one step for each gap, and an SDE chooses its steps as it goes.
    is_timed
        Whether steps of any length are right, as opposed to steps that the model counts.
    accumulators
        The positions in the flat state of the totals that restart from zero.
    """

    def __init__(
        self,
        dynamics: Map | SDE | None,
        geometry: Geometry,
        like: Tensor,
        execution: Execution,
        domain: Domain,
        accumulators: np.ndarray | None = None,
    ) -> None:
        super().__init__(dynamics, geometry, execution, domain)
        self.steps_once = self.scheme == "map" and self.dt is None
        self.chooses_steps = self.scheme != "map" and self.dt is None
        self.is_timed = self.scheme != "map" or (
            not self.noise.constant and all(f.reads_dt for f in self._functions)
        )
        self.needs_even_rows = (
            self.is_given and self.steps_once and not (self.by_row or self.is_timed)
        )
        # Whether half of a step's noise comes before it.
        self.splits_noise = self.scheme == "rk4" and self.noise.constant is not None
        self.accumulators = np.zeros(0, int) if accumulators is None else accumulators.nonzero()[0]
        self.accumulates = bool(len(self.accumulators))
        self._ones = like.new_ones(geometry.grid.size if self.accumulates else 0)

    def advance(
        self,
        x: Tensor,
        context: Context,
        gap: Gap,
        generator: torch.Generator | None,
        white: Callable[[Tensor, torch.Generator], Tensor] | None = None,
    ) -> Tensor:
        """Carry states across a gap: for each, a draw of the state at its end given that one.

        It takes all the gap's steps, adds their noise, restarts accumulators and clips to bounds.

        Parameters
        ----------
        x : Tensor of shape (members, size) or (series, members, size)
            Flat states at the start of the gap. They are left as they are.
        context : Context
            The parameters and inputs: ``row.context``. For unknown parameters, give each member
            its own values by ``context.with_members``.
        gap : Gap
            The time to cross: ``row.gap``. It may have no length, as before a first row.
        generator : torch.Generator or None
            The source of all draws. With None no noise is added, a torch function's ``rng`` gives
            typical values, and inputs that are an ensemble take their mean.
        white : callable, optional
            ``white(x, generator)`` draws the standard normals behind a step's noise, shaped like
            ``x``. By default they are independent.

        Returns
        -------
        Tensor shaped like ``x``
            The states at the end. Their angles lie side by side, so that they have a mean and a
            spread, and may be outside their declared range. A member that blew up is not finite.
        """
        if generator is not None:
            context = context.drawing_from(generator).with_scenarios(x.shape[-2])
        noise_source = generator if self.is_noisy else None

        def cross(f: Drift | None, x: Tensor, context: Context) -> Tensor:
            def members() -> Tensor:
                return x

            move = self.move if f is None else partial(self._move_by, f)
            for step in self.steps(gap, context, members, sampled=True):
                start, own = step.of(x := step.restarted(x)), step.context_of(context)
                moved = move(start, own, step)
                if step.noise_weight and noise_source is not None:
                    draws = white(x, noise_source) if white else normal(x.shape, x, noise_source)
                    noise = self.colour(step.of(draws), start, own, step)
                    moved = moved.add(noise, alpha=math.sqrt(step.noise_weight))
                x = step.into(x, self.domain.clip(moved))
            return x

        # With no draws and no choice of steps, one call can carry each member all the way.
        is_fixed = gap.n_steps > 1 and noise_source is None and not self.chooses_steps
        if is_fixed and self._shares_calls and not self._rows_per_block(x):
            return self.domain.gather(self.function.run(cross, x, context))
        return self.domain.gather(cross(None, x, context))

    def advance_moments(
        self, mean: Tensor, covariance: Tensor, context: Context, gap: Gap
    ) -> tuple[Tensor, Tensor]:
        """Carry a batch of small Gaussians across a gap, ``(n, size)`` and ``(n, size, size)``.

        Each step gives ``m = M(m)`` and ``P = J P J' + Q``, with J from finite differences.
        """
        n, size = mean.shape
        identity = torch.diag(mean.new_ones(size))
        eps = torch.finfo(mean.dtype).eps

        def members() -> Tensor:
            std = covariance.diagonal(dim1=1, dim2=2).sqrt()
            return members_about(mean, std)[:, 0]

        for step in self.steps(gap, context, members):
            mean, covariance = step.restarted(mean), step.restarted(step.restarted(covariance).mT)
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
            if self.is_noisy and step.noise_weight:
                states = start.repeat_interleave(size, 0)
                root = self.colour(identity.repeat(n, 1), states, context.repeated(size), step)
                root = root.unflatten(0, (n, size))
                covariance = covariance + step.noise_weight * root.mT @ root
        return mean, covariance

    def cut(self, gap: Gap) -> Gap:
        """The gap with its count of steps. Those that differ only by rounding become the same."""
        n_steps = self._count_steps(gap)
        whole = n_steps * (self.dt or 0.0)
        is_whole = abs(gap.length - whole) <= 1e-9 * whole
        return gap._replace(length=float(whole) if is_whole else gap.length, n_steps=n_steps)

    def _count_steps(self, gap: Gap) -> int:
        if gap.length == 0 or self.dt is None:
            return int(gap.length != 0)
        steps, rounding = gap.length / self.dt, gap.rounding(self.dt)
        if steps > _MAX_STEPS_PER_GAP:
            raise ValueError(
                f"A gap of {gap.length:g} time units needs {steps:.3g} steps of dt={self.dt:g}, "
                f"past the limit of {_MAX_STEPS_PER_GAP:.0e}. Check time_unit, t0 and dt."
            )
        if (
            self.scheme == "map"
            and round(steps)
            and abs(steps - round(steps)) <= max(rounding, 0.01)
        ):
            return round(steps)
        if self.is_timed:
            return max(math.ceil(steps * (1 - 1e-6) - max(rounding, 1e-3)), 1)
        raise ValueError(
            f"A gap of {gap.length:g} time units is not a whole number of steps of "
            f"dt={self.dt:g}. Round the times, use dt='row' for one step a row, or use an SDE. Or "
            "let the step and its noise name dt."
        )

    def is_whole(self, gap: Gap) -> bool:
        """Whether a gap that was cut is a whole number of steps of ``dt``, but for rounding."""
        slack = max(gap.rounding(self.dt), 1e-6)
        return abs(gap.length / self.dt - gap.n_steps) <= slack

    def elapsed(self, gap: Gap) -> float:
        """The length of a gap in the units that noise is given in: time, or steps of a map."""
        return gap.n_steps if self.scheme == "map" else gap.length

    def steps(
        self, gap: Gap, context: Context, states: Callable[[], Tensor], sampled: bool = False
    ) -> Iterator[Step]:
        """The steps across a gap.

        Where they are chosen, ``states`` gives the members as they are after the steps so far.
        Those are ``sampled`` if each gets draws of its own, and else stand for a Gaussian.
        """
        for piece, kept in self._pieces(gap, context):
            if kept is not None:
                yield Step(piece.start, 0.0, kept=kept)
            if self.chooses_steps:
                yield from StepControl(self, piece, context, states, sampled)
            else:
                yield from self._equal_steps(piece)

    def is_one_step(self, gap: Gap, context: Context) -> bool:
        """Whether the gap is crossed by a single step that is known beforehand."""
        is_counted = gap.n_steps == 1 and not self.chooses_steps
        return is_counted and len(list(self._pieces(gap, context))) == 1

    def _pieces(self, gap: Gap, context: Context) -> Iterator[tuple[Gap, Tensor | None]]:
        """A gap, cut where a total restarts or an SDE's covariate jumps; and what each keeps."""
        if not gap.n_steps:
            return
        has_knots = self.scheme != "map" and isinstance(context.covariates, PlacedCovariates)
        if not (has_knots or self.accumulates):
            yield gap, None
            return
        duration, cuts = gap.length / gap.n_steps, [0.0]
        slack = 1e-7 * duration + 4 * math.ulp(gap.end)
        offsets = restarts = self._restarts(gap)
        if has_knots and isinstance(covariates := context.covariates, PlacedCovariates):
            knots = covariates.knots_within(gap.start, gap.end, self.chooses_steps)
            offsets = np.append(restarts, knots - gap.start)
        for offset in np.unique(offsets[offsets < gap.length - slack]).tolist():
            cuts += [offset] * (offset > cuts[-1] + slack)
        for begin, end in pairwise([*cuts, gap.length]):
            piece = gap
            if len(cuts) > 1:
                n_steps = max(math.ceil((end - begin) / (self.dt or duration) - 0.01), 1)
                piece = Gap(gap.start + begin, gap.start + end, end - begin, gap.tick, n_steps)
            restarting = abs(restarts - begin) <= slack
            yield piece, self._kept(restarting) if restarting.any() else None

    def _equal_steps(self, gap: Gap) -> Iterator[Step]:
        """The steps of a piece of a gap. The first three are timed, to warn of a very long one."""
        duration = gap.length / gap.n_steps
        weight = 1.0 if self.scheme == "map" else duration
        held_at = None if self.scheme == "map" else gap.start + gap.length / 2
        if split := self.splits_noise:
            yield Step(gap.start, 0.0, weight / 2)
        fastest = math.inf
        for k in range(gap.n_steps):
            halved, begun = split and k == gap.n_steps - 1, time.perf_counter()
            yield Step(gap.start + k * duration, duration, weight / (1 + halved), held_at)
            fastest = min(fastest, time.perf_counter() - begun)
            if k == 2 and fastest * gap.n_steps > _LONG_GAP_SECONDS:
                self.warn_once(
                    "long gap",
                    f"A gap of {gap.length:g} time units needs {gap.n_steps:,} steps of "
                    f"dt={self.dt:g}, which will take about {fastest * gap.n_steps / 60:.0f} "
                    "minutes. If that is not meant, check time_unit, t0 and dt.",
                )

    def restarted(self, x: Tensor, gap: Gap) -> Tensor:
        """The states, with those accumulators at zero that restart where the gap begins."""
        if not self.accumulates or not gap.n_steps:
            return x
        return x * self._kept(self._restarts(gap) == 0)

    def _restarts(self, gap: Gap) -> np.ndarray:
        """How far into the gap each accumulator restarts. A counted step is never split."""
        offsets = np.array(gap.restarts or np.zeros(len(self.accumulators)))
        if self.is_timed and not self.by_row:
            return offsets
        duration = gap.length / gap.n_steps
        return duration * np.floor(offsets / duration + 0.01)

    def _kept(self, restarts: np.ndarray) -> Tensor:
        """A factor on the state: zero for the accumulators that restart, and else one."""
        cells = torch.from_numpy(self.accumulators[restarts]).to(self._ones.device)
        return self._ones.index_fill(0, cells, 0)

    def adds_noise(self, context: Context) -> bool:
        """Whether a run with a generator differs from one under typical noise and inputs."""
        return self.is_noisy or self.function.draws or bool(context.scenarios)

    @torch.no_grad()
    def has_gradient(self, mean: Tensor, std: Tensor, context: Context) -> bool:
        """Whether automatic derivatives of a step are worth trying.

        A short step is nearly the identity, so a fault in its drift's derivative would pass unseen.
        """
        if self.scheme == "map" or not self.function.is_torch:
            return self.function.is_torch
        white = normal((4, mean.shape[-1]), mean, make_generator(0, "probe", mean.device))
        spread = torch.maximum(std / 10, mean.abs() / 100).unsqueeze(-2)
        states = self.domain.clip(mean.unsqueeze(-2) + white * spread)
        drift = partial(self.function.on_state, context=context)
        return has_true_gradient(drift, states, self.domain.bounds)

    @torch.no_grad()
    def is_random(self, state: Tensor, context: Context, gap: Gap) -> bool:
        """Whether the function draws noise of its own, as seen from a few runs of one state."""
        if self.function.draws:
            return True
        copies, context = first_series(state, 1).expand(4, -1), context.of_series(0)
        contexts = (context.at(gap.start, self.dt).seeded(k) for k in range(2))
        results = torch.cat([self.function.on_state(copies, c) for c in contexts])
        sizes = results.abs().nan_to_num(0, 0).amax(0)
        # Threads and single precision may change the last digits.
        return bool(((results - results[0]).abs() > 1e-5 * (sizes + sizes.amax() / 100)).any())

    def gap_std(self, x: Tensor, context: Context, gap: Gap) -> Tensor:
        """The standard deviation that a gap adds to each cell, were it not damped or amplified."""
        context = context.at(gap.start, gap.length / max(gap.n_steps, 1))
        return self.noise.std(x, context) * math.sqrt(self.elapsed(gap))

    def log_transition(self, x: Tensor, end: Tensor, context: Context, gap: Gap) -> Tensor | None:
        """The log density of each row of ``end`` given that of ``x``, up to a constant.

        It is ``log N(end; M(x), Q)``, with the mass beyond a bound lying on that bound, and
        None where it has no closed form: after several steps, with singular noise, or with a
        function that draws its own.
        """
        is_plain = self.is_noisy and self.scheme in ("map", "euler")
        if not (is_plain and self.is_one_step(gap, context)):
            return None
        if context.scenarios or self.is_random(x[0], context, gap):
            return None
        x = self.restarted(x, gap)
        std = self.gap_std(x, context, gap)
        if not (std > 0).all():
            return None
        (step,) = self._equal_steps(gap)
        centre = self.move(x, context, step)
        white = shortest(end - centre, self.domain.period) / std
        terms = -(white.square() / 2 + std.log())
        if (bounds := self.domain.bounds) is not None:
            low, high = end <= bounds[0], end >= bounds[1]
            if not self.noise.is_independent and (low | high).any():
                return None
            terms = log_ndtr(white).where(low, log_ndtr(-white).where(high, terms))
        if not self.noise.is_independent:
            root = self.noise.root(x, context.at(step.time, step.duration))
            root = root / column_lengths(root).unsqueeze(-2)
            values, vectors = eigh(root.mT @ root)
            if values.min() < 2e-5:
                return None
            terms = -(coloured(white, vectors).square() / values + values.log()) / 2 - std.log()
        return terms.sum(1)


class StepCheck:
    """Warns where ``dt`` is too long for the drift."""

    def __init__(self, dynamics: BoundDynamics) -> None:
        self._dynamics, self._warn_once = dynamics, WarnOnce()
        self._n_gaps, self._longest = 0, 0.0

    def is_due(self, gap: Gap) -> bool:
        """Count a gap. A look is due at gaps 1, 2, 4 and so on, each 64th, and if steps grow."""
        if not gap.n_steps:
            return False
        n = self._n_gaps = self._n_gaps + 1
        grew = self._dynamics.scheme != "map" and gap.length / gap.n_steps > 1.25 * self._longest
        return grew or n.bit_count() == 1 or n % _GAPS_BETWEEN_CHECKS == 0

    @torch.no_grad()
    def look(self, mean: Tensor, std: Tensor, context: Context, gap: Gap, when: str) -> None:
        """Check the first step of a gap, around states with this mean and spread."""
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
        """Warn if two half steps end elsewhere: the stiff scheme is stable, but not exact."""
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
        # A jump in the drift would pass for a fast rate, but for another at each size of offset.
        offsets = x.new_tensor([[0.0], [0.1], [0.01]]) * scale
        if x.ndim == 2 and x.shape[1] <= _SMALL and self._dynamics.function.is_torch:
            rates = self._by_eigenvalues(x, offsets, context, limit)
        else:
            rates = self._by_iteration(x, offsets, context)
        low, high = rates.aminmax(dim=-1)
        return float(low.where(high < 2 * low, 0).max())

    def _by_eigenvalues(self, x: Tensor, offsets: Tensor, context: Context, limit: float) -> Tensor:
        """The spectral radius for each size of offset; or ``|J^4|^(1/4)``, if that is in limit."""
        states = torch.cat([x, *(x + offsets[1:].diag_embed())])
        drift = self._dynamics.function.on_state(states, context)
        jacobian = (drift[1:] - drift[0]).unflatten(0, (2, -1)) / offsets[1:, None]
        jacobian = jacobian.nan_to_num(0, 0, 0).cpu()
        bounds = jacobian.matrix_power(4).abs().sum(-1).amax(-1) ** (1 / 4)
        return bounds if bounds.max() <= limit else torch.linalg.eigvals(jacobian).abs().amax(-1)

    def _by_iteration(self, x: Tensor, offsets: Tensor, context: Context) -> Tensor:
        """The same by power iteration, on finite differences."""
        chirp = torch.arange(1, x.shape[-1] + 1, device=x.device).to(x).square().sin()
        direction, growth = chirp.expand(3, -1), []
        for _ in range(_ITERATIONS):
            drift = self._dynamics.function.on_state(x + offsets * direction, context)
            direction = ((drift - drift[..., :1, :]) / offsets).nan_to_num(0, 0, 0)
            growth.append(direction.abs().amax(-1, keepdim=True))
            direction = (direction / growth[-1]).nan_to_num(0)
        return torch.cat(growth[_ITERATIONS // 2 :], -1).log().mean(-1).exp()[..., 1:]
