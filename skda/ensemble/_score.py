"""The ensemble score filter (Bao, Zhang and Zhang 2024): its settings, and the analysis they pick.

The analyses are in ``_score_analysis``, and their equations in ``_score_updates``.
"""

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, ClassVar, NamedTuple

from skda._checks import check_choice, check_integer
from skda._random import RandomState
from skda.base._attributes import ensemble_members
from skda.base._filter import Filter
from skda.base._requirements import (
    check_damping,
    require_differentiable_sensors,
    require_known_parameters,
)
from skda.diffusion._samplers import SCHEDULES
from skda.ensemble._analysis import Analysis
from skda.ensemble._column_analysis import ColumnScoreAnalysis
from skda.ensemble._esmda import ESMDA, check_reruns
from skda.ensemble._method import EnsembleMethod
from skda.ensemble._modes import Modes
from skda.ensemble._score_analysis import GaussianScoreAnalysis, SampleScoreAnalysis
from skda.ensemble._score_updates import Relinearization
from skda.ensemble._shocks import ShockRecovery
from skda.ensemble._state import ENSEMBLE
from skda.ensemble._tuning import Tuner, check_ensemble
from skda.ensemble.offline._analyze import analyze
from skda.model._state_space import StateSpaceModel
from skda.model.bound._model import BoundModel


class ScorePreset(NamedTuple):
    """What ``"auto"`` stands for in two settings, under one ``method``."""

    prior_score: str
    schedule: str


@dataclass(eq=False, repr=False)
class EnsembleScoreFilter(Filter):
    """The ensemble score filter: a reverse diffusion carries the forecast to the posterior.

    It needs no training, and copes with nonlinear sensors, a few modes, and unmodelled shocks.

    Parameters
    ----------
    model : StateSpaceModel
    n_members : int, optional
        By default 40, or enough to span a small state: up to 100, or 667 if it is linear. An
        ``initial`` that is an ensemble gives all its members.
    method : {"adaptive", "published"}, default="adaptive"
        The form of the algorithm. ``"published"`` is the filter of Bao, Zhang and Zhang (2024),
        which assumes a state of order one. It makes ``"samples"`` the default ``prior_score``.
    prior_score : {"auto", "covariance", "diagonal", "samples"}, default="auto"
        ``"covariance"`` takes the forecast as Gaussian with the tapered ensemble covariance, and is
        the most accurate. ``"diagonal"`` keeps the variances alone: it is the fastest, and corrects
        only what is observed. ``"samples"`` is the score of the members themselves. Unless
        published, ``"auto"`` is ``"covariance"``, but a mixture where there are several modes.
    n_steps : int, optional
        The number of diffusion levels. By default 3, 4 and 500 for the three scores.
    localization_radius : float, "auto", dict or None, default="auto"
        The distance at which the Gaspari-Cohn taper reaches zero: in coordinate units, or km on
        latitude and longitude. ``"auto"`` chooses it from the ensemble, and with no coordinates
        learns which variables belong together. None is no taper. A dict gives a radius for each
        dimension, as in ``{"horizontal": 1500, "depth": 200}``.
    inflation : float or "auto", default="auto"
        A number multiplies the forecast's anomalies. ``"auto"`` gives back part of the spread that
        each update removes, and less the larger the ensemble; with ``"samples"`` it does nothing.
    shock_recovery : bool, default=True
        Widen the forecast where several values lie far outside it, or one cell's do twice running.
        Not used by ``"samples"``.
    batch_size : int, optional
        For ``"samples"``: how many forecast members enter the score of each new member. By default
        one, or all of them on the straight schedule.
    damping : callable, optional
        For ``"samples"``: the weight of the likelihood at diffusion time t. By default ``1 - t``.
    schedule : {"auto", "softened", "straight"}, default="auto"
        For ``"samples"``: how the state is diffused. ``"straight"`` is ``(1 - t) x + t e``, and
        needs a ``batch_size`` above one. ``"softened"`` keeps clear of both its ends, and clips the
        score. ``"auto"`` is the paper's: softened here, and straight for :class:`UnitedFilter`.
    max_reruns : int or "auto", default="auto"
        How many more times an update may run the model, to follow a forecast that is far from
        linear. ``"auto"`` is up to ten where it is so, and none for a :class:`black_box`.
        ``n_runs`` in ``analysis_`` counts the runs.
    window : int, default=1
        How many consecutive rows are estimated together: a rerun crosses the gap before each.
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
    >>> import numpy as np, skda, torch
    >>> sensor = skda.Sensor(lambda x, p: torch.atan(x), noise_std=0.05, pointwise=True)
    >>> model = skda.systems.lorenz96(sensors={"y": sensor})
    >>> data = model.simulate(0.1 * np.arange(1, 31), random_state=0)
    >>> est = skda.EnsembleScoreFilter(model, random_state=0).fit(data)
    >>> float(skda.metrics.rmse(est.state_, data["truth"][-1])) < 0.1
    True
    """

    model: StateSpaceModel
    _: KW_ONLY
    n_members: int | None = None
    method: str = "adaptive"
    prior_score: str = "auto"
    n_steps: int | None = None
    localization_radius: float | str | Mapping[str, Any] | None = "auto"
    inflation: float | str = "auto"
    shock_recovery: bool = True
    batch_size: int | None = None
    damping: Callable[[float], float] | None = None
    schedule: str = "auto"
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
    _presets: ClassVar = {
        "adaptive": ScorePreset("auto", "softened"),
        "published": ScorePreset("samples", "softened"),
    }

    def _check(self, model: BoundModel) -> None:
        require_known_parameters(model, self)
        check_choice("method", self.method, list(self._presets))
        check_choice("prior_score", self.prior_score, ["auto", "covariance", "diagonal", "samples"])
        check_score(self, model)
        check_reruns(self, model)
        prior_score = _resolved(self).prior_score
        reruns = self.max_reruns not in (0, "auto")
        spans_times = reruns or self.analysis_interval is not None
        if spans_times and prior_score in ("diagonal", "samples"):
            setting = "max_reruns" if reruns else "analysis_interval"
            cause = "method" if self.prior_score == "auto" else "prior_score"
            raise ValueError(
                f"{setting} needs the covariance between times, which {cause}="
                f"{getattr(self, cause)!r} lacks. Use the default."
            )

    def build(self, model: BoundModel) -> EnsembleMethod:
        analysis = score_analysis(self, model)
        if _resolved(self).prior_score in ("diagonal", "samples"):
            return EnsembleMethod(model, self.n_members, analysis)
        analysis = replace(analysis, tuner=analysis.tuner.for_states(model))
        return EnsembleMethod(model, self.n_members, analysis, reruns=ESMDA.of(model, self))


def score_analysis(estimator: Any, model: BoundModel) -> Analysis:
    """The analysis that the settings of a score filter, or of a United Filter, ask for."""
    tuner, n_steps = Tuner.of(model, estimator), estimator.n_steps
    prior_score, schedule = _resolved(estimator)
    if prior_score == "samples":
        batch_size = estimator.batch_size or (None if schedule == "straight" else 1)
        return SampleScoreAnalysis(
            tuner, SCHEDULES[schedule], n_steps, batch_size, estimator.damping
        )
    levels = Relinearization(n_steps, n_steps) if n_steps else Relinearization()
    shocks = ShockRecovery() if estimator.shock_recovery else None
    kind = ColumnScoreAnalysis if tuner.by_column else GaussianScoreAnalysis
    modes = Modes() if prior_score == "auto" else None
    return kind(tuner, shocks, prior_score, levels, model.execution, modes=modes)


def check_score(estimator: Any, model: BoundModel) -> None:
    """Refuse the settings and the sensors that ``score_analysis`` cannot take."""
    check_ensemble(estimator)
    check_integer("n_steps", estimator.n_steps, 1, [None])
    check_choice("shock_recovery", estimator.shock_recovery, [True, False])
    check_integer("batch_size", estimator.batch_size, 1, [None])
    check_damping(estimator.damping)
    check_choice("schedule", estimator.schedule, ["auto", *SCHEDULES])
    prior_score, schedule = _resolved(estimator)
    if prior_score == "samples":
        if schedule == "straight":
            check_integer("n_steps", estimator.n_steps, 2, [None])
            if estimator.batch_size == 1:
                raise ValueError(
                    "With schedule='straight' each draw ends on one of the forecast members that "
                    "it sees, so batch_size=1 would ignore the data. Raise batch_size, up to "
                    "n_members."
                )
        require_differentiable_sensors(model, "The published score filter")
    elif any(sensor.log_prob for sensor in model.sensors.values()):
        require_differentiable_sensors(model, "With a log_prob sensor, this filter")


def _resolved(estimator: Any) -> ScorePreset:
    """The preset of an estimator's ``method``, overridden by the settings that it was given."""
    preset: ScorePreset = estimator._presets[estimator.method]
    given = {name: getattr(estimator, name) for name in preset._fields}
    return preset._replace(**{name: value for name, value in given.items() if value != "auto"})
