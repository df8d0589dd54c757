"""A sensor's Jacobian: by automatic differentiation where that holds, and else by differences.

It is always that of the whitened prediction, ``H = -dr/dx`` for a reading's residuals r.
"""

import torch
from torch import Tensor

from skda.linalg._batch import BatchFunction, all_finite
from skda.linalg._derivatives import LinearMap, mean_jacobian, pushforward, value_and_pullback
from skda.linalg._differences import elementwise_slopes, jacobian_at
from skda.linalg._members import is_curved
from skda.model.calling._context import Context
from skda.model.sensing._reading import Reading
from skda.space._domain import nearest

_DENSE_JACOBIAN_ENTRIES = 4_000_000
_MAX_AVERAGED_MEMBERS = 64


def jacobian_at_mean(reading: Reading, mean: Tensor, std: Tensor, context: Context) -> Tensor:
    """H at ``mean``, ``(..., observed, size)``. ``std`` sets the steps of any differences."""
    sensor = reading.sensor
    if sensor.operator is None and reading.deviance is None:
        return reading.whiten(reading.select(torch.ones_like(mean).diag_embed())).mT
    predict = _predictor(reading, mean.unsqueeze(-2), context)
    return jacobian_at(predict, mean, std, sensor.domain.bounds, sensor.is_torch)[1]


def linearize_ensemble(
    reading: Reading, x: Tensor, context: Context, automatic: bool
) -> tuple[Tensor, LinearMap]:
    """The residuals of the members x, and H averaged over them.

    Unless the sensor is pointwise, the average takes as many members as are affordable, or else
    their mean alone. ``automatic`` says whether automatic derivatives hold.
    """
    if reading.sensor.pointwise:
        return _linearize_pointwise(reading, x, context, automatic)
    residuals = reading.ensemble_residuals(x, context)
    # Members are replicated below, so each parameter is held at its mean.
    centre, typical = x.mean(-2, keepdim=True), context.at_mean_parameters()
    predict, n_values = _predictor(reading, centre, typical), reading.size
    affordable = min(_DENSE_JACOBIAN_ENTRIES // (n_values * x.shape[-1]), _MAX_AVERAGED_MEMBERS)
    matrix = None
    if automatic:
        if affordable:
            is_averaged = affordable > 4 and is_curved(predict, x)
            matrix = mean_jacobian(
                predict, x[..., :affordable, :] if is_averaged else centre, n_values
            )
        elif value_and_pullback(predict, centre)[1].isfinite().all():
            return residuals, LinearMap(
                lambda v: pushforward(predict, centre.repeat(len(v), 1), v),
                lambda w: value_and_pullback(predict, centre.repeat(len(w), 1), w)[1],
            )
    if matrix is None or not all_finite(matrix):
        spread, bounds = (x - centre).abs().amax(-2), reading.sensor.domain.bounds
        inside = reading.sensor.domain.clip(centre.squeeze(-2))
        matrix = jacobian_at(predict, inside, spread, bounds, automatic)[1]
    return residuals, LinearMap(lambda v: v @ matrix.mT, lambda w: w @ matrix)


def _linearize_pointwise(
    reading: Reading, x: Tensor, context: Context, automatic: bool
) -> tuple[Tensor, LinearMap]:
    """The same where dh/dx is diagonal, so that no matrix is formed."""
    size = x.shape[-1]
    if reading.deviance is not None:

        def by_cell(z: Tensor) -> Tensor:
            return reading.scatter(reading.residuals_at(z, context), size)

        residuals, derivatives = _elementwise_derivatives(reading, by_cell, x, automatic)
        diagonal = -derivatives.mean(-2, keepdim=True)
        return reading.select(residuals), LinearMap(
            lambda v: reading.select(diagonal * v), lambda w: diagonal * reading.scatter(w, size)
        )
    outputs, diagonal = x, x.new_ones(1)
    if reading.sensor.operator is not None:
        outputs, derivatives = _elementwise_derivatives(
            reading, lambda z: reading.sensor.outputs(z, context), x, automatic
        )
        diagonal = derivatives.mean(-2, keepdim=True)
    return reading.ensemble_residuals(x, context, outputs), LinearMap(
        lambda v: reading.whiten(reading.select(diagonal * v)),
        lambda w: diagonal * reading.scatter(reading.whiten_transposed(w), size),
    )


def _elementwise_derivatives(
    reading: Reading, function: BatchFunction, x: Tensor, automatic: bool
) -> tuple[Tensor, Tensor]:
    """The values of a pointwise function, and its derivative at each cell of each member."""
    if automatic:
        values, derivatives = value_and_pullback(function, x)
        if all_finite(derivatives):
            return values, derivatives
    else:
        values, derivatives = function(x), torch.full_like(x, torch.nan)
    period = reading.period
    if period is not None and reading.index is not None:
        index = reading.index.view(len(period), -1)
        period = x.new_zeros(x.shape[-1]).index_put((index,), period[:, None].expand_as(index))
    found = elementwise_slopes(lambda z: nearest(function(z), values, period), x, values)
    return values, derivatives.where(derivatives.isfinite(), found).nan_to_num(0, 0, 0)


def _predictor(reading: Reading, centre: Tensor, context: Context) -> BatchFunction:
    """The whitened prediction, with no jump of a whole turn near ``centre``."""
    if reading.deviance is not None:
        return lambda z: -reading.residuals_at(z, context)

    def predicted(z: Tensor) -> Tensor:
        return reading.predicted(reading.sensor.outputs(z, context))

    if reading.period is None:
        return lambda z: reading.whiten(predicted(z))
    reference = predicted(centre)
    return lambda z: reading.whiten(nearest(predicted(z), reference, reading.period))


def require_derivative(jacobian: Tensor, subject: str, when: str) -> None:
    """Refuse a Jacobian that is not finite."""
    if not all_finite(jacobian):
        raise FloatingPointError(
            f"{subject} no finite derivative at the estimate for time {when}. Start from a point "
            "around which it is defined, declare bounds, or use an ensemble filter."
        )
