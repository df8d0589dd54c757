"""The direct filter: parameters from a state that is observed in full."""

import warnings
from typing import Any

import torch
from torch import Tensor

from skda._random import RandomState, normal
from skda._warnings import FilterWarning
from skda.core._angles import nearest, shortest
from skda.core._ensemble import tile
from skda.core.updates._parameter_fit import Normal, base_points, refit
from skda.estimator._arguments import check_choice
from skda.estimator._filter import N_FORESEEN
from skda.estimator._run import Belief, Diagnostics
from skda.filters._parameters import (
    ParameterFilter,
    drifted,
    published_update,
    read_jitter,
    require_unknowns,
    survivors,
    with_particles,
)
from skda.model._state_space import StateSpaceModel
from skda.model.bound._model import BoundModel
from skda.model.bound._rows import Row
from skda.model.calling._context import Context

_MAX_REFITS = 40
_DENSE_UP_TO = 20
# The share of the forecast's variance that the sensor may add before estimates are biased.
_MAX_SENSOR_SHARE = 0.25


class DirectFilter(ParameterFilter):
    """The direct filter: each parameter particle is weighed by how well it steps from one observed
    state to the next.

    Sensors must read the whole state, with no operator, and with little noise beside the model's.
    Otherwise use :class:`UnitedFilter`. Parameters of the model noise can be learnt too. With over
    20 variables, the errors of a forecast are taken as independent between them.

    Parameters
    ----------
    model : StateSpaceModel
    n_particles : int, default=1000
    method : {"adaptive", "published"}, default="adaptive"
        ``"adaptive"`` moves the particles to the posterior and keeps its mean and covariance, with
        no jitter. ``"published"`` jitters and resamples, as in Bao, Zhang and Zhang (2023).
    jitter : float or dict, optional
        For ``"published"``: the standard deviation added to the parameters at each step. By default
        a twentieth of the prior's.
    max_history, random_state, device, dtype, verbose
        As for :class:`EnsembleKalmanFilter`.
    outlier_threshold, executor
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
    >>> data = model.simulate(range(200), random_state=0, params={"memory": 0.8})
    >>> round(skda.DirectFilter(model, random_state=0).fit(data).params_["memory"], 1)
    0.8
    """

    _divergence_advice = "Check the model, its noise level and the priors."

    def __init__(
        self,
        model: StateSpaceModel,
        *,
        n_particles: int = 1000,
        method: str = "adaptive",
        jitter: Any = None,
        outlier_threshold: float | None = None,
        executor: Any = None,
        max_history: int | None = None,
        random_state: RandomState = None,
        device: Any = "cpu",
        dtype: Any = "float64",
        verbose: bool = False,
    ) -> None:
        self.model = model
        self.n_particles = n_particles
        self.method = method
        self.jitter = jitter
        self.outlier_threshold = outlier_threshold
        self.executor = executor
        self.max_history = max_history
        self.random_state = random_state
        self.device = device
        self.dtype = dtype
        self.verbose = verbose

    def _check(self, model: BoundModel) -> None:
        require_unknowns(model, self, self.n_particles, "n_particles")
        check_choice("method", self.method, ["adaptive", "published"])
        read_jitter(self.jitter, model.unknowns)
        for name, sensor in model.sensors.items():
            if sensor.operator or sensor.log_prob or sensor.interpolates:
                raise ValueError(
                    f"DirectFilter needs the state itself, but sensor {name!r} gives a function of "
                    "it. Use UnitedFilter."
                )

    def _compares_runs(self, model: BoundModel) -> bool:
        return True

    def _initialize(self, model: BoundModel, generator: torch.Generator) -> Belief:
        mean, std = model.domain.confine(model.initial.mean), model.initial.std
        return {
            "latent": base_points(self.n_particles, model.unknowns.size, mean, generator),
            "mean": mean,
            "std": std,
            "warned": mean.new_zeros(()),
        }

    def _resized(self, model: BoundModel, belief: Belief, generator: torch.Generator) -> Belief:
        if "carried" in belief and len(belief["carried"]) != self.n_particles:
            belief = {**belief, "carried": tile(belief["carried"], self.n_particles, generator)}
        return with_particles(belief, self.n_particles, generator)

    def _forecast(
        self, model: BoundModel, belief: Belief, step: Row, generator: torch.Generator
    ) -> Belief:
        latent = drifted(model, belief["latent"], step, generator)
        if step.observation.size:  # the update runs its own forecasts
            return {**belief, "latent": latent}
        context = model.with_latent(step.context, latent)
        states = (
            belief["carried"] if "carried" in belief else self._draw(belief, len(latent), generator)
        )
        states = model.dynamics.advance(states, context, step.gap, generator)
        kept = states[survivors(states, step, 2)]
        return {
            **belief,
            "latent": latent,
            "carried": states,
            "mean": kept.mean(0),
            "std": kept.std(0),
        }

    def _update(
        self, model: BoundModel, belief: Belief, step: Row, generator: torch.Generator
    ) -> tuple[Belief, Diagnostics]:
        state, std = _observed_state(model, step, belief["mean"])
        updated = {
            "latent": belief["latent"],
            "mean": state,
            "std": std,
            "warned": belief["warned"],
        }
        if self.method == "published" and step.gap.n_steps and "carried" not in belief:
            updated["latent"], evidence = published_update(
                model, belief["latent"], belief["mean"], state, step, self.jitter, generator
            )
            return updated, {"log_likelihood": evidence}
        prior = guess = Normal.of(belief["latent"])
        base = base_points(len(belief["latent"]), model.unknowns.size, state, generator)
        for _ in range(_MAX_REFITS):
            context = model.with_latent(step.context, guess.place(base))
            residuals, scales = _transition(model, belief, context, step, state, std)
            survivors(residuals, step, base.shape[1] + 2)
            fit = refit(prior, guess, base, residuals, scales.log().sum(1))
            guess = fit.posterior
            if fit.converged:
                break
        # After a gap the last state is a forecast, not data: the pair says nothing reliable.
        if step.gap.n_steps and "carried" not in belief:
            updated["latent"] = guess.place(base)
            noisy = (std / scales.nanmedian(0).values).square().mean() > _MAX_SENSOR_SHARE
            if noisy and not belief["warned"]:
                updated["warned"] = torch.ones_like(belief["warned"])
                _warn_of_sensor_noise(step)
        return updated, {"log_likelihood": fit.log_evidence, "innovation": fit.innovation}

    def _foresee(
        self,
        model: BoundModel,
        before: Belief,
        forecast: Belief,
        step: Row,
        generator: torch.Generator,
    ) -> tuple[Tensor, Tensor]:
        ahead = self._forecast(model, before, step.blind(), generator)
        values = self._draw_parameters(model, ahead, N_FORESEEN, generator)
        return self._draw(ahead, N_FORESEEN, generator), values

    def _moments(self, belief: Belief) -> tuple[Tensor, Tensor]:
        return belief["mean"], belief["std"]

    def _draw(self, belief: Belief, n: int, generator: torch.Generator) -> Tensor:
        mean = belief["mean"]
        return mean + belief["std"] * normal((n, len(mean)), mean, generator)


def _observed_state(model: BoundModel, step: Row, last: Tensor) -> tuple[Tensor, Tensor]:
    """The state and its error, from however many sensors saw each cell; angles next to ``last``."""
    observation = step.observation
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


def _transition(
    model: BoundModel, belief: Belief, context: Context, step: Row, state: Tensor, std: Tensor
) -> tuple[Tensor, Tensor]:
    """Each particle's whitened miss of ``state``, and the diagonal of the root that whitened it."""
    n, size = len(next(iter(context.per_member.values()))), len(state)
    dynamics, mean = model.dynamics, belief["mean"].expand(n, -1)
    if size > _DENSE_UP_TO:
        noise = dynamics.gap_std(mean, context, step.gap)
        total = (noise.square() + belief["std"].square() + std.square()).sqrt()
        miss = state - dynamics.advance(mean, context, step.gap, None)
        return shortest(miss, model.domain.period) / total, total
    covariance = belief["std"].square().diag().expand(n, -1, -1)
    mean, covariance = dynamics.advance_moments(mean, covariance, context, step.gap)
    factor, failed = torch.linalg.cholesky_ex(covariance + std.square().diag())
    miss = shortest(state - mean, model.domain.period)
    white = torch.linalg.solve_triangular(factor, miss[..., None], upper=False)[..., 0]
    return white.masked_fill(failed[:, None] > 0, torch.nan), factor.diagonal(dim1=1, dim2=2)


def _warn_of_sensor_noise(step: Row) -> None:
    warnings.warn(
        f"At time {step.observation.when} the sensor noise is as large as the model noise. "
        "DirectFilter takes the data for the state, so its estimates may be biased and their "
        "spread wrong. Use UnitedFilter.",
        FilterWarning,
        stacklevel=2,
    )
