"""The bootstrap and auxiliary particle filters."""

from typing import Any

from skda._checks import check_choice, check_integer, check_share
from skda._random import RandomState
from skda.core._resampling import SCHEMES
from skda.estimator._attributes import (
    parameter_means,
    parameter_stds,
    sample_params,
    sample_trajectories,
    weighted_members,
)
from skda.estimator._filter import Filter
from skda.methods._requirements import require_room
from skda.methods.particles._bootstrap import PARTICLES, USUAL_PARTICLES, BootstrapMethod
from skda.methods.particles._variants import AuxiliaryMethod
from skda.model._state_space import StateSpaceModel
from skda.model.bound._model import BoundModel


class BootstrapParticleFilter(Filter):
    """Particles follow the dynamics and are weighed by the data. Exact as their number grows.

    It takes any sensor, but only a handful of informative values at a time. Constant unknown
    parameters are never moved, so their distinct values dwindle over a long record.

    Parameters
    ----------
    model : StateSpaceModel
    n_particles : int, optional
        By default 1000, or all the members of a larger ``initial`` ensemble.
    resampling : {"systematic", "stratified", "residual", "multinomial"}, default="systematic"
    resample_threshold : float, default=0.5
        Resample when the effective sample size falls below this share of the particles.
    outlier_threshold : float, optional
        Set aside values that lie more than so many predicted standard deviations from the forecast,
        and list them in ``outliers_``.
    executor : dask.distributed.Client or concurrent.futures.Executor, optional
        Runs the members of :class:`black_box` dynamics.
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
    >>> import skda, torch
    >>> counts = skda.Sensor(log_prob=lambda y, x, p: y * x - x.exp() - torch.lgamma(y + 1))
    >>> model = skda.StateSpaceModel(
    ...     skda.Map(lambda x, p: x, noise_std=0.1), counts, skda.Gaussian([2.0], std=1.0)
    ... )
    >>> est = skda.BootstrapParticleFilter(model, random_state=0).fit([[18], [22], [20]])
    >>> round(est.state_.item())
    3
    """

    ensemble_ = property(weighted_members)
    params_ = property(parameter_means)
    params_std_ = property(parameter_stds)
    sample_params = sample_params
    sample_trajectories = sample_trajectories
    _keeps_latent = False
    _belief_schema = PARTICLES

    def __init__(
        self,
        model: StateSpaceModel,
        *,
        n_particles: int | None = None,
        resampling: str = "systematic",
        resample_threshold: float = 0.5,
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
        self.n_particles = n_particles
        self.resampling = resampling
        self.resample_threshold = resample_threshold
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

    def _check(self, model: BoundModel) -> None:
        check_particles(self, model)

    def build(self, model: BoundModel) -> BootstrapMethod:
        return BootstrapMethod(model, self.n_particles, self.resampling, self.resample_threshold)


class AuxiliaryParticleFilter(BootstrapParticleFilter):
    """The filter of Pitt and Shephard (1999): it looks at the next data before it resamples.

    The look-ahead is the likelihood of a forecast with no noise, widened by the model noise for
    Gaussian sensors. It doubles the cost of a step. The parameters are those of
    :class:`BootstrapParticleFilter`.

    Examples
    --------
    >>> import skda
    >>> model = skda.systems.lorenz63(noise_std=1.0)
    >>> data = model.simulate([0.1, 0.2, 0.3], random_state=0)
    >>> est = skda.AuxiliaryParticleFilter(model, random_state=0).fit(data)
    >>> float(skda.metrics.rmse(est.state_, data["truth"][-1])) < 2
    True
    """

    def build(self, model: BoundModel) -> BootstrapMethod:
        return AuxiliaryMethod(model, self.n_particles, self.resampling, self.resample_threshold)


def check_particles(estimator: Any, model: BoundModel) -> None:
    is_nested = hasattr(estimator, "n_inner")
    check_integer("n_particles", estimator.n_particles, 2, [] if is_nested else [None])
    check_integer("n_inner", n_inner := estimator.n_inner if is_nested else 1, 1)
    require_room(model, (estimator.n_particles or USUAL_PARTICLES) * n_inner, "n_particles")
    check_choice("resampling", estimator.resampling, SCHEMES)
    check_share("resample_threshold", estimator.resample_threshold)
