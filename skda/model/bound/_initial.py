"""Drawing first states."""

from typing import Any, Protocol

import numpy as np
import torch
import xarray as xr
from torch import Tensor
from torch.nn.functional import pad

from skda._random import centred_normal, normal, numpy_generator
from skda.core._ensemble import centre, tile
from skda.core._matrices import compress
from skda.labels._array import LabelledArray
from skda.labels._grid import Grid
from skda.labels._series import split_series
from skda.model._distributions import frozen, is_distribution
from skda.model._initial import Gaussian
from skda.model.bound._noise import IndependentNoise, bind_noise, read_std, require_one_form
from skda.space._domain import Domain
from skda.space._geometry import Geometry


class Initial(Protocol):
    """Its moments and draws have a first axis over the series, if there are any."""

    mean: Tensor
    std: Tensor
    # The size of a given ensemble.
    n_members: int | None

    def draw(self, n: int, generator: torch.Generator, centred: bool = False) -> Tensor:
        """``n`` states. ``centred`` asks for an exact sample mean where that comes for free."""

    def root(self) -> Tensor:
        """A square matrix R whose R'R is the covariance."""


def bind_initial(initial: Any, geometry: Geometry, domain: Domain, series: Grid | None) -> Initial:
    like, batch = geometry.like, () if series is None else (series.size,)
    if isinstance(initial, Gaussian):
        return _GaussianInitial(initial, geometry, series, batch)
    if isinstance(initial, xr.DataArray):
        given = split_series(LabelledArray.of(initial, "The initial ensemble", "member"), series)
        members = like.new_tensor(np.array(geometry.grid.fill(given))).movedim(0, -2)
        if not members.isfinite().all():
            raise ValueError("The initial ensemble must mask the same cells in every series.")
        return EnsembleInitial(domain.gather(members).expand(*batch, -1, -1))
    return _ComponentInitial([initial] if is_distribution(initial) else list(initial), like, batch)


class _GaussianInitial:
    n_members: int | None = None

    def __init__(
        self, initial: Gaussian, geometry: Geometry, series: Grid | None, batch: tuple[int, ...]
    ) -> None:
        grid, like = geometry.grid, geometry.like
        mean = grid.fill(split_series(LabelledArray.of(initial.mean, "The initial mean"), series))[
            0
        ]
        if not np.isfinite(mean).all():
            raise ValueError(f"The initial mean must be finite, not {initial.mean!r}.")
        self.mean = like.new_tensor(np.array(mean)).expand(*batch, -1)
        require_one_form(initial.std, initial.cov, "initial.")
        noise = bind_noise(None, initial.cov, "initial.", geometry, like)
        if noise is None:
            std = read_std(0 if initial.std is None else initial.std, grid, "initial.std", series)
            noise = IndependentNoise(like.new_tensor(std).unsqueeze(-2))
        self._noise, self.std = noise, noise.std.view(-1, grid.size).squeeze(0).expand_as(self.mean)

    def draw(self, n: int, generator: torch.Generator, centred: bool = False) -> Tensor:
        *batch, size = self.mean.shape
        white = (centred_normal if centred else normal)((*batch, n, size), self.mean, generator)
        return self._noise.colour(white).add_(self.mean.unsqueeze(-2))

    def root(self) -> Tensor:
        return self._noise.colour(torch.ones_like(self.mean).diag_embed())


class EnsembleInitial:
    def __init__(self, members: Tensor) -> None:
        if members.shape[-2] < 2:
            raise ValueError(
                "An initial ensemble needs two members or more. For a known first state, pass "
                "skda.Gaussian(state)."
            )
        self.members = members
        self.n_members: int | None = members.shape[-2]
        self.mean, self.std = members.mean(-2), members.std(-2)

    def draw(self, n: int, generator: torch.Generator, centred: bool = False) -> Tensor:
        return self.members.clone() if n == self.n_members else tile(self.members, n, generator)

    def root(self) -> Tensor:
        n, size = self.members.shape[-2:]
        root = compress(centre(self.members)[1] / (n - 1) ** 0.5)
        return pad(root, (0, 0, 0, size - root.shape[-2]))


class _ComponentInitial:
    n_members: int | None = None

    def __init__(self, distributions: list[Any], like: Tensor, batch: tuple[int, ...]) -> None:
        self._distributions = distributions = list(map(frozen, distributions))
        self.mean = like.new_tensor(np.hstack([np.ravel(d.mean()) for d in distributions]))
        self.std = like.new_tensor(np.hstack([np.ravel(d.std()) for d in distributions]))
        if not (self.mean + self.std).isfinite().all():
            raise ValueError("Each distribution in initial needs a finite mean and variance.")
        self.mean, self.std = self.mean.expand(*batch, -1), self.std.expand(*batch, -1)

    def draw(self, n: int, generator: torch.Generator, centred: bool = False) -> Tensor:
        rng, shape = numpy_generator(generator), (*self.mean.shape[:-1], n)
        draws = [d.rvs(shape + np.shape(d.median()), random_state=rng) for d in self._distributions]
        return self.mean.new_tensor(np.concatenate([d.reshape(*shape, -1) for d in draws], -1))

    def root(self) -> Tensor:
        return self.std.diag_embed()
