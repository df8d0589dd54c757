"""What one sensor gave at one time, and how far states are from it."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, cast

import torch
from torch import Tensor

from skda.data._grid import Grid
from skda.linalg._batch import map_tensors
from skda.linalg._devices import eigh
from skda.linalg._differences import has_true_gradient, jacobian_at
from skda.linalg._likelihood import count_of
from skda.linalg._matrices import Spectrum, safe_sqrt
from skda.model.calling._context import Context
from skda.model.sensing._sensor import BoundSensor
from skda.model.stepping._noise import as_matrices, checked_root
from skda.space._domain import nearest, shortest, whole_turns

# So many that a kink in a likelihood does not meet half of them by chance, in any row or value.
_N_PROBED_MEMBERS = 8
Terms = Callable[[Tensor], Tensor]
_POINTS, _REFINEMENTS = 33, 5
# The search reaches sinh of this many prior standard deviations.
_REACH = 9.0
_MAX_ENTRIES = 50_000_000
# A count stands for an interval of width one, so it is never taken as sharper than that.
_ROUNDING_VARIANCE = 1 / 12


class PlacesDifferError(Exception):
    """A sensor reads other cells in some series. Those with the same number in ``groups`` agree."""

    def __init__(self, groups: Tensor) -> None:
        super().__init__("Series whose sensors lie at different places cannot share an analysis.")
        self.groups = groups.cpu().numpy()


# Any likelihood as Gaussian residuals, for the updates that linearize.
#
# A term l(x) with its peak at l* equals ``l* - r^2 / 2`` for the deviance residual
# ``r = +-sqrt(2 (l* - l))``, signed by the side of the peak that x lies on. Nothing is
# approximated:
# the sensor just becomes a nonlinear one with unit Gaussian noise.


@dataclass(frozen=True)
class Deviance:
    """``side(x)`` is positive for the terms whose peak x has not reached."""

    peak: Tensor
    side: Terms

    def residuals(self, terms: Tensor, x: Tensor) -> Tensor:
        gap = (2 * (self.peak - terms)).clamp(min=0)
        return (
            torch.where(self.side(x.detach()) < 0, -1, 1)
            * (gap + torch.finfo(gap.dtype).eps).sqrt()
        )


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
        return self.std is not None

    @property
    def is_noisy(self) -> Any:
        """For each value."""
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
        return self.log_norm + self.count * (math.log(2 * math.pi) / 2)

    def masked(self, terms: Tensor) -> Tensor:
        return terms if self.seen is None else terms.where(self.seen, 0)

    def positions(self) -> Tensor:
        """Where each value stands among the sensor's outputs or stations."""
        found = self.index if self.stations is None else self.stations
        return torch.arange(self.size, device=self.values.device) if found is None else found

    def select(self, outputs: Tensor) -> Tensor:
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
        """The transpose of ``select``."""
        if self.index is None:
            return observed
        if self.shares is not None:
            observed = (observed[..., None] * self.shares).flatten(-2)
        return observed.new_zeros(*observed.shape[:-1], n_outputs).index_add(
            -1, self.index.flatten(), observed
        )

    def whiten(self, errors: Tensor) -> Tensor:
        assert self.std is not None
        scaled = self.masked(errors / self.std)
        return scaled if self.decorrelation is None else scaled @ self.decorrelation

    def whiten_transposed(self, white: Tensor) -> Tensor:
        assert self.std is not None
        return (
            self.masked(white if self.decorrelation is None else white @ self.decorrelation)
            / self.std
        )

    def coloured(self, white: Tensor) -> Tensor:
        """Standard normals as draws of the noise."""
        assert self.std is not None
        if self.decorrelation is not None:
            white = white @ torch.linalg.inv(self.decorrelation)
        return self.std * white * self.is_noisy

    def tempered(self, power: Tensor) -> "Reading":
        """With its squared residuals scaled by ``power``, which broadcasts with its values."""
        if self.std is None:
            return replace(self, power=power)
        return replace(self, std=self.std * power.rsqrt())

    def by_moments(self) -> "Reading":
        """With a Gaussian sensor in place of one that has a distribution."""
        sensor = self.sensor.by_moments
        if not sensor.pointwise or sensor.part is sensor.domain.grid or self.stations is not None:
            return replace(self, sensor=sensor)
        own = self.positions()
        return replace(self, sensor=sensor, index=sensor.start + own, stations=own)

    def residuals(self, outputs: Tensor) -> Tensor:
        """Data minus prediction, in units of the noise."""
        return self.whiten(shortest(self.values - self.predicted(outputs), self.period))

    def residuals_at(self, x: Tensor, context: Context) -> Tensor:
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
            return self.residuals(outputs)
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
        """For the ``log_prob`` of some series of a batch."""

        def own(part: Any, ndim: int = 3) -> Any:
            return part[series] if getattr(part, "ndim", 0) == ndim else part

        parts = {
            name: own(getattr(self, name)) for name in ("values", "std", "decorrelation", "seen")
        }
        return replace(self, **parts, log_norm=own(self.log_norm, 1), deviance=None)

    def of_first_series(self) -> "Reading":
        """For probing a ``log_prob``."""
        return replace(self, values=self.values.reshape(-1, self.size)[0], seen=None)

    def as_gaussian(self, mean: Tensor, std: Tensor, context: Context) -> "Reading":
        """Any other reading with residuals, for states around ``mean``."""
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
        """The log-likelihood of each member."""
        if self.is_gaussian:
            return self.log_prob_and_squares(x, context)[0]
        terms = self.terms(x, context)
        return terms[..., 0] if terms.shape[-1] == 1 else terms.sum(-1)

    def log_prob_and_squares(self, x: Tensor, context: Context) -> tuple[Tensor, Tensor]:
        """For Gaussian noise, given or a function: also each member's sum of squared residuals."""
        if not self.is_gaussian:
            terms, squares = gaussian_terms(self, x, context)
            return terms.sum(-1), self.masked(squares).sum(-1)
        squares = self.residuals(self.sensor.outputs(x, context)).square().sum(-1)
        constant = self.log_constant
        constant = constant[..., None] if isinstance(constant, Tensor) else constant
        return squares / -2 - constant, squares

    def terms(self, x: Tensor, context: Context) -> Tensor:
        """The log-likelihood of each value that was read, or else their sum."""
        function, layout, y, batch = self.sensor.log_prob, self.layout, self.values, x.shape[:-1]
        if function is None:
            return gaussian_terms(self, x, context)[0]
        if (distribution := self.sensor.distribution) and distribution.is_joint_normal:
            return gaussian_terms(self.by_moments(), x, context)[0]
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
        """With some of one series' Gaussian values."""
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


def find_deviance(
    terms: Terms, mean: Tensor, std: Tensor, cells: Tensor | None, is_torch: bool
) -> Deviance:
    """Each term reads the cell in ``cells``, or else is searched along its own gradient."""
    # The height of a peak does not depend on where the search for it began.
    mean, std = mean.detach().unsqueeze(-2), std.detach().unsqueeze(-2)
    if cells is not None:
        start, scale = mean[..., cells], std[..., cells]

        def along(steps: Tensor) -> Tensor:
            states = mean.expand(*steps.shape[:-1], -1)
            return terms(states.index_copy(-1, cells, start + steps * scale))

        best, peak = _maximize(along, torch.zeros_like(start))
        summit = start + best * scale
        return Deviance(peak, lambda x: summit - x[..., cells])
    at_mean = terms(mean)
    n, size = at_mean.shape[-1], mean.shape[-1]
    if _POINTS * n * max(n, size) > _MAX_ENTRIES:
        raise ValueError(
            f"A log_prob sensor with {n} values is past the limit for this filter unless each "
            "value reads one cell. If so, declare pointwise=True."
        )
    # Off the mean, where a term may happen to peak and so have no gradient.
    point = mean + 0.05 * std * torch.arange(1, size + 1, device=mean.device).sin().to(mean)
    with torch.no_grad():
        gradient = jacobian_at(terms, point.squeeze(-2), std.squeeze(-2), None, is_torch)[1]
    gradient = gradient.nan_to_num(0, 0, 0)
    gradient = (gradient / (gradient * std).norm(dim=-1, keepdim=True)).nan_to_num(0, 0, 0)
    directions = (gradient * std.square()).unsqueeze(-3)

    def along_each(steps: Tensor) -> Tensor:
        values = terms(mean + (steps[..., None] * directions).flatten(-3, -2))
        return values.unflatten(-2, steps.shape[-2:]).diagonal(0, -2, -1)

    best, peak = _maximize(along_each, torch.zeros_like(at_mean))
    return Deviance(peak, lambda x: best - (x - mean) @ gradient.mT)


def _maximize(along: Terms, centre: Tensor) -> tuple[Tensor, Tensor]:
    offsets = torch.linspace(-1, 1, _POINTS, device=centre.device).to(centre)[:, None]
    width = _REACH
    for _ in range(_REFINEMENTS):
        points = centre + width * offsets
        with torch.no_grad():
            heights = along(points.sinh()).nan_to_num(-torch.inf, -torch.inf, -torch.inf)
        peak, best = heights.max(-2, keepdim=True)
        centre, width = points.gather(-2, best), 2 * width / (_POINTS - 1)
    return centre.sinh(), along(centre.sinh()) if torch.is_grad_enabled() else peak


# Gaussian noise whose level is a function of the state and the parameters.
#
# A particle filter weighs each member by its own level. The other filters take the variance
# averaged
# over the forecast, which gives the best estimate that is linear in the data.


def noise_at(reading: "Reading", x: Tensor, context: Context) -> Tensor:
    """For each member: the standard deviations of the values read, or else their covariance."""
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


def gaussian_terms(reading: "Reading", x: Tensor, context: Context) -> tuple[Tensor, Tensor]:
    """Under each member's own noise: each value's log-likelihood, and its squared residual."""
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


def with_mean_noise(
    reading: "Reading", x: Tensor, context: Context, when: str, allows_exact: bool
) -> "Reading":
    """A plain Gaussian reading, for a forecast that the states x stand for."""
    distribution = reading.sensor.distribution
    if distribution is not None:
        reading = reading.by_moments()
    try:
        noise = noise_at(reading, x, context)
    except NotImplementedError:
        noise = x.new_full((*x.shape[:-1], reading.size), torch.nan)
    if distribution is not None and not noise.isfinite().all():
        raise ValueError(
            f"This filter needs the mean and covariance of sensor {reading.sensor.name!r}, but its "
            f"distribution gives none at time {when}. Use a particle filter."
        )
    covariance = None
    if reading.sensor.has_noise_matrix:
        covariance = among_seen(noise, reading.seen).mean(-3)
        variance = covariance.diagonal(0, -2, -1).unsqueeze(-2)
    else:
        variance = noise.square().mean(-2, keepdim=True)
    if distribution is not None and distribution.is_discrete:
        variance = variance.clamp(min=_ROUNDING_VARIANCE)
    variance = variance if reading.seen is None else variance.where(reading.seen, 1.0)
    std, exact, decorrelation = safe_sqrt(variance.view_as(reading.values)), None, None
    if allows_exact and covariance is None and (std == 0).any():
        exact = std == 0
        std = std.where(~exact, negligible_noise(reading.values))
    if not ((std > 0) & std.isfinite()).all():
        raise bad_noise(reading.sensor.name, std[~((std > 0) & std.isfinite())][0].item(), when)
    log_norm = std.log().sum(-1).view(x.shape[:-2])
    if covariance is not None:
        scale = std.view_as(variance)
        spectrum = Spectrum((covariance + covariance.mT) / 2 / (scale * scale.mT))
        if spectrum.values.min() < 1e-12:
            raise singular_noise(reading.sensor.name)
        identity = torch.ones_like(scale[..., 0, :]).diag_embed()
        decorrelation = spectrum((torch.rsqrt, identity))
        log_norm = log_norm + spectrum.values.log().sum((-2, -1)) / 2
    return replace(reading, std=std, decorrelation=decorrelation, log_norm=log_norm, exact=exact)


def negligible_noise(values: Tensor) -> Tensor:
    """The unit in which the error of an exact value is measured."""
    return torch.finfo(values.dtype).eps * values.abs().clamp(min=1)


def bad_noise(sensor: str, std: float, when: str) -> ValueError:
    advice = " Only KalmanFilter takes exact values. Add a little noise." if std == 0 else ""
    return ValueError(
        f"The noise of sensor {sensor!r} must be positive and finite wherever it observes, but is "
        f"{std} at time {when}.{advice}"
    )


def singular_noise(sensor: str) -> ValueError:
    return ValueError(
        f"The noise_cov of sensor {sensor!r} is singular, so a combination of its outputs would "
        "have no error. Add a small variance to its diagonal."
    )


def among_seen(covariance: Tensor, seen: Tensor | None) -> Tensor:
    """Values that a series lacks get independent unit noise."""
    if seen is None:
        return covariance
    both = seen[..., None] & seen[..., None, :]
    return covariance.where(both, (~seen).to(covariance).diag_embed())
