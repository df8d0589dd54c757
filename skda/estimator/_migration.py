"""Bringing what an earlier format holds up to date."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from skda._warnings import FilterWarning
from skda.core.updates._kalman import covariance_root
from skda.estimator._run import Belief
from skda.model._sensors import named_sensors


def from_format_1(frozen: dict[str, Any], model: Any) -> dict[str, Any]:
    run = frozen["state"]["position"]
    run = replace(
        run,
        timeline=replace(run.timeline, last=np.array([run.last.label])),
        belief=_with_root(run.belief) if "covariance" in run.belief else run.belief,
    )
    for kept in run.recent:
        for name, reading in kept.get("observation", kept)["readings"].items():
            if period := named_sensors(model.sensors)[name].period:
                reading["period"] = torch.full_like(reading["values"], period)
    return {**frozen, "state": {**frozen["state"], "position": run}}


def _with_root(belief: Belief) -> Belief:
    if (belief["covariance"].diag() < 0).any():
        warnings.warn(
            "The saved covariance has a negative variance, from rounding, which now counts as "
            "zero. Call fit on the whole record if you can.",
            FilterWarning,
            stacklevel=5,
        )
    return {"mean": belief["mean"], "root": covariance_root(belief["covariance"])}
