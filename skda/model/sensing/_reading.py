"""What one sensor gave at one time: the residuals and the likelihood of states given it.

With y the values, S the selection of the outputs that were read, and R = D C D the covariance of
errors with deviations D and correlations C, the residuals are ``r = C^-1/2 D^-1 (y - S h(x))``.
States are ``(..., members, size)``, and what is given for each value ``(..., members, observed)``.
"""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, cast

import torch
from torch import Tensor

from skda.data._grid import Grid
from skda.linalg._batch import map_tensors
from skda.linalg._devices import eigh
from skda.linalg._differences import has_true_gradient
from skda.linalg._likelihood import count_of
from skda.model.calling._context import Context
from skda.model.sensing._deviance import Deviance, find_deviance
from skda.model.sensing._sensor import BoundSensor
from skda.model.stepping._noise import as_matrices, checked_root
from skda.space._domain import nearest, shortest, whole_turns

# So many that a kink in a likelihood does not meet half of them by chance, in any row or value.
_N_PROBED_MEMBERS = 8


class PlacesDifferError(Exception):
    """A sensor reads other cells in some series. Those with the same number in ``groups`` agree."""

    def __init__(self, groups: Tensor) -> None:
        super().__init__("Series whose sensors lie at different places cannot share an analysis.")
        self.groups = groups.cpu().numpy()


@dataclass(frozen=True)
class Reading:
    """The values that one sensor gave.

    Attributes
    ----------
    values : (observed,) or (series, 1, observed)
    seen
        Which of the values each series really has; None if all.
    index : (observed,) or (observed, corners), or None for all outputs in order
        Which outputs were read. With ``shares``, each value blends several.
    stations
        Where the values stand in the data, if ``index`` does not say that.
    std, decorrelation
        Errors times ``decorrelation / std`` are independent standard normals. None where the
        likelihood is another, or its noise depends on the state.
    exact
        Which of those have no noise after all; None if none.
    log_norm
        Half the log-determinant of the errors' covariance.
    period
        Of each value, and zero for one that is no angle; None if none is.
    power
        The factor on the squared residuals of any other likelihood; None for one.
    """

    sensor: BoundSensor
    layout: Grid
    values: Tensor
    index: Tensor | None
    shares: Tensor | None = None
    std: Tensor | None = None
    decorrelation: Tensor | None = None
    log_norm: Any = 0.0
    deviance: Deviance | None = None
    stations: Tensor | None = None
    period: Tensor | None = None
    seen: Tensor | None = None
    exact: Tensor | None = None
    power: Tensor | None = None

    @property
    def is_gaussian(self) -> bool:
        """Whether its noise is Gaussian, and the same for all states."""
        return self.std is not None

    @property
    def is_noisy(self) -> Any:
        """Whether each value has noise."""
        return True if self.exact is None else ~self.exact

    @property
    def size(self) -> int:
        return self.values.shape[-1]

    @property
    def count(self) -> Any:
        """How many values each series has."""
        return self.size if self.seen is None else count_of(self.seen[:, 0], self.values)

    @property
    def log_constant(self) -> Any:
        """``log det(2 pi R) / 2``, for each series."""
        return self.log_norm + self.count * (math.log(2 * math.pi) / 2)

    def masked(self, terms: Tensor) -> Tensor:
        """Zero for the values that a series lacks."""
        return terms if self.seen is None else terms.where(self.seen, 0)

    def positions(self) -> Tensor:
        """Where each value stands among the sensor's outputs or stations."""
        found = self.index if self.stations is None else self.stations
        return torch.arange(self.size, device=self.values.device) if found is None else found

    def select(self, outputs: Tensor) -> Tensor:
        """S: from all outputs to the values read, interpolating for stations."""
        if self.index is None:
            return outputs
        if self.shares is None:
            return outputs[..., self.index]
        return (outputs[..., self.index] * self.shares).sum(-1)

    def predicted(self, outputs: Tensor) -> Tensor:
        """``select``, with angles interpolated the short way round."""
        if self.period is None or self.shares is None:
            return self.select(outputs)
        corners = outputs[..., self.index]
        main = corners.gather(
            -1, self.shares.argmax(1, keepdim=True).expand(*corners.shape[:-1], 1)
        )
        return (nearest(corners, main, self.period[:, None]) * self.shares).sum(-1)

    def scatter(self, observed: Tensor, n_outputs: int) -> Tensor:
        """S', the transpose of ``select``: ``(..., observed)`` to ``(..., n_outputs)``."""
        if self.index is None:
            return observed
        if self.shares is not None:
            observed = (observed[..., None] * self.shares).flatten(-2)
        return observed.new_zeros(*observed.shape[:-1], n_outputs).index_add(
            -1, self.index.flatten(), observed
        )

    def whiten(self, errors: Tensor) -> Tensor:
        """``C^-1/2 D^-1 errors``."""
        assert self.std is not None
        scaled = self.masked(errors / self.std)
        return scaled if self.decorrelation is None else scaled @ self.decorrelation

    def whiten_transposed(self, white: Tensor) -> Tensor:
        """``D^-1 C^-1/2 white``."""
        assert self.std is not None
        return (
            self.masked(white if self.decorrelation is None else white @ self.decorrelation)
            / self.std
        )

    def coloured(self, white: Tensor) -> Tensor:
        """``D C^1/2 white``: standard normals as draws of the noise."""
        assert self.std is not None
        if self.decorrelation is not None:
            white = white @ torch.linalg.inv(self.decorrelation)
        return self.std * white * self.is_noisy

    def tempered(self, power: Tensor) -> "Reading":
        """Scale its squared residuals by ``power``, which broadcasts with its values."""
        if self.std is None:
            return replace(self, power=power)
        return replace(self, std=self.std * power.rsqrt())

    def by_moments(self) -> "Reading":
        """A copy with a Gaussian sensor in place of one that has a distribution."""
        sensor = self.sensor.by_moments
        if not sensor.pointwise or sensor.part is sensor.domain.grid or self.stations is not None:
            return replace(self, sensor=sensor)
        own = self.positions()
        return replace(self, sensor=sensor, index=sensor.start + own, stations=own)

    def residuals(self, outputs: Tensor) -> Tensor:
        """r, given the outputs h(x). Angles differ the short way round."""
        return self.whiten(shortest(self.values - self.predicted(outputs), self.period))

    def residuals_at(self, x: Tensor, context: Context) -> Tensor:
        """r, for states that each stand alone; for any other likelihood, its deviance residuals."""
        if self.deviance is None:
            return self.residuals(self.sensor.outputs(x, context))
        residuals = self.masked(self.deviance.residuals(self.terms(x, context), x))
        return residuals if self.power is None else residuals * self.power.sqrt()

    def ensemble_residuals(
        self, x: Tensor, context: Context, outputs: Tensor | None = None
    ) -> Tensor:
        """As ``residuals_at``, but with no jump of a whole turn between the members' angles."""
        if self.deviance is not None:
            return self.residuals_at(x, context)
        outputs = self.sensor.outputs(x, context) if outputs is None else outputs
        if self.period is None:
            return self.whiten(self.values - self.select(outputs))
        errors = shortest(self.values - self.predicted(outputs), self.period)
        if ((errors.abs() < self.period / 4) | (self.period == 0)).all():
            return self.whiten(errors)
        # Follow each prediction out from the mean state, in two steps of under half a turn.
        centre = x.mean(-2, keepdim=True).expand_as(x)
        inner, halfway = (
            self.predicted(self.sensor.outputs(z, context)) for z in (centre, (centre + x) / 2)
        )
        halfway = nearest(halfway, nearest(inner, inner[..., :1, :], self.period), self.period)
        errors = self.values - nearest(self.predicted(outputs), halfway, self.period)
        return self.whiten(errors - whole_turns(errors.mean(-2, keepdim=True), self.period))

    def has_gradient(self, x: Tensor, context: Context) -> bool:
        """Whether automatic differentiation can be trusted, for states like those in ``x``."""
        sensor, context = self.sensor, context.at_mean_parameters()
        if self.is_gaussian:
            return sensor.has_gradient(context)
        states = sensor.domain.clip(x[..., :_N_PROBED_MEMBERS, :].detach())
        terms = partial(self.terms, context=context)
        return sensor.is_torch and has_true_gradient(terms, states, sensor.domain.bounds)

    def of_series(self, series: Tensor) -> "Reading":
        """The reading of some series of a batch, as far as ``log_prob`` needs it."""

        def own(part: Any, ndim: int = 3) -> Any:
            return part[series] if getattr(part, "ndim", 0) == ndim else part

        parts = {
            name: own(getattr(self, name)) for name in ("values", "std", "decorrelation", "seen")
        }
        return replace(self, **parts, log_norm=own(self.log_norm, 1), deviance=None)

    def of_first_series(self) -> "Reading":
        """The values of the first series alone, for probing a ``log_prob``."""
        return replace(self, values=self.values.reshape(-1, self.size)[0], seen=None)

    def as_gaussian(self, mean: Tensor, std: Tensor, context: Context) -> "Reading":
        """Take deviance residuals for a likelihood that is not Gaussian, found around ``mean``."""
        if self.is_gaussian or self.deviance is not None:
            return self
        if self.terms(mean.unsqueeze(-2), context).shape[-1] != self.size:
            assert self.sensor.log_prob is not None
            raise ValueError(
                f"{self.sensor.log_prob.role} must give this estimator one term for each entry of "
                "y, not their sum. Or use a particle filter."
            )
        cells = self.cells(context) if self.sensor.pointwise else None
        deviance = find_deviance(
            lambda x: self.terms(x, context), mean, std, cells, self.sensor.is_torch
        )
        log_norm = (
            -self.masked(deviance.peak).sum((-2, -1)) - self.count * math.log(2 * math.pi) / 2
        )
        return replace(self, deviance=deviance, log_norm=log_norm)

    def log_prob(self, x: Tensor, context: Context) -> Tensor:
        """log p(y | x), ``(..., members)``."""
        if self.is_gaussian:
            return self.log_prob_and_squares(x, context)[0]
        terms = self.terms(x, context)
        return terms[..., 0] if terms.shape[-1] == 1 else terms.sum(-1)

    def log_prob_and_squares(self, x: Tensor, context: Context) -> tuple[Tensor, Tensor]:
        """log p(y | x) and ``|r|^2``, each ``(..., members)``, for any Gaussian noise."""
        if not self.is_gaussian:
            terms, squares = _gaussian_terms(self, x, context)
            return terms.sum(-1), self.masked(squares).sum(-1)
        squares = self.residuals(self.sensor.outputs(x, context)).square().sum(-1)
        constant = self.log_constant
        constant = constant[..., None] if isinstance(constant, Tensor) else constant
        return squares / -2 - constant, squares

    def terms(self, x: Tensor, context: Context) -> Tensor:
        """The log-likelihood of each value that was read, or else their sum."""
        function, layout, y, batch = self.sensor.log_prob, self.layout, self.values, x.shape[:-1]
        if function is None:
            return _gaussian_terms(self, x, context)[0]
        if (distribution := self.sensor.distribution) and distribution.is_joint_normal:
            return _gaussian_terms(self.by_moments(), x, context)[0]
        if self.index is not None:
            # Gaps get a value that is known to be valid; their terms are dropped below.
            y = y[..., :1].expand(*y.shape[:-1], layout.size).index_copy(-1, self.positions(), y)
        terms = function.given_data(layout.unflatten(y if y.ndim == 1 else y[:, 0]), x, context)
        shape = terms.shape[len(batch) :]
        if shape.numel() == math.prod(layout.shape):
            terms = layout.flatten(terms, len(batch))
            return self.masked(terms if self.index is None else terms[..., self.positions()])
        has_gaps = self.seen is not None and (self.seen.any(-1) != self.seen.all(-1)).any()
        is_partial = has_gaps or self.size < layout.size
        if distribution and is_partial:
            raise ValueError(
                f"{function.role} is a joint one, so its values must be all there or all missing. "
                "Set the rest of that row to NaN."
            )
        if distribution:
            terms, shape = terms.reshape(*batch, -1).sum(-1), torch.Size()
        if is_partial or shape.numel() > 1:
            raise ValueError(
                f"{function.role} returned shape {tuple(shape)}. It must return one term for each "
                f"entry of y, shape {layout.shape}, or their sum if none is missing."
            )
        return self.masked(terms.reshape(*batch, 1))[..., :1]

    def cells(self, context: Context) -> Tensor:
        """The cell at which each value lies, ``(observed,)``; -1 for one that has no place."""
        sensor, index = self.sensor, self.index
        if sensor.is_gridded:
            if index is not None and self.shares is not None:
                index = index.gather(1, self.shares.argmax(1, keepdim=True))[:, 0]
            found = self.positions() if index is None else index
            return found if sensor.pointwise else found + sensor.start
        if sensor.log_prob is not None:
            return self.values.new_full((self.size,), -1, dtype=torch.long)
        cells = self.select(sensor.cells(context))
        if (cells != cells[0]).any():
            raise PlacesDifferError(cells.unique(dim=0, return_inverse=True)[1])
        return cells[0]

    def only(self, kept: Tensor) -> "Reading":
        """The reading of the ``kept`` values alone. It must be Gaussian, and of one series."""
        if kept.all():
            return self
        assert self.std is not None
        every = torch.arange(self.size, device=kept.device)
        parts = self.values, every if self.index is None else self.index, self.shares, self.period
        values, index, shares, period = cast(Any, map_tensors(lambda own: own[kept], parts))
        std, decorrelation = self.std[kept], None
        log_norm = float(std.log().sum())
        if self.decorrelation is not None:
            root = torch.linalg.inv(self.decorrelation)[:, kept]
            variances, vectors = eigh(root.T @ root)
            decorrelation = vectors * variances.rsqrt() @ vectors.T
            log_norm += float(variances.log().sum()) / 2
        return replace(
            self,
            values=values,
            index=index,
            shares=shares,
            std=std,
            decorrelation=decorrelation,
            log_norm=log_norm,
            stations=self.positions()[kept],
            period=period,
        )


def noise_at(reading: Reading, x: Tensor, context: Context) -> Tensor:
    """Each member's own noise, from the sensor's function.

    That is the standard deviations, ``(..., members, observed)``, or else the covariance, ``(...,
    members, observed, observed)``.
    """
    sensor, layout, leading = reading.sensor, reading.layout, x.ndim - 1
    assert sensor.noise is not None
    found = sensor.noise(x, context)
    if sensor.has_noise_matrix:
        matrices, read = as_matrices(found, x, layout.size, sensor.noise.role), reading.positions()
        return matrices[..., read[:, None], read]
    found, shape = found.abs(), found.shape[leading:]
    if shape.numel() == 1:
        return found.reshape(*x.shape[:-1], 1).expand(*x.shape[:-1], reading.size)
    outputs = sensor.part if sensor.interpolates else layout
    if shape.numel() != math.prod(outputs.shape):
        raise ValueError(
            f"{sensor.noise.role} returned shape {tuple(shape)}, but must return one number, or "
            f"shape {outputs.shape}."
        )
    found = outputs.flatten(found, leading)
    if not sensor.interpolates:
        return found[..., reading.positions()]
    return reading.select(torch.nn.functional.pad(found, (sensor.start * sensor.pointwise, 0)))


def _gaussian_terms(reading: Reading, x: Tensor, context: Context) -> tuple[Tensor, Tensor]:
    """Each value's log-likelihood and squared residual, under each member's own noise.

    With ``R(x) = L L'`` and ``r = L^-1 (y - S h(x))``, the j-th term is ``-r_j^2 / 2 - log L_jj -
    log(2 pi) / 2``.
    """
    predicted = reading.predicted(reading.sensor.outputs(x, context))
    errors = shortest(reading.values - predicted, reading.period)
    noise = noise_at(reading, x, context)
    if reading.sensor.has_noise_matrix:
        assert reading.sensor.noise is not None
        factor = checked_root(among_seen(noise, reading.seen), reading.sensor.noise.role).mT
        errors = reading.masked(errors)[..., None]
        white = torch.linalg.solve_triangular(factor, errors, upper=False)[..., 0]
        noise = factor.diagonal(0, -2, -1)
    else:
        white = errors / noise
    squares = white.square()
    return reading.masked(-squares / 2 - noise.log() - math.log(2 * math.pi) / 2), squares


def among_seen(covariance: Tensor, seen: Tensor | None) -> Tensor:
    """The covariance, with independent unit noise for the values that a series lacks."""
    if seen is None:
        return covariance
    both = seen[..., None] & seen[..., None, :]
    return covariance.where(both, (~seen).to(covariance).diag_embed())
