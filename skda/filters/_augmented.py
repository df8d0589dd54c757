"""The ensemble Kalman filter on a state augmented with the parameters."""

import math
from typing import Any

import torch
from torch import Tensor

from skda._random import RandomState, normal
from skda.core._ensemble import centre, resize, variance
from skda.core.updates._parameter_fit import base_points
from skda.estimator._arguments import DefaultSize, check_share, chosen_size
from skda.estimator._run import Belief, Diagnostics
from skda.filters._ensemble import report
from skda.filters._ensemble_kalman import EnsembleKalmanFilter
from skda.filters._parameters import ParameterFilter, drifted, require_unknowns, survivors
from skda.model._state_space import StateSpaceModel
from skda.model.bound._model import BoundModel
from skda.model.bound._rows import Row


class AugmentedEnKF(ParameterFilter, EnsembleKalmanFilter):
    """The ensemble Kalman filter with the unknown parameters appended to the state.

    Parameters are global. When localized, each cell updates its own copy of them, and the copies
    are averaged by how much each has learnt. Members whose forecast blows up are redrawn from the
    others. A parameter that only scales a noise is not learnt.

    Parameters
    ----------
    model : StateSpaceModel
    n_members : int, default=200
        If it is not given and the model's ``initial`` is an ensemble, that is used whole.
    parameter_relaxation : float, default=0.0
        The share, from 0 to 1, of the parameters' lost spread that each update gives back. Raise it
        when a small ensemble becomes sure of wrong values.
    method, localization_radius, inflation, rotate
        As for :class:`EnsembleKalmanFilter`. Inflation acts on the state alone.
    max_history, random_state, device, dtype, verbose
        As for :class:`EnsembleKalmanFilter`.
    outlier_threshold, executor, compile
        As for :class:`EnsembleKalmanFilter`.

    Examples
    --------
    >>> import numpy as np, scipy.stats as st, skda
    >>> model = skda.systems.lorenz96(12, forcing=st.uniform(4, 8))
    >>> data = model.simulate(0.05 * np.arange(1, 101), random_state=0, params={"forcing": 7})
    >>> round(skda.AugmentedEnKF(model, random_state=0).fit(data).params_["forcing"])
    7
    """

    def __init__(
        self,
        model: StateSpaceModel,
        *,
        n_members: int = DefaultSize(200),
        method: str = "sqrt",
        localization_radius: float | str | None = None,
        inflation: float | str = "auto",
        parameter_relaxation: float = 0.0,
        rotate: bool = True,
        outlier_threshold: float | None = None,
        executor: Any = None,
        compile: bool = False,
        max_history: int | None = None,
        random_state: RandomState = None,
        device: Any = "cpu",
        dtype: Any = "float64",
        verbose: bool = False,
    ) -> None:
        self.model = model
        self.n_members = n_members
        self.method = method
        self.localization_radius = localization_radius
        self.inflation = inflation
        self.parameter_relaxation = parameter_relaxation
        self.rotate = rotate
        self.outlier_threshold = outlier_threshold
        self.executor = executor
        self.compile = compile
        self.max_history = max_history
        self.random_state = random_state
        self.device = device
        self.dtype = dtype
        self.verbose = verbose

    def _check(self, model: BoundModel) -> None:
        self._check_analysis(model)
        n_members = chosen_size(self.n_members, model.initial.n_members)
        require_unknowns(model, self, n_members, "n_members")
        check_share("parameter_relaxation", self.parameter_relaxation)

    def _initialize(self, model: BoundModel, generator: torch.Generator) -> Belief:
        n = chosen_size(self.n_members, model.initial.n_members)
        latent = base_points(n, model.unknowns.size, model.like, generator)
        return {**super()._initialize(model, generator), "latent": latent}

    def _with_members(self, belief: Belief, n: int, generator: torch.Generator) -> Belief:
        parts = belief["members"], belief["latent"]
        members, latent = resize(torch.cat(parts, 1), n, generator).split(
            [p.shape[1] for p in parts], 1
        )
        return {**belief, "members": members, "latent": latent}

    def _forecast(
        self, model: BoundModel, belief: Belief, step: Row, generator: torch.Generator
    ) -> Belief:
        latent = drifted(model, belief["latent"], step, generator)
        context = model.with_latent(step.context, latent)
        members = model.dynamics.advance(belief["members"], context, step.gap, generator)
        kept = survivors(members, step, latent.shape[1] + 2)
        if not kept.all():
            joint = torch.cat([members, latent], 1)
            mean, anomalies = centre(joint[kept])
            mixing = normal((int((~kept).sum()), len(anomalies)), mean, generator)
            joint[~kept] = mean + mixing @ anomalies / math.sqrt(len(anomalies) - 1)
            members, latent = joint.split([members.shape[1], latent.shape[1]], 1)
        return {**belief, "members": members, "latent": latent}

    def _update(
        self, model: BoundModel, belief: Belief, step: Row, generator: torch.Generator
    ) -> tuple[Belief, Diagnostics]:
        before, size = belief["latent"], model.grid.size
        observation = model.seen_with(step.observation, before)
        forecast = self._prepare(model, belief, observation)
        joint = torch.cat([forecast.members, before], 1)
        joint = self._analyse(model, joint, forecast, observation, generator)
        belief = self._conclude(model, belief, forecast, joint[:, :size])
        belief["latent"] = self._relaxed(before, joint[:, size:])
        return belief, report(forecast.prediction, observation, forecast.radius)

    def _relaxed(self, before: Tensor, after: Tensor) -> Tensor:
        mean, anomalies = centre(after)
        lost = (variance(centre(before)[1]) / variance(anomalies)).sqrt() - 1
        return mean + anomalies * (1 + self.parameter_relaxation * lost.nan_to_num(0, 0))
