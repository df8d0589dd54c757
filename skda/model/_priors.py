"""Unknown parameters: their priors, as either kind of scipy distribution, and their labels."""

import copyreg
import math
from collections.abc import Collection, Mapping
from typing import Any, cast

import numpy as np
import scipy.stats as st

from skda.data._arranging import axes_of, in_order
from skda.data._arrays import LabelledArray, as_labelled, n_dimensions
from skda.data._grid import Grid
from skda.model._declarations import Component

# One face for scipy's two kinds of distribution: ``norm(0, 1)`` and ``Normal(mu=0, sigma=1)``.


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


# How a user declares unknown parameters, and how their numbers are named.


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
    return is_distribution(value) or isinstance(value, RandomWalk)


def array_arguments(prior: Any, keys: Collection[str] = ()) -> list[LabelledArray]:
    """Those of a frozen distribution, or of a random walk, that are more than a number."""
    if isinstance(prior, RandomWalk):
        given = [*_arguments(prior.prior), prior.noise_std]
    else:
        given = _arguments(prior)
    arrays = (as_labelled(value, keys) for value in given if n_dimensions(value))
    return [LabelledArray.of(value, "A prior's argument", masks=False) for value in arrays]


def labelled_arguments(prior: Any) -> list[LabelledArray]:
    return [own for own in array_arguments(prior) if own.coords]


def _arguments(prior: Any) -> list[Any]:
    return [*getattr(prior, "args", ()), *_keywords(prior).values()]


def _keywords(prior: Any) -> dict[str, Any]:
    # scipy's newer classes have no public form of their arguments that keeps the labels.
    return getattr(prior, "kwds", None) or getattr(prior, "_original_parameters", {})


def in_order_of(prior: Any, state: Grid | None) -> Any:
    """With bare arguments: in the state's order if they have its labels, else in the first's."""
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
        if hasattr(own, "_dist"):
            raise ValueError(
                "A shifted, scaled or truncated scipy distribution cannot be matched by label. "
                "Give it bare arrays in the state's order, or use a frozen one such as st.norm."
            )
        return type(own)(**keywords)

    if isinstance(prior, RandomWalk):
        return RandomWalk(rebuilt(prior.prior), bare(prior.noise_std))
    return rebuilt(prior)


def require_among(params: Mapping[str, Any], declared: Mapping[str, Any]) -> None:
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
    return Grid(tuple(f"{name}_dim_{k}" for k in range(len(shape))), shape)
