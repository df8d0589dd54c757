"""The ensemble Kalman filters."""

from typing import Any

import torch
from torch import Tensor

from skda._random import RandomState, centred_normal
from skda.core._ensemble import rotate
from skda.core.updates._ensemble_kalman import global_update, local_update
from skda.estimator._arguments import DefaultSize, check_choice
from skda.estimator._run import Belief, Diagnostics
from skda.filters._ensemble import EnsembleFilter, Forecast, report
from skda.filters._requirements import require_gaussian_sensors, require_known_parameters
from skda.model._state_space import StateSpaceModel
from skda.model.bound._model import BoundModel
from skda.model.bound._rows import Row
from skda.model.sensing._observation import Observation


class EnsembleKalmanFilter(EnsembleFilter):
    """The ensemble Kalman filter: square root or perturbed, and the LETKF when localized.

    No function of the model has to be differentiable.

    Parameters
    ----------
    model : StateSpaceModel
    n_members : int, default=40
        If it is not given and the model's ``initial`` is an ensemble, that is used whole.
    method : {"sqrt", "perturbed"}, default="sqrt"
        The symmetric square root, or an update of each member with perturbed observations.
    localization_radius : float, "auto" or None, default=None
        The distance at which the Gaspari-Cohn taper reaches zero: in coordinate units, or km on
        latitude and longitude. ``"auto"`` chooses it from the ensemble, and None is no taper.
    inflation : float or "auto", default="auto"
        A number multiplies the forecast's anomalies. ``"auto"`` gives back part of the spread that
        each update removes, and less the larger the ensemble.
    rotate : bool, default=True
        Mix the members at random after a square-root update, keeping their mean and covariance.
    outlier_threshold : float, optional
        Set aside values that lie more than so many predicted standard deviations from the forecast,
        and list them in ``outliers_``.
    executor : dask.distributed.Client or concurrent.futures.Executor, optional
        Runs the members of :class:`black_box` dynamics, and the tiles of a large local analysis.
    compile : bool, default=False
        Fuse the dynamics with ``torch.compile``. It takes some seconds, and pays on large states.
    max_history : int, optional
        How many of the latest times ``analysis_`` keeps. By default, all.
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

    def __init__(
        self,
        model: StateSpaceModel,
        *,
        n_members: int = DefaultSize(40),
        method: str = "sqrt",
        localization_radius: float | str | None = None,
        inflation: float | str = "auto",
        rotate: bool = True,
        outlier_threshold: float | None = None,
        executor: Any = None,
        compile: bool = False,
        max_history: int | None = None,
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
        self.rotate = rotate
        self.outlier_threshold = outlier_threshold
        self.executor = executor
        self.compile = compile
        self.max_history = max_history
        self.random_state = random_state
        self.device = device
        self.dtype = dtype
        self.verbose = verbose

    def _check(self, model: BoundModel) -> None:
        require_known_parameters(model, self)
        self._check_analysis(model)

    def _check_analysis(self, model: BoundModel) -> None:
        self._check_ensemble()
        check_choice("method", self.method, ["sqrt", "perturbed"])
        check_choice("rotate", self.rotate, [True, False])
        require_gaussian_sensors(model, self)

    def _update(
        self, model: BoundModel, belief: Belief, step: Row, generator: torch.Generator
    ) -> tuple[Belief, Diagnostics]:
        forecast = self._prepare(model, belief, step.observation)
        members = self._analyse(model, forecast.members, forecast, step.observation, generator)
        belief = self._conclude(model, belief, forecast, members)
        return belief, report(forecast.prediction, step.observation, forecast.radius)

    def _analyse(
        self,
        model: BoundModel,
        members: Tensor,
        forecast: Forecast,
        observation: Observation,
        generator: torch.Generator,
    ) -> Tensor:
        residuals, perturbations = forecast.residuals, None
        if self.method == "perturbed":
            perturbations = centred_normal(residuals.shape, residuals, generator)
        if forecast.taper is None:
            members = global_update(members, residuals, perturbations)
        else:
            halos = model.localizer.halos(forecast.radius, observation.cells)
            members = local_update(members, residuals, perturbations, halos, model.execution.map)
        return rotate(members, generator) if self.rotate and self.method == "sqrt" else members
