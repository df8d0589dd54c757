"""The estimators ``EnsembleKalmanFilter`` and ``AugmentedEnKF``."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any

from skda._checks import check_choice, check_share
from skda._random import RandomState
from skda.base._attributes import ensemble_members, parameter_means, parameter_stds, sample_params
from skda.base._filter import Filter
from skda.base._requirements import (
    require_gaussian_sensors,
    require_known_parameters,
    require_unknowns,
)
from skda.ensemble._analysis import KalmanAnalysis
from skda.ensemble._column_analysis import ColumnKalmanAnalysis
from skda.ensemble._esmda import ESMDA, check_reruns
from skda.ensemble._iterated import IteratedAnalysis, IteratedColumnAnalysis
from skda.ensemble._method import AugmentedMethod, EnsembleMethod
from skda.ensemble._state import ENSEMBLE
from skda.ensemble._tuning import Tuner, check_ensemble
from skda.ensemble.offline._analyze import analyze
from skda.model._state_space import StateSpaceModel
from skda.model.bound._model import BoundModel


@dataclass(eq=False, repr=False)
class EnsembleKalmanFilter(Filter):
    """The ensemble Kalman filter: square root or perturbed, and the LETKF when localized.

    No function of the model has to be differentiable.

    Parameters
    ----------
    model : StateSpaceModel
    n_members : int, optional
        By default 40, or enough to span a small state: up to 100, or 667 if it is linear. An
        ``initial`` that is an ensemble gives all its members.
    method : {"sqrt", "perturbed"}, default="sqrt"
        The symmetric square root, or an update of each member with perturbed observations.
    localization_radius : float, "auto", dict or None, default="auto"
        The distance at which the Gaspari-Cohn taper reaches zero: in coordinate units, or km on
        latitude and longitude. ``"auto"`` chooses it from the ensemble, and with no coordinates
        learns which variables belong together. None is no taper. A dict gives a radius for each
        dimension, as in ``{"horizontal": 1500, "depth": 200}``.
    inflation : float or "auto", default="auto"
        A number multiplies the forecast's anomalies. ``"auto"`` gives back part of the spread that
        each update removes, and less the larger the ensemble.
    rotate : bool, default=True
        Mix the members at random after a square-root update, keeping their mean and covariance.
    iterate : bool or "auto", default="auto"
        Repeat the update where a sensor bends, so that it does not overshoot. ``"auto"`` leaves out
        a :class:`black_box` sensor that is not pointwise, whose derivative takes many runs.
    max_reruns : int or "auto", default="auto"
        How many more times an update may run the model, to follow a forecast that is far from
        linear. ``"auto"`` is up to ten where it is so, and none for a :class:`black_box`.
        ``n_runs`` in ``analysis_`` counts the runs.
    window : int, default=1
        How many of the latest gaps a rerun crosses.
    coarsen : bool, default=True
        On a grid of over 10,000 columns, make the analyses a quarter of the radius apart and
        interpolate their weights. With False, every column has an analysis of its own.
    analysis_interval : float, str or timedelta, optional
        Make an analysis only so often, counted from ``t0``. Each value is still compared with the
        members at its own time. By default there is one at every time of the data.
    outlier_threshold : float, optional
        Set aside values that lie more than so many predicted standard deviations from the forecast,
        and list them in ``outliers_``.
    executor : dask.distributed.Client or concurrent.futures.Executor, optional
        Runs the members of :class:`black_box` dynamics, and the parts of a large local analysis.
    compile : bool, default=False
        Compile the dynamics with ``torch.compile``. That takes up to a minute, and pays on large
        states and where a gap holds many steps.
    on_failure : {"raise", "set_aside"}, default="raise"
        When one of the model's independent series fails: stop and name it, or go on without it and
        list it in ``failures_``.
    max_history : int, optional
        How many of the latest times ``analysis_`` keeps. By default, all.
    max_delay : int or "auto", default="auto"
        How many of the latest rows stay open for late data: 10, or fewer for a very large state.
    random_state : int, RandomState or Generator, optional
    device : str or torch.device, default="cpu"
    dtype : {"float64", "float32"}, default="float64"
    verbose : bool, default=False
        Show a progress bar.

    Examples
    --------
    >>> import numpy as np, skda
    >>> model = skda.systems.lorenz96()
    >>> data = model.simulate(0.05 * np.arange(1, 51), random_state=0)
    >>> letkf = skda.EnsembleKalmanFilter(model, localization_radius=15, random_state=0)
    >>> float(skda.metrics.rmse(letkf.fit(data).state_, data["truth"][-1])) < 0.5
    True
    """

    model: StateSpaceModel
    _: KW_ONLY
    n_members: int | None = None
    method: str = "sqrt"
    localization_radius: float | str | Mapping[str, Any] | None = "auto"
    inflation: float | str = "auto"
    rotate: bool = True
    iterate: bool | str = "auto"
    max_reruns: int | str = "auto"
    window: int = 1
    coarsen: bool = True
    analysis_interval: Any = None
    outlier_threshold: float | None = None
    executor: Any = None
    compile: bool = False
    on_failure: str = "raise"
    max_history: int | None = None
    max_delay: int | str = "auto"
    random_state: RandomState = None
    device: Any = "cpu"
    dtype: Any = "float64"
    verbose: bool = False

    ensemble_ = property(ensemble_members)
    analyze = analyze
    _belief_schema = ENSEMBLE

    def _check(self, model: BoundModel) -> None:
        require_known_parameters(model, self)
        self._check_analysis(model)

    def _check_analysis(self, model: BoundModel) -> None:
        check_ensemble(self)
        check_choice("method", self.method, ["sqrt", "perturbed"])
        check_choice("rotate", self.rotate, [True, False])
        check_choice("iterate", self.iterate, ["auto", True, False])
        check_reruns(self, model)
        require_gaussian_sensors(model, self)

    def build(self, model: BoundModel) -> EnsembleMethod:
        tuner = Tuner.of(model, self).for_states(model, self.method == "sqrt")
        kind = ColumnKalmanAnalysis if tuner.by_column else KalmanAnalysis
        # The derivative of a black box takes a run for each variable, unless it is pointwise.
        is_cheap = all(s.is_torch or s.is_gridded for s in model.sensors.values())
        if is_cheap if self.iterate == "auto" else self.iterate:
            kind = IteratedColumnAnalysis if tuner.by_column else IteratedAnalysis
        analysis = kind(
            tuner,
            self.method == "perturbed",
            self.rotate,
            model.execution,
            tuner.radius.fixed is None,
        )
        return EnsembleMethod(model, self.n_members, analysis, reruns=ESMDA.of(model, self))


@dataclass(eq=False, repr=False)
class AugmentedEnKF(EnsembleKalmanFilter):
    """The ensemble Kalman filter with the unknown parameters appended to the state.

    Parameters are global. When localized, each cell updates its own copy of them, and the copies
    are averaged by how much each has learnt. Members whose forecast blows up are redrawn from the
    others, with a warning. A parameter that changes only the spread of the data is refused.

    Parameters
    ----------
    model : StateSpaceModel
    n_members : int, optional
        By default 200, or all the members of an ``initial`` that is an ensemble.
    parameter_relaxation : float, default=0.0
        The share, from 0 to 1, of the parameters' lost spread that each update gives back. Raise it
        when a small ensemble becomes sure of wrong values.
    replay_rows : int, default=512
        As for :class:`UnitedFilter`. There are none with an ``analysis_interval`` or a
        ``parameter_relaxation``.
    method, localization_radius, inflation, rotate, iterate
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

    _: KW_ONLY
    parameter_relaxation: float = 0.0
    replay_rows: int = 512

    params_ = property(parameter_means)
    params_std_ = property(parameter_stds)
    sample_params = sample_params

    @property
    def _n_replayed(self) -> int:
        # A replay divides a factor out of the posterior, and a relaxed spread is not one.
        return super()._n_replayed * (not self.parameter_relaxation)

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
