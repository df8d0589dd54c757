"""The Kalman filter, extended where the model is nonlinear."""

from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from skda._checks import check_choice, check_positive
from skda._random import RandomState
from skda.core._beliefs import Normal
from skda.estimator._filter import Filter
from skda.io._schema import Schema
from skda.methods._kalman import KalmanMethod, ScanningKalmanMethod
from skda.methods._requirements import (
    require_gaussian_sensors,
    require_known_parameters,
    require_no_draws,
)
from skda.model._state_space import StateSpaceModel
from skda.model.bound._model import BoundModel

MAX_STATE_SIZE = 5000


class KalmanFilter(Filter):
    """The Kalman filter: exact on a linear Gaussian model, and extended otherwise.

    The matrices come from the model's functions, by automatic differentiation or, for a
    :class:`black_box` and wherever that fails, by finite differences. The state may have up to
    5,000 variables.

    Parameters
    ----------
    model : StateSpaceModel
    inflation : float, default=1.0
        Multiplies the forecast's standard deviations before each update.
    curvature : bool, default=False
        Average the dynamics and the sensors over the estimate's spread, instead of calling them at
        its mean alone. On a nonlinear model that removes most of the bias of fitted parameters.
    outlier_threshold : float, optional
        Set aside values that lie more than so many predicted standard deviations from the forecast,
        and list them in ``outliers_``.
    on_failure : {"raise", "set_aside"}, default="raise"
        When one of the model's independent series fails: stop and name it, or go on without it and
        list it in ``failures_``.
    max_history : int, optional
        How many of the latest times ``analysis_`` keeps. By default, all.
    max_delay : int or "auto", default="auto"
        How many of the latest rows stay open for late data: 10, or fewer for a very large state.
    random_state : int, RandomState or Generator, optional
        Used by ``sample`` and ``simulate`` alone.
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

    _belief_schema = Schema(Normal, "mean root")

    def __init__(
        self,
        model: StateSpaceModel,
        *,
        inflation: float = 1.0,
        curvature: bool = False,
        outlier_threshold: float | None = None,
        on_failure: str = "raise",
        max_history: int | None = None,
        max_delay: int | str = "auto",
        random_state: RandomState = None,
        device: Any = "cpu",
        dtype: Any = "float64",
        verbose: bool = False,
    ) -> None:
        self.model = model
        self.inflation = inflation
        self.curvature = curvature
        self.outlier_threshold = outlier_threshold
        self.on_failure = on_failure
        self.max_history = max_history
        self.max_delay = max_delay
        self.random_state = random_state
        self.device = device
        self.dtype = dtype
        self.verbose = verbose

    @property
    def covariance_(self) -> Any:
        """The current covariance of the unmasked cells, as an array in flattened order.

        With independent series, their dimensions come first.
        """
        check_is_fitted(self)
        root = self._run.belief.root
        covariance = self._run.of_live_series((root.mT @ root).cpu().numpy())
        by_series = self._labeller.by_series(
            np.moveaxis(covariance, (-2, -1), (0, 1)), ("row ", "column ")
        )
        return np.moveaxis(by_series.values, (0, 1), (-2, -1))

    def _check(self, model: BoundModel) -> None:
        check_positive("inflation", self.inflation)
        check_choice("curvature", self.curvature, [True, False])
        require_known_parameters(model, self)
        require_gaussian_sensors(model, self)
        require_no_draws(model, self, "the derivative of a step")
        if model.grid.size > MAX_STATE_SIZE:
            raise ValueError(
                f"KalmanFilter holds a dense covariance, and {model.grid.size} variables are past "
                f"its limit of {MAX_STATE_SIZE}. Use EnsembleScoreFilter or EnsembleKalmanFilter."
            )

    def build(self, model: BoundModel) -> KalmanMethod:
        kind = ScanningKalmanMethod if self.inflation == 1 else KalmanMethod
        return kind(model, self.inflation, self.curvature)
