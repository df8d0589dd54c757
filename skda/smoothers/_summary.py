"""From drawn trajectories to estimates and scores."""

import warnings

import numpy as np
from torch import Tensor

from skda._warnings import FilterWarning
from skda.analysis._predictive import predict_independently, predict_jointly
from skda.data._results import Row
from skda.filters._position import Position
from skda.model._observation import Observation
from skda.model._system import System

_MAX_MISFIT = 25.0


def summarize(system: System, position: Position) -> list[Row]:
    paths, size = position.belief["paths"], system.grid.size
    mean, std = paths.mean(0).cpu().numpy(), paths.std(0).cpu().numpy()
    rows = []
    for kept in position.recent:
        observation, k = Observation.attached(kept["observation"], system.sensors), kept["frame"]
        diagnostics = {"n_observed": observation.size, "misfit": np.nan}
        if observation.size and observation.is_gaussian:
            seen = observation.with_members(system.unknowns.named(paths[:, k, size:]))
            diagnostics["misfit"] = float(seen.residuals(paths[:, k, :size]).square().mean())
        rows.append(
            Row(
                kept["label"],
                mean[k, :size],
                std[k, :size],
                mean[k, size:],
                std[k, size:],
                diagnostics,
            )
        )
    misfits = [row.diagnostics["misfit"] for row in rows if row.diagnostics["misfit"] > _MAX_MISFIT]
    if len(misfits) > sum(row.diagnostics["n_observed"] > 0 for row in rows) / 4:
        warnings.warn(
            f"The trajectories miss the data by far at {len(misfits)} times; see the variable "
            "'misfit' of analysis_. The data may lie outside what the prior was trained on. Train "
            "it longer or on more varied runs, or raise n_steps.",
            FilterWarning,
            stacklevel=2,
        )
    return rows


def log_density(system: System, observation: Observation, frames: Tensor) -> float:
    states, values = frames.split([system.grid.size, system.unknowns.size], 1)
    observation = observation.with_members(system.unknowns.named(values))
    if not observation.is_gaussian:
        return float(observation.log_prob(states).logsumexp(0)) - float(np.log(len(states)))
    predict = predict_jointly if 4 * observation.size <= len(states) else predict_independently
    return predict(observation.residuals(states)).log_density - observation.log_norm
