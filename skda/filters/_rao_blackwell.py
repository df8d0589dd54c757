"""The Rao-Blackwellized particle filter."""

from typing import Any, cast

import xarray as xr
from sklearn.utils.validation import check_is_fitted

from skda._checks import check_choice, check_integer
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
from skda.io._schema import Schema
from skda.methods._requirements import require_no_draws, require_one_series
from skda.methods.particles._bootstrap import PARTICLES, BootstrapMethod
from skda.methods.particles._path_posterior import PathParticles
from skda.methods.particles._rao_blackwell import RaoBlackwellMethod
from skda.methods.particles._structure import (
    Structure,
    require_path_likelihood,
)
from skda.model._priors import parameter_labels
from skda.model._state_space import StateSpaceModel
from skda.model.bound._model import BoundModel


class RaoBlackwellizedParticleFilter(Filter):
    """Particles for the state, each with the exact posterior of the parameters given its path.

    It needs no jitter. The dynamics must be a ``Map`` or an ``SDE`` with ``scheme="euler"``, with
    independent noise in every equation that a parameter enters. Parameters may enter the dynamics
    alone, and must be constant. The filter finds out which enters which equation. Affine parameters
    may share an equation or span many; any other must be alone in its equations.

    Parameters
    ----------
    model : StateSpaceModel
    n_particles : int, optional
        By default 1000, or all the members of a larger ``initial`` ensemble.
    method : {"auto", "grid"}, default="auto"
        ``"auto"`` keeps running sums for affine parameters, and a grid for the rest. ``"grid"``
        uses the grid for all, as published, and costs about ``n_grid`` times as much.
    n_grid : int, default=100
    resampling, resample_threshold, max_history, max_delay, random_state, device, dtype, verbose
        As for :class:`BootstrapParticleFilter`.
    outlier_threshold, executor
        As for :class:`BootstrapParticleFilter`.

    Examples
    --------
    >>> import numpy as np, scipy.stats as st, skda
    >>> model = skda.systems.lorenz63(rho=st.uniform(18, 32), noise_std=1.0, scheme="euler")
    >>> data = model.simulate(0.05 * np.arange(1, 41), random_state=0, params={"rho": 28.0})
    >>> est = skda.RaoBlackwellizedParticleFilter(model, random_state=0).fit(data)
    >>> abs(float(est.marginal_density("rho").idxmax()) - 28) < 1
    True
    """

    ensemble_ = property(weighted_members)
    params_ = property(parameter_means)
    params_std_ = property(parameter_stds)
    sample_params = sample_params
    sample_trajectories = sample_trajectories
    _keeps_latent = False
    _belief_schema = PARTICLES.or_else(
        structure=PARTICLES.extended(
            PathParticles, "sums grid", structure=Schema(Structure, "enters on_grid")
        )
    )

    def __init__(
        self,
        model: StateSpaceModel,
        *,
        n_particles: int | None = None,
        method: str = "auto",
        n_grid: int = 100,
        resampling: str = "systematic",
        resample_threshold: float = 0.5,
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
        self.n_grid = n_grid
        self.resampling = resampling
        self.resample_threshold = resample_threshold
        self.outlier_threshold = outlier_threshold
        self.executor = executor
        self.max_history = max_history
        self.max_delay = max_delay
        self.random_state = random_state
        self.device = device
        self.dtype = dtype
        self.verbose = verbose

    def marginal_density(self, parameter: str) -> xr.DataArray:
        """The posterior density of one parameter, over the values where it is not negligible.

        Parameters
        ----------
        parameter : str
            A label of ``analysis_["parameter"]``, such as ``"rho"`` or ``"gain[2]"``.
        """
        check_is_fitted(self)
        labels = parameter_labels(self._parameter_shapes)
        check_choice("parameter", parameter, labels)
        model, run = self._running()
        method = cast(RaoBlackwellMethod, self.build(model))
        generator = self._side_generator("density", None)
        found = method.marginal_density(run.belief, labels.index(parameter), generator)
        points, density = (part.cpu().numpy() for part in found)
        return xr.DataArray(density, {parameter: points}, [parameter], "density")

    def _check(self, model: BoundModel) -> None:
        require_one_series(model, self)
        check_particles(self, model)
        check_choice("method", self.method, ["auto", "grid"])
        check_integer("n_grid", self.n_grid, 2)
        if model.unknowns.size:
            require_no_draws(model, self, "the density of a path")
            require_path_likelihood(model)

    def build(self, model: BoundModel) -> BootstrapMethod:
        settings = model, self.n_particles, self.resampling, self.resample_threshold
        if not model.unknowns.size:
            return BootstrapMethod(*settings)
        return RaoBlackwellMethod(*settings, self.method == "grid", self.n_grid)
