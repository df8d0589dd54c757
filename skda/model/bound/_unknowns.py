"""The unknown parameters as one vector, and an unbounded space in which to update them."""

import math
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.special import ndtr, ndtri

from skda.linalg._devices import in_double
from skda.model._priors import (
    RandomWalk,
    family,
    frozen,
    is_discrete,
    is_distribution,
    is_unknown,
    log_density,
    split_parameters,
)

# Beyond this many standard deviations, a normal probability rounds to one.
_LATENT_LIMIT = 8.0
_ONE_SD = (0.5 * math.erfc(0.5**0.5), 0.5 * math.erfc(-(0.5**0.5)))
# The prior probability of the interval beside a bound in which an estimate may sit on it.
_MARGIN = 0.005


class Unknowns:
    """All unknown parameters as one vector, ``(..., size)``.

    A value's latent coordinate is ``z = Phi^-1(F(value))``, for the distribution functions F of its
    prior and Phi of the standard normal. So the prior is N(0, I) there, and no update can leave the
    support.

    Attributes
    ----------
    size : int
        How many numbers are unknown. It may be zero.
    priors, shapes : dict
        Each parameter's frozen scipy distribution and its shape, in the vector's order.
    median, low, high, scale : (size,)
        Of the priors: the median, the ends of the support, and half the central 68% interval.
    drift_std : (size,)
        The noise of a ``RandomWalk`` over unit time, and zero for a constant.
    """

    def __init__(self, params: Mapping[str, Any], like: Tensor) -> None:
        unknown = {name: value for name, value in params.items() if is_unknown(value)}
        given = {n: v.prior if isinstance(v, RandomWalk) else v for n, v in unknown.items()}
        self.priors = {name: frozen(prior) for name, prior in given.items()}
        for name, prior in self.priors.items():
            if not is_distribution(given[name]) or not np.isfinite(prior.median()).all():
                raise ValueError(
                    f"The prior of {name!r} is not a valid frozen scipy.stats distribution. Check "
                    "its arguments: uniform takes a start and a width, and a scale is positive."
                )
        self.shapes = {name: np.shape(prior.median()) for name, prior in self.priors.items()}
        self.size = sum(map(math.prod, self.shapes.values()))
        self._like = like
        self.median = self.flatten({name: prior.median() for name, prior in self.priors.items()})
        self.low, self.high = (
            self.flatten({name: prior.support()[end] for name, prior in self.priors.items()})
            for end in (0, 1)
        )
        self.drift_std = self.flatten({n: getattr(v, "noise_std", 0.0) for n, v in unknown.items()})
        if not (self.drift_std.isfinite() & (self.drift_std >= 0)).all():
            raise ValueError("The noise_std of a RandomWalk must be finite and not negative.")
        self.drifts = bool(self.drift_std.any())
        self.discrete_names = [name for name, prior in self.priors.items() if is_discrete(prior)]
        self.discrete = self.flatten({n: n in self.discrete_names for n in self.priors}).bool()
        below, above = (self._flat({n: p.ppf(q) for n, p in self.priors.items()}) for q in _ONE_SD)
        self.quantiles = np.stack([below, above])
        # For a normal this is the standard deviation, and it is finite for all.
        self.scale = like.new_tensor((above - below) / 2)

    @property
    def is_constant(self) -> Tensor:
        """Which numbers do not drift."""
        return self.drift_std == 0

    @cached_property
    def margins(self) -> tuple[np.ndarray, ...]:
        """The lower bound, where its margin ends, where the upper one's begins, and that bound.

        Then the scale. All are NaN for a discrete parameter, which may rightly take one value.
        """
        ends = (0, _MARGIN, 1 - _MARGIN, 1)
        found = [self._flat({n: p.ppf(q) for n, p in self.priors.items()}) for q in ends]
        found.append(np.diff(self.quantiles, axis=0)[0] / 2)
        return tuple(np.where(self.discrete.numpy(force=True), np.nan, found))

    def flatten(self, by_name: Mapping[str, Any]) -> Tensor:
        """Join values by name into one vector, ``(size,)``."""
        return self._like.new_tensor(self._flat(by_name))

    def _flat(self, by_name: Mapping[str, Any]) -> np.ndarray:
        parts = [
            np.broadcast_to(by_name[name], shape).ravel() for name, shape in self.shapes.items()
        ]
        return np.concatenate([np.empty(0), *parts])

    def named(self, values: Tensor) -> dict[str, Tensor]:
        """Split values, ``(..., size)``, into a dict of ``(..., *shape)`` by parameter."""
        return split_parameters(values, self.shapes)

    def values(self, latent: Tensor) -> Tensor:
        """``F^-1(Phi(latent))``: from latent coordinates to the parameters, ``(..., size)``."""
        median, scale, width = map(self.named, (self.median, self.scale, self.high - self.low))
        parts = []
        for name, z in self.named(latent).items():
            prior = self.priors[name]
            if family(prior) == "norm":
                part = median[name] + scale[name] * z
            elif family(prior) == "uniform":
                part = median[name] + width[name] * (ndtr(z) - 0.5)
            else:
                part = _through_scipy(
                    prior.ppf, ndtr(in_double(z).clamp(-_LATENT_LIMIT, _LATENT_LIMIT))
                )
            parts.append(part.reshape(*latent.shape[:-1], -1).to(latent))
        return torch.cat([latent[..., :0], *parts], -1).clamp(self.low, self.high)

    def latent(self, values: Tensor) -> Tensor:
        """``Phi^-1(F(values))``, the inverse of ``values``."""
        median, scale = self.named(self.median), self.named(self.scale)
        parts = []
        for name, value in self.named(values).items():
            if family(self.priors[name]) == "norm":
                z = (value - median[name]) / scale[name]
            else:
                z = ndtri(_through_scipy(self.priors[name].cdf, value))
                z = z.clamp(-_LATENT_LIMIT, _LATENT_LIMIT)
            parts.append(z.reshape(*values.shape[:-1], -1).to(values))
        return torch.cat([values[..., :0], *parts], -1)

    def family(self, k: int) -> str:
        """The name of the distribution of the k-th number."""
        return family(self._owner(k)[0])

    def log_prior(self, k: int, values: Tensor) -> Tensor:
        """The log density of the k-th number's prior, at any values of it."""
        prior, index = self._owner(k)
        return _through_scipy(lambda x: log_density(prior, x, index), values).to(values)

    def _owner(self, k: int) -> tuple[Any, int]:
        """The prior of the k-th number, and the number's position within that parameter."""
        for name, shape in self.shapes.items():
            if k < math.prod(shape):
                return self.priors[name], k
            k -= math.prod(shape)
        raise IndexError(k)

    def reflect(self, values: Tensor) -> Tensor:
        """Fold values back into the support."""
        width = self.high - self.low
        folded = self.high - ((values - self.low) % (2 * width) - width).abs()
        mirrored = torch.maximum(values, 2 * self.low - values).minimum(2 * self.high - values)
        return torch.where(width.isfinite(), folded, mirrored)

    def walk(self, values: Tensor, white: Tensor, elapsed: float) -> Tensor:
        """``values + sqrt(elapsed) drift_std white``, reflected into the support."""
        moved = self.reflect(values + math.sqrt(elapsed) * self.drift_std * white)
        return torch.where(self.drift_std > 0, moved, values)

    def walk_latent(self, latent: Tensor, white: Tensor, elapsed: float) -> Tensor:
        """The same walk, from and to latent coordinates."""
        moved = self.latent(self.walk(self.values(latent), white, elapsed))
        return torch.where(self.drift_std > 0, moved, latent)


def _through_scipy(function: Any, values: Tensor) -> Tensor:
    return torch.from_numpy(np.asarray(function(values.cpu().double().numpy()), dtype=float))
