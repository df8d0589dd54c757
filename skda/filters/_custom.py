"""The public way to write a filter."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from skda._random import RandomState
from skda.estimator._arguments import DefaultSize
from skda.estimator._run import Belief, Diagnostics
from skda.filters._ensemble import EnsembleFilter, report
from skda.filters._requirements import require_known_parameters
from skda.model._state_space import StateSpaceModel
from skda.model.bound._model import BoundModel
from skda.model.bound._rows import Row


@dataclass(frozen=True)
class Likelihood:
    """What was observed at one time. Both functions take states of shape ``(n, size)``.

    Attributes
    ----------
    residuals : callable
        Data minus prediction, ``(n, observed)``, scaled so that the noise is independent and
        standard normal. Missing values are left out.
    log_prob : callable
        The log-likelihood, ``(n,)``.
    """

    residuals: Callable[[Tensor], Tensor]
    log_prob: Callable[[Tensor], Tensor]


class CustomFilter(EnsembleFilter):
    """Subclass this and write ``update``, to get an ensemble filter with the whole interface.

    For more settings, write an ``__init__`` that names and stores them, as in scikit-learn.

    Parameters
    ----------
    model : StateSpaceModel
    n_members : int, default=40
        If it is not given and the model's ``initial`` is an ensemble, that is used whole.
    inflation : float or "auto", default=1.0
    outlier_threshold, max_history, random_state, device, dtype, verbose
        As for :class:`EnsembleKalmanFilter`.

    Examples
    --------
    >>> import skda, torch
    >>> class Resampler(skda.CustomFilter):
    ...     def update(self, members, likelihood, generator):
    ...         weights = likelihood.log_prob(members).softmax(0)
    ...         return members[torch.multinomial(weights, len(members), True, generator=generator)]
    >>> Resampler(skda.systems.double_well(), random_state=0).fit([1.0, 0.9]).state_.shape
    (1,)
    """

    localization_radius = None

    def __init__(
        self,
        model: StateSpaceModel,
        *,
        n_members: int = DefaultSize(40),
        inflation: float | str = 1.0,
        outlier_threshold: float | None = None,
        max_history: int | None = None,
        random_state: RandomState = None,
        device: Any = "cpu",
        dtype: Any = "float64",
        verbose: bool = False,
    ) -> None:
        self.model = model
        self.n_members = n_members
        self.inflation = inflation
        self.outlier_threshold = outlier_threshold
        self.max_history = max_history
        self.random_state = random_state
        self.device = device
        self.dtype = dtype
        self.verbose = verbose

    @abstractmethod
    def update(self, members: Tensor, likelihood: Likelihood, generator: torch.Generator) -> Tensor:
        """Turn the forecast's members, ``(members, size)``, into the posterior's.

        ``size`` counts the unmasked cells. ``members`` is a copy, and gradients are off unless
        enabled. Draw all random numbers from ``generator``, so that streaming equals ``fit``.
        """

    def _check(self, model: BoundModel) -> None:
        self._check_ensemble()
        require_known_parameters(model, self)

    def _update(
        self, model: BoundModel, belief: Belief, step: Row, generator: torch.Generator
    ) -> tuple[Belief, Diagnostics]:
        observation = step.observation.as_gaussian(*self._moments(belief))
        forecast = self._prepare(model, belief, observation)
        likelihood = Likelihood(observation.residuals, observation.log_prob)
        members = self.update(forecast.members.clone(), likelihood, generator)
        if not isinstance(members, Tensor) or members.shape != forecast.members.shape:
            raise ValueError(
                f"{type(self).__name__}.update must return a tensor shaped like members, "
                f"{tuple(forecast.members.shape)}, not {getattr(members, 'shape', members)}."
            )
        belief = self._conclude(model, belief, forecast, members.detach().to(forecast.members))
        return belief, report(forecast.prediction, observation, forecast.radius)
