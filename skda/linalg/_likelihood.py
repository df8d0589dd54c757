"""The likelihood of one row, its predictive density under a forecast, and an update's result."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

import torch
from torch import Tensor

from skda.linalg._batch import BatchFunction
from skda.linalg._derivatives import LinearMap
from skda.linalg._matrices import Spectrum
from skda.linalg._members import centre, variance
from skda.linalg._tapers import take_rows

B = TypeVar("B")
# Does to the members' values of other variables what an update did to those of the state.
Transform = Callable[..., Any]
_FAR, _PROGRESS = 25.0, 0.5


@dataclass(frozen=True)
class Update(Generic[B]):
    """The belief given the data, the log density of the data, ``(...)``, and how it came about.

    Attributes
    ----------
    relaxation
        The automatic inflation that followed the transform, if any did.
    bend
        The most by which the first line through the sensors missed a member, if that was measured.
    """

    belief: B
    log_evidence: Tensor
    diagnostics: Mapping[str, Any] = field(default_factory=dict)
    transform: Transform | None = None
    relaxation: Any = None
    bend: Any = math.inf


# What the updates need to know of an observation, and whether they could follow it.


class Likelihood(Protocol):
    """What was observed at one time, with the noise scaled to independent standard normals.

    States are ``(..., members, size)``. In a batch, a value that only other series have is masked:
    its residual and its derivative are zero.
    """

    @property
    def seen(self) -> Tensor:
        """One for each value that a series has and zero for the others, ``(..., observed)``."""

    @property
    def count(self) -> Any:
        """How many values each series has."""

    @property
    def cells(self) -> Tensor:
        """Where each value lies; -1 for one that has no place."""

    @property
    def is_linear(self) -> bool:
        """Whether the predictions are known to be linear in the state."""

    @property
    def log_constant(self) -> Any:
        """The log-likelihood is minus this, and minus half the sum of squared residuals."""

    def residuals(self, x: Tensor) -> Tensor:
        """Data minus prediction, ``(..., members, observed)``."""

    def linearize(self, x: Tensor) -> tuple[Tensor, LinearMap]:
        """The residuals, and the prediction's Jacobian averaged over the members."""

    def sum_by_cell(self, values: Tensor) -> Tensor:
        """Add up one number for each observed value, at the cell where it lies."""

    def at_values(self, field: Tensor) -> Tensor:
        """Read one number for each cell where the observed values lie."""


class FullLikelihood(Likelihood, Protocol):
    def log_prob(self, x: Tensor) -> Tensor:
        """The log-likelihood, ``(..., members)``."""


def stalled_share(before: Tensor, after: Tensor, likelihood: Likelihood) -> Tensor:
    """The share of values that the members missed by far before an update, and still do.

    Both arguments are mean squared residuals.
    """
    stalled = (before > _FAR) & (after > _FAR) & (after > _PROGRESS * before)
    return count_of(stalled, after) / likelihood.count


def count_of(flags: Tensor, like: Tensor) -> Tensor:
    # Counting along an axis is ten times as slow.
    return flags.count_nonzero(-1 if flags.ndim > 1 else None).to(like.dtype)


# The Gaussian density that a forecast ensemble gives to the data.


class Groups(NamedTuple):
    """Observations in groups of neighbours. The last is padded, with zeros in its ``taper``.

    ``values`` lists the observations of each group, and ``places`` where each stands in that list.
    """

    values: Tensor
    places: Tensor
    taper: Tensor


class Prediction:
    """The density of whitened data, whose covariance is the identity plus the forecast's.

    Attributes
    ----------
    whiten
        Multiplies rows by an inverse root of that covariance.
    log_scale : (...)
        Half its log-determinant.
    squares : (..., observed)
        The squared innovations, decorrelated; each should be near one.
    fit : (...)
        The log density, but for the likelihood's own constant.
    """

    def __init__(self, innovation: Tensor, whiten: BatchFunction, log_scale: Tensor) -> None:
        self.whiten, self.log_scale = whiten, log_scale
        self.squares = whiten(innovation).squeeze(-2).square()
        self._total = self.squares.sum(-1)
        self.fit = -self._total / 2 - log_scale

    def update(
        self, belief: B, likelihood: Likelihood, transform: Transform | None = None, **found: Any
    ) -> Update[B]:
        """The update to ``belief``, with this density as its evidence."""
        diagnostics = {"innovation": self._total / likelihood.count, **found}
        return Update(belief, self.fit - likelihood.log_constant, diagnostics, transform)


Predictor = Callable[[Tensor], Prediction]


def predict_independently(residuals: Tensor) -> Prediction:
    innovation, anomalies = centre(residuals)
    return predict_from_moments(innovation, variance(anomalies))


def predict_from_moments(innovation: Tensor, predicted_variance: Tensor) -> Prediction:
    scale = (1 + predicted_variance).sqrt_()
    return Prediction(innovation, lambda rows: rows / scale, scale.log().sum((-2, -1)))


def predict_jointly(residuals: Tensor) -> Prediction:
    """With the untapered ensemble covariance, through the smaller of its Gram matrices."""
    innovation, anomalies = centre(residuals)
    scaled = anomalies / (anomalies.shape[-2] - 1) ** 0.5
    thin = scaled.shape[-1] <= scaled.shape[-2]
    of_gram = Spectrum(scaled.mT @ scaled if thin else scaled @ scaled.mT)

    def whiten(rows: Tensor) -> Tensor:
        if thin:
            return of_gram((inverse_root, rows))
        return rows - of_gram((root_deficit, rows @ scaled.mT)) @ scaled

    return Prediction(innovation, whiten, of_gram.values.log1p().sum((-2, -1)) / 2)


def inverse(b: Tensor) -> Tensor:
    return 1 / (1 + b)


def inverse_root(b: Tensor) -> Tensor:
    return (1 + b).rsqrt()


def root_deficit(b: Tensor) -> Tensor:
    """``(1 - inverse_root(b)) / b``, in a form that holds at zero."""
    return 1 / (1 + b + (1 + b).sqrt())


def predict_in_groups(residuals: Tensor, groups: Groups) -> Prediction:
    """With the tapered covariance inside each group, and groups taken as independent."""
    innovation, anomalies = centre(residuals)
    index = groups.values
    local = take_rows(anomalies.mT, index)
    covariance = (local @ local.mT).mul_(groups.taper).div_(anomalies.shape[-2] - 1)
    covariance.diagonal(0, -2, -1).add_(1)
    factor, failed = torch.linalg.cholesky_ex(covariance)
    if failed.any():  # rounding, under a spread that dwarfs the noise
        separate = covariance.diagonal(0, -2, -1).diag_embed()
        factor = torch.linalg.cholesky(separate.where(failed[..., None, None] > 0, covariance))

    def whiten(rows: Tensor) -> Tensor:
        white = torch.linalg.solve_triangular(factor, take_rows(rows.mT, index), upper=False)
        return white.flatten(-3, -2).index_select(-2, groups.places).mT

    return Prediction(innovation, whiten, factor.diagonal(0, -2, -1).log().sum((-2, -1)))
