"""The quickest way to call torch. On small tensors, the call is most of the cost."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import torch
from torch import Tensor

from skda.core.tape._recording import Operation, Recording, Stream, View
from skda.core.tape._watching import tensors_in

_PLACES = torch._C._VariableFunctions, Tensor, torch._C._linalg, torch._C._special, torch._C._nn  # type: ignore[attr-defined]


class _Call(NamedTuple):
    function: Callable[..., Any]
    takes_out: bool = False


_BINDINGS: dict[tuple[Any, ...], _Call] = {}


def binding(step: Operation, recording: Recording) -> _Call:
    """Torch's own function of that name, if it takes the same arguments to the same result."""
    if step.is_foreign:
        return _Call(step.function)
    if (form := (step.function, *map(type, step.args), *step.kwargs)) not in _BINDINGS:
        _BINDINGS[form] = _tried(step, recording)
    return _BINDINGS[form]


def _tried(step: Operation, recording: Recording) -> _Call:
    def result(function: Any, **more: Any) -> Any:
        named = {key: _sample(value, recording) for key, value in step.kwargs.items()}
        return function(*_sample(step.args, recording), **named, **more)

    found = _Call(step.function)
    direct = next((getattr(own, step.name) for own in _PLACES if hasattr(own, step.name)), None)
    with suppress(Exception):
        expected = result(step.function)
        if _is_same(result(direct), expected):
            found = _Call(direct)  # type: ignore[arg-type]
        if isinstance(expected, Tensor) and step.roots and found.function is direct:
            result(direct, out=(out := torch.zeros_like(expected)))
            found = found._replace(takes_out=_is_same(out, expected))
    return found


def _sample(value: Any, recording: Recording) -> Any:
    if type(value) is list:
        return [_sample(item, recording) for item in value]
    if value is Stream:
        return torch.Generator("cpu")
    return recording.tensor(value).clone() if isinstance(value, View) else value


def _is_same(first: Any, second: Any) -> bool:
    if not tensors_in(second):
        return first == second
    pairs = zip(tensors_in(first), tensors_in(second), strict=True)
    return all(a.shape == b.shape and torch.allclose(a, b, 0, 0, equal_nan=True) for a, b in pairs)
