"""Reading formats 1 to 9.

``upgraded`` and ``upgraded_settings`` bring their dicts up to date, one format at a time.
``coarse_differences`` checks a model against the fingerprint that formats 1 to 8 hold.
"""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import torch
import xarray as xr

from skda._warnings import FilterWarning
from skda.data._grid import Grid
from skda.model._declarations import SDE, Component, Covariate
from skda.model._initial import initial_grid
from skda.model._priors import frozen, is_distribution
from skda.model._sensors import named_sensors
from skda.model.bound._model import BoundModel
from skda.model.calling._function import BoundFunction
from skda.model.stepping._noise import exact_root
from skda.space._domain import read_accumulators

State = dict[str, Any]
# The step of an SDE with no dt, up to format 8.
_OLD_DEFAULT_DT = 0.01
# The keys of a run that format 10 renamed.
_RUN_KEYS = {"tally": "totals", "roster": "series_status", "opening": "replay_buffer"}
# The keys that were flags in a belief until format 3, and the alarms that they stand for.
_FLAGS = {
    **{topic: topic for topic in ("stalled", "unstable", "collapsed", "impoverished", "coarse")},
    "warned": "sensor noise",
}


def upgraded(state: State, version: int, model: Any) -> State:
    """A fitted filter's or smoother's state, under the keys of the present format."""
    if version < 2:
        state = state | {"position": _from_format_1(state["position"], model)}
    if version < 3:
        state = state | {"run": _from_format_2(state["position"])}
    if version < 10:
        state = state | {"run": _from_format_9(state["run"])}
        if kept := state.get("kept"):
            state["kept"] = kept | {"starts": [_from_format_9(run) for run in kept["starts"]]}
    return state


def upgraded_settings(saved: State, version: int) -> State:
    """A saved estimator, with the settings that now name the algorithm that it was saved with."""
    settings = saved["settings"]
    if version < 10 and saved["class"] == "UnitedFilter":
        # Early files lack these two, and method="published" did not change them.
        settings = {"prior_score": "covariance", "schedule": "softened"} | settings
    if version < 10 and settings.get("guidance") == "published":
        # NeuralScoreFilter then ignored the last three, which would now override the preset.
        automatic = ("guidance", "localization_radius", "inflation", "shock_recovery")
        settings = settings | dict.fromkeys(automatic, "auto") | {"method": "published"}
    if saved["class"] == "KalmanFilter" and "method" not in settings:  # also some of format 10
        settings = dict(settings)
        settings["method"] = "auto" if settings.pop("curvature", False) else "extended"
    nested = {
        name: upgraded_settings(own, version) for name, own in saved.get("nested", {}).items()
    }
    return saved | {"settings": settings, "nested": nested}


def saved_series(state: State, version: int) -> State | None:
    """The grid of any independent series, in a state of any format."""
    status = state.get("run", {}).get("roster" if version < 10 else _RUN_KEYS["roster"])
    return status and status["series"]


def _from_format_1(position: State, model: Any) -> State:
    """Add the periods of sensors, the last time of the timeline, and a Kalman belief's root."""
    for kept in position["recent"]:
        for name, reading in kept.get("observation", kept)["readings"].items():
            if period := named_sensors(model.sensors)[name].period:
                reading["period"] = torch.full_like(reading["values"], period)
    belief = position["belief"]
    return position | {
        "timeline": position["timeline"] | {"last": np.array([position["last"]["label"]])},
        "belief": _with_root(belief) if "covariance" in belief else belief,
    }


def _with_root(belief: State) -> State:
    """A Kalman belief with a square root in place of its covariance."""
    covariance = belief["covariance"]
    if (covariance.diag() < 0).any():
        warnings.warn(
            "The saved covariance has a negative variance, from rounding, which now counts as "
            "zero. Call fit on the whole record if you can.",
            FilterWarning,
            stacklevel=5,
        )
    root = covariance.new_tensor(exact_root(covariance.numpy(force=True)))
    return {"mean": belief["mean"], "root": root}


def _from_format_2(position: State) -> State:
    """Make a run of a position, whose belief held all that any filter kept in one flat dict."""
    flat, recent = position["belief"], position["recent"]
    counts = {n: np.array(position[n]) for n in ("log_likelihood", "n_observed", "n_surprises")}
    alarms = {topic: np.array(bool(flat[key])) for key, topic in _FLAGS.items() if key in flat}
    return position | {
        "belief": flat | _nested_keys(flat, recent),
        "tally": counts | {"alarms": alarms},
        "recent": recent if "paths" in flat else (),
    }


def _nested_keys(flat: State, recent: tuple[State, ...]) -> State:
    """The later keys of a belief, for whichever filter's keys the flat dict has."""
    keys: State = {}
    if "paths" in flat:
        keys |= {"frames": flat["paths"], "anchored": "anchored" in flat}
    if "n_inner" in flat:
        keys["n_inner"] = int(flat["n_inner"])
    if "enters" in flat:
        keys["structure"] = {name: flat[name][0] for name in ("enters", "on_grid")}
    if "boost" in flat:
        keys["tuning"] = {name: flat.get(name) for name in ("boost", "areas", "evidence")}
    if "sensitivity" in flat:
        keys |= {"particles": flat["latent"], "latent": None}
    if "score_weights" in flat:
        names, prefix = ("mean", "std", "correlation", "weights", "widening"), "score_buffer "
        keys["score"] = {name: flat[f"score_{name}"] for name in names} | {
            "buffers": {n.removeprefix(prefix): v for n, v in flat.items() if n.startswith(prefix)},
            "observation": recent[0] if recent[0]["readings"] else None,
        }
    return keys


def _from_format_9(run: State | None) -> State | None:
    """Rename the keys of a run and of its beliefs."""
    if run is None:
        return None
    run = _renamed(run, _RUN_KEYS)
    beliefs = {name: run[name] for name in ("belief", "shown") if run.get(name)}
    return run | {name: _renamed(own, {"legs": "intervals"}) for name, own in beliefs.items()}


def _renamed(state: State, names: Mapping[str, str]) -> State:
    return {names.get(key, key): value for key, value in state.items()}


@torch.inference_mode(False)
@torch.no_grad()
def coarse_differences(saved: State, model: BoundModel) -> list[str]:
    """Name what has changed in a model, by the three sums for each array of formats 1 to 8."""
    old, new = saved["facts"], _facts(model, saved["state"])
    if isinstance(dt := new.get("dynamics__dt"), str) and dt == "row":
        new["dynamics__dt"] = None
    elif isinstance(model.declared.dynamics, SDE) and dt is None:
        new["dynamics__dt"] = _summary(_OLD_DEFAULT_DT)
    return [name for name in old if name in new and not _agree(old[name], new[name])]


def writing_functions(model: BoundModel) -> list[str]:
    """The facts of functions that both write into a tensor and need their constants converted."""
    return [name for name, function in _functions(model).items() if function.writes_converted]


def _facts(model: BoundModel, state: np.ndarray) -> dict[str, Any]:
    """The model's fingerprint, computed as formats 1 to 8 did around the saved ``state``."""
    grid = initial_grid(model.declared) or model.grid
    if grid.labelled and not model.grid.labelled and _has_pandas_start(model.declared.initial):
        grid = replace(Grid.numbered(grid.shape), active=grid.active)
    facts: dict[str, Any] = {
        "the state's layout": repr((grid.dims, grid.shape, grid.size)),
        "the sensors' names": repr(sorted(model.sensors)),
        "the unknown parameters": repr(list(model.unknowns.shapes.items())),
        "the state's variables": repr({name: part.dims for name, part in grid.variables.items()}),
        **{
            f"the coordinate {dim}": _summary(part.axis(dim))
            for part in grid.parts
            for dim in part.dims
        },
    }
    params = model.declared.params or {}
    # Like the data, a covariate may have grown since.
    extensible = [f"params__{n}__series" for n in params if isinstance(params[n], Covariate)]
    for name, value in model.declared.get_params().items():
        if not name.startswith(("initial", *extensible)) and name not in ("sensors", "params"):
            facts[name] = _summary(value)
    facts["angles"] = _summary([model.domain.start, model.domain.period])
    facts["accumulators"] = _summary(read_accumulators(model.declared.accumulators, model.grid))
    if not model.inputs and not model.covariates:
        facts |= _function_facts(model, state)
    return facts


def _has_pandas_start(initial: Any) -> bool:
    """Whether ``initial`` holds pandas objects, whose labels did not then reach the state."""
    parts = [getattr(initial, name, None) for name in ("mean", "std", "cov")]
    parts += [*getattr(initial, "args", ()), *getattr(initial, "kwds", {}).values()]
    return any(isinstance(part, pd.Series | pd.DataFrame) for part in parts)


def _functions(model: BoundModel) -> dict[str, BoundFunction]:
    operators = {f"sensor {name!r}": sensor.operator for name, sensor in model.sensors.items()}
    return {
        f"the function of {name}": function
        for name, function in {"the dynamics": model.dynamics.function, **operators}.items()
        if function is not None and function.is_torch
    }


def _function_facts(model: BoundModel, state: np.ndarray) -> dict[str, Any]:
    """Summaries of each deterministic function's value at one point near the ``state``."""
    state = np.nan_to_num(state.reshape(-1, state.shape[-1])[0])
    wobble = 0.01 * (1 + np.abs(state)) * np.sin(np.arange(1, len(state) + 1))
    x = model.like.new_tensor(state + wobble)[None]
    context = model.typical(model.context({}, 0.0))
    # Files of format 1 hold values from outside the domain, which are not to be compared.
    place = "" if torch.equal(model.domain.confine(x), x) else " at the bounds"
    facts = {}
    for name, function in _functions(model).items():
        value = function(x, context)
        if not function.draws_from_torch and _agree(
            _summary(value), _summary(function(x, context))
        ):
            facts[name + place] = _summary(value)
    return facts


def _summary(value: Any) -> Any:
    """Numbers as the sums of ``|x|``, ``x`` and ``x`` times a ramp; anything else as a word."""
    if is_distribution(value):
        return _summary(np.array([frozen(value).ppf(q) for q in (0.1, 0.5, 0.9)]))
    if isinstance(value, Component):
        return type(value).__name__
    if isinstance(value, Mapping):
        return _summary([value[key] for key in sorted(value, key=str)] + [None])
    if callable(value):
        return "function"
    if isinstance(value, torch.Tensor):
        value = value.detach().cpu().numpy()
    if isinstance(value, list | tuple) and not all(isinstance(v, Real | str) for v in value):
        parts = [_summary(item) for item in value]
        return sum(
            ((k + 1) * p for k, p in enumerate(parts) if isinstance(p, np.ndarray)), np.zeros(3)
        )
    if isinstance(value, Real | np.ndarray | xr.DataArray | list | tuple):
        array = np.asarray(value)
        if array.dtype.kind in "biuf":
            flat = np.nan_to_num(array.astype(float).ravel(), posinf=0, neginf=0)
            ramp = np.linspace(1, 2, len(flat))
            return np.array([np.abs(flat).sum(), flat.sum(), flat @ ramp])
        return repr([str(item) for item in array.flat])
    return None if value is None else "given" if not isinstance(value, str) else value


def _agree(old: Any, new: Any) -> bool:
    if isinstance(old, np.ndarray) and isinstance(new, np.ndarray):
        return bool(np.allclose(old, new, rtol=0, atol=1e-4 * old[0]))
    return type(old) is type(new) and old == new
