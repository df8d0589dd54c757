"""The direct filter (Bao, Zhang and Zhang 2023): parameters from a state that is observed in full.

The data is taken for the state, so a particle q has the likelihood ``N(y_k; f(y_k-1, q), Q)``. As
published, Q is the model noise. By default it also holds the errors at both ends, and each step
starts from the data corrected by its own forecast: a noisy start would bias q for good.
"""

import math
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from skda._checks import check_choice
from skda._random import RandomState, centred_normal, normal
from skda.base._attributes import parameter_means, parameter_stds, sample_params
from skda.base._filter import Filter
from skda.base._parameters import read_jitter
from skda.base._protocol import FilterStepRecord, Method, Traits, evenly_weighted
from skda.base._requirements import require_no_draws, require_one_series, require_unknowns
from skda.data._clock import Gap
from skda.ensemble._forecast import forecast_jointly
from skda.ensemble._inflation import Inflation
from skda.ensemble._parameters import (
    direct_step,
    draw_latent,
    drifted,
    first_latent,
    latent_moments,
    not_blown_up,
    resized_particles,
    reweigh,
    survivors,
)
from skda.ensemble._radius import Radius
from skda.ensemble._smoothing import EnsembleKernel
from skda.ensemble._state import INTERVAL, WindowInterval, WindowRerun, kept_interval
from skda.ensemble._tuning import Tuner
from skda.io._schema import Schema
from skda.linalg._gaussian import Normal, base_points, regress_rows
from skda.linalg._likelihood import Update
from skda.linalg._members import centre_kept, tile
from skda.model._state_space import StateSpaceModel
from skda.model.bound._model import BoundModel
from skda.model.calling._context import Context
from skda.model.records._rows import Row
from skda.space._domain import nearest, shortest

_MAX_REFITS = 40
# Above so many variables, the errors of a forecast are taken as independent.
_DENSE_UP_TO = 20
# With more than this share of a step's variance from the sensor, the data is not the state.
_MAX_SENSOR_SHARE = 0.5


@dataclass(frozen=True)
class DirectBelief:
    """The parameters' ``latent`` particles, and the state's ``mean`` and ``std``, ``(size,)``.

    After a row with no data, each particle has ``carried`` a state of its own. The last observed
    mean and std are then stacked in ``anchor``, and ``intervals`` are the gaps since. The
    observed mean changes with the parameters by any ``sensitivity``, ``(unknowns, size)``.
    """

    latent: Tensor
    mean: Tensor
    std: Tensor
    carried: Tensor | None = None
    anchor: Tensor | None = None
    intervals: tuple[WindowInterval, ...] = ()
    sensitivity: Tensor | None = None


@dataclass(frozen=True)
class DirectMethod(Method[DirectBelief]):
    """Both forms of the direct filter."""

    n_particles: int
    is_published: bool
    jitter: Any
    first_latent: Normal | None = field(default=None, kw_only=True)

    @cached_property
    def traits(self) -> Traits:
        return Traits(
            "Check the model, its noise level and the priors.",
            predicts_with_data=True,
            compares_runs=True,
            exact_log_prob=False,
        )

    def start(self, generator: torch.Generator) -> DirectBelief:
        model = self.model
        latent = first_latent(model, self.first_latent, self.n_particles, generator)
        return self.confined(DirectBelief(latent, model.initial.mean, model.initial.std))

    def predict(self, belief: DirectBelief, row: Row, generator: torch.Generator) -> DirectBelief:
        latent = drifted(self.model, belief.latent, row, generator)
        if self.model.unknowns.drifts and belief.sensitivity is not None:
            slope = regress_rows(latent, belief.latent)[1]  # the state goes with the old ones
            belief = replace(belief, sensitivity=slope @ belief.sensitivity)
        if row.observation.size:  # the update runs its own forecasts
            return replace(belief, latent=latent)
        context, states = self.model.with_latent(row.context, latent), belief.carried
        states = self.draw(belief, len(latent), generator) if states is None else states
        states = self.model.dynamics.advance(states, context, row.gap, generator)
        kept = states[survivors(states, row, 2)]
        anchor = torch.stack([belief.mean, belief.std]) if belief.carried is None else belief.anchor
        intervals = tuple(belief.intervals)
        if row.gap.n_steps:
            intervals += (kept_interval(states.new_empty(1, 0), None, row, self.model),)
        moments = kept.mean(0), kept.std(0)
        return DirectBelief(latent, *moments, states, anchor, intervals, belief.sensitivity)

    def update(
        self, belief: DirectBelief, row: Row, generator: torch.Generator
    ) -> Update[DirectBelief]:
        """Weigh the particles by the step from the last observed state, across any empty rows."""
        model, latent = self.model, belief.latent
        state, std = _observed_state(model, row, belief.mean)
        crossings = [(row.gap, row.context)]
        if belief.anchor is not None and not self.is_published:
            route = WindowRerun.of(
                model, (*belief.intervals, *belief.intervals[-1:]), row
            ).crossings
            if len(route) > len(belief.intervals):  # or else the inputs have changed their shapes
                (mean, spread), crossings = belief.anchor, list(route)
                belief = DirectBelief(latent, mean, spread, sensitivity=belief.sensitivity)
        # A forecast is not data, so a step from one says nothing reliable.
        learns = belief.carried is None and any(gap.n_steps for gap, _ in crossings)
        if self.is_published and learns:
            latent, evidence = direct_step(
                model, latent, belief.mean, state, row, self.jitter, generator
            )
            return Update(DirectBelief(latent, state, std), evidence, {})
        prior = guess = Normal.of(latent)
        base = base_points(latent.shape, state, generator)
        white = (
            normal((len(latent), len(state)), state, generator)
            if len(state) > _DENSE_UP_TO
            else None
        )
        for _ in range(_MAX_REFITS):
            points = guess.place(base)
            steps = [(gap, model.with_latent(context, points)) for gap, context in crossings]
            starts = belief.mean.expand(len(points), -1)
            if belief.sensitivity is not None and belief.carried is None:
                starts = model.domain.clip(starts + (points - prior.mean) @ belief.sensitivity)
            step = _transition(model, starts, belief.std, white, steps, state, std)
            survivors(step.residuals, row, base.shape[1] + 2)
            fit = reweigh(prior, guess, base, step.residuals, step.log_scale)
            guess = fit.posterior
            if fit.converged:
                break
        diagnostics = {"innovation": fit.misfit / len(state)}
        evidence = fit.log_evidence - len(state) * math.log(2 * math.pi) / 2
        if not learns:
            return Update(DirectBelief(latent, state, std), evidence, diagnostics)
        kept = not_blown_up(step.residuals)
        share = step.share[kept].median(0).values
        if share.mean() > _MAX_SENSOR_SHARE:
            raise ValueError(
                f"DirectFilter takes the data for the state, but at time {row.observation.when} "
                "the sensor noise is larger than the forecast's error. Use UnitedFilter, or "
                "ParameterPosterior for a noise level."
            )
        shift, slope, _ = regress_rows(points - guess.mean, step.correction, kept)
        mean, std = state + shift[0], std * (1 - share).clamp(min=0).sqrt()
        belief = DirectBelief(guess.place(base), mean, std, sensitivity=slope)
        return Update(belief, evidence, diagnostics)

    def backward_kernel(
        self, passage: FilterStepRecord, generator: torch.Generator
    ) -> EnsembleKernel:
        model = self.model
        members, after = (self._joint(b, generator) for b in (passage.before, passage.after))
        forecast = forecast_jointly(model, members, passage.row, generator)
        tuner = Tuner(model.localizer({}, None, True), Inflation(1.0), Radius())
        return EnsembleKernel.of(model, tuner, passage, members, forecast, after)

    def _joint(self, belief: DirectBelief, generator: torch.Generator) -> Tensor:
        """A state for each particle, followed by its latent parameters."""
        if (states := belief.carried) is None:
            white = centred_normal((len(belief.latent), len(belief.mean)), belief.mean, generator)
            states = belief.mean + belief.std * white
        return torch.cat([torch.add(*centre_kept(states, not_blown_up(states))), belief.latent], 1)

    def starting_from(self, latent: Normal) -> Self:
        return replace(self, first_latent=latent)

    def latent(self, belief: DirectBelief) -> Tensor:
        return belief.latent

    def with_latent(self, belief: DirectBelief, latent: Tensor) -> DirectBelief:
        shift = (latent - belief.latent).mean(0)
        mean = belief.mean + (0 if belief.sensitivity is None else shift @ belief.sensitivity)
        return replace(belief, mean=mean, latent=latent)

    def confined(self, belief: DirectBelief) -> DirectBelief:
        return replace(belief, mean=self.model.domain.confine(belief.mean))

    def moments(self, belief: DirectBelief) -> tuple[Tensor, Tensor]:
        if belief.sensitivity is None or belief.carried is not None:
            return belief.mean, belief.std
        return belief.mean, belief.std.hypot((belief.latent @ belief.sensitivity).std(0))

    def parameter_moments(self, belief: DirectBelief) -> tuple[Tensor, Tensor]:
        return latent_moments(self.model, belief.latent)

    def draw(self, belief: DirectBelief, n: int, generator: torch.Generator) -> Tensor:
        return belief.mean + belief.std * normal((n, len(belief.mean)), belief.mean, generator)

    def draw_parameters(self, belief: DirectBelief, n: int, generator: torch.Generator) -> Tensor:
        return draw_latent(self.model, belief.latent, n, generator)

    def draw_jointly(
        self, belief: DirectBelief, n: int, generator: torch.Generator
    ) -> tuple[Tensor, Tensor]:
        if belief.carried is None:
            return self.draw(belief, n, generator), self.draw_parameters(belief, n, generator)
        states, values, _ = self.forecast_samples(belief, False, generator)
        rows = tile(torch.cat([states, values], 1), n, generator)
        return rows[:, : states.shape[1]], rows[:, states.shape[1] :]

    def forecast_samples(
        self, belief: DirectBelief, has_data: bool, generator: torch.Generator
    ) -> tuple[Tensor, Tensor, Tensor]:
        assert belief.carried is not None
        kept = not_blown_up(belief.carried)
        return evenly_weighted(
            belief.carried[kept], self.model.unknowns.values(belief.latent[kept])
        )

    def resized(self, belief: DirectBelief, generator: torch.Generator) -> DirectBelief:
        n = self.n_particles
        if len(belief.latent) == n:
            return belief
        carried = None if belief.carried is None else tile(belief.carried, n, generator)
        return replace(
            belief, latent=resized_particles(belief.latent, n, generator), carried=carried
        )


@dataclass(eq=False, repr=False)
class DirectFilter(Filter):
    """The direct filter: parameters from a state that is observed in full.

    Each particle is weighed by how well it steps from one observed state to the next. Sensors must
    read the whole state, with no operator, and with less noise than a forecast has. Other data is
    refused; use :class:`UnitedFilter`. Parameters of the model noise can be learnt too. With over
    20 variables, the errors of a forecast are taken as independent between them.

    Parameters
    ----------
    model : StateSpaceModel
    n_particles : int, default=1000
    method : {"adaptive", "published"}, default="adaptive"
        The form of the algorithm. ``"adaptive"`` moves the particles to the posterior and keeps its
        mean and covariance. ``"published"`` jitters and resamples (Bao, Zhang and Zhang 2023).
    jitter : float or dict, optional
        For ``"published"``: the standard deviation added to the parameters at each step. By default
        a twentieth of the prior's.
    replay_rows : int, default=512
        As for :class:`UnitedFilter`.
    max_history, max_delay, random_state, device, dtype, verbose
        As for :class:`EnsembleKalmanFilter`.
    outlier_threshold, executor, compile
        As for :class:`EnsembleKalmanFilter`.

    Examples
    --------
    >>> import scipy.stats as st, skda
    >>> model = skda.StateSpaceModel(
    ...     skda.Map(lambda x, p: p["memory"] * x, noise_std=1.0),
    ...     skda.Sensor(noise_std=0.01),
    ...     skda.Gaussian([0.0, 0.0], std=1.0),
    ...     params={"memory": st.uniform(0, 1)},
    ... )
    >>> data = model.simulate(range(600), random_state=0, params={"memory": 0.8})
    >>> round(skda.DirectFilter(model, random_state=0).fit(data).params_["memory"], 1)
    0.8
    """

    model: StateSpaceModel
    _: KW_ONLY
    n_particles: int = 1000
    method: str = "adaptive"
    jitter: Any = None
    replay_rows: int = 512
    outlier_threshold: float | None = None
    executor: Any = None
    compile: bool = False
    max_history: int | None = None
    max_delay: int | str = "auto"
    random_state: RandomState = None
    device: Any = "cpu"
    dtype: Any = "float64"
    verbose: bool = False

    params_ = property(parameter_means)
    params_std_ = property(parameter_stds)
    sample_params = sample_params
    _belief_schema = Schema(
        DirectBelief, "latent mean std carried anchor sensitivity", intervals=INTERVAL
    )

    @property
    def _n_replayed(self) -> int:
        return 0 if self.method == "published" else super()._n_replayed

    def _check(self, model: BoundModel) -> None:
        require_one_series(model, self)
        require_no_draws(model, self, "the density of a step")
        require_unknowns(model, self, self.n_particles, "n_particles")
        check_choice("method", self.method, ["adaptive", "published"])
        read_jitter(self.jitter, model.unknowns)
        for name, sensor in model.sensors.items():
            if sensor.operator or sensor.log_prob or sensor.interpolates:
                raise ValueError(
                    f"DirectFilter needs the state itself, but sensor {name!r} gives a function of "
                    "it. Use UnitedFilter."
                )

    def build(self, model: BoundModel) -> DirectMethod:
        return DirectMethod(model, self.n_particles, self.method == "published", self.jitter)


def _observed_state(model: BoundModel, row: Row, last: Tensor) -> tuple[Tensor, Tensor]:
    """Each cell's precision-weighted mean reading and its error, with angles next to ``last``."""
    observation = row.observation
    values = torch.cat(
        [nearest(r.values, r.select(last[None])[0], r.period) for r in observation.readings]
    )
    weights = torch.cat([r.std for r in observation.readings if r.std is not None]) ** -2
    precision = observation.sum_by_cell(weights)
    if not (precision > 0).all():
        raise ValueError(
            f"DirectFilter needs the whole state, but {int((precision == 0).sum())} of its "
            f"{model.grid.size} variables are missing at time {observation.when}. Use "
            "UnitedFilter, or leave that time out."
        )
    return observation.sum_by_cell(weights * values) / precision, precision.rsqrt()


class _Transition(NamedTuple):
    """For each particle, the error e of its forecast, of covariance ``S = L L'``.

    ``residuals`` is ``L^-1 e``, and ``log_scale`` is ``log det L``. For a sensor of variance R, the
    Kalman update moves the data by the ``correction`` ``-R S^-1 e``, and takes the ``share``
    ``diag(R S^-1)`` off its variance. All but ``log_scale`` are ``(n, size)``.
    """

    residuals: Tensor
    log_scale: Tensor
    correction: Tensor
    share: Tensor


def _transition(
    model: BoundModel,
    mean: Tensor,
    spread: Tensor,
    white: Tensor | None,
    steps: list[tuple[Gap, Context]],
    state: Tensor,
    std: Tensor,
) -> _Transition:
    """Compare the observed ``state`` with forecasts from ``mean``, ``(n, size)``.

    Their ``spread`` is carried across the ``steps`` with the model's noise, and ``std`` joins it.
    A large state has ``white`` draws to carry it by, and keeps no covariances.
    """
    dynamics, (n, size) = model.dynamics, mean.shape
    if white is not None:
        total, moved = std, model.domain.clip(mean + spread * white)
        for gap, context in steps:
            total = total.hypot(dynamics.gap_std(mean, context, gap))
            mean, moved = (dynamics.advance(x, context, gap, None) for x in (mean, moved))
        change = shortest(moved - mean, model.domain.period)
        total = total.hypot(change[not_blown_up(change)].square().mean(0).sqrt()).expand(n, -1)
        error, share = shortest(state - mean, model.domain.period), (std / total).square()
        return _Transition(error / total, total.log().sum(1), -share * error, share)
    covariance = spread.square().diag().expand(n, -1, -1)
    for gap, context in steps:
        mean, covariance = dynamics.advance_moments(mean, covariance, context, gap)
    factor, failed = torch.linalg.cholesky_ex(covariance + std.square().diag())
    error = shortest(state - mean, model.domain.period)
    columns = torch.cat([error[..., None], std.diag().expand(n, -1, -1)], -1)
    white, noise = torch.linalg.solve_triangular(factor, columns, upper=False).split([1, size], -1)
    return _Transition(
        white[..., 0].masked_fill(failed[:, None] > 0, torch.nan),
        factor.diagonal(dim1=1, dim2=2).log().sum(1),
        -std * (white * noise).sum(1),
        noise.square().sum(1),
    )
