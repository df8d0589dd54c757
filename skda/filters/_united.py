"""The United Filter: a score filter for the state and a direct filter for the parameters."""

from collections.abc import Callable, Mapping
from typing import Any

from skda._checks import check_choice, check_integer
from skda._random import RandomState
from skda.estimator._attributes import (
    ensemble_members,
    parameter_means,
    parameter_stds,
    sample_params,
)
from skda.estimator._filter import Filter
from skda.filters._ensemble_score import check_score, score_analysis
from skda.methods._parameters import (
    read_jitter,
)
from skda.methods._requirements import (
    require_gaussian_sensors,
    require_no_draws,
    require_unknowns,
)
from skda.methods.ensembles._ensemble import EnsembleMethod
from skda.methods.ensembles._united import Conditional, PublishedUnitedMethod, UnitedMethod
from skda.methods.ensembles._window import ENSEMBLE
from skda.model._state_space import StateSpaceModel
from skda.model.bound._model import BoundModel

_DEFAULT_ITERATIONS = {"adaptive": 20, "published": 3}


class UnitedFilter(Filter):
    """The United Filter of Bao, Zhang and Zhang (2023): state and parameters, each in turn.

    By default the ensemble describes the state given the mean parameters, and the filter also
    carries how the state's mean depends on them. Parameters are updated by the predictive
    density of the data. This is exact on a linear Gaussian model, and no chance correlation between
    a parameter and a large state enters. It cannot learn a parameter that only scales a noise: it
    refuses a sensor's, and warns of the dynamics'. :class:`ParameterPosterior` learns those.

    Parameters
    ----------
    model : StateSpaceModel
    n_members : int, optional
        By default 40, or all the members of an ``initial`` that is an ensemble.
    n_particles : int, default=128
    n_iterations : int, optional
        How often state and parameters alternate at one time. ``"adaptive"`` stops sooner once the
        parameters have settled, usually after one or two; by default at most 20, or 3 if published.
    method : {"adaptive", "published"}, default="adaptive"
        ``"published"`` is Algorithm 1 as written: jittered particles are weighed by the model noise
        between estimated states.
    prior_score : {"covariance", "samples"}, default="covariance"
        As for :class:`EnsembleScoreFilter`. The paper's ``"samples"`` needs ``method="published"``.
    jitter : float or dict, optional
        For ``"published"``: the standard deviation added to the parameters at each iteration. By
        default a twentieth of the prior's.
    replay_rows : int, default=512
        Each time the number of rows with data has doubled, up to so many, all are filtered again
        around the parameters found so far. That keeps the intervals right, for two to three times
        the model runs over those rows. Zero is a single pass, as ``"published"`` always is.
    n_steps, localization_radius, inflation, shock_recovery, batch_size, damping, schedule
        As for :class:`EnsembleScoreFilter`.
    max_history, max_delay, random_state, device, dtype, verbose
        As for :class:`EnsembleScoreFilter`.
    coarsen, outlier_threshold, on_failure, executor, compile
        As for :class:`EnsembleScoreFilter`.

    Examples
    --------
    >>> import numpy as np, scipy.stats as st, skda
    >>> model = skda.systems.lorenz96(12, forcing=st.uniform(4, 8))
    >>> data = model.simulate(0.05 * np.arange(1, 101), random_state=0, params={"forcing": 7})
    >>> round(skda.UnitedFilter(model, random_state=0).fit(data).params_["forcing"])
    7
    """

    ensemble_ = property(ensemble_members)
    params_ = property(parameter_means)
    params_std_ = property(parameter_stds)
    sample_params = sample_params
    _belief_schema = ENSEMBLE.extended(Conditional, "particles sensitivity")

    def __init__(
        self,
        model: StateSpaceModel,
        *,
        n_members: int | None = None,
        n_particles: int = 128,
        n_iterations: int | None = None,
        method: str = "adaptive",
        prior_score: str = "covariance",
        jitter: Any = None,
        replay_rows: int = 512,
        n_steps: int | None = None,
        localization_radius: float | str | Mapping[str, Any] | None = "auto",
        inflation: float | str = "auto",
        shock_recovery: bool = True,
        batch_size: int = 1,
        damping: Callable[[float], float] | None = None,
        schedule: str = "softened",
        coarsen: bool = True,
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
        self.n_particles = n_particles
        self.n_iterations = n_iterations
        self.method = method
        self.prior_score = prior_score
        self.jitter = jitter
        self.replay_rows = replay_rows
        self.n_steps = n_steps
        self.localization_radius = localization_radius
        self.inflation = inflation
        self.shock_recovery = shock_recovery
        self.batch_size = batch_size
        self.damping = damping
        self.schedule = schedule
        self.coarsen = coarsen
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

    @property
    def _n_replayed(self) -> int:
        return 0 if self.method == "published" else super()._n_replayed

    def _check(self, model: BoundModel) -> None:
        check_choice("method", self.method, list(_DEFAULT_ITERATIONS))
        check_integer("n_iterations", self.n_iterations, 1, [None])
        require_unknowns(model, self, self.n_particles, "n_particles")
        read_jitter(self.jitter, model.unknowns)
        scores = ["covariance", "samples"] if self.method == "published" else ["covariance"]
        check_choice("prior_score", self.prior_score, scores)
        check_score(self, model)
        if self.method == "published":
            return require_no_draws(model, self, "the density of a step")
        require_gaussian_sensors(model, self)
        if not model.dynamics.function.is_torch:
            require_no_draws(model, self, "to run a black_box without its noise")

    def build(self, model: BoundModel) -> UnitedMethod:
        ensemble = EnsembleMethod(model, self.n_members, score_analysis(self, model))
        n_iterations = self.n_iterations or _DEFAULT_ITERATIONS[self.method]
        if self.method == "published":
            return PublishedUnitedMethod(
                model, ensemble, self.n_particles, n_iterations, self.jitter
            )
        return UnitedMethod(model, ensemble, self.n_particles, n_iterations)
