"""Calling a user's function of one state on a whole batch of states."""

import inspect
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from skda.model._component import Component
from skda.model._execution import Execution
from skda.model._grid import Grid

_TASKS_PER_BATCH = 16


class batched(Component):
    """Declare that a torch function handles a whole batch of states itself.

    ``x`` and every entry of ``p`` then arrive with a leading member axis, whether a parameter is
    known or not, and the result must have that axis too.

    Parameters
    ----------
    function : callable
        ``function(x, p)`` or ``function(x, p, t)``.

    Examples
    --------
    >>> import skda
    >>> @skda.batched
    ... def decay(x, p):
    ...     return -p["rate"][:, None] * x
    >>> dynamics = skda.SDE(decay, dt=0.1)
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self.function(*args, **kwargs)


class black_box(batched):
    """Declare that a function works on NumPy arrays, or runs outside Python.

    Parameters
    ----------
    function : callable
        ``function(x, p)`` or ``function(x, p, t)``. It gets copies, and may change them.
    batched : bool, default=False
        Whether it takes all members at once, as for :class:`batched`. If not, it is called once
        for each member.

    Examples
    --------
    >>> import numpy as np, skda
    >>> dynamics = skda.Map(skda.black_box(lambda x, p: np.roll(x, 1)), noise_std=0.1)
    """

    def __init__(self, function: Callable[..., Any], batched: bool = False) -> None:
        self.function = function
        self.batched = batched


@dataclass(frozen=True)
class Context:
    """What a function sees besides the state: parameters, inputs and the model time."""

    shared: Mapping[str, Tensor]
    per_member: Mapping[str, Tensor] = field(default_factory=dict)
    time: float = 0.0

    def at(self, time: float) -> "Context":
        return Context(self.shared, self.per_member, time)

    def with_members(self, per_member: Mapping[str, Tensor]) -> "Context":
        return replace(self, per_member=per_member)

    def repeated(self, times: int) -> "Context":
        """For a batch in which each member stands so many times in a row."""
        return self.with_members(
            {n: v.repeat_interleave(times, 0) for n, v in self.per_member.items()}
        )

    def at_mean_parameters(self) -> "Context":
        means = {name: value.mean(0) for name, value in self.per_member.items()}
        return Context({**self.shared, **means}, {}, self.time)


class BoundFunction:
    """A user's function as a map from flat states ``(members, size)`` to ``(members, ...)``."""

    def __init__(
        self,
        function: Callable[..., Any],
        role: str,
        grid: Grid,
        execution: Execution | None = None,
    ) -> None:
        if not callable(function):
            raise TypeError(f"{role} must be a function of (x, p), not {function!r}.")
        self.role = role
        self.grid, self._execution = grid, execution or Execution()
        self.differentiable = not isinstance(function, black_box)
        self._self_batching = getattr(function, "batched", isinstance(function, batched)) is True
        self._function = function.function if isinstance(function, batched) else function
        self.reads_time = _names_time(self._function)
        self._converts_constants = False

    def __call__(self, x: Tensor, context: Context, *leading: Tensor) -> Tensor:
        """Evaluate on a batch. ``leading`` arguments come before ``x``, the same for all."""
        states = self.grid.unflatten(x)
        if self.differentiable:
            result = self._call_torch(states, context, leading)
        else:
            result = self._call_numpy(states, context, leading)
        if result.shape[:1] != x.shape[:1]:
            raise ValueError(
                f"{self.role} is declared as batched, but returned shape {tuple(result.shape)} for "
                f"{len(x)} members. The member axis must come first."
            )
        return result.to(x.dtype)

    def on_state(self, x: Tensor, context: Context) -> Tensor:
        """Evaluate a function whose result is shaped like the state."""
        result = self(x, context)
        if result.shape[1:] != self.grid.shape and not result[0].numel() == 1 == self.grid.size:
            raise ValueError(
                f"{self.role} returned shape {tuple(result.shape[1:])}, but must return the "
                f"state's shape, {self.grid.shape}."
            )
        return self.grid.flatten(result)

    def _call_torch(self, states: Tensor, context: Context, leading: tuple[Tensor, ...]) -> Tensor:
        if not self._converts_constants:
            try:
                return self._map(states, context, leading)
            except Exception:  # tried once more below, where a real fault is reported
                self._converts_constants = True
        try:
            with _ConvertConstants(states):
                return self._map(states, context, leading)
        except Exception as error:
            self._converts_constants = False
            if not self._self_batching and self._runs_unbatched(states, context, leading):
                raise TypeError(
                    f"{self.role} cannot be batched ({error}). Write it with torch operations on "
                    "tensors, and no branch on the state (use torch.stack and torch.where), or "
                    "declare it: skda.batched(f) if it handles a batch itself, skda.black_box(f) "
                    "for NumPy."
                ) from error
            error.add_note(
                f"Raised by {self.role}, called with states of shape {self.grid.shape} and "
                f"p holding {sorted({**context.shared, **context.per_member})}."
            )
            raise

    def _map(self, states: Tensor, context: Context, leading: tuple[Tensor, ...]) -> Tensor:
        time = self._time_argument(context)
        if self._self_batching:
            return self._function(*leading, states, _all_per_member(context, len(states)), **time)

        def one(state: Tensor, own: dict[str, Tensor]) -> Tensor:
            result = self._function(*leading, state, {**context.shared, **own}, **time)
            if isinstance(result, list | tuple):
                return torch.stack([torch.as_tensor(part).to(state) for part in result])
            return result if isinstance(result, Tensor) else state.new_tensor(result)

        return torch.func.vmap(one)(states, dict(context.per_member))

    def _runs_unbatched(
        self, states: Tensor, context: Context, leading: tuple[Tensor, ...]
    ) -> bool:
        """Tell a function that only vmap rejects from one that is simply wrong."""
        p = {name: value[0] for name, value in _all_per_member(context, len(states)).items()}
        state = states[0].detach()
        for x in (state.clone(), state.cpu().numpy().copy()):
            try:
                self._function(*leading, x, p, **self._time_argument(context))
            except Exception:
                continue
            return True
        return False

    def _call_numpy(self, states: Tensor, context: Context, leading: tuple[Tensor, ...]) -> Tensor:
        first = [_to_numpy(value) for value in leading]
        x = _to_numpy(states)
        p = {name: _to_numpy(value) for name, value in _all_per_member(context, len(x)).items()}
        time = {"t": context.time} if self.reads_time else {}
        function = partial(_copied_result, self._function, time)
        if not self._self_batching:
            tasks = ((*first, x[k], {n: v[k] for n, v in p.items()}) for k in range(len(x)))
            return states.new_tensor(np.array(self._execution.map(function, tasks)))
        # The split never depends on the workers, so neither does the result.
        step = len(x) if self._execution.executor is None else math.ceil(len(x) / _TASKS_PER_BATCH)
        parts = (slice(start, start + step) for start in range(0, len(x), step))
        batches = ((*first, x[part], {n: v[part] for n, v in p.items()}) for part in parts)
        return states.new_tensor(
            np.concatenate([np.atleast_1d(r) for r in self._execution.map(function, batches)])
        )

    def _time_argument(self, context: Context) -> dict[str, Tensor]:
        return (
            {"t": torch.tensor(context.time, dtype=torch.float64, device="cpu")}
            if self.reads_time
            else {}
        )


class _ConvertConstants(TorchFunctionMode):
    """Moves the arrays that a function closes over to the state's device and dtype."""

    def __init__(self, like: Tensor) -> None:
        super().__init__()
        self._device, self._dtype = like.device, like.dtype

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return func(*self._convert(args), **(kwargs or {}))

    def _convert(self, value: Any) -> Any:
        if type(value) in (list, tuple):
            return type(value)(self._convert(item) for item in value)
        if isinstance(value, np.ndarray):
            value = torch.from_numpy(np.array(value, order="C"))
        if isinstance(value, Tensor):
            return value.to(self._device, self._dtype if value.is_floating_point() else None)
        return value


def _copied_result(
    function: Callable[..., Any], keywords: dict[str, float], *args: Any
) -> np.ndarray:
    """A simulator may hand back a buffer that it uses again."""
    return np.array(function(*args, **keywords))


def _all_per_member(context: Context, n: int) -> dict[str, Tensor]:
    expanded = {name: value.expand(n, *value.shape) for name, value in context.shared.items()}
    return {**expanded, **context.per_member}


def _to_numpy(value: Tensor) -> np.ndarray:
    return value.detach().cpu().numpy().copy()


def _names_time(function: Callable[..., Any]) -> bool:
    try:
        return "t" in inspect.signature(function).parameters
    except ValueError:  # builtins have no signature
        return False
