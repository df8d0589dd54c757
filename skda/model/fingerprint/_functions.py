"""What each of a model's functions gives at a probe.

A ``black_box`` is never called: it may run for hours, submit jobs or write files.
"""

import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from skda.core._batch import map_tensors
from skda.model._functions import black_box
from skda.model._priors import split_parameters
from skda.model.bound._drawn_initial import bind_function
from skda.model.bound._model import BoundModel
from skda.model.calling._context import DATA, Context
from skda.model.calling._function import BoundFunction
from skda.model.fingerprint._entries import Entries, Facts
from skda.model.fingerprint._probe import Probe, Trial, data_key
from skda.model.sensing._distribution import BoundDistribution
from skda.space._domain import Domain

# Rounding, as a share of the terms that make up an output.
_SINGLE, _DOUBLE = 1e-5, 1e-11
# A change that matters, as a share of how much an output varies between states.
_NOTICEABLE = 1e-3
# Draws from one seed are only the same under the same libraries.
_LIBRARIES = f"torch {torch.__version__}, NumPy {np.__version__}"


class _Subject(NamedTuple):
    """A function under its name, with the sensor whose data it reads."""

    key: tuple[str, ...]
    function: BoundFunction
    sensor: str | None = None


def function_facts(model: BoundModel, probe: Probe, is_single: bool) -> Facts:
    """Taken on the CPU in the model's dtype, so that devices do not differ."""
    like, unknowns = model.like.cpu(), model.unknowns
    is_single |= like.dtype != torch.float64
    known = map_tensors(Tensor.cpu, dict(model.typical(model.context({}, 0.0)).shared))
    priors = split_parameters(unknowns.quantiles, unknowns.shapes)
    facts: Facts = {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # they would be about states that the run never met
        subjects = list(_subjects(model))
        for k, trial in enumerate(probe.trials(priors)):
            values = {name: like.new_tensor(value) for name, value in trial.values.items()}
            given = {name: values[name] for name in values if not name.startswith(data_key(""))}
            context = Context(known | given, time=trial.time, dt=trial.dt)
            for key, function, sensor in subjects:
                if sensor is None:
                    facts |= _facts((*key, k), function, trial, context, like, is_single)
                elif data_key(sensor) in values:
                    own = context.with_values({DATA: values[data_key(sensor)]})
                    facts |= _facts((*key, k), function, trial, own, like, is_single)
    return facts


def _subjects(model: BoundModel) -> Iterator[_Subject]:
    """Bound anew, since the run's own would remember these calls and their warnings."""
    own, declared = model.domain, model.declared
    domain = Domain(own.grid, *map_tensors(Tensor.cpu, (own.bounds, own.start, own.period)))

    def bound(name: str, function: Any, sensor: str | None = None) -> Iterator[_Subject]:
        if _can_call(function):
            yield _Subject((name,), BoundFunction(function, name, domain, may_draw=True), sensor)

    if declared.dynamics is not None:
        yield from bound("the function of the dynamics", model.dynamics.function.source)
    noise = model.dynamics.noise.function
    yield from bound("the noise function of the dynamics", noise and noise.source)
    if _can_call(declared.initial):
        yield _Subject(("the initial function",), bind_function(declared.initial, model.grid))
    for name, sensor in model.sensors.items():
        spec, of = sensor.spec, f"of sensor {name!r}"
        yield from bound(f"the function {of}", spec.operator)
        yield from bound(f"the noise function {of}", sensor.noise and sensor.noise.source)
        yield from bound(f"the log_prob {of}", getattr(spec, "log_prob", None), name)
        if _can_call(sampler := getattr(spec, "sampler", None)):
            drawing = black_box(partial(_sampled, sampler))
            yield _Subject(
                (f"the sampler {of}",), BoundFunction(drawing, of, domain, may_draw=True)
            )
        if sensor.distribution is not None:
            twin, label = BoundDistribution(spec.distribution, of, domain), f"the distribution {of}"
            yield _Subject((label, "mean"), twin.mean)
            yield _Subject((label, "spread"), twin.spread)
            yield _Subject((label, "log_prob"), twin.log_prob, name)


def _can_call(function: Any) -> bool:
    return callable(function) and not isinstance(function, black_box)


def _sampled(sampler: Any, x: Any, p: Any, rng: Any) -> Any:
    return sampler(x, p, rng)


def _facts(
    key: tuple[Any, ...],
    function: BoundFunction,
    trial: Trial,
    context: Context,
    like: Tensor,
    is_single: bool,
) -> Facts:
    """With typical draws, which hold everywhere, and with seeded ones, which show their spread."""

    def results(is_seeded: bool, nudge: float = 0.0) -> np.ndarray:
        x = like.new_tensor(trial.states * (1 + nudge * trial.nudges))
        own = context.drawing_from(torch.Generator().manual_seed(0)) if is_seeded else context
        return function(x, own).reshape(len(x), -1).double().numpy()

    facts: Facts = {}
    for is_seeded in (False, True) if function.draws else (False,):
        try:
            values, again, nudged = (results(is_seeded, nudge) for nudge in (0, 0, _SINGLE))
        except Exception:  # a trial may lie outside the function's domain
            return {key: None}
        if not np.array_equal(values, again, equal_nan=True):  # it has a generator of its own
            return {}
        draws = function.draws or function.draws_from_torch
        if is_seeded or function.draws_from_torch or not function.is_torch:
            key = *key, _LIBRARIES
        facts[key[0], "draws"] = str(draws)
        facts[key] = Entries.of(values.T, _tolerance(values, nudged, is_single)[:, None])
    return facts


def _tolerance(values: np.ndarray, nudged: np.ndarray, is_single: bool) -> np.ndarray:
    """For each output. The nudge shows terms that cancel, and a step that magnifies rounding."""
    finite, nudged = np.nan_to_num([values, nudged], posinf=0, neginf=0)
    size = (abs(finite) + abs(nudged - finite) / _SINGLE).max(0)
    spread = np.ptp(finite, axis=0)
    # A function may use single precision within, but a large offset must not hide a change.
    strict = np.where(spread > 0, _NOTICEABLE * spread + _DOUBLE * size, np.inf)
    return _SINGLE * size if is_single else np.minimum(_SINGLE * size, strict)
