"""The Gaussian density that a forecast ensemble gives to the data."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from skda.core._beliefs import B, Ensemble, Transform, Update
from skda.core._ensemble import centre, variance
from skda.core._jacobian import BatchFunction
from skda.core._likelihood import Likelihood
from skda.core._matrices import Spectrum
from skda.core._tapers import Dense, covariance_operator, take_rows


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


@dataclass(frozen=True)
class Prior:
    """A forecast ensemble beside the data, ready for an update that uses its covariance.

    That is the tapered covariance of ``anomalies``, plus the variances ``nugget``.

    Attributes
    ----------
    pool
        Adds up one number for each observed value, tapered, around each cell.
    crowding
        How many independent cells the radius holds for each member, if that was measured.
    uninformed
        Which cells the data correlates with by chance alone, as a row; None if none.
    """

    belief: Ensemble
    anomalies: Tensor
    residuals: Tensor
    predict: Predictor
    prediction: Prediction
    radius: Any
    taper: Dense | None
    pool: BatchFunction
    crowding: Tensor | None
    uninformed: Tensor | None = None
    nugget: Tensor | None = None

    def shielded(self, before: Tensor, after: Tensor) -> Tensor:
        """Updated members, but for the uninformed cells, which stay as they were."""
        return after if self.uninformed is None else before.where(self.uninformed, after)

    def covariance(self) -> BatchFunction:
        product, nugget = covariance_operator(self.anomalies, self.taper), self.nugget
        return product if nugget is None else lambda rows: product(rows).addcmul(rows, nugget)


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
