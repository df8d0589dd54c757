"""The particle filters that jitter: regularized and nested."""

from typing import Any

from skda._random import RandomState
from skda.estimator._attributes import (
    parameter_means,
    parameter_stds,
    sample_params,
    sample_trajectories,
    weighted_members,
)
from skda.estimator._filter import Filter
from skda.filters._particle import check_particles
from skda.methods.particles._bootstrap import PARTICLES, BootstrapMethod
from skda.methods.particles._variants import Nested, NestedMethod, RegularizedMethod, check_jitter
from skda.model._state_space import StateSpaceModel
from skda.model.bound._model import BoundModel


class RegularizedParticleFilter(Filter):
    """A particle filter that sets resampled copies apart, for parameters and noiseless dynamics.

    Parameters
    ----------
    model : StateSpaceModel
    n_particles : int, optional
        By default 1000, or all the members of a larger ``initial`` ensemble.
    jitter : "auto", float or dict, default="auto"
        ``"auto"`` smooths states and parameters together after each resampling, with a kernel
        shaped like the cloud. A number, or a dict by name, is a standard deviation added to the
        parameters alone at every step, reflected at their priors' bounds.
    resampling, resample_threshold, max_history, max_delay, random_state, device, dtype, verbose
        As for :class:`BootstrapParticleFilter`.
    outlier_threshold, on_failure, executor, compile
        As for :class:`BootstrapParticleFilter`.

    Examples
    --------
    >>> import numpy as np, skda
    >>> model = skda.systems.lorenz63()
    >>> data = model.simulate(0.25 * np.arange(1, 17), random_state=0)
    >>> est = skda.RegularizedParticleFilter(model, random_state=0).fit(data)
    >>> float(skda.metrics.rmse(est.analysis_["state"], data["truth"])) < 1
    True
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
        jitter: Any = "auto",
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
        self.jitter = jitter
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
        check_jitter(self.jitter, model)

    def build(self, model: BoundModel) -> BootstrapMethod:
        return RegularizedMethod(
            model, self.n_particles, self.resampling, self.resample_threshold, self.jitter
        )


class NestedParticleFilter(Filter):
    """The filter of Crisan and Míguez: each parameter particle runs a bootstrap filter of its own.

    Both layers run as one batch of ``n_particles * n_inner`` states.

    Parameters
    ----------
    model : StateSpaceModel
    n_particles : int, default=200
        Of the parameters.
    n_inner : int, default=100
        Of the state, for each parameter particle.
    jitter : "auto", float or dict, default="auto"
        As for :class:`RegularizedParticleFilter`, but on the parameters alone.
    resampling, resample_threshold, max_history, max_delay, random_state, device, dtype, verbose
        As for :class:`BootstrapParticleFilter`.
    outlier_threshold, on_failure, executor, compile
        As for :class:`BootstrapParticleFilter`.

    Examples
    --------
    >>> import scipy.stats as st, skda
    >>> model = skda.StateSpaceModel(
    ...     skda.Map(lambda x, p: x, noise_std=lambda x, p: p["level"]),
    ...     skda.Sensor(noise_std=0.5),
    ...     skda.Gaussian([0.0], std=1.0),
    ...     params={"level": st.uniform(0, 3)},
    ... )
    >>> data = model.simulate(range(100), random_state=0, params={"level": 1.0})
    >>> round(skda.NestedParticleFilter(model, random_state=0).fit(data).params_["level"])
    1
    """

    ensemble_ = property(weighted_members)
    params_ = property(parameter_means)
    params_std_ = property(parameter_stds)
    sample_params = sample_params
    sample_trajectories = sample_trajectories
    _keeps_latent = False
    _belief_schema = PARTICLES.extended(Nested, "n_inner")

    def __init__(
        self,
        model: StateSpaceModel,
        *,
        n_particles: int = 200,
        n_inner: int = 100,
        jitter: Any = "auto",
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
        self.n_inner = n_inner
        self.jitter = jitter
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
        check_jitter(self.jitter, model)

    def build(self, model: BoundModel) -> BootstrapMethod:
        return NestedMethod(
            model,
            self.n_particles,
            self.resampling,
            self.resample_threshold,
            self.jitter,
            self.n_inner,
        )
