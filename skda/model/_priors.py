"""Unknown parameters: their priors and their labels.

A prior is either kind of scipy distribution: a frozen one, ``norm(0, 1)``, or a random variable,
``Normal(mu=0, sigma=1)``.
"""

import math
from collections.abc import Collection, Mapping
from typing import Any, cast

import numpy as np
import pandas as pd
import scipy.stats as st
import xarray as xr

from skda.data._arranging import axes_of, in_order
from skda.data._arrays import LabelledArray, as_labelled, n_dimensions
from skda.data._grid import Grid
from skda.model._declarations import Component, is_random_variable


class RandomWalk(Component):
    """An unknown parameter that drifts. It changes once for each row, and reflects at its bounds.

    Parameters
    ----------
    prior : scipy.stats distribution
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


def is_unknown(value: Any) -> bool:
    """Whether an entry of ``params`` declares an unknown parameter."""
    return is_distribution(value) or isinstance(value, RandomWalk)


def is_distribution(value: Any) -> bool:
    """Whether this is a univariate ``scipy.stats`` distribution with all its arguments."""
    return _is_frozen(value) or is_random_variable(value)


def frozen(distribution: Any) -> Any:
    """A distribution of either kind, with the methods of a frozen one."""
    if not is_random_variable(distribution):
        return distribution
    if isinstance(distribution, st.Normal):
        return st.norm(distribution.mean(), distribution.standard_deviation())
    if isinstance(distribution, st.Uniform):
        low, high = distribution.support()
        return st.uniform(low, high - low)
    return _Frozen(distribution)


def family(distribution: Any) -> str:
    """scipy's name for a frozen distribution, such as ``"norm"``."""
    return distribution.dist.name if _is_frozen(distribution) else ""


def is_discrete(distribution: Any) -> bool:
    """Whether a result of ``frozen`` is a discrete distribution."""
    if _is_frozen(distribution):
        return isinstance(distribution.dist, st.rv_discrete)
    return any(
        kind.__name__ == "DiscreteDistribution" for kind in type(distribution.variable).__mro__
    )


def log_density(distribution: Any, values: np.ndarray, index: int) -> np.ndarray:
    """The log density of values under entry ``index`` of an array of distributions."""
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


class _Frozen:
    """A random variable with the methods of a frozen distribution."""

    def __init__(self, variable: Any) -> None:
        self.variable = variable
        self.ppf, self.std = variable.icdf, variable.standard_deviation
        for name in ("cdf", "logpdf", "mean", "median", "support"):
            setattr(self, name, getattr(variable, name))

    def rvs(self, size: Any = None, random_state: Any = None) -> np.ndarray:
        own = np.ndim(self.variable.median())
        draws = () if size is None else size[: len(size) - own]
        return self.variable.sample(draws, rng=random_state)


def array_arguments(prior: Any, keys: Collection[str] = ()) -> list[LabelledArray]:
    """The arguments of a distribution, or of a random walk, that are more than a number."""
    if isinstance(prior, RandomWalk):
        given = [*_arguments(prior.prior), prior.noise_std]
    else:
        given = _arguments(prior)
    arrays = (as_labelled(value, keys) for value in given if n_dimensions(value))
    return [LabelledArray.of(value, "A prior's argument", masks=False) for value in arrays]


def labelled_arguments(prior: Any) -> list[LabelledArray]:
    """Those of ``array_arguments`` that have coordinates."""
    return [own for own in array_arguments(prior) if own.coords]


def _arguments(prior: Any) -> list[Any]:
    return [*getattr(prior, "args", ()), *_keywords(prior).values()]


def _keywords(prior: Any) -> dict[str, Any]:
    """A distribution's keyword arguments as they were given; a random variable's only if labelled.

    scipy offers the latter as bare arrays alone, so they are sought among all that it holds.
    """
    if not is_random_variable(prior):
        return getattr(prior, "kwds", {})
    for held in vars(prior).values():
        if isinstance(held, dict) and any(map(_has_labels, held.values())):
            return held
    return {}


def _has_labels(value: Any) -> bool:
    return isinstance(value, pd.Series | xr.DataArray) or hasattr(value, "columns")


def in_order_of(prior: Any, state: Grid | None) -> Any:
    """The prior with bare arguments, in the order of the state's labels, or else of the first's."""
    for own in array_arguments(prior) if state else ():
        cast(Grid, state).refuse_default_index(own)
    if not (labelled := labelled_arguments(prior)):
        return prior
    first = in_order(labelled[0], axes_of(state) if state else {})
    grid = Grid.like(first)

    def bare(value: Any) -> Any:
        if not getattr(as_labelled(value), "coords", None):
            return value
        source = LabelledArray.of(value, "A prior's argument", masks=False)
        return grid.fill(source)[0].reshape(grid.shape)

    def rebuilt(own: Any) -> Any:
        if not labelled_arguments(own):
            return own
        keywords = {name: bare(value) for name, value in _keywords(own).items()}
        if family(own):
            return own.dist(*map(bare, own.args), **keywords)
        if any(map(is_random_variable, vars(own).values())):
            raise ValueError(
                "A shifted, scaled or truncated scipy distribution cannot be matched by label. "
                "Give it bare arrays in the state's order, or use a frozen one such as st.norm."
            )
        return type(own)(**keywords)

    if isinstance(prior, RandomWalk):
        return RandomWalk(rebuilt(prior.prior), bare(prior.noise_std))
    return rebuilt(prior)


def require_among(params: Mapping[str, Any], declared: Mapping[str, Any]) -> None:
    """Refuse ``params`` that name a parameter which the model has not ``declared``."""
    for name in set(params).difference(declared):
        raise ValueError(f"params sets {name!r}, but the model's parameters are {list(declared)}.")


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
        part = flat[..., start:stop] if shape else flat[..., start]
        parts[name] = part if len(shape) < 2 else part.reshape(*part.shape[:-1], *shape)
        start = stop
    return parts


def parameter_grid(name: str, shape: tuple[int, ...]) -> Grid:
    """The dimensions of a parameter in results: ``<name>_dim_0`` and so on."""
    return Grid(tuple(f"{name}_dim_{k}" for k in range(len(shape))), shape)
