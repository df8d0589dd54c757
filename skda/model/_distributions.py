"""One face for scipy's two kinds of distribution: ``norm(0, 1)`` and ``Normal(mu=0, sigma=1)``."""

import copyreg
from typing import Any

import numpy as np
import scipy.stats as st


def is_distribution(value: Any) -> bool:
    """Whether this is a univariate ``scipy.stats`` distribution with all its arguments."""
    return _is_frozen(value) or _is_random_variable(value)


def frozen(distribution: Any) -> Any:
    """With the methods of a frozen distribution."""
    if not _is_random_variable(distribution):
        return distribution
    if isinstance(distribution, st.Normal):
        return st.norm(distribution.mu, distribution.sigma)
    if isinstance(distribution, st.Uniform):
        return st.uniform(distribution.a, distribution.b - distribution.a)
    return _Frozen(distribution)


def family(distribution: Any) -> str:
    """scipy's name for a frozen distribution, such as ``"norm"``."""
    return distribution.dist.name if _is_frozen(distribution) else ""


def is_discrete(distribution: Any) -> bool:
    """For what ``frozen`` returns."""
    if _is_frozen(distribution):
        return isinstance(distribution.dist, st.rv_discrete)
    return any(
        kind.__name__ == "DiscreteDistribution" for kind in type(distribution.variable).__mro__
    )


def log_density(distribution: Any, values: np.ndarray, index: int) -> np.ndarray:
    """Under one entry of a distribution, which may be an array of them."""
    shape = np.shape(distribution.median())
    if not _is_frozen(distribution):
        densities = distribution.logpdf(values.reshape(-1, *[1] * len(shape)))
        return densities.reshape(len(values), -1)[:, index]

    def entry(argument: Any) -> Any:
        return np.broadcast_to(argument, shape).flat[index]

    keywords = {name: entry(value) for name, value in distribution.kwds.items()}
    return distribution.dist.logpdf(values, *map(entry, distribution.args), **keywords)


def _is_frozen(value: Any) -> bool:
    return hasattr(value, "dist") and hasattr(value, "rvs")


def _is_random_variable(value: Any) -> bool:
    return hasattr(value, "ilogccdf") and not isinstance(value, type)


class _Frozen:
    def __init__(self, variable: Any) -> None:
        self.variable = variable
        self.ppf, self.std = variable.icdf, variable.standard_deviation
        for name in ("cdf", "logpdf", "mean", "median", "support"):
            setattr(self, name, getattr(variable, name))

    def rvs(self, size: Any = None, random_state: Any = None) -> np.ndarray:
        own = np.ndim(self.variable.median())
        draws = () if size is None else size[: len(size) - own]
        return self.variable.sample(draws, rng=random_state)


def _reduce_normal(normal: Any) -> tuple[Any, ...]:
    return object.__new__, (type(normal),), vars(normal)


# scipy turns any copy of a Normal, as by clone or pickle, into a standard normal without a word.
if hasattr(st, "Normal"):
    copyreg.pickle(st.Normal, _reduce_normal)
