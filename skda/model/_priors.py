"""Unknown parameters: their priors, their drift, and an unbounded space in which to update them."""

import math
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.special import ndtr, ndtri

from skda.model._component import Component

# Beyond this many standard deviations, a normal probability rounds to one.
_LATENT_LIMIT = 8.0


class RandomWalk(Component):
    """An unknown parameter that drifts. It changes once for each row, and reflects at its bounds.

    Parameters
    ----------
    prior : frozen scipy.stats distribution
        Of the value at ``t0``. Its support bounds the parameter at all times.
    noise_std : float or array
        The standard deviation added in one unit of time or, with a ``Map``, by one step.

    Examples
    --------
    >>> import scipy.stats as st, skda
    >>> model = skda.systems.lorenz96(forcing=skda.RandomWalk(st.norm(8, 1), noise_std=0.2))
    >>> model.simulate([0.05, 0.1], random_state=0)["true_forcing"].dims
    ('time',)
    """

    def __init__(self, prior: Any, noise_std: Any) -> None:
        self.prior = prior
        self.noise_std = noise_std


def is_distribution(value: Any) -> bool:
    """Whether this is a frozen univariate ``scipy.stats`` distribution."""
    return hasattr(value, "dist") and hasattr(value, "rvs")


def is_unknown(value: Any) -> bool:
    return is_distribution(value) or isinstance(value, RandomWalk)


def parameter_labels(shapes: Mapping[str, tuple[int, ...]]) -> list[str]:
    """One label for each number, such as ``beta`` or ``gain[2]``."""
    return [
        f"{name}{list(index)}" if shape else name
        for name, shape in shapes.items()
        for index in np.ndindex(shape)
    ]


def split_parameters(flat: Any, shapes: Mapping[str, tuple[int, ...]]) -> dict[str, Any]:
    """Cut the last axis of an array or tensor into the parameters."""
    parts, start = {}, 0
    for name, shape in shapes.items():
        stop = start + math.prod(shape)
        parts[name], start = flat[..., start:stop].reshape((*flat.shape[:-1], *shape)), stop
    return parts


class Unknowns:
    """All unknown parameters as one vector.

    A value's latent coordinate is the standard normal quantile of its prior probability. So the
    prior is N(0, I) there, and no update can leave the support.
    """

    def __init__(self, params: Mapping[str, Any], like: Tensor) -> None:
        unknown = {name: value for name, value in params.items() if is_unknown(value)}
        self.priors = {n: v.prior if isinstance(v, RandomWalk) else v for n, v in unknown.items()}
        for name, prior in self.priors.items():
            if not is_distribution(prior) or not np.isfinite(prior.median()).all():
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
        # Half the central 68% interval: the standard deviation of a normal, and finite for all.
        quantiles = [self.flatten({n: p.ppf(q) for n, p in self.priors.items()}) for q in _ONE_SD]
        self.scale = (quantiles[1] - quantiles[0]) / 2

    def flatten(self, by_name: Mapping[str, Any]) -> Tensor:
        parts = [
            np.broadcast_to(by_name[name], shape).ravel() for name, shape in self.shapes.items()
        ]
        return self._like.new_tensor(np.concatenate([np.empty(0), *parts]))

    def named(self, values: Tensor) -> dict[str, Tensor]:
        return split_parameters(values, self.shapes)

    def values(self, latent: Tensor) -> Tensor:
        """From latent coordinates, ``(n, size)``, to the parameters' own."""
        median, scale, width = map(self.named, (self.median, self.scale, self.high - self.low))
        parts = []
        for name, z in self.named(latent).items():
            prior = self.priors[name]
            if prior.dist.name == "norm":
                part = median[name] + scale[name] * z
            elif prior.dist.name == "uniform":
                part = median[name] + width[name] * (ndtr(z) - 0.5)
            else:
                part = _through_scipy(
                    prior.ppf, ndtr(z.double().clamp(-_LATENT_LIMIT, _LATENT_LIMIT))
                )
            parts.append(part.reshape(len(z), -1).to(latent))
        return torch.cat([latent[:, :0], *parts], 1).clamp(self.low, self.high)

    def latent(self, values: Tensor) -> Tensor:
        median, scale = self.named(self.median), self.named(self.scale)
        parts = []
        for name, value in self.named(values).items():
            if self.priors[name].dist.name == "norm":
                z = (value - median[name]) / scale[name]
            else:
                z = ndtri(_through_scipy(self.priors[name].cdf, value))
                z = z.clamp(-_LATENT_LIMIT, _LATENT_LIMIT)
            parts.append(z.reshape(len(z), -1).to(values))
        return torch.cat([values[:, :0], *parts], 1)

    def family(self, k: int) -> str:
        """The name of the distribution of the k-th number."""
        return self._owner(k)[0].dist.name

    def log_prior(self, k: int, values: Tensor) -> Tensor:
        prior, index, shape = self._owner(k)

        def element(argument: Any) -> Any:
            return np.broadcast_to(argument, shape).flat[index]

        keywords = {name: element(value) for name, value in prior.kwds.items()}
        own = partial(prior.dist.logpdf, **keywords)
        return _through_scipy(lambda x: own(x, *map(element, prior.args)), values).to(values)

    def _owner(self, k: int) -> tuple[Any, int, tuple[int, ...]]:
        for name, shape in self.shapes.items():
            if k < math.prod(shape):
                return self.priors[name], k, shape
            k -= math.prod(shape)
        raise IndexError(k)

    def reflect(self, values: Tensor) -> Tensor:
        """Fold values back into the support."""
        width = self.high - self.low
        folded = self.high - ((values - self.low) % (2 * width) - width).abs()
        mirrored = torch.maximum(values, 2 * self.low - values).minimum(2 * self.high - values)
        return torch.where(width.isfinite(), folded, mirrored)

    def walk(self, values: Tensor, white: Tensor, elapsed: float) -> Tensor:
        """Let the drifting parameters move, given standard normal draws."""
        moved = self.reflect(values + math.sqrt(elapsed) * self.drift_std * white)
        return torch.where(self.drift_std > 0, moved, values)

    def walk_latent(self, latent: Tensor, white: Tensor, elapsed: float) -> Tensor:
        moved = self.latent(self.walk(self.values(latent), white, elapsed))
        return torch.where(self.drift_std > 0, moved, latent)


_ONE_SD = (0.5 * math.erfc(0.5**0.5), 0.5 * math.erfc(-(0.5**0.5)))


def _through_scipy(function: Any, values: Tensor) -> Tensor:
    return torch.from_numpy(np.asarray(function(values.double().cpu().numpy()), dtype=float))
