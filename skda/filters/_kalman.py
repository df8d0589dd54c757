"""The Kalman filter, extended where the model is nonlinear."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import torch
import xarray as xr
from sklearn.utils.validation import check_is_fitted
from torch import Tensor

from skda._random import RandomState, normal
from skda.core._differences import jacobian_at
from skda.core.updates._kalman import compress, condition, undo_forecast, undo_update
from skda.estimator._arguments import check_positive
from skda.estimator._filter import BaseFilter
from skda.estimator._run import Belief, Diagnostics, Run
from skda.filters._requirements import (
    require_finite_forecast,
    require_gaussian_sensors,
    require_known_parameters,
)
from skda.labels._record import Record
from skda.labels._results import Estimate
from skda.model._state_space import StateSpaceModel
from skda.model.bound._model import BoundModel
from skda.model.bound._rows import Row

MAX_STATE_SIZE = 5000


class KalmanFilter(BaseFilter):
    """The Kalman filter: exact on a linear Gaussian model, and extended otherwise.

    The matrices come from the model's functions, by automatic differentiation or, for a
    :class:`black_box` and wherever that fails, by finite differences. The state may have up to
    5,000 variables.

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
        root = self._run.belief["root"]
        return (root.T @ root).cpu().numpy()

    def smooth(self, X: Any) -> xr.Dataset:
        """Estimate the state at each time of X from all of X.

        X continues or restarts the record as in ``predict``, and the estimator does not change.

        Returns
        -------
        Dataset
            Laid out like ``analysis_``.
        """
        rows: list[Estimate] = []
        beliefs: list[Belief] = []
        model, record, start = self._resume(X)
        self._assimilate(model, record, start, rows.append, lambda _, __, b: beliefs.append(b))
        # The smoothed Gaussian, in the coordinates that make the filter's own standard normal.
        mean = torch.zeros_like(beliefs[-1]["mean"])
        root = torch.diag(torch.ones_like(mean))
        for k, belief in reversed(list(enumerate(beliefs))):
            state = model.domain.confine(belief["mean"] + mean @ belief["root"])
            std = _lengths(root @ belief["root"])
            rows[k] = rows[k]._replace(state=state.cpu().numpy(), state_std=std.cpu().numpy())
            if "factor" in belief:
                mean, root = undo_update(mean, root, belief["shift"], belief["factor"])
            mean, root = undo_forecast(mean, root, belief["sources"])
        return self._to_dataset(rows)

    def _assimilate(
        self,
        model: BoundModel,
        record: Record,
        run: Run,
        emit: Callable[[Estimate], None] | None = None,
        watch: Callable[[Row, Belief, Belief], None] | None = None,
    ) -> Run:
        """Only ``smooth`` needs to know how a belief came about, so that is not kept."""
        end = super()._assimilate(model, record, run, emit, watch)
        return replace(end, belief={name: end.belief[name] for name in ("mean", "root")})

    def _check(self, model: BoundModel) -> None:
        check_positive("inflation", self.inflation)
        require_known_parameters(model, self)
        require_gaussian_sensors(model, self)
        if model.grid.size > MAX_STATE_SIZE:
            raise ValueError(
                f"KalmanFilter holds a dense covariance, and {model.grid.size} variables are past "
                f"its limit of {MAX_STATE_SIZE}. Use EnsembleScoreFilter or EnsembleKalmanFilter."
            )

    def _compares_runs(self, model: BoundModel) -> bool:
        return True

    def _initialize(self, model: BoundModel, generator: torch.Generator) -> Belief:
        return {"mean": model.domain.confine(model.initial.mean), "root": model.initial.root()}

    def _forecast(
        self, model: BoundModel, belief: Belief, step: Row, generator: torch.Generator
    ) -> Belief:
        dynamics, domain, mean = model.dynamics, model.domain, belief["mean"]
        # The old root, carried forward, and below it the root of the noise that was added since.
        sources, size = belief["root"], len(mean)
        for stage in dynamics.steps(step.gap):
            start = mean
            if stage.duration:
                std, move = (
                    _lengths(sources),
                    partial(dynamics.move, context=step.context, step=stage),
                )
                automatic = dynamics.has_gradient(mean, std, step.context.at(stage.time))
                mean, jacobian = jacobian_at(move, mean, std, domain.bounds, automatic)
                require_finite_forecast(mean, step)
                _require_derivative(jacobian, "The dynamics have", step)
                mean, sources = domain.confine(mean), sources @ jacobian.T
            if dynamics.is_noisy:
                white = torch.diag(torch.full_like(mean, stage.noise_weight**0.5))
                noise = dynamics.colour(white, start[None], step.context, stage)
                if len(sources) > size:
                    noise = compress(torch.cat([sources[size:], noise]))
                sources = torch.cat([sources[:size], noise])
        require_finite_forecast(sources.square(), step)
        if step.observation.size and self.inflation > 1:  # as noise, which a smoother can undo
            sources = torch.cat([sources, (self.inflation**2 - 1) ** 0.5 * compress(sources)])
        elif step.observation.size:
            sources = self.inflation * sources
        return {"mean": mean, "root": compress(sources), "sources": sources}

    def _update(
        self, model: BoundModel, belief: Belief, step: Row, generator: torch.Generator
    ) -> tuple[Belief, Diagnostics]:
        observation, (mean, std) = step.observation, self._moments(belief)
        residual, jacobian = observation.residuals(mean[None])[0], observation.jacobian(mean, std)
        _require_derivative(jacobian, "A sensor has", step)
        found = condition(jacobian @ belief["root"].T, residual)
        mean, root = found.of(mean, belief["root"])
        if len(mean) > 1 and (torch.finfo(std.dtype).eps * std > _lengths(root) / 10).any():
            model.warn_once(
                "precision",
                f"At time {observation.when} the forecast is so much wider than the data that "
                "rounding may spoil the estimate. Narrow the initial distribution, or use "
                "dtype='float64'.",
            )
        steps = {"sources": belief["sources"], "shift": found.shift, "factor": found.factor}
        return {"mean": mean, "root": root, **steps}, {
            "log_likelihood": float(found.log_density) - observation.log_norm,
            "innovation": float(found.squared_length) / observation.size,
        }

    def _moments(self, belief: Belief) -> tuple[Tensor, Tensor]:
        return belief["mean"], _lengths(belief["root"])

    def _draw(self, belief: Belief, n: int, generator: torch.Generator) -> Tensor:
        mean = belief["mean"]
        return mean + normal((n, len(mean)), mean, generator) @ belief["root"]


def _lengths(root: Tensor) -> Tensor:
    return root.square().sum(0).sqrt()


def _require_derivative(jacobian: Tensor, subject: str, step: Row) -> None:
    if not jacobian.sum().isfinite():
        raise FloatingPointError(
            f"{subject} no finite derivative at the estimate for time {step.observation.when}. "
            "Start from a point around which it is defined, declare bounds, or use an ensemble "
            "filter."
        )
