"""The Kalman filter (Kalman 1960), with sigma points for a nonlinear model, and its smoother.

``_equations`` holds the linear equations. ``_forecast`` and ``_update`` find the lines that those
take, and ``_scan`` is the way through many rows of a linear model at once.
"""

from collections.abc import Iterator
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from sklearn.utils.validation import check_is_fitted
from torch import Tensor

from skda._checks import check_choice, check_positive
from skda._random import RandomState, make_generator
from skda.base._filter import Filter
from skda.base._protocol import (
    ENTRIES_PER_STEP,
    N_DRAWS,
    Alarm,
    BackwardKernel,
    FilterStepRecord,
    Method,
    Traits,
    evenly_weighted,
)
from skda.base._requirements import (
    require_finite_forecast,
    require_gaussian_sensors,
    require_known_parameters,
    require_no_draws,
)
from skda.io._schema import Schema
from skda.kalman._bounds import clipped, reweighed
from skda.kalman._equations import loses_precision, undo_forecast
from skda.kalman._forecast import Forecaster
from skda.kalman._linear_system import exact_transition
from skda.kalman._scan import ParallelKalman
from skda.kalman._sigma_points import SigmaRule
from skda.kalman._update import NonlinearUpdate
from skda.linalg._batch import any_series
from skda.linalg._differences import Bounds
from skda.linalg._gaussian import Normal, base_points
from skda.linalg._likelihood import Transform, Update
from skda.linalg._matrices import column_lengths, compress, product, sigma_points, stack_rows
from skda.linalg._weights import Sample, normal_quantiles
from skda.model._state_space import StateSpaceModel
from skda.model.bound._model import BoundModel
from skda.model.records._rows import Row, Rows

_MAX_STATE_SIZE = 5000
# Beyond this, placing sigma points takes many times as long as the rest of a step.
_MAX_UNSCENTED_SIZE = 100


@dataclass(eq=False, repr=False)
class KalmanFilter(Filter):
    """The Kalman filter: exact on a linear Gaussian model, and unscented and iterated otherwise.

    The matrices come from the model's functions, by automatic differentiation or, for a
    :class:`black_box` and wherever that fails, by finite differences. Sigma points add what those
    miss. The state may have up to 5,000 variables.

    Parameters
    ----------
    model : StateSpaceModel
    method : {"auto", "unscented", "extended"}, default="auto"
        ``"unscented"`` averages each step over the estimate's spread, and the sensors over the
        posterior. ``"extended"`` takes one tangent at the mean, which is quicker. ``"auto"`` is
        unscented up to 100 variables, and beyond that extended with an iterated update.
    inflation : float, default=1.0
        Multiplies the forecast's standard deviations before each update.
    outlier_threshold : float, optional
        Set aside values that lie more than so many predicted standard deviations from the forecast,
        and list them in ``outliers_``.
    on_failure : {"raise", "set_aside"}, default="raise"
        When one of the model's independent series fails: stop and name it, or go on without it and
        list it in ``failures_``.
    max_history : int, optional
        How many of the latest times ``analysis_`` keeps. By default, all.
    max_delay : int or "auto", default="auto"
        How many of the latest rows stay open for late data: 10, or fewer for a very large state.
    random_state : int, RandomState or Generator, optional
        Used by ``sample`` and ``simulate`` alone.
    device : str or torch.device, default="cpu"
    dtype : {"float64", "float32"}, default="float64"
    verbose : bool, default=False
        Show a progress bar.

    Examples
    --------
    >>> import skda
    >>> model = skda.StateSpaceModel(
    ...     skda.Map(lambda x, p: x), skda.Sensor(noise_std=1.0), skda.Gaussian([0.0], std=1.0)
    ... )
    >>> skda.KalmanFilter(model).fit([2.0, 4.0]).analysis_["state"].values.ravel().round(6)
    array([1., 2.])
    """

    model: StateSpaceModel
    _: KW_ONLY
    method: str = "auto"
    inflation: float = 1.0
    outlier_threshold: float | None = None
    on_failure: str = "raise"
    max_history: int | None = None
    max_delay: int | str = "auto"
    random_state: RandomState = None
    device: Any = "cpu"
    dtype: Any = "float64"
    verbose: bool = False

    _belief_schema = Schema(Normal, "mean root")

    @property
    def covariance_(self) -> Any:
        """The current covariance of the unmasked cells, as an array in flattened order.

        With independent series, their dimensions come first.
        """
        check_is_fitted(self)
        bounds = None if self.method == "extended" else self._bound_model().domain.bounds
        root = clipped(self._run.belief.mean, self._run.belief.root, bounds)[1]
        covariance = self._run.of_live_series((root.mT @ root).cpu().numpy())
        by_series = self._labeller.by_series(
            np.moveaxis(covariance, (-2, -1), (0, 1)), ("row ", "column ")
        )
        return np.moveaxis(by_series.values, (0, 1), (-2, -1))

    def _check(self, model: BoundModel) -> None:
        check_positive("inflation", self.inflation)
        check_choice("method", self.method, ["auto", "unscented", "extended"])
        require_known_parameters(model, self)
        if self.method == "extended":
            require_gaussian_sensors(model, self)
        require_no_draws(model, self, "the derivative of a step")
        if model.grid.size > _MAX_STATE_SIZE:
            raise ValueError(
                f"KalmanFilter holds a dense covariance, and {model.grid.size} variables are past "
                f"its limit of {_MAX_STATE_SIZE}. Use EnsembleScoreFilter or EnsembleKalmanFilter."
            )

    def build(self, model: BoundModel) -> "KalmanMethod":
        kind = ScanningKalmanMethod if self.inflation == 1 else KalmanMethod
        return kind(model, self.inflation, self.method)


@dataclass(frozen=True)
class KalmanMethod(Method[Normal]):
    """The Kalman filter, one row at a time, on a Gaussian in square-root form."""

    inflation: float
    method: str

    @cached_property
    def _rule(self) -> SigmaRule | None:
        size = self.model.grid.size
        is_chosen = self.method == "auto" and size <= _MAX_UNSCENTED_SIZE
        return SigmaRule(size, self.model.like) if is_chosen or self.method == "unscented" else None

    @property
    def _bounds(self) -> Bounds:
        """Those to which the Gaussian is clipped. The extended filter clips its mean alone."""
        return None if self.method == "extended" else self.model.domain.bounds

    @cached_property
    def traits(self) -> Traits:
        return Traits(
            "Check the noise levels, raise inflation, or use an ensemble filter.",
            compares_runs=True,
            is_gaussian=True,
            is_differentiable=True,
            masks_idle_series=self.inflation == 1,
            sensor_noise="moments" if self.method == "extended" else "likelihood",
            takes_exact_values=True,
            sees_means_only=True,
        )

    def batch_size(self, n_values: int) -> int:
        width = self.model.grid.size + n_values
        n_points = 0 if self._rule is None else len(self._rule.points)
        return max(ENTRIES_PER_STEP // (width * max(width, n_points)), 1)

    def start(self, generator: torch.Generator) -> Normal:
        return self.confined(self.model.initial.as_normal())

    def predict(self, belief: Normal, row: Row, generator: torch.Generator) -> Normal:
        """``P = F P F' + Q``, by a QR decomposition of ``sources``: ``root F'`` over Q's root."""
        size = self.model.grid.size
        if (exact := exact_transition(self.model, row)) is None:
            mean, sources = Forecaster(self.model, self._rule, self._bounds)(belief, row)
        else:
            mean = (product(belief.mean.unsqueeze(-2), exact.matrix) + exact.shift).squeeze(-2)
            noise = exact.root.expand_as(belief.root)
            sources = stack_rows(product(belief.root, exact.matrix), noise)
        require_finite_forecast(sources.square(), row)
        if row.observation.size and self.inflation > 1:  # as noise, which a smoother can undo
            added = (self.inflation**2 - 1) ** 0.5 * compress(sources)
            sources = stack_rows(sources, added)
        elif row.observation.size and self.inflation < 1:
            sources = self.inflation * sources
        if not self.is_smoothing:
            return Normal(mean, compress(sources))
        rotation, root = torch.linalg.qr(sources, mode="complete")
        return RotatedNormal(mean, root[..., :size, :], rotation[..., :size, :])

    def update(self, belief: Normal, row: Row, generator: torch.Generator) -> Update[Normal]:
        observation = row.observation
        update = NonlinearUpdate(belief, observation, self._rule, self.method != "extended")()
        if any_series(update.diagnostics.get("contradicts", False)):
            raise ValueError(
                f"A value with no noise at time {observation.when} contradicts what the model "
                "and other exact values have settled. Give the sensor or the dynamics some noise."
            )
        if self._bounds is None or not observation.is_gaussian:
            return update
        mean, gain = reweighed(belief, update.belief, self._bounds)
        evidence = update.log_evidence + gain
        return replace(update, belief=Normal(mean, update.belief.root), log_evidence=evidence)

    def backward_kernel(
        self, record: FilterStepRecord, generator: torch.Generator
    ) -> "KalmanKernel":
        return KalmanKernel(
            record.after, record.update.transform, record.forecast.rotation, self._bounds
        )

    def confined(self, belief: Normal) -> Normal:
        domain = self.model.domain
        domain = domain if self._bounds is None else replace(domain, bounds=None)
        return Normal(domain.confine(belief.mean), belief.root)

    def moments(self, belief: Normal) -> tuple[Tensor, Tensor]:
        mean, root = clipped(belief.mean, belief.root, self._bounds)
        return mean, column_lengths(root)

    def _matched(self, belief: Normal) -> Normal:
        """The Gaussian with the moments of the state within its bounds."""
        mean, root = clipped(belief.mean, belief.root, self._bounds)
        return belief if self._bounds is None else Normal(mean, compress(root))

    def quantile_sample(self, belief: Normal) -> Sample | None:
        return None if self._bounds is None else _clipped_quantiles(belief, self._bounds)

    def draw(self, belief: Normal, n: int, generator: torch.Generator) -> Tensor:
        return belief.draw(n, generator)

    def screening_draws(
        self, forecast: Normal, generator: torch.Generator
    ) -> tuple[Tensor, Tensor]:
        """Fixed points with the forecast's own moments, so that no outlier depends on a seed."""
        size, like = self.model.grid.size, self.model.like
        n = max(N_DRAWS, 4 * size)
        white = base_points((n, size), like, make_generator(0, "probe", like.device))
        return self._matched(forecast).place(white * (1 - 1 / n) ** 0.5), like

    def forecast_samples(
        self, forecast: Normal, has_data: bool, generator: torch.Generator
    ) -> tuple[Tensor, Tensor, Tensor]:
        white = sigma_points(self.model.grid.size, forecast.mean)
        return evenly_weighted(self._matched(forecast).place(white))

    def alarms(self, forecast: Normal, update: Update[Normal], row: Row) -> Iterator[Alarm]:
        is_noisy = row.observation.size and row.observation.exact_units is None
        if is_noisy and self.model.grid.size > 1:
            yield Alarm(
                "precision",
                loses_precision(forecast.std, update.belief.std),
                lambda _: (
                    f"At time {row.observation.when} the forecast is so much wider than the data "
                    "that rounding may spoil the estimate. Narrow the initial distribution, or use "
                    "dtype='float64'."
                ),
            )


@dataclass(frozen=True)
class ScanningKalmanMethod(KalmanMethod):
    """The plain Kalman filter, which takes the rows of a linear model all at once."""

    def scan(self, rows: Rows) -> ParallelKalman | None:
        return ParallelKalman(self.model, rows) if ParallelKalman.pays(rows) else None


@dataclass(frozen=True)
class RotatedNormal(Normal):
    """A forecast, with the rows of the rotation that made its z from the z before."""

    rotation: Tensor


@dataclass(frozen=True)
class KalmanKernel(BackwardKernel[Normal]):
    """One step of the smoother of Rauch, Tung and Striebel (1965).

    A smoothed belief is the Gaussian of z, where ``x = belief.mean + z @ belief.root``.
    """

    belief: Normal
    undo_update: Transform | None
    rotation: Tensor
    bounds: Bounds

    def filtered(self) -> Normal:
        mean = self.belief.mean
        return Normal(torch.zeros_like(mean), torch.ones_like(mean).diag_embed())

    def back(self, smoothed: Normal) -> Normal:
        z = smoothed if self.undo_update is None else self.undo_update(smoothed)
        return undo_forecast(z, self.rotation)

    def moments(self, smoothed: Normal) -> tuple[Tensor, Tensor]:
        state = self._state(smoothed)
        mean, root = clipped(state.mean, state.root, self.bounds)
        return mean, column_lengths(root)

    def quantile_sample(self, smoothed: Normal) -> Sample | None:
        return (
            None if self.bounds is None else _clipped_quantiles(self._state(smoothed), self.bounds)
        )

    def _state(self, z: Normal) -> Normal:
        return Normal(
            self.belief.place(z.mean.unsqueeze(-2)).squeeze(-2), z.root @ self.belief.root
        )


def _clipped_quantiles(state: Normal, bounds: tuple[Tensor, Tensor]) -> Sample:
    found = normal_quantiles(state.mean, state.std).clamp(*bounds)
    return Sample(found[..., :0], are_copies=True, known=found)
