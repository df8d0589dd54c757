"""Drawing first states."""

from typing import Any, Protocol

import numpy as np
import torch
import xarray as xr
from torch import Tensor
from torch.nn.functional import pad

from skda._random import centred_normal, normal, numpy_generator
from skda.core._ensemble import tile
from skda.core.updates._kalman import compress
from skda.labels._array import LabelledArray
from skda.model._distributions import frozen, is_distribution
from skda.model._initial import Gaussian
from skda.model.bound._noise import IndependentNoise, bind_noise
from skda.space._domain import Domain
from skda.space._geometry import Geometry


class Initial(Protocol):
    mean: Tensor
    std: Tensor
    # The size of a given ensemble.
    n_members: int | None

    def draw(self, n: int, generator: torch.Generator, centred: bool = False) -> Tensor:
        """``n`` states. ``centred`` asks for an exact sample mean where that comes for free."""

    def root(self) -> Tensor:
        """A square matrix R whose R'R is the covariance."""


def bind_initial(initial: Any, geometry: Geometry, domain: Domain, like: Tensor) -> Initial:
    if isinstance(initial, Gaussian):
        return _GaussianInitial(initial, geometry, like)
    if isinstance(initial, xr.DataArray):
        members = geometry.grid.fill(LabelledArray.of(initial, "The initial ensemble", "member"))
        return EnsembleInitial(domain.gather(like.new_tensor(np.array(members))))
    return _ComponentInitial([initial] if is_distribution(initial) else list(initial), like)


class _GaussianInitial:
    n_members: int | None = None

    def __init__(self, initial: Gaussian, geometry: Geometry, like: Tensor) -> None:
        mean = geometry.grid.fill(LabelledArray.of(initial.mean, "The initial mean"))[0]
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
