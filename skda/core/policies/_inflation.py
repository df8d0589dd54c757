"""Inflation that sets itself: the analysis keeps part of the spread that it removed.

A small ensemble shrinks too much wherever it is updated. Raising each cell's variance by the
factor ``(forecast / analysis)^exponent`` undoes that there, and leaves unobserved cells alone.
"""

import math

from torch import Tensor

_EXPONENT, _MAX_EXPONENT = 0.4, 0.9
_MAX_FACTOR = 2.0
_LEARNING_RATE = 0.1
_MAX_BOOST = math.log(4.0)
_MAX_SQUARE = 16.0


def relaxation(shrinkage: Tensor, crowding: float, boost: float) -> Tensor:
    """The factor on each cell's anomalies.

    ``shrinkage`` is the analysis' standard deviation over the forecast's. ``crowding`` is the
    number of independent cells for each member; the factor tends to one as it tends to zero.
    """
    exponent = min(_EXPONENT * min(crowding, 1) * math.exp(boost), _MAX_EXPONENT)
    return shrinkage.nan_to_num(1, 1).clamp(max=1).pow(-exponent).clamp(max=_MAX_FACTOR)


def updated_boost(boost: float, squares: Tensor, predicted_variance: Tensor) -> float:
    """A Fisher-scoring step toward the spread that the marginal squared innovations ask for."""
    share = predicted_variance / (1 + predicted_variance)
    gradient = float(share @ (squares.clamp(max=_MAX_SQUARE) - 1)) / 2
    step = gradient / (1 + float(share @ share) / 2)
    return min(max(boost + _LEARNING_RATE * min(max(step, -1), 1), 0), _MAX_BOOST)
