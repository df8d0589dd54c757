"""What a step has found, first as tensors and then as an estimate."""

from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from skda.core._batch import plain
from skda.core._beliefs import Update
from skda.labels._estimates import Estimate
from skda.methods._method import Method
from skda.model.bound._angle_check import warn_of_undeclared_angles
from skda.model.bound._rows import Row


class Findings(NamedTuple):
    """``mean`` is the state's before it was confined to its domain."""

    belief: Any
    mean: Tensor
    moments: tuple[Tensor, ...]
    diagnostics: dict[str, Any]


def idle_diagnostics(method: Method[Any]) -> dict[str, float]:
    return {"log_likelihood": 0.0, "innovation": np.nan, **method.idle_diagnostics}


def findings_of(method: Method[Any], update: Update[Any], row: Row) -> Findings:
    model, belief = method.model, method.settled(update.belief)
    mean, std = method.moments(belief)
    warn_of_undeclared_angles(model, row.observation, mean, std)
    moments = (model.domain.confine(mean), std, *method.parameter_moments(belief))
    diagnostics = {"n_observed": row.count, "n_outliers": 0}
    diagnostics |= {n: update.diagnostics.get(n, v) for n, v in idle_diagnostics(method).items()}
    return Findings(belief, mean, moments, diagnostics | {"log_likelihood": update.log_evidence})


def estimate_of(method: Method[Any], found: Findings, row: Row, with_quantiles: bool) -> Estimate:
    model, state = method.model, found.moments[0].numpy(force=True)
    others = [
        m.numpy(force=True) if m.numel() else np.empty(0, state.dtype) for m in found.moments[1:]
    ]
    if not all(np.isfinite(array).all() for array in (state, *others) if array.size):
        raise FloatingPointError(
            f"The estimate became non-finite at time {row.observation.when}. Check the scale "
            "of the noise levels and the functions' derivatives, or use dtype='float64'."
        )
    diagnostics = {name: plain(value) for name, value in found.diagnostics.items()}
    if isinstance(diagnostics["n_observed"], np.ndarray):
        count = diagnostics["n_observed"] = diagnostics["n_observed"].astype(int)
        idle = idle_diagnostics(method)
        diagnostics |= {name: np.where(count, diagnostics[name], v) for name, v in idle.items()}
    quantiles = method.quantiles(found.belief) if with_quantiles else None
    if quantiles is not None and model.domain.period is not None:
        quantiles[..., : state.shape[-1]] += (state - found.mean.numpy(force=True))[..., None, :]
    return Estimate._make([row.label, state, *others, diagnostics, (), quantiles])
