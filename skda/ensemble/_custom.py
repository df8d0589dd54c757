"""The public way to write a filter."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from skda._random import RandomState
from skda.base._attributes import ensemble_members
from skda.base._filter import Filter
from skda.base._requirements import require_known_parameters
from skda.ensemble._analysis import Analysis
from skda.ensemble._method import EnsembleMethod
from skda.ensemble._state import ENSEMBLE, Ensemble
from skda.ensemble._tuning import Tuner, check_ensemble
from skda.ensemble.offline._analyze import analyze
from skda.linalg._likelihood import FullLikelihood, Update
from skda.linalg._members import moments
from skda.model._state_space import StateSpaceModel
from skda.model.bound._model import BoundModel
from skda.model.sensing._observation import Observation


class CustomFilter(Filter):
    """Subclass this and write ``update``, to get an ensemble filter with the whole interface.

    For more settings, write an ``__init__`` that names and stores them, as in scikit-learn.

    Parameters
    ----------
    model : StateSpaceModel
    n_members : int, optional
        By default 40, or all the members of an ``initial`` that is an ensemble.
    inflation : float or "auto", default=1.0
    outlier_threshold, on_failure, max_history, max_delay, random_state, device, dtype, verbose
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

    ensemble_ = property(ensemble_members)
    analyze = analyze
    localization_radius, coarsen = None, True
    _belief_schema = ENSEMBLE

    def __init__(
        self,
        model: StateSpaceModel,
        *,
        n_members: int | None = None,
        inflation: float | str = 1.0,
        outlier_threshold: float | None = None,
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
        self.inflation = inflation
        self.outlier_threshold = outlier_threshold
        self.on_failure = on_failure
        self.max_history = max_history
        self.max_delay = max_delay
        self.random_state = random_state
        self.device = device
        self.dtype = dtype
        self.verbose = verbose

    @abstractmethod
    def update(
        self, members: Tensor, likelihood: FullLikelihood, generator: torch.Generator
    ) -> Tensor:
        """Turn the forecast's members, ``(members, size)``, into the posterior's.

        ``size`` counts the unmasked cells. ``members`` is a copy, and gradients are off unless
        enabled. Draw all random numbers from ``generator``, so that streaming equals ``fit``.

        ``likelihood`` has two functions of such states. ``residuals`` gives data minus prediction,
        ``(members, observed)``, scaled so that the noise is independent and standard normal, with
        missing values left out. ``log_prob`` gives the log-likelihood, ``(members,)``.
        """

    def _check(self, model: BoundModel) -> None:
        check_ensemble(self)
        require_known_parameters(model, self)

    def build(self, model: BoundModel) -> EnsembleMethod:
        tuner = Tuner.of(model, self)
        return EnsembleMethod(model, self.n_members, _CustomAnalysis(tuner, self))


@dataclass(frozen=True)
class _CustomAnalysis(Analysis):
    estimator: CustomFilter

    is_pure = False

    def __call__(
        self, belief: Ensemble, observation: Observation, generator: torch.Generator
    ) -> Update[Ensemble]:
        observation = observation.as_gaussian(*moments(belief.members))
        prior = self.tuner.prepare(belief, observation)
        before = prior.belief.members
        members = self.estimator.update(before.clone(), observation, generator)
        if not isinstance(members, Tensor) or members.shape != before.shape:
            raise ValueError(
                f"{type(self.estimator).__name__}.update must return a tensor shaped like members, "
                f"{tuple(before.shape)}, not {getattr(members, 'shape', members)}."
            )
        belief = replace(prior.belief, members=members.detach().to(before))
        return self.tuner.conclude(prior, prior.prediction.update(belief, observation))
