"""An ensemble filter around a user's own update."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import torch
from torch import Tensor

from skda._random import RandomState, draw_seed, make_generator
from skda.base._attributes import ensemble_members, parameter_means, parameter_stds, sample_params
from skda.base._filter import Filter
from skda.base._requirements import require_unknowns
from skda.ensemble._analysis import Analysis
from skda.ensemble._kalman import AugmentedMethod
from skda.ensemble._method import EnsembleMethod
from skda.ensemble._state import ENSEMBLE, Ensemble
from skda.ensemble._tuning import Tuner, check_ensemble
from skda.ensemble.offline._analyze import analyze
from skda.linalg._likelihood import Update
from skda.linalg._members import centre, moments
from skda.model._state_space import StateSpaceModel
from skda.model.bound._model import BoundModel
from skda.model.sensing._observation import Observation


@dataclass(eq=False, repr=False)
class CustomFilter(Filter):
    """Subclass this and write ``update``, to get an ensemble filter with the whole interface.

    For more settings, write an ``__init__`` that names and stores them, as in scikit-learn.

    Parameters
    ----------
    model : StateSpaceModel
    n_members : int, optional
        By default 40, or 200 with unknown parameters; or all the members of an ``initial`` that is
        an ensemble.
    localization_radius : float, "auto", dict or None, default=None
        As for :class:`EnsembleKalmanFilter`. With a radius, ``update`` is called once for each
        place, under a likelihood that is tapered around it, and the place keeps its own cells of
        the result. That suits up to some hundreds of places.
    inflation : float or "auto", default=1.0
    replay_rows : int, default=512
        For unknown parameters, as for :class:`AugmentedEnKF`.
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

    model: StateSpaceModel
    _: KW_ONLY
    n_members: int | None = None
    localization_radius: float | str | Mapping[str, Any] | None = None
    inflation: float | str = 1.0
    replay_rows: int = 512
    outlier_threshold: float | None = None
    on_failure: str = "raise"
    max_history: int | None = None
    max_delay: int | str = "auto"
    random_state: RandomState = None
    device: Any = "cpu"
    dtype: Any = "float64"
    verbose: bool = False

    ensemble_ = property(ensemble_members)
    params_ = property(parameter_means)
    params_std_ = property(parameter_stds)
    sample_params = sample_params
    analyze = analyze
    coarsen = False
    _belief_schema = ENSEMBLE

    @abstractmethod
    def update(
        self, members: Tensor, likelihood: "TaperedLikelihood", generator: torch.Generator
    ) -> Tensor:
        """Turn the forecast's members, ``(members, size)``, into the posterior's.

        ``size`` counts the unmasked cells, and then any unknown parameters, in coordinates in which
        their priors are standard normal. ``members`` is a copy, and gradients are off unless
        enabled. Draw all random numbers from ``generator``, so that streaming equals ``fit``.

        ``likelihood`` has two functions of such states. ``residuals`` gives data minus prediction,
        ``(members, observed)``, scaled so that the noise is independent and standard normal, with
        missing values left out. ``log_prob`` gives the log-likelihood, ``(members,)``.
        """

    def _check(self, model: BoundModel) -> None:
        check_ensemble(self)
        if model.unknowns.size:
            require_unknowns(model, self, self.build(model).first_size, "n_members")

    def build(self, model: BoundModel) -> EnsembleMethod:
        tuner = Tuner.of(model, self, None if self.localization_radius is None else False)
        analysis = _CustomAnalysis(tuner, model, self)
        if model.unknowns.size:
            return AugmentedMethod(model, self.n_members, analysis, 0.0)
        return EnsembleMethod(model, self.n_members, analysis)


@dataclass(frozen=True)
class TaperedLikelihood:
    """One row's likelihood, with each value's raised to the power ``taper``; None is one."""

    model: BoundModel
    observation: Observation
    taper: Tensor | None = None

    def residuals(self, members: Tensor) -> Tensor:
        """sqrt(taper) R^-1/2 (y - h(x)), ``(members, observed)``."""
        observation, states = self._split(members)
        residuals = observation.residuals(states)
        return residuals if self.taper is None else residuals * self.taper.sqrt()

    def log_prob(self, members: Tensor) -> Tensor:
        """log p(y | x), ``(members,)``; under a taper, up to a constant."""
        observation, states = self._split(members)
        if self.taper is None:
            return observation.log_prob(states)
        return observation.tapered_log_prob(states, self.taper)

    def _split(self, members: Tensor) -> tuple[Observation, Tensor]:
        states, latent = members.tensor_split([self.model.grid.size], -1)
        return self.model.seen_with(self.observation, latent if latent.shape[-1] else None), states


@dataclass(frozen=True)
class _CustomAnalysis(Analysis):
    model: BoundModel
    estimator: CustomFilter

    is_pure, exact_log_prob = False, True

    def __call__(
        self, belief: Ensemble, observation: Observation, generator: torch.Generator
    ) -> Update[Ensemble]:
        observation = observation.as_gaussian(*moments(belief.members))
        background = self.tuner.prepare(belief, observation)
        before, likelihood = background.belief.joint, TaperedLikelihood(self.model, observation)
        if background.taper is None:
            after = self._updated(before, likelihood, generator)
        else:
            tapers = background.taper.weights_at(observation.cells)
            after = self._by_place(before, likelihood, tapers, draw_seed(generator))
        members, latent = after.tensor_split([self.model.grid.size], -1)
        belief = replace(
            background.belief, members=members, latent=None if belief.latent is None else latent
        )
        return self.tuner.conclude(background, background.prediction.update(belief, observation))

    def _by_place(
        self, before: Tensor, likelihood: TaperedLikelihood, tapers: Tensor, seed: int
    ) -> Tensor:
        """Domain localization, for ``tapers`` of shape ``(size, observed)``.

        Every place makes the same draws, so that neighbours' members stay coherent. The parameters
        belong to all places, and take the mean of their updates, with the mean of their variances.
        """
        size, after, copies = len(tapers), before.clone(), []
        distinct, place_of = tapers.unique(dim=0, return_inverse=True)
        for place in distinct.any(1).nonzero()[:, 0].tolist():
            generator = make_generator(seed, "local update", before.device)
            found = self._updated(before, replace(likelihood, taper=distinct[place]), generator)
            after[:, :size] = found[:, :size].where(place_of == place, after[:, :size])
            copies.append(found[:, size:])
        if before.shape[1] > size and copies:
            # Places that resample pick other members, so the plain mean would have no spread.
            each = torch.stack(copies)
            mean, anomalies = centre(each.mean(0))
            scale = (each.var(1).mean(0) / anomalies.var(0)).sqrt().nan_to_num(0, 0)
            after[:, size:] = mean + scale * anomalies
        return after

    def _updated(
        self, before: Tensor, likelihood: TaperedLikelihood, generator: torch.Generator
    ) -> Tensor:
        members = self.estimator.update(before.clone(), likelihood, generator)
        if not isinstance(members, Tensor) or members.shape != before.shape:
            found = tuple(members.shape) if isinstance(members, Tensor) else type(members).__name__
            raise ValueError(
                f"{type(self.estimator).__name__}.update must return a tensor shaped like members, "
                f"{tuple(before.shape)}, not {found}."
            )
        return members.detach().to(before)
