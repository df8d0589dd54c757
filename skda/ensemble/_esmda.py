"""An update in stages, between which the model is run again.

Each stage takes a share of the likelihood, moves the members at the start of the window by it, and
reruns them. So the forecast is linearized anew around an ever narrower ensemble. The shares add up
to one, and a linear model gives the plain update (Emerick and Reynolds 2013).
"""

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from skda._checks import check_integer
from skda.ensemble._state import (
    Background,
    Ensemble,
    Route,
    WindowInterval,
    intervals_of,
    new_interval,
    transformed,
    with_intervals,
)
from skda.ensemble._tuning import reached_cells, rotated, shielded
from skda.linalg._batch import choose
from skda.linalg._likelihood import Update
from skda.linalg._members import centre, moments, variance
from skda.model.bound._model import BoundModel
from skda.model.records._rows import Row
from skda.model.sensing._observation import Observation
from skda.space._domain import shortest

if TYPE_CHECKING:
    from skda.ensemble._analysis import Analysis


_PASSED_ON = ("shocked", "stalled", "mixed")


@dataclass(frozen=True)
class _Stage:
    """The members along the window, with the share of the likelihood that is ``left``.

    ``squares`` is their mean squared residual for each value.
    """

    intervals: tuple[WindowInterval, ...]
    noises: tuple[Tensor, ...]
    end: Ensemble
    squares: Tensor
    left: Tensor


# How the data is shared out among reruns of the model.


@dataclass(frozen=True)
class Tempering:
    """The stages are the score filter's levels: each shrinks the largest misfit by one factor."""

    # What the stages' straight lines may miss the model by, in all, in units of the spread.
    tolerance: float = 0.02

    def share(self, left: Tensor, misfit: Tensor, n_stages: Tensor) -> Tensor:
        """Of the likelihood, for the first of so many stages that take all that is ``left``."""
        misfit = misfit.clamp(min=torch.finfo(misfit.dtype).eps)
        return (left * misfit).log1p().div(n_stages).expm1() / misfit

    def n_stages(self, miss: Tensor, taken: Tensor, to_take: Tensor) -> Tensor:
        """How many are still needed, if the last one's line was off by ``miss``.

        ``taken`` and ``to_take`` are shares times the misfit. The members move by the root of how
        much they shrink, and a line's error over several stages falls with their number.
        """
        growth = (to_take.log1p() / taken.log1p()).sqrt()
        return (miss * growth / self.tolerance).nan_to_num(1.0).ceil()


@dataclass(frozen=True)
class ESMDA:
    model: BoundModel
    most: int
    window: int
    policy: Tempering = field(default_factory=Tempering)

    @classmethod
    def of(cls, model: BoundModel, estimator: Any) -> "ESMDA | None":
        """From an estimator's settings."""
        return cls(model, estimator.max_reruns, estimator.window) if estimator.max_reruns else None

    def remembering(self, before: Ensemble, forecast: Ensemble, row: Row) -> Ensemble:
        interval = new_interval(before, forecast, row, self.model, self.window > 1)
        return with_intervals(forecast, (*intervals_of(before), interval))

    def settled(self, belief: Ensemble) -> Ensemble:
        """With the legs that the next update will cross again; idle ones for any that it lacks."""
        intervals, n_kept = intervals_of(belief), self.window - 1
        if len(intervals) == n_kept:
            return belief
        idle = (WindowInterval.idle(belief, self.model),) * n_kept
        return with_intervals(belief, (*idle, *intervals)[len(intervals) :])

    def update(
        self, analysis: "Analysis", belief: Ensemble, row: Row, generator: torch.Generator
    ) -> Update[Ensemble]:
        """Stages would settle on one mode, so a series that has several takes the plain update."""
        seen = self.model.seen_with(row.observation, belief.latent)
        seen = seen.as_gaussian(*moments(belief.members))
        if row.gap.n_steps and not analysis.may_find_modes(belief, seen):
            return self._in_stages(analysis, belief, seen, row, generator)
        plain = analysis(with_intervals(belief, ()), seen, generator)
        n_runs = torch.full_like(plain.log_evidence, bool(row.gap.n_steps))
        plain = replace(plain, diagnostics={**plain.diagnostics, "n_runs": n_runs})
        countdown = plain.belief.tuning.countdown
        if not row.gap.n_steps or (countdown is not None and countdown.all()):
            return plain
        staged = self._in_stages(analysis, belief, seen, row, generator)
        # The data has a say in which is taken, so the evidence is the same for both.
        staged = replace(staged, log_evidence=plain.log_evidence)
        return staged if countdown is None else _by_series(countdown > 0, plain, staged)

    def _in_stages(
        self,
        analysis: "Analysis",
        belief: Ensemble,
        seen: Observation,
        row: Row,
        generator: torch.Generator,
    ) -> Update[Ensemble]:
        """Its evidence, radius and inflation are those of the first forecast."""
        tuner = analysis.tuner
        prior, route = tuner.prepare(belief, seen), Route.of(self.model, intervals_of(belief), row)
        inner, last = (analysis.as_stage(tuner.held_at(prior.radius), end) for end in (False, True))
        stage, n_runs = self._first_stage(route, prior, row, analysis)
        stage, n_more = self._iterate(route, stage, inner, seen, row, generator)
        rest = row.observation.tempered(stage.left[..., None])
        final = last(stage.end, self.model.seen_with(rest, stage.end.latent), generator)
        found = {name: final.diagnostics[name] for name in _PASSED_ON if name in final.diagnostics}
        update = prior.prediction.update(final.belief, seen, _same, n_runs=n_runs + n_more, **found)
        update = tuner.conclude(prior, shielded(prior, update))
        if analysis.ends_by_rotating and final.transform is not None:
            update = rotated(update, generator, reached_cells(prior, seen).all(-1))
        tuning = replace(update.belief.tuning, countdown=final.belief.tuning.countdown)
        intervals: list[WindowInterval] = []
        # Neither a shock nor a mixture can be carried back, and a rerun from before would undo it.
        if self.window > 1 and final.transform is not None and not found.get("shocked", 0) > 0:
            pairs = zip(
                stage.intervals[::-1][: self.window - 1], intervals_of(belief)[::-1], strict=False
            )
            intervals = [
                _concluded(interval, first, prior, final, update) for interval, first in pairs
            ][::-1]
        belief = with_intervals(replace(update.belief, tuning=tuning), intervals)
        return replace(update, belief=belief, transform=None)

    def _first_stage(
        self, route: Route, prior: Background, row: Row, analysis: "Analysis"
    ) -> tuple[_Stage, int]:
        """With the number of runs so far."""
        inflate, end = analysis.tuner.inflation.inflate, with_intervals(prior.belief, ())
        intervals = intervals_of(prior.belief)[-len(route.crossings) :]
        intervals = tuple(
            replace(interval, members=inflate(interval.members)) for interval in intervals
        )
        noises = route.noises(intervals, end) if self.model.dynamics.adds_noise(row.context) else ()
        squares = prior.residuals.square().mean(-2)
        return _Stage(intervals, noises, end, squares, torch.ones_like(squares[..., 0])), 1 + len(
            noises
        )

    def _iterate(
        self,
        route: Route,
        stage: _Stage,
        analysis: "Analysis",
        seen: Observation,
        row: Row,
        generator: torch.Generator,
    ) -> tuple[_Stage, Tensor]:
        """Up to the last stage, which needs no rerun. Each series takes as many as it needs."""
        policy, n_runs = self.policy, torch.zeros_like(stage.left)
        n_stages = n_runs + self.most + 1
        for n_done in range(1, self.most + 1):
            if not (going := n_stages > 1).any():
                break
            misfit = stage.squares.amax(-1)
            share = policy.share(stage.left, misfit, n_stages.clamp(min=2))
            tempered = row.observation.tempered(share[..., None])
            update = analysis(
                stage.end, self.model.seen_with(tempered, stage.end.latent), generator
            )
            tried = self._rerun(route, stage, update, seen, share)
            n_runs = n_runs + going * len(stage.intervals)
            # More of the data can only bring the members closer to it, unless the line misled them.
            improved = going & (tried.squares.sum(-1) <= stage.squares.sum(-1))
            if len(stage.intervals) > 1 and not improved:
                route = replace(route, crossings=route.crossings[1:])
                stage = replace(stage, intervals=stage.intervals[1:], noises=stage.noises[1:])
                n_stages = n_stages - 1
                continue
            miss = self._miss(update.belief.members, tried.end.members)
            needed = policy.n_stages(miss, share * misfit, tried.left * tried.squares.amax(-1))
            n_stages = needed.clamp(max=self.most + 1 - n_done).where(improved, 1.0)
            stage = choose(improved, tried, stage)
        return stage, n_runs

    def _rerun(
        self,
        route: Route,
        stage: _Stage,
        update: Update[Ensemble],
        seen: Observation,
        share: Tensor,
    ) -> _Stage:
        transform = update.transform
        assert transform is not None
        drifts = self.model.unknowns.drifts
        intervals = [
            transformed(interval, transform) if k == 0 or drifts else interval
            for k, interval in enumerate(stage.intervals)
        ]
        noises = tuple(map(transform, stage.noises))
        rerun, end = route.rerun(intervals, noises, update.belief)
        is_finite = end.members.isfinite().all(-1).all(-1)
        members = choose(is_finite, end.members, update.belief.members)
        squares = self.model.seen_with(seen, end.latent).own_residuals(members).square().mean(-2)
        squares = squares.where(is_finite[..., None], torch.inf)
        return _Stage(rerun, noises, end, squares, stage.left - share)

    def _miss(self, expected: Tensor, found: Tensor) -> Tensor:
        """In units of each cell's spread."""
        spread = variance(centre(expected)[1])
        squares = shortest(found - expected, self.model.domain.period).square().mean(-2, True)
        return (squares / spread).where(spread > 0, torch.nan).nanmean((-2, -1)).sqrt()


def check_reruns(estimator: Any, model: BoundModel) -> None:
    check_integer("max_reruns", estimator.max_reruns, 0)
    check_integer("window", estimator.window, 1)
    if not estimator.max_reruns:
        return
    if estimator.analysis_interval is not None:
        raise ValueError(
            "max_reruns does not go with analysis_interval. Set that to None; window says how many "
            "gaps an update reaches back."
        )
    if model.dynamics.function.draws and not model.dynamics.runs_without_noise:
        raise ValueError(
            "max_reruns needs to run the dynamics without their noise, but they are a black_box "
            "that draws from rng. Declare the noise by noise_std, or set max_reruns=0."
        )


def _by_series(
    flags: Tensor, plain: Update[Ensemble], staged: Update[Ensemble]
) -> Update[Ensemble]:
    """Both have learnt the same from the forecast."""
    members = choose(flags, plain.belief.members, staged.belief.members)
    found = {
        name: torch.where(flags, *(own.diagnostics.get(name, 0.0) for own in (plain, staged)))
        for name in (*_PASSED_ON, "n_runs")
    }
    return Update(
        replace(plain.belief, members=members),
        plain.log_evidence,
        {**staged.diagnostics, **found},
        relaxation=staged.relaxation,
    )


def _same(members: Tensor) -> Tensor:
    return members


def _concluded(
    interval: WindowInterval,
    first: WindowInterval,
    prior: Background,
    final: Update[Any],
    update: Update[Any],
) -> WindowInterval:
    """Through the last stage, and then the inflation and rotation that the present members got."""
    assert final.transform is not None and update.transform is not None
    interval = transformed(interval, final.transform)
    interval = replace(interval, members=prior.shielded(first.members, interval.members))
    if (relaxation := update.relaxation) is not None:
        interval = replace(
            interval, members=relaxation.apply(interval.members, centre(first.members)[1])
        )
    return transformed(interval, update.transform)
