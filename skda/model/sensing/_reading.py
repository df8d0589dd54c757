"""What one sensor gave at one time, and how far states are from it."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from skda.core._angles import nearest, shortest, whole_turns
from skda.labels._grid import Grid
from skda.model.calling._context import Context
from skda.model.sensing._deviance import Deviance, find_deviance
from skda.model.sensing._sensor import BoundSensor


@dataclass(frozen=True)
class Reading:
    """The values that one sensor gave.

    Attributes
    ----------
    index : (observed,) or (observed, corners), or None for all outputs in order
        Which outputs were read. With ``shares``, each value blends several.
    std, decorrelation
        Errors times ``decorrelation / std`` are independent standard normals.
    log_norm
        Half the log-determinant of the errors' covariance.
    period
        Of each value, and zero for one that is no angle; None if none is.
    """

    sensor: BoundSensor
    layout: Grid
    values: Tensor
    index: Tensor | None
    shares: Tensor | None = None
    std: Tensor | None = None
    decorrelation: Tensor | None = None
    log_norm: float = 0.0
    deviance: Deviance | None = None
    stations: Tensor | None = None
    period: Tensor | None = None

    def positions(self) -> Tensor:
        """Where each value stands among the sensor's outputs or stations."""
        found = self.index if self.stations is None else self.stations
        return torch.arange(len(self.values), device=self.values.device) if found is None else found

    def select(self, outputs: Tensor) -> Tensor:
        if self.index is None:
            return outputs
        if self.shares is None:
            return outputs[:, self.index]
        return (outputs[:, self.index] * self.shares).sum(2)

    def predicted(self, outputs: Tensor) -> Tensor:
        """``select``, with angles interpolated the short way round."""
        if self.period is None or self.shares is None:
            return self.select(outputs)
        corners = outputs[:, self.index]
        main = corners.gather(2, self.shares.argmax(1, keepdim=True).expand(len(outputs), -1, -1))
        return (nearest(corners, main, self.period[:, None]) * self.shares).sum(2)

    def scatter(self, observed: Tensor, n_outputs: int) -> Tensor:
        """The transpose of ``select``."""
        if self.index is None:
            return observed
        if self.shares is not None:
            observed = (observed[:, :, None] * self.shares).flatten(1)
        return observed.new_zeros(len(observed), n_outputs).index_add(
            1, self.index.flatten(), observed
        )

    def whiten(self, errors: Tensor) -> Tensor:
        assert self.std is not None
        scaled = errors / self.std
        return scaled if self.decorrelation is None else scaled @ self.decorrelation

    def whiten_transposed(self, white: Tensor) -> Tensor:
        assert self.std is not None
        return (white if self.decorrelation is None else white @ self.decorrelation) / self.std

    def residuals(self, outputs: Tensor) -> Tensor:
        """Data minus prediction, in units of the noise."""
        return self.whiten(shortest(self.values - self.predicted(outputs), self.period))

    def residuals_at(self, x: Tensor, context: Context) -> Tensor:
        if self.deviance is None:
            return self.residuals(self.sensor.outputs(x, context))
        return self.deviance.residuals(self.terms(x, context), x)

    def ensemble_residuals(
        self, x: Tensor, context: Context, outputs: Tensor | None = None
    ) -> Tensor:
        """As ``residuals_at``, but with no jump of a whole turn between the members' angles."""
        if self.deviance is not None:
            return self.residuals_at(x, context)
        outputs = self.sensor.outputs(x, context) if outputs is None else outputs
        if self.period is None:
            return self.residuals(outputs)
        errors = shortest(self.values - self.predicted(outputs), self.period)
        if ((errors.abs() < self.period / 4) | (self.period == 0)).all():
            return self.whiten(errors)
        # Follow each prediction out from the mean state, in two steps of under half a turn.
        centre = x.mean(0).expand_as(x)
        inner, halfway = (
            self.predicted(self.sensor.outputs(z, context)) for z in (centre, (centre + x) / 2)
        )
        halfway = nearest(halfway, nearest(inner, inner[0], self.period), self.period)
        errors = self.values - nearest(self.predicted(outputs), halfway, self.period)
        return self.whiten(errors - whole_turns(errors.mean(0), self.period))

    def has_gradient(self, x: Tensor, context: Context) -> bool:
        """Whether automatic differentiation can be trusted, for states like those in ``x``."""
        if self.sensor.log_prob is not None:
            return self.sensor.has_gradient(
                lambda z: self.terms(z, context.at_mean_parameters()), x[:4]
            )
        return self.sensor.operator is None or self.sensor.has_gradient(
            lambda z: self.sensor.outputs(z, context.at_mean_parameters())
        )

    def as_gaussian(self, mean: Tensor, std: Tensor, context: Context) -> "Reading":
        """A ``log_prob`` reading with residuals, for states around ``mean``."""
        if self.sensor.log_prob is None:
            return self
        if self.terms(mean[None], context).shape[1] != len(self.values):
            raise ValueError(
                f"For this estimator, {self.sensor.log_prob.role} must return one term for each "
                "entry of y, not their sum. Or use a particle filter."
            )
        cells = self.cells(context) if self.sensor.pointwise else None
        deviance = find_deviance(
            lambda x: self.terms(x, context), mean, std, cells, self.sensor.is_torch
        )
        log_norm = -float(deviance.peak.sum()) - len(self.values) * math.log(2 * math.pi) / 2
        return replace(self, deviance=deviance, log_norm=log_norm)

    def log_prob(self, x: Tensor, context: Context) -> Tensor:
        """The log-likelihood of each member."""
        if self.sensor.log_prob is None:
            squares = self.residuals(self.sensor.outputs(x, context)).square().sum(1)
            return -squares / 2 - (self.log_norm + len(self.values) * math.log(2 * math.pi) / 2)
        terms = self.terms(x, context)
        return terms[:, 0] if terms.shape[1] == 1 else terms.sum(1)

    def terms(self, x: Tensor, context: Context) -> Tensor:
        """A ``log_prob`` sensor's terms for the values that were read, or else their sum."""
        function, y = self.sensor.log_prob, self.values
        assert function is not None
        if self.index is not None:
            # Gaps get a value that is known to be valid; their terms are dropped below.
            y = y[:1].repeat(self.layout.size).index_copy(0, self.index, y)
        terms = function(x, context, self.layout.unflatten(y[None])[0])
        if terms[0].numel() == math.prod(self.layout.shape):
            return self.select(self.layout.flatten(terms))
        if len(self.values) < self.layout.size or terms[0].numel() > 1:
            raise ValueError(
                f"{function.role} returned shape {tuple(terms.shape[1:])}. It must return one term "
                f"for each entry of y, shape {self.layout.shape}, or their sum if none is missing."
            )
        return terms.reshape(-1, 1)

    def cells(self, context: Context) -> Tensor:
        if self.index is not None and self.shares is not None:
            return self.index.gather(1, self.shares.argmax(1, keepdim=True))[:, 0]
        if self.sensor.log_prob is not None and not self.sensor.pointwise:
            return torch.full_like(self.values, -1, dtype=torch.long)
        if self.sensor.pointwise:
            return self.positions()
        return self.select(self.sensor.cells(context)[None])[0]
