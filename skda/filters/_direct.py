"""The direct filter: parameters from a state that is observed in full."""

from typing import Any

from skda._checks import check_choice
from skda._random import RandomState
from skda.estimator._attributes import parameter_means, parameter_stds, sample_params
from skda.estimator._filter import Filter
from skda.io._schema import Schema
from skda.methods._direct import DirectMethod, Observed
from skda.methods._parameters import (
    read_jitter,
)
from skda.methods._requirements import require_no_draws, require_one_series, require_unknowns
from skda.methods.ensembles._window import INTERVAL
from skda.model._state_space import StateSpaceModel
from skda.model.bound._model import BoundModel


class DirectFilter(Filter):
    """The direct filter: each parameter particle is weighed by how well it steps from one observed
    state to the next.

    Sensors must read the whole state, with no operator, and with little noise beside the model's.
    Otherwise use :class:`UnitedFilter`. Parameters of the model noise can be learnt too. With over
    20 variables, the errors of a forecast are taken as independent between them.

    Parameters
    ----------
    model : StateSpaceModel
    n_particles : int, default=1000
    method : {"adaptive", "published"}, default="adaptive"
        ``"adaptive"`` moves the particles to the posterior and keeps its mean and covariance, with
        no jitter. ``"published"`` jitters and resamples, as in Bao, Zhang and Zhang (2023).
    jitter : float or dict, optional
        For ``"published"``: the standard deviation added to the parameters at each step. By default
        a twentieth of the prior's.
    max_history, max_delay, random_state, device, dtype, verbose
        As for :class:`EnsembleKalmanFilter`.
    outlier_threshold, executor
        As for :class:`EnsembleKalmanFilter`.

    Examples
    --------
    >>> import scipy.stats as st, skda
    >>> model = skda.StateSpaceModel(
    ...     skda.Map(lambda x, p: p["memory"] * x, noise_std=1.0),
    ...     skda.Sensor(noise_std=0.01),
    ...     skda.Gaussian([0.0, 0.0], std=1.0),
    ...     params={"memory": st.uniform(0, 1)},
    ... )
    >>> data = model.simulate(range(200), random_state=0, params={"memory": 0.8})
    >>> round(skda.DirectFilter(model, random_state=0).fit(data).params_["memory"], 1)
    0.8
    """

    params_ = property(parameter_means)
    params_std_ = property(parameter_stds)
    sample_params = sample_params
    _belief_schema = Schema(
        Observed, "latent mean std carried anchor intervals=legs", intervals=INTERVAL
    )

    def __init__(
        self,
        model: StateSpaceModel,
        *,
        n_particles: int = 1000,
        method: str = "adaptive",
        jitter: Any = None,
        outlier_threshold: float | None = None,
        executor: Any = None,
        max_history: int | None = None,
        max_delay: int | str = "auto",
        random_state: RandomState = None,
        device: Any = "cpu",
        dtype: Any = "float64",
        verbose: bool = False,
    ) -> None:
        self.model = model
        self.n_particles = n_particles
        self.method = method
        self.jitter = jitter
        self.outlier_threshold = outlier_threshold
        self.executor = executor
        self.max_history = max_history
        self.max_delay = max_delay
        self.random_state = random_state
        self.device = device
        self.dtype = dtype
        self.verbose = verbose

    def _check(self, model: BoundModel) -> None:
        require_one_series(model, self)
        require_no_draws(model, self, "the density of a step")
        require_unknowns(model, self, self.n_particles, "n_particles")
        check_choice("method", self.method, ["adaptive", "published"])
        read_jitter(self.jitter, model.unknowns)
        for name, sensor in model.sensors.items():
            if sensor.operator or sensor.log_prob or sensor.interpolates:
                raise ValueError(
                    f"DirectFilter needs the state itself, but sensor {name!r} gives a function of "
                    "it. Use UnitedFilter."
                )

    def build(self, model: BoundModel) -> DirectMethod:
        return DirectMethod(model, self.n_particles, self.method == "published", self.jitter)
