"""The analyses of the ensemble score filter: what happens between a forecast and the data.

``GaussianScoreAnalysis`` is the default. It inflates and widens the forecast, calls one of
``_score_updates``, and turns to ``_mixtures`` where ``_modes`` finds that one Gaussian will not do.
``SampleScoreAnalysis`` is the reverse SDE of Bao, Zhang and Zhang (2024).
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, cast

import torch
from torch import Tensor

from skda._random import centred_normal
from skda.base._protocol import Alarm
from skda.base._requirements import require_stable_draws
from skda.diffusion._samplers import Schedule, damped_guidance, ensemble_score, euler_maruyama
from skda.ensemble._analysis import Analysis
from skda.ensemble._forecast import blur_of
from skda.ensemble._mixtures import LikelihoodGrid, mixture_update
from skda.ensemble._modes import Ambiguity, Modes
from skda.ensemble._score_updates import (
    Relinearization,
    ScoreTransform,
    cellwise_transform,
    covariance_update,
    diagonal_update,
    regress,
)
from skda.ensemble._shocks import ShockRecovery, widened_share
from skda.ensemble._state import Background, Ensemble
from skda.ensemble._tuning import Tuner, rotated, shielded
from skda.linalg._derivatives import value_and_pullback
from skda.linalg._likelihood import Update, count_of, predict_from_moments, predict_independently
from skda.linalg._members import moments, rescale, variance
from skda.model.calling._execution import Execution
from skda.model.sensing._observation import Observation

# The change in the posterior mean, for small changes in the prior mean and in the innovations.
Response = Callable[[Tensor, Tensor], Tensor]
_SAMPLE_STEPS = 500
_STALLED_SHARE = 0.01
_UNSTABLE_MISFIT = 100.0
_IDLE_DIAGNOSTICS = {"shocked": 0.0, "stalled": 0.0}
# A value that is withheld from the Gaussian update keeps this much of its weight.
_WITHHELD = 1e-14
# Data that a cell's mixture finds less likely than this, in logs, is left to shock recovery.
_IMPLAUSIBLE = -20.0


@dataclass(frozen=True)
class ShockRecoveringAnalysis(Analysis):
    """An analysis that widens the forecast after a shock, and warns if it stalls."""

    shocks: ShockRecovery | None

    @property
    def idle_diagnostics(self) -> dict[str, float]:
        return {**super().idle_diagnostics, **_IDLE_DIAGNOSTICS}

    def prepare(
        self, belief: Ensemble, observation: Observation, generator: torch.Generator
    ) -> tuple[Observation, Background, Background, Any]:
        """Inflate and localize the forecast, and widen it after a shock.

        Returns the observation in Gaussian form, the background before and after the widening, and
        the share of cells that were widened.
        """
        # Data from a heavy-tailed or discrete sensor may lie far out without any shock.
        if not (is_gaussian := observation.is_gaussian):
            observation = observation.as_gaussian(*moments(belief.members))
        background = self.tuner.prepare(belief, observation)
        if self.shocks is None or not is_gaussian:
            return observation, background, background, 0.0
        background, widened, amplitude = self.shocks.widen_ensemble(
            background, observation, belief.members.shape[-1], generator
        )
        return observation, background, widened, widened_share(amplitude)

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
class GaussianScoreAnalysis(ShockRecoveringAnalysis):
    """The analysis for a ``prior_score`` of ``"covariance"``, ``"diagonal"`` or ``"auto"``."""

    prior_score: str
    relinearization: Relinearization
    execution: Execution
    # Whether to mix the members at the end: for all series, or for each.
    rotates: bool | Tensor = True
    modes: Modes | None = None

    def __call__(
        self, belief: Ensemble, observation: Observation, generator: torch.Generator
    ) -> Update[Ensemble]:
        diagonal = self.prior_score == "diagonal"
        if diagonal and observation.separable:
            return self._with_variances(belief, observation)
        if self.modes is None or not self.keeps_modes:
            return self.with_covariance(belief, observation, generator, diagonal)[0]
        return self._with_modes(self.modes, belief, observation, generator)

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
        # No gradient passes the choice of a mode.
        return self.modes is not None and not torch.is_grad_enabled()

    def may_find_modes(self, belief: Ensemble, seen: Observation, reach: Tensor | None) -> bool:
        modes, members = self.modes, belief.members
        if modes is None or not ((is_small := modes.is_small(members)) or reach is not None):
            return False
        split = torch.zeros_like(members[..., 0, :], dtype=torch.bool)
        if is_small and reach is not None:
            # Data that takes a quarter of the variance settles a split, which reruns then follow.
            is_open = (reach < 0.5) | (members.shape[-1] == 1)
            split = modes.split_cells(members, seen, belief.tuning.countdown is not None)
            split = split & is_open[..., None]
        return modes.ambiguity(belief, seen, split) is not None

    def with_covariance(
        self,
        belief: Ensemble,
        observation: Observation,
        generator: torch.Generator,
        variances_only: bool = False,
    ) -> tuple[Update[Ensemble], Response]:
        """The update under one Gaussian, and how its mean depends on the prior and the data."""
        observation, background, widened, shocked = self.prepare(belief, observation, generator)
        update = covariance_update(widened, observation, self.relinearization, variances_only)
        transform = cast(ScoreTransform, update.transform)
        update = shielded(widened, _reporting(update, shocked=shocked))
        if self.rotates is not False:
            is_reached = background.reached.all(-1)
            update = rotated(update, generator, is_reached & self.rotates)
        background = background.linearized(observation, transform.jacobian)
        return self.tuner.conclude(background, update), transform.response

    def _with_variances(self, belief: Ensemble, observation: Observation) -> Update[Ensemble]:
        """The diagonal update for pointwise sensors, which touches the members only once."""
        inflation, fused, tuning = self.tuner.inflation, self.execution.fused_kernel, belief.tuning
        old_mean, std = fused(moments)(belief.members)
        shocks = self.shocks if observation.is_gaussian else None
        observation = observation.as_gaussian(old_mean, std := std * inflation.factor)
        old_mean, std = old_mean.unsqueeze(-2), std.unsqueeze(-2)
        first = fit = regress(old_mean, std, observation)
        widening = None
        if shocks:
            widening, tuning = shocks.widen_variances(old_mean, std, fit, observation, tuning)
        if widening is not None:
            fit = regress(old_mean, std := std * widening, observation)
        mean, scale, stalled = diagonal_update(
            old_mean, std, fit, observation, self.relinearization
        )
        information = scale**-2 - 1
        if widening is not None:
            scale, information = scale * widening, information / widening.square()
        relaxation = None
        if inflation.fixed is None:
            tuning = replace(
                tuning, boost=inflation.learn(tuning.boost, first.residual, first.variance)
            )
            crowding = mean.new_full((), mean.shape[-1] / belief.members.shape[-2])
            relaxation = inflation.relaxation(crowding, tuning.boost, information)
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

    def _with_modes(
        self, modes: Modes, belief: Ensemble, seen: Observation, generator: torch.Generator
    ) -> Update[Ensemble]:
        """The covariance update, unless the forecast or the sensor calls for a mixture."""
        members, countdown = belief.members, belief.tuning.countdown
        if not seen.is_gaussian:
            seen = seen.as_gaussian(*moments(members))
        plain, split = None, modes.split_cells(members, seen, countdown is not None)
        if countdown is None and not split.any():
            plain = self.with_covariance(belief, seen, generator)[0]
            if not modes.may_turn(plain.linearization_error):
                return plain
        elif split.any():  # a runaway passes for a mode
            self.tuner.require_near(seen.residuals(members))
        if (ambiguity := modes.ambiguity(belief, seen, split)) is None:
            if plain is not None:
                return plain
            ambiguity = Ambiguity(torch.zeros_like(split[..., 0]), torch.zeros_like(split))
        # A rotation would blur the modes, and any that are forming anew after they were lost.
        has_modes = ambiguity.whole | split.any(-1) | ambiguity.cells.any(-1)
        has_modes = has_modes if countdown is None else has_modes | (countdown > 0)
        analysis = replace(self, rotates=~has_modes & self.rotates)
        if ambiguity.cells.any():
            update = analysis._with_cell_mixtures(ambiguity.cells, belief, seen, generator)
        else:
            update = analysis.with_covariance(belief, seen, generator)[0]
            update = _reporting(update, mixed=torch.zeros_like(update.log_evidence))
        if ambiguity.whole.any():
            widened = analysis.prepare(belief, seen, generator)[2].belief.members
            update = _with_whole_mixtures(update, ambiguity.whole, widened, seen, generator)
        countdown = modes.counted_down(countdown, update.belief.members)
        tuning = replace(update.belief.tuning, countdown=countdown)
        return replace(update, belief=replace(update.belief, tuning=tuning), transform=None)

    def _with_cell_mixtures(
        self, chosen: Tensor, belief: Ensemble, seen: Observation, generator: torch.Generator
    ) -> Update[Ensemble]:
        """Update each ``chosen`` cell under a mixture of its own.

        The other values get the covariance update first, since they may settle a cell's mode.
        """
        before, size = self.tuner.inflation.inflate(belief.members), belief.members.shape[-1]
        kernel = partial(blur_of, belief, factor=self.tuner.inflation.factor)
        grid = LikelihoodGrid.of(before, chosen, seen.cells, seen.own_residuals)
        values, evidence = grid.update(before.mT[chosen], kernel(chosen))
        plausible = evidence > _IMPLAUSIBLE
        if size == 1 and chosen.all() and plausible.all():
            background = self.tuner.prepare(belief, seen)
            after = replace(background.belief, members=values.view_as(before))
            update = background.prediction.update(after, seen)
            evidence = evidence.view_as(update.log_evidence) - seen.log_constant
            return _reporting(
                replace(update, log_evidence=evidence),
                localization_radius=background.radius,
                stalled=0.0,
                mixed=torch.ones_like(evidence),
            )
        chosen, grid = chosen.masked_scatter(chosen, plausible), grid.of_cells(plausible)
        withheld = chosen[..., seen.cells]
        power = torch.ones_like(withheld, dtype=before.dtype).masked_fill(withheld, _WITHHELD)
        update = self.with_covariance(belief, seen.tempered(power), generator)[0]
        members, evidence = update.belief.members.clone(), torch.zeros_like(before[..., 0, :])
        if plausible.any():
            members.mT[chosen], evidence[chosen] = grid.update(members.mT[chosen], kernel(chosen))
        squares = predict_independently(seen.residuals(before)).squares
        innovation = update.diagnostics["innovation"] + (squares * withheld).sum(-1) / seen.count
        after, evidence = replace(update.belief, members=members), evidence.sum(-1)
        update = replace(update, belief=after, log_evidence=update.log_evidence + evidence)
        return _reporting(update, innovation=innovation, mixed=count_of(chosen, before) / size)


def _with_whole_mixtures(
    update: Update[Ensemble],
    chosen: Tensor,
    forecast: Tensor,
    seen: Observation,
    generator: torch.Generator,
) -> Update[Ensemble]:
    """Replace the update of each ``chosen`` series by its mixture's, if that reaches the data."""
    members, evidence = update.belief.members.clone(), update.log_evidence.clone()
    stalled, mixed = (
        update.diagnostics[name] + torch.zeros_like(evidence) for name in ("stalled", "mixed")
    )
    for series in chosen.view(-1).nonzero():
        place: Any = int(series) if chosen.ndim else ...
        log_prob = partial(_unbatched, seen.of_series(series)) if chosen.ndim else seen.log_prob
        if (found := mixture_update(forecast[place], log_prob, generator)) is not None:
            members[place], evidence[place], stalled[place], mixed[place] = *found, 0.0, 1.0
    update = replace(update, belief=replace(update.belief, members=members), log_evidence=evidence)
    return _reporting(replace(update, relaxation=None), stalled=stalled, mixed=mixed)


def _unbatched(seen: Observation, states: Tensor) -> Tensor:
    return seen.log_prob(states[None])[0]


def _reporting(update: Update[Ensemble], **diagnostics: Any) -> Update[Ensemble]:
    return replace(update, diagnostics={**update.diagnostics, **diagnostics})


@dataclass(frozen=True)
class SampleScoreAnalysis(Analysis):
    """The published analysis: draw new members by the reverse SDE, from t = 1 to 0, with the score

        S(z, t) = -(z - alpha E[x | z]) / sigma^2 + damping(t) grad log p(y | z).

    The mean is over ``batch_size`` forecast members; None is all. New draws have no transform.
    """

    schedule: Schedule
    n_steps: int | None
    batch_size: int | None
    damping: Callable[[float], float] | None

    is_pure = False

    @property
    def idle_diagnostics(self) -> dict[str, float]:
        return {**super().idle_diagnostics, **_IDLE_DIAGNOSTICS}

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
        score = damped_guidance(
            ensemble_score(before, self.schedule, self.batch_size or len(before), generator),
            lambda z: value_and_pullback(observation.log_prob, z)[1],
            self.damping or (lambda t: 1 - t),
            self.schedule.clip,
        )
        start = centred_normal(before.shape, before, generator)
        start, n_steps = start / variance(start).sqrt(), self.n_steps or _SAMPLE_STEPS
        members = euler_maruyama(score, start, self.schedule, n_steps, generator)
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
