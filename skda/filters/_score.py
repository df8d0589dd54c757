"""The three score updates of an ensemble, for the filters that use them."""

import math
import warnings
from collections.abc import Callable
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from skda._warnings import FilterWarning
from skda.core._ensemble import centre, covariance_operator, moments, rescale, rotate, variance
from skda.core._jacobian import BatchFunction
from skda.core._likelihood import share_of
from skda.core._predictive import predict_from_moments, predict_independently
from skda.core.policies._inflation import relaxation
from skda.core.policies._shocks import Widened, widen_ensemble, widen_variances
from skda.core.updates._diagonal_score import diagonal_update, regress
from skda.core.updates._gaussian_score import Correction, covariance_update
from skda.core.updates._sample_score import sample_score_update
from skda.estimator._arguments import check_choice, check_integer
from skda.estimator._run import Belief, Diagnostics
from skda.filters._ensemble import EnsembleFilter, report
from skda.filters._requirements import require_differentiable_sensors
from skda.model.bound._model import BoundModel
from skda.model.sensing._observation import Observation

DEFAULT_STEPS = {"covariance": 3, "diagonal": 4, "samples": 500}
_STALLED_SHARE = 0.01
_UNSTABLE_MISFIT = 100.0


class ScoreFilter(EnsembleFilter):
    n_steps: int | None
    shock_recovery: bool

    _idle_diagnostics: ClassVar[Diagnostics] = {
        **EnsembleFilter._idle_diagnostics,
        "shocked": 0.0,
        "stalled": 0.0,
    }

    def _check_analysis(self, model: BoundModel, prior_score: str) -> None:
        self._check_ensemble()
        check_integer("n_steps", self.n_steps, 1, [None])
        check_choice("shock_recovery", self.shock_recovery, [True, False])
        if prior_score == "samples":
            require_differentiable_sensors(model, "The published score filter")
        elif any(sensor.log_prob for sensor in model.sensors.values()):
            require_differentiable_sensors(model, "With a log_prob sensor, this filter")

    def _with_covariance(
        self,
        model: BoundModel,
        belief: Belief,
        observation: Observation,
        generator: torch.Generator,
        variances_only: bool = False,
    ) -> tuple[Belief, Diagnostics, Correction]:
        # Data from a heavy-tailed or discrete sensor may lie far out without any shock.
        recovers = self.shock_recovery and observation.is_gaussian
        if not observation.is_gaussian:
            observation = observation.as_gaussian(*moments(belief["members"]))
        forecast = self._prepare(model, belief, observation)
        prior = Widened(forecast.members, forecast.anomalies)
        if recovers:
            prior = widen_ensemble(
                prior,
                forecast.residuals,
                forecast.prediction,
                forecast.predict,
                observation,
                forecast.taper,
                generator,
            )
        covariance: BatchFunction
        if variances_only:
            covariance = variance(centre(prior.members)[1]).mul
        else:
            covariance = covariance_operator(prior.anomalies, forecast.taper, prior.nugget)
        n_steps = self.n_steps or DEFAULT_STEPS["covariance"]
        members, stalled, correct = covariance_update(
            prior.members, covariance, observation, n_steps
        )
        belief = self._conclude(model, belief, forecast, rotate(members, generator))
        diagnostics = report(forecast.prediction, observation, forecast.radius)
        diagnostics.update(shocked=prior.share, stalled=stalled)
        return watch_for_stall(belief, stalled, observation), diagnostics, correct

    def _with_variances(
        self, model: BoundModel, belief: Belief, observation: Observation
    ) -> tuple[Belief, Diagnostics]:
        members, fused = belief["members"], model.execution.fused_kernel
        old_mean, std = fused(moments)(members)
        mean, std = old_mean, std * self._fixed_inflation
        recovers = self.shock_recovery and observation.is_gaussian
        observation = observation.as_gaussian(mean, std)
        first = fit = regress(mean, std, observation)
        diagnostics = report(predict_from_moments(fit.residual, fit.variance), observation, 0.0)
        widening = widen_variances(mean, std, fit, observation) if recovers else None
        if widening is not None:
            std = std * widening
            fit = regress(mean, std, observation)
        n_steps = self.n_steps or DEFAULT_STEPS["diagonal"]
        mean, scale, diagnostics["stalled"] = diagonal_update(mean, std, fit, observation, n_steps)
        if widening is not None:
            scale, diagnostics["shocked"] = scale * widening, share_of(widening > 1)
        boost = belief["boost"]
        if self.inflation == "auto":
            boost = self._learn_boost(belief, first.residual, first.variance)
            scale = scale * relaxation(scale, len(mean) / len(members), float(boost))
        members = fused(rescale)(members, old_mean, mean, scale * self._fixed_inflation)
        belief = {**belief, "members": members, "boost": boost}
        return watch_for_stall(belief, diagnostics["stalled"], observation), diagnostics

    def _with_samples(
        self,
        belief: Belief,
        observation: Observation,
        generator: torch.Generator,
        batch_size: int = 1,
        damping: Callable[[float], float] | None = None,
    ) -> tuple[Belief, Diagnostics]:
        members: Tensor = self._inflated(belief["members"])
        observation.require_gradients(members, "The published score filter")
        if observation.is_gaussian:
            prediction = predict_independently(observation.residuals(members))
            diagnostics = report(prediction, observation, np.nan)
        else:
            average = observation.log_prob(members).logsumexp(0) - math.log(len(members))
            diagnostics = {"log_likelihood": float(average)}
        n_steps = self.n_steps or DEFAULT_STEPS["samples"]
        members = sample_score_update(
            members,
            observation.log_prob,
            n_steps,
            batch_size,
            damping or (lambda t: 1 - t),
            generator,
        )
        belief = {**belief, "members": members}
        if observation.is_gaussian and "unstable" not in belief:
            misfit = float(observation.own_residuals(members).square().mean())
            if misfit > _UNSTABLE_MISFIT:
                belief["unstable"] = members.new_ones(())
                warnings.warn(
                    f"At time {observation.when} the published update left the members "
                    f"{misfit**0.5:.0f} noise levels from the data. It needs a state of order one, "
                    "and n_steps above 1 / noise_std**2. Raise n_steps, or use "
                    "prior_score='covariance'.",
                    FilterWarning,
                    stacklevel=2,
                )
        return belief, diagnostics


def watch_for_stall(belief: Belief, share: float, observation: Observation) -> Belief:
    """Warn at the first of a run of times at which the update could not follow the data."""
    stalled = share >= _STALLED_SHARE
    if stalled and not belief.get("stalled", False):
        warnings.warn(
            f"At time {observation.when} the update stalled: the members still miss {share:.0%} of "
            "the observed values by far. A sensor may be flat, or even, across the ensemble, or "
            "the data may lie outside its range. Check the data, widen the initial distribution "
            "or the model noise, or try a particle filter.",
            FilterWarning,
            stacklevel=2,
        )
    return {**belief, "stalled": belief["members"].new_tensor(stalled)}
