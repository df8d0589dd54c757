"""What filters require of a model, each with the way out."""

import math
from typing import Any

from torch import Tensor

from skda._checks import check_integer
from skda.linalg._batch import all_finite
from skda.model.bound._model import BoundModel
from skda.model.records._rows import Row

MAX_ENSEMBLE_ENTRIES = 4_000_000_000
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
    """It notes which rows are not finite. In a batch, that spares a search for those series."""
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
    warn_of_discrete_priors(model, type(estimator).__name__)


def require_stable_draws(draws: Tensor, when: str, default: str) -> None:
    """For the published reverse SDEs, whose explicit steps can overshoot without bound."""
    if not draws.square().isfinite().all():
        raise FloatingPointError(
            f"At time {when} the published update blew up. Either the forecast has run away from "
            "the data, or the steps are too long for so precise or steep a sensor. Raise n_steps "
            f"above (slope / noise_std)**2, or use {default}."
        )


def check_damping(damping: Any) -> None:
    if damping is not None and not callable(damping):
        raise ValueError(f"damping={damping!r} is not valid. Use a function of t, or None.")
