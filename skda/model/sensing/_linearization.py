"""A sensor's derivatives: automatic where those hold, and by differences elsewhere."""

import torch
from torch import Tensor

from skda.linalg._batch import BatchFunction, all_finite
from skda.linalg._derivatives import LinearMap, mean_jacobian, pushforward, value_and_pullback
from skda.linalg._differences import elementwise_slopes, jacobian_at
from skda.model.calling._context import Context
from skda.model.sensing._reading import Reading
from skda.space._domain import nearest

_DENSE_JACOBIAN_ENTRIES = 4_000_000
_MAX_AVERAGED_MEMBERS = 64


def jacobian_at_mean(reading: Reading, mean: Tensor, std: Tensor, context: Context) -> Tensor:
    """The Jacobian of the whitened prediction, ``(..., observed, size)``."""
    sensor = reading.sensor
    if sensor.operator is None and reading.deviance is None:
        return reading.whiten(reading.select(torch.ones_like(mean).diag_embed())).mT
    predict = _predictor(reading, mean.unsqueeze(-2), context)
    return jacobian_at(predict, mean, std, sensor.domain.bounds, sensor.is_torch)[1]


def linearize_ensemble(
    reading: Reading, x: Tensor, context: Context, automatic: bool
) -> tuple[Tensor, LinearMap]:
    """Residuals of the members, and the Jacobian of the prediction averaged over them."""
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
            matrix = mean_jacobian(
                predict, x[..., :affordable, :] if affordable > 4 else centre, n_values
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


def require_derivative(jacobian: Tensor, subject: str, when: str) -> None:
    if not all_finite(jacobian):
        raise FloatingPointError(
            f"{subject} no finite derivative at the estimate for time {when}. Start from a point "
            "around which it is defined, declare bounds, or use an ensemble filter."
        )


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


def _linearize_pointwise(
    reading: Reading, x: Tensor, context: Context, automatic: bool
) -> tuple[Tensor, LinearMap]:
    size = x.shape[-1]
    if reading.deviance is not None:

        def by_cell(z: Tensor) -> Tensor:
            return reading.scatter(reading.residuals_at(z, context), size)

        residuals, slopes = _slopes(reading, by_cell, x, automatic)
        slope = -slopes.mean(-2, keepdim=True)
        return reading.select(residuals), LinearMap(
            lambda v: reading.select(slope * v), lambda w: slope * reading.scatter(w, size)
        )
    outputs, slope = x, x.new_ones(1)
    if reading.sensor.operator is not None:
        outputs, slopes = _slopes(
            reading, lambda z: reading.sensor.outputs(z, context), x, automatic
        )
        slope = slopes.mean(-2, keepdim=True)
    return reading.ensemble_residuals(x, context, outputs), LinearMap(
        lambda v: reading.whiten(reading.select(slope * v)),
        lambda w: slope * reading.scatter(reading.whiten_transposed(w), size),
    )


def _slopes(
    reading: Reading, function: BatchFunction, x: Tensor, automatic: bool
) -> tuple[Tensor, Tensor]:
    """The values of a pointwise function, and its derivative at each cell of each member."""
    if automatic:
        values, slopes = value_and_pullback(function, x)
        if all_finite(slopes):
            return values, slopes
    else:
        values, slopes = function(x), torch.full_like(x, torch.nan)
    period = reading.period
    if period is not None and reading.index is not None:
        index = reading.index.view(len(period), -1)
        period = x.new_zeros(x.shape[-1]).index_put((index,), period[:, None].expand_as(index))
    found = elementwise_slopes(lambda z: nearest(function(z), values, period), x, values)
    return values, slopes.where(slopes.isfinite(), found).nan_to_num(0, 0, 0)
