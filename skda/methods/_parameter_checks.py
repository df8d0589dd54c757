"""Telling when an online estimate of the parameters is not to be trusted."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial

import numpy as np
import torch
from torch import Tensor

from skda.core._batch import first_series
from skda.core._beliefs import B
from skda.methods._method import Alarm, Method
from skda.model._priors import parameter_labels
from skda.model.bound._model import BoundModel
from skda.model.bound._rows import Row
from skda.model.calling._context import Context

OFFLINE = "ParameterPosterior or MaximumLikelihood"


class ModelRefusedError(ValueError):
    """No fault of any one series."""


def parameter_alarms(
    model: BoundModel, mean: np.ndarray, std: np.ndarray, has_left: np.ndarray, when: str
) -> Iterator[Alarm]:
    """``has_left`` marks those that are now far outside an earlier interval of theirs."""
    unknowns = model.unknowns
    low, lowest, highest, high, scale = unknowns.margins
    rounding = 16 * np.finfo(mean.dtype).eps * np.maximum(abs(mean), scale)
    reach = 3 * std + rounding
    on_bound = (mean < np.minimum(lowest, low + reach)) | (mean > np.maximum(highest, high - reach))
    collapsed = (std <= rounding) & ~on_bound

    def message(text: str, k: int) -> str:
        return text.format(
            f"By time {when} the estimate of {parameter_labels(unknowns.shapes)[k]!r}"
        )

    for topic, raised, text in (
        (
            "on a bound",
            on_bound,
            "{} sits on a bound of its prior, where neither it nor the others' spread can be "
            f"trusted. Widen the prior, check the model and its noise levels, or use {OFFLINE}.",
        ),
        (
            "no spread",
            collapsed,
            f"{{}} has collapsed to one value. Check the noise levels, or use {OFFLINE}.",
        ),
        (
            "left its interval",
            has_left & np.isfinite(scale) & unknowns.is_constant.numpy(force=True),
            "{} is far outside an earlier interval of its own, so params_std_ has been too small. "
            f"Check the model and its noise levels, let it be a RandomWalk, or use {OFFLINE}.",
        ),
    ):
        yield Alarm(topic, raised.any(-1), partial(message, text), raised.argmax(-1))


@torch.no_grad()
def _noise_levels(model: BoundModel, mean: Tensor, std: Tensor, row: Row) -> dict[str, str | None]:
    """The unknowns that change a noise and nothing else, each with its sensor's name or None.

    They are tried one at a time, around the first series' state.
    """
    dynamics, unknowns = model.dynamics, model.unknowns
    sensors = [s.by_moments if s.distribution else s for s in model.sensors.values()]
    noises: dict[str | None, Callable[[Tensor, Context], Tensor]] = {
        sensor.name: sensor.noise for sensor in sensors if sensor.noise
    }
    if dynamics.noise.function:
        noises[None] = dynamics.noise.function
    if not noises:
        return {}
    # A factor has no effect on a state or an input of zero.
    state = first_series(mean + std, 1)
    states = model.domain.clip(state.where(state != 0, 1).expand(2, -1))
    typical, found = model.typical(row.context), {}
    inputs = {n: v.where(v != 0, 1) for n, v in typical.shared.items() if n in model.inputs}
    typical = typical.with_values(inputs)
    means: list[Callable[..., Tensor]] = [
        partial(dynamics.advance, gap=row.gap, generator=None),
        *(s.outputs for s in sensors),
    ]
    for name, values in unknowns.named(states.new_tensor(unknowns.quantiles)).items():
        context = typical.with_members({name: values})

        def changes(function: Callable[..., Tensor], context: Context = context) -> bool:
            with suppress(NotImplementedError):  # a distribution with no moments is refused later
                first, second = function(states, context)
                return not torch.allclose(first, second, 1e-12, 0, equal_nan=True)
            return False

        owners = [owner for owner, noise in noises.items() if changes(noise)]
        if owners and not any(map(changes, means)) and not _sets_first_state(model, name):
            found[name] = owners[0]
    return found


def _sets_first_state(model: BoundModel, name: str) -> bool:
    if not model.starts_from_unknowns:
        return False
    unknowns = model.unknowns
    is_varied = unknowns.flatten({own: own == name for own in unknowns.shapes}).bool()
    values = model.like.new_tensor(unknowns.quantiles).where(is_varied, unknowns.median)
    states = model.first_states_given(model.like, values.expand(*model.batch, 2, -1), None)
    return not torch.equal(*states.unbind(-2))


def must_check_noise(method: Method[B]) -> bool:
    return method.traits.on_noise_level != "learn" and not method.model.has_checked_noise


def check_noise_levels(method: Method[B], belief: B, row: Row, estimator: str) -> None:
    """Once, at the first step."""
    model = method.model
    if not (must_check_noise(method) and row.gap.n_steps):
        return
    for name, sensor in _noise_levels(model, *method.moments(belief), row).items():
        owner = "the dynamics" if sensor is None else f"sensor {sensor!r}"
        message = (
            f"The unknown {name!r} sets the noise of {owner} and nothing else, so {estimator} "
            f"cannot learn it. Give it a value, or use {OFFLINE}."
        )
        # Programs with an unknown model noise have always run, and must go on running.
        if sensor is not None and method.traits.on_noise_level == "refuse":
            raise ModelRefusedError(message)
        model.warn_once(f"noise level {name}", message)
    model.has_checked_noise = True


@torch.no_grad()
def check_dynamics(method: Method[B], belief: B, row: Row, name: str) -> None:
    """Warn of a step that is too long, or of draws that the method cannot allow for."""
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
        model.warn_once(
            "random",
            f"The dynamics draw random numbers of their own, which {name} cannot allow for, "
            "so its estimates are wrong. Declare the noise by noise_std, or use an ensemble "
            "Kalman or score filter with no reruns, or a bootstrap particle filter.",
        )
