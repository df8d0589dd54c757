"""What the filters that estimate parameters share."""

from abc import abstractmethod
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
import xarray as xr
from sklearn.utils.validation import check_is_fitted
from torch import Tensor

from skda._random import RandomState, centred_normal, normal
from skda.core._angles import shortest
from skda.core._resampling import resample
from skda.core.updates._parameter_fit import Normal, base_points, regress_rows, tame
from skda.estimator._arguments import check_integer
from skda.estimator._estimator import Estimator
from skda.estimator._filter import BaseFilter
from skda.estimator._run import Belief
from skda.filters._requirements import warn_of_discrete_priors
from skda.model._priors import parameter_labels, split_parameters
from skda.model.bound._model import BoundModel
from skda.model.bound._rows import Row
from skda.model.bound._unknowns import Unknowns

_DEFAULT_JITTER = 0.05
_BLOWN_UP = 1e8


class ParameterEstimator(Estimator):
    @abstractmethod
    def _draw_parameters(
        self, model: BoundModel, belief: Belief, n: int, generator: torch.Generator
    ) -> Tensor: ...

    @property
    def params_(self) -> dict[str, Any]:
        """The posterior mean of each unknown parameter."""
        return self._by_name("params")

    @property
    def params_std_(self) -> dict[str, Any]:
        """The posterior standard deviation of each unknown parameter."""
        return self._by_name("params_std")

    def sample_params(self, n: int = 1, random_state: RandomState = None) -> xr.DataArray:
        """Draw unknown parameters from their posterior, over ``sample`` and ``parameter``."""
        check_integer("n", n, 1)
        model, run = self._running()
        generator = self._side_generator("sample_params", random_state)
        draws = self._draw_parameters(model, run.belief, n, generator)
        labels = {"parameter": parameter_labels(self._parameter_shapes)}
        return xr.DataArray(draws.cpu().numpy(), labels, ("sample", "parameter"), "params")

    def _by_name(self, field: str) -> dict[str, Any]:
        check_is_fitted(self)
        parts = split_parameters(getattr(self._run.last, field), self._parameter_shapes)
        return {name: part.copy() if part.ndim else float(part) for name, part in parts.items()}


class ParameterFilter(ParameterEstimator, BaseFilter):
    """By default the belief holds equally weighted particles, in ``latent`` coordinates."""

    def _parameter_moments(self, model: BoundModel, belief: Belief) -> tuple[Tensor, Tensor]:
        values = model.unknowns.values(belief["latent"])
        return values.mean(0), values.std(0, correction=0)

    def _draw_parameters(
        self, model: BoundModel, belief: Belief, n: int, generator: torch.Generator
    ) -> Tensor:
        fitted = Normal.of(belief["latent"])
        white = normal((n, len(fitted.root)), fitted.mean, generator)
        return model.unknowns.values(fitted.place(white))


def require_unknowns(model: BoundModel, estimator: object, n_particles: int, name: str) -> None:
    if not model.unknowns.size:
        raise ValueError(
            f"{type(estimator).__name__} estimates parameters, but the model has no unknown one. "
            "Give a parameter a prior, such as params={'rate': scipy.stats.uniform(0, 1)}, or use "
            "EnsembleScoreFilter."
        )
    check_integer(name, n_particles, 2 * model.unknowns.size + 2)
    warn_of_discrete_priors(model, type(estimator).__name__)


def with_particles(belief: Belief, n: int, generator: torch.Generator) -> Belief:
    """With n particles of the same mean and covariance."""
    latent = belief["latent"]
    if len(latent) == n:
        return belief
    base = base_points(n, latent.shape[1], latent, generator)
    return {**belief, "latent": Normal.of(latent).place(base)}


def drifted(model: BoundModel, latent: Tensor, step: Row, generator: torch.Generator) -> Tensor:
    if not model.unknowns.drifts:
        return latent
    white = centred_normal(latent.shape, latent, generator)
    if len(latent) > 2 * latent.shape[1] + 1:
        # Chance correlations with the parameters would make their spread wander.
        white = regress_rows(latent, white)[2]
        white = Normal.of(white).standardize(white)
    return model.unknowns.walk_latent(latent, white, model.dynamics.elapsed(step.gap))


def read_jitter(jitter: Any, unknowns: Unknowns) -> Tensor:
    """A standard deviation for each unknown number, from one for all or a dict by name."""
    if jitter is None:
        return _DEFAULT_JITTER * unknowns.scale
    by_name = jitter if isinstance(jitter, Mapping) else dict.fromkeys(unknowns.shapes, jitter)
    try:
        std = unknowns.flatten({name: np.asarray(by_name[name], float) for name in unknowns.shapes})
    except (KeyError, TypeError, ValueError):
        std = unknowns.scale * torch.nan
    if set(by_name) != set(unknowns.shapes) or not (std.isfinite() & (std >= 0)).all():
        raise ValueError(
            f"jitter={jitter!r} is not valid. Use a standard deviation, or a dict with one for "
            f"each of {list(unknowns.shapes)}."
        )
    return std


def jittered(model: BoundModel, values: Tensor, jitter: Any, generator: torch.Generator) -> Tensor:
    noise = read_jitter(jitter, model.unknowns) * normal(values.shape, values, generator)
    return model.unknowns.reflect(values + noise)


def survivors(states: Tensor, step: Row, needed: int = 1) -> Tensor:
    """Which forecasts did not blow up."""
    kept = tame(states, _BLOWN_UP)
    if kept.sum() < needed:
        raise FloatingPointError(
            f"The dynamics gave non-finite values on the way to time {step.observation.when} for "
            f"{int((~kept).sum())} of {len(kept)} draws of the parameters. Check the function, "
            "narrow the priors, or take a smaller dt."
        )
    return kept


def published_update(
    model: BoundModel,
    latent: Tensor,
    start: Tensor,
    end: Tensor,
    step: Row,
    jitter: Any,
    generator: torch.Generator,
) -> tuple[Tensor, float]:
    """The direct filter's step between two states taken as exact, and the log mean weight.

    Equations 15 to 17 of Bao, Zhang and Zhang (2023): jitter, forecast with noise, weigh, resample.
    """
    unknowns, dynamics = model.unknowns, model.dynamics
    values = jittered(model, unknowns.values(latent), jitter, generator)
    context = step.context.with_members(unknowns.named(values))
    states = start.expand(len(latent), -1)
    std = dynamics.gap_std(states, context, step.gap)
    if not (std > 0).all():
        raise ValueError(
            "method='published' weighs parameters by the model noise, which is zero in some "
            "component. Give the dynamics a positive noise_std, or use the default method."
        )
    forecasts = dynamics.advance(states, context, step.gap, generator)
    kept = survivors(forecasts, step)
    misses = shortest(end - forecasts, model.domain.period)
    terms = (misses / std).square() / 2 + std.log() + np.log(2 * np.pi) / 2
    log_weights = -terms.sum(1).masked_fill(~kept, torch.inf)
    chosen = values[resample(log_weights.softmax(0), generator)]
    return unknowns.latent(chosen), float(log_weights.logsumexp(0)) - float(np.log(len(latent)))
