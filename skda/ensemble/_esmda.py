"""The ensemble smoother with multiple data assimilation, ES-MDA (Emerick and Reynolds 2013).

Each stage takes a share of the likelihood, moves the members at the start of the window by it, and
reruns the model from there. So the forecast is linearized anew around an ever narrower ensemble.
The shares add up to one, and a linear model gives the plain update.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from skda._checks import check_integer
from skda.ensemble._analysis import Analysis, by_series
from skda.ensemble._forecast import without_mixture
from skda.ensemble._state import (
    Background,
    Ensemble,
    WindowInterval,
    WindowRerun,
    kept_interval,
    transformed,
)
from skda.ensemble._tuning import NEARLY_LINEAR, rotated, shielded
from skda.linalg._batch import choose
from skda.linalg._likelihood import Update
from skda.linalg._members import centre, moments, variance
from skda.model.bound._model import BoundModel
from skda.model.records._rows import Row
from skda.model.sensing._observation import Observation
from skda.space._domain import shortest

# The diagnostics of the last stage that stand for the whole update.
_PASSED_ON = ("shocked", "stalled", "mixed")
_AUTOMATIC_RERUNS = 10
# They begin once the bend of the forecast, times the move of the members, is this share of spread.
_RERUN_FROM = 0.03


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


@dataclass(frozen=True)
class ESMDA:
    """An update with up to ``max_reruns`` more runs, each across the latest ``window`` gaps.

    One that ``is_automatic`` makes none where the forecast is nearly linear.
    """

    model: BoundModel
    max_reruns: int
    window: int
    is_automatic: bool = False

    @classmethod
    def of(cls, model: BoundModel, estimator: Any) -> "ESMDA | None":
        """From an estimator's settings; None if there can be no reruns."""
        if (most := estimator.max_reruns) != "auto":
            return cls(model, most, estimator.window) if most else None
        can_rerun = model.dynamics.function.is_torch and estimator.analysis_interval is None
        return cls(model, _AUTOMATIC_RERUNS, estimator.window, True) if can_rerun else None

    def with_interval(self, before: Ensemble, forecast: Ensemble, row: Row) -> Ensemble:
        """The forecast, with the row's gap added to the window."""
        start, tuning = before.members, forecast.tuning
        if self._spans_empty_rows and tuning.origin is not None:
            start = start.where(tuning.origin.isnan(), tuning.origin)
        if self._spans_empty_rows and not row.has_data:
            span = start.new_tensor([row.gap.length, row.gap.n_steps]).expand(*start.shape[:-2], 2)
            span = span.clone() if tuning.span is None else span + tuning.span.nan_to_num(0)
            forecast = replace(forecast, tuning=replace(tuning, origin=start, span=span))
        interval = replace(WindowInterval.idle(forecast, self.model), members=start)
        if self.window > 1:  # or else it serves only this update, which has the row
            interval = kept_interval(interval.members, interval.latent, row, self.model)
        return replace(forecast, intervals=(*before.intervals, interval))

    @cached_property
    def _spans_empty_rows(self) -> bool:
        """Whether empty rows and the gap after them count as one, since nothing drives each."""
        model = self.model
        is_driven = model.inputs or model.covariates.names or model.unknowns.drifts
        return self.window == 1 and not (is_driven or model.dynamics.accumulates)

    def trimmed(self, belief: Ensemble) -> Ensemble:
        """Keep the intervals that the next update crosses again; idle ones for any it lacks."""
        intervals, n_kept = belief.intervals, self.window - 1
        if len(intervals) == n_kept:
            return belief
        idle = (WindowInterval.idle(belief, self.model),) * n_kept
        return replace(belief, intervals=(*idle, *intervals)[len(intervals) :])

    def update(
        self,
        analysis: Analysis,
        belief: Ensemble,
        row: Row,
        generator: torch.Generator,
        is_barred: bool,
    ) -> Update[Ensemble]:
        """Update in stages, but for a series with several modes, which would settle on one."""
        seen = self.model.seen_with(row.observation, belief.latent)
        wanted = torch.zeros_like(belief.tuning.boost, dtype=torch.bool)
        reach = None
        if row.gap.n_steps and not is_barred and (wanted := self._wanted(belief, 1.0)).any():
            seen = seen.as_gaussian(*moments(belief.members))
            reach = _reach(belief.members, seen) if self.is_automatic else None
            wanted = self._wanted(belief, reach)
        if wanted.all() and not analysis.may_find_modes(belief, seen, reach):
            return self._in_stages(analysis, belief, seen, row, wanted, generator)
        plain = analysis(replace(belief, intervals=()), seen, generator)
        n_runs = torch.full_like(plain.log_evidence, bool(row.gap.n_steps))
        plain = replace(plain, diagnostics={**plain.diagnostics, "n_runs": n_runs})
        if (countdown := plain.belief.tuning.countdown) is not None:
            wanted = wanted & ~(countdown > 0)
        if self.is_automatic and "mixed" in plain.diagnostics:
            wanted = wanted & (plain.diagnostics["mixed"] == 0)
        if not wanted.any():
            return plain
        staged = self._in_stages(analysis, belief, seen, row, wanted, generator)
        # The data has a say in which is taken, so the evidence is the same for both.
        staged = replace(staged, log_evidence=plain.log_evidence)
        return staged if wanted.all() else by_series(wanted, staged, plain)

    def _wanted(self, belief: Ensemble, reach: Any) -> Tensor:
        """Which series get reruns, if the update moves the members by ``reach`` of their spread.

        A forecast whose bend could not be measured gets none.
        """
        found = belief.tuning.nonlinearity
        if not self.is_automatic or found is None:
            return torch.full_like(belief.tuning.boost, not self.is_automatic, dtype=torch.bool)
        return (found * reach > _RERUN_FROM) & found.isfinite()

    def _in_stages(
        self,
        analysis: Analysis,
        belief: Ensemble,
        seen: Observation,
        row: Row,
        wanted: Tensor,
        generator: torch.Generator,
    ) -> Update[Ensemble]:
        """Take all stages. The evidence, radius and inflation are those of the first forecast."""
        tuner = analysis.tuner
        background, route = (
            tuner.prepare(without_mixture(belief), seen),
            WindowRerun.of(self.model, belief.intervals, row),
        )
        route = replace(route, span=belief.tuning.span if self._spans_empty_rows else None)
        held = tuner.held_at(background)
        stage = self._first_stage(route, background, row, analysis)
        n_runs = 1 + len(stage.noises)
        inner, last = analysis.as_stage(held, False), analysis.as_stage(held, True)
        stage, n_reruns = self._iterate(route, stage, inner, seen, row, wanted, generator)
        final = self._assimilate(last, stage, stage.left, row, generator)
        found = {name: final.diagnostics[name] for name in _PASSED_ON if name in final.diagnostics}
        # The transform starts as the identity, so that it ends as the rotation alone.
        update = background.prediction.update(
            final.belief, seen, lambda members: members, n_runs=n_runs + n_reruns, **found
        )
        update = tuner.conclude(background, shielded(background, update))
        if analysis.ends_by_rotating and final.transform is not None:
            update = rotated(update, generator, background.reached.all(-1))
        noted = final.belief.tuning
        tuning = replace(update.belief.tuning, countdown=noted.countdown, surprises=noted.surprises)
        intervals: tuple[WindowInterval, ...] = ()
        # Neither a shock nor a mixture can be carried back, and a rerun from before would undo it.
        if self.window > 1 and final.transform is not None and not found.get("shocked", 0) > 0:
            n_kept = min(len(stage.intervals), self.window - 1)
            pairs = zip(stage.intervals[-n_kept:], belief.intervals[-n_kept:], strict=True)
            intervals = tuple(_concluded(*pair, background, final, update) for pair in pairs)
        belief = replace(update.belief, tuning=tuning, intervals=intervals)
        return replace(update, belief=belief, transform=None)

    def _first_stage(
        self, route: WindowRerun, background: Background, row: Row, analysis: Analysis
    ) -> _Stage:
        """The inflated window, with the model noise that each member had along it."""
        inflate, end = analysis.tuner.inflation.inflate, replace(background.belief, intervals=())
        crossed = background.belief.intervals[-len(route.crossings) :]
        intervals = tuple(replace(own, members=inflate(own.members)) for own in crossed)
        noises = route.noises(intervals, end) if self.model.dynamics.adds_noise(row.context) else ()
        squares = background.residuals.square().mean(-2)
        return _Stage(intervals, noises, end, squares, torch.ones_like(squares[..., 0]))

    def _assimilate(
        self, analysis: Analysis, stage: _Stage, share: Tensor, row: Row, generator: torch.Generator
    ) -> Update[Ensemble]:
        """Update the end of the window by the likelihood to the power ``share``."""
        tempered = row.observation.tempered(share[..., None])
        return analysis(stage.end, self.model.seen_with(tempered, stage.end.latent), generator)

    def _iterate(
        self,
        route: WindowRerun,
        stage: _Stage,
        analysis: Analysis,
        seen: Observation,
        row: Row,
        wanted: Tensor,
        generator: torch.Generator,
    ) -> tuple[_Stage, Tensor]:
        """Take the stages before the last, as many as each series needs, and count their runs."""
        n_runs = torch.zeros_like(stage.left)
        n_stages = n_runs + self.max_reruns * wanted + 1
        for n_done in range(1, self.max_reruns + 1):
            if not (going := n_stages > 1).any():
                break
            misfit = stage.squares.amax(-1)
            share = _first_share(stage.left, misfit, n_stages.clamp(min=2))
            update = self._assimilate(analysis, stage, share, row, generator)
            tried = self._rerun(route, stage, update, seen, share)
            n_runs = n_runs + going * len(stage.intervals)
            # More of the data brings the members closer to it, unless the linearization misled.
            improved = going & (tried.squares.sum(-1) <= stage.squares.sum(-1))
            if len(stage.intervals) > 1 and not improved:  # try again over a shorter window
                route = replace(route, crossings=route.crossings[1:])
                stage = replace(stage, intervals=stage.intervals[1:], noises=stage.noises[1:])
                n_stages = n_stages - 1
                continue
            error = self._linearization_error(update.belief.members, tried.end.members)
            needed = _n_stages(error, share * misfit, tried.left * tried.squares.amax(-1))
            n_stages = needed.clamp(max=self.max_reruns + 1 - n_done).where(improved, 1.0)
            stage = choose(improved, tried, stage)
        return stage, n_runs

    def _rerun(
        self,
        route: WindowRerun,
        stage: _Stage,
        update: Update[Ensemble],
        seen: Observation,
        share: Tensor,
    ) -> _Stage:
        """The next stage: move the window's start and its noise by the update, and run again."""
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

    def _linearization_error(self, expected: Tensor, rerun: Tensor) -> Tensor:
        """The root mean square of a rerun less the linear update, in units of the spread."""
        spread = variance(centre(expected)[1])
        squares = shortest(rerun - expected, self.model.domain.period).square().mean(-2, True)
        return (squares / spread).where(spread > 0, torch.nan).nanmean((-2, -1)).sqrt()


def _reach(members: Tensor, seen: Observation) -> Tensor:
    """How far an update moves the members: the root of the share of variance that it takes."""
    predicted = variance(centre(seen.own_residuals(members))[1])
    n_directions = seen.seen.sum(-1).clamp(1, members.shape[-1])
    return ((predicted / (1 + predicted)).nansum((-2, -1)) / n_directions).clamp(max=1).sqrt()


def _first_share(left: Tensor, misfit: Tensor, n_stages: Tensor) -> Tensor:
    """The share ``((1 + left m)^(1 / n) - 1) / m`` of the likelihood, for the first of n stages.

    Each stage then shrinks the largest misfit m by the same factor, as the score filter's do.
    """
    misfit = misfit.clamp(min=torch.finfo(misfit.dtype).eps)
    return (left * misfit).log1p().div(n_stages).expm1() / misfit


def _n_stages(error: Tensor, taken: Tensor, to_take: Tensor) -> Tensor:
    """How many stages are still needed, given the last one's linearization error.

    ``taken`` and ``to_take`` are shares times the misfit. The members move by the root of how much
    they shrink, and the error over several stages falls with their number.
    """
    growth = (to_take.log1p() / taken.log1p()).sqrt()
    return (error * growth / NEARLY_LINEAR).nan_to_num(1.0).ceil()


def _concluded(
    interval: WindowInterval,
    first: WindowInterval,
    background: Background,
    final: Update[Any],
    update: Update[Any],
) -> WindowInterval:
    """Take an interval through the last stage, and the inflation and rotation of the update.

    ``first`` is the same interval before any stage.
    """
    assert final.transform is not None and update.transform is not None
    interval = transformed(interval, final.transform)
    members = background.shielded(first.members, interval.members)
    if update.relaxation is not None:
        members = update.relaxation.apply(members, centre(first.members)[1])
    return transformed(replace(interval, members=members), update.transform)


def check_reruns(estimator: Any, model: BoundModel) -> None:
    """Check ``max_reruns`` and ``window``."""
    check_integer("max_reruns", estimator.max_reruns, 0, ["auto"])
    check_integer("window", estimator.window, 1)
    if estimator.max_reruns in (0, "auto"):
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
