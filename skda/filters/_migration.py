"""Bringing what an earlier format holds up to date."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from skda._warnings import FilterWarning
from skda.analysis._kalman import covariance_root
from skda.filters._position import Belief
from skda.model._system import named_sensors


def from_format_1(frozen: dict[str, Any], model: Any) -> dict[str, Any]:
    position = frozen["state"]["position"]
    position = replace(
        position,
        timeline=replace(position.timeline, last=np.array([position.last.label])),
        belief=_with_root(position.belief) if "covariance" in position.belief else position.belief,
    )
    for kept in position.recent:
        for name, reading in kept.get("observation", kept)["readings"].items():
            if period := named_sensors(model.sensors)[name].period:
                reading["period"] = torch.full_like(reading["values"], period)
    return {**frozen, "state": {**frozen["state"], "position": position}}


def _with_root(belief: Belief) -> Belief:
    if (belief["covariance"].diag() < 0).any():
        warnings.warn(
            "The saved covariance has a negative variance, from rounding, which now counts as "
            "zero. Call fit on the whole record if you can.",
            FilterWarning,
            stacklevel=5,
        )
    return {"mean": belief["mean"], "root": covariance_root(belief["covariance"])}
