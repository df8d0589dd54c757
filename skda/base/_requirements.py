"""What filters require of a model: as it is declared, and as probing it during a run shows.

Each refusal names the way out.
"""

import math
from typing import Any

import torch
from torch import Tensor

from skda._checks import check_integer
from skda.base._protocol import Method
from skda.linalg._batch import all_finite, first_series
from skda.linalg._likelihood import B
from skda.model.bound._model import BoundModel
from skda.model.calling._context import Context
from skda.model.records._rows import Row
from skda.model.sensing._observation import Observation
from skda.model.sensing._reading import Reading
from skda.space._domain import shortest

MAX_ENSEMBLE_ENTRIES = 4_000_000_000
OFFLINE = "ParameterPosterior or MaximumLikelihood"
_MAX_SUSPECTS = 16
_JOINT_FILTERS = "UnitedFilter, AugmentedEnKF, DirectFilter or a particle filter"


def require_known_parameters(
    model: BoundModel, estimator: object, instead: str = _JOINT_FILTERS
) -> None:
    if model.unknowns.size:
        raise ValueError(
            f"{type(estimator).__name__} cannot estimate parameters, but "
            f"{list(model.unknowns.priors)} have priors. Give them values, or use {instead}."
        )


def require_one_series(model: BoundModel, estimator: object) -> None:
    if model.declared.independent:
        raise ValueError(
            f"{type(estimator).__name__} takes one series, but the model has independent="
            f"{model.declared.independent!r}. Set that to None and fit each series by itself, or "
            "use a Kalman, ensemble, United, bootstrap or regularized filter."
        )


def require_same_unknowns(
    model: BoundModel, shapes: dict[str, tuple[int, ...]], priors_moved: bool
) -> None:
    if priors_moved or list(model.unknowns.shapes.items()) != list(shapes.items()):
        raise ValueError(
            f"The run began with the unknown parameters {list(shapes)}, and cannot go on with "
            "others, or with other priors. Put the old ones back, or call fit."
        )


def warn_of_discrete_priors(model: BoundModel, method: str) -> None:
    if names := model.unknowns.discrete_names:
        model.warn_once(
            "discrete",
            f"{method} moves parameters smoothly, but {names} have discrete priors, so their "
            "estimates may be biased. Use BootstrapParticleFilter, or RegularizedParticleFilter "
            "with its default jitter.",
        )


def require_gaussian_sensors(model: BoundModel, estimator: object) -> None:
    for name, sensor in model.sensors.items():
        if sensor.log_prob is not None and sensor.distribution is None:
            raise ValueError(
                f"{type(estimator).__name__} needs Gaussian noise, but sensor {name!r} has a "
                "log_prob. Give it a noise_std or a distribution, or use EnsembleScoreFilter or a "
                "particle filter."
            )


def require_no_draws(model: BoundModel, estimator: object, need: str) -> None:
    if model.dynamics.function.draws:
        raise ValueError(
            f"{type(estimator).__name__} needs {need}, but the dynamics draw from rng. Declare "
            "their noise by noise_std, or use an ensemble Kalman, ensemble score or bootstrap "
            "particle filter."
        )


def require_differentiable_sensors(model: BoundModel, method: str) -> None:
    for name, sensor in model.sensors.items():
        if not sensor.is_torch:
            raise ValueError(
                f"{method} needs the gradient of sensor {name!r}, which is a black_box. Write the "
                "sensor with torch, or use EnsembleScoreFilter's default or EnsembleKalmanFilter."
            )


def require_room(model: BoundModel, n_states: int, setting: str) -> None:
    n_states *= math.prod(model.batch)
    if n_states * model.grid.size > MAX_ENSEMBLE_ENTRIES:
        raise ValueError(
            f"{setting} asks for {n_states} states of {model.grid.size} variables, past the limit "
            f"of {MAX_ENSEMBLE_ENTRIES:.0e} numbers. Use fewer, with a localized ensemble filter."
        )


def require_finite_forecast(values: Tensor, row: Row) -> None:
    if not all_finite(values):
        error = FloatingPointError(
            f"The dynamics gave non-finite values on the way to time {row.observation.when}. "
            "Check that the function is defined for every plausible state, or take a smaller dt."
        )
        raise blaming(error, values)


def blaming(error: Exception, values: Tensor) -> Exception:
    """Note on an error which series are not finite, which spares the loop a search for them."""
    sums = values.detach().reshape(len(values), -1).sum(1)
    vars(error)["at_fault"] = ~sums.isfinite().cpu().numpy()
    return error


def require_unknowns(model: BoundModel, estimator: object, n_particles: int, name: str) -> None:
    if not model.unknowns.size:
        raise ValueError(
            f"{type(estimator).__name__} estimates parameters, but the model has no unknown one. "
            "Give a parameter a prior, such as params={'rate': scipy.stats.uniform(0, 1)}, or use "
            "EnsembleScoreFilter."
        )
    check_integer(name, n_particles, 2 * model.unknowns.size + 2)
    if names := model.unknowns.discrete_names:
        raise ValueError(
            f"{type(estimator).__name__} moves parameters smoothly, but {names} have discrete "
            "priors. Give them continuous ones, or use a bootstrap or regularized particle filter, "
            f"{OFFLINE}."
        )


def require_stable_draws(draws: Tensor, when: str, default: str) -> None:
    """Refuse draws that a published reverse SDE has blown up: its explicit steps can overshoot."""
    if not draws.square().isfinite().all():
        raise FloatingPointError(
            f"At time {when} the published update blew up. Either the forecast has run away from "
            "the data, or the steps are too long for so precise or steep a sensor. Raise n_steps "
            f"above (slope / noise_std)**2, or use {default}."
        )


def check_damping(damping: Any) -> None:
    if damping is not None and not callable(damping):
        raise ValueError(f"damping={damping!r} is not valid. Use a function of t, or None.")


class ModelRefusedError(ValueError):
    """The model does not suit the filter, which is no fault of any one series."""


@torch.no_grad()
def check_dynamics(method: Method[B], belief: B, row: Row, name: str) -> None:
    """Warn of a step that is too long, and refuse draws that the method cannot allow for."""
    model = method.model
    if model.dynamics.scheme == "map" and not method.traits.compares_runs:
        return
    (mean, std), values = method.moments(belief), method.parameter_moments(belief)[0]
    context = row.context.with_values(model.unknowns.named(values))
    model.step_check.look(mean, std, context, row.gap, row.observation.when)
    names_rng = model.dynamics.function.draws  # a filter that cannot use it has refused it
    if (
        method.traits.compares_runs
        and not names_rng
        and model.dynamics.is_random(mean, context, row.gap)
    ):
        raise ModelRefusedError(
            f"The dynamics draw random numbers of their own, which {name} cannot allow for. "
            "Declare the noise by noise_std, or use an ensemble Kalman or score filter with no "
            "reruns, or a bootstrap particle filter."
        )


def warn_of_undeclared_angles(
    model: BoundModel, observation: Observation, mean: Tensor, std: Tensor
) -> None:
    """Warn of a wide entry that a sensor reads as an angle, if it was not declared one.

    The sensor cannot tell whole turns apart, so members that differ by them stay apart.
    """
    for reading in observation.readings:
        if reading.period is None:
            continue
        mean, std = first_series(mean, 1), std.reshape(-1, std.shape[-1]).amax(0)
        declared, context = model.domain.period, model.typical(observation.context)
        spread = std if declared is None else std.masked_fill(declared > 0, 0)
        for period in reading.period[reading.period > 0].unique().tolist():
            wide = (spread > period / 10).nonzero()[:_MAX_SUSPECTS]
            for cell in _read_as_angles(reading, wide, period, mean, context)[:1]:
                model.warn_once(
                    "angles",
                    f"Entry {cell} of the state is an angle to sensor {reading.sensor.name!r}, and "
                    f"at time {observation.when} its members may lie whole turns apart, so that "
                    "their mean has no meaning. Declare it: "
                    f"StateSpaceModel(..., angles={{{cell}: {period:g}}}).",
                )


def _read_as_angles(
    reading: Reading, cells: Tensor, period: float, mean: Tensor, context: Context
) -> list[int]:
    """The cells at which half a turn moves some value by as much, and a whole turn does not."""
    if not len(cells):
        return []
    turn = mean.new_zeros(len(cells), len(mean)).scatter(1, cells, period)
    states = mean + torch.cat([0 * turn, turn / 2, turn])
    first, half, whole = reading.predicted(reading.sensor.outputs(states, context)).chunk(3)
    moved, back = (shortest(z - first, reading.period).abs() / period for z in (half, whole))
    follows = (moved > 0.49) & (back < 0.01) & (reading.period == period)
    return cells[follows.any(1), 0].tolist()
