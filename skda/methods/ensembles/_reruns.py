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
from skda.core._angles import shortest
from skda.core._batch import choose
from skda.core._beliefs import Ensemble, Update
from skda.core._ensemble import centre, moments, variance
from skda.core._predictive import Prior
from skda.core.policies._tempering import Tempering
from skda.core.updates._ensemble_kalman import transformed
from skda.methods.ensembles._tuner import reached_cells, rotated, shielded
from skda.methods.ensembles._window import Leg, Route, legs_of, new_leg, with_legs
from skda.model.bound._model import BoundModel
from skda.model.bound._rows import Row
from skda.model.sensing._observation import Observation

if TYPE_CHECKING:
    from skda.methods.ensembles._ensemble import Analysis

_PASSED_ON = ("shocked", "stalled", "mixed")


@dataclass(frozen=True)
class _Stage:
    """The members along the window, with the share of the likelihood that is ``left``.

    ``squares`` is their mean squared residual for each value.
    """

    legs: tuple[Leg, ...]
    noises: tuple[Tensor, ...]
    end: Ensemble
    squares: Tensor
    left: Tensor


@dataclass(frozen=True)
class Reruns:
    model: BoundModel
    most: int
    window: int
    policy: Tempering = field(default_factory=Tempering)

    @classmethod
    def of(cls, model: BoundModel, estimator: Any) -> "Reruns | None":
        """From an estimator's settings."""
        return cls(model, estimator.max_reruns, estimator.window) if estimator.max_reruns else None

    def remembering(self, before: Ensemble, forecast: Ensemble, row: Row) -> Ensemble:
        leg = new_leg(before, forecast, row, self.model, self.window > 1)
        return with_legs(forecast, (*legs_of(before), leg))

    def settled(self, belief: Ensemble) -> Ensemble:
        """With the legs that the next update will cross again; idle ones for any that it lacks."""
        legs, n_kept = legs_of(belief), self.window - 1
        if len(legs) == n_kept:
            return belief
        idle = (Leg.idle(belief, self.model),) * n_kept
        return with_legs(belief, (*idle, *legs)[len(legs) :])

    def update(
        self, analysis: "Analysis", belief: Ensemble, row: Row, generator: torch.Generator
    ) -> Update[Ensemble]:
        """Stages would settle on one mode, so a series that has several takes the plain update."""
        seen = self.model.seen_with(row.observation, belief.latent)
        seen = seen.as_gaussian(*moments(belief.members))
        if row.gap.n_steps and not analysis.may_find_modes(belief, seen):
            return self._in_stages(analysis, belief, seen, row, generator)
        plain = analysis(with_legs(belief, ()), seen, generator)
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
        prior, route = tuner.prepare(belief, seen), Route.of(self.model, legs_of(belief), row)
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
        legs: list[Leg] = []
        # Neither a shock nor a mixture can be carried back, and a rerun from before would undo it.
        if self.window > 1 and final.transform is not None and not found.get("shocked", 0) > 0:
            pairs = zip(stage.legs[::-1][: self.window - 1], legs_of(belief)[::-1], strict=False)
            legs = [_concluded(leg, first, prior, final, update) for leg, first in pairs][::-1]
        belief = with_legs(replace(update.belief, tuning=tuning), legs)
        return replace(update, belief=belief, transform=None)

    def _first_stage(
        self, route: Route, prior: Prior, row: Row, analysis: "Analysis"
    ) -> tuple[_Stage, int]:
        """With the number of runs so far."""
        inflate, end = analysis.tuner.inflation.inflate, with_legs(prior.belief, ())
        legs = legs_of(prior.belief)[-len(route.crossings) :]
        legs = tuple(replace(leg, members=inflate(leg.members)) for leg in legs)
        noises = route.noises(legs, end) if self.model.dynamics.adds_noise(row.context) else ()
        squares = prior.residuals.square().mean(-2)
        return _Stage(legs, noises, end, squares, torch.ones_like(squares[..., 0])), 1 + len(noises)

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
            n_runs = n_runs + going * len(stage.legs)
            # More of the data can only bring the members closer to it, unless the line misled them.
            improved = going & (tried.squares.sum(-1) <= stage.squares.sum(-1))
            if len(stage.legs) > 1 and not improved:
                route = replace(route, crossings=route.crossings[1:])
                stage = replace(stage, legs=stage.legs[1:], noises=stage.noises[1:])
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
        legs = [
            transformed(leg, transform) if k == 0 or drifts else leg
            for k, leg in enumerate(stage.legs)
        ]
        noises = tuple(map(transform, stage.noises))
        rerun, end = route.rerun(legs, noises, update.belief)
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


def _concluded(leg: Leg, first: Leg, prior: Prior, final: Update[Any], update: Update[Any]) -> Leg:
    """Through the last stage, and then the inflation and rotation that the present members got."""
    assert final.transform is not None and update.transform is not None
    leg = transformed(leg, final.transform)
    leg = replace(leg, members=prior.shielded(first.members, leg.members))
    if (relaxation := update.relaxation) is not None:
        leg = replace(leg, members=relaxation.apply(leg.members, centre(first.members)[1]))
    return transformed(leg, update.transform)
