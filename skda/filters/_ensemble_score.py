"""The ensemble score filter."""

import math
import warnings
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from skda._random import RandomState
from skda._warnings import FilterWarning
from skda.analysis._diagonal_score import diagonal_update, regress
from skda.analysis._ensemble import centre, covariance_operator, rotate, variance
from skda.analysis._gaussian_score import covariance_update
from skda.analysis._inflation import relaxation
from skda.analysis._jacobian import BatchFunction
from skda.analysis._likelihood import share_of
from skda.analysis._predictive import predict_from_moments, predict_independently
from skda.analysis._sample_score import sample_score_update
from skda.analysis._shocks import Widened, widen_ensemble, widen_variances
from skda.data._reader import Step
from skda.filters._arguments import check_choice, check_integer
from skda.filters._base import Belief, Diagnostics
from skda.filters._ensemble import EnsembleFilter, Forecast, report
from skda.filters._requirements import (
    require_differentiable_sensors,
    require_gaussian_sensors,
    require_known_parameters,
)
from skda.model._observation import Observation
from skda.model._state_space import StateSpaceModel
from skda.model._system import System

_DEFAULT_STEPS = {"covariance": 3, "diagonal": 4, "samples": 500}
# "auto" gives up the covariance only for states this large, and observed this fully.
_LARGE_STATE, _FULL_COVERAGE = 20_000, 0.99
_STALLED_SHARE = 0.01


class EnsembleScoreFilter(EnsembleFilter):
    """The ensemble score filter: a reverse diffusion carries the forecast to the posterior.

    It needs no training, and copes with nonlinear sensors and with shocks that the model lacks.

    Parameters
    ----------
    model : StateSpaceModel
    n_members : int, default=40
    prior_score : {"auto", "covariance", "diagonal", "samples"}, default="auto"
        ``"covariance"`` takes the forecast as Gaussian with the tapered ensemble covariance, and is
        the most accurate. ``"diagonal"`` keeps the variances alone: it is the fastest, and corrects
        only what is observed. ``"samples"`` is the filter as published by Bao, Zhang and Zhang
        (2024), which assumes a state of order one. ``"auto"`` is ``"covariance"``, except at times
        when pointwise sensors cover a state of over 20,000 variables.
    n_steps : int, optional
        The number of diffusion levels. By default 3, 4 and 500 for the three scores.
    localization_radius : float, "auto" or None, default="auto"
        The distance at which the Gaspari-Cohn taper reaches zero: in coordinate units, or km on
        latitude and longitude. ``"auto"`` chooses it from the ensemble, and None is no taper.
    inflation : float or "auto", default="auto"
        A number multiplies the forecast's anomalies. ``"auto"`` gives back part of the spread that
        each update removes, and less the larger the ensemble; with ``"samples"`` it does nothing.
    shock_recovery : bool, default=True
        Widen the forecast where the data lies far outside it. Not used by ``"samples"``.
    batch_size : int, default=1
        For ``"samples"``: how many forecast members enter the score of each new member.
    damping : callable, optional
        For ``"samples"``: the weight of the likelihood at diffusion time t. By default ``1 - t``.
    max_history : int, optional
        How many of the latest times ``analysis_`` keeps. By default, all.
    random_state : int, RandomState or Generator, optional
    device : str or torch.device, default="cpu"
    dtype : {"float64", "float32"}, default="float64"
    verbose : bool, default=False
        Show a progress bar.

    Examples
    --------
    >>> import numpy as np, skda, torch
    >>> sensor = skda.Sensor(lambda x, p: torch.atan(x), noise_std=0.05, pointwise=True)
    >>> model = skda.systems.lorenz96(sensors={"y": sensor})
    >>> data = model.simulate(0.1 * np.arange(1, 31), random_state=0)
    >>> est = skda.EnsembleScoreFilter(model, random_state=0).fit(data)
    >>> float(skda.metrics.rmse(est.state_, data["truth"][-1])) < 0.1
    True
    """

    _idle_diagnostics: ClassVar[Diagnostics] = {
        **EnsembleFilter._idle_diagnostics,
        "shocked": 0.0,
        "stalled": 0.0,
    }

    def __init__(
        self,
        model: StateSpaceModel,
        *,
        n_members: int = 40,
        prior_score: str = "auto",
        n_steps: int | None = None,
        localization_radius: float | str | None = "auto",
        inflation: float | str = "auto",
        shock_recovery: bool = True,
        batch_size: int = 1,
        damping: Callable[[float], float] | None = None,
        max_history: int | None = None,
        random_state: RandomState = None,
        device: Any = "cpu",
        dtype: Any = "float64",
        verbose: bool = False,
    ) -> None:
        self.model = model
        self.n_members = n_members
        self.prior_score = prior_score
        self.n_steps = n_steps
        self.localization_radius = localization_radius
        self.inflation = inflation
        self.shock_recovery = shock_recovery
        self.batch_size = batch_size
        self.damping = damping
        self.max_history = max_history
        self.random_state = random_state
        self.device = device
        self.dtype = dtype
        self.verbose = verbose

    def _check(self, system: System) -> None:
        require_known_parameters(system, self)
        self._check_analysis(system)

    def _check_analysis(self, system: System) -> None:
        super()._check(system)
        check_choice("prior_score", self.prior_score, ["auto", *_DEFAULT_STEPS])
        check_integer("n_steps", self.n_steps, 1, [None])
        check_choice("shock_recovery", self.shock_recovery, [True, False])
        check_integer("batch_size", self.batch_size, 1)
        if self.damping is not None and not callable(self.damping):
            raise ValueError(
                f"damping={self.damping!r} is not valid. Use a function of t, or None."
            )
        if self.prior_score == "samples":
            require_differentiable_sensors(system, "prior_score='samples'")
        else:
            require_gaussian_sensors(system, self)

    def _update(
        self, system: System, belief: Belief, step: Step, generator: torch.Generator
    ) -> tuple[Belief, Diagnostics]:
        return self._analyse(system, belief, step.observation, generator)

    def _analyse(
        self, system: System, belief: Belief, observation: Observation, generator: torch.Generator
    ) -> tuple[Belief, Diagnostics]:
        score = self._choose_score(system, observation)
        n_steps = self.n_steps or _DEFAULT_STEPS[score]
        if score == "samples":
            return self._with_samples(belief, observation, n_steps, generator)
        if score == "diagonal" and observation.separable:
            updated, diagnostics = self._with_variances(belief, observation, n_steps)
        else:
            forecast = self._prepare(system, belief, observation)
            members, found = self._with_covariance(forecast, observation, n_steps, generator)
            updated = self._conclude(system, belief, forecast, rotate(members, generator))
            diagnostics = report(forecast.prediction, observation, forecast.radius) | found
        return self._watch_for_stall(updated, diagnostics["stalled"], observation), diagnostics

    def _choose_score(self, system: System, observation: Observation) -> str:
        if self.prior_score != "auto":
            return self.prior_score
        size = system.grid.size
        if size > _LARGE_STATE and observation.separable:
            covered = observation.sum_by_cell(
                system.like.new_ones(observation.size)
            ).count_nonzero()
            if covered >= _FULL_COVERAGE * size:
                return "diagonal"
        return "covariance"

    def _with_covariance(
        self, forecast: Forecast, observation: Observation, n_steps: int, generator: torch.Generator
    ) -> tuple[Tensor, Diagnostics]:
        prior = Widened(forecast.members, forecast.anomalies)
        if self.shock_recovery:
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
        if self.prior_score == "diagonal":
            covariance = variance(centre(prior.members)[1]).mul
        else:
            covariance = covariance_operator(prior.anomalies, forecast.taper, prior.nugget)
        members, stalled = covariance_update(prior.members, covariance, observation, n_steps)
        return members, {"shocked": prior.share, "stalled": stalled}

    def _with_variances(
        self, belief: Belief, observation: Observation, n_steps: int
    ) -> tuple[Belief, Diagnostics]:
        observation = observation.at_mean_parameters()
        mean, anomalies = centre(belief["members"])
        std = variance(anomalies).sqrt_().mul_(self._fixed_inflation)
        first = fit = regress(mean, std, observation)
        prediction = predict_from_moments(fit.residual, fit.variance)

        widening = widen_variances(mean, std, fit, observation) if self.shock_recovery else None
        if widening is not None:
            std = std * widening
            fit = regress(mean, std, observation)
        mean, scale, stalled = diagonal_update(mean, std, fit, observation, n_steps)
        scale, boost = scale if widening is None else scale * widening, belief["boost"]
        if self.inflation == "auto":
            boost = self._learn_boost(belief, first.residual, first.variance)
            scale = scale * relaxation(scale, len(mean) / len(anomalies), float(boost))
        members = anomalies.mul_(scale * self._fixed_inflation).add_(mean)
        diagnostics = report(prediction, observation, 0.0)
        shocked = 0.0 if widening is None else share_of(widening > 1)
        diagnostics.update(shocked=shocked, stalled=stalled)
        return {**belief, "members": members, "boost": boost}, diagnostics

    def _with_samples(
        self, belief: Belief, observation: Observation, n_steps: int, generator: torch.Generator
    ) -> tuple[Belief, Diagnostics]:
        members = self._inflated(belief["members"])
        if observation.is_gaussian:
            diagnostics = report(
                predict_independently(observation.residuals(members)), observation, np.nan
            )
        else:
            average = observation.log_prob(members).logsumexp(0) - math.log(len(members))
            diagnostics = {"log_likelihood": float(average)}
        damping = self.damping or (lambda t: 1 - t)
        members = sample_score_update(
            members, observation.log_prob, n_steps, self.batch_size, damping, generator
        )
        return {**belief, "members": members}, diagnostics

    def _watch_for_stall(self, belief: Belief, share: float, observation: Observation) -> Belief:
        """Warn at the first of a run of times at which the update could not follow the data."""
        stalled = share >= _STALLED_SHARE
        if stalled and not belief.get("stalled", False):
            warnings.warn(
                f"At time {observation.when} the update stalled: the members still miss "
                f"{share:.0%} of the observed values by far. A sensor may be flat, or even, across "
                "the ensemble, or the data may lie outside its range. Check the data, widen the "
                "initial distribution or the model noise, or try prior_score='samples'.",
                FilterWarning,
                stacklevel=2,
            )
        return {**belief, "stalled": belief["members"].new_tensor(stalled)}
