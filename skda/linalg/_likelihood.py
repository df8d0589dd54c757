"""What an update takes and gives: a row's likelihood, its predictive density, and the result."""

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
# A mean squared residual that is large, and the share of it that an update should get below.
FAR_MISFIT, _PROGRESS = 25.0, 0.5


@dataclass(frozen=True)
class Update(Generic[B]):
    """What a filter's ``update`` returns: the analysis, and how likely the data was.

    Parameters
    ----------
    belief : dict or frozen dataclass of tensors
        The analysis, p(x_k | y_1, ..., y_k), in the filter's own form.
    log_evidence : Tensor of shape (...)
        log p(y_k | y_1, ..., y_k-1), for each series. Their sum is ``log_likelihood_``.
    diagnostics : dict, optional
        Numbers for each series, by name. ``"innovation"`` is the mean squared innovation in units
        of its predicted spread: it should be near one, and is watched for divergence. Other names
        reach ``analysis_`` if the method's ``idle_diagnostics`` lists them.
    transform : callable, optional
        What a smoother needs to retrace the update. For an ensemble, it does to the members' values
        of other variables, ``(..., members, k)``, what the update did to those of the state.
    relaxation : optional
        For the built-in ensemble filters: the automatic inflation that followed the transform.
    linearization_error : float or Tensor, default=inf
        For the score filter: the most by which the sensors' linearization missed a member.
    reached : Tensor of shape (..., size), optional
        For the built-in ensemble filters: which cells have data within their taper.

    Examples
    --------
    The update of a scalar forecast N(0, 1) by the value 2, whose noise has a variance of 1:

    >>> import skda, torch
    >>> mean, variance, y = torch.tensor([0.0, 1.0, 2.0])
    >>> predicted = torch.distributions.Normal(mean, (variance + 1).sqrt())
    >>> gain = variance / predicted.variance
    >>> update = skda.Update(
    ...     {"mean": mean + gain * (y - mean), "variance": (1 - gain) * variance},
    ...     log_evidence=predicted.log_prob(y),
    ...     diagnostics={"innovation": (y - mean) ** 2 / predicted.variance},
    ... )
    >>> update.belief["mean"], update.log_evidence
    (tensor(1.0000), tensor(-2.2655))
    """

    belief: B
    log_evidence: Tensor
    diagnostics: Mapping[str, Any] = field(default_factory=dict)
    transform: Transform | None = None
    relaxation: Any = None
    linearization_error: Any = math.inf
    reached: Tensor | None = None


class Likelihood(Protocol):
    """The likelihood of one row's data, with the noise scaled to independent standard normals.

    For sensors h whose noise has the covariance ``L L'``::

        residuals(x) = L^-1 (y - h(x))
        log p(y | x) = -|residuals(x)|^2 / 2 - log_constant

    States are ``(..., members, size)``. In a batch, a value that only other series have is masked:
    its residual and its derivative are zero.
    """

    @property
    def seen(self) -> Tensor:
        """One for each value that a series has and zero for the others, ``(..., observed)``."""

    @property
    def count(self) -> Any:
        """How many values each series has: a number, or ``(...)``."""

    @property
    def cells(self) -> Tensor:
        """The cell at which each value lies, ``(observed,)``; -1 for one that has no place."""

    @property
    def is_linear(self) -> bool:
        """Whether the predictions are known to be linear in the state."""

    @property
    def log_constant(self) -> Any:
        """``log det L + count log(2 pi) / 2``, for each series."""

    def residuals(self, x: Tensor) -> Tensor:
        """Data minus prediction, in units of the noise, ``(..., members, observed)``."""

    def linearize(self, x: Tensor) -> tuple[Tensor, LinearMap]:
        """The residuals, and the Jacobian of ``L^-1 h`` averaged over the members."""

    def sum_by_cell(self, values: Tensor) -> Tensor:
        """Add up one number for each observed value, at the cell where it lies."""

    def at_values(self, field: Tensor) -> Tensor:
        """Read one number for each cell where the observed values lie."""


def stalled_share(before: Tensor, after: Tensor, likelihood: Likelihood) -> Tensor:
    """The share of values that the members missed by far before an update, and still do.

    Both arguments are mean squared residuals.
    """
    stalled = (before > FAR_MISFIT) & (after > FAR_MISFIT) & (after > _PROGRESS * before)
    return count_of(stalled, after) / likelihood.count


def count_of(flags: Tensor, like: Tensor) -> Tensor:
    """How many flags are set along the last axis, in the dtype of ``like``."""
    # Counting along an axis is ten times as slow.
    return flags.count_nonzero(-1 if flags.ndim > 1 else None).to(like.dtype)


class Prediction:
    """The Gaussian density that a forecast gives to whitened data, of covariance ``I + H P H'``.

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


# From the members' residuals, ``(..., members, observed)``.
Predictor = Callable[[Tensor], Prediction]


def predict_independently(residuals: Tensor) -> Prediction:
    """The predictive density with the ensemble's variances, and no correlations."""
    innovation, anomalies = centre(residuals)
    return predict_from_moments(innovation, variance(anomalies))


def predict_from_moments(innovation: Tensor, predicted_variance: Tensor) -> Prediction:
    """The predictive density ``N(innovation; 0, 1 + variance)``. Both are single rows."""
    scale = (1 + predicted_variance).sqrt_()
    return Prediction(innovation, lambda rows: rows / scale, scale.log().sum((-2, -1)))


def predict_jointly(residuals: Tensor) -> Prediction:
    """The predictive density with the ensemble's whole covariance, ``S = I + Y' Y``.

    Y is the residuals' anomalies over ``sqrt(members - 1)``. Only the smaller of ``Y' Y`` and
    ``Y Y'`` is decomposed.
    """
    innovation, anomalies = centre(residuals)
    scaled = anomalies / (anomalies.shape[-2] - 1) ** 0.5
    thin = scaled.shape[-1] <= scaled.shape[-2]
    of_gram = Spectrum(scaled.mT @ scaled if thin else scaled @ scaled.mT)

    def whiten(rows: Tensor) -> Tensor:
        if thin:
            return of_gram((inverse_root, rows))
        return rows - of_gram((root_deficit, rows @ scaled.mT)) @ scaled

    return Prediction(innovation, whiten, of_gram.values.log1p().sum((-2, -1)) / 2)


class Groups(NamedTuple):
    """Observations in groups of neighbours. The last is padded, with zeros in its ``taper``.

    ``values`` lists the observations of each group, and ``places`` where each stands in that list.
    """

    values: Tensor
    places: Tensor
    taper: Tensor


def predict_in_groups(residuals: Tensor, groups: Groups) -> Prediction:
    """The predictive density with a tapered covariance in each group, and none between groups."""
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


def inverse(b: Tensor) -> Tensor:
    """As a function of a matrix B, ``(I + B)^-1``."""
    return 1 / (1 + b)


def inverse_root(b: Tensor) -> Tensor:
    """As a function of a matrix B, ``(I + B)^-1/2``."""
    return (1 + b).rsqrt()


def root_deficit(b: Tensor) -> Tensor:
    """``(1 - inverse_root(b)) / b``, in a form that holds at zero."""
    return 1 / (1 + b + (1 + b).sqrt())
