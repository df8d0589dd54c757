"""From drawn trajectories to estimates and scores."""

import warnings

import numpy as np
from torch import Tensor

from skda._warnings import FilterWarning
from skda.core._predictive import predict_independently, predict_jointly
from skda.core._quantiles import MAX_WIDTH, quantiles_of, sample_of_members
from skda.estimator._run import Run
from skda.labels._estimates import Estimate
from skda.methods._method import evenly_weighted
from skda.model.bound._model import BoundModel
from skda.model.calling._context import Context
from skda.model.sensing._observation import Observation
from skda.model.sensing._outlook import Cloud

_MAX_MISFIT = 25.0


def summarize(model: BoundModel, run: Run) -> list[Estimate]:
    paths, size = run.belief.frames, model.grid.size
    mean, std = paths.mean(0).cpu().numpy(), paths.std(0).cpu().numpy()
    estimates = []
    for kept in run.recent:
        observation, k = Observation.attached(kept["observation"], model.sensors), kept["frame"]
        diagnostics = {"n_observed": observation.size, "misfit": np.nan}
        if observation.size and observation.is_gaussian:
            seen = observation.with_members(model.unknowns.named(paths[:, k, size:]))
            diagnostics["misfit"] = float(seen.residuals(paths[:, k, :size]).square().mean())
        estimates.append(
            Estimate(
                kept["label"],
                mean[k, :size],
                std[k, :size],
                mean[k, size:],
                std[k, size:],
                diagnostics,
                quantiles=quantiles_of(sample_of_members(paths[:, k]))
                if model.width <= MAX_WIDTH
                else None,
            )
        )
    misfits = [
        estimate.diagnostics["misfit"]
        for estimate in estimates
        if estimate.diagnostics["misfit"] > _MAX_MISFIT
    ]
    if len(misfits) > sum(estimate.diagnostics["n_observed"] > 0 for estimate in estimates) / 4:
        warnings.warn(
            f"The trajectories miss the data by far at {len(misfits)} times; see the variable "
            "'misfit' of analysis_. The data may lie outside what the prior was trained on. Train "
            "it longer or on more varied runs, or raise n_steps.",
            FilterWarning,
            stacklevel=2,
        )
    return estimates


def as_cloud(model: BoundModel, frames: Tensor, context: Context) -> Cloud:
    states, values, weights = evenly_weighted(*frames.tensor_split([model.grid.size], 1))
    return Cloud(states, weights, context.with_members(model.unknowns.named(values)))


def log_predictive(model: BoundModel, observation: Observation, frames: Tensor) -> float:
    states, values = frames.split([model.grid.size, model.unknowns.size], 1)
    observation = observation.with_members(model.unknowns.named(values))
    if not observation.is_gaussian:
        return float(observation.log_prob(states).logsumexp(0)) - float(np.log(len(states)))
    predict = predict_jointly if 4 * observation.size <= len(states) else predict_independently
    return float(predict(observation.residuals(states)).fit) - observation.log_constant
