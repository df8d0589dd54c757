"""The Kalman filter, extended where the model is nonlinear."""

from functools import partial
from typing import Any

import torch
import xarray as xr
from sklearn.utils.validation import check_is_fitted
from torch import Tensor

from skda._random import RandomState, normal
from skda.analysis._jacobian import difference_jacobian, mean_jacobian
from skda.analysis._kalman import covariance_root, kalman_update, smooth_back
from skda.data._reader import Step
from skda.filters._arguments import check_positive
from skda.filters._base import BaseFilter
from skda.filters._estimator import Belief, Diagnostics
from skda.filters._requirements import (
    require_finite_forecast,
    require_gaussian_sensors,
    require_known_parameters,
)
from skda.model._dynamics import Stage
from skda.model._functions import Context
from skda.model._state_space import StateSpaceModel
from skda.model._system import System

MAX_STATE_SIZE = 5000


class KalmanFilter(BaseFilter):
    """The Kalman filter: exact on a linear Gaussian model, and extended otherwise.

    The matrices come from the model's functions, by automatic differentiation or, for a
    :class:`black_box`, by central differences. The state may have up to 5,000 variables.

    Parameters
    ----------
    model : StateSpaceModel
    inflation : float, default=1.0
        Multiplies the forecast's standard deviations before each update.
    outlier_threshold : float, optional
        Set aside values that lie more than so many predicted standard deviations from the forecast,
        and list them in ``outliers_``.
    max_history : int, optional
        How many of the latest times ``analysis_`` keeps. By default, all.
    random_state : int, RandomState or Generator, optional
        Used by ``sample`` alone.
    device : str or torch.device, default="cpu"
    dtype : {"float64", "float32"}, default="float64"
    verbose : bool, default=False
        Show a progress bar.

    Examples
    --------
    >>> import skda
    >>> model = skda.StateSpaceModel(
    ...     skda.Map(lambda x, p: x), skda.Sensor(noise_std=1.0), skda.Gaussian([0.0], std=1.0)
    ... )
    >>> skda.KalmanFilter(model).fit([2.0, 4.0]).analysis_["state"].values.ravel().round(6)
    array([1., 2.])
    """

    _divergence_advice = "Check the noise levels, raise inflation, or use an ensemble filter."

    def __init__(
        self,
        model: StateSpaceModel,
        *,
        inflation: float = 1.0,
        outlier_threshold: float | None = None,
        max_history: int | None = None,
        random_state: RandomState = None,
        device: Any = "cpu",
        dtype: Any = "float64",
        verbose: bool = False,
    ) -> None:
        self.model = model
        self.inflation = inflation
        self.outlier_threshold = outlier_threshold
        self.max_history = max_history
        self.random_state = random_state
        self.device = device
        self.dtype = dtype
        self.verbose = verbose

    @property
    def covariance_(self) -> Any:
        """The current covariance of the unmasked cells, as an array in flattened order."""
        check_is_fitted(self)
        return self._position.belief["covariance"].cpu().numpy().copy()

    def smooth(self, X: Any) -> xr.Dataset:
        """Estimate the state at each time of X from all of X (Rauch, Tung and Striebel 1965).

        X continues or restarts the record as in ``predict``, and the estimator does not change.

        Returns
        -------
        Dataset
            Laid out like ``analysis_``.
        """
        rows: list[Any] = []
        beliefs: list[tuple[Belief, Belief]] = []
        self._assimilate(*self._resume(X), rows.append, lambda _, *pair: beliefs.append(pair))
        smoothed = _pair(beliefs[-1][1])
        for k in reversed(range(len(rows) - 1)):
            ahead = beliefs[k + 1][0]
            smoothed = smooth_back(
                _pair(beliefs[k][1]), _pair(ahead), smoothed, ahead["transition"]
            )
            mean, std = self._moments({"mean": smoothed[0], "covariance": smoothed[1]})
            rows[k] = rows[k]._replace(state=mean.cpu().numpy(), state_std=std.cpu().numpy())
        return self._to_dataset(rows)

    def _check(self, system: System) -> None:
        check_positive("inflation", self.inflation)
        require_known_parameters(system, self)
        require_gaussian_sensors(system, self)
        if system.grid.size > MAX_STATE_SIZE:
            raise ValueError(
                f"KalmanFilter holds a dense covariance, and {system.grid.size} variables are past "
                f"its limit of {MAX_STATE_SIZE}. Use EnsembleScoreFilter or EnsembleKalmanFilter."
            )

    def _initialize(self, system: System, generator: torch.Generator) -> Belief:
        return {
            "mean": system.confine(system.initial.mean.clone()),
            "covariance": system.initial.covariance(),
        }

    def _forecast(
        self, system: System, belief: Belief, step: Step, generator: torch.Generator
    ) -> Belief:
        dynamics, (mean, covariance) = system.dynamics, _pair(belief)
        identity = transition = torch.diag(torch.ones_like(mean))
        for stage in dynamics.stages(step.span):
            start = mean
            if stage.duration:
                mean, jacobian = _linearize_move(system, mean, covariance, step.context, stage)
                covariance, transition = jacobian @ covariance @ jacobian.T, jacobian @ transition
            if dynamics.is_noisy:
                root = dynamics.colour(identity, start[None], step.context, stage)
                covariance = covariance + stage.noise_weight * root.T @ root
        require_finite_forecast(mean + covariance.diag(), step)
        if step.observation.size:
            covariance = self.inflation**2 * covariance
        return {"mean": mean, "covariance": covariance, "transition": transition}

    def _update(
        self, system: System, belief: Belief, step: Step, generator: torch.Generator
    ) -> tuple[Belief, Diagnostics]:
        observation, (mean, covariance) = step.observation, _pair(belief)
        residuals, linear = observation.linearize(mean[None])
        jacobian = linear.apply(torch.diag(torch.ones_like(mean))).T
        mean, covariance, log_density, squared = kalman_update(
            mean, covariance, jacobian, residuals[0]
        )
        return {"mean": mean, "covariance": covariance}, {
            "log_likelihood": float(log_density) - observation.log_norm,
            "innovation": float(squared) / observation.size,
        }

    def _moments(self, belief: Belief) -> tuple[Tensor, Tensor]:
        return belief["mean"], belief["covariance"].diag().clamp(min=0).sqrt()

    def _draw(self, belief: Belief, n: int, generator: torch.Generator) -> Tensor:
        mean, covariance = _pair(belief)
        return mean + normal((n, len(mean)), mean, generator) @ covariance_root(covariance)


def _pair(belief: Belief) -> tuple[Tensor, Tensor]:
    return belief["mean"], belief["covariance"]


def _linearize_move(
    system: System, mean: Tensor, covariance: Tensor, context: Context, stage: Stage
) -> tuple[Tensor, Tensor]:
    move = partial(system.dynamics.move, context=context, stage=stage)
    if system.dynamics.function.differentiable:
        jacobian = mean_jacobian(move, mean[None], len(mean))
    else:
        jacobian = difference_jacobian(move, mean, covariance.diag().clamp(min=0).sqrt())
    return move(mean[None])[0], jacobian
