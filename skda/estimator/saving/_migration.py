"""Bringing what an earlier format holds up to date."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from skda._warnings import FilterWarning
from skda.core._beliefs import Ensemble, Normal, Particles, Paths, Tuning
from skda.estimator._run import Run, Tally
from skda.estimator.saving._checkpoint import STORABLE
from skda.labels._estimates import Estimate
from skda.methods._direct import Observed
from skda.methods._neural import Drawn, LearntScore
from skda.methods.ensembles._united import Conditional
from skda.methods.particles._path_posterior import PathParticles
from skda.methods.particles._structure import Structure
from skda.methods.particles._variants import Nested
from skda.model._sensors import named_sensors
from skda.model.bound._noise import exact_root

# Until format 3 an estimate was called a row, and a run was a position whose belief was a dict.
STORABLE.update(Row=Estimate, Position=dict)
_Parts = dict[str, Any]
# The keys that were flags in such a belief, and the alarms that they stand for.
_FLAGS = {
    **{topic: topic for topic in ("stalled", "unstable", "collapsed", "impoverished", "coarse")},
    "warned": "sensor noise",
}


def migrated(frozen: _Parts, version: int, model: Any) -> _Parts:
    if version >= 3:
        return frozen
    state = dict(frozen["state"])
    position = state.pop("position")
    position = _from_format_1(position, model) if version < 2 else position
    return {**frozen, "state": {**state, "run": _from_format_2(position)}}


def _from_format_1(position: _Parts, model: Any) -> _Parts:
    for kept in position["recent"]:
        for name, reading in kept.get("observation", kept)["readings"].items():
            if period := named_sensors(model.sensors)[name].period:
                reading["period"] = torch.full_like(reading["values"], period)
    belief = position["belief"]
    return position | {
        "timeline": replace(position["timeline"], last=np.array([position["last"].label])),
        "belief": _with_root(belief) if "covariance" in belief else belief,
    }


def _with_root(belief: _Parts) -> _Parts:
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


def _from_format_2(position: _Parts) -> Run:
    parts, recent = position["belief"], position["recent"]
    counts = (np.array(position[name]) for name in ("log_likelihood", "n_observed", "n_surprises"))
    alarms = {topic: np.array(bool(parts[key])) for key, topic in _FLAGS.items() if key in parts}
    return Run(
        _typed(parts, recent),
        position["random_state"],
        position["timeline"],
        Tally(next(counts), next(counts), next(counts), alarms),
        layouts=position["layouts"],
        last=position["last"],
        recent=recent if "paths" in parts else (),
    )


def _typed(parts: _Parts, recent: tuple[_Parts, ...]) -> Any:
    if "paths" in parts:
        return Paths(parts["paths"], "anchored" in parts)
    if "root" in parts:
        return Normal(parts["mean"], parts["root"])
    if "states" in parts:
        return _particles(parts)
    if "members" not in parts:
        return Observed(parts["latent"], parts["mean"], parts["std"], parts.get("carried"))
    members = parts["members"]
    tuning = Tuning(parts["boost"], parts.get("areas"), parts.get("evidence"))
    if "sensitivity" in parts:
        return Conditional(
            members, tuning, particles=parts["latent"], sensitivity=parts["sensitivity"]
        )
    if not recent:
        return Ensemble(members, tuning, parts.get("latent"))
    if "score_weights" not in parts:
        return Drawn(members, tuning)
    prefix = "score_buffer "
    score = LearntScore(
        **{n: parts[f"score_{n}"] for n in ("mean", "std", "correlation", "weights", "widening")},
        buffers={n.removeprefix(prefix): v for n, v in parts.items() if n.startswith(prefix)},
        observation=recent[0] if recent[0]["readings"] else None,
    )
    return Drawn(members, tuning, score=score)


def _particles(parts: _Parts) -> Particles:
    shared = {name: parts[name] for name in ("states", "values", "log_weights", "weights")}
    if "n_inner" in parts:
        return Nested(**shared, n_inner=int(parts["n_inner"]))
    if "enters" not in parts:
        return Particles(**shared)
    structure = Structure(parts["enters"][0], parts["on_grid"][0])
    return PathParticles(
        **shared, structure=structure, sums=parts.get("sums"), grid=parts.get("grid")
    )
