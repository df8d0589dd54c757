"""What the ways of maximizing a likelihood have in common."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from skda._random import mix_seed
from skda.fitting._coordinates import Coordinates
from skda.fitting._surface import Surface

# Gets the points and their heights after each iteration.
Report = Callable[[np.ndarray, np.ndarray], None]
N_REPEATS = 10


@dataclass(frozen=True)
class Race:
    """The starts are rivals for one summit, so those that fall behind may be given up."""

    report: Report


class Summit(NamedTuple):
    """Where climbs ended, over ``(candidates, series)``, with a rough covariance of each point."""

    points: np.ndarray
    heights: np.ndarray
    covariances: np.ndarray
    has_settled: np.ndarray


class Curvature(NamedTuple):
    """For each series, the information along the rows of ``axes``. Below ``least`` it is none."""

    axes: np.ndarray
    information: np.ndarray
    least: np.ndarray

    def spread(self) -> tuple[np.ndarray, np.ndarray]:
        """The covariance in the directions that the data determines, and who lies along others."""
        values, vectors = np.linalg.eigh(self.information)
        is_flat, directions = values <= self.least[:, None], vectors.swapaxes(1, 2) @ self.axes
        variances = np.where(is_flat, 0, 1 / np.maximum(values, self.least[:, None]))
        covariance = directions.swapaxes(1, 2) @ (variances[..., None] * directions)
        # What a flat direction would add at the least, beside what the others do.
        hidden = (is_flat[..., None] * directions**2).sum(1) / self.least[:, None]
        return covariance, hidden > np.diagonal(covariance, 0, 1, 2)


@dataclass
class Climber(ABC):
    """``is_exact`` says that the filter's likelihood does not depend on its random draws."""

    surface: Surface
    coordinates: Coordinates
    is_exact: bool
    max_iter: int
    seed: int

    @property
    def n_reports(self) -> int:
        """At most, in one climb."""
        return self.max_iter

    @abstractmethod
    def climb(self, starts: np.ndarray, free: np.ndarray, race: Race | None = None) -> Summit:
        """Along the ``free`` coordinates. With no ``race``, each start finds its own summit."""

    @abstractmethod
    def curvature(self, point: np.ndarray, covariance: np.ndarray, free: np.ndarray) -> Curvature:
        """At one point for each series. Coordinates that are not free get a unit of their own."""

    @abstractmethod
    def heights(self, points: np.ndarray) -> np.ndarray:
        """As ``climb`` would find them for as many candidates."""

    def judged(self, points: np.ndarray, purpose: str) -> tuple[np.ndarray, np.ndarray]:
        """Heights from fresh random draws, and their standard errors."""
        n, seed = 1 if self.is_exact else N_REPEATS, mix_seed(self.seed, purpose)
        found = self.surface.heights(np.tile(points, (n, 1, 1)), self.coordinates.values, seed)
        found = found.reshape(n, *points.shape[:2])
        errors = np.ma.masked_invalid(found).std(0).filled(0) / np.sqrt(n)
        # A particle filter's likelihood is unbiased, and its logarithm is not.
        return logsumexp(found, 0) - np.log(n), errors


def with_fixed(information: np.ndarray, free: np.ndarray) -> np.ndarray:
    """With the identity in the rows and columns that are not free."""
    both = free[..., None] & free[..., None, :]
    return np.where(both, information, np.eye(free.shape[-1]))
