"""The distribution of the first state."""

from typing import Any, Protocol

import numpy as np
import torch
import xarray as xr
from torch import Tensor
from torch.nn.functional import pad

from skda._random import centred_normal, normal, numpy_generator
from skda.analysis._ensemble import tile
from skda.analysis._kalman import compress
from skda.model._component import Component
from skda.model._distributions import frozen, is_distribution
from skda.model._domain import Domain
from skda.model._field import Field
from skda.model._geometry import Geometry
from skda.model._grid import Grid
from skda.model._noise import IndependentNoise, bind_noise


class Gaussian(Component):
    """A normal distribution of the first state.

    Parameters
    ----------
    mean : float, array or DataArray
        A DataArray labels the state: its dimensions, coordinates and units reach the results, and
        NaN masks a cell. With a single number, the state takes its shape from ``std`` or ``cov``,
        or else from the data of a pointwise sensor.
    std : float, array or DataArray, optional
        Standard deviations of independent components.
    cov : matrix or SpatialCovariance, optional
        The covariance of the flattened state. With neither, the first state is known exactly.

    Examples
    --------
    >>> import skda
    >>> initial = skda.Gaussian([762, 1, 0], std=0.5)
    """

    def __init__(self, mean: Any, std: Any = None, cov: Any = None) -> None:
        self.mean = mean
        self.std = std
        self.cov = cov


class Initial(Protocol):
    mean: Tensor
    std: Tensor
    # The size of a given ensemble.
    n_members: int | None

    def draw(self, n: int, generator: torch.Generator, centred: bool = False) -> Tensor:
        """``n`` states. ``centred`` asks for an exact sample mean where that comes for free."""

    def root(self) -> Tensor:
        """A square matrix R whose R'R is the covariance."""


def initial_grid(initial: Any) -> Grid | None:
    """The state's labels, or None if they are left to the data."""
    if isinstance(initial, Gaussian):
        mean = Field.of(initial.mean, "The initial mean")
        if mean.shape:
            return _masked_grid(mean)
        if np.ndim(initial.std) > 0:
            return _masked_grid(Field.of(initial.std, "The initial std"))
        return Grid.numbered((len(initial.cov),)) if np.ndim(initial.cov) == 2 else None
    if isinstance(initial, xr.DataArray) and "member" in initial.dims:
        return _masked_grid(Field.of(initial, "The initial ensemble", "member"))
    if is_distribution(initial):
        return Grid.numbered(np.shape(initial.median()))
    if isinstance(initial, list | tuple) and initial and all(map(is_distribution, initial)):
        return Grid.numbered((len(initial),))
    raise TypeError(
        f"initial must be a skda.Gaussian, a DataArray with a 'member' dimension, or one frozen "
        f"scipy.stats distribution for each component, not {type(initial).__name__}."
    )


def bind_initial(initial: Any, geometry: Geometry, domain: Domain, like: Tensor) -> Initial:
    if isinstance(initial, Gaussian):
        return _GaussianInitial(initial, geometry, like)
    if isinstance(initial, xr.DataArray):
        members = geometry.grid.fill(Field.of(initial, "The initial ensemble", "member"))
        return EnsembleInitial(domain.gather(like.new_tensor(np.array(members))))
    return _ComponentInitial([initial] if is_distribution(initial) else list(initial), like)


def member_labels(initial: Any, n_members: int) -> dict[Any, Any]:
    """The coordinates along ``member`` of a first ensemble that was used whole."""
    if not isinstance(initial, xr.DataArray) or initial.sizes["member"] != n_members:
        return {}
    return {
        name: c.variable
        for name, c in initial.coords.items()
        if c.dims == ("member",) and name != "weight"
    }


def _masked_grid(source: Field) -> Grid:
    missing = np.isnan(source.values)
    if np.isinf(source.values).any() or missing.all() or (missing.any(0) != missing.all(0)).any():
        raise ValueError(
            f"{source.name} must be finite, apart from NaN in the cells that are masked for good."
        )
    return Grid.like(source).masked(~missing[0])


class _GaussianInitial:
    n_members: int | None = None

    def __init__(self, initial: Gaussian, geometry: Geometry, like: Tensor) -> None:
        mean = geometry.grid.fill(Field.of(initial.mean, "The initial mean"))[0]
        if not np.isfinite(mean).all():
            raise ValueError(f"The initial mean must be finite, not {initial.mean!r}.")
        self.mean = like.new_tensor(np.array(mean))
        noise = bind_noise(initial.std, initial.cov, "initial.", geometry, like)
        self._noise = noise or IndependentNoise(torch.zeros_like(self.mean))
        self.std = self._noise.std

    def draw(self, n: int, generator: torch.Generator, centred: bool = False) -> Tensor:
        white = (centred_normal if centred else normal)((n, len(self.mean)), self.mean, generator)
        return self._noise.colour(white).add_(self.mean)

    def root(self) -> Tensor:
        return self._noise.colour(torch.diag(torch.ones_like(self.mean)))


class EnsembleInitial:
    def __init__(self, members: Tensor) -> None:
        if len(members) < 2:
            raise ValueError(
                "An initial ensemble needs two members or more. For a known first state, pass "
                "skda.Gaussian(state)."
            )
        self.members = members
        self.n_members: int | None = len(members)
        self.mean, self.std = members.mean(0), members.std(0)

    def draw(self, n: int, generator: torch.Generator, centred: bool = False) -> Tensor:
        return self.members.clone() if n == self.n_members else tile(self.members, n, generator)

    def root(self) -> Tensor:
        root = compress((self.members - self.mean) / (len(self.members) - 1) ** 0.5)
        return pad(root, (0, 0, 0, len(self.mean) - len(root)))


class _ComponentInitial:
    n_members: int | None = None

    def __init__(self, distributions: list[Any], like: Tensor) -> None:
        self._distributions = distributions = list(map(frozen, distributions))
        self.mean = like.new_tensor(np.hstack([np.ravel(d.mean()) for d in distributions]))
        self.std = like.new_tensor(np.hstack([np.ravel(d.std()) for d in distributions]))
        if not (self.mean + self.std).isfinite().all():
            raise ValueError("Each distribution in initial needs a finite mean and variance.")

    def draw(self, n: int, generator: torch.Generator, centred: bool = False) -> Tensor:
        rng = numpy_generator(generator)
        draws = [d.rvs((n, *np.shape(d.median())), random_state=rng) for d in self._distributions]
        return self.mean.new_tensor(np.hstack([draw.reshape(n, -1) for draw in draws]))

    def root(self) -> Tensor:
        return torch.diag(self.std)
