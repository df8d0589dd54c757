"""A model's fingerprint, by which ``load`` tells it from another.

It maps the name of each fact to text or to an array. The facts are the model's settings, and what
its functions give at a ``Probe``: at states, times and inputs like those of its run. Only facts
that both sides have are compared, so that a later version may record more, or less.
"""

import datetime
import warnings
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
import xarray as xr
from torch import Tensor

from skda.data._arranging import axes_of, in_order
from skda.data._arrays import as_labelled
from skda.data._coordinates import comparable
from skda.data._series import split_series
from skda.data._units import units_of
from skda.linalg._batch import map_tensors
from skda.model._declarations import Component, Covariate, black_box
from skda.model._initial import initial_grid
from skda.model._priors import frozen, is_distribution, split_parameters
from skda.model._sensors import named_sensors
from skda.model.bound._covariates import read_covariate
from skda.model.bound._drawn_initial import bind_function
from skda.model.bound._model import BoundModel
from skda.model.calling._context import DATA, Context
from skda.model.calling._function import BoundFunction
from skda.model.records._expectations import in_sensor_units
from skda.model.records._rows import Rows
from skda.model.sensing._sensor import BoundDistribution
from skda.space._domain import Domain, read_accumulators

# By name, the lowest and the highest value of each entry, stacked.
Ranges = Mapping[str, np.ndarray]
_ENTRIES_PER_TRIAL = 4096
# A setting may have passed through single precision, or have been worked out in double.
_SINGLE_SETTING, _DOUBLE_SETTING = 1e-6, 1e-13
# Rounding, as a share of the terms that make up an output.
_SINGLE, _DOUBLE = 1e-5, 1e-11
# A change that matters, as a share of how much an output varies between states.
_NOTICEABLE = 1e-3
# Draws from one seed are only the same under the same libraries.
_LIBRARIES = f"torch {torch.__version__}, NumPy {np.__version__}"
# An array is kept whole up to this size, or that of the state.
_WHOLE_SIZE = 4096


class Trial(NamedTuple):
    """The arguments of one call. ``signs`` give the direction in which each state is perturbed."""

    states: np.ndarray
    signs: np.ndarray
    time: float
    dt: float
    values: dict[str, np.ndarray]


class Probe(NamedTuple):
    """Where a model's functions are tried. It is saved, so that a covariate may change meanwhile.

    Attributes
    ----------
    mean, std
        The latest estimate of one series.
    first, last, gap
        The model times of the record, and the length of a gap.
    ranges
        Of the inputs, the covariates, and the data that a ``log_prob`` reads.
    """

    mean: np.ndarray
    std: np.ndarray
    first: float
    last: float
    gap: float
    ranges: Ranges

    def trials(self, unknowns: Ranges) -> Iterator[Trial]:
        """Two trials near the estimate, for small changes, and two far off, for other regimes."""
        random = np.random.RandomState(0)  # NumPy promises never to change its stream
        mean, std = (np.nan_to_num(part.astype(float), posinf=0) for part in (self.mean, self.std))
        near = np.where(std > 0, 3 * std, np.where(mean == 0, 1, abs(mean) / 100))
        shape = np.clip(_ENTRIES_PER_TRIAL // len(mean), 2, 16), len(mean)
        ranges = sorted((name, _filled(ends)) for name, ends in {**self.ranges, **unknowns}.items())
        for k, width in enumerate([near, near, *[4 * near + abs(mean) / 2] * 2]):
            yield Trial(
                mean + width * random.uniform(-1, 1, shape),
                random.choice([-1.0, 1.0], shape),
                # A function may look the time up in a table that ends with the record.
                self.first + (0, 0.97, 0.31, 0.62)[k] * (self.last - self.first),
                self.gap * (1, 1, 0.5, 0.75)[k],
                {name: _value_within(ends, k, random) for name, ends in ranges},
            )


class Entries(NamedTuple):
    """Numbers to compare one by one: flat ``values``, and how far rounding may have moved each."""

    values: np.ndarray
    tolerance: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray, tolerance: Any) -> "Entries":
        tolerance = np.nan_to_num(np.broadcast_to(tolerance, values.shape), posinf=0)
        return cls(values.astype(float).ravel(), tolerance.ravel())

    def folded(self, most: int) -> "Entries":
        """Reduce to at most ``most`` entries, by weighted sums over neighbours."""
        if (size := len(self.values)) <= most:
            return self
        starts = np.arange(most) * size // most
        # Unequal weights tell a swap of two entries.
        weights = 1 + np.arange(size) % 101 / 101
        finite = np.nan_to_num(self.values, posinf=0, neginf=0)
        return Entries(*(np.add.reduceat(weights * v, starts) for v in (finite, self.tolerance)))

    def matches(self, other: np.ndarray) -> bool:
        if other.shape != self.values.shape:
            return False
        is_finite = np.isfinite(self.values)
        is_near = abs(other[is_finite] - self.values[is_finite]) <= self.tolerance[is_finite]
        rest = other[~is_finite], self.values[~is_finite]
        return bool(is_near.all()) and np.array_equal(*rest, equal_nan=True)


# A key begins with the name for messages. None stands for a call that failed.
Facts = dict[tuple[Any, ...], Entries | str | None]


def fingerprint(model: BoundModel, probe: Probe) -> dict[str, Any]:
    """The model's settings and labels, and what its functions give at the ``probe``."""
    facts = _facts(model, probe, is_single=False)
    kept = {key: fact.values if isinstance(fact, Entries) else fact for key, fact in facts.items()}
    return {"facts": kept, "probe": probe._asdict()}


def differences(saved: dict[str, Any], model: BoundModel, is_single: bool) -> list[str]:
    """Name what has changed since the fingerprint was taken, beyond rounding.

    With ``is_single``, either side may have been rounded to single precision.
    """
    old, new = saved["facts"], _facts(model, Probe(**saved["probe"]), is_single)
    return list({key[0]: None for key in old if key in new and not _agree(old[key], new[key])})


def widened(ranges: Ranges, model: BoundModel, rows: Rows) -> Ranges:
    """Widen the ranges of a run by the inputs, covariates and data of these rows."""
    found = {}
    if model.inputs or model.covariates:
        varying = rows.varying(slice(None), list(rows.gaps.ends))
        found = {name: values.flatten(0, 1).numpy(force=True) for name, values in varying.items()}
    for name in (name for name in rows.channels if model.sensors[name].log_prob):
        data = split_series(rows.record.arrays[name], model.series, np.nan)
        data = in_sensor_units(model.sensors[name], data, None, rows.layouts)[0]
        layout = rows.layouts[name]
        values = layout.fill(data, False).reshape(-1, layout.size)
        found[_data_key(name)] = layout.unflatten(torch.tensor(values, device="cpu")).numpy()
    after = dict(ranges)
    for name, values in found.items():
        ends = np.stack([np.fmin.reduce(values), np.fmax.reduce(values)]).astype(float)
        if name in ranges and ranges[name].shape == ends.shape:
            ends = np.stack([np.fmin(ends[0], ranges[name][0]), np.fmax(ends[1], ranges[name][1])])
        after[name] = ends
    return after


@torch.inference_mode(False)
@torch.no_grad()
def _facts(model: BoundModel, probe: Probe, is_single: bool) -> Facts:
    facts = _setting_facts(model) | _function_facts(model, probe, is_single)
    most = max(_WHOLE_SIZE, model.grid.size)
    return {key: f.folded(most) if isinstance(f, Entries) else f for key, f in facts.items()}


def _agree(old: Any, new: Any) -> bool:
    if isinstance(old, np.ndarray):
        return isinstance(new, Entries) and new.matches(old)
    # What failed when it was saved says nothing.
    return old is None or (isinstance(new, str) and old == new)


def _filled(ends: np.ndarray) -> np.ndarray:
    """Give an entry that never had a value the highest of the others."""
    return np.nan_to_num(np.where(np.isnan(ends), np.fmax.reduce(ends, None), ends))


def _value_within(ends: np.ndarray, k: int, random: np.random.RandomState) -> np.ndarray:
    """Values for trial ``k``. But for the last trial they have occurred, and so are valid."""
    low, high = ends
    if k < 3:
        is_high = random.uniform(size=low.shape) < (0, 1, 0.5)[k]
        return np.asarray(np.where(is_high, high, low))
    return np.where(low < high, (low + high) / 2, np.where(high == 0, 1, 2 * high))


def _data_key(sensor: str) -> str:
    """The key of a sensor's data among the ranges. No parameter's name begins with a space."""
    return f" {sensor}"


def _setting_facts(model: BoundModel) -> Facts:
    """The facts that take no call: layout, noise levels, parameters.

    The first state's values are left out, since they play no part in going on.
    """
    declared, domain = model.declared, model.domain
    grid = initial_grid(declared) or model.grid
    settings = {
        "the state's layout": repr((grid.dims, grid.shape, grid.size)),
        "the state's variables": repr({name: part.dims for name, part in grid.variables.items()}),
        "the state's units": repr([units_of(part.attrs) for part in grid.parts]),
        "the state's mask": [part.active for part in grid.parts],
        **{f"the coordinate {dim}": part.axis(dim) for part in grid.parts for dim in part.dims},
        "the sensors' names": repr(sorted(model.sensors)),
        "the unknown parameters": repr(list(model.unknowns.shapes.items())),
        **{f"sensors__{name}": spec for name, spec in named_sensors(declared.sensors).items()},
        "dynamics": declared.dynamics,
        "t0": _parsed(declared.t0, pd.Timestamp),
        "time_unit": _parsed(declared.time_unit, pd.Timedelta),
        "periodic": repr(sorted(model.geometry.periods)),
        "inputs": repr(sorted(model.inputs)),
        "units": repr(sorted(model.units.items())),
        "bounds": domain.bounds,
        "angles": (domain.start, domain.period),
        "accumulators": read_accumulators(declared.accumulators, model.grid),
        "the accumulators' rules": _rules(declared.accumulators),
    }
    facts: Facts = {}
    for name, value in settings.items():
        facts |= _facts_of_setting((name,), value)
    if facts.get(("dynamics__dt",)) == "row":  # it only says outright what None has done so far
        facts["dynamics__dt",] = "None"
    known = model.known | model.known_by_series
    for name, value in (declared.params or {}).items():
        if isinstance(value, Covariate):  # like the data, it may have grown since
            facts |= _covariate_facts(name, value, model)
            value = Covariate(None, value.interpolation)
        # One that is worked out may hold rounding errors for zeros. The functions show its effect.
        facts |= _facts_of_setting(
            (f"params__{name}",), known.get(name, value), is_uniform=name in known
        )
    return facts


def _covariate_facts(name: str, covariate: Covariate, model: BoundModel) -> Facts:
    """A covariate's units, and its columns' labels in the order that the functions get them."""
    source = split_series(read_covariate(name, covariate)[1], model.series)
    source = in_order(source, axes_of(model.grid))
    labels = [source.coords[dim].values for dim in source.dims or () if dim in source.coords]
    facts: Facts = (
        {(f"params__{name}", "units"): units} if (units := units_of(source.attrs)) else {}
    )
    for k, own in enumerate(labels):
        facts |= _facts_of_setting((f"params__{name}", "columns", k), comparable(own, np.zeros(0)))
    return facts


def _rules(accumulators: Any) -> str:
    """The accumulators' rules as text. "report" is left out, as a plain list means it too."""
    rules = accumulators.items() if isinstance(accumulators, Mapping) else ()
    said = [(str(name), rule) for name, rule in rules if rule not in (None, "report")]
    return repr(sorted((name, rule if rule == "row" else float(rule)) for name, rule in said))


def _parsed(value: Any, kind: Any) -> Any:
    """Give each date, and each length of time, one spelling."""
    if isinstance(value, str | datetime.date | datetime.timedelta | np.datetime64 | np.timedelta64):
        with suppress(ValueError):
            return kind(value).isoformat()
    return value


def _facts_of_setting(key: tuple[Any, ...], value: Any, is_uniform: bool = False) -> Facts:
    """The facts of one setting and its parts. With ``is_uniform``, an array has a single scale."""
    if is_distribution(value):
        return _facts_of_setting(
            key, np.array([frozen(value).ppf(q) for q in (0.01, 0.3, 0.7, 0.99)])
        )
    if callable(value):
        return {key: "a function"}
    if isinstance(value, Component):
        parts = {(f"{key[0]}__{n}", *key[1:]): v for n, v in value.get_params(False).items()}
        return _with_parts(key, type(value).__name__, parts)
    if isinstance(value, Mapping):
        parts = {(*key, str(name)): part for name, part in value.items()}
        return _with_parts(key, repr(sorted(map(str, value))), parts)
    if isinstance(value, list | tuple) and not all(map(_is_numeric, value)):
        return _with_parts(key, f"{len(value)} items", {(*key, k): v for k, v in enumerate(value)})
    if not isinstance(value, pd.Series | pd.DataFrame):
        value = as_labelled(value)
    if isinstance(value, pd.Series | pd.DataFrame | xr.DataArray):
        return _array_facts(key, xr.DataArray(value))
    if hasattr(value, "magnitude"):
        return _facts_of_setting(key, value.magnitude) | {(*key, "units"): str(value.units)}
    if isinstance(value, torch.Tensor):
        value = value.numpy(force=True)
    if _is_numeric(value):
        return {key: _entries(np.asarray(value), is_uniform)}
    return {key: repr(list(map(str, value.flat))) if isinstance(value, np.ndarray) else str(value)}


def _with_parts(key: tuple[Any, ...], text: str, parts: dict[Any, Any]) -> Facts:
    facts: Facts = {key: text}
    for own, part in parts.items():
        facts |= _facts_of_setting(own, part)
    return facts


def _array_facts(key: tuple[Any, ...], array: xr.DataArray) -> Facts:
    """The facts of a labelled array, sorted by label, since that is how it is matched."""
    array = array.transpose(*sorted(array.dims, key=str))
    facts: Facts = {(*key, "units"): str(array.attrs["units"])} if "units" in array.attrs else {}
    for dim in (dim for dim in array.dims if dim in array.indexes):
        with suppress(TypeError):  # labels of mixed kinds have no order
            array = array.isel({dim: array.indexes[dim].argsort()})
        facts |= _facts_of_setting((*key, "labels", str(dim)), array[dim].values)
    return facts | _facts_of_setting(key, array.values)


def _is_numeric(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return all(map(_is_numeric, value)) and len({np.shape(item) for item in value}) < 2
    is_plain = isinstance(value, int | float | np.generic | np.ndarray)
    return is_plain and np.asarray(value).dtype.kind in "biuf"


def _entries(values: np.ndarray, is_uniform: bool) -> Entries:
    """A setting's numbers, each with a tolerance relative to itself and to the array's scale."""
    size = np.nan_to_num(abs(values.astype(float)), posinf=0)
    scale: Any = size.max(initial=0) if is_uniform else 0
    if not is_uniform and size.ndim == 2 and size.size:  # as for a covariance
        scale = np.outer(size.max(1) ** 0.5, size.max(0) ** 0.5)
    return Entries.of(values, _SINGLE_SETTING * size + _DOUBLE_SETTING * scale)


class _NamedFunction(NamedTuple):
    """A function under its name, with the sensor whose data it reads."""

    key: tuple[str, ...]
    function: BoundFunction
    sensor: str | None = None


def _function_facts(model: BoundModel, probe: Probe, is_single: bool) -> Facts:
    """What each function gives at the probe: on the CPU, so that devices do not differ."""
    like, unknowns = model.like.cpu(), model.unknowns
    is_single |= like.dtype != torch.float64
    known = map_tensors(Tensor.cpu, dict(model.typical(model.context({}, 0.0)).shared))
    priors = split_parameters(unknowns.quantiles, unknowns.shapes)
    facts: Facts = {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # they would be about states that the run never met
        functions = list(_model_functions(model))
        for k, trial in enumerate(probe.trials(priors)):
            values = {name: like.new_tensor(value) for name, value in trial.values.items()}
            given = {name: values[name] for name in values if not name.startswith(_data_key(""))}
            context = Context(known | given, time=trial.time, dt=trial.dt)
            for key, function, sensor in functions:
                if sensor is None:
                    facts |= _facts_of_call((*key, k), function, trial, context, like, is_single)
                elif _data_key(sensor) in values:
                    own = context.with_values({DATA: values[_data_key(sensor)]})
                    facts |= _facts_of_call((*key, k), function, trial, own, like, is_single)
    return facts


def _model_functions(model: BoundModel) -> Iterator[_NamedFunction]:
    """The model's functions, bound anew: the run's own would remember these calls."""
    own, declared = model.domain, model.declared
    domain = Domain(own.grid, *map_tensors(Tensor.cpu, (own.bounds, own.start, own.period)))

    def bound(name: str, function: Any, sensor: str | None = None) -> Iterator[_NamedFunction]:
        if _can_call(function):
            yield _NamedFunction(
                (name,), BoundFunction(function, name, domain, may_draw=True), sensor
            )

    if declared.dynamics is not None:
        yield from bound("the function of the dynamics", model.dynamics.function.source)
    noise = model.dynamics.noise.function
    yield from bound("the noise function of the dynamics", noise and noise.source)
    if _can_call(declared.initial):
        yield _NamedFunction(("the initial function",), bind_function(declared.initial, model.grid))
    for name, sensor in model.sensors.items():
        spec, of = sensor.spec, f"of sensor {name!r}"
        yield from bound(f"the function {of}", spec.operator)
        yield from bound(f"the noise function {of}", sensor.noise and sensor.noise.source)
        yield from bound(f"the log_prob {of}", getattr(spec, "log_prob", None), name)
        if _can_call(sampler := getattr(spec, "sampler", None)):
            drawing = black_box(partial(_sampled, sampler))
            yield _NamedFunction(
                (f"the sampler {of}",), BoundFunction(drawing, of, domain, may_draw=True)
            )
        if sensor.distribution is not None:
            twin, label = BoundDistribution(spec.distribution, of, domain), f"the distribution {of}"
            yield _NamedFunction((label, "mean"), twin.mean)
            yield _NamedFunction((label, "spread"), twin.spread)
            yield _NamedFunction((label, "log_prob"), twin.log_prob, name)


def _can_call(function: Any) -> bool:
    """Whether it is a function, but no ``black_box``, which may run for hours or write files."""
    return callable(function) and not isinstance(function, black_box)


def _sampled(sampler: Any, x: Any, p: Any, rng: Any) -> Any:
    return sampler(x, p, rng)


def _facts_of_call(
    key: tuple[Any, ...],
    function: BoundFunction,
    trial: Trial,
    context: Context,
    like: Tensor,
    is_single: bool,
) -> Facts:
    """What a function gives with typical draws, and with seeded ones, which show their spread."""

    def results(is_seeded: bool, step: float = 0.0) -> np.ndarray:
        x = like.new_tensor(trial.states * (1 + step * trial.signs))
        own = context.drawing_from(torch.Generator().manual_seed(0)) if is_seeded else context
        return function(x, own).reshape(len(x), -1).double().numpy()

    facts: Facts = {}
    for is_seeded in (False, True) if function.draws else (False,):
        try:
            values, again, perturbed = (results(is_seeded, step) for step in (0, 0, _SINGLE))
        except Exception:  # a trial may lie outside the function's domain
            return {key: None}
        if not np.array_equal(values, again, equal_nan=True):  # it has a generator of its own
            return {}
        draws = function.draws or function.draws_from_torch
        if is_seeded or function.draws_from_torch or not function.is_torch:
            key = *key, _LIBRARIES
        facts[key[0], "draws"] = str(draws)
        facts[key] = Entries.of(values.T, _tolerance(values, perturbed, is_single)[:, None])
    return facts


def _tolerance(values: np.ndarray, perturbed: np.ndarray, is_single: bool) -> np.ndarray:
    """How far rounding may move each output, from values ``(states, outputs)``.

    It is a share of ``max(|f(x)| + |f(x (1 ± e)) - f(x)| / e)``, where the perturbation shows terms
    that cancel, and a step that magnifies rounding.
    """
    finite, perturbed = np.nan_to_num([values, perturbed], posinf=0, neginf=0)
    size = (abs(finite) + abs(perturbed - finite) / _SINGLE).max(0)
    spread = np.ptp(finite, axis=0)
    # A function may use single precision within, but a large offset must not hide a change.
    strict = np.where(spread > 0, _NOTICEABLE * spread + _DOUBLE * size, np.inf)
    return _SINGLE * size if is_single else np.minimum(_SINGLE * size, strict)
