"""An update by a large state's common factors, ahead of the local analysis.

One taper cannot serve two scales: a narrow one sees too little of a factor that all cells share,
and a wide one fits each cell's own noise by chance. So the data is first projected on the factors.
Those few values need no taper, and what they leave is local.
"""

from dataclasses import replace

import torch
from torch import Tensor

from skda.ensemble._iterated import bends_where_read
from skda.ensemble._local_analysis import WhitenedInnovations, increments
from skda.ensemble._state import Ensemble, transformed
from skda.ensemble._tuning import Tuner
from skda.linalg._devices import eigh
from skda.linalg._likelihood import predict_jointly
from skda.linalg._members import centre, unit_anomalies, variance
from skda.model.sensing._observation import Observation
from skda.space._links import least_link

# A factor has so many times the variance of the upper quartile of the members' directions.
_STANDS_OUT = 3.0
# Only the cells that are linked with them move, so those must carry this share of them.
_LINKED = 0.9


def factor_update(
    tuner: Tuner, belief: Ensemble, seen: Observation
) -> tuple[Ensemble, Tensor] | None:
    """The members after the projected data, with a term for the log evidence; None with no factors.

    The local analysis takes all the data again, but each of its places sees little of a factor.
    """
    is_cheap = all(reading.sensor.is_torch for reading in seen.readings)
    if not (is_cheap and seen.is_gaussian and seen.size > len(belief.members)):
        return None
    residuals = seen.residuals(belief.members)
    tuner.require_near(residuals)
    weights = _projection(residuals.detach(), tuner.radius.cells_per_member)
    if weights is None or bends_where_read(seen.at_mean_parameters(), belief.members):
        return None
    projected = tuner.radius.without_wild(residuals) @ weights
    innovation, predicted = centre(projected)
    whitened = WhitenedInnovations.of(-predicted, innovation, shrinks=True)
    axes = torch.linalg.qr(predicted.detach())[0]

    def moves(rows: Tensor) -> Tensor:
        return increments(centre(rows)[1].mT, whitened).mT

    def where_linked(rows: Tensor) -> Tensor:
        explained = (axes.mT @ unit_anomalies(rows.detach())[0]).square().sum(0)
        return rows + moves(rows) * (explained > least_link(*rows.shape))

    intervals = tuple(transformed(interval, where_linked) for interval in belief.intervals)
    # The local analysis' evidence counts the projected values again.
    evidence = predict_jointly(projected).fit - predict_jointly(projected + moves(projected)).fit
    return replace(transformed(belief, where_linked), intervals=intervals), evidence


def _projection(residuals: Tensor, cells_per_member: float) -> Tensor | None:
    """Orthonormal columns of weights, ``(values, factors)``, that best read the factors.

    There are none unless the values are mostly linked with them, and what they leave has too many
    directions to do without a taper.
    """
    unit, n = unit_anomalies(residuals)[0], len(residuals)
    values, axes = (own.flip(-1) for own in eigh(unit @ unit.mT))
    if not (n_factors := int((values > _STANDS_OUT * values[n // 4]).sum())):
        return None
    rest, axes = values[n_factors:], axes[:, :n_factors]
    if not rest.sum().square() > cells_per_member * n * rest.square().sum():
        return None
    explained = (axes.mT @ unit).square().sum(0)
    if explained @ (explained > least_link(*unit.shape)).to(unit) < _LINKED * explained.sum():
        return None
    anomalies = centre(residuals)[1]
    loadings = axes.mT @ anomalies
    return torch.linalg.qr((loadings / (1 + variance(anomalies - axes @ loadings))).mT)[0]
