"""The log-likelihood as a tensor that gradients pass through."""

import warnings
from collections.abc import Mapping
from typing import Any

import torch
import xarray as xr
from torch import Tensor

from skda._random import resolve_seed
from skda._warnings import FilterWarning
from skda.estimator._binding import Binding
from skda.estimator._filter import Filter
from skda.estimator.loop._stepper import Outcome
from skda.labels._array import LabelledArray
from skda.labels._containers import as_labelled
from skda.labels.reading._record import Record
from skda.methods._method import Method
from skda.model._component import snapshot
from skda.model._distributions import frozen
from skda.model._priors import RandomWalk, is_unknown, require_among
from skda.model.bound._model import BoundModel
from skda.model.bound._probes import Probes

_DIFFERENTIABLE = (
    "KalmanFilter, EnsembleKalmanFilter, EnsembleScoreFilter's default or BootstrapParticleFilter"
)


def log_likelihood(estimator: Any, X: Any, params: Mapping[str, Any] | None = None) -> Tensor:
    """log p(X) under a filter, from the model's ``initial``, summed over any independent series.

    Gradients reach the tensors in ``params``, and the weights of any ``torch.nn.Module`` that the
    model's functions call. They are those of the filter's own estimate for the Kalman and ensemble
    filters. For the bootstrap filter they are a consistent estimate of the exact gradient. The
    other filters give the value alone. Only first derivatives are right.

    Parameters
    ----------
    estimator : filter
        It gives the model, the settings and the seed. It need not be fitted, and is not changed.
    X : observations, as for ``fit``
    params : dict, optional
        Values in place of the model's parameters, known or not. With independent series, a tensor
        that has their shape before the parameter's own gives each series a value.

    Returns
    -------
    Tensor
        One number, in the estimator's dtype and on its device.

    Examples
    --------
    >>> import skda, torch
    >>> model = skda.StateSpaceModel(
    ...     skda.Map(lambda x, p: p["memory"] * x, noise_std=1.0),
    ...     skda.Sensor(noise_std=1.0),
    ...     skda.Gaussian([1.0]),
    ...     params={"memory": 0.5},
    ...     t0=-1,
    ... )
    >>> memory = torch.tensor(0.5, requires_grad=True)
    >>> skda.log_likelihood(skda.KalmanFilter(model), [2.5], {"memory": memory}).backward()
    >>> round(memory.grad.item(), 4)
    1.0
    """
    if not isinstance(estimator, Filter):
        raise TypeError(
            f"log_likelihood needs a filter, not {type(estimator).__name__}. Use {_DIFFERENTIABLE}."
        )
    tracks = torch.is_grad_enabled()
    with torch.inference_mode(False), torch.set_grad_enabled(tracks):
        model, record = _bound_with(estimator, X, params or {})
        estimator._check(model)
        fitted = estimator.__sklearn_is_fitted__()
        seed = estimator._seed if fitted else resolve_seed(estimator.random_state)
        method = estimator.build(model)
        if not tracks:  # with no one watching the steps, a linear model may take the scan
            run = estimator._loop(method, record, estimator._begun(method, record, seed)).run()
            return model.like.new_tensor(run.tally.log_likelihood.sum())
        terms, probes = [], Probes(model)

        def add(outcome: Outcome) -> None:
            if outcome.found.row.has_data:
                terms.append(outcome.found.update.log_evidence.sum())
            probes.note(outcome.found.row, lambda: method.moments(outcome.found.forecast))

        with torch.set_grad_enabled(method.traits.is_differentiable):
            start = estimator._begun(method, record, seed)
            estimator._loop(method, record, start).run(watch=add)
        total = torch.stack(terms).sum() if terms else model.like.new_zeros(())
        if total.requires_grad or probes.wants_gradient():
            _require_gradient(estimator, method, probes)
    return total


def _bound_with(estimator: Filter, X: Any, params: Mapping[str, Any]) -> tuple[BoundModel, Record]:
    """The model is bound with plain values, which the user's own tensors then replace."""
    binding = Binding(estimator.model)
    declared = dict(binding.declared.params or {})
    require_among(params, declared)
    own = {n: v for n, v in (estimator.model.params or {}).items() if isinstance(v, Tensor)}
    chosen = declared | own | {name: _as_tensor(name, value) for name, value in params.items()}
    tensors = {name: value for name, value in chosen.items() if isinstance(value, Tensor)}
    binding.declared.params = chosen | {name: _stand_in(declared[name]) for name in tensors}
    binding.declared = snapshot(binding.declared)
    model, record = binding.open(estimator, X, one_row=False)
    for name, tensor in tensors.items():
        model.use_tensor(name, _watched(name, tensor))
    return model, record


def _watched(name: str, tensor: Tensor) -> Tensor:
    def check(gradient: Tensor | None) -> None:
        if gradient is not None and not gradient.isfinite().all():
            warnings.warn(
                f"The likelihood's gradient for {name!r} is not finite. A function may have no "
                "derivative at some member's state, as a root has none at zero. Keep its argument "
                "away from there, or shorten a chaotic record.",
                FilterWarning,
                stacklevel=2,
            )

    tensor = tensor.view_as(tensor)  # so that the user's own gets no hook
    if tensor.requires_grad:
        tensor.register_hook(check)
    return tensor


def _as_tensor(name: str, value: Any) -> Any:
    """So that plain numbers mean what a tensor of them would."""
    if isinstance(as_labelled(value), Tensor | xr.DataArray) or is_unknown(value):
        return value
    return torch.tensor(LabelledArray.of(value, f"Parameter {name!r}").values[0], device="cpu")


def _stand_in(value: Any) -> Any:
    """A known value of the parameter's shape."""
    prior = value.prior if isinstance(value, RandomWalk) else value
    return frozen(prior).median() if is_unknown(value) else value


def _require_gradient(estimator: Filter, method: Method[Any], probes: Probes) -> None:
    if not method.traits.is_differentiable:
        raise ValueError(
            f"{type(estimator).__name__}, as it is set up, passes no gradient. Use "
            f"{_DIFFERENTIABLE}; or, for the value alone, call it under torch.no_grad()."
        )
    if role := probes.first_with_jumps():
        raise ValueError(
            f"{role} draws counts or uniform numbers, through which no gradient passes. Draw only "
            "from normal and gamma distributions; or, for the value alone, call log_likelihood "
            "under torch.no_grad()."
        )
    if role := probes.first_without_gradient():
        raise ValueError(
            f"{role} is a black_box, or automatic differentiation gets it wrong, so the "
            "likelihood's gradient would be wrong too. Remove any no_grad, detach, float, math or "
            "NumPy from it, and join tensors by torch.stack, not torch.tensor; or, for the value "
            "alone, call log_likelihood under torch.no_grad()."
        )
