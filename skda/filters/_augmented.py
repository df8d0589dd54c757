"""The ensemble Kalman filter on a state augmented with the parameters."""

from collections.abc import Mapping
from typing import Any

from skda._checks import check_share
from skda._random import RandomState
from skda.estimator._attributes import parameter_means, parameter_stds, sample_params
from skda.filters._ensemble_kalman import EnsembleKalmanFilter
from skda.methods._requirements import require_unknowns
from skda.methods.ensembles._ensemble import AugmentedMethod, EnsembleMethod
from skda.model._state_space import StateSpaceModel
from skda.model.bound._model import BoundModel


class AugmentedEnKF(EnsembleKalmanFilter):
    """The ensemble Kalman filter with the unknown parameters appended to the state.

    Parameters are global. When localized, each cell updates its own copy of them, and the copies
    are averaged by how much each has learnt. Members whose forecast blows up are redrawn from the
    others, with a warning. A parameter that only scales a noise is not learnt, and is warned of.

    Parameters
    ----------
    model : StateSpaceModel
    n_members : int, optional
        By default 200, or all the members of an ``initial`` that is an ensemble.
    parameter_relaxation : float, default=0.0
        The share, from 0 to 1, of the parameters' lost spread that each update gives back. Raise it
        when a small ensemble becomes sure of wrong values.
    replay_rows : int, default=512
        As for :class:`UnitedFilter`. There are no replays with an ``analysis_interval``.
    method, localization_radius, inflation, rotate
        As for :class:`EnsembleKalmanFilter`. Inflation acts on the state alone.
    max_reruns, window, max_history, max_delay, random_state, device, dtype, verbose
        As for :class:`EnsembleKalmanFilter`.
    coarsen, analysis_interval, outlier_threshold, on_failure, executor, compile
        As for :class:`EnsembleKalmanFilter`.

    Examples
    --------
    >>> import numpy as np, scipy.stats as st, skda
    >>> model = skda.systems.lorenz96(12, forcing=st.uniform(4, 8))
    >>> data = model.simulate(0.05 * np.arange(1, 101), random_state=0, params={"forcing": 7})
    >>> round(skda.AugmentedEnKF(model, random_state=0).fit(data).params_["forcing"])
    7
    """

    params_ = property(parameter_means)
    params_std_ = property(parameter_stds)
    sample_params = sample_params

    def __init__(
        self,
        model: StateSpaceModel,
        *,
        n_members: int | None = None,
        method: str = "sqrt",
        localization_radius: float | str | Mapping[str, Any] | None = None,
        inflation: float | str = "auto",
        parameter_relaxation: float = 0.0,
        replay_rows: int = 512,
        rotate: bool = True,
        max_reruns: int = 0,
        window: int = 1,
        coarsen: bool = True,
        analysis_interval: Any = None,
        outlier_threshold: float | None = None,
        executor: Any = None,
        compile: bool = False,
        on_failure: str = "raise",
        max_history: int | None = None,
        max_delay: int | str = "auto",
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
        self.replay_rows = replay_rows
        self.rotate = rotate
        self.max_reruns = max_reruns
        self.window = window
        self.coarsen = coarsen
        self.analysis_interval = analysis_interval
        self.outlier_threshold = outlier_threshold
        self.executor = executor
        self.compile = compile
        self.on_failure = on_failure
        self.max_history = max_history
        self.max_delay = max_delay
        self.random_state = random_state
        self.device = device
        self.dtype = dtype
        self.verbose = verbose

    def analyze(self, ensemble: Any, X: Any) -> Any:
        """Not offered, since an ensemble from elsewhere brings its own parameters."""
        raise ValueError(
            "To update parameters with an ensemble from elsewhere, put them into its Dataset as "
            "variables over 'member' alone, and call EnsembleKalmanFilter.analyze."
        )

    def _check(self, model: BoundModel) -> None:
        self._check_analysis(model)
        n_members = self.n_members or model.initial.n_members or AugmentedMethod.usual_size
        require_unknowns(model, self, n_members, "n_members")
        check_share("parameter_relaxation", self.parameter_relaxation)

    def build(self, model: BoundModel) -> EnsembleMethod:
        plain = super().build(model)
        return AugmentedMethod(
            model, self.n_members, plain.analysis, self.parameter_relaxation, reruns=plain.reruns
        )
