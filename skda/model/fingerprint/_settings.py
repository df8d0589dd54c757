"""The facts of a model that take no call: its layout, its noise levels, its parameters."""

import datetime
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import torch
import xarray as xr

from skda.labels._arranging import axes_of, in_order
from skda.labels._containers import as_labelled
from skda.labels._coordinates import comparable
from skda.labels._series import split_series
from skda.labels._units import units_of
from skda.model._component import Component
from skda.model._covariate import Covariate
from skda.model._distributions import frozen, is_distribution
from skda.model._initial import initial_grid
from skda.model._sensors import named_sensors
from skda.model.bound._covariates import read_covariate
from skda.model.bound._model import BoundModel
from skda.model.fingerprint._entries import Entries, Facts
from skda.space._domain import read_accumulators

# A setting may have passed through single precision, or have been worked out in double.
_SINGLE, _DOUBLE = 1e-6, 1e-13


def setting_facts(model: BoundModel) -> Facts:
    """All but the first state's values, which play no part in going on."""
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
        facts |= _described((name,), value)
    if facts.get(("dynamics__dt",)) == "row":  # it only says outright what None has done so far
        facts["dynamics__dt",] = "None"
    known = model.known | model.known_by_series
    for name, value in (declared.params or {}).items():
        if isinstance(value, Covariate):  # like the data, it may have grown since
            facts |= _covariate_facts(name, value, model)
            value = Covariate(None, value.interpolation)
        # One that is worked out may hold rounding errors for zeros. The functions show its effect.
        facts |= _described((f"params__{name}",), known.get(name, value), is_uniform=name in known)
    return facts


def _covariate_facts(name: str, covariate: Covariate, model: BoundModel) -> Facts:
    """Its units, and the labels of its columns in the order in which they reach the functions."""
    source = split_series(read_covariate(name, covariate)[1], model.series)
    source = in_order(source, axes_of(model.grid))
    labels = [source.coords[dim].values for dim in source.dims or () if dim in source.coords]
    facts: Facts = (
        {(f"params__{name}", "units"): units} if (units := units_of(source.attrs)) else {}
    )
    for k, own in enumerate(labels):
        facts |= _described((f"params__{name}", "columns", k), comparable(own, np.zeros(0)))
    return facts


def _rules(accumulators: Any) -> str:
    """A plain list says "report", and so may be put in that word."""
    rules = accumulators.items() if isinstance(accumulators, Mapping) else ()
    said = [(str(name), rule) for name, rule in rules if rule not in (None, "report")]
    return repr(sorted((name, rule if rule == "row" else float(rule)) for name, rule in said))


def _parsed(value: Any, kind: Any) -> Any:
    """One spelling for each date, and for each length of time."""
    if isinstance(value, str | datetime.date | datetime.timedelta | np.datetime64 | np.timedelta64):
        with suppress(ValueError):
            return kind(value).isoformat()
    return value


def _described(key: tuple[Any, ...], value: Any, is_uniform: bool = False) -> Facts:
    """The facts of one setting and its parts. With ``is_uniform``, an array has a single scale."""
    if is_distribution(value):
        return _described(key, np.array([frozen(value).ppf(q) for q in (0.01, 0.3, 0.7, 0.99)]))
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
        return _labelled(key, xr.DataArray(value))
    if hasattr(value, "magnitude"):
        return _described(key, value.magnitude) | {(*key, "units"): str(value.units)}
    if isinstance(value, torch.Tensor):
        value = value.numpy(force=True)
    if _is_numeric(value):
        return {key: _entries(np.asarray(value), is_uniform)}
    return {key: repr(list(map(str, value.flat))) if isinstance(value, np.ndarray) else str(value)}


def _with_parts(key: tuple[Any, ...], text: str, parts: dict[Any, Any]) -> Facts:
    facts: Facts = {key: text}
    for own, part in parts.items():
        facts |= _described(own, part)
    return facts


def _labelled(key: tuple[Any, ...], array: xr.DataArray) -> Facts:
    """In the order of its labels, since that is how it is matched."""
    array = array.transpose(*sorted(array.dims, key=str))
    facts: Facts = {(*key, "units"): str(array.attrs["units"])} if "units" in array.attrs else {}
    for dim in (dim for dim in array.dims if dim in array.indexes):
        with suppress(TypeError):  # labels of mixed kinds have no order
            array = array.isel({dim: array.indexes[dim].argsort()})
        facts |= _described((*key, "labels", str(dim)), array[dim].values)
    return facts | _described(key, array.values)


def _is_numeric(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return all(map(_is_numeric, value)) and len({np.shape(item) for item in value}) < 2
    is_plain = isinstance(value, int | float | np.generic | np.ndarray)
    return is_plain and np.asarray(value).dtype.kind in "biuf"


def _entries(values: np.ndarray, is_uniform: bool) -> Entries:
    size = np.nan_to_num(abs(values.astype(float)), posinf=0)
    scale: Any = size.max(initial=0) if is_uniform else 0
    if not is_uniform and size.ndim == 2 and size.size:  # as for a covariance
        scale = np.outer(size.max(1) ** 0.5, size.max(0) ** 0.5)
    return Entries.of(values, _SINGLE * size + _DOUBLE * scale)
