"""The log-likelihood as a tensor that gradients pass through."""

import warnings
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import torch
import xarray as xr
from torch import Tensor

from skda._random import make_generator, normal, resolve_seed
from skda._warnings import FilterWarning
from skda.base._binding import Binding
from skda.base._filter import Filter
from skda.base._protocol import Method
from skda.base._step import Outcome
from skda.data._arrays import LabelledArray, as_labelled
from skda.data._record import Record
from skda.linalg._batch import first_series
from skda.linalg._differences import has_true_gradient
from skda.model._declarations import snapshot
from skda.model._priors import RandomWalk, frozen, is_unknown, require_among
from skda.model.bound._drawn_initial import DrawnInitial
from skda.model.bound._model import BoundModel
from skda.model.calling._context import Context
from skda.model.calling._function import BoundFunction
from skda.model.records._rows import Row

_DIFFERENTIABLE = (
    "KalmanFilter, EnsembleKalmanFilter, EnsembleScoreFilter's default or BootstrapParticleFilter"
)
_N_PROBES = 4
_Call = Callable[[Tensor, Context], Tensor]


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
            return model.like.new_tensor(run.totals.log_likelihood.sum())
        terms, probes = [], Probes(model)

        def add(outcome: Outcome) -> None:
            if outcome.row.has_data:
                terms.append(outcome.update.log_evidence.sum())
            probes.note(outcome.row, lambda: method.moments(outcome.forecast))

        with torch.set_grad_enabled(method.traits.is_differentiable):
            start = estimator._begun(method, record, seed)
            estimator._loop(method, record, start).run(watch=add)
        total = torch.stack(terms).sum() if terms else model.like.new_zeros(())
        if total.requires_grad or probes.wants_gradient():
            _require_gradient(estimator, method, probes)
    return total


def _bound_with(estimator: Filter, X: Any, params: Mapping[str, Any]) -> tuple[BoundModel, Record]:
    """Bind the model with plain values, and then put the user's own tensors in their place."""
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
    """Make a tensor of plain numbers, so that both mean the same."""
    if isinstance(as_labelled(value), Tensor | xr.DataArray) or is_unknown(value):
        return value
    return torch.tensor(LabelledArray.of(value, f"Parameter {name!r}").values[0], device="cpu")


def _stand_in(value: Any) -> Any:
    """A known value of the parameter's shape."""
    prior = value.prior if isinstance(value, RandomWalk) else value
    return frozen(prior).median() if is_unknown(value) else value


class _Probe(NamedTuple):
    call: _Call
    is_torch: bool
    states: Tensor
    context: Context


class Probes:
    """Checks that gradients pass through a model's functions, where a run first called each."""

    def __init__(self, model: BoundModel) -> None:
        self._model, self._by_role = model, dict[str, _Probe]()
        self._functions: dict[str, BoundFunction] = {}
        known = model.known | model.known_by_series
        self._tracked = [name for name, value in known.items() if value.requires_grad]

    @torch.no_grad()
    def note(self, row: Row, moments: Callable[[], tuple[Tensor, Tensor]]) -> None:
        dynamics, calls = self._model.dynamics, list[tuple[BoundFunction, _Call]]()
        if row.gap.n_steps:
            calls += [(f, f) for f in (dynamics.function, dynamics.noise.function) if f]
        for reading in row.observation.readings:
            if function := reading.sensor.log_prob:
                calls.append((function, reading.of_first_series().terms))
            elif function := reading.sensor.operator:
                calls.append((function, function))
            if function := reading.sensor.noise:
                calls.append((function, function))
        if isinstance(initial := self._model.initial, DrawnInitial) and self._tracked:
            calls.append((initial.function, initial.function))
        for function, call in calls:
            self._functions[function.role] = function
            if function.role not in self._by_role:
                mean, std = (first_series(moment, 1) for moment in moments())
                states = self._model.domain.clip(_around(mean, std / 10))
                context = self._model.typical(row.context)
                self._by_role[function.role] = _Probe(call, function.is_torch, states, context)

    def wants_gradient(self) -> bool:
        probes = (probe for probe in self._by_role.values() if probe.is_torch)
        return bool(self._tracked) or any(p.call(p.states, p.context).requires_grad for p in probes)

    def first_with_jumps(self) -> str | None:
        return next((role for role, f in self._functions.items() if f.draws_jumps), None)

    def first_without_gradient(self) -> str | None:
        for role, probe in self._by_role.items():
            with suppress(ValueError):  # a probe may leave the range that a distribution allows
                if not self._holds(probe):
                    return role
        return None

    @torch.no_grad()
    def _holds(self, probe: _Probe) -> bool:
        call, is_torch, states, context = probe

        def of_state(x: Tensor) -> Tensor:
            return call(x, context).reshape(len(x), -1)

        def of_parameter(name: str, values: Tensor) -> Tensor:
            # One at a time, as the run called it: a function may branch on a shared value.
            contexts = (
                context.with_values({name: v.view_as(context.shared[name])}) for v in values
            )
            return torch.stack([call(states[:1], own).flatten() for own in contexts])

        if not is_torch or not has_true_gradient(of_state, states, self._model.domain.bounds):
            return False
        values = {name: context.shared[name].flatten() for name in self._tracked}
        return all(
            has_true_gradient(partial(of_parameter, name), _around(v, 1e-3 * (v == 0).to(v)), None)
            for name, v in values.items()
        )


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


def _around(centre: Tensor, spread: Tensor) -> Tensor:
    white = normal((_N_PROBES, len(centre)), centre, make_generator(0, "probe", centre.device))
    return centre + white * spread.maximum(centre.abs() / 100)
