"""The score analyses of an ensemble."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, cast

import torch
from torch import Tensor

from skda.base._protocol import Alarm
from skda.base._requirements import require_stable_draws
from skda.diffusion._samplers import Schedule
from skda.ensemble._analysis import Analysis
from skda.ensemble._modes import Modes, has_reason_for_modes, update_with_modes
from skda.ensemble._score_updates import (
    Relinearization,
    ScoreTransform,
    cellwise_transform,
    covariance_update,
    diagonal_update,
    regress,
    sample_score_update,
)
from skda.ensemble._shocks import ShockRecovery, widened_share
from skda.ensemble._state import Background, Ensemble
from skda.ensemble._tuning import Tuner, reached_cells, rotated, shielded
from skda.linalg._likelihood import Update, predict_from_moments, predict_independently
from skda.linalg._members import moments, rescale
from skda.model.calling._execution import Execution
from skda.model.sensing._observation import Observation

# How the posterior mean answers small changes in the prior mean and in the innovations.
Response = Callable[[Tensor, Tensor], Tensor]
_SAMPLE_STEPS = 500
# "auto" gives up the covariance only for states this large, and observed this fully.
_LARGE_STATE, _FULL_COVERAGE = 20_000, 0.99
_STALLED_SHARE = 0.01
_UNSTABLE_MISFIT = 100.0
_UNTROUBLED = {"shocked": 0.0, "stalled": 0.0}


@dataclass(frozen=True)
class ShockedAnalysis(Analysis):
    """One that may widen the forecast first, and may fail to follow the data."""

    shocks: ShockRecovery | None

    @property
    def idle_diagnostics(self) -> dict[str, float]:
        return {**super().idle_diagnostics, **_UNTROUBLED}

    def prepare(
        self, belief: Ensemble, observation: Observation, generator: torch.Generator
    ) -> tuple[Observation, Background, Background, Any]:
        """The observation with residuals, the prior, the widened prior and the widened share."""
        # Data from a heavy-tailed or discrete sensor may lie far out without any shock.
        if not (is_gaussian := observation.is_gaussian):
            observation = observation.as_gaussian(*moments(belief.members))
        prior = self.tuner.prepare(belief, observation)
        if self.shocks is None or not is_gaussian:
            return observation, prior, prior, 0.0
        widened, amplitude = self.shocks.widen_ensemble(prior, observation, generator)
        return observation, prior, widened, widened_share(amplitude)

    def alarms(self, update: Update[Any], observation: Observation) -> Iterator[Alarm]:
        share = update.diagnostics["stalled"]
        yield Alarm(
            "stalled",
            share >= _STALLED_SHARE,
            lambda share: (
                f"At time {observation.when} the update stalled: the members still miss "
                f"{share:.0%} of the observed values by far. A sensor may be flat, or even, across "
                "the ensemble, or the data may lie outside its range. Check the data, widen the "
                "initial distribution or the model noise, or try a particle filter."
            ),
            share,
            returns=True,
        )


@dataclass(frozen=True)
class GaussianScoreAnalysis(ShockedAnalysis):
    """With the score of a Gaussian: ``"covariance"``, ``"diagonal"``, or ``"auto"`` for either."""

    prior_score: str
    relinearization: Relinearization
    execution: Execution
    # For all series, or for each.
    rotates: bool | Tensor = True
    modes: Modes | None = None

    def __call__(
        self, belief: Ensemble, observation: Observation, generator: torch.Generator
    ) -> Update[Ensemble]:
        diagonal, size = self.prior_score == "diagonal", belief.members.shape[-1]
        if self.prior_score == "auto" and size > _LARGE_STATE and observation.separable:
            covered = observation.sum_by_cell(observation.seen).count_nonzero()
            diagonal = bool(covered >= _FULL_COVERAGE * size)
        if diagonal and observation.separable:
            return self._with_variances(belief, observation)
        if self.modes is None or not self.keeps_modes:
            return self.with_covariance(belief, observation, generator, diagonal)[0]
        return update_with_modes(self, self.modes, belief, observation, generator)

    @property
    def idle_diagnostics(self) -> dict[str, float]:
        return {**super().idle_diagnostics, **({"mixed": 0.0} if self.modes else {})}

    def keeping_members(self) -> "GaussianScoreAnalysis":
        prior_score = "covariance" if self.prior_score == "auto" else self.prior_score
        return replace(self, prior_score=prior_score, shocks=None, rotates=False, modes=None)

    @property
    def ends_by_rotating(self) -> bool:
        return bool(self.rotates)

    def as_stage(self, tuner: Tuner, is_last: bool) -> "GaussianScoreAnalysis":
        stage = replace(self.keeping_members(), tuner=tuner)
        return replace(stage, shocks=self.shocks, modes=self.modes) if is_last else stage

    @property
    def keeps_modes(self) -> bool:
        """No gradient passes the choice of a mode."""
        return self.modes is not None and not torch.is_grad_enabled()

    def may_find_modes(self, belief: Ensemble, seen: Observation) -> bool:
        return self.modes is not None and has_reason_for_modes(self.modes, belief, seen)

    def with_covariance(
        self,
        belief: Ensemble,
        observation: Observation,
        generator: torch.Generator,
        variances_only: bool = False,
    ) -> tuple[Update[Ensemble], Response]:
        observation, prior, widened, shocked = self.prepare(belief, observation, generator)
        update = covariance_update(widened, observation, self.relinearization, variances_only)
        transform = cast(ScoreTransform, update.transform)
        update = replace(update, diagnostics={**update.diagnostics, "shocked": shocked})
        update = shielded(widened, update)
        if self.rotates is not False:
            is_reached = reached_cells(prior, observation).all(-1)
            update = rotated(update, generator, is_reached & self.rotates)
        return self.tuner.conclude(prior, update), transform.correct

    def _with_variances(self, belief: Ensemble, observation: Observation) -> Update[Ensemble]:
        inflation, fused, tuning = self.tuner.inflation, self.execution.fused_kernel, belief.tuning
        old_mean, std = fused(moments)(belief.members)
        shocks = self.shocks if observation.is_gaussian else None
        observation = observation.as_gaussian(old_mean, std := std * inflation.factor)
        old_mean, std = old_mean.unsqueeze(-2), std.unsqueeze(-2)
        first = fit = regress(old_mean, std, observation)
        widening = shocks.widen_variances(old_mean, std, fit, observation) if shocks else None
        if widening is not None:
            fit = regress(old_mean, std := std * widening, observation)
        mean, scale, stalled = diagonal_update(
            old_mean, std, fit, observation, self.relinearization
        )
        scale = scale if widening is None else scale * widening
        relaxation = None
        if inflation.fixed is None:
            tuning = replace(
                tuning, boost=inflation.learn(tuning.boost, first.residual, first.variance)
            )
            crowding = mean.new_full((), mean.shape[-1] / belief.members.shape[-2])
            relaxation = inflation.relaxation(crowding, tuning.boost)
            scale = scale * relaxation(scale)
        members = fused(rescale)(belief.members, old_mean, mean, scale * inflation.factor)
        update = predict_from_moments(first.residual, first.variance).update(
            replace(belief, members=members, tuning=tuning),
            observation,
            partial(cellwise_transform, belief.members, members),
            localization_radius=0.0,
            shocked=widened_share(None if widening is None else widening - 1),
            stalled=stalled,
        )
        return replace(update, relaxation=relaxation)


@dataclass(frozen=True)
class SampleScoreAnalysis(Analysis):
    """As published. Its members are new draws, so it has no transform."""

    schedule: Schedule
    n_steps: int | None
    batch_size: int | None
    damping: Callable[[float], float] | None

    is_pure = False

    @property
    def idle_diagnostics(self) -> dict[str, float]:
        return {**super().idle_diagnostics, **_UNTROUBLED}

    def __call__(
        self, belief: Ensemble, observation: Observation, generator: torch.Generator
    ) -> Update[Ensemble]:
        before = self.tuner.inflation.inflate(belief.members)
        observation.require_gradients(before, "The published score filter")
        if observation.is_gaussian:
            update = predict_independently(observation.residuals(before)).update(
                belief, observation
            )
        else:
            update = Update(
                belief, observation.log_prob(before).logsumexp(0) - math.log(len(before)), {}
            )
        members = sample_score_update(
            before,
            observation.log_prob,
            self.schedule,
            self.n_steps or _SAMPLE_STEPS,
            self.batch_size or len(before),
            self.damping or (lambda t: 1 - t),
            generator,
        )
        require_stable_draws(members, observation.when, "prior_score='covariance'")
        misfit = (
            observation.own_residuals(members).square().mean() if observation.is_gaussian else 0
        )
        diagnostics = {**update.diagnostics, "misfit": misfit}
        return Update(replace(belief, members=members), update.log_evidence, diagnostics)

    def keeping_members(self) -> Analysis:
        raise ValueError(
            "method='published', like prior_score='samples', draws new members, so they could not "
            "go back to the model runs that they came from. Use the default."
        )

    def alarms(self, update: Update[Any], observation: Observation) -> Iterator[Alarm]:
        misfit = update.diagnostics["misfit"]
        yield Alarm(
            "unstable",
            misfit > _UNSTABLE_MISFIT,
            lambda misfit: (
                f"At time {observation.when} the published update left the members "
                f"{misfit**0.5:.0f} noise levels from the data. It needs a state of order one, and "
                "n_steps above 1 / noise_std**2. Raise n_steps, or use prior_score='covariance'."
            ),
            misfit,
        )
