"""The distribution of the first state, p(x_0): a Gaussian, an ensemble, or scipy distributions."""

from typing import Any, Protocol

import numpy as np
import torch
import xarray as xr
from torch import Tensor
from torch.nn.functional import pad

from skda._random import centred_normal, normal, numpy_generator
from skda.data._grid import Grid
from skda.data._variables import read_cells
from skda.linalg._devices import dtype_name
from skda.linalg._gaussian import Normal
from skda.linalg._matrices import compress
from skda.linalg._members import centre, moments, tile
from skda.model._initial import Gaussian, as_ensemble
from skda.model._priors import frozen, in_order_of, is_distribution
from skda.model.stepping._noise import IndependentNoise, bind_noise, read_std, require_one_form
from skda.space._domain import Domain
from skda.space._geometry import Geometry

_ENTRIES_AT_ONCE = 300_000


class Initial(Protocol):
    """p(x_0). In shapes, ``...`` is an axis over the series, if there are any."""

    @property
    def mean(self) -> Tensor:
        """The mean of each entry, ``(..., size)``."""

    @property
    def std(self) -> Tensor:
        """The standard deviation of each entry, ``(..., size)``. It may be zero."""

    @property
    def n_members(self) -> int | None:
        """The size of a given ensemble; None for any other kind."""

    def draw(self, n: int, generator: torch.Generator, centred: bool = False) -> Tensor:
        """Draw ``(..., n, size)``. If ``centred``, with an exact mean where that is free."""

    def as_normal(self) -> Normal:
        """The Gaussian with the same mean and covariance.

        It has the mean, ``(..., size)``, and a square root S, ``(..., size, size)``, of the
        covariance ``S' S``.
        """


def bind_initial(initial: Any, geometry: Geometry, domain: Domain, series: Grid | None) -> Initial:
    """The ``Initial`` for any declaration but a function, which is a ``DrawnInitial``."""
    like, batch = geometry.like, () if series is None else (series.size,)
    if isinstance(initial, Gaussian):
        return _GaussianInitial(initial, geometry, series, batch)
    if isinstance(initial := as_ensemble(initial), xr.DataArray | xr.Dataset):
        given = read_cells(initial, geometry.grid, "The initial ensemble", series, "member")
        return _EnsembleInitial(np.moveaxis(given, 0, -2), domain, like, batch)
    parts = [in_order_of(initial, geometry.grid)] if is_distribution(initial) else list(initial)
    return _ComponentInitial(parts, like, batch)


class _GaussianInitial:
    """A ``skda.Gaussian``."""

    n_members: int | None = None

    def __init__(
        self, initial: Gaussian, geometry: Geometry, series: Grid | None, batch: tuple[int, ...]
    ) -> None:
        grid, like = geometry.grid, geometry.like
        mean = read_cells(initial.mean, grid, "The initial mean", series)[0]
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

    def as_normal(self) -> Normal:
        return Normal(self.mean, self._noise.colour(torch.ones_like(self.mean).diag_embed()))


class _EnsembleInitial:
    """A given ensemble. It keeps the user's own array, which may fill most of the memory."""

    def __init__(
        self, members: np.ndarray, domain: Domain, like: Tensor, batch: tuple[int, ...]
    ) -> None:
        if members.shape[-2] < 2:
            raise ValueError(
                "An initial ensemble needs two members or more. For a known first state, pass "
                "skda.Gaussian(state)."
            )
        self._given, self._domain, self._like, self._batch = members, domain, like, batch
        self.n_members: int | None = members.shape[-2]
        if batch or domain.period is not None:
            self.mean, self.std = moments(self._members())
        else:
            blocks = np.array_split(members, members.size // _ENTRIES_AT_ONCE + 1, -1)
            parts = zip(*(moments(copied(block, like)) for block in blocks), strict=True)
            self.mean, self.std = map(torch.cat, parts)
        if not self.mean.isfinite().all():
            raise ValueError("The initial ensemble must mask the same cells in every series.")

    def _members(self) -> Tensor:
        members = self._domain.gather(copied(self._given, self._like))
        return members.expand(*self._batch, -1, -1).contiguous()

    def draw(self, n: int, generator: torch.Generator, centred: bool = False) -> Tensor:
        return self._members() if n == self.n_members else tile(self._members(), n, generator)

    def as_normal(self) -> Normal:
        n, size = self._given.shape[-2:]
        root = compress(centre(self._members())[1] / (n - 1) ** 0.5)
        return Normal(self.mean, pad(root, (0, 0, 0, size - root.shape[-2])))


def copied(values: np.ndarray, like: Tensor) -> Tensor:
    """A copy with the device and dtype of ``like``, with no second copy on the way."""
    return torch.from_numpy(np.array(values, dtype_name(like.dtype), order="C")).to(like.device)


class _ComponentInitial:
    """Independent scipy distributions, for one entry of the state after another."""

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

    def as_normal(self) -> Normal:
        return Normal(self.mean, self.std.diag_embed())
